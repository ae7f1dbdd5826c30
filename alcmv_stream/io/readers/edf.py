"""GDF 1 and 2."""

import logging
import math
import re
import struct
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import MAX_TEXT_BYTES, decode, parse_number, read_errors
from alcmv_stream.errors import InputError
from alcmv_stream.forward.channel_names import canonical_name
from alcmv_stream.io.markers import is_trigger_name
from alcmv_stream.io.readers.recording import ContinuousSegment, FileRecording, add_trigger_markers, warn_truncated
from alcmv_stream.io.stream import Marker, StreamHeader, check_channel_count, is_non_eeg
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.files.records
# Files made of records, each a run of every signal in turn: what EDF, BDF and GDF have in common.


log = logging.getLogger(__name__)


class RecordSignal(NamedTuple):
    label: str
    unit: str
    kind: str  # NumPy's code for its little-endian values, such as "i2"; or "i3"
    length: int  # values per record
    limits: tuple[float, ...] | None  # physical least and most, then digital; None if it holds no samples

    @property
    def width(self) -> int:
        return int(self.kind[1:])

    def values(self, data: Array) -> Array:
        """Contiguous bytes as values in the signal's unit."""
        if self.kind == "i3":  # into the top of an int32, so that shifting down extends the sign
            padded = np.zeros((len(data) // 3, 4), np.uint8)
            padded[:, 1:] = data.reshape(-1, 3)
            digital = padded.view("<i4")[:, 0] >> 8
        else:
            digital = data.view(f"<{self.kind}")
        assert self.limits is not None
        low, high, least, most = self.limits
        with np.errstate(all="ignore"):
            if most == least or high == low or self._is_biosemis_status():
                return digital.astype(float)
            step = (high - low) / (most - least)
            values = (digital.astype(float) - least) * step + low
            if is_trigger_name(self.label) and abs(step) < 0.9:  # storing moved each code by up to a step
                return np.where(np.abs(values - np.rint(values)) <= min(abs(step), 0.45), np.rint(values), values)
            return values

    def _is_biosemis_status(self) -> bool:
        """Its digits are the codes, whatever range it states. Other programs scale `Status` like any channel."""
        assert self.limits is not None
        theirs = self.unit.lower() == "boolean" or self.limits[:2] == (-262144, 262143)
        return self.label.lower() == "status" and theirs and self.limits[0] < 0


class DataRecords:
    """The signals at the EEG's rate. `duration` is a record's; `sfreq`, if given, overrules it."""

    def __init__(
        self, path: Path, start: int, signals: Sequence[RecordSignal], duration: float, sfreq: float | None
    ) -> None:
        self.path = path
        self._start = start
        self._signals = signals
        self._edges = np.cumsum([0, *(signal.length * signal.width for signal in signals)]).tolist()
        self.size: int = self._edges[-1]  # bytes of a record
        sampled = {i: signal for i, signal in enumerate(signals) if signal.limits and signal.length}
        eeg = [signal for signal in sampled.values() if canonical_name(signal.label)]
        eeg = eeg or [signal for signal in sampled.values() if not is_non_eeg(signal.label)]
        self.length = Counter(signal.length for signal in eeg or sampled.values()).most_common(1)[0][0]
        self._used = {i: signal for i, signal in sampled.items() if signal.length == self.length}
        if others := [repr(signal.label) for i, signal in sampled.items() if i not in self._used]:
            log.warning("Left out of %s, having another rate than the EEG: %s.", path, ", ".join(others))
        labels, units = zip(*((signal.label, signal.unit) for signal in self._used.values()), strict=True)
        self.header = StreamHeader(path.name, sfreq or self.length / duration, labels, ("",) * len(labels), units)
        limits.check_sfreq(self.header.sfreq)
        self.pace = self.length / duration / self.header.sfreq  # true seconds per second of the file's

    def count(self, promised: int) -> int:
        """The whole records in the file, with a warning if it was cut short."""
        whole, rest = divmod(max(0, self.path.stat().st_size - self._start), self.size)
        if whole and (whole < promised or (rest and promised <= 0)):
            warn_truncated(self.path, whole * self.length, self.header.sfreq)
        return whole

    def place(self, record: int, signal: int = 0) -> int:
        """The byte at which a signal's run in a record begins."""
        return int(self._start + record * self.size + self._edges[signal])

    def read(self, start: int, stop: int) -> Array:
        first = start // self.length
        last = (stop - 1) // self.length
        skip = start - first * self.length
        n = stop - start
        if first != last and self.length > n:
            return np.vstack([self.read(start, last * self.length), self.read(last * self.length, stop)])
        columns = []
        with read_errors(self.path), self.path.open("rb") as file:
            if first != last:
                file.seek(self.place(first))
                block = np.frombuffer(file.read((last + 1 - first) * self.size), np.uint8).reshape(-1, self.size)
            for i, signal in self._used.items():
                if first == last:  # a record can be as long as the file, so take only what is asked for
                    file.seek(self.place(first, i) + skip * signal.width)
                    data = np.frombuffer(file.read(n * signal.width), np.uint8)
                else:
                    data = block[:, self._edges[i] : self._edges[i + 1]].ravel()
                    data = data[skip * signal.width : (skip + n) * signal.width]
                columns.append(signal.values(data))
        return np.stack(columns, axis=1)


# JOINED acquire.files.edf
# EDF, EDF+ and BDF.
#
# Read here, because no library gives the same results in flat memory. MNE closes the gaps of an interrupted (EDF+D)
# recording without a word, and resamples the EEG to the rate of the fastest channel. edfio holds a BDF file in memory,
# at several times its size, and says that a recording was interrupted but not where.


# Label, sensor, unit, physical least and most, digital least and most, filters, values per record.
_FIELD_SIZES = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0")


def read_edf(path: Path, settings: Settings) -> FileRecording:
    with path.open("rb") as file:
        top = file.read(256)
        if not (top.startswith(b"\xffBIOSEMI") or top[:8].strip(b" \0") == b"0"):
            raise _edf_error(path, "it does not begin like one", "Check its ending, or export the EEG as EDF.")
        if len(top) < 256 or path.stat().st_size < 256 * (1 + (parse_number(decode(top[252:256])) or 0)):
            raise _edf_error(path, "it ends within its header", "Copy it again.")
        count = int(_number(decode(top[252:256]), path))
        check_channel_count(count, str(path))
        fields = [[decode(file.read(size)).strip(" \0") for _ in range(count)] for size in _FIELD_SIZES]
    signals = []
    for label, _, unit, *ranges, _, length in zip(*fields, strict=True):
        scale = None if label.endswith("DF Annotations") else tuple(_number(text, path) for text in ranges)
        signals.append(RecordSignal(label, unit, "i3" if top[0] == 0xFF else "i2", int(_number(length, path)), scale))
    promised, duration = (_number(decode(top[at : at + 8]), path) for at in (236, 244))
    if duration <= 0 or not any(s.limits for s in signals) or not all(0 < s.length < 1e8 for s in signals):
        raise _edf_error(path, "it holds no signals", "If it holds only annotations, give the file with the EEG.")

    records = DataRecords(path, 256 * (count + 1), signals, duration, settings.sfreq)
    n_records = records.count(int(promised))
    if n_records > promised > 0:  # a recorder that crashed leaves its last count in the header
        log.warning("%s holds %d records, though its header says %d; using all.", path, n_records, promised)
    notes = [i for i, signal in enumerate(signals) if not signal.limits]
    stretches, markers = _timeline(records, notes, n_records, top[192:197] in (b"EDF+D", b"BDF+D"))
    markers = add_trigger_markers(markers, records.header, records.read, stretches)
    return FileRecording(records.header, stretches, markers, records.read, time_scale=records.pace)


def _timeline(
    records: DataRecords, notes: list[int], n_records: int, interrupted: bool
) -> tuple[list[ContinuousSegment], list[Marker]]:
    """Each record's first annotation is its time; the others are events."""
    sfreq = records.header.sfreq
    pace = records.pace
    starts = [(0, 0.0)]
    markers = []
    origin = 0.0
    with records.path.open("rb") as file:
        for record in range(n_records if notes else 0):
            found = []
            for signal in notes:
                at = file.seek(records.place(record, signal))
                found += _ANNOTATION.findall(file.read(records.place(record, signal + 1) - at) + b"\0")
            if found and not found[0][2].split(b"\x14")[0]:
                origin = origin if record else float(found[0][0])
                t = (float(found[0][0]) - origin) * pace
                sample = record * records.length
                if interrupted and t - starts[-1][1] > (sample - starts[-1][0] + 1) / sfreq:
                    starts.append((sample, t))
            for onset, length, texts in found:
                t = (float(onset) - origin) * pace
                lasting = float(length or 0) * pace
                markers += [Marker(t, decode(text), lasting) for text in texts.split(b"\x14") if text]
    stops = [sample for sample, _ in starts[1:]] + [n_records * records.length]
    stretches = [ContinuousSegment(start, stop, t, 1 / sfreq) for (start, t), stop in zip(starts, stops, strict=True)]
    return stretches, markers


def _number(text: str, path: Path) -> float:
    value = parse_number(text.strip("\0"))
    if value is None or not math.isfinite(value):
        raise _edf_error(path, f"its header has {text.strip()!r} where a number belongs", "Export the recording anew.")
    return value


def _edf_error(path: Path, cause: str, remedy: str) -> InputError:
    return InputError(f"{path} is not a usable EDF or BDF file: {cause}. {remedy}")


# JOINED acquire.files.gdf
# GDF 1 and 2.
#
# Read here, not through MNE, which refuses a file that was cut short. The samples lie in records as in EDF, so only
# the header and the events are parsed in this module.


_KINDS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 1)) | {16: "f4", 17: "f8", 279: "i3"}
_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}


