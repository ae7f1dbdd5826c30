"""From what a method has found to a sheet: sources in order, each with its verdict, radius and time course."""

import copy

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream._kernels.jit import direct, record
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import InverseMethod, voxel_depths_mm
from alcmv_stream.inverse.significance import NullThreshold
from alcmv_stream.inverse.updates import MOMENT, SourceRowState, UpdateBatch, write_source_rows
from alcmv_stream.results import Array

# JOINED inverse.radius
# The figures behind `radius_mm`, which `numerics.courses.radius_mm` joins.
#
# They were fitted to dipoles in one real person's anatomy, localized on the template. docs/method.md explains them.


NOISE_RADIUS_MM = 28.0  # mm that noise adds for a source that is just significant
# mm. Heads differ most below, where there are no electrodes.
_AT_THE_TOP = 14.5
_LOW_DOWN = 7.5
_PER_MM_OF_DEPTH = 0.1, 0.7  # everywhere, and further in the deeper half of the brain
_OWN_HEAD = 0.65  # a person's own model is left with the errors of the skull and the electrodes
_DIGITIZED = 1.3  # measured positions are aligned by the ears and the nose, which tilts them on the template
_METHODS = {"wmne": 1.6, "sloreta": 1.1, "sms-loreta": 1.15}


def radius_floors_mm(head: LeadField, method: str) -> Array:
    """Each voxel's radius for a strong source under 24 electrodes."""
    depths = voxel_depths_mm(head)
    heights = head.positions_mm[:, 2]
    lowness = np.clip(((heights.max() - heights) / (np.ptp(heights) + 1e-9) - 0.1) / 0.33, 0, 1)
    deeper = np.array([depths - depths.min(), np.maximum(depths - np.median(depths), 0)])
    floors = _AT_THE_TOP + _LOW_DOWN * lowness + _PER_MM_OF_DEPTH @ deeper
    model = _OWN_HEAD if head.space != "mni" else _DIGITIZED if head.digitized else 1.0
    return floors * model * _METHODS.get(method, 1.0)


def channel_count_factor(n_electrodes: int) -> float:
    """The factor on the floors with this many electrodes in use. More than 64 do not mend a wrong head."""
    return float((24 / min(n_electrodes, 64)) ** (0.55 if n_electrodes < 24 else 0.06))


# JOINED inverse.reporter
# From what a method has found to a sheet: sources in order, each with its verdict, radius and time course.


class SourceReporter:
    def __init__(
        self, head: LeadField, window: SlidingCovariance, method: InverseMethod, chance: NullThreshold
    ) -> None:
        self._batch = method.found, window.batch.steps, window.state.ring
        self._courses = direct(write_source_rows)
        self._regions = head.regions
        self._shape = method.settings.top, MOMENT + window.timing.cy
        self._sites = SourceRowState(
            positions=head.places.positions,
            centre=head.places.positions.mean(axis=0),
            previous=np.full((method.settings.top, MOMENT), 1e9),
            floors=radius_floors_mm(head, method.settings.method),
            figures=record(
                length=window.timing.window_length, sparseness=1.0, blur=NOISE_RADIUS_MM, **chance._asdict()
            ),
        )
        self.set_good_channels(np.ones(len(head.channels), bool))

    def set_good_channels(self, good: Array) -> None:
        self._sites.figures["sparseness"] = channel_count_factor(int(good.sum()))

    def continue_from(self, other: "SourceReporter") -> None:
        """Keep the signs that its sources had."""
        self._sites.previous[:] = other._sites.previous

    def empty_batch(self, times: list[float]) -> UpdateBatch:
        return UpdateBatch(times, np.empty((len(times), *self._shape)), self._regions, {}, [])

    def report(self, sheet: UpdateBatch, start: int, n: int, map_every: int, trusted: bool) -> bool:
        """Enter the batch's `n` updates from `start` on. Unless `trusted`, no place is claimed.

        Returns whether the last one had a covariance.
        """
        found, steps, ring = self._batch
        primed: bool = self._courses(self._sites, found, steps, ring, trusted, sheet.source_rows, start, n)
        if map_every:
            for b in np.flatnonzero(steps["number"][:n] % map_every == 0).tolist():
                scores = found.maps[b]
                sheet.maps[start + b] = np.maximum(scores, 0) if steps["count"][b] else np.zeros_like(scores)
        return primed

    def with_buffers(self, found: FoundSources, steps: Array, ring: Array) -> "SourceReporter":
        """One that reports from another batch, and goes on from the same signs. It ignores any later `use`."""
        other = copy.copy(self)
        other._batch = (found, steps, ring)
        other._sites = self._sites._replace(figures=self._sites.figures.copy())
        return other
