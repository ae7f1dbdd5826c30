"""`localize`: one recording to any number of result files. None appears unless it is whole."""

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
from alcmv_stream.errors import InputError, printable
from alcmv_stream.inverse.updates import UpdateBatch, concatenate_batches
from alcmv_stream.io.writers import source_estimates, tables
from alcmv_stream.io.writers.base import LocalizationJob, RecordingSummary, ResultFormat, ResultStep
from alcmv_stream.service import messages
from alcmv_stream.settings import Settings
from alcmv_stream.viewer import report

log = logging.getLogger(__name__)

_LONG = 10  # windows
# of the playback that make a step, and the maps from which fewer do
_PIECES = 16
_MAPS = 32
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
    written = [file for _, files in plans for file in files] + ([baseline_out] if baseline_out else [])
    refuse_clashes(written, path, settings, overwrite)
    playback = Playback(path, settings)
    kinds = [kind for kind, _ in plans]
    job = prepare_job(playback, path.name, kinds)
    with ExitStack() as renames:
        write_outputs(renames, plans, job, iter_steps(playback, job, kinds))
        if baseline_out:
            engine = playback.engine
            save_baseline(baseline_out, engine.baseline or baseline_from_recording(path, engine.head, settings))
    return written


def plan_output(out: Path, settings: Settings) -> OutputPlan:
    """The format that a name's ending asks for, and the files that it becomes."""
    kind = _format_of(out)
    return kind, kind.plan(out, settings)


def prepare_job(playback: Playback, name: str, kinds: Sequence[ResultFormat]) -> LocalizationJob:
    """Set the engine and the summary to gather what these formats need, and no more."""
    engine = playback.engine
    markers = playback.recording.markers
    engine.keep_maps = any(kind.needs_maps for kind in kinds)
    if playback.duration > _LONG * engine.settings.window:  # a map costs far more than the peaks
        engine.map_every = max(1, source_estimates.updates_per_frame(engine) - 1)  # so that every frame has one
    by_event = any(kind.needs_events for kind in kinds)
    summary = RecordingSummary(engine.head.n_voxels, markers, engine.settings.window, by_event)
    return LocalizationJob(
        name, engine, messages.meta(engine, playback.header.name), markers, playback.selection.left_out, summary
    )


def write_outputs(
    renames: ExitStack, plans: Sequence[OutputPlan], job: LocalizationJob, steps: Iterable[ResultStep]
) -> None:
    """Complete a draft of each file. They take their names when `renames` closes without an error."""
    with ExitStack() as writers:
        sinks = [
            writers.enter_context(kind.write([renames.enter_context(atomic_write(file)) for file in files], job))
            for kind, files in plans
        ]
        for step in steps:
            for sink in sinks:
                sink(step)


def _format_of(out: Path) -> ResultFormat:
    for kind in FORMATS:
        if out.name.lower().endswith(kind.endings):
            return kind
    endings = ", ".join(ending for kind in FORMATS for ending in kind.endings)
    raise InputError(f"{out} is not of a kind that can be written. End --out in one of {endings}.")


def refuse_clashes(written: Sequence[Path], recording: Path | None, settings: Settings, overwrite: bool) -> None:
    inputs = recording, settings.baseline, settings.decoder, settings.forward, settings.montage
    taken = {Path(name).resolve() for name in inputs if isinstance(name, str | Path)}
    for file in written:
        if file.resolve() in taken:
            raise InputError(f"{file} is also an input, or another result. Choose another name for it.")
        taken.add(file.resolve())
        refuse_overwrite(file, overwrite)


