"""How long a source that jumps takes to be followed, and what a shorter window costs."""

from typing import Any

import numpy as np

from alcmv_stream.results import Array
from alcmv_stream.simulate.eeg import Simulator
from pages import figure, percent, table
from validation.trials import SFREQ, localize, trials

WINDOWS = (0.25, 0.5, 1.0, 2.0, 4.0)


def follow(window: float, count: int) -> tuple[Array, Array]:
    """Per trial: the seconds until the strongest source is within 20 mm of the new place, and the final error."""
    delays, errors, jump = [], [], window + 1
    for trial in trials(count, 2, True, 2 * jump):
        made, simulator, at = trial.scene, Simulator(trial.head, SFREQ), round(jump * SFREQ)
        for i, silent in enumerate((slice(at, None), slice(at))):
            voxel = int(np.flatnonzero((trial.head.positions_mm == trial.positions[i]).all(axis=1))[0])
            pattern = simulator.dipole(voxel, made.orientations[i])
            made.samples[silent] -= 1e-9 * np.outer(made.courses[i, silent], pattern)
        after = [update for update in localize(made.samples, window=window) if update.t >= jump and update.sources]
        apart = np.array([np.linalg.norm(update.sources[0].mni_mm - trial.positions[1]) for update in after])
        delays.append(after[np.argmax(apart <= 20)].t - jump if apart.min() <= 20 else np.inf)
        errors.append(apart[-1])
    return np.array(delays), np.array(errors)


def measure(count: int) -> dict[str, Any]:
    runs = [follow(window, count // 2) for window in WINDOWS]
    delays = np.array([np.percentile(run[0], (10, 50, 90), method="nearest") for run in runs])
    drawing, (left, right) = figure(2)
    left.errorbar(WINDOWS, delays[:, 1], np.abs(delays[:, ::2] - delays[:, 1:2]).T, marker="o", capsize=3)
    left.set(xlabel="Window, s", ylabel="Time to follow, s", title="Median, with 10th and 90th percentiles")
    right.plot(WINDOWS, [run[1].mean() for run in runs], marker="o")
    right.set(xlabel="Window, s", ylabel="Mean error once settled, mm", ylim=(0, None))
    rows = [
        [
            f"{window:g} s",
            f"{delay[1]:.2f} s",
            f"{delay[2]:.2f} s",
            f"{errors.mean():.1f} mm",
            percent((errors <= 20).mean()),
        ]
        for window, delay, (_, errors) in zip(WINDOWS, delays, runs, strict=True)
    ]
    heading = ["Window", "Time to follow, median", "90th percentile", "Mean error, settled", "Within 20 mm"]
    return {"tracking": table(heading, rows), "jumps": drawing}
