"""AORI's closed forms, against LAPACK."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from scipy.spatial.transform import Rotation

from alcmv_stream._kernels.simd import LANES, load, store
from alcmv_stream._kernels.tiles import smallest_eigenvalues
from alcmv_stream.inverse.alcmv import smallest_eigenvector
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3


@njit
def eigenvector(matrix):
    return smallest_eigenvector(matrix)


@njit
def lane_eigenvalues(parts, out):
    xx, yy, zz = load(parts, 0), load(parts, LANES), load(parts, 2 * LANES)
    xy, xz, yz = load(parts, 3 * LANES), load(parts, 4 * LANES), load(parts, 5 * LANES)
    store(out, 0, smallest_eigenvalues(xx, yy, zz, xy, xz, yz))


def eigenvalue(matrix):
    out = np.zeros(LANES, np.float32)
    lane_eigenvalues(np.repeat(matrix[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], LANES).astype(np.float32), out)
    return out[0]


@st.composite
def symmetric_matrices(draw):
    """Also diagonal ones, and those with two or three equal eigenvalues."""
    spectrum = draw(
        st.lists(st.sampled_from([1e-3, 0.5, 1, 1 + 1e-9, 2]) | st.floats(1e-3, 10), min_size=3, max_size=3)
    )
    angles = draw(st.lists(st.sampled_from([0, np.pi / 2]) | st.floats(-3, 3), min_size=3, max_size=3))
    axes = Rotation.from_euler("xyz", angles).as_matrix()
    return axes * spectrum @ axes.T


@settings(max_examples=400)
@given(symmetric_matrices(), st.sampled_from([1e-30, 1, 1e30]))
def test_the_eigenvector_is_that_of_eigh(matrix, scale):
    found = np.array(eigenvector(matrix * scale))
    spectrum, axes = np.linalg.eigh(matrix)
    assert np.linalg.norm(found) == pytest.approx(1)
    np.testing.assert_allclose(matrix @ found, spectrum[0] * found, atol=1e-12 * spectrum[2])
    if spectrum[1] - spectrum[0] > 1e-3:
        assert np.linalg.norm(np.cross(found, axes[:, 0])) < 1e-9


@settings(max_examples=400)
@given(symmetric_matrices())
def test_the_vectorized_eigenvalue_is_that_of_eigh(matrix):
    spectrum = np.linalg.eigvalsh(matrix)
    distinct = spectrum[1] - spectrum[0] > 0.05 * spectrum[2]  # a double root costs float32 half its digits
    assert eigenvalue(matrix) == pytest.approx(spectrum[0], abs=(5e-6 if distinct else 4e-4) * spectrum[2])


@pytest.mark.parametrize("entry", [(0, 0), (0, 1), (2, 2), (1, 2)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_fast_math_hides_no_nan(entry, bad):
    matrix = np.diag([1.0, 2, 3])
    matrix[entry] = matrix[entry[::-1]] = bad
    assert not np.isfinite(eigenvalue(matrix))


@given(symmetric_matrices())
def test_the_inverse_cholesky_factor_whitens(matrix):
    (whitener,) = inverse_cholesky_3x3(matrix[None])
    np.testing.assert_allclose(whitener @ matrix @ whitener.T, np.eye(3), atol=1e-7)
