"""When the window is primed afresh, when the noise is learnt, and when old samples are dropped."""

from collections import deque
from collections.abc import Callable

import numpy as np

from alcmv_stream._kernels.filtering import EMG, EOG, SignalRings
from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.inverse.covariance import HIGH_DENSITY_RANK, SlidingCovariance
from alcmv_stream.inverse.noise import NoiseModel
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array

# JOINED inverse.change
# Noticing that the strongest source has stopped, and that another has begun.
#
# Only then do old samples hold the answer back. Either sign alone is everyday EEG, in which rhythms wax and wane.


RECENT = 0.2  # seconds that are compared with the rest of the window, and are kept after a change
RECENT_INDEPENDENT = 4.0  # samples that they hold at least, which takes longer in a narrow band
STRONG = 7.0  # times the mean of the other patterns' power: the old pattern was a source
# beyond these dimensions the other patterns are ever fainter, and STRONG grows by this power
_CAP = 23
_DENSER = 0.75
# of its old power, at most: with the new pattern mixed in, and without
FADED = 0.7
GONE = 0.2
NEW = 6.0  # times the power that the old window allows it, at least
RIVAL = 0.5  # of the old pattern's power that the new one has, at least
_LOADING = 0.05  # of the old pattern's power, which every pattern is allowed
_ALIKE = 0.85  # a squared cosine
_ARTIFACT = np.array([0.3, 3.0])  # of its power in the band: a pattern that has more in a guard band is no source


class SourceChangeDetector:
    """The window watches the strongest source at every review. Only when that has faded is there a closer look."""

    def __init__(self, noise: NoiseModel, timing: Timing) -> None:
        self.n_recent = round(max(RECENT * timing.sfreq, RECENT_INDEPENDENT / timing.independent_fraction))
        self._noise = noise
        self._watched: Array | None = None  # the filter for the strongest pattern, with an output power of 1

    def watch(self, scatter: Array, count: int) -> Array | None:
        """Take the strongest pattern of a window of `count` whitened samples, if it is a source.

        Returns the filter for `Window.watch`.
        """
        noise = self._noise
        strongest, total = _strongest(noise.inverse, scatter)
        power = float(strongest @ scatter @ strongest)
        strength = power / (float(strongest @ noise.covariance @ strongest) + 1e-300)
        rank = noise.projector.rank
        strong = strength * (rank - 1) > STRONG * max(rank / _CAP, 1.0) ** _DENSER * (total - strength)
        self._watched = strongest * (count / power) ** 0.5 if strong else None
        return None if self._watched is None else self._watched * FADED**-0.5

    def confirms(self, scatter: Array, count: int, recent: Array, guards: Array) -> bool:
        """Whether a new source has taken its place. `guards` (2, n, n_channels) is from the time of `recent`."""
        noise = self._noise
        of_old = self._watched
        n = len(recent)
        assert of_old is not None
        new = recent.T @ recent / n
        old = (scatter - n * new) / (count - n)
        old_pattern = noise.covariance @ of_old
        strength = (of_old @ old @ of_old) / (of_old @ old_pattern)
        if np.vdot(noise.inverse, new) < RIVAL * strength:
            return False
        allowed = old + _LOADING * strength * noise.covariance
        of_new, novelty = _strongest(noise.projector.solve(allowed, recent.T), recent.T)
        if novelty < NEW * n:
            return False
        pattern = new @ of_new
        power = of_new @ pattern
        image = noise.inverse @ pattern
        if power < NEW * (of_new @ allowed @ of_new) or pattern @ image < RIVAL * strength * power:
            return False
        apart = of_old - image * (pattern @ of_old) / (pattern @ image)  # it passes the old pattern and blocks the new
        if apart @ new @ apart > GONE * (apart @ old @ apart) or _one_electrode(old_pattern, pattern, noise):
            return False
        in_guards = np.square(guards @ (of_new @ noise.projector.whitener)).mean(axis=1)
        return bool((in_guards < _ARTIFACT * power)[noise.has_guard_bands].all())


def _one_electrode(old: Array, new: Array, noise: NoiseModel) -> bool:
    """Whether the new pattern is the old one but for a single electrode, which is then failing."""
    image = noise.inverse @ old
    across = noise.inverse - np.outer(image, image) / (old @ image)  # the metric, blind to the old pattern
    electrodes = noise.projector.whitener[:, noise.projector.good]
    images = across @ electrodes
    return bool(((new @ images) ** 2 > _ALIKE * (new @ across @ new) * (electrodes * images).sum(axis=0)).any())


