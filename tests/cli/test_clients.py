"""The files that `alcmv-stream client` installs."""

import json

from alcmv_stream import __version__
from alcmv_stream.cli.main import main


def test_the_unity_package_has_this_release(tmp_path):
    for _ in range(2):  # the second time, nothing differs
        assert main(["client", "unity", str(tmp_path)]) == 0
    assert json.loads(next(tmp_path.rglob("package.json")).read_text("utf-8"))["version"] == __version__
