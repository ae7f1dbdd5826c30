"""Labelling windows by cued trial, and cross-validation.

The windows of one trial overlap, so whole runs or whole trials are held out, never single windows.
"""

import bisect
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from alcmv_stream.decoding.features import WINDOW_SECONDS
from alcmv_stream.decoding.models import is_confident
from alcmv_stream.results import Array

# All of these were chosen, not fitted.
REACTION_SECONDS = 0.5  # after a cue, that are not used
DEFAULT_TRIAL_SECONDS = 4.0  # for a cue that states no duration
MIN_TRIAL_SECONDS = REACTION_SECONDS + WINDOW_SECONDS
MIN_TRIALS = 3  # per class
_TIMESTAMP_JITTER = 0.03  # seconds
_MAX_CUE_DELAY = 3.0  # seconds for which a window waits for a late cue
_N_TRIAL_FOLDS = 5
_MAX_RUN_FOLDS = 12  # beyond this, runs are held out in groups
_USEFUL_MARGIN = 0.4  # of the way from chance to perfection, which for two classes is an accuracy of 70 %
_LOGIT_SCALE_BOUNDS = (0.01, 50)
_MIN_SURE_SHARE = 0.05  # of windows, for the accuracy among the sure ones to be reported

SOURCES_HEADING = "Most telling sources, in the order chosen:"


class LabelledWindow(NamedTuple):
    values: Any  # its features, of whatever kind
    label: str
    trial: int


class _TrialCue(NamedTuple):
    onset: float
    end: float
    label: str
    trial: int


class TrialLabeller:
    """Takes cues and windows, each as they come, and keeps the windows that lie within a trial."""

    def __init__(self, classes: tuple[str, ...]) -> None:
        self._classes = classes
        self._cues: list[_TrialCue] = []  # in order of onset
        self._waiting: deque[tuple[float, Any]] = deque()  # windows whose cue may still come
        self._labelled: list[LabelledWindow] = []

    def cue(self, label: str, t: float, seconds: float) -> None:
        """Any cue ends the trial before it. One whose label is a class also begins a trial."""
        bisect.insort(self._cues, _TrialCue(t, t + seconds, label, len(self._cues)), key=lambda cue: cue.onset)

    def add(self, t: float, values: Any) -> None:
        """Take the window that ends at `t`."""
        self._waiting.append((t, values))
        while self._waiting[0][0] < t - _MAX_CUE_DELAY:
            window = self._label(*self._waiting.popleft())
            if window:
                self._labelled.append(window)

    def windows(self) -> list[LabelledWindow]:
        recent = (self._label(t, values) for t, values in self._waiting)
        return [*self._labelled, *filter(None, recent)]

    def counts(self) -> dict[str, int]:
        """For each class, the number of trials that have a window."""
        labels = list({window.trial: window.label for window in self.windows()}.values())
        return {name: labels.count(name) for name in self._classes}

    def _label(self, t: float, values: Any) -> LabelledWindow | None:
        n_earlier = bisect.bisect(self._cues, t - _TIMESTAMP_JITTER, key=lambda cue: cue.onset)
        if not n_earlier:
            return None
        cue = self._cues[n_earlier - 1]
        is_within = cue.onset + MIN_TRIAL_SECONDS - _TIMESTAMP_JITTER < t <= cue.end + _TIMESTAMP_JITTER
        return LabelledWindow(values, cue.label, cue.trial) if cue.label in self._classes and is_within else None


class TrainingSet(NamedTuple):
    """Arrays with one entry per window."""

    values: Array  # covariances (n_windows, n_bands, n_channels, n_channels), or (n_windows, n_bands, n_sources)
    labels: Array  # indices of classes
    trials: Array
    runs: Array


class DecoderScore(NamedTuple):
    """How a decoder did on held-out windows. Accuracies are shares of 1. The game sends these fields by name."""

    accuracy: float
    chance: float  # the accuracy of always naming the commonest class
    luck: float  # the 95th percentile of the accuracy under chance
    trials: int
    above_chance: bool
    verdict: str  # in plain words


