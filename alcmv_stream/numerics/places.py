"""Where the voxels are, and which lie next to which."""

import functools

import numpy as np

from alcmv_stream.results import Array


class Places:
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

    def landmarks(self, apart: float) -> Array:
        """One voxel from each cube of `apart` mm that holds any: the nearest to the middle of those in it."""
        cells = np.floor(self.positions / apart + 0.01).astype(np.int64)
        _, cube = np.unique((cells - cells.min(axis=0)) @ (1 << 40, 1 << 20, 1), return_inverse=True)
        middles = np.array([np.bincount(cube, axis) / np.bincount(cube) for axis in self.positions.T]).T
        order = np.lexsort((np.square(self.positions - middles[cube]).sum(axis=1).round(6), cube))
        return order[np.r_[True, np.diff(cube[order]) > 0]]
