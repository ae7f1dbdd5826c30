"""The building blocks of the reports: numbers and names as text, escaped HTML, and SVG charts and pictures."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream.neurofeedback.analysis import Estimate
from alcmv_stream.neurofeedback.measures import is_contrast
from alcmv_stream.neurofeedback.record import BaselineAlpha, VisitSpan
from alcmv_stream.results import Array
from alcmv_stream.settings import FeedbackProtocol, Region, Settings
from alcmv_stream.viewer.anatomy import brain_views, readable_name

_STYLE_SHEET = Path(__file__).parent / "assets" / "visit-report.css"
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_VOID_ELEMENTS = ("img", "meta")

# A chart's size and margins, in pixels
_WIDTH = 860
_HEIGHT = 230
_LEFT = 62
_RIGHT = 12
_TOP = 24
_BOTTOM = 26
_PLOT_WIDTH = _WIDTH - _LEFT - _RIGHT
_PLOT_HEIGHT = _HEIGHT - _TOP - _BOTTOM
_LETTER_WIDTH = 7

_MAX_LINE_POINTS = 300
_MIN_SPANS_PER_POINT = 4
_MAX_THRESHOLD_RATIO = 3  # times the largest value; a higher threshold would flatten the chart, and is not drawn
_MAX_SPAN_GAP = 0.1  # seconds between two spans that still count as continuous
_TIME_TICKS = (5, 15, 30, 60, 120, 300, 600, 1800, 1e9)  # seconds
_SIDE_LABEL_MM = 34  # room beside a view of the brain for the name of its side
_SIDE_LABELS = {0: ("L", "R"), 1: ("back", "front")}  # by the axis that runs to the right


# Text


def format_band(band: tuple[float, float]) -> str:
    return f"{band[0]:g} to {band[1]:g} Hz"


def format_number(value: float | None) -> str:
    """Three significant digits, with no exponent for the sizes that occur."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def format_percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.0f} %"


def format_db(change: float | None) -> str:
    if change is None:
        return "–"
    return f"{round(change, 1) + 0.0:+.1f} dB"  # adding 0.0 turns -0.0 into +0.0


def format_duration(seconds: float) -> str:
    minutes, remainder = divmod(round(seconds), 60)
    return f"{minutes}:{remainder:02d}"


def value_unit(protocol: FeedbackProtocol) -> str:
    if is_contrast(protocol):
        return "contrast"
    units = {"power": "(nA·m)²", "envelope": "nA·m", "coupling": "coupling"}
    return {"source": "source score", "zscore": "z-score"}.get(protocol.protocol, units[protocol.measure])


def is_positive(protocol: FeedbackProtocol) -> bool:
    """Whether the value cannot be negative."""
    return not is_contrast(protocol) and protocol.protocol != "zscore"


def region_title(region: Region) -> str:
    """A region's name. One that was only made from atlas codes is spelt out."""
    if region.atlas and region.name == "+".join(region.atlas):
        return " + ".join(map(readable_name, region.atlas))
    return region.name


def describe_alpha(alpha: BaselineAlpha, protocol: FeedbackProtocol) -> str:
    if alpha.frequency is not None:
        text = f"The individual alpha peak was at {alpha.frequency:.1f} Hz"
    elif alpha.freqs:
        text = "The baseline showed no clear alpha peak"
    else:
        text = "There was too little clean baseline to find an alpha peak"
    if not protocol.around_alpha:
        return text + "."
    which = "the band was set to" if alpha.frequency is not None else "the band stayed at"
    return f"{text}, so {which} {format_band(alpha.band)}."


def describe_region(region: Region) -> str:
    if region.mni_mm:
        centre = ", ".join(f"{mm:g}" for mm in region.mni_mm)
        return f"a sphere of {region.radius:g} mm around ({centre}) mm"
    if region.mask:
        labels = f", labels {', '.join(map(str, region.labels))}" if region.labels else ""
        return f"the mask {region.mask.name}{labels}"
    plural = "s" if len(region.atlas) > 1 else ""
    return f"the atlas region{plural} {', '.join(map(readable_name, region.atlas))}"


