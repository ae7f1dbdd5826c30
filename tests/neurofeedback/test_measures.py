"""The envelope and the coupling as feedback, and the delay that a report states."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, Settings
from alcmv_stream.engine.baselines import save_baseline
from alcmv_stream.engine.config import example_configs, load_settings
from alcmv_stream.engine.stages import find_trainer
from alcmv_stream.neurofeedback.history import write_reports
from alcmv_stream.neurofeedback.record import read_record
from alcmv_stream.neurofeedback.report import feedback_delays
from alcmv_stream.neurofeedback.sham import load_sham
from alcmv_stream.neurofeedback.vetoes import AmplitudeVeto
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import DATA, ROOT, recording
from tests.support.visits import (
    GRID,
    SFREQ,
    coarse_head,
    column,
    occipital_alpha,
    record_visit,
    rows_of,
    visit_settings,
)
from validation import feedback_delay

ENVELOPE = {"protocol": "percentile", "measure": "envelope"}


def pattern_at(simulator, place):
    pattern = simulator.dipole(int(np.linalg.norm(coarse_head().positions_mm - place, axis=1).argmin()))
    return pattern / pattern.std()


def run(samples, feedback, **settings):
    """The engine's trainer, and the time, value and reward of each update."""
    settings = Settings(**{"band": "alpha", "regions": ["occipital"]} | settings, grid=GRID, cy=5, feedback=feedback)
    engine = Engine(coarse_head(), SFREQ, settings)
    rows = [(update.t, update.feedback.value, update.feedback.reward) for update in engine.process(samples)]
    return find_trainer(engine), *np.array(rows).T


def resting(seconds, seed=0):
    simulator = EegSimulator(coarse_head(), SFREQ, seed)
    n = round(seconds * SFREQ)
    rhythm = simulator.rhythm(n, (9.0, 12.0))
    return simulator.background(n) + 8e-6 * np.outer(rhythm, pattern_at(simulator, (15, -90, 10))), rhythm


def test_every_shipped_protocol_of_one_rhythm_feeds_back_its_envelope_at_once():
    protocols = {name: load_settings(Path(name), {}).feedback for name in example_configs() if "feedback" in name}
    del protocols["lba-feedback"], protocols["coupling-feedback"]
    assert {(protocol.measure, protocol.dwell) for protocol in protocols.values()} == {("envelope", 0)}


@pytest.mark.parametrize(("measure", "delay"), [("power", 0.1), ("envelope", 0.1), ("envelope", 0.3)])
def test_the_stated_delay_is_the_true_one(measure, delay):
    samples, rhythm = resting(30)
    regions = [{"name": "occipital", "delay": delay}]
    trainer, t, values, _ = run(samples, ENVELOPE | {"measure": measure}, regions=regions)
    true = np.abs(signal.hilbert(rhythm)) ** (2 if measure == "power" else 1)
    if measure == "power":  # a centred mean, which has no delay but sharpens the correlation's peak
        true = np.convolve(true, np.ones(round(SFREQ)), "same")
    lags = np.arange(0, 1, 0.01)
    shifted = [np.interp(t[t > 4] - lag, np.arange(len(true)) / SFREQ, true) for lag in lags]
    correlations = np.corrcoef(values[t > 4], shifted)[0, 1:]
    assert correlations.max() > 0.85
    assert lags[correlations.argmax()] == pytest.approx(trainer.measure.delay, abs=0.05)


@pytest.mark.parametrize("stored", [False, True])
def test_an_envelopes_zscore_is_standard_at_rest(tmp_path, stored):
    samples, _ = resting(50)
    baseline = 25
    if stored:
        engine = Engine(coarse_head(), SFREQ, Settings(band="alpha", grid=GRID, cy=25, baseline=24))
        engine.process(samples[: round(28 * SFREQ)])
        baseline = tmp_path / "rest.npz"
        save_baseline(baseline, engine.baseline)
    _, t, values, _ = run(samples, {"protocol": "zscore", "measure": "envelope"}, baseline=baseline)
    assert (values[t > 28].mean(), values[t > 28].std()) == pytest.approx((0, 1), abs=0.3)


def test_bursts_of_muscle_earn_nothing_though_the_envelope_is_prompt():
    samples, _ = resting(30)
    seconds = np.arange(len(samples)) / SFREQ
    clenched = (seconds > 12) & (seconds % 3 < 1)
    samples[clenched] += 30e-6 * np.random.default_rng(0).standard_normal((clenched.sum(), 24))
    _, t, _, rewards = run(samples, ENVELOPE, reject=False)
    assert not rewards[(t > 12) & (t % 3 > 0.1) & (t % 3 < 1.3)].any()
    assert rewards[(t > 12) & (t % 3 > 2.3)].mean() > 0.4


