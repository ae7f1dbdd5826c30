"""Markers from marker streams and trigger channels, by one set of rules for LSL, XDF, other files and tables.

A marker is a piece of text, or a code that a channel took on at one moment. A measured value is not a marker. The
decoders here keep state and are causal, so their results do not depend on the chunk size.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import decode
from alcmv_stream.io.stream import Marker, StreamHeader, is_non_eeg
from alcmv_stream.results import Array

# Tuned constants of trigger channels. All are chosen, not fitted.
_MIN_HOLD = 0.02  # seconds; of two consecutive codes, at least one is held this long
_MAX_PULSE = 1.0  # seconds; a level that is held longer is a state
_MAX_EVENT_RATE = 45  # events a second; an open input follows the mains, at 50 or 60
_CODE_TOLERANCE = 0.05  # the rounding error of a code that was stored as a scaled integer
_MAX_ANALOG_CODE = 255  # on a channel in volts that never returns to zero, a larger value is a measurement
_MAX_DRIFT_SHARE = 1 / 256  # a change of a whole number is drift if it is under this share of the level,
_MAX_DRIFT_STEP = 3  # and under this many units
# Analog evidence rises by one with each change that looks like a measurement, and falls by one with any other.
_EVIDENCE_TO_MUTE = 5  # events are withheld
_EVIDENCE_TO_DROP = 20  # the channel is analog for good
_FALLBACK_SFREQ = 250.0  # Hz, for a stream that declares no rate

# Tuned constants of marker streams. All are chosen, not fitted.
_MIN_LEVEL_SFREQ = 5.0  # Hz; a stream that declares a lower rate sends events, not a sampled level
_MAX_SAMPLE_INTERVAL = 2.5  # declared periods, within which two samples count as consecutive
_REPEATS_OF_LEVEL = 10  # consecutive repeats, after which a stream is known to send a sampled level
_CHANGES_OF_MEASUREMENT = 20  # consecutive changes, after which it is known to send a measurement
_BLOCK_ROWS = 1024

_EVENT_STREAM_TYPE = re.compile(r"(?<!land)mark|event|trig|stim|\bcues?\b|annot", re.IGNORECASE)
_MEASUREMENT_TYPE = re.compile(
    r"control|feedback|eeg|heart|^(hrv?|rri?|ibi|ppi)$|position|pupil|mouse|video|frame", re.IGNORECASE
)
_TRIGGER_WORDS = r"trg|trig(ger)?s?|ttl|status|stim?|markers?|events?"
_STATE_WORDS = r"labels?|class(es)?|stimul(us|i)|conditions?|cues?|targets?|task|trial ?type"
_SUFFIX = r"( ?(channel|line|in|input|id|code|value( ?int)?|name|label|marker|hardware|digital))?"
_TRIGGER_NAME = re.compile(rf"(eeg )?(({_TRIGGER_WORDS}){_SUFFIX}|stimulus ?code)( ?\d+)?|din ?\d+")
_COLUMN_TITLE = re.compile(rf"(?P<state>({_STATE_WORDS}){_SUFFIX})( ?\d+)?|(annotation|comment|event ?type)s?( id)?")
_TIME_LABEL = re.compile(r"time|latency|duration|onset", re.IGNORECASE)
_COMPOSITE_CHANNELS = ("STI 014", "STI101")  # Neuromag's and MNE's; the single lines only repeat what these hold


# Recognizing markers by name


def is_marker_stream(stream_type: str, sfreq: float, n_channels: int, is_text: bool) -> bool:
    """Whether a stream of this type, declared rate, width and format holds events.

    Our own `--lsl-out` has the type Control, and so never does.
    """
    if is_text:
        return True
    if _EVENT_STREAM_TYPE.search(stream_type):
        is_eeg_with_markers = sfreq and n_channels >= limits.MIN_ELECTRODES and "eeg" in stream_type.lower()
        return not is_eeg_with_markers
    is_measurement = is_non_eeg(stream_type) or _MEASUREMENT_TYPE.search(stream_type)
    return not sfreq and n_channels == 1 and not is_measurement


def is_trigger_name(label: str) -> bool:
    """Whether a channel's label or type says that it carries event codes."""
    return bool(_TRIGGER_NAME.fullmatch(_normalize_name(label)))


