"""How far each source's band power lies from what is usual for this person, which is learnt without labels."""

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array

# JOINED bci.decoder.windows
# The decoder's view of the signal, the same in training and in use: the last second, in a few bands.


Bands = tuple[tuple[float, float], ...]

FILTER_BANDS = ((8.0, 13.0), (13.0, 30.0), (8.0, 30.0))  # Hz
WINDOW_SECONDS = 1.0
DECISION_PERIOD = 0.25  # seconds between windows


class BandWindows:
    """`samples` (n_bands, n, n_channels) and `usable` (n,) are the newest window, of all electrodes or `columns`."""

    def __init__(self, bands: Bands, n_channels: int, sfreq: float, columns: list[int] | None = None) -> None:
        if (highest := max(high for _, high in bands)) >= sfreq / 2:
            raise InputError(f"The decoder needs a sampling rate above {2 * highest:g} Hz, but it is {sfreq:g} Hz.")
        self._filters = [signal.butter(3, band, "bandpass", fs=sfreq, output="sos") for band in bands]
        self._states = np.zeros((len(bands), 3, 2, n_channels))
        self.samples = np.zeros((len(bands), round(WINDOW_SECONDS * sfreq), n_channels))
        self.usable = np.zeros(round(WINDOW_SECONDS * sfreq), bool)
        self._pending: list[tuple[Array, Array]] = []
        self._columns = slice(None) if columns is None else np.array(columns)
        self._period = DECISION_PERIOD * sfreq
        self._seen = self._unbroken = self._living = 0

    @property
    def alive(self) -> bool:
        """The input was never dead in the newest window."""
        return self._living >= len(self.usable)

    def add(self, frame: Frame) -> bool:
        """Take a frame. True when a window is due, and holds no gap."""
        n = len(frame.usable)
        length = len(self.usable)
        self._pending.append((frame.broadband.copy(), frame.usable.copy()))
        self._unbroken = n + (0 if frame.after_gap else self._unbroken)
        self._living = 0 if frame.silent else self._living + n
        self._seen += n
        if self._seen // self._period == (self._seen - n) // self._period:
            return False
        new, usable = (np.concatenate(parts) for parts in zip(*self._pending, strict=True))
        self._pending.clear()
        for band, sos in enumerate(self._filters):
            passed, self._states[band] = signal.sosfilt(sos, new[:, self._columns], axis=0, zi=self._states[band])
            self.samples[band] = np.concatenate([self.samples[band], passed])[-length:]
        self.usable = np.concatenate([self.usable, usable])[-length:]
        return self._unbroken >= length and not frame.silent


