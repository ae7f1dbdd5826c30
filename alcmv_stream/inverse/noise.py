"""The noise model N: what a window would hold if no source were active. Scores are measured against it."""

import numpy as np

from alcmv_stream.inverse.whitening import InUse, Whitening
from alcmv_stream.results import Array

NOISE_RATIOS = np.geomspace(0.003, 100, 16)  # the backgrounds tried: sensor noise over whole-brain activity


def quiet_level(covariance: Array) -> float:
    """The median variance of a whitened covariance. Blinks and muscle would multiply the mean, which is about 1."""
    return max(float(np.sort(covariance.diagonal())[len(covariance) // 2]), 0.003)


class Noise:
    """A fixed model, which the whitening has made the identity. `adaptive.AdaptiveNoise` learns one.

    Each window is matched with one of the `backgrounds`, so that with noise alone no place keeps winning. With
    `mixes`, they range from whole-brain activity to sensor noise. Otherwise N is the only one.
    """

    learns = False
    torn = False  # the electrodes have changed, and `mend` is due
    guarded = np.zeros(2, bool)  # whether there is a guard band above the band, and one below it

    def __init__(self, whitening: Whitening, mixes: bool) -> None:
        rank = whitening.rank
        self.whitening = whitening
        self.edition = 0  # counts the changes of N
        self.covariance = np.eye(rank)
        variances = whitening.brain + NOISE_RATIOS[:, None] * np.diag(whitening.sensor_noise())
        self.backgrounds = (variances if mixes else np.ones((1, rank)))[:, :, None] * np.eye(rank)
        self.use(InUse(whitening, np.ones(whitening.matrix.shape[1], bool)))

    def afresh(self, whitening: Whitening) -> "Noise":
        """A model of this kind that has learnt nothing yet, in another whitening."""
        return Noise(whitening, mixes=len(self.backgrounds) > 1)

    def use(self, electrodes: InUse) -> None:
        self.electrodes = electrodes
        self.inverse = electrodes.invert(self.covariance)
        # The logarithms of the diagonals of the backgrounds' inverses
        self.shapes = np.log(self.inverse.diagonal() / self.backgrounds.diagonal(axis1=1, axis2=2) + 1e-300)
        self.edition += 1

    def mend(self) -> None:
        """Fit what was learnt to the electrodes now in use. `learn` does that first, if need be."""

    def loading(self, level: float, share: float, independent: float) -> float:
        """What a setting of `share` means for a window with that `quiet_level` and that many independent samples."""
        return share

    def course_loading(self, covariance: Array, share: float) -> Array:
        """The same for the time courses, as a matrix."""
        return share * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        """Take the guard bands' newest usable samples (2, n, n_channels).

        The window holds `held` samples, and `variance` is its `quiet_level` in V².
        """

    def renew(self, inverse: Array, level: float) -> None:
        """Fit the next N to the window's loaded inverse covariance. `level` is the `quiet_level` in the same unit."""

    def adopt(self) -> None:
        """Put that N in force."""

    def forget(self) -> None:
        """Drop what was learnt."""

    def warnings(self) -> list[str]:
        return []
