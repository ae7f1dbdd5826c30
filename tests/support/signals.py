"""Simulated EEG and short ways to look at what an engine makes of it."""

import numpy as np

from alcmv_stream import Engine, Settings
from alcmv_stream.simulation.eeg import EegSimulator

# MNI mm
HAND = (-40, -20, 55)
BACK = (20, -90, 10)
FRONT = (35, 45, 20)
TEMPLE = (-55, -20, -5)
THALAMUS = (-10, -20, 10)


def voxel_at(head, place):
    return int(np.linalg.norm(head.positions_mm - place, axis=1).argmin())


def run(head, samples, sfreq=250.0, **settings):
    return Engine(head, sfreq, Settings(**settings)).process(samples)


def miss(update, place, rank=0):
    """The distance in mm from a source to a place."""
    return float(np.linalg.norm(np.subtract(update.sources[rank].mni_mm, place)))


def course(updates):
    """The time course of the strongest source."""
    return np.concatenate([update.sources[0].moment_nam for update in updates])


def assert_same(updates, others, tolerance=1e-6):
    assert len(updates) == len(others) > 0
    for a, b in zip(updates, others, strict=True):
        assert (a.t, a.warm, a.artifact) == (b.t, b.warm, b.artifact)
        assert [source.voxel for source in a.sources] == [source.voxel for source in b.sources]
        for one, other in zip(a.sources, b.sources, strict=True):
            np.testing.assert_allclose(one.score, other.score, rtol=tolerance)
            np.testing.assert_allclose(one.orientation, other.orientation, atol=tolerance)
            np.testing.assert_allclose(one.moment_nam, other.moment_nam, atol=100 * tolerance, rtol=tolerance)


def assert_finite(updates):
    for update in updates:
        assert np.isfinite([update.t, update.threshold]).all()
        for source in update.sources:
            assert np.isfinite([source.score, *source.orientation, *source.moment_nam]).all()
        for region in update.regions or ():
            assert np.isfinite([region.power, *region.moment_nam]).all()


def dipole_rhythm(head, place, n, sfreq=250, band=(8, 13), volts=1e-5):
    """(n, n_channels) of a radial dipole, with this RMS at the electrodes."""
    voxel = voxel_at(head, place)
    simulator = EegSimulator(head, sfreq, voxel)
    pattern = simulator.dipole(voxel)
    return np.outer(simulator.rhythm(n, band), volts * pattern / pattern.std())


def jumping_source(head, first, second):
    """Eight seconds at 250 Hz, in which a source jumps after four."""
    background = EegSimulator(head, 250, 1).background(2000)
    return background + np.vstack([dipole_rhythm(head, first, 1000), dipole_rhythm(head, second, 1000)])
