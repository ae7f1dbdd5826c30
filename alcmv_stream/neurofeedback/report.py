"""The report of one visit: its findings, its events, and its methods under the items of the CRED-nf checklist.

The checklist is that of Ros et al. 2020, Brain 143, 1674.
"""

import statistics

import numpy as np

from alcmv_stream.neurofeedback.analysis import (
    BATCH,
    Estimate,
    PeriodSummary,
    baseline_value,
    linear_trend,
    mean_of,
    shown_baseline,
    spatial_specificity,
    summarize_periods,
    summarize_training,
)
from alcmv_stream.neurofeedback.eyes import EyesChange, eyes_changes
from alcmv_stream.neurofeedback.measures import is_magnitude, windowed_delay
from alcmv_stream.neurofeedback.record import BaselineAlpha, VisitEvent, VisitRecord
from alcmv_stream.neurofeedback.rendering import (
    ChartSeries,
    Markup,
    describe_aim,
    describe_alpha,
    describe_region,
    dot_chart,
    footnote,
    format_band,
    format_db,
    format_duration,
    format_number,
    format_percent,
    is_positive,
    notice,
    page,
    region_picture,
    region_title,
    section,
    spectrum_chart,
    table,
    tag,
    timeline_chart,
    value_unit,
)
from alcmv_stream.neurofeedback.trainer import parse_visit_cue
from alcmv_stream.settings import FeedbackProtocol
from alcmv_stream.source_signals.connectivity import COUPLING_SECONDS

_FINDINGS = {
    "unknown": "There was too little clean signal to say where the {quantity} changed.",
    "none": "The {quantity} in the trained region did not clearly change.",
    "region": "The {quantity} {moved} mainly in the trained region.",
    "both": "The {quantity} {moved} across the brain, and most in the trained region.",
    "everywhere": "The {quantity} {moved} across the brain, and not in the trained region alone.",
    "unsure": "The {quantity} {moved} in the trained region, but whether only there cannot be told.",
}
_ENDINGS = {
    None: "The record ends without the visit's end, so the program was cut off. All until then is here.",
    "interruption": "The program was ended before the timetable's end.",
    "stop": "The practitioner ended the visit before the timetable's end.",
}
_LOOKS = {"circle": "a circle that grew with the value", "bar": "a bar", "video": "a video that dimmed without reward"}
_PERIOD_HEADINGS = (
    *("", "Length", "Value", "Change", "Rewarded", "Artifacts", "Inhibited"),
    *("Muscle, µV", "Eyes, µV", "Seen", "Heard"),
)
# Seconds until the trainee's page is half-way through a change, by the smoothing in trainee.css and sound.js
_LOOK_DELAYS = {"circle": 0.0, "bar": 0.0, "video": 0.05}
_TONE_DELAY = 0.01


def visit_report(record: VisitRecord) -> str:
    """The report as an HTML document."""
    header = record.header
    periods = summarize_periods(record)
    training = summarize_training(record)
    parts = [
        footnote(f"{header.started:%Y-%m-%d, %H:%M} · {header.protocol} · {describe_aim(header.settings, record.band)}")
    ]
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
    if record.alpha:
        parts.append(_alpha_section(record, record.alpha))
    parts.append(_events_section(record))
    parts.append(_methods_section(record))
    return page(f"Neurofeedback visit of {header.person}", *parts)


# Findings


def _summary_section(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary) -> Markup:
    tiles = [
        (format_duration(training.seconds), "of training"),
        (format_percent(training.reward), "of it rewarded"),
        (format_percent(training.artifact), "lost to artifacts"),
        (f"{total_delay(record):.2f} s", "from rhythm to reward"),
    ]
    eyes = eyes_changes(record)
    likely = {number: change for number, change in eyes.items() if change.likely}
    if record.protocol.measure == "coupling":
        baseline = format_number(mean_of(baseline_value(periods)))
        tiles.append((format_number(mean_of(training.value)), f"coupling, after {baseline} at rest"))
    else:
        tiles.append(
            (format_db(mean_of(training.change_db)), "with the eyes' effect" if likely else "in the trained region")
        )
    if likely:
        finding = f"This looks like {_describe_eyes(likely)}. The change cannot be put down to training."
    elif eyes:
        finding = f"This could be {_describe_eyes(eyes)}. If not: {_finding(record, periods, training)}"
    else:
        finding = _finding(record, periods, training)
    return section(
        "In short",
        tag("div", *(tag("div", tag("b", number), caption) for number, caption in tiles), css="tiles"),
        tag("p", finding, id="finding", css="flag" if eyes else ""),
        footnote("Changes are from the baseline. One visit cannot show that the feedback caused them."),
    )


