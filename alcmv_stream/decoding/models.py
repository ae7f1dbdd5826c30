"""The two kinds of decoder, each as a model and the stage that applies it.

A `FilterModel` tells any classes apart, with fixed spatial filters for one cap. A `HandsModel` tells the left hand
from the right, with weights for sources that carry over to any cap. The names of their fields are the keys of the
stored files.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from alcmv_stream.decoding.features import Bands, BandWindows, MotorPowers, interpolation_matrix
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Decision, Update

POWER_FLOOR = 1e-30  # added to every power, for its logarithm

# How far from even chances towards certainty a decision is `sure`: for two classes, a probability of 0.7.
# Chosen, not fitted.
_CONFIDENCE_MARGIN = 0.4

_HAND_NAME = re.compile(r"(?:hand|fist)?(l|r)(?:(?<=l)eft|(?<=r)ight)?(?:hand|fist|h)?")


@dataclass(frozen=True, eq=False)
class FilterModel:
    """A linear classifier on the log powers of fixed spatial filters."""

    classes: tuple[str, ...]
    channels: tuple[str, ...]
    electrodes_mm: Array  # (n_channels, 3)
    good: Array  # (n_channels,), False for electrodes that were interpolated during training
    bands: Bands
    filters: Array  # (n_bands, n_filters, n_channels), for average-referenced volts
    weights: Array  # (n_classes, n_bands·n_filters), of the filters' log powers
    offsets: Array  # (n_classes,), of the logits


class FilterDecoder:
    """The stage for a `FilterModel`.

    `picks` are the model's electrodes among the head's, and `brain_cov` is their expected covariance.
    """

    def __init__(self, model: FilterModel, picks: list[int], brain_cov: Array, n_channels: int, sfreq: float) -> None:
        self._model = model
        self._picks = picks
        self._brain_cov = brain_cov
        self._windows = BandWindows(model.bands, n_channels, sfreq)
        self._good = np.zeros(len(picks), bool)
        self._filters = model.filters  # with the interpolation of bad electrodes folded in

    def __call__(self, update: Update, frame: Frame) -> None:
        if not self._windows.add(frame):
            return
        model = self._model
        good = model.good & frame.good[self._picks]
        if 2 * good.sum() < model.good.sum():
            return
        if (good != self._good).any():
            self._good = good
            self._filters = model.filters @ interpolation_matrix(self._brain_cov, good)
        samples = self._windows.samples[:, :, self._picks]
        # einsum, because a product of this size would wake BLAS's threads.
        sources = np.einsum("bfk,bnk->bfn", self._filters, samples)
        log_powers = np.log(np.square(sources).mean(axis=2) + POWER_FLOOR).ravel()
        logits = model.weights @ log_powers + model.offsets
        artifact = not self._windows.usable.all()
        update.decision = make_decision(update.t, model.classes, logits, artifact, frame.trusted and not artifact)


@dataclass(frozen=True, eq=False)
class HandsModel:
    """A linear classifier on `MotorPowers.deviations`. The built-in one names no electrodes; a person's own does."""

    classes: tuple[str, ...]  # two
    channels: tuple[str, ...]
    electrodes_mm: Array  # (n_channels, 3)
    bands: Bands
    places_mm: Array  # (n_sources, 3), the sources' positions on the template
    directions: Array  # (n_sources, 3), their orientations
    weights: Array  # (n_bands, n_sources); the weighted sum is the second class's log odds
    muscle: Array  # (n_modes, n_bands, n_sources): how EMG moves the deviations, for the fits to avoid
    credit: str  # for the recordings that it was fitted on


class HandsDecoder:
    """The stage for a `HandsModel`."""

    def __init__(self, model: HandsModel, powers: MotorPowers) -> None:
        self.model = model
        self.powers = powers

    def __call__(self, update: Update, frame: Frame) -> None:
        powers = self.powers
        if powers.add(frame):
            logits = np.array([0.0, (self.model.weights * powers.deviations).sum()])
            update.decision = make_decision(update.t, self.model.classes, logits, powers.artifact, powers.reliable)


def is_confident(probabilities: Array) -> Array:
    """Whether probabilities (..., n_classes) are far enough from even to act on."""
    n_classes = probabilities.shape[-1]
    return probabilities.max(axis=-1) >= _CONFIDENCE_MARGIN + (1 - _CONFIDENCE_MARGIN) / n_classes


def make_decision(t: float, classes: tuple[str, ...], logits: Array, artifact: bool, reliable: bool) -> Decision:
    probabilities = special.softmax(logits)
    label = classes[int(probabilities.argmax())]
    sure = bool(reliable and is_confident(probabilities))
    return Decision(t, label, dict(zip(classes, probabilities.tolist(), strict=True)), artifact, sure)


def hand_order(classes: Sequence[str]) -> int:
    """1 for classes named as the left hand and then the right, -1 for the reverse, and 0 for any others."""
    matches = [_HAND_NAME.fullmatch(re.sub(r"[\s_-]", "", name.lower())) for name in classes]
    sides = "".join(match[1] if match else "?" for match in matches)
    return {"lr": 1, "rl": -1}.get(sides, 0)
