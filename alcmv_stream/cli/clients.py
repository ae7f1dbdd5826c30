"""The commands for a service's clients: `listen`, `view`, `client` and `keys`."""

import argparse
import itertools
import logging
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

from alcmv_stream import __version__
from alcmv_stream.cli import options
from alcmv_stream.errors import InputError, import_optional, printable
from alcmv_stream.viewer import launch

if TYPE_CHECKING:
    from alcmv_stream.service.wire import Message

log = logging.getLogger(__name__)

_LINE_INTERVAL = 0.25  # seconds between lines of a topic that comes with every update
_SILENCE_TIMEOUT = 3.0  # seconds; a service sends its status every second
_MAX_LISTED = 4  # regions or pairs on a line; of more, the strongest are shown
_PACKAGE = Path(__file__).parents[1]
_CLIENTS = _PACKAGE / "game" / "clients"
# Per kind: where in a project it goes, and the files and folders that make it up.
_CLIENT_FILES = {
    "unity": ("Packages/org.alcmv-stream.client", [_CLIENTS / "unity"]),
    "godot3": ("addons/alcmv", [_CLIENTS / "godot", _CLIENTS / "godot3"]),
    "godot4": ("addons/alcmv", [_CLIENTS / "godot", _CLIENTS / "godot4"]),
    "javascript": ("", [_CLIENTS / "javascript", *(_PACKAGE / "viewer" / "assets").rglob("client.js")]),
}


def add_listen_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_connect(parser)
    parser.add_argument("--json", action="store_true", help="print every message whole, one a line")
    parser.add_argument("--topics", metavar="A,B,...", help="only these (default: all but map and grid)")
    parser.add_argument("--health", action="store_true", help="print the state; exit with 0 only if it is running")
    options.add_duration(parser)


def run_listen(args: argparse.Namespace) -> int:
    from alcmv_stream.service import wire
    from alcmv_stream.service.subscriber import Subscriber

    topics = args.topics.replace(" ", "").split(",") if args.topics else wire.USUAL
    if args.health:
        topics = ["status"]
    with Subscriber(args.connect, topics, keys=args.keys) as subscriber:
        if args.health:
            status = subscriber.receive(args.duration or _SILENCE_TIMEOUT)
            print(status.state if status else "no answer")
            return 0 if status and status.state == "running" else 1
        end = time.monotonic() + (args.duration or math.inf)
        last_received = time.monotonic()
        shown: dict[str, tuple[float, str]] = {}
        while (now := time.monotonic()) < end:
            if message := subscriber.receive(min(end - now, 0.5)):
                last_received = now
                if args.json:
                    print(wire.as_json(message), flush=True)
                else:
                    _print_message(message, now, shown)
            elif "status" in topics and now - last_received > _SILENCE_TIMEOUT:
                last_received = math.inf
                log.warning("Nothing comes from %s. Is `run` started, with the same --keys? Waiting.", args.connect)
    return 0


def _print_message(message: "Message", now: float, shown: dict[str, tuple[float, str]]) -> None:
    """Print the topics of every update a few times a second, and the others when they change."""
    topic = message.topic
    when, before = shown.get(topic, (-math.inf, ""))
    running = topic in ("sources", "regions", "feedback", "map")
    if running and now - when < _LINE_INTERVAL:
        return
    line = describe(message)
    if running or topic in ("marker", "decision", "trigger") or line != before:
        shown[topic] = now, line
        print(printable(f"{topic:8} {line}"), flush=True)


def format_source(source: "Message") -> str:
    x, y, z = source.mni_mm
    return f"{source.region:28} ({x:4.0f},{y:5.0f},{z:4.0f}) mm"


def _list_strongest(values: dict[str, float], number_format: str) -> str:
    """Names with their values. An atlas would fill the screen, so of many only the largest are listed."""
    names = list(values)
    rest = ""
    if len(names) > 2 * _MAX_LISTED:
        names = sorted(names, key=values.__getitem__, reverse=True)[:_MAX_LISTED]
        rest = f"  and {len(values) - _MAX_LISTED} weaker"
    return "  ".join(f"{name} {values[name]:{number_format}}" for name in names) + rest


