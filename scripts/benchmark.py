"""Measure speed, and write the tables of docs/performance.md. Run nothing else meanwhile.

python scripts/benchmark.py --data FOLDER                  everything on real EEG, in about seven minutes
python scripts/benchmark.py --data FOLDER --only steady    some of the tables
python scripts/benchmark.py                                everything on a simulated person, only printed
python scripts/benchmark.py --quick                        the headline figures, only printed
"""

import argparse
import multiprocessing
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"
os.environ["TQDM_DISABLE"] = "1"

import numpy as np

from alcmv_stream._kernels.simd import LANES
from alcmv_stream.io.lsl import library
from benchmarks import engine
from benchmarks.engine import UpdateTimes, Variant
from pages import DOCS, hardware, percent, put, table

HAS_AVX512 = LANES == 16
VARIANTS = [Variant(cy, every_voxel) for every_voxel in (True, False) for cy in (5, 1)]
WITHOUT_MILLER = Variant(1, every_voxel=False, recursion=False)
OTHER_SIZES = (24, 2_000), (24, 100_000), (128, 10_000), (256, 10_000)  # electrodes, voxels


class Benchmark:
    """Each public method measures one table. Without `data`, the signal is a simulated person's."""

    def __init__(self, data: Path | None, quick: bool) -> None:
        self._data = data
        self._quick = quick
        self._runs: list[Any] = sorted(data.glob("eegmmidb*/S*R04.edf")) if data else [None]

    def ratios(self) -> str:
        """One update of 10,000 voxels, against MNE, NumPy and the processor's limit."""
        caps = (24,) if self._quick else (24, 64)
        runs = self._runs[:1] if self._quick else self._runs[::3]
        jobs = [(path, n_channels, 10_000, VARIANTS, 3) for n_channels in caps for path in runs]
        narrow = _without_avx512(_measure_all, jobs)
        wide = _measure_all(jobs) if HAS_AVX512 else None
        rows = []
        for i, n_channels in enumerate(caps):
            own = slice(i * len(runs), (i + 1) * len(runs))
            for variant in VARIANTS:
                ours = np.array([times.ours[variant] for times in narrow[own]])
                limits = [times.limits[variant.cy] for times in narrow[own]]
                row = [
                    f"{n_channels}, {_variant_name(variant)}",
                    _median_and_worst(1000 * ours, np.max, 3),
                    _median_and_worst([times.mne for times in narrow[own]] / ours, np.min),
                    _median_and_worst([times.numpy for times in narrow[own]] / ours, np.min, 1),
                    _median_and_worst(ours / limits, np.max, 1) if variant.every_voxel else "",
                ]
                if wide:
                    row.append(_median_and_worst([1000 * times.ours[variant] for times in wide[own]], np.max, 3))
                rows.append(row)
        heading = ["Electrodes", "ms", "Times faster than `make_lcmv`", "Than NumPy", "Times the limit"]
        return table([*heading, "ms with AVX-512"] if wide else heading, rows)

    def sizes(self) -> str:
        """One update with other caps and grids."""
        jobs = [(self._runs[0], *size, [*VARIANTS, WITHOUT_MILLER], 1) for size in OTHER_SIZES]
        rows = [
            [n_channels, f"{times.n_voxels:,}", *map(_ms, (*times.ours.values(), times.numpy, times.mne))]
            for (n_channels, _), times in zip(OTHER_SIZES, _without_avx512(_measure_all, jobs), strict=True)
        ]
        names = [_variant_name(variant).capitalize() for variant in VARIANTS]
        return table(["Electrodes", "Voxels", *names, "The same without Miller", "NumPy", "`make_lcmv`"], rows)

    def steady(self) -> str:
        """The slowest updates."""
        return _without_avx512(_steady_table, self._runs)

    def search(self) -> str:
        """How often the peak search agrees with a scan of every voxel."""
        shares = 100 * np.array([engine.search_agreement(path) for path in self._runs]).T
        heading = ["", "The strongest", "Second", "Third", "Fourth", "Fifth", "All that are significant"]
        return table(heading, [["% of updates", *(_median_and_worst(each, np.min, 1) for each in shares)]])

    def latency(self) -> str:
        """From a sample to a subscriber, against a relay that does no work."""
        from benchmarks import service

        rows = []
        for load in ("Idle",) if self._quick else ("Idle", "Every core busy"):
            pair = service.latencies(10 if self._quick else 25, self._runs[0], busy=load != "Idle")
            for name, percentile in (("median", 50), ("99th percentile", 99)):
                ours, relay = (np.percentile(each, percentile) for each in pair)
                rows.append([f"{load}, {name}", _ms(ours), _ms(relay), f"{ours / relay:.1f}"])
        return table(["", "The service, ms", "The relay, ms", "Ratio"], rows)

    def screen(self) -> str:
        """From a sample to the trainee's screen. It needs Chromium."""
        from benchmarks import screen

        return screen.measure(20, self._runs[0])

    def service(self) -> str:
        """What the commands cost, and how soon they start."""
        from benchmarks import service

        first_sources, core_share, memory = service.cost(12, self._runs[0])
        one_person: list[Any] = sorted(self._data.glob("eegmmidb/S001R*.edf"))[2:] if self._data else [None] * 9
        endings = ".csv", ".npz", ".jsonl"
        speeds = service.localize_speeds(one_person, endings)
        help_seconds = np.median([service.command_seconds("run", "--help") for _ in range(5)])
        rows = [
            ["Share of a core", percent(core_share, 1)],
            ["Memory", f"{memory / 1e6:.0f} MB"],
            ["From the start to the first `sources`", f"{first_sources:.1f} s"],
            ["From the start of `demo` to its first source, with empty caches", f"{service.cold_demo():.0f} s"],
            ["`run --help`", f"{help_seconds:.2f} s"],
        ]
        for ending, speed in zip(endings, speeds, strict=True):
            rows.append([f"`localize` to `{ending}`, start included", f"{speed:.0f} times real time"])
        return table(["", "Measured"], rows)


