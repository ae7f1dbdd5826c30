"""From the built-in decoder of hands and one person's trials to that person's own."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.decoding import evaluation
from alcmv_stream.decoding.evaluation import DecoderScore, TrainingSet
from alcmv_stream.decoding.models import POWER_FLOOR, FilterModel, HandsModel
from alcmv_stream.errors import import_optional
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3
from alcmv_stream.results import Array

# JOINED bci.decoder.selection
# Recursive feature selection: take the feature with the highest t, project it out of the rest, and repeat.


def select_features(features: Array, labels: Array, count: int) -> list[int]:
    """The indices of `count` columns of (n_windows, n_features), in the order chosen.

    Features are ranked by the share of their variance that lies between the classes. For two classes that
    is the order of Student's t; for more, of the F statistic.
    """
    rest = features - features.mean(axis=0)
    rest /= np.maximum(rest.std(axis=0), 1e-12)
    members = labels == np.unique(labels)[:, None]
    contrasts = members / np.sqrt(members.sum(axis=1, keepdims=True))
    chosen: list[int] = []
    for _ in range(min(count, features.shape[1])):
        # The small constant keeps a feature that is nearly all projected out from winning on its rounding.
        totals = np.square(rest).sum(axis=0) + 1e-3 * len(rest)
        shares = np.square(contrasts @ rest).sum(axis=0) / totals
        shares[chosen] = -1
        chosen.append(int(shares.argmax()))
        best = rest[:, chosen[-1]] / max(float(np.linalg.norm(rest[:, chosen[-1]])), 1e-12)
        rest -= np.outer(best, best @ rest)
    return chosen


# JOINED bci.decoder.fitting
# Fitting a decoder: beamformers, their band powers, and a linear support vector machine.
#
# Every source of the area of interest is kept, under a strong penalty: that generalizes better from a few
# dozen trials than any choice among them. Recursive selection adds a few more from the whole brain.


FILTER_LOADING = 0.1
_IN_AREA = 40
_ELSEWHERE = 60
_SELECTED = 6
_EMPHASIS = 1.5  # of a selected feature
_PENALTY = 1.5  # the SVM's C times the number of windows


class CandidateSources(NamedTuple):
    voxels: Array  # those of the area of interest first
    gain: Array  # (n, 3, k), average-referenced
    n_in_area: int


class FilterFit(NamedTuple):
    filters: Array  # (n_bands, n_filters, k)
    weights: Array  # (n_classes, n_bands·n_filters)
    offsets: Array
    chosen: list[tuple[int, int]]  # the band and the voxel of each selected feature

    def logits(self, covariances: Array) -> Array:
        return log_powers(covariances, self.filters) @ self.weights.T + self.offsets


def sensorimotor_voxels(head: LeadField) -> Array:
    """The voxels of a strip over the top of the brain. It is given in shares, to fit any head's frame."""
    _, forward, upward = ((head.positions_mm - head.positions_mm.min(axis=0)) / np.ptp(head.positions_mm, axis=0)).T
    strip = np.flatnonzero((forward > 0.3) & (forward < 0.64) & (upward > 0.63))
    return strip if len(strip) else np.arange(head.n_voxels)


def spread_voxels(positions: Array, among: Array, n: int) -> Array:
    """Up to `n` of these voxels, as far apart as they go."""
    chosen = [int(positions[among, 2].argmax())]
    distances = np.full(len(among), np.inf)
    while len(chosen) < min(n, len(among)):
        distances = np.minimum(distances, np.linalg.norm(positions[among] - positions[among[chosen[-1]]], axis=1))
        chosen.append(int(distances.argmax()))
    return among[chosen]


def candidate_sources(head: LeadField, area: Array) -> CandidateSources:
    positions = head.positions_mm
    inside = spread_voxels(positions, area, _IN_AREA)
    upper = np.flatnonzero(positions[:, 2] >= np.percentile(positions[:, 2], 8))  # not the temporal lobes' floor
    voxels = np.r_[inside, spread_voxels(positions, upper, _ELSEWHERE)]
    gain = head.gain[:, voxels].astype(float)
    return CandidateSources(voxels, (gain - gain.mean(axis=0)).transpose(1, 2, 0), len(inside))


def normalized_mean_covariance(covariances: Array) -> Array:
    """The mean of (n_windows, n_bands, k, k) in which every window counts alike, however strong."""
    traces = np.einsum("nbkk->nb", covariances).astype(float) + POWER_FLOOR
    return np.einsum("nb,nbjk->bjk", (np.median(traces, axis=0) / traces / len(traces)).astype("f4"), covariances)


def log_powers(covariances: Array, filters: Array) -> Array:
    """(n_windows, n_bands·n_filters)."""
    scale = np.abs(filters).max()
    bands = enumerate((filters / scale).astype(np.float32))
    powers = np.hstack([np.einsum("nfk,fk->nf", own @ covariances[:, band], own) for band, own in bands])
    return np.log(np.maximum(powers.astype(float), 0) * scale**2 + POWER_FLOOR)


