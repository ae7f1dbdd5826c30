"""Stacks of 3×3 matrices, one per voxel."""

import numpy as np

from alcmv_stream.results import Array

_FLOOR = 1e-12  # of a block's trace: a direction that the electrodes barely see must not divide by zero


def standardizers(grams: Array) -> Array:
    """For each symmetric positive G of (n, 3, 3), the lower triangular T with T·G·Tᵀ = I."""
    ridge = _FLOOR * np.einsum("vcc->v", grams)
    a = np.sqrt(grams[:, 0, 0] + ridge)
    b, d = grams[:, 1, 0] / a, grams[:, 2, 0] / a
    c = np.sqrt(grams[:, 1, 1] + ridge - b * b)
    e = (grams[:, 2, 1] - b * d) / c
    f = np.sqrt(grams[:, 2, 2] + ridge - d * d - e * e)
    zero = np.zeros_like(a)
    rows = [1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b * e - c * d) / (a * c * f), -e / (c * f), 1 / f]
    return np.stack(rows, axis=1).reshape(-1, 3, 3)


def orthonormal(gain: Array) -> Array:
    """Each voxel's (3, rank) gain with its rows made orthonormal."""
    return standardizers(gain @ gain.transpose(0, 2, 1)) @ gain
