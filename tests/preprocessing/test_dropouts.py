"""Samples that were made up in place of lost ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream import Settings
from alcmv_stream.engine.session import Playback
from alcmv_stream.preprocessing.dropouts import DropoutDetector
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24
from tests.support.recordings import write_edf
from tests.support.signals import HAND, miss, voxel_at

EEG = 1e-6 * np.random.default_rng(0).standard_normal((1000, 8)).cumsum(axis=0) + 0.01


def filled(samples, start, stop, packet):
    """With zeros from `start` to `stop`, or with the `packet` samples before them again and again."""
    samples = samples.copy()
    samples[start:stop] = samples[start - packet + np.arange(stop - start) % packet] if packet else 0
    return samples


@given(st.sampled_from([0, 1, 2, 10, 125]), st.integers(1, 400), st.lists(st.integers(0, 1000), max_size=8))
def test_exactly_the_filled_samples_are_found(packet, length, cuts):
    detector = DropoutDetector(8, 250.0)
    found = []
    for rows in np.split(np.arange(1000), sorted(cuts)):
        found += rows[detector.find(filled(EEG, 300, 300 + length, packet)[rows])].tolist()
    assert found == list(range(300, 300 + length))
    assert (detector.n_gaps, detector.n_lost) == (1, length)
    assert "count as gaps" in detector.warning


@pytest.mark.parametrize(
    "samples",
    [
        EEG,
        np.where(np.arange(1000)[:, None] // 100 == 4, np.nan, EEG),
        np.tile(np.outer(np.cos(np.arange(25) * 2 * np.pi / 25), np.arange(1, 9)), (40, 1)),
        np.rint(0.4 * np.random.default_rng(0).standard_normal((1000, 8))) + 100,
    ],
    ids=["eeg", "marked bad", "a pure tone", "a coarse converter"],
)
def test_samples_that_are_equal_by_nature_are_kept(samples):
    detector = DropoutDetector(8, 250.0)
    assert (detector.find(samples), detector.n_gaps, detector.warning) == ([], 0, None)


def test_zeros_before_and_after_a_recording_are_no_gap():
    detector = DropoutDetector(8, 250.0)
    assert len(detector.find(np.pad(EEG, ((300, 300), (0, 0))))) == 600
    assert (detector.n_gaps, detector.warning) == (0, None)


@pytest.mark.parametrize("packet", [0, 25])
def test_a_frozen_file_gives_no_frozen_source(head, tmp_path, packet):
    microvolts = 1e6 * simulate_sources(head, [voxel_at(head, HAND)], 11, snr=3).samples
    path = write_edf(tmp_path / "a.edf", filled(microvolts, 750, 2000, packet), 250, CAP_24)
    playback = Playback(path, Settings())
    updates = list(playback.updates())
    assert not any(source.significant for update in updates if 5.5 < update.t < 8 for source in update.sources)
    assert miss(updates[-1], HAND) < 15
    assert playback.gaps == 1
    assert playback.lost == pytest.approx(1250, abs=1)  # EDF cannot hold an exact zero, so the first one is a sample
