"""The reader of XDF, as LabRecorder and `run --record` write it.

The file is read in two passes. The first decodes no samples: it lists the streams, and finds where the last whole
chunk ends. pyxdf's `resolve_streams` cannot do that, since it gives neither channel names, sizes nor damage. In the
second pass pyxdf decodes the samples and corrects the clocks. It would hold the EEG in memory, so each chunk is taken
from it and put in a temporary file.
"""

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
from xml.etree.ElementTree import Element

import numpy as np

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

log = logging.getLogger(__name__)

# Seconds. A stream whose markers all lie further from the EEG was stamped by another clock. Chosen, not fitted.
_MAX_MARKER_DISTANCE = 600.0
_MIN_UNIX_TIME = 1e9
_MAX_CHUNK_BYTES = 1 << 40
_SEARCH_BYTES = 1 << 20
_GZIP_MAGIC = b"\x1f\x8b"


@dataclass
class XdfStream:
    """One stream of a file, as the first pass finds it."""

    stream_id: int
    header: StreamHeader
    marker_decoder: MarkerStreamDecoder | None = None  # if it holds markers
    settings: dict[str, Any] | None = None  # if it is the EEG of one of our own recordings
    sample_bytes: int = 0
    has_footer: bool = False


def read_xdf(path: Path, settings: Settings) -> FileRecording:
    """Open the EEG stream of an XDF file, with the markers of all its marker streams."""
    with _open_xdf(path) as file:
        streams, valid_bytes, is_intact = _scan_streams(file, path)
    eeg = _choose_stream(streams, path, settings)
    stated_sfreq = settings.sfreq or eeg.header.sfreq
    if stated_sfreq:  # before the long second pass
        limits.check_sfreq(stated_sfreq)

    spool = SampleSpool(len(eeg.header.labels))
    marker_ids = [stream.stream_id for stream in streams if stream.marker_decoder]
    loaded = _load_streams(path, valid_bytes, eeg.stream_id, marker_ids, spool)
    stamps = loaded.pop(eeg.stream_id)["time_stamps"]
    if not np.isfinite(stamps).all():
        stamps = np.zeros(len(stamps))
    header = replace(eeg.header, sfreq=stated_sfreq or round(measured_sfreq(stamps), 1))
    limits.check_sfreq(header.sfreq)
    # Other programs may leave out the footer, but ours does so only if it was killed.
    if not is_intact or (eeg.settings is not None and not eeg.has_footer):
        warn_truncated(path, len(stamps), header.sfreq)

    timeline = FileTimeline(stamps, header.sfreq, path)
    markers: list[Marker] = []
    for stream in streams:
        if stream.marker_decoder and stream.stream_id in loaded:
            data = loaded[stream.stream_id]
            decoded = stream.marker_decoder(data["time_series"], data["time_stamps"])
            markers += _align_markers(decoded, stream.header.name, stamps, timeline, path)
    markers = add_trigger_markers(markers, header, spool.read, timeline.segments)
    return FileRecording(header, timeline.segments, markers, spool.read)