def is_event_column(title: str) -> bool:
    """Whether a table's column of this title holds events."""
    return is_trigger_name(title) or bool(_COLUMN_TITLE.fullmatch(_normalize_name(title)))


def is_state_column(title: str) -> bool:
    """Whether a column of this title gives each row's condition, so that its events have a duration."""
    match = _COLUMN_TITLE.fullmatch(_normalize_name(title))
    return bool(match and match["state"])


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower()).strip()


# Marker streams


class MarkerStreamDecoder:
    """Turns the samples of a marker stream into markers. Several channels make one label, joined by spaces.

    Without a sampling rate, each sample is an event. A stream with a rate may still send one sample for each event,
    or it may send a sampled level. In a level, zero means no event, and a code that is held counts once.

    `is_measurement` is set once the stream proves to hold measured values. It then gives no more markers.
    """

    def __init__(self, stream_type: str, sfreq: float, labels: Sequence[str] = ()) -> None:
        self.is_measurement = False
        self._period = 1 / sfreq if 0 < sfreq < math.inf else 0.0
        self._max_interval = _MAX_SAMPLE_INTERVAL * self._period
        self._may_send_level = self._period <= 1 / _MIN_LEVEL_SFREQ
        self._is_typed_as_events = bool(_EVENT_STREAM_TYPE.search(stream_type))
        self._time_columns = {column for column, label in enumerate(labels) if _TIME_LABEL.search(label)}
        if len(self._time_columns) == len(labels):
            self._time_columns = set()
        # MNE-LSL sends annotations one-hot, with a channel for each description.
        self._one_hot_labels = tuple(labels) if stream_type == "annotations" and all(labels) else ()
        self._last_codes: list[str] = []
        self._last_time = -math.inf
        self._n_repeats = 0  # samples that repeated their predecessor, at the declared rate
        self._n_changes = 0  # samples in a row that differed from their predecessor, at the declared rate

    def __call__(self, rows: Any, times: Any) -> list[Marker]:
        """Decode `rows`, which are (n_samples, n_channels) numbers, text or bytes."""
        markers = []
        for row, stamp in self._rows_to_decode(rows, times):
            t = float(stamp)
            if self._one_hot_labels and not isinstance(row[0], str | bytes):
                markers += [Marker(t, label) for label, value in zip(self._one_hot_labels, row, strict=False) if value]
                continue
            values = [value for column, value in enumerate(row) if column not in self._time_columns]
            codes = [_format_code(value) for value in values]
            if not isinstance(values[0], str | bytes):
                self._detect_measurement(float(values[0]), codes, t)
            if self.is_measurement:
                break
            if self._is_event(codes, t):
                markers.append(Marker(t, " ".join(codes)))
        return [] if self.is_measurement else markers

    def _rows_to_decode(self, rows: Any, times: Any) -> Iterator[tuple[Sequence[Any], float]]:
        """Every row; but of a level, which may come at kilohertz, only each change and the sample after it."""
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            block_times = times[start : start + _BLOCK_ROWS]
            indices: Iterable[int] = range(len(block))
            if self._n_repeats >= _REPEATS_OF_LEVEL and self._may_send_level and isinstance(block, np.ndarray):
                changed = np.r_[True, (block[1:] != block[:-1]).any(axis=1)]
                indices = np.flatnonzero(changed | np.roll(changed, 1)).tolist()
            yield from ((block[i], block_times[i]) for i in indices)

    def _detect_measurement(self, value: float, codes: list[str], t: float) -> None:
        is_consecutive = self._may_send_level and t - self._last_time < self._max_interval
        self._n_changes = self._n_changes + 1 if is_consecutive and codes != self._last_codes else 0
        is_untyped_fraction = not self._is_typed_as_events and not value.is_integer()
        self.is_measurement |= self._n_changes > _CHANGES_OF_MEASUREMENT or is_untyped_fraction

    def _is_event(self, codes: list[str], t: float) -> bool:
        if not self._period:
            return any(code not in ("", "nan") for code in codes)
        is_consecutive = t - self._last_time < self._max_interval
        self._n_repeats += is_consecutive and codes == self._last_codes
        is_level = self._may_send_level and (is_consecutive or self._n_repeats >= _REPEATS_OF_LEVEL)
        held_codes = self._last_codes if is_level else [""] * len(codes)
        self._last_codes = codes
        self._last_time = t
        return any(code not in ("", "0", "nan", held) for code, held in zip(codes, held_codes, strict=True))


