"""Sham feedback: what an earlier run fed back, read from its messages or computed from its recording."""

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
from alcmv_stream.neurofeedback.record import read_record
from alcmv_stream.neurofeedback.trainer import ShamFeedback, parse_visit_cue
from alcmv_stream.results import Update
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

MAX_STEP = 10  # times the median time between updates; a longer step is a stall or a rest, and is cut out
_FIELDS = ("t", "value", "threshold", "reward")


def load_sham(path: Path, settings: Settings) -> ShamFeedback:
    """Read a visit's feedback.csv, a run's .jsonl, or a recording. Of a visit, only the training blocks are kept."""
    with read_errors(path):
        status = path.stat()
    return _load_cached(path.absolute(), (status.st_mtime_ns, status.st_size), settings)


@functools.lru_cache(maxsize=1)  # a visit checks its sham before the stream attaches, and that may take a minute
def _load_cached(path: Path, file_state: tuple[int, int], settings: Settings) -> ShamFeedback:
    """`file_state` is only part of the cache's key."""
    suffix = path.suffix.lower()
    if suffix == ".csv" and next(read_lines(path), "").startswith("t,phase,"):
        rows = np.array(list(_rows_from_visit(path)))
        _check_same_measure(path, settings)
    elif suffix == ".jsonl":
        rows = np.array(_rows_from_messages(path), float)
    else:
        rows = np.array(_rows_from_recording(path, settings), float)
    if len(rows) < 2 or not np.isfinite(rows).all():
        raise InputError(
            f"{path} holds no feedback. Give sham a recording, a visit's feedback.csv, or the .jsonl of a run with a "
            "protocol."
        )
    steps = np.diff(rows[:, 0])
    median_step = np.median(steps)
    steps[(steps <= 0) | (steps > MAX_STEP * median_step)] = median_step
    return ShamFeedback(np.r_[0, steps.cumsum()], rows[:, 1:])


def _check_same_measure(path: Path, settings: Settings) -> None:
    """A power moves more slowly than an envelope, so a sham of another measure would give itself away."""
    try:
        earlier = read_record(path.parent).protocol.measure
    except InputError:  # the file was copied out of its visit's folder
        return
    if settings.feedback and earlier != settings.feedback.measure:
        log.warning(
            "The sham %s fed back %s, but this protocol trains %s, so it will not look like real feedback. Give sham "
            "that visit's eeg.xdf instead.",
            path,
            earlier,
            settings.feedback.measure,
        )


def _rows_from_visit(path: Path) -> Iterator[list[float]]:
    for line_number, row in enumerate(csv.DictReader(read_lines(path)), 2):
        if row["phase"] != "block" or not row.get("version"):  # a crash leaves a line without its last column
            continue
        try:
            yield [float(row[field]) for field in _FIELDS]
        except (ValueError, KeyError) as error:
            raise InputError(
                f"Line {line_number} of {path} is damaged. Give sham the visit's eeg.xdf instead."
            ) from error


def _rows_from_messages(path: Path) -> list[list[float]]:
    rows: list[tuple[str | None, list[float]]] = []
    phase = None
    for line_number, line in enumerate(read_lines(path), 1):
        relevant = '"feedback"' in line or '"visit/' in line
        complete = line.endswith(("\n", "}"))  # a killed run leaves half a line
        if not (relevant and complete):
            continue
        try:
            message = json.loads(line)
            if message["topic"] == "feedback":
                rows.append((phase, [float(message[field]) for field in _FIELDS]))
            elif message["topic"] == "marker":
                cue = parse_visit_cue(message["label"])
                if cue and cue.value is None:
                    phase = cue.kind
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"Line {line_number} of {path} is no message. Save them with `listen --json`.") from error
    was_visit = phase is not None
    return [row for row_phase, row in rows if not was_visit or row_phase == "block"]


def _rows_from_recording(path: Path, settings: Settings) -> list[list[float]]:
    log.info("Working out the sham feedback from %s.", path)
    settings = settings.model_copy(update={"stream": None})
    recording = open_recording(path, settings)
    selection = select_channels(recording.header, settings, known_electrodes(settings))
    head = head_from_settings(selection.names, settings, selection.points)
    to_volts = VoltageScaler(recording.header, selection, settings)
    baseline = open_baseline(settings.baseline, head, settings) if isinstance(settings.baseline, Path) else None

    engine = Pipeline(head, selection.sfreq, settings, baseline)
    engine.stages = region_stages(engine)
    replay_cues(engine, recording.markers)
    trainer = find_trainer(engine)
    rows: list[list[float]] = []

    def collect(update: Update, frame: Frame) -> None:
        feedback = update.feedback
        if feedback and trainer and trainer.phase in (None, "block"):
            rows.append([update.t, feedback.value, feedback.threshold, feedback.reward])

    engine.stages.append(collect)
    for chunk in recording.chunks():
        if chunk.gap:
            engine.gap(chunk.gap)
        engine.process(to_volts(chunk.samples), chunk.times)
    return rows
