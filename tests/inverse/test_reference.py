"""The compiled default method against its plain NumPy version, on the same windows."""

import numpy as np
import pytest

from alcmv_stream import Settings
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.inverse import beamformer, peak_search, reference
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import recording
from validation import people

SFREQ = 250.0


def assert_equals_reference(engine, update, n_seen):
    """Only the whitened samples, the noise model, the loadings and the priors are taken from the engine."""
    window = engine._window
    method = engine._method
    samples = window.state.ring[window.included_slots(n_seen)]
    cov = np.cov(samples.T) * (len(samples) - 1) / window.unit
    scan_cov, course_cov = (cov + loading for loading in window.loading_matrices)
    noise_cov = window.noise.covariance
    expected = reference.scan_voxels(method.voxels.gain, scan_cov, course_cov, noise_cov, method.beamformer.priors)
    np.testing.assert_allclose(update.activity, expected.scores, rtol=2e-3)

    voxels = method.found.voxels[0][method.found.voxels[0] >= 0].tolist()
    places = engine.head.places
    assert voxels[:1] == reference.pick_peaks(expected.scores, places.positions, places.neighbours, 1, 0)
    limits = beamformer.SIDE_LOBE_SCORE, method.beamformer.blocked.shape[1] - 1
    scores = reference.discount_side_lobes(
        expected.scores[voxels], expected.patterns[voxels], scan_cov, noise_cov, *limits
    )
    newest = window.state.ring[np.arange(n_seen - engine.cy, n_seen) % len(window.state.ring)]
    for source in update.sources:
        assert source.score == pytest.approx(scores[voxels.index(source.voxel)], rel=1e-7)
        sign = np.sign(expected.orientations[source.voxel] @ source.orientation)
        np.testing.assert_allclose(source.orientation, sign * expected.orientations[source.voxel], atol=1e-6)
        course = 1e9 * sign * newest @ expected.weights[source.voxel]
        np.testing.assert_allclose(source.moment_nam, course, rtol=1e-5, atol=1e-5)
    settings = engine.settings
    peaks = reference.pick_peaks(
        expected.scores, places.positions, places.neighbours, settings.top, settings.separation
    )
    return voxels == peaks


def check_run(head, samples, cy):
    """Compares ten updates. Each follows others that had a map, so that Miller's terms have been carried to it."""
    engine = Pipeline(head, SFREQ, Settings(cy=cy))
    engine.keep_maps = True
    n_seen = 0
    same_peaks = []
    for end in np.linspace(600, len(samples), 10).astype(int) // cy * cy:
        engine.process(samples[n_seen : end - cy])
        (update,) = engine.process(samples[end - cy : end])
        n_seen = end
        assert not engine.bad_channels
        same_peaks.append(assert_equals_reference(engine, update, n_seen))
    assert sum(same_peaks) >= 7  # a weak peak that has only just formed may be missed


@pytest.mark.parametrize("cy", [1, 3, 5, 25])
def test_simulated_sources(head, cy):
    check_run(head, simulate_sources(head, [100, 3000], 6).samples, cy)


@pytest.mark.parametrize("cy", [1, 5])
def test_a_lead_field_that_cannot_be_reduced(head, cy, monkeypatch):
    monkeypatch.setattr(peak_search, "reduce_gain", lambda gain: gain)
    check_run(head, simulate_sources(head, [100, 3000], 6).samples, cy)


@pytest.mark.parametrize("cy", [1, 5])
def test_real_eeg(head, cy):
    run = people.read_run(recording("eegmmidb/S001R04.edf"), people.AmplifierSetup(24, SFREQ))
    check_run(head, run.samples[:2000], cy)
