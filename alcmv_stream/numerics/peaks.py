"""From a map of scores to a few distinct places."""

import numpy as np

from alcmv_stream.numerics.dense import squared_distance
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.sliding import COUNT
from alcmv_stream.results import Array


@kernel
def find_peaks(
    plans: Array,
    n_updates: int,
    maps: Array,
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
                if v != peak and squared_distance(positions[v], positions[peak]) >= separation**2:
                    candidates[kept] = v
                    kept += 1
            n = kept
