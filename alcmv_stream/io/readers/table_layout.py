"""Finding the table in a text export: its separator, its heading, what each column holds, and the rate."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from alcmv_stream._utils.text import find_separator, is_comment, parse_number, read_records, split_cells
from alcmv_stream.errors import InputError
from alcmv_stream.forward.channel_names import canonical_name
from alcmv_stream.io.markers import is_event_column
from alcmv_stream.io.stream import check_channel_count
from alcmv_stream.io.units import volts_per

MISSING = ("", "n/a", "na", "#n/a", "null", "none", "-", "--", "nan")

CODES = "trigger"  # the type of a column that has an event's code, or 0, in every row

_HEAD_LINES = 400
_TIME = re.compile(
    r"((lsl|unix|device|elapsed|date|rel|relative)[ _]?)?(time[ _]?(stamps?)?|times|zeit|temps|tiempo)"
    r"(:\d+ ?hz|[ _](\w{1,2}|sec|seconds|unix|lsl))?|t|ts|sec|seconds?|ms|milliseconds"
)
_COUNTER = re.compile(
    r"(eeg\.)?((sample|packet|package|frame)s?[ _]?(index|number|num|no|nr|id|count|counter|#)?"
    r"|index|idx|counter|row|n|nr|no|#|epoch|unnamed: 0)\.?"
)
_RATE = re.compile(
    r"(?:sampl\w*[ _-]?(?:rate|freq\w*|at\b)|\b(?:s_?rate|sfreq|fs|abtastrate)\b|(?<!\w )\brate\b)"
    r"[^\d\n]{0,12}(?:eeg_)?(\d+(?:\.\d+|,\d{3}(?= ?hz)|,\d\d?(?![\d,]))?)\s*(k?)|time:(\d+) ?hz",
    re.IGNORECASE,
)
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6}
_WITH_UNIT = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]|(.+)[ _/]([uµμmn]V|V|ms|us|s|sec)")


@dataclass(frozen=True)
class TableLayout:
    separator: str
    first_row: int  # of the samples, from 0
    heading: list[str]
    width: int
    needed: int  # columns that every row has
    channels: list[int]
    labels: tuple[str, ...]
    units: tuple[str, ...]
    types: tuple[str, ...]
    events: dict[int, str]  # the columns that name events in some rows only, or in words; and their titles
    time: int | None
    time_unit: float | None  # seconds
    sfreq: float | None


def find_layout(path: Path) -> TableLayout:
    lines = [text for _, text in islice(read_records(path), _HEAD_LINES)]
    filled = [line for line in lines if line.strip(" \t\n,;") and not is_comment(line)]
    separator = find_separator(filled[-12:-1] or filled)
    rows = [split_cells(line, separator) for line in lines]
    counts = [sum(parse_number(cell) is not None for cell in row) for row in rows]
    usual = Counter(count for count in counts if count > 1).most_common(1)
    if not usual:
        raise InputError(
            f"{path} holds no table of numbers. Export the EEG with one row for each sample and one column "
            "for each channel."
        )
    first = next(i for i, count in enumerate(counts) if count > usual[0][0] * 0.6 and not is_comment(lines[i]))
    if _counts_columns(rows[first]) and first + 1 < len(rows):
        first += 1
    body = [row for row, count in zip(rows[first:], counts[first:], strict=True) if count > 1] or [rows[first]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    check_channel_count(width, f"{path}, which needs a row for each sample and a column for each channel,")
    heading, unit_row = _heading(lines[:first], rows[:first], width, path)
    heading = heading or _openbci_heading("".join(lines[:first]), body[0])
    if len(body) < width - 1 and len(lines) < _HEAD_LINES:
        raise InputError(
            f"{path} has {len(body)} rows of {width} values. It needs a row for each sample and a column for each "
            "channel: transpose it, or export a longer recording."
        )
    if len(heading) == width - 1 and _steady_step([row[0] for row in body]) and any(row[-1] for row in body):
        heading = ["", *heading]  # R gives its row names no title
    width = max(width, len(heading))
    columns = [[row[i] for row in body if i < len(row) and row[i].lower() not in MISSING] for i in range(width)]
    titles = [_split(title) for title in heading + [""] * (width - len(heading))]
    plain = [name.lower() for name, _ in titles]
    numeric = [sum(parse_number(cell) is not None for cell in column) > len(column) / 2 for column in columns]

    times = [i for i in range(width) if _TIME.fullmatch(plain[i]) and columns[i]]
    counters = [i for i in range(width) if _COUNTER.fullmatch(plain[i])]
    for i in range(min(2, width)):  # under no title or a strange one, a time or a count shows by rising steadily
        if (
            not re.search(r"\d", plain[i])
            and not canonical_name(plain[i])
            and i == len(times + counters)
            and (step := _steady_step(columns[i]))
        ):
            (counters if step == 1 else times).append(i)
    events = [i for i in range(width) if is_event_column(plain[i])]
    lines_of_codes = [i for i in events if numeric[i] and len(columns[i]) >= len(body) / 2]
    events = [i for i in events if i not in lines_of_codes]
    channels = [
        i for i in range(width) if i not in times + counters + events and (numeric[i] or (plain[i] and not columns[i]))
    ]
    if not any(numeric[i] for i in channels):
        raise InputError(f"{path} has no columns of EEG. Export one column for each channel.")
    time = min(times, key=lambda i: not numeric[i], default=None)
    preamble = "".join(lines[:first])
    stated = re.search(r"\bunits?\W{1,4}(\w+)", preamble, re.IGNORECASE)
    units = [
        unit or (unit_row[i].strip("()[]") if i < len(unit_row) else "") or (stated[1] if stated else "")
        for i, (_, unit) in enumerate(titles)
    ]
    return TableLayout(
        separator=separator,
        first_row=first,
        heading=heading,
        width=width,
        needed=max(i for i in channels if len(columns[i]) > len(body) / 2 or i == channels[0]) + 1,
        channels=channels,
        labels=tuple(titles[i][0] for i in channels),
        units=tuple(units[i] for i in channels),
        types=tuple(CODES if i in lines_of_codes else "" for i in channels),
        events={i: titles[i][0] for i in events},
        time=time,
        time_unit=None if time is None else _SECONDS.get(units[time].lower() or plain[time]),
        sfreq=_stated_rate(preamble),
    )


def _counts_columns(row: Sequence[str]) -> bool:
    """Whether a row is a heading of bare numbers: 0, 1, 2… or 1, 2, 3…"""
    numbers = [cell for cell in row if parse_number(cell) is not None]
    return len(numbers) > 3 and any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))


def _heading(lines: list[str], rows: list[list[str]], width: int, path: Path) -> tuple[list[str], list[str]]:
    """The column titles, and the row of units under them; either may be empty."""
    units: list[str] = []
    for line, row in zip(reversed(lines), reversed(rows), strict=True):
        commented = is_comment(line) and row[0] != "#"
        row = [row[0].lstrip("#% "), *row[1:]] if commented else row
        row = row[1:] if row[:1] == ["#"] and len(row) == width + 1 else row
        filled = sum(map(bool, row))
        if filled and sum(map(_is_unit, row)) > filled / 2:
            units = row
        elif (filled > width * 0.6 and (len(row) == width or (len(row) > width and not commented))) or (
            filled > width * 0.6 and not commented and len(row) == width - 1
        ):
            return row, units
        elif filled > 3 and filled > width / 3 and not commented and not _RATE.search(line) and " " not in row[0]:
            raise InputError(
                f"{path} has {len(row)} column titles above rows of {width} values. Give each a title. "
                "If commas mark decimals too, save the file with semicolons between columns."
            )
    return [], units


def _openbci_heading(preamble: str, row: list[str]) -> list[str]:
    """The titles that OpenBCI's GUI left out before its version 5: a count, the EEG, other inputs, and the time."""
    if not re.match(r"\W*OpenBCI", preamble):
        return []
    numbers = [parse_number(cell) for cell in row]
    stated = re.search(r"Number of channels\W+(\d+)", preamble)
    run = next((i for i, value in enumerate(numbers) if value is None), len(row)) - 1
    k = int(stated[1]) if stated else next((k for k in (16, 8, 4) if k <= run), run)
    rest = ["Timestamp" if value and value > 1e11 else f"Aux {i}" for i, value in enumerate(numbers[1 + k :])]
    return ["Sample Index", *(f"EXG Channel {i}" for i in range(k)), *rest][: len(row)]


