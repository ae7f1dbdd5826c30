"""The result formats that list updates: `.jsonl` messages, `.csv` tables and `.npz` arrays."""

import json
import zipfile
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from alcmv_stream import __version__
from alcmv_stream.inverse.updates import concatenate_batches
from alcmv_stream.io.writers.base import LocalizationJob, ResultFormat, ResultStep, RowSpool, SourceRows, StepWriter
from alcmv_stream.io.writers.signals import REGION_FIELDS, RegionRows, TriggerReview, coupling_titles, region_titles
from alcmv_stream.results import Array, Update
from alcmv_stream.service import messages, wire
from alcmv_stream.settings import Settings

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
                good = [name for name in job.head.channels if name not in step.status["bad_channels"]]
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
    *("radius_mm", "id", "partner", "release"),
)
_UPDATE_CELLS = "%.6f,%d,%d,%.5g"
# The update's cells, the rank, the voxel's cells, the source's numbers, the marker, the version, the radius,
# the id, the partner, the release and the regions' cells
_SOURCE_ROW = f"%s,%d,%s,%.6g,%d,%.6g,%.6g,%.6g,%.6g,%.6g,%s,{CSV_VERSION},%.6g,%d,%d,{__version__}%s\r\n"
_NO_SOURCE_ROW = f"%s{',' * 14}%s,{CSV_VERSION},,,,{__version__}%s\r\n"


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


def _number_cells(values: Array) -> list[str]:
    """For each row of numbers, its cells, each after a comma."""
    row_format = ",%.6g" * values.shape[1]
    return [(row_format % tuple(row)).replace("nan", "") for row in values.tolist()]


def _region_values(step: ResultStep, n_regions: int) -> Array:
    """The columns that `region_titles` names, with a row for each update. NaN is for an update without regions."""
    values = np.full((len(step.batch.times), n_regions * len(REGION_FIELDS)), np.nan)
    if rows := step.regions:
        values[rows.update] = rows.newest().reshape(len(rows.update), -1)
    return values


class _CsvFormatter:
    """Formats steps as CSV. Formatting is most of a table's cost, so the cells that rows share are formatted once."""

    def __init__(self, job: LocalizationJob) -> None:
        head = job.head
        name_cells = {name: _csv_cell(name) for name in set(head.regions)}
        voxels = enumerate(zip(head.positions_mm.tolist(), head.regions, strict=True))
        self._voxel_cells = [f"{i},{x:.6g},{y:.6g},{z:.6g},{name_cells[name]}" for i, ((x, y, z), name) in voxels]
        self._markers = _MarkerColumn()
        self._n_regions = len(job.region_names)

    def format(self, step: ResultStep) -> str:
        batch = step.batch
        rows = step.rows
        updates = zip(batch.times, batch.warm.tolist(), batch.artifact.tolist(), batch.threshold.tolist(), strict=True)
        update_cells = [_UPDATE_CELLS % update for update in updates]
        marker_cells = [text and _csv_cell(text) for text in self._markers.cells(step)]
        region_cells = _number_cells(_region_values(step, self._n_regions))
        row_updates = rows.update.tolist()
        numbers = (rows.score, rows.significant, *rows.orientation.T, rows.moment_nam[:, -1], rows.rms_nam)
        cells = zip(
            [update_cells[index] for index in row_updates],
            (rows.rank + 1).tolist(),
            [self._voxel_cells[voxel] for voxel in rows.voxel.tolist()],
            *(column.tolist() for column in numbers),
            [marker_cells[index] for index in row_updates],
            *(column.tolist() for column in (rows.radius_mm, rows.id, rows.partner)),
            [region_cells[index] for index in row_updates],
            strict=True,
        )
        lines = [_SOURCE_ROW % row for row in cells]
        for index in reversed(np.flatnonzero(~batch.has_sources).tolist()):
            line = _NO_SOURCE_ROW % (update_cells[index], marker_cells[index], region_cells[index])
            lines.insert(int(np.searchsorted(rows.update, index)), line)
        return "".join(lines)


