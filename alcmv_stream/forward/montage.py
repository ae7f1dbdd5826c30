"""The electrodes of an `mne.Info`, and their positions."""

import hashlib
import json
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.storage import atomic_write, cache_folder, cached_arrays
from alcmv_stream._utils.text import read_errors
from alcmv_stream.errors import InputError, did_you_mean
from alcmv_stream.forward import channel_names, montage_files
from alcmv_stream.forward.positions import (
    CoordFrame,
    CoregistrationError,
    ElectrodePositions,
    Position,
    drop_placeholder_fiducials,
    fiducial_index,
)
from alcmv_stream.results import Array

# JOINED head.montage
# Where electrodes are on the template head: by 10-05 name, from a cap that MNE knows, or as digitized.


VERSION = 1  # of the alignment, and of the cached lists of names
_READING = b"2"  # raise it when a file of positions comes to be read differently
_DEFAULT = "colin27_1005"
_NETS = ("GSN-HydroCel-32", "GSN-HydroCel-64_1.0", "GSN-HydroCel-128", "GSN-HydroCel-256", "EGI_256")

Montage = str | ElectrodePositions | None  # a cap's name or a file; positions in memory; or the 10-05 sites


def electrode_positions(channels: Sequence[str], montage: Montage) -> Array:
    """(k, 3) metres in fsaverage's MRI frame, before projection to the scalp."""
    from alcmv_stream.forward.coregistration import coregister

    template = _cap(_DEFAULT)
    points = _with_fiducials(_points(montage)) if montage else template
    exact = set(channels) <= set(points.names)  # a few sockets, out of their cap, can look like 10-05 names
    found = list(channels) if exact else channel_names.match_channels(channels, points.names)
    missing = [channel for channel, name in zip(channels, found, strict=True) if name is None]
    if missing:
        source = montage if isinstance(montage, str) else f"of {points.source}"
        raise InputError(
            f"{f'The montage {source}' if montage else 'The 10-05 system'} has no position for "
            f"{', '.join(map(repr, missing))}.{did_you_mean(missing[0], points.names)} "
            "Leave out what is not an electrode, or give positions with --montage."
        )
    rows = [points.names.index(str(name)) for name in found]
    if len(set(rows)) < len(rows):
        twice = [channel for channel, row in zip(channels, rows, strict=True) if rows.count(row) > 1]
        raise InputError(f"{', '.join(map(repr, twice))} name an electrode twice. Give each one once.")
    return np.array(coregister(points, template, _cap("easycap-M1"), rows), dtype=float)


def as_montage(montage: Any) -> Montage:
    """A name, a path or an `mne.channels.DigMontage`, as the functions here take it."""
    if isinstance(montage, str | os.PathLike):
        return os.fspath(montage)
    if montage is None or isinstance(montage, ElectrodePositions):
        return montage
    if not hasattr(montage, "get_positions"):
        raise InputError(f"A montage is a cap's name, a file or a DigMontage, but got {type(montage).__name__}.")
    return montage_files.positions_from_mne(montage, "the DigMontage")


def montage_names(montage: Montage) -> tuple[str, ...]:
    """The electrodes that a montage places. They are cached, so that a warm start needs no MNE."""
    if montage is None:
        return channel_names.SITES_1005
    if isinstance(montage, ElectrodePositions):
        return montage.names
    path = cache_folder() / f"names-{montage_fingerprint(montage)}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        cached = json.loads(path.read_text(encoding="utf-8"))
        if cached["version"] == VERSION and cached["check"] == _digest(*map(str.encode, cached["names"])):
            return tuple(cached["names"])
    found = _points(montage).names
    entry = {"version": VERSION, "names": found, "check": _digest(*map(str.encode, found))}
    with suppress(OSError), atomic_write(path, keep=False) as draft:
        draft.write_text(json.dumps(entry), encoding="utf-8")
    return found


def montage_fingerprint(montage: Montage) -> str:
    """A short key that changes whenever the positions could."""
    if isinstance(montage, ElectrodePositions):
        arrays = [np.asarray(part, float).tobytes() for part in (montage.positions, montage.fiducials)]
        return _digest(repr((montage.names, montage.frame)).encode(), *arrays)
    if montage is None or not is_montage_file(montage):
        return _digest((montage or _DEFAULT).lower().encode())
    path = Path(montage).expanduser()
    with read_errors(path):
        contents = [_READING, path.suffix.lower().encode()]
        for part in filter(None, (path, montage_files.find_coordsystem(path))):
            with part.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").digest())
    return _digest(*contents)


def is_montage_file(montage: str) -> bool:
    """Whether `montage` is a path, not a cap's name such as GSN-HydroCel-64_1.0."""
    return bool(re.search(r"[\\/]|\.[a-zA-Z]\w*$", montage))


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"\0".join((str(VERSION).encode(), *contents))).hexdigest()[:16]


def _points(montage: str | ElectrodePositions) -> ElectrodePositions:
    if isinstance(montage, ElectrodePositions):
        return montage
    return montage_files.read_positions(Path(montage).expanduser()) if is_montage_file(montage) else _cap(montage)


def _with_fiducials(points: ElectrodePositions) -> ElectrodePositions:
    """An EGI net without fiducials takes those of its maker's model, if it has that model's shape."""
    from alcmv_stream.forward.coregistration import fit_similarity

    numbered = {i: int(name[1:]) for i, name in enumerate(points.names) if re.fullmatch(r"E[1-9]\d*", name)}
    if points.fiducials is not None or points.frame == "placed" or len(numbered) < 20:
        return points
    nearest = 0.2 * points.positions.std()
    fiducials = None
    for net in map(_cap, _NETS):
        shared = {i: net.names.index(f"E{n}") for i, n in numbered.items() if f"E{n}" in net.names}
        model = net.positions[list(shared.values())]
        own = points.positions[list(shared)]
        if len(shared) > 0.9 * len(numbered) and net.fiducials is not None:
            move = fit_similarity(model, own)
            if (apart := np.median(np.linalg.norm(move(model) - own, axis=1))) < nearest:
                nearest = apart
                fiducials = move(net.fiducials)
    return points if fiducials is None else replace(points, fiducials=fiducials, frame="unknown")


