"""Neurofeedback: a value, a threshold, and whether to reward."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.neurofeedback.threshold import PercentileThreshold
from alcmv_stream.neurofeedback.vetoes import AmplitudeVeto, FocalEmgRatio, InhibitBandVeto, Veto
from alcmv_stream.results import Array, Feedback, Update
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals.regions import RegionStage

# JOINED bci.cues
# What a visit tells the trainer. Cues are recorded as markers, which is how a recording reproduces its visit.


PHASES = ("check", "baseline", "block", "rest", "closing", "pause", "end")
CHANGES = ("rate", "threshold")
_PREFIX = "visit/"


class VisitCue(NamedTuple):
    kind: str  # a phase that begins, or a setting that changes
    value: float | None = None  # of the setting

    @property
    def label(self) -> str:
        return _PREFIX + self.kind + ("" if self.value is None else f"/{self.value!r}")


def parse_visit_cue(label: str) -> VisitCue | None:
    """None for any other marker."""
    kind, _, text = label.removeprefix(_PREFIX).partition("/")
    if not label.startswith(_PREFIX):
        return None
    if kind in PHASES and not text:
        return VisitCue(kind)
    try:
        value = float(text)
    except ValueError:
        return None
    fits = 0 < value < 1 if kind == "rate" else kind == "threshold" and math.isfinite(value)
    return VisitCue(kind, value) if fits else None


# JOINED bci.feedback
# Neurofeedback: a value, a threshold, and whether to reward.


_TINY = 1e-30
_LEAST_REST = 1.0  # seconds of clean baseline that a z-score needs
_LONGEST_HOLD = 1.0  # seconds


class ShamFeedback(NamedTuple):
    """Another run's feedback."""

    times: Array  # increasing from 0
    verdicts: Array  # (n, 3): value, threshold, reward