def _title_line(titles: Iterable[str]) -> str:
    return ",".join(map(_csv_cell, titles)) + "\r\n"


def _coupling_lines(step: ResultStep) -> Iterator[str]:
    for update in step.batch.built_updates:
        if result := update.connectivity:
            yield f"{result.t:.6f},{CSV_VERSION},{__version__}{_number_cells(result.coupling[None])[0]}\r\n"


def _trigger_lines(review: TriggerReview) -> Iterator[str]:
    columns = review.columns()
    yield _title_line([*columns, "version", "release"])
    phases = _number_cells(np.column_stack([columns["phase_deg"], columns["hit_deg"]]))
    for t, region, cells in zip(columns["t"].tolist(), columns["region"].tolist(), phases, strict=True):
        yield f"{t:.6f},{_csv_cell(region)}{cells},{CSV_VERSION},{__version__}\r\n"


def _plan_csv(out: Path, settings: Settings) -> list[Path]:
    """Connectivity and triggers have times of their own, so each is a table beside the sources'."""
    tables = [
        name for name, wanted in (("connectivity", settings.connectivity), ("triggers", settings.trigger)) if wanted
    ]
    return [out, *(out.with_stem(f"{out.stem}-{name}") for name in tables)]


@contextmanager
def _write_csv(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    formatter = _CsvFormatter(job)
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("w", encoding="utf-8", newline="")) for path in paths]
        files[0].write(_title_line([*CSV_COLUMNS, *region_titles(job.region_names)]))
        if job.settings.connectivity:
            files[1].write(_title_line(["t", "version", "release", *coupling_titles(job.region_names)]))

        def write_step(step: ResultStep) -> None:
            files[0].write(formatter.format(step))
            if job.settings.connectivity:
                files[1].writelines(_coupling_lines(step))

        yield write_step
        if job.triggers:
            files[-1].writelines(_trigger_lines(job.triggers))


CSV_FORMAT = ResultFormat((".csv",), _write_csv, _plan_csv)


# The same tables in memory: at full precision, and without `version`


def source_columns(steps: Iterable[ResultStep], job: LocalizationJob) -> dict[str, Any]:
    """One row for each source. Updates that have none are left out."""
    batches = []
    markers = []
    region_values = []
    marker_column = _MarkerColumn()
    for step in steps:
        batches.append(replace(step.batch, built_updates=[]))
        markers += marker_column.cells(step)
        region_values.append(_region_values(step, len(job.region_names))[step.rows.update])
    batch = concatenate_batches(batches)
    rows = SourceRows.from_batch(batch)
    return {
        "t": np.array(batch.times)[rows.update],
        "warm": batch.warm[rows.update],
        "artifact": batch.artifact[rows.update],
        "threshold": batch.threshold[rows.update],
        "rank": rows.rank + 1,
        "voxel": rows.voxel,
        **dict(zip(("x_mm", "y_mm", "z_mm"), rows.mni_mm.T, strict=True)),
        "region": [job.head.regions[voxel] for voxel in rows.voxel.tolist()],
        "score": rows.score,
        "significant": rows.significant,
        **dict(zip(("orientation_x", "orientation_y", "orientation_z"), rows.orientation.T, strict=True)),
        "moment_nam": rows.moment_nam[:, -1],
        "rms_nam": rows.rms_nam,
        "marker": [markers[index] for index in rows.update.tolist()],
        "radius_mm": rows.radius_mm,
        "id": rows.id,
        "partner": rows.partner,
        "release": [__version__] * len(rows.id),
        **dict(zip(region_titles(job.region_names), np.concatenate(region_values).T, strict=True)),
    }


