"""`.nii` and `.nii.gz`: the mean map as a volume."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from alcmv_stream import __version__
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError, import_optional
from alcmv_stream.forward.head_model import read_forward
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.io.writers.base import LocalizationJob, MeanMap, ResultFormat, ResultStep, StepWriter, usable_updates
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED publish.files.lattice
# Voxels as cells of a regular three-dimensional array.


class VoxelLattice(NamedTuple):
    """Where each voxel lies in an array, and where the array lies in space."""

    shape: tuple[int, ...]
    cells: Array  # (n_voxels,), indices into the array flattened with x running fastest
    affine: Array  # (4, 4), from array indices to mm


def template_lattice(positions_mm: Array, spacing: float) -> VoxelLattice:
    """The smallest array that holds the template's grid, with an empty cell on every side."""
    corner = positions_mm.min(axis=0) - spacing
    indices = np.rint((positions_mm - corner) / spacing).astype(int)
    if not np.allclose(corner + indices * spacing, positions_mm, atol=0.01 * spacing):
        raise ValueError(f"expected voxels on a grid of {spacing:g} mm")
    shape = tuple(int(n) for n in indices.max(axis=0) + 2)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = corner
    return VoxelLattice(shape, np.ravel_multi_index(tuple(indices.T), shape, order="F"), affine)


# JOINED publish.files.source_space
# MNE source spaces: the user's own, and one made for the template's grid.


def source_space(head: LeadField, settings: Settings) -> tuple[Any, Array]:
    """The head's `mne.SourceSpaces`, and the voxel of each of its vertices in use."""
    if settings.forward is not None:
        return own_source_space(settings.forward), np.arange(head.n_voxels)
    lattice = template_lattice(head.positions_mm, settings.grid)
    return template_source_space(lattice), np.argsort(lattice.cells)


def own_source_space(forward: Path) -> Any:
    """The `mne.SourceSpaces` of a forward model. Its vertices in use are the head's voxels, in order."""
    return read_forward(forward)["src"]


def template_source_space(lattice: VoxelLattice) -> Any:
    """A volume source space of fsaverage whose vertices in use are the lattice's cells."""
    import mne

    size = int(np.prod(lattice.shape))
    to_metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ lattice.affine
    indices = np.column_stack(np.unravel_index(np.arange(size), lattice.shape, order="F"))
    points = {"rr": mne.transforms.apply_trans(to_metres, indices), "nn": np.tile([0.0, 0.0, 1.0], (size, 1))}
    spaces = mne.setup_volume_source_space(pos=points, verbose="error")
    # MNE makes a volume only from an MRI file. Here the lattice stands in for the MRI; fsaverage's
    # surface coordinates are its scanner coordinates.
    spaces[0].update(
        type="vol",
        subject_his_id="fsaverage",
        shape=lattice.shape,
        vertno=np.sort(lattice.cells),
        nuse=len(lattice.cells),
        inuse=np.isin(np.arange(size), lattice.cells).astype(int),
        src_mri_t=mne.transforms.Transform("mri_voxel", "mri", to_metres),
        vox_mri_t=mne.transforms.Transform("mri_voxel", "mri", to_metres),
        mri_ras_t=mne.transforms.Transform("mri", "ras"),
        mri_width=lattice.shape[0],
        mri_height=lattice.shape[1],
        mri_depth=lattice.shape[2],
        interpolator=sparse.eye_array(size, format="csr"),
    )
    return spaces


# JOINED publish.files.estimate
# `.stc`: the map over time as an MNE source estimate, written a frame at a time.


FRAMES_PER_WINDOW = 8  # a map sums up a whole window, so it changes little within an eighth of one
MAX_STC_GAP = 6 * 3600.0  # seconds; more than this is a broken clock, and would fill the disk with zeros


def _plan_stc(out: Path, settings: Settings) -> list[Path]:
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
        self._file = file
        self._voxels = voxels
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


def check_stc_gap(seconds: float) -> None:
    if seconds > MAX_STC_GAP:
        raise InputError(
            f"The recording's clock jumps by {seconds:g} s, and a source estimate cannot skip time. "
            "Write a .npz or a .nii instead."
        )


