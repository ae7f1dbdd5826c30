"""Which events are meant, their spans, and cutting them from a signal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream import InputError
from alcmv_stream.epochs.epoching import SignalBuffer
from alcmv_stream.epochs.events import Event, EventSelection, contrast_timing

LABELS = ["T1", "t1", "Stimulus/S  1", "Stimulus/S 11", "auditory/left", "auditory/right", "go, now", "Größe"]


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("T1", {"T1"}),
        (" T1 , größe,", {"T1", "Größe"}),
        ("S1", {"Stimulus/S  1"}),
        ("auditory", {"auditory/left", "auditory/right"}),
        ("left/auditory", {"auditory/left"}),
        ("go, now", {"go, now"}),
    ],
)
def test_names_mean_labels(name, meant):
    assert EventSelection((name,)).conditions(LABELS).keys() == meant


def test_a_label_cannot_be_on_both_sides():
    with pytest.raises(InputError, match="both sides"):
        EventSelection(("auditory",), ("left",)).conditions(LABELS)


def timing(events, i, selection):
    return contrast_timing(i, events, selection.conditions(event.label for event in events), selection)


def test_a_span_is_the_duration_or_lasts_until_the_next_marker():
    selection = EventSelection(("a",), ("b",))
    events = [Event(0, "a", 6), Event(10, "a"), Event(10.4, "key"), Event(13, "end"), Event(20, "a"), Event(21, "b")]
    assert [timing(events, i, selection).span for i in (0, 1, 4, 5)] == [(0.5, 6), (0.5, 3), (0.25, 1), (0.5, 4)]


def test_the_time_before_stops_at_the_previous_trial():
    events = [Event(10, "a", 4), Event(16, "a", 4)]
    assert [timing(events, i, EventSelection(("a",))).before for i in (0, 1)] == [(-3.5, 0), (-2, 0)]
    assert timing(events, 0, EventSelection(("a",), span=(-1, 1))).before == (-3, -1)


def ramp(sizes=(1000,), lost=slice(0)):
    """A buffer at 100 Hz whose every sample is its time plus one."""
    buffer = SignalBuffer(100.0)
    times = np.arange(1000) / 100
    samples = np.column_stack([times + 1] * 2)
    samples[lost] = 0
    for rows in np.split(np.arange(1000), np.cumsum(sizes)):
        buffer.append(samples[rows], times[rows])
    return buffer


@given(st.lists(st.integers(0, 300), max_size=8), st.integers(100, 800))
def test_a_cut_does_not_depend_on_the_chunks(sizes, at):
    samples, zero = ramp(sizes).cut(at / 100, (-0.5, 1), (-1, 1.5))
    assert zero == 100
    np.testing.assert_allclose(samples[:, 0], 1 + np.arange(at - 100, at + 151) / 100)


def test_a_short_loss_is_bridged_and_a_long_one_ends_the_trial():
    samples, _ = ramp(lost=slice(520, 523)).cut(5, (0, 1), (0, 1))
    np.testing.assert_allclose(samples[:, 0], 6 + np.arange(101) / 100)
    assert ramp(lost=slice(520, 540)).cut(5, (0, 1), (0, 1)) is None
    assert ramp(lost=slice(620, 640)).cut(5, (0, 1), (0, 2))[0][-1, 0] == pytest.approx(7.19)
    assert ramp().cut(9.5, (0, 1), (0, 1)) is None
    assert ramp().cut(0.2, (-0.5, 1), (-0.5, 1)) is None


@pytest.mark.parametrize("gap", [1e-6, 3.0, np.inf])
def test_no_trial_spans_a_join(gap):
    buffer = ramp()
    buffer.append(np.ones((500, 2)), 10 + min(gap, 3) + np.arange(500) / 100, gap)
    assert buffer.cut(9.5, (0, 1), (0, 1)) is None
    assert buffer.cut(13.5, (0, 1), (0, 1))[1] == 0
