"""The scores of a tile of voxels, one voxel per vector lane, in float32. They only choose the peaks.

A voxel with the lead field L (3, rank) has the 3×3 matrices A = L·M·Lᵀ (equation 15 of the ALCMV paper) and
B = L·N⁻¹·Lᵀ, where M is the window's inverse covariance and N the noise. With T·B·Tᵀ = I, its index is 1 over the
smallest eigenvalue of T·A·Tᵀ. Symmetric matrices are held as their six entries xx, yy, zz, xy, xz, yz.

A voxel's row holds its lead field, six numbers for T, and its prior. A tile is the transpose of as many rows as there
are lanes.
"""

from typing import Any

from alcmv_stream._kernels.aori import smallest_eigenvalues
from alcmv_stream._kernels.jit import inline, subroutine
from alcmv_stream._kernels.simd import LANES, aligned_zeros, fill, load, spread, sqrt, store
from alcmv_stream.results import Array

ROW = 3 * LANES
BLOCK = 6 * LANES  # one symmetric matrix for each voxel of a tile
# the places in a row, after the lead field, of its prior and of any room for A
PRIOR = 6
SUMS = 7
_RIDGE = 1e-6  # of B's trace: a direction that no electrode in use sees must not divide by zero


def padded_to_three(n: int) -> int:
    """Vectors are taken three at a time. With four, the sums would not fit the 16 registers of AVX2."""
    return n + -n % 3


