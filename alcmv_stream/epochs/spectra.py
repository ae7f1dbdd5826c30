"""The band power of trials: their spectra, the beamformers that take those to every voxel, and time courses.

Spectra are taken on segments of one length. The logarithm of a power is lower, on average, the shorter the segment
that it is measured on, so segments of different lengths would differ even where the conditions do not.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from alcmv_stream.epochs.events import check_span_resolves_band
from alcmv_stream.epochs.sensor_space import SensorSpace, filter_power
from alcmv_stream.epochs.trials import EpochedTrial, TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.lcmv import cholesky_whitener, lcmv_weights, stack_matmul
from alcmv_stream.preprocessing.filters import LINE_FREQS, NOTCH_HALF_WIDTH_HZ
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Tuned with the method as a whole, on the five people of eegmmidb/.
_SUB_BAND_HZ = 6.0  # a wide band is split into parts of about this width
_MAX_SUB_BANDS = 4
_LOADING = 0.005  # for each electrode: the more there are, the more of the head's error a filter can turn on a source

# Chosen, not fitted.
_EMG_BAND = (35.0, 75.0)  # Hz
_MIN_EMG_LEVEL = 1e-3  # of the band's power per Hz: less above it is only what a filter has let through
_LINE_WIDTH = 2.5  # Hz that are left out to each side of the mains
_TAPER = 0.25  # seconds at each end of a segment
_MAX_SEGMENT = 5.0  # seconds
_OVERHANG = 0.1  # of a segment, that it may reach beyond a span that is a little short
COURSE_MARGIN = 1.5  # seconds that are kept beyond the spans of a trial, for its time course
_COURSE_WINDOW = 0.5  # seconds, or two cycles of the lowest frequency
_COURSE_STEP = 0.05  # seconds
_MAX_COURSE_POINTS = 400

_TINY = 1e-300  # keeps a logarithm finite


class SegmentSpectra(NamedTuple):
    """Fourier coefficients. Real and imaginary parts are rows of their own, so that XᵀX is a covariance."""

    sub_bands: list[Array]  # each (n_segments, n_rows, n_channels)
    edges: list[tuple[float, float]]  # of the sub-bands, Hz
    emg: Array  # (n_segments, n_rows, n_channels), above the band; it may have no rows
    trial: Array  # (n_segments,), the index of the trial that each is from
    before: Array  # (n_segments,), True for the time before the event

    def trial_means(self, values: Array, before: bool | None = None) -> Array:
        """The mean of `values` (n_segments, ...) over each trial's segments, or those before or after its event."""
        members = self.trial == np.unique(self.trial)[:, None]
        if before is not None:
            members &= self.before == before
        return np.tensordot(members / members.sum(axis=1, keepdims=True), values, 1)

    def select(self, kept: Array) -> "SegmentSpectra":
        """Only the trials that are True in `kept` (n_trials,)."""
        segments = kept[self.trial]
        new_index = np.cumsum(kept) - 1
        sub_bands = [rows[segments] for rows in self.sub_bands]
        trial = new_index[self.trial[segments]]
        return SegmentSpectra(sub_bands, self.edges, self.emg[segments], trial, self.before[segments])


def segment_length(trials: TrialSet, band: tuple[float, float]) -> float:
    """The seconds that nine in ten spans of each condition have room for. A long span holds several segments."""
    trials.check_band(band)
    lengths = _shortest_spans(trials)
    against = trials.against
    length = min(float(np.percentile(lengths[against == condition], 10)) for condition in set(against.tolist()))
    needed = check_span_resolves_band(band, length)
    return length / math.ceil(length / max(_MAX_SEGMENT, 2 * needed))


def too_short(trials: TrialSet, length: float) -> Array:
    """Which trials have no room for a segment of this length."""
    return _shortest_spans(trials) < (1 - _OVERHANG) * length


def _shortest_spans(trials: TrialSet) -> Array:
    return np.array([min(tmax - tmin for tmin, tmax in trial.timing.spans) for trial in trials.items])


