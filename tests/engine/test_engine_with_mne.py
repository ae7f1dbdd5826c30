"""What a user of MNE tries first either works, or says what to do."""

import mne
import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, InputError, Settings
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.raws import as_raw, epochs_of, hand_scene
from tests.support.signals import HAND, assert_same, miss, run


@pytest.fixture
def raw(head):
    return as_raw(head, hand_scene(head, 4).samples)


def test_a_raw_is_read_by_name(head, raw):
    expected = run(head, raw.get_data().T)
    extra = mne.io.RawArray(np.ones((1, raw.n_times)), mne.create_info(["VEOG"], 250.0, "eog"), verbose="error")
    mixed = raw.copy().reorder_channels(raw.ch_names[::-1]).add_channels([extra]).rename_channels(str.upper)
    assert_same(Engine(head, 250.0).process(mixed), expected)
    assert Engine(head, 250.0).process(raw, 100 + raw.times)[-1].t == pytest.approx(100 + expected[-1].t)


def test_what_a_raw_marks_as_bad_is_left_out(head, raw):
    raw.info["bads"] = ["O1"]
    raw.set_annotations(mne.Annotations([1.0], [0.2], ["BAD_move"]))
    engine = Engine(head, 250.0)
    updates = engine.process(raw)
    assert list(engine.bad_channels) == ["O1"]
    assert all(update.artifact for update in updates if 1.03 < update.t < 1.19)
    assert miss(updates[-1], HAND) < 15


def test_a_head_from_an_info_has_its_good_eeg_channels(head, raw):
    assert np.array_equal(HeadModel.template(raw.info).gain, head.gain)
    assert HeadModel.template(raw).channels == head.channels
    raw.set_channel_types({"Fp1": "eog"}).rename_channels({"Fp2": "X7"})
    raw.info["bads"] = ["O1"]
    left = HeadModel.template(raw.info, grid=15).channels
    assert set(head.channels) - set(left) == {"Fp1", "Fp2", "O1"}


@pytest.mark.slow
def test_positions_come_from_an_info_or_a_dig_montage():
    cap = mne.channels.make_standard_montage("biosemi32")
    expected = HeadModel.template(cap.ch_names, montage="biosemi32", grid=15).electrodes_mm
    cap.rename_channels({name: f"ch{i}" for i, name in enumerate(cap.ch_names)})
    info = mne.create_info(cap.ch_names, 250.0, "eeg")
    with pytest.raises(InputError, match=r"no position for ch0.*set_montage"):
        HeadModel.template(info)
    for given, montage in ((cap.ch_names, cap), (info, cap), (cap, None), (info.copy().set_montage(cap), None)):
        found = HeadModel.template(given, montage=montage, grid=15).electrodes_mm
        assert np.linalg.norm(found - expected, axis=1).max() < 3


def test_a_raw_as_baseline_is_the_same_as_its_file(head, raw, tmp_path):
    rest = as_raw(head, simulate_sources(head, [], 8, seed=1).samples)
    rest.save(tmp_path / "rest_raw.fif", fmt="double", verbose="error")
    expected = run(head, raw.get_data().T, baseline=tmp_path / "rest_raw.fif")
    assert_same(Engine(head, 250.0, baseline=rest).process(raw), expected)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda head, raw: Engine(head, 250).process(epochs_of(raw)), r"alcmv_stream\.contrast"),
        (lambda head, raw: Engine(head, 250).process(epochs_of(raw).average()), r"alcmv_stream\.evoked"),
        (lambda head, raw: Engine(head, 250).process(raw.info), r"mne\.io\.Raw"),
        (lambda head, raw: Engine(head, 500).process(raw), "250 Hz, but the engine was made for 500"),
        (lambda head, raw: Engine(head, 250).process(raw.drop_channels("Cz")), "lacks the head's electrodes Cz"),
        (lambda head, raw: Engine(raw.info, 250), r"HeadModel\.template\(raw\.info\)"),
        (lambda head, raw: Engine(head, raw.info), r"raw\.info\['sfreq'\]"),
        (lambda head, raw: Engine(head, 250, baseline=epochs_of(raw)), "continuous rest"),
        (lambda head, raw: Engine(head, 250, Settings(baseline=5), baseline=raw), "only one"),
        (lambda head, raw: HeadModel.template(raw.get_data()), r"raw\.ch_names"),
    ],
)
def test_a_mistake_says_what_to_do(head, raw, mistake, advice):
    with pytest.raises(InputError, match=advice):
        mistake(head, raw)


@pytest.mark.parametrize(("factor", "word"), [(1, None), (1e6, "1e-6"), (1e3, "1e-3"), (1e-6, "1e6")])
@pytest.mark.parametrize("size", [1, 300])
def test_numbers_that_cannot_be_volts_get_one_warning(head, raw, caplog, factor, word, size):
    samples = np.vstack([np.zeros((100, 24)), factor * (raw.get_data().T[:200] + 0.05)])
    engine = Engine(head, 250.0)
    for start in range(0, len(samples), size):
        engine.process(samples[start : start + size])
    assert [word in text for text in caplog.messages if "volts" in text] == ([True] if word else [])
