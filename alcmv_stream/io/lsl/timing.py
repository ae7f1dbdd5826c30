"""A stream's time stamps on this computer's clock, whatever its own clock does. Nothing here reads a clock."""

import math
import operator
import statistics
from collections import deque
from itertools import pairwise

import numpy as np

# JOINED acquire.lsl.continuity
# Whether a stream's samples follow each other, and how fast they really come. Nothing here reads a clock.


BLOCK = 0.5  # seconds
JUMP = 0.5  # seconds; no delay in delivery moves a stamp this far
STALE = 0.5  # seconds, beyond the stream's usual delay
_RATE_SPAN = 10.0  # seconds
_LONGEST_RHYTHM = 2.5  # seconds between deliveries


class GapDetector:
    """Finds lost samples and clock jumps in time stamps.

    Stamps are often those of delivery: late, and in bursts. A burst catches up, but after a loss every stamp
    stays late. So unless the stamps are exact, a short gap shows only later, as a rise in the least lateness.
    """

    def __init__(self, sfreq: float) -> None:
        self.count = 0
        self.lost = 0  # samples
        self._period = 1 / sfreq
        self._size = round(BLOCK * sfreq)
        self._last: float | None = None
        self._steps: list[float] = []
        self._usual = self._period
        # the steps that are no break
        self._low = -math.inf
        self._high = math.inf
        self._lateness = 0.0
        self._least = 0.0
        self._largest = 0.0
        self._rises: deque[float] = deque(maxlen=9)
        self._pauses: deque[float] = deque([0.0, 0.0], maxlen=21)
        self._bound()

    def find(self, stamps: list[float], waited: float) -> list[tuple[int, float]]:
        """The breaks that are plain at once, as (index of the sample after it, seconds it seems to last).

        `waited` is the time since the stamps before came: no more signal than that can have been lost.
        """
        breaks = []
        for i, stamp in enumerate(stamps):
            step = self._usual if self._last is None else stamp - self._last
            self._last = stamp
            if not self._low <= step <= self._high:
                seconds = step - self._usual if step > 0 else 0.0
                breaks.append((i, seconds))
                self.count += 1
                self.lost += round((seconds if seconds < waited + 2 * JUMP else 0) / self._period)
                # The first jitter after exact stamps, or a slow rhythm of delivery, must not count again and again.
                self._pauses.append(min(abs(step), waited + JUMP) if abs(step) < math.inf else 0.0)
                self._bound()
                step = self._usual
            self._steps.append(step)
            if len(self._steps) == self._size:
                self._review()
        return breaks

    def _bound(self) -> None:
        self._pause = pause = sorted(self._pauses)[-2]  # one that came twice is the stream's way
        self._low = -JUMP - pause
        self._high = JUMP + 2 * pause

    def _review(self) -> None:
        steps = self._steps
        self._steps = []
        least = math.inf
        for step in steps:
            self._lateness += step - self._period
            least = min(least, self._lateness)
        rise = least - self._least
        longest = max(steps)
        if len(self._rises) >= 3 and max(longest, self._largest, self._pause) < BLOCK:
            drift = statistics.median(self._rises)
            spread = statistics.median(abs(each - drift) for each in self._rises)
            # Only a long step explains a loss. Without one, the rate is off.
            noise = max(1.5 * self._period, 0.02, 8 * spread, 0.8 * statistics.median(self._pauses))
            if noise < rise - drift < 1.2 * max(longest, self._largest):
                self.count += 1
                self.lost += round((rise - drift) / self._period)
        self._rises.append(rise)
        self._pauses.append(longest)
        self._least = least
        self._largest = longest
        self._bound()
        if 0.3 * self._period < 0.99 * longest < min(steps):  # exact stamps
            self._usual = longest
            self._high = 1.9 * longest


class RateEstimator:
    """Samples per second of arrival, over the last seconds."""

    def __init__(self) -> None:
        self.sfreq = 0.0
        self.doubt = math.inf  # relative; bursts blur the ends of the span
        self._count = 0
        self._marks: deque[tuple[float, int]] = deque()
        self._last = self._pause = 0.0

    def add(self, n: int, now: float) -> None:
        marks = self._marks
        self._count += n
        if marks:
            self._pause = max(self._pause, now - self._last)
        self._last = now
        if marks and now - marks[-1][0] < BLOCK:
            return
        marks.append((now, self._count))
        while len(marks) > 3 and now - marks[1][0] >= _RATE_SPAN:
            marks.popleft()
        if len(marks) > 2:
            # A median, so that one loss or one backlog does not pass for another rate.
            half = len(marks) // 2
            spans = [pair for start in range(half) for pair in pairwise(list(marks)[start::half])]
            self.sfreq = statistics.median((b[1] - a[1]) / (b[0] - a[0]) for a, b in spans)
            self.doubt = (self._pause + 0.1) / (marks[half][0] - marks[0][0])
            self._pause *= 0.8

    def interrupt(self) -> None:
        self._marks.clear()
        self.doubt = math.inf


