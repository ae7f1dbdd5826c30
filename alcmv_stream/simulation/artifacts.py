"""Simulated artifacts: EOG, EMG, and the faults of electrodes and amplifiers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import FilteredNoise, RandomEvents, lowpass_sos, tapered_boxcar


class ScalpSpot(NamedTuple):
    """A potential that fades exponentially with the distance from a place."""

    mni_mm: tuple[float, float, float]  # on the right; it has a mirror image on the left
    fade_mm: float


class Muscle(NamedTuple):
    """One of a pair of muscles."""

    mni_mm: tuple[float, float, float]  # of the right one's middle
    spread_mm: tuple[float, float, float]  # of its bundles
    microvolts: float  # RMS of its usual tone, right over it
    jaw: bool  # it takes part in clenching


# The levels, the patterns and the rate of blinks were matched to the median of 15 people of PhysioNet's motor imagery
# recordings, which the section `realism` of scripts/validate.py checks. The other figures are chosen, not fitted.
# A spread is the standard deviation of a logarithm.
BLINK_INTERVAL_S = 3.0
BLINK_VOLTS = 370e-6
BLINK_SPOT = ScalpSpot((46, 72, -8), 40)
BLINK_NEGATIVE_SPOT = ScalpSpot((70, 10, -60), 40)
BLINK_NEGATIVE_SHARE = 0.2
BLINK_LENGTH_S = 0.7
BLINK_PEAK_S = 0.11
BLINK_SHARPNESS = 3.5
BLINK_PERSON_SPREAD = 0.3
BLINK_SIZE_SPREAD = 0.25
BLINK_SPEED_SPREAD = 0.15
BLINK_LID_SPREAD = 0.03  # of the two lids' speeds
SACCADE_INTERVAL_S = 2.0
SACCADE_VOLTS = 90e-6
HORIZONTAL_SACCADE_SPOT = ScalpSpot((62, 58, -22), 45)
VERTICAL_SACCADE_SPOT = ScalpSpot((30, 80, -5), 55)
VERTICAL_SACCADE_SHARE = 0.3
SACCADE_RAMP_S = 0.04
FIXATION_S = (0.3, 2.0)
SPOT_SD_MM = 3  # from person to person

MUSCLES = (
    Muscle((84, -12, -8), (2, 14, 12), 11, True),  # temporalis
    Muscle((71, 40, -8), (4, 10, 12), 8, True),  # its front part
    Muscle((84, -10, -52), (2, 12, 8), 8, True),  # masseter
    Muscle((30, 80, 2), (12, 4, 14), 12, False),  # frontalis
    Muscle((45, -98, -12), (16, 10, 10), 13, False),  # occipitalis and the neck
    Muscle((68, -20, 48), (8, 30, 14), 9, False),  # the temporalis's upper edge, and the muscles of the ear
)
BUNDLES_PER_MUSCLE = 6
BUNDLE_PEAKS_HZ = (24.0, 34.0, 48.0)  # a bundle's spectrum is a hump around one of these
BUNDLE_BAND_RATIOS = (2.2, 1.6)  # it reaches this far below and above, and so into the alpha band
BUNDLE_REACH_MM = 18.0  # a bundle's potential is a third as large this far away
MUSCLE_PERSON_SPREAD = 0.4
TONE_SPREAD = 0.25
TONE_CUTOFF_HZ = 0.15
BURST_INTERVAL_S = 12.0
BURST_LENGTH_S = (0.3, 1.5)
BURST_RAMP_S = 0.1
BURST_SPREAD = 0.6
JAW_BURST_PROBABILITY = 0.6
CLENCH_LEVEL = 8.0  # times the usual tone


class EogSimulator:
    """Blinks and saccades. Their patterns follow recorded ones, and are not the fields of dipoles.

    The seed decides the size of this person's blinks, and how much the two lids differ.
    """

    def __init__(self, electrodes_mm: Array, sfreq: float, seed: int) -> None:
        self._electrodes_mm = electrodes_mm
        self._sfreq = sfreq
        self._blink_rng = np.random.default_rng([seed, 13])
        self._saccade_rng = np.random.default_rng([seed, 14])
        blink_size = self._blink_rng.lognormal(0, BLINK_PERSON_SPREAD)
        lids = blink_size * (
            self._both_sides(BLINK_SPOT) - BLINK_NEGATIVE_SHARE * self._both_sides(BLINK_NEGATIVE_SPOT)
        )
        left, right = self._both_sides(HORIZONTAL_SACCADE_SPOT)
        vertical = VERTICAL_SACCADE_SHARE * self._both_sides(VERTICAL_SACCADE_SPOT).sum(axis=0)
        self._patterns = np.vstack([BLINK_VOLTS * lids, SACCADE_VOLTS * np.array([right - left, vertical])])
        self._blinks = RandomEvents(self._draw_blink, 2, BLINK_INTERVAL_S, sfreq, self._blink_rng)
        self._saccades = RandomEvents(self._draw_saccade, 2, SACCADE_INTERVAL_S, sfreq, self._saccade_rng)

    def blink(self) -> None:
        """Start a blink with the next sample."""
        self._blinks.start(self._draw_blink())

    def __call__(self, n: int) -> Array:
        """The next (n, n_channels) volts."""
        return np.hstack([self._blinks(n), self._saccades(n)]) @ self._patterns

    def _both_sides(self, spot: ScalpSpot) -> Array:
        """(2, n_channels): the spot's pattern on the left, and on the right."""
        x, y, z = spot.mni_mm
        places = np.array([[-x, y, z], [x, y, z]]) + self._blink_rng.normal(0, SPOT_SD_MM, (2, 3))
        return np.exp(-np.linalg.norm(self._electrodes_mm - places[:, None], axis=2) / spot.fade_mm)

    def _draw_blink(self) -> Array:
        """(n_samples, 2): the lids close quickly and open slowly, not quite together."""
        rng = self._blink_rng
        times = np.arange(round(BLINK_LENGTH_S * self._sfreq))[:, None] / self._sfreq
        peak_times = BLINK_PEAK_S * rng.lognormal(0, BLINK_SPEED_SPREAD) * rng.lognormal(0, BLINK_LID_SPREAD, 2)
        phase = times / peak_times
        return rng.lognormal(0, BLINK_SIZE_SPREAD) * (phase * np.exp(1 - phase)) ** BLINK_SHARPNESS

    def _draw_saccade(self) -> Array:
        """(n_samples, 2): a horizontal and vertical jump of the gaze, and a jump back."""
        course = tapered_boxcar(self._saccade_rng.uniform(*FIXATION_S), SACCADE_RAMP_S, self._sfreq)
        return np.outer(course, self._saccade_rng.standard_normal(2))


