"""The live service: follow one EEG stream through whatever happens to it, and publish."""

import gc
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pylsl import local_clock

from alcmv_stream._utils.processes import raise_priority
from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl.discovery import LSL_ERRORS, ResolvedStream, StreamChooser, StreamResolver
from alcmv_stream.io.lsl.inlet import Delivery, StreamConnection
from alcmv_stream.io.lsl.markers import MarkerInlets
from alcmv_stream.io.recorder import XdfRecorder
from alcmv_stream.io.stream import Marker
from alcmv_stream.service import messages
from alcmv_stream.service.broadcast import Broadcaster
from alcmv_stream.service.control import ServiceExtension
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.settings import Settings

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

log = logging.getLogger(__name__)

_WAIT = 0.05  # seconds that the loop sleeps at most


class Service:
    """`reach` says where streams are looked for."""

    def __init__(self, settings: Settings, publisher: Publisher, outputs: ValueOutputs, reach: str) -> None:
        self.recorder: XdfRecorder | None = None
        self.baseline_file: Path | None = None
        self.extensions: list[ServiceExtension] = []
        self._settings = settings
        self._say = Broadcaster(publisher, outputs, self._counters)
        self._chooser = StreamChooser(settings.stream, reach)
        self._link = StreamConnection()
        self._markers = MarkerInlets()
        self._session: Session | None = None
        self._refusal: str | None = None  # why no stream in reach is attached
        self._filled = 0, 0  # the gaps that earlier sessions found filled, and their samples
        self._end = math.inf

    def run(self, duration: float | None, from_attachment: bool = False) -> None:
        """`duration` does not count the time spent compiling and building the head."""
        with self._started() as scout:
            self._end = local_clock() + (duration or math.inf)
            while (now := local_clock()) < self._end:
                if from_attachment and self._session is None:
                    self._end = now + max(duration or math.inf, 2 * _WAIT)
                if (streams := scout.poll_streams(0 if self._link.found else _WAIT)) is not None:
                    self._consider(streams)
                if self._link.found and (session := self._session):
                    if delivery := self._link.read(session.samples_until_update, _WAIT):
                        self._localize(delivery, session)
                        self._after_publishing(delivery, session)
                    elif self._link.trouble:
                        self._say.enter("stalled")
                for marker in self._markers.pull(local_clock()):
                    self.mark(marker)
                for extension in self.extensions:
                    extension.on_tick(now)
                self._say.tick(now)

    @property
    def state(self) -> str:
        """As in `status`."""
        return self._say.state

    def mark(self, marker: Marker) -> None:
        """Publish and record an event."""
        self._say.publisher.send("marker", messages.marker(marker))
        if self.recorder:
            self.recorder.mark(marker)
        for extension in self.extensions:
            extension.on_marker(marker)

    def announce(self) -> None:
        """Send `meta` again, after a change to the engine's settings."""
        self._say.announce()

    def stop(self) -> None:
        """Let `run` return after this turn."""
        self._end = -math.inf

    def _localize(self, delivery: Delivery, session: "Session") -> None:
        """From samples to subscribers. Whatever is done here, they wait for."""
        for chunk in delivery.fresh:
            sheet = session.process(chunk)
            if self._say.state != "running":
                self._refusal = None
                self._say.enter("running" if session.past_priming else "priming")
            if sheet.times:
                for extension in self.extensions:
                    extension.on_updates(sheet.updates())
                self._say.send(sheet)

    def _after_publishing(self, delivery: Delivery, session: "Session") -> None:
        for marker in self._markers.within(delivery.whole):
            self.mark(marker)
        if self.recorder:
            self.recorder.write(delivery.whole)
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
            scout = stack.enter_context(closing(StreamResolver(self._markers.follow)))
            stack.callback(lambda: self._say.enter("stalled" if self._session else "waiting"))
            stack.callback(self._link.close)
            self._say.tick(local_clock())
            with self._say.meanwhile():
                from alcmv_stream.service.startup import check_files, compile_kernels

                with compile_kernels(self._settings):
                    check_files(self._settings)
                    for extension in self.extensions:
                        extension.prepare()
            raise_priority()
            yield scout

    def _consider(self, streams: list[ResolvedStream]) -> None:
        """Attach to one of the streams in reach, unless ours is well."""
        ours = self._link.found
        found = None
        if ours:
            self._chooser.beside(streams, delivering=self.state != "stalled")
            if self.state != "stalled":
                return
        try:
            if found := self._chooser.choose(streams, ours and ours.uid):
                self._attach(found)
            elif self._session is None:
                self._refusal = self._chooser.absence(streams)
            else:
                self._refusal = self._chooser.passed_over(streams)
        except LSL_ERRORS:  # it went while the head was being built
            self._say.enter("stalled")
        except InputError as error:
            if self._session is None:
                raise
            self._refusal = str(error)  # a running experiment is not ended by one wrong start of the amplifier
            if found:
                self._chooser.give_up(found, str(error))

    def _attach(self, found: ResolvedStream) -> None:
        from alcmv_stream.engine.session import Session

        began = local_clock()
        if self._session and self._session.header == found.header:
            self._session.restart()
        else:
            with self._say.meanwhile():
                session = Session(found.header, self._settings)
            self._filled = self._all_filled()
            self._session = session
            gc.freeze()  # a full collection over the libraries' objects would delay an update by many ms
        self._end += local_clock() - began
        self._chooser.attached(found)
        self._link.connect(found, self._session.selection.sfreq)
        self._markers.watch(found.header)
        self._refusal = None
        if self.recorder:
            self.recorder.begin(found.header)
        for extension in self.extensions:
            extension.on_attach(self._session)
        self._say.begin(self._session)
        self._say.enter("priming")

    def _all_filled(self) -> tuple[int, int]:
        (gaps, samples) = self._filled
        filler = self._session and self._session.dropouts
        return (gaps + filler.n_gaps, samples + filler.n_lost) if filler else (gaps, samples)

    def _counters(self) -> dict[str, Any]:
        link = self._link
        logged = self.recorder and self.recorder.warning
        (gaps, samples) = self._all_filled()
        others = (text for extension in self.extensions for text in extension.warnings())
        return {
            "gaps": link.gaps + gaps,
            "dropped_samples": link.dropped + samples,
            "measured_sfreq": link.sfreq,
            "warnings": list(filter(None, [self._refusal, *link.warnings(), logged, *others])),
            "logged": logged,
        }
