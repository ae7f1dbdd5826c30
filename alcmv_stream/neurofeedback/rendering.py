"""The trained region on the brain, as one SVG picture."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream.neurofeedback.analysis import Estimate
from alcmv_stream.neurofeedback.record import VisitSpan
from alcmv_stream.results import Array
from alcmv_stream.settings import FeedbackProtocol, Region
from alcmv_stream.viewer.anatomy import brain_views

# JOINED visit.markup
# HTML in which text stays text: whatever is not `Markup` is escaped.


_STYLE = Path(__file__).parent / "assets" / "visit-report.css"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_EMPTY = ("img", "meta")


class Markup(str):
    __slots__ = ()


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """`kind` stands for the attribute `class`, and `_` for `-`. None and False among the children are left out."""
    written = "".join(
        f' {"class" if key == "kind" else key.replace("_", "-")}="{_text(value)}"' for key, value in attributes.items()
    )
    inner = "".join(
        each if isinstance(each, Markup) else _text(each) for each in children if each is not None and each is not False
    )
    return Markup(f"<{name}{written}>" + ("" if name in _EMPTY else f"{inner}</{name}>"))


def _text(value: object) -> str:
    return html.escape(f"{value:.1f}" if isinstance(value, float) else str(value))


def table(heads: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "figures") -> Markup:
    head = tag("tr", *(tag("th", each) for each in heads)) if heads else None
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body, kind=kind), kind="scroll")


def section(title: str, *children: object) -> Markup:
    return tag("section", tag("h2", title), *children)


def page(title: str, *children: object) -> str:
    """One file that needs nothing else, and can neither load nor run anything."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(_STYLE.read_text(encoding="utf-8"))),
    )
    caution = (
        "This report describes EEG signals and the feedback given. It is no diagnosis, and says nothing of health."
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", *children, tag("footer", caution)), lang="en")


# JOINED visit.wording
# How the pages and the reports name a protocol's parts, and write numbers.


def format_band(band: tuple[float, float]) -> str:
    return f"{band[0]:g} to {band[1]:g} Hz"


def value_unit(protocol: FeedbackProtocol) -> str:
    if protocol.against:
        return "contrast"
    return {"source": "source score", "zscore": "z-score"}.get(protocol.protocol, "(nA·m)²")


def describe_region(region: Region) -> str:
    if region.mni_mm:
        return f"a sphere of {region.radius:g} mm around ({', '.join(f'{mm:g}' for mm in region.mni_mm)}) mm"
    if region.mask:
        return f"the mask {region.mask.name}" + (f", labels {', '.join(map(str, region.labels))}" * bool(region.labels))
    return f"the atlas regions {', '.join(region.atlas)}"


def format_number(value: float | None) -> str:
    """Three digits, with no exponent for the sizes that occur."""
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def format_percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.0f} %"


def format_db(change: float | None) -> str:
    return "–" if change is None else f"{round(change, 1) + 0.0:+.1f} dB"


def format_duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}"


# JOINED visit.charts
# The reports' charts, as SVG.


_WIDTH = 860
_HEIGHT = 230
_LEFT = 62
_RIGHT = 12
_TOP = 24
_BOTTOM = 26
_POINTS = 300  # in a line, at most


class ChartSeries(NamedTuple):
    name: str
    style: str  # a class of the style sheet
    values: Sequence[Estimate | None]


class _Axis:
    """The upright one. It includes zero, so that no change looks larger than it is."""

    def __init__(self, values: Sequence[float], unit: str) -> None:
        low = min(*values, 0.0, 0.0)
        high = max(*values, 0.0, 0.0)
        rough = (high - low or 1.0) / 5
        decade = 10.0 ** math.floor(math.log10(rough))
        self._step = decade * next(size for size in (1, 2, 5, 10) if size * decade >= rough * 0.999)
        self._first = math.floor(low / self._step)
        self._last = max(math.ceil(high / self._step), self._first + 1)
        self._unit = unit

    def __call__(self, value: float) -> float:
        share = (value / self._step - self._first) / (self._last - self._first)
        return _HEIGHT - _BOTTOM - share * (_HEIGHT - _TOP - _BOTTOM)

    def drawn(self) -> list[Markup]:
        parts = [tag("text", self._unit, x=2, y=11)]
        for n in range(self._first, self._last + 1):
            y = self(n * self._step)
            parts.append(tag("path", d=f"M{_LEFT} {y:.1f}H{_WIDTH - _RIGHT}", kind="grid" if n else "zero"))
            parts.append(tag("text", format_number(n * self._step), x=_LEFT - 8, y=y + 4, text_anchor="end"))
        return parts


