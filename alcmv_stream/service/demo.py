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
_BLOCK_SAMPLES = 25  # simulated at once
_TRUTH_INTERVAL_S = 0.1
_MIN_STAY_S = 5.0  # of the source at each place
_MIN_STAY_WINDOWS = 2.5  # the same, in covariance windows


@contextmanager
def simulated_amplifier(name: str, volts: Callable[[int, float], Array]) -> Iterator[None]:
    """Stream, from a thread, the next n samples that `volts(n, time of the first)` gives."""
    n_channels = len(DEMO_CHANNELS)
    header = StreamHeader(name, DEMO_SFREQ, DEMO_CHANNELS, ("EEG",) * n_channels, ("microvolts",) * n_channels)
    outlet = eeg_outlet(header)

    def send(done: threading.Event) -> None:
        start = local_clock()
        while not done.is_set():
            start = max(start, local_clock() - 1)  # after a suspension, go on from the present
            microvolts = 1e6 * volts(_BLOCK_SAMPLES, start)
            stamps = start + np.arange(_BLOCK_SAMPLES) / DEMO_SFREQ
            for _ in push_on_time(outlet, microvolts, stamps):
                pass
            start += _BLOCK_SAMPLES / DEMO_SFREQ

    with background_thread("amplifier", send):
        yield


class _DemoSubject(ServiceExtension):
    """The simulated person in the cap. It publishes where their source really is."""

    def __init__(self, settings: Settings, publisher: Publisher, stack: ExitStack) -> None:
        self._settings = settings
        self._publisher = publisher
        self._stack = stack
        self._truth_sent_at = math.inf

    def prepare(self) -> None:
        # Imported here, so that the second they take to load overlaps with the compiling in other processes.
        from alcmv_stream.forward.head_model import HeadModel
        from alcmv_stream.simulation.eeg import MovingSource, realistic_head
        from alcmv_stream.simulation.person import SimulatedPerson

        settings = self._settings
        self._head = HeadModel.template(DEMO_CHANNELS, grid=settings.grid)
        self._source = MovingSource(
            realistic_head(self._head),
            DEMO_SFREQ,
            settings.band,
            max(_MIN_STAY_S, _MIN_STAY_WINDOWS * settings.window),
            SimulatedPerson,
        )
        self._stack.enter_context(simulated_amplifier(str(settings.stream), self._source.volts))

    def on_attach(self, session: "Session") -> None:
        self._truth_sent_at = 0.0
        self._source.begin(local_clock())  # however long compiling took, the source's first place is seen

    def on_tick(self, now: float) -> None:
        if now - self._truth_sent_at >= _TRUTH_INTERVAL_S:
            self._truth_sent_at = now
            self._publisher.send("truth", messages.truth(now, self._head, *self._source.at(now)))


@contextmanager
def demo_service(settings: Settings, publisher: Publisher, outputs: ValueOutputs, scope: str) -> Iterator[Service]:
    """A service, not yet running, with a simulated amplifier. The settings that describe a real one are ignored."""
    no_input_settings = dict.fromkeys(("preset", "labels", "pick", "unit", "sfreq", "montage", "forward"))
    settings = settings.model_copy(update=no_input_settings | {"stream": f"alcmv-demo-{uuid.uuid4().hex[:4]}"})
    service = Service(settings, publisher, outputs, scope)
    with ExitStack() as stack:
        service.extensions.append(_DemoSubject(settings, publisher, stack))
        yield service
