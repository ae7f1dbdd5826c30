"""The per-sample kernels of preprocessing: scaling to volts, repair, re-referencing, filtering and artifact flags.

`clean_samples` works on the first differences of the signal. An offset then never reaches a filter, so there is no
start-up transient, and zeroing one difference removes a spike or a step for good.

Every threshold is a multiple of the signal's own running power, so no flag depends on the unit, the reference or the
order of the channels. `preprocessing.cleaner.FilterBank` builds the state and documents the fields of its records.
"""

import math
from typing import NamedTuple

from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream.results import Array

# The flag of a sample. Only usable samples enter a covariance.
USABLE = 0
REPAIRED = 1  # a jump or a missing value
ARTIFACT = 2  # EMG, a blink or a movement that the noise model cannot correct
SILENT = 3  # dead input

# The filter bank's outputs. The first three each have a power monitor, and the fourth monitor follows the second
# difference of the raw signal, which shows jumps.
BAND, EMG, EOG, BROADBAND = range(4)
SECOND_DIFFERENCE = 3

MAX_MAGNITUDE = 1e30  # a larger number counts as missing, so that no square overflows

# Tuned constants, all chosen, not fitted. These are ratios of powers, against a monitor's usual level unless stated.
_JUMP = 13.0**2  # a second difference above this is a jump
_JUMP_CONTINUES = 64.0  # after a jump, a first difference of this many times the jump limit is part of it
_RINGING = 4.0  # an artifact is not over while the band is above this
_BAND_LEAKAGE = 0.2  # of the band's present power can leak into the EMG monitor, and twice that into the EOG monitor
_MAX_RISE = 6.0  # a sample counts for no more than this when the usual level is updated
_MAX_OVER_RECENT = 20.0  # the usual level is at most this many times the recent one, so it falls quickly
# These are rates in 1/s, the inverses of time constants.
_PRESENT_RATE = 25.0
_RECENT_RATE = 2.5
_USUAL_RATE = 0.2
_HIGH_PASS_HZ = 1.0  # of the broadband output
_MIN_LEARNT = 8  # samples that the usual levels must rest on before jumps are looked for
_MAX_REPEATS = 2  # amplifiers repeat this many samples for a lost packet, which is no dead input


class FilterState(NamedTuple):
    """What `clean_samples` keeps between calls."""

    counters: Array  # (1,) record
    channels: Array  # (n_channels,) records
    monitors: Array  # (4, n_channels) records: the `present` power, its `recent` mean, and its `usual` level
    sections: Array  # (n_sections, 6): the notches, then the filters for BAND, EMG and EOG
    starts: Array  # (5,): the first section of each of those four, and the end of the last
    delays: Array  # (n_sections, 2, n_channels): the state of each section
    difference: Array  # (n_channels,): work space
    raw: Array  # (quality_block, n_channels): a ring of the unfiltered samples


class SignalRings(NamedTuple):
    """The filter bank's output. Sample i is in slot i modulo the capacity."""

    signals: Array  # (4, capacity, n_channels): BAND, EMG, EOG and BROADBAND
    flags: Array  # (capacity,)
    activity: Array  # (capacity, 2): the power of EMG and of EOG


@kernel
def scale_to_volts(samples: Array, channels: Array, start: int, stop: int, volts: Array) -> None:
    """Fill rows `start` to `stop` of `volts`. Each of the `channels` has a `column` of `samples`, a `factor` and a
    `shift`.

    NumPy takes several times as long for the few samples that an update waits for.
    """
    for i in range(start, stop):
        lost = True  # a sample of zeros stands for a lost one, and has to stay zero
        for c in range(len(channels)):
            lost &= samples[i, channels[c].column] == 0
        for c in range(len(channels)):
            volts[i, c] = 0.0 if lost else samples[i, channels[c].column] * channels[c].factor + channels[c].shift


@subroutine
def _sosfilt(sections: Array, delays: Array, begin: int, end: int, sample: Array, out: Array) -> None:
    """Pass one sample of every channel through sections `begin` to `end`, in transposed direct form II."""
    for c in range(len(sample)):
        out[c] = sample[c]
    for i in range(begin, end):
        b0 = sections[i, 0]
        b1 = sections[i, 1]
        b2 = sections[i, 2]
        a1 = sections[i, 4]
        a2 = sections[i, 5]
        for c in range(len(sample)):
            y = b0 * out[c] + delays[i, 0, c]
            delays[i, 0, c] = b1 * out[c] - a1 * y + delays[i, 1, c]
            delays[i, 1, c] = b2 * out[c] - a2 * y
            out[c] = y


@subroutine
def _mean_powers(monitor: Array, channels: Array) -> tuple[float, float]:
    """A monitor's present and usual power, averaged over the good channels."""
    present = usual = n_good = 0.0
    for c in range(len(channels)):
        if channels[c].good:
            present += monitor[c].present
            usual += monitor[c].usual
            n_good += 1
    return present / max(n_good, 1.0), usual / max(n_good, 1.0)


