"""The report of one visit."""

import statistics

import numpy as np

from alcmv_stream.neurofeedback import rendering
from alcmv_stream.neurofeedback.analysis import (
    BATCH,
    Estimate,
    PeriodSummary,
    linear_trend,
    spatial_specificity,
    summarize_periods,
    summarize_training,
)
from alcmv_stream.neurofeedback.record import VisitEvent, VisitRecord
from alcmv_stream.neurofeedback.rendering import (
    ChartSeries,
    Markup,
    describe_region,
    format_band,
    format_db,
    format_duration,
    format_number,
    format_percent,
    page,
    region_picture,
    section,
    table,
    tag,
    value_unit,
)
from alcmv_stream.neurofeedback.trainer import parse_visit_cue

# JOINED visit.methods
# How a visit's feedback was made, in sentences, under the items of the CRED-nf checklist (Ros et al. 2020).


def cred_nf_items(record: VisitRecord) -> list[tuple[str, str]]:
    timetable = record.header.settings.visit
    protocol = record.protocol
    notes = any(remark.kind == "note" for remark in record.remarks)
    told = f"The trainee's page said: “{timetable.instruction}” Eyes were to be {timetable.eyes}." if timetable else ""
    sham = (
        f"This was a sham. The value came from {protocol.sham.name}, and the trainee's own artifacts still withheld "
        "the reward. Neither page showed that."
        if protocol.sham
        else "None: the feedback was the trainee's own."
    )
    return [
        ("Control condition and blinding (2a–c)", sham),
        ("Strategy given (3a)", told),
        ("Strategy used (3b)", "See the notes above." if notes else "The practitioner made no note."),
        ("Processing and artifacts (3c, 3d)", _processing(record)),
        ("Feature (4a)", _feature(record)),
        ("Reinforcement (4b)", _reinforcement(record)),
        ("Modality and content (4c)", _modality(record)),
        ("Variables fed back (4d)", "feedback.csv holds the value, threshold and reward of every update."),
        ("Hardware and software (4e)", _equipment(record)),
        ("Regulation and learning (5a, 5b)", "See the figures above, and visits.html for the course across visits."),
        ("Not in this record", "Preregistration, sample size, comparison of groups, and behavioural outcomes."),
    ]


def _processing(record: VisitRecord) -> str:
    settings = record.header.settings
    protocol = record.protocol
    limits = [
        f"{name} activity over {limit:g} times its usual amplitude"
        for name, limit in (("muscle", protocol.muscle), ("eye", protocol.eyes))
        if limit
    ]
    causes = ["a stall", *["an artifact"] * settings.reject, *limits]
    return (
        f"Mains notches and a causal band-pass of {format_band(settings.band)}. Bad electrodes were left out. No reward "
        f"was given during any of these: {', '.join(causes)}. The table above has each period's share of such time."
    )


def _feature(record: VisitRecord) -> str:
    settings = record.header.settings
    protocol = record.protocol
    region = record.region
    head = (
        "the trainee's own head model"
        if settings.forward
        else f"a template head with voxels {settings.grid:g} mm apart"
    )
    where = f"“{region.name}”, which is {describe_region(region)}, in {head}"
    if protocol.protocol == "source":
        return f"The score of the strongest source that {settings.method} found over {settings.window:g} s in {where}."
    power = f"Band power over {region.window:g} s, through an adaptive beamformer, in {where}."
    if protocol.against:
        return f"{power} The value is its difference from the power in “{protocol.against}”, over their sum."
    return power + " The value is its logarithm, as a z-score against the baseline." * (protocol.protocol == "zscore")


def _reinforcement(record: VisitRecord) -> str:
    protocol = record.protocol
    side = "above" if protocol.direction == "up" else "below"
    text = f"The reward was on while the value was {side} the threshold"
    text += f", once it had been so for {protocol.dwell:g} s. " if protocol.dwell else ". "
    if protocol.protocol == "percentile":
        text += f"The threshold followed the last {protocol.history:g} s, to reward {format_percent(protocol.rate)} of the time."
    elif protocol.threshold is not None:
        text += f"The threshold was {protocol.threshold:g}, as {value_unit(protocol)}."
    else:
        usual = {"source": "the score that background alone stays under", "zscore": "one standard deviation"}
        text += f"The threshold was {usual.get(protocol.protocol, '0')}."
    if protocol.inhibit and not protocol.sham:
        text += (
            f" It was withheld while the region's power at {' or '.join(map(format_band, protocol.inhibit))} was in the "
            f"highest {format_percent(protocol.inhibit_rate)} of the last minute."
        )
    changed = any(remark.text.startswith(("visit/rate", "visit/threshold")) for remark in record.remarks)
    return text + " The practitioner changed this during the visit, as listed above." * changed


