"""Files that we write: atomic replacement, versioned NumPy archives, the cache, and each person's folder."""

import functools
import hashlib
import itertools
import logging
import os
import re
import tempfile
import time
import unicodedata
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import platformdirs
from filelock import FileLock

from alcmv_stream import __version__
from alcmv_stream._utils.text import read_errors
from alcmv_stream.errors import InputError, ServiceError, printable
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

T = TypeVar("T")
_REPLACE_ATTEMPTS = 5
_REPLACE_PAUSE = 0.1  # seconds; a virus scanner lets go of a new file within moments
# What says a file's format. MNE goes by the word before the extension too, as in `-vl.stc` and `-ave.fif`.
_ENDING = re.compile(r"([-_](vl|lh|rh|ave|epo|raw|src|fwd)\.(stc|fif)|\.[^.]*)?(\.gz)?$", re.IGNORECASE)
_CACHE_VERSION = 1  # part of every key: raise it when what a key stands for changes
DEFAULT_ROOT = "~/alcmv-people"
_MAX_FOLDER_BYTES = 100  # bytes of a folder's name: Windows allows 260 characters in a whole path
_RESERVED_NAME = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)  # names that Windows keeps for itself


class ReplaceError(ServiceError):
    """A finished file could not replace its target. The message gives the name that it was kept under."""


@contextmanager
def atomic_write(path: Path, keep: bool = True) -> Iterator[Path]:
    """Give a temporary path, with the same ending, that becomes `path` only if the block succeeds.

    Windows cannot replace a file that another program holds. The finished draft is then kept under a name like
    `path`'s, which `ReplaceError` gives. Without `keep`, as for a cache, it is deleted and the `OSError` is raised.
    """
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    finished = False
    try:
        others = ""
        try:
            yield draft
        except ReplaceError as error:  # another result of the same run failed, which is no reason to lose this one
            others = f"{error} "
        finished = keep and draft.exists()
        message = (others + _rename_draft(draft, path, finished)).strip()
        if message:
            raise ReplaceError(message)
    finally:
        if not finished:
            with suppress(OSError):
                draft.unlink()


def _rename_draft(draft: Path, path: Path, keep: bool) -> str:
    """Rename the draft. If it cannot be `path` and is to be kept, say where it is."""
    for attempt in range(_REPLACE_ATTEMPTS):
        try:
            draft.replace(path)
            return ""
        except OSError as error:
            if not keep:
                raise
            cause = error.strerror or error
            if attempt + 1 < _REPLACE_ATTEMPTS:
                time.sleep(_REPLACE_PAUSE)
    names = (path.with_name(_ENDING.sub(rf"-{n}\g<0>", path.name, count=1)) for n in itertools.count(2))
    with suppress(OSError):
        draft = draft.rename(next(name for name in names if not name.exists()))
    return f"{path} could not be replaced ({cause}), so the result is in {draft}. Close any program that has it open."


def refuse_overwrite(path: Path, overwrite: bool | None) -> None:
    """Check, before any work is done, that `path` can be written without losing anything.

    `overwrite` is None for a command that has no such flag.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        flag = "" if overwrite is None else ", or add --overwrite"
        raise InputError(f"{path} already exists. Choose another name{flag}.")
    if _is_locked(path):
        raise InputError(f"{path} is open in another program, or is read-only. Close it there, or choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or choose another.")
    if not _writable(path.parent):
        raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


def cache_folder() -> Path:
    """`ALCMV_STREAM_CACHE` or the user's cache folder; a temporary one if that cannot be written."""
    chosen = os.environ.get("ALCMV_STREAM_CACHE")
    folder = Path(chosen) if chosen else platformdirs.user_cache_path("alcmv-stream", appauthor=False)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if _writable(folder) else Path(_temporary_cache(folder).name)


