"""`.csv`: one row for each source of each update, for a spreadsheet."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.inverse.sheet import joined
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.publish.files.job import Format, Job, Sink, Step
from alcmv_stream.publish.files.rows import rows_of

VERSION = 1
COLUMNS = (
    *("t", "warm", "artifact", "threshold", "rank", "voxel", "x_mm", "y_mm", "z_mm", "region", "score", "significant"),
    *("orientation_x", "orientation_y", "orientation_z", "moment_nam", "rms_nam", "marker", "version"),
    "radius_mm",
)
_UPDATE = "%.6f,%d,%d,%.5g"
# The update's cells, the rank, the voxel's cells, the source's numbers, the marker and the radius.
_SOURCE = f"%s,%d,%s,%.6g,%d,%.6g,%.6g,%.6g,%.6g,%.6g,%s,{VERSION},%.6g\r\n"
_NO_SOURCE = f"%s{',' * 14}%s,{VERSION},\r\n"


def as_text(name: str) -> str:
    """A cell that a spreadsheet shows, and never runs as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _quoted(name: str) -> str:
    text = as_text(name)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def _labels(step: Step, waiting: list[str]) -> list[str]:
    """Those of the markers just before each of the step's updates. Those after the last stay `waiting`."""
    n, before = len(step.sheet.times), defaultdict(list, {0: waiting.copy()})
    for b, marker in step.markers:
        before[b].append(marker.label)
    waiting[:], found = before.pop(n, ()), [""] * n
    for b, labels in before.items():
        found[b] = " | ".join(labels)
    return found


class _Lines:
    """Formatting is most of the cost of a table, so what rows share is formatted once."""

    def __init__(self, head: LeadField) -> None:
        places = enumerate(zip(head.positions_mm.tolist(), head.regions, strict=True))
        names = {name: _quoted(name) for name in set(head.regions)}
        self._places = [f"{v},{x:.6g},{y:.6g},{z:.6g},{names[name]}" for v, ((x, y, z), name) in places]
        self._waiting: list[str] = []

    def of(self, step: Step) -> str:
        sheet, rows = step.sheet, step.rows
        shared = zip(sheet.times, sheet.warm.tolist(), sheet.artifact.tolist(), sheet.threshold.tolist(), strict=True)
        starts = list(map(_UPDATE.__mod__, shared))
        markers = [labels and _quoted(labels) for labels in _labels(step, self._waiting)]
        owners = rows.update.tolist()
        numbers = rows.score, rows.significant, *rows.orientation.T, rows.moment_nam[:, -1], rows.rms_nam
        cells = zip(
            map(starts.__getitem__, owners),
            (rows.rank + 1).tolist(),
            map(self._places.__getitem__, rows.voxel.tolist()),
            *(column.tolist() for column in numbers),
            map(markers.__getitem__, owners),
            rows.radius_mm.tolist(),
            strict=True,
        )
        lines = list(map(_SOURCE.__mod__, cells))
        for n in reversed(np.flatnonzero(~sheet.has_sources).tolist()):
            lines.insert(int(np.searchsorted(rows.update, n)), _NO_SOURCE % (starts[n], markers[n]))
        return "".join(lines)


def columns_of(steps: Sequence[Step], head: LeadField) -> dict[str, Any]:
    """The table in memory, at full precision, without `version` and without the updates that have no source."""
    sheet, waiting = joined([step.sheet for step in steps]), list[str]()
    rows, markers = rows_of(sheet), [labels for step in steps for labels in _labels(step, waiting)]
    shared = [each[rows.update] for each in (np.array(sheet.times), sheet.warm, sheet.artifact, sheet.threshold)]
    regions = [head.regions[voxel] for voxel in rows.voxel.tolist()]
    where = rows.rank + 1, rows.voxel, *rows.mni_mm.T, regions
    what = rows.score, rows.significant, *rows.orientation.T, rows.moment_nam[:, -1], rows.rms_nam
    cells = *shared, *where, *what, [markers[n] for n in rows.update.tolist()], rows.radius_mm
    return dict(zip((name for name in COLUMNS if name != "version"), cells, strict=True))


@contextmanager
def _write(drafts: Sequence[Path], job: Job) -> Iterator[Sink]:
    lines = _Lines(job.engine.head)
    with drafts[0].open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(COLUMNS) + "\r\n")
        yield lambda step: file.write(lines.of(step))


FORMAT = Format((".csv",), _write)