def _strongest(left: Array, right: Array) -> tuple[Array, float]:
    """Roughly the leading eigenvector of left·rightᵀ, by power iteration, and its trace.

    Where none stands out, it does not matter.
    """
    diagonal = np.einsum("ij,ij->i", left, right)
    left = left / ((trace := float(diagonal.sum())) + 1e-300)
    vector = left @ right[diagonal.argmax()]
    for _ in range(4):
        vector = left @ (vector @ right)
    return vector, trace


# JOINED inverse.upkeep
# When the window is primed afresh, when the noise is learnt, and when old samples are dropped.


LEVEL_BAND = 1.25  # a change of loading is not of low rank, so it waits until the level has moved by this factor
_FAR = 4.0  # the factor from which a move of the level may have cost the scatter digits
_SPREAD = 32  # dimensions from which chores are done one an update, so that no update takes long
_BRIEF = 0.05  # seconds between updates, at most, for that: otherwise a change would be followed late
_NEVER = 1 << 62


class RefreshScheduler:
    """Works while the window pauses. With `follows`, the window drops its old samples when the signal changes."""

    def __init__(self, window: SlidingCovariance, rings: SignalRings, follows: bool) -> None:
        timing = window.timing
        self._rank = window.noise.whitening.rank
        self._window = window
        self._rings = rings
        self._change = SourceChangeDetector(window.noise, timing) if follows else None
        self._renewal = timing.review_interval * (
            8 if self._rank > HIGH_DENSITY_RANK else 4
        )  # samples between renewals of the noise
        self._chores: deque[Callable[[], None]] = deque()
        self._dropping = 0  # after a change was confirmed, the sample from which the window is to be kept
        self._refilled = _NEVER  # the sample by which those that were dropped would have left the window anyway
        self._learnt = self._summed = 0  # the samples at which each last happened
        brief = timing.cy <= _BRIEF * timing.sfreq
        self._spread = self._rank > _SPREAD and brief and bool(window.counters["recursive"][0])

    def run_due_tasks(self) -> None:
        """Do what is due, between the window's taking an update's samples in and its finishing that update."""
        window = self._window
        now = self._window.counters[0]
        seen = window.seen
        learns = window.noise.learns
        with single_threaded_blas(self._rank):
            if seen >= self._refilled:
                now["outdated"] = 0
                self._refilled = _NEVER
            looked = bool(now["faded"]) and not self._dropping and self._follow(seen)
            if self._dropping and not (self._spread and looked):
                self._drop(seen)
            level = float(now["level"])
            moved = not now["lowest"] < level < now["highest"]
            if now["stale"] or (moved and not (learns and 1 / _FAR < level < _FAR)):
                level = 1.0
                moved = True
                self._start_afresh()
            else:
                self._plan(seen, moved)
                for _ in range((0 if looked else 1) if self._spread else len(self._chores)):
                    if self._chores:
                        self._chores.popleft()()
        if moved:
            now["lowest"] = level / LEVEL_BAND
            now["highest"] = level * LEVEL_BAND
        due = (
            (self._learnt // self._renewal + 1) * self._renewal
            if learns
            else self._summed + window.timing.window_length
        )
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
        steps = self._learn, window.renew_noise, window.noise.apply_next, window.prime_courses, self._watch
        return (window.noise.impute_channels, *steps) if window.noise.channels_changed else steps

    def _plan(self, seen: int, moved: bool) -> None:
        window = self._window
        chores = self._chores
        if chores:
            return
        summing = seen - self._summed >= window.timing.window_length  # rounding must not pile up in the scatter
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
        slots = window.held_slots(window.seen - self._learnt)
        self._learnt = window.seen
        window.update_noise_statistics(self._rings.signals[EMG : EOG + 1].take(slots, axis=1))

    def _watch(self) -> None:
        if change := self._change:
            self._window.watch(change.watch(self._window.state.scatter, self._window.count), change.n_recent)

    def _follow(self, seen: int) -> bool:
        """The strongest source has faded: see whether another has begun. Returns whether that could be done."""
        window = self._window
        change = self._change
        if change is None or window.counters["stale"][0]:
            return False
        slots = window.held_slots(change.n_recent)
        recent = window.state.ring.take(slots, axis=0)
        guards = self._rings.signals[EMG : EOG + 1].take(slots, axis=1)
        if change.confirms(window.state.scatter, window.count, recent, guards):
            self._dropping = seen - change.n_recent
        return True

    def _drop(self, seen: int) -> None:
        window = self._window
        before = self._window.count
        window.keep_newest(seen - self._dropping)
        window.counters["outdated"] += before - window.count
        self._refilled = self._dropping + window.timing.window_length
        self._dropping = 0
