"""The causal envelope and phase of each region, from complex FIR filters that adapt to its spectrum.

The analytic signal of a band needs the future. A complex FIR (cFIR; Smetanin et al. 2020) estimates it from the past
alone, at any delay, and a negative delay predicts. Here its taps are the Wiener solution for the region's measured
spectrum, which also gives the variance of the error, and so the phase's uncertainty.

The phase is that of the rhythm: the part of the spectrum that stands above a power law through the band's flanks. The
rest is noise, so a band without a peak has no certain phase.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from alcmv_stream.preprocessing.filters import band_pass, power_response
from alcmv_stream.results import Array

MAX_BAND_RATIO = 3.0  # of its edges; a wider band holds no single rhythm. Chosen, not fitted.
UNKNOWN_SD_DEG = 180.0

# Tuned on the "Tuned on" scenes of scripts/validation/rhythm_scenes.py.
MEMORY_S = 20.0  # of the spectra
FIR_CYCLES = 3.5  # of the band's centre, that a filter spans beyond its delay
TAPS_PER_CYCLE = 8.0
RIDGE = 1e-3  # of the input's variance
ERROR_SCALE = 1.0  # on the variance that the Wiener filter expects of its error
RELATIVE_ERROR = 0.005  # a further variance, as a share of the squared amplitude
FLOOR_MARGIN = 1.0  # standard errors by which the spectrum must exceed the power law to count as rhythm
# Chosen, not fitted.
_FLANK_GAP_HZ = 1.0
_FLANK_RATIO = 2.2  # the flanks reach this factor beyond the band's edges
_LOWEST_FLANK_HZ = 2.0
_MIN_FRONT_END_POWER = 0.5  # a notch is not undone beyond this

FrequencyResponse = Callable[[Array], Array]
"""The complex response of the filters before the stages, at frequencies in Hz."""


def _tabulate_sds(snrs: Array) -> Array:
    """The circular SD of the phase of a + noise, for circular Gaussian noise, by |a|² over the expected variance."""
    half = snrs / (ERROR_SCALE + RELATIVE_ERROR * snrs) / 2
    resultants = np.sqrt(np.pi * half / 2) * (special.i0e(half) + special.i1e(half))
    return np.minimum(np.degrees(np.sqrt(-2 * np.log(resultants))), UNKNOWN_SD_DEG)


_SNRS = np.geomspace(1e-6, 1e6, 400)
_SDS_DEG = _tabulate_sds(_SNRS)


def has_phase(band: tuple[float, float]) -> bool:
    return band[1] <= MAX_BAND_RATIO * band[0]


def too_wide_for_phase(band: tuple[float, float]) -> str:
    return (
        f"The band of {band[0]:g} to {band[1]:g} Hz is too wide to have a phase. Choose one rhythm, as with "
        f"--band alpha: the upper edge may be {MAX_BAND_RATIO:g} times the lower one at most."
    )


def phase_sd_deg(snrs: Array) -> Array:
    """The circular SD to expect of the phases of analytic estimates, from their |z|² over their error's variance."""
    return np.interp(snrs, _SNRS, _SDS_DEG)


def analytic_response(freqs: Array, band: tuple[float, float], sfreq: float, front_end: FrequencyResponse) -> Array:
    """The response that takes broadband samples to the band without any phase shift, as `filtfilt` of the input."""
    response = front_end(freqs)
    inverse = response.conj() / np.maximum(np.abs(response) ** 2, _MIN_FRONT_END_POWER)
    return power_response(band_pass(band, sfreq), freqs, sfreq) * inverse


class PhasePredictor(NamedTuple):
    """Filters for one region's analytic signal at several times ahead."""

    taps: Array  # (n_horizons, n_taps), complex, oldest sample first
    error_variances: Array  # (n_horizons,)


