"""What all inverse methods must do with deep and misplaced sources."""

import numpy as np
import pytest

from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.simulation.eeg import EegSimulator, simulate_sources
from tests.support.signals import (
    BACK,
    HAND,
    THALAMUS,
    miss,
    run,
    voxel_at,
)


@pytest.mark.parametrize("method", METHODS)
def test_deep_nuclei_win_only_when_asked_for(head, method):
    samples = simulate_sources(head, [voxel_at(head, THALAMUS)], 3, snr=3).samples
    named = [source.region for update in run(head, samples, method=method, cy=125) for source in update.sources]
    assert named
    assert not any(name.startswith(DEEP_NUCLEI) for name in named)
    assert method == "wmne" or miss(run(head, samples, method=method, cy=125, deep=True)[-1], THALAMUS) < 8


def test_a_widespread_temporal_rhythm_is_not_called_deep(head):
    simulator = EegSimulator(head, 250)
    lobe = [v for v, name in enumerate(head.regions) if name.endswith("temporal-lh")]
    pattern = sum(simulator.dipole(voxel) for voxel in lobe)
    samples = simulator.background(1500) + np.outer(simulator.rhythm(1500, (5, 7)), 4e-5 * pattern / pattern.std())
    assert all(
        update.sources[0].region.endswith(("temporal-lh", "bankssts-lh")) for update in run(head, samples, cy=25)[30:]
    )


@pytest.mark.parametrize("method", ["wmne", "sloreta"])
def test_a_misplaced_minimum_norm_peak_is_not_significant(head, method):
    claims = []
    for seed, place in enumerate([(-35, -5, 5), (5, 20, 30), (25, -60, -5), HAND, BACK]):
        update = run(
            head, simulate_sources(head, [voxel_at(head, place)], 3, snr=2, seed=seed).samples, method=method, cy=125
        )[-1]
        claims += [miss(update, place, i) for i, source in enumerate(update.sources) if source.significant]
    assert claims
    assert max(claims) < 25
