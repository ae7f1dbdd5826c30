"""The individual alpha frequency: the peak of the posterior spectrum at rest, above its aperiodic (1/f) part."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow module `signal` on first use

from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.lcmv import minimum_norm_power_form
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

SEGMENT = 2.0  # seconds; Welch's segments overlap by half
POSTERIOR_SHARE = 0.25  # of the voxels, from the back
SPECTRUM_RANGE = (3.0, 28.0)  # Hz, over which the aperiodic part is fitted
SEARCH_RANGE = (7.0, 13.5)  # Hz
# Chosen by eye on the spectra of runs 1 to 3 of 15 PhysioNet subjects, and of the 8 subjects of Zyma et al. 2019.
MIN_SEGMENTS = 8
APERIODIC_FITS = 5  # each clips what lies above the one before
MIN_PEAK_DB = 3.0  # above the aperiodic part; a lower peak with open eyes was the mu rhythm, 2 Hz from alpha
MIN_PROMINENCE_DB = 2.0  # above the troughs on both sides
MIN_PEAK_SD = 6.0  # for both, in standard deviations of the spectrum's estimate, which matters for a short rest
MIN_LEAD_DB = 1.0  # over a second peak


class AlphaPeak(NamedTuple):
    """What a baseline showed."""

    frequency: float | None  # Hz, or None without a clear peak
    freqs: list[float]  # Hz; empty if there was too little clean signal
    spectrum_db: list[float]  # relative to the aperiodic part


def posterior_covariance(head: LeadField) -> Array:
    """The `brain_covariance`, (n_channels, n_channels), of the voxels at the back of the brain."""
    y = head.positions_mm[:, 1]
    return brain_covariance(head.gain[:, y <= np.quantile(y, POSTERIOR_SHARE)])


def source_spectra(samples: Array, power_forms: list[Array], freqs: Array, sfreq: float) -> Array:
    """Power spectral densities (n_forms, n_freqs) of one Hann-tapered segment (n_samples, n_channels).

    Each form is a `minimum_norm_power_form`.
    """
    taper = np.hanning(len(samples) + 2)[1:-1]
    basis = taper * np.exp(-2j * np.pi * np.outer(freqs, np.arange(len(samples))) / sfreq)
    coefficients = basis @ (samples - samples.mean(axis=0))
    powers = [(coefficients @ form * coefficients.conj()).real.sum(axis=1) for form in power_forms]
    return 2 * np.array(powers) / (sfreq * np.square(taper).sum())


class PosteriorSpectrum:
    """Welch's spectrum of the back of the brain, over the clean stretches of the frames that it is given."""

    def __init__(self, head: LeadField, sfreq: float) -> None:
        self._head = head
        self._sfreq = sfreq
        self._source_cov = posterior_covariance(head)
        self._length = round(SEGMENT * sfreq)
        self._freqs = np.arange(SPECTRUM_RANGE[0], min(SPECTRUM_RANGE[1], 0.45 * sfreq), 1 / SEGMENT)
        self._good = np.zeros(0)  # the channels that `_power_form` was made for
        self._power_form = np.zeros(0)
        self._pending: list[Array] = []
        self._n_pending = 0
        self._spectra: list[Array] = []

    def add(self, frame: Frame, clean: bool) -> None:
        if not clean or frame.after_gap or frame.good is not self._good:
            self._pending = []
            self._n_pending = 0
        if not clean:
            return
        if frame.good is not self._good:
            self._good = frame.good
            self._power_form = minimum_norm_power_form(self._source_cov, self._head.brain_covariance, frame.good)
        self._pending.append(np.where(frame.good, frame.broadband, 0.0))
        self._n_pending += len(frame.broadband)
        if self._n_pending >= self._length:
            samples = np.concatenate(self._pending)
            (spectrum,) = source_spectra(samples[: self._length], [self._power_form], self._freqs, self._sfreq)
            self._spectra.append(spectrum)
            self._pending = [samples[self._length // 2 :]]
            self._n_pending = len(self._pending[0])

    def peak(self) -> AlphaPeak:
        if len(self._spectra) < MIN_SEGMENTS:
            return AlphaPeak(None, [], [])
        return find_alpha_peak(self._freqs, np.array(self._spectra))


def find_alpha_peak(freqs: Array, spectra: Array) -> AlphaPeak:
    """Find the peak in the mean of `spectra`, (n_segments, n_freqs), on evenly spaced `freqs`.

    A peak is clear if it stands out from the aperiodic part and from the troughs beside it, and if no second peak is
    about as high.
    """
    spectra = scipy.ndimage.convolve1d(spectra, [0.25, 0.5, 0.25], axis=1, mode="nearest")
    spectra_db = 10 * np.log10(np.maximum(spectra, 1e-30))
    mean_db = 10 * np.log10(np.maximum(spectra.mean(axis=0), 1e-30))
    in_range = (freqs >= SEARCH_RANGE[0]) & (freqs <= SEARCH_RANGE[1])
    residual_db = mean_db - _aperiodic_db(freqs, mean_db, ~in_range)

    standard_error = float(np.median(spectra_db.std(axis=0))) / math.sqrt(len(spectra))
    height, prominence = (max(db, MIN_PEAK_SD * standard_error) for db in (MIN_PEAK_DB, MIN_PROMINENCE_DB))
    peaks, _ = scipy.signal.find_peaks(residual_db, height=height, prominence=prominence)
    peaks = sorted(peaks[in_range[peaks]], key=lambda index: -residual_db[index])
    ambiguous = len(peaks) > 1 and residual_db[peaks[0]] - residual_db[peaks[1]] < MIN_LEAD_DB

    frequency = None
    if peaks and not ambiguous:
        before, top, after = residual_db[peaks[0] - 1 : peaks[0] + 2]
        offset = 0.5 * (before - after) / min(before - 2 * top + after, -1e-9)  # the vertex of a parabola, in bins
        frequency = round(float(freqs[peaks[0]] + offset * (freqs[1] - freqs[0])), 1)
    return AlphaPeak(frequency, freqs.tolist(), residual_db.round(2).tolist())


def _aperiodic_db(freqs: Array, spectrum_db: Array, fitted: Array) -> Array:
    """A line in log-log coordinates, through the lower part of the `fitted` bins, since rhythms only add power."""
    log_freqs = np.log(freqs)
    weights = freqs[fitted] ** -0.5  # each octave counts the same
    clipped_db = spectrum_db[fitted]
    for _ in range(APERIODIC_FITS):
        line_db = np.polyval(np.polyfit(log_freqs[fitted], clipped_db, 1, w=weights), log_freqs)
        clipped_db = np.minimum(clipped_db, line_db[fitted])
    return line_db


def trained_band(settings: Settings, alpha_hz: float | None) -> tuple[float, float]:
    """The band around the alpha peak if the protocol asks for that and there is one, and otherwise `band`."""
    offsets = settings.feedback.around_alpha if settings.feedback else None
    if offsets is None or alpha_hz is None:
        return settings.band
    return round(alpha_hz + offsets[0], 1), round(alpha_hz + offsets[1], 1)
