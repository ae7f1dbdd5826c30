"""The decoder of the left and the right hand, and the stage that applies it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from alcmv_stream.decoding.features import Bands, BandWindows, MotorPowers, interpolation_matrix
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Decision, Update

# JOINED bci.decoder.model
# A decoder of any classes, with fixed filters for one cap, and the stage that applies it.


POWER_FLOOR = 1e-30  # under every power, for its logarithm
_SURE = 0.4  # of the way from even chances to certainty, which for two classes is a probability of 0.7


@dataclass(frozen=True, eq=False)
class FilterModel:
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    electrodes_mm: Array  # (k, 3)
    good: Array  # (k,), False for electrodes that were filled in during training
    bands: Bands
    filters: Array  # (n_bands, n_filters, k), for average-referenced volts
    weights: Array  # (n_classes, n_bands·n_filters), of the filters' log powers
    offsets: Array  # (n_classes,); the softmax of the sums gives the probabilities


class FilterDecoder:
    """A stage. `columns` are the model's electrodes among the head's, and `spatial` is their expected covariance."""

    def __init__(self, model: FilterModel, columns: list[int], spatial: Array, n_channels: int, sfreq: float) -> None:
        self._model = model
        self._columns = columns
        self._spatial = spatial
        self._windows = BandWindows(model.bands, n_channels, sfreq)
        self._good = np.zeros(len(columns), bool)
        self._filters = model.filters

    def __call__(self, update: Update, frame: Frame) -> None:
        if not self._windows.add(frame):
            return
        model = self._model
        good = self._model.good & frame.good[self._columns]
        if 2 * good.sum() < model.good.sum():
            return
        if (good != self._good).any():
            self._good, self._filters = good, model.filters @ interpolation_matrix(self._spatial, good)
        samples = self._windows.samples[:, :, self._columns]
        # einsum, because a product of this size would wake BLAS's threads.
        sources = np.einsum("bfk,bnk->bfn", self._filters, samples)
        features = np.log(np.square(sources).mean(axis=2) + POWER_FLOOR).ravel()
        sums = model.weights @ features + model.offsets
        artifact = not self._windows.usable.all()
        update.decision = make_decision(update.t, model.classes, sums, artifact, frame.trusted and not artifact)


def is_confident(chances: Array) -> Array:
    """Whether probabilities (..., n_classes) are far enough from even to act on."""
    return chances.max(axis=-1) >= _SURE + (1 - _SURE) / chances.shape[-1]


def make_decision(t: float, classes: tuple[str, ...], sums: Array, artifact: bool, reliable: bool) -> Decision:
    chances = special.softmax(sums)
    probabilities = dict(zip(classes, chances.tolist(), strict=True))
    return Decision(
        t, classes[int(chances.argmax())], probabilities, artifact, bool(reliable and is_confident(chances))
    )


# JOINED bci.decoder.hands
# The decoder of the left and the right hand, and the stage that applies it.


_SIDE = re.compile(r"(?:hand|fist)?(l|r)(?:(?<=l)eft|(?<=r)ight)?(?:hand|fist|h)?")


@dataclass(frozen=True, eq=False)
class HandsModel:
    """Weights for sources, not electrodes. The built-in model names no electrodes; a person's own names its cap."""

    classes: tuple[str, ...]  # two
    channels: tuple[str, ...]
    electrodes_mm: Array  # (k, 3)
    bands: Bands
    places_mm: Array  # (n_sources, 3), on the template
    directions: Array  # (n_sources, 3)
    weights: Array  # (n_bands, n_sources), of `MotorPowers.deviations`; the sum is the second class's log odds
    muscle: Array  # (n, n_bands, n_sources): the ways in which muscle moves the deviations, for the fits to avoid
    credit: str  # for the recordings that it was fitted on


class HandsDecoder:
    """A stage."""

    def __init__(self, model: HandsModel, powers: MotorPowers) -> None:
        self.model = model
        self.powers = powers

    def __call__(self, update: Update, frame: Frame) -> None:
        model = self.model
        powers = self.powers
        if powers.add(frame):
            sums = np.array([0.0, (model.weights * powers.deviations).sum()])
            update.decision = make_decision(update.t, model.classes, sums, powers.artifact, powers.reliable)


def hand_order(classes: Sequence[str]) -> int:
    """1 for classes named as the left hand and then the right, -1 for the reverse, and 0 for any others."""
    found = [_SIDE.fullmatch(re.sub(r"[\s_-]", "", name.lower())) for name in classes]
    return {"lr": 1, "rl": -1}.get("".join(side[1] if side else "?" for side in found), 0)
