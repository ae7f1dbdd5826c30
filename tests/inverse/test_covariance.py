"""The sliding covariance and its inverse, against NumPy and against the paper's own form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream._kernels.filtering import SignalRings
from alcmv_stream.inverse.covariance import SlidingCovariance, recursion_pays
from alcmv_stream.inverse.noise import ChannelProjector, NoiseModel, Whitening
from alcmv_stream.inverse.scheduling import LEVEL_TOLERANCE, RefreshScheduler
from alcmv_stream.preprocessing.timing import Timing

RANK = 7
LOADING = 0.05
NO_WHITENING = Whitening(np.eye(RANK), np.ones(RANK), False)


def slide_over(samples, length, cy, flags=None, recursion=True, good=None):
    """The window after each update, with the number of samples that it has seen."""
    flags = np.zeros(len(samples), np.uint8) if flags is None else flags
    rings = SignalRings(np.array([samples] * 4), flags, np.zeros(0))
    timing = Timing(250.0, 1, length, cy, len(samples), review_interval=25, recursion=recursion)
    window = SlidingCovariance(NoiseModel(NO_WHITENING, mixes=False), timing, (LOADING, 5.0))
    if good is not None:
        window.set_channels(ChannelProjector(NO_WHITENING, good), samples)
    scheduler = RefreshScheduler(window, rings, follows=False)
    for seen in range(cy, len(samples) + 1, cy):
        while not window.slide(rings, 1):
            scheduler.run_due_tasks()
        yield window, seen


def white_noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, RANK)) * np.geomspace(1, 0.01, RANK) + 3


def assert_direct(window, samples, tolerance=1e-9, kept=slice(None)):
    scatter = np.cov(samples.T[kept]) * (len(samples) - 1) / window.unit
    inverse, course_inverse, found = (matrix[kept][:, kept] for matrix in window.batch.matrices[0])
    np.testing.assert_allclose(found, scatter, atol=tolerance * scatter.max())
    for each, loading in ((inverse, LOADING), (course_inverse, 5.0)):
        identity = np.eye(len(each))
        np.testing.assert_allclose(each @ (scatter + loading * identity), identity, atol=100 * tolerance)
    assert 1 / LEVEL_TOLERANCE <= np.trace(scatter) / RANK <= LEVEL_TOLERANCE


@given(st.integers(16, 80), st.floats(0, 0.999), st.booleans(), st.integers(0, 100))
def test_any_cy_gives_the_direct_estimate(length, share, recursion, seed):
    cy = 1 + int(share * ((length - 1) // 2))
    samples = white_noise(300, seed)
    for window, seen in slide_over(samples, length, cy, recursion=recursion):
        assert window.batch.steps["count"][0] == (min(seen, length) if seen > RANK else 0)
        if seen > RANK:
            assert_direct(window, samples[max(seen - length, 0) : seen])


def test_flagged_samples_are_left_out():
    samples = white_noise(300)
    flags = (np.random.default_rng(1).random(300) < 0.2).astype(np.uint8)
    for window, seen in slide_over(samples, 60, 3, flags):
        if seen >= 60:
            assert_direct(window, samples[seen - 60 : seen][flags[seen - 60 : seen] == 0])


def test_one_update_equals_the_papers_split_into_columns():
    samples = white_noise(215)
    states = [(w.batch.matrices[0].copy(), w.unit) for w, seen in slide_over(samples, 100, 5) if seen >= 210]
    ((inverse, _, before), level), ((expected, _, after), same) = states
    assert level == same
    change = after - before
    for i in range(RANK):
        column = np.zeros((RANK, RANK))
        column[:, i] = change[:, i]
        inverse = inverse - inverse @ column @ inverse / (1 + np.trace(inverse @ column))
    np.testing.assert_allclose(inverse, expected, atol=1e-9)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e12])
def test_a_spike_that_has_left_leaves_no_error(size):
    samples = white_noise(400)
    samples[150, 2] += size
    for window, seen in slide_over(samples, 100, 1):
        if seen > 250:
            assert_direct(window, samples[seen - 100 : seen])


def test_drift_does_not_outlast_a_window():
    samples = white_noise(540)
    for window, seen in slide_over(samples, 200, 1):
        if seen == 300:
            window.state.inverses[0, 2, 2] *= 1 + 1e-6
            window.state.scatter[1, 1] *= 1 + 1e-6
    assert_direct(window, samples[-200:], 1e-11)


@given(st.lists(st.booleans(), min_size=RANK, max_size=RANK).filter(lambda good: sum(good) > 2), st.integers(0, 100))
def test_infinite_noise_on_an_electrode_equals_leaving_it_out(good, seed):
    samples = white_noise(200, seed)
    good = np.array(good)
    samples[:, ~good] *= 1e9
    for window, seen in slide_over(samples, 60, 2, good=good):
        if seen >= 60:
            assert_direct(window, samples[seen - 60 : seen], kept=good)
            assert np.abs(window.batch.matrices[0, 0][~good]).max(initial=0) < 1e-9


def test_recursion_is_chosen_only_while_cy_is_small():
    assert [recursion_pays(23, cy) for cy in (1, 5, 25)] == [True, True, False]
    assert recursion_pays(255, 25)