def describe(m: "Message") -> str:
    """A message as one line for a person."""
    match m.topic:
        case "meta":
            return f"{m.stream}: {len(m.channels)} electrodes, {m.sfreq:g} Hz, {m.method}, {m.n_voxels} voxels"
        case "status":
            bad = f", bad: {' '.join(m.bad_channels)}" if m.bad_channels else ""
            return " ".join([f"{m.state}, {m.gaps} gaps, {m.dropped_samples} samples dropped{bad}.", *m.warnings])
        case "sources" if m.sources:
            best = m.sources[0]
            notes = {"warming up": not m.warm, "artifact": m.artifact, "nothing stands out": not best.significant}
            note = next((text for text, holds in notes.items() if holds), "")
            more = "".join(f"  + {source.region}" for source in m.sources[1:] if source.significant and not note)
            return f"{m.t:.2f}  {format_source(best)}  score {best.score:5.1f}{more}  {note}".rstrip()
        case "sources":
            return f"{m.t:.2f}  no usable signal"
        case "regions":
            return f"{m.t:.2f}  {_list_strongest({region.name: region.power for region in m.regions}, '.4g')}"
        case "trigger":
            return f"{m.t:.3f}  {m.region} at {m.phase_deg:g} degrees"
        case "connectivity":
            pairs = map(" ~ ".join, itertools.combinations(m.regions, 2))
            return f"{m.t:.2f}  {_list_strongest(dict(zip(pairs, m.coupling, strict=True)), '.2f')}"
        case "feedback":
            return f"{m.t:.2f}  {m.value:.4g} against {m.threshold:.4g}{'  reward' * m.reward}"
        case "decision":
            return f"{m.t:.2f}  {m.label} ({m.probabilities[m.label]:.0%}){' (unsure)' * (m.get('sure') is False)}"
        case "marker":
            return f"{m.t:.2f}  {m.label}"
        case "contrast":
            peaks = (f"{format_source(peak)}  {peak.change_db:+.1f} dB, p = {peak.p:.2g}" for peak in m.peaks[:1])
            return next(peaks, "no peak yet")
        case "truth":
            return "  ".join(map(format_source, m.sources))
    return f"number {m.seq}"


def add_view_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_connect(parser)
    launch.add_page_arguments(parser)
    options.add_duration(parser)


def run_view(args: argparse.Namespace) -> int:
    import_optional("aiohttp", "view")

    from alcmv_stream.viewer.server import serve

    end = time.monotonic() + (args.duration or math.inf)
    page = args.view_port, args.allow_origin
    serve(args.connect, args.keys, *page, lambda url: launch.announce_page(args, url), lambda: time.monotonic() > end)
    return 0


def add_client_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_CLIENT_FILES, metavar="KIND", help=", ".join(_CLIENT_FILES))
    parser.add_argument("project", type=Path, metavar="FOLDER", help="the game's folder; it is made if it is missing")
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")


def _client_file(file: Path) -> bytes:
    """A client's file as it is installed. A package's manifest gets this release as its version."""
    content = file.read_bytes()
    if file.name == "package.json":
        return content.replace(b'"version": "0.0.0"', f'"version": "{__version__}"'.encode())
    return content


def run_client(args: argparse.Namespace) -> int:
    place, parts = _CLIENT_FILES[args.kind]
    folder = args.project / place
    copies: dict[Path, Path] = {}
    if args.project.exists() and not args.project.is_dir():
        raise InputError(f"{args.project} is a file. Give the folder of the game.")
    for part in parts:
        root, files = (part, part.rglob("*.*")) if part.is_dir() else (part.parent, [part])
        copies |= {folder / file.relative_to(root): file for file in files}
    for target, file in copies.items():
        if target.exists() and not args.overwrite and target.read_bytes() != _client_file(file):
            raise InputError(f"{target} already exists and differs. Add --overwrite to replace it.")
    for target, file in sorted(copies.items()):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(_client_file(file))
        print(target)
    return 0


def add_keys_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the service's folder; made if it is not there")
    parser.add_argument("--client", default="client", metavar="NAME", help="the client to admit (default: client)")


def run_keys(args: argparse.Namespace) -> int:
    from alcmv_stream.service import sockets

    sockets.client_key_folder(args.folder, args.client)
    sockets.make_service_keys(args.folder)
    client = sockets.add_client_keys(args.folder, args.client)
    print(printable(f"For the service:  alcmv-stream run --keys {args.folder}"))
    print(printable(f"For the client:   alcmv-stream listen --keys {client}"))
    print("Copy only the client's folder to its computer. Deleting it here refuses that client's next connection.")
    return 0
