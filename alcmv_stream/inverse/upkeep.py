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


class Upkeep:
    """Works while the window pauses. With `follows`, the window drops its old samples when the signal changes."""

    def __init__(self, window: Window, rings: Rings, follows: bool) -> None:
        timing, self._rank = window.timing, window.noise.whitening.rank
        self._window, self._rings = window, rings
        self._change = Change(window.noise, timing) if follows else None
        self._renewal = timing.review * (8 if self._rank > DENSE else 4)  # samples between renewals of the noise
        self._chores: deque[Callable[[], None]] = deque()
        self._dropping = 0  # after a change was confirmed, the sample from which the window is to be kept
        # The samples at which each last happened
        self._reviewed = self._learnt = self._summed = self._changed = 0

    def attend(self) -> None:
        """Do what is due, between the window's taking an update's samples in and its finishing that update."""
        window, now, review = self._window, self._window.counters[0], self._window.timing.review
        seen, learns = int(now["seen"]), window.noise.learns
        with one_thread(self._rank):
            spread, looked = self._rank > _SPREAD and now["recursive"], False
            if seen // review > self._reviewed // review and not self._dropping:
                self._reviewed = seen
                looked = self._follow(seen)
            if self._dropping and not (spread and looked):
                self._drop(seen)
            level = float(now["level"])
            moved = not now["lowest"] < level < now["highest"]
            if now["stale"] or (moved and not (learns and 1 / _FAR < level < _FAR)):
                level, moved = 1.0, True
                self._start_afresh()
            else:
                self._plan(seen, moved)
                for _ in range((0 if looked else 1) if spread else len(self._chores)):
                    if self._chores:
                        self._chores.popleft()()
        if moved:
            now["lowest"], now["highest"] = level / LEVEL_BAND, level * LEVEL_BAND
        now["pause"] = seen if self._chores or self._dropping else (seen // review + 1) * review

    def _start_afresh(self) -> None:
        window = self._window
        self._chores.clear()
        self._summed = window.seen
        if not window.sum_ring(new_unit=True):
            return
        window.prime()
        if window.noise.learns:
            self._chores.extend(self._learning())
        at_once = self._rank <= _SPREAD or not self._learnt  # the first update must already have a noise model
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
        if self._change:
            self._change.watch(self._window.state.scatter, self._window.count)

    def _follow(self, seen: int) -> bool:
        """Look for a change. Returns whether that took a close look."""
        window, change, now = self._window, self._change, self._window.counters[0]
        if change is None or now["stale"] or now["count"] < 3 * (n := change.n_recent):
            return False
        if now["outdated"] and seen - self._changed >= window.timing.length - n:
            now["outdated"] = 0
        if not change.watching or len(slots := window.held_slots(n)) < n:
            return False
        if not change.suspects(recent := window.state.ring.take(slots, axis=0)):
            return False
        guards = self._rings.signals[HIGH : LOW + 1].take(slots, axis=1)
        if change.confirms(window.state.scatter, window.count, recent, guards):
            self._dropping = seen - n
        return True

    def _drop(self, seen: int) -> None:
        window, before = self._window, self._window.count
        window.keep_newest(seen - self._dropping)
        window.counters["outdated"] += before - window.count
        self._changed, self._dropping = seen, 0