def describe_aim(settings: Settings, band: tuple[float, float] | None = None) -> str:
    """Such as: Raise the 8 to 13 Hz envelope in “occipital”. `band` is the trained one, once it is known."""
    protocol = settings.feedback
    assert protocol is not None
    verb = "Raise" if protocol.direction == "up" else "Lower"
    place = f"“{region_title(protocol.followed(settings.regions))}”"
    other = next((f"“{region_title(region)}”" for region in settings.regions if region.name == protocol.against), "")
    if band is None and protocol.around_alpha:
        low, high = protocol.around_alpha
        rhythm = f"the envelope from {low:+g} to {high:+g} Hz around the alpha peak"
    elif protocol.protocol == "source":
        rhythm = f"{format_band(settings.band)} activity"
    else:
        rhythm = f"the {format_band(band or settings.band)} {protocol.measure}"
    if protocol.measure == "coupling":
        return f"{verb} {rhythm} of {place} with {other}"
    return f"{verb} {rhythm} in {place}" + (f" against {other}" if other else "")


# HTML


class Markup(str):
    """HTML that is safe as it stands. Any other text is escaped when it enters a `tag`."""

    __slots__ = ()


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. The attribute `css` stands for `class`, and `_` for `-`. None and False are left out."""
    opening = name
    for key, value in attributes.items():
        attribute = "class" if key == "css" else key.replace("_", "-")
        opening += f' {attribute}="{_escape(value)}"'
    if name in _VOID_ELEMENTS:
        return Markup(f"<{opening}>")
    present = [child for child in children if child is not None and child is not False]
    content = "".join(child if isinstance(child, Markup) else _escape(child) for child in present)
    return Markup(f"<{opening}>{content}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], css: str = "figures") -> Markup:
    head = tag("tr", *(tag("th", heading) for heading in headings)) if headings else None
    body = [tag("tr", *(tag("td", cell) for cell in row)) for row in rows]
    return tag("div", tag("table", head, *body, css=css), css="scroll")


def section(title: str, *children: object) -> Markup:
    return tag("section", tag("h2", title), *children)


def footnote(*children: object) -> Markup:
    return tag("p", *children, css="faint")


def notice(text: str) -> Markup:
    """A highlighted paragraph."""
    return tag("p", text, css="flag")


def page(title: str, *children: object) -> str:
    """A document that needs no other file, and can neither load nor run anything."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_CONTENT_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(_STYLE_SHEET.read_text(encoding="utf-8"))),
    )
    footer = tag(
        "footer",
        "This report describes EEG signals and the feedback given. It is no diagnosis, and says nothing of health.",
    )
    body = tag("body", tag("h1", title), *children, footer)
    return "<!doctype html>\n" + tag("html", head, body, lang="en")


def _escape(value: object) -> str:
    return html.escape(f"{value:.1f}" if isinstance(value, float) else str(value))


# Charts


class ChartSeries(NamedTuple):
    name: str
    css: str  # a class of the style sheet
    values: Sequence[Estimate | None]


class _ValueAxis:
    """The vertical axis. It includes zero, so that no change looks larger than it is."""

    def __init__(self, values: Sequence[float], unit: str) -> None:
        low = min([*values, 0.0])
        high = max([*values, 0.0])
        rough_step = (high - low or 1.0) / 5
        decade = 10.0 ** math.floor(math.log10(rough_step))
        self._step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough_step * 0.999)
        self._first_tick = math.floor(low / self._step)
        self._last_tick = max(math.ceil(high / self._step), self._first_tick + 1)
        self._unit = unit

    def y(self, value: float) -> float:
        share = (value / self._step - self._first_tick) / (self._last_tick - self._first_tick)
        return _HEIGHT - _BOTTOM - share * _PLOT_HEIGHT

    def elements(self) -> list[Markup]:
        elements = [tag("text", self._unit, x=2, y=11)]
        for tick in range(self._first_tick, self._last_tick + 1):
            value = tick * self._step
            y = self.y(value)
            elements.append(tag("path", d=f"M{_LEFT} {y:.1f}H{_WIDTH - _RIGHT}", css="grid" if tick else "zero"))
            label = format_number(value) if abs(value) < 1e6 else f"{value:.3g}".replace("e+0", "e")  # to fit `_LEFT`
            elements.append(tag("text", label, x=_LEFT - 8, y=y + 4, text_anchor="end"))
        return elements


