"""Mirrored pairs, and loud patterns that no dipole fits."""

import mne
import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.inverse import pattern_fit
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import recording
from tests.support.signals import HAND, assert_same, dipole_rhythm, run, voxel_at
from validation import trials
from validation.mne_methods import band_passed

MIRROR = np.array([-1, 1, 1])
AUDITORY = np.array([50, -20, 10])
N = 1000


def pair_scene(second=1.0, lag=0, shift=(0, 0, 0), turn=(0, 0, 0)):
    """In a head that the template is wrong about. Returns volts, the places, and the time courses in nA·m."""
    head = trials.true_head(True)
    simulator = EegSimulator(head, 250, 3)
    voxels = voxel_at(head, AUDITORY), voxel_at(head, AUDITORY * MIRROR + shift)
    orientation = np.array([0.3, 0.5, 0.8])
    orientations = orientation, orientation * MIRROR + turn
    patterns = np.array([simulator.dipole(v, o / np.linalg.norm(o)) for v, o in zip(voxels, orientations, strict=True)])
    rhythm = simulator.rhythm(N, (8, 13))
    courses = np.column_stack([rhythm, second * np.roll(rhythm, lag)])
    courses *= 1.2e-5 / (courses @ patterns).std()
    return simulator.background(N) + courses @ patterns, head.positions_mm[list(voxels)], 1e9 * courses


@pytest.mark.parametrize(
    "kind", [{}, {"second": 0.5}, {"second": -1.0}, {"lag": 2}, {"shift": (0, 6, -5), "turn": (0.2, -0.3, 0)}]
)
def test_both_sides_are_published_with_their_own_time_courses(head, kind):
    samples, places, courses = pair_scene(**kind)
    updates = run(head, samples)[-60:]
    sides = [sorted(update.sources[:2], key=lambda source: -source.mni_mm[0]) for update in updates]
    for right, left in sides:
        assert (right.partner, left.partner) == (left.id, right.id)
        assert right.significant
        assert left.significant
    assert not any(source.significant or source.partner >= 0 for update in updates for source in update.sources[2:])
    for side, sources in enumerate(zip(*sides, strict=True)):
        assert len({source.id for source in sources}) == 1
        assert all(np.linalg.norm(source.mni_mm - places[side]) <= source.radius_mm < 35 for source in sources)
        found = np.concatenate([source.moment_nam for source in sources])
        true = band_passed(np.c_[courses[:, side], -courses[:, side]], 250)[-len(found) :, 0]
        assert abs(np.corrcoef(found, true)[0, 1]) > 0.9
        assert 0.6 < found.std() / true.std() < 2  # the true skull conducts twice as well


@pytest.mark.parametrize("place", [(0, -25, 60), (5, -85, 10), (-5, 45, 20), (50, -20, 10)])
def test_a_single_source_stays_single(head, place):
    true = trials.true_head(True)
    updates = run(head, EegSimulator(true, 250, 1).background(N) + dipole_rhythm(true, place, N), cy=25)[20:]
    assert all(source.partner == -1 for update in updates for source in update.sources)


def test_independent_rhythms_at_mirrored_places_are_no_pair(head):
    rhythms = sum(dipole_rhythm(head, place, N, band=(8, 20)) for place in (AUDITORY, AUDITORY * MIRROR))
    for update in run(head, EegSimulator(head, 250, 1).background(N) + rhythms, cy=25)[20:]:
        assert [(source.significant, source.partner) for source in update.sources[:2]] == [(True, -1)] * 2


def test_the_map_peaks_at_the_pair_and_chunks_change_nothing(head):
    samples, _, _ = pair_scene()
    engine = Engine(head, 250, Settings())
    engine.keep_maps = True
    updates = [update for chunk in np.array_split(samples, 97) for update in engine.process(chunk)]
    assert_same(updates, run(head, samples))
    last = updates[-1]
    assert set(np.argsort(last.activity)[-2:]) == {source.voxel for source in last.sources[:2]}
    assert last.activity.max() == pytest.approx(last.sources[0].score)


