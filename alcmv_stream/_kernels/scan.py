"""How much of some data a free dipole at each voxel explains, beyond what other dipoles already do."""

from typing import NamedTuple

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream._kernels.jit import kernel
from alcmv_stream._kernels.simd import LANES, fill, store
from alcmv_stream._kernels.tiles import (
    BLOCK,
    ROW,
    add_terms,
    fetch,
    halve,
    keep,
    outer,
    project_three,
    quadratic_form,
    score,
    standardize,
)
from alcmv_stream.results import Array

# JOINED numerics.scan
# Whole maps: the score of every voxel, a tile at a time.


class ScanState(NamedTuple):
    """`inverse.search.PeakSearch` makes it, and names the counters."""

    counters: Array
    halves: Array  # work space (2, padded rank, padded rank): M and N⁻¹, as `quadratic_form` takes them
    offsets: Array  # (n_backgrounds, n_voxels)
    tiles: Array  # (n_tiles, width, LANES)
    sums: Array  # (n_tiles, 6, LANES): A, as of the last scan
    scores: Array  # work space (n_tiles·LANES,)


@kernel
def scan_maps(
    scan: ScanState, batch: CovarianceBatch, windows: ScanInput, n_updates: int, maps: Array, every: int
) -> None:
    """Fill `maps` for the steps whose number is a multiple of `every`.

    A map that follows straight on another is made from Miller's terms, where the batch has them.
    """
    now = scan.counters[0]
    tiles = scan.tiles
    of_window = scan.halves[0]
    of_noise = scan.halves[1]
    matrices, fits, noises = windows
    for b in range(n_updates):
        step = batch.steps[b]
        terms = batch.terms[b]
        signs = batch.signs[b]
        if step.count == 0 or step.number % every:
            continue
        carried = now.adaptive_filter and step.n_terms >= 0 and step.number == now.scanned + 1
        halve(of_window, matrices[b, 0])
        renewed = now.scanned_noise != fits[b].noise
        if renewed:
            halve(of_noise, noises[fits[b].noise % len(noises)])
        for t in range(len(tiles)):
            at = t * tiles.shape[1] * LANES
            if renewed:
                standardize(tiles, at, of_noise)
            if carried:
                a = add_terms(tiles, at, terms, signs, step.n_terms, fetch(scan.sums, t * BLOCK))
            else:
                a = quadratic_form(tiles, at, of_window)
            keep(scan.sums, t * BLOCK, a)
            store(scan.scores, t * LANES, score(tiles, at + len(of_window) * ROW, a, now.adaptive_filter > 0))
        now.scanned = step.number
        now.scanned_noise = fits[b].noise
        scale = fits[b].scale
        offsets = scan.offsets[fits[b].background]
        for voxel in range(len(offsets)):
            maps[b, voxel] = scale * scan.scores[voxel] + offsets[voxel]


# JOINED numerics.explained
# How much of some data a free dipole at each voxel explains, beyond what other dipoles already do.


_RIDGE = 2e-5  # above float32's rounding: a voxel that the others already span then explains nothing


@kernel
def explained_variance(tiles: Array, vectors: Array, n_taken: int, out: Array) -> None:
    """`tiles` hold orthonormal Q. `vectors` are `n_taken` orthonormal rows U, then rows F that are orthogonal to U.

    Both counts are multiples of 3. out = trace(B⁻¹·A), with B = I - (Q·Uᵀ)(Q·Uᵀ)ᵀ and A = (Q·Fᵀ)(Q·Fᵀ)ᵀ.
    """
    rank = vectors.shape[1]
    zero = fill(0.0)
    one = fill(1 + _RIDGE)
    for t in range(len(tiles)):
        a = (zero, zero, zero, zero, zero, zero)
        b = (one, one, one, zero, zero, zero)
        for j in range(0, len(vectors), 3):
            for p in project_three(tiles, t * tiles.shape[1] * LANES, vectors, j * rank, rank, 0):
                if j < n_taken:
                    b = outer(b, p, (zero - p[0], zero - p[1], zero - p[2]))
                else:
                    a = outer(a, p, p)
        # B = L·D·Lᵀ, which stays accurate where B is nearly singular and its adjugate does not.
        yx = b[3] / b[0]
        zx = b[4] / b[0]
        dy = b[1] - yx * b[3]
        zy = (b[5] - yx * b[4]) / dy
        dz = b[2] - zx * b[4] - zy * zy * dy
        xy = a[3] - yx * a[0]
        xz = a[4] - zx * a[0]
        yy = a[1] - yx * (a[3] + xy)
        yz = a[5] - yx * a[4] - zx * xy
        zz = a[2] - zx * (a[4] + xz) - zy * (2.0 * yz - zy * yy)
        store(out, t * LANES, a[0] / b[0] + yy / dy + zz / dz)
