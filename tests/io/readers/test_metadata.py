"""Spans marked bad, electrode positions and BIDS sidecars."""

import json
import logging
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, tostring

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from alcmv_stream import HeadModel
from alcmv_stream.engine.baselines import baseline_from_recording
from alcmv_stream.engine.session import Playback
from alcmv_stream.forward.montage import electrode_positions, montage_names
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.readers.mne_objects import header_from_info
from alcmv_stream.io.stream import StreamHeader, parse_header, write_positions
from alcmv_stream.settings import Settings
from tests.support.data import CAP_24, recording
from tests.support.recordings import load, microvolts, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:mne")


def raw_of(names=CAP_24, seconds=2, cap=None):
    info = mne.create_info(list(names), 100, "eeg")
    raw = mne.io.RawArray(microvolts(100 * seconds, len(names)).T * 1e-6, info, verbose="error")
    return raw.set_montage(cap, verbose="error")


def shifted_cap(degrees=12):
    """The 24-channel cap, turned about the ears' axis by some 2 cm."""
    given = raw_of(cap="colin27_1005").get_montage().get_positions()
    centre, turn = np.array([0, 0.01, 0.04]), Rotation.from_euler("x", degrees, degrees=True)
    locations = {name: turn.apply(at - centre) + centre for name, at in given["ch_pos"].items()}
    return mne.channels.make_dig_montage(locations, given["nasion"], given["lpa"], given["rpa"], coord_frame="head")


def displacement_mm(header, name="Cz", **settings):
    """How far the header's positions put an electrode from its standard site, in mm."""
    selection = select_channels(header, Settings(**settings))
    own, standard = (electrode_positions([name], cap)[0] for cap in (selection.points, None))
    return 1000 * (own - standard)


def test_bad_spans_are_blank_unless_rejection_is_off(caplog):
    caplog.set_level(logging.INFO)
    labels = ["BAD_move", "bad", "Bad Interval/UserDefined", "badger", "BAD boundary"]
    raw = raw_of(seconds=10).set_annotations(mne.Annotations([1, 1.5, 5, 7, 9], [1, 1, 0.5, 1, 0], labels))
    rec, samples, _, _ = load(raw)
    assert np.flatnonzero(np.isnan(samples).all(axis=1)).tolist() == [*range(100, 250), *range(500, 550)]
    assert np.isfinite(raw.get_data()).all()
    assert np.isfinite(load(raw, reject=False)[1]).all()
    select_channels(rec.header, Settings())
    assert "Honoured in 'the Raw': 2 spans marked bad (2.0 s, kept out)." in caplog.text


def test_a_source_in_a_bad_span_stays_out_of_updates_and_baselines(tmp_path, head):
    raw = raw_of(seconds=16).set_annotations(mne.Annotations([4], [6], ["BAD_movement"]))
    for x, span, size in ((40, (raw.times >= 4) & (raw.times < 10), 60e-6), (-40, raw.times >= 0, 25e-6)):
        voxel = np.linalg.norm(head.positions_mm - [x, -20, 55], axis=1).argmin()
        field = head.gain[:, voxel, 2] / np.abs(head.gain[:, voxel, 2]).max()
        raw[:, :] = raw.get_data() + size * np.outer(field, np.sin(2 * np.pi * 11 * raw.times + x) * span)
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    playback, updates = Playback(path, Settings(cy=10)), []
    for _, made in playback.batches():
        updates += made.updates()
        assert not [warning for warning in playback.warnings() if "No signal" in warning or "usable" in warning]
    assert all(update.artifact for update in updates if 4.1 < update.t < 10)
    kept = [update for update in updates if update.warm and not update.artifact and update.sources]
    assert max(update.t for update in kept) > 15
    assert all(update.sources[0].mni_mm[0] < 0 for update in kept)
    rest = baseline_from_recording(path, head, Settings())
    spread = dict(zip(rest.channels, rest.samples.std(axis=0), strict=True))
    assert len(rest.samples) <= 10 * rest.sfreq
    assert spread["C3"] > spread["C4"]


