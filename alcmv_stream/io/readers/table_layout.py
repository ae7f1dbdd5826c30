"""Finding the table in a text export: its separator, its heading, what each column holds, and the sampling rate.

Only the first lines of the file are examined. `table.py` then reads all of it by the layout that is found here.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from alcmv_stream._utils.text import find_separator, is_comment, parse_number, read_records, split_cells
from alcmv_stream.errors import InputError
from alcmv_stream.forward.channel_names import canonical_name
from alcmv_stream.io.markers import is_event_column
from alcmv_stream.io.stream import check_channel_count
from alcmv_stream.io.units import volts_per

MISSING_CELLS = ("", "n/a", "na", "#n/a", "null", "none", "-", "--", "nan")

# Tuned constants. All are chosen, not fitted.
_EXAMINED_LINES = 400
_SEPARATOR_LINES = 11  # that decide the separator
_MIN_NUMBER_SHARE = 0.6  # of the usual count of numbers in a row, for the first row of samples
_MIN_TITLE_SHARE = 0.6  # of the columns that have a title, for a row to be the heading
_MIN_STEADY_STEPS = 8  # for a column to count as rising steadily
_STEADY_STEP_RANGE = (0.7, 1.4)  # of its median step, within which its 5th and 95th percentiles lie
_MIN_UNIX_MILLISECONDS = 1e11

_TIME_TITLE = re.compile(
    r"((lsl|unix|device|elapsed|date|rel|relative)[ _]?)?(time[ _]?(stamps?)?|times|zeit|temps|tiempo)"
    r"(:\d+ ?hz|[ _](\w{1,2}|sec|seconds|unix|lsl))?|t|ts|sec|seconds?|ms|milliseconds"
)
_COUNTER_TITLE = re.compile(
    r"(eeg\.)?((sample|packet|package|frame)s?[ _]?(index|number|num|no|nr|id|count|counter|#)?"
    r"|index|idx|counter|row|n|nr|no|#|epoch|unnamed: 0)\.?"
)
_STATED_SFREQ = re.compile(
    r"(?:sampl\w*[ _-]?(?:rate|freq\w*|at\b)|\b(?:s_?rate|sfreq|fs|abtastrate)\b|(?<!\w )\brate\b)"
    r"[^\d\n]{0,12}(?:eeg_)?(?P<value>\d+(?:\.\d+|,\d{3}(?= ?hz)|,\d\d?(?![\d,]))?)\s*(?P<kilo>k?)"
    r"|time:(?P<in_title>\d+) ?hz",
    re.IGNORECASE,
)
_TITLE_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]|(.+)[ _/]([uµμmn]V|V|ms|us|s|sec)")
_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class TableLayout:
    """Where the samples are in a text file. Rows and columns count from 0."""

    separator: str
    first_row: int  # of the samples
    heading: list[str]
    n_columns: int
    n_required_columns: int  # a row may end after these, where it has no event
    channel_columns: list[int]
    labels: tuple[str, ...]  # these three have an entry for each channel column
    units: tuple[str, ...]
    types: tuple[str, ...]  # "trigger" for a column that has an event's code, or 0, in every row; otherwise ""
    event_columns: dict[int, str]  # the titles of the columns that have events in some rows only, or as words
    time_column: int | None
    time_unit: float | None  # seconds, if the table states it
    sfreq: float | None  # if the table states it


class _ColumnRoles(NamedTuple):
    channels: list[int]  # with the triggers
    triggers: list[int]
    events: list[int]
    time: int | None


def find_layout(path: Path) -> TableLayout:
    """Work out the layout of a text export from its first lines."""
    lines = [text for _, text in islice(read_records(path), _EXAMINED_LINES)]
    filled_lines = [line for line in lines if line.strip(" \t\n,;") and not is_comment(line)]
    # The very last line is left out, because it may be cut off.
    separator = find_separator(filled_lines[-1 - _SEPARATOR_LINES : -1] or filled_lines)
    rows = [split_cells(line, separator) for line in lines]
    first_row, body = _find_body(lines, rows, path)
    preamble = "".join(lines[:first_row])

    n_columns = Counter(map(len, body)).most_common(1)[0][0]
    check_channel_count(n_columns, f"{path}, which needs a row for each sample and a column for each channel,")
    heading, unit_row = _find_heading(lines[:first_row], rows[:first_row], n_columns, path)
    heading = heading or _openbci_heading(preamble, body[0])
    if len(body) < n_columns - 1 and len(lines) < _EXAMINED_LINES:
        raise InputError(
            f"{path} has {len(body)} rows of {n_columns} values. It needs a row for each sample and a column for each "
            "channel: transpose it, or export a longer recording."
        )
    if len(heading) == n_columns - 1 and _steady_step([row[0] for row in body]) and any(row[-1] for row in body):
        heading = ["", *heading]  # R gives its row names no title
    n_columns = max(n_columns, len(heading))

    titles, units = _titles_and_units(heading, unit_row, preamble, n_columns)
    columns = [
        [row[i] for row in body if i < len(row) and row[i].lower() not in MISSING_CELLS] for i in range(n_columns)
    ]
    roles = _assign_roles(titles, columns, len(body), path)
    mostly_filled = [i for i in roles.channels if len(columns[i]) > len(body) / 2]
    time_unit = None
    if roles.time is not None:
        time_unit = _SECONDS_PER_UNIT.get((units[roles.time] or titles[roles.time]).lower())
    return TableLayout(
        separator=separator,
        first_row=first_row,
        heading=heading,
        n_columns=n_columns,
        n_required_columns=max([roles.channels[0], *mostly_filled]) + 1,
        channel_columns=roles.channels,
        labels=tuple(titles[i] for i in roles.channels),
        units=tuple(units[i] for i in roles.channels),
        types=tuple("trigger" if i in roles.triggers else "" for i in roles.channels),
        event_columns={i: titles[i] for i in roles.events},
        time_column=roles.time,
        time_unit=time_unit,
        sfreq=_stated_sfreq(preamble),
    )


def count_numbers(cells: Sequence[str]) -> int:
    return sum(parse_number(cell) is not None for cell in cells)


def _find_body(lines: list[str], rows: list[list[str]], path: Path) -> tuple[int, list[list[str]]]:
    """The index of the first row of samples, and the rows of samples from there on."""
    counts = [count_numbers(row) for row in rows]
    frequencies = Counter(count for count in counts if count > 1)
    if not frequencies:
        raise InputError(
            f"{path} holds no table of numbers. Export the EEG with one row for each sample and one column "
            "for each channel."
        )
    min_count = frequencies.most_common(1)[0][0] * _MIN_NUMBER_SHARE
    first_row = next(i for i, count in enumerate(counts) if count > min_count and not is_comment(lines[i]))
    if _is_numbered_heading(rows[first_row]) and first_row + 1 < len(rows):
        first_row += 1
    body = [row for row, count in zip(rows[first_row:], counts[first_row:], strict=True) if count > 1]
    return first_row, body or [rows[first_row]]


def _is_numbered_heading(row: Sequence[str]) -> bool:
    """Whether a row merely numbers the columns, from 0 or from 1."""
    numbers = [cell for cell in row if parse_number(cell) is not None]
    return len(numbers) > 3 and any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))


def _find_heading(lines: list[str], rows: list[list[str]], n_columns: int, path: Path) -> tuple[list[str], list[str]]:
    """Search upwards from the samples for the column titles, and a row of units under them. Either may be empty."""
    unit_row: list[str] = []
    for line, row in zip(reversed(lines), reversed(rows), strict=True):
        is_commented = is_comment(line) and row[0] != "#"  # a lone # is the title of a counter
        if is_commented:
            row = [row[0].lstrip("#% "), *row[1:]]
        if row[:1] == ["#"] and len(row) == n_columns + 1:
            row = row[1:]

        n_filled = sum(map(bool, row))
        fits_columns = len(row) == n_columns or (not is_commented and len(row) >= n_columns - 1)
        if n_filled and sum(map(_is_unit, row)) > n_filled / 2:
            unit_row = row
        elif n_filled > n_columns * _MIN_TITLE_SHARE and fits_columns:
            return row, unit_row
        elif n_filled > max(3, n_columns / 3) and not (is_commented or _STATED_SFREQ.search(line) or " " in row[0]):
            raise InputError(
                f"{path} has {len(row)} column titles above rows of {n_columns} values. Give each a title. "
                "If commas mark decimals too, save the file with semicolons between columns."
            )
    return [], unit_row


def _openbci_heading(preamble: str, row: list[str]) -> list[str]:
    """The titles that OpenBCI's GUI left out before its version 5: a counter, the EEG, other inputs, and the time."""
    if not re.match(r"\W*OpenBCI", preamble):
        return []
    values = [parse_number(cell) for cell in row]
    if stated := re.search(r"Number of channels\W+(\d+)", preamble):
        n_channels = int(stated[1])
    else:
        n_leading_numbers = values.index(None) if None in values else len(values)
        n_after_counter = n_leading_numbers - 1
        n_channels = next((size for size in (16, 8, 4) if size <= n_after_counter), n_after_counter)
    others = [
        "Timestamp" if value and value > _MIN_UNIX_MILLISECONDS else f"Aux {i}"
        for i, value in enumerate(values[1 + n_channels :])
    ]
    return ["Sample Index", *(f"EXG Channel {i}" for i in range(n_channels)), *others][: len(row)]


