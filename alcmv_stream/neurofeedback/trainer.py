"""The feedback stage: it compares a measure with a threshold, and decides on the reward of each update."""

import logging
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.neurofeedback.individual_alpha import AlphaPeak, PosteriorSpectrum, trained_band
from alcmv_stream.neurofeedback.measures import TINY, EnvelopeMeasure, make_measure
from alcmv_stream.neurofeedback.threshold import PercentileThreshold
from alcmv_stream.neurofeedback.vetoes import AmplitudeVeto, FocalEmgRatio, InhibitBandVeto, Veto
from alcmv_stream.results import Array, Feedback, Update
from alcmv_stream.settings import Settings, Timetable
from alcmv_stream.source_signals.regions import RegionStage

log = logging.getLogger(__name__)

PHASES = ("check", "baseline", "block", "rest", "closing", "pause", "end")
CUE_PREFIX = "visit/"

# Chosen, not fitted.
MIN_ZSCORE_BASELINE = 1.0  # seconds of clean baseline that a z-score needs
MIN_ZSCORE_SD = 0.05  # of the logarithm, so that a very steady baseline gives no huge z-scores
ZSCORE_RENEWAL = 5.0  # seconds between two passes of a stored baseline through the adapting virtual electrode
MIN_COUPLING = 1e-3  # the lowest threshold; coupling is exactly 0 for much of the time, and no value is below that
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


