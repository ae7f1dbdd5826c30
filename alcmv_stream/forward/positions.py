"""Electrode positions as a file or a cap gives them, before they are put on the template head."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

_FIDUCIALS = (
    r"(fid(ucial)?)?(nas(ion)?|nz|nose|na)",
    r"fidt9|(fid(ucial)?)?(lpa|left|lhj|le|al|l(eft)?(ear|tragus|preauricular)(point)?)",
    r"fidt10|(fid(ucial)?)?(rpa|right|rhj|re|ar|r(ight)?(ear|tragus|preauricular)(point)?)",
)
_SHAPE = re.compile(r"head ?shape|hsp|hs|extra|hpi|point|centroid|total|sum|mean|average|", re.IGNORECASE)

# "head": x to the right ear, y to the nasion, from between the ears. "axes": the same from some other point.
# "mni": said to be on a template. "placed": on fsaverage, and taken as it is.
CoordFrame = Literal["unknown", "head", "axes", "mni", "placed"]
Position = tuple[float, float, float]


@dataclass(frozen=True)
class ElectrodePositions:
    source: str  # the file or the cap, for messages
    names: tuple[str, ...]
    positions: Array  # (k, 3), in any one unit
    fiducials: Array | None  # nasion, left ear, right ear: (3, 3)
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
    """0 for a name of the nasion, 1 for one of the left ear and 2 for one of the right."""
    bare = re.sub(r"[\W_]", "", name.lower())
    return next((i for i, spelt in enumerate(_FIDUCIALS) if re.fullmatch(spelt, bare)), None)


def drop_placeholder_fiducials(points: ElectrodePositions) -> ElectrodePositions:
    """`points` without fiducials that are placeholders, which would drag a cap 10 mm or more from its place.

    Where a file has none, MNE makes them up at one distance along its axes. From EEGLAB it takes them in other axes
    and another unit than the electrodes. Either way the origin is then unknown.
    """
    corners = points.fiducials
    if corners is None or (points.frame != "head" and len(np.unique(corners, axis=0)) == 3):
        return points
    if points.frame != "head":
        return replace(points, fiducials=None)
    axes = np.array([[0, 1, 0], [-1, 0, 0], [1, 0, 0]])
    along = (corners * axes).sum(axis=1) / np.linalg.norm(points.positions, axis=1).mean()
    made_up = np.allclose(corners, np.abs(corners).max() * axes, rtol=1e-5, atol=0)
    if along.max() < -0.3:  # Curry's axes, which point left and back, for fiducials and electrodes alike
        return replace(points, frame="unknown")
    return replace(points, fiducials=None, frame="axes") if made_up or along.min() < 0.3 or along.max() > 3 else points


def positions_from_rows(
    source: str, rows: Iterable[tuple[str, Sequence[float]]], frame: CoordFrame = "unknown"
) -> ElectrodePositions:
    """Sort named points into electrodes and fiducials. NaN and 0 0 0 mean "not measured"."""
    electrodes = []
    fiducials: dict[int, Sequence[float]] = {}
    for name, position in rows:
        if not np.isfinite(position).all() or _SHAPE.fullmatch(name):
            continue
        if (which := fiducial_index(name)) is not None:
            fiducials.setdefault(which, position)
        elif np.any(position):
            electrodes.append((name, position))
    names = tuple(name for name, _ in electrodes)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} gives {twice[0]!r} more than once. Keep one position for each electrode.")
    if not limits.MIN_ELECTRODES <= len(names) <= limits.MAX_STREAM_CHANNELS:
        raise (TooFewPositionsError if len(names) < limits.MIN_ELECTRODES else InputError)(
            f"{source} holds {len(names)} electrode positions, where {limits.MIN_ELECTRODES} to "
            f"{limits.MAX_STREAM_CHANNELS} are expected. Write one electrode a line, as name, x, y, z."
        )
    measured = len(fiducials) == 3 and np.any(list(fiducials.values()))
    corners = np.array([fiducials[i] for i in range(3)], dtype=float) if measured else None
    positions = np.array([position for _, position in electrodes], dtype=float)
    return drop_placeholder_fiducials(ElectrodePositions(source, names, positions, corners, frame))
