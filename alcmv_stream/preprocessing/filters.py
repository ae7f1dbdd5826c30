"""The causal filters: the band-pass, the notches, the guard bands and the decimator.

IIR filters are second-order sections, (n_sections, 6), as in SciPy. `_kernels.filtering` applies them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from alcmv_stream.results import Array

LINE_FREQS = (50.0, 60.0)  # Hz; both are removed, so that nobody has to say which is theirs
TARGET_SFREQ = 250.0  # Hz, after decimation

# Tuned constants, all chosen, not fitted.
_ORDER = 4  # of the Butterworth filters
_LINE_HALF_WIDTH_HZ = 2.5
NOTCH_HALF_WIDTH_HZ = 0.5  # of the notches that the settings add: narrow, since they may lie in the band
_MIN_NOTCH_DB = 50.0  # of attenuation at the frequency itself
_EMG_MONITOR_HZ = 40.0  # where there is no guard band, EMG is watched above this
_EOG_MONITOR_HZ = 4.0  # and EOG below this
_EMG_GUARD_HZ = (35.0, 90.0)  # the upper guard band, unless the band reaches into it
_EOG_GUARD_HZ = 3.2  # the top of the lower guard band, likewise
_EMG_GUARD_MARGIN = 1.075  # the upper guard band starts at least this factor above the band
_EOG_GUARD_MARGIN = 0.8  # and the lower one ends at least this factor below it
_MIN_EMG_GUARD_HZ = 4.0  # the width of the upper guard band that the notches must leave
_MIN_BAND_FOR_EOG_GUARD_HZ = 2.5  # a band that starts lower leaves no room below it
_ALIAS_ATTENUATION_DB = 70.0  # of what decimation would fold into the band


def band_pass(band: tuple[float, float], sfreq: float) -> Array:
    """The Butterworth band-pass of the analysed band."""
    return signal.butter(_ORDER, band, "bandpass", fs=sfreq, output="sos")


def band_pass_of_differences(band: tuple[float, float], sfreq: float) -> Array:
    """`band_pass` without one of its zeros at 0 Hz, for input that has been differenced."""
    zeros, poles, gain = signal.butter(_ORDER, band, "bandpass", fs=sfreq, output="zpk")
    zeros[np.argmax(zeros.real)] = 0
    return signal.zpk2sos(zeros, poles, gain)


def low_pass(edge: float, sfreq: float) -> Array:
    return signal.butter(_ORDER, edge, "lowpass", fs=sfreq, output="sos")


def notches(sfreq: float, extra: Sequence[float] = ()) -> Array:
    """The sections that remove the line frequencies, and the `extra` ones in Hz.

    One that is too near the Nyquist frequency gets a low-pass, and one beyond it is skipped.
    """
    stages = [np.zeros((0, 6))]
    half_widths = dict.fromkeys(extra, NOTCH_HALF_WIDTH_HZ) | dict.fromkeys(LINE_FREQS, _LINE_HALF_WIDTH_HZ)
    for freq, half_width in half_widths.items():
        if freq + half_width < sfreq / 2:
            stages.append(_band_stop(freq, half_width, sfreq))
        elif freq <= sfreq / 2:
            stages.append(low_pass(freq - 2 * half_width, sfreq))
    return np.vstack(stages)


def _band_stop(freq: float, half_width: float, sfreq: float) -> Array:
    """A Butterworth band-stop around `freq` Hz.

    Its zeros lie at the geometric mean of the prewarped edges. Near the Nyquist frequency that is well off the middle,
    and the upper edge is then moved so that they fall on `freq`.
    """
    low = freq - half_width
    sos = signal.butter(2, (low, freq + half_width), "bandstop", fs=sfreq, output="sos")
    if power_response(sos, np.array([freq]), sfreq)[0] < 10 ** (-_MIN_NOTCH_DB / 10):
        return sos
    warped_low, warped_freq = np.tan(np.pi * np.array([low, freq]) / sfreq)
    high = np.arctan(warped_freq**2 / warped_low) * sfreq / np.pi
    return signal.butter(2, (low, high), "bandstop", fs=sfreq, output="sos")


def emg_monitor(sfreq: float) -> Array:
    """The high-pass that EMG is watched through where there is no upper guard band."""
    return signal.butter(_ORDER, min(_EMG_MONITOR_HZ, 0.35 * sfreq), "highpass", fs=sfreq, output="sos")


def eog_monitor(sfreq: float) -> Array:
    """The low-pass that EOG is watched through where there is no lower guard band."""
    return low_pass(_EOG_MONITOR_HZ, sfreq)


def power_response(sos: Array, freqs: Array, sfreq: float) -> Array:
    """|H(f)|² of second-order sections at these frequencies in Hz."""
    return np.abs(signal.sosfreqz(sos, freqs, fs=sfreq)[1]) ** 2


def ring_time(band: tuple[float, float], sfreq: float) -> float:
    """The seconds in which the band-pass's ringing falls to 1/e."""
    _, poles, _ = signal.butter(_ORDER, band, "bandpass", fs=sfreq, output="zpk")
    return float(-1 / (sfreq * np.log(np.abs(poles).max())))


