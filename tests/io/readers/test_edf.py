import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.errors import InputError
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.stream import Marker
from alcmv_stream.settings import Settings
from tests.support.data import recording
from tests.support.recordings import CAP_8, load, microvolts, write_edf

VALUES = microvolts(500)


@pytest.fixture(scope="module", params=[".edf", ".bdf"])
def made(request, tmp_path_factory):
    return write_edf(tmp_path_factory.mktemp("edf") / f"a{request.param}", VALUES, events=[(1.5, 0.5, "Größe")])


def test_samples_and_events_come_back(made):
    rec, samples, times, gaps = load(made)
    np.testing.assert_allclose(samples, VALUES, atol=1e-9)
    np.testing.assert_allclose(times, np.arange(500) / 100)
    assert (rec.header.labels, rec.header.units) == (tuple(CAP_8), ("uV",) * 8)
    assert (rec.markers, gaps) == ([Marker(1.5, "Größe", 0.5)], [])


@given(st.integers(0, 499), st.integers(1, 500))
def test_any_span_can_be_read(made, start, n):
    found = open_recording(made, Settings()).read(start, min(start + n, 500))
    np.testing.assert_allclose(found, VALUES[start : start + n], atol=1e-9)


@pytest.mark.parametrize("name", ["eegmmidb/S001R03.edf", "formats/biosemi_test.bdf"])
def test_real_files_read_as_in_mne(name):
    rec, samples, _, _ = load(recording(name))
    raw = mne.io.read_raw(recording(name), verbose="error")
    np.testing.assert_allclose(samples[:, :64], raw.get_data()[:64].T * 1e6, atol=1e-6)
    if len(raw.annotations):
        expected = zip(raw.annotations.onset, raw.annotations.description, strict=True)
    else:
        events = mne.find_events(raw, mask=0xFFFF, verbose="error")
        expected = ((at / raw.info["sfreq"], str(code)) for at, _, code in events)
    assert [marker[:2] for marker in rec.markers] == list(expected)


def test_a_truncated_file_gives_its_whole_records(made, tmp_path, caplog):
    data, cut = made.read_bytes(), tmp_path / made.name
    record = (len(data) - 2560) // 5
    for size in range(0, len(data), 211):
        cut.write_bytes(data[:size])
        caplog.clear()
        if size < 2560 + record:
            with pytest.raises(InputError, match=r"again|completed"):
                load(cut)
        else:
            np.testing.assert_allclose(load(cut)[1], VALUES[: (size - 2560) // record * 100], atol=1e-9)
            assert "truncated" in caplog.text


@pytest.mark.parametrize("count", [b"-1", b"0 ", b"2 "])
def test_a_count_that_a_crash_left_behind_loses_nothing(made, tmp_path, count):
    data = made.read_bytes()
    (tmp_path / made.name).write_bytes(data[:236] + count + data[238:])
    assert load(tmp_path / made.name)[0].n_samples == 500


def test_an_interruption_is_a_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf", VALUES)
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    path.write_bytes(data.replace(b"+3\x14\x14", b"+7\x14\x14").replace(b"+4\x14\x14", b"+8\x14\x14"))
    _, _, times, gaps = load(path)
    assert (times[300], gaps) == (7, [pytest.approx(4)])


def test_channels_at_other_rates_are_left_out_and_a_trigger_gives_markers(tmp_path, caplog):
    trigger = np.repeat([0.0, 7, 0, 0, 9], 100)
    more = [("ECG", 400, np.zeros(2000)), ("Trigger", 100, trigger)]
    rec, samples, _, _ = load(write_edf(tmp_path / "a.edf", VALUES, more=more))
    np.testing.assert_allclose(samples[:, :8], VALUES, atol=1e-9)
    assert (rec.header.sfreq, rec.markers) == (100, [Marker(1, "7"), Marker(4, "9")])
    assert "'ECG'" in caplog.text


def test_a_corrected_rate_moves_the_events_with_their_samples(made):
    rec, _, times, _ = load(made, sfreq=200)
    assert rec.markers[0].t == pytest.approx(times[150])


@pytest.mark.parametrize("record", [1, None], ids=["short records", "one record"])
def test_ten_times_the_length_takes_no_more_memory(tmp_path, record):
    peaks = []
    for seconds in (40, 400):
        path = write_edf(tmp_path / f"{seconds}.edf", microvolts(1000 * seconds), 1000, record=record or seconds)
        tracemalloc.start()
        count = sum(len(chunk.times) for chunk in open_recording(path, Settings()).chunks())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert count == 1000 * seconds
    assert peaks[1] < 1.1 * peaks[0]


def with_notes(path, notes, patient="X X X X"):
    """An EDF+D of five records of one second, each with these bytes as its annotations."""
    data = bytearray(write_edf(path, VALUES, events=[(t, None, "-" * 60) for t in range(5)]).read_bytes())
    data[8:88] = patient.encode().ljust(80)
    data[192:197] = b"EDF+D"
    record_bytes = (len(data) - 2560) // 5
    for record, note in enumerate(notes):
        start = 2560 + record * record_bytes
        data[start + 1600 : start + record_bytes] = note.encode().ljust(record_bytes - 1600, b"\0")
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("between", ["", "\0"])
def test_events_keep_their_onsets_without_the_zero_byte_that_nihon_kohden_leaves_out(tmp_path, between):
    tals = [
        ["+0.000000\x14\x14", "+0.600000\x14tone\x14"],
        ["+1.000000\x14\x14"],
        ["+2.000000\x14\x14", "+2.100000\x150.5\x14a\x14b\x14", "+2.900000\x14+1\x14"],
        ["+3\x14\x14+5\x14"],  # a label that looks like an onset, in a record's first TAL
        ["+4.000000\x14\x14"],
    ]
    rec = load(with_notes(tmp_path / "a.edf", map(between.join, tals)))[0]
    assert rec.markers == [(0.6, "tone", 0), (2.1, "a", 0.5), (2.1, "b", 0.5), (2.9, "+1", 0), (3, "+5", 0)]


def test_the_subject_is_the_patient_field_without_its_placeholders(tmp_path):
    assert load(with_notes(tmp_path / "a.edf", []))[0].header.subject == ""
    assert load(with_notes(tmp_path / "b.edf", [], "P17 F X X"))[0].header.subject == "P17 F"
