"""The linearly constrained minimum-variance (LCMV) beamformer (Van Veen et al. 1997), in NumPy.

Regions, decoders, contrasts, evoked responses and waveforms all get their spatial filters here. Only the scan of the
whole brain on every update has its own, compiled form, in `inverse.alcmv`.

A filter takes two calls: `loaded_inverse` regularizes and inverts the data covariance, and `lcmv_weights` turns that
and a lead field into weights. Lead fields and weights are rows, so a source's signal is `weights @ samples`. The `rank`
of the shapes below is that of whichever sensor space the caller works in: electrodes, or whitened components.
"""

import math
from typing import Literal

import numpy as np
from scipy import linalg

from alcmv_stream.results import Array

# Chosen, not fitted.
_RIDGE = 1e-12  # of a 3×3 block's trace: a direction that the electrodes barely see must not divide by zero
_MINIMUM_NORM_LOADING = 0.05  # of the background's mean variance

WeightNorm = Literal["unit-gain", "unit-noise-gain", "unit-output-power"]


def loaded_inverse(cov: Array, loading: float) -> Array:
    """R⁻¹ = (C / c + loading·I)⁻¹ for covariances C (..., rank, rank), where c is the mean of C's diagonal.

    `loading` is MNE's `reg`. A caller that loads with a noise model instead, or leaves electrodes out, inverts its own
    R.
    """
    rank = cov.shape[-1]
    mean_variance = np.einsum("...kk->...", cov)[..., None, None] / rank
    return np.linalg.inv(cov / mean_variance + loading * np.eye(rank))


def lcmv_weights(
    gain: Array,
    cov_inv: Array | None,
    *,
    pick_ori: Literal["max-power"] | None = None,
    weight_norm: WeightNorm = "unit-gain",
    allow_singular: bool = False,
) -> Array:
    """The filters that pass each source, and as little as they can of everything else.

    Parameters
    ----------
    gain : (..., n_constraints, rank)
        L: for each filter, the scalp patterns that it must pass. They are a dipole's three axes, or any other
        patterns, such as the principal ones of a region.
    cov_inv : (..., rank, rank) or None
        R⁻¹, the inverse of the loaded data covariance. Its leading axes broadcast against those of `gain`. None
        means that `gain` and the data are already whitened by R, so that R is the identity.
    pick_ori
        "max-power" keeps one orientation of each source: see `max_power_orientation`. It needs white noise.
    weight_norm
        "unit-gain" gives W = (L·R⁻¹·Lᵀ)⁻¹·L·R⁻¹, so that W·Lᵀ = I and the output is the source's moment.
        "unit-noise-gain" mixes each filter's rows so that W·Wᵀ = I: white noise gives every source the same output.
        "unit-output-power" mixes them so that W·R·Wᵀ = I, which suits ratios between parts of the same data.
    allow_singular
        With unit gain, accept patterns that depend on each other, by a pseudo-inverse.

    Returns
    -------
    weights : (..., n_constraints, rank), or (..., 1, rank) with `pick_ori`
    """
    # 1. The numerator, L·R⁻¹.
    numerator = gain if cov_inv is None else stack_matmul(gain, cov_inv)

    # 2. Reduce each source to one orientation.
    if pick_ori == "max-power":
        orientation = max_power_orientation(gain, numerator)[..., None, :]
        gain = orientation @ gain
        numerator = orientation @ numerator

    # 3. The denominator: L·R⁻¹·Lᵀ, or L·R⁻²·Lᵀ for unit noise gain.
    denominator = numerator @ (numerator if weight_norm == "unit-noise-gain" else gain).swapaxes(-1, -2)

    # 4. Divide by it for unit gain, and otherwise by its square root.
    if weight_norm != "unit-gain":
        return _inverse_cholesky(denominator) @ numerator
    if allow_singular:
        return np.linalg.pinv(denominator, hermitian=True) @ numerator
    return np.linalg.solve(denominator, numerator)


def max_power_orientation(gain: Array, numerator: Array) -> Array:
    """The unit vectors η (..., n_constraints) that maximize the activity index ηᵀ·L·Lᵀ·η / ηᵀ·L·R⁻¹·Lᵀ·η.

    `gain` is L and `numerator` is L·R⁻¹, both (..., n_constraints, rank) in a space where the noise is white. The sign
    makes each vector's largest component positive.
    """
    transposed = gain.swapaxes(-1, -2)
    whitener = _inverse_cholesky(numerator @ transposed)
    index = whitener @ (gain @ transposed) @ whitener.swapaxes(-1, -2)
    strongest = np.linalg.eigh(index)[1][..., -1]
    orientation = np.einsum("...c,...cd->...d", strongest, whitener)
    largest = np.take_along_axis(orientation, np.abs(orientation).argmax(axis=-1, keepdims=True), axis=-1)
    return orientation * np.sign(largest) / np.linalg.norm(orientation, axis=-1, keepdims=True)


