"""The exact float64 steps of methods whose filters do not adapt."""

import math

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.dense import add, assign, clear, dot, invert, multiply
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array

_LOADING = 0.02


@kernel
def invert_windows(matrices: Array, plans: Array, levels: Array, n_updates: int, out: Array) -> None:
    """The loaded inverse of each covariance over its level, into `out[:, 1]`. `out[:, 0]` is work space."""
    for b in range(n_updates):
        if plans[b, COUNT]:
            invert(out[b, 1], matrices[b, 0], 1 / levels[b], _LOADING, out[b, 0])


@kernel
def fixed_filters(
    matrices: Array,
    levels: Array,
    n_updates: int,
    filters: Array,
    mixing: Array,
    gain: Array,
    scales: Array,
    offsets: Array,
    rows: Array,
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
            scores[b, i] = offsets[rows[b], v] - (a[0, 0] + a[1, 1] + a[2, 2]) * scales[b] / levels[b]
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
