"""Finding the sources of a recording in a second thread, while the first slides the window on.

The window never depends on the sources. They are found for many updates at once, in a few kernels that release the
interpreter's lock, so the two threads seldom wait for each other.
"""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from alcmv_stream.inverse.alcmv import Alcmv
from alcmv_stream.inverse.reporter import Reporter
from alcmv_stream.inverse.sheet import Sheet, joined
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.background import Windows
from alcmv_stream.numerics.miller import Batch
from alcmv_stream.results import Array

_MOST, _BYTES = 256, 12_000_000  # of a pile: updates, and memory
_PILES = 3


def _longer(like: Array, n: int) -> Array:
    return np.zeros((n, *like.shape[1:]), like.dtype)


class _Pile:
    """Room for all that `size` updates leave for the method, and for what it finds."""

    def __init__(self, window: Window, method: Alcmv, size: int) -> None:
        self.batch = Batch(*(_longer(each, size) for each in window.batch))
        self.windows = Windows(
            self.batch.matrices, _longer(method.search.fits, size), _longer(method.search.noises, size)
        )
        self.ring, self.found = _longer(window.state.ring, size * window.timing.cy), method.nothing_found(size)
        pairs = zip((*self.batch, self.windows.fits), (*window.batch, method.search.fits), strict=True)
        # As bytes, because NumPy copies records a field at a time.
        self.copies = [[each.reshape(len(each), -1).view(np.uint8) for each in pair] for pair in pairs if pair[0].size]


class Backlog:
    def __init__(self, window: Window, method: Alcmv, reporter: Reporter) -> None:
        self._window, self._method, self._reporter = window, method, reporter
        each = (
            window.batch.matrices[0].nbytes + method.found.maps[0].nbytes + window.state.ring[: window.timing.cy].nbytes
        )
        self._size = max(min(_BYTES // each, _MOST), window.size)
        self._piles = deque(_Pile(window, method, self._size) for _ in range(_PILES))  # the first is being filled
        self._times: list[float] = []  # of the updates in that one
        self._wishes = 0, True  # for those updates: `map_every` and `trusted`
        self._thread = ThreadPoolExecutor(1, "sources")
        self._due: deque[Future[Sheet]] = deque()
        self._done: list[Sheet] = []

    def add(self, times: list[float], map_every: int, trusted: bool) -> None:
        """Take over the first updates of the window's batch, which have these times."""
        if len(self._times) + (n := len(times)) > self._size or self._wishes != (map_every, trusted):
            self.hand_over()
        pile, windows, ring, cy = self._piles[0], self._method.fit(n), self._window.state.ring, self._window.timing.cy
        rows = slice(len(self._times), len(self._times) + n)
        for kept, given in pile.copies:
            kept[rows] = given[:n]
        pile.windows.noises[windows.fits["noise"][0] % self._size] = windows.noises[0]
        end = int(pile.batch.steps["number"][rows.stop - 1]) * cy
        samples = np.arange(end - n * cy, end)
        pile.ring[samples % len(pile.ring)] = ring.take(samples % len(ring), axis=0)
        self._times += times
        self._wishes = map_every, trusted

    def hand_over(self) -> None:
        """Give the thread the updates so far, as the reporter now stands, and wait until another pile is free."""
        if not self._times:
            return
        pile = self._piles[0]
        reporter = self._reporter.reading(pile.found, pile.batch.steps, pile.ring)
        self._due.append(self._thread.submit(self._find, pile, reporter, self._times, *self._wishes))
        self._times = []
        self._piles.rotate()
        if len(self._due) == _PILES:
            self._done.append(self._due.popleft().result())

    def take(self) -> Sheet:
        """The updates that were waited for since the last time. Which those are depends on no clock."""
        done, self._done = self._done, []
        return joined(done) if done else self._reporter.blank([])

    def finish(self) -> Sheet:
        """All the rest."""
        self.hand_over()
        self._thread.shutdown()
        self._done += [each.result() for each in self._due]
        return self.take()

    def _find(self, pile: _Pile, reporter: Reporter, times: list[float], map_every: int, trusted: bool) -> Sheet:
        self._method.find(pile.batch, pile.windows, len(times), pile.found, map_every)
        reporter.report(sheet := reporter.blank(times), 0, len(times), map_every, trusted)
        return sheet
