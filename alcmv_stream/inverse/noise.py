"""The background that sources are measured against: the baseline, the whitening, and the fixed noise model.

Every inverse method works in one whitened space, which has no reference and in which the background is white. That
space stays the same while channels fail and return, so the lead field is never rebuilt: `ChannelProjector` removes the
directions of bad channels instead. `inverse.adaptive_noise` adds EMG and EOG to the model.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from alcmv_stream._kernels.linalg import invert_small
from alcmv_stream.results import Array

# Tuned constants. All are chosen, not fitted.
# For each `noise` setting, the share of the background's power that is whole-brain activity. The rest is sensor noise.
BRAIN_SHARE = {"white": 0.0, "blend": 0.6, "adaptive": 0.7, "lead-field": 0.99}
# The backgrounds that a fixed model matches each window with, as the power of sensor noise over that of the brain.
SENSOR_NOISE_RATIOS = np.geomspace(0.003, 100, 16)
BASELINE_SHRINKAGE = (0.02, 0.5)  # the least and the largest weight of the model in a baseline's covariance
MIN_MEDIAN_VARIANCE = 0.003  # of the mean variance, so that data of low rank still get a loading

_VOXELS_PER_BLOCK = 2048  # bounds the temporary memory of whitening a lead field


@dataclass(frozen=True, eq=False)
class Baseline:
    """Band-passed, artifact-free samples of a person at rest."""

    channels: tuple[str, ...]
    sfreq: float
    band: tuple[float, float]
    samples: Array  # (n_samples, n_channels), volts, any reference
    good: Array  # (n_channels,), False for channels that were bad at some time
    fixed_noise: bool = False  # it was stored in version 1, for the fixed noise models


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map from the channels to the whitened space."""

    matrix: Array  # (rank, n_channels); its rows sum to zero, and it ignores channels that the baseline lacks
    brain_variances: Array  # (rank,): whole-brain activity has this diagonal covariance here, up to scale
    from_baseline: bool

    @property
    def rank(self) -> int:
        return len(self.matrix)

    @functools.cached_property
    def inverse(self) -> Array:
        """(n_channels, rank): from whitened samples back to the channels."""
        return np.linalg.pinv(self.matrix)

    def sensor_noise(self) -> Array:
        """The covariance (rank, rank) of equal, independent noise on each channel."""
        return self.matrix @ self.matrix.T

    def whiten_gain(self, gain: Array) -> Array:
        """Whiten a lead field (n_channels, n_voxels, 3), and give it as (n_voxels, 3, rank)."""
        n_channels, n_voxels, _ = gain.shape
        whitened = np.empty((n_voxels, 3, self.rank))
        for start in range(0, n_voxels, _VOXELS_PER_BLOCK):
            voxels = slice(start, start + _VOXELS_PER_BLOCK)
            block = gain[:, voxels].reshape(n_channels, -1)
            whitened[voxels] = (block.T @ self.matrix.T).reshape(-1, 3, self.rank)
        return whitened


def compute_whitening(
    brain_cov: Array, usable: Array, noise: str, rest: Array | None = None, rest_dof: float = 0.0
) -> Whitening:
    """Whiten against a model of the background, or against a baseline that is shrunk towards that model.

    The axes are the generalized eigenvectors of whole-brain activity and the background, so both are diagonal.

    Parameters
    ----------
    brain_cov : (n_channels, n_channels)
        The head's `brain_covariance`.
    usable : (n_channels,) of bool
        The channels to use. The reference takes one dimension, so the rank is their number less one.
    noise : str
        A key of `BRAIN_SHARE`.
    rest : (n_channels, n_channels), optional
        The baseline's covariance.
    rest_dof : float
        The independent samples in `rest`. The fewer they are, the more it is shrunk.
    """
    rank = int(usable.sum()) - 1
    contrasts = np.zeros((rank, len(usable)))  # orthonormal rows that each sum to zero
    contrasts[:, usable] = linalg.helmert(rank + 1)
    brain = contrasts @ brain_cov @ contrasts.T
    brain *= rank / np.trace(brain)
    background = BRAIN_SHARE[noise] * brain + (1 - BRAIN_SHARE[noise]) * np.eye(rank)
    if rest is not None:
        measured = contrasts @ rest @ contrasts.T
        measured *= rank / np.trace(np.linalg.solve(background, measured))
        shrinkage = np.clip(rank / rest_dof, *BASELINE_SHRINKAGE)
        background = (1 - shrinkage) * measured + shrinkage * background

    brain_variances, axes = linalg.eigh(brain, background)
    matrix = axes.T @ contrasts
    # LAPACK's signs depend on the order of the channels. These depend only on the head.
    signs = np.copysign(1, matrix @ brain_cov.diagonal())
    return Whitening(matrix * signs[:, None], brain_variances, from_baseline=rest is not None)


