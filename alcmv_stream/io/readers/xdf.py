"""XDF, as LabRecorder and `run --record` write it, through pyxdf."""

import gzip
import io
import json
import logging
import struct
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import MAX_TEXT_BYTES, parse_number
from alcmv_stream.errors import InputError, printable
from alcmv_stream.io.markers import MarkerStreamDecoder, is_marker_stream
from alcmv_stream.io.readers.recording import (
    FileRecording,
    FileTimeline,
    SampleSpool,
    add_trigger_markers,
    measured_sfreq,
    warn_truncated,
)
from alcmv_stream.io.recorder import (
    BOUNDARY_SIGNATURE,
    RECORDING_VERSION,
    TAG_SAMPLES,
    TAG_STREAM_FOOTER,
    TAG_STREAM_HEADER,
)
from alcmv_stream.io.stream import Marker, StreamHeader, choose_eeg_stream, eeg_stream_score, parse_header, parse_xml
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.files.xdf_survey
# A first pass over an XDF file, which reads no sample: its streams, and where its last whole chunk ends.
#
# pyxdf has a survey of its own, `resolve_streams`. It gives neither the channels' names, by which the EEG is chosen,
# nor the streams' sizes, and it does not say whether the file is whole.


log = logging.getLogger(__name__)


@dataclass
class XdfStream:
    number: int
    header: StreamHeader
    events: MarkerStreamDecoder | None  # if it holds markers
    settings: dict[str, Any] | None  # of our own recordings
    size: int = 0  # bytes of samples
    closed: bool = False


