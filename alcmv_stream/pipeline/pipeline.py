"""Samples in, updates out. No files, sockets or clocks: live and offline runs share this."""

import math
from typing import Any

import numpy as np

from alcmv_stream import limits
from alcmv_stream.clean.cleaner import Cleaner
from alcmv_stream.clean.quality import Quality
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.alcmv import Alcmv
from alcmv_stream.inverse.baseline import Baseline
from alcmv_stream.inverse.frame import Frame, Stage
from alcmv_stream.inverse.reporter import Reporter
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.inverse.upkeep import Upkeep
from alcmv_stream.inverse.whitening import InUse
from alcmv_stream.numerics.cleaning import HIGH, LOW
from alcmv_stream.numerics.flags import SILENT, USABLE
from alcmv_stream.numerics.jit import one_thread
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline.assembly import OLD_BASELINE, assemble, settled
from alcmv_stream.pipeline.backlog import Backlog
from alcmv_stream.pipeline.rest import Collector
from alcmv_stream.pipeline.timing import timing_for
from alcmv_stream.results import Array, Update
from alcmv_stream.settings.model import Settings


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
        self.head, self.settings = head, settled(settings, baseline)
        self.keep_maps = False
        self.map_every = 1  # while `keep_maps` is set, one update in this many has its `activity`
        self.trusted = True  # while False, no source is significant
        self.stages: list[Stage] = []
        self._notes = [] if self.settings is settings else [OLD_BASELINE]
        self._timing = timing = timing_for(len(head.channels), float(sfreq), settings, recursion)
        self.sfreq, self.cy = timing.sfreq, timing.cy
        self._raw_seen = self._done = 0  # samples that were given, and cleaned ones that updates have covered
        self._lost, self._after_gap, self._works_ahead = 0.0, False, False
        self.primed = False  # the newest update had a covariance
        self._collector: Collector | None = None
        self._backlog: Backlog | None = None
        if baseline is None and isinstance(settings.baseline, float):
            self._collector = Collector(head.channels, self.sfreq, settings.band, timing.retract)
        with one_thread():
            self._cleaner = Cleaner(head, timing, self.settings)
            self._measure_against(baseline)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """The updates that these (n_samples, n_channels) volts complete. Any number of samples will do.

        `times` gives each sample's time; by default they count in seconds from the first sample.
        """
        return self.sheet(samples, times).updates()

    def sheet(self, samples: Any, times: Any = None) -> Sheet:
        """The same updates as one array, which is quicker to send or to write."""
        samples, signals, first = self._checked(samples, times), self._cleaner.signals, self._done
        sheet, backlog = self._reporter.blank(self._times(len(samples), times)), self._backlog
        for verdict_due in self._cleaner.take(samples):  # decimate, filter, and flag artifacts
            while ready := (signals.seen - self._done) // self.cy:
                if self._window.paused:
                    self._upkeep.attend()  # prime the inverse, learn the noise, and notice a change of source
                if n := self._window.slide(signals.rings, ready):  # the covariance, and Miller's update
                    start, map_every = (self._done - first) // self.cy, self.keep_maps * self.map_every
                    if backlog:
                        backlog.add(sheet.times[start : start + n], map_every, self.trusted)
                    else:
                        self._method.locate(n, map_every)  # peaks, orientations (AORI) and weights
                        self._report(sheet, start, n, map_every)  # time courses, regions, feedback
                    self._done += n * self.cy
                    if not self._works_ahead:
                        self._cleaner.health.work()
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
            self._backlog = Backlog(self._window, self._method, self._reporter)

    def catch_up(self) -> Sheet:
        """The updates that are still due after `run_ahead`, which ends here."""
        backlog, self._backlog = self._backlog, None
        return backlog.finish() if backlog else self._reporter.blank([])

    def work_ahead(self) -> None:
        """Take a step of the periodic work now, while nobody waits. `process` then leaves those steps to this."""
        self._works_ahead = True
        self._cleaner.health.work()

    def gap(self, seconds: float) -> None:
        """Say that this much signal was lost before the next sample."""
        if not seconds >= 0:
            raise InputError(f"A gap lasts 0 seconds or more, but {seconds!r} was given.")
        self._cleaner.gap()
        self._after_gap = True
        self._lost += seconds if math.isfinite(seconds) else 0.0
        if 4 * seconds * self.sfreq >= self._timing.length:
            self._window.restart()
            self.primed = False
        else:
            self._window.keep_newest(self._timing.length - round(seconds * self.sfreq))

    @property
    def bad_channels(self) -> dict[str, str]:
        """The electrodes that are left out now, each with the reason."""
        cleaner = self._cleaner
        states = zip(self.head.channels, cleaner.health.reasons.tolist(), cleaner.allowed.tolist(), strict=True)
        return {name: why if fit else "bad in the baseline" for name, why, fit in states if why != "good" or not fit}

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes in use now."""
        bad = self.bad_channels
        return tuple(name for name in self.head.channels if name not in bad)

    @property
    def quality(self) -> list[Quality]:
        """One entry for each of the head's electrodes, renewed every half second."""
        return self._cleaner.health.qualities()

    @property
    def quality_known(self) -> bool:
        return self._cleaner.health.findings is not None

    @property
    def amplitudes_uv(self) -> tuple[float, float]:
        """How much muscle activity there is now, and how much eye activity."""
        return self._cleaner.signals.amplitudes_uv(self._cleaner.signals.seen - 1)

    @property
    def span(self) -> float:
        """The seconds of signal in the window now: less than `window` after an artifact, or a change of source."""
        return self._window.count / self.sfreq

    def warnings(self) -> list[str]:
        """Where the noise model has fallen back, and what to do about it."""
        return self._notes + self._window.noise.warnings()

    def _checked(self, samples: Any, times: Any) -> Array:
        array, k = np.asarray(samples), len(self.head.channels)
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
        step, given = self.cy * self._timing.factor, self._raw_seen
        self._raw_seen += n
        newest = range(step - 1 - given % step, n, step)
        if times is None:
            return [(given + i) / self._timing.raw_sfreq + self._lost for i in newest]
        return [float(times[i]) for i in newest]

    def _report(self, sheet: Sheet, start: int, n: int, map_every: int) -> None:
        self.primed = self._reporter.report(sheet, start, n, map_every, self.trusted)
        for b, update in enumerate(sheet.updates(start + n)[start:] if self.stages else ()):
            frame = self._frame(b, self._done + b * self.cy)
            for stage in self.stages:
                stage(update, frame)

    def _frame(self, b: int, first: int) -> Frame:
        signals, window, start = self._cleaner.signals, self._window, first % self._timing.capacity
        own, step = slice(start, start + self.cy), window.batch.steps[b]
        count = int(step["count"])
        muscle, eyes = signals.amplitudes_uv(first + self.cy - 1)
        after_gap, self._after_gap = self._after_gap, False
        return Frame(
            samples=signals.band[own],
            broadband=signals.broadband[own],
            guards=signals.rings.signals[HIGH : LOW + 1, own],
            usable=signals.flags[own] == USABLE,
            after_gap=after_gap,
            silent=bool(step["flag"] == SILENT),
            noise=window.noise,
            covariance=window.batch.matrices[b, 2] if count else None,
            scale=window.unit / max(count - 1, 1),
            count=count,
            baseline=self.baseline,
            good=window.noise.electrodes.good,
            muscle_uv=muscle,
            eyes_uv=eyes,
            trusted=self.trusted,
        )

    def _review_electrodes(self) -> None:
        """After each block: follow a change of electrodes, and finish a baseline."""
        cleaner, old, reporter, before = self._cleaner, self._window, self._reporter, self._cleaner.good
        slots = cleaner.judge_electrodes()
        if self._collector:
            self._collector.add(cleaner, slots)
            if baseline := self._collector.finished(self.settings.baseline):
                self._collector = None
                with one_thread():
                    self._measure_against(baseline)
                self._window.take_over(old)
                self._reporter.take_over(reporter)
        if cleaner.good is not before or self._window is not old:
            self._use_good_electrodes()
        if (cleaner.good & ~before).any():  # a returning electrode's older samples still hold its fault
            self._window.keep_newest(round((cleaner.probation - 0.5) * self._timing.block) + self._timing.verdict_delay)
        if cleaner.unsettled:
            self._window.restart()
            self._window.noise.forget()

    def _use_good_electrodes(self) -> None:
        window, good = self._window, self._cleaner.good.copy()
        with one_thread(len(good)):
            window.use(InUse(window.noise.whitening, good), self._cleaner.signals.band)
        if self._backlog:
            self._backlog.hand_over()
        self._reporter.use(good)

    def _measure_against(self, baseline: Baseline | None) -> None:
        self.baseline, cleaner = baseline, self._cleaner
        self._window, self._method, chance = assemble(self.head, self._timing, self.settings, cleaner.guards, baseline)
        follows = self._window.noise.learns and not self.settings.fixed_window
        self._upkeep = Upkeep(self._window, cleaner.signals.rings, follows)
        self._reporter = Reporter(self.head, self._window, self._method, chance)
        if baseline:
            cleaner.allow(baseline.good)
            self._use_good_electrodes()
