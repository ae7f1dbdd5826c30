"""The client for games and trainers. It loads only pyzmq and msgpack."""

import hashlib
import json
import math
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

import msgpack
import zmq

from alcmv_stream.errors import InputError, ServiceError
from alcmv_stream.service import wire
from alcmv_stream.service.sockets import connect_address, secure_client
from alcmv_stream.service.wire import Message

# JOINED publish.commands
# Sending a command to a service, and the file that holds its secret. Only pyzmq and msgpack are loaded here.
#
# The file is named after a port that a client connects to anyway, and lies in the user's home folder, which a game in
# any language can find. Whoever can read it may send commands.


SECRET_FILE_VERSION = 1
# seconds to connect, and to wait for a reply; by then the service has dropped the command
_REACH = 2.0
_PATIENCE = 6.0
_HERE = ("127.0.0.1", "localhost", "::1")


def secret_file(address: str) -> Path:
    """`address` is a service's ZeroMQ address, or the URL of its web server."""
    name = hashlib.sha256(address.encode()).hexdigest()[:12] if address.startswith("ipc:") else urlsplit(address).port
    return Path.home() / ".alcmv-stream" / f"control-{name}.json"


@contextmanager
def offer_control_secret(address: str, control: str, secret: str) -> Iterator[None]:
    """Let this user's programs that connect to `address` find the control socket, while the block runs."""
    path = secret_file(address)
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        path.unlink(missing_ok=True)  # left by a service that was killed
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w", encoding="utf-8") as file:
            json.dump({"v": SECRET_FILE_VERSION, "address": control, "secret": secret}, file)
    except OSError as error:
        raise InputError(
            f"The secret for --control cannot be kept in {path}: {error.strerror}. Make that folder writable."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()


def send_command(address: str, command: str, fields: dict[str, Any]) -> Message:
    """The reply of the service that publishes at `address`. A refusal raises `InputError`."""
    if not address.startswith("ipc:") and urlsplit(address).hostname not in _HERE:
        raise InputError("Commands are taken only on the service's own computer. Connect to 127.0.0.1 there.")
    absent = f"No service at {address} takes commands. Start it with --control, as the same user."
    try:
        stored = json.loads(secret_file(address).read_text(encoding="utf-8"))
        control = stored["address"]
        secret = stored["secret"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(absent) from error
    body = msgpack.packb({**fields, "command": command, "secret": secret, "sent": time.time()})
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    with socket:
        # nothing waits in a queue for a service that is gone
        socket.linger = 0
        socket.immediate = True
        socket.connect(control)
        if not socket.poll(round(1000 * _REACH), zmq.POLLOUT):
            raise InputError(absent)
        socket.send(body, zmq.NOBLOCK)
        if not socket.poll(round(1000 * _PATIENCE)):
            raise ServiceError(f"The service at {address} did not answer. It may be starting; send the command again.")
        reply: Message = msgpack.unpackb(socket.recv(), object_hook=Message)
    if not reply.pop("ok"):
        raise InputError(reply.error)
    del reply["id"]
    return reply


# JOINED publish.subscriber
# The client for games and trainers. It loads only pyzmq and msgpack.


_BACKLOG = 4096  # messages that wait for `receive`; beyond that the oldest go
_TICK = 0.1  # seconds


def connect(socket: "zmq.Socket[bytes]", address: str, keys: Path | str | None = None) -> None:
    """Connect a SUB socket so that it finds the service whenever that starts, or starts again."""
    socket.linger = 0
    socket.ipv6 = "[" in address
    # A service whose computer lost power closes nothing; only silence after a ping shows it.
    socket.heartbeat_ivl = 2000
    socket.heartbeat_timeout = 10_000
    if keys is not None:
        secure_client(socket, Path(keys))
    try:
        socket.connect(connect_address(address))
    except zmq.ZMQError as error:
        raise InputError(f"{address!r} is not an address. Write it as tcp://127.0.0.1:5556.") from error


class Subscriber:
    """Reads a service's messages, as dicts whose keys are also attributes. Use it from one thread.

    It may start before the service, and carries on when that restarts. `keys` is a client's folder from
    `alcmv-stream keys`.
    """

    def __init__(
        self,
        address: str = "tcp://127.0.0.1:5556",
        topics: Iterable[str] = wire.USUAL,
        *,
        keys: Path | str | None = None,
    ) -> None:
        self._address = address
        self._topics = (topics,) if isinstance(topics, str) else tuple(topics)
        self._inbox = _Inbox(address, self._topics, keys)
        self._close = weakref.finalize(self, self._inbox.close)

    def latest(self, topic: str = "sources", *, max_age: float = math.inf) -> Message | None:
        """The topic's newest message, without waiting. None before the first.

        It is also None if that message came more than `max_age` seconds ago, as after a stall.
        """
        if topic not in self._topics:
            wire.topic_prefix(topic)
            raise InputError(f"This Subscriber does not take {topic!r}. Add it to its `topics`.")
        self._inbox.fill()
        arrived, frame = self._inbox.newest.get(topic, (0.0, None))
        return wire.decode(frame) if frame and time.monotonic() - arrived <= max_age else None

    def receive(self, timeout: float | None = None) -> Message | None:
        """The next message of any topic, in order. None if `timeout` seconds pass without one."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._inbox.queue:
            left = deadline - time.monotonic()
            self._inbox.fill(min(max(left, 0), _TICK))  # in slices, since Ctrl-C ends no wait on Windows
            if left <= 0 and not self._inbox.queue:
                return None
        return wire.decode(self._inbox.queue.popleft())

    def cue(self, label: str, seconds: float = 4.0) -> Message:
        """Say that the person is asked, from now on, to do what `label` names. See `send`."""
        return self.send("cue", label=label, seconds=float(seconds))

    def send(self, command: str, **fields: Any) -> Message:
        """Send a command to a service that runs with --control, and wait for its reply. A refusal is an InputError."""
        return send_command(self._address, command, fields)

    def __iter__(self) -> Iterator[Message]:
        while (message := self.receive()) is not None:
            yield message

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Inbox:
    """Frames, undecoded. A thread empties the socket now and then: a full one would lose the newest."""

    def __init__(self, address: str, topics: tuple[str, ...], keys: Path | str | None) -> None:
        self.newest: dict[str, tuple[float, bytes]] = {}
        self.queue: deque[bytes] = deque(maxlen=_BACKLOG)
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        try:
            for topic in topics:
                self._socket.subscribe(wire.topic_prefix(topic))
            connect(self._socket, address, keys)
        except BaseException:
            self._socket.close(linger=0)
            raise
        threading.Thread(target=self._keep_up, name="subscriber", daemon=True).start()

    def fill(self, wait: float = 0.0) -> None:
        with self._lock:
            if self._closed.is_set():
                raise ValueError("The Subscriber is closed.")
            if not self.queue or not wait:
                self._drain(math.ceil(1000 * wait))

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._socket.close()

    def _drain(self, wait_ms: int) -> None:
        while self._socket.poll(wait_ms):
            frame = self._socket.recv()
            wait_ms = 0
            self.newest[wire.topic_of(frame)] = time.monotonic(), frame
            self.queue.append(frame)

    def _keep_up(self) -> None:
        while not self._closed.wait(_TICK):
            with self._lock:
                if not self._closed.is_set():
                    self._drain(0)
