"""Which messages the live service sends, and when."""

import logging
import math
import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from pylsl import local_clock

from alcmv_stream._utils.processes import background_thread
from alcmv_stream.results import Feedback, Trigger, Update
from alcmv_stream.service import messages
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session
    from alcmv_stream.inverse.updates import UpdateBatch
    from alcmv_stream.settings import Region
    from alcmv_stream.source_signals.triggers import TriggerStage

log = logging.getLogger(__name__)

# In seconds
_MAP_INTERVAL_S = 0.05
_STATUS_INTERVAL_S = 1.0
_TICK_INTERVAL_S = 0.05  # between looks for new subscribers, and for a change of status
_TRIGGER_TRANSIT_S = 0.001  # a trigger with less notice would reach its subscribers after its moment; chosen
_RELOG_S = 60.0  # a warning is logged again only after it was absent for this long

_WARNING_KEY_LENGTH = 24  # characters that identify a warning; the figures after them change


class StreamHealth(NamedTuple):
    """The fields of `status` that only the service's loop knows."""

    gaps: int
    dropped_samples: int
    measured_sfreq: float
    warnings: list[str]
    logged_warning: str | None  # one of them that was logged when it arose


class Broadcaster:
    """Sends the updates, the service's state, and `meta` and `status` when they are due. It logs new warnings."""

    def __init__(self, publisher: Publisher, outputs: ValueOutputs, stream_health: Callable[[], StreamHealth]) -> None:
        self.publisher = publisher
        self.state = "waiting"
        self._outputs = outputs
        self._stream_health = stream_health
        self._session: Session | None = None
        self._latencies: deque[float] = deque(maxlen=1000)  # seconds
        self._last_feedback: Feedback | None = None
        self._bad_channels: dict[str, str] = {}
        self._grid_regions: tuple[Region, ...] | None = None
        self._trigger_stage: TriggerStage | None = None
        self._montage_warning: str | None = None
        self._warning_last_seen: dict[str, float] = {}
        self._maps_wanted = False
        self._status_due = self._tick_due = self._map_due = -math.inf

    def set_session(self, session: "Session") -> None:
        from alcmv_stream.engine.stages import find_trigger
        from alcmv_stream.preprocessing.bad_channels import BadChannelLog

        if session is not self._session:
            self._channel_log = BadChannelLog()
        self._session = session
        self._bad_channels = session.engine.bad_channels
        self._grid_regions = None
        self._trigger_stage = find_trigger(session.engine)
        self._outputs.begin(session.engine.sfreq, session.engine.cy)
        self._sources_message = messages.sources_from_batch()
        self.send_meta()

    def send_meta(self) -> None:
        """Send `meta`, and `grid` if that is new or other regions are followed."""
        if self._session is None:
            return
        engine = self._session.engine
        self.publisher.keep("meta", messages.meta(engine, self._session.header.name))
        if engine.settings.regions != self._grid_regions:
            self._grid_regions = engine.settings.regions
            followed = [
                {"name": roi.name, "voxels": np.asarray(roi.voxels, "<u4").tobytes()}
                for stage in engine.stages
                for roi in getattr(stage, "rois", ())
            ]
            self.publisher.keep("grid", messages.grid(engine.head) | {"followed": followed})

    def set_state(self, state: str) -> None:
        """Send a `status` if the state is new. Leaving "running" withdraws a reward, which a client may be holding."""
        if state == self.state:
            return
        self.state = state
        if state != "running":
            self._outputs.stall()
            last = self._last_feedback
            if last and last.reward:
                self._last_feedback = Feedback(last.value, last.threshold, False)
                self.publisher.send("feedback", messages.feedback(local_clock(), self._last_feedback))
        self._send_status(local_clock())

    def send_updates(self, batch: "UpdateBatch") -> list[Trigger]:
        """Send every update of a batch that is not empty, and its newest map if it has any. Gives the triggers sent."""
        publisher = self.publisher
        updates = batch.built_updates  # empty unless a stage or an extension has needed them
        for index, t in enumerate(batch.times):
            now = local_clock()
            if self._trigger_stage:
                self._trigger_stage.drop_if_late(updates[index], now + _TRIGGER_TRANSIT_S)
            seq = publisher.numbering.take("sources")
            publisher.send_numbered("sources", self._sources_message(batch, index, seq, now))
            if updates:
                self._send_stages(updates[index])
            self._latencies.append(now - t)
        self._last_feedback = updates[-1].feedback if updates else None
        if batch.maps:
            self._map_due = max(self._map_due + _MAP_INTERVAL_S, now)
            publisher.send("map", messages.activity_map(batch.updates()[max(batch.maps)]))
        return [update.trigger for update in updates if update.trigger]

    def tick(self, now: float) -> None:
        """Greet new subscribers, and send the status if it is due, or the bad channels or the montage check changed."""
        if self._session:  # a map delays its update, so none is made that would not be sent
            engine = self._session.engine
            engine.keep_maps = self._maps_wanted and now + engine.cy / engine.sfreq >= self._map_due
        if now < self._tick_due:
            return
        self._tick_due = now + _TICK_INTERVAL_S
        self.publisher.greet()
        self._maps_wanted = self.publisher.wanted("map")
        if session := self._session:
            bad_channels = session.engine.bad_channels
            self._channel_log.report(bad_channels, now)
            if bad_channels != self._bad_channels:
                self._bad_channels = bad_channels
                self._status_due = -math.inf
                self.send_meta()
            if session.montage_warning != self._montage_warning:
                self._montage_warning = session.montage_warning
                self._status_due = -math.inf
        if now >= self._status_due:
            self._send_status(now)

    def ticking_in_background(self) -> AbstractContextManager[None]:
        """Call `tick` from a thread while the block does slow work. The block must not publish."""

        def tick_until(done: threading.Event) -> None:
            while not done.wait(_TICK_INTERVAL_S):
                self.tick(local_clock())

        return background_thread("status", tick_until)

    def _send_stages(self, update: Update) -> None:
        """With a trigger, the other outputs do not wait for the message of the regions, which may be long."""
        if trigger := update.trigger:
            self.publisher.send("trigger", messages.trigger(trigger))
            self._outputs.send(update)
        for topic, message in messages.stage_messages(update):
            if topic != "trigger":
                self.publisher.send(topic, message)
        if not trigger:
            self._outputs.send(update)

    def _send_status(self, now: float) -> None:
        self._status_due = now + _STATUS_INTERVAL_S - _TICK_INTERVAL_S / 2
        health = self._stream_health()
        session = self._session
        warnings = health.warnings
        if session and self.state != "stalled":
            warnings = [*warnings, *session.warnings()]
        trigger = self._trigger_stage.status(self.state == "stalled") if self._trigger_stage else None
        if trigger and trigger["state"] == "late":  # unlike the other reasons, it does not pass by itself
            warnings = [*warnings, f"Triggers are being dropped. {trigger['reason']}"]
        self._log_new_warnings(warnings, [health.logged_warning, *(session.logged_warnings if session else ())], now)
        latencies = sorted(self._latencies) or [0.0]
        status = messages.status(
            self.state,
            now,
            session.engine if session else None,
            stream=session.header.name if session else "",
            gaps=health.gaps,
            dropped_samples=health.dropped_samples,
            measured_sfreq=health.measured_sfreq,
            latency_ms=[1000 * latencies[len(latencies) * rank // 100] for rank in messages.PERCENTILES],
            warnings=warnings,
        )
        self.publisher.keep("status", status | ({"trigger": trigger} if trigger else {}))

    def _log_new_warnings(self, warnings: list[str], already_logged: list[str | None], now: float) -> None:
        for warning in warnings:
            key = warning[:_WARNING_KEY_LENGTH]
            is_new = now > self._warning_last_seen.get(key, -math.inf) + _RELOG_S
            if is_new and warning not in already_logged:
                log.warning("%s", warning)
            self._warning_last_seen[key] = now
