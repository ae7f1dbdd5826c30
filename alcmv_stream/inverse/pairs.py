"""The default method: the beamformer, and two other accounts of the window's leading pattern where no dipole fits it.

A beamformer cancels sources that share a time course. It explains one rhythm in both hemispheres by a ghost between
them, and gives a low score to any pattern that no dipole matches, however loud. So five times a second, `_review` fits
the leading pattern with a mirrored pair, and failing that with a dipole or a pair in a metric that allows for the
model's error. An account that does better than the beamformer is published on every update, with that update's filters.
"""

import math
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import (
    COURSE_INVERSE,
    COVARIANCE,
    SCAN_INVERSE,
    CovarianceBatch,
    FoundSources,
    ScanInput,
)
from alcmv_stream._kernels.jit import direct, kernel, record, subroutine
from alcmv_stream._kernels.linalg import add_scaled, dot, matvec
from alcmv_stream.inverse.beamformer import Alcmv, orient, unblocked_share
from alcmv_stream.inverse.pattern_fit import (
    FitTable,
    PairFit,
    best_place,
    dipole_moment,
    dipole_table,
    explained,
    fit_pair,
    leading_pattern,
    mirrored_voxels,
    padded_rank,
    pair_table,
    shallow_voxels,
)
from alcmv_stream.results import Array

# Tuned constants. Those of a pair were chosen on pairs and single dipoles in the ten real heads, added to real EEG.
MIN_ADVANTAGE = 1.25  # a pair's activity index is divided by this, since it has more freedom than one dipole
FREEDOM_EXPONENT = 1.4  # with few electrodes that grows, to ((rank - 6) / (rank - 8.5)) to this power
ALIKE_SIDES_PENALTY = 0.7  # and by 1 plus this times the squared cosine of its sides, which then mimic a midline source
MIN_COHERENCE = 0.3  # the correlation of the sides' time courses
MIN_BALANCE = 0.25  # the weaker side's amplitude at the electrodes, over the stronger's
HOLD_SHARE = 0.85  # of those two limits and of the best single score, down to which a pair is kept
RIVAL_SHARE = 0.85  # from this share of the other's score, an account is a rival that the radius must cover
# Those of a loud pattern were chosen on a real P30 and N170, and so that resting EEG with open eyes seldom passes.
POOR_FIT_THRESHOLDS = 1.5  # a best score under this many thresholds may be held down by the model's error
LOUD_DISCOUNT = 6.0  # a loud pattern's score is its power over the noise's, divided by this
MODEL_ERROR_WEIGHT = 10.0  # of independent errors at the electrodes in its metric, beside the background
MAX_LOUD_MISFIT = 0.25  # the share of it that may stay unexplained there
LOUD_PAIR_ADVANTAGE = 1.4  # how many times less of it a pair must leave than one dipole
LOUD_RIVAL_MM = 45.0  # about how far the P30 is then placed from the hand area
# These are chosen, not fitted.
REVIEW_S = 0.2
MIN_RANK = 11  # with fewer dimensions, a pair fits anything
LOUD_GRID_MM = 9.0
MIN_DIFFERENCE_INDEX = 1.5  # under it, the sides' time courses differ only by noise, and are published as one
_NEIGHBOURS_PER_STEP = 9  # of the climb in the noise's metric; all 26 have their turn in three steps
_MAX_STEPS = 4  # in one review, where updates are rare
_RANK_RING = 4096  # noise revisions; more than the updates that can wait for the second thread

_SCAN, _NOISE, _COURSE = range(3)  # the metrics
_SUM, _DIFFERENCE, _OTHER = range(3)  # the patterns that are blocked in turn


