"""ALCMV: a covariance over a sliding window, and its inverse by Miller's rank-one identity.

A sample x that joins n others changes the scatter about their mean m by n/(n+1)·(x-m)(x-m)ᵀ, and one that
leaves by -n/(n-1)·(x-m)(x-m)ᵀ. The inverses are those of scatter/level + loading·I. The level, the mean
of the scatter's diagonal, is held until it has moved, because a change of loading is not of low rank.
"""

import math
from typing import NamedTuple

from alcmv_stream.numerics.dense import add, add_outer, assign, cholesky, clear, dot, invert, mirror, multiply
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.results import Array

# What cleaning says of a sample. REPAIRED is a jump or a missing value; SILENT is dead input.
USABLE, REPAIRED, ARTIFACT, SILENT = range(4)
LEVEL_BAND = 1.25  # the held level stays within this factor of the true one
SLICES = 16  # the voxels' float32 sums are recomputed a slice at a time...
_CYCLE = 1024  # ...each once in this many terms
_RESIDUAL = 1e-9
_DENOMINATOR = 1e-3  # below it, a subtraction cancels too many digits

# The entries of `State.numbers`. The first five are fixed.
LENGTH, CY, RETRACT, MILLER, RECURSE, SEEN, START, HELD, STALE, DEBT, SLICE, REBUILDS, REPAIRS, N_NUMBERS = range(14)
# The columns of `Batch.plans`. COUNT is the number of samples in the covariance, or 0 when there is none.
COUNT, N_TERMS, FRESH_FROM, FRESH_TO, WARM, FLAGGED, N_PLAN = range(7)


class State(NamedTuple):
    numbers: Array  # int64
    loadings: Array  # (n_inverses + 1,): one per inverse, then the held level
    whitener: Array  # (rank, n_channels)
    ring: Array  # (capacity, rank), whitened samples
    held: Array  # (capacity,) uint8: the sample is part of the covariance
    matrices: Array  # (n_inverses + 2, rank, rank): the scatter, the inverses, then work space
    vectors: Array  # (2·cy + 4, rank): this update's terms; then the mean and work space


class Batch(NamedTuple):
    """What each update of a batch leaves for the scan, whose M is the first inverse, or else scatter/level."""

    plans: Array  # (size, N_PLAN) int64
    levels: Array  # (size,): the held level, as a variance
    matrices: Array  # (size, n_inverses + 1, rank, rank): the covariance, then the inverses
    terms: Array  # (size, 2·cy, rank) float32: M changed by the sum of sign·term·termᵀ
    signs: Array  # (size, 2·cy) float32
    factors: Array  # (size, rank rounded up to 4, rank) float32: M = factorᵀ·factor, upper triangular


@part
def _trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total


@part
def _rebuild(s: State) -> None:
    """The mean and the scatter afresh from the ring, and a new level."""
    n, scatter, mean, x = s.numbers, s.matrices[0], s.vectors[-1], s.vectors[-2]
    rank, first = len(mean), max(n[SEEN] - n[LENGTH], 0)
    clear(mean)
    clear(scatter.reshape(-1))
    n[HELD] = 0
    for i in range(first, n[SEEN]):
        if s.held[i % len(s.held)]:
            n[HELD] += 1
            add(mean, 1.0, s.ring[i % len(s.held)], rank)
    assign(mean, 1 / max(n[HELD], 1), mean)
    for i in range(first, n[SEEN]):
        if s.held[i % len(s.held)]:
            assign(x, 1.0, s.ring[i % len(s.held)])
            add(x, -1.0, mean, rank)
            for row in range(rank):
                add(scatter[row], x[row], x, row + 1)
    mirror(scatter)
    s.loadings[-1] = _trace(scatter) / rank
    n[REBUILDS] += 1


@part
def _move(s: State, slot: int, change: int, term: Array) -> None:
    """Add a sample (`change` 1) or remove it (-1). The scatter changes by change·term·termᵀ."""
    mean, before = s.vectors[-1], s.numbers[HELD]
    s.numbers[HELD] += change
    after = max(before + change, 1)
    assign(term, 1.0, s.ring[slot])
    add(term, -1.0, mean, len(mean))
    add(mean, change / after, term, len(mean))
    assign(term, math.sqrt(before / after), term)
    add_outer(s.matrices[0], float(change), term)


@part
def _advance(s: State, samples: Array, flags: Array, plan: Array) -> tuple[int, int]:
    """Take cy samples in, then let as many go. Returns the number of additions and of all terms."""
    n, capacity = s.numbers, len(s.held)
    n_terms = plan[FLAGGED] = 0
    for i in range(n[SEEN], n[SEEN] + n[CY]):
        slot = i % capacity
        multiply(s.ring[slot], s.whitener, samples[slot])
        s.held[slot] = flags[slot] == USABLE
        plan[FLAGGED] = max(plan[FLAGGED], flags[slot])
        if s.held[slot]:
            _move(s, slot, 1, s.vectors[n_terms])
            n_terms += 1
        elif flags[slot] == ARTIFACT != flags[(i - 1) % capacity]:  # it began some time before it was noticed
            for back in range(1, n[RETRACT] + 1):
                s.held[(i - back) % capacity] = False
            n[STALE] = 1
    n_added = n_terms
    for i in range(max(n[SEEN] - n[LENGTH], 0), n[SEEN] + n[CY] - n[LENGTH]):
        if s.held[i % capacity]:
            _move(s, i % capacity, -1, s.vectors[n_terms])
            n_terms += 1
    n[SEEN] += n[CY]
    return n_added, n_terms


