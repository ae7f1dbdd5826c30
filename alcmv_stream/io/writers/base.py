"""What a result file is made from, and what a format has to provide."""

import functools
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.updates import MOMENT, ORIENTATION, POSITION, RADIUS, SCORE, SIGNIFICANT, VOXEL, UpdateBatch
from alcmv_stream.io.stream import Marker
from alcmv_stream.preprocessing.bad_channels import ChannelQuality, signal_quality_warning
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED publish.files.rows
# The sources of a sheet as columns, without its empty rows.


class SourceRows(NamedTuple):
    """The sources of some updates, one after another."""

    update: Array  # (n,), which of the updates each belongs to
    rank: Array  # (n,), 0 for an update's strongest
    voxel: Array
    score: Array
    significant: Array
    radius_mm: Array
    mni_mm: Array  # (n, 3)
    orientation: Array  # (n, 3)
    moment_nam: Array  # (n, cy)

    @property
    def rms_nam(self) -> Array:
        return np.sqrt(np.square(self.moment_nam).mean(axis=1))


def source_rows(sheet: UpdateBatch) -> SourceRows:
    update, rank = np.nonzero(sheet.source_rows[:, :, VOXEL] >= 0)
    rows = sheet.source_rows[update, rank]
    return SourceRows(
        update=update,
        rank=rank,
        voxel=rows[:, VOXEL].astype(int),
        score=rows[:, SCORE],
        significant=rows[:, SIGNIFICANT] > 0,
        radius_mm=rows[:, RADIUS],
        mni_mm=rows[:, POSITION:ORIENTATION],
        orientation=rows[:, ORIENTATION:MOMENT],
        moment_nam=rows[:, MOMENT:],
    )


# JOINED publish.files.spool
# Rows of one fixed type, kept on disk until a writer needs them all.


_BLOCK_BYTES = 1 << 20


