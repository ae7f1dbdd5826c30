"""The inverse methods, by the name that `--method` takes."""

from alcmv_stream.inverse.alcmv import Alcmv
from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.minimum_norm import Sloreta, Wmne
from alcmv_stream.inverse.multi_dipole import MultiDipole
from alcmv_stream.inverse.sms_loreta import SmsLoreta

METHODS: dict[str, type[Method]] = {
    "alcmv": Alcmv,
    "wmne": Wmne,
    "sloreta": Sloreta,
    "sms-loreta": SmsLoreta,
    "multi-dipole": MultiDipole,
}
