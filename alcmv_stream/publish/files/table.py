"""`.csv`: one row for each source of each update, for a spreadsheet."""

import csv
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from alcmv_stream.publish.files.job import Format, Job, Sink, Step
from alcmv_stream.results import Update

VERSION = 1
COLUMNS = (
    *("t", "warm", "artifact", "threshold", "rank", "voxel", "x_mm", "y_mm", "z_mm", "region", "score", "significant"),
    *("orientation_x", "orientation_y", "orientation_z", "moment_nam", "rms_nam", "marker", "version"),
)


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows, and never runs as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _rows(update: Update, marker: str) -> Iterator[list[object]]:
    start = [f"{update.t:.6f}", int(update.warm), int(update.artifact), f"{update.threshold:.5g}"]
    if not update.sources:
        yield [*start, *[""] * (len(COLUMNS) - 6), marker, VERSION]
    for rank, source in enumerate(update.sources, 1):
        course = source.moment_nam.tolist()
        place = [f"{mm:.6g}" for mm in source.mni_mm.tolist()]
        rest = (*source.orientation.tolist(), course[-1], math.hypot(*course) / math.sqrt(len(course)))
        what = [as_text(source.region), f"{source.score:.6g}", int(source.significant)]
        yield [*start, rank, source.voxel, *place, *what, *(f"{x:.6g}" for x in rest), marker, VERSION]


@contextmanager
def _write(drafts: Sequence[Path], job: Job) -> Iterator[Sink]:
    labels: list[str] = []
    with drafts[0].open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)

        def add(step: Step) -> None:
            for item in step.items:
                if isinstance(item, Update):
                    writer.writerows(_rows(item, as_text(" | ".join(labels))))
                    labels.clear()
                else:
                    labels.append(item.label)

        yield add


FORMAT = Format((".csv",), _write)
