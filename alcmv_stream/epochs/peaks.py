"""What a contrast or an evoked response gives back: a map of a statistic, its peaks, and their p-values."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import WHOLE_BRAIN_MM, Array

ALPHA = 0.05
N_PERMUTATIONS = 999  # so that the least p is 0.001
_TIE = 1e-4  # with few trials, some permutations repeat the true labels, and float32 rounding must not hide those
_COLOURED_SHARE = 0.1  # of the voxels, at most, that a picture colours by default. Chosen, not fitted.


@dataclass(frozen=True, eq=False)
class Peak:
    """One place that stands out in a contrast or an evoked response.

    Attributes
    ----------
    voxel : int
        Its index in the head's grid.
    mni_mm : ndarray, shape (3,)
        Its position in mm, in the frame that `head.space` names.
    region : str
        The atlas's name for it.
    statistic : float
        In a contrast, a moderated t, which is negative for less power during the events. In a response, the power that
        a dipole here explains beyond the stronger peaks, over what noise would give.
    p : float
        The chance that events without any effect give so large a statistic anywhere in the brain. It says that
        there is an effect, and nothing of its place. NaN where a response has no baseline to test against.
    change_db : float or None
        In a contrast, the change of this dipole's power.
    radius_mm : float
        The distance from `mni_mm` that holds a true source at least nine times in ten. A peak that fails its test has
        120 mm, the whole brain.
    """

    voxel: int
    mni_mm: Array
    region: str
    statistic: float
    p: float
    change_db: float | None = None
    radius_mm: float = WHOLE_BRAIN_MM

    @property
    def significant(self) -> bool:
        """Whether `p` is under 0.05."""
        return self.p < ALPHA


@dataclass(frozen=True, eq=False)
class PeakMap:
    """All that a contrast or an evoked response found, and what it was computed from."""

    kind: Literal["contrast", "evoked"]
    head: LeadField
    method: str
    band: tuple[float, float]  # a lower edge of 0 means no high-pass
    span: TimeSpan
    names: tuple[str, str]  # of the events, and of what they are compared against
    used: tuple[int, int]  # the number of trials of each
    left_out: Counter[str]  # the number of trials, by reason
    bad: dict[str, str]  # electrodes that were left out, with the reason
    values: Array  # (n_voxels,), the map of the statistic
    threshold: float  # the size of the statistic beyond which p is under ALPHA; NaN where there is no test
    peaks: list[Peak]  # the most notable first
    times: Array  # (n_times,), seconds from the event
    courses: Array  # (n_peaks, n_times): dB against the reference, or nA·m
    against_courses: Array | None  # the same around the events that are compared against
    warnings: list[str]
    trial_faults: Counter[str] = field(default_factory=Counter)  # the trials that each remaining electrode has cost
    whole_recordings: bool = False  # the trials are consecutive stretches, and follow no event

    @property
    def tested(self) -> bool:
        """Whether the peaks have p-values."""
        return not math.isnan(self.threshold)

    @property
    def marked_peaks(self) -> dict[int, Peak]:
        """Those that a picture shows, by rank: the significant ones, or without a test, those that claim a place."""
        ranked = dict(enumerate(self.peaks, 1))
        if self.tested:
            return {rank: peak for rank, peak in ranked.items() if peak.significant}
        return {rank: peak for rank, peak in ranked.items() if rank == 1 or peak.radius_mm < WHOLE_BRAIN_MM}

    @property
    def display_threshold(self) -> float:
        """The size of the statistic from which every picture colours the map. It is never below `threshold`.

        A strong effect leaks into nearly every voxel, and is significant there too, so only the map's top is coloured.
        """
        sizes = np.abs(self.values)
        level = float(np.quantile(sizes, 1 - _COLOURED_SHARE))
        if self.kind == "evoked" and (marked := self.marked_peaks.values()):
            # A scanning method's map can be high at a peak that explains nothing beyond the stronger ones.
            highest_other = max((sizes[peak.voxel] for peak in self.peaks if peak not in marked), default=0.0)
            lowest_marked = min(sizes[peak.voxel] for peak in marked)
            level = min(max(level, 1.01 * highest_other), 0.9 * lowest_marked)
        return float(np.fmax(level, self.threshold))

    @property
    def unit(self) -> str:
        """Of the time courses."""
        return "dB" if self.kind == "contrast" else "nA·m"

    @property
    def title(self) -> str:
        if self.kind == "evoked":
            return f"Response to {self.names[0]}"
        return f"{self.names[0]} against {self.names[1] or 'the time before'}"

    def with_montage_warning(self, warning: str | None) -> "PeakMap":
        """Where the signal does not fit the cap, no place is significant, however sure the difference is."""
        if warning is None:
            return self
        peaks = [replace(peak, p=1.0, radius_mm=WHOLE_BRAIN_MM) for peak in self.peaks]
        above_all = 1.01 * float(np.abs(self.values).max())
        threshold = float(np.fmax(self.threshold, above_all))
        return replace(self, peaks=peaks, threshold=threshold, warnings=[warning, *self.warnings])


class MaxStatisticNull:
    """The null distribution of the largest statistic in the brain (Nichols and Holmes 2002).

    `maxima` has that statistic for each of many draws in which the events mean nothing.
    """

    def __init__(self, maxima: Array) -> None:
        self._maxima = np.sort(maxima)

    def p(self, statistic: float) -> float:
        """Corrected for the whole brain, and for either sign."""
        n_reached = int((self._maxima >= abs(statistic) * (1 - _TIE)).sum())
        return (1 + n_reached) / (1 + len(self._maxima))

    @property
    def threshold(self) -> float:
        """The size of the statistic beyond which p is under ALPHA."""
        n_allowed = int(np.ceil(ALPHA * (1 + len(self._maxima)) - 1 - 1e-9)) - 1  # draws that may reach it
        return float(self._maxima[-n_allowed - 1] / (1 - _TIE))
