"""The report across a person's visits, the CSV tables, and writing all reports. They need only the records."""

import csv
import io
import logging
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from alcmv_stream.errors import InputError
from alcmv_stream.io.writers.tables import escape_formula
from alcmv_stream.neurofeedback.analysis import (
    Estimate,
    PeriodSummary,
    linear_trend,
    mean_of,
    spatial_specificity,
    summarize_periods,
    summarize_training,
)
from alcmv_stream.neurofeedback.eyes import eyes_changes
from alcmv_stream.neurofeedback.record import EVENTS_FILE, VisitRecord, read_record
from alcmv_stream.neurofeedback.rendering import (
    ChartSeries,
    Markup,
    describe_aim,
    dot_chart,
    footnote,
    format_db,
    format_duration,
    format_number,
    format_percent,
    is_positive,
    notice,
    page,
    section,
    table,
    tag,
    value_unit,
)
from alcmv_stream.neurofeedback.report import total_delay, visit_report

log = logging.getLogger(__name__)

TABLE_VERSION = 1
_VISIT_COLUMNS = ("person", "visit", "protocol", "region", "low_hz", "high_hz", "unit", "sham", "demo")
_ESTIMATE_COLUMNS = ("value", "region_db", "elsewhere_db")  # fields of `PeriodSummary`, each followed by its margin
_NUMBER_COLUMNS = (  # fields of `PeriodSummary`
    "given",
    "threshold",
    "reward",
    "artifact",
    "inhibited",
    "seen",
    "heard",
    "reward_delivered",
    "muscle_uv",
    "eyes_uv",
)
TABLE_COLUMNS = (
    *_VISIT_COLUMNS,
    "phase",
    "block",
    "seconds",
    *(name + suffix for name in _ESTIMATE_COLUMNS for suffix in ("", "_margin")),
    *_NUMBER_COLUMNS,
    "version",
    "measure",
    "change_db",
    "change_db_margin",
    "delay",
    "alpha_hz",
    "eyes_changed",
)

_SPECIFICITY_LABELS = {
    "unknown": "Too little signal",
    "none": "No clear change",
    "region": "Trained region",
    "both": "Everywhere, most in the region",
    "everywhere": "Everywhere",
    "unsure": "Cannot tell",
}
_HEADINGS = ("", "Date", "Training", "Baseline", "Value", "Change", "Rewarded", "Artifacts", "Alpha, Hz", "Where")


def write_reports(person: str, folder: Path, newest: Path | None = None) -> dict[Path, str]:
    """Write the report across the visits in a person's `folder`, and the reports of single visits.

    With `newest`, the folder of a visit, those are that visit's and any that are missing, as after a crash. Without it
    they are all written again. Returns the text of each report by its path, also where the file could not be replaced.
    """
    records, faults = _read_records(folder)
    texts = {}
    for record in records:
        if newest in (None, record.folder) or not (record.folder / "report.html").exists():
            texts[record.folder / "report.html"] = visit_report(record)
            texts[record.folder / "report.csv"] = _csv_table([record])
    texts[folder / "visits.html"] = history_report(person, records, faults)
    texts[folder / "visits.csv"] = _csv_table(records)
    for path, text in texts.items():
        # Excel needs the byte-order mark to read the unit and the names correctly.
        encoding = "utf-8-sig" if path.suffix == ".csv" else "utf-8"
        try:
            path.write_text(text, encoding, "backslashreplace", newline="")
        except OSError as error:
            log.warning(
                "%s could not be written: %s. The record is safe. Close any program that holds the file, and run "
                "`alcmv-stream feedback --person ID --report`.",
                path,
                error.strerror,
            )
    return texts


def _read_records(folder: Path) -> tuple[list[VisitRecord], list[str]]:
    """A person's records in order of time, and a sentence on each that could not be read."""
    records = []
    faults = []
    for path in sorted(folder.glob(f"*/{EVENTS_FILE}")):
        try:
            records.append(read_record(path.parent))
        except InputError as error:
            log.warning("%s", error)
            faults.append(f"Left out: {error}")
    if not records and not faults:
        raise InputError(f"There is no visit in {folder}. Check --person and --folder.")
    records.sort(key=lambda record: record.header.started.timestamp())
    return records, faults


