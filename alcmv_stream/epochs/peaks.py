"""What a contrast or an evoked response gives back: a map of a statistic, its peaks, and their p-values."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array

ALPHA = 0.05
N_PERMUTATIONS = 999  # so that the least p is 0.001
_TIE = 1e-4  # with few trials, some permutations repeat the true labels, and float32 rounding must not hide those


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
        The chance that events without any effect give so large a statistic anywhere in the brain.
    change_db : float or None
        In a contrast, the change of this dipole's power.
    """

    voxel: int
    mni_mm: Array
    region: str
    statistic: float
    p: float
    change_db: float | None = None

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
    threshold: float  # the size of the statistic beyond which p is under ALPHA
    peaks: list[Peak]  # the most notable first
    times: Array  # (n_times,), seconds from the event
    courses: Array  # (n_peaks, n_times): dB against the reference, or nA·m
    against_courses: Array | None  # the same around the events that are compared against
    warnings: list[str]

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
        peaks = [replace(peak, p=1.0) for peak in self.peaks]
        above_all = 1.01 * float(np.abs(self.values).max())
        return replace(self, peaks=peaks, threshold=max(self.threshold, above_all), warnings=[warning, *self.warnings])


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
