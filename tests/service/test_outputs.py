import argparse
import socket

import numpy as np
import pylsl
import pytest
import pyxdf

from alcmv_stream import InputError, Settings, localize
from alcmv_stream.results import Decision, RegionSignal, Update
from alcmv_stream.service.outputs import open_outputs
from alcmv_stream.settings import ATLAS_REGIONS
from tests.support.live import PATIENCE, Amplifier, Service, cli, unique, until
from tests.support.recordings import load, write_xdf


def test_osc_addresses_are_ascii_and_stay_apart():
    parse = pytest.importorskip("pythonosc.osc_message").OscMessage
    names = ["Stirn ä/#", "左", "右", "_", "cuneus-lh"]
    regions = [RegionSignal(name, 1.0, np.zeros(1)) for name in names]
    update = Update(0.0, True, False, 1.0, [], regions=regions, decision=Decision(0.0, "a", {"a": 1.0}, False, False))
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(60)
        flags = argparse.Namespace(osc=receiver.getsockname(), lsl_out=None, lsl_signals=None)
        with open_outputs(flags, Settings(regions=["cuneus-lh"])) as outputs:
            outputs.send(update)
        heard = [parse(receiver.recv(1000)) for _ in range(7)]
    parts = [*(f"regions/{part}" for part in ("Stirn_a__", "__2", "__3", "_", "cuneus-lh")), "sure", "decision"]
    assert [message.address for message in heard] == [f"/alcmv/{part}" for part in parts]
    assert heard[5].params == [0]


@pytest.mark.parametrize(
    ("name", "settings", "advice"),
    [
        (" ", {}, "needs the name"),
        ("a", {}, "Add --region"),
        ("a", {"regions": ["atlas"], "stream": "A"}, "of its own"),
    ],
)
def test_signals_need_a_name_and_regions(name, settings, advice):
    flags = argparse.Namespace(osc=None, lsl_out=None, lsl_signals=name)
    with pytest.raises(InputError, match=advice), open_outputs(flags, Settings(**settings)):
        pass


def open_inlet(name):
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=PATIENCE)[0], recover=False)
    inlet.open_stream(PATIENCE)
    return inlet


@pytest.mark.slow
def test_the_atlas_reaches_pylsl_mne_lsl_and_a_recording_through_a_loss(tmp_path):
    mne_lsl = pytest.importorskip("mne_lsl.stream")
    name = unique("sources")
    with Amplifier() as amplifier, Service("--region", "atlas", "--lsl-signals", name) as service:
        meta = service.client.next("meta")
        inlet = open_inlet(name)
        xml = inlet.info(PATIENCE).as_xml()
        stream = mne_lsl.StreamLSL(120, name=name).connect(timeout=PATIENCE)
        service.client.warm()
        amplifier.paused = True
        n_before = amplifier.sent
        until(lambda: amplifier.sent > n_before + 50)
        amplifier.paused = False
        service.client.next("status", lambda status: status["dropped_samples"])
        last = service.client.warm(100)[-1]["t"]
        until(lambda: stream.get_data()[1][-1] > last)
        mne_values, mne_stamps = stream.get_data()
        assert (stream.ch_names, stream.info["sfreq"]) == (list(ATLAS_REGIONS), meta["sfreq"])
        stream.disconnect()
        samples, stamps = map(np.array, inlet.pull_chunk(1, 100_000))
        inlet.close_stream()
        amplifier.close()  # and our own stream is all that is left to attach to
        service.client.next("status", state="stalled")
        assert "Not EEG" in cli("streams").stdout
        service.client.take(100)
        assert {status["stream"] for status in service.client.of("status")} <= {"", amplifier.name}

    # A client that only counts samples has the right time, also after the loss.
    np.testing.assert_allclose(
        stamps, stamps[0] + np.arange(len(stamps)) / meta["sfreq"], rtol=0, atol=0.5 / meta["sfreq"]
    )
    assert (~samples.any(axis=1)).sum() >= 45
    message = next(each for each in service.client.of("regions") if each["t"] == last)
    sent = np.array([region["moment_nam"] for region in message["regions"]], np.float32)
    write_xdf(tmp_path / "a.xdf", (xml, stamps, samples))
    recorded = pyxdf.load_xdf(tmp_path / "a.xdf", synchronize_clocks=False)[0][0]
    for values, times in (
        (samples.T, stamps),
        (mne_values, mne_stamps),
        (recorded["time_series"].T, recorded["time_stamps"]),
    ):
        end = np.abs(times - last).argmin() + 1
        np.testing.assert_array_equal(values[:, end - meta["cy"] : end], sent)
    with pytest.raises(InputError, match="looks like EEG"):
        load(tmp_path / "a.xdf")


@pytest.mark.slow
def test_a_trigger_goes_everywhere_and_its_recording_gives_it_again(tmp_path):
    parse = pytest.importorskip("pythonosc.osc_message").OscMessage
    config = tmp_path / "trigger.toml"
    config.write_text('band = [8, 13]\nregions = ["hand=-40,-20,55"]\n[trigger]\nlead = 0.08\ninterval = 0.4\n')
    recording = tmp_path / "a.xdf"
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(PATIENCE)
        flags = "--config", config, "--record", recording, "--osc", receiver.getsockname()[1]
        with Service(*flags) as service:
            inlet = open_inlet("alcmv-triggers")
            with Amplifier():
                while (heard := parse(receiver.recv(1000))).address != "/alcmv/trigger":
                    pass
                sent = [service.client.next("trigger") for _ in range(6)]
                markers = [inlet.pull_sample(PATIENCE) for _ in sent]
                service.client.warm(40)
                n_dropped = service.client.next("status")["dropped_samples"]
                inlet.close_stream()
                assert service.stop() == 0
    assert heard.params[:2] == ["hand", 0]
    assert heard.params[2] <= 0.1
    assert markers == [(["trigger"], trigger["t"]) for trigger in sent]
    assert not service.client.of("marker")
    streams = {stream["info"]["type"][0]: stream for stream in pyxdf.load_xdf(recording, dejitter_timestamps=False)[0]}
    times = [trigger["t"] for trigger in sent]
    np.testing.assert_allclose(streams["Markers"]["time_stamps"][:6], times, rtol=0, atol=1e-6)
    if n_dropped:
        pytest.skip("the service skipped samples to catch up, which its recording still holds")
    again = localize(recording).to_data_frame("triggers").t.to_numpy() + streams["EEG"]["time_stamps"][0]
    assert np.abs(again - np.c_[times]).min(axis=1).max() < 1e-4  # it also has those that were too late to send
