"""The sliding covariance and its inverse, against NumPy and against the paper's own form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.inverse.window import Stride, Window, recursion_pays
from alcmv_stream.numerics import sliding

RANK, LOADING = 7, 0.05


def slid(samples, length, cy, flags=None, recursion=True):
    """The window after each update, with the number of samples that it has seen."""
    flags = np.zeros(len(samples), np.uint8) if flags is None else flags
    window = Window(np.eye(RANK), Stride(length, cy, len(samples), 0, recursion), (LOADING,))
    for seen in range(cy, len(samples) + 1, cy):
        window.advance(samples, flags, 1)
        yield window, seen


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal((n, RANK)) * np.geomspace(1, 0.01, RANK) + 3


def assert_direct(window, samples, tolerance=1e-9):
    covariance, (found, inverse) = np.cov(samples.T), window.batch.matrices[0]
    np.testing.assert_allclose(found, covariance, atol=tolerance * covariance.max())
    loaded = covariance / window.batch.levels[0] + LOADING * np.eye(RANK)
    np.testing.assert_allclose(inverse @ loaded, np.eye(RANK), atol=100 * tolerance)
    assert 1 / sliding.LEVEL_BAND <= np.trace(covariance) / RANK / window.batch.levels[0] <= sliding.LEVEL_BAND


@given(st.integers(16, 80), st.floats(0, 0.999), st.booleans(), st.integers(0, 100))
def test_any_cy_gives_the_direct_estimate(length, share, recursion, seed):
    cy, samples = 1 + int(share * ((length - 1) // 2)), noise(300, seed)
    for window, seen in slid(samples, length, cy, recursion=recursion):
        assert window.batch.plans[0, sliding.COUNT] == (min(seen, length) if seen > RANK else 0)
        if seen > RANK:
            assert_direct(window, samples[max(seen - length, 0) : seen])


def test_flagged_samples_are_left_out():
    samples, flags = noise(300), (np.random.default_rng(1).random(300) < 0.2).astype(np.uint8)
    for window, seen in slid(samples, 60, 3, flags):
        if seen >= 60:
            assert_direct(window, samples[seen - 60 : seen][flags[seen - 60 : seen] == 0])


def test_one_update_equals_the_papers_split_into_columns():
    samples = noise(205)
    states = [(w.batch.matrices[0].copy(), w.batch.levels[0]) for w, seen in slid(samples, 100, 5) if seen >= 200]
    ((before, inverse), level), ((after, expected), same) = states
    assert level == same
    change = (after - before) / level
    for i in range(RANK):
        column = np.zeros((RANK, RANK))
        column[:, i] = change[:, i]
        inverse = inverse - inverse @ column @ inverse / (1 + np.trace(inverse @ column))
    np.testing.assert_allclose(inverse, expected, atol=1e-9)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e12])
def test_a_spike_that_has_left_leaves_no_error(size):
    samples = noise(400)
    samples[150, 2] += size
    for window, seen in slid(samples, 100, 1):
        if seen > 250:
            assert_direct(window, samples[seen - 100 : seen])


def test_drift_is_found_and_repaired():
    samples = noise(400)
    for window, seen in slid(samples, 200, 1):
        if seen == 300:
            window.state.matrices[1, 2, 2] *= 1 + 1e-6
    assert window.state.numbers[sliding.REPAIRS] == 1
    assert_direct(window, samples[-200:], 1e-11)


def test_recursion_is_chosen_only_while_cy_is_small():
    assert [recursion_pays(23, cy) for cy in (1, 5, 25)] == [True, True, False]
    assert recursion_pays(255, 25)
