"""Resolving the LSL streams in reach, and choosing the one to follow, at first and after it was lost."""

import logging
import sys
import threading
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pylsl

from alcmv_stream.errors import InputError, did_you_mean
from alcmv_stream.io.stream import StreamHeader, choose_eeg_stream, eeg_stream_score, parse_header

log = logging.getLogger(__name__)

LSL_ERRORS = (pylsl.util.LostError, pylsl.util.TimeoutError, pylsl.util.InternalError)
OPEN_TIMEOUT_S = 2.0  # for a stream's header, and for its first connection
_RESOLVE_S = 1.0  # liblsl asks its known peers only after half of this


class ResolvedStream(NamedTuple):
    uid: str  # new at each start of the outlet
    info: Any  # a pylsl.StreamInfo
    header: StreamHeader
    source_id: str  # the same after a restart, if the program keeps to LSL's rule; it may be empty
    host: str

    @property
    def identity(self) -> tuple[str, str, str]:
        """The name, source_id and host: all that LSL offers to tell one amplifier from another."""
        return self.header.name, self.source_id, self.host

    @property
    def name_and_host(self) -> tuple[str, str]:
        return self.header.name, self.host


def release_inlets_in_traceback() -> None:
    """Call when dropping an inlet, so that pylsl destroys it now, also while an exception is being handled.

    liblsl logs an error if the outlet ends before its inlet, and `close_stream` logs the same one. pylsl destroys an
    inlet with its last reference, and the traceback of a Ctrl-C during a pull holds one.
    """
    error = sys.exception()
    for frame, _ in traceback.walk_tb(error.__traceback__ if error else None):
        if frame.f_globals.get("__package__") == pylsl.__name__:
            frame.clear()


def resolve_streams(cache: dict[str, ResolvedStream | None]) -> list[ResolvedStream]:
    """The streams that answer now, by name. `cache` keeps their headers between calls, or None for a faulty one."""
    infos = {info.uid(): info for info in pylsl.resolve_streams(_RESOLVE_S)}
    for uid in cache.keys() - infos.keys():
        del cache[uid]
    for uid in infos.keys() - cache.keys():
        info = infos[uid]
        with suppress(*LSL_ERRORS):  # it has gone again, or is busy; the next call tries anew
            xml = pylsl.StreamInlet(info, max_buflen=1, recover=False).info(timeout=OPEN_TIMEOUT_S).as_xml()
            try:
                cache[uid] = ResolvedStream(uid, info, parse_header(xml), info.source_id(), info.hostname())
            except InputError as error:
                log.warning("%s", error)
                cache[uid] = None
    return sorted(filter(None, cache.values()), key=lambda stream: (stream.header.name, stream.uid))


class StreamResolver:
    """Resolves streams again and again in a thread, which calls `on_resolved` with each result."""

    def __init__(self, on_resolved: Callable[[list[ResolvedStream]], None]) -> None:
        self._streams: list[ResolvedStream] = []
        self._has_result = threading.Event()
        self._on_resolved = on_resolved
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._resolve_until_closed, name="resolver", daemon=True)
        self._thread.start()

    def poll_streams(self, timeout: float) -> list[ResolvedStream] | None:
        """The streams in reach, if a search has ended since the last call, or ends within `timeout` seconds."""
        has_result = self._has_result.wait(timeout) if timeout else self._has_result.is_set()
        if not has_result:
            return None
        self._has_result.clear()
        return self._streams

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def _resolve_until_closed(self) -> None:
        cache: dict[str, ResolvedStream | None] = {}
        while not self._closing.is_set():
            self._streams = resolve_streams(cache)
            self._has_result.set()
            self._on_resolved(self._streams)


