"""ALCMV: a covariance that slides over the samples, and its inverse by Miller's identity.

The equation numbers are those of Vaziri and Makkiabadi, "Accelerated algorithms for source orientation detection
and spatiotemporal LCMV beamforming in EEG source localization". They split the change of an update into matrix
columns (equation 11). Here each sample is one rank-one term, which is symmetric, and never singular.
"""

import math
from typing import NamedTuple

from alcmv_stream.numerics.cleaning import BAND
from alcmv_stream.numerics.dense import add, add_outers, copy, dot, multiply, multiply_each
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
    work: Array  # (2, 2·cy or the next multiple of three, rank): an update's changes x, and Miller's terms for them
    signs: Array  # of those changes


class Batch(NamedTuple):
    """What each of a few updates leaves for the method."""

    steps: Array  # records; `count` is the samples in the covariance, or 0 where there is none
    matrices: Array  # (size, 3, rank, rank): the two inverses, then scatter / unit
    terms: Array  # (size, n_terms, padded rank) float32: the first inverse changed by the sum of sign·term·termᵀ
    signs: Array  # (size, n_terms) float32


@part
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


@part
def mean_update(mean: Array, count: int, sample: Array, sign: float, x: Array) -> None:
    """Add a sample to `count` others, or with a sign of -1 remove it. The scatter changes by sign·x·xᵀ (equation 6)."""
    after = max(count + sign, 1.0)
    weight, share = math.sqrt(count / after), sign / after
    for i in range(len(x)):
        deviation = sample[i] - mean[i]
        mean[i] += share * deviation
        x[i] = weight * deviation


@part
def _take_in(window: Sliding, batch: Batch, b: int, n: int) -> None:
    """Bring the scatter and its inverses up to date with the first `n` changes, and leave the terms in the batch."""
    now, signs, threes = window.counters[0], window.signs, n + -n % 3
    x, terms = window.work[0][:threes], window.work[1][:threes]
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
    for b in range(n_updates):
        step, resumed = batch.steps[b], now.paused
        now.paused = 0
        if not resumed:
            now.flag, n = USABLE, 0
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
                if index >= 0 and held[slot]:
                    mean_update(window.mean, now.count, window.ring[slot], sign, window.work[0, n])
                    now.count += 1 if coming else -1
                    window.signs[n], n = sign, n + 1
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
        step.flag, step.number = now.flag, now.seen // now.cy
        step.warm = full and not now.stale and 4 * (now.count + now.outdated) >= now.length
        step.n_terms = -1 if now.n_terms > batch.signs.shape[1] else now.n_terms
        for spare in range(max(step.n_terms, 0), batch.signs.shape[1]):
            batch.signs[b, spare] = 0
        copy(batch.matrices[b, 0], 1.0, window.inverses[0])
        copy(batch.matrices[b, 1], 1.0, window.inverses[1])
        copy(batch.matrices[b, 2], 1 / now.unit, window.scatter)
    return n_updates
