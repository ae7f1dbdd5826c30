"""Sham feedback: what an earlier run gave, read from its messages or worked out from its recording."""

import csv
import functools
import json
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from alcmv_stream._utils.text import read_errors, read_lines
from alcmv_stream.engine.baselines import open_baseline
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.engine.stages import find_trainer, region_stages, replay_cues
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import head_from_settings, known_electrodes
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.neurofeedback.trainer import ShamFeedback, parse_visit_cue
from alcmv_stream.results import Update
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)


def load_sham(path: Path, settings: Settings) -> ShamFeedback:
    """Of an earlier visit, only the blocks of training are played."""
    with read_errors(path):
        status = path.stat()
    return _loaded(path.absolute(), (status.st_mtime_ns, status.st_size), settings)


@functools.lru_cache(maxsize=1)  # a visit checks its sham before the stream attaches, which may take a minute
def _loaded(path: Path, state: tuple[int, int], settings: Settings) -> ShamFeedback:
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
    return ShamFeedback(np.r_[0, steps.cumsum()], rows[:, 1:])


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
                elif message["topic"] == "marker" and (cue := parse_visit_cue(message["label"])) and cue.value is None:
                    phase = cue.kind
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise InputError(f"Line {n} of {path} is no message. Save them with `listen --json`.") from error
    return (row for its_phase, row in rows if phase is None or its_phase == "block")


def _recomputed(path: Path, settings: Settings) -> list[list[float]]:
    log.info("Working out the sham feedback from %s.", path)
    settings = settings.model_copy(update={"stream": None})
    recording = open_recording(path, settings)
    selection = select_channels(recording.header, settings, known_electrodes(settings))
    head = head_from_settings(selection.names, settings, selection.points)
    scale = VoltageScaler(recording.header, selection, settings)
    baseline = open_baseline(settings.baseline, head, settings) if isinstance(settings.baseline, Path) else None
    engine = Pipeline(head, selection.sfreq, settings, baseline)
    rows = list[list[float]]()
    engine.stages = region_stages(engine)
    replay_cues(engine, recording.markers)
    trainer = find_trainer(engine)

    def keep(update: Update, frame: Frame) -> None:
        if (verdict := update.feedback) and trainer and trainer.phase in (None, "block"):
            rows.append([update.t, verdict.value, verdict.threshold, verdict.reward])

    engine.stages.append(keep)
    for chunk in recording.chunks():
        if chunk.gap:
            engine.gap(chunk.gap)
        engine.process(scale(chunk.samples), chunk.times)
    return rows
