"""Public recordings, which are not part of the project."""

import os
from pathlib import Path

import pytest

from scripts import validation

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("ALCMV_STREAM_DATA", ROOT.parent / "shared" / "data"))
CAP_24 = list(validation.CAP_24)


def recording(name):
    """The path of a public file, such as "eegmmidb/S001R02.edf". Skips the test where it is absent."""
    path = DATA / name
    if not path.exists():
        pytest.skip(f"needs the public file {name}; set ALCMV_STREAM_DATA to the folder that holds it")
    return path
