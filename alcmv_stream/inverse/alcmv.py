"""The ALCMV beamformer with AORI, step by step as in its paper.

Vaziri and Makkiabadi, "Accelerated algorithms for source orientation detection and spatiotemporal LCMV beamforming in
EEG source localization". The equation numbers are theirs.

1. Priming: the covariance of a first window, and its inverse (equation 3).
2. The sliding covariance: samples enter and leave (equation 6).
3. Miller's update: the inverse follows, without a new inversion (equations 7 and 13).
4. AORI: a voxel's orientation, in closed form (equations 4 and 15).
5. The weights (equation 1).

These functions are the ones that run. `covariance` calls steps 1 to 3 and keeps artifacts out, `scheduling` decides
when to prime again, and `beamformer` calls steps 4 and 5 for the peaks that `peak_search` has found. `reference` does
all of it in plain NumPy, and `docs/method.md` lists where we depart from the paper.

Samples and lead fields are whitened, and have `rank` dimensions: one fewer than there are electrodes. R is the loaded
covariance, N the noise covariance, and L a voxel's lead field (rank, 3).
"""

import math

import numpy as np

from alcmv_stream._kernels.jit import subroutine
from alcmv_stream._kernels.linalg import add_outer_products, add_scaled, dot, matvec_rows
from alcmv_stream.inverse.noise import ChannelProjector
from alcmv_stream.results import Array

# Numerical limits, chosen and not fitted
MIN_DENOMINATOR = 1e-3  # of Miller's update: below it, a subtraction cancels too many digits
_RIDGE = 1e-12  # of B's trace: a direction that no electrode in use sees must not divide by zero

Vector3 = tuple[float, float, float]


# 1. Priming


def sum_scatter(samples: Array, mean: Array, scatter: Array) -> None:
    """Set `mean` (rank,) and `scatter` = Σ (y - mean)(y - mean)ᵀ from `samples` (n, rank). Equation 3."""
    n_samples = len(samples)
    mean[:] = np.ones(n_samples) @ samples / max(n_samples, 1)
    centred = samples - mean
    np.matmul(centred.T, centred, out=scatter)


def prime_inverse(covariance: Array, loading: Array, projector: ChannelProjector) -> Array:
    """R⁻¹ = (covariance + loading)⁻¹, by a direct inversion. Electrodes that are left out count as infinitely noisy."""
    return projector.invert(covariance + loading)


# 2. The sliding covariance


@subroutine
def update_mean(mean: Array, count: int, sample: Array, sign: float, change: Array) -> None:
    """Add a sample to the mean of `count` others, or remove it with a `sign` of -1.

    It sets `change` (rank,) to the x by which the scatter must change, as sign·x·xᵀ.
    """
    new_count = max(count + sign, 1.0)
    weight = math.sqrt(count / new_count)
    share = sign / new_count
    for i in range(len(change)):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        change[i] = weight * deviation


@subroutine
def update_scatter(scatter: Array, signs: Array, changes: Array) -> None:
    """scatter += Σ sign·x·xᵀ over the rows x of `changes`, which come in threes. Equation 6."""
    add_outer_products(scatter, 1.0, signs, changes)


# 3. Miller's update


@subroutine
def miller_update(inverse: Array, unit: float, signs: Array, changes: Array, terms: Array) -> bool:
    """Turn R⁻¹ into (R + E)⁻¹ = R⁻¹ - v·R⁻¹·E·R⁻¹ (equation 7), with v = 1 / (1 + trace(R⁻¹·E)) (equation 13).

    The paper splits an update into matrix columns (equation 11). Here each row x of `changes` is one E = sign·x·xᵀ /
    unit, which is symmetric and never singular. Miller's identity is then the Sherman-Morrison formula, and R⁻¹
    changes by -sign·u·uᵀ with u = R⁻¹·x·√(v / unit). The u are left in `terms`. Each is corrected for the earlier
    ones, so that R⁻¹ is read once and written once.

    Returns False, and leaves R⁻¹ as it was, if precision would be lost.
    """
    matvec_rows(terms, inverse, changes)
    for t in range(len(changes)):
        x = changes[t]
        term = terms[t]
        for earlier in range(t):
            add_scaled(term, -signs[earlier] * dot(terms[earlier], x), terms[earlier])
        denominator = 1 + signs[t] * dot(x, term) / unit
        if not denominator > MIN_DENOMINATOR:
            return False
        scale = 1 / math.sqrt(denominator * unit)
        for i in range(len(term)):
            term[i] *= scale
    add_outer_products(inverse, -1.0, signs, terms)
    return True


# 4. AORI


