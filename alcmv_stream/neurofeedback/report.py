"""The report of one visit: its findings, its events, and its methods under the items of the CRED-nf checklist.

The checklist is that of Ros et al. 2020, Brain 143, 1674.
"""

import statistics

import numpy as np

from alcmv_stream.neurofeedback.analysis import (
    BATCH,
    Estimate,
    PeriodSummary,
    linear_trend,
    mean_of,
    spatial_specificity,
    summarize_periods,
    summarize_training,
)
from alcmv_stream.neurofeedback.record import VisitEvent, VisitRecord
from alcmv_stream.neurofeedback.rendering import (
    ChartSeries,
    Markup,
    describe_aim,
    describe_region,
    dot_chart,
    footnote,
    format_band,
    format_db,
    format_duration,
    format_number,
    format_percent,
    notice,
    page,
    region_picture,
    section,
    table,
    tag,
    timeline_chart,
    value_unit,
)
from alcmv_stream.neurofeedback.trainer import parse_visit_cue

_FINDINGS = {
    "unknown": "There was too little clean signal to say where the power changed.",
    "none": "The power in the trained region did not clearly change.",
    "region": "The power {moved} mainly in the trained region.",
    "both": "The power {moved} across the brain, and most in the trained region.",
    "everywhere": "The power {moved} across the brain, and not in the trained region alone.",
    "unsure": "The power {moved} in the trained region, but whether only there cannot be told.",
}
_ENDINGS = {
    None: "The record ends without the visit's end, so the program was cut off. All until then is here.",
    "interruption": "The program was ended before the timetable's end.",
    "stop": "The practitioner ended the visit before the timetable's end.",
}
_LOOKS = {"circle": "a circle that grew with the value", "bar": "a bar", "video": "a video that dimmed without reward"}
_PERIOD_HEADINGS = (
    "",
    "Length",
    "Value",
    "Rewarded",
    "Artifacts",
    "Inhibited",
    "Muscle, µV",
    "Eyes, µV",
    "Seen",
    "Heard",
)


def visit_report(record: VisitRecord) -> str:
    """The report as an HTML document."""
    header = record.header
    periods = summarize_periods(record)
    training = summarize_training(record)
    parts = [footnote(f"{header.started:%Y-%m-%d, %H:%M} · {header.protocol} · {describe_aim(record)}")]
    if header.demo:
        parts.append(notice("The trainee was simulated."))
    if record.protocol.sham:
        parts.append(notice("This was a sham: the feedback did not follow this person's brain."))
    if record.ended_by in _ENDINGS:
        parts.append(notice(_ENDINGS[record.ended_by]))
    if training:
        parts.append(_summary_section(record, periods, training))
    else:
        parts.append(notice("No block of training was begun."))
    if periods:
        parts.append(_value_section(record, periods, training))
        parts.append(_specificity_section(record, periods, training))
    parts.append(_events_section(record))
    parts.append(_methods_section(record))
    return page(f"Neurofeedback visit of {header.person}", *parts)


# Findings


def _summary_section(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary) -> Markup:
    tiles = [
        (format_duration(training.seconds), "of training"),
        (format_percent(training.reward), "of it rewarded"),
        (format_percent(training.artifact), "lost to artifacts"),
        (format_db(mean_of(training.region_db)), "in the trained region"),
        (format_db(mean_of(training.elsewhere_db)), "far from it"),
    ]
    return section(
        "In short",
        tag("div", *(tag("div", tag("b", number), caption) for number, caption in tiles), css="tiles"),
        tag("p", _finding(record, periods, training), id="finding"),
        footnote("Changes are from the baseline. One visit cannot show that the feedback caused them."),
    )


def _finding(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary) -> str:
    change = training.region_db
    rose = change is not None and change.mean > 0
    sentences = [_FINDINGS[spatial_specificity(training)].format(moved="rose" if rose else "fell")]
    trained_up = record.protocol.direction == "up"
    if change and change.clear and rose != trained_up and not record.protocol.against:
        sentences.append("That is against the direction of training.")
    slope = linear_trend([period.value for period in periods if period.phase == "block"])
    if slope and slope.clear:
        moved = "rose" if slope.mean > 0 else "fell"
        sentences.append(f"From block to block the value {moved} by {format_number(abs(slope.mean))}.")
    elif slope:
        sentences.append("From block to block the value had no clear trend.")
    return " ".join(sentences)


