"""How strong the background is in each window, and which of a few backgrounds it is."""

from alcmv_stream._kernels.jit import subroutine
from alcmv_stream.results import Array

# JOINED numerics.dense
# Small float64 linear algebra for use inside kernels, in place and without BLAS.


@subroutine
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def add(out: Array, scale: float, x: Array) -> None:
    """out += scale·x."""
    for i in range(len(out)):
        out[i] += scale * x[i]


@subroutine
def copy(out: Array, scale: float, matrix: Array) -> None:
    """out = scale·matrix."""
    flat = out.flat
    given = matrix.flat
    for i in range(matrix.size):
        flat[i] = scale * given[i]


@subroutine
def multiply(out: Array, matrix: Array, x: Array) -> None:
    """out = matrix·x. Four rows are summed side by side, because each step of one sum waits for the last."""
    last = len(out) - 1
    for i in range(0, len(out), 4):
        j = min(i + 1, last)
        k = min(i + 2, last)
        m = min(i + 3, last)
        first = second = third = fourth = 0.0
        for column in range(len(x)):
            first += matrix[i, column] * x[column]
            second += matrix[j, column] * x[column]
            third += matrix[k, column] * x[column]
            fourth += matrix[m, column] * x[column]
        out[i] = first
        out[j] = second
        out[k] = third
        out[m] = fourth


@subroutine
def multiply_each(out: Array, matrix: Array, x: Array) -> None:
    """The same for each row of `x`, in one pass over the matrix. The rows come in threes."""
    for i in range(0, len(matrix), 2):
        j = min(i + 1, len(matrix) - 1)
        for t in range(0, len(x), 3):
            a = b = c = d = e = f = 0.0
            for column in range(x.shape[1]):
                upper = matrix[i, column]
                lower = matrix[j, column]
                u = x[t, column]
                v = x[t + 1, column]
                w = x[t + 2, column]
                a = a + upper * u
                b = b + upper * v
                c = c + upper * w
                d = d + lower * u
                e = e + lower * v
                f = f + lower * w
            out[t, i] = a
            out[t + 1, i] = b
            out[t + 2, i] = c
            out[t, j] = d
            out[t + 1, j] = e
            out[t + 2, j] = f


@subroutine
def add_outers(matrix: Array, scale: float, signs: Array, x: Array) -> None:
    """matrix += scale·sign·x·xᵀ for each row of `x`, in one pass over the matrix. The rows come in threes."""
    for i in range(len(matrix)):
        for t in range(0, len(x), 3):
            a = scale * signs[t] * x[t, i]
            b = scale * signs[t + 1] * x[t + 1, i]
            c = scale * signs[t + 2] * x[t + 2, i]
            for j in range(x.shape[1]):
                matrix[i, j] += a * x[t, j] + b * x[t + 1, j] + c * x[t + 2, j]


# JOINED numerics.background
# How strong the background is in each window, and which of a few backgrounds it is.
