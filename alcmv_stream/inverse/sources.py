"""From what a method has found to published sources: strongest first, each with its id, radius and time course."""

import copy
import math
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream._kernels.jit import direct, kernel, record, subroutine
from alcmv_stream._kernels.linalg import dot
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import InverseMethod, voxel_depths_mm
from alcmv_stream.inverse.significance import NullThreshold
from alcmv_stream.inverse.tracking import SourceTracks, age_tracks, follow_source, new_tracks, share_significance
from alcmv_stream.inverse.updates import (
    ARTIFACT,
    ID,
    MOMENT,
    ORIENTATION,
    PARTNER,
    POSITION,
    RADIUS,
    SCORE,
    SIGNIFICANT,
    THRESHOLD,
    VOXEL,
    WARM,
    UpdateBatch,
)
from alcmv_stream.results import WHOLE_BRAIN_MM, Array

# Tuned constants. Those of the radius were fitted to dipoles in the MNE sample subject's head.
NOISE_RADIUS_MM = 28.0  # that noise adds for a source that is just significant
TOP_RADIUS_MM = 14.5  # the head model's error at the top of the brain
LOW_EXTRA_RADIUS_MM = 7.5  # heads differ most below, where there are no electrodes
LOW_RAMP = (0.1, 0.33)  # that extra starts at this share of the brain's height from the top, and grows over this share
RADIUS_PER_DEPTH = 0.1  # mm per mm
RADIUS_PER_DEPTH_BEYOND_MEDIAN = 0.7
DIGITIZED_FACTOR = 1.3  # measured positions are aligned by the ears and the nose, which tilts them on the template
METHOD_RADIUS_FACTORS = {"wmne": 1.6, "sloreta": 1.1, "sms-loreta": 1.15}
REFERENCE_CHANNELS = 24
FEWER_CHANNELS_EXPONENT = 0.55
MORE_CHANNELS_EXPONENT = 0.06
MAX_USEFUL_CHANNELS = 64  # more do not make up for a wrong head
OWN_HEAD_FACTOR = 0.65  # estimated from simulated errors of the skull and the electrodes
# These two are chosen, not fitted.
RIVAL_MARGIN = 0.4  # of the radius, that is added to the distance of a rival account, whose place is uncertain too
MIN_WINDOW_SHARE = 0.02  # of the full length; the threshold grows no further in a shorter window


def radius_floors_mm(head: LeadField, method: str) -> Array:
    """(n_voxels,): the radius of a strong source under 24 electrodes, which is the head model's error alone."""
    depths = voxel_depths_mm(head)
    heights = head.positions_mm[:, 2]
    below_top = (heights.max() - heights) / (np.ptp(heights) + 1e-9)
    ramp_start, ramp_length = LOW_RAMP
    floors = TOP_RADIUS_MM + LOW_EXTRA_RADIUS_MM * np.clip((below_top - ramp_start) / ramp_length, 0, 1)
    floors += RADIUS_PER_DEPTH * (depths - depths.min())
    floors += RADIUS_PER_DEPTH_BEYOND_MEDIAN * np.maximum(depths - np.median(depths), 0)
    if head.space != "mni":
        floors *= OWN_HEAD_FACTOR
    elif head.digitized:
        floors *= DIGITIZED_FACTOR
    return floors * METHOD_RADIUS_FACTORS.get(method, 1.0)


def channel_count_factor(n_channels: int) -> float:
    """The factor on the floors with this many good channels."""
    exponent = FEWER_CHANNELS_EXPONENT if n_channels < REFERENCE_CHANNELS else MORE_CHANNELS_EXPONENT
    return float((REFERENCE_CHANNELS / min(n_channels, MAX_USEFUL_CHANNELS)) ** exponent)


class SourceRowState(NamedTuple):
    """What `write_source_rows` knows of the head, and remembers between updates."""

    positions: Array  # (n_voxels, 3), mm
    centre: Array  # (3,): a new source points away from it
    tracks: SourceTracks
    order: Array  # work space (top,): the found sources, strongest first
    followed: Array  # work space (top,): the index of the track of each of those
    radius_floors: Array  # (n_voxels,), mm
    parameters: Array  # one record: `window_length`, `channel_factor`, and the fields of a `NullThreshold`


@subroutine
def _radius_mm(floor: float, score: float, threshold: float) -> float:
    """The head model's error, `floor`, joined with the noise's, which shrinks as the score rises above 1."""
    strength = max(score - 1, 1e-9) / max(threshold - 1, 1e-9)
    return min(math.sqrt(floor * floor + (NOISE_RADIUS_MM / strength) ** 2), WHOLE_BRAIN_MM)


@subroutine
def _sort_by_score(voxels: Array, scores: Array, order: Array) -> int:
    """Fill `order` with the places of one update's sources, strongest first. Returns how many there are."""
    n_found = 0
    while n_found < len(voxels) and voxels[n_found] >= 0:
        rank = n_found
        while rank > 0 and scores[order[rank - 1]] < scores[n_found]:  # equal scores keep their order
            order[rank] = order[rank - 1]
            rank -= 1
        order[rank] = n_found
        n_found += 1
    return n_found


@subroutine
def _link_partners(state: SourceRowState, partners: Array, n_found: int, rows: Array) -> None:
    """Give each side of a pair the other's id. If one is significant, both are."""
    tracks = state.tracks.tracks
    for rank in range(n_found):
        for other in range(n_found if partners[state.order[rank]] >= 0 else 0):
            if state.order[other] == partners[state.order[rank]]:
                rows[rank, PARTNER] = tracks[state.followed[other]].id
                tracks[state.followed[rank]].significant |= tracks[state.followed[other]].significant


