"""`localize`: one recording to any number of result files. None appears unless it is whole."""

import functools
import logging
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from alcmv_stream._utils.processes import progress_bar
from alcmv_stream._utils.storage import atomic_write, refuse_overwrite
from alcmv_stream.engine.baselines import baseline_from_recording, save_baseline
from alcmv_stream.engine.session import Playback
from alcmv_stream.engine.stages import zero_phase_analytic
from alcmv_stream.errors import InputError, printable
from alcmv_stream.inverse.updates import UpdateBatch, concatenate_batches
from alcmv_stream.io.stream import SETTINGS_MARKER, TRIGGER_LABEL
from alcmv_stream.io.writers import source_estimates, tables
from alcmv_stream.io.writers.base import LocalizationJob, RecordingSummary, ResultFormat, ResultStep
from alcmv_stream.io.writers.signals import TriggerReview
from alcmv_stream.service import messages
from alcmv_stream.settings import Settings
from alcmv_stream.viewer import report

log = logging.getLogger(__name__)

# Chosen, not fitted.
_LONG_RECORDING = 10  # windows, from which only the updates that the frames of an estimate need get a map
_STEP_BATCHES = 16  # batches of updates that are written together,
_STEP_MAPS = 32  # or fewer once they hold this many maps
_OFTEN_BAD = 0.1  # of the time: an electrode that is left out for more gets a warning
_MANY_ARTIFACTS = 0.25  # of the updates: more get a warning

FORMATS = (
    tables.JSONL_FORMAT,
    tables.CSV_FORMAT,
    tables.NPZ_FORMAT,
    source_estimates.STC_FORMAT,
    source_estimates.NIFTI_FORMAT,
    report.FORMAT,
)
OutputPlan = tuple[ResultFormat, list[Path]]


def localize_to_files(
    path: Path, settings: Settings, outs: Sequence[Path], baseline_out: Path | None, overwrite: bool
) -> list[Path]:
    """Returns the files that were written."""
    plans = [plan_output(out, settings) for out in outs]
    written = [file for _, files in plans for file in files]
    if baseline_out:
        written.append(baseline_out)
    refuse_clashes(written, path, settings, overwrite)
    playback = Playback(path, settings)
    formats = [result_format for result_format, _ in plans]
    job = prepare_job(playback, path.name, formats)
    with ExitStack() as renames:
        write_outputs(renames, plans, job, iter_steps(playback, job, formats))
        if baseline_out:
            engine = playback.engine
            save_baseline(baseline_out, engine.baseline or baseline_from_recording(path, engine.head, settings))
    return written


def plan_output(out: Path, settings: Settings) -> OutputPlan:
    """The format that a name's ending asks for, and the files that it becomes."""
    result_format = _format_by_ending(out)
    return result_format, result_format.plan(out, settings)


def prepare_job(playback: Playback, name: str, formats: Sequence[ResultFormat]) -> LocalizationJob:
    """Set the engine and the summary to gather what these formats need, and no more."""
    engine = playback.engine
    markers = playback.recording.markers
    engine.keep_maps = any(result_format.needs_maps for result_format in formats)
    by_event = any(result_format.needs_events for result_format in formats)
    summary = RecordingSummary(engine.head.n_voxels, markers, engine.settings.window, by_event)
    meta = messages.meta(engine, playback.header.name)
    recorded = [marker.t for marker in markers if marker.label == TRIGGER_LABEL]
    triggers = TriggerReview(engine.settings, engine.sfreq, recorded) if engine.settings.trigger else None
    left_out = playback.selection.left_out
    job = LocalizationJob(
        name, engine.head, engine.settings, engine.sfreq, engine.cy, meta, markers, left_out, summary, triggers
    )
    if playback.duration > _LONG_RECORDING * engine.settings.window:  # a map costs far more than the peaks
        engine.map_every = max(1, source_estimates.updates_per_frame(job) - 1)  # so that every frame has one
    return job


def write_outputs(
    renames: ExitStack, plans: Sequence[OutputPlan], job: LocalizationJob, steps: Iterable[ResultStep]
) -> None:
    """Complete a draft of each file. They take their names when `renames` closes without an error."""
    with ExitStack() as writers:
        step_writers = []
        for result_format, files in plans:
            drafts = [renames.enter_context(atomic_write(file)) for file in files]
            step_writers.append(writers.enter_context(result_format.write(drafts, job)))
        for step in steps:
            for write_step in step_writers:
                write_step(step)


def _format_by_ending(out: Path) -> ResultFormat:
    for result_format in FORMATS:
        if out.name.lower().endswith(result_format.endings):
            return result_format
    endings = ", ".join(ending for result_format in FORMATS for ending in result_format.endings)
    raise InputError(f"{out} is not of a kind that can be written. End --out in one of {endings}.")


def refuse_clashes(written: Sequence[Path], recording: Path | None, settings: Settings, overwrite: bool) -> None:
    """Refuse to write over an input, to write one file twice, or to replace a file without `overwrite`."""
    inputs = recording, settings.baseline, settings.decoder, settings.forward, settings.montage
    taken = {Path(name).resolve() for name in inputs if isinstance(name, str | Path)}
    for file in written:
        if file.resolve() in taken:
            raise InputError(f"{file} is also an input, or another result. Choose another name for it.")
        taken.add(file.resolve())
        refuse_overwrite(file, overwrite)


