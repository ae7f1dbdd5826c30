"""The outputs of a contrast or of an evoked response: the `contrast` message, and the result files.

`docs/events.md` describes each format. No file appears unless all that were asked for are whole.
"""

import csv
import json
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream import __version__
from alcmv_stream._utils.storage import atomic_write
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.epochs.trials import describe_electrodes
from alcmv_stream.errors import InputError
from alcmv_stream.io.writers.source_estimates import NIFTI_FORMAT, plan_stc, write_nifti, write_stc
from alcmv_stream.io.writers.tables import escape_formula
from alcmv_stream.offline.localize import refuse_clashes
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.settings import Settings
from alcmv_stream.viewer.anatomy import brain_views
from alcmv_stream.viewer.report import report_page

PEAKS_VERSION = 1  # of the .json, .csv and .toml files
REPORT_VERSION = 2  # of the data in the .html file
REGION_RADIUS_MM = 15.0  # of a region around a peak. Chosen, not fitted.

PeakFilePlan = list[tuple[str, list[Path]]]  # each ending, and the files that it becomes


def peak_fields(result: PeakMap) -> dict[str, Any]:
    """What the `.json` file, the report and the `contrast` message share."""
    return {
        "peaks": [_fields_of_peak(peak) for peak in result.peaks],
        "events": result.names[0],
        "against": result.names[1],
        "trials": {"events": result.used[0], "against": result.used[1], "left_out": dict(result.left_out)},
        "bad_channels": list(result.bad),
        "band": [float(edge) for edge in result.band],
        "span": [float(edge) for edge in result.span],
        "method": result.method,
        "space": result.head.space,
        "threshold": result.threshold if result.tested else None,
        "display_threshold": result.display_threshold,
        "release": __version__,
        "warnings": result.warnings,
    }


def _fields_of_peak(peak: Peak) -> dict[str, Any]:
    fields = {
        "voxel": peak.voxel,
        "mni_mm": peak.mni_mm.tolist(),
        "region": peak.region,
        "statistic": peak.statistic,
        "p": None if math.isnan(peak.p) else peak.p,
        "radius_mm": peak.radius_mm,
    }
    if peak.change_db is not None:
        fields["change_db"] = peak.change_db
    return fields


def contrast_message(t: float, result: PeakMap) -> dict[str, Any]:
    """A voxel's statistic is its signed byte in `levels` times `max` / 127."""
    largest = float(np.abs(result.values).max())
    levels = np.rint(result.values / (largest or 1) * 127).astype(np.int8).tobytes()
    return {"t": float(t), **peak_fields(result), "max": largest, "levels": levels}


def peak_columns(result: PeakMap) -> dict[str, list[Any]]:
    """The table of the peaks, by column."""
    peaks = result.peaks
    columns: dict[str, list[Any]] = {"rank": list(range(1, len(peaks) + 1)), "voxel": [peak.voxel for peak in peaks]}
    for i, axis in enumerate("xyz"):
        columns[f"{axis}_mm"] = [float(peak.mni_mm[i]) for peak in peaks]
    for name in ("region", "statistic", "p"):
        columns[name] = [getattr(peak, name) for peak in peaks]
    if result.kind == "contrast":
        columns["change_db"] = [peak.change_db for peak in peaks]
    columns["radius_mm"] = [peak.radius_mm for peak in peaks]
    return columns


def peak_regions(result: PeakMap) -> dict[str, Peak]:
    """The significant peaks, by the names that they have as regions: fall-1, rise-1, fall-2, or peak-1."""
    counts = Counter[str]()
    regions = {}
    for peak in result.peaks:
        if peak.significant:
            direction = "rise" if peak.statistic > 0 else "fall"
            kind = direction if result.kind == "contrast" else "peak"
            counts[kind] += 1
            regions[f"{kind}-{counts[kind]}"] = peak
    return regions


def region_flag(peak: Peak) -> str:
    """The command-line flag that makes a region of this peak."""
    return "--region=" + ",".join(f"{number:.0f}" for number in (*peak.mni_mm, REGION_RADIUS_MM))


def write_json(path: Path, result: PeakMap) -> None:
    text = json.dumps({"v": PEAKS_VERSION, **peak_fields(result)}, indent=1, allow_nan=False)
    path.write_text(text + "\n", "utf-8")


