"""The adaptive beamformer, refitted at every voxel on every update. `docs/method.md` derives it."""

import numpy as np

from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.scanner import Scanner
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics import sliding
from alcmv_stream.numerics.lcmv import beamform, fit_background
from alcmv_stream.numerics.simd import aligned_zeros
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

LOADING = 0.02
# The backgrounds tried: sensor noise over whole-brain activity, in power.
NOISE_RATIOS = np.geomspace(0.003, 100, 16)


def orthonormalizers(gain: Array) -> Array:
    """For each voxel's (3, rank) gain, the (3, 3) matrix that makes its rows orthonormal."""
    gram = gain @ gain.transpose(0, 2, 1)
    return np.linalg.inv(np.linalg.cholesky(gram))


class Alcmv(Method):
    @staticmethod
    def loadings(settings: Settings) -> tuple[float, ...]:
        return settings.loading or LOADING, settings.course_loading

    def __init__(self, whitening: Whitening, positions: Array, settings: Settings, size: int) -> None:
        super().__init__(whitening, positions, settings, size)
        self._gain = gain = whitening.gain
        if settings.ranking == "index":
            self._mixing = orthonormalizers(gain)
        else:
            self._mixing = np.tile(np.eye(3) / np.sqrt(whitening.rank * gain.var()), (len(gain), 1, 1))
        self._scanner = Scanner(self._mixing @ gain, positions, settings, size, inverse=True)
        self._work = np.zeros((7, whitening.rank))

        shapes = np.zeros((1, whitening.rank))
        self._tops = np.ones(1)
        if settings.ranking == "index" and not whitening.from_baseline:
            sensors = np.diag(whitening.sensor_noise())
            shapes = -np.log(whitening.brain + NOISE_RATIOS[:, None] * sensors)
            shapes -= shapes.mean(axis=1, keepdims=True)
            self._subtract_backgrounds(np.exp(shapes))
        self._shapes = np.vstack([shapes, shapes[:1]])

    def _subtract_backgrounds(self, precisions: Array) -> None:
        """Scan each background once, so that a score counts only what a voxel has above it."""
        rank = precisions.shape[1]
        batch = Window(np.eye(rank), Stride(2, 1, 2), ()).batch
        batch.plans[0, [sliding.COUNT, sliding.FRESH_TO]] = 1, sliding.SLICES
        indices = aligned_zeros(len(precisions), self.maps.shape[1])
        for row, precision in enumerate(precisions):
            np.fill_diagonal(batch.factors[0], np.sqrt(precision))
            self._scanner.scan(batch, 1, indices[row : row + 1])
        self._tops = indices.max(axis=1).astype(float)
        indices[:] = 1 - indices / self._tops[:, None]
        self._scanner.offsets = indices

    def locate(self, batch: sliding.Batch, n_updates: int) -> None:
        scanner = self._scanner
        fit_background(
            batch.matrices, batch.plans, n_updates, self._shapes, self._tops, scanner.scales, scanner.rows
        )
        scanner.scan(batch, n_updates, self.maps)
        scanner.find_peaks(batch, n_updates, self)
        beamform(
            batch.matrices,
            n_updates,
            self._gain,
            self._mixing,
            scanner.scales,
            scanner.offsets,
            scanner.rows,
            self.counts,
            self.voxels,
            self.scores,
            self.orientations,
            self.weights,
            self._work,
        )
