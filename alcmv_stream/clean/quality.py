"""Judging each electrode on a short piece of raw signal.

An electrode's own noise is what its most similar fellows cannot explain, in a regression whose weights sum
to one. Brain activity, however strong or focal, shows at several electrodes, and the reference cancels.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream.clean.filters import MAINS
from alcmv_stream.numerics.cleaning import LARGEST
from alcmv_stream.results import Array

_FELLOWS = 8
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


def _median(x: Array) -> Array:
    """Along the last axis. Several times quicker than np.median on small arrays."""
    ordered, n = np.sort(x), x.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


def _own_noise(apart: Array) -> Array:
    """From the powers (k, k) of the differences between electrodes, each one's unexplained power."""
    m = min(_FELLOWS, len(apart) - 1)
    fellows = np.argsort(apart + np.diag(np.full(len(apart), np.inf)), axis=1)[:, :m]
    to_own = np.take_along_axis(apart, fellows, axis=1)
    gram = (to_own[:, :, None] + to_own[:, None, :] - apart[fellows[:, :, None], fellows[:, None, :]]) / 2
    gram += np.eye(m) * (1e-12 * to_own[:, -1:, None] + 1e-200)
    return 1 / np.abs(np.linalg.solve(gram, np.ones((len(apart), m, 1))).sum(axis=(1, 2)))


def examine(samples: Array, sfreq: float) -> Findings:
    """What (n_samples, k) raw volts say of each electrode. Half a second is enough."""
    k = samples.shape[1]
    states, power, mains = np.full(k, "good", "U9"), np.zeros(k), np.zeros(k)
    known = np.abs(samples) < LARGEST
    rows = np.asarray(known.any(axis=1) & samples.any(axis=1))  # a lost sample is no electrode's fault
    if rows.sum() < max(len(samples) / 2, 8):
        states[:] = "flat" if known.all() else "missing"
        return Findings(states, np.zeros(k), power, mains, np.zeros((k, k)))
    lost = np.zeros(k)
    if not (rows.all() and known.all()):
        lost = 1 - known[rows].mean(axis=0)
        known &= rows[:, None]
        kept = np.where(known, samples, 0.0)
        samples = np.where(known, samples, kept.sum(axis=0) / np.maximum(known.sum(axis=0), 1))

    x = samples - samples[0]
    basis, n_drift = _nuisance(len(x), sfreq)
    fit = basis @ x
    rest = x - basis.T @ fit
    covariance = rest.T @ rest / len(x)
    level = covariance.diagonal()
    live = (level > (1e-13 * samples[0]) ** 2) & (lost < 0.5)
    states[~live] = "flat"
    if live.sum() >= 4:
        states[live], power[live] = _compare(rest[:, live], covariance[live][:, live])
        hum = fit[n_drift:, live]
        mains[live] = ((hum - _median(hum)[:, None]) ** 2).sum(axis=0) / len(x)
    states[_railed(samples, x, live)] = "railed"
    states[lost > 0] = "missing"
    return Findings(states, lost, power, mains, covariance)


def _compare(rest: Array, covariance: Array) -> tuple[Array, Array]:
    """The state and the power of electrodes that have some signal."""
    k, level = len(covariance), covariance.diagonal()
    power = ((rest - _median(rest)[:, None]) ** 2).mean(axis=0)
    apart = np.maximum(level[:, None] + level - 2 * covariance, 0)
    own = _own_noise(apart)
    usual, typical = _median(own), _median(power)
    np.fill_diagonal(apart, np.inf)
    rounding = _ROUNDING * max(typical, 1e-4 * _median(level))

    states = np.full(k, "good", "U9")
    states[(own > _NOISY * usual) & (own > 2.25 * typical)] = "noisy"
    states[apart.min(axis=1) <= max(_DUPLICATE * usual, rounding)] = "duplicate"
    # An electrode that died before the recording was average-referenced equals the average.
    from_average = level - 2 * covariance.mean(axis=1) + covariance.mean()
    states[np.minimum(level, from_average / 3) < _FLAT * usual] = "flat"
    return states, power


def _railed(samples: Array, x: Array, live: Array) -> Array:
    """Stuck at the edge of its own range for a fifth of the time, or stuck far beyond every other's."""
    offset = np.abs(samples[0])
    railed = ~live & (offset > max(offset[live].max(initial=0), 1e-3) if live.any() else False)
    stuck = x[1:] == x[:-1]
    stuck &= ~stuck[:, live].all(axis=1, keepdims=True)
    for c in np.flatnonzero(live & (stuck.mean(axis=0) >= 0.2)):
        low, high = x[:, c].min(), x[:, c].max()
        at_edge = np.abs(x[1:, c] - (low + high) / 2) > 0.35 * (high - low)
        railed[c] = (stuck[:, c] & at_edge).mean() >= 0.2
    return railed


def assess(samples: Array, sfreq: float) -> list[Quality]:
    """The quality of each electrode in (n_samples, k) raw volts."""
    return examine(np.asarray(samples, float), sfreq).qualities()


def complaint(qualities: Sequence[Quality]) -> str | None:
    """A sentence for a cap whose signal, as a whole, is not to be trusted."""
    good = [quality for quality in qualities if quality.state == "good"]
    if 2 * len(good) < len(qualities):
        return f"Only {len(good)} of {len(qualities)} electrodes give a usable signal. Check the cap and its cable."
    if not good:
        return None
    rms, mains = (float(np.median(values)) for values in list(zip(*good, strict=True))[1:])
    if rms > 300 or mains > max(30 * rms, 300):
        return (
            f"The signal looks like electrical noise, not EEG: {rms:,.0f} µV with {mains:,.0f} µV of mains, where "
            "EEG has 5 to 50 µV. Check the reference and ground electrodes, and --unit."
        )
    return None
