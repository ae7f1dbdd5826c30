"""Measure speed, and write the tables and the plot of docs/performance.md. Run nothing else meanwhile.

python scripts/benchmark.py --data FOLDER                  everything, in about ten minutes
python scripts/benchmark.py --data FOLDER --only steady    some of the tables
"""

import argparse
import os
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

os.environ["TQDM_DISABLE"] = "1"

import numpy as np

from alcmv_stream.io.lsl import library
from benchmarks import engine
from pages import DOCS, figure, hardware, percent, put, table

CAPS = (24, 64, 128, 256)
Results = dict[tuple[int, int], engine.Times]


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.{max(2 - int(np.floor(np.log10(1000 * seconds))), 0)}f}"


def _runs(data: Path) -> list[Path]:
    return sorted(data.glob("eegmmidb*/S*R04.edf"))


def _spread(values: Any, worst: Any, digits: int = 0) -> str:
    """The median, and the worst in brackets."""
    return f"{np.median(values):,.{digits}f} ({worst(values):,.{digits}f})"


def against_mne(data: Path) -> str:
    rows = []
    for k in (24, 64):
        runs = [engine.measure(k, 10_000, path, (1, 5), turns=3) for path in _runs(data)[::3]]
        for cy in (1, 5):
            ours, mne, floor = np.array([(each.ours[cy], each.mne, each.floor) for each in runs]).T
            ratios = _spread(mne / ours, np.min), _spread(ours / floor, np.max, 1)
            rows.append([f"{k} electrodes, cy = {cy}", _spread(1000 * ours, np.max, 3), *ratios])
    return table(["", "ms for an update", "Times faster than `make_lcmv`", "Times the floor"], rows)


def steady(data: Path) -> str:
    rows = []
    for k in (24, 64):
        runs, changes = zip(*(engine.each_update(path, k) for path in _runs(data)), strict=True)
        middle, slow, longest = np.array([np.percentile(times, (50, 99, 100)) for times in runs]).T
        ratios = _spread(slow / middle, np.max, 1), _spread(longest / middle, np.max, 1)
        rows.append([k, _spread(1000 * middle, np.max, 3), *ratios, _spread(changes, np.max)])
    heading = ["Median, ms", "99th percentile over the median", "Longest over the median", "Changes of electrodes"]
    return table(["Electrodes", *heading], rows)


def latency(data: Path) -> str:
    from benchmarks import service

    rows = []
    for name, busy in (("Idle", False), ("Both cores busy", True)):
        pair = service.latencies(30, _runs(data)[0], busy)
        for rank, percentile in (("median", 50), ("99th percentile", 99)):
            ours, relay = (np.percentile(each, percentile) for each in pair)
            rows.append([f"{name}, {rank}", _ms(ours), _ms(relay), f"{ours / relay:.1f}"])
    return table(["", "The service, ms", "The relay, ms", "Ratio"], rows)


def whole_service(data: Path) -> str:
    from benchmarks import service

    path = _runs(data)[0]
    endings = (".csv", ".npz", ".jsonl")
    first, share, memory = service.cost(15, path)
    speeds = service.localize_speeds(sorted(data.glob("eegmmidb/S001R*.edf"))[2:], endings)
    rows = [
        ["Share of a core", percent(share, 1)],
        ["Memory", f"{memory / 1e6:.0f} MB"],
        ["From the start to the first `sources`", f"{first:.1f} s"],
        ["From the start of `demo` to its first source, with empty caches", f"{service.cold_demo():.1f} s"],
        ["`run --help`", f"{np.median([service.seconds_of('run', '--help') for _ in range(5)]):.2f} s"],
        *(
            [f"`localize` to `{kind}`, start included", f"{x:.0f} times real time"]
            for kind, x in zip(endings, speeds, strict=True)
        ),
        ["The engine alone, in chunks of 0.5 s", f"{engine.real_time(24, path, 125):.0f} times real time"],
        ["The engine alone, 256 simulated electrodes", f"{engine.real_time(256, path):.1f} times real time"],
    ]
    return table(["", "Measured"], rows)


def every_size(data: Path) -> str:
    sizes = [(k, size) for k in CAPS for size in engine.GRIDS if k == 24 or size == 10_000]
    results = {size: engine.measure(*size, _runs(data)[0], turns=2) for size in sizes}
    plot(results).savefig(DOCS / "images" / "speed.png", dpi=110)
    heading = ["Electrodes", "Voxels", *(f"cy = {cy}" for cy in engine.STRIDES), "Without Miller"]
    rows = [
        [k, f"{each.n_voxels:,}", *map(_ms, (*each.ours.values(), each.recomputing, each.numpy, each.mne, each.floor))]
        for (k, _), each in results.items()
    ]
    return table([*heading, "NumPy", "`make_lcmv`", "Floor"], rows)


def search(data: Path) -> str:
    shares = 100 * np.array([engine.agreement(path) for path in _runs(data)]).T
    heading = ["", "The strongest", "Second", "Third", "Fourth", "Fifth", "All that are significant"]
    return table(heading, [["% of updates", *(_spread(each, np.min, 1) for each in shares)]])


def plot(results: Results) -> Any:
    drawing, axes = figure(2)
    by_voxels = {times.n_voxels: times for (k, _), times in results.items() if k == 24}
    by_channels = {k: times for (k, size), times in results.items() if size == 10_000}
    for panel, each in zip(axes, (by_voxels, by_channels), strict=True):
        rows = [(t.mne, t.numpy, t.recomputing, t.ours[5], t.ours[1], t.floor) for t in each.values()]
        names = ["make_lcmv", "NumPy with eigh", "Without Miller", "cy = 5", "cy = 1", "Floor"]
        panel.loglog(list(each), 1000 * np.array(rows), marker="o", markersize=4, label=names)
        panel.set_xticks(list(each), [f"{x:,}" for x in each])
        panel.set_xticks([], minor=True)
    axes[0].set(xlabel="Voxels, at 24 channels", ylabel="ms per update")
    axes[1].set(xlabel="Channels, at 10,000 voxels")
    axes[1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return drawing


TABLES = {
    "ratios": against_mne,
    "steady": steady,
    "latency": latency,
    "service": whole_service,
    "sizes": every_size,
    "search": search,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER", help="as in docs/validation.md")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    args = parser.parse_args()
    if not _runs(args.data):
        parser.error(f"{args.data} holds no eegmmidb/S001R04.edf. docs/validation.md lists the data.")
    library.load_liblsl()
    put(DOCS / "performance.md", "hardware", f"Measured on: {hardware()}.")
    for name in args.only:
        print(text := TABLES[name](args.data), "", sep="\n", flush=True)
        put(DOCS / "performance.md", name, text)
