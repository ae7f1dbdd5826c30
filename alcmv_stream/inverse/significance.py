"""The score that background alone stays under, found by running the method on simulated background."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import SourceGrid
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

_DRAWS = 32  # per background
_VOXELS = 2000  # maps are smooth, so a sample of the voxels has nearly the same maximum
_GUMBEL_99 = 3.14  # standard deviations from the mean to the 99th percentile of a maximum
_UNEVEN = 1.4  # a real brain's background is not as even as the simulated one
_SHORT = 1 / 8  # of the window: the second length that is simulated


class NullThreshold(NamedTuple):
    """The threshold is margin·level^(share^-growth), for a window that holds a share of its samples."""

    level: float
    growth: float = 0.75
    margin: float = 1.0


def estimate_null_threshold(
    voxels: SourceGrid,
    like: SlidingCovariance,
    settings: Settings,
    dof: float,
    rest: Array | None = None,
    length: int = 0,
) -> NullThreshold:
    """The score that the best voxel exceeds in about 1 % of windows of `dof` independent samples.

    Without a baseline that holds for brain-like background and for sensor noise. With `rest`, the baseline's
    whitened samples, it holds for its own windows of `length` samples, and for rest that it has not seen.
    """
    noise = like.noise.untrained_copy(like.noise.whitening)
    whitening = like.noise.whitening
    rng = np.random.default_rng(0)
    rank = whitening.rank
    window = SlidingCovariance(noise, replace(like.timing, window_length=2, capacity=2), like.loadings)
    method = METHODS[settings.method](voxels.subsample(-(-len(voxels.gain) // _VOXELS)), window, settings)
    method = method.witness or method
    method.second_opinion = None

    def level(covariance: Array, windows: Iterable[Array], dof: float = dof) -> float:
        # The guard bands hold the same background.
        guards = np.random.default_rng(1).standard_normal((2, 20 * rank * noise.learns, rank))
        guards = guards @ (whitening.inverse @ np.linalg.cholesky(covariance)).T
        noise.forget()
        best = []
        for samples in windows:
            window.timing = replace(window.timing, independent_fraction=dof / len(samples))
            window.fit_samples(samples, guards)
            guards = guards[:, :0]
            method.locate(1, map_every=0)
            best.append(method.found.scores[0, method.found.voxels[0] >= 0].max(initial=1.0))
        return float(np.exp(np.mean(np.log(best)) + _GUMBEL_99 * np.std(np.log(best))))

    def draws(covariance: Array, dof: float = dof) -> Iterator[Array]:
        root = np.linalg.cholesky(covariance)
        # Beyond many times the rank, more samples barely lower the level; fewer err on the safe side.
        n = int(np.clip(dof, 4, 4000)) + 1
        return (rng.standard_normal((n, rank)) @ root.T for _ in range(_DRAWS))

    if rest is None:
        sensors = whitening.sensor_noise()
        usual = np.diag(whitening.brain_variances) + 0.02 * sensors
        full = max(level(each, draws(each)) for each in (sensors, usual))
    else:
        error = rng.standard_normal((rank, max(round(dof * len(rest) / length), 2 * rank)))
        usual = np.linalg.inv(error @ error.T)
        own = (rest[start : start + length] for start in np.linspace(0, max(len(rest) - length, 0), _DRAWS).astype(int))
        full = max(level(usual, draws(usual)), level(np.eye(rank) * rest.var(), own))
    if not noise.learns:
        return NullThreshold(full)
    full = max(full, 1.1)
    few = max(_SHORT * dof, 4.0)
    short = max(level(usual, draws(usual, few), few), full)
    growth = np.log(np.log(short) / np.log(full)) / np.log(max(dof / few, 2.0))
    return NullThreshold(
        full, float(np.clip(growth, 0.15, 0.75)), _UNEVEN * method.threshold_scale if rest is None else 1.0
    )