def band_beamformers(covariances: Array, gain: Array) -> Array:
    """Unit-gain filters (n_bands, n_voxels, 3, k), one along each axis."""
    mean = normalized_mean_covariance(covariances).astype(float)
    k = gain.shape[2]
    inverse = np.linalg.inv(mean * k / np.einsum("bkk->b", mean)[:, None, None] + FILTER_LOADING * np.eye(k))
    passed = gain @ inverse[:, None]
    return np.linalg.solve(passed @ gain.transpose(0, 2, 1), passed)


def _turned(filters: Array, covariances: Array, labels: Array) -> Array:
    """Each voxel's three filters along the axes in which one class differs most from the rest."""
    means = np.array([normalized_mean_covariance(covariances[labels == label]) for label in np.unique(labels)], float)
    blocks = filters @ means[:, :, None] @ filters.swapaxes(-1, -2)
    total = blocks.sum(axis=0)
    whitener = inverse_cholesky_3x3(total.reshape(-1, 3, 3)).reshape(total.shape)
    values, axes = np.linalg.eigh(whitener @ blocks @ whitener.swapaxes(-1, -2))
    best = np.ptp(values, axis=-1).argmax(axis=0)
    return np.take_along_axis(axes, best[None, ..., None, None], 0)[0].swapaxes(-1, -2) @ whitener @ filters


def fit_svm(features: Array, labels: Array, emphasis: Array, penalty: float = _PENALTY) -> tuple[Array, Array]:
    """Weights (n_classes, n_features) and offsets for the features as they are. Those without emphasis get 0."""
    used = emphasis > 0
    mean = features.mean(axis=0)
    scale = emphasis / np.maximum(features.std(axis=0), 1e-9)
    machine = import_optional("sklearn.svm", "train").LinearSVC(
        C=penalty / len(labels), dual=False, class_weight="balanced"
    )
    machine.fit(((features - mean) * scale)[:, used], labels)
    signs = np.array([-0.5, 0.5]) if len(machine.coef_) == 1 else np.ones(1)
    weights = np.zeros((len(machine.classes_), len(used)))
    weights[:, used] = signs[:, None] * machine.coef_ * scale[used]
    return weights, signs * machine.intercept_ - weights @ mean


