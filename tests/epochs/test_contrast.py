"""`contrast`, as a user of MNE calls it."""

import json

import mne
import numpy as np
import pytest

from alcmv_stream import InputError
from alcmv_stream import contrast as public
from alcmv_stream.cli.main import main
from tests.support.data import CAP_24, recording
from tests.support.events import GRID, SFREQ, background, coarse_head, distance_mm, epochs_of, make_raw, task, with_data
from tests.support.signals import HAND, voxel_at


def contrast(data, against="rest", events="move", **more):
    return public(data, against, events=events, **{"band": (8, 30), "grid": GRID} | more)


@pytest.fixture(scope="module")
def raw():
    return task()


@pytest.fixture(scope="module")
def result(raw):
    return contrast(raw)


def test_a_fall_is_found_once_with_its_size_and_its_course(result):
    first, *others = result.peaks
    assert distance_mm(first, HAND) <= 12
    assert first.statistic < 0
    assert first.p == 0.001
    assert distance_mm(first, HAND) <= first.radius_mm < 35
    assert {peak.radius_mm for peak in others} == {120}
    assert first.change_db == pytest.approx(-6, abs=1.5)  # half the amplitude
    assert not any(peak.significant for peak in others)
    assert {peak.statistic > 0 for peak in result.peaks} == {False, True}
    course = result.waveforms().get_data(picks=[0], tmin=0.6, tmax=1.6), result.waveforms().get_data([0], tmax=-0.4)
    assert [part.mean() for part in course] == pytest.approx([first.change_db, 0], abs=1)


def test_swapping_the_conditions_changes_only_the_sign(raw, result):
    swapped = contrast(raw, "move", "rest")
    np.testing.assert_allclose(swapped.to_stc().data, -result.to_stc().data, atol=1e-3)
    assert swapped.peaks[0].voxel == result.peaks[0].voxel


@pytest.mark.parametrize("more", [{"against": None}, {"method": "sloreta"}, {"span": (0.2, 1.0)}, {"band": "beta"}])
def test_other_ways_find_it_too(raw, more, caplog):
    first = contrast(raw, **more).peaks[0]
    assert ("always uses alcmv" in caplog.text) == ("method" in more)
    assert distance_mm(first, HAND) <= 15
    assert first.significant
    assert first.change_db < -1


def test_epochs_give_what_the_recording_gives(raw, result, tmp_path):
    epochs = epochs_of(raw, -0.5, 2.0)
    epochs.save(tmp_path / "cut.fif", verbose="error")
    before = epochs.get_data()
    for other in (contrast(epochs["move"], epochs["rest"], None), contrast(tmp_path / "cut.fif")):
        assert other.peaks[0].voxel == result.peaks[0].voxel
        assert other.peaks[0].statistic == pytest.approx(result.peaks[0].statistic, rel=0.02)
    assert (epochs.get_data() == before).all()


def test_recordings_may_differ_in_rate_order_gain_and_electrodes(raw, caplog):
    other = with_data(task(seed=1), lambda data: np.multiply(data, 3, out=data))
    other = other.resample(500, verbose="error").reorder_channels(CAP_24[:0:-1])
    both = contrast([raw, other])
    assert distance_mm(both.peaks[0], HAND) <= 12
    assert "24 and 24, 0 left out" in repr(both)
    assert "not every recording has them in use: Fp1" in caplog.text


def test_artifacts_and_faults_are_left_out_and_counted(raw, result):
    def add_artifacts(data):
        rng = np.random.default_rng(0)
        data[CAP_24.index("O2")] = 0
        data[:, round(7.6 * SFREQ) : round(8.6 * SFREQ)] *= 8
        data[CAP_24.index("C4"), round(11.6 * SFREQ) : round(12.6 * SFREQ)] += 4e-4 * rng.standard_normal(128)

    noisy = with_data(raw, add_artifacts)
    noisy.annotations.append(20, 0.5, "BAD_cough")
    found = contrast(noisy)
    assert found._findings.left_out == {"artifact": 1, "faulty electrode": 1, "signal missing or marked bad": 1}
    assert found._findings.bad == {"O2": "flat"}
    assert found._findings.trial_faults == {"C4": 1}
    assert found._findings.used == (9, 12)
    assert distance_mm(found.peaks[0], result.peaks[0].mni_mm) <= 10


