"""The sliding covariance window: priming here, and Miller's update in `numerics.miller`."""

import numpy as np

from alcmv_stream._kernels.filtering import SignalRings
from alcmv_stream._kernels.jit import direct, record, records
from alcmv_stream._kernels.tiles import padded_to_three
from alcmv_stream.inverse import alcmv
from alcmv_stream.inverse.noise import ChannelProjector, NoiseModel, median_variance
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array

_LARGEST_BATCH = 16
_BATCH_BYTES = 8_000_000
HIGH_DENSITY_RANK = 100  # dimensions from which periodic work is done half as often


def recursion_pays(rank: int, cy: int) -> bool:
    """Whether Miller's 2·cy terms cost less than inverting afresh."""
    return cy <= max(rank // 2, 12)


def voxel_recursion_pays(rank: int, cy: int) -> bool:
    """Whether carrying the terms through to a voxel is much cheaper than scoring it afresh."""
    return (5 if cy == 1 else 10) * padded_to_three(2 * cy) <= rank


class SlidingCovariance:
    """Whitens samples from a ring, and keeps their covariance with its two loaded inverses.

    `loadings` are for the scan and for the time courses. `upkeep.Upkeep` decides when to prime them.
    """

    def __init__(self, noise: NoiseModel, timing: Timing, loadings: tuple[float, float]) -> None:
        rank = noise.whitening.rank
        cy = timing.cy
        self.noise = noise
        self.timing = timing
        self.loadings = loadings
        self._slide = direct(alcmv.slide_window)
        # The lighter the loading, the more a subtraction cancels: float32 gives out first, then float64.
        recursive = recursion_pays(rank, cy) if timing.recursion is None else timing.recursion
        recursive &= min(loadings) >= 1e-6
        n_terms = (
            padded_to_three(2 * cy) if recursive and min(loadings) >= 1e-3 and voxel_recursion_pays(rank, cy) else 0
        )
        self.counters = record(
            length=timing.window_length,
            cy=cy,
            retract=timing.artifact_lead,
            recursive=recursive,
            needed=rank + 1,  # the samples that priming takes: one per electrode
            seen=0,  # samples so far
            start=0,  # the first since the window was last emptied
            count=0,  # that the covariance holds
            outdated=0,  # that were dropped at a change, and would otherwise still be held
            review=timing.review_interval,
            look=0,  # the sample at which the watched source is next looked at
            recent=0,  # the samples that it is looked for in; none while no source is watched
            faded=False,  # so it was found in this update
            pause=0,  # the sample at which the next chore is due
            n_terms=0,  # by which the first inverse changed in this update; -1 if it was primed
            flag=0,  # the worst of this update's samples
            stale=True,  # the covariance must be primed from the ring
            paused=False,
            unit=1.0,  # the mean of the scatter's diagonal when it was last stale
            level=1.0,  # that mean now, in this unit
            lowest=1.0,  # the levels at which to pause
            highest=1.0,
        )
        self.state = alcmv.SlidingState(
            counters=self.counters,
            whitener=np.ascontiguousarray(noise.projector.whitener),
            ring=np.zeros((timing.capacity, rank)),
            held=np.zeros(timing.capacity, np.bool_),
            mean=np.zeros(rank),
            scatter=np.zeros((rank, rank)),
            inverses=np.zeros((2, rank, rank)),
            watched=np.zeros(rank),
            work=np.zeros((2, padded_to_three(2 * cy), rank)),
            signs=np.zeros(padded_to_three(2 * cy)),
        )
        self.batch_size = size = int(np.clip(_BATCH_BYTES // (32 * rank**2), 1, _LARGEST_BATCH))
        self.batch = alcmv.CovarianceBatch(
            steps=records(size, count=int, warm=bool, flag=int, n_terms=int, number=int),
            matrices=np.zeros((size, 3, rank, rank)),
            terms=np.zeros((size, n_terms, padded_to_three(rank)), np.float32),
            signs=np.zeros((size, n_terms), np.float32),
        )
        self._identity = np.eye(rank)
        self._slots = np.tile(np.arange(timing.capacity), 2)
        self.loading_matrices = [self._identity] * 2  # what the last priming added to scatter / unit, for each inverse
        self.paused = False
        self._level = 1.0
        self._row = 0  # of the batch, where a paused update has left its terms

    def slide(self, rings: SignalRings, n_updates: int) -> int:
        """Move on by cy samples, up to `n_updates` times, and fill `batch`. Returns how many updates it finished.

        If that is fewer, it has `paused` for its upkeep. So the noise model is the same for a whole batch.
        """
        batch = self.batch
        if self._row:
            batch.terms[0] = batch.terms[self._row]
            batch.signs[0] = batch.signs[self._row]
        n_updates = min(n_updates, self.batch_size)
        done: int = self._slide(self.state, batch, rings.signals, rings.flags, n_updates)
        self.paused = done < n_updates
        self._row = done if self.paused and batch.signs.size else 0
        return done

    @property
    def seen(self) -> int:
        return int(self.counters["seen"][0])

    @property
    def count(self) -> int:
        """The samples that the covariance holds."""
        return int(self.counters["count"][0])

    @property
    def unit(self) -> float:
        return float(self.counters["unit"][0])

    def prime(self) -> None:
        """Invert the loaded covariance directly. Miller's update goes on from there."""
        covariance = self.state.scatter / self.unit
        independent = self.count * self.timing.independent_fraction
        self.loading_matrices[0] = (
            self.noise.loading(median_variance(covariance), self.loadings[0], independent) * self._identity
        )
        self.state.inverses[0] = self.noise.projector.invert(covariance + self.loading_matrices[0])
        self.counters["n_terms"] = -1

    def prime_courses(self) -> None:
        """The same with the heavier loading of the time courses."""
        covariance = self.state.scatter / self.unit
        self.loading_matrices[1] = self.noise.course_loading(covariance, self.loadings[1])
        self.state.inverses[1] = self.noise.projector.invert(covariance + self.loading_matrices[1])

    def update_noise_statistics(self, guards: Array) -> None:
        """`guards` (2, n, n_channels) are the guard bands' usable samples since the last time."""
        unit = self.unit
        count = self.count
        self._level = median_variance(self.state.scatter / unit)
        self.noise.learn(guards, self._level * unit / (count - 1), count)

    def renew_noise(self) -> None:
        self.noise.fit_next(self.state.inverses[0], self._level)

    def watch(self, weights: Array | None, n: int) -> None:
        """At each review, pause if this filter's output has a power below 1 over the last `n` samples."""
        self.state.watched[:], self.counters["recent"] = (0, 0) if weights is None else (weights, n)

    def set_channels(self, electrodes: ChannelProjector, samples: Array) -> None:
        """Go on with other electrodes, and the same ring of samples."""
        self.noise.set_projector(electrodes)
        self.state = self.state._replace(whitener=np.ascontiguousarray(electrodes.whitener))
        np.matmul(samples, electrodes.whitener.T, out=self.state.ring)
        self.counters["needed"] = electrodes.rank + 1
        self.counters["stale"] = True

    def continue_from(self, other: "SlidingCovariance") -> None:
        """Stand where a window with another whitening stands. `use` must follow."""
        self.state.held[:] = other.state.held
        for name in ("seen", "start", "count"):
            self.counters[name] = other.counters[name]

    def keep_newest(self, n: int) -> None:
        """Drop all but the newest `n` samples."""
        slots = self._newest(self.timing.window_length)
        held = self.state.held
        held[slots[: len(slots) - max(min(n, len(slots)), 0)]] = False
        self.counters["count"] = np.count_nonzero(held[slots])
        self.counters["stale"] = True

    def restart(self) -> None:
        """Begin again as an empty window."""
        self.keep_newest(0)
        self.counters["start"] = self.counters["seen"]
        self.counters["outdated"] = 0

    def fit_samples(self, whitened: Array, guards: Array) -> None:
        """Become the window over these samples, as the first update of `batch`."""
        self._sum(whitened, new_unit=True)
        self.prime()
        self.update_noise_statistics(guards)
        self.renew_noise()
        self.noise.apply_next()
        self.prime_courses()
        self.batch.steps[0] = len(whitened), True, 0, -1, 0
        self.batch.matrices[0] = *self.state.inverses, self.state.scatter / self.counters["unit"][0]

    def sum_ring(self, new_unit: bool) -> bool:
        """Take the covariance afresh from the ring. False, and the window stays stale, if it holds no signal."""
        self._sum(self.state.ring.take(self.held_slots(self.timing.window_length), axis=0), new_unit)
        return not self.counters["stale"][0]

    def held_slots(self, n: int) -> Array:
        """The ring's slots of those among the last `n` samples that the covariance holds."""
        slots = self._newest(min(n, self.timing.window_length))
        return slots[self.state.held.take(slots)]

    def _sum(self, samples: Array, new_unit: bool) -> None:
        """The mean and the scatter afresh (equation 3 of the ALCMV paper). With too few samples, it stays stale."""
        now = self.counters[0]
        state = self.state
        now["count"] = n = len(samples)
        state.mean[:] = np.ones(n) @ samples / max(n, 1)
        centred = samples - state.mean
        np.matmul(centred.T, centred, out=state.scatter)
        level = state.scatter.trace() / len(state.scatter)
        now["stale"] = n < 2 or not 1e-200 < level < np.inf
        if new_unit and not now["stale"]:
            now["unit"] = level

    def _newest(self, n: int) -> Array:
        """The slots of the last `n` samples, oldest first."""
        end = (seen := self.seen) % self.timing.capacity + self.timing.capacity
        return self._slots[end - min(n, seen) : end]
