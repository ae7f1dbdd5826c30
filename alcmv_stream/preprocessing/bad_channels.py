"""Bad channels: assessing each on a short block of raw signal, dropping the bad ones, and taking them back.

A channel's own noise is what its most similar channels cannot explain, in a regression whose weights sum to one.
Brain activity, however strong or focal, shows at several electrodes, and the reference cancels.
"""

import functools
import logging
import math
import statistics
from collections.abc import Generator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from alcmv_stream._kernels.channels import regress_on_similar_channels
from alcmv_stream._kernels.filtering import MAX_MAGNITUDE
from alcmv_stream._kernels.jit import direct, single_threaded_blas
from alcmv_stream.errors import printable
from alcmv_stream.preprocessing.filters import LINE_FREQS
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

# Tuned constants.
# A lead is inverted below this correlation with its prediction, if its negative fits at most this many times worse
# than the median channel does. Fitted on the ten PhysioNet subjects who are tuned on, with strong dipoles added.
_INVERTED_CORRELATION = -0.35
_N_CLIPPED = 2  # of the strongest patterns are first turned down to the next one
_INVERTED_RESIDUAL = 4.0
_INVERTED_GAIN = 1.5  # times better than the channel itself its negative must fit. Set after one false alarm, in S021.
# The median channel's error of prediction must be below this share of its power, or the labels are in doubt.
# Fitted on the same, with their labels right and mixed up.
_MAX_CAP_RESIDUAL = 1.1
# The others are chosen, not fitted.
MAX_INVERTED = 3  # more than this are rather a mix-up of the labels
_SENSOR_NOISE = 0.05  # of the brain's power, in the prediction of a channel from the others
QUALITY_BLOCK_S = 0.5  # between verdicts
_N_SIMILAR = 8  # channels that each one is regressed on
_DRIFT_HZ = 2.0  # slower activity is fitted and removed
_MIN_SAMPLES = 8  # that a block is assessed on
_MIN_CHANNELS = 4  # that can be compared with each other
# Ratios of powers, against the median channel's residual
_NOISY = 36.0
_FLAT = 0.02
_DUPLICATE = 0.01
# Ratios of powers, against the median channel's signal
_NOISY_OVER_SIGNAL = 2.25  # a noisy channel's residual must also pass this
_ROUNDING = 1e-10  # differences below it are no signal
_RAILED_SHARE = 0.2  # of the time, a railed channel is stuck at the edge of its range
_RAILED_EDGE = 0.35  # of that range from its middle, the edge begins
_MIN_RAIL_VOLTS = 1e-3  # a constant channel is railed, and not flat, only beyond this
_STRIKES = 3  # blocks in a row before noise counts as the channel's, and not as a passing artifact
# A flat channel is the reference if the others predict less power there than both of these:
_REFERENCE_OVER_AVERAGE = 3.0  # times the power of their average
_REFERENCE_OVER_QUIETEST = 1.2  # times the power of the quietest of them
_KRIGING_NOISE = 0.03  # sensor noise in that prediction, as a share of the brain's power
# A whole cap's signal is electrical noise above these.
_MAX_EEG_UV = 300.0
_MAX_LINE_OVER_EEG = 30.0  # a ratio of amplitudes
# One channel has much line noise above the first of these, or above the second and far above the median channel.
_MUCH_LINE_UV = 20.0
_SOME_LINE_UV = 10.0
_LINE_OVER_MEDIAN = 4.0
_STEADY_S = 300.0  # a channel that has been good for so long has a clean record in the log again

NO_SIGNAL_WARNING = "No signal: the samples are zeros, constant or missing. Check that the amplifier is connected."

_regress = direct(regress_on_similar_channels)


class ChannelQuality(NamedTuple):
    """One channel's state and levels, as they are shown to users."""

    state: str  # good, flat, railed, duplicate, noisy, missing, interpolated or inverted
    rms_uv: float  # above about 3 Hz, without line noise
    mains_uv: float


