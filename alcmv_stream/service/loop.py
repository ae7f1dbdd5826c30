"""The live service: follow one EEG stream through whatever happens to it, and publish."""

import gc
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pylsl import local_clock

from alcmv_stream._utils.processes import raise_priority
from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl.discovery import LSL_ERRORS, ResolvedStream, StreamChooser, StreamResolver
from alcmv_stream.io.lsl.inlet import Delivery, StreamConnection
from alcmv_stream.io.lsl.markers import MarkerInlets
from alcmv_stream.io.recorder import XdfRecorder
from alcmv_stream.io.stream import Marker
from alcmv_stream.service import messages
from alcmv_stream.service.broadcast import Broadcaster, StreamHealth
from alcmv_stream.service.control import ServiceExtension
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.settings import Settings

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

log = logging.getLogger(__name__)

_MAX_WAIT_S = 0.05  # that one turn of the loop waits for samples or streams


class Service:
    """Reads one EEG stream, localizes it and publishes the results, until it is stopped.

    Set `recorder`, `baseline_file` (where the collected baseline is saved) and `extensions` before `run`. `scope` is
    a sentence on where streams are looked for, from `load_liblsl`. `settings` are those that the next
    amplifier with another header gets.
    """

    def __init__(self, settings: Settings, publisher: Publisher, outputs: ValueOutputs, scope: str) -> None:
        self.recorder: XdfRecorder | None = None
        self.baseline_file: Path | None = None
        self.extensions: list[ServiceExtension] = []
        self.settings = settings
        self._outputs = outputs
        self._broadcaster = Broadcaster(publisher, outputs, self._stream_health)
        self._chooser = StreamChooser(settings.stream, scope)
        self._connection = StreamConnection()
        self._markers = MarkerInlets()
        self._session: Session | None = None
        self._unattached_reason: str | None = None  # why no stream in reach is attached
        # The dropouts that earlier sessions found, which the amplifier's program had filled with made-up samples
        self._earlier_dropouts = 0
        self._earlier_dropout_samples = 0
        self._end = math.inf

    def run(self, duration: float | None, from_attachment: bool = False) -> None:
        """Serve for `duration` seconds, or until `stop`.

        The time spent compiling and building the head model is not counted. With `from_attachment`, nor is the wait
        for the first stream.
        """
        with self._started() as resolver:
            self._end = local_clock() + (duration or math.inf)
            while (now := local_clock()) < self._end:
                if from_attachment and self._session is None:
                    self._end = now + max(duration or math.inf, 2 * _MAX_WAIT_S)
                streams = resolver.poll_streams(0 if self._connection.stream else _MAX_WAIT_S)
                if streams is not None:
                    self._choose_stream(streams)
                if self._connection.stream and self._session:
                    self._serve_next_samples(self._session)
                for marker in self._markers.pull(local_clock()):
                    self.mark(marker)
                for extension in self.extensions:
                    extension.on_tick(now)
                self._broadcaster.tick(now)

    @property
    def state(self) -> str:
        """The `state` of the `status` message: waiting, priming, running or stalled."""
        return self._broadcaster.state

    def mark(self, marker: Marker) -> None:
        """Publish and record an event."""
        self._broadcaster.publisher.send("marker", messages.marker(marker))
        if self.recorder:
            self.recorder.mark(marker)
        for extension in self.extensions:
            extension.on_marker(marker)

    def announce(self) -> None:
        """Send `meta` again, after a change to the engine's settings, and `grid` if its regions have changed."""
        self._broadcaster.send_meta()

    def use_session(self, session: "Session") -> None:
        """Go on with this session, which is for the attached stream."""
        self._session = session
        for extension in self.extensions:
            extension.on_attach(session)
        self._broadcaster.set_session(session)
        if self._connection.stream and not self._connection.stall_reason:
            self._broadcaster.set_state("priming")

    def stop(self) -> None:
        """Let `run` return after this turn of its loop."""
        self._end = -math.inf

    def _serve_next_samples(self, session: "Session") -> None:
        delivery = self._connection.read(session.samples_until_update, _MAX_WAIT_S)
        if delivery:
            self._localize_and_publish(delivery, session)
            self._after_publishing(delivery, session)
        elif self._connection.stall_reason:
            self._broadcaster.set_state("stalled")

    def _localize_and_publish(self, delivery: Delivery, session: "Session") -> None:
        """From samples to subscribers. Whatever is done here adds to the latency."""
        for chunk in delivery.fresh:
            if chunk.gap:
                self._outputs.resume_at(float(chunk.times[0]))
            batch = session.process(chunk)
            if self._broadcaster.state != "running":
                self._unattached_reason = None
                self._broadcaster.set_state("running" if session.past_priming else "priming")
            if batch.times:
                for extension in self.extensions:
                    extension.on_updates(batch.updates())
                for trigger in self._broadcaster.send_updates(batch):
                    if self.recorder:
                        self.recorder.mark_trigger(trigger)

    def _after_publishing(self, delivery: Delivery, session: "Session") -> None:
        for marker in self._markers.triggers_in(delivery.received):
            self.mark(marker)
        if self.recorder:
            self.recorder.write(delivery.received)
        for chunk in delivery.fresh:
            for extension in self.extensions:
                extension.on_samples(chunk)
        session.work_ahead()
        if self.baseline_file and session.engine.baseline:
            from alcmv_stream.engine.baselines import save_baseline

            try:
                save_baseline(self.baseline_file, session.engine.baseline)
                log.info("Saved the baseline as %s.", self.baseline_file)
            except OSError as error:
                log.error("The baseline could not be saved as %s: %s.", self.baseline_file, error.strerror)
            self.baseline_file = None

    @contextmanager
    def _started(self) -> Iterator[StreamResolver]:
        """Within the block, streams are looked for and the kernels are loaded. After it, no inlet is left open."""
        with ExitStack() as stack:
            stack.callback(self._markers.close)
            resolver = stack.enter_context(closing(StreamResolver(self._markers.open_streams)))
            stack.callback(lambda: self._broadcaster.set_state("stalled" if self._session else "waiting"))
            stack.callback(self._connection.close)
            self._broadcaster.tick(local_clock())
            with self._broadcaster.ticking_in_background():
                from alcmv_stream.service.startup import check_files, compile_kernels

                with compile_kernels(self.settings):
                    check_files(self.settings)
                    for extension in self.extensions:
                        extension.prepare()
            raise_priority()
            yield resolver

    def _choose_stream(self, streams: list[ResolvedStream]) -> None:
        """Attach to one of the streams in reach, unless the connected one is delivering."""
        current = self._connection.stream
        if current:
            delivering = self.state != "stalled"
            self._chooser.note_other_streams(streams, delivering)
            if delivering:
                return
        chosen = None
        try:
            chosen = self._chooser.choose(streams, current.uid if current else None)
            if chosen:
                self._attach(chosen)
            elif self._session is None:
                self._unattached_reason = self._chooser.explain_absence(streams)
            else:
                self._unattached_reason = self._chooser.explain_ignored(streams)
        except LSL_ERRORS:  # the stream went while the head model was being built
            self._broadcaster.set_state("stalled")
        except InputError as error:
            if self._session is None:
                raise
            # A running experiment is not ended by one wrong start of the amplifier.
            self._unattached_reason = str(error)
            if chosen:
                self._chooser.reject(chosen, str(error))

    def _attach(self, stream: ResolvedStream) -> None:
        from alcmv_stream.engine.session import Session

        started = local_clock()
        if self._session and self._session.header == stream.header:
            self._session.restart()
        else:
            with self._broadcaster.ticking_in_background():
                session = Session(stream.header, self.settings)
            if self._session:
                session.engine.continue_ids_from(self._session.engine)
            self._earlier_dropouts, self._earlier_dropout_samples = self._count_dropouts()
            self._session = session
            gc.freeze()  # a full collection over the libraries' objects would delay an update by many ms
        self._end += local_clock() - started
        self._chooser.set_attached(stream)
        self._connection.connect(stream, self._session.selection.sfreq)
        self._markers.set_eeg_header(stream.header)
        self._unattached_reason = None
        if self.recorder:
            self.recorder.begin(stream.header)
        self.use_session(self._session)

    def _count_dropouts(self) -> tuple[int, int]:
        """The dropouts of all sessions, and the samples in them."""
        if self._session is None:
            return 0, 0
        dropouts = self._session.dropouts
        return self._earlier_dropouts + dropouts.n_gaps, self._earlier_dropout_samples + dropouts.n_lost

    def _stream_health(self) -> StreamHealth:
        connection = self._connection
        n_dropouts, n_dropout_samples = self._count_dropouts()
        recorder_warning = self.recorder.warning if self.recorder else None
        warnings = [self._unattached_reason, *connection.warnings(), recorder_warning]
        for extension in self.extensions:
            warnings += extension.warnings()
        return StreamHealth(
            gaps=connection.n_gaps + n_dropouts,
            dropped_samples=connection.n_dropped + n_dropout_samples,
            measured_sfreq=connection.measured_sfreq,
            warnings=list(filter(None, warnings)),
            logged_warning=recorder_warning,
        )
