"""Feed the engine hours of samples with seeded random faults, as fast as it goes, and check what comes out.

python scripts/soak.py [--hours 8] [--seed 0]
"""

import argparse
import math
import os
import sys
import time
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import psutil

from alcmv_stream import Engine, Settings
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import MovingSource
from validation.trials import SFREQ, ReferenceFilter, reference_beamformer, template_head

STRETCH_S = 12  # each holds one fault or none, in its first half
SETTINGS = Settings.model_validate({"regions": ["precentral-lh"], "feedback": {"protocol": "percentile"}})


def add_fault(samples: Array, faults: FaultSimulator, rng: np.random.Generator) -> str:
    """Add a random fault in place, and return its kind. A gap is left to the caller."""
    kind = str(rng.choice([*faults.transient, *faults.persistent, "mains", "level", "gap", "none"]))
    start = int(rng.integers(len(samples) // 6))
    stretch = samples[start : start + int(rng.integers(250, 1000))]
    if kind in faults.transient:
        fault, seconds = faults.transient[kind]
        fault(stretch[: round(seconds * SFREQ)])
    elif kind in faults.persistent:
        faults.persistent[kind](stretch, int(rng.integers(samples.shape[1])))
    elif kind == "mains":
        faults.mains(stretch, rng.choice([50, 60]))
    elif kind == "level":
        stretch *= 10.0 ** rng.uniform(-2, 2)
    return kind


def is_finite(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(is_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or math.isfinite(value)


def errors_against_direct(engine: Engine, samples: Array) -> tuple[float, float]:
    """After these clean samples: the relative errors of the time courses and of the map, against a fresh fit."""
    engine.keep_maps = True
    engine.process(samples[: -engine.cy])
    (update,) = engine.process(samples[-engine.cy :])
    window = ReferenceFilter(engine)(samples)[-500:]
    fresh = reference_beamformer(engine, window)
    courses = np.array([window @ fresh.weights[source.voxel] for source in update.sources])
    errors = np.abs([source.moment_nam for source in update.sources]) - np.abs(courses[:, -engine.cy :])
    map_error = np.abs(update.activity - fresh.scores).max() / fresh.scores.max()
    return np.abs(errors / courses.std(axis=1)[:, None]).max(), map_error


def soak(hours: float, seed: int) -> dict[str, bool]:
    head = template_head()
    rng = np.random.default_rng(seed)
    engine = Engine(head, SFREQ, SETTINGS)
    moving_source = MovingSource(head, SFREQ, (8, 13), STRETCH_S)
    faults = FaultSimulator(head, SFREQ, seed)
    n_stretches = max(round(hours * 3600 / STRETCH_S), 8)
    began = time.perf_counter()
    kinds = Counter[str]()
    memory = []
    all_finite = True
    n_lost = 0
    for i in range(n_stretches):
        samples = moving_source.volts(round(STRETCH_S * SFREQ), i * STRETCH_S)
        kind = add_fault(samples, faults, rng)
        kinds[kind] += 1
        if kind == "gap":
            engine.gap(rng.exponential(1))
        cuts = np.sort(rng.integers(len(samples), size=40))
        updates = [update for chunk in np.split(samples, cuts) for update in engine.process(chunk)]
        all_finite &= all(is_finite(messages.of_update(update, 0)) for update in updates)
        last = updates[-1]
        true = head.positions_mm[moving_source.at(i * STRETCH_S + 1)[0]]
        n_lost += not (last.warm and not engine.bad_channels and math.dist(last.sources[0].mni_mm, true) < 25)
        memory.append(psutil.Process().memory_info().rss / 1e6)
    speed = n_stretches * STRETCH_S / (time.perf_counter() - began)

    course_error, map_error = errors_against_direct(
        engine, moving_source.volts(round(STRETCH_S * SFREQ), n_stretches * STRETCH_S)
    )
    growth = max(memory[-len(memory) // 4 :]) - max(memory[: len(memory) // 4])
    print(f"{n_stretches * STRETCH_S / 3600:.1f} h at {speed:.0f}× real time. Faults: {dict(kinds)}")
    found = n_stretches - n_lost
    return {
        "every published number is finite": all_finite,
        f"memory is flat: {max(memory):.0f} MB, {growth:+.1f} MB from the first quarter to the last": growth < 10,
        f"the source is found again after {found} of {n_stretches} stretches": found >= 0.995 * n_stretches,
        f"the last time courses are those of a fresh computation, to {course_error:.0e}": course_error < 1e-6,
        f"so is the last map, which is in float32, to {map_error:.0e}": map_error < 1e-3,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=float, default=8.0)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    checks = soak(args.hours, args.seed)
    for claim, holds in checks.items():
        print(f"{'ok    ' if holds else 'FAILED'} {claim}")
    sys.exit(not all(checks.values()))