class ChannelProjector:
    """Leaves bad channels out of the whitened space.

    A bad channel counts as infinitely noisy, which removes one direction. The result equals that of a lead field
    without the channel. The same goes for the scalp patterns (n_removed, n_channels) that a projector or ICA has
    `removed` from the data.
    """

    def __init__(self, whitening: Whitening, good: Array, removed: Array | None = None) -> None:
        self.removed = removed
        self.good = good  # (n_channels,) of bool
        self.whitener = whitening.matrix  # (rank, n_channels), with zeros for the bad channels
        newly_bad = ~good & whitening.matrix.any(axis=0)
        self.bad_directions = whitening.matrix[:, newly_bad]  # (rank, n_bad), orthonormal columns
        if removed is not None and len(removed):  # they may overlap the bad channels or the reference
            self.bad_directions = linalg.orth(np.hstack([self.bad_directions, whitening.matrix @ removed.T]), 1e-6)
        if self.bad_directions.size:
            self.bad_directions = np.linalg.qr(self.bad_directions)[0]
            along_bad = self.bad_directions @ (self.bad_directions.T @ self.whitener)
            self.whitener = (self.whitener - along_bad) * good
        self.rank = whitening.rank - self.bad_directions.shape[1]

    def project(self, covariances: Array) -> Array:
        """Covariances (…, rank, rank) with the bad directions projected out."""
        bad = self.bad_directions
        if not bad.size:
            return covariances
        projector = np.eye(len(bad)) - bad @ bad.T
        return projector @ covariances @ projector

    def invert(self, covariance: Array) -> Array:
        """(covariance + infinite noise on each bad channel)⁻¹."""
        inverse = invert_small(covariance, self.bad_directions)
        if inverse is not None:
            return inverse
        cholesky, failed = lapack.dpotrf(covariance.T, lower=True)
        if failed:  # there is next to no loading, and rounding has made an eigenvalue negative
            inverse = np.linalg.pinv(covariance, hermitian=True)
        else:
            inverse_cholesky = lapack.dtrtri(cholesky, lower=True, overwrite_c=True)[0]
            inverse = inverse_cholesky.T @ inverse_cholesky
        bad = self.bad_directions
        if bad.size:  # Miller's identity, in the limit of infinite noise
            inverse_bad = inverse @ bad
            inverse -= inverse_bad @ np.linalg.solve(bad.T @ inverse_bad, inverse_bad.T)
        return inverse

    def solve(self, covariance: Array, columns: Array) -> Array:
        """`invert(covariance) @ columns`, for a third of the work where the columns are few."""
        bad = self.bad_directions
        n_bad = bad.shape[1]
        right_sides = np.hstack([bad, columns]) if n_bad else columns
        _, solved, failed = lapack.dposv(covariance.T, right_sides, lower=True)
        if failed:
            return self.invert(covariance) @ columns
        if not n_bad:
            return solved
        along_bad = bad.T @ solved
        return solved[:, n_bad:] - solved[:, :n_bad] @ np.linalg.solve(along_bad[:, :n_bad], along_bad[:, n_bad:])


