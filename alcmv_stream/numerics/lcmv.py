"""The beamformer's exact float64 steps: the background's fit, and the published voxels' weights."""

import math

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.dense import add, assign, clear, dot, multiply
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array

_NOTABLE = 1.3  # the score from which a source has side lobes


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


@part
def _own_share(pattern: Array, passed: Array, stronger: Array, n: int) -> float:
    """The share of a peak's index that remains when its filter must block the `n` stronger sources.

    A side lobe has next to none. `passed` is the inverse covariance times `pattern`. `stronger[i]` holds
    their patterns made orthonormal plainly, and under the inverse, and the inverse times the latter; this
    peak's go to `stronger[n]`.
    """
    rank = len(pattern)
    plain, under, image = stronger[n, 0], stronger[n, 1], stronger[n, 2]
    assign(plain, 1.0, pattern)
    assign(under, 1.0, pattern)
    assign(image, 1.0, passed)
    for i in range(n):
        add(plain, -dot(stronger[i, 0], plain, rank), stronger[i, 0], rank)
        overlap = dot(stronger[i, 2], under, rank)
        add(under, -overlap, stronger[i, 1], rank)
        add(image, -overlap, stronger[i, 2], rank)
    left, left_under = dot(plain, plain, rank), dot(under, image, rank)
    if not (left > 1e-9 * dot(pattern, pattern, rank) and left_under > 0):
        return 0.0
    assign(plain, 1 / math.sqrt(left), plain)
    assign(under, 1 / math.sqrt(left_under), under)
    assign(image, 1 / math.sqrt(left_under), image)
    return min(left / dot(pattern, pattern, rank) * dot(pattern, passed, rank) / left_under, 1.0)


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
    stronger: Array,
) -> None:
    """Score, orientation and unit-gain weights of the chosen voxels, which come highest first.

    `mixing[v] @ gain[v]` is the Q of the scan. The first inverse gives the score and the orientation,
    and the second the weights. `work` is (11, rank). `stronger` (n + 1, 3, rank) has room for the n
    sources whose side lobes are discounted.
    """
    rank = gain.shape[2]
    q, images, a, pattern, passed = work[:3], work[3:6], work[6:9], work[9], work[10]
    for b in range(n_updates):
        n_stronger = 0
        for i in range(counts[b]):
            v, pointing = voxels[b, i], orientations[b, i]
            for row in range(3):
                clear(q[row])
                for column in range(3):
                    add(q[row], mixing[v, row, column], gain[v, column], rank)
                multiply(images[row], matrices[b, 1], q[row])
                for column in range(row + 1):
                    a[row, column] = a[column, row] = dot(images[row], q[column], rank)
            eta = smallest_eigenvector(a)
            clear(pointing)
            clear(pattern)
            clear(passed)
            for row in range(3):
                add(pointing, eta[row], mixing[v, row], 3)
                add(pattern, eta[row], q[row], rank)
                add(passed, eta[row], images[row], rank)
            share = _own_share(pattern, passed, stronger, n_stronger)
            scores[b, i] = share * scales[b] / dot(pattern, passed, rank) + offsets[rows[b], v]
            n_stronger += share > 0 and scores[b, i] > _NOTABLE and n_stronger + 1 < len(stronger)
            length = math.sqrt(dot(pointing, pointing, 3))
            assign(pointing, 1 / length, pointing)
            multiply(weights[b, i], matrices[b, 2], pattern)
            assign(weights[b, i], length / dot(weights[b, i], pattern, rank), weights[b, i])
