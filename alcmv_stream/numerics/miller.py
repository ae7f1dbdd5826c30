"""ALCMV: a covariance that slides over the samples, and its inverse by Miller's identity.

The equation numbers are those of Vaziri and Makkiabadi, "Accelerated algorithms for source orientation detection
and spatiotemporal LCMV beamforming in EEG source localization". They split the change of an update into matrix
columns (equation 11). Here each sample is one rank-one term, which is symmetric, and never singular.
"""

import math
from typing import NamedTuple

from alcmv_stream.numerics.cleaning import BAND
from alcmv_stream.numerics.dense import add_outer, copy, dot, multiply
from alcmv_stream.numerics.flags import ARTIFACT, SILENT, USABLE
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.results import Array

_AFTER_A_CHANGE = 10  # samples that will do then, whatever the cap: the loading grows as they get fewer
_DENOMINATOR = 1e-3  # below it, a subtraction cancels too many digits


class Sliding(NamedTuple):
    """The window's state. `inverse.window.Window` makes it, and names the counters."""

    counters: Array
    whitener: Array  # (rank, n_channels)
    ring: Array  # (capacity, rank): whitened samples
    held: Array  # (capacity,): the sample is part of the covariance
    mean: Array  # (rank,)
    scatter: Array  # (rank, rank): the sum of (x - mean)(x - mean)ᵀ over the held samples
    inverses: Array  # (2, rank, rank): of scatter / unit with the loading for the scan, and for the time courses
    watched: Array  # (rank,): a filter whose output has a power above 1 while the strongest source lasts
    work: Array  # (2, rank)


class Batch(NamedTuple):
    """What each of a few updates leaves for the method."""

    steps: Array  # records; `count` is the samples in the covariance, or 0 where there is none
    matrices: Array  # (size, 3, rank, rank): the two inverses, then scatter / unit
    terms: Array  # (size, n_terms, padded rank) float32: the first inverse changed by the sum of sign·term·termᵀ
    signs: Array  # (size, n_terms) float32


@part
def miller_update(inverse: Array, x: Array, sign: float, term: Array) -> bool:
    """Turn C⁻¹ into (C + E)⁻¹ = C⁻¹ - v·C⁻¹·E·C⁻¹ (equation 7), for E = sign·x·xᵀ.

    That is C⁻¹ - sign·term·termᵀ. Returns False, and changes nothing, if precision would be lost.
    """
    multiply(term, inverse, x)
    denominator = 1.0  # of v = 1 / (1 + trace(C⁻¹·E)), equation 13
    for i in range(len(x)):
        denominator += sign * x[i] * term[i]
    if not denominator > _DENOMINATOR:
        return False
    for i in range(len(x)):
        term[i] /= math.sqrt(denominator)
    add_outer(inverse, -sign, term)
    return True


@part
def covariance_update(scatter: Array, mean: Array, count: int, sample: Array, sign: float, x: Array) -> None:
    """Add a sample to `count` others, or with a sign of -1 remove it (equation 6). The change is sign·x·xᵀ."""
    after = max(count + sign, 1.0)
    weight = math.sqrt(count / after)
    for i in range(len(x)):
        deviation = sample[i] - mean[i]
        mean[i] += sign * deviation / after
        x[i] = weight * deviation
    add_outer(scatter, sign, x)


@part
def _faded(window: Sliding, seen: int, n: int) -> bool:
    """Whether the last `n` samples are all held, and the watched source has faded in them."""
    power = 0.0
    for index in range(seen - n, seen):
        slot = index % len(window.held)
        power += dot(window.ring[slot], window.watched) ** 2 if window.held[slot] else math.inf
    return power < n


@kernel
def slide(window: Sliding, batch: Batch, signals: Array, flags: Array, n_updates: int) -> int:
    """Move the window by cy samples of the band's ring, up to `n_updates` times. Returns how many it finished.

    It pauses, with an update's samples taken in, when the inverses must be primed, the level has moved, the watched
    source has faded, or a chore is due. The next call finishes that update.
    """
    now, held, capacity, rank = window.counters[0], window.held, len(window.held), len(window.mean)
    x, term = window.work[0], window.work[1]
    for b in range(n_updates):
        step, resumed = batch.steps[b], now.paused
        now.paused = 0
        if not resumed:
            now.flag, now.n_terms, scale = USABLE, 0, 1 / math.sqrt(now.unit)
            for move in range(2 * now.cy):  # cy samples come, and then as many go
                coming = move < now.cy
                index = now.seen + move if coming else now.seen + move - now.cy - now.length
                slot, sign = index % capacity, 1.0 if coming else -1.0
                if coming:
                    multiply(window.ring[slot], window.whitener, signals[BAND, slot])
                    held[slot] = flags[slot] == USABLE
                    now.flag = max(now.flag, flags[slot])
                    if flags[slot] == ARTIFACT and flags[(index - 1) % capacity] != ARTIFACT:
                        for back in range(now.retract):  # it began some time before it was noticed
                            held[(index - 1 - back) % capacity] = False
                        now.stale = 1
                if index < 0 or not held[slot]:
                    continue
                covariance_update(window.scatter, window.mean, now.count, window.ring[slot], sign, x)
                now.count += 1 if coming else -1
                if now.stale or not now.recursive:
                    continue
                for i in range(rank):
                    x[i] *= scale
                for which in range(1, -1, -1):
                    if not miller_update(window.inverses[which], x, sign, term):
                        now.stale = 1
                if now.n_terms < batch.signs.shape[1]:
                    batch.signs[b, now.n_terms] = -sign
                    for i in range(rank):
                        batch.terms[b, now.n_terms, i] = term[i]
                now.n_terms += 1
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
        step.flag, step.number = now.flag, now.seen // now.cy
        step.warm = full and not now.stale and 4 * (now.count + now.outdated) >= now.length
        step.n_terms = -1 if now.n_terms > batch.signs.shape[1] else now.n_terms
        for spare in range(max(step.n_terms, 0), batch.signs.shape[1]):
            batch.signs[b, spare] = 0
        copy(batch.matrices[b, 0], 1.0, window.inverses[0])
        copy(batch.matrices[b, 1], 1.0, window.inverses[1])
        copy(batch.matrices[b, 2], 1 / now.unit, window.scatter)
    return n_updates
