"""`Subscriber`, the Python client for games and trainers. Only pyzmq and msgpack are loaded here.

A client finds the control socket and its secret in a file. That is named after a port that the client connects to
anyway, and lies in the user's home folder, which a game in any language can find. Whoever can read it may send
commands.
"""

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

SECRET_FILE_VERSION = 1
_CONNECT_TIMEOUT_MS = 2000
_REPLY_TIMEOUT_MS = 6000  # by then the service has dropped the command
_LOOPBACK_HOSTS = ("127.0.0.1", "localhost", "::1")
_MAX_QUEUED = 4096  # messages that wait for `receive`; beyond that the oldest go
_POLL_INTERVAL_S = 0.1


class Subscriber:
    """Read the messages of a running service, and send it commands.

    A subscriber may start before the service, and carries on when the service restarts. Use it from one thread.
    Messages are dicts whose keys can also be read as attributes, with their `topic` added. `docs/messages.md` lists
    their fields.

    Parameters
    ----------
    address : str
        Where the service publishes, as given to its ``--bind``.
    topics : str or iterable of str
        The topics to receive. The default is all but the large ones, such as ``"map"`` and ``"grid"``, which the
        service computes and sends only while someone asks for them by name.
    keys : path-like or None
        A client's folder from ``alcmv-stream keys``, for a service that runs with ``--keys``.

    Raises
    ------
    InputError
        If the address is malformed, a topic does not exist, or the keys cannot be read.

    Examples
    --------
    In a game's loop, take the newest message without waiting:

    >>> from alcmv_stream import Subscriber
    >>> with Subscriber(topics=["feedback"]) as subscriber:  # doctest: +SKIP
    ...     feedback = subscriber.latest("feedback", max_age=0.5)
    ...     rewarded = feedback is not None and feedback.reward

    To miss nothing, iterate:

    >>> for message in Subscriber(topics=["sources"]):  # doctest: +SKIP
    ...     print(message.t, [source.region for source in message.sources if source.significant])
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
        self._receiver = _FrameReceiver(address, self._topics, keys)
        self._close = weakref.finalize(self, self._receiver.close)

    def latest(self, topic: str = "sources", *, max_age: float = math.inf) -> Message | None:
        """Give the newest message of a topic, without waiting.

        It takes nothing away from what `receive` gives.

        Parameters
        ----------
        topic : str
            One of this subscriber's topics.
        max_age : float
            The most seconds since the message came. Set it, so that the last value before a stall is not acted on.

        Returns
        -------
        message : dict or None
            None before the first message, and if the newest is older than `max_age`.

        Raises
        ------
        InputError
            If this subscriber does not take the topic.
        ValueError
            If it is closed.
        """
        if topic not in self._topics:
            wire.topic_prefix(topic)  # a topic that does not exist gets its own error
            raise InputError(f"This Subscriber does not take {topic!r}. Add it to its `topics`.")
        self._receiver.poll()
        arrived, frame = self._receiver.newest.get(topic, (0.0, None))
        if frame and time.monotonic() - arrived <= max_age:
            return wire.decode(frame)
        return None

    def receive(self, timeout: float | None = None) -> Message | None:
        """Wait for the next message of any topic, in the order of publication.

        Up to 4096 messages wait to be received. Beyond that the oldest are dropped, which their `seq` shows.

        Parameters
        ----------
        timeout : float or None
            The most seconds to wait. None waits for ever.

        Returns
        -------
        message : dict or None
            None if the time passed without a message.

        Raises
        ------
        InputError
            If what came is not a message of alcmv-stream, or is one of a newer version.
        ValueError
            If the subscriber is closed.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._receiver.queue:
            remaining = deadline - time.monotonic()
            # In slices, since Ctrl-C ends no wait on Windows.
            self._receiver.poll(min(max(remaining, 0), _POLL_INTERVAL_S))
            if remaining <= 0 and not self._receiver.queue:
                return None
        return wire.decode(self._receiver.queue.popleft())

    def cue(self, label: str, seconds: float = 4.0) -> Message:
        """Tell the service what the person is asked to do from now on.

        The cue is published and recorded as a marker, and labels a trial for calibration.

        Parameters
        ----------
        label : str
            The class, such as ``"left"``.
        seconds : float
            How long the person is to do it.

        Returns
        -------
        reply : dict
            The service's reply.

        Raises
        ------
        InputError, ServiceError
            As for `send`.
        """
        return self.send("cue", label=label, seconds=float(seconds))

    def send(self, command: str, **fields: Any) -> Message:
        """Send a command, and wait for the reply.

        The service must run with ``--control``, on this computer and as the same user.

        Parameters
        ----------
        command : str
            The command's name. `docs/commands.md` lists them.
        **fields
            Its fields.

        Returns
        -------
        reply : dict
            The fields that the command gives back.

        Raises
        ------
        InputError
            If no service at the address takes commands, or it refuses this one. The text says why.
        ServiceError
            If the service does not answer within six seconds.
        """
        return send_command(self._address, command, fields)

    def __iter__(self) -> Iterator[Message]:
        """Yield what `receive` gives, for ever."""
        while (message := self.receive()) is not None:
            yield message

    def close(self) -> None:
        """Disconnect. Leaving a ``with`` block does it too, and doing it twice is harmless."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _FrameReceiver:
    """Keeps frames, undecoded. A thread empties the socket now and then, because a full one would lose the newest."""

    def __init__(self, address: str, topics: tuple[str, ...], keys: Path | str | None) -> None:
        self.newest: dict[str, tuple[float, bytes]] = {}  # by topic, with the time of arrival
        self.queue: deque[bytes] = deque(maxlen=_MAX_QUEUED)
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
        threading.Thread(target=self._drain_until_closed, name="subscriber", daemon=True).start()

    def poll(self, timeout: float = 0.0) -> None:
        """Take what has come. If the queue is empty, wait up to `timeout` seconds for it."""
        with self._lock:
            if self._closed.is_set():
                raise ValueError("The Subscriber is closed.")
            if not self.queue or not timeout:
                self._drain(math.ceil(1000 * timeout))

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._socket.close()

    def _drain(self, timeout_ms: int) -> None:
        while self._socket.poll(timeout_ms):
            frame = self._socket.recv()
            self.newest[wire.topic_of(frame)] = time.monotonic(), frame
            self.queue.append(frame)
            timeout_ms = 0

    def _drain_until_closed(self) -> None:
        while not self._closed.wait(_POLL_INTERVAL_S):
            with self._lock:
                if not self._closed.is_set():
                    self._drain(0)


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


def secret_file(address: str) -> Path:
    """Where the control secret is kept. `address` is a service's ZeroMQ address, or the URL of its web server."""
    name = hashlib.sha256(address.encode()).hexdigest()[:12] if address.startswith("ipc:") else urlsplit(address).port
    return Path.home() / ".alcmv-stream" / f"control-{name}.json"


