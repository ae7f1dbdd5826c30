"""From raw volts to filtered, flagged samples and a set of good channels."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy import signal

from alcmv_stream._kernels import filtering
from alcmv_stream._kernels.jit import direct, record, records
from alcmv_stream._utils import limits
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.preprocessing import filters
from alcmv_stream.preprocessing.bad_channels import BadChannelTracker, ChannelQuality
from alcmv_stream.preprocessing.eyes import frontal_channels
from alcmv_stream.preprocessing.filters import Decimator, GuardBands, design_guard_bands
from alcmv_stream.preprocessing.line_noise import SteadyLineDetector
from alcmv_stream.preprocessing.subspace import DataSubspace, SubspaceMonitor
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

_HIGH_PASS_HZ = 1.0  # of the broadband samples, as `filtering.clean_samples` makes them

# Tuned constants, all chosen, not fitted. The limits are the multiples of its usual power from which activity is
# rejected. Each pair holds the limit without a guard band, and the limit with one, when the noise model corrects more.
_EMG_LIMIT = (12.0, 200.0)  # at any one channel
_MEAN_EMG_LIMIT = (5.0, 40.0)  # over all channels
_FRONTAL_EOG_LIMIT = (25.0, 2500.0)
_OTHER_EOG_LIMIT = (100.0, 400.0)
_ARTIFACT_HOLD_S = 0.1  # rejected after an artifact, on top of the band-pass's ringing
_MAX_RINGING_S = 0.3
_REPAIR_HOLD_S = 0.05  # flagged after a jump or a missing value
_MAX_DEAD_S = 0.1  # input that is dead for longer is silent, and not repaired
_MAX_FLAGGED_S = 1.5  # after this much rejection, the level counts as the new usual one


class FilterBank:
    """Filters raw samples into ring buffers, and flags each. Sample i goes to slot i modulo the capacity.

    `frontal` is a mask of the channels near the eyes. Without `reject`, only missing and dead input is flagged.
    `notches` are the frequencies to remove beside the mains.
    """

    def __init__(
        self,
        frontal: Array,
        timing: Timing,
        band: tuple[float, float],
        reject: bool,
        guards: GuardBands,
        notches: Sequence[float] = (),
    ) -> None:
        n_channels = len(frontal)
        sfreq = timing.sfreq
        self.n_samples = 0
        self.raw = np.zeros((timing.quality_block, n_channels))  # the present block, unfiltered
        self.flags = np.zeros(timing.capacity, np.uint8)
        self.rings = filtering.SignalRings(
            signals=np.zeros((4, timing.capacity, n_channels)),
            flags=self.flags,
            activity=np.zeros((timing.capacity, 2)),
        )
        self._frontal = frontal
        self._clean_samples = direct(filtering.clean_samples)
        stages = [
            filters.notches(sfreq, notches),
            filters.band_pass_of_differences(band, sfreq),
            filters.emg_monitor(sfreq) if guards.emg is None else guards.emg,
            filters.eog_monitor(sfreq) if guards.eog is None else guards.eog,
        ]
        sections = np.vstack(stages)
        self._sfreq = sfreq
        self._notches = stages[0]
        self._band_pass = stages[1]
        self._state = filtering.FilterState(
            counters=_make_counters(sfreq, band, reject, emg_guarded=guards.emg is not None),
            channels=_make_channel_records(frontal, eog_guarded=guards.eog is not None),
            monitors=records((4, n_channels), present=float, recent=float, usual=float),
            sections=sections,
            starts=np.cumsum([0, *map(len, stages)]),
            delays=np.zeros((len(sections), 2, n_channels)),
            difference=np.zeros(n_channels),
            raw=self.raw,
        )
        self.set_good_channels(np.ones(n_channels, bool))
        self.gap()

    @property
    def band(self) -> Array:
        """The ring (capacity, n_channels) of band-passed samples."""
        return self.rings.signals[filtering.BAND]

    @property
    def broadband(self) -> Array:
        """The ring of the same samples before the band-pass: without offsets, spikes or line noise."""
        return self.rings.signals[filtering.BROADBAND]

    def process(self, samples: Array, start: int, n: int) -> None:
        """Clean the next `n` samples, which begin at row `start` of contiguous float64 (any, n_channels)."""
        self._clean_samples(self._state, samples, start, n, self.n_samples, self.rings)
        self.n_samples += n

    def broadband_response(self, freqs: Array) -> Array:
        """The complex response of `broadband` at these frequencies in Hz: the notches and a first-order high-pass."""
        pole = np.exp(-2 * np.pi * _HIGH_PASS_HZ / round(self._sfreq))
        sections = np.vstack([self._notches, [1, -1, 0, 1, -pole, 0]])
        return signal.sosfreqz(sections, freqs, fs=self._sfreq)[1]

    def band_response(self, freqs: Array) -> Array:
        """The same of `band`: the notches and the band-pass."""
        sections = np.vstack([self._notches, [1, -1, 0, 1, 0, 0], self._band_pass])
        return signal.sosfreqz(sections, freqs, fs=self._sfreq)[1]

    def amplitudes_uv(self, sample: int) -> tuple[float, float]:
        """The RMS at that sample: of EMG over all channels, and of EOG over the frontal ones."""
        emg_power, eog_power = self.rings.activity[sample % len(self.flags)].tolist()
        return 1e6 * emg_power**0.5, 1e6 * eog_power**0.5

    def slots(self, end: int, n: int) -> Array:
        """The ring's slots of the `n` samples before sample `end`, oldest first."""
        return np.arange(end - n, end) % len(self.flags)

    def set_good_channels(self, good: Array) -> None:
        """Let only these channels count, for the reference and for the flags."""
        good_frontal = good & self._frontal
        eog_channels = good_frontal if good_frontal.any() else good
        self._state.channels["good"] = good
        self._state.channels["eog_weight"] = eog_channels / eog_channels.sum()

    def gap(self) -> None:
        """The next sample does not follow from the last: join them without a step."""
        self._state.channels["last_value"] = np.nan

    def reset_levels(self) -> None:
        """Forget the usual levels of the signal."""
        self._state.counters["n_learnt"] = 0


