"""The frame of a `sources` message, straight from a sheet: byte for byte what `messages.sources` packs to.

Subscribers wait for it, and the way through objects and maps takes longer than finding the peaks does.
"""

from collections.abc import Sequence

import msgpack
import numpy as np

from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.numerics import courses as column
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.packing import FLAG, FLOATS, N_SOURCES, REGION, SEQ, T_SENT, WHOLE, Layout, T, pack
from alcmv_stream.numerics.records import records
from alcmv_stream.publish import wire

_NUMBER = 9  # bytes, at most


class SourcesPacker:
    """For sheets with these voxels' `regions`, `top` and `cy`. It keeps a buffer, so each thread needs its own."""

    def __init__(self, regions: Sequence[str], top: int, cy: int) -> None:
        packer = msgpack.Packer(unicode_errors="replace")
        word, array = packer.pack, packer.pack_array_header
        start = wire.prefix("sources") + packer.pack_map_header(8) + word("v") + word(wire.VERSION)
        heading = [
            (start + word("seq"), SEQ, 0, 0),
            (word("t"), T, 0, 1),
            (word("t_sent"), T_SENT, 0, 1),
            (word("warm"), FLAG, column.WARM, 0),
            (word("artifact"), FLAG, column.ARTIFACT, 0),
            (word("threshold"), FLOATS, column.THRESHOLD, 1),
            (word("sources"), N_SOURCES, 0, 0),
        ]
        source = [
            (packer.pack_map_header(8) + word("voxel"), WHOLE, column.VOXEL, 0),
            (word("mni_mm") + array(3), FLOATS, column.POSITION, 3),
            (word("region"), REGION, 0, 0),
            (word("score"), FLOATS, column.SCORE, 1),
            (word("significant"), FLAG, column.SIGNIFICANT, 0),
            (word("radius_mm"), FLOATS, column.RADIUS, 1),
            (word("orientation") + array(3), FLOATS, column.ORIENTATION, 3),
            (word("moment_nam") + array(cy), FLOATS, column.MOMENT, cy),
        ]
        fields = records(len(heading + source), kind=int, column=int, count=int)
        fields[:] = [field[1:] for field in heading + source]
        places = {name: place for place, name in enumerate(dict.fromkeys(regions))}
        words = [*(field[0] for field in heading + source), *map(array, range(top + 1)), *map(word, places)]
        fields["column"][fields["kind"] == N_SOURCES] = len(fields)
        fields["column"][fields["kind"] == REGION] = len(fields) + top + 1
        room = (top + 1) * (sum(map(len, words)) + _NUMBER * int(np.maximum(fields["count"], 1).sum()))
        self._layout = Layout(
            fields=fields,
            n_heading=len(heading),
            text=np.array(bytearray(b"".join(words))),
            edges=np.cumsum([0, *map(len, words)]),
            regions=np.array([places[name] for name in regions]),
            frame=np.zeros(room, np.uint8),
        )
        self._pack, self._frame = direct(pack), self._layout.frame.data

    def frame(self, sheet: Sheet, b: int, seq: int, t_sent: float) -> memoryview:
        """Of the sheet's update `b`. The next call overwrites it."""
        return self._frame[: self._pack(self._layout, sheet.numbers, b, seq, sheet.times[b], t_sent)]
