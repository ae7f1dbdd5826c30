"""The whole service, as a process: latency through real LSL and ZeroMQ, its cost, and its start."""

import socket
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

from alcmv_stream.acquire.lsl.outlet import eeg_outlet
from alcmv_stream.acquire.stream import Header
from alcmv_stream.results import Array
from alcmv_stream.simulate.eeg import scene
from benchmarks.engine import GRIDS, head_of
from validation.trials import CAP_24, SFREQ

COMMAND = [sys.executable, "-m", "alcmv_stream"]


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def running(command: list[str], address: str) -> Iterator[tuple[psutil.Process, "zmq.Socket[bytes]"]]:
    """A process, and a subscriber to its sources."""
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with zmq.Context() as context, context.socket(zmq.SUB) as client, subprocess.Popen(command, **quiet) as child:
        client.linger, client.reconnect_ivl = 0, 20
        client.subscribe(b"sources ")
        client.connect(address)
        try:
            yield psutil.Process(child.pid), client
        finally:
            child.kill()


class Line:
    """A stream of its own, into the service or the relay, and out to a subscriber."""

    def __init__(self, stack: ExitStack, flags: list[str] | None) -> None:
        name, address = f"benchmark-{uuid.uuid4().hex[:6]}", free_address()
        self._outlet = eeg_outlet(Header(name, SFREQ, CAP_24, ("EEG",) * 24, ("uV",) * 24))
        self._samples, self._sent = 1e6 * scene(head_of(24, 5), [2000], 40).samples, 0
        relay = [sys.executable, str(Path(__file__).with_name("relay.py")), name, address]
        command = relay if flags is None else [*COMMAND, "run", "--stream", name, "--bind", address, *flags]
        self.started = time.perf_counter()
        self.process, self._client = stack.enter_context(running(command, address))

    def push(self, wait_ms: int) -> float | None:
        """Send one sample. The seconds until a subscriber has the message on it, if one comes that soon."""
        self._sent += 1
        self._outlet.push_sample(self._samples[self._sent % len(self._samples)], stamp := pylsl.local_clock())
        while self._client.poll(wait_ms):
            frame, now = self._client.recv(), pylsl.local_clock()
            if msgpack.unpackb(frame[8:])["t"] >= stamp or not wait_ms:
                return float(now - stamp)
        return None


def ticks(seconds: float, rate: float = SFREQ) -> Iterator[int]:
    start = time.perf_counter()
    for i in range(round(seconds * rate)):
        time.sleep(max(start + i / rate - time.perf_counter(), 0))
        yield i


def latencies(seconds: float) -> tuple[Array, Array]:
    """Of the service at cy = 1 and of the relay. Each gets 250 samples a second, half a period apart."""
    head_of(24, GRIDS[10_000])
    with ExitStack() as stack:
        lines = Line(stack, ["--cy", "1", "--grid", str(GRIDS[10_000])]), Line(stack, None)
        for i in ticks(9, 2 * SFREQ):
            lines[i % 2].push(0)
        found = np.array([lines[i % 2].push(200) or 0.2 for i in ticks(seconds, 2 * SFREQ)])
    return found[::2], found[1::2]


def cost(seconds: float) -> tuple[float, float, float]:
    """At default settings: seconds to the first sources, the share of a core, and the bytes held."""
    with ExitStack() as stack:
        line = Line(stack, [])
        next(i for i in ticks(60) if line.push(0))
        first = time.perf_counter() - line.started
        for i in ticks(3 + seconds):
            line.push(0)
            if i == 3 * SFREQ:
                line.process.cpu_percent()
        return first, line.process.cpu_percent() / 100, line.process.memory_info().rss


def seconds_of(*arguments: object) -> float:
    began = time.perf_counter()
    subprocess.run([*COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began


def localize_speed(seconds: int = 600) -> float:
    """Seconds of a 24-channel EDF per second of the whole command, to .jsonl."""
    samples = 1e6 * scene(head_of(24, 5), [2000], seconds).samples
    with tempfile.TemporaryDirectory() as folder:
        signals = [
            edfio.EdfSignal(x, SFREQ, label=name, physical_dimension="uV")
            for name, x in zip(CAP_24, samples.T, strict=True)
        ]
        edfio.Edf(signals).write(path := Path(folder) / "a.edf")
        return seconds / seconds_of("localize", path, "--out", path.with_suffix(".jsonl"))


def cold_demo() -> float:
    """Seconds to the demo's first source, with nothing compiled and no head model."""
    address = free_address()
    with tempfile.TemporaryDirectory() as folder:
        setting = f"import os; os.environ.update(NUMBA_CACHE_DIR={folder!r}, ALCMV_STREAM_CACHE={folder!r})"
        code = f"{setting}; from alcmv_stream.cli.main import main; main(['demo', '--bind', {address!r}])"
        began = time.perf_counter()
        with running([sys.executable, "-c", code], address) as (_, client):
            return time.perf_counter() - began if client.poll(180_000) else np.inf
