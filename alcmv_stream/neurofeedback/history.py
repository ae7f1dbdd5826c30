"""Writing the reports of a visit and of all of a person's visits. They are made from the records alone."""

import csv
import io
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from alcmv_stream.errors import InputError
from alcmv_stream.io.writers.tables import escape_formula
from alcmv_stream.neurofeedback import rendering
from alcmv_stream.neurofeedback.analysis import (
    Estimate,
    PeriodSummary,
    linear_trend,
    spatial_specificity,
    summarize_periods,
    summarize_training,
)
from alcmv_stream.neurofeedback.record import EVENTS_FILE, VisitRecord, read_record
from alcmv_stream.neurofeedback.rendering import (
    ChartSeries,
    Markup,
    format_band,
    format_db,
    format_duration,
    format_number,
    format_percent,
    page,
    section,
    table,
    tag,
    value_unit,
)
from alcmv_stream.neurofeedback.report import visit_report

# JOINED visit.history
# The report across a person's visits.


_WHERE = {"none": "No clear change", "region": "Trained region", "both": "Everywhere, most in the region"}
_WHERE |= {"everywhere": "Everywhere", "unsure": "Cannot tell", "unknown": "Too little signal"}


class _VisitSummary(NamedTuple):
    record: VisitRecord
    periods: list[PeriodSummary]
    training: PeriodSummary

    def value(self, phase: str) -> Estimate | None:
        return next((each.value for each in self.periods if each.phase == phase), None)


def history_report(person: str, records: Sequence[VisitRecord], faults: Sequence[str]) -> str:
    """`records` are in order of time. `faults` name the visits that could not be read."""
    courses = defaultdict[object, list[_VisitSummary]](list)
    for record in records:
        if training := summarize_training(record):
            courses[_likeness(record)].append(_VisitSummary(record, summarize_periods(record), training))
    title = f"Neurofeedback visits of {person}"
    empty = len(records) - sum(map(len, courses.values()))
    return page(
        title,
        tag("h1", title),
        tag("p", "Only visits that trained the same thing are compared. Bars and ± are 95 % intervals.", kind="faint"),
        *(tag("p", fault, kind="flag") for fault in faults),
        *map(_course, courses.values()),
        empty > 0 and tag("p", f"Left out, because no block was begun: {empty} of the visits.", kind="faint"),
    )


def _likeness(record: VisitRecord) -> object:
    settings = record.header.settings
    protocol = record.protocol
    method = settings.method if protocol.protocol == "source" else None
    place = record.region.model_dump_json(exclude={"name", "window"})
    eyes = settings.visit and settings.visit.eyes
    aim = protocol.direction, protocol.against, value_unit(protocol)
    return settings.band, place, aim, method, eyes, record.header.demo, bool(protocol.sham)


def _course(visits: list[_VisitSummary]) -> Markup:
    record = visits[0].record
    labels = [f"Visit {n}" for n in range(1, len(visits) + 1)]
    protocol = record.protocol
    unit = value_unit(record.protocol)
    title = f"{'Raise' if protocol.direction == 'up' else 'Lower'} {format_band(record.header.settings.band)}"
    title += f" in “{record.region.name}”" + ", sham" * bool(protocol.sham) + ", simulated" * record.header.demo
    values = [
        ChartSeries("Baseline", "quiet", [visit.value("baseline") for visit in visits]),
        ChartSeries("With feedback", "own", [visit.training.value for visit in visits]),
        ChartSeries("Closing baseline", "other", [visit.value("closing") for visit in visits]),
    ]
    blocks = [(n, each) for n, visit in enumerate(visits, 1) for each in visit.periods if each.phase == "block"]
    by_block = [ChartSeries("With feedback", "own", [each.value for _, each in blocks])]
    places = [
        ChartSeries("Trained region", "own", [visit.training.region_db for visit in visits]),
        ChartSeries("Far from it", "other", [visit.training.elsewhere_db for visit in visits]),
    ]
    caps = {tuple(cap.channels) for visit in visits for cap in visit.record.attachments}
    heads = ("", "Date", "Training", "Baseline", "Value", "Rewarded", "Artifacts", "Region", "Far from it", "Change")
    return section(
        title,
        tag("p", _trends(values[0].values, places[0].values)),
        len(caps) > 1 and tag("p", "The electrodes differed between visits, which shifts the value.", kind="flag"),
        rendering.dot_chart("The value by visit", unit, labels, values),
        rendering.dot_chart(
            "The value by visit and block", unit, [f"{n}.{each.block}" for n, each in blocks], by_block
        ),
        rendering.dot_chart("Change of band power from each visit's baseline", "dB", labels, places),
        table(heads, map(_row, labels, visits)),
    )


