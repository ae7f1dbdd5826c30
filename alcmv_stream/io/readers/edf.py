"""Readers of EDF, EDF+, BDF and GDF. All store their samples in data records, each with a run of every signal in turn.

They are read here because no library gives the same results in bounded memory. MNE silently closes the gaps of an
interrupted (EDF+D) recording, resamples the EEG to the rate of the fastest channel, and refuses a truncated GDF file.
edfio holds a BDF file in memory at several times its size, and says that a recording was interrupted but not where.
"""

import logging
import math
import re
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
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

log = logging.getLogger(__name__)

# Scaling a trigger channel to integers moves each code by up to one digital step. It is rounded back if the step is
# under the first of these, and the code is off by no more than the second. Chosen, not fitted.
_MAX_TRIGGER_STEP = 0.9
_MAX_TRIGGER_ERROR = 0.45

_BLOCK_BYTES = 256  # a header has one fixed block, and one more for each signal
_MAX_SAMPLES_PER_RECORD = 1e8
_BIOSEMI_PHYSICAL_RANGE = (-262144, 262143)
# Label, transducer, unit, physical minimum and maximum, digital minimum and maximum, prefiltering, samples per record
_EDF_FIELD_BYTES = (16, 80, 8, 8, 8, 8, 8, 80, 8)
# A time-stamped annotation list (TAL) of EDF+: the onset, perhaps a duration, and texts that are separated by 0x14
_EDF_TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0")
_EDF_ONSET = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?")
_GDF_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "i8", 8: "u8", 16: "f4", 17: "f8", 279: "i3"}
_GDF_UNITS = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV"}


