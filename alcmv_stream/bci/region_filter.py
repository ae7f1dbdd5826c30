"""One adaptive spatial filter per region."""

from collections.abc import Sequence

import numpy as np

from alcmv_stream.inverse.whitening import whiten
from alcmv_stream.numerics.blocks import orthonormal
from alcmv_stream.results import Array

LOADING = 0.7  # lighter than for the sources' time courses: a region must also block its neighbours
COVERED = 0.85  # of the power of the region's dipoles, that its patterns span


class RegionFilters:
    """Each passes its region's few principal patterns unchanged, and as little as it can of all else.

    A small region has three, like one dipole. The scale is that of a dipole of the region's mean depth.
    """

    def __init__(self, gains: Sequence[Array], spatial: Array, good: Array) -> None:
        """`gains` are each region's (n_channels, n_voxels, 3), and `spatial` is the whole brain's covariance."""
        # Never against a baseline: that would whiten away the very rhythm that is to be trained.
        whitening = whiten(np.hstack(gains), spatial, good, "blend")
        self.good, self._whitener, rank = good, whitening.matrix, whitening.rank
        self._patterns, self._nam = [], []
        for gain in np.split(whitening.gain, np.cumsum([each.shape[1] for each in gains])[:-1]):
            columns = orthonormal(gain).reshape(-1, rank)
            values, vectors = np.linalg.eigh(columns.T @ columns)
            needed = np.searchsorted(np.cumsum(values[::-1]), COVERED * values.sum()) + 1
            self._patterns.append(vectors.T[-max(min(needed, rank // 3), 3) :])
            self._nam.append(1e9 / np.sqrt(np.square(gain).mean() * rank))

    def fit(self, covariance: Array) -> Array:
        """Weights (n_regions, n_components, n_channels) from volts to nA·m, each of either sign.

        A region's strongest component comes first. Where it has fewer than another, the rest are zero.
        """
        covariance = self._whitener @ covariance @ self._whitener.T
        rank = len(covariance)
        inverse = np.linalg.inv(covariance * (rank / np.trace(covariance)) + LOADING * np.eye(rank))
        weights = np.zeros((len(self._nam), max(map(len, self._patterns)), rank))
        for own, patterns, nam in zip(weights, self._patterns, self._nam, strict=True):
            passed = patterns @ inverse
            unit = np.linalg.solve(passed @ patterns.T, passed)
            own[: len(unit)] = nam * np.linalg.eigh(unit @ covariance @ unit.T)[1].T[::-1] @ unit
        return weights @ self._whitener
