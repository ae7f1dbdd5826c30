"""LSL outlets: the regions' time courses, phase triggers, and a recording that is replayed as an amplifier would."""

import logging
import math
import time
import uuid
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pylsl

from alcmv_stream import __version__
from alcmv_stream.errors import printable
from alcmv_stream.io.amplifiers import correct_header
from alcmv_stream.io.stream import (
    OUR_MANUFACTURER,
    SETTINGS_MARKER,
    Chunk,
    Recording,
    StreamHeader,
    write_positions,
    xml_safe,
)
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_MIN_PUSH_INTERVAL_S = 0.01
_MAX_SLEEP_S = 0.1
_MAX_REPLAYED_GAP_S = 5.0  # a longer gap in a recording is shortened to this
_LINGER_S = 0.3  # for the last samples to leave
_MAX_FILLED_GAP_S = 30.0  # a longer gap in the regions' signals shows only in the stamps


def results_info(name: str, kind: str, channels: Sequence[tuple[str, str, str]], sfreq: float, dtype: str) -> Any:
    """The `pylsl.StreamInfo` of a stream of our results. Each of `channels` is a label, a unit and a type.

    Its `source_id` follows from the name, so that clients find it again when the service restarts.
    """
    name = xml_safe(name)
    info = pylsl.StreamInfo(name, kind, len(channels), sfreq, dtype, f"alcmv-{name}")
    acquisition = info.desc().append_child("acquisition")
    acquisition.append_child_value("manufacturer", OUR_MANUFACTURER)
    acquisition.append_child_value("release", __version__)
    parent = info.desc().append_child("channels")
    for texts in channels:
        channel = parent.append_child("channel")
        for tag, text in zip(("label", "unit", "type"), texts, strict=True):
            channel.append_child_value(tag, xml_safe(text))
    return info


class SignalOutlet:
    """Time courses in nA·m as a regular stream. Zeros take the place of lost samples.

    Many clients count samples instead of reading their stamps, and a NaN would stay in their IIR filters for ever.
    """

    def __init__(self, name: str, labels: Sequence[str], sfreq: float, band: tuple[float, float]) -> None:
        self.sfreq = sfreq
        info = results_info(name, "Sources", [(label, "nAm", "misc") for label in labels], sfreq, "float32")
        filters = info.desc().append_child("filters")  # as MNE-LSL reads them
        filters.append_child_value("highpass", str(band[0]))
        filters.append_child_value("lowpass", str(band[1]))
        self._outlet = pylsl.StreamOutlet(info, max_buffered=round(2 * _MAX_FILLED_GAP_S))
        self._last_stamp = -math.inf
        self._resumed_at: float | None = None

    def resume_at(self, t: float) -> None:
        """Say that signal was lost, and that `t` is the time of the first sample after the gap."""
        self._resumed_at = t

    def push(self, samples: Array, t: float) -> None:
        """Send (n_samples, n_channels), of which the last was taken at `t`."""
        period = 1 / self.sfreq
        stamps = t - period * np.arange(len(samples))[::-1]
        if self._resumed_at is not None and math.isfinite(self._last_stamp):
            samples, stamps = self._with_gap_filled(samples, stamps, self._resumed_at)
        self._resumed_at = None
        if stamps[0] <= self._last_stamp:  # an amplifier that stamps on delivery
            stamps = np.linspace(self._last_stamp, t, len(stamps) + 1)[1:]
        self._last_stamp = t
        self._outlet.push_chunk(np.ascontiguousarray(samples, np.float32), stamps.tolist())

    def _with_gap_filled(self, samples: Array, stamps: Array, resumed_at: float) -> tuple[Array, Array]:
        """An update may straddle a gap: its first samples then follow on from the update before."""
        period = 1 / self.sfreq
        n_before = min(int(np.searchsorted(stamps, resumed_at - period / 2)), len(stamps) - 1)
        n_lost = round((stamps[n_before] - self._last_stamp) / period) - 1 - n_before
        if n_lost <= 0:
            return samples, stamps
        if n_lost * period > _MAX_FILLED_GAP_S:
            n_lost = 0
        zeros = np.zeros((n_lost, samples.shape[1]))
        continued = self._last_stamp + period * np.arange(1, n_before + n_lost + 1)
        return np.vstack([samples[:n_before], zeros, samples[n_before:]]), np.append(continued, stamps[n_before:])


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


def without_padding(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Drop the samples of zeros that fill up a file's last record. Sent, they would pass for lost packets."""
    held: list[Chunk] = []
    has_signal = False
    for chunk in chunks:
        nonzero = np.flatnonzero(chunk.samples.any(axis=1))
        if len(nonzero):
            yield from held
            end = nonzero[-1] + 1
            yield Chunk(chunk.samples[:end], chunk.times[:end], chunk.gap)
            held = [Chunk(chunk.samples[end:], chunk.times[end:])] if end < len(chunk.times) else []
            has_signal = True
        elif has_signal:
            held.append(chunk)
        else:
            yield chunk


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
        for chunk in without_padding(recording.chunks()):
            start -= max(chunk.gap - _MAX_REPLAYED_GAP_S, 0) / speed
            stamps = start + chunk.times / speed
            for now in push_on_time(eeg, chunk.samples, stamps):
                while markers and unsent and start + unsent[0].t / speed <= now:
                    event = unsent.popleft()
                    if event.label.startswith(SETTINGS_MARKER):  # it would be false in a new recording
                        change = printable(event.label.removeprefix(SETTINGS_MARKER))
                        log.info("The recording's service changed its settings here: %s", change)
                    else:
                        markers.push_sample([event.label], start + event.t / speed)
                if now >= end:
                    return
        start = stamps[-1] + 1 / (header.sfreq * speed)
        if not loop:
            time.sleep(_LINGER_S)
            return
