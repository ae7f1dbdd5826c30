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
from alcmv_stream.forward import bem
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.montage import (
    Montage,
    electrode_positions,
    is_montage_file,
    montage_fingerprint,
    poor_fit,
    warn_of_poor_fit,
)
from alcmv_stream.results import Array

# Both are in metres, and chosen, not fitted.
_DIGITIZED_DISTANCE = 0.005  # the median distance from the 10-05 sites beyond which positions count as measured
_MISMATCH_SHIFT = 0.004  # of each electrode along the scalp, in `mismatched_lead_field`

_CACHED_ARRAYS = ("gain", "positions", "regions", "electrodes", "digitized")
_PROGRESS_STEPS = 4


def template_lead_field(channels: Sequence[str], montage: Montage, grid: float) -> LeadField:
    """The template under these electrodes, with voxels `grid` mm apart."""
    if not limits.MIN_GRID <= grid <= limits.MAX_GRID:
        raise InputError(f"The grid must be {limits.MIN_GRID:g} to {limits.MAX_GRID:g} mm, but {grid} was given.")
    # Built in sorted order, so that every order of one cap has the same numbers and one cache file.
    ordered = sorted(channels)
    key = (ordered, montage_fingerprint(montage), float(grid), sorted(_CACHED_ARRAYS))
    arrays = cached_arrays("head", key, lambda: _compute_arrays(ordered, montage, grid))
    warn_of_poor_fit(str(getattr(montage, "source", montage)), str(arrays.get("poor_fit", "")))
    picks = [ordered.index(name) for name in channels]
    return LeadField(
        channels=tuple(channels),
        gain=arrays["gain"][picks],
        positions_mm=arrays["positions"],
        regions=tuple(arrays["regions"].tolist()),
        electrodes_mm=arrays["electrodes"][picks],
        space="mni",
        digitized=bool(arrays["digitized"]),
        cap_shift_mm=_cap_shift_mm(ordered, arrays["electrodes"]) if arrays["digitized"] else 0.0,
    )


def template_lead_field_at(channels: Sequence[str], positions_mm: Array) -> LeadField:
    """The template under these 10-05 sites, with sources anywhere in the brain."""
    return _lead_field(shipped_conductor(), channels, electrode_positions(channels, None), positions_mm)


def mismatched_lead_field(channels: Sequence[str], positions_mm: Array, seed: int = 0) -> LeadField:
    """A head that the template is wrong about: skull conductivity doubled, each electrode 4 mm off.

    Sources may lie anywhere in the brain. The first call solves a model, which takes half a minute.
    """

    def solve() -> dict[str, Array]:
        return asdict(bem.conductor_from_solution(bem.solve_bem(2 * bem.SKULL_CONDUCTIVITY, (3, 3, 4))))

    conductor = bem.BemConductor(**cached_arrays("conductor", "doubled skull", solve))
    electrodes = electrode_positions(channels, None)
    tangents = np.cross(electrodes - bem.HEAD_CENTRE, np.random.default_rng(seed).standard_normal(electrodes.shape))
    shifted = electrodes + _MISMATCH_SHIFT * tangents / np.linalg.norm(tangents, axis=1, keepdims=True)
    return _lead_field(conductor, channels, shifted, positions_mm)


def shipped_conductor() -> bem.BemConductor:
    """The solved template, which `scripts/make_template.py` stores as a truncated SVD of its transfer matrix."""
    with np.load(Path(__file__).parent / "data" / "conductor.npz") as file:
        left = (file["left"] * file["values"]).astype(np.float32)
        return bem.BemConductor(file["nodes"], file["triangles"], left @ file["right"].astype(np.float32))


def _lead_field(
    conductor: bem.BemConductor, channels: Sequence[str], electrodes: Array, positions_mm: Array
) -> LeadField:
    gain, projected = conductor.lead_field(electrodes, positions_mm / 1000)
    return LeadField(tuple(channels), gain, positions_mm, load_atlas().regions(positions_mm), projected * 1000, "mni")


def _compute_arrays(channels: Sequence[str], montage: Montage, grid: float) -> dict[str, Array]:
    positions_mm = load_atlas().grid(grid)
    n_voxels = len(positions_mm)
    limits.check_head(len(channels), n_voxels)
    electrodes = electrode_positions(channels, montage)
    conductor = shipped_conductor()
    gain = np.empty((len(channels), n_voxels, 3), np.float32)
    with progress_bar("Building the head model", n_voxels, "voxels") as bar:
        for voxels in np.array_split(np.arange(n_voxels), _PROGRESS_STEPS):
            gain[:, voxels], projected = conductor.lead_field(electrodes, positions_mm[voxels] / 1000)
            bar.update(len(voxels))
    return {
        "gain": gain,
        "positions": positions_mm,
        "regions": np.array(load_atlas().regions(positions_mm)),
        "electrodes": projected * 1000,
        "digitized": np.array(_is_digitized(channels, montage, electrodes)),
        "poor_fit": np.array(poor_fit(electrodes) if _is_fitted_here(montage) else ""),
    }


def _is_fitted_here(montage: Montage) -> bool:
    """Whether these are a user's positions that were not on the template already."""
    if isinstance(montage, str):
        return is_montage_file(montage)
    return montage is not None and montage.frame != "placed"


def _cap_shift_mm(channels: Sequence[str], electrodes_mm: Array) -> float:
    try:
        sites_mm = 1000 * electrode_positions(channels, None)
    except InputError:
        return np.nan
    return float(np.linalg.norm((electrodes_mm - sites_mm).mean(axis=0)))


def _is_digitized(channels: Sequence[str], montage: Montage, electrodes: Array) -> bool:
    """Whether these are the user's own positions, and not merely the 10-05 sites."""
    if montage is None or (isinstance(montage, str) and not is_montage_file(montage)):
        return False
    try:
        sites = electrode_positions(channels, None)
    except InputError:
        return True
    return bool(np.median(np.linalg.norm(electrodes - sites, axis=1)) > _DIGITIZED_DISTANCE)
