"""The template head, a user's own, and the cache that keeps them."""

import os
import subprocess
import sys

import mne
import numpy as np
import pytest

from alcmv_stream import HeadModel, InputError
from alcmv_stream._utils import storage
from alcmv_stream.forward import bem, template
from alcmv_stream.forward.montage import electrode_positions
from tests.support.data import CAP_24
from tests.support.signals import voxel_at


def test_the_grid_is_grey_matter_with_the_right_names(head):
    assert 5000 < head.n_voxels < 7500
    assert head.positions_mm.shape == (head.n_voxels, 3)
    places = {(-40, -15, 55): "precentral-lh", (10, -85, 5): "pericalcarine-rh", (-55, -20, 0): "superiortemporal-lh"}
    assert {place: head.regions[voxel_at(head, place)] for place in places} == places
    sides = np.array([name.endswith("-lh") for name in head.regions])
    assert (sides == (head.positions_mm[:, 0] < 0))[np.abs(head.positions_mm[:, 0]) > 5].all()


@pytest.mark.parametrize("name", ["C3", "C4", "O1", "Fz", "T8"])
def test_a_dipole_under_an_electrode_shows_most_there(head, name):
    electrode = head.electrodes_mm[head.channels.index(name)]
    voxel = voxel_at(head, electrode)
    outward = electrode - head.positions_mm[voxel]
    pattern = head.gain[:, voxel] @ outward / np.linalg.norm(outward)
    assert head.channels[pattern.argmax()] == name
    assert 20 < pattern.max() < 1000  # V per A·m: 10 nA·m gives a few microvolts


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_lead_field_is_mnes(head):
    solution = bem.solve_bem(subdivisions=(3, 4, 4))
    positions = head.positions_mm[::40] / 1000
    info = mne.create_info(CAP_24, 250, "eeg")
    info.set_montage(
        mne.channels.make_dig_montage(
            dict(zip(CAP_24, electrode_positions(CAP_24, None), strict=True)), coord_frame="head"
        )
    )
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": positions}, verbose="error")
    own = HeadModel.from_forward(mne.make_forward_solution(info, None, space, solution, verbose="error"))
    theirs = own.gain - own.gain.mean(axis=0)
    placed = electrode_positions(CAP_24, None)

    def errors(conductor):
        gain = conductor.lead_field(placed, own.positions_mm / 1000)[0]
        return np.linalg.norm(gain - theirs, axis=(0, 2)) / np.linalg.norm(theirs, axis=(0, 2))

    assert errors(bem.conductor_from_solution(solution)).max() < 0.01
    assert np.median(errors(template.shipped_conductor())) < 0.005  # it is stored at a lower rank


@pytest.mark.parametrize(
    ("channels", "given", "words"),
    [
        (CAP_24[:4], {}, "8 to 512 electrodes"),
        ([*CAP_24, "Cz"], {}, "came again"),
        ([*CAP_24, "Czz"], {}, "Did you mean 'Cz'"),
        ("Cz,Pz", {}, "list of electrode names"),
        (CAP_24, {"grid": 0.1}, "grid must be"),
        (CAP_24, {"montage": "biosemi65"}, "Did you mean 'biosemi64'"),
    ],
)
def test_mistakes_are_named(channels, given, words):
    with pytest.raises(InputError, match=words):
        HeadModel.template(channels, **given)


def test_a_cached_head_needs_no_mne(head):
    code = f"import sys; from alcmv_stream import Engine, HeadModel; Engine(HeadModel.template({CAP_24}), 250)"
    code += "; sys.exit('mne' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:500], lambda data: data[:400] + b"\1" + data[401:]]
)
def test_a_damaged_cache_is_made_again(tmp_path, monkeypatch, caplog, damage):
    monkeypatch.setenv("ALCMV_STREAM_CACHE", str(tmp_path))
    storage.cached_arrays("a", 1, lambda: {"x": np.zeros(100)})
    assert storage.cached_arrays("a", 1, pytest.fail)["x"].sum() == 0
    (path,) = tmp_path.glob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    assert storage.cached_arrays("a", 1, lambda: {"x": np.ones(100)})["x"].sum() == 100
    assert "damaged" in caplog.text


def test_a_home_that_cannot_be_written_to(tmp_path):
    (tmp_path / "home").write_text("a file, so that even root can make no folder in it")
    code = f"from alcmv_stream import HeadModel; print(HeadModel.template({CAP_24}, grid=15).n_voxels)"
    env = os.environ | {"ALCMV_STREAM_CACHE": str(tmp_path / "home" / "cache")}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert int(done.stdout) > 100
    assert "Set ALCMV_STREAM_CACHE" in done.stderr
