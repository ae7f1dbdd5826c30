"""The per-sample cleaning kernel: repair, reference, filter, and judge.

It works on the differences between consecutive samples. An offset then never reaches a filter, so there is
no start-up transient, and dropping one difference removes a spike or a step for good.

Every threshold is a multiple of the signal's own recent level, so no verdict depends on the unit, the
reference or the order of the channels.
"""

import math
from typing import NamedTuple

from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.numerics.sliding import ARTIFACT, REPAIRED, SILENT, USABLE
from alcmv_stream.results import Array

LARGEST = 1e30  # beyond it a number counts as missing, so that no square overflows
# Thresholds, in power over the usual level
_JUMP = 13.0**2
_MUSCLE, _MUSCLE_EVERYWHERE = 12.0, 5.0
_RINGING = 4.0

# The three monitors, and the band: rows of `State.powers`
BEND, HIGH, LOW, BAND = range(4)
NOW, RECENT, USUAL = range(3)
# The rows of `State.channels`
LAST, STEP, JUMPED, GOOD, BLINK, BROADBAND, DIFFERENCE, WORK, N_ROWS = range(9)
# The entries of `State.numbers`, in samples. The first six are fixed.
SECOND, HOLD, REJECT, BAND_FROM, HIGH_FROM, LOW_FROM, LEARNT, DEAD, REPAIRING, HOLDING, LOCKED, N_NUMBERS = range(12)


class State(NamedTuple):
    numbers: Array  # int64
    sections: Array  # (n_sections, 6): the notches, then the filters of the band, HIGH and LOW
    memory: Array  # (n_sections, 2, n_channels)
    channels: Array  # (N_ROWS, n_channels). BLINK is LOW's threshold; LAST is NaN when it is unknown.
    powers: Array  # (4, 3, n_channels)


@part
def _filter(s: State, begin: int, end: int, x: Array, out: Array) -> None:
    for c in range(len(x)):
        out[c] = x[c]
    for i in range(begin, end):
        b0, b1, b2, a1, a2 = (
            s.sections[i, 0],
            s.sections[i, 1],
            s.sections[i, 2],
            s.sections[i, 4],
            s.sections[i, 5],
        )
        first, second = s.memory[i, 0], s.memory[i, 1]
        for c in range(len(x)):
            y = b0 * out[c] + first[c]
            first[c] = b1 * out[c] - a1 * y + second[c]
            second[c] = b2 * out[c] - a2 * y
            out[c] = y


@part
def _mean(x: Array, good: Array) -> float:
    total = count = 0.0
    for c in range(len(x)):
        total += x[c] if good[c] else 0.0
        count += good[c]
    return total / max(count, 1.0)


@part
def _median(x: Array, good: Array) -> float:
    """By counting, in O(k²): it is needed only for a sample that holds a jump."""
    median, least = 0.0, math.inf
    for c in range(len(x)):
        balance = 0.0
        for other in range(len(x)):
            balance += good[other] * ((x[other] < x[c]) - (x[other] > x[c]))
        if good[c] and abs(balance + 0.25) < least:
            median, least = x[c], abs(balance + 0.25)
    return median


@part
def _differences(s: State, x: Array) -> tuple[bool, bool]:
    """Fill DIFFERENCE and WORK, which marks the known ones. Is a good electrode missing? Is the input dead?"""
    last, good, d, known = s.channels[LAST], s.channels[GOOD], s.channels[DIFFERENCE], s.channels[WORK]
    zero = True
    for c in range(len(x)):
        zero &= x[c] == 0
    missing, present = False, False
    low, high = math.inf, -math.inf
    for c in range(len(x)):
        value = x[c] if abs(x[c]) < LARGEST and not zero else math.nan
        d[c] = value - last[c]
        last[c] = value
        known[c] = good[c] * (d[c] == d[c])
        if good[c]:
            missing |= value != value
            present |= value == value
        if known[c]:
            low, high = min(low, d[c]), max(high, d[c])
    return missing, low == high or not present


@part
def _repair(s: State) -> bool:
    """Take the common mode from the differences, and drop those that are unknown or jump. Did a good one jump?"""
    good, d, known = s.channels[GOOD], s.channels[DIFFERENCE], s.channels[WORK]
    step, jumped, bend, usual = (
        s.channels[STEP],
        s.channels[JUMPED],
        s.powers[BEND, NOW],
        s.powers[BEND, USUAL],
    )
    floor = _mean(usual, good) if s.numbers[REJECT] and s.numbers[LEARNT] >= 8 else math.inf
    common = _mean(d, known)
    suspect = False
    for c in range(len(d)):
        suspect |= known[c] > 0 and (d[c] - common - step[c]) ** 2 > _JUMP * max(usual[c], floor)
    if suspect:  # one jump drags the mean, and every other channel with it
        common = _median(d, known)
    found = False
    for c in range(len(d)):
        own = d[c] - common if d[c] == d[c] else 0.0
        limit = _JUMP * max(usual[c], floor)
        bend[c] = (own - step[c]) ** 2
        jumped[c] = bend[c] > limit or (jumped[c] > 0 and own * own > 64 * limit)
        found |= jumped[c] > 0 and good[c] > 0
        step[c] = own
        d[c] = 0.0 if jumped[c] else own
    return found


