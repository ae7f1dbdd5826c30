"""The sources of an average response, by any inverse method. `docs/events.md` explains the steps."""

from typing import NamedTuple

import numpy as np

from alcmv_stream.epochs.dipoles import BayesianDipoleSearch
from alcmv_stream.epochs.peaks import MaxStatisticNull, Peak, PeakMap
from alcmv_stream.epochs.response import EVOKED_BAND, EvokedTrials, WhitenedResponse, whiten_response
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
from alcmv_stream.results import Array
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
_ARTIFACT_FACTOR = 4.0  # times the usual power, from which a trial is left out
_MERGED_MM = 30.0  # from every fitted dipole, at which another method's peak is suspected of merging them
_MAP_RADIUS_MM = 25.0  # a dipole's map fades over this distance
_MAP_MIN_LOG_ODDS = 5.0  # and over this fall of its log odds,
_MAP_LOG_ODDS_SHARE = 0.2  # or this share of them if that is more
_MOMENT_RCOND = 1e-3  # of the least-squares fit of the time courses


def with_evoked_defaults(settings: Settings) -> Settings:
    """With the method and the band that suit a response, where the user chose none."""
    defaults = {"method": "multi-dipole", "band": EVOKED_BAND}
    return settings.model_copy(update={key: defaults[key] for key in defaults.keys() - settings.model_fields_set})


def compute_evoked(trials: TrialSet, settings: Settings, band: tuple[float, float], nave: int = 0) -> PeakMap:
    """The trials are of one length, and filtered to `band`. With `nave`, the only one is a mean of so many."""
    # 1. Whiten the trials that are fit to use.
    trials = drop_faulty(trials, None) if nave else _clean_trials(trials, settings)
    space = SensorSpace(trials.head, trials.good, settings.deep)
    first = trials.items[0]
    times = first.start + np.arange(len(first.samples)) / trials.sfreq
    samples = np.array([trial.samples for trial in trials.items])
    if not np.ptp(samples, axis=2).any():
        raise InputError("Every electrode has the same signal, so there is nothing to place. Check the input.")
    response = EvokedTrials(samples, times, trials.sfreq, first.timing.span, band[1])
    whitened = whiten_response(response, space)
    gain = stack_matmul(space.gain, whitened.whitener.T)

    # 2. Place the sources.
    locator = ResponseLocator(space, whitened, settings)
    voxels, maps = locator.locate(settings.method)

    # 3. Test them. With these weights, noise gives a voxel a statistic of 1.
    weights = whitened.weights[:, None] / np.sqrt(3 * np.square(whitened.weights).sum())
    null = MaxStatisticNull(filter_power(orthonormalize_gain(gain), weights * whitened.null_draws()).max(axis=1))
    statistics = _explained_power(gain[voxels], weights * whitened.patterns, greedy=settings.method in DIPOLE_METHODS)
    order = np.argsort(-statistics)[: settings.top]
    head = trials.head
    peaks = [
        Peak(voxel, head.positions_mm[voxel].copy(), head.regions[voxel], statistic, null.p(statistic))
        for voxel, statistic in zip(space.voxels[voxels][order].tolist(), statistics[order].tolist(), strict=True)
    ]

    warnings = list(trials.warnings)
    if settings.method != "multi-dipole" and peaks[0].significant:
        fitted = space.positions_mm[locator.locate("multi-dipole").voxels]
        if len(fitted) > 1 and np.linalg.norm(fitted - peaks[0].mni_mm, axis=1).min() > _MERGED_MM:
            warnings.append(
                f"The response fits {len(fitted)} sources, and none of them lies near the strongest peak of "
                f"{settings.method}, which may have merged them. Compare with --method multi-dipole."
            )
    heights = statistics[:, None] if len(maps) == len(voxels) else statistics.max()
    moments = _dipole_moments(gain[voxels][order], whitened, response, [peak.significant for peak in peaks])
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
        threshold=null.threshold,
        peaks=peaks,
        times=times,
        courses=moments * 1e9 / space.scale,
        against_courses=None,
        warnings=warnings,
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


class LocatedSources(NamedTuple):
    voxels: list[int]
    maps: Array  # (n_maps, n_voxels), each with a maximum of 1: one for each dipole, or one for all the peaks


