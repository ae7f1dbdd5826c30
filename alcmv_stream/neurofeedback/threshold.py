"""A threshold that delivers a promised share of reward."""

import math
from collections import deque

import numpy as np

HISTORY_INTERVAL = 0.1  # seconds between the values that a percentile is taken of
_LEAST_HISTORY = 2.0  # seconds
_MOST = 0.97  # of the time that could be rewarded: the reward must still depend on the brain
_MOST_OWED = 0.4  # of the horizon, so that a bad minute is not paid back for many
_HORIZON = 0.5  # of the history: the time over which a shortfall or a surplus of reward is evened out


class QuantileHistory:
    """Values of the last `seconds`, one for every `HISTORY_INTERVAL` seconds of updates that are `step` seconds apart."""

    def __init__(self, seconds: float, step: float) -> None:
        self._every = max(round(HISTORY_INTERVAL / step), 1)
        self._ring = np.zeros(max(round(seconds / (self._every * step)), 2))
        self._least = min(round(_LEAST_HISTORY / (self._every * step)), len(self._ring))
        self._seen = self._kept = 0

    def add(self, value: float) -> bool:
        """Whether this value was kept, and there are enough for a percentile."""
        due = self._seen % self._every == 0
        self._seen = self._seen + 1
        if due:
            self._ring[self._kept % len(self._ring)] = value
            self._kept += 1
        return due and self._kept >= self._least

    def share_finite(self) -> float:
        return float(np.isfinite(self._ring[: self._kept]).mean())

    def passed_by(self, share: float) -> float:
        """The value that this share of the history exceeds."""
        values = self._ring[: self._kept]
        rank = min(max(math.ceil((1 - share) * len(values) - 0.5), 0), len(values) - 1)
        return float(np.partition(values, rank)[rank])


class PercentileThreshold:
    """The level that would have rewarded the share `rate` of all recent time, artifacts and dwell included.

    It works on merits: values signed so that higher is better, and minus infinity where no reward is allowed. An
    update is rewarded if the lowest merit of the dwell time passes the level, so the history holds those lows. A
    drifting signal still shifts the rate, so the reward that is owed, or was overpaid, is evened out as well.
    """

    def __init__(self, rate: float, history: float, dwell: float, step: float) -> None:
        self.rate = rate
        self.level: float | None = None
        self.reachable = 1.0  # the share of recent time that could have been rewarded
        self._history = QuantileHistory(history, step)
        self._step = step
        self._horizon = _HORIZON * history
        self._dwelling: deque[float] = deque(maxlen=max(math.ceil(dwell / step - 1e-6), 1))
        self._owed = 0.0  # seconds
        self._begun = False

    def aim(self, rate: float) -> None:
        self.rate = rate
        self._owed = 0.0

    def settle(self, rewarded: bool) -> None:
        """Count an update in which a reward was on offer."""
        most = _MOST_OWED * self._horizon
        self._owed = min(max(self._owed + self._step * (self.rate - rewarded), -most), most)

    def learn(self, merit: float) -> None:
        self._dwelling.append(merit)
        self._begun |= math.isfinite(merit)  # the engine's warming up says nothing of the person
        if self._begun and self._history.add(min(self._dwelling)):
            self.reachable = self._history.share_finite()
            share = min(self.rate + self._owed / self._horizon, _MOST * self.reachable)
            if math.isfinite(level := self._history.passed_by(share)):
                self.level = level
