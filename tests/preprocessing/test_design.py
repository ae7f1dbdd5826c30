"""Our filter design against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from alcmv_stream.preprocessing import filters

KINDS = {"low": "lowpass", "high": "highpass", "pass": "bandpass", "stop": "bandstop"}
FAMILIES = [
    (filters.butterworth(2), lambda *rest, **more: signal.butter(2, *rest, **more)),
    (filters.butterworth(4), lambda *rest, **more: signal.butter(4, *rest, **more)),
    (filters.ELLIPTIC_4, lambda *rest, **more: signal.ellip(4, 0.5, 45, *rest, **more)),
    (filters.ELLIPTIC_8, lambda *rest, **more: signal.ellip(8, 1, 60, *rest, **more)),
]


@given(st.sampled_from(FAMILIES), st.sampled_from(list(KINDS)), st.floats(0.1, 100), st.floats(1.05, 300))
def test_the_responses_are_those_of_scipy(family, kind, low, ratio):
    edges = (low, min(low * ratio, 120)) if kind in ("pass", "stop") else low
    ours = filters.sections(filters.digital(family[0], kind, edges, 250))
    theirs = family[1](edges, KINDS[kind], fs=250, output="sos")
    impulse, frequencies = signal.unit_impulse(2000), np.linspace(0.05, 124, 50)
    expected = signal.sosfilt(theirs, impulse)
    np.testing.assert_allclose(signal.sosfilt(ours, impulse), expected, atol=1e-7 * np.abs(expected).max())
    power = np.abs(signal.sosfreqz(theirs, frequencies, fs=250)[1]) ** 2
    np.testing.assert_allclose(filters.power_response(ours, frequencies, 250), power, atol=1e-6)
