"""The space that every method works in: no reference, and a white background.

It stays the same while electrodes come and go, so the lead field is never rebuilt for them.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from alcmv_stream.results import Array

# The share of the background's power that comes from the whole brain; the rest is noise at each electrode.
BRAIN_SHARE = {"white": 0.0, "blend": 0.6, "adaptive": 0.7, "lead-field": 0.99}


@dataclass(frozen=True, eq=False)
class Whitening:
    matrix: Array  # (rank, n_channels); its rows sum to zero, and it ignores electrodes that the baseline lacks
    brain: Array  # (rank,): whole-brain activity has this diagonal covariance here, up to scale
    from_baseline: bool

    @property
    def rank(self) -> int:
        return len(self.matrix)

    @functools.cached_property
    def inverse(self) -> Array:
        """(n_channels, rank): from whitened samples back to the electrodes."""
        return np.linalg.pinv(self.matrix)

    def sensor_noise(self) -> Array:
        """The covariance (rank, rank) of equal, independent noise at each electrode."""
        return self.matrix @ self.matrix.T

    def of_gain(self, gain: Array) -> Array:
        """A lead field (n_channels, n_voxels, 3) as (n_voxels, 3, rank)."""
        whitened = np.empty((gain.shape[1], 3, self.rank))
        for start in range(0, gain.shape[1], 2048):
            block = gain[:, start : start + 2048].reshape(len(gain), -1)
            whitened[start : start + 2048] = (block.T @ self.matrix.T).reshape(-1, 3, self.rank)
        return whitened


def whiten(spatial: Array, usable: Array, noise: str, rest: Array | None = None, rest_dof: float = 0.0) -> Whitening:
    """Whiten the `usable` electrodes against a noise model, or against rest.

    `spatial` is the head's `brain_covariance`. `rest` is a covariance (n_channels, n_channels)
    worth `rest_dof` independent samples. The fewer they are, the more it leans on the noise model.
    """
    rank = int(usable.sum()) - 1
    basis = np.zeros((rank, len(usable)))
    basis[:, usable] = linalg.helmert(rank + 1)
    brain = basis @ spatial @ basis.T
    brain *= rank / np.trace(brain)
    background = BRAIN_SHARE[noise] * brain + (1 - BRAIN_SHARE[noise]) * np.eye(rank)
    if rest is not None:
        measured = basis @ rest @ basis.T
        measured *= rank / np.trace(np.linalg.solve(background, measured))
        doubt = np.clip(rank / rest_dof, 0.02, 0.5)
        background = (1 - doubt) * measured + doubt * background

    variances, axes = linalg.eigh(brain, background)
    matrix = axes.T @ basis
    # An eigenvector's sign depends on the order of the channels. Let the head decide it.
    return Whitening(matrix * np.copysign(1, matrix @ spatial.diagonal())[:, None], variances, rest is not None)


class InUse:
    """The electrodes in use. One that is left out counts as infinitely noisy, which takes one direction away."""

    def __init__(self, whitening: Whitening, good: Array) -> None:
        self.good, self.whitener = good, whitening.matrix
        self.lost = whitening.matrix[:, ~good & whitening.matrix.any(axis=0)]  # (rank, n_lost), made orthonormal
        if self.lost.size:
            self.lost = np.linalg.qr(self.lost)[0]
            self.whitener = (self.whitener - self.lost @ (self.lost.T @ self.whitener)) * good
        self.rank = whitening.rank - self.lost.shape[1]

    def project(self, covariances: Array) -> Array:
        """(…, rank, rank) without what the lost directions hold."""
        across = np.eye(len(self.lost)) - self.lost @ self.lost.T
        return across @ covariances @ across if self.lost.size else covariances

    def invert(self, covariance: Array) -> Array:
        """(covariance + infinite noise on each electrode that is left out)⁻¹."""
        root, failed = lapack.dpotrf(covariance.T, lower=True)
        if failed:  # next to no loading, and rounding has made an eigenvalue negative
            inverse = np.linalg.pinv(covariance, hermitian=True)
        else:
            root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            inverse = root.T @ root
        if self.lost.size:  # Miller's identity in the limit: one rank-one change per electrode
            images = inverse @ self.lost
            inverse -= images @ np.linalg.solve(self.lost.T @ images, images.T)
        return inverse

    def solve(self, covariance: Array, columns: Array) -> Array:
        """That inverse times a few columns, for a third of the work."""
        n_lost = self.lost.shape[1]
        _, images, failed = lapack.dposv(
            covariance.T, np.hstack([self.lost, columns]) if n_lost else columns, lower=True
        )
        if failed:
            return self.invert(covariance) @ columns
        if n_lost:
            seen = self.lost.T @ images
            return images[:, n_lost:] - images[:, :n_lost] @ np.linalg.solve(seen[:, :n_lost], seen[:, n_lost:])
        return images
