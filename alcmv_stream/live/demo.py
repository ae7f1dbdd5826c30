"""The demo's amplifier, and the service that follows it."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import numpy as np
from pylsl import local_clock

from alcmv_stream.acquire.lsl.outlet import eeg_outlet, push_on_time
from alcmv_stream.acquire.presets import PRESETS
from alcmv_stream.acquire.stream import Header
from alcmv_stream.live.extension import Extension
from alcmv_stream.live.service import Service
from alcmv_stream.publish import messages
from alcmv_stream.publish.publisher import Publisher
from alcmv_stream.publish.values import Outputs
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings
from alcmv_stream.threads import beside

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

CAP = tuple(PRESETS["smarting"].layouts[24].split())
SFREQ = 250.0
_BLOCK = 25  # samples that are simulated at once


@contextmanager
def amplifier(name: str, volts: Callable[[int, float], Array]) -> Iterator[None]:
    """Stream, from a thread, the next n samples that `volts(n, time of the first)` gives."""
    outlet = eeg_outlet(Header(name, SFREQ, CAP, ("EEG",) * len(CAP), ("microvolts",) * len(CAP)))

    def send(done: threading.Event) -> None:
        start = local_clock()
        while not done.is_set():
            start = max(start, local_clock() - 1)  # after a suspension, go on from the present
            for _ in push_on_time(outlet, 1e6 * volts(_BLOCK, start), start + np.arange(_BLOCK) / SFREQ):
                pass
            start += _BLOCK / SFREQ

    with beside("amplifier", send):
        yield


class _Sitter(Extension):
    """The simulated person in the cap. It publishes where their source really is."""

    def __init__(self, settings: Settings, publisher: Publisher, stack: ExitStack) -> None:
        self._settings, self._publisher, self._stack = settings, publisher, stack
        self._told = math.inf

    def prepare(self) -> None:
        # These take a second to load, in which other processes are compiling by now.
        from alcmv_stream.head.model import HeadModel
        from alcmv_stream.simulate.person import Person
        from alcmv_stream.simulate.spheres import wrong_head
        from alcmv_stream.simulate.tour import Tour

        settings = self._settings
        self._head = HeadModel.template(CAP, grid=settings.grid)
        self._tour = Tour(wrong_head(self._head), SFREQ, settings.band, max(5.0, 2.5 * settings.window), Person)
        self._stack.enter_context(amplifier(str(settings.stream), self._tour.volts))

    def attached(self, session: "Session") -> None:
        self._told = 0.0
        self._tour.begin(local_clock())  # however long compiling took, the first stop is seen

    def turn(self, now: float) -> None:
        if now - self._told >= 0.1:
            self._told = now
            self._publisher.send("truth", messages.truth(now, self._head, *self._tour.at(now)))


def demo(settings: Settings, publisher: Publisher, outputs: Outputs, reach: str, duration: float | None) -> None:
    own_input = dict.fromkeys(("preset", "labels", "pick", "unit", "sfreq", "montage", "forward"))
    settings = settings.model_copy(update=own_input | {"stream": f"alcmv-demo-{uuid.uuid4().hex[:4]}"})
    service = Service(settings, publisher, outputs, reach)
    with ExitStack() as stack:
        service.extensions.append(_Sitter(settings, publisher, stack))
        service.run(duration, from_attachment=True)
