"""Artifacts and bad electrodes, against a clean run of the same signal."""

import numpy as np
import pytest

from alcmv_stream import Engine, Settings
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from tests.support.signals import BACK, HAND, assert_finite, course, miss, run, voxel_at

TRANSIENT_FAULTS = ["nan", "infinity", "huge", "lost", "zeros", "spike", "muscle"]
PHYSIOLOGICAL = [("blink", "blend"), ("muscle", "blend")]  # a fixed noise model corrects neither


@pytest.fixture(scope="module")
def clean(head):
    samples = simulate_sources(head, [voxel_at(head, HAND)], 16, snr=1.5, seed=1).samples
    samples.flags.writeable = False
    return samples, run(head, samples)


def between(updates, start, stop=np.inf):
    return [update for update in updates if start <= update.t < stop]


def assert_as_clean(updates, clean_updates, start, same_voxel=0.9, correlation=0.999):
    ours = between(updates, start)
    theirs = between(clean_updates, start)
    assert all(update.warm and not update.artifact for update in ours)
    apart = [miss(a, b.sources[0].mni_mm) for a, b in zip(ours, theirs, strict=True)]
    assert max(apart) < 9
    assert np.mean(np.array(apart) == 0) > same_voxel
    assert abs(np.corrcoef(course(ours), course(theirs))[0, 1]) > correlation


def test_clean_signal_has_no_artifact_and_no_bad_electrode(head, clean):
    engine = Engine(head, 250)
    assert not any(update.artifact for update in engine.process(clean[0]))
    assert engine.bad_channels == {}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("kind", "noise"), [*((kind, "adaptive") for kind in TRANSIENT_FAULTS), *PHYSIOLOGICAL])
def test_an_artifact_is_flagged_moves_nothing_and_is_forgotten(head, clean, kind, noise, seed):
    samples = clean[0].copy()
    fault, seconds = FaultSimulator(head, 250, seed).transient[kind]
    start = 1500 + 61 * seed
    fault(samples[start : start + round(250 * seconds)])
    updates = run(head, samples, regions=["precentral-lh"], noise=noise)
    assert_finite(updates)
    assert any(update.artifact for update in between(updates, start / 250, start / 250 + seconds + 0.03))
    trusted = [update for update in updates if update.warm and not update.artifact]
    assert max(miss(update, HAND) for update in trusted) < 15
    assert_as_clean(
        updates, clean[1] if noise == "adaptive" else run(head, clean[0], noise=noise), start / 250 + seconds + 2.02
    )


@pytest.mark.parametrize("channel", [4, 9, 17])
@pytest.mark.parametrize("kind", ["flat", "railed", "missing", "duplicate", "noisy"])
def test_a_bad_electrode_is_dropped_and_taken_back(head, clean, kind, channel):
    samples = clean[0].copy()
    engine = Engine(head, 250)
    FaultSimulator(head, 250).persistent[kind](samples[1030:2530], channel)
    during = engine.process(samples[:2500])
    assert engine.bad_channels[head.channels[channel]] == kind
    assert len(engine.bad_channels) == (2 if kind == "duplicate" else 1)  # nobody can tell which is the copy
    assert head.channels[channel] not in engine.channels
    assert all(update.warm and miss(update, HAND) < 20 for update in between(during, 7))
    after = engine.process(samples[2500:])
    assert engine.bad_channels == {}
    assert_finite(during + after)
    assert max(miss(update, HAND) for update in during + after if update.warm and not update.artifact) < 25
    assert_as_clean(after, clean[1], 2530 / 250 + 2.6)


def test_an_average_reference_with_a_flat_and_a_duplicated_channel(head, clean):
    samples = clean[0].copy()
    samples[:, 13] = 0
    samples[:, 9] = samples[:, 7]
    updates = run(head, samples - samples.mean(axis=1, keepdims=True))
    assert np.median([miss(update, HAND) for update in between(updates, 4)]) <= 7.1


