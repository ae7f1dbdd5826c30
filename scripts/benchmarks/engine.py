"""The time of one update: ours and its rivals, by turns, on the same data and one thread.

A `path` is a PhysioNet run. Where it is None, and for more than 64 electrodes, a simulated person stands in.
"""

import functools
import gc
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import mne
import numpy as np
from scipy import linalg

from alcmv_stream import Engine, HeadModel, Settings, localize
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse import peak_search
from alcmv_stream.inverse.lcmv import orthonormalize_gain
from alcmv_stream.results import Array
from alcmv_stream.simulation.person import SimulatedPerson
from benchmarks.baselines import NumpyScan, scan_multiply_adds, seconds_per_multiply_add
from validation import CAP_24, people
from validation.mne_methods import MneMethods, band_passed

SFREQ = 250.0
GRIDS = {2_000: 7.2, 10_000: 4.2, 100_000: 1.97}  # the spacing in mm that gives about this many voxels
_DEFAULT_GRID = Settings().grid
_WINDOW = 500  # samples
_TURN = 2000  # samples, in which every periodic refresh and check has its share


class Variant(NamedTuple):
    """A way to run the engine."""

    cy: int
    every_voxel: bool  # each update has its map
    recursion: bool | None = None  # False does without Miller's update


class UpdateTimes(NamedTuple):
    """Seconds per update."""

    n_voxels: int
    ours: dict[Variant, float]
    mne: float
    numpy: float
    limits: dict[int, float]  # by cy: the multiply-adds of a full scan, at the processor's peak rate


@functools.lru_cache(2)
def _template(channels: tuple[str, ...], montage: str | None, grid: float) -> HeadModel:
    return HeadModel.template(channels, montage=montage, grid=grid)


def load_eeg(
    path: Path | None, n_channels: int, seconds: float, sfreq: float = SFREQ, grid: float = _DEFAULT_GRID
) -> tuple[HeadModel, Array]:
    """A head, and up to `seconds` of its EEG in volts."""
    n_samples = round(seconds * sfreq)
    if path is None or n_channels > 64:
        montage = None if n_channels == 24 else f"biosemi{n_channels}"
        head = _template(tuple(montage_names(montage)) if montage else CAP_24, montage, grid)
        return head, SimulatedPerson(head, sfreq).background(n_samples)
    run = people.read_run(path, people.AmplifierSetup(n_channels, sfreq))
    return _template(run.channels, None, grid), np.ascontiguousarray(run.samples[:n_samples])


def _seconds(work: Callable[[], object], repeats: int = 1) -> float:
    began = time.perf_counter()
    for _ in range(repeats):
        work()
    return (time.perf_counter() - began) / repeats


