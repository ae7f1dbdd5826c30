import itertools

import numpy as np
import pytest
from scipy import signal

from alcmv_stream import Engine, Settings
from alcmv_stream.engine.stages import find_regions
from alcmv_stream.simulation.eeg import EegSimulator
from alcmv_stream.source_signals.connectivity import LaggedCoherence
from tests.support.signals import BACK, HAND, voxel_at
from validation.rhythm_scenes import causal

SFREQ = 160
ALPHA = (8, 13)


def rhythms(n_signals, seconds, seed=0):
    """Independent analytic signals (n_signals, n_samples) of about unit variance."""
    noise = causal(np.random.default_rng(seed).standard_normal((seconds * SFREQ, n_signals)), ALPHA)
    return signal.hilbert(noise.T / noise.std())


def couplings(courses, band=ALPHA, cy=20):
    """(n_windows, n_pairs), from the first full window on."""
    coherence = LaggedCoherence(len(courses), band, SFREQ, cy)
    chunks = np.split(courses, courses.shape[1] // cy, axis=1)
    return np.array([coherence.coupling for chunk in chunks if coherence.add(chunk, True, False)])[17:]


def test_mixing_without_delay_changes_nothing():
    source, first, second = rhythms(3, 8)
    courses = np.array([source + 0.5 * first, 1j * source + 0.5 * second]).real
    unmixed = couplings(courses)
    assert unmixed.min() > 0.3
    np.testing.assert_allclose(couplings(np.array([[1, 0.9], [-3, 0.2]]) @ courses), unmixed, atol=1e-9)
    assert not couplings(np.array([source, -2 * source]).real).any()


def test_free_signals_read_near_0_and_locked_ones_1():
    assert couplings(rhythms(12, 20).real).mean() < 0.02
    wave = np.exp(2j * np.pi * 10 * np.arange(6 * SFREQ) / SFREQ)
    for band in (ALPHA, (4, 40)):
        assert couplings(np.array([wave, np.exp(0.6j) * wave]).real, band).min() > 0.98


@pytest.mark.slow
def test_it_agrees_with_mne_connectivity():
    connectivity = pytest.importorskip("mne_connectivity")
    source, *noises = rhythms(5, 120)
    shifts = np.exp(1j * np.radians([0, 20, 90, 180]))[:, None]
    courses = (shifts * source + np.array([0.3, 0.3, 1, 0.5])[:, None] * noises).real
    epochs = courses.reshape(4, -1, SFREQ).swapaxes(0, 1)
    options = {"sfreq": SFREQ, "fmin": 9, "fmax": 12, "faverage": True, "mode": "fourier", "verbose": "error"}
    coherency = connectivity.spectral_connectivity_epochs(epochs, method="cohy", **options).get_data("dense")[..., 0]
    pairs = np.array([coherency[second, first] for first, second in itertools.combinations(range(4), 2)])
    np.testing.assert_allclose(couplings(courses).mean(axis=0), pairs.imag**2 / (1 - pairs.real**2), atol=0.05)


def test_an_artifact_is_left_out_and_a_long_one_holds_the_value():
    coherence = LaggedCoherence(2, ALPHA, SFREQ, 40)
    free = np.split(rhythms(2, 8).real, 32, axis=1)
    loud = 1e3 * np.array([[1], [1j]]) * np.exp(2j * np.pi * np.arange(40) / 16)
    for index, chunk in enumerate(free[:24]):
        coherence.add(loud.real if index in (14, 15) else chunk, index != 15, False)
    assert coherence.settled
    assert coherence.coupling[0] < 0.2
    for _ in range(8):
        coherence.add(loud.real, False, False)
    held = coherence.coupling
    coherence.add(loud.real, False, False)
    assert not coherence.settled
    assert coherence.coupling is held


def test_the_engine_publishes_each_pair_four_times_a_second(head):
    simulator = EegSimulator(head, SFREQ)
    source = rhythms(1, 9)[0]
    samples = simulator.background(len(source))
    for place, course in ((HAND, source.real), (BACK, source.imag)):
        dipole = simulator.dipole(voxel_at(head, place))
        samples += np.outer(course, 8e-6 * dipole / dipole.std())
    regions = ["hand=-40,-20,55", "front=35,45,20", "back=20,-90,10"]
    engine = Engine(head, SFREQ, Settings(band=ALPHA, regions=regions, connectivity=True, cy=6, top=1))
    published = [update.connectivity for update in engine.process(samples) if update.connectivity]
    assert np.diff([each.t for each in published]).mean() == pytest.approx(0.25, abs=0.002)
    assert published[-1].regions == ("hand", "front", "back")
    assert published[-1].coupling.argmax() == 1
    assert find_regions(engine).coupling(2, 0) == published[-1].coupling[1] > 0.7
    assert not any("tell apart" in warning for warning in engine.warnings())


def test_a_pair_that_the_cap_cannot_tell_apart_is_named(head):
    regions = ["precentral-lh", "postcentral-lh", "precentral-rh"]
    warnings = find_regions(Engine(head, SFREQ, Settings(band=ALPHA, regions=regions, connectivity=True))).warnings()
    assert len(warnings) == 1
    assert "cannot tell apart 'precentral-lh' and 'postcentral-lh'. " in warnings[0]
