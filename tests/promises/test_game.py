"""What games build on. Entries may be added here; none may change or go."""

import inspect
from pathlib import Path
from types import SimpleNamespace

from alcmv_stream import Subscriber
from alcmv_stream.cli.main import _parse, parser_for
from alcmv_stream.game.calibration import CalibrationController as Coach
from alcmv_stream.service.subscriber import secret_file

FLAGS = {
    "play": "demo person folder rounds trials record no-record bind control duration lan peer config stream decoder "
    "view-port allow-origin no-browser",
    "run": "control",
    "client": "overwrite",
}
COMMANDS = {
    "cue": ["label", "seconds"],
    "start_calibration": ["person"],
    "end_calibration": [],
    "cancel_calibration": [],
    "calibration": [],
}


def test_flags():
    for command, flags in FLAGS.items():
        parser = parser_for(command)._subparsers._group_actions[0].choices[command]
        assert {f"--{flag}" for flag in flags.split()} <= parser._option_string_actions.keys()
    for kind in ("unity", "godot3", "godot4", "javascript"):
        assert _parse(["client", kind, "game"]).kind == kind
    assert not _parse(["run"]).control


def test_commands_and_their_fields():
    taken = {}
    Coach(None).listen(SimpleNamespace(on=lambda role, name, handler: taken.update({name: handler})), "game")
    for name, fields in COMMANDS.items():
        assert set(fields) <= inspect.signature(taken[name]).parameters.keys()
    assert list(inspect.signature(Subscriber.cue).parameters)[:3] == ["self", "label", "seconds"]
    assert list(inspect.signature(Subscriber.send).parameters)[:2] == ["self", "command"]


def test_copied_clients_find_the_secret():
    assert secret_file("http://127.0.0.1:8556/") == Path.home() / ".alcmv-stream" / "control-8556.json"
    assert secret_file("tcp://localhost:5556").name == "control-5556.json"
