"""What a visit keeps, and what can be made of it afterwards."""

import json
import shutil
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from alcmv_stream import InputError
from alcmv_stream.cli.main import main
from alcmv_stream.neurofeedback.history import write_reports
from alcmv_stream.neurofeedback.record import read_record
from tests.support.live import cli, free_address
from tests.support.pages import TAGS
from tests.support.visits import HEADER, column, occipital_alpha, record_visit, rows_of, visit_settings

PERSON = "=" + TAGS[:30]
COMMANDS = {
    11: lambda visit: visit.set_rate(0.8),
    13: lambda visit: visit.pause(),
    15: lambda visit: (visit.start(), visit.pause(), visit.start(), visit.log_event("note", TAGS)),
    20: lambda visit: visit.skip(),
    24: lambda visit: visit.set_threshold(1e-3),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return record_visit(tmp_path_factory.mktemp("people"), visit_settings(), occipital_alpha(), COMMANDS, PERSON)


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "P1" / folder.name)


def test_rewards_come_only_in_blocks(folder):
    rows = rows_of(folder / "feedback.csv")
    lengths = [(phase, len(list(own)) / 25) for phase, own in groupby(row["phase"] for row in rows)]
    assert lengths == [
        *[("check", 3), ("baseline", 6), ("block", 4), ("pause", 2), ("block", 4)],
        *[("rest", 1), ("block", 8), ("closing", 2)],
    ]
    assert {row["phase"] for row in rows if row["reward"] == "1"} == {"block"}
    late = column(rows, "t", block="2") > 24.3
    assert (column(rows, "threshold", block="2")[late] == 1e-3).all()
    assert column(rows, "reward", block="2")[late].all()


@pytest.mark.parametrize("corrected", [False, True])
def test_localize_reproduces_the_visit_from_the_recording_alone(folder, tmp_path, corrected):
    if corrected:  # the stored header is corrected already, and must not be corrected twice
        header = replace(HEADER, labels=tuple(f"Ch{n}" for n in range(24)), units=("volts",) * 24, scales=(0.5,) * 24)
        given = {"labels": ("", *HEADER.labels[1:]), "unit": "uV", "stream": "AMPLIFIER"}
        folder = record_visit(
            tmp_path, visit_settings(blocks=1).model_copy(update=given), occipital_alpha(), header=header
        )
    assert main(["localize", str(folder / "eeg.xdf"), "--out", str(tmp_path / "again.jsonl")]) == 0
    messages = map(json.loads, (tmp_path / "again.jsonl").read_text("utf-8").splitlines())
    again = {round(m["t"], 3): m for m in messages if m["topic"] == "feedback"}
    rows = [row for row in rows_of(folder / "feedback.csv") if float(row["t"]) > 1]
    for name in ("value", "threshold", "reward"):
        then = column(rows, name)
        np.testing.assert_allclose([again[round(t, 3)][name] for t in column(rows, "t")], then, rtol=1e-4)


def test_the_report_agrees_with_the_feedback_given(folder):
    rows = rows_of(folder / "feedback.csv")
    report = rows_of(folder / "report.csv")
    assert [row["phase"] for row in report] == ["baseline", "block", "rest", "block", "closing", "training"]
    for block in "12":
        own = {"phase": "block", "block": block}
        assert column(report, "reward", **own) == pytest.approx(column(rows, "reward", **own).mean(), abs=1e-4)
        assert column(report, "value", **own) == pytest.approx(column(rows, "own_value", **own).mean(), rel=0.03)
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert all(words in html for words in ("set to 80 %", "fixed at 0.001", "Paused.", "skipped"))


def test_names_and_notes_stay_text(folder):
    for path in (folder / "report.html", folder.parent / "visits.html"):
        html = path.read_text(encoding="utf-8")
        assert "&lt;img src=x" in html
        assert "<img src=x" not in html
    assert rows_of(folder.parent / "visits.csv")[0]["person"] == "'" + PERSON