@part
def _watch(s: State, band: Array) -> bool:
    """Run the monitors. Is this a muscle burst, a blink or a movement?"""
    n, good, y, p = s.numbers, s.channels[GOOD], s.channels[WORK], s.powers
    quick = min(25 / n[SECOND], 1.0)
    _filter(s, n[HIGH_FROM], n[LOW_FROM], s.channels[BROADBAND], y)
    for c in range(len(y)):
        p[HIGH, NOW, c] += quick * (y[c] ** 2 - p[HIGH, NOW, c])
        p[BAND, NOW, c] += quick * (band[c] ** 2 - p[BAND, NOW, c])
    _filter(s, n[LOW_FROM], len(s.sections), s.channels[BROADBAND], y)
    high, low = _mean(p[HIGH, USUAL], good), _mean(p[LOW, USUAL], good)
    # A young estimate of slow activity rests on a cycle or two.
    doubt = 1 + (2 * n[SECOND] / (n[LEARNT] + 1)) ** 2
    everywhere = _mean(p[HIGH, NOW], good)
    found = everywhere > _MUSCLE_EVERYWHERE * high and everywhere > 0.2 * _mean(p[BAND, NOW], good)
    for c in range(len(y)):
        p[LOW, NOW, c] = y[c] ** 2
        # What leaks from a strong rhythm inside the band is no artifact.
        leak = 0.2 * p[BAND, NOW, c]
        muscle = p[HIGH, NOW, c] > max(_MUSCLE * max(p[HIGH, USUAL, c], high), leak)
        blink = p[LOW, NOW, c] > max(doubt * s.channels[BLINK, c] * max(p[LOW, USUAL, c], low), 2 * leak)
        found |= (muscle | blink) & (good[c] > 0)
    return found


@part
def _learn(s: State, flagged: bool) -> None:
    """Follow each monitor's usual level: not through artifacts, slowly up, and quickly down."""
    n, good = s.numbers, s.channels[GOOD]
    young = 2 * n[LEARNT] < n[SECOND]
    n[LEARNT] += young or not flagged
    rate, quick = max(1 / n[LEARNT], 0.2 / n[SECOND]), max(1 / n[LEARNT], 2.5 / n[SECOND])
    for monitor in range(4):
        now, recent, usual = s.powers[monitor, NOW], s.powers[monitor, RECENT], s.powers[monitor, USUAL]
        most = 6.0 if not young else _JUMP if monitor == BEND and n[LEARNT] > 8 else LARGEST
        floor = _mean(usual, good)
        for c in range(len(now)):
            recent[c] += quick * (now[c] - recent[c])
            seen = min(now[c], most * max(usual[c], floor)) if floor > 0 else now[c]
            weight = rate if young or not flagged or not good[c] else 0.0
            usual[c] = min(usual[c] + weight * (seen - usual[c]), 20 * recent[c])


@part
def _judge(s: State, missing: bool, jumped: bool, artifact: bool) -> int:
    n, good = s.numbers, s.channels[GOOD]
    ringing = n[HOLDING] == 1 and _mean(s.powers[BAND, NOW], good) > _RINGING * _mean(s.powers[BAND, USUAL], good)
    if artifact and n[REJECT] and 2 * n[LEARNT] >= n[SECOND]:
        n[HOLDING] = n[HOLD]
    elif not ringing:
        n[HOLDING] = max(n[HOLDING] - 1, 0)
    n[REPAIRING] = n[SECOND] // 20 + 1 if missing or jumped else max(n[REPAIRING] - 1, 0)
    flag = ARTIFACT if n[HOLDING] else REPAIRED if n[REPAIRING] else USABLE
    _learn(s, flag != USABLE)

    n[LOCKED] = n[LOCKED] + 1 if flag != USABLE and not missing else max(n[LOCKED] - 1, 0)
    if 2 * n[LOCKED] > 3 * n[SECOND]:  # what lasts is the new normal
        for c in range(len(good)):
            s.powers[BEND, USUAL, c] = max(s.powers[BEND, USUAL, c], s.powers[BEND, RECENT, c])
        n[LOCKED] = n[HOLDING] = 0
        n[LEARNT] = 8
    return flag


@kernel
def clean(s: State, samples: Array, first: int, band: Array, broadband: Array, flags: Array) -> None:
    """Clean `samples` (n, n_channels) into the rings `band`, `broadband` and `flags`, from slot `first` on."""
    n, d, wide = s.numbers, s.channels[DIFFERENCE], s.channels[BROADBAND]
    leak = math.exp(-2 * math.pi / n[SECOND])  # a high-pass at 1 Hz
    for i in range(len(samples)):
        slot = (first + i) % len(flags)
        missing, dead = _differences(s, samples[i])
        jumped = _repair(s)
        _filter(s, 0, n[BAND_FROM], d, d)
        _filter(s, n[BAND_FROM], n[HIGH_FROM], d, band[slot])
        for c in range(len(d)):
            wide[c] = broadband[slot, c] = leak * wide[c] + d[c]

        n[DEAD] = n[DEAD] + 1 if dead else 0
        if dead and (10 * n[DEAD] > n[SECOND] or n[LEARNT] == 0):
            flags[slot] = SILENT
        elif dead and (missing or n[DEAD] > 2):  # amplifiers repeat a sample or two for a lost packet
            flags[slot] = REPAIRED
        else:
            flags[slot] = _judge(s, missing, jumped, _watch(s, band[slot]))
        if dead and flags[slot] != USABLE:
            n[REPAIRING] = (n[SECOND] // 20 + 1) * (n[LEARNT] > 0)
