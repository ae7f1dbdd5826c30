"""How the band power of a few places runs around the event."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from alcmv_stream.epochs.events import TimeSpan, check_span_resolves_band
from alcmv_stream.epochs.sensor_space import SensorSpace, filter_power, stack_matmul
from alcmv_stream.epochs.trials import EpochedTrial, TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED events.spectra
# Trials as Fourier coefficients, in pieces of one length.
#
# The logarithm of a power is lower, on average, the shorter the piece that it is measured on. Pieces of different
# lengths would therefore differ even where the conditions do not.


_MUSCLE = (35.0, 75.0)  # Hz
_HUM = 2.5  # Hz to each side of the mains
# a wide band is split into parts of about this many Hz
_PART = 6.0
_MOST_PARTS = 4
_FAINTEST = 1e-3  # of the band's power per Hz: less above it is only what a filter has let through
_RAMP = 0.25  # seconds of taper at each end of a piece
_LONGEST = 5.0  # seconds in a piece
_SLACK = 0.1  # of a piece, that it may reach beyond a span that is a little short


class SegmentSpectra(NamedTuple):
    """Real and imaginary parts are rows of their own, so that XᵀX is a covariance."""

    parts: list[Array]  # for each part of the band, (n_pieces, n_rows, n_channels)
    edges: list[tuple[float, float]]  # of the parts, Hz
    muscle: Array  # (n_pieces, n_rows, n_channels), above the band; it may have no rows
    trial: Array  # (n_pieces,), the index of the trial that each is from
    before: Array  # (n_pieces,), True for the time before the event

    def of_trials(self, values: Array, before: bool | None = None) -> Array:
        """The mean of `values` (n_pieces, ...) over each trial's pieces, or over those before or after its event."""
        weights = (self.trial == np.unique(self.trial)[:, None]) & (before is None or self.before == before)
        return np.tensordot(weights / weights.sum(axis=1, keepdims=True), values, 1)

    def only(self, kept: Array) -> "SegmentSpectra":
        """Without the trials that are False in `kept` (n_trials,)."""
        own = kept[self.trial]
        number = np.cumsum(kept) - 1
        parts = [part[own] for part in self.parts]
        return SegmentSpectra(parts, self.edges, self.muscle[own], number[self.trial[own]], self.before[own])


def segment_length(trials: TrialSet, band: tuple[float, float]) -> float:
    """The seconds that nearly every span has room for."""
    trials.check_band(band)
    lengths = np.array([min(b - a for a, b in _spans(trial.cue.span, trial.cue.before)) for trial in trials.items])
    length = min(float(np.percentile(lengths[trials.against == side], 10)) for side in set(trials.against.tolist()))
    needed = check_span_resolves_band(band, length)
    return length / math.ceil(length / max(_LONGEST, 2 * needed))


def too_short(trials: TrialSet, length: float) -> Array:
    spans = (_spans(trial.cue.span, trial.cue.before) for trial in trials.items)
    return np.array([min(b - a for a, b in each) < (1 - _SLACK) * length for each in spans])


