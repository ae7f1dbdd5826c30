"""Building the inverse that the settings and the baseline ask for, and collecting that baseline."""

from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.filtering import ARTIFACT, USABLE
from alcmv_stream._utils import limits
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.adaptive_noise import AdaptiveNoiseModel
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import InverseMethod, WhitenedLeadField, voxel_visibility
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.noise import Baseline, NoiseModel, Whitening, compute_whitening
from alcmv_stream.inverse.significance import NullThreshold, estimate_null_threshold
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.filters import GuardBands
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Tuned constants, all chosen, not fitted.
MIN_BASELINE_S = 1.0
_MIN_USABLE_SHARE = 0.5  # of the seconds that were asked for
_MIN_GOOD_SHARE = 0.75  # of a baseline's blocks, in which a channel must be good to be kept
_MIN_KEPT_SHARE = 0.5  # of its blocks, that keeping such channels must leave

OLD_BASELINE_WARNING = (
    'This baseline was saved for the fixed noise model, so noise = "blend" is used, and its results are kept. '
    'To have muscle and eyes corrected, save it again from its recording, or set noise = "adaptive".'
)


class InverseAssembly(NamedTuple):
    window: SlidingCovariance
    method: InverseMethod
    threshold: NullThreshold


def effective_settings(settings: Settings, baseline: Baseline | None) -> Settings:
    """The settings in force. A baseline of version 1 keeps its noise model, unless one is asked for by name."""
    if baseline and baseline.fixed_noise and "noise" not in settings.model_fields_set:
        return settings.model_copy(update={"noise": "blend"})
    return settings


def assemble_inverse(
    head: LeadField, timing: Timing, settings: Settings, guards: GuardBands, baseline: Baseline | None
) -> InverseAssembly:
    """The sliding covariance with its noise model, the method that scans it, and that method's threshold."""
    independent_rate = timing.independent_fraction * timing.sfreq
    whitening = _make_whitening(head, settings, baseline, independent_rate)
    noise = _make_noise_model(whitening, head, timing, settings, guards)
    leadfield = WhitenedLeadField(whitening.whiten_gain(head.gain), head.places, _voxel_weights(head, settings))
    method_class = METHODS[settings.method]
    window = SlidingCovariance(noise, timing, method_class.loadings(settings))

    whitened_rest = baseline.samples @ whitening.matrix.T if baseline else None
    rest_window = round(settings.window * baseline.sfreq) if baseline else 0  # in samples of the baseline
    n_independent = independent_rate * settings.window
    threshold = estimate_null_threshold(leadfield, window, settings, n_independent, whitened_rest, rest_window)
    return InverseAssembly(window, method_class(leadfield, window, settings), threshold)


def _make_whitening(
    head: LeadField, settings: Settings, baseline: Baseline | None, independent_rate: float
) -> Whitening:
    if baseline is None:
        return compute_whitening(head.brain_covariance, np.ones(len(head.channels), bool), settings.noise)
    dof = independent_rate * len(baseline.samples) / baseline.sfreq
    return compute_whitening(head.brain_covariance, baseline.good, settings.noise, np.cov(baseline.samples.T), dof)


def _make_noise_model(
    whitening: Whitening, head: LeadField, timing: Timing, settings: Settings, guards: GuardBands
) -> NoiseModel:
    if settings.noise == "adaptive":
        has_guard_bands = (guards.emg is not None, guards.eog is not None)
        return AdaptiveNoiseModel(whitening, head, settings.band, timing, has_guard_bands)
    ranks_by_power = settings.method == "alcmv" and settings.ranking == "power"
    return NoiseModel(whitening, mixes=not (whitening.from_baseline or ranks_by_power))


def _voxel_weights(head: LeadField, settings: Settings) -> Array:
    """The weight on each voxel's score. By default, deep voxels weigh less."""
    # The source protocol counts only sources inside its region, and that may be a deep one.
    source_protocol = settings.feedback and settings.feedback.protocol == "source"
    if settings.deep or settings.noise != "adaptive" or source_protocol:
        return np.ones(head.n_voxels)
    return voxel_visibility(head)


class BaselineCollector:
    """Keeps the artifact-free samples of each block, and which channels were good in it, for `seconds` of signal."""

    def __init__(self, channels: tuple[str, ...], timing: Timing, band: tuple[float, float], seconds: float) -> None:
        self.usable_s = 0.0
        self._elapsed_s = 0.0
        self._wanted_s = seconds
        self._channels = channels
        self._timing = timing
        self._band = band
        self._blocks: list[Array] = []
        self._good_by_block: list[Array] = []

    def add(self, cleaner: Cleaner, slots: Array) -> None:
        """Take the block that the cleaner has just assessed, from these slots of its rings."""
        if cleaner.notch_transient:
            return
        samples = cleaner.filter_bank.band[slots]
        flags = cleaner.filter_bank.flags[slots]
        keep = flags == USABLE
        if (flags == ARTIFACT).any():
            noticed = int(np.argmax(flags == ARTIFACT))
            onset = noticed - self._timing.artifact_lead
            keep[max(onset, 0) : noticed] = False
            if self._blocks and onset < 0:
                self._blocks[-1] = self._blocks[-1][:onset]
        self._elapsed_s += len(samples) / self._timing.sfreq
        if keep.any():
            self._blocks.append(samples[keep])
            self._good_by_block.append(cleaner.faultless)
            self.usable_s += keep.sum() / self._timing.sfreq

    def finished(self) -> Baseline | None:
        """The baseline, once its seconds have come and enough of them were usable."""
        if self._elapsed_s < self._wanted_s - 1e-6 or self.usable_s < _MIN_USABLE_SHARE * self._wanted_s:
            return None
        baseline = self.baseline()
        return baseline if baseline and baseline.good.sum() >= limits.MIN_GOOD_ELECTRODES else None

    def baseline(self) -> Baseline | None:
        """The baseline so far, or None while there is too little.

        A channel that was briefly bad costs those blocks, and is itself kept.
        """
        if not self._blocks:
            return None
        good_by_block = np.array(self._good_by_block)
        good_by_block[:-1] &= good_by_block[1:]  # a fault is noticed a block late
        good = good_by_block.mean(axis=0) >= _MIN_GOOD_SHARE
        kept = np.asarray(good_by_block[:, good].all(axis=1))
        if kept.mean() < _MIN_KEPT_SHARE:
            good = good_by_block.all(axis=0)
            kept = np.ones(len(good_by_block), bool)
        samples = np.vstack([self._blocks[i] for i in np.flatnonzero(kept)])
        if len(samples) < MIN_BASELINE_S * self._timing.sfreq:
            return None
        return Baseline(self._channels, self._timing.sfreq, self._band, np.where(good, samples, 0.0), good)
