"""`FileRecording`, which every reader returns, and what readers share: trigger events, bad spans and dejittering.

A recording is a sequence of continuous segments, with gaps between them. Its samples stay on disk and are read in
chunks of bounded size, so that a long file takes no more memory than a short one.
"""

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

log = logging.getLogger(__name__)

# Chosen, not fitted
MIN_STATE_DURATION = 0.5  # seconds; a condition that is held for less becomes an event without a duration
_SAME_EVENT_SAMPLES = 2  # a trigger this close to an annotation of the same label is the same event
_EDGE_TOLERANCE = 0.1  # seconds before or after the signal, within which an event is not reported as outside it
_MAX_LISTED_LABELS = 12
_CHUNK_VALUES = 1 << 17  # samples times channels
_MAX_SPOOL_MEMORY = 1 << 23  # bytes

# Dejittering of time stamps. All are chosen, not fitted.
_CATCH_UP = 2.0  # seconds within which a burst has caught up
_CLOCK_RESET = 0.5  # seconds; a clock that goes back further was reset
_MAX_RATE_ERROR = 0.02  # the share by which the measured rate may differ from the declared one without a warning
_MIN_RATE_SECONDS = 2  # of signal, for that warning
_EVEN_TOLERANCE = 0.3  # stamps are even if steps within this share of the median step
_EVEN_SHARE = 0.95  # make up more than this share of all steps
_MAX_BURST_SAMPLES = 1000  # the period of uneven stamps is measured across this many samples
_BURSTY_SHARE = 0.1  # delivery is bursty if more than this share of the steps are off by half a period
_MIN_GAP_PERIODS = 1.5  # a gap exceeds this many periods, plus a margin for jitter:
_BURST_MARGIN = 2  # for bursty stamps, this multiple of the usual pause between bursts,
_MIN_BURST_PAUSE = 0.025  # which is taken as at least this many seconds;
_JITTER_MARGIN = 4  # and for others, this multiple of
_JITTER_PERCENTILE = 90  # this percentile of the steps' errors

# MNE's BAD_movement, also as it is exported to BrainVision; and BrainVision's own Bad Interval.
_BAD_LABEL = re.compile(r"(comment/)?bad(?![a-z])", re.IGNORECASE)

SampleReader = Callable[[int, int], Array]  # from (start, stop) to those samples, as (n_samples, n_channels)


class ContinuousSegment(NamedTuple):
    """A run of evenly spaced samples."""

    start: int
    stop: int
    t: float  # seconds, of its first sample
    period: float  # seconds between samples

    @property
    def end_time(self) -> float:
        """When the sample after its last was due."""
        return self.t + (self.stop - self.start) * self.period


@dataclass(frozen=True)
class FileRecording:
    """An open file, which implements `Recording`."""

    header: StreamHeader
    segments: Sequence[ContinuousSegment]
    markers: Sequence[Marker]
    read: SampleReader  # gives the samples as they are stored, even in bad spans
    bad_spans: Sequence[tuple[float, float]] = ()
    time_scale: float = 1.0  # true seconds per second of the file, which differ if --sfreq corrects its rate

    @property
    def n_samples(self) -> int:
        return self.segments[-1].stop if self.segments else 0

    def chunks(self) -> Iterator[Chunk]:
        bad_edges = np.ravel(self.bad_spans)
        previous_end = 0.0
        for segment in self.segments:
            for start, stop in chunk_ranges(segment.start, segment.stop, len(self.header.labels)):
                times = segment.t + np.arange(start - segment.start, stop - segment.start) * segment.period
                samples = self.read(start, stop)
                if len(bad_edges):  # a sample within a span has an odd number of edges before it
                    is_bad = np.searchsorted(bad_edges, times + segment.period / 2, side="right") % 2 == 1
                    samples = np.where(is_bad[:, None], np.nan, samples)
                gap = segment.t - previous_end if start == segment.start else 0.0
                yield Chunk(samples, times, gap)
            previous_end = segment.end_time

    def with_applied_metadata(self, note: str) -> "FileRecording":
        """A copy whose header has one more phrase in `applied_metadata`."""
        header = replace(self.header, applied_metadata=(*self.header.applied_metadata, note))
        return replace(self, header=header)


