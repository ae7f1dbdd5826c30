"""The exact float64 steps of methods whose filters do not adapt."""

import math

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.dense import add, assign, cholesky, clear, dot, multiply
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array

_LOADING = 0.05  # of the mean variance: it keeps the logarithm of a singular covariance finite


@kernel
def background_scales(
    matrices: Array, plans: Array, levels: Array, n_updates: int, work: Array, backgrounds: Array, scales: Array
) -> None:
    """Each window's background: the geometric mean of its eigenvalues, which a few strong sources barely move."""
    rank = len(work)
    for b in range(n_updates):
        if plans[b, COUNT] == 0:
            continue
        mean = 0.0
        for i in range(rank):
            mean += matrices[b, 0, i, i] / rank
        cholesky(work, matrices[b, 0], 1 / mean, _LOADING)
        logarithm = 0.0
        for i in range(rank):
            logarithm += 2 * math.log(work[i, i]) / rank
        backgrounds[b] = mean * math.exp(logarithm)
        scales[b] = levels[b] / backgrounds[b]


@kernel
def fixed_filters(
    matrices: Array,
    n_updates: int,
    backgrounds: Array,
    filters: Array,
    mixing: Array,
    gain: Array,
    counts: Array,
    voxels: Array,
    scores: Array,
    orientations: Array,
    weights: Array,
    work: Array,
) -> None:
    """Score, strongest orientation and unit-gain weights of the chosen voxels. `work` is (4, rank)."""
    rank = gain.shape[2]
    a, spare = work[:3], work[3]
    for b in range(n_updates):
        for i in range(counts[b]):
            v, pointing, w = voxels[b, i], orientations[b, i], weights[b, i]
            for row in range(3):
                multiply(spare, matrices[b, 0], filters[v, row])
                for column in range(row + 1):
                    a[row, column] = a[column, row] = -dot(spare, filters[v, column], rank)
            scores[b, i] = -(a[0, 0] + a[1, 1] + a[2, 2]) / backgrounds[b]
            eta = smallest_eigenvector(a)
            clear(pointing)
            clear(w)
            for row in range(3):
                add(pointing, eta[row], mixing[v, row], 3)
                add(w, eta[row], filters[v, row], rank)
            assign(pointing, 1 / math.sqrt(dot(pointing, pointing, 3)), pointing)
            response = 0.0
            for row in range(3):
                response += pointing[row] * dot(w, gain[v, row], rank)
            assign(w, 1 / response, w)
