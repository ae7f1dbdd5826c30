"""The time of one update: ours and its rivals, by turns, on the same data and one thread."""

import functools
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from alcmv_stream import HeadModel, Settings
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse import peak_search
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.results import Array
from alcmv_stream.simulation.person import SimulatedPerson
from validation import CAP_24, people
from validation.mne_methods import MneMethods, band_passed
from validation.trials import SFREQ

GRIDS = {2_000: 7.2, 10_000: 4.2, 100_000: 1.97}
STRIDES = (1, 5, 25)
_TURN = 500  # samples: a whole window, so that every scheduled refresh and electrode check is in it


class Times(NamedTuple):
    """Seconds per update."""

    n_voxels: int
    ours: dict[int, float]  # by cy
    recomputing: float  # at cy = 1
    mne: float
    numpy: float
    floor: float


def head_of(k: int, grid: float) -> HeadModel:
    montage = None if k == 24 else f"biosemi{k}"
    return HeadModel.template(montage_names(montage) if montage else CAP_24, montage=montage, grid=grid)


def signal_for(k: int, grid: float, path: Path, seconds: float) -> tuple[HeadModel, Array]:
    """That recording at 250 Hz for 24 and 64 electrodes. For more, a simulated person with muscle and blinks."""
    if k > 64:
        head = head_of(k, grid)
        return head, SimulatedPerson(head, SFREQ).background(round(seconds * SFREQ))
    recording = people.read_run(path, people.AmplifierSetup(k, SFREQ))
    return HeadModel.template(recording.channels, grid=grid), recording.samples[: round(seconds * SFREQ)]


def _streaming(head: HeadModel, samples: Array, cy: int, recursion: bool | None, n: int) -> Callable[[], float]:
    """An engine with a full window. Each call gives it the next `n` samples, cy at a time."""
    engine = Pipeline(head, SFREQ, Settings(cy=cy), recursion=recursion)
    chunks = (samples[start : start + cy] for start in range(_TURN, len(samples), cy))
    engine.process(samples[:_TURN])

    def turn() -> float:
        own = [next(chunks) for _ in range(n // cy)]
        began = time.perf_counter()
        for chunk in own:
            (update,) = engine.process(chunk)
        elapsed = time.perf_counter() - began
        assert update.sources or update.artifact
        return elapsed / len(own)

    return turn


def _timed(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def _numpy_lcmv(columns: Array, window: Array) -> Array:
    """Every voxel's index and orientation, and the five best ones' courses. `columns` are orthonormal already."""
    covariance = np.cov(window.T)
    inverse = np.linalg.inv(covariance + 0.05 * covariance.diagonal().mean() * np.eye(len(covariance)))
    passed = (columns.reshape(-1, len(inverse)) @ inverse).reshape(columns.shape)
    values, vectors = np.linalg.eigh(passed @ columns.transpose(0, 2, 1))
    best = np.argpartition(values[:, 0], 5)[:5]
    return np.einsum("vc,vck->vk", vectors[best, :, 0], passed[best]) / values[best, :1] @ window[-1]


def measure(k: int, size: int, path: Path, strides: tuple[int, ...] = STRIDES, turns: int = 5) -> Times:
    """The median over the turns of each contender's mean."""
    turns = turns if k * size < 1e6 else 3 if k * size < 5e6 else 1
    head, samples = signal_for(k, GRIDS[size], path, (turns + 1) * _TURN / SFREQ)
    window = band_passed(samples, SFREQ)[-_TURN:]
    mne = MneMethods(head)
    columns = orthonormalize_gain((head.gain - head.gain.mean(axis=0)).transpose(1, 2, 0).astype(float))
    # The same bytes that the scan reads, through BLAS's dot product: nothing here reads them faster.
    lead_field = np.ones(3 * (k - 1) * head.n_voxels, np.float32)
    contenders: dict[object, Callable[[], float]] = {
        "mne": functools.partial(_timed, lambda: mne.lcmv(np.cov(window.T))),
        "numpy": functools.partial(_timed, lambda: _numpy_lcmv(columns, window)),
        "floor": functools.partial(_timed, lambda: lead_field @ lead_field, max(round(2e8 / lead_field.size), 5)),
    }
    for cy in strides:
        contenders["ours", cy] = _streaming(head, samples, cy, None, _TURN)
    contenders["recomputing"] = _streaming(head, samples, 1, False, _TURN // 5)
    taken = [{name: turn() for name, turn in contenders.items()} for _ in range(turns)]
    median = {name: statistics.median(row[name] for row in taken) for name in contenders}
    ours = {cy: median["ours", cy] for cy in strides}
    return Times(head.n_voxels, ours, median["recomputing"], median["mne"], median["numpy"], median["floor"])


def real_time(k: int, path: Path, chunk: int = 5) -> float:
    """Seconds of signal per second, at default settings."""
    head, samples = signal_for(k, 5.0, path, 22)
    engine = Pipeline(head, SFREQ, Settings())
    engine.process(samples[:500])
    return 20 / _timed(lambda: [engine.process(samples[start : start + chunk]) for start in range(500, 5500, chunk)])


def each_update(path: Path, k: int) -> tuple[Array, int]:
    """The processor time of every update of a whole run after its first 3 s, and how often the electrodes changed."""
    recording = people.read_run(path, people.AmplifierSetup(k))
    engine = Pipeline(HeadModel.template(recording.channels), recording.sfreq, Settings())
    times = []
    changes = 0
    bad = engine.bad_channels
    for chunk in np.split(recording.samples, range(engine.cy, len(recording.samples), engine.cy)):
        began = time.thread_time()
        engine.process(chunk)
        times.append(time.thread_time() - began)
        changes = changes + (engine.bad_channels.keys() != bad.keys())
        bad = engine.bad_channels
    return np.array(times[round(3 * recording.sfreq / engine.cy) :]), changes


def agreement(path: Path, seconds: float = 30.0) -> Array:
    """The shares of updates whose first to fifth source, and whose significant ones, are an exhaustive scan's."""
    recording = people.read_run(path, people.DEFAULT_AMPLIFIER)
    head = HeadModel.template(CAP_24)
    samples = recording.samples[: round(seconds * recording.sfreq)]
    searched = Pipeline(head, recording.sfreq, Settings()).process(samples)
    with mock.patch.object(peak_search, "LANDMARKS_MM", 0.0):  # voxels as coarse as landmarks are all scored
        scanned = Pipeline(head, recording.sfreq, Settings()).process(samples)
    rows = []
    for pair in zip(searched, scanned, strict=True):
        if pair[0].warm:
            ours, theirs = ([source.voxel for source in update.sources] + [-1] * 5 for update in pair)
            claims = [{source.voxel for source in update.sources if source.significant} for update in pair]
            rows.append([*np.equal(ours[:5], theirs[:5]), claims[0] == claims[1]])
    return np.mean(rows, axis=0)
