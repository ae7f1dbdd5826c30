"""From a stream's numbers to volts, with the declared unit checked against the data."""

import logging
import re

import numpy as np

from alcmv_stream.acquire.electrodes import Selection
from alcmv_stream.acquire.presets import find_preset
from alcmv_stream.acquire.stream import Header
from alcmv_stream.acquire.unit_belief import VOLTS, UnitBelief
from alcmv_stream.acquire.units import volts_per
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.records import records
from alcmv_stream.numerics.scaling import scale
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

log = logging.getLogger(__name__)

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(float)
_COUNTS = re.compile(r"count|raw|adc|adu|lsb|bit|^a\.?u\.?$|arbitrary", re.IGNORECASE)


class Scaler:
    """Picks the electrodes out of a stream's samples, in volts. `warning` says what is amiss, if anything.

    Each new warning is logged, unless the scaler is `quiet`.
    """

    def __init__(self, header: Header, selection: Selection, settings: Settings, quiet: bool = False) -> None:
        self._columns, self._quiet = np.array(selection.columns), quiet
        fallback = find_preset(settings.preset).unit if settings.preset else ""
        units = [settings.unit or header.units[i] or fallback for i in selection.columns]
        stated = next((unit for unit in units if volts_per(unit)), None)
        declared = volts_per(stated or "") or VOLTS["uV"]
        counts = stated is None and any(_COUNTS.search(unit) for unit in units)
        self._belief = UnitBelief(declared, stated, selection.sfreq, forced=settings.unit is not None, counts=counts)
        self._relative = np.array([(volts_per(unit) or declared) / declared for unit in units])
        self._scales = np.array(header.scales)[self._columns] if header.scales else None  # until they are judged
        # The shift keeps the output continuous when the belief changes.
        self._channels = records(len(units), column=int, factor=float, shift=float)
        self._channels["column"], self._channels["factor"] = self._columns, self._relative * declared
        self._kernels = direct(scale), direct(scale)  # for float64, and for float32
        self._last = np.full(len(units), np.nan)
        self._ahead = 0.0  # samples until the belief wants to see one

    @property
    def warning(self) -> str | None:
        return self._belief.warning

    def __call__(self, samples: Array) -> Array:
        """(n, every channel) in the stream's unit to (n, k) float64 volts."""
        single, n, done = samples.dtype is _SINGLE, len(samples), 0
        samples, to_volts = np.ascontiguousarray(samples, _SINGLE if single else _DOUBLE), self._kernels[single]
        volts = np.empty((n, len(self._channels)))
        while self._ahead < n:
            row = int(self._ahead)
            to_volts(samples, self._channels, done, row, volts)
            before = samples[row - 1, self._columns] if row else self._last
            self._ahead += self._look(before, samples[row, self._columns])
            done = row
        self._ahead -= n
        if self._ahead == 0 and n:
            self._last = samples[-1, self._columns]
        to_volts(samples, self._channels, done, n, volts)
        return volts

    @np.errstate(invalid="ignore", over="ignore")
    def _look(self, before: Array, sample: Array) -> float:
        if self._scales is not None and (known := sample[np.isfinite(sample)]).any():
            # Some programs state a factor that they have already applied. Counts are whole numbers.
            self._relative = self._relative * (self._scales if (known == np.rint(known)).all() else 1)
            self._scales = None
        size, warned, before = self._belief.size, self.warning, before * self._relative
        ahead = self._belief.look(before, sample * self._relative)
        if self.warning not in (None, warned) and not self._quiet:
            log.warning("%s", self.warning)
        self._channels["factor"] = self._relative * self._belief.size
        if size != self._belief.size:
            self._channels["shift"] += np.nan_to_num(before * (size - self._belief.size), posinf=0, neginf=0)
        return ahead