def is_clean(withheld: str) -> bool:
    """Whether an update is a valid measurement. An inhibit band withholds the reward, but is no artifact."""
    return withheld in ("", "inhibit")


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
    n_baseline_updates : int
        How many updates the baseline has had.
    alpha : AlphaPeak or None
        What the baseline showed of the individual alpha peak, once it is over. Outside a visit it is sought only for
        `around_alpha`.
    band : tuple of float
        The trained band.
    retuned_baseline : list of float or None
        If `around_alpha` has moved the band, the `value` that each update of the baseline would have had in it.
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
        self._tunable = self.measure if protocol.around_alpha and isinstance(self.measure, EnvelopeMeasure) else None
        self.percentile = self._make_percentile(protocol.rate)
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
        self.n_baseline_updates = 0
        self.alpha: AlphaPeak | None = None
        self.band = settings.band
        self.retuned_baseline: list[float] | None = None
        self._spectrum = PosteriorSpectrum(head, sfreq) if settings.visit or protocol.around_alpha else None
        self._baseline_vetoed: list[bool] = []  # for each update, while the band may still move
        self._baseline_logs: list[float] = []  # of the measure's clean values, for a z-score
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

    def continue_from(self, previous: "FeedbackTrainer") -> None:
        """Take over what the baseline gave the trainer of an earlier engine, as when the amplifier has changed."""
        self._baseline_logs = previous._baseline_logs
        if previous.alpha:
            self._spectrum = None
            self.alpha = previous.alpha
            self.band = previous.band
            if self._tunable:
                self._tunable.set_band(self.band)

    @property
    def fixed_threshold(self) -> float | None:
        """The threshold that the settings or the practitioner gave, while it is in force."""
        return None if self.adaptive else self._fixed_threshold

    def warnings(self) -> list[str]:
        if self._tunable and self.alpha and self.alpha.frequency is None:
            low, high = self.band
            return [f"The baseline showed no clear alpha peak, so {low:g} to {high:g} Hz is trained."]
        return []

    def __call__(self, update: Update, frame: Frame) -> None:
        while self.scheduled_cues and self.scheduled_cues[0][0] < update.t - self._step / 2:
            _, cue = self.scheduled_cues.popleft()
            self.apply_cue(cue)
        phase = self.phase or ("baseline" if self._awaits_baseline(frame) else "block")
        learning = phase in ("baseline", "block")
        self._n_updates += 1
        if self._spectrum and phase in ("block", "rest", "closing"):
            self._finish_baseline(self._spectrum)

        value = self.measure.read(update)
        self.withheld = self._veto_reason(update, frame, learning)
        if phase == "baseline":
            self._add_to_baseline(frame)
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

    def _make_percentile(self, rate: float) -> PercentileThreshold:
        protocol = self._protocol
        if protocol.measure != "coupling":
            return PercentileThreshold(rate, protocol.history, protocol.dwell, self._step)
        levels = (MIN_COUPLING, 1.0) if protocol.direction == "up" else (-1.0, -MIN_COUPLING)
        return PercentileThreshold(rate, protocol.history, protocol.dwell, self._step, levels)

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
            # Tension near the limit must earn nothing in its dips. Stored protocols keep their rewards.
            hysteresis=self._protocol.measure != "power",
        )

    def _awaits_baseline(self, frame: Frame) -> bool:
        """Outside a visit: whether the baseline is still being collected."""
        settings = self._settings
        if isinstance(settings.baseline, float):
            return frame.baseline is None
        needs_zscore = self._protocol.protocol == "zscore" and settings.baseline is None and settings.visit
        if needs_zscore or self._protocol.around_alpha:  # a stored baseline is band-passed, and shows no peak
            return self._n_updates * self._step < (settings.visit or Timetable()).baseline
        return False

    def _add_to_baseline(self, frame: Frame) -> None:
        self.n_baseline_updates += 1
        if self._spectrum is None:
            return
        self._spectrum.add(frame, is_clean(self.withheld))
        if self._tunable:
            self._tunable.keep_update()
            self._baseline_vetoed.append(bool(self.withheld))

    def _finish_baseline(self, spectrum: PosteriorSpectrum) -> None:
        """Find the alpha peak. If the band follows it, learn the baseline again as it was in the new band."""
        self._spectrum = None
        self.alpha = spectrum.peak()
        if self._tunable is None or self.alpha.frequency is None:
            return
        self.band = trained_band(self._settings, self.alpha.frequency)
        log.info("The alpha peak is at %g Hz, so %g to %g Hz is trained.", self.alpha.frequency, *self.band)
        values = self._tunable.set_band(self.band)
        updates = list(zip(values, self._baseline_vetoed, strict=True))
        if self._protocol.protocol == "zscore":
            self._baseline_logs = [math.log(value + TINY) for value, vetoed in updates if not vetoed]
            values = [0.0] * len(values)
        elif not self._sham:
            self.percentile = self._make_percentile(self.percentile.rate)
            for value, vetoed in updates[-round(self._protocol.history / self._step) :]:
                self.percentile.add_score(-math.inf if vetoed else self._sign * value)
        self.retuned_baseline = values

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
        if phase == "baseline" and (frame.baseline is None or self._protocol.measure != "power"):
            if not self.withheld:
                self._baseline_logs.append(logarithm)
            return 0.0, None
        reference = self._current_zscore_reference(frame)
        if reference is None:
            return 0.0, None
        return (logarithm - reference.mean) / reference.sd, self._sign if fixed is None else fixed

    def _current_zscore_reference(self, frame: Frame) -> _ZscoreReference | None:
        """A power's comes from the engine's baseline if it has one. Any other comes from the values seen at rest."""
        is_power = self._protocol.measure == "power"
        stored = frame.baseline is not None and (is_power or not self._baseline_logs)
        due = stored and not is_power and self._n_updates % math.ceil(ZSCORE_RENEWAL / self._step) == 0
        if due or self._zscore_reference is None or self._zscore_reference.good is not frame.good:
            if stored and frame.baseline is not None:
                logs = np.log(self.measure.baseline_values(frame.baseline) + TINY)
            elif len(self._baseline_logs) * self._step >= MIN_ZSCORE_BASELINE and self.phase != "pause":
                logs = np.array(self._baseline_logs)
            else:
                return None
            sd = max(float(logs.std()), MIN_ZSCORE_SD)
            self._zscore_reference = _ZscoreReference(frame.good, float(logs.mean()), sd)
        return self._zscore_reference
