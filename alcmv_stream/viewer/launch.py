"""Starting the web server beside a service, in a child process that can never slow the engine, and its flags."""

import argparse
import json
import os
import secrets
import subprocess
import sys
import threading
import webbrowser
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from alcmv_stream._utils.processes import python_module_command
from alcmv_stream.errors import InputError, ServiceError, import_optional

DEFAULT_PORT = 8556
EEG_TOPIC = "eeg"  # raw EEG: not published, and only for the pages of a role that may read it
_ASSETS = Path(__file__).parent / "assets"


@dataclass(frozen=True)
class SiteConfig:
    """What a web server is to serve, and to whom. It travels to the server's process as JSON.

    `address` and `keys` are those of the service. The fields after `origins` are for a service that takes commands.
    """

    address: str
    keys: str | None = None
    port: int | None = None
    origins: list[str] = field(default_factory=list)
    assets: str | None = None  # a folder that is served beside the viewer's own
    public: bool = True  # whether a client without a secret may read the service's topics
    urgent: bool = False  # whether a page gives feedback, and so must not wait its turn for the processor
    control: str | None = None  # the address that takes commands
    relay_secret: str = ""  # by which the service knows this server
    secrets: dict[str, str] = field(default_factory=dict)  # by role
    topics: dict[str, list[str]] = field(default_factory=dict)  # what each role may read

    def as_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        return cls(**json.loads(text))


def role_of_secret(secret: object, secrets_by_role: Mapping[str, str]) -> str | None:
    """The role whose secret this is. The time taken does not show how much of a guess was right."""
    if not (isinstance(secret, str) and secret.isascii()):
        return None
    return next((role for role, expected in secrets_by_role.items() if secrets.compare_digest(secret, expected)), None)


def asset_files(extra_folder: str | None = None) -> dict[str, Path]:
    """The pages' files by name. All are served side by side, so any page imports a shared module as "./name.js"."""
    folders = [_ASSETS / "shared", _ASSETS]
    if extra_folder:
        folders.append(Path(extra_folder))
    return {
        path.name: path for folder in folders for path in folder.glob("*") if path.suffix in (".html", ".css", ".js")
    }


def add_view_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("live view")
    group.add_argument("--view", action="store_true", help="show the brain in a browser")
    add_page_arguments(group)


def add_page_arguments(group: argparse._ActionsContainer, origins: bool = True) -> None:
    """The flags of every command that serves a page."""
    group.add_argument(
        "--view-port",
        type=_parse_port,
        metavar="PORT",
        help=f"the page's port on 127.0.0.1 (default: {DEFAULT_PORT}, or a free one if that is taken)",
    )
    if origins:
        group.add_argument(
            "--allow-origin",
            type=_parse_origin,
            action="append",
            default=[],
            metavar="ORIGIN",
            help="let a browser game from here, such as http://localhost:3000, read messages; may be repeated",
        )
    group.add_argument("--no-browser", action="store_true", help="print the page's address, do not open it")


def check_view_arguments(args: argparse.Namespace) -> None:
    """Refuse, before any slow work, a view that cannot be served."""
    if not args.view and (args.view_port is not None or args.allow_origin):
        raise InputError("--view-port and --allow-origin are settings of the page. Add --view to serve it.")
    if args.view:
        check_viewer_installed()


def check_viewer_installed() -> None:
    if find_spec("aiohttp") is None:  # looked up, not loaded: only the child needs it
        import_optional("aiohttp", "view")


def site_from_arguments(args: argparse.Namespace, address: str, keys: Path | str | None = None) -> SiteConfig:
    return SiteConfig(address, str(keys) if keys else None, args.view_port, getattr(args, "allow_origin", []))


@contextmanager
def serve_in_child(site: SiteConfig) -> Iterator[str]:
    """Serve `site` while the block runs. Gives its URL.

    The child lives until its standard input closes, which the system sees to however this process ends.
    """
    check_viewer_installed()
    command = python_module_command("alcmv_stream.viewer.server")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8") as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            with suppress(OSError):  # it has ended already
                print(site.as_json(), file=child.stdin, flush=True)
            line = child.stdout.readline()
            if not line:
                raise ServiceError("The viewer did not start. Run `alcmv-stream view` to see why.")
            answer = json.loads(line)
            if "error" in answer:
                raise InputError(answer["error"])
            yield answer["url"]
        finally:
            with suppress(OSError):
                child.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                child.wait(3)
            child.kill()


def announce_page(args: argparse.Namespace, url: str, what: str = "The live view") -> None:
    """Say where the page is, and open it if there is a screen to open it on."""
    print(f"{what} is at {url}", file=sys.stderr, flush=True)
    # Without a screen, `webbrowser` would start a text browser in the user's terminal.
    has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if has_screen and not args.no_browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _parse_port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"expected a port from 0 (any free one) to 65535, but got {text!r}")
    return int(text)


def _parse_origin(text: str) -> str:
    """An origin as browsers spell it: lower case, with no path and no default port."""
    with suppress(ValueError):
        url = urlsplit(text.strip().lower())
        if url.scheme and url.hostname and "*" not in url.netloc and url.username is None:
            host = f"[{url.hostname}]" if ":" in url.hostname else url.hostname
            is_default_port = url.port in (None, {"http": 80, "https": 443}.get(url.scheme))
            return f"{url.scheme}://{host}" + ("" if is_default_port else f":{url.port}")
    raise argparse.ArgumentTypeError(
        f"expected one web origin, such as http://localhost:3000, but got {text!r}. "
        "Serve a game from a local web server: pages opened as files have no origin of their own."
    )
