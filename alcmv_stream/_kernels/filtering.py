"""The per-sample cleaning kernel: repair, reference, filter, and judge."""

import math
from typing import NamedTuple

from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream.results import Array

# JOINED numerics.flags
# What cleaning says of a sample. Only usable ones enter a covariance.

USABLE = 0
REPAIRED = 1  # a jump or a missing value
ARTIFACT = 2  # muscle, a blink or a movement that cannot be corrected
SILENT = 3  # dead input


# JOINED numerics.scaling
# A stream's numbers as volts. NumPy takes several times as long for the few samples that an update waits for.


@kernel
def scale_to_volts(samples: Array, channels: Array, start: int, stop: int, volts: Array) -> None:
    """Fill these rows of `volts`. Each of the `channels` has the `column` of `samples`, a `factor` and a `shift`."""
    for i in range(start, stop):
        lost = True  # a sample of zeros stands for a lost one, and has to stay so
        for c in range(len(channels)):
            lost &= samples[i, channels[c].column] == 0
        for c in range(len(channels)):
            volts[i, c] = 0.0 if lost else samples[i, channels[c].column] * channels[c].factor + channels[c].shift


# JOINED numerics.cleaning
# The per-sample cleaning kernel: repair, reference, filter, and judge.
#
# It works on the differences between consecutive samples. An offset then never reaches a filter, so there is
# no start-up transient, and dropping one difference removes a spike or a step for good.
#
# Every threshold is a multiple of the signal's own recent level, so no verdict depends on the unit, the
# reference or the order of the channels.


MAX_MAGNITUDE = 1e30  # beyond it a number counts as missing, so that no square overflows
# Thresholds, in power over the usual level
_JUMP = 13.0**2
_RINGING = 4.0

# The signals that leave the filters, and the monitors that follow their powers. BEND is the second difference.
BAND, EMG, EOG, BROADBAND = range(4)
BEND = 3


class FilterState(NamedTuple):
    """`clean.signals.Signals` makes it, and names the fields of the records."""

    counters: Array
    channels: Array  # (n_channels,) records
    monitors: Array  # (4, n_channels) records: a power `now`, its `recent` mean, and its `usual` level
    sections: Array  # (n_sections, 6): the notches, then the filters for BAND, HIGH and LOW
    starts: Array  # (5,): where each of those four begins, and where the last ends
    memory: Array  # (n_sections, 2, n_channels)
    difference: Array  # (n_channels,)
    raw: Array  # (block, n_channels): a ring of the samples as they came


class SignalRings(NamedTuple):
    """Sample i goes to slot i modulo the capacity."""

    signals: Array  # (4, capacity, n_channels)
    flags: Array  # (capacity,)
    activity: Array  # (capacity, 2): the power of muscle, and of the eyes


@subroutine
def _filter(sections: Array, memory: Array, begin: int, end: int, x: Array, out: Array) -> None:
    for c in range(len(x)):
        out[c] = x[c]
    for i in range(begin, end):
        b0 = sections[i, 0]
        b1 = sections[i, 1]
        b2 = sections[i, 2]
        a1 = sections[i, 4]
        a2 = sections[i, 5]
        for c in range(len(x)):
            y = b0 * out[c] + memory[i, 0, c]
            memory[i, 0, c] = b1 * out[c] - a1 * y + memory[i, 1, c]
            memory[i, 1, c] = b2 * out[c] - a2 * y
            out[c] = y


@subroutine
def _means(monitor: Array, channels: Array) -> tuple[float, float]:
    """A monitor's present and usual power, over the good electrodes."""
    now = usual = count = 0.0
    for c in range(len(channels)):
        if channels[c].good:
            now = now + monitor[c].now
            usual = usual + monitor[c].usual
            count = count + 1
    return now / max(count, 1.0), usual / max(count, 1.0)


@subroutine
def _differences(channels: Array, x: Array, difference: Array) -> tuple[bool, bool]:
    """Fill `difference`, with NaN where it is unknown. Is a good electrode missing? Is the input dead?"""
    zero = True
    missing = False
    present = False
    for c in range(len(x)):
        zero &= x[c] == 0
    low = math.inf
    high = -math.inf
    for c in range(len(x)):
        own = channels[c]
        value = x[c] if abs(x[c]) < MAX_MAGNITUDE and not zero else math.nan
        difference[c] = value - own.last
        own.last = value
        own.known = own.good and difference[c] == difference[c]
        if own.good:
            missing |= value != value
            present |= value == value
        if own.known:
            low = min(low, difference[c])
            high = max(high, difference[c])
    return missing, low == high or not present


@subroutine
def _repair(channels: Array, bend: Array, floor: float, d: Array) -> bool:
    """Take the common mode from the differences, and drop those that are unknown or jump. Did a good one jump?"""
    total = count = 0.0
    for c in range(len(d)):
        if channels[c].known:
            total = total + d[c]
            count = count + 1
    common = total / max(count, 1.0)
    suspect = False
    least = math.inf
    for c in range(len(d)):
        suspect |= channels[c].known and (d[c] - common - channels[c].step) ** 2 > _JUMP * max(bend[c].usual, floor)
    for c in range(len(d) if suspect else 0):  # one jump drags the mean, so take the median, by counting
        balance = 0.25
        for other in range(len(d)):
            balance += channels[other].known * ((d[other] < d[c]) - (d[other] > d[c]))
        if channels[c].known and abs(balance) < least:
            common = d[c]
            least = abs(balance)
    found = False
    for c in range(len(d)):
        own = channels[c]
        limit = _JUMP * max(bend[c].usual, floor)
        step = d[c] - common if d[c] == d[c] else 0.0
        bend[c].now = (step - own.step) ** 2
        own.jumped = bend[c].now > limit or (own.jumped and step * step > 64 * limit)
        found |= own.jumped and own.good
        own.step = step
        d[c] = 0.0 if own.jumped else step
    return found


