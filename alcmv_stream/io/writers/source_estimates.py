"""The result formats that hold maps: MNE source estimates (`.stc`) with their source space, and NIfTI volumes."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from alcmv_stream import __version__
from alcmv_stream.errors import InputError, import_optional
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.mne_forward import read_source_space
from alcmv_stream.io.writers.base import LocalizationJob, MeanMap, ResultFormat, ResultStep, StepWriter, usable_updates
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Chosen, not fitted
_FRAMES_PER_WINDOW = 8  # a map sums up a whole window, so it changes little within an eighth of one
MAX_STC_GAP = 6 * 3600.0  # seconds; a longer gap is a broken clock, and would fill the disk with zeros

# fsaverage's MRI, which its atlases share: a cube of 1 mm voxels whose axes point left, down and forward
_MRI_SIZE = 256
_MRI_VOXEL_TO_MM = np.array([[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]])

_MM_TO_M = np.diag([1e-3, 1e-3, 1e-3, 1])
_M_TO_MM = np.diag([1e3, 1e3, 1e3, 1])


# Source spaces


class VoxelLattice(NamedTuple):
    """The voxels as cells of a regular three-dimensional array, and where that array lies in space."""

    shape: tuple[int, ...]
    cells: Array  # (n_voxels,), indices into the array when it is flattened with x running fastest
    affine: Array  # (4, 4), from array indices to mm


def source_space(head: LeadField, settings: Settings, interpolator: bool = True) -> tuple[Any, Array]:
    """The head's `mne.SourceSpaces`, and the voxel of each of its vertices in use.

    The template's `interpolator`, to the resolution of the MRI, takes 100 MB, so it can be left out.
    """
    if settings.forward is not None:
        return read_source_space(settings.forward), np.arange(head.n_voxels)
    lattice = _template_lattice(head.positions_mm, settings.grid)
    src = _template_source_space(lattice)
    if interpolator:
        src[0]["interpolator"] = _mri_interpolator(lattice, head.positions_mm, settings.grid)
    return src, np.argsort(lattice.cells)


def _template_lattice(positions_mm: Array, spacing_mm: float) -> VoxelLattice:
    """The smallest array that holds the template's grid, with an empty cell on every side."""
    corner = positions_mm.min(axis=0) - spacing_mm
    indices = np.rint((positions_mm - corner) / spacing_mm).astype(int)
    if not np.allclose(corner + indices * spacing_mm, positions_mm, atol=0.01 * spacing_mm):
        raise ValueError(f"expected voxels on a grid of {spacing_mm:g} mm")
    shape = tuple(int(n) for n in indices.max(axis=0) + 2)
    affine = np.diag([spacing_mm, spacing_mm, spacing_mm, 1.0])
    affine[:3, 3] = corner
    return VoxelLattice(shape, np.ravel_multi_index(tuple(indices.T), shape, order="F"), affine)


def _template_source_space(lattice: VoxelLattice) -> Any:
    """A volume source space of fsaverage, whose vertices in use are the lattice's cells."""
    import mne

    n_cells = int(np.prod(lattice.shape))
    to_metres = _MM_TO_M @ lattice.affine
    indices = np.column_stack(np.unravel_index(np.arange(n_cells), lattice.shape, order="F"))
    points = {"rr": mne.transforms.apply_trans(to_metres, indices), "nn": np.tile([0.0, 0.0, 1.0], (n_cells, 1))}
    src = mne.setup_volume_source_space(pos=points, verbose="error")
    src.info["command_line"] = f"alcmv-stream {__version__}"
    # MNE makes a volume only from an MRI file, which we do not ship. fsaverage's surface coordinates are its scanner
    # coordinates.
    src[0].update(
        type="vol",
        subject_his_id="fsaverage",
        shape=lattice.shape,
        vertno=np.sort(lattice.cells),
        nuse=len(lattice.cells),
        inuse=np.isin(np.arange(n_cells), lattice.cells).astype(int),
        src_mri_t=mne.transforms.Transform("mri_voxel", "mri", to_metres),
        vox_mri_t=mne.transforms.Transform("mri_voxel", "mri", _MM_TO_M @ _MRI_VOXEL_TO_MM),
        mri_ras_t=mne.transforms.Transform("mri", "ras"),
        mri_width=_MRI_SIZE,
        mri_height=_MRI_SIZE,
        mri_depth=_MRI_SIZE,
    )
    return src


