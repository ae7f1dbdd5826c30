"""Digitized positions in each format, unit and pose come to lie where they belong."""

import json

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from alcmv_stream import HeadModel, InputError
from alcmv_stream.forward.montage import electrode_positions, montage_names
from tests.support.data import CAP_24, recording

FIDUCIALS = ["Nasion", "LPA", "RPA"]


@pytest.fixture(scope="module")
def true_positions():
    """The 24 electrodes and the fiducials, in metres."""
    known = mne.channels.make_standard_montage("colin27_1005").get_positions()
    return np.array([*(known["ch_pos"][name] for name in CAP_24), known["nasion"], known["lpa"], known["rpa"]])


def montage_text(suffix, names, points):
    rows = [(name, *(f"{value:.5f}" for value in point)) for name, point in zip(names, points, strict=True)]
    if suffix == "elc":
        places = "".join(" ".join(row[1:]) + "\n" for row in rows)
        return f"# ASA\nUnitPosition mm\nNumberPositions= {len(rows)}\nPositions\n{places}Labels\n" + "\n".join(names)
    if suffix == "de.csv":
        return "Messung 3\n\nLabel;X;Y;Z\n" + "".join(";".join(row).replace(".", ",") + "\r\n" for row in rows)
    heading, gap = {"sfp": ("", "  "), "csv": ("name,x,y,z\n", ","), "electrodes.tsv": ("name\tx\ty\tz\n", "\t")}[
        suffix
    ]
    return heading + "".join(gap.join(row) + "\n" for row in rows)


def coregistered(folder, names, points, suffix="csv"):
    path = folder / f"a.{suffix}"
    path.write_text(montage_text(suffix, names, points))
    return electrode_positions(names[:24], str(path))


