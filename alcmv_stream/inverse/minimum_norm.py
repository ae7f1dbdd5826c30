"""Minimum norm with depth weighting, and its standardized form, sLORETA (Pascual-Marqui 2002).

A voxel's filter is L·K⁻¹, where K is the covariance that the method expects: currents everywhere, plus noise. Its
score is the power that the window has there beyond the background's.
"""

from abc import abstractmethod

import numpy as np

from alcmv_stream._kernels.batch import FoundSources, fit_background
from alcmv_stream._kernels.jit import direct, single_threaded_blas
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3
from alcmv_stream.inverse.method import InverseMethod, SourceGrid
from alcmv_stream.inverse.peak_search import PeakSearch
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

LAMBDA2 = 1 / 9  # MNE's lambda2
# mm from a beamformer's peak, up to which it confirms a source, and from which not at all
_AGREED = 15.0
_APART = 20.0


def _weighted(gain: Array, depth: float) -> tuple[Array, Array]:
    """The lead field times each voxel's prior variance, and the covariance of all currents, with a mean diagonal of 1.

    The prior variance is the voxel's squared gain to the power of minus `depth`.
    """
    rank = gain.shape[2]
    weighted = gain * np.einsum("vck,vck->v", gain, gain)[:, None, None] ** -depth
    gram = weighted.reshape(-1, rank).T @ gain.reshape(-1, rank)
    return weighted * (rank / np.trace(gram)), gram * (rank / np.trace(gram))


def minimum_norm_filters(gain: Array, loading: float, depth: float) -> Array:
    """The filters (n_voxels, 3, rank) that give the least weighted current for whitened data."""
    weighted, gram = _weighted(gain, depth)
    return weighted @ np.linalg.inv(gram + loading * np.eye(len(gram)))


class _FixedFilters(InverseMethod):
    standardized: bool

    def __init__(self, voxels: SourceGrid, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        self._columns, self._gram = _weighted(voxels.gain, self._depth())
        self._columns /= np.sqrt(np.square(self._columns).mean())  # for float32
        flat = self._columns.reshape(-1, len(self._gram))
        self._everywhere = flat.T @ flat
        self.search = PeakSearch(self._columns, voxels.places, window, settings, beamformer=False)
        self._tops = np.ones(len(self.noise.backgrounds))
        self._follow_noise()
        self._tops = np.array([self.search.score_all_voxels(each).max() for each in self._backgrounds])
        seen = voxels.visibility > 0
        self.search.set_priors(seen * 1.0, seen[None] * 1.0)
        self._follow_noise()
        self._fit = direct(fit_background)
        self._fits = self.search.fits.copy()
        self.search.fits["scale"] = 1
        if self.noise.learns:
            self.witness = Alcmv(voxels, window, settings.model_copy(update={"ranking": "index"}))

    @abstractmethod
    def _depth(self) -> float: ...

    def locate(self, n_updates: int, map_every: int) -> None:
        with single_threaded_blas(len(self._gram)):
            if self._edition != self.noise.revision:
                self._follow_noise()
            matrices = self.batch.matrices
            fits = self._fits[:n_updates]
            found = self.found
            self._fit(
                matrices, self.batch.steps, n_updates, self.noise.log_precisions, np.ones(len(self._tops)), self._fits
            )
            scales = fits["scale"] / self._sizes[fits["background"]]
            passed = self._inverse @ matrices[:n_updates, 2] @ self._inverse * scales[:, None, None]
            beyond = passed - self._backgrounds[fits["background"]]
            self.search.find(self.batch, self.search.scan_input(beyond[:, None]), n_updates, found, map_every)
            found.scores[:n_updates] = self._describe(passed, beyond)
        if self.witness:
            self.witness.locate(n_updates, map_every=0)
            self._confirm(self.witness.found, n_updates)

    def _confirm(self, theirs: FoundSources, n: int) -> None:
        """These peaks are often centimetres off, so each keeps only the score of a beamformer's peak beside it."""
        ours = self.found
        positions = self.voxels.places.positions
        offsets = positions[ours.voxels[:n], None] - positions[theirs.voxels[:n]][:, None]
        nearness = np.clip((_APART - np.sqrt(np.square(offsets).sum(axis=3))) / (_APART - _AGREED), 0, 1)
        confirmed = (nearness * (theirs.scores[:n] * (theirs.voxels[:n] >= 0))[:, None]).max(axis=2)
        capped = np.minimum(ours.scores[:n], np.maximum(confirmed, 1.0))
        np.minimum.accumulate(capped, axis=1, out=ours.scores[:n])  # the peaks keep their order

    def _follow_noise(self) -> None:
        noise = self.noise
        self._edition = self.noise.revision
        loading = self.settings.loading or LAMBDA2
        identity = np.eye(len(self._gram))
        self._inverse = noise.projector.invert(self._gram + loading * identity + (noise.covariance - identity))
        if self.standardized:
            self.search.set_noise_inverse(self._inverse)
        # Each background through the filters, scaled so that the voxel where it is strongest has about 1.
        passed = self._inverse @ noise.backgrounds @ self._inverse
        self._sizes = self._tops * (passed.reshape(len(passed), -1) @ self._everywhere.ravel())
        if self.standardized:
            self._sizes /= np.vdot(self._inverse, self._everywhere)
        self._backgrounds = passed / self._sizes[:, None, None]

    def _describe(self, passed: Array, beyond: Array) -> Array:
        """Give the found voxels their strongest orientation and unit-gain weights. Returns their scores."""
        n = len(passed)
        found = self.found
        columns = self._columns[found.voxels[:n]]
        mixing = np.eye(3)
        if self.standardized:
            blocks = columns @ self._inverse @ columns.swapaxes(2, 3)
            mixing = inverse_cholesky_3x3(blocks.reshape(-1, 3, 3)).reshape(blocks.shape)
            columns = mixing @ columns
        strongest = np.linalg.eigh(columns @ passed[:, None] @ columns.swapaxes(2, 3))[1][:, :, None, :, -1]
        pointing = strongest @ mixing
        pointing /= np.sqrt(np.square(pointing).sum(axis=3, keepdims=True))
        weights = (strongest @ columns)[:, :, 0] @ self._inverse
        response = (weights * (pointing @ self.voxels.gain[found.voxels[:n]])[:, :, 0]).sum(axis=2, keepdims=True)
        found.orientations[:n] = pointing[:, :, 0]
        found.weights[:n] = weights / response
        return 1 + (columns @ beyond[:, None] * columns).sum(axis=(2, 3))


class Wmne(_FixedFilters):
    standardized = False

    def _depth(self) -> float:
        return self.settings.depth


class Sloreta(_FixedFilters):
    standardized = True

    def _depth(self) -> float:
        return 0.0
