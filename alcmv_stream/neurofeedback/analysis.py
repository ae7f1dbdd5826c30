"""What a visit's spans add up to: each period's figures, and where the power changed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import stats

from alcmv_stream.neurofeedback.record import DeliveryReceipt, VisitRecord, VisitSpan

BATCH = 8.0  # seconds. EEG power drifts, so only means over this long are taken as independent.
_LEAST_BATCHES = 3
_NAMES = {"baseline": "Baseline", "block": "Block {}", "rest": "Rest {}", "closing": "Closing baseline"}
_Measure = Callable[[VisitSpan], float | None]


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # half of the 95 % interval; None with too few data

    @property
    def clear(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


@dataclass(frozen=True)
class PeriodSummary:
    """One period, or all blocks together. Shares are of its time; changes are from the baseline."""

    name: str
    phase: str
    block: int
    seconds: float
    value: Estimate | None
    given: float
    threshold: float
    reward: float
    artifact: float  # no reward on offer, for any reason but an inhibit band
    inhibited: float
    muscle_uv: float
    eyes_uv: float
    region_db: Estimate | None
    elsewhere_db: Estimate | None
    beyond_db: Estimate | None  # the region's change less that elsewhere
    seen: float  # by the trainee's page's own account
    heard: float
    reward_delivered: float


def summarize_periods(record: VisitRecord) -> list[PeriodSummary]:
    tallies = []
    for (phase, block), spans in groupby(record.spans, lambda span: (span.phase, span.block)):
        receipts = [each for each in record.receipts if phase == "block" and each.block == block]
        name = _NAMES.get(phase, phase).format(block)
        tallies.append(_tally(name, phase, block, list(spans), receipts, record))
    return tallies


def summarize_training(record: VisitRecord) -> PeriodSummary | None:
    spans = [span for span in record.spans if span.phase == "block"]
    return _tally("All blocks", "training", 0, spans, record.receipts, record) if spans else None


def linear_trend(values: Sequence[float | None]) -> Estimate | None:
    """The slope from one value to the next, by least squares. Missing values keep their place."""
    points = [(i, value) for i, value in enumerate(values) if value is not None]
    if len(points) < 3:
        return None
    line = stats.linregress(*zip(*points, strict=True))
    return Estimate(float(line.slope), float(np.nan_to_num(line.stderr) * stats.t.ppf(0.975, len(points) - 2)))


def spatial_specificity(training: PeriodSummary) -> str:
    """One of: unknown, none, region, both, everywhere, unsure."""
    region = training.region_db
    elsewhere = training.elsewhere_db
    beyond = training.beyond_db
    if region is None or elsewhere is None or beyond is None or region.margin is None:
        return "unknown"
    if not region.clear:
        return "none"
    along = elsewhere.clear and elsewhere.mean * region.mean > 0
    if beyond.clear and beyond.mean * region.mean > 0:
        return "both" if along and abs(elsewhere.mean) > abs(region.mean) / 2 else "region"
    return "everywhere" if along else "unsure"


def _tally(
    name: str, phase: str, block: int, spans: list[VisitSpan], receipts: list[DeliveryReceipt], record: VisitRecord
) -> PeriodSummary:
    seconds = sum(span.seconds for span in spans)
    baseline = [s for s in record.spans if s.phase == "baseline"]

    def mean(field: str) -> float:
        return float(sum(getattr(span, field) * span.seconds for span in spans) / seconds)

    def change(measure: _Measure) -> Estimate | None:
        return None if phase == "baseline" else _welch_difference(_batches(spans, measure), _batches(baseline, measure))

    def delivered(field: str) -> float:
        return min(float(sum(getattr(receipt, field) for receipt in receipts)) / seconds, 1.0)

    inhibited = sum(span.withheld.get("inhibit", 0.0) for span in spans) / seconds
    return PeriodSummary(
        name=name,
        phase=phase,
        block=block,
        seconds=seconds,
        value=_estimate(_batches(spans, lambda span: span.value)),
        given=mean("given"),
        threshold=mean("threshold"),
        reward=sum(span.rewarded for span in spans) / seconds,
        artifact=max(sum(sum(span.withheld.values()) for span in spans) / seconds - inhibited, 0.0),
        inhibited=inhibited,
        muscle_uv=mean("muscle_uv"),
        eyes_uv=mean("eyes_uv"),
        region_db=change(lambda span: span.region_db),
        elsewhere_db=change(lambda span: span.elsewhere_db),
        beyond_db=change(lambda s: None if s.region_db is None else s.region_db - (s.elsewhere_db or 0.0)),
        seen=delivered("seen"),
        heard=delivered("heard"),
        reward_delivered=delivered("rewarded"),
    )


def _batches(spans: Sequence[VisitSpan], measure: _Measure) -> list[float]:
    """Means of consecutive clean spans, each over about `BATCH` seconds."""
    rows = np.array([(value, span.seconds) for span in spans if (value := measure(span)) is not None])
    if not len(rows):
        return []
    parts = np.array_split(rows, min(max(round(rows[:, 1].sum() / BATCH), 1), len(rows)))
    return [float(np.average(part[:, 0], weights=part[:, 1])) for part in parts]


def _estimate(batches: list[float]) -> Estimate | None:
    if len(batches) < _LEAST_BATCHES:
        return Estimate(float(np.mean(batches)), None) if batches else None
    return Estimate(float(np.mean(batches)), float(stats.sem(batches) * stats.t.ppf(0.975, len(batches) - 1)))


def _welch_difference(after: list[float], before: list[float]) -> Estimate | None:
    """With Welch's interval."""
    if not after or not before:
        return None
    mean = float(np.mean(after) - np.mean(before))
    if min(len(after), len(before)) < _LEAST_BATCHES:
        return Estimate(mean, None)
    variances = [max(float(np.var(each, ddof=1)) / len(each), 1e-30) for each in (after, before)]
    freedom = sum(variances) ** 2 / (variances[0] ** 2 / (len(after) - 1) + variances[1] ** 2 / (len(before) - 1))
    return Estimate(mean, math.sqrt(sum(variances)) * float(stats.t.ppf(0.975, freedom)))
