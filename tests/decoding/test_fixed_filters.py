"""Decoders with fixed filters: training, cross-validation, and use on an engine."""

import numpy as np
import pytest
from scipy import stats

from alcmv_stream import InputError, Settings
from alcmv_stream.decoding import evaluation
from alcmv_stream.decoding.fitting import select_features
from alcmv_stream.decoding.model_files import load_model, save_model
from alcmv_stream.decoding.training import cued_trials, train
from alcmv_stream.io.stream import Marker
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import CAP_24, DATA, recording
from tests.support.live import cli
from tests.support.recordings import write_edf
from tests.support.signals import BACK, HAND, run, voxel_at
from validation import decoders_paper as decoders
from validation.motor_imagery import motor_runs_in

PLACES = {"a": HAND, "b": (40, -20, 55), "c": BACK}


def simulate_run(head, seed, strength=0.6):
    """Twelve trials of 4 s. In each, the rhythm of its class's place stops."""
    simulator = EegSimulator(head, 250, seed)
    order = np.random.default_rng(seed).permutation(list(PLACES) * 4)
    samples = simulator.background(12_000)
    for key, (label, place) in enumerate(PLACES.items()):
        pattern = simulator.dipole(voxel_at(head, place))
        course = simulator.rhythm(12_000, (9, 25), key) * np.convolve(
            np.repeat(order != label, 1000), np.ones(25) / 25, "same"
        )
        samples += np.outer(course, strength * 1e-5 * pattern / pattern.std())
    return samples, [(4.0 * i, 4.0, str(label)) for i, label in enumerate(order)]


def write_run(folder, head, seed, **options):
    samples, events = simulate_run(head, seed, **options)
    return write_edf(folder / f"run{seed}.edf", 1e6 * samples, 250, CAP_24, events)


@pytest.fixture(scope="module")
def trained(head, tmp_path_factory):
    folder = tmp_path_factory.mktemp("train")
    for seed in range(3):
        write_run(folder, head, seed)
    done = cli("train", folder / "run*.edf", "--classes", "a=left,b=right,c=eyes", "--out", folder / "model")
    assert done.returncode == 0, done.stderr
    return folder / "model", done.stdout


def accuracy(updates, events):
    names = {"a": "left", "b": "right", "c": "eyes"}
    judged = [u.decision for u in updates if u.decision and u.t % 4 > 1.5]
    return np.mean([decision.label == names[events[int(decision.t // 4)][2]] for decision in judged])


def test_the_report(trained):
    report = trained[1]
    assert float(report.split()[1]) > 95
    assert "whole runs held out" in report
    assert "Chance: 3" in report
    assert "occipital-rh" in report


def test_a_new_session_is_decoded_four_times_a_second(head, trained):
    samples, events = simulate_run(head, 9)
    updates = run(head, samples, decoder=trained[0], band=(15, 20))
    decisions = [update.decision for update in updates if update.decision]
    assert accuracy(updates, events) > 0.95
    np.testing.assert_allclose(np.diff([decision.t for decision in decisions]), 0.25, atol=0.011)
    assert all(sum(decision.probabilities.values()) == pytest.approx(1) for decision in decisions)


def test_it_tolerates_another_order_another_reference_and_a_dead_electrode(head, trained):
    samples, events = simulate_run(head, 9)
    samples = samples - samples[:, [19]] / 2
    samples[2000:, CAP_24.index("F3")] = 0.1
    assert accuracy(run(head.pick(CAP_24[::-1]), samples[:, ::-1], decoder=trained[0]), events) > 0.9


def test_dead_input_gives_no_decision(head, trained):
    assert not any(update.decision for update in run(head, np.zeros((750, 24)), decoder=trained[0]))


def test_another_cap_is_refused(head, trained):
    with pytest.raises(InputError, match="lacks Fp1, Fp2"):
        run(head.pick(CAP_24[2:]), np.zeros((0, 22)), decoder=trained[0])


def test_a_damaged_or_later_model_is_refused(trained, tmp_path):
    (tmp_path / "cut").write_bytes(trained[0].read_bytes()[:-200])
    with np.load(trained[0], allow_pickle=False) as file:
        np.savez(tmp_path / "later.npz", **dict(file) | {"version": 3})
        np.savez(tmp_path / "odd.npz", **dict(file) | {"offsets": [1.0]})
    for name, words in (("cut", "damaged"), ("later.npz", "later release"), ("odd.npz", "damaged")):
        with pytest.raises(InputError, match=words):
            load_model(tmp_path / name)
    save_model(tmp_path / "again", load_model(trained[0]))
    assert load_model(tmp_path / "again").classes == ("left", "right", "eyes")


def test_noise_is_not_decoded(head, tmp_path, caplog):
    model, report, _ = train([write_run(tmp_path, head, 0, strength=0)], {c: c for c in PLACES}, Settings(), None)
    assert "whole trials held out" in report[0]
    assert "no better than luck" in caplog.text
    assert model.classes == ("a", "b", "c")


def test_mistakes_in_training(trained):
    one = trained[0].with_name("run0.edf")
    with pytest.raises(InputError, match=r"no event 'T1'.*a, b, c"):
        train([one], {"T1": "left", "b": "right"}, Settings(), None)
    with pytest.raises(InputError, match="same signal"):
        train([one, one], {"a": "left", "b": "right"}, Settings(), None)


def test_a_cue_without_a_duration_lasts_until_the_next():
    markers = [Marker(*m) for m in [(0, "l"), (0.1, "beep"), (3, "rest"), (5, "r"), (20, "l", 6), (22, "beep")]]
    assert list(cued_trials(markers, {"l": "L", "r": "R"}, None)) == [(0, "L", 3), (5, "R", 4), (20, "L", 6)]


def test_no_trial_is_in_two_folds():
    trials = np.repeat(np.arange(20), 7)
    folds, _ = evaluation.assign_folds(evaluation.TrainingSet(None, trials % 2, trials, np.zeros(140, int)))
    assert len(set(zip(trials, folds, strict=True))) == 20
    assert set(folds) == set(range(5))


def test_selection_begins_with_the_highest_t_and_passes_over_its_copy():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 2
    features = rng.standard_normal((400, 6)) + labels[:, None] * [0, 2, 0, 1, 0, 0]
    features[:, 4] = features[:, 1] + 0.1 * rng.standard_normal(400)
    t = np.abs(stats.ttest_ind(features[labels == 0], features[labels == 1]).statistic)
    assert set(np.argsort(t)[-2:]) == {1, 4}
    assert select_features(features, labels, 2) == [t.argmax(), 3]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_it_beats_csp_and_electrodes_on_real_people():
    recording("eegmmidb/S001R03.edf")
    rows = []
    for person in motor_runs_in(DATA / "eegmmidb"):
        ours, plain, head = decoders.examples_of(DATA, person, None)
        fitters = decoders.fitters(head)
        rows.append([decoders.accuracy(ours, fitters["Fixed filters"], 5)])
        rows[-1] += [decoders.accuracy(plain, fitters[name], 5) for name in ("MNE's CSP with LDA", "Electrodes")]
    trained, csp, electrodes = np.mean(rows, axis=0)
    assert trained >= max(csp + 0.03, electrodes + 0.06)