def iter_steps(playback: Playback, job: LocalizationJob, kinds: Sequence[ResultFormat]) -> Iterator[ResultStep]:
    """The whole recording. After the last step, the job's summary is complete."""
    engine = playback.engine
    summary = job.summary
    markers = deque(job.markers)
    resting = isinstance(engine.settings.baseline, float)
    statuses = _Statuses(playback) if any(kind.needs_status for kind in kinds) else None
    sheets: list[UpdateBatch] = []

    def step(status: dict[str, Any] | None) -> ResultStep:
        sheet = concatenate_batches(sheets)
        due = []
        while markers and sheet.times and markers[0].t <= sheet.times[-1]:
            due.append((bisect_left(sheet.times, markers[0].t), markers.popleft()))
        summary.add(sheet)
        sheets.clear()
        return ResultStep(sheet, due, status)

    with progress_bar(job.name, playback.duration, "s") as bar:
        for t, sheet in playback.batches():
            sheets.append(sheet)
            if engine.quality_known and not playback.in_bad_span:
                summary.add_channel_quality(engine.quality, engine.amplitudes_uv)
            status = statuses.news(t) if statuses else None
            rested = resting and engine.baseline is not None
            if status or rested or len(sheets) == _PIECES or sum(len(each.maps) for each in sheets) > _MAPS:
                yield step(status)
                bar.update(playback.n_samples / playback.selection.sfreq - bar.n)
            if not (statuses or resting):  # both speak of the newest update
                engine.run_ahead()
            if rested:
                resting = False
                if playback.duration - playback.n_samples / playback.selection.sfreq > 2 * engine.settings.window:
                    summary.restart_maps(t)
    sheets.append(engine.catch_up())
    yield step(None)
    yield ResultStep(engine.catch_up(), [(0, marker) for marker in markers], None)
    _conclude(playback, summary, job.name)


class _Statuses:
    """The `status` message once a second, and whenever it says something else."""

    def __init__(self, playback: Playback) -> None:
        self._playback = playback
        self._state = "priming"
        self._due = 0.0
        self._said: object = None

    def news(self, t: float) -> dict[str, Any] | None:
        playback = self._playback
        engine = self._playback.engine
        self._state = "running" if playback.past_priming else self._state
        facts = self._state, engine.bad_channels, playback.gaps
        if t < self._due and facts == self._said:
            return None
        self._due = math.floor(t + 0.01) + 0.99
        self._said = facts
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


def _conclude(playback: Playback, summary: RecordingSummary, name: str) -> None:
    """Refuse a result that says nothing, and name what a reader of any other must know."""
    engine = playback.engine
    settings = playback.engine.settings
    if not summary.with_sources:
        cause = "is too short" if playback.duration < 1 else "has no usable signal"
        remedy = summary.cap_warning or "Check that it is the right file, and that the cap was connected."
        if not summary.updates:
            raise InputError(f"{name} is too short: it holds only {playback.duration:.2f} s. Give a longer recording.")
        log.warning("%s %s, so there are no sources. %s", printable(name), cause, remedy)
    if isinstance(settings.baseline, float) and engine.baseline is None:
        raise InputError(
            f"{name} ends before {settings.baseline:g} s of usable rest were collected. Give a shorter --baseline."
        )
    counts = zip(engine.head.channels, summary.channel_states, strict=False)
    bad = [channel for channel, states in counts if states["good"] < 0.9 * states.total()]
    filled = playback.dropouts.n_gaps
    notes = [
        summary.cap_warning,
        *engine.warnings(),
        f"Gaps that were filled with zeros or repeated samples are left out: {filled} in all."
        if filled
        else playback.dropouts.warning,
        f"Left out for a tenth of the time or more: {', '.join(bad)}." if bad else None,
        None if summary.warm else f"The window of {settings.window:g} s was never full, so trust no position.",
        f"{summary.artifacts / summary.updates:.0%} of the updates hold an artifact."
        if 4 * summary.artifacts > summary.updates
        else None,
    ]
    for note in filter(None, notes):
        log.warning("%s", note)
    summary.warnings = list(
        filter(None, dict.fromkeys([*playback.montage_warnings, *playback.logged_warnings, *notes]))
    )
