import mne
import numpy as np
import pybv
import pytest
from scipy.io import savemat

from alcmv_stream.errors import InputError
from alcmv_stream.io.channels import select_channels
from alcmv_stream.settings import Settings
from tests.support.data import recording
from tests.support.recordings import CAP_8, load, microvolts

VALUES = microvolts(500)


def brainvision(folder):
    events = [{"onset": 150, "description": "go", "type": "Comment"}]
    pybv.write_brainvision(
        data=VALUES.T * 1e-6, sfreq=100, ch_names=CAP_8, fname_base="a", folder_out=folder, events=events
    )
    return folder / "a.vhdr", folder / "a.eeg"


def fif(folder, bads=(), note="go"):
    raw = mne.io.RawArray(VALUES.T * 1e-6, mne.create_info(CAP_8, 100, "eeg"), first_samp=700, verbose="error")
    raw.info["bads"] = list(bads)
    raw.set_annotations(mne.Annotations([1.5], [0], [note])).save(folder / "a.fif", verbose="error")
    return folder / "a.fif", folder / "a.fif"


def eeglab(folder, inline=False):
    VALUES.astype("<f4").tofile(folder / "a.fdt")
    fields = {"nbchan": 8.0, "pnts": 500.0, "trials": 1.0, "srate": 100.0, "xmin": 0.0, "xmax": 4.99}
    fields["chanlocs"] = np.array([(name,) for name in CAP_8], [("labels", object)])
    fields["event"] = np.array([("go", 151.0)], [("type", object), ("latency", object)])
    savemat(folder / "a.set", {"EEG": fields | {"data": VALUES.T if inline else "a.fdt"}}, appendmat=False)
    return folder / "a.set", folder / "a.fdt"


def in_microvolts(rec, samples):
    return samples * {"V": 1e6, "uV": 1, "µV": 1}[rec.header.units[0]]


@pytest.mark.parametrize("write", [brainvision, fif, eeglab, lambda folder: eeglab(folder, inline=True)])
def test_samples_and_events_come_back_from_either_file(tmp_path, write, caplog, capsys):
    for path in write(tmp_path):
        rec, samples, times, gaps = load(path)
        np.testing.assert_allclose(in_microvolts(rec, samples), VALUES, atol=1e-4)
        assert (rec.header.labels, rec.header.sfreq, times[0], gaps) == (tuple(CAP_8), 100, 0, [])
        assert [marker.t for marker in rec.markers if marker.label.endswith("go")] == [pytest.approx(1.5)]
    assert "truncated" not in caplog.text
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("write", [brainvision, fif, eeglab])
@pytest.mark.parametrize("share", [0.5, 0.7013])
def test_a_truncated_file_gives_what_it_holds(tmp_path, write, share, caplog):
    path, data = write(tmp_path)
    whole = data.read_bytes()
    data.write_bytes(whole[: int(share * len(whole)) + 1])
    rec, samples, _, _ = load(path)
    assert share * 500 - 130 < len(samples) <= share * 500
    np.testing.assert_allclose(in_microvolts(rec, samples), VALUES[: len(samples)], atol=1e-4)
    assert "truncated" in caplog.text


@pytest.mark.parametrize("write", [brainvision, eeglab])
def test_missing_samples_are_named(tmp_path, write):
    path, data = write(tmp_path)
    data.unlink()
    with pytest.raises(InputError, match=rf"{data.name}.*files together"):
        load(path)


@pytest.mark.parametrize("write", [brainvision, eeglab])
def test_files_that_were_renamed_together_are_read(tmp_path, write):
    main, _ = write(tmp_path)
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("subject 1"))
    rec, samples, _, _ = load(main.with_stem("subject 1"))
    assert (len(samples), rec.markers[-1].label[-2:]) == (500, "go")


def test_brainvision_without_its_markers_is_read_with_a_warning(tmp_path, caplog):
    path, _ = brainvision(tmp_path)
    path.with_suffix(".vmrk").unlink()
    assert load(path)[0].n_samples == 500
    assert "markers" in caplog.text


def test_a_join_is_a_gap_and_bad_channels_stay_out(tmp_path):
    rec, _, times, gaps = load(fif(tmp_path, bads=["C3"], note="EDGE boundary")[0])
    assert len(gaps) == 1
    assert times[150] == pytest.approx(1.5, abs=1e-3)
    with pytest.raises(InputError, match="7 usable electrodes"):
        select_channels(rec.header, Settings())


def test_averages_are_refused():
    with pytest.raises(InputError, match="continuous"):
        load(recording("own_head/sample-ave.fif.gz"))