class _VisitSummary(NamedTuple):
    record: VisitRecord
    periods: list[PeriodSummary]
    training: PeriodSummary
    eyes_changed: bool  # the blocks look as if the eyes were not as in the baseline
    eyes_doubtful: bool  # that cannot be ruled out

    def value_in(self, phase: str) -> Estimate | None:
        return next((period.value for period in self.periods if period.phase == phase), None)


def history_report(person: str, records: Sequence[VisitRecord], faults: Sequence[str]) -> str:
    """The HTML report across visits. `records` are in order of time, and `faults` name the unreadable ones."""
    groups = defaultdict[Hashable, list[_VisitSummary]](list)
    n_untrained = 0
    for record in records:
        if training := summarize_training(record):
            eyes = eyes_changes(record).values()
            eyes_changed = any(change.likely for change in eyes)
            summary = _VisitSummary(record, summarize_periods(record), training, eyes_changed, bool(eyes))
            groups[_comparison_key(record)].append(summary)
        else:
            n_untrained += 1
    parts = [footnote("Only visits that trained the same thing are compared. Bars and ± are 95 % intervals.")]
    parts += map(notice, faults)
    parts += map(_group_section, groups.values())
    if n_untrained:
        parts.append(footnote(f"Left out, because no block was begun: {n_untrained} of the visits."))
    return page(f"Neurofeedback visits of {person}", *parts)


def _comparison_key(record: VisitRecord) -> Hashable:
    """Equal for visits that trained the same thing."""
    settings = record.header.settings
    protocol = record.protocol
    return (
        settings.band,
        record.region.model_dump_json(exclude={"name", "window", "delay"}),
        protocol.measure,
        protocol.around_alpha,
        protocol.direction,
        protocol.against,
        value_unit(protocol),
        settings.method if protocol.protocol == "source" else None,
        settings.visit.eyes if settings.visit else None,
        record.header.demo,
        bool(protocol.sham),
    )


def _group_section(visits: list[_VisitSummary]) -> Markup:
    first = visits[0].record
    title = describe_aim(first.header.settings)
    if first.protocol.sham:
        title += ", sham"
    if first.header.demo:
        title += ", simulated"
    unit = value_unit(first.protocol)
    labels = [f"Visit {number}" for number in range(1, len(visits) + 1)]

    baselines = [visit.value_in("baseline") for visit in visits]
    by_visit = [
        ChartSeries("Baseline", "quiet", baselines),
        ChartSeries("With feedback", "own", [visit.training.value for visit in visits]),
        ChartSeries("Closing baseline", "other", [visit.value_in("closing") for visit in visits]),
    ]
    blocks = [
        (f"{number}.{period.block}", period.value)
        for number, visit in enumerate(visits, 1)
        for period in visit.periods
        if period.phase == "block"
    ]
    by_block = [ChartSeries("With feedback", "own", [value for _, value in blocks])]
    coupling = first.protocol.measure == "coupling"
    changes = [visit.training.value_change if coupling else visit.training.change_db for visit in visits]
    change_chart = [ChartSeries("With feedback", "own", changes)]
    positive = is_positive(first.protocol)
    # A visit whose eyes changed has no comparable baseline or change, and keeps only its place in the order.
    comparable_baselines, comparable_changes = (
        [None if visit.eyes_changed else each for visit, each in zip(visits, values, strict=True)]
        for values in (baselines, changes)
    )
    trends = _describe_trends(comparable_baselines, comparable_changes, coupling)
    cautions = [
        f"In {label.lower()}, the eyes look closed in the blocks and open in the baseline, or the reverse. It is left "
        "out of the trends."
        for label, visit in zip(labels, visits, strict=True)
        if visit.eyes_changed
    ]
    montages = {tuple(stream.channels) for visit in visits for stream in visit.record.streams}
    if len(montages) > 1:
        cautions.append("The electrodes differed between visits, which shifts the value.")
    if len({visit.record.band for visit in visits}) > 1:
        cautions.append("The band followed each day's alpha peak, which can shift the value.")
    return section(
        title,
        tag("p", trends),
        *map(notice, cautions),
        dot_chart("The value by visit", unit, labels, by_visit, positive),
        dot_chart("The value by visit and block", unit, [label for label, _ in blocks], by_block, positive),
        dot_chart("Change from each visit's baseline", unit if coupling else "dB", labels, change_chart),
        table(_HEADINGS, map(_visit_row, labels, visits)),
    )


