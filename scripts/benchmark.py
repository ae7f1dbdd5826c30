"""Measure speed, and write the tables and the plot of docs/performance.md. Run nothing else meanwhile.

python scripts/benchmark.py             everything, in about ten minutes
python scripts/benchmark.py --quick     the headline figures, only printed
"""

import argparse
import os
from collections.abc import Iterator
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = os.environ["VECLIB_MAXIMUM_THREADS"] = "1"

os.environ["TQDM_DISABLE"] = "1"

import numpy as np

from alcmv_stream.acquire.lsl import library
from benchmarks import engine
from pages import DOCS, figure, hardware, percent, put, table

CAPS = (24, 64, 128, 256)
Results = dict[tuple[int, int], engine.Times]


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.{max(2 - int(np.floor(np.log10(1000 * seconds))), 0)}f}"


def targets(results: Results, quick: bool) -> str:
    from benchmarks import service

    small, large = results[24, 10_000], results[64, 10_000]
    ours, relay = (np.percentile(each, (50, 99)) for each in service.latencies(10 if quick else 60))
    latency = "{:.1f}× and {:.1f}×".format(*ours / relay)
    rows = [
        ["24 channels, cy = 1, against `make_lcmv`", "700×", "2,000×", f"{small.mne / small.ours[1]:,.0f}×"],
        ["24 channels, cy = 1, against the floor", "within 5×", "within 2×", f"{small.ours[1] / small.floor:.1f}×"],
        ["24 channels, cy = 5, against `make_lcmv`", "300×", "800×", f"{small.mne / small.ours[5]:,.0f}×"],
        ["64 channels, cy = 1, against `make_lcmv`", "500×", "1,500×", f"{large.mne / large.ours[1]:,.0f}×"],
        [
            "256 channels, default settings, one core",
            "real time",
            "5×",
            f"{engine.real_time(256, 1, 4.2):.1f}× real time",
        ],
        ["Latency at cy = 1 against the relay, median and p99", "2.5× and 4×", "1.3× and 2×", latency],
        [
            "The same in ms: the service, then the relay",
            "",
            "",
            "; ".join(", ".join(map(_ms, x)) for x in (ours, relay)),
        ],
    ]
    return table(["At about 10,000 voxels", "Must", "Aim", "Measured"], rows)


def whole_service() -> str:
    from benchmarks import service

    first, share, memory = service.cost(20)
    rows = [
        ["Share of a core", "10 %", percent(share, 1)],
        ["Memory", "300 MB", f"{memory / 1e6:.0f} MB"],
        ["Start to the first `sources`, warm caches", "3 s", f"{first:.1f} s"],
        ["Start of `demo` to its first source, empty caches", "60 s; aim 15 s", f"{service.cold_demo():.0f} s"],
        ["`run --help`", "0.3 s", f"{np.median([service.seconds_of('run', '--help') for _ in range(5)]):.2f} s"],
        ["`localize` of ten minutes to `.jsonl`, start included", "30× real time", f"{service.localize_speed():.0f}×"],
        ["The engine on a backlog, in chunks of 0.5 s", "", f"{engine.real_time(24, 1, chunk=125):.0f}× real time"],
        ["256 channels, `threads = 2` against 1", "", f"{engine.real_time(256, 2) / engine.real_time(256, 1):.1f}×"],
    ]
    return table(["Default settings, 24 channels at 250 Hz", "Limit", "Measured"], rows)


def every_size(results: Results) -> str:
    heading = ["Channels", "Voxels", *(f"cy = {cy}" for cy in engine.STRIDES), "Recursion off", "Saved at cy = 1"]
    rows = [
        [
            *(k, f"{times.n_voxels:,}", *map(_ms, times.ours.values()), _ms(times.recomputing[1])),
            *(percent(1 - times.ours[1] / times.recomputing[1]), _ms(times.numpy), _ms(times.mne), _ms(times.floor)),
        ]
        for (k, _), times in results.items()
    ]
    return table([*heading, "NumPy", "`make_lcmv`", "Floor"], rows)


def plot(results: Results) -> Any:
    drawing, axes = figure(2)
    by_voxels = {times.n_voxels: times for (k, _), times in results.items() if k == 24}
    by_channels = {k: times for (k, size), times in results.items() if size == 10_000}
    for panel, each in zip(axes, (by_voxels, by_channels), strict=True):
        rows = [(t.mne, t.numpy, t.recomputing[1], t.ours[5], t.ours[1], t.floor) for t in each.values()]
        names = ["make_lcmv", "NumPy with eigh", "Recursion off", "cy = 5", "cy = 1", "Floor"]
        panel.loglog(list(each), 1000 * np.array(rows), marker="o", markersize=4, label=names)
        panel.set_xticks(list(each), [f"{x:,}" for x in each])
        panel.set_xticks([], minor=True)
    axes[0].set(xlabel="Voxels, at 24 channels", ylabel="ms per update")
    axes[1].set(xlabel="Channels, at 10,000 voxels")
    axes[1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return drawing


def tables(quick: bool) -> Iterator[tuple[str, str]]:
    yield "hardware", f"Measured on: {hardware()}."
    sizes = [(24, 10_000), (64, 10_000)] if quick else [(k, size) for k in CAPS for size in engine.GRIDS]
    yield "service", whole_service()
    results = {size: engine.measure(*size) for size in sizes}
    yield "sizes", every_size(results)
    if not quick:
        plot(results).savefig(DOCS / "images" / "speed.png", dpi=110)
    yield "targets", targets(results, quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    library.load()
    for name, text in tables(args.quick):
        print(f"{text}\n", flush=True)
        if not args.quick:
            put(DOCS / "performance.md", name, text)
