import re
from contextlib import closing
from types import SimpleNamespace

import numpy as np

from alcmv_stream import Settings
from alcmv_stream.inverse import updates
from alcmv_stream.io.writers.base import ResultStep
from alcmv_stream.simulation.eeg import simulate_sources
from alcmv_stream.viewer.report import DominantSourceFinder
from tests.support.live import cli
from tests.support.pages import TAGS, assert_on_the_left, montage_with_tags
from tests.support.signals import BACK, HAND, voxel_at


def test_the_report_stands_alone_and_keeps_names_as_text(page, head, tmp_path):
    montage, names = montage_with_tags(tmp_path, head)
    samples = 1e6 * simulate_sources(head, [voxel_at(head, HAND)], 8, snr=2).samples
    event = "</script><b>go</b>"
    rows = ["\t".join([*map(str, row), event * (i == 1000)]) for i, row in enumerate(samples.round(2))]
    (tmp_path / "a.tsv").write_text("\n".join(["\t".join([*names, "event"]), *rows, ""]))
    done = cli("localize", tmp_path / "a.tsv", "--sfreq", 250, "--montage", montage, "--out", tmp_path / "a.html")
    assert done.returncode == 0, done.stderr

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "a.html").as_uri())
    assert re.search("Left p.*central", page.locator("#sources tr").first.inner_text())
    assert_on_the_left(page)
    assert event in page.locator("#event-maps h3").inner_text()
    assert TAGS in page.locator("#channels").inner_text()
    assert "window" in page.locator("#settings").inner_text()
    assert page.locator("body img, body b").count() == 0
    assert [url for url in requests if not url.startswith("data:")] == [page.url]


def test_only_places_that_mostly_carry_one_rhythm_are_paired(head):
    left, right, other = (voxel_at(head, place) for place in (HAND, (40, -20, 55), BACK))
    rows = np.zeros((10, 3, updates.MOMENT + 5))
    rows[:, :, [updates.SIGNIFICANT, updates.WARM, updates.THRESHOLD]] = 1
    rows[:, :, updates.VOXEL] = other, left, right
    rows[:, :, updates.SCORE] = 9, 5, 5
    rows[:, :, updates.ID] = 4, 7, 8
    job = SimpleNamespace(head=head, settings=Settings(), sfreq=250.0, cy=5)
    for n_paired, partners in ((8, [-1, 2, 1]), (3, [-1, -1, -1])):
        rows[:, :, updates.PARTNER] = -1
        rows[:n_paired, 1:, updates.PARTNER] = 8, 7
        batch = updates.UpdateBatch((1 + np.arange(10) / 50).tolist(), rows, head.regions, {}, [])
        with closing(DominantSourceFinder(job, None)) as finder:
            finder.add(ResultStep(batch, [], None))
            sources = finder.dominant_sources(0)
        assert [source.voxel for source in sources] == [other, left, right]
        assert [source.partner for source in sources] == partners
