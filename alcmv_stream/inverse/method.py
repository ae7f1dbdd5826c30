"""The interface of an inverse method: what it is given, and what it must fill in.

To add a method, subclass `InverseMethod` in a module of this folder, and list it in `inverse.methods`, which has the
steps and an example. The pipeline does the rest: it cleans the samples, slides the covariance, learns the noise, finds
the method's threshold, and turns `found` into published sources with time courses and radii.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream.forward import leadfield
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

DEEP_NUCLEI = ("thalamus", "caudate", "putamen", "pallidum", "accumbens", "hippocampus", "amygdala")

# Tuned constants. All are chosen, not fitted.
FULL_WEIGHT_PERCENTILE = 80  # of the voxels' depths, up to which a voxel has the weight 1
DEPTH_FADE_MM = 55.0  # of further depth, over which its weight falls to 1/e
# The scan's loading for methods that are no beamformer. They use that inverse only to measure the background.
ADAPTIVE_NOISE_LOADING = 0.05
FIXED_NOISE_LOADING = 0.02


class WhitenedLeadField(NamedTuple):
    """The voxels as a method sees them."""

    gain: Array  # (n_voxels, 3, rank)
    places: leadfield.SourceGrid
    visibility: Array  # (n_voxels,): a weight up to 1 on each score, and 0 where no source is placed

    def subsample(self, step: int) -> "WhitenedLeadField":
        """Every `step`th voxel."""
        gain = np.ascontiguousarray(self.gain[::step])
        return WhitenedLeadField(gain, leadfield.SourceGrid(self.places.positions[::step]), self.visibility[::step])


def voxel_depths_mm(head: LeadField) -> Array:
    """Each voxel's mean distance to its three nearest electrodes."""
    from scipy.spatial import cKDTree

    distances, _ = cKDTree(head.electrodes_mm).query(head.positions_mm, k=3)
    return distances.mean(axis=1)


def voxel_visibility(head: LeadField) -> Array:
    """1 for most voxels, less for the fifth that lie farthest from the electrodes, and 0 in the deep nuclei.

    The nuclei add next to nothing to EEG, but one deep dipole fits widespread cortical activity well.
    """
    depths = voxel_depths_mm(head)
    excess_depths = np.maximum(depths - np.percentile(depths, FULL_WEIGHT_PERCENTILE), 0)
    weights = np.exp(-excess_depths / DEPTH_FADE_MM)
    in_cortex = np.array([not region.startswith(DEEP_NUCLEI) for region in head.regions])
    return weights * in_cortex if in_cortex.any() else weights


class InverseMethod(ABC):
    """Finds the sources in each window of a batch, against the window's noise model.

    A method must be deterministic, and give the same result however the updates are split into batches.

    Attributes
    ----------
    voxels : WhitenedLeadField
    batch : CovarianceBatch
        The input: each update's whitened covariance, and its loaded inverses.
    noise : NoiseModel
        The noise covariance and the good channels. They stay the same within a batch.
    found : FoundSources
        The output: each update's voxels, scores, orientations, unit-gain weights and map. A score is a ratio of powers,
        on which background alone has about 1.
    confirming_method : InverseMethod or None
        A beamformer that runs beside a method whose peaks often stray. A source that it does not confirm gets a low
        score, and so is not significant.
    threshold_scale : float
        A factor on the threshold against real background, for a method that strays more often than others.
    """

    confirming_method: "InverseMethod | None" = None
    threshold_scale = 1.0

    def __init__(self, voxels: WhitenedLeadField, window: SlidingCovariance, settings: Settings) -> None:
        self.voxels = voxels
        self.batch = window.batch
        self.noise = window.noise
        self.settings = settings
        self.update_interval_s = window.timing.cy / window.timing.sfreq
        self.found = self.empty_peaks(window.batch_size)

    @abstractmethod
    def locate(self, n_updates: int, map_every: int) -> None:
        """Fill `found` for the batch's first `n_updates`. Where a step's `count` is 0 there is no source.

        A map is needed for each step whose `number` is a multiple of `map_every`, unless that is 0.
        """

    @staticmethod
    def loadings(settings: Settings) -> tuple[float, float]:
        """The diagonal loadings of the window's two inverses: for the scan, and for the time courses."""
        scan = ADAPTIVE_NOISE_LOADING if settings.noise == "adaptive" else FIXED_NOISE_LOADING
        return scan, settings.course_loading

    def set_threshold(self, threshold: float) -> None:  # noqa: B027
        """Learn the score that background stays under in a full window. Only a method that publishes is told."""

    def for_null_distribution(self) -> "InverseMethod":
        """The method whose scores on background set the threshold. It is asked of an instance made for that alone."""
        return self

    def empty_peaks(self, n_updates: int) -> FoundSources:
        """Room for the sources of `n_updates`, with none found."""
        shape = (n_updates, self.settings.top)
        n_voxels, _, rank = self.voxels.gain.shape
        return FoundSources(
            voxels=np.full(shape, -1, np.int64),
            scores=np.zeros(shape),
            orientations=np.zeros((*shape, 3)),
            weights=np.zeros((*shape, rank)),
            maps=np.zeros((n_updates, n_voxels), np.float32),
            partners=np.full(shape, -1, np.int64),
            rivals=np.zeros(shape),
        )
