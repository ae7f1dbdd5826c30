"""The result depends on the signal alone."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.signals import BACK, HAND, assert_same, miss, run, voxel_at


@pytest.fixture(scope="module")
def samples(head):
    """With a blink and a flat electrode, so that every path is taken."""
    made = simulate_sources(head, [voxel_at(head, HAND), voxel_at(head, BACK)], 5).samples
    faults = FaultSimulator(head, 250)
    faults.transient["blink"][0](made[600:675])
    faults.persistent["flat"](made[800:], 3)
    return made


@settings(max_examples=12)
@given(st.lists(st.integers(0, 1250), max_size=25), st.sampled_from([1, 3, 5, 40]), st.sampled_from([250, 1000]))
@pytest.mark.slow
def test_chunk_sizes(head, samples, cuts, cy, sfreq):
    engine = Engine(head, sfreq, Settings(cy=cy, window=0.6))
    pieces = [samples[a:b] for a, b in pairwise([0, *sorted(cuts), len(samples)])]
    chunked = [update for piece in pieces for update in engine.process(piece)]
    assert_same(chunked, run(head, samples, sfreq, cy=cy, window=0.6), 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_one_sample_at_a_time(head, samples, method):
    given = {"method": method, "regions": ["precentral-lh"], "baseline": 2}
    engine = Engine(head, 250, Settings(**given))
    singly = [u for sample in samples for u in engine.process(sample[None])]
    whole = run(head, samples, **given)
    assert_same(singly, whole, 1e-9)
    np.testing.assert_allclose(*([u.regions[0].moment_nam for u in each] for each in (singly, whole)), atol=1e-9)


@pytest.mark.parametrize("method", ["alcmv", "sloreta", "wmne"])
def test_channel_order(head, samples, method):
    order = np.random.default_rng(0).permutation(24)
    shuffled = run(head.pick([head.channels[i] for i in order]), samples[:, order], method=method)
    assert_same(shuffled, run(head, samples, method=method))


@pytest.mark.parametrize("reference", ["average", "Cz", "mastoids", "noisy"])
def test_the_reference(head, samples, reference):
    samples = samples[:800]
    against = {
        "average": samples.mean(axis=1),
        "Cz": samples[:, head.channels.index("Cz")],
        "mastoids": samples[:, 19:21].mean(axis=1),
        "noisy": 1e-3 * np.random.default_rng(0).standard_normal(len(samples)),
    }[reference]
    assert_same(run(head, samples - against[:, None]), run(head, samples))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_wrong_unit_leaves_the_positions(head, samples, factor):
    pairs = zip(run(head, samples * factor), run(head, samples), strict=True)
    assert all([s.voxel for s in a.sources] == [s.voxel for s in b.sources] for a, b in pairs)


@pytest.mark.parametrize(("sfreq", "decimated"), [(128, 128), (300, 300), (500, 250), (2048, 256), (5000, 250)])
def test_fast_amplifiers_are_decimated(head, sfreq, decimated):
    made = simulate_sources(head, [voxel_at(head, HAND)], 3, sfreq, snr=2)
    if sfreq > 400:  # a tone that would fold onto 10 Hz
        made.samples[:, 8] += 1e-4 * np.sin(2 * np.pi * (decimated + 10) * np.arange(len(made.samples)) / sfreq)
    engine = Engine(head, sfreq)
    last = engine.process(made.samples)[-1]
    assert engine.sfreq == decimated
    assert last.t == pytest.approx(3, abs=0.03)
    assert miss(last, HAND) < 8


def test_it_primes_at_k_samples_and_is_warm_after_a_window(head, samples):
    updates = run(head, samples[:550], cy=1)
    assert updates[0].t == 23 / 250
    assert updates[0].sources
    assert [update.warm for update in updates] == [update.t >= 499 / 250 for update in updates]


@pytest.mark.parametrize(
    ("shape", "words"), [((24, 100), "Transpose"), ((100, 23), "one column per"), ((24,), "Expected samples")]
)
def test_samples_of_the_wrong_shape_are_refused(head, shape, words):
    with pytest.raises(InputError, match=words):
        Engine(head, 250).process(np.zeros(shape))


@pytest.mark.parametrize(
    ("sfreq", "given", "words"),
    [
        (250, {"cy": 250}, "under half the window"),
        (250, {"window": 0.05}, "Raise --window"),
        (60, {}, "Keep --band below 30"),
        (1e6, {}, "outside the limits"),
        (200_000, {"band": (1, 90_000), "window": 100}, "beyond the limit"),
    ],
)
def test_settings_that_do_not_fit_the_rate_are_refused(head, sfreq, given, words):
    with pytest.raises(InputError, match=words):
        Engine(head, sfreq, Settings(**given))