def _value_section(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary | None) -> Markup:
    unit = value_unit(record.protocol)
    charted = [period for period in periods if period.phase != "rest"]
    series = [
        ChartSeries("With feedback", "own", [period.value if period.phase == "block" else None for period in charted]),
        ChartSeries("At rest", "quiet", [None if period.phase == "block" else period.value for period in charted]),
    ]
    tabled = [*periods, training] if training else periods
    return section(
        "The value",
        dot_chart("By block", unit, [period.name for period in charted], series),
        timeline_chart("Through the visit", unit, record.spans, bool(record.protocol.sham)),
        table(_PERIOD_HEADINGS, map(_period_row, tabled)),
        footnote(
            f"Values are means of the clean time. Bars are 95 % intervals, from means over {BATCH:g} s. Seen and "
            "heard are the shares of the time for which the trainee's page delivered a picture and a sound."
        ),
    )


def _period_row(period: PeriodSummary) -> list[str]:
    def in_training(share: float) -> str:
        return format_percent(share if period.phase in ("block", "training") else None)

    return [
        period.name,
        format_duration(period.seconds),
        format_number(mean_of(period.value)),
        format_percent(period.reward),
        format_percent(period.artifact),
        in_training(period.inhibited),
        f"{period.muscle_uv:.1f}",
        f"{period.eyes_uv:.1f}",
        in_training(period.seen),
        in_training(period.heard),
    ]


def _specificity_section(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary | None) -> Markup:
    charted = [period for period in periods if period.phase not in ("baseline", "rest")]
    series = [
        ChartSeries("Trained region", "own", [period.region_db for period in charted]),
        ChartSeries("Far from it", "other", [period.elsewhere_db for period in charted]),
    ]
    stream = record.streams[0]
    picture = None
    if stream.space == "mni":
        url = region_picture(np.array(stream.region_mm), stream.space)
        picture = tag("img", src=url, alt="The trained region on the brain")
    overall = None
    if training:
        overall = (
            f"Over all blocks: {_db_interval(training.region_db)} in the region, and "
            f"{_db_interval(training.elsewhere_db)} in the half of the brain that lies farthest from it. "
        )
    return section(
        "In the trained region, or everywhere?",
        picture,
        dot_chart("Change of band power from the baseline", "dB", [period.name for period in charted], series),
        footnote(
            overall, "3 dB is a doubling. EEG blurs, so a part of any change in one place also shows in the other."
        ),
    )


def _db_interval(change: Estimate | None) -> str:
    if change is None or change.margin is None:
        return format_db(mean_of(change))
    return f"{format_db(change.mean)} ± {change.margin:.1f}"


# Events


def _events_section(record: VisitRecord) -> Markup:
    described = [(format_duration(event.t), _describe_event(event)) for event in record.events]
    rows = [(time, text) for time, text in described if text]
    return section("Changes, notes and faults", table((), rows, "words") if rows else tag("p", "There were none."))


def _describe_event(event: VisitEvent) -> str | None:
    """None for what the timetable did as planned."""
    if event.kind == "note":
        return f"Note: {event.text}"
    if event.kind != "cue":
        return event.text
    cue = parse_visit_cue(event.text)
    if cue is None or event.by == "timetable":
        return None
    if cue.kind == "rate":
        return f"The reward rate was set to {format_percent(cue.value)}."
    if cue.kind == "threshold":
        return f"The threshold was fixed at {cue.value:g}."
    if event.by == "skip":
        return "The remainder of a period was skipped."
    if event.by == "start":
        return "Started." if cue.kind == "baseline" else "Resumed."
    if event.by == "closed screen":
        return "Paused, because the trainee's screen was closed."
    return "Paused." if cue.kind == "pause" else "Stopped."


# Methods


def _methods_section(record: VisitRecord) -> Markup:
    return section(
        "How the feedback was made",
        footnote("The numbers are the items of the CRED-nf reporting checklist (Ros et al. 2020)."),
        table((), cred_nf_items(record), "words"),
    )


def cred_nf_items(record: VisitRecord) -> list[tuple[str, str]]:
    """The title and the text of each item of the checklist."""
    has_notes = any(event.kind == "note" for event in record.events)
    return [
        ("Control condition and blinding (2a–c)", _describe_control(record)),
        ("Strategy given (3a)", _describe_instruction(record)),
        ("Strategy used (3b)", "See the notes above." if has_notes else "The practitioner made no note."),
        ("Processing and artifacts (3c, 3d)", _describe_processing(record)),
        ("Feature (4a)", _describe_feature(record)),
        ("Reinforcement (4b)", _describe_reinforcement(record)),
        ("Modality and content (4c)", _describe_modality(record)),
        ("Variables fed back (4d)", "feedback.csv holds the value, threshold and reward of every update."),
        ("Hardware and software (4e)", _describe_equipment(record)),
        ("Regulation and learning (5a, 5b)", "See the figures above, and visits.html for the course across visits."),
        ("Not in this record", "Preregistration, sample size, comparison of groups, and behavioural outcomes."),
    ]