@pytest.mark.parametrize("reference", ["Cz", "T9", "AFz"])
def test_the_reference_electrode_is_flat_but_good(head, clean, reference):
    engine = Engine(head, 250)
    samples = clean[0]
    updates = engine.process(samples - samples[:, [head.channels.index(reference)]])
    assert engine.bad_channels == {}
    assert_as_clean(updates, clean[1], 2.1)


@pytest.mark.parametrize("frequency", [50, 60, 49.9, 60.1])
@pytest.mark.parametrize("band", [(4, 40), (8, 70)])
def test_mains_does_not_move_the_result(head, clean, frequency, band):
    samples = clean[0].copy()
    FaultSimulator(head, 250).mains(samples, frequency)
    assert_as_clean(run(head, samples, band=band), run(head, clean[0], band=band), 3.1)


@pytest.mark.parametrize("offset", [4200e-6, 0.18])
def test_an_offset_causes_no_transient(head, clean, offset):
    shifted = run(head, clean[0][:750] + offset * np.linspace(-1, 1, 24))
    assert not any(update.artifact for update in shifted)
    np.testing.assert_allclose(course(shifted[1:]), course(clean[1][1 : len(shifted)]), atol=1e-3)


@pytest.mark.parametrize("gain", [4, 10])
def test_closing_the_eyes_is_signal(head, gain):
    simulator = EegSimulator(head, 250, 2)
    samples = simulator.background(3000)
    pattern = simulator.dipole(voxel_at(head, BACK))
    samples[1250:] += np.outer(simulator.rhythm(1750, (9, 11)), gain * 1e-5 * pattern / pattern.std())
    later = between(run(head, samples), 7.5)
    assert all(update.warm and miss(update, BACK) < 10 for update in later)
    assert np.mean([update.artifact for update in later]) < 0.05


@pytest.mark.parametrize("factor", [1e-3, 0.1, 10, 1e3])
def test_rejection_does_not_lock_on_to_a_new_level(head, clean, factor):
    samples = clean[0].copy()
    samples[1250:] *= factor
    assert_as_clean(run(head, samples, noise="blend"), run(head, clean[0], noise="blend"), 10)
    # The learnt noise remembers that it missed some seconds, which tips ties between neighbouring voxels.
    assert_as_clean(run(head, samples), clean[1], 10, same_voxel=0.8, correlation=0.995)


@pytest.mark.parametrize("value", [0.0, 1e-3, np.nan])
@pytest.mark.parametrize("method", ["alcmv", "sloreta", "multi-dipole"])
def test_dead_input_gives_no_sources(head, clean, value, method):
    dead = np.full((750, 24), value)
    updates = run(head, np.vstack([dead, clean[0][:1000], dead]), method=method, cy=25)
    assert not any(update.sources for update in between(updates, 0, 3) + between(updates, 7.25))
    assert all(miss(update, HAND) < 15 for update in between(updates, 5.5, 6.9))


def test_a_long_gap_empties_the_window(head, clean):
    engine = Engine(head, 250)
    other = simulate_sources(head, [voxel_at(head, BACK)], 3, snr=1.5).samples
    engine.process(clean[0][:1000])
    engine.gap(5.0)
    after = engine.process(other)
    assert after[0].t == pytest.approx(9, abs=0.03)
    assert not any(update.warm for update in after[:95])
    assert all(miss(update, BACK) < 20 for update in after[40:])


def test_without_rejection_nothing_but_missing_values_is_kept_out(head, clean):
    samples = clean[0].copy()
    faults = FaultSimulator(head, 250)
    faults.transient["blink"][0](samples[1000:1075])
    samples[2000, 3] = np.nan
    updates = Engine(head, 250, Settings(reject=False)).process(samples)
    assert {round(update.t) for update in updates if update.artifact} == {8}
    assert_finite(updates)
