"""A recording as an LSL stream."""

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
from pylsl import local_clock

from alcmv_stream.io.amplifiers import correct_header
from alcmv_stream.io.stream import Recording, StreamHeader, write_positions, xml_safe
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.lsl.outlet
# Sending samples and markers as an amplifier would.


_PUSH = 0.01  # seconds between pushes, at least


def eeg_outlet(header: StreamHeader, kind: str = "EEG") -> Any:
    info = pylsl.StreamInfo(xml_safe(header.name), kind, len(header.labels), header.sfreq, "double64", uuid.uuid4().hex)
    if header.manufacturer:
        info.desc().append_child_value("manufacturer", xml_safe(header.manufacturer))
    parent = info.desc().append_child("channels")
    channels = [parent.append_child("channel") for _ in header.labels]
    columns = {"label": header.labels, "type": header.types, "unit": header.units, "scaling_factor": header.scales}
    for tag, values in columns.items():
        for channel, value in zip(channels, values, strict=False):
            channel.append_child_value(tag, xml_safe(str(value)))
    write_positions(header, info.desc(), channels, _add)
    return pylsl.StreamOutlet(info, max_buffered=30)


def _add(parent: Any, tag: str, text: str) -> Any:
    return parent.append_child_value(tag, text).last_child() if text else parent.append_child(tag)


def marker_outlet(name: str) -> Any:
    return pylsl.StreamOutlet(pylsl.StreamInfo(xml_safe(name), "Markers", 1, 0.0, "string", uuid.uuid4().hex))


def push_on_time(outlet: Any, samples: Array, stamps: Array) -> Iterator[float]:
    """Push each sample when its stamp is due. Yields the time at least ten times a second."""
    sent = 0
    while sent < len(stamps):
        ahead = min(int(np.searchsorted(stamps, stamps[sent] + _PUSH)), len(stamps)) - 1
        time.sleep(min(max(stamps[ahead] - pylsl.local_clock(), 0), 0.1))
        now = pylsl.local_clock()
        due = int(np.searchsorted(stamps, now, "right"))
        if due > sent:
            outlet.push_chunk(samples[sent:due], stamps[sent:due].tolist())
            sent = due
        yield now


# JOINED live.replay
# A recording as an LSL stream.


log = logging.getLogger(__name__)

_LONGEST_GAP = 5.0  # seconds that a gap in the recording is waited for
_LINGER = 0.3  # seconds for the last samples to leave


def replay_recording(
    recording: Recording, settings: Settings, name: str, speed: float, loop: bool, duration: float | None
) -> None:
    header = replace(correct_header(recording.header, settings), name=name)
    outlet = eeg_outlet(header)
    markers = marker_outlet(f"{name}-markers") if recording.markers else None
    seconds = recording.n_samples / header.sfreq
    log.info("Playing %r: %d channels at %g Hz, %.0f s.", name, len(header.labels), header.sfreq, seconds)
    if header.applied_metadata:
        log.info("Honoured in %r: %s.", recording.header.name, "; ".join(header.applied_metadata))
    start = local_clock()
    end = start + (duration or math.inf)
    while True:
        events = deque(recording.markers)
        for chunk in recording.chunks():
            start -= max(chunk.gap - _LONGEST_GAP, 0) / speed
            stamps = start + chunk.times / speed
            for now in push_on_time(outlet, chunk.samples, stamps):
                while markers and events and (stamp := start + events[0].t / speed) <= now:
                    markers.push_sample([events.popleft().label], stamp)
                if now >= end:
                    return
        start = stamps[-1] + 1 / (header.sfreq * speed)
        if not loop:
            time.sleep(_LINGER)
            return