class RowSpool:
    """A growing table in a nameless file. It lies beside the result, as temporary folders may be in RAM."""

    def __init__(self, folder: Path | None, fields: Sequence[tuple[Any, ...]]) -> None:
        self.dtype = np.dtype(list(fields))
        self.count = 0
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def extend(self, rows: Sequence[tuple[Any, ...]] | Array) -> None:
        self._file.write(np.asarray(rows, self.dtype).tobytes())
        self.count += len(rows)

    def blocks(self) -> Iterator[Array]:
        """The rows from the first, about a megabyte at a time."""
        self._file.seek(0)
        size = max(1, _BLOCK_BYTES // self.dtype.itemsize) * self.dtype.itemsize
        while data := self._file.read(size):
            yield np.frombuffer(data, self.dtype)

    def close(self) -> None:
        self._file.close()


# JOINED publish.files.summary
# Running sums over a whole recording: mean maps, and how each electrode fared.


MAX_EVENT_TYPES = 12
EVENT_SECONDS = 1.0  # how long an event lasts when the file gives it no more than an instant
_INSTANT = 0.1  # seconds


def usable_updates(sheet: UpdateBatch) -> Array:
    """Whether each update counts towards a map."""
    return sheet.warm & ~sheet.artifact & sheet.has_sources


class MeanMap:
    """The mean score of each voxel, and the usual threshold, over the updates added. Only some may have a map."""

    def __init__(self, n_voxels: int) -> None:
        self._scores = np.empty(n_voxels)
        self.clear()

    def clear(self) -> None:
        self.count = self.n_maps = 0
        self._scores[:] = 0
        self._inverse_threshold = 0.0

    def add(self, sheet: UpdateBatch, chosen: Array) -> None:
        """`chosen` says which of its updates."""
        self.count += int(np.count_nonzero(chosen))
        self._inverse_threshold += float((1 / sheet.threshold[chosen]).sum())
        for b, scores in sheet.maps.items():
            if chosen[b]:
                self.n_maps += 1
                self._scores += scores

    @property
    def scores(self) -> Array:
        return self._scores / max(self.n_maps, 1)

    @property
    def threshold(self) -> float:
        """The harmonic mean, which the huge thresholds of nearly empty windows barely move."""
        return self.count / (self._inverse_threshold or 1.0)


class EventMap(MeanMap):
    """The mean over the updates whose window is centred inside an event of one type."""

    def __init__(self, n_voxels: int, events: Sequence[Marker]) -> None:
        super().__init__(n_voxels)
        self.n_events = len(events)
        self._starts = np.array([event.t for event in events])
        ends = [event.t + (event.duration if event.duration > _INSTANT else EVENT_SECONDS) for event in events]
        self._ends = np.maximum.accumulate([-np.inf, *ends])

    def covers(self, times: Array) -> Array:
        return times < self._ends[np.searchsorted(self._starts, times, side="right")]


class RecordingSummary:
    """What is known of the recording so far. `markers` are in time order."""

    def __init__(self, n_voxels: int, markers: Sequence[Marker], window: float, by_event: bool) -> None:
        self.mean = MeanMap(n_voxels)
        types = Counter(marker.label for marker in markers)
        self.n_event_types = len(types)
        self.events = {
            label: EventMap(n_voxels, [marker for marker in markers if marker.label == label])
            for label, _ in sorted(types.most_common(MAX_EVENT_TYPES if by_event else 0))
        }
        self.updates = self.with_sources = self.warm = self.artifacts = self.n_significant = 0
        self.channel_states: list[Counter[str]] = []  # per electrode, how often it was in each state
        self.maps_since = 0.0  # the maps and `findings` are of the updates after this time
        self.warnings: list[str] = []
        self._window = window
        self._checks = 0
        self._amplitudes: list[tuple[float, float]] = []
        self._levels: Array = np.zeros((0, 2))
        self._complaints: Counter[bool] = Counter()
        self._complaint: str | None = None

    def restart_maps(self, since: float) -> None:
        """Scores from before this time were measured against something else, and do not belong in one mean."""
        self.maps_since = since
        self.n_significant = 0
        for each in (self.mean, *self.events.values()):
            each.clear()

    def add(self, sheet: UpdateBatch) -> None:
        self.updates += len(sheet.times)
        self.with_sources += int(sheet.has_sources.sum())
        self.warm += int(sheet.warm.sum())
        self.artifacts += int(sheet.artifact.sum())
        counted = usable_updates(sheet)
        self.n_significant += int((counted & sheet.has_significant).sum())
        self.mean.add(sheet, counted)
        for event in self.events.values():
            event.add(sheet, counted & event.covers(np.array(sheet.times) - self._window / 2))

    def add_channel_quality(self, qualities: Sequence[ChannelQuality], amplitudes_uv: tuple[float, float]) -> None:
        """Take in one assessment of the electrodes, and of muscle and eye activity."""
        if not qualities:
            return
        if not self._checks:
            self.channel_states = [Counter() for _ in qualities]
            self._levels = np.zeros((len(qualities), 2))
        self._checks += 1
        self._amplitudes.append(amplitudes_uv)
        levels = np.array([quality[1:] for quality in qualities])
        np.add(self._levels, levels, out=self._levels, where=np.isfinite(levels))
        for states, quality in zip(self.channel_states, qualities, strict=True):
            states[quality.state] += 1
        fault = signal_quality_warning(qualities)
        self._complaints[fault is not None] += 1
        self._complaint = fault or self._complaint

    @property
    def channel_levels_uv(self) -> Array:
        """(n_channels, 2): each electrode's mean RMS and mains level, µV."""
        return self._levels / max(self._checks, 1)

    @property
    def amplitudes_uv(self) -> list[float]:
        """The median muscle activity and the median eye activity."""
        return list(np.median(np.nan_to_num(self._amplitudes or [(0.0, 0.0)]), axis=0).tolist())

    @property
    def cap_warning(self) -> str | None:
        """The fault of the whole cap, if there was one for a quarter of the recording or more."""
        return self._complaint if 4 * self._complaints[True] >= self._checks else None

    def require_map(self) -> None:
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


# JOINED publish.files.job
# What a result file is made from, and what a format has to provide.


@dataclass
class ResultStep:
    """A short piece of the recording."""

    batch: UpdateBatch
    markers: Sequence[tuple[int, Marker]]  # each with the number of the sheet's updates that come before it
    status: dict[str, Any] | None  # the `status` message at its end, if that has news and a format wants it

    @functools.cached_property
    def rows(self) -> SourceRows:
        return source_rows(self.batch)


@dataclass(frozen=True)
class LocalizationJob:
    """One recording on its way through the engine. `summary` is complete when the last step is done."""

    name: str
    engine: Pipeline
    meta: dict[str, Any]  # the `meta` message
    markers: Sequence[Marker]
    left_out: dict[str, str]  # the file's other channels, and why
    summary: RecordingSummary


StepWriter = Callable[[ResultStep], object]


def _just(out: Path, settings: Settings) -> list[Path]:
    return [out]


@dataclass(frozen=True)
class ResultFormat:
    """One kind of result.

    `plan` names the files that an --out becomes, or refuses it, before any work is done. `write` is
    given a draft of each, takes the steps inside its block, and completes the drafts on leaving it.
    """

    endings: tuple[str, ...]
    write: Callable[[Sequence[Path], LocalizationJob], AbstractContextManager[StepWriter]]
    plan: Callable[[Path, Settings], list[Path]] = _just
    needs_maps: bool = False
    needs_events: bool = False  # a mean map for each type of event
    needs_status: bool = False
