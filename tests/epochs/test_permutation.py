"""The permutations and the powers, against SciPy and against plain sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from alcmv_stream.epochs.peaks import ALPHA, MaxStatisticNull
from alcmv_stream.epochs.permutation import PermutationDesign, median_variance, moderated_t
from alcmv_stream.epochs.sensor_space import filter_power


@given(st.integers(0, 1000), st.integers(5, 12), st.integers(5, 12))
def test_without_moderation_the_statistic_is_students_t(seed, n, m):
    values = np.random.default_rng(seed).standard_normal((n + m, 4))
    runs = np.zeros(n + m)
    change, variance = PermutationDesign(np.arange(n + m) >= n, runs).estimate(values)
    np.testing.assert_allclose(moderated_t(change, variance, variance), stats.ttest_ind(values[:n], values[n:])[0])
    change, variance = PermutationDesign(None, runs).estimate(values)
    np.testing.assert_allclose(moderated_t(change, variance, variance), stats.ttest_1samp(values, 0)[0])


def test_a_change_between_runs_is_no_difference():
    runs = np.repeat([0, 1], 10)
    against = np.array([1] * 8 + [0] * 2 + [1] * 2 + [0] * 8, bool)
    assert PermutationDesign(against, runs).difference(7.0 * runs + 2.0 * ~against) == pytest.approx(2)


@pytest.mark.parametrize("paired", [False, True])
def test_chance_passes_the_threshold_one_time_in_twenty(paired):
    rng = np.random.default_rng(0)
    alarms = []
    design = PermutationDesign(None if paired else np.arange(16) % 3 == 0, np.arange(16) // 8)
    for _ in range(300):
        values = rng.standard_t(4, (16, 8)) @ rng.standard_normal((8, 20))
        change, variance = design.estimate(values)
        largest = np.abs(moderated_t(change, variance, median_variance(variance))).max()
        alarms.append(design.null(values, np.ones(20)).p(largest) < ALPHA)
    assert 0.02 < np.mean(alarms) < 0.08


def test_the_threshold_is_where_p_falls_below_alpha():
    null = MaxStatisticNull(np.arange(1.0, 1000))
    assert null.p(1.0001 * null.threshold) < ALPHA <= null.p(0.9999 * null.threshold)
    assert null.p(-1e9) == 0.001


@pytest.mark.parametrize("n", [2, 30])
def test_powers_are_sums_of_squared_outputs(n):
    rng = np.random.default_rng(0)
    filters = 1e12 * rng.standard_normal((5, 3, 7))
    groups = 1e-20 * rng.standard_normal((4, n, 7))
    expected = np.square(np.einsum("vcr,gnr->gvcn", filters, groups)).sum(axis=(2, 3))
    np.testing.assert_allclose(filter_power(filters, groups), expected, rtol=1e-4)