def _is_unit(cell: str) -> bool:
    return cell in ("-", "[-]", "(-)", "a.u.") or _is_voltage_unit(cell)


def _is_voltage_unit(text: str) -> bool:
    """In a table, a bare exponent such as -6 is a number, and not a unit."""
    return volts_per(text) is not None and parse_number(text) is None


def _titles_and_units(
    heading: list[str], unit_row: list[str], preamble: str, n_columns: int
) -> tuple[list[str], list[str]]:
    """Each column's title and unit. The unit comes from the title, or else the row of units, or the preamble."""
    stated = re.search(r"\bunits?\W{1,4}(\w+)", preamble, re.IGNORECASE)
    preamble_unit = stated[1] if stated else ""
    titles = []
    units = []
    for i in range(n_columns):
        title, title_unit = _split_unit(heading[i] if i < len(heading) else "")
        row_unit = unit_row[i].strip("()[]") if i < len(unit_row) else ""
        titles.append(title)
        units.append(title_unit or row_unit or preamble_unit)
    return titles, units


def _split_unit(title: str) -> tuple[str, str]:
    """Split `Fp1 (uV)` into name and unit. Brackets that hold no unit stay in the name."""
    if match := _TITLE_WITH_UNIT.fullmatch(title):
        name = match[1] or match[3] or ""
        unit = match[2] or match[4] or ""
        if _is_voltage_unit(unit) or unit.lower() in _SECONDS_PER_UNIT:
            return name, unit
    return title, ""


