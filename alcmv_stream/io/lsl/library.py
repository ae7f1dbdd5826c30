"""Loading liblsl, and how far its discovery reaches. It reads its configuration once per process."""

import logging
import os
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from alcmv_stream._utils.text import read_errors
from alcmv_stream.errors import InputError, ServiceError

log = logging.getLogger(__name__)

_NO_LOG_CONFIG = "[log]\nlevel = -3\n"
# Queries go to this computer alone. Outlets still answer on every interface: bound to loopback, they would miss the
# broadcast by which liblsl 1.16, as in LabRecorder, finds them, and it would see only the newest.
_LOCAL_CONFIG = (
    "[ports]\nIPv6 = disable\n"
    "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\nInterfaces = {127.0.0.1}\n"
)


def load_liblsl(lan: bool = False, peers: Sequence[str] = ()) -> str:
    """Call before any other use of pylsl. Returns a sentence that says where streams are looked for."""
    user_file, content = _user_config() or (None, discovery_config(lan, peers))
    try:
        import pylsl
    except (RuntimeError, OSError, ImportError) as error:
        raise ServiceError(
            f"liblsl could not be loaded: {str(error).strip().splitlines()[0]}\n"
            "Install liblsl 1.17.7 or newer, for example with `conda install -c conda-forge liblsl`, and set "
            "PYLSL_LIB to the library's file. `localize` and `train` work without it."
        ) from error
    if user_file:
        if content:
            with suppress(NotImplementedError):  # an older liblsl reads the file by itself
                pylsl.set_config_content(content)
        if lan or peers:
            log.warning(
                "--lan and --peer have no effect, because your own %s decides. Add KnownPeers there.", user_file
            )
        return f"Discovery follows your liblsl configuration, {user_file}, which may keep it to this computer."
    try:
        pylsl.set_config_content(content)
    except NotImplementedError as error:
        raise ServiceError(
            "This liblsl is too old to be kept to this computer. Install 1.17.7 or newer, or set LSLAPICFG."
        ) from error
    if lan or peers:
        searched = ", ".join(["this computer", *(["the local network"] if lan else []), *peers])
        return f"Discovery covers {searched}. A firewall must pass UDP 16571, and TCP and UDP 16572 to 16604."
    return "Discovery stays on this computer. For an amplifier on another, add --lan or --peer HOST."


def discovery_config(lan: bool, peers: Sequence[str]) -> str:
    """The text of a liblsl configuration that searches this computer, the `peers`, and with `lan` the network."""
    known = ", ".join(["127.0.0.1", *map(_peer_address, peers)])
    return f"{'' if lan else _LOCAL_CONFIG}[lab]\nKnownPeers = {{{known}}}\n{_NO_LOG_CONFIG}"


def _peer_address(host: str) -> str:
    try:
        if not re.fullmatch(r"\w[\w.-]*", host):
            raise OSError
        return socket.gethostbyname(host)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--peer {host!r} was not found. Give a host name or IPv4 address, with no port.") from error


def _user_config() -> tuple[Path, str] | None:
    """The user's file that liblsl would read, and its text with liblsl's log turned off, or "" if it must stay as is.

    It is checked here, because liblsl answers a missing or faulty file by searching the whole network.
    """
    path = _find_user_config()
    if path is None:
        return None
    with read_errors(path):
        text = path.read_bytes().decode("latin-1")
    sets_log = "log" in _check_config(text, path)
    if sets_log or not text.isascii():
        return path, ""
    return path, f"{text}\n{_NO_LOG_CONFIG}"


def _find_user_config() -> Path | None:
    """Search where liblsl does, in its order."""
    if named := os.environ.get("LSLAPICFG"):
        path = Path(named)
        if not path.is_file():
            raise InputError(f"LSLAPICFG names {path}, which does not exist. Correct the variable, or unset it.")
        return path
    # os.path, because pathlib raises for a user without a home folder, and for a folder that cannot be read.
    usual = ("lsl_api.cfg", os.path.expanduser("~/lsl_api/lsl_api.cfg"), "/etc/lsl_api/lsl_api.cfg")  # noqa: PTH111
    return next(map(Path, filter(os.path.isfile, usual)), None)


def _check_config(text: str, path: Path) -> set[str]:
    """Raise `InputError` for a line that liblsl's parser would refuse. Returns the sections that have keys."""
    section = ""
    keys: set[tuple[str, str]] = set()
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith("[") and "]" in line:
            section = line[1 : line.index("]")]
        elif line and not line.startswith(";"):
            key, _, value = (part.strip() for part in line.partition("="))
            if not key or not value or "\0" in line or (section, key) in keys:
                raise InputError(
                    f"liblsl cannot read line {number} of {path}, and would search the whole network instead. Write "
                    "[section] and key = value lines, each key once, in ASCII; a comment begins with ;"
                )
            keys.add((section, key))
    return {section for section, _ in keys}
