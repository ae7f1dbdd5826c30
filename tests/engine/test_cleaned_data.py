"""Data that were cleaned, or that hold an inverted lead or a steady line, through the engine and `localize`."""

import logging

import mne
import numpy as np
import pytest

from alcmv_stream import Engine, Settings, localize
from alcmv_stream.engine.session import Playback, Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.preprocessing.bad_channels import BadChannelLog
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import CAP_24, recording
from tests.support.raws import as_raw, hand_scene
from tests.support.signals import HAND, assert_same, miss


@pytest.fixture(scope="module")
def scene(head):
    samples = hand_scene(head, 5)[0]
    return samples - samples.mean(axis=1, keepdims=True)


def stream(samples, sfreq=250.0, size=10**6, **settings):
    """A session and its updates, with a header that says nothing of cleaning."""
    session = Session(StreamHeader("cap", sfreq, tuple(CAP_24), ("EEG",) * 24, ("V",) * 24), Settings(**settings))
    times = np.arange(len(samples)) / sfreq
    chunks = (Chunk(samples[i : i + size], times[i : i + size]) for i in range(0, len(samples), size))
    return session, [update for chunk in chunks for update in session.process(chunk).updates()]


def project_out(samples, patterns):
    return samples - samples @ np.linalg.pinv(patterns) @ patterns


def smooth_patterns(head):
    """Two orthonormal patterns like those of blink projectors."""
    patterns = np.exp(-np.linalg.norm(head.electrodes_mm[:, None] - [(0, 90, -30), (70, 50, -30)], axis=2) / 60)
    return np.linalg.qr(patterns - patterns.mean(axis=0))[0].T


def cleaned(head, samples, kind):
    if kind == "projected":
        return project_out(samples, smooth_patterns(head))
    if kind == "components":
        return project_out(samples, np.linalg.svd(samples, full_matrices=False)[2][8:])
    if kind == "inverted":
        return samples * np.where(np.array(CAP_24) == "C3", -1, 1)
    raw = as_raw(head, samples).set_montage("colin27_1005")
    raw.info["bads"] = ["C3"]
    return raw.interpolate_bads(verbose="error").get_data().T


@pytest.mark.parametrize(
    ("kind", "words"),
    [("projected", "rank 21"), ("components", "rank 8"), ("inverted", "out: C3"), ("interpolated", "out: C3")],
)
def test_a_cleaned_stream_gives_the_right_place_and_one_warning(head, scene, kind, words):
    samples = cleaned(head, scene, kind)
    session, updates = stream(samples, cy=25)
    assert miss(updates[-1], HAND) < 20
    assert updates[-1].sources[0].significant
    (warning,) = session.warnings()
    assert words in warning
    assert session.montage_warnings == []
    assert_same(updates, stream(samples, size=37, cy=25)[1])


def test_a_raw_s_projectors_count_from_the_first_sample_and_only_if_applied(head, scene):
    vectors = {"nrow": 2, "ncol": 24, "row_names": None, "col_names": CAP_24, "data": smooth_patterns(head)}
    raw = as_raw(head, scene[:250]).add_proj([mne.Projection(data=vectors, desc="blinks")], verbose="error")
    assert Playback(raw, Settings()).engine.warnings() == []
    engine = Engine(head, 250.0)
    assert miss(engine.process(raw.apply_proj(verbose="error"))[-1], HAND) < 15
    assert "projectors have removed 2" in engine.warnings()[0]


def test_a_projection_that_ends_is_forgotten(head, scene):
    session, _ = stream(np.vstack([cleaned(head, scene, "projected"), scene[:500]]), cy=25)
    assert session.warnings() == []


@pytest.mark.slow
def test_projectors_in_real_eeg_are_not_blamed_on_the_labels():
    raw = mne.io.read_raw_edf(recording("eegmmidb/S001R04.edf"), verbose="error")
    mne.datasets.eegbci.standardize(raw)
    samples = raw.get_data(CAP_24, stop=3200).T
    samples -= samples.mean(axis=1, keepdims=True)
    projected = project_out(samples, np.linalg.svd(samples, full_matrices=False)[2][:4])
    assert stream(projected, 160.0, cy=40)[0].montage_warnings == []
    (warning,) = stream(samples[:, ::-1], 160.0, cy=40)[0].warnings()
    assert "reverse order" in warning


