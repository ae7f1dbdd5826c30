"""The beamformer of one window, computed from nothing in float64, with SciPy's filters and LAPACK's eigenvectors."""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream.clean import filters
from alcmv_stream.inverse.alcmv import Alcmv, depth_prior
from alcmv_stream.results import Array


class Direct(NamedTuple):
    scores: Array
    orientations: Array  # (n, 3)
    distinct: Array  # whether the smallest eigenvalue stands apart from the next
    weights: Array  # (n, n_channels), volts to nA·m


class Filter:
    """The notches and the band-pass, as if the first sample had always been there."""

    def __init__(self, engine: Any) -> None:
        self._sos = np.vstack([filters.notches(engine.sfreq), filters.band_pass(engine.settings.band, engine.sfreq)])
        self._state = np.zeros((len(self._sos), 2, len(engine.head.channels)))
        self._first: Array | None = None

    def __call__(self, samples: Array) -> Array:
        self._first = samples[0] if self._first is None else self._first
        passed, self._state = signal.sosfilt(self._sos, samples - self._first, axis=0, zi=self._state)
        return np.asarray(passed)


def direct(engine: Any, window: Array, voxels: Any = slice(None), row: int = 0) -> Direct:
    """For the filtered samples of the window of the last batch's update `row`.

    Of the engine it takes the noise model, the level that the loading is held at, and the background's scale.
    """
    localizer = engine._localizer
    whitener, scanner = localizer.whitening.matrix, localizer.method._scanner
    gain = np.einsum("rk,kvc->vcr", whitener, engine.head.gain[:, voxels].astype(float))
    covariance = np.cov(whitener @ window.T) / localizer.window.batch.levels[row]
    scan, course = (np.linalg.inv(covariance + x * np.eye(len(whitener))) for x in Alcmv.loadings(engine.settings))
    root = np.linalg.inv(np.linalg.cholesky(gain @ gain.transpose(0, 2, 1)))
    values, vectors = np.linalg.eigh(root @ gain @ scan @ (root @ gain).transpose(0, 2, 1))
    orientations = np.einsum("vc,vcd->vd", vectors[:, :, 0], root)
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    patterns = np.einsum("vc,vcr->vr", orientations, gain)
    weights = patterns @ course / np.einsum("vr,vr->v", patterns @ course, patterns)[:, None]
    prior = depth_prior(localizer.whitening.gain, engine.settings)[voxels]
    offsets = scanner.offsets[scanner.rows[row], : engine.head.n_voxels][voxels]
    scores = scanner.scales[row] * prior / values[:, 0] + offsets
    return Direct(scores, orientations, values[:, 1] > 1.01 * values[:, 0], 1e9 * weights @ whitener)
