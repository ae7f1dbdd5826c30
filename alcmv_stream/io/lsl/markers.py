"""Every LSL marker stream in reach, and the trigger channels among the EEG, as one source of events."""

import math
from collections import deque
from contextlib import suppress

import pylsl

from alcmv_stream.io.lsl.discovery import LSL_ERRORS, OPEN_TIMEOUT_S, ResolvedStream, release_inlets_in_traceback
from alcmv_stream.io.markers import MarkerStreamDecoder, TriggerDecoder, is_marker_stream
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader, is_our_output

# Chosen, not fitted.
_MAX_STAMP_ERROR_S = 600.0  # a stamp further from now is on some other clock
_DUPLICATE_S = 0.03  # within this, a trigger and a stream's marker with its label are one event
_PROBE_INTERVAL_S = 1.0  # between pulls from a silent stream, which show whether it has gone
_MAX_PULL_SAMPLES = 256


class _MarkerInlet:
    """One marker stream. It raises one of `LSL_ERRORS` when that has gone."""

    def __init__(self, stream: ResolvedStream) -> None:
        info = stream.info
        self._inlet = pylsl.StreamInlet(info, max_buflen=60, recover=False, as_numpy=True)
        self._decode = MarkerStreamDecoder(info.type(), info.nominal_srate(), stream.header.labels)
        is_text = info.channel_format() == pylsl.cf_string
        self._chunk_size = 1 if is_text else _MAX_PULL_SAMPLES  # liblsl is slow with text in chunks
        self._clock_offset = 0.0
        self._probe_due = -math.inf
        self._inlet.info(timeout=OPEN_TIMEOUT_S)
        self._inlet.open_stream(timeout=OPEN_TIMEOUT_S)
        with suppress(pylsl.util.TimeoutError):
            self._clock_offset = self._inlet.time_correction(timeout=1)

    def pull(self, now: float) -> list[Marker]:
        if now < self._probe_due and not self._inlet.samples_available():
            return []
        self._probe_due = now + _PROBE_INTERVAL_S
        with suppress(*LSL_ERRORS):
            self._clock_offset = self._inlet.time_correction(timeout=0)
        markers = []
        for _ in range(_MAX_PULL_SAMPLES // self._chunk_size):
            samples, stamps = self._inlet.pull_chunk(0.0, self._chunk_size)
            markers += self._decode(samples, stamps + self._clock_offset)
            if not self._inlet.samples_available():
                break
        return [marker if abs(now - marker.t) < _MAX_STAMP_ERROR_S else marker._replace(t=now) for marker in markers]

    def close(self) -> None:
        del self._inlet
        release_inlets_in_traceback()


class MarkerInlets:
    """Events, timed on this computer's clock. One thread may call `open_streams` while another calls the rest."""

    def __init__(self) -> None:
        self._inlets: dict[str, _MarkerInlet] = {}
        self._trigger_decoder: TriggerDecoder | None = None
        # The latest events of each kind that have not come the other way too
        self._recent_triggers: deque[Marker] = deque(maxlen=32)
        self._recent_markers: deque[Marker] = deque(maxlen=32)

    def open_streams(self, streams: list[ResolvedStream]) -> None:
        """Open the marker streams among these. Our own phase triggers would come back as events, and are left out."""
        for stream in streams:
            info = stream.info
            is_text = info.channel_format() == pylsl.cf_string
            has_markers = is_marker_stream(info.type(), info.nominal_srate(), info.channel_count(), is_text)
            if has_markers and stream.uid not in self._inlets and not is_our_output(stream.header):
                with suppress(*LSL_ERRORS):
                    self._inlets[stream.uid] = _MarkerInlet(stream)

    def set_eeg_header(self, header: StreamHeader) -> None:
        """From now on, `triggers_in` is given the chunks of a new EEG stream with this header."""
        self._trigger_decoder = TriggerDecoder(header)

    def triggers_in(self, chunk: Chunk) -> list[Marker]:
        """The events on the trigger channels of the next chunk of EEG."""
        triggers = self._trigger_decoder(chunk.samples, chunk.times) if self._trigger_decoder else []
        return _drop_duplicates(triggers, self._recent_triggers, self._recent_markers)

    def pull(self, now: float) -> list[Marker]:
        """The events that the marker streams have sent."""
        markers = []
        for uid, inlet in self._inlets.copy().items():
            try:
                markers += inlet.pull(now)
            except LSL_ERRORS:
                self._inlets.pop(uid).close()
        return _drop_duplicates(markers, self._recent_markers, self._recent_triggers)

    def close(self) -> None:
        while self._inlets:
            _, inlet = self._inlets.popitem()
            inlet.close()


def _drop_duplicates(events: list[Marker], same_kind: deque[Marker], other_kind: deque[Marker]) -> list[Marker]:
    """Some programs, `replay` among them, send each event as a trigger and as a marker. The second is dropped."""
    new_events = []
    for event in events:
        matches = (
            other for other in other_kind if other.label == event.label and abs(other.t - event.t) < _DUPLICATE_S
        )
        if duplicate := next(matches, None):
            other_kind.remove(duplicate)
        else:
            same_kind.append(event)
            new_events.append(event)
    return new_events
