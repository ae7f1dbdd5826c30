"""The beamformer's exact float64 steps for the published voxels, with the ALCMV paper's equation numbers."""

import math
from typing import NamedTuple

from alcmv_stream._kernels.aori import smallest_eigenvector
from alcmv_stream._kernels.batch import CovarianceBatch, FoundSources, ScanInput
from alcmv_stream._kernels.filtering import ARTIFACT, BAND, SILENT, USABLE
from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream._kernels.linalg import add, add_outers, copy, dot, multiply, multiply_each
from alcmv_stream.results import Array

# JOINED numerics.miller
# ALCMV: a covariance that slides over the samples, and its inverse by Miller's identity.
#
# The equation numbers are those of Vaziri and Makkiabadi, "Accelerated algorithms for source orientation detection
# and spatiotemporal LCMV beamforming in EEG source localization". They split the change of an update into matrix
# columns (equation 11). Here each sample is one rank-one term, which is symmetric, and never singular.


_AFTER_A_CHANGE = 10  # samples that will do then, whatever the cap: the loading grows as they get fewer
_DENOMINATOR = 1e-3  # below it, a subtraction cancels too many digits


class SlidingState(NamedTuple):
    """The window's state. `inverse.window.Window` makes it, and names the counters."""

    counters: Array
    whitener: Array  # (rank, n_channels)
    ring: Array  # (capacity, rank): whitened samples
    held: Array  # (capacity,): the sample is part of the covariance
    mean: Array  # (rank,)
    scatter: Array  # (rank, rank): the sum of (x - mean)(x - mean)ᵀ over the held samples
    inverses: Array  # (2, rank, rank): of scatter / unit with the loading for the scan, and for the time courses
    watched: Array  # (rank,): a filter whose output has a power above 1 while the strongest source lasts
    work: Array  # (2, 2·cy or the next multiple of three, rank): an update's changes x, and Miller's terms for them
    signs: Array  # of those changes


@subroutine
def miller_update(inverse: Array, unit: float, signs: Array, x: Array, terms: Array) -> bool:
    """For each row of `x`, turn C⁻¹ into (C + E)⁻¹ = C⁻¹ - v·C⁻¹·E·C⁻¹ (equation 7), for E = sign·x·xᵀ / unit.

    That is C⁻¹ - sign·term·termᵀ. A term is corrected for the earlier ones, so that C⁻¹ itself is written only once.
    Returns False, and leaves C⁻¹ as it is, if precision would be lost.
    """
    multiply_each(terms, inverse, x)
    for t in range(len(x)):
        term = terms[t]
        for earlier in range(t):
            add(term, -signs[earlier] * dot(terms[earlier], x[t]), terms[earlier])
        denominator = 1 + signs[t] * dot(x[t], term) / unit  # of v = 1 / (1 + trace(C⁻¹·E)), equation 13
        if not denominator > _DENOMINATOR:
            return False
        scale = 1 / math.sqrt(denominator * unit)
        for i in range(len(term)):
            term[i] *= scale
    add_outers(inverse, -1.0, signs, terms)
    return True


@subroutine
def mean_update(mean: Array, count: int, sample: Array, sign: float, x: Array) -> None:
    """Add a sample to `count` others, or with a sign of -1 remove it. The scatter changes by sign·x·xᵀ (equation 6)."""
    after = max(count + sign, 1.0)
    weight = math.sqrt(count / after)
    share = sign / after
    for i in range(len(x)):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        x[i] = weight * deviation


@subroutine
def _take_in(window: SlidingState, batch: CovarianceBatch, b: int, n: int) -> None:
    """Bring the scatter and its inverses up to date with the first `n` changes, and leave the terms in the batch."""
    now = window.counters[0]
    signs = window.signs
    threes = n + -n % 3
    x = window.work[0][:threes]
    terms = window.work[1][:threes]
    for t in range(n, threes):
        for i in range(x.shape[1]):
            x[t, i] = 0
    add_outers(window.scatter, 1.0, signs, x)
    for which in range(1, -1, -1):
        if now.recursive and not now.stale and not miller_update(window.inverses[which], now.unit, signs, x, terms):
            now.stale = 1
    now.n_terms = n if now.recursive and not now.stale else 0
    for t in range(min(now.n_terms, batch.signs.shape[1])):
        batch.signs[b, t] = -signs[t]
        for i in range(x.shape[1]):
            batch.terms[b, t, i] = terms[t, i]


@subroutine
def _faded(window: SlidingState, seen: int, n: int) -> bool:
    """Whether the last `n` samples are all held, and the watched source has faded in them."""
    power = 0.0
    for index in range(seen - n, seen):
        slot = index % len(window.held)
        power += dot(window.ring[slot], window.watched) ** 2 if window.held[slot] else math.inf
    return power < n


