"""From a ring of cleaned samples to updates: the window, a method, and the sources' time courses."""

from operator import attrgetter

import numpy as np

from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.threshold import for_fewer_samples
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.numerics.peaks import time_courses
from alcmv_stream.results import Array, Source, Update
from alcmv_stream.settings.model import Settings

_score = attrgetter("score")


class Localizer:
    """Lives as long as its whitening does."""

    def __init__(
        self, head: LeadField, whitening: Whitening, settings: Settings, stride: Stride, level: float
    ) -> None:
        kind = METHODS[settings.method]
        self.whitening = whitening
        self.level = level  # of chance, for a full window
        self.primed = False  # the newest update had a covariance
        self.window = Window(whitening.matrix, stride, kind.loadings(settings))
        self.method = kind(whitening, head.positions_mm, settings, self.window.size)
        self._regions = head.regions
        self._positions = np.array(head.positions_mm, float, order="C")
        self._centre = self._positions.mean(axis=0)
        self._previous = np.full((settings.top, 6), 1e9)
        self._shape = (settings.top, 6 + stride.cy)

    def take_over(self, other: "Localizer", samples: Array) -> None:
        """Go on from where another stands, with its window's samples and its sources' signs."""
        self.window.take_over(other.window, samples)
        self._previous = other._previous

    def step(
        self, samples: Array, flags: Array, first: int, times: list[float], keep_maps: bool
    ) -> list[Update]:
        """One update per entry of `times`, at most `window.size`, from the sample `first` on."""
        n, window, found, regions = len(times), self.window, self.method, self._regions
        window.advance(samples, flags, n)
        found.locate(window.batch, n)
        out = np.empty((n, *self._shape))
        time_courses(
            window.state.ring,
            first,
            self._positions,
            self._centre,
            found.counts,
            found.voxels,
            found.orientations,
            found.weights,
            self._previous,
            out,
        )
        updates = []
        for b, t in enumerate(times):
            count, _, _, _, warm, flagged = window.batch.plans[b].tolist()
            length = window.stride.length
            level = self.level if count == length else for_fewer_samples(self.level, count / length)
            rows, voxels, scores = out[b], found.voxels[b].tolist(), found.scores[b].tolist()
            sources = [
                Source(
                    voxels[i],
                    rows[i, :3],
                    regions[voxels[i]],
                    scores[i],
                    scores[i] > level,
                    rows[i, 3:6],
                    rows[i, 6:],
                )
                for i in range(found.counts[b])
            ]
            sources.sort(key=_score, reverse=True)
            update = Update(t, warm > 0 and count > 0, flagged > 0, level, sources)
            if keep_maps:
                update.activity = (
                    found.maps[b, : len(regions)].copy() if count else np.zeros(len(regions), np.float32)
                )
            updates.append(update)
        self.primed = count > 0
        return updates
