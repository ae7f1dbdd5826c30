"""Minimum norm with depth weighting, and its standardized form, sLORETA (Pascual-Marqui 2002).

Their filters are fixed. A voxel's power over the window follows the same low-rank updates as the beamformer.
"""

from abc import abstractmethod

import numpy as np

from alcmv_stream.inverse.backgrounds import Backgrounds
from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.scanner import Scanner
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.blocks import standardizers
from alcmv_stream.numerics.fixed import fixed_filters, invert_windows
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.sliding import Batch
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

LOADING = 1 / 9  # MNE's lambda2


def minimum_norm(gain: Array, loading: float, depth: float) -> Array:
    """The filters (n_voxels, 3, rank) that give the least weighted current for whitened data.

    A voxel's prior variance is its squared gain to the power of minus `depth`.
    """
    rank = gain.shape[2]
    weighted = gain * np.einsum("vck,vck->v", gain, gain)[:, None, None] ** -depth
    gram = weighted.reshape(-1, rank).T @ gain.reshape(-1, rank)
    inverse = np.linalg.inv(gram + loading * np.trace(gram) / rank * np.eye(rank))
    return (weighted.reshape(-1, rank) @ inverse).reshape(gain.shape)


class _Fixed(Method):
    def __init__(self, whitening: Whitening, places: Places, settings: Settings, window: Window) -> None:
        super().__init__(whitening, places, settings, window)
        filters, mixing = self._filters(whitening.gain, settings)
        filters /= np.sqrt(np.square(filters).mean())  # for float32
        self._scanner = scanner = Scanner(filters, places, settings, self, inverse=False)
        self._backgrounds = Backgrounds(whitening, scanner, np.ones(len(filters)))
        rank = whitening.rank
        self._inverses = np.zeros((window.size, 2, rank, rank))
        scoring = scanner.scales, scanner.offsets, scanner.rows
        found = self.counts, self.voxels, self.scores, self.orientations, self.weights
        self._for_weights = (filters, mixing, whitening.gain, *scoring, *found, np.zeros((4, rank)))

    @abstractmethod
    def _filters(self, gain: Array, settings: Settings) -> tuple[Array, Array]:
        """The filters, and per voxel the (3, 3) matrix whose transpose turns their output into a direction."""

    def locate(self, batch: Batch, n_updates: int) -> None:
        invert_windows(batch.matrices, batch.plans, batch.levels, n_updates, self._inverses)
        self._backgrounds.fit(self._inverses, batch.plans, n_updates)
        self._scanner.scan(batch, n_updates, self.maps)
        self._scanner.find_peaks(batch, n_updates)
        fixed_filters(batch.matrices, batch.levels, n_updates, *self._for_weights)


class Wmne(_Fixed):
    def _filters(self, gain: Array, settings: Settings) -> tuple[Array, Array]:
        return minimum_norm(gain, settings.loading or LOADING, settings.depth), np.tile(np.eye(3), (len(gain), 1, 1))


class Sloreta(_Fixed):
    def _filters(self, gain: Array, settings: Settings) -> tuple[Array, Array]:
        filters = minimum_norm(gain, settings.loading or LOADING, 0.0)
        mixing = standardizers(filters @ gain.transpose(0, 2, 1))
        return mixing @ filters, mixing
