"""The scripts in examples/."""

import runpy

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot

from tests.support.data import ROOT

mpl.use("agg")
PLACES = {"localize": [(-20, -90, 10)], "contrast": [(-40, -20, 55)], "evoked": [(-50, -20, 5), (50, -20, 5)]}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_finds_its_made_up_sources(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(script))
    found = np.array([peak.mni_mm for peak in names["result"].peaks[: len(PLACES[script.stem])]])
    assert all(np.linalg.norm(found - place, axis=1).min() < 15 for place in PLACES[script.stem])
    assert {path.name for path in tmp_path.iterdir()} == {f"{script.stem}.html", f"{script.stem}.png"}
    pyplot.close("all")
