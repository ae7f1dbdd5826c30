"""From a file's time stamps to unbroken stretches of evenly spaced samples.

Stamps are often those of delivery: late, and in bursts. A burst catches up, but after lost samples every stamp
stays late. So a gap is a lasting rise in the least lateness, not a long step between two stamps.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from alcmv_stream.acquire.files.recording import Stretch
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

_LOOK = 2.0  # seconds within which a burst has caught up
_RESET = 0.5  # seconds; a clock that goes back further was reset


def measured_sfreq(stamps: Array) -> float:
    """The rate between gaps; 0 if the stamps do not advance."""
    span = min(len(stamps) // 8, 1000) or 1
    periods = (stamps[span:] - stamps[:-span])[:: max(1, span // 10)] / span
    typical = np.median(periods) if len(periods) else 0.0
    if not typical > 0:
        return 0.0
    steps = np.diff(stamps)
    if np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) > 0.9 if np.median(steps) > 0 else False:
        return float(1 / steps[np.abs(steps / np.median(steps) - 1) < 0.5].mean())  # even, however many gaps
    return float(
        1 / np.mean(periods[np.abs(periods - typical) <= np.percentile(np.abs(periods - typical), 75)])
    )


class Timeline:
    """`stretches` count from the first sample; `place` brings other streams' stamps onto the same axis."""

    def __init__(self, stamps: Array, sfreq: float, path: Path) -> None:
        measured = measured_sfreq(stamps)
        if measured and len(stamps) > 2 * sfreq and abs(measured / sfreq - 1) > 0.02:
            log.warning(
                "%s is read at %g Hz, but its time stamps say %.1f Hz. If they are right, add --sfreq %.0f.",
                *(path, sfreq, measured, measured),
            )
        period = 1 / (measured or sfreq)
        edges = [0, *_breaks(stamps, period), len(stamps)] if len(stamps) else []
        self.stretches: list[Stretch] = []
        self._spans: list[tuple[float, float]] = []  # each stretch's first and last stamp
        due = shift = 0.0
        for start, stop in zip(edges, edges[1:], strict=False):
            first, slope = _line(stamps[start:stop], period)
            if not start or first + shift < due + slope / 2:  # the start, or a clock that went back
                shift = due + (slope if start else 0.0) - first
            self.stretches.append(Stretch(start, stop, first + shift, slope))
            self._spans.append((first, first + (stop - start) * slope))
            due = first + shift + (stop - start) * slope

    def place(self, stamps: Sequence[float]) -> list[float]:
        """The times of stamps in file order. After a reset, one reading of the clock occurs twice."""
        if not self._spans:
            return []
        first, last = np.array(self._spans).T
        shifts = np.array([stretch.t for stretch in self.stretches]) - first
        times: list[float] = []
        for stamp in stamps:
            outside = np.maximum(0, np.maximum(first - stamp, stamp - last))
            candidates = (stamp + shifts)[outside <= outside.min() + _RESET]
            onward = candidates[candidates >= (times[-1] if times else -np.inf) - _RESET]
            times.append(float(onward[0] if len(onward) else candidates[-1]))
        return times


def _breaks(stamps: Array, period: float) -> list[int]:
    late = np.diff(stamps) - period
    if not len(late) or stamps.min() == stamps.max():
        return []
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


def _line(stamps: Array, period: float) -> tuple[float, float]:
    """The first time and the spacing that fit a stretch's stamps."""
    index = np.arange(len(stamps)) - (len(stamps) - 1) / 2
    since = stamps - stamps[0]
    slope = float(index @ since / (index @ index)) if len(stamps) * period > _LOOK else period
    slope = slope if 0.5 < slope / period < 2 else period
    return float(stamps[0] + since.mean() + index[0] * slope), slope
