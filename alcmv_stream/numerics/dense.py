"""Small float64 linear algebra for use inside kernels, in place and without BLAS."""

import math

from alcmv_stream.numerics.jit import part
from alcmv_stream.results import Array


@part
def dot(a: Array, b: Array, n: int) -> float:
    """The inner product of the first `n` entries."""
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@part
def squared_distance(a: Array, b: Array) -> float:
    """Between the points that the first three entries give."""
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@part
def add(out: Array, scale: float, x: Array, n: int) -> None:
    """out += scale·x, on the first `n` entries."""
    for i in range(n):
        out[i] += scale * x[i]


@part
def assign(out: Array, scale: float, x: Array) -> None:
    """out = scale·x."""
    for i in range(len(out)):
        out[i] = scale * x[i]


@part
def clear(out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@part
def multiply(out: Array, matrix: Array, x: Array) -> None:
    """out = matrix·x."""
    for i in range(len(out)):
        out[i] = dot(matrix[i], x, len(x))


@part
def add_outer(matrix: Array, scale: float, x: Array) -> None:
    """matrix += scale·x·xᵀ."""
    for i in range(len(x)):
        add(matrix[i], scale * x[i], x, len(x))


@part
def mirror(matrix: Array) -> None:
    """Copy the lower triangle over the upper."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@part
def cholesky(out: Array, matrix: Array, scale: float, loading: float) -> None:
    """The lower triangle of `out` becomes L, with L·Lᵀ = scale·matrix + loading·I."""
    for i in range(len(matrix)):
        for j in range(i):
            out[i, j] = (scale * matrix[i, j] - dot(out[i], out[j], j)) / out[j, j]
        out[i, i] = math.sqrt(scale * matrix[i, i] + loading - dot(out[i], out[i], i))


@part
def invert(out: Array, matrix: Array, scale: float, loading: float, work: Array) -> None:
    """out = (scale·matrix + loading·I)⁻¹, for a symmetric matrix. `work` has its shape."""
    cholesky(out, matrix, scale, loading)
    for i in range(len(matrix)):  # work = L⁻¹, row by row
        clear(work[i])
        work[i, i] = 1 / out[i, i]
        for j in range(i):
            add(work[i], -out[i, j] * work[i, i], work[j], j + 1)
    for i in range(len(matrix)):
        clear(out[i])
        for j in range(i, len(matrix)):
            add(out[i], work[j, i], work[j], i + 1)
    mirror(out)
