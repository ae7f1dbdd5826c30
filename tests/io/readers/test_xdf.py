import gzip
from dataclasses import replace

import numpy as np
import pytest
import pyxdf

from alcmv_stream.errors import InputError
from alcmv_stream.io.channels import select_channels
from alcmv_stream.settings import Settings
from tests.support.data import recording
from tests.support.devices import DEVICES, MUSE
from tests.support.recordings import load, microvolts, write_xdf

MARKERS = (
    "<info><name>Cues</name><type>Markers</type><channel_count>1</channel_count>"
    "<nominal_srate>0</nominal_srate><channel_format>string</channel_format></info>"
)
SMARTING = DEVICES["smarting-24"]


def stream(device, n=900):
    samples = device.send(microvolts(n, len(device.columns)) * 1e-6)
    samples[:, [i for i, label in enumerate(device.labels) if label and i not in device.columns]] = 0
    return device.xml(), device.stamps(100.0, 0, n), samples.astype("f4")


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_each_amplifiers_recording_comes_back_with_its_markers(tmp_path, device, caplog):
    xml, stamps, sent = stream(device)
    path = write_xdf(tmp_path / "a.xdf", (MARKERS, [stamps[454]], ["left"]), (xml, stamps, sent))
    rec, samples, times, gaps = load(path)
    np.testing.assert_array_equal(samples, sent)
    assert (gaps, caplog.text) == ([], "")
    assert rec.markers == [(pytest.approx(times[454], abs=1 / device.sfreq), "left", 0)]
    assert select_channels(rec.header, Settings(**device.settings)).names == device.electrodes


def test_times_count_from_the_first_sample_even_in_unix_time(tmp_path):
    _, _, times, _ = load(write_xdf(tmp_path / "a.xdf", stream(MUSE)))
    np.testing.assert_allclose(times, np.arange(900) / 256, atol=1e-5)


def test_a_compressed_file_and_a_stream_without_a_rate(tmp_path):
    _, stamps, sent = stream(SMARTING)
    plain = write_xdf(tmp_path / "a.xdf", (replace(SMARTING, sfreq=0).xml(), stamps, sent))
    (tmp_path / "a.xdfz").write_bytes(gzip.compress(plain.read_bytes()))
    rec, samples, _, _ = load(tmp_path / "a.xdfz")
    assert rec.header.sfreq == 250
    np.testing.assert_array_equal(samples, sent)


def test_two_amplifiers_of_one_name_can_be_told_apart(tmp_path):
    path = write_xdf(tmp_path / "a.xdf", stream(SMARTING), stream(SMARTING, 300), (MARKERS, [1.0], ["x"]))
    with pytest.raises(InputError, match=r'--stream "Android_EEG_010001 \(2\)"'):
        load(path)
    assert load(path, stream="Android_EEG_010001 (2)")[0].n_samples == 300
    with pytest.raises(InputError, match="holds markers"):
        load(path, stream="Cues")


def test_a_clock_that_jumps_back_plays_whole():
    path = recording("formats/clock_resets.xdf")
    rec, samples, times, _ = load(path)
    markers, eeg = sorted(pyxdf.load_xdf(path)[0], key=lambda found: len(found["time_stamps"]))
    np.testing.assert_array_equal(samples, eeg["time_series"])
    assert (np.diff(times) > 0).all()
    assert [[marker.label] for marker in rec.markers] == markers["time_series"]


def test_a_real_recordings_markers_are_where_pyxdf_puts_them():
    path = recording("devices/gusbamp16_switch.xdf")
    rec, _, times, _ = load(path)
    streams = pyxdf.load_xdf(path)[0]
    (eeg,) = (found for found in streams if found["info"]["type"] == ["EEG"])
    stamps = np.concatenate([found["time_stamps"] for found in streams if found is not eeg])
    stamps = np.sort(stamps[(stamps > eeg["time_stamps"][0]) & (stamps < eeg["time_stamps"][-1])])
    inside = [marker.t for marker in rec.markers if 0 < marker.t < times[-1]]
    np.testing.assert_allclose(inside, np.interp(stamps, eeg["time_stamps"], times), atol=0.01)
