"""Following sources from update to update: their ids, the signs of their time courses, and their significance.

A track remembers where a source has been, and how it pointed. Each update counts in those means by how far the source
stood out. So the background peaks that pass by during a dip barely move a track, and the source finds it again.
"""

import math
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.jit import record, records, subroutine
from alcmv_stream.results import Array

# Tuned constants. These were chosen on pairs of real alpha rhythms, added to the EEG of the ten PhysioNet people whom
# docs/validation.md calls the training set.
MAX_JUMP_MM = 28.0  # a peak farther than this from a track is another source
TURN_COST = 1.0  # of an orientation at right angles to the track's, where that distance costs 1
EVIDENCE_BONUS = 1.0  # for a track that has long been significant, over one that never was
CONTINUITY_BONUS = 0.15  # for a track that had a source in the last update
MEMORY_S = 3.0
# Hysteresis, as factors on the threshold. On those people's EEG it makes no more false claims than the threshold alone.
ONSET_FACTOR = 1.12
RELEASE_FACTOR = 0.85
# These are chosen, not fitted.
MAX_ABSENCE_S = 3.0  # after which an id is retired
MAX_SIGNIFICANT_ABSENCE_S = 0.25  # after which a source that returns must pass the onset again
_MIN_EVIDENCE = 1e-3  # of a peak that does not stand out at all, where a significant one has 1
_HALF_BONUS_EVIDENCE = 0.1
_TRACKS_PER_SOURCE = 3

_NEVER = -(1 << 40)  # the number of an update


class SourceTracks(NamedTuple):
    """The sources of the last seconds. `new_tracks` describes the records."""

    counters: Array
    tracks: Array
    positions: Array  # (n_tracks, 3), mm
    orientations: Array  # (n_tracks, 3): means of unit vectors, with the signs that were published


def new_tracks(top: int, updates_per_second: float) -> SourceTracks:
    """Room to follow `top` sources, and those that have just left."""
    n_tracks = _TRACKS_PER_SOURCE * top + 2
    tracks = records(
        n_tracks,
        id=int,
        seen=int,  # the number of the last update in which it had a source
        evidence=float,  # the recent mean of how far that source stood out, from 0 to 1
        significant=bool,
    )
    tracks["seen"] = _NEVER
    counters = record(
        next_id=0,
        decay=math.exp(-1 / (MEMORY_S * updates_per_second)),
        max_absence=math.ceil(MAX_ABSENCE_S * updates_per_second),
        max_significant_absence=math.ceil(MAX_SIGNIFICANT_ABSENCE_S * updates_per_second),
    )
    return SourceTracks(counters, tracks, np.zeros((n_tracks, 3)), np.zeros((n_tracks, 3)))


@subroutine
def age_tracks(state: SourceTracks) -> None:
    """Let one update pass."""
    decay = state.counters[0].decay
    for index in range(len(state.tracks)):
        track = state.tracks[index]
        track.evidence = track.evidence * decay if track.evidence > 1e-30 else 0.0  # denormal numbers are slow


@subroutine
def _best_track(state: SourceTracks, number: int, position: Array, orientation: Array) -> int:
    """The track that a source continues, among those that no stronger source of this update has taken, or -1."""
    best = -1
    least_cost = math.inf
    for index in range(len(state.tracks)):
        squared_distance = 0.0
        for axis in range(3):
            squared_distance += (state.positions[index, axis] - position[axis]) ** 2
        track = state.tracks[index]
        if squared_distance > MAX_JUMP_MM**2 or not 0 < number - track.seen <= state.counters[0].max_absence:
            continue
        along = squared_length = 0.0
        for axis in range(3):
            along += state.orientations[index, axis] * orientation[axis]
            squared_length += state.orientations[index, axis] ** 2
        cost = squared_distance / MAX_JUMP_MM**2 + TURN_COST * (1 - along * along / squared_length)
        cost -= EVIDENCE_BONUS * track.evidence / (track.evidence + _HALF_BONUS_EVIDENCE)
        cost -= CONTINUITY_BONUS * (track.seen == number - 1)
        if cost < least_cost:
            best = index
            least_cost = cost
    return best


@subroutine
def _start_track(state: SourceTracks, number: int, position: Array, centre: Array) -> int:
    """Give a new id to a retired track, or else to the absent one with the least evidence. It points outward."""
    counters = state.counters[0]
    chosen = 0
    least_worth = math.inf
    for index in range(len(state.tracks)):
        track = state.tracks[index]
        absence = number - track.seen
        worth = -1.0 if absence > counters.max_absence else track.evidence + (absence <= 1) + (absence == 0)
        if worth < least_worth:
            chosen = index
            least_worth = worth
    track = state.tracks[chosen]
    track.id = counters.next_id
    track.evidence = 0.0
    track.significant = False
    counters.next_id += 1
    for axis in range(3):
        state.orientations[chosen, axis] = position[axis] - centre[axis]
    return chosen


@subroutine
def share_significance(state: SourceTracks, indices: Array) -> None:
    """Make significant what outranks a significant source. `indices` are one update's tracks, strongest first."""
    for rank in range(len(indices) - 1, 0, -1):
        if state.tracks[indices[rank]].significant:
            state.tracks[indices[rank - 1]].significant = True


@subroutine
def follow_source(
    state: SourceTracks, number: int, position: Array, orientation: Array, score: float, threshold: float, centre: Array
) -> tuple[int, float]:
    """Take a source of update `number`, whose sources come strongest first.

    Returns the index of its track, and the sign with which its orientation continues that track's. A new source points
    away from the brain's `centre`.
    """
    counters = state.counters[0]
    index = _best_track(state, number, position, orientation)
    if index < 0:
        index = _start_track(state, number, position, centre)
    track = state.tracks[index]

    was_significant = track.significant and number - track.seen <= counters.max_significant_absence
    track.significant = score > threshold * (RELEASE_FACTOR if was_significant else ONSET_FACTOR)
    track.seen = number

    along = 0.0
    for axis in range(3):
        along += state.orientations[index, axis] * orientation[axis]
    sign = math.copysign(1.0, along)

    strength = min(max((score - 1) / max(threshold - 1, 1e-9), 0.0), 1.0)
    evidence = (1 - counters.decay) * max(strength**4, _MIN_EVIDENCE)
    track.evidence += evidence
    share = evidence / track.evidence
    for axis in range(3):
        state.positions[index, axis] += share * (position[axis] - state.positions[index, axis])
        state.orientations[index, axis] += share * (sign * orientation[axis] - state.orientations[index, axis])
    return index, sign
