import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream._kernels import channels


def channel_powers(x, m):
    powers = np.empty((4, x.shape[1]))
    channels.regress_on_similar_channels(x.T @ x / len(x), np.empty(m + 1, np.int64), np.empty((m + 1, m + 1)), powers)
    return powers


@given(st.integers(0, 1000), st.integers(4, 40), st.sampled_from([1e-6, 1.0]))
def test_the_powers_are_those_of_a_regression_on_the_samples(seed, k, unit):
    rng = np.random.default_rng(seed)
    m = min(8, k - 1)
    x = unit * (rng.standard_normal((125, 5)) @ rng.standard_normal((5, k)) + 0.2 * rng.standard_normal((125, k)))
    x += 30 * unit * rng.standard_normal((125, 1))  # the reference
    powers = channel_powers(x, m)
    for c in range(k):
        apart = np.square(x - x[:, [c]]).mean(axis=0)
        first, *others = np.argsort(apart)[1 : m + 1]
        left = np.linalg.lstsq(x[:, others] - x[:, [first]], x[:, c] - x[:, first])[1][0] / len(x)
        expected = left, apart[first], np.square(x[:, c]).mean(), np.square(x[:, c] - x.mean(axis=1)).mean()
        np.testing.assert_allclose(powers[:, c], expected, rtol=1e-6)


def test_similar_channels_that_are_the_same_signal_count_once():
    x = np.random.default_rng(0).standard_normal((125, 5))
    doubled = channel_powers(x[:, [0, 1, 2, 3, 4, 4, 4]], 6)[channels.RESIDUAL]
    np.testing.assert_allclose(doubled[:4], channel_powers(x, 4)[channels.RESIDUAL, :4], rtol=1e-6)
    assert (doubled[4:] < 1e-9).all()
