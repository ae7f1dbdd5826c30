"""The frame of a `sources` message, straight from a sheet: byte for byte what `messages.sources` packs to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgpack
import numpy as np

from alcmv_stream._kernels.jit import direct, kernel, records, subroutine
from alcmv_stream.inverse import updates as column
from alcmv_stream.inverse.updates import VOXEL, UpdateBatch
from alcmv_stream.results import Array
from alcmv_stream.service import wire

# JOINED numerics.packing
# Writing one update of a sheet in msgpack, by a layout that `publish.packer` makes.


SEQ, T, T_SENT, WHOLE, FLAG, FLOATS, REGION, N_SOURCES = range(8)  # the kinds of value
# msgpack's tags
_FALSE = 0xC2
_FLOAT64 = 0xCB
_UINT8 = 0xCC


class Layout(NamedTuple):
    # Records: field i is word i and then a value of some `kind`, from `count` numbers at a `column` of a row.
    # For REGION and N_SOURCES, the value is another word, and the column says where those words begin.
    fields: Array
    n_heading: int  # of the fields, which come once. The others come for each source.
    text: Array  # bytes: all words
    edges: Array  # where each word begins in it, and the last one ends
    regions: Array  # (n_voxels,): each one's place among the regions
    frame: Array  # bytes: room for the longest message


@subroutine
def _word(frame: Array, at: int, text: Array, start: int, stop: int) -> int:
    while start < stop:
        frame[at] = text[start]
        at = at + 1
        start = start + 1
    return at


@subroutine
def _tagged(frame: Array, at: int, tag: int, bits: int, size: int) -> int:
    frame[at] = tag
    for i in range(size):
        frame[at + size - i] = bits >> 8 * i & 0xFF
    return at + size + 1


@subroutine
def _whole(frame: Array, at: int, number: int) -> int:
    wider = (number > 0xFF) + (number > 0xFFFF) + (number > 0xFFFFFFFF)
    small = number < 0x80
    return _tagged(frame, at, number if small else _UINT8 + wider, number, 0 if small else 1 << wider)


@kernel
def pack(layout: Layout, sheet: Array, b: int, seq: int, t: float, t_sent: float) -> int:
    """Put update `b` into the frame, with 0 for a number that is not finite. Returns its length."""
    fields, n_heading, text, edges, regions, frame = layout
    at = n = 0
    while n < sheet.shape[1] and sheet[b, n, VOXEL] >= 0:
        n += 1
    for s in range(-1, n):
        row = sheet[b, max(s, 0)]
        for i in range(0 if s < 0 else n_heading, n_heading if s < 0 else len(fields)):
            kind = fields[i].kind
            column = fields[i].column
            at = _word(frame, at, text, edges[i], edges[i + 1])
            if kind == SEQ or kind == WHOLE:  # noqa: SIM109
                at = _whole(frame, at, seq if kind == SEQ else int(row[column]))
            elif kind == FLAG:
                at = _tagged(frame, at, _FALSE + (row[column] > 0), 0, 0)
            elif kind >= REGION:
                word = column + (regions[int(row[VOXEL])] if kind == REGION else n)
                at = _word(frame, at, text, edges[word], edges[word + 1])
            for j in range(fields[i].count):
                value = t if kind == T else t_sent if kind == T_SENT else row[column + j]
                at = _tagged(frame, at, _FLOAT64, np.float64(value if math.isfinite(value) else 0).view(np.int64), 8)
    return at


# JOINED publish.packer
# The frame of a `sources` message, straight from a sheet: byte for byte what `messages.sources` packs to.
#
# Subscribers wait for it, and the way through objects and maps takes longer than finding the peaks does.


_NUMBER = 9  # bytes, at most


class SourcesPacker:
    """For sheets with these voxels' `regions`, `top` and `cy`. It keeps a buffer, so each thread needs its own."""

    def __init__(self, regions: Sequence[str], top: int, cy: int) -> None:
        packer = msgpack.Packer(unicode_errors="replace")
        word = packer.pack
        array = packer.pack_array_header
        start = wire.topic_prefix("sources") + packer.pack_map_header(8) + word("v") + word(wire.VERSION)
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
        self._pack = direct(pack)
        self._frame = self._layout.frame.data

    def frame(self, sheet: UpdateBatch, b: int, seq: int, t_sent: float) -> memoryview:
        """Of the sheet's update `b`. The next call overwrites it."""
        return self._frame[: self._pack(self._layout, sheet.source_rows, b, seq, sheet.times[b], t_sent)]