def _open_xdf(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        is_compressed = file.read(2) == _GZIP_MAGIC
    return gzip.GzipFile(path) if is_compressed else path.open("rb")


# The first pass


def _scan_streams(file: io.BufferedIOBase, path: Path) -> tuple[list[XdfStream], int, bool]:
    """The streams, the byte at which the last whole chunk ends, and whether the file is undamaged."""
    if file.read(4) != b"XDF:":
        raise InputError(f"{path} is not an XDF file. Check its ending.")
    streams: dict[int, XdfStream] = {}
    valid_bytes = file.tell()
    is_intact = True
    try:
        while first_byte := file.read(1):
            n_length_bytes = first_byte[0]
            length = int.from_bytes(file.read(n_length_bytes), "little") if n_length_bytes in (1, 4, 8) else 0
            last_byte = file.tell() + length - 1
            tag, stream_id = struct.unpack("<HI", file.read(6).ljust(6, b"\0"))
            xml = file.read(length - 6) if tag == TAG_STREAM_HEADER and 6 < length < MAX_TEXT_BYTES else b""
            # Reading the chunk's last byte shows that it is whole, and moves on to the next chunk.
            is_whole = 2 <= length < _MAX_CHUNK_BYTES and file.seek(last_byte) == last_byte and file.read(1)
            if not is_whole:
                is_intact = False
                if not _skip_to_boundary(file, valid_bytes):
                    break
            elif xml:
                streams[stream_id] = _parse_stream(stream_id, xml.decode(errors="replace"), path)
            elif stream_id in streams and tag == TAG_SAMPLES:
                streams[stream_id].sample_bytes += length
            elif stream_id in streams and tag == TAG_STREAM_FOOTER:
                streams[stream_id].has_footer = True
            valid_bytes = file.tell()
    except EOFError:  # a truncated compressed file
        is_intact = False
    return list(streams.values()), valid_bytes, is_intact


def _skip_to_boundary(file: io.BufferedIOBase, start: int) -> bool:
    """Move to just after the first boundary chunk from `start` on. Returns whether there is one."""
    signature_bytes = len(BOUNDARY_SIGNATURE)
    file.seek(start)
    while len(block := file.read(_SEARCH_BYTES)) > signature_bytes:
        index = block.find(BOUNDARY_SIGNATURE)
        if index >= 0:
            file.seek(index + signature_bytes - len(block), io.SEEK_CUR)
            return True
        file.seek(-signature_bytes, io.SEEK_CUR)  # a signature may straddle two blocks
    return False


def _parse_stream(stream_id: int, xml: str, path: Path) -> XdfStream:
    info = parse_xml(xml)
    try:
        header = parse_header(xml)
    except InputError as error:  # such as video: too wide to be EEG, and no reason to refuse the other streams
        log.warning("%s", error)
        return XdfStream(stream_id, StreamHeader(info.findtext("name", ""), 0.0, (), (), ()))

    stream = XdfStream(stream_id, header, settings=_parse_own_settings(info, path))
    stream_type = info.findtext("type", "")
    is_text = info.findtext("channel_format") == "string"
    if is_marker_stream(stream_type, header.sfreq, len(header.labels), is_text):
        nominal_sfreq = parse_number(info.findtext("nominal_srate", "")) or 0.0  # the header has 0 for all text
        stream.marker_decoder = MarkerStreamDecoder(stream_type, nominal_sfreq, header.labels)
    return stream


def _parse_own_settings(info: Element, path: Path) -> dict[str, Any] | None:
    """The settings that our recorder keeps in a stream's header, or None if they are absent or damaged."""
    ours = info.find("desc/alcmv_stream")
    if ours is None:
        return None
    try:
        if int(ours.findtext("version", "")) <= RECORDING_VERSION:
            return dict(json.loads(ours.findtext("settings", "")))
    except (ValueError, TypeError):
        return None
    raise InputError(f"{path} was recorded by a newer alcmv-stream. Upgrade to read it.")


def _choose_stream(streams: list[XdfStream], path: Path, settings: Settings) -> XdfStream:
    """The stream that `--stream` names; or else the longest part of our own recording, or the only EEG stream."""
    streams = [stream for stream in streams if stream.sample_bytes and stream.header.labels]
    if not streams:
        raise InputError(f"{path} holds no samples. Check that the recording or the copy was completed.")
    _number_repeated_names(streams)

    own_parts = [stream for stream in streams if stream.settings is not None]
    if own_parts and settings.stream is None:
        chosen = max(own_parts, key=lambda part: part.sample_bytes / len(part.header.labels) / part.header.sfreq)
        other_flags = [f'--stream "{printable(part.header.name)}"' for part in own_parts if part is not chosen]
        if other_flags:
            log.warning(
                "The rate or the cap changed during %s. Using the longest part; for another, add %s.",
                *(path, " or ".join(other_flags)),
            )
    else:
        chosen = streams[choose_eeg_stream([stream.header for stream in streams], settings.stream)]
    if chosen.marker_decoder:
        raise InputError(f"The stream {chosen.header.name!r} holds markers, not EEG. Give another --stream.")

    if chosen.settings and not (settings.montage or settings.forward):
        for key in ("montage", "forward"):
            if value := chosen.settings.get(key):
                log.warning(
                    '%s was recorded with --%s "%s". Add it to localize alike.', path, key, printable(str(value))
                )
    return chosen


def _number_repeated_names(streams: list[XdfStream]) -> None:
    """Rename the second EEG stream of one name to `NAME (2)`. It is an amplifier that came back, or another alike."""
    counts: Counter[str] = Counter()
    for stream in streams:
        if eeg_stream_score(stream.header):
            name = stream.header.name
            counts[name] += 1
            if counts[name] > 1:
                stream.header = replace(stream.header, name=f"{name} ({counts[name]})")


# The second pass


class _FilePrefix(io.RawIOBase):
    """The first bytes of a file. Given an incomplete chunk, pyxdf fails or makes up its last sample."""

    def __init__(self, file: io.BufferedIOBase, n_bytes: int) -> None:
        self._file = file
        self._n_bytes = n_bytes

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        n_left = max(0, self._n_bytes - self._file.tell())
        return self._file.readinto(memoryview(buffer)[:n_left])


def _load_streams(path: Path, n_bytes: int, eeg_id: int, marker_ids: list[int], spool: SampleSpool) -> dict[int, Any]:
    """pyxdf's streams by their id, with stamps on the recorder's clock. The EEG's samples go to `spool` instead."""
    import pyxdf

    spool_errors: list[Exception] = []

    def spool_eeg(values: Array, stamps: Array, info: Any, stream_id: int) -> tuple[Array, Array, Any]:
        if stream_id != eeg_id:
            return values, stamps, info
        try:
            spool.append(values)
        except RuntimeError as error:  # pyxdf would take it for damage, and read on
            spool_errors.append(error)
        return np.empty((len(stamps), 0)), stamps, info

    logging.getLogger("pyxdf").setLevel(logging.ERROR)
    try:
        with _open_xdf(path) as file, warnings.catch_warnings(action="ignore"):
            streams, _ = pyxdf.load_xdf(
                io.BufferedReader(_FilePrefix(file, n_bytes)),
                [eeg_id, *marker_ids],
                on_chunk=spool_eeg,
                dejitter_timestamps=False,
            )
    except Exception as error:  # pyxdf raises many kinds of error
        raise InputError(f"pyxdf cannot read {path} ({printable(str(error))}). Export its EEG as EDF.") from error
    if spool_errors:
        raise spool_errors[0]
    return {stream["info"]["stream_id"]: stream for stream in streams}


def _align_markers(
    markers: list[Marker], stream_name: str, eeg_stamps: Array, timeline: FileTimeline, path: Path
) -> list[Marker]:
    """Move one stream's markers onto the EEG's time axis. None is kept if another clock stamped them."""
    if not markers or not len(eeg_stamps):
        return []
    stamps = np.array([marker.t for marker in markers])
    distances = np.maximum(eeg_stamps.min() - stamps, stamps - eeg_stamps.max())
    distance = float(np.nanmin(distances, initial=np.inf))
    if distance > _MAX_MARKER_DISTANCE:
        log.warning(
            "The %d events of the stream %r in %s are left out, because they are %.3g s from the EEG, and so on "
            "another clock: the EEG is stamped %s, and the events %s. Make both programs stamp with LSL's "
            "local_clock(), or pass no stamp.",
            *(len(markers), stream_name, path, distance, _describe_clock(eeg_stamps[0]), _describe_clock(stamps[0])),
        )
        return []
    times = timeline.to_file_times(stamps.tolist())
    return [Marker(t, marker.label) for t, marker in zip(times, markers, strict=True)]


def _describe_clock(stamp: float) -> str:
    clock = "in Unix time" if stamp > _MIN_UNIX_TIME else "on LSL's clock or one like it"
    return f"{clock} (from {stamp:.1f})"
