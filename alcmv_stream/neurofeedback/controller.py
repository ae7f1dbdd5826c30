"""A visit inside the live service: the practitioner's commands come in, and both pages are kept up to date."""

import math
import statistics
from collections.abc import Callable
from dataclasses import asdict
from itertools import takewhile
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.neurofeedback.analysis import shown_value
from alcmv_stream.neurofeedback.eyes import STRETCH_SPANS, stretch_change
from alcmv_stream.neurofeedback.measures import is_contrast
from alcmv_stream.neurofeedback.meter import SPAN
from alcmv_stream.neurofeedback.record import BaselineAlpha, VisitSpan
from alcmv_stream.neurofeedback.rendering import (
    describe_aim,
    describe_alpha,
    format_number,
    format_percent,
    region_picture,
    region_title,
    value_unit,
)
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer
from alcmv_stream.neurofeedback.visit import Visit
from alcmv_stream.results import Feedback, Update
from alcmv_stream.service.control import ControlServer, ServiceExtension
from alcmv_stream.service.loop import Service
from alcmv_stream.settings import FeedbackProtocol
from alcmv_stream.viewer.anatomy import brain_views

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

PRACTITIONER = "practitioner"
TRAINEE = "trainee"

# Chosen, not fitted.
PROGRESS_INTERVAL = 0.1  # seconds between messages on where the visit is
GAUGES_INTERVAL = 0.05  # seconds between values for the practitioner
MAX_UPDATE_AGE = 1.0  # seconds from a sample to its update, beyond which it is not shown
RATE_TOLERANCE = 0.05  # share of the time by which a reward rate may be out of reach without a warning
VETOED_LEVEL = 0.3  # the level that the trainee's picture sinks to during a veto
VETO_FADE = 0.25  # seconds, the time constant of that
CONTRAST_SCALE = 0.5  # the distance from the threshold that moves the picture as a power ratio of e does
ZSCORE_SCALE = 2.5  # the same for a z-score
COUPLING_SCALE = 0.25  # and for a coupling
TREND_POINTS = 240  # in the chart of the whole visit, at most
MIN_SPANS_PER_POINT = 4
WARNING_KEY_LENGTH = 60  # characters that identify a warning; figures further on may change

_Seconds = Annotated[float, Field(ge=0, le=60)]


def display_level(given: Feedback, protocol: FeedbackProtocol) -> float:
    """The size of the trainee's picture, from 0 to 1. The threshold is at 0.5, and higher is always better."""
    if protocol.protocol == "source":
        return given.value / (given.value + given.threshold) if given.value > 0 else 0.0
    if protocol.measure == "coupling":
        distance = (given.value - given.threshold) / COUPLING_SCALE
    elif is_contrast(protocol):
        distance = (given.value - given.threshold) / CONTRAST_SCALE
    elif protocol.protocol == "zscore":
        distance = (given.value - given.threshold) / ZSCORE_SCALE
    else:
        distance = math.log(max(given.value, 1e-30) / max(given.threshold, 1e-30))
    return 0.5 + 0.5 * math.tanh(distance if protocol.direction == "up" else -distance)


