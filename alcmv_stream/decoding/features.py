"""The decoders' features, the same in training and in use: log band powers of sources over the last second.

`BandWindows` serves both kinds of decoder. The rest belongs to the decoder of hands, whose features are the
deviations of the motor sources' log power from a running baseline (ERD and ERS), which needs no labels.
Positions are MNI millimetres.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.lcmv import lcmv_power
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array

Bands = tuple[tuple[float, float], ...]

# Stored decoders depend on these constants. They were chosen by their scores on the five people of eegmmidb/.
WINDOW_SECONDS = 1.0
DECISION_PERIOD = 0.25  # seconds between windows
FILTER_BANDS = ((8.0, 13.0), (13.0, 30.0), (8.0, 30.0))  # Hz, for fixed filters
HAND_BANDS = ((8.0, 30.0), (7.0, 10.0), (10.0, 14.0), (14.0, 20.0), (20.0, 30.0))  # Hz, for hands; the last shows EMG
BASELINE_MEMORY = 90.0  # seconds, the time constant of the running baseline
_BASELINE_LOADING = 0.2  # the share of the baseline's covariance that is added to a window's
_SENSOR_LOADING = 0.1  # the diagonal loading, over the median electrode's baseline power
_DEVIATION_LIMIT = 1.5  # natural log units, within which a deviation is softly clipped
_SHELL_CENTRE = np.array([0.0, -18.0, 10.0])  # of the sphere that the motor sources lie on
_SHELL_RADIUS = 60.0
_SOURCE_SPACING = 15.0

# Chosen, not fitted.
BASELINE_SETTLING = 5.0  # seconds before the baseline can be relied on
MAX_HAND_ELECTRODES = 64  # of a denser cap, so that a decision costs the same on any
NEAR_HAND_MM = 42.0  # each hand area needs one electrode this near to the scalp above it, which is C3 or C4,
AROUND_HAND_MM = 58.0  # or two this near
MAX_EDGE = 0.48  # the highest band edge, over the sampling rate
_OUTLIER_LOG_POWER = np.log(16)  # a window whose power is off by more than this stays out of the baseline
_EMG_RATIO = 3.0  # of the highest band's total power over its baseline, beyond which a window holds muscle
_INTERPOLATION_LOADING = 0.03  # over the mean variance of the expected covariance
_LOWEST_ELECTRODE = -25.0  # the height below which a dense cap's electrodes are on the face and neck

_BUTTER_ORDER = 3
_INFINITE_NOISE = 1e7  # the variance given to bad electrodes and to the reference, which takes them out
_ABOVE_HANDS = np.array([[-66.0, -12.0, 64.0], [66.0, -12.0, 64.0]])
_TILTS = np.array([[1, 0, 0], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]])  # as (outward, forward, sideways)


class BandWindows:
    """Filters the broadband signal causally into bands, and keeps the last second of each.

    `samples` (n_bands, n_times, n_channels) and `usable` (n_times,) are the newest window. With `columns`, it holds
    only those channels.
    """

    def __init__(self, bands: Bands, n_channels: int, sfreq: float, columns: list[int] | None = None) -> None:
        highest = max(high for _, high in bands)
        if highest >= sfreq / 2:
            raise InputError(f"The decoder needs a sampling rate above {2 * highest:g} Hz, but it is {sfreq:g} Hz.")
        n_times = round(WINDOW_SECONDS * sfreq)
        self.samples = np.zeros((len(bands), n_times, n_channels))
        self.usable = np.zeros(n_times, bool)
        self._sos = [signal.butter(_BUTTER_ORDER, band, "bandpass", fs=sfreq, output="sos") for band in bands]
        self._zi = np.zeros((len(bands), _BUTTER_ORDER, 2, n_channels))
        self._picks = slice(None) if columns is None else np.array(columns)
        self._period = DECISION_PERIOD * sfreq
        self._pending: list[tuple[Array, Array]] = []  # samples and their usability, not yet filtered
        self._n_seen = 0
        self._n_since_gap = 0
        self._n_since_silence = 0

    @property
    def alive(self) -> bool:
        """Whether the input was never dead in the newest window."""
        return self._n_since_silence >= len(self.usable)

    def add(self, frame: Frame) -> bool:
        """Take a frame. True when a window is due, and holds no gap."""
        n_new = len(frame.usable)
        n_times = len(self.usable)
        self._pending.append((frame.broadband.copy(), frame.usable.copy()))
        self._n_since_gap = n_new if frame.after_gap else self._n_since_gap + n_new
        self._n_since_silence = 0 if frame.silent else self._n_since_silence + n_new
        self._n_seen += n_new
        if self._n_seen // self._period == (self._n_seen - n_new) // self._period:
            return False
        broadband, usable = (np.concatenate(parts) for parts in zip(*self._pending, strict=True))
        self._pending.clear()
        for band, sos in enumerate(self._sos):
            filtered, self._zi[band] = signal.sosfilt(sos, broadband[:, self._picks], axis=0, zi=self._zi[band])
            self.samples[band] = np.concatenate([self.samples[band], filtered])[-n_times:]
        self.usable = np.concatenate([self.usable, usable])[-n_times:]
        return self._n_since_gap >= n_times and not frame.silent


def interpolation_matrix(brain_cov: Array, good: Array) -> Array:
    """The matrix (n_channels, n_channels) that interpolates bad electrodes, and takes the average reference.

    This is ordinary kriging with `brain_cov`, the covariance that EEG is expected to have. Each bad electrode's
    weights sum to 1, so the input may have any reference.
    """
    n_good = int(good.sum())
    n_bad = len(good) - n_good
    loaded = brain_cov[np.ix_(good, good)] + _INTERPOLATION_LOADING * np.eye(n_good)
    system = np.block([[loaded, np.ones((n_good, 1))], [np.ones(n_good), 0]])
    targets = np.vstack([brain_cov[np.ix_(good, ~good)], np.ones((1, n_bad))])
    matrix = np.diag(good.astype(float))
    matrix[np.ix_(~good, good)] = np.linalg.solve(system, targets)[:n_good].T
    return matrix - matrix.mean(axis=0)


class MotorCap(NamedTuple):
    """The electrodes that the decoder of hands uses."""

    columns: list[int]  # their indices among the head's channels
    electrodes_mm: Array  # (n_channels, 3), on the template's scalp
    patterns: Array  # (n_sources, n_channels), each source's scalp pattern, of unit length
    brain_cov: Array  # (n_channels, n_channels), the covariance that EEG is expected to have


def motor_sources() -> tuple[Array, Array]:
    """The positions and unit orientations, each (n_sources, 3), of dipoles on a shell through both hand areas.

    The second half is the first half's mirror image, on the right. Each position has a radial dipole and four that
    are tilted by 45°, because the folding of the person's cortex is unknown.
    """
    directions = []
    for forward in np.arange(-2, 2) * _SOURCE_SPACING / _SHELL_RADIUS:
        for lateral in np.arange(1.5, 5) * _SOURCE_SPACING / _SHELL_RADIUS / np.cos(forward):
            directions.append([np.cos(forward) * np.sin(lateral), np.sin(forward), np.cos(forward) * np.cos(lateral)])
    radial = np.array([direction for direction in directions if direction[2] > 1 / 3])
    anterior = _normalize([0, 1, 0] - radial * radial[:, 1:2])
    axes = np.stack([radial, anterior, np.cross(radial, anterior)], axis=1)
    positions = np.repeat(_SHELL_CENTRE + _SHELL_RADIUS * radial, len(_TILTS), axis=0)
    orientations = _normalize(_TILTS @ axes).reshape(-1, 3)
    mirror = [-1, 1, 1]
    return np.vstack([positions * mirror, positions]), np.vstack([orientations * mirror, orientations])


def uncovered_sides(electrodes_mm: Array) -> list[str]:
    """The sides of the head, "left" and "right", whose hand area these electrodes miss."""
    distances = np.linalg.norm(electrodes_mm - _ABOVE_HANDS[:, None], axis=2)
    covered = (distances <= NEAR_HAND_MM).any(axis=1) | ((distances <= AROUND_HAND_MM).sum(axis=1) >= 2)
    return [side for side, is_covered in zip(("left", "right"), covered, strict=True) if not is_covered]


def pick_motor_electrodes(electrodes_mm: Array) -> list[int]:
    """All electrodes, or of a dense cap a farthest-point sample that starts over the hands and spares the face."""
    if len(electrodes_mm) <= MAX_HAND_ELECTRODES:
        return list(range(len(electrodes_mm)))
    heights = electrodes_mm[:, 2]
    candidates = np.flatnonzero(heights >= min(_LOWEST_ELECTRODE, np.sort(heights)[-MAX_HAND_ELECTRODES]))
    points = electrodes_mm[candidates]
    chosen = [int(np.linalg.norm(points - above, axis=1).argmin()) for above in _ABOVE_HANDS]
    distances = np.linalg.norm(points - points[chosen[0]], axis=1)
    while len(chosen) < MAX_HAND_ELECTRODES:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return sorted(set(candidates[chosen].tolist()))


class RunningBaseline:
    """Running means of normalized covariances and of logarithms, so that a strong window counts no more than others."""

    def __init__(self, n_bands: int, n_channels: int, n_sources: int) -> None:
        self.seconds = 0.0  # of signal that it has averaged
        self.normalized_covs = np.zeros((n_bands, n_channels, n_channels))  # each with a trace of 1
        self.log_levels = np.zeros(n_bands)  # of the median electrode's power
        self.log_powers = np.zeros((n_bands, n_sources))

    def covariances(self) -> Array:
        """The typical covariances (n_bands, n_channels, n_channels), in V²."""
        scales = np.exp(self.log_levels) / _median_variances(self.normalized_covs)
        return self.normalized_covs * scales[:, None, None]


class MotorPowers:
    """Follows the frames, and measures each motor source's log band power against the running baseline.

    The power of a source with pattern a is that of an LCMV beamformer on the window's own covariance C,
    1 / aᵀ(C + R)⁻¹a, which suppresses whatever else is active in that second, such as EMG. The loading R is a share of
    the baseline's covariance plus sensor noise.
    """

    def __init__(self, cap: MotorCap, bands: Bands, sfreq: float) -> None:
        n_channels = len(cap.columns)
        self.cap = cap
        self.bands = bands
        self.deviations = np.zeros((len(bands), len(cap.patterns)))  # of the newest window, in natural log units
        self.artifact = False  # the window holds one
        self.reliable = False  # the window is fit to act on
        clipped_bands = tuple((low, min(high, MAX_EDGE * sfreq)) for low, high in bands)
        self._windows = BandWindows(clipped_bands, n_channels, sfreq, cap.columns)
        self._sfreq = sfreq
        self._baseline = self._empty_baseline()
        self._outlier_seconds = 0.0  # for which every window has been an outlier
        self._set_good(np.ones(n_channels, bool))

    def add(self, frame: Frame) -> bool:
        """Take a frame. True when there are new `deviations`."""
        if not (self._windows.add(frame) and self._windows.alive):
            return False
        good = frame.good[self.cap.columns]
        if 2 * good.sum() < len(good):
            return False
        with single_threaded_blas():
            if (good != self._good).any():
                self._change_electrodes(good)
            return self._measure(max(DECISION_PERIOD, len(frame.usable) / self._sfreq), frame.trusted)

    def copy(self) -> "MotorPowers":
        """An independent copy that goes on from the present state."""
        return copy.deepcopy(self, {id(self.cap): self.cap})

    def _empty_baseline(self) -> RunningBaseline:
        return RunningBaseline(len(self.bands), len(self.cap.columns), len(self.cap.patterns))

    def _measure(self, seconds: float, trusted: bool) -> bool:
        covs = self._window_covariances()
        levels = _median_variances(covs)
        if not (levels > 0).all():
            return False
        log_levels = np.log(levels)
        is_outlier = self._track_outliers(log_levels, seconds)

        baseline = self._baseline
        rate = 0.0
        if not is_outlier:
            baseline.seconds += seconds
            rate = seconds / min(baseline.seconds, BASELINE_MEMORY)
        normalized = covs / np.einsum("bkk->b", covs)[:, None, None]
        baseline.normalized_covs += rate * (normalized - baseline.normalized_covs)
        baseline.log_levels += rate * (log_levels - baseline.log_levels)
        log_powers = self._log_powers(covs)
        baseline.log_powers += rate * (log_powers - baseline.log_powers)

        self.deviations = _DEVIATION_LIMIT * np.tanh((log_powers - baseline.log_powers) / _DEVIATION_LIMIT)
        self.artifact = not self._windows.usable.all()
        has_emg = covs[-1].trace() > _EMG_RATIO * baseline.covariances()[-1].trace()
        is_disturbed = is_outlier or self.artifact or has_emg
        is_settled = baseline.seconds >= BASELINE_SETTLING
        self.reliable = bool(trusted and self._covers_hands and is_settled and not is_disturbed)
        return True

    def _window_covariances(self) -> Array:
        samples = self._windows.samples
        if self._good.all():  # noqa: SIM108
            samples = samples - samples.mean(axis=2, keepdims=True)
        else:
            samples = samples @ self._interpolation.T
        return samples.transpose(0, 2, 1) @ samples / samples.shape[1]

    def _track_outliers(self, log_levels: Array, seconds: float) -> bool:
        """Whether this window is an outlier. A change that lasts, as when the cap is put on, restarts the baseline."""
        offset = abs(np.mean(log_levels - self._baseline.log_levels))
        is_outlier = bool(self._baseline.seconds > 0 and offset > _OUTLIER_LOG_POWER)
        self._outlier_seconds = self._outlier_seconds + seconds if is_outlier else 0.0
        if self._outlier_seconds >= BASELINE_SETTLING:
            self._baseline = self._empty_baseline()
            return False
        return is_outlier

    def _log_powers(self, covs: Array) -> Array:
        log_levels = self._baseline.log_levels
        steadied = covs + _BASELINE_LOADING * self._baseline.covariances()
        loaded = steadied / np.exp(log_levels)[:, None, None] + self._noise_cov
        return log_levels[:, None] + np.log(lcmv_power(self.cap.patterns, loaded))

    def _set_good(self, good: Array) -> None:
        self._good = good
        self._interpolation = interpolation_matrix(self.cap.brain_cov, good)
        self._noise_cov = np.diag(np.where(good, _SENSOR_LOADING, _INFINITE_NOISE)) + _INFINITE_NOISE / len(good)
        self._covers_hands = not uncovered_sides(self.cap.electrodes_mm[good])

    def _change_electrodes(self, good: Array) -> None:
        """Other electrodes give other powers. Shift the baseline alike, or the change would read as a hand."""
        baseline = self._baseline
        before = self._log_powers(baseline.covariances()) if baseline.seconds else None
        self._set_good(good)
        if before is not None:
            baseline.log_powers += self._log_powers(baseline.covariances()) - before


def _median_variances(covs: Array) -> Array:
    return np.median(np.einsum("bkk->bk", covs), axis=1)


def _normalize(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
