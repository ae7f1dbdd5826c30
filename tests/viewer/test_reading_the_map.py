"""What the live page says and draws for given messages, and how both pages fit a narrow window."""

import io
import itertools
import re
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import ndimage

from alcmv_stream import Engine, Settings, localize
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.inverse.tracking import ONSET_FACTOR
from alcmv_stream.results import Source, Update
from alcmv_stream.service import messages
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.live import Process, free_address, until
from tests.support.raws import as_raw, hand_scene
from tests.support.signals import BACK, HAND, voxel_at

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def service(head):
    """A publisher of whatever its `score`, `threshold` and other fields are, and the address of its page."""
    address = free_address()
    engine = Engine(head, 250.0)
    stop = threading.Event()
    shown = SimpleNamespace()
    voxel = voxel_at(head, BACK)
    blob = np.exp(-np.square(head.positions_mm - BACK).sum(axis=1) / 1500)

    near = {"hand": HAND, "back": BACK}
    near = {name: np.linalg.norm(head.positions_mm - place, axis=1) < 15 for name, place in near.items()}
    followed = [{"name": name, "voxels": np.flatnonzero(mask).astype("<u4").tobytes()} for name, mask in near.items()]

    def publish():
        with Publisher(address) as publisher:
            publisher.keep("grid", messages.grid(head) | {"followed": followed})
            for t in itertools.count(step=0.05):
                if stop.wait(0.05):
                    return
                publisher.greet()
                if now := vars(shown).get("now"):
                    place = head.positions_mm[voxel], head.regions[voxel]
                    source = Source(voxel, *place, now.score, now.significant, np.eye(3)[0], np.zeros(5), now.radius)
                    sources = [source]
                    if now.paired:
                        mirror = {"mni_mm": source.mni_mm * (-1, 1, 1), "region": source.region[:-2] + "lh"}
                        sources = [replace(source, id=7, partner=8), replace(source, id=8, partner=7, **mirror)]
                    update = Update(t, now.warm, now.artifact, now.threshold, sources, 1 + (now.score - 1) * blob)
                    if now.coupling is not None:
                        publisher.send("connectivity", {"t": t, "regions": list(near), "coupling": [now.coupling]})
                    meta = messages.meta(engine, "made up")
                    publisher.send("meta", meta | {"settings": meta["settings"] | now.settings})
                    publisher.send("status", messages.status("running", t, engine) | {"muscle_uv": 15, "eyes_uv": 4})
                    publisher.send("sources", messages.sources(update, t))
                    publisher.send("map", messages.activity_map(update))

    def show(page, **given):
        usual = {"score": 5.0, "threshold": 6.0, "significant": False, "warm": True, "artifact": False}
        shown.now = SimpleNamespace(
            **usual | {"radius": 20.0, "settings": {}, "paired": False, "coupling": None} | given
        )
        if page.url != url:
            page.goto(url)

    (thread := threading.Thread(target=publish)).start()
    try:
        with Process("view", "--connect", address, "--view-port", 0, "--no-browser") as viewer:
            url = until(lambda: re.search(r"http://\S+", viewer.stderr))[0]
            yield show
    finally:
        stop.set()
        thread.join()


def pixels(page, part):
    box = until(page.locator(part).first.bounding_box)  # the brain is made anew when the grid comes
    return imread(io.BytesIO(page.screenshot(clip=box)))[..., :3].transpose(2, 0, 1)


def counts(page):
    """The teal pixels and the warm ones of the view from behind."""
    red, _, blue = pixels(page, "#brain .behind canvas")
    return int((blue - red > 0.2).sum()), int((red - blue > 0.2).sum())


def overflowing(page):
    """The ids and classes of what reaches beyond the window, apart from what scrolls."""
    return page.evaluate(
        """[...document.querySelectorAll("body *:not(.scrolling *)")]
           .filter((node) => node.getBoundingClientRect().right > innerWidth + 1)
           .map((node) => node.id || node.className)"""
    )


@pytest.mark.parametrize(
    ("given", "headline"),
    [
        ({}, "Nothing stands out"),
        ({"settings": {"baseline": "60.0"}}, "As in the baseline"),
        ({"threshold": 2.6e10, "artifact": True}, "Too few clean samples"),
    ],
)
def test_a_map_below_the_threshold_shows_in_teal_and_says_why(page, service, given, headline):
    service(page, **given)
    page.locator("#verdict", has_text=headline).wait_for()
    until(lambda: counts(page)[0] > 500, "a teal map")
    assert counts(page)[1] == 0
    assert "Right lateral occipital" in page.locator("#verdict-detail").inner_text()
    assert "e+" not in page.locator("main").inner_text()


def test_the_scale_follows_the_scores_whatever_the_threshold(page, service):
    service(page)
    ticks = page.evaluate(
        """import("./scale.js").then(({ scoreScale }) =>
           [true, false].flatMap((trusted) => scoreScale(9, 2.6e10, trusted).ticks.map(([value]) => value)))"""
    )
    assert 9 <= max(ticks) < 15


def test_a_rhythm_that_wanes_keeps_its_name(page, service):
    service(page, score=9.0, significant=True)
    page.locator("#verdict.finding").wait_for()
    until(lambda: counts(page)[1] > 100, "a warm map")
    service(page)
    page.locator("#verdict-detail", has_text="Not significant now").wait_for()