class AccountState(NamedTuple):
    """What `add_accounts` reads and remembers. `PairedAlcmv.set_threshold` describes the counters."""

    counters: Array
    gain: Array  # (n_voxels, 3, rank)
    positions: Array  # (n_voxels, 3), mm
    priors: Array  # (n_voxels,)
    ranks: Array  # the dimensions in use, in a ring by the noise's revision
    pairs: FitTable
    loud_pairs: FitTable
    loud_dipoles: FitTable
    loud_metric: Array  # (rank, rank), which those two are in
    fit: PairFit
    vectors: Array  # (3, rank): the leading pattern p, N⁻¹·p, and work space
    pattern: Array  # (padded rank,): p in float32
    # The account: one or two sides, of which the stronger comes first
    voxels: Array  # (2,)
    moments: Array  # (2, 3)
    sides: Array  # (2, rank): their patterns, which add up to about p
    blocked: Array  # (3 metrics, 3 patterns, 2, rank), as `unblocked_share` takes them
    map: Array  # (n_voxels,) float32: how well each voxel would stand in for a side, from 0 to 1


@subroutine
def _distance(positions: Array, voxel: int, other: int) -> float:
    squared = 0.0
    for axis in range(3):
        squared += (positions[voxel, axis] - positions[other, axis]) ** 2
    return math.sqrt(squared)


@subroutine
def _best_source(found: FoundSources, update: int) -> tuple[int, int]:
    """The place of the update's highest score, and the number of its sources."""
    best = n_found = 0
    while n_found < found.voxels.shape[1] and found.voxels[update, n_found] >= 0:
        if found.scores[update, n_found] > found.scores[update, best]:
            best = n_found
        n_found += 1
    return best, n_found


@subroutine
def _climb(state: AccountState, noise_inverse: Array) -> int:
    """The best pair in the noise's metric among the last one, the fixed metric's, and some neighbours.

    It leaves that pair's moments in `state.fit`.
    """
    counters = state.counters[0]
    table = state.pairs
    best = best_place(table, state.pattern)
    most = -1.0
    centre = best
    n_trials = 2 + counters.n_steps * _NEIGHBOURS_PER_STEP
    for trial in range(n_trials + 1):
        place = best
        if trial == 1:
            place = counters.place
        elif 1 < trial < n_trials:
            if (trial - 2) % _NEIGHBOURS_PER_STEP == 0:
                centre = best
            counters.turn += 1
            place = np.int64(table.neighbours[centre, counters.turn % table.neighbours.shape[1]])
        right, left = table.voxels[place, 0], table.voxels[place, 1]
        fit = fit_pair(state.fit, state.gain[right], state.gain[left], noise_inverse, state.vectors[1])
        if fit > most:
            best = place
            most = fit
    return best


@subroutine
def _set_sides(state: AccountState, voxels: Array) -> None:
    """Make these two voxels the account, with the moments that `fit_pair` has left."""
    for side in range(2):
        state.voxels[side] = voxels[side]
        for axis in range(3):
            moment = state.fit.moments[axis] + (1 - 2 * side) * state.fit.moments[axis + 3]
            state.moments[side, axis] = -moment if side == 1 and axis == 0 else moment
        orient(state.sides[side], state.gain[voxels[side]], 0, state.moments[side])


@subroutine
def _review_pair(state: AccountState, scan_inverse: Array, noise_inverse: Array, limit_share: float) -> float:
    """Make the best pair the account. Returns its activity index, or 0 if it is no pair by its balance or coherence."""
    counters = state.counters[0]
    counters.place = _climb(state, noise_inverse)
    _set_sides(state, state.pairs.voxels[counters.place])
    work = state.vectors[2]
    right, left = state.sides[0], state.sides[1]
    matvec(work, noise_inverse, right)
    right_noise, cross_noise = dot(work, right), dot(work, left)
    matvec(work, noise_inverse, left)
    left_noise = dot(work, left)
    matvec(work, scan_inverse, right)
    right_scan, cross_scan = dot(work, right), dot(work, left)
    matvec(work, scan_inverse, left)
    left_scan = dot(work, left)

    counters.stronger = left_noise > right_noise
    likeness = max(cross_noise, 0.0) ** 2 / (right_noise * left_noise)
    counters.penalty = 1 + ALIKE_SIDES_PENALTY * likeness
    balance = math.sqrt(min(left_noise, right_noise) / max(left_noise, right_noise))
    coherence = -cross_scan / math.sqrt(right_scan * left_scan)  # the sources' covariance is the inverse of Lᵀ·R⁻¹·L
    if not (balance > limit_share * MIN_BALANCE and coherence > limit_share * MIN_COHERENCE):
        return 0.0
    return (right_noise + left_noise + 2 * cross_noise) / (right_scan + left_scan + 2 * cross_scan)


