"""Bringing a fast amplifier down to about 250 Hz."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from alcmv_stream.results import Array

# JOINED clean.design
# Causal filters as second-order sections, equal to SciPy's `butter` and `ellip`.
#
# Importing `scipy.signal` takes a second, which would be half of every command's start. The tests compare the two.


class Roots(NamedTuple):
    zeros: Array
    poles: Array
    gain: float


def butterworth(order: int) -> Roots:
    """The analogue low-pass with its edge at 1."""
    return Roots(np.zeros(0), -np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order)), 1.0)


def _conjugates(zeros: list[complex], poles: list[complex], gain: float) -> Roots:
    return Roots(np.r_[zeros, np.conj(zeros)], np.r_[poles, np.conj(poles)], gain)


# Elliptic analogue low-passes: order 8 with 1 dB of ripple and 60 dB of attenuation, and order 4 with 0.5 and 45 dB.
ELLIPTIC_8 = _conjugates(
    [3.91657737849j, 1.55178956998j, 1.19925991158j, 1.11151583863j],
    [
        -0.247577557676 + 0.298682234464j,
        -0.140022759515 + 0.73542529666j,
        -0.0553081381567 + 0.933363524877j,
        -0.0136008219237 + 0.999237571296j,
    ],
    0.001,
)
ELLIPTIC_4 = _conjugates(
    [4.44240386328j, 1.95645140092j],
    [-0.446443485714 + 0.473607254997j, -0.145170603143 + 1.02035071274j],
    0.0056234132519,
)


def digital(prototype: Roots, kind: Literal["low", "high", "pass", "stop"], edges: object, sfreq: float) -> Roots:
    """Move an analogue low-pass to these edges in Hz, and apply the bilinear transform."""
    zeros, poles, gain = prototype
    warped = np.tan(np.pi * np.atleast_1d(np.asarray(edges, float)) / sfreq)
    surplus = len(poles) - len(zeros)
    if kind in ("high", "stop"):
        gain *= (np.prod(-zeros) / np.prod(-poles)).real
        zeros = np.r_[1 / zeros, np.zeros(surplus)]
        poles = 1 / poles
        surplus = 0
    width = warped[0] if len(warped) == 1 else warped[1] - warped[0]
    zeros = zeros * width + 0j
    poles = poles * width
    gain = gain * width**surplus
    if len(warped) == 2:
        zeros, poles = (np.r_[h + (root := np.sqrt(h * h - warped.prod())), h - root] for h in (zeros / 2, poles / 2))
        zeros = np.r_[zeros, np.zeros(surplus)]
    gain *= (np.prod(1 - zeros) / np.prod(1 - poles)).real
    return Roots(np.r_[(1 + zeros) / (1 - zeros), -np.ones(len(poles) - len(zeros))], (1 + poles) / (1 - poles), gain)


def sections(roots: Roots) -> Array:
    """(n, 6). The sharpest pair of poles comes last, and each pair takes the zeros nearest to it."""
    zeros = _pairs(roots.zeros)
    rows = []
    for poles in sorted(_pairs(roots.poles), key=lambda pair: -abs(pair[0])):
        nearest = zeros.pop(int(np.argmin([abs(pair[0] - poles[0]) for pair in zeros])))
        rows.append([number.real for a, b in (nearest, poles) for number in (1, -a - b, a * b)])
    made = np.array(rows[::-1], float)
    made[0, :3] *= roots.gain
    return made


def _pairs(roots: Array) -> list[tuple[complex, complex]]:
    real = np.sort(roots[np.abs(roots.imag) < 1e-12].real).tolist()
    return [(root, root.conjugate()) for root in roots[roots.imag >= 1e-12].tolist()] + list(
        zip(real[::2], real[1::2], strict=True)
    )


def power_response(made: Array, frequencies: Array, sfreq: float) -> Array:
    delays = np.exp(-2j * np.pi * np.outer(np.arange(3), frequencies) / sfreq)
    return np.prod(np.abs(made[:, :3] @ delays / (made[:, 3:] @ delays)) ** 2, axis=0)


# JOINED clean.filters
# The design of the causal filters.


LINE_FREQS = (50.0, 60.0)
_NOTCH = 2.5  # Hz to each side


def band_pass(band: tuple[float, float], sfreq: float) -> Array:
    return sections(digital(butterworth(4), "pass", band, sfreq))


def band_pass_of_differences(band: tuple[float, float], sfreq: float) -> Array:
    """`band_pass` without one of its zeros at 0 Hz, for input that has been differenced."""
    roots = digital(butterworth(4), "pass", band, sfreq)
    roots.zeros[np.argmax(roots.zeros.real)] = 0
    return sections(roots)


def low_pass(edge: float, sfreq: float) -> Array:
    return sections(digital(butterworth(4), "low", edge, sfreq))


def notches(sfreq: float) -> Array:
    """Sections that remove both mains frequencies, so that nobody has to say which is theirs."""
    stages = [np.zeros((0, 6))]
    for mains in LINE_FREQS:
        if mains + _NOTCH < sfreq / 2:
            stages.append(sections(digital(butterworth(2), "stop", (mains - _NOTCH, mains + _NOTCH), sfreq)))
        elif mains <= sfreq / 2:
            stages.append(low_pass(mains - 2 * _NOTCH, sfreq))
    return np.vstack(stages)


def muscle_monitor(sfreq: float) -> Array:
    return sections(digital(butterworth(4), "high", min(40.0, 0.35 * sfreq), sfreq))


def blink_monitor(sfreq: float) -> Array:
    return low_pass(4.0, sfreq)


def ring_time(band: tuple[float, float], sfreq: float) -> float:
    """The seconds in which the band-pass's ringing falls to 1/e."""
    poles = digital(butterworth(4), "pass", band, sfreq).poles
    return float(-1 / (sfreq * np.log(np.abs(poles).max())))