def _make_counters(sfreq: float, band: tuple[float, float], reject: bool, emg_guarded: bool) -> Array:
    """The record of what `filtering.clean_samples` keeps for all channels together."""
    second = round(sfreq)
    ringing_s = min(filters.ring_time(band, sfreq), _MAX_RINGING_S)
    return record(
        reject=reject,
        emg_limit=_EMG_LIMIT[emg_guarded],
        mean_emg_limit=_MEAN_EMG_LIMIT[emg_guarded],
        # The others count samples.
        sfreq=second,
        artifact_hold=round(sfreq * (_ARTIFACT_HOLD_S + ringing_s)),
        repair_hold=int(_REPAIR_HOLD_S * second) + 1,
        max_dead=int(_MAX_DEAD_S * second),
        max_flagged_excess=int(_MAX_FLAGGED_S * second),
        n_learnt=0,  # that the usual levels rest on
        n_dead=0,  # in a row
        repair_left=0,  # still to be flagged after a jump
        artifact_left=0,  # still to be flagged after an artifact
        flagged_excess=0,  # by which the flagged ones have lately outnumbered the others
    )


def _make_channel_records(frontal: Array, eog_guarded: bool) -> Array:
    """The records of what `filtering.clean_samples` keeps for each channel."""
    channels = records(
        len(frontal),
        last_value=float,
        last_step=float,  # the last first difference, re-referenced
        eog_limit=float,
        eog_weight=float,  # in the reported level of EOG
        good=bool,
        known=bool,  # it is good, and its present difference is a number
        jumped=bool,
    )
    channels["eog_limit"] = np.where(frontal, _FRONTAL_EOG_LIMIT[eog_guarded], _OTHER_EOG_LIMIT[eog_guarded])
    return channels


