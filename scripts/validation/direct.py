"""The beamformer of one window, computed from nothing in float64, with SciPy's filters and LAPACK's eigenvectors."""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream.clean import filters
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


def direct(engine: Any, samples: Array) -> Direct:
    """For the filtered samples of the window, after a call that gave one update.

    Of the engine it takes the noise model, the loadings of its last priming, the priors, and the background's scale.
    Electrodes that are left out are removed from the data and the lead field, where the engine only projects.
    """
    window, method, noise = engine._window, engine._method, engine._window.noise
    good = noise.electrodes.good
    # The engine's matrices, carried to the differences between the good electrodes
    basis = np.eye(len(good))[good][1:] - np.eye(len(good))[good][0]
    carry = basis @ noise.whitening.inverse
    covariance = np.cov(basis @ samples.T) * (len(samples) - 1) / window.unit
    scan, course = (np.linalg.inv(covariance + carry @ loading @ carry.T) for loading in window.loaded)
    gain = np.einsum("rk,kvc->vcr", basis, engine.head.gain.astype(float))
    against = np.linalg.inv(carry @ noise.covariance @ carry.T)
    root = np.linalg.inv(np.linalg.cholesky(gain @ against @ gain.transpose(0, 2, 1)))
    values, vectors = np.linalg.eigh(root @ gain @ scan @ (root @ gain).transpose(0, 2, 1))
    orientations = np.einsum("vc,vcd->vd", vectors[:, :, 0], root)
    orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
    patterns = np.einsum("vc,vcr->vr", orientations, gain)
    weights = patterns @ course / np.einsum("vr,vr->v", patterns @ course, patterns)[:, None]
    scale, background, _ = method.search.fits[0].item()
    scores = scale * method.beamformer.priors / values[:, 0] + method.beamformer.offsets[background]
    return Direct(scores, orientations, values[:, 1] > 1.01 * values[:, 0], 1e9 * weights @ basis)
