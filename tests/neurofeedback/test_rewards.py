"""The promised rate, and what withholds a reward."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy import signal

from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.neurofeedback.threshold import PercentileThreshold
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import recording
from tests.support.visits import GRID, coarse_head
from validation import neurofeedback, people

SFREQ = 250.0
ALWAYS = {"protocol": "threshold", "threshold": 1e-6}


def rewarded(samples, feedback, trusted=True, **settings):
    """The share of reward between two times."""
    settings = Settings(band="alpha", grid=GRID, cy=10, regions=["occipital"], feedback=feedback, **settings)
    engine = Engine(coarse_head(), SFREQ, settings)
    if not trusted:
        engine.stages.insert(0, lambda update, frame: setattr(frame, "trusted", False))
    t, reward = np.array([(update.t, update.feedback.reward) for update in engine.process(samples)]).T
    return lambda start, stop: reward[(t >= start) & (t < stop)].mean()


def background(seconds):
    return EegSimulator(coarse_head(), SFREQ).background(round(seconds * SFREQ))


@given(st.floats(0.2, 0.6), st.sampled_from([0, 0.25, 0.5]), st.floats(0, 0.15), st.floats(-1, 1), st.integers(0, 99))
def test_the_rate_holds_whatever_the_dwell_the_artifacts_and_the_drift(rate, dwell, spoilt, drift, seed):
    step = 0.05
    n = 2400
    rng = np.random.default_rng(seed)
    scores = signal.lfilter([0.3], [1, -0.95], rng.standard_normal(n)) + np.linspace(0, 2 * drift, n)
    scores[np.repeat(rng.random(n // 20) < spoilt, 20)] = -math.inf
    percentile = PercentileThreshold(rate, 30, dwell, step)
    held = 0
    given = []
    for score in scores.tolist():
        held = held + 1 if percentile.level is not None and score > percentile.level else 0
        given.append(held > 0 and held * step >= dwell - 1e-9)
        percentile.count_reward(given[-1])
        percentile.add_score(score)
    assert np.mean(given) == pytest.approx(rate, abs=0.05)


def test_no_reward_while_the_baseline_is_taken():
    share = rewarded(background(12), ALWAYS, baseline=8)
    assert (share(0, 7.9), share(11, 12)) == (0, 1)


def test_no_reward_for_samples_that_do_not_fit_the_cap():
    samples = background(5)
    assert (rewarded(samples, ALWAYS)(3, 5), rewarded(samples, ALWAYS, trusted=False)(0, 5)) == (1, 0)


def test_muscle_withholds_the_reward_for_as_long_as_it_lasts():
    samples = background(32)
    samples[3750:6750] += 12e-6 * np.random.default_rng(0).standard_normal((3000, 24))
    share = rewarded(samples, ALWAYS, reject=False)
    assert (share(4, 15), share(15.3, 27), share(29, 32)) == (1, 0, 1)
    assert rewarded(samples, ALWAYS | {"muscle": 0}, reject=False)(18, 27) == 1


@pytest.mark.parametrize(("electrodes", "expected"), [("T7 T8 T9 T10", 0), ("T7", 1)])
def test_a_tight_jaw_counts_though_its_electrodes_are_left_out_but_a_loose_one_does_not(electrodes, expected):
    samples = background(24)
    columns = [coarse_head().channels.index(name) for name in electrodes.split()]
    samples[2500:, columns] += 80e-6 * np.random.default_rng(0).standard_normal((3500, len(columns)))
    assert rewarded(samples, ALWAYS)(18, 24) == expected


def test_an_inhibit_band_answers_to_its_own_rhythm_in_the_trained_region():
    head = coarse_head()
    shares = {}
    for name, place, band in [
        ("own", (15, -90, 10), (22.0, 28.0)),
        ("another band", (15, -90, 10), (9.0, 12.0)),
        ("another place", (-30, 45, 20), (22.0, 28.0)),
    ]:
        simulator = EegSimulator(head, SFREQ)
        samples = background(33)
        pattern = simulator.dipole(int(np.linalg.norm(head.positions_mm - place, axis=1).argmin()))
        samples[7500:] += np.outer(simulator.rhythm(750, band), 4e-6 * pattern / pattern.std())
        shares[name] = rewarded(samples, ALWAYS | {"inhibit": [22, 30], "inhibit_rate": 0.1})
    assert shares["own"](8, 30) == pytest.approx(0.9, abs=0.1)
    assert shares["own"](30.5, 32.5) < 0.2
    assert min(shares[name](30.5, 32.5) for name in ("another band", "another place")) > 0.6


@pytest.mark.parametrize(
    ("feedback", "words"),
    [
        ({"inhibit": ["thetta"]}, "Did you mean 'theta'"),
        ({"inhibit": [[30, 22]]}, "below HIGH"),
        ({"inhibit": ["theta", "beta"], "inhibit_rate": 0.3}, "too little time"),
        ({"inhibit": "mu"}, "punish success"),
        ({"muscle": 0.5}, "how many times"),
    ],
)
def test_limits_that_cannot_be_meant(feedback, words):
    with pytest.raises(ValidationError, match=words):
        Settings(band="alpha", regions=["occipital"], feedback={"protocol": "percentile"} | feedback)


def test_an_inhibit_band_must_fit_the_sampling_rate():
    with pytest.raises(InputError, match="inhibit band"):
        rewarded(background(1), ALWAYS | {"inhibit": [100, 140]})


@pytest.mark.slow
@pytest.mark.parametrize("run", ["eegmmidb/S004R04", "eegmmidb/S007R04", "eegmmidb_more/S013R08"])
def test_real_people_get_the_promised_rate(run):
    found = neurofeedback.run_protocol(
        "alpha-feedback", people.read_run(recording(f"{run}.edf"), people.DEFAULT_AMPLIFIER)
    )
    assert found.reward.mean() == pytest.approx(0.6, abs=0.08)
