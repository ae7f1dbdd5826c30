"""`localize`, and each kind of result as its own tools open it."""

import csv
import json
import tracemalloc

import mne
import nibabel
import numpy as np
import pytest

from alcmv_stream import HeadModel, InputError, Settings
from alcmv_stream.cli.main import main
from alcmv_stream.offline.localize import localize_to_files
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24, recording
from tests.support.recordings import load, write_edf
from tests.support.signals import HAND, run, voxel_at
from validation.mne_methods import MneMethods

ENDINGS = ("jsonl", "csv", "npz", "stc", "nii.gz")


def command(*arguments):
    return main(list(map(str, arguments)))


def lines(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text("utf-8").splitlines()]


@pytest.fixture(scope="module")
def folder(head, tmp_path_factory):
    made = tmp_path_factory.mktemp("localize")
    samples = 1e6 * simulate_sources(head, [voxel_at(head, HAND)], 6, snr=3).samples
    write_edf(made / "in.edf", samples, 250, CAP_24, [(3.0, 1.0, "=1+1")])
    outs = [part for ending in ENDINGS for part in ("--out", made / f"out.{ending}")]
    assert command("localize", made / "in.edf", "--region", "-40,-20,55", *outs) == 0
    return made


def test_jsonl_has_what_the_engine_gives(head, folder):
    messages, updates = lines(folder / "out.jsonl"), run(head, 1e-6 * load(folder / "in.edf")[1])
    sources = [message for message in messages if message["topic"] == "sources"]
    assert messages[0]["topic"] == "meta"
    assert [message["seq"] for message in sources] == list(range(len(updates)))
    np.testing.assert_allclose([message["t"] for message in sources], [update.t for update in updates])
    np.testing.assert_allclose(sources[-1]["sources"][0]["moment_nam"], updates[-1].sources[0].moment_nam)
    assert [(m["t"], m["label"]) for m in messages if m["topic"] == "marker"] == [(3, "=1+1")]
    assert 6 <= [message["topic"] for message in messages].count("status") <= 8


