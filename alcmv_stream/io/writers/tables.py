"""The result formats that list updates: `.jsonl` messages, `.csv` tables and `.npz` arrays."""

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
from alcmv_stream.io.writers.base import LocalizationJob, ResultFormat, ResultStep, RowSpool, SourceRows, StepWriter
from alcmv_stream.results import Array, Update
from alcmv_stream.service import messages, wire

CSV_VERSION = 1
NPZ_VERSION = 1


# .jsonl: the messages of the live service, one a line


@contextmanager
def _write_jsonl(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    numbering = wire.Numbering()
    channels_in_use = job.meta["channels"]
    with paths[0].open("w", encoding="utf-8", newline="\n") as file:

        def write_message(topic: str, message: dict[str, Any]) -> None:
            file.write(wire.as_json({"topic": topic, **numbering.stamp(topic, message)}) + "\n")

        def write_step(step: ResultStep) -> None:
            nonlocal channels_in_use
            for topic, message in _step_messages(step):
                write_message(topic, message)
            if step.status:
                good = [name for name in job.engine.head.channels if name not in step.status["bad_channels"]]
                if good != channels_in_use:
                    channels_in_use = good
                    write_message("meta", job.meta | {"channels": good})
                write_message("status", step.status)

        write_message("meta", job.meta)
        yield write_step


def _step_messages(step: ResultStep) -> Iterator[tuple[str, dict[str, Any]]]:
    """The (topic, message) of a step's markers and updates, in time order."""
    markers = deque(step.markers)
    for index, update in enumerate(step.batch.updates()):
        while markers and markers[0][0] <= index:
            yield "marker", messages.marker(markers.popleft()[1])
        yield from messages.of_update(update, update.t)
    for _, marker in markers:
        yield "marker", messages.marker(marker)


JSONL_FORMAT = ResultFormat((".jsonl",), _write_jsonl, needs_status=True)


# .csv: one row for each source of each update

CSV_COLUMNS = (
    *("t", "warm", "artifact", "threshold", "rank", "voxel", "x_mm", "y_mm", "z_mm", "region", "score", "significant"),
    *("orientation_x", "orientation_y", "orientation_z", "moment_nam", "rms_nam", "marker", "version"),
    "radius_mm",
)
_UPDATE_CELLS = "%.6f,%d,%d,%.5g"
# The update's cells, the rank, the voxel's cells, the source's numbers, the marker, the version and the radius
_SOURCE_ROW = f"%s,%d,%s,%.6g,%d,%.6g,%.6g,%.6g,%.6g,%.6g,%s,{CSV_VERSION},%.6g\r\n"
_NO_SOURCE_ROW = f"%s{',' * 14}%s,{CSV_VERSION},\r\n"


def escape_formula(text: str) -> str:
    """Prefix text that a spreadsheet would run as a formula, so that it is shown instead."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _csv_cell(text: str) -> str:
    text = escape_formula(text)
    if any(character in text for character in ',"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


class _MarkerColumn:
    """The column `marker`, which has the labels of the events since the update before."""

    def __init__(self) -> None:
        self._pending: list[str] = []  # of the events after the last step's last update

    def cells(self, step: ResultStep) -> list[str]:
        """One text for each update of the next step."""
        n_updates = len(step.batch.times)
        labels_before = defaultdict(list, {0: self._pending})
        for index, marker in step.markers:
            labels_before[index].append(marker.label)
        self._pending = labels_before.pop(n_updates, [])
        cells = [""] * n_updates
        for index, labels in labels_before.items():
            cells[index] = " | ".join(labels)
        return cells


class _CsvFormatter:
    """Formats steps as CSV. Formatting is most of a table's cost, so the cells that rows share are formatted once."""

    def __init__(self, head: LeadField) -> None:
        region_cells = {name: _csv_cell(name) for name in set(head.regions)}
        voxels = enumerate(zip(head.positions_mm.tolist(), head.regions, strict=True))
        self._voxel_cells = [f"{i},{x:.6g},{y:.6g},{z:.6g},{region_cells[name]}" for i, ((x, y, z), name) in voxels]
        self._markers = _MarkerColumn()

    def format(self, step: ResultStep) -> str:
        batch = step.batch
        rows = step.rows
        updates = zip(batch.times, batch.warm.tolist(), batch.artifact.tolist(), batch.threshold.tolist(), strict=True)
        update_cells = [_UPDATE_CELLS % update for update in updates]
        marker_cells = [text and _csv_cell(text) for text in self._markers.cells(step)]
        row_updates = rows.update.tolist()
        numbers = (rows.score, rows.significant, *rows.orientation.T, rows.moment_nam[:, -1], rows.rms_nam)
        cells = zip(
            [update_cells[index] for index in row_updates],
            (rows.rank + 1).tolist(),
            [self._voxel_cells[voxel] for voxel in rows.voxel.tolist()],
            *(column.tolist() for column in numbers),
            [marker_cells[index] for index in row_updates],
            rows.radius_mm.tolist(),
            strict=True,
        )
        lines = [_SOURCE_ROW % row for row in cells]
        for index in reversed(np.flatnonzero(~batch.has_sources).tolist()):
            line = _NO_SOURCE_ROW % (update_cells[index], marker_cells[index])
            lines.insert(int(np.searchsorted(rows.update, index)), line)
        return "".join(lines)


def source_columns(steps: Sequence[ResultStep], head: LeadField) -> dict[str, Any]:
    """The CSV's columns in memory, at full precision, without `version` and without updates that have no source."""
    batch = concatenate_batches([step.batch for step in steps])
    rows = SourceRows.from_batch(batch)
    marker_column = _MarkerColumn()
    markers = [text for step in steps for text in marker_column.cells(step)]
    return {
        "t": np.array(batch.times)[rows.update],
        "warm": batch.warm[rows.update],
        "artifact": batch.artifact[rows.update],
        "threshold": batch.threshold[rows.update],
        "rank": rows.rank + 1,
        "voxel": rows.voxel,
        **dict(zip(("x_mm", "y_mm", "z_mm"), rows.mni_mm.T, strict=True)),
        "region": [head.regions[voxel] for voxel in rows.voxel.tolist()],
        "score": rows.score,
        "significant": rows.significant,
        **dict(zip(("orientation_x", "orientation_y", "orientation_z"), rows.orientation.T, strict=True)),
        "moment_nam": rows.moment_nam[:, -1],
        "rms_nam": rows.rms_nam,
        "marker": [markers[index] for index in rows.update.tolist()],
        "radius_mm": rows.radius_mm,
    }


@contextmanager
def _write_csv(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    formatter = _CsvFormatter(job.engine.head)
    with paths[0].open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(CSV_COLUMNS) + "\r\n")
        yield lambda step: file.write(formatter.format(step))


CSV_FORMAT = ResultFormat((".csv",), _write_csv)


# .npz: NumPy arrays, none of which needs pickle

_MISSING_VALUES = {"<f8": np.nan, "<i4": -1, "?": False}  # where an update has fewer sources than `top`


class _NpzTables:
    """The arrays that grow with the recording. Each topic is one table, whose prefix begins its arrays' names."""

    def __init__(self, stack: ExitStack, folder: Path, top: int, cy: int) -> None:
        self.spools: dict[str, RowSpool] = {}  # by prefix
        self.name_arrays: dict[str, list[str]] = {}  # the names of the regions and of the classes
        self._stack = stack
        self._folder = folder
        self._cy = cy
        self._source_fields: list[tuple[Any, ...]] = [
            ("voxel", "<i4", (top,)),
            ("score", "<f8", (top,)),
            ("significant", "?", (top,)),
            ("mni_mm", "<f8", (top, 3)),
            ("orientation", "<f8", (top, 3)),
            ("moment_nam", "<f8", (top, cy)),
            ("radius_mm", "<f8", (top,)),
        ]

    def add(self, step: ResultStep) -> None:
        self._add_sources(step)
        updates = step.batch.built_updates  # only those can have the results of stages
        self._add_regions([update for update in updates if update.regions])
        self._add_feedback(updates)
        self._add_decisions(updates)

    def _add_sources(self, step: ResultStep) -> None:
        batch = step.batch
        fields = [("t", "<f8"), ("warm", "?"), ("artifact", "?"), ("threshold", "<f8"), *self._source_fields]
        table = np.zeros(len(batch.times), fields)
        table["t"] = batch.times
        table["warm"] = batch.warm
        table["artifact"] = batch.artifact
        table["threshold"] = batch.threshold
        for name, dtype, _ in self._source_fields:
            table[name] = _MISSING_VALUES[dtype]
            table[name][step.rows.update, step.rows.rank] = getattr(step.rows, name)
        self._extend("", fields, table)

    def _add_regions(self, updates: Sequence[Update]) -> None:
        if not updates:
            return
        names = self.name_arrays.setdefault("regions_name", [region.name for region in updates[0].regions])
        fields = [("t", "<f8"), ("power", "<f8", (len(names),)), ("moment_nam", "<f8", (len(names), self._cy))]
        rows = [
            (update.t, [region.power for region in update.regions], [region.moment_nam for region in update.regions])
            for update in updates
        ]
        self._extend("regions_", fields, rows)

    def _add_feedback(self, updates: Sequence[Update]) -> None:
        fields = [("t", "<f8"), ("value", "<f8"), ("threshold", "<f8"), ("reward", "?")]
        rows = [
            (update.t, update.feedback.value, update.feedback.threshold, update.feedback.reward)
            for update in updates
            if update.feedback
        ]
        self._extend("feedback_", fields, rows)

    def _add_decisions(self, updates: Sequence[Update]) -> None:
        decisions = [update.decision for update in updates if update.decision]
        if not decisions:
            return
        classes = self.name_arrays.setdefault("decision_classes", list(decisions[0].probabilities))
        fields = [("t", "<f8"), ("probabilities", "<f8", (len(classes),))]
        rows = [(decision.t, [decision.probabilities[name] for name in classes]) for decision in decisions]
        self._extend("decision_", fields, rows)

    def _extend(self, prefix: str, fields: Sequence[Any], rows: Sequence[Any] | Array) -> None:
        if not len(rows):
            return
        if prefix not in self.spools:
            self.spools[prefix] = self._stack.enter_context(closing(RowSpool(self._folder, fields)))
        self.spools[prefix].extend(rows)


@contextmanager
def _write_npz(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    engine = job.engine
    with ExitStack() as stack:
        tables = _NpzTables(stack, paths[0].parent, engine.settings.top, engine.cy)
        yield tables.add
        small_arrays = {
            "version": NPZ_VERSION,
            "meta": json.dumps(job.meta),
            "sfreq": engine.sfreq,
            "channels": engine.head.channels,
            "grid_mm": engine.head.positions_mm,
            "grid_region": engine.head.regions,
            "marker_t": np.array([marker.t for marker in job.markers], float),
            "marker_label": np.array([marker.label for marker in job.markers], str),
            **tables.name_arrays,
        }
        if job.summary.mean.n_maps:
            small_arrays["mean_score"] = job.summary.mean.scores
        archive = stack.enter_context(zipfile.ZipFile(paths[0], "w"))
        for name, value in small_arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.asarray(value), allow_pickle=False)
        for prefix, spool in tables.spools.items():
            for name in spool.dtype.names or ():
                _write_column(spool, name, archive, f"{prefix}{name}.npy")


def _write_column(spool: RowSpool, name: str, archive: zipfile.ZipFile, member_name: str) -> None:
    """Copy one field of a table into the archive as an array, a block at a time."""
    dtype = spool.dtype[name]
    header = {"descr": dtype.base.str, "fortran_order": False, "shape": (spool.count, *dtype.shape)}
    with archive.open(member_name, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for block in spool.blocks():
            member.write(block[name].tobytes())


NPZ_FORMAT = ResultFormat((".npz",), _write_npz, needs_maps=True)
