"""Our own stored formats: a NumPy archive that names its kind and version, and holds no pickle."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from alcmv_stream.errors import InputError
from alcmv_stream.results import Array
from alcmv_stream.storage import replacing
from alcmv_stream.text import reading

T = TypeVar("T")


def save(path: Path, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Whatever the name's ending."""
    with replacing(path) as draft, draft.open("wb") as stream:
        np.savez(stream, format=f"alcmv-stream {kind}", version=version, **fields)


def load(path: Path, kind: str, version: int, build: Callable[[dict[str, Array]], T | None], remedy: str) -> T:
    """What `build` makes of the arrays. It returns None, or raises, where they do not fit together."""
    made, stored_version = None, 0
    with reading(path), path.open("rb") as stream:
        try:
            with np.load(stream) as file:
                stored = dict(file)
            if str(stored["format"]) == f"alcmv-stream {kind}":
                stored_version = int(stored["version"])
                made = build(stored) if stored_version <= version else None
        except Exception:  # zipfile and NumPy raise many kinds
            made = None
    if stored_version > version:
        raise InputError(f"The {kind} {path} has version {stored_version}, from a later release. Upgrade alcmv-stream.")
    if made is None:
        raise InputError(f"{path} is damaged, or is not a {kind}. {remedy}")
    return made
