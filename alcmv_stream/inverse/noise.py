"""The noise model N: what a window would hold if no source were active. Scores are measured against it."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from alcmv_stream.results import Array

# JOINED inverse.baseline
# Rest data that activity is measured against.


@dataclass(frozen=True, eq=False)
class Baseline:
    """Band-passed, artifact-free samples of a person at rest."""

    channels: tuple[str, ...]
    sfreq: float
    band: tuple[float, float]
    samples: Array  # (n_samples, n_channels), volts, any reference
    good: Array  # (n_channels,), False for electrodes that were bad at some time
    fixed_noise: bool = False  # it was stored in version 1, for the fixed noise models


# JOINED inverse.whitening
# The space that every method works in: no reference, and a white background.
#
# It stays the same while electrodes come and go, so the lead field is never rebuilt for them.


# The share of the background's power that comes from the whole brain; the rest is noise at each electrode.
BRAIN_SHARE = {"white": 0.0, "blend": 0.6, "adaptive": 0.7, "lead-field": 0.99}


@dataclass(frozen=True, eq=False)
class Whitening:
    matrix: Array  # (rank, n_channels); its rows sum to zero, and it ignores electrodes that the baseline lacks
    brain_variances: Array  # (rank,): whole-brain activity has this diagonal covariance here, up to scale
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

    def whiten_gain(self, gain: Array) -> Array:
        """A lead field (n_channels, n_voxels, 3) as (n_voxels, 3, rank)."""
        whitened = np.empty((gain.shape[1], 3, self.rank))
        for start in range(0, gain.shape[1], 2048):
            block = gain[:, start : start + 2048].reshape(len(gain), -1)
            whitened[start : start + 2048] = (block.T @ self.matrix.T).reshape(-1, 3, self.rank)
        return whitened


def compute_whitening(
    spatial: Array, usable: Array, noise: str, rest: Array | None = None, rest_dof: float = 0.0
) -> Whitening:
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


class ChannelProjector:
    """The electrodes in use. One that is left out counts as infinitely noisy, which takes one direction away."""

    def __init__(self, whitening: Whitening, good: Array) -> None:
        self.good = good
        self.whitener = whitening.matrix
        self.bad_directions = whitening.matrix[
            :, ~good & whitening.matrix.any(axis=0)
        ]  # (rank, n_lost), made orthonormal
        if self.bad_directions.size:
            self.bad_directions = np.linalg.qr(self.bad_directions)[0]
            self.whitener = (self.whitener - self.bad_directions @ (self.bad_directions.T @ self.whitener)) * good
        self.rank = whitening.rank - self.bad_directions.shape[1]

    def project(self, covariances: Array) -> Array:
        """(…, rank, rank) without what the lost directions hold."""
        across = np.eye(len(self.bad_directions)) - self.bad_directions @ self.bad_directions.T
        return across @ covariances @ across if self.bad_directions.size else covariances

    def invert(self, covariance: Array) -> Array:
        """(covariance + infinite noise on each electrode that is left out)⁻¹."""
        root, failed = lapack.dpotrf(covariance.T, lower=True)
        if failed:  # next to no loading, and rounding has made an eigenvalue negative
            inverse = np.linalg.pinv(covariance, hermitian=True)
        else:
            root = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            inverse = root.T @ root
        if self.bad_directions.size:  # Miller's identity in the limit: one rank-one change per electrode
            images = inverse @ self.bad_directions
            inverse -= images @ np.linalg.solve(self.bad_directions.T @ images, images.T)
        return inverse

    def solve(self, covariance: Array, columns: Array) -> Array:
        """That inverse times a few columns, for a third of the work."""
        n_lost = self.bad_directions.shape[1]
        _, images, failed = lapack.dposv(
            covariance.T, np.hstack([self.bad_directions, columns]) if n_lost else columns, lower=True
        )
        if failed:
            return self.invert(covariance) @ columns
        if n_lost:
            seen = self.bad_directions.T @ images
            return images[:, n_lost:] - images[:, :n_lost] @ np.linalg.solve(seen[:, :n_lost], seen[:, n_lost:])
        return images


# JOINED inverse.noise
# The noise model N: what a window would hold if no source were active. Scores are measured against it.


NOISE_RATIOS = np.geomspace(0.003, 100, 16)  # the backgrounds tried: sensor noise over whole-brain activity


def median_variance(covariance: Array) -> float:
    """The median variance of a whitened covariance. Blinks and muscle would multiply the mean, which is about 1."""
    return max(float(np.sort(covariance.diagonal())[len(covariance) // 2]), 0.003)


class NoiseModel:
    """A fixed model, which the whitening has made the identity. `adaptive.AdaptiveNoise` learns one.

    Each window is matched with one of the `backgrounds`, so that with noise alone no place keeps winning. With
    `mixes`, they range from whole-brain activity to sensor noise. Otherwise N is the only one.
    """

    learns = False
    channels_changed = False  # the electrodes have changed, and `mend` is due
    has_guard_bands = np.zeros(2, bool)  # whether there is a guard band above the band, and one below it

    def __init__(self, whitening: Whitening, mixes: bool) -> None:
        rank = whitening.rank
        self.whitening = whitening
        self.revision = 0  # counts the changes of N
        self.covariance = np.eye(rank)
        variances = whitening.brain_variances + NOISE_RATIOS[:, None] * np.diag(whitening.sensor_noise())
        self.backgrounds = (variances if mixes else np.ones((1, rank)))[:, :, None] * np.eye(rank)
        self.set_projector(ChannelProjector(whitening, np.ones(whitening.matrix.shape[1], bool)))

    def untrained_copy(self, whitening: Whitening) -> "NoiseModel":
        """A model of this kind that has learnt nothing yet, in another whitening."""
        return NoiseModel(whitening, mixes=len(self.backgrounds) > 1)

    def set_projector(self, electrodes: ChannelProjector) -> None:
        self.projector = electrodes
        self.inverse = electrodes.invert(self.covariance)
        # The logarithms of the diagonals of the backgrounds' inverses
        self.log_precisions = np.log(self.inverse.diagonal() / self.backgrounds.diagonal(axis1=1, axis2=2) + 1e-300)
        self.revision += 1

    def impute_channels(self) -> None:
        """Fit what was learnt to the electrodes now in use. `learn` does that first, if need be."""

    def loading(self, level: float, share: float, independent: float) -> float:
        """What a setting of `share` means for a window with that `quiet_level` and that many independent samples."""
        return share

    def course_loading(self, covariance: Array, share: float) -> Array:
        """The same for the time courses, as a matrix."""
        return share * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        """Take the guard bands' newest usable samples (2, n, n_channels).

        The window holds `held` samples, and `variance` is its `quiet_level` in V².
        """

    def fit_next(self, inverse: Array, level: float) -> None:
        """Fit the next N to the window's loaded inverse covariance. `level` is the `quiet_level` in the same unit."""

    def apply_next(self) -> None:
        """Put that N in force."""

    def forget(self) -> None:
        """Drop what was learnt."""

    def warnings(self) -> list[str]:
        return []
