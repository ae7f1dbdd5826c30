"""What a marker is: the one rule for LSL streams, XDF files, trigger channels and the columns of a table."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import decode
from alcmv_stream.io.stream import Marker, StreamHeader, is_non_eeg
from alcmv_stream.results import Array

# JOINED acquire.trigger_line
# One trigger channel: which of its changes are events, and whether it carries codes at all.
#
# A name proves nothing, since analog inputs are called `Trigger` too, and neither does a unit, since amplifiers declare
# their codes in microvolts. What tells is that a code holds still, and a measured signal wanders.


_STILL = 0.02  # seconds for which a line of codes holds at least every other level
_PULSE = 1.0  # seconds; a level that lasts longer is a state
_DOUBTS = 20  # more changes like a signal's than like a code's, after which it is a signal
_PER_SECOND = 45  # events; an input that is left open follows the mains, at 50 or 60
_ROUNDING = 0.05  # of a code that was stored as a scaled integer


class TriggerLine:
    """An event is a change to a code above zero. A line that rests at another level makes none by returning to it."""

    def __init__(self, header: StreamHeader, column: int) -> None:
        label = header.labels[column]
        unit = header.units[column].lower()
        self.name = label if label and header.labels.count(label) == 1 else f"{label} {column + 1}".strip()
        self.value = math.nan  # the newest, as it came
        self.is_signal = False
        self.first = 0.0  # the level at the start. It is no event live, since it began at an unknown time.
        self.rest = 0.0
        self.ends: dict[int, int] | None = None  # if set, it collects the sample at which each level ends
        self._biosemi = label.lower() in ("status", "trig1")
        self._in_volts = unit == "v"
        self._may_be_analog = unit.endswith(("v", "volt", "volts")) and not self._biosemi
        self._sfreq = header.sfreq or 250.0
        self._level: float | None = None
        self._since = self._held = self._away = self._events = self._doubts = 0
        self._was_still = False

    def take(self, values: Array, start: int) -> list[tuple[int, str]]:
        """(sample, code) of each event among these values, of which the first is the sample `start`."""
        values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        rows = np.flatnonzero(values != np.append(self.value, values[:-1]))
        self.value = float(values[-1])
        found = []
        for at, value in zip((rows + start).tolist(), values[rows].tolist(), strict=True):
            level = self._code(value)
            if self._level is None:
                self._level = self.first = self.rest = level
                self._since = at
                self._was_still = not level
            elif level != self._level and self._is_event(level, at):
                found.append((at, f"{level:.15g}"))
            if self.is_signal:
                break
        return found

    def _code(self, value: float) -> float:
        if self._in_volts and abs(value) < _ROUNDING:  # converted from microvolts along with the EEG
            value *= 1e6
        if abs(value - round(value)) > _ROUNDING:
            return float(f"{value:.7g}")
        return float(round(value) & 0xFFFF if self._biosemi else round(value))  # BioSemi's own state is above

    def _is_event(self, level: float, at: int) -> bool:
        assert self._level is not None
        before = self._level
        held = at - self._since
        hurried = max(held, self._held) < max(_STILL * self._sfreq, 2)
        if self.ends is not None:
            self.ends[self._since] = at
        self._level = level
        self._since = at
        self._held = held
        self._was_still |= not hurried
        self._away += held * (before != self.rest)
        if not level or (before != self.rest and (held > _PULSE * self._sfreq or 3 * self._away > at)):
            self.rest = 0.0
        self._may_be_analog &= bool(level and before)

        wanders = self._wanders(before, level, held)
        self._doubts = self._doubts + 1 if wanders or hurried else max(self._doubts - 1, 0)
        self._events += level > 0
        self.is_signal = self._doubts >= _DOUBTS or self._events > _DOUBTS + _PER_SECOND * at / self._sfreq
        return level > 0 and level != self.rest and self._was_still and not wanders and self._doubts < 5

    def _wanders(self, before: float, level: float, held: int) -> bool:
        """Whether a change is one that only a measured signal makes."""
        if self._may_be_analog and abs(level) > 255:
            return True
        if not before or not level:
            return False
        brief = held < _PULSE * self._sfreq
        if not (level.is_integer() and before.is_integer()):
            return abs(level - before) < _ROUNDING or held < _STILL * self._sfreq
        return brief and self.rest not in (before, level) and 0 < abs(level - before) < min(abs(level) / 256, 3)


# JOINED acquire.markers
# What a marker is: the one rule for LSL streams, XDF files, trigger channels and the columns of a table.
#
# A marker is a piece of text, or a code that something took on at one moment. A value that is measured is none.
# The readers here keep state and look only backwards, so the size of a chunk changes nothing.


_EVENT_STREAM = re.compile(r"(?<!land)mark|event|trig|stim|\bcues?\b|annot", re.IGNORECASE)
_MEASURE = re.compile(r"control|feedback|eeg|heart|^(hrv?|rri?|ibi|ppi)$|position|pupil|mouse|video|frame", re.I)
_LINE = r"trg|trig(ger)?s?|ttl|status|stim?|markers?|events?"
_STATE = r"labels?|class(es)?|stimul(us|i)|conditions?|cues?|targets?|task|trial ?type"
_AFTER = r"( ?(channel|line|in|input|id|code|value( ?int)?|name|label|marker|hardware|digital))?"
_TRIGGER = re.compile(rf"(eeg )?(({_LINE}){_AFTER}|stimulus ?code)( ?\d+)?|din ?\d+")
_COLUMN = re.compile(rf"(?P<state>({_STATE}){_AFTER})( ?\d+)?|(annotation|comment|event ?type)s?( id)?")
_ABOUT_TIME = re.compile(r"time|latency|duration|onset", re.IGNORECASE)
_SUMMARIES = ("STI 014", "STI101")  # Neuromag's and MNE's; their single lines repeat what these say
# samples, after which a stream is known to send a level, or a measured signal
_STEADY = 10
_RESTLESS = 20
_SLOWEST_LINE = 5.0  # Hz; a marker stream that declares less sends events, not the level of a line


def is_marker_stream(kind: str, sfreq: float, n_channels: int, text: bool) -> bool:
    """Whether a stream of this type, declared rate and width holds events. `text` is for the format `string`.

    `--lsl-out` has the type Control, and so never does.
    """
    if text:
        return True
    if _EVENT_STREAM.search(kind):  # but a wide stream of the type "EEG+Markers" is the EEG
        return not (sfreq and n_channels >= limits.MIN_ELECTRODES and "eeg" in kind.lower())
    return not sfreq and n_channels == 1 and not is_non_eeg(kind) and not _MEASURE.search(kind)


def is_event_column(title: str) -> bool:
    """Whether a table's column of this title holds events."""
    return bool(_TRIGGER.fullmatch(_words(title)) or _COLUMN.fullmatch(_words(title)))


