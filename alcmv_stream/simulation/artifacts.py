"""What goes wrong with EEG. Each fault changes a stretch of (n_samples, n_channels) volts in place."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import FilteredNoise, RandomEvents, lowpass_sos, tapered_boxcar

# JOINED simulate.eyes
# Blinks and eye movements. Their patterns are fitted to recorded ones, and are not the fields of dipoles.


# seconds
_BLINKS_APART = 3.0
_GLANCES_APART = 2.0
_BLINK_VOLTS = 370e-6
_GLANCE_VOLTS = 90e-6


class EogSimulator:
    """The seed decides the size of this person's blinks, and how much the two lids differ."""

    def __init__(self, electrodes_mm: Array, sfreq: float, seed: int) -> None:
        self._sfreq = sfreq
        self._lids, self._gaze = (np.random.default_rng([seed, key]) for key in (13, 14))

        def around(x: float, y: float, z: float, reach: float) -> Array:
            """(2, n_channels): a potential that fades away from a place on the left, and from its mirror image."""
            places = np.array([[-x, y, z], [x, y, z]]) + self._lids.normal(0, 3, (2, 3))
            return np.exp(-np.linalg.norm(electrodes_mm - places[:, None], axis=2) / reach)

        lids = self._lids.lognormal(0, 0.3) * (around(46, 72, -8, 40) - 0.2 * around(70, 10, -60, 40))
        sideways = np.diff(around(62, 58, -22, 45), axis=0)[0]
        upward = around(30, 80, -5, 55).sum(axis=0)
        self._patterns = np.vstack([_BLINK_VOLTS * lids, _GLANCE_VOLTS * np.array([sideways, 0.3 * upward])])
        self._blinks = RandomEvents(self._blink, 2, _BLINKS_APART, sfreq, self._lids)
        self._glances = RandomEvents(self._glance, 2, _GLANCES_APART, sfreq, self._gaze)

    def blink(self) -> None:
        self._blinks.start(self._blink())

    def __call__(self, n: int) -> Array:
        """The next (n, n_channels) volts."""
        return np.hstack([self._blinks(n), self._glances(n)]) @ self._patterns

    def _blink(self) -> Array:
        """The lids close quickly and open slowly, not quite together."""
        t = np.arange(round(0.7 * self._sfreq))[:, None] / self._sfreq
        phase = t / (0.11 * self._lids.lognormal(0, 0.15) * self._lids.lognormal(0, 0.03, 2))
        return self._lids.lognormal(0, 0.25) * (phase * np.exp(1 - phase)) ** 3.5

    def _glance(self) -> Array:
        """A jump of the gaze, sideways and up or down, and a jump back."""
        return np.outer(tapered_boxcar(self._gaze.uniform(0.3, 2.0), 0.04, self._sfreq), self._gaze.standard_normal(2))


# JOINED simulate.muscles
# The muscles of the head, as the electrodes over them see them.
#
# A muscle is many bundles, each with a place and a spectrum of its own. So its pattern differs from one frequency to the
# next, and no covariance measured above the EEG's band describes it exactly.


class Muscle(NamedTuple):
    """One of a pair."""

    mni_mm: tuple[float, float, float]  # of the right one's middle
    spread_mm: tuple[float, float, float]  # of its bundles
    microvolts: float  # RMS of its usual tone, right over it
    jaw: bool  # it takes part in clenching


MUSCLES = (
    Muscle((84, -12, -8), (2, 14, 12), 11, True),  # temporalis
    Muscle((71, 40, -8), (4, 10, 12), 8, True),  # its front part
    Muscle((84, -10, -52), (2, 12, 8), 8, True),  # masseter
    Muscle((30, 80, 2), (12, 4, 14), 12, False),  # frontalis
    Muscle((45, -98, -12), (16, 10, 10), 13, False),  # occipitalis and the neck
    Muscle((68, -20, 48), (8, 30, 14), 9, False),  # the temporalis's upper edge, and the muscles of the ear
)
_BUNDLES = 6
_PEAKS = (24.0, 34.0, 48.0)  # Hz; a bundle's spectrum is a hump around one of these
_REACH_MM = 18.0  # a bundle's potential is a third as large this far away
_BURSTS_APART = 12.0  # seconds
_CLENCH = 8.0  # times the usual tone


