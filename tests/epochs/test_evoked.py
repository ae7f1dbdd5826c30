"""`evoked`, on recordings, epochs and averages."""

import mne
import numpy as np
import pytest
from scipy import io

from alcmv_stream import InputError
from alcmv_stream import evoked as public
from tests.support.data import CAP_24, recording
from tests.support.events import (
    EARS,
    GRID,
    LATENCY,
    MOMENT_NAM,
    SFREQ,
    coarse_head,
    distance_mm,
    epochs_of,
    tones,
    with_data,
)
from tests.support.signals import voxel_at


def evoked(data, **more):
    return public(data, **{"span": (0.07, 0.13), "grid": GRID} | more)


def assert_both(result):
    found = sorted((peak for peak in result.peaks if peak.significant), key=lambda peak: peak.mni_mm[0])
    assert len(found) == 2
    assert max(map(distance_mm, found, EARS)) <= 10


def with_offsets(average):
    average.data += 1e-3 * np.arange(len(average.data))[:, None]
    return average


@pytest.fixture(scope="module")
def raw():
    return tones()


@pytest.fixture(scope="module")
def epochs(raw):
    return epochs_of(raw, -0.25, 0.375)


@pytest.mark.parametrize("sfreq", [SFREQ, 1024])
def test_both_sources_are_found_with_their_latency_and_moment(raw, sfreq):
    result = evoked(raw.copy().resample(sfreq, verbose="error"), events="tone")
    assert_both(result)
    waves = result.waveforms()
    near = np.abs(waves.times - LATENCY) < 0.04
    for course in waves.data[:2, near]:
        assert course @ waves.times[near] / course.sum() == pytest.approx(LATENCY, abs=0.004)
        assert 1e9 * course.max() == pytest.approx(MOMENT_NAM, rel=0.3)
    assert result.to_stc().data.max() == pytest.approx(result.peaks[0].statistic)


def write_eeglab(path, epochs):
    n = len(epochs)
    length = len(epochs.times)
    latencies = 1 + length * np.arange(n) - round(epochs.tmin * SFREQ)
    fields = {
        "data": 1e6 * epochs.get_data().transpose(1, 2, 0),
        "chanlocs": np.rec.fromarrays([CAP_24], names="labels"),
        "event": np.rec.fromarrays([["tone"] * n, latencies, 1 + np.arange(n)], names="type,latency,epoch"),
        "epoch": np.rec.fromarrays([1 + np.arange(n), [0] * n, ["tone"] * n], names="event,eventlatency,eventtype"),
    }
    sizes = {"nbchan": len(CAP_24), "pnts": length, "trials": n, "srate": SFREQ}
    io.savemat(path, fields | sizes | {"xmin": epochs.tmin, "xmax": epochs.tmax}, appendmat=False)


@pytest.mark.parametrize("name", ["a-epo.fif", "a-ave.fif.gz", "unruly.fif", "a.set"])
def test_files_of_epochs_and_averages_need_no_events(epochs, tmp_path, name):
    if name.endswith(".set"):
        write_eeglab(tmp_path / name, epochs)
    else:
        (epochs if "epo" in name else epochs.average()).save(tmp_path / name, verbose="error")
    assert_both(evoked(tmp_path / name))


def test_one_of_several_averages_is_chosen_by_its_comment(epochs, tmp_path, caplog):
    silence = epochs_of(tones((), seed=1), -0.25, 0.375).average()
    silence.comment = "silence"
    mne.write_evokeds(tmp_path / "a-ave.fif", [silence, epochs.average()], verbose="error")
    assert_both(evoked(tmp_path / "a-ave.fif", events="tone"))
    assert not evoked(tmp_path / "a-ave.fif", events="silence").peaks[0].significant
    assert "80, 0 left out" in repr(evoked(tmp_path / "a-ave.fif"))
    assert "Several kinds of event" in caplog.text


@pytest.mark.parametrize("method", ["multi-dipole", "alcmv", "sloreta", "sms-loreta", "wmne"])
def test_every_method_finds_one_source_and_no_second(method):
    result = evoked(tones([(-40, -20, 50)]), events="tone", method=method)
    assert distance_mm(result.peaks[0], (-40, -20, 50)) <= (30 if method == "wmne" else 15)
    assert [peak.significant for peak in result.peaks[:2]] in ([True], [True, False])


def test_no_response_gives_nothing_significant():
    assert not evoked(tones(()), events="tone").peaks[0].significant


def test_drift_mains_and_a_loud_trial_change_little(raw):
    def add_artifacts(data):
        t = np.arange(data.shape[1]) / SFREQ
        sizes = np.random.default_rng(0).standard_normal((3, len(data), 1))
        data[:, round(10.3 * SFREQ) : round(10.9 * SFREQ)] *= 6
        data += 1e-2 * sizes[0] + 2e-5 * sizes[1] * t + 2e-5 * sizes[2] * np.sin(2 * np.pi * 50 * t)

    result = evoked(with_data(raw, add_artifacts), events="tone")
    assert_both(result)
    assert result._findings.left_out == {"artifact": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda raw, epochs: evoked(raw), r"Say which events.*'tone' \(40×\)"),
        (lambda raw, epochs: evoked(epochs, events="beep"), r"no event 'beep'.*'tone' \(40×\)"),
        (lambda raw, epochs: evoked(epochs, span=(0.3, 0.6)), "run from -0.25 to 0.375 s"),
        (lambda raw, epochs: evoked(epochs, span=(70, 130)), "in seconds"),
        (lambda raw, epochs: evoked(epochs[:3]), "Too few trials: 'tone' has 3"),
        (lambda raw, epochs: evoked(with_offsets(epochs.average().crop(0))), "no baseline-corrected"),
        (lambda raw, epochs: evoked(epochs, band=(0, 100)), "nothing above 64 Hz"),
        (lambda raw, epochs: evoked(epochs, band=(-1, 30)), "LOW must be"),
        (lambda raw, epochs: evoked([raw, epochs], events="tone"), "Epochs and recordings cannot"),
        (lambda raw, epochs: evoked("missing-ave.fif"), "missing-ave.fif"),
        (lambda raw, epochs: evoked([]), "nothing to analyse"),
    ],
)
def test_bad_input_is_refused_with_the_cause(raw, epochs, call, message):
    with pytest.raises(InputError, match=message):
        call(raw, epochs)


def test_a_damaged_file_of_epochs_is_named(epochs, tmp_path):
    epochs.save(path := tmp_path / "a-epo.fif", verbose="error")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cannot be read as epochs or averages"):
        evoked(path)


@pytest.mark.slow
def test_a_real_visual_response_is_at_the_back_and_opposite():
    for side, sign in (("Left", 1), ("Right", -1)):
        peak = evoked(recording("own_head/sample-ave.fif.gz"), events=f"{side} visual", span=(0.08, 0.11)).peaks[0]
        assert sign * peak.mni_mm[0] > 0
        assert peak.mni_mm[1] < -55


@pytest.mark.parametrize("noise", [0, 1e-9, 3e-7])
def test_a_simulated_average_needs_no_realistic_noise(noise):
    head = coarse_head()
    times = np.arange(-50, 100) / 250
    pattern = sum(head.gain[:, voxel_at(head, place), 2] for place in EARS)
    data = 5e-8 * np.outer(pattern, np.sin(2 * np.pi * (times - 0.05) / 0.2) * (np.abs(times - LATENCY) < 0.05))
    data += noise * np.random.default_rng(0).standard_normal(data.shape)
    assert_both(evoked(mne.EvokedArray(data, mne.create_info(list(CAP_24), 250, "eeg"), -0.2, verbose="error")))
