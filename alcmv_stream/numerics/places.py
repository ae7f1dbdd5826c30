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
