"""CURVE keys, as ZeroMQ certificate files.

A service's folder holds `service.key`, `service.key_secret` and one folder under `clients/` for each client
that it admits. A client's folder holds `client.key`, `client.key_secret` and a copy of `service.key`.
"""

import logging
import os
import re
import threading
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from alcmv_stream.errors import InputError, ServiceError

log = logging.getLogger(__name__)

_KEY = r"""{}-key\s*=\s*["']([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})["']"""
_REMEDY = "Give --keys a folder made by `alcmv-stream keys`."


def make_service(folder: Path) -> bool:
    """Give the folder the service's keys, unless it has them. Says whether they are new."""
    if (folder / "service.key_secret").exists():
        return False
    if (folder / "service.key").exists():
        raise InputError(f"{folder} holds a service's public key but not its secret one. Choose a new folder.")
    _make_pair(folder, "service")
    return True


def add_client(folder: Path, name: str) -> Path:
    """Admit one more client. Returns the folder to copy to its computer."""
    home = client_folder(folder, name)
    service = _read(folder / "service.key_secret", "public")
    _make_pair(home, "client")
    _write(home / "service.key", service)
    return home


def client_folder(folder: Path, name: str) -> Path:
    """Where a new client's keys would go."""
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise InputError(f"A client's name becomes a folder. Use letters, digits, - and _, not {name!r}.")
    home = folder / "clients" / name
    if home.exists():
        raise InputError(f"{home} already exists. To add a client, give --client another name.")
    return home


def secure_client(socket: "zmq.Socket[bytes]", folder: Path) -> None:
    """Call before connecting. The service's own folder serves as a client's, too."""
    own = folder / "service.key_secret"
    pair = own if own.exists() else folder / "client.key_secret"
    _require_curve()
    socket.curve_secretkey, socket.curve_publickey = _read(pair, "secret"), _read(pair, "public")
    socket.curve_serverkey = _read(own if own.exists() else folder / "service.key", "public")


def secure_service(socket: "zmq.Socket[bytes]", folder: Path) -> None:
    """Call before binding. Until its context ends, the socket admits only the folder's clients."""
    pair = folder / "service.key_secret"
    _require_curve()
    socket.curve_secretkey, own = _read(pair, "secret"), _read(pair, "public")
    socket.curve_server = True
    socket.zap_domain, socket.zap_enforce_domain = b"alcmv-stream", True  # without an answer, refuse
    gate = socket.context.socket(zmq.REP)
    gate.linger = 0
    gate.bind("inproc://zeromq.zap.01")
    threading.Thread(target=_admit, args=(gate, folder, own), name="keys", daemon=True).start()


def _admit(gate: "zmq.Socket[bytes]", folder: Path, own: bytes) -> None:
    """Answer ZeroMQ's question at each handshake (ZAP, RFC 27) from the files as they are now."""
    warned = False
    with gate, suppress(zmq.ContextTerminated):
        while True:
            version, request, _, host, _, mechanism, *credentials = gate.recv_multipart()
            allowed = {own}
            for path in folder.glob("clients/*/client.key"):
                with suppress(InputError):
                    allowed.add(_read(path, "public"))
            known = mechanism == b"CURVE" and z85.encode(credentials[0]) in allowed
            gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])
            if not known and not warned:
                warned = True
                log.warning("Refused a client at %s: its key is not in %s.", host.decode(), folder / "clients")


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise ServiceError("This build of ZeroMQ has no CURVE. Install the pyzmq wheel: pip install -U pyzmq")


def _make_pair(folder: Path, role: str) -> None:
    _require_curve()
    public, secret = zmq.curve_keypair()
    _write(folder / f"{role}.key_secret", public, secret)
    _write(folder / f"{role}.key", public)


def _write(path: Path, public: bytes, secret: bytes = b"") -> None:
    text = f"#   ZeroMQ CURVE {'secret' if secret else 'public'} certificate\nmetadata\ncurve\n"
    text += f'    public-key = "{public.decode()}"\n'
    text += f'    secret-key = "{secret.decode()}"\n' if secret else ""
    mode = 0o600 if secret else 0o644
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(path, "x", encoding="ascii", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another folder.") from error


def _read(path: Path, kind: str) -> bytes:
    try:
        # Keys are ASCII, so dropping zero bytes also reads a file that an editor saved as UTF-16.
        text = path.read_bytes().replace(b"\0", b"").decode("latin-1")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. {_REMEDY}") from error
    if not (found := re.search(_KEY.format(kind), text)):
        raise InputError(f"{path} holds no {kind} key. {_REMEDY}")
    return found[1].encode()