@kernel
def slide_window(window: SlidingState, batch: CovarianceBatch, signals: Array, flags: Array, n_updates: int) -> int:
    """Move the window by cy samples of the band's ring, up to `n_updates` times. Returns how many it finished.

    It pauses, with an update's samples taken in, when the inverses must be primed, the level has moved, the watched
    source has faded, or a chore is due. The next call finishes that update.
    """
    now = window.counters[0]
    held = window.held
    capacity = len(window.held)
    rank = len(window.mean)
    for b in range(n_updates):
        step = batch.steps[b]
        resumed = now.paused
        now.paused = 0
        if not resumed:
            now.flag = USABLE
            n = 0
            for move in range(2 * now.cy):  # cy samples come, and then as many go
                coming = move < now.cy
                index = now.seen + move if coming else now.seen + move - now.cy - now.length
                slot = index % capacity
                sign = 1.0 if coming else -1.0
                if coming:
                    multiply(window.ring[slot], window.whitener, signals[BAND, slot])
                    held[slot] = flags[slot] == USABLE
                    now.flag = max(now.flag, flags[slot])
                    if flags[slot] == ARTIFACT and flags[(index - 1) % capacity] != ARTIFACT:
                        for back in range(now.retract):  # it began some time before it was noticed
                            held[(index - 1 - back) % capacity] = False
                        now.stale = 1
                if index >= 0 and held[slot]:
                    mean_update(window.mean, now.count, window.ring[slot], sign, window.work[0, n])
                    now.count += 1 if coming else -1
                    window.signs[n] = sign
                    n = n + 1
            _take_in(window, batch, b, n)
            now.seen += now.cy

        full = now.seen - now.start >= now.length
        needed = min(now.needed, now.length // 2) if full else now.needed
        ready = now.count >= (min(needed, _AFTER_A_CHANGE) if now.outdated else needed) and now.flag != SILENT
        if ready and not resumed:
            now.level = 0.0
            for i in range(rank):
                now.level += window.scatter[i, i] / (rank * now.unit)
            now.faded = False
            if now.seen >= now.look:
                now.look = (now.seen // now.review + 1) * now.review
                now.faded = now.count >= 3 * now.recent and _faded(window, now.seen, now.recent)
            due = now.faded or now.seen >= now.pause or not now.lowest < now.level < now.highest
            if due or now.stale or not now.recursive:
                now.paused = 1
                return b
        if not ready:
            now.stale = 1

        step.count = 0 if now.stale else now.count
        step.flag = now.flag
        step.number = now.seen // now.cy
        step.warm = full and not now.stale and 4 * (now.count + now.outdated) >= now.length
        step.n_terms = -1 if now.n_terms > batch.signs.shape[1] else now.n_terms
        for spare in range(max(step.n_terms, 0), batch.signs.shape[1]):
            batch.signs[b, spare] = 0
        copy(batch.matrices[b, 0], 1.0, window.inverses[0])
        copy(batch.matrices[b, 1], 1.0, window.inverses[1])
        copy(batch.matrices[b, 2], 1 / now.unit, window.scatter)
    return n_updates


# JOINED numerics.lcmv
# The beamformer's exact float64 steps for the published voxels, with the ALCMV paper's equation numbers.


_NOTABLE = 1.3  # the score from which a source has side lobes


class BeamformerState(NamedTuple):
    gain: Array  # (n_voxels, 3, rank): the whitened lead field
    priors: Array  # (n_voxels,)
    offsets: Array  # (n_backgrounds, n_voxels)
    standardized: bool  # False ranks by raw output, as the paper does
    blocks: Array  # work space (2, 3, 3): A and B
    images: Array  # work space (3, 3·top, rank): the sources' lead fields under M, under N⁻¹, and as they are
    patterns: Array  # work space (2, top or the next multiple of three, rank): l, and R⁻¹·l
    stronger: Array  # work space (2, n + 1, 2, rank), for the n sources whose side lobes are discounted


@subroutine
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
    orientation[0] = x / length
    orientation[1] = y / length
    orientation[2] = z / length


@subroutine
def lcmv_weights(inverse: Array, work: Array, n: int, weights: Array) -> None:
    """w = R⁻¹·l / (lᵀ·R⁻¹·l), equation 1, for the first `n` patterns l = Lᵀη in `work[0]`."""
    patterns = work[0]
    images = work[1]
    multiply_each(images, inverse, patterns[: n + -n % 3])
    for s in range(n):
        copy(weights[s : s + 1], 1 / dot(images[s], patterns[s]), images[s : s + 1])


@subroutine
def _unblocked(pairs: Array, n: int) -> float:
    """The share of a pattern's squared length, in some metric, that the `n` stronger sources do not span.

    `pairs[n]` is the pattern and its image under the metric. It is made orthonormal to the earlier pairs.
    """
    pattern = pairs[n, 0]
    image = pairs[n, 1]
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
def beamform(beamformer: BeamformerState, windows: ScanInput, n_updates: int, found: FoundSources) -> None:
    """The score, orientation and weights of the `found` voxels, which come highest first.

    A later peak keeps only the score that is left when its filter must block the stronger ones. A side lobe has none.
    """
    blocks = beamformer.blocks
    images = beamformer.images
    stronger = beamformer.stronger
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
            voxel = found.voxels[b, s]
            orientation = found.orientations[b, s]
            at = 3 * s
            for side in range(2):
                multiply_each(blocks[side], images[2][at : at + 3], images[side][at : at + 3])
            if not beamformer.standardized:
                for i in range(9):
                    blocks[1, i // 3, i % 3] = i % 4 == 0
            aori(blocks[0], blocks[1], orientation)

            x = orientation[0]
            y = orientation[1]
            z = orientation[2]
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

            of_window = _unblocked(stronger[0], n)
            of_noise = _unblocked(stronger[1], n)
            share = min(of_noise / of_window, 1.0) if of_noise > 1e-9 and of_window > 0 else 0.0
            score = share * index * fits[b].scale * beamformer.priors[voxel]
            found.scores[b, s] = score = score + beamformer.offsets[fits[b].background, voxel]
            if share > 0 and score > _NOTABLE and n + 1 < stronger.shape[1]:
                n += 1
        lcmv_weights(matrices[b, 1], beamformer.patterns, n_found, found.weights[b])
