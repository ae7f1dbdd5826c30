"""From a stream's numbers to volts, with the declared unit checked against the data.

The evidence is the step from one sample to the next, which offsets do not touch. It is weighed after fixed
numbers of samples that move, so neither chunk sizes nor a flat start change the verdict.
"""

import logging
import math
import re
import unicodedata

import numpy as np

from alcmv_stream.acquire.electrodes import Selection
from alcmv_stream.acquire.presets import find_preset
from alcmv_stream.acquire.stream import Header
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings
from alcmv_stream.text import number

log = logging.getLogger(__name__)

VOLTS = {"uV": 1e-6, "V": 1.0, "mV": 1e-3, "nV": 1e-9}  # the likeliest first
_PREFIXES = {"": "V", "u": "uV", "μ": "uV", "micro": "uV", "m": "mV", "milli": "mV", "n": "nV", "nano": "nV"}
_COUNTS = re.compile(r"count|raw|adc|adu|lsb|bit|^a\.?u\.?$|arbitrary", re.IGNORECASE)

# Median steps at 250 Hz, in volts. Loose electrodes can pick up tens of millivolts of mains.
_SMALLEST, _USUAL, _LARGEST, _IMPOSSIBLE = 5e-8, 5e-6, 1e-3, 0.1
_MAX_OFFSET = 2.0  # volts
_EARLY = 16  # samples that are each followed by a verdict; after them, there is one a second


def volts_per(unit: str) -> float | None:
    """The size of a unit such as `microvolts`, `µV` or MNE-LSL's `-6`; None if it is no voltage."""
    text = unicodedata.normalize("NFKC", unit).strip(" ()[]").lower()
    if found := re.fullmatch(r"([a-zμ]*?)[ _-]?v(?:olts?)?", text):
        return VOLTS.get(_PREFIXES.get(found[1], ""))
    exponent = number(text)
    return 10.0**exponent if exponent in (0, -3, -6, -9) else None