def test_a_recording_given_twice_is_no_more_evidence(raw, result):
    assert contrast([raw, raw]).peaks[0].statistic == pytest.approx(result.peaks[0].statistic)


def test_conditions_of_unequal_length_do_not_differ():
    """The logarithm of a power is lower on a short piece, by much where the amplitude wavers."""
    samples = background(200.0)
    rng = np.random.default_rng(0)
    wavering = samples * np.exp(0.4 * rng.standard_normal(200)).repeat(round(SFREQ))[:, None]
    onsets = np.sort(np.r_[0:196:7, 1:196:7])
    found = contrast(make_raw(wavering, onsets, [1, 6] * 28, ["move", "rest"] * 28), band="alpha", reject=False)
    assert not found.peaks[0].significant


def test_muscle_and_blocks_are_warned_of(raw, caplog):
    def tense(data):
        late = data[:, data.shape[1] // 2 :]
        late += 1e-5 * np.random.default_rng(0).standard_normal(late.shape)

    blocks = with_data(raw, tense)
    blocks.set_annotations(mne.Annotations(raw.annotations.onset, 2, ["rest"] * 12 + ["move"] * 12))
    contrast(blocks)
    assert "dB higher during the events" in caplog.text
    assert "long blocks" in caplog.text


def test_mixed_up_labels_make_nothing_significant(raw, caplog):
    mixed = with_data(raw, lambda data: np.random.default_rng(0).shuffle(data))
    assert not any(peak.significant for peak in contrast(mixed).peaks)
    assert "do not fit the cap" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda raw: contrast(raw, events="mvoe"), r"Did you mean 'move'.*'move' \(12×\), 'rest' \(12×\)"),
        (lambda raw: contrast(raw, events=None), r"Say which events.*'move' \(12×\)"),
        (lambda raw: contrast(raw, raw, None, span=(0, 1)), "Leave out --span"),
        (lambda raw: contrast(raw, raw.copy().crop(0, 1), None), "one trial takes 2 s"),
        (lambda raw: contrast(raw, "missing.edf", None), "missing.edf"),
        (lambda raw: contrast(raw, "move"), "both sides"),
        (lambda raw: contrast(raw.copy().crop(0, 14)), r"Too few trials: 'move' has 3.*'rest' \(4×\)"),
        (lambda raw: contrast(raw, span=(1, 0.5)), "earlier to a later"),
        (lambda raw: contrast(raw, span=0.5), "Expected a span"),
        (lambda raw: contrast(raw, span=(0.5, 0.6)), "takes 0.19 s"),
        (lambda raw: contrast(raw, band=(8, 70)), "nothing above 64 Hz"),
        (lambda raw: contrast(epochs_of(raw, 0, 1), span=(0.5, 2)), "run from 0 to 1 s"),
        (lambda raw: contrast(epochs_of(raw, 0, 1), None), "no time before"),
        (lambda raw: contrast(epochs_of(raw, 0, 1).average(), None, None), "single trials"),
        (lambda raw: contrast(raw.get_data()), "EpochsArray"),
        (lambda raw: contrast(with_data(raw, lambda data: data.fill(0))), "signal missing"),
    ],
)
def test_bad_input_is_refused_with_the_cause(raw, call, message):
    with pytest.raises(InputError, match=message):
        call(raw)


