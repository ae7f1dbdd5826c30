"""Simulated EEG with known sources: random time courses, a brain-like background, and a mismatched head.

Every generator goes on from call to call, and gives the same samples whatever the chunk sizes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.forward.bem import HEAD_CENTRE
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.template import shipped_conductor
from alcmv_stream.results import Array

# All of these are chosen, not fitted.
BACKGROUND_RMS = 10e-6  # volts
SENSOR_SHARE = 0.05  # of the background's power is independent noise at each electrode
ALPHA_HZ = (8.0, 13.0)
SNR_BAND_HZ = (4, 40)  # in which a source is compared with the background
PINK_ZEROS_HZ = (2.5, 15.0)
PINK_POLES_HZ = (1.0, 6.0, 40.0)
FILTER_SETTLING_S = 4
# The left hand area, right visual cortex, left frontal, the right hand area, left temporal, and right parietal.
MOVING_SOURCE_MNI_MM = ((-40, -20, 55), (20, -90, 10), (-35, 40, 25), (40, -20, 55), (-55, -25, 5), (40, -60, 45))
MOVING_SOURCE_SNR = 1.2  # its RMS at the electrodes, over the background's
MOVING_SOURCE_FADE_S = 0.1  # a sudden move would be a step, and count as an artifact
# The head of three spheres. An ellipsoid that follows the template's scalp, in MNI mm, is squeezed into the outer one.
SCALP_CENTRE_MM = np.array([0.0, -17.0, 5.0])
SCALP_SEMIAXES_MM = np.array([85.0, 103.0, 95.0])
SKULL_RADII = (0.87, 0.92)  # inner and outer, over the scalp's
MIN_SOURCE_DEPTH = 0.03  # under the skull, in the same unit
BRAIN_CONDUCTIVITY = 0.3  # S/m, of the scalp too
SKULL_CONDUCTIVITY_RATIO = 1 / 40
CAP_ROTATION_SD = 0.03  # radians about each axis
ELECTRODE_ERROR_SD_MM = 3  # along each axis
N_LEGENDRE_TERMS = 50
# The realistic head. Together these misplace a source about as far as the ten real heads of docs/validation.md do.
ASKEW_SD_DEG = 2.5  # of the cap, about each axis
SITE_ERROR_SD_MM = 2.5  # of each electrode, along each axis
BRAIN_SCALES = (0.92, 1.0)  # the range of the brain's size in its skull, along each axis


def pink_sos(sfreq: float) -> Array:
    """A filter whose power falls as 1/f between 1 and 60 Hz, because its poles and zeros alternate."""
    zeros = -2 * np.pi * np.array(PINK_ZEROS_HZ)
    poles = -2 * np.pi * np.array(PINK_POLES_HZ)
    return signal.zpk2sos(*signal.bilinear_zpk(zeros, poles, 1, sfreq))


def lowpass_sos(sfreq: float, cutoff_hz: float) -> Array:
    return signal.butter(2, cutoff_hz, fs=sfreq, output="sos")


def tapered_boxcar(seconds: float, ramp: float, sfreq: float) -> Array:
    """Rises smoothly from 0 to 1 in `ramp` seconds, stays, and is back at 0 after `seconds` in all."""
    times = np.arange(max(round(seconds * sfreq), 1)) / sfreq
    from_edge = np.minimum(times, seconds - times)
    return np.sin(np.pi / 2 * np.clip(from_edge / ramp, 0, 1)) ** 2


class FilteredNoise:
    """Independent Gaussian signals through a filter, each scaled to unit variance."""

    def __init__(self, sos: Array, n_signals: int, sfreq: float, rng: np.random.Generator) -> None:
        self._sos = sos
        self._n_signals = n_signals
        self._rng = rng
        self._state = np.zeros((len(sos), 2, n_signals))
        n_settling = round(FILTER_SETTLING_S * sfreq)
        self._gain = np.linalg.norm(signal.sosfilt(sos, signal.unit_impulse(n_settling)))
        self(n_settling)

    def __call__(self, n: int) -> Array:
        """The next (n, n_signals) samples."""
        white = self._rng.standard_normal((n, self._n_signals))
        if n == 0:
            return white
        coloured, self._state = signal.sosfilt(self._sos, white, axis=0, zi=self._state)
        return coloured / self._gain


class RandomEvents:
    """Waveforms (n_samples, n_signals) from `draw`, at random times, with zeros between them."""

    def __init__(
        self, draw: Callable[[], Array], n_signals: int, mean_interval_s: float, sfreq: float, rng: np.random.Generator
    ) -> None:
        self._draw = draw
        self._mean_interval = mean_interval_s * sfreq
        self._rng = rng
        self._pending = np.zeros((0, n_signals))  # the events that have begun, from the next sample on
        self._next_onset = self._draw_interval()

    def start(self, waveform: Array, onset: int = 0) -> None:
        """Add an event that begins `onset` samples from now."""
        end = onset + len(waveform)
        self._extend_to(end)
        self._pending[onset:end] += waveform

    def __call__(self, n: int) -> Array:
        """The next (n, n_signals) samples."""
        while self._next_onset < n:
            self.start(self._draw(), self._next_onset)
            self._next_onset += self._draw_interval()
        self._next_onset -= n
        self._extend_to(n)
        samples = self._pending[:n]
        self._pending = self._pending[n:]
        return samples

    def _draw_interval(self) -> int:
        return 1 + int(self._rng.gamma(2, self._mean_interval / 2))

    def _extend_to(self, n: int) -> None:
        if n > len(self._pending):
            self._pending = np.pad(self._pending, ((0, n - len(self._pending)), (0, 0)))


class EegSimulator:
    """The parts of a simulated recording: a background, dipoles' patterns, and rhythms."""

    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        self.head = head
        self.sfreq = sfreq
        self._seed = seed
        n_channels = len(head.channels)
        # Independent dipoles at every voxel have the covariance G·Gᵀ, so its square root stands for them all.
        gain = head.gain.reshape(n_channels, -1).astype(float)
        gain -= gain.mean(axis=0)
        eigenvalues, eigenvectors = np.linalg.eigh(gain @ gain.T)
        self._mixing = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0) / eigenvalues.mean())) @ eigenvectors.T
        self._brain = FilteredNoise(pink_sos(sfreq), n_channels, sfreq, np.random.default_rng([seed, 0]))
        self._sensor_rng = np.random.default_rng([seed, 1])
        self._rhythms: dict[tuple[tuple[float, float], int], FilteredNoise] = {}

    def background(self, n: int) -> Array:
        """The next (n, n_channels) volts of activity from the whole brain, with sensor noise."""
        brain = self._brain(n) @ self._mixing
        sensors = self._sensor_rng.standard_normal(brain.shape)
        return BACKGROUND_RMS * (np.sqrt(1 - SENSOR_SHARE) * brain + np.sqrt(SENSOR_SHARE) * sensors)

    def outward(self, voxel: int) -> Array:
        """The unit vector from the middle of the brain through a voxel."""
        outward = self.head.positions_mm[voxel] - self.head.positions_mm.mean(axis=0)
        return outward / np.linalg.norm(outward)

    def dipole(self, voxel: int, orientation: Array | None = None) -> Array:
        """The average-referenced pattern (n_channels,) of a dipole, in V per A·m. By default it points outward."""
        if orientation is None:
            orientation = self.outward(voxel)
        pattern = self.head.gain[:, voxel] @ orientation
        return pattern - pattern.mean()

    def rhythm(self, n: int, band: tuple[float, float], key: int = 0) -> Array:
        """The next (n,) samples, of unit variance, of a random rhythm in `band`. Each `key` has its own."""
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
    band: tuple[float, float] = ALPHA_HZ,
    seed: int = 0,
) -> SimulatedSources:
    """Independent rhythms in `band` at `voxels`, with random orientations, in a background.

    `snr` is each source's RMS at the electrodes over the background's RMS between 4 and 40 Hz.
    """
    simulator = EegSimulator(head, sfreq, seed)
    n_samples = round(seconds * sfreq)
    samples = simulator.background(n_samples)
    fmin, fmax = SNR_BAND_HZ
    sos = signal.butter(4, (fmin, min(fmax, 0.45 * sfreq)), "bandpass", fs=sfreq, output="sos")
    source_rms = snr * signal.sosfilt(sos, samples - samples.mean(axis=1, keepdims=True), axis=0).std()
    orientations = np.random.default_rng([seed, 3]).standard_normal((len(voxels), 3))
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    courses = np.empty((len(voxels), n_samples))
    for i, voxel in enumerate(voxels):
        pattern = simulator.dipole(voxel, orientations[i])
        courses[i] = simulator.rhythm(n_samples, band, i) * source_rms / pattern.std()
        samples += np.outer(courses[i], pattern)
    return SimulatedSources(samples, courses * 1e9, orientations)


