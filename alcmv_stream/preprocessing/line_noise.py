"""Naming a steady spectral line that is not the brain's, such as a railway's 16.7 Hz.

A steady-state response is as narrow and as steady as interference, so the spectrum alone cannot tell them apart. The
scalp pattern can. Volume conduction makes a brain source smooth, whereas pickup depends on each electrode's impedance
and lead. The railway's own frequency is named whatever its pattern.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from alcmv_stream._kernels.filtering import USABLE
from alcmv_stream.preprocessing.bad_channels import fast_median
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array

RAILWAY_HZ = 16.7

# Tuned constants. scripts/validation/cleaned_data.py measures what they find, and their false alarms.
# Fitted on the ten PhysioNet subjects who are tuned on, with 24 and 64 electrodes:
_PROMINENCE = 4.0  # a line's power over that of the frequencies around it, in the median channel
_ROUGHNESS = 0.3  # its pattern's share outside the brain's smooth patterns, against that of a random pattern
# With few electrodes a brain's pattern is rougher. Fitted on SSVEPs with 8 electrodes, and on rest with 15.
_SMALL_CAP = 18
_SMALL_CAP_ROUGHNESS = 0.6
# Chosen, not fitted:
_SEGMENT_S = 4.0  # of each spectrum. The railway's line must be in two in a row, and any other in three.
_SIDE_HZ = (0.75, 2.0)  # the distances from a line of the frequencies around it
_SAME_HZ = 0.12  # two estimates of one line's frequency differ by less
_MARGIN_HZ = 1.0  # beyond the band, where the band-pass still lets much through
_NOTCHED_HZ = 3.0  # around the mains, which are removed anyway
_SENSOR_NOISE = 0.02  # of the brain's power; patterns of the brain that are weaker than this count as rough
_MIN_USABLE = 0.9  # of a segment's samples
_MAX_CANDIDATES = 4
_CHANNELS_PER_STEP = 24


class SteadyLineDetector:
    """Looks for steady lines in the band. `lines` has the frequencies of those that are there now.

    `brain_cov` is the covariance (n_channels, n_channels) that EEG is expected to have, and `notches` are the
    frequencies that the filters remove already. A segment's analysis is spread over `step`, and takes effect with the
    next block.
    """

    def __init__(self, brain_cov: Array, sfreq: float, band: tuple[float, float], notches: Sequence[float]) -> None:
        self.lines: list[float] = []
        self._brain_cov = brain_cov
        self._sfreq = sfreq
        self._notches = notches
        self._n_samples = round(_SEGMENT_S * sfreq)
        self._taper = np.hanning(self._n_samples).astype(np.float32)
        self._resolution = sfreq / self._n_samples
        near, far = (round(hz / self._resolution) for hz in _SIDE_HZ)
        self._sides = np.r_[-far : 1 - near, near : far + 1]
        lowest = max(math.floor((band[0] - _MARGIN_HZ) / self._resolution), far + 1)
        highest = min(math.ceil((band[1] + _MARGIN_HZ) / self._resolution), self._n_samples // 2 - far - 1)
        bins = np.arange(lowest, highest + 1)
        self._bins = bins[np.abs(bins[:, None] * self._resolution - LINE_FREQS).min(axis=1) > _NOTCHED_HZ]
        self._blocks: list[Array] = []
        self._n_usable = 0
        self._good = np.ones(len(brain_cov), bool)
        self._candidates: list[float] = []  # of the last segment
        self._older_candidates: list[float] = []  # of the one before
        self._next_lines: list[float] = []
        self._work: Iterator[None] = iter(())

    def add(self, broadband: Array, flags: Array, good: Array) -> None:
        """Take the next block of (n_samples, n_channels) broadband samples, with their flags."""
        for _ in self._work:
            pass
        self.lines = self._next_lines
        self._blocks.append(broadband)
        self._n_usable += int(np.count_nonzero(flags == USABLE))
        self._good = self._good & good
        n_samples = len(self._blocks) * len(broadband)
        if n_samples < self._n_samples:
            return
        if self._n_usable >= _MIN_USABLE * n_samples and len(self._bins) and self._good.sum() > 3:
            self._work = self._analyse(self._blocks, self._good)
        self._blocks = []
        self._n_usable = 0
        self._good = good

    def step(self) -> None:
        """Take one step of the analysis that is under way, if there is one."""
        next(self._work, None)

    def _analyse(self, blocks: list[Array], good: Array) -> Iterator[None]:
        segment = np.concatenate(blocks, dtype=np.float32)[: self._n_samples].T[good]
        n_bins = self._bins[-1] + self._sides[-1] + 1
        parts = []
        for start in range(0, len(segment), _CHANNELS_PER_STEP):
            yield
            parts.append(fft.rfft(segment[start : start + _CHANNELS_PER_STEP] * self._taper)[:, :n_bins])
        yield
        spectra = np.vstack(parts).astype(complex)
        spectra -= spectra.mean(axis=0)
        power = spectra.real**2 + spectra.imag**2
        level = fast_median(power.T)
        bins = self._bins
        prominence = level[bins] / (fast_median(level[bins[:, None] + self._sides]) + 1e-300)
        is_peak = (prominence > _PROMINENCE) & (level[bins] >= level[bins - 1]) & (level[bins] > level[bins + 1])
        min_roughness = _SMALL_CAP_ROUGHNESS if len(spectra) < _SMALL_CAP else _ROUGHNESS
        candidates = []
        for peak in bins[is_peak][np.argsort(-prominence[is_peak])][:_MAX_CANDIDATES]:
            yield
            freq = self._peak_frequency(power.sum(axis=0), peak)
            if abs(freq - RAILWAY_HZ) < _SAME_HZ or self._roughness(spectra[:, peak], good) > min_roughness:
                candidates.append(freq)
        self._confirm(candidates)

    def _confirm(self, candidates: list[float]) -> None:
        """Begin and end the lines. One ends with two segments that lack it, and keeps its first frequency."""
        lines = [line for line in self.lines if _is_among(line, candidates + self._candidates, 2 * _SAME_HZ)]
        for freq in candidates:
            is_new = not _is_among(freq, [*lines, *self._notches], 2 * _SAME_HZ)
            if not (is_new and _is_among(freq, self._candidates, _SAME_HZ)):
                continue
            if abs(freq - RAILWAY_HZ) < _SAME_HZ:
                lines.append(RAILWAY_HZ)
            elif _is_among(freq, self._older_candidates, _SAME_HZ):
                lines.append(round(freq, 1))
        self._older_candidates = self._candidates
        self._candidates = candidates
        self._next_lines = lines

    def _peak_frequency(self, power: Array, peak: int) -> float:
        """Between the bins, from the three magnitudes of a Hann window's main lobe."""
        before, at, after = np.sqrt(power[peak - 1 : peak + 2])
        return float(peak + 2 * (after - before) / (before + 2 * at + after)) * self._resolution

    def _roughness(self, pattern: Array, good: Array) -> float:
        """pᴴ·(C + σ²·I)⁻¹·p of a complex pattern p of unit norm, over what a random pattern gives on average."""
        precision = np.linalg.inv(self._brain_cov[good][:, good] + _SENSOR_NOISE * np.eye(len(pattern)))
        uniform = precision.sum(axis=1)
        precision -= np.outer(uniform, uniform) / uniform.sum()
        random = precision.trace() / (len(pattern) - 1)
        return float(np.vdot(pattern, precision @ pattern).real / np.vdot(pattern, pattern).real / random)


def steady_line_warning(freqs: Sequence[float], notches: Sequence[float]) -> str:
    """The sentence that names these lines, with the setting that removes them beside the present `notches`."""
    named = " and ".join(f"{freq:g}" for freq in freqs)
    cause = "as from an electric railway" if RAILWAY_HZ in freqs else "as from a nearby device"
    setting = ", ".join(f"{freq:g}" for freq in (*notches, *freqs))
    return (
        f"A steady line at {named} Hz looks like interference, {cause}. It counts as activity, and could be rewarded. "
        f"Remove it with notch = [{setting}] in the settings."
    )


def _is_among(freq: float, others: Sequence[float], tolerance: float) -> bool:
    return any(abs(freq - other) < tolerance for other in others)