class BlockQuality(NamedTuple):
    """What one block of samples says. The arrays have one entry for each channel."""

    states: Array  # of str
    missing_share: Array  # of its samples
    power: Array  # V², referenced to the median channel
    line_power: Array  # V², likewise
    cov: Array  # (n_channels, n_channels), as recorded, without drift and line noise

    def qualities(self) -> list[ChannelQuality]:
        rms_uv = 1e6 * np.sqrt(self.power)
        line_uv = 1e6 * np.sqrt(self.line_power)
        rows = zip(self.states.tolist(), rms_uv.tolist(), line_uv.tolist(), strict=True)
        return [ChannelQuality(*row) for row in rows]


def assess_channels(samples: Array, sfreq: float) -> list[ChannelQuality]:
    """The quality of each channel in (n_samples, n_channels) raw volts. Half a second is enough."""
    return BlockAssessment(np.asarray(samples, float), sfreq).finish().qualities()


def signal_quality_warning(qualities: Sequence[ChannelQuality]) -> str | None:
    """A sentence for a cap whose signal, as a whole, is not to be trusted."""
    good = [quality for quality in qualities if quality.state == "good"]
    if qualities and not any(quality.rms_uv for quality in qualities) and not good:
        return NO_SIGNAL_WARNING
    if 2 * len(good) < len(qualities):
        return f"Only {len(good)} of {len(qualities)} electrodes give a usable signal. Check the cap and its cable."
    if not good:
        return None
    rms_uv = statistics.median(quality.rms_uv for quality in good)
    line_uv = statistics.median(quality.mains_uv for quality in good)
    if rms_uv > _MAX_EEG_UV or line_uv > max(_MAX_LINE_OVER_EEG * rms_uv, _MAX_EEG_UV):
        return (
            f"The signal looks like electrical noise, not EEG: {rms_uv:,.0f} µV with {line_uv:,.0f} µV of mains, where "
            "EEG has 5 to 50 µV. Check the reference and ground electrodes, and --unit."
        )
    return None


def line_noise_channels(qualities: Sequence[ChannelQuality]) -> list[int]:
    """The good channels with much line noise. The notches remove it, but it is the sign of a high impedance."""
    good = {i: quality.mains_uv for i, quality in enumerate(qualities) if quality.state == "good"}
    if not good:
        return []
    limit = min(_MUCH_LINE_UV, max(_SOME_LINE_UV, _LINE_OVER_MEDIAN * statistics.median(good.values())))
    return [i for i, line_uv in good.items() if line_uv > limit]


def line_noise_warning(names: Sequence[str], qualities: Sequence[ChannelQuality]) -> str | None:
    """A sentence that points out the `line_noise_channels`, if there are any."""
    channels = line_noise_channels(qualities)
    if not channels:
        return None
    if 2 * len(channels) > len(qualities):
        return "Most electrodes pick up much mains. It is filtered out, but check the reference and ground electrodes."
    listing = ", ".join(f"{names[i]} ({qualities[i].mains_uv:.0f} µV)" for i in channels)
    return f"Much mains at {listing}. It is filtered out, but it usually means a high impedance: improve the contact."


