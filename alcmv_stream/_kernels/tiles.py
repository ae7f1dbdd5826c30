"""The scores of a tile of voxels, one voxel per vector lane, in float32. They make the maps and choose the peaks.

A voxel with the lead field L (3, rank) has the 3×3 matrices A = L·M·Lᵀ (equation 15 of the ALCMV paper) and
B = L·N⁻¹·Lᵀ, where M is the window's inverse covariance and N the noise. With T·B·Tᵀ = I, its activity index is 1 over
the smallest eigenvalue of T·A·Tᵀ. A symmetric 3×3 matrix is a tuple of its six entries xx, yy, zz, xy, xz, yz.

That index is the same for any basis of the voxel's three orientations. `reduce_gain` chooses the one in which L ends in
the 3×3 identity, which is then neither stored nor multiplied. So a lead field has `n_stored` dimensions: its rank, or
three fewer. The vectors that it is multiplied with end in three spare zeros, which stand in where nothing was left out.

A voxel's row holds its lead field, as x, y and z for each dimension in turn, then six numbers for T, then its prior. A
tile is the transpose of as many rows as there are lanes. Kernels address a tile by its flat index, `at`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream._kernels.jit import inline, subroutine
from alcmv_stream._kernels.linalg import dot
from alcmv_stream._kernels.simd import LANES, aligned_zeros, broadcast, clip, load, load_broadcast, sqrt, store
from alcmv_stream.results import Array

XYZ_SIZE = 3 * LANES  # the numbers that one dimension of the lead field takes in a tile
SYMMETRIC_SIZE = 6 * LANES  # and those that a symmetric matrix takes
PRIOR_COLUMN = 6  # in a row, counted from the lead field's end
FORM_COLUMN = 7  # likewise, where a row has room for A
_RIDGE = 1e-6  # of B's trace: a direction that no electrode in use sees must not divide by zero
_MIN_PIVOT = 1e-10  # of the diagonal: less is the direction of an electrode that is left out, and counts as 0
_MAX_CHOLESKY_RANK = 32  # factoring a larger matrix costs the peak search more than it saves
_MAX_CONDITION = 4.0  # of a change of basis, which multiplies float32's rounding by its square. Chosen, not fitted.


def padded_to_three(n: int) -> int:
    """The next multiple of three. Vectors are taken three at a time: with four, AVX2 would run out of registers."""
    return n + -n % 3


def reduce_gain(gain: Array) -> Array:
    """G, where [G, I] spans what the orthonormal `gain` (n_voxels, 3, rank) does. It saves a fifth of a scan's work.

    The last three whitened dimensions are the brain's strongest patterns, to which every dipole adds if the cap covers
    the head. Where they miss an orientation of some voxel, the result is `gain` itself.
    """
    pivots = gain[:, :, -3:]
    x, y, z = pivots.transpose(2, 0, 1)
    adjugates = np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=1)
    determinants = np.einsum("vc,vc->v", adjugates[:, 0], x)
    norms = np.linalg.norm(pivots, axis=(1, 2)) * np.linalg.norm(adjugates, axis=(1, 2)) / 3
    if gain.shape[2] <= 3 or not (norms < _MAX_CONDITION * np.abs(determinants)).all():
        return gain
    return adjugates / determinants[:, None, None] @ gain[:, :, :-3]


def voxel_rows(gain: Array, room_for_form: bool = False) -> Array:
    """The rows for lead fields (n_voxels, 3, n_stored), with T = I and priors of 1."""
    n_voxels, _, n_stored = gain.shape
    gain_end = 3 * padded_to_three(n_stored)
    width = gain_end + FORM_COLUMN + 6 * room_for_form
    rows = aligned_zeros(n_voxels, width + -width % 8)
    for axis in range(3):
        rows[:, axis : 3 * n_stored : 3] = gain[:, axis]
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
def _broadcast_xyz(array: Array, at: int) -> Any:
    return load_broadcast(array, at), load_broadcast(array, at + 1), load_broadcast(array, at + 2)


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
def _add_products(sums: Any, tiles: Array, at: int, vectors: Array, start: int, first: int, stop: int) -> Any:
    """Add the dimensions from `first` to `stop` to the three sums L·v of `project_three`."""
    p, q, r = sums
    stride = vectors.shape[1]
    for i in range(first, stop):
        xyz = _load_xyz(tiles, at + i * XYZ_SIZE)
        p = _multiply_add(p, xyz, load_broadcast(vectors, start + i))
        q = _multiply_add(q, xyz, load_broadcast(vectors, start + stride + i))
        r = _multiply_add(r, xyz, load_broadcast(vectors, start + 2 * stride + i))
    return p, q, r


@inline
def project_three(tiles: Array, at: int, vectors: Array, row: int) -> Any:
    """L·v for the three rows v of `vectors` from `row` on."""
    zero = broadcast(0.0)
    nothing = (zero, zero, zero)
    rank = vectors.shape[1]
    return _add_products((nothing, nothing, nothing), tiles, at, vectors, row * rank, 0, rank)


@inline
def _project_triangle(tiles: Array, at: int, triangle: Array, row: int, n_stored: int) -> Any:
    """The same for three rows of an upper triangular matrix, without multiplying its zeros or the identity in L."""
    stride = triangle.shape[1]
    p = _broadcast_xyz(triangle, row * stride + n_stored)
    q = _broadcast_xyz(triangle, (row + 1) * stride + n_stored)
    r = _broadcast_xyz(triangle, (row + 2) * stride + n_stored)
    corner = row * stride + row
    for i in range(3):  # the compiler unrolls this, and the conditions vanish
        xyz = _load_xyz(tiles, at + (row + i) * XYZ_SIZE)
        p = _multiply_add(p, xyz, load_broadcast(triangle, corner + i))
        if i >= 1:
            q = _multiply_add(q, xyz, load_broadcast(triangle, corner + stride + i))
        if i >= 2:
            r = _multiply_add(r, xyz, load_broadcast(triangle, corner + 2 * stride + i))
    return _add_products((p, q, r), tiles, at, triangle, row * stride, row + 3, n_stored)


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


class Triangle(NamedTuple):
    """A symmetric matrix M in the form that `quadratic_form` takes. Either kind halves the multiplications."""

    n_stored: int
    is_cholesky: bool  # the matrix is U with M = Uᵀ·U, which saves a further tenth. Otherwise it is H with M = H + Hᵀ.
    entries: Array  # (n_stored padded to three, rank + 3) float32: the first `n_stored` rows of U or of H
    remainder: Array  # (3, 3) float32: the lower triangle of what the other rows add to every A
    work: Array  # (rank, rank)


def empty_triangle(rank: int, n_stored: int, semidefinite: bool) -> Triangle:
    """Room for a matrix (rank, rank)."""
    return Triangle(
        n_stored=n_stored,
        is_cholesky=semidefinite and rank <= _MAX_CHOLESKY_RANK,
        entries=np.zeros((padded_to_three(n_stored), rank + 3), np.float32),
        remainder=np.zeros((3, 3), np.float32),
        work=np.zeros((rank, rank)),
    )


@subroutine
def set_triangle(triangle: Triangle, matrix: Array) -> None:
    n_stored, is_cholesky, entries, remainder, factor = triangle
    rank = len(matrix)
    for i in range(n_stored):
        if is_cholesky:  # `factor` holds Uᵀ, so that the sums run along rows. Otherwise it stays zero.
            pivot = matrix[i, i] - dot(factor[i, :i], factor[i, :i])
            scale = 0.0 if pivot <= _MIN_PIVOT * matrix[i, i] else 1 / math.sqrt(pivot)
            for j in range(i, rank):
                factor[j, i] = scale * (matrix[i, j] - dot(factor[i, :i], factor[j, :i]))
                entries[i, j] = factor[j, i]
        else:
            source = matrix[i, i:]
            target = entries[i, i:]
            for j in range(len(source)):
                target[j] = source[j]
            target[0] *= 0.5
    for i in range(n_stored, rank):
        for j in range(n_stored, i + 1):
            remainder[i - n_stored, j - n_stored] = matrix[i, j] - dot(factor[i], factor[j])


@inline
def _add_symmetrized(a: Any, p: Any, q: Any) -> Any:
    """A + p·qᵀ + q·pᵀ, but with half of that on the diagonal."""
    xx, yy, zz, xy, xz, yz = add_outer(a, p, q)
    return xx, yy, zz, xy + p[1] * q[0], xz + p[2] * q[0], yz + p[2] * q[1]


@subroutine
def quadratic_form(tiles: Array, at: int, triangle: Triangle) -> Any:
    """L·M·Lᵀ for a tile."""
    n_stored, is_cholesky, entries, remainder, _ = triangle
    xx = load_broadcast(remainder, 0)
    xy, yy, _ = _broadcast_xyz(remainder, 3)
    xz, yz, zz = _broadcast_xyz(remainder, 6)
    if is_cholesky:
        a = (xx, yy, zz, xy, xz, yz)
        for row in range(0, n_stored, 3):
            p, q, r = _project_triangle(tiles, at, entries, row, n_stored)
            a = add_outer(add_outer(add_outer(a, p, p), q, q), r, r)
        return a
    a = (0.5 * xx, 0.5 * yy, 0.5 * zz, xy, xz, yz)
    for row in range(0, n_stored, 3):
        p, q, r = _project_triangle(tiles, at, entries, row, n_stored)
        a = _add_symmetrized(a, _load_xyz(tiles, at + row * XYZ_SIZE), p)
        a = _add_symmetrized(a, _load_xyz(tiles, at + (row + 1) * XYZ_SIZE), q)
        a = _add_symmetrized(a, _load_xyz(tiles, at + (row + 2) * XYZ_SIZE), r)
    return a[0] + a[0], a[1] + a[1], a[2] + a[2], a[3], a[4], a[5]


@inline
def _add_signed_square(a: Any, p: Any, sign: Any) -> Any:
    return add_outer(a, p, (sign * p[0], sign * p[1], sign * p[2]))


@inline
def add_terms(tiles: Array, at: int, n_stored: int, terms: Array, signs: Array, n_terms: int, a: Any) -> Any:
    """Carry Miller's update through to a tile: as M gains sign·u·uᵀ, A gains sign·(L·u)(L·u)ᵀ.

    The terms are taken in pairs, because a sample leaves the window for each one that enters.
    """
    stride = terms.shape[1]
    for j in range(0, n_terms, 2):
        start = j * stride
        p = _broadcast_xyz(terms, start + n_stored)
        q = _broadcast_xyz(terms, start + stride + n_stored)
        for i in range(n_stored):
            xyz = _load_xyz(tiles, at + i * XYZ_SIZE)
            p = _multiply_add(p, xyz, load_broadcast(terms, start + i))
            q = _multiply_add(q, xyz, load_broadcast(terms, start + stride + i))
        a = _add_signed_square(a, p, load_broadcast(signs, j))
        a = _add_signed_square(a, q, load_broadcast(signs, j + 1))
    return a


@subroutine
def standardize(tiles: Array, at: int, noise_inverse: Triangle) -> None:
    """Store a tile's T, for this N⁻¹. With B = U·D·Uᵀ, that is 1/√D and the entries of U."""
    xx, yy, zz, xy, xz, yz = quadratic_form(tiles, at, noise_inverse)
    one = broadcast(1.0)
    ridge = (xx + yy + zz) * broadcast(_RIDGE)
    dx = xx + ridge
    yx = xy / dx
    zx = xz / dx
    dy = yy + ridge - yx * xy
    zy = (yz - yx * xz) / dy
    dz = zz + ridge - zx * xz - zy * zy * dy
    factors = (one / sqrt(dx), one / sqrt(dy), one / sqrt(dz), yx, zx, zy)
    store_symmetric(tiles, at + len(noise_inverse.entries) * XYZ_SIZE, factors)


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
