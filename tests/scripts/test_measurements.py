"""The scripts that measure still run. Their speed figures are not judged here."""

import re
import subprocess
import sys

import pytest

import pages
from benchmarks import engine
from tests.support.data import ROOT, recording


@pytest.mark.parametrize("hours", [0.03, 0.5])
@pytest.mark.slow
def test_the_soak(hours):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / "soak.py", "--hours", str(hours)], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.count("\nok ")) == (0, 5), done.stdout + done.stderr


@pytest.mark.slow
def test_every_simulated_table_of_the_validation():
    command = [sys.executable, ROOT / "scripts" / "validate.py", "--trials", "2", "--print"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    names = re.findall(r"(?m)^(\S+):\n\|", printed)
    assert {"simulated", "deep", "agreement"} <= set(names)
    assert all(map(pages.page_with, names))


@pytest.mark.slow
def test_every_contender_of_the_benchmark():
    variants = [engine.Variant(5, every_voxel=True), engine.Variant(1, every_voxel=False, recursion=False)]
    times = engine.measure(recording("eegmmidb/S001R04.edf"), 24, 2_000, variants, turns=1)
    assert min(*times.ours.values(), *times.limits.values(), times.mne, times.numpy) > 0


def test_a_table_replaces_only_its_own_place(tmp_path):
    (page := tmp_path / "a.md").write_text("<!-- a -->\nold\n<!-- end -->\nkept\n<!-- b -->\n<!-- end -->\n")
    pages.put(page, "a", "new")
    assert page.read_text(encoding="utf-8") == "<!-- a -->\nnew\n<!-- end -->\nkept\n<!-- b -->\n<!-- end -->\n"
