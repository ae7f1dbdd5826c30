"""The first half of the pipeline: from raw volts to a ring of cleaned samples and a set of good electrodes."""

from collections.abc import Iterator

import numpy as np

from alcmv_stream import limits
from alcmv_stream.clean.cleaner import Cleaner, near_eyes
from alcmv_stream.clean.decimator import Decimator
from alcmv_stream.clean.health import Health
from alcmv_stream.inverse.whitening import brain_covariance
from alcmv_stream.numerics.jit import one_thread
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.numerics.sliding import SILENT
from alcmv_stream.pipeline.rest import Collector
from alcmv_stream.pipeline.timing import timing_for
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings


class Front:
    """Everything happens at fixed counts of samples, so that no result depends on the size of a chunk."""

    def __init__(self, head: LeadField, sfreq: float, settings: Settings) -> None:
        k = len(head.channels)
        self.timing = timing = timing_for(k, sfreq, settings)
        frontal = near_eyes(head.electrodes_mm, head.positions_mm.mean(axis=0))
        self.cleaner = Cleaner(frontal, timing.sfreq, settings.band, timing.stride.capacity, settings.reject)
        # Long enough to trust an electrode again; short enough that it is back one window after its fault.
        self.probation = max(timing.stride.length // timing.block - 2, 2)
        self.spatial = brain_covariance(head.gain)
        self.health = Health(self.spatial, timing.sfreq, self.probation)
        self.allowed = np.ones(k, bool)  # False for electrodes that the baseline lacks
        self.good = self.allowed.copy()
        self.collector: Collector | None = None
        self.unsettled = False  # the last block held the mains notches' start-up
        self._decimator = Decimator(sfreq, timing.factor, settings.band[1]) if timing.factor > 1 else None
        self._raw = np.zeros((timing.block, k))
        self._enough = True
        self._after_gap = False

    def take(self, samples: Array) -> Iterator[bool]:
        """Clean the samples a piece at a time. After each, yield whether a block is ready for `review`."""
        if self._decimator:
            if self._after_gap and len(samples):
                self._decimator.gap(samples[0])
                self._after_gap = False
            samples = self._decimator(samples)
        cleaner, block = self.cleaner, self.timing.block
        start, n = 0, len(samples)
        while start < n:
            filled = cleaner.seen % block
            size = min(block - filled, n - start)
            piece = self._raw[filled : filled + size]
            piece[:] = samples[start : start + size]
            cleaner.take(piece)
            if not self._enough:
                cleaner.flags[cleaner.newest(size)] = SILENT
            start += size
            yield filled + size == block

    def review(self) -> None:
        """Judge the electrodes on the block that has just ended, and add it to a baseline in the making."""
        first = self.health.findings is None or not self.health.findings.power.any()
        with one_thread():
            self.health.review(self._raw)
        found = self.health.findings
        self.unsettled = first and found is not None and found.mains.sum() > found.power.sum()
        if self.unsettled:
            self.cleaner.relearn()
        self.choose()
        if self.collector and not self.unsettled:
            slots = self.cleaner.newest(len(self._raw))
            self.collector.add(self.cleaner.band[slots], self.cleaner.flags[slots], self.health.good)

    def choose(self) -> None:
        """Set `good`. With too few electrodes it stays as it was, and every sample counts as silent."""
        good = self.health.good & self.allowed
        self._enough = int(good.sum()) >= limits.MIN_GOOD_ELECTRODES
        if self._enough:
            self.good = good
            self.cleaner.use(good)

    def gap(self) -> None:
        self.cleaner.gap()
        self._after_gap = True
