"""The `sources` message that is made from a batch's rows, against the one that is made from an `Update`."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.inverse import updates
from alcmv_stream.inverse.updates import UpdateBatch
from alcmv_stream.service import messages, wire

# Where msgpack changes the width of an integer
INTEGER_EDGES = [0, 127, 128, 255, 256, 65_535, 65_536, 2**32 - 1, 2**32, 2**62]


@given(
    seed=st.integers(0, 1000),
    top=st.sampled_from([1, 5, 15, 16, 40]),
    cy=st.sampled_from([1, 15, 16, 300]),
    seq=st.sampled_from(INTEGER_EDGES),
    names=st.lists(st.text(max_size=300) | st.just("\ud800=ß" * 90), min_size=1, max_size=4),
    special=st.sampled_from([0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324]),
)
def test_both_give_the_same_frame_byte_for_byte(seed, top, cy, seq, names, special):
    rng = np.random.default_rng(seed)
    n_sources = [0, 1, top // 2, top]
    rows = rng.standard_normal((len(n_sources), top, updates.MOMENT + cy))
    rows[rng.random(rows.shape) < 0.1] = special
    per_update = [updates.THRESHOLD, updates.WARM, updates.ARTIFACT]
    rows[:, :, per_update] = rows[:, :1, per_update]
    voxels = rng.choice(INTEGER_EDGES[:7], (len(n_sources), top))
    rows[:, :, updates.VOXEL] = np.where(np.arange(top) < np.c_[n_sources], voxels, -1)
    rows[:, :, [updates.ID, updates.PARTNER]] = rng.choice([-1, *INTEGER_EDGES[:9]], (len(n_sources), top, 2))
    batch = UpdateBatch([0.5, -3.0, 1e9, special], rows, names * 66_000, {}, [])
    from_batch = messages.sources_from_batch()
    encoder = wire.Encoder()
    for index, update in enumerate(batch.updates()):
        expected = encoder.frame("sources", {"v": wire.VERSION, "seq": seq, **messages.sources(update, 7.25)})
        assert len(update.sources) == n_sources[index]
        assert encoder.frame("sources", from_batch(batch, index, seq, 7.25)) == expected