def test_csv_and_npz_agree_with_it(folder):
    last = [message for message in lines(folder / "out.jsonl") if message["topic"] == "sources"][-1]["sources"][0]
    with (folder / "out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(rows[-5][f"{axis}_mm"]) for axis in "xyz"] == last["mni_mm"]
    assert (rows[-5]["rank"], rows[-5]["region"]) == ("1", last["region"])
    assert {row["marker"] for row in rows} == {"", "'=1+1"}
    with np.load(folder / "out.npz", allow_pickle=False) as arrays:
        assert arrays["moment_nam"][-1, 0].tolist() == last["moment_nam"]
        assert arrays["regions_power"].shape == (len(arrays["t"]), 1)


def test_mne_and_nibabel_put_the_peak_in_its_place(folder):
    estimate = mne.read_source_estimate(folder / "out-vl.stc")
    space = mne.read_source_spaces(folder / "out-src.fif", verbose="error")
    np.testing.assert_allclose(1000 * space[0]["rr"][estimate.get_peak()[0]], HAND, atol=5.1)
    for image in (nibabel.load(folder / "out.nii.gz"), estimate.mean().as_volume(space)):
        volume = image.get_fdata().squeeze()
        peak = np.unravel_index(volume.argmax(), volume.shape)
        np.testing.assert_allclose(nibabel.affines.apply_affine(image.affine, peak), HAND, atol=5.1)


def test_nothing_is_overwritten_unasked_or_left_half_written(folder, tmp_path, capsys):
    (tmp_path / "a.csv").write_text("mine")
    assert command("localize", folder / "in.edf", "--out", tmp_path / "a.csv") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert command("localize", folder / "in.edf", "--out", tmp_path / "a.csv", "--overwrite", "--baseline", 60) == 2
    assert command("localize", tmp_path / "a.csv", "--out", tmp_path / "a.csv", "--overwrite") == 2
    assert [(path.name, path.read_text("utf-8")) for path in tmp_path.iterdir()] == [("a.csv", "mine")]


def test_a_saved_baseline_equals_its_recording(folder, tmp_path):
    rest = folder / "in.edf"
    assert command("localize", rest, "--save-baseline", tmp_path / "rest.npz") == 0
    for name, baseline in (("a", rest), ("b", tmp_path / "rest.npz")):
        assert command("localize", rest, "--baseline", baseline, "--out", tmp_path / f"{name}.csv") == 0
    assert (tmp_path / "a.csv").read_text("utf-8") == (tmp_path / "b.csv").read_text("utf-8")
    with pytest.raises(InputError, match="saved for the band 4 to 40"):
        localize_to_files(
            rest, Settings(baseline=tmp_path / "rest.npz", band=(8, 13)), [tmp_path / "c.csv"], None, False
        )


def test_a_users_own_forward_model(folder, tmp_path):
    coarse = HeadModel.template(CAP_24, grid=10)
    mne.write_forward_solution(tmp_path / "own-fwd.fif", MneMethods(coarse.pick(CAP_24[::-1])).forward)
    outs = ["--out", tmp_path / "a.jsonl", "--out", tmp_path / "a.stc", "--out", tmp_path / "a.html"]
    assert command("localize", folder / "in.edf", "--forward", tmp_path / "own-fwd.fif", *outs) == 0
    meta, *messages = lines(tmp_path / "a.jsonl")
    assert (meta["space"], meta["n_voxels"]) == ("head", coarse.n_voxels)
    np.testing.assert_allclose(
        [m for m in messages if m["topic"] == "sources"][-1]["sources"][0]["mni_mm"], HAND, atol=10.1
    )


@pytest.mark.slow
def test_a_ten_times_longer_file_takes_no_more_memory(head, tmp_path):
    peaks = []
    for seconds in (30, 60, 600):  # the first loads what is loaded only once
        path = write_edf(tmp_path / f"{seconds}.edf", 1e6 * simulate_sources(head, [0], seconds).samples, 250, CAP_24)
        tracemalloc.start()
        localize_to_files(
            path, Settings(cy=25), [path.with_suffix(ending) for ending in (".jsonl", ".npz")], None, False
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 3e6  # the longer file's samples are 29 MB


# The file, its flags, the exit status, and words of what is said.
PUBLIC = [
    ("devices/dsi24_bcipy_rawdata.csv", "", 0, "electrical noise"),
    ("devices/dsi7_ssvep.xdf", "", 2, "at least 8"),
    ("devices/gusbamp16_switch.xdf", "", 0, "16 electrodes"),
    ("devices/muse.xdf", "", 2, "4 usable electrodes"),
    ("devices/neuroelectrics32_dyad_noise.xdf", "", 2, "--stream"),
    ("devices/openbci_gui_v6.txt", "", 2, "--preset openbci"),
    ("devices/openbci_gui_v6.txt", "--preset openbci", 0, "8 electrodes"),
    ("devices/smarting32_header.json", "", 2, "export it as EDF"),
    ("devices/unicorn_lsl17.xdf", "", 2, "--labels"),
    ("devices/unicorn_lsl17.xdf", "--preset unicorn", 0, "8 electrodes"),
    ("formats/biosemi_test.bdf", "", 0, "66 electrodes"),
    ("formats/clock_resets.xdf", "--labels Fp1,Fp2,C3,C4,P7,P8,O1,O2", 0, "8 electrodes"),
    ("formats/eeglab_data.set", "", 0, "electrodes"),
    ("formats/empty_streams.xdf", "", 2, "EEG"),
    ("formats/minimal.xdf", "", 2, "Hz"),
    ("formats/test.vhdr", "", 0, "electrodes"),
]


@pytest.mark.parametrize(("name", "flags", "status", "words"), PUBLIC)
@pytest.mark.slow
def test_every_public_file_is_localized_or_refused(tmp_path, capsys, name, flags, status, words):
    assert command("localize", recording(name), "--cy", 25, *flags.split(), "--out", tmp_path / "a.jsonl") == status
    assert words in capsys.readouterr().err
    assert (tmp_path / "a.jsonl").exists() == (status == 0)
    assert status or any(message.get("sources") for message in lines(tmp_path / "a.jsonl"))
