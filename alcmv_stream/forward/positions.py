"""Electrode positions as a file or a cap gives them, before they are coregistered with the template head."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

# A real fiducial's distance along its axis of the head frame, over the electrodes' mean distance from the origin.
# Chosen, not fitted.
_MIN_FIDUCIAL_RATIO = 0.3
_MAX_FIDUCIAL_RATIO = 3.0

_FIDUCIAL_NAMES = (
    r"(fid(ucial)?)?(nas(ion)?|nz|nose|na)",
    r"fidt9|(fid(ucial)?)?(lpa|left|lhj|le|al|l(eft)?(ear|tragus|preauricular)(point)?)",
    r"fidt10|(fid(ucial)?)?(rpa|right|rhj|re|ar|r(ight)?(ear|tragus|preauricular)(point)?)",
)
_FIDUCIAL_AXES = np.array([[0, 1, 0], [-1, 0, 0], [1, 0, 0]])  # in the head frame
# Head-shape points, a spreadsheet's summary rows, and rows without a name.
_NO_ELECTRODE = re.compile(r"head ?shape|hsp|hs|extra|hpi|point|centroid|total|sum|mean|average|", re.IGNORECASE)

CoordFrame = Literal["unknown", "head", "axes", "mni", "placed"]
"""What is known of the frame of some positions.

- "head": x to the right ear and y to the nasion, from between the ears.
- "axes": the same axes, from an unknown origin.
- "mni": said to be on a template, in an unknown unit.
- "placed": in metres on fsaverage, and taken as they are.
"""

Position = tuple[float, float, float]


@dataclass(frozen=True)
class ElectrodePositions:
    """Named electrodes in any one frame and unit."""

    source: str  # the file or the cap, for messages
    names: tuple[str, ...]
    positions: Array  # (n_electrodes, 3)
    fiducials: Array | None  # (3, 3): nasion, left ear, right ear
    frame: CoordFrame = "unknown"


class TooFewPositionsError(InputError):
    """A file of positions in which next to none was measured."""


class CoregistrationError(InputError):
    """Positions that cannot be put on the head."""

    def __init__(self, source: str, cause: str) -> None:
        super().__init__(
            f"The positions in {source} cannot be put on the head: {cause}. Correct the file: it needs "
            "right-handed x, y and z in one unit, and either 10-05 names or rows for Nasion, LPA and RPA. "
            "Without --montage, 10-05 names are placed at their standard sites."
        )
        self.cause = cause


def fiducial_index(name: str) -> int | None:
    """0 for a name of the nasion, 1 for one of the left ear, 2 for one of the right, and None for any other."""
    bare = re.sub(r"[\W_]", "", name.lower())
    return next((i for i, pattern in enumerate(_FIDUCIAL_NAMES) if re.fullmatch(pattern, bare)), None)


def drop_placeholder_fiducials(points: ElectrodePositions) -> ElectrodePositions:
    """`points` without fiducials that are placeholders, which would drag a cap 10 mm or more from its place.

    Where a file has none, MNE makes them up at one distance along its axes. From EEGLAB it takes them in other axes
    and another unit than the electrodes. Either way the origin is then unknown.
    """
    fiducials = points.fiducials
    if fiducials is None:
        return points
    if points.frame != "head":
        are_distinct = len(np.unique(fiducials, axis=0)) == 3
        return points if are_distinct else replace(points, fiducials=None)
    ratios = (fiducials * _FIDUCIAL_AXES).sum(axis=1) / np.linalg.norm(points.positions, axis=1).mean()
    if ratios.max() < -_MIN_FIDUCIAL_RATIO:  # Curry's axes point left and back, for fiducials and electrodes alike
        return replace(points, frame="unknown")
    made_up = np.allclose(fiducials, np.abs(fiducials).max() * _FIDUCIAL_AXES, rtol=1e-5, atol=0)
    if made_up or ratios.min() < _MIN_FIDUCIAL_RATIO or ratios.max() > _MAX_FIDUCIAL_RATIO:
        return replace(points, fiducials=None, frame="axes")
    return points


def positions_from_rows(
    source: str, rows: Iterable[tuple[str, Sequence[float]]], frame: CoordFrame = "unknown"
) -> ElectrodePositions:
    """Sort named points into electrodes and fiducials. NaN and 0 0 0 mean "not measured"."""
    electrodes = []
    found_fiducials: dict[int, Sequence[float]] = {}
    for name, position in rows:
        if not np.isfinite(position).all() or _NO_ELECTRODE.fullmatch(name):
            continue
        index = fiducial_index(name)
        if index is not None:
            found_fiducials.setdefault(index, position)
        elif np.any(position):
            electrodes.append((name, position))

    names = tuple(name for name, _ in electrodes)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{source} gives {repeated[0]!r} more than once. Keep one position for each electrode.")
    if not limits.MIN_ELECTRODES <= len(names) <= limits.MAX_STREAM_CHANNELS:
        error = TooFewPositionsError if len(names) < limits.MIN_ELECTRODES else InputError
        raise error(
            f"{source} holds {len(names)} electrode positions, where {limits.MIN_ELECTRODES} to "
            f"{limits.MAX_STREAM_CHANNELS} are expected. Write one electrode a line, as name, x, y, z."
        )

    fiducials = None
    if len(found_fiducials) == 3 and np.any(list(found_fiducials.values())):
        fiducials = np.array([found_fiducials[i] for i in range(3)], dtype=float)
    positions = np.array([position for _, position in electrodes], dtype=float)
    return drop_placeholder_fiducials(ElectrodePositions(source, names, positions, fiducials, frame))
