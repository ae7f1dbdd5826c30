"""`evoked`, on recordings, epochs and averages."""

import json
import math

import mne
import numpy as np
import pytest
from scipy import io

from alcmv_stream import InputError
from alcmv_stream import evoked as public
from alcmv_stream.cli.main import main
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
        (lambda raw, epochs: evoked(epochs.average().crop(0.1, 0.1), span=None), "only one time point"),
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


def average_of(pattern, noise=1e-7, channels=CAP_24):
    """An average with this scalp pattern at 100 ms, 5 µV high, in white noise."""
    times = np.arange(-50, 75) / 250
    data = np.outer(5e-6 * pattern / np.abs(pattern).max(), np.exp(-0.5 * np.square((times - LATENCY) / 0.02)))
    data += noise * np.random.default_rng(0).standard_normal(data.shape)
    return mne.EvokedArray(data, mne.create_info(list(channels), 250, "eeg"), -0.2, nave=100, verbose="error")


def field_of(*places, direction=(0, 0.4, 0.9)):
    head = coarse_head()
    pattern = sum(head.gain[:, voxel_at(head, place)] @ direction for place in places)
    return pattern - pattern.mean()


@pytest.mark.parametrize("noise", [3e-7, 1e-8, 1e-10])
def test_a_cleaner_average_does_not_magnify_what_no_dipole_fits(noise):
    pattern = field_of(*EARS) + 0.3 * field_of((0, 10, 50))
    pattern += 0.15 * pattern.std() * np.random.default_rng(1).standard_normal(len(pattern))
    result = evoked(average_of(pattern, noise))
    for peak in result.peaks[:2]:
        assert peak.significant
        assert min(distance_mm(peak, ear) for ear in EARS) <= 15
        assert peak.radius_mm < 40
    assert result.peaks[0].mni_mm[0] * result.peaks[1].mni_mm[0] < 0


def test_a_midline_source_stays_single():
    first, second = evoked(average_of(field_of((0, -10, 50)))).peaks[:2]
    head = coarse_head()
    assert distance_mm(first, head.positions_mm[voxel_at(head, (0, -10, 50))]) <= 10
    assert (second.significant, second.radius_mm) == (False, 120)


def test_the_radius_knows_what_a_partial_cap_cannot_see():
    place = (-40, 30, 20)
    average = average_of(field_of(place), noise=1e-8)
    whole = evoked(average).peaks[0]
    partial = evoked(average, pick="P3,P4,P7,P8,Pz,POz,O1,O2,CPz").peaks[0]
    assert partial.significant
    assert distance_mm(partial, place) <= partial.radius_mm
    assert partial.radius_mm > 1.5 * whole.radius_mm


def test_the_lead_field_goes_through_the_projectors(caplog):
    place = (-40, 10, 40)
    average = average_of(field_of(place))
    rows = np.linalg.qr(np.column_stack([field_of((0, 60, 0)), field_of((-50, 30, 10), direction=(1, 1, 0))]))[0].T
    data = {"nrow": 2, "ncol": len(CAP_24), "row_names": None, "col_names": list(CAP_24), "data": rows}
    average.add_proj(mne.Projection(data=data, desc="blinks"), verbose="error").apply_proj(verbose="error")
    assert distance_mm(evoked(average).peaks[0], place) <= 10
    assert "removed 2 scalp patterns" in caplog.text


def test_an_interpolated_electrode_is_left_out_and_named():
    place = (-50, -20, 50)
    epochs = epochs_of(tones([place], n=20), -0.25, 0.375).set_montage("colin27_1005")
    epochs.info["bads"] = ["C3"]
    result = evoked(epochs.interpolate_bads(verbose="error"))
    assert result._findings.bad == {"C3": "interpolated"}
    assert distance_mm(result.peaks[0], place) <= 15


def test_epochs_of_very_low_rank_claim_no_place(epochs, caplog):
    data = epochs.copy().set_eeg_reference(verbose="error").get_data()
    kept = np.linalg.svd(np.hstack(data), full_matrices=False)[0][:, :4]
    first = evoked(mne.EpochsArray(kept @ kept.T @ data, epochs.info, tmin=epochs.tmin, verbose="error")).peaks[0]
    assert (first.significant, first.radius_mm) == (True, 120)
    assert "rank 4" in caplog.text


@pytest.mark.parametrize("start", [-0.03, 0.06])
def test_without_a_baseline_there_is_a_place_and_no_p(start, tmp_path, caplog):
    result = evoked(average_of(field_of((-40, -20, 50))).crop(start, 0.14), span=None)
    first = result.peaks[0]
    assert distance_mm(first, (-40, -20, 50)) <= min(12, first.radius_mm)
    assert math.isnan(first.p)
    assert not first.significant
    assert list(result._findings.marked_peaks) == [1]
    assert "no p-value" in caplog.text
    stored = json.loads(result.save(tmp_path / "a.json")[0].read_text("utf-8"))
    assert (stored["threshold"], stored["peaks"][0]["p"]) == (None, None)


def test_a_band_from_zero_has_no_high_pass(tmp_path):
    average_of(field_of((-40, -20, 50))).save(tmp_path / "a-ave.fif", verbose="error")
    out = tmp_path / "a.json"
    assert main(["evoked", str(tmp_path / "a-ave.fif"), "--band", "0", "90", "--grid", "10", "--out", str(out)]) == 0
    assert json.loads(out.read_text("utf-8"))["band"] == [0, 90]
    assert evoked(tmp_path / "a-ave.fif", band=(None, 90)).settings.band == (0, 90)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "more"),
    [(1, {}), (1, {"band": (0, 250)}), (1, {"span": (0.018, 0.023)}), (4, {}), (13, {})],
)
def test_a_real_median_nerve_response_is_significant_under_any_cap(step, more):
    (average,) = mne.read_evokeds(recording("labs/responses/median_nerve-ave.fif"), verbose="error")
    first = evoked(average.pick(average.ch_names[::step]), **{"span": (0.025, 0.034)} | more).peaks[0]
    assert first.p == 0.001
    assert distance_mm(first, (-40, -25, 55)) <= (first.radius_mm if step > 4 else min(first.radius_mm, 30))


@pytest.mark.slow
def test_a_real_n170_is_occipitotemporal():
    first = evoked(recording("labs/responses/faces-ave.fif"), events="faces", span=(0.14, 0.19), grid=5).peaks[0]
    assert first.significant
    assert distance_mm(first, (42, -62, -12)) <= min(first.radius_mm, 25)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.13, 0.14, 0.15])
def test_a_weak_real_response_claims_no_wrong_side(start):
    first = evoked(recording("labs/responses/visual_targets-epo.fif"), events="right", span=(start, 0.2)).peaks[0]
    assert distance_mm(first, (-42, -78, -5)) <= first.radius_mm