class EmgSimulator:
    """Muscle tone that wanders, and bursts. The seed decides how tense each muscle of this person is.

    A muscle is many bundles, each with a place and a spectrum of its own. So its pattern differs from one frequency to
    the next, and no covariance measured above the EEG's band describes it exactly.
    """

    def __init__(self, electrodes_mm: Array, sfreq: float, seed: int) -> None:
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 10])
        muscles = [(muscle, side) for muscle in MUSCLES for side in (-1, 1)]
        self._is_jaw = np.array([muscle.jaw for muscle, _ in muscles])
        self._patterns = np.vstack([self._bundle_patterns(electrodes_mm, muscle, side) for muscle, side in muscles])
        self._spectrum_of_bundle = self._rng.permutation(len(self._patterns)) % len(BUNDLE_PEAKS_HZ)
        n_per_spectrum = len(self._patterns) // len(BUNDLE_PEAKS_HZ)
        self._firing = [
            FilteredNoise(_bundle_sos(peak_hz, sfreq), n_per_spectrum, sfreq, np.random.default_rng([seed, 11, i]))
            for i, peak_hz in enumerate(BUNDLE_PEAKS_HZ)
        ]
        tone_rng = np.random.default_rng([seed, 12])
        self._tone = FilteredNoise(lowpass_sos(sfreq, TONE_CUTOFF_HZ), len(muscles), sfreq, tone_rng)
        self._bursts = RandomEvents(self._draw_burst, len(muscles), BURST_INTERVAL_S, sfreq, self._rng)

    def clench(self, seconds: float) -> None:
        """Clench the jaw, from the next sample on."""
        self._bursts.start(np.outer(CLENCH_LEVEL * tapered_boxcar(seconds, BURST_RAMP_S, self._sfreq), self._is_jaw))

    def __call__(self, n: int, tension: float) -> Array:
        """The next (n, n_channels) volts, with the tone at `tension` times the usual."""
        firing = np.empty((n, len(self._patterns)))
        for i, noise in enumerate(self._firing):
            firing[:, self._spectrum_of_bundle == i] = noise(n)
        activation = tension * np.exp(TONE_SPREAD * self._tone(n)) + self._bursts(n)
        return np.repeat(activation, BUNDLES_PER_MUSCLE, axis=1) * firing @ self._patterns

    def _bundle_patterns(self, electrodes_mm: Array, muscle: Muscle, side: int) -> Array:
        """(n_bundles, n_channels) volts."""
        places = self._rng.normal(muscle.mni_mm, muscle.spread_mm, (BUNDLES_PER_MUSCLE, 3)) * (side, 1, 1)
        distances = np.linalg.norm(electrodes_mm - places[:, None], axis=2)
        falloff = 1 / (1 + 2 * (distances / BUNDLE_REACH_MM) ** 2)
        volts = 2e-6 * muscle.microvolts * self._rng.lognormal(0, MUSCLE_PERSON_SPREAD)
        return volts * falloff / np.sqrt(BUNDLES_PER_MUSCLE)

    def _draw_burst(self) -> Array:
        """A swallow, a frown or a turn of the head: the jaw's muscles or the others, some more than the rest."""
        of_jaw = self._rng.random() < JAW_BURST_PROBABILITY
        levels = (self._is_jaw == of_jaw) * self._rng.lognormal(0, BURST_SPREAD, len(self._is_jaw))
        return np.outer(tapered_boxcar(self._rng.uniform(*BURST_LENGTH_S), BURST_RAMP_S, self._sfreq), levels)


