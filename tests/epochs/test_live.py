"""`run --events`: the contrast that grows."""

import numpy as np
import psutil
import pytest

from alcmv_stream import Settings, contrast
from alcmv_stream.cli.main import main
from alcmv_stream.engine.config import load_settings
from alcmv_stream.epochs.events import Event, EventSelection
from alcmv_stream.epochs.online_contrast import OnlineContrast
from tests.support.events import GRID, SFREQ, coarse_head, task
from tests.support.live import Amplifier, Process, Service, unique, until
from tests.support.signals import HAND

FLAGS = ("--against", "rest", "--band", 8, 30, "--grid", GRID)


@pytest.mark.parametrize("late", [0.0, 0.05])
def test_the_online_contrast_ends_where_the_file_does(late):
    raw = task()
    events = [Event(note["onset"], note["description"]) for note in raw.annotations] + [Event(49.0, "end")]
    online = OnlineContrast(coarse_head(), SFREQ, EventSelection(("move",), ("rest",)), Settings(band=(8, 30)))
    samples = raw.get_data().T
    n_trials = 0
    for rows in np.split(np.arange(len(samples)), range(4, len(samples), 4)):
        while events and events[0].t + late <= raw.times[rows[-1]]:
            online.add_event(events.pop(0))
        ended = online.add_samples(samples[rows], raw.times[rows], 0.0)
        n_trials += ended
        if ended and n_trials == 3:
            assert (online.result().used, online.result().peaks) == ((1, 2), [])
    assert n_trials == 24
    live = online.result().peaks[0]
    offline = contrast(raw, "rest", events="move", band=(8, 30), grid=GRID).peaks[0]
    assert (live.voxel, live.statistic) == (offline.voxel, pytest.approx(offline.statistic, rel=1e-3))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--against", "rest"), "Add --events"),
        (("--events", "a", "--span", "0", "0.1"), "to measure"),
        (("--events", "a", "--save-region", "a.txt"), ".toml"),
    ],
)
def test_mistakes_are_refused_before_the_start(flags, message, capsys):
    assert main(["run", *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_service_publishes_shows_and_saves_the_peak(tmp_path, page):
    task(seconds=1.0, pairs=30, seed=1).save(tmp_path / "a_raw.fif", verbose="error")
    name = unique()
    view = ("--view", "--no-browser", "--view-port", 0)
    with Service("--stream", name, "--events", "move", *FLAGS, "--save-region", tmp_path / "a.toml", *view) as service:
        service.client.next("status", lambda status: any("No stream" in text for text in status["warnings"]))
        with Process("replay", tmp_path / "a_raw.fif", "--name", name):
            early = service.client.next("contrast")
            # With fewer trials, the peak's place depends on which one the service joined the stream at.
            found = service.client.next("contrast", lambda message: message["trials"]["events"] >= 11)
            page.goto(until(lambda: [word for word in service.stderr.split() if word.startswith("http://")])[0])
            page.wait_for_selector("#contrast .finding")
            assert "Less power" in page.locator("#contrast h2").inner_text()
        children = psutil.Process(service.child.pid).children()
        assert service.stop() == 0
    assert early.keys() == found.keys()
    assert early["trials"]["events"] < found["trials"]["events"]
    assert np.linalg.norm(np.subtract(found["peaks"][0]["mni_mm"], HAND)) <= 15
    assert found["peaks"][0]["p"] < 0.01
    assert found["peaks"][0]["radius_mm"] < 60
    assert np.frombuffer(found["levels"], np.int8).min() == -127
    assert np.linalg.norm(np.subtract(load_settings(tmp_path / "a.toml", {}).regions[0].mni_mm, HAND)) <= 15
    assert not psutil.wait_procs(children, 30)[1]


@pytest.mark.slow
def test_the_service_outlives_its_contrast():
    with Amplifier() as amplifier, Service("--stream", amplifier.name, "--events", "move", *FLAGS) as service:
        service.client.warm(1)
        (worker,) = (c for c in psutil.Process(service.child.pid).children() if "contrast" in " ".join(c.cmdline()))
        worker.kill()
        service.client.next("status", lambda status: any("contrast has stopped" in text for text in status["warnings"]))
        service.client.warm(5)
        assert service.stop() == 0
