"""The live service with a sound stream, through real LSL and ZeroMQ."""

import json
import signal
import sys
from contextlib import ExitStack

import numpy as np
import pylsl
import pytest
from scipy.signal.windows import tukey

from alcmv_stream.forward import template
from alcmv_stream.io.lsl.outlet import marker_outlet
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24, recording
from tests.support.devices import DEVICES
from tests.support.live import Amplifier, Client, Process, Service, cli, error, free_address, unique, until, volts_for
from tests.support.recordings import load
from tests.support.signals import BACK, FRONT, HAND

SMARTING = DEVICES["smarting-24"]


def test_a_dipole_in_another_head_reaches_a_plain_client(head):
    place = np.array([-43.3, -18.1, 51.7])
    other = template.mismatched_lead_field(SMARTING.electrodes, np.vstack([place, head.positions_mm[::6]]))
    name = unique()
    markers = marker_outlet(unique("cues"))
    with Service("--stream", name, "--region", "precentral-lh") as service:
        client = service.client
        assert "No stream found" in client.next("status", lambda m: m["warnings"], state="waiting")["warnings"][0]
        with Amplifier(name, volts=simulate_sources(other, [0], 12).samples):
            meta = client.next("meta")
            client.next("status", state="running")
            updates = client.warm(600)  # once round the signal, wherever the service joined it
            until(markers.have_consumers)
            markers.push_sample(["<left> ü"], stamp := pylsl.local_clock())
            assert client.next("marker", label="<left> ü")["t"] == pytest.approx(stamp, abs=0.005)
            with Client(service.address) as late:
                assert late.next("meta")["channels"] == list(SMARTING.electrodes)
            status = client.next("status", lambda m: m["measured_sfreq"])
            assert service.stop() == 0
    assert error(updates, place) < 15
    assert (meta["sfreq"], meta["n_voxels"], meta["method"], meta["space"]) == (250, head.n_voxels, "alcmv", "mni")
    assert all(len(update["sources"][0]["moment_nam"]) == 5 and update["t_sent"] > update["t"] for update in updates)
    assert np.diff([m["seq"] for m in client.of("sources")]).tolist() == [1] * (len(client.of("sources")) - 1)
    if not status["dropped_samples"]:  # a loaded machine may have held the service up
        np.testing.assert_allclose(np.diff([m["t"] for m in client.of("regions")][:150]), 0.02, atol=1e-6)
    assert (status["bad_channels"], status["warnings"]) == ([], [])
    assert status["measured_sfreq"] == pytest.approx(250, rel=0.1)
    assert not client.of("map")


@pytest.mark.slow
def test_eyes_closed_alpha_replayed_is_localized_at_the_back():
    path = recording("eegmmidb/S001R02.edf")
    name = unique()
    address = free_address()
    with (
        Service("--stream", name, "--band", 8, 13, "--pick", ",".join(CAP_24), address=address) as service,
        Process("listen", "--json", "--connect", address) as listener,
    ):
        service.client.next("status", lambda m: m["warnings"])
        with Process("replay", path, "--name", name, "--speed", 6, "--loop") as replay:
            service.client.warm(2500)
            service.client.next("marker", label="T0")
            assert replay.stop() == listener.stop() == 0
        heard = [json.loads(line) for line in listener.stdout.splitlines()]
    back = [m["sources"][0]["mni_mm"][1] < -55 for m in heard if m["topic"] == "sources" and m["warm"]]
    assert len(back) > 2000
    assert np.mean(back) >= 0.9


@pytest.mark.slow
def test_the_eeg_is_chosen_among_outlets_with_one_source_id():
    motion = pylsl.StreamOutlet(pylsl.StreamInfo("motion", "Accelerometer", 9, 100, "float32", "one"))
    cues = pylsl.StreamOutlet(pylsl.StreamInfo("cues", "Markers", 1, 0, "int32", "one"))
    with Amplifier(source_id="one") as amplifier, Service() as service:
        assert service.client.next("meta")["stream"] == amplifier.name
        until(cues.have_consumers)
        cues.push_sample([7])
        assert service.client.next("marker")["label"] == "7"
        listing = cli("streams").stdout
        assert listing.count("Not EEG") == 2
        assert listing.count(" good ") == 24
        assert cli("listen", "--health", "--connect", service.address).returncode == 0
    del motion


def test_two_amplifiers_are_not_guessed_between():
    with Amplifier("first"), Amplifier("second"):
        done = cli("run", "--bind", free_address())
    assert done.returncode == 2
    assert '--stream "first" or --stream "second"' in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("how", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
@pytest.mark.slow
def test_a_recording_keeps_what_came(tmp_path, how):
    path = tmp_path / "a.xdf"
    markers = marker_outlet(unique("cues"))
    with Amplifier() as amplifier, Service("--stream", amplifier.name, "--record", path, "--band", 8, 13) as service:
        until(markers.have_consumers)
        service.client.next("sources")
        markers.push_sample(["go"])
        service.client.warm(50)
        service.client.take()
        first, *_, last = (message["t"] for message in service.client.of("sources"))
        assert service.stop(how) == (0 if how == signal.SIGINT else -how)
    opened, samples, times, gaps = load(path)
    assert times[-1] > last - first - (0 if how == signal.SIGINT else 1)
    sent = SMARTING.send(amplifier.volts).astype(np.float32)
    start = int(np.flatnonzero((sent == samples[0]).all(axis=1))[0])
    np.testing.assert_array_equal(samples, sent[(start + np.arange(len(samples))) % len(sent)])
    assert ([marker.label for marker in opened.markers], gaps) == (["go"], [])
    again = cli("run", "--record", path, "--bind", free_address())
    assert (again.returncode, "already exists" in again.stderr, len(load(path)[1])) == (2, True, len(samples))


@pytest.mark.slow
def test_a_baseline_from_the_stream_is_saved_and_reused(tmp_path):
    saved = tmp_path / "rest.npz"
    loop = volts_for(SMARTING, seconds=1) * tukey(250, 0.2)[:, None]  # seamless, and the same in every window
    with Amplifier(volts=loop) as amplifier:
        with Service("--stream", amplifier.name, "--baseline", 3, "--save-baseline", saved) as service:
            service.client.next("status", lambda m: "baseline" in " ".join(m["warnings"]))
            assert service.client.warm(1)[0]["sources"][0]["significant"]
            until(saved.exists)
        with Service("--stream", amplifier.name, "--baseline", saved) as service:
            assert np.mean([update["sources"][0]["significant"] for update in service.client.warm()]) < 0.5


@pytest.mark.slow
def test_four_services_share_one_new_cache(tmp_path, monkeypatch):
    places = [HAND, BACK, FRONT, (40, -20, 55)]
    with ExitStack() as stack:
        amplifiers = [stack.enter_context(Amplifier(volts=volts_for(SMARTING, place))) for place in places]
        monkeypatch.setenv("ALCMV_STREAM_CACHE", str(tmp_path))
        services = [stack.enter_context(Service("--stream", amplifier.name)) for amplifier in amplifiers]
        for service, place in zip(services, places, strict=True):
            assert error(service.client.warm(), place) < 10
        assert [service.stop() for service in services] == [0] * 4
        assert not any("damaged" in service.stderr for service in services)
    assert [path.suffix for path in tmp_path.iterdir() if path.suffix != ".lock"] == [".npz"]