def read_gdf(path: Path, settings: Settings) -> FileRecording:
    with path.open("rb") as file:
        top = file.read(256)
        if not re.match(rb"GDF [012]\.\d\d", top):
            raise _gdf_error(path, "it does not begin like one of version 1 or 2")
        if len(top) < 256:
            raise _gdf_error(path, "its header is incomplete", "Copy it again.")
        version = float(top[4:8])
        promised, numerator, denominator, count = struct.unpack_from("<qIIH", top, 236)
        check_channel_count(count, str(path))
        described = file.read(256 * count)
    start = int.from_bytes(top[184:192], "little") if version < 1.9 else 256 * (top[184] + 256 * top[185])
    duration = numerator / (denominator or 1) if version < 2.21 else struct.unpack_from("<d", top, 244)[0]
    if not 256 * (count + 1) <= start <= path.stat().st_size:
        raise _gdf_error(path, "its header is incomplete", "Copy it again.")
    signals = _signals(described, count, version, path)
    if not duration > 0 or not any(signal.length for signal in signals):
        raise _gdf_error(path, "it holds no signals")

    records = DataRecords(path, start, signals, duration, settings.sfreq)
    n_records = records.count(promised)
    markers = []
    if n_records >= promised > 0:
        n_records = promised
        markers = _events(records, promised, version)
    stretches = [ContinuousSegment(0, n_records * records.length, 0.0, 1 / records.header.sfreq)]
    markers = add_trigger_markers(markers, records.header, records.read, stretches)
    return FileRecording(records.header, stretches, markers, records.read, time_scale=records.pace)