@subroutine
def _review_loud_pattern(state: AccountState, may_be_pair: bool) -> None:
    """Make the best dipole or pair in the metric of the model's error the account, if it explains enough."""
    counters = state.counters[0]
    pattern, work = state.vectors[0], state.vectors[2]
    matvec(work, state.loud_metric, pattern)
    whole = dot(work, pattern)
    place = best_place(state.loud_dipoles, state.pattern)
    misfit = whole - explained(state.loud_dipoles, place, state.pattern)
    n_sides = 1
    if may_be_pair and len(state.loud_pairs.voxels):
        pair = best_place(state.loud_pairs, state.pattern)
        pair_misfit = whole - explained(state.loud_pairs, pair, state.pattern)
        if LOUD_PAIR_ADVANTAGE * pair_misfit < misfit:
            place = pair
            misfit = pair_misfit
            n_sides = 2
    if not misfit < MAX_LOUD_MISFIT * whole:
        return

    if n_sides == 2:
        voxels = state.loud_pairs.voxels[place]
        fit_pair(state.fit, state.gain[voxels[0]], state.gain[voxels[1]], state.loud_metric, work)
        _set_sides(state, voxels)
    else:
        state.voxels[0] = state.loud_dipoles.voxels[place, 0]
        dipole_moment(state.loud_dipoles.rows[place], state.gain[state.voxels[0]], pattern, work, state.moments[0])

    # The filters must pass the pattern that is there. For the model's pattern, they would cancel it.
    for i in range(len(pattern)):
        difference = state.sides[0, i] - state.sides[1, i] if n_sides == 2 else pattern[i]
        state.sides[0, i] = (pattern[i] + difference) / 2
        state.sides[1, i] = (pattern[i] - difference) / 2
    counters.stronger = dot(state.sides[1], state.sides[1]) > dot(state.sides[0], state.sides[0])
    counters.n_sides = n_sides
    counters.is_loud = True
    counters.has_rival = False


@subroutine
def _review(state: AccountState, inputs: ScanInput, found: FoundSources, update: int, best: int) -> None:
    """Decide which account holds until the next review. `best` is the place of the beamformer's best source."""
    counters = state.counters[0]
    fit = inputs.fits[update]
    noise_inverse = inputs.noises[fit.noise % len(inputs.noises)]
    limit_share = HOLD_SHARE if counters.n_sides == 2 and not counters.is_loud else 1.0
    single_score = found.scores[update, best]
    counters.n_sides = 0
    counters.has_rival = False
    counters.is_loud = False
    counters.map_is_current = False

    pattern, matched = state.vectors[0], state.vectors[1]
    for i in range(len(matched)):
        matched[i] = found.weights[update, best, i]
    loudness = fit.scale * leading_pattern(inputs.matrices[update, COVARIANCE], noise_inverse, pattern, matched)
    if not loudness > limit_share * counters.threshold:  # no pattern scores much more than the leading one
        return
    for i in range(len(pattern)):
        state.pattern[i] = pattern[i]

    best_score = single_score
    rank = state.ranks[fit.noise % len(state.ranks)]
    if rank >= MIN_RANK and len(state.pairs.voxels):
        index = _review_pair(state, inputs.matrices[update, SCAN_INVERSE], noise_inverse, limit_share)
        advantage = max(((rank - 6) / (rank - 8.5)) ** FREEDOM_EXPONENT, MIN_ADVANTAGE)
        prior = (state.priors[state.voxels[0]] + state.priors[state.voxels[1]]) / 2
        counters.factor = prior / (advantage * counters.penalty)
        pair_score = index * fit.scale * counters.factor
        counters.has_rival = RIVAL_SHARE * single_score / counters.penalty < pair_score < single_score / RIVAL_SHARE
        if pair_score > limit_share * max(single_score, counters.threshold):
            counters.n_sides = 2
            best_score = pair_score

    counters.loud_score = loudness / LOUD_DISCOUNT
    is_loud = counters.loud_score > max(best_score, counters.threshold)
    fits_poorly = best_score < POOR_FIT_THRESHOLDS * counters.threshold
    if is_loud and fits_poorly and (counters.n_sides == 0 or counters.has_rival):
        _review_loud_pattern(state, rank >= MIN_RANK)


