import dataclasses
import socket
import sys

import matplotlib as mpl
import mne
import numpy as np
import pandas as pd
import pytest
from scipy import signal

from alcmv_stream import InputError, Settings
from alcmv_stream.offline.api import localize
from alcmv_stream.offline.localize import localize_to_files
from alcmv_stream.offline.result import BrainMap, draw_brain
from alcmv_stream.preprocessing.filters import band_pass
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24, recording
from tests.support.pages import TAGS
from tests.support.raws import as_raw, epochs_of, hand_scene
from tests.support.signals import BACK, HAND

mpl.use("agg")


@pytest.fixture(scope="module")
def truth(head):
    return hand_scene(head)


@pytest.fixture(scope="module")
def raw(head, truth):
    return as_raw(head, truth.samples).set_annotations(mne.Annotations([3.0], [1.0], ['go, "now"']))


@pytest.fixture(scope="module")
def result(raw):
    return localize(raw, regions=["precentral-lh"])


def test_the_source_is_found_and_the_raw_is_untouched(raw, truth, result):
    assert np.linalg.norm(result.peaks[0].mni_mm - HAND) < 10
    assert np.array_equal(raw.get_data().T, truth.samples)


def test_a_saved_result_is_that_of_the_command(raw, tmp_path):
    raw.save(path := tmp_path / "a_raw.fif", fmt="double", verbose="error")
    names = [f"a.{ending}" for ending in ("csv", "jsonl", "html", "nii", "stc", "npz")]
    (tmp_path / "command").mkdir()
    expected = localize_to_files(path, Settings(top=3), [tmp_path / "command" / name for name in names], None, False)
    result = localize(str(path), top=3)
    saved = [file for name in names for file in result.save(tmp_path / name)]
    for one, other in zip(saved, expected, strict=True):
        assert one.name == other.name
        assert one.suffix in (".npz", ".fif") or one.read_bytes() == other.read_bytes()  # those two hold the time
    with np.load(saved[-1]) as one, np.load(expected[-1]) as other:
        np.testing.assert_equal(dict(one), dict(other))
    with pytest.raises(InputError, match="overwrite=True"):
        result.save(tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"End the name in one of \.jsonl"):
        result.save(tmp_path / "a.xlsx")


def test_the_data_frame_is_the_table(result, tmp_path):
    table = pd.read_csv(result.save(tmp_path / "a.csv")[0]).drop(columns="version").dropna(subset="rank")
    table = table.fillna({"marker": ""}).reset_index(drop=True)
    frame = result.to_data_frame()
    assert set(frame["marker"]) == {"", 'go, "now"'}
    pd.testing.assert_frame_equal(frame, table.astype(frame.dtypes.to_dict()), rtol=1e-4)


def test_mne_puts_the_estimate_where_the_source_is(result):
    estimate = result.to_stc()
    assert isinstance(estimate, mne.VolSourceEstimate)
    volume = estimate.mean().as_volume(result.source_space())
    cell = np.unravel_index(volume.get_fdata().argmax(), volume.shape)[:3]
    assert np.linalg.norm(mne.transforms.apply_trans(volume.affine, cell) - HAND) < 10


