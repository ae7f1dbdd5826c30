"""A contrast that grows as samples and events come in, and the worker process that runs it for `run --events`.

The parent, `epochs.live`, sends the worker a `ContrastSetup` for each new stream, and then events and lists of
`UpdateSamples`, in order. The worker answers with messages of the topic `contrast`, until its input closes.
"""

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
from alcmv_stream.epochs.contrast import compute_contrast
from alcmv_stream.epochs.epoching import ContrastEpocher, SignalBuffer
from alcmv_stream.epochs.events import Event, EventSelection, contrast_timing
from alcmv_stream.epochs.live import ContrastSetup, UpdateSamples
from alcmv_stream.epochs.output import contrast_message, write_regions
from alcmv_stream.epochs.peaks import PeakMap
from alcmv_stream.epochs.trials import TooFewTrials, TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Chosen, not fitted.
MAX_TRIALS = 400  # the newest count, so that memory and the time for one result stay bounded
_MAX_EVENTS = 2000
_END_MARKER_WAIT = 0.1  # seconds that a trial waits for a marker that may end it
_LATE_MARKER_MARGIN = 15.0  # seconds of signal that are kept beyond what a trial needs, for markers that come late


class OnlineContrast:
    def __init__(self, head: LeadField, sfreq: float, selection: EventSelection, settings: Settings) -> None:
        self._selection = selection
        self._settings = settings
        self._buffer = SignalBuffer(sfreq)
        self._epocher = ContrastEpocher()
        self._trials = TrialSet(head, sfreq, (", ".join(selection.events), ", ".join(selection.against)))
        self._events: list[Event] = []  # of every label, in order of time
        self._pending: list[Event] = []  # the selected ones whose trials have not ended
        self._conditions: dict[str, bool] = {}
        self._history = _LATE_MARKER_MARGIN  # seconds that the buffer holds
        if selection.span:
            tmin, tmax = selection.span
            self._history += 2 * max(abs(tmin), abs(tmax)) + tmax - tmin

    @property
    def t(self) -> float:
        """Of the newest sample."""
        return self._buffer.end

    def add_event(self, event: Event) -> None:
        self._conditions |= self._selection.conditions([event.label])
        bisect.insort(self._events, event)
        del self._events[:-_MAX_EVENTS]
        self._pending = [each for each in [*self._pending, event][-_MAX_EVENTS:] if each.label in self._conditions]

    def set_removed(self, removed: Array | None) -> None:
        """These (n, n_channels) scalp patterns are missing from the signal, and so leave the lead field."""
        self._trials.removed = removed

    def add_samples(self, samples: Array, times: Array, gap: float) -> bool:
        """Returns whether these samples, in volts, end a trial."""
        self._buffer.append(samples, times, gap)
        pending = self._pending
        self._pending = []
        for event in pending:
            index = min(bisect.bisect_left(self._events, event), len(self._events) - 1)
            if self._events[index] != event:  # a flood of newer events has pushed it out
                continue
            timing = contrast_timing(index, self._events, self._conditions, self._selection)
            if timing.t + timing.span[1] + _END_MARKER_WAIT > self.t:
                self._pending.append(event)
            else:
                self._epocher.add_trial(self._buffer, timing, self._trials)
        del self._trials.items[:-MAX_TRIALS]
        longest = max((event.duration for event in self._pending), default=0)
        self._buffer.discard_before(self.t - self._history - 2 * longest)
        return len(self._pending) < len(pending)

    def result(self) -> PeakMap:
        """The contrast of the trials so far. Until there are enough, it has no peaks."""
        trials = self._trials
        try:
            return compute_contrast(trials, self._settings, courses=False)
        except InputError as error:
            newest_span = trials.items[-1].timing.span if trials.items else (0.0, 0.0)
            return PeakMap(
                kind="contrast",
                head=trials.head,
                method="alcmv",
                band=self._settings.band,
                span=self._selection.span or newest_span,
                names=trials.names,
                used=(int((~trials.against).sum()), int(trials.against.sum())),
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


def main() -> None:
    """The worker process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this
    if sys.platform != "win32":
        os.nice(10)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pipe = os.fdopen(os.dup(0), "rb")
    with Path(os.devnull).open("rb") as nothing:  # on Windows, loading a library waits for a read of stdin to end
        os.dup2(nothing.fileno(), 0)
    threading.Thread(target=_receive, args=(pipe, inbox), daemon=True).start()
    with suppress(BrokenPipeError), os.fdopen(os.dup(1), "wb") as out:
        for message in _contrast_messages(inbox):
            pickle.dump(message, out)
            out.flush()


def _receive(pipe: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    """Runs in a thread, so that the parent never waits for a result to be finished."""
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(pipe))
    inbox.put(None)


def _contrast_messages(inbox: "queue.SimpleQueue[Any]") -> Iterator[dict[str, Any]]:
    """One after each trial. Trials that end while a result is being computed share the next."""
    setup = contrast = None
    has_new_trial = False
    while (item := inbox.get()) is not None:
        if isinstance(item, ContrastSetup):
            setup = item
            contrast = OnlineContrast(item.head, item.sfreq, item.selection, item.settings)
            has_new_trial = False
        elif setup is None or contrast is None:
            continue
        elif isinstance(item, Event):
            contrast.add_event(item)
        else:
            for update in item:
                has_new_trial |= _add_update(contrast, update, setup.sfreq)
        if has_new_trial and inbox.empty():
            has_new_trial = False
            result = contrast.result()
            warnings = list(result.warnings)
            if setup.regions_file and result.peaks:
                warnings += _save_regions(setup.regions_file, result)
            yield contrast_message(contrast.t, result) | {"warnings": warnings}


def _add_update(contrast: OnlineContrast, update: UpdateSamples, sfreq: float) -> bool:
    contrast.set_removed(update.removed)
    samples = np.where(update.good & update.usable, update.samples, np.nan)
    times = update.t - np.arange(len(samples))[::-1] / sfreq
    return contrast.add_samples(samples, times, np.inf if update.after_gap else 0.0)


def _save_regions(path: Path, result: PeakMap) -> list[str]:
    """Returns a warning if that fails."""
    try:
        with atomic_write(path) as draft:
            write_regions(draft, result)
    except OSError as error:
        return [f"The regions could not be saved as {path}: {error.strerror}. They are tried again after each trial."]
    return []


if __name__ == "__main__":
    main()
