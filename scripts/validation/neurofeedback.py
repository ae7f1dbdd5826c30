"""The reward that the installed protocols deliver on real recordings, and what added muscle earns."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream import Engine, HeadModel
from alcmv_stream.engine.config import load_settings
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from pages import percent, table
from validation import people
from validation.people import AmplifierSetup, PhysionetRun
from validation.trials import SFREQ, run_engine, true_head

# JOINED validation.feedback
# Rewards for a source inside a region, while one twice as strong is active 5 cm or more away.


RADIUS = 20.0  # mm
# seconds: the distractor starts, the target starts, the trial ends
REST = 20.0
ONSET = 28.0
END = 36.0
PROTOCOLS: dict[str, dict[str, Any]] = {
    "`source`": {"feedback": {"protocol": "source"}},
    "`source`, `--window 1`": {"feedback": {"protocol": "source"}, "window": 1},
    "`zscore`, threshold 3": {"feedback": {"protocol": "zscore", "threshold": 3}, "baseline": REST - 1},
}


class RewardRates(NamedTuple):
    hits: float  # of the updates from 2 s after the onset
    false: float  # of the updates with the distractor alone
    delays: list[float]


def simulated_reward_rates(count: int, **settings: Any) -> RewardRates:
    hits = []
    false = []
    delays = []
    for seed in range(count):
        head = true_head(True, seed % 4)
        rng = np.random.default_rng([seed, 6])
        target = int(rng.integers(head.n_voxels))
        far = np.linalg.norm(head.positions_mm - head.positions_mm[target], axis=1) >= 50
        voxels = [target, int(rng.choice(np.flatnonzero(far)))]
        made = simulate_sources(head, voxels, END, SFREQ, seed=seed)
        simulator = EegSimulator(head, SFREQ)
        t = np.arange(len(made.samples)) / SFREQ
        for i, strength in enumerate((1.0 * (t >= ONSET), 2.0 * (t >= REST))):
            pattern = simulator.dipole(voxels[i], made.orientations[i])
            made.samples[:] += 1e-9 * np.outer((strength - 1) * made.courses[i], pattern)
        region = {"mni_mm": head.positions_mm[target].tolist(), "radius": RADIUS}
        updates = run_engine(made.samples, regions=[region], cy=10, **settings)
        times, rewards = np.array([(u.t, u.feedback.reward) for u in updates if u.feedback]).T
        hits.append(rewards[times >= ONSET + 2].mean())
        false.append(rewards[(times >= REST) & (times < ONSET)].mean())
        delays += list(times[(times >= ONSET) & (rewards > 0)][:1] - ONSET)
    return RewardRates(float(np.mean(hits)), float(np.mean(false)), delays)


def measure_feedback(count: int) -> dict[str, str]:
    rows = []
    for name, settings in PROTOCOLS.items():
        hits, false, delays = simulated_reward_rates(count // 2, **settings)
        rows.append(
            [name, percent(hits, 1), percent(false, 1), *(f"{d:.2f} s" for d in np.percentile(delays, (50, 90)))]
        )
    return {
        "feedback": table(["Protocol", "Hits", "False rewards", "Onset to reward, median", "90th percentile"], rows)
    }


# JOINED validation.rewards
# The reward that the installed protocols deliver on real recordings, and what added muscle earns.


CASES = (
    ("alpha-feedback", 24),
    ("alpha-feedback", 64),
    ("smr-feedback", 24),
    ("theta-feedback", 24),
    ("lba-feedback", 24),
)
CLENCH = 25.0, 45.0  # seconds


class FeedbackRun(NamedTuple):
    t: Array
    reward: Array
    withheld: Array


def run_protocol(protocol: str, recording: PhysionetRun) -> FeedbackRun:
    """As `run` and `localize` do it: with no baseline, and counting from the first sample."""
    engine = Engine(HeadModel.template(recording.channels), recording.sfreq, load_settings(Path(protocol), {}))
    trainer = find_trainer(engine)
    rows = []
    assert trainer is not None
    engine.stages.append(
        lambda update, _: rows.append((update.t, bool(update.feedback and update.feedback.reward), trainer.withheld))
    )
    for piece in np.array_split(recording.samples, 100):
        engine.process(piece)
    return FeedbackRun(*map(np.array, zip(*rows, strict=True)))


def with_jaw_clench(recording: PhysionetRun, rms: float = 40e-6) -> PhysionetRun:
    """Its beginning, with noise from 10 Hz up at the temples, as from a jaw that is held tight."""
    samples = recording.samples[: round(CLENCH[1] * recording.sfreq)].copy()
    sfreq = recording.sfreq
    during = slice(*(round(t * sfreq) for t in CLENCH))
    columns = [recording.channels.index(name) for name in ("T7", "T8", "T9", "T10", "F7", "F8")]
    noise = np.random.default_rng(0).standard_normal((during.stop - during.start, len(columns)))
    samples[during, columns] += rms * signal.sosfilt(signal.butter(2, 10, "highpass", fs=sfreq, output="sos"), noise, 0)
    return recording._replace(samples=samples)


def measure_rewards(data: Path) -> dict[str, str]:
    rows = []
    for protocol, electrodes in CASES:
        for group in people.GROUPS:
            rates = []
            withheld = []
            earned = []
            for path in people.run_paths(data, group):
                recording = people.read_run(path, AmplifierSetup(electrodes))
                plain = run_protocol(protocol, recording)
                rates.append(plain.reward.mean())
                withheld.append((plain.withheld != "").mean())
                if electrodes == 24:
                    tight = run_protocol(protocol, with_jaw_clench(recording))
                    earned.append(tight.reward[tight.t > CLENCH[0] + 0.25].mean())
            spread = f"{percent(np.median(rates))} ({100 * min(rates):.0f} to {100 * max(rates):.0f})"
            muscle = people.median_and_worst(earned, np.max) if earned else ""
            rows.append([f"`{protocol}`", electrodes, group, spread, people.median_and_worst(withheld, np.max), muscle])
    return {"rewards": table(["Protocol", "Electrodes", "People", "Rewarded", "Withheld", "With a tight jaw"], rows)}