def iter_steps(playback: Playback, job: LocalizationJob, formats: Sequence[ResultFormat]) -> Iterator[ResultStep]:
    """The whole recording. After the last step, the job's summary is complete."""
    engine = playback.engine
    summary = job.summary
    markers = deque(job.markers)
    awaiting_baseline = isinstance(engine.settings.baseline, float)
    statuses = _StatusMessages(playback) if any(result_format.needs_status for result_format in formats) else None
    batches: list[UpdateBatch] = []

    def flush(status: dict[str, Any] | None) -> ResultStep:
        """The batches so far as one step, with the markers that fall among their updates."""
        joined = concatenate_batches(batches)
        due = []
        while markers and joined.times and markers[0].t <= joined.times[-1]:
            marker = markers.popleft()
            due.append((bisect_left(joined.times, marker.t), marker))
        summary.add(joined)
        batches.clear()
        step = ResultStep(joined, due, status)
        if job.triggers:
            job.triggers.add(joined.built_updates, step.regions)
        return step

    with progress_bar(job.name, playback.duration, "s") as bar:
        for t, batch in playback.batches():
            batches.append(batch)
            if engine.quality_known and not playback.in_bad_span:
                summary.add_channel_quality(engine.quality, engine.amplitudes_uv)
            status = statuses.next_message(t) if statuses else None
            baseline_arrived = awaiting_baseline and engine.baseline is not None
            elapsed = playback.n_samples / playback.selection.sfreq
            step_full = len(batches) == _STEP_BATCHES or sum(len(each.maps) for each in batches) > _STEP_MAPS
            if status or baseline_arrived or step_full:
                yield flush(status)
                bar.update(elapsed - bar.n)
            if not (statuses or awaiting_baseline):  # either needs the engine's state at the newest update
                engine.run_ahead()
            if baseline_arrived:
                awaiting_baseline = False
                if playback.duration - elapsed > 2 * engine.settings.window:
                    summary.restart_maps(t)
    batches.append(engine.catch_up())
    yield flush(None)
    yield ResultStep(engine.catch_up(), [(0, marker) for marker in markers], None)
    if job.triggers:
        job.triggers.finish(functools.partial(zero_phase_analytic, engine))
    _report_problems(playback, summary, job.name)


class _StatusMessages:
    """The `status` message once a second, and whenever it says something else."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._state = "priming"
        self._due = 0.0
        self._last_facts: object = None

    def next_message(self, t: float) -> dict[str, Any] | None:
        playback = self._playback
        engine = playback.engine
        if playback.past_priming:
            self._state = "running"
        facts = self._state, engine.bad_channels, playback.gaps
        if t < self._due and facts == self._last_facts:
            return None
        self._due = math.floor(t + 0.01) + 0.99  # the next whole second, less a margin for rounding
        self._last_facts = facts
        return messages.status(
            self._state,
            t,
            engine,
            stream=playback.header.name,
            gaps=playback.gaps,
            dropped_samples=playback.lost,
            measured_sfreq=playback.selection.sfreq,
            warnings=playback.warnings(),
        )


def _report_problems(playback: Playback, summary: RecordingSummary, name: str) -> None:
    """Refuse a result that says nothing, and name what a reader of any other must know."""
    engine = playback.engine
    settings = engine.settings
    if not summary.with_sources:
        if not summary.updates:
            raise InputError(f"{name} is too short: it holds only {playback.duration:.2f} s. Give a longer recording.")
        cause = "is too short" if playback.duration < 1 else "has no usable signal"
        remedy = summary.cap_warning or "Check that it is the right file, and that the cap was connected."
        log.warning("%s %s, so there are no sources. %s", printable(name), cause, remedy)
    if isinstance(settings.baseline, float) and engine.baseline is None:
        raise InputError(
            f"{name} ends before {settings.baseline:g} s of usable rest were collected. Give a shorter --baseline."
        )
    warnings = _closing_warnings(playback, summary)
    for warning in warnings:
        log.warning("%s", warning)
    every_warning = dict.fromkeys([*playback.montage_warnings, *playback.logged_warnings, *warnings])
    summary.warnings = list(filter(None, every_warning))


def _closing_warnings(playback: Playback, summary: RecordingSummary) -> list[str]:
    engine = playback.engine
    warnings = [summary.cap_warning, *playback.closing_warnings()]
    if summary.silent_share > _OFTEN_BAD:
        warnings.append(
            f"There is no signal for {summary.silent_share:.0%} of the time: the samples are zeros, constant or "
            "missing, and are left out."
        )
    elif n_gaps := playback.dropouts.n_gaps:
        warnings.append(f"Gaps that were filled with zeros or repeated samples are left out: {n_gaps} in all.")
    else:
        warnings.append(playback.dropouts.warning)
    states = zip(engine.head.channels, summary.channel_states, strict=False)
    often_bad = [
        channel for channel, counts in states if counts["good"] < (1 - _OFTEN_BAD) * (counts.total() - summary.n_silent)
    ]
    if often_bad:
        warnings.append(f"Left out for a tenth of the time or more: {', '.join(often_bad)}.")
    if changes := [marker for marker in playback.recording.markers if marker.label.startswith(SETTINGS_MARKER)]:
        times = "once," if len(changes) == 1 else f"{len(changes)} times, first"
        warnings.append(
            f"The settings were changed during this recording {times} at {changes[0].t:.1f} s: "
            f"{printable(changes[0].label.removeprefix(SETTINGS_MARKER))}. All of it is analysed with one set of "
            "settings; the changes are among its markers."
        )
    if not summary.warm:
        warnings.append(f"The window of {engine.settings.window:g} s was never full, so trust no position.")
    if summary.artifacts > (_MANY_ARTIFACTS + summary.silent_share) * summary.updates:
        warnings.append(f"{summary.artifacts / summary.updates:.0%} of the updates hold an artifact.")
    return list(filter(None, warnings))