class MovingSource:
    """One rhythm that visits `MOVING_SOURCE_MNI_MM` in turn, for `stay` seconds each. `kind` makes the background."""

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
        self._voxels = [int(np.linalg.norm(head.positions_mm - mni, axis=1).argmin()) for mni in MOVING_SOURCE_MNI_MM]
        patterns = np.array([self._simulator.dipole(voxel) for voxel in self._voxels])
        self._patterns = MOVING_SOURCE_SNR * BACKGROUND_RMS * patterns / patterns.std(axis=1, keepdims=True)
        # It is alpha where the analysed band holds over 1 Hz of that, and otherwise it fills the band.
        self._band = max(band[0], ALPHA_HZ[0]), min(band[1], ALPHA_HZ[1])
        if self._band[0] + 1 >= self._band[1]:
            self._band = min(band[0], 0.4 * sfreq), min(band[1], 0.45 * sfreq)
        self._start = math.inf

    def begin(self, t: float) -> None:
        """Go back to the first place, and count from this time. By default, the first sample's time counts."""
        self._start = t

    def at(self, t: float) -> tuple[int, float]:
        """The voxel at a time, and since when the source has been there."""
        start = min(self._start, t)
        n_moves = int((t - start) // self._stay)
        return self._voxels[n_moves % len(self._voxels)], start + n_moves * self._stay

    def volts(self, n: int, t: float) -> Array:
        """The next (n, n_channels) samples, of which the first is taken at `t`."""
        if self._start == math.inf:
            self.begin(t)
        times = t + np.arange(n) / self._simulator.sfreq
        n_moves, since_move = np.divmod(times - self._start, self._stay)
        patterns = self._patterns[n_moves.astype(int) % len(self._patterns)]
        fade = np.minimum(np.minimum(since_move, self._stay - since_move) / MOVING_SOURCE_FADE_S, 1)
        course = self._simulator.rhythm(n, self._band) * fade
        return self._simulator.background(n) + course[:, None] * patterns


def realistic_head(head: LeadField, seed: int = 0) -> LeadField:
    """The voxels and electrodes of a template head, with the fields of a person whom the template fits as it does most.

    It is the template's three-layer BEM, with a brain of other proportions, a cap that sits askew, and electrodes off
    their sites. The result is cached on disk.
    """
    rng = np.random.default_rng([seed, 6])
    askew = Rotation.from_rotvec(rng.normal(0, ASKEW_SD_DEG, 3), degrees=True)
    electrodes = HEAD_CENTRE + askew.apply(head.electrodes_mm / 1000 - HEAD_CENTRE)
    electrodes += rng.normal(0, SITE_ERROR_SD_MM / 1000, electrodes.shape)
    scales = rng.uniform(*BRAIN_SCALES, 3)
    sources = HEAD_CENTRE + scales * (head.positions_mm / 1000 - HEAD_CENTRE)

    def compute() -> dict[str, Array]:
        return {"gain": shipped_conductor().lead_field(electrodes, sources)[0].astype(np.float32)}

    key = electrodes.round(5).tolist(), scales.tolist(), head.n_voxels, sources.sum(axis=0).round(3).tolist()
    return replace(head, gain=cached_arrays("simulated-head", key, compute)["gain"])


def mismatched_sphere_head(head: LeadField, seed: int = 0) -> LeadField:
    """The voxels and electrodes of a template head, with the fields of three nested spheres, which are quick to build.

    The cap is turned by about 3 degrees, and each electrode is about 4 mm off besides.
    """
    rng = np.random.default_rng([seed, 5])
    radius_mm = SCALP_SEMIAXES_MM.mean()
    electrodes = (head.electrodes_mm - SCALP_CENTRE_MM) / SCALP_SEMIAXES_MM
    rotation = np.cross(rng.normal(0, CAP_ROTATION_SD, 3), electrodes)
    electrodes += rotation + rng.normal(0, ELECTRODE_ERROR_SD_MM / radius_mm, electrodes.shape)
    electrodes /= np.linalg.norm(electrodes, axis=1, keepdims=True)
    sources = (head.positions_mm - SCALP_CENTRE_MM) / SCALP_SEMIAXES_MM
    max_eccentricity = SKULL_RADII[0] - MIN_SOURCE_DEPTH
    sources /= np.maximum(np.linalg.norm(sources, axis=1, keepdims=True) / max_eccentricity, 1)
    gain = sphere_gain(electrodes, sources) / (radius_mm / 1000) ** 2
    return replace(head, gain=gain - gain.mean(axis=0))


def sphere_gain(electrodes: Array, sources: Array) -> Array:
    """(n_electrodes, n_sources, 3) V per A·m, on a scalp of radius 1 m, by the series in Legendre polynomials."""
    eccentricity = np.maximum(np.linalg.norm(sources, axis=1), 1e-12)
    outward = sources / eccentricity[:, None]
    cosine = electrodes @ outward.T
    previous_legendre = np.ones_like(cosine)
    legendre = cosine
    derivative = np.ones_like(cosine)
    radial = np.zeros_like(cosine)
    tangential = np.zeros_like(cosine)
    for n in range(1, N_LEGENDRE_TERMS + 1):
        weight = (2 * n + 1) / n * _skull_attenuation(n) * eccentricity ** (n - 1)
        radial += n * weight * legendre
        tangential += weight * derivative
        derivative = cosine * derivative + (n + 1) * legendre
        next_legendre = ((2 * n + 1) * cosine * legendre - n * previous_legendre) / (n + 1)
        previous_legendre = legendre
        legendre = next_legendre
    gain = (radial - cosine * tangential)[..., None] * outward + tangential[..., None] * electrodes[:, None]
    return gain / (4 * np.pi * BRAIN_CONDUCTIVITY)


def _skull_attenuation(n: int) -> float:
    """The share of the nth term of the series that the skull lets pass."""
    inner, outer = (radius ** (2 * n + 1) for radius in SKULL_RADII)
    ratio = SKULL_CONDUCTIVITY_RATIO
    transmitted = ((n + 1) * ratio + n) * (n * ratio / (n + 1) + 1 + (1 - ratio) * (inner - outer))
    reflected = n * (1 - ratio) ** 2 * inner / outer
    return ratio * (2 * n + 1) ** 2 / ((n + 1) * (transmitted - reflected))
