"""A user's own forward model: its faults are named, and it gets MNI coordinates where its subject's folder is found."""

import mne
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from alcmv_stream import HeadModel, InputError, Settings
from alcmv_stream.forward.head_model import head_from_settings
from alcmv_stream.io.writers.source_estimates import to_stc
from tests.support.data import CAP_24, recording

HEAD_CENTRE = (0, 0.01, 0.04)  # in the head frame
MRI_CENTRE = (0, -0.019, 0.001)  # the same point in fsaverage's


@pytest.fixture(autouse=True)
def no_subjects_dir(monkeypatch):
    monkeypatch.setenv("SUBJECTS_DIR", "")


def sphere_forward(trans="fsaverage", move=lambda xyz: xyz, subject="fsaverage", named=True):
    info = mne.create_info(CAP_24, 250, "eeg").set_montage("colin27_1005")
    for channel in info["chs"]:
        channel["loc"][:3] = move(channel["loc"][:3])
    if not named:
        mne.rename_channels(info, {name: f"X{i}" for i, name in enumerate(CAP_24)})
    src = mne.setup_volume_source_space(None, 13.0, sphere=(*MRI_CENTRE, 0.075), mindist=0, verbose="error")
    src[0]["subject_his_id"] = subject
    sphere = mne.make_sphere_model(HEAD_CENTRE if trans else MRI_CENTRE, 0.095, verbose="error")
    return mne.make_forward_solution(info, trans, src, sphere, verbose="error")


def saved(forward, folder):
    folder.mkdir(exist_ok=True, parents=True)
    mne.write_forward_solution(folder / "a-fwd.fif", forward, verbose="error")
    return folder / "a-fwd.fif"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"trans": None}, "its brain lies"),
        ({"trans": None, "subject": "anna", "named": False}, "its brain lies"),
        ({"move": lambda xyz: np.add(xyz, (0.025, 0, 0))}, "its brain lies"),
        ({"move": lambda xyz: (xyz[1] - 0.01, 0.01 - xyz[0], xyz[2])}, "turned by"),
        ({"move": lambda xyz: xyz * (-1, 1, 1)}, "mirrored"),
    ],
)
def test_a_wrong_transform_or_montage_is_warned_of(caplog, fault, words):
    HeadModel.from_forward(sphere_forward(**fault))
    assert "Trust no position" in caplog.text
    assert words in caplog.text


def test_a_right_model_is_not_and_a_cached_wrong_one_still_is(tmp_path, caplog):
    assert not HeadModel.from_forward(sphere_forward()).individual
    assert "Trust" not in caplog.text
    settings = Settings(forward=saved(sphere_forward(trans=None), tmp_path))
    for _ in range(2):
        head_from_settings(CAP_24, settings)
    assert caplog.text.count("Trust no position") == 2


def damaged(where, value):
    forward = sphere_forward()
    forward["sol"]["data"][where] = forward["_orig_sol"][where] = value
    return forward


@pytest.mark.parametrize(("where", "value"), [(np.s_[:, 30:33], np.nan), (np.s_[2, 31], np.inf), (np.s_[:, 30:33], 0)])
def test_a_source_without_a_gain_is_left_out_and_the_others_keep_their_vertices(tmp_path, caplog, where, value):
    forward = damaged(where, value)
    settings = Settings(forward=saved(forward, tmp_path))
    with np.errstate(invalid="ignore"):
        head = head_from_settings(CAP_24, settings)
        estimate = to_stc(head, settings, head.positions_mm, 0, 1)
    assert "1 of its sources, from number 10" in caplog.text
    assert np.isfinite(head.gain).all()
    np.testing.assert_array_equal(estimate.vertices[0], np.delete(forward["src"][0]["vertno"], 10))


