"""Flags that several commands share. Nothing heavy is imported here, so that `--help` is quick."""

import argparse
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alcmv_stream._utils.limits import BANDS, band_edges

if TYPE_CHECKING:
    from alcmv_stream.service.publisher import Publisher
    from alcmv_stream.settings import Settings

DEFAULT_ADDRESS = "tcp://127.0.0.1:5556"

# Per flag: what it shows in --help, and its help. Values stay text, for the settings to check.
HEADER = {
    "stream": ("NAME", "the EEG stream; needless when there is only one"),
    "preset": ("NAME", "a known amplifier's labels and unit"),
    "labels": ("A,B,...", "name the stream's channels, in order (default: from the stream)"),
    "unit": ("UNIT", "V, mV, uV or nV (default: from the stream)"),
    "sfreq": ("HZ", "the sampling rate, where it is missing or wrong"),
}
INPUT = HEADER | {
    "pick": ("A,B,...", "use only these electrodes (default: every scalp electrode)"),
    "montage": ("NAME_OR_FILE", "a cap that MNE knows, or digitized positions (default: 10-05 names)"),
    "forward": ("FILE", "your own MNE forward model (default: the template head)"),
}
ANALYSIS = {
    "band": (("LOW", "HIGH"), f"causal band-pass, Hz (default: 4 40); or one name: {', '.join(BANDS)}"),
    "window": ("S", "covariance window, seconds (default: 2)"),
    "cy": ("N", "samples per update (default: about 20 ms)"),
    "top": ("N", "sources per message (default: 5)"),
    "method": ("NAME", "alcmv (default), wmne, sloreta, sms-loreta or multi-dipole"),
    "baseline": ("FILE_OR_SECONDS", "rest data that activity is measured against"),
    "grid": ("MM", "voxel spacing of the template head (default: 5)"),
    "decoder": ("MODEL", "hands, which is built in, or a model from `train`"),
}


def positive_number(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above 0, but got {text!r}")
    return value


def spell_out_bands(argv: list[str]) -> list[str]:
    """`argv` with `--band NAME` as `--band LOW HIGH`. A flag that took one word or two would swallow a file's name."""
    words: list[str] = []
    for word in argv:
        joined = word.startswith("--band=")
        name = word.removeprefix("--band=")
        is_flag_or_number = re.fullmatch(r"-.*|[+\d.,][\d.,]*(e[-+]?\d+)?", word)
        if joined:
            words.append("--band")
        if joined or (words[-1:] == ["--band"] and not is_flag_or_number):
            words += [f"{edge:g}" for edge in band_edges(name)]
        else:
            words.append(word)
    return words


def expand_patterns(paths: list[Path]) -> list[Path]:
    """Expand wildcards in file names, which the Windows shells leave to the program."""
    expanded: list[Path] = []
    for path in paths:
        matches = [] if path.exists() else sorted(path.parent.glob(path.name.replace("**", "*")))
        expanded += matches or [path]
    return expanded


def add_duration(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--duration", type=positive_number, metavar="SECONDS", help="stop after this long")


def add_results(parser: argparse.ArgumentParser, kinds: str) -> None:
    text = f"a result to write: {kinds}; may be repeated"
    parser.add_argument("--out", type=Path, action="append", default=[], metavar="OUT", help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace results that exist")


def add_keys(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--keys", type=Path, metavar="FOLDER", help=text)


def add_connect(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--connect", default=DEFAULT_ADDRESS, metavar="ADDRESS", help="the service (default: %(default)s)"
    )
    add_keys(parser, "this client's folder from `keys`, if the service has keys")


def add_network(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("LSL discovery", "Without these it stays on this computer.")
    group.add_argument("--lan", action="store_true", help="also use the local network")
    group.add_argument("--peer", action="append", default=[], metavar="HOST", help="also this host; may be repeated")


def load_lsl(args: argparse.Namespace) -> str:
    """Load liblsl as the flags ask. Returns a sentence on where it looks for streams."""
    from alcmv_stream.io.lsl.library import load_liblsl

    return load_liblsl(getattr(args, "lan", False), getattr(args, "peer", ()))


def add_settings(parser: argparse.ArgumentParser, flags: Mapping[str, Any] = INPUT | ANALYSIS) -> None:
    group = parser.add_argument_group("settings", "Flags win over the --config file, which can set more.")
    group.add_argument(
        "--config", type=Path, metavar="FILE_OR_NAME", help="a TOML file of settings, or an installed example"
    )
    for name, (metavar, text) in flags.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text, nargs=2 if name == "band" else None)
    if "window" in flags:
        group.add_argument(
            "--region",
            dest="regions",
            action="append",
            metavar="REGION",
            help="an atlas name, a lobe, X,Y,Z,RADIUS in MNI mm, or atlas for all 68; may be repeated",
        )
        group.add_argument(
            "--connectivity", action="store_true", default=None, help="publish the coupling of every pair of regions"
        )


def given_flags(args: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags."""
    given = {name: getattr(args, name, None) for name in (*INPUT, *ANALYSIS, "regions", "connectivity")}
    return {name: value for name, value in given.items() if value is not None}


def settings_from(args: argparse.Namespace) -> "Settings":
    """The settings that the flags and the --config file ask for. The recording of a visit brings its own."""
    from alcmv_stream.engine.config import config_in_recording, load_settings

    analysed = getattr(args, "file", None) if hasattr(args, "band") else None
    return load_settings(args.config or (analysed and config_in_recording(analysed)), given_flags(args))


def open_publisher(address: str | None) -> "Publisher":
    """Without an address, the default one, or a free port if that is taken."""
    from alcmv_stream.service.publisher import AddressInUse, Publisher

    try:
        return Publisher(address or DEFAULT_ADDRESS)
    except AddressInUse:
        if address:
            raise
        return Publisher("tcp://127.0.0.1:0")
