"""Fitting both kinds of decoder.

Fixed filters are LCMV beamformers, whose log band powers go to a linear SVM. Every source of the area of interest is
kept, under a strong penalty: that generalizes better from a few dozen trials than any choice among them. Recursive
selection adds a few more from the whole brain.

The decoder of hands is a ridge regression, first over many people and from there for one. It has no intercept, so that
the person's baseline decides nothing. A tense temple raises the power on its side, just as that side's hand lowers it
on the other, so each fit is also penalized for its response to EMG. There, `deviations` are
(n_windows, n_bands, n_sources), and `labels` are 0 or 1.
"""

import functools
from collections.abc import Callable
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
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3, lcmv_weights, loaded_inverse
from alcmv_stream.results import Array

# Fixed filters, tuned on the five people of eegmmidb/.
FILTER_LOADING = 0.1  # of the mean variance
_N_AREA_VOXELS = 40
_N_OTHER_VOXELS = 60
_N_SELECTED = 6  # features
_SELECTED_EMPHASIS = 1.5  # the scale of a selected feature, where one of the area has 1
_SVM_PENALTY = 1.5  # the SVM's C times the number of windows

# The decoder of hands, tuned on the same people.
_POOLED_PENALTY = 1.5  # times the features' mean sum of squares
_PERSONAL_PENALTY = 16.0  # times a window's mean squared length
_POOLED_EMG_COST = 0.5  # of a response to EMG, where an error of the same size costs 1
_PERSONAL_EMG_COST = 0.2
_BILATERAL_SCALE = 0.7  # of the hemispheres' sum, where their difference has 1
_PRIOR_WEIGHT = 0.1  # of the simulated ERD, where the recordings have 1

# Chosen, not fitted.
_N_EMG_MODES = 48
_N_REPORTED_SOURCES = 4
_MIN_BUILT_IN_ACCURACY = 0.35  # below this, the built-in weights are no use as a start
_STRIP_FORWARD = (0.3, 0.64)  # the sensorimotor strip, as shares of the brain's length from the back,
_STRIP_UPWARD = 0.63  # and of its height
_LOWEST_PERCENTILE = 8  # of the voxels' heights: the floor of the temporal lobes is no candidate
_SELECTION_RIDGE = 1e-3  # keeps a feature that is nearly all projected out from winning on its rounding


class TrainedDecoder(NamedTuple):
    model: FilterModel | HandsModel
    report: list[str]
    score: DecoderScore


def select_features(features: Array, labels: Array, count: int) -> list[int]:
    """Recursive selection: take the best column of (n_windows, n_features), project it out of the rest, and repeat.

    Features are ranked by the share of their variance that lies between the classes. For two classes that is the
    order of Student's t; for more, of the F statistic. The result is `count` indices, in the order chosen.
    """
    residual = features - features.mean(axis=0)
    residual /= np.maximum(residual.std(axis=0), 1e-12)
    members = labels == np.unique(labels)[:, None]
    contrasts = members / np.sqrt(members.sum(axis=1, keepdims=True))
    chosen: list[int] = []
    for _ in range(min(count, features.shape[1])):
        total = np.square(residual).sum(axis=0) + _SELECTION_RIDGE * len(residual)
        explained = np.square(contrasts @ residual).sum(axis=0) / total
        explained[chosen] = -1
        best = int(explained.argmax())
        chosen.append(best)
        direction = residual[:, best] / max(float(np.linalg.norm(residual[:, best])), 1e-12)
        residual -= np.outer(direction, direction @ residual)
    return chosen


# Fixed filters


class CandidateSources(NamedTuple):
    voxels: Array  # those of the area of interest first
    gain: Array  # (n_voxels, 3, n_channels), average-referenced
    n_in_area: int


class FilterFit(NamedTuple):
    filters: Array  # (n_bands, n_filters, n_channels)
    weights: Array  # (n_classes, n_bands·n_filters)
    offsets: Array  # (n_classes,)
    chosen: list[tuple[int, int]]  # the band and the voxel of each selected feature

    def logits(self, covariances: Array) -> Array:
        return log_powers(covariances, self.filters) @ self.weights.T + self.offsets