def is_state_column(title: str) -> bool:
    """Whether such a column says what is going on in each row, so that its events have a duration."""
    found = _COLUMN.fullmatch(_words(title))
    return bool(found and found["state"])


def trigger_columns(header: StreamHeader) -> list[int]:
    """The channels whose name or type says that they carry codes."""
    pairs = enumerate(zip(header.labels, header.types, strict=True))
    columns = [i for i, pair in pairs if any(_TRIGGER.fullmatch(_words(said)) for said in pair)]
    return [i for i in columns if header.labels[i] in _SUMMARIES] or columns


def is_trigger_name(label: str) -> bool:
    return bool(_TRIGGER.fullmatch(_words(label)))


def _words(title: str) -> str:
    return re.sub(r"[\W_]+", " ", title.lower()).strip()


class MarkerStreamDecoder:
    """The events of a stream that `holds_markers`. Several channels make one label, with spaces between them.

    Without a rate, each sample is an event. With one, the stream may send a sample for each event all the same, or
    the level of a line: then zero is rest, and a code that is held counts once.
    """

    def __init__(self, kind: str, sfreq: float, labels: Sequence[str] = ()) -> None:
        self._period = 1 / sfreq if 0 < sfreq < math.inf else 0.0
        self._declared = bool(_EVENT_STREAM.search(kind))
        self._times = {i for i, label in enumerate(labels) if _ABOUT_TIME.search(label)}
        if len(self._times) == len(labels):
            self._times = set()
        # MNE-LSL sends annotations with a channel for each kind, of which one is set.
        self._kinds = tuple(labels) if kind == "annotations" and all(labels) else ()
        self._last: list[str] = []
        self._stamp = -math.inf
        self._on_time = 0  # repeats that came at the declared rate
        self._restless = 0  # samples in a row that came at that rate, each with a new value
        self.is_measurement = False  # it has shown itself to hold measurements, and gives no more events

    def __call__(self, rows: Any, times: Any) -> list[Marker]:
        """`rows` are (n, n_channels) numbers, text or bytes."""
        markers = []
        for row, t in self._worth_a_look(rows, times):
            if self._kinds and not isinstance(row[0], str | bytes):
                markers += [Marker(float(t), kind) for kind, value in zip(self._kinds, row, strict=False) if value]
                continue
            values = [value for i, value in enumerate(row) if i not in self._times]
            words = [_word(value) for value in values]
            if not isinstance(values[0], str | bytes):
                restless = float(t) - self._stamp < 2.5 * self._period <= 2.5 / _SLOWEST_LINE and words != self._last
                self._restless = self._restless + 1 if restless else 0
                self.is_measurement |= self._restless > _RESTLESS or not (
                    self._declared or float(values[0]).is_integer()
                )
            if self.is_measurement:
                break
            if self._is_new(words, float(t)):
                markers.append(Marker(float(t), " ".join(words)))
        return [] if self.is_measurement else markers

    def _worth_a_look(self, rows: Any, times: Any) -> Iterator[tuple[Sequence[Any], float]]:
        """Of a line's level, which may come thousands of times a second, only each change and the sample after it."""
        for start in range(0, len(rows), 1024):
            block = rows[start : start + 1024]
            stamps = times[start : start + 1024]
            looks: Iterable[int] = range(len(block))
            if self._on_time >= _STEADY and self._period <= 1 / _SLOWEST_LINE and isinstance(block, np.ndarray):
                changed = np.r_[True, (block[1:] != block[:-1]).any(axis=1)]
                looks = np.flatnonzero(changed | np.roll(changed, 1)).tolist()
            yield from ((block[i], stamps[i]) for i in looks)

    def _is_new(self, words: list[str], t: float) -> bool:
        if not self._period:
            return any(word not in ("", "nan") for word in words)
        follows = t - self._stamp < 2.5 * self._period
        self._on_time += follows and words == self._last
        held = self._period <= 1 / _SLOWEST_LINE and (follows or self._on_time >= _STEADY)
        before = self._last if held else [""] * len(words)
        self._last = words
        self._stamp = t
        return any(word not in ("", "0", "nan", was) for word, was in zip(words, before, strict=True))


