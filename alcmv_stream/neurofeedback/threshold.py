"""An adaptive threshold that rewards a given share of the time."""

import math
from collections import deque

import numpy as np

from alcmv_stream.results import Array

# Chosen, not fitted. The `rewards` section of the validation measures the rates that they deliver.
HISTORY_INTERVAL = 0.1  # seconds between the values that a quantile is taken of
MIN_HISTORY = 2.0  # seconds of values before the first quantile
MAX_REWARDED_SHARE = 0.97  # of the time without a veto, so that the reward always depends on the EEG
CORRECTION_HORIZON = 0.5  # share of the history over which a deficit or surplus of reward is evened out
MAX_DEFICIT = 0.4  # share of that horizon, so that one bad minute is not paid back for many


class QuantileHistory:
    """The values of the last `seconds`, thinned to one per `HISTORY_INTERVAL`. Updates are `step` seconds apart."""

    def __init__(self, seconds: float, step: float) -> None:
        self._stride = max(round(HISTORY_INTERVAL / step), 1)
        interval = self._stride * step
        self._ring = np.zeros(max(round(seconds / interval), 2))
        self._min_stored = min(round(MIN_HISTORY / interval), len(self._ring))
        self._n_offered = 0
        self._n_stored = 0

    def add(self, value: float) -> bool:
        """Return whether the value was stored and there are enough for a quantile."""
        due = self._n_offered % self._stride == 0
        self._n_offered += 1
        if due:
            self._ring[self._n_stored % len(self._ring)] = value
            self._n_stored += 1
        return due and self._n_stored >= self._min_stored

    @property
    def values(self) -> Array:
        """In no particular order. Empty until there are enough for a quantile."""
        return self._ring[: self._n_stored if self._n_stored >= self._min_stored else 0]

    def share_above(self, value: float) -> float:
        return float((self._ring[: self._n_stored] > value).mean())

    def upper_quantile(self, share: float) -> float:
        """The value that this share of the history exceeds."""
        values = self._ring[: self._n_stored]
        rank = math.ceil((1 - share) * len(values) - 0.5)
        rank = min(max(rank, 0), len(values) - 1)
        return float(np.partition(values, rank)[rank])


class PercentileThreshold:
    """The level that would have rewarded the share `rate` of the last `history` seconds, vetoes and dwell included.

    It takes scores: feedback values signed so that higher is better, and minus infinity during a veto. An update is
    rewarded when the lowest score of the last `dwell` seconds exceeds `level`, so the history holds those minima. A
    drifting signal still shifts the rate, so the deficit or surplus of reward is integrated and evened out too.
    The level stays within `limits`.
    """

    def __init__(
        self,
        rate: float,
        history: float,
        dwell: float,
        step: float,
        limits: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.rate = rate
        self.level: float | None = None  # None until there is enough history
        self.reachable_rate = 1.0  # the share of recent time that could have been rewarded
        self._history = QuantileHistory(history, step)
        self._limits = limits
        self._step = step
        self._horizon = CORRECTION_HORIZON * history
        self._dwell_scores: deque[float] = deque(maxlen=max(math.ceil(dwell / step - 1e-6), 1))
        self._deficit = 0.0  # seconds of reward; negative for a surplus
        self._started = False

    @property
    def recent_scores(self) -> Array:
        """The scores of the history that could have been rewarded, each the lowest of its dwell time."""
        scores = self._history.values
        return scores[np.isfinite(scores)]

    def set_rate(self, rate: float) -> None:
        self.rate = rate
        self._deficit = 0.0

    def count_reward(self, rewarded: bool) -> None:
        """Account for one update of a training block."""
        limit = MAX_DEFICIT * self._horizon
        deficit = self._deficit + self._step * (self.rate - rewarded)
        self._deficit = min(max(deficit, -limit), limit)

    def add_score(self, score: float) -> None:
        self._dwell_scores.append(score)
        self._started |= math.isfinite(score)  # the engine's warm-up must not count as vetoed time
        if not self._started or not self._history.add(min(self._dwell_scores)):
            return
        lowest, highest = self._limits
        self.reachable_rate = self._history.share_above(lowest)
        corrected_rate = self.rate + self._deficit / self._horizon
        level = self._history.upper_quantile(min(corrected_rate, MAX_REWARDED_SHARE * self.reachable_rate))
        if math.isfinite(level):
            self.level = min(max(level, lowest), highest)
