"""A few free dipoles fitted to a covariance by least squares: the steps that the dipole methods share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from alcmv_stream.numerics.blocks import orthonormal, standardizers
from alcmv_stream.numerics.explained import explained
from alcmv_stream.numerics.simd import LANES, aligned_zeros
from alcmv_stream.numerics.tiles import padded, rows_of, tile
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
    """One covariance (rank, rank) against the voxels' orthonormal `columns` (n_voxels, 3, rank).

    Dipoles are placed only where `allowed`.
    """

    def __init__(self, gain: Array, allowed: Array | None = None) -> None:
        self.columns = orthonormal(gain)
        self.rank = gain.shape[2]
        self._allowed = np.ones(len(gain), bool) if allowed is None else allowed
        self._tiles = tile(rows_of(self.columns))
        self._out = aligned_zeros(len(self._tiles) * LANES)
        self.covariance = np.eye(self.rank)
        self.patterns = np.zeros((0, self.rank))
        self.attenuate(np.zeros((0, self.rank)), np.zeros(0))

    def attenuate(self, directions: Array, factors: Array) -> None:
        """From the next `pose` on, scale the data and the lead field by `factors` along these orthonormal rows."""
        self._filter = np.eye(self.rank) - (directions.T * (1 - factors)) @ directions
        self._removed = directions * np.sqrt(1 - factors**2)[:, None]
        self._dimensions = self.rank - int(np.count_nonzero(factors == 0))
        self.most = max((self._dimensions - 2) // 4, 1)  # dipoles that leave enough dimensions to judge them by

    def filtered(self, rows: Array) -> Array:
        return rows @ self._filter if len(self._removed) else rows

    def pose(self, covariance: Array) -> None:
        """Scale it to unit trace, and take the `patterns` (m, rank) that rise above its bulk."""
        covariance = self.filtered(self.filtered(covariance).T)
        self.covariance = covariance / np.trace(covariance)
        values, vectors = np.linalg.eigh(self.covariance)
        m = min(_COMPONENTS, self._dimensions // 2)
        excess = np.maximum(values[-m:] - max(values[-m - 1], 0), 0)
        kept = excess >= _EXACT * excess[-1]
        self.patterns = (vectors[:, -m:] * np.sqrt(excess)).T[kept]

    def basis(self, voxels: Sequence[int]) -> Array:
        """Orthonormal rows that span these dipoles."""
        rows = self.columns[list(voxels)].reshape(-1, self.rank)
        if not len(voxels) or (len(voxels) == 1 and not len(self._removed)):
            return rows
        return np.linalg.qr(self.filtered(rows).T)[0].T

    def gains(self, others: Sequence[int], patterns: Array) -> Array:
        """What one more dipole would explain of `patterns`, for every voxel. The array is reused."""
        taken = self.basis(others)
        gone, rest = np.vstack([self._removed, self.filtered(taken)]), patterns - patterns @ taken.T @ taken
        n = padded(len(gone))
        vectors = np.zeros((n + padded(len(rest)), padded(self.rank)), np.float32)
        vectors[: len(gone), : self.rank], vectors[n : n + len(rest), : self.rank] = gone, self.filtered(rest)
        explained(self._tiles, vectors, n, self._out)
        out = self._out[: len(self.columns)]
        out *= self._allowed
        out[list(others)] = 0
        return out

    def best_pair(self, others: Sequence[int], first: Array, second: Array) -> list[int]:
        """Of these two sets of voxels, the one from each that together explain most beyond the `others`."""
        taken, first, second = self.basis(others), first[self._allowed[first]], second[self._allowed[second]]
        sides = self.filtered(self.columns[first]), self.filtered(self.columns[second])
        a, b = (orthonormal(q - q @ taken.T @ taken + _EXACT) for q in sides)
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
        left, free = max(np.trace(residual), _EXACT), self._dimensions - len(taken)
        patterns = min(max(left**2 / max(np.vdot(residual, residual), _EXACT**2), 1), free)
        return Verdict(float(left), free, float(special.fdtri(3 * patterns, free * patterns, 1 - _CHANCE)))

    def scores(self, voxels: Sequence[int], doubt: float = 0.0) -> Array:
        """Each dipole's score, for what only it explains. `doubt` is a share of the power that counts as left."""
        verdict = self.judge(voxels)
        plain = np.array([verdict.score(self.judge([v for v in voxels if v != one])) for one in voxels])
        return plain * verdict.left / (verdict.left + doubt)
