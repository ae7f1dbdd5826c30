"""The design of the causal filters."""

import numpy as np
from scipy import signal

from alcmv_stream.results import Array

MAINS = (50.0, 60.0)
_NOTCH = 2.5  # Hz to each side


def band_pass(band: tuple[float, float], sfreq: float) -> Array:
    return signal.butter(4, band, "bandpass", fs=sfreq, output="sos")


def band_pass_of_differences(band: tuple[float, float], sfreq: float) -> Array:
    """`band_pass` without one of its zeros at 0 Hz, for input that has been differenced."""
    zeros, poles, gain = signal.butter(4, band, "bandpass", fs=sfreq, output="zpk")
    zeros[np.argmax(zeros.real)] = 0
    return signal.zpk2sos(zeros, poles, gain)


def notches(sfreq: float) -> Array:
    """Sections that remove both mains frequencies, so that nobody has to say which is theirs."""
    sections = [np.zeros((0, 6))]
    for mains in MAINS:
        if mains + _NOTCH < sfreq / 2:
            sections.append(signal.butter(2, (mains - _NOTCH, mains + _NOTCH), "bandstop", fs=sfreq, output="sos"))
        elif mains <= sfreq / 2:
            sections.append(signal.butter(4, mains - 2 * _NOTCH, fs=sfreq, output="sos"))
    return np.vstack(sections)


def muscle_monitor(sfreq: float) -> Array:
    return signal.butter(4, min(40.0, 0.35 * sfreq), "highpass", fs=sfreq, output="sos")


def blink_monitor(sfreq: float) -> Array:
    return signal.butter(4, 4.0, fs=sfreq, output="sos")


def ring_time(band: tuple[float, float], sfreq: float) -> float:
    """The seconds in which the band-pass's ringing falls to 1/e."""
    _, poles, _ = signal.butter(4, band, "bandpass", fs=sfreq, output="zpk")
    return float(-1 / (sfreq * np.log(np.abs(poles).max())))


def independent_rate(band: tuple[float, float], sfreq: float) -> float:
    """How many independent samples a second of band-passed 1/f noise is worth."""
    frequencies = np.linspace(band[0] / 2, min(2 * band[1], sfreq / 2), 1000)
    power = np.abs(signal.sosfreqz(band_pass(band, sfreq), frequencies, fs=sfreq)[1]) ** 2 / frequencies
    return float(2 * (frequencies[1] - frequencies[0]) * power.sum() ** 2 / (power**2).sum())
