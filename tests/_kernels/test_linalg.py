"""The compiled inverse against LAPACK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from alcmv_stream._kernels.linalg import invert_small


@given(st.integers(0, 1000), st.integers(4, 80), st.integers(0, 3), st.integers(0, 7))
def test_the_inverse_is_that_of_the_dimensions_that_are_left(seed, rank, n_left_out, log_condition):
    rng = np.random.default_rng(seed)
    axes = linalg.qr(rng.standard_normal((rank, rank)))[0]
    covariance = axes * np.logspace(0, -log_condition, rank) @ axes.T
    covariance = (covariance + covariance.T) / 2
    left_out, kept = np.hsplit(linalg.qr(rng.standard_normal((rank, rank)))[0], [n_left_out])
    expected = kept @ np.linalg.inv(kept.T @ covariance @ kept) @ kept.T
    given_covariance = covariance.copy()
    inverse = invert_small(given_covariance, left_out)
    np.testing.assert_allclose(inverse, expected, rtol=0, atol=1e-13 * 100.0**log_condition)
    np.testing.assert_array_equal(inverse, inverse.T)
    np.testing.assert_array_equal(given_covariance, covariance)


@pytest.mark.parametrize("covariance", [np.diag([1.0, -1e-12]), np.ones((2, 2)), np.full((2, 2), np.nan), np.eye(81)])
def test_other_matrices_are_left_to_lapack(covariance):
    assert invert_small(covariance, np.zeros((len(covariance), 0))) is None
