"""Coupling between regions that leakage cannot fake: lagged coherence, with its bias removed.

For the cross-spectrum S of two regions in the band, lagged coherence (Pascual-Marqui 2007) is

    Im(Sxy)² / (Sxx·Syy - Re(Sxy)²).

Mixing the two signals without delay multiplies numerator and denominator alike, so it changes nothing. The bias comes
from the products of each stretch of signal with itself. So S is kept for each quarter of a second, and both squares are
summed only over pairs of quarters that lie well apart, much as in the debiased wPLI (Vinck et al. 2011).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import signal

from alcmv_stream.inverse.updates import Frame
from alcmv_stream.preprocessing.timing import ARTIFACT_LEAD_S
from alcmv_stream.results import Array, Connectivity, Update

COUPLING_SECONDS = 4.0
# Chosen, not fitted.
BLOCK_S = 0.25
MIN_SEPARATION_S = 0.75  # between two blocks whose products count; a rhythm's phase has drifted by then
MAX_OVERLAP = 0.8  # of two regions' scalp patterns, beyond which the cap cannot tell them apart
_QUADRATURE_CYCLES = 2.0  # of the band's lower edge, that the analytic filter spans
_MIN_DETERMINANT = 1e-9  # of Sxx·Syy; below it, the two signals are one
_MAX_NAMED_PAIRS = 3


def pattern_overlaps(grams: Array) -> Array:
    """How alike the scalp patterns of each two regions are, from 0 to 1: the cosine of their lead fields' grams."""
    flat = grams.reshape(len(grams), -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    return flat @ flat.T


def overlap_warnings(names: Sequence[str], overlaps: Array, pairs: Sequence[tuple[int, int]]) -> list[str]:
    """A warning of those among `pairs` that the cap cannot tell apart, if there are any."""
    alike = sorted((pair for pair in pairs if overlaps[pair] > MAX_OVERLAP), key=lambda pair: -overlaps[pair])
    if not alike:
        return []
    listed = "; ".join(f"{names[first]!r} and {names[second]!r}" for first, second in alike[:_MAX_NAMED_PAIRS])
    if len(alike) > _MAX_NAMED_PAIRS:
        listed += f"; and {len(alike) - _MAX_NAMED_PAIRS} more pairs"
    return [
        f"These electrodes cannot tell apart {listed}. The coupling of such a pair says little about either region. "
        "Choose regions that lie further apart, or use more electrodes."
    ]


class LaggedCoherence:
    """The coupling of every pair of band-passed time courses over the last `COUPLING_SECONDS`.

    Attributes
    ----------
    coupling : (n_pairs,)
        From 0 to 1, in the order of `itertools.combinations`. It is replaced, never changed in place.
    settled : bool
        Whether at least half of the window was usable. If not, the coupling is held.
    """

    def __init__(self, n_signals: int, band: tuple[float, float], sfreq: float, cy: int) -> None:
        self.pairs = list(itertools.combinations(range(n_signals), 2))
        self.coupling = np.zeros(len(self.pairs))
        self.settled = False
        self._first, self._second = np.triu_indices(n_signals, 1)
        self._block_length = max(BLOCK_S * sfreq, cy)  # in samples, on average
        block_s = self._block_length / sfreq
        n_blocks = max(round(COUPLING_SECONDS / block_s), 2)
        self._separation = min(math.ceil(MIN_SEPARATION_S / block_s - 1e-9), n_blocks - 1)
        self._n_samples = 0
        self._n_blocks = 0

        # Every signal has the same filter: a difference between them would turn leakage into a lag.
        low, high = band
        n_taps = round(min(_QUADRATURE_CYCLES / low, 1.0) * sfreq) | 1
        half_width = min((high - low) / 2 + low / 2, 0.49 * sfreq)
        shift = np.exp(-1j * np.pi * (low + high) / sfreq * np.arange(n_taps))
        taps = signal.firwin(n_taps, half_width, fs=sfreq) * shift
        stride = max(int(sfreq / (2 * half_width + low)), 1)
        n_outputs = math.ceil(self._block_length / stride)
        length = n_taps + (n_outputs - 1) * stride
        outputs = np.array([np.roll(np.pad(taps, (0, length - n_taps)), stride * i) for i in range(n_outputs)])
        self._to_analytic = np.ascontiguousarray(outputs.T).view(float)
        self._history = np.zeros((n_signals, length))
        self._pending: list[Array] = []
        self._n_clean = 0  # samples since the last artifact or gap
        self._artifact_blocks = math.ceil(ARTIFACT_LEAD_S / block_s)

        self._usable = np.zeros(n_blocks, bool)  # these are rings of blocks
        self._powers = np.zeros((n_blocks, n_signals))
        self._cross = np.zeros((2, n_blocks, len(self.pairs)))  # real and imaginary parts

    def add(self, courses: Array, usable: bool, after_gap: bool) -> bool:
        """Take the next samples (n_signals, cy). Returns whether they complete a block, which renews `coupling`."""
        cy = courses.shape[1]
        if self._n_clean and not usable:  # an artifact begins before it is detected
            self._usable[(self._n_blocks - 1 - np.arange(self._artifact_blocks)) % len(self._usable)] = False
        self._n_clean = self._n_clean + cy if usable and not after_gap else 0
        self._pending.append(courses)
        self._n_samples += cy
        if self._n_samples < (self._n_blocks + 1) * self._block_length:
            return False
        self._close_block()
        self._estimate()
        return True

    def _close_block(self) -> None:
        length = self._history.shape[1]
        self._history = np.concatenate([self._history, *self._pending], axis=1)[:, -length:]
        self._pending = []
        slot = self._n_blocks % len(self._usable)
        self._n_blocks += 1
        self._usable[slot] = self._n_clean >= length
        analytic = (self._history @ self._to_analytic).view(complex)
        spectrum = analytic @ analytic.conj().T
        cross = spectrum[self._first, self._second]
        self._powers[slot] = spectrum.diagonal().real
        self._cross[0, slot] = cross.real
        self._cross[1, slot] = cross.imag

    def _estimate(self) -> None:
        n_blocks = len(self._usable)
        ages = (self._n_blocks - 1 - np.arange(n_blocks)) % n_blocks
        apart = np.abs(np.subtract.outer(ages, ages)) >= self._separation
        counted = (apart & self._usable & self._usable[:, None]).astype(float)
        self.settled = bool(2 * self._usable.sum() >= n_blocks and counted.any())
        if not self.settled:
            return
        real_squares, imaginary_squares = np.einsum("kbp,kbp->kp", counted @ self._cross, self._cross)
        power_products = (self._powers.T @ counted @ self._powers)[self._first, self._second]
        determinants = power_products - real_squares
        distinct = determinants > _MIN_DETERMINANT * power_products
        coupling = np.divide(imaginary_squares, determinants, out=np.zeros_like(determinants), where=distinct)
        self.coupling = np.clip(coupling, 0, 1)


class ConnectivityStage:
    """The stage that sets `Update.connectivity` from `Update.regions`, four times a second."""

    def __init__(self, names: Sequence[str], band: tuple[float, float], sfreq: float, cy: int) -> None:
        self.names = tuple(names)
        self.coherence = LaggedCoherence(len(names), band, sfreq, cy)

    def __call__(self, update: Update, frame: Frame) -> None:
        assert update.regions is not None
        self.add(update, np.array([region.moment_nam for region in update.regions]), frame)

    def add(self, update: Update, courses: Array, frame: Frame) -> None:
        """The same, for a caller that has the time courses as one array (n_regions, cy)."""
        if self.coherence.add(courses, bool(frame.usable.all()), frame.after_gap):
            update.connectivity = Connectivity(update.t, self.names, self.coherence.coupling)
