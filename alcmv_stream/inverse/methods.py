"""The inverse methods, by the name that `--method` takes."""

from alcmv_stream.inverse.alcmv import Alcmv
from alcmv_stream.inverse.method import Method

METHODS: dict[str, type[Method]] = {"alcmv": Alcmv}
