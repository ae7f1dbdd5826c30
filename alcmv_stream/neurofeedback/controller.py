"""A visit inside the live service: the practitioner's commands come in, and both pages are kept up to date."""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.neurofeedback.rendering import format_band, region_picture, value_unit
from alcmv_stream.neurofeedback.visit import Visit
from alcmv_stream.results import Feedback, Update
from alcmv_stream.service.control import ControlServer, ServiceExtension
from alcmv_stream.service.loop import Service
from alcmv_stream.settings import FeedbackProtocol
from alcmv_stream.viewer.anatomy import brain_views

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session


# JOINED visit.screens
# What the two pages are told. The trainee's is told nothing that differs under a sham.


_SUBDUED = 0.3  # the level that the picture sinks to while no reward is on offer
_SINKING = 0.25  # seconds


def display_level(given: Feedback, protocol: FeedbackProtocol) -> float:
    """From 0 to 1, with the threshold at a half. Higher is better, also when training down."""
    if protocol.protocol == "source":
        return given.value / (given.value + given.threshold) if given.value > 0 else 0.0
    if protocol.against or protocol.protocol == "zscore":
        distance = (given.value - given.threshold) / (0.5 if protocol.against else 2.5)
    else:
        distance = math.log(max(given.value, 1e-30) / max(given.threshold, 1e-30))
    return 0.5 + 0.5 * math.tanh(distance if protocol.direction == "up" else -distance)


class PageMessages:
    def __init__(self, conductor: Visit) -> None:
        self._conductor = conductor
        self._doubt = 0.0  # from 0 to 1: how far the picture has sunk
        self._t = -math.inf

    def stage(self) -> dict[str, Any]:
        """Where the visit is. Both pages get this, with or without EEG."""
        course = self._conductor.course
        timetable = self._conductor.timetable
        period = course.period
        return {
            "phase": course.phase,
            "block": period.number if period else 0,
            "blocks": timetable.blocks,
            "planned": period.planned if period else 0.0,
            "left": max(period.planned - period.elapsed, 0.0) if period else 0.0,
            "points": course.points,
            "eyes": timetable.eyes,
            "instruction": timetable.instruction,
        }

    def display(self, t: float, given: Feedback) -> dict[str, Any]:
        """One update, for the trainee. Muscle must not make the picture grow, even without a reward."""
        trainer = self._conductor.trainer
        training = self._conductor.course.phase == "block"
        assert trainer is not None
        pace = min(abs(t - self._t) / _SINKING, 1)
        self._t = t
        self._doubt += pace * (bool(trainer.withheld) - self._doubt)
        level = display_level(given, self._conductor.protocol)
        level -= self._doubt * max(level - _SUBDUED, 0)
        return {
            "t": t,
            "level": level if training else 0.0,
            "reward": training and given.reward,
            "trouble": trainer.withheld if trainer.withheld in ("muscle", "signal") else "",
        }

    def gauges(self, t: float, given: Feedback) -> dict[str, Any]:
        """One update, for the practitioner. It shows the value that is fed back, so a sham is hidden here too."""
        trainer = self._conductor.trainer
        (muscle, eyes) = self._conductor.amplitudes_uv
        assert trainer is not None
        return asdict(given) | {
            "t": t,
            "withheld": trainer.withheld,
            "muscle": {"uv": muscle, "ratio": trainer.muscle.ratio},
            "eyes": {"uv": eyes, "ratio": trainer.eyes.ratio},
        }

    def desk(self) -> dict[str, Any]:
        """The practitioner's table of periods, and the state of the controls."""
        course = self._conductor.course
        trainer = self._conductor.trainer
        protocol = self._conductor.protocol
        automatic = trainer.automatic if trainer else protocol.protocol == "percentile"
        return {
            "index": course.index,
            "periods": [asdict(period) for period in course.periods],
            "rate": (trainer.percentile if trainer else protocol).rate if automatic else None,
        }


# JOINED visit.desk
# A visit inside the live service: the practitioner's commands come in, and both pages are kept up to date.


log = logging.getLogger(__name__)

PRACTITIONER = "practitioner"
TRAINEE = "trainee"
_STAGE = 0.1  # seconds between messages on where the visit is
_GAUGES = 0.05  # seconds
_TOO_OLD = 1.0  # seconds from a sample to its update, beyond which it is not shown
_SHORTFALL = 0.05  # of the time: what a reward rate may miss without a warning
_Seconds = Annotated[float, Field(ge=0, le=60)]


