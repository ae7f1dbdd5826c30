"""The sources of an average response. `docs/events.md` explains the steps."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import cKDTree

from alcmv_stream.epochs.peaks import ALPHA, MaxStatisticNull, Peak, PeakMap
from alcmv_stream.epochs.response import EVOKED_BAND, EvokedTrials, WhitenedResponse, whiten_response
from alcmv_stream.epochs.sensor_space import SensorSpace, filter_power, stack_matmul
from alcmv_stream.epochs.trials import TrialSet, drop_faulty, find_artifact_trials
from alcmv_stream.errors import InputError
from alcmv_stream.inverse.dipole_fit import DipoleProblem
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3, orthonormalize_gain
from alcmv_stream.inverse.minimum_norm import LAMBDA2, minimum_norm_filters
from alcmv_stream.inverse.sms_loreta import count_votes, most_voted_voxels
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED events.dipoles
# A few dipoles that together explain a response. They may share one time course.
#
# Each dipole's moment is taken to be Gaussian, which gives every set of places a likelihood in closed form. A place
# opposite another dipole's is more probable than any other, because so many responses come from both hemispheres.


_MOST = 5
# the chance that a dipole has a partner, and the mm that it is off on each axis
_MIRRORED = 0.5
_ASYMMETRY = 7.0
# mm
_OFF_MIDLINE = 10.0
_SAME_SOURCE = 35.0
_SHARE = 0.7  # of the response's power, that a usual dipole is expected to have
_NEEDED = 3.0  # the log odds for each dipole beyond two; the first two need only be likelier than one
_SWEEPS = 6


class DipoleSet(NamedTuple):
    voxels: list[int]
    evidence: float  # the log odds against no dipole

    @property
    def merit(self) -> float:
        return self.evidence - _NEEDED * max(len(self.voxels) - 2, 0)


class BayesianDipoleSearch:
    """`gain` (n_voxels, 3, rank) and `patterns` (n, rank) are in units of the noise."""

    def __init__(self, space: SensorSpace, gain: Array, patterns: Array) -> None:
        self._positions = space.positions_mm
        self._patterns = patterns
        strength = np.square(gain).sum(axis=(1, 2))
        signal = max(np.square(patterns).sum() / len(patterns) - space.rank, 3.0)
        self._gain = gain * np.sqrt(_SHARE * signal / np.median(strength))
        self._grams = self._gain @ self._gain.transpose(0, 2, 1)
        self._midline = (self._positions[:, 0].min() + self._positions[:, 0].max()) / 2
        self._mirrored = self._positions * [-1, 1, 1] + [2 * self._midline, 0, 0]
        self._lateral = np.abs(self._positions[:, 0] - self._midline) >= _OFF_MIDLINE
        self._most = min(max((space.rank - 2) // 4, 1), _MOST)

    def search(self) -> list[int]:
        """As many dipoles as the data call for. A lone one is followed by the best candidate for a second."""
        fits = [self._refitted([int(self.odds([]).argmax())])]
        best = fits[0]
        while len(fits) < min(self._most, len(best.voxels) + 2):
            starts = [[*fits[-1].voxels, int(self.odds(fits[-1].voxels).argmax())]]
            # One dipole between two sources explains much of both, and no single move leads away from it.
            others = fits[-2].voxels if len(fits) > 1 else []
            starts.append([*others, *self._best_pair(others)])
            fits.append(max(map(self._refitted, starts), key=lambda fit: fit.evidence))
            if fits[-1].merit > best.merit:
                best = fits[-1]
        voxels = self._centred(best.voxels)
        return [*voxels, self._mean_place(voxels, int(self.odds(voxels).argmax()))] if len(voxels) == 1 else voxels

    def odds(self, others: list[int]) -> Array:
        """For every voxel, the log odds of one more dipole there."""
        grams, seen = self._given(others)
        roots = inverse_cholesky_3x3(grams + np.eye(3))
        spread = np.log(np.einsum("vcc->vc", roots)).sum(axis=1)
        odds = np.square(roots @ seen).sum(axis=(1, 2)) / 2 + len(self._patterns) * spread + self._log_prior(others)
        odds[others] = -np.inf
        return odds

    def _centred(self, voxels: list[int]) -> list[int]:
        for _ in range(2 * len(voxels)):
            old, *others = voxels
            voxels = [*others, self._mean_place(others, old)]
        return voxels

    def _mean_place(self, others: list[int], voxel: int) -> int:
        """The mean of the places that a dipole might have, which is nearer to the truth than the likeliest."""
        near = np.linalg.norm(self._positions - self._positions[voxel], axis=1) < _SAME_SOURCE
        mean = special.softmax(np.where(near, self.odds(others), -np.inf)) @ self._positions
        distances = np.linalg.norm(self._positions - mean, axis=1)
        distances[others] = np.inf
        return int(distances.argmin())

    def _given(self, others: list[int]) -> tuple[Array, Array]:
        """Each voxel's Gram matrix, and its product with the patterns, where the `others` count as noise."""
        taken = self._taken(others)
        overlap = stack_matmul(self._gain, taken.T)
        rest = self._patterns - self._patterns @ taken.T @ taken
        return self._grams - overlap @ overlap.transpose(0, 2, 1), stack_matmul(self._gain, rest.T)

    def _taken(self, others: list[int]) -> Array:
        """Rows U such that I - UᵀU is the inverse covariance of the noise and these dipoles."""
        rows = self._gain[others].reshape(-1, self._gain.shape[2])
        return np.linalg.solve(np.linalg.cholesky(np.eye(len(rows)) + rows @ rows.T), rows)

    def _log_prior(self, others: list[int]) -> Array:
        chance = np.full(len(self._positions), 1 / len(self._positions))
        apart = np.linalg.norm(self._mirrored[others][:, None] - self._positions[others], axis=2)
        single = [v for v, row in zip(others, apart, strict=True) if self._lateral[v] and row.min() > 3 * _ASYMMETRY]
        for voxel in single:
            near = -np.square(self._positions - self._mirrored[voxel]).sum(axis=1) / (2 * _ASYMMETRY**2)
            chance += _MIRRORED / (1 - _MIRRORED) * special.softmax(near)
        return np.log(chance / chance.sum())

    def _best_pair(self, others: list[int]) -> list[int]:
        left = np.flatnonzero(self._positions[:, 0] < self._midline)
        pairs = np.column_stack([left, cKDTree(self._positions).query(self._mirrored[left])[1]])
        pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & ~np.isin(pairs, others).any(axis=1)]
        if not len(pairs):
            return np.argsort(self.odds(others))[-2:].tolist()
        gain = self._gain[pairs].reshape(len(pairs), 6, -1)
        taken = self._taken(others)
        rest = gain - stack_matmul(stack_matmul(gain, taken.T), taken)
        grams = rest @ gain.transpose(0, 2, 1) + np.eye(6)
        seen = stack_matmul(rest, self._patterns.T)
        fits = (seen * np.linalg.solve(grams, seen)).sum(axis=(1, 2)) - len(self._patterns) * np.linalg.slogdet(grams)[
            1
        ]
        return pairs[fits.argmax()].tolist()

    def _refitted(self, voxels: list[int]) -> DipoleSet:
        """Move one dipole at a time to its best voxel, until none moves."""
        settled = 0
        width = []
        for _ in range(_SWEEPS * len(voxels)):
            old, *others = voxels
            odds = self.odds(others)
            voxels = [*others, int(odds.argmax())]
            width.append(special.logsumexp(odds) - odds.max())  # the other voxels that would do as well
            settled = settled + 1 if voxels[-1] == old else 1
            if settled >= len(voxels):
                break
        peak = sum(self.odds(voxels[:i])[voxel] for i, voxel in enumerate(voxels))
        return DipoleSet(voxels, float(peak + sum(width[-len(voxels) :])))


