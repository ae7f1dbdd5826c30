"""The examples of docs/guides/game.md, cut from the page and run against `play --demo --control`."""

import os
import re
import shutil
import sys

import pytest

from alcmv_stream.cli.main import main
from tests.support.data import ROOT
from tests.support.live import Process, free_address, until

pytestmark = pytest.mark.slow
GUIDE = ROOT / "docs" / "guides" / "game.md"

# Holds the guide's node, presses the left arrow key now and then, and ends once the node has moved left.
GODOT = """extends SceneTree
var node = Node2D.new()
var frames = 0
func _init():
	Engine.target_fps = 20
	node.set_script(load("res://guide.gd"))
	node.brain.port = %s
	root.add_child(node)
func _idle(_delta):
	frames += 1
	if frames %% 40 == 0:
		Input.action_press("ui_left")
	else:
		Input.action_release("ui_left")
	if node.position.x < -300:
		quit()
"""


def example(language):
    return re.search(rf"(?s)```{language}\n(.*?)```", GUIDE.read_text(encoding="utf-8"))[1]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    home = str(tmp_path_factory.mktemp("home"))
    env = os.environ | {"HOME": home, "USERPROFILE": home}
    address = free_address()
    with Process("play", "--demo", "--control", "--bind", address, "--view-port", 0, "--no-browser", env=env) as play:
        yield env, address, until(lambda: re.search(r"http://127.0.0.1:(\d+)/", play.stderr))[1]


def test_python(demo):
    env, address, _ = demo
    code = example("python").replace("tcp://127.0.0.1:5556", address)
    with Process("-c", code, command=[sys.executable], env=env) as game:
        assert game.wait() == 0
        lines = [line.split() for line in game.stdout.splitlines()]
    for hand in ("left", "right"):
        assert [label for cue, label, _ in lines if cue == hand][-8:].count(hand) >= 5


@pytest.mark.skipif(not shutil.which("godot3-server"), reason="needs godot3-server on the PATH")
def test_godot(demo, tmp_path):
    env, _, port = demo
    assert main(["client", "godot3", str(tmp_path)]) == 0
    for name, text in (
        ("project.godot", "config_version=4\n"),
        ("guide.gd", example("gdscript")),
        ("m.gd", GODOT % port),
    ):
        (tmp_path / name).write_text(text, "utf-8")
    with Process("--path", tmp_path, "--script", "m.gd", command=["godot3-server"], env=env) as game:
        assert game.wait() == 0
        assert "SCRIPT ERROR" not in game.stdout + game.stderr
