from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.io.markers import MarkerStreamDecoder, TriggerDecoder, is_event_column, is_marker_stream
from alcmv_stream.io.readers.recording import ContinuousSegment, add_trigger_markers
from alcmv_stream.io.stream import Marker, StreamHeader

RATE = 250
TIMES = np.arange(10 * RATE) / RATE
NOISE = np.random.default_rng(0).normal(size=len(TIMES))


def line(*pulses, rest=0.0):
    """Each pulse is (start, seconds, code)."""
    values = np.full(len(TIMES), float(rest))
    for start, seconds, code in pulses:
        values[round(start * RATE) : round((start + seconds) * RATE)] = code
    return values


def header_of(lines, unit="uV", kind=""):
    return StreamHeader("amp", RATE, tuple(lines), (kind,) * len(lines), (unit,) * len(lines))


def live(lines, cuts=(), **described):
    triggers, samples = TriggerDecoder(header_of(lines, **described)), np.column_stack(list(lines.values()))
    edges = [0, *sorted(cuts), len(TIMES)]
    return [marker[:2] for a, b in pairwise(edges) for marker in triggers(samples[a:b], TIMES[a:b])]


def in_a_file(lines, noted=(), **described):
    samples = np.column_stack(list(lines.values()))
    whole = [ContinuousSegment(0, len(TIMES), 0.0, 1 / RATE)]
    found = add_trigger_markers(noted, header_of(lines, **described), lambda a, b: samples[a:b], whole)
    return [(round(marker.t, 3), marker.label) for marker in found]


CODES = {
    "pulses": ({"TRG": line((2, 0.1, 1), (6, 0.004, 200))}, [(2, "1"), (6, "200")]),
    "held": ({"Trigger": line((2, 2, 3), (4, 2, 1), (6, 2, 3))}, [(2, "3"), (4, "1"), (6, "3")]),
    "trial numbers": ({"Trigger": line((2, 2, 301), (4, 2, 302))}, [(2, "301"), (4, "302")]),
    "fractions": ({"Marker Channel": line((2, 0.1, 1.1), (6, 0.1, 1.2))}, [(2, "1.1"), (6, "1.2")]),
    "resting high": ({"Status": line((2, 0.1, 65281), (6, 0.1, 65282), rest=65280)}, [(2, "65281"), (6, "65282")]),
    "biosemi's own bits": ({"Status": line((2, 0.1, 5)) + line((4, 3, 1 << 20))}, [(2, "5")]),
    "missing between": ({"Event": line((2, 0.004, 4), rest=np.nan)}, [(2, "4")]),
    "idle": ({"Status": line(rest=255)}, []),
    "two lines": ({"DIN1": line((2, 0.004, 1)), "DIN2": line((6, 0.004, 1))}, [(2, "DIN1"), (6, "DIN2")]),
    "one of two lines": ({"DIN1": line((2, 0.004, 1)), "DIN2": line()}, [(2, "DIN1")]),
    "two ports": ({"Trig A": line(), "Status": line((2, 1, 7)), "TTL 2": line((6, 1, 7))}, [(2, "7"), (6, "TTL 2/7")]),
    "a summary": ({"STI 001": line((2, 1, 5)), "STI 014": line((2, 1, 1))}, [(2, "1")]),
}
SIGNALS = {
    "drifting": 935 + 3 * np.sin(3 * TIMES),
    "drifting in whole steps": np.rint(935 + 3 * np.sin(3 * TIMES)),
    "noise": 20 * NOISE,
    "whole noise": np.rint(40 + 20 * NOISE),
    "mains": np.rint(100 * np.sin(2 * np.pi * 50 * TIMES + 1)),
    "a noisy pulse": line((2, 1, 5000)) + NOISE,
}


@pytest.mark.parametrize("case", CODES)
@given(cuts=st.lists(st.integers(0, len(TIMES)), max_size=6))
def test_codes_give_the_same_events_live_in_any_chunks_and_in_a_file(case, cuts):
    lines, expected = CODES[case]
    assert live(lines, cuts) == in_a_file(lines) == expected


@pytest.mark.parametrize("case", SIGNALS)
def test_an_analog_input_called_trigger_gives_no_events(case):
    assert live({"Trigger": SIGNALS[case]}, range(0, 2500, 7)) == in_a_file({"Trigger": SIGNALS[case]}) == []


