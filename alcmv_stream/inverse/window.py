"""The sliding covariance window."""

from dataclasses import dataclass

import numpy as np

from alcmv_stream.numerics import sliding
from alcmv_stream.numerics.jit import direct
from alcmv_stream.results import Array

_LARGEST_BATCH = 16
_BATCH_BYTES = 8_000_000


@dataclass(frozen=True)
class Stride:
    """How the window moves, in samples."""

    length: int
    cy: int
    capacity: int  # of the ring that it reads
    retract: int = 0  # samples before an artifact that are dropped with it
    recursion: bool | None = None  # None: whichever is cheaper


def recursion_pays(rank: int, cy: int) -> bool:
    """Whether 2·cy terms cost a voxel fewer multiplications than the triangle of a fresh factor."""
    return 2 * cy * (3 * rank + 9) < 1.5 * rank * (rank + 4) + 6 * rank


class Window:
    """Whitens samples from a ring, and keeps their covariance with one inverse per loading."""

    def __init__(self, whitener: Array, stride: Stride, loadings: tuple[float, ...]) -> None:
        rank, cy = len(whitener), stride.cy
        self.stride = stride
        self._slide = direct(sliding.slide)
        miller = recursion_pays(rank, cy) if stride.recursion is None else stride.recursion
        # The lighter the loading, the more a subtraction cancels: float32 gives out first, then float64.
        miller &= min(loadings, default=1) >= 1e-6
        recurse = miller and min(loadings, default=1) >= 1e-3

        numbers = np.zeros(sliding.N_NUMBERS, np.int64)
        numbers[: sliding.SEEN] = stride.length, cy, stride.retract, miller, recurse
        numbers[sliding.STALE] = 1
        self.state = sliding.State(
            numbers,
            np.array([*loadings, 1.0]),
            np.ascontiguousarray(whitener),
            np.zeros((stride.capacity, rank)),
            np.zeros(stride.capacity, np.uint8),
            np.zeros((len(loadings) + 2, rank, rank)),
            np.zeros((2 * cy + 4, rank)),
        )
        self.size = size = int(np.clip(_BATCH_BYTES // (32 * rank**2), 1, _LARGEST_BATCH))
        n_terms = 2 * cy if recurse else 0
        self.batch = sliding.Batch(
            np.zeros((size, sliding.N_PLAN), np.int64),
            np.zeros(size),
            np.zeros((size, len(loadings) + 1, rank, rank)),
            np.zeros((size, n_terms, rank), np.float32),
            np.zeros((size, n_terms), np.float32),
            np.zeros((size, rank + -rank % 4, rank), np.float32),
        )

    def advance(self, samples: Array, flags: Array, n_updates: int) -> None:
        """Take the next `n_updates` (at most `size`) times cy samples of the float64 ring, and fill `batch`."""
        self._slide(self.state, self.batch, samples, flags, n_updates)

    def take_over(self, other: "Window", samples: Array) -> None:
        """Go on from where a window with another whitening stands, with the same samples."""
        self.state.ring[:] = samples @ self.state.whitener.T
        self.state.held[:] = other.state.held
        place = [sliding.SEEN, sliding.START, sliding.HELD]
        self.state.numbers[place] = other.state.numbers[place]

    def keep_newest(self, n: int) -> None:
        """Drop all but the newest `n` samples."""
        numbers, held = self.state.numbers, self.state.held
        slots = (numbers[sliding.SEEN] - 1 - np.arange(self.stride.length)) % len(held)
        held[slots[max(n, 0) :]] = 0
        numbers[sliding.HELD] = held[slots].sum()
        numbers[sliding.STALE] = 1

    def restart(self) -> None:
        """Begin again as an empty window."""
        self.keep_newest(0)
        self.state.numbers[sliding.START] = self.state.numbers[sliding.SEEN]

    def fill(self, whitened: Array) -> None:
        """Become the window over these `length` samples, as the first update of `batch`. cy must be 1."""
        self.state.ring[: len(whitened)] = whitened
        self.state.held[: len(whitened)] = 1
        self.state.numbers[[sliding.SEEN, sliding.HELD, sliding.STALE]] = (
            len(whitened) - 1,
            len(whitened) - 1,
            1,
        )
        sliding.slide(self.state, self.batch, self.state.ring.copy(), np.zeros(len(whitened), np.uint8), 1)