def _mri_interpolator(lattice: VoxelLattice, positions_mm: Array, spacing_mm: float) -> Any:
    """The trilinear weights (MRI voxels, cells of the lattice), with the MRI's first axis running fastest."""
    centres = (positions_mm - _MRI_VOXEL_TO_MM[:3, 3]) @ _MRI_VOXEL_TO_MM[:3, :3]  # in the MRI's indices
    reach = int(np.ceil(spacing_mm))
    indices = (np.floor(centres)[:, :, None] + np.arange(1 - reach, reach + 1)).astype(np.int32)
    weights = (1 - np.abs(indices - centres[:, :, None]) / spacing_mm).clip(0).astype(np.float32)
    weights[(indices < 0) | (indices >= _MRI_SIZE)] = 0
    cube = np.einsum("vi,vj,vk->vijk", *weights.transpose(1, 0, 2))
    i, j, k = indices.transpose(1, 0, 2)
    rows = i[:, :, None, None] + _MRI_SIZE * (j[:, None, :, None] + _MRI_SIZE * k[:, None, None, :])
    columns = np.broadcast_to(lattice.cells.astype(np.int32)[:, None, None, None], cube.shape)
    used = cube > 0
    return sparse.csr_array((cube[used], (rows[used], columns[used])), (_MRI_SIZE**3, int(np.prod(lattice.shape))))


# .stc: maps over time


def plan_stc(out: Path, settings: Settings) -> list[Path]:
    """The files that an `--out` of `.stc` becomes. MNE tells the kinds of estimate apart by these endings."""
    stem = re.sub(r"(-(vl|lh|rh))?\.stc$", "", out.name, flags=re.IGNORECASE)
    if settings.forward is None:
        return [out.with_name(f"{stem}-vl.stc"), out.with_name(f"{stem}-src.fif")]
    src = read_source_space(settings.forward)
    if src.kind == "surface" and len(src) == 2:
        return [out.with_name(f"{stem}-lh.stc"), out.with_name(f"{stem}-rh.stc")]
    if src.kind in ("volume", "discrete") and len(src) == 1:
        return [out.with_name(f"{stem}-vl.stc")]
    raise InputError(
        f"A .stc file holds one volume or two hemispheres, but {settings.forward} has {len(src)} "
        f"source spaces ({src.kind}). Write a .npz instead."
    )


def to_stc(head: LeadField, settings: Settings, values: Array, tmin: float, tstep: float) -> Any:
    """Wrap (n_voxels, n_times) values in the kind of MNE source estimate that the head's source space calls for."""
    import mne

    src, voxel_order = source_space(head, settings, interpolator=False)
    if src.kind == "surface" and len(src) != 2:
        raise InputError("MNE's estimates need both hemispheres, but the forward model has one. Save a .npz instead.")
    classes = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    stc_class = classes.get(src.kind, mne.VolSourceEstimate)
    vertices = [space["vertno"] for space in src]
    return stc_class(np.asarray(values)[voxel_order], vertices, tmin, tstep, src[0].get("subject_his_id"))


def write_stc(
    paths: Sequence[Path], head: LeadField, settings: Settings, values: Array, tmin: float, tstep: float
) -> None:
    """Write (n_voxels, n_times) values, which are whole in memory, to the files that `plan_stc` lists."""
    with ExitStack() as stack:
        for stc_file in _open_stc_files(stack, paths, head, settings, tmin, tstep):
            for frame in values.T:
                stc_file.append(frame)
            stc_file.finish()


class _StcFile:
    """Writes one .stc file a frame at a time, which MNE cannot do.

    The format is big-endian: tmin and tstep in ms, the vertices with their count, the number of frames, the frames.
    """

    def __init__(self, file: IO[bytes], vertices: Array, voxels: Array, tmin: float, tstep: float) -> None:
        self.n_frames = 0
        self._file = file
        self._voxels = voxels
        file.write(struct.pack(">ffI", 1e3 * tmin, 1e3 * tstep, len(vertices)) + vertices.astype(">u4").tobytes())
        self._n_frames_offset = file.tell()
        file.write(bytes(4))

    def append(self, scores: Array) -> None:
        """Add a frame, given the values of all the head's voxels."""
        self._file.write(scores[self._voxels].astype(">f4").tobytes())
        self.n_frames += 1

    def finish(self) -> None:
        self._file.seek(self._n_frames_offset)
        self._file.write(struct.pack(">I", self.n_frames))


def _open_stc_files(
    stack: ExitStack, paths: Sequence[Path], head: LeadField, settings: Settings, tmin: float, tstep: float
) -> list[_StcFile]:
    """Begin a .stc file for each part of the source space. The template's source space is written whole."""
    src, voxel_order = source_space(head, settings)
    if settings.forward is None:
        src.save(paths[1], verbose="error")
    stc_files = []
    start = 0
    for space, path in zip(src, paths, strict=False):
        stop = start + len(space["vertno"])
        file = stack.enter_context(path.open("wb"))
        stc_files.append(_StcFile(file, space["vertno"], voxel_order[start:stop], tmin, tstep))
        start = stop
    return stc_files


def updates_per_frame(job: LocalizationJob) -> int:
    return max(1, round(job.settings.window / _FRAMES_PER_WINDOW * job.sfreq / job.cy))


