"""The reader of CSV and other text exports, which have a row for each sample and a column for each channel."""

import logging
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np
from tqdm import tqdm

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import is_comment, parse_number, read_records, split_cells
from alcmv_stream.errors import InputError
from alcmv_stream.io.markers import is_state_column
from alcmv_stream.io.readers.recording import (
    MIN_STATE_DURATION,
    ContinuousSegment,
    FileRecording,
    FileTimeline,
    SampleSpool,
    add_trigger_markers,
    measured_sfreq,
    rough_period,
    sample_times,
    warn_truncated,
)
from alcmv_stream.io.readers.table_layout import MISSING_CELLS, TableLayout, count_numbers, find_layout
from alcmv_stream.io.stream import Marker, StreamHeader
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Chosen, not fitted
_BLOCK_CELLS = 20_000  # that are parsed at a time
_WHOLE_RATE_TOLERANCE = 0.002  # the share within which a measured rate is rounded to whole hertz
_TYPICAL_SFREQ = 1000  # Hz; the unit of a time column is the one that gives a rate nearest to this
_MIDNIGHT_MARGIN = 60  # seconds on either side of midnight, within which a time of day may wrap around

_TIME_OF_DAY = re.compile(r"(?:.*[ T])?(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)Z?")
_SECONDS_PER_DAY = 86_400
_MIN_UNIX_TIME = 1e9


