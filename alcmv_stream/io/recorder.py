"""Keeping the raw EEG, its time stamps, the markers and the settings in an XDF file."""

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

from alcmv_stream.errors import InputError, ServiceError
from alcmv_stream.io.amplifiers import correct_header
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader, write_positions, xml_safe
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.recorder_xdf
# The bytes of an XDF 1.0 file, chunk by chunk.


RECORDING_VERSION = 1  # of what we keep under desc/alcmv_stream
TAG_FILE_HEADER, TAG_STREAM_HEADER, TAG_SAMPLES, TAG_CLOCK_OFFSET, TAG_BOUNDARY, TAG_STREAM_FOOTER = range(1, 7)
BOUNDARY_SIGNATURE = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # where a reader resumes after damage


def encode_file_header() -> bytes:
    return b"XDF:" + _chunk(TAG_FILE_HEADER, None, _xml(_fill(Element("info"), version="1.0")))


def encode_eeg_header(
    stream: int, header: StreamHeader, stated: StreamHeader, settings_json: str, visit: bool = False
) -> bytes:
    """`header` is as the settings corrected it; what the amplifier `stated` is kept beside it."""
    info = _info(header.name, "EEG", len(header.labels), header.sfreq, "double64")
    desc = _fill(SubElement(info, "desc"), manufacturer=header.manufacturer)
    channels = SubElement(desc, "channels")
    for i, label in enumerate(header.labels):
        channel = _fill(SubElement(channels, "channel"), label=label, type=header.types[i], unit=header.units[i])
        _fill(channel, stated_label=stated.labels[i], stated_unit=stated.units[i])
        if header.scales:
            _fill(channel, scaling_factor=header.scales[i])
    write_positions(header, desc, list(channels), _add)
    ours = _fill(
        SubElement(desc, "alcmv_stream"), version=RECORDING_VERSION, stated_srate=stated.sfreq, settings=settings_json
    )
    if visit:
        _fill(ours, visit=1)
    return _chunk(TAG_STREAM_HEADER, stream, _xml(info))


def encode_marker_header(stream: int) -> bytes:
    info = _info("Markers", "Markers", 1, 0.0, "string")
    SubElement(info, "desc")
    return _chunk(TAG_STREAM_HEADER, stream, _xml(info))


def encode_samples(stream: int, values: Array, times: Array) -> bytes:
    rows = np.empty(len(times), [("width", "u1"), ("t", "<f8"), ("values", "<f8", values.shape[1:])])
    rows["width"] = 8
    rows["t"] = times
    rows["values"] = values
    return _chunk(TAG_SAMPLES, stream, _length(len(rows)) + rows.tobytes())


def encode_markers(stream: int, events: Sequence[Marker]) -> bytes:
    labels = [(event.t, event.label.encode(errors="replace")) for event in events]
    rows = (struct.pack("<Bd", 8, t) + _length(len(label)) + label for t, label in labels)
    return _chunk(TAG_SAMPLES, stream, _length(len(events)) + b"".join(rows))


def encode_checkpoint(streams: Sequence[int], t: float) -> bytes:
    """A boundary, and each stream's clock offset: zero, since the stamps are on this computer's clock."""
    offsets = (_chunk(TAG_CLOCK_OFFSET, stream, struct.pack("<dd", t, 0.0)) for stream in streams)
    return _chunk(TAG_BOUNDARY, None, BOUNDARY_SIGNATURE) + b"".join(offsets)


def encode_footer(stream: int, first: float, last: float, count: int) -> bytes:
    info = _fill(Element("info"), first_timestamp=first, last_timestamp=last, sample_count=count)
    return _chunk(TAG_STREAM_FOOTER, stream, _xml(info))


def _info(name: str, kind: str, count: int, sfreq: float, form: str) -> Element:
    return _fill(Element("info"), name=name, type=kind, channel_count=count, nominal_srate=sfreq, channel_format=form)


def _fill(parent: Element, **children: object) -> Element:
    for tag, value in children.items():
        _add(parent, tag, str(value))
    return parent


def _add(parent: Element, tag: str, text: str) -> Element:
    child = SubElement(parent, tag)
    child.text = xml_safe(text)
    return child


def _xml(root: Element) -> bytes:
    return b'<?xml version="1.0"?>' + tostring(root, encoding="unicode").encode()


def _length(n: int) -> bytes:
    return struct.pack("<BB", 1, n) if n < 256 else struct.pack("<BQ", 8, n)


def _chunk(tag: int, stream: int | None, content: bytes) -> bytes:
    body = struct.pack("<H", tag) + (b"" if stream is None else struct.pack("<I", stream)) + content
    return _length(len(body)) + body


# JOINED acquire.recorder_settings
# The settings that one of our own recordings was made with.


_CHUNKS = 10_000  # only markers can come before the first EEG header
_LARGEST = 1 << 24  # bytes


class RecordedSettings(NamedTuple):
    settings: dict[str, Any]
    visit: bool  # `feedback` made the recording