TABLES = "ratios", "sizes", "steady", "search", "latency", "screen", "service"
QUICK_TABLES = "ratios", "latency"


def _without_avx512(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where the kernels, OpenBLAS and NumPy keep to AVX2, as on most of our users' computers."""
    if not HAS_AVX512:
        return function(*arguments)
    numpy_features = np.show_config(mode="dicts")["SIMD Extensions"]["found"]
    environment = {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx2,+fma",
        "OPENBLAS_CORETYPE": "Haswell",
        "NPY_DISABLE_CPU_FEATURES": " ".join(name for name in numpy_features if "512" in name or "V4" in name),
    }
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _measure_all(jobs: Iterable[tuple[Any, ...]]) -> list[UpdateTimes]:
    return [engine.measure(*job) for job in jobs]


def _steady_table(runs: list[Path | None]) -> str:
    rows = []
    for n_channels, cy in ((24, 3), (64, 3), (64, 1)):
        measured = [engine.each_update(path, n_channels, cy, seconds=120 if cy > 1 else 60) for path in runs]
        median, slow, longest = np.array([np.percentile(times, (50, 99, 100)) for times, _ in measured]).T
        rows.append(
            [
                f"{n_channels}, cy = {cy}",
                _median_and_worst(1000 * median, np.max, 3),
                _median_and_worst(slow / median, np.max, 1),
                _median_and_worst(longest / median, np.max, 1),
                _median_and_worst([n_changes for _, n_changes in measured], np.max),
            ]
        )
    heading = ["Median, ms", "99th percentile over the median", "Longest over the median", "Changes of electrodes"]
    return table(["Electrodes", *heading], rows)


def _variant_name(variant: Variant) -> str:
    return f"{'every voxel' if variant.every_voxel else 'peaks only'}, cy = {variant.cy}"


def _ms(seconds: float) -> str:
    """Milliseconds, to three digits."""
    decimals = max(2 - int(np.floor(np.log10(1000 * seconds))), 0)
    return f"{1000 * seconds:,.{decimals}f}"


def _median_and_worst(values: Any, worst: Callable[[Any], Any], digits: int = 0) -> str:
    median = f"{np.median(values):,.{digits}f}"
    return f"{median} ({worst(values):,.{digits}f})" if len(values) > 1 else median


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="as in docs/validation.md")
    parser.add_argument("--only", nargs="+", choices=TABLES, help="these tables")
    parser.add_argument("--quick", action="store_true", help="one person and 24 electrodes, in about a minute")
    args = parser.parse_args()
    if args.data and not any(args.data.glob("eegmmidb*/S*R04.edf")):
        parser.error(f"{args.data} holds no eegmmidb/S001R04.edf. docs/validation.md lists the data.")
    library.load_liblsl()
    benchmark = Benchmark(args.data, args.quick)
    writes_docs = args.data is not None and not args.quick  # the docs' figures are those of real EEG

    def report(name: str, text: str) -> None:
        print(f"{text}\n", flush=True)
        if writes_docs:
            put(DOCS / "performance.md", name, text)

    report("hardware", f"Measured on: {hardware()}.")
    for name in args.only or (QUICK_TABLES if args.quick else TABLES):
        report(name, getattr(benchmark, name)())


if __name__ == "__main__":
    main()
