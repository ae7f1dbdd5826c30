"""Where electrodes are on the template head: by 10-05 name, from a cap that MNE knows, or as digitized."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from alcmv_stream.errors import InputError, did_you_mean
from alcmv_stream.head import montage_files, names
from alcmv_stream.head.montage_points import Points
from alcmv_stream.results import Array
from alcmv_stream.storage import cache_folder, replacing
from alcmv_stream.text import reading

VERSION = 1  # of the alignment, and of the cached lists of names
_DEFAULT = "colin27_1005"


def electrode_positions(channels: Sequence[str], montage: str | None) -> Array:
    """(k, 3) metres in fsaverage's MRI frame, before projection to the scalp."""
    from alcmv_stream.head.montage_fit import aligned

    template = _cap(_DEFAULT)
    points = _points(montage) if montage else template
    exact = set(channels) <= set(points.names)  # a few sockets, out of their cap, can look like 10-05 names
    found = list(channels) if exact else names.match(channels, points.names)
    missing = [channel for channel, name in zip(channels, found, strict=True) if name is None]
    if missing:
        raise InputError(
            f"{f'The montage {montage}' if montage else 'The 10-05 system'} has no position for "
            f"{', '.join(map(repr, missing))}.{did_you_mean(missing[0], points.names)} "
            "Leave out what is not an electrode, or give positions with --montage."
        )
    rows = [points.names.index(str(name)) for name in found]
    if len(set(rows)) < len(rows):
        twice = [channel for channel, row in zip(channels, rows, strict=True) if rows.count(row) > 1]
        raise InputError(f"{', '.join(map(repr, twice))} name an electrode twice. Give each one once.")
    return np.array(aligned(points, template, _cap("easycap-M1"), rows), dtype=float)


def montage_names(montage: str | None) -> tuple[str, ...]:
    """The electrodes that a montage places. They are cached, so that a warm start needs no MNE."""
    if montage is None:
        return names.SITES
    path = cache_folder() / f"names-{fingerprint(montage)}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        cached = json.loads(path.read_text(encoding="utf-8"))
        if cached["version"] == VERSION and cached["check"] == _digest(*map(str.encode, cached["names"])):
            return tuple(cached["names"])
    found = _points(montage).names
    entry = {"version": VERSION, "names": found, "check": _digest(*map(str.encode, found))}
    with suppress(OSError), replacing(path) as draft:
        draft.write_text(json.dumps(entry), encoding="utf-8")
    return found


def fingerprint(montage: str | None) -> str:
    """A short key that changes whenever the positions could."""
    if montage is None or not is_file(montage):
        return _digest((montage or _DEFAULT).lower().encode())
    path = Path(montage).expanduser()
    with reading(path):
        contents = [path.suffix.lower().encode()]
        for part in filter(None, (path, montage_files.coordinate_system(path))):
            with part.open("rb") as file:
                contents.append(hashlib.file_digest(file, "sha256").digest())
    return _digest(*contents)


def is_file(montage: str) -> bool:
    """Whether `montage` is a path, not a cap's name such as GSN-HydroCel-64_1.0."""
    return bool(re.search(r"[\\/]|\.[a-zA-Z]\w*$", montage))


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"\0".join((str(VERSION).encode(), *contents))).hexdigest()[:16]


def _points(montage: str) -> Points:
    return montage_files.read_points(Path(montage).expanduser()) if is_file(montage) else _cap(montage)


def _cap(name: str) -> Points:
    from mne.channels import get_builtin_montages, make_standard_montage

    # MNE 1.13 renamed standard_* to colin27_*. Either name works with either version.
    caps = {cap.lower().replace("standard_", "colin27_"): cap for cap in get_builtin_montages()}
    cap = caps.get(name.lower().replace("standard_", "colin27_"))
    if cap is None:
        raise InputError(
            f"MNE knows no cap called {name!r}.{did_you_mean(name, caps.values())} Give --montage a file of "
            f"positions, or one of: {', '.join(caps.values())}."
        )
    return montage_files.from_mne(make_standard_montage(cap), cap, built_in=True)