def _open_xdf(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return gzip.GzipFile(path) if compressed else path.open("rb")


def _scan_streams(file: io.BufferedIOBase, path: Path) -> tuple[list[XdfStream], int, bool]:
    """The streams, where the last whole chunk ends, and whether all was in order. No sample is read."""
    if file.read(4) != b"XDF:":
        raise InputError(f"{path} is not an XDF file. Check its ending.")
    streams: dict[int, XdfStream] = {}
    end = 4
    whole = True
    try:
        while width := file.read(1):
            length = int.from_bytes(file.read(width[0]), "little") if width[0] in (1, 4, 8) else 0
            stop = file.tell() + length
            tag, number = struct.unpack("<HI", file.read(6).ljust(6, b"\0"))
            xml = file.read(length - 6) if tag == TAG_STREAM_HEADER and 6 < length < MAX_TEXT_BYTES else b""
            if not 2 <= length < 1 << 40 or file.seek(stop - 1) != stop - 1 or not file.read(1):
                whole = False
                if not _skip_to_boundary(file, end):
                    break
            elif xml:
                streams[number] = _describe(number, xml.decode(errors="replace"), path)
            elif number in streams:
                streams[number].size += length * (tag == TAG_SAMPLES)
                streams[number].closed |= tag == TAG_STREAM_FOOTER
            end = file.tell()
    except EOFError:  # of a compressed file
        whole = False
    return list(streams.values()), end, whole


def _skip_to_boundary(file: io.BufferedIOBase, start: int) -> bool:
    file.seek(start)
    while len(block := file.read(1 << 20)) > len(BOUNDARY_SIGNATURE):
        found = block.find(BOUNDARY_SIGNATURE)
        file.seek(found + len(BOUNDARY_SIGNATURE) - len(block) if found >= 0 else -len(BOUNDARY_SIGNATURE), io.SEEK_CUR)
        if found >= 0:
            return True
    return False


def _describe(number: int, xml: str, path: Path) -> XdfStream:
    info = parse_xml(xml)
    try:
        header = parse_header(xml)
    except InputError as error:  # such as video: too wide to be EEG, and no reason to refuse the others
        log.warning("%s", error)
        return XdfStream(number, StreamHeader(info.findtext("name", ""), 0.0, (), (), ()), None, None)
    kind = info.findtext("type", "")
    text = info.findtext("channel_format") == "string"
    rate = parse_number(info.findtext("nominal_srate", "")) or 0.0
    events = None
    if is_marker_stream(kind, header.sfreq, len(header.labels), text):
        events = MarkerStreamDecoder(kind, rate, header.labels)
    if (ours := info.find("desc/alcmv_stream")) is None:
        return XdfStream(number, header, events, None)
    try:
        if int(ours.findtext("version", "")) <= RECORDING_VERSION:
            return XdfStream(number, header, events, dict(json.loads(ours.findtext("settings", ""))))
    except (ValueError, TypeError):
        return XdfStream(number, header, events, None)
    raise InputError(f"{path} was recorded by a newer alcmv-stream. Upgrade to read it.")


# JOINED acquire.files.xdf
# XDF, as LabRecorder and `run --record` write it, through pyxdf.
#
# pyxdf decodes every sample and corrects the clocks. It would hold the EEG in memory, so each chunk is taken from it
# and put in a temporary file.


_SAME_CLOCK = 600.0  # seconds before or after the EEG, within which some marker of a stream has to lie


def read_xdf(path: Path, settings: Settings) -> FileRecording:
    with _open_xdf(path) as file:
        streams, end, whole = _scan_streams(file, path)
    eeg = _choose(streams, path, settings)
    if settings.sfreq or eeg.header.sfreq:
        limits.check_sfreq(settings.sfreq or eeg.header.sfreq)
    spool = SampleSpool(len(eeg.header.labels))
    events = [stream.number for stream in streams if stream.events]
    loaded = _load(path, end, eeg.number, events, spool)

    stamps = loaded.pop(eeg.number)["time_stamps"]
    if not np.isfinite(stamps).all():
        stamps = np.zeros(len(stamps))
    header = replace(eeg.header, sfreq=settings.sfreq or eeg.header.sfreq or round(measured_sfreq(stamps), 1))
    limits.check_sfreq(header.sfreq)
    if not whole or (eeg.settings is not None and not eeg.closed):
        warn_truncated(path, len(stamps), header.sfreq)
    timeline = FileTimeline(stamps, header.sfreq, path)
    markers: list[Marker] = []
    for stream in streams:
        if stream.events and stream.number in loaded:
            found = stream.events(*(loaded[stream.number][key] for key in ("time_series", "time_stamps")))
            markers += (
                [] if stream.events.is_measurement else _placed(found, stream.header.name, stamps, timeline, path)
            )
    return FileRecording(
        header, timeline.stretches, add_trigger_markers(markers, header, spool.read, timeline.stretches), spool.read
    )


def _placed(cues: list[Marker], name: str, stamps: Array, timeline: FileTimeline, path: Path) -> list[Marker]:
    """One stream's markers on the EEG's time axis; none if they were stamped by another clock than its `stamps`."""
    if not cues or not len(stamps):
        return []
    own = np.array([cue.t for cue in cues])
    apart = float(np.nanmin(np.maximum(stamps.min() - own, own - stamps.max()), initial=np.inf))
    if apart > _SAME_CLOCK:
        log.warning(
            "The %d events of the stream %r in %s are left out, because they are %.3g s from the EEG, and so on "
            "another clock: the EEG is stamped %s, and the events %s. Make both programs stamp with LSL's "
            "local_clock(), or pass no stamp.",
            *(len(cues), name, path, apart, _clock(stamps[0]), _clock(own[0])),
        )
        return []
    return [Marker(t, cue.label) for t, cue in zip(timeline.place(own.tolist()), cues, strict=True)]


def _clock(stamp: float) -> str:
    kind = "in Unix time" if stamp > 1e9 else "on LSL's clock or one like it"
    return f"{kind} (from {stamp:.1f})"


def _choose(streams: list[XdfStream], path: Path, settings: Settings) -> XdfStream:
    filled = [stream for stream in streams if stream.size and stream.header.labels]
    seen: Counter[str] = Counter()
    for stream in filled:  # an amplifier that came back, or two of a kind
        name = stream.header.name
        seen[name] += bool(eeg_stream_score(stream.header))
        if seen[name] > 1 and eeg_stream_score(stream.header):
            stream.header = replace(stream.header, name=f"{name} ({seen[name]})")
    if not filled:
        raise InputError(f"{path} holds no samples. Check that the recording or the copy was completed.")
    parts = [stream for stream in filled if stream.settings is not None]
    if parts and settings.stream is None:
        chosen = max(parts, key=lambda part: part.size / len(part.header.labels) / part.header.sfreq)
        if others := [f'--stream "{printable(part.header.name)}"' for part in parts if part is not chosen]:
            log.warning(
                "The rate or the cap changed during %s. Using the longest part; for another, add %s.",
                *(path, " or ".join(others)),
            )
    else:
        chosen = filled[choose_eeg_stream([stream.header for stream in filled], settings.stream)]
    if chosen.events:
        raise InputError(f"The stream {chosen.header.name!r} holds markers, not EEG. Give another --stream.")
    for key in ("montage", "forward"):
        if (used := (chosen.settings or {}).get(key)) and not (settings.montage or settings.forward):
            log.warning('%s was recorded with --%s "%s". Add it to localize alike.', path, key, printable(str(used)))
    return chosen


class _Prefix(io.RawIOBase):
    """The first bytes of a file. Given a torn chunk, pyxdf fails or makes up its last sample."""

    def __init__(self, file: io.BufferedIOBase, end: int) -> None:
        self._file = file
        self._end = end

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: max(0, self._end - self._file.tell())])


def _load(path: Path, end: int, eeg: int, events: list[int], spool: SampleSpool) -> dict[int, Any]:
    """Stamps on the recorder's clock, and the markers. The EEG itself goes to `spool`."""
    failures: list[Exception] = []

    def spill(values: Array, stamps: Array, info: Any, number: int) -> tuple[Array, Array, Any]:
        if number != eeg:
            return values, stamps, info
        try:
            spool.append(values)
        except RuntimeError as error:  # pyxdf would take it for damage, and read on
            failures.append(error)
        return np.empty((len(stamps), 0)), stamps, info

    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    try:
        with _open_xdf(path) as file, warnings.catch_warnings(action="ignore"):
            streams, _ = pyxdf.load_xdf(
                io.BufferedReader(_Prefix(file, end)),
                [eeg, *events],
                on_chunk=spill,
                dejitter_timestamps=False,
            )
    except Exception as error:  # pyxdf fails in many ways
        raise InputError(f"pyxdf cannot read {path} ({printable(str(error))}). Export its EEG as EDF.") from error
    if failures:
        raise failures[0]
    return {stream["info"]["stream_id"]: stream for stream in streams}
