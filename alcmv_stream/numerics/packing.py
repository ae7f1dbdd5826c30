"""Writing one update of a sheet in msgpack, by a layout that `publish.packer` makes."""

import math
from typing import NamedTuple

import numpy as np

from alcmv_stream.numerics.courses import VOXEL
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.results import Array

SEQ, T, T_SENT, WHOLE, FLAG, FLOATS, REGION, N_SOURCES = range(8)  # the kinds of value
_FALSE, _FLOAT64, _UINT8 = 0xC2, 0xCB, 0xCC  # msgpack's tags


class Layout(NamedTuple):
    # Records: field i is word i and then a value of some `kind`, from `count` numbers at a `column` of a row.
    # For REGION and N_SOURCES, the value is another word, and the column says where those words begin.
    fields: Array
    n_heading: int  # of the fields, which come once. The others come for each source.
    text: Array  # bytes: all words
    edges: Array  # where each word begins in it, and the last one ends
    regions: Array  # (n_voxels,): each one's place among the regions
    frame: Array  # bytes: room for the longest message


@part
def _word(frame: Array, at: int, text: Array, start: int, stop: int) -> int:
    while start < stop:
        frame[at], at, start = text[start], at + 1, start + 1
    return at


@part
def _tagged(frame: Array, at: int, tag: int, bits: int, size: int) -> int:
    frame[at] = tag
    for i in range(size):
        frame[at + size - i] = bits >> 8 * i & 0xFF
    return at + size + 1


@part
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
            kind, column = fields[i].kind, fields[i].column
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