class PageMessages:
    """The fields of the messages to the two pages. None of them gives a sham away."""

    def __init__(self, visit: Visit) -> None:
        self._visit = visit
        self._fade = 0.0  # from 0 to 1: how far the picture has sunk towards `VETOED_LEVEL`
        self._t_displayed = -math.inf
        planned = sum(period.planned for period in visit.schedule.periods)
        self._spans_per_point = max(math.ceil(planned / SPAN / TREND_POINTS), MIN_SPANS_PER_POINT)
        self._trend_points: list[dict[str, Any]] = []
        self._trend_alpha: BaselineAlpha | None = None  # the points were made with this
        self._n_trend_spans = 0

    def stage(self) -> dict[str, Any]:
        """Where the visit is. Both pages get this, with or without EEG."""
        schedule = self._visit.schedule
        timetable = self._visit.timetable
        period = schedule.period
        return {
            "phase": schedule.phase,
            "block": period.number if period else 0,
            "blocks": timetable.blocks,
            "planned": period.planned if period else 0.0,
            "left": max(period.planned - period.elapsed, 0.0) if period else 0.0,
            "points": schedule.points,
            "eyes": timetable.eyes,
            "instruction": timetable.instruction,
        }

    def display(self, t: float, given: Feedback) -> dict[str, Any]:
        """One update, for the trainee. EMG must not make the picture grow, even without a reward."""
        trainer = self._visit.trainer
        assert trainer is not None
        smoothing = min(abs(t - self._t_displayed) / VETO_FADE, 1)
        self._t_displayed = t
        self._fade += smoothing * (bool(trainer.withheld) - self._fade)
        level = display_level(given, self._visit.protocol)
        level -= self._fade * max(level - VETOED_LEVEL, 0)
        training = self._visit.schedule.phase == "block"
        return {
            "t": t,
            "level": level if training else 0.0,
            "reward": training and given.reward,
            "trouble": trainer.withheld if trainer.withheld in ("muscle", "signal") else "",
        }

    def gauges(self, t: float, given: Feedback) -> dict[str, Any]:
        """One update, for the practitioner. It has the value that is fed back, not the trainee's own."""
        trainer = self._visit.trainer
        assert trainer is not None
        return asdict(given) | {
            "t": t,
            "withheld": trainer.withheld,
            "muscle": {"uv": self._visit.muscle_uv, "ratio": trainer.emg_veto.ratio},
            "eyes": {"uv": self._visit.eyes_uv, "ratio": trainer.eog_veto.ratio},
        }

    def progress(self) -> dict[str, Any]:
        """The practitioner's table of periods, and the reward rate, which is None while the threshold is fixed."""
        schedule = self._visit.schedule
        protocol = self._visit.protocol
        if trainer := self._visit.trainer:
            rate = trainer.percentile.rate if trainer.adaptive else None
        else:
            rate = protocol.rate if protocol.protocol == "percentile" else None
        alpha = self._visit.alpha
        return {
            "index": schedule.index,
            "periods": [asdict(period) for period in schedule.periods],
            "rate": rate,
            "baseline": self._visit.baseline_value,
            "aim": describe_aim(self._visit.settings, alpha.band if alpha else None),
            "alpha": describe_alpha(alpha, protocol) if alpha else "",
        }

    def trend(self) -> dict[str, Any] | None:
        """The value through the whole visit, or None if there is no new point. A point lies within one period."""
        spans = self._visit.spans
        if self._visit.alpha is not self._trend_alpha:  # the baseline may have been measured again
            self._trend_alpha = self._visit.alpha
            self._trend_points = []
            self._n_trend_spans = 0
        n_points = len(self._trend_points)
        while waiting := spans[self._n_trend_spans : self._n_trend_spans + self._spans_per_point]:
            first = waiting[0]
            run = [span for span in waiting if (span.phase, span.block) == (first.phase, first.block)]
            if len(run) == len(waiting) < self._spans_per_point and self._visit.schedule.phase != "end":
                break
            self._n_trend_spans += len(run)
            self._trend_points.append(self._trend_point(run))
        return {"points": self._trend_points} if len(self._trend_points) > n_points else None

    def _trend_point(self, spans: list[VisitSpan]) -> dict[str, Any]:
        values = [value for span in spans if (value := shown_value(span, self._visit.protocol)) is not None]
        return {
            "phase": spans[0].phase,
            "block": spans[0].block,
            "seconds": sum(span.seconds for span in spans),
            "value": statistics.fmean(values) if values else None,
            "threshold": statistics.fmean(span.threshold for span in spans),
        }


