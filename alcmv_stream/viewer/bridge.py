"""From the service's ZeroMQ socket to the browsers' mailboxes."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import zmq
import zmq.asyncio

from alcmv_stream.errors import InputError
from alcmv_stream.publish import wire
from alcmv_stream.publish.subscriber import connect
from alcmv_stream.viewer.mailbox import Letter, Mailbox

log = logging.getLogger(__name__)

_AT_ONCE = 200


class Bridge:
    """Subscribes to a topic only while some browser wants it, so that the service makes no map for nobody."""

    def __init__(self, address: str, keys: Path | None) -> None:
        self.grid: Letter | None = None
        self._mailboxes: set[Mailbox] = set()
        self._complained = False
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._plain: zmq.Socket[bytes] = zmq.Socket.shadow(self._socket.underlying)
        try:
            connect(self._plain, address, keys)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def mailbox(self, topics: Collection[str]) -> Iterator[Mailbox]:
        mailbox = Mailbox(topics)
        self._mailboxes.add(mailbox)
        for topic in mailbox.topics:
            self._socket.subscribe(wire.prefix(topic))  # each one makes the service send what it keeps again
        try:
            yield mailbox
        finally:
            self._mailboxes.remove(mailbox)
            for topic in mailbox.topics if not self._socket.closed else ():
                self._socket.unsubscribe(wire.prefix(topic))

    async def forward(self, seconds: float) -> None:
        """Hand on what has come, after waiting at most this long for something."""
        if await self._socket.poll(round(1000 * seconds)):
            for _ in range(_AT_ONCE):
                try:
                    self._deliver(self._plain.recv(zmq.NOBLOCK))
                except zmq.Again:
                    break

    def close(self) -> None:
        self._socket.close(linger=0)
        self._context.term()

    def _deliver(self, frame: bytes) -> None:
        try:
            letter = Letter(wire.topic_of(frame), wire.decode(frame))
        except InputError as error:
            if not self._complained:
                log.warning("%s", error)
            self._complained = True
            return
        if letter.topic == "grid":
            self.grid = letter
        for mailbox in self._mailboxes:
            if letter.topic in mailbox.topics:
                mailbox.put(letter)
