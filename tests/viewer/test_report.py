import re

from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.live import cli
from tests.support.pages import TAGS, assert_on_the_left, montage_with_tags
from tests.support.signals import HAND, voxel_at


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
