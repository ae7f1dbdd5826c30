"""Against a direct computation, and against MNE."""

import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse.minimum_norm import minimum_norm_filters
from alcmv_stream.inverse.noise import compute_whitening
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24
from validation.mne_methods import MneMethods
from validation.simulations import compare_with_direct
from validation.trials import ReferenceFilter, reference_beamformer


@pytest.fixture(scope="module")
def coarse():
    return HeadModel.template(CAP_24, grid=10)


@pytest.fixture(scope="module")
def mne(coarse):
    return MneMethods(coarse)


def assert_agreement(found):
    assert found.relative < 1e-6
    assert found.degrees < 0.01
    assert found.peak_mm < 0.1
    assert found.active >= 0.9999


@pytest.mark.parametrize("cy", [1, 2, 5, 25, 249])
def test_it_equals_the_direct_beamformer(head, cy):
    assert_agreement(compare_with_direct(head, 30, 3, cy=cy))


@pytest.mark.parametrize("cy", [1, 25])
def test_so_it_does_with_a_fixed_noise_model(coarse, cy):
    assert_agreement(compare_with_direct(coarse, 15, 3, cy=cy, noise="blend"))


@pytest.mark.parametrize(("cap", "cy"), [("biosemi64", 3), ("biosemi128", 5)])
def test_so_it_does_with_a_dense_cap(cap, cy):
    assert_agreement(compare_with_direct(HeadModel.template(montage_names(cap), montage=cap, grid=12), 9, 2.22, cy=cy))


@pytest.mark.parametrize("noise", ["adaptive", "blend"])
def test_electrodes_go_without_a_rebuild_as_if_they_had_never_been_there(coarse, noise):
    samples = simulate_sources(coarse, [100], 6).samples
    engine = Engine(coarse, 250, Settings(noise=noise, reject=False))
    for channel in (4, 11):
        FaultSimulator(coarse, 250, channel).persistent["noisy"](samples[300:], channel)
    tiles = engine._method.search.state.rows
    engine.keep_maps = True
    engine.process(samples[:-5])
    (update,) = engine.process(samples[-5:])
    assert len(engine.bad_channels) == 2
    assert engine._method.search.state.rows is tiles
    window = ReferenceFilter(engine)(samples)[-500:]
    exact = reference_beamformer(engine, window)
    best = update.sources[0]
    np.testing.assert_allclose(update.activity, np.maximum(exact.scores, 0), atol=1e-3 * best.score)
    np.testing.assert_allclose(np.abs(best.moment_nam), np.abs(window[-5:] @ exact.weights[best.voxel]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cy", [1, 5])
def test_it_still_does_after_an_hour(coarse, cy):
    assert_agreement(compare_with_direct(coarse, 3600, 20, cy=cy))


def filtered_run(head, **settings):
    samples = simulate_sources(head, [100, 500], 3).samples
    engine = Engine(head, 250, Settings(noise="white", **settings))
    engine.keep_maps = True
    engine.process(samples[:-5])
    (update,) = engine.process(samples[-5:])
    window = ReferenceFilter(engine)(samples)[-500:]
    return engine, update, window - window.mean(axis=1, keepdims=True)


def assert_map(engine, update, power, of_background):
    """The map is this power, to scale, less that of a background through the same filters."""
    noise = engine._window.noise
    row = engine._method._fits["background"][0]
    back = noise.whitening.inverse
    background = of_background(back @ np.linalg.cholesky(noise.backgrounds[row]))
    shown = update.activity > 0
    terms = np.c_[power / power.max(), -background / background.max()][shown]
    fit, *_ = np.linalg.lstsq(terms, update.activity[shown] - 1)
    np.testing.assert_allclose(terms @ fit, update.activity[shown] - 1, atol=1e-4 * update.activity.max())
    assert fit[1] == pytest.approx(1, rel=1e-3)
    assert update.sources[0].score == pytest.approx(update.activity.max(), rel=1e-4)


def test_the_weights_are_those_of_make_lcmv(coarse, mne):
    engine, update, window = filtered_run(
        coarse, ranking="power", loading=0.05, course_loading=0.05, separation=0, top=40
    )
    found = engine._method.found
    covariance = np.cov(window.T)
    reg = 0.05 * engine._window.unit / 499 / (np.trace(covariance) / 24)  # MNE loads by the mean of all 24
    theirs = mne.weights(mne.lcmv(covariance, reg=reg, weight_norm=None))
    ours = found.weights[0] @ engine._window.noise.whitening.matrix
    expected = theirs[found.voxels[0]]
    expected *= np.sign((ours * expected).sum(axis=1, keepdims=True))
    assert (np.linalg.norm(ours - expected, axis=1) / np.linalg.norm(expected, axis=1)).max() < 1e-5
    best = update.sources[0]
    np.testing.assert_allclose(np.abs(best.moment_nam), 1e9 * np.abs(window[-5:] @ theirs[best.voxel]), rtol=1e-4)


@pytest.mark.parametrize("depth", [0, 0.8])
def test_minimum_norm_is_that_of_mne(coarse, mne, depth):
    white = compute_whitening(coarse.brain_covariance, np.ones(24, bool), "white")
    theirs = mne.kernel("MNE", depth=depth or None)
    np.testing.assert_allclose(
        minimum_norm_filters(white.whiten_gain(coarse.gain), 1 / 9, depth) @ white.matrix,
        theirs,
        atol=1e-5 * theirs.max(),
    )
    engine, update, window = filtered_run(coarse, method="wmne", depth=depth)
    power = (theirs @ window.T).var(axis=2).sum(axis=1)
    assert_map(engine, update, power, lambda root: np.square(theirs @ root).sum(axis=(1, 2)))


def test_sloreta_is_mnes_minimum_norm_standardized_by_blocks(coarse, mne):
    engine, update, window = filtered_run(coarse, method="sloreta")
    kernel = mne.kernel("MNE")
    blocks = kernel @ coarse.gain.transpose(1, 0, 2)

    def standardized(samples):
        return ((currents := kernel @ samples) * np.linalg.solve(blocks, currents)).sum(axis=(1, 2))

    assert_map(engine, update, power := standardized((window - window.mean(axis=0)).T), standardized)
    assert np.corrcoef(power, (mne.kernel("sLORETA") @ window.T).var(axis=2).sum(axis=1))[0, 1] > 0.9