def assign_folds(examples: TrainingSet) -> tuple[Array, str]:
    """Each window's fold, and what the folds hold out: "runs" if any one can be spared, and else "trials"."""
    labels = examples.labels
    classes = set(labels)
    run_folds = np.unique(examples.runs, return_inverse=True)[1] % _MAX_RUN_FOLDS
    if run_folds.max() and all(set(labels[run_folds != fold]) == classes for fold in set(run_folds)):
        return run_folds, "runs"
    folds = np.zeros(len(labels), int)
    for label in classes:  # blocks of consecutive trials, so that a drift does not flatter the result
        rank = np.unique(examples.trials[labels == label], return_inverse=True)[1]
        folds[labels == label] = rank * _N_TRIAL_FOLDS // (rank.max() + 1)
    return folds, "trials"


def cross_val_logits(
    examples: TrainingSet, folds: Array, fitter: Callable[[Array, Array], Callable[[Array], Array]]
) -> Array:
    """Each window's logits (n_windows, n_classes), from a model that has not seen its fold.

    `fitter` takes values and labels, and returns a function from values to logits.
    """
    logits = np.zeros((len(folds), examples.labels.max() + 1))
    for fold in np.unique(folds):
        test = folds == fold
        predict = fitter(examples.values[~test], examples.labels[~test])
        logits[test] = predict(examples.values[test])
    return logits


def fit_logit_scale(logits: Array, labels: Array, n_trials: int) -> float:
    """Temperature scaling: the factor under which the softmax of held-out logits gives calibrated probabilities."""
    n_classes = logits.shape[1]
    smoothing = 1 / (n_trials + 2)  # a few faultless trials do not prove certainty
    targets = (1 - smoothing) * np.eye(n_classes)[labels] + smoothing / n_classes

    def cross_entropy(scale: float) -> float:
        return float(-(targets * special.log_softmax(scale * logits, axis=1)).sum())

    return float(optimize.minimize_scalar(cross_entropy, bounds=_LOGIT_SCALE_BOUNDS, method="bounded").x)


def chance_levels(labels: Array, n_trials: int) -> tuple[float, float]:
    """The accuracy of always naming the commonest class, and its binomial 95th percentile over this many trials."""
    chance = float(np.bincount(labels).max() / len(labels))
    return chance, float(stats.binom.ppf(0.95, n_trials, chance) / n_trials)


def score_decoder(examples: TrainingSet, logits: Array, classes: Sequence[str]) -> tuple[DecoderScore, list[str]]:
    """The score of held-out, calibrated logits, and the lines that report it."""
    labels = examples.labels
    n_trials = len(set(examples.trials))
    folds, unit = assign_folds(examples)
    correct = logits.argmax(axis=1) == labels
    accuracy = float(correct.mean())
    chance, threshold = chance_levels(labels, n_trials)
    if accuracy <= threshold:
        verdict = "This person is at chance so far: the decoder does no better than luck."
    elif accuracy < chance + _USEFUL_MARGIN * (1 - chance):
        verdict = "This is better than chance, but too weak to act on single decisions: add them up over seconds."
    else:
        verdict = "This is well above chance, and good enough to steer with."

    lines = [
        f"Accuracy: {100 * accuracy:.1f} % of one-second windows, with whole {unit} held out "
        f"({len(set(folds))} folds, {n_trials} trials).",
        f"Chance: {100 * chance:.1f} %; with this many trials, luck reaches {100 * threshold:.1f} % one time in 20.",
    ]
    for index, name in enumerate(classes):
        members = labels == index
        lines.append(f"  {name}: {100 * correct[members].mean():.1f} % of {len(set(examples.trials[members]))} trials")
    sure = is_confident(special.softmax(logits, axis=1))
    among_sure = f", of which {100 * correct[sure].mean():.0f} % are right" if sure.mean() >= _MIN_SURE_SHARE else ""
    lines += [verdict, f"Sure enough to act on: {100 * sure.mean():.0f} % of windows{among_sure}."]
    return DecoderScore(accuracy, chance, threshold, n_trials, accuracy > threshold, verdict), lines


def source_line(region: str, position_mm: Array, band: tuple[float, float]) -> str:
    """One line of the report, under `SOURCES_HEADING`."""
    x, y, z = position_mm
    return f"  {region:28} ({x:4.0f},{y:5.0f},{z:4.0f}) mm  {band[0]:g} to {band[1]:g} Hz"
