"""The sources of an average response, by any inverse method. `docs/events.md` explains the steps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from alcmv_stream.epochs.dipoles import DipolePosterior, error_whitener
from alcmv_stream.epochs.events import TimeSpan
from alcmv_stream.epochs.peaks import ALPHA, MaxStatisticNull, Peak, PeakMap
from alcmv_stream.epochs.response import EVOKED_BAND, EvokedTrials, WhitenedResponse, whiten_by_model, whiten_response
from alcmv_stream.epochs.sensor_space import SensorSpace, filter_power
from alcmv_stream.epochs.trials import TrialSet, drop_faulty, find_artifact_trials
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.dipole_fit import DipoleProblem
from alcmv_stream.inverse.lcmv import (
    cholesky_whitener,
    inverse_cholesky_3x3,
    lcmv_weights,
    loaded_inverse,
    orthonormalize_gain,
    stack_matmul,
)
from alcmv_stream.inverse.minimum_norm import LAMBDA2, minimum_norm_filters
from alcmv_stream.inverse.sms_loreta import count_votes, most_voted_voxels
from alcmv_stream.results import WHOLE_BRAIN_MM, Array
from alcmv_stream.settings import Settings

DEFAULT_SPAN = (0.05, 0.3)  # seconds
DIPOLE_METHODS = ("multi-dipole", "sms-loreta")

# Tuned with the method as a whole, on added responses in the five people of eegmmidb/.
_HEAD_ERROR = 0.03  # of a response's power: about what a template head fails to explain of it
_NOISE_EDGE = 1.2  # times the largest singular value that noise gives, from which a pattern counts as signal
_LCMV_LOADING = 0.05  # with single trials
_LCMV_AVERAGE_LOADING = 1.0  # without them
_SMS_LORETA_LOADING = 0.2

# Chosen, not fitted.
_CYCLES_PER_LATENCY = 4.0  # of the default low-pass, between the event and the end of the span
_MAX_LOW_PASS = 250.0  # Hz, by default
_ARTIFACT_FACTOR = 4.0  # times the usual power, from which a trial is left out
_MERGED_MM = 30.0  # from every fitted dipole, at which another method's peak is suspected of merging them
_SIDE_MARGIN = 0.5  # of the threshold, by which a lone peak must beat its mirror image to claim a side
_MIN_UNTESTED_SHARE = 0.15  # of the first peak's statistic, from which another claims a place where there is no test
_MAX_DIPOLES = 5
_MIN_PROBABILITY = 0.5  # of a dipole beyond the first two, to be listed
_DOUBTFUL = 0.25  # a dipole that is absent from this share of the draws is tested against all of `_HEAD_ERROR`,
_MIN_DOUBT = 0.2  # and a certain one against this share of it
_MIN_DENSITY = 0.05  # of a dipole's posterior, below which its map is zero
_MAX_RANK = 64  # scalp patterns that are kept. The others hold next to nothing of the brain, but their noise counts.
_MAX_AVERAGE_RANK = 24  # the same for an average, whose baseline is too short to tell the noise of more
_MOMENT_RCOND = 1e-3  # of the least-squares fit of the time courses

_NO_TEST = (
    "There is too little time before the event to measure the noise on, so the peaks have no p-value, and may be "
    "noise. The data are taken to be baseline-corrected. Cut them from 0.2 s before the event and the span, or earlier."
)


def with_evoked_defaults(settings: Settings, span: TimeSpan) -> Settings:
    """With the method and the band that suit a response in this span, where the user chose none.

    Early waves are brief, and the usual low-pass would smear their neighbours into the span.
    """
    l_freq, h_freq = EVOKED_BAND
    if span[0] >= 0:
        h_freq = float(np.clip(round(_CYCLES_PER_LATENCY / span[1]), h_freq, _MAX_LOW_PASS))
    defaults = {"method": "multi-dipole", "band": (l_freq, h_freq)}
    return settings.model_copy(update={key: defaults[key] for key in defaults.keys() - settings.model_fields_set})


def compute_evoked(trials: TrialSet, settings: Settings, band: tuple[float, float], nave: int = 0) -> PeakMap:
    """The trials are of one length, and filtered to `band`. With `nave`, the only one is a mean of so many."""
    # 1. Whiten the trials that are fit to use.
    trials = drop_faulty(trials, None) if nave else _clean_trials(trials, settings)
    space = SensorSpace(
        trials.head, trials.good, settings.deep, trials.removed, _MAX_AVERAGE_RANK if nave else _MAX_RANK
    )
    first = trials.items[0]
    times = first.start + np.arange(len(first.samples)) / trials.sfreq
    samples = np.array([trial.samples + trial.offsets for trial in trials.items], float)
    if len(times) < 2:
        raise InputError("There is only one time point. Give the whole average, and choose the time with --span.")
    if not np.ptp(samples - samples[:, :1], axis=2).any():
        raise InputError("Every electrode has the same signal, so there is nothing to place. Check the input.")
    response = EvokedTrials(samples, times, trials.sfreq, first.timing.span, band[1])
    tested = response.has_noise_sample
    whitened = whiten_response(response, space) if tested else whiten_by_model(response, space)
    gain = stack_matmul(space.gain, whitened.whitener.T)

    # 2. Place the sources.
    locator = ResponseLocator(space, whitened, settings)
    voxels, maps, probabilities = locator.locate(settings.method)

    # 3. Test them. With these weights, noise gives a voxel a statistic of 1.
    weights = whitened.weights[:, None] / np.sqrt(3 * np.square(whitened.weights).sum())
    statistics = _explained_power(gain[voxels], weights * whitened.patterns, probabilities)
    null = None
    if tested:
        null = MaxStatisticNull(filter_power(orthonormalize_gain(gain), weights * whitened.null_draws()).max(axis=1))
    order = np.argsort(-statistics)[: settings.top]
    head = trials.head
    peaks = []
    for i in order:
        voxel = int(space.voxels[voxels[i]])
        position = head.positions_mm[voxel].copy()
        p = null.p(statistics[i]) if null else math.nan
        stands_out = p < ALPHA if null else statistics[i] >= _MIN_UNTESTED_SHARE * statistics.max()
        radius = locator.posterior.radius_mm(position) if stands_out and not trials.low_rank else WHOLE_BRAIN_MM
        peaks.append(Peak(voxel, position, head.regions[voxel], float(statistics[i]), p, radius_mm=radius))
    if null and peaks[0].significant:
        peaks[0] = _cover_other_side(peaks, space, gain, weights * whitened.patterns, null.threshold)

    warnings = list(trials.warnings) if tested else [*trials.warnings, _NO_TEST]
    if settings.method != "multi-dipole" and peaks[0].significant:
        fitted = [each.position_mm for each in locator.dipoles if each.probability >= _MIN_PROBABILITY]
        if len(fitted) > 1 and np.linalg.norm(fitted - peaks[0].mni_mm, axis=1).min() > _MERGED_MM:
            warnings.append(
                f"The response fits {len(fitted)} sources, and none of them lies near the strongest peak of "
                f"{settings.method}, which may have merged them. Compare with --method multi-dipole."
            )
    heights = statistics[:, None] if len(maps) == len(voxels) else statistics.max()
    claimed = [peak.significant if tested else peak.radius_mm < WHOLE_BRAIN_MM for peak in peaks]
    moments = _dipole_moments(gain[voxels][order], whitened, response, claimed)
    return PeakMap(
        kind="evoked",
        head=head,
        method=settings.method,
        band=band,
        span=first.timing.span,
        names=trials.names,
        used=(nave or len(samples), 0),
        left_out=trials.left_out,
        bad=trials.bad,
        values=space.full_map((heights * maps).max(axis=0)),
        threshold=null.threshold if null else math.nan,
        peaks=peaks,
        times=times,
        courses=moments * 1e9 / space.scale,
        against_courses=None,
        warnings=warnings,
        trial_faults=trials.trial_faults,
    ).with_montage_warning(trials.montage_warning)


def _clean_trials(trials: TrialSet, settings: Settings) -> TrialSet:
    """The trials that are left after every kind of rejection."""
    trials = trials.drop_duplicates()
    trials.require_enough()
    trials = drop_faulty(trials, _electrode_power(trials) if settings.reject else None)
    trials.require_enough()
    if settings.reject:
        artifacts = find_artifact_trials(_electrode_power(trials), trials.against, _ARTIFACT_FACTOR)
        trials = trials.drop(artifacts, "artifact")
        trials.require_enough()
    return trials


def _electrode_power(trials: TrialSet) -> Array:
    """(n_trials, n_channels), referenced to the median electrode; zero at the bad ones."""
    good = trials.good
    variances = []
    for trial in trials.items:
        samples = trial.samples - trial.samples.mean(axis=0)
        samples -= np.median(samples[:, good], axis=1, keepdims=True)
        variances.append(samples.var(axis=0, dtype=float))
    return np.array(variances) * good


def _signal_patterns(patterns: Array, weights: Array) -> Array:
    """The principal ones of whitened `patterns` (n_components, rank) that rise above the noise, or else the first."""
    over_time, singular_values, _ = np.linalg.svd(weights[:, None] * patterns, full_matrices=False)
    largest_of_noise = np.sqrt(patterns.shape[1]) + np.linalg.norm(weights)
    n_patterns = max(int((singular_values > _NOISE_EDGE * largest_of_noise).sum()), 1)
    return np.linalg.qr(weights[:, None] * over_time[:, :n_patterns])[0].T @ patterns


class LocatedSources(NamedTuple):
    voxels: list[int]
    maps: Array  # (n_maps, n_voxels), each with a maximum of 1: one for each dipole, or one for all the peaks
    probabilities: Array | None = None  # of each dipole, where the method fits several together


class ResponseLocator:
    """Applies an inverse method to those patterns of a response that rise above the noise.

    They are whitened against the noise and the head model's error together.
    """

    def __init__(self, space: SensorSpace, response: WhitenedResponse, settings: Settings) -> None:
        self._space = space
        self._settings = settings
        self._response = response

        self._whitener = error_whitener(space, response.whitener, _signal_patterns(response.patterns, response.weights))
        self._patterns = _signal_patterns(response.patterns @ self._whitener.T, response.weights)
        gain = stack_matmul(space.gain, (self._whitener @ response.whitener).T)
        self._gain = gain / np.sqrt(np.square(gain).mean())
        self.posterior = DipolePosterior(space, self._whitener @ response.whitener, self._patterns)
        self.dipoles = self.posterior.dipoles(_MAX_DIPOLES)

    def locate(self, method: str) -> LocatedSources:
        if method in DIPOLE_METHODS:
            found = self._multi_dipole() if method == "multi-dipole" else dict.fromkeys(self._sms_loreta(), 0.5)
            maps = np.array([self.posterior.density(voxel) for voxel in found])
            return LocatedSources(list(found), maps * (maps >= _MIN_DENSITY), np.array(list(found.values())))
        power = filter_power(self._filters(method), self._patterns[None])[0]
        voxels = self._space.local_maxima(power, self._settings.separation, self._settings.top)
        return LocatedSources(voxels, power[None] / power.max())

    def _multi_dipole(self) -> dict[int, float]:
        """The probable dipoles' voxels, with their probabilities. A lone one is followed by the best candidate."""
        found: dict[int, float] = {}
        for dipole in self.dipoles:
            if len(found) < 2 or dipole.probability >= _MIN_PROBABILITY:
                found.setdefault(self._space.nearest_voxel(dipole.position_mm), dipole.probability)
        if len(found) == 1:
            found.setdefault(self.posterior.best_addition(next(iter(found))), 0.0)
        return found

    def _filters(self, method: str) -> Array:
        """(n_voxels, 3, rank), for a method that scans."""
        loading = self._settings.loading
        if method == "wmne":
            return minimum_norm_filters(self._gain, loading or LAMBDA2, self._settings.depth)
        if method == "sloreta":
            filters = minimum_norm_filters(self._gain, loading or LAMBDA2, 0.0)
            return inverse_cholesky_3x3(filters @ self._gain.transpose(0, 2, 1)) @ filters
        # The beamformer adapts to single trials where there are any: their noise keeps it from cancelling a source.
        if self._response.single_trials is None:
            rows = self._response.patterns @ self._whitener.T
            loading = loading or _LCMV_AVERAGE_LOADING
        else:
            rows = self._response.single_trials.reshape(-1, self._space.rank) @ self._whitener.T
            loading = loading or _LCMV_LOADING
        return lcmv_weights(self._gain, loaded_inverse(rows.T @ rows, loading), weight_norm="unit-noise-gain")

    def _sms_loreta(self) -> list[int]:
        """In sLORETA's metric, as the method's authors have it."""
        rows = self._gain.reshape(-1, self._space.rank)
        loading = self._settings.loading or _SMS_LORETA_LOADING
        metric = cholesky_whitener(rows.T @ rows / len(rows) + loading * np.eye(self._space.rank)).T
        patterns = self._patterns @ metric
        problem = DipoleProblem(stack_matmul(self._gain, metric))
        problem.set_covariance(patterns.T @ patterns)
        n_dipoles = min(problem.max_dipoles, self._settings.top)
        return most_voted_voxels(count_votes(problem), self._space.positions_mm, self._settings.separation, n_dipoles)


