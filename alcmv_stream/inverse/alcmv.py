"""The adaptive beamformer, refitted on every update. `docs/method.md` derives it."""

import numpy as np

from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.search import PeakSearch
from alcmv_stream.inverse.voxels import Voxels
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.background import Windows, fit_background
from alcmv_stream.numerics.blocks import orthonormal
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.lcmv import Beamformer, Found, beamform
from alcmv_stream.numerics.miller import Batch
from alcmv_stream.numerics.tiles import padded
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
    def loadings(settings: Settings) -> tuple[float, float]:
        return settings.loading or LOADING, settings.course_loading

    def __init__(self, voxels: Voxels, window: Window, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        gain, indexed = voxels.gain, settings.ranking == "index"
        size = 1.0 if indexed else gain.shape[2] * gain.var()  # keeps the raw output within float32
        columns = orthonormal(gain) if indexed else gain / np.sqrt(size)
        self.search = PeakSearch(columns, voxels.places, window, settings, beamformer=True)
        if indexed:
            self.search.standardize(self.noise.inverse)
        priors = depth_prior(gain, settings) * voxels.visibility if indexed else np.ones(len(gain))
        self._tops, offsets = np.ones(1), np.zeros((1, len(gain)))
        if len(self.noise.backgrounds) > 1:  # count only what a voxel has above each background
            maps = np.array([self.search.map_of(np.linalg.inv(each)) for each in self.noise.backgrounds])
            self._tops = maps.max(axis=1)
            offsets = 1 - priors * maps / self._tops[:, None]
        elif indexed and not self.noise.learns:
            offsets = 1 - priors[None]
        self.search.weigh(priors, offsets)
        rank, top = gain.shape[2], self.found.voxels.shape[1]
        n_stronger = min(rank // 3, 8) if indexed and settings.separation else 0
        self.beamformer = Beamformer(
            gain=gain,
            priors=size * priors,
            offsets=offsets,
            standardized=indexed,
            blocks=np.zeros((2, 3, 3)),
            images=np.zeros((3, 3 * top, rank)),
            patterns=np.zeros((2, padded(top), rank)),
            stronger=np.zeros((2, n_stronger + 1, 2, rank)),
        )
        self._fit, self._beamform, self._edition = direct(fit_background), direct(beamform), 0
        self._windows = self.search.windows(self.batch.matrices)

    def locate(self, n_updates: int, map_every: int) -> None:
        self.find(self.batch, self.fit(n_updates), n_updates, self.found, map_every)

    def fit(self, n_updates: int) -> Windows:
        """Match the batch's windows with the noise model. `find` needs nothing else that changes."""
        noise, windows = self.noise, self._windows
        if self._edition != noise.edition and self.beamformer.standardized:
            self._edition = noise.edition
            self.search.standardize(noise.inverse)
        self._fit(windows.matrices, self.batch.steps, n_updates, noise.shapes, self._tops, windows.fits)
        return windows

    def find(self, batch: Batch, windows: Windows, n_updates: int, found: Found, map_every: int) -> None:
        self.search.find(batch, windows, n_updates, found, map_every)
        self._beamform(self.beamformer, windows, n_updates, found)