def independent_rate(band: tuple[float, float], sfreq: float) -> float:
    """How many independent samples a second of band-passed 1/f noise is worth."""
    frequencies = np.linspace(band[0] / 2, min(2 * band[1], sfreq / 2), 1000)
    power = power_response(band_pass(band, sfreq), frequencies, sfreq) / frequencies
    return float(2 * (frequencies[1] - frequencies[0]) * power.sum() ** 2 / (power**2).sum())


# JOINED clean.guards
# The guard bands, above and below the band. The brain is quiet there, so they show what muscle and eyes do.
#
# Both lie wholly outside the band and have steep edges, or a source's own signal would be learnt as noise.


# Hz
_MUSCLE_FROM = 35.0
_MUSCLE_TO = 90.0
_EYES_TO = 3.2
_NARROWEST = 4.0  # Hz of the upper guard that the mains notches must leave
_LOWEST_BAND = 2.5  # Hz: below a band that starts lower, there is no room


class GuardBands(NamedTuple):
    """Each is a filter's sections, or None where the band or the rate leaves no room for it."""

    emg: Array | None = None
    eog: Array | None = None


def design_guard_bands(band: tuple[float, float], sfreq: float) -> GuardBands:
    eyes = sections(digital(ELLIPTIC_4, "low", min(0.8 * band[0], _EYES_TO), sfreq))
    return GuardBands(_above(max(1.075 * band[1], _MUSCLE_FROM), sfreq), eyes if band[0] >= _LOWEST_BAND else None)


def _above(edge: float, sfreq: float) -> Array | None:
    if edge + _NARROWEST > 0.48 * sfreq:
        return None
    guard = sections(digital(ELLIPTIC_8, "high", edge, sfreq))
    if (top := max(_MUSCLE_TO, 1.5 * edge)) < 0.45 * sfreq:  # higher up are the harmonics of the mains
        guard = np.vstack([guard, low_pass(top, sfreq)])
    frequencies = np.linspace(edge, 0.48 * sfreq, 200)
    passed = power_response(np.vstack([guard, notches(sfreq)]), frequencies, sfreq)
    return guard if passed.mean() * np.ptp(frequencies) >= _NARROWEST else None


# JOINED clean.decimator
# Bringing a fast amplifier down to about 250 Hz.


TARGET_SFREQ = 250.0
_ATTENUATION = 70.0  # dB, of what would fold into the band


def decimation_factor(sfreq: float, highest: float) -> int:
    """The whole factor that comes nearest to the target rate, and leaves room for the band."""
    return max(1, min(round(sfreq / TARGET_SFREQ), int(sfreq / (2.5 * highest))))


class Decimator:
    """A causal FIR low-pass that gives one sample for each `factor`, on the arrival of the last of them."""

    def __init__(self, sfreq: float, factor: int, highest: float) -> None:
        from scipy import signal

        # Only what folds onto the band or onto the mains notches has to go, which keeps the filter short.
        nyquist = sfreq / factor / 2
        kept = max(highest, nyquist / 3)
        n_taps, beta = signal.kaiserord(_ATTENUATION, 2 * (nyquist - kept) / (sfreq / 2))
        self._taps = signal.firwin(n_taps, nyquist, window=("kaiser", beta), fs=sfreq)
        self._factor = factor
        self._history: Array | None = None

    def __call__(self, samples: Array) -> Array:
        if not len(samples):
            return samples
        # Amplifiers and files fill a loss with zeros. Filtered, those would look like a signal.
        samples = np.where(samples.any(axis=1, keepdims=True), samples, np.nan)
        if self._history is None:  # as if the first sample had always been there
            self._history = np.repeat(samples[:1].astype(float), len(self._taps) - self._factor, axis=0)
        joined = np.concatenate([self._history, samples])
        if len(joined) < len(self._taps):
            self._history = joined
            return joined[:0]
        windows = sliding_window_view(joined, len(self._taps), axis=0)[:: self._factor]
        self._history = joined[len(windows) * self._factor :].copy()
        with np.errstate(all="ignore"):
            return np.einsum("nkt,t->nk", windows, self._taps)

    def gap(self, fresh: Array) -> None:
        """Go on as if `fresh`, the first sample after a gap, had always been there."""
        if self._history is not None:
            self._history[:] = fresh if fresh.any() else np.nan
