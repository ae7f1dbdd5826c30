"""Finding the sources of a recording in a second thread, while the first slides the window on.

The window never depends on the sources. They are found for many updates at once, in a few kernels that release the
GIL, so the two threads seldom wait for each other.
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

# These are chosen, not fitted.
_N_BUFFERS = 3  # one is being filled, one is being searched, and one waits
_MAX_BUFFER_UPDATES = 256
_MAX_BUFFER_BYTES = 12_000_000


def _zeros_with_rows(like: Array, n_rows: int) -> Array:
    return np.zeros((n_rows, *like.shape[1:]), like.dtype)


def _rows_as_bytes(array: Array) -> Array:
    """NumPy copies records a field at a time, and bytes much faster."""
    return array.reshape(len(array), -1).view(np.uint8)


class _SearchBuffer:
    """Room for all that `n_updates` leave for the method, and for what it finds."""

    def __init__(self, window: SlidingCovariance, method: Alcmv, n_updates: int) -> None:
        self.batch = CovarianceBatch(*(_zeros_with_rows(array, n_updates) for array in window.batch))
        fits = _zeros_with_rows(method.search.fits, n_updates)
        self.inputs = ScanInput(self.batch.matrices, fits, _zeros_with_rows(method.search.noises, n_updates))
        self.ring = _zeros_with_rows(window.state.ring, n_updates * window.timing.cy)
        self.found = method.empty_peaks(n_updates)
        pairs = zip((*self.batch, fits), (*window.batch, method.search.fits), strict=True)
        self._copies = [(_rows_as_bytes(own), _rows_as_bytes(source)) for own, source in pairs if own.size]
        self._window = window

    def append(self, start: int, n_updates: int, inputs: ScanInput) -> None:
        """Copy the first updates of the window's batch to the rows from `start` on, with their noise and samples."""
        for own, source in self._copies:
            own[start : start + n_updates] = source[:n_updates]
        noises = self.inputs.noises
        noises[inputs.fits["noise"][0] % len(noises)] = inputs.noises[0]
        cy = self._window.timing.cy
        window_ring = self._window.state.ring
        end = int(self.batch.steps["number"][start + n_updates - 1]) * cy
        samples = np.arange(end - n_updates * cy, end)
        self.ring[samples % len(self.ring)] = window_ring.take(samples % len(window_ring), axis=0)


class SearchBacklog:
    """Collects the window's updates, and has a second thread find and report their sources."""

    def __init__(self, window: SlidingCovariance, method: Alcmv, reporter: SourceReporter) -> None:
        self._method = method
        self._reporter = reporter
        of_one_update = window.batch.matrices[0], method.found.maps[0], window.state.ring[: window.timing.cy]
        update_bytes = sum(array.nbytes for array in of_one_update)
        self._capacity = max(min(_MAX_BUFFER_BYTES // update_bytes, _MAX_BUFFER_UPDATES), window.batch_size)
        self._buffers = deque(_SearchBuffer(window, method, self._capacity) for _ in range(_N_BUFFERS))
        # Of the updates in the first buffer, which is being filled
        self._times: list[float] = []
        self._map_every = 0
        self._trusted = True
        self._thread = ThreadPoolExecutor(1, "sources")
        self._pending: deque[Future[UpdateBatch]] = deque()
        self._done: list[UpdateBatch] = []

    def add(self, times: list[float], map_every: int, trusted: bool) -> None:
        """Take over the first updates of the window's batch, which have these times."""
        overflows = len(self._times) + len(times) > self._capacity
        if overflows or map_every != self._map_every or trusted != self._trusted:
            self.submit()
        self._buffers[0].append(len(self._times), len(times), self._method.fit(len(times)))
        self._times += times
        self._map_every = map_every
        self._trusted = trusted

    def submit(self) -> None:
        """Give the thread the updates so far, as the reporter now stands, and wait until another buffer is free."""
        if not self._times:
            return
        buffer = self._buffers[0]
        reporter = self._reporter.with_buffers(buffer.found, buffer.batch.steps, buffer.ring)
        job = self._thread.submit(self._find, buffer, reporter, self._times, self._map_every, self._trusted)
        self._pending.append(job)
        self._times = []
        self._buffers.rotate()
        if len(self._pending) == _N_BUFFERS:
            self._done.append(self._pending.popleft().result())

    def take(self) -> UpdateBatch:
        """The updates that were waited for since the last call. Which those are depends on no clock."""
        done = self._done
        self._done = []
        return concatenate_batches(done) if done else self._reporter.empty_batch([])

    def finish(self) -> UpdateBatch:
        """All the remaining updates. It ends the thread."""
        self.submit()
        self._thread.shutdown()
        self._done += [job.result() for job in self._pending]
        return self.take()

    def _find(
        self, buffer: _SearchBuffer, reporter: SourceReporter, times: list[float], map_every: int, trusted: bool
    ) -> UpdateBatch:
        self._method.find(buffer.batch, buffer.inputs, len(times), buffer.found, map_every)
        updates = reporter.empty_batch(times)
        reporter.report(updates, 0, len(times), map_every, trusted)
        return updates
