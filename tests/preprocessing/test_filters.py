"""The filters that are derived from SciPy's designs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from alcmv_stream.preprocessing import filters


@given(st.floats(0.1, 100), st.floats(1.05, 300))
def test_the_band_pass_of_differences_equals_the_band_pass_of_the_signal(low, ratio):
    band = (low, min(low * ratio, 120))
    impulse = signal.unit_impulse(2000)
    expected = signal.sosfilt(signal.butter(4, band, "bandpass", fs=250, output="sos"), impulse)
    found = signal.sosfilt(filters.band_pass_of_differences(band, 250), np.diff(impulse, prepend=0))
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("band", [(4, 40), (8, 13), (13, 30), (30, 45)])
def test_the_guard_bands_let_next_to_nothing_of_the_band_through(band):
    freqs = np.linspace(max(band[0], 7), 0.95 * band[1], 50)
    guards = filters.design_guard_bands(band, 250)
    assert filters.power_response(guards.emg, freqs, 250).max() < 1e-5
    assert filters.power_response(guards.eog, freqs, 250).max() < 1e-4


@pytest.mark.parametrize("sfreq", [160, 250, 256])
def test_both_line_frequencies_are_removed(sfreq):
    at_10_hz, *at_lines = filters.power_response(filters.notches(sfreq), np.array([10.0, 50.0, 60.0]), sfreq)
    assert at_10_hz == pytest.approx(1, abs=1e-3)
    assert max(at_lines) < 1e-3
