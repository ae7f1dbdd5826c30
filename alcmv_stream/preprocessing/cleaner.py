"""From raw volts to filtered samples and a set of good electrodes."""

from collections.abc import Iterator

import numpy as np

from alcmv_stream._kernels import filtering
from alcmv_stream._kernels.filtering import SILENT
from alcmv_stream._kernels.jit import direct, record, records
from alcmv_stream._utils import limits
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing import filters
from alcmv_stream.preprocessing.bad_channels import BadChannelTracker
from alcmv_stream.preprocessing.filters import Decimator, GuardBands, design_guard_bands
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED clean.signals
# The filters: from raw samples to rings of filtered ones, each with a verdict.


# The multiples of its usual power from which activity is kept out: where no guard band corrects it, and where one does.
_MUSCLE = (12.0, 200.0)
_MUSCLE_EVERYWHERE = (5.0, 40.0)
_SLOW_NEAR_EYES = (25.0, 2500.0)
_SLOW_ELSEWHERE = (100.0, 400.0)


class FilterBank:
    """`frontal` marks the electrodes near the eyes. Sample i goes to slot i modulo the capacity."""

    def __init__(
        self, frontal: Array, timing: Timing, band: tuple[float, float], reject: bool, guards: GuardBands
    ) -> None:
        k = len(frontal)
        sfreq = timing.sfreq
        capacity = timing.capacity
        self.raw = np.zeros((timing.quality_block, k))  # the present block, as it came
        self.rings = filtering.SignalRings(
            np.zeros((4, capacity, k)), np.zeros(capacity, np.uint8), np.zeros((capacity, 2))
        )
        self.flags = self.rings.flags
        self.n_samples = 0
        self._frontal = frontal
        self._clean = direct(filtering.clean_samples)
        muscle = guards.emg is not None
        eyes = guards.eog is not None
        stages = [
            filters.notches(sfreq),
            filters.band_pass_of_differences(band, sfreq),
            filters.muscle_monitor(sfreq) if guards.emg is None else guards.emg,
            filters.blink_monitor(sfreq) if guards.eog is None else guards.eog,
        ]
        counters = record(
            reject=reject,
            muscle=_MUSCLE[muscle],
            muscle_everywhere=_MUSCLE_EVERYWHERE[muscle],
            # The others count samples.
            second=round(sfreq),
            hold=round(sfreq * (0.1 + min(filters.ring_time(band, sfreq), 0.3))),  # kept out after an artifact
            learnt=0,  # that the usual levels rest on
            dead=0,  # in a row
            repairing=0,  # still to be flagged after a jump
            holding=0,  # still to be flagged after an artifact
            locked=0,  # by which the flagged ones outnumber the others of late
        )
        channels = records(
            k, last=float, step=float, slow_limit=float, eye_weight=float, good=bool, known=bool, jumped=bool
        )
        channels["slow_limit"] = np.where(frontal, _SLOW_NEAR_EYES[eyes], _SLOW_ELSEWHERE[eyes])
        self._filters = filtering.FilterState(
            counters=counters,
            channels=channels,
            monitors=records((4, k), now=float, recent=float, usual=float),
            sections=np.vstack(stages),
            starts=np.cumsum([0, *map(len, stages)]),
            memory=np.zeros((sum(map(len, stages)), 2, k)),
            difference=np.zeros(k),
            raw=self.raw,
        )
        self.set_good_channels(np.ones(k, bool))
        self.gap()

    @property
    def band(self) -> Array:
        return self.rings.signals[filtering.BAND]

    @property
    def broadband(self) -> Array:
        return self.rings.signals[filtering.BROADBAND]

    def process(self, samples: Array, start: int, n: int) -> None:
        """Clean the next `n` samples, which begin at `start` of (any, n_channels) contiguous float64."""
        self._clean(self._filters, samples, start, n, self.n_samples, self.rings)
        self.n_samples += n

    def amplitudes_uv(self, sample: int) -> tuple[float, float]:
        """At that sample: of muscle over all electrodes, and of slow activity near the eyes."""
        muscle, eyes = self.rings.activity[sample % len(self.flags)].tolist()
        return 1e6 * muscle**0.5, 1e6 * eyes**0.5

    def slots(self, end: int, n: int) -> Array:
        """Of the `n` samples before sample `end`, oldest first."""
        return np.arange(end - n, end) % len(self.flags)

    def set_good_channels(self, good: Array) -> None:
        """Let only these electrodes count, for the reference and for the verdicts."""
        watching = good & self._frontal if (good & self._frontal).any() else good
        self._filters.channels["good"] = good
        self._filters.channels["eye_weight"] = watching / watching.sum()

    def gap(self) -> None:
        """The next sample does not follow from the last: join them without a step."""
        self._filters.channels["last"] = np.nan

    def relearn(self) -> None:
        """Forget the usual levels of the signal."""
        self._filters.counters["learnt"] = 0


