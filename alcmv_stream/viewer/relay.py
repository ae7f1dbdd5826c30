"""The web server's end of the control path: commands go to the service, and what it shows goes to one role."""

import asyncio
import functools
import itertools
import json
import logging
import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack
import zmq
import zmq.asyncio

from alcmv_stream.errors import InputError
from alcmv_stream.service import wire
from alcmv_stream.service.subscriber import connect
from alcmv_stream.service.wire import as_json
from alcmv_stream.viewer.launch import SiteConfig

# JOINED viewer.mailbox
# What is waiting for one browser. It is bounded in time, so a slow one is never shown the past.


FRESH = 0.25  # seconds of a running series that are worth delivering late
_SERIES = ("sources", "regions", "feedback")
_MOST = 512  # messages of one topic


class PageMessage:
    """A published message on its way to browsers. It is encoded once, and only if it is sent."""

    _serials = itertools.count()

    def __init__(self, topic: str, message: Mapping[str, Any]) -> None:
        self.topic = topic
        self.message = message
        self.serial = next(self._serials)
        self.relayed = time.time()

    @functools.cached_property
    def text(self) -> str:
        return as_json({"topic": self.topic, **self.message})

    @property
    def stamped(self) -> str:
        """The text with the Unix time at which the message came here, by which a client knows its age."""
        return f'{self.text[:-1]},"relayed":{self.relayed:.4f}}}'


class PageQueue:
    """Keeps the last moments of each series, recent markers, and the newest message of other topics."""

    def __init__(self, topics: Collection[str]) -> None:
        self.topics = frozenset(topics)
        self._waiting: dict[str, deque[PageMessage]] = {
            topic: deque(maxlen=_MOST if topic in (*_SERIES, "marker") else 1) for topic in topics
        }
        self._shown: dict[str, PageMessage] = {}
        self._replies: deque[PageMessage] = deque(maxlen=_MOST)
        self._filled = asyncio.Event()

    def put(self, letter: PageMessage) -> None:
        queue = self._waiting[letter.topic]
        queue.append(letter)
        while letter.topic in _SERIES and abs(letter.message["t"] - queue[0].message["t"]) > FRESH:
            queue.popleft()
        self._filled.set()

    def show(self, letter: PageMessage) -> None:
        """Add a message that is meant for this page's role."""
        self._shown[letter.topic] = letter
        self._filled.set()

    def reply(self, letter: PageMessage) -> None:
        self._replies.append(letter)
        self._filled.set()

    async def take(self) -> list[PageMessage]:
        """Everything that is waiting, in the order in which it was published."""
        await self._filled.wait()
        self._filled.clear()
        queues = *self._waiting.values(), self._replies
        letters = sorted(itertools.chain(*queues, self._shown.values()), key=lambda letter: letter.serial)
        self._shown.clear()
        for queue in queues:
            queue.clear()
        return letters


# JOINED viewer.bridge
# From the service's ZeroMQ socket to the browsers' mailboxes.


log = logging.getLogger(__name__)

_AT_ONCE = 200


class TopicRelay:
    """Subscribes to a topic only while some browser wants it, so that the service makes no map for nobody."""

    def __init__(self, address: str, keys: Path | None) -> None:
        self.grid: PageMessage | None = None
        self._mailboxes: set[PageQueue] = set()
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
    def mailbox(self, topics: Collection[str]) -> Iterator[PageQueue]:
        mailbox = PageQueue(topics)
        self._mailboxes.add(mailbox)
        for topic in mailbox.topics:
            self._socket.subscribe(wire.topic_prefix(topic))  # each one makes the service send what it keeps again
        try:
            yield mailbox
        finally:
            self._mailboxes.remove(mailbox)
            for topic in mailbox.topics if not self._socket.closed else ():
                self._socket.unsubscribe(wire.topic_prefix(topic))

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
            letter = PageMessage(wire.topic_of(frame), wire.decode(frame))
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


# JOINED viewer.relay
# The web server's end of the control path: commands go to the service, and what it shows goes to one role.


_OFF = "This service takes no commands over this WebSocket. Start it with `run --control --view`."
_NOT_A_COMMAND = 'A command is a JSON object, such as {"command": "cue", "label": "left"}.'
_BUSY = "The service is too busy to take a command. Try again."
_MOST_WAITING = 1024  # commands whose replies are awaited


class CommandRelay:
    """It checks no command: the service does that, in one place, for WebSockets and ZeroMQ alike."""

    def __init__(self, site: SiteConfig) -> None:
        self._site = site
        self._pages: dict[str, set[PageQueue]] = {role: set() for role in site.secrets}
        self._kept: dict[str, dict[str, PageMessage]] = {role: {} for role in site.secrets}
        self._waiting: dict[int, tuple[PageQueue, Any]] = {}
        self._tickets = itertools.count()
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.DEALER)
        if site.control:
            self._socket.connect(site.control)

    @contextmanager
    def page(self, role: str | None, mailbox: PageQueue) -> Iterator[None]:
        """Count a page as open, and give it what is shown to its role."""
        if role is None:
            yield
            return
        self._pages[role].add(mailbox)
        for letter in self._kept[role].values():
            mailbox.show(letter)
        self._count()
        try:
            yield
        finally:
            self._pages[role].remove(mailbox)
            self._count()

    def command(self, text: str | bytes, secret: str, mailbox: PageQueue) -> None:
        """Pass a command on. One that has an `id` gets a reply."""
        name = None
        ticket = next(self._tickets)
        try:
            fields = json.loads(text)
            name = fields.get("id")
            body = msgpack.packb({"secret": secret, **fields, "id": ticket, "sent": time.time()})
        except (ValueError, AttributeError, OverflowError, RecursionError):
            _refuse(mailbox, name, _NOT_A_COMMAND)
            return
        if not self._site.control:
            _refuse(mailbox, name, _OFF)
        elif not self._send(body):
            _refuse(mailbox, name, _BUSY)
        elif name is not None:
            self._waiting[ticket] = mailbox, name
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]

    async def forward(self) -> None:
        """Hand on what the service sends, until cancelled."""
        if self._site.control:
            self._count()
        while True:
            fields = msgpack.unpackb(await self._socket.recv(), strict_map_key=False)
            if "ok" not in fields:
                letter = self._kept[fields["role"]][fields["topic"]] = PageMessage(fields["topic"], fields["message"])
                for mailbox in self._pages[fields["role"]]:
                    mailbox.show(letter)
            elif asker := self._waiting.pop(fields["id"], None):
                asker[0].reply(PageMessage("reply", {**fields, "id": asker[1]}))

    def close(self) -> None:
        self._socket.close(linger=0)
        self._context.term()

    def _count(self) -> None:
        present = {role: len(pages) for role, pages in self._pages.items()}
        self._send(msgpack.packb({"secret": self._site.relay_secret, "present": present}))

    def _send(self, body: bytes) -> bool:
        if not self._socket.closed:
            with suppress(zmq.Again):
                asyncio.ensure_future(self._socket.send(body, zmq.NOBLOCK)).result()
                return True
        return False


def _refuse(mailbox: PageQueue, name: Any, why: str) -> None:
    mailbox.reply(PageMessage("reply", {"id": name, "ok": False, "error": why}))