@subroutine
def _watch(counters: Array, channels: Array, monitors: Array) -> bool:
    """Is there more muscle, or more slow activity, than can be corrected?"""
    now = counters[0]
    band = _means(monitors[BAND], channels)[0]
    (muscle, high) = _means(monitors[EMG], channels)
    low = _means(monitors[EOG], channels)[1]
    doubt = 1 + (2 * now.second / (now.learnt + 1)) ** 2  # a young estimate of slow activity rests on a cycle or two
    found = muscle > now.muscle_everywhere * high and muscle > 0.2 * band
    for c in range(len(channels)):
        fast = monitors[EMG, c]
        slow = monitors[EOG, c]
        leak = 0.2 * monitors[BAND, c].now  # what leaks from a strong rhythm inside the band is no artifact
        tense = fast.now > max(now.muscle * max(fast.usual, high), leak)
        moved = slow.now > max(doubt * channels[c].slow_limit * max(slow.usual, low), 2 * leak)
        found |= (tense | moved) & channels[c].good
    return found


@subroutine
def _learn(counters: Array, channels: Array, monitors: Array, flagged: bool) -> None:
    """Follow each monitor's usual level: not through artifacts, slowly up, and quickly down."""
    now = counters[0]
    young = 2 * now.learnt < now.second
    now.learnt += young or not flagged
    rate = max(1 / now.learnt, 0.2 / now.second)
    quick = max(1 / now.learnt, 2.5 / now.second)
    for m in range(4):
        most = 6.0 if not young else _JUMP if m == BEND and now.learnt > 8 else MAX_MAGNITUDE
        floor = _means(monitors[m], channels)[1]
        for c in range(len(channels)):
            power = monitors[m, c]
            power.recent += quick * (power.now - power.recent)
            seen = min(power.now, most * max(power.usual, floor)) if floor > 0 else power.now
            weight = rate if young or not flagged or not channels[c].good else 0.0
            power.usual = min(power.usual + weight * (seen - power.usual), 20 * power.recent)


@subroutine
def _judge(counters: Array, channels: Array, monitors: Array, missing: bool, jumped: bool) -> int:
    now = counters[0]
    (band, usual) = _means(monitors[BAND], channels)
    if _watch(counters, channels, monitors) and now.reject and 2 * now.learnt >= now.second:
        now.holding = now.hold
    elif not (now.holding == 1 and band > _RINGING * usual):
        now.holding = max(now.holding - 1, 0)
    now.repairing = now.second // 20 + 1 if missing or jumped else max(now.repairing - 1, 0)
    flag = ARTIFACT if now.holding else REPAIRED if now.repairing else USABLE
    _learn(counters, channels, monitors, flag != USABLE)

    now.locked = now.locked + 1 if flag != USABLE and not missing else max(now.locked - 1, 0)
    if 2 * now.locked > 3 * now.second:  # what lasts is the new normal
        for c in range(len(channels)):
            monitors[BEND, c].usual = max(monitors[BEND, c].usual, monitors[BEND, c].recent)
        now.locked = 0
        now.holding = 0
        now.learnt = 8
    return flag


@kernel
def clean_samples(filters: FilterState, samples: Array, start: int, n: int, first: int, rings: SignalRings) -> None:
    """Clean `n` rows of `samples` from `start` on into the rings, where the first becomes sample `first`."""
    counters, channels, monitors, sections, starts, memory, difference, raw = filters
    now = counters[0]
    out = rings.signals
    # a high-pass at 1 Hz; 40 ms
    leak = math.exp(-2 * math.pi / now.second)
    quick = min(25 / now.second, 1.0)
    for i in range(n):
        slot = (first + i) % len(rings.flags)
        sample = raw[(first + i) % len(raw)]
        for c in range(len(channels)):
            sample[c] = samples[start + i, c]
        missing, dead = _differences(channels, sample, difference)
        floor = _means(monitors[BEND], channels)[1] if now.reject and now.learnt >= 8 else math.inf
        jumped = _repair(channels, monitors[BEND], floor, difference)
        _filter(sections, memory, starts[0], starts[1], difference, difference)
        for c in range(len(channels)):
            out[BROADBAND, slot, c] = leak * out[BROADBAND, slot - 1, c] + difference[c]
        for signal in range(3):
            given = difference if signal == BAND else out[BROADBAND, slot]
            _filter(sections, memory, starts[signal + 1], starts[signal + 2], given, out[signal, slot])

        now.dead = now.dead + 1 if dead else 0
        if dead and (10 * now.dead > now.second or now.learnt == 0):
            rings.flags[slot] = SILENT
        elif dead and (missing or now.dead > 2):  # amplifiers repeat a sample or two for a lost packet
            rings.flags[slot] = REPAIRED
        else:
            for signal in range(3):
                for c in range(len(channels)):
                    power = monitors[signal, c]
                    power.now += (1.0 if signal == EOG else quick) * (out[signal, slot, c] ** 2 - power.now)
            rings.flags[slot] = _judge(counters, channels, monitors, missing, jumped)
        if dead and rings.flags[slot] != USABLE:
            now.repairing = now.second // 20 + 1 if now.learnt else 0

        eyes = 0.0
        for c in range(len(channels)):
            eyes += channels[c].eye_weight * monitors[EOG, c].recent
        rings.activity[slot, 0] = _means(monitors[EMG], channels)[0]
        rings.activity[slot, 1] = eyes
