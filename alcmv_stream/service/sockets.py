"""CURVE keys, as ZeroMQ certificate files."""

import ipaddress
import logging
import os
import re
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from alcmv_stream.errors import InputError, ServiceError

# JOINED publish.address
# ZeroMQ addresses, checked first: ZeroMQ itself wraps a port that is too large, and deletes files.


_TCP = re.compile(r"tcp://(?P<host>[\w.*-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5}|\*)")
_EXAMPLE = "tcp://127.0.0.1:5556"


def bind_address(address: str) -> str:
    """`address` as ZeroMQ can bind it. Port 0 or * stands for any free one."""
    if _is_ipc(address):
        _refuse_taken(Path(address.removeprefix("ipc://")))
        return address
    host, port = _split(address)
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port or '*'}"


def connect_address(address: str) -> str:
    if not _is_ipc(address):
        host, port = _split(address)
        if host == "*" or not port:
            raise InputError(f"{address} names no one service. Give its host and port, as in {_EXAMPLE}.")
    return address


def is_local_only(bound: str) -> bool:
    """Whether only this computer can reach an address that ZeroMQ has bound."""
    return _is_ipc(bound) or ipaddress.ip_address(_split(bound)[0].strip("[]")).is_loopback


def local_address(bound: str) -> str:
    """The address by which a program on this computer reaches one that ZeroMQ has bound."""
    return bound.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")


def _split(address: str) -> tuple[str, int]:
    found = _TCP.fullmatch(address)
    port = int(found["port"].replace("*", "0")) if found else -1
    if not found or not 0 <= port <= 65535:
        guess = f"tcp://127.0.0.1:{address}" if address.isdecimal() else f"tcp://{address}"
        example = guess if _TCP.fullmatch(guess) and int(guess.rpartition(":")[2].strip("*") or 0) < 65536 else _EXAMPLE
        raise InputError(
            f"{address!r} is not an address. Write tcp://HOST:PORT with a port up to 65535, as in {example}."
        )
    return found["host"], port


def _is_ipc(address: str) -> bool:
    if address.startswith("ipc://") and not zmq.has("ipc"):
        raise InputError(f"This system has no ipc:// addresses. Use TCP, as in {_EXAMPLE}.")
    return address.startswith("ipc://")


def _refuse_taken(path: Path) -> None:
    """Only a socket file that nobody serves any more may be replaced."""
    if sys.platform != "win32" and path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)):
                return
    if path.exists():
        raise InputError(f"{path} is already in use. Give --bind another path.")


# JOINED publish.keys
# CURVE keys, as ZeroMQ certificate files.
#
# A service's folder holds `service.key`, `service.key_secret` and one folder under `clients/` for each client
# that it admits. A client's folder holds `client.key`, `client.key_secret` and a copy of `service.key`.


log = logging.getLogger(__name__)

_KEY = r"""{}-key\s*=\s*["']([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})["']"""
_REMEDY = "Give --keys a folder made by `alcmv-stream keys`."


def make_service_keys(folder: Path) -> bool:
    """Give the folder the service's keys, unless it has them. Says whether they are new."""
    if (folder / "service.key_secret").exists():
        return False
    if (folder / "service.key").exists():
        raise InputError(f"{folder} holds a service's public key but not its secret one. Choose a new folder.")
    _make_pair(folder, "service")
    return True


def add_client_keys(folder: Path, name: str) -> Path:
    """Admit one more client. Returns the folder to copy to its computer."""
    home = client_key_folder(folder, name)
    service = _read(folder / "service.key_secret", "public")
    _make_pair(home, "client")
    _write(home / "service.key", service)
    return home


def client_key_folder(folder: Path, name: str) -> Path:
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
    socket.curve_secretkey = _read(pair, "secret")
    socket.curve_publickey = _read(pair, "public")
    socket.curve_serverkey = _read(own if own.exists() else folder / "service.key", "public")


def secure_service(socket: "zmq.Socket[bytes]", folder: Path) -> None:
    """Call before binding. Until its context ends, the socket admits only the folder's clients."""
    pair = folder / "service.key_secret"
    _require_curve()
    socket.curve_secretkey = _read(pair, "secret")
    own = _read(pair, "public")
    socket.curve_server = True
    # without an answer, refuse
    socket.zap_domain = b"alcmv-stream"
    socket.zap_enforce_domain = True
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
