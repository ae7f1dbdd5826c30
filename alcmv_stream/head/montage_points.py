"""Electrode positions as a file or a cap gives them, before they are put on the template head."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from alcmv_stream import limits
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

_FIDUCIALS = (
    r"(fid(ucial)?)?(nas(ion)?|nz|nose|na)",
    r"fidt9|(fid(ucial)?)?(lpa|left|lhj|le|al|l(eft)?(ear|tragus|preauricular)(point)?)",
    r"fidt10|(fid(ucial)?)?(rpa|right|rhj|re|ar|r(ight)?(ear|tragus|preauricular)(point)?)",
)
_SHAPE = re.compile(r"head ?shape|hsp|hs|extra|hpi|point|total|sum|mean|average|", re.IGNORECASE)

# "head": x to the right ear, y to the nasion, from between the ears. "mni": said to be on a template.
# "placed": one of MNE's caps for fsaverage, which is taken as it is.
Frame = Literal["unknown", "head", "mni", "placed"]


@dataclass(frozen=True)
class Points:
    source: str  # the file or the cap, for messages
    names: tuple[str, ...]
    positions: Array  # (k, 3), in any one unit
    fiducials: Array | None  # nasion, left ear, right ear: (3, 3)
    frame: Frame = "unknown"


def gather(source: str, rows: Iterable[tuple[str, Sequence[float]]], frame: Frame = "unknown") -> Points:
    """Sort named points into electrodes and fiducials. NaN and 0 0 0 mean "not measured"."""
    electrodes = []
    fiducials: dict[int, Sequence[float]] = {}
    for name, position in rows:
        if not np.isfinite(position).all() or _SHAPE.fullmatch(name):
            continue
        bare = re.sub(r"[\W_]", "", name.lower())
        which = [i for i, spelt in enumerate(_FIDUCIALS) if re.fullmatch(spelt, bare)]
        if which:
            fiducials.setdefault(which[0], position)
        elif np.any(position):
            electrodes.append((name, position))
    names = tuple(name for name, _ in electrodes)
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{source} gives {twice[0]!r} more than once. Keep one position for each electrode.")
    if not limits.MIN_ELECTRODES <= len(names) <= limits.MAX_STREAM_CHANNELS:
        raise InputError(
            f"{source} holds {len(names)} electrode positions, where {limits.MIN_ELECTRODES} to "
            f"{limits.MAX_STREAM_CHANNELS} are expected. Write one electrode a line, as name, x, y, z."
        )
    measured = len(fiducials) == 3 and np.any(list(fiducials.values()))
    corners = np.array([fiducials[i] for i in range(3)], dtype=float) if measured else None
    return Points(source, names, np.array([position for _, position in electrodes], dtype=float), corners, frame)
