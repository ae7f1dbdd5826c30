"""The beamformer's exact float64 steps for the published voxels, with the ALCMV paper's equation numbers."""

import math
from typing import NamedTuple

from alcmv_stream.numerics.aori import smallest_eigenvector
from alcmv_stream.numerics.background import Windows
from alcmv_stream.numerics.dense import add, dot, multiply, multiply_three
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
    images: Array  # work space (2, 3, rank): the lead field under M and under N⁻¹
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
def lcmv_weights(inverse: Array, pattern: Array, weights: Array) -> None:
    """w = R⁻¹·l / (lᵀ·R⁻¹·l), equation 1, for the pattern l = Lᵀη."""
    multiply(weights, inverse, pattern)
    response = dot(weights, pattern)
    for i in range(len(weights)):
        weights[i] /= response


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
        n = 0  # of the stronger sources
        for s in range(found.voxels.shape[1]):
            voxel, orientation = found.voxels[b, s], found.orientations[b, s]
            if voxel < 0:
                break
            gain = beamformer.gain[voxel]
            for side in range(2):
                metric = noises[fits[b].noise % len(noises)] if side else matrices[b, 0]
                multiply_three(images[side], metric, gain)
                multiply_three(blocks[side], gain, images[side])
            if not beamformer.standardized:
                for i in range(9):
                    blocks[1, i // 3, i % 3] = i % 4 == 0
            aori(blocks[0], blocks[1], orientation)

            x, y, z = orientation[0], orientation[1], orientation[2]
            for side in range(2):
                for i in range(gain.shape[1]):
                    stronger[side, n, 0, i] = x * gain[0, i] + y * gain[1, i] + z * gain[2, i]
                    stronger[side, n, 1, i] = x * images[side, 0, i] + y * images[side, 1, i] + z * images[side, 2, i]
            pattern = stronger[0, n, 0]
            lcmv_weights(matrices[b, 1], pattern, found.weights[b, s])
            index = (dot(pattern, stronger[1, n, 1]) if beamformer.standardized else 1.0) / dot(
                pattern, stronger[0, n, 1]
            )

            of_window, of_noise = _unblocked(stronger[0], n), _unblocked(stronger[1], n)
            share = min(of_noise / of_window, 1.0) if of_noise > 1e-9 and of_window > 0 else 0.0
            score = share * index * fits[b].scale * beamformer.priors[voxel]
            found.scores[b, s] = score = score + beamformer.offsets[fits[b].background, voxel]
            if share > 0 and score > _NOTABLE and n + 1 < stronger.shape[1]:
                n += 1
