"""`run --events`: a contrast that grows trial by trial.

The service's thread only copies samples. Another process, at a low priority, does the rest: a thread would hold
Python's lock for milliseconds at a time, and delay updates by as much.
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

_PERIOD = 0.25  # seconds between deliveries to the other process
# the seconds, or the other events, after which an event that has not come is missed
_PATIENCE = 30.0
_ENOUGH = 10
_MOST_LABELS = 200


class ContrastSetup(NamedTuple):
    head: "LeadField"
    sfreq: float
    request: EventSelection
    settings: Settings
    regions_file: Path | None


class UpdateSamples(NamedTuple):
    """One update's samples."""

    t: float  # of the newest
    samples: Array
    good: Array
    usable: bool
    after_gap: bool


class LiveContrast(ServiceExtension):
    def __init__(self, request: EventSelection, publisher: "Publisher", regions_file: Path | None) -> None:
        self.outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.results: deque[dict[str, Any]] = deque(maxlen=64)
        self.failed = False  # the other process has gone
        self._request = request
        self._publisher = publisher
        self._regions_file = regions_file
        self._session: Session | None = None
        self._pieces: list[UpdateSamples] = []
        self._due = self._seconds = 0.0
        self._counts = Counter[str]()
        self._unseen = request.unmatched_names([])
        self._warnings: list[str] = []

    def on_attach(self, session: "Session") -> None:
        if session is self._session:
            return
        if self._session:
            log.warning("The stream's channels or rate have changed, so the contrast starts again.")
        self._session = session
        self._pieces = []
        engine = session.engine
        engine.stages.append(self._copy)
        self._send(
            ContrastSetup(replace(engine.head), engine.sfreq, self._request, engine.settings, self._regions_file)
        )

    def on_marker(self, marker: Marker) -> None:
        if marker.label in self._counts or len(self._counts) < _MOST_LABELS:
            self._counts[marker.label] += 1
        if self._unseen:
            self._unseen = [name for name in self._unseen if name in self._request.unmatched_names([marker.label])]
        self._send(Event(marker.t, marker.label, marker.duration))

    def on_tick(self, now: float) -> None:
        if now >= self._due and self._pieces and self._session:
            self._seconds += len(self._pieces) * self._session.engine.cy / self._session.engine.sfreq
            self._send(self._pieces)
            self._due = now + _PERIOD
            self._pieces = []
        if self.results:
            message = self.results.popleft()
            self._warnings = message["warnings"]
            self._publisher.keep("contrast", message)

    def warnings(self) -> list[str]:
        if self.failed:
            return ["The live contrast has stopped; all else goes on. `contrast` can work on a --record file."]
        if self._unseen and (self._seconds > _PATIENCE or self._counts.total() >= _ENOUGH):
            name = self._unseen[0]
            counts = self._counts
            seen = describe_events(counts) if counts else "No marker has come: check the program that sends them."
            return [f"The contrast waits for the event {name!r}.{did_you_mean(name, counts)} {seen}"]
        return self._warnings

    def _copy(self, update: Update, frame: "Frame") -> None:
        usable = frame.trusted and not frame.silent
        self._pieces.append(UpdateSamples(update.t, frame.broadband.copy(), frame.good, usable, frame.after_gap))

    def _send(self, item: Any) -> None:
        if not self.failed:
            self.outbox.put(item)


@contextmanager
def live_contrast(request: EventSelection, publisher: "Publisher", regions_file: Path | None) -> Iterator[LiveContrast]:
    """The extension, with its process. That lives until its input closes, however this process ends."""
    extension = LiveContrast(request, publisher, regions_file)
    options: dict[str, Any] = {"env": os.environ | {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}}
    if sys.platform == "win32":
        options["creationflags"] = subprocess.BELOW_NORMAL_PRIORITY_CLASS
    command = [sys.executable, "-m", "alcmv_stream.epochs.online_contrast"]
    child = processes.start_child(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
    threads = [
        threading.Thread(target=work, args=(pipe, extension), name="contrast", daemon=True)
        for work, pipe in ((_write, child.stdin), (_read, child.stdout))
    ]
    for thread in threads:
        thread.start()
    try:
        yield extension
    finally:
        extension.outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            child.wait(2)
        processes.stop_child(child)
        for thread in threads:
            thread.join()


def _write(pipe: IO[bytes], extension: LiveContrast) -> None:
    with suppress(OSError), pipe:
        while (item := extension.outbox.get()) is not None:
            pickle.dump(item, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()


def _read(pipe: IO[bytes], extension: LiveContrast) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
        while True:
            extension.results.append(pickle.load(pipe))
    extension.failed = True