def _modality(record: VisitRecord) -> str:
    receipts = record.receipts
    if not receipts:
        return "The trainee's page was not in use. The feedback went only to programs that had subscribed to it."
    looks = {
        "circle": "a circle that grew with the value",
        "bar": "a bar",
        "video": "a video that dimmed without reward",
    }
    shown = [looks.get(look, look) for look in dict.fromkeys(each.look for each in receipts if each.seen)]
    text = f"On the screen: {', then '.join(shown)}, and a point for each rewarded second." if shown else "No picture."
    if any(each.heard for each in receipts):
        text += (
            f" In sound: a tone whose pitch followed the value, and {sum(r.chimes for r in receipts)} reward chimes."
        )
    else:
        text += " There was no sound."
    if delays := [each.delay_ms for each in receipts if each.delay_ms is not None]:
        text += f" From a sample's time stamp to its drawing took a median of {statistics.median(delays):.0f} ms"
        text += ", beyond the filters and the averaging."
    return text


def _equipment(record: VisitRecord) -> str:
    amplifiers = [
        f"The stream “{each.stream}”{f' by {each.manufacturer}' * bool(each.manufacturer)}, at {each.sfreq:g} Hz, "
        f"updated every {1000 * each.step:.0f} ms from {len(each.channels)} electrodes: {' '.join(each.channels)}."
        for each in record.attachments
    ]
    return " ".join([*amplifiers, f"alcmv-stream {record.header.software}."])


# JOINED visit.report
# The report of one visit.


WHEREABOUTS = {
    "unknown": "There was too little clean signal to say where the power changed",
    "none": "The power in the trained region did not clearly change",
    "region": "The power {moved} mainly in the trained region",
    "both": "The power {moved} across the brain, and most in the trained region",
    "everywhere": "The power {moved} across the brain, and not in the trained region alone",
    "unsure": "The power {moved} in the trained region, but whether only there cannot be told",
}
_ENDINGS = {
    None: "The record ends without the visit's end, so the program was cut off. All until then is here.",
    "interruption": "The program was ended before the timetable's end.",
    "stop": "The practitioner ended the visit before the timetable's end.",
}


def visit_report(record: VisitRecord) -> str:
    header = record.header
    periods = summarize_periods(record)
    training = summarize_training(record)
    aim = f"{'Raise' if record.protocol.direction == 'up' else 'Lower'} {format_band(header.settings.band)}"
    flags = [
        header.demo and "The trainee was simulated.",
        record.protocol.sham and "This was a sham: the feedback did not follow this person's brain.",
        _ENDINGS.get(record.ending),
    ]
    title = f"Neurofeedback visit of {header.person}"
    return page(
        title,
        tag("h1", title),
        tag(
            "p", f"{header.started:%Y-%m-%d, %H:%M} · {header.protocol} · {aim} in “{record.region.name}”", kind="faint"
        ),
        *(tag("p", flag, kind="flag") for flag in flags if flag),
        _summary(record, periods, training) if training else tag("p", "No block of training was begun.", kind="flag"),
        *(_figures(record, periods, training) if periods else ()),
        _events(record),
        section("How the feedback was made", _ITEMS, table((), cred_nf_items(record), "words")),
    )


_ITEMS = tag("p", "The numbers are the items of the CRED-nf reporting checklist (Ros et al. 2020).", kind="faint")


def interval(change: Estimate | None) -> str:
    if change is None or change.margin is None:
        return format_db(change and change.mean)
    return f"{format_db(change.mean)} ± {change.margin:.1f}"


