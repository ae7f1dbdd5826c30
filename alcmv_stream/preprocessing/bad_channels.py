"""Which electrodes are in use: dropping the bad ones, and taking them back."""

import functools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.channels import regress_on_similar_channels
from alcmv_stream._kernels.filtering import MAX_MAGNITUDE
from alcmv_stream._kernels.jit import direct, single_threaded_blas
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array

# JOINED clean.quality
# Judging each electrode on a short piece of raw signal.
#
# An electrode's own noise is what its most similar fellows cannot explain, in a regression whose weights sum
# to one. Brain activity, however strong or focal, shows at several electrodes, and the reference cancels.


_FELLOWS = 8
_COMPARE = direct(regress_on_similar_channels)
# In power, against the median electrode's own noise
_NOISY = 36.0
_FLAT = 0.02
_DUPLICATE = 0.01
_ROUNDING = 1e-10  # of the median power: differences below it are no signal


class ChannelQuality(NamedTuple):
    state: str  # good, flat, railed, duplicate, noisy or missing
    rms_uv: float  # above about 3 Hz, without mains
    mains_uv: float


class BlockQuality(NamedTuple):
    """One entry per electrode."""

    states: Array  # of str
    lost: Array  # the share of its samples that are missing
    power: Array  # V², against the median electrode
    mains: Array  # V²
    covariance: Array  # (k, k), as recorded, without drift and mains

    def qualities(self) -> list[ChannelQuality]:
        columns = (
            self.states.tolist(),
            (1e6 * np.sqrt(self.power)).tolist(),
            (1e6 * np.sqrt(self.mains)).tolist(),
        )
        return [ChannelQuality(*row) for row in zip(*columns, strict=True)]


