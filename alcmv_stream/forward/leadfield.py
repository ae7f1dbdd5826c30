"""The lead field, and the geometry of the source space that it is defined on."""

import functools
from dataclasses import dataclass

import numpy as np

from alcmv_stream.results import Array

N_NEIGHBOURS = 26  # as around a point of a cubic grid

# Voxels per block, to bound the size of temporary arrays. They change no result.
_QUERY_BLOCK = 8192
_GAIN_BLOCK = 2048


class SourceGrid:
    """The voxels' positions (n_voxels, 3) in mm and their adjacency, on a volume grid or a surface alike."""

    def __init__(self, positions_mm: Array) -> None:
        self.positions = np.array(positions_mm, float, order="C")

    @functools.cached_property
    def neighbours(self) -> Array:
        """Each voxel's nearest others (n_voxels, 26), nearest first. A smaller grid is padded with the voxel itself."""
        from scipy.spatial import cKDTree

        n_voxels = len(self.positions)
        neighbours = np.empty((n_voxels, N_NEIGHBOURS), np.uint32)
        tree = cKDTree(self.positions)
        ranks = np.arange(2, N_NEIGHBOURS + 2)  # rank 1 is the voxel itself
        for start in range(0, n_voxels, _QUERY_BLOCK):
            block = slice(start, start + _QUERY_BLOCK)
            _, found = tree.query(self.positions[block], k=ranks)
            itself = start + np.arange(len(found))[:, None]
            neighbours[block] = np.where(found < n_voxels, found, itself)
        return neighbours

    @functools.cached_property
    def spacing(self) -> float:
        """The median distance from a voxel to its nearest neighbour, in mm."""
        nearest = self.positions[self.neighbours[:, 0]]
        return float(np.median(np.linalg.norm(self.positions - nearest, axis=1)))

    def coarse_grid(self, spacing_mm: float) -> Array:
        """One voxel from each occupied cube of this size: the one nearest to the centroid of the cube's voxels."""
        cells = np.floor(self.positions / spacing_mm + 0.01).astype(np.int64)  # the offset decides for points on a face
        keys = (cells - cells.min(axis=0)) @ (1 << 40, 1 << 20, 1)
        _, cube = np.unique(keys, return_inverse=True)
        centroids = np.array([np.bincount(cube, axis) / np.bincount(cube) for axis in self.positions.T]).T
        distances = np.square(self.positions - centroids[cube]).sum(axis=1).round(6)
        order = np.lexsort((distances, cube))
        first_in_cube = np.r_[True, np.diff(cube[order]) > 0]
        return order[first_in_cube]


def brain_covariance(gain: Array) -> Array:
    """The sensor covariance L·Lᵀ of independent, equally strong dipoles at every voxel.

    `gain` is (n_channels, n_voxels, 3). The result (n_channels, n_channels) is average-referenced, and scaled to a
    mean diagonal of 1.
    """
    n_channels, n_voxels, _ = gain.shape
    cov = np.zeros((n_channels, n_channels))
    for start in range(0, n_voxels, _GAIN_BLOCK):
        block = gain[:, start : start + _GAIN_BLOCK].reshape(n_channels, -1).astype(float)
        block -= block.mean(axis=0)
        cov += block @ block.T
    return cov * n_channels / np.trace(cov)


@dataclass(frozen=True, eq=False, repr=False)
class LeadField:
    """The potential that a unit dipole at each voxel gives at each electrode."""

    channels: tuple[str, ...]
    gain: Array  # (n_channels, n_voxels, 3), V per A·m, along the axes of `space`
    positions_mm: Array  # (n_voxels, 3)
    regions: tuple[str, ...]  # one atlas name per voxel
    electrodes_mm: Array  # (n_channels, 3)
    space: str  # "mni", or for a user's own model without a transform to that, "mri" or "head"
    digitized: bool = False  # the template, under electrode positions that were measured on another head
    individual: bool = False  # a user's forward model that is not of fsaverage, whatever its `space`
    cap_shift_mm: float = 0.0  # of a digitized cap as a whole from its 10-05 sites; NaN if it has other names

    @property
    def n_voxels(self) -> int:
        return len(self.positions_mm)

    @functools.cached_property
    def places(self) -> SourceGrid:
        """The voxels' adjacency."""
        return SourceGrid(self.positions_mm)

    @functools.cached_property
    def brain_covariance(self) -> Array:
        """The sensor covariance (n_channels, n_channels) of activity that is spread evenly over the brain."""
        return brain_covariance(self.gain)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.channels)} electrodes, {self.n_voxels} voxels, {self.space}>"
