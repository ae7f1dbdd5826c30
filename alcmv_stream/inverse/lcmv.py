"""Spatial filters that do not adapt, so that powers from different times and bands can be compared."""

import numpy as np

from alcmv_stream.results import Array

# JOINED numerics.blocks
# Stacks of 3×3 matrices, one per voxel.


_FLOOR = 1e-12  # of a block's trace: a direction that the electrodes barely see must not divide by zero


def inverse_cholesky_3x3(grams: Array) -> Array:
    """For each symmetric positive G of (n, 3, 3), the lower triangular T with T·G·Tᵀ = I."""
    ridge = _FLOOR * np.einsum("vcc->v", grams)
    a = np.sqrt(grams[:, 0, 0] + ridge)
    b = grams[:, 1, 0] / a
    d = grams[:, 2, 0] / a
    c = np.sqrt(grams[:, 1, 1] + ridge - b * b)
    e = (grams[:, 2, 1] - b * d) / c
    f = np.sqrt(grams[:, 2, 2] + ridge - d * d - e * e)
    zero = np.zeros_like(a)
    rows = [1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b * e - c * d) / (a * c * f), -e / (c * f), 1 / f]
    return np.stack(rows, axis=1).reshape(-1, 3, 3)


def orthonormalize_gain(gain: Array) -> Array:
    """Each voxel's (3, rank) gain with its rows made orthonormal."""
    return inverse_cholesky_3x3(gain @ gain.transpose(0, 2, 1)) @ gain


# JOINED bci.fixed_filter
# Spatial filters that do not adapt, so that powers from different times and bands can be compared.


_LOADING = 0.05  # of the background's mean variance


def minimum_norm_power_form(own: Array, whole: Array, good: Array) -> Array:
    """Q (n_channels, n_channels), such that the sum of Q * C is the minimum-norm power of some voxels.

    `own` is those voxels' `brain_covariance`, `whole` that of all voxels, and C a covariance with any reference. Q is
    scaled so that `whole` has the power 1, which keeps the scale when an electrode is left out.
    """
    centring = np.diag(good.astype(float)) - np.outer(good, good) / good.sum()
    background = centring @ whole @ centring
    inverse = centring @ np.linalg.inv(background + _LOADING * np.eye(len(good))) @ centring
    form: Array = inverse @ own @ inverse
    return form / (form * background).sum()
