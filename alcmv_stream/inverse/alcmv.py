"""The adaptive beamformer, refitted at every voxel on every update. `docs/method.md` derives it."""

import numpy as np

from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.scanner import Scanner
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics import sliding
from alcmv_stream.numerics.blocks import standardizers
from alcmv_stream.numerics.lcmv import beamform, fit_background
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.simd import aligned_zeros
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

LOADING = 0.05
# The backgrounds tried: sensor noise over whole-brain activity, in power.
NOISE_RATIOS = np.geomspace(0.003, 100, 16)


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
        if settings.ranking == "index":
            prior = depth_prior(gain, settings)
            mixing = standardizers(gain @ gain.transpose(0, 2, 1)) / np.sqrt(prior)[:, None, None]
        else:
            prior = np.ones(len(gain))
            mixing = np.tile(np.eye(3) / np.sqrt(rank * gain.var()), (len(gain), 1, 1))
        self._scanner = scanner = Scanner(mixing @ gain, places, settings, self, inverse=True)
        prior = np.pad(prior, (0, self.maps.shape[1] - len(prior)), "edge")
        shapes, tops = np.zeros((1, rank)), np.ones(1)
        if settings.ranking == "index" and not whitening.from_baseline:
            shapes = -np.log(whitening.brain + NOISE_RATIOS[:, None] * np.diag(whitening.sensor_noise()))
            shapes -= shapes.mean(axis=1, keepdims=True)
            tops = self._subtract_backgrounds(np.exp(shapes), prior)
        else:
            scanner.offsets[:] = 1 - prior
        self._for_background = np.vstack([shapes, shapes[:1]]), tops, scanner.scales, scanner.rows
        scoring = scanner.scales, scanner.offsets, scanner.rows
        found = self.counts, self.voxels, self.scores, self.orientations, self.weights
        n_stronger = min(rank // 3, 8) if settings.ranking == "index" and settings.separation else 0
        work = np.zeros((11, rank)), np.zeros((n_stronger + 1, 3, rank))
        self._for_weights = (gain, mixing, *scoring, *found, *work)

    def _subtract_backgrounds(self, precisions: Array, prior: Array) -> Array:
        """Scan each background once, so that a score counts only what a voxel has above it.

        Returns each background's highest index.
        """
        batch = Window(np.eye(precisions.shape[1]), Stride(2, 1, 2), ()).batch
        batch.plans[0, [sliding.COUNT, sliding.FRESH_TO]] = 1, sliding.SLICES
        indices = aligned_zeros(len(precisions), len(prior))
        for row, precision in enumerate(precisions):
            np.fill_diagonal(batch.factors[0], np.sqrt(precision))
            self._scanner.scan(batch, 1, indices[row : row + 1])
        tops = (indices / prior).max(axis=1)
        indices[:] = 1 - indices / tops[:, None]
        self._scanner.offsets = indices
        return tops

    def locate(self, batch: sliding.Batch, n_updates: int) -> None:
        fit_background(batch.matrices, batch.plans, n_updates, *self._for_background)
        self._scanner.scan(batch, n_updates, self.maps)
        self._scanner.find_peaks(batch, n_updates)
        beamform(batch.matrices, n_updates, *self._for_weights)