def read_recorded_settings(path: Path) -> RecordedSettings | None:
    """None for any other file. What is wrong with a file is for its reader to say."""
    try:
        with path.open("rb") as file:
            for _ in range(_CHUNKS if file.read(4) == b"XDF:" else 0):
                length = int.from_bytes(file.read(file.read(1)[0]), "little")
                chunk = file.read(length) if length < _LARGEST else b""
                if chunk[0] != TAG_STREAM_HEADER:
                    continue
                info = fromstring(chunk[6:])
                if (ours := info.find("desc/alcmv_stream")) is not None and int(
                    ours.findtext("version", "")
                ) <= RECORDING_VERSION:
                    return RecordedSettings(
                        dict(json.loads(ours.findtext("settings", ""))), ours.findtext("visit") == "1"
                    )
                if info.findtext("type") != "Markers":
                    break
    except (OSError, IndexError, ParseError, ValueError, TypeError):
        pass
    return None


# JOINED acquire.recorder
# Keeping the raw EEG, its time stamps, the markers and the settings in an XDF file.


log = logging.getLogger(__name__)

_INTERVAL = 0.25  # seconds between writes
_CHECKPOINT = 5.0  # seconds of signal between boundaries
_MAX_BACKLOG = 1 << 28  # bytes that may wait for a slow disk
_MARKERS = 1  # the marker stream's number; the EEG's count on from it


@dataclass
class _Tally:
    first: float = 0.0
    last: float = 0.0
    count: int = 0

    def add(self, first: float, last: float, count: int) -> None:
        self.first = self.first if self.count else float(first)
        self.last = float(last)
        self.count = self.count + count


class XdfRecorder:
    """Calls only queue; a thread writes. If the disk fails, recording stops and `warning` says why."""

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
        self._path = path
        self._settings = settings
        self._visit = visit
        self._header: StreamHeader | None = None
        self._queue: deque[StreamHeader | Chunk | Marker] = deque()
        self._queued = self._taken = 0  # bytes of samples; each is changed by one thread only
        self._tallies = {_MARKERS: _Tally()}
        self._checked = -np.inf
        self._closing = threading.Event()
        self._put(encode_file_header() + encode_marker_header(_MARKERS))
        if self.warning:
            self._file.close()
            path.unlink()
            raise ServiceError(self.warning)
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def begin(self, header: StreamHeader) -> None:
        """The amplifier is (back) there. With another rate or cap, it gets a new stream in the same file."""
        if header != self._header:
            self._header = header
            self._queue.append(header)

    def write(self, chunk: Chunk) -> None:
        if self._queued - self._taken > _MAX_BACKLOG:
            self._fail("the disk does not keep up")
        if len(chunk.times) and not self.warning:
            self._queued += chunk.samples.nbytes
            self._queue.append(Chunk(chunk.samples.copy(), chunk.times.copy()))

    def mark(self, marker: Marker) -> None:
        if not self.warning:
            self._queue.append(marker)

    def close(self) -> None:
        """Write what is left. A file that never got a sample or a marker is removed."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._thread.join()
        self._put(b"".join(encode_footer(n, t.first, t.last, t.count) for n, t in self._tallies.items()))
        with suppress(OSError):
            self._file.close()
            if not any(tally.count for tally in self._tallies.values()):
                self._path.unlink()

    def _work(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_INTERVAL)
            self._put(self._encode([self._queue.popleft() for _ in range(len(self._queue))]))
            with suppress(OSError):  # a power cut must lose no more than a crash does
                os.fsync(self._file.fileno())

    def _encode(self, items: list[StreamHeader | Chunk | Marker]) -> bytes:
        parts = []
        for _, run in groupby(items, key=lambda item: isinstance(item, StreamHeader)):
            batch = list(run)
            for header in (item for item in batch if isinstance(item, StreamHeader)):
                parts.append(self._new_stream(header))
            if chunks := [item for item in batch if isinstance(item, Chunk)]:
                parts.append(self._samples(chunks))
            if markers := [item for item in batch if isinstance(item, Marker)]:
                self._tallies[_MARKERS].add(markers[0].t, markers[-1].t, len(markers))
                parts.append(encode_markers(_MARKERS, markers))
        return b"".join(parts)

    def _new_stream(self, stated: StreamHeader) -> bytes:
        stream = len(self._tallies) + 1
        self._tallies[stream] = _Tally()
        self._checked = -np.inf
        header = stated
        with suppress(InputError):  # labels that do not fit this cap are no reason to lose its samples
            header = correct_header(stated, self._settings)
        return encode_eeg_header(stream, header, stated, self._settings.model_dump_json(exclude_none=True), self._visit)

    def _samples(self, chunks: list[Chunk]) -> bytes:
        stream = len(self._tallies)
        times = np.concatenate([chunk.times for chunk in chunks])
        self._tallies[stream].add(times[0], times[-1], len(times))
        self._taken += sum(chunk.samples.nbytes for chunk in chunks)
        data = encode_samples(stream, np.concatenate([chunk.samples for chunk in chunks]), times)
        if abs(times[-1] - self._checked) < _CHECKPOINT:
            return data
        self._checked = times[-1]
        return data + encode_checkpoint([_MARKERS, stream], times[-1])

    def _put(self, data: bytes) -> None:
        if self.warning or not data:
            return
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._fail(error.strerror or str(error))
            with suppress(OSError):  # leave no torn chunk
                self._file.truncate(self._file.tell() - (len(data) - len(rest)))

    def _fail(self, cause: str) -> None:
        if not self.warning:
            self.warning = (
                f"Recording to {self._path} has stopped: {cause}. What was written is kept. "
                "Free some space or choose another disk, then start again with a new --record file."
            )
            log.error("%s", self.warning)
