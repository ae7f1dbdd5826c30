"""Statistics of a visit's record: the figures of each period, trends, and where the power changed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from alcmv_stream.neurofeedback.measures import is_magnitude
from alcmv_stream.neurofeedback.record import DeliveryReceipt, VisitRecord, VisitSpan
from alcmv_stream.settings import FeedbackProtocol

# Chosen, not fitted.
BATCH = 8.0  # seconds. EEG power drifts, so only means over this long are taken as independent.
MIN_BATCHES = 3  # for a confidence interval
MIN_REFERENCE = 2.0  # clean seconds of baseline before values are given in percent of it
MAX_LOG_MARGIN = 10.0  # keeps the end of a useless interval finite
WIDESPREAD_SHARE = 0.5  # of the region's change in dB, above which a change elsewhere is called widespread

_PERIOD_NAMES = {"baseline": "Baseline", "block": "Block {}", "rest": "Rest {}", "closing": "Closing baseline"}
_SpanQuantity = Callable[[VisitSpan], float | None]
Specificity = Literal["unknown", "none", "region", "both", "everywhere", "unsure"]


class Estimate(NamedTuple):
    mean: float
    margin: float | None  # half of the 95 % confidence interval; None with too few data

    @property
    def clear(self) -> bool:
        """Whether the interval excludes zero."""
        return self.margin is not None and abs(self.mean) > self.margin

    def interval(self, positive: bool = False) -> tuple[float, float]:
        """The interval's ends. That of a `positive` quantity is symmetric in its logarithm, and so stays above zero."""
        margin = self.margin or 0.0
        if not positive:
            return self.mean - margin, self.mean + margin
        if self.mean <= 0:
            return 0.0, margin
        factor = math.exp(min(margin / self.mean, MAX_LOG_MARGIN))
        return self.mean / factor, self.mean * factor


@dataclass(frozen=True)
class PeriodSummary:
    """One period, or all blocks together, which have the phase "training"."""

    name: str
    phase: str
    block: int
    seconds: float
    value: Estimate | None  # the person's own, over the clean time
    value_change: Estimate | None  # from the baseline
    given: float  # the mean value that was fed back
    threshold: float
    muscle_uv: float
    eyes_uv: float
    # The one figure for the trained region's change from the baseline: that of the value itself, if it is a power or
    # an envelope, and otherwise `region_db`.
    change_db: Estimate | None
    # Changes of band power from the baseline, through fixed filters
    region_db: Estimate | None
    elsewhere_db: Estimate | None
    specific_db: Estimate | None  # the region's change less that elsewhere
    # Shares of the time
    reward: float
    artifact: float  # vetoed for any reason but an inhibit band
    inhibited: float
    seen: float  # this and the next two are as the trainee's page reported them
    heard: float
    reward_delivered: float


def summarize_periods(record: VisitRecord) -> list[PeriodSummary]:
    summaries = []
    for (phase, block), spans in groupby(record.spans, lambda span: (span.phase, span.block)):
        receipts = [receipt for receipt in record.receipts if phase == "block" and receipt.block == block]
        name = _PERIOD_NAMES.get(phase, phase).format(block)
        summaries.append(_summarize(name, phase, block, list(spans), receipts, record))
    return summaries


def summarize_training(record: VisitRecord) -> PeriodSummary | None:
    """All blocks together, or None if none was begun."""
    spans = [span for span in record.spans if span.phase == "block"]
    return _summarize("All blocks", "training", 0, spans, record.receipts, record) if spans else None


def baseline_value(periods: Sequence[PeriodSummary]) -> Estimate | None:
    return next((period.value for period in periods if period.phase == "baseline"), None)


def shown_value(span: VisitSpan, protocol: FeedbackProtocol) -> float | None:
    """A span's mean of the value that was fed back, which hides a sham. None if it was not clean."""
    return span.given if protocol.sham and span.value is not None else span.value


def shown_baseline(spans: Sequence[VisitSpan], protocol: FeedbackProtocol) -> float | None:
    """What the practitioner's page calls 100 %, or None if it shows the value in its own unit."""
    shown = [(shown_value(span, protocol), span.seconds) for span in spans if span.phase == "baseline"]
    clean = [(value, seconds) for value, seconds in shown if value is not None]
    total = sum(seconds for _, seconds in clean)
    if not is_magnitude(protocol) or total < MIN_REFERENCE:
        return None
    return sum(value * seconds for value, seconds in clean) / total or None


def mean_of(estimate: Estimate | None) -> float | None:
    return None if estimate is None else estimate.mean


def linear_trend(estimates: Sequence[Estimate | None]) -> Estimate | None:
    """The least-squares slope from one mean to the next. Missing ones keep their place; three are needed."""
    points = [(index, estimate.mean) for index, estimate in enumerate(estimates) if estimate is not None]
    if len(points) < 3:
        return None
    line = stats.linregress(*zip(*points, strict=True))
    return Estimate(float(line.slope), _margin(np.nan_to_num(line.stderr), len(points) - 2))


