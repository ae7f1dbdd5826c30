"""From a stream's numbers to volts. The declared unit is checked against the data, because headers are often wrong.

The evidence is the median absolute step from one sample to the next, which DC offsets do not affect. It is evaluated
after fixed numbers of changing samples, so neither the chunk size nor a flat start changes the result.
"""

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

log = logging.getLogger(__name__)

VOLTS_PER_UNIT = {"uV": 1e-6, "V": 1.0, "mV": 1e-3, "nV": 1e-9}  # the commonest first

# Tuned constants. All are chosen, not fitted. Steps are medians over channels and samples, in volts.
_REFERENCE_SFREQ = 250  # Hz, at which the steps are stated; the least plausible step shrinks at higher rates
_MIN_STEP = 5e-8  # the range that is plausible for EEG
_MAX_STEP = 1e-3
_TYPICAL_STEP = 5e-6
_MAX_LOOSE_STEP = 0.1  # loose electrodes can pick up tens of millivolts of mains, which is no reason to change the unit
_MIN_COUNTS_STEP = _MAX_STEP / 5  # whole numbers without a unit that move this much are ADC counts
_COUNTS_TOLERANCE = 10  # the factor by which scaled ADC counts may differ from the typical step
_FAR_TOO_SMALL = 200  # the factor under _MIN_STEP at which a few steps suffice to choose a larger unit
_FADE_IN_GROWTH = 1.3  # steps that grew by this factor since the first belong to a signal that is fading in
_MAX_OFFSET = 2.0  # volts of DC offset
_MIN_MOVING_SHARE = 0.25  # of the channels, for a step to count
_EARLY_STEPS = 16  # at the start, the unit is evaluated after each of this many consecutive steps
_BLOCK_STEPS = 48  # later evaluations take this many steps, spread over about a second

_PREFIXES = {"": "V", "u": "uV", "μ": "uV", "micro": "uV", "m": "mV", "milli": "mV", "n": "nV", "nano": "nV"}
_COUNTS_UNIT = re.compile(r"count|raw|adc|adu|lsb|bit|^a\.?u\.?$|arbitrary", re.IGNORECASE)
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(np.float64)


def volts_per(unit: str) -> float | None:
    """The size in volts of a unit such as `microvolts`, `µV` or MNE-LSL's `-6`; None if it is no voltage."""
    text = unicodedata.normalize("NFKC", unit).strip(" ()[]").lower()
    if match := re.fullmatch(r"([a-zμ]*?)[ _-]?v(?:olts?)?", text):
        return VOLTS_PER_UNIT.get(_PREFIXES.get(match[1], ""))
    exponent = parse_number(text)
    return 10.0**exponent if exponent in (0, -3, -6, -9) else None


