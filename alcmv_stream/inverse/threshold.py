"""The score that background alone stays under, found by running the method on simulated background."""

from collections.abc import Iterable, Iterator

import numpy as np

from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics.places import Places
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

_DRAWS = 32  # per background
_VOXELS = 2000  # maps are smooth, so a sample of the voxels has nearly the same maximum
_GUMBEL_99 = 3.14  # standard deviations from the mean to the 99th percentile of a maximum


def chance_level(
    whitening: Whitening,
    positions: Array,
    settings: Settings,
    dof: float,
    rest: Array | None = None,
    length: int = 0,
) -> float:
    """The score that the best voxel exceeds in about 1 % of windows of `dof` independent samples.

    Without a baseline that holds for brain-like background and for sensor noise. With `rest`, the baseline's
    whitened samples, it holds for its own windows of `length` samples, and for rest that it has not seen.
    """
    step = -(-len(positions) // _VOXELS)
    rank, rng = whitening.rank, np.random.default_rng(0)
    single = Window(np.eye(rank), Stride(2, 1, 2), ())
    method = METHODS[settings.method](whitening.thinned(step), Places(positions[::step]), settings, single)

    def level(windows: Iterable[Array]) -> float:
        best = []
        for samples in windows:
            window = Window(np.eye(rank), Stride(len(samples), 1, len(samples)), method.loadings(settings))
            window.fill(np.ascontiguousarray(samples))
            method.locate(window.batch, 1)
            best.append(method.scores[0, : method.counts[0]].max(initial=1.0))
        return float(np.exp(np.mean(np.log(best)) + _GUMBEL_99 * np.std(np.log(best))))

    def draws(covariance: Array) -> Iterator[Array]:
        root = np.linalg.cholesky(covariance)
        # Beyond many times the rank, more samples barely lower the level; fewer err on the safe side.
        n = int(np.clip(dof, 4, 4000)) + 1
        return (rng.standard_normal((n, rank)) @ root.T for _ in range(_DRAWS))

    if rest is None:
        sensors = whitening.sensor_noise()
        return max(level(draws(sensors)), level(draws(np.diag(whitening.brain) + 0.02 * sensors)))
    error = rng.standard_normal((rank, max(round(dof * len(rest) / length), 2 * rank)))
    unseen = level(draws(np.linalg.inv(error @ error.T)))
    starts = np.linspace(0, max(len(rest) - length, 0), _DRAWS).astype(int)
    return max(unseen, level(rest[start : start + length] for start in starts))


def for_fewer_samples(level: float, share: float) -> float:
    """The chance level of a window that holds only `share` of its samples, from that of a full one."""
    return float(level ** max(share, 0.02) ** -0.75)