def spatial_specificity(training: PeriodSummary) -> Specificity:
    """Whether band power changed in the trained region alone, across the brain, or in both and most in the region."""
    change = training.change_db
    region = training.region_db
    elsewhere = training.elsewhere_db
    specific = training.specific_db
    if change is None or region is None or elsewhere is None or specific is None or change.margin is None:
        return "unknown"
    if not change.clear:
        return "none"
    if not region.clear or region.mean * change.mean < 0:  # the fixed filter does not bear the value out
        return "unsure"
    also_elsewhere = elsewhere.clear and elsewhere.mean * region.mean > 0
    larger_in_region = specific.clear and specific.mean * region.mean > 0
    if not larger_in_region:
        return "everywhere" if also_elsewhere else "unsure"
    widespread = also_elsewhere and abs(elsewhere.mean) > WIDESPREAD_SHARE * abs(region.mean)
    return "both" if widespread else "region"


def _summarize(
    name: str, phase: str, block: int, spans: list[VisitSpan], receipts: list[DeliveryReceipt], record: VisitRecord
) -> PeriodSummary:
    seconds = sum(span.seconds for span in spans)
    baseline = [span for span in record.spans if span.phase == "baseline"]

    def time_average(field: str) -> float:
        return float(sum(getattr(span, field) * span.seconds for span in spans) / seconds)

    def change_from_baseline(quantity: _SpanQuantity) -> Estimate | None:
        if phase == "baseline":
            return None
        return _welch_difference(_batch_means(spans, quantity), _batch_means(baseline, quantity))

    def delivered_share(field: str) -> float:
        return min(float(sum(getattr(receipt, field) for receipt in receipts)) / seconds, 1.0)

    region_db = change_from_baseline(lambda span: span.region_db)
    change_db = region_db
    if is_magnitude(record.protocol) and phase != "baseline":
        values, baseline_values = (_batch_means(each, lambda span: span.value) for each in (spans, baseline))
        change_db = _ratio_db(values, baseline_values, 20 if record.protocol.measure == "envelope" else 10)
    withheld = sum(sum(span.withheld.values()) for span in spans) / seconds
    inhibited = sum(span.withheld.get("inhibit", 0.0) for span in spans) / seconds
    return PeriodSummary(
        name=name,
        phase=phase,
        block=block,
        seconds=seconds,
        value=_mean_with_interval(_batch_means(spans, lambda span: span.value)),
        value_change=change_from_baseline(lambda span: span.value),
        given=time_average("given"),
        threshold=time_average("threshold"),
        muscle_uv=time_average("muscle_uv"),
        eyes_uv=time_average("eyes_uv"),
        change_db=change_db,
        region_db=region_db,
        elsewhere_db=change_from_baseline(lambda span: span.elsewhere_db),
        specific_db=change_from_baseline(_region_over_elsewhere_db),
        reward=sum(span.rewarded for span in spans) / seconds,
        artifact=max(withheld - inhibited, 0.0),
        inhibited=inhibited,
        seen=delivered_share("seen"),
        heard=delivered_share("heard"),
        reward_delivered=delivered_share("rewarded"),
    )


def _region_over_elsewhere_db(span: VisitSpan) -> float | None:
    return None if span.region_db is None else span.region_db - (span.elsewhere_db or 0.0)


def _batch_means(spans: Sequence[VisitSpan], quantity: _SpanQuantity) -> list[float]:
    """Means over consecutive batches of the clean spans, each about `BATCH` seconds long."""
    clean = [span for span in spans if quantity(span) is not None]
    if not clean:
        return []
    values = np.array([quantity(span) for span in clean])
    seconds = np.array([span.seconds for span in clean])
    n_batches = min(max(round(seconds.sum() / BATCH), 1), len(clean))
    batches = np.array_split(np.arange(len(clean)), n_batches)
    return [float(np.average(values[batch], weights=seconds[batch])) for batch in batches]


def _margin(standard_error: float, dof: float) -> float:
    """Half of a 95 % confidence interval."""
    return float(standard_error * stats.t.ppf(0.975, dof))


def _mean_with_interval(batches: list[float]) -> Estimate | None:
    if not batches:
        return None
    margin = _margin(stats.sem(batches), len(batches) - 1) if len(batches) >= MIN_BATCHES else None
    return Estimate(float(np.mean(batches)), margin)


def _ratio_db(after: list[float], before: list[float], db_per_decade: float) -> Estimate | None:
    """The ratio of two means in dB. Its interval is Welch's on the relative errors, by the delta method."""
    if not after or not before or min(np.mean(after), np.mean(before)) <= 0:
        return None
    relative = _welch_difference(*((np.array(sample) / np.mean(sample)).tolist() for sample in (after, before)))
    assert relative is not None
    margin = None if relative.margin is None else db_per_decade * relative.margin / math.log(10)
    return Estimate(db_per_decade * math.log10(np.mean(after) / np.mean(before)), margin)


def _welch_difference(after: list[float], before: list[float]) -> Estimate | None:
    """The difference of two means, with Welch's interval."""
    if not after or not before:
        return None
    difference = float(np.mean(after) - np.mean(before))
    if min(len(after), len(before)) < MIN_BATCHES:
        return Estimate(difference, None)
    var_after, var_before = (max(float(np.var(sample, ddof=1)) / len(sample), 1e-30) for sample in (after, before))
    variance = var_after + var_before
    dof = variance**2 / (var_after**2 / (len(after) - 1) + var_before**2 / (len(before) - 1))
    return Estimate(difference, _margin(math.sqrt(variance), dof))
