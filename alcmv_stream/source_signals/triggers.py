"""Phase triggers: announce when a region's rhythm will reach a phase, and say why while none can be announced."""

import cmath
import itertools
import math
from typing import Any

import numpy as np

from alcmv_stream.errors import InputError
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Trigger, Update
from alcmv_stream.settings import TriggerSettings
from alcmv_stream.source_signals.phase import PhasePredictor, has_phase, phase_sd_deg, too_wide_for_phase
from alcmv_stream.source_signals.regions import RegionStage

# Tuned on the "Tuned on" scenes of scripts/validation/rhythm_scenes.py, and on 1/f noise.
MIN_PROMINENCE = 2.5  # of the band's peak: see `AnalyticFilters`
START_S = 3.0  # of clean signal, before the first trigger
# Chosen, not fitted.
_ARTIFACT_LIMITS = (3.0, 4.0, 4.0)  # times the usual amplitude: of EMG, of EOG, and of all that the forehead shows
_USUAL_RATE = 0.1  # per second, by which the logarithm of a usual amplitude moves towards the present one
_FIRST_USUAL_RATE = 3.0  # the same at the start
_CLEAR_POLE = 1.25  # times the negative pole's size, from which the positive one is clearly the larger
_REASON_HOLD_S = 1.0  # for which an artifact is named as the reason, so that `status` does not miss it
_UNCERTAIN_AFTER_S = 3.0  # without a certain phase, before that is named as the reason
_LATE_HOLD_S = 5.0

_REASONS = {
    "armed": "",
    "starting": "The rhythm is still being learnt, which takes a few seconds of clean signal.",
    "artifact": "There is an artifact. Triggers resume once the person is still and relaxed.",
    "stalled": "No signal is arriving. Check the amplifier and its link.",
    "cap": "The signals do not fit the electrodes' labels, so the region may be the wrong one. Check the cap.",
    "no_rhythm": "The region's spectrum has no peak in the band. Check the band, and whether the rhythm needs rest or "
    "closed eyes.",
    "uncertain": "The rhythm is too weak for its phase to be certain. Raise max_sd, or lower lead.",
    "late": "The samples arrive after the moments that they predict. Have the amplifier send smaller chunks, or raise "
    "lead.",
}


