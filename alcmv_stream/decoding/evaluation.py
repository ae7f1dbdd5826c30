"""Cross-validation with whole runs or whole trials held out: windows of one trial overlap."""

import bisect
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from alcmv_stream.decoding.features import WINDOW_SECONDS
from alcmv_stream.decoding.models import is_confident
from alcmv_stream.results import Array

# JOINED bci.decoder.trials
# Which windows belong to which cued trial.


REACTION_SECONDS = 0.5  # seconds after a cue that are not used
DEFAULT_TRIAL_SECONDS = 4.0  # seconds, of a cue that states no duration
MIN_TRIAL_SECONDS = REACTION_SECONDS + WINDOW_SECONDS
MIN_TRIALS = 3  # per class
_SLACK = 0.03  # seconds, for the jitter of time stamps
_LATE = 3.0  # seconds for which a window waits for a cue


class LabelledWindow(NamedTuple):
    values: Any
    label: str
    trial: int


class TrialLabeller:
    """Takes cues and windows, each as they come, and keeps the windows that lie within a trial."""

    def __init__(self, classes: tuple[str, ...]) -> None:
        self._classes = classes
        self._cues: list[tuple[float, float, str, int]] = []  # onset, end, label and number, in order of time
        self._waiting: deque[tuple[float, Any]] = deque()
        self._kept: list[LabelledWindow] = []

    def cue(self, label: str, t: float, seconds: float) -> None:
        """Any cue ends the trial before it. One whose label is a class also begins a trial."""
        bisect.insort(self._cues, (t, t + seconds, label, len(self._cues)), key=lambda cue: cue[0])

    def add(self, t: float, values: Any) -> None:
        """Take the window that ends at `t`."""
        self._waiting.append((t, values))
        while self._waiting[0][0] < t - _LATE:
            if window := self._labelled(*self._waiting.popleft()):
                self._kept.append(window)

    def windows(self) -> list[LabelledWindow]:
        return self._kept + [window for entry in self._waiting if (window := self._labelled(*entry))]

    def counts(self) -> dict[str, int]:
        """For each class, the trials that have a window."""
        labels = list({window.trial: window.label for window in self.windows()}.values())
        return {name: labels.count(name) for name in self._classes}

    def _labelled(self, t: float, values: Any) -> LabelledWindow | None:
        if i := bisect.bisect(self._cues, t - _SLACK, key=lambda cue: cue[0]):
            onset, end, label, number = self._cues[i - 1]
            if label in self._classes and onset + MIN_TRIAL_SECONDS - _SLACK < t <= end + _SLACK:
                return LabelledWindow(values, label, number)
        return None


# JOINED bci.decoder.evaluation
# Cross-validation with whole runs or whole trials held out: windows of one trial overlap.


SOURCES_HEADING = "Most telling sources, in the order chosen:"
_FOLDS = 5  # of trials
_MOST_RUNS = 12  # beyond this, runs are held out in groups
_USEFUL = 0.4  # of the way from chance to perfection, which for two classes is 70 %


class TrainingSet(NamedTuple):
    """One entry per window."""

    values: Array  # covariances (n_windows, n_bands, k, k), or for hands (n_windows, n_bands, n_sources)
    labels: Array  # indices of classes
    trials: Array
    runs: Array


class DecoderScore(NamedTuple):
    """How a decoder did on windows that it had not seen. Accuracies are shares of 1."""

    accuracy: float
    chance: float  # of always naming the commonest class
    luck: float  # what chance reaches one time in 20
    trials: int
    above_chance: bool
    verdict: str  # in plain words


def assign_folds(examples: TrainingSet) -> tuple[Array, str]:
    """Each window's fold, and what a fold is. Runs serve when any one can be spared."""
    labels = examples.labels
    classes = set(examples.labels)
    runs = np.unique(examples.runs, return_inverse=True)[1] % _MOST_RUNS
    if runs.max() and all(set(labels[runs != run]) == classes for run in set(runs)):
        return runs, "runs"
    folds = np.zeros(len(labels), int)
    for label in classes:  # consecutive trials, so that a drift does not flatter the result
        order = np.unique(examples.trials[labels == label], return_inverse=True)[1]
        folds[labels == label] = order * _FOLDS // (order.max() + 1)
    return folds, "trials"


def cross_val_logits(
    examples: TrainingSet, folds: Array, fitter: Callable[[Array, Array], Callable[[Array], Array]]
) -> Array:
    """Each window's sums (n_windows, n_classes), from a model that has not seen its fold."""
    sums = np.zeros((len(folds), examples.labels.max() + 1))
    for fold in np.unique(folds):
        out = folds == fold
        sums[out] = fitter(examples.values[~out], examples.labels[~out])(examples.values[out])
    return sums


def fit_logit_scale(sums: Array, labels: Array, n_trials: int) -> float:
    """The factor under which the softmax of held-out sums gives honest probabilities."""
    doubt = 1 / (n_trials + 2)  # a few faultless trials do not prove certainty
    targets = (1 - doubt) * np.eye(sums.shape[1])[labels] + doubt / sums.shape[1]

    def surprise(factor: float) -> float:
        return float(-(targets * special.log_softmax(factor * sums, axis=1)).sum())

    return float(optimize.minimize_scalar(surprise, bounds=(0.01, 50), method="bounded").x)


def chance_levels(labels: Array, n_trials: int) -> tuple[float, float]:
    """The accuracy of always naming the commonest class, and the one that luck passes in 1 of 20 tries."""
    level = float(np.bincount(labels).max() / len(labels))
    return level, float(stats.binom.ppf(0.95, n_trials, level) / n_trials)


def score_decoder(examples: TrainingSet, sums: Array, classes: tuple[str, ...]) -> tuple[DecoderScore, list[str]]:
    """The score of held-out `sums`, whose softmax gives the probabilities, and the lines that report it."""
    labels = examples.labels
    n_trials = len(set(examples.trials))
    (folds, unit) = assign_folds(examples)
    right = sums.argmax(axis=1) == labels
    sure = is_confident(special.softmax(sums, axis=1))
    accuracy = float(right.mean())
    (level, luck) = chance_levels(labels, n_trials)
    if accuracy <= luck:
        verdict = "This person is at chance so far: the decoder does no better than luck."
    elif accuracy < level + _USEFUL * (1 - level):
        verdict = "This is better than chance, but too weak to act on single decisions: add them up over seconds."
    else:
        verdict = "This is well above chance, and good enough to steer with."
    lines = [
        f"Accuracy: {100 * accuracy:.1f} % of one-second windows, with whole {unit} held out "
        f"({len(set(folds))} folds, {n_trials} trials).",
        f"Chance: {100 * level:.1f} %; with this many trials, luck reaches {100 * luck:.1f} % one time in 20.",
        *(
            f"  {name}: {100 * right[labels == i].mean():.1f} % of {len(set(examples.trials[labels == i]))} trials"
            for i, name in enumerate(classes)
        ),
        verdict,
        f"Sure enough to act on: {100 * sure.mean():.0f} % of windows"
        + (f", of which {100 * right[sure].mean():.0f} % are right." if sure.mean() >= 0.05 else "."),
    ]
    return DecoderScore(accuracy, level, luck, n_trials, accuracy > luck, verdict), lines


def source_line(region: str, place_mm: Array, band: tuple[float, float]) -> str:
    x, y, z = place_mm
    return f"  {region:28} ({x:4.0f},{y:5.0f},{z:4.0f}) mm  {band[0]:g} to {band[1]:g} Hz"
