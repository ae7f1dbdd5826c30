"""`.npz`: NumPy arrays, none of which needs pickle."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from alcmv_stream.publish.files.job import Format, Job, Sink, Step
from alcmv_stream.publish.files.spool import Spool
from alcmv_stream.results import Array

VERSION = 1


class _Tables:
    """The arrays that grow with the recording, grouped by what their rows stand for."""

    def __init__(self, stack: ExitStack, folder: Path, top: int, cy: int) -> None:
        self.spools: dict[str, Spool] = {}
        self.names: dict[str, list[str]] = {}
        self._stack, self._folder = stack, folder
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

    def add(self, step: Step) -> None:
        updates, cy = step.sheet.made, self._cy  # only those can have regions, feedback or a decision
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

    def _sources(self, step: Step) -> Array:
        sheet, rows = step.sheet, step.rows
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
                self.spools[prefix] = self._stack.enter_context(closing(Spool(self._folder, fields)))
            self.spools[prefix].extend(rows)


@contextmanager
def _write(drafts: Sequence[Path], job: Job) -> Iterator[Sink]:
    head = job.engine.head
    with ExitStack() as stack:
        tables = _Tables(stack, drafts[0].parent, job.engine.settings.top, job.engine.cy)
        yield tables.add
        fixed = {
            "version": VERSION,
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


def _copy_column(spool: Spool, name: str, archive: zipfile.ZipFile, member_name: str) -> None:
    column = spool.dtype[name]
    header = {"descr": column.base.str, "fortran_order": False, "shape": (spool.count, *column.shape)}
    with archive.open(member_name, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, header)
        for block in spool.blocks():
            member.write(block[name].tobytes())


FORMAT = Format((".npz",), _write, needs_maps=True)
