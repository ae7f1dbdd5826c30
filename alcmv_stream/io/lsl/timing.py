"""The timing of a live stream: its gaps, its real rate, its pattern of delivery, and its stamps on our clock.

Nothing here reads a clock. All times are in seconds. A sample's lateness is its time of arrival less its stamp.
"""

import math
import operator
import statistics
from collections import deque
from itertools import pairwise

import numpy as np

# All of these were chosen, not fitted. tests/io/lsl holds the bursts, jitter and drifts that they must cope with.
BLOCK_S = 0.5  # over which statistics of the stamps are gathered
JUMP_S = 0.5  # no delay in delivery moves a stamp this far
STALE_S = 0.5  # samples that are this much later than usual are a backlog

# Gaps
_MIN_HIDDEN_GAP_S = 0.02  # the shortest loss that is found among jittered stamps
_MIN_HIDDEN_GAP_PERIODS = 1.5  # the same, in sampling periods
_MIN_HIDDEN_GAP_MADS = 8  # the same, in median absolute deviations of the rise in lateness between blocks
_MIN_HIDDEN_GAP_PAUSES = 0.8  # the same, in the stream's usual pauses
_MAX_RISE_STEPS = 1.2  # a loss raises the lateness by no more than this many times the longest step
_EXACT_TOLERANCE = 0.99  # stamps are exact if a block's shortest step is this fraction of its longest
_MIN_EXACT_PERIODS = 0.3  # shorter even steps are those within a burst
_EXACT_GAP_STEPS = 1.9  # among exact stamps, a step this many times the usual one is a gap

# Rate and delivery
_RATE_SPAN_S = 10.0
_RATE_JITTER_S = 0.1  # of the time of an arrival
_PAUSE_DECAY_PER_BLOCK = 0.8
_DELIVERY_DECAY_PER_S = 0.9
_BACKLOG_DELIVERIES = 1.5  # a delivery of more than this many usual ones is a backlog
_MAX_DELIVERY_INTERVAL_S = 2.5

# Clocks
_MAX_LATENESS_S = 2.0  # stamps that are older than this when they arrive are on some other clock
_MAX_EARLINESS_S = 0.25  # and so are those that lie this far in the future
_DRIFT_AHEAD_S = 0.03  # stamps that have moved this far ahead of their arrival are drifting
_DRIFT_BEHIND_S = 0.1  # and so are those that have fallen this far behind it
_DRIFT_REVIEW_S = 1.0
_MIN_DRIFT_SLOPE = 0.003  # seconds per second
_MIN_SLEW = 0.002  # seconds per second by which a correction may always grow
_FIRST_OFFSET_S = 5.0  # that liblsl may take for its first estimate of the offset between the clocks
_SAME_CLOCK_S = 1e-3  # a smaller offset is the estimate's noise
_MIN_STEP_S = 1e-6  # between the times of two samples

Break = tuple[int, float]
"""The index of the first sample after a gap or a jump of the clock, and the seconds that it seems to last."""


