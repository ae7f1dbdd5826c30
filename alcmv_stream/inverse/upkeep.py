"""When the window is primed afresh, when the noise is learnt, and when old samples are dropped."""

from collections import deque
from collections.abc import Callable

from alcmv_stream.inverse.change import Change
from alcmv_stream.inverse.window import DENSE, Window
from alcmv_stream.numerics.cleaning import HIGH, LOW, Rings
from alcmv_stream.numerics.jit import one_thread

LEVEL_BAND = 1.25  # a change of loading is not of low rank, so it waits until the level has moved by this factor
_FAR = 4.0  # the factor from which a move of the level may have cost the scatter digits
_SPREAD = 32  # dimensions from which chores are done one an update, so that no update takes long
_BRIEF = 0.05  # seconds between updates, at most, for that: otherwise a change would be followed late
_NEVER = 1 << 62


class Upkeep:
    """Works while the window pauses. With `follows`, the window drops its old samples when the signal changes."""

    def __init__(self, window: Window, rings: Rings, follows: bool) -> None:
        timing, self._rank = window.timing, window.noise.whitening.rank
        self._window, self._rings = window, rings
        self._change = Change(window.noise, timing) if follows else None
        self._renewal = timing.review * (8 if self._rank > DENSE else 4)  # samples between renewals of the noise
        self._chores: deque[Callable[[], None]] = deque()
        self._dropping = 0  # after a change was confirmed, the sample from which the window is to be kept
        self._refilled = _NEVER  # the sample by which those that were dropped would have left the window anyway
        self._learnt = self._summed = 0  # the samples at which each last happened
        brief = timing.cy <= _BRIEF * timing.sfreq
        self._spread = self._rank > _SPREAD and brief and bool(window.counters["recursive"][0])

    def attend(self) -> None:
        """Do what is due, between the window's taking an update's samples in and its finishing that update."""
        window, now = self._window, self._window.counters[0]
        seen, learns = window.seen, window.noise.learns
        with one_thread(self._rank):
            if seen >= self._refilled:
                now["outdated"], self._refilled = 0, _NEVER
            looked = bool(now["faded"]) and not self._dropping and self._follow(seen)
            if self._dropping and not (self._spread and looked):
                self._drop(seen)
            level = float(now["level"])
            moved = not now["lowest"] < level < now["highest"]
            if now["stale"] or (moved and not (learns and 1 / _FAR < level < _FAR)):
                level, moved = 1.0, True
                self._start_afresh()
            else:
                self._plan(seen, moved)
                for _ in range((0 if looked else 1) if self._spread else len(self._chores)):
                    if self._chores:
                        self._chores.popleft()()
        if moved:
            now["lowest"], now["highest"] = level / LEVEL_BAND, level * LEVEL_BAND
        due = (self._learnt // self._renewal + 1) * self._renewal if learns else self._summed + window.timing.length
        now["pause"] = seen if self._chores or self._dropping else min(due, self._refilled)

    def _start_afresh(self) -> None:
        window = self._window
        self._chores.clear()
        self._summed = window.seen
        if not window.sum_ring(new_unit=True):
            return
        window.prime()
        if window.noise.learns:
            self._chores.extend(self._learning())
        at_once = not self._spread or not self._learnt  # the first update must already have a noise model
        while self._chores and at_once:
            self._chores.popleft()()
        if self._chores or not window.noise.learns:
            window.prime_courses()

    def _learning(self) -> tuple[Callable[[], None], ...]:
        window = self._window
        steps = self._learn, window.renew_noise, window.noise.adopt, window.prime_courses, self._watch
        return (window.noise.mend, *steps) if window.noise.torn else steps

    def _plan(self, seen: int, moved: bool) -> None:
        window, chores = self._window, self._chores
        if chores:
            return
        summing = seen - self._summed >= window.timing.length  # rounding must not pile up in the scatter
        learning = window.noise.learns and (moved or seen // self._renewal > self._learnt // self._renewal)
        if summing and (learning or not window.noise.learns):
            chores.append(self._sum)
        if chores or learning or not window.counters["recursive"][0]:
            chores.append(window.prime)
            chores.extend(self._learning() if learning else (window.prime_courses,))

    def _sum(self) -> None:
        self._summed = self._window.seen
        if not self._window.sum_ring(new_unit=False):
            self._chores.clear()

    def _learn(self) -> None:
        window = self._window
        slots, self._learnt = window.held_slots(window.seen - self._learnt), window.seen
        window.teach_noise(self._rings.signals[HIGH : LOW + 1].take(slots, axis=1))

    def _watch(self) -> None:
        if change := self._change:
            self._window.watch(change.watch(self._window.state.scatter, self._window.count), change.n_recent)

    def _follow(self, seen: int) -> bool:
        """The strongest source has faded: see whether another has begun. Returns whether that could be done."""
        window, change = self._window, self._change
        if change is None or window.counters["stale"][0]:
            return False
        slots = window.held_slots(change.n_recent)
        recent, guards = window.state.ring.take(slots, axis=0), self._rings.signals[HIGH : LOW + 1].take(slots, axis=1)
        if change.confirms(window.state.scatter, window.count, recent, guards):
            self._dropping = seen - change.n_recent
        return True

    def _drop(self, seen: int) -> None:
        window, before = self._window, self._window.count
        window.keep_newest(seen - self._dropping)
        window.counters["outdated"] += before - window.count
        self._refilled, self._dropping = self._dropping + window.timing.length, 0