def fit_filters(covariances: Array, labels: Array, sources: CandidateSources) -> FilterFit:
    """From each window's covariances (n_windows, n_bands, k, k) and its class's index."""
    filters = band_beamformers(covariances, sources.gain)
    n = sources.n_in_area
    filters[:, :n] = _turned(filters[:, :n], covariances, labels)
    filters = filters.reshape(len(filters), -1, filters.shape[-1])
    features = log_powers(covariances, filters)
    emphasis = np.tile(np.arange(filters.shape[1]) < 3 * n, len(filters)).astype(float)
    chosen = select_features(features, labels, _SELECTED)
    emphasis[chosen] = np.hypot(emphasis[chosen], _EMPHASIS)
    weights, offsets = fit_svm(features, labels, emphasis)
    kept = emphasis.reshape(len(filters), -1).any(axis=0)
    places = [(i // filters.shape[1], int(sources.voxels[i % filters.shape[1] // 3])) for i in chosen]
    return FilterFit(filters[:, kept], weights[:, np.tile(kept, len(filters))], offsets, places)


# JOINED bci.decoder.hands_fitting
# Ridge regression for the decoder of hands: over many people, and from there for one.
#
# `deviations` are (n_windows, n_bands, n_sources), and `labels` are 0 or 1. There is no offset, so that the
# person's usual state decides nothing. A tense temple raises the power on its side, just as that side's hand
# lowers it on the other. So each fit is also charged for whatever it would answer to `muscle`.


_POOLED_PENALTY = 1.5  # times the features' mean sum of squares
_OWN_PENALTY = 16.0  # times a window's mean squared length
# the cost of an answer to muscle, beside that of an error of the same size
_POOLED_MUSCLE = 0.5
_OWN_MUSCLE = 0.2
_BOTH_SIDES = 0.7  # the scale of what the hemispheres share, beside that of their difference
_THEORY = 0.1  # beside the recordings
_MODES = 48


def muscle_modes(changes: Array) -> Array:
    """A few arrays whose squared answers add up to the mean squared answer to these changes of the deviations."""
    flat = changes.reshape(len(changes), -1).astype(float)
    values, vectors = np.linalg.eigh(flat.T @ flat / len(flat))
    return (vectors[:, -_MODES:] * np.sqrt(values[-_MODES:])).T.reshape(-1, *changes.shape[1:]).astype(np.float32)


def fit_pooled_weights(deviations: Array, labels: Array, muscle: Array, expected: Array) -> Array:
    """Weights (n_bands, n_sources) that treat the hands as mirror images, which doubles the evidence for each.

    They lean a little towards `expected`, the difference between the hands in theory, so that they also serve a
    person whose rhythm is unlike any of these people's.
    """
    features = _apart(deviations)
    theory = _apart(expected[None])[0]
    evidence = features.T @ (_balance(labels) * (2.0 * labels - 1))
    evidence += _THEORY * np.linalg.norm(evidence) * theory / np.linalg.norm(theory)
    penalty = _POOLED_PENALTY * np.square(features).sum() / features.shape[1]
    half = _ridge(features, evidence, labels, penalty, _POOLED_MUSCLE**0.5 * _apart(muscle))
    half = half.reshape(deviations.shape[1], -1)
    return np.hstack([half, -half])


def adapt_weights(deviations: Array, labels: Array, start: Array, muscle: Array) -> Array:
    """The weights `start`, which give log odds, moved as far as one person's windows justify."""
    features, avoided = (np.hstack([_apart(each), _BOTH_SIDES * _shared(each)]) for each in (deviations, muscle))
    unexplained = 2.0 * labels - 1 - log_odds(deviations, start) / 2  # near even chances, a label is half the log odds
    evidence = features.T @ (_balance(labels) * unexplained)
    penalty = _OWN_PENALTY * np.square(features).sum() / len(features)
    apart, shared = _ridge(features, evidence, labels, penalty, _OWN_MUSCLE**0.5 * avoided).reshape(2, len(start), -1)
    return start + 2 * np.hstack([_BOTH_SIDES * shared + apart, _BOTH_SIDES * shared - apart])


def log_odds(deviations: Array, weights: Array) -> Array:
    return np.einsum("nbs,bs->n", deviations, weights)


def hands_logits(deviations: Array, weights: Array) -> Array:
    """(n_windows, 2), whose softmax gives the probabilities."""
    return np.outer(log_odds(deviations, weights), [0, 1])


def _apart(deviations: Array) -> Array:
    """The left hemisphere's less the right's, as (n, n_features)."""
    return np.subtract(*np.split(deviations, 2, axis=2), dtype=float).reshape(len(deviations), -1)


def _shared(deviations: Array) -> Array:
    return np.add(*np.split(deviations, 2, axis=2), dtype=float).reshape(len(deviations), -1)


def _balance(labels: Array) -> Array:
    """Each window's weight. Both classes count alike, however many windows each has."""
    return (len(labels) / 2 / np.bincount(labels))[labels]


def _ridge(features: Array, evidence: Array, labels: Array, penalty: float, avoided: Array) -> Array:
    """`evidence` is the features' weighted product with the targets."""
    rows = np.vstack([features * np.sqrt(_balance(labels))[:, None], np.sqrt(len(labels)) * avoided])
    normal = rows.T @ rows + (penalty + 1e-9) * np.eye(features.shape[1])
    return np.asarray(linalg.cho_solve(linalg.cho_factor(normal), evidence))


# JOINED bci.decoder.personal
# From the built-in decoder of hands and one person's trials to that person's own.


_TELLING = 4  # sources that the report names
_WRONG = 0.35  # accuracy


class TrainedDecoder(NamedTuple):
    model: FilterModel | HandsModel
    report: list[str]
    score: DecoderScore


def fit_personal_hands(examples: TrainingSet, start: HandsModel, regions: tuple[str, ...]) -> TrainedDecoder:
    """`start` has the person's classes and cap, and the built-in weights. `regions` names each of its sources."""
    values = examples.values
    labels = examples.labels
    n_trials = len(set(examples.trials))
    with single_threaded_blas():
        held_out = evaluation.cross_val_logits(
            examples,
            evaluation.assign_folds(examples)[0],
            lambda seen, told: functools.partial(hands_logits, weights=personal_weights(seen, told, start)),
        )
        weights = personal_weights(values, labels, start)
        telling = select_features(values.reshape(len(labels), -1).astype(float), labels, _TELLING)
    factor = evaluation.fit_logit_scale(held_out, labels, n_trials)
    score, report = evaluation.score_decoder(examples, factor * held_out, start.classes)
    before = float(np.mean(hands_logits(values, start.weights).argmax(axis=1) == labels))
    report.append(f"It starts from the built-in decoder of hands, which alone gets {100 * before:.1f} %.")
    if before < 1 - score.luck:
        report.append("That is worse than luck. Check that left and right are not swapped, in the cues or on the cap.")
    report.append(evaluation.SOURCES_HEADING)
    for band, source in (divmod(i, len(regions)) for i in telling):
        report.append(evaluation.source_line(regions[source], start.places_mm[source], start.bands[band]))
    return TrainedDecoder(replace(start, weights=factor * weights, muscle=start.muscle[:0]), report, score)


def personal_weights(values: Array, labels: Array, start: HandsModel) -> Array:
    """From nothing, where the built-in weights are plainly wrong for this person."""
    wrong = np.mean(hands_logits(values, start.weights).argmax(axis=1) == labels) < _WRONG
    return adapt_weights(values, labels, 0 * start.weights if wrong else start.weights, start.muscle)