@pytest.mark.parametrize(("where", "value", "words"), [(np.s_[4], np.nan, "'C3'"), (np.s_[:, 30:], 0, "most sources")])
def test_a_channel_or_a_brain_without_a_gain_is_refused(tmp_path, where, value, words):
    with pytest.raises(InputError, match=rf"{words} in .*a-fwd\.fif"):
        head_from_settings(CAP_24, Settings(forward=saved(damaged(where, value), tmp_path)))


def make_subject(subjects_dir, name):
    """An MRI that is pitched and off the scanner's centre, and the transform that FreeSurfer would find for it."""
    (subjects_dir / name / "mri" / "transforms").mkdir(parents=True)
    affine = np.array([[-1.0, 0, 0, 8], [0, 0, 1, 5], [0, -1, 0, -12], [0, 0, 0, 1]])
    nibabel.MGHImage(np.zeros((4, 4, 4), np.uint8), affine).to_filename(subjects_dir / name / "mri" / "T1.mgz")
    matrix = np.c_[1.08 * Rotation.from_euler("x", 15, degrees=True).as_matrix(), (-6, -4, 20)]
    rows = "\n".join(" ".join(map(str, row)) for row in matrix)
    text = f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    (subjects_dir / name / "mri" / "transforms" / "talairach.xfm").write_text(text)


def test_positions_and_dipoles_go_to_mni_with_the_subjects_transform(tmp_path, monkeypatch, caplog):
    forward = sphere_forward(subject="anna")
    plain = HeadModel.from_forward(forward)
    assert (plain.space, plain.individual, set(plain.regions)) == ("mri", True, {"unknown"})
    make_subject(tmp_path / "subjects", "anna")
    head = HeadModel.from_forward(forward, subjects_dir=tmp_path / "subjects")
    expected = mne.head_to_mni(forward["source_rr"], "anna", forward["mri_head_t"], tmp_path / "subjects")
    np.testing.assert_allclose(head.positions_mm, expected, atol=0.01)
    assert (head.space, head.individual) == ("mni", True)
    assert {"precentral-lh", "insula-rh"} <= set(head.regions)
    # A dipole that points from one voxel to another is the same dipole in either frame.
    steps = [each.positions_mm[40] - each.positions_mm[300] for each in (plain, head)]
    patterns = [each.gain[:, 40] @ step / np.linalg.norm(step) for each, step in zip((plain, head), steps, strict=True)]
    np.testing.assert_allclose(*patterns, rtol=1e-4, atol=1e-4)

    beside = head_from_settings(CAP_24, Settings(forward=saved(forward, tmp_path / "MEG" / "anna"), regions=["0,0,40"]))
    assert beside.regions == head.regions
    assert "is read in MNI coordinates" in caplog.text
    monkeypatch.setenv("SUBJECTS_DIR", str(tmp_path / "subjects"))
    assert HeadModel.from_forward(forward).space == "mni"
    with pytest.raises(InputError, match=r"talairach\.xfm"):
        HeadModel.from_forward(forward, subjects_dir=tmp_path)


@pytest.mark.slow
def test_the_sample_subject_gets_names(caplog):
    folder = recording("own_head/sample-trans.fif").parent
    info = mne.read_evokeds(folder / "sample-ave.fif.gz", verbose="error")[0].pick("eeg").info
    bem = folder / "subjects/sample/bem/sample-1280-1280-1280-bem.fif"
    where = {"bem": bem, "subjects_dir": folder / "subjects", "add_interpolator": False, "verbose": "error"}
    src = mne.setup_volume_source_space("sample", 12.0, mri="T1.mgz", **where)
    sphere = mne.make_sphere_model((0, 0.015, 0.05), 0.1, verbose="error")  # solving its BEM would take a minute
    forward = mne.make_forward_solution(info, folder / "sample-trans.fif", src, sphere, verbose="error")
    head = HeadModel.from_forward(forward, subjects_dir=folder / "subjects")
    assert "Trust" not in caplog.text
    assert head.regions.count("unknown") < 0.3 * head.n_voxels
    hindmost = head.electrodes_mm[head.electrodes_mm[:, 1].argmin()]
    assert -125 < hindmost[1] < -105