@pytest.mark.slow
@pytest.mark.parametrize(("pick", "most"), [(None, 15), (CAP_24, 25)])
def test_moving_a_fist_lowers_power_in_a_hand_area(pick, most):
    misses = []
    for person in ("S002", "S007", "S015"):
        files = [recording(f"eegmmidb/{person}R{run:02d}.edf") for run in (3, 7)]
        fall = min(contrast(files, "T0", "T1,T2", grid=5, pick=pick).peaks, key=lambda peak: peak.statistic)
        assert fall.significant
        misses.append(min(distance_mm(fall, (x, -22, 56)) for x in (-38, 38)))
    assert np.median(misses) <= most


def test_epochs_that_were_filtered_to_the_band_draw_no_warning(raw, caplog):
    epochs = epochs_of(raw.copy().filter(8, 30, verbose="error"), 0, 2).set_eeg_reference(verbose="error")
    first = contrast(epochs["move"], epochs["rest"], None).peaks[0]
    assert distance_mm(first, HAND) <= 12
    assert first.significant
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_the_smallest_cap_still_finds_the_side(raw):
    first = contrast(raw, pick="F3,F4,C3,C4,P3,P4,Cz,Pz").peaks[0]
    assert first.significant
    assert distance_mm(first, HAND) <= 30


@pytest.fixture(scope="module")
def halves(raw):
    """The task's two conditions as two recordings without events, the one with more power first."""
    epochs = epochs_of(raw, 0, 2 - 1 / SFREQ)
    return [make_raw(np.hstack(epochs[name].get_data()).T, [], [], []) for name in ("rest", "move")]


def test_two_whole_recordings_are_compared(halves, tmp_path, caplog):
    first = contrast(*halves, None).peaks[0]
    assert first.significant
    assert first.change_db == pytest.approx(6, abs=1.5)
    assert distance_mm(first, HAND) <= 12
    assert "long blocks" in caplog.text
    assert "headers" not in caplog.text

    closed, opened, out = (str(tmp_path / name) for name in ("closed_raw.fif", "open_raw.fif", "a.json"))
    for half, path in zip(halves, (closed, opened), strict=True):
        half.save(path, verbose="error")
    assert main(["contrast", closed, "--against", opened, "--band", "8", "30", "--grid", "10", "--out", out]) == 0
    stored = json.loads((tmp_path / "a.json").read_text("utf-8"))
    assert (stored["against"], stored["peaks"][0]["voxel"]) == ("open_raw.fif", first.voxel)


@pytest.mark.parametrize("difference", ["people", "electrode positions"])
def test_headers_that_differ_are_warned_of_and_not_quoted(halves, difference, caplog):
    first, second = (half.copy().set_montage("colin27_1005") for half in halves)
    if difference == "people":
        first.info["subject_info"] = {"his_id": "Anna"}
        second.info["subject_info"] = {"his_id": "Bert"}
    else:
        for channel in second.info["chs"]:
            channel["loc"][:3] *= 1.08
    contrast(first, second, None)
    assert f"different {difference}" in caplog.text
    assert "Anna" not in caplog.text


def test_the_lead_field_loses_what_cleaning_removed(raw, caplog):
    """As ICA leaves it, with nothing in the header."""
    head = coarse_head()
    patterns = head.gain[:, voxel_at(head, (-50, 20, 20)), :2]
    removed = np.linalg.qr(patterns - patterns.mean(axis=0))[0]
    cleaned = with_data(raw, lambda data: np.subtract(data, removed @ removed.T @ data, out=data))
    first = contrast(cleaned).peaks[0]
    assert first.significant
    assert distance_mm(first, HAND) <= 12
    assert "removed 2 scalp patterns" in caplog.text


def test_a_notched_line_is_no_change_of_power():
    def add_hum(data):
        t = np.arange(data.shape[1]) / SFREQ
        pattern = coarse_head().gain[:, 100, 0]
        data += 2e-5 * np.outer(pattern / pattern.std(), np.sin(2 * np.pi * 16.7 * t) * ((t - 1) // 2 % 2))

    humming = with_data(task(gain=1), add_hum)
    loud, notched = (contrast(humming, notch=notch, reject=False).peaks[0] for notch in ((), [16.7]))
    assert loud.significant
    assert not notched.significant