class GapDetector:
    """Finds lost samples and clock jumps in time stamps.

    Stamps are often those of delivery: late, and in bursts. A burst catches up, but after a loss every stamp
    stays late. So unless the stamps are exact, a short gap is hidden, and shows only in a later block, as a rise in
    the least lateness. Such a gap is counted but not reported as a break.
    """

    def __init__(self, sfreq: float) -> None:
        self.n_gaps = 0
        self.n_lost = 0  # samples
        self._period = 1 / sfreq
        self._block_size = round(BLOCK_S * sfreq)
        self._last_stamp: float | None = None
        self._steps: list[float] = []  # between the stamps of the current block
        self._usual_step = self._period
        self._lateness = 0.0  # of the newest stamp, against a count of samples at the nominal rate
        self._previous_min_lateness = 0.0  # of the block before
        self._previous_max_step = 0.0
        self._rises: deque[float] = deque(maxlen=9)  # of the least lateness, from block to block
        self._pauses: deque[float] = deque([0.0, 0.0], maxlen=21)  # each block's longest step, and each break
        self._update_step_limits()

    def find(self, stamps: list[float], waited: float) -> list[Break]:
        """The breaks that show at once.

        `waited` is the time since the previous stamps came: no more signal than that can have been lost.
        """
        breaks = []
        for index, stamp in enumerate(stamps):
            step = self._usual_step if self._last_stamp is None else stamp - self._last_stamp
            self._last_stamp = stamp
            if not self._min_step <= step <= self._max_step:
                breaks.append((index, self._count_break(step, waited)))
                step = self._usual_step
            self._steps.append(step)
            if len(self._steps) == self._block_size:
                self._review_block()
        return breaks

    def _count_break(self, step: float, waited: float) -> float:
        """Returns the seconds that the break seems to last."""
        seconds = step - self._usual_step if step > 0 else 0.0
        self.n_gaps += 1
        if seconds < waited + 2 * JUMP_S:  # anything longer is a jump of the clock
            self.n_lost += round(seconds / self._period)
        # The first jitter after exact stamps, or a slow pattern of delivery, must not count again and again.
        self._pauses.append(min(abs(step), waited + JUMP_S) if math.isfinite(step) else 0.0)
        self._update_step_limits()
        return seconds

    def _update_step_limits(self) -> None:
        self._usual_pause = sorted(self._pauses)[-2]  # a pause that came twice is normal for this stream
        self._min_step = -JUMP_S - self._usual_pause
        self._max_step = JUMP_S + 2 * self._usual_pause

    def _review_block(self) -> None:
        steps = self._steps
        self._steps = []
        min_lateness = math.inf
        for step in steps:
            self._lateness += step - self._period
            min_lateness = min(min_lateness, self._lateness)
        rise = min_lateness - self._previous_min_lateness
        max_step = max(steps)
        self._count_hidden_gap(rise, max(max_step, self._previous_max_step))
        self._rises.append(rise)
        self._pauses.append(max_step)
        self._previous_min_lateness = min_lateness
        self._previous_max_step = max_step
        self._update_step_limits()
        stamps_are_exact = _MIN_EXACT_PERIODS * self._period < _EXACT_TOLERANCE * max_step < min(steps)
        if stamps_are_exact:
            self._usual_step = max_step
            self._max_step = _EXACT_GAP_STEPS * max_step

    def _count_hidden_gap(self, rise: float, max_step: float) -> None:
        """Count a gap if the least lateness rose by more than its noise, and one long step explains the rise."""
        if len(self._rises) < 3 or max(max_step, self._usual_pause) >= BLOCK_S:
            return
        drift = statistics.median(self._rises)  # a rate that is off makes every block rise alike
        mad = statistics.median(abs(earlier - drift) for earlier in self._rises)
        noise = max(
            _MIN_HIDDEN_GAP_S,
            _MIN_HIDDEN_GAP_PERIODS * self._period,
            _MIN_HIDDEN_GAP_MADS * mad,
            _MIN_HIDDEN_GAP_PAUSES * statistics.median(self._pauses),
        )
        if noise < rise - drift < _MAX_RISE_STEPS * max_step:
            self.n_gaps += 1
            self.n_lost += round((rise - drift) / self._period)


class RateEstimator:
    """The samples that arrive per second, over the last seconds."""

    def __init__(self) -> None:
        self.sfreq = 0.0
        self.relative_error = math.inf  # bursts blur the ends of the span
        self._n_samples = 0
        self._counts: deque[tuple[float, int]] = deque()  # a time and the samples until then, once a block
        self._last_arrival = 0.0
        self._max_pause = 0.0

    def add(self, n_samples: int, now: float) -> None:
        counts = self._counts
        self._n_samples += n_samples
        if counts:
            self._max_pause = max(self._max_pause, now - self._last_arrival)
        self._last_arrival = now
        if counts and now - counts[-1][0] < BLOCK_S:
            return
        counts.append((now, self._n_samples))
        while len(counts) > 3 and now - counts[1][0] >= _RATE_SPAN_S:
            counts.popleft()
        if len(counts) > 2:
            # The median over every half of the span, so that one loss or one backlog does not pass for another rate.
            half = len(counts) // 2
            halves = [pair for start in range(half) for pair in pairwise(list(counts)[start::half])]
            self.sfreq = statistics.median((n1 - n0) / (t1 - t0) for (t0, n0), (t1, n1) in halves)
            self.relative_error = (self._max_pause + _RATE_JITTER_S) / (counts[half][0] - counts[0][0])
            self._max_pause *= _PAUSE_DECAY_PER_BLOCK

    def restart(self) -> None:
        """Forget the arrivals so far, as after a stall."""
        self._counts.clear()
        self.relative_error = math.inf


class DeliveryPattern:
    """How an amplifier delivers its samples. One that always sends long blocks has neither a backlog nor a stall."""

    def __init__(self) -> None:
        self.usual_pause = 0.0  # between deliveries
        self.max_duration = math.inf  # of signal; a delivery that holds more is a backlog
        self._usual_duration = 0.0
        self._long_wait = 0.0  # the length of the last one
        self._long_wait_end = -math.inf

    def add(self, duration: float, waited: float, now: float) -> None:
        """A delivery of `duration` seconds of signal came `now`, after a wait."""
        decay = _DELIVERY_DECAY_PER_S**waited
        self._usual_duration = max(duration, self._usual_duration * decay)
        self.max_duration = max(STALE_S, _BACKLOG_DELIVERIES * self._usual_duration)
        explained_wait = min(waited, 2 * duration + STALE_S / 5)
        self.usual_pause = max(explained_wait, self.usual_pause * decay)
        if waited > STALE_S / 2:
            follows_long_wait = now - waited - self._long_wait_end < STALE_S / 2
            if follows_long_wait:  # two in a row are the stream's pattern, and no stall
                self.usual_pause = max(self.usual_pause, min(waited, self._long_wait, _MAX_DELIVERY_INTERVAL_S))
            self._long_wait = waited
            self._long_wait_end = now