class EmgSimulator:
    """Steady tone that wanders, and bursts. The seed decides how tense each muscle of this person is."""

    def __init__(self, electrodes_mm: Array, sfreq: float, seed: int) -> None:
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 10])
        pairs = [(muscle, side) for muscle in MUSCLES for side in (-1, 1)]
        self._jaw = np.array([muscle.jaw for muscle, _ in pairs])
        self._patterns = np.vstack([self._bundles(electrodes_mm, *pair) for pair in pairs])
        self._kind = self._rng.permutation(len(self._patterns)) % len(_PEAKS)
        self._firing = [
            FilteredNoise(
                _spectrum(hertz, sfreq), len(self._kind) // len(_PEAKS), sfreq, np.random.default_rng([seed, 11, i])
            )
            for i, hertz in enumerate(_PEAKS)
        ]
        self._tone = FilteredNoise(lowpass_sos(sfreq, 0.15), len(pairs), sfreq, np.random.default_rng([seed, 12]))
        self._bursts = RandomEvents(self._burst, len(pairs), _BURSTS_APART, sfreq, self._rng)

    def clench(self, seconds: float) -> None:
        self._bursts.start(np.outer(_CLENCH * tapered_boxcar(seconds, 0.1, self._sfreq), self._jaw))

    def __call__(self, n: int, tension: float) -> Array:
        """The next (n, n_channels) volts, with the tone at `tension` times the usual."""
        firing = np.empty((n, len(self._kind)))
        for i, noise in enumerate(self._firing):
            firing[:, self._kind == i] = noise(n)
        effort = tension * np.exp(0.25 * self._tone(n)) + self._bursts(n)
        return np.repeat(effort, _BUNDLES, axis=1) * firing @ self._patterns

    def _bundles(self, electrodes_mm: Array, muscle: Muscle, side: int) -> Array:
        """(bundles, n_channels) volts."""
        places = self._rng.normal(muscle.mni_mm, muscle.spread_mm, (_BUNDLES, 3)) * (side, 1, 1)
        apart = np.linalg.norm(electrodes_mm - places[:, None], axis=2)
        shapes = 1 / (1 + 2 * (apart / _REACH_MM) ** 2)
        return 2e-6 * muscle.microvolts * self._rng.lognormal(0, 0.4) * shapes / np.sqrt(_BUNDLES)

    def _burst(self) -> Array:
        """A swallow, a frown or a turn of the head: the jaw's muscles or the others, some more than the rest."""
        taking_part = (self._jaw == (self._rng.random() < 0.6)) * self._rng.lognormal(0, 0.6, len(self._jaw))
        return np.outer(tapered_boxcar(self._rng.uniform(0.3, 1.5), 0.1, self._sfreq), taking_part)


def _spectrum(hertz: float, sfreq: float) -> Array:
    """A broad hump, which reaches down into the alpha band."""
    edges = min(hertz / 2.2, 0.2 * sfreq), min(hertz * 1.6, 0.45 * sfreq)
    return signal.butter(1, edges, "bandpass", fs=sfreq, output="sos")


# JOINED simulate.faults
# What goes wrong with EEG. Each fault changes a stretch of (n_samples, n_channels) volts in place.


class FaultSimulator:
    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        self._electrodes = head.electrodes_mm
        self._sfreq = sfreq
        self._rng = np.random.default_rng([seed, 4])
        # Those that pass, with their usual seconds; and those of one electrode, which last.
        self.transient: dict[str, tuple[Callable[[Array], None], float]] = {
            "nan": (lambda x: self._set(x, np.nan), 0.02),
            "infinity": (lambda x: self._set(x, -np.inf), 0.02),
            "huge": (lambda x: self._set(x, 1e300), 0.01),
            "lost": (lambda x: x.fill(np.nan), 0.3),
            "zeros": (lambda x: x.fill(0), 0.5),
            "spike": (lambda x: self._set(x, 5e-3), 0.004),
            "blink": (self._blink, 0.3),
            "muscle": (self._muscle, 0.6),
        }
        self.persistent: dict[str, Callable[[Array, int], None]] = {
            "flat": lambda x, c: x[:, c].fill(x[0, c]),
            "railed": lambda x, c: x[:, c].fill(0.1875),
            "missing": lambda x, c: x[:, c].fill(np.nan),
            "duplicate": lambda x, c: np.copyto(x[:, c], x[:, c - 1]),
            "noisy": lambda x, c: np.copyto(x[:, c], x[:, c] + 2e-4 * self._rng.standard_normal(len(x))),
        }

    def mains(self, x: Array, frequency: float, volts: float = 2e-4) -> None:
        """With a strength and a phase of its own at each electrode."""
        t = np.arange(len(x))[:, None] / self._sfreq
        (strength, phase) = self._rng.random((2, x.shape[1]))
        x += volts * (0.3 + strength) * np.sin(2 * np.pi * frequency * t + phase)

    def _set(self, x: Array, value: float) -> None:
        x[:, self._rng.integers(x.shape[1])] = value

    def _near(self, place: tuple[float, float, float], reach: float) -> Array:
        distances = np.linalg.norm(self._electrodes - place, axis=1)
        return np.exp((distances.min() - distances) / reach)

    def _blink(self, x: Array) -> None:
        x += 2e-4 * np.outer(np.hanning(len(x)), self._near((0, 85, -30), 35))

    def _muscle(self, x: Array) -> None:
        sos = signal.butter(2, 20, "highpass", fs=self._sfreq, output="sos")
        side = self._near((self._rng.choice([-80, 80]), -10, -20), 30)
        x += 8e-5 * side * signal.sosfilt(sos, self._rng.standard_normal(x.shape), axis=0)
