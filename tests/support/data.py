"""Public recordings, which are not part of the project."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("ALCMV_STREAM_DATA", ROOT.parent / "shared" / "data"))
CAP_24 = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz T9 T10 AFz CPz POz".split()  # noqa: SIM905


def recording(name):
    """The path of a public file, such as "eegmmidb/S001R02.edf". Skips the test where it is absent."""
    path = DATA / name
    if not path.exists():
        pytest.skip(f"needs the public file {name}; set ALCMV_STREAM_DATA to the folder that holds it")
    return path
