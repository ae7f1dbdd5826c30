"""What the live service says, and when."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from pylsl import local_clock

from alcmv_stream._utils.processes import background_thread
from alcmv_stream.results import Feedback
from alcmv_stream.service import messages
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session
    from alcmv_stream.inverse.updates import UpdateBatch

log = logging.getLogger(__name__)

_MAP_PERIOD = 0.05  # seconds
_GLANCE = 0.05  # seconds between looks for newcomers, and for a change of status


class Broadcaster:
    """`counters` gives the status fields that only the service knows."""

    def __init__(self, publisher: Publisher, outputs: ValueOutputs, counters: Callable[[], dict[str, Any]]) -> None:
        self.publisher = publisher
        self.state = "waiting"
        self._outputs = outputs
        self._counters = counters
        self._session: Session | None = None
        self._latencies: deque[float] = deque(maxlen=1000)
        self._feedback: Feedback | None = None
        self._bad: dict[str, str] = {}
        self._misfit: str | None = None
        self._logged: dict[str, float] = {}
        self._status_due = self._glance_due = self._map_due = -math.inf

    def begin(self, session: "Session") -> None:
        engine = session.engine
        self._session = session
        self._bad = engine.bad_channels
        self._sources_message = messages.sources_from_batch()
        self.announce()
        self.publisher.keep("grid", messages.grid(engine.head))

    def announce(self) -> None:
        if session := self._session:
            self.publisher.keep("meta", messages.meta(session.engine, session.header.name))

    def enter(self, state: str) -> None:
        if state == self.state:
            return
        self.state = state
        if state != "running":  # a client that holds the last value must not hold a reward
            self._outputs.stall()
            if self._feedback and self._feedback.reward:
                self._feedback = Feedback(self._feedback.value, self._feedback.threshold, False)
                self.publisher.send("feedback", messages.feedback(local_clock(), self._feedback))
        self._status(local_clock())

    def send(self, sheet: "UpdateBatch") -> None:
        publisher = self.publisher
        staged = sheet.built_updates
        for b, t in enumerate(sheet.times):
            now = local_clock()
            publisher.send_numbered(
                "sources", self._sources_message(sheet, b, publisher.numbering.take("sources"), now)
            )
            if staged:
                for topic, message in messages.stage_messages(staged[b]):
                    publisher.send(topic, message)
                self._outputs.send(staged[b])
            self._latencies.append(now - t)
        self._feedback = staged[-1].feedback if staged else None
        if sheet.maps and now >= self._map_due:
            self._map_due = max(self._map_due + _MAP_PERIOD, now)
            publisher.send("map", messages.activity_map(sheet.updates()[max(sheet.maps)]))

    def tick(self, now: float) -> None:
        """Greet newcomers, and send the status if it is due or the electrodes or their fit have changed."""
        if now < self._glance_due:
            return
        self._glance_due = now + _GLANCE
        self.publisher.greet()
        if session := self._session:
            session.engine.keep_maps = self.publisher.wanted("map")
            if (bad := session.engine.bad_channels) != self._bad:
                self._log_electrodes(bad)
                self._bad = bad
                self._status_due = -math.inf
                self.announce()
            if session.montage_warning != self._misfit:
                self._misfit = session.montage_warning
                self._status_due = -math.inf
        if now >= self._status_due:
            self._status(now)

    def meanwhile(self) -> AbstractContextManager[None]:
        """Go on answering from a thread while the block does slow work."""

        def answer(done: threading.Event) -> None:
            while not done.wait(_GLANCE):
                self.tick(local_clock())

        return background_thread("status", answer)

    def _status(self, now: float) -> None:
        self._status_due = now + 1 - _GLANCE / 2
        fields = self._counters()
        session = self._session
        told = [fields.pop("logged"), *(session.logged_warnings if session else ())]
        if session and self.state != "stalled":
            fields["warnings"] = [*fields["warnings"], *session.warnings()]
        for warning in fields["warnings"]:
            kind = warning[:24]  # its figures change
            if now > self._logged.get(kind, -math.inf) + 60 and warning not in told:
                log.warning("%s", warning)
            self._logged[kind] = now
        ordered = sorted(self._latencies) or [0.0]
        latency = 1000 * np.array([ordered[len(ordered) * rank // 100] for rank in messages.PERCENTILES])
        engine, name = (session.engine, session.header.name) if session else (None, "")
        status = messages.status(self.state, now, engine, stream=name, latency_ms=latency.tolist(), **fields)
        self.publisher.keep("status", status)

    def _log_electrodes(self, bad: dict[str, str]) -> None:
        if dropped := [f"{name} ({reason})" for name, reason in bad.items() if name not in self._bad]:
            log.warning("Left out for now: %s.", ", ".join(dropped))
        if back := [name for name in self._bad if name not in bad]:
            log.info("Back in use: %s.", ", ".join(back))
