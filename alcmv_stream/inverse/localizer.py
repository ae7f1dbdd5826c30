"""From a ring of cleaned samples to updates: the window, a method, and the sources' time courses."""

import numpy as np

from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.threshold import for_fewer_samples
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics.courses import time_courses
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.results import Array, Source, Update
from alcmv_stream.settings.model import Settings


class Localizer:
    """Lives as long as its whitening does."""

    def __init__(self, head: LeadField, whitening: Whitening, settings: Settings, stride: Stride, level: float) -> None:
        kind = METHODS[settings.method]
        self.whitening = whitening
        self.level = level  # of chance, for a full window
        self.primed = False  # the newest update had a covariance
        self.window = window = Window(whitening.matrix, stride, kind.loadings(settings))
        self.method = found = kind(whitening, head.places, settings, window)
        self._regions = head.regions
        self._top = settings.top
        self._previous = np.full((settings.top, 6), 1e9)
        self._ranked = np.zeros((window.size, settings.top, 2))
        where = head.places.positions, head.places.positions.mean(axis=0)
        sources = found.counts, found.voxels, found.scores, found.orientations, found.weights
        self._for_courses = (window.state.ring, *where, *sources, self._previous, self._ranked)

    def take_over(self, other: "Localizer", samples: Array) -> None:
        """Go on from where another stands, with its window's samples and its sources' signs."""
        self.window.take_over(other.window, samples)
        self._previous[:] = other._previous

    def step(self, samples: Array, flags: Array, first: int, times: list[float], keep_maps: bool) -> list[Update]:
        """One update per entry of `times`, at most `window.size`, from the sample `first` on."""
        n, window, found, regions, top = len(times), self.window, self.method, self._regions, self._top
        window.advance(samples, flags, n)
        found.locate(window.batch, n)
        out = np.empty((n * top, 6 + window.stride.cy))
        time_courses(*self._for_courses, first, out)
        places, orientations, moments = out[:, :3], out[:, 3:6], out[:, 6:]
        updates, length = [], window.stride.length
        for b, t in enumerate(times):
            count, _, _, _, warm, flagged = window.batch.plans[b].tolist()
            level = self.level if count == length else for_fewer_samples(self.level, count / length)
            sources = [
                Source(v := int(voxel), places[i], regions[v], score, score > level, orientations[i], moments[i])
                for i, (voxel, score) in enumerate(self._ranked[b, : found.counts[b]].tolist(), b * top)
            ]
            update = Update(t, warm > 0 and count > 0, flagged > 0, level, sources)
            if keep_maps:
                scores = found.maps[b, : len(regions)]
                update.activity = scores.copy() if count else np.zeros_like(scores)
            updates.append(update)
        self.primed = count > 0
        return updates