@pytest.mark.parametrize(("hysteresis", "expected"), [(True, [0, 1, 1, 0]), (False, [0, 1, 0, 0])])
def test_tension_that_dips_just_under_the_limit_stays_vetoed(hysteresis, expected):
    veto = AmplitudeVeto(lambda amplitude: amplitude, limit=2, hold=0.5, step=0.1, hysteresis=hysteresis)
    for _ in range(50):
        veto(1.0, learning=True)
    assert [[veto(amplitude, False) for _ in range(20)][-1] for amplitude in (1.8, 2.2, 1.8, 1.3)] == expected


def two_hands(lagged):
    """Both hand areas have a rhythm. In the blocks the right one follows the left, a quarter cycle late or at once."""
    simulator = EegSimulator(coarse_head(), SFREQ)
    patterns = np.array([pattern_at(simulator, (x, -22, 56)) for x in (-38, 38)])
    left, free = (simulator.rhythm(round(80 * SFREQ), (9.0, 12.0), key=key) for key in (1, 2))
    locked = np.roll(left, 3 * lagged)
    sent = [0]

    def volts(n, visit, update):
        now = slice(sent[0], sent[0] + n)
        sent[0] += n
        right = locked if visit.schedule.phase == "block" else free
        return simulator.background(n) + 6e-6 * np.column_stack([left[now], right[now]]) @ patterns

    return volts


@pytest.mark.slow
@pytest.mark.parametrize("lagged", [True, False])
def test_the_shipped_coupling_protocol_rewards_only_a_lagged_link_in_a_whole_visit(tmp_path, lagged):
    timetable = {"baseline": 30, "blocks": 1, "block": 35, "closing": 0}
    settings = load_settings(Path("coupling-feedback"), {"grid": GRID, "cy": 5, "visit": timetable})
    folder = record_visit(tmp_path, settings, two_hands(lagged), {20: lambda visit: visit.set_threshold(0.4)})
    rows = rows_of(folder / "feedback.csv")
    assert column(rows, "reward", phase="block")[125:].mean() == pytest.approx(float(lagged), abs=0.05)
    html = (folder / "report.html").read_text(encoding="utf-8")
    assert ("The coupling rose" in html) == lagged
    assert "“Left sensorimotor” with “Right sensorimotor”" in html
    assert 2 < column(rows_of(folder / "report.csv"), "delay")[0] < 2.3


def test_coupling_can_be_trained_down_though_it_is_often_zero():
    feedback = {"protocol": "percentile", "measure": "coupling", "against": "frontal", "direction": "down", "rate": 0.2}
    _, t, values, rewards = run(resting(20)[0], feedback, regions=["occipital", "frontal"])
    zero = (t > 8) & (values == 0)
    assert zero.any()
    assert rewards[zero].all()


def test_reports_state_the_delay_and_keep_the_measures_apart(tmp_path, caplog):
    folder = record_visit(tmp_path, visit_settings(ENVELOPE | {"dwell": 0.2}, blocks=1), occipital_alpha())
    receipt = {"kind": "receipt", "t": 10, "block": 1, "look": "video", "seen": 1, "heard": 0, "rewarded": 1}
    with (folder / "visit.jsonl").open("a") as file:
        print(json.dumps(receipt | {"chimes": 0, "delay_ms": 30}), file=file)
    assert [seconds for _, seconds in feedback_delays(read_record(folder))] == [0.1, 0.02, 0.2, 0.03, 0.05]

    power = shutil.copytree(folder, folder.with_name("released"))
    events = (power / "visit.jsonl").read_text("utf-8")
    events = events.replace('"measure": "envelope", ', "").replace(', "delay": 0.1}\n', "}\n")  # as 0.1.0 wrote it
    (power / "visit.jsonl").write_text(events, "utf-8")
    texts = write_reports("P1", folder.parent)
    assert "The reward came 0.40 s after the rhythm" in texts[folder / "report.html"]
    assert "The reward came 0.97 s after the rhythm" in texts[power / "report.html"]
    assert texts[folder.parent / "visits.html"].count("<h2>") == 2
    rows = rows_of(folder.parent / "visits.csv")
    assert {(row["measure"], row["unit"]) for row in rows} == {("envelope", "nA·m"), ("power", "(nA·m)²")}

    load_sham(ROOT / "tests" / "fixtures" / "visit-v1" / "feedback.csv", visit_settings(ENVELOPE))
    assert "fed back power, but this protocol trains envelope" in caplog.text


@pytest.mark.slow
def test_alpha_feedback_follows_a_real_rhythm_promptly():
    recording("heads/Subject06_volume.mat")
    scenes = feedback_delay.occipital_scenes(DATA, "Not tuned on")
    lag, correlation = feedback_delay.protocol_tracking(next(scenes))
    assert lag <= 0.15
    assert correlation >= 0.8
