"""Where electrodes are on the template head: by 10-05 name, from a cap that MNE knows, or as digitized.

Digitized positions come from `--montage`, from the recording itself, or from an `mne.Info`.
"""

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
from alcmv_stream.forward import montage_files
from alcmv_stream.forward.channel_names import SITES_1005, is_eye_or_body, locate_electrodes, match_channels
from alcmv_stream.forward.positions import (
    CoordFrame,
    CoregistrationError,
    ElectrodePositions,
    Position,
    drop_placeholder_fiducials,
    fiducial_index,
)
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

# All of these were chosen, not fitted.
_COPIED_DISTANCE = 0.002  # metres from the standard sites, within which a recording's positions add nothing
_FACE_MIN_Y = 0.03  # metres; the face lies in front of this plane
_FACE_MAX_Z = -0.015  # and below this one
_EGI_MIN_ELECTRODES = 20  # named E1, E2, ..., for a cap to be compared with EGI's nets
_EGI_MIN_SHARED = 0.9  # of those names, that a net must have
_EGI_MAX_ERROR = 0.2  # the median distance to a net's model, over the SD of the cap's coordinates

# Both are part of the cache's keys.
VERSION = 1  # of the coregistration, and of the cached lists of names
_READER_VERSION = b"3"  # raise it when users' positions come to be read or fitted differently

_TEMPLATE_CAP = "colin27_1005"
_SPHERICAL_CAP = "easycap-M1"
_EGI_NETS = ("GSN-HydroCel-32", "GSN-HydroCel-64_1.0", "GSN-HydroCel-128", "GSN-HydroCel-256", "EGI_256")

# FIFF's constants, so that reading an `Info` imports nothing.
_FIFF_POINT_CARDINAL = 1
_FIFF_COORD_HEAD = 4
_FIFF_FIDUCIALS = (2, 1, 3)  # nasion, left ear, right ear

Montage = str | ElectrodePositions | None
"""A cap's name or a file's path; positions in memory; or None for the 10-05 sites."""


def electrode_positions(channels: Sequence[str], montage: Montage) -> Array:
    """The channels' positions (n_channels, 3) in metres in fsaverage's MRI frame, before projection to the scalp."""
    from alcmv_stream.forward.coregistration import coregister  # it imports much of SciPy

    template = _built_in_cap(_TEMPLATE_CAP)
    points = _add_egi_fiducials(_load_positions(montage)) if montage else template
    # Exact names are not interpreted, because a few sockets out of their cap can look like 10-05 names.
    are_exact = set(channels) <= set(points.names)
    names = list(channels) if are_exact else match_channels(channels, points.names)
    missing = [channel for channel, name in zip(channels, names, strict=True) if name is None]
    if missing:
        source = montage if isinstance(montage, str) else f"of {points.source}"
        subject = f"The montage {source}" if montage else "The 10-05 system"
        raise InputError(
            f"{subject} has no position for {', '.join(map(repr, missing))}.{did_you_mean(missing[0], points.names)} "
            "Leave out what is not an electrode, or give positions with --montage."
        )
    rows = [points.names.index(str(name)) for name in names]
    repeated = [channel for channel, row in zip(channels, rows, strict=True) if rows.count(row) > 1]
    if repeated:
        raise InputError(f"{', '.join(map(repr, repeated))} name an electrode twice. Give each one once.")
    return np.array(coregister(points, template, _built_in_cap(_SPHERICAL_CAP), rows), dtype=float)


def poor_fit(placed: Array) -> str:
    """Why a user's positions, as `electrode_positions` gives them, are doubtful; or ""."""
    from alcmv_stream.forward.coregistration import explain_poor_fit

    return explain_poor_fit(placed, _built_in_cap(_TEMPLATE_CAP))


def warn_of_poor_fit(source: str, cause: str) -> None:
    if cause:
        log.warning(
            "The electrode positions in %s fit the head poorly: %s. Sources may be misplaced. Check the positions, "
            "and add rows for Nasion, LPA and RPA if there are none.",
            source,
            cause,
        )


def cap_misplacement(channels: Sequence[str], electrodes_mm: Array, sources_mm: Array) -> str:
    """Why the electrodes and the sources of a forward model do not belong together, or ""."""
    from alcmv_stream.forward.coregistration import explain_misplaced_cap

    cap = ElectrodePositions("the forward model", tuple(channels), electrodes_mm / 1000, None)
    return explain_misplaced_cap(cap, sources_mm / 1000, _built_in_cap(_TEMPLATE_CAP))


def warn_of_misplacement(source: str, cause: str) -> None:
    if cause:
        log.warning(
            "Trust no position from %s: %s. It was probably made with a wrong `trans` or montage. Check it with "
            "mne.viz.plot_alignment, and make it again.",
            source,
            cause,
        )


