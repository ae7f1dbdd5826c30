"""How much of each electrode's signal its most similar fellows cannot explain. `clean.quality` judges by it."""

import math

from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream.results import Array

OWN, NEAREST, LEVEL, UNSHARED = range(4)  # the powers that are measured for each electrode


@subroutine
def _apart(covariance: Array, a: int, b: int) -> float:
    """The power of the difference between two electrodes."""
    return max(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b], 0.0)


@subroutine
def _residual(gram: Array, m: int, ridge: float) -> float:
    """1 / (1ᵀ·G⁻¹·1), the least power of a weighted mean. Column m of `gram` holds the ones. It is overwritten."""
    total = 0.0
    for i in range(m):
        pivot = max(gram[i, i] + ridge, ridge)
        total += gram[i, m] * gram[i, m] / pivot
        for j in range(i + 1, m):
            factor = gram[i, j] / pivot
            for column in range(j, m + 1):
                gram[j, column] -= factor * gram[i, column]
    return 1 / total


@kernel
def regress_on_similar_channels(covariance: Array, fellows: Array, gram: Array, powers: Array) -> None:
    """Fill four rows of `powers` from a covariance (k, k). `fellows` (m + 1,) and `gram` (m + 1, m + 1) are work space.

    OWN is what a regression on the m fellows leaves, with weights that sum to one. NEAREST is the difference from the
    first fellow, LEVEL the whole signal, and UNSHARED the difference from the mean of all electrodes.
    """
    k = len(covariance)
    m = len(fellows) - 1
    grand = 0.0
    for c in range(k):
        for i in range(m):
            gram[m, i] = math.inf
            fellows[i] = c
        shared = 0.0
        for other in range(k):
            shared += covariance[c, other] / k
            apart = _apart(covariance, c, other)
            at = m
            while at and other != c and apart < gram[m, at - 1]:
                gram[m, at] = gram[m, at - 1]
                fellows[at] = fellows[at - 1]
                at -= 1
            gram[m, at] = apart
            fellows[at] = other
        for i in range(m):
            for j in range(i, m):
                gram[i, j] = (gram[m, i] + gram[m, j] - _apart(covariance, fellows[i], fellows[j])) / 2
            gram[i, m] = 1.0
        powers[OWN, c] = _residual(gram, m, 1e-12 * gram[m, m - 1] + 1e-200)
        powers[NEAREST, c] = gram[m, 0]
        powers[LEVEL, c] = covariance[c, c]
        powers[UNSHARED, c] = covariance[c, c] - 2 * shared
        grand += shared / k
    for c in range(k):
        powers[UNSHARED, c] += grand
