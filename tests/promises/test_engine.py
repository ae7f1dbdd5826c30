"""The noise model's settings and fields, and version 2 of a baseline. Entries may be added; none may change or go."""

import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.service import messages
from alcmv_stream.simulation.eeg import simulate_sources as scene
from tests.support.data import ROOT
from tests.support.recordings import CAP_8


@pytest.mark.parametrize("noise", ["adaptive", "blend", "white", "lead-field"])
def test_settings(noise):
    assert Settings(noise=noise, deep=True, fixed_window=True, threads=2).noise == noise
    assert (Settings().noise, Settings().deep, Settings().fixed_window) == ("adaptive", False, False)


def test_a_baseline_of_version_2_opens_and_the_new_fields_are_there():
    head = HeadModel.template(CAP_8, grid=15)
    engine = Engine(head, 100, Settings(baseline=ROOT / "tests" / "fixtures" / "baseline-v2.npz"))
    update = engine.process(scene(head, [100], 2, 100, snr=3).samples)[-1]
    assert (engine.settings.noise, engine.baseline.samples.shape[1], engine.span) == ("adaptive", 8, 2.0)
    assert np.linalg.norm(update.sources[0].mni_mm - head.positions_mm[100]) <= update.sources[0].radius_mm
    assert isinstance(engine.warnings(), list)
    assert type(messages.sources(update, 0.0)["sources"][0]["radius_mm"]) is float
    status = messages.status("running", 0.0, engine)
    assert type(status["muscle_uv"]) is type(status["eyes_uv"]) is float