def fast_median(values: Array) -> Array:
    """The median along the last axis. Several times quicker than np.median on small arrays."""
    ordered = np.sort(values)
    n = values.shape[-1]
    return (ordered[..., n // 2] + ordered[..., (n - 1) // 2]) / 2


class BlockAssessment:
    """The assessment of (n_samples, n_channels) raw volts, in steps so short that none delays an update."""

    def __init__(self, samples: Array, sfreq: float) -> None:
        n_channels = samples.shape[1]
        self._samples = samples
        self._sfreq = sfreq
        self._quality = BlockQuality(
            states=np.full(n_channels, "good", "U9"),
            missing_share=np.zeros(n_channels),
            power=np.zeros(n_channels),
            line_power=np.zeros(n_channels),
            cov=np.zeros((n_channels, n_channels)),
        )
        self._steps = [
            self._fit_nuisance,
            self._detrend,
            self._measure_powers,
            self._compare_channels,
            self._find_railed,
        ]

    def step(self) -> bool:
        """Take the next step. Returns False if none was left."""
        if not self._steps:
            return False
        with single_threaded_blas(len(self._quality.states)):
            self._steps.pop(0)()
        return True

    def finish(self) -> BlockQuality:
        while self._steps:
            self.step()
        return self._quality

    def _fit_nuisance(self) -> None:
        """Fit drift and line noise."""
        if not _is_complete(self._samples) and not self._impute_missing():
            return
        self._offset_free = self._samples - self._samples[0]
        self._coefficients = _nuisance_basis(len(self._samples), self._sfreq)[0] @ self._offset_free

    def _detrend(self) -> None:
        """Remove those, take the covariance, and find the channels that do not move at all."""
        samples = self._samples
        quality = self._quality
        basis, n_drift = _nuisance_basis(len(samples), self._sfreq)
        residual = self._offset_free - basis.T @ self._coefficients
        self._residual_and_line = np.concatenate([residual, self._coefficients[n_drift:]])
        np.multiply(residual.T @ residual, 1 / len(samples), out=quality.cov)

        above_rounding = quality.cov.diagonal() > (1e-13 * samples[0]) ** 2
        self._live = above_rounding & (quality.missing_share < 0.5)
        n_live = np.count_nonzero(self._live)
        self._picks: Array | slice = slice(None)  # a slice copies nothing
        if n_live < len(self._live):
            self._picks = self._live
            quality.states[~self._live] = "flat"
        if n_live < _MIN_CHANNELS:
            self._steps = [self._find_railed]

    def _impute_missing(self) -> bool:
        """Put each channel's mean in place of what is missing. False if too little is there to judge by."""
        samples = self._samples
        known = np.abs(samples) < MAX_MAGNITUDE
        received = np.asarray(known.any(axis=1) & samples.any(axis=1))  # a lost sample is no channel's fault
        if np.count_nonzero(received) < max(len(samples) / 2, _MIN_SAMPLES):
            self._quality.states[:] = "flat" if known.all() else "missing"
            self._steps = []
            return False
        self._quality.missing_share[:] = 1 - known[received].mean(axis=0)
        known &= received[:, None]
        means = np.where(known, samples, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        self._samples = np.where(known, samples, means)
        return True

    def _measure_powers(self) -> None:
        n_samples = len(self._samples)
        referenced = self._residual_and_line[:, self._picks]
        referenced -= fast_median(referenced)[:, None]
        residual = referenced[:n_samples]
        line = referenced[n_samples:]
        self._quality.power[self._picks] = np.einsum("nk,nk->k", residual, residual) / n_samples
        self._quality.line_power[self._picks] = np.einsum("nk,nk->k", line, line) / n_samples

    def _compare_channels(self) -> None:
        """Find the noisy, duplicated and nearly flat channels."""
        cov = np.ascontiguousarray(self._quality.cov[self._picks][:, self._picks])
        work_size = min(_N_SIMILAR + 1, len(cov))
        powers = np.empty((5, len(cov)))
        _regress(cov, np.empty(work_size, np.int64), np.empty((work_size, work_size)), powers)
        powers[-1] = self._quality.power[self._picks]
        residual, to_nearest, total, to_average, _ = powers
        median_residual, _, median_total, _, median_signal = fast_median(powers).tolist()
        rounding = _ROUNDING * max(median_signal, 1e-4 * median_total)

        states = self._quality.states[self._picks]
        states[residual > max(_NOISY * median_residual, _NOISY_OVER_SIGNAL * median_signal)] = "noisy"
        states[to_nearest <= max(_DUPLICATE * median_residual, rounding)] = "duplicate"
        # A channel that died before the recording was average-referenced equals the average.
        states[np.minimum(total, to_average / 3) < _FLAT * median_residual] = "flat"
        self._quality.states[self._picks] = states

    def _find_railed(self) -> None:
        states = self._quality.states
        states[_railed_channels(self._samples[0], self._offset_free, self._live)] = "railed"
        states[self._quality.missing_share > 0] = "missing"


def _is_complete(samples: Array) -> bool:
    """Whether a block is long enough, and has no missing value and no sample of zeros."""
    finite = np.abs(samples).max(initial=0) < MAX_MAGNITUDE
    return bool(finite and samples.any(axis=1).all() and len(samples) >= _MIN_SAMPLES)


@functools.lru_cache(maxsize=8)
def _nuisance_basis(n_samples: int, sfreq: float) -> tuple[Array, int]:
    """Orthonormal rows that span drift and then line noise of changing amplitude, and how many of them are drift."""
    ramp = np.linspace(-1, 1, n_samples)
    times = np.arange(n_samples) / sfreq
    n_cosines = min(round(2 * _DRIFT_HZ * n_samples / sfreq), n_samples // 4)
    cosines = [np.cos(np.pi * i * (ramp + 1) / 2) for i in range(1, n_cosines)]
    drift = [np.ones(n_samples), ramp, ramp**2, *cosines]
    harmonics = [freq for line in LINE_FREQS for freq in (line, 2 * line) if freq < 0.49 * sfreq]
    if n_samples < 40:  # their 16 rows would fit much of the signal itself
        harmonics = []
    waves = [wave(2 * np.pi * freq * times) for freq in harmonics for wave in (np.sin, np.cos)]
    line_noise = [wave * envelope for wave in waves for envelope in (1, ramp)]
    basis = np.linalg.qr(np.array(drift + line_noise).T)[0].T
    return np.ascontiguousarray(basis), len(drift)


def _railed_channels(offsets: Array, offset_free: Array, live: Array) -> Array:
    """A mask of the channels that often stick at the edge of their own range, or stay beyond every other's offset."""
    stuck = offset_free[1:] == offset_free[:-1]
    n_stuck = np.ones(len(stuck)) @ stuck  # quicker than a sum
    if live.all() and n_stuck.max() < _RAILED_SHARE * len(stuck):
        return ~live
    railed = np.zeros(len(live), bool)
    if live.any():
        distance = np.abs(offsets)
        railed = ~live & (distance > max(distance[live].max(), _MIN_RAIL_VOLTS))
    stuck &= ~stuck[:, live].all(axis=1, keepdims=True)  # a repeated sample is no channel's fault
    for c in np.flatnonzero(live & (stuck.mean(axis=0) >= _RAILED_SHARE)):
        low = offset_free[:, c].min()
        high = offset_free[:, c].max()
        at_edge = np.abs(offset_free[1:, c] - (low + high) / 2) > _RAILED_EDGE * (high - low)
        railed[c] = (stuck[:, c] & at_edge).mean() >= _RAILED_SHARE
    return railed


def median_power(cov: Array, picks: Array) -> float:
    """The median power of these channels against their average."""
    own = cov[picks][:, picks]
    return float(fast_median(own.diagonal() - 2 * own.mean(axis=1) + own.mean()))


def prediction_errors(brain_cov: Array, picks: Array) -> Array:
    """(n_picks, n_channels): each picked channel less its prediction from the others, by ordinary kriging."""
    return _kriging_errors(brain_cov[picks][:, picks] + _SENSOR_NOISE * np.eye(picks.sum()), picks)


def spline_errors(electrodes: Array, picks: Array) -> Array:
    """The same by spherical splines (Perrin et al. 1989), as MNE and EEGLAB interpolate. `electrodes` is (n, 3)."""
    centre = np.linalg.lstsq(np.c_[2 * electrodes, np.ones(len(picks))], np.square(electrodes).sum(axis=1))[0][:3]
    directions = electrodes[picks] - centre
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    degrees = np.arange(1, 21)
    weights = (2 * degrees + 1) / (4 * np.pi * (degrees * (degrees + 1.0)) ** 4)
    kernel = legendre.legval(directions @ directions.T, [0, *weights])
    return _kriging_errors(kernel + 1e-5 * np.eye(len(kernel)), picks)  # MNE's regularization


def _kriging_errors(cov: Array, picks: Array) -> Array:
    precision = np.linalg.inv(cov)
    uniform = precision.sum(axis=1)
    precision -= np.outer(uniform, uniform) / uniform.sum()
    errors = np.zeros((len(precision), len(picks)))
    errors[:, picks] = precision / precision.diagonal()[:, None]
    return errors


def find_inverted(cov: Array, brain_cov: Array, good: Array) -> Generator[None, None, Array]:
    """A mask of the channels that are the negative of their prediction, as recorded. It yields between channels.

    One strong, shallow source can give a channel the opposite sign of its neighbours, whereas an inversion shows in
    every pattern. So the largest eigenvalues are clipped, which commutes with a change of sign.
    """
    signs = np.ones(len(good))
    strongest = (len(good) - 1 - _N_CLIPPED, len(good) - 1)
    variances, axes = linalg.eigh(cov * good * good[:, None], subset_by_index=strongest, check_finite=False)
    clipped = cov - axes * (variances - variances[0]) @ axes.T
    yield
    errors = prediction_errors(brain_cov, good)
    selectors = np.eye(len(good))[good]
    predictions = selectors - errors
    expected = np.einsum("nk,nk->n", errors @ brain_cov, errors) + _SENSOR_NOISE * np.square(errors).sum(axis=1)
    own_power = clipped.diagonal()[good]
    for _ in range(MAX_INVERTED + 1):
        yield
        images = predictions @ (clipped * signs * signs[:, None])
        predicted_power = np.einsum("nk,nk->n", images, predictions)
        shared = np.einsum("nk,nk->n", images, selectors)
        correlations = shared / np.sqrt(np.abs(own_power * predicted_power) + 1e-300)
        residuals = (own_power + predicted_power - 2 * shared) / expected
        negated = (own_power + predicted_power + 2 * shared) / expected
        fits_negated = negated < np.minimum(_INVERTED_RESIDUAL * fast_median(residuals), residuals / _INVERTED_GAIN)
        suspects = (correlations < _INVERTED_CORRELATION) & fits_negated & (signs[good] > 0)
        if not suspects.any():
            signed_cov = cov * signs * signs[:, None]
            residual = fast_median(np.einsum("nk,nk->n", errors @ signed_cov, errors))
            cap_fits = residual < _MAX_CAP_RESIDUAL * median_power(signed_cov, good)
            return (signs < 0) & cap_fits
        signs[np.flatnonzero(good)[np.where(suspects, residuals - negated, -np.inf).argmax()]] = -1
    return np.zeros(len(good), bool)


class BadChannelTracker:
    """Drops bad channels, and takes one back after `probation` good blocks in a row.

    `brain_cov` is the covariance (n_channels, n_channels) that EEG is expected to have.
    """

    def __init__(self, brain_cov: Array, sfreq: float, probation: int) -> None:
        n_channels = len(brain_cov)
        self.states = np.full(n_channels, "good", "U9")  # why each channel is left out, or "good"
        self.last_block: BlockQuality | None = None
        self.changed = False  # whether the last verdict may have changed `good`
        self._brain_cov = brain_cov
        self._sfreq = sfreq
        self._probation = probation
        self._assessment: BlockAssessment | None = None
        self._n_blocks = 0
        self._any_trouble = False  # some channel is left out, or was at fault in the last block
        self._bad_streak = np.zeros(n_channels, int)
        self._good_streak = np.zeros(n_channels, int)
        self._always_flat = np.ones(n_channels, bool)
        self._reference_evidence = np.zeros(3)  # see `_find_reference`

    @property
    def good(self) -> Array:
        return self.states == "good"

    def qualities(self) -> list[ChannelQuality]:
        """The newest levels, with the state that each channel is held to be in."""
        if self.last_block is None:
            return [ChannelQuality("good", 0.0, 0.0)] * len(self.states)
        if not self.last_block.power.any():  # dead input
            return self.last_block.qualities()
        return self.last_block._replace(states=self.states).qualities()

    def begin(self, block: Array) -> None:
        """Start on the next block of raw samples."""
        self._assessment = BlockAssessment(block, self._sfreq)

    def step(self) -> bool:
        """Take one short step, if a block is waiting for its verdict. Returns whether there was one."""
        return self._assessment is not None and self._assessment.step()

    def conclude(self) -> BlockQuality:
        """Finish the assessment of that block, and update `states`."""
        assert self._assessment is not None
        self.last_block = self._assessment.finish()
        self._assessment = None
        self.changed = False
        if self.last_block.cov.any():  # dead input says nothing of single channels
            self._update_states(self.last_block)
        return self.last_block

    def _update_states(self, block: BlockQuality) -> None:
        self._n_blocks += 1
        if not self._any_trouble and (block.states == "good").all():
            self._always_flat[:] = False
            return
        states = block.states.copy()
        self._always_flat &= (states == "flat") & (block.power == 0)
        if self._always_flat.any():
            states[self._find_reference(block)] = "good"
        good = states == "good"
        self._bad_streak = np.where(good, 0, self._bad_streak + 1)
        self._good_streak = np.where(good, self._good_streak + 1, 0)
        may_pass = (states == "noisy") | ((states == "missing") & (block.missing_share < 0.5))
        has_lasted = self._bad_streak >= min(_STRIKES, self._n_blocks)
        drop = ~good & (~may_pass | has_lasted)
        self.states[drop] = states[drop]
        self.states[self._good_streak >= self._probation] = "good"
        self.changed = True
        self._any_trouble = not (good.all() and self.good.all())

    def _find_reference(self, block: BlockQuality) -> list[int]:
        """The channel, if any, that is flat because the recording is referenced to it.

        The others then predict next to nothing at its place. At a dead electrode's place they predict a signal.
        """
        others = np.flatnonzero(block.states == "good")
        if self._always_flat.sum() > 1 or len(others) < _MIN_CHANNELS:
            return []
        flat = int(np.argmax(self._always_flat))
        # Ordinary kriging: the best linear prediction whose weights sum to one
        expected = self._brain_cov[np.ix_(others, others)] + _KRIGING_NOISE * np.eye(len(others))
        targets = np.c_[self._brain_cov[others, flat], np.ones(len(others))]
        unconstrained, uniform = np.linalg.solve(expected, targets).T
        weights = unconstrained + uniform * (1 - unconstrained.sum()) / uniform.sum()

        cov = block.cov[np.ix_(others, others)]
        self._reference_evidence += np.array([weights @ cov @ weights, cov.mean(), cov.diagonal().min()]) / cov.trace()
        predicted, average, quietest = self._reference_evidence
        return [flat] if predicted < min(_REFERENCE_OVER_AVERAGE * average, _REFERENCE_OVER_QUIETEST * quietest) else []


class BadChannelLog:
    """Logs the channels that are dropped and taken back. One that keeps failing gets one line that says so."""

    def __init__(self) -> None:
        self._bad: Mapping[str, str] = {}
        self._n_failures: dict[str, int] = {}
        self._restored_at: dict[str, float] = {}

    def report(self, bad_channels: Mapping[str, str], now: float) -> None:
        """Take the channels that are left out at `now` seconds, each with the reason."""
        if bad_channels == self._bad:
            return
        dropped = [name for name in bad_channels if name not in self._bad]
        restored = [name for name in self._bad if name not in bad_channels]
        self._bad = dict(bad_channels)
        self._restored_at.update(dict.fromkeys(restored, now))
        for name in dropped:
            was_steady = now - self._restored_at.get(name, -math.inf) > _STEADY_S
            self._n_failures[name] = 1 if was_steady else self._n_failures[name] + 1

        first = [f"{name} ({bad_channels[name]})" for name in dropped if self._n_failures[name] == 1]
        again = [name for name in dropped if self._n_failures[name] == 2]
        back = [name for name in restored if self._n_failures[name] == 1]
        if first:
            log.warning("Left out for now: %s.", printable(", ".join(first)))
        if again:
            log.warning(
                "Failing again: %s. Check the contact. Further failures show only in the status.",
                printable(", ".join(again)),
            )
        if back:
            log.info("Back in use: %s.", printable(", ".join(back)))
