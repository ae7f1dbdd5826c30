"""From raw volts to filtered samples and a set of good electrodes."""

from collections.abc import Iterator

import numpy as np

from alcmv_stream import limits
from alcmv_stream.clean.decimator import Decimator
from alcmv_stream.clean.guards import Guards, guards_for
from alcmv_stream.clean.health import Health
from alcmv_stream.clean.signals import Signals
from alcmv_stream.numerics.flags import SILENT
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.numerics.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings


def near_eyes(head: LeadField) -> Array:
    """Which electrodes lie on the forehead or the temples."""
    outward = head.electrodes_mm - head.positions_mm.mean(axis=0)
    _, forward, upward = (outward / np.linalg.norm(outward, axis=1, keepdims=True)).T
    return (forward > 0.6) & (upward < 0.55)


class Cleaner:
    """Everything happens at fixed counts of samples, so that no result depends on the size of a chunk.

    The electrodes are judged a block at a time. The verdict falls a few updates after the block's end, so that
    the work can be spread over those updates.
    """

    def __init__(self, head: LeadField, timing: Timing, settings: Settings) -> None:
        k, self._timing = len(head.channels), timing
        self.guards = guards_for(settings.band, timing.sfreq) if settings.noise == "adaptive" else Guards()
        self.signals = Signals(near_eyes(head), timing, settings.band, settings.reject, self.guards)
        # Long enough to trust an electrode again; short enough that it is back one window after its fault.
        self.probation = max(timing.length // timing.block - 2, 2)
        self.health = Health(head.brain_covariance, timing.sfreq, self.probation)
        self.allowed = np.ones(k, bool)  # False for electrodes that the baseline lacks
        self.good = self.allowed.copy()  # replaced, never changed in place
        self.unsettled = False  # the judged block held the mains notches' start-up
        self._decimator = Decimator(timing.raw_sfreq, timing.factor, settings.band[1]) if timing.factor > 1 else None
        self._verdict_due = timing.block
        self._enough = True
        self._after_gap = False

    def take(self, samples: Array) -> Iterator[bool]:
        """Clean contiguous float64 samples a piece at a time. After each, yield whether `judge_electrodes` is due."""
        if self._decimator:
            if self._after_gap and len(samples):
                self._decimator.gap(samples[0])
                self._after_gap = False
            samples = np.ascontiguousarray(self._decimator(samples))
        signals, block = self.signals, self._timing.block
        start, n = 0, len(samples)
        while start < n:
            filled = signals.seen % block
            size = min(block - filled, self._verdict_due - signals.seen, n - start)
            signals.take(samples, start, size)
            if not self._enough:
                signals.flags[signals.slots(signals.seen, size)] = SILENT
            start += size
            if filled + size == block:
                self.health.begin(signals.raw.copy())
            yield signals.seen == self._verdict_due

    def judge_electrodes(self) -> Array:
        """Set `good` from the last whole block. Returns that block's slots."""
        signals, block = self.signals, self._timing.block
        first = self.health.findings is None or not self.health.findings.power.any()
        found = self.health.conclude()
        self.unsettled = first and found.mains.sum() > found.power.sum()
        if self.unsettled:
            signals.relearn()
        if self.health.changed:
            self.allow(self.allowed)
        end = signals.seen // block * block
        self._verdict_due = end + block + self._timing.verdict_delay
        return signals.slots(end, block)

    def allow(self, allowed: Array) -> None:
        """Use no other electrodes. With too few, `good` stays as it was, and every sample counts as silent."""
        self.allowed, good = allowed, self.health.good & allowed
        self._enough = int(good.sum()) >= limits.MIN_GOOD_ELECTRODES
        if self._enough and (good != self.good).any():
            self.good = good
            self.signals.use(good)

    def gap(self) -> None:
        self.signals.gap()
        self._after_gap = True