def interpolation_matrix(spatial: Array, good: Array) -> Array:
    """The (k, k) matrix that fills in bad electrodes from the good ones, and takes the average reference.

    `spatial` is the covariance that EEG is expected to have.
    """
    k = len(good)
    n = int(good.sum())
    system = np.block([[spatial[np.ix_(good, good)] + 0.03 * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
    matrix = np.diag(good.astype(float))
    matrix[np.ix_(~good, good)] = np.linalg.solve(system, np.r_[spatial[np.ix_(good, ~good)], np.ones((1, k - n))])[
        :n
    ].T
    return matrix - matrix.mean(axis=0)


# JOINED bci.decoder.motor
# The sources that the decoder of hands listens to, and what it needs of a cap. Positions are MNI millimetres.


HAND_BANDS = ((8.0, 30.0), (7.0, 10.0), (10.0, 14.0), (14.0, 20.0), (20.0, 30.0))  # Hz
MAX_HAND_ELECTRODES = 64  # of a denser cap, so that a decision costs the same on any

# Each hand area needs one electrode NEAR the scalp above it, which is C3 or C4, or two AROUND it.
NEAR_HAND_MM = 42.0
AROUND_HAND_MM = 58.0
_ABOVE_HANDS = np.array([[-66.0, -12.0, 64.0], [66.0, -12.0, 64.0]])

_CENTRE = np.array([0.0, -18.0, 10.0])
_RADIUS = 60.0
_SPACING = 15.0
_TILTS = np.array([[1, 0, 0], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]])  # outward, forward, sideways


class MotorCap(NamedTuple):
    """The k electrodes that are used."""

    columns: list[int]  # among the head's
    electrodes_mm: Array  # (k, 3), on the template's scalp
    patterns: Array  # (n_sources, k): how each source shows there
    spatial: Array  # (k, k), the covariance that EEG is expected to have


def motor_sources() -> tuple[Array, Array]:
    """The places and unit directions, each (n_sources, 3), of dipoles in a sheet through both hand areas.

    The second half is the first half's mirror image, on the right. Each place has a dipole that points outward,
    and four that lean by 45°, because nobody knows how this person's cortex is folded.
    """
    places = []
    for forward in np.arange(-2, 2) * _SPACING / _RADIUS:
        for aside in np.arange(1.5, 5) * _SPACING / _RADIUS / np.cos(forward):
            places.append([np.cos(forward) * np.sin(aside), np.sin(forward), np.cos(forward) * np.cos(aside)])
    outward = np.array([place for place in places if place[2] > 1 / 3])
    ahead = _unit([0, 1, 0] - outward * outward[:, 1:2])
    axes = np.stack([outward, ahead, np.cross(outward, ahead)], axis=1)
    right = np.repeat(_CENTRE + _RADIUS * outward, len(_TILTS), axis=0), _unit(_TILTS @ axes).reshape(-1, 3)
    places_mm, directions = (np.vstack([half * [-1, 1, 1], half]) for half in right)
    return places_mm, directions


def uncovered_sides(electrodes_mm: Array) -> list[str]:
    """The sides of the head, "left" and "right", whose hand area these electrodes miss."""
    distances = np.linalg.norm(electrodes_mm - _ABOVE_HANDS[:, None], axis=2)
    covered = (distances <= NEAR_HAND_MM).any(axis=1) | ((distances <= AROUND_HAND_MM).sum(axis=1) >= 2)
    return [side for side, fine in zip(("left", "right"), covered, strict=True) if not fine]


def pick_motor_electrodes(electrodes_mm: Array) -> list[int]:
    """All electrodes, or of a dense cap the MOST_ELECTRODES that lie furthest apart, without face and neck."""
    if len(electrodes_mm) <= MAX_HAND_ELECTRODES:
        return list(range(len(electrodes_mm)))
    heights = electrodes_mm[:, 2]
    among = np.flatnonzero(heights >= min(-25.0, np.sort(heights)[-MAX_HAND_ELECTRODES]))
    points = electrodes_mm[among]
    chosen = [int(np.linalg.norm(points - above, axis=1).argmin()) for above in _ABOVE_HANDS]
    distances = np.linalg.norm(points - points[chosen[0]], axis=1)
    while len(chosen) < MAX_HAND_ELECTRODES:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return sorted(set(among[chosen].tolist()))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


# JOINED bci.decoder.powers
# How far each source's band power lies from what is usual for this person, which is learnt without labels.
#
# The power of a source with pattern a is that of an LCMV beamformer on the window's own covariance C,
# 1 / aᵀ(C + R)⁻¹a, which turns away from whatever else is active in that second, such as a muscle. R steadies it
# with some of the person's usual covariance, and with noise at each electrode.
#
# Stored decoders of version 2 depend on every number here.


BASELINE_MEMORY = 90.0  # seconds, the time constant of what is usual
BASELINE_SETTLING = 5.0  # seconds before what is usual can be relied on
# their shares in R
_USUAL = 0.2
_NOISE = 0.1
_IGNORED = 1e7  # the noise given to bad electrodes and to the reference, which takes them out
_WILD = np.log(16)  # a window whose power is off by more than this is not learnt from
_TENSE = 3.0  # times the usual power of the last and highest band, over all electrodes, is muscle
_LIMIT = 1.5  # a log power's deviation is softly held within this


class RunningBaseline:
    """Running means. Shapes and logarithms are averaged, so that a strong window counts no more than a weak one."""

    def __init__(self, n_bands: int, n_electrodes: int, n_sources: int) -> None:
        self.seconds = 0.0  # that have been learnt from
        self.shapes = np.zeros((n_bands, n_electrodes, n_electrodes))  # covariances with a trace of 1
        self.log_levels = np.zeros(n_bands)  # the median electrode's power
        self.log_powers = np.zeros((n_bands, n_sources))

    def covariances(self) -> Array:
        return self.shapes * (np.exp(self.log_levels) / _levels(self.shapes))[:, None, None]


class MotorPowers:
    """Follows the frames. `deviations` (n_bands, n_sources) are the newest window's, in natural log units."""

    def __init__(self, cap: MotorCap, bands: Bands, sfreq: float) -> None:
        self.cap = cap
        self.bands = bands
        k = len(cap.columns)
        self.deviations = np.zeros((len(bands), len(cap.patterns)))
        self.artifact = False  # the window holds one
        self.reliable = False  # the window is fit to act on
        self._windows = BandWindows(tuple((low, min(high, 0.48 * sfreq)) for low, high in bands), k, sfreq, cap.columns)
        self._sfreq = sfreq
        self._usual = RunningBaseline(len(bands), k, len(cap.patterns))
        self._wild = 0.0  # seconds for which every window has been
        self._use(np.ones(k, bool))

    def add(self, frame: Frame) -> bool:
        """Take a frame. True when there is a new window."""
        if not (self._windows.add(frame) and self._windows.alive):
            return False
        good = frame.good[self.cap.columns]
        if 2 * good.sum() < len(good):
            return False
        with single_threaded_blas():
            if (good != self._good).any():
                self._change_to(good)
            return self._measure(max(DECISION_PERIOD, len(frame.usable) / self._sfreq), frame.trusted)

    def copy(self) -> "MotorPowers":
        """One that goes on from here by itself."""
        return copy.deepcopy(self, {id(self.cap): self.cap})

    def _measure(self, seconds: float, trusted: bool) -> bool:
        samples = self._windows.samples
        samples = samples - samples.mean(axis=2, keepdims=True) if self._good.all() else samples @ self._filling.T
        covariances = samples.transpose(0, 2, 1) @ samples / samples.shape[1]
        levels = _levels(covariances)
        if not (levels > 0).all():
            return False
        wild = self._usual.seconds > 0 and abs(np.mean(np.log(levels) - self._usual.log_levels)) > _WILD
        self._wild = self._wild + seconds if wild else 0.0
        if self._wild >= BASELINE_SETTLING:  # what lasts is the new normal, as when the cap was only now put on
            self._usual = RunningBaseline(len(self.bands), len(self._good), len(self.cap.patterns))
            wild = False
        usual = self._usual
        usual.seconds += 0 if wild else seconds
        share = 0 if wild else seconds / min(usual.seconds, BASELINE_MEMORY)
        usual.shapes += share * (covariances / np.einsum("bkk->b", covariances)[:, None, None] - usual.shapes)
        usual.log_levels += share * (np.log(levels) - usual.log_levels)
        log_powers = self._log_powers(covariances)
        usual.log_powers += share * (log_powers - usual.log_powers)
        self.deviations = _LIMIT * np.tanh((log_powers - usual.log_powers) / _LIMIT)
        self.artifact = not self._windows.usable.all()
        disturbed = wild or self.artifact or covariances[-1].trace() > _TENSE * usual.covariances()[-1].trace()
        self.reliable = bool(trusted and self._covered and usual.seconds >= BASELINE_SETTLING and not disturbed)
        return True

    def _log_powers(self, covariances: Array) -> Array:
        usual = self._usual
        totals = (covariances + _USUAL * usual.covariances()) / np.exp(usual.log_levels)[:, None, None] + self._noise
        gains = [
            np.square(linalg.solve_triangular(root, self.cap.patterns.T, lower=True, check_finite=False)).sum(axis=0)
            for root in np.linalg.cholesky(totals)
        ]
        return usual.log_levels[:, None] - np.log(gains)

    def _use(self, good: Array) -> None:
        self._good, self._filling = good, interpolation_matrix(self.cap.spatial, good)
        self._noise = np.diag(np.where(good, _NOISE, _IGNORED)) + _IGNORED / len(good)
        self._covered = not uncovered_sides(self.cap.electrodes_mm[good])

    def _change_to(self, good: Array) -> None:
        """Other electrodes give other powers. Move the usual ones along, or the change would read as a hand."""
        usual = self._usual
        before = self._log_powers(usual.covariances()) if usual.seconds else None
        self._use(good)
        if before is not None:
            usual.log_powers += self._log_powers(usual.covariances()) - before


def _levels(covariances: Array) -> Array:
    return np.median(np.einsum("bkk->bk", covariances), axis=1)
