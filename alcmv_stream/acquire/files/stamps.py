"""From a file's time stamps to unbroken stretches of evenly spaced samples.

Stamps are often those of delivery: late, and in bursts. A burst catches up, but after lost samples every
stamp stays late. So a gap is a lasting rise in the least lateness, not a long step between two stamps.
"""

import logging
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from alcmv_stream.acquire.files.recording import Stretch
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

_LOOK = 2.0  # seconds within which a burst has caught up
_RESET = 0.5  # seconds; a clock that goes back further was reset


def rough_period(stamps: Array) -> float:
    """The usual step between two or more stamps, in any unit."""
    steps = np.diff(stamps)
    period = float(np.median(steps))
    if np.mean(np.abs(steps - period) < 0.3 * period) > 0.95:
        return period
    span = min(len(stamps) // 4, 1000) or 1  # uneven: look across the bursts
    return float(np.median(stamps[span:] - stamps[:-span])) / span


def measured_sfreq(stamps: Array) -> float:
    """The rate between gaps; 0 if the stamps do not advance."""
    return _survey(stamps)[0]


class Timeline:
    """`stretches` count from the first sample; `place` brings other streams' stamps onto the same axis."""

    def __init__(self, stamps: Array, sfreq: float, path: Path) -> None:
        measured, spans = _survey(stamps)
        if measured and len(stamps) > 2 * sfreq and abs(measured / sfreq - 1) > 0.02:
            log.warning(
                "%s is read at %g Hz, but its time stamps say %.1f Hz. If they are right, add --sfreq %.0f.",
                *(path, sfreq, measured, measured),
            )
        self.stretches: list[Stretch] = []
        self._knots: list[tuple[Array, Array]] = []  # per stretch: stamps, and what to add to get times
        due = shift = 0.0
        for start, stop in spans:
            own = stamps[start:stop]
            period = _slope([own]) if measured and len(own) > _LOOK * measured else 1 / (measured or sfreq)
            if not period > 0 or abs(period * sfreq - 1) * len(own) < 0.5:
                period = 1 / sfreq
            lateness = own - own[0] - np.arange(len(own)) * period
            first = float(own[0] + lateness.mean())
            if not start or first + shift < due + period / 2:  # the start, or a clock that went back
                shift = due + (period if start else 0.0) - first
            t = first + shift
            self.stretches.append(Stretch(start, stop, t, period))
            due = t + len(own) * period
            # The clock wanders about the even spacing. Following it keeps each marker at its sample.
            parts = np.array_split(lateness, max(1, round(len(own) * period / _LOOK)))
            wander = np.array([np.median(part) for part in parts])
            elapsed = np.linspace(0, due - t, 2 * len(parts) + 1)[[0, *range(1, 2 * len(parts), 2), -1]]
            wander = own[0] + np.pad(wander, 1, mode="edge")
            self._knots.append((wander + elapsed, t - wander))

    def place(self, stamps: Sequence[float]) -> list[float]:
        """The times of stamps in file order. After a reset, one reading of the clock occurs twice."""
        if not self._knots:
            return []
        first, last = np.array([readings[[0, -1]] for readings, _ in self._knots]).T
        times: list[float] = []
        for stamp in np.nan_to_num(stamps):
            outside = np.maximum(0, np.maximum(first - stamp, stamp - last))
            nearest = np.flatnonzero(outside == outside.min())
            candidates = [float(stamp + np.interp(stamp, *self._knots[i])) for i in nearest]
            onward = [t for t in candidates if not times or t >= times[-1] - _RESET]
            times.append(onward[0] if onward else candidates[-1])
        return times


def _survey(stamps: Array) -> tuple[float, list[tuple[int, int]]]:
    """The measured rate, and the (start, stop) of each run of samples between gaps."""
    whole = [(0, len(stamps))] if len(stamps) else []
    period = rough_period(stamps) if len(stamps) > 1 else 0.0
    if not period > 0:
        return 0.0, whole
    spans = list(pairwise([0, *_breaks(stamps, period), len(stamps)]))
    slope = _slope([stamps[start:stop] for start, stop in spans])
    return 1 / (slope if slope > 0 else period), spans


def _slope(runs: Sequence[Array]) -> float:
    """The spacing that best fits several runs of stamps, each with its own start."""
    products = squares = 0.0
    for run in runs:
        index = np.arange(len(run)) - (len(run) - 1) / 2
        products += float(index @ (run - run[0]))
        squares += float(index @ index)
    return products / squares if squares else 0.0


def _breaks(stamps: Array, period: float) -> list[int]:
    late = np.diff(stamps) - period
    # Pauses that come every other second or more often are the rhythm of delivery.
    look = max(2, round(_LOOK / period))
    jitter = np.median([late[i : i + look].max() for i in range(0, len(late), look)][:-1] or [0.0])
    bursty = np.mean(np.abs(late) > period / 2) > 0.1
    least = 1.5 * period + (2 * max(jitter, 0.025) if bursty else 4 * np.percentile(np.abs(late), 90))
    breaks = [0]
    resets = np.append(np.flatnonzero(late < -_RESET) + 1, len(stamps))
    for at in (np.flatnonzero((late > least) | (late < -_RESET)) + 1).tolist():
        start = max(breaks[-1], at - look)
        stop = min(at + look, resets[np.searchsorted(resets, at, side="right")])
        lateness = stamps[start:stop] - np.arange(stop - start) * period
        rise = lateness[at - start :].min() - lateness[: at - start].min()
        if rise > least or rise < -_RESET:
            breaks.append(at)
    return breaks[1:]
