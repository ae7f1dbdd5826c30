"""What every inverse method is."""

from abc import ABC, abstractmethod

import numpy as np

from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.simd import LANES, aligned_zeros
from alcmv_stream.numerics.sliding import Batch
from alcmv_stream.settings.model import Settings


class Method(ABC):
    """Finds sources in each window of a batch, and leaves them in its own arrays, in any order."""

    def __init__(self, whitening: Whitening, places: Places, settings: Settings, window: Window) -> None:
        size, n_voxels = window.size, len(places.positions)
        self.counts = np.zeros(size, np.int64)  # how many of the `top` places below are filled
        self.voxels = np.zeros((size, settings.top), np.int64)
        self.scores = np.zeros((size, settings.top))
        self.orientations = np.zeros((size, settings.top, 3))
        self.weights = np.zeros((size, settings.top, whitening.rank))  # whitened volts to A·m
        self.maps = aligned_zeros(size, n_voxels + -n_voxels % LANES)  # every voxel's score

    @staticmethod
    def loadings(settings: Settings) -> tuple[float, ...]:
        """The window keeps an inverse covariance for each of these."""
        return ()

    @abstractmethod
    def locate(self, batch: Batch, n_updates: int) -> None:
        """Fill the arrays for the batch's first `n_updates`. Where a plan's COUNT is 0 there is no source."""
