"""The beamformer's exact float64 steps: the background's fit, and the published voxels' weights."""

import math

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.dense import add, assign, clear, dot, multiply
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array


@kernel
def fit_background(
    matrices: Array, plans: Array, n_updates: int, shapes: Array, tops: Array, scales: Array, rows: Array
) -> None:
    """For each update, choose the background whose inverse covariance best matches the window's.

    `shapes` (n_backgrounds + 1, rank) holds the logarithms of their diagonals, each with a mean of zero,
    and a row of work space. The diagonal of an inverse barely notices a few strong sources.
    `tops` is each background's highest index.
    """
    seen = shapes[-1]
    rank = len(seen)
    for b in range(n_updates):
        if plans[b, COUNT] == 0:
            continue
        mean = 0.0
        for i in range(rank):
            seen[i] = math.log(matrices[b, 1, i, i])
            mean += seen[i] / rank
        least = math.inf
        for row in range(len(tops)):
            misfit = dot(shapes[row], shapes[row], rank) - 2 * dot(shapes[row], seen, rank)
            if misfit < least:
                least = misfit
                rows[b] = row
        scales[b] = math.exp(mean) / tops[rows[b]]


@kernel
def beamform(
    matrices: Array,
    n_updates: int,
    gain: Array,
    mixing: Array,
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
    """Score, orientation and unit-gain weights of the chosen voxels.

    `mixing[v] @ gain[v]` is the Q of the scan. The first inverse gives the score and the orientation,
    and the second the weights. `work` is (7, max(rank, 3)).
    """
    rank = gain.shape[2]
    q, a, spare = work[:3], work[3:6], work[6]
    for b in range(n_updates):
        for i in range(counts[b]):
            v, pointing = voxels[b, i], orientations[b, i]
            for row in range(3):
                clear(q[row])
                for column in range(3):
                    add(q[row], mixing[v, row, column], gain[v, column], rank)
                multiply(spare, matrices[b, 1], q[row])
                for column in range(row + 1):
                    a[row, column] = a[column, row] = dot(spare, q[column], rank)
            eta = smallest_eigenvector(a)
            value = 0.0
            clear(pointing)
            for row in range(3):
                value += eta[row] * (a[row, 0] * eta[0] + a[row, 1] * eta[1] + a[row, 2] * eta[2])
                add(pointing, eta[row], mixing[v, row], 3)
            scores[b, i] = scales[b] / value + offsets[rows[b], v]
            assign(pointing, 1 / math.sqrt(dot(pointing, pointing, 3)), pointing)

            clear(spare)
            for column in range(3):
                add(spare, pointing[column], gain[v, column], rank)
            multiply(weights[b, i], matrices[b, 2], spare)
            assign(weights[b, i], 1 / dot(weights[b, i], spare, rank), weights[b, i])
