"""The threshold of `significant`: the score that background alone stays under.

It is found by Monte Carlo, when an engine starts: the method is run on simulated background, or on the baseline, and a
Gumbel distribution is fitted to the logarithms of its best scores.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import WhitenedLeadField
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Tuned constants. All are chosen, not fitted.
N_WINDOWS = 32  # for each background
N_VOXELS = 2000  # maps are smooth, so a sample of the voxels has nearly the same maximum
REAL_BACKGROUND_MARGIN = 1.4  # a real brain's background is not as even as the simulated one
SIMULATED_SENSOR_NOISE = 0.02  # beside whole-brain activity, in the brain-like background
GUARD_SAMPLES_PER_DIMENSION = 20
SHORT_WINDOW_SHARE = 1 / 8  # of the window: the second length that is simulated
MIN_DOF = 4.0  # independent samples in a simulated window
MAX_DOF = 4000.0  # more barely lower the threshold, and fewer err on the safe side
MIN_LEVEL = 1.1  # so that its logarithm stays clear of zero
MIN_GROWTH = 0.15
MAX_GROWTH = 0.75

_GUMBEL_99 = 3.14  # standard deviations from the mean to the 99th percentile


class NullThreshold(NamedTuple):
    """The threshold is margin·level^(share^-growth), for a window that holds a share of its full length."""

    level: float
    growth: float = MAX_GROWTH
    margin: float = 1.0


class _NullSimulation:
    """A method with a window and a noise model of its own, to run on background."""

    def __init__(self, voxels: WhitenedLeadField, like: SlidingCovariance, settings: Settings) -> None:
        self.noise = like.noise.untrained_copy(like.noise.whitening)
        self.rng = np.random.default_rng(0)
        timing = replace(like.timing, window_length=2, capacity=2)  # it never slides, so it needs no ring
        self._window = SlidingCovariance(self.noise, timing, like.loadings)
        sample = voxels.subsample(math.ceil(len(voxels.gain) / N_VOXELS))
        self.method = METHODS[settings.method](sample, self._window, settings).for_null_distribution()

    def level_of_gaussian(self, covariance: Array, dof: float) -> float:
        """The 99th percentile of the best score in windows of `dof` independent samples with this covariance."""
        return self.level_of_windows(self._gaussian_windows(covariance, dof), covariance, dof)

    def level_of_windows(self, windows: Iterable[Array], guard_cov: Array, dof: float) -> float:
        """The same in these whitened windows (n_samples, rank), while the guard bands hold `guard_cov`."""
        whitening = self.noise.whitening
        n_guard_samples = GUARD_SAMPLES_PER_DIMENSION * whitening.rank if self.noise.learns else 0
        guards = np.random.default_rng(1).standard_normal((2, n_guard_samples, whitening.rank))
        guards = guards @ (whitening.inverse @ np.linalg.cholesky(guard_cov)).T
        self.noise.forget()
        window = self._window
        found = self.method.found
        best_scores = []
        for samples in windows:
            window.timing = replace(window.timing, independent_fraction=dof / len(samples))
            window.fit_samples(samples, guards)
            guards = guards[:, :0]  # they are learnt once
            self.method.locate(1, map_every=0)
            best_scores.append(found.scores[0, found.voxels[0] >= 0].max(initial=1.0))
        log_scores = np.log(best_scores)
        return float(np.exp(log_scores.mean() + _GUMBEL_99 * log_scores.std()))

    def _gaussian_windows(self, covariance: Array, dof: float) -> Iterator[Array]:
        cholesky = np.linalg.cholesky(covariance)
        n_samples = int(np.clip(dof, MIN_DOF, MAX_DOF)) + 1  # the mean takes one
        for _ in range(N_WINDOWS):
            yield self.rng.standard_normal((n_samples, len(covariance))) @ cholesky.T


def estimate_null_threshold(
    voxels: WhitenedLeadField,
    like: SlidingCovariance,
    settings: Settings,
    dof: float,
    rest: Array | None = None,
    length: int = 0,
) -> NullThreshold:
    """The score that the best voxel exceeds in about 1 % of windows of background.

    Without a baseline, that holds for a brain-like background and for sensor noise. With one, it holds for the
    baseline's own windows, and for rest that it has not seen.

    Parameters
    ----------
    like : SlidingCovariance
        The window whose timing, loadings and kind of noise model are imitated. It is not changed.
    dof : float
        The independent samples in a full window.
    rest : (n_samples, rank), optional
        The baseline's whitened samples.
    length : int
        The samples of `rest` in one window.
    """
    simulation = _NullSimulation(voxels, like, settings)
    whitening = like.noise.whitening
    if rest is None:
        sensor_noise = whitening.sensor_noise()
        background = np.diag(whitening.brain_variances) + SIMULATED_SENSOR_NOISE * sensor_noise
        level = max(simulation.level_of_gaussian(sensor_noise, dof), simulation.level_of_gaussian(background, dof))
    else:
        # The whitening was estimated from the baseline, so new rest has an inverse Wishart covariance under it.
        rest_dof = max(round(dof * len(rest) / length), 2 * whitening.rank)
        draws = simulation.rng.standard_normal((whitening.rank, rest_dof))
        background = np.linalg.inv(draws @ draws.T)
        unseen_level = simulation.level_of_gaussian(background, dof)
        starts = np.linspace(0, max(len(rest) - length, 0), N_WINDOWS).astype(int)
        own_windows = (rest[start : start + length] for start in starts)
        level = max(unseen_level, simulation.level_of_windows(own_windows, np.eye(whitening.rank) * rest.var(), dof))
    if not simulation.noise.learns:
        return NullThreshold(level)

    # The adaptive window is short after a change of source, so measure how the threshold grows as it shrinks.
    level = max(level, MIN_LEVEL)
    short_dof = max(SHORT_WINDOW_SHARE * dof, MIN_DOF)
    short_level = max(simulation.level_of_gaussian(background, short_dof), level)
    growth = np.log(np.log(short_level) / np.log(level)) / np.log(max(dof / short_dof, 2.0))
    margin = REAL_BACKGROUND_MARGIN * simulation.method.threshold_scale if rest is None else 1.0
    return NullThreshold(level, float(np.clip(growth, MIN_GROWTH, MAX_GROWTH)), margin)
