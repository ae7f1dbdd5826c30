"""The names and stored formats of neurofeedback visits. Entries may be added here; none may change or go."""

import json
import shutil
from pathlib import Path

import pytest

from alcmv_stream import Settings
from alcmv_stream._utils.storage import DEFAULT_ROOT, person_folder
from alcmv_stream.cli import options
from alcmv_stream.cli.main import _parse, main, parser_for
from alcmv_stream.engine.config import example_configs as examples
from alcmv_stream.engine.config import load_settings
from alcmv_stream.neurofeedback import record as journal
from alcmv_stream.neurofeedback.sham import load_sham
from alcmv_stream.settings import FeedbackProtocol as Protocol
from alcmv_stream.settings import Timetable
from tests.support.data import ROOT
from tests.support.visits import column, rows_of

SAMPLE = ROOT / "tests" / "fixtures" / "visit-v1"
FLAGS = "person folder demo report baseline blocks block rest bind duration lan peer view-port no-browser lsl-out osc"
FLAGS += " config stream preset labels unit sfreq pick montage forward band window cy top method grid region"
BANDS = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "mu": (8, 13), "smr": (12, 15), "beta": (13, 30)}
BANDS |= {"gamma": (30, 45)}


def test_flags_and_settings():
    (commands,) = parser_for("feedback")._subparsers._group_actions
    assert {f"--{flag}" for flag in FLAGS.split()} <= commands.choices["feedback"]._option_string_actions.keys()
    assert {"inhibit", "inhibit_rate", "muscle", "eyes"} <= Protocol.model_fields.keys()
    assert {"baseline", "blocks", "block", "rest", "closing", "eyes", "instruction"} <= Timetable.model_fields.keys()
    assert Settings(visit={}).visit == Timetable()


@pytest.mark.parametrize("name", BANDS)
def test_bands(name):
    low, high = map(str, BANDS[name])
    for words in (["--band", name, "a.edf"], ["--band", low, high, "a.edf"], ["a.edf", f"--band={name}"]):
        args = _parse(["localize", *words])
        assert (args.file, options.settings_from(args).band) == (Path("a.edf"), BANDS[name])


def test_examples():
    protocols = {f"{name}-feedback" for name in ("alpha", "smr", "theta", "lba")}
    assert protocols | {"default", "motor-imagery", "paper"} <= examples().keys()
    assert all(load_settings(Path(name), {}).feedback for name in protocols)


def test_where_a_person_is_kept(tmp_path):
    assert DEFAULT_ROOT == "~/alcmv-people"
    assert person_folder("Zoë K./2", tmp_path).name == "Zoë K%2E%2F2"


def test_a_stored_visit_gives_the_figures_that_it_gave(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "P1" / SAMPLE.name)
    assert main(["feedback", "--person", "P1", "--folder", str(tmp_path), "--report"]) == 0
    now, then = rows_of(folder / "report.csv"), rows_of(SAMPLE / "report.csv")
    assert len(now) == len(then) > 3
    assert all(old.items() <= new.items() for old, new in zip(then, now, strict=True))
    assert list(journal.COLUMNS[:9]) == list(rows_of(SAMPLE / "feedback.csv")[0])


def test_a_stored_visit_plays_again_and_serves_as_a_sham(tmp_path):
    assert main(["localize", str(SAMPLE / "eeg.xdf"), "--out", str(tmp_path / "again.jsonl")]) == 0
    messages = map(json.loads, (tmp_path / "again.jsonl").read_text("utf-8").splitlines())
    rewarded = [message["t"] for message in messages if message["topic"] == "feedback" and message["reward"]]
    rows = rows_of(SAMPLE / "feedback.csv")
    assert (rewarded[0], rewarded[-1]) == pytest.approx(column(rows, "t", reward="1")[[0, -1]].tolist())
    played = load_sham(SAMPLE / "feedback.csv", Settings()).verdicts[:, 0]
    assert played.tolist() == column(rows, "value", phase="block").tolist()
