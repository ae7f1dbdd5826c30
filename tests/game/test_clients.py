"""The clients as `alcmv-stream client` gives them, each in its own runtime, against one real service.

They start before it, read, send cues, are frozen through a stall, and see it restart.
"""

import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from alcmv_stream.cli.main import main
from tests.support.live import Amplifier, Process, Service, free_address, until

DRIVERS = Path(__file__).parent / "drivers"
NEEDS = {"csharp": ("mcs", "mono"), "godot": ("godot3-server",), "javascript": ("node",)}
TOPICS = ("sources", "feedback", "decision", "regions", "trigger", "connectivity")
SETTINGS = """
band = "alpha"
regions = ["occipital", "sensorimotor-lh", "sensorimotor-rh"]
connectivity = true
feedback = { protocol = "percentile", measure = "envelope", region = "occipital" }
trigger = { region = "sensorimotor-lh", lead = 0.1, interval = 0.1, max_sd = 180 }
"""


def csharp(folder, port):
    assert main(["client", "unity", str(folder)]) == 0
    files = [*folder.glob("Packages/*/Runtime/*.cs"), DRIVERS / "Driver.cs"]
    subprocess.run(["mcs", "-warnaserror", f"-out:{folder / 'driver.exe'}", *files], check=True)
    return ["mono", folder / "driver.exe", port]


def godot(folder, port):
    assert main(["client", "godot3", str(folder)]) == 0
    (folder / "project.godot").write_text("config_version=4\n")
    shutil.copy(DRIVERS / "driver.gd", folder)
    return ["godot3-server", "--path", folder, "--script", "driver.gd"]


def javascript(folder, port):
    assert main(["client", "javascript", str(folder)]) == 0
    (folder / "client.js").rename(folder / "client.mjs")
    return ["node", "--experimental-websocket", shutil.copy(DRIVERS / "driver.mjs", folder), port]


class Driver(Process):
    seen = 0

    def lines(self):
        text = self.stdout if "|" in self.stdout else self.stderr  # Godot flushes only the second
        return [line.split("|") for line in text[: text.rfind("\n") + 1].splitlines() if "|" in line]

    def wait_for(self, *kinds, times=1):
        """The lines since the last call, once there are enough of these kinds among them."""

        def enough():
            assert self.child.poll() is None, self.stderr
            new = self.lines()[self.seen :]
            return all(sum(line[0] == kind for line in new) >= times for kind in kinds) and new

        new = until(enough, kinds)
        self.seen += len(new)
        return new


@pytest.fixture(scope="module")
def client_logs(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    port = free_address().rpartition(":")[2]
    env = os.environ | {"HOME": str(home), "USERPROFILE": str(home), "PORT": port}
    logs = {name: SimpleNamespace() for name, programs in NEEDS.items() if all(map(shutil.which, programs))}
    (config := home / "all.toml").write_text(SETTINGS)
    flags = ["--control", "--view", "--no-browser", "--decoder", "hands", "--config", config, "--view-port"]

    def listen(stage, *kinds, **options):
        for name, driver in drivers.items():
            setattr(logs[name], stage, driver.wait_for(*kinds, **options))

    def signal_all(how):
        for driver in drivers.values():
            driver.child.send_signal(how)

    with ExitStack() as stack:
        commands = {name: globals()[name](tmp_path_factory.mktemp(name), port) for name in logs}
        drivers = {name: stack.enter_context(Driver(command=command, env=env)) for name, command in commands.items()}
        amplifier = stack.enter_context(Amplifier())
        listen("before", "nothing")
        for launch in ("first", "second"):
            with Service("--stream", amplifier.name, *flags, port, env=env) as service:
                listen(launch, *TOPICS, "reply", "refusal")
                if launch == "first" and os.name != "nt":
                    signal_all(signal.SIGSTOP)
                    service.client.warm()
                    time.sleep(0.5)  # messages pile up unread
                    amplifier.paused = True
                    service.client.next("status", state="stalled")
                    time.sleep(1)
                    for driver in drivers.values():
                        driver.seen = len(driver.lines()) + len(TOPICS)  # it may have been in the middle of printing
                    signal_all(signal.SIGCONT)
                    listen("thawed", "nothing", times=10)
                    amplifier.paused = False
                assert service.stop() == 0
                service.client.take(200)
            for driver in drivers.values():
                until(lambda driver=driver: str(driver.lines()[-1]).lower() == "['nothing', 'false']", "the loss")
                driver.seen = len(driver.lines())
            for log in logs.values():
                setattr(log, f"{launch}_published", service.client)
    return logs


@pytest.fixture(params=NEEDS)
def client(request):
    if not all(map(shutil.which, NEEDS[request.param])):
        pytest.skip(f"needs {' and '.join(NEEDS[request.param])} on the PATH")
    log = request.getfixturevalue("client_logs")[request.param]
    log.name = request.param
    return log


def expected(message):
    if message["topic"] == "sources":
        top = message["sources"][0]
        return [top["region"], top["mni_mm"][0], top["score"], message["warm"], top["id"], top["partner"]]
    if message["topic"] == "regions":
        return [message["regions"][1]["envelope_nam"], message["regions"][1]["phase_deg"]]
    if message["topic"] == "trigger":
        return [message["region"], message["phase_deg"]]
    if message["topic"] == "connectivity":
        return [message["coupling"][2]]
    if message["topic"] == "feedback":
        return [message["value"], message["reward"]]
    return [message["label"], message["probabilities"]["left"], message["sure"]]


@pytest.mark.parametrize("launch", ["first", "second"])
@pytest.mark.slow
def test_it_reads_what_was_published_and_its_cue_is_published(client, launch):
    lines = getattr(client, launch)
    published = getattr(client, f"{launch}_published")
    for topic, t, *texts in (line for line in lines if line[0] in TOPICS):
        (message,) = [message for message in published.of(topic) if abs(message["t"] - float(t)) < 1e-4]
        for text, value in zip(texts, expected(message), strict=True):
            if isinstance(value, float):
                assert float(text) == pytest.approx(value, rel=1e-5, abs=1e-5)
            else:
                assert text.lower() == str(value).lower()
    answers = {line[0]: line[1] for line in lines}
    (marker,) = [marker for marker in published.of("marker") if marker["label"].startswith(client.name)]
    assert (marker["label"], marker["t"]) == (f'{client.name} "é"\\', pytest.approx(float(answers["reply"]), abs=1e-4))
    assert "'seconds' is wrong" in answers["refusal"]


@pytest.mark.slow
def test_it_gives_nothing_stale(client):
    assert {line[0] for line in client.before} == {"nothing"}
    if os.name != "nt":
        assert {str(line).lower() for line in client.thawed} == {"['nothing', 'true']"}


def test_a_changed_copy_is_not_replaced_unasked(tmp_path, capsys):
    assert main(["client", "godot4", str(tmp_path)]) == main(["client", "godot4", str(tmp_path)]) == 0
    own = tmp_path / "addons" / "alcmv" / "platform.gd"
    assert "WebSocketPeer" in own.read_text("utf-8")
    own.write_text("mine")
    assert (main(["client", "godot4", str(tmp_path)]), own.read_text("utf-8")) == (2, "mine")
    assert "--overwrite" in capsys.readouterr().err
    assert main(["client", "godot4", str(tmp_path), "--overwrite"]) == 0
    assert own.read_text("utf-8") != "mine"
