"""Cutting trials from a continuous signal. Files and live streams share it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from alcmv_stream.epochs.events import TimeSpan, TrialTiming
from alcmv_stream.epochs.response import EPOCH_AFTER, EPOCH_BEFORE, filter_padding, zero_phase_filter
from alcmv_stream.epochs.spectra import COURSE_MARGIN
from alcmv_stream.epochs.trials import EpochedTrial, TrialSet
from alcmv_stream.results import Array

SIGNAL_MISSING = "signal missing or marked bad"  # a reason for leaving a trial out
_MAX_BRIDGED = 0.05  # seconds: a loss this short is filled with a straight line. Chosen, not fitted.


class SignalBuffer:
    """The most recent samples, in volts, with their times. What was lost is held as rows of NaN."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self._max_bridged = max(round(_MAX_BRIDGED * sfreq), 1)  # samples
        self._chunks: list[tuple[Array, Array]] = []

    @property
    def end(self) -> float:
        """The time of the newest sample."""
        return float(self._chunks[-1][1][-1]) if self._chunks else -math.inf

    def append(self, samples: Array, times: Array, gap: float = 0.0) -> None:
        """`gap` is the seconds lost before the first sample. One of unknown length may be given as infinite."""
        if not len(times):
            return
        if gap and self._chunks:
            # Any gap that is not a few whole samples is stored as just too long to be bridged.
            is_short = 0.5 <= gap * self.sfreq <= self._max_bridged
            n_lost = round(gap * self.sfreq) if is_short else self._max_bridged + 1
            lost_times = np.linspace(self.end, times[0], n_lost + 2)[1:-1]
            self._chunks.append((np.full((n_lost, samples.shape[1]), np.nan), lost_times))
        # Amplifiers and files fill a loss with zeros.
        self._chunks.append((np.where(samples.any(axis=1, keepdims=True), samples, np.nan), times))

    def discard_before(self, t: float) -> None:
        while len(self._chunks) > 1 and self._chunks[0][1][-1] < t:
            del self._chunks[0]

    def cut(self, t: float, needed: TimeSpan, wanted: TimeSpan) -> tuple[Array, int] | None:
        """Unbroken samples that cover `needed` around the time `t`, and as much of `wanted` as there is.

        Returns them with the row of `t`, or None if part of `needed` is missing. An electrode that is missing for
        longer than can be bridged keeps its NaN.
        """
        near = [
            (samples, times)
            for samples, times in self._chunks
            if times[-1] > t + wanted[0] - 1 and times[0] < t + wanted[1] + 1
        ]
        if not near:
            return None
        samples, times = (np.concatenate(part) for part in zip(*near, strict=True))

        # Count rows from the start of the needed span, since the event itself may lie in a gap before it.
        anchor = int(np.abs(times - t - needed[0]).argmin())
        if abs(times[anchor] - t - needed[0]) > _MAX_BRIDGED:
            return None
        event_row = anchor + round((t - times[anchor]) * self.sfreq)
        first_needed, last_needed = (event_row + round(edge * self.sfreq) for edge in needed)

        samples = interpolate_short_gaps(samples, self._max_bridged)
        breaks = np.r_[-1, np.flatnonzero(~np.isfinite(samples).any(axis=1)), len(samples)]
        start = breaks[breaks <= anchor][-1] + 1
        stop = breaks[breaks > anchor][0]
        if first_needed < start or last_needed > stop:
            return None
        start = max(start, event_row + math.floor(wanted[0] * self.sfreq))
        stop = min(stop, event_row + math.ceil(wanted[1] * self.sfreq) + 1)
        return samples[start:stop], int(event_row - start)


def interpolate_short_gaps(samples: Array, max_length: int) -> Array:
    """(n_samples, n_channels) with a straight line through each run of up to `max_length` unknown values."""
    unknown = ~np.isfinite(samples)
    if not unknown.any():
        return samples
    samples = samples.copy()
    rows = np.arange(len(samples))
    for channel in np.flatnonzero(unknown.any(axis=0) & ~unknown.all(axis=0)):
        known = rows[~unknown[:, channel]]
        missing = rows[unknown[:, channel]]
        next_known = np.searchsorted(known, missing)
        enclosed = (next_known > 0) & (next_known < len(known))
        gap_lengths = np.diff(known)[next_known[enclosed] - 1] - 1
        bridged = missing[enclosed][gap_lengths <= max_length]
        samples[bridged, channel] = np.interp(bridged, known, samples[known, channel])
    return samples


class ContrastEpocher:
    """Cuts the trials of a contrast: the spans that are analysed, and a margin for the time courses where there is one.

    Subclasses change what is cut, and how a trial is finished.
    """

    min_sfreq = 160.0  # Hz: faster input is decimated to no less than this

    def needed(self, timing: TrialTiming) -> TimeSpan:
        """The seconds around the event without which there is no trial."""
        return timing.extent

    def wanted(self, timing: TrialTiming) -> TimeSpan:
        """The seconds that are cut where the signal has them."""
        return min(timing.extent[0], -COURSE_MARGIN), timing.span[1] + COURSE_MARGIN

    def finish(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        return trial

    def add_trial(self, buffer: SignalBuffer, timing: TrialTiming, trials: TrialSet, run: int = 0) -> None:
        """Cut one trial into `trials`, or count it as left out."""
        cut = buffer.cut(timing.t, self.needed(timing), self.wanted(timing))
        if cut is None:
            trials.left_out[SIGNAL_MISSING] += 1
            return
        samples, event_row = cut
        trial = trials.make_trial(timing, samples, -event_row / buffer.sfreq, buffer.sfreq, run)
        trials.items.append(self.finish(trial, trials.sfreq))


class EvokedEpocher(ContrastEpocher):
    """Cuts the trials of a response. Each is filtered with its surroundings, and then cropped to the common times."""

    min_sfreq = 250.0

    def __init__(self, band: tuple[float, float], notch: Sequence[float] = ()) -> None:
        self.band = band
        self.notch = notch

    def needed(self, timing: TrialTiming) -> TimeSpan:
        return min(timing.span[0], 0.0) - EPOCH_BEFORE, timing.span[1] + EPOCH_AFTER

    def wanted(self, timing: TrialTiming) -> TimeSpan:
        tmin, tmax = self.needed(timing)
        padding = filter_padding(self.band)
        return tmin - padding, tmax + padding

    def finish(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        first, stop = (round(edge * sfreq) for edge in self.needed(trial.timing))
        samples = zero_phase_filter(trial.samples, sfreq, self.band, self.notch)
        event_row = round(-trial.start * sfreq)
        rows = (event_row + np.arange(first, stop)).clip(0, len(samples) - 1)
        return replace(trial, samples=samples[rows].astype(np.float32), start=first / sfreq)


class PrecutEpocher(EvokedEpocher):
    """For epochs and averages, which are only filtered and keep their times."""

    def finish(self, trial: EpochedTrial, sfreq: float) -> EpochedTrial:
        samples = zero_phase_filter(trial.samples, sfreq, self.band, self.notch)
        return replace(trial, samples=samples.astype(np.float32), offsets=0.0 if self.band[0] else trial.offsets)
