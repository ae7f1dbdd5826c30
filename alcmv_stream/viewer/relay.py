"""The web server's links to the service: published topics and commands, and a queue of messages for each page."""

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
from alcmv_stream.viewer.launch import EEG_TOPIC, SiteConfig

MAX_DELAY_S = 0.25  # older messages of a time series are not worth delivering
# Seconds that are kept for a slow page, by topic. Raw EEG is kept longer, since a spectrum needs it unbroken.
_TIME_SERIES = dict.fromkeys(("sources", "regions", "feedback", "trigger"), MAX_DELAY_S) | {EEG_TOPIC: 2.0}
_MAX_QUEUED = 512  # messages of one topic
_MAX_FRAMES_PER_POLL = 200
_NO_CONTROL = "This service takes no commands over this WebSocket. Start it with `run --control --view`."
_NOT_A_COMMAND = 'A command is a JSON object, such as {"command": "cue", "label": "left"}.'
_BUSY = "The service is too busy to take a command. Try again."
_MAX_PENDING_COMMANDS = 1024  # commands whose replies are awaited


class PageMessage:
    """A published message on its way to browsers. It is encoded once, and only if it is sent."""

    _serials = itertools.count()

    def __init__(self, topic: str, fields: Mapping[str, Any]) -> None:
        self.topic = topic
        self.fields = fields
        self.serial = next(self._serials)
        self.relayed = time.time()

    @functools.cached_property
    def text(self) -> str:
        return as_json({"topic": self.topic, **self.fields})

    @property
    def stamped(self) -> str:
        """The text with the Unix time at which the message came here, by which a client knows its age."""
        return f'{self.text[:-1]},"relayed":{self.relayed:.4f}}}'


class PageQueue:
    """What is waiting for one page. It is bounded in time, so that a slow page is never shown the past.

    It keeps the last moments of each time series, the recent markers, and the newest message of other topics.
    """

    def __init__(self, topics: Collection[str]) -> None:
        self.topics = frozenset(topics)
        self._waiting: dict[str, deque[PageMessage]] = {
            topic: deque(maxlen=_MAX_QUEUED if topic in (*_TIME_SERIES, "marker") else 1) for topic in topics
        }
        self._for_role: dict[str, PageMessage] = {}
        self._replies: deque[PageMessage] = deque(maxlen=_MAX_QUEUED)
        self._not_empty = asyncio.Event()

    def put(self, message: PageMessage) -> None:
        queue = self._waiting[message.topic]
        queue.append(message)
        kept_s = _TIME_SERIES.get(message.topic)
        while kept_s and abs(message.fields["t"] - queue[0].fields["t"]) > kept_s:
            queue.popleft()
        self._not_empty.set()

    def show(self, message: PageMessage) -> None:
        """Add a message that is meant for this page's role."""
        self._for_role[message.topic] = message
        self._not_empty.set()

    def reply(self, message: PageMessage) -> None:
        self._replies.append(message)
        self._not_empty.set()

    async def take(self) -> list[PageMessage]:
        """Everything that is waiting, in the order in which it was published."""
        await self._not_empty.wait()
        self._not_empty.clear()
        queues = *self._waiting.values(), self._replies
        messages = sorted(itertools.chain(*queues, self._for_role.values()), key=lambda message: message.serial)
        self._for_role.clear()
        for queue in queues:
            queue.clear()
        return messages


log = logging.getLogger(__name__)


class TopicRelay:
    """Passes the service's published messages to the pages' queues.

    It subscribes to a topic only while some page wants it, so that the service computes no map in vain.
    """

    def __init__(self, address: str, keys: Path | None) -> None:
        self.grid: PageMessage | None = None
        self._queues: set[PageQueue] = set()
        self._has_warned = False
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._sync_socket: zmq.Socket[bytes] = zmq.Socket.shadow(self._socket.underlying)
        try:
            connect(self._sync_socket, address, keys)
        except BaseException:
            self.close()
            raise

    @contextmanager
    def page_queue(self, topics: Collection[str]) -> Iterator[PageQueue]:
        queue = PageQueue(topics)
        self._queues.add(queue)
        published = queue.topics - {EEG_TOPIC}
        for topic in published:
            self._socket.subscribe(wire.topic_prefix(topic))  # each one makes the service send what it keeps again
        try:
            yield queue
        finally:
            self._queues.remove(queue)
            if not self._socket.closed:
                for topic in published:
                    self._socket.unsubscribe(wire.topic_prefix(topic))

    async def forward(self, seconds: float) -> None:
        """Hand on what has come, after waiting at most this long for something."""
        if await self._socket.poll(round(1000 * seconds)):
            for _ in range(_MAX_FRAMES_PER_POLL):
                try:
                    self._deliver(self._sync_socket.recv(zmq.NOBLOCK))
                except zmq.Again:
                    break

    def close(self) -> None:
        self._socket.close(linger=0)
        self._context.term()

    def _deliver(self, frame: bytes) -> None:
        try:
            message = PageMessage(wire.topic_of(frame), wire.decode(frame))
        except InputError as error:
            if not self._has_warned:
                log.warning("%s", error)
            self._has_warned = True
            return
        if message.topic == "grid":
            self.grid = message
        for queue in self._queues:
            if message.topic in queue.topics:
                queue.put(message)


