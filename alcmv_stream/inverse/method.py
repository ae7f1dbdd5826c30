"""What every inverse method is given, and what it leaves behind."""

from abc import ABC, abstractmethod

import numpy as np

from alcmv_stream.inverse.voxels import Voxels
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.lcmv import Found
from alcmv_stream.settings.model import Settings


class Method(ABC):
    """Finds the sources in each window of a batch, against the window's noise model, and leaves them in `found`."""

    witness: "Method | None" = None  # another method that must confirm each source, and whose threshold holds

    second_opinion: "Method | None" = None  # another, which must agree with the strongest source
    caution = 1.0  # on the threshold against real background, for a method that strays more often than others

    def __init__(self, voxels: Voxels, window: Window, settings: Settings) -> None:
        self.voxels, self.batch, self.noise, self.settings = voxels, window.batch, window.noise, settings
        self.found = self.nothing_found(window.size)

    def nothing_found(self, n_updates: int) -> Found:
        shape, (n_voxels, _, rank) = (n_updates, self.settings.top), self.voxels.gain.shape
        return Found(
            voxels=np.full(shape, -1, np.int64),
            scores=np.zeros(shape),
            orientations=np.zeros((*shape, 3)),
            weights=np.zeros((*shape, rank)),
            maps=np.zeros((n_updates, n_voxels), np.float32),
        )

    @staticmethod
    def loadings(settings: Settings) -> tuple[float, float]:
        """For the window's two inverses."""
        return 0.05 if settings.noise == "adaptive" else 0.02, settings.course_loading

    @abstractmethod
    def locate(self, n_updates: int, map_every: int) -> None:
        """Fill `found` for the batch's first `n_updates`. Where a step's `count` is 0 there is no source.

        A map is needed for each step whose `number` is a multiple of `map_every`, unless that is 0.
        """
