"""Telling from a visit's spans whether the eyes were closed or opened after the baseline.

Closing the eyes raises posterior alpha more than any training does, and it ends blinking. Both signs are used.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from alcmv_stream.neurofeedback.record import VisitRecord, VisitSpan

# Chosen on PhysioNet's motor imagery set. Closing the eyes raised posterior alpha by 2.9 to 11.3 dB in three people,
# and left no blinks. Between two eyes-open runs of fifteen people, it moved by 4 dB at most.
POSSIBLE_DB = 1.5  # the least difference in alpha that is put down to the eyes, if the blinks agree
LIKELY_DB = 6.0  # one that eyes-open runs did not reach
CERTAIN_DB = 9.0  # one that counts even against the blinks, since closed lids can flutter
BLINK_RATIO = 3.0  # times the lower quartile of the EOG amplitude, above which a span holds a blink
MAX_CLOSED_BLINKS = 0.2  # with closed eyes, as a share of the rate with open eyes
MIN_SPANS = 10  # clean ones in each of two periods, for them to be compared
BLINKLESS_SPANS = 60  # open eyes seldom go this long without a blink
STRETCH_SPANS = 40  # of a part of a block that is judged by itself
POSTERIOR_Y = -40.0  # mm; a region centred behind this shows the eyes' alpha


class EyesChange(NamedTuple):
    """A sign that the eyes were not as in the baseline."""

    closed: bool  # they were closed, after an open-eyed baseline; if False, it was the other way round
    likely: bool  # if False, it only cannot be ruled out


def eyes_change(
    spans: Sequence[VisitSpan], baseline: Sequence[VisitSpan], instructed: str, min_db: float = POSSIBLE_DB
) -> EyesChange | None:
    """Whether alpha and blinks differ from the baseline as they do between closed and open eyes.

    `instructed` is "open" or "closed", as the eyes were to be throughout.
    """
    alpha_db, baseline_db = (
        [span.alpha_db for span in each if span.alpha_db is not None] for each in (spans, baseline)
    )
    if min(len(alpha_db), len(baseline_db)) < MIN_SPANS:
        return None
    rise = float(np.mean(alpha_db) - np.mean(baseline_db))
    size = abs(rise)
    if size < min_db:
        return None
    more_alpha, less_alpha = (spans, baseline) if rise > 0 else (baseline, spans)
    closed_blinks, open_blinks = _blink_rates(more_alpha, less_alpha)
    if open_blinks and closed_blinks <= MAX_CLOSED_BLINKS * open_blinks:  # concentration makes blinks rarer too
        stopped = not closed_blinks and len(more_alpha) >= BLINKLESS_SPANS
        return EyesChange(rise > 0, likely=stopped or size >= LIKELY_DB)
    if instructed == "open" and not closed_blinks:
        return EyesChange(rise > 0, likely=size >= LIKELY_DB)
    if instructed == "open" and size >= LIKELY_DB:
        return EyesChange(rise > 0, likely=size >= CERTAIN_DB)
    return EyesChange(rise > 0, likely=False) if size >= CERTAIN_DB else None


def stretch_change(spans: Sequence[VisitSpan], baseline: Sequence[VisitSpan], instructed: str) -> EyesChange | None:
    """A likely change in `STRETCH_SPANS` spans. Open eyes can go that long without a blink, so alpha must say more."""
    change = eyes_change(spans, baseline, instructed, LIKELY_DB) if len(spans) >= STRETCH_SPANS else None
    return change if change and change.likely else None


def eyes_changes(record: VisitRecord) -> dict[int, EyesChange]:
    """By the number of each block that shows a change, as a whole or in a part."""
    timetable = record.header.settings.visit
    instructed = timetable.eyes if timetable else "open"
    spans = record.spans
    if all(span.alpha_db is None for span in spans) and _trains_posterior_alpha(record):
        spans = [span.model_copy(update={"alpha_db": span.region_db}) for span in spans]  # an older record
    baseline = [span for span in spans if span.phase == "baseline"]

    changes = {}
    for number, group in groupby((span for span in spans if span.phase == "block"), lambda span: span.block):
        block = list(group)
        stretches = (block[first : first + STRETCH_SPANS] for first in range(0, len(block), STRETCH_SPANS // 4))
        found = [eyes_change(block, baseline, instructed)]
        found += [stretch_change(stretch, baseline, instructed) for stretch in stretches]
        if any(found):
            changes[number] = max(filter(None, found), key=lambda change: change.likely)
    return changes


def _blink_rates(*periods: Sequence[VisitSpan]) -> list[float]:
    """The share of each period's spans with a blink. One floor serves all, as constant blinking raises its own."""
    amplitudes = [np.array([span.eyes_uv for span in spans]) for spans in periods]
    floor = min(np.quantile(each, 0.25) for each in amplitudes)
    return [float(np.mean(each > BLINK_RATIO * floor)) for each in amplitudes]


def _trains_posterior_alpha(record: VisitRecord) -> bool:
    low, high = record.band
    if not record.streams or not low <= 10 <= high:
        return False
    return bool(np.mean([y for _, y, _ in record.streams[0].region_mm]) < POSTERIOR_Y)