@part
def _miller(s: State, n_added: int, n_terms: int, terms: Array, signs: Array) -> bool:
    """Carry the terms into the inverses, and note how M changed. False if that would lose precision."""
    x, u = s.vectors[-2], s.vectors[-3]
    for j in range(n_terms):
        sign = 1.0 if j < n_added else -1.0
        assign(x, 1 / math.sqrt(s.loadings[-1]), s.vectors[j])
        for which in range(len(s.loadings) - 1, 0, -1):
            multiply(u, s.matrices[which], x)
            denominator = 1 + sign * dot(x, u, len(x))
            if not denominator > _DENOMINATOR:
                return False
            assign(u, 1 / math.sqrt(denominator), u)
            add_outer(s.matrices[which], -sign, u)
        if s.numbers[RECURSE]:
            inverse = len(s.loadings) > 1
            signs[j] = -sign if inverse else sign
            for i in range(len(x)):
                terms[j, i] = u[i] if inverse else x[i]
    return True


@part
def _drifted(s: State) -> bool:
    """Whether an inverse fails to undo its matrix, tried on a probe that differs each time."""
    probe, there, back = s.vectors[-2], s.vectors[-3], s.vectors[-4]
    rank = len(probe)
    for i in range(rank):
        probe[i] = (i * i * 0.618034 + (s.numbers[SEEN] % 1009) * 0.414214 * (i + 1)) % 1 - 0.5
    for which in range(1, len(s.loadings)):
        multiply(there, s.matrices[which], probe)
        multiply(back, s.matrices[0], there)
        assign(back, 1 / s.loadings[-1], back)
        add(back, s.loadings[which - 1], there, rank)
        add(back, -1.0, probe, rank)
        if not dot(back, back, rank) < _RESIDUAL**2 * dot(probe, probe, rank):
            return True
    return False


@part
def _factor(s: State, out: Array) -> None:
    lower = s.matrices[-1]
    if len(s.loadings) > 1:
        cholesky(lower, s.matrices[1], 1.0, 0.0)
    else:
        cholesky(lower, s.matrices[0], 1 / s.loadings[-1], 1e-10)
    for i in range(len(lower)):
        for j in range(i + 1):
            out[j, i] = lower[i, j]


@kernel
def slide(s: State, batch: Batch, samples: Array, flags: Array, n_updates: int) -> None:
    """Move the window `n_updates` times over a ring of `samples` (capacity, n_channels) with their `flags`."""
    n, rank, k = s.numbers, s.whitener.shape[0], s.whitener.shape[0] + 1
    for b in range(n_updates):
        plan = batch.plans[b]
        n_added, n_terms = _advance(s, samples, flags, plan)
        full = n[SEEN] - n[START] >= n[LENGTH]
        needed = min(k, n[LENGTH] // 2) if full else k
        level = _trace(s.matrices[0]) / rank
        renew = n[STALE] or not 1 / LEVEL_BAND < level / s.loadings[-1] < LEVEL_BAND
        plan[COUNT] = plan[N_TERMS] = plan[FRESH_FROM] = plan[FRESH_TO] = 0
        plan[WARM] = full and 4 * n[HELD] >= n[LENGTH]
        if n[HELD] < needed or plan[FLAGGED] == SILENT:
            n[STALE] = 1
            continue

        n[DEBT] += n_terms
        due = n[DEBT] * SLICES >= _CYCLE
        if n[MILLER] and not renew:
            renew = not _miller(s, n_added, n_terms, batch.terms[b], batch.signs[b]) or (due and _drifted(s))
            n[REPAIRS] += renew
        if renew:
            _rebuild(s)
            n[STALE] = n[HELD] < needed or not s.loadings[-1] > 1e-200
            if n[STALE]:
                continue
        if renew or not n[MILLER]:
            for which in range(1, len(s.loadings)):
                invert(
                    s.matrices[which],
                    s.matrices[0],
                    1 / s.loadings[-1],
                    s.loadings[which - 1],
                    s.matrices[-1],
                )

        if renew or not n[RECURSE]:
            plan[FRESH_TO] = SLICES
        else:
            if n_terms % 2:  # the scan takes terms in pairs
                batch.signs[b, n_terms] = 0
            plan[N_TERMS] = n_terms + n_terms % 2
            if due:
                plan[FRESH_FROM] = n[SLICE]
                plan[FRESH_TO] = min(n[SLICE] + n[DEBT] * SLICES // _CYCLE, SLICES)
                n[SLICE] = plan[FRESH_TO] % SLICES
        if plan[FRESH_TO]:
            _factor(s, batch.factors[b])
        if due or renew:
            n[DEBT] = 0

        plan[COUNT] = n[HELD]
        batch.levels[b] = s.loadings[-1] / (n[HELD] - 1)
        for which in range(len(s.loadings)):
            scale = 1.0 if which else 1 / (n[HELD] - 1)
            assign(batch.matrices[b, which].reshape(-1), scale, s.matrices[which].reshape(-1))
