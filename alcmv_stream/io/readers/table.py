"""CSV and text exports: a sample a row, a channel a column."""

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
    SHORTEST_STATE,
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
from alcmv_stream.io.readers.table_layout import MISSING, TableLayout, find_layout
from alcmv_stream.io.stream import Marker, StreamHeader
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.files.table_events
# Events from a table's columns of words, and from those that are empty between events.


@dataclass
class _Run:
    start: int
    stop: int
    text: str


class EventColumn:
    """A label that is repeated row after row is one event. With `words_only`, numbers are left to a trigger line."""

    def __init__(self, title: str, words_only: bool) -> None:
        self.title = title
        self._words_only = words_only
        self.runs: list[_Run] = []

    def take(self, cells: Sequence[str], first: int) -> None:
        for row, text in enumerate(cells, first):
            if text in ("", "0", "0.0") or text.lower() in MISSING:
                continue
            if self.runs and (self.runs[-1].stop, self.runs[-1].text) == (row, text):
                self.runs[-1].stop += 1
            elif (value := parse_number(text)) is None or (value != 0 and not self._words_only):
                self.runs.append(_Run(row, row + 1, text))


def table_markers(columns: Sequence[EventColumn], stretches: Sequence[ContinuousSegment]) -> list[Marker]:
    """Where several columns hold bare codes, each code is labelled with its column, as for trigger lines."""
    coded = [column for column in columns if any(parse_number(run.text) is not None for run in column.runs)]
    markers = []
    for column in columns:
        times = sample_times(np.array([run.start for run in column.runs]), stretches)
        for t, run in zip(times.tolist(), column.runs, strict=True):
            lasts = (run.stop - run.start) * stretches[0].period * is_state_column(column.title)
            # OpenViBE puts colons between the codes of one row.
            several = column.title.lower() == "event id" and re.fullmatch(r"\d+(:\d+)+", run.text)
            for label in run.text.split(":") if several else [run.text]:
                if len(coded) > 1 and parse_number(label) is not None:
                    label = column.title if parse_number(label) == 1 else f"{column.title}/{label}"
                markers.append(Marker(t, label, lasts if lasts >= SHORTEST_STATE else 0.0))
    return markers


# JOINED acquire.files.table
# CSV and text exports: a sample a row, a channel a column.


log = logging.getLogger(__name__)

_CLOCK = re.compile(r"(?:.*[ T])?(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)Z?")
_DAY = 86_400  # seconds