class Cleaner:
    """Decimates and filters samples, and keeps the set of good channels and what is known of earlier cleaning.

    Everything happens at fixed counts of samples, so that no result depends on the size of a chunk. The channels are
    assessed a block at a time. The verdict takes effect a few updates after the block's end, so that the work can be
    spread over those updates.
    """

    def __init__(self, head: LeadField, timing: Timing, settings: Settings) -> None:
        self.guards = design_guard_bands(settings.band, timing.sfreq) if settings.noise == "adaptive" else GuardBands()
        self.filter_bank = FilterBank(
            frontal_channels(head), timing, settings.band, settings.reject, self.guards, settings.notch
        )
        # In blocks: long enough to trust a channel again, and short enough that it is back one window after its fault.
        self.probation = max(timing.window_length // timing.quality_block - 2, 2)
        self.bad_channel_tracker = BadChannelTracker(head.brain_covariance, timing.sfreq, self.probation)
        self.subspace_monitor = SubspaceMonitor(head, timing.sfreq)
        self.subspace: DataSubspace = self.subspace_monitor.subspace  # as of the last verdict
        self.line_detector = SteadyLineDetector(head.brain_covariance, timing.sfreq, settings.band, settings.notch)
        self.allowed = np.ones(len(head.channels), bool)  # False for channels that the baseline lacks
        self.good = self.allowed.copy()  # replaced, never changed in place
        self.notch_transient = False  # the block that was last assessed held the start-up of the notches
        self._timing = timing
        self._decimator: Decimator | None = None
        if timing.decimation > 1:
            self._decimator = Decimator(timing.raw_sfreq, timing.decimation, settings.band[1])
        self._verdict_due = timing.quality_block  # the count of samples at which the next verdict takes effect
        self._enough_channels = True
        self._after_gap = False

    def process(self, samples: Array) -> Iterator[bool]:
        """Clean contiguous float64 (n_samples, n_channels) volts into the filter bank's rings, a piece at a time.

        After each piece it yields whether `update_bad_channels` is due. The caller must read the rings before the next.
        """
        if self._decimator:
            if self._after_gap and len(samples):
                self._decimator.gap(samples[0])
                self._after_gap = False
            samples = np.ascontiguousarray(self._decimator(samples))
        bank = self.filter_bank
        block = self._timing.quality_block
        start = 0
        while start < len(samples):
            left_in_block = block - bank.n_samples % block
            size = min(left_in_block, self._verdict_due - bank.n_samples, len(samples) - start)
            bank.process(samples, start, size)
            if not self._enough_channels:
                bank.flags[bank.slots(bank.n_samples, size)] = filtering.SILENT
            start += size
            if size == left_in_block:
                self.bad_channel_tracker.begin(bank.raw.copy())
            yield bank.n_samples == self._verdict_due

    def update_bad_channels(self) -> Array:
        """Set `good` from the last whole block. Returns that block's slots in the rings."""
        tracker = self.bad_channel_tracker
        first_signal = tracker.last_block is None or not tracker.last_block.power.any()
        quality = tracker.conclude()
        self.notch_transient = first_signal and quality.line_power.sum() > quality.power.sum()
        if self.notch_transient:
            self.filter_bank.reset_levels()
        self.subspace_monitor.add(quality, tracker.states)
        if tracker.changed or self.subspace is not self.subspace_monitor.subspace:
            self.restrict_channels(self.allowed)
        block = self._timing.quality_block
        block_end = self.filter_bank.n_samples // block * block
        self._verdict_due = block_end + block + self._timing.verdict_delay
        slots = self.filter_bank.slots(block_end, block)
        self.line_detector.add(self.filter_bank.broadband[slots], self.filter_bank.flags[slots], self.good)
        return slots

    def step(self) -> None:
        """Take one short step of the periodic work, if any is waiting. What is left is done at the next verdict."""
        if not self.bad_channel_tracker.step() and not self.subspace_monitor.step():
            self.line_detector.step()

    def describe_input(self, projectors: Array | None, preview: Iterable[Array] = ()) -> None:
        """Take the (n, n_channels) patterns that were projected out, and stretches of raw samples that are to come."""
        self.subspace_monitor.declare(projectors)
        self.subspace_monitor.preview(preview, self._timing.raw_sfreq)
        self.restrict_channels(self.allowed)

    def broadband_response(self, freqs: Array) -> Array:
        """The complex response from the input to the filter bank's `broadband`, at these frequencies in Hz."""
        response = self.filter_bank.broadband_response(freqs)
        return response * self._decimator.response(freqs) if self._decimator else response

    def band_response(self, freqs: Array) -> Array:
        """The same to its `band`."""
        response = self.filter_bank.band_response(freqs)
        return response * self._decimator.response(freqs) if self._decimator else response

    @property
    def faultless(self) -> Array:
        """A mask of the channels with no fault of their own."""
        return self.bad_channel_tracker.good & ~self.subspace.left_out

    def states(self) -> list[str]:
        """For each channel, why it is left out, or "good"."""
        return self.subspace.states(self.bad_channel_tracker.states.tolist())

    def qualities(self) -> list[ChannelQuality]:
        """Each channel's newest levels, with the state that it is held to be in."""
        return self.subspace.mark(self.bad_channel_tracker.qualities())

    def restrict_channels(self, allowed: Array) -> None:
        """Use no other channels. With too few, `good` stays as it was, and every sample counts as silent."""
        self.allowed = allowed
        self.subspace = self.subspace_monitor.subspace
        good = self.faultless & allowed
        self._enough_channels = int(good.sum()) - len(self.subspace.removed) >= limits.MIN_GOOD_ELECTRODES
        if self._enough_channels and (good != self.good).any():
            self.good = good
            self.filter_bank.set_good_channels(good)

    def gap(self) -> None:
        """Signal was lost before the next sample."""
        self.filter_bank.gap()
        self._after_gap = True
