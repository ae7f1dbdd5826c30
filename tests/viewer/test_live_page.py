import asyncio
import json
import re
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import aiohttp
import numpy as np
import psutil
import pytest

from alcmv_stream import HeadModel, Settings
from alcmv_stream.io.lsl.outlet import marker_outlet
from tests.support.devices import DEVICES
from tests.support.live import Amplifier, Process, Service, free_address, unique, until, volts_for
from tests.support.pages import TAGS, assert_on_the_left, hottest, montage_with_tags
from tests.support.signals import HAND

SMARTING = DEVICES["smarting-24"]


def url_of(process):
    return until(lambda: re.search(r"http://\S+", process.stderr))[0]


def wait_for(page, word):
    page.locator("#state", has_text=word).wait_for()


@pytest.mark.slow
def test_a_left_source_is_drawn_left_and_a_stop_shows(page):
    name = unique()
    address = free_address()
    with Process("view", "--connect", address, "--view-port", 0, "--no-browser") as viewer:
        page.goto(url_of(viewer))
        wait_for(page, "Disconnected")
        with Service("--stream", name, address=address):
            wait_for(page, "Waiting")
            with Amplifier(name) as amplifier:
                page.locator("#verdict", has_text=re.compile("Left p.*central")).wait_for()
                assert_on_the_left(page)
                page.mouse.click(*hottest(page, "#brain .above"))
                (region,) = Settings(**tomllib.loads(page.locator("pre.toml").inner_text())).regions
                assert np.linalg.norm(np.subtract(region.mni_mm, HAND)) < 15

                amplifier.paused = True
                wait_for(page, "Stalled")
                assert page.locator("#veil-word").is_visible()
                assert page.locator("#sources tr").count() == 0
                amplifier.paused = False
                wait_for(page, "Live")
            wait_for(page, "Stalled")
        wait_for(page, "Disconnected")


def test_names_with_tags_are_text(page, tmp_path):
    montage, names = montage_with_tags(tmp_path, HeadModel.template(SMARTING.electrodes))
    volts = volts_for(SMARTING) * (np.array(names) != TAGS)
    cues = marker_outlet(unique())
    flags = ["--montage", montage, "--region", "<b>hand=precentral-lh", "--view", "--view-port", 0]
    with (
        Amplifier("<u>amp</u>", replace(SMARTING, labels=names), volts) as amplifier,
        Service("--stream", amplifier.name, *flags) as service,
    ):
        page.goto(url_of(service))
        page.locator("#cap-faults", has_text=f"{TAGS} flat").wait_for()
        cues.push_sample([TAGS])
        service.client.next("marker")
        assert page.locator("#stream").inner_text() == "<u>amp</u>"
        assert page.locator("body img, body b, body u").count() == 0
        assert page.title() != "ran"
        children = psutil.Process(service.child.pid).children()  # a newer Python adds its resource tracker
        (child,) = (each for each in children if "alcmv_stream.viewer.server" in each.cmdline())
        service.child.kill()
        until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.slow
def test_only_allowed_hosts_and_origins_are_served():
    game = "http://localhost:3000"

    async def visit(url):
        async with aiohttp.ClientSession() as web:
            for headers, status in (({}, 200), ({"Host": "example.org"}, 403), ({"Origin": game}, 403)):
                async with web.get(url, headers=headers) as page:
                    assert page.status == status
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await web.ws_connect(f"{url}ws", origin="http://localhost:4000")
            await (await web.ws_connect(f"{url}ws", origin=game)).close()
            async with web.ws_connect(f"{url}ws?topics=sources,map", origin="http://127.0.0.1:3000") as socket:
                return [json.loads((await socket.receive()).data) for _ in range(150)]

    flags = "--bind", free_address(), "--view", "--view-port", 0, "--allow-origin", game
    with Process("demo", *flags) as demo, ThreadPoolExecutor() as thread:  # Playwright has this thread's loop
        messages = thread.submit(asyncio.run, visit(url_of(demo).partition("#")[0])).result()
        assert demo.stderr.count("add --allow-origin http://localhost:4000") == 1
    maps = [message["t"] for message in messages if message["topic"] == "map"]
    assert {message["topic"] for message in messages} == {"sources", "map"}
    assert 0.03 < np.mean(np.diff(maps)) < 0.2
