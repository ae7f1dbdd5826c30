"""Cross-validation with whole runs or whole trials held out: windows of one trial overlap."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from alcmv_stream.results import Array

_FOLDS = 5  # of trials
_MOST_RUNS = 12  # beyond this, runs are held out in groups


class Examples(NamedTuple):
    """One entry per window."""

    covariances: Array  # (n_windows, n_bands, k, k), average-referenced
    labels: Array  # indices of classes
    trials: Array
    runs: Array


def folds_of(examples: Examples) -> tuple[Array, str]:
    """Each window's fold, and what a fold is. Runs serve when any one can be spared."""
    labels, classes = examples.labels, set(examples.labels)
    runs = np.unique(examples.runs, return_inverse=True)[1] % _MOST_RUNS
    if runs.max() and all(set(labels[runs != run]) == classes for run in set(runs)):
        return runs, "runs"
    folds = np.zeros(len(labels), int)
    for label in classes:  # consecutive trials, so that a drift does not flatter the result
        order = np.unique(examples.trials[labels == label], return_inverse=True)[1]
        folds[labels == label] = order * _FOLDS // (order.max() + 1)
    return folds, "trials"


def held_out(examples: Examples, folds: Array, fitter: Callable[[Array, Array], Callable[[Array], Array]]) -> Array:
    """Each window's sums (n_windows, n_classes), from a model that has not seen its fold."""
    sums = np.zeros((len(folds), examples.labels.max() + 1))
    for fold in np.unique(folds):
        out = folds == fold
        sums[out] = fitter(examples.covariances[~out], examples.labels[~out])(examples.covariances[out])
    return sums


def sharpness(sums: Array, labels: Array, n_trials: int) -> float:
    """The factor under which the softmax of held-out sums gives honest probabilities."""
    doubt = 1 / (n_trials + 2)  # a few faultless trials do not prove certainty
    targets = (1 - doubt) * np.eye(sums.shape[1])[labels] + doubt / sums.shape[1]

    def surprise(factor: float) -> float:
        return float(-(targets * special.log_softmax(factor * sums, axis=1)).sum())

    return float(optimize.minimize_scalar(surprise, bounds=(0.01, 50), method="bounded").x)


def chance(labels: Array, n_trials: int) -> tuple[float, float]:
    """The accuracy of always naming the commonest class, and the one that luck passes in 1 of 20 tries."""
    level = float(np.bincount(labels).max() / len(labels))
    return level, float(stats.binom.ppf(0.95, n_trials, level) / n_trials)