@subroutine
def _take_differences(channels: Array, sample: Array, difference: Array) -> tuple[bool, bool]:
    """Fill `difference`, with NaN where it is unknown.

    Returns whether a good channel is missing, and whether the input is dead: all missing, or all moving alike.
    """
    all_zero = True
    for c in range(len(sample)):
        all_zero &= sample[c] == 0
    any_missing = any_present = False
    lowest = math.inf
    highest = -math.inf
    for c in range(len(sample)):
        channel = channels[c]
        value = sample[c] if abs(sample[c]) < MAX_MAGNITUDE and not all_zero else math.nan
        difference[c] = value - channel.last_value
        channel.last_value = value
        channel.known = channel.good and not math.isnan(difference[c])
        if channel.good:
            any_missing |= math.isnan(value)
            any_present |= not math.isnan(value)
        if channel.known:
            lowest = min(lowest, difference[c])
            highest = max(highest, difference[c])
    return any_missing, lowest == highest or not any_present


@subroutine
def _common_mode(channels: Array, monitor: Array, floor: float, difference: Array) -> float:
    """The mean of the known differences. If one of them seems to jump, which would drag the mean, their median."""
    total = n_known = 0.0
    for c in range(len(difference)):
        if channels[c].known:
            total += difference[c]
            n_known += 1
    common = total / max(n_known, 1.0)
    any_jump = False
    for c in range(len(difference)):
        second_difference = difference[c] - common - channels[c].last_step
        any_jump |= channels[c].known and second_difference**2 > _JUMP * max(monitor[c].usual, floor)
    if not any_jump:
        return common
    least_imbalance = math.inf
    for c in range(len(difference)):  # the median by counting, because a kernel cannot allocate
        imbalance = 0.25  # breaks the tie between the two middle values
        for other in range(len(difference)):
            below = difference[other] < difference[c]
            above = difference[other] > difference[c]
            imbalance += channels[other].known * (below - above)
        if channels[c].known and abs(imbalance) < least_imbalance:
            common = difference[c]
            least_imbalance = abs(imbalance)
    return common


@subroutine
def _rereference_and_repair(channels: Array, monitor: Array, floor: float, difference: Array) -> bool:
    """Subtract the common mode from the differences, and zero those that are unknown or jump.

    `monitor` is that of the second difference, and `floor` the least usual level that a channel is held to.
    Returns whether a good channel jumped.
    """
    common = _common_mode(channels, monitor, floor, difference)
    any_jump = False
    for c in range(len(difference)):
        channel = channels[c]
        limit = _JUMP * max(monitor[c].usual, floor)
        step = 0.0 if math.isnan(difference[c]) else difference[c] - common
        monitor[c].present = (step - channel.last_step) ** 2
        still_jumping = channel.jumped and step * step > _JUMP_CONTINUES * limit
        channel.jumped = monitor[c].present > limit or still_jumping
        any_jump |= channel.jumped and channel.good
        channel.last_step = step
        difference[c] = 0.0 if channel.jumped else step
    return any_jump


@subroutine
def _is_artifact(counters: Array, channels: Array, monitors: Array) -> bool:
    """Whether there is more EMG, or more slow activity, than the noise model can correct."""
    state = counters[0]
    band_power = _mean_powers(monitors[BAND], channels)[0]
    emg_power, usual_emg = _mean_powers(monitors[EMG], channels)
    usual_eog = _mean_powers(monitors[EOG], channels)[1]
    # At the start, the usual level of slow activity rests on a cycle or two, so its limit is raised.
    startup_margin = 1 + (2 * state.sfreq / (state.n_learnt + 1)) ** 2
    found = emg_power > state.mean_emg_limit * usual_emg and emg_power > _BAND_LEAKAGE * band_power
    for c in range(len(channels)):
        emg = monitors[EMG, c]
        eog = monitors[EOG, c]
        leakage = _BAND_LEAKAGE * monitors[BAND, c].present  # a strong rhythm inside the band is no artifact
        emg_limit = state.emg_limit * max(emg.usual, usual_emg)
        eog_limit = startup_margin * channels[c].eog_limit * max(eog.usual, usual_eog)
        too_loud = (emg.present > max(emg_limit, leakage)) | (eog.present > max(eog_limit, 2 * leakage))
        found |= too_loud & channels[c].good
    return found


@subroutine
def _update_usual_levels(counters: Array, channels: Array, monitors: Array, flagged: bool) -> None:
    """Follow each monitor's usual level: slowly up, quickly down, and not at all during an artifact."""
    state = counters[0]
    starting = 2 * state.n_learnt < state.sfreq  # in the first half second, every sample counts
    learning = starting or not flagged
    state.n_learnt += learning
    usual_rate = max(1 / state.n_learnt, _USUAL_RATE / state.sfreq)
    recent_rate = max(1 / state.n_learnt, _RECENT_RATE / state.sfreq)
    for m in range(4):
        max_rise = _MAX_RISE
        if starting:
            max_rise = _JUMP if m == SECOND_DIFFERENCE and state.n_learnt > _MIN_LEARNT else MAX_MAGNITUDE
        floor = _mean_powers(monitors[m], channels)[1]
        for c in range(len(channels)):
            power = monitors[m, c]
            power.recent += recent_rate * (power.present - power.recent)
            clipped = min(power.present, max_rise * max(power.usual, floor)) if floor > 0 else power.present
            rate = usual_rate if learning or not channels[c].good else 0.0
            power.usual = min(power.usual + rate * (clipped - power.usual), _MAX_OVER_RECENT * power.recent)


