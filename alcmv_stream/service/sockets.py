"""What the ZeroMQ sockets at both ends need: checked addresses, and CURVE keys.

Addresses are checked first, because ZeroMQ itself wraps a port that is too large, and deletes a file at an ipc:// path.

Keys are ZeroMQ certificate files. A service's folder holds `service.key`, `service.key_secret` and one folder under
`clients/` for each client that it admits. A client's folder holds `client.key`, `client.key_secret` and a copy of
`service.key`.
"""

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

_TCP_ADDRESS = re.compile(r"tcp://(?P<host>[\w.*-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5}|\*)")
_EXAMPLE_ADDRESS = "tcp://127.0.0.1:5556"
_KEY_PATTERN = r"""{}-key\s*=\s*["']([0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{{}}@%$#]{{40}})["']"""
_KEYS_REMEDY = "Give --keys a folder made by `alcmv-stream keys`."


def bind_address(address: str) -> str:
    """`address` as ZeroMQ can bind it. Port 0 or * stands for any free one."""
    if _is_ipc(address):
        _check_ipc_path_free(Path(address.removeprefix("ipc://")))
        return address
    host, port = _host_and_port(address)
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port or '*'}"


def connect_address(address: str) -> str:
    """`address`, if it names one service."""
    if not _is_ipc(address):
        host, port = _host_and_port(address)
        if host == "*" or not port:
            raise InputError(f"{address} names no one service. Give its host and port, as in {_EXAMPLE_ADDRESS}.")
    return address


def is_local_only(bound: str) -> bool:
    """Whether only this computer can reach an address that ZeroMQ has bound."""
    return _is_ipc(bound) or ipaddress.ip_address(_host_and_port(bound)[0].strip("[]")).is_loopback


def local_address(bound: str) -> str:
    """The address by which a program on this computer reaches one that ZeroMQ has bound."""
    return bound.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")


def _host_and_port(address: str) -> tuple[str, int]:
    """The port is 0 for "*". A wrong address raises `InputError`, with an example that is close to it."""
    if parsed := _parse_tcp(address):
        return parsed
    guess = f"tcp://127.0.0.1:{address}" if address.isdecimal() else f"tcp://{address}"
    example = guess if _parse_tcp(guess) else _EXAMPLE_ADDRESS
    raise InputError(f"{address!r} is not an address. Write tcp://HOST:PORT with a port up to 65535, as in {example}.")


def _parse_tcp(address: str) -> tuple[str, int] | None:
    match = _TCP_ADDRESS.fullmatch(address)
    if not match:
        return None
    port = int(match["port"].replace("*", "0"))
    return (match["host"], port) if port <= 65535 else None


def _is_ipc(address: str) -> bool:
    if address.startswith("ipc://") and not zmq.has("ipc"):
        raise InputError(f"This system has no ipc:// addresses. Use TCP, as in {_EXAMPLE_ADDRESS}.")
    return address.startswith("ipc://")


def _check_ipc_path_free(path: Path) -> None:
    """Only a socket file that nobody serves any more may be replaced."""
    if sys.platform != "win32" and path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)):
                return
    if path.exists():
        raise InputError(f"{path} is already in use. Give --bind another path.")


log = logging.getLogger(__name__)


def make_service_keys(folder: Path) -> bool:
    """Give the folder the service's keys, unless it has them. Says whether they are new."""
    if (folder / "service.key_secret").exists():
        return False
    if (folder / "service.key").exists():
        raise InputError(f"{folder} holds a service's public key but not its secret one. Choose a new folder.")
    _write_key_pair(folder, "service")
    return True


def add_client_keys(folder: Path, name: str) -> Path:
    """Admit one more client. Returns the folder to copy to its computer."""
    client_folder = client_key_folder(folder, name)
    service_key = _read_key(folder / "service.key_secret", "public")
    _write_key_pair(client_folder, "client")
    _write_certificate(client_folder / "service.key", service_key)
    return client_folder


def client_key_folder(folder: Path, name: str) -> Path:
    """Where a new client's keys would go."""
    if not re.fullmatch(r"\w[\w-]{0,63}", name):
        raise InputError(f"A client's name becomes a folder. Use letters, digits, - and _, not {name!r}.")
    client_folder = folder / "clients" / name
    if client_folder.exists():
        raise InputError(f"{client_folder} already exists. To add a client, give --client another name.")
    return client_folder


def secure_client(socket: "zmq.Socket[bytes]", folder: Path) -> None:
    """Call before connecting. The service's own folder serves as a client's, too."""
    pair = folder / "service.key_secret"
    service_certificate = pair
    if not pair.exists():
        pair = folder / "client.key_secret"
        service_certificate = folder / "service.key"
    _require_curve()
    socket.curve_secretkey = _read_key(pair, "secret")
    socket.curve_publickey = _read_key(pair, "public")
    socket.curve_serverkey = _read_key(service_certificate, "public")


def secure_service(socket: "zmq.Socket[bytes]", folder: Path) -> None:
    """Call before binding. Until its context ends, the socket admits only the folder's clients."""
    pair = folder / "service.key_secret"
    _require_curve()
    socket.curve_secretkey = _read_key(pair, "secret")
    own_key = _read_key(pair, "public")
    socket.curve_server = True
    # without an answer, refuse
    socket.zap_domain = b"alcmv-stream"
    socket.zap_enforce_domain = True
    zap_socket = socket.context.socket(zmq.REP)
    zap_socket.linger = 0
    zap_socket.bind("inproc://zeromq.zap.01")
    threading.Thread(target=_authenticate_clients, args=(zap_socket, folder, own_key), name="keys", daemon=True).start()


def _authenticate_clients(zap_socket: "zmq.Socket[bytes]", folder: Path, own_key: bytes) -> None:
    """Answer ZeroMQ's question at each handshake (ZAP, RFC 27) from the files as they are now."""
    warned = False
    with zap_socket, suppress(zmq.ContextTerminated):
        while True:
            version, request, _, host, _, mechanism, *credentials = zap_socket.recv_multipart()
            allowed = {own_key}
            for path in folder.glob("clients/*/client.key"):
                with suppress(InputError):
                    allowed.add(_read_key(path, "public"))
            is_allowed = mechanism == b"CURVE" and z85.encode(credentials[0]) in allowed
            zap_socket.send_multipart([version, request, b"200" if is_allowed else b"400", b"", b"", b""])
            if not is_allowed and not warned:
                warned = True
                log.warning("Refused a client at %s: its key is not in %s.", host.decode(), folder / "clients")


def _require_curve() -> None:
    if not zmq.has("curve"):
        raise ServiceError("This build of ZeroMQ has no CURVE. Install the pyzmq wheel: pip install -U pyzmq")


def _write_key_pair(folder: Path, role: str) -> None:
    _require_curve()
    public, secret = zmq.curve_keypair()
    _write_certificate(folder / f"{role}.key_secret", public, secret)
    _write_certificate(folder / f"{role}.key", public)


def _write_certificate(path: Path, public: bytes, secret: bytes = b"") -> None:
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


def _read_key(path: Path, kind: str) -> bytes:
    try:
        # Keys are ASCII, so dropping zero bytes also reads a file that an editor saved as UTF-16.
        text = path.read_bytes().replace(b"\0", b"").decode("latin-1")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. {_KEYS_REMEDY}") from error
    match = re.search(_KEY_PATTERN.format(kind), text)
    if not match:
        raise InputError(f"{path} holds no {kind} key. {_KEYS_REMEDY}")
    return match[1].encode()