class VoltageScaler:
    """Picks the selected electrodes out of a stream's samples, and converts them to volts.

    `warning` describes a doubtful unit, or is None. Each new warning is also logged, unless `quiet` is set.
    """

    def __init__(
        self, header: StreamHeader, selection: ChannelSelection, settings: Settings, quiet: bool = False
    ) -> None:
        self._picks = np.array(selection.columns)
        self._quiet = quiet

        preset_unit = find_preset(settings.preset).unit if settings.preset else ""
        units = [settings.unit or header.units[column] or preset_unit for column in selection.columns]
        stated_unit = next((unit for unit in units if volts_per(unit)), None)
        declared = volts_per(stated_unit or "") or VOLTS_PER_UNIT["uV"]
        is_counts = stated_unit is None and any(_COUNTS_UNIT.search(unit) for unit in units)
        self._estimator = UnitEstimator(
            declared, stated_unit, selection.sfreq, is_forced=settings.unit is not None, is_counts=is_counts
        )
        # Channels may differ in unit. These factors bring them all to the unit that is being estimated.
        self._relative = np.array([(volts_per(unit) or declared) / declared for unit in units])
        self._pending_scales = np.array(header.scales)[self._picks] if header.scales else None

        # The kernel computes factor * value + shift. The shift keeps the output continuous when the unit changes.
        self._channels = records(len(units), column=int, factor=float, shift=float)
        self._channels["column"] = self._picks
        self._channels["factor"] = self._relative * declared
        self._scale_float64 = direct(scale_to_volts)
        self._scale_float32 = direct(scale_to_volts)
        self._previous_sample = np.full(len(units), np.nan)
        self._next_check = 0.0  # the row, counted from the next chunk's first, that the estimator needs next

    @property
    def warning(self) -> str | None:
        return self._estimator.warning

    def __call__(self, samples: Array) -> Array:
        """Convert (n_samples, n_stream_channels) in the stream's unit to (n_samples, n_electrodes) float64 volts."""
        is_float32 = samples.dtype is _FLOAT32
        scale = self._scale_float32 if is_float32 else self._scale_float64
        samples = np.ascontiguousarray(samples, _FLOAT32 if is_float32 else _FLOAT64)
        n_samples = len(samples)
        volts = np.empty((n_samples, len(self._channels)))

        n_done = 0
        while self._next_check < n_samples:
            row = int(self._next_check)
            scale(samples, self._channels, n_done, row, volts)
            previous = samples[row - 1, self._picks] if row else self._previous_sample
            self._next_check += self._check_unit(previous, samples[row, self._picks])
            n_done = row
        self._next_check -= n_samples
        if self._next_check == 0 and n_samples:
            self._previous_sample = samples[-1, self._picks]
        scale(samples, self._channels, n_done, n_samples, volts)
        return volts

    @np.errstate(invalid="ignore", over="ignore")
    def _check_unit(self, previous: Array, sample: Array) -> float:
        """Update the estimate, and the kernel's factors with it. Returns the samples until the next check."""
        self._resolve_header_scales(sample)
        old_scale = self._estimator.scale
        old_warning = self.warning
        previous = previous * self._relative
        wait = self._estimator.update(previous, sample * self._relative)
        if self.warning not in (None, old_warning) and not self._quiet:
            log.warning("%s", self.warning)

        new_scale = self._estimator.scale
        self._channels["factor"] = self._relative * new_scale
        if new_scale != old_scale:
            self._channels["shift"] += np.nan_to_num(previous * (old_scale - new_scale), posinf=0, neginf=0)
        return wait

    def _resolve_header_scales(self, sample: Array) -> None:
        """Some programs state a scaling factor that they have already applied. Only whole numbers still need it."""
        if self._pending_scales is None:
            return
        finite = sample[np.isfinite(sample)]
        if finite.any():
            if (finite == np.rint(finite)).all():
                self._relative = self._relative * self._pending_scales
            self._pending_scales = None