def test_a_high_score_that_is_not_significant_stays_grey(page, service):
    service(page, score=9.0)
    page.locator("#verdict", has_text="Not to be trusted").wait_for()
    assert counts(page)[1] == 0


def test_the_radius_is_drawn_to_scale_and_muscle_is_shown(page, service):
    def top(radius):
        service(page, score=9.0, significant=True, radius=radius)
        page.locator("#verdict-detail", has_text=f"within {radius:.0f} mm").wait_for()
        return np.nonzero(pixels(page, "#brain .behind canvas").min(axis=0) > 0.65)[0].min()

    service(page)
    page.locator("#verdict", has_text="Nothing stands out").wait_for()
    brain_width = np.ptp(np.nonzero(pixels(page, "#brain .side canvas").max(axis=0) > 0.3)[1])
    rise = top(30.0) - top(60.0)
    assert rise / brain_width == pytest.approx(30 / np.ptp(np.nonzero(load_atlas().labels)[1]), rel=0.1)
    assert (page.locator("#muscle").inner_text(), page.locator("#eyes").inner_text()) == ("15 µV", "4.0 µV")
    assert page.locator("#meters .high").count() == 1


def where(page, part, colour):
    """The rows and columns of a view's pixels that have about this colour."""
    return np.nonzero(np.abs(255 * pixels(page, part) - np.reshape(colour, (3, 1, 1))).max(axis=0) < 14)


def test_a_score_within_the_hysteresis_is_not_called_untrustworthy(page, service):
    service(page, score=6 * (ONSET_FACTOR - 0.005))
    page.locator("#verdict", has_text="Nothing stands out").wait_for()


def test_a_pair_is_named_and_linked_and_no_label_covers_the_brain(page, service):
    view = "#brain .behind canvas"
    service(page)
    page.locator("#verdict", has_text="Nothing stands out").wait_for()
    brain = until(lambda: (mask := pixels(page, view).max(axis=0) > 0.25).sum() > 20_000 and [mask])[0]
    assert np.ptp(np.nonzero(brain)[1]) > 0.88 * brain.shape[1]  # it fills its panel

    service(page, score=9.0, significant=True, paired=True, radius=0.0)
    page.locator("#verdict", has_text="Left and right lateral occipital").wait_for()
    assert page.locator("#sources .paired").count() == 2
    picture = pixels(page, view)
    middle = picture.shape[2] // 2
    assert (picture[:, :, middle - 3 : middle + 3].min(axis=0) > 0.6)[brain.any(axis=1)].any()  # the link
    labels = ndimage.binary_opening(np.abs(255 * picture.T - (35, 43, 59)).max(axis=2).T < 2, np.ones((2, 12)))
    assert labels.sum() > 300
    assert not (labels & brain).any()


def test_regions_are_outlined_and_their_coupling_is_drawn(page, service):
    view = "#brain .above canvas"
    settings = {"regions": [{"name": "hand"}, {"name": "back"}]}
    service(page, settings=settings, coupling=0.05)
    page.locator("#coupling-key", has_text="No coupling").wait_for()
    hand, back = (
        np.mean(until(lambda colour=colour: len((found := where(page, view, colour))[0]) > 30 and found), axis=1)
        for colour in [(47, 199, 155), (221, 143, 187)]
    )
    assert (hand < back).all()  # further to the front, and to the left
    assert not len(where(page, view, (201, 167, 255))[0])
    service(page, settings=settings, coupling=0.9)
    page.locator("#coupling-key", has_text="0.90").wait_for()
    rows, _ = where(page, view, (201, 167, 255))
    assert (rows.min(), rows.max()) == pytest.approx((hand[0], back[0]), abs=15)


def test_the_live_page_fits_narrow_windows(page, service):
    service(page, score=9.0, significant=True)
    page.locator("#verdict.finding").wait_for()
    for width in (1000, 700, 360):
        page.set_viewport_size({"width": width, "height": 700})
        until(lambda: overflowing(page) == [], "a page that fits")
        assert page.locator("#brain .above canvas").bounding_box()["width"] > 140


def test_a_report_colours_its_mean_map_fits_and_words_its_settings(page, head, tmp_path):
    quiet = simulate_sources(head, [], 14, seed=1).samples
    burst = as_raw(head, np.vstack([quiet, hand_scene(head, 4).samples]))  # diluted, it is below any threshold
    feedback = {"protocol": "percentile", "inhibit": ["theta"]}
    result = localize(burst, config=Settings(cy=10, regions=["-40,-20,55,15"], feedback=feedback))
    page.goto(result.save(tmp_path / "a.html")[0].as_uri())
    page.locator("body[data-state=drawn]").wait_for()
    assert counts(page)[1] > 200
    text = page.locator("#settings").inner_text()
    assert all(words in text for words in ("4 to 40 Hz", "4 to 8 Hz", "-40, -20, 55 mm", "60 %"))
    assert not re.search(r'[{}\[\]"]|object', text)
    for width in (1000, 700, 360):
        page.set_viewport_size({"width": width, "height": 700})
        until(lambda: overflowing(page) == [], "a page that fits")


def test_the_mean_map_leaves_out_the_time_of_the_baseline(head):
    loud = simulate_sources(head, [voxel_at(head, BACK)], 12, snr=3)
    weak = simulate_sources(head, [voxel_at(head, HAND)], 6, seed=2)
    result = localize(as_raw(head, np.vstack([loud.samples, weak.samples])), baseline=12, cy=10)
    assert np.linalg.norm(result.peaks[0].mni_mm - HAND) < 20
