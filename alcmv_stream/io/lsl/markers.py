"""Every marker stream in reach, and the trigger channels among the EEG, as one source of events."""

import math
from collections import deque
from contextlib import suppress

import pylsl

from alcmv_stream.io.lsl.discovery import LSL_ERRORS, ResolvedStream, disconnect
from alcmv_stream.io.markers import MarkerStreamDecoder, TriggerDecoder, is_marker_stream
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader

_PLAUSIBLE = 600.0  # seconds; a stamp further from now is on some other clock
_SAME = 0.03  # seconds within which a trigger and a stream's marker with its label are one event
_PROBE = 1.0  # seconds between tries of a silent stream, which show whether it has gone
_AT_ONCE = 256  # samples


class _MarkerInlet:
    """One marker stream. It raises one of `LSL_ERRORS` when that has gone."""

    def __init__(self, found: ResolvedStream) -> None:
        self._inlet = inlet = pylsl.StreamInlet(found.info, max_buflen=60, recover=False, as_numpy=True)
        self._events = MarkerStreamDecoder(found.info.type(), found.info.nominal_srate(), found.header.labels)
        self._size = 1 if found.info.channel_format() == pylsl.cf_string else _AT_ONCE  # text is slow in chunks
        self._offset = 0.0
        self._probe_due = -math.inf
        inlet.info(timeout=2)
        inlet.open_stream(timeout=2)
        with suppress(pylsl.util.TimeoutError):
            self._offset = inlet.time_correction(timeout=1)

    def pull(self, now: float) -> list[Marker]:
        if now < self._probe_due and not self._inlet.samples_available():
            return []
        self._probe_due = now + _PROBE
        markers = []
        with suppress(*LSL_ERRORS):
            self._offset = self._inlet.time_correction(timeout=0)
        for _ in range(_AT_ONCE // self._size):
            rows, stamps = self._inlet.pull_chunk(0.0, self._size)
            markers += self._events(rows, stamps + self._offset)
            if not self._inlet.samples_available():
                break
        return [marker if abs(now - marker.t) < _PLAUSIBLE else marker._replace(t=now) for marker in markers]

    def close(self) -> None:
        disconnect(self._inlet)


class MarkerInlets:
    """Times are on this computer's clock. One thread may call `follow` while another calls the rest."""

    def __init__(self) -> None:
        self._readers: dict[str, _MarkerInlet] = {}
        self._triggers: TriggerDecoder | None = None
        self._unmatched: tuple[deque[Marker], deque[Marker]] = deque(maxlen=32), deque(maxlen=32)

    def follow(self, streams: list[ResolvedStream]) -> None:
        """Open the marker streams among these."""
        for found in streams:
            info = found.info
            text = found.info.channel_format() == pylsl.cf_string
            wanted = is_marker_stream(info.type(), info.nominal_srate(), info.channel_count(), text)
            if wanted and found.uid not in self._readers:
                with suppress(*LSL_ERRORS):
                    self._readers[found.uid] = _MarkerInlet(found)

    def watch(self, header: StreamHeader) -> None:
        """The EEG that `within` is given comes, from now on, from a new stream with this header."""
        self._triggers = TriggerDecoder(header)

    def within(self, chunk: Chunk) -> list[Marker]:
        """The events on the trigger channels of the next EEG."""
        found = self._triggers(chunk.samples, chunk.times) if self._triggers else []
        return found and self._new(found, *self._unmatched)

    def pull(self, now: float) -> list[Marker]:
        """The events that the marker streams have sent."""
        found = []
        for uid, reader in self._readers.copy().items():
            try:
                found += reader.pull(now)
            except LSL_ERRORS:
                self._readers.pop(uid).close()
        return found and self._new(found, *reversed(self._unmatched))

    def close(self) -> None:
        while self._readers:
            self._readers.popitem()[1].close()

    @staticmethod
    def _new(markers: list[Marker], ours: deque[Marker], theirs: deque[Marker]) -> list[Marker]:
        """Some programs, `replay` among them, send each event both ways. The one that comes second is dropped."""
        new = []
        for marker in markers:
            twins = (other for other in theirs if other.label == marker.label and abs(other.t - marker.t) < _SAME)
            if twin := next(twins, None):
                theirs.remove(twin)
            else:
                ours.append(marker)
                new.append(marker)
        return new