def compute_spectra(trials: TrialSet, band: tuple[float, float], length: float) -> SegmentSpectra:
    n = int(length * trials.sfreq + 1e-6)
    sfreq = trials.sfreq
    frequencies = np.fft.rfftfreq(n, 1 / sfreq)
    inside, muscle = _bins(frequencies, band)
    n_parts = int(np.clip(round((band[1] - band[0]) / _PART), 1, min(_MOST_PARTS, max(len(inside) // 3, 1))))
    parts = np.array_split(inside, n_parts)
    taper = signal.windows.tukey(n, min(2 * _RAMP / length, 1.0), sym=False)[:, None]
    rows = []
    owners = []
    for i, trial in enumerate(trials.items):
        for before, (a, b) in enumerate(_spans(trial.cue.span, trial.cue.before)):
            first = round((a - trial.start) * sfreq)
            stop = round((b - trial.start) * sfreq)
            count = max(int((stop - first) / n + _SLACK), 1)
            for start in np.linspace(first, stop - n, count) if count > 1 else [(first + stop - n) // 2]:
                start = int(np.clip(start, 0, len(trial.samples) - n))
                piece = signal.detrend(trial.samples[start : start + n], axis=0)
                rows.append(np.fft.rfft(piece * taper, axis=0)[np.r_[inside, muscle]].astype(np.complex64))
                owners.append((i, before))
    stacked = np.array(rows)
    (trial_of, before_of) = np.array(owners).T
    bounds = np.cumsum([0, *map(len, parts), len(muscle)])
    *own, high = (np.hstack([stacked[:, a:b].real, stacked[:, a:b].imag]) for a, b in pairwise(bounds))
    if high.size and np.median(np.square(high)) < _FAINTEST * np.median(np.square(own[-1])):
        high = high[:, :0]
    half = frequencies[1] / 2
    edges = [(frequencies[part[0]] - half, frequencies[part[-1]] + half) for part in parts]
    return SegmentSpectra(own, edges, high, trial_of, before_of.astype(bool))


def _spans(span: TimeSpan, before: TimeSpan | None) -> list[TimeSpan]:
    return [span, before] if before else [span]


def _bins(frequencies: Array, band: tuple[float, float]) -> tuple[Array, Array]:
    """Those of the band, and those that tell of muscle. Neither holds the mains."""
    width = max(_HUM, 1.5 * frequencies[1])
    quiet = np.all([np.abs(frequencies - mains) > width for mains in LINE_FREQS], axis=0)
    inside = (frequencies >= band[0] - frequencies[1] / 4) & (frequencies <= band[1] + frequencies[1] / 4)
    if not (inside & quiet).any():
        raise InputError(f"The band of {band[0]:g} to {band[1]:g} Hz holds only mains hum. Give a wider --band.")
    high = (frequencies >= max(_MUSCLE[0], band[1] + width)) & (frequencies <= min(_MUSCLE[1], 0.95 * frequencies[-1]))
    return np.flatnonzero(inside & quiet), np.flatnonzero(high & quiet)


# JOINED events.power
# Band power at every voxel, through one spatial filter for both conditions.


_LOADING = 0.005  # for each electrode: the more there are, the more of the head's error a filter can turn on a source


class SubBandBeamformer:
    """One part of the band. `filters` (n_voxels, 3, rank) take its `rows`, which are whitened."""

    def __init__(self, space: SensorSpace, rows: Array, muscle: Array, settings: Settings) -> None:
        rows = rows @ space.basis.T
        covariance = _covariance(rows) * rows.shape[1]
        noise = space.noise(covariance, muscle * rows.shape[1] if settings.noise == "adaptive" else None)
        metric = covariance + (settings.loading or _LOADING * space.rank) * noise
        root = linalg.inv(linalg.cholesky(metric, lower=True))
        self._space = space
        self._root = root
        self.rows = rows @ root.T
        gain = stack_matmul(space.gain, root.T)
        self.filters = inverse_cholesky_3x3(gain @ gain.transpose(0, 2, 1)) @ gain

    def decibels(self, filters: Array) -> Array:
        """The power (n_pieces, n_filters) of each piece."""
        return 10 * np.log10(filter_power(filters, self.rows) + 1e-300)

    def moments(self, voxel: int) -> Array:
        """The filter (3, n_channels) that gives a dipole's moment along each axis."""
        own = self.filters[voxel]
        passed = own @ self._root @ self._space.gain[voxel].T
        return np.linalg.pinv(passed) @ own @ self._root @ self._space.basis

    def changed(self, filters: Array, weights: Array) -> Array:
        """Orthonormal rows that span the source which these filters (3, rank) see change.

        `weights` (n_pieces,) make a difference between the conditions.
        """
        change = np.einsum("p,pnr->pnr", weights, self.rows).reshape(-1, self.rows.shape[2]).T
        seen = change @ (self.rows @ filters.T).reshape(-1, 3)
        values, directions = np.linalg.eigh(filters @ seen)
        direction = directions[:, np.abs(values).argmax()]
        return np.linalg.qr(np.column_stack([seen @ direction, direction @ filters]))[0].T


def make_sub_band_beamformers(
    space: SensorSpace, spectra: SegmentSpectra, settings: Settings
) -> list[SubBandBeamformer]:
    """Each part has a filter of its own and counts equally, so that a strong alpha rhythm does not drown beta."""
    muscle = _covariance(spectra.muscle @ space.basis.T) if spectra.muscle.shape[1] else np.zeros((space.rank,) * 2)
    return [SubBandBeamformer(space, rows, muscle, settings) for rows in spectra.parts]


def max_change_filters(
    parts: list[SubBandBeamformer], spectra: SegmentSpectra, voxel: int, weights: Array, sign: float
) -> Array:
    """For each part, the filter (n_channels,) of the dipole here whose power rises, or falls, most.

    `weights` (n_pieces,) make a difference between the conditions.
    """
    filters = np.array([part.moments(voxel) for part in parts])
    outputs = np.hstack([rows @ own.T for rows, own in zip(spectra.parts, filters, strict=True)])
    covariances = outputs.transpose(0, 2, 1) @ outputs
    change, usual = (np.tensordot(shares, covariances, 1) for shares in (sign * weights, np.abs(weights)))
    return linalg.eigh(change, usual + 1e-9 * usual.trace() * np.eye(3))[1][:, -1] @ filters


def _covariance(rows: Array) -> Array:
    """Of one row of (n_pieces, n_rows, rank). Every piece counts equally, however loud it is."""
    sizes = np.square(rows).sum(axis=(1, 2)) + 1e-300
    even = (rows / np.sqrt(sizes)[:, None, None]).reshape(-1, rows.shape[2])
    return even.T @ even * np.median(sizes) / len(even)


# JOINED events.courses
# How the band power of a few places runs around the event.


COURSE_MARGIN = 1.5  # seconds that are kept beyond the spans of a trial, for its time course
# seconds
_WINDOW = 0.5
_STEP = 0.05


def power_courses(trials: TrialSet, filters: Array, edges: list[tuple[float, float]]) -> tuple[Array, Array, Array]:
    """The times, and the mean power (n_peaks, n_times) around the events and around the other condition's.

    `filters` are (n_peaks, n_parts, n_channels), for the parts between `edges`. The power is in dB against
    that of the reference: the other condition's span, or the time before the event.
    """
    window = max(_WINDOW, 2 / edges[0][0])
    window = min(window, *(len(trial.samples) / trials.sfreq / 2 for trial in trials.items))
    extents = np.array([(trial.start, trial.start + len(trial.samples) / trials.sfreq) for trial in trials.items])
    first, last = np.median(extents[~trials.against], axis=0) + np.array([window, -window]) / 2
    step = max(_STEP, (last - first) / 400)
    times = np.arange(np.ceil(first / step), last / step) * step
    levels = []
    reference = []
    for trial in trials.items:
        own_times, own = _decibels(trial, trials.sfreq, filters, edges, window, step)
        levels.append([np.interp(times, own_times, row, np.nan, np.nan) for row in own])
        if span := trial.cue.span if trial.cue.against else trial.cue.before:
            centre = (span[0] + span[1]) / 2
            reach = max((span[1] - span[0] - window) / 2, 0)
            apart = np.abs(own_times - centre)
            reference.append(own[:, apart <= max(reach, apart.min())].mean(axis=1))
    change = np.ma.masked_invalid(np.array(levels) - np.mean(reference, axis=0)[:, None])
    change = change.reshape(len(levels), len(filters), len(times))
    during = change[~trials.against].mean(axis=0).filled(np.nan)
    return times, during, change[trials.against].mean(axis=0).filled(np.nan) if trials.against.any() else during


def _decibels(
    trial: EpochedTrial, sfreq: float, filters: Array, edges: list[tuple[float, float]], window: float, step: float
) -> tuple[Array, Array]:
    n = round(window * sfreq)
    hop = max(round(step * sfreq), 1)
    frequencies = np.fft.rfftfreq(2 * n, 1 / sfreq)
    taper = signal.windows.hann(n, sym=False)
    total = 0.0
    for own, (low, high) in zip(filters.transpose(1, 0, 2), edges, strict=True):
        windows = sliding_window_view(own @ trial.samples.T, n, axis=1)[:, ::hop]
        away = np.abs(frequencies - (low + high) / 2)
        spectrum = np.fft.rfft((windows - windows.mean(axis=2, keepdims=True)) * taper, 2 * n)
        inside = spectrum[..., away <= max((high - low) / 2, away.min())]
        total = total + np.square(np.abs(inside)).sum(axis=2)
    levels = 10 * np.log10(np.asarray(total) + 1e-300)
    return trial.start + (np.arange(levels.shape[1]) * hop + n / 2) / sfreq, levels