def sensorimotor_voxels(head: LeadField) -> Array:
    """The voxels of a strip over the top of the brain. It is given in shares, to fit any head's frame."""
    shares = (head.positions_mm - head.positions_mm.min(axis=0)) / np.ptp(head.positions_mm, axis=0)
    _, forward, upward = shares.T
    back, front = _STRIP_FORWARD
    strip = np.flatnonzero((forward > back) & (forward < front) & (upward > _STRIP_UPWARD))
    return strip if len(strip) else np.arange(head.n_voxels)


def spread_voxels(positions: Array, voxels: Array, count: int) -> Array:
    """A farthest-point sample of up to `count` of these voxels, which starts with the highest."""
    points = positions[voxels]
    chosen = [int(points[:, 2].argmax())]
    distances = np.full(len(voxels), np.inf)
    while len(chosen) < min(count, len(voxels)):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return voxels[chosen]


def candidate_sources(head: LeadField, area: Array) -> CandidateSources:
    """Voxels that cover the area of interest, and then others that cover the brain."""
    positions = head.positions_mm
    heights = positions[:, 2]
    in_area = spread_voxels(positions, area, _N_AREA_VOXELS)
    upper = np.flatnonzero(heights >= np.percentile(heights, _LOWEST_PERCENTILE))
    voxels = np.r_[in_area, spread_voxels(positions, upper, _N_OTHER_VOXELS)]
    gain = head.gain[:, voxels].astype(float)
    return CandidateSources(voxels, (gain - gain.mean(axis=0)).transpose(1, 2, 0), len(in_area))


def normalized_mean_covariance(covariances: Array) -> Array:
    """The mean over windows of (n_windows, n_bands, n_channels, n_channels), each scaled to the median trace."""
    traces = np.einsum("nbkk->nb", covariances).astype(float) + POWER_FLOOR
    weights = np.median(traces, axis=0) / traces / len(traces)
    return np.einsum("nb,nbjk->bjk", weights.astype(np.float32), covariances)


def log_powers(covariances: Array, filters: Array) -> Array:
    """log(w·C·wᵀ) for each window and filter, as (n_windows, n_bands·n_filters)."""
    scale = np.abs(filters).max()  # keeps the products within single precision's range
    scaled = (filters / scale).astype(np.float32)
    powers = [np.einsum("nfk,fk->nf", rows @ covariances[:, band], rows) for band, rows in enumerate(scaled)]
    return np.log(np.maximum(np.hstack(powers).astype(float), 0) * scale**2 + POWER_FLOOR)


def band_beamformers(covariances: Array, gain: Array) -> Array:
    """Unit-gain vector LCMV filters (n_bands, n_voxels, 3, n_channels), from the mean of the windows' covariances."""
    cov_inv = loaded_inverse(normalized_mean_covariance(covariances).astype(float), FILTER_LOADING)
    return lcmv_weights(gain, cov_inv[:, None])


def _rotate_to_discriminate(filters: Array, covariances: Array, labels: Array) -> Array:
    """CSP within each voxel: its three filters along the axes in which one class differs most from the rest."""
    class_covs = np.array([normalized_mean_covariance(covariances[labels == c]) for c in np.unique(labels)], float)
    source_covs = filters @ class_covs[:, :, None] @ filters.swapaxes(-1, -2)  # (n_classes, n_bands, n_voxels, 3, 3)
    total = source_covs.sum(axis=0)
    whitener = inverse_cholesky_3x3(total.reshape(-1, 3, 3)).reshape(total.shape)
    ratios, axes = np.linalg.eigh(whitener @ source_covs @ whitener.swapaxes(-1, -2))
    best_class = np.ptp(ratios, axis=-1).argmax(axis=0)
    best_axes = np.take_along_axis(axes, best_class[None, ..., None, None], 0)[0]
    return best_axes.swapaxes(-1, -2) @ whitener @ filters