def _assign_roles(titles: list[str], columns: list[list[str]], n_rows: int, path: Path) -> _ColumnRoles:
    """Decide what each column holds. `columns` are the filled cells of the `n_rows` examined rows."""
    titles = [title.lower() for title in titles]
    is_numeric = [count_numbers(column) > len(column) / 2 for column in columns]
    times = [i for i, title in enumerate(titles) if _TIME_TITLE.fullmatch(title) and columns[i]]
    counters = [i for i, title in enumerate(titles) if _COUNTER_TITLE.fullmatch(title)]

    # Under no title or an unknown one, a leading time or counter is recognized by its steady rise.
    for i, title in enumerate(titles[:2]):
        may_be_channel = re.search(r"\d", title) or canonical_name(title)
        if may_be_channel or i != len(times) + len(counters):
            continue
        step = _steady_step(columns[i])
        if step == 1:
            counters.append(i)
        elif step:
            times.append(i)

    events = [i for i, title in enumerate(titles) if is_event_column(title)]
    triggers = [i for i in events if is_numeric[i] and len(columns[i]) >= n_rows / 2]
    events = [i for i in events if i not in triggers]
    not_channels = {*times, *counters, *events}
    channels = [
        i for i, title in enumerate(titles) if i not in not_channels and (is_numeric[i] or (title and not columns[i]))
    ]
    if not any(is_numeric[i] for i in channels):
        raise InputError(f"{path} has no columns of EEG. Export one column for each channel.")
    numeric_times = [i for i in times if is_numeric[i]]
    time = next(iter(numeric_times or times), None)
    return _ColumnRoles(channels, triggers, events, time)


def _steady_step(column: Sequence[str]) -> float | None:
    """The step by which a column rises from row to row, or None unless it does so steadily."""
    values = [value for value in map(parse_number, column) if value is not None]
    steps = sorted(after - before for before, after in pairwise(values))
    if len(steps) < _MIN_STEADY_STEPS:
        return None
    median = steps[len(steps) // 2]
    n_outliers = len(steps) // 20
    low, high = _STEADY_STEP_RANGE
    is_steady = steps[n_outliers] > low * median and steps[-1 - n_outliers] < high * median
    return median if median > 0 and is_steady else None


def _stated_sfreq(preamble: str) -> float | None:
    """The rate in a line such as `Sample Rate = 250 Hz`, or in a title such as OpenViBE's `Time:512Hz`."""
    match = _STATED_SFREQ.search(preamble)
    if not match:
        return None
    text = match["in_title"] or match["value"]
    if not match["kilo"]:
        text = re.sub(r"^(\d{1,2})[,.](\d{3})$", r"\1\2", text)  # in 1,000 Hz or 1.000 Hz the mark groups thousands
    value = parse_number(text)
    if not value:
        return None
    return value * 1000 if match["kilo"] else value
