"""The arrays that the kernels of an inverse method hand to each other.

Each has a row for every update of a batch. A live batch mostly has one update, and a file's has up to 256.
"""

import math
from typing import NamedTuple

from alcmv_stream._kernels.jit import kernel
from alcmv_stream.results import Array

# The matrices of an update: the loaded inverse for the scan, the more heavily loaded one for the time courses, and
# the covariance in the window's own unit.
SCAN_INVERSE, COURSE_INVERSE, COVARIANCE = range(3)
_MIN_LOG_PRECISION = -20.0  # less is the rounding in a dimension that was projected out


class CovarianceBatch(NamedTuple):
    """The sliding covariance after each update. `inverse.covariance.SlidingCovariance` fills it."""

    # Records: the update's `number`, the `count` of samples in its covariance or 0 if it has none, whether the window
    # is `warm`, the worst `flag` of its samples, and `n_terms`, which is -1 where the terms do not describe the change.
    steps: Array
    matrices: Array  # (n_updates, 3, rank, rank), as named above
    terms: Array  # (n_updates, 2·cy or 0, rank + 3) float32: the scan's inverse changed by Σ sign·term·termᵀ
    signs: Array  # (n_updates, 2·cy or 0) float32


class ScanInput(NamedTuple):
    """What the scan, the peak search and the beamformer read."""

    matrices: Array  # (n_updates, any, rank, rank): the matrix M to scan, and for a beamformer then COURSE_INVERSE
    fits: Array  # records: the `scale`, the `background`, and the revision of the `noise`, which is 0 for B = I
    noises: Array  # (any, rank, rank): a ring of N⁻¹, indexed by that revision


class FoundSources(NamedTuple):
    """The sources of each update, in any order."""

    voxels: Array  # (n_updates, top); -1 from the first empty place on
    scores: Array  # (n_updates, top)
    orientations: Array  # (n_updates, top, 3)
    weights: Array  # (n_updates, top, rank): from whitened volts to A·m
    maps: Array  # (n_updates, n_voxels) float32: every voxel's score, if it was asked for
    partners: Array  # (n_updates, top): the place in this row of a source's mirror image, or -1
    rivals: Array  # (n_updates, top): how far, in mm, another account of the source lies that fits about as well


@kernel
def fit_background(
    matrices: Array, steps: Array, n_updates: int, log_precisions: Array, max_scores: Array, fits: Array
) -> None:
    """Choose the `background` of each update's `fits`, and the `scale` that brings the window to its size.

    It compares the logarithms of the diagonals of inverse covariances, which barely notice a few strong sources.
    `log_precisions` (n_backgrounds, rank) holds those of the backgrounds. The scale is divided by the background's
    entry in `max_scores`, so that background alone scores about 1.
    """
    n_backgrounds, rank = log_precisions.shape
    for update in range(n_updates):
        if steps[update].count <= 0:
            continue
        least_variance = math.inf
        for background in range(n_backgrounds):
            total = total_square = n_used = 0.0
            for i in range(rank):
                precision = matrices[update, SCAN_INVERSE, i, i]
                if precision > 0 and log_precisions[background, i] > _MIN_LOG_PRECISION:
                    difference = math.log(precision) - log_precisions[background, i]
                    total += difference
                    total_square += difference * difference
                    n_used += 1
            mean = total / n_used
            variance = total_square / n_used - mean * mean
            if variance < least_variance:
                least_variance = variance
                fits[update].background = background
                fits[update].scale = math.exp(mean) / max_scores[background]