@functools.cache
def _temporary_cache(folder: Path) -> "tempfile.TemporaryDirectory[str]":
    log.warning(
        "The cache folder %s cannot be written to, so every start will be slow. "
        "Set ALCMV_STREAM_CACHE to a folder that can.",
        folder,
    )
    return tempfile.TemporaryDirectory(prefix="alcmv-stream-", ignore_cleanup_errors=True)


def _is_locked(path: Path) -> bool:
    """Whether an existing file could not be replaced. Other systems than Windows replace a read-only one."""
    try:
        if path.is_file():
            path.open("r+b").close()
    except PermissionError:
        return os.name == "nt" or os.access(path, os.W_OK)
    except OSError:
        pass
    return False


def _writable(folder: Path) -> bool:
    # os.access is unreliable on Windows and on read-only mounts, so try it.
    probe = folder / f".{uuid.uuid4().hex}"
    try:
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


def save_archive(path: Path, kind: str, version: int, fields: dict[str, Any]) -> None:
    """Write `fields` as an `.npz` archive that names its kind and version, whatever the ending of `path`."""
    with atomic_write(path) as draft, draft.open("wb") as stream:
        np.savez(stream, format=f"alcmv-stream {kind}", version=version, release=__version__, **fields)


def load_archive(path: Path, kind: str, version: int, build: Callable[[dict[str, Array]], T | None], remedy: str) -> T:
    """Read an archive of this kind, up to this version, and return `build(arrays)`.

    `build` returns None or raises if the arrays are inconsistent. `remedy` ends the error message in that case.
    """
    made = None
    stored_version = 0
    with read_errors(path), path.open("rb") as stream:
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


def cached_arrays(kind: str, key: object, make: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """What `make` returns, from the cache if it has been made for this `key` before."""
    digest = hashlib.sha256(repr((_CACHE_VERSION, key)).encode()).hexdigest()[:24]
    path = cache_folder() / f"{kind}-{digest}.npz"
    with ExitStack() as stack:
        # The lock only saves double work, since writes are atomic: where it cannot be had, go on.
        with suppress(OSError, NotImplementedError):
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=120))
        arrays = _read_cache(path)
        if arrays is None:
            arrays = make()
            _write_cache(path, arrays)
    return arrays


def _read_cache(path: Path) -> dict[str, Array] | None:
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            return dict(file)
    except FileNotFoundError:
        return None
    except Exception:  # zipfile and NumPy raise many kinds; the archive's checksums catch silent damage
        log.warning("The cache file %s is damaged, and is being made again.", path)
        return None


def _write_cache(path: Path, arrays: dict[str, Array]) -> None:
    try:
        with atomic_write(path, keep=False) as draft:
            np.savez(draft, **arrays)  # type: ignore[arg-type]
    except OSError as error:
        log.warning("%s could not be cached (%s), so the next start will be slow too.", path, error.strerror)


def person_folder(person: str, root: Path | None = None, make: bool = True) -> Path:
    """A folder directly inside `root`, made if need be unless `make` is False. Any text will do as an ID.

    All but letters, digits, inner spaces, `-` and `_` is written as in a URL, so no ID leaves `root`, and no two share
    a folder unless they differ only in case on a system that ignores it.
    """
    person = unicodedata.normalize("NFC", person.strip())
    name = "".join(c if c.isalnum() or c in " -_" else _percent_encoded(c) for c in person)
    if _RESERVED_NAME.fullmatch(name):
        name = _percent_encoded(name[0]) + name[1:]
    if not 0 < len(name.encode()) <= _MAX_FOLDER_BYTES:
        fault = "is too long" if name else "is empty"
        raise InputError(f"The person's ID {fault}. Give --person a short code, such as P017.")
    folder = (root or Path(DEFAULT_ROOT)).expanduser().absolute() / name
    try:
        if make:
            folder.parent.mkdir(parents=True, exist_ok=True)
            folder.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The folder {printable(str(folder))} cannot be made: {error.strerror}. Choose another with --folder."
        ) from error
    return folder


def _percent_encoded(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))
