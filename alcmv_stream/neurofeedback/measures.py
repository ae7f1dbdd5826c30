"""Feedback measures: what is read from each update and trained.

A new measure is a subclass of `FeedbackMeasure`, returned by `make_measure`. Thresholds, z-scores, vetoes and shams
are the trainer's, and work with any measure. `rendering.value_unit` and `report` put a measure into words.
"""

from abc import ABC, abstractmethod

from alcmv_stream.inverse.noise import Baseline
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals.regions import RegionStage

MAX_VETO_HOLD = 0.5  # seconds; chosen, not fitted
TINY = 1e-30  # keeps ratios and logarithms of a silent region finite


class FeedbackMeasure(ABC):
    """One number for each update, from the trained region and perhaps from the protocol's `against` region."""

    def __init__(self, settings: Settings, regions: RegionStage) -> None:
        protocol = settings.feedback
        assert protocol is not None
        names = [roi.name for roi in regions.rois]
        self._regions = regions
        self._index = names.index(protocol.followed(settings.regions).name)
        self._against = None if protocol.against is None else names.index(protocol.against)
        self.roi = regions.rois[self._index]

    @abstractmethod
    def read(self, update: Update) -> float:
        """The measure at this update. It is called once for each update, in order."""

    @property
    def settled(self) -> bool:
        """Whether enough of the samples behind the newest value were free of artifacts."""
        return self._regions.settled

    @property
    def veto_hold(self) -> float:
        """Seconds for which a veto outlasts its cause, until most of a burst has left the value."""
        return min(self.roi.seconds / 2, MAX_VETO_HOLD)

    def baseline_values(self, baseline: Baseline) -> Array:
        """The values that the measure would have had during a stored baseline, for a z-score."""
        raise NotImplementedError


class PowerMeasure(FeedbackMeasure):
    """The region's band power in (nA·m)², or its contrast with the `against` region."""

    def read(self, update: Update) -> float:
        assert update.regions is not None
        power = update.regions[self._index].power
        if self._against is None:
            return power
        return normalized_difference(power, update.regions[self._against].power)

    def baseline_values(self, baseline: Baseline) -> Array:
        return self._regions.baseline_powers(baseline, self._index)


class SourceScoreMeasure(FeedbackMeasure):
    """The score of the strongest source inside the region, or 0 if there is none."""

    def __init__(self, settings: Settings, regions: RegionStage) -> None:
        super().__init__(settings, regions)
        self._voxels = frozenset(self.roi.voxels.tolist())

    def read(self, update: Update) -> float:
        return max((source.score for source in update.sources if source.voxel in self._voxels), default=0.0)


def make_measure(settings: Settings, regions: RegionStage) -> FeedbackMeasure:
    """The measure that the `[feedback]` table asks for."""
    assert settings.feedback is not None
    if settings.feedback.protocol == "source":
        return SourceScoreMeasure(settings, regions)
    return PowerMeasure(settings, regions)


def normalized_difference(first: float, second: float) -> float:
    """From -1 to 1, for two values that are not negative."""
    return (first - second) / (first + second + TINY)
