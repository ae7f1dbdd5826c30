"""The adaptive beamformer, refitted at every voxel on every update. `docs/method.md` derives it."""

import numpy as np

from alcmv_stream.inverse.backgrounds import Backgrounds
from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.scanner import Scanner
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics import sliding
from alcmv_stream.numerics.blocks import standardizers
from alcmv_stream.numerics.lcmv import beamform
from alcmv_stream.numerics.places import Places
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

LOADING = 0.05


def depth_prior(gain: Array, settings: Settings) -> Array:
    """A weight up to 1 per voxel, lower where the electrodes see less.

    With few independent samples, widespread activity can fit a deep voxel as well as the cortex that it
    comes from. The weight settles such ties, and fades as the window holds more evidence.
    """
    strength = np.sqrt(np.einsum("vck,vck->v", gain, gain))
    independent = 2 * (settings.band[1] - settings.band[0]) * settings.window
    return np.clip(strength / np.percentile(strength, 98), 1e-3, 1) ** min(0.6, 10 / independent)


class Alcmv(Method):
    @staticmethod
    def loadings(settings: Settings) -> tuple[float, ...]:
        return settings.loading or LOADING, settings.course_loading

    def __init__(self, whitening: Whitening, places: Places, settings: Settings, window: Window) -> None:
        super().__init__(whitening, places, settings, window)
        gain, rank = whitening.gain, whitening.rank
        prior = depth_prior(gain, settings) if settings.ranking == "index" else None
        if prior is None:
            mixing = np.tile(np.eye(3) / np.sqrt(rank * gain.var()), (len(gain), 1, 1))
        else:
            mixing = standardizers(gain @ gain.transpose(0, 2, 1)) / np.sqrt(prior)[:, None, None]
        self._scanner = scanner = Scanner(mixing @ gain, places, settings, self, inverse=True)
        self._backgrounds = Backgrounds(whitening, scanner, prior)
        scoring = scanner.scales, scanner.offsets, scanner.rows
        found = self.counts, self.voxels, self.scores, self.orientations, self.weights
        n_stronger = min(rank // 3, 8) if settings.ranking == "index" and settings.separation else 0
        work = np.zeros((11, rank)), np.zeros((n_stronger + 1, 3, rank))
        self._for_weights = (gain, mixing, *scoring, *found, *work)

    def locate(self, batch: sliding.Batch, n_updates: int) -> None:
        self._backgrounds.fit(batch.matrices, batch.plans, n_updates)
        self._scanner.scan(batch, n_updates, self.maps)
        self._scanner.find_peaks(batch, n_updates)
        beamform(batch.matrices, n_updates, *self._for_weights)
