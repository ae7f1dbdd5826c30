"""Closed eyes must never pass for successful training."""

import dataclasses
import re

import pytest

from alcmv_stream.neurofeedback.eyes import EyesChange, eyes_change, eyes_changes
from alcmv_stream.neurofeedback.record import VisitSpan, read_record
from tests.support.visits import column, record_visit, replayed, rows_of, visit_settings


def spans(alpha_db, blinks, n=120):
    """A minute, with this many blinks in it."""
    return [VisitSpan.model_construct(alpha_db=alpha_db, eyes_uv=80.0 if i < blinks else 10.0) for i in range(n)]


@pytest.mark.parametrize(
    ("instructed", "baseline", "block", "expected"),
    [
        ("open", spans(0, 12), spans(3, 0), EyesChange(closed=True, likely=True)),
        ("open", spans(0, 12), spans(4, 10), None),  # training
        ("open", spans(0, 12), spans(3, 2), EyesChange(closed=True, likely=False)),  # or concentration
        ("open", spans(0, 12), spans(3, 0, n=20), EyesChange(closed=True, likely=False)),
        ("open", spans(0, 0), spans(3, 0), EyesChange(closed=True, likely=False)),  # no frontal electrodes
        ("open", spans(0, 0), spans(7, 0), EyesChange(closed=True, likely=True)),
        ("open", spans(0, 12), spans(11, 10), EyesChange(closed=True, likely=True)),  # fluttering lids
        ("open", spans(0, 12), spans(0.5, 0), None),
        ("open", spans(8, 0), spans(0, 12), EyesChange(closed=False, likely=True)),
        ("closed", spans(0, 0), spans(7, 0), None),  # training
        ("closed", spans(4, 0), spans(0, 12), EyesChange(closed=False, likely=True)),
        ("open", spans(0, 12), spans(None, 0), None),
    ],
)
def test_alpha_and_blinks_are_weighed_together(instructed, baseline, block, expected):
    assert eyes_change(block, baseline, instructed) == expected


def real_visit(root, baseline, block):
    settings = visit_settings(
        {"protocol": "percentile", "measure": "envelope"}, baseline=55, blocks=1, block=55, closing=0
    )
    return record_visit(root, settings.model_copy(update={"cy": 25}), replayed(baseline, block))


@pytest.mark.slow
@pytest.mark.parametrize("person", ["S004", "S015"])  # whose alpha rises by 11 dB and by 3 dB
def test_a_trainee_who_closed_their_eyes_is_not_called_trained(tmp_path, person):
    folder = real_visit(tmp_path, f"eegmmidb/{person}R01", f"eegmmidb/{person}R02")
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert "This looks like closed eyes in block 1" in html
    assert "mainly in the trained region" not in html
    assert "Eyes changed" in (folder.parent / "visits.html").read_text(encoding="utf-8")
    rows = rows_of(folder / "report.csv")
    assert [row["eyes_changed"] for row in rows] == ["0", "1", "1"]

    # The headline, the table and the values that it lists give one figure.
    (headline,) = re.findall(r"<b>(\S+) dB</b>", html)
    assert f"<td>{headline} dB</td>" in html
    baseline, block, _ = column(rows, "value")
    assert 10 ** (float(headline) / 20) == pytest.approx(block / baseline, rel=0.01)

    record = read_record(folder)
    older = [span.model_copy(update={"alpha_db": None}) for span in record.spans]
    assert eyes_changes(dataclasses.replace(record, spans=older))[1].closed
    if person == "S004":  # closed for one minute in five
        resting = [span.model_copy(update={"phase": "block", "block": 1}) for span in record.spans if not span.block]
        assert eyes_changes(dataclasses.replace(record, spans=record.spans + 4 * resting))[1].likely


@pytest.mark.slow
def test_more_alpha_with_open_eyes_is_not_put_down_to_them(tmp_path):
    html = (real_visit(tmp_path, "eegmmidb/S007R03", "eegmmidb/S007R08") / "report.html").read_text(encoding="utf-8")
    assert "The envelope rose" in html
    assert "closed eyes" not in html
