"""The whole service, as a process: latency through real LSL and ZeroMQ, its cost, and its start."""

import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import edfio
import msgpack
import numpy as np
import psutil
import pylsl
import zmq

from alcmv_stream.io.lsl.outlet import eeg_outlet
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.results import Array
from benchmarks.engine import GRIDS, SFREQ, load_eeg
from benchmarks.ports import free_address
from validation import CAP_24

COMMAND = [sys.executable, "-m", "alcmv_stream"]
_SETTLING = 4.0  # seconds of signal that are not counted, in which the window fills
_TIMEOUT_MS = 200  # a message that takes longer counts as this late


def microvolts(recording: Path | None, seconds: float = 120.0) -> Array:
    """The 24-channel subset of a PhysioNet run at 250 Hz, or else a simulated person."""
    return 1e6 * load_eeg(recording, len(CAP_24), seconds)[1]


def stream_header(name: str) -> StreamHeader:
    return StreamHeader(name, SFREQ, CAP_24, ("EEG",) * len(CAP_24), ("uV",) * len(CAP_24))


@contextmanager
def busy_cores() -> Iterator[None]:
    """Within the block, a program of ordinary priority keeps each core busy, as a game may."""
    with ExitStack() as stack:
        for _ in range(os.cpu_count() or 1):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(spinner.kill)
        yield


@contextmanager
def running(command: list[str], address: str) -> Iterator[tuple[psutil.Process, "zmq.Socket[bytes]"]]:
    """A process, and a subscriber to its sources."""
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with zmq.Context() as context, context.socket(zmq.SUB) as client, subprocess.Popen(command, **quiet) as child:
        client.linger = 0
        client.reconnect_ivl = 20
        client.subscribe(b"sources ")
        client.connect(address)
        try:
            yield psutil.Process(child.pid), client
        finally:
            child.kill()


class RoundTrip:
    """A stream of its own, into the service or the relay, and out to a subscriber. No `flags` means the relay."""

    def __init__(self, stack: ExitStack, samples: Array, flags: list[str] | None) -> None:
        name = f"benchmark-{uuid.uuid4().hex[:6]}"
        address = free_address()
        self._outlet = eeg_outlet(stream_header(name))
        self._samples = samples
        self._sent = 0
        relay = [sys.executable, str(Path(__file__).with_name("relay.py")), name, address]
        command = relay if flags is None else [*COMMAND, "run", "--stream", name, "--bind", address, *flags]
        self.started = time.perf_counter()
        self.process, self._client = stack.enter_context(running(command, address))

    def push(self, wait_ms: int) -> float | None:
        """Send one sample. The seconds until a subscriber has the message on it, if one comes that soon."""
        self._sent += 1
        stamp = pylsl.local_clock()
        self._outlet.push_sample(self._samples[self._sent % len(self._samples)], stamp)
        while self._client.poll(wait_ms):
            frame = self._client.recv()
            now = pylsl.local_clock()
            if msgpack.unpackb(frame[8:])["t"] >= stamp or not wait_ms:
                return float(now - stamp)
        return None


def ticks(seconds: float, rate: float = SFREQ) -> Iterator[int]:
    """Count at a steady rate, in real time."""
    start = time.perf_counter()
    for i in range(round(seconds * rate)):
        time.sleep(max(start + i / rate - time.perf_counter(), 0))
        yield i


def latencies(seconds: float, recording: Path | None = None, busy: bool = False) -> tuple[Array, Array]:
    """Of the service at cy = 1 and of the relay. Each gets one sample at a time, half a period after the other."""
    samples = microvolts(recording)
    rate = 2 * SFREQ
    with ExitStack() as stack:
        service = RoundTrip(stack, samples, ["--cy", "1", "--grid", str(GRIDS[10_000])])
        trips = service, RoundTrip(stack, samples, None)
        silent = {0, 1}
        for i in ticks(180, rate):
            if trips[i % 2].push(0):
                silent.discard(i % 2)
            if not silent:
                break
        else:
            raise TimeoutError("The service or the relay sent nothing.")
        if busy:
            stack.enter_context(busy_cores())
        taken = [trips[i % 2].push(_TIMEOUT_MS) or _TIMEOUT_MS / 1000 for i in ticks(_SETTLING + seconds, rate)]
    settled = np.array(taken[2 * round(_SETTLING * SFREQ) :])
    return settled[::2], settled[1::2]


def cost(seconds: float, recording: Path | None) -> tuple[float, float, float]:
    """At default settings: seconds to the first sources, the share of a core, and the bytes held."""
    with ExitStack() as stack:
        trip = RoundTrip(stack, microvolts(recording), [])
        next(i for i in ticks(60) if trip.push(0))
        first = time.perf_counter() - trip.started
        for i in ticks(3 + seconds):
            trip.push(0)
            if i == 3 * SFREQ:
                trip.process.cpu_percent()
        return first, trip.process.cpu_percent() / 100, trip.process.memory_info().rss


def command_seconds(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([*COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def localize_speeds(recordings: list[Path | None], endings: tuple[str, ...]) -> list[float]:
    """Seconds of signal per second of the whole command, for these runs joined in one 24-channel EDF at 250 Hz."""
    samples = np.vstack([microvolts(path) for path in recordings])
    seconds = int(len(samples) // SFREQ)
    samples = samples[: round(seconds * SFREQ)]
    with tempfile.TemporaryDirectory() as folder:
        signals = [
            edfio.EdfSignal(x, SFREQ, label=name, physical_dimension="uV")
            for name, x in zip(CAP_24, samples.T, strict=True)
        ]
        path = Path(folder) / "a.edf"
        edfio.Edf(signals).write(path)
        return [seconds / command_seconds("localize", path, "--out", path.with_suffix(ending)) for ending in endings]


def cold_demo() -> float:
    """Seconds to the demo's first source, with nothing compiled and no head model."""
    address = free_address()
    with tempfile.TemporaryDirectory() as folder:
        setting = f"import os; os.environ.update(NUMBA_CACHE_DIR={folder!r}, ALCMV_STREAM_CACHE={folder!r})"
        code = f"{setting}; from alcmv_stream.cli.main import main; main(['demo', '--bind', {address!r}])"
        began = time.perf_counter()
        with running([sys.executable, "-c", code], address) as (_, client):
            return time.perf_counter() - began if client.poll(180_000) else np.inf
