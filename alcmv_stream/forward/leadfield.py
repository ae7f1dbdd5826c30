"""A lead field and the places that it belongs to."""

import functools
from dataclasses import dataclass

import numpy as np

from alcmv_stream.results import Array

# JOINED numerics.places
# Where the voxels are, and which lie next to which.


class SourceGrid:
    def __init__(self, positions_mm: Array) -> None:
        self.positions = np.array(positions_mm, float, order="C")

    @functools.cached_property
    def neighbours(self) -> Array:
        """Each voxel's 26 nearest others, (n_voxels, 26), on a volume grid or a surface alike."""
        from scipy.spatial import cKDTree

        n = len(self.positions)
        nearest = np.empty((n, 26), np.uint32)
        tree = cKDTree(self.positions)
        for start in range(0, n, 8192):
            _, found = tree.query(self.positions[start : start + 8192], k=np.arange(2, 28))
            nearest[start : start + 8192] = np.where(found < n, found, start + np.arange(len(found))[:, None])
        return nearest

    @functools.cached_property
    def spacing(self) -> float:
        """The usual distance from a voxel to its nearest other, in mm."""
        return float(np.median(np.linalg.norm(self.positions - self.positions[self.neighbours[:, 0]], axis=1)))

    def coarse_grid(self, apart: float) -> Array:
        """One voxel from each cube of `apart` mm that holds any: the nearest to the middle of those in it."""
        cells = np.floor(self.positions / apart + 0.01).astype(np.int64)
        _, cube = np.unique((cells - cells.min(axis=0)) @ (1 << 40, 1 << 20, 1), return_inverse=True)
        middles = np.array([np.bincount(cube, axis) / np.bincount(cube) for axis in self.positions.T]).T
        order = np.lexsort((np.square(self.positions - middles[cube]).sum(axis=1).round(6), cube))
        return order[np.r_[True, np.diff(cube[order]) > 0]]


# JOINED numerics.leadfield
# A lead field and the places that it belongs to.


def brain_covariance(gain: Array) -> Array:
    """What independent dipoles everywhere give at the electrodes, average-referenced, with a mean diagonal of 1."""
    total = np.zeros((len(gain), len(gain)))
    for start in range(0, gain.shape[1], 2048):
        block = gain[:, start : start + 2048].reshape(len(gain), -1).astype(float)
        block -= block.mean(axis=0)
        total += block @ block.T
    return total * len(total) / np.trace(total)


@dataclass(frozen=True, eq=False, repr=False)
class LeadField:
    """How a dipole at each voxel shows at each electrode."""

    channels: tuple[str, ...]
    gain: Array  # (n_channels, n_voxels, 3), V per A·m, along the axes of `space`
    positions_mm: Array  # (n_voxels, 3)
    regions: tuple[str, ...]  # one name per voxel
    electrodes_mm: Array  # (n_channels, 3)
    space: str  # "mni", or for a user's own model "mri" or "head"
    digitized: bool = False  # it is the template, under positions that were measured on another head

    @property
    def n_voxels(self) -> int:
        return len(self.positions_mm)

    @functools.cached_property
    def places(self) -> SourceGrid:
        return SourceGrid(self.positions_mm)

    @functools.cached_property
    def brain_covariance(self) -> Array:
        return brain_covariance(self.gain)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.channels)} electrodes, {self.n_voxels} voxels, {self.space}>"
