"""What goes wrong with EEG. Each fault changes a stretch of (n_samples, n_channels) volts in place."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.results import Array


class Faults:
    def __init__(self, head: LeadField, sfreq: float, seed: int = 0) -> None:
        self._electrodes, self._sfreq = head.electrodes_mm, sfreq
        self._rng = np.random.default_rng([seed, 4])
        # Those that pass, with their usual seconds; and those of one electrode, which last.
        self.passing: dict[str, tuple[Callable[[Array], None], float]] = {
            "nan": (lambda x: self._set(x, np.nan), 0.02),
            "infinity": (lambda x: self._set(x, -np.inf), 0.02),
            "huge": (lambda x: self._set(x, 1e300), 0.01),
            "lost": (lambda x: x.fill(np.nan), 0.3),
            "zeros": (lambda x: x.fill(0), 0.5),
            "spike": (lambda x: self._set(x, 5e-3), 0.004),
            "blink": (self._blink, 0.3),
            "muscle": (self._muscle, 0.6),
        }
        self.lasting: dict[str, Callable[[Array, int], None]] = {
            "flat": lambda x, c: x[:, c].fill(x[0, c]),
            "railed": lambda x, c: x[:, c].fill(0.1875),
            "missing": lambda x, c: x[:, c].fill(np.nan),
            "duplicate": lambda x, c: np.copyto(x[:, c], x[:, c - 1]),
            "noisy": lambda x, c: np.copyto(x[:, c], x[:, c] + 2e-4 * self._rng.standard_normal(len(x))),
        }

    def mains(self, x: Array, frequency: float, volts: float = 2e-4) -> None:
        """With a strength and a phase of its own at each electrode."""
        t, (strength, phase) = np.arange(len(x))[:, None] / self._sfreq, self._rng.random((2, x.shape[1]))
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