@subroutine
def _flag_sample(counters: Array, channels: Array, monitors: Array, missing: bool, jumped: bool) -> int:
    """The flag of a sample of live input. A flag is held for a while after its cause has gone."""
    state = counters[0]
    band_power, usual_band = _mean_powers(monitors[BAND], channels)
    levels_known = 2 * state.n_learnt >= state.sfreq
    still_ringing = state.artifact_left == 1 and band_power > _RINGING * usual_band
    if _is_artifact(counters, channels, monitors) and state.reject and levels_known:
        state.artifact_left = state.artifact_hold
    elif not still_ringing:
        state.artifact_left = max(state.artifact_left - 1, 0)
    state.repair_left = state.repair_hold if missing or jumped else max(state.repair_left - 1, 0)

    flag = USABLE
    if state.artifact_left:
        flag = ARTIFACT
    elif state.repair_left:
        flag = REPAIRED
    _update_usual_levels(counters, channels, monitors, flag != USABLE)

    # A level that lasts is no artifact. Without this, a change of gain would be rejected for ever.
    state.flagged_excess = (
        state.flagged_excess + 1 if flag != USABLE and not missing else max(state.flagged_excess - 1, 0)
    )
    if state.flagged_excess > state.max_flagged_excess:
        for c in range(len(channels)):
            power = monitors[SECOND_DIFFERENCE, c]
            power.usual = max(power.usual, power.recent)
        state.flagged_excess = 0
        state.artifact_left = 0
        state.n_learnt = _MIN_LEARNT
    return flag


@kernel
def clean_samples(filters: FilterState, samples: Array, start: int, n: int, first: int, rings: SignalRings) -> None:
    """Clean `n` rows of `samples`, from row `start` on, into the rings. The first of them is sample number `first`."""
    counters, channels, monitors, sections, starts, delays, difference, raw = filters
    state = counters[0]
    out = rings.signals
    integrator_pole = math.exp(-2 * math.pi * _HIGH_PASS_HZ / state.sfreq)
    present_rate = min(_PRESENT_RATE / state.sfreq, 1.0)
    for i in range(n):
        slot = (first + i) % len(rings.flags)
        sample = raw[(first + i) % len(raw)]
        for c in range(len(channels)):
            sample[c] = samples[start + i, c]

        # 1. Difference, re-reference and repair. An infinite floor turns the search for jumps off.
        missing, dead = _take_differences(channels, sample, difference)
        floor = math.inf
        if state.reject and state.n_learnt >= _MIN_LEARNT:
            floor = _mean_powers(monitors[SECOND_DIFFERENCE], channels)[1]
        jumped = _rereference_and_repair(channels, monitors[SECOND_DIFFERENCE], floor, difference)

        # 2. Notch, and integrate with a leak. The band-pass is designed to take the differences themselves.
        _sosfilt(sections, delays, starts[0], starts[1], difference, difference)
        for c in range(len(channels)):
            out[BROADBAND, slot, c] = integrator_pole * out[BROADBAND, slot - 1, c] + difference[c]
        for output in range(3):
            given = difference if output == BAND else out[BROADBAND, slot]
            _sosfilt(sections, delays, starts[output + 1], starts[output + 2], given, out[output, slot])

        # 3. Flag the sample. Dead input must not teach the monitors.
        state.n_dead = state.n_dead + 1 if dead else 0
        if dead and (state.n_dead > state.max_dead or state.n_learnt == 0):
            rings.flags[slot] = SILENT
        elif dead and (missing or state.n_dead > _MAX_REPEATS):
            rings.flags[slot] = REPAIRED
        else:
            for output in range(3):
                rate = 1.0 if output == EOG else present_rate  # a slow signal's power needs no smoothing
                for c in range(len(channels)):
                    power = monitors[output, c]
                    power.present += rate * (out[output, slot, c] ** 2 - power.present)
            rings.flags[slot] = _flag_sample(counters, channels, monitors, missing, jumped)
        if dead and rings.flags[slot] != USABLE:
            state.repair_left = state.repair_hold if state.n_learnt else 0

        # 4. Note the level of EMG and of EOG.
        eog_power = 0.0
        for c in range(len(channels)):
            eog_power += channels[c].eog_weight * monitors[EOG, c].recent
        rings.activity[slot, 0] = _mean_powers(monitors[EMG], channels)[0]
        rings.activity[slot, 1] = eog_power
