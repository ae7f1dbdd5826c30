"""Regions, ids, triggers and connectivity in every kind of result, and the phase that triggers are said to hit."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import hilbert

from alcmv_stream import Engine, InputError, Settings, __version__, localize
from alcmv_stream.io.writers.signals import REGION_FIELDS, RegionRows, TriggerReview
from alcmv_stream.results import RegionSignal, Trigger, Update
from alcmv_stream.service import messages
from tests.support.pages import TAGS
from tests.support.raws import as_raw, hand_scene

NAMES = ["=hand", TAGS, "cuneus-rh"]
SETTINGS = {
    "band": (8, 13),
    "regions": [{"name": NAMES[0], "mni_mm": (-40, -20, 55)}, {"name": TAGS, "atlas": "frontal-rh"}, "cuneus-rh"],
    "connectivity": True,
    "trigger": {"region": "=hand", "phase": 90, "interval": 0.3, "amplifier_delay": 0.02},
}


@pytest.fixture(scope="module")
def scene(head):
    return hand_scene(head, 12)


@pytest.fixture(scope="module")
def result(head, scene):
    return localize(as_raw(head, scene.samples), **SETTINGS)


@pytest.fixture(scope="module")
def updates(head, scene):
    return Engine(head, 250.0, Settings(**SETTINGS)).process(scene.samples)


def test_jsonl_has_every_message_of_the_engine(result, updates, tmp_path):
    meta, *lines = map(json.loads, result.save(tmp_path / "a.jsonl")[0].read_text("utf-8").splitlines())
    assert meta["release"] == __version__
    expected = [message for update in updates for message in messages.of_update(update, update.t)]
    found = [line for line in lines if line["topic"] != "status"]
    assert [line["topic"] for line in found] == [topic for topic, _ in expected]
    for topic, key in (("trigger", "t"), ("connectivity", "coupling")):
        values = [line[key] for line in found if line["topic"] == topic]
        assert len(values) >= 5
        np.testing.assert_allclose(values, [fields[key] for name, fields in expected if name == topic], atol=1e-6)


def test_arrays_tables_and_waveforms_agree_with_the_engine(result, updates, tmp_path):
    with np.load(result.save(tmp_path / "a.npz")[0], allow_pickle=False) as file:
        arrays = dict(file)
    assert (str(arrays["release"]), arrays["regions_name"].tolist()) == (__version__, NAMES)
    sources, regions = result.to_data_frame().query("rank == 1"), result.to_data_frame("regions")
    has_sources = arrays["voxel"][:, 0] >= 0
    for field in REGION_FIELDS:
        expected = np.array([[getattr(region, field) for region in update.regions] for update in updates])
        np.testing.assert_allclose(arrays[f"regions_{field}"], expected, rtol=1e-4, atol=1e-4)
        stored = arrays[f"regions_{field}"].reshape(len(updates), 3, -1)[:, :, -1]
        np.testing.assert_array_equal(regions[regions.region == TAGS][field], stored[:, 1])
        np.testing.assert_array_equal(sources[f"{field}:{TAGS}"], stored[has_sources, 1])
    for field in ("id", "partner"):
        assert sources[field].tolist() == [getattr(update.sources[0], field) for update in updates if update.sources]
        assert arrays[field][has_sources, 0].tolist() == sources[field].tolist()
    coupling = result.to_data_frame("connectivity")[f"coupling:{TAGS}~cuneus-rh"]
    np.testing.assert_array_equal(coupling, arrays["connectivity_coupling"][:, 2])

    waves = result.waveforms(["cuneus-rh", "=hand"])
    course = 1e-9 * arrays["regions_moment_nam"][:, 0].ravel()
    np.testing.assert_array_equal(waves.get_data("=hand")[0, -len(course) :], course)
    onsets = waves.annotations.onset[waves.annotations.description == "trigger"]
    np.testing.assert_allclose(onsets, arrays["trigger_t"][arrays["trigger_t"] < 12], atol=1e-5)


def test_each_csv_file_is_its_data_frame(result, tmp_path):
    files = result.save(tmp_path / "a.csv")
    assert [file.name for file in files] == ["a.csv", "a-connectivity.csv", "a-triggers.csv"]
    for file, name in zip(files, ["sources", "connectivity", "triggers"], strict=True):
        table = pd.read_csv(file).drop(columns="version")
        frame = result.to_data_frame(name)
        if name == "sources":
            table = table.dropna(subset="rank").assign(marker="").reset_index(drop=True)
        elif name == "triggers":
            frame["region"] = "'=hand"  # as a spreadsheet must get it
        pd.testing.assert_frame_equal(frame, table.astype(frame.dtypes.to_dict()), rtol=1e-4)


def test_the_phase_hit_is_that_of_the_true_source(result, scene):
    triggers = result.to_data_frame("triggers").dropna()
    true = hilbert(scene.courses[0])
    found = np.interp(triggers.t + 0.02, np.arange(len(true)) / 250, true)
    # Twice the angle, since the simulated source has a sign of its own
    error = np.angle((found * np.exp(-1j * np.radians(triggers.hit_deg))) ** 2, deg=True) / 2
    assert len(triggers) >= 5
    assert np.median(np.abs(error)) < 8
    assert abs(np.median(triggers.hit_deg) - 90) < 20


def test_a_miss_is_shown_as_one_and_nothing_is_judged_across_a_gap():
    review = TriggerReview(Settings(band=(8, 13), regions=["cuneus-rh"], trigger={}), 250.0, [2.026, 3.3])
    times = np.r_[0:1250, 1263:2513].reshape(-1, 5) / 250
    updates = [
        Update(t[-1], True, False, 1, [], regions=[RegionSignal("cuneus-rh", 1, np.cos(20 * np.pi * t))]) for t in times
    ]
    for update, t in zip(updates, [2.025, 4.9, 7.025, 11], strict=False):
        update.trigger = Trigger(t, "cuneus-rh", 0)
    review.add(updates, RegionRows.from_updates(updates))
    review.finish(hilbert)
    np.testing.assert_allclose(review.hits.phase_deg, [90, np.nan, 90, np.nan], atol=1)
    np.testing.assert_allclose(review.hits.average_nam, -np.sin(20 * np.pi * review.lags), atol=0.02)
    np.testing.assert_allclose(review.recorded_hits.phase_deg, [93.6, 0], atol=1)
    assert review.n_reproduced == 1


def test_what_was_not_asked_for_is_named(head, scene, result):
    plain = localize(as_raw(head, scene.samples[:600]))
    for mistake, advice in (
        (lambda: plain.to_data_frame("triggers"), "trigger="),
        (lambda: result.to_data_frame("region"), "tables are"),
        (lambda: result.waveforms("cuneus-lh"), "Did you mean 'cuneus-rh'"),
    ):
        with pytest.raises(InputError, match=advice):
            mistake()


def test_the_report_shows_triggers_regions_and_pairs(page, result, tmp_path):
    page.goto(result.save(tmp_path / "a.html")[0].as_uri())
    page.wait_for_selector("body[data-state=drawn]")
    assert f"{len(result.to_data_frame('triggers'))} triggers" in page.locator("#trigger-verdict").inner_text()
    # The wedges point to 90 degrees, which is up.
    height = page.evaluate("""() => {
        const canvas = document.getElementById("phase-histogram");
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const rows = [];
        for (let i = 0; i < data.length; i += 4)
            if (data[i] === 0x56 && data[i + 2] === 0xe9) rows.push(i / 4 / canvas.width / canvas.height);
        return rows.reduce((a, b) => a + b) / rows.length;
    }""")
    assert height < 0.35
    assert page.locator("#region-rows td:first-child").all_inner_texts() == ["=hand", TAGS, "Right cuneus"]
    assert page.locator("#pair-rows tr").count() == 3
    assert page.locator("body img, body b").count() == 0
