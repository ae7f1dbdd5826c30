"""What withholds a reward, whatever the trained value: muscle, eyes, and power in an inhibit band."""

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
"""Called with each frame, and whether to learn from it. True withholds the reward."""

_USUAL = 300.0  # seconds that a usual amplitude is the median of
_RELUCTANCE = 4  # if `reluctant`, time in excess counts this much less, so holding a tension is slow to excuse it
_SMOOTHING = 0.15  # seconds
_LOCAL = 1.5  # a few electrodes must exceed the limit by this much more than all together
_DRIFT = 0.04  # per second, of an electrode's usual log power
_YOUNG = 2.0  # seconds over which that is first averaged
_INHIBIT_HISTORY = 60.0  # seconds
_INHIBIT_SMOOTHING = 0.5  # seconds


class FocalEmgRatio:
    """How many times its own usual muscle activity the third most active electrode shows.

    A tight jaw is diluted in a mean over the cap, and vanishes from it once its electrodes are left out as noisy. So
    those count here too. One or two loose electrodes are not taken for muscle.
    """

    def __init__(self, n_channels: int, above: float, sfreq: float, step: float) -> None:
        self._sections = scipy.signal.butter(6, above, "highpass", fs=sfreq, output="sos")
        self._state = np.zeros((len(self._sections), 2, n_channels))
        # the second in logarithms
        self._powers = np.zeros(n_channels)
        self._usual = np.zeros(n_channels)
        self._pace = min(step / _SMOOTHING, 1)
        self._step = step
        self._learnt = 0

    def __call__(self, frame: Frame, learning: bool) -> float:
        samples = np.clip(frame.broadband, -1, 1)
        samples = np.where(np.isnan(samples), 0.0, samples)
        fast, self._state = scipy.signal.sosfilt(self._sections, samples, axis=0, zi=self._state)
        fast -= fast[:, frame.good].mean(axis=1, keepdims=True)
        powers = np.square(fast).mean(axis=0)
        grown = self._learnt * self._step > _YOUNG
        self._powers += self._pace * (
            (np.minimum(powers, 100 * np.exp(self._usual)) if grown else powers) - self._powers
        )
        excess = np.log(self._powers + 1e-18) - self._usual
        if learning:
            self._learnt += 1
            # Steps of a fixed size settle at the median. They are larger while little has been seen.
            stride = max(_DRIFT * self._step, 1 / self._learnt)
            self._usual += stride * (np.sign(excess) if grown else excess)
        return math.exp(np.partition(excess, -3)[-3] / 2) if grown else 1.0


class AmplitudeVeto:
    """Holds while an amplitude is over `limit` times its usual size, and for `hold` seconds afterwards."""

    def __init__(
        self,
        amplitude: Callable[[Frame], float],
        limit: float,
        hold: float,
        step: float,
        reluctant: bool = False,
        local: FocalEmgRatio | None = None,
    ) -> None:
        self._reluctant = reluctant
        self._local = local
        self.ratio = 1.0  # of the present amplitude to the usual one
        self._amplitude = amplitude
        self._limit = limit or math.inf
        self._hold = max(round(hold / step), 1)
        self._history = QuantileHistory(_USUAL, step)
        self._pace = min(step / _SMOOTHING, 1)
        self._power = self._usual = 0.0
        self._holding = self._frames = 0

    def __call__(self, frame: Frame, learning: bool) -> bool:
        if math.isfinite(amplitude := self._amplitude(frame)):
            # A burst's size is capped, or a large one would take seconds to fade from the average.
            most = 4 * self._limit**2 * self._usual if self._usual else math.inf
            self._power += self._pace * (min(amplitude**2, most) - self._power)
        self._frames += 1
        heeded = not (self._holding and self._reluctant) or self._frames % _RELUCTANCE == 0
        if learning and heeded and self._history.add(self._power):
            self._usual = self._history.passed_by(0.5)
        self.ratio = math.sqrt(self._power / self._usual) if self._usual else 1.0
        if self._local:
            self.ratio = max(self.ratio, self._local(frame, learning and heeded) / _LOCAL)
        self._holding = self._hold if self.ratio > self._limit else max(self._holding - 1, 0)
        return self._holding > 0


class InhibitBandVeto:
    """Holds while a region's power in another band is within the highest `share` of the last minute.

    `own` and `whole` are the `brain_covariance` of the region and of the whole brain.
    """

    def __init__(
        self, band: tuple[float, float], share: float, own: Array, whole: Array, sfreq: float, step: float
    ) -> None:
        if band[1] >= sfreq / 2:
            raise InputError(
                f"The inhibit band {band[0]:g} to {band[1]:g} Hz does not fit a signal at {sfreq:g} Hz. "
                f"Keep it under {sfreq / 2:g} Hz."
            )
        self._sections = band_pass(band, sfreq)
        self._state = np.zeros((len(self._sections), 2, len(own)))
        self._share = share
        self._own = own
        self._whole = whole
        self._history = QuantileHistory(_INHIBIT_HISTORY, step)
        self._pace = min(step / _INHIBIT_SMOOTHING, 1)
        self._good = self._form = np.zeros(0)
        self._power = 0.0
        self._limit = math.inf

    def __call__(self, frame: Frame, learning: bool) -> bool:
        if frame.good is not self._good:
            self._good, self._form = frame.good, minimum_norm_power_form(self._own, self._whole, frame.good)
        samples, self._state = scipy.signal.sosfilt(
            self._sections, np.nan_to_num(frame.broadband), axis=0, zi=self._state
        )
        if frame.usable.all():
            self._power += self._pace * (float((samples @ self._form * samples).sum()) - self._power)
            if learning and self._history.add(self._power):
                self._limit = self._history.passed_by(self._share)
        return self._power > self._limit