def _cap(name: str) -> ElectrodePositions:
    from mne.channels import get_builtin_montages, make_standard_montage

    # MNE 1.13 renamed standard_* to colin27_*. Either name works with either version.
    caps = {cap.lower().replace("standard_", "colin27_"): cap for cap in get_builtin_montages()}
    cap = caps.get(name.lower().replace("standard_", "colin27_"))
    if cap is None:
        raise InputError(
            f"MNE knows no cap called {name!r}.{did_you_mean(name, caps.values())} Give --montage a file of "
            f"positions, or one of: {', '.join(caps.values())}."
        )
    return montage_files.positions_from_mne(make_standard_montage(cap), cap, built_in=True)


# JOINED head.montage_own
# The electrode positions that a recording states: used if they are real and fit a head, and else not.


log = logging.getLogger(__name__)

_COPIED = 0.002  # metres from the standard sites, within which positions say nothing of their own


def recorded_montage(
    source: str,
    labels: Sequence[str],
    positions: Sequence[Position | None],
    fiducials: Sequence[Position],
    frame: CoordFrame,
) -> ElectrodePositions | None:
    """The cap on the template head, or None to go by the names.

    An electrode with a 10-05 name but no position takes its standard site.
    """
    sites = channel_names.locate_electrodes(labels, channel_names.SITES_1005)
    shared = Counter(positions)  # a placeholder is the same for several channels
    measured: dict[str, Position] = {}
    for label, site, position in zip(labels, sites, positions, strict=True):
        electrode = label and not channel_names.is_eye_or_body(label) and fiducial_index(label) is None
        if electrode and position and any(position) and shared[position] == 1:
            measured.setdefault(site or label, position)
    named = tuple(dict.fromkeys(filter(None, sites)))
    if len(measured) < max(limits.MIN_ELECTRODES, len(named) / 2):
        return None
    corners = np.array(fiducials, float) if fiducials else None
    given = drop_placeholder_fiducials(
        ElectrodePositions(source, tuple(measured), np.array(list(measured.values()), float), corners, frame)
    )
    cap = cached_arrays("cap", (montage_fingerprint(given), named), lambda: _placed(given, named))
    if cause := str(cap["misfit"]):
        log.warning(
            "The electrode positions in %s are not used, because %s. Electrodes with 10-05 names take their "
            "standard sites; --montage gives other positions.",
            *(source, cause),
        )
    return (
        ElectrodePositions(source, tuple(cap["names"].tolist()), cap["places"], None, "placed")
        if "names" in cap
        else None
    )


def _placed(given: ElectrodePositions, named: tuple[str, ...]) -> dict[str, Array]:
    try:
        places = dict(zip(given.names, electrode_positions(given.names, given), strict=True))
    except CoregistrationError as misfit:
        return {"misfit": np.array(misfit.cause)}
    standard = dict(zip(named, electrode_positions(named, None), strict=True)) if named else {}
    if len(standard) > len(places) / 2:  # on a 10-05 cap, a lead on the face with some other name watches the eyes
        places = {name: at for name, at in places.items() if name in standard or at[1] < 0.03 or at[2] > -0.015}
    if all(name in standard and np.linalg.norm(at - standard[name]) < _COPIED for name, at in places.items()):
        return {"misfit": np.array("")}
    places = standard | places
    return {"misfit": np.array(""), "names": np.array(list(places)), "places": np.array(list(places.values()))}


# JOINED head.montage_info
# The electrodes of an `mne.Info`, and their positions.


# FIFF's constants
_CARDINAL = 1
_HEAD_FRAME = 4
_NASION_LEFT_RIGHT = (2, 1, 3)


def montage_from_info(info: Any, montage: Montage = None) -> tuple[list[str], Montage]:
    """The good EEG channels that can be placed, and what places them: `montage`, or else the Info's own positions."""
    labels = info["ch_names"]
    montage = montage or recorded_montage("the Info", labels, *positions_from_info(info), "head")
    found = channel_names.locate_electrodes(labels, montage_names(montage))
    return [
        label
        for label, kind, name in zip(labels, info.get_channel_types(), found, strict=True)
        if name and kind == "eeg" and label not in info["bads"] and not channel_names.is_eye_or_body(label)
    ], montage


def positions_from_info(info: Any) -> tuple[tuple[Position | None, ...], tuple[Position, ...]]:
    """Each channel's position, if it is EEG and has one; and the nasion and the ears, if all three are there."""
    pairs = zip(info["chs"], info.get_channel_types(), strict=True)
    corners = {
        point["ident"]: _position(point["r"])
        for point in info["dig"] or ()
        if point["kind"] == _CARDINAL and point["coord_frame"] == _HEAD_FRAME
    }
    fiducials = tuple(filter(None, map(corners.get, _NASION_LEFT_RIGHT)))
    positions = tuple(_position(channel["loc"][:3]) if kind == "eeg" else None for channel, kind in pairs)
    return positions, fiducials if len(fiducials) == 3 else ()


def _position(values: Iterable[float]) -> Position | None:
    x, y, z = map(float, values)
    return (x, y, z) if np.isfinite([x, y, z]).all() and (x or y or z) else None
