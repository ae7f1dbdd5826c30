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
    """out = matrix·x. Four rows are summed side by side, because each step of one sum waits for the last."""
    last = len(out) - 1
    for i in range(0, len(out), 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        first = second = third = fourth = 0.0
        for column in range(len(x)):
            first += matrix[i, column] * x[column]
            second += matrix[j, column] * x[column]
            third += matrix[k, column] * x[column]
            fourth += matrix[m, column] * x[column]
        out[i], out[j], out[k], out[m] = first, second, third, fourth


@part
def multiply_each(out: Array, matrix: Array, x: Array) -> None:
    """The same for each row of `x`, in one pass over the matrix. The rows come in threes."""
    for i in range(0, len(matrix), 2):
        j = min(i + 1, len(matrix) - 1)
        for t in range(0, len(x), 3):
            a = b = c = d = e = f = 0.0
            for column in range(x.shape[1]):
                upper, lower = matrix[i, column], matrix[j, column]
                u, v, w = x[t, column], x[t + 1, column], x[t + 2, column]
                a, b, c = a + upper * u, b + upper * v, c + upper * w
                d, e, f = d + lower * u, e + lower * v, f + lower * w
            out[t, i], out[t + 1, i], out[t + 2, i] = a, b, c
            out[t, j], out[t + 1, j], out[t + 2, j] = d, e, f


@part
def add_outers(matrix: Array, scale: float, signs: Array, x: Array) -> None:
    """matrix += scale·sign·x·xᵀ for each row of `x`, in one pass over the matrix. The rows come in threes."""
    for i in range(len(matrix)):
        for t in range(0, len(x), 3):
            a, b, c = scale * signs[t] * x[t, i], scale * signs[t + 1] * x[t + 1, i], scale * signs[t + 2] * x[t + 2, i]
            for j in range(x.shape[1]):
                matrix[i, j] += a * x[t, j] + b * x[t + 1, j] + c * x[t + 2, j]
