"""Voxels as cells of a regular three-dimensional array."""

from typing import NamedTuple

import numpy as np

from alcmv_stream.results import Array


class Lattice(NamedTuple):
    """Where each voxel lies in an array, and where the array lies in space."""

    shape: tuple[int, ...]
    cells: Array  # (n_voxels,), indices into the array flattened with x running fastest
    affine: Array  # (4, 4), from array indices to mm


def template_lattice(positions_mm: Array, spacing: float) -> Lattice:
    """The smallest array that holds the template's grid, with an empty cell on every side."""
    corner = positions_mm.min(axis=0) - spacing
    indices = np.rint((positions_mm - corner) / spacing).astype(int)
    if not np.allclose(corner + indices * spacing, positions_mm, atol=0.01 * spacing):
        raise ValueError(f"expected voxels on a grid of {spacing:g} mm")
    shape = tuple(int(n) for n in indices.max(axis=0) + 2)
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = corner
    return Lattice(shape, np.ravel_multi_index(tuple(indices.T), shape, order="F"), affine)
