"""From a stream's numbers to volts, with the declared unit checked against the data."""

import logging
import math
import re
import unicodedata

import numpy as np

from alcmv_stream._kernels.filtering import scale_to_volts
from alcmv_stream._kernels.jit import direct, records
from alcmv_stream._utils.text import parse_number
from alcmv_stream.io.amplifiers import find_preset
from alcmv_stream.io.channels import ChannelSelection
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.unit_belief
# Which unit a stream's numbers are really in, whatever its header says.
#
# The evidence is the step from one sample to the next, which offsets do not touch. It is weighed after fixed
# numbers of samples that move, so neither chunk sizes nor a flat start change the verdict.


VOLTS_PER_UNIT = {"uV": 1e-6, "V": 1.0, "mV": 1e-3, "nV": 1e-9}  # the likeliest first

# Median steps at 250 Hz, in volts. Loose electrodes can pick up tens of millivolts of mains.
_SMALLEST = 5e-8
_USUAL = 5e-6
_LARGEST = 1e-3
_IMPOSSIBLE = 0.1
_MAX_OFFSET = 2.0  # volts
_EARLY = 16  # steps that are each followed by a verdict
_BLOCK = 48  # steps to each later verdict; they are picked from about a second


class UnitEstimator:
    """`size` is the unit believed now, in volts, and `warning` says what is amiss, if anything.

    `declared` is the size of the unit that is `stated`, or assumed. A unit that is `forced` is doubted but kept.
    `counts` says that the header calls the samples converter counts.
    """

    def __init__(self, declared: float, stated: str | None, sfreq: float, *, forced: bool, counts: bool) -> None:
        self.size = self._declared = declared
        self.warning: str | None = None
        self._stated = stated
        self._forced = forced
        self._counts = counts
        self._smallest = _SMALLEST * min(1.0, 250 / sfreq)
        self._stride = max(int(sfreq / _BLOCK), 1)
        self._steps: list[float] = []
        self._looks = 0
        self._moved = False
        self._early = True
        self._confirmed = False

    def look(self, before: Array, sample: Array) -> float:
        """Weigh a sample and the one before it. Gives how many samples later to look again, which may be never."""
        self._looks += 1
        if not (self._moved or self._forced) and _median(np.abs(np.nan_to_num(sample))) * self.size > _MAX_OFFSET:
            self.size = min(self.size, VOLTS_PER_UNIT["uV"])  # a level of many volts shows that these are not volts
        steps = np.abs(sample - before)
        steps = steps[(steps > 0) & (steps < math.inf)]
        if len(steps) < len(sample) / 4 or not (before.any() and sample.any()):
            return 1 if self._early else self._stride + 1  # out of step with any pattern of repeats
        waking = not self._moved and self._looks > 2
        self._moved = True
        if not waking:  # the end of a flat start is a jump to the electrodes' offsets
            self._steps.append(_median(steps))
            full = len(self._steps) == _BLOCK
            if full or (self._early and len(self._steps) <= _EARLY):
                self._judge(_median(np.array(self._steps)), before, full)
            if full:
                self._steps = []
                self._early = False
        if self._confirmed and self.size == self._declared:
            return math.inf
        return 1 if self._early and len(self._steps) < _EARLY else self._stride

    def _judge(self, step: float, last: Array, full: bool) -> None:
        size = self.size if self._forced else self._likeliest(step, last)
        if size > max(self.size, self._declared) and not full and not self._plainly_small(step, last):
            return
        if size != self.size:
            self.size = size
            self._confirmed = False
        elif full and self._fits(step, size):
            self._confirmed = True
        if full or len(self._steps) == _EARLY:
            self._warn(step, last)

    def _plainly_small(self, step: float, last: Array) -> bool:
        """Whether a few tiny steps are more than an honest signal fading in, which would grow."""
        steady = 1.3 * self._steps[0] if len(self._steps) > 1 else np.median(np.abs(last))
        return step * self.size < self._smallest / 200 and self._steps[-1] < steady

    def _fits(self, step: float, size: float) -> bool:
        return self._smallest <= step * size <= _LARGEST

    def _likeliest(self, step: float, last: Array) -> float:
        volts = step * self.size
        if self._stated is None and self._early and volts > _LARGEST / 5:
            self._counts |= bool(np.all(last == np.round(last)))
        if self._counts:
            usual = self._confirmed or _USUAL / 10 <= volts <= _USUAL * 10
            return self.size if usual else 10.0 ** round(math.log10(_USUAL / step))
        if self._fits(step, self.size) or (self._confirmed and volts < self._smallest):
            return self.size
        if self._fits(step, self._declared):
            return self._declared
        if _LARGEST < volts < _IMPOSSIBLE:
            return self.size
        fitting = [size for size in VOLTS_PER_UNIT.values() if self._fits(step, size)]
        return min(fitting, key=lambda size: abs(math.log(step * size / _USUAL)), default=self.size)

    def _warn(self, step: float, last: Array) -> None:
        said = f"The unit is given as {self._stated!r}" if self._stated else "No unit is stated"
        believed = _name(self.size)
        if self._counts:
            warning = (
                "The samples are converter counts of unknown size. Positions are unaffected, but amplitudes "
                "are in an arbitrary scale. Set the amplifier's program to send microvolts."
            )
        elif self.size != self._declared and self._fits(step, self.size):
            warning = (
                f"{said}, but the data look like {believed} and are read as such. Positions are unaffected. "
                f"Add --unit {believed} to confirm it."
            )
        elif not self._fits(step, self.size):
            size = "small" if step * self.size < self._smallest else "large"
            likelier = self._likeliest(step, last)
            fitting = next((name for name, volts in VOLTS_PER_UNIT.items() if self._fits(step, volts)), "V")
            warning = f"{said}, and read as {believed} the signal is far too {size} for EEG. " + (
                f"It looks like {_name(likelier)}: try --unit {_name(likelier)}."
                if likelier != self.size
                else f"Check the electrodes' contact or, if it is sent in {fitting}, add --unit {fitting}."
            )
        else:
            warning = None
        self.warning = warning


