import functools
import sys

import mne
import numpy as np
import pytest

from alcmv_stream.errors import InputError
from alcmv_stream.forward.montage import electrode_positions
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.formats import RECORDING_FORMATS, open_recording
from alcmv_stream.io.readers.mne_formats import MNE_READERS
from alcmv_stream.io.units import volts_per
from alcmv_stream.settings import Settings
from tests.support import formats
from tests.support.formats import NAMES, VALUES
from tests.support.recordings import load, write_edf


def by_mne(folder, ending, notes=("go",)):
    raw = mne.io.RawArray(VALUES.T * 1e-6, mne.create_info(NAMES, formats.RATE, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(1.5, 0, notes))
    if ending == ".set":
        pytest.importorskip("eeglabio")
    (raw.save if ".fif" in ending else raw.export)(folder / f"a{ending}", verbose="error")
    return folder / f"a{ending}"


WRITERS = {  # and the label of the event
    "neuroscan 16": (formats.neuroscan, "7"),
    "neuroscan 32": (functools.partial(formats.neuroscan, width=4), "7"),
    "neuroscan 16, miscounted": (functools.partial(formats.neuroscan, stated=formats.N // 2), "7"),
    "neuroscan 32, uncounted": (functools.partial(formats.neuroscan, width=4, stated=0), "7"),
    "ant": (formats.ant, None),
    "egi raw": (formats.egi_raw, "DIN1"),
    "egi mff": (formats.egi_mff, "DIN1"),
    "curry": (formats.curry, "go"),
    "nihon kohden": (formats.nihon_kohden, None),
    "persyst": (formats.persyst, "go"),
    "nicolet": (formats.nicolet, None),
    "bci2000": (formats.bci2000, "7"),
    "neuroelectrics": (formats.neuroelectrics, "7"),
    "blackrock": (formats.blackrock, None),
    "fieldtrip": (formats.fieldtrip, None),
    "matlab 7.3": (formats.matlab_73, "go"),
    "eeglab": (functools.partial(by_mne, ending=".set"), "go"),
    "brainvision": (functools.partial(by_mne, ending=".vhdr"), "Comment/go"),
    "fif": (functools.partial(by_mne, ending=".fif.gz"), "go"),
}


@pytest.mark.parametrize("capitals", [False, True], ids=["", "in capitals"])
@pytest.mark.parametrize("kind", WRITERS)
def test_samples_names_and_events_come_back(tmp_path, kind, capitals, caplog, capsys):
    write, event = WRITERS[kind]
    path = write(tmp_path)
    if capitals:
        for file in list(tmp_path.iterdir()):
            file.rename(file.with_name(file.name.upper()))
        path = path.with_name(path.name.upper())
    capsys.readouterr()
    rec, samples, _, gaps = load(path)
    size = volts_per(rec.header.units[0]) or 1e-6
    np.testing.assert_allclose(samples[:, :9] * size * 1e6, VALUES, atol=0.06)
    np.testing.assert_array_equal(rec.read(3, 8), samples[3:8])
    assert (rec.header.sfreq, gaps) == (formats.RATE, [])
    assert [marker[:2] for marker in rec.markers] == ([(pytest.approx(1.5), event)] if event else [])
    if not kind.startswith("egi"):
        assert select_channels(rec.header, Settings()).names == tuple(NAMES)
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []
    assert capsys.readouterr().out == ""


def test_every_format_has_its_reader():
    assert set(MNE_READERS) == {kind.name for kind in RECORDING_FORMATS if not kind.reader}


def test_eximia_has_its_own_cap_and_rate(tmp_path):
    np.random.default_rng(0).integers(-99, 99, (1450, 64), "i2").tofile(tmp_path / "a.nxe")
    rec = load(tmp_path / "a.nxe")[0]
    assert (len(select_channels(rec.header, Settings()).names), rec.header.sfreq, rec.markers) == (
        60,
        1450,
        [],
    )


def test_an_egi_folder_brings_its_net_and_opens_by_any_file_in_it(tmp_path):
    selection = select_channels(load(formats.egi_mff(tmp_path) / "signal1.bin")[0].header, Settings())
    own, model = (electrode_positions(selection.names[:32], cap) for cap in (selection.points, "GSN-HydroCel-32"))
    assert np.median(np.linalg.norm(own - model, axis=1)) < 0.008  # two models of one net


def test_neuroscans_screen_layout_is_no_cap_and_a_long_name_is_not_bad(tmp_path):
    names = [*NAMES[:-1], "FCC3h"]
    selection = select_channels(load(formats.neuroscan(tmp_path, names=names))[0].header, Settings())
    assert (selection.names, selection.points) == (tuple(names), None)


def test_currys_axes_do_not_turn_a_numbered_cap_around(tmp_path):
    sites = mne.channels.make_standard_montage("biosemi32").ch_names
    info = mne.create_info(sites, 100, "eeg").set_montage("colin27_1005")
    places = np.array([channel["loc"][:3] for channel in info["chs"]]) * [-1e3, -1e3, 1e3]
    path = formats.curry(tmp_path, places, [str(i + 1) for i in range(32)])
    selection = select_channels(load(path)[0].header, Settings())
    apart = electrode_positions(selection.names, selection.points) - electrode_positions(sites, None)
    assert np.linalg.norm(apart, axis=1).max() < 0.008


@pytest.mark.parametrize(
    ("kind", "module"),
    [("ant", "antio"), ("egi mff", "mffpy"), ("curry", "curryreader"), ("matlab 7.3", "pymatreader")],
)
def test_a_missing_reader_names_the_extra(tmp_path, monkeypatch, kind, module):
    path = WRITERS[kind][0](tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"{module}.*alcmv-stream\[formats\]"):
        load(path)


def test_a_whole_file_is_never_to_be_copied_again(tmp_path):
    import edfio

    (tmp_path / "b.mff").mkdir()
    (tmp_path / "b.mff" / "info.xml").write_text("<fileInfo/>")
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "W")]).write(tmp_path / "stages.edf")
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw(by_mne(tmp_path, ".fif"), verbose="error"), verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    other = write_edf(tmp_path / "a.edf", VALUES[:, :8]).read_bytes()
    expected = {"b.mff": "EGI MFF.*export it", "stages.edf": "annotations", "a-epo.fif": "not a continuous"}
    expected[formats.fieldtrip(tmp_path, trials=2).name] = "not a continuous"
    for ending in (".xdf", ".gdf", ".set", ".cnt", ".raw", ".lay", ".eeg", ".dat", ".mat", ".fif", ".vhdr", ".xyz"):
        (tmp_path / f"other{len(expected)}{ending}").write_bytes(other)
        expected[f"other{len(expected)}{ending}"] = "other"
    for name, words in expected.items():
        with pytest.raises(InputError, match=words) as refusal:
            open_recording(tmp_path / name, Settings())
        assert "copy" not in str(refusal.value).lower()


@pytest.mark.parametrize("write", [formats.neuroscan, formats.ant])
def test_a_cut_file_that_needs_its_end_is_called_so(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="truncated"):
        load(path)


@pytest.mark.parametrize(
    ("place", "length", "cut"), [(0, 1, False), (601, 1, False), (590, 99, False), (1900, 1, True)]
)
def test_only_markers_far_past_the_end_mean_that_brainvision_samples_are_missing(tmp_path, caplog, place, length, cut):
    path = by_mne(tmp_path, ".vhdr")
    with path.with_suffix(".vmrk").open("a", encoding="utf-8") as markers:
        markers.write(f"Mk9=Marker,Impedance,{place},{length},0\n")
    assert load(path)[0].n_samples == formats.N
    assert ("truncated" in caplog.text) == cut