def test_a_record_cut_off_anywhere_still_gives_its_reports(copy):
    whole = (copy / "visit.jsonl").read_bytes()
    for size in np.linspace(whole.index(b"\n") + 1, whole.rindex(b"visit/end"), 6).astype(int):
        (copy / "visit.jsonl").write_bytes(whole[:size])
        assert "cut off" in write_reports("P1", copy.parent)[copy / "report.html"]
        assert len(read_record(copy).spans) == whole[:size].rpartition(b"\n")[0].count(b'"span"')


def test_an_unreadable_visit_is_named_and_the_others_are_reported(copy):
    for name, (old, new) in {"newer": ('"v": 1', '"v": 2'), "damaged": ('"kind": "span"', "oops")}.items():
        path = shutil.copytree(copy, copy.with_name(name)) / "visit.jsonl"
        path.write_text(path.read_text("utf-8").replace(old, new, 1), "utf-8")
        with pytest.raises(InputError, match=name):
            read_record(path.parent)
    html = write_reports("P1", copy.parent)[copy.parent / "visits.html"]
    assert (html.count("Left out:"), "Visit 1" in html, "Visit 2" in html) == (2, True, False)


def test_a_report_that_cannot_be_replaced_costs_no_other(copy, caplog):
    (copy / "report.csv").unlink()
    (copy / "report.csv").mkdir()
    write_reports("P1", copy.parent)
    assert "report.csv could not be written" in caplog.text
    assert (copy.parent / "visits.csv").exists()


@pytest.mark.parametrize("source", ["feedback.csv", "eeg.xdf"])
def test_a_sham_gives_the_same_whatever_the_brain_does(folder, tmp_path, source):
    settings = visit_settings({"protocol": "percentile", "sham": folder / source}, blocks=1, closing=0)
    louder = occipital_alpha(in_blocks=lambda simulator, background, rhythm: background + 2 * rhythm)
    one, other = (
        rows_of(record_visit(tmp_path, settings, volts) / "feedback.csv") for volts in (occipital_alpha(), louder)
    )
    for name in ("value", "threshold", "reward"):
        np.testing.assert_array_equal(column(one, name, phase="block"), column(other, name, phase="block"))
    assert column(other, "own_value", phase="block").mean() > 2 * column(one, "own_value", phase="block").mean()
    assert 0.3 < column(one, "reward", phase="block").mean() < 0.9
    earlier = column(rows_of(folder / "feedback.csv"), "value", phase="block")
    np.testing.assert_allclose(column(one, "value", phase="baseline"), earlier[:150], rtol=1e-4)


def test_a_zscore_is_measured_against_the_visits_own_baseline(tmp_path):
    louder = occipital_alpha(in_blocks=lambda simulator, background, rhythm: background + 3 * rhythm)

    def skip_too_soon(visit):
        with pytest.raises(InputError, match="against the baseline"):
            visit.skip()

    settings = visit_settings({"protocol": "zscore"}, baseline=10, blocks=1, block=5, closing=6)
    rows = rows_of(record_visit(tmp_path, settings, louder, {4: skip_too_soon}) / "feedback.csv")
    assert column(rows, "reward", phase="block")[40:].mean() > 0.9
    assert abs(column(rows, "value", phase="closing")[50:].mean()) < 1.5


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("", "--person"),
        ("--person P1 paper", "no [feedback] table"),
        ("--person P1 alpha-feedbak", "Did you mean 'alpha-feedback'"),
        ("--person P1 --blocks 0", "visit.blocks"),
        ("--person P1 --report", "no visit"),
    ],
)
def test_mistakes_are_named_before_anything_is_made(tmp_path, capsys, words, complaint):
    assert main(["feedback", "--folder", str(tmp_path), *words.split()]) == 2
    assert complaint in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_baseline_of_another_band_is_refused_before_any_stream(folder, tmp_path):
    rest = tmp_path / "rest.npz"
    assert main(["localize", str(folder / "eeg.xdf"), "--save-baseline", str(rest)]) == 0
    flags = "--stream", "absent", "--duration", 5, "--no-browser", "--view-port", 0, "--bind", free_address()
    done = cli("feedback", "smr-feedback", "--person", "P1", "--folder", tmp_path, "--baseline", rest, *flags)
    assert (done.returncode, "8 to 13 Hz" in done.stderr, "http" in done.stderr) == (2, True, False)
