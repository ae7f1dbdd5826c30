"""The depth-weighted minimum norm, and its standardized form, sLORETA (Pascual-Marqui 2002).

A voxel's filter is L·K⁻¹, where L is its lead field times its prior variance, and K is the covariance that the method
expects: currents everywhere, plus noise. Its score is the power that the window has there beyond the background's.
"""

from abc import abstractmethod

import numpy as np

from alcmv_stream._kernels.batch import COVARIANCE, FoundSources, fit_background
from alcmv_stream._kernels.jit import direct, single_threaded_blas
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3
from alcmv_stream.inverse.method import InverseMethod, WhitenedLeadField
from alcmv_stream.inverse.peak_search import PeakSearch
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

LAMBDA2 = 1 / 9  # MNE's default regularization, for an SNR of 3
# A beamformer's peak confirms a source fully up to the first distance, and not at all from the second.
# Both are chosen, not fitted.
CONFIRMED_MM = 15.0
UNCONFIRMED_MM = 20.0


def minimum_norm_filters(gain: Array, loading: float, depth: float) -> Array:
    """The filters (n_voxels, 3, rank) that give the least weighted current for whitened data.

    W = R·G·(Gᵀ·R·G + loading·I)⁻¹, for a whitened lead field G (n_voxels, 3, rank) and prior variances R.
    """
    weighted_gain, model_cov = _depth_weighted(gain, depth)
    return weighted_gain @ np.linalg.inv(model_cov + loading * np.eye(len(model_cov)))


def _depth_weighted(gain: Array, depth: float) -> tuple[Array, Array]:
    """R·G, and the covariance Gᵀ·R·G of all currents, scaled so that the latter has a mean diagonal of 1.

    A voxel's prior variance R is its squared gain to the power of minus `depth`.
    """
    rank = gain.shape[2]
    prior_variances = np.einsum("vck,vck->v", gain, gain) ** -depth
    weighted_gain = gain * prior_variances[:, None, None]
    model_cov = weighted_gain.reshape(-1, rank).T @ gain.reshape(-1, rank)
    scale = rank / np.trace(model_cov)
    return weighted_gain * scale, model_cov * scale


