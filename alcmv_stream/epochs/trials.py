"""A set of trials, and the rejection of faulty electrodes and of trials with artifacts."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
from scipy import signal

from alcmv_stream._utils.limits import MIN_GOOD_ELECTRODES
from alcmv_stream.epochs.events import TrialTiming
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing.bad_channels import assess_channels
from alcmv_stream.results import Array

# Chosen, not fitted.
MIN_TRIALS = 5  # of each condition
_MIN_ASSESSED = 0.5  # seconds of a trial on which its electrodes are judged
_MAX_TRIAL_LOSS = 0.15  # of the trials: rather than lose more to its faults, an electrode is left out
_ELECTRODE_POP = 25.0  # times an electrode's usual power, from which it alone counts as noisy in a trial
_CHRONIC_FAULT = 0.5  # of the trials: an electrode that fails in more says nothing about any one trial
_CAP_FAILURE = 0.25  # of the other electrodes: where more fail at once, the trial is at fault
_MAX_NAMED = 8  # electrodes in a sentence


class TooFewTrials(InputError):
    """The input is sound, but a condition needs more trials."""


@dataclass(frozen=True, eq=False)
class EpochedTrial:
    timing: TrialTiming
    samples: Array  # (n_samples, n_channels), volts, without offsets
    start: float  # of the first sample, in seconds from the event
    faults: Array  # (n_channels,) of str: what is wrong with each electrode, or "good"
    run: int = 0  # the index of the recording that it is from
    offsets: Array | float = 0.0  # (n_channels,), volts: what was subtracted from the samples


@dataclass(eq=False)
class TrialSet:
    """One person's trials, at one sampling rate and under one cap."""

    head: LeadField
    sfreq: float
    names: tuple[str, str]  # of the two conditions; the second is empty where there is none
    items: list[EpochedTrial] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # the number of trials, by reason
    bad: dict[str, str] = field(default_factory=dict)  # electrodes that are left out, with the reason
    warnings: list[str] = field(default_factory=list)
    montage_warning: str | None = None  # why the signal does not fit the cap, if it does not
    event_summary: str = ""  # a sentence on the events that the input holds, for error messages
    removed: Array | None = None  # (n, n_channels): the scalp patterns that cleaning took out of any of the inputs
    low_rank: bool = False  # cleaning left so few patterns that the lead field cannot follow, and no radius holds
    trial_faults: Counter[str] = field(default_factory=Counter)  # the trials that were lost to each electrode

    @property
    def good(self) -> Array:
        """(n_channels,) of bool."""
        return np.array([name not in self.bad for name in self.head.channels])

    @property
    def against(self) -> Array:
        """(n_trials,) of bool: which trials are of the condition that is compared against."""
        return np.array([trial.timing.against for trial in self.items], bool)

    def make_trial(self, timing: TrialTiming, samples: Array, start: float, sfreq: float, run: int = 0) -> EpochedTrial:
        """A trial at the set's rate, from raw `samples` (n_samples, n_channels) at `sfreq` that begin at `start`."""
        first, stop = (round((edge - start) * sfreq) for edge in timing.extent)
        n_assessed = round(_MIN_ASSESSED * sfreq)
        assessed = samples[max(min(first, stop - n_assessed), 0) : max(stop, n_assessed)]
        faults = np.array([quality.state for quality in assess_channels(assessed, sfreq)])

        known = np.isfinite(samples)
        offsets = np.where(known, samples, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        samples = np.where(known, samples - offsets, 0)

        ratio = Fraction(self.sfreq / sfreq).limit_denominator(1000)
        if ratio != 1:
            # Skip a few samples, where the margin has them, so that the event still falls on a sample afterwards.
            n_skipped = round(-start * sfreq) % ratio.denominator
            if n_skipped > first:
                n_skipped = 0
            samples = signal.resample_poly(samples[n_skipped:], *ratio.as_integer_ratio(), padtype="line")
            start += n_skipped / sfreq
        return EpochedTrial(timing, samples.astype(np.float32), start, faults, run, offsets)

    def drop(self, rejected: Array, reason: str) -> "TrialSet":
        """A copy without the trials that are True in `rejected`, which are counted under `reason`."""
        items = [trial for trial, is_rejected in zip(self.items, rejected, strict=True) if not is_rejected]
        return replace(self, items=items, left_out=self.left_out + Counter({reason: int(np.sum(rejected))}))

    def drop_duplicates(self) -> "TrialSet":
        """A trial that is given twice would pass for twice the evidence. Flat trials are left to `drop_faulty`."""
        seen = set[int]()
        duplicates = np.zeros(len(self.items), bool)
        for i, trial in enumerate(self.items):
            digest = hash(trial.samples.tobytes())
            duplicates[i] = digest in seen and trial.samples.any()
            seen.add(digest)
        return self.drop(duplicates, "given twice")

    def check_band(self, band: tuple[float, float]) -> None:
        if band[1] >= self.sfreq / 2:
            raise InputError(f"These trials hold nothing above {self.sfreq / 2:g} Hz. Keep --band below that.")

    def require_enough(self) -> None:
        for against, name in enumerate(self.names):
            n_trials = int((self.against == against).sum())
            if name and n_trials < MIN_TRIALS:
                message = (
                    f"Too few trials: {name!r} has {n_trials} that can be used, and at least {MIN_TRIALS} are needed. "
                    f"{describe_left_out(self.left_out)}Give more recordings of this person. {self.event_summary}"
                )
                raise TooFewTrials(message.strip())


def describe_left_out(left_out: Counter[str]) -> str:
    """A sentence with a space after it, or nothing if no trial was left out."""
    if not left_out:
        return ""
    return f"Left out: {', '.join(f'{n} ({reason})' for reason, n in left_out.most_common())}. "


def describe_electrodes(bad: Mapping[str, str], trial_faults: Counter[str]) -> list[str]:
    """A sentence on the electrodes that were left out, and one on those that cost trials, where there are any."""
    sentences = []
    if bad:
        sentences.append(f"Electrodes left out: {', '.join(f'{name} ({why})' for name, why in bad.items())}.")
    if trial_faults:
        listed = [f"{name} in {n}" for name, n in trial_faults.most_common(_MAX_NAMED)]
        if len(trial_faults) > _MAX_NAMED:
            listed.append(f"and {len(trial_faults) - _MAX_NAMED} more")
        sentences.append(f"Electrodes that were faulty in the trials left out: {', '.join(listed)}.")
    return sentences


def analysis_sfreq(sfreq: float, h_freq: float, min_sfreq: float) -> float:
    """The lowest whole fraction of `sfreq` that is at least `min_sfreq` and three times `h_freq`, or `sfreq` itself."""
    decimation = int(sfreq / max(min_sfreq, 3 * h_freq))
    return sfreq / max(decimation, 1)


def drop_faulty(trials: TrialSet, power: Array | None) -> TrialSet:
    """Leave out the electrodes that are often faulty, and the trials in which another one is.

    `power` (n_trials, n_channels) also marks an electrode as faulty in a trial in which it alone bursts.
    """
    faults = np.array([trial.faults for trial in trials.items], "U16")
    if power is not None:
        excess = power / _typical_power(power, trials.against)
        trial_excess = np.maximum(np.median(excess, axis=1, keepdims=True), 1)
        faults[(faults == "good") & (excess > _ELECTRODE_POP * trial_excess)] = "noisy"
    faulty = (faults != "good") & trials.good

    chronic = faulty.mean(axis=0) > _CHRONIC_FAULT
    cap_failed = np.zeros(len(faulty), bool)
    if not chronic.all():
        cap_failed = faulty[:, ~chronic].mean(axis=1) > _CAP_FAILURE

    bad = dict(trials.bad)
    while faulty[~cap_failed].any(axis=1).sum() > _MAX_TRIAL_LOSS * len(faulty):
        worst = int(faulty[~cap_failed].sum(axis=0).argmax())
        reasons = Counter(faults[faulty[:, worst], worst].tolist())
        bad[trials.head.channels[worst]] = reasons.most_common(1)[0][0]
        faulty[:, worst] = False

    n_channels = len(trials.head.channels)
    n_good = n_channels - len(bad)
    if n_good < MIN_GOOD_ELECTRODES:
        raise InputError(
            f"Only {n_good} of {n_channels} electrodes give a usable signal during the trials. "
            "Check that it is the right recording, and that the cap was connected."
        )
    lost = Counter(dict(zip(trials.head.channels, faulty.sum(axis=0).tolist(), strict=True)))
    return replace(trials.drop(faulty.any(axis=1), "faulty electrode"), bad=bad, trial_faults=+lost)


def find_artifact_trials(power: Array, against: Array, factor: float) -> Array:
    """Which trials have over `factor` times the `power` (n_trials, n_channels) that either condition usually has."""
    total = power.sum(axis=1)
    return np.asarray(total > factor * _typical_power(total, against))


def _typical_power(power: Array, against: Array) -> Array:
    """The larger of the conditions' medians, so that a true difference between them is no artifact."""
    medians = [np.median(power[against == condition], axis=0) for condition in set(against.tolist())]
    return np.max(medians, axis=0) + 1e-40
