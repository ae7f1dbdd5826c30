"""Real processes, a real LSL amplifier, and a plain pyzmq client."""

import os
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path

import msgpack
import numpy as np
import pylsl
import zmq

from alcmv_stream import HeadModel
from alcmv_stream._utils import processes
from alcmv_stream.simulation.eeg import simulate_sources
from scripts.benchmarks.ports import free_address
from tests.support.devices import DEVICES
from tests.support.signals import HAND, voxel_at

COMMAND = [sys.executable, "-m", "alcmv_stream"]
PATIENCE = 90  # seconds; only a failing test waits this long


def unique(name="eeg"):
    return f"{name}-{uuid.uuid4().hex[:6]}"


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} never came"
        time.sleep(0.02)
    return result


def cli(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=200, **_in_utf8(options))


def _in_utf8(options):
    """On Windows a child would write to a pipe or a file in the system's code page."""
    return options | {"env": {"PYTHONIOENCODING": "utf-8", **options.get("env", os.environ)}}


class Process:
    """A command in the background, whose output can be read while it runs."""

    def __init__(self, *arguments, command=COMMAND, **options):
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # a grandchild may hold a file
        self._out, self._err = (Path(self._folder.name) / name for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.child = processes.start_child(
                [*command, *map(str, arguments)], stdout=out, stderr=err, **_in_utf8(options)
            )

    @property
    def stdout(self):
        return self._out.read_text(encoding="utf-8", errors="replace")

    @property
    def stderr(self):
        return self._err.read_text(encoding="utf-8", errors="replace")

    def wait(self):
        return self.child.wait(PATIENCE)

    def stop(self, how=None):
        """Ask it to end, as each system allows, or send it a POSIX signal. Gives the exit status."""
        if how is None:
            return processes.stop_child(self.child, PATIENCE)
        self.child.send_signal(how)
        return self.wait()

    def __enter__(self):
        return self

    def __exit__(self, failed, *_):
        self.child.kill()
        self.child.wait()
        log = self.stderr
        self._folder.cleanup()
        print(log)
        assert failed or "Traceback" not in log


class Client:
    """Keeps every message, by topic. It uses nothing of the package."""

    def __init__(self, address, topics=(b"",), watch=None):
        self._context = zmq.Context()
        self._watch = watch
        self._socket = self._context.socket(zmq.SUB)
        self._socket.rcvhwm = 0
        for topic in topics:
            self._socket.subscribe(topic)
        self._socket.connect(address)
        self.messages = []
        self.position = 0  # of the first message that `next` has not passed

    def take(self, milliseconds=0):
        while self._socket.poll(milliseconds):
            topic, body = self._socket.recv().split(b" ", 1)
            self.messages.append({"topic": topic.decode(), **msgpack.unpackb(body)})
            milliseconds = 0

    def of(self, topic, since=0):
        return [message for message in self.messages[since:] if message["topic"] == topic]

    def next(self, topic, test=lambda message: True, **fields):
        """The first fitting message that has not been passed over by an earlier call."""
        deadline = time.monotonic() + PATIENCE
        while True:
            while self.position < len(self.messages):
                message = self.messages[self.position]
                self.position += 1
                if message["topic"] == topic and fields.items() <= message.items() and test(message):
                    return message
            assert time.monotonic() < deadline, f"no {topic} with {fields}; last status: {self.of('status')[-1:]}"
            ended = self._watch is not None and self._watch.child.poll() is not None
            self.take(500 if ended else 100)
            assert not ended or self.position < len(self.messages), "the service has ended"

    def warm(self, n=25):
        return [self.next("sources", warm=True, artifact=False) for _ in range(n)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.destroy(linger=0)


class Service(Process):
    """`run`, with a client."""

    def __init__(self, *arguments, address=None, **options):
        self.address = address or free_address()
        super().__init__("run", "--bind", self.address, *arguments, **options)
        self.client = Client(self.address, watch=self)

    def __exit__(self, *failure):
        self.client.__exit__()
        super().__exit__(*failure)


def volts_for(device, place=HAND, seconds=12, snr=3):
    head = HeadModel.template(device.electrodes)
    return simulate_sources(head, [voxel_at(head, place)], seconds, device.sfreq, snr=snr).samples


class Amplifier:
    """Sends `volts` round and round as `device` would. Its attributes may be changed while it does."""

    def __init__(self, name=None, device=DEVICES["smarting-24"], volts=None, rate=None, source_id=None):
        self.name = name or unique()
        self.device = device
        self.volts = volts_for(device) if volts is None else volts
        self.paused = False
        self.shift = 0.0
        self.sent = 0
        self._rate = rate or device.sfreq
        self._outlet = pylsl.StreamOutlet(device.info(self.name, source_id or unique()))
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._send)
        self._thread.start()

    def _send(self):
        start = pylsl.local_clock()
        burst = self.device.burst
        while not self._done.wait(0.01):
            n = int((pylsl.local_clock() - start) * self._rate) // burst * burst - self.sent
            if n and not self.paused:
                index = self.sent + np.arange(n)
                stamps = self.device.stamps(start, self.sent, n) + index * (1 / self._rate - 1 / self.device.sfreq)
                samples = self.device.send(self.volts[index % len(self.volts)], self.sent)
                self._outlet.push_chunk(samples, (stamps + self.shift).tolist())
            self.sent += n

    def close(self):
        self._done.set()
        self._thread.join()
        self._outlet = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def error(messages, place=HAND):
    """The median distance of the strongest source from a place."""
    return np.median([np.linalg.norm(np.subtract(message["sources"][0]["mni_mm"], place)) for message in messages])


def flags(settings):
    return [part for key, value in settings.items() for part in (f"--{key}", value)]