@pytest.mark.slow
@pytest.mark.parametrize("patient", ["P2", "P3"])
def test_a_seizure_of_low_rank_is_placed_and_a_warning_says_why_it_is_not_significant(patient):
    playback = Playback(recording(f"labs/seizures/{patient}_raw.fif"), Settings())
    sources = [update.sources[0] for update in playback.updates() if update.warm and update.sources]
    resection = np.loadtxt(recording(f"labs/seizures/{patient}_resection.txt"))
    distances = [np.linalg.norm(resection - source.mni_mm, axis=1).min() for source in sources]
    assert np.median(distances) < 20
    assert not any(source.significant for source in sources)
    assert "At so low a rank" in " ".join(playback.warnings())


def with_sine(samples, freq, pattern):
    return samples + np.outer(np.sin(2 * np.pi * freq * np.arange(len(samples)) / 250), pattern)


@pytest.fixture(scope="module")
def rest(head):
    return EegSimulator(head, 250, 3).background(250 * 14)


@pytest.mark.parametrize("freq", [16.7, pytest.param(23.4, marks=pytest.mark.slow)])
def test_a_steady_line_is_named_and_its_notch_removes_it(head, rest, freq):
    def run(samples, **settings):
        band = (freq - 1.7, freq + 1.3)
        engine = Engine(head, 250.0, Settings(band=band, regions=["sensorimotor-lh"], cy=50, **settings))
        return np.mean([update.regions[0].power for update in engine.process(samples)[-30:]]), engine.warnings()

    hum = with_sine(rest, freq, np.random.default_rng(2).normal(0, 5e-6, 24))
    assert f"notch = [{freq}]" in run(hum)[1][0]
    power, warnings = run(hum, notch=[freq])
    assert power == pytest.approx(run(rest, notch=[freq])[0], rel=0.1)
    assert warnings == []


def test_a_steady_rhythm_of_the_brain_is_no_line(head, rest):
    pattern = head.gain[:, np.argmin(head.positions_mm[:, 1]), 1]
    engine = Engine(head, 250.0, Settings(cy=50))
    engine.process(with_sine(rest, 15, 1e-5 * pattern / pattern.std()))
    assert engine.warnings() == []


@pytest.mark.slow
def test_localize_names_a_line_that_has_gone_again(head, rest, caplog):
    hum = with_sine(rest, 16.7, np.random.default_rng(2).normal(0, 5e-6, 24))
    localize(as_raw(head, np.vstack([hum, rest])), cy=50)
    assert caplog.text.count("16.7 Hz") == 1


def test_a_stage_s_warnings_are_the_engine_s(head):
    class Stage:
        def warnings(self):
            return ["No rhythm."]

    engine = Engine(head, 250.0)
    engine.stages = [lambda update, frame: None, Stage()]
    assert engine.warnings() == ["No rhythm."]


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_stretch_without_signal_gives_one_warning(scene, value):
    session, _ = stream(np.vstack([scene[:500], np.full((500, 24), value)]), cy=25)
    (warning,) = session.warnings()
    assert warning.startswith("No signal")


def test_localize_gives_one_line_for_stretches_of_zeros(head, rest, caplog):
    samples = rest.copy()
    samples[1000:2000] = 0
    samples[3200:] = 0
    localize(as_raw(head, samples), cy=50)
    (warning,) = [record.message for record in caplog.records if record.levelno == logging.WARNING]
    assert warning.startswith("There is no signal for 3")


def test_an_electrode_that_keeps_failing_is_logged_once_as_such(caplog):
    caplog.set_level(logging.INFO)
    channel_log = BadChannelLog()
    for second in [*range(100), 1000]:
        channel_log.report({} if second % 2 else {"C3": "noisy"}, second)
    beginnings = [message.split(":")[0] for message in caplog.messages]
    assert beginnings == ["Left out for now", "Back in use", "Failing again", "Left out for now"]