def _finding(record: VisitRecord, periods: list[PeriodSummary], training: PeriodSummary) -> str:
    if record.protocol.measure == "coupling":
        sentences = _coupling_finding(record, training)
    else:
        sentences = _power_finding(record, training)
    slope = linear_trend([period.value for period in periods if period.phase == "block"])
    if slope and slope.clear:
        moved = "rose" if slope.mean > 0 else "fell"
        sentences.append(f"From block to block the value {moved} by {format_number(abs(slope.mean))}.")
    elif slope:
        sentences.append("From block to block the value had no clear trend.")
    return " ".join(sentences)


def _describe_eyes(changes: dict[int, EyesChange]) -> str:
    closed = next(iter(changes.values())).closed
    numbers = [str(number) for number, change in changes.items() if change.closed == closed]
    blocks = f"block{'s' if len(numbers) > 1 else ''} {', '.join(numbers)}"
    now, before = ("closed", "open") if closed else ("open", "closed")
    moved = "rose" if closed else "fell"
    return (
        f"{now} eyes in {blocks}, after {before} eyes in the baseline: alpha at the back of the head {moved} as it "
        "does from that alone"
    )


def _power_finding(record: VisitRecord, training: PeriodSummary) -> list[str]:
    change = training.change_db
    rose = change is not None and change.mean > 0
    quantity = "envelope" if is_magnitude(record.protocol) and record.protocol.measure == "envelope" else "power"
    sentences = [_FINDINGS[spatial_specificity(training)].format(quantity=quantity, moved="rose" if rose else "fell")]
    trained_up = record.protocol.direction == "up"
    if change and change.clear and rose != trained_up and not record.protocol.against:
        sentences.append("That is against the direction of training.")
    return sentences


def _coupling_finding(record: VisitRecord, training: PeriodSummary) -> list[str]:
    change = training.value_change
    if change is None or change.margin is None:
        return ["There was too little clean signal to say whether the coupling changed."]
    if not change.clear:
        return ["The coupling did not clearly change."]
    rose = change.mean > 0
    sentences = [f"The coupling {'rose' if rose else 'fell'} by {format_number(abs(change.mean))}."]
    if rose != (record.protocol.direction == "up"):
        sentences.append("That is against the direction of training.")
    power = training.change_db
    if power and power.clear and (power.mean > 0) == rose:
        sentences.append("So did the power in the two regions, which by itself moves a measured coupling that way.")
    return sentences


def _changed_quantity(protocol: FeedbackProtocol) -> str:
    if is_magnitude(protocol):
        return "the value"
    return "band power in the two regions" if protocol.measure == "coupling" else "band power in the trained region"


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
        dot_chart("By block", unit, [period.name for period in charted], series, is_positive(record.protocol)),
        timeline_chart("Through the visit", unit, record.spans, bool(record.protocol.sham)),
        table(_PERIOD_HEADINGS, map(_period_row, tabled)),
        footnote(
            f"Values are means of the clean time, in {unit}. Change is that of {_changed_quantity(record.protocol)} "
            f"from the baseline. Bars are 95 % intervals, from means over {BATCH:g} s. Seen and "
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
        format_db(mean_of(period.change_db)),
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
        ChartSeries("With feedback", "own", [each.specific_db if each.phase == "block" else None for each in charted]),
        ChartSeries("At rest", "quiet", [None if each.phase == "block" else each.specific_db for each in charted]),
    ]
    stream = record.streams[0]
    picture = None
    if stream.space == "mni":
        url = region_picture(np.array(stream.region_mm + stream.against_mm), stream.space)
        picture = tag("img", src=url, alt="The trained region on the brain")
    overall = f"Over all blocks the difference was {_db_interval(training.specific_db)}. " if training else None
    return section(
        "In the trained region, or everywhere?",
        picture,
        dot_chart("The region's change, less the change far from it", "dB", [each.name for each in charted], series),
        footnote(
            overall,
            "It compares band power in the region and in the half of the brain that lies farthest from it, through "
            "fixed filters. A change that is the same everywhere gives 0. EEG blurs, so a part of any change in one "
            "place also shows in the other.",
        ),
    )


