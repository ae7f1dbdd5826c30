"""`alcmv_stream.signals` and `SourceSignals`, on a known rhythm and on real motor imagery."""

import subprocess
import sys

import mne
import numpy as np
import pytest
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import alcmv_stream
from alcmv_stream import InputError, SourceSignals
from alcmv_stream.settings import ATLAS_REGIONS
from tests.support.data import CAP_24, recording
from tests.support.events import GRID, SFREQ, background, coarse_head, epochs_of, make_raw, task, with_data
from tests.support.recordings import write_edf
from tests.support.signals import HAND, voxel_at

SPHERE = "hand=" + ",".join(map(str, (*HAND, 20)))
MOMENT = 6e-8  # A·m, RMS


@pytest.fixture(scope="module")
def scene():
    """A Raw with alpha in the left hand area, and that source's moment."""
    samples = background(30.0)
    course = np.random.default_rng(1).standard_normal(len(samples))
    course = mne.filter.filter_data(course, SFREQ, 9, 12, l_trans_bandwidth=1, h_trans_bandwidth=1, verbose="error")
    course *= MOMENT / course.std()
    pattern = coarse_head().gain[:, voxel_at(coarse_head(), HAND)] @ [-0.6, 0.0, 0.8]
    return make_raw(samples + np.outer(course, pattern), [2, 10, 20], [0, 1, 0], ["a", "BAD_move", "b"]), course


def hand_signal(data, **settings):
    return alcmv_stream.signals(data, [SPHERE], band="alpha", grid=GRID, **settings)


def correlation(raw, course, where=slice(None)):
    return np.corrcoef(raw.get_data()[0, where], course[where])[0, 1]


def test_a_region_follows_its_source_in_sign_scale_and_time(scene):
    raw, course = scene
    before = raw.get_data()
    result = hand_signal(raw)
    assert result.ch_names == ["hand"]
    assert correlation(result, course) > 0.95
    assert 0.5 < result.get_data().std() / MOMENT < 2
    assert np.array_equal(raw.get_data(), before)


def test_mnes_methods_take_the_atlas_with_their_default_picks(scene, tmp_path):
    result = alcmv_stream.signals(scene[0], grid=GRID)
    assert tuple(result.ch_names) == ATLAS_REGIONS
    assert result.compute_psd(n_fft=256, verbose="error").get_data().shape[0] == 68
    filtered = result.copy().filter(8, 13, verbose="error")
    assert (filtered.get_data().std(axis=1) < result.get_data().std(axis=1)).all()
    result.save(tmp_path / "atlas_raw.fif", verbose="error")
    assert mne.io.read_raw(tmp_path / "atlas_raw.fif", verbose="error").ch_names == result.ch_names


@pytest.mark.parametrize("meas_date", [None, 1_600_000_000])
def test_a_cropped_raw_keeps_its_events(scene, meas_date):
    raw = scene[0].copy().set_meas_date(meas_date).crop(5)
    result = hand_signal(raw)
    events = [mne.events_from_annotations(each, verbose="error")[0] for each in (raw, result)]
    assert np.array_equal(*events)
    assert list(result.annotations.description) == ["BAD_move", "b"]
    assert result.info["meas_date"] == raw.info["meas_date"]


def test_a_file_gives_what_its_raw_gives(scene, tmp_path):
    raw, course = scene
    write_edf(tmp_path / "rest.edf", 1e6 * raw.get_data().T, SFREQ, CAP_24, [(2.0, 0.0, "a")])
    result = hand_signal(str(tmp_path / "rest.edf"))
    assert correlation(result, course) > 0.95
    assert result.annotations.onset[0] == pytest.approx(2)


def test_lost_samples_keep_their_place(scene):
    raw, course = scene
    result = hand_signal(with_data(raw, lambda data: data[:, 640:768].fill(np.nan)))
    (lost,) = [each for each in result.annotations if each["description"] == "BAD_lost"]
    assert (lost["onset"], lost["duration"]) == pytest.approx((5, 1))
    assert not result.get_data()[0, 640:768].any()
    assert correlation(result, course, slice(800, None)) > 0.95


