"""Where the eyes show on a cap: the electrodes near them, and a model of the EOG.

Both come from the head's own geometry, so they need no channel names and fit a user's forward model too.
"""

import numpy as np

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array

# Tuned constants, all chosen, not fitted.
# The eyes' place is in shares of the brain's extent, and is (±33, 55, -38) mm in the template.
_FRONTAL_SHARE = 0.18  # of the brain's length lies over the eyes
_EYES_BEHIND_FRONT = 0.06
_EYES_BELOW_BRAIN = 0.1
_EYES_FROM_MIDLINE = 0.245
_EYE_UNCERTAINTY_MM = 15.0
_EYE_RADIUS_MM = 10  # no electrode counts as nearer to an eye's dipole
_EYE_DISCONJUGATE = 0.3  # the amplitude of the eyes' difference, over that of their sum
# A frontal channel's direction from the centre of the brain, as components of a unit vector
_FRONTAL_MIN_FORWARD = 0.6
_FRONTAL_MAX_UPWARD = 0.55


def frontal_channels(head: LeadField) -> Array:
    """A mask of the electrodes on the forehead and the temples, where EOG is largest."""
    outward = head.electrodes_mm - head.positions_mm.mean(axis=0)
    _, forward, upward = (outward / np.linalg.norm(outward, axis=1, keepdims=True)).T
    return (forward > _FRONTAL_MIN_FORWARD) & (upward < _FRONTAL_MAX_UPWARD)


def eye_covariance(head: LeadField) -> Array:
    """The EOG's model (n_channels, n_channels): a free dipole in each eye, with the two mostly moving together."""
    positions = head.positions_mm
    low = positions.min(axis=0)
    high = positions.max(axis=0)
    width, length, height = high - low
    frontal = positions[:, 1] >= high[1] - _FRONTAL_SHARE * length
    frontal_floor = positions[frontal, 2].min()
    midpoint = np.array(
        [(low[0] + high[0]) / 2, high[1] - _EYES_BEHIND_FRONT * length, frontal_floor - _EYES_BELOW_BRAIN * height]
    )
    eyes = midpoint + np.outer((-_EYES_FROM_MIDLINE, _EYES_FROM_MIDLINE), (width, 0, 0))
    dipoles = eyes[:, None] + _EYE_UNCERTAINTY_MM * np.vstack([np.eye(3), -np.eye(3)])  # (eye, displacement, axis)

    offsets = head.electrodes_mm[:, None, None] - dipoles
    distances = np.maximum(np.linalg.norm(offsets, axis=3, keepdims=True), _EYE_RADIUS_MM)
    fields = offsets / distances**3  # of a dipole in an infinite medium
    together = fields.sum(axis=1)
    opposed = _EYE_DISCONJUGATE * (fields[:, 0] - fields[:, 1])
    patterns = np.hstack([together, opposed]).reshape(len(fields), -1)
    return patterns @ patterns.T
