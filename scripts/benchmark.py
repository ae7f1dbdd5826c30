"""Measure speed, and write the two tables of docs/performance.md. Run nothing else meanwhile.

python scripts/benchmark.py --data FOLDER                  everything on real EEG, in about six minutes
python scripts/benchmark.py --data FOLDER --only steady    some of the parts
python scripts/benchmark.py                                everything on a simulated person, only printed
python scripts/benchmark.py --quick                        the headline figures, only printed
"""

import argparse
import multiprocessing
import os
import re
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

PAGE = DOCS / "performance.md"
HAS_AVX512 = LANES == 16
EVERY_VOXEL = Variant(5, every_voxel=True)
PEAKS = Variant(5, every_voxel=False)
EVERY_VOXEL_CY_1 = Variant(1, every_voxel=True)
PEAKS_CY_1 = Variant(1, every_voxel=False)
WITHOUT_MILLER = Variant(1, every_voxel=False, recursion=False)
CONFIGURATIONS = {  # by electrodes and voxels
    (24, 10_000): (EVERY_VOXEL, EVERY_VOXEL_CY_1, PEAKS, PEAKS_CY_1),
    (64, 10_000): (EVERY_VOXEL, PEAKS_CY_1, WITHOUT_MILLER),
    (256, 10_000): (EVERY_VOXEL,),
    (24, 100_000): (PEAKS,),
}
SERVICE_HEADING = "Quantity", "Measured"

Rows = list[tuple[str, str]]


class Benchmark:
    """Each public method is a part. Without `data`, the signal is a simulated person's."""

    def __init__(self, data: Path | None, quick: bool) -> None:
        self._data = data
        self._quick = quick
        self._runs: list[Any] = sorted(data.glob("eegmmidb*/S*R04.edf")) if data else [None]
        if quick:
            self._runs = self._runs[:1]

    def ratios(self) -> str:
        """The table of one update, against MNE, NumPy and the processor's limit."""
        jobs: list[tuple[Any, ...]] = []
        for (n_channels, n_voxels), variants in list(CONFIGURATIONS.items())[: 1 if self._quick else None]:
            is_large = n_channels > 64 or n_voxels > 10_000  # MNE takes seconds for each of those
            runs = self._runs[:1] if is_large else self._runs[::3]
            turns = 5 if len(jobs) == 0 else 3  # more for the headline
            jobs.append((runs, n_channels, n_voxels, variants, turns))
        rows = []
        for job, people in zip(jobs, _without_avx512(_measure_all, jobs), strict=True):
            _, n_channels, n_voxels, variants, _ = job
            rows += [[n_channels, *_ratio_cells(people, variant, n_voxels)] for variant in variants]
        return table(["Electrodes", "Scored", "cy", "ms", "Against `make_lcmv`", "Against NumPy", "Over limit"], rows)

    def steady(self) -> Rows:
        """The slowest updates."""
        times = [engine.each_update(path, 64, cy=1, seconds=60) for path in self._runs]
        median, slow, longest = np.transpose([np.percentile(each, (50, 99, 100)) for each in times])
        return [
            ("64 electrodes, cy = 1: median update", f"{_median_and_worst(1000 * median, np.max, 3)} ms"),
            ("Its p99 over median", _median_and_worst(slow / median, np.max, 1)),
            ("Its longest over median", _median_and_worst(longest / median, np.max, 1)),
        ]

    def regions(self) -> Rows:
        """What the whole atlas adds to an update."""
        mean, slow = np.transpose([engine.atlas_cost(path) for path in self._runs[::3]])
        return [
            ("68 regions: mean over plain mean", _median_and_worst(mean, np.max, 1)),
            ("Their p99 over plain mean", _median_and_worst(slow, np.max, 1)),
        ]

    def search(self) -> Rows:
        """How often the peak search agrees with a scan of every voxel."""
        shares = 100 * np.transpose([engine.search_agreement(path) for path in self._runs])
        strongest, *_, fifth, significant = (f"{_median_and_worst(each, np.min, 1)} %" for each in shares)
        return [
            ("Search equals full scan: strongest source", strongest),
            ("All significant sources", significant),
            ("Fifth source", fifth),
        ]

    def latency(self) -> Rows:
        """From a sample to a subscriber, against a relay that does no work."""
        from benchmarks import service

        rows = []
        for busy in (False,) if self._quick else (False, True):
            pair = service.latencies(10 if self._quick else 20, self._runs[0], busy)
            ours, relay = (np.percentile(each, (50, 99)) for each in pair)
            cells = [f"{1000 * own:.2f} ms ({own / other:.1f} relays)" for own, other in zip(ours, relay, strict=True)]
            name = "With every core busy" if busy else "Sample to subscriber: median, p99"
            rows.append((name, ", ".join(cells)))
        return rows

    def screen(self) -> Rows:
        """From a sample to the trainee's screen. It needs Chromium."""
        from benchmarks import screen

        names = "Newest sample to screen: median, p99", "Any sample to screen"
        delays = screen.delays(20, self._runs[0]).values()
        cells = ["{:.0f} ms, {:.0f} ms".format(*np.percentile(1000 * each, (50, 99))) for each in delays]
        return list(zip(names, cells, strict=True))

    def memory(self) -> Rows:
        """What the result of `localize` holds."""
        return [
            ("`localize`: memory per EEG minute", f"{engine.localize_bytes_per_minute(self._runs[0]) / 1e6:.1f} MB")
        ]

    def service(self) -> Rows:
        """What the commands cost, and how soon they start."""
        from benchmarks import service

        first_sources, core_share, memory = service.cost(10, self._runs[0])
        one_person: list[Any] = sorted(self._data.glob("eegmmidb/S001R*.edf"))[2:] if self._data else [None] * 9
        (speed,) = service.localize_speeds(one_person, (".csv",))
        return [
            ("`localize`: 18 minutes to CSV", f"{speed:.0f}× real time"),
            ("`run`: core share, memory", f"{percent(core_share, 1)}, {memory / 1e6:.0f} MB"),
            ("Start to first `sources`", f"{first_sources:.1f} s"),
            ("First `demo`, with compiling", f"{service.cold_demo():.0f} s"),
        ]


