"""How strong the background is in each window, and which of a few backgrounds it is."""

import math
from typing import NamedTuple

from alcmv_stream.numerics.jit import kernel
from alcmv_stream.results import Array


class Windows(NamedTuple):
    """What the search and the beamformer read of a batch of updates."""

    matrices: Array  # (size, any, rank, rank): M, and for a beamformer then the inverse for the time courses
    fits: Array  # records: the `scale`, the `background`, and the number of the `noise`, which is 0 for B = I
    noises: Array  # (any, rank, rank): a ring of N⁻¹, by that number


@kernel
def fit_background(matrices: Array, steps: Array, n_updates: int, shapes: Array, tops: Array, fits: Array) -> None:
    """Choose the `background` whose inverse covariance best matches the window's, `matrices[b, 0]`.

    `shapes` (n_backgrounds, rank) holds the logarithms of their diagonals: the diagonal of an inverse barely notices
    a few strong sources. The `scale` brings the window to that background's size, over its entry in `tops`.
    """
    rank = shapes.shape[1]
    for b in range(n_updates):
        least = math.inf
        for row in range(len(shapes) if steps[b].count > 0 else 0):
            mean = square = 0.0
            for i in range(rank):
                difference = math.log(matrices[b, 0, i, i]) - shapes[row, i]
                mean += difference / rank
                square += difference * difference / rank
            if square - mean * mean < least:
                least = square - mean * mean
                fits[b].background, fits[b].scale = row, math.exp(mean) / tops[row]
