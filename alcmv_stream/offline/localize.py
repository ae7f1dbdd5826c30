"""`localize`: one recording to any number of result files. None appears unless it is whole."""

import logging
import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from alcmv_stream.engine.baselines import baseline_from_recording, save_baseline
from alcmv_stream.engine.playback import Playback
from alcmv_stream.errors import InputError, printable
from alcmv_stream.inverse.sheet import Sheet, joined
from alcmv_stream.progress import progress
from alcmv_stream.publish import messages
from alcmv_stream.publish.files import arrays, estimate, lines, nifti, table
from alcmv_stream.publish.files.job import Format, Job, Step
from alcmv_stream.publish.files.summary import Summary
from alcmv_stream.settings.model import Settings
from alcmv_stream.storage import refuse_overwrite, replacing
from alcmv_stream.viewer import report

log = logging.getLogger(__name__)

_LONG = 10  # windows
_PIECES, _MAPS = 16, 32  # of the playback that make a step, and the maps from which fewer do
FORMATS = (lines.FORMAT, table.FORMAT, arrays.FORMAT, estimate.FORMAT, nifti.FORMAT, report.FORMAT)
Plan = tuple[Format, list[Path]]


def localize(
    path: Path, settings: Settings, outs: Sequence[Path], baseline_out: Path | None, overwrite: bool
) -> list[Path]:
    """Returns the files that were written."""
    plans = [plan(out, settings) for out in outs]
    written = [file for _, files in plans for file in files] + ([baseline_out] if baseline_out else [])
    refuse_clashes(written, path, settings, overwrite)
    playback, kinds = Playback(path, settings), [kind for kind, _ in plans]
    job = job_of(playback, path.name, kinds)
    with ExitStack() as renames:
        write(renames, plans, job, steps_of(playback, job, kinds))
        if baseline_out:
            engine = playback.engine
            save_baseline(baseline_out, engine.baseline or baseline_from_recording(path, engine.head, settings))
    return written


def plan(out: Path, settings: Settings) -> Plan:
    """The format that a name's ending asks for, and the files that it becomes."""
    kind = _format_of(out)
    return kind, kind.plan(out, settings)


def job_of(playback: Playback, name: str, kinds: Sequence[Format]) -> Job:
    """Set the engine and the summary to gather what these formats need, and no more."""
    engine, markers = playback.engine, playback.recording.markers
    engine.keep_maps = any(kind.needs_maps for kind in kinds)
    if playback.duration > _LONG * engine.settings.window:  # a map costs far more than the peaks
        engine.map_every = max(1, estimate.updates_per_frame(engine) - 1)  # so that every frame has one
    by_event = any(kind.needs_events for kind in kinds)
    summary = Summary(engine.head.n_voxels, markers, engine.settings.window, by_event)
    return Job(name, engine, messages.meta(engine, playback.header.name), markers, playback.selection.left_out, summary)


def write(renames: ExitStack, plans: Sequence[Plan], job: Job, steps: Iterable[Step]) -> None:
    """Complete a draft of each file. They take their names when `renames` closes without an error."""
    with ExitStack() as writers:
        sinks = [
            writers.enter_context(kind.write([renames.enter_context(replacing(file)) for file in files], job))
            for kind, files in plans
        ]
        for step in steps:
            for sink in sinks:
                sink(step)


def _format_of(out: Path) -> Format:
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


def steps_of(playback: Playback, job: Job, kinds: Sequence[Format]) -> Iterator[Step]:
    """The whole recording. After the last step, the job's summary is complete."""
    engine, summary, markers = playback.engine, job.summary, deque(job.markers)
    resting = isinstance(engine.settings.baseline, float)
    statuses = _Statuses(playback) if any(kind.needs_status for kind in kinds) else None
    sheets: list[Sheet] = []

    def step(status: dict[str, Any] | None) -> Step:
        sheet, due = joined(sheets), []
        while markers and sheet.times and markers[0].t <= sheet.times[-1]:
            due.append((bisect_left(sheet.times, markers[0].t), markers.popleft()))
        summary.add(sheet)
        sheets.clear()
        return Step(sheet, due, status)

    with progress(job.name, playback.duration, "s") as bar:
        for t, sheet in playback.steps():
            sheets.append(sheet)
            if engine.quality_known and not playback.in_bad_span:
                summary.judge(engine.quality, engine.amplitudes_uv)
            status, rested = statuses.news(t) if statuses else None, resting and engine.baseline is not None
            if status or rested or len(sheets) == _PIECES or sum(len(each.maps) for each in sheets) > _MAPS:
                yield step(status)
                bar.update(playback.given / playback.selection.sfreq - bar.n)
            if not (statuses or resting):  # both speak of the newest update
                engine.run_ahead()
            if rested:
                resting = False
                if playback.duration - playback.given / playback.selection.sfreq > 2 * engine.settings.window:
                    summary.restart_maps(t)
    sheets.append(engine.catch_up())
    yield step(None)
    yield Step(engine.catch_up(), [(0, marker) for marker in markers], None)
    _conclude(playback, summary, job.name)


class _Statuses:
    """The `status` message once a second, and whenever it says something else."""

    def __init__(self, playback: Playback) -> None:
        self._playback, self._state, self._due = playback, "priming", 0.0
        self._said: object = None

    def news(self, t: float) -> dict[str, Any] | None:
        playback, engine = self._playback, self._playback.engine
        self._state = "running" if playback.past_priming else self._state
        facts = self._state, engine.bad_channels, playback.gaps
        if t < self._due and facts == self._said:
            return None
        self._due, self._said = math.floor(t + 0.01) + 0.99, facts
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


def _conclude(playback: Playback, summary: Summary, name: str) -> None:
    """Refuse a result that says nothing, and name what a reader of any other must know."""
    engine, settings = playback.engine, playback.engine.settings
    if not summary.with_sources:
        cause = "is too short" if playback.duration < 1 else "has no usable signal"
        remedy = summary.complaint or "Check that it is the right file, and that the cap was connected."
        if not summary.updates:
            raise InputError(f"{name} is too short: it holds only {playback.duration:.2f} s. Give a longer recording.")
        log.warning("%s %s, so there are no sources. %s", printable(name), cause, remedy)
    if isinstance(settings.baseline, float) and engine.baseline is None:
        raise InputError(
            f"{name} ends before {settings.baseline:g} s of usable rest were collected. Give a shorter --baseline."
        )
    counts = zip(engine.head.channels, summary.states, strict=False)
    bad = [channel for channel, states in counts if states["good"] < 0.9 * states.total()]
    filled = playback.filler.count
    notes = [
        summary.complaint,
        *engine.warnings(),
        f"Gaps that were filled with zeros or repeated samples are left out: {filled} in all."
        if filled
        else playback.filler.warning,
        f"Left out for a tenth of the time or more: {', '.join(bad)}." if bad else None,
        None if summary.warm else f"The window of {settings.window:g} s was never full, so trust no position.",
        f"{summary.artifacts / summary.updates:.0%} of the updates hold an artifact."
        if 4 * summary.artifacts > summary.updates
        else None,
    ]
    for note in filter(None, notes):
        log.warning("%s", note)
    summary.warnings = list(filter(None, dict.fromkeys([*playback.misfits, *playback.logged, *notes])))
