"""The operator's commands, on a service whose session is fed by hand. tests/viewer/test_controls.py has the page."""

import json
from contextlib import ExitStack
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq

from alcmv_stream import Settings
from alcmv_stream.engine.config import example_configs, load_settings
from alcmv_stream.engine.session import Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.service.control import ClientRole, ControlServer
from alcmv_stream.service.loop import Service
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.service.steering import MAX_ADDED_REGIONS, OPERATOR, OPERATOR_ROLE, Steering
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24
from tests.support.live import free_address
from tests.support.signals import BACK, HAND, voxel_at

HEADER = StreamHeader("amp", 250.0, tuple(CAP_24), ("EEG",) * 24, ("V",) * 24)
TRAINING = {"band": "alpha", "regions": ["occipital"], "feedback": {"protocol": "percentile"}}


@pytest.fixture(scope="module")
def volts(head):
    return simulate_sources(head, [voxel_at(head, HAND)], 6, snr=3).samples


@pytest.fixture
def start(tmp_path, volts):
    """Makes a service, with `ask` for a command over the real control socket, and `feed` for seconds of EEG."""
    with ExitStack() as stack:

        def make(settings, attach=True, obstacle=None):
            service = Service(settings, stack.enter_context(Publisher(free_address())), ValueOutputs([]), "")
            control = stack.enter_context(ControlServer({OPERATOR: OPERATOR_ROLE, "game": ClientRole()}))
            steering = Steering(service, control, tmp_path, lambda: obstacle)
            stack.callback(steering.close)
            context = zmq.Context()
            stack.callback(context.destroy, linger=0)
            socket = context.socket(zmq.DEALER)
            socket.connect(control.address)
            rig = SimpleNamespace(service=service, session=None, notes=[])
            watcher = SimpleNamespace(
                on_attach=lambda session: setattr(rig, "session", session),
                on_marker=lambda marker: rig.notes.append(json.loads(marker.label.removeprefix("settings/"))),
                warnings=list,
            )
            service.extensions += [steering, watcher]

            def ask(command, role=OPERATOR, **fields):
                socket.send(msgpack.packb({"secret": control.secrets[role], "command": command, **fields}))
                while not socket.poll(5):
                    control.on_tick(0.0)
                return msgpack.unpackb(socket.recv())

            def feed(begin, end):
                index = np.arange(250 * begin, 250 * end)
                service._broadcaster.set_state("running")
                return rig.session.process(Chunk(volts[index % len(volts)], index / 250)).updates()

            if attach:
                service.use_session(Session(HEADER, settings))
            rig.ask = ask
            rig.feed = feed
            return rig

        yield make


def test_an_added_region_follows_its_source_and_disturbs_nothing_else(start):
    steered, untouched = (start(Settings(**TRAINING)) for _ in range(2))
    steered.feed(0, 1)
    untouched.feed(0, 1)
    name = steered.ask("follow_region", mni_mm=[float(mm) for mm in HAND])["name"]
    assert steered.ask("follow_region", mni_mm=[HAND[0] + 2.0, *map(float, HAND[1:])])["name"] == name
    updates = steered.feed(1, 5)
    for ours, theirs in zip(updates, untouched.feed(1, 5), strict=True):
        assert [region.name for region in ours.regions] == ["occipital", name]
        np.testing.assert_array_equal(ours.regions[0].moment_nam, theirs.regions[0].moment_nam)
        assert ours.feedback == theirs.feedback
    region = np.concatenate([update.regions[1].moment_nam for update in updates[-100:]])
    source = np.concatenate([update.sources[0].moment_nam for update in updates[-100:]])
    assert abs(np.corrcoef(region, source)[0, 1]) > 0.9

    assert steered.ask("set_band", band="beta")["ok"]
    after = steered.feed(5, 6)
    assert [region.name for region in after[-1].regions] == ["occipital", name]
    assert min(source.id for source in after[-1].sources) > max(source.id for source in updates[-1].sources)
    assert steered.ask("drop_region", name=name)["ok"]
    assert [region.name for region in steered.feed(6, 7)[-1].regions] == ["occipital"]
    assert [next(iter(note)) for note in steered.notes] == ["add_region", "band", "drop_region"]


