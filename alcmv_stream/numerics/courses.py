"""The time courses of the chosen sources, strongest first, with continuous signs."""

from alcmv_stream.numerics.dense import assign, dot, squared_distance
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.results import Array

SAME_SOURCE_MM = 15.0  # a peak that moves less than this between updates keeps its sign


@kernel
def time_courses(
    samples: Array,
    positions: Array,
    centre: Array,
    counts: Array,
    voxels: Array,
    scores: Array,
    orientations: Array,
    weights: Array,
    previous: Array,
    ranked: Array,
    first: int,
    out: Array,
) -> None:
    """Fill `out` (n_updates·top, 6 + cy) with each source's position, orientation and time course in nA·m.

    `ranked` (size, top, 2) gets their voxels and scores, in the same order.
    A source takes its sign from the nearest one of the update before, in `previous` (top, 6). A new
    source points away from `centre`. `samples` is the whitened ring, and `first` the batch's first slot.
    """
    top, cy = len(previous), out.shape[1] - 6
    for b in range(len(out) // top):
        for i in range(counts[b]):
            rank = 0
            for other in range(counts[b]):
                rank += scores[b, other] > scores[b, i] or (other < i and not scores[b, other] < scores[b, i])
            ranked[b, rank, 0], ranked[b, rank, 1] = voxels[b, i], scores[b, i]
            place, pointing, row = positions[voxels[b, i]], orientations[b, i], out[b * top + rank]
            agreement = dot(pointing, place, 3) - dot(pointing, centre, 3)
            nearest = SAME_SOURCE_MM**2
            for before in previous:
                if squared_distance(before, place) < nearest:
                    nearest = squared_distance(before, place)
                    agreement = dot(pointing, before[3:], 3)
            sign = -1.0 if agreement < 0 else 1.0
            assign(row[:3], 1.0, place)
            assign(row[3:6], sign, pointing)
            for j in range(cy):
                x = samples[(first + b * cy + j) % len(samples)]
                row[6 + j] = sign * 1e9 * dot(weights[b, i], x, len(x))
        if counts[b]:
            for i in range(top):
                assign(previous[i], 1.0, out[b * top + min(i, counts[b] - 1)])
