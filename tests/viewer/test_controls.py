"""An operator at the live view, with a real recording for an amplifier."""

import json
import re

import numpy as np
import pytest
import pyxdf

from alcmv_stream import localize
from alcmv_stream.engine.config import load_settings
from tests.support.data import CAP_24, recording
from tests.support.live import Process, Service, unique, until
from tests.support.pages import hottest
from tests.support.sockets import WebSocket

pytestmark = pytest.mark.slow


def peak_hz(page, canvas, colour):
    """Where a spectrum of this colour is highest above 5 Hz, read from its pixels. None until it is drawn."""
    return page.locator(canvas).evaluate(
        """(canvas, colour) => {
            const { width, height } = canvas;
            const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
            for (let at = 0; at < width * height; at++) {
                const hz = (70 * ((at % width) - 38)) / (width - 46);
                if (hz > 5 && colour.every((value, i) => Math.abs(data[4 * at + i] - value) < 8)) return hz;
            }
        }""",
        colour,
    )


def both_spectra_keep_their_alpha_peak(page):
    """On four looks, a second apart. The first spectrum that is drawn rests on too few samples to have it."""
    spectra = {".eeg-spectrum": [252, 193, 61], ".eeg-region-spectrum": [47, 199, 155]}
    for _ in range(4):
        page.wait_for_timeout(1000)
        if not all(peak_hz(page, canvas, colour) == pytest.approx(10.5, abs=1) for canvas, colour in spectra.items()):
            return False
    return True


def test_an_operator_sees_the_eeg_and_steers_while_others_only_watch(page, tmp_path):
    name = unique()
    flags = "--stream", name, "--pick", ",".join(CAP_24), "--view", "--view-port", 0, "--no-browser"
    with (
        Process("replay", recording("eegmmidb/S004R02.edf"), "--name", name, "--loop"),
        Service(*flags, cwd=tmp_path) as service,
    ):
        url = until(lambda: re.search(r"http://\S+", service.stderr))[0]
        address = url.partition("#")[0]
        eeg_sockets = []
        page.on("websocket", lambda socket: "topics=eeg" in socket.url and eeg_sockets.append(socket))
        service.client.warm(1)
        page.goto(url)
        page.locator("#verdict.finding").wait_for()
        page.fill("#record-name", "rest")
        page.click("#record")
        page.locator("#recording", has_text="rest.xdf").wait_for()

        page.fill("#band-high", "200")
        page.click("text=Set band")
        page.locator("#reply.refused", has_text="Hz").wait_for()
        assert page.input_value("#band-high") == "40"
        page.select_option("#band-name", label="Alpha")
        service.client.next("meta", lambda meta: meta["settings"]["band"] == [8, 13])
        page.locator("#about", has_text="8–13 Hz").wait_for()

        page.mouse.click(*hottest(page, "#brain .behind"))
        (region,) = service.client.next("meta", lambda meta: meta["settings"]["regions"])["settings"]["regions"]
        assert region["mni_mm"][1] < -50  # closed eyes
        assert service.client.next("regions")["regions"][0]["name"] == region["name"]

        assert not eeg_sockets
        with WebSocket(f"{address}ws?topics=eeg,status") as onlooker:
            page.locator(".electrode[data-name=O1]").click()
            page.locator(".eeg-spectra", has_text="µV RMS").wait_for()
            until(lambda: both_spectra_keep_their_alpha_peak(page))
            assert "secret" in onlooker.ask("stop_recording")["error"]
            assert {message["topic"] for message in onlooker.messages} <= {"status", "reply"}
        page.click("#tabs >> text=Brain")
        until(lambda: page.wait_for_timeout(20) or all(socket.is_closed() for socket in eeg_sockets))

        page.fill("#baseline-seconds", "2,5")
        page.click("text=Take baseline")
        page.locator("#baseline-state", has_text="Baseline in use").wait_for()
        with page.expect_download() as download:
            page.click("#save-settings")
        download.value.save_as(tmp_path / "saved.toml")
        saved = load_settings(tmp_path / "saved.toml", {})
        assert (saved.band, saved.baseline, saved.regions[0].name) == ((8, 13), 2.5, region["name"])
        page.click("#drop-baseline")
        page.click("#added button")
        service.client.next("meta", lambda meta: not meta["settings"]["regions"])
        page.click("text=Stop recording")
        page.locator("#record", has_text="Start recording").wait_for()

        page.goto(address)
        page.locator("#read-only").wait_for()
        assert not page.locator("#record").is_visible()
        assert "eeg" not in {message["topic"] for message in service.client.messages}  # which subscribes to all
        assert service.stop() == 0

    markers, eeg = pyxdf.load_xdf(tmp_path / "rest.xdf", dejitter_timestamps=False)[0]
    notes = [json.loads(label[9:]) for (label,) in markers["time_series"] if label.startswith("settings/")]
    assert [next(iter(note)) for note in notes] == ["band", "add_region", "baseline", "baseline", "drop_region"]
    assert np.diff(eeg["time_stamps"]).max() < 1.5 / 160
    summary = repr(localize(tmp_path / "rest.xdf", pick=CAP_24))
    assert "changed during this recording 5 times" in summary