@subroutine
def _index_beyond(state: AccountState, scan_inverse: Array, noise_inverse: Array, which: int) -> float:
    """The activity index of the pattern in `blocked[_SCAN, which]`, for a filter that blocks those before it."""
    scan, noise = state.blocked[_SCAN], state.blocked[_NOISE]
    for i in range(scan.shape[2]):
        noise[which, 0, i] = scan[which, 0, i]
    matvec(scan[which, 1], scan_inverse, scan[which, 0])
    matvec(noise[which, 1], noise_inverse, noise[which, 0])
    index = dot(noise[which, 0], noise[which, 1]) / dot(scan[which, 0], scan[which, 1])
    index *= unblocked_share(noise, which) / unblocked_share(scan, which)
    return index if 0 < index < math.inf else 0.0


@subroutine
def _combine_sides(out: Array, sides: Array, which: int) -> None:
    sign = -1.0 if which == _DIFFERENCE else 1.0
    for i in range(len(out)):
        out[i] = sides[0, i] + sign * sides[1, i]


@subroutine
def _remove_source(found: FoundSources, update: int, place: int, n_found: int) -> None:
    """Move the update's last source into this place."""
    last = n_found - 1
    found.voxels[update, place] = found.voxels[update, last]
    found.scores[update, place] = found.scores[update, last]
    for axis in range(3):
        found.orientations[update, place, axis] = found.orientations[update, last, axis]
    for i in range(found.weights.shape[2]):
        found.weights[update, place, i] = found.weights[update, last, i]
    found.voxels[update, last] = -1


@subroutine
def _make_room(state: AccountState, inputs: ScanInput, found: FoundSources, update: int, n_found: int) -> int:
    """Discount the beamformer's peaks by the account, and drop the nearest and weakest. Returns how many are left."""
    counters = state.counters[0]
    fit = inputs.fits[update]
    noise_inverse = inputs.noises[fit.noise % len(inputs.noises)]
    scores = found.scores[update]
    for place in range(n_found - 1, -1, -1):
        voxel = found.voxels[update, place]
        nearest_mm = math.inf
        for side in range(counters.n_sides):
            nearest_mm = min(nearest_mm, _distance(state.positions, voxel, state.voxels[side]))
        if nearest_mm < counters.separation:
            _remove_source(found, update, place, n_found)
            n_found -= 1
            continue
        which = counters.n_sides
        orient(state.blocked[_SCAN, which, 0], state.gain[voxel], 0, found.orientations[update, place])
        index = _index_beyond(state, inputs.matrices[update, SCAN_INVERSE], noise_inverse, which)
        scores[place] = min(scores[place], index * fit.scale * state.priors[voxel])
    while n_found > max(len(scores) - counters.n_sides, 0):
        weakest = 0
        for place in range(n_found):
            if scores[place] < scores[weakest]:
                weakest = place
        _remove_source(found, update, weakest, n_found)
        n_found -= 1
    return n_found


