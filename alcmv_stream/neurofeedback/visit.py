"""Running a visit on an engine: its schedule cues the trainer, and what happens goes on record.

Nothing here reads a clock or a socket. Time is that of the EEG, so a stall stops the countdown.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.stream import Marker, StreamHeader
from alcmv_stream.neurofeedback.analysis import shown_baseline
from alcmv_stream.neurofeedback.individual_alpha import AlphaPeak
from alcmv_stream.neurofeedback.measures import is_contrast
from alcmv_stream.neurofeedback.meter import SpanMeter
from alcmv_stream.neurofeedback.record import BaselineAlpha, RecordWriter, VisitSpan
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, VisitCue, is_clean
from alcmv_stream.results import Update
from alcmv_stream.settings import Settings, Timetable

# Chosen, not fitted.
MIN_CLEAN_BASELINE = 0.5  # share of the baseline's planned length that must be clean
MAX_BASELINE_EXTENSION = 2  # times its planned length, after which it ends all the same
MIN_SKIPPED_BASELINE = 2.0  # clean seconds before a baseline that a z-score needs may be skipped
RATE_RANGE = (0.05, 0.95)  # of the reward rates that a practitioner may set
MAX_THRESHOLD = 1e30
CUE_SPACING = 1e-6  # seconds between cues that follow one update, so that sorting by time keeps their order


@dataclass
class VisitPeriod:
    """One period of the timetable. Its lengths are in seconds."""

    phase: str  # baseline, block, rest or closing
    number: int  # of a block, or of the block before a rest; otherwise 0
    planned: float
    elapsed: float = 0.0
    clean: float = 0.0
    rewarded: float = 0.0

    @property
    def over(self) -> bool:
        length = self.planned
        if self.phase == "baseline" and self.clean < MIN_CLEAN_BASELINE * self.planned:
            length *= MAX_BASELINE_EXTENSION
        return self.elapsed >= length - 1e-6


class VisitSchedule:
    """Where a visit is in its timetable."""

    def __init__(self, timetable: Timetable) -> None:
        periods = [VisitPeriod("baseline", 0, timetable.baseline)]
        for number in range(1, timetable.blocks + 1):
            periods.append(VisitPeriod("block", number, timetable.block))
            periods.append(VisitPeriod("rest", number, timetable.rest))
        closing = timetable.baseline if timetable.closing is None else timetable.closing
        periods[-1] = VisitPeriod("closing", 0, closing)  # in place of the last rest
        self.periods = [period for period in periods if period.planned]
        self.index = -1  # the cap check comes before the first period
        self.paused = False

    @property
    def period(self) -> VisitPeriod | None:
        return self.periods[self.index] if 0 <= self.index < len(self.periods) else None

    @property
    def phase(self) -> str:
        if self.period is None:
            return "check" if self.index < 0 else "end"
        return "pause" if self.paused else self.period.phase

    @property
    def points(self) -> int:
        """One for each rewarded second."""
        return int(sum(period.rewarded for period in self.periods))

    def advance(self, seconds: float, clean: bool, rewarded: bool) -> bool:
        """Let time pass, and return whether the period is over."""
        period = self.period
        if period is None or self.paused:
            return False
        period.elapsed += seconds
        period.clean += seconds * clean
        period.rewarded += seconds * rewarded
        return period.over

    def start(self) -> None:
        """Begin, or resume after a pause."""
        if self.phase not in ("check", "pause"):
            raise InputError("The visit is over." if self.phase == "end" else "The visit is running already.")
        self.index = max(self.index, 0)
        self.paused = False

    def pause(self) -> None:
        self._require_period()
        self.paused = True

    def skip(self) -> None:
        """Go to the next period. A paused visit stays paused."""
        self._require_period()
        self.index += 1

    def stop(self) -> None:
        self.index = len(self.periods)

    def _require_period(self) -> None:
        if self.period is None:
            raise InputError("The visit has not begun." if self.index < 0 else "The visit is over.")


class Visit:
    """One visit, which joins an engine as its last stage. `mark` gets each cue as a marker, to publish and record."""

    def __init__(self, settings: Settings, writer: RecordWriter, mark: Callable[[Marker], None]) -> None:
        assert settings.visit is not None
        assert settings.feedback is not None
        self.settings = settings
        self.protocol = settings.feedback
        self.timetable = settings.visit
        self.schedule = VisitSchedule(settings.visit)
        self.writer = writer
        self.trainer: FeedbackTrainer | None = None  # None until a stream is attached
        self.spans: list[VisitSpan] = []  # as they went on record
        self.alpha: BaselineAlpha | None = None
        self.baseline_value: float | None = None  # the mean so far, of the value that the pages show
        self.muscle_uv = 0.0
        self.eyes_uv = 0.0
        self._mark = mark
        self._meter: SpanMeter | None = None
        self._reward_cue: VisitCue | None = None  # the latest change of the rate or the threshold
        self._step = 0.0  # seconds between updates
        self._first_update_offset = 0.0  # seconds from the first sample to the first update
        self._t_first_sample: float | None = None
        self._t_update = -math.inf  # of the newest update
        self._t_cue = -math.inf  # of the newest cue

    def attach(self, engine: Pipeline, header: StreamHeader, sfreq: float) -> None:
        """Join an engine whose input comes at `sfreq`. A new engine carries on where the last one left off."""
        trainer = find_trainer(engine)
        assert trainer is not None
        if trainer is self.trainer:
            return
        self._close_span()
        if self.trainer:
            trainer.continue_from(self.trainer)
        self.trainer = trainer
        trainer.apply_cue(VisitCue(self.schedule.phase))
        if self._reward_cue:
            trainer.apply_cue(self._reward_cue)

        measure = trainer.measure
        coupled = measure.against_roi if self.protocol.measure == "coupling" else None
        voxels = np.union1d(measure.roi.voxels, coupled.voxels) if coupled else measure.roi.voxels
        self._step = engine.cy / engine.sfreq
        self._first_update_offset = self._step - 1 / sfreq
        self._meter = SpanMeter(engine.head, voxels, engine.sfreq, self._step, tunable=bool(self.protocol.around_alpha))
        engine.stages.append(self._on_update)
        positions_mm = engine.head.positions_mm.astype(float).round(1)
        self.writer.write_event(
            "attached",
            t=self.elapsed,
            stream=header.name,
            manufacturer=header.manufacturer,
            sfreq=float(sfreq),
            channels=list(engine.head.channels),
            step=self._step,
            space=engine.head.space,
            region_mm=positions_mm[measure.roi.voxels].tolist(),
            against_mm=positions_mm[coupled.voxels].tolist() if coupled else [],
            delay=measure.delay,
        )

    @property
    def block(self) -> int:
        """The number of the block that is running or paused, or 0."""
        period = self.schedule.period
        return period.number if period and period.phase == "block" else 0

    @property
    def elapsed(self) -> float:
        """Seconds from the recording's first sample to the newest update."""
        return 0.0 if self._t_first_sample is None else self._t_update - self._t_first_sample

    def start(self) -> None:
        if self._t_first_sample is None:
            raise InputError("There is no EEG yet. Start the amplifier's stream, and wait for the cap to appear.")
        self._change_phase(self.schedule.start, "start")

    def pause(self, by: str = "pause") -> None:
        self._change_phase(self.schedule.pause, by)

    def skip(self) -> None:
        period = self.schedule.period
        needs_baseline = self.protocol.protocol == "zscore" and self.settings.baseline is None
        if needs_baseline and period and period.phase == "baseline" and period.clean < MIN_SKIPPED_BASELINE:
            raise InputError("A z-score is measured against the baseline. Let it run for a few clean seconds first.")
        self._change_phase(self.schedule.skip, "skip")

    def stop(self, by: str = "stop") -> None:
        if self.schedule.phase != "end":
            self._change_phase(self.schedule.stop, by)

    def set_rate(self, rate: float) -> None:
        if self.protocol.protocol == "source":
            raise InputError("This protocol rewards a source whenever it appears. Change its threshold instead.")
        low, high = RATE_RANGE
        if not low <= rate <= high:
            raise InputError(f"Give a reward rate from {100 * low:g} to {100 * high:g} %, not {100 * rate:g} %.")
        self._change_reward(VisitCue("rate", float(rate)))

    def set_threshold(self, threshold: float) -> None:
        low, high = self._threshold_range()
        if not low < threshold < high:
            bounds = f"between {low} and {high}" if high < MAX_THRESHOLD else "above 0"
            raise InputError(f"This protocol's threshold must be {bounds}, but {threshold:g} was given.")
        self._change_reward(VisitCue("threshold", float(threshold)))

    def set_threshold_percent(self, percent: float) -> None:
        """Fix the threshold in percent of the baseline's mean."""
        if self.baseline_value is None:
            raise InputError("There is no baseline to give a percentage of. Wait until it has run for a few seconds.")
        if percent <= 0:
            raise InputError(f"The threshold must be above 0 % of the baseline, but {percent:g} % was given.")
        self.set_threshold(percent / 100 * self.baseline_value)

    def log_event(self, kind: str, text: str) -> None:
        """Put a "note" or a "warning" on record."""
        self.writer.write_event(kind, t=self.elapsed, text=text, block=self.block)

    def _threshold_range(self) -> tuple[float, float]:
        if self.protocol.measure == "coupling":
            return 0, 1
        if is_contrast(self.protocol):
            return -1, 1
        if self.protocol.protocol == "zscore":
            return -100, 100
        return 0, MAX_THRESHOLD

    def _on_update(self, update: Update, frame: Frame) -> None:
        trainer = self.trainer
        given = update.feedback
        assert trainer is not None
        assert given is not None
        assert self._meter is not None
        self._t_update = update.t
        self.muscle_uv = frame.muscle_uv
        self.eyes_uv = frame.eyes_uv
        phase = self.schedule.phase
        if self._t_first_sample is None:
            self._t_first_sample = update.t - self._first_update_offset
            self.writer.write_event("clock", clock=self._t_first_sample)
            self._send_cue(VisitCue(phase), "timetable")
        if phase == "end":
            return
        if trainer.alpha and self.alpha is None:
            self._record_alpha(trainer, trainer.alpha)
        self.writer.write_feedback(self.elapsed, phase, self.block, given, trainer.withheld, trainer.value)
        if phase not in ("check", "pause"):
            self._meter.add(frame, trainer, given)
        if self.schedule.advance(self._step, is_clean(trainer.withheld), given.reward):
            self._change_phase(self.schedule.skip, "timetable")
        elif self._meter.full:
            self._close_span()

    def _close_span(self) -> None:
        period = self.schedule.period
        if period is None or self._meter is None:
            return
        t = round(self.elapsed, 4)
        measured = self._meter.take(t)
        if measured is None:
            return
        fields: dict[str, Any] = {"t": t, "phase": period.phase, "block": period.number} | measured
        self.writer.write_event("span", **fields)
        self.spans.append(VisitSpan.model_construct(**fields))
        if period.phase == "baseline":
            self.baseline_value = shown_baseline(self.spans, self.protocol)

    def _record_alpha(self, trainer: FeedbackTrainer, peak: AlphaPeak) -> None:
        assert self._meter is not None
        retuned = None
        if trainer.retuned_baseline is not None:
            retuned = self._meter.retune(trainer.band, trainer.retuned_baseline)
        self.alpha = BaselineAlpha(t=self.elapsed, band=trainer.band, retuned=retuned, **peak._asdict())
        self.writer.write_event("alpha", **self.alpha.model_dump())
        self.spans = self.alpha.apply(self.spans)
        self.baseline_value = shown_baseline(self.spans, self.protocol)

    def _change_phase(self, transition: Callable[[], None], by: str) -> None:
        self._close_span()
        transition()
        self._send_cue(VisitCue(self.schedule.phase), by)

    def _change_reward(self, cue: VisitCue) -> None:
        if self._t_first_sample is None or self.schedule.phase == "end":
            raise InputError("The reward can be changed only while there is EEG, and until the visit ends.")
        self._reward_cue = cue
        self._send_cue(cue, "change")

    def _send_cue(self, cue: VisitCue, by: str) -> None:
        if self.trainer:
            self.trainer.apply_cue(cue)
        self.writer.write_event("cue", t=self.elapsed, text=cue.label, by=by, block=self.block)
        if self._t_first_sample is None:
            return
        follows_same_update = 0 <= self._t_cue - self._t_update < self._step / 2
        self._t_cue = self._t_cue + CUE_SPACING if follows_same_update else self._t_update
        self._mark(Marker(self._t_cue, cue.label))
