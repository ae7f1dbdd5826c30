"""Scans of every voxel, a tile at a time: an inverse method's map, and the fit of one more dipole."""

from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream._kernels.jit import kernel
from alcmv_stream._kernels.simd import LANES, broadcast, store
from alcmv_stream._kernels.tiles import (
    SYMMETRIC_SIZE,
    XYZ_SIZE,
    Triangle,
    add_outer,
    add_terms,
    load_symmetric,
    project_three,
    quadratic_form,
    score,
    set_triangle,
    standardize,
    store_symmetric,
)
from alcmv_stream.results import Array

# A score is one long chain of dependent operations. In a loop of their own, the processor overlaps those of several
# tiles, which are still in its first cache.
TILES_AT_ONCE = 8
_DIPOLE_RIDGE = 2e-5  # above float32's rounding: a voxel that the other dipoles already span then explains nothing


class ScanState(NamedTuple):
    """What `scan_maps` keeps between calls. `inverse.peak_search.PeakSearch` makes it, and describes the counters."""

    counters: Array
    matrix: Triangle  # M
    noise_inverse: Triangle
    offsets: Array  # (n_backgrounds, n_voxels)
    tiles: Array  # (n_tiles, width, LANES)
    forms: Array  # (n_tiles, 6, LANES): A, as of the last scan. Without Miller's terms, TILES_AT_ONCE are enough.
    scores: Array  # work space (n_tiles·LANES,)


@kernel
def scan_maps(
    scan: ScanState, batch: CovarianceBatch, inputs: ScanInput, n_updates: int, maps: Array, every: int
) -> None:
    """Fill `maps` (n_updates, n_voxels) for the updates whose number is a multiple of `every`.

    A map that follows straight on another is made from Miller's terms, where the batch has them.
    """
    counters = scan.counters[0]
    tiles = scan.tiles
    forms = scan.forms
    tile_size = tiles.shape[1] * LANES
    gain_size = len(scan.matrix.entries) * XYZ_SIZE
    n_stored = scan.matrix.n_stored
    beamformer = counters.beamformer > 0
    for update in range(n_updates):
        step = batch.steps[update]
        fit = inputs.fits[update]
        if step.count == 0 or step.number % every:
            continue
        terms = batch.terms[update]
        signs = batch.signs[update]
        from_terms = beamformer and step.n_terms >= 0 and step.number == counters.last_update + 1
        counters.last_update = step.number
        if not from_terms:
            set_triangle(scan.matrix, inputs.matrices[update, 0])
        new_noise = counters.noise_revision != fit.noise
        counters.noise_revision = fit.noise
        if new_noise:
            set_triangle(scan.noise_inverse, inputs.noises[fit.noise % len(inputs.noises)])

        for first in range(0, len(tiles), TILES_AT_ONCE):
            stop = min(first + TILES_AT_ONCE, len(tiles))
            group_forms = forms[first % len(forms) :]
            for t in range(first, stop):
                if new_noise:
                    standardize(tiles, t * tile_size, scan.noise_inverse)
                if from_terms:
                    previous = load_symmetric(group_forms, (t - first) * SYMMETRIC_SIZE)
                    a = add_terms(tiles, t * tile_size, n_stored, terms, signs, step.n_terms, previous)
                else:
                    a = quadratic_form(tiles, t * tile_size, scan.matrix)
                store_symmetric(group_forms, (t - first) * SYMMETRIC_SIZE, a)
            for t in range(first, stop):
                a = load_symmetric(group_forms, (t - first) * SYMMETRIC_SIZE)
                store(scan.scores, t * LANES, score(tiles, t * tile_size + gain_size, a, beamformer))

        scale = np.float32(fit.scale)
        offsets = scan.offsets[fit.background]
        activity = maps[update]
        for voxel in range(len(offsets)):
            activity[voxel] = scale * scan.scores[voxel] + offsets[voxel]


@kernel
def explained_variance(tiles: Array, vectors: Array, n_taken: int, out: Array) -> None:
    """How much of some data a free dipole at each voxel explains, beyond what other dipoles already do.

    `tiles` hold orthonormal lead fields Q. `vectors` are `n_taken` orthonormal rows U, which span the other dipoles,
    and then the data's rows F, which are orthogonal to U. Both counts are multiples of three.
    out = trace(B⁻¹·A), with B = I - (Q·Uᵀ)(Q·Uᵀ)ᵀ and A = (Q·Fᵀ)(Q·Fᵀ)ᵀ.
    """
    zero = broadcast(0.0)
    one = broadcast(1 + _DIPOLE_RIDGE)
    for t in range(len(tiles)):
        a = (zero, zero, zero, zero, zero, zero)
        b = (one, one, one, zero, zero, zero)
        for j in range(0, len(vectors), 3):
            for p in project_three(tiles, t * tiles.shape[1] * LANES, vectors, j):
                if j < n_taken:
                    b = add_outer(b, p, (zero - p[0], zero - p[1], zero - p[2]))
                else:
                    a = add_outer(a, p, p)
        # B = L·D·Lᵀ, which stays accurate where B is nearly singular and its adjugate does not
        yx = b[3] / b[0]
        zx = b[4] / b[0]
        dy = b[1] - yx * b[3]
        zy = (b[5] - yx * b[4]) / dy
        dz = b[2] - zx * b[4] - zy * zy * dy
        # The diagonal of L⁻¹·A·L⁻ᵀ
        xy = a[3] - yx * a[0]
        xz = a[4] - zx * a[0]
        yy = a[1] - yx * (a[3] + xy)
        yz = a[5] - yx * a[4] - zx * xy
        zz = a[2] - zx * (a[4] + xz) - zy * (2.0 * yz - zy * yy)
        store(out, t * LANES, a[0] / b[0] + yy / dy + zz / dz)