def region_columns(steps: Iterable[ResultStep], job: LocalizationJob) -> dict[str, Any]:
    """One row for each region of each update."""
    names = job.region_names
    per_update: dict[str, list[Any]] = {"t": [], "warm": [], "artifact": []}
    values = [np.zeros((0, len(names), len(REGION_FIELDS)))]
    for step in steps:
        if rows := step.regions:
            per_update["t"] += rows.t.tolist()
            per_update["warm"] += step.batch.warm[rows.update].tolist()
            per_update["artifact"] += step.batch.artifact[rows.update].tolist()
            values.append(rows.newest())
    table = np.concatenate(values).reshape(-1, len(REGION_FIELDS))
    return {
        **{title: np.repeat(column, len(names)) for title, column in per_update.items()},
        "region": list(names) * len(per_update["t"]),
        **dict(zip(REGION_FIELDS, table.T, strict=True)),
        "release": [__version__] * len(table),
    }


def connectivity_columns(steps: Iterable[ResultStep], job: LocalizationJob) -> dict[str, Any]:
    """One row for each estimate, and one column for each pair."""
    results = [update.connectivity for step in steps for update in step.batch.built_updates if update.connectivity]
    titles = coupling_titles(job.region_names)
    coupling = np.array([result.coupling for result in results], float).reshape(len(results), len(titles))
    return {
        "t": np.array([result.t for result in results], float),
        "release": [__version__] * len(results),
        **dict(zip(titles, coupling.T, strict=True)),
    }


def trigger_columns(review: TriggerReview) -> dict[str, Any]:
    return {**review.columns(), "release": [__version__] * len(review.triggers)}


# .npz: NumPy arrays, none of which needs pickle

_MISSING_VALUES = {"<f8": np.nan, "<i4": -1, "<i8": -1, "?": False}  # where an update has fewer sources than `top`


class _NpzTables:
    """The arrays that grow with the recording. Each topic is one table, whose prefix begins its arrays' names."""

    def __init__(self, stack: ExitStack, folder: Path, top: int, cy: int) -> None:
        self.spools: dict[str, RowSpool] = {}  # by prefix
        self.name_arrays: dict[str, list[str]] = {}  # the names of the classes
        self._stack = stack
        self._folder = folder
        self._source_fields: list[tuple[Any, ...]] = [
            ("voxel", "<i4", (top,)),
            ("score", "<f8", (top,)),
            ("significant", "?", (top,)),
            ("mni_mm", "<f8", (top, 3)),
            ("orientation", "<f8", (top, 3)),
            ("moment_nam", "<f8", (top, cy)),
            ("radius_mm", "<f8", (top,)),
            ("id", "<i8", (top,)),
            ("partner", "<i8", (top,)),
        ]

    def add(self, step: ResultStep) -> None:
        self._add_sources(step)
        updates = step.batch.built_updates  # only those can have the results of stages
        if step.regions:
            self._add_regions(step.regions)
        self._add_connectivity(updates)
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

    def _add_regions(self, rows: RegionRows) -> None:
        columns = {name: getattr(rows, name) for name in ("t", *REGION_FIELDS)}
        fields = [(name, "<f8", column.shape[1:]) for name, column in columns.items()]
        table = np.empty(len(rows.t), fields)
        for name, column in columns.items():
            table[name] = column
        self._extend("regions_", fields, table)

    def _add_connectivity(self, updates: Sequence[Update]) -> None:
        results = [update.connectivity for update in updates if update.connectivity]
        if results:
            fields = [("t", "<f8"), ("coupling", "<f8", results[0].coupling.shape)]
            self._extend("connectivity_", fields, [(result.t, result.coupling) for result in results])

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
    with ExitStack() as stack:
        tables = _NpzTables(stack, paths[0].parent, job.settings.top, job.cy)
        yield tables.add
        small_arrays = {
            "version": NPZ_VERSION,
            "release": __version__,
            "meta": json.dumps(job.meta),
            "sfreq": job.sfreq,
            "channels": job.head.channels,
            "grid_mm": job.head.positions_mm,
            "grid_region": job.head.regions,
            "marker_t": np.array([marker.t for marker in job.markers], float),
            "marker_label": np.array([marker.label for marker in job.markers], str),
            **tables.name_arrays,
        }
        if job.region_names:
            small_arrays["regions_name"] = job.region_names
        if job.triggers:
            small_arrays |= {f"trigger_{name}": column for name, column in job.triggers.columns().items()}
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