def write_csv(path: Path, result: PeakMap) -> None:
    """Columns that are newer than `version` follow it, so that a reader who counts columns still finds the others."""
    columns = peak_columns(result)
    radii = columns.pop("radius_mm")
    columns |= {"version": [PEAKS_VERSION] * len(radii), "radius_mm": radii, "release": [__version__] * len(radii)}
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows(map(_csv_cell, row) for row in zip(*columns.values(), strict=True))


def _csv_cell(value: str | float) -> str:
    if isinstance(value, str):
        return escape_formula(value)
    return "" if math.isnan(value) else f"{value:.6g}"


def write_regions(path: Path, result: PeakMap) -> None:
    """A file of settings. With no significant peak it has no region, and says so."""
    regions = peak_regions(result)
    lines = ["# The significant peaks as regions, for --config." if regions else "# No peak is significant."]
    lines.append(f"# Made by alcmv-stream {__version__}.")
    lines.append(f"version = {PEAKS_VERSION}")
    for name, peak in regions.items():
        position = ", ".join(f"{mm:.1f}" for mm in peak.mni_mm)
        lines += ["", f"# The true source may lie up to {peak.radius_mm:.0f} mm from this peak (radius_mm)."]
        lines += ["[[regions]]", f'name = "{name}"', f"mni_mm = [{position}]", f"radius = {REGION_RADIUS_MM:g}"]
    path.write_text("\n".join(lines) + "\n", "utf-8")


def write_html(path: Path, result: PeakMap) -> None:
    """A report on one self-contained page."""
    head = result.head
    against_courses: Array = np.zeros((0, 0)) if result.against_courses is None else result.against_courses
    data = peak_fields(result) | {
        "version": REPORT_VERSION,
        "program": __version__,
        "kind": result.kind,
        "title": result.title,
        "electrodes": len(head.channels),
        "faults": describe_electrodes(result.bad, result.trial_faults),
        "marked": list(result.marked_peaks),
        "whole_recordings": result.whole_recordings,
        "grid": messages.grid(head),
        "anatomy": brain_views(head.positions_mm, head.space),
        "values": _float32_bytes(result.values),
        "unit": result.unit,
        "times": [float(result.times[0]), float(result.times[-1])],
        "courses": [_float32_bytes(course) for course in result.courses],
        "against_courses": [_float32_bytes(course) for course in against_courses],
    }
    path.write_text(report_page(data, "peaks-report"), encoding="utf-8")


def _float32_bytes(values: Array) -> bytes:
    return np.asarray(values, "<f4").tobytes()


# The formats that are one file and need no settings, by ending.
_WRITERS = {".html": write_html, ".htm": write_html, ".json": write_json, ".csv": write_csv, ".toml": write_regions}
ENDINGS = (*_WRITERS, ".nii", ".nii.gz", ".stc")


def plan_peak_files(outs: Sequence[Path], inputs: Sequence[Path], settings: Settings, overwrite: bool) -> PeakFilePlan:
    """Refuse, before any work is done, what could not be written."""
    plan = []
    for out in outs:
        ending = next((ending for ending in ENDINGS if out.name.lower().endswith(ending)), None)
        if ending is None:
            raise InputError(f"{out} is not of a kind that can be written. End --out in one of {', '.join(ENDINGS)}.")
        if ending in _WRITERS:
            plan.append((ending, [out]))
        elif ending == ".stc":
            plan.append((ending, plan_stc(out, settings)))
        else:
            plan.append((ending, NIFTI_FORMAT.plan(out, settings)))
    written = [file for _, files in plan for file in files]
    for path in [*inputs, None]:
        refuse_clashes(written, path, settings, overwrite)
    return plan


def write_peak_files(plan: PeakFilePlan, result: PeakMap, settings: Settings) -> list[Path]:
    """Returns the files that were written."""
    with ExitStack() as renames:
        for ending, files in plan:
            drafts = [renames.enter_context(atomic_write(file)) for file in files]
            if ending in _WRITERS:
                _WRITERS[ending](drafts[0], result)
            elif ending == ".stc":
                tmin, tmax = result.span
                write_stc(drafts, result.head, settings, result.values[:, None], tmin, tmax - tmin)
            else:
                about = f"alcmv-stream {__version__} {result.kind} statistic, threshold {result.threshold:.4g}"
                write_nifti(drafts[0], result.head, settings, result.values, about)
    return [file for _, files in plan for file in files]