class UnitEstimator:
    """Estimates which unit a stream's numbers are really in.

    Parameters
    ----------
    declared : float
        Volts per number according to the header, or by assumption.
    stated_unit : str | None
        That unit as the header spells it, or None if it is assumed.
    sfreq : float
        The sampling rate in Hz.
    is_forced : bool
        The user gave the unit. It is then kept even if it is implausible, with a warning.
    is_counts : bool
        The header says that the samples are ADC counts.

    Attributes
    ----------
    scale : float
        The current estimate, in volts per number.
    warning : str | None
        What is doubtful about the unit.
    """

    def __init__(
        self, declared: float, stated_unit: str | None, sfreq: float, *, is_forced: bool, is_counts: bool
    ) -> None:
        self.scale = declared
        self.warning: str | None = None
        self._declared = declared
        self._stated_unit = stated_unit
        self._is_forced = is_forced
        self._is_counts = is_counts
        self._min_step = _MIN_STEP * min(1.0, _REFERENCE_SFREQ / sfreq)
        self._stride = max(int(sfreq / _BLOCK_STEPS), 1)
        self._steps: list[float] = []
        self._n_updates = 0
        self._has_moved = False
        self._in_first_block = True
        self._is_confirmed = False

    def update(self, previous: Array, sample: Array) -> float:
        """Take two consecutive samples, (n_channels,) each. Returns the samples until the next update, or infinity."""
        self._n_updates += 1
        if not (self._has_moved or self._is_forced):
            offset = _upper_median(np.abs(np.nan_to_num(sample)))
            if offset * self.scale > _MAX_OFFSET:
                self.scale = min(self.scale, VOLTS_PER_UNIT["uV"])

        steps = np.abs(sample - previous)
        steps = steps[(steps > 0) & (steps < math.inf)]
        if len(steps) < _MIN_MOVING_SHARE * len(sample) or not (previous.any() and sample.any()):
            # One more than the stride, so as not to stay in phase with a pattern of repeated samples.
            return 1 if self._in_first_block else self._stride + 1

        # A flat start ends with a jump to the electrodes' offsets, which says nothing about the unit.
        ends_flat_start = not self._has_moved and self._n_updates > 2
        self._has_moved = True
        if not ends_flat_start:
            self._add_step(_upper_median(steps), previous)
        if self._is_confirmed and self.scale == self._declared:
            return math.inf
        return 1 if self._in_first_block and len(self._steps) < _EARLY_STEPS else self._stride

    def _add_step(self, step: float, sample: Array) -> None:
        self._steps.append(step)
        block_is_full = len(self._steps) == _BLOCK_STEPS
        if block_is_full or (self._in_first_block and len(self._steps) <= _EARLY_STEPS):
            self._evaluate(_upper_median(np.array(self._steps)), sample, block_is_full)
        if block_is_full:
            self._steps = []
            self._in_first_block = False

    def _evaluate(self, step: float, sample: Array, block_is_full: bool) -> None:
        scale = self.scale if self._is_forced else self._likeliest_scale(step, sample)
        would_amplify = scale > max(self.scale, self._declared)
        if would_amplify and not block_is_full and not self._is_steadily_tiny(step, sample):
            return
        if scale != self.scale:
            self.scale = scale
            self._is_confirmed = False
        elif block_is_full and self._is_plausible(step, scale):
            self._is_confirmed = True
        if block_is_full or len(self._steps) == _EARLY_STEPS:
            self.warning = self._describe_doubt(step, sample)

    def _is_steadily_tiny(self, step: float, sample: Array) -> bool:
        """Whether the first few steps are far too small, and do not grow as those of a signal that fades in would."""
        limit = _FADE_IN_GROWTH * self._steps[0] if len(self._steps) > 1 else np.median(np.abs(sample))
        return step * self.scale < self._min_step / _FAR_TOO_SMALL and self._steps[-1] < limit

    def _is_plausible(self, step: float, scale: float) -> bool:
        return self._min_step <= step * scale <= _MAX_STEP

    def _likeliest_scale(self, step: float, sample: Array) -> float:
        volts = step * self.scale
        if self._stated_unit is None and self._in_first_block and volts > _MIN_COUNTS_STEP:
            self._is_counts |= bool(np.all(sample == np.round(sample)))
        if self._is_counts:  # their size is unknown, so any power of ten that gives the size of EEG will do
            is_typical = _TYPICAL_STEP / _COUNTS_TOLERANCE <= volts <= _TYPICAL_STEP * _COUNTS_TOLERANCE
            if self._is_confirmed or is_typical:
                return self.scale
            return 10.0 ** round(math.log10(_TYPICAL_STEP / step))

        if self._is_plausible(step, self.scale) or (self._is_confirmed and volts < self._min_step):
            return self.scale
        if self._is_plausible(step, self._declared):
            return self._declared
        if _MAX_STEP < volts < _MAX_LOOSE_STEP:
            return self.scale
        plausible = [scale for scale in VOLTS_PER_UNIT.values() if self._is_plausible(step, scale)]
        return min(plausible, key=lambda scale: abs(math.log(step * scale / _TYPICAL_STEP)), default=self.scale)

    def _describe_doubt(self, step: float, sample: Array) -> str | None:
        if self._is_counts:
            return (
                "The samples are converter counts of unknown size. Positions are unaffected, but amplitudes "
                "are in an arbitrary scale. Set the amplifier's program to send microvolts."
            )
        stated = f"The unit is given as {self._stated_unit!r}" if self._stated_unit else "No unit is stated"
        unit = _unit_name(self.scale)
        if self._is_plausible(step, self.scale):
            if self.scale == self._declared:
                return None
            return (
                f"{stated}, but the data look like {unit} and are read as such. Positions are unaffected. "
                f"Add --unit {unit} to confirm it."
            )

        likeliest = self._likeliest_scale(step, sample)
        if likeliest != self.scale:
            remedy = f"It looks like {_unit_name(likeliest)}: try --unit {_unit_name(likeliest)}."
        else:
            other = next((name for name, scale in VOLTS_PER_UNIT.items() if self._is_plausible(step, scale)), "V")
            remedy = f"Check the electrodes' contact or, if it is sent in {other}, add --unit {other}."
        size = "small" if step * self.scale < self._min_step else "large"
        return f"{stated}, and read as {unit} the signal is far too {size} for EEG. {remedy}"


def _unit_name(scale: float) -> str:
    return next((name for name, volts in VOLTS_PER_UNIT.items() if math.isclose(volts, scale)), "")


def _upper_median(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])
