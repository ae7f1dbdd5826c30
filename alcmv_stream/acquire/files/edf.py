"""EDF, EDF+ and BDF.

Read here, not through MNE, which closes the gaps of an interrupted (EDF+D) recording without a word and
resamples the EEG to the rate of the fastest channel.
"""

import logging
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alcmv_stream import limits
from alcmv_stream.acquire.files.recording import FileRecording, Stretch, warn_truncated
from alcmv_stream.acquire.files.triggers import trigger_markers
from alcmv_stream.acquire.header import check_channels, is_other_signal
from alcmv_stream.acquire.stream import Header, Marker
from alcmv_stream.errors import InputError
from alcmv_stream.head.names import canonical
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings
from alcmv_stream.text import decode, number, reading

log = logging.getLogger(__name__)

_FIELDS = {
    "label": 16,
    "sensor": 80,
    "unit": 8,
    "low": 8,
    "high": 8,
    "min": 8,
    "max": 8,
    "filter": 80,
    "n": 8,
}
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)\x14\0")


@dataclass(frozen=True)
class _Layout:
    """Where the samples are. A record holds a run of each signal in turn."""

    path: Path
    start: int  # bytes of header
    width: int  # bytes per value
    edges: Array  # of each signal's run within a record, in bytes
    signals: list[int]  # those at the EEG's rate
    per_record: int
    gains: Array
    offsets: Array

    def read(self, start: int, stop: int) -> Array:
        runs = []
        with reading(self.path), self.path.open("rb") as file:
            first, last = start // self.per_record, (stop - 1) // self.per_record
            size, skip = int(self.edges[-1]), start - first * self.per_record
            if first == last:  # a record can be as long as the file, so take only what is asked for
                for signal in self.signals:
                    file.seek(self.start + first * size + int(self.edges[signal]) + skip * self.width)
                    runs.append(np.frombuffer(file.read((stop - start) * self.width), np.uint8))
            elif self.per_record > stop - start:
                middle = last * self.per_record
                return np.vstack([self.read(start, middle), self.read(middle, stop)])
            else:
                file.seek(self.start + first * size)
                records = np.frombuffer(file.read((last + 1 - first) * size), np.uint8).reshape(-1, size)
                wanted = slice(skip * self.width, (skip + stop - start) * self.width)
                runs = [records[:, self.edges[i] : self.edges[i + 1]].ravel()[wanted] for i in self.signals]
        # Little-endian values go into the top of an int32, so that shifting down extends their sign.
        padded = np.zeros((stop - start, len(runs), 4), np.uint8)
        padded[:, :, 4 - self.width :] = np.stack([run.reshape(-1, self.width) for run in runs], axis=1)
        return (padded.view("<i4")[:, :, 0] >> 8 * (4 - self.width)) * self.gains + self.offsets


def read(path: Path, settings: Settings) -> FileRecording:
    with path.open("rb") as file:
        top = file.read(256)
        if len(top) < 256 or not (top.startswith(b"\xffBIOSEMI") or top[:8].strip(b" \0") == b"0"):
            raise _damaged(path, "it does not begin like one")
        count = int(_number(decode(top[252:256]), path))
        check_channels(count, str(path))
        fields = {
            name: [decode(file.read(size)).strip(" \0") for _ in range(count)]
            for name, size in _FIELDS.items()
        }
    labels, lengths = fields["label"], [int(_number(text, path)) for text in fields["n"]]
    promised, duration = (_number(decode(top[at : at + 8]), path) for at in (236, 244))
    notes = [i for i, label in enumerate(labels) if label.endswith("DF Annotations")]
    signals = [i for i in range(count) if i not in notes]
    if not signals or duration <= 0 or min(lengths) < 1:
        raise _damaged(path, "it holds no signals")
    eeg = [i for i in signals if canonical(labels[i])] or [
        i for i in signals if not is_other_signal(labels[i])
    ]
    per_record = Counter(lengths[i] for i in eeg or signals).most_common(1)[0][0]
    if others := [labels[i] for i in signals if lengths[i] != per_record]:
        log.warning(
            "Left out of %s, having another rate than the EEG: %s.", path, ", ".join(map(repr, others))
        )
    signals = [i for i in signals if lengths[i] == per_record]
    sfreq = settings.sfreq or per_record / duration
    limits.check_sfreq(sfreq)

    width = 3 if top[0] == 0xFF else 2
    edges = np.cumsum([0, *lengths]) * width
    layout = _Layout(
        path, 256 * (count + 1), width, edges, signals, per_record, *_scales(fields, signals, path)
    )
    n_records, rest = divmod(max(0, path.stat().st_size - layout.start), int(edges[-1]))
    if n_records and (n_records < promised or (rest and promised <= 0)):
        warn_truncated(path, n_records * per_record, sfreq)
    n_records = min(n_records, int(promised)) if promised > 0 else n_records

    units = tuple(fields["unit"][i] for i in signals)
    header = Header(path.name, sfreq, tuple(labels[i] for i in signals), ("",) * len(signals), units)
    interrupted = top[192:197] in (b"EDF+D", b"BDF+D")
    stretches, markers = _timeline(layout, notes, n_records, duration, sfreq, interrupted)
    markers += trigger_markers(header, layout.read, stretches)
    return FileRecording(header, stretches, sorted(markers), layout.read)


def _scales(fields: dict[str, list[str]], signals: list[int], path: Path) -> tuple[Array, Array]:
    low, high, least, most = (
        np.array([_number(fields[name][i], path) for i in signals]) for name in ("low", "high", "min", "max")
    )
    as_is = (
        (most == least) | (high == low) | np.array([fields["label"][i].lower() == "status" for i in signals])
    )
    gains = np.where(as_is, 1.0, (high - low) / np.where(as_is, 1.0, most - least))
    return gains, np.where(as_is, 0.0, low - least * gains)


def _timeline(
    layout: _Layout, notes: list[int], n_records: int, duration: float, sfreq: float, interrupted: bool
) -> tuple[list[Stretch], list[Marker]]:
    """Each record's first annotation is its time; the others are events."""
    pace = layout.per_record / duration / sfreq  # not 1 where --sfreq corrects the file
    starts, markers, origin = [(0, 0.0)], [], 0.0
    with layout.path.open("rb") as file:
        for record in range(n_records if notes else 0):
            found = []
            for signal in notes:
                file.seek(layout.start + record * int(layout.edges[-1]) + int(layout.edges[signal]))
                found += _ANNOTATION.findall(
                    file.read(layout.edges[signal + 1] - layout.edges[signal]) + b"\0"
                )
            if found and not found[0][2].split(b"\x14")[0]:
                origin = origin if record else float(found[0][0])
                t, sample = (float(found[0][0]) - origin) * pace, record * layout.per_record
                if interrupted and t - starts[-1][1] > (sample - starts[-1][0] + 1) / sfreq:
                    starts.append((sample, t))
            for onset, length, texts in found:
                at, lasting = (float(onset) - origin) * pace, float(length or 0) * pace
                markers += [Marker(at, decode(text), lasting) for text in texts.split(b"\x14") if text]
    stops = [sample for sample, _ in starts[1:]] + [n_records * layout.per_record]
    return [
        Stretch(start, stop, t, 1 / sfreq) for (start, t), stop in zip(starts, stops, strict=True)
    ], markers


def _number(text: str, path: Path) -> float:
    value = number(text.strip("\0"))
    if value is None or not math.isfinite(value):
        raise _damaged(path, f"its header has {text.strip()!r} where a number belongs")
    return value


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is not a usable EDF or BDF file: {cause}. Copy or export the recording again.")
