"""Short versions of docs/validation.md."""

import numpy as np
import pytest

from alcmv_stream import Settings
from alcmv_stream.engine.config import load_settings
from alcmv_stream.inverse import tracking
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from tests.support.data import ROOT
from tests.support.signals import BACK, FRONT, HAND, course, miss, run, voxel_at
from validation import simulations, sms_loreta, trials
from validation.mne_methods import band_passed


def outcomes(given, method):
    return simulations.run_trials(given, [method], rivals=False)[f"`{method}`"]


@pytest.mark.slow
def test_one_source_in_another_head():
    found = outcomes(trials.simulated_trials(200, 1, True), "alcmv")
    assert simulations.mean_error(found) < 8
    assert simulations.mean_correlation(found) > 0.9
    assert np.mean([outcome.false_source for outcome in found]) < 0.02


def test_the_time_course_of_a_strong_source():
    assert simulations.mean_correlation(outcomes(trials.simulated_trials(15, 1, False, snr=3), "alcmv")) > 0.98


def test_two_sources_in_another_head():
    assert simulations.share_all_found(outcomes(trials.simulated_trials(60, 2, True), "alcmv")) >= 0.85


@pytest.mark.parametrize("method", ["alcmv", "sms-loreta", "multi-dipole"])
def test_three_sources_are_three_peaks_and_no_more(head, method):
    places = head.positions_mm[[voxel_at(head, place) for place in (HAND, BACK, FRONT)]]
    last = run(
        head, simulate_sources(head, [voxel_at(head, p) for p in places], 3, snr=2, band=(6, 30)).samples, method=method
    )[-1]
    assert trials.matched_errors(places, trials.source_positions(last)).max() < 15
    assert [source.significant for source in last.sources][:4] in ([True] * 3, [True] * 3 + [False])


@pytest.mark.slow
def test_a_correlated_pair_is_found_but_not_by_the_plain_beamformer():
    assert simulations.share_all_found(outcomes(trials.correlated_pairs(20), "multi-dipole")) >= 0.7
    fixed = [simulations.our_outcome(trial, method="alcmv", noise="blend") for trial in trials.correlated_pairs(20)]
    assert simulations.share_all_found(fixed) <= 0.2
    assert simulations.share_all_found(outcomes(trials.correlated_pairs(20), "alcmv")) >= 0.7


@pytest.mark.parametrize("method", METHODS)
def test_amplitude_orientation_and_sign(head, method):
    made = simulate_sources(head, [voxel_at(head, (-50, -20, 55))], 6, snr=4, seed=3)
    updates = run(head, made.samples, method=method)[-150:]
    found = course(updates)
    true = band_passed(np.c_[made.courses[0], -made.courses[0]], 250)[-len(found) :, 0]
    agreement = updates[-1].sources[0].orientation @ made.orientations[0]
    assert miss(updates[-1], (-50, -20, 55)) < (20 if method == "wmne" else 6)
    assert abs(agreement) > (0.6 if method == "wmne" else 0.9)
    assert np.sign(agreement) * np.corrcoef(found, true)[0, 1] > 0.98
    assert found.std() == pytest.approx(true.std(), rel=0.4 if method == "wmne" else 0.15)


def test_peaks_are_apart_and_strongest_first(head):
    for update in run(head, simulate_sources(head, [100], 3).samples, top=10, separation=25)[::10]:
        places = np.array(trials.source_positions(update))
        scores = [source.score for source in update.sources]
        assert (np.linalg.norm(places[:, None] - places, axis=2) + 25 * np.eye(len(places))).min() >= 25
        assert scores == sorted(scores, reverse=True)
        significant = [source.significant for source in update.sources]
        assert significant == sorted(significant, reverse=True)
        for source in update.sources:
            assert source.significant or source.score <= tracking.ONSET_FACTOR * update.threshold
            assert not source.significant or source.score > tracking.RELEASE_FACTOR * update.threshold


@pytest.mark.parametrize(("k", "noisy", "_", "targets"), sms_loreta.EXPERIMENTS)
@pytest.mark.slow
def test_dipoles_from_one_topography(k, noisy, _, targets):
    for n, target in enumerate(targets, 1):
        assert 100 * sms_loreta.method_success_rates(k, n, noisy, 100, method="multi-dipole")[0] >= target


@pytest.mark.slow
def test_sms_loreta_reaches_the_papers_rates_in_noise():
    for n, published in enumerate((99, 67, 38), 1):
        assert 100 * sms_loreta.method_success_rates(59, n, True, 100, method="sms-loreta")[0] >= published


@pytest.mark.parametrize("kind", ["mismatched", "white"])
@pytest.mark.parametrize("settings", [{}, {"band": (8, 13)}, {"window": 0.5}, {"baseline": 30}])
def test_with_background_alone_nothing_stands_out_and_no_region_keeps_winning(kind, settings):
    significant, wins = simulations.false_alarm_rates(kind, 200, **settings)
    assert significant < 0.05
    assert wins < 0.2


@pytest.mark.parametrize("method", ["wmne", "sloreta", "multi-dipole"])
def test_the_other_methods_call_no_background_significant(method):
    assert simulations.false_alarm_rates("white", 60, method=method)[0] < 0.05


def test_a_baseline_hides_what_was_there_at_rest(head):
    simulator = EegSimulator(head, 250, 7)
    steady = simulate_sources(head, [voxel_at(head, BACK)], 26, snr=3).samples
    pattern = simulator.dipole(voxel_at(head, HAND))
    steady[-1250:] += np.outer(simulator.rhythm(1250, (15, 25)), 6e-6 * pattern / pattern.std())
    assert miss(run(head, steady)[-1], BACK) < 10
    against_rest = run(head, steady, baseline=18)[-1]
    assert miss(against_rest, HAND) < 15
    assert [source.significant for source in against_rest.sources[:2]] == [True, False]


def test_the_papers_literal_settings_miss_by_centimetres(head):
    literal = load_settings(ROOT / "configs" / "paper.toml", {}).model_dump(exclude_defaults=True)
    samples = simulate_sources(head, [voxel_at(head, HAND)], 3).samples
    assert np.mean([miss(update, HAND) for update in run(head, samples, **literal)[-200:]]) > 50
    assert Settings(**literal).ranking == "power"