def test_a_digitized_cap_is_used_and_said_so(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    raw_of(cap=shifted_cap()).save(path := tmp_path / "a_raw.fif", verbose="error")
    assert -28 < displacement_mm(load(path)[0].header)[1] < -14
    assert "Honoured in 'a_raw.fif': its electrode positions." in caplog.text
    coarse = Settings(grid=20)
    own, given = Playback(path, coarse).engine.head, HeadModel.template(CAP_24, montage=path, grid=20)
    np.testing.assert_allclose(own.electrodes_mm, given.electrodes_mm, atol=0.01)
    standard = Playback(path, Settings(grid=20, montage="colin27_1005")).engine.head
    np.testing.assert_allclose(standard.electrodes_mm, HeadModel.template(CAP_24, grid=20).electrodes_mm)


def test_an_electrode_without_a_position_takes_its_site_and_new_labels_drop_the_positions():
    raw = raw_of(cap=shifted_cap())
    raw.info["chs"][CAP_24.index("O1")]["loc"][:3] = np.nan
    header = header_from_info(raw.info, "a")
    assert np.linalg.norm(displacement_mm(header, "O1")) < 0.01 < 14 < np.linalg.norm(displacement_mm(header))
    assert not displacement_mm(header, labels=tuple(CAP_24[::-1])).any()


@pytest.mark.parametrize(
    ("ending", "net"), [("_raw.fif", "GSN-HydroCel-128"), (".set", "GSN-HydroCel-128"), (".set", "EGI_256")]
)
def test_a_numbered_net_needs_no_flag(tmp_path, ending, net):
    pytest.importorskip("eeglabio")
    raw = raw_of(montage_names(net), cap=net)
    (raw.export if ending == ".set" else raw.save)(tmp_path / f"a{ending}", verbose="error")
    selection = select_channels(load(tmp_path / f"a{ending}")[0].header, Settings())
    own, model = (electrode_positions(raw.ch_names, cap) for cap in (selection.points, net))
    np.testing.assert_allclose(own, model, atol=1e-3)


def test_eye_channels_never_become_electrodes_and_made_up_fiducials_move_nothing(tmp_path):
    pytest.importorskip("eeglabio")
    raw = raw_of([*CAP_24, "AF9", "AF10", "F9"], cap="colin27_1005")
    raw.rename_channels({"AF9": "EOG1", "AF10": "X2", "F9": "LO1"})
    raw.export(path := tmp_path / "a.set", verbose="error")
    header = load(path)[0].header
    assert (select_channels(header, Settings()).names, select_channels(header, Settings()).points) == (
        tuple(CAP_24),
        None,
    )
    assert select_channels(header, Settings(montage=path), montage_names(str(path))).names == (*CAP_24, "X2")
    np.testing.assert_allclose(electrode_positions(CAP_24, str(path)), electrode_positions(CAP_24, None), atol=2e-3)


def in_xml(positions, fiducials=()):
    info = Element("info")
    for tag, text in (("name", "amp"), ("type", "EEG"), ("channel_count", "24"), ("nominal_srate", "250")):
        SubElement(info, tag).text = text

    def add(parent, tag, text):
        SubElement(parent, tag).text = text
        return parent[-1]

    desc = SubElement(info, "desc")
    listed = SubElement(desc, "channels")
    for name in CAP_24:
        add(add(listed, "channel", ""), "label", name)
    write_positions(StreamHeader("", 0, (), (), (), positions=positions, fiducials=fiducials), desc, list(listed), add)
    return parse_header(tostring(info, encoding="unicode"))


def test_positions_in_a_streams_header(caplog):
    header = header_from_info(raw_of(cap=shifted_cap()).info, "a")
    locations, fiducials = (1000 * np.array(part) for part in (header.positions, header.fiducials))

    def sent(locations, fiducials=()):
        return in_xml(tuple(map(tuple, locations)), tuple(map(tuple, fiducials)))

    np.testing.assert_allclose(displacement_mm(sent(locations, fiducials)), displacement_mm(header), atol=0.01)
    for placeholder in (0, -100, np.nan):
        assert select_channels(sent(np.full((24, 3), placeholder)), Settings()).points is None
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    for wrong, cause in (
        (locations * [1, 1, 0], "plane"),
        (locations * [-1, 1, 1], "mirrored"),
        (locations[::-1], "not used"),
    ):
        caplog.clear()
        assert select_channels(sent(wrong), Settings()).points is None
        assert cause in caplog.text


@pytest.mark.parametrize("unit", [1, 100, 1000])
def test_positions_are_written_in_millimetres_as_xdf_has_them(unit):
    header = header_from_info(raw_of(cap=shifted_cap()).info, "a")
    metres = [np.array(header.positions), np.array(header.fiducials)]
    written = in_xml(*(tuple(map(tuple, unit * part)) for part in metres))
    np.testing.assert_allclose(written.positions, 1000 * metres[0])
    np.testing.assert_allclose(written.fiducials, 1000 * metres[1])
    released = replace(written, positions=header.positions, fiducials=header.fiducials)  # in metres
    np.testing.assert_allclose(displacement_mm(released), displacement_mm(written), atol=0.01)


@pytest.mark.parametrize(("name", "k"), [("formats/test.vhdr", 26), ("formats/eeglab_data.set", 30)])
def test_real_files_with_idealized_positions_keep_the_standard_sites(name, k):
    selection = select_channels(open_recording(recording(name), Settings()).header, Settings())
    assert (len(selection.names), selection.points) == (k, None)


@pytest.mark.parametrize("ending", [".bvct", ".dat", ".hpts"])
def test_captrak_neuroscan_and_hpts_positions(tmp_path, ending):
    given = shifted_cap().get_positions()
    rows = [("Nasion", 78, 2, given["nasion"]), ("Left", 76, 1, given["lpa"]), ("Right", 82, 3, given["rpa"])]
    rows += [(name, 69, 0, at) for name, at in given["ch_pos"].items()]
    form = {
        ".bvct": "<CapTrakElectrode><Name>{0}</Name><X>{3}</X><Y>{4}</Y><Z>{5}</Z></CapTrakElectrode>",
        ".dat": "{0}\t{1}\t{3}\t{4}\t{5}",
        ".hpts": "{2} {3} {4} {5}",
    }[ending]
    lines = [form.format(n, code, f"cardinal {i}" if i else f"eeg {n}", *(100 * at)) for n, code, i, at in rows]
    around = {".bvct": ("<File>", "</File>"), ".dat": ("Centroid\t67\t0\t1\t4", "\t32\t1\t9\t7")}.get(ending, ("", ""))
    (tmp_path / f"a{ending}").write_text("\n".join([around[0], *lines, around[1]]))
    expected = select_channels(header_from_info(raw_of(cap=shifted_cap()).info, "a"), Settings()).points
    found = electrode_positions(CAP_24, str(tmp_path / f"a{ending}"))
    np.testing.assert_allclose(found, electrode_positions(CAP_24, expected), atol=1e-4)


@pytest.fixture
def bids(tmp_path):
    (folder := tmp_path / "sub-01" / "eeg").mkdir(parents=True)
    events = [(2, None, "left"), (3, None, "T0")]
    return write_edf(folder / "sub-01_task-a_run-1_eeg.edf", microvolts(800, 24), labels=CAP_24, events=events)


def tsv(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def test_sidecars_give_channels_positions_and_events(bids, caplog):
    caplog.set_level(logging.INFO)
    channels = [(name.upper(), "VEOG" if name == "Fp1" else "EEG", "bad" if name == "C3" else "n/a") for name in CAP_24]
    tsv(bids.parents[2] / "task-a_channels.tsv", ("name", "type", "status"), *channels)
    tsv(bids.with_name("sub-01_task-b_events.tsv"), ("onset", "trial_type"), (1, "another task"))
    rows = [(2, 2, "left"), (6, "n/a", "right"), ("n/a", 1, "lost"), (7, 0.5, "BAD_cough")]
    tsv(bids.with_name("sub-01_task-a_run-1_events.tsv"), ("onset", "duration", "trial_type"), *rows)
    given = shifted_cap().get_positions()
    tsv(
        bids.with_name("sub-01_space-CapTrak_electrodes.tsv"),
        ("name", *"xyz"),
        *((n, *at) for n, at in given["ch_pos"].items()),
    )
    fiducials = {name: given[key].tolist() for name, key in (("NAS", "nasion"), ("LPA", "lpa"), ("RPA", "rpa"))}
    about = {"EEGCoordinateSystem": "CapTrak", "AnatomicalLandmarkCoordinates": fiducials}
    bids.with_name("sub-01_space-CapTrak_coordsystem.json").write_text(json.dumps(about))
    rec = load(bids)[0]
    assert rec.markers == [(2, "left", 2), (3, "T0", 0), (6, "right", 0), (7, "BAD_cough", 0.5)]
    assert rec.bad_spans == [(7, 7.5)]
    assert set(select_channels(rec.header, Settings()).left_out) == {"Fp1", "C3"}
    (line,) = (record.message for record in caplog.records if "Honoured" in record.message)
    assert all(part in line for part in ("task-a_channels.tsv", "events.tsv", "positions", "bad channels (C3)"))
    assert -28 < displacement_mm(rec.header)[1] < -14


def test_an_empty_sidecar_is_passed_over_and_a_broken_one_is_named(bids, caplog):
    tsv(bids.with_name("sub-01_electrodes.tsv"), ("name", *"xyz"), *((name, *["n/a"] * 3) for name in CAP_24))
    assert (load(bids)[0].header.positions, caplog.text) == ((), "")
    tsv(bids.with_name("sub-01_task-a_events.tsv"), ("onset", "trial_type"), ("soon", "left"))
    assert len(load(bids)[0].markers) == 2
    assert "without sub-01_task-a_events.tsv. It has 'soon'" in caplog.text