# JOINED events.methods
# Each inverse method's map of a response, and its peaks.


DIPOLE_METHODS = ("multi-dipole", "sms-loreta")
_HEAD_ERROR = 0.03  # of a response's power: about what a template head fails to explain of it


class LocatedSources(NamedTuple):
    voxels: list[int]
    maps: Array  # (n_maps, n_voxels), each with a top of 1: one for each dipole, or one for all the peaks


class ResponseLocator:
    """Works in units of the noise and of the head's error together, on the patterns that rise above the noise."""

    def __init__(self, space: SensorSpace, response: WhitenedResponse, settings: Settings) -> None:
        self._space = space
        self._settings = settings
        self._response = response
        over_time, sizes, _ = np.linalg.svd(response.weights[:, None] * response.patterns, full_matrices=False)
        edge = np.sqrt(space.rank) + np.linalg.norm(response.weights)  # of the sizes that noise gives
        n = max(int((sizes > 1.2 * edge).sum()), 1)
        patterns = np.linalg.qr(response.weights[:, None] * over_time[:, :n])[0].T @ response.patterns
        error = response.whitener @ space.background @ response.whitener.T
        error *= _HEAD_ERROR * np.square(patterns).sum() / n / error.trace()
        self._root = linalg.inv(linalg.cholesky(np.eye(space.rank) + error, lower=True))
        self._patterns = patterns @ self._root.T
        gain = stack_matmul(space.gain, (self._root @ response.whitener).T)
        self._gain = gain / np.sqrt(np.square(gain).mean())

    def locate(self, method: str) -> LocatedSources:
        if method in DIPOLE_METHODS:
            dipoles = BayesianDipoleSearch(self._space, self._gain, self._patterns)
            voxels = dipoles.search() if method == "multi-dipole" else self._elected()
            return LocatedSources(voxels, np.array([self._stand_ins(dipoles, voxels, voxel) for voxel in voxels]))
        values = filter_power(self._filters(method), self._patterns[None])[0]
        voxels = self._space.summits(values, self._settings.separation, self._settings.top)
        return LocatedSources(voxels, values[None] / values.max())

    def _stand_ins(self, dipoles: BayesianDipoleSearch, voxels: list[int], voxel: int) -> Array:
        """How well each voxel would stand in for this one."""
        odds = dipoles.odds([other for other in voxels if other != voxel])
        likeness = np.exp(np.minimum(odds - odds[voxel], 0) / max(5.0, 0.2 * odds[voxel]))
        distances = np.linalg.norm(self._space.positions_mm - self._space.positions_mm[voxel], axis=1)
        return likeness * np.exp(-np.square(distances / 25))

    def _filters(self, method: str) -> Array:
        loading = self._settings.loading
        rank = self._space.rank
        if method == "wmne":
            return minimum_norm_filters(self._gain, loading or LAMBDA2, self._settings.depth)
        if method == "sloreta":
            filters = minimum_norm_filters(self._gain, loading or LAMBDA2, 0.0)
            return inverse_cholesky_3x3(filters @ self._gain.transpose(0, 2, 1)) @ filters
        # The beamformer adapts to single trials where there are any: their noise keeps it from cancelling a source.
        singles = self._response.singles
        rows = (self._response.patterns if singles is None else singles.reshape(-1, rank)) @ self._root.T
        covariance = rows.T @ rows * rank / np.square(rows).sum()
        loaded = covariance + (loading or (1.0 if singles is None else 0.05)) * np.eye(rank)
        return orthonormalize_gain(stack_matmul(self._gain, np.linalg.inv(loaded)))

    def _elected(self) -> list[int]:
        """In sLORETA's metric, as the method's authors have it."""
        rows = self._gain.reshape(-1, self._space.rank)
        brain = rows.T @ rows / len(rows) + (self._settings.loading or 0.2) * np.eye(self._space.rank)
        metric = linalg.inv(linalg.cholesky(brain, lower=True)).T
        problem = DipoleProblem(stack_matmul(self._gain, metric))
        patterns = self._patterns @ metric
        problem.set_covariance(patterns.T @ patterns)
        most = min(problem.max_dipoles, self._settings.top)
        return most_voted_voxels(count_votes(problem), self._space.positions_mm, self._settings.separation, most)


