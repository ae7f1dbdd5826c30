import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import pyxdf

from alcmv_stream.errors import InputError
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.recorder import XdfRecorder
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader
from alcmv_stream.settings import Settings
from tests.support.data import ROOT
from tests.support.recordings import CAP_8, load, microvolts

HEADER = StreamHeader("Amp <&>", 100.0, ("",) * 8, ("EEG",) * 8, ("",) * 8)
SETTINGS = Settings(labels=CAP_8, unit="uV", band=(8, 13))
VALUES = microvolts(300)
STAMPS = 1000 + np.arange(300) / 100 + np.repeat([0, 0, 2], 100)
STORED = ROOT / "tests" / "fixtures" / "recording-v1.xdf"


def record(path):
    recorder = XdfRecorder(path, SETTINGS)
    for start in range(0, 300, 20):
        recorder.begin(HEADER)
        recorder.write(Chunk(VALUES[start : start + 20], STAMPS[start : start + 20]))
    recorder.mark(Marker(1001.5, "Größe <b>"))
    recorder.close()
    return path


def in_child(code, path):
    """A process that holds a `recorder` on `path`, and can `send(i)` its ith chunk of ten samples."""
    start = (
        "import sys, pathlib; from tests.io.test_recorder import *\n"
        "recorder = XdfRecorder(pathlib.Path(sys.argv[1]), SETTINGS); recorder.begin(HEADER)\n"
        "send = lambda i: recorder.write(Chunk(VALUES[:10] + i, 1000 + (10 * i + np.arange(10)) / 100))\n"
    )
    return subprocess.Popen([sys.executable, "-c", start + code, path], cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_pyxdf_finds_samples_stamps_markers_and_settings(tmp_path, caplog):
    markers, eeg = pyxdf.load_xdf(record(tmp_path / "a.xdf"), dejitter_timestamps=False)[0]
    np.testing.assert_array_equal(eeg["time_series"], VALUES)
    np.testing.assert_array_equal(eeg["time_stamps"], STAMPS)
    assert (markers["time_series"], markers["time_stamps"].tolist()) == ([["Größe <b>"]], [1001.5])
    assert Settings(**json.loads(eeg["info"]["desc"][0]["alcmv_stream"][0]["settings"][0])) == SETTINGS
    assert eeg["footer"]["info"]["sample_count"] == ["300"]
    assert not caplog.text


@pytest.mark.parametrize("stored", [False, True], ids=["new", "version 1"])
def test_a_recording_opens_without_flags(tmp_path, stored, caplog):
    rec, samples, times, gaps = load(STORED if stored else record(tmp_path / "a.xdf"))
    assert samples[0, :3].tolist() == [14.0, 5.4, 0.4]
    np.testing.assert_allclose(times, STAMPS - 1000, atol=1e-9)
    assert (gaps, rec.markers) == ([pytest.approx(2)], [(pytest.approx(1.5), "Größe <b>", 0)])
    assert (select_channels(rec.header, Settings()).names, rec.header.units[0]) == (tuple(CAP_8), "uV")
    assert not caplog.text


def test_a_newer_version_is_refused(tmp_path):
    (tmp_path / "a.xdf").write_bytes(STORED.read_bytes().replace(b"<version>1<", b"<version>2<"))
    with pytest.raises(InputError, match="newer alcmv-stream"):
        load(tmp_path / "a.xdf")


@pytest.mark.slow
def test_a_recording_cut_at_any_byte_gives_a_true_beginning(tmp_path, caplog):
    path, written = tmp_path / "a.xdf", []
    recorder = XdfRecorder(path, SETTINGS)
    recorder.begin(HEADER)
    for start in (0, 2, 4):
        size = path.stat().st_size
        recorder.write(Chunk(VALUES[start : start + 2], STAMPS[start : start + 2]))
        while path.stat().st_size == size:
            time.sleep(0.01)
        written.append(path.stat().st_size)
    recorder.close()
    data, counts = path.read_bytes(), []
    for size in [*range(0, written[0] - 250, 37), *range(written[0] - 250, len(data))]:
        path.write_bytes(data[:size])
        caplog.clear()
        try:
            samples = load(path)[1]
        except InputError:
            samples = VALUES[:0]
        np.testing.assert_array_equal(samples, VALUES[: len(samples)])
        assert len(samples) >= 2 * sum(size >= end for end in written)
        assert "truncated" in caplog.text or not len(samples)
        counts.append(len(samples))
    assert set(counts) == {0, 2, 4, 6}


def test_a_killed_process_leaves_what_it_had_recorded(tmp_path, caplog):
    path = tmp_path / "a.xdf"
    with in_child("for i in range(30): send(i)\nprint(flush=True); time.sleep(200)", path) as child:
        child.stdout.readline()
        while path.stat().st_size < 300 * 8 * 9 + 2000:
            time.sleep(0.05)
        child.kill()
    np.testing.assert_array_equal(load(path)[1], np.vstack([VALUES[:10] + i for i in range(30)]))
    assert "truncated" in caplog.text


def test_a_full_disk_stops_the_recording_and_keeps_its_beginning(tmp_path):
    pytest.importorskip("resource")
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "send(0)\n"
        "while pathlib.Path(sys.argv[1]).stat().st_size < 2000: time.sleep(0.01)\n"
        "for i in range(1, 100): send(i)\n"
        "recorder.close(); print(recorder.warning)"
    )
    with in_child(code, tmp_path / "a.xdf") as child:
        assert "has stopped" in child.communicate()[0]
    assert child.returncode == 0
    np.testing.assert_array_equal(load(tmp_path / "a.xdf")[1][:10], VALUES[:10])


def test_another_rate_or_cap_goes_into_the_same_file(tmp_path, caplog):
    recorder = XdfRecorder(tmp_path / "a.xdf", SETTINGS)
    recorder.begin(HEADER)
    recorder.write(Chunk(VALUES[:100], STAMPS[:100]))
    recorder.begin(replace(HEADER, sfreq=200.0))
    recorder.write(Chunk(VALUES, 1010 + np.arange(300) / 200))
    recorder.close()
    assert load(tmp_path / "a.xdf")[0].header.sfreq == 200
    assert '--stream "Amp <&>"' in caplog.text
    np.testing.assert_array_equal(load(tmp_path / "a.xdf", stream="Amp <&>")[1], VALUES[:100])


def test_nothing_is_overwritten_and_nothing_empty_is_left(tmp_path):
    (tmp_path / "a.xdf").write_text("precious")
    for name, cause in {"a.xdf": "already exists", "b.edf": "such as b.xdf", "no/c.xdf": "folder"}.items():
        with pytest.raises(InputError, match=cause):
            XdfRecorder(tmp_path / name, SETTINGS)
    XdfRecorder(tmp_path / "d.xdf", SETTINGS).close()
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["precious"]
