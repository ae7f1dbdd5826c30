"""Raw EEG from a session's chunks to a page's traces and spectra."""

import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Settings
from alcmv_stream.engine.session import Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.service.raw_eeg import EegPacker
from alcmv_stream.service.wire import as_json
from tests.support.data import CAP_24
from tests.support.pages import run_in_node

LABELS = ("Counter", *CAP_24)


def packed(sfreq, microvolts, size, gap_at=None):
    """The messages of these samples, which an amplifier sends in mV, beside a channel that is not EEG."""
    header = StreamHeader("amp", sfreq, LABELS, ("Misc",) + ("EEG",) * 24, ("",) + ("mV",) * 24)
    packer = EegPacker(Session(header, Settings()))
    samples = np.column_stack([np.arange(len(microvolts)), microvolts / 1000])
    times = np.arange(len(samples)) / sfreq + (np.arange(len(samples)) >= (gap_at or np.inf))
    chunks = [Chunk(samples[i : i + size], times[i : i + size], float(i == gap_at)) for i in range(0, len(times), size)]
    return [message for chunk in chunks if (message := packer.add(chunk))]


def page_buffer(folder, messages):
    """The page's trace of the first electrode, with and without mains, and its spectrum."""
    script = f"""import {{ EegBuffer }} from "./eeg-buffer.js";
        const {{ messages }} = {as_json({"messages": messages})};
        const buffer = new EegBuffer(messages[0]);
        messages.forEach((message) => buffer.add(message));
        const {{ density, binHz }} = buffer.spectra[0];
        const traces = [false, true].map((withoutMains) => [...buffer.trace(0, withoutMains)]);
        console.log(JSON.stringify([...traces, [...density], binHz]));"""
    return [np.array(part, float) for part in run_in_node(folder, script)]


@pytest.mark.parametrize(("sfreq", "factor", "size"), [(250.0, 1, 5), (2048.0, 4, 7)])
def test_every_sample_arrives_in_microvolts(sfreq, factor, size):
    microvolts = 5 * np.random.default_rng(0).standard_normal((2000, 24)) + 3000
    messages = packed(sfreq, microvolts, size)
    sent = np.frombuffer(b"".join(message["microvolts"] for message in messages), "<f4").reshape(-1, 24)
    assert 0 <= 2000 - factor * len(sent) < 0.11 * sfreq
    np.testing.assert_allclose(sent, microvolts.reshape(-1, factor, 24).mean(axis=1)[: len(sent)], atol=1e-3)
    assert messages[-1]["t"] == (factor * len(sent) - 1) / sfreq
    assert (messages[0]["channels"], messages[0]["sfreq"]) == (tuple(CAP_24), sfreq / factor)


def test_the_page_has_scipys_spectrum_and_takes_mains_off_the_traces_alone(tmp_path):
    t = np.arange(3000) / 250
    alpha = 20 * np.sin(2 * np.pi * 10 * t)
    mains = 40 * np.sin(2 * np.pi * 50 * t)
    microvolts = (alpha + mains + 5000)[:, None] + np.random.default_rng(0).standard_normal((3000, 24))
    raw, notched, density, bin_hz = page_buffer(tmp_path, packed(250.0, microvolts, 25))
    assert np.std(raw - (alpha + mains)[-1500:]) < 1.5
    assert np.std(notched - alpha[-1500:]) < 1.5

    # The page's 12 segments end every 125 samples, the last of them 100 before the end.
    frequencies, expected = signal.welch(microvolts[-100 - 512 - 11 * 125 : -100, 0], 250, nperseg=512, noverlap=387)
    assert bin_hz == frequencies[1]
    np.testing.assert_allclose(density[10:], expected[10 : len(density)], rtol=0.06)


def test_lost_and_skipped_samples_keep_their_place_in_the_traces(tmp_path):
    microvolts = 5 * np.random.default_rng(0).standard_normal((2000, 24))
    messages = packed(250.0, microvolts, 25, gap_at=1500)
    del messages[-4]  # as the web server does for a page that falls behind
    trace, *_ = page_buffer(tmp_path, messages)
    assert np.flatnonzero(np.isnan(trace)).tolist() == [*range(750, 1000), *range(1400, 1425)]
