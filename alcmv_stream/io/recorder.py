"""The recorder of `--record`: raw EEG, time stamps, markers and settings in an XDF 1.0 file.

An XDF file is the bytes `XDF:` followed by chunks. Each chunk has a length, a tag, usually a stream's id, and content.
Our settings are kept in the EEG stream's header, under `desc/alcmv_stream`.
"""

import json
import logging
import os
import struct
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

import numpy as np

from alcmv_stream import __version__
from alcmv_stream.errors import InputError, ServiceError
from alcmv_stream.io.amplifiers import correct_header
from alcmv_stream.io.stream import TRIGGER_LABEL, Chunk, Marker, StreamHeader, write_positions, xml_safe
from alcmv_stream.results import Array, Trigger
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

RECORDING_VERSION = 1  # of what we keep under desc/alcmv_stream

# From the XDF specification
TAG_FILE_HEADER = 1
TAG_STREAM_HEADER = 2
TAG_SAMPLES = 3
TAG_CLOCK_OFFSET = 4
TAG_BOUNDARY = 5
TAG_STREAM_FOOTER = 6
BOUNDARY_SIGNATURE = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # where a reader resumes after damage

# Chosen, not fitted
_WRITE_INTERVAL = 0.25  # seconds
_CHECKPOINT_INTERVAL = 5.0  # seconds of signal between boundary chunks
_MAX_BACKLOG_BYTES = 1 << 28  # of samples that wait for a slow disk
_MAX_LEADING_CHUNKS = 10_000  # that are searched for our header; only markers can come before it
_MAX_HEADER_BYTES = 1 << 24

_MARKER_STREAM_ID = 1  # the EEG streams follow it


@dataclass
class _StreamExtent:
    """What a stream's footer states."""

    first_time: float = 0.0
    last_time: float = 0.0
    n_samples: int = 0

    def extend(self, first_time: float, last_time: float, n_samples: int) -> None:
        if not self.n_samples:
            self.first_time = float(first_time)
        self.last_time = float(last_time)
        self.n_samples += n_samples


