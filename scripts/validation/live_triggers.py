"""Phase triggers in real time: from an LSL outlet, through the service and ZeroMQ, to a subscriber."""

import itertools
import subprocess
import tempfile
import uuid
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pylsl

from alcmv_stream import Subscriber
from alcmv_stream._utils.processes import python_module_command
from alcmv_stream.io.lsl.outlet import eeg_outlet
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.results import Array
from benchmarks.ports import free_address
from pages import percent, table
from validation import CAP_24
from validation.regions import GROUP, circular_sd_and_bias
from validation.rhythm_scenes import SECONDS, SFREQ, RhythmScene, rhythm_scenes

_N_SCENES = 2
_CHUNKS = (1, 16)  # samples that the amplifier sends at once
_PATIENCE_S = 180  # for the service to start and to learn the rhythm


class LiveRun(NamedTuple):
    phases: Array  # radians of the true rhythm, when a subscriber that waits for each trigger's time can act
    notices: Array  # seconds from each trigger's arrival to its time
    n_late: int  # that the service dropped


def play(scene: RhythmScene, chunk: int) -> LiveRun:
    """Stream a scene round and round, and collect one round of triggers from the moment that they are armed."""
    name = f"triggers-{uuid.uuid4().hex[:6]}"
    address = free_address()
    outlet = eeg_outlet(StreamHeader(name, SFREQ, CAP_24, ("EEG",) * len(CAP_24), ("uV",) * len(CAP_24)))
    microvolts = (1e6 * scene.samples(1)).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "trigger.toml"
        config.write_text(f'band = "alpha"\nregions = ["{scene.region()}"]\n[trigger]\n', encoding="utf-8")
        command = [*python_module_command("alcmv_stream"), "run", "--config", str(config)]
        command += ["--stream", name, "--bind", address]
        with (
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as service,
            Subscriber(address, ["trigger", "status"]) as subscriber,
        ):
            try:
                start, arrivals, n_late = _stream(outlet, microvolts, chunk, subscriber)
            finally:
                service.kill()
    due, arrived = np.reshape(arrivals, (-1, 2)).T
    truth = scene.waveforms[0]
    at = (np.maximum(due, arrived) - start) * SFREQ
    return LiveRun(np.angle(np.interp(at, np.arange(len(truth)), truth, period=len(truth))), due - arrived, n_late)


def _stream(
    outlet: pylsl.StreamOutlet, microvolts: Array, chunk: int, subscriber: Subscriber
) -> tuple[float, list[tuple[float, float]], int]:
    """The time of the first sample, each trigger's time and arrival, and the number that were dropped meanwhile."""
    start = pylsl.local_clock()
    end = start + _PATIENCE_S
    arrivals = []
    late_counts: list[int] = []
    sent = 0
    while pylsl.local_clock() < end:
        indices = sent + np.arange(chunk)
        stamps = start + indices / SFREQ
        while (wait := stamps[-1] - pylsl.local_clock()) > 0:
            message = subscriber.receive(wait)
            if message and message.topic == "trigger" and late_counts:
                arrivals.append((message.t, pylsl.local_clock()))
            trigger = message.get("trigger") if message and message.topic == "status" else None
            if trigger and (late_counts or trigger["fired"] + trigger["late"]):
                end = end if late_counts else pylsl.local_clock() + SECONDS
                late_counts.append(trigger["late"])
        outlet.push_chunk(microvolts[indices % len(microvolts)], stamps.tolist())
        sent += chunk
    if not late_counts:
        raise TimeoutError("The service announced no trigger.")
    return start, arrivals, late_counts[-1] - late_counts[0]


def measure_live_triggers(data: Path) -> dict[str, str]:
    """The phase at a subscriber, through real LSL and ZeroMQ. It takes four minutes, and wants a quiet machine."""
    scenes = list(itertools.islice(rhythm_scenes(data, GROUP, 1), _N_SCENES))
    rows = []
    for chunk in _CHUNKS:
        runs = [play(scene, chunk) for scene in scenes]
        opposite = [np.cos(run.phases).mean() < 0 for run in runs]
        phases = np.concatenate([run.phases + np.pi * flip for run, flip in zip(runs, opposite, strict=True)])
        notices = np.concatenate([run.notices for run in runs])
        n_late = sum(run.n_late for run in runs)
        sd, bias = circular_sd_and_bias(phases)
        per_minute = 60 * len(phases) / (SECONDS * len(runs))
        cells = f"{per_minute:.0f}", f"{sd:.0f}, {bias:.0f}", f"{1000 * np.median(notices):.0f} ms"
        late = percent(n_late / (n_late + len(phases)))
        rows.append([f"{1000 * chunk / SFREQ:.0f} ms", *cells, late, sum(opposite)])
    heading = ["Chunks", "A minute", "SD, bias, °", "Median notice", "Late", "Opposite pole"]
    return {"live-triggers": table(heading, rows)}