def _trends(baselines: Sequence[Estimate | None], changes: Sequence[Estimate | None]) -> str:
    sentences = []
    for name, values, unit in (("resting value", baselines, ""), ("region's change during training", changes, " dB")):
        if slope := linear_trend([each.mean if each else None for each in values]):
            course = ("rose" if slope.mean > 0 else "fell") if slope.clear else "had no clear trend"
            size = (
                f"{'+' * (slope.mean > 0)}{format_number(slope.mean)} ± {format_number(slope.margin)}{unit} per visit"
            )
            sentences.append(f"The {name} {course} ({size}).")
    return " ".join(sentences) or "A trend across visits needs three of them with a baseline."


def _row(label: str, visit: _VisitSummary) -> list[object]:
    training = visit.training
    baseline = visit.value("baseline")
    return [
        *(label, f"{visit.record.header.started:%Y-%m-%d %H:%M}", format_duration(training.seconds)),
        *(format_number(each.mean if each else None) for each in (baseline, training.value)),
        *(format_percent(training.reward), format_percent(training.artifact)),
        *(format_db(each.mean if each else None) for each in (training.region_db, training.elsewhere_db)),
        _WHERE[spatial_specificity(training)],
    ]


# JOINED visit.reports
# Writing the reports of a visit and of all of a person's visits. They are made from the records alone.


log = logging.getLogger(__name__)

VERSION = 1
_SHARES = ("reward", "artifact", "inhibited", "seen", "heard", "reward_delivered")
_ESTIMATES = ("value", "region_db", "elsewhere_db")
COLUMNS = (
    *(
        "person",
        "visit",
        "protocol",
        "region",
        "low_hz",
        "high_hz",
        "unit",
        "sham",
        "demo",
        "phase",
        "block",
        "seconds",
    ),
    *(name + end for name in _ESTIMATES for end in ("", "_margin")),
    *("given", "threshold", *_SHARES, "muscle_uv", "eyes_uv", "version"),
)


def write_reports(person: str, folder: Path, fresh: Path | None = None) -> dict[Path, str]:
    """Write the report across the visits in a person's `folder`, and those of single visits.

    With `fresh`, these are that visit's and any that are missing, as after a crash; without it, all. Returns the text
    of each report by its path, also where the file could not be replaced.
    """
    records = list[VisitRecord]()
    faults = list[str]()
    for path in sorted(folder.glob(f"*/{EVENTS_FILE}")):
        try:
            records.append(read_record(path.parent))
        except InputError as error:
            log.warning("%s", error)
            faults.append(f"Left out: {error}")
    if not records and not faults:
        raise InputError(f"There is no visit in {folder}. Check --person and --folder.")
    records.sort(key=lambda record: record.header.started.timestamp())
    texts = {}
    for record in records:
        if fresh in (None, record.folder) or not (record.folder / "report.html").exists():
            texts[record.folder / "report.html"] = visit_report(record)
            texts[record.folder / "report.csv"] = _csv([record])
    texts[folder / "visits.html"] = history_report(person, records, faults)
    texts[folder / "visits.csv"] = _csv(records)
    for path, text in texts.items():
        try:
            # With a byte-order mark, Excel reads the unit and the names rightly.
            path.write_text(text, "utf-8-sig" if path.suffix == ".csv" else "utf-8", "backslashreplace", newline="")
        except OSError as error:
            log.warning(
                "%s could not be written: %s. The record is safe. Close any program that holds the file, and run "
                "`alcmv-stream feedback --person ID --report`.",
                *(path, error.strerror),
            )
    return texts


def _csv(records: Sequence[VisitRecord]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *(row for record in records for row in _rows(record))])
    return text.getvalue()


def _rows(record: VisitRecord) -> Iterator[list[object]]:
    header = record.header
    names = map(escape_formula, (header.person, record.folder.name, header.protocol, record.region.name))
    start = [
        *names,
        *header.settings.band,
        value_unit(record.protocol),
        int(bool(record.protocol.sham)),
        int(header.demo),
    ]
    for tally in filter(None, [*summarize_periods(record), summarize_training(record)]):
        numbers = [tally.seconds, *(part for name in _ESTIMATES for part in getattr(tally, name) or (None, None))]
        numbers += [getattr(tally, name) for name in ("given", "threshold", *_SHARES, "muscle_uv", "eyes_uv")]
        cells = ("" if number is None else f"{number:.5g}" for number in numbers)
        yield [*start, tally.phase, tally.block or "", *cells, VERSION]
