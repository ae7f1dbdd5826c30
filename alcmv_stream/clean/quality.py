"""Judging each electrode on a short piece of raw signal.

An electrode's own noise is what its most similar fellows cannot explain, in a regression whose weights sum
to one. Brain activity, however strong or focal, shows at several electrodes, and the reference cancels.
"""

import functools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream.clean.filters import MAINS
from alcmv_stream.numerics.cleaning import LARGEST
from alcmv_stream.numerics.fellows import compare
from alcmv_stream.numerics.jit import direct, one_thread
from alcmv_stream.results import Array

_FELLOWS = 8
_COMPARE = direct(compare)
# In power, against the median electrode's own noise
_NOISY, _FLAT, _DUPLICATE = 36.0, 0.02, 0.01
_ROUNDING = 1e-10  # of the median power: differences below it are no signal


class Quality(NamedTuple):
    state: str  # good, flat, railed, duplicate, noisy or missing
    rms_uv: float  # above about 3 Hz, without mains
    mains_uv: float


class Findings(NamedTuple):
    """One entry per electrode."""

    states: Array  # of str
    lost: Array  # the share of its samples that are missing
    power: Array  # V², against the median electrode
    mains: Array  # V²
    covariance: Array  # (k, k), as recorded, without drift and mains

    def qualities(self) -> list[Quality]:
        columns = (
            self.states.tolist(),
            (1e6 * np.sqrt(self.power)).tolist(),
            (1e6 * np.sqrt(self.mains)).tolist(),
        )
        return [Quality(*row) for row in zip(*columns, strict=True)]


