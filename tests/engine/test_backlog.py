"""A second thread finds the same sources as the first would."""

import numpy as np
import pytest

from alcmv_stream import Settings
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.inverse.updates import VOXEL, concatenate_batches
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources


def run_through_faults(head, ahead, chunk=125, **settings):
    """Through a failing electrode, silence, a gap, and changes of trust and of maps. Also: were updates ever late?"""
    samples = simulate_sources(head, [100, 3000], 24).samples
    FaultSimulator(head, 250).persistent["flat"](samples[1500:2500], 3)
    samples[4200:4400] = 0
    engine = Pipeline(head, 250, Settings(**settings))
    batches = []
    late = False
    for start in range(0, len(samples), chunk):
        if ahead:
            engine.run_ahead()
        if start == 3000:
            engine.gap(0.3)
        engine.trusted = not 1000 <= start < 2000
        engine.keep_maps = start >= 5000
        engine.map_every = 3
        batches.append(engine.process_batch(samples[start : start + chunk]))
        late |= not batches[-1].times
    return concatenate_batches([*batches, engine.catch_up()]), late


@pytest.mark.parametrize(
    "settings",
    [{}, {"cy": 1}, {"cy": 50, "top": 12}, {"noise": "blend"}, {"noise": "white", "ranking": "power", "cy": 25}],
    ids=str,
)
def test_running_ahead_changes_no_result(head, settings):
    ours, late = run_through_faults(head, True, **settings)
    plain, never = run_through_faults(head, False, **settings)
    assert (late, never) == (True, False)
    assert ours.times == plain.times
    there = plain.source_rows[:, :, VOXEL] >= 0
    assert 0.8 < there[:, 0].mean() < 1
    np.testing.assert_array_equal(ours.source_rows[:, :, VOXEL], plain.source_rows[:, :, VOXEL])
    np.testing.assert_array_equal(ours.source_rows[there], plain.source_rows[there])
    for column in ("warm", "artifact", "threshold"):
        np.testing.assert_array_equal(getattr(ours, column), getattr(plain, column))
    assert list(ours.maps) == list(plain.maps)
    np.testing.assert_array_equal(np.stack([*ours.maps.values()]), np.stack([*plain.maps.values()]))


@pytest.mark.parametrize("settings", [{"method": "sloreta", "cy": 25}, {"baseline": 60}], ids=str)
def test_what_needs_each_update_at_once_does_not_run_ahead(head, settings):
    assert not run_through_faults(head, True, **settings)[1]


def test_an_error_in_the_second_thread_is_raised_in_the_first(head, monkeypatch):
    samples = simulate_sources(head, [100], 2).samples
    engine = Pipeline(head, 250, Settings())
    engine.process_batch(samples[:250])
    engine.run_ahead()
    monkeypatch.setattr(engine._method, "find", lambda *_: 1 / 0)
    engine.process_batch(samples[250:])
    with pytest.raises(ZeroDivisionError):
        engine.catch_up()
