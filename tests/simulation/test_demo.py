import re

import numpy as np

from tests.support.live import cli, free_address


def test_the_demo_finds_its_moving_source_and_says_how_well():
    done = cli("demo", "--duration", 9, "--bind", free_address())
    assert done.returncode == 0
    settled = [line.split() for line in done.stdout.splitlines() if line.endswith(" mm")]
    assert {words[0] for words in settled} == {"precentral-lh", "lateraloccipital-rh"}
    errors = [float(words[-2]) for words in settled]
    assert 0 < np.median(errors) <= 20
    median, lines = re.search(r"Median error (\d+) mm.* over the (\d+) lines", done.stdout).groups()
    assert abs(int(median) - np.median(errors)) <= 1
    assert int(lines) == len(errors)