class FeedbackTrainer:
    """A stage, after `regions`. Left alone it trains without end; a visit steers it with cues.

    After each update, `value` is the person's own even under a sham, and `withheld` says why no reward was on offer:
    "signal", "artifact", "muscle", "eyes" or "inhibit". It is empty if one was.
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
        assert settings.feedback is not None
        protocol = settings.feedback
        names = [area.name for area in regions.rois]
        step = cy / sfreq
        self._settings = settings
        self._protocol = protocol
        self._regions = regions
        self._step = step
        self._sham = sham
        self._own = names.index(protocol.followed(settings.regions).name)
        self._other = None if protocol.against is None else names.index(protocol.against)
        self.area = regions.rois[self._own]
        self._inside = frozenset(self.area.voxels.tolist())
        self._sign = 1.0 if protocol.direction == "up" else -1.0

        hold = min(self.area.seconds, _LONGEST_HOLD) / 2  # until most of a burst has left the region's window
        above = max(min(40.0, 0.35 * sfreq), 1.25 * settings.band[1])  # Hz: clear of the trained rhythm
        local = FocalEmgRatio(len(head.channels), above, sfreq, step) if above < 0.45 * sfreq else None
        self.muscle = AmplitudeVeto(
            lambda frame: frame.muscle_uv, protocol.muscle, hold, step, reluctant=True, local=local
        )
        self.eyes = AmplitudeVeto(lambda frame: frame.eyes_uv, protocol.eyes, hold, step)
        self._vetoes: list[tuple[str, Veto]] = [("muscle", self.muscle), ("eyes", self.eyes)]
        if protocol.inhibit and not sham:  # under a sham, nothing may depend on the person's brain
            spatial = brain_covariance(head.gain[:, self.area.voxels]), head.brain_covariance
            for band in protocol.inhibit:
                self._vetoes.append(("inhibit", InhibitBandVeto(band, protocol.inhibit_rate, *spatial, sfreq, step)))

        self.percentile = PercentileThreshold(protocol.rate, protocol.history, protocol.dwell, step)
        self.automatic = protocol.protocol == "percentile"  # the threshold follows the rate
        self.phase: str | None = None  # of a visit
        self.scheduled_cues: deque[tuple[float, VisitCue]] = (
            deque()
        )  # of a recorded visit: each cue, and the time that it followed
        self.resting: list[float] = []  # log powers of the baseline
        self.value = 0.0
        self.withheld = "signal"
        self._given = protocol.threshold
        self._rest: tuple[Array, float, float] | None = None  # the electrodes, and their baseline's mean and spread
        self._held = self._updates = self._played = 0

    def apply_cue(self, cue: VisitCue) -> None:
        """From the next update on."""
        if cue.value is None:
            self.phase = cue.kind
        elif cue.kind == "rate":
            self.automatic = True
            self.percentile.aim(cue.value)
        else:
            self.automatic = False
            self._given = cue.value

    def __call__(self, update: Update, frame: Frame) -> None:
        while self.scheduled_cues and self.scheduled_cues[0][0] < update.t - self._step / 2:
            self.apply_cue(self.scheduled_cues.popleft()[1])
        phase = self.phase or ("baseline" if self._awaits_baseline(frame) else "block")
        self._updates += 1
        learning = phase in ("baseline", "block")
        self.withheld = self._objection(update, frame, learning)
        value, threshold = self._measure(update, frame, phase)
        self.value = value
        allowed = phase == "block" and not self.withheld
        if self._sham:
            value, level, reward = self._replay(self._sham, moving=learning)
            if self.phase is None:
                update.feedback = Feedback(value, level, allowed and reward > 0)
                return
            # A visit replaces only the value, so that the rate and the practitioner's changes work as ever.
            threshold = level if self._protocol.protocol == "source" and self._given is None else threshold
        if self.automatic:
            threshold = None if self.percentile.level is None else self._sign * self.percentile.level
        passed = not self.withheld and threshold is not None and self._sign * (value - threshold) > 0
        self._held = self._held + 1 if passed else 0
        rewarded = allowed and passed and self._held * self._step >= self._protocol.dwell - 1e-9
        update.feedback = Feedback(value, value if threshold is None else threshold, rewarded)
        if self.automatic and phase == "block":
            self.percentile.settle(rewarded)
        if learning and (self._protocol.protocol != "zscore" or self._rest) and (self.automatic or self.phase):
            self.percentile.learn(-math.inf if self.withheld else self._sign * value)

    def _awaits_baseline(self, frame: Frame) -> bool:
        settings = self._settings
        if settings.baseline is None and settings.visit and self._protocol.protocol == "zscore":
            return self._updates * self._step < settings.visit.baseline
        return isinstance(settings.baseline, float) and frame.baseline is None

    def _objection(self, update: Update, frame: Frame, learning: bool) -> str:
        sound = frame.trusted and update.warm and not frame.silent
        vetoed = [name for name, veto in self._vetoes if veto(frame, learning and sound)]
        if not sound:
            return "signal"
        if (update.artifact or not self._regions.settled) and "muscle" not in vetoed:
            return "artifact"
        return vetoed[0] if vetoed else ""

    def _replay(self, sham: ShamFeedback, moving: bool) -> list[float]:
        now = self._played * self._step % (sham.times[-1] + self._step)
        self._played += moving
        verdict: list[float] = sham.verdicts[np.searchsorted(sham.times, now + 1e-9) - 1].tolist()
        return verdict

    def _measure(self, update: Update, frame: Frame, phase: str) -> tuple[float, float | None]:
        """The value, and the fixed threshold if there is one yet."""
        kind = self._protocol.protocol
        given = self._given
        if kind == "source":
            value = max((source.score for source in update.sources if source.voxel in self._inside), default=0.0)
            return value, update.threshold if given is None else given
        assert update.regions is not None
        value = update.regions[self._own].power
        if self._other is not None:
            other = update.regions[self._other].power
            value = (value - other) / (value + other + _TINY)
        if kind != "zscore":
            return value, given or 0.0
        logarithm = math.log(value + _TINY)
        collecting = phase == "baseline" and frame.baseline is None
        if collecting and not self.withheld:
            self.resting.append(logarithm)
        if collecting or not (rest := self._at_rest(frame)):
            return 0.0, None
        return (logarithm - rest[1]) / rest[2], self._sign if given is None else given

    def _at_rest(self, frame: Frame) -> tuple[Array, float, float] | None:
        """From the engine's baseline where it has one, and otherwise from the visit's."""
        if self._rest is None or self._rest[0] is not frame.good:
            if frame.baseline is not None:
                logarithms = np.log(self._regions.baseline_powers(frame.baseline, self._own) + _TINY)
            elif len(self.resting) * self._step >= _LEAST_REST and self.phase != "pause":
                logarithms = np.array(self.resting)
            else:
                return None
            self._rest = frame.good, float(logarithms.mean()), max(float(logarithms.std()), 0.05)
        return self._rest
