"""What a recording's markers say beyond events: which spans are bad. And the line that lists the events."""

import logging
import re
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alcmv_stream.errors import ServiceError
from alcmv_stream.io.markers import TriggerDecoder, is_event_column, is_state_column
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader
from alcmv_stream.results import Array

# JOINED acquire.files.recording
# What the readers share: a recording made of unbroken stretches, read a bounded piece at a time.


log = logging.getLogger(__name__)

SampleReader = Callable[[int, int], Array]  # samples start to stop, as (n, n_channels)
_CHUNK_VALUES = 1 << 17


class ContinuousSegment(NamedTuple):
    """Evenly spaced samples."""

    start: int
    stop: int
    t: float  # of the first of them
    period: float


@dataclass(frozen=True)
class FileRecording:
    header: StreamHeader
    segments: Sequence[ContinuousSegment]
    markers: Sequence[Marker]
    read: SampleReader  # as stored, bad or not
    bad_spans: Sequence[tuple[float, float]] = ()
    time_scale: float = 1.0  # true seconds per second of the file's, which differ if --sfreq corrects its rate

    @property
    def n_samples(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def chunks(self) -> Iterator[Chunk]:
        due = 0.0
        edges = np.ravel(self.bad_spans)
        for first, end, t, period in self.segments:
            for start, stop in chunk_ranges(first, end, len(self.header.labels)):
                times = t + np.arange(start - first, stop - first) * period
                samples = self.read(start, stop)
                if len(edges):  # a sample within a span has an odd number of edges before it
                    marked = np.searchsorted(edges, times + period / 2, side="right") % 2 == 1
                    samples = np.where(marked[:, None], np.nan, samples)
                yield Chunk(samples, times, t - due if start == first else 0.0)
            due = t + (end - first) * period


def chunk_ranges(start: int, stop: int, n_channels: int) -> Iterator[tuple[int, int]]:
    step = max(1, _CHUNK_VALUES // n_channels)
    return ((i, min(i + step, stop)) for i in range(start, stop, step))


def sample_times(samples: Array, stretches: Sequence[ContinuousSegment]) -> Array:
    """The times of the samples with these indices."""
    start, _, t, period = np.array(stretches).reshape(-1, 4).T
    which = np.searchsorted(start, samples, side="right") - 1
    return t[which] + (samples - start[which]) * period[which]


def warn_truncated(path: Path, n_samples: int, sfreq: float) -> None:
    log.warning("%s is truncated or damaged; using the %.1f s that it holds.", path, n_samples / sfreq)


class SampleSpool:
    """Samples kept in a temporary file, for formats that can only be read from start to end."""

    def __init__(self, n_channels: int) -> None:
        self._n_channels = n_channels
        self._file = tempfile.SpooledTemporaryFile(max_size=1 << 23)  # noqa: SIM115
        self._dtype = np.dtype(float)
        weakref.finalize(self, self._file.close)

    def append(self, samples: Array) -> None:
        self._dtype = samples.dtype
        try:
            self._file.write(samples.tobytes())
        except OSError as error:
            raise ServiceError(
                f"The temporary folder {tempfile.gettempdir()} cannot hold the samples: {error.strerror}. "
                "Free some space there."
            ) from error

    def read(self, start: int, stop: int) -> Array:
        size = self._n_channels * self._dtype.itemsize
        self._file.seek(start * size)
        values = np.frombuffer(self._file.read((stop - start) * size), self._dtype)
        with np.errstate(invalid="ignore"):
            return values.reshape(-1, self._n_channels).astype(float)


# JOINED acquire.files.stamps
# From a file's time stamps to unbroken stretches of evenly spaced samples.
#
# Stamps are often those of delivery: late, and in bursts. A burst catches up, but after lost samples every
# stamp stays late. So a gap is a lasting rise in the least lateness, not a long step between two stamps.


_LOOK = 2.0  # seconds within which a burst has caught up
_RESET = 0.5  # seconds; a clock that goes back further was reset


def rough_period(stamps: Array) -> float:
    """The usual step between two or more stamps, in any unit."""
    steps = np.diff(stamps)
    period = float(np.median(steps))
    if np.mean(np.abs(steps - period) < 0.3 * period) > 0.95:
        return period
    span = min(len(stamps) // 4, 1000) or 1  # uneven: look across the bursts
    return float(np.median(stamps[span:] - stamps[:-span])) / span


def measured_sfreq(stamps: Array) -> float:
    """The rate between gaps; 0 if the stamps do not advance."""
    return _survey(stamps)[0]


class FileTimeline:
    """`stretches` count from the first sample; `place` brings other streams' stamps onto the same axis."""

    def __init__(self, stamps: Array, sfreq: float, path: Path) -> None:
        measured, spans = _survey(stamps)
        if measured and len(stamps) > 2 * sfreq and abs(measured / sfreq - 1) > 0.02:
            log.warning(
                "%s is read at %g Hz, but its time stamps say %.1f Hz. If they are right, add --sfreq %.0f.",
                *(path, sfreq, measured, measured),
            )
        self.stretches: list[ContinuousSegment] = []
        self._knots: list[tuple[Array, Array]] = []  # per stretch: stamps, and what to add to get times
        due = shift = 0.0
        for start, stop in spans:
            own = stamps[start:stop]
            period = _slope([own]) if measured and len(own) > _LOOK * measured else 1 / (measured or sfreq)
            if not period > 0 or abs(period * sfreq - 1) * len(own) < 0.5:
                period = 1 / sfreq
            lateness = own - own[0] - np.arange(len(own)) * period
            first = float(own[0] + lateness.mean())
            if not start or first + shift < due + period / 2:  # the start, or a clock that went back
                shift = due + (period if start else 0.0) - first
            t = first + shift
            self.stretches.append(ContinuousSegment(start, stop, t, period))
            due = t + len(own) * period
            # The clock wanders about the even spacing. Following it keeps each marker at its sample.
            parts = np.array_split(lateness, max(1, round(len(own) * period / _LOOK)))
            wander = np.array([np.median(part) for part in parts])
            elapsed = np.linspace(0, due - t, 2 * len(parts) + 1)[[0, *range(1, 2 * len(parts), 2), -1]]
            wander = own[0] + np.pad(wander, 1, mode="edge")
            self._knots.append((wander + elapsed, t - wander))

    def place(self, stamps: Sequence[float]) -> list[float]:
        """The times of stamps in file order. After a reset, one reading of the clock occurs twice."""
        if not self._knots:
            return []
        first, last = np.array([readings[[0, -1]] for readings, _ in self._knots]).T
        times: list[float] = []
        for stamp in np.nan_to_num(stamps):
            outside = np.maximum(0, np.maximum(first - stamp, stamp - last))
            nearest = np.flatnonzero(outside == outside.min())
            candidates = [float(stamp + np.interp(stamp, *self._knots[i])) for i in nearest]
            onward = [t for t in candidates if not times or t >= times[-1] - _RESET]
            times.append(onward[0] if onward else candidates[-1])
        return times


def _survey(stamps: Array) -> tuple[float, list[tuple[int, int]]]:
    """The measured rate, and the (start, stop) of each run of samples between gaps."""
    whole = [(0, len(stamps))] if len(stamps) else []
    period = rough_period(stamps) if len(stamps) > 1 else 0.0
    if not period > 0:
        return 0.0, whole
    spans = list(pairwise([0, *_breaks(stamps, period), len(stamps)]))
    slope = _slope([stamps[start:stop] for start, stop in spans])
    return 1 / (slope if slope > 0 else period), spans


def _slope(runs: Sequence[Array]) -> float:
    """The spacing that best fits several runs of stamps, each with its own start."""
    products = squares = 0.0
    for run in runs:
        index = np.arange(len(run)) - (len(run) - 1) / 2
        products += float(index @ (run - run[0]))
        squares += float(index @ index)
    return products / squares if squares else 0.0


def _breaks(stamps: Array, period: float) -> list[int]:
    late = np.diff(stamps) - period
    # Pauses that come every other second or more often are the rhythm of delivery.
    look = max(2, round(_LOOK / period))
    jitter = np.median([late[i : i + look].max() for i in range(0, len(late), look)][:-1] or [0.0])
    bursty = np.mean(np.abs(late) > period / 2) > 0.1
    least = 1.5 * period + (2 * max(jitter, 0.025) if bursty else 4 * np.percentile(np.abs(late), 90))
    breaks = [0]
    resets = np.append(np.flatnonzero(late < -_RESET) + 1, len(stamps))
    for at in (np.flatnonzero((late > least) | (late < -_RESET)) + 1).tolist():
        start = max(breaks[-1], at - look)
        stop = min(at + look, resets[np.searchsorted(resets, at, side="right")])
        lateness = stamps[start:stop] - np.arange(stop - start) * period
        rise = lateness[at - start :].min() - lateness[: at - start].min()
        if rise > least or rise < -_RESET:
            breaks.append(at)
    return breaks[1:]


# JOINED acquire.files.triggers
# Markers from the trigger channels of a file: the live rule, with the benefit of hindsight.


SHORTEST_STATE = 0.5  # seconds; a label that is held for less marks an instant


def add_trigger_markers(
    markers: Sequence[Marker], header: StreamHeader, read: SampleReader, stretches: Sequence[ContinuousSegment]
) -> list[Marker]:
    """`markers` and the trigger channels' events, in time order. An event that was stored both ways counts once."""
    noted = {(round(marker.t * header.sfreq), marker.label) for marker in markers}
    noted |= {(at, "1") for at, label in noted if label in header.labels}  # EGI's events are named after their lines
    return sorted(
        [*markers]
        + [
            marker
            for marker in _trigger_markers(header, read, stretches)
            if not any((round(marker.t * header.sfreq) + shift, marker.label) in noted for shift in range(-2, 3))
        ]
    )


def _trigger_markers(header: StreamHeader, read: SampleReader, stretches: Sequence[ContinuousSegment]) -> list[Marker]:
    """A line that proves to be a signal has no events at all, and a code that the file begins with is one."""
    triggers = TriggerDecoder(header)
    if not triggers or not stretches:
        return []
    n_samples = stretches[-1].stop
    found = []
    for line in triggers.lines.values():
        line.ends = {} if is_state_column(line.name) else None
    for start, stop in (piece for run in stretches for piece in chunk_ranges(run.start, run.stop, len(header.labels))):
        found += triggers.onsets(read(start, stop))
        if not triggers:
            break
    for name in triggers.analog_lines:
        log.info("The channel %r of %r holds a measured signal, not codes, so it gives no events.", name, header.name)
    lines = triggers.lines
    found = [event for event in found if event[1] in lines]
    for column, line in lines.items():
        if line.first > 0 and (not line.rest or line.ends is not None):
            found.append((0, column, f"{line.first:.15g}"))
    # Lines that never move need no telling apart. But a line such as DIN1 is itself the name of its event.
    active = {lines[column].name for _, column, _ in found}
    alone = len(active) == 1 and all(is_event_column(name) and not name.upper().startswith("DIN") for name in active)
    markers = []
    for t, (at, column, code) in zip(sample_times(np.array([at for at, _, _ in found]), stretches), found, strict=True):
        ends = lines[column].ends
        lasts = 0.0 if ends is None else (ends.get(at, n_samples) - at) / header.sfreq
        label = code if alone else triggers.label(column, code)
        markers.append(Marker(float(t), label, lasts if lasts >= SHORTEST_STATE else 0.0))
    return sorted(markers)


# JOINED acquire.files.notes
# What a recording's markers say beyond events: which spans are bad. And the line that lists the events.


# MNE's BAD_movement, also as it is exported to BrainVision; and BrainVision's own Bad Interval.
_BAD = re.compile(r"(comment/)?bad(?![a-z])", re.IGNORECASE)
_LISTED = 12


def is_bad_span(marker: Marker) -> bool:
    """Whether a marker condemns a span of the signal, and is no event of the experiment."""
    return marker.duration > 0 and bool(_BAD.match(marker.label))


def mask_bad_spans(recording: FileRecording) -> FileRecording:
    spans: list[tuple[float, float]] = []
    for marker in sorted(filter(is_bad_span, recording.markers)):
        start, end = spans.pop() if spans and marker.t <= spans[-1][1] else (marker.t, marker.t)
        spans.append((start, max(end, marker.t + marker.duration)))
    if not spans:
        return recording
    seconds = sum(end - start for start, end in spans)
    note = f"{len(spans)} span{'s' * (len(spans) > 1)} marked bad ({seconds:.1f} s, kept out)"
    return replace(
        recording,
        bad_spans=spans,
        header=replace(recording.header, applied_metadata=(*recording.header.applied_metadata, note)),
    )


def describe_events(name: str, markers: Sequence[Marker], end: float) -> str:
    """The kinds of event with their counts, the commonest first. The signal ends at `end` seconds."""
    if not markers:
        return f"{name!r} has no events."
    counts = Counter(marker.label for marker in markers)
    kinds = [f"{label[:60]!r} ({count})" for label, count in counts.most_common(_LISTED)]
    if len(counts) > _LISTED:
        kinds.append(f"and {len(counts) - _LISTED} more kinds")
    outside = sum(not -0.1 <= marker.t <= end + 0.1 for marker in markers)
    rest = f" {outside} of them {'lies' if outside == 1 else 'lie'} before or after the EEG." if outside else ""
    return f"{name!r} has {len(markers)} event{'s' * (len(markers) > 1)}: {', '.join(kinds)}.{rest}"