class XdfRecorder:
    """Records to a new XDF file. Its methods only queue their data, and a thread writes them.

    If the disk fails, recording stops and `warning` says why. `visit` marks the file as that of a neurofeedback visit.
    """

    def __init__(self, path: Path, settings: Settings, visit: bool = False) -> None:
        if path.suffix.lower() != ".xdf":
            raise InputError(f"Recordings are XDF files. Give --record a name such as {path.stem}.xdf.")
        try:
            self._file = path.open("xb", buffering=0)
        except FileExistsError as error:
            raise InputError(f"{path} already exists. Give --record another name.") from error
        except OSError as error:
            raise InputError(f"{path} cannot be made: {error.strerror}. Choose another folder.") from error
        self.warning: str | None = None
        self.path = path
        self._settings = settings
        self._is_visit = visit
        self._header: StreamHeader | None = None
        self._queue: deque[StreamHeader | Chunk | Marker] = deque()
        # Each of these two counters is changed by one thread only, so they need no lock.
        self._queued_bytes = 0
        self._encoded_bytes = 0
        self._extents = {_MARKER_STREAM_ID: _StreamExtent()}  # by stream id
        self._checkpoint_time = -np.inf
        self._closing = threading.Event()

        self._append(encode_file_header() + encode_marker_header(_MARKER_STREAM_ID))
        if self.warning:
            self._file.close()
            path.unlink()
            raise ServiceError(self.warning)
        self._thread = threading.Thread(target=self._write_loop, name="recorder", daemon=True)
        self._thread.start()

    def begin(self, header: StreamHeader) -> None:
        """Call this whenever the amplifier connects. Another rate or cap gets a new stream in the same file."""
        if header != self._header:
            self._header = header
            self._queue.append(header)

    def write(self, chunk: Chunk) -> None:
        """Queue a copy of the samples."""
        if self._queued_bytes - self._encoded_bytes > _MAX_BACKLOG_BYTES:
            self._stop_recording("the disk does not keep up")
        if len(chunk.times) and not self.warning:
            self._queued_bytes += chunk.samples.nbytes
            self._queue.append(Chunk(chunk.samples.copy(), chunk.times.copy()))

    def mark(self, marker: Marker) -> None:
        """Queue a marker."""
        if not self.warning:
            self._queue.append(marker)

    def mark_trigger(self, trigger: Trigger) -> None:
        """Queue a phase trigger that was sent, as a marker at its predicted time."""
        self.mark(Marker(trigger.t, TRIGGER_LABEL))

    def close(self) -> None:
        """Write what is left. A file that never got a sample or a marker is removed."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._thread.join()
        footers = [
            encode_footer(stream_id, extent.first_time, extent.last_time, extent.n_samples)
            for stream_id, extent in self._extents.items()
        ]
        self._append(b"".join(footers))
        with suppress(OSError):
            self._file.close()
            if not any(extent.n_samples for extent in self._extents.values()):
                self.path.unlink()

    def _write_loop(self) -> None:
        is_closing = False
        while not is_closing:
            is_closing = self._closing.wait(_WRITE_INTERVAL)
            items = [self._queue.popleft() for _ in range(len(self._queue))]
            self._append(self._encode(items))
            with suppress(OSError):  # a power cut must lose no more than a crash does
                os.fsync(self._file.fileno())

    def _encode(self, items: list[StreamHeader | Chunk | Marker]) -> bytes:
        """Between two headers, all samples make one XDF chunk, and all markers another."""
        encoded = []
        for _, group in groupby(items, key=lambda item: isinstance(item, StreamHeader)):
            batch = list(group)
            encoded += [self._encode_new_stream(item) for item in batch if isinstance(item, StreamHeader)]
            if chunks := [item for item in batch if isinstance(item, Chunk)]:
                encoded.append(self._encode_chunks(chunks))
            if markers := [item for item in batch if isinstance(item, Marker)]:
                self._extents[_MARKER_STREAM_ID].extend(markers[0].t, markers[-1].t, len(markers))
                encoded.append(encode_markers(_MARKER_STREAM_ID, markers))
        return b"".join(encoded)

    def _encode_new_stream(self, original: StreamHeader) -> bytes:
        stream_id = len(self._extents) + 1
        self._extents[stream_id] = _StreamExtent()
        self._checkpoint_time = -np.inf
        header = original
        with suppress(InputError):  # labels that do not fit this cap are no reason to lose its samples
            header = correct_header(original, self._settings)
        settings_json = self._settings.model_dump_json(exclude_none=True)
        return encode_eeg_header(stream_id, header, original, settings_json, self._is_visit)

    def _encode_chunks(self, chunks: list[Chunk]) -> bytes:
        stream_id = len(self._extents)
        times = np.concatenate([chunk.times for chunk in chunks])
        samples = np.concatenate([chunk.samples for chunk in chunks])
        self._extents[stream_id].extend(times[0], times[-1], len(times))
        self._encoded_bytes += sum(chunk.samples.nbytes for chunk in chunks)
        data = encode_samples(stream_id, samples, times)
        if abs(times[-1] - self._checkpoint_time) < _CHECKPOINT_INTERVAL:
            return data
        self._checkpoint_time = times[-1]
        return data + encode_checkpoint([_MARKER_STREAM_ID, stream_id], times[-1])

    def _append(self, data: bytes) -> None:
        """Append all of `data` to the file, or none of it."""
        if self.warning or not data:
            return
        unwritten = memoryview(data)
        try:
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        except OSError as error:
            self._stop_recording(error.strerror or str(error))
            n_written = len(data) - len(unwritten)
            with suppress(OSError):
                self._file.truncate(self._file.tell() - n_written)

    def _stop_recording(self, cause: str) -> None:
        if not self.warning:
            self.warning = (
                f"Recording to {self.path} has stopped: {cause}. What was written is kept. "
                "Free some space or choose another disk, then start again with a new --record file."
            )
            log.error("%s", self.warning)


class RecordedSettings(NamedTuple):
    """The settings that one of our own recordings was made with."""

    settings: dict[str, Any]
    visit: bool  # the command `feedback` made the recording


def read_recorded_settings(path: Path) -> RecordedSettings | None:
    """The settings in one of our own recordings, or None for any other file. Its reader reports a damaged one."""
    with suppress(OSError, IndexError, ParseError, ValueError, TypeError), path.open("rb") as file:
        if file.read(4) != b"XDF:":
            return None
        for _ in range(_MAX_LEADING_CHUNKS):
            n_length_bytes = file.read(1)[0]
            length = int.from_bytes(file.read(n_length_bytes), "little")
            if length >= _MAX_HEADER_BYTES:
                break
            chunk = file.read(length)
            if chunk[0] != TAG_STREAM_HEADER:
                continue
            info = fromstring(chunk[6:])  # after the tag and the stream's id
            ours = info.find("desc/alcmv_stream")
            if ours is not None and int(ours.findtext("version", "")) <= RECORDING_VERSION:
                settings = dict(json.loads(ours.findtext("settings", "")))
                return RecordedSettings(settings, visit=ours.findtext("visit") == "1")
            if info.findtext("type") != "Markers":
                break
    return None


# XDF chunks


def encode_file_header() -> bytes:
    info = _add_children(Element("info"), version="1.0")
    return b"XDF:" + _encode_chunk(TAG_FILE_HEADER, None, _encode_xml(info))


def encode_eeg_header(
    stream_id: int, header: StreamHeader, original: StreamHeader, settings_json: str, visit: bool = False
) -> bytes:
    """`header` is as the settings corrected it. The amplifier's `original` labels, units and rate are kept too."""
    info = _stream_info(header.name, "EEG", len(header.labels), header.sfreq, "double64")
    desc = _add_children(SubElement(info, "desc"), manufacturer=header.manufacturer)
    channels = SubElement(desc, "channels")
    for column, label in enumerate(header.labels):
        channel = SubElement(channels, "channel")
        _add_children(channel, label=label, type=header.types[column], unit=header.units[column])
        _add_children(channel, stated_label=original.labels[column], stated_unit=original.units[column])
        if header.scales:
            _add_children(channel, scaling_factor=header.scales[column])
    write_positions(header, desc, list(channels), _add_child)
    ours = SubElement(desc, "alcmv_stream")
    _add_children(
        ours, version=RECORDING_VERSION, release=__version__, stated_srate=original.sfreq, settings=settings_json
    )
    if visit:
        _add_children(ours, visit=1)
    return _encode_chunk(TAG_STREAM_HEADER, stream_id, _encode_xml(info))


