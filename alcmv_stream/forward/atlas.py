"""Lobes and functional systems, as sets of Desikan-Killiany regions. The cingulate and the insula are in no lobe."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alcmv_stream.results import Array

# JOINED head.atlas
# The shipped Desikan-Killiany atlas, and grey-matter grids drawn from it.


@dataclass(frozen=True, eq=False)
class Atlas:
    """A label volume with 1 mm steps along the MNI axes."""

    labels: Array  # uint8; 0 is not grey matter
    affine: Array  # indices to MNI mm
    names: tuple[str, ...]  # by label, such as "precentral-lh"
    shallow: Array  # True within 2 mm of the template's skull, where no source is placed

    def grid(self, spacing: float) -> Array:
        """The points (n, 3) of a cubic lattice through the MNI origin that lie in grey matter, in mm."""
        low = self.affine[:3, 3]
        high = low + self.labels.shape - 1
        axes = [np.arange(np.ceil(a / spacing), b // spacing + 1) * spacing for a, b in zip(low, high, strict=True)]
        cells = np.ix_(*(np.rint(axis - a).astype(int) for axis, a in zip(axes, low, strict=True)))
        inside = np.nonzero((self.labels[cells] > 0) & ~self.shallow[cells])
        return np.column_stack([axis[index] for axis, index in zip(axes, inside, strict=True)])

    def regions(self, positions_mm: Array, reach: float = 10.0) -> tuple[str, ...]:
        """The name of the grey matter nearest to each position; "unknown" beyond `reach` mm."""
        cells = np.rint(positions_mm - self.affine[:3, 3]).astype(int)
        labels = self.labels[tuple(np.clip(cells, 0, np.array(self.labels.shape) - 1).T)]
        astray = (labels == 0) | (cells < 0).any(axis=1) | (cells >= self.labels.shape).any(axis=1)
        if astray.any():
            from scipy.spatial import cKDTree

            grey = np.argwhere(self.labels)
            _, nearest = cKDTree(grey, balanced_tree=False).query(cells[astray], distance_upper_bound=reach)
            labels[astray] = np.append(self.labels[tuple(grey.T)], 0)[nearest]
        return tuple(self.names[label] or "unknown" for label in labels)


@functools.cache
def load_atlas() -> Atlas:
    with np.load(Path(__file__).parent / "data" / "atlas.npz") as file:
        return Atlas(file["labels"], file["affine"], tuple(file["names"].tolist()), file["shallow"])


# JOINED head.lobes
# Lobes and functional systems, as sets of Desikan-Killiany regions. The cingulate and the insula are in no lobe.

_OCCIPITAL = "cuneus lateraloccipital lingual pericalcarine"
_PARTS = {
    "frontal": "caudalmiddlefrontal frontalpole lateralorbitofrontal medialorbitofrontal paracentral parsopercularis "
    "parsorbitalis parstriangularis precentral rostralmiddlefrontal superiorfrontal",
    "parietal": "inferiorparietal postcentral precuneus superiorparietal supramarginal",
    "temporal": "bankssts entorhinal fusiform inferiortemporal middletemporal parahippocampal superiortemporal "
    "temporalpole transversetemporal",
    "occipital": _OCCIPITAL,
    "sensorimotor": "paracentral postcentral precentral",
    "visual": f"{_OCCIPITAL} fusiform",
    "auditory": "superiortemporal transversetemporal",
}

LOBES = {name: tuple(parts.split()) for name, parts in _PARTS.items()}