def read_table(path: Path, settings: Settings) -> FileRecording:
    layout = find_layout(path)
    spool = SampleSpool(len(layout.channels))
    stamps = array("d")
    coded = {i: label for i, label, kind in zip(layout.channels, layout.labels, layout.types, strict=True) if kind}
    notes = {i: EventColumn(title, words_only=i in coded) for i, title in (layout.events | coded).items()}
    n_samples = 0
    rows = _Rows(path, layout)
    shown = iter(tqdm(rows.rest, desc="Reading", unit=" rows", unit_scale=True, delay=2, leave=False))
    while block := list(islice(shown, 1 + 20_000 // layout.width)):
        spool.append(np.array([_values(row, line, layout, path) for line, row in block]))
        if layout.time is not None:
            stamps.extend(_stamp(row[layout.time]) for _, row in block)
        for column, note in notes.items():
            note.take([row[column] for _, row in block], n_samples)
        n_samples += len(block)

    stated = settings.sfreq or layout.sfreq
    seconds = _seconds(np.asarray(stamps), layout.time_unit, stated)
    sfreq = stated or _rate(seconds, path)
    limits.check_sfreq(sfreq)
    if rows.torn:
        warn_truncated(path, n_samples, sfreq)
    stretches = [ContinuousSegment(0, n_samples, 0.0, 1 / sfreq)]
    if seconds is not None:
        stretches = FileTimeline(seconds, sfreq, path).stretches
    header = StreamHeader(path.name, sfreq, layout.labels, layout.types, layout.units)
    markers = add_trigger_markers(table_markers(list(notes.values()), stretches), header, spool.read, stretches)
    return FileRecording(header, stretches, markers, spool.read)


class _Rows:
    """`rest` yields (line number, cells) of the samples. A last row that was cut off sets `torn`."""

    def __init__(self, path: Path, layout: TableLayout) -> None:
        self.torn = False
        self.rest = self._rows(path, layout)

    def _rows(self, path: Path, layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
        odd = None
        for line, text in islice(read_records(path), layout.first_row, None):
            row = split_cells(text, layout.separator)
            if not any(row) or is_comment(text) or row[: len(layout.heading) or None] == layout.heading:
                continue
            whole = layout.needed <= len(row) and not any(row[layout.width :])
            of_samples = re.match(r"[-+.,]?\d|-$", row[0]) or sum(parse_number(cell) is not None for cell in row) > 2
            if odd and of_samples:
                raise odd
            if whole and (text.endswith("\n") or parse_number(row[layout.needed - 1]) is not None):
                yield line, row + [""] * (layout.width - len(row))
            else:  # a fault, unless only a footer follows
                self.torn |= bool(of_samples)
                odd = odd or InputError(
                    f"Line {line} of {path} has {len(row)} columns, where the others have {layout.width}. "
                    "Correct or delete it. If commas mark decimals too, save the file with semicolons."
                )


def _values(row: list[str], line: int, layout: TableLayout, path: Path) -> list[float]:
    try:
        return [float(row[i].replace(",", ".")) for i in layout.channels]
    except ValueError:
        values = [math.nan if row[i].lower() in MISSING else parse_number(row[i]) for i in layout.channels]
    # A word among an event column's codes is an event too, and is noted as one.
    values = [0.0 if value is None and kind else value for value, kind in zip(values, layout.types, strict=True)]
    if None in values:
        column = layout.channels[values.index(None)]
        raise InputError(
            f"Line {line} of {path} has {row[column]!r} in column {column + 1}, where a number belongs. "
            "Correct it, empty the cell, or delete the line."
        )
    return [value for value in values if value is not None]


def _stamp(text: str) -> float:
    if (value := parse_number(text)) is not None:
        return value
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        clock = _CLOCK.fullmatch(text)
    return int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3].replace(",", ".")) if clock else math.nan


def _seconds(stamps: Array, unit: float | None, sfreq: float | None) -> Array | None:
    """The time column in seconds, or None if it is no use as one."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < 2:
        return None
    stamps = np.interp(np.arange(len(stamps)), known, _past_midnight(stamps[known]))
    # Gaps are judged in seconds, so the unit comes first, from a rate that need only be roughly right.
    period = rough_period(stamps)
    if not period > 0:
        return None
    rate = 1 / period
    if unit is None:
        # Steps of one are milliseconds at 1 kHz, or a mere count.
        if abs(rate - 1) < 1e-6 and (sfreq != 1000 if sfreq else stamps[0] < 1e9):
            return None
        # Seconds, milli-, micro- or nanoseconds: only one of them gives a rate near an amplifier's.
        unit = 1000.0 ** min(0, round(math.log(rate / (sfreq or 1000), 1000)))
    return (stamps - stamps[0]) * unit


def _past_midnight(stamps: Array) -> Array:
    """A time of day starts again at midnight, which is no break in the recording."""
    before = stamps[:-1]
    after = stamps[1:]
    midnights = (before > _DAY - 60) & (before <= _DAY) & (after >= 0) & (after < 60)
    return stamps + _DAY * np.cumsum(np.append(False, midnights))


def _rate(seconds: Array | None, path: Path) -> float:
    if seconds is None:
        raise InputError(
            f"{path} has neither a sampling rate above its table nor a usable time column. "
            "Give the rate, as in --sfreq 250."
        )
    measured = measured_sfreq(seconds)
    sfreq = round(measured) if abs(round(measured) / measured - 1) < 0.002 else round(measured, 3)
    log.info("%s: %g Hz, going by its time column.", path, sfreq)
    return float(sfreq)