class TimestampMapper:
    """Puts a stream's time stamps on this computer's clock, whatever the stream's own clock does.

    Stamps are trusted while they keep pace with their arrival. Otherwise they are `drifting`: they keep their
    spacing, but are shifted so that the promptest samples are stamped with the time at which they came.
    """

    def __init__(self, now: float) -> None:
        self.drifting = False
        self._last_time = -math.inf  # that was given out
        self._clock_offset = 0.0  # liblsl's estimate
        self._correction = 0.0  # added to that, while drifting
        self._max_slew = 0.0  # seconds per second by which the correction may grow
        self._offset_due = now + _FIRST_OFFSET_S  # -inf once there is an estimate
        self._needs_reset = True
        self._initial_lateness = math.inf
        self._min_lateness = math.inf  # since the last review
        self._review_due = now + _DRIFT_REVIEW_S
        self._reviews: deque[tuple[float, float]] = deque(maxlen=10)  # the time and the least lateness of each

    def set_clock_offset(self, offset: float) -> None:
        """Take liblsl's estimate of what is to be added to the other computer's clock."""
        if abs(offset) < _SAME_CLOCK_S:
            offset = 0.0
        is_first = self._offset_due > -math.inf
        tolerance = 0 if is_first else _DRIFT_BEHIND_S
        self._needs_reset |= abs(offset - self._clock_offset) > tolerance
        self._clock_offset = offset
        self._offset_due = -math.inf

    def warning(self, now: float) -> str | None:
        """None also while the offset is awaited: until then, a sound stream from another computer seems to drift."""
        if not self.drifting or self._needs_reset or now < self._offset_due:
            return None
        return "The stream's time stamps are not on the LSL clock, or drift from it, so `t` follows their arrival."

    def times(self, stamps: list[float], breaks: list[Break], now: float, waited: float) -> list[float]:
        """The times of samples that came `now`, always increasing. It is `stamps` itself if they need no change."""
        self._update_correction(now - stamps[-1] - self._clock_offset, bool(breaks), now, waited)
        shift = self._clock_offset + self._correction
        increasing = stamps[0] + shift > self._last_time and all(map(operator.lt, stamps, stamps[1:]))
        if increasing and not breaks:
            self._last_time = stamps[-1] + shift
            return [stamp + shift for stamp in stamps] if shift else stamps
        times = np.array(stamps) + shift
        for index, seconds in reversed(breaks):
            is_real_gap = 0 < seconds < waited + JUMP_S
            if index and not is_real_gap:  # the clock jumped: move the earlier samples up to the jump
                times[:index] += times[index] - times[index - 1]
        ramp = _MIN_STEP_S * np.arange(1, len(times) + 1)
        times = np.maximum.accumulate(np.maximum(times - ramp, self._last_time)) + ramp
        self._last_time = float(times[-1])
        return times.tolist()

    def _update_correction(self, lateness: float, after_break: bool, now: float, waited: float) -> None:
        """`lateness` is that of the newest sample."""
        if self._needs_reset or after_break or lateness - self._correction > _MAX_LATENESS_S:
            max_lateness = JUMP_S if after_break else _MAX_LATENESS_S
            self.drifting = not -_MAX_EARLINESS_S < lateness < max_lateness
            self._correction = lateness if self.drifting else 0.0
            self._needs_reset = False
            self._min_lateness = math.inf
            self._reviews.clear()
        elif self.drifting:
            self._correction = min(lateness, self._correction + self._max_slew * waited)
        elif self._is_ahead(lateness):
            self.drifting = True
            self._correction = lateness
        if lateness < self._min_lateness:
            self._min_lateness = lateness
        if now >= self._review_due:
            self._review_drift(now)

    def _is_ahead(self, lateness: float) -> bool:
        """Whether the stream's clock has run fast."""
        if lateness < -_MAX_EARLINESS_S:
            return True
        return self._initial_lateness < math.inf and lateness < min(self._initial_lateness, 0) - _DRIFT_AHEAD_S

    def _review_drift(self, now: float) -> None:
        """Look for a slow clock. A passing delay leaves the promptest sample of a second on time; that does not."""
        min_lateness = self._min_lateness
        self._min_lateness = math.inf
        self._review_due = now + _DRIFT_REVIEW_S
        self._reviews.append((now, min_lateness))
        slopes = [(late1 - late0) / (t1 - t0) for (t0, late0), (t1, late1) in pairwise(self._reviews)][-3:]
        if not self.drifting:
            if self._initial_lateness == math.inf:
                self._initial_lateness = min_lateness
            else:
                self._initial_lateness = min(self._initial_lateness, max(min_lateness, 0))
            behind = [lateness > self._initial_lateness + _DRIFT_BEHIND_S for _, lateness in self._reviews]
            steadily = len(slopes) == 3 and min(slopes) > max(_MIN_DRIFT_SLOPE, max(slopes) / 3)
            if behind[-1] and (steadily or sum(behind) == self._reviews.maxlen):
                self.drifting = True
                self._correction = min_lateness
        self._max_slew = _MIN_SLEW + 2 * max([0.0, *slopes])
