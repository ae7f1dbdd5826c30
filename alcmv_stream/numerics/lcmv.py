"""The beamformer's exact float64 steps for the published voxels, with the ALCMV paper's equation numbers."""

import math
from typing import NamedTuple

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.background import Windows
from alcmv_stream.numerics.dense import add, copy, dot, multiply_each
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.results import Array

_NOTABLE = 1.3  # the score from which a source has side lobes


class Found(NamedTuple):
    """The sources of each update of a batch, in any order."""

    voxels: Array  # (size, top); -1 from the first empty place on
    scores: Array  # (size, top)
    orientations: Array  # (size, top, 3)
    weights: Array  # (size, top, rank): from whitened volts to A·m
    maps: Array  # (size, n_voxels) float32: every voxel's score, if it was asked for


class Beamformer(NamedTuple):
    gain: Array  # (n_voxels, 3, rank): the whitened lead field
    priors: Array  # (n_voxels,)
    offsets: Array  # (n_backgrounds, n_voxels)
    standardized: bool  # False ranks by raw output, as the paper does
    blocks: Array  # work space (2, 3, 3): A and B
    images: Array  # work space (3, 3·top, rank): the sources' lead fields under M, under N⁻¹, and as they are
    patterns: Array  # work space (2, top or the next multiple of three, rank): l, and R⁻¹·l
    stronger: Array  # work space (2, n + 1, 2, rank), for the n sources whose side lobes are discounted


@part
def aori(a: Array, b: Array, orientation: Array) -> None:
    """The unit η that maximizes ηᵀBη / ηᵀAη. With B = I, it is equation 4: the eigenvector of A's least eigenvalue.

    `a` and `b` (3, 3) are overwritten: both get the row and column operations that make B diagonal.
    """
    ridge = 1e-12 * (b[0, 0] + b[1, 1] + b[2, 2])
    for pivot in range(3):
        b[pivot, pivot] += ridge
        for i in range(pivot + 1, 3):
            factor = b[i, pivot] / b[pivot, pivot]
            for j in range(3):
                a[i, j] -= factor * a[pivot, j]
                b[i, j] -= factor * b[pivot, j] if j > pivot else 0.0
            for j in range(3):
                a[j, i] -= factor * a[j, pivot]
            b[i, pivot] = factor
    for i in range(3):
        for j in range(3):
            a[i, j] /= math.sqrt(b[i, i] * b[j, j])
    x, y, z = smallest_eigenvector(a)
    z = z / math.sqrt(b[2, 2])
    y = y / math.sqrt(b[1, 1]) - b[2, 1] * z
    x = x / math.sqrt(b[0, 0]) - b[1, 0] * y - b[2, 0] * z
    length = math.sqrt(x * x + y * y + z * z)
    orientation[0], orientation[1], orientation[2] = x / length, y / length, z / length


@part
def lcmv_weights(inverse: Array, work: Array, n: int, weights: Array) -> None:
    """w = R⁻¹·l / (lᵀ·R⁻¹·l), equation 1, for the first `n` patterns l = Lᵀη in `work[0]`."""
    patterns, images = work[0], work[1]
    multiply_each(images, inverse, patterns[: n + -n % 3])
    for s in range(n):
        copy(weights[s : s + 1], 1 / dot(images[s], patterns[s]), images[s : s + 1])


@part
def _unblocked(pairs: Array, n: int) -> float:
    """The share of a pattern's squared length, in some metric, that the `n` stronger sources do not span.

    `pairs[n]` is the pattern and its image under the metric. It is made orthonormal to the earlier pairs.
    """
    pattern, image = pairs[n, 0], pairs[n, 1]
    whole = dot(pattern, image)
    for i in range(n):
        overlap = dot(pairs[i, 1], pattern)
        add(pattern, -overlap, pairs[i, 0])
        add(image, -overlap, pairs[i, 1])
    left = dot(pattern, image)
    for i in range(len(pattern)):
        pattern[i] /= math.sqrt(left)
        image[i] /= math.sqrt(left)
    return left / whole


@kernel
def beamform(beamformer: Beamformer, windows: Windows, n_updates: int, found: Found) -> None:
    """The score, orientation and weights of the `found` voxels, which come highest first.

    A later peak keeps only the score that is left when its filter must block the stronger ones. A side lobe has none.
    """
    blocks, images, stronger = beamformer.blocks, beamformer.images, beamformer.stronger
    matrices, fits, noises = windows
    for b in range(n_updates):
        n_found = n = 0  # n counts the stronger sources
        while n_found < found.voxels.shape[1] and found.voxels[b, n_found] >= 0:
            copy(images[2][3 * n_found : 3 * n_found + 3], 1.0, beamformer.gain[found.voxels[b, n_found]])
            n_found += 1
        for side in range(2):
            metric = noises[fits[b].noise % len(noises)] if side else matrices[b, 0]
            multiply_each(images[side], metric, images[2][: 3 * n_found])
        for s in range(n_found):
            voxel, orientation, at = found.voxels[b, s], found.orientations[b, s], 3 * s
            for side in range(2):
                multiply_each(blocks[side], images[2][at : at + 3], images[side][at : at + 3])
            if not beamformer.standardized:
                for i in range(9):
                    blocks[1, i // 3, i % 3] = i % 4 == 0
            aori(blocks[0], blocks[1], orientation)

            x, y, z = orientation[0], orientation[1], orientation[2]
            pattern = beamformer.patterns[0, s]
            for side in range(3):
                out = pattern if side == 2 else stronger[side, n, 1]
                for i in range(len(out)):
                    out[i] = x * images[side, at, i] + y * images[side, at + 1, i] + z * images[side, at + 2, i]
            for i in range(len(pattern)):
                stronger[0, n, 0, i] = stronger[1, n, 0, i] = pattern[i]
            index = (dot(pattern, stronger[1, n, 1]) if beamformer.standardized else 1.0) / dot(
                pattern, stronger[0, n, 1]
            )

            of_window, of_noise = _unblocked(stronger[0], n), _unblocked(stronger[1], n)
            share = min(of_noise / of_window, 1.0) if of_noise > 1e-9 and of_window > 0 else 0.0
            score = share * index * fits[b].scale * beamformer.priors[voxel]
            found.scores[b, s] = score = score + beamformer.offsets[fits[b].background, voxel]
            if share > 0 and score > _NOTABLE and n + 1 < stronger.shape[1]:
                n += 1
        lcmv_weights(matrices[b, 1], beamformer.patterns, n_found, found.weights[b])
