import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream import InputError
from alcmv_stream._utils.storage import person_folder
from alcmv_stream.neurofeedback.trainer import VisitCue, parse_visit_cue
from alcmv_stream.neurofeedback.visit import VisitSchedule
from alcmv_stream.settings import Timetable


def phases(schedule, clean=True):
    """The phase in each second, to the end."""
    schedule.start()
    seen = ""
    while schedule.phase != "end":
        seen += schedule.phase[:2] + " "
        if schedule.advance(1.0, clean, False):
            schedule.skip()
    return seen.strip()


def test_the_timetable():
    assert phases(VisitSchedule(Timetable(baseline=2, blocks=2, block=3, rest=1))) == "ba ba bl bl bl re bl bl bl cl cl"
    assert phases(VisitSchedule(Timetable(baseline=2, blocks=2, block=2, rest=0, closing=0))) == "ba ba bl bl bl bl"


def test_a_spoilt_baseline_goes_on_but_not_for_ever():
    assert (
        phases(VisitSchedule(Timetable(baseline=2, blocks=1, block=2, closing=0)), clean=False) == "ba ba ba ba bl bl"
    )


def test_a_pause_stops_the_clock_and_outlasts_a_skip():
    schedule = VisitSchedule(Timetable())
    with pytest.raises(InputError, match="not begun"):
        schedule.pause()
    schedule.start()
    schedule.pause()
    schedule.skip()
    schedule.advance(5, True, True)
    assert (schedule.phase, schedule.period.phase, schedule.period.elapsed, schedule.points) == ("pause", "block", 0, 0)
    schedule.stop()
    with pytest.raises(InputError, match="over"):
        schedule.start()


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_cue_survives_as_a_marker(threshold):
    assert parse_visit_cue(VisitCue("threshold", threshold).label) == VisitCue("threshold", threshold)


@pytest.mark.parametrize("label", ["block", "T1", "visit/", "visit/rate/7", "visit/threshold/nan", "visit/block/1"])
def test_other_markers_are_no_cues(label):
    assert parse_visit_cue(label) is None


def test_no_id_leaves_the_folder_or_shares_one(tmp_path):
    ids = ["..", ".", "../x", "..\\x", "/etc", "C:\\x", "a/b", "a%2Fb", "a.", "a", "nul", "COM1", "a\0", "Zoë <b>", "~"]
    folders = [person_folder(person, tmp_path) for person in ids]
    assert sorted(folders) == sorted(tmp_path.iterdir())
    assert len(set(folders)) == len(ids)
    assert not {folder.name.lower() for folder in folders} & {"nul", "com1"}
    assert not any(set(folder.name) & set('<>:"/\\|?*.') for folder in folders)
    assert person_folder(" Zoe\u0308 ", tmp_path) == tmp_path / "Zoë"
    for person in (" ", "x" * 300):
        with pytest.raises(InputError, match="short code"):
            person_folder(person, tmp_path)