PARTS = "ratios", "steady", "regions", "search", "latency", "screen", "memory", "service"
QUICK_PARTS = "ratios", "latency"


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
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context, library.load_liblsl) as pool:
        return pool.submit(function, *arguments).result()


def _measure_all(jobs: Iterable[tuple[Any, ...]]) -> list[list[UpdateTimes]]:
    return [[engine.measure(path, *options) for path in runs] for runs, *options in jobs]


def _ratio_cells(people: list[UpdateTimes], variant: Variant, n_voxels: int) -> list[object]:
    ours = np.array([times.ours[variant] for times in people])
    limits = [times.limits[variant.cy] for times in people]
    scored = "All" if variant.every_voxel else "Peaks"
    if n_voxels != 10_000:
        scored += f" of {n_voxels:,}"
    if variant.recursion is False:
        scored += ", non-recursive"
    return [
        scored,
        variant.cy,
        f"{1000 * np.median(ours):#.3g}",
        _median_and_worst([times.mne for times in people] / ours, np.min, unit="×"),
        _median_and_worst([times.numpy for times in people] / ours, np.min, 1, "×"),
        f"{np.median(ours / limits):.1f}×" if variant.every_voxel else "",
    ]


def _median_and_worst(values: Any, worst: Callable[[Any], Any], digits: int = 0, unit: str = "") -> str:
    median = f"{np.median(values):,.{digits}f}{unit}"
    return f"{median} ({worst(values):,.{digits}f})" if len(values) > 1 else median


def _put_rows(rows: Rows) -> None:
    """Renew these rows of the page's second table, and keep its others."""
    lines = PAGE.read_text(encoding="utf-8").partition("<!-- service -->")[2].partition("<!-- end -->")[0]
    old_rows = re.findall(r"(?m)^\| (.*) \| (.*) \|$", lines)[2:]
    put(PAGE, "service", table(SERVICE_HEADING, (dict(old_rows) | dict(rows)).items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="as in docs/validation.md")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="these parts")
    parser.add_argument("--quick", action="store_true", help="one person and 24 electrodes, in about a minute")
    args = parser.parse_args()
    if args.data and not any(args.data.glob("eegmmidb*/S*R04.edf")):
        parser.error(f"{args.data} holds no eegmmidb/S001R04.edf. docs/validation.md lists the data.")
    library.load_liblsl()
    benchmark = Benchmark(args.data, args.quick)
    writes_docs = args.data is not None and not args.quick  # the docs' figures are those of real EEG

    machine = f"Measured on: {hardware()}{', with AVX-512 turned off' if HAS_AVX512 else ''}."
    print(f"{machine}\n", flush=True)
    if writes_docs:
        put(PAGE, "hardware", machine)
    for name in args.only or (QUICK_PARTS if args.quick else PARTS):
        if name == "ratios":
            text = benchmark.ratios()
            if writes_docs:
                put(PAGE, "ratios", text)
        else:
            rows = _without_avx512(getattr(benchmark, name))
            text = table(SERVICE_HEADING, rows)
            if writes_docs:
                _put_rows(rows)
        print(f"{text}\n", flush=True)


if __name__ == "__main__":
    main()