@contextmanager
def offer_control_secret(address: str, control: str, secret: str) -> Iterator[None]:
    """Let this user's programs that connect to `address` find the control socket, while the block runs."""
    path = secret_file(address)
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        path.unlink(missing_ok=True)  # left by a service that was killed
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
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
    if not address.startswith("ipc:") and urlsplit(address).hostname not in _LOOPBACK_HOSTS:
        raise InputError("Commands are taken only on the service's own computer. Connect to 127.0.0.1 there.")
    no_service = f"No service at {address} takes commands. Start it with --control, as the same user."
    try:
        stored = json.loads(secret_file(address).read_text(encoding="utf-8"))
        control = stored["address"]
        secret = stored["secret"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(no_service) from error
    body = msgpack.packb({**fields, "command": command, "secret": secret, "sent": time.time()})
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    with socket:
        # nothing waits in a queue for a service that is gone
        socket.linger = 0
        socket.immediate = True
        socket.connect(control)
        if not socket.poll(_CONNECT_TIMEOUT_MS, zmq.POLLOUT):
            raise InputError(no_service)
        socket.send(body, zmq.NOBLOCK)
        if not socket.poll(_REPLY_TIMEOUT_MS):
            raise ServiceError(f"The service at {address} did not answer. It may be starting; send the command again.")
        reply: Message = msgpack.unpackb(socket.recv(), object_hook=Message)
    if not reply.pop("ok"):
        raise InputError(reply.error)
    del reply["id"]
    return reply