def read_table(path: Path, settings: Settings) -> FileRecording:
    """Open a text export. It is parsed once, and its samples are kept in a temporary file."""
    layout = find_layout(path)
    spool = SampleSpool(len(layout.channel_columns))
    stamps = array("d")
    event_columns = _event_columns(layout)
    rows = _SampleRows(path, layout)
    row_iterator = iter(tqdm(rows, desc="Reading", unit=" rows", unit_scale=True, delay=2, leave=False))
    n_samples = 0
    while block := list(islice(row_iterator, 1 + _BLOCK_CELLS // layout.n_columns)):
        spool.append(np.array([_parse_sample(row, line_number, layout, path) for line_number, row in block]))
        if layout.time_column is not None:
            stamps.extend(_parse_stamp(row[layout.time_column]) for _, row in block)
        for column, events in event_columns.items():
            events.extend([row[column] for _, row in block], n_samples)
        n_samples += len(block)

    stated_sfreq = settings.sfreq or layout.sfreq
    seconds = _stamps_to_seconds(np.asarray(stamps), layout.time_unit, stated_sfreq)
    sfreq = stated_sfreq or _sfreq_from_times(seconds, path)
    limits.check_sfreq(sfreq)
    if rows.is_truncated:
        warn_truncated(path, n_samples, sfreq)

    if seconds is None:
        segments = [ContinuousSegment(0, n_samples, 0.0, 1 / sfreq)]
    else:
        segments = FileTimeline(seconds, sfreq, path).segments
    header = StreamHeader(path.name, sfreq, layout.labels, layout.types, layout.units)
    markers = _column_markers(list(event_columns.values()), segments)
    markers = add_trigger_markers(markers, header, spool.read, segments)
    return FileRecording(header, segments, markers, spool.read)


# Samples


class _SampleRows:
    """Iterates over the (line number, cells) of the samples. `is_truncated` is then set if the last was cut off."""

    def __init__(self, path: Path, layout: TableLayout) -> None:
        self.is_truncated = False
        self._path = path
        self._layout = layout

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        layout = self._layout
        # A malformed row is an error only if more samples follow it. Otherwise it is a footer, or was cut off.
        pending_error = None
        for line_number, text in islice(read_records(self._path), layout.first_row, None):
            row = split_cells(text, layout.separator)
            repeats_heading = row[: len(layout.heading) or None] == layout.heading
            if not any(row) or is_comment(text) or repeats_heading:
                continue
            looks_like_sample = re.match(r"[-+.,]?\d|-$", row[0]) or count_numbers(row) > 2
            if pending_error and looks_like_sample:
                raise pending_error

            fits_columns = layout.n_required_columns <= len(row) and not any(row[layout.n_columns :])
            if fits_columns and (text.endswith("\n") or parse_number(row[layout.n_required_columns - 1]) is not None):
                yield line_number, row + [""] * (layout.n_columns - len(row))
            else:
                self.is_truncated |= bool(looks_like_sample)
                pending_error = pending_error or InputError(
                    f"Line {line_number} of {self._path} has {len(row)} columns, where the others have "
                    f"{layout.n_columns}. Correct or delete it. If commas mark decimals too, save the file with "
                    "semicolons."
                )


def _parse_sample(row: list[str], line_number: int, layout: TableLayout, path: Path) -> list[float]:
    """The values of a row's channel columns. A missing value is NaN."""
    try:
        return [float(row[column].replace(",", ".")) for column in layout.channel_columns]
    except ValueError:
        pass  # a rare row, which can afford the slower parser below

    values = []
    for column, ch_type in zip(layout.channel_columns, layout.types, strict=True):
        value = math.nan if row[column].lower() in MISSING_CELLS else parse_number(row[column])
        if value is None and ch_type != "trigger":
            raise InputError(
                f"Line {line_number} of {path} has {row[column]!r} in column {column + 1}, where a number belongs. "
                "Correct it, empty the cell, or delete the line."
            )
        values.append(0.0 if value is None else value)  # `_EventColumn` takes a word among a trigger's codes
    return values


# Times


def _parse_stamp(text: str) -> float:
    """A number as it is, or an ISO date or a time of day in seconds. Anything else is NaN."""
    value = parse_number(text)
    if value is not None:
        return value
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        match = _TIME_OF_DAY.fullmatch(text)
    if not match:
        return math.nan
    hours, minutes, seconds = match.groups()
    return int(hours) * 3600 + int(minutes) * 60 + float(seconds.replace(",", "."))


def _stamps_to_seconds(stamps: Array, unit: float | None, sfreq: float | None) -> Array | None:
    """The time column in seconds from its start, or None if it is of no use. Without a `unit`, one is inferred."""
    valid = np.flatnonzero(np.isfinite(stamps))
    if len(valid) < 2:
        return None
    stamps = np.interp(np.arange(len(stamps)), valid, _unwrap_midnight(stamps[valid]))
    # Gaps are judged in seconds, so the unit comes first, from a rate that need only be roughly right.
    period = rough_period(stamps)
    if not period > 0:
        return None
    if unit is None:
        rate = 1 / period
        # Steps of one are a mere counter, unless they are milliseconds at 1 kHz.
        may_be_milliseconds = sfreq == 1000 if sfreq else stamps[0] >= _MIN_UNIX_TIME
        if abs(rate - 1) < 1e-6 and not may_be_milliseconds:
            return None
        # Of seconds, milli-, micro- and nanoseconds, only one gives a rate near an amplifier's.
        exponent = round(math.log(rate / (sfreq or _TYPICAL_SFREQ), 1000))
        unit = 1000.0 ** min(0, exponent)
    return (stamps - stamps[0]) * unit


def _unwrap_midnight(stamps: Array) -> Array:
    """A time of day starts again at midnight, which is no gap in the recording."""
    ends_day = (stamps > _SECONDS_PER_DAY - _MIDNIGHT_MARGIN) & (stamps <= _SECONDS_PER_DAY)
    begins_day = (stamps >= 0) & (stamps < _MIDNIGHT_MARGIN)
    wraps = np.append(False, ends_day[:-1] & begins_day[1:])
    return stamps + _SECONDS_PER_DAY * np.cumsum(wraps)


def _sfreq_from_times(seconds: Array | None, path: Path) -> float:
    if seconds is None:
        raise InputError(
            f"{path} has neither a sampling rate above its table nor a usable time column. "
            "Give the rate, as in --sfreq 250."
        )
    measured = measured_sfreq(seconds)
    is_whole = abs(round(measured) / measured - 1) < _WHOLE_RATE_TOLERANCE
    sfreq = round(measured) if is_whole else round(measured, 3)
    log.info("%s: %g Hz, going by its time column.", path, sfreq)
    return float(sfreq)


# Events


@dataclass
class _LabelRun:
    """Consecutive rows with one label."""

    start: int
    stop: int
    text: str


class _EventColumn:
    """Collects a column's events. A label that is repeated row after row is one event.

    With `words_only`, numbers are skipped, because the column is also read as a trigger channel.
    """

    def __init__(self, title: str, words_only: bool) -> None:
        self.title = title
        self.runs: list[_LabelRun] = []
        self._words_only = words_only

    def extend(self, cells: Sequence[str], first_row: int) -> None:
        for row, text in enumerate(cells, first_row):
            if text in ("", "0", "0.0") or text.lower() in MISSING_CELLS:
                continue
            if self.runs and self.runs[-1].stop == row and self.runs[-1].text == text:
                self.runs[-1].stop += 1
                continue
            code = parse_number(text)
            if code is None or (code != 0 and not self._words_only):
                self.runs.append(_LabelRun(row, row + 1, text))

    @property
    def has_codes(self) -> bool:
        return any(parse_number(run.text) is not None for run in self.runs)


def _event_columns(layout: TableLayout) -> dict[int, _EventColumn]:
    columns = {column: _EventColumn(title, words_only=False) for column, title in layout.event_columns.items()}
    for column, label, ch_type in zip(layout.channel_columns, layout.labels, layout.types, strict=True):
        if ch_type == "trigger":
            columns[column] = _EventColumn(label, words_only=True)
    return columns


def _column_markers(columns: Sequence[_EventColumn], segments: Sequence[ContinuousSegment]) -> list[Marker]:
    """The columns' events. Where several columns hold codes, each label names its column, as for trigger channels."""
    name_the_column = sum(column.has_codes for column in columns) > 1
    markers = []
    for column in columns:
        has_durations = is_state_column(column.title)
        times = sample_times(np.array([run.start for run in column.runs]), segments)
        for t, run in zip(times.tolist(), column.runs, strict=True):
            duration = (run.stop - run.start) * segments[0].period
            if not has_durations or duration < MIN_STATE_DURATION:
                duration = 0.0
            # OpenViBE puts colons between the codes of one row.
            has_several_codes = column.title.lower() == "event id" and re.fullmatch(r"\d+(:\d+)+", run.text)
            labels = run.text.split(":") if has_several_codes else [run.text]
            for label in labels:
                code = parse_number(label)
                if name_the_column and code is not None:
                    label = column.title if code == 1 else f"{column.title}/{label}"
                markers.append(Marker(t, label, duration))
    return markers
