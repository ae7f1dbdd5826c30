"""The commands, and each kind of result as its own tools open it."""

import csv
import json

import mne
import nibabel
import numpy as np
import pytest

from alcmv_stream import contrast, evoked
from alcmv_stream.cli.main import main
from alcmv_stream.engine.config import load_settings
from tests.support.events import GRID, task, tones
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
    (flag,) = (word for word in capsys.readouterr().out.split() if word.startswith("--region="))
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
