"""The whole-brain scan and its peaks, for methods whose voxel matrices follow the window."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from alcmv_stream.inverse.method import Method
from alcmv_stream.numerics.peaks import find_peaks
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.scan import scan, tile
from alcmv_stream.numerics.simd import LANES, aligned_zeros
from alcmv_stream.numerics.sliding import Batch
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

# Multiplications in a scan, about half a millisecond's worth, from which waking a second thread pays.
_WORTH_SHARING = 20_000_000


@functools.cache
def _second_thread(process: int) -> ThreadPoolExecutor:
    """It sleeps when idle. A forked child needs its own, hence the argument."""
    return ThreadPoolExecutor(1, "alcmv-scan")


class Scanner:
    """Keeps A = Q·M·Qᵀ for `columns` Q (n_voxels, 3, rank). See `numerics.scan.scan` for the scores."""

    def __init__(self, columns: Array, places: Places, settings: Settings, found: Method, inverse: bool) -> None:
        self._tiles = tile(columns)
        self._sums = aligned_zeros(len(self._tiles), 6, LANES)
        self.inverse = inverse
        self.scales = np.ones(len(found.counts), np.float32)
        self.offsets = aligned_zeros(1, len(self._tiles) * LANES)
        self.rows = np.zeros(len(found.counts), np.int64)
        work = np.tile(np.arange(len(columns), dtype=np.uint32), (2, 1))
        where = places.positions, places.neighbours, work, float(settings.separation)
        self._for_peaks = (found.maps, *where, found.voxels, found.counts)
        two = settings.threads > 1 and (os.cpu_count() or 1) > 1
        self._terms_worth_sharing = _WORTH_SHARING / self._tiles.size if two else np.inf

    def scan(self, batch: Batch, n_updates: int, maps: Array) -> None:
        plans, _, _, terms, signs, factors = batch
        work = (self._tiles, self._sums, plans, terms, signs, factors, n_updates, self.inverse)
        scoring = (self.scales, self.offsets, self.rows, maps)
        end = len(self._tiles)
        if n_updates * (terms.shape[1] or terms.shape[2] // 2) < self._terms_worth_sharing:
            scan(*work, *scoring, 0, end)
        else:
            other = _second_thread(os.getpid()).submit(lambda: scan(*work, *scoring, end // 2, end))
            scan(*work, *scoring, 0, end // 2)
            other.result()

    def find_peaks(self, batch: Batch, n_updates: int) -> None:
        """Fill the method's `voxels` and `counts` from its `maps`."""
        find_peaks(batch.plans, n_updates, *self._for_peaks)