def frame_seconds(job: LocalizationJob) -> float:
    return updates_per_frame(job) * job.cy / job.sfreq


def check_stc_gap(seconds: float) -> None:
    if seconds > MAX_STC_GAP:
        raise InputError(
            f"The recording's clock jumps by {seconds:g} s, and a source estimate cannot skip time. "
            "Write a .npz or a .nii instead."
        )


class FrameAverager:
    """Averages maps into frames. Frame i is the mean map of the usable updates whose time is nearest to i * tstep.

    `on_frame(i, scores)` is called for each frame that has any update.
    """

    def __init__(self, on_frame: Callable[[int, Array], None], n_voxels: int, tstep: float) -> None:
        self._on_frame = on_frame
        self._tstep = tstep
        self._index = 0
        self._frame = MeanMap(n_voxels)

    def add(self, step: ResultStep) -> None:
        nearest = np.rint(np.array(step.batch.times) / self._tstep)
        indices = np.maximum.accumulate(np.maximum(nearest, self._index))  # a finished frame is never reopened
        usable = usable_updates(step.batch)
        for index in np.unique(indices).astype(int).tolist():
            if index > self._index:
                self.finish()
                self._index = index
                self._frame.clear()
            self._frame.add(step.batch, usable & (indices == index))

    def finish(self) -> None:
        """Hand over the current frame."""
        self._on_frame(self._index, self._frame.scores.astype(np.float32))


@contextmanager
def _write_stc_frames(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    tstep = frame_seconds(job)
    with ExitStack() as stack:
        stc_files = _open_stc_files(stack, paths, job.head, job.settings, 0.0, tstep)

        def write_frame(index: int, scores: Array) -> None:
            n_missing = index - stc_files[0].n_frames
            check_stc_gap(n_missing * tstep)
            frames = [np.zeros_like(scores)] * n_missing + [scores]
            for stc_file in stc_files:
                for frame in frames:
                    stc_file.append(frame)

        averager = FrameAverager(write_frame, job.head.n_voxels, tstep)
        yield averager.add
        job.summary.require_map()
        averager.finish()
        for stc_file in stc_files:
            stc_file.finish()


STC_FORMAT = ResultFormat((".stc",), _write_stc_frames, plan_stc, needs_maps=True)


# .nii and .nii.gz: one map as a volume


def write_nifti(path: Path, head: LeadField, settings: Settings, values: Array, description: str) -> None:
    """Write a map, with one value for each of the head's voxels."""
    if settings.forward:
        lattice = _forward_lattice(settings.forward)
        frame = "scanner"
    else:
        lattice = _template_lattice(head.positions_mm, settings.grid)
        frame = "mni"
        # NIfTI's one code for MNI space means MNI152. fsaverage is in MNI305, some 2 mm from that.
        description = f"MNI305 {description}"
    volume = np.zeros(np.prod(lattice.shape), np.float32)
    volume[lattice.cells] = values
    nibabel = import_optional("nibabel", "nifti")
    image = nibabel.Nifti1Image(volume.reshape(lattice.shape, order="F"), lattice.affine)
    image.set_sform(lattice.affine, frame)
    image.set_qform(lattice.affine, frame)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"alcmv-stream {__version__} {description}".encode("ascii", "replace")[:79]
    image.to_filename(path)


def _forward_lattice(forward_path: Path) -> VoxelLattice:
    """A forward model's grid in scanner coordinates, which is where viewers put the person's MRI."""
    src = read_source_space(forward_path)
    if not all(space["type"] == "vol" for space in src):
        raise InputError(
            f"A NIfTI map needs a volume source space that is tied to an MRI, but that of {forward_path} is "
            f"{src.kind}. Write a .stc instead, or build the forward model on "
            "mne.setup_volume_source_space(..., mri='T1.mgz')."
        )
    affine = _M_TO_MM @ src[0]["mri_ras_t"]["trans"] @ src[0]["src_mri_t"]["trans"]
    cells = np.concatenate([space["vertno"] for space in src])
    return VoxelLattice(tuple(int(n) for n in src[0]["shape"]), cells, affine)


def _plan_nifti(out: Path, settings: Settings) -> list[Path]:
    import_optional("nibabel", "nifti")
    if settings.forward is not None:
        _forward_lattice(settings.forward)  # refuses a source space that is no volume
    return [out]


@contextmanager
def _write_mean_nifti(paths: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    yield lambda step: None  # the summary gathers the mean map
    job.summary.require_map()
    mean = job.summary.mean
    description = f"mean score, threshold {mean.threshold:.4g}"
    write_nifti(paths[0], job.head, job.settings, mean.scores, description)


NIFTI_FORMAT = ResultFormat((".nii", ".nii.gz"), _write_mean_nifti, _plan_nifti, needs_maps=True)