@pytest.mark.parametrize("fault", ["flat", "marked", "interpolated", "projector"])
def test_what_was_done_to_the_data_does_not_spoil_the_signal(scene, fault):
    raw, course = scene
    raw = raw.copy().set_montage("colin27_1005")
    if fault == "flat":
        raw.apply_function(lambda x: 0 * x, picks="Cz")
    elif fault == "projector":
        raw.add_proj(mne.compute_proj_raw(raw.copy().filter(None, 3, verbose="error"), n_eeg=1, verbose="error"))
        raw.apply_proj(verbose="error")
    else:
        raw.apply_function(lambda x: x + 1e-3, picks="Cz")
        raw.info["bads"] = ["Cz"]
        if fault == "interpolated":
            raw.interpolate_bads(origin=(0, 0, 0.04), verbose="error")
    assert abs(correlation(hand_signal(raw), course)) > 0.93


def test_epochs_give_epochs():
    epochs = epochs_of(task(), 0, 1.9).drop([1], verbose="error")
    result = alcmv_stream.signals(epochs, regions=[SPHERE, "occipital"], band=(9, 28), grid=GRID)
    assert isinstance(result, mne.BaseEpochs)
    assert np.array_equal(result.events, epochs.events)
    assert np.array_equal(result.times, epochs.times)
    assert result.drop_log == epochs.drop_log
    ratio = result["move"].get_data().std(axis=(0, 2)) / result["rest"].get_data().std(axis=(0, 2))
    assert ratio[0] < 0.65 < 0.85 < ratio[1]
    assert result.average().data.shape == (2, len(epochs.times))


def test_mistakes_name_their_remedy(scene):
    raw = scene[0]
    for data, settings, message in [
        (raw, {"regions": ["ocipital"]}, "occipital"),
        (raw, {"regions": []}, "at least one"),
        (raw, {"band": (30, 70)}, "nothing above 64 Hz"),
        (raw.get_data(), {}, "SourceSignals"),
        (epochs_of(raw, 0, 1).average(), {}, r"signals\(epochs\).average"),
        (with_data(raw, lambda data: data.fill(0)), {}, "usable signal"),
    ]:
        with pytest.raises(InputError, match=message):
            alcmv_stream.signals(data, grid=GRID, **settings)


def test_the_transformer_is_a_linear_filter_fitted_on_the_training_epochs():
    epochs = epochs_of(task(), 0, 1.9)
    volts = epochs.get_data()
    transformer = clone(SourceSignals(epochs.info, [SPHERE, "occipital"]))
    with pytest.raises(NotFittedError):
        transformer.transform(volts)
    transformer.fit(volts[:12])
    np.testing.assert_allclose(transformer.transform(epochs[12:]), transformer.filters_ @ volts[12:], atol=1e-18)
    assert list(transformer.get_feature_names_out()) == ["hand", "occipital"]
    with pytest.raises(InputError, match="every channel of info"):
        transformer.transform(volts[:, :10])


def test_more_regions_than_electrodes_suit_a_riemannian_classifier():
    epochs = epochs_of(task(), 0, 1.9)
    volts = epochs.get_data()
    transformer = SourceSignals(epochs.info, regions="atlas").fit(volts)
    courses = transformer.transform(volts)
    assert np.linalg.norm(courses - transformer.filters_ @ volts) < 3e-3 * np.linalg.norm(courses - courses.mean())
    decoder = make_pipeline(SourceSignals(epochs.info, regions="atlas"), Covariances(), MDM())
    assert cross_val_score(decoder, volts, epochs.events[:, 2], cv=2, error_score="raise").mean() > 0.8


@pytest.mark.slow
def test_the_atlas_decodes_real_movements_as_well_as_the_electrodes_do():
    runs = [mne.io.read_raw(recording(f"eegmmidb/S004R{run:02}.edf"), verbose="error") for run in (3, 7, 11)]
    raw = mne.concatenate_raws(runs, verbose="error").load_data(verbose="error")
    mne.datasets.eegbci.standardize(raw)
    raw.pick(CAP_24).filter(8, 30, verbose="error")
    epochs = mne.Epochs(raw, event_id=["T1", "T2"], tmin=0.5, tmax=3.5, baseline=None, preload=True, verbose="error")

    def accuracy(*first):
        decoder = make_pipeline(*first, Covariances(), MDM())
        return cross_val_score(decoder, epochs.get_data(), epochs.events[:, 2], cv=3, error_score="raise").mean()

    assert accuracy(SourceSignals(epochs.info, regions="atlas")) >= accuracy() - 0.1


@pytest.mark.slow
def test_without_scikit_learn_only_making_a_transformer_fails():
    code = "import sys; sys.modules['sklearn'] = None; from alcmv_stream import *; print(signals); SourceSignals(None)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "function signals" in run.stdout
    assert 'pip install "alcmv-stream[train]"' in run.stderr
