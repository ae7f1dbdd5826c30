"""Scenes with a known real rhythm: one person's alpha, through a second person's head, in a third person's EEG.

The people who were tuned on and the others share no recording, no waveform and no head.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy import signal

from alcmv_stream.results import Array
from validation import CAP_24, people
from validation.heads import real_head

ALPHA = (8.0, 13.0)
SFREQ = 160.0
SECONDS = 40
SETTLE_SECONDS = 2  # that are not scored
SNR = 0.3  # the source's RMS over that of the EEG from 4 to 40 Hz, both against the average reference
RADIUS_MM = 20
SITES_MM = np.array([(-38, -22, 56), (20, -90, 10), (-40, 30, 30), (45, -55, 40), (-55, -35, 5), (15, 15, 58)], float)

_WAVEFORMS = {"Tuned on": ("00", "01", "02", "03"), "Not tuned on": ("05", "06", "07", "08")}
_HEADS = {"Tuned on": (1, 2, 3, 4, 5), "Not tuned on": (6, 7, 8, 9, 10)}


class RhythmScene(NamedTuple):
    background: Array  # (n_samples, n_channels), volts
    patterns: Array  # (3, n_channels): the source's, then those of two others over 50 mm away; each gives the SNR
    positions_mm: Array  # (3, 3)
    waveforms: Array  # (3, n_samples): analytic signals from three people, whose real parts have unit variance

    def samples(self, *amplitudes: float) -> Array:
        """The EEG with the first sources added, at these multiples of the SNR."""
        n = len(amplitudes)
        return self.background + (self.waveforms[:n].real.T * amplitudes) @ self.patterns[:n]

    def region(self, source: int = 0) -> str:
        return ",".join(f"{value:.0f}" for value in (*self.positions_mm[source], RADIUS_MM))


def zero_phase(samples: Array, band: tuple[float, float], sfreq: float = SFREQ) -> Array:
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), samples, axis=0)


def causal(samples: Array, band: tuple[float, float], sfreq: float = SFREQ) -> Array:
    """The engine's band-pass."""
    return signal.sosfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), samples - samples[0], axis=0)


@functools.cache
def real_rhythm(data: Path, subject: str, speed: float = 1.0) -> Array:
    """The analytic alpha at O1 with closed eyes. Played at another `speed`, it stands in for theta or beta."""
    raw = mne.io.read_raw_edf(data / "labs" / "eegmat" / f"Subject{subject}_1.edf", verbose="error")
    alpha = zero_phase(raw.get_data("EEG O1")[0], ALPHA, raw.info["sfreq"])
    return signal.hilbert(signal.resample_poly(alpha, round(10 * SFREQ), round(10 * speed * raw.info["sfreq"])))


def rhythm_scenes(
    data: Path, group: str, per_run: int = 2, speed: float = 1.0, sites_mm: Array = SITES_MM
) -> Iterator[RhythmScene]:
    """Up to three scenes from each of the group's ten runs, with the sites in turn and random orientations."""
    n_samples = round(SECONDS * SFREQ)
    for run, path in enumerate(people.run_paths(data, group)):
        eeg = people.read_run(path, people.DEFAULT_AMPLIFIER).samples
        head = real_head(data, _HEADS[group][run % 5], CAP_24, sites_mm)
        for part in range(per_run):
            number = run * per_run + part
            rng = np.random.default_rng([number, people.GROUPS.index(group)])
            background = eeg[part * n_samples : (part + 1) * n_samples]
            broadband = causal(background, (4, 40))
            level = SNR * (broadband - broadband.mean(axis=1, keepdims=True)).std()

            sites = [number % len(sites_mm)]
            for site in rng.permutation(len(sites_mm)):
                if len(sites) < 3 and (np.linalg.norm(sites_mm[sites] - sites_mm[site], axis=1) > 50).all():
                    sites.append(site)
            patterns = np.einsum("ksc,sc->sk", head.gain[:, sites], rng.standard_normal((3, 3)))
            patterns *= level / patterns.std(axis=1, keepdims=True)
            # The waveform's peak is then the positive peak at the electrode where the source is largest.
            patterns *= np.sign(patterns.max(axis=1) + patterns.min(axis=1))[:, None]

            waveforms = []
            for source in range(3):
                rhythm = real_rhythm(data, _WAVEFORMS[group][(number + source) % 4], speed)
                start = rng.integers(round(SFREQ), len(rhythm) - n_samples - round(SFREQ))
                excerpt = rhythm[start : start + n_samples]
                waveforms.append(excerpt / excerpt.real.std())
            yield RhythmScene(background, patterns, head.positions_mm[sites], np.array(waveforms))


def laplacian(electrodes_mm: Array, position_mm: Array) -> Array:
    """Hjorth's weights: the electrode nearest to a position, less the mean of its four nearest neighbours."""
    centre = np.linalg.norm(electrodes_mm - position_mm, axis=1).argmin()
    order = np.linalg.norm(electrodes_mm - electrodes_mm[centre], axis=1).argsort()
    weights = np.zeros(len(electrodes_mm))
    weights[order[0]] = 1
    weights[order[1:5]] = -0.25
    return weights
