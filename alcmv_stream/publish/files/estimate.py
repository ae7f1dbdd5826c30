"""`.stc`: the map over time as an MNE source estimate, written a frame at a time."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from alcmv_stream.errors import InputError
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.publish.files.job import Format, Job, Sink, Step
from alcmv_stream.publish.files.source_space import own_source_space, source_space
from alcmv_stream.publish.files.summary import MeanMap, trusted
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

FRAMES_PER_WINDOW = 8  # a map sums up a whole window, so it changes little within an eighth of one
MAX_GAP = 6 * 3600.0  # seconds; more than this is a broken clock, and would fill the disk with zeros


def _plan(out: Path, settings: Settings) -> list[Path]:
    """MNE tells the kinds of estimate apart by these endings."""
    stem = re.sub(r"(-(vl|lh|rh))?\.stc$", "", out.name, flags=re.IGNORECASE)
    if settings.forward is None:
        endings = ["-vl.stc", "-src.fif"]
    elif (spaces := own_source_space(settings.forward)).kind == "surface" and len(spaces) == 2:
        endings = ["-lh.stc", "-rh.stc"]
    elif spaces.kind in ("volume", "discrete") and len(spaces) == 1:
        endings = ["-vl.stc"]
    else:
        raise InputError(
            f"A .stc file holds one volume or two hemispheres, but {settings.forward} has {len(spaces)} "
            f"source spaces ({spaces.kind}). Write a .npz instead."
        )
    return [out.with_name(stem + ending) for ending in endings]


class _Part:
    """One .stc file: big-endian start and step in ms, the vertices, the number of frames, the frames."""

    def __init__(self, file: IO[bytes], vertices: Array, voxels: Array, start: float, step: float) -> None:
        self._file, self._voxels = file, voxels
        file.write(struct.pack(">ffI", 1e3 * start, 1e3 * step, len(vertices)) + vertices.astype(">u4").tobytes())
        self._count_at = file.tell()
        file.write(bytes(4))

    def append(self, scores: Array) -> None:
        self._file.write(scores[self._voxels].astype(">f4").tobytes())

    def finish(self, n_frames: int) -> None:
        self._file.seek(self._count_at)
        self._file.write(struct.pack(">I", n_frames))


def updates_per_frame(engine: Pipeline) -> int:
    return max(1, round(engine.settings.window / FRAMES_PER_WINDOW * engine.sfreq / engine.cy))


def frame_seconds(engine: Pipeline) -> float:
    return updates_per_frame(engine) * engine.cy / engine.sfreq


def refuse_jumps(seconds: float) -> None:
    if seconds > MAX_GAP:
        raise InputError(
            f"The recording's clock jumps by {seconds:g} s, and a source estimate cannot skip time. "
            "Write a .npz or a .nii instead."
        )


class Frames:
    """Frame i is the mean map of the trusted updates nearest to i steps. `put` is given each that has any update."""

    def __init__(self, put: Callable[[int, Array], None], n_voxels: int, step: float) -> None:
        self._put, self._n_voxels, self._step = put, n_voxels, step
        self._index, self._frame = 0, MeanMap(n_voxels)

    def add(self, step: Step) -> None:
        indices = np.maximum.accumulate(np.maximum(np.rint(np.array(step.sheet.times) / self._step), self._index))
        counted = trusted(step.sheet)
        for index in np.unique(indices).astype(int).tolist():
            if index > self._index:
                self.finish()
                self._index, self._frame = index, MeanMap(self._n_voxels)
            self._frame.add(step.sheet, counted & (indices == index))

    def finish(self) -> None:
        self._put(self._index, self._frame.scores.astype(np.float32))


def open_parts(
    stack: ExitStack, drafts: Sequence[Path], head: LeadField, settings: Settings, start: float, step: float
) -> list[_Part]:
    """Begin each .stc file among the drafts. The template's source space, which goes with it, is written whole."""
    spaces, order = source_space(head, settings)
    if settings.forward is None:
        spaces.save(drafts[1], verbose="error")
    vertices = [space["vertno"] for space in spaces]
    voxels = np.split(order, np.cumsum([len(each) for each in vertices])[:-1])
    files = [stack.enter_context(draft.open("wb")) for draft in drafts[: len(vertices)]]
    return [_Part(*part, start, step) for part in zip(files, vertices, voxels, strict=True)]


@contextmanager
def _write(drafts: Sequence[Path], job: Job) -> Iterator[Sink]:
    engine, step, written = job.engine, frame_seconds(job.engine), 0

    def put(index: int, scores: Array) -> None:
        nonlocal written
        refuse_jumps((index - written) * step)
        for part in parts:
            for frame in [np.zeros_like(scores)] * (index - written) + [scores]:
                part.append(frame)
        written = index + 1

    with ExitStack() as stack:
        parts = open_parts(stack, drafts, engine.head, engine.settings, 0.0, step)
        frames = Frames(put, engine.head.n_voxels, step)
        yield frames.add
        job.summary.require_map()
        frames.finish()
        for part in parts:
            part.finish(written)


FORMAT = Format((".stc",), _write, _plan, needs_maps=True)