class AnalyticFilters:
    """Learns each region's spectrum, and fits the FIR filters for its envelope and its phase.

    `freqs` are those of the spectra, and `delays` the age of each region's envelope, in seconds.

    Attributes
    ----------
    taps : (n_regions, 4, n_taps)
        For broadband samples, oldest first. The rows give the real and the imaginary part of the analytic signal at
        the envelope's delay, and then those of the rhythm's at the newest sample.
    error_variances : (n_regions,)
        Of the latter. They are infinite where there is no phase.
    prominences : (n_regions,)
        The band's power over that of the power law, in standard errors of their logarithms.
    """

    def __init__(
        self, freqs: Array, band: tuple[float, float], sfreq: float, delays: Array, front_end: FrequencyResponse
    ) -> None:
        self.delays = delays
        self.revision = 0
        self.seconds = 0.0  # that have been learnt from
        self._freqs = freqs
        self._sfreq = sfreq
        self._front_end = front_end
        # To keep the equations small, each tap stands for the sum of `_stride` samples.
        centre = math.sqrt(band[0] * band[1])
        self._stride = max(int(sfreq / max(TAPS_PER_CYCLE * centre, 3 * band[1]) + 0.25), 1)
        span_s = min(FIR_CYCLES / centre + delays.max(), 0.75 / freqs[1])
        n_lags = math.ceil(span_s * sfreq / self._stride)
        self.n_taps = n_lags * self._stride
        self.taps = np.zeros((len(delays), 4, self.n_taps))
        self.error_variances = np.full(len(delays), np.inf)
        self.prominences = np.zeros(len(delays))

        radians = 2 * np.pi * freqs / sfreq
        self._sum_response = np.exp(-1j * np.outer(radians, np.arange(self._stride))).sum(axis=1)
        self._lag_phases = np.exp(1j * np.outer(radians, self._stride * np.arange(n_lags)))
        self._to_autocovariance = np.abs(self._sum_response[:, None]) ** 2 * self._lag_phases.real
        self._toeplitz = np.abs(np.subtract.outer(np.arange(n_lags), np.arange(n_lags)))
        self._spectra = np.tile(1 / np.maximum(freqs, 1), (len(delays), 1))  # until there is signal
        self.set_band(band)

    def set_band(self, band: tuple[float, float]) -> None:
        """Follow this band from now on."""
        self.band = band
        freqs = self._freqs
        target = analytic_response(freqs, band, self._sfreq, self._front_end)
        self._bins = np.flatnonzero(np.abs(target) > 0.01 * np.abs(target).max())
        self._target_power = np.abs(target[self._bins]) ** 2
        self._to_cross_covariance = (target * self._sum_response.conj())[self._bins, None] * self._lag_phases[
            self._bins
        ]
        self._delay_phases = np.exp(-2j * np.pi * np.outer(self.delays, freqs[self._bins]))

        # A straight line through the flanks, in log power over log frequency. Each flank has half the weight.
        low, high = band
        front_end_power = np.abs(self._front_end(freqs)) ** 2
        passed = (front_end_power > _MIN_FRONT_END_POWER) & (freqs < 0.45 * self._sfreq)
        lower = passed & (freqs >= max(low / _FLANK_RATIO, _LOWEST_FLANK_HZ)) & (freqs <= low - _FLANK_GAP_HZ)
        upper = passed & (freqs >= high + _FLANK_GAP_HZ) & (freqs <= high * _FLANK_RATIO)
        self._flanks = np.flatnonzero(lower | upper)
        log_freqs = np.log(np.maximum(freqs, freqs[1]))
        weights = (lower / max(lower.sum(), 1) + upper / max(upper.sum(), 1))[self._flanks]
        design = np.column_stack([np.ones(len(freqs)), log_freqs])
        fit = np.linalg.pinv(np.sqrt(weights)[:, None] * design[self._flanks]) * np.sqrt(weights)
        self._to_log_floor = (design[self._bins] @ fit).T
        self.fit(slice(None))

    def learn(self, spectra: Array, seconds: float) -> None:
        """Take the regions' power spectra (n_regions, n_freqs) of a clean segment, which stands for so much signal."""
        self.seconds += seconds
        # The first spatial filters are poor, so at the start the newer half counts most.
        share = seconds / max(min((self.seconds + seconds) / 2, MEMORY_S), seconds)
        self._spectra += share * (spectra - self._spectra)

    def fit(self, regions: slice) -> None:
        """Fit these regions' filters to their spectra."""
        spectra = self._spectra[regions]
        band = spectra[:, self._bins]
        rhythm, self.prominences[regions] = self._rhythm(spectra)
        targets = np.stack([band * self._delay_phases[regions], rhythm], axis=1)
        weights, explained = self._solve(spectra, targets)
        # A least-squares estimate shrinks with its uncertainty. This restores the band's power to the envelope.
        weights[:, 0] *= np.sqrt(2 * band @ self._target_power / explained[:, 0])[:, None]
        parts = np.stack([weights.real, weights.imag], axis=2).reshape(len(spectra), 4, -1)
        self.taps[regions] = self._expand(parts)
        self.error_variances[regions] = self._error_variances(rhythm, explained[:, 1:])[:, 0]
        self.revision += 1

    def predictor(self, region: int, horizons_s: Array) -> PhasePredictor:
        """The filters that predict a region's rhythm these many seconds past the newest sample."""
        spectra = self._spectra[region : region + 1]
        rhythm = self._rhythm(spectra)[0]
        targets = rhythm[:, None] * np.exp(2j * np.pi * np.outer(horizons_s, self._freqs[self._bins]))
        weights, explained = self._solve(spectra, targets)
        return PhasePredictor(self._expand(weights[0]), self._error_variances(rhythm, explained)[0])

    def _rhythm(self, spectra: Array) -> tuple[Array, Array]:
        """The part of these spectra's band that stands above the power law, and the band's prominence."""
        band = spectra[:, self._bins]
        floor = np.exp(np.log(spectra[:, self._flanks] + 1e-300) @ self._to_log_floor)
        n_averaged = max(min(self.seconds, 2 * MEMORY_S) * 0.75, 1.0)  # independent spectra
        floor *= math.exp(math.log(n_averaged) - special.digamma(n_averaged))  # the bias of a mean of logarithms
        standard_error = 1 / math.sqrt(n_averaged)
        excess = np.maximum(band - (1 + FLOOR_MARGIN * standard_error) * floor, 0)
        ratios = (band / floor) @ self._target_power / self._target_power.sum()
        return excess + 1e-3 * band, np.log(ratios + 1e-300) / standard_error

    def _solve(self, spectra: Array, targets: Array) -> tuple[Array, Array]:
        """The Wiener weights (n_regions, n_targets, n_lags), and the variance that each explains.

        `targets` (n_regions, n_targets, n_bins) are the spectra of what is to be estimated, times its shift in time.
        """
        autocovariances = spectra @ self._to_autocovariance
        autocovariances[:, 0] = (1 + RIDGE) * autocovariances[:, 0] + 1e-300
        cross = (targets.reshape(-1, len(self._bins)) @ self._to_cross_covariance).reshape(*targets.shape[:2], -1)
        columns = np.ascontiguousarray(cross.transpose(0, 2, 1)).view(float)
        weights = np.linalg.solve(autocovariances[:, self._toeplitz], columns).view(complex).transpose(0, 2, 1)
        return weights, (weights * cross.conj()).real.sum(axis=2) + 1e-300

    def _error_variances(self, rhythm: Array, explained: Array) -> Array:
        if not (self.seconds and has_phase(self.band)):
            return np.full_like(explained, np.inf)
        variances = 2 * rhythm @ self._target_power
        return np.maximum(variances[:, None] - explained, 1e-300)

    def _expand(self, weights: Array) -> Array:
        """From one weight for each lag, newest first, to one tap for each sample, oldest first."""
        return np.repeat(weights[..., ::-1], self._stride, axis=-1)