def voxel_rows(columns: Array, room: bool = False) -> Array:
    """The rows for lead fields (n_voxels, 3, rank), with T = I and priors of 1, and perhaps `room` for A."""
    n_voxels, _, rank = columns.shape
    end = 3 * padded_to_three(rank)
    rows = aligned_zeros(n_voxels, -(-(end + SUMS + 6 * room) // 8) * 8)
    for axis in range(3):
        rows[:, axis : 3 * rank : 3] = columns[:, axis]
        rows[:, end + axis] = 1
    rows[:, end + PRIOR] = 1
    return rows


def tile_rows(rows: Array) -> Array:
    """Lay (n_voxels, width) out as (n_tiles, width, LANES). Spare lanes repeat the last voxel."""
    tiles = aligned_zeros(-(-len(rows) // LANES), rows.shape[1], LANES)
    tiles[-1] = rows[-1, :, None]
    for lane in range(LANES):
        some = rows[lane::LANES]
        tiles[: len(some), :, lane] = some
    return tiles


@inline
def _row(tiles: Array, at: int) -> Any:
    return load(tiles, at), load(tiles, at + LANES), load(tiles, at + 2 * LANES)


@inline
def _step(p: Any, row: Any, u: Any) -> Any:
    return p[0] + row[0] * u, p[1] + row[1] * u, p[2] + row[2] * u


@inline
def project_three(tiles: Array, at: int, vectors: Array, u: int, rank: int, first: int) -> Any:
    """L·v for the three vectors from flat index `u` on, whose entries before `first` are zero."""
    zero = fill(0.0)
    p = q = r = (zero, zero, zero)
    for i in range(first, rank):
        row = _row(tiles, at + i * ROW)
        p = _step(p, row, spread(vectors, u + i))
        q = _step(q, row, spread(vectors, u + rank + i))
        r = _step(r, row, spread(vectors, u + 2 * rank + i))
    return p, q, r


@inline
def outer(a: Any, p: Any, q: Any) -> Any:
    """A + p·qᵀ, for a product that is symmetric."""
    return (
        a[0] + p[0] * q[0],
        a[1] + p[1] * q[1],
        a[2] + p[2] * q[2],
        a[3] + p[0] * q[1],
        a[4] + p[0] * q[2],
        a[5] + p[1] * q[2],
    )


@inline
def fetch(sums: Array, at: int) -> Any:
    return _row(sums, at) + _row(sums, at + ROW)


@inline
def keep(sums: Array, at: int, a: Any) -> None:
    for i in range(6):
        store(sums, at + i * LANES, a[i])


@subroutine
def halve(half: Array, matrix: Array) -> None:
    """The upper triangular H with `matrix` = H + Hᵀ, which halves the work of `quadratic_form`."""
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            half[i, j] = matrix[i, j]
        half[i, i] *= 0.5


@inline
def _both_ways(a: Any, p: Any, q: Any) -> Any:
    """A + p·qᵀ + q·pᵀ, but with half of that on the diagonal."""
    xx, yy, zz, xy, xz, yz = outer(a, p, q)
    return xx, yy, zz, xy + p[1] * q[0], xz + p[2] * q[0], yz + p[2] * q[1]


@subroutine
def quadratic_form(tiles: Array, at: int, half: Array) -> Any:
    """L·M·Lᵀ afresh, for the tile at a flat index."""
    rank = len(half)
    zero = fill(0.0)
    a = (zero, zero, zero, zero, zero, zero)
    for j in range(0, rank, 3):
        p, q, r = project_three(tiles, at, half, j * rank, rank, j)
        a = _both_ways(a, _row(tiles, at + j * ROW), p)
        a = _both_ways(a, _row(tiles, at + (j + 1) * ROW), q)
        a = _both_ways(a, _row(tiles, at + (j + 2) * ROW), r)
    return a[0] + a[0], a[1] + a[1], a[2] + a[2], a[3], a[4], a[5]


@inline
def _signed(a: Any, p: Any, sign: Any) -> Any:
    return outer(a, p, (sign * p[0], sign * p[1], sign * p[2]))


@subroutine
def add_terms(tiles: Array, at: int, terms: Array, signs: Array, n_terms: int, a: Any) -> Any:
    """Carry Miller's update through to a tile: as M gains sign·u·uᵀ, A gains sign·(L·u)(L·u)ᵀ."""
    rank = terms.shape[1]
    for j in range(0, n_terms, 3):
        p, q, r = project_three(tiles, at, terms, j * rank, rank, 0)
        a = _signed(_signed(_signed(a, p, spread(signs, j)), q, spread(signs, j + 1)), r, spread(signs, j + 2))
    return a


@subroutine
def standardize(tiles: Array, at: int, half: Array) -> None:
    """Give a tile what `score` needs of T, for N⁻¹ as a half: the factors of B = U·D·Uᵀ, with 1/√D on the diagonal."""
    xx, yy, zz, xy, xz, yz = quadratic_form(tiles, at, half)
    one = fill(1.0)
    ridge = (xx + yy + zz) * fill(_RIDGE)
    dx = xx + ridge
    yx = xy / dx
    zx = xz / dx
    dy = yy + ridge - yx * xy
    zy = (yz - yx * xz) / dy
    dz = zz + ridge - zx * xz - zy * zy * dy
    keep(tiles, at + len(half) * ROW, (one / sqrt(dx), one / sqrt(dy), one / sqrt(dz), yx, zx, zy))


@subroutine
def score(tiles: Array, standards: int, a: Any, adaptive_filter: bool) -> Any:
    """The prior times the index: for a beamformer 1 over the smallest eigenvalue of T·A·Tᵀ, and otherwise its trace.

    `standards` is the flat index at which a tile's lead field ends.
    """
    xx, yy, zz, xy, xz, yz = a
    x, y, z, yx, zx, zy = fetch(tiles, standards)
    prior = load(tiles, standards + PRIOR * LANES)
    # take x out of y and z
    new_xy = xy - yx * xx
    new_xz = xz - zx * xx
    yy = yy - yx * (xy + new_xy)
    yz = yz - yx * xz - zx * new_xy
    zz = zz - zx * (xz + new_xz)
    new_yz = yz - zy * yy  # take y out of z
    xx = xx * x * x
    yy = yy * y * y
    zz = (zz - zy * (yz + new_yz)) * z * z
    if not adaptive_filter:
        return prior * (xx + yy + zz)
    return prior / smallest_eigenvalues(xx, yy, zz, new_xy * x * y, (new_xz - zy * new_xy) * x * z, new_yz * y * z)
