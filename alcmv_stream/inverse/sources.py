"""From what a method has found to published sources: strongest first, each with its id, radius and time course."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream._kernels.jit import direct, kernel, record, single_threaded_blas, subroutine
from alcmv_stream._kernels.linalg import dot
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.inverse.method import InverseMethod
from alcmv_stream.inverse.noise import compute_whitening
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

# Tuned constants. These three are a quantile regression on dipoles in the ten real heads, added to real EEG, under
# caps of 8 to 64 electrodes. `scripts/validation/real_heads.py` repeats it on other people, leaving one head out.
TOP_RADIUS_MM = 13.7  # the head model's error at the top of the brain
LOW_EXTRA_RADIUS_MM = 5.0  # and how much more at its bottom: heads differ most where there are no electrodes
NOISE_RADIUS_MM = 29.0  # that noise and misfit add for a source that is just significant, at the reference spread
# The ten heads were all built one way. These margins on the first two are for heads that were not, and were set so that
# the radius holds four sources in five in MNE's sample subject.
TOP_MARGIN_MM = 0.6
LOW_MARGIN_MM = 9.4
# These were chosen on the same dipoles.
SPREAD_MISFIT = 0.1  # the share of a pattern that the true place may fail to explain
SPREAD_DIMENSIONS = 12  # the most in which that misfit counts as independent, however dense the cap
REFERENCE_SPREAD_MM = 13.0  # the median under 24 electrodes
SPREAD_EXPONENT = 0.65
MIN_RADIUS_SPREADS = 0.95  # no loudness tells apart the places that a cap confuses
DIGITIZED_FACTOR = 0.88
# Fiducials marked by another convention tilt a measured cap on the template, by 12 mm in MNE's sample subject.
USUAL_CAP_SHIFT_MM = 4.5  # the most that wearing it askew gave in the ten heads
RADIUS_PER_CAP_SHIFT = 1.6  # mm per mm beyond that; chosen on the sample subject
UNKNOWN_CAP_SHIFT_MM = 9.0  # is assumed where no 10-05 names can show it
METHOD_RADIUS_FACTORS = {"wmne": 1.6, "sloreta": 1.1, "sms-loreta": 1.1}
LOST_RANK_EXPONENT = 0.55
OWN_HEAD_FACTOR = 0.65  # on the head model's error; estimated from simulated errors of the skull and the electrodes
# These are chosen, not fitted.
DEFAULT_GRID_MM = 5.0  # a coarser grid adds its own error
SPREAD_GRID_MM = 14.0
MAX_SPREAD_VOXELS = 1000
CHANGED_CAP_SHARE = 0.15  # of the electrodes: when more have failed or returned, the spreads are computed again
UNSEEN_MM = 80.0  # from the nearest electrode
MAX_UNSEEN_SHARE = 0.3  # of the voxels; a cap that leaves more is warned of
RIVAL_MARGIN = 0.4  # of the radius, that is added to the distance of a rival account, whose place is uncertain too
MIN_WINDOW_SHARE = 0.02  # of the full length; the threshold grows no further in a shorter window

_SHIPPED_MM = (TOP_RADIUS_MM + TOP_MARGIN_MM, LOW_EXTRA_RADIUS_MM + LOW_MARGIN_MM, NOISE_RADIUS_MM)
FLOOR, NOISE = range(2)  # the terms of a radius


def place_spreads_mm(head: LeadField, good: Array | None = None) -> Array:
    """(n_voxels,): how far from each voxel the places lie that the `good` electrodes cannot tell from it.

    It is the RMS distance under the posterior of a dipole's place, given the voxel's own patterns and a misfit of
    unknown size. It grows with depth and with gaps in the cap, and is large everywhere under a partial cap.
    """
    from scipy.spatial import cKDTree, distance

    good = np.ones(len(head.channels), bool) if good is None else good
    whitening = compute_whitening(head.brain_covariance, good, "adaptive")
    voxels = head.places.coarse_grid(SPREAD_GRID_MM)
    voxels = voxels[:: math.ceil(len(voxels) / MAX_SPREAD_VOXELS)]
    n = len(voxels)
    rows = orthonormalize_gain(whitening.whiten_gain(head.gain[:, voxels])).astype(np.float32)
    patterns = rows.reshape(3 * n, -1)
    explained = sum(np.square(patterns @ rows[:, axis].T) for axis in range(3))
    n_dimensions = min(max(whitening.rank - 3, 1), SPREAD_DIMENSIONS)
    likelihoods = (1 + np.maximum(1 - explained, 0) / SPREAD_MISFIT) ** (-n_dimensions / 2)
    posteriors = likelihoods.reshape(n, 3, n).sum(axis=1)
    positions = head.positions_mm[voxels]
    squared_distances = distance.cdist(positions, positions, "sqeuclidean")
    spreads = np.sqrt((posteriors * squared_distances).sum(axis=1) / posteriors.sum(axis=1))

    distances, nearest = cKDTree(positions).query(head.positions_mm, k=list(range(1, min(n, 4) + 1)))
    weights = 1 / (distances + SPREAD_GRID_MM / 3)
    return (weights * spreads[nearest]).sum(axis=1) / weights.sum(axis=1)


def partial_cap_warnings(head: LeadField) -> list[str]:
    """Say so if the electrodes leave much of the brain unseen."""
    from scipy.spatial import cKDTree

    unseen = cKDTree(head.electrodes_mm).query(head.positions_mm)[0] > UNSEEN_MM
    if unseen.mean() <= MAX_UNSEEN_SHARE:
        return []
    away = head.positions_mm[unseen].mean(axis=0) - head.positions_mm.mean(axis=0)
    axis = int(np.abs(away).argmax())
    side = (("left", "right"), ("back", "front"), ("bottom", "top"))[axis][int(away[axis] > 0)]
    return [
        f"This cap covers only part of the head, and misses {unseen.mean():.0%} of the brain, mostly at the {side}. "
        "A source there is placed nearer to the electrodes, so radius_mm is wide everywhere. To tell places apart, "
        "spread the electrodes over the whole head."
    ]


def radius_terms_mm(
    head: LeadField,
    spreads_mm: Array,
    fitted_mm: Sequence[float] = _SHIPPED_MM,
) -> Array:
    """(n_voxels, 2): the radius of a very strong source, and what noise adds to that of a just significant one."""
    top, low_extra, noise = fitted_mm
    heights = head.positions_mm[:, 2]
    model_errors = top + low_extra * (heights.max() - heights) / (np.ptp(heights) + 1e-9)
    noise_errors = noise * (spreads_mm / REFERENCE_SPREAD_MM) ** SPREAD_EXPONENT
    if head.individual or head.space != "mni":
        model_errors *= OWN_HEAD_FACTOR
    elif head.digitized:
        model_errors *= DIGITIZED_FACTOR
        shift_mm = UNKNOWN_CAP_SHIFT_MM if math.isnan(head.cap_shift_mm) else head.cap_shift_mm
        model_errors += RADIUS_PER_CAP_SHIFT * max(shift_mm - USUAL_CAP_SHIFT_MM, 0)
        noise_errors *= DIGITIZED_FACTOR
    grid_variance = max(head.places.spacing**2 - DEFAULT_GRID_MM**2, 0) / 2
    floors = np.sqrt(np.maximum(model_errors, MIN_RADIUS_SPREADS * spreads_mm) ** 2 + grid_variance)
    return np.column_stack([floors, noise_errors])


class SourceRowState(NamedTuple):
    """What `write_source_rows` knows of the head, and remembers between updates."""

    positions: Array  # (n_voxels, 3), mm
    centre: Array  # (3,): a new source points away from it
    tracks: SourceTracks
    order: Array  # work space (top,): the found sources, strongest first
    followed: Array  # work space (top,): the index of the track of each of those
    radius_terms: Array  # (n_voxels, 2), mm
    parameters: Array  # one record: `window_length`, `radius_factor`, and the fields of a `NullThreshold`


@subroutine
def _radius_mm(terms: Array, factor: float, strength: float, rival_mm: float) -> float:
    """The head model's error joined with the noise's, and far enough to cover a rival account if there is one.

    `strength` is the score's lead over 1, in units of the threshold's.
    """
    radius = factor * math.sqrt(terms[FLOOR] ** 2 + terms[NOISE] ** 2 / max(strength, 1e-9))
    return min(max(radius, rival_mm + RIVAL_MARGIN * radius), WHOLE_BRAIN_MM)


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
            strength = (score - 1) / max(threshold - 1, 1e-9)
            radius = _radius_mm(state.radius_terms[voxel], parameters.radius_factor, strength, found.rivals[update, s])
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
        self.warnings = partial_cap_warnings(head)
        self._head = head
        self._noise = window.noise
        self._method_factor = METHOD_RADIUS_FACTORS.get(method.settings.method, 1.0)
        self._spread_channels = np.ones(len(head.channels), bool)
        self._zero_map = np.zeros(head.n_voxels, np.float32)
        self._update_shape = top, MOMENT + window.timing.cy
        self._state = SourceRowState(
            positions=head.places.positions,
            centre=head.places.positions.mean(axis=0),
            tracks=new_tracks(top, window.timing.sfreq / window.timing.cy),
            order=np.zeros(top, np.int64),
            followed=np.zeros(top, np.int64),
            radius_terms=radius_terms_mm(head, place_spreads_mm(head)),
            parameters=record(window_length=window.timing.window_length, radius_factor=1.0, **threshold._asdict()),
        )
        self.set_good_channels(self._spread_channels)

    def set_good_channels(self, good: Array) -> None:
        """Widen the radius for the channels, and the patterns, that the noise model now leaves out."""
        # The spreads take some tens of milliseconds, so a factor stands for a few failed electrodes.
        if (good != self._spread_channels).sum() > CHANGED_CAP_SHARE * len(good) and good.sum() > 2:
            self._spread_channels = good.copy()
            with single_threaded_blas():
                terms = radius_terms_mm(self._head, place_spreads_mm(self._head, good))
            self._state = self._state._replace(radius_terms=terms)
        lost_rank = (self._spread_channels.sum() - 1) / max(self._noise.projector.rank, 1)
        self._state.parameters["radius_factor"] = self._method_factor * lost_rank**LOST_RANK_EXPONENT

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
        return UpdateBatch(times, np.empty((len(times), *self._update_shape)), self._head.regions, {}, [])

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