class DeliveryPattern:
    """How an amplifier delivers. One that always sends long blocks has neither a backlog nor a stall."""

    def __init__(self) -> None:
        self.pause = 0.0  # seconds between deliveries that are usual
        self.longest = math.inf  # seconds of signal; a delivery that holds more is a backlog
        self._span: float | None = None  # seconds of signal that a delivery usually holds
        self._long_wait = 0.0
        self._long_wait_end = -math.inf

    def add(self, span: float, waited: float, now: float) -> None:
        """A delivery of `span` seconds of signal came `now`, after a wait."""
        fading = 0.9**waited
        self._span = span if self._span is None else max(span, self._span * fading)
        self.longest = max(STALE, 1.5 * self._span)
        self.pause = max(min(waited, 2 * span + STALE / 5), self.pause * fading)
        if waited > STALE / 2:  # one long wait straight after another is a rhythm, and no stall
            if now - waited - self._long_wait_end < STALE / 2:
                self.pause = max(self.pause, min(waited, self._long_wait, _LONGEST_RHYTHM))
            self._long_wait = waited
            self._long_wait_end = now


# JOINED acquire.lsl.timeline
# A stream's time stamps on this computer's clock, whatever its own clock does. Nothing here reads a clock.


# In seconds
_PLAUSIBLE = 2.0  # stamps that are older than this when they arrive are on some other clock
_EARLY = 0.25  # and so are those that lie this far in the future
# stamps that have moved this far ahead of their arrival, or behind it, are drifting
_GAINED = 0.03
_FALLEN = 0.1
_PERIOD = 1.0  # between looks at the drift
_SYNCING = 5.0  # that liblsl may take for its first estimate of the offset


class TimestampMapper:
    """Stamps are trusted while they keep pace with their arrival. Otherwise they are `adrift`: they keep their
    spacing, but are moved along so that the promptest samples are stamped with the time at which they came."""

    def __init__(self, now: float) -> None:
        self.adrift = False
        self._newest = -math.inf  # the last time given out
        self._offset = self._shift = 0.0  # to this computer's clock: liblsl's estimate, and what is added to that
        self._judged_from = now + _SYNCING
        self._anew = True
        self._floor = math.inf  # how late the stamps were at first
        self._least = math.inf
        self._due = now + _PERIOD
        self._leasts: deque[tuple[float, float]] = deque(maxlen=10)  # when, and the least lateness until then
        self._creep = 0.0  # seconds a second by which the shift may grow

    def synchronize(self, offset: float) -> None:
        """Take liblsl's estimate of what is to be added to the other computer's clock."""
        offset = 0.0 if abs(offset) < 1e-3 else offset  # the same clock, and the estimate's noise
        first = self._judged_from > -math.inf
        self._anew |= abs(offset - self._offset) > (0 if first else _FALLEN)
        self._offset = offset
        self._judged_from = -math.inf

    def warning(self, now: float) -> str | None:
        """Until the offset is known, an honest stream from another computer seems adrift too."""
        if not self.adrift or self._anew or now < self._judged_from:
            return None
        return "The stream's time stamps are not on the LSL clock, or drift from it, so `t` follows their arrival."

    def times(self, stamps: list[float], breaks: list[tuple[int, float]], now: float, waited: float) -> list[float]:
        """The times of samples that came `now`, always increasing. `breaks` are those that `GapDetector` found."""
        self._steer(now - stamps[-1] - self._offset, bool(breaks), now, waited)
        shift = self._offset + self._shift
        if not breaks and stamps[0] + shift > self._newest and all(map(operator.lt, stamps, stamps[1:])):
            self._newest = stamps[-1] + shift
            return [stamp + shift for stamp in stamps] if shift else stamps
        times = np.array(stamps) + shift
        for at, seconds in reversed(breaks):  # what came before a jump of the clock has to fit in before it
            if at and not 0 < seconds < waited + JUMP:
                times[:at] += times[at] - times[at - 1]
        ramp = 1e-6 * np.arange(1, len(times) + 1)
        times = np.maximum.accumulate(np.maximum(times - ramp, self._newest)) + ramp
        self._newest = float(times[-1])
        return times.tolist()

    def _steer(self, late: float, broken: bool, now: float, waited: float) -> None:
        """Set the shift. `late` is how long after its stamp the newest sample came."""
        if self._anew or broken or late - self._shift > _PLAUSIBLE:
            self.adrift = not -_EARLY < late < (JUMP if broken else _PLAUSIBLE)
            self._shift = late if self.adrift else 0.0
            self._anew = False
            self._least = math.inf
            self._leasts.clear()
        elif self.adrift:
            self._shift = min(late, self._shift + self._creep * waited)
        elif late < -_EARLY or (self._floor < math.inf and late < min(self._floor, 0) - _GAINED):
            self.adrift = True
            self._shift = late
        if late < self._least:
            self._least = late
        if now >= self._due:
            self._review(now)

    def _review(self, now: float) -> None:
        """A passing delay leaves the promptest sample of a second on time. A slow clock does not."""
        least = self._least
        self._least = math.inf
        self._due = now + _PERIOD
        self._leasts.append((now, least))
        slopes = [(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(self._leasts)][-3:]
        if not self.adrift:
            self._floor = least if self._floor == math.inf else min(self._floor, max(least, 0))
            behind = [each > self._floor + _FALLEN for _, each in self._leasts]
            steadily = len(slopes) == 3 and min(slopes) > max(0.003, max(slopes) / 3)
            if behind[-1] and (steadily or sum(behind) == self._leasts.maxlen):
                self.adrift = True
                self._shift = least
        self._creep = 0.002 + 2 * max([0.0, *slopes])
