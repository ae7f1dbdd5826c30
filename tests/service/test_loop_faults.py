"""The live service through stalls, lost streams, clock jumps and a full disk."""

import os
import signal
import sys
import time
from dataclasses import replace

import numpy as np
import pylsl
import pytest

from tests.support.devices import DEVICES
from tests.support.live import Amplifier, Service, cli, error, free_address, unique, volts_for
from tests.support.signals import BACK

SMARTING = DEVICES["smarting-24"]
ALWAYS = '[[regions]]\nname = "precentral-lh"\n[feedback]\nprotocol = "threshold"\nthreshold = 1e-6\n'


def assert_increasing(client):
    assert (np.diff([message["t"] for message in client.of("sources")]) > 0).all()


def test_a_stall_withdraws_the_reward_and_the_service_carries_on(tmp_path):
    (tmp_path / "always.toml").write_text(ALWAYS)
    with Amplifier() as amplifier, Service("--stream", amplifier.name, "--config", tmp_path / "always.toml") as service:
        client = service.client
        client.next("feedback", reward=True)
        amplifier.paused = True
        client.next("status", state="stalled")
        assert client.of("feedback")[-1]["reward"] is False
        assert cli("listen", "--health", "--connect", service.address).stdout == "stalled\n"
        amplifier.paused = False
        status = client.next("status", state="running")
        assert not client.next("sources")["warm"]
        assert error(client.warm()) < 10
    assert status["gaps"] >= 1
    assert status["dropped_samples"] > 150
    assert_increasing(client)


@pytest.mark.slow
def test_the_outlet_returns_with_another_rate_and_cap():
    name = unique()
    other = DEVICES["dsi-24"]
    with Service("--stream", name) as service:
        client = service.client
        with Amplifier(name):
            assert client.next("meta")["sfreq"] == 250
            client.next("status", state="running")
        client.next("status", state="stalled")
        with Amplifier(name, DEVICES["unicorn"]):
            client.next("status", lambda m: "--labels" in " ".join(m["warnings"]), state="stalled")
        with Amplifier(name, other, volts_for(other, BACK)):
            assert client.next("meta", sfreq=300)["channels"] == list(other.electrodes)
            client.next("status", state="running")
            assert error(client.warm(), BACK) < 10


@pytest.mark.slow
def test_it_never_moves_to_another_persons_amplifier():
    with Amplifier() as ours, Service() as service:
        service.client.next("status", state="running")
        with Amplifier():
            for _ in range(4):
                service.client.next("status")
            ours.close()
            service.client.next("status", state="stalled")
            assert [service.client.next("status")["state"] for _ in range(4)] == ["stalled"] * 4


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("seconds", [2, 10])
@pytest.mark.slow
def test_after_a_suspension_it_returns_to_the_present(seconds):
    with Amplifier() as amplifier, Service("--stream", amplifier.name) as service:
        client = service.client
        client.warm(1)
        service.child.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        woken = pylsl.local_clock()
        service.child.send_signal(signal.SIGCONT)
        status = client.next("status", lambda m: m["dropped_samples"] > 100 * seconds)
        assert error(client.warm()) < 10
    assert status["dropped_samples"] == pytest.approx(250 * seconds, abs=250)
    old = [m for m in client.of("sources") if m["t_sent"] > woken and m["t"] < woken - 0.5]
    assert len(old) <= 2  # the update that was under way


@pytest.mark.slow
def test_jumps_of_the_clock_leave_the_times_on_ours():
    with Amplifier(device=replace(SMARTING, epoch=1.7e9)) as amplifier, Service("--stream", amplifier.name) as service:
        client = service.client
        client.warm(1)
        for n, shift in enumerate((-500, 3000), 1):
            amplifier.shift = shift
            status = client.next("status", lambda m, n=n: m["gaps"] >= n)
        assert error(client.warm()) < 10
    assert "not on the LSL clock" in " ".join(status["warnings"])
    assert status["dropped_samples"] < 500
    assert max(abs(m["t_sent"] - m["t"]) for m in client.of("sources")) < 2
    assert_increasing(client)


@pytest.mark.parametrize("burst", [250, 500])
@pytest.mark.slow
def test_an_amplifier_that_always_sends_long_blocks_is_neither_stalled_nor_skipped(burst):
    with Amplifier(device=replace(SMARTING, burst=burst)) as amplifier, Service("--stream", amplifier.name) as service:
        service.client.warm(200)
        statuses = [service.client.next("status") for _ in range(5)]
    assert {(status["state"], status["gaps"]) for status in statuses} == {("running", statuses[0]["gaps"])}


def test_a_rate_that_is_not_the_declared_one_is_named():
    with (
        Amplifier(device=replace(SMARTING, sfreq=200), rate=110) as amplifier,
        Service("--stream", amplifier.name) as service,
    ):
        status = service.client.next("status", lambda m: m["warnings"] and m["state"] == "running")
        assert "200 Hz" in service.stderr
    assert status["measured_sfreq"] == pytest.approx(110, abs=5)
    assert f"200 Hz, but it delivers {status['measured_sfreq']:.0f} Hz" in status["warnings"][0]
    assert status["gaps"] == 0


def test_a_bad_electrode_is_reported_and_taken_back():
    with Amplifier() as amplifier, Service("--stream", amplifier.name) as service:
        client = service.client
        good = amplifier.volts
        client.next("status", state="running")
        amplifier.volts = good * (np.arange(24) != 1)
        assert "Fp2" not in client.next("meta", lambda m: len(m["channels"]) == 23)["channels"]
        # In the block in which it dies, it can look stuck at the edge of its range.
        client.next("status", lambda m: m["electrodes"][1]["state"] == "flat", bad_channels=["Fp2"])
        amplifier.volts = good
        client.next("status", bad_channels=[])


def test_a_port_in_use():
    with Service() as service:
        service.client.next("status")
        done = cli("run", "--bind", service.address)
    assert (done.returncode, "already in use" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_a_missing_liblsl(tmp_path):
    (tmp_path / "liblsl.so").write_text("not a library")
    done = cli("run", "--bind", free_address(), env=os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")})
    assert (done.returncode, "Install liblsl" in done.stderr, "Traceback" in done.stderr) == (1, True, False)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
@pytest.mark.slow
def test_a_full_disk_ends_the_recording_but_not_the_feedback(tmp_path):
    import resource

    with Amplifier() as amplifier, Service("--stream", amplifier.name, "--record", tmp_path / "a.xdf") as service:
        service.client.next("status", state="running")
        resource.prlimit(service.child.pid, resource.RLIMIT_FSIZE, (60_000, 60_000))
        service.client.next("status", lambda m: "Recording to" in " ".join(m["warnings"]), state="running")
        assert error(service.client.warm()) < 10
        assert service.stop() == 0