@settings(max_examples=20)
@given(
    st.sampled_from(["elc", "sfp", "csv", "de.csv", "electrodes.tsv"]),
    st.sampled_from([1, 100, 1000]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_format_unit_pose_and_head_size(tmp_path_factory, true_positions, suffix, unit, named, seed):
    points = (
        Rotation.random(random_state=seed).apply(true_positions * [0.9, 0.96, 0.93]) + np.array([0.1, -0.3, 0.2])
    ) * unit
    names = CAP_24 if named else [f"E{n}" for n in range(1, 25)] + FIDUCIALS
    found = coregistered(tmp_path_factory.mktemp("cap"), names, points[: len(names)], suffix)
    assert np.linalg.norm(found - true_positions[:24], axis=1).max() < 0.003


def test_an_electrode_that_is_off_its_site_stays_off(tmp_path, true_positions):
    moved = true_positions.copy()
    moved[4] = electrode_positions(["C1"], None)[0] / 2 + true_positions[4] / 2
    assert np.linalg.norm(coregistered(tmp_path, CAP_24 + FIDUCIALS, moved)[4] - moved[4]) < 0.002


def test_fif_and_bvef(tmp_path, true_positions):
    montage = mne.channels.make_dig_montage(dict(zip(CAP_24, true_positions, strict=False)), *true_positions[24:])
    raw = mne.io.RawArray(np.zeros((24, 9)), mne.create_info(CAP_24, 250, "eeg"), verbose="error")
    raw.set_montage(montage).save(tmp_path / "a-raw.fif", verbose="error")
    assert (
        np.linalg.norm(electrode_positions(CAP_24, str(tmp_path / "a-raw.fif")) - true_positions[:24], axis=1).max()
        < 0.002
    )
    angles = {
        "Cz": (0, 0),
        "Fz": (45, 90),
        "Pz": (45, -90),
        "C3": (-45, 0),
        "C4": (45, 0),
        "T7": (-90, 0),
        "T8": (90, 0),
    }
    angles |= {"Fp1": (-90, -72), "O2": (90, -72)}
    rows = (
        f"<Electrode><Name>{n}</Name><Theta>{t}</Theta><Phi>{p}</Phi><Radius>1</Radius></Electrode>"
        for n, (t, p) in angles.items()
    )
    (tmp_path / "a.bvef").write_text(f"<Electrodes>{''.join(rows)}</Electrodes>")
    np.testing.assert_allclose(
        *(electrode_positions(list(angles), m) for m in (str(tmp_path / "a.bvef"), None)), atol=0.002
    )


@pytest.mark.parametrize(
    ("names", "change", "words"),
    [
        (CAP_24, [-1, 1, 1], "mirrored"),
        ([f"E{n}" for n in range(1, 25)] + FIDUCIALS, [-1, 1, 1], "mirrored"),
        ([f"E{n}" for n in range(1, 25)], [1, 1, 1], "neither fiducials nor"),
        (CAP_24, [1, 1, 0], "plane"),
        ([*CAP_24[:4], "C4", "C3", *CAP_24[6:]], [1, 1, 1], "'C4', 'C3'"),
    ],
)
def test_what_would_misplace_sources_is_refused(tmp_path, true_positions, names, change, words):
    with pytest.raises(InputError, match=words):
        coregistered(tmp_path, names, true_positions[: len(names)] * change)


@pytest.mark.parametrize(
    ("cap", "name", "site"),
    [
        ("biosemi128", "A1", "Cz"),
        ("biosemi128", "A23", "Oz"),
        ("easycap-M1", "C3", "C3"),
        ("GSN-HydroCel-128", "E36", "C3"),
    ],
)
def test_mnes_caps(cap, name, site):
    names = montage_names(cap)
    found = electrode_positions(names, cap)[names.index(name)]
    assert np.linalg.norm(found - electrode_positions([site], None)[0]) < 0.02


def test_a_real_digitized_cap():
    path = str(recording("own_head/sample-ave.fif.gz"))
    found = electrode_positions(montage_names(path), path)
    assert len(found) == 60
    assert np.linalg.norm(found.mean(axis=0)[:2] - [0, -0.02]) < 0.015


def bids_ctf(folder, positions):
    """Numbered electrodes in MNE's head axes, written in BIDS's CTF system: x forward and y to the left."""
    names = [f"X{n}" for n in range(len(positions))]
    path = folder / "sub-1_electrodes.tsv"
    path.write_text(montage_text("electrodes.tsv", names, 1000 * positions[:, [1, 0, 2]] * [1, -1, 1]))
    (folder / "sub-1_coordsystem.json").write_text(json.dumps({"EEGCoordinateSystem": "CTF"}))
    return names, str(path)


@pytest.fixture(scope="module")
def digitized_cap():
    """A real cap of 128 in its head frame, and where its fiducials put it on the template."""
    montage = mne.channels.make_standard_montage("GSN-HydroCel-128")
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    return np.array([ch["loc"][:3] for ch in info["chs"]]), electrode_positions(montage.ch_names, "GSN-HydroCel-128")


@pytest.mark.parametrize("origin_mm", [(0, 0, 0), (0, 0, 37), (0, -30, 0), (15, 25, -25)])
def test_a_head_frame_whose_origin_is_not_between_the_ears(tmp_path, digitized_cap, origin_mm):
    positions, expected = digitized_cap
    found = electrode_positions(*bids_ctf(tmp_path, positions - np.array(origin_mm) / 1000))
    assert np.median(np.linalg.norm(found - expected, axis=1)) < 0.007


def test_a_poor_fit_is_warned_of_also_from_the_cache(tmp_path, digitized_cap, caplog):
    positions = digitized_cap[0][::4].copy()
    names, path = bids_ctf(tmp_path, positions)
    HeadModel.template(names, montage=path, grid=20)
    assert "poorly" not in caplog.text
    positions[::5] *= 1.22
    bids_ctf(tmp_path, positions)
    for n_warnings in (1, 2):
        HeadModel.template(names, montage=path, grid=20)
        assert caplog.text.count("fit the head poorly") == n_warnings
