"""Neurofeedback: how specific the rewards are in simulations, and their rates on real recordings."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream import Engine, HeadModel
from alcmv_stream.engine.config import load_settings
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Update
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from pages import percent, table
from validation import people
from validation.people import PhysionetRun
from validation.trials import SFREQ, run_engine, true_head

# Simulations: a target source inside the region, and a distractor of twice its amplitude elsewhere
RADIUS = 20.0  # mm, of the region
MIN_DISTANCE = 50.0  # mm, between the two sources
DISTRACTOR_ONSET = 20.0  # seconds
TARGET_ONSET = 28.0
END = 36.0
PROTOCOLS: dict[str, dict[str, Any]] = {
    "`source`": {"feedback": {"protocol": "source"}},
    "`source`, `--window 1`": {"feedback": {"protocol": "source"}, "window": 1},
    "`zscore`, threshold 3": {"feedback": {"protocol": "zscore", "threshold": 3}, "baseline": DISTRACTOR_ONSET - 1},
}

# Real recordings: the shipped protocols
SHIPPED = ("alpha-feedback", "smr-feedback", "theta-feedback", "coupling-feedback", "lba-feedback")
CLENCH_START = 25.0  # seconds
CLENCH_END = 45.0
TEMPLES = ("T7", "T8", "T9", "T10", "F7", "F8")


class RewardRates(NamedTuple):
    hits: float  # share of the updates from 2 s after the target's onset
    false: float  # share of the updates with the distractor alone
    delays: list[float]  # seconds from the onset to the first reward


def simulated_reward_rates(n_trials: int, **settings: Any) -> RewardRates:
    hit_rates = []
    false_rates = []
    delays = []
    for seed in range(n_trials):
        head = true_head(True, seed % 4)
        rng = np.random.default_rng([seed, 6])
        target = int(rng.integers(head.n_voxels))
        far = np.linalg.norm(head.positions_mm - head.positions_mm[target], axis=1) >= MIN_DISTANCE
        voxels = [target, int(rng.choice(np.flatnonzero(far)))]
        simulated = simulate_sources(head, voxels, END, SFREQ, seed=seed)
        simulator = EegSimulator(head, SFREQ)
        t = np.arange(len(simulated.samples)) / SFREQ
        for source, gain in enumerate((1.0 * (t >= TARGET_ONSET), 2.0 * (t >= DISTRACTOR_ONSET))):
            pattern = simulator.dipole(voxels[source], simulated.orientations[source])
            simulated.samples[:] += 1e-9 * np.outer((gain - 1) * simulated.courses[source], pattern)

        region = {"mni_mm": head.positions_mm[target].tolist(), "radius": RADIUS}
        updates = run_engine(simulated.samples, regions=[region], cy=10, **settings)
        times, rewards = np.array([(update.t, update.feedback.reward) for update in updates if update.feedback]).T
        hit_rates.append(rewards[times >= TARGET_ONSET + 2].mean())
        false_rates.append(rewards[(times >= DISTRACTOR_ONSET) & (times < TARGET_ONSET)].mean())
        delays += list(times[(times >= TARGET_ONSET) & (rewards > 0)][:1] - TARGET_ONSET)
    return RewardRates(float(np.mean(hit_rates)), float(np.mean(false_rates)), delays)


def measure_feedback(count: int) -> dict[str, str]:
    """Rewards for a source inside a region, while one twice as strong is active 5 cm or more away."""
    rows = []
    for name, settings in PROTOCOLS.items():
        rates = simulated_reward_rates(count // 2, **settings)
        delays = [f"{delay:.2f} s" for delay in np.percentile(rates.delays, (50, 90))]
        rows.append([name, percent(rates.hits, 1), percent(rates.false, 1), *delays])
    headings = ["Protocol", "Hits", "False rewards", "Onset to reward, median", "90th percentile"]
    return {"feedback": table(headings, rows)}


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