def compute_spectra(
    trials: TrialSet, band: tuple[float, float], length: float, notch: Sequence[float] = ()
) -> SegmentSpectra:
    """The spectra of detrended, tapered segments of `length` seconds, in the band and in the muscle's band above it."""
    n_fft = int(length * trials.sfreq + 1e-6)
    freqs = np.fft.rfftfreq(n_fft, 1 / trials.sfreq)
    band_bins, emg_bins = _frequency_bins(freqs, band, notch)
    max_sub_bands = min(_MAX_SUB_BANDS, max(len(band_bins) // 3, 1))
    n_sub_bands = int(np.clip(round((band[1] - band[0]) / _SUB_BAND_HZ), 1, max_sub_bands))
    sub_band_bins = np.array_split(band_bins, n_sub_bands)

    taper = signal.windows.tukey(n_fft, min(2 * _TAPER / length, 1.0), sym=False)[:, None]
    lines = _line_basis(notch, n_fft, trials.sfreq)
    kept_bins = np.r_[band_bins, emg_bins]
    coefficients = []
    origins = []
    for i, trial in enumerate(trials.items):
        for is_before, span in enumerate(trial.timing.spans):
            for start in _segment_starts(trial, span, trials.sfreq, n_fft):
                segment = signal.detrend(trial.samples[start : start + n_fft], axis=0)
                segment -= lines @ (lines.T @ segment)
                coefficients.append(np.fft.rfft(segment * taper, axis=0)[kept_bins].astype(np.complex64))
                origins.append((i, is_before))

    stacked = np.array(coefficients)
    bounds = np.cumsum([0, *map(len, sub_band_bins), len(emg_bins)])
    *sub_bands, emg = (np.hstack([stacked[:, a:b].real, stacked[:, a:b].imag]) for a, b in pairwise(bounds))
    if emg.size and np.median(np.square(emg)) < _MIN_EMG_LEVEL * np.median(np.square(sub_bands[-1])):
        emg = emg[:, :0]
    half_bin = freqs[1] / 2
    edges = [(freqs[bins[0]] - half_bin, freqs[bins[-1]] + half_bin) for bins in sub_band_bins]
    trial_index, before = np.array(origins).T
    return SegmentSpectra(sub_bands, edges, emg, trial_index, before.astype(bool))


def _line_basis(notch: Sequence[float], n_fft: int, sfreq: float) -> Array:
    """Orthonormal columns (n_fft, n) that span these lines, and a slow drift of each. They would leak past a taper."""
    times = np.arange(n_fft)[:, None] / sfreq
    phases = 2 * np.pi * times * [freq for freq in notch if freq < sfreq / 2]
    waves = np.hstack([np.sin(phases), np.cos(phases)])
    return np.linalg.qr(np.hstack([waves, times * waves]))[0]


def _segment_starts(trial: EpochedTrial, span: tuple[float, float], sfreq: float, n_fft: int) -> list[int]:
    """The first rows of as many segments as fit into the span, spread evenly. A single one is centred."""
    first, stop = (round((edge - trial.start) * sfreq) for edge in span)
    n_segments = int((stop - first) / n_fft + _OVERHANG)
    starts = np.linspace(first, stop - n_fft, n_segments) if n_segments > 1 else [(first + stop - n_fft) // 2]
    return [int(np.clip(start, 0, len(trial.samples) - n_fft)) for start in starts]


def _frequency_bins(freqs: Array, band: tuple[float, float], notch: Sequence[float]) -> tuple[Array, Array]:
    """The indices of the band's bins, and of those that measure muscle. Neither holds the mains or a `notch`."""
    resolution = freqs[1]
    guard = max(_LINE_WIDTH, 1.5 * resolution)
    off_line = np.all([np.abs(freqs - line_freq) > guard for line_freq in LINE_FREQS], axis=0)
    for freq in notch:
        off_line &= np.abs(freqs - freq) > max(NOTCH_HALF_WIDTH_HZ, 1.5 * resolution)
    in_band = (freqs >= band[0] - resolution / 4) & (freqs <= band[1] + resolution / 4)
    if not (in_band & off_line).any():
        raise InputError(f"The band of {band[0]:g} to {band[1]:g} Hz holds only mains hum. Give a wider --band.")
    in_emg = (freqs >= max(_EMG_BAND[0], band[1] + guard)) & (freqs <= min(_EMG_BAND[1], 0.95 * freqs[-1]))
    return np.flatnonzero(in_band & off_line), np.flatnonzero(in_emg & off_line)


class SubBandBeamformer:
    """One LCMV beamformer for both conditions, in one sub-band.

    `rows` (n_segments, n_rows, rank) are its spectra, whitened by their own loaded covariance. `filters`
    (n_voxels, 3, rank) apply to those, and each voxel's three are orthonormal.
    """

    def __init__(self, space: SensorSpace, rows: Array, emg_cov: Array, settings: Settings) -> None:
        rows = rows @ space.basis.T
        n_rows = rows.shape[1]
        cov = _robust_covariance(rows) * n_rows
        noise_cov = space.noise_model(cov, emg_cov * n_rows if settings.noise == "adaptive" else None)
        loading = settings.loading or _LOADING * space.rank
        self._space = space
        self._whitener = cholesky_whitener(cov + loading * noise_cov)
        self.rows = rows @ self._whitener.T
        self.filters = lcmv_weights(stack_matmul(space.gain, self._whitener.T), None, weight_norm="unit-output-power")

    def power_db(self, filters: Array) -> Array:
        """The output (n_segments, n_filters) of `filters`, which are some of its own or are derived from them."""
        return 10 * np.log10(filter_power(filters, self.rows) + _TINY)

    def moment_filter(self, voxel: int) -> Array:
        """The unit-gain filter (3, n_channels) that gives a dipole's moment along each axis."""
        weights = lcmv_weights(self._space.gain[voxel] @ self._whitener.T, None, allow_singular=True)
        return weights @ self._whitener @ self._space.basis

    def changing_subspace(self, voxel: int, segment_weights: Array) -> Array:
        """Orthonormal rows (2, rank) that span the source which changes at this voxel: its pattern, and its filter.

        `segment_weights` (n_segments,) make the difference between the conditions.
        """
        filters = self.filters[voxel]
        weighted = (segment_weights[:, None, None] * self.rows).reshape(-1, self.rows.shape[2])
        patterns = weighted.T @ (self.rows @ filters.T).reshape(-1, 3)
        changes, orientations = np.linalg.eigh(filters @ patterns)
        orientation = orientations[:, np.abs(changes).argmax()]
        return np.linalg.qr(np.column_stack([patterns @ orientation, orientation @ filters]))[0].T


def make_sub_band_beamformers(
    space: SensorSpace, spectra: SegmentSpectra, settings: Settings
) -> list[SubBandBeamformer]:
    """Each sub-band has filters of its own and counts equally, so that a strong alpha rhythm does not drown beta."""
    emg_cov = np.zeros((space.rank, space.rank))
    if spectra.emg.shape[1]:
        emg_cov = _robust_covariance(spectra.emg @ space.basis.T)
    return [SubBandBeamformer(space, rows, emg_cov, settings) for rows in spectra.sub_bands]


def max_change_filters(
    beamformers: list[SubBandBeamformer], spectra: SegmentSpectra, voxel: int, segment_weights: Array, sign: float
) -> Array:
    """The filters (n_sub_bands, n_channels) of the dipole here whose power rises most, or with a negative `sign` falls.

    `segment_weights` (n_segments,) make the difference between the conditions.
    """
    filters = np.array([beamformer.moment_filter(voxel) for beamformer in beamformers])
    moments = np.hstack([rows @ weights.T for rows, weights in zip(spectra.sub_bands, filters, strict=True)])
    covs = moments.transpose(0, 2, 1) @ moments
    change = np.tensordot(sign * segment_weights, covs, 1)
    total = np.tensordot(np.abs(segment_weights), covs, 1)
    orientation = linalg.eigh(change, total + 1e-9 * total.trace() * np.eye(3))[1][:, -1]
    return orientation @ filters


def change_pattern(spectra: SegmentSpectra, filters: Array, segment_weights: Array) -> tuple[Array, Array]:
    """The scalp pattern (n_channels,) of what changes in the output of `filters`, and the covariance of its noise.

    It is the difference between the conditions in each electrode's covariance with that output (Haufe et al. 2014).
    `filters` are (n_sub_bands, n_channels), and `segment_weights` (n_segments,) make the difference.
    """
    n_channels = filters.shape[1]
    pattern = np.zeros(n_channels)
    noise_cov = np.zeros((n_channels, n_channels))
    for rows, weights in zip(spectra.sub_bands, filters, strict=True):
        outputs = rows @ weights
        outputs *= segment_weights[:, None] / (np.square(outputs).mean() + _TINY)  # sub-bands count equally
        pattern += np.einsum("sr,src->c", outputs, rows)
        scaled = (rows * np.sqrt(np.square(outputs).mean(axis=1))[:, None, None]).reshape(-1, n_channels)
        noise_cov += scaled.T @ scaled
    return pattern, noise_cov


def _robust_covariance(rows: Array) -> Array:
    """Of one row of (n_segments, n_rows, rank). Every segment counts equally, however large it is."""
    powers = np.square(rows).sum(axis=(1, 2)) + _TINY
    normalized = (rows / np.sqrt(powers)[:, None, None]).reshape(-1, rows.shape[2])
    return normalized.T @ normalized * np.median(powers) / len(normalized)


def power_courses(trials: TrialSet, filters: Array, edges: list[tuple[float, float]]) -> tuple[Array, Array, Array]:
    """The times, and the mean power (n_peaks, n_times) around the events and around the other condition's.

    `filters` are (n_peaks, n_sub_bands, n_channels), for the sub-bands between `edges`. The power is in dB against
    that of the reference: the other condition's span, or the time before the event.
    """
    against = trials.against
    durations = np.array([len(trial.samples) / trials.sfreq for trial in trials.items])
    starts = np.array([trial.start for trial in trials.items])
    window = min(max(_COURSE_WINDOW, 2 / edges[0][0]), durations.min() / 2)
    tmin = np.median(starts[~against]) + window / 2
    tmax = np.median((starts + durations)[~against]) - window / 2
    step = max(_COURSE_STEP, (tmax - tmin) / _MAX_COURSE_POINTS)
    times = np.arange(np.ceil(tmin / step), tmax / step) * step

    levels = []
    references = []
    for trial in trials.items:
        trial_times, power_db = _sliding_power_db(trial, trials.sfreq, filters, edges, window, step)
        levels.append([np.interp(times, trial_times, row, np.nan, np.nan) for row in power_db])
        reference = trial.timing.span if trial.timing.against else trial.timing.before
        if reference:  # the windows that lie within it, or else the nearest one
            off_centre = np.abs(trial_times - (reference[0] + reference[1]) / 2)
            reach = max((reference[1] - reference[0] - window) / 2, off_centre.min())
            references.append(power_db[:, off_centre <= reach].mean(axis=1))

    change = np.ma.masked_invalid(np.array(levels) - np.mean(references, axis=0)[:, None])
    change = change.reshape(len(levels), len(filters), len(times))
    during = change[~against].mean(axis=0).filled(np.nan)
    return times, during, change[against].mean(axis=0).filled(np.nan) if against.any() else during


def _sliding_power_db(
    trial: EpochedTrial, sfreq: float, filters: Array, edges: list[tuple[float, float]], window: float, step: float
) -> tuple[Array, Array]:
    """The centres of Hann windows, and each peak's power (n_peaks, n_windows) in them over all sub-bands."""
    n_window = round(window * sfreq)
    hop = max(round(step * sfreq), 1)
    freqs = np.fft.rfftfreq(2 * n_window, 1 / sfreq)
    taper = signal.windows.hann(n_window, sym=False)
    powers = []
    for weights, (fmin, fmax) in zip(filters.transpose(1, 0, 2), edges, strict=True):
        windows = sliding_window_view(weights @ trial.samples.T, n_window, axis=1)[:, ::hop]
        spectrum = np.fft.rfft((windows - windows.mean(axis=2, keepdims=True)) * taper, 2 * n_window)
        off_centre = np.abs(freqs - (fmin + fmax) / 2)
        in_band = off_centre <= max((fmax - fmin) / 2, off_centre.min())
        powers.append(np.square(np.abs(spectrum[..., in_band])).sum(axis=2))
    power_db = 10 * np.log10(np.sum(powers, axis=0) + _TINY)
    return trial.start + (np.arange(power_db.shape[1]) * hop + n_window / 2) / sfreq, power_db
