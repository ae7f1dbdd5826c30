"""Scans of every voxel, a tile at a time: an inverse method's map, and the fit of one more dipole."""

from typing import NamedTuple

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream._kernels.jit import kernel
from alcmv_stream._kernels.simd import LANES, broadcast, store
from alcmv_stream._kernels.tiles import (
    SYMMETRIC_SIZE,
    XYZ_SIZE,
    add_outer,
    add_terms,
    load_symmetric,
    project_three,
    quadratic_form,
    score,
    standardize,
    store_symmetric,
    upper_half,
)
from alcmv_stream.results import Array

_DIPOLE_RIDGE = 2e-5  # above float32's rounding: a voxel that the other dipoles already span then explains nothing


class ScanState(NamedTuple):
    """What `scan_maps` keeps between calls. `inverse.peak_search.PeakSearch` makes it, and describes the counters."""

    counters: Array
    halves: Array  # (2, padded rank, padded rank): the `upper_half` of M, and of N⁻¹
    offsets: Array  # (n_backgrounds, n_voxels)
    tiles: Array  # (n_tiles, width, LANES)
    forms: Array  # (n_tiles, 6, LANES): A, as of the last scan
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
    window_half = scan.halves[0]
    noise_half = scan.halves[1]
    for update in range(n_updates):
        step = batch.steps[update]
        fit = inputs.fits[update]
        if step.count == 0 or step.number % every:
            continue
        from_terms = counters.beamformer and step.n_terms >= 0 and step.number == counters.last_update + 1
        terms = batch.terms[update]
        signs = batch.signs[update]
        upper_half(window_half, inputs.matrices[update, 0])
        new_noise = counters.noise_revision != fit.noise
        if new_noise:
            upper_half(noise_half, inputs.noises[fit.noise % len(inputs.noises)])
        for t in range(len(tiles)):
            at = t * tiles.shape[1] * LANES
            if new_noise:
                standardize(tiles, at, noise_half)
            if from_terms:
                a = add_terms(tiles, at, terms, signs, step.n_terms, load_symmetric(scan.forms, t * SYMMETRIC_SIZE))
            else:
                a = quadratic_form(tiles, at, window_half)
            store_symmetric(scan.forms, t * SYMMETRIC_SIZE, a)
            store(scan.scores, t * LANES, score(tiles, at + len(window_half) * XYZ_SIZE, a, counters.beamformer > 0))
        counters.last_update = step.number
        counters.noise_revision = fit.noise
        scale = fit.scale
        offsets = scan.offsets[fit.background]
        for voxel in range(len(offsets)):
            maps[update, voxel] = scale * scan.scores[voxel] + offsets[voxel]


@kernel
def explained_variance(tiles: Array, vectors: Array, n_taken: int, out: Array) -> None:
    """How much of some data a free dipole at each voxel explains, beyond what other dipoles already do.

    `tiles` hold orthonormal lead fields Q. `vectors` are `n_taken` orthonormal rows U, which span the other dipoles,
    and then the data's rows F, which are orthogonal to U. Both counts are multiples of three.
    out = trace(B⁻¹·A), with B = I - (Q·Uᵀ)(Q·Uᵀ)ᵀ and A = (Q·Fᵀ)(Q·Fᵀ)ᵀ.
    """
    rank = vectors.shape[1]
    zero = broadcast(0.0)
    one = broadcast(1 + _DIPOLE_RIDGE)
    for t in range(len(tiles)):
        a = (zero, zero, zero, zero, zero, zero)
        b = (one, one, one, zero, zero, zero)
        for j in range(0, len(vectors), 3):
            for p in project_three(tiles, t * tiles.shape[1] * LANES, vectors, j * rank, rank, 0):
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