class SampleSpool:
    """Samples kept in a temporary file, for formats that can only be read from start to end."""

    def __init__(self, n_channels: int) -> None:
        self._n_channels = n_channels
        self._file = tempfile.SpooledTemporaryFile(max_size=_MAX_SPOOL_MEMORY)  # noqa: SIM115
        self._dtype = np.dtype(float)
        weakref.finalize(self, self._file.close)

    def append(self, samples: Array) -> None:
        """Add (n_samples, n_channels) values. All calls must give the same dtype."""
        self._dtype = samples.dtype
        try:
            self._file.write(samples.tobytes())
        except OSError as error:
            raise ServiceError(
                f"The temporary folder {tempfile.gettempdir()} cannot hold the samples: {error.strerror}. "
                "Free some space there."
            ) from error

    def read(self, start: int, stop: int) -> Array:
        """A `SampleReader`, which gives float64."""
        sample_bytes = self._n_channels * self._dtype.itemsize
        self._file.seek(start * sample_bytes)
        values = np.frombuffer(self._file.read((stop - start) * sample_bytes), self._dtype)
        with np.errstate(invalid="ignore"):
            return values.reshape(-1, self._n_channels).astype(float)


def chunk_ranges(start: int, stop: int, n_channels: int) -> Iterator[tuple[int, int]]:
    """Split a range of samples into (start, stop) pairs of bounded size."""
    step = max(1, _CHUNK_VALUES // n_channels)
    return ((first, min(first + step, stop)) for first in range(start, stop, step))


def sample_times(indices: Array, segments: Sequence[ContinuousSegment]) -> Array:
    """The times of the samples with these indices."""
    starts, _, start_times, periods = np.array(segments).reshape(-1, 4).T
    segment = np.searchsorted(starts, indices, side="right") - 1
    return start_times[segment] + (indices - starts[segment]) * periods[segment]


def find_sibling(path: Path, ending: str) -> Path | None:
    """The file of the same name with this ending, in lower or upper case."""
    spellings = [path.with_suffix(ending.lower()), path.with_suffix(ending.upper())]
    return next((sibling for sibling in spellings if sibling.is_file()), None)


def warn_truncated(path: Path, n_samples: int, sfreq: float) -> None:
    log.warning("%s is truncated or damaged; using the %.1f s that it holds.", path, n_samples / sfreq)


# Events


def add_trigger_markers(
    markers: Sequence[Marker], header: StreamHeader, read: SampleReader, segments: Sequence[ContinuousSegment]
) -> list[Marker]:
    """`markers` and the trigger channels' events, in time order. An event that is stored both ways counts once."""
    annotated = {(round(marker.t * header.sfreq), marker.label) for marker in markers}
    # EGI names an annotation after its trigger line, on which the same event has the code 1.
    annotated |= {(sample, "1") for sample, label in annotated if label in header.labels}
    shifts = range(-_SAME_EVENT_SAMPLES, _SAME_EVENT_SAMPLES + 1)

    combined = list(markers)
    for marker in _trigger_markers(header, read, segments):
        sample = round(marker.t * header.sfreq)
        if not any((sample + shift, marker.label) in annotated for shift in shifts):
            combined.append(marker)
    return sorted(combined)


def _trigger_markers(header: StreamHeader, read: SampleReader, segments: Sequence[ContinuousSegment]) -> list[Marker]:
    """The events of the trigger channels, by the rules of live streams but with the whole file known.

    So a line that proves to be analog gives no events at all, and a code at the very start of the file is an event.
    """
    decoder = TriggerDecoder(header)
    if not decoder or not segments:
        return []
    for line in decoder.lines.values():
        line.offsets = {} if is_state_column(line.name) else None

    events = []
    ranges = (span for segment in segments for span in chunk_ranges(segment.start, segment.stop, len(header.labels)))
    for start, stop in ranges:
        events += decoder.onsets(read(start, stop))
        if not decoder:
            break
    for name in decoder.analog_lines:
        log.info("The channel %r of %r holds a measured signal, not codes, so it gives no events.", name, header.name)

    lines = decoder.lines
    events = [(sample, column, code) for sample, column, code in events if column in lines]
    for column, line in lines.items():
        if line.initial_level > 0 and (not line.resting_level or line.offsets is not None):
            events.append((0, column, f"{line.initial_level:.15g}"))

    # If only one line has events, its name adds nothing. But a name such as DIN1 is itself the name of the event.
    active_names = {lines[column].name for _, column, _ in events}
    use_bare_codes = len(active_names) == 1 and all(
        is_event_column(name) and not name.upper().startswith("DIN") for name in active_names
    )
    n_samples = segments[-1].stop
    times = sample_times(np.array([sample for sample, _, _ in events]), segments)
    markers = []
    for t, (sample, column, code) in zip(times, events, strict=True):
        offsets = lines[column].offsets
        duration = 0.0 if offsets is None else (offsets.get(sample, n_samples) - sample) / header.sfreq
        label = code if use_bare_codes else decoder.label(column, code)
        markers.append(Marker(float(t), label, duration if duration >= MIN_STATE_DURATION else 0.0))
    return sorted(markers)


def is_bad_span(marker: Marker) -> bool:
    """Whether a marker annotates a span of the signal as bad, and so is no event of the experiment."""
    return marker.duration > 0 and bool(_BAD_LABEL.match(marker.label))


def mask_bad_spans(recording: FileRecording) -> FileRecording:
    """Set the recording's `bad_spans` from its markers, merging those that overlap."""
    spans: list[tuple[float, float]] = []
    for marker in sorted(filter(is_bad_span, recording.markers)):
        end = marker.t + marker.duration
        if spans and marker.t <= spans[-1][1]:
            spans[-1] = (spans[-1][0], max(spans[-1][1], end))
        else:
            spans.append((marker.t, end))
    if not spans:
        return recording
    seconds = sum(end - start for start, end in spans)
    note = f"{len(spans)} span{'s' * (len(spans) > 1)} marked bad ({seconds:.1f} s, kept out)"
    return replace(recording, bad_spans=spans).with_applied_metadata(note)


def describe_events(name: str, markers: Sequence[Marker], end_time: float) -> str:
    """A line for the log that counts the events by label, the commonest first. The signal ends at `end_time`."""
    if not markers:
        return f"{name!r} has no events."
    counts = Counter(marker.label for marker in markers)
    listed = [f"{label[:60]!r} ({count})" for label, count in counts.most_common(_MAX_LISTED_LABELS)]
    if len(counts) > _MAX_LISTED_LABELS:
        listed.append(f"and {len(counts) - _MAX_LISTED_LABELS} more kinds")
    line = f"{name!r} has {len(markers)} event{'s' * (len(markers) > 1)}: {', '.join(listed)}."

    n_outside = sum(not -_EDGE_TOLERANCE <= marker.t <= end_time + _EDGE_TOLERANCE for marker in markers)
    if n_outside:
        line += f" {n_outside} of them {'lies' if n_outside == 1 else 'lie'} before or after the EEG."
    return line


# Time stamps


def rough_period(stamps: Array) -> float:
    """The usual step between two or more stamps, in their own unit."""
    steps = np.diff(stamps)
    period = float(np.median(steps))
    if np.mean(np.abs(steps - period) < _EVEN_TOLERANCE * period) > _EVEN_SHARE:
        return period
    lag = min(len(stamps) // 4, _MAX_BURST_SAMPLES) or 1
    return float(np.median(stamps[lag:] - stamps[:-lag])) / lag


def measured_sfreq(stamps: Array) -> float:
    """The sampling rate between gaps, or 0 if the stamps do not advance."""
    sfreq, _ = _split_at_gaps(stamps)
    return sfreq


class FileTimeline:
    """The time axis of a file, which counts from its first sample and never goes back.

    Stamps are often those of delivery, so they are late and come in bursts. A burst catches up, but after lost
    samples every stamp stays late. A gap is therefore a lasting rise in the least lateness, not a long step.

    `segments` are the runs of samples between gaps. `to_file_times` brings other streams' stamps onto the same axis.
    """

    def __init__(self, stamps: Array, sfreq: float, path: Path) -> None:
        measured, spans = _split_at_gaps(stamps)
        if measured and len(stamps) > _MIN_RATE_SECONDS * sfreq and abs(measured / sfreq - 1) > _MAX_RATE_ERROR:
            log.warning(
                "%s is read at %g Hz, but its time stamps say %.1f Hz. If they are right, add --sfreq %.0f.",
                *(path, sfreq, measured, measured),
            )
        self.segments: list[ContinuousSegment] = []
        self._clock_offsets: list[tuple[Array, Array]] = []  # per segment: stamps, and what to add to each for a time

        previous_end = 0.0
        offset = 0.0  # from stamps to times
        for start, stop in spans:
            run = stamps[start:stop]
            period = _segment_period(run, sfreq, measured)
            lateness = run - run[0] - np.arange(len(run)) * period
            first_stamp = float(run[0] + lateness.mean())
            if not start:
                offset = -first_stamp
            elif first_stamp + offset < previous_end + period / 2:  # the clock went back
                offset = previous_end + period - first_stamp
            segment = ContinuousSegment(start, stop, first_stamp + offset, period)
            self.segments.append(segment)
            self._clock_offsets.append(_clock_offsets(segment, run[0], lateness))
            previous_end = segment.end_time

    def to_file_times(self, stamps: Sequence[float]) -> list[float]:
        """Convert stamps that are in file order. After a reset one stamp has two times, and the order decides."""
        if not self._clock_offsets:
            return []
        first_stamps, last_stamps = np.array([knots[[0, -1]] for knots, _ in self._clock_offsets]).T
        times: list[float] = []
        for stamp in np.nan_to_num(stamps):
            distances = np.maximum(0, np.maximum(first_stamps - stamp, stamp - last_stamps))
            nearest = np.flatnonzero(distances == distances.min())
            candidates = [float(stamp + np.interp(stamp, *self._clock_offsets[i])) for i in nearest]
            in_order = [t for t in candidates if not times or t >= times[-1] - _CLOCK_RESET]
            times.append(in_order[0] if in_order else candidates[-1])
        return times


def _segment_period(run: Array, sfreq: float, measured: float) -> float:
    """The measured period of a run of stamps; or the declared one, if that is under half a sample off at its end."""
    is_long = measured and len(run) > _CATCH_UP * measured
    period = _fit_period([run]) if is_long else 1 / (measured or sfreq)
    if not period > 0 or abs(period * sfreq - 1) * len(run) < 0.5:
        return 1 / sfreq
    return period


def _clock_offsets(segment: ContinuousSegment, first_stamp: float, lateness: Array) -> tuple[Array, Array]:
    """Knots for interpolating the offset from stamps to times: the stamps, and the offsets there.

    The clock drifts about the even spacing. Following its median lateness block by block keeps each marker at its
    sample. The knots are the centres of the blocks, and the two ends of the segment.
    """
    n_blocks = max(1, round(len(lateness) * segment.period / _CATCH_UP))
    drift = np.array([np.median(block) for block in np.array_split(lateness, n_blocks)])
    half_blocks = np.linspace(0, segment.end_time - segment.t, 2 * n_blocks + 1)
    elapsed = half_blocks[[0, *range(1, 2 * n_blocks, 2), -1]]
    origins = first_stamp + np.pad(drift, 1, mode="edge")
    return origins + elapsed, segment.t - origins


def _split_at_gaps(stamps: Array) -> tuple[float, list[tuple[int, int]]]:
    """The measured sampling rate, and the (start, stop) of each run of samples between gaps."""
    period = rough_period(stamps) if len(stamps) > 1 else 0.0
    if not period > 0:
        return 0.0, [(0, len(stamps))] if len(stamps) else []
    spans = list(pairwise([0, *_find_gaps(stamps, period), len(stamps)]))
    fitted = _fit_period([stamps[start:stop] for start, stop in spans])
    return 1 / (fitted if fitted > 0 else period), spans


def _fit_period(runs: Sequence[Array]) -> float:
    """The least-squares slope of stamp against index, common to several runs that each have their own intercept."""
    covariance = 0.0
    variance = 0.0
    for run in runs:
        centred_index = np.arange(len(run)) - (len(run) - 1) / 2
        covariance += float(centred_index @ (run - run[0]))
        variance += float(centred_index @ centred_index)
    return covariance / variance if variance else 0.0


def _find_gaps(stamps: Array, period: float) -> list[int]:
    """The index of the first sample after each gap or clock reset."""
    step_errors = np.diff(stamps) - period
    n_catch_up = max(2, round(_CATCH_UP / period))
    min_gap = _MIN_GAP_PERIODS * period + _jitter_margin(step_errors, period, n_catch_up)
    is_reset = step_errors < -_CLOCK_RESET
    resets = np.append(np.flatnonzero(is_reset) + 1, len(stamps))
    candidates = np.flatnonzero((step_errors > min_gap) | is_reset) + 1

    edges = [0]
    for index in candidates.tolist():
        next_reset = resets[np.searchsorted(resets, index, side="right")]
        start = max(edges[-1], index - n_catch_up)
        stop = min(index + n_catch_up, next_reset)
        lateness = stamps[start:stop] - np.arange(stop - start) * period
        rise = lateness[index - start :].min() - lateness[: index - start].min()
        if rise > min_gap or rise < -_CLOCK_RESET:
            edges.append(index)
    return edges[1:]


def _jitter_margin(step_errors: Array, period: float, n_catch_up: int) -> float:
    """The seconds by which ordinary delivery can make a step too long."""
    is_bursty = np.mean(np.abs(step_errors) > period / 2) > _BURSTY_SHARE
    if not is_bursty:
        return float(_JITTER_MARGIN * np.percentile(np.abs(step_errors), _JITTER_PERCENTILE))
    # A pause that recurs in most blocks belongs to the delivery. The last block is partial, and is left out.
    longest_pauses = [step_errors[i : i + n_catch_up].max() for i in range(0, len(step_errors), n_catch_up)][:-1]
    return _BURST_MARGIN * max(float(np.median(longest_pauses or [0.0])), _MIN_BURST_PAUSE)