class ResponseLocator:
    """Applies an inverse method to those patterns of a response that rise above the noise.

    They are whitened against the noise and the head model's error together.
    """

    def __init__(self, space: SensorSpace, response: WhitenedResponse, settings: Settings) -> None:
        self._space = space
        self._settings = settings
        self._response = response

        weights = response.weights[:, None]
        over_time, singular_values, _ = np.linalg.svd(weights * response.patterns, full_matrices=False)
        largest_of_noise = np.sqrt(space.rank) + np.linalg.norm(weights)
        n_patterns = max(int((singular_values > _NOISE_EDGE * largest_of_noise).sum()), 1)
        patterns = np.linalg.qr(weights * over_time[:, :n_patterns])[0].T @ response.patterns

        error_cov = response.whitener @ space.background @ response.whitener.T
        error_cov *= _HEAD_ERROR * np.square(patterns).sum() / n_patterns / error_cov.trace()
        self._whitener = cholesky_whitener(np.eye(space.rank) + error_cov)
        self._patterns = patterns @ self._whitener.T
        gain = stack_matmul(space.gain, (self._whitener @ response.whitener).T)
        self._gain = gain / np.sqrt(np.square(gain).mean())

    def locate(self, method: str) -> LocatedSources:
        if method in DIPOLE_METHODS:
            search = BayesianDipoleSearch(self._space, self._gain, self._patterns)
            voxels = search.search() if method == "multi-dipole" else self._sms_loreta()
            return LocatedSources(voxels, np.array([self._dipole_map(search, voxels, voxel) for voxel in voxels]))
        power = filter_power(self._filters(method), self._patterns[None])[0]
        voxels = self._space.local_maxima(power, self._settings.separation, self._settings.top)
        return LocatedSources(voxels, power[None] / power.max())

    def _dipole_map(self, search: BayesianDipoleSearch, voxels: list[int], voxel: int) -> Array:
        """How well each voxel would stand in for this one of `voxels`."""
        log_odds = search.log_odds([other for other in voxels if other != voxel])
        fall = np.maximum(log_odds[voxel] - log_odds, 0) / max(_MAP_MIN_LOG_ODDS, _MAP_LOG_ODDS_SHARE * log_odds[voxel])
        distances = np.linalg.norm(self._space.positions_mm - self._space.positions_mm[voxel], axis=1)
        return np.exp(-fall - np.square(distances / _MAP_RADIUS_MM))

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


def _explained_power(gain: Array, patterns: Array, greedy: bool) -> Array:
    """The power that each dipole of `gain` (n_dipoles, 3, rank) explains beyond the stronger ones, over the noise's.

    They are taken in the order given, or if `greedy`, the one that explains most first. What the head model's error
    leaves of the stronger ones counts as noise.
    """

    def explained_by(dipoles: list[int]) -> float:
        subspace = np.linalg.qr(gain[dipoles].reshape(-1, gain.shape[2]).T)[0]
        return float(np.square(patterns @ subspace).sum())

    statistics = np.zeros(len(gain))
    taken: list[int] = []
    before = 0.0
    while remaining := [i for i in range(len(gain)) if i not in taken]:
        dipole = max(remaining, key=lambda i: explained_by([*taken, i])) if greedy else remaining[0]
        taken.append(dipole)
        total = explained_by(taken)
        statistics[dipole] = max(total - before, 0) / (1 + _HEAD_ERROR * before)
        before = total
    return statistics


def _dipole_moments(gain: Array, whitened: WhitenedResponse, response: EvokedTrials, significant: list[bool]) -> Array:
    """(n_dipoles, n_times), by least squares beside the significant dipoles. Each is positive at its largest."""
    in_span = response.in_span
    courses = []
    for i in range(len(gain)):
        others = [j for j in np.flatnonzero(significant).tolist() if j != i]
        dipoles = gain[[i, *others]]
        columns = dipoles.reshape(-1, gain.shape[2]).T
        free_moments = np.linalg.lstsq(columns, whitened.average[in_span].T, rcond=_MOMENT_RCOND)[0]
        orientations = np.linalg.svd(free_moments.reshape(len(dipoles), 3, -1))[0][:, :, 0]
        patterns = np.einsum("dc,dcr->rd", orientations, dipoles)
        course = np.linalg.lstsq(patterns, whitened.average.T, rcond=_MOMENT_RCOND)[0][0]
        largest = course[in_span][np.abs(course[in_span]).argmax()]
        courses.append(course * np.sign(largest))
    return np.array(courses)