def lcmv_power(patterns: Array, cov: Array) -> Array:
    """The output power 1 / (l·R⁻¹·lᵀ) of the unit-gain filter for each pattern l, without forming the weights.

    `patterns` are (n_sources, rank), `cov` is a stack of loaded covariances R (n, rank, rank), and the result is
    (n, n_sources). It solves with Cholesky factors, so it stays exact where a huge loading takes an electrode out.
    """
    denominators = [
        np.square(linalg.solve_triangular(factor, patterns.T, lower=True, check_finite=False)).sum(axis=0)
        for factor in np.linalg.cholesky(cov)
    ]
    return 1 / np.array(denominators)


def minimum_norm_power_form(source_cov: Array, brain_cov: Array, good: Array) -> Array:
    """Q (n_channels, n_channels), such that the sum of Q * C is the power of some voxels in the data covariance C.

    The filter is the numerator of a beamformer, L·R⁻¹, with the modelled background for R, which makes it minimum
    norm. It does not adapt, so powers from different times and bands can be compared.

    `source_cov` is those voxels' `brain_covariance`, LᵀL, and `brain_cov` is that of all voxels. C may have any
    reference, and only its `good` electrodes count. Q = R⁻¹·LᵀL·R⁻¹ is scaled so that `brain_cov` has the power 1,
    which keeps the scale when an electrode is left out.
    """
    average_reference = np.diag(good.astype(float)) - np.outer(good, good) / good.sum()
    background = average_reference @ brain_cov @ average_reference
    loaded = background + _MINIMUM_NORM_LOADING * np.eye(len(good))
    cov_inv = average_reference @ np.linalg.inv(loaded) @ average_reference
    form: Array = cov_inv @ source_cov @ cov_inv
    return form / (form * background).sum()


def cholesky_whitener(cov: Array) -> Array:
    """The lower triangular T with T·C·Tᵀ = I, for one positive definite C (rank, rank)."""
    return linalg.inv(linalg.cholesky(cov, lower=True))


def stack_matmul(stack: Array, matrix: Array) -> Array:
    """`stack @ matrix`. Where one matrix serves the whole stack, that is a single product, which is much faster."""
    if matrix.ndim > 2:
        return stack @ matrix
    rows = stack.reshape(math.prod(stack.shape[:-1]), stack.shape[-1])
    return (rows @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


def orthonormalize_gain(gain: Array) -> Array:
    """A lead field (n_voxels, 3, rank) with each voxel's rows made orthonormal."""
    return inverse_cholesky_3x3(gain @ gain.transpose(0, 2, 1)) @ gain


def inverse_cholesky_3x3(grams: Array) -> Array:
    """For each symmetric positive G of (n, 3, 3), the lower triangular T with T·G·Tᵀ = I.

    It is written out because LAPACK takes far longer over thousands of small matrices.
    """
    ridge = _RIDGE * np.einsum("vcc->v", grams)
    # The Cholesky factor is [[a, 0, 0], [b, c, 0], [d, e, f]].
    a = np.sqrt(grams[:, 0, 0] + ridge)
    b = grams[:, 1, 0] / a
    d = grams[:, 2, 0] / a
    c = np.sqrt(grams[:, 1, 1] + ridge - b * b)
    e = (grams[:, 2, 1] - b * d) / c
    f = np.sqrt(grams[:, 2, 2] + ridge - d * d - e * e)
    zero = np.zeros_like(a)
    rows = [1 / a, zero, zero, -b / (a * c), 1 / c, zero, (b * e - c * d) / (a * c * f), -e / (c * f), 1 / f]
    return np.stack(rows, axis=1).reshape(-1, 3, 3)


def _inverse_cholesky(grams: Array) -> Array:
    """`inverse_cholesky_3x3` for matrices (..., n, n) of any size."""
    if grams.shape[-1] == 3:
        return inverse_cholesky_3x3(grams.reshape(-1, 3, 3)).reshape(grams.shape)
    return np.linalg.inv(np.linalg.cholesky(grams))
