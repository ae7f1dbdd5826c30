"""An average response, whitened over the electrodes and over time against the noise of its own trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.epochs.peaks import N_PERMUTATIONS
from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.lcmv import cholesky_whitener
from alcmv_stream.preprocessing.filters import LINE_FREQS, NOTCH_HALF_WIDTH_HZ
from alcmv_stream.results import Array

# Chosen, not fitted.
EVOKED_BAND = (0.5, 40.0)  # Hz
EPOCH_BEFORE = 0.4  # seconds of an epoch before the event
EPOCH_AFTER = 0.25  # seconds of an epoch after the span
MIN_PRESTIMULUS = 0.045  # seconds that the noise can be judged on
MAX_SPAN = 2.0  # seconds
MAX_FILTER_SHARE = 0.45  # of the sampling rate, for the low-pass
_BASELINE = 0.2  # seconds whose mean is subtracted
_MAX_PRESTIMULUS = 1.0  # seconds that the noise is measured on
_WHITE_FLOOR = 0.005  # of the noise's power, taken to be white, so that nothing is read into a filter's stop band
_MIN_NOISE = 1e-5  # of the span's power: the noise that even a simulation is taken to have
_MIN_RESIDUAL_TRIALS = 20  # from which the trials' residuals alone give the null distribution
_MAX_COMPONENTS = 24  # over time
_LINE_QUALITY = 10.0  # of the notches at the mains
_MIN_PRESTIMULUS_SAMPLES = 4
_MIN_BASELINE = 0.01  # seconds: the mean of less would add more noise than it takes away
_ASSUMED_SNR = 3.0  # in amplitude, where the noise cannot be measured; it is MNE's default for an average
_MAX_CORRECTED = 1e-4  # volts, RMS: a span that is larger still has the amplifier's offsets

# Tuned with the method as a whole, on added responses in the five people of eegmmidb/.
_SMOOTHNESS = 0.025  # seconds over which a response is expected to stay alike, unless the band reaches higher
_MIN_COMPONENT_GAIN = 0.1  # of the signal-to-noise ratio that it is expected to have in the best component
_NOISE_EXPONENT = 1.3  # of the 1/f spectrum that the noise is expected to have
_NOISE_BANDWIDTH = 40.0  # Hz, at most, when counting the independent samples of noise
_EOG_WEIGHT = 3.0  # of the eyes in the model of the noise, against the background

# An average's short baseline understates its noise by a factor. These were fitted on real EEG.
_UNDERSTATED_MIN = 1.2
_UNDERSTATED_GROWTH = 0.15  # with the number of electrodes per independent sample
_UNDERSTATED_LOG_SD = 0.3


def filter_padding(band: tuple[float, float]) -> float:
    """The seconds of signal that `zero_phase_filter` needs to each side."""
    return min(1.5 / band[0], 10.0) if band[0] else 0.1


def zero_phase_filter(samples: Array, sfreq: float, band: tuple[float, float], notch: Sequence[float] = ()) -> Array:
    """Filter (n_samples, n_channels) forwards and backwards, so that no latency moves, and notch the mains.

    A lower edge of 0 means no high-pass. `notch` are more frequencies to remove, in Hz.
    """
    l_freq, h_freq = band
    sections = [signal.butter(4, min(h_freq, MAX_FILTER_SHARE * sfreq), fs=sfreq, output="sos")]
    if l_freq:
        sections.append(signal.butter(2, l_freq, "highpass", fs=sfreq, output="sos"))
    qualities = {freq: freq / (2 * NOTCH_HALF_WIDTH_HZ) for freq in notch} | dict.fromkeys(LINE_FREQS, _LINE_QUALITY)
    for freq, quality in qualities.items():
        if freq < min(1.6 * h_freq, 0.49 * sfreq):  # beyond that, the low-pass has removed it
            sections.append(signal.tf2sos(*signal.iirnotch(freq, quality, fs=sfreq)))
    n_padding = min(round(filter_padding(band) * sfreq), len(samples) - 1)
    return signal.sosfiltfilt(np.vstack(sections), samples, axis=0, padtype="even", padlen=n_padding)


@dataclass(frozen=True, eq=False)
class EvokedTrials:
    """The trials of a response. An average without its trials is given as one. The properties mask `times`."""

    trials: Array  # (n_trials, n_times, n_channels), volts
    times: Array
    sfreq: float
    span: TimeSpan
    h_freq: float  # of the low-pass, Hz

    @property
    def prestimulus(self) -> Array:
        """Before both the event and the span, where the noise is measured."""
        end = min(self.span[0], 0.0)
        return (self.times < end) & (self.times >= end - _MAX_PRESTIMULUS)

    @property
    def has_noise_sample(self) -> bool:
        """Whether there is enough time before the event to measure the noise on."""
        seconds = min(self.span[0], 0.0) - self.times[0]
        return bool(seconds >= max(MIN_PRESTIMULUS, _MIN_PRESTIMULUS_SAMPLES / self.sfreq) - 1e-9)

    @property
    def baseline(self) -> Array:
        return self.prestimulus & (self.times >= min(self.span[0], 0.0) - _BASELINE)

    @property
    def in_span(self) -> Array:
        """A span that is shorter than a sample gets the nearest one."""
        off_centre = np.abs(self.times - (self.span[0] + self.span[1]) / 2)
        half_width = max((self.span[1] - self.span[0]) / 2 + 1e-6, off_centre.min())
        return (off_centre <= half_width) & ~self.prestimulus


class WhitenedResponse(NamedTuple):
    """Noise alone has a variance of about 1 in every entry of `patterns`."""

    whitener: Array  # (rank, rank), from the sensor space
    average: Array  # (n_times, rank), less its baseline, through the whitener
    patterns: Array  # (n_components, rank): the span, with its noise made independent over time
    weights: Array  # (n_components,), up to 1: the amplitude that a response is expected to have in each
    single_trials: Array | None  # (n_trials, n_components, rank), whose sum is `patterns`
    residuals: Array | None  # their noise, as large as it would be in trials that the whitener had not seen
    understated: float = 1.0  # without trials, how many times more noise there usually is than the baseline shows

    def null_draws(self) -> Array:
        """(N_PERMUTATIONS, n_components, rank): what `patterns` might be if the event did nothing."""
        rng = np.random.default_rng(0)
        if self.residuals is None:
            variances = self.understated * np.exp(_UNDERSTATED_LOG_SD * rng.standard_normal((N_PERMUTATIONS, 1, 1)))
            return np.sqrt(variances) * rng.standard_normal((N_PERMUTATIONS, *self.patterns.shape))
        signs = rng.choice([-1.0, 1.0], (N_PERMUTATIONS, len(self.residuals)))
        return np.tensordot(signs, self.residuals, 1)


def whiten_response(response: EvokedTrials, space: SensorSpace) -> WhitenedResponse:
    """The span as a few scalp patterns, in units of the noise."""
    n_trials = len(response.trials)
    trials = response.trials @ space.basis.T
    trials -= trials[:, response.baseline].mean(axis=1, keepdims=True)

    # 1. Over the electrodes, against the time before the event.
    prestimulus = trials[:, response.prestimulus]
    prestimulus = prestimulus - prestimulus.mean(axis=1, keepdims=True)
    n_independent = n_trials * prestimulus.shape[1] / response.sfreq * min(response.h_freq, _NOISE_BANDWIDTH)
    min_variance = _MIN_NOISE * np.square(trials[:, response.in_span]).mean()
    whitener = _spatial_whitener(prestimulus.reshape(-1, space.rank), n_independent, min_variance, space)
    average = trials.mean(axis=0)

    # 2. Over time, against a 1/f spectrum and the trials' scatter around their mean.
    whitened = trials[:, response.prestimulus | response.in_span] @ whitener.T
    temporal_cov = _model_temporal_cov(response)
    if n_trials > 1:
        scatter = (whitened - whitened.mean(axis=0)).transpose(1, 0, 2).reshape(whitened.shape[1], -1)
        measured = scatter @ scatter.T / (space.rank * (n_trials - 1))
        shrinkage = len(measured) / (len(measured) + space.rank * n_trials / 4) / 4
        temporal_cov = (1 - shrinkage) * measured + shrinkage * temporal_cov
    components, weights = _temporal_components(temporal_cov, response.times[response.in_span], response.h_freq)
    single_trials = components @ whitened
    if n_trials == 1:
        understated = _UNDERSTATED_MIN + _UNDERSTATED_GROWTH * space.rank / n_independent
        return WhitenedResponse(whitener, average @ whitener.T, single_trials[0], weights, None, None, understated)

    # 3. Over the electrodes again: the slow noise that is left lies elsewhere on the head than the fast.
    refinement, single_trials, residuals = _whiten_by_residuals(single_trials, weights)
    whitener = refinement @ whitener
    patterns = single_trials.sum(axis=0)
    return WhitenedResponse(whitener, average @ whitener.T, patterns, weights, single_trials, residuals)


def whiten_by_model(response: EvokedTrials, space: SensorSpace) -> WhitenedResponse:
    """For a response whose noise cannot be measured. It is taken to be the modelled background, at a usual level."""
    average = response.trials.mean(axis=0) @ space.basis.T
    if response.baseline.sum() >= _MIN_BASELINE * response.sfreq:
        average -= average[response.baseline].mean(axis=0)
    span = average[response.in_span]
    rms = float(np.sqrt(np.square(span).mean()))
    if not 0 < rms < _MAX_CORRECTED:
        raise InputError(
            f"There is no time before the event to take a baseline from, and the span has {1e6 * rms:,.0f} µV, which "
            "is no baseline-corrected response. Cut the epochs from 0.2 s before the event, or earlier."
        )
    whitener = cholesky_whitener(space.background) * _ASSUMED_SNR / rms
    _, sizes, directions = np.linalg.svd(span @ whitener.T / np.sqrt(len(span)), full_matrices=False)
    patterns = (sizes[:, None] * directions)[:_MAX_COMPONENTS]
    return WhitenedResponse(whitener, average @ whitener.T, patterns, np.ones(len(patterns)), None, None)


def _spatial_whitener(noise: Array, n_independent: float, min_variance: float, space: SensorSpace) -> Array:
    """For `noise` (n_samples, rank). The fewer independent samples it has, the more its covariance leans on a model."""
    measured = noise.T @ noise / len(noise) + min_variance * np.eye(space.rank)
    relative = linalg.eigvalsh(measured, space.background)
    level = float(np.median(relative))
    if n_independent < 2 * space.rank:  # most eigenvalues are then near zero
        level = max(level, 0.5 * float(relative.mean()))
    shrinkage = np.clip(space.rank / (space.rank + n_independent), 0.1, 0.9)
    model = level * (space.background + _EOG_WEIGHT * shrinkage * space.eog_cov())
    return cholesky_whitener((1 - shrinkage) * measured + shrinkage * model)


def _model_temporal_cov(response: EvokedTrials) -> Array:
    """The covariance of EEG with a 1/f spectrum, less its baseline, over the time before the event and the span.

    Its variance before the event is 1.
    """
    used = response.prestimulus | response.in_span
    rows = np.flatnonzero(used)
    lags = np.arange(np.ptp(rows) + 1) / response.sfreq
    freqs = np.linspace(0, min(response.h_freq, response.sfreq / 2), 400)
    autocovariance = np.cos(2 * np.pi * np.outer(lags, freqs)) @ (freqs + 1) ** -_NOISE_EXPONENT
    cov = autocovariance[np.abs(rows[:, None] - rows)]

    prestimulus = response.prestimulus[used]
    prestimulus_variance = cov[0, 0] - cov[np.ix_(prestimulus, prestimulus)].mean()
    baseline = response.baseline[used]
    subtract_baseline = np.eye(len(cov)) - baseline / baseline.sum()
    return np.asarray(subtract_baseline @ cov @ subtract_baseline.T / prestimulus_variance)


def _temporal_components(cov: Array, times: Array, h_freq: float) -> tuple[Array, Array]:
    """Rows that take components from the samples before the event and in the span, and their weights.

    `cov` is the noise's covariance over those samples; the last are the span's, at `times`. What the earlier samples
    predict of the noise is subtracted, and the components are those in which a smooth response stands out most.
    """
    n_before = len(cov) - len(times)
    cov = cov + _WHITE_FLOOR * cov.diagonal().mean() * np.eye(len(cov))
    predictor = np.linalg.solve(cov[:n_before, :n_before], cov[:n_before, n_before:]).T
    innovation = np.hstack([-predictor, np.eye(len(times))])

    width = min(_SMOOTHNESS, 1 / h_freq, np.ptp(times) / 2 + 1e-6)
    response_cov = np.exp(-0.5 * np.square((times[:, None] - times) / width))
    gains, shapes = linalg.eigh(response_cov, innovation @ cov @ innovation.T)
    kept = np.flatnonzero(gains > _MIN_COMPONENT_GAIN * gains[-1])[-_MAX_COMPONENTS:]
    return shapes[:, kept].T @ innovation, np.sqrt(gains[kept] / gains[-1])


def _whiten_by_residuals(single_trials: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Weight `single_trials` (n_trials, n_components, rank) for their mean, and whiten against that mean's noise.

    Returns the whitener, the weighted and whitened trials, and the noise in each of them.
    """
    n_trials, _, rank = single_trials.shape
    noisiness = np.square(single_trials - single_trials.mean(axis=0)).mean(axis=(1, 2))
    shares = 1 / (noisiness + np.median(noisiness) + 1e-12)
    shares = (shares / shares.sum())[:, None, None]
    weighted = single_trials * shares
    residuals = weighted - weighted.sum(axis=0) * shares

    rows = (residuals * weights[:, None]).reshape(-1, rank) / np.linalg.norm(weights)
    shrinkage = rank / (rank + (n_trials - 1) * np.square(weights).sum())
    mean_variance = max(np.square(rows).sum() / rank, 1e-9 / n_trials)
    whitener = cholesky_whitener((1 - shrinkage) * rows.T @ rows + shrinkage * mean_variance * np.eye(rank))

    # The whitener was fitted to these same residuals, which shrinks each by its leverage.
    leverages = (1 - shrinkage) * np.square(rows @ whitener.T).sum(axis=1).reshape(n_trials, -1, 1)
    noise = residuals * np.sqrt(n_trials / (n_trials - 1)) if n_trials >= _MIN_RESIDUAL_TRIALS else weighted
    return whitener, weighted @ whitener.T, noise @ whitener.T / (1 - leverages)
