"""The adaptive beamformer, refitted on every update. `docs/method.md` derives it."""

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, FoundSources, ScanInput, fit_background
from alcmv_stream._kernels.jit import direct
from alcmv_stream._kernels.tiles import padded_to_three
from alcmv_stream.inverse.alcmv import BeamformerState, beamform
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.inverse.method import InverseMethod, SourceGrid
from alcmv_stream.inverse.peak_search import PeakSearch
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

DEFAULT_LOADING = 0.05


def depth_prior(gain: Array, settings: Settings) -> Array:
    """A weight up to 1 per voxel, lower where the electrodes see less.

    With few independent samples, widespread activity can fit a deep voxel as well as the cortex that it
    comes from. The weight settles such ties, and fades as the window holds more evidence.
    """
    strength = np.sqrt(np.einsum("vck,vck->v", gain, gain))
    independent = 2 * (settings.band[1] - settings.band[0]) * settings.window
    return np.clip(strength / np.percentile(strength, 98), 1e-3, 1) ** min(0.6, 10 / independent)


class Alcmv(InverseMethod):
    @staticmethod
    def loadings(settings: Settings) -> tuple[float, float]:
        return settings.loading or DEFAULT_LOADING, settings.course_loading

    def __init__(self, voxels: SourceGrid, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        gain = voxels.gain
        indexed = settings.ranking == "index"
        size = 1.0 if indexed else gain.shape[2] * gain.var()  # keeps the raw output within float32
        columns = orthonormalize_gain(gain) if indexed else gain / np.sqrt(size)
        self.search = PeakSearch(columns, voxels.places, window, settings, beamformer=True)
        if indexed:
            self.search.set_noise_inverse(self.noise.inverse)
        priors = depth_prior(gain, settings) * voxels.visibility if indexed else np.ones(len(gain))
        self._tops = np.ones(1)
        offsets = np.zeros((1, len(gain)))
        if len(self.noise.backgrounds) > 1:  # count only what a voxel has above each background
            maps = np.array([self.search.score_all_voxels(np.linalg.inv(each)) for each in self.noise.backgrounds])
            self._tops = maps.max(axis=1)
            offsets = 1 - priors * maps / self._tops[:, None]
        elif indexed and not self.noise.learns:
            offsets = 1 - priors[None]
        self.search.set_priors(priors, offsets)
        rank = gain.shape[2]
        top = self.found.voxels.shape[1]
        n_stronger = min(rank // 3, 8) if indexed and settings.separation else 0
        self.beamformer = BeamformerState(
            gain=gain,
            priors=size * priors,
            offsets=offsets,
            standardized=indexed,
            blocks=np.zeros((2, 3, 3)),
            images=np.zeros((3, 3 * top, rank)),
            patterns=np.zeros((2, padded_to_three(top), rank)),
            stronger=np.zeros((2, n_stronger + 1, 2, rank)),
        )
        self._fit = direct(fit_background)
        self._beamform = direct(beamform)
        self._edition = 0
        self._windows = self.search.scan_input(self.batch.matrices)

    def locate(self, n_updates: int, map_every: int) -> None:
        self.find(self.batch, self.fit(n_updates), n_updates, self.found, map_every)

    def fit(self, n_updates: int) -> ScanInput:
        """Match the batch's windows with the noise model. `find` needs nothing else that changes."""
        noise = self.noise
        windows = self._windows
        if self._edition != noise.revision and self.beamformer.standardized:
            self._edition = noise.revision
            self.search.set_noise_inverse(noise.inverse)
        self._fit(windows.matrices, self.batch.steps, n_updates, noise.log_precisions, self._tops, windows.fits)
        return windows

    def find(
        self, batch: CovarianceBatch, windows: ScanInput, n_updates: int, found: FoundSources, map_every: int
    ) -> None:
        self.search.find(batch, windows, n_updates, found, map_every)
        self._beamform(self.beamformer, windows, n_updates, found)
