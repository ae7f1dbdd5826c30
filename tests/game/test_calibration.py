"""Cues and calibration from a game."""

import json
import os
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from alcmv_stream import Settings, Subscriber
from alcmv_stream.decoding.model_files import load_model
from alcmv_stream.engine.session import Session
from alcmv_stream.errors import InputError
from alcmv_stream.game.calibration import CalibrationController, DecoderChoice, ModelStore
from alcmv_stream.game.rules import FALL_SECONDS, REST_SECONDS, GameState, SteeringScaler
from alcmv_stream.game.starfall import SimulatedPlayer
from alcmv_stream.io.stream import Chunk, Marker, StreamHeader
from alcmv_stream.service.demo import DEMO_CHANNELS, DEMO_SFREQ
from alcmv_stream.service.subscriber import secret_file, send_command
from tests.support.live import Amplifier, Service, free_address, until
from tests.support.recordings import load


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path


@pytest.mark.slow
def test_a_python_game_calibrates_over_zeromq_with_no_restart(home):
    address = free_address()
    labels = []
    with Amplifier() as amplifier, Subscriber(address) as game:
        with pytest.raises(InputError, match="--control"):
            game.cue("left")
        flags = "--control", "--record", home / "a.xdf", "--region", "occipital", "--lsl-out", amplifier.name + "-out"
        with Service("--stream", amplifier.name, *flags, address=address) as service:
            service.client.warm(1)
            assert json.loads(secret_file(address).read_text("utf-8")).keys() == {"v", "address", "secret"}
            assert os.name == "nt" or secret_file(address).stat().st_mode & 0o777 == 0o600
            with pytest.raises(InputError, match="start_calibration"):
                game.send("end_calibration")
            game.send("start_calibration", person="P1")
            with pytest.raises(InputError, match="0 usable trials"):
                game.send("end_calibration")
            while min((trials := game.send("calibration").trials).values()) < 3:
                labels.append(min(trials, key=trials.get))
                assert len(labels) < 30
                game.cue(labels[-1], 2)
                game.cue("a point was scored")
                time.sleep(2)
            assert game.send("end_calibration").state == "fitting"
            result = until(lambda: (reply := game.send("calibration")).state != "fitting" and reply)
            assert (result.state, result.chance, result.in_use) == ("done", pytest.approx(0.5, abs=0.15), True)
            service.client.next("meta", lambda meta: meta["settings"].get("decoder") == result.file)
            assert service.client.next("decision")["probabilities"].keys() == {"left", "right"}
            assert service.stop() == 0
    assert Path(result.file).parent == home / "alcmv-people" / "P1" / "play"
    assert set(load_model(Path(result.file)).classes) == {"left", "right"}
    assert [marker.label for marker in load(home / "a.xdf")[0].markers[::2]] == labels
    assert not secret_file(address).exists()


def test_commands_for_another_computer_are_not_sent_here():
    with pytest.raises(InputError, match="own computer"):
        send_command(free_address().replace("127.0.0.1", "127.0.0.2"), "cue", {})


def session_of(cap):
    header = StreamHeader("a", DEMO_SFREQ, tuple(cap), ("EEG",) * len(cap), ("volts",) * len(cap))
    return Session(header, Settings(grid=10, cy=25))


def calibrate(controller, session, player, follows):
    """Eight trials of each hand, at full speed."""
    controller.start()
    for label in ["left", "right", "right", "left"] * 4:
        marker = Marker(session.n_samples / DEMO_SFREQ, label, 3.0)
        controller.on_marker(marker)
        player.on_marker(marker._replace(label=label if follows else "rest"))
        for _ in range(7):
            times = (session.n_samples + np.arange(125)) / DEMO_SFREQ
            session.process(Chunk(player.volts(125, times[0]), times))
    controller.end()
    until(lambda: controller.on_tick(0) or controller.state != "fitting")
    return SimpleNamespace(**controller.progress())


@pytest.mark.slow
def test_a_decoder_at_chance_is_called_so_and_displaces_no_better_one(tmp_path):
    store = ModelStore("P1", tmp_path)
    session = session_of(DEMO_CHANNELS)
    player = SimulatedPlayer()
    controller = CalibrationController(
        SimpleNamespace(announce=lambda: None), store, [DecoderChoice(load_model(Path("hands")), None, own=False)]
    )
    controller.on_attach(session)
    good, idle = (calibrate(controller, session, player, follows) for follows in (True, False))
    assert (good.above_chance, good.in_use, idle.above_chance, idle.in_use) == (True, True, False, False)
    assert Path(idle.file).exists()
    assert [choice.path for choice in store.decoders()] == [Path(good.file)] == [controller.in_use.path]

    controller.start()
    controller.on_attach(session_of([name for name in DEMO_CHANNELS if name != "Cz"]))
    assert (controller.state, controller.in_use.own) == ("failed", False)
    assert "lacks Cz" in controller.warnings()[0]


def test_steering_at_random_catches_at_most_half():
    game = GameState(1000)
    scaler = SteeringScaler()
    rng = np.random.default_rng(0)
    for _ in range(1000):
        right = rng.uniform(0.3, 0.7)  # the luckiest kind of chance: it holds for a whole round
        for _ in range(round((REST_SECONDS + FALL_SECONDS) / 0.25)):
            game.advance(0.25, scaler.steer({"left": 1 - right, "right": right}, False).value)
    assert 0.3 < np.mean(game.results) < 0.56


def test_an_interrupted_round_comes_again():
    game = GameState(6)
    sides = []
    for step in range(10_000):
        if len(game.results) == 6:
            break
        count = len(game.results)
        side = game.side
        game.advance(0.25, 0)
        sides += [side] * (len(game.results) - count)
        if step % 40 == 39:
            game.interrupt()
    assert sorted(sides) == [-1] * 3 + [1] * 3