class CommandRelay:
    """Passes the pages' commands to the service, and its replies and each role's own messages back.

    It checks no command: the service does that, in one place, for WebSockets and ZeroMQ alike.
    """

    def __init__(self, site: SiteConfig) -> None:
        self._site = site
        self._pages: dict[str, set[PageQueue]] = {role: set() for role in site.secrets}
        self._retained: dict[str, dict[str, PageMessage]] = {role: {} for role in site.secrets}
        self._waiting: dict[int, tuple[PageQueue, Any]] = {}
        self._relay_ids = itertools.count()
        self._context = zmq.asyncio.Context()
        self._socket = self._context.socket(zmq.DEALER)
        if site.control:
            self._socket.connect(site.control)

    @contextmanager
    def page(self, role: str | None, queue: PageQueue) -> Iterator[None]:
        """Count a page as open, and give it what is shown to its role."""
        if role is None:
            yield
            return
        self._pages[role].add(queue)
        for message in self._retained[role].values():
            queue.show(message)
        self._report_page_counts()
        try:
            yield
        finally:
            self._pages[role].remove(queue)
            self._report_page_counts()

    def command(self, text: str | bytes, secret: str, queue: PageQueue) -> None:
        """Pass a command on. One that has an `id` gets a reply."""
        command_id = None
        relay_id = next(self._relay_ids)
        try:
            fields = json.loads(text)
            command_id = fields.get("id")
            body = msgpack.packb({"secret": secret, **fields, "id": relay_id, "sent": time.time()})
        except (ValueError, AttributeError, OverflowError, RecursionError):
            _refuse(queue, command_id, _NOT_A_COMMAND)
            return
        if not self._site.control:
            _refuse(queue, command_id, _NO_CONTROL)
        elif not self._send(body):
            _refuse(queue, command_id, _BUSY)
        elif command_id is not None:
            self._waiting[relay_id] = queue, command_id
            if len(self._waiting) > _MAX_PENDING_COMMANDS:
                del self._waiting[next(iter(self._waiting))]

    async def forward(self) -> None:
        """Hand on what the service sends, until cancelled."""
        if self._site.control:
            self._report_page_counts()
        while True:
            fields = msgpack.unpackb(await self._socket.recv(), strict_map_key=False)
            if "ok" not in fields and fields["topic"] == EEG_TOPIC:
                message = PageMessage(EEG_TOPIC, fields["message"])
                for queue in self._eeg_pages():
                    queue.put(message)
            elif "ok" not in fields:
                message = PageMessage(fields["topic"], fields["message"])
                self._retained[fields["role"]][message.topic] = message
                for queue in self._pages[fields["role"]]:
                    queue.show(message)
            elif fields["id"] in self._waiting:
                queue, command_id = self._waiting.pop(fields["id"])
                queue.reply(PageMessage("reply", {**fields, "id": command_id}))

    def close(self) -> None:
        self._socket.close(linger=0)
        self._context.term()

    def _report_page_counts(self) -> None:
        # A page's view of the raw EEG has a WebSocket of its own, which is not one more page.
        present = {role: sum(page.topics != {EEG_TOPIC} for page in pages) for role, pages in self._pages.items()}
        counts = {"present": present, "wants_eeg": bool(self._eeg_pages())}
        self._send(msgpack.packb({"secret": self._site.relay_secret, **counts}))

    def _eeg_pages(self) -> list[PageQueue]:
        return [page for pages in self._pages.values() for page in pages if EEG_TOPIC in page.topics]

    def _send(self, body: bytes) -> bool:
        if not self._socket.closed:
            with suppress(zmq.Again):
                asyncio.ensure_future(self._socket.send(body, zmq.NOBLOCK)).result()
                return True
        return False


def _refuse(queue: PageQueue, command_id: Any, reason: str) -> None:
    queue.reply(PageMessage("reply", {"id": command_id, "ok": False, "error": reason}))
