"""How promptly and how faithfully the value of `alpha-feedback` follows a known real rhythm in its region."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.engine.config import load_settings
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.results import Array
from pages import table
from validation import CAP_24, people
from validation.rhythm_scenes import ALPHA, SFREQ, SITES_MM, RhythmScene, laplacian, rhythm_scenes

PROTOCOL = Path("alpha-feedback")
N_SCENES = 20
SETTLE_SECONDS = 4  # that are not scored; a visit spends them in its cap check
LAGS = np.arange(0, 1.2, 1 / SFREQ)  # seconds
SMOOTHING = 0.1  # seconds, the time constant after the rectifier of the sensor-space rivals


class Tracking(NamedTuple):
    lag: float  # seconds, at which the rank correlation with the true envelope is highest
    correlation: float  # at that lag


def occipital_scenes(data: Path, group: str) -> Iterator[RhythmScene]:
    """Twenty scenes, each with its source at another random place in the trained region."""
    head = HeadModel.template(CAP_24)
    inside_mm = head.positions_mm[region_voxels(load_settings(PROTOCOL, {}).regions[0], head)]
    sites_mm = np.random.default_rng(people.GROUPS.index(group)).choice(inside_mm, N_SCENES)
    return rhythm_scenes(data, group, sites_mm=np.vstack([sites_mm, SITES_MM]))  # the others serve as unused rivals


def tracking(times: Array, values: Array, envelope: Array) -> Tracking:
    """All updates count, also those during artifacts."""
    scored = times >= SETTLE_SECONDS
    ranks = stats.rankdata(values[scored])
    true_times = np.arange(len(envelope)) / SFREQ
    true_ranks = stats.rankdata([np.interp(times[scored] - lag, true_times, envelope) for lag in LAGS], axis=1)
    correlations = np.corrcoef(ranks, true_ranks)[0, 1:]
    return Tracking(float(LAGS[correlations.argmax()]), float(correlations.max()))


def protocol_tracking(scene: RhythmScene, measure: str = "envelope", delay: float | None = None) -> Tracking:
    given = load_settings(PROTOCOL, {}).model_dump()
    given["feedback"]["measure"] = measure
    if delay is not None:
        given["regions"][0]["delay"] = delay
    settings = Settings(**given)
    updates = Engine(HeadModel.template(CAP_24), SFREQ, settings).process(scene.samples(1))
    times, values = np.array([(update.t, update.feedback.value) for update in updates if update.feedback]).T
    return tracking(times, values, np.abs(scene.waveforms[0]))


def laplacian_tracking(scene: RhythmScene) -> Tracking:
    """The usual chain of a band-pass, a rectifier and smoothing, at the electrode nearest to the source."""
    weights = laplacian(HeadModel.template(CAP_24).electrodes_mm, scene.positions_mm[0])
    course = scene.samples(1) @ weights
    band_passed = signal.sosfilt(signal.butter(2, ALPHA, "bandpass", fs=SFREQ, output="sos"), course - course[0])
    smoothing = signal.butter(2, 1 / (np.pi * SMOOTHING), fs=SFREQ, output="sos")
    values = signal.sosfilt(smoothing, np.abs(band_passed))
    return tracking(np.arange(len(values)) / SFREQ, values, np.abs(scene.waveforms[0]))


METHODS: dict[str, Callable[[RhythmScene], Tracking]] = {
    "`alpha-feedback`": protocol_tracking,
    "With `delay = 0`": lambda scene: protocol_tracking(scene, delay=0.0),
    'With `measure = "power"`': lambda scene: protocol_tracking(scene, "power"),
    "Laplacian, rectified and smoothed": laplacian_tracking,
}


def measure_delay(data: Path) -> dict[str, str]:
    """The lag of the feedback value behind the true envelope, and their rank correlation."""
    scenes = list(occipital_scenes(data, "Not tuned on"))
    rows = []
    for name, method in METHODS.items():
        lags, correlations = np.array([method(scene) for scene in scenes]).T
        lag = people.median_and_worst(lags, np.max, "s", 2)
        rows.append([name, lag, f"{np.median(correlations):.2f} ({correlations.min():.2f})"])
    return {"feedback-delay": table(["Value", "Lag", "Rank correlation"], rows)}