class RecordSignal(NamedTuple):
    """One signal of a data record."""

    label: str
    unit: str
    dtype: str  # NumPy's code for its little-endian values, such as "i2"; or "i3" for 24 bits
    samples_per_record: int
    ranges: tuple[float, ...] | None  # physical minimum and maximum, then digital; None for annotations

    @property
    def sample_bytes(self) -> int:
        return int(self.dtype[1:])

    def to_physical(self, data: Array) -> Array:
        """Decode contiguous bytes to values in the signal's unit."""
        if self.dtype == "i3":  # into the top of an int32, so that shifting down extends the sign
            padded = np.zeros((len(data) // 3, 4), np.uint8)
            padded[:, 1:] = data.reshape(-1, 3)
            digital = padded.view("<i4")[:, 0] >> 8
        else:
            digital = data.view(f"<{self.dtype}")

        assert self.ranges is not None
        physical_min, physical_max, digital_min, digital_max = self.ranges
        with np.errstate(all="ignore"):
            if digital_max == digital_min or physical_max == physical_min or self._is_biosemi_status():
                return digital.astype(float)
            step = (physical_max - physical_min) / (digital_max - digital_min)
            values = (digital.astype(float) - digital_min) * step + physical_min
            if is_trigger_name(self.label) and abs(step) < _MAX_TRIGGER_STEP:
                codes = np.rint(values)
                return np.where(np.abs(values - codes) <= min(abs(step), _MAX_TRIGGER_ERROR), codes, values)
            return values

    def _is_biosemi_status(self) -> bool:
        """BioSemi's codes are the digital values, whatever range it states. Others scale `Status` like any channel."""
        assert self.ranges is not None
        is_biosemi = self.unit.lower() == "boolean" or self.ranges[:2] == _BIOSEMI_PHYSICAL_RANGE
        return self.label.lower() == "status" and is_biosemi and self.ranges[0] < 0


class DataRecords:
    """The data records of a file, reduced to the signals that have the EEG's sampling rate.

    They begin at the byte `data_start`, and each lasts `duration` seconds. `sfreq`, if given, overrules that.
    """

    def __init__(
        self, path: Path, data_start: int, signals: Sequence[RecordSignal], duration: float, sfreq: float | None
    ) -> None:
        self.path = path
        self._data_start = data_start
        signal_bytes = [signal.samples_per_record * signal.sample_bytes for signal in signals]
        self._signal_offsets: list[int] = np.cumsum([0, *signal_bytes]).tolist()
        self._record_bytes = self._signal_offsets[-1]

        sampled = {i: signal for i, signal in enumerate(signals) if signal.ranges and signal.samples_per_record}
        self.samples_per_record = _eeg_samples_per_record(list(sampled.values()))
        self._signals = {i: each for i, each in sampled.items() if each.samples_per_record == self.samples_per_record}
        other_rates = [repr(signal.label) for i, signal in sampled.items() if i not in self._signals]
        if other_rates:
            log.warning("Left out of %s, having another rate than the EEG: %s.", path, ", ".join(other_rates))

        labels = tuple(signal.label for signal in self._signals.values())
        units = tuple(signal.unit for signal in self._signals.values())
        stated_sfreq = self.samples_per_record / duration
        self.header = StreamHeader(path.name, sfreq or stated_sfreq, labels, ("",) * len(labels), units)
        limits.check_sfreq(self.header.sfreq)
        self.time_scale = stated_sfreq / self.header.sfreq  # true seconds per second of the file

    def count_records(self, n_stated: int) -> int:
        """The number of whole records in the file. It warns if the file was cut short."""
        data_bytes = max(0, self.path.stat().st_size - self._data_start)
        n_whole, remainder = divmod(data_bytes, self._record_bytes)
        if n_whole and (n_whole < n_stated or (remainder and n_stated <= 0)):
            warn_truncated(self.path, n_whole * self.samples_per_record, self.header.sfreq)
        return n_whole

    def byte_offset(self, record: int, signal: int = 0) -> int:
        """Where a signal's run in a record begins."""
        return int(self._data_start + record * self._record_bytes + self._signal_offsets[signal])

    def read(self, start: int, stop: int) -> Array:
        """A `SampleReader`."""
        first_record, n_skipped = divmod(start, self.samples_per_record)
        last_record = (stop - 1) // self.samples_per_record
        n_samples = stop - start
        # One record can be as long as the file, so whole records are read only if they are shorter than the request.
        if first_record != last_record and self.samples_per_record > n_samples:
            edge = last_record * self.samples_per_record
            return np.vstack([self.read(start, edge), self.read(edge, stop)])

        columns = []
        with read_errors(self.path), self.path.open("rb") as file:
            if first_record == last_record:
                for i, signal in self._signals.items():
                    file.seek(self.byte_offset(first_record, i) + n_skipped * signal.sample_bytes)
                    data = np.frombuffer(file.read(n_samples * signal.sample_bytes), np.uint8)
                    columns.append(signal.to_physical(data))
            else:
                file.seek(self.byte_offset(first_record))
                n_bytes = (last_record + 1 - first_record) * self._record_bytes
                records = np.frombuffer(file.read(n_bytes), np.uint8).reshape(-1, self._record_bytes)
                for i, signal in self._signals.items():
                    data = records[:, self._signal_offsets[i] : self._signal_offsets[i + 1]].ravel()
                    data = data[n_skipped * signal.sample_bytes : (n_skipped + n_samples) * signal.sample_bytes]
                    columns.append(signal.to_physical(data))
        return np.stack(columns, axis=1)

    def to_recording(self, segments: Sequence[ContinuousSegment], markers: Sequence[Marker]) -> FileRecording:
        markers = add_trigger_markers(markers, self.header, self.read, segments)
        return FileRecording(self.header, segments, markers, self.read, time_scale=self.time_scale)


def _eeg_samples_per_record(signals: Sequence[RecordSignal]) -> int:
    """The commonest length among the signals that are likeliest to be EEG."""
    named = [signal for signal in signals if canonical_name(signal.label)]
    possible = [signal for signal in signals if not is_non_eeg(signal.label)]
    counts = Counter(signal.samples_per_record for signal in named or possible or signals)
    return counts.most_common(1)[0][0]


# EDF and BDF


def read_edf(path: Path, settings: Settings) -> FileRecording:
    """Open an EDF, EDF+, BDF or BDF+ file."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK_BYTES)
        is_bdf = fixed.startswith(b"\xffBIOSEMI")
        if not (is_bdf or fixed[:8].strip(b" \0") == b"0"):
            raise _edf_error(path, "it does not begin like one", "Check its ending, or export the EEG as EDF.")
        n_signals_text = decode(fixed[252:256])
        if len(fixed) < _BLOCK_BYTES or path.stat().st_size < _BLOCK_BYTES * (1 + (parse_number(n_signals_text) or 0)):
            raise _edf_error(path, "it ends within its header", "Copy it again.")
        n_signals = int(_edf_number(n_signals_text, path))
        check_channel_count(n_signals, str(path))
        fields = [[decode(file.read(size)).strip(" \0") for _ in range(n_signals)] for size in _EDF_FIELD_BYTES]

    signals = []
    for label, _, unit, *range_texts, _, length in zip(*fields, strict=True):
        is_annotations = label.endswith("DF Annotations")
        ranges = None if is_annotations else tuple(_edf_number(text, path) for text in range_texts)
        signals.append(RecordSignal(label, unit, "i3" if is_bdf else "i2", int(_edf_number(length, path)), ranges))
    n_stated = int(_edf_number(decode(fixed[236:244]), path))
    duration = _edf_number(decode(fixed[244:252]), path)
    has_samples = any(signal.ranges for signal in signals)
    has_sane_lengths = all(0 < signal.samples_per_record < _MAX_SAMPLES_PER_RECORD for signal in signals)
    if duration <= 0 or not has_samples or not has_sane_lengths:
        raise _edf_error(path, "it holds no signals", "If it holds only annotations, give the file with the EEG.")

    records = DataRecords(path, _BLOCK_BYTES * (n_signals + 1), signals, duration, settings.sfreq)
    patient = decode(fixed[8:88]).replace("\0", " ").split()
    records.header = replace(records.header, subject=" ".join(word for word in patient if word != "X"))
    n_records = records.count_records(n_stated)
    if n_records > n_stated > 0:  # a recorder that crashed leaves its last count in the header
        log.warning("%s holds %d records, though its header says %d; using all.", path, n_records, n_stated)
    annotation_signals = [i for i, signal in enumerate(signals) if not signal.ranges]
    is_discontinuous = fixed[192:197] in (b"EDF+D", b"BDF+D")
    segments, markers = _parse_annotations(records, annotation_signals, n_records, is_discontinuous)
    return records.to_recording(segments, markers)


class _AnnotationList(NamedTuple):
    """A TAL of EDF+, in the file's seconds. A record's first TAL has an empty first text, and gives its start time."""

    onset: float
    duration: float
    texts: list[bytes]


def _read_annotation_lists(records: DataRecords, signals: list[int], n_records: int) -> Iterator[list[_AnnotationList]]:
    """Yield the TALs of each record."""
    if not signals:
        return
    with records.path.open("rb") as file:
        for record in range(n_records):
            tals = []
            for signal in signals:
                start = file.seek(records.byte_offset(record, signal))
                data = file.read(records.byte_offset(record, signal + 1) - start)
                for onset, duration, texts in _EDF_TAL.findall(data + b"\0"):
                    tals += _split_joined(_AnnotationList(float(onset), float(duration or 0), texts.split(b"\x14")))
            yield tals


def _split_joined(tal: _AnnotationList) -> list[_AnnotationList]:
    """Nihon Kohden's programs leave out the zero byte after a record's time, so that events seem to be its texts.

    A text there is taken as an onset if it is written as one and another text follows. Elsewhere `+1` is a label.
    """
    if tal.texts[0]:
        return [tal]
    tals = [tal._replace(texts=[])]
    for index, text in enumerate(tal.texts):
        onset = _EDF_ONSET.fullmatch(text)
        if onset and tals[-1].texts and index + 1 < len(tal.texts):
            tals.append(_AnnotationList(float(onset[1]), float(onset[2] or 0), []))
        else:
            tals[-1].texts.append(text)
    return tals


def _parse_annotations(
    records: DataRecords, signals: list[int], n_records: int, is_discontinuous: bool
) -> tuple[list[ContinuousSegment], list[Marker]]:
    """The segments, from the records' start times, and the markers."""
    sfreq = records.header.sfreq
    starts = [0]
    start_times = [0.0]
    markers = []
    origin = 0.0
    for record, tals in enumerate(_read_annotation_lists(records, signals, n_records)):
        if tals and not tals[0].texts[0]:
            if record == 0:
                origin = tals[0].onset
            t = (tals[0].onset - origin) * records.time_scale
            sample = record * records.samples_per_record
            is_late = t - start_times[-1] > (sample - starts[-1] + 1) / sfreq
            if is_discontinuous and is_late:
                starts.append(sample)
                start_times.append(t)
        for tal in tals:
            t = (tal.onset - origin) * records.time_scale
            markers += [Marker(t, decode(text), tal.duration * records.time_scale) for text in tal.texts if text]

    stops = [*starts[1:], n_records * records.samples_per_record]
    spans = zip(starts, stops, start_times, strict=True)
    return [ContinuousSegment(start, stop, t, 1 / sfreq) for start, stop, t in spans], markers


def _edf_number(text: str, path: Path) -> float:
    value = parse_number(text.strip("\0"))
    if value is None or not math.isfinite(value):
        raise _edf_error(path, f"its header has {text.strip()!r} where a number belongs", "Export the recording anew.")
    return value


def _edf_error(path: Path, cause: str, remedy: str) -> InputError:
    return InputError(f"{path} is not a usable EDF or BDF file: {cause}. {remedy}")


# GDF


def read_gdf(path: Path, settings: Settings) -> FileRecording:
    """Open a file of GDF 1 or 2."""
    with path.open("rb") as file:
        fixed = file.read(_BLOCK_BYTES)
        if not re.match(rb"GDF [012]\.\d\d", fixed):
            raise _gdf_error(path, "it does not begin like one of version 1 or 2")
        if len(fixed) < _BLOCK_BYTES:
            raise _gdf_error(path, "its header is incomplete", "Copy it again.")
        version = float(fixed[4:8])
        n_stated, numerator, denominator, n_signals = struct.unpack_from("<qIIH", fixed, 236)
        check_channel_count(n_signals, str(path))
        signal_header = file.read(_BLOCK_BYTES * n_signals)

    if version < 1.9:
        data_start = int.from_bytes(fixed[184:192], "little")
    else:
        data_start = _BLOCK_BYTES * int.from_bytes(fixed[184:186], "little")
    duration = numerator / (denominator or 1) if version < 2.21 else struct.unpack_from("<d", fixed, 244)[0]
    if not _BLOCK_BYTES * (n_signals + 1) <= data_start <= path.stat().st_size:
        raise _gdf_error(path, "its header is incomplete", "Copy it again.")
    signals = _parse_gdf_signals(signal_header, n_signals, version, path)
    if not duration > 0 or not any(signal.samples_per_record for signal in signals):
        raise _gdf_error(path, "it holds no signals")

    records = DataRecords(path, data_start, signals, duration, settings.sfreq)
    n_records = records.count_records(n_stated)
    markers = []
    if n_records >= n_stated > 0:  # what follows the stated records is the event table
        n_records = n_stated
        markers = _read_gdf_events(records, n_records, version)
    segment = ContinuousSegment(0, n_records * records.samples_per_record, 0.0, 1 / records.header.sfreq)
    return records.to_recording([segment], markers)


def _parse_gdf_signals(signal_header: bytes, n_signals: int, version: float, path: Path) -> list[RecordSignal]:
    """The header holds one field after another, each for all signals."""
    has_unit_code = version >= 1.9
    unit_dtypes = ("V6", "<u2") if has_unit_code else ("V8",)
    digital_dtype = "<f8" if has_unit_code else "<i8"
    dtypes = ("S16", "V80", *unit_dtypes, "<f8", "<f8", digital_dtype, digital_dtype, "V80", "<u4", "<u4")
    fields = np.frombuffer(signal_header, np.dtype([("", dtype, (n_signals,)) for dtype in dtypes]), 1)[0]

    signals = []
    for label, _, unit_text, *numbers, _, length, type_code in zip(*(field.tolist() for field in fields), strict=True):
        if type_code not in _GDF_DTYPES:
            raise _gdf_error(path, f"its values are of the rare type {type_code}")
        unit_code = numbers[0] if has_unit_code else 0
        unit = _GDF_UNITS.get(unit_code) or _gdf_text(unit_text)
        signals.append(RecordSignal(_gdf_text(label), unit, _GDF_DTYPES[type_code], length, tuple(numbers[-4:])))
    return signals


def _read_gdf_events(records: DataRecords, n_records: int, version: float) -> list[Marker]:
    """Read the event table after the samples. An event is labelled with its code, such as 769."""
    with records.path.open("rb") as file:
        file.seek(records.byte_offset(n_records))
        table = file.read(MAX_TEXT_BYTES)
    if not table:
        return []

    # After the mode come a field of three bytes and one of four. Version 1.94 swapped their meanings.
    mode = table[0]
    short_field = int.from_bytes(table[1:4], "little")
    long_field = table[4:8].ljust(4, b"\0")
    if version < 1.94:
        event_sfreq = short_field
        (n_events,) = struct.unpack("<I", long_field)
    else:
        n_events = short_field
        (event_sfreq,) = struct.unpack("<f", long_field)
    has_durations = mode & 2
    if mode not in (1, 3, 5, 7) or len(table) < 8 + n_events * (12 if has_durations else 6):
        log.warning("The events of %s are truncated or damaged; using its samples alone.", records.path)
        return []

    period = records.time_scale / event_sfreq if event_sfreq > 0 else 1 / records.header.sfreq
    onsets = (np.frombuffer(table, "<u4", n_events, 8) - 1.0) * period  # positions count from 1
    codes = np.frombuffer(table, "<u2", n_events, 8 + 4 * n_events)
    durations = np.zeros(n_events)
    if has_durations:
        durations = np.frombuffer(table, "<u4", n_events, 8 + 8 * n_events) * period
    return list(map(Marker, onsets.tolist(), map(str, codes.tolist()), durations.tolist()))


def _gdf_text(field: bytes) -> str:
    return decode(field.partition(b"\0")[0]).strip()


def _gdf_error(path: Path, cause: str, remedy: str = "Export the EEG as EDF.") -> InputError:
    return InputError(f"{path} is not a usable GDF file: {cause}. {remedy}")
