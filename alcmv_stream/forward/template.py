"""The template head: a cap's lead field on a grey-matter grid, built once and cached.

Positions are in fsaverage's frame, MNI305. The atlas that gives the grid and the regions' names is in MNI152, and is
read at the same numbers. The two are 2.3 mm apart, and converting would renumber the voxels that users have stored.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.processes import progress_bar
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.errors import InputError
from alcmv_stream.forward import atlas, bem
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.montage import Montage, electrode_positions, is_montage_file, montage_fingerprint
from alcmv_stream.results import Array

_KEPT = ("gain", "positions", "regions", "electrodes", "digitized")
_USUAL_PLACE = 0.005  # metres from its 10-05 site


def template_lead_field(channels: Sequence[str], montage: Montage, grid: float) -> LeadField:
    """The template under these electrodes, with voxels `grid` mm apart."""
    if not limits.MIN_GRID <= grid <= limits.MAX_GRID:
        raise InputError(f"The grid must be {limits.MIN_GRID:g} to {limits.MAX_GRID:g} mm, but {grid} was given.")
    # Built in sorted order, so that every order of one cap has the same numbers and one cache file.
    ordered = sorted(channels)
    key = (ordered, montage_fingerprint(montage), float(grid), sorted(_KEPT))
    arrays = cached_arrays("head", key, lambda: _compute(ordered, montage, grid))
    rows = [ordered.index(name) for name in channels]
    regions = tuple(arrays["regions"].tolist())
    gain = arrays["gain"][rows]
    electrodes = arrays["electrodes"][rows]
    return LeadField(tuple(channels), gain, arrays["positions"], regions, electrodes, "mni", bool(arrays["digitized"]))


def mismatched_lead_field(channels: Sequence[str], positions_mm: Array, seed: int = 0) -> LeadField:
    """A head that the template is wrong about: skull conductivity doubled, each electrode 4 mm off.

    Sources may lie anywhere in the brain. The first call solves a model, which takes half a minute.
    """
    conductor = bem.BemConductor(
        **cached_arrays(
            "conductor",
            "doubled skull",
            lambda: asdict(bem.conductor_from_solution(bem.solve_bem(2 * bem.SKULL_CONDUCTIVITY, (3, 3, 4)))),
        )
    )
    electrodes = electrode_positions(channels, None)
    along = np.cross(electrodes - bem.HEAD_CENTRE, np.random.default_rng(seed).standard_normal(electrodes.shape))
    electrodes = electrodes + 0.004 * along / np.linalg.norm(along, axis=1, keepdims=True)
    return _lead_field(conductor, channels, electrodes, positions_mm)


def template_lead_field_at(channels: Sequence[str], positions_mm: Array) -> LeadField:
    """The template itself, with sources anywhere in the brain."""
    return _lead_field(shipped_conductor(), channels, electrode_positions(channels, None), positions_mm)


def shipped_conductor() -> bem.BemConductor:
    """The solved template, which `scripts/make_template.py` stores as the factors of its transfer matrix."""
    with np.load(Path(__file__).parent / "data" / "conductor.npz") as file:
        left = (file["left"] * file["values"]).astype(np.float32)
        return bem.BemConductor(file["nodes"], file["triangles"], left @ file["right"].astype(np.float32))


def _lead_field(conductor: bem.BemConductor, channels: Sequence[str], electrodes: Array, mm: Array) -> LeadField:
    gain, placed = conductor.lead_field(electrodes, mm / 1000)
    return LeadField(tuple(channels), gain, mm, atlas.load_atlas().regions(mm), placed * 1000, "mni")


def _compute(channels: Sequence[str], montage: Montage, grid: float) -> dict[str, Array]:
    positions = atlas.load_atlas().grid(grid)
    limits.check_head(len(channels), len(positions))
    electrodes = electrode_positions(channels, montage)
    conductor = shipped_conductor()
    gain = np.empty((len(channels), len(positions), 3), np.float32)
    with progress_bar("Building the head model", len(positions), "voxels") as bar:
        for part in np.array_split(np.arange(len(positions)), 4):
            gain[:, part], placed = conductor.lead_field(electrodes, positions[part] / 1000)
            bar.update(len(part))
    regions = np.array(atlas.load_atlas().regions(positions))
    digitized = np.array(_is_digitized(channels, montage, electrodes))
    return dict(zip(_KEPT, (gain, positions, regions, placed * 1000, digitized), strict=True))


def _is_digitized(channels: Sequence[str], montage: Montage, electrodes: Array) -> bool:
    """Whether these are the user's own positions, and not merely the 10-05 sites."""
    if montage is None or (isinstance(montage, str) and not is_montage_file(montage)):
        return False
    try:
        sites = electrode_positions(channels, None)
    except InputError:
        return True
    return bool(np.median(np.linalg.norm(electrodes - sites, axis=1)) > _USUAL_PLACE)
