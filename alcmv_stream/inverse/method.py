"""What every inverse method is given, and what it leaves behind."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.leadfield import SourceGrid as Places
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED inverse.voxels
# The voxels as a method sees them, and which of them EEG can see.


DEEP_NUCLEI = ("thalamus", "caudate", "putamen", "pallidum", "accumbens", "hippocampus", "amygdala")
_FADE = 55.0  # mm of further depth over which a voxel's weight falls to 1/e


class SourceGrid(NamedTuple):
    gain: Array  # (n_voxels, 3, rank): the whitened lead field
    places: Places
    visibility: Array  # (n_voxels,): a weight up to 1 on each score, and 0 where no source is placed

    def subsample(self, step: int) -> "SourceGrid":
        """Every `step`th."""
        gain = np.ascontiguousarray(self.gain[::step])
        positions = self.places.positions[::step]
        return SourceGrid(gain, Places(positions), self.visibility[::step])


def voxel_depths_mm(head: LeadField) -> Array:
    """Each voxel's mean distance to its three nearest electrodes."""
    from scipy.spatial import cKDTree

    return cKDTree(head.electrodes_mm).query(head.positions_mm, k=3)[0].mean(axis=1)


def voxel_visibility(head: LeadField) -> Array:
    """1 for most voxels, less for the fifth that lie farthest from the electrodes, and 0 in the deep nuclei.

    The nuclei add next to nothing to EEG, but one deep dipole fits widespread cortical activity well.
    """
    depths = voxel_depths_mm(head)
    weights = np.exp(-np.maximum(depths - np.percentile(depths, 80), 0) / _FADE)
    cortex = np.array([not region.startswith(DEEP_NUCLEI) for region in head.regions])
    return weights * cortex if cortex.any() else weights


# JOINED inverse.method
# What every inverse method is given, and what it leaves behind.


class InverseMethod(ABC):
    """Finds the sources in each window of a batch, against the window's noise model, and leaves them in `found`."""

    witness: "InverseMethod | None" = None  # another method that must confirm each source, and whose threshold holds

    second_opinion: "InverseMethod | None" = None  # another, which must agree with the strongest source
    threshold_scale = 1.0  # on the threshold against real background, for a method that strays more often than others

    def __init__(self, voxels: SourceGrid, window: SlidingCovariance, settings: Settings) -> None:
        self.voxels = voxels
        self.batch = window.batch
        self.noise = window.noise
        self.settings = settings
        self.found = self.empty_peaks(window.batch_size)

    def empty_peaks(self, n_updates: int) -> FoundSources:
        shape = (n_updates, self.settings.top)
        (n_voxels, _, rank) = self.voxels.gain.shape
        return FoundSources(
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
