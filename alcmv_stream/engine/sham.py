"""Sham feedback: what an earlier run gave, read from its messages or worked out from its recording."""

import csv
import functools
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from alcmv_stream.acquire.electrodes import select
from alcmv_stream.acquire.files import open_recording
from alcmv_stream.acquire.scaler import Scaler
from alcmv_stream.bci.cues import cue_of
from alcmv_stream.bci.feedback import Sham
from alcmv_stream.engine.baselines import open_baseline
from alcmv_stream.engine.protocols import follow_cues, region_stages, trainer_of
from alcmv_stream.errors import InputError
from alcmv_stream.head.model import head_for, known_names
from alcmv_stream.inverse.frame import Frame
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.results import Update
from alcmv_stream.settings.model import Settings
from alcmv_stream.text import read_lines, reading

log = logging.getLogger(__name__)


def load_sham(path: Path, settings: Settings) -> Sham:
    """Of an earlier visit, only the blocks of training are played."""
    with reading(path):
        status = path.stat()
    return _loaded(path.absolute(), (status.st_mtime_ns, status.st_size), settings)


@functools.lru_cache(maxsize=1)  # a visit checks its sham before the stream attaches, which may take a minute
def _loaded(path: Path, state: tuple[int, int], settings: Settings) -> Sham:
    ending = path.suffix.lower()
    if ending == ".csv" and next(read_lines(path), "").startswith("t,phase,"):
        rows = np.array(list(_delivered(path)))
    else:
        rows = np.array(list(_logged(path)) if ending == ".jsonl" else _recomputed(path, settings), float)
    if len(rows) < 2 or not np.isfinite(rows).all():
        raise InputError(
            f"{path} holds no feedback. Give sham a recording, a visit's feedback.csv, or the .jsonl of a run with a "
            "protocol."
        )
    steps = np.diff(rows[:, 0])
    usual = np.median(steps)
    steps[(steps <= 0) | (steps > 10 * usual)] = usual  # its own stalls and rests are not played again
    return Sham(np.r_[0, steps.cumsum()], rows[:, 1:])


def _delivered(path: Path) -> Iterator[list[float]]:
    """From a visit's feedback.csv."""
    for n, row in enumerate(csv.DictReader(read_lines(path)), 2):
        if row["phase"] == "block" and row.get("version"):  # a crash leaves half a line
            try:
                yield [float(row[key]) for key in ("t", "value", "threshold", "reward")]
            except (ValueError, KeyError) as error:
                raise InputError(f"Line {n} of {path} is damaged. Give sham the visit's eeg.xdf instead.") from error


def _logged(path: Path) -> Iterator[list[float]]:
    rows: list[tuple[str | None, list[float]]] = []
    phase = None
    for n, line in enumerate(read_lines(path), 1):
        if ('"feedback"' in line or '"visit/' in line) and line.endswith(("\n", "}")):  # a killed run leaves half
            try:
                message = json.loads(line)
                if message["topic"] == "feedback":
                    rows.append((phase, [float(message[key]) for key in ("t", "value", "threshold", "reward")]))
                elif message["topic"] == "marker" and (cue := cue_of(message["label"])) and cue.value is None:
                    phase = cue.kind
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise InputError(f"Line {n} of {path} is no message. Save them with `listen --json`.") from error
    return (row for its_phase, row in rows if phase is None or its_phase == "block")


def _recomputed(path: Path, settings: Settings) -> list[list[float]]:
    log.info("Working out the sham feedback from %s.", path)
    settings = settings.model_copy(update={"stream": None})
    recording = open_recording(path, settings)
    selection = select(recording.header, settings, known_names(settings))
    head, scale = head_for(selection.names, settings, selection.points), Scaler(recording.header, selection, settings)
    baseline = open_baseline(settings.baseline, head, settings) if isinstance(settings.baseline, Path) else None
    engine, rows = Pipeline(head, selection.sfreq, settings, baseline), list[list[float]]()
    engine.stages = region_stages(engine)
    follow_cues(engine, recording.markers)
    trainer = trainer_of(engine)

    def keep(update: Update, frame: Frame) -> None:
        if (verdict := update.feedback) and trainer and trainer.phase in (None, "block"):
            rows.append([update.t, verdict.value, verdict.threshold, verdict.reward])

    engine.stages.append(keep)
    for chunk in recording.chunks():
        if chunk.gap:
            engine.gap(chunk.gap)
        engine.process(scale(chunk.samples), chunk.times)
    return rows