def _bundle_sos(peak_hz: float, sfreq: float) -> Array:
    below, above = BUNDLE_BAND_RATIOS
    edges = min(peak_hz / below, 0.2 * sfreq), min(peak_hz * above, 0.45 * sfreq)
    return signal.butter(1, edges, "bandpass", fs=sfreq, output="sos")


class FaultSimulator:
    """Faults for tests of the preprocessing. Each changes a stretch of (n_samples, n_channels) volts in place.

    Attributes
    ----------
    transient : dict
        By name, a function of the samples, and the fault's usual length in seconds.
    persistent : dict
        By name, a function of the samples and of the index of the channel that fails.
    """

    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        self._electrodes_mm = head.electrodes_mm
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 4])
        self.transient: dict[str, tuple[Callable[[Array], None], float]] = {
            "nan": (lambda samples: self._set_random_channel(samples, np.nan), 0.02),
            "infinity": (lambda samples: self._set_random_channel(samples, -np.inf), 0.02),
            "huge": (lambda samples: self._set_random_channel(samples, 1e300), 0.01),
            "lost": (lambda samples: samples.fill(np.nan), 0.3),
            "zeros": (lambda samples: samples.fill(0), 0.5),
            "spike": (lambda samples: self._set_random_channel(samples, 5e-3), 0.004),
            "blink": (self._add_blink, 0.3),
            "muscle": (self._add_muscle, 0.6),
        }
        self.persistent: dict[str, Callable[[Array, int], None]] = {
            "flat": lambda samples, channel: samples[:, channel].fill(samples[0, channel]),
            "railed": lambda samples, channel: samples[:, channel].fill(0.1875),
            "missing": lambda samples, channel: samples[:, channel].fill(np.nan),
            "duplicate": lambda samples, channel: np.copyto(samples[:, channel], samples[:, channel - 1]),
            "noisy": self._add_noise,
        }

    def mains(self, samples: Array, frequency: float, volts: float = 2e-4) -> None:
        """Add line noise, with an amplitude and a phase of its own on each channel."""
        times = np.arange(len(samples))[:, None] / self._sfreq
        strengths, phases = self._rng.random((2, samples.shape[1]))
        samples += volts * (0.3 + strengths) * np.sin(2 * np.pi * frequency * times + phases)

    def _set_random_channel(self, samples: Array, value: float) -> None:
        samples[:, self._rng.integers(samples.shape[1])] = value

    def _add_noise(self, samples: Array, channel: int) -> None:
        samples[:, channel] += 2e-4 * self._rng.standard_normal(len(samples))

    def _pattern(self, spot: ScalpSpot) -> Array:
        """(n_channels,), with 1 at the nearest electrode."""
        distances = np.linalg.norm(self._electrodes_mm - spot.mni_mm, axis=1)
        return np.exp((distances.min() - distances) / spot.fade_mm)

    def _add_blink(self, samples: Array) -> None:
        samples += 2e-4 * np.outer(np.hanning(len(samples)), self._pattern(ScalpSpot((0, 85, -30), 35)))

    def _add_muscle(self, samples: Array) -> None:
        sos = signal.butter(2, 20, "highpass", fs=self._sfreq, output="sos")
        temple = ScalpSpot((self._rng.choice([-80, 80]), -10, -20), 30)
        samples += 8e-5 * self._pattern(temple) * signal.sosfilt(sos, self._rng.standard_normal(samples.shape), axis=0)
