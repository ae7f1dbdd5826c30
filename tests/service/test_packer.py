"""The compiled `sources` frame, against msgpack's packing of the same message."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.inverse import updates
from alcmv_stream.inverse.updates import UpdateBatch
from alcmv_stream.service import messages, wire
from alcmv_stream.service.packer import SourcesPacker

EDGES = [0, 127, 128, 255, 256, 65_535, 65_536, 2**32 - 1, 2**32, 2**62]


@given(
    seed=st.integers(0, 1000),
    top=st.sampled_from([1, 5, 15, 16, 40]),
    cy=st.sampled_from([1, 15, 16, 300]),
    seq=st.sampled_from(EDGES),
    names=st.lists(st.text(max_size=300) | st.just("\ud800=ß" * 90), min_size=1, max_size=4),
    odd=st.sampled_from([0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324]),
)
def test_a_frame_is_byte_for_byte_the_packed_message(seed, top, cy, seq, names, odd):
    rng, regions, counts = np.random.default_rng(seed), names * 66_000, [0, 1, top // 2, top]
    numbers = rng.standard_normal((len(counts), top, updates.MOMENT + cy))
    numbers[rng.random(numbers.shape) < 0.1] = odd
    shared = slice(updates.THRESHOLD, updates.POSITION)
    numbers[:, :, shared] = numbers[:, :1, shared]
    voxels = rng.choice(EDGES[:7], (len(counts), top))
    numbers[:, :, updates.VOXEL] = np.where(np.arange(top) < np.c_[counts], voxels, -1)
    sheet, packer = UpdateBatch([0.5, -3.0, 1e9, odd], numbers, regions, {}, []), SourcesPacker(regions, top, cy)
    for b, update in enumerate(sheet.updates()):
        expected = wire.Encoder().frame("sources", {"v": wire.VERSION, "seq": seq, **messages.sources(update, 7.25)})
        assert len(update.sources) == counts[b]
        assert bytes(packer.frame(sheet, b, seq, 7.25)) == expected
