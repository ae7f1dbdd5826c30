"""ZeroMQ addresses, checked first: ZeroMQ itself wraps a port that is too large, and deletes files."""

import ipaddress
import re
import socket
import sys
from pathlib import Path

import zmq

from alcmv_stream.errors import InputError

_TCP = re.compile(r"tcp://(?P<host>[\w.*-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5}|\*)")
_EXAMPLE = "tcp://127.0.0.1:5556"


def to_bind(address: str) -> str:
    """`address` as ZeroMQ can bind it. Port 0 or * stands for any free one."""
    if _is_ipc(address):
        _refuse_taken(Path(address.removeprefix("ipc://")))
        return address
    host, port = _split(address)
    return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port or '*'}"


def to_connect(address: str) -> str:
    if not _is_ipc(address):
        host, port = _split(address)
        if host == "*" or not port:
            raise InputError(f"{address} names no one service. Give its host and port, as in {_EXAMPLE}.")
    return address


def is_private(bound: str) -> bool:
    """Whether only this computer can reach an address that ZeroMQ has bound."""
    return _is_ipc(bound) or ipaddress.ip_address(_split(bound)[0].strip("[]")).is_loopback


def from_here(bound: str) -> str:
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