@functools.lru_cache(maxsize=8)
def _nuisance(n: int, sfreq: float) -> tuple[Array, int]:
    """Orthonormal rows that span drift and then mains of wavering strength, and how many are drift."""
    ramp = np.linspace(-1, 1, n)
    t = np.arange(n) / sfreq
    drift = [np.cos(np.pi * i * (ramp + 1) / 2) for i in range(1, min(round(4 * n / sfreq), n // 4))]
    drift = [np.ones(n), ramp, ramp**2, *drift]
    tones = [f for mains in LINE_FREQS for f in (mains, 2 * mains) if f < 0.49 * sfreq and n >= 40]
    waves = [wave(2 * np.pi * f * t) * shape for f in tones for wave in (np.sin, np.cos) for shape in (1, ramp)]
    return np.ascontiguousarray(np.linalg.qr(np.array(drift + waves).T)[0].T), len(drift)


def fast_median(x: Array) -> Array:
    """Along the last axis. Several times quicker than np.median on small arrays."""
    ordered = np.sort(x)
    n = x.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


class BlockAssessment:
    """What (n_samples, k) raw volts say of each electrode, in steps so short that none delays an update.

    Half a second is enough.
    """

    def __init__(self, samples: Array, sfreq: float) -> None:
        k = samples.shape[1]
        self._samples = samples
        self._sfreq = sfreq
        self._found = BlockQuality(np.full(k, "good", "U9"), np.zeros(k), np.zeros(k), np.zeros(k), np.zeros((k, k)))
        self.steps = [self._detrend, self._measure, self._compare, self._find_railed]

    def step(self) -> None:
        with single_threaded_blas(len(self._found.states)):
            self.steps.pop(0)()

    def findings(self) -> BlockQuality:
        while self.steps:
            self.step()
        return self._found

    def _detrend(self) -> None:
        samples = self._samples
        (states, lost, _, _, covariance) = self._found
        if not (np.abs(samples).max(initial=0) < MAX_MAGNITUDE and samples.any(axis=1).all() and len(samples) >= 8):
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
        samples = self._samples
        known = np.abs(self._samples) < MAX_MAGNITUDE
        rows = np.asarray(known.any(axis=1) & samples.any(axis=1))  # a lost sample is no electrode's fault
        if np.count_nonzero(rows) < max(len(samples) / 2, 8):
            self._found.states[:] = "flat" if known.all() else "missing"
            self.steps = []
            return False
        self._found.lost[:] = 1 - known[rows].mean(axis=0)
        known &= rows[:, None]
        kept = np.where(known, samples, 0.0)
        self._samples = np.where(known, samples, kept.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
        return True

    def _measure(self) -> None:
        own = self._parts[:, self._some]
        n = len(self._samples)
        own -= fast_median(own)[:, None]
        for out, part in ((self._found.power, own[:n]), (self._found.mains, own[n:])):
            out[self._some] = np.einsum("nk,nk->k", part, part) / n

    def _compare(self) -> None:
        covariance = np.ascontiguousarray(self._found.covariance[self._some][:, self._some])
        size = min(_FELLOWS + 1, k := len(covariance))
        powers = np.empty((5, k))
        _COMPARE(covariance, np.empty(size, np.int64), np.empty((size, size)), powers)
        powers[-1] = self._found.power[self._some]
        own, nearest, level, unshared, _ = powers
        usual, _, middle, _, typical = fast_median(powers).tolist()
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
        low = x[:, c].min()
        high = x[:, c].max()
        at_edge = np.abs(x[1:, c] - (low + high) / 2) > 0.35 * (high - low)
        railed[c] = (stuck[:, c] & at_edge).mean() >= 0.2
    return railed


def assess_channels(samples: Array, sfreq: float) -> list[ChannelQuality]:
    """The quality of each electrode in (n_samples, k) raw volts."""
    return BlockAssessment(np.asarray(samples, float), sfreq).findings().qualities()


def signal_quality_warning(qualities: Sequence[ChannelQuality]) -> str | None:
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


# JOINED clean.health
# Which electrodes are in use: dropping the bad ones, and taking them back.


QUALITY_BLOCK_S = 0.5  # seconds between verdicts
_STRIKES = 3  # blocks in a row before noise counts as the electrode's, and not as a passing artifact


class BadChannelTracker:
    """`spatial` is the covariance (k, k) that EEG is expected to have. A dropped electrode is taken back after
    `probation` good blocks in a row."""

    def __init__(self, spatial: Array, sfreq: float, probation: int) -> None:
        k = len(spatial)
        self.reasons = np.full(k, "good", "U9")
        self.findings: BlockQuality | None = None
        self._spatial = spatial
        self._sfreq = sfreq
        self._probation = probation
        self._examination: BlockAssessment | None = None
        self.changed = False  # whether the last verdict may have changed `good`
        self._blocks = 0
        self._troubled = False  # some electrode is out, or was at fault in the last block
        self._strikes = np.zeros(k, int)
        self._well = np.zeros(k, int)
        self._always_flat = np.ones(k, bool)
        self._evidence = np.zeros(3)

    @property
    def good(self) -> Array:
        return self.reasons == "good"

    def qualities(self) -> list[ChannelQuality]:
        """The newest measurements, with the state that each electrode is held to be in."""
        if self.findings is None:
            return [ChannelQuality("good", 0.0, 0.0)] * len(self.reasons)
        dead = not self.findings.power.any()
        return (self.findings if dead else self.findings._replace(states=self.reasons)).qualities()

    def begin(self, block: Array) -> None:
        """Start on the next block of raw samples."""
        self._examination = BlockAssessment(block, self._sfreq)

    def work(self) -> None:
        """Take one short step, if a block is waiting for its verdict."""
        if self._examination and self._examination.steps:
            self._examination.step()

    def conclude(self) -> BlockQuality:
        assert self._examination is not None
        self.findings = self._examination.findings()
        self._examination = None
        self.changed = False
        if self.findings.covariance.any():  # dead input says nothing of single electrodes
            self._drop_and_take_back(self.findings)
        return self.findings

    def _drop_and_take_back(self, found: BlockQuality) -> None:
        self._blocks += 1
        if not self._troubled and (found.states == "good").all():
            self._always_flat[:] = False
            return
        states = found.states.copy()
        self._always_flat &= (states == "flat") & (found.power == 0)
        if self._always_flat.any():
            states[self._reference(found)] = "good"
        fine = states == "good"
        self._strikes = np.where(fine, 0, self._strikes + 1)
        self._well = np.where(fine, self._well + 1, 0)
        passing = (states == "noisy") | ((states == "missing") & (found.lost < 0.5))
        drop = ~fine & (~passing | (self._strikes >= min(_STRIKES, self._blocks)))
        self.reasons[drop] = states[drop]
        self.reasons[self._well >= self._probation] = "good"
        self.changed, self._troubled = True, not (fine.all() and self.good.all())

    def _reference(self, found: BlockQuality) -> list[int]:
        """The electrode, if any, that is flat because the recording is referenced to it.

        The others then predict next to nothing at its place. At a dead electrode's they predict a signal.
        """
        others = np.flatnonzero(found.states == "good")
        if self._always_flat.sum() > 1 or len(others) < 4:
            return []
        flat = int(np.argmax(self._always_flat))
        expected = self._spatial[np.ix_(others, others)] + 0.03 * np.eye(len(others))
        plain, uniform = np.linalg.solve(expected, np.c_[self._spatial[others, flat], np.ones(len(others))]).T
        weights = plain + uniform * (1 - plain.sum()) / uniform.sum()  # kriging: they sum to one
        seen = found.covariance[np.ix_(others, others)]
        self._evidence += np.array([weights @ seen @ weights, seen.mean(), seen.diagonal().min()]) / np.trace(seen)
        predicted, average, quietest = self._evidence
        return [flat] if predicted < min(3 * average, 1.2 * quietest) else []
