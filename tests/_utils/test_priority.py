import subprocess
import sys
from pathlib import Path

import pytest

SCHED = Path("/proc/self/sched")
CODE = f"""
import os
from alcmv_stream._utils.processes import raise_priority
before = os.nice(1)
raise_priority()
print(os.nice(0) - before, *(line.split()[-1] for line in open({str(SCHED)!r}) if line.startswith("se.slice")))
"""


def linux_version():
    return tuple(map(int, Path("/proc/sys/kernel/osrelease").read_text("ascii").split(".")[:2]))


@pytest.mark.skipif(not SCHED.exists() or linux_version() < (6, 12), reason="needs the scheduler of Linux 6.12")
def test_the_slice_gets_shorter_and_the_share_stays():
    assert subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True).stdout == "0 600000\n"
