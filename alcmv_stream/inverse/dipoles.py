"""A few free dipoles fitted to a covariance by least squares: the steps that the dipole methods share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from alcmv_stream.numerics.blocks import orthonormal, standardizers
from alcmv_stream.numerics.explained import explained
from alcmv_stream.numerics.scan import tile
from alcmv_stream.numerics.simd import LANES, aligned_zeros
from alcmv_stream.results import Array

_COMPONENTS = 8  # of the covariance, that searches look at
_CHANCE = 1e-4  # that one voxel passes for a source; a head has some hundreds of independent ones
_EXACT = 1e-9  # of the power: a residual below it is rounding


class Verdict(NamedTuple):
    """On a set of dipoles."""

    left: float  # the power that none explains
    free: int  # the dimensions that it lies in
    needed: float  # the score that a dipole reaches by fitting only that residual

    def score(self, without: "Verdict") -> float:
        """What one dipole more explains, per dimension, over what is left per dimension."""
        return max(without.left - self.left, 0) / 3 / (self.left / self.free)


class Problem:
    """One covariance (rank, rank) against the voxels' orthonormal `columns` (n_voxels, 3, rank)."""

    def __init__(self, gain: Array) -> None:
        self.columns = orthonormal(gain)
        self.rank = gain.shape[2]
        self.most = max((self.rank - 2) // 4, 1)  # dipoles that leave enough dimensions to judge them by
        self._tiles = tile(self.columns)
        self._out = aligned_zeros(len(self._tiles) * LANES)
        self.covariance = np.eye(self.rank)
        self.patterns = np.zeros((0, self.rank))

    def pose(self, covariance: Array) -> None:
        """Scale it to unit trace, and take the `patterns` (m, rank) that rise above its bulk."""
        self.covariance = covariance / np.trace(covariance)
        values, vectors = np.linalg.eigh(self.covariance)
        m = min(_COMPONENTS, self.rank // 2)
        excess = np.maximum(values[-m:] - max(values[-m - 1], 0), 0)
        kept = excess >= _EXACT * excess[-1]
        self.patterns = (vectors[:, -m:] * np.sqrt(excess)).T[kept]

    def basis(self, voxels: Sequence[int]) -> Array:
        """Orthonormal rows that span these dipoles."""
        if len(voxels) < 2:
            return self.columns[list(voxels)].reshape(-1, self.rank)
        return np.linalg.qr(self.columns[list(voxels)].reshape(-1, self.rank).T)[0].T

    def gains(self, others: Sequence[int], patterns: Array) -> Array:
        """What one more dipole would explain of `patterns`, for every voxel. The array is reused."""
        taken = self.basis(others)
        n, m = len(taken) + -len(taken) % 4, len(patterns)
        vectors = np.zeros((n + m + -m % 4, self.rank), np.float32)
        vectors[: len(taken)] = taken
        vectors[n : n + m] = patterns - patterns @ taken.T @ taken
        explained(self._tiles, vectors, n, self._out)
        self._out[list(others)] = 0
        return self._out[: len(self.columns)]

    def best_pair(self, others: Sequence[int], first: Array, second: Array) -> list[int]:
        """Of these two sets of voxels, the one from each that together explain most beyond the `others`."""
        taken = self.basis(others)
        a, b = (orthonormal(q - q @ taken.T @ taken + _EXACT) for q in (self.columns[first], self.columns[second]))
        seen_a, seen_b = a @ self.patterns.T, b @ self.patterns.T
        overlap = (b.reshape(-1, self.rank) @ a.reshape(-1, self.rank).T).reshape(len(b), 3, len(a), 3)
        overlap = np.ascontiguousarray(overlap.transpose(2, 0, 1, 3))
        own = (1 + 1e-7) * np.eye(3) - overlap @ overlap.transpose(0, 1, 3, 2)
        more = standardizers(own.reshape(-1, 3, 3)).reshape(own.shape) @ (seen_b - overlap @ seen_a[:, None])
        total = np.square(seen_a).sum(axis=(1, 2))[:, None] + np.square(more).sum(axis=(2, 3))
        total[np.isin(first, others)] = total[:, np.isin(second, others)] = total[first[:, None] == second] = -1
        i, j = np.unravel_index(total.argmax(), total.shape)
        return [int(first[i]), int(second[j])]

    def misfit(self, voxels: Sequence[int]) -> float:
        """The power of the patterns that these dipoles leave."""
        taken = self.basis(voxels)
        return float(np.square(self.patterns - self.patterns @ taken.T @ taken).sum())

    def judge(self, voxels: Sequence[int]) -> Verdict:
        """An F-test whose degrees of freedom come from the residual itself.

        A wrong head leaves a residual of one pattern per source, which a false dipole fits far better than
        it would fit noise of the same power. The test then asks for that much more.
        """
        taken = self.basis(voxels)
        across = np.eye(self.rank) - taken.T @ taken
        residual = across @ self.covariance @ across
        left, free = max(np.trace(residual), _EXACT), self.rank - len(taken)
        patterns = min(max(left**2 / max(np.vdot(residual, residual), _EXACT**2), 1), free)
        return Verdict(float(left), free, float(special.fdtri(3 * patterns, free * patterns, 1 - _CHANCE)))

    def scores(self, voxels: Sequence[int], doubt: float = 0.0) -> Array:
        """Each dipole's score, for what only it explains. `doubt` is a share of the power that counts as left."""
        verdict = self.judge(voxels)
        plain = np.array([verdict.score(self.judge([v for v in voxels if v != one])) for one in voxels])
        return plain * verdict.left / (verdict.left + doubt)