def test_thirty_codes_a_second_are_events_but_an_open_input_that_follows_the_mains_is_not():
    rapid = {"Trigger": (np.arange(len(TIMES)) % 8 == 7) * 9.0}
    assert len(in_a_file(rapid)) == np.count_nonzero(rapid["Trigger"])
    assert in_a_file({"Trigger": 1.0 * (np.sin(2 * np.pi * 50 * TIMES) > 0.1)}) == []


def test_the_code_that_a_file_begins_with_is_an_event_but_has_no_onset_live():
    lines = {"Trigger": line((0, 3, 1), (5, 3, 2))}
    assert (in_a_file(lines), live(lines)) == ([(0, "1"), (5, "2")], [(5, "2")])


def test_codes_that_were_converted_to_volts():
    assert in_a_file({"Trigger": line((2, 1, 7)) * 1e-6}, unit="V") == [(2, "7")]


def test_an_event_that_is_also_an_annotation_counts_once():
    assert in_a_file({"TRG": line((2, 1, 7), (6, 1, 7))}, [Marker(2.004, "7")]) == [(2.004, "7"), (6, "7")]


@pytest.mark.parametrize(
    ("stream", "holds"),
    [
        (("Markers", 0, 1, True), True),
        (("anything", 10, 2, True), True),
        (("Markers", 100, 1, False), True),
        (("Markers", 0, 3, False), True),
        (("Triggers", 1000, 8, False), True),
        (("", 0, 1, False), True),
        (("Control", 0, 1, False), False),
        (("Control", 0, 4, False), False),
        (("HR", 0, 1, False), False),
        (("Battery", 0, 1, False), False),
        (("FaceLandmarks", 30, 99, False), False),
        (("EEG", 0, 8, False), False),
        (("EEG+Markers", 250, 9, False), False),
    ],
)
def test_which_streams_hold_markers(stream, holds):
    assert is_marker_stream(*stream) == holds


def test_a_stream_with_a_rate_may_send_events_or_a_level():
    sparse = MarkerStreamDecoder("Markers", 100)([[1], [1], [2]], [2, 2.2, 6])
    assert [marker[:2] for marker in sparse] == [(2, "1"), (2.2, "1"), (6, "2")]
    level, stream = np.c_[line((2, 1, 1)), line((2.5, 2, 4))], MarkerStreamDecoder("Markers", RATE)
    bursts = np.ceil(TIMES * 10) / 10
    found = [marker[:2] for i in range(0, 2500, 9) for marker in stream(level[i : i + 9], bursts[i : i + 9])]
    assert found == [(2, "1 0"), (2.5, "1 4")]
    assert len(MarkerStreamDecoder("Markers", RATE)(np.tile(level, (3, 1)), np.arange(7500) / RATE)) == 6


def test_without_a_rate_each_sample_is_an_event_but_a_time_is_no_part_of_its_label():
    assert [m.label for m in MarkerStreamDecoder("Markers", 0)([[0], [0], [b"go"], [""]], range(4))] == ["0", "0", "go"]
    assert MarkerStreamDecoder("Markers", 0, ("MarkerTime", "MarkerValue"))([[17.25, 3]], [1]) == [Marker(1, "3")]
    assert MarkerStreamDecoder("annotations", 0, ("left", "right"))([[0, -1]], [1]) == [Marker(1, "right")]


def test_an_untyped_stream_of_fractions_is_a_measurement():
    assert MarkerStreamDecoder("", 0)([[0.25], [1]], [1, 2]) == []


def test_a_sampled_stimulus_such_as_sound_is_a_measurement():
    assert MarkerStreamDecoder("Stimulus", RATE)(NOISE[:, None], TIMES) == []


def test_titles_of_event_columns():
    titles = [
        "label",
        "Class",
        "stimulus",
        "Event Id",
        "event_id",
        "MarkerValueInt",
        "EEG.MarkerHardware",
        "trial_type",
    ]
    assert all(map(is_event_column, titles))
    assert not any(map(is_event_column, ["Event Date", "Event Duration", "MarkerIndex", "T1", "y", "Cz"]))
