"""The t statistic of a difference between conditions at every voxel, and its permutation test."""

import numpy as np

from alcmv_stream.epochs.peaks import N_PERMUTATIONS, MaxStatisticNull
from alcmv_stream.results import Array

_POOLED_SHARE = 0.75  # of a voxel's variance, taken from the whole brain. Tuned on the five people of eegmmidb/.
_BATCH = 100  # permutations that are computed at once
_MEDIAN_VOXELS = 500  # at most, that the median variance is taken over


class PermutationDesign:
    """Which trials are compared with which. Without `against`, each value is already a difference.

    Trials are compared, and shuffled, within their own run, so that a change between recordings counts for nothing.
    `against` and `runs` are (n_trials,).
    """

    def __init__(self, against: Array | None, runs: Array) -> None:
        self.paired = against is None
        self._blocks: list[Array] = []  # the trials that are exchangeable
        self._regressor = np.ones(len(runs))
        if against is None:
            return
        self._blocks = [np.flatnonzero(runs == run) for run in np.unique(runs)]
        n_in_mixed_runs = sum(len(block) for block in self._blocks if len(set(against[block].tolist())) > 1)
        if 2 * n_in_mixed_runs < len(runs):  # the conditions were recorded in separate runs
            self._blocks = [np.arange(len(runs))]
        self._regressor = self._centre(np.where(against, 0.0, 1.0))

    def difference(self, values: Array) -> Array:
        """The events' mean of `values` (n_trials, ...), less the other condition's."""
        return np.tensordot(self._regressor / (self._regressor @ self._regressor), values, 1)

    def estimate(self, values: Array) -> tuple[Array, Array]:
        """The difference in each column of `values` (n_trials, n), and its squared standard error."""
        differences, variances = self._regress(self._regressor[None], self._centre(values))
        return differences[0], variances[0]

    def null(self, values: Array, prior: Array) -> MaxStatisticNull:
        """The null distribution of `prior` (n_voxels,) times the moderated t of `values` (n_trials, n_voxels)."""
        rng = np.random.default_rng(0)
        regressors = np.tile(self._regressor, (N_PERMUTATIONS, 1)).astype(np.float32)
        if self.paired:
            regressors *= rng.choice(np.array([-1, 1], np.float32), regressors.shape)
        for block in self._blocks:
            regressors[:, block] = rng.permuted(regressors[:, block], axis=1)

        centred = self._centre(values).astype(np.float32)
        maxima = []
        for i in range(0, N_PERMUTATIONS, _BATCH):
            differences, variances = self._regress(regressors[i : i + _BATCH], centred)
            statistics = moderated_t(differences, variances, median_variance(variances))
            maxima.append((np.abs(statistics) * prior).max(axis=1))
        return MaxStatisticNull(np.concatenate(maxima))

    def _centre(self, values: Array) -> Array:
        values = np.array(values, float)
        for block in self._blocks:
            values[block] -= values[block].mean(axis=0)
        return values

    def _regress(self, regressors: Array, centred: Array) -> tuple[Array, Array]:
        """Slopes (n_regressors, n) of `centred` (n_trials, n) on each regressor, and their squared standard errors."""
        sum_of_squares = float(self._regressor @ self._regressor)
        dof = max(len(centred) - len(self._blocks) - 1, 1)
        differences = regressors @ centred / sum_of_squares
        residual = np.square(centred).sum(axis=0) - sum_of_squares * np.square(differences)
        return differences, np.maximum(residual, 1e-12) / (dof * sum_of_squares)


def median_variance(variances: Array) -> Array:
    """The median over the voxels, which are the last axis."""
    step = variances.shape[-1] // _MEDIAN_VOXELS + 1
    return np.median(variances[..., ::step], axis=-1, keepdims=True)


def moderated_t(differences: Array, variances: Array, pooled: Array) -> Array:
    """Student's t, with each variance shrunk towards the `pooled` one.

    A strong rhythm also varies most from trial to trial, so a plain t is highest beside a source, not on it.
    """
    return differences / np.sqrt((1 - _POOLED_SHARE) * variances + _POOLED_SHARE * pooled)
