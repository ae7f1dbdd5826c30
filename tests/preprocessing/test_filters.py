"""The filters that are derived from SciPy's designs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from alcmv_stream import Engine, Settings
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


@pytest.mark.parametrize("sfreq", [125, 126, 128, 135, 160, 250, 256])
def test_both_line_frequencies_are_removed(sfreq):
    at_10_hz, *at_lines = filters.power_response(filters.notches(sfreq), np.array([10.0, 50.0, 60.0]), sfreq)
    assert at_10_hz == pytest.approx(1, abs=1e-3)
    assert max(at_lines) < 1e-3


@pytest.mark.parametrize(("sfreq", "line"), [(128, 60), (128, 50), (110, 50), (160, 60), (250, 50), (250, 16.7)])
def test_a_notch_takes_40_db_off_a_line_that_drifts(sfreq, line):
    sos = filters.notches(sfreq, [16.7])
    assert filters.power_response(sos, line + np.array([-0.04, 0, 0.04]), sfreq).max() < 1e-4
    assert filters.power_response(sos, np.array([15.0, 18.5, 40.0]), sfreq).min() > 0.95


@pytest.mark.parametrize("sfreq", [128, 250, 1000])
def test_the_responses_are_those_of_the_samples_that_stages_get(head, sfreq):
    engine = Engine(head, sfreq, Settings(notch=[16.7], reject=False))
    seen = []
    engine.stages = [lambda update, frame: seen.append((update.t, frame.broadband[-1, 0], frame.samples[-1, 0]))]
    pattern = np.random.default_rng(0).normal(0, 1e-5, len(head.channels))
    freqs = np.array([5.0, 15.5])
    waves = np.cos(2 * np.pi * np.outer(np.arange(6 * sfreq) / sfreq, freqs)).sum(axis=1)
    engine.process(np.outer(waves, pattern) + np.random.default_rng(1).normal(0, 1e-8, (6 * sfreq, len(pattern))))
    times, *outputs = np.array(seen[-50:]).T
    for found, response in zip(outputs, (engine.broadband_response, engine.band_response), strict=True):
        expected = (np.exp(2j * np.pi * np.outer(times, freqs)) @ response(freqs)).real
        np.testing.assert_allclose(found / (pattern[0] - pattern.mean()), expected, atol=0.02)