def _explained_power(gain: Array, patterns: Array, probabilities: Array | None) -> Array:
    """The power that each dipole of `gain` (n_dipoles, 3, rank) explains beyond the stronger ones, over the noise's.

    They are taken in the order given. With `probabilities`, the next is always the one that explains most, times the
    square of its probability: an unlikely dipole between two likely ones explains more than either. What the head
    model's error leaves of the stronger ones counts as noise, but less for a dipole that is probable in spite of it.
    """

    def explained_by(dipoles: list[int]) -> float:
        subspace = np.linalg.qr(gain[dipoles].reshape(-1, gain.shape[2]).T)[0]
        return float(np.square(patterns @ subspace).sum())

    statistics = np.zeros(len(gain))
    taken: list[int] = []
    before = 0.0
    while remaining := [i for i in range(len(gain)) if i not in taken]:
        dipole = remaining[0]
        if probabilities is not None:
            added = np.array([explained_by([*taken, i]) - before for i in remaining])
            dipole = remaining[(added * probabilities[remaining] ** 2).argmax()]
        taken.append(dipole)
        total = explained_by(taken)
        doubt = 1.0 if probabilities is None else np.clip((1 - probabilities[dipole]) / _DOUBTFUL, _MIN_DOUBT, 1)
        statistics[dipole] = max(total - before, 0) / (1 + doubt * _HEAD_ERROR * before)
        before = total
    return statistics


