"""Building the window and the method that the settings and the baseline ask for."""

from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.filtering import ARTIFACT, USABLE
from alcmv_stream._utils import limits
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.adaptive_noise import AdaptiveNoiseModel
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import InverseMethod, SourceGrid, voxel_visibility
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.noise import Baseline, NoiseModel, compute_whitening
from alcmv_stream.inverse.significance import NullThreshold, estimate_null_threshold
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.filters import GuardBands
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED pipeline.rest
# Collecting a baseline from cleaned samples.


MIN_BASELINE_S = 1.0


class BaselineCollector:
    """Keeps the artifact-free samples of each block, and which electrodes were good in it."""

    def __init__(self, channels: tuple[str, ...], sfreq: float, band: tuple[float, float], retract: int) -> None:
        self._channels = channels
        self._sfreq = sfreq
        self._band = band
        self._retract = retract
        self._blocks: list[Array] = []
        self._goods: list[Array] = []
        self.elapsed = 0.0  # seconds given
        self.usable = 0.0  # seconds kept

    def add(self, cleaner: Cleaner, slots: Array) -> None:
        """Take the block that the cleaner has just judged."""
        if cleaner.unsettled:
            return
        samples = cleaner.filter_bank.band[slots]
        flags = cleaner.filter_bank.flags[slots]
        good = cleaner.bad_channel_tracker.good
        keep = flags == USABLE
        if (flags == ARTIFACT).any():  # it began some time before it was noticed
            noticed = int(np.argmax(flags == ARTIFACT))
            keep[max(noticed - self._retract, 0) : noticed] = False
            if self._blocks and noticed < self._retract:
                self._blocks[-1] = self._blocks[-1][: noticed - self._retract]
        self.elapsed += len(samples) / self._sfreq
        if keep.any():
            self._blocks.append(samples[keep])
            self._goods.append(good)
            self.usable += keep.sum() / self._sfreq

    def finished(self, seconds: object) -> Baseline | None:
        """The baseline, once that many seconds have come and half of them were usable."""
        if not isinstance(seconds, float) or self.elapsed < seconds - 1e-6 or self.usable < seconds / 2:
            return None
        baseline = self.baseline()
        return baseline if baseline and baseline.good.sum() >= limits.MIN_GOOD_ELECTRODES else None

    def baseline(self) -> Baseline | None:
        """None while there is too little. A briefly bad electrode costs those blocks, not the electrode."""
        if not self._blocks:
            return None
        goods = np.array(self._goods)
        goods[:-1] &= goods[1:]  # a fault is noticed a block late
        good = goods.mean(axis=0) >= 0.75
        whole = np.asarray(goods[:, good].all(axis=1))
        if whole.mean() < 0.5:
            good = goods.all(axis=0)
            whole = np.ones(len(goods), bool)
        samples = np.vstack([block for block, wanted in zip(self._blocks, whole, strict=True) if wanted])
        if len(samples) < MIN_BASELINE_S * self._sfreq:
            return None
        return Baseline(self._channels, self._sfreq, self._band, np.where(good, samples, 0.0), good)


# JOINED pipeline.assembly
# Building the window and the method that the settings and the baseline ask for.


OLD_BASELINE = (
    'This baseline was saved for the fixed noise model, so noise = "blend" is used, and its results are kept. '
    'To have muscle and eyes corrected, save it again from its recording, or set noise = "adaptive".'
)


class InverseAssembly(NamedTuple):
    window: SlidingCovariance
    method: InverseMethod
    chance: NullThreshold


def effective_settings(settings: Settings, baseline: Baseline | None) -> Settings:
    """The settings in force. A baseline of version 1 keeps its noise model, unless one is asked for by name."""
    if baseline and baseline.fixed_noise and "noise" not in settings.model_fields_set:
        return settings.model_copy(update={"noise": "blend"})
    return settings


def assemble_inverse(
    head: LeadField, timing: Timing, settings: Settings, guards: GuardBands, baseline: Baseline | None
) -> InverseAssembly:
    rate = timing.independent_fraction * timing.sfreq
    adaptive = settings.noise == "adaptive"
    if baseline:
        dof = rate * len(baseline.samples) / baseline.sfreq
        whitening = compute_whitening(
            head.brain_covariance, baseline.good, settings.noise, np.cov(baseline.samples.T), dof
        )
    else:
        whitening = compute_whitening(head.brain_covariance, np.ones(len(head.channels), bool), settings.noise)
    if adaptive:
        present = guards.emg is not None, guards.eog is not None
        noise: NoiseModel = AdaptiveNoiseModel(whitening, head, settings.band, timing, present)
    else:
        by_power = settings.method == "alcmv" and settings.ranking == "power"
        noise = NoiseModel(whitening, mixes=not (baseline or by_power))

    # The source protocol counts only sources inside its region, and that may be a deep one.
    deep = settings.deep or not adaptive or bool(settings.feedback and settings.feedback.protocol == "source")
    voxels = SourceGrid(
        whitening.whiten_gain(head.gain), head.places, np.ones(head.n_voxels) if deep else voxel_visibility(head)
    )
    kind = METHODS[settings.method]
    window = SlidingCovariance(noise, timing, kind.loadings(settings))
    rest = baseline.samples @ whitening.matrix.T if baseline else None
    length = round(settings.window * baseline.sfreq) if baseline else 0
    chance = estimate_null_threshold(voxels, window, settings, rate * settings.window, rest, length)
    return InverseAssembly(window, kind(voxels, window, settings), chance)
