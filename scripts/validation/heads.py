"""Lead fields of ten real heads (scatterBrains: Wu, Horstmeyer and Carp 2023), which the template knows nothing about.

Each segmented MRI gives an affine transform from MNI space, and three surfaces for MNE's BEM. Each head has a skull
conductivity of its own and a cap that sits a few degrees askew, both seeded. The transform's error counts as ours.
"""

import functools
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy import io, ndimage, optimize
from scipy.spatial.transform import Rotation

from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.forward import bem
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.montage import electrode_positions
from alcmv_stream.results import Array

HEADS = tuple(range(1, 11))
N_SOURCES = 1500

_SCALP, _SKULL, _CSF, _GREY, _WHITE = range(1, 6)  # the volumes' labels
_SKULL_CONDUCTIVITY = (0.005, 0.015)  # S/m, the range that is drawn from; the template has 0.006
_SKULL_MM = (3.0, 9.0)  # the skull label spills into the face and neck, so its thickness is limited
_MIN_SCALP_MM = 3.0
_CAP_ROTATION_DEG = 2.5  # SD about each axis
_ELECTRODE_SHIFT = 0.002  # metres, SD along each axis
_MIN_DEPTH = 0.005  # metres under the skull: nearer to it, the coarse surfaces give wrong fields


def real_head(data: Path, number: int, channels: Sequence[str], positions_mm: Array | None = None) -> LeadField:
    """Head `number` under a cap of these 10-05 sites, with positions and dipole axes in MNI space.

    The sources are `N_SOURCES` random places in the atlas's grey matter, or else `positions_mm`. One that lies too
    near this person's skull is moved inward, and the result has the positions that were used.
    """
    conductor, from_mni = _head(data, number)
    if positions_mm is None:
        positions_mm = np.random.default_rng(number).permutation(load_atlas().grid(2.3))[:N_SOURCES]
    sources = _under_skull(conductor, from_mni, _apply(from_mni, np.asarray(positions_mm, float) / 1000))
    gain, electrodes = conductor.lead_field(_cap(from_mni, number, channels), sources)
    left, _, right = np.linalg.svd(from_mni[:3, :3])
    to_mni = np.linalg.inv(from_mni)
    sources_mm = 1000 * _apply(to_mni, sources)
    regions = load_atlas().regions(sources_mm)
    return LeadField(
        tuple(channels), gain @ left @ right, sources_mm, regions, 1000 * _apply(to_mni, electrodes), "mni"
    )


def measured_montage(data: Path, number: int, channels: Sequence[str]) -> Any:
    """The same cap as a digitizer would give it: an MNE montage with fiducials, in the person's own frame."""
    conductor, from_mni = _head(data, number)
    _, electrodes = conductor.lead_field(_cap(from_mni, number, channels), _apply(from_mni, bem.HEAD_CENTRE[None]))
    points, _ = mne.io.read_fiducials(Path(mne.__file__).parent / "data/fsaverage/fsaverage-fiducials.fif")
    fiducials = np.array([point["r"] for point in points])
    left, nasion, right = _apply(from_mni, fiducials)
    return mne.channels.make_dig_montage(dict(zip(channels, electrodes, strict=True)), nasion, left, right)


@functools.cache
def _head(data: Path, number: int) -> tuple[bem.BemConductor, Array]:
    """The solved BEM, and the transform from MNI metres to the person's."""

    def solve() -> dict[str, Array]:
        volume = io.loadmat(data / "heads" / f"Subject{number:02}_volume.mat")["vol"]
        volume = volume[::-1, ::-1].transpose(0, 2, 1)  # y forward, z up
        from_mni = _register(volume)
        conductivity = np.random.default_rng(number).uniform(*_SKULL_CONDUCTIVITY)
        solution = _solve_bem(volume, _apply(from_mni, bem.HEAD_CENTRE), conductivity)
        return {"from_mni": from_mni, **asdict(bem.conductor_from_solution(solution))}

    arrays = cached_arrays("real-head", (number, _SKULL_CONDUCTIVITY, _SKULL_MM, _MIN_SCALP_MM), solve)
    from_mni = arrays.pop("from_mni")
    return bem.BemConductor(**arrays), from_mni


