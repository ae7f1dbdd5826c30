"""Neurofeedback: the reward rates of the shipped protocols on real recordings, with and without EMG."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream import Engine, HeadModel
from alcmv_stream.engine.config import load_settings
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Update
from pages import percent, table
from validation import people
from validation.people import PhysionetRun

SHIPPED = ("alpha-feedback", "smr-feedback", "theta-feedback", "coupling-feedback", "lba-feedback")
CLENCH_START = 25.0  # seconds
CLENCH_END = 45.0
TEMPLES = ("T7", "T8", "T9", "T10", "F7", "F8")


class FeedbackRun(NamedTuple):
    """One entry for each update."""

    t: Array
    reward: Array
    withheld: Array


def run_protocol(protocol: str, recording: PhysionetRun) -> FeedbackRun:
    """As `run` and `localize` do it: with no baseline, and counting from the first sample."""
    engine = Engine(HeadModel.template(recording.channels), recording.sfreq, load_settings(Path(protocol), {}))
    trainer = find_trainer(engine)
    rows = []

    def collect(update: Update, frame: Frame) -> None:
        assert trainer is not None
        assert update.feedback is not None
        rows.append((update.t, update.feedback.reward, trainer.withheld))

    engine.stages.append(collect)
    for chunk in np.array_split(recording.samples, 100):
        engine.process(chunk)
    return FeedbackRun(*map(np.array, zip(*rows, strict=True)))


def with_jaw_clench(recording: PhysionetRun, rms: float = 40e-6) -> PhysionetRun:
    """The recording's beginning, with noise from 10 Hz up at the temples, as from a clenched jaw."""
    start = round(CLENCH_START * recording.sfreq)
    stop = round(CLENCH_END * recording.sfreq)
    picks = [recording.channels.index(name) for name in TEMPLES]
    noise = np.random.default_rng(0).standard_normal((stop - start, len(picks)))
    sos = signal.butter(2, 10, "highpass", fs=recording.sfreq, output="sos")
    samples = recording.samples[:stop].copy()
    samples[start:, picks] += rms * signal.sosfilt(sos, noise, axis=0)
    return recording._replace(samples=samples)


def measure_rewards(data: Path) -> dict[str, str]:
    """The reward that the shipped protocols deliver on real recordings, and what added muscle earns."""
    paths = people.run_paths(data, "Not tuned on")
    rows = []
    for protocol in SHIPPED:
        rates = []
        withheld = []
        clench_rates = []
        for path in paths:
            recording = people.read_run(path, people.DEFAULT_AMPLIFIER)
            plain = run_protocol(protocol, recording)
            rates.append(plain.reward.mean())
            withheld.append((plain.withheld != "").mean())
            clenched = run_protocol(protocol, with_jaw_clench(recording))
            clench_rates.append(clenched.reward[clenched.t > CLENCH_START + 0.25].mean())
        rewarded = f"{percent(np.median(rates))} ({100 * min(rates):.0f} to {100 * max(rates):.0f})"
        worst = [people.median_and_worst(shares, np.max) for shares in (withheld, clench_rates)]
        rows.append([f"`{protocol}`", rewarded, *worst])
    return {"rewards": table(["Protocol", "Rewarded", "Withheld", "With a tight jaw"], rows)}