@kernel
def write_source_rows(
    state: SourceRowState,
    found: FoundSources,
    steps: Array,
    ring: Array,
    trusted: bool,
    source_rows: Array,
    start: int,
    n_updates: int,
) -> bool:
    """Fill `source_rows` from `start` on. A time course is s = wᵀ·y (equation 2 of the ALCMV paper), in nA·m.

    `ring` holds the whitened samples y. Returns whether the last update had a covariance.
    """
    top = source_rows.shape[1]
    cy = source_rows.shape[2] - MOMENT
    parameters = state.parameters[0]
    for update in range(n_updates):
        step = steps[update]
        rows = source_rows[start + update]
        share = max(step.count / parameters.window_length, MIN_WINDOW_SHARE)
        threshold = parameters.margin * parameters.level ** (share**-parameters.growth)
        for s in range(top):
            rows[s, VOXEL] = -1
            rows[s, SIGNIFICANT] = False
            rows[s, ID] = -1
            rows[s, PARTNER] = -1
            rows[s, THRESHOLD] = threshold
            rows[s, WARM] = step.warm and step.count > 0
            rows[s, ARTIFACT] = step.flag > 0
        age_tracks(state.tracks)
        n_found = _sort_by_score(found.voxels[update], found.scores[update], state.order)
        for rank in range(n_found):
            s = state.order[rank]
            voxel = found.voxels[update, s]
            score = found.scores[update, s]
            position = state.positions[voxel]
            orientation = found.orientations[update, s]
            state.followed[rank], sign = follow_source(
                state.tracks, step.number, position, orientation, score, threshold, state.centre
            )
            radius = _radius_mm(parameters.channel_factor * state.radius_floors[voxel], score, threshold)
            if found.rivals[update, s] > 0:
                radius = min(max(radius, found.rivals[update, s] + RIVAL_MARGIN * radius), WHOLE_BRAIN_MM)
            row = rows[rank]
            row[VOXEL] = voxel
            row[SCORE] = score
            row[RADIUS] = radius if trusted else WHOLE_BRAIN_MM
            for axis in range(3):
                row[POSITION + axis] = position[axis]
                row[ORIENTATION + axis] = sign * orientation[axis]
            for j in range(cy):
                sample = ring[((step.number - 1) * cy + j) % len(ring)]
                row[MOMENT + j] = sign * 1e9 * dot(found.weights[update, s], sample)
        _link_partners(state, found.partners[update], n_found, rows)
        share_significance(state.tracks, state.followed[:n_found])
        for rank in range(n_found):
            track = state.tracks.tracks[state.followed[rank]]
            rows[rank, ID] = track.id
            rows[rank, SIGNIFICANT] = trusted and track.significant
    return n_updates > 0 and steps[n_updates - 1].count > 0


class SourceReporter:
    """Writes what a method has found into an `UpdateBatch`."""

    def __init__(
        self, head: LeadField, window: SlidingCovariance, method: InverseMethod, threshold: NullThreshold
    ) -> None:
        top = method.settings.top
        method.set_threshold(threshold.margin * threshold.level)
        self._buffers = method.found, window.batch.steps, window.state.ring
        self._write_rows = direct(write_source_rows)
        self._regions = head.regions
        self._zero_map = np.zeros(head.n_voxels, np.float32)
        self._update_shape = top, MOMENT + window.timing.cy
        self._state = SourceRowState(
            positions=head.places.positions,
            centre=head.places.positions.mean(axis=0),
            tracks=new_tracks(top, window.timing.sfreq / window.timing.cy),
            order=np.zeros(top, np.int64),
            followed=np.zeros(top, np.int64),
            radius_floors=radius_floors_mm(head, method.settings.method),
            parameters=record(window_length=window.timing.window_length, channel_factor=1.0, **threshold._asdict()),
        )
        self.set_good_channels(np.ones(len(head.channels), bool))

    def set_good_channels(self, good: Array) -> None:
        self._state.parameters["channel_factor"] = channel_count_factor(int(good.sum()))

    @property
    def next_id(self) -> int:
        """The id of the next new source. Set it to go on from another reporter's ids."""
        return int(self._state.tracks.counters["next_id"][0])

    @next_id.setter
    def next_id(self, value: int) -> None:
        self._state.tracks.counters["next_id"] = value

    def continue_from(self, other: "SourceReporter") -> None:
        """Keep the ids and the signs that the other's sources had."""
        self._state = self._state._replace(tracks=other._state.tracks)

    def empty_batch(self, times: list[float]) -> UpdateBatch:
        return UpdateBatch(times, np.empty((len(times), *self._update_shape)), self._regions, {}, [])

    def report(self, batch: UpdateBatch, start: int, n: int, map_every: int, trusted: bool) -> bool:
        """Write the method's first `n` updates into `batch`, from `start` on. Unless `trusted`, no place is claimed.

        Returns whether the last one had a covariance.
        """
        found, steps, ring = self._buffers
        primed: bool = self._write_rows(self._state, found, steps, ring, trusted, batch.source_rows, start, n)
        for update in range(n if map_every else 0):
            step = steps[update]
            if step["number"] % map_every == 0:
                scores = found.maps[update] if step["count"] else self._zero_map
                batch.maps[start + update] = np.maximum(scores, self._zero_map)  # several times quicker than with 0
        return primed

    def with_buffers(self, found: FoundSources, steps: Array, ring: Array) -> "SourceReporter":
        """A reporter for a second thread, which reads these buffers and shares this one's memory of the last sources.

        It keeps the good channels as they are now.
        """
        other = copy.copy(self)
        other._buffers = (found, steps, ring)
        other._state = self._state._replace(parameters=self._state.parameters.copy())
        return other
