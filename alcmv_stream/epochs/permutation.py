"""A difference between conditions at every voxel, and how large it gets when the labels are shuffled."""

import numpy as np

from alcmv_stream.epochs.peaks import N_PERMUTATIONS, MaxStatisticNull
from alcmv_stream.results import Array

_POOLED = 0.75  # the share of a voxel's variance that is taken from the whole brain
_AT_ONCE = 100  # draws


class PermutationDesign:
    """Which trials are compared with which. Without `against`, each value is already a difference.

    Trials are compared, and shuffled, within their own run, so that a change between recordings counts for nothing.
    """

    def __init__(self, against: Array | None, runs: Array) -> None:
        self.paired = against is None
        if against is None:
            self._blocks = []
            self._weights = np.ones(len(runs))
            return
        self._blocks = [np.flatnonzero(runs == run) for run in np.unique(runs)]
        mixed = sum(len(block) for block in self._blocks if len(set(against[block].tolist())) > 1)
        if 2 * mixed < len(runs):  # the conditions were recorded apart
            self._blocks = [np.arange(len(runs))]
        self._weights = self.centred(np.where(against, 0.0, 1.0))

    def centred(self, values: Array) -> Array:
        values = np.array(values, float)
        for block in self._blocks:
            values[block] -= values[block].mean(axis=0)
        return values

    def difference(self, values: Array) -> Array:
        """The events' mean of `values` (n_trials, ...), less the other condition's."""
        return np.tensordot(self._weights / (self._weights @ self._weights), values, 1)

    def moments(self, values: Array) -> tuple[Array, Array]:
        """The difference in each column of `values` (n_trials, n), and its squared standard error."""
        differences, variances = self._moments(self._weights[None], self.centred(values))
        return differences[0], variances[0]

    def null(self, values: Array, prior: Array) -> MaxStatisticNull:
        rng = np.random.default_rng(0)
        values = self.centred(values).astype(np.float32)
        maxima = []
        shuffled = np.tile(self._weights, (N_PERMUTATIONS, 1)).astype(np.float32)
        if self.paired:
            shuffled *= rng.choice(np.array([-1, 1], np.float32), shuffled.shape)
        for block in self._blocks:
            shuffled[:, block] = rng.permuted(shuffled[:, block], axis=1)
        for i in range(0, N_PERMUTATIONS, _AT_ONCE):
            differences, variances = self._moments(shuffled[i : i + _AT_ONCE], values)
            maxima.append((np.abs(moderated_t(differences, variances, median_variance(variances))) * prior).max(axis=1))
        return MaxStatisticNull(np.concatenate(maxima))

    def _moments(self, weights: Array, centred: Array) -> tuple[Array, Array]:
        size = float(self._weights @ self._weights)
        free = len(centred) - len(self._blocks) - 1
        differences = weights @ centred / size
        left = np.square(centred).sum(axis=0) - size * np.square(differences)
        return differences, np.maximum(left, 1e-12) / (max(free, 1) * size)


def median_variance(variances: Array) -> Array:
    """The median over the voxels, which are the last axis."""
    return np.median(variances[..., :: variances.shape[-1] // 500 + 1], axis=-1, keepdims=True)


def moderated_t(differences: Array, variances: Array, usual: Array) -> Array:
    """Student's t, with each variance drawn towards the `usual` one.

    A strong rhythm also varies most from trial to trial, so a plain t is highest beside a source, not on it.
    """
    return differences / np.sqrt((1 - _POOLED) * variances + _POOLED * usual)