def as_montage(montage: Any) -> Montage:
    """Convert a name, a path or an `mne.channels.DigMontage` to what the functions here take."""
    if isinstance(montage, str | os.PathLike):
        return os.fspath(montage)
    if montage is None or isinstance(montage, ElectrodePositions):
        return montage
    if not hasattr(montage, "get_positions"):
        raise InputError(f"A montage is a cap's name, a file or a DigMontage, but got {type(montage).__name__}.")
    return montage_files.positions_from_mne(montage, "the DigMontage")


def is_montage_file(montage: str) -> bool:
    """Whether `montage` is a path, not a cap's name such as GSN-HydroCel-64_1.0."""
    return bool(re.search(r"[\\/]|\.[a-zA-Z]\w*$", montage))


def montage_names(montage: Montage) -> tuple[str, ...]:
    """The electrodes that a montage places. They are cached, so that a warm start needs no MNE."""
    if montage is None:
        return SITES_1005
    if isinstance(montage, ElectrodePositions):
        return montage.names
    path = cache_folder() / f"names-{montage_fingerprint(montage)}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        entry = json.loads(path.read_text(encoding="utf-8"))
        if entry["version"] == VERSION and entry["check"] == _digest(*map(str.encode, entry["names"])):
            return tuple(entry["names"])
    names = _load_positions(montage).names
    entry = {"version": VERSION, "names": names, "check": _digest(*map(str.encode, names))}
    with suppress(OSError), atomic_write(path, keep=False) as draft:
        draft.write_text(json.dumps(entry), encoding="utf-8")
    return names


def montage_fingerprint(montage: Montage) -> str:
    """A short cache key that changes whenever the positions could."""
    if isinstance(montage, ElectrodePositions):
        arrays = [np.asarray(array, float).tobytes() for array in (montage.positions, montage.fiducials)]
        return _digest(_READER_VERSION, repr((montage.names, montage.frame)).encode(), *arrays)
    if montage is None or not is_montage_file(montage):
        return _digest((montage or _TEMPLATE_CAP).lower().encode())
    path = Path(montage).expanduser()
    contents = [_READER_VERSION, path.suffix.lower().encode()]
    with read_errors(path):
        for each in filter(None, (path, montage_files.find_coordsystem(path))):
            with each.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").digest())
    return _digest(*contents)


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"\0".join((str(VERSION).encode(), *contents))).hexdigest()[:16]


def _load_positions(montage: str | ElectrodePositions) -> ElectrodePositions:
    if isinstance(montage, ElectrodePositions):
        return montage
    if is_montage_file(montage):
        return montage_files.read_positions(Path(montage).expanduser())
    return _built_in_cap(montage)


def _built_in_cap(name: str) -> ElectrodePositions:
    from mne.channels import get_builtin_montages, make_standard_montage

    def key(cap: str) -> str:
        # MNE 1.13 renamed standard_* to colin27_*. Either name works with either version.
        return cap.lower().replace("standard_", "colin27_")

    caps = {key(cap): cap for cap in get_builtin_montages()}
    cap = caps.get(key(name))
    if cap is None:
        raise InputError(
            f"MNE knows no cap called {name!r}.{did_you_mean(name, caps.values())} Give --montage a file of "
            f"positions, or one of: {', '.join(caps.values())}."
        )
    return montage_files.positions_from_mne(make_standard_montage(cap), cap, built_in=True)


def _add_egi_fiducials(points: ElectrodePositions) -> ElectrodePositions:
    """An EGI net without fiducials takes those of its maker's model, if it has that model's shape."""
    from alcmv_stream.forward.coregistration import fit_similarity

    numbered = [row for row, name in enumerate(points.names) if re.fullmatch(r"E[1-9]\d*", name)]
    if points.fiducials is not None or points.frame == "placed" or len(numbered) < _EGI_MIN_ELECTRODES:
        return points
    best = points
    least_error = _EGI_MAX_ERROR * points.positions.std()
    for net in map(_built_in_cap, _EGI_NETS):
        shared = [row for row in numbered if points.names[row] in net.names]
        if len(shared) <= _EGI_MIN_SHARED * len(numbered) or net.fiducials is None:
            continue
        model = net.positions[[net.names.index(points.names[row]) for row in shared]]
        measured = points.positions[shared]
        transform = fit_similarity(model, measured)
        error = np.median(np.linalg.norm(transform(model) - measured, axis=1))
        if error < least_error:
            least_error = error
            best = replace(points, fiducials=transform(net.fiducials), frame="unknown")
    return best


# The positions that a recording states


