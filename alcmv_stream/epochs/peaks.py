"""What a contrast or an evoked response gives back."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array

ALPHA = 0.05
N_PERMUTATIONS = 999  # of the null distribution, so that the least p is 0.001


@dataclass(frozen=True, eq=False)
class Peak:
    """One place that stands out."""

    voxel: int
    mni_mm: Array  # (3,)
    region: str
    statistic: float  # in a contrast it has a sign: negative is less power during the events
    p: float  # corrected for the whole brain
    change_db: float | None = None  # in a contrast

    @property
    def significant(self) -> bool:
        return self.p < ALPHA


@dataclass(frozen=True, eq=False)
class PeakMap:
    kind: Literal["contrast", "evoked"]
    head: LeadField
    method: str
    band: tuple[float, float]  # a lower edge of 0 means no high-pass
    span: TimeSpan
    names: tuple[str, str]  # of the events, and of what they are compared against
    used: tuple[int, int]  # trials of each
    left_out: Counter[str]  # trials, by reason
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

    def doubted(self, misfit: str | None) -> "PeakMap":
        """Where the signal does not fit the cap, no place is significant, however sure the difference is."""
        if misfit is None:
            return self
        peaks = [replace(peak, p=1.0) for peak in self.peaks]
        beyond = 1.01 * float(np.abs(self.values).max())
        return replace(self, peaks=peaks, threshold=max(self.threshold, beyond), warnings=[misfit, *self.warnings])


class MaxStatisticNull:
    """The largest statistic in the whole brain, in each of many draws in which the events mean nothing."""

    def __init__(self, maxima: Array) -> None:
        self._maxima = np.sort(maxima)

    def p(self, statistic: float) -> float:
        # With few trials, some draws repeat the true labels. Rounding must not hide those.
        reached = int((self._maxima >= abs(statistic) * (1 - 1e-4)).sum())
        return (1 + reached) / (1 + len(self._maxima))

    @property
    def threshold(self) -> float:
        allowed = int(np.ceil(ALPHA * (1 + len(self._maxima)) - 1 - 1e-9)) - 1  # draws that may reach it
        return float(self._maxima[-allowed - 1] / (1 - 1e-4))
