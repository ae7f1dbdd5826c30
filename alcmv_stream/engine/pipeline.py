"""The signal's path from samples to updates. `Pipeline.process_batch` is the place to start reading.

It uses no files, sockets or clocks, so live and offline runs share it. Everything happens at fixed counts of samples,
so the size of a chunk changes no result.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from alcmv_stream._kernels.filtering import BAND, EMG, EOG, SILENT, USABLE
from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream._utils import limits
from alcmv_stream.engine.assembly import OLD_BASELINE_WARNING, BaselineCollector, assemble_inverse, effective_settings
from alcmv_stream.engine.backlog import SearchBacklog
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.noise import Baseline, ChannelProjector
from alcmv_stream.inverse.scheduling import RefreshScheduler
from alcmv_stream.inverse.sources import SourceReporter
from alcmv_stream.inverse.updates import Frame, Stage, UpdateBatch, concatenate_batches
from alcmv_stream.preprocessing.bad_channels import ChannelQuality
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.line_noise import steady_line_warning
from alcmv_stream.preprocessing.subspace import DataSubspace, join_patterns, removed_from_baseline
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

_LONG_GAP = 0.25  # of the window; a gap of this length empties it. Chosen, not fitted.
_GUARD_LEAKAGE = 1e-3  # of the band's power; a guard band with more holds activity of its own. Chosen, not fitted.
_LOW_RANK_WARNING = (
    "At so low a rank, the sources themselves would be learnt as muscle and eyes, and no background is left to test "
    'them against. So noise = "blend" is used, and no source is significant.'
)


class Pipeline:
    """Cleans EEG, slides a covariance over it, and finds its sources.

    `baseline` has the head's channels. Without one, `settings.baseline` may give the seconds to collect.
    `recursion` overrides the choice between Miller's update and recomputing, for tests and benchmarks.
    """

    def __init__(
        self,
        head: LeadField,
        sfreq: float,
        settings: Settings,
        baseline: Baseline | None = None,
        recursion: bool | None = None,
    ) -> None:
        limits.check_head(len(head.channels), head.n_voxels)
        self._timing = make_timing(len(head.channels), float(sfreq), settings, recursion)
        self.head = head
        self.settings = effective_settings(settings, baseline)
        self.sfreq = self._timing.sfreq
        self.cy = self._timing.cy
        self.keep_maps = False
        self.map_every = 1  # while `keep_maps` is set, one update in this many has its `activity`
        self.trusted = True  # while False, no source is significant
        self.primed = False  # the newest update had a covariance
        self.stages: list[Stage] = []
        self._warnings = [] if self.settings is settings else [OLD_BASELINE_WARNING]
        self._n_input = 0  # samples that were given
        self._n_covered = 0  # decimated samples that updates have covered
        self._lost_seconds = 0.0
        self._after_gap = False
        self._caller_works_ahead = False
        self._backlog: SearchBacklog | None = None
        self._overdue: list[UpdateBatch] = []  # from a backlog that had to end
        self._low_rank_fallback = False
        self._removed_at_rest = removed_from_baseline(baseline.samples, baseline.good) if baseline else None
        self._removed: Array | None = None  # the scalp patterns that the inverse projects out
        self._collector: BaselineCollector | None = None
        if baseline is None and isinstance(settings.baseline, float):
            self._collector = BaselineCollector(head.channels, self._timing, settings.band, settings.baseline)
        with single_threaded_blas():
            self._cleaner = Cleaner(head, self._timing, self.settings)
            self._build_inverse(baseline)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """The updates that these (n_samples, n_channels) volts complete. Any number of samples will do.

        `times` gives each sample's time; by default they count in seconds from the first sample.
        """
        return self.process_batch(samples, times).updates()

    def process_batch(self, samples: Any, times: Any = None) -> UpdateBatch:
        """As `process`, but with the updates in one array, which is quicker to send or to write."""
        volts = self._check_samples(samples, times)
        batch = self._reporter.empty_batch(self._advance_time(len(volts), times))
        filtered = self._cleaner.filter_bank
        map_every = self.map_every if self.keep_maps else 0
        first_sample = self._n_covered

        # 1. Decimate, re-reference and filter the samples, and flag artifacts.
        for channels_assessed in self._cleaner.process(volts):
            while filtered.n_samples >= self._n_covered + self.cy:
                # 2. When it is due: invert the covariance afresh, learn the noise, and look for a change of source.
                tasks_due = self._window.paused
                if tasks_due:
                    self._scheduler.run_due_tasks()

                # 3. Slide the window on, cy samples an update. Miller's update keeps its inverse covariance.
                n_ready = (filtered.n_samples - self._n_covered) // self.cy
                n_updates = self._window.slide(filtered.rings, n_ready)
                if not n_updates:
                    continue
                row = (self._n_covered - first_sample) // self.cy

                if self._backlog:  # see `run_ahead`: a second thread takes steps 4 and 5
                    self._backlog.add(batch.times[row : row + n_updates], map_every, self._claims_places)
                else:
                    # 4. Scan the brain for peaks, each with its orientation (AORI) and its spatial filter.
                    self._method.locate(n_updates, map_every)

                    # 5. Report them as sources, with significance, radius and time course.
                    self.primed = self._reporter.report(batch, row, n_updates, map_every, self._claims_places)

                    # 6. Add regions, feedback and decisions.
                    if self.stages:
                        self._run_stages(batch, row, n_updates)

                self._n_covered += n_updates * self.cy
                if not (self._caller_works_ahead or tasks_due or channels_assessed):  # no update pays for two
                    self._cleaner.step()

            # 7. Twice a second: leave out bad channels, follow what earlier cleaning did, and collect the baseline.
            if channels_assessed:
                self._update_channels_and_baseline()

        if self._backlog:
            return self._after_overdue(self._backlog.take())
        return self._without_early_updates(batch, first_sample)

    def gap(self, seconds: float) -> None:
        """Say that signal was lost before the next sample.

        The window drops as much of its oldest signal. A gap of a quarter of the window or more empties it.

        Parameters
        ----------
        seconds : float
            How much was lost. It is added to the default times, unless it is infinite.

        Raises
        ------
        InputError
            If `seconds` is negative or NaN.
        """
        if not seconds >= 0:
            raise InputError(f"A gap lasts 0 seconds or more, but {seconds!r} was given.")
        self._cleaner.gap()
        self._after_gap = True
        if math.isfinite(seconds):
            self._lost_seconds += seconds
        n_lost = seconds * self.sfreq
        if n_lost >= _LONG_GAP * self._timing.window_length:
            self._window.restart()
            self.primed = False
        else:
            self._window.keep_newest(self._timing.window_length - round(n_lost))

    def describe_input(self, projectors: Array | None, preview: Iterable[Array] = ()) -> None:
        """Say what was done to the samples before they come. It is also found from them, but a second or two later.

        `projectors` (n, n_channels) are the scalp patterns that were projected out. `preview` are stretches of
        (n_samples, n_channels) volts from the signal that is to come.
        """
        cleaner = self._cleaner
        before = (cleaner.good, cleaner.subspace)
        with single_threaded_blas():
            cleaner.describe_input(projectors, preview)
        if cleaner.good is not before[0] or cleaner.subspace is not before[1]:
            self._apply_good_channels()

    def set_baseline(self, seconds: float | None) -> None:
        """Drop the baseline that is in force or being collected, and collect a new one if `seconds` is given."""
        if seconds is not None and not 2 <= seconds <= limits.MAX_BASELINE:
            raise InputError(f"A baseline lasts 2 to {limits.MAX_BASELINE:g} seconds, but {seconds} was given.")
        seconds = None if seconds is None else float(seconds)
        self.settings = self.settings.model_copy(update={"baseline": seconds})
        self._collector = None
        if seconds is not None:
            self._collector = BaselineCollector(self.head.channels, self._timing, self.settings.band, seconds)
        if self.baseline:
            self._warnings = []
            self._removed_at_rest = None
            self._cleaner.restrict_channels(np.ones(len(self.head.channels), bool))
            self._rebuild_inverse(None)

    def continue_cleaning_from(self, other: "Pipeline") -> None:
        """Take over what another pipeline has learnt of the same signal's projectors, rank and inverted leads."""
        self._cleaner.subspace_monitor.continue_from(other._cleaner.subspace_monitor)
        self._cleaner.restrict_channels(self._cleaner.allowed)
        self._apply_good_channels()

    def continue_ids_from(self, other: "Pipeline") -> None:
        """Give sources only ids that the other pipeline has not used."""
        self._reporter.next_id = other._reporter.next_id

    def run_ahead(self) -> None:
        """From now on, let a second thread find the sources, if the settings allow it. That changes no result.

        `process_batch` then gives its updates some seconds of signal late, and `catch_up` gives the last ones.
        """
        if self._backlog or self.stages or self._collector or self._n_covered < len(self.head.channels):
            return
        if isinstance(self._method, Alcmv):
            self._backlog = SearchBacklog(self._window, self._method, self._reporter)

    def catch_up(self) -> UpdateBatch:
        """The updates that are still due after `run_ahead`, which ends here."""
        backlog = self._backlog
        self._backlog = None
        return self._after_overdue(backlog.finish()) if backlog else self._reporter.empty_batch([])

    def work_ahead(self) -> None:
        """Take a step of the periodic work now, while nobody waits. `process` then leaves those steps to this."""
        self._caller_works_ahead = True
        self._cleaner.step()

    def broadband_response(self, freqs: Any) -> Array:
        """The complex response at these frequencies in Hz, from the input to the stages' broadband samples.

        It holds the decimator's low-pass with its delay, every notch, and the high-pass.
        """
        return self._cleaner.broadband_response(np.atleast_1d(np.asarray(freqs, float)))

    def band_response(self, freqs: Any) -> Array:
        """The same from the input to the band-passed samples, which bypass the high-pass."""
        return self._cleaner.band_response(np.atleast_1d(np.asarray(freqs, float)))

    @property
    def bad_channels(self) -> dict[str, str]:
        """The electrodes that are left out now, each with the reason."""
        states = self._cleaner.states()
        bad = {}
        for name, state, allowed in zip(self.head.channels, states, self._cleaner.allowed.tolist(), strict=True):
            if not allowed:
                bad[name] = "bad in the baseline"
            elif state != "good":
                bad[name] = state
        return bad

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes in use now."""
        bad = self.bad_channels
        return tuple(name for name in self.head.channels if name not in bad)

    @property
    def quality(self) -> list[ChannelQuality]:
        """One entry for each of the head's electrodes, renewed every half second."""
        return self._cleaner.qualities()

    @property
    def quality_known(self) -> bool:
        """Whether `quality` rests on any signal yet."""
        return self._cleaner.bad_channel_tracker.last_block is not None

    @property
    def subspace(self) -> DataSubspace:
        """What is known now of projectors, ICA, interpolated channels and inverted leads."""
        return self._cleaner.subspace

    @property
    def amplitudes_uv(self) -> tuple[float, float]:
        """The present RMS of EMG and of EOG, in µV."""
        filtered = self._cleaner.filter_bank
        return filtered.amplitudes_uv(filtered.n_samples - 1)

    @property
    def span(self) -> float:
        """The seconds of signal in the window now: less than `window` after an artifact, or a change of source."""
        return self._window.count / self.sfreq

    def warnings(self) -> list[str]:
        """Say what limits the results now.

        That is what earlier cleaning removed, inverted leads, steady lines of interference, a noise model that has
        fallen back to a fixed one, and whatever keeps a region, a trigger or feedback from working.

        Returns
        -------
        list of str
            One sentence for each cause, with its remedy.
        """
        warnings = self._warnings + self._cleaner.subspace.warnings(self.head.channels, self.trusted)
        if self._low_rank_fallback:
            warnings.append(_LOW_RANK_WARNING)
        if self._cleaner.line_detector.lines:
            warnings.append(steady_line_warning(self._cleaner.line_detector.lines, self.settings.notch))
        warnings += self._reporter.warnings
        warnings += self._window.noise.warnings()
        for stage in self.stages:
            if hasattr(stage, "warnings"):
                warnings += stage.warnings()
        return warnings

    @property
    def steady_lines(self) -> list[float]:
        """The frequencies in Hz of the interference that is in the band now."""
        return self._cleaner.line_detector.lines

    @property
    def _claims_places(self) -> bool:
        return self.trusted and not self._low_rank_fallback

    def _after_overdue(self, batch: UpdateBatch) -> UpdateBatch:
        batches = [*self._overdue, batch]
        self._overdue = []
        return concatenate_batches(batches) if len(batches) > 1 else batch

    def _check_samples(self, samples: Any, times: Any) -> Array:
        """The samples as contiguous float64, or an InputError."""
        n_channels = len(self.head.channels)
        try:
            array = np.asarray(samples)
        except ValueError:
            raise InputError(f"Expected samples of shape (n_samples, {n_channels}), but their rows differ.") from None
        if array.ndim != 2 or array.shape[1] != n_channels:
            transposed = array.ndim == 2 and len(array) == n_channels
            hint = "Transpose them." if transposed else "Give one column per electrode."
            raise InputError(f"Expected samples of shape (n_samples, {n_channels}), but got {array.shape}. {hint}")
        if array.dtype.kind not in "fiu":
            raise InputError(f"Expected samples as real numbers in volts, but got {array.dtype}.")
        if times is not None and len(times) != len(array):
            raise InputError(f"Expected one time for each of {len(array)} samples, but got {len(times)}.")
        return np.ascontiguousarray(array, float)

    def _advance_time(self, n_samples: int, times: Any) -> list[float]:
        """Count more input samples. Returns the time of the newest one in each update that they complete."""
        step = self.cy * self._timing.decimation
        n_before = self._n_input
        self._n_input += n_samples
        newest = range(step - 1 - n_before % step, n_samples, step)
        if times is None:
            return [(n_before + i) / self._timing.raw_sfreq + self._lost_seconds for i in newest]
        return [float(times[i]) for i in newest]

    def _without_early_updates(self, batch: UpdateBatch, first_sample: int) -> UpdateBatch:
        """Drop the updates from before there were as many samples as channels, which a covariance needs."""
        n_lacking = len(self.head.channels) - first_sample
        return batch.without_first((n_lacking - 1) // self.cy) if n_lacking > 0 else batch

    def _run_stages(self, batch: UpdateBatch, row: int, n_updates: int) -> None:
        for index, update in enumerate(batch.updates(row + n_updates)[row:]):
            frame = self._make_frame(index)
            for stage in self.stages:
                stage(update, frame)

    def _make_frame(self, index: int) -> Frame:
        """What the stages may read of an update, by its index among those that the window has just finished."""
        filtered = self._cleaner.filter_bank
        window = self._window
        first_sample = self._n_covered + index * self.cy
        first_slot = first_sample % self._timing.capacity
        slots = slice(first_slot, first_slot + self.cy)
        step = window.batch.steps[index]
        count = int(step["count"])
        emg_uv, eog_uv = filtered.amplitudes_uv(first_sample + self.cy - 1)
        after_gap = self._after_gap
        self._after_gap = False
        return Frame(
            samples=filtered.band[slots],
            broadband=filtered.broadband[slots],
            guards=filtered.rings.signals[EMG : EOG + 1, slots],
            usable=filtered.flags[slots] == USABLE,
            after_gap=after_gap,
            silent=bool(step["flag"] == SILENT),
            noise=window.noise,
            covariance=window.batch.matrices[index, 2] if count else None,
            scale=window.unit / max(count - 1, 1),
            count=count,
            baseline=self.baseline,
            good=window.noise.projector.good,
            muscle_uv=emg_uv,
            eyes_uv=eog_uv,
            trusted=self._claims_places,
            removed=self._removed,
        )

    def _update_channels_and_baseline(self) -> None:
        cleaner = self._cleaner
        was_good = cleaner.good
        old_subspace = cleaner.subspace
        slots = cleaner.update_bad_channels()
        baseline = None
        if self._collector:
            self._collector.add(cleaner, slots)
            baseline = self._collector.finished()
        if baseline:
            self._collector = None
            self._rebuild_inverse(baseline)
        elif self._needs_low_rank_fallback(slots) != self._low_rank_fallback:
            self._low_rank_fallback = not self._low_rank_fallback
            self._rebuild_inverse(self.baseline)
        elif cleaner.good is not was_good or cleaner.subspace is not old_subspace:
            self._apply_good_channels()
        if (cleaner.good & ~was_good).any():  # a returning channel's older samples still hold its fault
            n_trusted = round((cleaner.probation - 0.5) * self._timing.quality_block) + self._timing.verdict_delay
            self._window.keep_newest(n_trusted)
        if cleaner.notch_transient:
            self._window.restart()
            self._window.noise.forget()

    def _needs_low_rank_fallback(self, slots: Array) -> bool:
        """Whether the guard bands hold the same few patterns as the band, in the block at these slots.

        The adaptive noise model would then cancel the sources.
        """
        if not self._cleaner.subspace.low_rank or self.settings.noise != "adaptive":
            return False
        if self._low_rank_fallback:
            return True
        powers = np.square(self._cleaner.filter_bank.rings.signals[:, slots]).sum(axis=(1, 2))
        settled = self._cleaner.filter_bank.n_samples > 2 * self._timing.quality_block  # the filters' onset is loud
        return bool(settled and powers[EMG] + powers[EOG] > _GUARD_LEAKAGE * powers[BAND])

    def _apply_good_channels(self) -> None:
        """Have the inverse leave out the bad channels, and the patterns that are not in the data or the baseline."""
        good = self._cleaner.good.copy()
        removed = self._cleaner.subspace.removed
        if self._removed_at_rest is not None:
            removed = join_patterns(removed, self._removed_at_rest, good)
        if self._removed is None or not np.array_equal(removed, self._removed):
            self._removed = removed if len(removed) else None
        with single_threaded_blas(len(good)):
            projector = ChannelProjector(self._window.noise.whitening, good, self._removed)
            self._window.set_channels(projector, self._cleaner.filter_bank.band)
        if self._backlog:
            self._backlog.submit()
        self._reporter.set_good_channels(good)

    def _build_inverse(self, baseline: Baseline | None) -> None:
        """Make the window, the method and the reporter, with activity measured against this baseline."""
        self.baseline = baseline
        cleaner = self._cleaner
        settings = self.settings.model_copy(update={"noise": "blend"}) if self._low_rank_fallback else self.settings
        self._window, self._method, threshold = assemble_inverse(
            self.head, self._timing, settings, cleaner.guards, baseline
        )
        follows_changes = self._window.noise.learns and not self.settings.fixed_window
        self._scheduler = RefreshScheduler(self._window, cleaner.filter_bank.rings, follows_changes)
        self._reporter = SourceReporter(self.head, self._window, self._method, threshold)
        if baseline:
            cleaner.restrict_channels(baseline.good)
            self._apply_good_channels()

    def _rebuild_inverse(self, baseline: Baseline | None) -> None:
        """The same in the middle of a signal. The new window holds the samples that the old one held."""
        ran_ahead = self._backlog is not None
        if ran_ahead:
            self._overdue = [self.catch_up()]
        old_window = self._window
        old_reporter = self._reporter
        with single_threaded_blas():
            self._build_inverse(baseline)
        self._window.continue_from(old_window)
        self._reporter.continue_from(old_reporter)
        self._apply_good_channels()
        if ran_ahead:
            self.run_ahead()
