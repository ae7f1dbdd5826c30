"""Fitting a window's leading scalp pattern with a mirrored pair of dipoles, or with one dipole.

A pair at (±x, y, z) has six columns. With M = diag(-1, 1, 1), the first three are L_right + M·L_left, which is one
moment and its exact mirror image. The others are L_right - M·L_left, for the ways in which the sides differ, and a
ridge makes them costly. So a pair explains little more than one dipole does by chance, and yet its sides may differ in
amplitude, direction and even sign.

Tables of orthonormal rows, made once, give a quick fit in a fixed metric. `fit_pair` repeats it in the present noise's.
"""

import math
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.jit import subroutine
from alcmv_stream._kernels.linalg import dot, matvec, matvec_rows
from alcmv_stream.forward.leadfield import SourceGrid
from alcmv_stream.inverse.method import WhitenedLeadField
from alcmv_stream.results import Array

# Tuned constants. The ridge was chosen on pairs and single dipoles in the ten real heads, added to real EEG.
ASYMMETRY_RIDGE = 0.08  # of the mean squared length of a pair's columns
# These are chosen, not fitted.
SYMMETRY_RIDGE = 1e-3  # near the midline, two opposed dipoles nearly cancel, and would need huge moments
MIN_LATERAL_MM = 14.0  # from the midline; the radius of one source holds a pair that is nearer
MAX_MIRROR_ERROR_MM = 8.0  # from a voxel's mirror image to the voxel that stands for it
DEEP_PERCENTILE = 40  # of the voxels' strengths: a broad real pattern fits a deeper dipole best, but is cortical
COARSE_GRID_MM = 16.0
_POWER_ITERATIONS = 6
_BLOCK = 1024  # places at a time, which bounds the temporary memory of a table

RIGHT, LEFT = range(2)
_RIDGES = (SYMMETRY_RIDGE,) * 3 + (ASYMMETRY_RIDGE,) * 3


class FitTable(NamedTuple):
    """The places that a pattern may come from."""

    voxels: Array  # (n_places, 1 or 2)
    rows: Array  # (n_places, 3 or 6, padded rank) float32: a place explains the squares of these times the pattern
    neighbours: Array  # (n_places, 26), nearest first
    coarse_grid: Array  # the places from the best of which a search climbs


class PairFit(NamedTuple):
    """The work space of `fit_pair`, and its result."""

    columns: Array  # (6, rank)
    weighted: Array  # (6, rank): those times N⁻¹
    gram: Array  # (6, 6)
    moments: Array  # (6,): the part that the sides share, and the part by which they differ


def padded_rank(rank: int) -> int:
    """The length of a float32 pattern, and of a table's rows. Their zeros spare the loops a scalar remainder."""
    return rank + -rank % 8


def _table(voxels: Array, rows: Array, positions: Array) -> FitTable:
    rank = rows.shape[2]
    rows = np.pad(rows, ((0, 0), (0, 0), (0, padded_rank(rank) - rank)))
    if not len(voxels):
        return FitTable(voxels, rows, np.zeros((0, 0), np.uint32), np.zeros(0, np.int64))
    places = SourceGrid(positions[voxels[:, 0]])
    return FitTable(voxels, rows, places.neighbours, places.coarse_grid(COARSE_GRID_MM))


def _orthonormal_rows(columns: Array, weighted: Array, ridges: Array) -> Array:
    grams = weighted @ columns.transpose(0, 2, 1)
    grams += np.einsum("vcc->v", grams)[:, None, None] / len(ridges) * np.diag(ridges) + 1e-300 * np.eye(len(ridges))
    return np.linalg.inv(np.linalg.cholesky(grams)) @ weighted


def mirrored_voxels(voxels: WhitenedLeadField, separation_mm: float) -> Array:
    """(n_pairs, 2): each voxel of the right hemisphere that has a mirror image, and that image."""
    from scipy.spatial import cKDTree

    positions = voxels.places.positions
    midline = (positions[:, 0].min() + positions[:, 0].max()) / 2
    if abs(midline) <= voxels.places.spacing / 2:  # a grid's edges need not be symmetric, though its frame is
        midline = 0.0
    lateral = max(MIN_LATERAL_MM, separation_mm / 2)
    right, left = (
        np.flatnonzero((voxels.visibility > 0) & (s * (positions[:, 0] - midline) >= lateral)) for s in (1, -1)
    )
    if not len(right) or not len(left):
        return np.zeros((0, 2), np.int64)
    errors, nearest = cKDTree(positions[left]).query(positions[right] * (-1, 1, 1) + (2 * midline, 0, 0))
    return np.column_stack([right, left[nearest]])[errors < MAX_MIRROR_ERROR_MM]


def pair_table(voxels: WhitenedLeadField, pairs: Array, metric: Array | None = None) -> FitTable:
    """These mirrored pairs, in a `metric` (rank, rank), or else in that of the whitened space."""
    rows = np.empty((len(pairs), 6, voxels.gain.shape[2]), np.float32)
    for start in range(0, len(pairs), _BLOCK):
        block = pairs[start : start + _BLOCK]
        right = voxels.gain[block[:, RIGHT]]
        mirrored = voxels.gain[block[:, LEFT]] * np.array([-1, 1, 1])[:, None]
        columns = np.concatenate([right + mirrored, right - mirrored], axis=1)
        weighted = columns if metric is None else columns @ metric
        rows[start : start + _BLOCK] = _orthonormal_rows(columns, weighted, np.array(_RIDGES))
    return _table(pairs, rows, voxels.places.positions)


