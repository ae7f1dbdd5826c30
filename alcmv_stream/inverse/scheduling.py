"""When the sliding covariance is primed again, when the noise is learnt, and when old samples are dropped.

Every decision falls at a fixed count of samples, so the size of the chunks changes no result.
"""

from collections import deque

import numpy as np

from alcmv_stream._kernels.filtering import EMG, EOG, SignalRings
from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.inverse.covariance import HIGH_DENSITY_RANK, SlidingCovariance, Task
from alcmv_stream.inverse.noise import NoiseModel
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array

# Scheduling. These are chosen, not fitted.
LEVEL_TOLERANCE = 1.25  # a change of loading is not of low rank, so it waits until the level has moved by this factor
_LEVEL_JUMP = 4.0  # the factor from which a move of the level may have cost the scatter digits
_REVIEWS_PER_NOISE_UPDATE = 4  # twice as many with a high-density cap
_WINDOWS_PER_SUM = 5  # after which the scatter is summed afresh, if the noise model learns, and otherwise after one
_SPREAD_ABOVE_RANK = 32  # above it, an update does one task, so that none takes long
_SPREAD_MAX_INTERVAL_S = 0.05  # with longer between updates, spreading would follow a change late
_NEVER = 1 << 62  # a sample count

# A change of source. No fit of these is recorded, except where one is named. Powers are relative to the noise model.
RECENT_S = 0.2  # the span that is compared with the rest of the window, and is kept after a change
MIN_RECENT_INDEPENDENT = 4.0  # independent samples in that span, which takes longer in a narrow band
MIN_SOURCE_RATIO = 7.0  # the old pattern is a source if it has this many times the other patterns' mean power
# Beyond this rank the other patterns are ever fainter, so that ratio grows by a power of the rank. It was set so that
# real resting EEG with 64 electrodes keeps its window.
_REFERENCE_RANK = 23
_RATIO_EXPONENT = 0.75
MAX_FADED_POWER = 0.7  # of the old source's power, with the new pattern mixed in
MAX_REMAINING_POWER = 0.2  # the same with the new pattern blocked
MIN_NOVELTY = 6.0  # the new pattern's power over what the old window allows it
MIN_NEW_POWER = 0.5  # the new pattern's power over the old source's
_NOVELTY_LOADING = 0.05  # of the old source's power, which every pattern is allowed
_ELECTRODE_SIMILARITY = 0.85  # the squared cosine from which a difference of patterns is one electrode's
_MAX_GUARD_POWER = np.array([0.3, 3.0])  # in the EMG and EOG bands, over the power in the band: more is an artifact
_POWER_ITERATIONS = 4


class SourceChangeDetector:
    """Notices that the strongest source has stopped, and that another has begun.

    Only then do old samples hold the answer back. Either sign alone is everyday EEG, in which rhythms wax and wane.
    The window checks the first sign at every review, which is cheap. Only then does `confirms` take a closer look.
    """

    def __init__(self, noise: NoiseModel, timing: Timing) -> None:
        self.n_recent = round(max(RECENT_S * timing.sfreq, MIN_RECENT_INDEPENDENT / timing.independent_fraction))
        self._noise = noise
        self._source_filter: Array | None = None  # for the strongest pattern, with an output power of 1

    def find_source(self, scatter: Array, count: int) -> Array | None:
        """Remember the strongest pattern of a window of `count` whitened samples, if it is a source.

        Returns the filter for `SlidingCovariance.watch_source`.
        """
        noise = self._noise
        weights, total = _leading_eigenvector(noise.inverse, scatter)
        power = float(weights @ scatter @ weights)
        strength = power / (float(weights @ noise.covariance @ weights) + 1e-300)
        rank = noise.projector.rank
        min_ratio = MIN_SOURCE_RATIO * max(rank / _REFERENCE_RANK, 1.0) ** _RATIO_EXPONENT
        if not strength * (rank - 1) > min_ratio * (total - strength):
            self._source_filter = None
            return None
        self._source_filter = weights * (count / power) ** 0.5
        return self._source_filter * MAX_FADED_POWER**-0.5

    def confirms(self, scatter: Array, count: int, recent: Array, guards: Array) -> bool:
        """Whether a new source has replaced that one in the `recent` whitened samples (n, rank).

        `guards` (2, n, n_channels) holds the EMG and EOG bands at the same time.
        """
        noise = self._noise
        old_filter = self._source_filter
        assert old_filter is not None
        n_recent = len(recent)
        new_cov = recent.T @ recent / n_recent
        old_cov = (scatter - n_recent * new_cov) / (count - n_recent)
        old_pattern = noise.covariance @ old_filter
        old_strength = (old_filter @ old_cov @ old_filter) / (old_filter @ old_pattern)
        if np.vdot(noise.inverse, new_cov) < MIN_NEW_POWER * old_strength:
            return False

        # Is there a strong pattern that the old window does not allow for?
        allowed_cov = old_cov + _NOVELTY_LOADING * old_strength * noise.covariance
        new_filter, total_novelty = _leading_eigenvector(noise.projector.solve(allowed_cov, recent.T), recent.T)
        if total_novelty < MIN_NOVELTY * n_recent:
            return False
        new_pattern = new_cov @ new_filter
        new_power = new_filter @ new_pattern
        matched_filter = noise.inverse @ new_pattern
        if new_power < MIN_NOVELTY * (new_filter @ allowed_cov @ new_filter):
            return False
        if new_pattern @ matched_filter < MIN_NEW_POWER * old_strength * new_power:
            return False

        # Has the old source gone? This filter passes its pattern and blocks the new one.
        blocking = old_filter - matched_filter * (new_pattern @ old_filter) / (new_pattern @ matched_filter)
        if blocking @ new_cov @ blocking > MAX_REMAINING_POWER * (blocking @ old_cov @ blocking):
            return False

        # Is the new pattern a failing electrode, muscle or the eyes?
        if _differs_by_one_electrode(old_pattern, new_pattern, noise):
            return False
        guard_powers = np.square(guards @ (new_filter @ noise.projector.whitener)).mean(axis=1)
        return bool((guard_powers < _MAX_GUARD_POWER * new_power)[noise.has_guard_bands].all())


