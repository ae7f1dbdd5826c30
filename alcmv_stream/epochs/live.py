"""The service's side of `run --events`, the contrast that grows trial by trial.

The service's thread only copies samples. A worker process, `epochs.online_contrast`, does the rest at a low priority:
a thread would hold Python's lock for milliseconds at a time, and delay updates by as much.
"""

import logging
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from alcmv_stream._utils import processes
from alcmv_stream.epochs.events import Event, EventSelection, describe_events
from alcmv_stream.errors import did_you_mean
from alcmv_stream.io.stream import Marker
from alcmv_stream.results import Array, Update
from alcmv_stream.service.control import ServiceExtension
from alcmv_stream.settings import Settings

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session
    from alcmv_stream.forward.leadfield import LeadField
    from alcmv_stream.inverse.updates import Frame
    from alcmv_stream.service.publisher import Publisher

log = logging.getLogger(__name__)

# Chosen, not fitted.
_SEND_PERIOD = 0.25  # seconds between deliveries to the worker
_MISSING_AFTER_SECONDS = 30.0  # an event that has not come by then gets a warning,
_MISSING_AFTER_EVENTS = 10  # or after this many other events
_MAX_LABELS = 200  # that are counted
_EXIT_TIMEOUT = 2.0  # seconds that the worker gets to end by itself


class ContrastSetup(NamedTuple):
    """What the worker needs to start a contrast on a new stream."""

    head: "LeadField"
    sfreq: float
    selection: EventSelection
    settings: Settings
    regions_file: Path | None


class UpdateSamples(NamedTuple):
    """One update's samples."""

    t: float  # of the newest
    samples: Array  # (n_samples, n_channels), volts, before the band-pass
    good: Array  # (n_channels,) of bool
    usable: bool
    after_gap: bool
    removed: Array | None = None  # (n, n_channels): the scalp patterns that cleaning has taken out


class LiveContrast(ServiceExtension):
    """Sends samples and events to the worker through `outbox`, and publishes the messages in `results`."""

    def __init__(self, selection: EventSelection, publisher: "Publisher", regions_file: Path | None) -> None:
        self.outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.results: deque[dict[str, Any]] = deque(maxlen=64)
        self.failed = False  # the worker has gone
        self._selection = selection
        self._publisher = publisher
        self._regions_file = regions_file
        self._session: Session | None = None
        self._unsent: list[UpdateSamples] = []
        self._next_send = 0.0
        self._seconds_sent = 0.0
        self._counts = Counter[str]()
        self._missing_names = selection.unmatched_names([])
        self._warnings: list[str] = []

    def on_attach(self, session: "Session") -> None:
        if session is self._session:
            return
        if self._session:
            log.warning("The stream's channels or rate have changed, so the contrast starts again.")
        self._session = session
        self._unsent = []
        engine = session.engine
        engine.stages.append(self._copy_samples)
        self._send(
            ContrastSetup(replace(engine.head), engine.sfreq, self._selection, engine.settings, self._regions_file)
        )

    def on_marker(self, marker: Marker) -> None:
        if marker.label in self._counts or len(self._counts) < _MAX_LABELS:
            self._counts[marker.label] += 1
        if self._missing_names:
            unmatched = self._selection.unmatched_names([marker.label])
            self._missing_names = [name for name in self._missing_names if name in unmatched]
        self._send(Event(marker.t, marker.label, marker.duration))

    def on_tick(self, now: float) -> None:
        if now >= self._next_send and self._unsent and self._session:
            self._seconds_sent += len(self._unsent) * self._session.engine.cy / self._session.engine.sfreq
            self._send(self._unsent)
            self._next_send = now + _SEND_PERIOD
            self._unsent = []
        if self.results:
            message = self.results.popleft()
            self._warnings = message["warnings"]
            self._publisher.keep("contrast", message)

    def warnings(self) -> list[str]:
        if self.failed:
            return ["The live contrast has stopped; all else goes on. `contrast` can work on a --record file."]
        overdue = self._seconds_sent > _MISSING_AFTER_SECONDS or self._counts.total() >= _MISSING_AFTER_EVENTS
        if self._missing_names and overdue:
            name = self._missing_names[0]
            counts = self._counts
            seen = describe_events(counts) if counts else "No marker has come: check the program that sends them."
            return [f"The contrast waits for the event {name!r}.{did_you_mean(name, counts)} {seen}"]
        return self._warnings

    def _copy_samples(self, update: Update, frame: "Frame") -> None:
        usable = frame.trusted and not frame.silent
        samples = frame.broadband.copy()
        self._unsent.append(UpdateSamples(update.t, samples, frame.good, usable, frame.after_gap, frame.removed))

    def _send(self, item: Any) -> None:
        if not self.failed:
            self.outbox.put(item)


@contextmanager
def live_contrast(
    selection: EventSelection, publisher: "Publisher", regions_file: Path | None
) -> Iterator[LiveContrast]:
    """The extension, with its worker. That lives until its input closes, however this process ends."""
    extension = LiveContrast(selection, publisher, regions_file)
    options: dict[str, Any] = {"env": os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}}
    if sys.platform == "win32":
        options["creationflags"] = subprocess.BELOW_NORMAL_PRIORITY_CLASS
    command = processes.python_module_command("alcmv_stream.epochs.online_contrast")
    worker = processes.start_child(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
    threads = [
        threading.Thread(target=work, args=(pipe, extension), name="contrast", daemon=True)
        for work, pipe in ((_write_outbox, worker.stdin), (_read_results, worker.stdout))
    ]
    for thread in threads:
        thread.start()
    try:
        yield extension
    finally:
        extension.outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            worker.wait(_EXIT_TIMEOUT)
        processes.stop_child(worker)
        for thread in threads:
            thread.join()


def _write_outbox(pipe: IO[bytes], extension: LiveContrast) -> None:
    with suppress(OSError), pipe:
        while (item := extension.outbox.get()) is not None:
            pickle.dump(item, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()


def _read_results(pipe: IO[bytes], extension: LiveContrast) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            extension.results.append(pickle.load(pipe))
    extension.failed = True
