"""The stream of regions' signals as a real inlet gets it, and what a replay leaves out."""

import numpy as np
import pylsl
import pytest

from alcmv_stream import InputError
from alcmv_stream.io.lsl.outlet import SignalOutlet, without_padding
from alcmv_stream.io.stream import Chunk, choose_eeg_stream, parse_header
from tests.support.data import CAP_24
from tests.support.live import PATIENCE, unique


@pytest.fixture
def link():
    """An outlet at 250 Hz whose channels are named like electrodes, and an inlet on it."""
    name = unique("sources")
    outlet = SignalOutlet(name, CAP_24, 250.0, (8, 13))
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=PATIENCE)[0], as_numpy=True)
    inlet.open_stream(PATIENCE)
    yield outlet, inlet
    inlet.close_stream()


def send(outlet, indices):
    """Samples whose value is their index, in updates of five, with each gap announced as the service does."""
    for start in range(0, len(indices), 5):
        for i in range(max(start, 1), start + 5):
            if indices[i] > indices[i - 1] + 1:
                outlet.resume_at(100 + indices[i] / 250)
        update = indices[start : start + 5]
        outlet.push(np.tile(np.c_[update], 24), 100 + update[-1] / 250)


def test_lost_samples_keep_their_place_wherever_in_an_update_the_gap_falls(link):
    outlet, inlet = link
    lost = [*range(11, 12), *range(24, 31), *range(47, 300), *range(311, 313)]
    kept = np.setdiff1d(np.arange(1, 339), lost)
    send(outlet, kept)
    samples, stamps = inlet.pull_chunk(PATIENCE, 338)
    index = np.arange(1, 339)
    np.testing.assert_array_equal(samples[:, 3], np.where(np.isin(index, lost), 0, index))
    np.testing.assert_allclose(stamps, 100 + index / 250, rtol=0, atol=1e-9)


def test_a_long_gap_shows_in_the_stamps_and_jitter_never_turns_them_back(link):
    outlet, inlet = link
    kept = np.r_[1:8, 100_000:100_003]
    send(outlet, kept)
    outlet.push(np.ones((5, 24)), 100 + kept[-1] / 250 + 0.001)
    samples, stamps = inlet.pull_chunk(PATIENCE, 15)
    np.testing.assert_array_equal(samples[:10, 0], kept)
    np.testing.assert_allclose(stamps[:10], 100 + kept / 250, rtol=0, atol=1e-9)
    assert (np.diff(stamps) > 0).all()


def test_it_is_never_taken_for_eeg(link):
    header = parse_header(link[1].info(PATIENCE).as_xml())
    assert (header.labels, set(header.units), header.sfreq) == (tuple(CAP_24), {"nAm"}, 250)
    with pytest.raises(InputError, match="None of the streams"):
        choose_eeg_stream([header], None)
    with pytest.raises(InputError, match="results of alcmv-stream"):
        choose_eeg_stream([header], header.name)


@pytest.mark.parametrize("size", [1, 3, 20])
@pytest.mark.parametrize(("values", "n_sent"), [([0, 1, 0, 0, 0, 0, 2, 0, 0, 0, 0], 7), ([0] * 5, 5), ([1, 2], 2)])
def test_a_replay_leaves_out_only_the_zeros_at_the_end(values, n_sent, size):
    samples = np.c_[values]
    times = np.arange(len(values))
    chunks = (Chunk(samples[i : i + size], times[i : i + size]) for i in times[::size])
    assert np.concatenate([chunk.times for chunk in without_padding(chunks)]).tolist() == list(range(n_sent))