def dipole_table(voxels: WhitenedLeadField, chosen: Array, metric: Array) -> FitTable:
    """Single dipoles at the `chosen` voxels, in a `metric` (rank, rank)."""
    columns = voxels.gain[chosen]
    rows = _orthonormal_rows(columns, columns @ metric, np.full(3, 1e-9)).astype(np.float32)
    return _table(chosen[:, None].copy(), rows, voxels.places.positions)


def shallow_voxels(voxels: WhitenedLeadField, spacing_mm: float) -> Array:
    """Voxels about this far apart, without the deep ones."""
    strengths = np.einsum("vck,vck->v", voxels.gain, voxels.gain) * voxels.visibility
    shallow = np.flatnonzero(strengths >= np.percentile(strengths, DEEP_PERCENTILE))
    return shallow[SourceGrid(voxels.places.positions[shallow]).coarse_grid(spacing_mm)]


@subroutine
def leading_pattern(covariance: Array, noise_inverse: Array, pattern: Array, matched: Array) -> float:
    """The p with covariance·N⁻¹·p = λ·p and the largest λ, which is returned. It has pᵀ·N⁻¹·p = 1.

    The power iteration starts from the spatial filter in `matched`, and leaves N⁻¹·p there.
    """
    length = 0.0
    for _ in range(_POWER_ITERATIONS):
        matvec(pattern, covariance, matched)
        matvec(matched, noise_inverse, pattern)
        length = math.sqrt(dot(pattern, matched))
        for i in range(len(pattern)):
            pattern[i] /= length
            matched[i] /= length
    return length


@subroutine
def explained(table: FitTable, place: int, pattern: Array) -> float:
    """The part of a float32 pattern's squared length that a place explains."""
    rows = table.rows
    total = np.float32(0.0)
    for row in range(0, rows.shape[1], 3):
        x = y = z = np.float32(0.0)
        for i in range(len(pattern)):
            x += rows[place, row, i] * pattern[i]
            y += rows[place, row + 1, i] * pattern[i]
            z += rows[place, row + 2, i] * pattern[i]
        total += x * x + y * y + z * z
    return float(total)


@subroutine
def best_place(table: FitTable, pattern: Array) -> int:
    """The place that explains most of a float32 pattern: the best of the coarse grid, and then uphill."""
    best = 0
    most = -1.0
    for place in table.coarse_grid:
        fit = explained(table, place, pattern)
        if fit > most:
            best = place
            most = fit
    start = -1
    while best != start:
        start = best
        for i in range(table.neighbours.shape[1]):
            place = np.int64(table.neighbours[start, i])
            fit = explained(table, place, pattern)
            if fit > most:
                best = place  # type: ignore[assignment]  # compiled, both are int64
                most = fit
    return best


@subroutine
def dipole_moment(rows: Array, gain: Array, pattern: Array, work: Array, moment: Array) -> None:
    """Set the `moment` that fits a pattern best, for one dipole's `rows` in its table and its `gain` (3, rank).

    The rows are U⁻ᵀ·L·metric for an upper triangular U. So the rows times Lᵀ are U, and U·moment = rows·pattern.
    """
    for axis in range(2, -1, -1):
        for i in range(len(work)):
            work[i] = rows[axis, i]
        moment[axis] = dot(work, pattern)
        for later in range(axis + 1, 3):
            moment[axis] -= dot(work, gain[later]) * moment[later]
        moment[axis] /= dot(work, gain[axis])


@subroutine
def fit_pair(fit: PairFit, right: Array, left: Array, noise_inverse: Array, matched: Array) -> float:
    """Fit the pattern p with the lead fields (3, rank) of two voxels, given `matched` = N⁻¹·p. It sets `fit.moments`.

    Returns the part of pᵀ·N⁻¹·p that they explain.
    """
    columns, weighted, gram, moments = fit
    for axis in range(3):
        mirror = -1.0 if axis == 0 else 1.0
        for i in range(len(matched)):
            columns[axis, i] = right[axis, i] + mirror * left[axis, i]
            columns[axis + 3, i] = right[axis, i] - mirror * left[axis, i]
    matvec_rows(weighted, noise_inverse, columns)
    matvec_rows(gram, columns, weighted)
    mean_square = 0.0
    for i in range(6):
        mean_square += gram[i, i] / 6

    # Gaussian elimination of the normal equations, which needs no pivoting as they are positive definite
    for i in range(6):
        gram[i, i] += mean_square * _RIDGES[i]
        moments[i] = dot(columns[i], matched)
    total = 0.0
    for pivot in range(6):
        total += moments[pivot] ** 2 / gram[pivot, pivot]
        for i in range(pivot + 1, 6):
            factor = gram[i, pivot] / gram[pivot, pivot]
            moments[i] -= factor * moments[pivot]
            for j in range(pivot + 1, 6):
                gram[i, j] -= factor * gram[pivot, j]
    for i in range(5, -1, -1):
        for j in range(i + 1, 6):
            moments[i] -= gram[i, j] * moments[j]
        moments[i] /= gram[i, i]
    return total