@pytest.mark.slow
def test_the_estimate_has_the_geometry_of_fsaverages_mri(result, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    estimate = result.to_stc().mean()
    peak = result.head.positions_mm[result._maps()[0].mean(axis=1).argmax()]
    src = mne.read_source_spaces(result.save(tmp_path / "a.stc")[1], verbose="error")
    image = estimate.as_volume(src, mri_resolution=True)
    volume = np.asarray(image.dataobj)[..., 0]
    np.testing.assert_allclose(
        mne.transforms.apply_trans(image.affine, np.argwhere(volume == volume.max())), [peak], atol=1e-3
    )
    assert volume.max() == pytest.approx(estimate.data.max(), rel=1e-5)

    # An atlas as FreeSurfer conforms it, with one label at the peak and one at its mirror image
    affine = np.array([[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]])
    atlas = np.zeros((256, 256, 256), np.uint8)
    for label, place in enumerate([peak, peak * (-1, 1, 1)], 1):
        atlas[tuple(mne.transforms.apply_trans(np.linalg.inv(affine), place).round().astype(int))] = label
    nibabel.MGHImage(atlas, affine).to_filename(tmp_path / "atlas.mgz")
    labels = str(tmp_path / "atlas.mgz"), {"peak": 1, "mirror": 2}
    own, other = estimate.extract_label_time_course(labels, src, verbose="error")[:, 0]
    assert own == pytest.approx(estimate.data.max(), rel=1e-4)
    assert other < own / 2


def test_waveforms_follow_the_true_dipole(result, truth):
    waves = result.waveforms([HAND, BACK])
    own, far = waves.get_data()[:, 500:]
    true = 1e-9 * signal.sosfilt(band_pass((4, 40), 250), truth.courses[0])[500:]
    assert abs(np.corrcoef(own, true)[0, 1]) > 0.9
    assert own.std() == pytest.approx(true.std(), rel=0.25)
    assert far.std() < 0.3 * own.std()
    assert waves.annotations.onset[list(waves.annotations.description).index('go, "now"')] == pytest.approx(3.0)
    assert result.waveforms().ch_names[len(result.peaks) :] == ["precentral-lh"]
    for places, advice in (([0.04, 0.02, 0.05], "metres"), ([200, 0, 0], "from the brain"), ("hand", "positions")):
        with pytest.raises(InputError, match=advice):
            result.waveforms(places)


def test_waveforms_mark_what_was_kept_out(raw):
    marked = raw.copy().set_annotations(mne.Annotations([4.0], [0.5], ["BAD_move"]))
    waves = localize(marked).waveforms()
    assert np.isfinite(waves.get_data()).all()
    assert np.isnan(waves.get_data(reject_by_annotation="NaN", verbose="error")[:, 1000:1125]).all()


def test_it_plots_without_the_network(result, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("went to the network"))
    figure = result.plot(show=False)
    assert isinstance(figure, mpl.figure.Figure)
    figure.canvas.draw()
    mpl.pyplot.close(figure)


@pytest.mark.parametrize("space", ["mni", "mri"])
@pytest.mark.parametrize("signed", [False, True])
def test_a_left_source_is_drawn_on_the_left(head, space, signed):
    values = np.exp(-np.square(head.positions_mm - HAND).sum(axis=1) / 500) * (-1 if signed else 1)
    figure = mpl.pyplot.figure(figsize=(10, 4))
    draw_brain(
        figure.add_axes((0, 0, 1, 1)), dataclasses.replace(head, space=space), BrainMap("", values, "", 0.5, signed)
    )
    figure.canvas.draw()
    red, _, blue, _ = np.asarray(figure.canvas.buffer_rgba(), float)[:, 620:900].T  # the view from above
    mpl.pyplot.close(figure)
    columns, _ = np.nonzero((blue - red if signed else red - blue) > 60)
    assert len(columns) > 100
    assert columns.mean() < 120


def test_a_notebook_shows_names_as_text_even_without_the_extra(raw, tmp_path, monkeypatch):
    result = localize(raw)
    monkeypatch.setattr(result, "peaks", [dataclasses.replace(result.peaks[0], region=TAGS)])
    assert result._repr_html_().count("<img") == 1
    monkeypatch.setitem(sys.modules, "nilearn", None)
    assert "<img" not in result._repr_html_()
    with pytest.raises(InputError, match=r"alcmv-stream\[plot\]"):
        result.plot()


@pytest.mark.slow
def test_mne_objects_as_settings(head, raw):
    rest = as_raw(head, simulate_sources(head, [], 8, seed=1).samples)
    cap = mne.channels.make_standard_montage("easycap-M1")
    pick = [name for name in head.channels if name in cap.ch_names]
    result = localize(raw, baseline=rest, montage=cap, pick=pick, config=Settings(grid=10, top=1), top=2)
    assert (result.settings.grid, result.settings.top, result.head.channels) == (10, 2, tuple(pick))
    assert np.linalg.norm(result.peaks[0].mni_mm - HAND) < 20


@pytest.mark.slow
def test_a_forward_model_gives_its_own_source_space(raw):
    raw = raw.copy().set_montage("easycap-M1", on_missing="ignore").drop_channels(["T9", "T10"])
    sphere = mne.make_sphere_model((0, 0, 0.043), 0.095, verbose="error")
    voxels = mne.setup_volume_source_space(pos=20.0, sphere=sphere, verbose="error")
    result = localize(raw, forward=mne.make_forward_solution(raw.info, None, voxels, sphere, verbose="error"))
    assert np.array_equal(result.to_stc().vertices[0], voxels[0]["vertno"])
    assert voxels[0]["rr"][result.to_stc().get_peak()[0], 0] < 0
    assert "<img" in result._repr_html_()


def test_microvolts_get_a_warning_and_the_right_place(head, truth, caplog):
    result = localize(as_raw(head, 1e6 * truth.samples))
    assert "look like uV" in caplog.text
    assert "look like uV" in repr(result)
    assert np.linalg.norm(result.peaks[0].mni_mm - HAND) < 10


def test_a_dead_recording_says_so(head):
    result = localize(as_raw(head, np.zeros((1000, 24))))
    assert result.peaks == []
    assert result.to_data_frame().empty
    assert "nothing" in result._repr_html_()
    with pytest.raises(InputError, match="usable signal"):
        result.plot(show=False)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda raw: localize(epochs_of(raw)), r"alcmv_stream\.contrast"),
        (lambda raw: localize(raw.get_data()), "RawArray"),
        (lambda raw: localize(raw, windw=1), "Did you mean 'window'"),
        (lambda raw: localize(raw, band=(8, 200)), "In Python, --band is the argument band="),
        (lambda raw: localize(raw, baseline=epochs_of(raw)), "Give a Raw"),
        (lambda raw: localize("missing.edf"), "missing.edf"),
    ],
)
def test_a_mistake_says_what_to_do(raw, mistake, advice):
    with pytest.raises(InputError, match=advice):
        mistake(raw)


@pytest.mark.slow
def test_closed_eyes_are_found_at_the_back():
    raw = mne.io.read_raw_edf(recording("eegmmidb/S004R02.edf"), verbose="error").crop(0, 20)
    assert localize(raw, band="alpha", pick=CAP_24).peaks[0].mni_mm[1] < -55


def test_a_result_carries_the_warnings_about_its_samples(head, truth):
    samples = truth.samples.copy()
    samples[700:720] = 0
    assert "filled with zeros" in repr(localize(as_raw(head, samples)))


def test_a_change_of_settings_in_a_recording_is_a_warning_and_no_event_type(raw, tmp_path):
    changed = raw.copy().crop(0, 3).set_annotations(mne.Annotations([2.0], [0], ['settings/{"band": [8, 13]}']))
    result = localize(changed)
    assert 'changed during this recording once, at 2.0 s: {"band": [8, 13]}' in repr(result)
    assert '"event_types":0' in result.save(tmp_path / "a.html")[0].read_text("utf-8")
