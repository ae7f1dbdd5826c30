"""The web server: the pages' files, the anatomy, and the WebSocket. Only this computer can reach it.

As a program, it reads a `SiteConfig` on stdin, answers with one line of JSON, and serves until stdin closes.
"""

import asyncio
import json
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from aiohttp import WSMsgType, web

from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.service.wire import TOPICS
from alcmv_stream.viewer.anatomy import brain_views
from alcmv_stream.viewer.launch import DEFAULT_PORT, EEG_TOPIC, SiteConfig, asset_files, role_of_secret
from alcmv_stream.viewer.relay import CommandRelay, PageMessage, PageQueue, TopicRelay

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"
# Stated here because the Windows registry, which `mimetypes` reads, often has the wrong type for .js.
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src data: blob:; media-src blob:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_MAX_COMMAND_BYTES = 16384
_MAX_LOGGED_ORIGINS = 20
_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class _Routes:
    def __init__(self, site: SiteConfig, topic_relay: TopicRelay, command_relay: CommandRelay) -> None:
        self._site = site
        self._topic_relay = topic_relay
        self._command_relay = command_relay
        self._files = asset_files(site.assets)
        self._origins = {alias for origin in site.origins for alias in _loopback_aliases(origin)}
        self._refused_origins: set[str] = set()
        self.app = web.Application(middlewares=[self._check_host_and_origin])
        self.app.router.add_get("/ws", self._open_websocket)
        self.app.router.add_get("/ready", self._get_ready)
        self.app.router.add_get("/anatomy.json", self._get_anatomy)
        self.app.router.add_get("/{name:[^/]*}", self._get_file)

    @web.middleware
    async def _check_host_and_origin(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
        """Keep out other sites' pages, also those whose name has been pointed at this computer."""
        host = request.headers.get("Host", "").lower()
        name, _, port = host.partition(":")  # any port, so that the page works through a tunnel
        if name not in (_LOOPBACK, "localhost") or not (port or "0").isdecimal():
            raise web.HTTPForbidden(text=f"Open this page as {_LOOPBACK} or localhost.")
        allowed = {None, f"http://{host}", *(self._origins if request.path in ("/ws", "/ready") else ())}
        if request.headers.get("Origin") not in allowed:
            self._log_refusal(request.headers["Origin"])
            raise web.HTTPForbidden(text="This origin is not allowed. Name it with --allow-origin.")
        return await handler(request)

    def _log_refusal(self, origin: str) -> None:
        """Once for each origin. A browser tells its page nothing of why a WebSocket was refused."""
        if origin in self._refused_origins or len(self._refused_origins) >= _MAX_LOGGED_ORIGINS:
            return
        self._refused_origins.add(origin)
        if origin == "null":
            log.warning("A page that was opened as a file was refused. Serve it from a local web server.")
        else:
            name = printable(origin[:100])
            log.warning("A page from %s was refused. If it is your game, add --allow-origin %s.", name, name)

    async def _get_ready(self, request: web.Request) -> web.Response:
        """What a client asks for until the server is back, before it opens a WebSocket again."""
        return web.Response(status=204, headers={"Cache-Control": "no-store"})

    async def _get_file(self, request: web.Request) -> web.Response:
        path = self._files.get(request.match_info["name"] or "live.html")
        if path is None:
            raise web.HTTPNotFound
        text = path.read_text(encoding="utf-8")
        return web.Response(text=text, content_type=_CONTENT_TYPES[path.suffix], headers=_HEADERS)

    async def _get_anatomy(self, request: web.Request) -> web.Response:
        grid = self._topic_relay.grid
        if grid is None:
            views = await asyncio.to_thread(brain_views)
        else:
            positions_mm = np.frombuffer(grid.fields["positions_mm"], "<f4").reshape(-1, 3)
            views = await asyncio.to_thread(brain_views, positions_mm, grid.fields["space"])
        return web.json_response(views, headers=_HEADERS)

    async def _open_websocket(self, request: web.Request) -> web.WebSocketResponse:
        secret = request.query.get("secret", "")
        stamped = "stamped" in request.query
        role = role_of_secret(secret, self._site.secrets)
        topics = self._readable_topics(request.query.get("topics", "sources"), role)
        socket = web.WebSocketResponse(autoping=False, compress=False, max_msg_size=_MAX_COMMAND_BYTES, timeout=1)
        await socket.prepare(request)
        caught_up = asyncio.Event()
        with self._topic_relay.page_queue(topics) as queue, self._command_relay.page(role, queue):
            greeting = PageMessage("hello", {"role": role}) if stamped else None
            delivery = asyncio.create_task(_send_to_page(queue, socket, caught_up, greeting))
            try:
                async for message in socket:
                    if message.type is WSMsgType.PONG:
                        caught_up.set()
                    elif message.type is WSMsgType.PING:
                        await socket.pong(message.data)
                    elif message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                        self._command_relay.command(message.data, secret, queue)
            finally:
                delivery.cancel()
        return socket

    def _readable_topics(self, asked: str, role: str | None) -> list[str]:
        """Those that were asked for, and that this client may read."""
        topics = list(filter(None, asked.split(",")))
        for topic in topics:
            if topic not in (*TOPICS, EEG_TOPIC):
                hint = did_you_mean(topic, TOPICS) or f" The topics are {', '.join(TOPICS)}."
                raise web.HTTPBadRequest(text=f"There is no topic {topic!r}.{hint}")
        public_topics = TOPICS if self._site.public else ()
        allowed = self._site.topics[role] if role else public_topics
        return [topic for topic in topics if topic in allowed]


def _loopback_aliases(origin: str) -> set[str]:
    """An origin on this computer under both of its names. One web server answers to both, and users type either."""
    pattern = r"(?<=://)(localhost|127\.0\.0\.1)(?=:\d+$|$)"
    return {re.sub(pattern, name, origin) for name in ("localhost", _LOOPBACK)}


async def _send_to_page(
    queue: PageQueue, socket: web.WebSocketResponse, caught_up: asyncio.Event, greeting: PageMessage | None
) -> None:
    """Send nothing more until a ping shows that the last batch was read: TCP would queue minutes."""
    with suppress(ConnectionError):
        if greeting:
            await socket.send_str(greeting.stamped)
        while True:
            for message in await queue.take():
                await socket.send_str(message.stamped if greeting else message.text)
            caught_up.clear()
            await socket.ping()
            await caught_up.wait()


def serve_site(site: SiteConfig, started: Callable[[str], None], finished: Callable[[], bool]) -> None:
    """Serve `site` until `finished()`. `started` is given its URL."""

    async def serve_until_finished() -> None:
        keys = Path(site.keys) if site.keys else None
        with closing(TopicRelay(site.address, keys)) as topic_relay, closing(CommandRelay(site)) as command_relay:
            runner = web.AppRunner(_Routes(site, topic_relay, command_relay).app, access_log=None, shutdown_timeout=0.1)
            await runner.setup()
            relaying = asyncio.create_task(command_relay.forward())
            try:
                started(await _listen(runner, site.port))
                while not finished():
                    await topic_relay.forward(0.2)
                    await asyncio.sleep(0)  # a socket that is never empty would keep every other task waiting
                    if relaying.done():
                        relaying.result()
            finally:
                relaying.cancel()
                await runner.cleanup()

    # ZeroMQ's sockets need a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as loop:
        loop.run(serve_until_finished())


def serve(
    address: str,
    keys: Path | None,
    port: int | None,
    origins: list[str],
    started: Callable[[str], None],
    finished: Callable[[], bool],
) -> None:
    """Serve the live view alone, of the service at `address`."""
    serve_site(SiteConfig(address, str(keys) if keys else None, port, origins), started, finished)


async def _listen(runner: web.AppRunner, port: int | None) -> str:
    """Gives the URL. Without a `port`, the default one is tried first, and then any."""
    try:
        await web.TCPSite(runner, _LOOPBACK, DEFAULT_PORT if port is None else port).start()
    except OSError as error:
        if port is None:
            return await _listen(runner, 0)
        raise InputError(
            f"The page cannot be served on port {port}: {error.strerror}. Choose another with --view-port."
        ) from error
    return f"http://{_LOOPBACK}:{runner.addresses[0][1]}/"


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this
    request = sys.stdin.buffer.readline()  # not an argument: other users could read its secrets there
    if not request:
        return
    site = SiteConfig.from_json(request)
    if sys.platform != "win32" and not site.urgent:
        os.nice(5)
    # os.read, because a thread waiting in sys.stdin would hold its lock when the interpreter ends.
    stdin_watcher = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)

    def started(url: str) -> None:
        print(json.dumps({"url": url}), flush=True)
        stdin_watcher.start()

    try:
        serve_site(site, started, lambda: not stdin_watcher.is_alive())
    except InputError as error:
        print(json.dumps({"error": str(error)}), flush=True)


if __name__ == "__main__":
    main()
