"""The feedback stage: it compares a measure with a threshold, and decides on the reward of each update."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.neurofeedback.measures import TINY, make_measure
from alcmv_stream.neurofeedback.threshold import PercentileThreshold
from alcmv_stream.neurofeedback.vetoes import AmplitudeVeto, FocalEmgRatio, InhibitBandVeto, Veto
from alcmv_stream.results import Array, Feedback, Update
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals.regions import RegionStage

PHASES = ("check", "baseline", "block", "rest", "closing", "pause", "end")
CUE_PREFIX = "visit/"

# Chosen, not fitted.
MIN_ZSCORE_BASELINE = 1.0  # seconds of clean baseline that a z-score needs
MIN_ZSCORE_SD = 0.05  # of the logarithm, so that a very steady baseline gives no huge z-scores
EMG_LOW_FREQ = 40.0  # Hz, above which activity is taken for EMG
EMG_LOW_FREQ_SHARE = 0.35  # of the sampling rate, where that is lower
EMG_BAND_CLEARANCE = 1.25  # times the trained band's upper edge, where that is higher
EMG_MAX_FREQ_SHARE = 0.45  # of the sampling rate; above it no band is left for focal EMG


class VisitCue(NamedTuple):
    """A visit's instruction to the trainer. Cues are recorded as markers, so a recording reproduces its visit."""

    kind: str  # one of `PHASES`, which begins; or "rate" or "threshold", which changes
    value: float | None = None  # the new rate or threshold

    @property
    def label(self) -> str:
        suffix = "" if self.value is None else f"/{self.value!r}"
        return CUE_PREFIX + self.kind + suffix


def parse_visit_cue(label: str) -> VisitCue | None:
    """The cue that a marker stands for, or None for any other marker."""
    if not label.startswith(CUE_PREFIX):
        return None
    kind, _, text = label.removeprefix(CUE_PREFIX).partition("/")
    if kind in PHASES and not text:
        return VisitCue(kind)
    try:
        value = float(text)
    except ValueError:
        return None
    if (kind == "rate" and 0 < value < 1) or (kind == "threshold" and math.isfinite(value)):
        return VisitCue(kind, value)
    return None


class ShamFeedback(NamedTuple):
    """The feedback of an earlier run."""

    times: Array  # (n_updates,), seconds, increasing from 0
    verdicts: Array  # (n_updates, 3): value, threshold, reward


class _ZscoreReference(NamedTuple):
    """The mean and standard deviation of the measure's logarithm during the baseline."""

    good: Array  # the channels that were in use when it was computed
    mean: float
    sd: float


