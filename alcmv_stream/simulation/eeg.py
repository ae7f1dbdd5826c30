"""A head that the template is wrong about, and that takes a moment to build: three nested spheres."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array

# JOINED simulate.courses
# Endless random time courses. Each goes on from call to call, whatever the chunk sizes.


def pink_sos(sfreq: float) -> Array:
    """A filter whose power falls as 1/f between 1 and 60 Hz: poles and zeros take turns."""
    zeros = -2 * np.pi * np.array([2.5, 15.0])
    poles = -2 * np.pi * np.array([1, 6, 40.0])
    return signal.zpk2sos(*signal.bilinear_zpk(zeros, poles, 1, sfreq))


def lowpass_sos(sfreq: float, hertz: float) -> Array:
    """A filter that leaves only what is slower than `hertz`."""
    return signal.butter(2, hertz, fs=sfreq, output="sos")


class FilteredNoise:
    """Gaussian noise of unit variance through a filter."""

    def __init__(self, sos: Array, width: int, sfreq: float, rng: np.random.Generator) -> None:
        self._sos = sos
        self._width = width
        self._rng = rng
        self._state = np.zeros((len(sos), 2, width))
        settle = round(4 * sfreq)
        self._gain = np.linalg.norm(signal.sosfilt(sos, signal.unit_impulse(settle)))
        self(settle)

    def __call__(self, n: int) -> Array:
        white = self._rng.standard_normal((n, self._width))
        if n == 0:
            return white
        coloured, self._state = signal.sosfilt(self._sos, white, axis=0, zi=self._state)
        return coloured / self._gain


class RandomEvents:
    """Waveforms (n_samples, width) from `draw`, at random times, with zeros between them.

    They start `apart` seconds from each other on average.
    """

    def __init__(
        self, draw: Callable[[], Array], width: int, apart: float, sfreq: float, rng: np.random.Generator
    ) -> None:
        self._draw = draw
        self._apart = apart * sfreq
        self._rng = rng
        self._ahead = np.zeros((0, width))  # what has begun, from the next sample on
        self._next = self._pause()

    def start(self, waveform: Array, at: int = 0) -> None:
        """Add one that begins `at` samples from now."""
        self._reach(at + len(waveform))
        self._ahead[at : at + len(waveform)] += waveform

    def __call__(self, n: int) -> Array:
        while self._next < n:
            self.start(self._draw(), self._next)
            self._next += self._pause()
        self._next -= n
        self._reach(n)
        now = self._ahead[:n]
        self._ahead = self._ahead[n:]
        return now

    def _pause(self) -> int:
        return 1 + int(self._rng.gamma(2, self._apart / 2))

    def _reach(self, n: int) -> None:
        if n > len(self._ahead):
            self._ahead = np.vstack([self._ahead, np.zeros((n - len(self._ahead), self._ahead.shape[1]))])


def tapered_boxcar(seconds: float, ramp: float, sfreq: float) -> Array:
    """Rises smoothly from 0 to 1 in `ramp` seconds, stays, and is back at 0 after `seconds` in all."""
    t = np.arange(max(round(seconds * sfreq), 1)) / sfreq
    return np.sin(np.pi / 2 * np.clip(np.minimum(t, seconds - t) / ramp, 0, 1)) ** 2


# JOINED simulate.eeg
# Dipoles in a brain-like background.


BACKGROUND_RMS = 10e-6  # volts
SENSOR_SHARE = 0.05  # of the background's power is independent noise at each electrode


class EegSimulator:
    """The parts of a simulated recording. Each goes on from call to call, whatever the chunk sizes."""

    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        self.head = head
        self.sfreq = sfreq
        self._seed = seed
        k = len(head.channels)
        # Independent dipoles at every voxel have the covariance G·Gᵀ, so k of its components stand for them.
        gain = head.gain.reshape(k, -1).astype(float)
        gain -= gain.mean(axis=0)
        values, vectors = np.linalg.eigh(gain @ gain.T)
        self._mixing = (vectors * np.sqrt(np.maximum(values, 0) / values.mean())) @ vectors.T
        self._brain = FilteredNoise(pink_sos(sfreq), k, sfreq, np.random.default_rng([seed, 0]))
        self._sensors = np.random.default_rng([seed, 1])
        self._rhythms: dict[tuple[tuple[float, float], int], FilteredNoise] = {}

    def background(self, n: int) -> Array:
        """The next (n, n_channels) volts of activity from the whole brain, with sensor noise."""
        brain = self._brain(n) @ self._mixing
        sensors = self._sensors.standard_normal(brain.shape)
        return BACKGROUND_RMS * (np.sqrt(1 - SENSOR_SHARE) * brain + np.sqrt(SENSOR_SHARE) * sensors)

    def outward(self, voxel: int) -> Array:
        """The unit vector from the middle of the brain through a voxel."""
        outward = self.head.positions_mm[voxel] - self.head.positions_mm.mean(axis=0)
        return outward / np.linalg.norm(outward)

    def dipole(self, voxel: int, orientation: Array | None = None) -> Array:
        """The average-referenced pattern (n_channels,) of a dipole, in V per A·m. By default it points outward."""
        pattern = self.head.gain[:, voxel] @ (self.outward(voxel) if orientation is None else orientation)
        return pattern - pattern.mean()

    def rhythm(self, n: int, band: tuple[float, float], key: int = 0) -> Array:
        """The next (n,) samples, of unit variance, of the random rhythm in `band` that `key` names."""
        if (band, key) not in self._rhythms:
            sos = signal.butter(4, band, "bandpass", fs=self.sfreq, output="sos")
            rng = np.random.default_rng([self._seed, 2, key, round(100 * band[0]), round(100 * band[1])])
            self._rhythms[band, key] = FilteredNoise(sos, 1, self.sfreq, rng)
        return self._rhythms[band, key](n)[:, 0]


class SimulatedSources(NamedTuple):
    samples: Array  # (n_samples, n_channels), volts
    courses: Array  # (n_sources, n_samples), nA·m
    orientations: Array  # (n_sources, 3)


def simulate_sources(
    head: LeadField,
    voxels: Sequence[int],
    seconds: float,
    sfreq: float = 250.0,
    snr: float = 1.0,
    band: tuple[float, float] = (8.0, 13.0),
    seed: int = 0,
) -> SimulatedSources:
    """Independent rhythms in `band` at `voxels`, pointing anywhere, in a background.

    `snr` is each source's RMS at the electrodes over the background's RMS between 4 and 40 Hz.
    """
    simulator = EegSimulator(head, sfreq, seed)
    n = round(seconds * sfreq)
    samples = simulator.background(n)
    sos = signal.butter(4, (4, min(40, 0.45 * sfreq)), "bandpass", fs=sfreq, output="sos")
    level = snr * signal.sosfilt(sos, samples - samples.mean(axis=1, keepdims=True), axis=0).std()
    orientations = np.random.default_rng([seed, 3]).standard_normal((len(voxels), 3))
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    courses = np.empty((len(voxels), n))
    for i, voxel in enumerate(voxels):
        pattern = simulator.dipole(voxel, orientations[i])
        courses[i] = simulator.rhythm(n, band, i) * level / pattern.std()
        samples += np.outer(courses[i], pattern)
    return SimulatedSources(samples, courses * 1e9, orientations)


# JOINED simulate.tour
# One rhythm that moves from place to place.


# MNI mm: the left hand area, right visual cortex, left frontal, the right hand area, left temporal, right parietal.
MOVING_SOURCE_MNI_MM = ((-40, -20, 55), (20, -90, 10), (-35, 40, 25), (40, -20, 55), (-55, -25, 5), (40, -60, 45))
_FADE = 0.1  # seconds; a sudden move would be a step, and count as an artifact
_STRENGTH = 1.2  # its RMS at the electrodes, over the background's


class MovingSource:
    """It stays `stay` seconds at each stop, counted from the first sample. `kind` makes the rest of the EEG."""

    def __init__(
        self,
        head: LeadField,
        sfreq: float,
        band: tuple[float, float],
        stay: float,
        kind: type[EegSimulator] = EegSimulator,
    ) -> None:
        self._simulator = kind(head, sfreq)
        self._stay = stay
        self._voxels = [int(np.linalg.norm(head.positions_mm - stop, axis=1).argmin()) for stop in MOVING_SOURCE_MNI_MM]
        patterns = np.array([self._simulator.dipole(voxel) for voxel in self._voxels])
        self._patterns = _STRENGTH * BACKGROUND_RMS * patterns / patterns.std(axis=1, keepdims=True)
        alpha = max(band[0], 8.0), min(band[1], 13.0)
        self._band = alpha if alpha[0] + 1 < alpha[1] else (min(band[0], 0.4 * sfreq), min(band[1], 0.45 * sfreq))
        self._start = math.inf

    def begin(self, t: float) -> None:
        """Go back to the first stop, and count from this time."""
        self._start = t

    def at(self, t: float) -> tuple[int, float]:
        """The voxel at a time, and since when it has been there."""
        start = min(self._start, t)
        visit = int((t - start) // self._stay)
        return self._voxels[visit % len(self._voxels)], start + visit * self._stay

    def volts(self, n: int, t: float) -> Array:
        """The next `n` samples, of which the first is taken at `t`."""
        if self._start == math.inf:
            self.begin(t)
        times = t + np.arange(n) / self._simulator.sfreq
        visits, phases = np.divmod(times - self._start, self._stay)
        patterns = self._patterns[visits.astype(int) % len(self._patterns)]
        course = self._simulator.rhythm(n, self._band) * np.minimum(np.minimum(phases, self._stay - phases) / _FADE, 1)
        return self._simulator.background(n) + course[:, None] * patterns


# JOINED simulate.spheres
# A head that the template is wrong about, and that takes a moment to build: three nested spheres.


# The ellipsoid that is squeezed into the sphere, in MNI mm. It follows the template's scalp.
_CENTRE = np.array([0.0, -17.0, 5.0])
_AXES = np.array([85.0, 103.0, 95.0])
_SKULL = (0.87, 0.92)  # its inner and outer radius, over the scalp's
# S/m of brain and scalp, and the skull's over it
_CONDUCTIVITY = 0.3
_SKULL_RATIO = 1 / 40
_TERMS = 50


def mismatched_sphere_head(head: LeadField, seed: int = 0) -> LeadField:
    """The voxels and electrodes of a template head, with the fields of another shape, skull and fit of the cap.

    The cap is turned by about 3 degrees, and each electrode is about 4 mm off besides.
    """
    rng = np.random.default_rng([seed, 5])
    radius = _AXES.mean()
    electrodes = (head.electrodes_mm - _CENTRE) / _AXES
    electrodes += np.cross(rng.normal(0, 0.03, 3), electrodes) + rng.normal(0, 3 / radius, electrodes.shape)
    electrodes /= np.linalg.norm(electrodes, axis=1, keepdims=True)
    sources = (head.positions_mm - _CENTRE) / _AXES
    sources /= np.maximum(np.linalg.norm(sources, axis=1, keepdims=True) / (_SKULL[0] - 0.03), 1)
    gain = sphere_gain(electrodes, sources) / (radius / 1000) ** 2
    return replace(head, gain=gain - gain.mean(axis=0))


def sphere_gain(electrodes: Array, sources: Array) -> Array:
    """(n_electrodes, n_sources, 3) V per A·m, on a scalp of radius 1 m: the series in Legendre polynomials."""
    eccentricity = np.maximum(np.linalg.norm(sources, axis=1), 1e-12)
    outward = sources / eccentricity[:, None]
    cosine = electrodes @ outward.T
    before = np.ones_like(cosine)
    legendre = cosine
    slope = np.ones_like(cosine)
    radial = np.zeros_like(cosine)
    tangential = np.zeros_like(cosine)
    for n in range(1, _TERMS + 1):
        weight = (2 * n + 1) / n * _through_skull(n) * eccentricity ** (n - 1)
        radial += n * weight * legendre
        tangential += weight * slope
        slope = cosine * slope + (n + 1) * legendre
        before, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * before) / (n + 1)
    gain = (radial - cosine * tangential)[..., None] * outward + tangential[..., None] * electrodes[:, None]
    return gain / (4 * np.pi * _CONDUCTIVITY)


def _through_skull(n: int) -> float:
    """The share of the nth term that the skull lets pass."""
    inner = _SKULL[0] ** (2 * n + 1)
    outer = _SKULL[1] ** (2 * n + 1)
    ratio = _SKULL_RATIO
    mixed = (n + 1) * ratio + n
    divisor = mixed * (n * ratio / (n + 1) + 1 + (1 - ratio) * (inner - outer)) - n * (1 - ratio) ** 2 * inner / outer
    return ratio * (2 * n + 1) ** 2 / ((n + 1) * divisor)