def _format_code(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return decode(value)
    return f"{value + 0:.15g}"  # adding zero turns -0.0 into 0.0


# Trigger channels


class TriggerLine:
    """One trigger channel: which of its changes are events, and whether it carries codes at all.

    An event is a change to a code above zero, other than a return to the channel's resting level. The channel's name
    proves nothing, since analog inputs are called `Trigger` too. Neither does its unit, since amplifiers declare
    their codes in microvolts. The test is that a code holds still, whereas an analog signal drifts.
    """

    def __init__(self, header: StreamHeader, column: int) -> None:
        label = header.labels[column]
        unit = header.units[column].lower()
        self.name = label if label and header.labels.count(label) == 1 else f"{label} {column + 1}".strip()
        self.last_value = math.nan  # the newest sample, as it was sent
        self.is_analog = False
        self.initial_level = 0.0  # live, this is no event, since it began at an unknown time
        self.resting_level = 0.0
        self.offsets: dict[int, int] | None = None  # if set, it collects each level's end by its onset, in samples

        self._is_biosemi = label.lower() in ("status", "trig1")
        self._is_in_volts = unit == "v"
        self._may_be_voltage = unit.endswith(("v", "volt", "volts")) and not self._is_biosemi
        self._sfreq = header.sfreq or _FALLBACK_SFREQ
        self._level: float | None = None
        self._onset = 0  # the sample at which the current level began
        self._previous_hold = 0  # the samples for which the level before it was held
        self._n_off_rest = 0  # samples spent away from the resting level
        self._n_events = 0
        self._analog_evidence = 0
        self._has_held_still = False

    def find_events(self, values: Array, first_sample: int) -> list[tuple[int, str]]:
        """The (sample, code) of each event among the next `values`, which begin at `first_sample`."""
        values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        changes = np.flatnonzero(values != np.append(self.last_value, values[:-1]))
        self.last_value = float(values[-1])
        events = []
        for sample, value in zip((changes + first_sample).tolist(), values[changes].tolist(), strict=True):
            level = self._to_level(value)
            if self._level is None:
                self._level = self.initial_level = self.resting_level = level
                self._onset = sample
                self._has_held_still = not level
            elif level != self._level and self._change_level(self._level, level, sample):
                events.append((sample, f"{level:.15g}"))
            if self.is_analog:
                break
        return events

    def _to_level(self, value: float) -> float:
        if self._is_in_volts and abs(value) < _CODE_TOLERANCE:  # converted from microvolts along with the EEG
            value *= 1e6
        code = round(value)
        if abs(value - code) > _CODE_TOLERANCE:
            return float(f"{value:.7g}")
        if self._is_biosemi:
            code &= 0xFFFF  # the higher bits hold the amplifier's own state
        return float(code)

    def _change_level(self, old: float, new: float, sample: int) -> bool:
        """Take in a change of level at `sample`. Returns whether it is an event."""
        hold = sample - self._onset
        is_too_fast = max(hold, self._previous_hold) < max(_MIN_HOLD * self._sfreq, 2)
        if self.offsets is not None:
            self.offsets[self._onset] = sample
        self._level = new
        self._onset = sample
        self._previous_hold = hold
        self._has_held_still |= not is_too_fast

        # The first level is not the resting one if the line reaches zero, or spends long or a third of its time away.
        was_off_rest = old != self.resting_level
        if was_off_rest:
            self._n_off_rest += hold
        stays_away = hold > _MAX_PULSE * self._sfreq or 3 * self._n_off_rest > sample
        if not new or (was_off_rest and stays_away):
            self.resting_level = 0.0
        self._may_be_voltage &= bool(new and old)

        is_drift = self._is_drift(old, new, hold)
        if is_drift or is_too_fast:
            self._analog_evidence += 1
        else:
            self._analog_evidence = max(self._analog_evidence - 1, 0)
        self._n_events += new > 0
        max_events = _EVIDENCE_TO_DROP + _MAX_EVENT_RATE * sample / self._sfreq
        self.is_analog = self._analog_evidence >= _EVIDENCE_TO_DROP or self._n_events > max_events

        looks_digital = self._has_held_still and not is_drift and self._analog_evidence < _EVIDENCE_TO_MUTE
        return looks_digital and new > 0 and new != self.resting_level

    def _is_drift(self, old: float, new: float, hold: int) -> bool:
        """Whether only an analog signal would make this change, after holding `old` for `hold` samples."""
        if self._may_be_voltage and abs(new) > _MAX_ANALOG_CODE:
            return True
        if not old or not new:
            return False
        step = abs(new - old)
        if not (new.is_integer() and old.is_integer()):
            return step < _CODE_TOLERANCE or hold < _MIN_HOLD * self._sfreq
        is_brief = hold < _MAX_PULSE * self._sfreq
        is_small = 0 < step < min(abs(new) * _MAX_DRIFT_SHARE, _MAX_DRIFT_STEP)
        return is_brief and is_small and self.resting_level not in (old, new)


class TriggerDecoder:
    """Finds the events of the trigger channels in an EEG stream. It is false if there is no such channel.

    An event is labelled with its code. Where there are several lines, the label names the line too: `DIN1` for the
    code 1, and `DIN1/7` for another. A single line with a plain name, such as `Status`, keeps its bare codes.
    """

    def __init__(self, header: StreamHeader) -> None:
        self.lines = {column: TriggerLine(header, column) for column in _trigger_columns(header)}
        self.analog_lines: list[str] = []  # names of those that proved analog, and were removed from `lines`
        self._names = {column: line.name for column, line in self.lines.items()}
        self._n_samples = 0

        main_columns = list(self.lines)
        if len(main_columns) > 1:
            main_columns = [column for column in main_columns if _is_main_trigger(header.labels[column])]
        self._bare_code_column = main_columns[0] if len(main_columns) == 1 else None

    def __bool__(self) -> bool:
        return bool(self.lines)

    def __call__(self, samples: Array, times: Array) -> list[Marker]:
        """Decode the next samples, which are (n_samples, n_stream_channels) as the stream sends them."""
        first_sample = self._n_samples
        return [
            Marker(float(times[sample - first_sample]), self.label(column, code))
            for sample, column, code in self.onsets(samples)
        ]

    def onsets(self, samples: Array) -> list[tuple[int, int, str]]:
        """The (sample, column, code) of each event, in time order. Samples count from the first ever given."""
        events: list[tuple[int, int, str]] = []
        for column, line in tuple(self.lines.items()):
            values = samples[:, column]
            if np.count_nonzero(values != line.last_value):
                events += [(sample, column, code) for sample, code in line.find_events(values, self._n_samples)]
                if line.is_analog:
                    self.analog_lines.append(line.name)
                    del self.lines[column]
        self._n_samples += len(samples)
        return sorted(events)

    def label(self, column: int, code: str) -> str:
        if column == self._bare_code_column:
            return code
        return self._names[column] if code == "1" else f"{self._names[column]}/{code}"


def _trigger_columns(header: StreamHeader) -> list[int]:
    """The channels whose label or type says that they carry codes. A composite channel replaces its single lines."""
    channels = enumerate(zip(header.labels, header.types, strict=True))
    columns = [column for column, (label, ch_type) in channels if is_trigger_name(label) or is_trigger_name(ch_type)]
    composite = [column for column in columns if header.labels[column] in _COMPOSITE_CHANNELS]
    return composite or columns


def _is_main_trigger(label: str) -> bool:
    is_unnumbered = is_trigger_name(label) and not re.search(r"\d", label)
    return is_unnumbered or label in (*_COMPOSITE_CHANNELS, "Trig1")
