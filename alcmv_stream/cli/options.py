"""Flags that several commands share. Nothing heavy is imported here, so that `--help` is quick."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from alcmv_stream.settings.model import Settings

DEFAULT_ADDRESS = "tcp://127.0.0.1:5556"

# Per flag: what it shows in --help, and its help. Values stay text, for the settings to check.
_INPUT = {
    "stream": ("NAME", "the EEG stream; needless when there is only one"),
    "preset": ("NAME", "a known amplifier's labels and unit"),
    "labels": ("A,B,...", "name the stream's channels, in order (default: from the stream)"),
    "pick": ("A,B,...", "use only these electrodes (default: every scalp electrode)"),
    "unit": ("UNIT", "V, mV, uV or nV (default: from the stream)"),
    "sfreq": ("HZ", "the sampling rate, where it is missing or wrong"),
    "montage": ("NAME_OR_FILE", "a cap that MNE knows, or digitized positions (default: 10-05 names)"),
    "forward": ("FILE", "your own MNE forward model (default: the template head)"),
}
_ANALYSIS = {
    "band": (("LOW", "HIGH"), "causal band-pass, Hz (default: 4 40)"),
    "window": ("S", "covariance window, seconds (default: 2)"),
    "cy": ("N", "samples per update (default: about 20 ms)"),
    "top": ("N", "sources per message (default: 5)"),
    "method": ("NAME", "alcmv (default), wmne, sloreta, sms-loreta or multi-dipole"),
    "baseline": ("FILE_OR_SECONDS", "rest data that activity is measured against"),
    "grid": ("MM", "voxel spacing of the template head (default: 5)"),
    "decoder": ("MODEL", "a model from `train`"),
}


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above 0, but got {text!r}")
    return value


def add_duration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--duration", type=positive, metavar="SECONDS", help="stop after this long")


def add_settings(parser: argparse.ArgumentParser, *, inputs: bool = True, analysis: bool = True) -> None:
    group = parser.add_argument_group("settings", "Flags win over the --config file, which can set more.")
    group.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings")
    flags: dict[str, Any] = (_INPUT if inputs else {}) | (_ANALYSIS if analysis else {})
    for name, (metavar, text) in flags.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text, nargs=2 if name == "band" else None)
    if analysis:
        group.add_argument(
            "--region",
            dest="regions",
            action="append",
            metavar="REGION",
            help="follow a region: an atlas name, or X,Y,Z,RADIUS in MNI mm; may be repeated",
        )


def settings_from(args: argparse.Namespace) -> "Settings":
    """The settings that the flags and the --config file ask for."""
    from alcmv_stream.service.config import load_settings

    given = {name: getattr(args, name, None) for name in (*_INPUT, *_ANALYSIS, "regions")}
    return load_settings(args.config, {name: value for name, value in given.items() if value is not None})
