"""Which stream the service follows, at first and after it has lost one."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pylsl
from pylsl.lib import lib

from alcmv_stream.errors import InputError, did_you_mean
from alcmv_stream.io.stream import StreamHeader, choose_eeg_stream, eeg_stream_score, parse_header

# JOINED acquire.lsl.scout
# Which streams are in reach.


log = logging.getLogger(__name__)

LSL_ERRORS = (pylsl.util.LostError, pylsl.util.TimeoutError, pylsl.util.InternalError)
_RESOLVE = 1.0  # seconds; liblsl asks its known peers only after half of that


class ResolvedStream(NamedTuple):
    uid: str
    info: Any  # a pylsl.StreamInfo
    header: StreamHeader
    source_id: str  # the same after a restart, if the program keeps to LSL's rule; it may be empty
    host: str

    @property
    def source(self) -> tuple[str, str, str]:
        """What tells one amplifier from another, as far as anything does."""
        return self.header.name, self.source_id, self.host


def disconnect(inlet: Any) -> None:
    """End an inlet now, whoever still refers to it.

    liblsl logs an error if the outlet goes first, and `close_stream` makes it log the same one.
    """
    handle = inlet.obj
    inlet.obj = None
    lib.lsl_destroy_inlet(handle)


def resolve_streams(known: dict[str, ResolvedStream | None]) -> list[ResolvedStream]:
    """The streams that answer now. `known` keeps their headers from one look to the next."""
    infos = {info.uid(): info for info in pylsl.resolve_streams(_RESOLVE)}
    for uid in known.keys() - infos.keys():
        del known[uid]
    for uid in infos.keys() - known.keys():
        with suppress(*LSL_ERRORS):  # gone again, or busy: the next look will tell
            try:
                xml = pylsl.StreamInlet(info := infos[uid], max_buflen=1, recover=False).info(timeout=2).as_xml()
                known[uid] = ResolvedStream(uid, info, parse_header(xml), info.source_id(), info.hostname())
            except InputError as error:
                log.warning("%s", error)
                known[uid] = None
    return sorted(filter(None, known.values()), key=lambda found: (found.header.name, found.uid))


class StreamResolver:
    """Keeps looking, in a thread, which also gives what each look finds to `on_look`."""

    def __init__(self, on_look: Callable[[list[ResolvedStream]], None]) -> None:
        self._streams: list[ResolvedStream] = []
        self._looked = threading.Event()
        self._on_look = on_look
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="scout", daemon=True)
        self._thread.start()

    def poll_streams(self, wait: float) -> list[ResolvedStream] | None:
        """The streams in reach, if a look has ended since the last call, or ends within `wait` seconds."""
        if not (self._looked.wait(wait) if wait else self._looked.is_set()):
            return None
        self._looked.clear()
        return self._streams

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def _work(self) -> None:
        known: dict[str, ResolvedStream | None] = {}
        while not self._closing.is_set():
            self._streams = resolve_streams(known)
            self._looked.set()
            self._on_look(self._streams)


# JOINED live.attachment
# Which stream the service follows, at first and after it has lost one.


class StreamChooser:
    """Never moves to another person's amplifier.

    A stream that was seen beside ours is someone else's, also after it has restarted. A stream with our
    `source_id` is ours. But some programs make up a new `source_id` at each launch, so an unknown stream is taken
    too, if it is on the same computer as ours and cannot be one of the others.
    """

    def __init__(self, name: str | None, reach: str) -> None:
        self._name = name
        self._reach = reach
        self._ours: ResolvedStream | None = None
        self._keeps_id = False  # ours has restarted with the source_id that it had
        self._unusable: dict[str, str] = {}  # uid: why
        self._other_uids: set[str] = set()
        self._other_sources: set[tuple[str, str, str]] = set()
        self._crowd: Counter[tuple[str, str]] = Counter()  # the most others seen at once, by name and computer

    def choose(self, streams: list[ResolvedStream], current: str | None = None) -> ResolvedStream | None:
        """The stream to attach to, other than the one whose uid is `current`. Several raise `InputError`."""
        fitting = [found for found in self._wanted(streams) if found.uid not in (current, *self._unusable)]
        if ours := self._ours:
            fitting = [found for found in fitting if self._may_be_ours(found, ours, streams)]
            fitting = [found for found in fitting if found.source == ours.source] or fitting
        return fitting[choose_eeg_stream([found.header for found in fitting], self._name)] if fitting else None

    def attached(self, found: ResolvedStream) -> None:
        if (ours := self._ours) and found.uid != ours.uid:
            self._keeps_id = bool(found.source_id) and found.source == ours.source
            if found.source != ours.source:
                log.info("Following %r, which has another source_id than the stream before.", found.header.name)
        self._ours = found

    def beside(self, streams: list[ResolvedStream], delivering: bool) -> None:
        """Take note of what is in reach while our stream is connected, and perhaps `delivering` samples."""
        ours = self._ours
        if ours is None or not (delivering or any(found.uid == ours.uid for found in streams)):
            return
        # Beside a silent stream, one with its source_id is the same amplifier's program, started again.
        again = [] if delivering or not ours.source_id else [ours.source]
        others = [found for found in streams if found.uid != ours.uid and found.source not in again]
        self._other_uids.update(found.uid for found in others)
        self._other_sources.update(found.source for found in others)
        self._crowd |= Counter((found.header.name, found.host) for found in others)

    def give_up(self, found: ResolvedStream, why: str) -> None:
        self._unusable[found.uid] = why

    def absence(self, streams: list[ResolvedStream]) -> str:
        """Why there is nothing to attach to at first."""
        names = [found.header.name for found in streams]
        wanted = "EEG stream" if self._name is None else f"stream called {self._name!r}"
        seen = f" In reach: {', '.join(map(repr, names))}." if names else ""
        hint = did_you_mean(self._name or "", names)
        return f"No stream found: waiting for {'a' if self._name else 'an'} {wanted}.{seen}{hint} {self._reach}"

    def passed_over(self, streams: list[ResolvedStream]) -> str | None:
        """A warning about a stream that the user may expect to be followed in place of the lost one."""
        ours = self._ours
        for found in self._wanted(streams):
            if found.uid in self._unusable:
                return self._unusable[found.uid]
            if ours and found.uid != ours.uid and not self._may_be_ours(found, ours, streams):
                return (
                    f"The stream {found.header.name!r} on {found.host} is not followed, because it may be another "
                    "person's amplifier. If it is the right one, start this command again."
                )
        return None

    def _wanted(self, streams: list[ResolvedStream]) -> list[ResolvedStream]:
        if self._name is None:
            return [found for found in streams if eeg_stream_score(found.header)]
        named = [found for found in streams if found.header.name.lower() == self._name.lower()]
        return [found for found in named if found.header.sfreq] or named

    def _may_be_ours(self, found: ResolvedStream, ours: ResolvedStream, streams: list[ResolvedStream]) -> bool:
        if found.uid == ours.uid:
            return True
        if self._is_other(found, ours):
            return False
        if found.source_id and found.source == ours.source and found.source not in self._other_sources:
            return True
        if found.host != ours.host or (self._keeps_id and found.source != ours.source):
            return False
        kin = found.header.name, found.host
        present = [other for other in streams if (other.header.name, other.host) == kin and self._is_other(other, ours)]
        if found.header.name != ours.header.name:
            return not self._crowd[kin]
        return len(present) >= self._crowd[kin]  # or else it may be one of them, restarted

    def _is_other(self, found: ResolvedStream, ours: ResolvedStream) -> bool:
        known = found.source_id and found.source in self._other_sources and found.source != ours.source
        return bool(known) or found.uid in self._other_uids
