"""The sliding covariance: steps 1 to 3 of `alcmv`, over the samples that are free of artifacts.

The kernel `slide_window` moves the window, and pauses whenever work is due that needs LAPACK or the noise model.
`scheduling.RefreshScheduler` then does that work through the methods of `SlidingCovariance`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import COURSE_INVERSE, COVARIANCE, SCAN_INVERSE, CovarianceBatch
from alcmv_stream._kernels.filtering import ARTIFACT, BAND, SILENT, USABLE, SignalRings
from alcmv_stream._kernels.jit import direct, kernel, record, records, subroutine
from alcmv_stream._kernels.linalg import copy_scaled, dot, matvec
from alcmv_stream._kernels.tiles import padded_to_three
from alcmv_stream.inverse.alcmv import miller_update, prime_inverse, sum_scatter, update_mean, update_scatter
from alcmv_stream.inverse.noise import ChannelProjector, NoiseModel, median_variance
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array

# These are chosen, not fitted.
HIGH_DENSITY_RANK = 100  # dimensions above which periodic work is done half as often
_MIN_SAMPLES_AFTER_CHANGE = 10  # suffice for any cap after a change of source: the loading grows as samples get fewer
_WARM_SHARE = 0.25  # of the window's length that a warm covariance holds at least
_MIN_RECENT_SPANS = 3  # a source is only watched while the window holds this many times the recent samples
# The lighter the loading, the more a subtraction cancels. Below these, Miller's update is not used.
_MIN_LOADING_FLOAT64 = 1e-6  # for the inverses
_MIN_LOADING_FLOAT32 = 1e-3  # for the voxels
_MAX_BATCH_UPDATES = 16
_MAX_BATCH_BYTES = 8_000_000

Task = Callable[[], None]


def recursion_pays(rank: int, cy: int) -> bool:
    """Whether Miller's 2·cy terms cost less than inverting afresh."""
    return cy <= max(rank // 2, 12)


def voxel_recursion_pays(rank: int, cy: int) -> bool:
    """Whether carrying the terms through to a voxel is much cheaper than scoring it afresh."""
    return 7 * cy <= rank


class SlidingState(NamedTuple):
    """The arrays of a `SlidingCovariance`."""

    counters: Array  # one record, described in `_initial_counters`
    whitener: Array  # (rank, n_channels)
    ring: Array  # (capacity, rank): whitened samples
    included: Array  # (capacity,): whether the sample is part of the covariance
    mean: Array  # (rank,)
    scatter: Array  # (rank, rank): Σ (y - mean)(y - mean)ᵀ over the included samples
    inverses: Array  # (2, rank, rank): of scatter / unit, with the loadings for the scan and for the time courses
    watched_filter: Array  # (rank,): its output has a power above 1 while the strongest source lasts
    changes: Array  # (2·cy padded to three, rank): an update changes the scatter by Σ sign·change·changeᵀ
    signs: Array  # (2·cy padded to three,)
    terms: Array  # Miller's terms for those changes


def _initial_counters(timing: Timing, rank: int, recursive: bool) -> Array:
    return record(
        length=timing.window_length,
        cy=timing.cy,
        artifact_lead=timing.artifact_lead,
        review_interval=timing.review_interval,
        recursive=recursive,  # Miller's update is in use
        min_count=rank + 1,  # the samples that priming takes: one per electrode
        n_seen=0,  # samples so far
        start=0,  # the first sample since the window was last emptied
        count=0,  # samples in the covariance
        n_dropped=0,  # samples that were dropped at a change of source, and would otherwise still be in it
        next_review=0,  # the sample at which the watched source is next looked at
        n_recent=0,  # the samples that it is looked for in; 0 while no source is watched
        faded=False,  # the watched source was found to have faded in this update
        next_task=0,  # the sample at which the scheduler's next task is due
        n_terms=0,  # by which the scan's inverse changed in this update; -1 if it was primed
        flag=0,  # the worst of this update's samples
        stale=True,  # the covariance must be summed and primed from the ring
        paused=False,
        unit=1.0,  # the mean of the scatter's diagonal when it was last stale
        level=1.0,  # that mean now, in this unit
        min_level=1.0,  # the levels at which to pause
        max_level=1.0,
    )


@subroutine
def _move_samples(window: SlidingState, signals: Array, flags: Array) -> int:
    """Let cy samples enter the window, and then as many leave. Returns how many changes of the scatter that makes."""
    counters = window.counters[0]
    included = window.included
    capacity = len(included)
    counters.flag = USABLE
    n_changes = 0
    for move in range(2 * counters.cy):
        entering = move < counters.cy
        index = counters.n_seen + move
        if not entering:
            index -= counters.cy + counters.length
        slot = index % capacity
        if entering:
            matvec(window.ring[slot], window.whitener, signals[BAND, slot])
            included[slot] = flags[slot] == USABLE
            counters.flag = max(counters.flag, flags[slot])
            if flags[slot] == ARTIFACT and flags[(index - 1) % capacity] != ARTIFACT:
                for back in range(counters.artifact_lead):  # an artifact begins some time before it is noticed
                    included[(index - 1 - back) % capacity] = False
                counters.stale = True
        if index >= 0 and included[slot]:
            sign = 1.0 if entering else -1.0
            update_mean(window.mean, counters.count, window.ring[slot], sign, window.changes[n_changes])
            window.signs[n_changes] = sign
            counters.count += int(sign)
            n_changes += 1
    counters.n_seen += counters.cy
    return n_changes


@subroutine
def _apply_changes(window: SlidingState, n_changes: int, batch: CovarianceBatch, update: int) -> None:
    """Bring the scatter and its inverses up to date, and leave Miller's terms for the scan in the batch."""
    counters = window.counters[0]
    rank = len(window.mean)
    changes = window.changes[: n_changes + -n_changes % 3]
    terms = window.terms[: len(changes)]
    for spare in range(n_changes, len(changes)):
        for i in range(rank):
            changes[spare, i] = 0
    update_scatter(window.scatter, window.signs, changes)
    for which in (COURSE_INVERSE, SCAN_INVERSE):  # the scan's comes last, so that its terms remain
        if counters.recursive and not counters.stale:
            precise = miller_update(window.inverses[which], counters.unit, window.signs, changes, terms)
            counters.stale = not precise
    counters.n_terms = n_changes if counters.recursive and not counters.stale else 0
    for t in range(min(counters.n_terms, batch.signs.shape[1])):
        batch.signs[update, t] = -window.signs[t]
        for i in range(rank):
            batch.terms[update, t, i] = terms[t, i]


@subroutine
def _source_has_faded(window: SlidingState) -> bool:
    """Whether the recent samples are all included, and the watched source has faded in them."""
    counters = window.counters[0]
    if counters.count < _MIN_RECENT_SPANS * counters.n_recent:
        return False
    power = 0.0
    for index in range(counters.n_seen - counters.n_recent, counters.n_seen):
        slot = index % len(window.included)
        power += dot(window.ring[slot], window.watched_filter) ** 2 if window.included[slot] else math.inf
    return power < counters.n_recent


@subroutine
def _must_pause(window: SlidingState) -> bool:
    """Whether the inverses must be primed, the level has moved, the watched source has faded, or a task is due."""
    counters = window.counters[0]
    rank = len(window.mean)
    counters.level = 0.0
    for i in range(rank):
        counters.level += window.scatter[i, i] / (rank * counters.unit)
    counters.faded = False
    if counters.n_seen >= counters.next_review:
        counters.next_review = (counters.n_seen // counters.review_interval + 1) * counters.review_interval
        counters.faded = _source_has_faded(window)
    if counters.stale or counters.faded or not counters.recursive:
        return True
    return counters.n_seen >= counters.next_task or not counters.min_level < counters.level < counters.max_level


@subroutine
def _write_update(window: SlidingState, full: bool, batch: CovarianceBatch, update: int) -> None:
    counters = window.counters[0]
    step = batch.steps[update]
    step.number = counters.n_seen // counters.cy
    step.count = 0 if counters.stale else counters.count
    step.flag = counters.flag
    step.warm = full and not counters.stale and counters.count + counters.n_dropped >= _WARM_SHARE * counters.length
    max_terms = batch.signs.shape[1]
    step.n_terms = -1 if counters.n_terms > max_terms else counters.n_terms
    for spare in range(max(step.n_terms, 0), max_terms):
        batch.signs[update, spare] = 0
    copy_scaled(batch.matrices[update, SCAN_INVERSE], 1.0, window.inverses[SCAN_INVERSE])
    copy_scaled(batch.matrices[update, COURSE_INVERSE], 1.0, window.inverses[COURSE_INVERSE])
    copy_scaled(batch.matrices[update, COVARIANCE], 1 / counters.unit, window.scatter)


@kernel
def slide_window(window: SlidingState, batch: CovarianceBatch, signals: Array, flags: Array, n_updates: int) -> int:
    """Move the window by cy samples of the band's ring, up to `n_updates` times. Returns how many updates it finished.

    It pauses with an update's samples already taken in, and the next call finishes that update.
    """
    counters = window.counters[0]
    for update in range(n_updates):
        resumed = counters.paused
        counters.paused = False
        if not resumed:
            n_changes = _move_samples(window, signals, flags)
            _apply_changes(window, n_changes, batch, update)

        full = counters.n_seen - counters.start >= counters.length
        min_count = counters.min_count
        if full:
            min_count = min(min_count, counters.length // 2)
        if counters.n_dropped:
            min_count = min(min_count, _MIN_SAMPLES_AFTER_CHANGE)
        if counters.count < min_count or counters.flag == SILENT:
            counters.stale = True
        elif not resumed and _must_pause(window):
            counters.paused = True
            return update
        _write_update(window, full, batch, update)
    return n_updates


class SlidingCovariance:
    """Whitens samples from a ring, and keeps their covariance with its two loaded inverses.

    Parameters
    ----------
    noise : NoiseModel
        Gives the whitening, the electrodes in use and the shape of the loadings.
    timing : Timing
        The window's length and its stride, cy.
    loadings : (float, float)
        For the scan, and for the time courses.
    """

    def __init__(self, noise: NoiseModel, timing: Timing, loadings: tuple[float, float]) -> None:
        self.noise = noise
        self.timing = timing
        self.loadings = loadings
        rank = noise.whitening.rank
        max_changes = padded_to_three(2 * timing.cy)
        recursive = recursion_pays(rank, timing.cy) if timing.recursion is None else timing.recursion
        self.recursive = recursive and min(loadings) >= _MIN_LOADING_FLOAT64
        self.counters = _initial_counters(timing, rank, self.recursive)
        self.state = SlidingState(
            counters=self.counters,
            whitener=np.ascontiguousarray(noise.projector.whitener),
            ring=np.zeros((timing.capacity, rank)),
            included=np.zeros(timing.capacity, np.bool_),
            mean=np.zeros(rank),
            scatter=np.zeros((rank, rank)),
            inverses=np.zeros((2, rank, rank)),
            watched_filter=np.zeros(rank),
            changes=np.zeros((max_changes, rank)),
            signs=np.zeros(max_changes),
            terms=np.zeros((max_changes, rank)),
        )

        keeps_terms = self.recursive and min(loadings) >= _MIN_LOADING_FLOAT32 and voxel_recursion_pays(rank, timing.cy)
        max_terms = 2 * timing.cy if keeps_terms else 0
        self.batch_size = int(np.clip(_MAX_BATCH_BYTES // (32 * rank**2), 1, _MAX_BATCH_UPDATES))
        self.batch = CovarianceBatch(
            steps=records(self.batch_size, count=int, warm=bool, flag=int, n_terms=int, number=int),
            matrices=np.zeros((self.batch_size, 3, rank, rank)),
            terms=np.zeros((self.batch_size, max_terms, rank + 3), np.float32),  # see `_kernels.tiles`
            signs=np.zeros((self.batch_size, max_terms), np.float32),
        )

        self.paused = False
        self._identity = np.eye(rank)
        self.loading_matrices = [self._identity] * 2  # what the last priming added to scatter / unit, for each inverse
        self._slide = direct(slide_window)
        self._slots = np.tile(np.arange(timing.capacity), 2)  # twice, so that a span around the ring's end is a slice
        self._median_variance = 1.0  # of scatter / unit, as of `measure_level`
        self._paused_row = 0  # of the batch, where a paused update has left its terms

    @property
    def n_seen(self) -> int:
        """The samples that have entered so far."""
        return int(self.counters["n_seen"][0])

    @property
    def count(self) -> int:
        """The samples in the covariance."""
        return int(self.counters["count"][0])

    @property
    def unit(self) -> float:
        """The batch's covariance is the scatter divided by this, which keeps its diagonal near 1."""
        return float(self.counters["unit"][0])

    def slide(self, rings: SignalRings, n_updates: int) -> int:
        """Move on by cy samples, up to `n_updates` times, and fill `batch`. Returns how many updates it finished.

        If that is fewer, it has `paused` for the scheduler. So the noise model is the same for a whole batch.
        """
        batch = self.batch
        if self._paused_row:
            batch.terms[0] = batch.terms[self._paused_row]
            batch.signs[0] = batch.signs[self._paused_row]
        n_updates = min(n_updates, self.batch_size)
        n_done: int = self._slide(self.state, batch, rings.signals, rings.flags, n_updates)
        self.paused = n_done < n_updates
        self._paused_row = n_done if self.paused and batch.signs.size else 0
        return n_done

    # Priming, and the noise model

    def sum_ring(self, new_unit: bool) -> bool:
        """Take the covariance afresh from the ring. Returns False, and stays stale, if that holds no signal."""
        slots = self.included_slots(self.timing.window_length)
        return self._sum(self.state.ring.take(slots, axis=0), new_unit)

    def measure_level(self) -> None:
        """Note the background's level, which sets the loading and the noise model's scale. It precedes `prime`."""
        self._median_variance = median_variance(self.state.scatter / self.unit)

    def prime(self) -> None:
        """Invert the loaded covariance directly. Miller's update goes on from there."""
        n_independent = self.count * self.timing.independent_fraction
        loading = self.noise.loading(self._median_variance, self.loadings[SCAN_INVERSE], n_independent)
        self._prime(SCAN_INVERSE, self.state.scatter / self.unit, loading * self._identity)
        self.counters["n_terms"] = -1

    def prime_courses(self) -> None:
        """The same with the heavier loading of the time courses, which has the shape of the noise."""
        covariance = self.state.scatter / self.unit
        self._prime(COURSE_INVERSE, covariance, self.noise.course_loading(covariance, self.loadings[COURSE_INVERSE]))

    def noise_update_tasks(self, new_guard_samples: Callable[[], Array]) -> list[Task]:
        """The steps that follow `prime` to renew the noise model. They may be spread over several updates.

        `new_guard_samples` gives the guard bands' usable samples (2, n, n_channels) since it was last called.
        """
        noise = self.noise

        def learn() -> None:
            count = self.count
            noise.learn(new_guard_samples(), self._median_variance * self.unit / (count - 1), count)

        def fit() -> None:
            noise.fit_next(self.state.inverses[SCAN_INVERSE], self._median_variance)

        tasks = [learn, fit, noise.apply_next, self.prime_courses]
        return [noise.impute_channels, *tasks] if noise.channels_changed else tasks

    def fit_samples(self, whitened: Array, guards: Array) -> None:
        """Become the window over `whitened` (n, rank) at once, as the first update of `batch`."""
        self._sum(whitened, new_unit=True)
        self.measure_level()
        self.prime()
        for task in self.noise_update_tasks(lambda: guards):
            task()
        self.batch.steps[0] = len(whitened), True, USABLE, -1, 0
        self.batch.matrices[0, :COVARIANCE] = self.state.inverses
        self.batch.matrices[0, COVARIANCE] = self.state.scatter / self.unit

    def _sum(self, samples: Array, new_unit: bool) -> bool:
        counters = self.counters[0]
        scatter = self.state.scatter
        sum_scatter(samples, self.state.mean, scatter)
        level = scatter.trace() / len(scatter)
        has_signal = len(samples) >= 2 and 1e-200 < level < np.inf
        counters["count"] = len(samples)
        counters["stale"] = not has_signal
        if new_unit and has_signal:
            counters["unit"] = level
        return bool(has_signal)

    def _prime(self, which: int, covariance: Array, loading: Array) -> None:
        self.loading_matrices[which] = loading
        self.state.inverses[which] = prime_inverse(covariance, loading, self.noise.projector)

    # Which samples and electrodes count

    def watch_source(self, weights: Array | None, n_recent: int) -> None:
        """At each review, pause if this filter's output has a power below 1 over the last `n_recent` samples."""
        self.state.watched_filter[:] = 0 if weights is None else weights
        self.counters["n_recent"] = 0 if weights is None else n_recent

    def set_channels(self, projector: ChannelProjector, samples: Array) -> None:
        """Go on with other electrodes. `samples` (capacity, n_channels) is the band's ring, which is whitened anew."""
        self.noise.set_projector(projector)
        self.state = self.state._replace(whitener=np.ascontiguousarray(projector.whitener))
        np.matmul(samples, projector.whitener.T, out=self.state.ring)
        self.counters["min_count"] = projector.rank + 1
        self.counters["stale"] = True

    def continue_from(self, other: "SlidingCovariance") -> None:
        """Take the position of a window with another whitening. `set_channels` must follow."""
        self.state.included[:] = other.state.included
        for name in ("n_seen", "start", "count"):
            self.counters[name] = other.counters[name]

    def keep_newest(self, n_samples: int) -> None:
        """Drop all but the newest samples."""
        slots = self._newest_slots(self.timing.window_length)
        n_kept = max(min(n_samples, len(slots)), 0)
        self.state.included[slots[: len(slots) - n_kept]] = False
        self.counters["count"] = np.count_nonzero(self.state.included[slots])
        self.counters["stale"] = True

    def restart(self) -> None:
        """Begin again as an empty window."""
        self.keep_newest(0)
        self.counters["start"] = self.n_seen
        self.counters["n_dropped"] = 0

    def included_slots(self, n_samples: int) -> Array:
        """The ring's slots of those among the last `n_samples` that are in the covariance, oldest first."""
        slots = self._newest_slots(min(n_samples, self.timing.window_length))
        return slots[self.state.included.take(slots)]

    def _newest_slots(self, n_samples: int) -> Array:
        n_seen = self.n_seen
        end = n_seen % self.timing.capacity + self.timing.capacity
        return self._slots[end - min(n_samples, n_seen) : end]
