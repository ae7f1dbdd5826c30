"""Trials, and which of them and of the electrodes are fit to use."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
from scipy import signal

from alcmv_stream._utils import limits
from alcmv_stream.epochs.events import TimeSpan, TrialTiming
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing.bad_channels import assess_channels
from alcmv_stream.results import Array

# JOINED events.tape
# The last stretch of a signal, from which trials are cut. Files and live streams share it.


_BRIDGED = 0.05  # seconds: a loss this short is filled with a straight line


class SignalBuffer:
    """Samples in volts with their times. What was lost is held as rows of NaN."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self._longest = max(round(_BRIDGED * sfreq), 1)
        self._pieces: list[tuple[Array, Array]] = []

    @property
    def end(self) -> float:
        """The time of the newest sample."""
        return float(self._pieces[-1][1][-1]) if self._pieces else -math.inf

    def append(self, samples: Array, times: Array, gap: float = 0.0) -> None:
        """`gap` is the seconds lost before the first sample. One of unknown length may be given as infinite."""
        if not len(times):
            return
        if gap and self._pieces:
            lost = round(gap * self.sfreq) if 0.5 <= gap * self.sfreq <= self._longest else self._longest + 1
            stamps = np.linspace(self.end, times[0], lost + 2)[1:-1]
            self._pieces.append((np.full((lost, samples.shape[1]), np.nan), stamps))
        # Amplifiers and files fill a loss with zeros.
        self._pieces.append((np.where(samples.any(axis=1, keepdims=True), samples, np.nan), times))

    def discard_before(self, before: float) -> None:
        while len(self._pieces) > 1 and self._pieces[0][1][-1] < before:
            del self._pieces[0]

    def cut(self, t: float, needed: TimeSpan, wanted: TimeSpan) -> tuple[Array, int] | None:
        """Unbroken samples that cover `needed` around the time `t`, and as much of `wanted` as there is.

        Also gives the row of `t`. An electrode that is missing for longer than a moment keeps its NaN.
        """
        near = [piece for piece in self._pieces if piece[1][-1] > t + wanted[0] - 1 and piece[1][0] < t + wanted[1] + 1]
        if not near:
            return None
        samples, times = (np.concatenate(part) for part in zip(*near, strict=True))
        anchor = int(np.abs(times - t - needed[0]).argmin())
        if abs(times[anchor] - t - needed[0]) > _BRIDGED:
            return None
        zero = anchor + round((t - times[anchor]) * self.sfreq)
        first, last = (zero + round(edge * self.sfreq) for edge in needed)
        samples = interpolate_short_gaps(samples, self._longest)
        holes = np.r_[-1, np.flatnonzero(~np.isfinite(samples).any(axis=1)), len(samples)]
        start = holes[holes <= anchor][-1] + 1
        stop = holes[holes > anchor][0]
        if first < start or last > stop:
            return None
        start = max(start, zero + math.floor(wanted[0] * self.sfreq))
        return samples[start : min(stop, zero + math.ceil(wanted[1] * self.sfreq) + 1)], int(zero - start)


def interpolate_short_gaps(samples: Array, longest: int) -> Array:
    """(n, k) samples with a straight line through each run of up to `longest` unknown values."""
    unknown = ~np.isfinite(samples)
    if not unknown.any():
        return samples
    samples, rows = samples.copy(), np.arange(len(samples))
    for column in np.flatnonzero(unknown.any(axis=0) & ~unknown.all(axis=0)):
        known = rows[~unknown[:, column]]
        missing = rows[unknown[:, column]]
        after = np.searchsorted(known, missing)
        inner = (after > 0) & (after < len(known))
        short = missing[inner][np.diff(known)[after[inner] - 1] <= longest + 1]
        samples[short, column] = np.interp(short, known, samples[known, column])
    return samples


# JOINED events.trials
# Trials, and which of them and of the electrodes are fit to use.


MIN_TRIALS = 5  # trials of a condition
_JUDGED = 0.5  # seconds that the electrodes are judged on, at least
_AFFORDABLE = 0.15  # of the trials: rather than lose more to its faults, an electrode is left out
_POP = 25.0  # times an electrode's usual power


class TooFewTrials(InputError):
    """More trials would mend this."""


@dataclass(frozen=True, eq=False)
class EpochedTrial:
    cue: TrialTiming
    samples: Array  # (n_samples, n_channels), volts, without offsets
    start: float  # of the first sample, in seconds from the event
    faults: Array  # (n_channels,) of str: what is wrong with each electrode, or "good"
    run: int = 0  # the recording that it is from


