import numpy as np
import pytest
from pydantic import ValidationError

from alcmv_stream import Settings
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from tests.support.data import CAP_24
from tests.support.live import cli
from tests.support.recordings import write_edf
from tests.support.signals import HAND, run, voxel_at
from validation.trials import SFREQ, run_engine, true_head

REGIONS = ["left=-40,-20,55,15", "right=40,-20,55,15"]


def rhythm(head, strength, seed=0):
    """A rhythm in the left hand area, whose strength is given for each second."""
    simulator = EegSimulator(head, 250, seed)
    strength = np.convolve(np.repeat(strength, 250), np.ones(25) / 25, "same")
    pattern = simulator.dipole(voxel_at(head, HAND))
    course = strength * simulator.rhythm(len(strength), (8, 25))
    return simulator.background(len(strength)) + np.outer(course, 1e-5 * pattern / pattern.std())


def feedback_rows(head, samples, protocol, **settings):
    updates = run(head, samples, regions=REGIONS, feedback={"region": "left"} | protocol, **settings)
    rows = [(u.t, u.feedback.value, u.feedback.threshold, u.feedback.reward, u.artifact) for u in updates]
    return np.rec.fromrecords(rows, names="t,value,threshold,reward,artifact")


@pytest.mark.slow
def test_a_source_is_rewarded_beside_one_twice_as_strong():
    """In mismatched heads. The distractor starts at 20 s, 5 cm or more away, and the target at 28 s."""
    hits = []
    false = []
    delays = []
    for seed in range(15):
        head = true_head(True, seed % 4)
        rng = np.random.default_rng([seed, 6])
        target = int(rng.integers(head.n_voxels))
        far = np.linalg.norm(head.positions_mm - head.positions_mm[target], axis=1) >= 50
        voxels = [target, int(rng.choice(np.flatnonzero(far)))]
        simulated = simulate_sources(head, voxels, 36, SFREQ, seed=seed)
        simulator = EegSimulator(head, SFREQ)
        t = np.arange(len(simulated.samples)) / SFREQ
        for source, gain in enumerate((1.0 * (t >= 28), 2.0 * (t >= 20))):
            pattern = simulator.dipole(voxels[source], simulated.orientations[source])
            simulated.samples[:] += 1e-9 * np.outer((gain - 1) * simulated.courses[source], pattern)

        region = {"mni_mm": head.positions_mm[target].tolist(), "radius": 20}
        updates = run_engine(simulated.samples, regions=[region], cy=10, feedback={"protocol": "source"})
        times, rewards = np.array([(update.t, update.feedback.reward) for update in updates]).T
        hits.append(rewards[times >= 30].mean())
        false.append(rewards[(times >= 20) & (times < 28)].mean())
        delays += list(times[(times >= 28) & (rewards > 0)][:1] - 28)
    assert np.mean(hits) >= 0.9
    assert np.mean(false) <= 0.05
    assert np.median(delays) < 1


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize("kind", ["threshold", "zscore", "contrast"])
def test_power_protocols_follow_the_region(head, kind, direction):
    samples = rhythm(head, [0.7] * 18 + [2 if direction == "up" else 0] * 6)
    up = direction == "up"
    usual = np.median(feedback_rows(head, samples[:3000], {"protocol": "threshold", "threshold": 1}).value)
    protocol = {
        "threshold": {"threshold": usual * (2 if up else 0.5)},
        "zscore": {"threshold": 3 if up else -3},
        "contrast": {"against": "right", "threshold": 0.88 if up else 0.4},
    }[kind] | {"protocol": kind, "direction": direction}
    rows = feedback_rows(head, samples, protocol, baseline=12 if kind == "zscore" else None)
    assert rows.reward[rows.t < 18].mean() < 0.05
    assert rows.reward[rows.t > 20].mean() > 0.9


def test_a_baseline_does_not_change_a_regions_power(head):
    samples = rhythm(head, [1.5] * 10)
    protocol = {"protocol": "threshold", "threshold": 1}
    np.testing.assert_allclose(
        *(feedback_rows(head, samples, protocol, baseline=b).value for b in (None, 4)), rtol=1e-6
    )


def test_a_zscore_is_standard_at_rest(head):
    rows = feedback_rows(head, rhythm(head, [0.7] * 90), {"protocol": "zscore"}, baseline=45)
    assert not rows.reward[rows.t < 45].any()
    assert rows.value[rows.t > 46].mean() == pytest.approx(0, abs=0.5)
    assert rows.value[rows.t > 46].std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("rate", "direction", "dwell"), [(0.6, "up", 0), (0.3, "down", 0), (0.5, "up", 0.3)])
@pytest.mark.slow
def test_a_percentile_holds_its_rate_through_a_drift(head, rate, direction, dwell):
    protocol = {"protocol": "percentile", "rate": rate, "direction": direction, "dwell": dwell, "history": 15}
    rows = feedback_rows(head, rhythm(head, np.linspace(0.5, 1.5, 150)), protocol, cy=10)
    assert rows.reward[rows.t > 50].mean() == pytest.approx(rate, abs=0.05)


def test_dwell_and_artifacts_hold_the_reward_back(head):
    samples = rhythm(head, [1] * 10)
    FaultSimulator(head, 250).transient["lost"][0](samples[1250:1325])
    rows = feedback_rows(head, samples, {"protocol": "threshold", "threshold": 1e-3, "dwell": 0.5})
    assert rows.t[rows.reward][0] == pytest.approx(2.5, abs=0.03)
    last = rows.t[rows.artifact][-1]
    assert not rows.reward[(rows.t >= rows.t[rows.artifact][0]) & (rows.t < last + 0.49)].any()
    assert rows.reward[rows.t > last + 1.2].all()


@pytest.mark.slow
def test_sham_repeats_an_earlier_run_whatever_the_brain_does(head, tmp_path):
    earlier = write_edf(tmp_path / "earlier.edf", 1e6 * rhythm(head, [0, 0, 0, 2, 2, 0, 0, 0]), 250, CAP_24)
    (tmp_path / "a.toml").write_text(
        f'regions = {REGIONS}\n[feedback]\nprotocol = "contrast"\nagainst = "right"\nthreshold = 0.6'
    )
    assert (
        cli("localize", earlier, "--config", tmp_path / "a.toml", "--out", tmp_path / "earlier.jsonl").returncode == 0
    )
    protocol = {"protocol": "contrast", "against": "right", "threshold": 0.6}
    for sham in (earlier, tmp_path / "earlier.jsonl"):
        rows = feedback_rows(head, rhythm(head, [0] * 16, 1), protocol | {"sham": sham})
        phase = rows.t % 7.92
        assert rows.reward[(phase > 3.6) & (phase < 5)].all()
        assert not rows.reward[(phase < 2.8) | (phase > 6.5)].any()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"feedback": {"protocol": "source"}}, "needs a region"),
        ({"regions": REGIONS, "feedback": {"protocol": "source"}}, "Say which region"),
        ({"regions": REGIONS, "feedback": {"protocol": "source", "region": "lfet"}}, "Did you mean 'left'"),
        ({"regions": REGIONS[:1], "feedback": {"protocol": "zscore"}}, "--baseline"),
        ({"regions": REGIONS[:1], "feedback": {"protocol": "source"}, "top": 1}, "Raise top"),
        ({"regions": REGIONS[:1], "feedback": {"protocol": "threshold"}}, "needs a threshold"),
        ({"regions": ["cuneus", "cuneus"]}, "Two regions"),
    ],
)
def test_settings_that_do_not_fit_together(given, words):
    with pytest.raises(ValidationError, match=words):
        Settings(**given)
