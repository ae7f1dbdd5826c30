"""The example subscribers, the game, and the LSL and OSC outputs."""

import os
import re
import shutil
import socket
import sys

import numpy as np
import pylsl
import pytest
from matplotlib.image import imread
from pythonosc.osc_message import OscMessage

from alcmv_stream.game.rules import FALL_SECONDS, REST_SECONDS, GameState
from tests.support.data import ROOT
from tests.support.live import Amplifier, Process, Service, cli, free_address, unique, until
from tests.support.recordings import load

EXAMPLES = ROOT / "scripts" / "subscribers"


@pytest.mark.parametrize(
    "command", [[sys.executable, EXAMPLES / "plain.py"], ["node", EXAMPLES / "plain.mjs"]], ids=["python", "node"]
)
@pytest.mark.slow
def test_a_minimal_subscriber(command):
    if command[0] == "node" and not (shutil.which("node") and (EXAMPLES / "node_modules").exists()):
        pytest.skip("needs Node, and `npm install` in scripts/subscribers")
    address = free_address()
    with (
        Process(address, command=command) as client,
        Amplifier() as amplifier,
        Service("--stream", amplifier.name, address=address),
    ):
        until(lambda: "precentral-lh -40" in client.stdout)


@pytest.mark.slow
def test_values_go_out_over_lsl_and_osc(tmp_path):
    name = unique("values")
    config = tmp_path / "power.toml"  # whose value is the region's power
    shipped = (ROOT / "configs" / "alpha-feedback.toml").read_text(encoding="utf-8")
    config.write_text(shipped.replace('measure = "envelope"', 'measure = "power"'), encoding="utf-8")
    with socket.socket(type=socket.SOCK_DGRAM) as udp, Amplifier() as amplifier:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(60)
        with Service(
            "--stream", amplifier.name, "--config", config, "--lsl-out", name, "--osc", udp.getsockname()[1]
        ) as service:
            inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=60)[0], recover=False)
            assert inlet.info(10).get_channel_labels() == ["power:occipital", "value", "threshold", "reward"]
            inlet.open_stream(10)
            feedback = service.client.next("feedback", reward=True)
            stamp = 0
            values = None
            while stamp < feedback["t"]:
                values, stamp = inlet.pull_sample(30)
            first = {message.address: message.params for message in (OscMessage(udp.recv(999)) for _ in range(2))}
            del inlet
    assert stamp == feedback["t"]
    assert values == pytest.approx([feedback["value"], feedback["value"], feedback["threshold"], 1], rel=1e-6)
    assert first["/alcmv/regions/occipital"] == [first["/alcmv/feedback"][0]]


@pytest.mark.parametrize(("skill", "caught"), [(1, 10), (0, 0), (-1, 0)])
def test_only_steering_the_right_way_catches_stars(skill, caught):
    world = GameState()
    sides = []
    for _ in range(round(10 * (REST_SECONDS + FALL_SECONDS) / 0.125)):
        world.advance(0.125, skill * world.side)
        sides.append(world.side)
    assert (sum(world.results), len(world.results), sum(sides)) == (caught, 10, 0)


def play(*arguments):
    command = [sys.executable, ROOT / "scripts" / "play.py"]
    headless = os.environ | {"SDL_VIDEODRIVER": "dummy"}
    with Process(
        "--simulate", "--autopilot", "--connect", free_address(), *arguments, command=command, env=headless
    ) as game:
        assert game.child.wait(200) == 0
        return game.stdout


@pytest.mark.slow
def test_the_game_is_played_by_a_simulated_person(tmp_path):
    assert play("--rounds", 2, "--screenshot", tmp_path / "frame.png") == "Caught 2 of 2 stars.\n"
    red, green, blue = imread(tmp_path / "frame.png")[100:450, :, :3].transpose(2, 0, 1)
    assert np.count_nonzero((red > 0.95) & (green > 0.75) & (blue < 0.45)) > 500  # the star


@pytest.mark.slow
def test_the_arrow_keys_choose_what_the_simulated_person_imagines(page):
    command = [sys.executable, ROOT / "scripts" / "play.py"]
    with Process("--simulate", "--no-browser", "--connect", free_address(), command=command) as game:
        page.goto(until(lambda: re.search(r"The game is at (\S+)\n", game.stderr))[1])
        page.get_by_text("Hold the left or right arrow key").wait_for()
        page.evaluate("""import("./client.js").then(({ Client }) => { window.spy = new Client({ topics: [] }); })""")
        page.wait_for_function("() => window.spy.latest('frame')?.star")
        for key, reached in (("ArrowLeft", "< -0.55"), ("ArrowRight", "> 0.55")):
            page.keyboard.down(key)
            page.wait_for_function(f"() => window.spy.latest('frame')?.boat {reached}")
            page.keyboard.up(key)
        page.keyboard.press("Escape")
        assert game.wait() == 0
        assert game.stdout.startswith("Caught")


@pytest.mark.slow
def test_record_train_and_play(tmp_path):
    record = tmp_path / "a.xdf"
    model = tmp_path / "model.npz"
    play("--cues", "--rounds", 10, "--", "--record", record)
    assert sum(marker.label in ("left", "right") for marker in load(record)[0].markers) >= 9
    trained = cli("train", record, "--classes", "left,right", "--out", model)
    assert float(trained.stdout.split()[1]) > 85
    assert play("--rounds", 2, "--", "--decoder", model) == "Caught 2 of 2 stars.\n"