@subroutine
def _write_sides(state: AccountState, course_inverse: Array, found: FoundSources, update: int, first: int) -> None:
    """Give the account's sides their voxels, orientations and weights, from the place `first` on.

    A side's time course is that of the summed pattern, and then the sides' difference as far as it is above the noise.
    """
    counters = state.counters[0]
    course = state.blocked[_COURSE]
    summed, difference = state.vectors[1], state.vectors[2]
    for which in range(counters.n_sides):
        _combine_sides(course[which, 0], state.sides, which)
        matvec(course[which, 1], course_inverse, course[which, 0])
        unblocked_share(course, which)
    _combine_sides(summed, state.sides, _SUM)
    _combine_sides(difference, state.sides, _DIFFERENCE)
    sum_gain = dot(course[_SUM, 1], summed)
    leak = dot(course[_SUM, 1], difference) / sum_gain

    n_published = min(counters.n_sides, found.voxels.shape[1])
    for rank in range(n_published):
        side = rank ^ counters.stronger
        place = first + rank
        moment = state.moments[side]
        size = math.sqrt(dot(moment, moment))
        found.voxels[update, place] = state.voxels[side]
        for axis in range(3):
            found.orientations[update, place, axis] = moment[axis] / size
        weights = found.weights[update, place]
        for i in range(len(weights)):
            weights[i] = size / sum_gain * course[_SUM, 1, i]
        if counters.n_sides == 2:
            own_share = counters.difference_weight * (1 - 2 * side - leak) / dot(course[_DIFFERENCE, 1], difference)
            add_scaled(weights, size * own_share, course[_DIFFERENCE, 1])
        if n_published == 2:
            found.partners[update, place] = first + 1 - rank


@subroutine
def _add_to_map(state: AccountState, scores: Array, score: float) -> None:
    """Raise the beamformer's map to the account's score at its sides, and around them by how well a voxel fits."""
    counters = state.counters[0]
    if not counters.map_is_current:
        counters.map_is_current = True
        pattern, work = state.vectors[0], state.vectors[2]
        table = state.pairs
        whole = dot(pattern, pattern)
        if counters.is_loud:
            table = state.loud_pairs if counters.n_sides == 2 else state.loud_dipoles
            matvec(work, state.loud_metric, pattern)
            whole = dot(pattern, work)
        least_left = max(whole - explained(table, best_place(table, state.pattern), state.pattern), 1e-6 * whole)
        for voxel in range(len(scores)):
            state.map[voxel] = 0
        for place in range(len(table.voxels)):
            fit = least_left / max(whole - explained(table, place, state.pattern), least_left)
            for voxel in table.voxels[place]:
                state.map[voxel] = max(state.map[voxel], 0.99 * fit * fit)
        for side in range(counters.n_sides):
            state.map[state.voxels[side]] = 1
    height = np.float32(score)
    for voxel in range(len(scores)):
        scores[voxel] = max(scores[voxel], height * state.map[voxel])


@subroutine
def _farthest_side_mm(state: AccountState, voxel: int) -> float:
    return max(_distance(state.positions, voxel, state.voxels[0]), _distance(state.positions, voxel, state.voxels[1]))


@kernel
def add_accounts(
    state: AccountState, steps: Array, inputs: ScanInput, n_updates: int, found: FoundSources, map_every: int
) -> None:
    """Review the account when that is due, and put it among each update's sources."""
    counters = state.counters[0]
    for update in range(n_updates):
        step = steps[update]
        for place in range(found.voxels.shape[1]):
            found.partners[update, place] = -1
            found.rivals[update, place] = 0.0
        best, n_found = _best_source(found, update)
        if not n_found:
            counters.n_sides = 0
            counters.has_rival = False
            continue
        if step.number % counters.period == counters.period // 4:  # between the window's own periodic tasks
            _review(state, inputs, found, update, best)
        single = found.voxels[update, best]
        if counters.n_sides == 0:
            if counters.has_rival:
                found.rivals[update, best] = _farthest_side_mm(state, single)
            continue

        fit = inputs.fits[update]
        scan_inverse = inputs.matrices[update, SCAN_INVERSE]
        noise_inverse = inputs.noises[fit.noise % len(inputs.noises)]
        score = counters.loud_score
        for which in range(counters.n_sides):
            _combine_sides(state.blocked[_SCAN, which, 0], state.sides, which)
            index = fit.scale * _index_beyond(state, scan_inverse, noise_inverse, which)
            if which == _DIFFERENCE:
                counters.difference_weight = 1 - MIN_DIFFERENCE_INDEX / max(index, MIN_DIFFERENCE_INDEX)
            elif not counters.is_loud:
                score = index * counters.factor
        first = _make_room(state, inputs, found, update, n_found)
        _write_sides(state, inputs.matrices[update, COURSE_INVERSE], found, update, first)
        for place in range(first, min(first + counters.n_sides, found.voxels.shape[1])):
            found.scores[update, place] = score
            if counters.is_loud:
                found.rivals[update, place] = LOUD_RIVAL_MM
            elif counters.has_rival:
                found.rivals[update, place] = _distance(state.positions, single, found.voxels[update, place])
        if map_every and step.number % map_every == 0:
            _add_to_map(state, found.maps[update], score)


