"""Finding the sources of a recording in a second thread, while the first slides the window on.

The window never depends on the sources. They are found for many updates at once, in a few kernels that release the
interpreter's lock, so the two threads seldom wait for each other.
"""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.sources import SourceReporter
from alcmv_stream.inverse.updates import UpdateBatch, concatenate_batches
from alcmv_stream.results import Array

# of a pile: updates, and memory
_MOST = 256
_BYTES = 12_000_000
_PILES = 3


def _longer(like: Array, n: int) -> Array:
    return np.zeros((n, *like.shape[1:]), like.dtype)


class _Pile:
    """Room for all that `size` updates leave for the method, and for what it finds."""

    def __init__(self, window: SlidingCovariance, method: Alcmv, size: int) -> None:
        self.batch = CovarianceBatch(*(_longer(each, size) for each in window.batch))
        self.windows = ScanInput(
            self.batch.matrices, _longer(method.search.fits, size), _longer(method.search.noises, size)
        )
        self.ring = _longer(window.state.ring, size * window.timing.cy)
        self.found = method.empty_peaks(size)
        pairs = zip((*self.batch, self.windows.fits), (*window.batch, method.search.fits), strict=True)
        # As bytes, because NumPy copies records a field at a time.
        self.copies = [[each.reshape(len(each), -1).view(np.uint8) for each in pair] for pair in pairs if pair[0].size]


class SearchBacklog:
    def __init__(self, window: SlidingCovariance, method: Alcmv, reporter: SourceReporter) -> None:
        self._window = window
        self._method = method
        self._reporter = reporter
        each = (
            window.batch.matrices[0].nbytes + method.found.maps[0].nbytes + window.state.ring[: window.timing.cy].nbytes
        )
        self._size = max(min(_BYTES // each, _MOST), window.batch_size)
        self._piles = deque(_Pile(window, method, self._size) for _ in range(_PILES))  # the first is being filled
        self._times: list[float] = []  # of the updates in that one
        self._wishes = 0, True  # for those updates: `map_every` and `trusted`
        self._thread = ThreadPoolExecutor(1, "sources")
        self._due: deque[Future[UpdateBatch]] = deque()
        self._done: list[UpdateBatch] = []

    def add(self, times: list[float], map_every: int, trusted: bool) -> None:
        """Take over the first updates of the window's batch, which have these times."""
        if len(self._times) + (n := len(times)) > self._size or self._wishes != (map_every, trusted):
            self.submit()
        pile = self._piles[0]
        windows = self._method.fit(n)
        ring = self._window.state.ring
        cy = self._window.timing.cy
        rows = slice(len(self._times), len(self._times) + n)
        for kept, given in pile.copies:
            kept[rows] = given[:n]
        pile.windows.noises[windows.fits["noise"][0] % self._size] = windows.noises[0]
        end = int(pile.batch.steps["number"][rows.stop - 1]) * cy
        samples = np.arange(end - n * cy, end)
        pile.ring[samples % len(pile.ring)] = ring.take(samples % len(ring), axis=0)
        self._times += times
        self._wishes = map_every, trusted

    def submit(self) -> None:
        """Give the thread the updates so far, as the reporter now stands, and wait until another pile is free."""
        if not self._times:
            return
        pile = self._piles[0]
        reporter = self._reporter.with_buffers(pile.found, pile.batch.steps, pile.ring)
        self._due.append(self._thread.submit(self._find, pile, reporter, self._times, *self._wishes))
        self._times = []
        self._piles.rotate()
        if len(self._due) == _PILES:
            self._done.append(self._due.popleft().result())

    def take(self) -> UpdateBatch:
        """The updates that were waited for since the last time. Which those are depends on no clock."""
        done = self._done
        self._done = []
        return concatenate_batches(done) if done else self._reporter.empty_batch([])

    def finish(self) -> UpdateBatch:
        """All the rest."""
        self.submit()
        self._thread.shutdown()
        self._done += [each.result() for each in self._due]
        return self.take()

    def _find(
        self, pile: _Pile, reporter: SourceReporter, times: list[float], map_every: int, trusted: bool
    ) -> UpdateBatch:
        self._method.find(pile.batch, pile.windows, len(times), pile.found, map_every)
        reporter.report(sheet := reporter.empty_batch(times), 0, len(times), map_every, trusted)
        return sheet
