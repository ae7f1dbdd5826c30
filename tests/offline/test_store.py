"""What a result in Python keeps, and where."""

import copy
import gc
import pickle
import tracemalloc

import numpy as np
import pytest

from alcmv_stream import localize
from alcmv_stream.offline.store import RecordStore
from tests.support.raws import as_raw, hand_scene

RECORD = [np.arange(6.0).reshape(2, 3).T, np.zeros((0, 5), bool), {"\ud800": [0.1, None, np.float32(2)]}]


def test_records_come_back_exactly_also_from_a_copy_or_another_process():
    store = RecordStore()
    numbers = [store.add(record) for record in (1, RECORD, "last")]
    for kept in (store, copy.deepcopy(store), pickle.loads(pickle.dumps(store))):
        np.testing.assert_equal([kept[number] for number in numbers], [1, RECORD, "last"])


def test_a_full_disk_loses_nothing():
    resource = pytest.importorskip("resource")
    store = RecordStore()
    records = np.random.default_rng(0).random((6, 40_000))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        numbers = [store.add(record) for record in records[:5]]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    numbers.append(store.add(records[5]))
    np.testing.assert_array_equal([store[number] for number in numbers], records)


@pytest.mark.slow
def test_a_minute_of_eeg_takes_under_two_megabytes(head):
    kept = []
    for seconds in (5, 15, 75):  # the first loads what is loaded only once
        raw = as_raw(head, hand_scene(head, seconds).samples)
        tracemalloc.start()
        result = localize(raw, regions=["precentral-lh"])
        gc.collect()
        kept.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert result.to_stc().times[-1] == pytest.approx(seconds, abs=0.3)
    assert kept[2] - kept[1] < 2e6