class PairedAlcmv(Alcmv):
    """The beamformer with mirrored pairs. It is the plain one until it is given its threshold."""

    accounts: AccountState | None = None

    def set_threshold(self, threshold: float) -> None:
        settings = self.settings
        # The fixed noise models and the source protocol keep the results that users have stored.
        source_protocol = settings.feedback and settings.feedback.protocol == "source"
        if not (self.noise.learns and self.beamformer.standardized and settings.separation) or source_protocol:
            return
        voxels = self.voxels
        n_voxels, _, rank = voxels.gain.shape
        metric = np.linalg.inv(np.eye(rank) + MODEL_ERROR_WEIGHT * self.noise.whitening.sensor_noise())
        pairs = mirrored_voxels(voxels, settings.separation)
        shallow = shallow_voxels(voxels, LOUD_GRID_MM)
        reviews_per_update = self.update_interval_s / REVIEW_S
        counters = record(
            threshold=threshold,
            separation=float(settings.separation),
            period=max(round(1 / reviews_per_update), 1),  # updates between reviews
            n_steps=min(max(round(reviews_per_update), 1), _MAX_STEPS),
            turn=0,  # counts the neighbours that the climbs have tried
            place=0,  # the best pair at the last review, in its table
            n_sides=0,  # of the account: 2 for a pair, 1 for one dipole, or 0 if the beamformer's stands
            is_loud=False,  # it was fitted in the metric of the model's error
            stronger=0,  # side
            has_rival=False,  # the pair and the beamformer's best source score about alike
            penalty=1.0,  # of a pair for its sides' likeness. It is a rival even without that.
            factor=1.0,  # from a pair's scaled index to its score
            difference_weight=0.0,  # from 0 to 1: how far the sides have their own time courses
            loud_score=0.0,
            map_is_current=False,
        )
        self.accounts = AccountState(
            counters=counters,
            gain=voxels.gain,
            positions=voxels.places.positions,
            priors=self.beamformer.priors,
            ranks=np.full(_RANK_RING, rank),
            pairs=pair_table(voxels, pairs),
            loud_pairs=pair_table(voxels, pairs[np.isin(pairs[:, 0], shallow)], metric),
            loud_dipoles=dipole_table(voxels, shallow, metric),
            loud_metric=np.ascontiguousarray(metric),
            fit=PairFit(np.zeros((6, rank)), np.zeros((6, rank)), np.zeros((6, 6)), np.zeros(6)),
            vectors=np.zeros((3, rank)),
            pattern=np.zeros(padded_rank(rank), np.float32),
            voxels=np.zeros(2, np.int64),
            moments=np.zeros((2, 3)),
            sides=np.zeros((2, rank)),
            blocked=np.zeros((3, 3, 2, rank)),
            map=np.zeros(n_voxels, np.float32),
        )
        self._add_accounts = direct(add_accounts)
        self._ranked_revision = -1

    def fit(self, n_updates: int) -> ScanInput:
        inputs = super().fit(n_updates)
        if self.accounts and self._ranked_revision != self.noise.revision:
            self._ranked_revision = self.noise.revision
            self.accounts.ranks[inputs.fits["noise"][0] % _RANK_RING] = self.noise.projector.rank
        return inputs

    def find(
        self, batch: CovarianceBatch, inputs: ScanInput, n_updates: int, found: FoundSources, map_every: int
    ) -> None:
        super().find(batch, inputs, n_updates, found, map_every)
        if self.accounts:
            self._add_accounts(self.accounts, batch.steps, inputs, n_updates, found, map_every)
