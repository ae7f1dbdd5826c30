"""Virtual electrodes: for each region, one spatial filter that passes its strongest rhythm at a steady sign and scale.

The filters rest on two covariances: R of the band, and F of the frequencies beside it. F holds the background, blinks
and EMG but little of the rhythm, so a filter that is loaded with it does not cancel the rhythm where the head model is
wrong. For each region:

1. The voxel and orientation with the highest activity index in R give a modelled scalp pattern.
2. The LCMV filter w of that pattern gives the pattern as measured, R·w (Haufe et al. 2014).
3. The LCMV filter of the measured pattern is the virtual electrode. But where the two patterns differ, what was
   measured has leaked in from outside the region, and the filter of step 2 stands.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from alcmv_stream._kernels.regions import scan_regions
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField, SourceGrid
from alcmv_stream.inverse.lcmv import lcmv_weights, orthonormalize_gain, stack_matmul
from alcmv_stream.inverse.noise import MIN_MEDIAN_VARIANCE, ChannelProjector, compute_whitening
from alcmv_stream.preprocessing.dropouts import mask_to_spans
from alcmv_stream.results import Array

# Tuned on the "Tuned on" scenes of scripts/validation/rhythm_scenes.py, with 24 and with 64 electrodes.
MEMORY_S = 12.0
RECENT_S = 3.0  # a second, shorter memory of R lets the scan follow a rhythm that moves
CHANGE_RATIO = 2.5  # of recent to lasting variance along an axis, from which on the scan heeds it
LEVEL_RANK = 12  # R and F are each scaled so that this eigenvalue, or the median if that is larger, is 1
SCAN_LOADING = 0.2
MODEL_FLANK_WEIGHT = 3.0  # of F, in the filter of the modelled pattern
MODEL_LOADING = 0.5
FLANK_WEIGHT = 10.0  # of F, in the filter of the measured pattern
LOADING = 0.05
MAX_FLANK_VARIANCE = 12.0  # F's eigenvalues saturate here, or a strong source's own harmonics would cancel it
PATTERN_COSINES = (0.93, 0.97)  # of the two patterns: below, the measured one is from outside; above, from inside
FLANK_GAP_HZ = 0.5  # between the band and its flanks
FLANK_REACH = 1.5  # the weight of the upper flank falls from this multiple of the band's top on
STAY_BONUS = 0.6  # on the squared index of the last pattern, so that two equal rhythms do not take turns
# The sign. A pattern's polarity is (max + min) / (max - min) over the electrodes.
POLARITY_MARGIN = 0.3  # a clearer polarity decides the sign
POLARITY_SETTLE_S = 10.0  # that margin grows from 0, and has half its size after this long
ANCHOR_COSINE = 0.8  # a pattern this like the region's usual one takes its sign
ANCHOR_MEMORY_S = 600.0
# Chosen, not fitted.
SEGMENT_S = 2.0  # of one spectrum
MIN_SEGMENT_S = 0.4
_LOWEST_FLANK_HZ = 2.0
_MIN_FLANK_POWER = 1e-3  # of the band's; a quieter flank was filtered away, and is not scaled up any further
_YOUNG_S = 5.0  # covariances of less signal cannot stand in for an electrode that fails
_CANDIDATE_SPACING_MM = 10.0
_MAX_CANDIDATES = 100  # voxels that are scanned in one region
_SENSOR_NOISE = 0.1  # beside whole-brain activity, in the model that stands in for a covariance


def segment_spectrum(samples: Array, n_fft: int) -> Array:
    """The Hann-tapered spectrum (n_fft // 2 + 1, n_channels) of one segment, whose |X|² sums to about its variance."""
    taper = np.sin(np.pi * (np.arange(len(samples)) + 0.5) / len(samples)) ** 2
    taper *= math.sqrt(2 / (n_fft * (taper @ taper)))
    return fft.rfft(samples * taper[:, None], n_fft, axis=0)


def _flank_weights(freqs: Array, band: tuple[float, float]) -> Array:
    """The weight of each frequency in F. It falls far above the band."""
    low, high = band
    outside = (freqs <= low - FLANK_GAP_HZ) | (freqs >= high + FLANK_GAP_HZ)
    weights = 1 / (1 + (freqs / (FLANK_REACH * high)) ** 4)
    return np.where(outside & (freqs >= _LOWEST_FLANK_HZ), weights, 0)


def _candidate_voxels(head: LeadField, voxels: Array) -> Array:
    """An evenly spread few of a region's voxels."""
    grid = SourceGrid(head.positions_mm[voxels])
    spacing = _CANDIDATE_SPACING_MM
    while len(chosen := grid.coarse_grid(spacing)) > _MAX_CANDIDATES:
        spacing *= 1.2
    return voxels[chosen]


class VirtualElectrodes:
    """Learns the two covariances from spectra of broadband EEG, and fits the regions' filters to them.

    The work comes in steps, which a live caller spreads over its updates: `learn`, `invert`, `scan` and `fit`.

    Attributes
    ----------
    weights : (n_regions, n_channels)
        From volts in any reference to nA·m, for a dipole at the region's mean depth. Bad channels have 0.
    """

    def __init__(
        self, head: LeadField, voxels: Sequence[Array], freqs: Array, band: tuple[float, float], memory_s: float
    ) -> None:
        all_good = np.ones(len(head.channels), bool)
        # Never against a baseline: that would whiten away the very rhythm that is to be followed.
        self.whitening = compute_whitening(head.brain_covariance, all_good, "blend")
        candidates = [_candidate_voxels(head, each) for each in voxels]
        counts = np.array([len(each) for each in candidates])
        self._starts = np.r_[0, np.cumsum(counts)]
        self._gain = self.whitening.whiten_gain(head.gain[:, np.concatenate(candidates)])
        mean_squares = np.add.reduceat(np.square(self._gain).sum(axis=(1, 2)), self._starts[:-1]) / (3 * counts)
        self._to_nam = 1e9 / np.sqrt(mean_squares)

        self._freqs = freqs
        self.set_band(band)
        self._memory_s = memory_s
        self.seconds = 0.0  # that have been learnt from
        self._fitted_seconds = 0.0
        self._prior = np.diag(self.whitening.brain_variances) + _SENSOR_NOISE * self.whitening.sensor_noise()
        self._covariances = np.array([self._prior, self._prior])  # R and F, with bad channels imputed
        self._recent_cov = self._prior.copy()

        # Until there is signal, each region has the pattern that its dipoles share most.
        regions = np.split(self._gain.reshape(-1, self.whitening.rank), 3 * self._starts[1:-1])
        self._modelled = np.array([np.linalg.svd(gain, full_matrices=False)[2][0] for gain in regions])
        self._filters = np.zeros_like(self._modelled)  # whitened, with unit gain for a pattern of unit length
        self._anchors = np.zeros_like(self._modelled)  # each region's usual pattern
        self._projector = ChannelProjector(self.whitening, all_good)
        self.set_channels(all_good, None)
        self.scan(slice(0))  # this compiles the kernel now, and not while samples wait

    def set_band(self, band: tuple[float, float]) -> None:
        """Learn from this band from now on."""
        step = self._freqs[1]
        in_band = (self._freqs > band[0] - step / 2) & (self._freqs < band[1] + step / 2)
        self._bin_weights = np.sqrt([in_band, _flank_weights(self._freqs, band)])
        self._bins = [np.flatnonzero(weights > 0.1) for weights in self._bin_weights]

    def set_channels(self, good: Array, removed: Array | None) -> None:
        """Go on with these electrodes, and without these scalp patterns. The weights change at once."""
        projector = ChannelProjector(self.whitening, good, removed)
        if self.seconds and (self.seconds < _YOUNG_S or removed is not self._projector.removed):
            for cov in self._covariances:
                scale = np.trace(projector.project(cov)) / np.trace(projector.project(self._prior))
                cov[:] = _impute(cov, scale * self._prior, projector)
        self._projector = projector
        bad = projector.bad_directions
        self._bases = orthonormalize_gain(self._gain - stack_matmul(self._gain, bad @ bad.T))
        self.invert()
        self.fit()

    def learn(self, spectrum: Array, seconds: float) -> None:
        """Take the `segment_spectrum` of a clean segment, which stands for this much new signal."""
        projector = self._projector
        scatters = np.empty_like(self._covariances)
        for scatter, bins, weights in zip(scatters, self._bins, self._bin_weights, strict=True):
            weighted = spectrum[bins] * weights[bins, None]
            whitened = np.vstack([weighted.real, weighted.imag]) @ projector.whitener.T
            scatter[:] = whitened.T @ whitened
        # Every segment counts alike, so that neither a loud stretch nor a change of gain fills the memory.
        variances = np.sort(scatters[0].diagonal() + scatters[1].diagonal())
        level = variances[len(variances) // 2]
        if not level > 0:
            return
        scatters /= level
        if projector.bad_directions.size:
            for scatter, cov in zip(scatters, self._covariances, strict=True):
                known = cov if self.seconds else self._prior * np.trace(scatter) / np.trace(self._prior)
                scatter[:] = _impute(scatter, known, projector)
        self.seconds += seconds
        self._covariances += min(seconds / min(self.seconds, self._memory_s), 1) * (scatters - self._covariances)
        recent_s = RECENT_S if math.isfinite(self._memory_s) else math.inf
        self._recent_cov += min(seconds / min(self.seconds, recent_s), 1) * (scatters[0] - self._recent_cov)

    def invert(self) -> None:
        """Make the three loaded inverses of the covariances as they stand."""
        projector = self._projector
        variances, axes = np.linalg.eigh(projector.project(self._covariances))
        kept = variances[:, -projector.rank :]
        band_level, flank_level = np.maximum(
            kept[:, -min((projector.rank + 1) // 2, LEVEL_RANK)], MIN_MEDIAN_VARIANCE * kept.mean(axis=1)
        )
        band_level = max(band_level, 1e-30)
        self._band_cov = self._covariances[0] / band_level
        flank_variances = np.maximum(variances[1], 0) / max(flank_level, _MIN_FLANK_POWER * band_level)
        flank_cov = (axes[1] * (flank_variances / (1 + flank_variances / MAX_FLANK_VARIANCE))) @ axes[1].T
        identity = np.eye(len(flank_cov))
        scanned = projector.project(np.array([self._band_cov, self._recent_cov / band_level]))
        self._scan_inverse = projector.invert(_with_changes(*(scanned + SCAN_LOADING * identity)))
        self._model_inverse = projector.invert(
            self._band_cov + MODEL_FLANK_WEIGHT * flank_cov + MODEL_LOADING * identity
        )
        self._inverse = projector.invert(self._band_cov + FLANK_WEIGHT * flank_cov + LOADING * identity)

    def scan(self, regions: slice) -> None:
        """Find the modelled pattern of these regions."""
        first, last, _ = regions.indices(len(self._modelled))
        starts = self._starts[first : last + 1]
        bases = self._bases[starts[0] : starts[-1]]
        numerators = stack_matmul(bases, self._scan_inverse)
        best = np.empty(last - first, np.int64)
        grams = np.empty((last - first, 3, 3))
        scan_regions(bases, numerators, starts - starts[0], self._modelled[regions], STAY_BONUS, best, grams)
        orientations = np.linalg.eigh(grams)[1][:, :, 0]
        self._modelled[regions] = np.einsum("rc,rck->rk", orientations, bases[best])

    def fit(self) -> None:
        """Make the `weights` from the modelled patterns."""
        first = lcmv_weights(self._modelled[:, None], self._model_inverse)[:, 0]
        patterns = first @ self._band_cov
        patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
        filters = lcmv_weights(patterns[:, None], self._inverse)[:, 0]
        visible = patterns - patterns @ self._projector.bad_directions @ self._projector.bad_directions.T
        cosines = (visible * self._modelled).sum(axis=1) / np.linalg.norm(visible, axis=1)
        trust = np.interp(cosines, PATTERN_COSINES, (0, 1))[:, None]
        filters = trust * filters + (1 - trust) * first
        self._filters = filters * self._signs(filters, patterns)[:, None]
        self.weights = self._to_nam[:, None] * (self._filters @ self._projector.whitener)

    def usual_pattern(self, region: int) -> Array:
        """A region's scalp pattern (n_channels,) over the last minutes, against the average reference, up to scale."""
        return self.whitening.inverse @ self._anchors[region]

    def _signs(self, filters: Array, patterns: Array) -> Array:
        """The sign of each new filter: by its pattern's polarity, else by the usual pattern, else by the last filter.

        A tangential source has two poles of about one size, so its polarity alone would flip the sign back and forth.
        """
        covariances = filters @ self._band_cov
        scalp = covariances @ self.whitening.inverse.T
        highest = scalp.max(axis=1)
        lowest = scalp.min(axis=1)
        polarity = (highest + lowest) / (highest - lowest)
        is_clear = np.abs(polarity) >= POLARITY_MARGIN * self.seconds / (self.seconds + POLARITY_SETTLE_S)
        likeness = (patterns * self._anchors).sum(axis=1) / (np.linalg.norm(self._anchors, axis=1) + 1e-300)
        is_usual = np.abs(likeness) > ANCHOR_COSINE
        continuity = (covariances * self._filters).sum(axis=1)
        signs = np.copysign(1, np.where(is_clear, polarity, np.where(is_usual, likeness, continuity)))

        seconds = self.seconds - self._fitted_seconds
        self._fitted_seconds = self.seconds
        strengths = (covariances * filters).sum(axis=1)
        self._anchors[is_usual & (signs * likeness < 0)] *= -1
        self._anchors *= math.exp(-seconds / ANCHOR_MEMORY_S)
        self._anchors += (seconds * signs * strengths)[:, None] * patterns
        return signs


def _with_changes(lasting: Array, recent: Array) -> Array:
    """The lasting covariance, moved to the recent one only along axes where that differs by more than chance."""
    ratios, filters = linalg.eigh(recent, lasting, check_finite=False)
    is_changed = np.abs(np.log(ratios)) > math.log(CHANGE_RATIO)
    patterns = lasting @ filters[:, is_changed]
    return lasting + (patterns * (ratios[is_changed] - 1)) @ patterns.T


def _impute(cov: Array, known: Array, projector: ChannelProjector) -> Array:
    """`cov` with the bad directions replaced by their expectation given the others, under the covariance `known`."""
    ridge = 1e-6 * np.trace(known) / len(known) + 1e-300
    regression = known @ projector.invert(known + ridge * np.eye(len(known)))
    imputed = regression @ (cov @ regression.T - known) + known
    return (imputed + imputed.T) / 2


def fit_virtual_electrodes(
    head: LeadField,
    voxels: Sequence[Array],
    data: Array,
    sfreq: float,
    band: tuple[float, float],
    projection: Array | None = None,
) -> Array:
    """Fit one fixed virtual electrode for each region to a whole recording.

    Parameters
    ----------
    head : LeadField
        The head model, without bad channels.
    voxels : sequence of array
        The indices of each region's voxels.
    data : array, shape (n_channels, n_times) or (n_epochs, n_channels, n_times)
        Unfiltered EEG in volts, with any reference. Segments with a NaN are skipped.
    sfreq : float
        Its sampling rate, in Hz.
    band : tuple of float
        The band whose strongest rhythm each filter passes, in Hz.
    projection : array, shape (n_channels, n_channels), optional
        A projection that was applied to the data, such as that of SSP.

    Returns
    -------
    filters : array, shape (n_regions, n_channels)
        ``filters @ data`` gives broadband nA·m.

    Raises
    ------
    InputError
        If the data hold no usable signal.
    """
    n_channels = len(head.channels)
    n_fft = round(SEGMENT_S * sfreq)
    electrodes = VirtualElectrodes(head, voxels, fft.rfftfreq(n_fft, 1 / sfreq), band, math.inf)
    if projection is not None:
        electrodes.set_channels(np.ones(n_channels, bool), linalg.null_space(projection, 1e-6).T)
    epochs = data[None] if data.ndim == 2 else data
    shortest = min(round(MIN_SEGMENT_S * sfreq), epochs.shape[-1])
    for epoch in epochs:
        for begin, end in mask_to_spans(np.isfinite(epoch).all(axis=0)):
            length = min(n_fft, end - begin)
            if length < max(shortest, 4):
                continue
            n_segments = math.ceil(3 * (end - begin - length) / length) + 1
            for start in np.linspace(begin, end - length, n_segments).astype(int):
                segment = epoch[:, start : start + length].T.astype(float)
                if np.ptp(segment, axis=0).any():
                    spectrum = segment_spectrum(_without_trend(segment), n_fft)
                    electrodes.learn(spectrum, (end - begin) / n_segments / sfreq)
    if not electrodes.seconds:
        raise InputError("The data hold no usable signal to fit the regions to: they are flat, missing or too short.")
    electrodes.invert()
    electrodes.scan(slice(None))
    electrodes.fit()
    return electrodes.weights


def _without_trend(samples: Array) -> Array:
    ramp = np.linspace(-1, 1, len(samples))
    return samples - samples.mean(axis=0) - np.outer(ramp, ramp @ samples / (ramp @ ramp))
