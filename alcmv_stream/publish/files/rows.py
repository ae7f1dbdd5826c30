"""The sources of a sheet as columns, without its empty rows."""

from typing import NamedTuple

import numpy as np

from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.numerics.courses import MOMENT, ORIENTATION, POSITION, RADIUS, SCORE, SIGNIFICANT, VOXEL
from alcmv_stream.results import Array


class Rows(NamedTuple):
    """The sources of some updates, one after another."""

    update: Array  # (n,), which of the updates each belongs to
    rank: Array  # (n,), 0 for an update's strongest
    voxel: Array
    score: Array
    significant: Array
    radius_mm: Array
    mni_mm: Array  # (n, 3)
    orientation: Array  # (n, 3)
    moment_nam: Array  # (n, cy)

    @property
    def rms_nam(self) -> Array:
        return np.sqrt(np.square(self.moment_nam).mean(axis=1))


def rows_of(sheet: Sheet) -> Rows:
    update, rank = np.nonzero(sheet.numbers[:, :, VOXEL] >= 0)
    rows = sheet.numbers[update, rank]
    return Rows(
        update=update,
        rank=rank,
        voxel=rows[:, VOXEL].astype(int),
        score=rows[:, SCORE],
        significant=rows[:, SIGNIFICANT] > 0,
        radius_mm=rows[:, RADIUS],
        mni_mm=rows[:, POSITION:ORIENTATION],
        orientation=rows[:, ORIENTATION:MOMENT],
        moment_nam=rows[:, MOMENT:],
    )