# JOINED clean.cleaner
# From raw volts to filtered samples and a set of good electrodes.


def frontal_channels(head: LeadField) -> Array:
    """Which electrodes lie on the forehead or the temples."""
    outward = head.electrodes_mm - head.positions_mm.mean(axis=0)
    _, forward, upward = (outward / np.linalg.norm(outward, axis=1, keepdims=True)).T
    return (forward > 0.6) & (upward < 0.55)


class Cleaner:
    """Everything happens at fixed counts of samples, so that no result depends on the size of a chunk.

    The electrodes are judged a block at a time. The verdict falls a few updates after the block's end, so that
    the work can be spread over those updates.
    """

    def __init__(self, head: LeadField, timing: Timing, settings: Settings) -> None:
        k = len(head.channels)
        self._timing = timing
        self.guards = design_guard_bands(settings.band, timing.sfreq) if settings.noise == "adaptive" else GuardBands()
        self.filter_bank = FilterBank(frontal_channels(head), timing, settings.band, settings.reject, self.guards)
        # Long enough to trust an electrode again; short enough that it is back one window after its fault.
        self.probation = max(timing.window_length // timing.quality_block - 2, 2)
        self.bad_channel_tracker = BadChannelTracker(head.brain_covariance, timing.sfreq, self.probation)
        self.allowed = np.ones(k, bool)  # False for electrodes that the baseline lacks
        self.good = self.allowed.copy()  # replaced, never changed in place
        self.unsettled = False  # the judged block held the mains notches' start-up
        self._decimator = (
            Decimator(timing.raw_sfreq, timing.decimation, settings.band[1]) if timing.decimation > 1 else None
        )
        self._verdict_due = timing.quality_block
        self._enough = True
        self._after_gap = False

    def process(self, samples: Array) -> Iterator[bool]:
        """Clean contiguous float64 samples a piece at a time. After each, yield whether `judge_electrodes` is due."""
        if self._decimator:
            if self._after_gap and len(samples):
                self._decimator.gap(samples[0])
                self._after_gap = False
            samples = np.ascontiguousarray(self._decimator(samples))
        signals = self.filter_bank
        block = self._timing.quality_block
        start = 0
        n = len(samples)
        while start < n:
            filled = signals.n_samples % block
            size = min(block - filled, self._verdict_due - signals.n_samples, n - start)
            signals.process(samples, start, size)
            if not self._enough:
                signals.flags[signals.slots(signals.n_samples, size)] = SILENT
            start += size
            if filled + size == block:
                self.bad_channel_tracker.begin(signals.raw.copy())
            yield signals.n_samples == self._verdict_due

    def update_bad_channels(self) -> Array:
        """Set `good` from the last whole block. Returns that block's slots."""
        signals = self.filter_bank
        block = self._timing.quality_block
        first = self.bad_channel_tracker.findings is None or not self.bad_channel_tracker.findings.power.any()
        found = self.bad_channel_tracker.conclude()
        self.unsettled = first and found.mains.sum() > found.power.sum()
        if self.unsettled:
            signals.relearn()
        if self.bad_channel_tracker.changed:
            self.restrict_channels(self.allowed)
        end = signals.n_samples // block * block
        self._verdict_due = end + block + self._timing.verdict_delay
        return signals.slots(end, block)

    def restrict_channels(self, allowed: Array) -> None:
        """Use no other electrodes. With too few, `good` stays as it was, and every sample counts as silent."""
        self.allowed = allowed
        good = self.bad_channel_tracker.good & allowed
        self._enough = int(good.sum()) >= limits.MIN_GOOD_ELECTRODES
        if self._enough and (good != self.good).any():
            self.good = good
            self.filter_bank.set_good_channels(good)

    def gap(self) -> None:
        self.filter_bank.gap()
        self._after_gap = True
