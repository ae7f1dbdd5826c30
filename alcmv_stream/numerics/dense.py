"""Small float64 linear algebra for use inside kernels, in place and without BLAS."""

from alcmv_stream.numerics.jit import part
from alcmv_stream.results import Array


@part
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@part
def add(out: Array, scale: float, x: Array) -> None:
    """out += scale·x."""
    for i in range(len(out)):
        out[i] += scale * x[i]


@part
def copy(out: Array, scale: float, matrix: Array) -> None:
    """out = scale·matrix."""
    flat, given = out.flat, matrix.flat
    for i in range(matrix.size):
        flat[i] = scale * given[i]


@part
def multiply(out: Array, matrix: Array, x: Array) -> None:
    """out = matrix·x."""
    for i in range(len(out)):
        total = 0.0
        for j in range(len(x)):
            total += matrix[i, j] * x[j]
        out[i] = total


@part
def multiply_three(out: Array, matrix: Array, x: Array) -> None:
    """The same for each row of `x` (3, n), in one pass over the matrix."""
    for i in range(len(matrix)):
        first = second = third = 0.0
        for j in range(x.shape[1]):
            first += matrix[i, j] * x[0, j]
            second += matrix[i, j] * x[1, j]
            third += matrix[i, j] * x[2, j]
        out[0, i], out[1, i], out[2, i] = first, second, third


@part
def add_outer(matrix: Array, scale: float, x: Array) -> None:
    """matrix += scale·x·xᵀ."""
    for i in range(len(x)):
        factor = scale * x[i]
        for j in range(len(x)):
            matrix[i, j] += factor * x[j]