def dot_chart(
    title: str, unit: str, labels: Sequence[str], all_series: Sequence[ChartSeries], positive: bool = False
) -> Markup:
    """A dot and its confidence interval for each label and series. Intervals of `positive` values stay above zero."""
    estimates = [estimate for series in all_series for estimate in series.values if estimate]
    if not estimates:
        return footnote(f"{title}: there is no clean signal to show.")
    axis = _ValueAxis([end for estimate in estimates for end in estimate.interval(positive)], unit)
    elements = axis.elements()

    column_width = _PLOT_WIDTH / len(labels)
    centres = [_LEFT + (column + 0.5) * column_width for column in range(len(labels))]
    label_stride = math.ceil(_LETTER_WIDTH * max(map(len, labels)) / column_width)
    for label, x in zip(labels[::label_stride], centres[::label_stride], strict=True):
        elements.append(tag("text", label, x=x, y=_HEIGHT - 6, text_anchor="middle"))

    dot_spacing = min(14, column_width / 4)
    for column, label in enumerate(labels):
        dots = [(series, value) for series in all_series if (value := series.values[column])]
        for place, (series, estimate) in enumerate(dots):
            mean = estimate.mean
            x = centres[column] + (place - (len(dots) - 1) / 2) * dot_spacing
            if estimate.margin:
                low, high = estimate.interval(positive)
                bar = f"M{x:.1f} {axis.y(low):.1f}V{axis.y(high):.1f}"
                elements.append(tag("path", d=bar, css=series.css))
            tooltip = tag("title", f"{label}, {series.name}: {format_number(mean)}")
            elements.append(tag("circle", tooltip, cx=x, cy=axis.y(mean), r=4.5, css=series.css))
    return _figure(title, elements, [(series.name, series.css) for series in all_series if any(series.values)])


def timeline_chart(title: str, unit: str, spans: Sequence[VisitSpan], sham: bool) -> Markup:
    """The value through the visit, with the training shaded. Pauses and stalls are left blank."""
    start = spans[0].t - spans[0].seconds
    end = max(span.t for span in spans)
    spans_per_point = max(math.ceil(len(spans) / _MAX_LINE_POINTS), _MIN_SPANS_PER_POINT)

    def x(t: float) -> float:
        return _LEFT + (t - start) / max(end - start, 1e-3) * _PLOT_WIDTH

    values = [span.given if sham else span.value for span in spans if span.value is not None]
    reach = _MAX_THRESHOLD_RATIO * max((abs(value or 0.0) for value in values), default=0.0) or math.inf
    spans = [span if abs(span.threshold) <= reach else span.model_copy(update={"threshold": None}) for span in spans]
    elements = []
    lines: list[tuple[str, list[tuple[float, float]]]] = []
    for period in _continuous_runs(spans):
        block = period[0].block
        lines += [("own", points) for points in _line_pieces(period, "value", spans_per_point)]
        if period[0].phase != "block":
            continue
        left = x(period[0].t - period[0].seconds)
        right = x(period[-1].t)
        elements.append(tag("rect", x=left, y=_TOP, width=right - left, height=_PLOT_HEIGHT, css="band"))
        elements.append(tag("text", block, x=(left + right) / 2, y=_TOP - 6, text_anchor="middle"))
        lines += [("threshold", points) for points in _line_pieces(period, "threshold", spans_per_point)]
        if sham:
            lines += [("other", points) for points in _line_pieces(period, "given", spans_per_point)]

    axis = _ValueAxis([value for _, points in lines for _, value in points], unit)
    elements += axis.elements()
    for css, points in lines:
        coordinates = " ".join(f"{x(t):.1f},{axis.y(value):.1f}" for t, value in points)
        elements.append(tag("polyline", points=coordinates, css=css))
    tick = next(seconds for seconds in _TIME_TICKS if end - start <= 10 * seconds)
    for t in np.arange(math.ceil(start / tick) * tick, end - tick / 4, tick).tolist():
        elements.append(tag("text", format_duration(t), x=x(t), y=_HEIGHT - 6, text_anchor="middle"))

    legend = [("Own value", "own"), ("Threshold", "threshold")]
    if sham:
        legend.append(("Sham value", "other"))
    return _figure(title, elements, [*legend, ("Blocks", "band")])


