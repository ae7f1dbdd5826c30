"""`alcmv-stream play`, as its player and as a game developer meet it. SCREENSHOTS names a folder for pictures."""

import functools
import http.server
import os
import re
import threading
from pathlib import Path

import pytest

from alcmv_stream.cli.main import main
from tests.support.live import Amplifier, Process, free_address, until
from tests.support.recordings import load
from tests.support.sockets import WebSocket


def play(folder, *flags):
    env = os.environ | {"HOME": str(folder), "USERPROFILE": str(folder)}
    return Process("play", "--bind", free_address(), "--view-port", 0, "--no-browser", *flags, env=env)


def url_of(game):
    def found():
        assert game.child.poll() is None
        return re.search(r"The game is at (\S+)\n", game.stderr)

    return until(found)[1]


def see(page, words, picture=None):
    page.get_by_text(words).locator("visible=true").first.wait_for(timeout=150_000)
    if picture and (folder := os.environ.get("SCREENSHOTS")):
        page.screenshot(path=Path(folder) / f"{picture}.png")


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


@pytest.mark.slow
def test_from_cap_to_game_to_ones_own_decoder_and_again(page, tmp_path):
    person = "<b>../Zoë"
    record = tmp_path / "a.xdf"
    with play(tmp_path, "--demo", "--person", person, "--rounds", 4, "--trials", 5, "--record", record) as game:
        page.goto(url_of(game))
        see(page, "All 24 electrodes are good", "menu")
        see(page, f"“{person}”, with the built-in decoder")
        page.locator("#cap .electrode[data-name=C3]").click()
        page.locator("#eeg[data-state=live]").wait_for()
        page.wait_for_function("() => document.querySelector('#eeg [aria-label=Electrode]').value === 'C3'")
        see(page, "µV RMS", "eeg")
        press(page, "Play")
        page.wait_for_timeout(11_500)
        see(page, "Stop (Esc)", "play")
        see(page, "You caught", "score")
        assert page.locator("#score").inner_text() in ("You caught 3 of 4 stars", "You caught 4 of 4 stars")

        press(page, "Back")
        press(page, "Calibrate")
        see(page, "There are 10 cues", "explain")
        press(page, "Start")
        press(page, "Finish now")
        see(page, "0 usable trials", "too-few")
        page.wait_for_timeout(10_000)
        page.reload()
        page.wait_for_timeout(3500)
        see(page, "Cancel", "cues")
        see(page, "than chance", "result")
        assert 50 <= int(page.locator("#chance").inner_text()[:-2]) < 65  # the commoner hand's share of windows
        assert int(page.locator("#accuracy").inner_text()[:-2]) > 70
        press(page, "Back")
        see(page, "your own decoder")
        press(page, "Quit")
        assert game.wait() == 0
        see(page, "The game has ended", "ended")
        assert not re.search("ERR|error", game.stderr)
    (kept,) = (tmp_path / "alcmv-people").glob("*/play/*")
    cues = [marker.label for marker in load(record)[0].markers]
    assert min(cues.count("left"), cues.count("right")) >= 7

    with play(tmp_path, "--demo", "--person", person) as game:
        page.goto(url_of(game))
        see(page, f"your own decoder ({kept.name})", "own")
        press(page, "Use the built-in decoder")
        see(page, "with the built-in decoder")


@pytest.mark.slow
def test_the_page_says_what_is_missing_and_a_stall_stops_the_game(page, tmp_path):
    (store := tmp_path / "alcmv-people" / "player" / "play").mkdir(parents=True)
    (store / "decoder-damaged.npz").write_text("x")
    with play(tmp_path, "--stream", name := tmp_path.name) as game:
        page.goto(url_of(game).partition("#")[0])
        see(page, "lacks the secret", "no-secret")
        page.goto(url_of(game))
        see(page, "Waiting for the amplifier", "waiting")
        assert page.get_by_role("button", name="Play", exact=True).is_disabled()
        with Amplifier(name) as amplifier:
            page.set_viewport_size({"width": 420, "height": 800})
            see(page, "electrodes are good", "narrow")
            assert page.evaluate("document.documentElement.scrollWidth") <= 420
            page.evaluate(
                """import("./client.js").then(({ Client }) => { window.spy = new Client({ topics: [] }); })"""
            )
            press(page, "Play")
            page.wait_for_function("() => window.spy.latest('frame')?.star")
            amplifier.paused = True
            page.wait_for_function("() => window.spy.latest('frame')?.trouble.includes('stalled')")
            see(page, "Stop (Esc)", "stalled")
            assert page.evaluate("[spy.latest('frame').star, spy.latest('frame').stars]") == [0, 0]
            page.keyboard.press("Escape")
            see(page, "The EEG has stopped")
        assert "decoder-damaged.npz" in game.stderr
        assert not (tmp_path / ".alcmv-stream").exists()
        assert game.stop() == 0
    (recording,) = store.glob("eeg-*.xdf")
    assert [marker.label for marker in load(recording)[0].markers][1] == "rest"


@pytest.mark.slow
def test_the_guide_for_a_browser_game(page, tmp_path):
    assert main(["client", "javascript", str(tmp_path / "my-game")]) == 0
    files = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "my-game")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), files) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        origin = f"http://localhost:{site.server_port}"
        with play(tmp_path, "--demo", "--control", "--allow-origin", origin) as game:
            port = re.search(r":(\d+)/", url_of(game))[1]
            page.goto(f"{origin}/alcmv-example.html?port={port}")
            page.locator("#decision", has_text=re.compile("left|right|Unsure")).wait_for()
            press(page, "Cue the left hand")
            see(page, "The secret is missing")
            page.goto(page.url + re.search(r"game with (#secret=\S+)", game.stderr)[1])
            for hand, test in (("left", "< -0.3"), ("right", "> 0.3")):
                until(lambda hand=hand, test=test: steered(page, hand, test), hand)
            see(page, "Imagine squeezing your right hand", "example")
        site.shutdown()


def steered(page, hand, test):
    press(page, f"Cue the {hand} hand")
    page.wait_for_timeout(500)
    return page.evaluate(f"document.getElementById('ball').valueAsNumber {test}")


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--trials", "2"], "at least 3"), (["--demo", "--pick", "C3"], "Leave out --pick"), (["--person", " "], "empty")],
)
def test_a_mistake_is_refused_at_the_start(flags, words, capsys):
    assert main(["play", *flags]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
def test_a_cap_that_misses_the_motor_area_is_explained_and_ends_nothing(tmp_path):
    with Amplifier() as amplifier:
        flags = "--stream", amplifier.name, "--no-record", "--pick", "Fp1,Fp2,F7,F8,O1,O2,P7,P8,POz,AFz"
        with play(tmp_path, *flags) as game:
            address, secret = url_of(game).split("play.html#")
            with WebSocket(f"{address}ws?topics=status&{secret}") as page:
                assert "motor area" in " ".join(page.next("status", state="running")["warnings"])
                assert all("motor area" in page.ask(command)["error"] for command in ("play", "calibrate"))
                assert "no command 'cue'" in page.ask("cue", label="left")["error"]
            assert game.stop() == 0
    assert not list(tmp_path.rglob("*.xdf"))
