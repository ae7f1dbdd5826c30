import os
import subprocess
import sys

import pylsl
import pytest

from alcmv_stream.cli.main import main
from tests.support.data import CAP_24
from tests.support.live import Amplifier, Process, Service, cli, free_address, unique, until
from tests.support.recordings import microvolts, write_edf


def test_help_loads_nothing_heavy():
    code = "from alcmv_stream.cli.main import *; [parser_for(c).format_help() for c in COMMANDS]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {f"alcmv_stream.cli.{name}" for name in ("service", "clients", "listings", "analysis", "visits")} <= set(
        loaded
    )
    assert not {"numpy", "pydantic", "pylsl", "zmq", "aiohttp"} & set(loaded)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("rnu", "Did you mean 'run'"),
        ("run --widow 2", "Did you mean '--window'"),
        ("run --band 13 8", "below HIGH"),
        ("run --cy 0", "cy: "),
        ("run --config nowhere.toml", "does not exist"),
        ("run --bind 5556", "tcp://127.0.0.1:5556"),
        ("run --bind tcp://127.0.0.1:0 --region precentrl", "Did you mean"),
        ("run --bind tcp://127.0.0.1:0 --decoder nowhere", "does not exist"),
        ("run --bind tcp://127.0.0.1:0 --preset smartin", "Did you mean 'smarting'"),
        ("run --bind tcp://127.0.0.1:0 --record a.edf", "a.xdf"),
        ("replay nowhere.edf", "does not exist"),
        ("localize a.edf --out a.xls", ".csv"),
        ("listen --topics source", "Did you mean 'sources'"),
    ],
)
def test_a_mistake_ends_with_status_2_and_a_remedy(capsys, arguments, words):
    assert main(arguments.split()) == 2
    said = capsys.readouterr()
    assert (words in said.err, said.out) == (True, "")


def test_a_missing_extra_gets_one_line(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    assert main(["train", "a.edf", "--classes", "a,b", "--out", "nowhere.npz"]) == 2
    assert capsys.readouterr().err.endswith('Run: pip install "alcmv-stream[train]"\n')


def test_names_cannot_drive_the_terminal_or_break_a_windows_console():
    with Amplifier(name := "µ脳\x9b31m" + unique()), Service("--stream", name) as service:
        service.client.next("meta")
        plain = os.environ | {"PYTHONIOENCODING": "ascii"}
        heard = cli("listen", "--connect", service.address, "--duration", 2, env=plain).stdout
        assert "\x9b" not in service.stderr
    assert "\\xb5\\u8133\\x9b31m" in heard


def test_replay_sends_every_sample_and_marker_in_step(tmp_path):
    values, name = microvolts(500, 24), unique()
    path = write_edf(tmp_path / "a.edf", values, 250, CAP_24, [(0.4, 0, "go")])
    with Process("replay", path, "--name", name, "--speed", 2, "--loop") as replay:
        eeg, cues = (
            pylsl.StreamInlet(pylsl.resolve_byprop("name", n, timeout=60)[0]) for n in (name, f"{name}-markers")
        )
        assert eeg.info(10).get_channel_labels() == CAP_24
        eeg.open_stream(10)
        (label,), stamp = cues.pull_sample(30)
        samples, stamps = eeg.pull_chunk(30, 2000, as_numpy=True)
        del eeg, cues
        assert replay.stop() == 0
    at = abs(stamps - stamp).argmin()
    assert label == "go"
    assert samples[at : at + 400] == pytest.approx(values[100:])
    assert stamps[1:] - stamps[:-1] == pytest.approx(0.002, abs=1e-6)


def test_listen_says_when_nothing_comes():
    with Process("listen", "--connect", free_address()) as listener:
        until(lambda: "Nothing comes" in listener.stderr)
        assert (listener.stop(), listener.stdout) == (0, "")
