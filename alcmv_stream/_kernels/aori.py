"""AORI: the smallest eigenvalue of a symmetric 3×3 matrix, and its eigenvector, in closed form.

Vaziri and Makkiabadi, "Accelerated algorithms for source orientation detection and spatiotemporal
LCMV beamforming in EEG source localization".
"""

import math
from typing import Any

from alcmv_stream._kernels.jit import inline, subroutine
from alcmv_stream._kernels.simd import clip, sqrt
from alcmv_stream.results import Array

Triple = tuple[float, float, float]


@inline
def smallest_eigenvalues(xx: Any, yy: Any, zz: Any, xy: Any, xz: Any, yz: Any) -> Any:
    """The smallest eigenvalue in every lane, without a branch.

    It is the trigonometric root of the cubic, with 2·cos(acos(x) / 3) as a polynomial in √(1 + x)
    that is good to 4e-7.
    """
    mean = (xx + yy + zz) * (1 / 3)
    xx = xx - mean
    yy = yy - mean
    zz = zz - mean
    variance = (xx * xx + yy * yy + zz * zz) * (1 / 6) + (xy * xy + xz * xz + yz * yz) * (1 / 3)
    width = sqrt(variance)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    s = sqrt(clip(1.0 - determinant / (2.0 * variance * width + 1e-36), 0.0, 2.0))
    high = -0.0132691898 + s * (0.00375584979 + s * -0.000535867139)
    return mean - width * (1.00000033 + s * (0.816472818 + s * (-0.110823082 + s * (0.0364499621 + s * high))))


@subroutine
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _inner(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def _mix(p: float, a: Triple, q: float, b: Triple) -> Triple:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@subroutine
def _longest(a: Triple, b: Triple, c: Triple) -> Triple:
    """The longest of three vectors, at unit length."""
    if _inner(b, b) > _inner(a, a):
        a = b
    if _inner(c, c) > _inner(a, a):
        a = c
    return _mix(1 / math.sqrt(_inner(a, a)), a, 0.0, a)


@subroutine
def smallest_eigenvector(a: Array) -> Triple:
    """A unit eigenvector for the smallest eigenvalue of `a` (3, 3), also where eigenvalues repeat."""
    mean = (a[0, 0] + a[1, 1] + a[2, 2]) / 3
    xx = a[0, 0] - mean
    yy = a[1, 1] - mean
    zz = a[2, 2] - mean
    xy = a[0, 1]
    xz = a[0, 2]
    yz = a[1, 2]
    size = abs(xx) + abs(yy) + abs(zz) + abs(xy) + abs(xz) + abs(yz)
    if size <= 1e-14 * abs(mean):
        return 0.0, 0.0, 1.0
    xx = xx / size
    yy = yy / size
    zz = zz / size
    xy = xy / size
    xz = xz / size
    yz = yz / size
    rest = (xx + yy + zz) / 3  # what rounding left of the mean
    x = (xx - rest, xy, xz)
    y = (xy, yy - rest, yz)
    z = (xz, yz, zz - rest)
    width = math.sqrt((_inner(x, x) + _inner(y, y) + _inner(z, z)) / 6)
    skew = _inner(x, _cross(y, z)) / (2 * width * width * width)

    # The eigenvalue farthest from the other two is well conditioned, and so is its vector.
    lone = math.copysign(2 * width * math.cos(math.acos(min(abs(skew), 1.0)) / 3), skew)
    x = (x[0] - lone, xy, xz)
    y = (xy, y[1] - lone, yz)
    z = (xz, yz, z[2] - lone)
    apart = _longest(_cross(x, y), _cross(y, z), _cross(z, x))
    if skew < 0:
        return apart

    # That was the largest: one rotation in the plane across it finds the smallest.
    u = _longest(x, y, z)
    v = _cross(apart, u)
    au = (_inner(x, u), _inner(y, u), _inner(z, u))
    av = (_inner(x, v), _inner(y, v), _inner(z, v))
    angle = math.atan2(-2 * _inner(u, av), _inner(v, av) - _inner(u, au)) / 2
    return _mix(math.cos(angle), u, math.sin(angle), v)
