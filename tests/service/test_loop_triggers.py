"""Phase triggers and the stream of signals, in a running service."""

from dataclasses import replace

import numpy as np
import pylsl
import pytest
import pyxdf

from tests.support.devices import DEVICES
from tests.support.live import Amplifier, Service, unique, until

SMARTING = DEVICES["smarting-24"]
SETTINGS = 'band = "alpha"\nregions = ["-40,-20,55,20"]\n[trigger]\nlead = 0.05\ninterval = 0.2\nmax_sd = 90\n'


def open_inlet(name):
    inlet = pylsl.StreamInlet(until(lambda: pylsl.resolve_byprop("name", name, timeout=1))[0], recover=False)
    inlet.open_stream(60)
    return inlet


@pytest.mark.slow
def test_only_triggers_that_are_in_time_leave_and_status_says_why_others_do_not(tmp_path):
    (tmp_path / "a.toml").write_text(SETTINGS)
    name = unique("signals")
    with Service("--config", "a.toml", "--lsl-signals", name, "--record", "a.xdf", cwd=tmp_path) as service:
        client = service.client
        markers = open_inlet(f"{name}-triggers")
        with Amplifier(source_id="amp") as amplifier:
            for _ in range(5):
                client.next("trigger")
            assert np.ptp(open_inlet(name).pull_chunk(60, 50)[0]) > 0

        # With the amplifier gone, our own stream is the only regular one in reach.
        stalled = client.next("status", state="stalled")
        assert stalled["trigger"]["state"] == "stalled"
        since = client.position
        assert [client.next("status")["state"] for _ in range(3)] == ["stalled"] * 3
        assert not client.of("trigger", since)

        with Amplifier(amplifier.name, replace(SMARTING, burst=125), source_id="amp"):
            late = client.next("status", lambda status: status["trigger"]["state"] == "late")
        assert "smaller chunks" in late["trigger"]["reason"]
        assert late["trigger"]["late"] > 0
        last = client.next("status", state="stalled")
        stamps = markers.pull_chunk(0.5, 10_000)[1]
        del markers
        assert service.stop() == 0
        assert "Triggers are being dropped" in service.stderr

    sent = [i for i, message in enumerate(client.messages) if message["topic"] == "trigger"]
    times = [client.messages[i]["t"] for i in sent]
    assert all(client.messages[i]["t"] > client.messages[i - 1]["t_sent"] for i in sent)  # after its `sources`
    assert last["trigger"]["fired"] == len(sent)
    assert list(stamps) == times
    assert not client.of("marker")
    assert {meta["stream"] for meta in client.of("meta")} == {amplifier.name}
    recorded = pyxdf.load_xdf(tmp_path / "a.xdf", dejitter_timestamps=False, synchronize_clocks=False)[0][0]
    assert recorded["time_stamps"].tolist() == times