def fit_svm(features: Array, labels: Array, emphasis: Array, penalty: float = _SVM_PENALTY) -> tuple[Array, Array]:
    """Weights (n_classes, n_features) and offsets for the features as they are.

    The SVM sees each feature standardized and times its `emphasis`. Those without any get the weight 0.
    """
    used = emphasis > 0
    mean = features.mean(axis=0)
    scale = emphasis / np.maximum(features.std(axis=0), 1e-9)
    svm = import_optional("sklearn.svm", "train").LinearSVC(
        C=penalty / len(labels), dual=False, class_weight="balanced"
    )
    svm.fit(((features - mean) * scale)[:, used], labels)
    shares = np.array([-0.5, 0.5]) if len(svm.coef_) == 1 else np.ones(1)  # two classes have one row of coefficients
    weights = np.zeros((len(svm.classes_), len(used)))
    weights[:, used] = shares[:, None] * svm.coef_ * scale[used]
    return weights, shares * svm.intercept_ - weights @ mean


def fit_filters(covariances: Array, labels: Array, sources: CandidateSources) -> FilterFit:
    """Fit to each window's covariances (n_windows, n_bands, n_channels, n_channels) and its class's index."""
    filters = band_beamformers(covariances, sources.gain)
    in_area = slice(sources.n_in_area)
    filters[:, in_area] = _rotate_to_discriminate(filters[:, in_area], covariances, labels)
    filters = filters.reshape(len(filters), -1, filters.shape[-1])
    n_bands, n_filters, _ = filters.shape

    features = log_powers(covariances, filters)
    emphasis = np.tile(np.arange(n_filters) < 3 * sources.n_in_area, n_bands).astype(float)
    selected = select_features(features, labels, _N_SELECTED)
    emphasis[selected] = np.hypot(emphasis[selected], _SELECTED_EMPHASIS)
    weights, offsets = fit_svm(features, labels, emphasis)

    kept = emphasis.reshape(n_bands, -1).any(axis=0)
    chosen = [(i // n_filters, int(sources.voxels[i % n_filters // 3])) for i in selected]
    return FilterFit(filters[:, kept], weights[:, np.tile(kept, n_bands)], offsets, chosen)


# The decoder of hands


def muscle_modes(changes: Array) -> Array:
    """The principal components of the changes that EMG makes to the deviations, each scaled by its RMS.

    The squared responses of any weights to these add up to their mean squared response to `changes`.
    """
    flat = changes.reshape(len(changes), -1).astype(float)
    variances, components = np.linalg.eigh(flat.T @ flat / len(flat))
    modes = components[:, -_N_EMG_MODES:] * np.sqrt(variances[-_N_EMG_MODES:])
    return modes.T.reshape(-1, *changes.shape[1:]).astype(np.float32)


def fit_pooled_weights(deviations: Array, labels: Array, muscle: Array, expected: Array) -> Array:
    """Weights (n_bands, n_sources) that treat the hands as mirror images, which doubles the evidence for each.

    They lean a little towards `expected`, the difference between the hands in theory, so that they also serve a
    person whose rhythm is unlike any of these people's.
    """
    features = _lateralized(deviations)
    prior = _lateralized(expected[None])[0]
    moments = features.T @ (_class_balance(labels) * (2.0 * labels - 1))
    moments += _PRIOR_WEIGHT * np.linalg.norm(moments) * prior / np.linalg.norm(prior)
    penalty = _POOLED_PENALTY * np.square(features).sum() / features.shape[1]
    left = _solve_ridge(features, moments, labels, penalty, _POOLED_EMG_COST**0.5 * _lateralized(muscle))
    left = left.reshape(deviations.shape[1], -1)
    return np.hstack([left, -left])


def adapt_weights(deviations: Array, labels: Array, start: Array, muscle: Array) -> Array:
    """The weights `start`, which give log odds, plus a ridge regression of what they leave unexplained."""

    def expand(values: Array) -> Array:
        return np.hstack([_lateralized(values), _BILATERAL_SCALE * _bilateral(values)])

    features = expand(deviations)
    residuals = 2.0 * labels - 1 - log_odds(deviations, start) / 2  # near even chances, a label is half the log odds
    moments = features.T @ (_class_balance(labels) * residuals)
    penalty = _PERSONAL_PENALTY * np.square(features).sum() / len(features)
    solution = _solve_ridge(features, moments, labels, penalty, _PERSONAL_EMG_COST**0.5 * expand(muscle))
    lateralized, bilateral = solution.reshape(2, len(start), -1)
    shared = _BILATERAL_SCALE * bilateral
    return start + 2 * np.hstack([shared + lateralized, shared - lateralized])


def personal_weights(deviations: Array, labels: Array, start: HandsModel) -> Array:
    """Adapt the built-in weights, or start from zero where those are plainly wrong for this person."""
    is_wrong = _accuracy(deviations, labels, start.weights) < _MIN_BUILT_IN_ACCURACY
    return adapt_weights(deviations, labels, 0 * start.weights if is_wrong else start.weights, start.muscle)


def fit_personal_hands(examples: TrainingSet, start: HandsModel, regions: tuple[str, ...]) -> TrainedDecoder:
    """Fit and cross-validate one person's decoder of hands.

    `start` has the person's classes and cap, and the built-in weights. `regions` names each of its sources.
    """
    deviations = examples.values
    labels = examples.labels

    def fitter(train_deviations: Array, train_labels: Array) -> Callable[[Array], Array]:
        return functools.partial(hands_logits, weights=personal_weights(train_deviations, train_labels, start))

    with single_threaded_blas():
        logits = evaluation.cross_val_logits(examples, evaluation.assign_folds(examples)[0], fitter)
        weights = personal_weights(deviations, labels, start)
        selected = select_features(deviations.reshape(len(labels), -1).astype(float), labels, _N_REPORTED_SOURCES)
    scale = evaluation.fit_logit_scale(logits, labels, len(set(examples.trials)))
    score, report = evaluation.score_decoder(examples, scale * logits, start.classes)

    built_in_accuracy = _accuracy(deviations, labels, start.weights)
    report.append(f"It starts from the built-in decoder of hands, which alone gets {100 * built_in_accuracy:.1f} %.")
    if built_in_accuracy < 1 - score.luck:
        report.append("That is worse than luck. Check that left and right are not swapped, in the cues or on the cap.")
    report.append(evaluation.SOURCES_HEADING)
    for feature in selected:
        band, source = divmod(feature, len(regions))
        report.append(evaluation.source_line(regions[source], start.places_mm[source], start.bands[band]))
    return TrainedDecoder(replace(start, weights=scale * weights, muscle=start.muscle[:0]), report, score)


def log_odds(deviations: Array, weights: Array) -> Array:
    """Each window's log odds of the second class."""
    return np.einsum("nbs,bs->n", deviations, weights)


def hands_logits(deviations: Array, weights: Array) -> Array:
    """The logits (n_windows, 2), whose softmax gives the probabilities."""
    return np.outer(log_odds(deviations, weights), [0, 1])


def _accuracy(deviations: Array, labels: Array, weights: Array) -> float:
    return float(np.mean(hands_logits(deviations, weights).argmax(axis=1) == labels))


def _lateralized(deviations: Array) -> Array:
    """The left hemisphere's less the right's, as (n_windows, n_features)."""
    left, right = np.split(deviations.astype(float), 2, axis=2)
    return (left - right).reshape(len(deviations), -1)


def _bilateral(deviations: Array) -> Array:
    """The left hemisphere's plus the right's, as (n_windows, n_features)."""
    left, right = np.split(deviations.astype(float), 2, axis=2)
    return (left + right).reshape(len(deviations), -1)


def _class_balance(labels: Array) -> Array:
    """Each window's weight, such that both classes count alike, however many windows each has."""
    return (len(labels) / 2 / np.bincount(labels))[labels]


def _solve_ridge(features: Array, moments: Array, labels: Array, penalty: float, nuisance: Array) -> Array:
    """Solve (XᵀBX + n·NᵀN + penalty·I)·w = moments, for features X, class balance B, and nuisance patterns N."""
    rows = np.vstack([features * np.sqrt(_class_balance(labels))[:, None], np.sqrt(len(labels)) * nuisance])
    normal = rows.T @ rows + (penalty + 1e-9) * np.eye(features.shape[1])
    return np.asarray(linalg.cho_solve(linalg.cho_factor(normal), moments))