def _register(volume: Array) -> Array:
    """Fit grey plus twice white matter to the MNI152 templates, by an affine transform, from coarse to fine."""
    from nilearn import datasets

    grey = datasets.load_mni152_gm_template(2)
    template = grey.get_fdata() + 2 * datasets.load_mni152_wm_template(2).get_fdata()
    tissue = ((volume == _GREY) + 2.0 * (volume == _WHITE)).reshape(128, 2, 128, 2, 128, 2).mean(axis=(1, 3, 5))
    cells = np.argwhere(ndimage.binary_dilation(template > 0.2, iterations=5))[::23]
    points_mm = _apply(grey.affine, cells)
    centre_mm = _apply(grey.affine, np.array(ndimage.center_of_mass(template)))
    shift = 2 * np.array(ndimage.center_of_mass(tissue)) - centre_mm
    parameters = np.column_stack([np.eye(3), shift]).ravel()

    def residuals(parameters: Array, moving: Array, target: Array) -> Array:
        voxels = (_apply(parameters.reshape(3, 4), points_mm) - 0.5) / 2
        return ndimage.map_coordinates(moving, voxels.T, order=1) - target

    for sigma in (4, 1.5):  # voxels of 2 mm
        images = ndimage.gaussian_filter(tissue, sigma), ndimage.gaussian_filter(template, sigma)[tuple(cells.T)]
        parameters = optimize.least_squares(residuals, parameters, args=images, x_scale="jac", max_nfev=25).x
    return np.vstack([parameters.reshape(3, 4) * [1, 1, 1, 0.001], [0, 0, 0, 1]])


def _solve_bem(volume: Array, centre: Array, skull_conductivity: float) -> Any:
    """Three surfaces, from rays out of the brain's centre."""
    directions, triangles = bem.sphere_mesh(3)
    steps_mm = np.arange(0.0, 150.0, 0.5)
    along_rays = 1000 * centre + directions[:, None] * steps_mm[:, None]
    labels = ndimage.map_coordinates(volume, along_rays.transpose(2, 0, 1), order=0)
    neighbours = directions @ directions.T > np.cos(np.radians(11))

    def outermost(label: int) -> Array:
        radius = np.where(labels >= label, steps_mm, 0).max(axis=1)
        return neighbours @ radius / neighbours.sum(axis=1)

    inner = outermost(_CSF) + 1
    outer = inner + np.clip(outermost(_SKULL) - inner, *_SKULL_MM)
    scalp = np.clip(outermost(_SCALP), outer + _MIN_SCALP_MM, outer + 30)
    layers = (
        (FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.3, scalp),
        (FIFF.FIFFV_BEM_SURF_ID_SKULL, skull_conductivity, outer),
        (FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.3, inner),
    )
    mesh = {"tris": triangles, "np": len(directions), "ntri": len(triangles), "coord_frame": FIFF.FIFFV_COORD_MRI}
    surfaces = [
        {"id": kind, "sigma": sigma, "rr": centre + directions * radius_mm[:, None] / 1000, **mesh}
        for kind, sigma, radius_mm in layers
    ]
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        path = Path(folder) / "head-bem.fif"
        mne.write_bem_surfaces(path, surfaces)
        return mne.make_bem_solution(mne.read_bem_surfaces(path))


def _cap(from_mni: Array, number: int, channels: Sequence[str]) -> Array:
    """The template's sites on this head, askew. An electrode has the same error in every cap that includes it."""
    degrees = np.random.default_rng([number, 0]).normal(0, _CAP_ROTATION_DEG, 3)
    sites = Rotation.from_rotvec(degrees, degrees=True).apply(electrode_positions(channels, None) - bem.HEAD_CENTRE)
    shifts = [np.random.default_rng([number, *name.encode()]).normal(0, _ELECTRODE_SHIFT, 3) for name in channels]
    return _apply(from_mni, sites + bem.HEAD_CENTRE + shifts)


def _under_skull(conductor: bem.BemConductor, from_mni: Array, sources: Array) -> Array:
    centre = _apply(from_mni, bem.HEAD_CENTRE)
    inner_skull = conductor.nodes[-len(conductor.nodes) // 3 :]
    offsets = sources - centre
    to_skull = bem.cast_rays(inner_skull, conductor.triangles, centre, offsets)[2]
    room = to_skull - _MIN_DEPTH / np.linalg.norm(offsets, axis=1)
    return centre + offsets * np.minimum(room, 1)[:, None]


def _apply(transform: Array, points: Array) -> Array:
    return points @ transform[:3, :3].T + transform[:3, 3]
