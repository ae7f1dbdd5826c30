"""A person's own decoder of hands: from a running engine, and from files."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from alcmv_stream import HeadModel, InputError, Settings
from alcmv_stream.decoding.evaluation import TrialLabeller
from alcmv_stream.decoding.model_files import load_model, save_model
from alcmv_stream.decoding.models import FilterModel, HandsModel
from alcmv_stream.decoding.stage import HandsCalibration, use_decoder
from alcmv_stream.decoding.training import read_cued_data, train
from tests.support.data import CAP_24, recording
from tests.support.hands import accuracy, decisions, engine_for
from tests.support.recordings import write_edf
from validation import decoders, motor_imagery
from validation.motor_imagery import HAND_AREAS, simulate_hand_erd

SWAPPED = {"left": HAND_AREAS["right"], "right": HAND_AREAS["left"]}
SIDES = {"left": "left", "right": "right"}
COARSE = Settings(grid=20)


@pytest.fixture(scope="module")
def head():
    return HeadModel.template(CAP_24, grid=20)


def write_run(folder, head, seed=0, extra_events=(), labels=CAP_24, **options):
    volts, events = simulate_hand_erd(head, trials=12, seed=seed, **options)
    return write_edf(folder / f"run{seed}.edf", 1e6 * volts, 100, labels, [*events, *extra_events])


def test_a_running_engine_learns_what_the_built_in_model_gets_wrong(head, tmp_path):
    volts, events = simulate_hand_erd(head, trials=16, places=SWAPPED)
    engine = engine_for(head)
    calibration = HandsCalibration(engine)
    before = []
    with pytest.raises(InputError, match="'left' has 0 usable trials"):
        calibration.fit_job()
    for i, (t, seconds, label) in enumerate(events[:11]):
        before += decisions(engine.process(volts[400 * i : 400 * i + 200]))
        calibration.cue(label, t, seconds)  # 2 s late
        before += decisions(engine.process(volts[400 * i + 200 : 400 * i + 400]))
    calibration.close()
    assert calibration.trials == {"left": 5, "right": 5}
    model, report, score = pickle.loads(pickle.dumps(calibration.fit_job()))()
    assert accuracy(before, events) < 0.2
    assert score.accuracy > 0.9 > score.luck > score.chance
    assert "not swapped" in " ".join(report)
    save_model(tmp_path / "me", model)
    use_decoder(engine, load_model(tmp_path / "me"))
    after = decisions(engine.process(volts[4400:]))
    assert len(engine.stages) == 1
    assert after[0].t - before[-1].t == pytest.approx(0.25)
    assert any(decision.sure for decision in after[:8])  # it has not begun to settle again
    assert accuracy(after, events) > 0.9
    with pytest.raises(InputError, match="lacks Fp1"):
        use_decoder(engine_for(head.pick(CAP_24[1:])), model)


def test_a_cue_ends_the_trial_before_it():
    trials = TrialLabeller(("left", "right"))
    for label, t in (("right", 10.0), ("left", 0.0), ("rest", 2.0), ("left", 9.0)):
        trials.cue(label, t, 4.0)
    for t in np.arange(0, 20, 0.5):
        trials.add(t, t)
    assert [window.values for window in trials.windows()] == [1.5, 2, 11.5, 12, 12.5, 13, 13.5, 14]
    assert trials.counts() == {"left": 1, "right": 1}


@pytest.mark.slow
def test_train_starts_from_hands_in_either_order_and_needs_no_scikit_learn(head, tmp_path):
    code = (
        "import sys; sys.modules.update(sklearn=None, pyriemann=None); from alcmv_stream.cli.main import main; main()"
    )
    words = ["train", write_run(tmp_path, head), "--classes", "right,left", "--grid", "20", "--out", tmp_path / "me"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert "well above chance" in done.stdout, done.stderr
    assert float(done.stdout.split("alone gets ")[1].split()[0]) > 90
    volts, events = simulate_hand_erd(head, seed=1)
    assert accuracy(decisions(engine_for(head, decoder=tmp_path / "me").process(volts)), events) > 0.9


def test_a_person_at_chance_is_told_so(head, tmp_path, caplog):
    model, report, score = train([write_run(tmp_path, head, strength=0)], SIDES, COARSE, None)
    assert isinstance(model, HandsModel)
    assert not score.above_chance
    assert "This person is at chance" in " ".join(report)
    assert "no better than luck" in caplog.text


def test_left_and_right_need_not_be_hands(head, tmp_path, caplog):
    places = {"left": (0, -95, 0), "right": (0, 60, 0)}
    files = [write_run(tmp_path, head, seed, places=places, strength=0.8) for seed in range(2)]
    model, _, score = train(files, SIDES, COARSE, None)
    assert isinstance(model, FilterModel)
    assert score.accuracy > 0.9
    assert "do not show in the hand areas" in caplog.text


def test_a_cap_that_misses_the_motor_area_still_trains(head, tmp_path):
    names = tuple(name for name in CAP_24 if name != "C3")
    assert isinstance(train([write_run(tmp_path, head)], SIDES, Settings(grid=20, pick=names), None).model, FilterModel)


def test_bad_spans_stay_out(head, tmp_path):
    cued = read_cued_data([write_run(tmp_path, head, extra_events=[(8.2, 2.0, "BAD_move")])], SIDES, COARSE, None, True)
    for examples in (cued.covariances, cued.deviations):
        counts = np.bincount(examples.trials)
        assert 2 <= counts[1] <= 4
        assert set(np.delete(counts, 1)) == {11}


def test_samples_that_do_not_fit_the_cap_are_refused(tmp_path):
    raw = motor_imagery.read_run(recording("eegmmidb/S001R03.edf"), CAP_24).crop(0, 40)
    path = write_edf(tmp_path / "a.edf", 1e6 * raw.get_data().T[:-1], 160, CAP_24[5:] + CAP_24[:5], [(5, 4, "left")])
    with pytest.raises(InputError, match=r"a\.edf cannot be trained on"):
        train([path], SIDES, COARSE, None)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_real_people_whom_the_fit_has_not_seen():
    files = motor_imagery.motor_runs_in(recording("eegmmidb_more/S013R03.edf").parent)
    others = motor_imagery.motor_runs_in(recording("eegmmidb/S001R03.edf").parent)
    muscle = load_model(Path("hands")).muscle
    pool = [
        motor_imagery.SubjectExamples({24: motor_imagery.decoder_examples(paths[:4], tuple(CAP_24))}, muscle)
        for paths in others.values()
    ]
    model = motor_imagery.fit_hands_model(pool)
    rows = []
    for paths in files.values():
        own = motor_imagery.decoder_examples(paths, tuple(CAP_24))
        csp = decoders.calibrated(decoders.covariances(paths, CAP_24), decoders.csp)
        rows.append([motor_imagery.accuracy(model, own), decoders.calibrated(own, decoders.starting_from(model)), csp])
    hands, trained, csp = np.mean(rows, axis=0)
    assert hands >= 0.56
    assert trained >= csp + 0.02
