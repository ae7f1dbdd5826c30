"""Fitting a decoder: beamformers, their band powers, and a linear support vector machine.

Every source of the area of interest is kept, under a strong penalty: that generalizes better from a few
dozen trials than any choice among them. Recursive selection adds a few more from the whole brain.
"""

from typing import NamedTuple

import numpy as np

from alcmv_stream.bci.decoder.model import FLOOR
from alcmv_stream.bci.decoder.selection import select
from alcmv_stream.errors import optional
from alcmv_stream.numerics.blocks import standardizers
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.results import Array

LOADING = 0.1
_IN_AREA, _ELSEWHERE, _SELECTED = 40, 60, 6
_EMPHASIS = 1.5  # of a selected feature
_PENALTY = 1.5  # the SVM's C times the number of windows


class Sources(NamedTuple):
    voxels: Array  # those of the area of interest first
    gain: Array  # (n, 3, k), average-referenced
    n_in_area: int


class Fit(NamedTuple):
    filters: Array  # (n_bands, n_filters, k)
    weights: Array  # (n_classes, n_bands·n_filters)
    offsets: Array
    chosen: list[tuple[int, int]]  # the band and the voxel of each selected feature

    def sums(self, covariances: Array) -> Array:
        return log_powers(covariances, self.filters) @ self.weights.T + self.offsets


def sensorimotor(head: LeadField) -> Array:
    """The voxels of a strip over the top of the brain. It is given in shares, to fit any head's frame."""
    _, forward, upward = ((head.positions_mm - head.positions_mm.min(axis=0)) / np.ptp(head.positions_mm, axis=0)).T
    strip = np.flatnonzero((forward > 0.3) & (forward < 0.64) & (upward > 0.63))
    return strip if len(strip) else np.arange(head.n_voxels)


def spread(positions: Array, among: Array, n: int) -> Array:
    """Up to `n` of these voxels, as far apart as they go."""
    chosen = [int(positions[among, 2].argmax())]
    distances = np.full(len(among), np.inf)
    while len(chosen) < min(n, len(among)):
        distances = np.minimum(distances, np.linalg.norm(positions[among] - positions[among[chosen[-1]]], axis=1))
        chosen.append(int(distances.argmax()))
    return among[chosen]


def sources_for(head: LeadField, area: Array) -> Sources:
    positions = head.positions_mm
    inside = spread(positions, area, _IN_AREA)
    upper = np.flatnonzero(positions[:, 2] >= np.percentile(positions[:, 2], 8))  # not the temporal lobes' floor
    voxels = np.r_[inside, spread(positions, upper, _ELSEWHERE)]
    gain = head.gain[:, voxels].astype(float)
    return Sources(voxels, (gain - gain.mean(axis=0)).transpose(1, 2, 0), len(inside))


def typical(covariances: Array) -> Array:
    """The mean of (n_windows, n_bands, k, k) in which every window counts alike, however strong."""
    traces = np.einsum("nbkk->nb", covariances).astype(float) + FLOOR
    return np.einsum("nb,nbjk->bjk", (np.median(traces, axis=0) / traces / len(traces)).astype("f4"), covariances)


def log_powers(covariances: Array, filters: Array) -> Array:
    """(n_windows, n_bands·n_filters)."""
    scale = np.abs(filters).max()
    bands = enumerate((filters / scale).astype(np.float32))
    powers = np.hstack([np.einsum("nfk,fk->nf", own @ covariances[:, band], own) for band, own in bands])
    return np.log(np.maximum(powers.astype(float), 0) * scale**2 + FLOOR)


def beamformers(covariances: Array, gain: Array) -> Array:
    """Unit-gain filters (n_bands, n_voxels, 3, k), one along each axis."""
    mean, k = typical(covariances).astype(float), gain.shape[2]
    inverse = np.linalg.inv(mean * k / np.einsum("bkk->b", mean)[:, None, None] + LOADING * np.eye(k))
    passed = gain @ inverse[:, None]
    return np.linalg.solve(passed @ gain.transpose(0, 2, 1), passed)


def _turned(filters: Array, covariances: Array, labels: Array) -> Array:
    """Each voxel's three filters along the axes in which one class differs most from the rest."""
    means = np.array([typical(covariances[labels == label]) for label in np.unique(labels)], float)
    blocks = filters @ means[:, :, None] @ filters.swapaxes(-1, -2)
    total = blocks.sum(axis=0)
    whitener = standardizers(total.reshape(-1, 3, 3)).reshape(total.shape)
    values, axes = np.linalg.eigh(whitener @ blocks @ whitener.swapaxes(-1, -2))
    best = np.ptp(values, axis=-1).argmax(axis=0)
    return np.take_along_axis(axes, best[None, ..., None, None], 0)[0].swapaxes(-1, -2) @ whitener @ filters


def svm(features: Array, labels: Array, emphasis: Array, penalty: float = _PENALTY) -> tuple[Array, Array]:
    """Weights (n_classes, n_features) and offsets for the features as they are. Those without emphasis get 0."""
    used = emphasis > 0
    mean, scale = features.mean(axis=0), emphasis / np.maximum(features.std(axis=0), 1e-9)
    machine = optional("sklearn.svm", "train").LinearSVC(C=penalty / len(labels), dual=False, class_weight="balanced")
    machine.fit(((features - mean) * scale)[:, used], labels)
    signs = np.array([-0.5, 0.5]) if len(machine.coef_) == 1 else np.ones(1)
    weights = np.zeros((len(machine.classes_), len(used)))
    weights[:, used] = signs[:, None] * machine.coef_ * scale[used]
    return weights, signs * machine.intercept_ - weights @ mean


def fit(covariances: Array, labels: Array, sources: Sources) -> Fit:
    """From each window's covariances (n_windows, n_bands, k, k) and its class's index."""
    filters, n = beamformers(covariances, sources.gain), sources.n_in_area
    filters[:, :n] = _turned(filters[:, :n], covariances, labels)
    filters = filters.reshape(len(filters), -1, filters.shape[-1])
    features = log_powers(covariances, filters)
    emphasis = np.tile(np.arange(filters.shape[1]) < 3 * n, len(filters)).astype(float)
    chosen = select(features, labels, _SELECTED)
    emphasis[chosen] = np.hypot(emphasis[chosen], _EMPHASIS)
    weights, offsets = svm(features, labels, emphasis)
    kept = emphasis.reshape(len(filters), -1).any(axis=0)
    places = [(i // filters.shape[1], int(sources.voxels[i % filters.shape[1] // 3])) for i in chosen]
    return Fit(filters[:, kept], weights[:, np.tile(kept, len(filters))], offsets, places)
