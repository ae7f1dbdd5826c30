"""From what a method has found to a sheet: sources in order, each with its verdict, radius and time course."""

import copy

import numpy as np

from alcmv_stream.inverse import radius
from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.inverse.threshold import Chance
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.courses import MOMENT, Sites, time_courses
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.lcmv import Found
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.numerics.records import record
from alcmv_stream.results import Array


class Reporter:
    def __init__(self, head: LeadField, window: Window, method: Method, chance: Chance) -> None:
        self._batch = method.found, window.batch.steps, window.state.ring
        self._courses, self._regions = direct(time_courses), head.regions
        self._shape = method.settings.top, MOMENT + window.timing.cy
        self._sites = Sites(
            positions=head.places.positions,
            centre=head.places.positions.mean(axis=0),
            previous=np.full((method.settings.top, MOMENT), 1e9),
            floors=radius.floors_mm(head, method.settings.method),
            figures=record(length=window.timing.length, sparseness=1.0, blur=radius.BLUR, **chance._asdict()),
        )
        self.use(np.ones(len(head.channels), bool))

    def use(self, good: Array) -> None:
        self._sites.figures["sparseness"] = radius.sparseness(int(good.sum()))

    def take_over(self, other: "Reporter") -> None:
        """Keep the signs that its sources had."""
        self._sites.previous[:] = other._sites.previous

    def blank(self, times: list[float]) -> Sheet:
        return Sheet(times, np.empty((len(times), *self._shape)), self._regions, {}, [])

    def report(self, sheet: Sheet, start: int, n: int, map_every: int, trusted: bool) -> bool:
        """Enter the batch's `n` updates from `start` on. Unless `trusted`, no place is claimed.

        Returns whether the last one had a covariance.
        """
        found, steps, ring = self._batch
        primed: bool = self._courses(self._sites, found, steps, ring, trusted, sheet.numbers, start, n)
        if map_every:
            for b in np.flatnonzero(steps["number"][:n] % map_every == 0).tolist():
                scores = found.maps[b]
                sheet.maps[start + b] = np.maximum(scores, 0) if steps["count"][b] else np.zeros_like(scores)
        return primed

    def reading(self, found: Found, steps: Array, ring: Array) -> "Reporter":
        """One that reports from another batch, and goes on from the same signs. It ignores any later `use`."""
        other = copy.copy(self)
        other._batch, other._sites = (found, steps, ring), self._sites._replace(figures=self._sites.figures.copy())
        return other
