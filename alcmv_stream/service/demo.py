"""The demo's amplifier, and the service that follows it."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import numpy as np
from pylsl import local_clock

from alcmv_stream._utils.processes import background_thread
from alcmv_stream.io.amplifiers import PRESETS
from alcmv_stream.io.lsl.outlet import eeg_outlet, push_on_time
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.service.control import ServiceExtension
from alcmv_stream.service.loop import Service
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.settings import Settings

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

DEMO_CHANNELS = tuple(PRESETS["smarting"].layouts[24].split())
DEMO_SFREQ = 250.0
_BLOCK = 25  # samples that are simulated at once


@contextmanager
def simulated_amplifier(name: str, volts: Callable[[int, float], Array]) -> Iterator[None]:
    """Stream, from a thread, the next n samples that `volts(n, time of the first)` gives."""
    outlet = eeg_outlet(
        StreamHeader(
            name, DEMO_SFREQ, DEMO_CHANNELS, ("EEG",) * len(DEMO_CHANNELS), ("microvolts",) * len(DEMO_CHANNELS)
        )
    )

    def send(done: threading.Event) -> None:
        start = local_clock()
        while not done.is_set():
            start = max(start, local_clock() - 1)  # after a suspension, go on from the present
            for _ in push_on_time(outlet, 1e6 * volts(_BLOCK, start), start + np.arange(_BLOCK) / DEMO_SFREQ):
                pass
            start += _BLOCK / DEMO_SFREQ

    with background_thread("amplifier", send):
        yield


class _Sitter(ServiceExtension):
    """The simulated person in the cap. It publishes where their source really is."""

    def __init__(self, settings: Settings, publisher: Publisher, stack: ExitStack) -> None:
        self._settings = settings
        self._publisher = publisher
        self._stack = stack
        self._told = math.inf

    def prepare(self) -> None:
        # These take a second to load, in which other processes are compiling by now.
        from alcmv_stream.forward.head_model import HeadModel
        from alcmv_stream.simulation.eeg import MovingSource, mismatched_sphere_head
        from alcmv_stream.simulation.person import SimulatedPerson

        settings = self._settings
        self._head = HeadModel.template(DEMO_CHANNELS, grid=settings.grid)
        self._tour = MovingSource(
            mismatched_sphere_head(self._head),
            DEMO_SFREQ,
            settings.band,
            max(5.0, 2.5 * settings.window),
            SimulatedPerson,
        )
        self._stack.enter_context(simulated_amplifier(str(settings.stream), self._tour.volts))

    def on_attach(self, session: "Session") -> None:
        self._told = 0.0
        self._tour.begin(local_clock())  # however long compiling took, the first stop is seen

    def on_tick(self, now: float) -> None:
        if now - self._told >= 0.1:
            self._told = now
            self._publisher.send("truth", messages.truth(now, self._head, *self._tour.at(now)))


def run_demo(
    settings: Settings, publisher: Publisher, outputs: ValueOutputs, reach: str, duration: float | None
) -> None:
    own_input = dict.fromkeys(("preset", "labels", "pick", "unit", "sfreq", "montage", "forward"))
    settings = settings.model_copy(update=own_input | {"stream": f"alcmv-demo-{uuid.uuid4().hex[:4]}"})
    service = Service(settings, publisher, outputs, reach)
    with ExitStack() as stack:
        service.extensions.append(_Sitter(settings, publisher, stack))
        service.run(duration, from_attachment=True)
