"""Running a visit on an engine: the course tells the trainer what to do, and all of it goes on record."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.lcmv import minimum_norm_power_form
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.stream import Marker, StreamHeader
from alcmv_stream.neurofeedback.record import RecordWriter
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, VisitCue
from alcmv_stream.results import Array, Feedback, Update
from alcmv_stream.settings import Settings, Timetable

# JOINED visit.course
# Where a visit is in its timetable. Time is that of the signal, so a stall stops the countdown.


@dataclass
class VisitPeriod:
    phase: str  # baseline, block, rest or closing
    number: int  # of a block, and of the block before a rest; otherwise 0
    planned: float  # seconds, as are the rest
    elapsed: float = 0.0
    clean: float = 0.0
    rewarded: float = 0.0

    @property
    def over(self) -> bool:
        """A baseline goes on until half of its seconds were clean, but for at most twice its length."""
        wanting = self.phase == "baseline" and 2 * self.clean < self.planned
        return self.elapsed >= self.planned * (2 if wanting else 1) - 1e-6


class VisitSchedule:
    def __init__(self, timetable: Timetable) -> None:
        closing = timetable.baseline if timetable.closing is None else timetable.closing
        periods = [VisitPeriod("baseline", 0, timetable.baseline)]
        for number in range(1, timetable.blocks + 1):
            periods += [VisitPeriod("block", number, timetable.block), VisitPeriod("rest", number, timetable.rest)]
        periods[-1] = VisitPeriod("closing", 0, closing)
        self.periods = [period for period in periods if period.planned]
        self.index = -1  # before the first period the cap is checked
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

    def count(self, seconds: float, clean: bool, rewarded: bool) -> bool:
        """Let time pass. Returns whether the period has run out."""
        if (period := self.period) is None or self.paused:
            return False
        period.elapsed += seconds
        period.clean += seconds * clean
        period.rewarded += seconds * rewarded
        return period.over

    def start(self) -> None:
        """Begin, or go on after a pause."""
        if self.phase not in ("check", "pause"):
            raise InputError("The visit is over." if self.phase == "end" else "The visit is running already.")
        self.index = max(self.index, 0)
        self.paused = False

    def pause(self) -> None:
        self._need_period()
        self.paused = True

    def skip(self) -> None:
        """To the next period. A paused visit stays paused."""
        self._need_period()
        self.index += 1

    def stop(self) -> None:
        self.index = len(self.periods)

    def _need_period(self) -> None:
        if self.period is None:
            raise InputError("The visit has not begun." if self.index < 0 else "The visit is over.")


# JOINED visit.meter
# Sums of a visit's updates over spans of half a second, which are what its reports are made from.


SPAN = 0.5  # seconds


def is_clean(withheld: str) -> bool:
    """An inhibit band withholds the reward, but does not spoil the measurement."""
    return withheld in ("", "inhibit")


class SpanMeter:
    """Besides the value, it measures band power in the trained region and in the half of the brain farthest from it.

    Both pass fixed filters of one kind, so that their changes can be compared.
    """

    def __init__(self, head: LeadField, voxels: Array, step: float) -> None:
        distances, _ = cKDTree(head.positions_mm[voxels]).query(head.positions_mm)
        far = np.flatnonzero(distances >= np.median(distances))
        self._places = [brain_covariance(head.gain[:, each]) for each in (voxels, far)]
        self._whole = head.brain_covariance
        self._step = step
        self._good = np.zeros(0)
        self._forms = list[Array]()
        self._withheld: Counter[str] = Counter()
        self._clean: list[Array] = []  # samples
        self._sums: dict[str, float] = {}

    @property
    def full(self) -> bool:
        return self._withheld.total() * self._step >= SPAN - 1e-9

    def add(self, frame: Frame, trainer: FeedbackTrainer, given: Feedback) -> None:
        if frame.good is not self._good:
            self._good, self._forms = (
                frame.good,
                [minimum_norm_power_form(own, self._whole, frame.good) for own in self._places],
            )
            # they hold the electrode that was just left out
            self._clean = []
            self._sums["value"] = 0.0
        self._withheld[trainer.withheld] += 1
        terms = {"given": given.value, "threshold": given.threshold, "rewarded": given.reward}
        terms |= {"muscle_uv": frame.muscle_uv, "eyes_uv": frame.eyes_uv}
        if is_clean(trainer.withheld):
            self._clean.append(np.where(frame.good, frame.samples, 0.0))
            terms["value"] = trainer.value
        for name, term in terms.items():
            self._sums[name] = self._sums.get(name, 0.0) + (term if math.isfinite(term) else 0.0)

    def take(self) -> dict[str, Any] | None:
        """The span since the last call, or None if it is empty."""
        count = self._withheld.total()
        sums = self._sums
        step = self._step
        if not count:
            return None
        span = {
            "seconds": count * step,
            "rewarded": sums["rewarded"] * step,
            "withheld": {reason: n * step for reason, n in self._withheld.items() if reason},
            **{name: sums[name] / count for name in ("given", "threshold", "muscle_uv", "eyes_uv")},
        }
        if 2 * len(self._clean) > count:
            samples = 1e6 * np.concatenate(self._clean)
            covariance = samples.T @ samples / len(samples)
            region, elsewhere = (10 * math.log10(max((form * covariance).sum(), 1e-30)) for form in self._forms)
            span |= {"value": sums["value"] / len(self._clean), "region_db": region, "elsewhere_db": elsewhere}
        self._withheld = Counter()
        self._clean = []
        self._sums = {}
        return span


# JOINED visit.conductor
# Running a visit on an engine: the course tells the trainer what to do, and all of it goes on record.


_TICK = 1e-6  # seconds between cues that follow one update, so that sorting keeps their order


class Visit:
    """The engine's last stage. It has no clock and no socket. `mark` is given each cue, to publish and record."""

    def __init__(self, settings: Settings, journal: RecordWriter, mark: Callable[[Marker], None]) -> None:
        assert settings.visit is not None
        assert settings.feedback is not None
        self.settings = settings
        self.protocol = settings.feedback
        self.timetable = settings.visit
        self.course = VisitSchedule(settings.visit)
        self.trainer: FeedbackTrainer | None = None
        self.amplitudes_uv = 0.0, 0.0  # of muscle and eyes
        self.journal = journal
        self._mark = mark
        self._meter: SpanMeter | None = None
        self._change: VisitCue | None = None  # the latest, of the rate or the threshold
        self._step = self._lead = 0.0  # seconds between updates, and from the first sample to the first update
        self._origin: float | None = None  # the time of the first sample
        self._now = self._cued = -math.inf  # of the newest update, and of the newest cue

    def attach(self, engine: Pipeline, header: StreamHeader, sfreq: float) -> None:
        """Join an engine whose input comes at `sfreq`. If it is another one, it carries on where the last left off."""
        trainer = find_trainer(engine)
        before = self.trainer
        assert trainer is not None
        if trainer is before:
            return
        self._close_span()
        self.trainer = trainer
        self._step = engine.cy / engine.sfreq
        self._lead, self._meter = self._step - 1 / sfreq, SpanMeter(engine.head, trainer.area.voxels, self._step)
        trainer.resting = before.resting if before else []
        for cue in filter(None, (VisitCue(self.course.phase), self._change)):
            trainer.apply_cue(cue)
        engine.stages.append(self._judged)
        self.journal.event(
            "attached",
            t=self.since_start(),
            stream=header.name,
            manufacturer=header.manufacturer,
            sfreq=float(sfreq),
            channels=list(engine.head.channels),
            step=self._step,
            space=engine.head.space,
            region_mm=engine.head.positions_mm[trainer.area.voxels].astype(float).round(1).tolist(),
        )

    @property
    def block(self) -> int:
        """The number of the block that is running or paused, or 0."""
        period = self.course.period
        return period.number if period and period.phase == "block" else 0

    def since_start(self, t: float | None = None) -> float:
        """Seconds from the recording's first sample to `t`, by default to the newest update."""
        return 0.0 if self._origin is None else (self._now if t is None else t) - self._origin

    def start(self) -> None:
        if self._origin is None:
            raise InputError("There is no EEG yet. Start the amplifier's stream, and wait for the cap to appear.")
        self._move(self.course.start, "start")

    def pause(self, by: str = "pause") -> None:
        self._move(self.course.pause, by)

    def skip(self) -> None:
        period = self.course.period
        needed = self.protocol.protocol == "zscore" and self.settings.baseline is None
        if needed and period and period.phase == "baseline" and period.clean < 2:
            raise InputError("A z-score is measured against the baseline. Let it run for a few clean seconds first.")
        self._move(self.course.skip, "skip")

    def stop(self, by: str = "stop") -> None:
        if self.course.phase != "end":
            self._move(self.course.stop, by)

    def set_rate(self, rate: float) -> None:
        if self.protocol.protocol == "source":
            raise InputError("This protocol rewards a source whenever it appears. Change its threshold instead.")
        if not 0.05 <= rate <= 0.95:
            raise InputError(f"Give a reward rate from 5 to 95 %, not {100 * rate:g} %.")
        self._alter(VisitCue("rate", float(rate)))

    def set_threshold(self, threshold: float) -> None:
        low, high = (
            (-1, 1) if self.protocol.against else (-100, 100) if self.protocol.protocol == "zscore" else (0, 1e30)
        )
        if not low < threshold < high:
            bounds = f"between {low} and {high}" if low else "above 0"
            raise InputError(f"This protocol's threshold must be {bounds}, but {threshold:g} was given.")
        self._alter(VisitCue("threshold", float(threshold)))

    def remark(self, kind: str, text: str) -> None:
        self.journal.event(kind, t=self.since_start(), text=text, block=self.block)

    def _judged(self, update: Update, frame: Frame) -> None:
        trainer = self.trainer
        meter = self._meter
        given = update.feedback
        course = self.course
        assert trainer is not None
        assert meter is not None
        assert given is not None
        self._now = update.t
        self.amplitudes_uv = (frame.muscle_uv, frame.eyes_uv)
        if self._origin is None:
            self._origin = update.t - self._lead
            self.journal.event("clock", clock=self._origin)
            self._cue(VisitCue(course.phase), "timetable")
        if course.phase == "end":
            return
        self.journal.row(self.since_start(), course.phase, self.block, given, trainer.withheld, trainer.value)
        if course.phase not in ("check", "pause"):
            meter.add(frame, trainer, given)
        if course.count(self._step, is_clean(trainer.withheld), given.reward):
            self._move(course.skip, "timetable")
        elif meter.full:
            self._close_span()

    def _close_span(self) -> None:
        if (period := self.course.period) and self._meter and (span := self._meter.take()):
            self.journal.event("span", t=self.since_start(), phase=period.phase, block=period.number, **span)

    def _move(self, move: Callable[[], None], by: str) -> None:
        self._close_span()
        move()
        self._cue(VisitCue(self.course.phase), by)

    def _alter(self, cue: VisitCue) -> None:
        if self._origin is None or self.course.phase == "end":
            raise InputError("The reward can be changed only while there is EEG, and until the visit ends.")
        self._change = cue
        self._cue(cue, "change")

    def _cue(self, cue: VisitCue, by: str) -> None:
        if self.trainer:
            self.trainer.apply_cue(cue)
        self.journal.event("cue", t=self.since_start(), text=cue.label, by=by, block=self.block)
        if self._origin is not None:
            self._cued = self._cued + _TICK if 0 <= self._cued - self._now < self._step / 2 else self._now
            self._mark(Marker(self._cued, cue.label))
