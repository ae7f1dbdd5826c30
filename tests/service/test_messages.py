"""The `sources` message that is made from a batch's rows, against the one that is made from an `Update`."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.cli.clients import describe
from alcmv_stream.inverse import updates
from alcmv_stream.inverse.updates import UpdateBatch
from alcmv_stream.results import Connectivity, RegionSignal, Trigger, Update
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


def test_listen_gives_an_atlas_one_line_and_names_the_strongest_pair():
    names = tuple(f"r{i}" for i in range(68))
    coupling = np.zeros(68 * 67 // 2)
    coupling[67] = 0.9
    update = Update(
        1.0, True, False, 1.0, [], regions=[RegionSignal(name, i, np.zeros(5)) for i, name in enumerate(names)]
    )
    update.trigger = Trigger(1.035, "r3", 180)
    update.connectivity = Connectivity(1.0, names, coupling)
    frames = (wire.Encoder().frame(topic, {"v": 1, **fields}) for topic, fields in messages.stage_messages(update))
    trigger, regions, connectivity = (describe(wire.decode(frame)) for frame in frames)
    assert trigger == "1.035  r3 at 180 degrees"
    assert regions == "1.00  r67 67  r66 66  r65 65  r64 64  and 64 weaker"
    assert connectivity.startswith("1.00  r1 ~ r2 0.90")
