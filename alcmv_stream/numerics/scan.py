"""The voxel scan: each voxel's 3×3 matrix A = Q·M·Qᵀ, kept up to date, and the score that follows from it.

M changes by a few terms ±u·uᵀ per update, so A changes by ±(Q·u)(Q·u)ᵀ. Recomputing is the same sum, from
zero, over the columns of M's triangular factor. Voxels lie in tiles, one per vector lane.
"""

from typing import Any

from alcmv_stream.numerics.aori import smallest_eigenvalues
from alcmv_stream.numerics.jit import inline, kernel
from alcmv_stream.numerics.simd import LANES, aligned_zeros, fill, load, spread, store
from alcmv_stream.numerics.sliding import COUNT, FRESH_FROM, FRESH_TO, N_TERMS, SLICES
from alcmv_stream.results import Array

ROW = 3 * LANES
_GROUP = 16  # tiles whose eigenvalues are taken together, so that their long chains of steps overlap


def tile(columns: Array) -> Array:
    """Lay (n_voxels, 3, rank) out as (n_tiles, rank, 3, LANES) in float32. Spare lanes repeat the last voxel."""
    n_voxels, _, rank = columns.shape
    tiles = aligned_zeros(-(-n_voxels // LANES), rank, 3, LANES)
    tiles[-1] = columns[-1].T[:, :, None]
    for lane in range(LANES):
        some = columns[lane::LANES]
        tiles[: len(some), :, :, lane] = some.transpose(0, 2, 1)
    return tiles


@inline
def _step(p: Any, x: Any, y: Any, z: Any, u: Any) -> Any:
    return p[0] + x * u, p[1] + y * u, p[2] + z * u


@inline
def outer(a: Any, p: Any, sign: Any) -> Any:
    x, y, z = sign * p[0], sign * p[1], sign * p[2]
    return (
        a[0] + x * p[0],
        a[1] + y * p[1],
        a[2] + z * p[2],
        a[3] + x * p[1],
        a[4] + x * p[2],
        a[5] + y * p[2],
    )


@inline
def _project_two(tiles: Array, at: int, vectors: Array, u: int, rank: int) -> Any:
    p = q = (fill(0.0), fill(0.0), fill(0.0))
    for i in range(rank):
        row = at + i * ROW
        x, y, z = load(tiles, row), load(tiles, row + LANES), load(tiles, row + 2 * LANES)
        p = _step(p, x, y, z, spread(vectors, u + i))
        q = _step(q, x, y, z, spread(vectors, u + rank + i))
    return p, q


@inline
def project_four(tiles: Array, at: int, vectors: Array, u: int, rank: int, first: int) -> Any:
    p = q = r = s = (fill(0.0), fill(0.0), fill(0.0))
    for i in range(first, rank):
        row = at + i * ROW
        x, y, z = load(tiles, row), load(tiles, row + LANES), load(tiles, row + 2 * LANES)
        p = _step(p, x, y, z, spread(vectors, u + i))
        q = _step(q, x, y, z, spread(vectors, u + rank + i))
        r = _step(r, x, y, z, spread(vectors, u + 2 * rank + i))
        s = _step(s, x, y, z, spread(vectors, u + 3 * rank + i))
    return p, q, r, s


@inline
def _fetch(sums: Array, tile: int) -> Any:
    at = tile * 6 * LANES
    xx, yy, zz = load(sums, at), load(sums, at + LANES), load(sums, at + 2 * LANES)
    return xx, yy, zz, load(sums, at + 3 * LANES), load(sums, at + 4 * LANES), load(sums, at + 5 * LANES)


@inline
def _keep(sums: Array, tile: int, a: Any) -> None:
    for i in range(6):
        store(sums, (tile * 6 + i) * LANES, a[i])


@kernel
def scan(
    tiles: Array,
    sums: Array,
    plans: Array,
    terms: Array,
    signs: Array,
    factors: Array,
    n_updates: int,
    inverse: bool,
    scales: Array,
    offsets: Array,
    rows: Array,
    maps: Array,
    begin: int,
    end: int,
) -> None:
    """Carry tiles `begin` to `end` through a batch of updates from `sliding.slide`, reading each tile once.

    `sums` (n_tiles, 6, LANES) holds A. Update b's scores go to `maps[b]`: `offsets[rows[b]]` plus, with
    `inverse`, `scales[b] / λ`, where λ is A's smallest eigenvalue; otherwise `scales[b] · trace(A)`.
    """
    n_tiles, rank = tiles.shape[0], tiles.shape[1]
    for group in range(begin, end, _GROUP):
        stop = min(group + _GROUP, end)
        for b in range(n_updates):
            if plans[b, COUNT] == 0:
                continue
            fresh_from = n_tiles * plans[b, FRESH_FROM] // SLICES
            fresh_to = n_tiles * plans[b, FRESH_TO] // SLICES
            for t in range(group, stop):
                at = t * rank * ROW
                fresh = fresh_from <= t < fresh_to
                if fresh:
                    zero = fill(0.0)
                    a = (zero, zero, zero, zero, zero, zero)
                    for j in range(0, rank, 4):
                        for p in project_four(tiles, at, factors, (b * factors.shape[1] + j) * rank, rank, j):
                            a = outer(a, p, 1.0)
                else:
                    a = _fetch(sums, t)
                    j = b * terms.shape[1]
                    last = j + plans[b, N_TERMS]
                    if plans[b, N_TERMS] & 2:
                        for p in _project_two(tiles, at, terms, j * rank, rank):
                            a = outer(a, p, spread(signs, j))
                            j += 1
                    while j < last:
                        for p in project_four(tiles, at, terms, j * rank, rank, 0):
                            a = outer(a, p, spread(signs, j))
                            j += 1
                _keep(sums, t, a)
            scale = spread(scales, b)
            for t in range(group, stop):
                xx, yy, zz, xy, xz, yz = _fetch(sums, t)
                score = scale / smallest_eigenvalues(xx, yy, zz, xy, xz, yz) if inverse else scale * (xx + yy + zz)
                store(maps, (b * n_tiles + t) * LANES, score + load(offsets, (rows[b] * n_tiles + t) * LANES))
