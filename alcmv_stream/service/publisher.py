"""The ZeroMQ socket that a service publishes on. Sending never waits, whatever subscribers do."""

import logging
from pathlib import Path
from typing import Any, Self

import zmq

from alcmv_stream.errors import InputError
from alcmv_stream.service import wire
from alcmv_stream.service.sockets import bind_address, is_local_only, local_address, secure_service

log = logging.getLogger(__name__)

_SEND_QUEUE_FRAMES = 1000  # for each slow subscriber; it misses those beyond
_LINGER_MS = 100  # given to the last frames on closing
_MAX_REQUESTS = 64  # subscriptions read at once
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_UNSUBSCRIBE = b"\x00"  # the first byte of a request to an XPUB socket
_SUBSCRIBE = b"\x01"


class AddressInUse(InputError):
    """Another program has the port."""


class Publisher:
    """An XPUB socket, which one thread at a time may use. With `keys`, it is encrypted and admits only their clients.

    `bound` is the address as it was bound, and `address` is where a program on this computer connects.
    """

    def __init__(self, address: str, keys: Path | None = None) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        try:
            self.bound = self._bind(address, keys)
        except BaseException:
            self.close()
            raise
        self.address = local_address(self.bound)
        self.numbering = wire.Numbering()
        self._encode = wire.Encoder().frame
        self._retained: dict[str, dict[str, Any]] = {}
        self._on_demand_prefixes: set[bytes] = set()
        if keys is None and not is_local_only(self.bound):
            log.warning(
                "%s is open to the network, unencrypted: anyone who can reach it can read this person's brain "
                "activity. Make keys with `alcmv-stream keys FOLDER` and add --keys FOLDER.",
                self.bound,
            )

    def send(self, topic: str, message: dict[str, Any]) -> None:
        self.send_numbered(topic, self.numbering.stamp(topic, message))

    def send_numbered(self, topic: str, message: dict[str, Any]) -> None:
        """Send a message that already has its `v`, and its `seq` from `numbering`."""
        self._socket.send(self._encode(topic, message))

    def keep(self, topic: str, message: dict[str, Any]) -> None:
        """Send a message now, and again to each new subscriber."""
        self._retained[topic] = message
        if topic not in wire.ON_DEMAND_TOPICS or self.wanted(topic):
            self.send(topic, message)

    def wanted(self, topic: str) -> bool:
        """Whether someone subscribes to the topic by name. A subscription to everything does not count."""
        return topic.encode() in self._on_demand_prefixes or wire.topic_prefix(topic) in self._on_demand_prefixes

    def greet(self) -> None:
        """Note which on-demand topics are wanted, and send the messages from `keep` to new subscribers."""
        if not self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
            return
        new_prefixes = []
        for _ in range(_MAX_REQUESTS):
            try:
                request = self._socket.recv(zmq.NOBLOCK)
            except zmq.Again:
                break
            prefix = request[1:]
            if request[:1] == _UNSUBSCRIBE:  # the last subscriber to this has gone
                self._on_demand_prefixes.discard(prefix)
            elif request[:1] == _SUBSCRIBE:
                new_prefixes.append(prefix)
                if prefix.removesuffix(b" ").decode("latin-1") in wire.ON_DEMAND_TOPICS:
                    self._on_demand_prefixes.add(prefix)
        for topic in wire.TOPICS:
            if topic in self._retained and any(map(wire.topic_prefix(topic).startswith, new_prefixes)):
                self.keep(topic, self._retained[topic])

    def close(self) -> None:
        self._socket.close(linger=_LINGER_MS)
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _bind(self, address: str, keys: Path | None) -> str:
        socket = self._socket
        socket.xpub_verbose = True
        socket.sndhwm = _SEND_QUEUE_FRAMES
        socket.maxmsgsize = 4096
        socket.ipv6 = "[" in address
        socket.tcp_keepalive = 1
        if keys is not None:
            secure_service(socket, keys)
        try:
            socket.bind(bind_address(address))
        except zmq.ZMQError as error:
            if error.errno == zmq.EADDRINUSE:
                raise AddressInUse(
                    f"{address} is already in use, perhaps by another alcmv-stream. Stop that program, or "
                    "give --bind another port."
                ) from error
            raise InputError(
                f"{address} cannot be bound: {zmq.strerror(error.errno or 0)}. Give --bind an address of this "
                "computer and a port above 1023, such as tcp://127.0.0.1:5556."
            ) from error
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)