class MinimumNormMethod(InverseMethod):
    """Scores the window through filters that depend on the noise model, but not on the window.

    The filters are never formed: K⁻¹ is applied to both sides of the covariance, and the scan applies L.
    """

    standardized: bool  # whether each voxel's output is divided by its 3×3 block of the resolution matrix

    def __init__(self, voxels: WhitenedLeadField, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        self._weighted_gain, self._model_cov = _depth_weighted(voxels.gain, self.depth_exponent())
        self._weighted_gain /= np.sqrt(np.square(self._weighted_gain).mean())  # keeps the scan within float32
        all_rows = self._weighted_gain.reshape(-1, len(self._model_cov))
        self._total_power_form = all_rows.T @ all_rows  # its dot product with a covariance sums all voxels' power
        self.search = PeakSearch(self._weighted_gain, voxels.places, window, settings, beamformer=False)

        # Scale each background once by its total power, to find its highest score, and then again by that.
        self._max_scores = np.ones(len(self.noise.backgrounds))
        self._refresh_filters()
        self._max_scores = np.array([self.search.score_all_voxels(each).max() for each in self._filtered_backgrounds])
        visible = (voxels.visibility > 0).astype(float)
        self.search.set_priors(visible, visible[None])
        self._refresh_filters()

        self._fit_background = direct(fit_background)
        self._fits = self.search.fits.copy()
        self.search.fits["scale"] = 1  # `locate` scales the covariance before the search sees it
        if self.noise.learns:
            self.confirming_method = Alcmv(voxels, window, settings.model_copy(update={"ranking": "index"}))

    @abstractmethod
    def depth_exponent(self) -> float:
        """0 weighs all voxels alike, and 1 makes up fully for their depth."""

    def for_null_distribution(self) -> InverseMethod:
        """No score exceeds that of the confirming beamformer, so its threshold holds."""
        return self.confirming_method or self

    def locate(self, n_updates: int, map_every: int) -> None:
        matrices = self.batch.matrices
        with single_threaded_blas(len(self._model_cov)):
            if self._noise_revision != self.noise.revision:
                self._refresh_filters()
            unscaled = np.ones(len(self._max_scores))
            self._fit_background(matrices, self.batch.steps, n_updates, self.noise.log_precisions, unscaled, self._fits)
            fits = self._fits[:n_updates]
            scales = fits["scale"] / self._background_scales[fits["background"]]
            filtered = self._inverse @ matrices[:n_updates, COVARIANCE] @ self._inverse * scales[:, None, None]
            excess = filtered - self._filtered_backgrounds[fits["background"]]
            self.search.find(self.batch, self.search.scan_input(excess[:, None]), n_updates, self.found, map_every)
            self._describe_peaks(filtered, excess)
        if self.confirming_method:
            self.confirming_method.locate(n_updates, map_every=0)
            self._cap_scores(self.confirming_method.found, n_updates)

    def _refresh_filters(self) -> None:
        """Compute K⁻¹ for the present noise model, and pass each background through it."""
        noise = self.noise
        self._noise_revision = noise.revision
        identity = np.eye(len(self._model_cov))
        regularization = (self.settings.loading or LAMBDA2) * identity
        artifacts = noise.covariance - identity
        self._inverse = noise.projector.invert(self._model_cov + regularization + artifacts)
        if self.standardized:
            self.search.set_noise_inverse(self._inverse)
        # Each background is scaled so that the voxel where it is strongest has about 1.
        filtered = self._inverse @ noise.backgrounds @ self._inverse
        total_powers = filtered.reshape(len(filtered), -1) @ self._total_power_form.ravel()
        self._background_scales = self._max_scores * total_powers
        if self.standardized:
            self._background_scales /= np.vdot(self._inverse, self._total_power_form)
        self._filtered_backgrounds = filtered / self._background_scales[:, None, None]

    def _describe_peaks(self, filtered: Array, excess: Array) -> None:
        """Give the found voxels their scores, their strongest orientations, and weights of unit gain.

        `filtered` (n_updates, rank, rank) is K⁻¹·covariance·K⁻¹, and `excess` is that less the background's.
        """
        n_updates = len(filtered)
        voxels = self.found.voxels[:n_updates]
        rows = self._weighted_gain[voxels]  # (n_updates, top, 3, rank)
        standardizers = np.eye(3)
        if self.standardized:
            blocks = rows @ self._inverse @ rows.swapaxes(2, 3)
            standardizers = inverse_cholesky_3x3(blocks.reshape(-1, 3, 3)).reshape(blocks.shape)
            rows = standardizers @ rows
        _, eigenvectors = np.linalg.eigh(rows @ filtered[:, None] @ rows.swapaxes(2, 3))
        strongest = eigenvectors[:, :, None, :, -1]
        orientations = strongest @ standardizers
        orientations /= np.sqrt(np.square(orientations).sum(axis=3, keepdims=True))
        weights = (strongest @ rows)[:, :, 0] @ self._inverse
        patterns = (orientations @ self.voxels.gain[voxels])[:, :, 0]
        self.found.orientations[:n_updates] = orientations[:, :, 0]
        self.found.weights[:n_updates] = weights / (weights * patterns).sum(axis=2, keepdims=True)
        self.found.scores[:n_updates] = 1 + (rows @ excess[:, None] * rows).sum(axis=(2, 3))

    def _cap_scores(self, confirming: FoundSources, n_updates: int) -> None:
        """These peaks are often centimetres off, so each keeps at most the score of a beamformer's peak beside it."""
        positions = self.voxels.places.positions
        confirming_voxels = confirming.voxels[:n_updates]
        offsets = positions[self.found.voxels[:n_updates], None] - positions[confirming_voxels][:, None]
        distances = np.sqrt(np.square(offsets).sum(axis=3))  # (n_updates, our peak, the beamformer's)
        nearness = np.clip((UNCONFIRMED_MM - distances) / (UNCONFIRMED_MM - CONFIRMED_MM), 0, 1)
        confirming_scores = confirming.scores[:n_updates] * (confirming_voxels >= 0)
        caps = np.maximum((nearness * confirming_scores[:, None]).max(axis=2), 1.0)
        scores = self.found.scores[:n_updates]
        np.minimum.accumulate(np.minimum(scores, caps), axis=1, out=scores)  # the peaks keep their order


class Wmne(MinimumNormMethod):
    """The depth-weighted minimum norm."""

    standardized = False

    def depth_exponent(self) -> float:
        return self.settings.depth


class Sloreta(MinimumNormMethod):
    """The minimum norm, standardized by 3×3 blocks."""

    standardized = True

    def depth_exponent(self) -> float:
        return 0.0
