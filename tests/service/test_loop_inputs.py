"""Ordinary streams that would give a wrong answer with no word."""

from dataclasses import replace

import numpy as np
import pylsl
import pytest

from tests.support.devices import DEVICES, Device
from tests.support.live import Amplifier, Process, Service, cli, error, free_address, unique, until, volts_for
from tests.support.recordings import write_edf
from tests.support.signals import BACK

SMARTING = DEVICES["smarting-24"]


class CountingDevice(Device):
    """Sends int16 counts of 0.1 µV, a trigger once a second, and stamps from a counter that runs 3 % fast."""

    def info(self, name=None, source_id=""):
        info = pylsl.StreamInfo(name, "EEG", 25, self.sfreq, "int16", source_id)
        channels = info.desc().append_child("channels")
        for label in (*self.labels, "TRG"):
            channel = channels.append_child("channel").append_child_value("label", label)
            channel.append_child_value("unit", "microvolts").append_child_value("scaling_factor", "0.1")
        return info

    def send(self, volts, first=0):
        return np.c_[np.rint(volts * 1e7), 7 * ((first + np.arange(len(volts))) % 250 < 3)].astype(np.int16)

    def stamps(self, start, first, n):
        return start + 1.03 * (first + np.arange(n)) / self.sfreq


def warns_of(status, words):
    return words in " ".join(status["warnings"])


def amplitude(status):
    return np.median([electrode["rms_uv"] for electrode in status["electrodes"]])


@pytest.mark.slow
def test_it_waits_for_its_own_amplifier_and_judges_its_unit_again():
    name = unique()
    theirs = volts_for(SMARTING, BACK)
    with Amplifier(name, source_id="ours") as ours, Service("--stream", name) as service:
        client = service.client
        client.warm(1)
        before = amplitude(client.next("status"))
        with Amplifier(name, volts=theirs, source_id="theirs"):
            for _ in range(4):
                client.next("status")
            ours.close()
            client.next("status", state="stalled")
        with Amplifier(name, volts=theirs, source_id="theirs"):
            client.next("status", lambda m: warns_of(m, "another person's amplifier"), state="stalled")
            with Amplifier(name, replace(SMARTING, per_volt=1.0), source_id="ours"):
                client.next("status", lambda m: warns_of(m, "look like V"), state="running")
                assert error(client.warm()) < 15
                status = client.next("status")
    assert amplitude(status) == pytest.approx(before, rel=0.6)
    assert not warns_of(status, "another person's")


@pytest.mark.slow
def test_counts_triggers_a_drifting_clock_and_a_frozen_packet():
    levels = pylsl.StreamOutlet(pylsl.StreamInfo(unique(), "Markers", 1, 100, "float32", unique()))
    with (
        Amplifier(device=CountingDevice(**vars(SMARTING))) as amplifier,
        Service("--stream", amplifier.name) as service,
    ):
        client = service.client
        good = amplifier.volts
        client.next("status", lambda m: warns_of(m, "drift"), state="running")
        until(levels.have_consumers)
        levels.push_chunk(np.repeat([0, 3, 0, 12, 0], 10)[:, None].astype("f4"))
        client.next("marker", label="12")
        trigger = client.next("marker", label="7")
        updates = client.warm()
        status = client.next("status")
        amplifier.volts = good[:10]
        client.next("status", lambda m: warns_of(m, "again and again"))
        client.next("sources", sources=[])
        amplifier.volts = good
        client.next("status", lambda m: m["gaps"] > status["gaps"] and m["dropped_samples"] > 250)
    assert [m["label"] for m in client.of("marker") if m["label"] != "7"] == ["3", "12"]
    assert abs(trigger["t"] - updates[0]["t"]) < 3
    assert 0 <= np.median([m["t_sent"] - m["t"] for m in updates]) < 0.3
    assert amplitude(status) == pytest.approx(1e6 * good.std(), rel=0.7)


@pytest.mark.slow
def test_reversed_labels_are_named_by_streams_and_by_run():
    with Amplifier(volts=volts_for(SMARTING)[:, ::-1]) as amplifier, Service("--stream", amplifier.name) as service:
        assert "reverse order" in cli("streams", "--stream", amplifier.name).stdout
        service.client.next("status", lambda m: warns_of(m, "reverse order"))
        assert not any(source["significant"] for m in service.client.warm() for source in m["sources"])
        assert service.stderr.count("warning: The samples do not fit the cap") == 1


@pytest.mark.slow
def test_a_replayed_trigger_is_one_marker(tmp_path):
    line = 5.0 * (np.arange(3000) % 125 == 60)
    values = np.c_[1e6 * volts_for(SMARTING), line]
    name = unique()
    path = write_edf(tmp_path / "a.edf", values, 250, [*SMARTING.electrodes, "Trigger"])
    with Process("replay", path, "--name", name, "--loop"), Service("--stream", name) as service:
        times = [service.client.next("marker")["t"] for _ in range(12)]
    assert np.diff(sorted(times)).min() > 0.4


@pytest.mark.slow
def test_an_interrupted_demo_leaves_no_line_of_liblsl():
    with Process("demo", "--bind", free_address()) as demo:
        until(lambda: " mm" in demo.stdout)
        assert demo.stop() == 0
        assert "ERR|" not in demo.stderr