class StreamChooser:
    """Chooses the EEG stream, and never moves to another person's amplifier.

    A stream that was seen beside ours is someone else's, also after it has restarted. A stream with our
    `source_id` is ours. But some programs make up a new `source_id` at each launch, so an unknown stream is taken
    too, if it is on the same computer as ours and cannot be one of the others.

    `name` is the stream that the user asked for, if any. `scope` is a sentence on where streams are looked for.
    """

    def __init__(self, name: str | None, scope: str) -> None:
        self._name = name
        self._scope = scope
        self._ours: ResolvedStream | None = None
        self._keeps_source_id = False  # ours has restarted with the source_id that it had
        self._rejected: dict[str, str] = {}  # the reason, by uid
        self._other_uids: set[str] = set()
        self._other_identities: set[tuple[str, str, str]] = set()
        self._max_others: Counter[tuple[str, str]] = Counter()  # the most seen at once, by name and host

    def choose(self, streams: list[ResolvedStream], current_uid: str | None = None) -> ResolvedStream | None:
        """The stream to attach to, other than the current one. If several fit, it raises `InputError`."""
        excluded = (current_uid, *self._rejected)
        candidates = [stream for stream in self._matching(streams) if stream.uid not in excluded]
        if ours := self._ours:
            candidates = [stream for stream in candidates if self._may_be_ours(stream, ours, streams)]
            candidates = [stream for stream in candidates if stream.identity == ours.identity] or candidates
        if not candidates:
            return None
        return candidates[choose_eeg_stream([stream.header for stream in candidates], self._name)]

    def set_attached(self, stream: ResolvedStream) -> None:
        previous = self._ours
        if previous and stream.uid != previous.uid:
            same_identity = stream.identity == previous.identity
            self._keeps_source_id = bool(stream.source_id) and same_identity
            if not same_identity:
                log.info("Following %r, which has another source_id than the stream before.", stream.header.name)
        self._ours = stream

    def note_other_streams(self, streams: list[ResolvedStream], delivering: bool) -> None:
        """Remember as other people's the streams in reach while ours is connected, and perhaps `delivering` samples."""
        ours = self._ours
        if ours is None or not (delivering or any(stream.uid == ours.uid for stream in streams)):
            return
        others = [stream for stream in streams if stream.uid != ours.uid]
        if ours.source_id and not delivering:
            # Beside a silent stream, one with its source_id is the same amplifier's program, started again.
            others = [stream for stream in others if stream.identity != ours.identity]
        self._other_uids.update(stream.uid for stream in others)
        self._other_identities.update(stream.identity for stream in others)
        self._max_others |= Counter(stream.name_and_host for stream in others)

    def reject(self, stream: ResolvedStream, reason: str) -> None:
        """Never choose this stream again."""
        self._rejected[stream.uid] = reason

    def explain_absence(self, streams: list[ResolvedStream]) -> str:
        """Why there is nothing to attach to at first."""
        names = [stream.header.name for stream in streams]
        wanted = "EEG stream" if self._name is None else f"stream called {self._name!r}"
        article = "a" if self._name else "an"
        in_reach = f" In reach: {', '.join(map(repr, names))}." if names else ""
        hint = did_you_mean(self._name or "", names)
        return f"No stream found: waiting for {article} {wanted}.{in_reach}{hint} {self._scope}"

    def explain_ignored(self, streams: list[ResolvedStream]) -> str | None:
        """A warning about a stream that the user may expect to be followed in place of the lost one."""
        ours = self._ours
        for stream in self._matching(streams):
            if stream.uid in self._rejected:
                return self._rejected[stream.uid]
            if ours and not self._may_be_ours(stream, ours, streams):
                return (
                    f"The stream {stream.header.name!r} on {stream.host} is not followed, because it may be another "
                    "person's amplifier. If it is the right one, start this command again."
                )
        return None

    def _matching(self, streams: list[ResolvedStream]) -> list[ResolvedStream]:
        """Those with the wanted name, regularly sampled if any is. Without a name, those that look like EEG."""
        if self._name is None:
            return [stream for stream in streams if eeg_stream_score(stream.header)]
        named = [stream for stream in streams if stream.header.name.lower() == self._name.lower()]
        return [stream for stream in named if stream.header.sfreq] or named

    def _may_be_ours(self, stream: ResolvedStream, ours: ResolvedStream, streams: list[ResolvedStream]) -> bool:
        if stream.uid == ours.uid:
            return True
        if self._is_known_other(stream, ours):
            return False
        same_identity = stream.identity == ours.identity
        if stream.source_id and same_identity and stream.identity not in self._other_identities:
            return True
        if stream.host != ours.host or (self._keeps_source_id and not same_identity):
            return False
        n_seen_before = self._max_others[stream.name_and_host]
        if stream.header.name != ours.header.name:
            return n_seen_before == 0
        namesakes = [other for other in streams if other.name_and_host == stream.name_and_host]
        n_still_there = sum(self._is_known_other(other, ours) for other in namesakes)
        return n_still_there >= n_seen_before  # or else it may be one of them, restarted

    def _is_known_other(self, stream: ResolvedStream, ours: ResolvedStream) -> bool:
        if stream.uid in self._other_uids:
            return True
        return bool(stream.source_id) and stream.identity in self._other_identities and stream.identity != ours.identity