class VisitController(ServiceExtension):
    """Connects a visit to the service and its pages.

    `write_reports` ends the recording, writes the reports, and returns the `reports` message for the practitioner.
    """

    def __init__(
        self, service: Service, control: ControlServer, visit: Visit, write_reports: Callable[[], dict[str, Any]]
    ) -> None:
        self._service = service
        self._control = control
        self._visit = visit
        self._write_reports = write_reports
        self._messages = PageMessages(visit)
        self._session: Session | None = None
        self._progress_due = -math.inf
        self._gauges_due = -math.inf
        self._phase = "check"  # as the pages last heard it
        self._trainee_was_present = False  # at any time since the practitioner last pressed Start
        self._trainee_screen = {"ready": False, "visible": False, "sound": False}
        self._pause_reason: str | None = None
        self._logged_warnings: set[str] = set()
        commands: dict[str, Callable[..., Any]] = {
            "start": self._start,
            "pause": lambda: visit.pause(),  # a handler's parameters are the command's fields, and `by` is none
            "skip": visit.skip,
            "stop": lambda: visit.stop(),
            "set_rate": visit.set_rate,
            "set_threshold": visit.set_threshold,
            "set_threshold_percent": visit.set_threshold_percent,
            "note": self._note,
            "finish": self._finish,
        }
        for name, handler in commands.items():
            control.on(PRACTITIONER, name, handler)
        control.on(TRAINEE, "receipt", self._receipt)

    def introduce(self, person: str, protocol_name: str) -> None:
        """Send the pages what does not change during the visit."""
        protocol = self._visit.protocol
        about = {
            "person": person,
            "protocol": protocol_name,
            "unit": value_unit(protocol),
            "kind": protocol.protocol,
            "trainee": self._control.url(TRAINEE),
            "muscle": protocol.muscle,
            "eyes": protocol.eyes,
            "rate": protocol.rate,
        }
        self._control.show(PRACTITIONER, "about", about)
        self._show_progress()

    def prepare(self) -> None:
        brain_views()  # they are cached, and drawing them once a stream is open would cost samples

    def on_attach(self, session: "Session") -> None:
        self._session = session
        previous = self._visit.trainer
        self._visit.attach(session.engine, session.header, session.selection.sfreq)
        trainer = self._visit.trainer
        if trainer is None or trainer is previous:
            return
        head = session.engine.head
        rois = [trainer.measure.roi]
        if trainer.measure.against_roi and self._visit.protocol.measure == "coupling":
            rois.append(trainer.measure.against_roi)
        voxels = np.concatenate([roi.voxels for roi in rois])
        picture = region_picture(head.positions_mm[voxels], head.space, head.positions_mm)
        titles = {region.name: region_title(region) for region in self._visit.settings.regions}
        name = " and ".join(titles[roi.name] for roi in rois)
        # The page centres its drawing of the cap on a grid's mean, so one voxel at the brain's centre is enough.
        grid = {"space": head.space, "count": 1, "positions": head.positions_mm.mean(axis=0)}
        self._control.show(PRACTITIONER, "region", {"name": name, "picture": picture, "grid": grid})

    def on_updates(self, updates: list[Update]) -> None:
        update = updates[-1]
        now = local_clock()
        if update.feedback is None or now - update.t > MAX_UPDATE_AGE:
            return
        self._control.show(TRAINEE, "display", self._messages.display(update.t, update.feedback))
        if now >= self._gauges_due:
            self._gauges_due = now + GAUGES_INTERVAL
            self._control.show(PRACTITIONER, "gauges", self._messages.gauges(update.t, update.feedback))

    def on_tick(self, now: float) -> None:
        present = self._control.present(TRAINEE) > 0
        self._trainee_was_present |= present
        if self._trainee_was_present and not present and self._visit.schedule.phase == "block":
            self._pause_reason = "The visit paused itself, because the trainee's screen was closed."
            self._visit.pause("closed screen")
        phase = self._visit.schedule.phase
        if phase != self._phase or now >= self._progress_due:
            self._progress_due = now + PROGRESS_INTERVAL
            self._show_progress()
        if phase != self._phase:
            self._phase = phase
            if phase == "end":
                self._show_reports()

    def warnings(self) -> list[str]:
        warnings = [self._visit.writer.warning]
        trainer = self._visit.trainer
        if trainer and self._visit.schedule.phase != "end":
            warnings += [self._rate_warning(trainer), self._threshold_warning(trainer), self._eyes_warning()]
        return [warning for warning in warnings if warning]

    def _rate_warning(self, trainer: FeedbackTrainer) -> str | None:
        reachable = trainer.percentile.reachable_rate
        aiming = trainer.adaptive and self._visit.schedule.phase == "block"
        if not aiming or reachable >= trainer.percentile.rate - RATE_TOLERANCE:
            return None
        remedy = "Check the cap, help the trainee to relax, or lower the rate."
        if self._visit.protocol.measure == "coupling":
            remedy = "A coupling of 0 earns nothing, so lower the rate."
        return (
            f"The reward rate is out of reach: only {100 * reachable:.0f} % of the recent time could be rewarded. "
            + remedy
        )

    def _threshold_warning(self, trainer: FeedbackTrainer) -> str | None:
        """Say so if a fixed threshold lies outside all recent values."""
        threshold = trainer.fixed_threshold
        scores = trainer.percentile.recent_scores
        protocol = self._visit.protocol
        if threshold is None or not len(scores):
            return None
        if self._visit.schedule.phase == "baseline" and threshold == protocol.threshold:
            return None  # too early to judge the protocol's own
        sign = 1 if protocol.direction == "up" else -1
        recent = f"value of the last {protocol.history:g} s"
        if scores.max() <= sign * threshold:
            best = self._format_value(sign * scores.max())
            return f"The threshold is out of reach: no {recent} passed it. The best was {best}."
        if scores.min() > sign * threshold:
            worst = self._format_value(sign * scores.min())
            return f"The threshold asks for nothing: every {recent} passed it. The worst was {worst}."
        return None

    def _format_value(self, value: float) -> str:
        if baseline := self._visit.baseline_value:
            return f"{format_percent(value / baseline)} of the baseline"
        return format_number(value)

    def _eyes_warning(self) -> str | None:
        spans = self._visit.spans
        if self._visit.schedule.phase != "block":
            return None
        recent = [span for span in spans[-STRETCH_SPANS:] if span.phase == "block"]
        baseline = list(takewhile(lambda span: span.phase == "baseline", spans))
        change = stretch_change(recent, baseline, self._visit.timetable.eyes)
        if change is None:
            return None
        now, before = ("closed", "open") if change.closed else ("open", "closed")
        return f"This looks like {now} eyes, after {before} eyes in the baseline. Check the trainee's eyes."

    def _show_progress(self) -> None:
        stage = self._messages.stage()
        self._control.show(TRAINEE, "stage", stage)
        present = self._control.present(TRAINEE) > 0
        screen = {"open": present} | {name: present and state for name, state in self._trainee_screen.items()}
        progress = stage | self._messages.progress() | {"screen": screen, "paused_by": self._pause_reason}
        self._control.show(PRACTITIONER, "progress", progress)
        if trend := self._messages.trend():
            self._control.show(PRACTITIONER, "trend", trend)
        if stage["phase"] in ("baseline", "block", "closing"):
            self._log_signal_faults()

    def _show_reports(self) -> None:
        self._control.show(PRACTITIONER, "reports", self._write_reports())

    def _log_signal_faults(self) -> None:
        """Put each fault of the signal on record, once."""
        faults = []
        if self._service.state == "stalled":
            faults.append("The stream stalled.")
        if self._session:
            for name, reason in self._session.engine.bad_channels.items():
                faults.append(f"The electrode {name} was left out ({reason}).")
            if warning := self._session.montage_warning:
                faults.append(f"Nothing was rewarded while the samples did not fit the cap. {warning}")
        for text in faults:
            key = text[:WARNING_KEY_LENGTH]
            if key not in self._logged_warnings:
                self._logged_warnings.add(key)
                self._visit.log_event("warning", text)

    def _start(self) -> None:
        self._visit.start()
        self._trainee_was_present = False
        self._pause_reason = None

    def _note(self, text: Annotated[str, Field(max_length=2000)]) -> None:
        if not text.strip():
            raise InputError("The note is empty.")
        self._visit.log_event("note", text.strip())
        if self._phase == "end":
            self._show_reports()

    def _finish(self) -> None:
        if self._phase != "end":
            raise InputError("The visit is not over. Stop it first.")
        self._service.stop()

    def _receipt(
        self,
        ready: bool,
        visible: bool,
        sound: bool,
        look: Literal["circle", "bar", "video"],
        block: Annotated[int, Field(ge=0, le=100)],
        seen: _Seconds,
        heard: _Seconds,
        rewarded: _Seconds,
        chimes: Annotated[int, Field(ge=0, le=1000)],
        drawn: Annotated[float, Field(allow_inf_nan=False)] | None,
    ) -> None:
        """Record what the trainee's page delivered. `drawn` is the time of the update that it has just drawn."""
        self._trainee_screen = {"ready": ready, "visible": visible, "sound": sound}
        if not (seen or heard):
            return
        self._visit.writer.write_event(
            "receipt",
            t=self._visit.elapsed,
            block=block,
            delay_ms=None if drawn is None else 1000 * (self._control.t - drawn),
            look=look,
            seen=seen,
            heard=heard,
            rewarded=rewarded,
            chimes=chimes,
        )
