"""The scores of a tile of voxels, one voxel per vector lane, in float32. They make the maps and choose the peaks.

A voxel with the lead field L (3, rank) has the 3×3 matrices A = L·M·Lᵀ (equation 15 of the ALCMV paper) and
B = L·N⁻¹·Lᵀ, where M is the window's inverse covariance and N the noise. With T·B·Tᵀ = I, its activity index is 1 over
the smallest eigenvalue of T·A·Tᵀ. A symmetric 3×3 matrix is a tuple of its six entries xx, yy, zz, xy, xz, yz.

A voxel's row holds its lead field, as x, y and z for each dimension in turn, then six numbers for T, then its prior. A
tile is the transpose of as many rows as there are lanes. Kernels address a tile by its flat index, `at`.
"""

from typing import Any

from alcmv_stream._kernels.jit import inline, subroutine
from alcmv_stream._kernels.simd import LANES, aligned_zeros, broadcast, clip, load, load_broadcast, sqrt, store
from alcmv_stream.results import Array

XYZ_SIZE = 3 * LANES  # the numbers that one dimension of the lead field takes in a tile
SYMMETRIC_SIZE = 6 * LANES  # and those that a symmetric matrix takes
PRIOR_COLUMN = 6  # in a row, counted from the lead field's end
FORM_COLUMN = 7  # likewise, where a row has room for A
_RIDGE = 1e-6  # of B's trace: a direction that no electrode in use sees must not divide by zero


def padded_to_three(n: int) -> int:
    """The next multiple of three. Vectors are taken three at a time: with four, AVX2 would run out of registers."""
    return n + -n % 3


def voxel_rows(gain: Array, room_for_form: bool = False) -> Array:
    """The rows for lead fields (n_voxels, 3, rank), with T = I and priors of 1."""
    n_voxels, _, rank = gain.shape
    gain_end = 3 * padded_to_three(rank)
    width = gain_end + FORM_COLUMN + 6 * room_for_form
    rows = aligned_zeros(n_voxels, width + -width % 8)
    for axis in range(3):
        rows[:, axis : 3 * rank : 3] = gain[:, axis]
        rows[:, gain_end + axis] = 1
    rows[:, gain_end + PRIOR_COLUMN] = 1
    return rows