def spectrum_chart(title: str, alpha: BaselineAlpha) -> Markup:
    """The baseline's spectrum above its aperiodic part, with the trained band shaded and the peak marked."""
    first = alpha.freqs[0]
    last = alpha.freqs[-1]

    def x(frequency: float) -> float:
        return _LEFT + (min(max(frequency, first), last) - first) / (last - first) * _PLOT_WIDTH

    axis = _ValueAxis([*alpha.spectrum_db, 5.0], "dB above 1/f")  # so that mere noise does not fill the chart
    low, high = map(x, alpha.band)
    elements = [tag("rect", x=low, y=_TOP, width=high - low, height=_PLOT_HEIGHT, css="band"), *axis.elements()]
    points = zip(alpha.freqs, alpha.spectrum_db, strict=True)
    elements.append(tag("polyline", points=" ".join(f"{x(hz):.1f},{axis.y(db):.1f}" for hz, db in points), css="own"))
    for hz in range(4, int(last) + 1, 2):
        elements.append(tag("text", f"{hz} Hz", x=x(hz), y=_HEIGHT - 6, text_anchor="middle"))
    if alpha.frequency is not None:
        elements.append(tag("path", d=f"M{x(alpha.frequency):.1f} {_TOP}v{_PLOT_HEIGHT}", css="threshold"))
        elements.append(
            tag("text", f"{alpha.frequency:.1f} Hz", x=x(alpha.frequency), y=_TOP - 6, text_anchor="middle")
        )
    return _figure(title, elements, [("Trained band", "band")])


def _continuous_runs(spans: Sequence[VisitSpan]) -> list[list[VisitSpan]]:
    """The spans, cut at each change of period and wherever time is missing."""
    runs = [[spans[0]]]
    for previous, span in pairwise(spans):
        same_period = (span.phase, span.block) == (previous.phase, previous.block)
        if not same_period or abs(span.t - span.seconds - previous.t) > _MAX_SPAN_GAP:
            runs.append([])
        runs[-1].append(span)
    return runs


def _line_pieces(spans: Sequence[VisitSpan], field: str, spans_per_point: int) -> list[list[tuple[float, float]]]:
    """Points of the mean time and the mean of a field. The line breaks where a point has no clean span."""
    pieces: list[list[tuple[float, float]]] = [[]]
    for first in range(0, len(spans), spans_per_point):
        run = [(span.t - span.seconds / 2, getattr(span, field)) for span in spans[first : first + spans_per_point]]
        if known := [(t, value) for t, value in run if value is not None]:
            t, value = np.mean(known, axis=0).tolist()
            pieces[-1].append((t, value))
        else:
            pieces.append([])
    return [piece for piece in pieces if piece]


def _figure(title: str, elements: Sequence[Markup], legend: Sequence[tuple[str, str]]) -> Markup:
    """`legend` has the name and the style class of each series."""
    keys = [tag("span", name, css=f"key {css}") for name, css in legend]
    svg = tag("svg", *elements, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), *keys), tag("div", svg, css="scroll"))


def region_picture(region_mm: Array, space: str, brain_mm: Array | None = None) -> str:
    """The data URL of an SVG picture of a region's voxels, (n_voxels, 3), on views of the brain.

    A head that is not in MNI space is drawn from all its voxels, `brain_mm`.
    """
    views = brain_views(None if space == "mni" else brain_mm, space)["views"]
    spacing = 5.0
    if len(region_mm) > 1:
        distances, _ = cKDTree(region_mm).query(region_mm, k=2)
        spacing = float(np.median(distances[:, 1]))
    height = max(view["extent"][3] - view["extent"][2] for view in views)

    elements = []
    x = 0.0
    for view in views:
        left, right, bottom, top = view["extent"]
        left_label, right_label = _SIDE_LABELS[view["axes"][0]]
        margin = _SIDE_LABEL_MM / 2 if len(left_label) == 1 else _SIDE_LABEL_MM
        x += margin
        y = (height - (top - bottom)) / 2
        projected = np.unique(region_mm[:, view["axes"]].round(), axis=0)
        dots = "".join(f"M{x + across - left:.0f} {y + top - up:.0f}h0" for across, up in projected.tolist())
        elements.append(
            f'<image x="{x:g}" y="{y:g}" width="{right - left:g}" height="{top - bottom:g}" href="{view["image"]}"/>'
            f'<path d="{dots}" stroke="#35d6a6" stroke-width="{1.6 * spacing:.1f}" stroke-linecap="round" '
            'opacity=".75"/>'
            f'<text x="{x:g}" y="{height / 2:g}" text-anchor="end">{left_label}</text>'
            f'<text x="{x + right - left:g}" y="{height / 2:g}">{right_label}</text>'
        )
        x += right - left + margin
    style = 'font-family="sans-serif" font-size="14" fill="#7f8aa0"'
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {x:g} {height:g}" {style}>{"".join(elements)}</svg>'
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
