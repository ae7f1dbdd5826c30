"""The process behind `run --events`. It works until its input closes."""

import bisect
import os
import pickle
import queue
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from alcmv_stream._utils.storage import atomic_write
from alcmv_stream.epochs import output
from alcmv_stream.epochs.contrast import compute_contrast
from alcmv_stream.epochs.epoching import ContrastEpocher
from alcmv_stream.epochs.events import Event, EventSelection, contrast_timing
from alcmv_stream.epochs.live import ContrastSetup, UpdateSamples
from alcmv_stream.epochs.peaks import PeakMap
from alcmv_stream.epochs.trials import SignalBuffer, TooFewTrials, TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED events.growing
# A contrast that grows as samples and events come in.


MOST_TRIALS = 400  # the newest count, so that memory and the time for one result stay bounded
_LATE = 0.1  # seconds that a trial waits for the marker that may end it
_KEPT = 15.0  # seconds of signal beyond those that a trial needs, for markers that come late
_MOST_EVENTS = 2000


class OnlineContrast:
    def __init__(self, head: LeadField, sfreq: float, request: EventSelection, settings: Settings) -> None:
        self._request = request
        self._settings = settings
        self._tape = SignalBuffer(sfreq)
        self._cut = ContrastEpocher()
        self._trials = TrialSet(head, sfreq, (", ".join(request.events), ", ".join(request.against)))
        self._events: list[Event] = []
        self._waiting: list[Event] = []
        self._sides: dict[str, bool] = {}
        self._reach = _KEPT + (
            2 * max(map(abs, request.span)) + request.span[1] - request.span[0] if request.span else 0
        )

    @property
    def t(self) -> float:
        """Of the newest sample."""
        return self._tape.end

    def mark(self, event: Event) -> None:
        sides = self._request.conditions([event.label])
        self._sides |= sides
        bisect.insort(self._events, event)
        del self._events[:-_MOST_EVENTS]
        self._waiting = [each for each in [*self._waiting, event][-_MOST_EVENTS:] if each.label in self._sides]

    def take(self, samples: Array, times: Array, gap: float) -> bool:
        """Whether these samples, in volts, end a trial."""
        self._tape.append(samples, times, gap)
        waiting = self._waiting
        self._waiting = []
        for event in waiting:
            i = min(bisect.bisect_left(self._events, event), len(self._events) - 1)
            cue = contrast_timing(i, self._events, self._sides, self._request) if self._events[i] == event else None
            if cue and cue.t + cue.span[1] + _LATE > self.t:
                self._waiting.append(event)
            elif cue:
                self._cut.take(self._tape, cue, self._trials)
        del self._trials.items[:-MOST_TRIALS]
        self._tape.discard_before(
            self.t - self._reach - 2 * max((event.duration for event in self._waiting), default=0)
        )
        return len(self._waiting) < len(waiting)

    def findings(self) -> PeakMap:
        """Until there are enough trials they have no peaks."""
        try:
            return compute_contrast(self._trials, self._settings, courses=False)
        except InputError as error:
            trials = self._trials
            against = self._trials.against
            return PeakMap(
                kind="contrast",
                head=trials.head,
                method="alcmv",
                band=self._settings.band,
                span=self._request.span or (trials.items[-1].cue.span if trials.items else (0.0, 0.0)),
                names=trials.names,
                used=(int((~against).sum()), int(against.sum())),
                left_out=Counter(trials.left_out),
                bad={},
                values=np.zeros(trials.head.n_voxels),
                threshold=0.0,
                peaks=[],
                times=np.zeros(0),
                courses=np.zeros((0, 0)),
                against_courses=None,
                warnings=[] if isinstance(error, TooFewTrials) else [str(error)],
            )


# JOINED live.contrast_worker
# The process behind `run --events`. It works until its input closes.
#
# Its parent sends it, in order, a `ContrastSetup` for each new stream, events, and frames. It answers with messages.


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this
    if sys.platform != "win32":
        os.nice(10)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pipe = os.fdopen(os.dup(0), "rb")
    with Path(os.devnull).open("rb") as nothing:  # on Windows, loading a library waits for a read of stdin to end
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_listen, args=(pipe, inbox), daemon=True).start()
    with suppress(BrokenPipeError), os.fdopen(os.dup(1), "wb") as out:
        for message in _messages(inbox):
            pickle.dump(message, out)
            out.flush()


def _listen(pipe: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    """In a thread, so that the parent never waits for a result to be finished."""
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(pipe))
    inbox.put(None)


def _messages(inbox: "queue.SimpleQueue[Any]") -> Iterator[dict[str, Any]]:
    """One after each trial. Trials that end while a result is being worked out share the next."""
    start = None
    growing = None
    grown = False
    while (item := inbox.get()) is not None:
        if isinstance(item, ContrastSetup):
            start = item
            growing = OnlineContrast(item.head, item.sfreq, item.request, item.settings)
            grown = False
        elif growing and isinstance(item, Event):
            growing.mark(item)
        elif growing and start:
            for piece in item:
                grown |= growing.take(*_unpacked(piece, start.sfreq))
        if grown and growing and start and inbox.empty():
            findings = growing.findings()
            grown = False
            trouble = _save(start.regions_file, findings) if start.regions_file and findings.peaks else []
            yield output.contrast_message(growing.t, findings) | {"warnings": findings.warnings + trouble}


def _unpacked(piece: UpdateSamples, sfreq: float) -> tuple[Any, Any, float]:
    times = piece.t - np.arange(len(piece.samples))[::-1] / sfreq
    return np.where(piece.good & piece.usable, piece.samples, np.nan), times, np.inf if piece.after_gap else 0.0


def _save(path: Path, findings: PeakMap) -> list[str]:
    try:
        with atomic_write(path) as draft:
            output.write_regions(draft, findings)
    except OSError as error:
        return [f"The regions could not be saved as {path}: {error.strerror}. They are tried again after each trial."]
    return []


if __name__ == "__main__":
    main()
