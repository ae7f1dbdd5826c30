"""Consecutive updates as one array. Writers and the wire read that; objects are made only for whoever asks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from alcmv_stream.numerics.courses import ARTIFACT, MOMENT, ORIENTATION, POSITION, SIGNIFICANT, THRESHOLD, VOXEL, WARM
from alcmv_stream.results import Array, Source, Update


@dataclass(slots=True, eq=False)
class Sheet:
    times: list[float]
    numbers: Array  # (n_updates, top, MOMENT + cy), with the columns of `numerics.courses`
    regions: Sequence[str]  # of each voxel
    maps: dict[int, Array]  # the `activity` of those updates that have one
    made: list[Update]  # the first updates, as far as they were asked for. Stages add to these.

    @property
    def warm(self) -> Array:
        return self.numbers[:, 0, WARM] > 0

    @property
    def artifact(self) -> Array:
        return self.numbers[:, 0, ARTIFACT] > 0

    @property
    def threshold(self) -> Array:
        return self.numbers[:, 0, THRESHOLD]

    @property
    def has_sources(self) -> Array:
        return self.numbers[:, 0, VOXEL] >= 0

    @property
    def has_finding(self) -> Array:
        """Whether a source is significant."""
        return np.any(self.numbers[:, :, SIGNIFICANT] > 0, axis=1)

    def updates(self, end: int | None = None) -> list[Update]:
        """All of them, or those before `end`."""
        made, regions, (_, top, width) = self.made, self.regions, self.numbers.shape
        start = len(made)
        rows = self.numbers[start:end].reshape(-1, width)
        places, orientations, moments = rows[:, POSITION:ORIENTATION], rows[:, ORIENTATION:MOMENT], rows[:, MOMENT:]
        figures = rows[:, :POSITION].tolist()
        for b, first in enumerate(range(0, len(figures), top), start):
            sources = []
            for i in range(first, first + top):
                voxel, score, significant, mm, threshold, warm, artifact = figures[i]
                if voxel < 0:
                    break
                voxel = int(voxel)
                sources.append(
                    Source(voxel, places[i], regions[voxel], score, significant > 0, orientations[i], moments[i], mm)
                )
            made.append(Update(self.times[b], warm > 0, artifact > 0, threshold, sources, self.maps.get(b)))
        return made

    def without_first(self, n: int) -> "Sheet":
        maps = {b - n: each for b, each in self.maps.items() if b >= n}
        return Sheet(self.times[n:], self.numbers[n:], self.regions, maps, self.made[n:])

    def drop_maps(self) -> None:
        self.maps.clear()
        for update in self.made:
            update.activity = None


def joined(sheets: Sequence[Sheet]) -> Sheet:
    """One or more sheets, one after another."""
    if len(sheets) == 1:
        return sheets[0]
    whole = Sheet([], np.concatenate([sheet.numbers for sheet in sheets]), sheets[0].regions, {}, [])
    staged = any(sheet.made for sheet in sheets)
    for sheet in sheets:
        whole.maps |= {len(whole.times) + b: each for b, each in sheet.maps.items()}
        whole.times += sheet.times
        whole.made += sheet.updates() if staged else []
    return whole
