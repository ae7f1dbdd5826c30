"""The whole service, as a process: latency through real LSL and ZeroMQ, its cost, and its start.

In the folder `scripts`, `python -m benchmarks.service RECORDING` prints the latencies alone, idle and busy.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import edfio
import msgpack
import numpy as np
import psutil
import pylsl
import zmq

from alcmv_stream import Settings
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.lsl import library
from alcmv_stream.io.lsl.outlet import eeg_outlet
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import simulate_sources
from benchmarks.engine import GRIDS, head_of
from benchmarks.ports import free_address
from validation import CAP_24, people
from validation.trials import SFREQ

COMMAND = [sys.executable, "-m", "alcmv_stream"]
_SETTLING = 4.0  # seconds of signal that are not counted, in which the window fills


class Signal(NamedTuple):
    header: StreamHeader
    microvolts: Array


def signal_of(recording: Path | None) -> Signal:
    """The 24-channel subset of a recording, at its own rate, or else a simulated signal."""
    if recording is None:
        names = CAP_24
        sfreq = SFREQ
        volts = simulate_sources(head_of(24, 5), [2000], 40).samples
    else:
        opened = open_recording(recording, settings := Settings(pick=CAP_24))
        selection = select_channels(opened.header, settings)
        names = selection.names
        sfreq = selection.sfreq
        scale = VoltageScaler(opened.header, selection, settings)
        volts = np.vstack([scale(chunk.samples) for chunk in opened.chunks()])
    return Signal(StreamHeader("", sfreq, names, ("EEG",) * 24, ("uV",) * 24), 1e6 * volts[volts.any(axis=1)])


def at_250_hz(recording: Path) -> Signal:
    header = StreamHeader("", SFREQ, CAP_24, ("EEG",) * 24, ("uV",) * 24)
    return Signal(header, 1e6 * people.read_run(recording, people.AmplifierSetup(24, SFREQ)).samples)


@contextmanager
def busy_cores() -> Iterator[None]:
    """Within the block, a program of ordinary priority keeps each core busy, as a game may."""
    with ExitStack() as stack:
        for _ in range(os.cpu_count() or 1):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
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


class Line:
    """A stream of its own, into the service or the relay, and out to a subscriber."""

    def __init__(self, stack: ExitStack, signal: Signal, flags: list[str] | None) -> None:
        name = f"benchmark-{uuid.uuid4().hex[:6]}"
        address = free_address()
        self._outlet = eeg_outlet(replace(signal.header, name=name))
        self._samples = signal.microvolts
        self._sent = 0
        relay = [sys.executable, str(Path(__file__).with_name("relay.py")), name, address]
        command = relay if flags is None else [*COMMAND, "run", "--stream", name, "--bind", address, *flags]
        self.started = time.perf_counter()
        self.process, self._client = stack.enter_context(running(command, address))

    def push(self, wait_ms: int) -> float | None:
        """Send one sample. The seconds until a subscriber has the message on it, if one comes that soon."""
        self._sent += 1
        self._outlet.push_sample(self._samples[self._sent % len(self._samples)], stamp := pylsl.local_clock())
        while self._client.poll(wait_ms):
            frame = self._client.recv()
            now = pylsl.local_clock()
            if msgpack.unpackb(frame[8:])["t"] >= stamp or not wait_ms:
                return float(now - stamp)
        return None


def ticks(seconds: float, rate: float = SFREQ) -> Iterator[int]:
    start = time.perf_counter()
    for i in range(round(seconds * rate)):
        time.sleep(max(start + i / rate - time.perf_counter(), 0))
        yield i


def latencies(seconds: float, recording: Path | None = None, busy: bool = False) -> tuple[Array, Array]:
    """Of the service at cy = 1 and of the relay. Each gets one sample at a time, half a period after the other."""
    signal = signal_of(recording)
    rate = 2 * signal.header.sfreq
    with ExitStack() as stack:
        lines = Line(stack, signal, ["--cy", "1", "--grid", str(GRIDS[10_000])]), Line(stack, signal, None)
        silent = {0, 1}
        for i in ticks(180, rate):
            if lines[i % 2].push(0):
                silent.discard(i % 2)
            if not silent:
                break
        else:
            raise TimeoutError("The service or the relay sent nothing.")
        if busy:
            stack.enter_context(busy_cores())
        found = np.array([lines[i % 2].push(200) or 0.2 for i in ticks(_SETTLING + seconds, rate)])
    return found[::2][round(_SETTLING * rate / 2) :], found[1::2][round(_SETTLING * rate / 2) :]


def cost(seconds: float, recording: Path) -> tuple[float, float, float]:
    """At default settings: seconds to the first sources, the share of a core, and the bytes held."""
    with ExitStack() as stack:
        line = Line(stack, at_250_hz(recording), [])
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


def localize_speeds(recordings: list[Path], endings: tuple[str, ...]) -> list[float]:
    """Seconds of signal per second of the whole command, for these runs joined in one 24-channel EDF at 250 Hz."""
    samples = np.vstack([at_250_hz(path).microvolts for path in recordings])
    seconds = int(len(samples) // SFREQ)
    samples = samples[: round(seconds * SFREQ)]
    with tempfile.TemporaryDirectory() as folder:
        signals = [
            edfio.EdfSignal(x, SFREQ, label=name, physical_dimension="uV")
            for name, x in zip(CAP_24, samples.T, strict=True)
        ]
        edfio.Edf(signals).write(path := Path(folder) / "a.edf")
        return [seconds / seconds_of("localize", path, "--out", path.with_suffix(ending)) for ending in endings]


def cold_demo() -> float:
    """Seconds to the demo's first source, with nothing compiled and no head model."""
    address = free_address()
    with tempfile.TemporaryDirectory() as folder:
        setting = f"import os; os.environ.update(NUMBA_CACHE_DIR={folder!r}, ALCMV_STREAM_CACHE={folder!r})"
        code = f"{setting}; from alcmv_stream.cli.main import main; main(['demo', '--bind', {address!r}])"
        began = time.perf_counter()
        with running([sys.executable, "-c", code], address) as (_, client):
            return time.perf_counter() - began if client.poll(180_000) else np.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recording", type=Path, nargs="?", help="with the 24-channel cap; by default a simulation")
    parser.add_argument("--seconds", type=float, default=60.0)
    args = parser.parse_args()
    library.load_liblsl()
    for load in ("idle", "busy"):
        pair = latencies(args.seconds, args.recording, load == "busy")
        ours, relay = (1000 * np.percentile(each, (50, 99)) for each in pair)
        for rank, a, b in zip(("median", "p99"), ours, relay, strict=True):
            print(f"{load}, {rank}: the service {a:.2f} ms, the relay {b:.2f} ms, {a / b:.2f} times", flush=True)