def median_variance(covariance: Array) -> float:
    """The median variance of a whitened covariance whose mean variance is about 1.

    It measures the background's level better than the mean, which blinks and EMG multiply.
    """
    variances = np.sort(covariance.diagonal())
    return max(float(variances[len(variances) // 2]), MIN_MEDIAN_VARIANCE)


def floored_diagonal(inverse: Array) -> Array:
    """The diagonal of an inverse covariance. A removed pattern along an axis could round it below zero."""
    diagonal = inverse.diagonal()
    return np.maximum(diagonal, 1e-9 * diagonal.max())


class NoiseModel:
    """The noise covariance N: what a window would hold if no source were active.

    This model is fixed, and the whitening has made it the identity. Its methods for learning do nothing;
    `AdaptiveNoiseModel` overrides them.

    Each window is matched with one of the `backgrounds`, so that with noise alone no place keeps winning. With
    `mixes`, they range from whole-brain activity to sensor noise. Otherwise N is the only one.

    Attributes
    ----------
    covariance, inverse : (rank, rank)
        N, and its inverse without the bad channels.
    backgrounds : (n_backgrounds, rank, rank)
    log_precisions : (n_backgrounds, rank)
        The logarithms of the diagonals of the backgrounds' inverses.
    revision : int
        Rises whenever these change, so that a method knows when to refresh what it derived from them.
    """

    learns = False
    channels_changed = False  # `impute_channels` is due
    has_guard_bands = np.zeros(2, bool)  # above the analysed band, and below it

    def __init__(self, whitening: Whitening, mixes: bool) -> None:
        rank, n_channels = whitening.matrix.shape
        self.whitening = whitening
        self.revision = 0
        self.covariance = np.eye(rank)
        if mixes:
            variances = whitening.brain_variances + SENSOR_NOISE_RATIOS[:, None] * np.diag(whitening.sensor_noise())
        else:
            variances = np.ones((1, rank))
        self.backgrounds = variances[:, :, None] * np.eye(rank)
        self.set_projector(ChannelProjector(whitening, np.ones(n_channels, bool)))

    def untrained_copy(self, whitening: Whitening) -> "NoiseModel":
        """A model of this kind that has learnt nothing yet, in the given whitening."""
        return NoiseModel(whitening, mixes=len(self.backgrounds) > 1)

    def set_projector(self, projector: ChannelProjector) -> None:
        """Go on with another set of good channels."""
        self.projector = projector
        self.inverse = projector.invert(self.covariance)
        background_variances = self.backgrounds.diagonal(axis1=1, axis2=2)
        self.log_precisions = np.log(floored_diagonal(self.inverse) / background_variances)
        self.revision += 1

    def impute_channels(self) -> None:
        """Fit what was learnt to the channels that are good now. `learn` calls this first, where it is due."""

    def loading(self, level: float, share: float, independent: float) -> float:
        """The diagonal loading of the scan, for a `loading` setting of `share`.

        `level` is the window's `median_variance`, and `independent` the number of its independent samples.
        """
        return share

    def course_loading(self, covariance: Array, share: float) -> Array:
        """The loading (rank, rank) of the time courses' filters, for a `course_loading` setting of `share`."""
        return share * self.covariance

    def learn(self, guards: Array, variance: float, held: int) -> None:
        """Take the guard bands' newest usable samples (2, n_samples, n_channels).

        The window holds `held` samples, and `variance` is its `median_variance` in V².
        """

    def fit_next(self, inverse: Array, level: float) -> None:
        """Fit the next N to the window's loaded inverse covariance. `level` is its `median_variance`, in that unit."""

    def apply_next(self) -> None:
        """Put that N in force. The two steps are apart so that they can fall into different updates."""

    def forget(self) -> None:
        """Drop what was learnt."""

    def warnings(self) -> list[str]:
        """Where the model has fallen back, and what the user can do about it."""
        return []