def _cover_other_side(peaks: list[Peak], space: SensorSpace, gain: Array, patterns: Array, threshold: float) -> Peak:
    """The first peak. If it stands alone and its mirror image explains nearly as much, its radius reaches that too.

    Noise then decided the side.
    """
    first = peaks[0]
    own = space.nearest_voxel(first.mni_mm)
    opposite = space.nearest_voxel(space.mirrored(first.mni_mm))
    opposite_mm = space.positions_mm[opposite]
    if any(peak.significant and np.linalg.norm(peak.mni_mm - opposite_mm) < _MERGED_MM for peak in peaks[1:]):
        return first
    own_power, opposite_power = filter_power(orthonormalize_gain(gain[[own, opposite]]), patterns[None])[0]
    if own_power - opposite_power > _SIDE_MARGIN * threshold:
        return first
    radius = np.hypot(first.radius_mm, np.linalg.norm(first.mni_mm - opposite_mm))
    return replace(first, radius_mm=float(min(radius, WHOLE_BRAIN_MM)))


def _dipole_moments(gain: Array, whitened: WhitenedResponse, response: EvokedTrials, claimed: list[bool]) -> Array:
    """(n_dipoles, n_times), by least squares beside the `claimed` dipoles. Each is positive at its largest."""
    in_span = response.in_span
    courses = []
    for i in range(len(gain)):
        others = [j for j in np.flatnonzero(claimed).tolist() if j != i]
        dipoles = gain[[i, *others]]
        columns = dipoles.reshape(-1, gain.shape[2]).T
        free_moments = np.linalg.lstsq(columns, whitened.average[in_span].T, rcond=_MOMENT_RCOND)[0]
        orientations = np.linalg.svd(free_moments.reshape(len(dipoles), 3, -1))[0][:, :, 0]
        patterns = np.einsum("dc,dcr->rd", orientations, dipoles)
        course = np.linalg.lstsq(patterns, whitened.average.T, rcond=_MOMENT_RCOND)[0][0]
        largest = course[in_span][np.abs(course[in_span]).argmax()]
        courses.append(course * np.sign(largest))
    return np.array(courses)