def tile_rows(rows: Array) -> Array:
    """Lay (n_voxels, width) out as (n_tiles, width, LANES). Spare lanes repeat the last voxel."""
    tiles = aligned_zeros(-(-len(rows) // LANES), rows.shape[1], LANES)
    tiles[-1] = rows[-1, :, None]
    for lane in range(LANES):
        in_lane = rows[lane::LANES]
        tiles[: len(in_lane), :, lane] = in_lane
    return tiles


@inline
def _load_xyz(tiles: Array, at: int) -> Any:
    return load(tiles, at), load(tiles, at + LANES), load(tiles, at + 2 * LANES)


@inline
def load_symmetric(array: Array, at: int) -> Any:
    return _load_xyz(array, at) + _load_xyz(array, at + XYZ_SIZE)  # joins the tuples


@inline
def store_symmetric(array: Array, at: int, a: Any) -> None:
    for i in range(6):
        store(array, at + i * LANES, a[i])


@inline
def _multiply_add(total: Any, xyz: Any, factor: Any) -> Any:
    return total[0] + xyz[0] * factor, total[1] + xyz[1] * factor, total[2] + xyz[2] * factor


@inline
def project_three(tiles: Array, at: int, vectors: Array, start: int, rank: int, first: int) -> Any:
    """L·v for the three vectors from the flat index `start` on, whose entries before `first` are zero."""
    zero = broadcast(0.0)
    p = q = r = (zero, zero, zero)
    for i in range(first, rank):
        xyz = _load_xyz(tiles, at + i * XYZ_SIZE)
        p = _multiply_add(p, xyz, load_broadcast(vectors, start + i))
        q = _multiply_add(q, xyz, load_broadcast(vectors, start + rank + i))
        r = _multiply_add(r, xyz, load_broadcast(vectors, start + 2 * rank + i))
    return p, q, r


@inline
def add_outer(a: Any, p: Any, q: Any) -> Any:
    """A + p·qᵀ, for a product that is symmetric."""
    return (
        a[0] + p[0] * q[0],
        a[1] + p[1] * q[1],
        a[2] + p[2] * q[2],
        a[3] + p[0] * q[1],
        a[4] + p[0] * q[2],
        a[5] + p[1] * q[2],
    )


@subroutine
def upper_half(half: Array, matrix: Array) -> None:
    """The upper triangular H with `matrix` = H + Hᵀ, which halves the work of `quadratic_form`."""
    for i in range(len(matrix)):
        for j in range(i, len(matrix)):
            half[i, j] = matrix[i, j]
        half[i, i] *= 0.5


@inline
def _add_symmetrized(a: Any, p: Any, q: Any) -> Any:
    """A + p·qᵀ + q·pᵀ, but with half of that on the diagonal."""
    xx, yy, zz, xy, xz, yz = add_outer(a, p, q)
    return xx, yy, zz, xy + p[1] * q[0], xz + p[2] * q[0], yz + p[2] * q[1]


@subroutine
def quadratic_form(tiles: Array, at: int, half: Array) -> Any:
    """L·M·Lᵀ for a tile, from the `upper_half` of M."""
    rank = len(half)
    zero = broadcast(0.0)
    a = (zero, zero, zero, zero, zero, zero)
    for j in range(0, rank, 3):
        p, q, r = project_three(tiles, at, half, j * rank, rank, j)
        a = _add_symmetrized(a, _load_xyz(tiles, at + j * XYZ_SIZE), p)
        a = _add_symmetrized(a, _load_xyz(tiles, at + (j + 1) * XYZ_SIZE), q)
        a = _add_symmetrized(a, _load_xyz(tiles, at + (j + 2) * XYZ_SIZE), r)
    return a[0] + a[0], a[1] + a[1], a[2] + a[2], a[3], a[4], a[5]


@inline
def _add_signed_square(a: Any, p: Any, sign: Any) -> Any:
    return add_outer(a, p, (sign * p[0], sign * p[1], sign * p[2]))


@subroutine
def add_terms(tiles: Array, at: int, terms: Array, signs: Array, n_terms: int, a: Any) -> Any:
    """Carry Miller's update through to a tile: as M gains sign·u·uᵀ, A gains sign·(L·u)(L·u)ᵀ."""
    rank = terms.shape[1]
    for j in range(0, n_terms, 3):
        p, q, r = project_three(tiles, at, terms, j * rank, rank, 0)
        a = _add_signed_square(a, p, load_broadcast(signs, j))
        a = _add_signed_square(a, q, load_broadcast(signs, j + 1))
        a = _add_signed_square(a, r, load_broadcast(signs, j + 2))
    return a


@subroutine
def standardize(tiles: Array, at: int, noise_half: Array) -> None:
    """Store a tile's T, for the `upper_half` of N⁻¹. With B = U·D·Uᵀ, that is 1/√D and the entries of U."""
    xx, yy, zz, xy, xz, yz = quadratic_form(tiles, at, noise_half)
    one = broadcast(1.0)
    ridge = (xx + yy + zz) * broadcast(_RIDGE)
    dx = xx + ridge
    yx = xy / dx
    zx = xz / dx
    dy = yy + ridge - yx * xy
    zy = (yz - yx * xz) / dy
    dz = zz + ridge - zx * xz - zy * zy * dy
    factors = (one / sqrt(dx), one / sqrt(dy), one / sqrt(dz), yx, zx, zy)
    store_symmetric(tiles, at + len(noise_half) * XYZ_SIZE, factors)


@inline
def smallest_eigenvalues(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> Any:
    """The smallest eigenvalue in every lane, without a branch. It is AORI's closed form, as in `inverse.alcmv`.

    That is the trigonometric root of the cubic, with 2·cos(acos(x) / 3) as a polynomial in √(1 + x), good to 4e-7.
    """
    mean = (xx + yy + zz) * (1 / 3)
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    variance = (xx * xx + yy * yy + zz * zz) * (1 / 6) + (xy * xy + xz * xz + yz * yz) * (1 / 3)
    spread = sqrt(variance)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    s = sqrt(clip(1.0 - determinant / (2.0 * variance * spread + 1e-36), 0.0, 2.0))
    high_orders = -0.0132691898 + s * (0.00375584979 + s * -0.000535867139)
    return mean - spread * (1.00000033 + s * (0.816472818 + s * (-0.110823082 + s * (0.0364499621 + s * high_orders))))


@subroutine
def score(tiles: Array, gain_end: int, a: Any, beamformer: bool) -> Any:
    """The prior times the index: for a beamformer 1 over the smallest eigenvalue of T·A·Tᵀ, and otherwise its trace.

    `gain_end` is the flat index at which a tile's lead field ends.
    """
    xx, yy, zz, xy, xz, yz = a
    x_scale, y_scale, z_scale, yx, zx, zy = load_symmetric(tiles, gain_end)
    prior = load(tiles, gain_end + PRIOR_COLUMN * LANES)
    # Take x out of y and z
    new_xy = xy - yx * xx
    new_xz = xz - zx * xx
    yy = yy - yx * (xy + new_xy)
    yz = yz - yx * xz - zx * new_xy
    zz = zz - zx * (xz + new_xz)
    # Take y out of z
    new_yz = yz - zy * yy
    new_xz = new_xz - zy * new_xy
    zz = zz - zy * (yz + new_yz)

    xx, yy, zz = xx * x_scale * x_scale, yy * y_scale * y_scale, zz * z_scale * z_scale
    if not beamformer:
        return prior * (xx + yy + zz)
    xy, xz, yz = new_xy * x_scale * y_scale, new_xz * x_scale * z_scale, new_yz * y_scale * z_scale
    return prior / smallest_eigenvalues(xx, yy, zz, xy, xz, yz)