# JOINED events.evoked
# The sources of an average response. `docs/events.md` explains the steps.


DEFAULT_SPAN = (0.05, 0.3)  # seconds, where none is given
_BURST = 4.0  # times the usual power, from which a trial is left out
_ECHO = 0.03  # of the stronger peaks' power, that a wrong head can leave for a false one to explain
_ELSEWHERE = 30.0  # mm


def with_evoked_defaults(settings: Settings) -> Settings:
    """With the method and the band that suit a response, where the user chose none."""
    suited = {"method": "multi-dipole", "band": EVOKED_BAND}
    return settings.model_copy(update={key: suited[key] for key in suited.keys() - settings.model_fields_set})


def compute_evoked(trials: TrialSet, settings: Settings, band: tuple[float, float], averaged: int = 0) -> PeakMap:
    """The trials are of one length, and filtered to `band`. With `averaged`, the only one is a mean of so many."""
    trials = drop_faulty(trials, None) if averaged else _screened(trials, settings)
    first = trials.items[0]
    space = SensorSpace(trials.head, trials.good, settings.deep)
    times = first.start + np.arange(len(first.samples)) / trials.sfreq
    stack = np.array([trial.samples for trial in trials.items])
    response = EvokedTrials(stack, times, trials.sfreq, first.cue.span, band[1])
    if not np.ptp(stack, axis=2).any():
        raise InputError("Every electrode has the same signal, so there is nothing to place. Check the input.")
    white = whiten_response(response, space)
    gain = stack_matmul(space.gain, white.whitener.T)
    locator = ResponseLocator(space, white, settings)
    weights = white.weights[:, None] / np.sqrt(3 * np.square(white.weights).sum())  # noise then gives a voxel 1
    null = MaxStatisticNull(filter_power(orthonormalize_gain(gain), weights * white.draws()).max(axis=1))

    voxels, maps = locator.locate(settings.method)
    statistics = _statistics(gain[voxels], weights * white.patterns, greedy=settings.method in DIPOLE_METHODS)
    order = np.argsort(-statistics)[: settings.top]
    heights = statistics[:, None] if len(maps) == len(voxels) else statistics.max()
    head = trials.head
    warnings = list(trials.warnings)
    peaks = [
        Peak(v, head.positions_mm[v].copy(), head.regions[v], float(s), null.p(s))
        for v, s in zip(space.voxels[voxels][order].tolist(), statistics[order], strict=True)
    ]
    if settings.method != "multi-dipole" and peaks[0].p < ALPHA:
        fitted = space.positions_mm[locator.locate("multi-dipole").voxels]
        if len(fitted) > 1 and np.linalg.norm(fitted - peaks[0].mni_mm, axis=1).min() > _ELSEWHERE:
            warnings.append(
                f"The response fits {len(fitted)} sources, and none of them lies near the strongest peak of "
                f"{settings.method}, which may have merged them. Compare with --method multi-dipole."
            )
    return PeakMap(
        kind="evoked",
        head=head,
        method=settings.method,
        band=band,
        span=first.cue.span,
        names=trials.names,
        used=(averaged or len(stack), 0),
        left_out=trials.left_out,
        bad=trials.bad,
        values=space.whole((heights * maps).max(axis=0)),
        threshold=null.threshold,
        peaks=peaks,
        times=times,
        courses=_moments(gain[voxels][order], white, response, [peak.significant for peak in peaks])
        * 1e9
        / space.scale,
        against_courses=None,
        warnings=warnings,
    ).doubted(trials.misfit)