def _differs_by_one_electrode(old_pattern: Array, new_pattern: Array, noise: NoiseModel) -> bool:
    """Whether the new pattern is the old one but for a single electrode, which is then failing."""
    matched_filter = noise.inverse @ old_pattern
    blind_to_old = noise.inverse - np.outer(matched_filter, matched_filter) / (old_pattern @ matched_filter)
    electrode_patterns = noise.projector.whitener[:, noise.projector.good]
    electrode_filters = blind_to_old @ electrode_patterns
    squared_lengths = (new_pattern @ blind_to_old @ new_pattern) * (electrode_patterns * electrode_filters).sum(axis=0)
    return bool(((new_pattern @ electrode_filters) ** 2 > _ELECTRODE_SIMILARITY * squared_lengths).any())


def _leading_eigenvector(left: Array, right: Array) -> tuple[Array, float]:
    """Roughly the leading eigenvector of left·rightᵀ, by power iteration, and that matrix's trace.

    The iteration converges slowly only where no eigenvalue stands out, and then the vector does not matter.
    """
    diagonal = np.einsum("ij,ij->i", left, right)
    trace = float(diagonal.sum())
    left = left / (trace + 1e-300)
    vector = left @ right[diagonal.argmax()]
    for _ in range(_POWER_ITERATIONS):
        vector = left @ (vector @ right)
    return vector, trace


