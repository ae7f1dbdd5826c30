"""What a result format must provide, and what it is given: the steps of a recording, and a running summary of them.

A new result format is a `ResultFormat` in a module of this folder, listed among the formats of
`offline/localize.py`. `tables.JSONL_FORMAT` is the shortest example.
"""

import functools
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.updates import (
    ID,
    MOMENT,
    ORIENTATION,
    PARTNER,
    POSITION,
    RADIUS,
    SCORE,
    SIGNIFICANT,
    VOXEL,
    UpdateBatch,
)
from alcmv_stream.io.stream import SETTINGS_MARKER, Marker
from alcmv_stream.io.writers.signals import RegionRows, TriggerReview
from alcmv_stream.preprocessing.bad_channels import NO_SIGNAL_WARNING, ChannelQuality, signal_quality_warning
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Chosen, not fitted
_MAX_EVENT_MAPS = 12  # the commonest event types get a mean map each
_MIN_EVENT_DURATION = 0.1  # seconds; an event that is no longer than this marks an instant,
_INSTANT_EVENT_DURATION = 1.0  # and its map covers this many seconds from its onset
_MIN_CAP_WARNING_SHARE = 0.25  # of the recording, for a warning about the whole cap to be reported
_SPOOL_BLOCK_BYTES = 1 << 20


class SourceRows(NamedTuple):
    """The sources of a batch of updates as columns, with one row for each source that exists."""

    update: Array  # (n_rows,), the index of its update in the batch
    rank: Array  # (n_rows,), 0 for an update's strongest
    voxel: Array
    score: Array
    significant: Array
    radius_mm: Array
    id: Array
    partner: Array
    mni_mm: Array  # (n_rows, 3)
    orientation: Array  # (n_rows, 3)
    moment_nam: Array  # (n_rows, cy)

    @classmethod
    def from_batch(cls, batch: UpdateBatch) -> "SourceRows":
        update, rank = np.nonzero(batch.source_rows[:, :, VOXEL] >= 0)
        rows = batch.source_rows[update, rank]
        return cls(
            update=update,
            rank=rank,
            voxel=rows[:, VOXEL].astype(int),
            score=rows[:, SCORE],
            significant=rows[:, SIGNIFICANT] > 0,
            radius_mm=rows[:, RADIUS],
            id=rows[:, ID].astype(int),
            partner=rows[:, PARTNER].astype(int),
            mni_mm=rows[:, POSITION:ORIENTATION],
            orientation=rows[:, ORIENTATION:MOMENT],
            moment_nam=rows[:, MOMENT:],
        )

    @property
    def rms_nam(self) -> Array:
        return np.sqrt(np.square(self.moment_nam).mean(axis=1))


@dataclass
class ResultStep:
    """The results of a short stretch of the recording."""

    batch: UpdateBatch
    markers: Sequence[tuple[int, Marker]]  # each with the number of the batch's updates that come before it
    status: dict[str, Any] | None  # the `status` message at its end, if one is due and a format needs it

    @functools.cached_property
    def rows(self) -> SourceRows:
        return SourceRows.from_batch(self.batch)

    @functools.cached_property
    def regions(self) -> RegionRows | None:
        return RegionRows.from_updates(self.batch.built_updates)  # only those can have the results of stages


@dataclass(frozen=True)
class LocalizationJob:
    """One recording on its way through the engine. `summary` and `triggers` are complete after the last step."""

    name: str
    head: LeadField
    settings: Settings
    sfreq: float  # of the time courses
    cy: int
    meta: dict[str, Any]  # the `meta` message
    markers: Sequence[Marker]
    left_out: dict[str, str]  # the reason for each channel of the file that is not used
    summary: "RecordingSummary"
    triggers: TriggerReview | None  # if the settings have a trigger

    @functools.cached_property
    def region_names(self) -> tuple[str, ...]:
        return tuple(region.name for region in self.settings.regions)


StepWriter = Callable[[ResultStep], object]


def _plan_single_file(out: Path, settings: Settings) -> list[Path]:
    return [out]


