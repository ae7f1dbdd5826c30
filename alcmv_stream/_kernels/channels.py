"""How much of each channel's signal its most similar channels cannot explain.

`preprocessing.bad_channels` judges the channels by these powers.
"""

import math

from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream.results import Array

# The powers that are measured for each channel
RESIDUAL = 0  # left by a regression on its similar channels, with weights that sum to one
TO_NEAREST = 1  # of its difference from the most similar channel
TOTAL = 2  # of its signal as recorded
TO_AVERAGE = 3  # of its difference from the mean of all channels


@subroutine
def _difference_power(cov: Array, a: int, b: int) -> float:
    """The power of the difference between two channels."""
    return max(cov[a, a] + cov[b, b] - 2 * cov[a, b], 0.0)


@subroutine
def _least_residual(gram: Array, n: int, ridge: float) -> float:
    """1 / (1ᵀ·G⁻¹·1), the least power of a weighted mean of n signals with the Gram matrix G.

    The upper triangle of `gram[:n, :n]` holds G, and column n holds ones. Gaussian elimination overwrites both.
    """
    total = 0.0
    for i in range(n):
        pivot = max(gram[i, i] + ridge, ridge)
        total += gram[i, n] * gram[i, n] / pivot
        for j in range(i + 1, n):
            factor = gram[i, j] / pivot
            for column in range(j, n + 1):
                gram[j, column] -= factor * gram[i, column]
    return 1 / total


@subroutine
def _find_similar(cov: Array, channel: int, similar: Array, distances: Array) -> None:
    """Insertion-sort the other channels by the power of their difference from `channel`. The last entry is spare."""
    n_similar = len(similar) - 1
    for i in range(n_similar):
        distances[i] = math.inf
        similar[i] = channel
    for other in range(len(cov)):
        distance = _difference_power(cov, channel, other)
        at = n_similar
        while at and other != channel and distance < distances[at - 1]:
            distances[at] = distances[at - 1]
            similar[at] = similar[at - 1]
            at -= 1
        distances[at] = distance
        similar[at] = other


@kernel
def regress_on_similar_channels(cov: Array, similar: Array, gram: Array, powers: Array) -> None:
    """Fill the first four rows of `powers` (4 or more, n_channels) from `cov` (n_channels, n_channels).

    `similar` (n_similar + 1,) and `gram` (n_similar + 1, n_similar + 1) are work space.
    """
    n_channels = len(cov)
    n_similar = len(similar) - 1
    distances = gram[n_similar]
    average_power = 0.0
    for c in range(n_channels):
        _find_similar(cov, c, similar, distances)
        for i in range(n_similar):  # the Gram matrix of the differences from channel c, by the law of cosines
            for j in range(i, n_similar):
                gram[i, j] = (distances[i] + distances[j] - _difference_power(cov, similar[i], similar[j])) / 2
            gram[i, n_similar] = 1.0
        ridge = 1e-12 * distances[n_similar - 1] + 1e-200
        with_average = 0.0
        for other in range(n_channels):
            with_average += cov[c, other] / n_channels
        powers[RESIDUAL, c] = _least_residual(gram, n_similar, ridge)
        powers[TO_NEAREST, c] = distances[0]
        powers[TOTAL, c] = cov[c, c]
        powers[TO_AVERAGE, c] = cov[c, c] - 2 * with_average
        average_power += with_average / n_channels
    for c in range(n_channels):
        powers[TO_AVERAGE, c] += average_power
