"""Feedback measures: what is read from each update and trained.

A new measure is a subclass of `FeedbackMeasure`, returned by `make_measure`. Thresholds, z-scores, vetoes and shams
are the trainer's, and work with any measure. `rendering.value_unit` and `report._describe_feature` put it into words.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy  # which loads its slow module `signal` on first use

from alcmv_stream.inverse.noise import Baseline
from alcmv_stream.preprocessing.filters import band_pass
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import FeedbackProtocol, Settings
from alcmv_stream.source_signals.connectivity import COUPLING_SECONDS
from alcmv_stream.source_signals.regions import RegionStage

MAX_VETO_HOLD = 0.5  # seconds; chosen, not fitted
DELAY_SFREQ = 250.0  # Hz, for working out the band-pass's group delay, which hardly depends on the rate
TINY = 1e-30  # keeps ratios and logarithms of a silent region finite


class FeedbackMeasure(ABC):
    """One number for each update, from the trained region and perhaps from the protocol's `against` region."""

    def __init__(self, settings: Settings, regions: RegionStage) -> None:
        protocol = settings.feedback
        assert protocol is not None
        names = [roi.name for roi in regions.rois]
        self._settings = settings
        self._regions = regions
        self._index = names.index(protocol.followed(settings.regions).name)
        self._against = None if protocol.against is None else names.index(protocol.against)
        self._picks = [self._index] if self._against is None else [self._index, self._against]
        self.roi = regions.rois[self._index]
        self.against_roi = None if self._against is None else regions.rois[self._against]

    @abstractmethod
    def read(self, update: Update) -> float:
        """The measure at this update."""

    @property
    def delay(self) -> float:
        """Seconds by which the value lags the rhythm."""
        return windowed_delay(self._settings)

    @property
    def settled(self) -> bool:
        """Whether enough of the samples behind the newest value were free of artifacts."""
        return self._regions.settled

    @property
    def veto_hold(self) -> float:
        """Seconds for which a veto outlasts its cause, until most of a burst has left the value."""
        return min(self.roi.seconds / 2, MAX_VETO_HOLD)

    def baseline_values(self, baseline: Baseline) -> Array:
        """The values that the measure would have had during a stored baseline, if it can be z-scored."""
        raise NotImplementedError


class PowerMeasure(FeedbackMeasure):
    """The region's band power in (nA·m)², or its contrast with the `against` region."""

    def read(self, update: Update) -> float:
        assert update.regions is not None
        return _value_or_contrast([update.regions[index].power for index in self._picks])

    def baseline_values(self, baseline: Baseline) -> Array:
        return self._regions.baseline_powers(baseline, self._index)


class EnvelopeMeasure(FeedbackMeasure):
    """The amplitude of the region's rhythm in nA·m, or its contrast with the `against` region."""

    def __init__(self, settings: Settings, regions: RegionStage) -> None:
        super().__init__(settings, regions)
        self._kept: list[Array] = []  # the FIR filters' input, (n_picks, n_taps), at each kept update

    def read(self, update: Update) -> float:
        assert update.regions is not None
        return _value_or_contrast([update.regions[index].envelope_nam for index in self._picks])

    @property
    def delay(self) -> float:
        return max(self._regions.envelope_delay(index) for index in self._picks)

    @property
    def settled(self) -> bool:
        return self._regions.envelope_settled

    @property
    def veto_hold(self) -> float:
        return MAX_VETO_HOLD

    def baseline_values(self, baseline: Baseline) -> Array:
        return self._regions.baseline_envelopes(baseline, self._index)

    def keep_update(self) -> None:
        """Keep the samples behind the newest value, for `set_band`."""
        self._kept.append(np.array([self._regions.envelope_input(index) for index in self._picks], np.float32))

    def set_band(self, band: tuple[float, float]) -> list[float]:
        """Move the band, and return the values that the kept updates would have had in it."""
        self._regions.set_envelope_band(band)
        taps = np.array([self._regions.envelope_taps(index) for index in self._picks])
        kept = np.reshape(self._kept, (-1, *taps.shape))
        self._kept = []
        return list(map(_value_or_contrast, np.abs(np.einsum("upt,pt->up", kept, taps)).tolist()))


class CouplingMeasure(FeedbackMeasure):
    """The lagged coherence of the region and the `against` region, from 0 to 1."""

    def read(self, update: Update) -> float:
        return self._regions.coupling(*self._picks)

    @property
    def delay(self) -> float:
        return COUPLING_SECONDS / 2 + band_pass_delay(self._settings.band)

    @property
    def settled(self) -> bool:
        return self._regions.coupling_settled

    @property
    def veto_hold(self) -> float:
        return MAX_VETO_HOLD


class SourceScoreMeasure(FeedbackMeasure):
    """The score of the strongest source inside the region, or 0 if there is none."""

    def __init__(self, settings: Settings, regions: RegionStage) -> None:
        super().__init__(settings, regions)
        self._voxels = frozenset(self.roi.voxels.tolist())

    def read(self, update: Update) -> float:
        return max((source.score for source in update.sources if source.voxel in self._voxels), default=0.0)


def make_measure(settings: Settings, regions: RegionStage) -> FeedbackMeasure:
    """The measure that the `[feedback]` table asks for."""
    protocol = settings.feedback
    assert protocol is not None
    if protocol.protocol == "source":
        return SourceScoreMeasure(settings, regions)
    if protocol.measure == "coupling":
        return CouplingMeasure(settings, regions)
    if protocol.measure == "envelope":
        return EnvelopeMeasure(settings, regions)
    return PowerMeasure(settings, regions)


def is_contrast(protocol: FeedbackProtocol) -> bool:
    """Whether the value is the normalized difference of two regions, from -1 to 1."""
    return protocol.against is not None and protocol.measure != "coupling"


def is_magnitude(protocol: FeedbackProtocol) -> bool:
    """Whether the value is one region's power or envelope, so that it can be given in percent of the baseline."""
    return protocol.against is None and protocol.protocol not in ("source", "zscore")


def windowed_delay(settings: Settings) -> float:
    """The lag in seconds of a power or a source's score: half of its window, and the band-pass's group delay."""
    protocol = settings.feedback
    assert protocol is not None
    window = settings.window if protocol.protocol == "source" else protocol.followed(settings.regions).window
    return window / 2 + band_pass_delay(settings.band)


def band_pass_delay(band: tuple[float, float]) -> float:
    """The group delay in seconds, at the band's centre."""
    centre = math.sqrt(band[0] * band[1])
    sfreq = max(DELAY_SFREQ, 4 * band[1])
    step = 0.01  # Hz
    _, response = scipy.signal.sosfreqz(band_pass(band, sfreq), [centre, centre + step], fs=sfreq)
    return float(np.angle(response[0] / response[1])) / (2 * np.pi * step)


def _value_or_contrast(values: list[float]) -> float:
    """A single value as it is, or the normalized difference of two, from -1 to 1."""
    if len(values) == 1:
        return values[0]
    first, second = values
    return (first - second) / (first + second + TINY)
