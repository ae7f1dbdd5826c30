"""A WebSocket client that a test can use without an event loop of its own."""

import asyncio
import itertools
import json
import threading

import aiohttp

from tests.support.live import until


class Refused(Exception):
    pass


class WebSocket:
    """Keeps every message. `meanwhile` is called while it waits for one."""

    def __init__(self, url, meanwhile=lambda: None, headers=None):
        self.messages = []
        self._seen = set()
        self._meanwhile = meanwhile
        self._ids = itertools.count()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._session = self._socket = self._reader = None
        try:
            self._run(self._open(url, headers))
        except aiohttp.ClientError as error:
            self.__exit__()
            raise Refused(str(error)) from None

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _open(self, url, headers):
        self._session = aiohttp.ClientSession()
        self._socket = await self._session.ws_connect(url, headers=headers)
        self._reader = asyncio.create_task(self._read())

    async def _read(self):
        async for message in self._socket:
            self.messages.append(json.loads(message.data))

    async def _close(self):
        if self._socket is not None:
            await self._socket.close()
            await asyncio.gather(self._reader, return_exceptions=True)
        await self._session.close()

    def send(self, text):
        self._run(self._socket.send_str(text))

    def ask(self, command, **fields):
        name = next(self._ids)
        self.send(json.dumps({"id": name, "command": command, **fields}))
        return self.next("reply", id=name)

    def next(self, topic, test=lambda message: True, **fields):
        """The first fitting message that no earlier call gave."""

        def found():
            self._meanwhile()
            for i, message in enumerate(self.messages[:]):
                fits = message["topic"] == topic and fields.items() <= message.items() and test(message)
                if fits and i not in self._seen:
                    self._seen.add(i)
                    return message

        return until(found, f"{topic} with {fields}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
