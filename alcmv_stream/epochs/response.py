"""An average response, and its span in units of the noise that the time before the event shows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.epochs.peaks import N_PERMUTATIONS
from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array

EVOKED_BAND = (0.5, 40.0)  # Hz
# seconds of an epoch before the event, and after the span
EPOCH_BEFORE = 0.4
EPOCH_AFTER = 0.25
SHORTEST_BEFORE = 0.045  # seconds that the noise can be judged on
LONGEST_SPAN = 2.0  # seconds
# seconds
_BASELINE = 0.2
_LONGEST_BEFORE = 1.0
_SMOOTH = 0.025  # seconds over which a response is expected to stay alike, unless the band reaches higher
_NEGLIGIBLE = 0.1  # of the power that it is expected to have in the best component
_FLOOR = 0.005  # of the noise's power, taken to be white, so that nothing is read into a filter's stop band
_CLEANEST = 1e-5  # of the span's power: the noise that even a simulation is taken to have
_MANY = 20  # trials, from which their scatter alone gives the null distribution
_MOST_COMPONENTS = 24
# An average's short baseline understates its noise. Fitted on real EEG: the least factor, its growth with the
# electrodes per independent sample, and the standard deviation of its logarithm.
_HIDDEN = 1.2
_GROWTH = 0.15
_SPREAD = 0.3


def filter_padding(band: tuple[float, float]) -> float:
    """The seconds of signal that the filter needs to each side."""
    return min(1.5 / band[0], 10.0) if band[0] else 0.1


def zero_phase_filter(samples: Array, sfreq: float, band: tuple[float, float]) -> Array:
    """Forwards and backwards, so that no latency moves. A lower edge of 0 means no high-pass."""
    sections = [signal.butter(4, min(band[1], 0.45 * sfreq), fs=sfreq, output="sos")]
    if band[0]:
        sections.append(signal.butter(2, band[0], "highpass", fs=sfreq, output="sos"))
    for mains in LINE_FREQS:
        if mains < min(1.6 * band[1], 0.49 * sfreq):
            sections.append(signal.tf2sos(*signal.iirnotch(mains, 10, fs=sfreq)))
    pad = min(round(filter_padding(band) * sfreq), len(samples) - 1)
    return signal.sosfiltfilt(np.vstack(sections), samples, axis=0, padtype="even", padlen=pad)


@dataclass(frozen=True, eq=False)
class EvokedTrials:
    """`trials` (n_trials, n_times, n_channels) are in volts. An average without its trials is given as one trial."""

    trials: Array
    times: Array
    sfreq: float
    span: TimeSpan
    highest: float  # Hz

    @property
    def before(self) -> Array:
        end = min(self.span[0], 0.0)
        return (self.times < end) & (self.times >= end - _LONGEST_BEFORE)

    @property
    def baseline(self) -> Array:
        return self.before & (self.times >= min(self.span[0], 0.0) - _BASELINE)

    @property
    def inside(self) -> Array:
        """A span that is shorter than a sample gets the nearest one."""
        away = np.abs(self.times - (self.span[0] + self.span[1]) / 2)
        return (away <= max((self.span[1] - self.span[0]) / 2 + 1e-6, away.min())) & ~self.before


class WhitenedResponse(NamedTuple):
    """Noise alone has a variance of about 1 in every entry of `patterns`."""

    whitener: Array  # (rank, rank), from the space's dimensions
    average: Array  # (n_times, rank), less its baseline, through the whitener
    patterns: Array  # (n_components, rank): the span, with its noise made independent over time
    weights: Array  # (n_components,), up to 1: the amplitude that a response is expected to have in each
    singles: Array | None  # (n_trials, n_components, rank), whose sum is `patterns`
    noises: Array | None  # the same, as they would be in trials that the whitener had not seen
    hidden: float = 1.0  # without trials, how much more noise there usually is than the baseline shows

    def draws(self) -> Array:
        """(DRAWS, n_components, rank): what `patterns` might be if the event did nothing."""
        rng = np.random.default_rng(0)
        if self.noises is None:
            sizes = np.sqrt(self.hidden * np.exp(_SPREAD * rng.standard_normal((N_PERMUTATIONS, 1, 1))))
            return sizes * rng.standard_normal((N_PERMUTATIONS, *self.patterns.shape))
        return np.tensordot(rng.choice([-1.0, 1.0], (N_PERMUTATIONS, len(self.noises))), self.noises, 1)


def whiten_response(response: EvokedTrials, space: SensorSpace) -> WhitenedResponse:
    n = len(response.trials)
    trials = response.trials @ space.basis.T
    trials -= trials[:, response.baseline].mean(axis=1, keepdims=True)
    quiet = trials[:, response.before] - trials[:, response.before].mean(axis=1, keepdims=True)
    independent = n * quiet.shape[1] / response.sfreq * min(response.highest, 40.0)
    least = _CLEANEST * np.square(trials[:, response.inside]).mean()
    whitener = _spatial_whitener(quiet.reshape(-1, space.rank), independent, least, space)
    average = trials.mean(axis=0)
    used = trials[:, response.before | response.inside] @ whitener.T
    temporal = _expected_over_time(response)
    if n > 1:
        scatter = (used - used.mean(axis=0)).transpose(1, 0, 2).reshape(used.shape[1], -1)
        measured = scatter @ scatter.T / (space.rank * (n - 1))
        doubt = len(measured) / (len(measured) + space.rank * n / 4) / 4
        temporal = (1 - doubt) * measured + doubt * temporal
    components, weights = _over_time(temporal, response.times[response.inside], response.highest)
    singles = components @ used
    if n == 1:
        hidden = _HIDDEN + _GROWTH * space.rank / independent
        return WhitenedResponse(whitener, average @ whitener.T, singles[0], weights, None, None, hidden)

    # A loud trial counts for less. The slow noise that is left also lies elsewhere on the head than the fast.
    loudness = np.square(singles - singles.mean(axis=0)).mean(axis=(1, 2))
    shares = 1 / (loudness + np.median(loudness) + 1e-12)
    singles *= (shares / shares.sum())[:, None, None]
    scatter = singles - singles.sum(axis=0) * (shares / shares.sum())[:, None, None]
    rows = (scatter * weights[:, None]).reshape(-1, space.rank) / np.linalg.norm(weights)
    doubt = space.rank / (space.rank + (n - 1) * np.square(weights).sum())
    spatial = (1 - doubt) * rows.T @ rows + doubt * np.eye(space.rank) * max(
        np.square(rows).sum() / space.rank, 1e-9 / n
    )
    again = linalg.inv(linalg.cholesky(spatial, lower=True))
    leverages = (1 - doubt) * np.square(rows @ again.T).sum(axis=1).reshape(n, -1, 1)
    noises = (scatter * np.sqrt(n / (n - 1)) if n >= _MANY else singles) @ again.T / (1 - leverages)
    singles = singles @ again.T
    whitener = again @ whitener
    return WhitenedResponse(whitener, average @ whitener.T, singles.sum(axis=0), weights, singles, noises)


def _spatial_whitener(quiet: Array, independent: float, least: float, space: SensorSpace) -> Array:
    """The fewer `independent` samples the noise was seen in, the more is taken from the model of the background."""
    measured = quiet.T @ quiet / len(quiet) + least * np.eye(space.rank)
    relative = linalg.eigvalsh(measured, space.background)
    level = max(float(np.median(relative)), 0.5 * float(relative.mean()) if independent < 2 * space.rank else 0.0)
    doubt = np.clip(space.rank / (space.rank + independent), 0.1, 0.9)
    model = level * (space.background + 3 * doubt * space.eyes())
    return linalg.inv(linalg.cholesky((1 - doubt) * measured + doubt * model, lower=True))


def _expected_over_time(response: EvokedTrials) -> Array:
    """The covariance of EEG with a 1/f spectrum, less its baseline, over the time before the event and the span.

    Its variance before the event is 1.
    """
    used = response.before | response.inside
    frequencies = np.linspace(0, min(response.highest, response.sfreq / 2), 400)
    rows = np.flatnonzero(used)
    lags = np.arange(np.ptp(rows) + 1)
    over_lags = np.cos(2 * np.pi * np.outer(lags / response.sfreq, frequencies)) @ (frequencies + 1) ** -1.3
    full = over_lags[np.abs(rows[:, None] - rows)]
    before = response.before[used]
    baseline = response.baseline[used]
    corrected = np.eye(len(full)) - baseline / baseline.sum()
    return np.asarray(corrected @ full @ corrected.T / (full[0, 0] - full[np.ix_(before, before)].mean()))


def _over_time(temporal: Array, times: Array, highest: float) -> tuple[Array, Array]:
    """Rows that take components from the samples before the event and in the span, and their weights.

    `temporal` is the noise's covariance over those samples; the last are the span's, at `times`. What the earlier
    samples predict of the noise is taken off, and the components are those in which a smooth response stands out.
    """
    n = len(temporal) - len(times)
    temporal = temporal + _FLOOR * temporal.diagonal().mean() * np.eye(len(temporal))
    unpredicted = np.hstack([-np.linalg.solve(temporal[:n, :n], temporal[:n, n:]).T, np.eye(len(times))])
    smooth = np.exp(-0.5 * np.square((times[:, None] - times) / min(_SMOOTH, 1 / highest, np.ptp(times) / 2 + 1e-6)))
    gains, shapes = linalg.eigh(smooth, unpredicted @ temporal @ unpredicted.T)
    kept = np.flatnonzero(gains > _NEGLIGIBLE * gains[-1])[-_MOST_COMPONENTS:]
    return shapes[:, kept].T @ unpredicted, np.sqrt(gains[kept] / gains[-1])