@dataclass(frozen=True)
class ResultFormat:
    """One kind of result file.

    Attributes
    ----------
    endings : tuple of str
        The endings of `--out` that select it, in lower case.
    write : callable
        A context manager. It is given a temporary path for each planned file, and yields the function that takes each
        step. It completes the files when it is left.
    plan : callable
        Names the files that an `--out` becomes, or refuses it. It is called before any work is done.
    needs_maps, needs_events, needs_status : bool
        Whether it needs every voxel's score, a mean map for each event type, and `status` messages. Each costs time.
    """

    endings: tuple[str, ...]
    write: Callable[[Sequence[Path], LocalizationJob], AbstractContextManager[StepWriter]]
    plan: Callable[[Path, Settings], list[Path]] = _plan_single_file
    needs_maps: bool = False
    needs_events: bool = False
    needs_status: bool = False


class RowSpool:
    """A growing table of NumPy records, kept in a nameless file until a writer needs all of it.

    The file lies in `folder`, beside the result, because temporary folders may be in RAM.
    """

    def __init__(self, folder: Path | None, fields: Sequence[tuple[Any, ...]]) -> None:
        self.dtype = np.dtype(list(fields))
        self.count = 0
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def extend(self, rows: Sequence[tuple[Any, ...]] | Array) -> None:
        self._file.write(np.asarray(rows, self.dtype).tobytes())
        self.count += len(rows)

    def blocks(self) -> Iterator[Array]:
        """Yield the rows from the first, about a megabyte at a time."""
        self._file.seek(0)
        rows_per_block = max(1, _SPOOL_BLOCK_BYTES // self.dtype.itemsize)
        while data := self._file.read(rows_per_block * self.dtype.itemsize):
            yield np.frombuffer(data, self.dtype)

    def close(self) -> None:
        self._file.close()


# Running means over the recording


def usable_updates(batch: UpdateBatch) -> Array:
    """A mask of the updates that count towards a map: they have a full window, no artifact, and sources."""
    return batch.warm & ~batch.artifact & batch.has_sources


class MeanMap:
    """Each voxel's mean score over `n_maps` maps, and the usual threshold over `count` updates.

    The two numbers differ because only some updates of a long recording have a map.
    """

    def __init__(self, n_voxels: int) -> None:
        self._score_sum = np.empty(n_voxels)
        self.clear()

    def clear(self) -> None:
        self.count = 0
        self.n_maps = 0
        self._score_sum[:] = 0
        self._inverse_threshold_sum = 0.0

    def add(self, batch: UpdateBatch, mask: Array) -> None:
        """Add those updates of the batch that `mask` selects."""
        self.count += int(np.count_nonzero(mask))
        self._inverse_threshold_sum += float((1 / batch.threshold[mask]).sum())
        for index, scores in batch.maps.items():
            if mask[index]:
                self.n_maps += 1
                self._score_sum += scores

    @property
    def scores(self) -> Array:
        return self._score_sum / max(self.n_maps, 1)

    @property
    def threshold(self) -> float:
        """The harmonic mean, which the huge thresholds of nearly empty windows barely move."""
        return self.count / (self._inverse_threshold_sum or 1.0)


class EventMap(MeanMap):
    """The mean map of the updates whose window is centred within an event of one type."""

    def __init__(self, n_voxels: int, events: Sequence[Marker]) -> None:
        super().__init__(n_voxels)
        self.n_events = len(events)
        self._onsets = np.array([event.t for event in events])
        durations = np.array([event.duration for event in events])
        durations = np.where(durations > _MIN_EVENT_DURATION, durations, _INSTANT_EVENT_DURATION)
        # Entry i is the latest end among the first i events, which may overlap.
        self._latest_ends = np.maximum.accumulate(np.append(-np.inf, self._onsets + durations))

    def covers(self, times: Array) -> Array:
        n_begun = np.searchsorted(self._onsets, times, side="right")
        return times < self._latest_ends[n_begun]


class RecordingSummary:
    """Mean maps, counts of updates and channel quality, accumulated over a recording. `markers` are in time order."""

    def __init__(self, n_voxels: int, markers: Sequence[Marker], window: float, by_event: bool) -> None:
        self.mean = MeanMap(n_voxels)
        label_counts = Counter(marker.label for marker in markers if not marker.label.startswith(SETTINGS_MARKER))
        self.n_event_types = len(label_counts)
        commonest = label_counts.most_common(_MAX_EVENT_MAPS if by_event else 0)
        self.events = {
            label: EventMap(n_voxels, [marker for marker in markers if marker.label == label])
            for label, _ in sorted(commonest)
        }
        # Numbers of updates
        self.updates = 0
        self.with_sources = 0
        self.warm = 0
        self.artifacts = 0
        self.n_significant = 0

        self.maps_since = 0.0  # the maps and `n_significant` are of the updates after this time
        self.channel_states: list[Counter[str]] = []  # how often each electrode was in each state
        self.warnings: list[str] = []
        self._window = window
        self._n_assessments = 0
        self._emg_eog_uv: list[tuple[float, float]] = []
        self._level_sums: Array = np.zeros((0, 2))
        self.n_silent = 0  # assessments that found no signal at all
        self._n_cap_warnings = 0
        self._last_cap_warning: str | None = None

    def restart_maps(self, since: float) -> None:
        """Begin the means anew. Earlier scores were measured against another noise model, and are not comparable."""
        self.maps_since = since
        self.n_significant = 0
        for mean_map in (self.mean, *self.events.values()):
            mean_map.clear()

    def add(self, batch: UpdateBatch) -> None:
        self.updates += len(batch.times)
        self.with_sources += int(batch.has_sources.sum())
        self.warm += int(batch.warm.sum())
        self.artifacts += int(batch.artifact.sum())
        usable = usable_updates(batch)
        self.n_significant += int((usable & batch.has_significant).sum())
        self.mean.add(batch, usable)
        window_centres = np.array(batch.times) - self._window / 2
        for event_map in self.events.values():
            event_map.add(batch, usable & event_map.covers(window_centres))

    def add_channel_quality(self, qualities: Sequence[ChannelQuality], amplitudes_uv: tuple[float, float]) -> None:
        """Add one assessment of every electrode, and the amplitudes of EMG and EOG at that time."""
        if not qualities:
            return
        if not self._n_assessments:
            self.channel_states = [Counter() for _ in qualities]
            self._level_sums = np.zeros((len(qualities), 2))
        self._n_assessments += 1
        self._emg_eog_uv.append(amplitudes_uv)
        levels = np.array([(quality.rms_uv, quality.mains_uv) for quality in qualities])
        np.add(self._level_sums, levels, out=self._level_sums, where=np.isfinite(levels))
        for states, quality in zip(self.channel_states, qualities, strict=True):
            states[quality.state] += 1
        warning = signal_quality_warning(qualities)
        if warning == NO_SIGNAL_WARNING:
            self.n_silent += 1
        elif warning:
            self._n_cap_warnings += 1
            self._last_cap_warning = warning

    @property
    def channel_levels_uv(self) -> Array:
        """(n_channels, 2): each electrode's mean RMS and mean mains amplitude."""
        return self._level_sums / max(self._n_assessments, 1)

    @property
    def amplitudes_uv(self) -> list[float]:
        """The median amplitudes of EMG and of EOG."""
        amplitudes = np.nan_to_num(self._emg_eog_uv or [(0.0, 0.0)])
        return list(np.median(amplitudes, axis=0).tolist())

    @property
    def silent_share(self) -> float:
        """The share of the time in which the samples were zeros, constant or missing."""
        return self.n_silent / max(self._n_assessments, 1)

    @property
    def cap_warning(self) -> str | None:
        """The warning about the whole cap, if there was one for enough of the recording."""
        is_frequent = self._n_cap_warnings >= _MIN_CAP_WARNING_SHARE * self._n_assessments
        return self._last_cap_warning if is_frequent else None

    def require_map(self) -> None:
        """Raise `InputError` unless there is a mean map."""
        if not self.warm:
            raise InputError(
                f"A map needs a full window, but the recording never has {self._window:g} s of usable signal "
                "in a row. Give a shorter --window."
            )
        if not self.mean.n_maps:
            raise InputError(
                "There is no map to write, because every update was an artifact. "
                "Check the recording, or set reject = false in a --config file."
            )
