"""Samples in, updates out. No files, sockets or clocks: live and offline runs share this."""

import math
from typing import Any

import numpy as np

from alcmv_stream._kernels.filtering import EMG, EOG, SILENT, USABLE
from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream._utils import limits
from alcmv_stream.engine.assembly import OLD_BASELINE, BaselineCollector, assemble_inverse, effective_settings
from alcmv_stream.engine.backlog import SearchBacklog
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.noise import Baseline, ChannelProjector
from alcmv_stream.inverse.scheduling import RefreshScheduler
from alcmv_stream.inverse.sources import SourceReporter
from alcmv_stream.inverse.updates import Frame, Stage, UpdateBatch
from alcmv_stream.preprocessing.bad_channels import ChannelQuality
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings


class Pipeline:
    """`baseline` has the head's channels. Without one, `settings.baseline` may give the seconds to collect.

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
        self.head = head
        self.settings = effective_settings(settings, baseline)
        self.keep_maps = False
        self.map_every = 1  # while `keep_maps` is set, one update in this many has its `activity`
        self.trusted = True  # while False, no source is significant
        self.stages: list[Stage] = []
        self._notes = [] if self.settings is settings else [OLD_BASELINE]
        self._timing = timing = make_timing(len(head.channels), float(sfreq), settings, recursion)
        self.sfreq = timing.sfreq
        self.cy = timing.cy
        self._raw_seen = self._done = 0  # samples that were given, and cleaned ones that updates have covered
        self._lost = 0.0
        self._after_gap = False
        self._works_ahead = False
        self.primed = False  # the newest update had a covariance
        self._collector: BaselineCollector | None = None
        self._backlog: SearchBacklog | None = None
        if baseline is None and isinstance(settings.baseline, float):
            self._collector = BaselineCollector(head.channels, self.sfreq, settings.band, timing.artifact_lead)
        with single_threaded_blas():
            self._cleaner = Cleaner(head, timing, self.settings)
            self._measure_against(baseline)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """The updates that these (n_samples, n_channels) volts complete. Any number of samples will do.

        `times` gives each sample's time; by default they count in seconds from the first sample.
        """
        return self.process_batch(samples, times).updates()

    def process_batch(self, samples: Any, times: Any = None) -> UpdateBatch:
        """The same updates as one array, which is quicker to send or to write."""
        samples = self._checked(samples, times)
        signals = self._cleaner.filter_bank
        first = self._done
        sheet = self._reporter.empty_batch(self._times(len(samples), times))
        backlog = self._backlog
        for verdict_due in self._cleaner.process(samples):  # decimate, filter, and flag artifacts
            while ready := (signals.n_samples - self._done) // self.cy:
                if self._window.paused:
                    self._upkeep.run_due_tasks()  # prime the inverse, learn the noise, and notice a change of source
                if n := self._window.slide(signals.rings, ready):  # the covariance, and Miller's update
                    start = (self._done - first) // self.cy
                    map_every = self.keep_maps * self.map_every
                    if backlog:
                        backlog.add(sheet.times[start : start + n], map_every, self.trusted)
                    else:
                        self._method.locate(n, map_every)  # peaks, orientations (AORI) and weights
                        self._report(sheet, start, n, map_every)  # time courses, regions, feedback
                    self._done += n * self.cy
                    if not self._works_ahead:
                        self._cleaner.bad_channel_tracker.work()
            if verdict_due:
                self._review_electrodes()
        if backlog:
            return backlog.take()
        early = len(self.head.channels) - first  # nothing is said before k samples
        return sheet.without_first((early - 1) // self.cy) if early > 0 else sheet

    def run_ahead(self) -> None:
        """From now on, let a second thread find the sources, if the settings allow it. That changes no result.

        `sheet` then gives its updates some seconds of signal late, and `catch_up` gives the last ones.
        """
        free = not (self._backlog or self.stages or self._collector) and self._done >= len(self.head.channels)
        if free and isinstance(self._method, Alcmv):
            self._backlog = SearchBacklog(self._window, self._method, self._reporter)

    def catch_up(self) -> UpdateBatch:
        """The updates that are still due after `run_ahead`, which ends here."""
        backlog = self._backlog
        self._backlog = None
        return backlog.finish() if backlog else self._reporter.empty_batch([])

    def work_ahead(self) -> None:
        """Take a step of the periodic work now, while nobody waits. `process` then leaves those steps to this."""
        self._works_ahead = True
        self._cleaner.bad_channel_tracker.work()

    def gap(self, seconds: float) -> None:
        """Say that this much signal was lost before the next sample."""
        if not seconds >= 0:
            raise InputError(f"A gap lasts 0 seconds or more, but {seconds!r} was given.")
        self._cleaner.gap()
        self._after_gap = True
        self._lost += seconds if math.isfinite(seconds) else 0.0
        if 4 * seconds * self.sfreq >= self._timing.window_length:
            self._window.restart()
            self.primed = False
        else:
            self._window.keep_newest(self._timing.window_length - round(seconds * self.sfreq))

    @property
    def bad_channels(self) -> dict[str, str]:
        """The electrodes that are left out now, each with the reason."""
        cleaner = self._cleaner
        states = zip(
            self.head.channels, cleaner.bad_channel_tracker.reasons.tolist(), cleaner.allowed.tolist(), strict=True
        )
        return {name: why if fit else "bad in the baseline" for name, why, fit in states if why != "good" or not fit}

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes in use now."""
        bad = self.bad_channels
        return tuple(name for name in self.head.channels if name not in bad)

    @property
    def quality(self) -> list[ChannelQuality]:
        """One entry for each of the head's electrodes, renewed every half second."""
        return self._cleaner.bad_channel_tracker.qualities()

    @property
    def quality_known(self) -> bool:
        return self._cleaner.bad_channel_tracker.findings is not None

    @property
    def amplitudes_uv(self) -> tuple[float, float]:
        """How much muscle activity there is now, and how much eye activity."""
        return self._cleaner.filter_bank.amplitudes_uv(self._cleaner.filter_bank.n_samples - 1)

    @property
    def span(self) -> float:
        """The seconds of signal in the window now: less than `window` after an artifact, or a change of source."""
        return self._window.count / self.sfreq

    def warnings(self) -> list[str]:
        """Where the noise model has fallen back, and what to do about it."""
        return self._notes + self._window.noise.warnings()

    def _checked(self, samples: Any, times: Any) -> Array:
        array = np.asarray(samples)
        k = len(self.head.channels)
        if array.ndim != 2 or array.shape[1] != k:
            hint = (
                "Transpose them." if array.shape[:1] == (k,) and array.ndim == 2 else "Give one column per electrode."
            )
            raise InputError(f"Expected samples of shape (n_samples, {k}), but got {array.shape}. {hint}")
        if array.dtype.kind not in "fiu":
            raise InputError(f"Expected samples as real numbers in volts, but got {array.dtype}.")
        if times is not None and len(times) != len(array):
            raise InputError(f"Expected one time for each of {len(array)} samples, but got {len(times)}.")
        return np.ascontiguousarray(array, float)

    def _times(self, n: int, times: Any) -> list[float]:
        """Count `n` more raw samples. Gives the time of the newest one in each update that they complete."""
        step = self.cy * self._timing.decimation
        given = self._raw_seen
        self._raw_seen += n
        newest = range(step - 1 - given % step, n, step)
        if times is None:
            return [(given + i) / self._timing.raw_sfreq + self._lost for i in newest]
        return [float(times[i]) for i in newest]

    def _report(self, sheet: UpdateBatch, start: int, n: int, map_every: int) -> None:
        self.primed = self._reporter.report(sheet, start, n, map_every, self.trusted)
        for b, update in enumerate(sheet.updates(start + n)[start:] if self.stages else ()):
            frame = self._frame(b, self._done + b * self.cy)
            for stage in self.stages:
                stage(update, frame)

    def _frame(self, b: int, first: int) -> Frame:
        signals = self._cleaner.filter_bank
        window = self._window
        start = first % self._timing.capacity
        own = slice(start, start + self.cy)
        step = window.batch.steps[b]
        count = int(step["count"])
        muscle, eyes = signals.amplitudes_uv(first + self.cy - 1)
        after_gap = self._after_gap
        self._after_gap = False
        return Frame(
            samples=signals.band[own],
            broadband=signals.broadband[own],
            guards=signals.rings.signals[EMG : EOG + 1, own],
            usable=signals.flags[own] == USABLE,
            after_gap=after_gap,
            silent=bool(step["flag"] == SILENT),
            noise=window.noise,
            covariance=window.batch.matrices[b, 2] if count else None,
            scale=window.unit / max(count - 1, 1),
            count=count,
            baseline=self.baseline,
            good=window.noise.projector.good,
            muscle_uv=muscle,
            eyes_uv=eyes,
            trusted=self.trusted,
        )

    def _review_electrodes(self) -> None:
        """After each block: follow a change of electrodes, and finish a baseline."""
        cleaner = self._cleaner
        old = self._window
        reporter = self._reporter
        before = self._cleaner.good
        slots = cleaner.update_bad_channels()
        if self._collector:
            self._collector.add(cleaner, slots)
            if baseline := self._collector.finished(self.settings.baseline):
                self._collector = None
                with single_threaded_blas():
                    self._measure_against(baseline)
                self._window.continue_from(old)
                self._reporter.continue_from(reporter)
        if cleaner.good is not before or self._window is not old:
            self._use_good_electrodes()
        if (cleaner.good & ~before).any():  # a returning electrode's older samples still hold its fault
            self._window.keep_newest(
                round((cleaner.probation - 0.5) * self._timing.quality_block) + self._timing.verdict_delay
            )
        if cleaner.unsettled:
            self._window.restart()
            self._window.noise.forget()

    def _use_good_electrodes(self) -> None:
        window = self._window
        good = self._cleaner.good.copy()
        with single_threaded_blas(len(good)):
            window.set_channels(ChannelProjector(window.noise.whitening, good), self._cleaner.filter_bank.band)
        if self._backlog:
            self._backlog.submit()
        self._reporter.set_good_channels(good)

    def _measure_against(self, baseline: Baseline | None) -> None:
        self.baseline = baseline
        cleaner = self._cleaner
        self._window, self._method, chance = assemble_inverse(
            self.head, self._timing, self.settings, cleaner.guards, baseline
        )
        follows = self._window.noise.learns and not self.settings.fixed_window
        self._upkeep = RefreshScheduler(self._window, cleaner.filter_bank.rings, follows)
        self._reporter = SourceReporter(self.head, self._window, self._method, chance)
        if baseline:
            cleaner.restrict_channels(baseline.good)
            self._use_good_electrodes()
