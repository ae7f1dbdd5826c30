"""The built-in decoder of hands, on simulated ERD."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation

from alcmv_stream import HeadModel, InputError
from alcmv_stream.decoding import features, fitting
from alcmv_stream.decoding.model_files import load_built_in_model, load_model, save_model
from alcmv_stream.decoding.models import hand_order
from alcmv_stream.simulation.artifacts import EmgSimulator
from tests.support.data import CAP_24
from tests.support.hands import accuracy, decisions, engine_for, right_probabilities
from validation.motor_imagery import simulate_hand_erd


def make_head(names, **more):
    return HeadModel.template(names.split() if isinstance(names, str) else names, grid=20, **more)


@pytest.fixture(scope="module")
def head():
    return make_head(CAP_24)


@pytest.fixture(scope="module")
def decoded(head):
    volts, events = simulate_hand_erd(head)
    return volts, events, decisions(engine_for(head).process(volts))


def test_it_decodes_with_no_calibration_and_is_unsure_at_first(decoded):
    _, events, outputs = decoded
    assert accuracy(outputs, events) > 0.9
    np.testing.assert_allclose(np.diff([decision.t for decision in outputs]), 0.25)
    assert not any(decision.sure for decision in outputs if decision.t < 5.5)
    later = [decision for decision in outputs if decision.t > 6 and not decision.artifact]
    assert {decision.sure for decision in later} == {True, False}
    assert all(decision.sure == (max(decision.probabilities.values()) >= 0.7) for decision in later)


@pytest.mark.parametrize(
    ("names", "sfreq"),
    [
        ("Fp1 Fp2 C3 C4 P7 P8 O1 O2", 250),
        ("F3 Fz F4 FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 P3 Pz P4", 50),
        ("Fz C3 Cz C4 Pz PO7 Oz PO8", 2048),
    ],
)
def test_other_caps_and_rates(names, sfreq):
    volts, events = simulate_hand_erd(head := make_head(names), sfreq)
    assert accuracy(decisions(engine_for(head, sfreq).process(volts)), events) > 0.75


def test_a_dense_cap_with_names_of_its_own_is_thinned():
    head = make_head(mne.channels.make_standard_montage("biosemi128").ch_names, montage="biosemi128")
    volts, events = simulate_hand_erd(head, strength=0.3)
    engine = engine_for(head, cy=25)
    assert accuracy(decisions(engine.process(volts)), events) > 0.75
    assert len(engine.stages[0].powers.cap.columns) == 64


@pytest.mark.parametrize(
    "names", [CAP_24, [f"EEG {i}" for i in range(24)], [f"C{i % 6 + 1}" + "h" * (i // 6) for i in range(24)]]
)
def test_a_head_of_ones_own_that_is_smaller_and_pitched(head, names):
    pitch = Rotation.from_euler("x", 25, degrees=True)
    moved = {key: 0.9 * pitch.apply(getattr(head, key)) + [5, 30, 45] for key in ("positions_mm", "electrodes_mm")}
    placed = engine_for(replace(head, space="mri", channels=tuple(names), **moved)).stages[0].powers.cap.electrodes_mm
    assert np.linalg.norm(placed - head.electrodes_mm, axis=1)[4:6].max() < 15  # C3 and C4


def test_a_head_whose_motor_area_cannot_be_found_is_refused(head):
    names = tuple(f"EEG {i}" for i in range(24))
    with pytest.raises(InputError, match="cannot find the motor area"):
        engine_for(replace(head, space="mri", channels=names, positions_mm=head.positions_mm / 3))


@pytest.mark.parametrize(
    ("names", "lacking"),
    [("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4", "C3 and C4"), ("Fz C3 Cz F4 Pz P4 Oz T8", "C4")],
)
def test_a_cap_that_misses_a_hand_area_is_refused(names, lacking):
    with pytest.raises(InputError, match=f"covers the motor area.* no electrode near {lacking}\\. "):
        engine_for(make_head(names))


def test_order_reference_gain_grid_and_chunks_change_nothing(decoded):
    volts, _, outputs = decoded
    engine = engine_for(HeadModel.template(CAP_24[::-1]))
    chunks = np.array_split(1.5 * (volts - volts[:, [19]] / 2)[:1200, ::-1], 37)
    again = decisions([update for chunk in chunks for update in engine.process(chunk)])
    np.testing.assert_allclose(right_probabilities(again), right_probabilities(outputs[:45]), atol=1e-3)


def test_the_powers_are_those_of_a_beamformer_on_the_good_electrodes(head, decoded):
    engine = engine_for(head)
    engine.process(decoded[0][:500])
    powers = engine.stages[0].powers
    good = np.arange(24) != 3
    powers._set_good(good)
    basis = linalg.helmert(23) @ np.eye(24)[good]
    baseline = powers._baseline.covariances()
    window = np.array([np.cov(samples.T) for samples in powers._windows.samples])
    loaded = window[2] + 0.2 * baseline[2] + 0.1 * np.median(baseline[2].diagonal()) * np.eye(24)
    covariance = basis @ loaded @ basis.T
    pattern = basis @ powers.cap.patterns[7]
    weights = np.linalg.solve(covariance, pattern)
    weights /= weights @ pattern
    assert powers._log_powers(window)[2, 7] == pytest.approx(np.log(weights @ covariance @ weights), abs=1e-4)


def test_it_adapts_to_a_person_whose_one_side_is_always_weaker(head):
    volts, events = simulate_hand_erd(head)
    volts += simulate_hand_erd(head, seed=5, places={"a": (38, -22, 56), "b": (40, -20, 50)}, strength=0.3)[0] / 2
    volts *= np.where(head.electrodes_mm[:, 0] > 20, 1.5, 1)
    outputs = decisions(engine_for(head).process(volts))
    assert accuracy(outputs, events) > 0.8
    assert 0.35 < right_probabilities(outputs).mean() < 0.65


def test_a_lost_electrode_is_not_taken_for_a_hand(head):
    volts = simulate_hand_erd(head, places={"a": (0, -80, 20), "b": (0, 50, 20)})[0]
    volts[1800:, CAP_24.index("C3")] = 0.1
    outputs = [decision for decision in decisions(engine_for(head).process(volts)) if decision.t > 22]
    assert 0.35 < right_probabilities(outputs).mean() < 0.65
    assert not any(decision.sure for decision in outputs)  # nothing else on this cap is near the hand area


def test_it_recovers_from_an_outlying_start_and_says_nothing_on_dead_input(head, decoded):
    volts = decoded[0].copy()
    events = decoded[1]
    volts[:300] *= 30
    volts[2000:2200] = 0
    outputs = decisions(engine_for(head).process(volts))
    assert not [decision for decision in outputs if 20.3 < decision.t < 22.9]
    assert accuracy([decision for decision in outputs if decision.t > 16], events) > 0.85
    assert any(decision.sure for decision in outputs if decision.t > 24)


def test_nothing_is_sure_while_the_samples_do_not_fit_the_cap(head, decoded):
    engine = engine_for(head)
    engine.trusted = False
    outputs = decisions(engine.process(decoded[0][:1200]))
    assert len(outputs) == 45
    assert not any(decision.sure for decision in outputs)
    assert any(decision.sure for decision in decoded[2][:45])


def test_a_tense_temple_does_not_steer_it(head):
    volts, events = simulate_hand_erd(head, 160, trials=12, seed=3, strength=0)
    sides = np.repeat([{"rest": 0, "left": -1, "right": 1}[event[2]] for event in events], 640)
    volts += EmgSimulator(head.electrodes_mm, 160, 3)(len(volts), 1.7) * (
        np.outer(sides, head.electrodes_mm[:, 0]) > 10
    )
    outputs = decisions(engine_for(head, 160).process(volts))
    assert 0.25 < accuracy(outputs, events) < 0.75


def test_a_fit_over_people_avoids_what_muscle_moves():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 2
    deviations = rng.standard_normal((400, 1, 4)) + labels[:, None, None] * [1, 1, 0, 0]
    weights = fitting.fit_pooled_weights(deviations, labels, np.array([[[40.0, 0, 0, 0]]]), np.array([[1.0, 1, 0, 0]]))[
        0
    ]
    assert abs(weights[0]) < weights[1] / 20
    np.testing.assert_array_equal(weights[:2], -weights[2:])


def test_the_shipped_model_has_todays_sources_and_its_credit():
    model = load_built_in_model()
    assert (model.classes, model.bands, model.channels) == (("left", "right"), features.HAND_BANDS, ())
    np.testing.assert_allclose([model.places_mm, model.directions], features.motor_sources())
    assert all(words in model.credit for words in ("Schalk", "PhysioNet", "Open Data Commons"))


def test_a_file_of_that_name_wins_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hands").mkdir()
    assert load_model(Path("hands")).classes == ("left", "right")
    Path("hands").rmdir()
    save_model(Path("hands"), replace(load_built_in_model(), classes=("up", "down")))
    assert load_model(Path("hands")).classes == ("up", "down")
    with pytest.raises(InputError, match=r"hand does not exist.*--decoder hands"):
        load_model(Path("hand"))


@pytest.mark.parametrize(
    "change", [{"classes": ("a", "b", "c")}, {"weights": np.full((5, 150), np.nan)}, {"bands": ((40, 50),) * 5}]
)
def test_a_damaged_model_is_refused(tmp_path, change):
    save_model(tmp_path / "odd", replace(load_built_in_model(), **change))
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path / "odd")


def test_names_of_hands():
    pairs = ["left,right", "Right hand,Left hand", "L,R", "left_fist,right_fist", "left,rest", "left_foot,right_foot"]
    assert [hand_order(pair.split(",")) for pair in [*pairs, "left,right,feet"]] == [1, -1, 1, 1, 0, 0, 0]
