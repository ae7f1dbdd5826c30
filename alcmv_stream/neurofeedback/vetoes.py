"""Vetoes, which withhold the reward whatever the feedback value: EMG, EOG, and power in an inhibit band."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # which loads its slow module `signal` on first use

from alcmv_stream.errors import InputError
from alcmv_stream.inverse.lcmv import minimum_norm_power_form
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.neurofeedback.threshold import QuantileHistory
from alcmv_stream.preprocessing.filters import band_pass
from alcmv_stream.results import Array

Veto = Callable[[Frame, bool], bool]
"""Called with each frame, and with whether to learn usual levels from it. True withholds the reward."""

# Chosen, not fitted. The `rewards` section of the validation measures what a clenched jaw earns with them.
USUAL_HISTORY = 300.0  # seconds that a usual amplitude is the median of
AMPLITUDE_SMOOTHING = 0.15  # seconds, the time constant of EMG and EOG power
VETOED_TIME_DISCOUNT = 4  # one vetoed update in this many enters the usual EMG, so a held tension is slow to pass
RELEASE_SHARE = 0.5  # of the way from the usual amplitude to the limit, below which a veto with hysteresis ends
BURST_CAP = 2.0  # times the limit: an amplitude is clipped there, or a burst would take seconds to fade
FOCAL_CHANNELS = 3  # channels that must show EMG together; fewer may be loose electrodes
FOCAL_MARGIN = 1.5  # times the limit of the whole cap, which those channels must exceed
FOCAL_POWER_CAP = 100.0  # times a channel's usual power
FOCAL_DRIFT = 0.04  # per second, the fastest change of a channel's usual log power
FOCAL_WARMUP = 2.0  # seconds over which that is first averaged
INHIBIT_HISTORY = 60.0  # seconds that an inhibit band's limit is a quantile of
INHIBIT_SMOOTHING = 0.5  # seconds, the time constant of its power


class FocalEmgRatio:
    """The EMG amplitude of the third most active channel, relative to that channel's usual amplitude.

    A clenched jaw is diluted in a mean over the cap, and vanishes from it once its channels are marked as noisy. So
    bad channels count here too. EMG is what lies above `l_freq` Hz.
    """

    def __init__(self, n_channels: int, l_freq: float, sfreq: float, step: float) -> None:
        self._sos = scipy.signal.butter(6, l_freq, "highpass", fs=sfreq, output="sos")
        self._filter_state = np.zeros((len(self._sos), 2, n_channels))
        self._powers = np.zeros(n_channels)
        self._usual_log_powers = np.zeros(n_channels)
        self._smoothing = min(step / AMPLITUDE_SMOOTHING, 1)
        self._step = step
        self._n_learnt = 0

    def __call__(self, frame: Frame, learning: bool) -> float:
        samples = np.clip(frame.broadband, -1, 1)  # volts
        samples = np.where(np.isnan(samples), 0.0, samples)
        emg, self._filter_state = scipy.signal.sosfilt(self._sos, samples, axis=0, zi=self._filter_state)
        emg -= emg[:, frame.good].mean(axis=1, keepdims=True)

        warm = self._n_learnt * self._step > FOCAL_WARMUP
        powers = np.square(emg).mean(axis=0)
        if warm:
            powers = np.minimum(powers, FOCAL_POWER_CAP * np.exp(self._usual_log_powers))
        self._powers += self._smoothing * (powers - self._powers)

        log_ratios = np.log(self._powers + 1e-18) - self._usual_log_powers
        if learning:
            self._n_learnt += 1
            # Steps of a fixed size converge to the median. They are larger while little has been seen.
            step_size = max(FOCAL_DRIFT * self._step, 1 / self._n_learnt)
            self._usual_log_powers += step_size * (np.sign(log_ratios) if warm else log_ratios)
        if not warm:
            return 1.0
        return math.exp(np.partition(log_ratios, -FOCAL_CHANNELS)[-FOCAL_CHANNELS] / 2)


class AmplitudeVeto:
    """Vetoes while an amplitude is over `limit` times its running median, and for `hold` seconds afterwards.

    A `limit` of 0 never vetoes. With `discount_vetoed`, vetoed time weighs less in the median. `focal` is a second
    ratio that can exceed the limit. With `hysteresis`, a veto lasts until the ratio is well under the limit.
    """

    def __init__(
        self,
        amplitude: Callable[[Frame], float],
        limit: float,
        hold: float,
        step: float,
        discount_vetoed: bool = False,
        focal: FocalEmgRatio | None = None,
        hysteresis: bool = False,
    ) -> None:
        self.ratio = 1.0  # of the present amplitude to the usual one
        self._amplitude = amplitude
        self._limit = limit or math.inf
        self._release = 1 + RELEASE_SHARE * (self._limit - 1) if hysteresis else self._limit
        self._hold_updates = max(round(hold / step), 1)
        self._discount_vetoed = discount_vetoed
        self._focal = focal
        self._history = QuantileHistory(USUAL_HISTORY, step)
        self._smoothing = min(step / AMPLITUDE_SMOOTHING, 1)
        self._power = 0.0
        self._usual_power = 0.0
        self._updates_left = 0  # of the present veto
        self._n_updates = 0

    def __call__(self, frame: Frame, learning: bool) -> bool:
        amplitude = self._amplitude(frame)
        if math.isfinite(amplitude):
            max_power = (BURST_CAP * self._limit) ** 2 * self._usual_power if self._usual_power else math.inf
            self._power += self._smoothing * (min(amplitude**2, max_power) - self._power)

        self._n_updates += 1
        if self._updates_left and self._discount_vetoed and self._n_updates % VETOED_TIME_DISCOUNT:
            learning = False
        if learning and self._history.add(self._power):
            self._usual_power = self._history.upper_quantile(0.5)

        self.ratio = math.sqrt(self._power / self._usual_power) if self._usual_power else 1.0
        if self._focal:
            self.ratio = max(self.ratio, self._focal(frame, learning) / FOCAL_MARGIN)
        if self.ratio > (self._release if self._updates_left else self._limit):
            self._updates_left = self._hold_updates
        elif self._updates_left:
            self._updates_left -= 1
        return self._updates_left > 0


class InhibitBandVeto:
    """Vetoes while a region's power in `band` is within the highest `share` of the last minute.

    `region_cov` and `brain_cov`, (n_channels, n_channels), are the `brain_covariance` of the region and of all voxels.
    The spatial filter is fixed, so that powers at different times can be compared.
    """

    def __init__(
        self, band: tuple[float, float], share: float, region_cov: Array, brain_cov: Array, sfreq: float, step: float
    ) -> None:
        if band[1] >= sfreq / 2:
            raise InputError(
                f"The inhibit band {band[0]:g} to {band[1]:g} Hz does not fit a signal at {sfreq:g} Hz. "
                f"Keep it under {sfreq / 2:g} Hz."
            )
        self._sos = band_pass(band, sfreq)
        self._filter_state = np.zeros((len(self._sos), 2, len(region_cov)))
        self._share = share
        self._region_cov = region_cov
        self._brain_cov = brain_cov
        self._history = QuantileHistory(INHIBIT_HISTORY, step)
        self._smoothing = min(step / INHIBIT_SMOOTHING, 1)
        self._good = np.zeros(0)  # the channels that `_power_form` was made for
        self._power_form = np.zeros(0)
        self._power = 0.0
        self._limit = math.inf

    def __call__(self, frame: Frame, learning: bool) -> bool:
        if frame.good is not self._good:
            self._good = frame.good
            self._power_form = minimum_norm_power_form(self._region_cov, self._brain_cov, frame.good)
        broadband = np.nan_to_num(frame.broadband)
        samples, self._filter_state = scipy.signal.sosfilt(self._sos, broadband, axis=0, zi=self._filter_state)
        if frame.usable.all():
            power = float((samples @ self._power_form * samples).sum())
            self._power += self._smoothing * (power - self._power)
            if learning and self._history.add(self._power):
                self._limit = self._history.upper_quantile(self._share)
        return self._power > self._limit