@functools.lru_cache(maxsize=8)
def _nuisance(n: int, sfreq: float) -> tuple[Array, int]:
    """Orthonormal rows that span drift and then mains of wavering strength, and how many are drift."""
    ramp, t = np.linspace(-1, 1, n), np.arange(n) / sfreq
    drift = [np.cos(np.pi * i * (ramp + 1) / 2) for i in range(1, min(round(4 * n / sfreq), n // 4))]
    drift = [np.ones(n), ramp, ramp**2, *drift]
    tones = [f for mains in MAINS for f in (mains, 2 * mains) if f < 0.49 * sfreq and n >= 40]
    waves = [wave(2 * np.pi * f * t) * shape for f in tones for wave in (np.sin, np.cos) for shape in (1, ramp)]
    return np.ascontiguousarray(np.linalg.qr(np.array(drift + waves).T)[0].T), len(drift)


def median(x: Array) -> Array:
    """Along the last axis. Several times quicker than np.median on small arrays."""
    ordered, n = np.sort(x), x.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


class Examination:
    """What (n_samples, k) raw volts say of each electrode, in steps so short that none delays an update.

    Half a second is enough.
    """

    def __init__(self, samples: Array, sfreq: float) -> None:
        k = samples.shape[1]
        self._samples, self._sfreq = samples, sfreq
        self._found = Findings(np.full(k, "good", "U9"), np.zeros(k), np.zeros(k), np.zeros(k), np.zeros((k, k)))
        self.steps = [self._detrend, self._measure, self._compare, self._find_railed]

    def step(self) -> None:
        with one_thread(len(self._found.states)):
            self.steps.pop(0)()

    def findings(self) -> Findings:
        while self.steps:
            self.step()
        return self._found

    def _detrend(self) -> None:
        samples, (states, lost, _, _, covariance) = self._samples, self._found
        if not (np.abs(samples).max(initial=0) < LARGEST and samples.any(axis=1).all() and len(samples) >= 8):
            if not self._patch():
                return
            samples = self._samples
        self._x = samples - samples[0]
        basis, n_drift = _nuisance(len(samples), self._sfreq)
        fit = basis @ self._x
        rest = self._x - basis.T @ fit
        self._parts = np.concatenate([rest, fit[n_drift:]])  # the second is the hum
        np.multiply(rest.T @ rest, 1 / len(samples), out=covariance)
        self._live = live = (covariance.diagonal() > (1e-13 * samples[0]) ** 2) & (lost < 0.5)
        self._some = slice(None) if (n_live := np.count_nonzero(live)) == len(live) else live
        if n_live < len(live):
            states[~live] = "flat"
        if n_live < 4:
            self.steps = [self._find_railed]

    def _patch(self) -> bool:
        """Put each electrode's mean in place of what is missing. False if too little is there to judge by."""
        samples, known = self._samples, np.abs(self._samples) < LARGEST
        rows = np.asarray(known.any(axis=1) & samples.any(axis=1))  # a lost sample is no electrode's fault
        if np.count_nonzero(rows) < max(len(samples) / 2, 8):
            self._found.states[:], self.steps = "flat" if known.all() else "missing", []
            return False
        self._found.lost[:] = 1 - known[rows].mean(axis=0)
        known &= rows[:, None]
        kept = np.where(known, samples, 0.0)
        self._samples = np.where(known, samples, kept.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
        return True

    def _measure(self) -> None:
        own, n = self._parts[:, self._some], len(self._samples)
        own -= median(own)[:, None]
        for out, part in ((self._found.power, own[:n]), (self._found.mains, own[n:])):
            out[self._some] = np.einsum("nk,nk->k", part, part) / n

    def _compare(self) -> None:
        covariance = np.ascontiguousarray(self._found.covariance[self._some][:, self._some])
        size, powers = min(_FELLOWS + 1, k := len(covariance)), np.empty((5, k))
        _COMPARE(covariance, np.empty(size, np.int64), np.empty((size, size)), powers)
        powers[-1] = self._found.power[self._some]
        own, nearest, level, unshared, _ = powers
        usual, _, middle, _, typical = median(powers).tolist()
        rounding = _ROUNDING * max(typical, 1e-4 * middle)
        states = self._found.states[self._some]
        states[own > max(_NOISY * usual, 2.25 * typical)] = "noisy"
        states[nearest <= max(_DUPLICATE * usual, rounding)] = "duplicate"
        # An electrode that died before the recording was average-referenced equals the average.
        states[np.minimum(level, unshared / 3) < _FLAT * usual] = "flat"
        self._found.states[self._some] = states

    def _find_railed(self) -> None:
        self._found.states[_railed(self._samples, self._x, self._live)] = "railed"
        self._found.states[self._found.lost > 0] = "missing"


def _railed(samples: Array, x: Array, live: Array) -> Array:
    """Stuck at the edge of its own range for a fifth of the time, or stuck far beyond every other's."""
    stuck = x[1:] == x[:-1]
    if live.all() and (np.ones(len(stuck)) @ stuck).max() < 0.2 * len(stuck):
        return ~live
    offset = np.abs(samples[0])
    railed = ~live & (offset > max(offset[live].max(initial=0), 1e-3) if live.any() else False)
    stuck &= ~stuck[:, live].all(axis=1, keepdims=True)
    for c in np.flatnonzero(live & (stuck.mean(axis=0) >= 0.2)):
        low, high = x[:, c].min(), x[:, c].max()
        at_edge = np.abs(x[1:, c] - (low + high) / 2) > 0.35 * (high - low)
        railed[c] = (stuck[:, c] & at_edge).mean() >= 0.2
    return railed


def assess(samples: Array, sfreq: float) -> list[Quality]:
    """The quality of each electrode in (n_samples, k) raw volts."""
    return Examination(np.asarray(samples, float), sfreq).findings().qualities()


def complaint(qualities: Sequence[Quality]) -> str | None:
    """A sentence for a cap whose signal, as a whole, is not to be trusted."""
    good = [quality for quality in qualities if quality.state == "good"]
    if 2 * len(good) < len(qualities):
        return f"Only {len(good)} of {len(qualities)} electrodes give a usable signal. Check the cap and its cable."
    if not good:
        return None
    rms, mains = map(statistics.median, list(zip(*good, strict=True))[1:])
    if rms > 300 or mains > max(30 * rms, 300):
        return (
            f"The signal looks like electrical noise, not EEG: {rms:,.0f} µV with {mains:,.0f} µV of mains, where "
            "EEG has 5 to 50 µV. Check the reference and ground electrodes, and --unit."
        )
    return None