def _signals(described: bytes, count: int, version: float, path: Path) -> list[RecordSignal]:
    """The header holds one field after another, each for all signals."""
    digital = "<i8" if version < 1.9 else "<f8"
    units = ("V8",) if version < 1.9 else ("V6", "<u2")  # as text, and later as a code
    forms = ("S16", "V80", *units, "<f8", "<f8", digital, digital, "V80", "<u4", "<u4")
    fields = np.frombuffer(described, np.dtype([("", form, (count,)) for form in forms]), 1)[0]
    signals = []
    for label, _, unit, *numbers, _, length, kind in zip(*(field.tolist() for field in fields), strict=True):
        if kind not in _KINDS:
            raise _gdf_error(path, f"its values are of the rare type {kind}")
        name = _UNITS.get(numbers[0] if version >= 1.9 else 0) or _text(unit)
        signals.append(RecordSignal(_text(label), name, _KINDS[kind], length, tuple(numbers[-4:])))
    return signals


def _events(records: DataRecords, n_records: int, version: float) -> list[Marker]:
    """The table after the samples. An event is labelled with its code, such as 769."""
    with records.path.open("rb") as file:
        file.seek(records.place(n_records))
        table = file.read(MAX_TEXT_BYTES)
    if not table:
        return []
    mode = table[0]
    small = int.from_bytes(table[1:4], "little")
    large = table[4:8].ljust(4, b"\0")
    rate, n = (small, *struct.unpack("<I", large)) if version < 1.94 else (*struct.unpack("<f", large), small)
    if mode not in (1, 3, 5, 7) or len(table) < 8 + n * (12 if mode & 2 else 6):
        log.warning("The events of %s are truncated or damaged; using its samples alone.", records.path)
        return []
    period = records.pace / rate if rate > 0 else 1 / records.header.sfreq
    onsets = (np.frombuffer(table, "<u4", n, 8) - 1.0) * period
    codes = np.frombuffer(table, "<u2", n, 8 + 4 * n)
    lengths = np.frombuffer(table, "<u4", n, 8 + 8 * n) * period if mode & 2 else np.zeros(n)
    return list(map(Marker, onsets.tolist(), map(str, codes.tolist()), lengths.tolist()))


def _text(field: bytes) -> str:
    return decode(field.partition(b"\0")[0]).strip()


def _gdf_error(path: Path, cause: str, remedy: str = "Export the EEG as EDF.") -> InputError:
    return InputError(f"{path} is not a usable GDF file: {cause}. {remedy}")
