"""The default method for one window, in plain NumPy and float64: the specification that the kernels are tested against.

Nothing here is recursive, compiled or skipped. The covariance is inverted directly, every voxel is scored, and LAPACK
finds the eigenvectors. It takes about a thousand times as long as an update. The noise covariance, which
`adaptive_noise` learns over time, is an argument. So are the loadings, which that model sets from the signal's level.

Samples and lead fields are whitened, with `rank` dimensions. The equation numbers are those of `alcmv`.
"""

from typing import NamedTuple

import numpy as np

from alcmv_stream.results import Array


class VoxelFilters(NamedTuple):
    """The beamformer at every voxel."""

    scores: Array  # (n_voxels,): the map, which is about 1 where there is only noise
    orientations: Array  # (n_voxels, 3): unit vectors, of either sign
    patterns: Array  # (n_voxels, rank): l = L·η
    weights: Array  # (n_voxels, rank): a source's time course is samples @ weights[voxel] (equation 2)


def scan_voxels(
    gain: Array, scan_cov: Array, course_cov: Array, noise_cov: Array, priors: Array | float = 1.0
) -> VoxelFilters:
    """Score every voxel, and find its orientation and weights.

    Parameters
    ----------
    gain : array (n_voxels, 3, rank)
        The lead field.
    scan_cov, course_cov : array (rank, rank)
        The window's covariance (equation 3), with the light loading of the scan and the heavy one of the time courses.
    noise_cov : array (rank, rank)
        N, in any scale.
    priors : array (n_voxels,) or float
        A weight on each voxel's score.
    """
    scan_inverse = np.linalg.inv(scan_cov)
    noise_inverse = np.linalg.inv(noise_cov)
    a = gain @ scan_inverse @ gain.transpose(0, 2, 1)  # equation 15
    b = gain @ noise_inverse @ gain.transpose(0, 2, 1)

    # The activity index is the largest ηᵀBη / ηᵀAη. With T·B·Tᵀ = I, that is equation 4 for T·A·Tᵀ.
    t = np.linalg.inv(np.linalg.cholesky(b))
    eigenvalues, eigenvectors = np.linalg.eigh(t @ a @ t.transpose(0, 2, 1))
    index = 1 / eigenvalues[:, 0]
    orientations = np.einsum("vc,vcd->vd", eigenvectors[:, :, 0], t)
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)

    # The window's level of noise, from the diagonals of the inverses, which a few strong sources barely change
    noise_level = np.exp(np.mean(np.log(noise_inverse.diagonal() / scan_inverse.diagonal())))

    patterns = np.einsum("vc,vcr->vr", orientations, gain)
    weights = patterns @ np.linalg.inv(course_cov)
    weights /= np.einsum("vr,vr->v", weights, patterns)[:, None]  # equation 1
    return VoxelFilters(priors * index / noise_level, orientations, patterns, weights)


def pick_peaks(scores: Array, positions: Array, neighbours: Array, top: int, separation: float) -> list[int]:
    """The `top` highest local maxima of a map that lie at least `separation` apart, highest first.

    `positions` is (n_voxels, 3), in the unit of `separation`. `neighbours` (n_voxels, n) lists each voxel's neighbours.
    """
    maxima = np.flatnonzero((scores > 0) & (scores >= scores[neighbours].max(axis=1)))
    peaks: list[int] = []
    for voxel in maxima[np.argsort(-scores[maxima])]:
        distances = np.linalg.norm(positions[peaks] - positions[voxel], axis=1)
        if len(peaks) < top and (distances >= separation).all():
            peaks.append(int(voxel))
    return peaks


def discount_side_lobes(
    scores: Array, patterns: Array, scan_cov: Array, noise_cov: Array, min_score: float, max_blocked: int
) -> Array:
    """The score that each peak keeps when its filter must block the stronger sources.

    `scores` (n_peaks,) and `patterns` (n_peaks, rank) are the peaks', highest first. A peak counts as a source if it
    keeps more than `min_score`, and the first `max_blocked` sources are blocked.
    """

    def output_power(cov: Array, constraints: list[int]) -> float:
        """Of the filter with unit gain for the last of these peaks, and a null for each of the others."""
        constrained = patterns[constraints]
        return float(np.linalg.inv(constrained @ np.linalg.solve(cov, constrained.T))[-1, -1])

    kept = np.array(scores, float)
    blocked: list[int] = []
    for peak in range(len(scores)):
        free_index = output_power(scan_cov, [peak]) / output_power(noise_cov, [peak])
        blocking_index = output_power(scan_cov, [*blocked, peak]) / output_power(noise_cov, [*blocked, peak])
        kept[peak] *= min(blocking_index / free_index, 1.0)
        if kept[peak] > min_score and len(blocked) < max_blocked:
            blocked.append(peak)
    return kept