def _describe_trends(baselines: Sequence[Estimate | None], changes: Sequence[Estimate | None], coupling: bool) -> str:
    sentences = []
    changed = "coupling" if coupling else "region"
    for name, values, unit in (
        ("resting value", baselines, ""),
        (f"{changed}'s change during training", changes, "" if coupling else " dB"),
    ):
        slope = linear_trend(values)
        if slope is None:
            continue
        moved = "rose" if slope.mean > 0 else "fell"
        sign = "+" if slope.mean > 0 else ""
        size = f"{sign}{format_number(slope.mean)} ± {format_number(slope.margin)}{unit} per visit"
        sentences.append(f"The {name} {moved if slope.clear else 'had no clear trend'} ({size}).")
    return " ".join(sentences) or "A trend across visits needs three of them with a baseline."


def _visit_row(label: str, visit: _VisitSummary) -> list[str]:
    training = visit.training
    alpha = visit.record.alpha
    change = format_db(mean_of(training.change_db))
    where = _SPECIFICITY_LABELS[spatial_specificity(training)]
    if visit.record.protocol.measure == "coupling":
        change = format_number(mean_of(training.value_change))
        where = "–"
    if visit.eyes_doubtful:
        where = "Eyes changed" if visit.eyes_changed else "Perhaps the eyes"
    return [
        label,
        f"{visit.record.header.started:%Y-%m-%d %H:%M}",
        format_duration(training.seconds),
        format_number(mean_of(visit.value_in("baseline"))),
        format_number(mean_of(training.value)),
        change,
        format_percent(training.reward),
        format_percent(training.artifact),
        format_number(alpha.frequency if alpha else None),
        where,
    ]


def _csv_table(records: Sequence[VisitRecord]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(TABLE_COLUMNS)
    for record in records:
        writer.writerows(_csv_rows(record))
    return text.getvalue()


def _csv_rows(record: VisitRecord) -> Iterator[list[object]]:
    """One row for each period, and one for all blocks together."""
    header = record.header
    names = map(escape_formula, (header.person, record.folder.name, header.protocol, record.region.name))
    is_sham = record.protocol.sham is not None
    visit_cells = [*names, *record.band, value_unit(record.protocol), int(is_sham), int(header.demo)]
    periods = summarize_periods(record)
    if training := summarize_training(record):
        periods.append(training)
    delay = total_delay(record)
    alpha_hz = record.alpha.frequency if record.alpha else None
    eyes_changed = {number for number, change in eyes_changes(record).items() if change.likely}
    for period in periods:
        numbers: list[float | None] = [period.seconds]
        for name in _ESTIMATE_COLUMNS:
            numbers += getattr(period, name) or (None, None)
        numbers += [getattr(period, name) for name in _NUMBER_COLUMNS]
        row = [*visit_cells, period.phase, period.block or "", *map(_csv_number, numbers), TABLE_VERSION]
        row += [record.protocol.measure, *map(_csv_number, [*(period.change_db or (None, None)), delay, alpha_hz])]
        flagged = {"block": period.block in eyes_changed, "training": bool(eyes_changed)}.get(period.phase, False)
        yield [*row, int(flagged)]


def _csv_number(number: float | None) -> str:
    return "" if number is None else f"{number:.5g}"
