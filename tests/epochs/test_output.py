"""The commands, and each kind of result as its own tools open it."""

import csv
import io
import json
import re

import mne
import nibabel
import numpy as np
import pytest
from matplotlib.image import imread

from alcmv_stream import InputError, __version__, contrast, evoked
from alcmv_stream.cli.main import main
from alcmv_stream.engine.config import load_settings
from tests.support.data import CAP_24
from tests.support.events import GRID, SFREQ, epochs_of, task, tones, with_data
from tests.support.pages import TAGS, assert_on_the_left
from tests.support.signals import HAND

ENDINGS = ("json", "csv", "nii.gz", "stc", "toml", "html")
CONTRAST = ("--events", "move", "--against", "rest", "--band", 8, 30, "--grid", GRID)


def command(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contrast")
    task().save(folder / "task_raw.fif", verbose="error")
    outs = [part for ending in ENDINGS for part in ("--out", folder / f"result.{ending}")]
    assert command("contrast", folder / "task*.fif", *CONTRAST, *outs) == 0
    return folder


def test_every_format_tells_the_same(folder):
    result = json.loads((folder / "result.json").read_text("utf-8"))
    peaks = result["peaks"]
    first = result["peaks"][0]
    assert np.linalg.norm(np.subtract(first["mni_mm"], HAND)) <= 12
    assert [abs(peak["statistic"]) for peak in peaks] == sorted(
        (abs(peak["statistic"]) for peak in peaks), reverse=True
    )
    assert [peak["p"] < 0.05 for peak in peaks] == [abs(peak["statistic"]) > result["threshold"] for peak in peaks]
    assert result["trials"] == {"events": 12, "against": 12, "left_out": {}}

    with (folder / "result.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["change_db"]) for row in rows] == pytest.approx([peak["change_db"] for peak in peaks], rel=1e-5)
    assert [float(row["radius_mm"]) for row in rows] == pytest.approx([peak["radius_mm"] for peak in peaks], rel=1e-5)
    assert rows[0]["release"] == result["release"] == __version__
    assert f"{first['radius_mm']:.0f} mm" in (folder / "result.toml").read_text("utf-8")

    image = nibabel.load(folder / "result.nii.gz")
    volume = image.get_fdata()
    lowest = nibabel.affines.apply_affine(image.affine, np.unravel_index(volume.argmin(), volume.shape))
    assert volume.min() == pytest.approx(first["statistic"])
    assert np.linalg.norm(lowest - first["mni_mm"]) <= 10

    estimate = mne.read_source_estimate(folder / "result-vl.stc")
    spaces = mne.read_source_spaces(folder / "result-src.fif")
    np.testing.assert_allclose(1000 * spaces[0]["rr"][estimate.vertices[0][estimate.data.argmin()]], lowest, atol=0.01)

    (region,) = load_settings(folder / "result.toml", {}).regions
    assert (region.name, list(region.mni_mm)) == ("fall-1", first["mni_mm"])


def test_the_peaks_are_printed_with_a_flag_that_works(folder, capsys):
    assert command("contrast", folder / "task_raw.fif", *CONTRAST) == 0
    printed = capsys.readouterr().out
    assert re.search(r"within +\d+ mm", printed)
    (flag,) = (word for word in printed.split() if word.startswith("--region="))
    (region,) = load_settings(None, {"regions": [flag.removeprefix("--region=")]}).regions
    assert np.linalg.norm(np.subtract(region.mni_mm, HAND)) <= 12


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (("--out", "result.json"), "already exists"),
        (("--out", "new.png"), ".json"),
        (("--out", "new.json", "--events", "jump"), "'move' (12×)"),
        (("--out", "new.json", "--span", 0, 100), "within 60 s"),
    ],
)
def test_a_refusal_writes_nothing(folder, more, message, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert command("contrast", "task_raw.fif", *CONTRAST, *more) == 2
    assert message in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


def test_evoked_takes_a_span_before_the_event_and_writes_its_peaks(tmp_path):
    tones().save(tmp_path / "a_raw.fif", verbose="error")
    flags = "--events", "tone", "--span", "-0.05", "0,15", "--grid", GRID, "--out", tmp_path / "a.json"
    assert command("evoked", tmp_path / "a_raw.fif", *flags) == 0
    result = json.loads((tmp_path / "a.json").read_text("utf-8"))
    assert (result["method"], result["span"]) == ("multi-dipole", [-0.05, 0.15])
    assert {peak["region"][-2:] for peak in result["peaks"][:2]} == {"lh", "rh"}


def test_a_result_plots_and_becomes_a_table(tmp_path):
    from matplotlib import pyplot

    result = contrast(task(), "rest", events="move", band=(8, 30), grid=GRID)
    figure = result.plot(show=False)
    assert "dB" in figure.axes[-1].get_ylabel()
    pyplot.close(figure)
    assert result.to_data_frame()["statistic"].tolist() == [peak.statistic for peak in result.peaks]
    assert isinstance(result.to_stc(), mne.VolSourceEstimate)
    assert result.save(tmp_path / "a.json") == [tmp_path / "a.json"]


def test_the_report_stands_alone_and_keeps_names_as_text(page, tmp_path):
    raw = task(gain=2)
    raw.annotations.rename({"move": TAGS})
    contrast(raw, "rest", events=TAGS, band=(8, 30), grid=GRID).save(tmp_path / "a.html")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "a.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert_on_the_left(page)
    assert "More power" in page.locator("#verdict").inner_text()
    assert f"12 trials of {TAGS}, 12 of rest" in page.locator("#trials").inner_text()
    assert page.locator("body img, body b").count() == 0
    assert [url for url in requests if not url.startswith("data:")] == [page.url]

    page.get_by_role("button", name="As region").click()
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as region.toml").click()
    download.value.save_as(tmp_path / "region.toml")
    assert np.linalg.norm(np.subtract(load_settings(tmp_path / "region.toml", {}).regions[0].mni_mm, HAND)) <= 12

    evoked(tones(), events="tone", span=(0.07, 0.13), grid=GRID).save(tmp_path / "b.html")
    page.goto((tmp_path / "b.html").as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert page.locator("#peaks .finding").count() == 2


def coloured_share(png):
    """Of a picture's pixels, those that are not grey."""
    return float((np.ptp(imread(io.BytesIO(png))[..., :3], axis=2) > 0.2).mean())


def plotted_share(result, **more):
    from matplotlib import pyplot

    figure = result.plot(show=False, **more)
    figure.savefig(png := io.BytesIO(), format="png", dpi=50)
    pyplot.close(figure)
    return coloured_share(png.getvalue())


@pytest.mark.slow
def test_a_plot_colours_nothing_that_is_not_significant_unless_asked():
    result = evoked(tones(()), events="tone", span=(0.07, 0.13), grid=GRID)
    assert not result.peaks[0].significant
    assert plotted_share(result) < 1e-3 < plotted_share(result, threshold=0)
    with pytest.raises(InputError, match="threshold"):
        result.plot(threshold="high")


@pytest.mark.slow
def test_the_report_has_the_threshold_of_the_plot_and_moves_it(page, tmp_path):
    def add_pop(data):
        data[CAP_24.index("C4"), round(11.6 * SFREQ) : round(12.6 * SFREQ)] *= 40

    result = contrast(with_data(task(gain=0.2), add_pop), "rest", events="move", band=(8, 30), grid=GRID)
    page.goto(result.save(tmp_path / "a.html")[0].as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert f"within {result.peaks[0].radius_mm:.0f} mm" in page.locator("#verdict").inner_text()
    assert "C4 in 1" in page.locator("#faults").inner_text()

    slider = page.locator("#threshold")
    assert float(slider.input_value()) == pytest.approx(result._brain_map().cutoff)
    shares = [coloured_share(page.locator("#brain").screenshot())]
    for key in ("Home", "End"):
        slider.press(key)
        shares.append(coloured_share(page.locator("#brain").screenshot()))
    default, everything, nothing = shares
    assert nothing < default / 5
    assert default < everything

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
def test_a_report_without_p_claims_no_significance(page, tmp_path):
    average = epochs_of(tones(), -0.25, 0.375).average().apply_baseline(verbose="error").crop(0)
    page.goto(evoked(average, span=(0.07, 0.13), grid=GRID).save(tmp_path / "a.html")[0].as_uri())
    page.wait_for_selector("body[data-drawn]")
    assert "not tested against noise" in page.locator("#verdict").inner_text()
    assert page.locator("#peaks .finding").count() == 0
    assert coloured_share(page.locator("#brain").screenshot()) > 1e-3
