"""The time course and band power of chosen regions, each from an adaptive LCMV beamformer of its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.lcmv import lcmv_weights, orthonormalize_gain
from alcmv_stream.inverse.noise import Baseline, ChannelProjector, NoiseModel, compute_whitening, median_variance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.preprocessing.timing import ARTIFACT_LEAD_S
from alcmv_stream.results import Array, RegionSignal, Update

# These define a region's `power`, which stored protocols depend on. All were chosen, not fitted.
REGION_LOADING = 0.7  # of the noise; lighter than for the sources' time courses, as a region must block its neighbours
PATTERN_COVERAGE = 0.85  # of the power of a region's dipoles, that its patterns span
_MAX_NOISE_GAIN = 2.0  # times the usual noise: an output that artifacts raise beyond it is attenuated to it
_REFIT_SECONDS = 0.1  # between fits, over which one filter fades into the next
_FITS_PER_NOISE_UPDATE = 2
_NOISE_FIT_LOADING = 0.05  # of the median variance of the covariance that the noise is fitted to
_BASELINE_WINDOWS = 200  # at most, whose powers describe a baseline
_MAX_VOXELS = 1000  # of a region, that its patterns are taken from


class RegionOfInterest(NamedTuple):
    name: str
    voxels: Array
    seconds: float  # that its power is averaged over


class RegionBeamformer:
    """LCMV filters that pass each region's few principal scalp patterns with unit gain.

    A small region has three patterns, like one dipole. The scale is that of a dipole of the region's mean depth.
    `gains` are each region's lead field (n_channels, n_voxels, 3), and `brain_cov` is the whole brain's covariance.
    """

    def __init__(self, gains: Sequence[Array], brain_cov: Array) -> None:
        all_good = np.ones(len(brain_cov), bool)
        # Never against a baseline: that would whiten away the very rhythm that is to be trained.
        self.whitening = compute_whitening(brain_cov, all_good, "blend")
        whitened = [self.whitening.whiten_gain(gain) for gain in gains]
        bases = [orthonormalize_gain(gain).reshape(-1, self.whitening.rank) for gain in whitened]
        self._spans = [basis.T @ basis for basis in bases]
        self._grams = [np.einsum("vck,vcl->kl", gain, gain, optimize=True) / (3 * len(gain)) for gain in whitened]
        self.set_good(all_good)

    def set_good(self, good: Array) -> None:
        """Go on with these electrodes."""
        self.good = good
        self.projector = ChannelProjector(self.whitening, good)
        self._patterns = []
        for span in self._spans:
            values, vectors = np.linalg.eigh(self.projector.project(span))
            n_needed = np.searchsorted(np.cumsum(values[::-1]), PATTERN_COVERAGE * values.sum()) + 1
            n_patterns = max(min(n_needed, self.projector.rank // 3), 3)
            self._patterns.append(vectors.T[-n_patterns:])
        self._to_nam = [1e9 / np.sqrt(np.trace(self.projector.project(gram))) for gram in self._grams]

    def fit(self, cov: Array, noise_cov: Array | None = None) -> Array:
        """Weights (n_regions, n_components, n_channels) from volts to nA·m, each of either sign.

        `noise_cov` is a learnt noise covariance, in this whitening. A region's strongest component comes first. Where
        it has fewer than another, the rest are zero.
        """
        projector = self.projector
        whitener = projector.whitener
        cov = whitener @ cov @ whitener.T
        if noise_cov is None:
            level = np.trace(cov) / projector.rank
            cov_inv = projector.invert(cov / level + REGION_LOADING * np.eye(len(whitener)))
        else:
            noise_inv = projector.invert(noise_cov)
            level = np.vdot(noise_inv, cov) / projector.rank
            usual_noise = projector.rank / np.trace(noise_inv)
            cov_inv = projector.invert(cov / level + REGION_LOADING * noise_cov)
        weights = np.zeros((len(self._patterns), max(map(len, self._patterns)), len(whitener)))
        for region, patterns in enumerate(self._patterns):
            filters = lcmv_weights(patterns, cov_inv)
            if noise_cov is not None:  # an artifact that looks like the region cannot be blocked at unit gain
                ratios, axes = linalg.eigh(filters @ noise_cov @ filters.T, usual_noise * filters @ filters.T)
                attenuation = np.minimum(np.sqrt(_MAX_NOISE_GAIN / ratios), 1)
                filters = np.linalg.solve(axes.T, attenuation[:, None] * (axes.T @ filters))
            components = np.linalg.eigh(filters @ cov @ filters.T)[1].T[::-1]
            weights[region, : len(filters)] = self._to_nam[region] * components @ filters
        return weights @ whitener


class RegionStage:
    """The stage that sets `Update.regions`. `settled` says whether every power rests on at least half its samples."""

    def __init__(self, head: LeadField, rois: Sequence[RegionOfInterest], sfreq: float, cy: int, window: float) -> None:
        self.rois = rois
        self.settled = False
        self._gains = [head.gain[:, roi.voxels[:: math.ceil(len(roi.voxels) / _MAX_VOXELS)]] for roi in rois]
        self._brain_cov = head.brain_covariance
        self._window_seconds = window
        self._cy = cy

        self._beamformer = RegionBeamformer(self._gains, self._brain_cov)
        self._refit_period = max(round(_REFIT_SECONDS * sfreq / cy), 1)  # in updates
        self._updates_since_fit = 0
        self._n_fits = 0
        self._weights = np.zeros(0)  # (n_regions, n_components, n_channels)
        self._previous_weights = np.zeros(0)  # of the first component, before the last fit
        self._noise: NoiseModel | None = None  # the regions learn their own, so that a baseline changes no power
        self._pending_guards: list[Array] = []  # the guard bands' usable samples that it has not learnt from yet

        self._artifact_lead = round(ARTIFACT_LEAD_S * sfreq)
        self._lengths = np.array([max(round(roi.seconds * sfreq), cy) for roi in rois])
        longest = int(self._lengths.max())
        self._in_window = np.arange(longest, 0, -1) <= self._lengths[:, None]  # (n_regions, longest), newest last
        self._squares = np.zeros((len(rois), longest))
        self._usable = np.zeros(longest)
        self._powers = np.zeros(len(rois))
        self._was_settled = np.zeros(len(rois), bool)

    def __call__(self, update: Update, frame: Frame) -> None:
        self._refit_if_due(frame)
        fade = (self._updates_since_fit * self._cy + np.arange(1, self._cy + 1)) / (self._refit_period * self._cy)
        components = self._weights @ frame.samples.T
        courses = self._previous_weights @ frame.samples.T * (1 - fade) + components[:, 0] * fade
        self._updates_since_fit = (self._updates_since_fit + 1) % self._refit_period
        self._update_powers(np.square(components).sum(axis=1), frame)
        update.regions = [
            RegionSignal(roi.name, power, course)
            for roi, power, course in zip(self.rois, self._powers.tolist(), courses, strict=True)
        ]

    def baseline_powers(self, baseline: Baseline, region: int) -> Array:
        """The powers that a region would have had during the baseline."""
        beamformer = RegionBeamformer([self._gains[region]], self._brain_cov)
        beamformer.set_good(self._beamformer.good)
        samples = baseline.samples
        n_cov = round(self._window_seconds * baseline.sfreq)
        n_power = round(self.rois[region].seconds * baseline.sfreq)
        first = min(max(n_cov, n_power), len(samples) // 2)
        ends = np.unique(np.linspace(first, len(samples), _BASELINE_WINDOWS).astype(int))
        # As live, each stretch passes the filter that was fitted just before it.
        squares = np.zeros(len(samples))
        for fit_end, start, end in zip([first, *ends], [0, *ends], ends, strict=False):
            cov = np.cov(samples[max(fit_end - n_cov, 0) : fit_end].T)
            weights = beamformer.fit(cov, self._noise_cov())[0]
            squares[start:end] = np.square(samples[start:end] @ weights.T).sum(axis=1)
        return np.array([squares[max(end - n_power, 0) : end].mean() for end in ends])

    def _refit_if_due(self, frame: Frame) -> None:
        if frame.noise.learns and frame.covariance is not None:
            self._pending_guards.append(frame.guards[:, frame.usable])
        good = self._beamformer.good
        channels_changed = not len(self._weights) or bool(good is not frame.good and (good != frame.good).any())
        if channels_changed or not self._updates_since_fit:
            with single_threaded_blas(len(frame.good)):
                self._refit(frame, channels_changed)

    def _refit(self, frame: Frame, channels_changed: bool) -> None:
        """Fit the weights to the window's covariance, and keep each region's sign."""
        previous = self._weights
        unwhitener = frame.noise.whitening.inverse
        cov = self._brain_cov if frame.covariance is None else unwhitener @ frame.covariance @ unwhitener.T
        if channels_changed:
            self._beamformer.set_good(frame.good)
        if frame.noise.learns:
            self._update_noise(frame, cov, channels_changed)
        if channels_changed or frame.covariance is not None:
            self._weights = self._beamformer.fit(cov, self._noise_cov())
        if len(previous):
            flipped = (previous[:, 0] @ cov * self._weights[:, 0]).sum(axis=1) < 0
            self._weights[flipped] *= -1
        fade_from = self._weights if channels_changed else previous  # never from a bad electrode
        self._previous_weights = fade_from[:, 0]

    def _update_noise(self, frame: Frame, cov: Array, channels_changed: bool) -> None:
        projector = self._beamformer.projector
        if self._noise is None:
            self._noise = frame.noise.untrained_copy(self._beamformer.whitening)
        noise = self._noise
        if channels_changed:
            noise.set_projector(projector)
        self._n_fits += 1
        if frame.covariance is None or not self._pending_guards or self._n_fits % _FITS_PER_NOISE_UPDATE:
            return
        whitened = projector.whitener @ cov @ projector.whitener.T
        mean_variance = whitened.trace() / len(whitened)
        normalized = whitened / mean_variance
        level = median_variance(normalized)
        noise.learn(np.concatenate(self._pending_guards, axis=1), level * mean_variance * frame.scale, frame.count)
        noise.fit_next(projector.invert(normalized + _NOISE_FIT_LOADING * level * np.eye(len(whitened))), level)
        noise.apply_next()
        self._pending_guards.clear()

    def _noise_cov(self) -> Array | None:
        return self._noise.covariance if self._noise else None

    def _update_powers(self, new_squares: Array, frame: Frame) -> None:
        squares = self._squares
        usable = self._usable
        cy = self._cy
        if frame.after_gap:
            usable[:] = 0
        elif usable[-1] and not frame.usable.all():  # an artifact begins before it is detected
            usable[-self._artifact_lead :] = 0
        squares[:, :-cy] = squares[:, cy:]
        squares[:, -cy:] = new_squares
        usable[:-cy] = usable[cy:]
        usable[-cy:] = frame.usable
        counts = self._in_window @ usable
        # Through an artifact the power is held, because the few samples that are left would make it leap.
        settled = 2 * counts >= self._lengths
        self._was_settled |= settled
        renewed = settled | (~self._was_settled & (counts > 0))
        np.divide((squares * self._in_window) @ usable, counts, out=self._powers, where=renewed)
        self.settled = bool(settled.all())
