"""Finding the samples that an amplifier's program made up in place of lost ones.

Some fill a lost packet with zeros, and some send the last sample or the last packet again. Real EEG never
has the same value at every electrode twice within a second, so such samples are known by being equal.
"""

import math
from collections import deque

import numpy as np

from alcmv_stream.results import Array

_LONGEST = 0.75  # seconds that a repeated packet may hold
_MOST = 4096  # samples that are remembered
_CHANCE = 1e-4  # of two real samples being equal, above which equal samples prove nothing
_FROZEN = 1.0  # seconds
_RECENT = 10.0  # seconds for which a loss is spoken of


class DropoutDetector:
    """`count` is the number of gaps that were filled, and `lost` their samples. A gap counts once it has ended."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.n_gaps = self.n_lost = 0
        self._sfreq = sfreq
        self._zeros = bytes(8 * n_channels)
        self._order: deque[bytes] = deque()  # the newest real samples
        self._known = {self._zeros}
        self._memory = min(round(_LONGEST * sfreq), _MOST)
        self._seen = 0
        self._run = 0  # made-up samples in a row, up to now
        self._repeats = 0  # how many of them are not zeros
        self._ended = -math.inf  # the count of samples at which the last gap ended
        self._lively = False
        self._judged = -math.inf

    def find(self, volts: Array) -> list[int]:
        """The rows of the next (n, k) float64 samples that are made up. Rows of NaN are known to be missing."""
        known = self._known
        order = self._order
        made_up = []
        rows = volts.tobytes()
        size = len(self._zeros)
        for i in range(len(volts)):
            row = rows[i * size : (i + 1) * size]
            if row in known:
                unnatural = self._is_unnatural(volts[i], self._seen + i)
                if unnatural or row == self._zeros:
                    made_up.append(i)
                self._run += unnatural
                self._repeats += unnatural and row != self._zeros
                continue
            if self._run:
                self.n_gaps = self.n_gaps + 1
                self.n_lost = self.n_lost + self._run
                self._ended = self._seen + i
                self._run = self._repeats = 0
            known.add(row)
            order.append(row)
            if len(order) > self._memory:
                known.remove(order.popleft())
        self._seen += len(volts)
        return made_up

    @property
    def warning(self) -> str | None:
        if self._repeats > _FROZEN * self._sfreq:
            return "The same samples are sent again and again, and are left out. Check the amplifier's link."
        if self._seen - self._ended < _RECENT * self._sfreq:
            return (
                "Lost packets were filled with zeros or with repeated samples. They count as gaps, and are left "
                "out. Check the amplifier's link."
            )
        return None

    def _is_unnatural(self, sample: Array, at: int) -> bool:
        """Whether a sample that has been seen before, or is all zeros, must stand for a lost one."""
        if not self._order or not np.isfinite(sample).any():
            return False
        if at - self._judged > self._memory * (8 if self._lively else 1):
            self._lively = self._is_lively()
            self._judged = at
        return self._lively

    def _is_lively(self) -> bool:
        """Whether the signal is too rich to repeat by itself, unlike a pure tone or a coarse converter at rest."""
        newest = b"".join(self._order[-i] for i in range(1, min(len(self._order), 24) + 1))
        with np.errstate(all="ignore"):
            steps = np.diff(np.frombuffer(newest).reshape(-1, len(self._zeros) // 8), axis=0)
        steps = steps[np.isfinite(steps).any(axis=1)]
        steps = np.where(np.abs(steps) < 1e9, steps, 0.0)
        if len(steps) < 5 or np.prod(((steps == 0).sum(axis=0) + 0.1) / (len(steps) + 0.1)) * self._memory > _CHANCE:
            return False
        moving = steps[:, steps.any(axis=0)]
        sizes = np.linalg.svd(moving / np.abs(moving).max(axis=0), compute_uv=False)
        return len(sizes) > 4 and bool(sizes[4] > 1e-3 * sizes[0])