def dot_chart(title: str, unit: str, labels: Sequence[str], series: Sequence[ChartSeries]) -> Markup:
    """A dot and its interval for each label and series."""
    known = [each for one in series for each in one.values if each]
    if not known:
        return tag("p", f"{title}: there is no clean signal to show.", kind="faint")
    axis = _Axis([each.mean + sign * (each.margin or 0) for each in known for sign in (-1, 1)], unit)
    pitch = (_WIDTH - _LEFT - _RIGHT) / len(labels)
    parts = axis.drawn()
    every = math.ceil(7 * max(map(len, labels)) / pitch)
    for i, label in list(enumerate(labels))[::every]:
        parts.append(tag("text", label, x=_LEFT + (i + 0.5) * pitch, y=_HEIGHT - 6, text_anchor="middle"))
    for i in range(len(labels)):
        present = [(one, value) for one in series if (value := one.values[i])]
        for n, (one, (mean, margin)) in enumerate(present):
            x = _LEFT + (i + 0.5) * pitch + (n - (len(present) - 1) / 2) * min(14, pitch / 4)
            if margin:
                parts.append(
                    tag("path", d=f"M{x:.1f} {axis(mean - margin):.1f}V{axis(mean + margin):.1f}", kind=one.style)
                )
            tip = tag("title", f"{labels[i]}, {one.name}: {format_number(mean)}")
            parts.append(tag("circle", tip, cx=x, cy=axis(mean), r=4.5, kind=one.style))
    return _figure(title, parts, [(one.name, one.style) for one in series if any(one.values)])


def timeline_chart(title: str, unit: str, spans: Sequence[VisitSpan], sham: bool) -> Markup:
    """The value through the visit, over a band for each block."""
    start = spans[0].t - spans[0].seconds
    end = max(span.t for span in spans)
    lines: list[tuple[str, list[tuple[float, float]]]] = []
    bands = []

    def x(t: float) -> float:
        return _LEFT + (t - start) / max(end - start, 1e-3) * (_WIDTH - _LEFT - _RIGHT)

    for (phase, block), group in groupby(spans, lambda span: (span.phase, span.block)):
        own = list(group)
        size = max(math.ceil(len(spans) / _POINTS), 4)
        fields = [("value", "own")]
        if phase == "block":
            left = x(own[0].t - own[0].seconds)
            right = x(own[-1].t)
            bands.append(tag("rect", x=left, y=_TOP, width=right - left, height=_HEIGHT - _TOP - _BOTTOM, kind="band"))
            bands.append(tag("text", block, x=(left + right) / 2, y=_TOP - 6, text_anchor="middle"))
            fields += [("threshold", "threshold"), *[("given", "other")] * sham]
        for field, style in fields:
            parts = (
                [(s.t, v) for s in own[i : i + size] if (v := getattr(s, field)) is not None]
                for i in range(0, len(own), size)
            )
            lines.append((style, [tuple(np.mean(part, axis=0).tolist()) for part in parts if part]))
    axis = _Axis([value for _, points in lines for _, value in points], unit)
    drawn = [*bands, *axis.drawn()]
    for style, points in lines:
        drawn.append(tag("polyline", points=" ".join(f"{x(t):.1f},{axis(v):.1f}" for t, v in points), kind=style))
    tick = next(size for size in (5, 15, 30, 60, 120, 300, 600, 1800, 1e9) if end - start <= 10 * size)
    for t in np.arange(math.ceil(start / tick) * tick, end - tick / 4, tick).tolist():
        drawn.append(tag("text", format_duration(t), x=x(t), y=_HEIGHT - 6, text_anchor="middle"))
    keys = [("Own value", "own"), ("Threshold", "threshold"), *[("Sham value", "other")] * sham, ("Blocks", "band")]
    return _figure(title, drawn, keys)


def _figure(title: str, parts: Sequence[Markup], keys: Sequence[tuple[str, str]]) -> Markup:
    legend = (tag("span", name, kind=f"key {style}") for name, style in keys)
    picture = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), *legend), tag("div", picture, kind="scroll"))


# JOINED visit.picture
# The trained region on the brain, as one SVG picture.


_GAP = 34  # mm beside each view, for the names of its sides
_SIDES = {0: ("L", "R"), 1: ("back", "front")}  # by the axis that runs to the right


def region_picture(region_mm: Array, space: str, brain_mm: Array | None = None) -> str:
    """A data URL. A head that is not in MNI space is drawn from its voxels, `brain_mm`."""
    views = brain_views(None if space == "mni" else brain_mm, space)["views"]
    spacing = float(np.median(cKDTree(region_mm).query(region_mm, k=2)[0][:, 1])) if len(region_mm) > 1 else 5.0
    height = max(top - bottom for *_, bottom, top in (view["extent"] for view in views))
    parts = []
    x = 0.0
    for view in views:
        left, right, bottom, top = view["extent"]
        before, after = _SIDES[view["axes"][0]]
        margin = _GAP / 2 if len(before) == 1 else _GAP
        x = x + margin
        y = (height - (top - bottom)) / 2
        cells = np.unique(region_mm[:, view["axes"]].round(), axis=0)
        dots = "".join(f"M{x + across - left:.0f} {y + top - up:.0f}h0" for across, up in cells.tolist())
        parts.append(
            f'<image x="{x:g}" y="{y:g}" width="{right - left:g}" height="{top - bottom:g}" href="{view["image"]}"/>'
            f'<path d="{dots}" stroke="#35d6a6" stroke-width="{1.6 * spacing:.1f}" stroke-linecap="round" '
            'opacity=".75"/>'
            f'<text x="{x:g}" y="{height / 2:g}" text-anchor="end">{before}</text>'
            f'<text x="{x + right - left:g}" y="{height / 2:g}">{after}</text>'
        )
        x += right - left + margin
    style = 'font-family="sans-serif" font-size="14" fill="#7f8aa0"'
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {x:g} {height:g}" {style}>{"".join(parts)}</svg>'
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