class VisitController(ServiceExtension):
    """`conclude` writes the reports, and returns what the practitioner's page is to offer."""

    def __init__(
        self, service: Service, control: ControlServer, conductor: Visit, conclude: Callable[[], dict[str, Any]]
    ) -> None:
        self._service = service
        self._control = control
        self._conductor = conductor
        self._conclude = conclude
        self._screens = PageMessages(conductor)
        self._session: Session | None = None
        self._stage_due = self._gauges_due = -math.inf
        self._phase = "check"
        self._watched = False  # a trainee's page was open when the practitioner last started, or since
        self._screen = {"ready": False, "visible": False, "sound": False}
        self._paused_by: str | None = None
        self._warned: set[str] = set()
        commands: dict[str, Callable[..., Any]] = {
            "start": self._start,
            "pause": lambda: conductor.pause(),
            "skip": conductor.skip,
            "stop": lambda: conductor.stop(),
            "set_rate": conductor.set_rate,
            "set_threshold": conductor.set_threshold,
            "note": self._note,
            "finish": self._finish,
        }
        for name, handler in commands.items():
            control.on(PRACTITIONER, name, handler)
        control.on(TRAINEE, "receipt", self._receipt)

    def introduce(self, person: str, name: str) -> None:
        """Tell the pages what does not change."""
        settings = self._conductor.settings
        protocol = self._conductor.protocol
        about = {"person": person, "protocol": name, "band": format_band(settings.band), "unit": value_unit(protocol)}
        about |= {"kind": protocol.protocol, "direction": protocol.direction, "trainee": self._control.url(TRAINEE)}
        limits = {"muscle": protocol.muscle, "eyes": protocol.eyes, "rate": protocol.rate}
        self._control.show(PRACTITIONER, "about", about | limits)
        self._show_stage()

    def prepare(self) -> None:
        brain_views()  # it is kept, and drawing it once a stream is open would cost samples

    def on_attach(self, session: "Session") -> None:
        self._session = session
        before = self._conductor.trainer
        self._conductor.attach(session.engine, session.header, session.selection.sfreq)
        if (trainer := self._conductor.trainer) and trainer is not before:
            head = session.engine.head
            picture = region_picture(head.positions_mm[trainer.area.voxels], head.space, head.positions_mm)
            middle = {"space": head.space, "count": 1, "positions": head.positions_mm.mean(axis=0)}  # places the cap
            self._control.show(PRACTITIONER, "region", {"name": trainer.area.name, "picture": picture, "grid": middle})

    def on_updates(self, updates: list[Update]) -> None:
        update = updates[-1]
        now = local_clock()
        if update.feedback is None or now - update.t > _TOO_OLD:
            return
        self._control.show(TRAINEE, "display", self._screens.display(update.t, update.feedback))
        if now >= self._gauges_due:
            self._gauges_due = now + _GAUGES
            self._control.show(PRACTITIONER, "gauges", self._screens.gauges(update.t, update.feedback))

    def on_tick(self, now: float) -> None:
        conductor = self._conductor
        present = self._control.present(TRAINEE) > 0
        self._watched |= present
        if self._watched and not present and conductor.course.phase == "block":
            self._paused_by = "The visit paused itself, because the trainee's screen was closed."
            conductor.pause("closed screen")
        phase = conductor.course.phase
        if phase != self._phase or now >= self._stage_due:
            self._stage_due = now + _STAGE
            self._show_stage()
        if phase != self._phase:
            self._phase = phase
            if phase == "end":
                self._control.show(PRACTITIONER, "reports", self._conclude())

    def warnings(self) -> list[str]:
        conductor = self._conductor
        trainer = self._conductor.trainer
        found = [conductor.journal.warning]
        aiming = trainer and trainer.automatic and conductor.course.phase == "block"
        if trainer and aiming and trainer.percentile.reachable < trainer.percentile.rate - _SHORTFALL:
            found.append(
                f"The reward rate is out of reach: only {100 * trainer.percentile.reachable:.0f} % of the recent time "
                "could be rewarded. Check the cap, help the trainee to relax, or lower the rate."
            )
        return list(filter(None, found))

    def _show_stage(self) -> None:
        stage = self._screens.stage()
        present = self._control.present(TRAINEE) > 0
        self._control.show(TRAINEE, "stage", stage)
        screen = {"open": present} | {name: present and state for name, state in self._screen.items()}
        desk = self._screens.desk() | {"screen": screen, "paused_by": self._paused_by}
        self._control.show(PRACTITIONER, "desk", stage | desk)
        if stage["phase"] in ("baseline", "block", "closing"):
            self._keep_warnings()

    def _keep_warnings(self) -> None:
        """Put on record, once each, what spoilt the signal while it counted."""
        found = ["The stream stalled."] if self._service.state == "stalled" else []
        if self._session:
            bad = self._session.engine.bad_channels
            found += [f"The electrode {name} was left out ({why})." for name, why in bad.items()]
            if misfit := self._session.montage_warning:
                found.append(f"Nothing was rewarded while the samples did not fit the cap. {misfit}")
        for text in found:
            if text[:60] not in self._warned:  # its figures may change
                self._warned.add(text[:60])
                self._conductor.remark("warning", text)

    def _start(self) -> None:
        self._conductor.start()
        self._watched = False
        self._paused_by = None

    def _note(self, text: Annotated[str, Field(max_length=2000)]) -> None:
        if not text.strip():
            raise InputError("The note is empty.")
        self._conductor.remark("note", text.strip())
        if self._phase == "end":
            self._control.show(PRACTITIONER, "reports", self._conclude())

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
        """`drawn` is the time of the update that the page drew just before it sent this."""
        self._screen = {"ready": ready, "visible": visible, "sound": sound}
        if seen or heard:
            delay = None if drawn is None else 1000 * (self._control.t - drawn)
            delivered = {"look": look, "seen": seen, "heard": heard, "rewarded": rewarded, "chimes": chimes}
            t = self._conductor.since_start()
            self._conductor.journal.event("receipt", t=t, block=block, delay_ms=delay, **delivered)
