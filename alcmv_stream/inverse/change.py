"""Noticing that the strongest source has stopped, and that another has begun.

Only then do old samples hold the answer back. Either sign alone is everyday EEG, in which rhythms wax and wane.
"""

import numpy as np

from alcmv_stream.inverse.noise import Noise
from alcmv_stream.numerics.timing import Timing
from alcmv_stream.results import Array

RECENT = 0.2  # seconds that are compared with the rest of the window, and are kept after a change
RECENT_INDEPENDENT = 4.0  # samples that they hold at least, which takes longer in a narrow band
STRONG = 7.0  # times the mean of the other patterns' power: the old pattern was a source
_CAP, _DENSER = 23, 0.75  # beyond these dimensions the other patterns are ever fainter, and STRONG grows by this power
FADED, GONE = 0.7, 0.2  # of its old power, at most: with the new pattern mixed in, and without
NEW = 6.0  # times the power that the old window allows it, at least
RIVAL = 0.5  # of the old pattern's power that the new one has, at least
_LOADING = 0.05  # of the old pattern's power, which every pattern is allowed
_ALIKE = 0.85  # a squared cosine
_ARTIFACT = np.array([0.3, 3.0])  # of its power in the band: a pattern that has more in a guard band is no source


class Change:
    """The window watches the strongest source at every review. Only when that has faded is there a closer look."""

    def __init__(self, noise: Noise, timing: Timing) -> None:
        self.n_recent = round(max(RECENT * timing.sfreq, RECENT_INDEPENDENT / timing.independent))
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
        rank = noise.electrodes.rank
        strong = strength * (rank - 1) > STRONG * max(rank / _CAP, 1.0) ** _DENSER * (total - strength)
        self._watched = strongest * (count / power) ** 0.5 if strong else None
        return None if self._watched is None else self._watched * FADED**-0.5

    def confirms(self, scatter: Array, count: int, recent: Array, guards: Array) -> bool:
        """Whether a new source has taken its place. `guards` (2, n, n_channels) is from the time of `recent`."""
        noise, of_old, n = self._noise, self._watched, len(recent)
        assert of_old is not None
        new = recent.T @ recent / n
        old, old_pattern = (scatter - n * new) / (count - n), noise.covariance @ of_old
        strength = (of_old @ old @ of_old) / (of_old @ old_pattern)
        if np.vdot(noise.inverse, new) < RIVAL * strength:
            return False
        allowed = old + _LOADING * strength * noise.covariance
        of_new, novelty = _strongest(noise.electrodes.solve(allowed, recent.T), recent.T)
        if novelty < NEW * n:
            return False
        pattern = new @ of_new
        power, image = of_new @ pattern, noise.inverse @ pattern
        if power < NEW * (of_new @ allowed @ of_new) or pattern @ image < RIVAL * strength * power:
            return False
        apart = of_old - image * (pattern @ of_old) / (pattern @ image)  # it passes the old pattern and blocks the new
        if apart @ new @ apart > GONE * (apart @ old @ apart) or _one_electrode(old_pattern, pattern, noise):
            return False
        in_guards = np.square(guards @ (of_new @ noise.electrodes.whitener)).mean(axis=1)
        return bool((in_guards < _ARTIFACT * power)[noise.guarded].all())


def _one_electrode(old: Array, new: Array, noise: Noise) -> bool:
    """Whether the new pattern is the old one but for a single electrode, which is then failing."""
    image = noise.inverse @ old
    across = noise.inverse - np.outer(image, image) / (old @ image)  # the metric, blind to the old pattern
    electrodes = noise.electrodes.whitener[:, noise.electrodes.good]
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
