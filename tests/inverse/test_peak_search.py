"""The search for peaks, against the scan of all voxels."""

import numpy as np
import pytest

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.inverse import peak_search
from tests.support.data import recording
from tests.support.signals import (
    BACK,
    HAND,
    assert_same,
    jumping_source,
    run,
)
from validation import people


@pytest.mark.parametrize("person", ["S019", "S022"])
@pytest.mark.slow
def test_the_search_agrees_with_the_exhaustive_scan_on_real_eeg(head, monkeypatch, person):
    samples = people.read_run(recording(f"eegmmidb_more/{person}R04.edf"), people.DEFAULT_AMPLIFIER).samples[:4000]
    engine = Engine(head, 160)
    engine.keep_maps = True
    mapped = engine.process(samples)[100:]
    searched = run(head, samples, 160)[100:]
    monkeypatch.setattr(peak_search, "COARSE_GRID_MM", 0.0)  # voxels as coarse as that grid are all scored
    pairs = list(zip(searched, run(head, samples, 160)[100:], strict=True))
    assert np.mean([ours.sources[0].voxel == theirs.sources[0].voxel for ours, theirs in pairs]) >= 0.998
    for rank, least in ((1, 0.97), (2, 0.94), (3, 0.9), (4, 0.9)):
        places = [[[s.voxel for s in update.sources[rank : rank + 1]] for update in pair] for pair in pairs]
        assert np.mean([ours == theirs for ours, theirs in places]) >= least
    assert np.mean([len(ours.sources) < len(theirs.sources) for ours, theirs in pairs]) <= 0.005
    claims = [[{s.voxel for s in update.sources if s.significant} for update in pair] for pair in pairs]
    assert np.mean([ours == theirs for ours, theirs in claims]) >= 0.98
    assert_same(mapped, searched)
    for update in mapped:  # every published source is a true local maximum
        voxels = [source.voxel for source in update.sources]
        assert (update.activity[head.places.neighbours[voxels]].max(axis=1) <= update.activity[voxels]).all()


@pytest.mark.parametrize(("montage", "cy"), [("biosemi32", 1), ("biosemi128", 5)])
def test_scores_that_are_carried_by_millers_terms_find_the_same_peaks_as_fresh_ones(montage, cy):
    head = HeadModel.template(montage_names(montage), montage=montage, grid=7)
    samples = jumping_source(head, HAND, BACK)[400:1400]
    engines = [Engine(head, 250, Settings(cy=cy)) for _ in range(2)]
    counters = engines[1]._method.search.state.counters
    assert counters["carries"]
    counters["carries"] = False
    carried, fresh = ([[s.voxel for s in update.sources] for update in each.process(samples)] for each in engines)
    assert np.mean([ours == theirs for ours, theirs in zip(carried, fresh, strict=True)]) >= 0.98
