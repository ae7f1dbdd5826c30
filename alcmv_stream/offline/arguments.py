"""MNE's objects and keyword arguments, as the settings, headers and heads that the commands work with."""

import functools
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne

from alcmv_stream.engine.config import load_settings
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import HeadModel, head_from_settings, known_electrodes
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.mne_objects import header_from_info
from alcmv_stream.settings import Settings


@contextmanager
def reword_errors_for_python() -> Iterator[None]:
    """Errors are worded for the commands. Reword them for the caller of a function; it is also a decorator."""
    try:
        yield
    except InputError as error:
        text = str(error).replace("add --overwrite", "pass overwrite=True").replace("End --out", "End the name")
        if flag := re.search(r"(?<![\w-])--([a-z]+)\b", text):
            text += f" (In Python, {flag[0]} is the argument {flag[1]}=.)"
        error.args = (text,)
        raise


def settings_from_arguments(arguments: dict[str, Any]) -> Settings:
    """Settings by name, over those of `config`: a `Settings`, a TOML file or an installed example.

    Where a command takes a file, MNE's object will do: `montage`, `forward`, and a Raw as `baseline`.
    """
    arguments = dict(arguments)
    config = arguments.pop("config", None)
    if "region" in arguments and "regions" not in arguments:  # the flag's name
        arguments["regions"] = arguments.pop("region")
    if isinstance(arguments.get("regions"), str):
        arguments["regions"] = [arguments["regions"]]
    for name in ("montage", "forward", "baseline"):
        if name in arguments:
            arguments[name] = _as_file(name, arguments[name])
    if isinstance(config, Settings):
        return load_settings(None, config.model_dump(exclude_unset=True) | arguments)
    if not isinstance(config, str | os.PathLike | None):
        raise InputError(f"config takes Settings, a file or an example's name, but got {type(config).__name__}.")
    return load_settings(None if config is None else Path(config), arguments)


def head_from_info(info: Any, settings: Settings) -> tuple[HeadModel, list[int]]:
    """The head under the usable electrodes of an `mne.Info`, and which of its channels they are."""
    selection = select_channels(header_from_info(info, "the data"), settings, known_electrodes(settings))
    return head_from_settings(selection.names, settings, selection.points), list(selection.columns)


def _as_file(name: str, value: Any) -> Any:
    """Settings hold only text, numbers and paths, so that they can be stored. An object goes to a temporary file."""
    if name == "baseline" and isinstance(value, mne.BaseEpochs | mne.Evoked):
        raise InputError(
            f"A baseline is continuous rest, but got {type(value).__name__}. Give a Raw, such as "
            "raw.copy().crop(0, 60), or compare two sets of epochs with alcmv_stream.contrast."
        )
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        if name == "montage" and isinstance(value, mne.channels.DigMontage):
            path = _temporary_path("given-dig.fif")
            value.save(path)
        elif name == "forward" and isinstance(value, mne.Forward):
            path = _temporary_path("given-fwd.fif")
            mne.write_forward_solution(path, value)
        elif name == "baseline" and isinstance(value, mne.io.BaseRaw):
            path = _temporary_path("given-raw.fif")
            value.save(path, fmt="double")
        else:
            return value
    return path


def _temporary_path(name: str) -> Path:
    return Path(tempfile.mkdtemp(dir=_temporary_folder().name)) / name


@functools.cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    """It lasts as long as the process, because a result reads its inputs again when it is saved."""
    return tempfile.TemporaryDirectory(prefix="alcmv-stream-", ignore_cleanup_errors=True)
