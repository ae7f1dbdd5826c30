"""`.npz`: NumPy arrays, none of which needs pickle."""

import json
import zipfile
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.updates import concatenate_batches
from alcmv_stream.io.writers.base import LocalizationJob, ResultFormat, ResultStep, RowSpool, StepWriter, source_rows
from alcmv_stream.results import Array
from alcmv_stream.service import messages, wire

# JOINED publish.files.lines
# `.jsonl`: the messages of the live service, one a line.


@contextmanager
def _write_jsonl(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    stamp = wire.Numbering().stamp
    channels = job.meta["channels"]
    with drafts[0].open("w", encoding="utf-8", newline="\n") as file:

        def put(topic: str, message: dict[str, Any]) -> None:
            file.write(wire.as_json({"topic": topic, **stamp(topic, message)}) + "\n")

        def add(step: ResultStep) -> None:
            nonlocal channels
            markers = deque(step.markers)
            for b, update in enumerate([*step.batch.updates(), None]):
                while markers and markers[0][0] <= b:
                    put("marker", messages.marker(markers.popleft()[1]))
                for topic, message in messages.of_update(update, update.t) if update else ():
                    put(topic, message)
            if step.status:
                now = [name for name in job.engine.head.channels if name not in step.status["bad_channels"]]
                if now != channels:
                    channels = now
                    put("meta", job.meta | {"channels": channels})
                put("status", step.status)

        put("meta", job.meta)
        yield add


JSONL_FORMAT = ResultFormat((".jsonl",), _write_jsonl, needs_status=True)


# JOINED publish.files.table
# `.csv`: one row for each source of each update, for a spreadsheet.


CSV_VERSION = 1
CSV_COLUMNS = (
    *("t", "warm", "artifact", "threshold", "rank", "voxel", "x_mm", "y_mm", "z_mm", "region", "score", "significant"),
    *("orientation_x", "orientation_y", "orientation_z", "moment_nam", "rms_nam", "marker", "version"),
    "radius_mm",
)
_UPDATE = "%.6f,%d,%d,%.5g"
# The update's cells, the rank, the voxel's cells, the source's numbers, the marker and the radius.
_SOURCE = f"%s,%d,%s,%.6g,%d,%.6g,%.6g,%.6g,%.6g,%.6g,%s,{CSV_VERSION},%.6g\r\n"
_NO_SOURCE = f"%s{',' * 14}%s,{CSV_VERSION},\r\n"


def escape_formula(name: str) -> str:
    """A cell that a spreadsheet shows, and never runs as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _quoted(name: str) -> str:
    text = escape_formula(name)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def _labels(step: ResultStep, waiting: list[str]) -> list[str]:
    """Those of the markers just before each of the step's updates. Those after the last stay `waiting`."""
    n = len(step.batch.times)
    before = defaultdict(list, {0: waiting.copy()})
    for b, marker in step.markers:
        before[b].append(marker.label)
    waiting[:] = before.pop(n, ())
    found = [""] * n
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

    def of(self, step: ResultStep) -> str:
        sheet = step.batch
        rows = step.rows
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


def source_columns(steps: Sequence[ResultStep], head: LeadField) -> dict[str, Any]:
    """The table in memory, at full precision, without `version` and without the updates that have no source."""
    sheet = concatenate_batches([step.batch for step in steps])
    waiting = list[str]()
    rows = source_rows(sheet)
    markers = [labels for step in steps for labels in _labels(step, waiting)]
    shared = [each[rows.update] for each in (np.array(sheet.times), sheet.warm, sheet.artifact, sheet.threshold)]
    regions = [head.regions[voxel] for voxel in rows.voxel.tolist()]
    where = rows.rank + 1, rows.voxel, *rows.mni_mm.T, regions
    what = rows.score, rows.significant, *rows.orientation.T, rows.moment_nam[:, -1], rows.rms_nam
    cells = *shared, *where, *what, [markers[n] for n in rows.update.tolist()], rows.radius_mm
    return dict(zip((name for name in CSV_COLUMNS if name != "version"), cells, strict=True))


@contextmanager
def _write_csv(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    lines = _Lines(job.engine.head)
    with drafts[0].open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(CSV_COLUMNS) + "\r\n")
        yield lambda step: file.write(lines.of(step))


CSV_FORMAT = ResultFormat((".csv",), _write_csv)


# JOINED publish.files.arrays
# `.npz`: NumPy arrays, none of which needs pickle.


NPZ_VERSION = 1


class _Tables:
    """The arrays that grow with the recording, grouped by what their rows stand for."""

    def __init__(self, stack: ExitStack, folder: Path, top: int, cy: int) -> None:
        self.spools: dict[str, RowSpool] = {}
        self.names: dict[str, list[str]] = {}
        self._stack = stack
        self._folder = folder
        self._cy = cy
        self._fields: list[tuple[Any, ...]] = [
            *[("t", "<f8"), ("warm", "?"), ("artifact", "?"), ("threshold", "<f8")],
            *[("voxel", "<i4", (top,)), ("score", "<f8", (top,)), ("significant", "?", (top,))],
            *[("mni_mm", "<f8", (top, 3)), ("orientation", "<f8", (top, 3)), ("moment_nam", "<f8", (top, cy))],
            ("radius_mm", "<f8", (top,)),
        ]
        self._blank = np.zeros(1, self._fields)  # an update with no source
        for name, kind, *_ in self._fields:
            self._blank[name] = {"<f8": np.nan, "<i4": -1, "?": False}[kind]

    def add(self, step: ResultStep) -> None:
        # only those can have regions, feedback or a decision
        updates = step.batch.built_updates
        cy = self._cy
        self._extend("", self._fields, self._sources(step))

        regions = [(update.t, update.regions) for update in updates if update.regions]
        if regions:
            n = len(self.names.setdefault("regions_name", [region.name for region in regions[0][1]]))
            fields = [("t", "<f8"), ("power", "<f8", (n,)), ("moment_nam", "<f8", (n, cy))]
            rows = [(t, [r.power for r in each], [r.moment_nam for r in each]) for t, each in regions]
            self._extend("regions_", fields, rows)

        fields = [("t", "<f8"), ("value", "<f8"), ("threshold", "<f8"), ("reward", "?")]
        verdicts = [(u.t, u.feedback.value, u.feedback.threshold, u.feedback.reward) for u in updates if u.feedback]
        self._extend("feedback_", fields, verdicts)

        decisions = [update.decision for update in updates if update.decision]
        if decisions:
            classes = self.names.setdefault("decision_classes", list(decisions[0].probabilities))
            fields = [("t", "<f8"), ("probabilities", "<f8", (len(classes),))]
            self._extend("decision_", fields, [(d.t, [d.probabilities[c] for c in classes]) for d in decisions])

    def _sources(self, step: ResultStep) -> Array:
        sheet = step.batch
        rows = step.rows
        table = self._blank.repeat(len(sheet.times))
        for name, _, *per_source in self._fields:
            if per_source:
                table[name][rows.update, rows.rank] = getattr(rows, name)
            else:
                table[name] = sheet.times if name == "t" else getattr(sheet, name)
        return table

    def _extend(self, prefix: str, fields: Sequence[tuple[Any, ...]], rows: Sequence[Any] | Array) -> None:
        if len(rows):
            if prefix not in self.spools:
                self.spools[prefix] = self._stack.enter_context(closing(RowSpool(self._folder, fields)))
            self.spools[prefix].extend(rows)


@contextmanager
def _write_npz(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    head = job.engine.head
    with ExitStack() as stack:
        tables = _Tables(stack, drafts[0].parent, job.engine.settings.top, job.engine.cy)
        yield tables.add
        fixed = {
            "version": NPZ_VERSION,
            "meta": json.dumps(job.meta),
            "sfreq": job.engine.sfreq,
            "channels": head.channels,
            "grid_mm": head.positions_mm,
            "grid_region": head.regions,
            "marker_t": np.array([marker.t for marker in job.markers], float),
            "marker_label": np.array([marker.label for marker in job.markers], str),
            **tables.names,
        }
        if job.summary.mean.n_maps:
            fixed["mean_score"] = job.summary.mean.scores
        archive = stack.enter_context(zipfile.ZipFile(drafts[0], "w"))
        for name, value in fixed.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
        for prefix, spool in tables.spools.items():
            for name in spool.dtype.names or ():
                _copy_column(spool, name, archive, f"{prefix}{name}.npy")


def _copy_column(spool: RowSpool, name: str, archive: zipfile.ZipFile, member_name: str) -> None:
    column = spool.dtype[name]
    header = {"descr": column.base.str, "fortran_order": False, "shape": (spool.count, *column.shape)}
    with archive.open(member_name, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for block in spool.blocks():
            member.write(block[name].tobytes())


NPZ_FORMAT = ResultFormat((".npz",), _write_npz, needs_maps=True)