class TriggerStage:
    """The stage that sets `Update.trigger`. It follows `regions`, of which it predicts the one with this `index`.

    An update answers for the time from `lead` after it until `lead` after the next one, so every moment is announced
    by exactly one update, and never with less notice than `lead`. `frontal` marks the electrodes near the eyes.
    """

    def __init__(
        self, settings: TriggerSettings, regions: RegionStage, index: int, frontal: Array, sfreq: float, cy: int
    ) -> None:
        band = regions.analytic.band
        if not has_phase(band):
            raise InputError(f"A trigger needs a phase. {too_wide_for_phase(band)}")
        self.settings = settings
        self.n_fired = 0
        self.n_late = 0
        self._regions = regions
        self._index = index
        self._frontal = frontal
        self._name = regions.rois[index].name
        self._update_s = cy / sfreq
        self._notices = settings.lead + np.arange(cy + 1) / sfreq
        self._to_target = cmath.exp(-1j * math.radians(settings.phase))
        self._interval = max(settings.interval, 0.5 / band[1])  # two updates may predict the same moment
        self._predictor: PhasePredictor | None = None
        self._revision = -1
        self._usual_levels: list[float] = []  # the running medians of the three amplitudes, as logarithms
        self._watched_s = 0.0
        self._refusal = "starting"
        # These count seconds of signal, so that the jitter of time stamps changes no trigger.
        self._clock = 0.0
        self._last_trigger = -math.inf
        self._last_artifact = -math.inf
        self._last_certain = 0.0
        self._last_late = -math.inf

    def __call__(self, update: Update, frame: Frame) -> None:
        self._clock += self._update_s
        self._refusal = self._find_refusal(frame)
        if self._refusal == "artifact":
            self._last_artifact = self._clock
        if self._refusal:
            return
        notice = self._predict_notice()
        if notice is None:
            return
        self._last_certain = self._clock
        if self._clock + notice - self._last_trigger >= self._interval:
            self._last_trigger = self._clock + notice
            self.n_fired += 1
            update.trigger = Trigger(update.t + notice, self._name, self.settings.phase)

    def drop_if_late(self, update: Update, now: float) -> None:
        """Take the update's trigger away if its moment has passed. `now` is on the clock of `update.t`.

        It changes no later trigger, so a recording gives those that were sent, and those that were dropped.
        """
        if update.trigger is None:
            return
        if update.trigger.t > now:
            self._last_late = -math.inf
            return
        update.trigger = None
        self.n_fired -= 1
        self.n_late += 1
        self._last_late = self._clock

    def status(self, stalled: bool = False) -> dict[str, Any]:
        """The state, its reason in words, and the counts. `stalled` says that no samples are arriving."""
        state = "stalled" if stalled else self._state()
        counts = {"fired": self.n_fired, "late": self.n_late}
        return {"region": self._name, "state": state, "reason": _REASONS[state]} | counts

    def warnings(self) -> list[str]:
        """Say which electrode the phase refers to, where the convention alone leaves that open."""
        pattern = self._regions.usual_pattern(self._index)
        if not self.n_fired or pattern.max() > -_CLEAR_POLE * pattern.min():
            return []
        positive, negative = (self._regions.channels[i] for i in (pattern.argmax(), pattern.argmin()))
        return [
            f"The trigger's rhythm has two poles of about one size. Phase 0 is its positive peak at {positive}, and "
            f"its trough at {negative}. For the reverse, add 180 to the phase."
        ]

    def _state(self) -> str:
        if self._refusal:
            return self._refusal
        if self._clock - self._last_artifact < _REASON_HOLD_S:
            return "artifact"
        if self._clock - self._last_late < _LATE_HOLD_S + self._interval:
            return "late"
        return "uncertain" if self._clock - self._last_certain > _UNCERTAIN_AFTER_S else "armed"

    def _find_refusal(self, frame: Frame) -> str:
        """Why this update may announce nothing, or "" if it may."""
        if frame.silent:
            return "stalled"
        is_loud = self._is_loud(frame)
        analytic = self._regions.analytic
        if not frame.trusted:
            return "cap"
        if analytic.seconds < START_S:
            return "starting"
        if is_loud or not self._regions.envelope_settled:
            return "artifact"
        return "no_rhythm" if analytic.prominences[self._index] < MIN_PROMINENCE else ""

    def _is_loud(self, frame: Frame) -> bool:
        """Whether there is a blink or EMG, even one that the engine corrects and so does not flag."""
        # The EOG's low-pass is slow to show a blink. The unfiltered forehead shows its start.
        forehead = float(np.abs(frame.broadband[:, self._frontal & frame.good]).max(initial=0))
        levels = [math.log(amplitude + 1e-30) for amplitude in (frame.muscle_uv, frame.eyes_uv, forehead)]
        if self._regions.analytic.seconds < START_S / 3:
            self._usual_levels = levels
            return False
        self._watched_s += self._update_s
        step = max(_USUAL_RATE, _FIRST_USUAL_RATE / (1 + self._watched_s) ** 1.5) * self._update_s
        excesses = [level - usual for level, usual in zip(levels, self._usual_levels, strict=True)]
        for i, excess in enumerate(excesses):
            self._usual_levels[i] += min(max(excess, -step), step)
        return any(excess > math.log(limit) for excess, limit in zip(excesses, _ARTIFACT_LIMITS, strict=True))

    def _predict_notice(self) -> float | None:
        """The seconds until the target phase, if that falls to this update and is certain enough."""
        analytic = self._regions.analytic
        if self._predictor is None or self._revision != analytic.revision:
            self._predictor = analytic.predictor(self._index, self._notices + self.settings.amplifier_delay)
            self._revision = analytic.revision
        predicted = self._predictor.taps @ self._regions.envelope_input(self._index)
        offsets = np.angle(predicted * self._to_target).tolist()
        for i, (before, after) in enumerate(itertools.pairwise(offsets)):
            if before <= 0 < after < before + math.pi:
                if phase_sd_deg(abs(predicted[i]) ** 2 / self._predictor.error_variances[i]) > self.settings.max_sd:
                    return None
                start, end = self._notices[i : i + 2].tolist()
                return start + (end - start) * before / (before - after)
        return None
