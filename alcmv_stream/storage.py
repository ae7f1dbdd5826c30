"""Writing files safely, and where the cache lives."""

import functools
import logging
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from alcmv_stream.errors import InputError

log = logging.getLogger(__name__)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path, with the same ending, that becomes `path` only if the block succeeds."""
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def refuse_overwrite(path: Path, overwrite: bool | None) -> None:
    """Check, before any work is done, that `path` can be written without losing anything.

    `overwrite` is None for a command that has no such flag.
    """
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not overwrite:
        flag = "" if overwrite is None else ", or add --overwrite"
        raise InputError(f"{path} already exists. Choose another name{flag}.")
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
    return folder if _writable(folder) else Path(_stand_in(folder).name)


@functools.cache
def _stand_in(folder: Path) -> "tempfile.TemporaryDirectory[str]":
    log.warning(
        "The cache folder %s cannot be written to, so every start will be slow. "
        "Set ALCMV_STREAM_CACHE to a folder that can.",
        folder,
    )
    return tempfile.TemporaryDirectory(prefix="alcmv-stream-", ignore_cleanup_errors=True)


def _writable(folder: Path) -> bool:
    # os.access is unreliable on Windows and on read-only mounts, so try it.
    probe = folder / f".{uuid.uuid4().hex}"
    try:
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True
