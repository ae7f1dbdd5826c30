"""From a running signal and its cues to trials."""

from dataclasses import replace

import numpy as np

from alcmv_stream.epochs import response
from alcmv_stream.epochs.events import TimeSpan, TrialTiming
from alcmv_stream.epochs.spectra import COURSE_MARGIN
from alcmv_stream.epochs.trials import EpochedTrial, SignalBuffer, TrialSet


class ContrastEpocher:
    """How trials are cut for a contrast: what the cue names, and a margin where there is one."""

    MISSING = "signal missing or marked bad"
    usual_rate = 160.0  # Hz, at least, that trials are kept at

    def needed(self, cue: TrialTiming) -> TimeSpan:
        return (cue.before or cue.span)[0], cue.span[1]

    def wanted(self, cue: TrialTiming) -> TimeSpan:
        return min(self.needed(cue)[0], -COURSE_MARGIN), cue.span[1] + COURSE_MARGIN

    def finished(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        return trial

    def take(self, tape: SignalBuffer, cue: TrialTiming, trials: TrialSet, run: int = 0) -> None:
        """Add the cue's trial, or count it as left out."""
        if found := tape.cut(cue.t, self.needed(cue), self.wanted(cue)):
            samples, zero = found
            trial = trials.made(cue, samples, -zero / tape.sfreq, tape.sfreq, run)
            trials.items.append(self.finished(trial, trials.sfreq))
        else:
            trials.left_out[self.MISSING] += 1


class EvokedEpocher(ContrastEpocher):
    """For a response: filtered while its surroundings are there, and then cropped to the same times as every other."""

    usual_rate = 250.0

    def __init__(self, band: tuple[float, float]) -> None:
        self.band = band

    def needed(self, cue: TrialTiming) -> TimeSpan:
        return min(cue.span[0], 0.0) - response.EPOCH_BEFORE, cue.span[1] + response.EPOCH_AFTER

    def wanted(self, cue: TrialTiming) -> TimeSpan:
        first, last = self.needed(cue)
        return first - response.filter_padding(self.band), last + response.filter_padding(self.band)

    def finished(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        first, last = (round(edge * sfreq) for edge in self.needed(trial.cue))
        zero = round(-trial.start * sfreq)
        samples = response.zero_phase_filter(trial.samples, sfreq, self.band)
        rows = (zero + np.arange(first, last)).clip(0, len(samples) - 1)
        return replace(trial, samples=samples[rows].astype(np.float32), start=first / sfreq)


class PrecutEpocher(EvokedEpocher):
    """For a response that is already cut, and keeps its times."""

    def finished(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        return replace(trial, samples=response.zero_phase_filter(trial.samples, sfreq, self.band).astype(np.float32))
