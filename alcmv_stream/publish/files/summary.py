"""Running sums over a whole recording: mean maps, and how each electrode fared."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from alcmv_stream.acquire.stream import Marker
from alcmv_stream.clean.quality import Quality, complaint
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.results import Array

MAX_EVENT_TYPES = 12
EVENT_SECONDS = 1.0  # how long an event lasts when the file gives it no more than an instant
_INSTANT = 0.1  # seconds


def trusted(sheet: Sheet) -> Array:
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

    def add(self, sheet: Sheet, chosen: Array) -> None:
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


class Summary:
    """What is known of the recording so far. `markers` are in time order."""

    def __init__(self, n_voxels: int, markers: Sequence[Marker], window: float, by_event: bool) -> None:
        self.mean = MeanMap(n_voxels)
        types = Counter(marker.label for marker in markers)
        self.n_event_types = len(types)
        self.events = {
            label: EventMap(n_voxels, [marker for marker in markers if marker.label == label])
            for label, _ in sorted(types.most_common(MAX_EVENT_TYPES if by_event else 0))
        }
        self.updates = self.with_sources = self.warm = self.artifacts = self.findings = 0
        self.states: list[Counter[str]] = []  # per electrode, how often it was in each state
        self.since = 0.0  # the maps and `findings` are of the updates after this time
        self.warnings: list[str] = []
        self._window = window
        self._checks = 0
        self._amplitudes: list[tuple[float, float]] = []
        self._levels: Array = np.zeros((0, 2))
        self._complaints: Counter[bool] = Counter()
        self._complaint: str | None = None

    def restart_maps(self, since: float) -> None:
        """Scores from before this time were measured against something else, and do not belong in one mean."""
        self.since, self.findings = since, 0
        for each in (self.mean, *self.events.values()):
            each.clear()

    def add(self, sheet: Sheet) -> None:
        self.updates += len(sheet.times)
        self.with_sources += int(sheet.has_sources.sum())
        self.warm += int(sheet.warm.sum())
        self.artifacts += int(sheet.artifact.sum())
        counted = trusted(sheet)
        self.findings += int((counted & sheet.has_finding).sum())
        self.mean.add(sheet, counted)
        for event in self.events.values():
            event.add(sheet, counted & event.covers(np.array(sheet.times) - self._window / 2))

    def judge(self, qualities: Sequence[Quality], amplitudes_uv: tuple[float, float]) -> None:
        """Take in one assessment of the electrodes, and of muscle and eye activity."""
        if not qualities:
            return
        if not self._checks:
            self.states = [Counter() for _ in qualities]
            self._levels = np.zeros((len(qualities), 2))
        self._checks += 1
        self._amplitudes.append(amplitudes_uv)
        levels = np.array([quality[1:] for quality in qualities])
        np.add(self._levels, levels, out=self._levels, where=np.isfinite(levels))
        for states, quality in zip(self.states, qualities, strict=True):
            states[quality.state] += 1
        fault = complaint(qualities)
        self._complaints[fault is not None] += 1
        self._complaint = fault or self._complaint

    @property
    def levels(self) -> Array:
        """(n_channels, 2): each electrode's mean RMS and mains level, µV."""
        return self._levels / max(self._checks, 1)

    @property
    def amplitudes_uv(self) -> list[float]:
        """The median muscle activity and the median eye activity."""
        return list(np.median(np.nan_to_num(self._amplitudes or [(0.0, 0.0)]), axis=0).tolist())

    @property
    def complaint(self) -> str | None:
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