def _describe_control(record: VisitRecord) -> str:
    sham = record.protocol.sham
    if sham is None:
        return "None: the feedback was the trainee's own."
    return (
        f"This was a sham. The value came from {sham.name}, and the trainee's own artifacts still withheld the "
        "reward. Neither page showed that."
    )


def _describe_instruction(record: VisitRecord) -> str:
    timetable = record.header.settings.visit
    if timetable is None:
        return ""
    return f"The trainee's page said: “{timetable.instruction}” Eyes were to be {timetable.eyes}."


def _describe_processing(record: VisitRecord) -> str:
    settings = record.header.settings
    causes = ["a stall"]
    if settings.reject:
        causes.append("an artifact")
    for name, limit in (("muscle", record.protocol.muscle), ("eye", record.protocol.eyes)):
        if limit:
            causes.append(f"{name} activity over {limit:g} times its usual amplitude")
    return (
        f"Mains notches and a causal band-pass of {format_band(settings.band)}. Bad electrodes were left out. No "
        f"reward was given during any of these: {', '.join(causes)}. The table above has each period's share of such "
        "time."
    )


def _describe_feature(record: VisitRecord) -> str:
    settings = record.header.settings
    protocol = record.protocol
    region = record.region
    if settings.forward:
        head = "the trainee's own head model"
    else:
        head = f"a template head with voxels {settings.grid:g} mm apart"
    where = f"“{region.name}”, which is {describe_region(region)}, in {head}"
    if protocol.protocol == "source":
        return f"The score of the strongest source that {settings.method} found over {settings.window:g} s in {where}."
    text = f"Band power over {region.window:g} s, through an adaptive beamformer, in {where}."
    if protocol.against:
        text += f" The value is its difference from the power in “{protocol.against}”, over their sum."
    elif protocol.protocol == "zscore":
        text += " The value is its logarithm, as a z-score against the baseline."
    return text


def _describe_reinforcement(record: VisitRecord) -> str:
    protocol = record.protocol
    side = "above" if protocol.direction == "up" else "below"
    dwell = f", once it had been so for {protocol.dwell:g} s" if protocol.dwell else ""
    sentences = [f"The reward was on while the value was {side} the threshold{dwell}."]
    if protocol.protocol == "percentile":
        rate = format_percent(protocol.rate)
        sentences.append(f"The threshold followed the last {protocol.history:g} s, to reward {rate} of the time.")
    elif protocol.threshold is not None:
        sentences.append(f"The threshold was {protocol.threshold:g}, as {value_unit(protocol)}.")
    else:
        defaults = {"source": "the score that background alone stays under", "zscore": "one standard deviation"}
        sentences.append(f"The threshold was {defaults.get(protocol.protocol, '0')}.")
    if protocol.inhibit and not protocol.sham:
        bands = " or ".join(map(format_band, protocol.inhibit))
        sentences.append(
            f"It was withheld while the region's power at {bands} was in the highest "
            f"{format_percent(protocol.inhibit_rate)} of the last minute."
        )
    if any(event.text.startswith(("visit/rate", "visit/threshold")) for event in record.events):
        sentences.append("The practitioner changed this during the visit, as listed above.")
    return " ".join(sentences)


def _describe_modality(record: VisitRecord) -> str:
    receipts = record.receipts
    if not receipts:
        return "The trainee's page was not in use. The feedback went only to programs that had subscribed to it."
    sentences = []
    if looks := dict.fromkeys(receipt.look for receipt in receipts if receipt.seen):
        pictures = ", then ".join(_LOOKS.get(look, look) for look in looks)
        sentences.append(f"On the screen: {pictures}, and a point for each rewarded second.")
    else:
        sentences.append("No picture.")
    if any(receipt.heard for receipt in receipts):
        n_chimes = sum(receipt.chimes for receipt in receipts)
        sentences.append(f"In sound: a tone whose pitch followed the value, and {n_chimes} reward chimes.")
    else:
        sentences.append("There was no sound.")
    if delays_ms := [receipt.delay_ms for receipt in receipts if receipt.delay_ms is not None]:
        sentences.append(
            f"From a sample's time stamp to its drawing took a median of {statistics.median(delays_ms):.0f} ms, "
            "beyond the filters and the averaging."
        )
    return " ".join(sentences)


def _describe_equipment(record: VisitRecord) -> str:
    sentences = []
    for stream in record.streams:
        maker = f" by {stream.manufacturer}" if stream.manufacturer else ""
        sentences.append(
            f"The stream “{stream.stream}”{maker}, at {stream.sfreq:g} Hz, updated every {1000 * stream.step:.0f} ms "
            f"from {len(stream.channels)} electrodes: {' '.join(stream.channels)}."
        )
    return " ".join([*sentences, f"alcmv-stream {record.header.software}."])