def _summary(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary) -> Markup:
    region = training.region_db
    blocks = [each for each in periods if each.phase == "block"]
    rose = region is not None and region.mean > 0
    finding = WHEREABOUTS[spatial_specificity(training)].format(moved="rose" if rose else "fell") + "."
    if region and region.clear and rose != (record.protocol.direction == "up") and not record.protocol.against:
        finding += " That is against the direction of training."
    if slope := linear_trend([each.value and each.value.mean for each in blocks]):
        course = (
            f"{'rose' if slope.mean > 0 else 'fell'} by {format_number(abs(slope.mean))}"
            if slope.clear
            else "had no clear trend"
        )
        finding += f" From block to block the value {course}."
    tiles = [
        (format_duration(training.seconds), "of training"),
        (format_percent(training.reward), "of it rewarded"),
        (format_percent(training.artifact), "lost to artifacts"),
        (format_db(region and region.mean), "in the trained region"),
        (format_db(training.elsewhere_db and training.elsewhere_db.mean), "far from it"),
    ]
    return section(
        "In short",
        tag("div", *(tag("div", tag("b", number), words) for number, words in tiles), kind="tiles"),
        tag("p", finding, id="finding"),
        tag("p", "Changes are from the baseline. One visit cannot show that the feedback caused them.", kind="faint"),
    )


def _figures(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary | None) -> list[Markup]:
    unit = value_unit(record.protocol)
    shown = [each for each in periods if each.phase != "rest"]
    labels = [each.name for each in shown]
    later = [each for each in shown if each.phase != "baseline"]
    values = [
        ChartSeries(name, style, [each.value if (each.phase == "block") == wanted else None for each in shown])
        for name, style, wanted in (("With feedback", "own", True), ("At rest", "quiet", False))
    ]
    places = [
        ChartSeries("Trained region", "own", [each.region_db for each in later]),
        ChartSeries("Far from it", "other", [each.elsewhere_db for each in later]),
    ]
    cap = record.attachments[0]
    picture = cap.space == "mni" and region_picture(np.array(cap.region_mm), cap.space)
    heads = ("", "Length", "Value", "Rewarded", "Artifacts", "Inhibited", "Muscle, µV", "Eyes, µV", "Seen", "Heard")
    return [
        section(
            "The value",
            rendering.dot_chart("By block", unit, labels, values),
            rendering.timeline_chart("Through the visit", unit, record.spans, bool(record.protocol.sham)),
            table(heads, map(_row, [*periods, *filter(None, [training])])),
            tag(
                "p",
                f"Values are means of the clean time. Bars are 95 % intervals, from means over {BATCH:g} s. Seen and "
                "heard are the shares of the time for which the trainee's page delivered a picture and a sound.",
                kind="faint",
            ),
        ),
        section(
            "In the trained region, or everywhere?",
            picture and tag("img", src=picture, alt="The trained region on the brain"),
            rendering.dot_chart("Change of band power from the baseline", "dB", [each.name for each in later], places),
            tag(
                "p",
                training
                and f"Over all blocks: {interval(training.region_db)} in the region, and "
                f"{interval(training.elsewhere_db)} in the half of the brain that lies farthest from it. ",
                "3 dB is a doubling. EEG blurs, so a part of any change in one place also shows in the other.",
                kind="faint",
            ),
        ),
    ]


def _row(tally: PeriodSummary) -> list[str]:
    trained = tally.phase in ("block", "training")
    shares = (format_percent(share if trained else None) for share in (tally.inhibited, tally.seen, tally.heard))
    return [
        *(tally.name, format_duration(tally.seconds), format_number(tally.value and tally.value.mean)),
        *(format_percent(tally.reward), format_percent(tally.artifact), next(shares)),
        *(f"{tally.muscle_uv:.1f}", f"{tally.eyes_uv:.1f}", *shares),
    ]


def _events(record: VisitRecord) -> Markup:
    rows = [(format_duration(each.t), words) for each in record.remarks if (words := _told(each))]
    return section("Changes, notes and faults", table((), rows, "words") if rows else tag("p", "There were none."))


def _told(remark: VisitEvent) -> str | None:
    if remark.kind != "cue":
        return f"Note: {remark.text}" if remark.kind == "note" else remark.text
    if remark.by == "timetable" or not (cue := parse_visit_cue(remark.text)):
        return None
    if cue.value is not None:
        return (
            f"The reward rate was set to {format_percent(cue.value)}."
            if cue.kind == "rate"
            else f"The threshold was fixed at {cue.value:g}."
        )
    if remark.by == "skip":
        return "The remainder of a period was skipped."
    if remark.by == "start":
        return "Started." if cue.kind == "baseline" else "Resumed."
    if remark.by == "closed screen":
        return "Paused, because the trainee's screen was closed."
    return "Paused." if cue.kind == "pause" else "Stopped."
