"""Sending samples and markers over LSL as an amplifier would, and replaying a recording that way."""

import logging
import math
import time
import uuid
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pylsl

from alcmv_stream.io.amplifiers import correct_header
from alcmv_stream.io.stream import Recording, StreamHeader, write_positions, xml_safe
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_MIN_PUSH_INTERVAL_S = 0.01
_MAX_SLEEP_S = 0.1
_MAX_REPLAYED_GAP_S = 5.0  # a longer gap in a recording is shortened to this
_LINGER_S = 0.3  # for the last samples to leave


def eeg_outlet(header: StreamHeader, kind: str = "EEG") -> Any:
    """A `pylsl.StreamOutlet` of float64 samples, which describes its channels as XDF does."""
    info = pylsl.StreamInfo(xml_safe(header.name), kind, len(header.labels), header.sfreq, "double64", uuid.uuid4().hex)
    if header.manufacturer:
        info.desc().append_child_value("manufacturer", xml_safe(header.manufacturer))
    parent = info.desc().append_child("channels")
    channels = [parent.append_child("channel") for _ in header.labels]
    columns = {"label": header.labels, "type": header.types, "unit": header.units, "scaling_factor": header.scales}
    for tag, values in columns.items():
        for channel, value in zip(channels, values, strict=False):
            channel.append_child_value(tag, xml_safe(str(value)))
    write_positions(header, info.desc(), channels, _append_element)
    return pylsl.StreamOutlet(info, max_buffered=30)


def _append_element(parent: Any, tag: str, text: str) -> Any:
    return parent.append_child_value(tag, text).last_child() if text else parent.append_child(tag)


def marker_outlet(name: str) -> Any:
    """A `pylsl.StreamOutlet` of text markers."""
    return pylsl.StreamOutlet(pylsl.StreamInfo(xml_safe(name), "Markers", 1, 0.0, "string", uuid.uuid4().hex))


def push_on_time(outlet: Any, samples: Array, stamps: Array) -> Iterator[float]:
    """Push each sample when its stamp is due. Yields the time at least ten times a second."""
    n_sent = 0
    while n_sent < len(stamps):
        next_stop = int(np.searchsorted(stamps, stamps[n_sent] + _MIN_PUSH_INTERVAL_S))
        wait = stamps[next_stop - 1] - pylsl.local_clock()
        time.sleep(min(max(wait, 0), _MAX_SLEEP_S))
        now = pylsl.local_clock()
        n_due = int(np.searchsorted(stamps, now, "right"))
        if n_due > n_sent:
            outlet.push_chunk(samples[n_sent:n_due], stamps[n_sent:n_due].tolist())
            n_sent = n_due
        yield now


def replay_recording(
    recording: Recording, settings: Settings, name: str, speed: float, loop: bool, duration: float | None
) -> None:
    """Stream a recording as `name`, and its markers as `name`-markers, at `speed` times real time."""
    header = replace(correct_header(recording.header, settings), name=name)
    eeg = eeg_outlet(header)
    markers = marker_outlet(f"{name}-markers") if recording.markers else None
    seconds = recording.n_samples / header.sfreq
    log.info("Playing %r: %d channels at %g Hz, %.0f s.", name, len(header.labels), header.sfreq, seconds)
    if header.applied_metadata:
        log.info("Honoured in %r: %s.", recording.header.name, "; ".join(header.applied_metadata))
    start = pylsl.local_clock()
    end = start + (duration or math.inf)
    while True:
        unsent = deque(recording.markers)
        for chunk in recording.chunks():
            start -= max(chunk.gap - _MAX_REPLAYED_GAP_S, 0) / speed
            stamps = start + chunk.times / speed
            for now in push_on_time(eeg, chunk.samples, stamps):
                while markers and unsent and start + unsent[0].t / speed <= now:
                    event = unsent.popleft()
                    markers.push_sample([event.label], start + event.t / speed)
                if now >= end:
                    return
        start = stamps[-1] + 1 / (header.sfreq * speed)
        if not loop:
            time.sleep(_LINGER_S)
            return
