"""Which streams are in reach."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pylsl

from alcmv_stream.acquire.header import parse_header
from alcmv_stream.acquire.stream import Header
from alcmv_stream.errors import InputError

log = logging.getLogger(__name__)

LSL_ERRORS = (pylsl.util.LostError, pylsl.util.TimeoutError, pylsl.util.InternalError)
_RESOLVE = 1.0  # seconds; liblsl asks its known peers only after half of that


class Found(NamedTuple):
    uid: str
    info: Any  # a pylsl.StreamInfo
    header: Header


def look(known: dict[str, Found | None]) -> list[Found]:
    """The streams that answer now. `known` keeps their headers from one look to the next."""
    infos = {info.uid(): info for info in pylsl.resolve_streams(_RESOLVE)}
    for uid in known.keys() - infos.keys():
        del known[uid]
    for uid in infos.keys() - known.keys():
        with suppress(*LSL_ERRORS):  # gone again, or busy: the next look will tell
            try:
                xml = pylsl.StreamInlet(infos[uid], max_buflen=1, recover=False).info(timeout=2).as_xml()
                known[uid] = Found(uid, infos[uid], parse_header(xml))
            except InputError as error:
                log.warning("%s", error)
                known[uid] = None
    return sorted(filter(None, known.values()), key=lambda found: (found.header.name, found.uid))


class Scout:
    """Keeps looking, in a thread. `streams` is None until the first look has ended."""

    def __init__(self, on_look: Callable[[list[Found]], None]) -> None:
        self.streams: list[Found] | None = None
        self.looked = threading.Event()
        self._on_look = on_look
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="scout", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(5)

    def _work(self) -> None:
        known: dict[str, Found | None] = {}
        while not self._closing.is_set():
            self.streams = look(known)
            self.looked.set()
            self._on_look(self.streams)