class RefreshScheduler:
    """Does the periodic work of a `SlidingCovariance`, while that has paused.

    With `follows`, the window drops its old samples when the strongest source changes.
    """

    def __init__(self, window: SlidingCovariance, rings: SignalRings, follows: bool) -> None:
        timing = window.timing
        self._window = window
        self._rings = rings
        self._rank = window.noise.whitening.rank
        self._detector = SourceChangeDetector(window.noise, timing) if follows else None
        self._noise_interval = timing.review_interval * _REVIEWS_PER_NOISE_UPDATE
        if self._rank > HIGH_DENSITY_RANK:
            self._noise_interval *= 2
        frequent_updates = timing.cy <= _SPREAD_MAX_INTERVAL_S * timing.sfreq
        self._spreads_tasks = self._rank > _SPREAD_ABOVE_RANK and frequent_updates and window.recursive
        self._tasks: deque[Task] = deque()
        # Counts of samples
        self._learnt_at = 0
        self._summed_at = 0
        self._keep_from = 0  # after a change was confirmed, and until the older samples are dropped
        self._refilled_at = _NEVER  # by then, the dropped samples would have left the window anyway

    def run_due_tasks(self) -> None:
        """Do what is due, after the window has taken an update's samples in and before it finishes that update."""
        window = self._window
        counters = window.counters[0]
        n_seen = window.n_seen
        level = float(counters["level"])
        level_moved = not counters["min_level"] < level < counters["max_level"]
        with single_threaded_blas(self._rank):
            if n_seen >= self._refilled_at:
                counters["n_dropped"] = 0
                self._refilled_at = _NEVER
            checked_source = bool(counters["faded"]) and not self._keep_from and self._check_source(n_seen)
            has_time = not (self._spreads_tasks and (checked_source or self._channels_are_judged(n_seen)))
            if self._keep_from and has_time:
                self._drop_old_samples(n_seen)

            # A noise model that learns sets the loading from the level, and so can follow a small move.
            can_follow_level = window.noise.learns and 1 / _LEVEL_JUMP < level < _LEVEL_JUMP
            if counters["stale"] or (level_moved and not can_follow_level):
                self._start_afresh()
                level = 1.0
                level_moved = True
            else:
                if not self._tasks:
                    self._queue_tasks(n_seen, level_moved)
                if has_time:
                    self._run_tasks(only_one=self._spreads_tasks)
        if level_moved:
            counters["min_level"] = level / LEVEL_TOLERANCE
            counters["max_level"] = level * LEVEL_TOLERANCE
        counters["next_task"] = n_seen if self._tasks or self._keep_from else self._next_due()

    def _channels_are_judged(self, n_seen: int) -> bool:
        """Whether the verdict on the channels, which also takes time, falls into this update."""
        timing = self._window.timing
        return (n_seen - timing.verdict_delay) % timing.quality_block < timing.cy

    def _next_due(self) -> int:
        if self._window.noise.learns:
            due = (self._learnt_at // self._noise_interval + 1) * self._noise_interval
        else:
            due = self._summed_at + self._window.timing.window_length
        return min(due, self._refilled_at)

    def _run_tasks(self, only_one: bool) -> None:
        while self._tasks:
            self._tasks.popleft()()
            if only_one:
                return

    def _start_afresh(self) -> None:
        window = self._window
        self._tasks.clear()
        self._summed_at = window.n_seen
        if not window.sum_ring(new_unit=True):
            return
        window.measure_level()
        window.prime()
        if window.noise.learns:
            self._queue_noise_update()
        if not self._spreads_tasks or not self._learnt_at:  # the first update must already have a noise model
            self._run_tasks(only_one=False)
        if self._tasks or not window.noise.learns:
            window.prime_courses()

    def _queue_tasks(self, n_seen: int, level_moved: bool) -> None:
        window = self._window
        noise_is_old = n_seen // self._noise_interval > self._learnt_at // self._noise_interval
        noise_due = window.noise.learns and (level_moved or noise_is_old)
        # Rounding must not pile up in the scatter. With a noise model that learns, the sum waits for its next priming.
        n_windows = _WINDOWS_PER_SUM if window.noise.learns else 1
        sum_is_old = n_seen - self._summed_at >= n_windows * window.timing.window_length
        sum_due = sum_is_old and (noise_due or not window.noise.learns)
        if sum_due:
            self._tasks.append(self._sum_again)
        if noise_due:
            self._tasks.extend((window.measure_level, window.prime))
            self._queue_noise_update()
        elif sum_due or not window.recursive:
            self._tasks.extend((window.measure_level, window.prime, window.prime_courses))

    def _queue_noise_update(self) -> None:
        self._tasks.extend(self._window.noise_update_tasks(self._new_guard_samples))
        self._tasks.append(self._watch_strongest_source)

    def _sum_again(self) -> None:
        self._summed_at = self._window.n_seen
        if not self._window.sum_ring(new_unit=False):
            self._tasks.clear()

    def _guard_samples(self, slots: Array) -> Array:
        return self._rings.signals[EMG : EOG + 1].take(slots, axis=1)

    def _new_guard_samples(self) -> Array:
        n_seen = self._window.n_seen
        slots = self._window.included_slots(n_seen - self._learnt_at)
        self._learnt_at = n_seen
        return self._guard_samples(slots)

    def _watch_strongest_source(self) -> None:
        if self._detector:
            weights = self._detector.find_source(self._window.state.scatter, self._window.count)
            self._window.watch_source(weights, self._detector.n_recent)

    def _check_source(self, n_seen: int) -> bool:
        """The strongest source has faded, so see whether another has begun. Returns whether that could be checked."""
        window = self._window
        if self._detector is None or window.counters["stale"][0]:
            return False
        slots = window.included_slots(self._detector.n_recent)
        recent = window.state.ring.take(slots, axis=0)
        if self._detector.confirms(window.state.scatter, window.count, recent, self._guard_samples(slots)):
            self._keep_from = n_seen - self._detector.n_recent
        return True

    def _drop_old_samples(self, n_seen: int) -> None:
        window = self._window
        count_before = window.count
        window.keep_newest(n_seen - self._keep_from)
        window.counters["n_dropped"] += count_before - window.count
        self._refilled_at = self._keep_from + window.timing.window_length
        self._keep_from = 0
