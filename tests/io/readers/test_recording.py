from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.io.readers.recording import FileTimeline, measured_sfreq
from tests.support.devices import DEVICES


def delivered(n, sfreq, burst, jitter, seed=0):
    """Stamps of arrival: a burst at a time, each late by up to `jitter` seconds."""
    group = np.arange(n) // burst
    late = np.random.default_rng(seed).uniform(0, jitter, group[-1] + 1)
    return 5000 + np.maximum.accumulate((group + 1) * burst / sfreq + late[group])


def timeline(stamps, sfreq):
    return FileTimeline(stamps, sfreq, Path("a.xdf"))


def test_bursts_of_nine_are_no_gaps(caplog):
    stamps = DEVICES["dsi-24"].stamps(100.0, 0, 9000)
    assert len(timeline(stamps, 300).segments) == 1
    assert measured_sfreq(stamps) == pytest.approx(300, abs=0.01)
    assert not caplog.text


@given(
    st.sampled_from([128, 250, 1000]),
    st.sampled_from([1, 2, 9, 32]),
    st.sampled_from([0, 0.001, 0.02]),
    st.floats(1, 100),
    st.integers(0, 99),
)
def test_a_dropout_is_one_gap_whatever_the_delivery(sfreq, burst, jitter, lost, seed):
    stamps = delivered(20 * sfreq, sfreq, burst, jitter, seed)
    assert len(timeline(stamps, sfreq).segments) == 1
    at = 8 * sfreq // burst * burst
    stamps[at:] += lost
    _, after = timeline(stamps, sfreq).segments
    assert after.start == at
    assert after.t == pytest.approx(at / sfreq + lost, abs=0.05)
    assert measured_sfreq(stamps) == pytest.approx(sfreq, rel=0.005)


def test_a_stall_that_catches_up_is_no_gap():
    stamps = delivered(5000, 250, 1, 0)
    stamps[2000:2200] = stamps[2200]
    assert len(timeline(stamps, 250).segments) == 1


def test_after_a_reset_time_goes_on_and_markers_stay_at_their_samples():
    stamps = delivered(5000, 250, 1, 0)
    stamps[3000:] -= 10
    found = timeline(stamps, 250)
    assert [segment.t for segment in found.segments] == pytest.approx([0, 12], abs=0.01)
    assert found.to_file_times(stamps[[1000, 2900, 3100, 4900]]) == pytest.approx([4, 11.6, 12.4, 19.6], abs=0.01)


def test_a_wrong_rate_gets_a_warning_with_both(caplog):
    timeline(delivered(2200, 110, 1, 0.002), 200)
    assert "200 Hz" in caplog.text
    assert "110.0 Hz" in caplog.text


def test_stamps_that_stand_still_give_even_times():
    assert timeline(np.zeros(500), 250).segments == [(0, 500, pytest.approx(0), 1 / 250)]
