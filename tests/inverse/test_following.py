"""The window that shortens when a source moves."""

import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.signals import (
    BACK,
    FRONT,
    HAND,
    TEMPLE,
    jumping_source,
    miss,
    run,
    voxel_at,
)


def delay_after_jump(updates, place):
    return next(update.t for update in updates if update.t > 4 and miss(update, place) < 20) - 4


def test_a_jump_is_followed_sooner_than_by_the_fixed_window(head):
    moves = [(HAND, BACK), (BACK, FRONT), (FRONT, TEMPLE), (TEMPLE, HAND), (HAND, (40, -20, 55))]
    for fixed, (low, high) in ((False, (0, 0.45)), (True, (0.45, 1.6))):
        delays = [
            delay_after_jump(run(head, jumping_source(head, *move), fixed_window=fixed), move[1]) for move in moves
        ]
        assert low < np.median(delays) < high


def test_a_dense_cap_goes_on_giving_sources_with_fewer_samples_than_electrodes():
    head = HeadModel.template(montage_names("biosemi128"), montage="biosemi128", grid=12)
    engine = Engine(head, 250)
    rows = [(engine.process(chunk), engine.span) for chunk in np.split(jumping_source(head, HAND, BACK), 400)][150:]
    assert min(span for _, span in rows) < 128 / 250
    assert all(update.warm and update.sources for (update,), _ in rows)
    assert delay_after_jump([update for (update,), _ in rows], BACK) < 0.7


def test_a_dense_cap_with_a_long_cy_drops_its_window_in_the_update_that_shows_the_change():
    head = HeadModel.template(montage_names("biosemi64"), montage="biosemi64", grid=12)
    engine = Engine(head, 250, Settings(cy=25))
    spans = [[engine.process(chunk), engine.span][1] for chunk in np.split(jumping_source(head, HAND, BACK), 80)]
    assert min(spans[40:]) == pytest.approx(0.2)


def test_the_threshold_and_the_radius_follow_the_samples_in_use(head):
    engine = Engine(head, 250)
    rows = [(engine.process(chunk), engine.span) for chunk in np.split(jumping_source(head, HAND, BACK), 400)][150:]
    (short,), span = min(rows, key=lambda row: row[1])
    (full,), whole = rows[-1]
    assert (span, whole) == (pytest.approx(0.2), 2.0)
    assert short.warm
    assert short.threshold > 1.3 * full.threshold
    assert short.sources[0].radius_mm > full.sources[0].radius_mm


def test_steady_sources_and_a_failing_electrode_leave_the_window_whole(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 30, snr=1.5).samples
    engine = Engine(head, 250, Settings(cy=25))
    FaultSimulator(head, 250).persistent["duplicate"](samples[5000:], 17)
    assert (
        min([engine.process(chunk), engine.span][1] for chunk in [samples[:500], *np.split(samples[500:], 280)]) > 1.7
    )
