"""One adaptive spatial filter per region."""

from collections.abc import Sequence

import numpy as np

from alcmv_stream.inverse.alcmv import LOADING
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.numerics.blocks import orthonormal
from alcmv_stream.results import Array

_CANDIDATES = 48  # voxels tried in each region
WEIGHT_LOADING = 0.5  # lighter than for the sources' time courses: a region must also block its neighbours


class RegionFilters:
    """Each follows its region's most active dipole, scaled as one of the region's mean depth.

    That scale keeps the power steady when the dipole moves.
    """

    def __init__(self, whitening: Whitening, members: Sequence[Array]) -> None:
        self.whitening = whitening
        tried = np.array([voxels[np.linspace(0, len(voxels) - 1, _CANDIDATES).astype(int)] for voxels in members])
        gain = whitening.gain[tried.ravel()]
        self._columns = orthonormal(gain).reshape(*tried.shape, 3, whitening.rank)
        self._nam = 1e9 / np.sqrt(np.square(gain).reshape(len(members), -1).mean(axis=1) * whitening.rank)

    def fit(self, covariance: Array) -> Array:
        """Weights (n_regions, rank) from whitened volts to nA·m, each of either sign."""
        rank, columns = len(covariance), self._columns
        scaled = covariance * (rank / np.trace(covariance))
        inverse = np.linalg.inv(scaled + LOADING * np.eye(rank))
        blocks = (columns.reshape(-1, rank) @ inverse).reshape(columns.shape) @ columns.transpose(0, 1, 3, 2)
        best = np.arange(len(columns)), np.linalg.eigvalsh(blocks)[:, :, 0].argmin(axis=1)
        patterns = np.einsum("rc,rck->rk", np.linalg.eigh(blocks[best])[1][:, :, 0], columns[best])
        weights = np.linalg.solve(scaled + WEIGHT_LOADING * np.eye(rank), patterns.T).T
        return weights * (self._nam / (weights * patterns).sum(axis=1))[:, None]