class Scaler:
    """Picks the electrodes out of a stream's samples, in volts. `warning` says what is amiss, if anything."""

    def __init__(self, header: Header, selection: Selection, settings: Settings) -> None:
        self.warning: str | None = None
        self._columns = np.array(selection.columns)
        self._forced = settings.unit is not None
        fallback = find_preset(settings.preset).unit if settings.preset else ""
        units = [settings.unit or header.units[i] or fallback for i in selection.columns]
        sizes = [size for unit in units if (size := volts_per(unit))]
        self._stated = next((unit for unit in units if volts_per(unit)), None)
        self._counts = not sizes and any(_COUNTS.search(unit) for unit in units)
        self._declared = sizes[0] if sizes else VOLTS["uV"]
        self._relative = np.array([(volts_per(unit) or self._declared) / self._declared for unit in units])
        self._size = self._declared  # of the unit believed now
        self._shift = np.zeros(len(units))  # keeps the output continuous when the belief changes
        self._smallest = _SMALLEST * min(1.0, 250 / selection.sfreq)
        self._block = max(round(selection.sfreq), 2 * _EARLY)
        self._previous = np.full(len(units), np.nan)
        self._steps: list[float] = []
        self._seen = 0
        self._moved = False
        self._early = True
        self._confirmed = False
        self._settled: Array | None = None

    def __call__(self, samples: Array) -> Array:
        """(n, every channel) in the stream's unit to (n, k) float64 volts."""
        if self._settled is not None:  # every live update comes this way
            with np.errstate(invalid="ignore", over="ignore"):
                return samples.take(self._columns, axis=1) * self._settled
        if self._confirmed and self._size == self._declared and not self._shift.any():
            self._settled = self._relative * self._size
        with np.errstate(invalid="ignore", over="ignore"):
            values = samples[:, self._columns] * self._relative
            if (self._confirmed and self._size == self._declared) or not len(values):
                return values * self._size + self._shift
            return self._watch(values)

    def _watch(self, values: Array) -> Array:
        before = np.vstack([self._previous, values[:-1]])
        self._previous = values[-1].copy()
        volts = np.empty_like(values)
        done = 0 if self._moved else self._first_look(values, volts)
        for row, step in _median_steps(before, values):
            waking, self._moved = not self._moved and self._seen + row > 1, True
            if waking:  # the end of a flat start is a jump to the electrodes' offsets
                continue
            self._steps.append(step)
            full = len(self._steps) == self._block
            if full or (self._early and len(self._steps) <= _EARLY):
                volts[done:row] = values[done:row] * self._size + self._shift
                done = row
                self._judge(float(np.median(self._steps)), before[row], full)
            if full:
                self._steps, self._early = [], False
        self._seen += len(values)
        volts[done:] = values[done:] * self._size + self._shift
        return volts

    def _first_look(self, values: Array, volts: Array) -> int:
        """Before anything has moved, a level of many volts already shows that these are not volts."""
        live = np.flatnonzero(np.nan_to_num(values, posinf=0, neginf=0).any(axis=1))
        if not len(live) or self._forced:
            return 0
        first = int(live[0])
        volts[:first] = values[:first]
        if np.median(np.abs(np.nan_to_num(values[first]))) * self._size > _MAX_OFFSET:
            self._size = min(self._size, VOLTS["uV"])
        return first

    def _judge(self, step: float, last: Array, full: bool) -> None:
        if self._confirmed and self._size == self._declared:
            return
        size = self._size if self._forced else self._likeliest(step, last)
        if size > max(self._size, self._declared) and not full and not self._plainly_small(step, last):
            return
        if size != self._size:
            self._shift = self._shift + np.nan_to_num(last * (self._size - size), posinf=0, neginf=0)
            self._size, self._confirmed = size, False
        elif full and self._fits(step, size):
            self._confirmed = True
        if full or len(self._steps) == _EARLY:
            self._warn(step, last)

    def _plainly_small(self, step: float, last: Array) -> bool:
        """Whether a few tiny steps are more than an honest signal fading in, which would grow."""
        steady = 1.3 * self._steps[0] if len(self._steps) > 1 else np.median(np.abs(last))
        return step * self._size < self._smallest / 200 and self._steps[-1] < steady

    def _fits(self, step: float, size: float) -> bool:
        return self._smallest <= step * size <= _LARGEST

    def _likeliest(self, step: float, last: Array) -> float:
        volts = step * self._size
        if self._stated is None and self._early and volts > _LARGEST / 5:
            self._counts |= bool(np.all(last == np.round(last)))
        if self._counts:
            usual = self._confirmed or _USUAL / 10 <= volts <= _USUAL * 10
            return self._size if usual else 10.0 ** round(math.log10(_USUAL / step))
        if self._fits(step, self._size) or (self._confirmed and volts < self._smallest):
            return self._size
        if self._fits(step, self._declared):
            return self._declared
        if _LARGEST < volts < _IMPOSSIBLE:
            return self._size
        fitting = [size for size in VOLTS.values() if self._fits(step, size)]
        return min(fitting, key=lambda size: abs(math.log(step * size / _USUAL)), default=self._size)

    def _warn(self, step: float, last: Array) -> None:
        said = f"The unit is given as {self._stated!r}" if self._stated else "No unit is stated"
        believed = _name(self._size)
        if self._counts:
            warning = (
                "The samples are converter counts of unknown size. Positions are unaffected, but amplitudes "
                "are in an arbitrary scale. Set the amplifier's program to send microvolts."
            )
        elif self._size != self._declared and self._fits(step, self._size):
            warning = (
                f"{said}, but the data look like {believed} and are read as such. Positions are unaffected. "
                f"Add --unit {believed} to confirm it."
            )
        elif not self._fits(step, self._size):
            size = "small" if step * self._size < self._smallest else "large"
            likelier = self._likeliest(step, last)
            fitting = next((name for name, volts in VOLTS.items() if self._fits(step, volts)), "V")
            warning = f"{said}, and read as {believed} the signal is far too {size} for EEG. " + (
                f"It looks like {_name(likelier)}: try --unit {_name(likelier)}."
                if likelier != self._size
                else f"Check the electrodes' contact or, if it is sent in {fitting}, add --unit {fitting}."
            )
        else:
            warning = None
        if warning and warning != self.warning:
            log.warning("%s", warning)
        self.warning = warning


def _name(size: float) -> str:
    return next((name for name, volts in VOLTS.items() if math.isclose(volts, size)), "")


def _median_steps(before: Array, values: Array) -> list[tuple[int, float]]:
    """(row, median step of the channels that moved), for the rows in which a quarter or more did."""
    steps = np.abs(values - before)
    moved = np.isfinite(steps) & (steps > 0) & before.any(axis=1, keepdims=True)
    counts = moved.sum(axis=1)
    rows = np.flatnonzero(counts >= values.shape[1] / 4)
    ordered = np.sort(np.where(moved, steps, np.inf)[rows], axis=1)
    return list(zip(rows.tolist(), ordered[np.arange(len(rows)), counts[rows] // 2].tolist(), strict=True))
