"""The adaptive noise model, on simulated EMG and EOG."""

import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from alcmv_stream.simulation.person import SimulatedPerson
from tests.support.data import ROOT
from tests.support.recordings import CAP_8
from tests.support.signals import (
    BACK,
    FRONT,
    HAND,
    TEMPLE,
    assert_same,
    course,
    dipole_rhythm,
    miss,
    run,
    voxel_at,
)


def tense_background(head, n, sfreq=250, seed=0):
    person = SimulatedPerson(head, sfreq, seed)
    person.tension = 2.0
    return person.background(n)


def share_near(updates, place, start=4.0):
    return np.mean([miss(update, place) < 20 for update in updates if update.t > start and update.sources])


@pytest.mark.parametrize(("place", "volts"), [(HAND, 7e-6), (FRONT, 7e-6), (TEMPLE, 1.2e-5)])
def test_a_source_wins_over_muscle_and_blinks_that_a_fixed_model_follows(head, place, volts):
    samples = tense_background(head, 4000) + dipole_rhythm(head, place, 4000, volts=volts)
    updates = run(head, samples, cy=25)
    assert share_near(updates, place) > 0.85
    if volts < 1e-5:
        assert share_near(run(head, samples, cy=25, noise="blend"), place) < share_near(updates, place)
    assert np.mean([update.artifact for update in updates]) < 0.05


@pytest.mark.parametrize("method", ["sloreta", "multi-dipole", "sms-loreta"])
def test_the_other_methods_use_it_too(head, method):
    samples = tense_background(head, 3000) + dipole_rhythm(head, HAND, 3000)
    ours, fixed = (share_near(run(head, samples, cy=125, method=method, noise=n), HAND) for n in ("adaptive", "blend"))
    assert ours > max(0.5, fixed + 0.25)


@pytest.mark.parametrize(
    ("sfreq", "band", "of_source", "falls_back"),
    [
        (125, (4, 40), (30, 38), []),
        (128, (4, 8), (4.5, 7), []),
        (500, (30, 80), (35, 45), []),
        (250, (1, 4), (1.5, 3.5), ["Eye"]),
        (100, (4, 45), (8, 13), ["Muscle"]),
    ],
)
def test_signal_is_not_learnt_as_noise_at_any_band_or_rate(head, sfreq, band, of_source, falls_back):
    samples = EegSimulator(head, sfreq).background(12 * sfreq) + dipole_rhythm(
        head, HAND, 12 * sfreq, sfreq, of_source, 2e-5
    )
    engine = Engine(head, sfreq, Settings(band=band, cy=20))
    updates = engine.process(samples)
    assert share_near(updates, HAND) > 0.95
    assert np.mean([update.sources[0].significant for update in updates[len(updates) // 2 :]]) > 0.9
    assert [warning.split()[0] for warning in engine.warnings()] == falls_back


def test_a_recording_that_was_filtered_falls_back_and_says_so(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 12).samples
    samples = signal.sosfiltfilt(signal.butter(10, (6, 25), "bandpass", fs=250, output="sos"), samples, axis=0)
    engine = Engine(head, 250, Settings(cy=25))
    assert share_near(engine.process(samples[:-250]), HAND) > 0.95
    assert [warning.split()[0] for warning in engine.warnings()] == ["Muscle", "Eye"]


def test_a_blink_is_corrected_in_sources_courses_and_regions(head):
    clean = simulate_sources(head, [voxel_at(head, HAND)], 12, snr=1.5).samples
    samples = clean.copy()
    for start in (900, 1500, 2400):
        FaultSimulator(head, 250).transient["blink"][0](samples[start : start + 75])
    regions = ["frontal=0,35,35,20"]
    updates, expected = (run(head, each, regions=regions)[400:] for each in (samples, clean))
    assert not any(update.artifact for update in updates)
    assert max(miss(update, HAND) for update in updates) < 12
    assert abs(np.corrcoef(course(updates), course(expected))[0, 1]) > 0.98
    assert max(u.regions[0].power for u in updates) < 1.3 * max(u.regions[0].power for u in expected)


def test_muscle_and_eyes_are_reported_apart(head):
    levels = {}
    for kind in ("blink", "muscle", None):
        samples = simulate_sources(head, [voxel_at(head, HAND)], 4, snr=3).samples
        engine = Engine(head, 250)
        if kind:
            FaultSimulator(head, 250).transient[kind][0](artifact := np.zeros((100, 24)))
            samples[-100:] += artifact * (0.4 if kind == "muscle" else 1)  # so that none of it counts as a jump
        engine.process(samples)
        levels[kind] = np.array(engine.amplitudes_uv)
    rises = {kind: levels[kind] / levels[None] for kind in ("muscle", "blink")}
    assert rises["muscle"][0] > 2 > 1.5 > rises["blink"][0]
    assert rises["blink"][1] > 2 > 1.5 > rises["muscle"][1]


@pytest.mark.parametrize("snr", [1, 3])
def test_with_a_baseline_a_rhythm_that_was_there_at_rest_is_not_significant(head, snr):
    updates = run(head, simulate_sources(head, [voxel_at(head, BACK)], 40, snr=snr).samples, baseline=20, cy=25)
    assert np.mean([update.sources[0].significant for update in updates if update.t > 24]) < 0.15


def test_with_a_baseline_new_muscle_is_still_corrected(head):
    person = SimulatedPerson(head, 250)
    person.tension = 0.3
    rest = person.background(5000)
    person.tension = 2.5
    samples = np.vstack([rest, person.background(3000) + dipole_rhythm(head, HAND, 3000, volts=7e-6)])
    assert share_near(run(head, samples, baseline=19, cy=25), HAND, start=25) > 0.8


def test_a_baseline_of_version_1_keeps_its_noise_model_and_says_so():
    head = HeadModel.template(CAP_8, grid=15)
    path = ROOT / "tests" / "fixtures" / "baseline-v1.npz"
    with np.load(path) as stored:
        given = {"baseline": path, "band": tuple(stored["band"])}
    samples = simulate_sources(head, [100], 3, 100, snr=3).samples
    engine = Engine(head, 100, Settings(**given))
    assert_same(engine.process(samples), run(head, samples, 100, noise="blend", **given))
    assert "blend" in engine.warnings()[0]
    assert Engine(head, 100, Settings(noise="adaptive", **given)).settings.noise == "adaptive"