def _alpha_section(record: VisitRecord, alpha: BaselineAlpha) -> Markup:
    chart = spectrum_chart("The baseline's spectrum at the back of the brain", alpha) if alpha.freqs else None
    return section("Individual alpha", tag("p", describe_alpha(alpha, record.protocol), id="alpha"), chart)


def _db_interval(change: Estimate | None) -> str:
    if change is None or change.margin is None:
        return format_db(mean_of(change))
    return f"{format_db(change.mean)} ± {change.margin:.1f}"


# Events


def _events_section(record: VisitRecord) -> Markup:
    baseline = shown_baseline(record.spans, record.protocol)
    described = [(format_duration(event.t), _describe_event(event, baseline)) for event in record.events]
    rows = [(time, text) for time, text in described if text]
    return section("Changes, notes and faults", table((), rows, "words") if rows else tag("p", "There were none."))


def _describe_event(event: VisitEvent, baseline: float | None) -> str | None:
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
        relative = (
            f", which is {format_percent(cue.value / baseline)} of the baseline" if cue.value and baseline else ""
        )
        return f"The threshold was fixed at {cue.value:g}{relative}."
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
        ("Delay", _describe_delay(record)),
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
    where = f"“{region_title(region)}”, which is {describe_region(region)}, in {head}"
    other = next((each for each in settings.regions if each.name == protocol.against), None)
    if protocol.protocol == "source":
        return f"The score of the strongest source that {settings.method} found over {settings.window:g} s in {where}."
    if other and protocol.measure == "coupling":
        return (
            f"The lagged coherence over {COUPLING_SECONDS:g} s at {format_band(record.band)} between the virtual "
            f"electrode of {where}, and that of "
            f"“{region_title(other)}”, which is {describe_region(other)}. It leaves out zero lag, and so leakage."
        )
    if protocol.measure == "envelope":
        text = (
            f"The envelope at {format_band(record.band)}, by a causal complex FIR filter, of an adaptive beamformer's "
            f"virtual electrode in {where}."
        )
    else:
        text = f"Band power over {region.window:g} s, through an adaptive beamformer, in {where}."
    if other:
        text += f" The value is its difference from the {protocol.measure} in “{region_title(other)}”, over their sum."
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


def feedback_delays(record: VisitRecord) -> list[tuple[str, float]]:
    """The parts of the delay from the rhythm to the reward, in seconds. The amplifier's own is not known."""
    recorded = record.streams[0].delay if record.streams else None
    measure = windowed_delay(record.header.settings) if recorded is None else recorded
    parts = [("the measure's filters and averaging", measure)]
    if record.streams:
        parts.append(("the wait for an update, on average", record.streams[0].step / 2))
    if record.protocol.dwell:
        parts.append(("the dwell", record.protocol.dwell))
    if delays_ms := [receipt.delay_ms for receipt in record.receipts if receipt.delay_ms is not None]:
        parts.append(
            ("the way from a sample's time stamp to the page, in the median", statistics.median(delays_ms) / 1000)
        )
    smoothing = [_LOOK_DELAYS.get(receipt.look, 0.0) for receipt in record.receipts if receipt.seen]
    smoothing += [_TONE_DELAY for receipt in record.receipts if receipt.heard]
    if any(smoothing):
        parts.append(("the page's smoothing", max(smoothing)))
    return parts


def total_delay(record: VisitRecord) -> float:
    return sum(seconds for _, seconds in feedback_delays(record))


def _describe_delay(record: VisitRecord) -> str:
    parts = "; ".join(f"{seconds:.2f} s for {name}" for name, seconds in feedback_delays(record))
    return (
        f"The reward came {total_delay(record):.2f} s after the rhythm: {parts}. The delays of the amplifier before "
        "its time stamp, and of the display and the loudspeaker, come on top."
    )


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
