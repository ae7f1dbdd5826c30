"""Small float64 linear algebra without BLAS. All but `invert_small` work in place, inside kernels."""

import math

import numpy as np

from alcmv_stream._kernels.jit import direct, kernel, subroutine
from alcmv_stream.results import Array

_MAX_SWEPT_RANK = 80  # above it, LAPACK is quicker


@subroutine
def dot(a: Array, b: Array) -> float:
    """aᵀ·b."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def add_scaled(out: Array, scale: float, x: Array) -> None:
    """out += scale·x, for vectors."""
    for i in range(len(out)):
        out[i] += scale * x[i]


@subroutine
def copy_scaled(out: Array, scale: float, matrix: Array) -> None:
    """out = scale·matrix."""
    target = out.flat
    source = matrix.flat
    for i in range(matrix.size):
        target[i] = scale * source[i]


@subroutine
def matvec(out: Array, matrix: Array, x: Array) -> None:
    """out = matrix·x. Four rows are summed side by side, because each step of one sum waits for the step before."""
    last = len(out) - 1
    for i in range(0, len(out), 4):
        j = min(i + 1, last)
        k = min(i + 2, last)
        m = min(i + 3, last)
        sum_i = sum_j = sum_k = sum_m = 0.0
        for column in range(len(x)):
            sum_i += matrix[i, column] * x[column]
            sum_j += matrix[j, column] * x[column]
            sum_k += matrix[k, column] * x[column]
            sum_m += matrix[m, column] * x[column]
        out[i] = sum_i
        out[j] = sum_j
        out[k] = sum_k
        out[m] = sum_m


@subroutine
def matvec_rows(out: Array, matrix: Array, x: Array) -> None:
    """out[t] = matrix·x[t] for each row of `x`, in one pass over the matrix. The rows of `x` come in threes."""
    for i in range(0, len(matrix), 2):
        j = min(i + 1, len(matrix) - 1)
        for t in range(0, len(x), 3):
            i0 = i1 = i2 = j0 = j1 = j2 = 0.0
            for column in range(x.shape[1]):
                i0 += matrix[i, column] * x[t, column]
                i1 += matrix[i, column] * x[t + 1, column]
                i2 += matrix[i, column] * x[t + 2, column]
                j0 += matrix[j, column] * x[t, column]
                j1 += matrix[j, column] * x[t + 1, column]
                j2 += matrix[j, column] * x[t + 2, column]
            out[t, i], out[t + 1, i], out[t + 2, i] = i0, i1, i2
            out[t, j], out[t + 1, j], out[t + 2, j] = j0, j1, j2


@subroutine
def add_outer_products(matrix: Array, scale: float, signs: Array, x: Array) -> None:
    """matrix += scale·signs[t]·x[t]·x[t]ᵀ for each row of `x`, in one pass over the matrix. The rows come in threes."""
    for i in range(len(matrix)):
        for t in range(0, len(x), 3):
            a = scale * signs[t] * x[t, i]
            b = scale * signs[t + 1] * x[t + 1, i]
            c = scale * signs[t + 2] * x[t + 2, i]
            for j in range(x.shape[1]):
                matrix[i, j] += a * x[t, j] + b * x[t + 1, j] + c * x[t + 2, j]


@subroutine
def _subtract_square(matrix: Array, variance: float, x: Array) -> None:
    """matrix -= x·xᵀ / variance, exactly symmetric. It leaves x divided by √variance."""
    scale = 1 / math.sqrt(variance)
    for i in range(len(x)):
        x[i] *= scale
    for i in range(len(x)):
        add_scaled(matrix[i], -x[i], x)


@kernel
def sweep_inverse(matrix: Array, left_out: Array, column: Array) -> bool:
    """`invert_small` in place, by the sweep operator: the symmetric form of Gauss-Jordan elimination."""
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        if not pivot > 0:
            return False
        for i in range(len(column)):
            column[i] = matrix[k, i]
        _subtract_square(matrix, pivot, column)
        for i in range(len(column)):
            matrix[k, i] = matrix[i, k] = column[i] / math.sqrt(pivot)
        matrix[k, k] = -1 / pivot
    copy_scaled(matrix, -1.0, matrix)
    for direction in left_out:  # Sherman-Morrison, in the limit of an infinite term
        matvec(column, matrix, direction)
        _subtract_square(matrix, dot(column, direction), column)
    return True


_sweep_inverse = direct(sweep_inverse)


def invert_small(covariance: Array, left_out: Array) -> Array | None:
    """(covariance + infinite noise along each column of `left_out`)⁻¹, or None if it is large or not positive definite.

    Between two updates, the processor's caches lose LAPACK's code. Loading it again takes longer than this arithmetic.
    """
    if len(covariance) > _MAX_SWEPT_RANK:
        return None
    inverse = np.array(covariance, float, order="C")
    is_definite = _sweep_inverse(inverse, np.ascontiguousarray(left_out.T), np.empty(len(inverse)))
    return inverse if is_definite else None