@dataclass(eq=False)
class TrialSet:
    """One person's trials, at one rate and under one cap."""

    head: LeadField
    sfreq: float
    names: tuple[str, str]  # of the two conditions; the second is empty where there is none
    items: list[EpochedTrial] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # trials, by reason
    bad: dict[str, str] = field(default_factory=dict)  # electrodes that are left out, with the reason
    warnings: list[str] = field(default_factory=list)
    misfit: str | None = None  # why the signal does not fit the cap, if it does not
    inventory: str = ""  # a sentence on the events that the input holds

    @property
    def good(self) -> Array:
        return np.array([name not in self.bad for name in self.head.channels])

    @property
    def against(self) -> Array:
        return np.array([trial.cue.against for trial in self.items], bool)

    def made(self, cue: TrialTiming, samples: Array, start: float, sfreq: float, run: int = 0) -> EpochedTrial:
        """A trial at the common rate, whose electrodes are judged on these raw samples at `sfreq`."""
        first, stop = (round((edge - start) * sfreq) for edge in ((cue.before or cue.span)[0], cue.span[1]))
        judged = samples[max(min(first, stop - round(_JUDGED * sfreq)), 0) : max(stop, round(_JUDGED * sfreq))]
        faults = np.array([quality.state for quality in assess_channels(judged, sfreq)])
        known = np.isfinite(samples)
        offsets = np.where(known, samples, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        samples = np.where(known, samples - offsets, 0)
        ratio = Fraction(self.sfreq / sfreq).limit_denominator(1000)
        if ratio != 1:  # without delay, and where there is room, so that the event still falls on a sample
            skipped = round(-start * sfreq) % ratio.denominator
            skipped = skipped if skipped <= first else 0
            samples = signal.resample_poly(samples[skipped:], *ratio.as_integer_ratio(), padtype="line")
            start += skipped / sfreq
        return EpochedTrial(cue, samples.astype(np.float32), start, faults, run)

    def without(self, unfit: Array, reason: str) -> "TrialSet":
        items = [trial for trial, out in zip(self.items, unfit, strict=True) if not out]
        return replace(self, items=items, left_out=self.left_out + Counter({reason: int(np.sum(unfit))}))

    def without_repeats(self) -> "TrialSet":
        """A trial that is given twice would pass for twice the evidence."""
        firsts: dict[int, EpochedTrial] = {}
        repeats = [firsts.setdefault(hash(trial.samples.tobytes()), trial) is not trial for trial in self.items]
        flat = [not trial.samples.any() for trial in self.items]
        return self.without(np.array(repeats, bool) & ~np.array(flat, bool), "given twice")

    def check_band(self, band: tuple[float, float]) -> None:
        if band[1] >= self.sfreq / 2:
            raise InputError(f"These trials hold nothing above {self.sfreq / 2:g} Hz. Keep --band below that.")

    def require_enough(self) -> None:
        for against, name in enumerate(self.names):
            n = int((self.against == against).sum())
            if name and n < MIN_TRIALS:
                raise TooFewTrials(
                    f"Too few trials: {name!r} has {n} that can be used, and at least {MIN_TRIALS} are needed. "
                    f"{describe_left_out(self.left_out)}Give more recordings of this person. {self.inventory}".strip()
                )


def describe_left_out(left_out: Counter[str]) -> str:
    return f"Left out: {', '.join(f'{n} ({why})' for why, n in left_out.most_common())}. " if left_out else ""


def analysis_sfreq(sfreq: float, highest: float, usual: float) -> float:
    """A whole fraction of `sfreq` that is near `usual`, and leaves room for the frequency `highest`."""
    return sfreq / max(int(sfreq / max(usual, 3 * highest)), 1)


def drop_faulty(trials: TrialSet, power: Array | None) -> TrialSet:
    """Leave out the electrodes that are often faulty, and the trials in which another one is.

    `power` (n_trials, n_channels) also marks an electrode as faulty in a trial in which it alone bursts.
    """
    faults = np.array([trial.faults for trial in trials.items], "U16")
    if power is not None:
        excess = power / _usual(power, trials.against)
        faults[(faults == "good") & (excess > _POP * np.maximum(np.median(excess, axis=1, keepdims=True), 1))] = "noisy"
    faulty = (faults != "good") & trials.good
    bad = dict(trials.bad)
    # Where much of the cap fails at once, the trial is at fault.
    chronic = faulty.mean(axis=0) > 0.5
    lost = faulty[:, ~chronic].mean(axis=1) > 0.25 if not chronic.all() else np.zeros(len(faulty), bool)
    while faulty[~lost].any(axis=1).sum() > _AFFORDABLE * len(faulty):
        worst = int(faulty[~lost].sum(axis=0).argmax())
        bad[trials.head.channels[worst]] = Counter(faults[faulty[:, worst], worst].tolist()).most_common(1)[0][0]
        faulty[:, worst] = False
    if (n_good := len(trials.head.channels) - len(bad)) < limits.MIN_GOOD_ELECTRODES:
        raise InputError(
            f"Only {n_good} of {len(trials.head.channels)} electrodes give a usable signal during the trials. "
            "Check that it is the right recording, and that the cap was connected."
        )
    return replace(trials.without(faulty.any(axis=1), "faulty electrode"), bad=bad)


def find_artifact_trials(power: Array, against: Array, times: float) -> Array:
    """Which trials have over `times` the `power` (n_trials, n_channels) that either condition usually has."""
    total = power.sum(axis=1)
    return np.asarray(total > times * _usual(total, against))


def _usual(power: Array, against: Array) -> Array:
    """The larger of the conditions' medians, so that a true difference between them is no artifact."""
    return np.max([np.median(power[against == side], axis=0) for side in set(against.tolist())], axis=0) + 1e-40