def _screened(trials: TrialSet, settings: Settings) -> TrialSet:
    trials = trials.without_repeats()
    trials.require_enough()
    trials = drop_faulty(trials, _electrode_power(trials) if settings.reject else None)
    trials.require_enough()
    if settings.reject:
        trials = trials.without(find_artifact_trials(_electrode_power(trials), trials.against, _BURST), "artifact")
        trials.require_enough()
    return trials


def _electrode_power(trials: TrialSet) -> Array:
    """(n_trials, n_channels), against the median electrode; zero at the bad ones."""
    good = trials.good
    each = (trial.samples - trial.samples.mean(axis=0) for trial in trials.items)
    return (
        np.array([(own - np.median(own[:, good], axis=1, keepdims=True)).var(axis=0, dtype=float) for own in each])
        * good
    )


def _statistics(gain: Array, patterns: Array, greedy: bool) -> Array:
    """The power that each dipole explains beyond the stronger ones, over what noise would give.

    They are taken in the order given, or if `greedy`, the one that explains most first.
    """

    def explained(dipoles: list[int]) -> float:
        return float(np.square(patterns @ np.linalg.qr(gain[dipoles].reshape(-1, gain.shape[2]).T)[0]).sum())

    statistics = np.zeros(len(gain))
    taken = list[int]()
    before = 0.0
    while left := [i for i in range(len(gain)) if i not in taken]:
        taken.append(max(left, key=lambda i: explained([*taken, i])) if greedy else left[0])
        total = explained(taken)
        statistics[taken[-1]] = max(total - before, 0) / (1 + _ECHO * before)
        before = total
    return statistics


def _moments(gain: Array, white: WhitenedResponse, response: EvokedTrials, significant: list[bool]) -> Array:
    """(n_dipoles, n_times), by least squares beside the significant dipoles. Each is positive at its largest."""
    courses = []
    for i in range(len(gain)):
        dipoles = gain[[i, *(j for j, counts in enumerate(significant) if counts and j != i)]]
        free = np.linalg.lstsq(dipoles.reshape(-1, gain.shape[2]).T, white.average[response.inside].T, rcond=1e-3)[0]
        orientations = np.linalg.svd(free.reshape(len(dipoles), 3, -1))[0][:, :, 0]
        course = np.linalg.lstsq(np.einsum("dc,dcr->rd", orientations, dipoles), white.average.T, rcond=1e-3)[0][0]
        inside = course[response.inside]
        courses.append(course * np.sign(inside[np.abs(inside).argmax()]))
    return np.array(courses)