def test_connectivity_takes_in_an_added_region(start):
    rig = start(Settings(band="alpha", regions=["occipital", "frontal"], connectivity=True))
    name = rig.ask("follow_region", mni_mm=[float(mm) for mm in HAND])["name"]
    found = {
        (each.connectivity.regions, len(each.connectivity.coupling)) for each in rig.feed(0, 5) if each.connectivity
    }
    assert found == {(("occipital", "frontal", name), 3)}
    rig.ask("drop_region", name=name)
    assert {each.connectivity.regions for each in rig.feed(5, 6) if each.connectivity} == {("occipital", "frontal")}


@pytest.mark.parametrize("settings", [{}, TRAINING])
def test_a_baseline_is_taken_and_dropped(start, settings):
    rig = start(Settings(**settings))
    assert rig.feed(0, 3)[-1].sources[0].significant
    assert rig.ask("take_baseline", seconds=4)["ok"]
    assert not rig.feed(3, 9)[-1].sources[0].significant  # the baseline had the same source
    assert "Drop it first" in rig.ask("set_band", band="theta")["error"]
    assert rig.ask("drop_baseline")["ok"]
    updates = rig.feed(9, 18)
    assert updates[-1].sources[0].significant
    assert not settings or any(update.feedback.reward for update in updates)
    assert rig.notes == [{"baseline": 4}, {"baseline": None}]


def test_a_refusal_says_why_and_changes_nothing(start, tmp_path):
    (tmp_path / "old.xdf").write_text("kept")
    assert "no EEG stream" in start(Settings(), attach=False).ask("start_recording")["error"]
    assert start(Settings(), obstacle="Not now.").ask("set_band", band="beta")["error"] == "Not now."
    rig = start(Settings(**TRAINING))
    assert "needs EEG" in rig.ask("take_baseline", seconds=30)["error"]
    rig.feed(0, 1)
    session = rig.session
    before = session.engine.settings, list(session.engine.stages), rig.service.settings
    for command, fields, reason in [
        ("set_band", {"band": "alfa"}, "alpha"),
        ("set_band", {"band": [13, 8]}, "band"),
        ("set_band", {"band": [100, 200]}, "Hz"),
        ("set_band", {"band": "beta", "role": "game"}, "no command"),
        ("take_baseline", {"seconds": 0.5}, "2 to"),
        ("take_baseline", {"seconds": "rest.npz"}, "seconds"),
        ("drop_baseline", {}, "no baseline"),
        ("follow_region", {"mni_mm": [0, 0, 500]}, "holds no voxel"),
        ("follow_region", {"mni_mm": [0, 0]}, "mni_mm"),
        ("drop_region", {"name": "occipital"}, "added here"),
        ("stop_recording", {}, "Nothing"),
        ("start_recording", {"name": "old"}, "already exists"),
        *(("start_recording", {"name": name}, "plain file name") for name in ("sub/a", "sub\\a", "a:b", "NUL", "..")),
    ]:
        assert reason in rig.ask(command, **fields)["error"], (command, fields)
    assert rig.session is session
    assert (session.engine.settings, session.engine.stages, rig.service.settings) == before
    assert (rig.notes, rig.service.recorder) == ([], None)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.xdf", "kept")]

    assert rig.ask("start_recording", name="Müller 1")["file"] == str(tmp_path / "Müller 1.xdf")
    recorder = rig.service.recorder
    assert "Stop that recording" in rig.ask("start_recording")["error"]
    assert rig.service.recorder is recorder
    replies = [rig.ask("follow_region", mni_mm=[40, y, 20]) for y in range(-70, 50, 15)][: MAX_ADDED_REGIONS + 1]
    assert [reply["ok"] for reply in replies] == [True] * MAX_ADDED_REGIONS + [False]


@pytest.mark.parametrize("example", example_configs())
def test_saved_settings_open_as_they_were(start, tmp_path, example):
    settings = load_settings(example_configs()[example], {"stream": 'Zoë "1" C:\\new'})
    path = tmp_path / "saved.toml"
    path.write_text(start(settings, attach=False).ask("settings_file")["text"], encoding="utf-8")
    assert load_settings(path, {}) == settings


def test_saved_settings_hold_what_was_changed(start, tmp_path):
    rig = start(Settings(**TRAINING))
    rig.ask("set_band", band=[7.5, 12])
    name = rig.ask("follow_region", mni_mm=[float(mm) for mm in BACK])["name"]
    path = tmp_path / "saved.toml"
    path.write_text(rig.ask("settings_file")["text"], encoding="utf-8")
    saved = load_settings(path, {})
    assert saved == rig.session.engine.settings
    assert (saved.band, saved.regions[1].name, saved.feedback.region) == ((7.5, 12), name, "occipital")