def _streaming(head: HeadModel, samples: Array, variant: Variant) -> Callable[[], float]:
    """An engine past its first turn. Each call gives it the next, cy samples at a time, and returns the mean."""
    cy = variant.cy
    engine = Pipeline(head, SFREQ, Settings(cy=cy), recursion=variant.recursion)
    engine.process(samples[:_TURN])
    engine.keep_maps = variant.every_voxel
    chunks = (samples[start : start + cy] for start in range(_TURN, len(samples), cy))

    def turn() -> float:
        own_chunks = [next(chunks) for _ in range(_TURN // cy)]
        began = time.perf_counter()
        for chunk in own_chunks:
            (update,) = engine.process(chunk)
        elapsed = time.perf_counter() - began
        assert update.sources or update.artifact
        assert (update.activity is not None) == variant.every_voxel
        return elapsed / len(own_chunks)

    return turn


def measure(path: Path | None, n_channels: int, n_voxels: int, variants: Iterable[Variant], turns: int) -> UpdateTimes:
    """The median over the turns of each contender's mean."""
    head, samples = load_eeg(path, n_channels, (turns + 1) * _TURN / SFREQ, grid=GRIDS[n_voxels])
    window = band_passed(samples, SFREQ)[-_WINDOW:]
    mne_methods = MneMethods(head)
    basis = linalg.helmert(n_channels)  # of what the average reference leaves
    numpy_scan = NumpyScan(orthonormalize_gain(np.einsum("rk,kvc->vcr", basis, head.gain, optimize=True)))
    numpy_repeats = max(round(4e7 / head.gain.size), 2)
    ours = {variant: _streaming(head, samples, variant) for variant in variants}
    contenders: dict[Any, Callable[[], float]] = {
        "mne": functools.partial(_seconds, lambda: mne_methods.lcmv(np.cov(window.T))),
        "numpy": functools.partial(_seconds, functools.partial(numpy_scan, window @ basis.T), numpy_repeats),
        "multiply-add": seconds_per_multiply_add,
        **dict(ours.items()),
    }
    taken = [{name: turn() for name, turn in contenders.items()} for _ in range(turns)]
    median = {name: statistics.median(row[name] for row in taken) for name in contenders}
    fastest = min(row["multiply-add"] for row in taken)
    limits = {each.cy: fastest * scan_multiply_adds(head.n_voxels, n_channels - 1, each.cy) for each in ours}
    return UpdateTimes(head.n_voxels, {each: median[each] for each in ours}, median["mne"], median["numpy"], limits)


def _update_times(engine: Pipeline, samples: Array) -> list[float]:
    """The processor time of each update, given its own cy samples."""
    times = []
    for start in range(0, len(samples), engine.cy):
        chunk = samples[start : start + engine.cy]
        began = time.thread_time()
        engine.process(chunk)
        times.append(time.thread_time() - began)
    return times


def each_update(path: Path | None, n_channels: int, cy: int | None, seconds: float) -> list[float]:
    """The processor time of every update at the recordings' own 160 Hz, after the first 3 s."""
    sfreq = people.DEFAULT_AMPLIFIER.sfreq
    head, samples = load_eeg(path, n_channels, seconds, sfreq)
    engine = Engine(head, sfreq, Settings(cy=cy))
    return _update_times(engine, samples)[round(3 * sfreq / engine.cy) :]


def atlas_cost(path: Path | None, seconds: float = 40.0) -> tuple[float, float]:
    """The mean and the 99th percentile of an update with 68 regions, over the mean of one without.

    The two engines take turns. The first two windows are not counted.
    """
    head, samples = load_eeg(path, 24, seconds)
    engines = Engine(head, SFREQ), Engine(head, SFREQ, Settings.model_validate({"regions": "atlas"}))
    windows = np.split(samples, len(samples) // _WINDOW)
    turns = np.array([[_update_times(engine, window) for engine in engines] for window in windows])
    plain, with_atlas = turns[2:].transpose(1, 0, 2)
    return float(with_atlas.mean() / plain.mean()), float(np.percentile(with_atlas, 99) / plain.mean())


def localize_bytes_per_minute(path: Path | None) -> float:
    """What the result of `localize` holds for a second minute of EEG, by tracemalloc, at default settings."""
    head, samples = load_eeg(path, 24, 120.0)
    info = mne.create_info(list(head.channels), SFREQ, "eeg")

    def held(seconds: float) -> int:
        raw = mne.io.RawArray(samples[: round(seconds * SFREQ)].T, info, verbose=False)
        gc.collect()
        tracemalloc.start()
        result = localize(raw)
        gc.collect()
        n_bytes = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        del result
        return n_bytes

    held(10)  # imports and caches
    return held(120) - held(60)


def search_agreement(path: Path | None, seconds: float = 30.0) -> Array:
    """The shares of updates whose first to fifth source, and whose significant ones, are those of a full scan."""
    sfreq = people.DEFAULT_AMPLIFIER.sfreq
    head, samples = load_eeg(path, 24, seconds, sfreq)
    searched = Pipeline(head, sfreq, Settings()).process(samples)
    with mock.patch.object(peak_search, "COARSE_GRID_MM", 0.0):  # voxels as far apart as that grid's are all scored
        scanned = Pipeline(head, sfreq, Settings()).process(samples)
    rows = []
    for pair in zip(searched, scanned, strict=True):
        if pair[0].warm:
            ours, theirs = ([source.voxel for source in update.sources] + [-1] * 5 for update in pair)
            significant = [{source.voxel for source in update.sources if source.significant} for update in pair]
            rows.append([*np.equal(ours[:5], theirs[:5]), significant[0] == significant[1]])
    return np.mean(rows, axis=0)