@subroutine
def aori(a: Array, b: Array, orientation: Array) -> None:
    """Set `orientation` to the unit η that maximizes ηᵀBη / ηᵀAη, for A = LᵀR⁻¹L (equation 15) and B = LᵀN⁻¹L.

    With B = I that is equation 4: the eigenvector of A's smallest eigenvalue. Any other B is first made the identity,
    by row and column operations on both matrices, which overwrite `a` and `b` (3, 3).
    """
    # B = U·D·Uᵀ, with D on the diagonal of `b` and U below it. A becomes U⁻¹·A·U⁻ᵀ.
    ridge = _RIDGE * (b[0, 0] + b[1, 1] + b[2, 2])
    for pivot in range(3):
        b[pivot, pivot] += ridge
        for i in range(pivot + 1, 3):
            factor = b[i, pivot] / b[pivot, pivot]
            for j in range(pivot + 1, 3):
                b[i, j] -= factor * b[pivot, j]
            b[i, pivot] = factor
            for j in range(3):
                a[i, j] -= factor * a[pivot, j]
            for j in range(3):
                a[j, i] -= factor * a[j, pivot]
    for i in range(3):
        for j in range(3):
            a[i, j] /= math.sqrt(b[i, i] * b[j, j])

    x, y, z = smallest_eigenvector(a)

    # Back to the head's axes
    z = z / math.sqrt(b[2, 2])
    y = y / math.sqrt(b[1, 1]) - b[2, 1] * z
    x = x / math.sqrt(b[0, 0]) - b[1, 0] * y - b[2, 0] * z
    length = math.sqrt(x * x + y * y + z * z)
    orientation[0] = x / length
    orientation[1] = y / length
    orientation[2] = z / length


@subroutine
def smallest_eigenvector(a: Array) -> Vector3:
    """A unit eigenvector for the smallest eigenvalue of a symmetric `a` (3, 3), also where eigenvalues repeat.

    The eigenvalues are the trigonometric roots of the characteristic cubic, and an eigenvector is the cross product
    of two rows of A - λI. `_kernels.tiles.smallest_eigenvalues` finds the same root for many voxels at once.
    """
    # The rows x, y and z of A, without its mean eigenvalue and scaled to a size of 1
    mean = (a[0, 0] + a[1, 1] + a[2, 2]) / 3
    xx, yy, zz = a[0, 0] - mean, a[1, 1] - mean, a[2, 2] - mean
    xy, xz, yz = a[0, 1], a[0, 2], a[1, 2]
    size = abs(xx) + abs(yy) + abs(zz) + abs(xy) + abs(xz) + abs(yz)
    if size <= 1e-14 * abs(mean):  # every direction is an eigenvector
        return 0.0, 0.0, 1.0
    xx, yy, zz = xx / size, yy / size, zz / size
    xy, xz, yz = xy / size, xz / size, yz / size
    residual_mean = (xx + yy + zz) / 3  # left by rounding
    x = (xx - residual_mean, xy, xz)
    y = (xy, yy - residual_mean, yz)
    z = (xz, yz, zz - residual_mean)

    # The eigenvalue farthest from the other two is well conditioned, and so is its eigenvector.
    spread = math.sqrt((_dot3(x, x) + _dot3(y, y) + _dot3(z, z)) / 6)
    skew = _dot3(x, _cross(y, z)) / (2 * spread * spread * spread)
    isolated = math.copysign(2 * spread * math.cos(math.acos(min(abs(skew), 1.0)) / 3), skew)
    x = (x[0] - isolated, xy, xz)
    y = (xy, y[1] - isolated, yz)
    z = (xz, yz, z[2] - isolated)
    isolated_vector = _longest_normalized(_cross(x, y), _cross(y, z), _cross(z, x))
    if skew < 0:
        return isolated_vector

    # That was the largest eigenvalue. One Jacobi rotation in the plane across its eigenvector finds the smallest.
    u = _longest_normalized(x, y, z)
    v = _cross(isolated_vector, u)
    a_u = (_dot3(x, u), _dot3(y, u), _dot3(z, u))
    a_v = (_dot3(x, v), _dot3(y, v), _dot3(z, v))
    angle = math.atan2(-2 * _dot3(u, a_v), _dot3(v, a_v) - _dot3(u, a_u)) / 2
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * u[0] + sin * v[0], cos * u[1] + sin * v[1], cos * u[2] + sin * v[2]


@subroutine
def _cross(a: Vector3, b: Vector3) -> Vector3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _dot3(a: Vector3, b: Vector3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def _longest_normalized(a: Vector3, b: Vector3, c: Vector3) -> Vector3:
    """The longest of three vectors, at unit length."""
    if _dot3(b, b) > _dot3(a, a):
        a = b
    if _dot3(c, c) > _dot3(a, a):
        a = c
    scale = 1 / math.sqrt(_dot3(a, a))
    return scale * a[0], scale * a[1], scale * a[2]


# 5. The weights


@subroutine
def lcmv_weights(inverse: Array, patterns: Array, n_sources: int, work: Array, weights: Array) -> None:
    """w = R⁻¹·l / (lᵀ·R⁻¹·l) for the first `n_sources` rows l = L·η of `patterns`. Equation 1.

    `patterns` and `work` have a multiple of three rows. A source's time course is then s = wᵀ·y (equation 2), which
    `updates.write_source_rows` computes.
    """
    matvec_rows(work, inverse, patterns[: n_sources + -n_sources % 3])
    for source in range(n_sources):
        output_power = 1 / dot(work[source], patterns[source])
        for i in range(weights.shape[1]):
            weights[source, i] = output_power * work[source, i]
