"""The reports' charts show nothing that cannot be, and nothing that was not measured."""

import re
from xml.etree import ElementTree

import pytest

from alcmv_stream.neurofeedback.analysis import Estimate
from alcmv_stream.neurofeedback.record import VisitSpan
from alcmv_stream.neurofeedback.rendering import ChartSeries, describe_aim, dot_chart, timeline_chart
from alcmv_stream.settings import Settings


def block_spans(start, stop, value=5.0):
    fields = {"phase": "block", "block": 1, "seconds": 0.5, "value": value, "threshold": 4.0}
    return [VisitSpan.model_construct(t=half / 2, **fields) for half in range(2 * start + 1, 2 * stop + 1)]


def line_ranges(chart, css):
    lines = ElementTree.fromstring(chart).findall(f".//polyline[@class='{css}']")
    xs = [[float(x) for x in re.findall(r"([\d.]+),", line.get("points"))] for line in lines]
    return [(min(each), max(each)) for each in xs]


@pytest.mark.parametrize("positive", [True, False])
def test_the_interval_of_a_power_stays_above_zero(positive):
    chart = ElementTree.fromstring(dot_chart("", "", ["Block"], [ChartSeries("", "own", [Estimate(2, 5)])], positive))
    zero = float(re.search(r" ([\d.]+)H", chart.find(".//path[@class='zero']").get("d"))[1])
    lower_end = float(re.search(r" ([\d.]+)V", chart.find(".//path[@class='own']").get("d"))[1])
    assert (lower_end < zero) == positive  # pixels count downward


def test_a_pause_is_neither_shaded_nor_bridged():
    chart = timeline_chart("", "", block_spans(0, 10) + block_spans(30, 40), sham=False)
    first, second = ElementTree.fromstring(chart).findall(".//rect")
    pause_start = float(first.get("x")) + float(first.get("width"))
    pause_end = float(second.get("x"))
    assert pause_end - pause_start == pytest.approx(2 * float(first.get("width")), abs=0.5)
    for css in ("own", "threshold"):
        before, after = line_ranges(chart, css)
        assert before[1] <= pause_start < pause_end <= after[0]


def test_the_value_is_not_drawn_through_an_artifact():
    chart = timeline_chart("", "", block_spans(0, 10) + block_spans(10, 20, None) + block_spans(20, 30), sham=False)
    assert (len(line_ranges(chart, "own")), len(line_ranges(chart, "threshold"))) == (2, 1)


@pytest.mark.parametrize(
    ("region", "title"), [("rostralmiddlefrontal-lh", "Left rostral middle frontal"), ("cuneus-lh=cuneus", "cuneus-lh")]
)
def test_atlas_codes_are_spelt_out_but_a_users_own_name_is_kept(region, title):
    settings = Settings(band="alpha", regions=[region], feedback={"protocol": "percentile", "measure": "envelope"})
    assert describe_aim(settings) == f"Raise the 8 to 13 Hz envelope in “{title}”"


def test_large_values_keep_their_digits_and_an_unreachable_threshold_flattens_nothing():
    unreachable = [span.model_copy(update={"threshold": 1e12}) for span in block_spans(10, 20, 2.4e7)]
    chart = timeline_chart("", "", block_spans(0, 10, 2.4e7) + unreachable, sham=False)
    labels = [text.text for text in ElementTree.fromstring(chart).findall(".//text[@text-anchor='end']")]
    assert labels == ["0", "5e6", "1e7", "1.5e7", "2e7", "2.5e7"]
