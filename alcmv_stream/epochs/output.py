"""The files that a contrast or an evoked response is written to. None appears unless all are whole."""

import csv
import json
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream import __version__
from alcmv_stream._utils.storage import atomic_write
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.errors import InputError
from alcmv_stream.io.writers import source_estimates
from alcmv_stream.io.writers.tables import escape_formula
from alcmv_stream.offline.localize import refuse_clashes
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.settings import Settings
from alcmv_stream.viewer.anatomy import brain_views
from alcmv_stream.viewer.report import report_page

# JOINED publish.files.peaks
# The peaks of a contrast or of an evoked response: as a message, as `.json`, as `.csv`, and as regions in `.toml`.


PEAKS_VERSION = 1
REGION_RADIUS_MM = 15.0  # mm, of a region around a peak


def peak_fields(findings: PeakMap) -> dict[str, Any]:
    """What the `.json` file and the `contrast` message share."""
    return {
        "peaks": [_peak(peak) for peak in findings.peaks],
        "events": findings.names[0],
        "against": findings.names[1],
        "trials": {"events": findings.used[0], "against": findings.used[1], "left_out": dict(findings.left_out)},
        "bad_channels": list(findings.bad),
        "band": [float(edge) for edge in findings.band],
        "span": [float(edge) for edge in findings.span],
        "method": findings.method,
        "space": findings.head.space,
        "threshold": findings.threshold,
        "warnings": findings.warnings,
    }


def contrast_message(t: float, findings: PeakMap) -> dict[str, Any]:
    """A voxel's statistic is its signed byte in `levels` times `max` / 127."""
    top = float(np.abs(findings.values).max())
    levels = np.rint(findings.values / (top or 1) * 127).astype(np.int8).tobytes()
    return {"t": float(t), **peak_fields(findings), "max": top, "levels": levels}


def peak_columns(findings: PeakMap) -> dict[str, list[Any]]:
    peaks = findings.peaks
    columns: dict[str, list[Any]] = {"rank": list(range(1, len(peaks) + 1)), "voxel": [peak.voxel for peak in peaks]}
    columns |= {f"{axis}_mm": [float(peak.mni_mm[i]) for peak in peaks] for i, axis in enumerate("xyz")}
    measures = ("region", "statistic", "p", "change_db")[: 4 if findings.kind == "contrast" else 3]
    return columns | {name: [getattr(peak, name) for peak in peaks] for name in measures}


def write_json(draft: Path, findings: PeakMap) -> None:
    draft.write_text(
        json.dumps({"v": PEAKS_VERSION, **peak_fields(findings)}, indent=1, allow_nan=False) + "\n", "utf-8"
    )


def write_csv(draft: Path, findings: PeakMap) -> None:
    columns = peak_columns(findings)
    with draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*columns, "version"])
        for row in zip(*columns.values(), strict=True):
            writer.writerow(
                [*(escape_formula(cell) if isinstance(cell, str) else f"{cell:.6g}" for cell in row), PEAKS_VERSION]
            )


def peak_regions(findings: PeakMap) -> dict[str, Peak]:
    """The significant peaks, by the names that they have as regions: fall-1, rise-1, fall-2, or peak-1."""
    seen = Counter[str]()
    regions = {}
    for peak in findings.peaks:
        if peak.significant:
            kind = "peak" if findings.kind == "evoked" else "rise" if peak.statistic > 0 else "fall"
            seen[kind] += 1
            regions[f"{kind}-{seen[kind]}"] = peak
    return regions


def region_flag(peak: Peak) -> str:
    return "--region=" + ",".join(f"{number:.0f}" for number in (*peak.mni_mm, REGION_RADIUS_MM))


def write_regions(draft: Path, findings: PeakMap) -> None:
    """A file of settings. With no significant peak it has no region, and says so."""
    regions = peak_regions(findings)
    lines = ["# The significant peaks as regions, for --config." if regions else "# No peak is significant."]
    lines.append(f"version = {PEAKS_VERSION}")
    for name, peak in regions.items():
        place = ", ".join(f"{mm:.1f}" for mm in peak.mni_mm)
        lines += ["", "[[regions]]", f'name = "{name}"', f"mni_mm = [{place}]", f"radius = {REGION_RADIUS_MM:g}"]
    draft.write_text("\n".join(lines) + "\n", "utf-8")


def _peak(peak: Peak) -> dict[str, Any]:
    place = {"voxel": peak.voxel, "mni_mm": peak.mni_mm.tolist(), "region": peak.region}
    change = {} if peak.change_db is None else {"change_db": peak.change_db}
    return place | {"statistic": peak.statistic, "p": peak.p} | change


# JOINED viewer.peaks_report
# `.html`: a contrast or an evoked response on one self-contained page.


REPORT_VERSION = 1


def write_html(draft: Path, findings: PeakMap) -> None:
    head = findings.head
    against = findings.against_courses
    data = peak_fields(findings) | {
        "version": REPORT_VERSION,
        "program": __version__,
        "kind": findings.kind,
        "title": findings.title,
        "electrodes": len(head.channels),
        "faults": findings.bad,
        "grid": messages.grid(head),
        "anatomy": brain_views(head.positions_mm, head.space),
        "values": _floats(findings.values),
        "unit": findings.unit,
        "times": [float(findings.times[0]), float(findings.times[-1])],
        "courses": [_floats(course) for course in findings.courses],
        "against_courses": [] if against is None else [_floats(course) for course in against],
    }
    draft.write_text(report_page(data, "peaks-report"), encoding="utf-8")


def _floats(values: Array) -> bytes:
    return np.asarray(values, "<f4").tobytes()


# JOINED offline.findings
# The files that a contrast or an evoked response is written to. None appears unless all are whole.


_SINGLE = {
    ".html": write_html,
    ".htm": write_html,
    ".json": write_json,
    ".csv": write_csv,
    ".toml": write_regions,
}
ENDINGS = (*_SINGLE, ".nii", ".nii.gz", ".stc")

PeakFilePlan = list[tuple[str, list[Path]]]  # each ending, and the files that it becomes


def plan_peak_files(outs: Sequence[Path], inputs: Sequence[Path], settings: Settings, overwrite: bool) -> PeakFilePlan:
    """Refuse, before any work is done, what could not be written."""
    planned = []
    for out in outs:
        ending = next((ending for ending in ENDINGS if out.name.lower().endswith(ending)), None)
        if ending is None:
            raise InputError(f"{out} is not of a kind that can be written. End --out in one of {', '.join(ENDINGS)}.")
        files = (
            [out]
            if ending in _SINGLE
            else (source_estimates.plan_stc if ending == ".stc" else source_estimates.NIFTI_FORMAT.plan)(out, settings)
        )
        planned.append((ending, files))
    for path in [*inputs, None]:
        refuse_clashes([file for _, files in planned for file in files], path, settings, overwrite)
    return planned


def write_peak_files(planned: PeakFilePlan, findings: PeakMap, settings: Settings) -> list[Path]:
    """Returns the files that were written."""
    with ExitStack() as renames:
        for ending, files in planned:
            drafts = [renames.enter_context(atomic_write(file)) for file in files]
            if ending in _SINGLE:
                _SINGLE[ending](drafts[0], findings)
            elif ending == ".stc":
                first, last = findings.span
                source_estimates.write_stc(
                    drafts, findings.head, settings, findings.values[:, None], first, last - first
                )
            else:
                about = f"alcmv-stream {__version__} {findings.kind} statistic, threshold {findings.threshold:.4g}"
                source_estimates.write_nifti(drafts[0], findings.head, settings, findings.values, about)
    return [file for _, files in planned for file in files]
