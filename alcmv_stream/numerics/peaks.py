"""From a map of scores to a few distinct sources with continuous signs."""

import numpy as np

from alcmv_stream.numerics.dense import assign, dot
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array

SAME_SOURCE_MM = 15.0  # a peak that moves less than this between updates keeps its sign


def neighbours_of(positions: Array) -> Array:
    """Each voxel's 26 nearest others, (n_voxels, 26), on a volume grid or a surface alike."""
    from scipy.spatial import cKDTree

    _, nearest = cKDTree(positions).query(positions, k=np.arange(2, 28))
    own = np.arange(len(positions))[:, None]
    return np.ascontiguousarray(np.where(nearest < len(positions), nearest, own), np.uint32)


@part
def _squared_distance(a: Array, b: Array) -> float:
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


@kernel
def find_peaks(
    maps: Array,
    plans: Array,
    n_updates: int,
    positions: Array,
    neighbours: Array,
    work: Array,
    separation: float,
    voxels: Array,
    counts: Array,
) -> None:
    """The highest local maxima of each map that lie `separation` mm apart; at 0, simply the highest voxels.

    `work[0]` remembers for each voxel a neighbour that beat it. Maps change slowly, so it nearly always
    still does, and one comparison settles that voxel. `work[1]` takes the candidates.
    """
    witness, candidates = work[0], work[1]
    for b in range(n_updates):
        counts[b] = 0
        if plans[b, COUNT] == 0:
            continue
        scores, n = maps[b], 0
        for v in range(len(positions)):
            if scores[witness[v]] > scores[v]:
                continue
            if separation > 0:
                for other in neighbours[v]:
                    if scores[other] > scores[witness[v]]:
                        witness[v] = other
            if not scores[witness[v]] > scores[v] and abs(scores[v]) < np.inf:
                candidates[n] = v
                n += 1
        while n > 0 and counts[b] < voxels.shape[1]:
            best = 0
            for i in range(n):
                if scores[candidates[i]] > scores[candidates[best]]:
                    best = i
            peak = candidates[best]
            voxels[b, counts[b]] = peak
            counts[b] += 1
            kept = 0
            for i in range(n):
                v = candidates[i]
                if v != peak and _squared_distance(positions[v], positions[peak]) >= separation**2:
                    candidates[kept] = v
                    kept += 1
            n = kept


@kernel
def time_courses(
    samples: Array,
    first: int,
    positions: Array,
    centre: Array,
    counts: Array,
    voxels: Array,
    orientations: Array,
    weights: Array,
    previous: Array,
    out: Array,
) -> None:
    """Fill `out` (n_updates, top, 6 + cy) with each source's position, orientation and time course in nA·m.

    A source takes its sign from the nearest one of the update before, in `previous` (top, 6). A new
    source points away from `centre`. `samples` is the whitened ring, and `first` the batch's first slot.
    """
    cy = out.shape[2] - 6
    for b in range(len(out)):
        for i in range(counts[b]):
            place, pointing, row = positions[voxels[b, i]], orientations[b, i], out[b, i]
            agreement = dot(pointing, place, 3) - dot(pointing, centre, 3)
            nearest = SAME_SOURCE_MM**2
            for before in previous:
                if _squared_distance(before, place) < nearest:
                    nearest = _squared_distance(before, place)
                    agreement = dot(pointing, before[3:], 3)
            sign = -1.0 if agreement < 0 else 1.0
            assign(row[:3], 1.0, place)
            assign(row[3:6], sign, pointing)
            for j in range(cy):
                x = samples[(first + b * cy + j) % len(samples)]
                row[6 + j] = sign * 1e9 * dot(weights[b, i], x, len(x))
        if counts[b]:
            for i in range(len(previous)):
                assign(previous[i], 1.0, out[b, min(i, counts[b] - 1)])