class FeedbackTrainer:
    """The stage that fills in `update.feedback`. It runs after `regions`.

    Left alone it trains without end. A visit steers it with cues.

    Attributes
    ----------
    value : float
        The newest value of the person's own EEG, also under a sham.
    withheld : str
        Why the newest update could not be rewarded: "signal", "artifact", "muscle", "eyes" or "inhibit". It is empty
        if it could.
    phase : str or None
        One of `PHASES`, or None outside a visit.
    adaptive : bool
        Whether the threshold moves to keep the reward rate.
    scheduled_cues : deque
        The cues of a recorded visit that are still to come, each with the time of the update that it followed.
    baseline_logs : list of float
        The logarithms of the measure during a visit's clean baseline, for a z-score.
    """

    def __init__(
        self,
        settings: Settings,
        head: LeadField,
        regions: RegionStage,
        sfreq: float,
        cy: int,
        sham: ShamFeedback | None = None,
    ) -> None:
        protocol = settings.feedback
        assert protocol is not None
        self._settings = settings
        self._protocol = protocol
        self._step = cy / sfreq
        self._sham = sham
        self._sign = 1.0 if protocol.direction == "up" else -1.0

        self.measure = make_measure(settings, regions)
        self.percentile = PercentileThreshold(protocol.rate, protocol.history, protocol.dwell, self._step)
        self.emg_veto = self._make_emg_veto(len(head.channels), sfreq)
        self.eog_veto = AmplitudeVeto(lambda frame: frame.eyes_uv, protocol.eyes, self.measure.veto_hold, self._step)
        self._vetoes: list[tuple[str, Veto]] = [("muscle", self.emg_veto), ("eyes", self.eog_veto)]
        if protocol.inhibit and not sham:  # under a sham, nothing may depend on the person's brain
            region_cov = brain_covariance(head.gain[:, self.measure.roi.voxels])
            for band in protocol.inhibit:
                veto = InhibitBandVeto(
                    band, protocol.inhibit_rate, region_cov, head.brain_covariance, sfreq, self._step
                )
                self._vetoes.append(("inhibit", veto))

        self.value = 0.0
        self.withheld = "signal"
        self.phase: str | None = None
        self.adaptive = protocol.protocol == "percentile"
        self.scheduled_cues: deque[tuple[float, VisitCue]] = deque()
        self.baseline_logs: list[float] = []
        self._fixed_threshold = protocol.threshold
        self._zscore_reference: _ZscoreReference | None = None
        self._n_updates = 0
        self._n_passed = 0  # consecutive updates beyond the threshold
        self._n_sham_played = 0

    def apply_cue(self, cue: VisitCue) -> None:
        """Follow a cue from the next update on."""
        if cue.value is None:
            self.phase = cue.kind
        elif cue.kind == "rate":
            self.adaptive = True
            self.percentile.set_rate(cue.value)
        else:
            self.adaptive = False
            self._fixed_threshold = cue.value

    def __call__(self, update: Update, frame: Frame) -> None:
        while self.scheduled_cues and self.scheduled_cues[0][0] < update.t - self._step / 2:
            _, cue = self.scheduled_cues.popleft()
            self.apply_cue(cue)
        phase = self.phase or ("baseline" if self._awaits_baseline(frame) else "block")
        learning = phase in ("baseline", "block")
        self._n_updates += 1

        value = self.measure.read(update)
        self.withheld = self._veto_reason(update, frame, learning)
        value, threshold = self._apply_protocol(value, update, frame, phase)
        self.value = value
        rewardable = phase == "block" and not self.withheld

        if self._sham:
            value, sham_threshold, sham_reward = self._play_sham(self._sham, advance=learning)
            if self.phase is None:
                update.feedback = Feedback(value, sham_threshold, rewardable and sham_reward > 0)
                return
            # A visit replaces only the value, so that the rate and the practitioner's changes still work.
            if self._protocol.protocol == "source" and self._fixed_threshold is None:
                threshold = sham_threshold
        if self.adaptive:
            threshold = None if self.percentile.level is None else self._sign * self.percentile.level

        passed = not self.withheld and threshold is not None and self._sign * (value - threshold) > 0
        self._n_passed = self._n_passed + 1 if passed else 0
        dwelt = self._n_passed * self._step >= self._protocol.dwell - 1e-9
        rewarded = rewardable and passed and dwelt
        update.feedback = Feedback(value, value if threshold is None else threshold, rewarded)

        if self.adaptive and phase == "block":
            self.percentile.count_reward(rewarded)
        has_value = self._protocol.protocol != "zscore" or self._zscore_reference is not None
        may_adapt = self.adaptive or self.phase is not None  # a practitioner can set a rate at any time
        if learning and has_value and may_adapt:
            self.percentile.add_score(-math.inf if self.withheld else self._sign * value)

    def _make_emg_veto(self, n_channels: int, sfreq: float) -> AmplitudeVeto:
        l_freq = min(EMG_LOW_FREQ, EMG_LOW_FREQ_SHARE * sfreq)
        l_freq = max(l_freq, EMG_BAND_CLEARANCE * self._settings.band[1])
        focal = FocalEmgRatio(n_channels, l_freq, sfreq, self._step) if l_freq < EMG_MAX_FREQ_SHARE * sfreq else None
        return AmplitudeVeto(
            lambda frame: frame.muscle_uv,
            self._protocol.muscle,
            self.measure.veto_hold,
            self._step,
            discount_vetoed=True,
            focal=focal,
        )

    def _awaits_baseline(self, frame: Frame) -> bool:
        """Outside a visit: whether the baseline is still being collected."""
        settings = self._settings
        if settings.baseline is None and settings.visit and self._protocol.protocol == "zscore":
            return self._n_updates * self._step < settings.visit.baseline
        return isinstance(settings.baseline, float) and frame.baseline is None

    def _veto_reason(self, update: Update, frame: Frame, learning: bool) -> str:
        has_signal = frame.trusted and update.warm and not frame.silent
        reasons = [name for name, veto in self._vetoes if veto(frame, learning and has_signal)]
        if not has_signal:
            return "signal"
        if (update.artifact or not self.measure.settled) and "muscle" not in reasons:
            return "artifact"
        return reasons[0] if reasons else ""

    def _play_sham(self, sham: ShamFeedback, advance: bool) -> list[float]:
        """The sham's present value, threshold and reward. It repeats from its beginning."""
        t = self._n_sham_played * self._step % (sham.times[-1] + self._step)
        self._n_sham_played += advance
        index = np.searchsorted(sham.times, t + 1e-9) - 1
        row: list[float] = sham.verdicts[index].tolist()
        return row

    def _apply_protocol(self, measured: float, update: Update, frame: Frame, phase: str) -> tuple[float, float | None]:
        """The value in the protocol's unit, and its fixed threshold if there is one yet."""
        fixed = self._fixed_threshold
        if self._protocol.protocol == "source":
            return measured, update.threshold if fixed is None else fixed
        if self._protocol.protocol != "zscore":
            return measured, fixed or 0.0

        logarithm = math.log(measured + TINY)
        if phase == "baseline" and frame.baseline is None:
            if not self.withheld:
                self.baseline_logs.append(logarithm)
            return 0.0, None
        reference = self._current_zscore_reference(frame)
        if reference is None:
            return 0.0, None
        return (logarithm - reference.mean) / reference.sd, self._sign if fixed is None else fixed

    def _current_zscore_reference(self, frame: Frame) -> _ZscoreReference | None:
        """From the engine's baseline where it has one, and otherwise from the visit's."""
        if self._zscore_reference is None or self._zscore_reference.good is not frame.good:
            if frame.baseline is not None:
                logs = np.log(self.measure.baseline_values(frame.baseline) + TINY)
            elif len(self.baseline_logs) * self._step >= MIN_ZSCORE_BASELINE and self.phase != "pause":
                logs = np.array(self.baseline_logs)
            else:
                return None
            sd = max(float(logs.std()), MIN_ZSCORE_SD)
            self._zscore_reference = _ZscoreReference(frame.good, float(logs.mean()), sd)
        return self._zscore_reference