def test_with_room_for_one_source_the_stronger_side_is_published(head):
    samples, places, _ = pair_scene(second=0.5)
    (source,) = run(head, samples, top=1)[-1].sources
    assert np.linalg.norm(source.mni_mm - places[0]) < 15
    assert source.partner == -1


def test_another_source_stands_beside_a_pair(head):
    samples, _, _ = pair_scene()
    sources = run(head, samples + dipole_rhythm(head, HAND, N, band=(15, 25), volts=4e-6))[-1].sources
    (third,) = (source for source in sources if source.significant and source.partner < 0)
    assert np.linalg.norm(third.mni_mm - HAND) < 20


def test_the_fit_of_a_pair_is_that_of_ridge_regression():
    rng = np.random.default_rng(0)
    right, left = rng.standard_normal((2, 3, 12))
    root = rng.standard_normal((12, 12))
    metric = root @ root.T
    pattern = rng.standard_normal(12)
    fit = pattern_fit.PairFit(np.zeros((6, 12)), np.zeros((6, 12)), np.zeros((6, 6)), np.zeros(6))
    explained = pattern_fit.fit_pair(fit, right, left, metric, metric @ pattern)

    mirrored = left * MIRROR[:, None]
    design = np.vstack([right + mirrored, right - mirrored]) @ root
    ridges = np.repeat([pattern_fit.SYMMETRY_RIDGE, pattern_fit.ASYMMETRY_RIDGE], 3) * np.square(design).sum() / 6
    target = np.r_[pattern @ root, np.zeros(6)]
    moments, (left_over,), *_ = np.linalg.lstsq(np.vstack([design.T, np.diag(ridges**0.5)]), target)
    np.testing.assert_allclose(fit.moments, moments)
    assert explained == pytest.approx(target @ target - left_over)


def test_a_loud_real_pattern_of_both_hemispheres_is_a_pair():
    evoked = mne.read_evokeds(recording("labs/responses/faces-ave.fif"), "objects", verbose="error")
    head = HeadModel.template(evoked.info, grid=8)
    pattern = evoked.pick(list(head.channels)).crop(0.09, 0.11).data.mean(axis=1)  # the visual P1
    simulator = EegSimulator(head, 250, 1)
    rhythm = simulator.rhythm(N, (8, 13))
    updates = run(head, simulator.background(N) + np.outer(rhythm, 3e-5 * pattern / pattern.std()), cy=50)[12:]
    for first, second in (update.sources[:2] for update in updates):
        assert first.significant
        assert first.partner == second.id
        assert first.mni_mm[1] < -35
    found = np.concatenate([update.sources[0].moment_nam for update in updates])
    assert abs(np.corrcoef(found, band_passed(np.c_[rhythm, -rhythm], 250)[-len(found) :, 0])[0, 1]) > 0.95


@pytest.mark.parametrize("n_channels", [24, 64, pytest.param(256, marks=pytest.mark.slow)])
def test_a_loud_real_pattern_is_significant_with_any_cap(n_channels):
    evoked = mne.read_evokeds(recording("labs/responses/median_nerve-ave.fif"), verbose="error")[0]
    whole = HeadModel.template(evoked.info, grid=8)
    head = whole.pick(trials.spread_channels(whole, n_channels))
    span = evoked.copy().pick(list(head.channels)).crop(0.025, 0.034).data
    pattern = span[:, span.std(axis=0).argmax()]
    simulator = EegSimulator(head, 250, 1)
    rhythm = np.outer(simulator.rhythm(N, (8, 13)), 3e-5 * pattern / pattern.std())
    for update in run(head, simulator.background(N) + rhythm, cy=50)[12:]:
        source = update.sources[0]
        assert source.significant
        assert np.linalg.norm(source.mni_mm - (-40, -25, 55)) < source.radius_mm < 65