def independent_rate(band: tuple[float, float], sfreq: float) -> float:
    """How many independent samples a second of band-passed 1/f noise is worth.

    That is twice the statistical bandwidth, (∫P df)² / ∫P² df, of its spectrum P.
    """
    freqs = np.linspace(band[0] / 2, min(2 * band[1], sfreq / 2), 1000)
    power = power_response(band_pass(band, sfreq), freqs, sfreq) / freqs
    return float(2 * (freqs[1] - freqs[0]) * power.sum() ** 2 / (power**2).sum())


class GuardBands(NamedTuple):
    """The filters above and below the band. The brain is quiet there, so they show what muscle and eyes do.

    Both lie wholly outside the band and have steep edges, or a source's own signal would be learnt as noise.
    Each is None where the band or the sampling rate leaves no room for it.
    """

    emg: Array | None = None
    eog: Array | None = None


def design_guard_bands(band: tuple[float, float], sfreq: float) -> GuardBands:
    return GuardBands(_emg_guard(band[1], sfreq), _eog_guard(band[0], sfreq))


def _emg_guard(band_top: float, sfreq: float) -> Array | None:
    edge = max(_EMG_GUARD_MARGIN * band_top, _EMG_GUARD_HZ[0])
    highest = 0.48 * sfreq
    if edge + _MIN_EMG_GUARD_HZ > highest:
        return None
    guard = signal.ellip(8, rp=1, rs=60, Wn=edge, btype="highpass", fs=sfreq, output="sos")
    top = max(_EMG_GUARD_HZ[1], 1.5 * edge)
    if top < 0.45 * sfreq:  # keeps out the harmonics of the line frequency
        guard = np.vstack([guard, low_pass(top, sfreq)])
    freqs = np.linspace(edge, highest, 200)
    passed_hz = power_response(np.vstack([guard, notches(sfreq)]), freqs, sfreq).mean() * np.ptp(freqs)
    return guard if passed_hz >= _MIN_EMG_GUARD_HZ else None


def _eog_guard(band_bottom: float, sfreq: float) -> Array | None:
    if band_bottom < _MIN_BAND_FOR_EOG_GUARD_HZ:
        return None
    edge = min(_EOG_GUARD_MARGIN * band_bottom, _EOG_GUARD_HZ)
    return signal.ellip(4, rp=0.5, rs=45, Wn=edge, btype="lowpass", fs=sfreq, output="sos")


def decimation_factor(sfreq: float, highest: float) -> int:
    """The whole factor that comes nearest to `TARGET_SFREQ`, and leaves room for frequencies up to `highest`."""
    return max(1, min(round(sfreq / TARGET_SFREQ), int(sfreq / (2.5 * highest))))


class Decimator:
    """A causal FIR low-pass that gives one sample for each `factor`, on the arrival of the last of them."""

    def __init__(self, sfreq: float, factor: int, highest: float) -> None:
        # Only what folds onto the band or onto the notches has to go, which keeps the filter short.
        nyquist = sfreq / factor / 2
        passband_edge = max(highest, nyquist / 3)
        transition_hz = 2 * (nyquist - passband_edge)
        n_taps, beta = signal.kaiserord(_ALIAS_ATTENUATION_DB, transition_hz / (sfreq / 2))
        self._taps = signal.firwin(n_taps, nyquist, window=("kaiser", beta), fs=sfreq)
        self._sfreq = sfreq
        self._factor = factor
        self._history: Array | None = None

    def __call__(self, samples: Array) -> Array:
        """The decimated samples that these (n_samples, n_channels) complete."""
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

    def response(self, freqs: Array) -> Array:
        """The complex response at these frequencies in Hz, against the time of the newest input sample."""
        return signal.freqz(self._taps, worN=freqs, fs=self._sfreq)[1]

    def gap(self, first_sample: Array) -> None:
        """Go on as if the first sample after a gap had always been there."""
        if self._history is not None:
            self._history[:] = first_sample if first_sample.any() else np.nan