class FrameAverager:
    """Frame i is the mean map of the trusted updates nearest to i steps. `put` is given each that has any update."""

    def __init__(self, put: Callable[[int, Array], None], n_voxels: int, step: float) -> None:
        self._put = put
        self._n_voxels = n_voxels
        self._step = step
        self._index = 0
        self._frame = MeanMap(n_voxels)

    def add(self, step: ResultStep) -> None:
        indices = np.maximum.accumulate(np.maximum(np.rint(np.array(step.batch.times) / self._step), self._index))
        counted = usable_updates(step.batch)
        for index in np.unique(indices).astype(int).tolist():
            if index > self._index:
                self.finish()
                self._index, self._frame = index, MeanMap(self._n_voxels)
            self._frame.add(step.batch, counted & (indices == index))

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
def _write_stc_frames(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    engine = job.engine
    step = frame_seconds(job.engine)
    written = 0

    def put(index: int, scores: Array) -> None:
        nonlocal written
        check_stc_gap((index - written) * step)
        for part in parts:
            for frame in [np.zeros_like(scores)] * (index - written) + [scores]:
                part.append(frame)
        written = index + 1

    with ExitStack() as stack:
        parts = open_parts(stack, drafts, engine.head, engine.settings, 0.0, step)
        frames = FrameAverager(put, engine.head.n_voxels, step)
        yield frames.add
        job.summary.require_map()
        frames.finish()
        for part in parts:
            part.finish(written)


STC_FORMAT = ResultFormat((".stc",), _write_stc_frames, _plan_stc, needs_maps=True)


# JOINED publish.files.maps
# Maps over a head's voxels as MNE source estimates, for results that are whole in memory.


plan_stc = STC_FORMAT.plan


def write_stc(
    drafts: Sequence[Path], head: LeadField, settings: Settings, values: Array, tmin: float, tstep: float
) -> None:
    """`values` (n_voxels, n_times) into drafts of the files that `plan_stc` names."""
    with ExitStack() as stack:
        for part in open_parts(stack, drafts, head, settings, tmin, tstep):
            for frame in values.T:
                part.append(frame)
            part.finish(values.shape[1])


def to_stc(head: LeadField, settings: Settings, values: Array, tmin: float, tstep: float) -> Any:
    """`values` (n_voxels, n_times) as the kind of MNE source estimate that the head's source space calls for."""
    import mne

    spaces, order = source_space(head, settings)
    kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    if spaces.kind == "surface" and len(spaces) != 2:
        raise InputError("MNE's estimates need both hemispheres, but the forward model has one. Save a .npz instead.")
    vertices = [space["vertno"] for space in spaces]
    subject = spaces[0].get("subject_his_id")
    return kinds.get(spaces.kind, mne.VolSourceEstimate)(np.asarray(values)[order], vertices, tmin, tstep, subject)


# JOINED publish.files.nifti
# `.nii` and `.nii.gz`: the mean map as a volume.


def _plan_nifti(out: Path, settings: Settings) -> list[Path]:
    import_optional("nibabel", "nifti")
    if settings.forward is not None:
        _own_lattice(settings.forward)
    return [out]


def _own_lattice(forward: Path) -> VoxelLattice:
    """The user's grid in scanner coordinates, which is where viewers put their MRI."""
    spaces = own_source_space(forward)
    if not all(space["type"] == "vol" for space in spaces):
        raise InputError(
            f"A NIfTI map needs a volume source space that is tied to an MRI, but that of {forward} is "
            f"{spaces.kind}. Write a .stc instead, or build the forward model on "
            "mne.setup_volume_source_space(..., mri='T1.mgz')."
        )
    first = spaces[0]
    affine = np.diag([1e3, 1e3, 1e3, 1]) @ first["mri_ras_t"]["trans"] @ first["src_mri_t"]["trans"]
    cells = np.concatenate([space["vertno"] for space in spaces])
    return VoxelLattice(tuple(int(n) for n in first["shape"]), cells, affine)


def write_nifti(draft: Path, head: LeadField, settings: Settings, values: Array, description: str) -> None:
    """Any map with one value for each of the head's voxels."""
    forward = settings.forward
    lattice = _own_lattice(forward) if forward else template_lattice(head.positions_mm, settings.grid)
    volume = np.zeros(np.prod(lattice.shape), np.float32)
    volume[lattice.cells] = values
    image = import_optional("nibabel", "nifti").Nifti1Image(volume.reshape(lattice.shape, order="F"), lattice.affine)
    frame = "scanner" if forward else "mni"
    image.set_sform(lattice.affine, frame)
    image.set_qform(lattice.affine, frame)
    image.header.set_xyzt_units("mm")
    # NIfTI's one code for MNI space means MNI152. The template is fsaverage, which is in MNI305, some 2 mm from that.
    stated = "" if forward else " MNI305"
    image.header["descrip"] = f"alcmv-stream {__version__}{stated} {description}".encode("ascii", "replace")[:79]
    image.to_filename(draft)


@contextmanager
def _write_mean_nifti(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    yield lambda step: None
    job.summary.require_map()
    mean = job.summary.mean
    description = f"mean score, threshold {mean.threshold:.4g}"
    write_nifti(drafts[0], job.engine.head, job.engine.settings, mean.scores, description)


NIFTI_FORMAT = ResultFormat((".nii", ".nii.gz"), _write_mean_nifti, _plan_nifti, needs_maps=True)