def _is_unit(cell: str) -> bool:
    return cell in ("-", "[-]", "(-)", "a.u.") or (volts_per(cell) is not None and parse_number(cell) is None)


def _split(title: str) -> tuple[str, str]:
    """`Fp1 (uV)` as name and unit. Brackets that hold no unit stay in the name."""
    if found := _WITH_UNIT.fullmatch(title):
        name = found[1] or found[3] or ""
        unit = found[2] or found[4] or ""
        if (volts_per(unit) and parse_number(unit) is None) or unit.lower() in _SECONDS:
            return name, unit
    return title, ""


def _steady_step(column: Sequence[str]) -> float | None:
    values = [value for cell in column if (value := parse_number(cell)) is not None]
    steps = sorted(after - before for before, after in pairwise(values))
    if len(steps) < 8:
        return None
    step = steps[len(steps) // 2]
    low = steps[len(steps) // 20]
    high = steps[-1 - len(steps) // 20]
    return step if step > 0 and low > 0.7 * step and high < 1.4 * step else None


def _stated_rate(preamble: str) -> float | None:
    found = _RATE.search(preamble)
    if not found:
        return None
    value = parse_number(found[3] or (found[1] if found[2] else re.sub(r"^(\d{1,2})[,.](\d{3})$", r"\1\2", found[1])))
    return value * (1000 if found[2] else 1) if value else None
