"""Against a direct computation, and against MNE."""

import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.inverse.minimum_norm import minimum_norm
from alcmv_stream.inverse.whitening import brain_covariance, whiten
from alcmv_stream.simulate.eeg import scene
from tests.support.data import CAP_24
from validation.agreement import compare
from validation.direct import Filter
from validation.rivals import Mne


@pytest.fixture(scope="module")
def coarse():
    return HeadModel.template(CAP_24, grid=10)


@pytest.fixture(scope="module")
def mne(coarse):
    return Mne(coarse)


def assert_agreement(found):
    assert found.relative < 1e-6
    assert found.degrees < 0.01
    assert found.peak_mm < 0.1
    assert found.active >= 0.9999


@pytest.mark.parametrize("cy", [1, 2, 5, 25, 249])
def test_it_equals_the_direct_beamformer(head, cy):
    assert_agreement(compare(head, 30, 3, cy=cy))


@pytest.mark.slow
@pytest.mark.parametrize("cy", [1, 5])
def test_it_still_does_after_an_hour(coarse, cy):
    assert_agreement(compare(coarse, 3600, 20, cy=cy))


def filtered_run(head, **settings):
    samples, engine = scene(head, [100, 500], 3).samples, Engine(head, 250, Settings(noise="white", **settings))
    engine.keep_maps = True
    engine.process(samples[:-5])
    (update,) = engine.process(samples[-5:])
    window = Filter(engine)(samples)[-500:]
    return engine, update, window - window.mean(axis=1, keepdims=True)


def assert_map(engine, update, power):
    """The map is this power, to scale, less the background's."""
    scanner = engine._localizer.method._scanner
    whole = update.activity - scanner.offsets[scanner.rows[0], : len(power)]
    np.testing.assert_allclose(whole / whole.max(), power / power.max(), atol=1e-4)
    assert update.sources[0].score == pytest.approx(update.activity.max(), rel=1e-4)


def test_the_weights_are_those_of_make_lcmv(coarse, mne):
    engine, update, window = filtered_run(
        coarse, ranking="power", loading=0.05, course_loading=0.05, separation=0, top=40
    )
    localizer, covariance = engine._localizer, np.cov(window.T)
    reg = 0.05 * localizer.window.batch.levels[0] / (np.trace(covariance) / 24)  # MNE loads by the mean of all 24
    theirs = mne.weights(mne.lcmv(covariance, reg=reg, weight_norm=None))
    ours = localizer.method.weights[0] @ localizer.whitening.matrix
    expected = theirs[localizer.method.voxels[0]]
    expected *= np.sign((ours * expected).sum(axis=1, keepdims=True))
    assert (np.linalg.norm(ours - expected, axis=1) / np.linalg.norm(expected, axis=1)).max() < 1e-5
    best = update.sources[0]
    np.testing.assert_allclose(np.abs(best.moment_nam), 1e9 * np.abs(window[-5:] @ theirs[best.voxel]), rtol=1e-4)


@pytest.mark.parametrize("depth", [0, 0.8])
def test_minimum_norm_is_that_of_mne(coarse, mne, depth):
    white = whiten(coarse.gain, brain_covariance(coarse.gain), np.ones(24, bool), "white")
    theirs = mne.kernel("MNE", depth=depth or None)
    np.testing.assert_allclose(minimum_norm(white.gain, 1 / 9, depth) @ white.matrix, theirs, atol=1e-5 * theirs.max())
    engine, update, window = filtered_run(coarse, method="wmne", depth=depth)
    power = (theirs @ window.T).var(axis=2).sum(axis=1)
    assert_map(engine, update, power)


def test_sloreta_is_mnes_minimum_norm_standardized_by_blocks(coarse, mne):
    engine, update, window = filtered_run(coarse, method="sloreta")
    kernel = mne.kernel("MNE")
    currents, blocks = kernel @ (window - window.mean(axis=0)).T, kernel @ coarse.gain.transpose(1, 0, 2)
    power = (currents * np.linalg.solve(blocks, currents)).sum(axis=(1, 2))
    assert_map(engine, update, power)
    assert np.corrcoef(power, (mne.kernel("sLORETA") @ window.T).var(axis=2).sum(axis=1))[0, 1] > 0.9