def recorded_montage(
    source: str,
    labels: Sequence[str],
    positions: Sequence[Position | None],
    fiducials: Sequence[Position],
    frame: CoordFrame,
) -> ElectrodePositions | None:
    """A recording's own positions on the template head, or None to go by the names.

    They are used only if they are real and fit a head. An electrode with a 10-05 name but no position takes its
    standard site.
    """
    sites = locate_electrodes(labels, SITES_1005)
    n_channels_at = Counter(positions)  # a placeholder is the same for several channels
    measured: dict[str, Position] = {}
    for label, site, position in zip(labels, sites, positions, strict=True):
        is_electrode = label and not is_eye_or_body(label) and fiducial_index(label) is None
        if is_electrode and position and any(position) and n_channels_at[position] == 1:
            measured.setdefault(site or label, position)
    site_names = tuple(dict.fromkeys(filter(None, sites)))
    if len(measured) < max(limits.MIN_ELECTRODES, len(site_names) / 2):
        return None

    fiducial_array = np.array(fiducials, float) if fiducials else None
    given = ElectrodePositions(source, tuple(measured), np.array(list(measured.values()), float), fiducial_array, frame)
    given = drop_placeholder_fiducials(given)
    cap = cached_arrays("cap", (montage_fingerprint(given), site_names), lambda: _place_recorded(given, site_names))
    cause = str(cap["misfit"])
    if cause:
        log.warning(
            "The electrode positions in %s are not used, because %s. Electrodes with 10-05 names take their "
            "standard sites; --montage gives other positions.",
            source,
            cause,
        )
    if "names" not in cap:
        return None
    warn_of_poor_fit(source, str(cap["poor_fit"]))
    return ElectrodePositions(source, tuple(cap["names"].tolist()), cap["places"], None, "placed")


def _place_recorded(given: ElectrodePositions, site_names: tuple[str, ...]) -> dict[str, Array]:
    """Arrays for the cache: why the positions were refused, if they were, and the cap, if it is to be used."""
    try:
        placed = dict(zip(given.names, electrode_positions(given.names, given), strict=True))
    except CoregistrationError as error:
        return {"misfit": np.array(error.cause)}
    standard = dict(zip(site_names, electrode_positions(site_names, None), strict=True)) if site_names else {}
    if len(standard) > len(placed) / 2:  # on a 10-05 cap, a lead on the face with some other name is EOG
        placed = {name: xyz for name, xyz in placed.items() if name in standard or not _is_on_face(xyz)}
    are_copies = all(
        name in standard and np.linalg.norm(xyz - standard[name]) < _COPIED_DISTANCE for name, xyz in placed.items()
    )
    if are_copies:
        return {"misfit": np.array("")}
    placed = standard | placed
    places = np.array(list(placed.values()))
    return {
        "misfit": np.array(""),
        "poor_fit": np.array(poor_fit(places)),
        "names": np.array(list(placed)),
        "places": places,
    }


def _is_on_face(position: Array) -> bool:
    return bool(position[1] >= _FACE_MIN_Y and position[2] <= _FACE_MAX_Z)


# The positions in an `mne.Info`


def montage_from_info(info: Any, montage: Montage = None) -> tuple[list[str], Montage]:
    """The good EEG channels that can be placed, and what places them: `montage`, or else the Info's own positions."""
    labels = info["ch_names"]
    montage = montage or recorded_montage("the Info", labels, *positions_from_info(info), "head")
    names = locate_electrodes(labels, montage_names(montage))
    usable = [
        label
        for label, kind, name in zip(labels, info.get_channel_types(), names, strict=True)
        if name and kind == "eeg" and label not in info["bads"] and not is_eye_or_body(label)
    ]
    return usable, montage


def positions_from_info(info: Any) -> tuple[tuple[Position | None, ...], tuple[Position, ...]]:
    """Each channel's position, if it is EEG and has one; and the nasion and the ears, if all three are there."""
    channels = zip(info["chs"], info.get_channel_types(), strict=True)
    positions = tuple(_as_position(channel["loc"][:3]) if kind == "eeg" else None for channel, kind in channels)
    cardinals = {
        point["ident"]: _as_position(point["r"])
        for point in info["dig"] or ()
        if point["kind"] == _FIFF_POINT_CARDINAL and point["coord_frame"] == _FIFF_COORD_HEAD
    }
    fiducials = tuple(filter(None, map(cardinals.get, _FIFF_FIDUCIALS)))
    return positions, fiducials if len(fiducials) == 3 else ()


def _as_position(values: Iterable[float]) -> Position | None:
    x, y, z = map(float, values)
    is_measured = np.isfinite([x, y, z]).all() and (x or y or z)
    return (x, y, z) if is_measured else None