def _name(size: float) -> str:
    return next((name for name, volts in VOLTS_PER_UNIT.items() if math.isclose(volts, size)), "")


def _median(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


# JOINED acquire.units
# The ways in which streams and files spell a unit of voltage.


_PREFIXES = {"": "V", "u": "uV", "μ": "uV", "micro": "uV", "m": "mV", "milli": "mV", "n": "nV", "nano": "nV"}


def volts_per(unit: str) -> float | None:
    """The size of a unit such as `microvolts`, `µV` or MNE-LSL's `-6`; None if it is no voltage."""
    text = unicodedata.normalize("NFKC", unit).strip(" ()[]").lower()
    if found := re.fullmatch(r"([a-zμ]*?)[ _-]?v(?:olts?)?", text):
        return VOLTS_PER_UNIT.get(_PREFIXES.get(found[1], ""))
    exponent = parse_number(text)
    return 10.0**exponent if exponent in (0, -3, -6, -9) else None


# JOINED acquire.scaler
# From a stream's numbers to volts, with the declared unit checked against the data.


log = logging.getLogger(__name__)

_SINGLE = np.dtype(np.float32)
_DOUBLE = np.dtype(float)
_COUNTS = re.compile(r"count|raw|adc|adu|lsb|bit|^a\.?u\.?$|arbitrary", re.IGNORECASE)


class VoltageScaler:
    """Picks the electrodes out of a stream's samples, in volts. `warning` says what is amiss, if anything.

    Each new warning is logged, unless the scaler is `quiet`.
    """

    def __init__(
        self, header: StreamHeader, selection: ChannelSelection, settings: Settings, quiet: bool = False
    ) -> None:
        self._columns = np.array(selection.columns)
        self._quiet = quiet
        fallback = find_preset(settings.preset).unit if settings.preset else ""
        units = [settings.unit or header.units[i] or fallback for i in selection.columns]
        stated = next((unit for unit in units if volts_per(unit)), None)
        declared = volts_per(stated or "") or VOLTS_PER_UNIT["uV"]
        counts = stated is None and any(_COUNTS.search(unit) for unit in units)
        self._belief = UnitEstimator(declared, stated, selection.sfreq, forced=settings.unit is not None, counts=counts)
        self._relative = np.array([(volts_per(unit) or declared) / declared for unit in units])
        self._scales = np.array(header.scales)[self._columns] if header.scales else None  # until they are judged
        # The shift keeps the output continuous when the belief changes.
        self._channels = records(len(units), column=int, factor=float, shift=float)
        self._channels["column"] = self._columns
        self._channels["factor"] = self._relative * declared
        self._kernels = direct(scale_to_volts), direct(scale_to_volts)  # for float64, and for float32
        self._last = np.full(len(units), np.nan)
        self._ahead = 0.0  # samples until the belief wants to see one

    @property
    def warning(self) -> str | None:
        return self._belief.warning

    def __call__(self, samples: Array) -> Array:
        """(n, every channel) in the stream's unit to (n, k) float64 volts."""
        single = samples.dtype is _SINGLE
        n = len(samples)
        done = 0
        samples = np.ascontiguousarray(samples, _SINGLE if single else _DOUBLE)
        to_volts = self._kernels[single]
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
        size = self._belief.size
        warned = self.warning
        before = before * self._relative
        ahead = self._belief.look(before, sample * self._relative)
        if self.warning not in (None, warned) and not self._quiet:
            log.warning("%s", self.warning)
        self._channels["factor"] = self._relative * self._belief.size
        if size != self._belief.size:
            self._channels["shift"] += np.nan_to_num(before * (size - self._belief.size), posinf=0, neginf=0)
        return ahead