def encode_marker_header(stream_id: int) -> bytes:
    info = _stream_info("Markers", "Markers", 1, 0.0, "string")
    SubElement(info, "desc")
    return _encode_chunk(TAG_STREAM_HEADER, stream_id, _encode_xml(info))


def encode_samples(stream_id: int, samples: Array, times: Array) -> bytes:
    """`samples` are (n_samples, n_channels). Each is stored as float64, with its own time stamp."""
    rows = np.empty(len(times), [("stamp_bytes", "u1"), ("t", "<f8"), ("values", "<f8", samples.shape[1:])])
    rows["stamp_bytes"] = 8
    rows["t"] = times
    rows["values"] = samples
    return _encode_chunk(TAG_SAMPLES, stream_id, _encode_length(len(rows)) + rows.tobytes())


def encode_markers(stream_id: int, markers: Sequence[Marker]) -> bytes:
    content = [_encode_length(len(markers))]
    for marker in markers:
        label = marker.label.encode(errors="replace")
        content.append(struct.pack("<Bd", 8, marker.t) + _encode_length(len(label)) + label)
    return _encode_chunk(TAG_SAMPLES, stream_id, b"".join(content))


def encode_checkpoint(stream_ids: Sequence[int], t: float) -> bytes:
    """A boundary, and each stream's clock offset. That is zero, since the stamps are on this computer's clock."""
    offsets = [_encode_chunk(TAG_CLOCK_OFFSET, stream_id, struct.pack("<dd", t, 0.0)) for stream_id in stream_ids]
    return _encode_chunk(TAG_BOUNDARY, None, BOUNDARY_SIGNATURE) + b"".join(offsets)


def encode_footer(stream_id: int, first_time: float, last_time: float, n_samples: int) -> bytes:
    info = _add_children(Element("info"), first_timestamp=first_time, last_timestamp=last_time, sample_count=n_samples)
    return _encode_chunk(TAG_STREAM_FOOTER, stream_id, _encode_xml(info))


def _encode_chunk(tag: int, stream_id: int | None, content: bytes) -> bytes:
    encoded_id = b"" if stream_id is None else struct.pack("<I", stream_id)
    body = struct.pack("<H", tag) + encoded_id + content
    return _encode_length(len(body)) + body


def _encode_length(length: int) -> bytes:
    """XDF's variable-length integer: its size in bytes, and then its value."""
    return struct.pack("<BB", 1, length) if length < 256 else struct.pack("<BQ", 8, length)


def _encode_xml(root: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(root, encoding="unicode").encode()


def _stream_info(name: str, stream_type: str, n_channels: int, sfreq: float, channel_format: str) -> Element:
    return _add_children(
        Element("info"),
        name=name,
        type=stream_type,
        channel_count=n_channels,
        nominal_srate=sfreq,
        channel_format=channel_format,
    )


def _add_children(parent: Element, **children: object) -> Element:
    """Add an element for each keyword, and return the parent."""
    for tag, value in children.items():
        _add_child(parent, tag, str(value))
    return parent


def _add_child(parent: Element, tag: str, text: str) -> Element:
    child = SubElement(parent, tag)
    child.text = xml_safe(text)
    return child