def _word(value: Any) -> str:
    return value if isinstance(value, str) else decode(value) if isinstance(value, bytes) else f"{value + 0:.15g}"


class TriggerDecoder:
    """The events of the trigger channels among the EEG. It is false if there are none to watch.

    An event is labelled with its code. Where there are several lines, it is labelled with its line too: `DIN1` for
    the code 1, and `DIN1/7` for another. One line with a plain name, such as `Status`, keeps its bare codes.
    """

    def __init__(self, header: StreamHeader) -> None:
        self.lines = {i: TriggerLine(header, i) for i in trigger_columns(header)}
        self._names = {i: line.name for i, line in self.lines.items()}
        plain = [i for i in self.lines if _is_plain(header.labels[i])]
        self._bare = next(iter(self.lines)) if len(self.lines) == 1 else plain[0] if len(plain) == 1 else None
        self.analog_lines: list[str] = []  # lines that turned out to carry a measured signal, and are no longer watched
        self._seen = 0

    def __bool__(self) -> bool:
        return bool(self.lines)

    def __call__(self, samples: Array, times: Array) -> list[Marker]:
        """`samples` are (n, every channel) as the stream sends them."""
        found = self.onsets(samples)
        first = self._seen - len(samples)
        return [Marker(float(times[at - first]), self.label(column, code)) for at, column, code in found]

    def onsets(self, samples: Array) -> list[tuple[int, int, str]]:
        """(sample, counted from the first ever given; column; code) of each event, in time order."""
        found: list[tuple[int, int, str]] = []
        for column, line in tuple(self.lines.items()):
            values = samples[:, column]
            if np.count_nonzero(values != line.value):
                found += [(at, column, code) for at, code in line.take(values, self._seen)]
                if line.is_signal:
                    self.analog_lines.append(self.lines.pop(column).name)
        self._seen += len(samples)
        return sorted(found)

    def label(self, column: int, code: str) -> str:
        if column == self._bare:
            return code
        return self._names[column] if code == "1" else f"{self._names[column]}/{code}"


def _is_plain(label: str) -> bool:
    return (is_trigger_name(label) and not re.search(r"\d", label)) or label in (*_SUMMARIES, "Trig1")
