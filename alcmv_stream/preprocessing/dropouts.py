"""Finding the samples that an amplifier's program made up in place of lost ones.

Some fill a lost packet with zeros, and some send the last sample or the last packet again. Real EEG never has the
same value at every electrode twice within a second, so such samples are known by being equal to an earlier one.
"""

import math
from collections import deque

import numpy as np

from alcmv_stream.results import Array

# Tuned constants, all chosen, not fitted.
_MAX_PACKET_S = 0.75  # the longest packet whose repetition is noticed
_MAX_HISTORY = 4096  # samples
_MAX_COINCIDENCE = 1e-4  # if two real samples are equal more often than this, equal samples prove nothing
_MIN_RANK = 5  # a signal of lower rank, such as a pure tone, can repeat by itself
_RANK_TOLERANCE = 1e-3  # of the largest singular value
_RICHNESS_SAMPLES = 24  # that those two tests look at
_RECHECK_FACTOR = 8  # a signal that passed them is tested this many times less often
_FROZEN_S = 1.0  # of repeats in a row, after which the input is called frozen
_WARNING_S = 10.0  # for which a loss is warned of


class DropoutDetector:
    """`n_gaps` counts the gaps that were filled, and `n_lost` their samples. A gap counts once it has ended."""

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self.n_gaps = 0
        self.n_lost = 0
        self._n_channels = n_channels
        self._sfreq = sfreq
        # Samples are kept as bytes, which can be looked up in a set.
        self._zeros = np.zeros(n_channels).tobytes()
        self._history: deque[bytes] = deque()  # the newest real samples
        self._known = {self._zeros}  # those, and the sample of zeros
        self._history_length = min(round(_MAX_PACKET_S * sfreq), _MAX_HISTORY)
        self._n_samples = 0
        self._gap_length = 0  # made-up samples in a row, up to now
        self._n_repeats = 0  # how many of them are not zeros
        self._last_gap_end = -math.inf  # a count of samples
        self._rich = False  # what `_is_rich` last said
        self._rich_checked_at = -math.inf

    def find(self, volts: Array) -> list[int]:
        """The made-up rows among the next float64 (n_samples, n_channels). Rows of NaN are known to be missing."""
        made_up = []
        data = volts.tobytes()
        size = len(self._zeros)
        for i in range(len(volts)):
            row = data[i * size : (i + 1) * size]
            if row in self._known:
                lost = self._stands_for_lost_sample(volts[i], self._n_samples + i)
                if lost or row == self._zeros:
                    made_up.append(i)
                self._gap_length += lost
                self._n_repeats += lost and row != self._zeros
                continue
            if self._gap_length:
                self._end_gap(self._n_samples + i)
            self._known.add(row)
            self._history.append(row)
            if len(self._history) > self._history_length:
                self._known.remove(self._history.popleft())
        self._n_samples += len(volts)
        return made_up

    @property
    def warning(self) -> str | None:
        if self._n_repeats > _FROZEN_S * self._sfreq:
            return "The same samples are sent again and again, and are left out. Check the amplifier's link."
        if self._n_samples - self._last_gap_end < _WARNING_S * self._sfreq:
            return (
                "Lost packets were filled with zeros or with repeated samples. They count as gaps, and are left "
                "out. Check the amplifier's link."
            )
        return None

    def _end_gap(self, index: int) -> None:
        self.n_gaps += 1
        self.n_lost += self._gap_length
        self._last_gap_end = index
        self._gap_length = 0
        self._n_repeats = 0

    def _stands_for_lost_sample(self, sample: Array, index: int) -> bool:
        """Whether a sample that has been seen before, or is all zeros, cannot be a real one."""
        if not self._history or not np.isfinite(sample).any():
            return False
        interval = self._history_length * (_RECHECK_FACTOR if self._rich else 1)
        if index - self._rich_checked_at > interval:
            self._rich = self._is_rich()
            self._rich_checked_at = index
        return self._rich

    def _is_rich(self) -> bool:
        """Whether the signal is too varied to repeat by itself, unlike a pure tone or a coarse converter at rest."""
        n_newest = min(len(self._history), _RICHNESS_SAMPLES)
        newest = np.frombuffer(b"".join(self._history[-i] for i in range(1, n_newest + 1)))
        with np.errstate(all="ignore"):
            steps = np.diff(newest.reshape(-1, self._n_channels), axis=0)
        steps = steps[np.isfinite(steps).any(axis=1)]
        steps = np.where(np.abs(steps) < 1e9, steps, 0.0)
        if len(steps) < _MIN_RANK:
            return False
        chance_of_equal_values = ((steps == 0).sum(axis=0) + 0.1) / (len(steps) + 0.1)  # for each channel
        if np.prod(chance_of_equal_values) * self._history_length > _MAX_COINCIDENCE:
            return False
        moving = steps[:, steps.any(axis=0)]
        singular_values = np.linalg.svd(moving / np.abs(moving).max(axis=0), compute_uv=False)
        return bool(np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0]) >= _MIN_RANK)


def mask_to_spans(mask: Array) -> Array:
    """The (start, stop) indices of each run of True, as (n_runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
