"""The highest distinct peaks of a map, by hill climbing from the few voxels that can be one or lead to one.

Maps are smooth and change slowly, and their local maxima keep returning to the same voxels. So every update scores the
recent maxima, and the next few voxels of a coarse grid over the brain. These are the seeds. It climbs from those that
are nearly as high as the last peaks, and from any voxel that comes close to the best one. When the map has changed and
many seeds are that high, the highest climb first, and the peaks that they find rule out the rest.

A climb ends only where all neighbours are lower, so each published peak is a true local maximum of the present map.
Climbs go in rounds: each requests the scores that it lacks, and those are computed together, a voxel per vector lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream._kernels.jit import inline, kernel, subroutine
from alcmv_stream._kernels.simd import LANES, prefetch, store, transpose
from alcmv_stream._kernels.tiles import (
    FORM_COLUMN,
    Triangle,
    add_terms,
    load_symmetric,
    quadratic_form,
    score,
    set_triangle,
    standardize,
    store_symmetric,
)
from alcmv_stream.results import Array

# These are chosen, not fitted. `docs/performance.md` says how often the search then differs from a scan of all voxels.
_SEED_SHARE = 0.93  # of the lowest peak's score: seeds above it are climbed from
_BEST_MARGIN = 0.1  # of the best peak's lead over the background: any voxel this near it is climbed from
_N_NEAREST = 6  # neighbours, which mostly show a way up without the other 20
_N_BISECTIONS = 8  # to find the score that only the highest seeds pass

_CACHE_LINE = 16  # float32 numbers
_PREFETCHED = 80  # numbers of a row that are fetched early; the processor fetches the rest by itself

# The lists of voxels. MAXIMA are this update's local maxima, and PEAKS the highest of them that lie apart.
REQUESTED, SEEDS, CLIMBERS, MAXIMA, RECENT_MAXIMA, PEAKS = range(6)
N_LISTS = 6


class PeakSearchState(NamedTuple):
    """What `find_peaks` keeps between calls. `inverse.peak_search.PeakSearch` makes it, and describes the records."""

    counters: Array
    matrix: Triangle  # M
    noise_inverse: Triangle
    offsets: Array  # (n_backgrounds, n_voxels)
    rows: Array  # (n_voxels, width), as in `tiles`
    tile: Array  # work space (1, width + 1, LANES): some rows, and then their scores
    positions: Array  # (n_voxels, 3), mm
    neighbours: Array  # (n_voxels, 26), nearest first
    coarse_grid: Array  # voxels; all of them where the peaks are taken from whole maps
    voxels: Array  # (n_voxels,) records
    lists: Array  # (N_LISTS, n_voxels + LANES)


# Scoring the voxels that a round has requested


@inline
def _request(counters: Any, voxels: Array, requested: Array, voxel: int) -> bool:
    """Whether a voxel has its score for this update. If not, it will have in the next round."""
    status = voxels[voxel]
    if status.requested_round < counters.first_round:
        status.requested_round = counters.round
        requested[counters.n_requested] = voxel
        counters.n_requested += 1
    return status.requested_round < counters.round


@subroutine
def _request_each(counters: Any, voxels: Array, requested: Array, some: Array, span: tuple[int, int, int]) -> None:
    start, stop, stride = span
    for i in range(start, stop, stride):
        _request(counters, voxels, requested, some[i])


@subroutine
def _sort_requested(counters: Any, voxels: Array, requested: Array, previous_update: int) -> tuple[int, int]:
    """Put first the voxels that need a new T, and then the others that need a new A, so that few tiles hold any.

    Those that were scored in `previous_update` need only Miller's terms; it is -1 where there are no terms. Returns
    where each of the first two kinds ends.
    """
    n = counters.n_requested
    new_noise_end = 0
    for i in range(n):
        if voxels[requested[i]].noise_revision != counters.noise_revision:
            requested[i], requested[new_noise_end] = requested[new_noise_end], requested[i]
            new_noise_end += 1
    new_form_end = new_noise_end if previous_update >= 0 else n
    for i in range(new_form_end, n):
        if voxels[requested[i]].scored_update != previous_update:
            requested[i], requested[new_form_end] = requested[new_form_end], requested[i]
            new_form_end += 1
    for spare_lane in range(n, n + -n % LANES):
        requested[spare_lane] = requested[n - 1]
    return new_noise_end, new_form_end


@subroutine
def _copy_to_rows(rows: Array, requested: Array, first: int, tile: Array, column: int) -> None:
    """Copy six numbers, from `column` on, from each lane of a tile to that voxel's row."""
    for lane in range(LANES):
        row = rows[requested[first + lane]]
        for i in range(6):
            row[column + i] = tile[0, column + i, lane]


@subroutine
def _score_requested(state: PeakSearchState, batch: CovarianceBatch, update: int) -> None:
    """Give each requested voxel its prior times its index."""
    counters = state.counters[0]
    requested = state.lists[REQUESTED]
    rows = state.rows
    tile = state.tile
    step = batch.steps[update]
    n = counters.n_requested
    width = rows.shape[1]
    gain_end = 3 * len(state.matrix.entries)
    form_at = (gain_end + FORM_COLUMN) * LANES
    previous_update = step.number - 1 if counters.carries and step.n_terms >= 0 else -1
    new_noise_end, new_form_end = _sort_requested(counters, state.voxels, requested, previous_update)
    for first in range(0, n, LANES):
        transpose(rows, requested, first, tile)
        for upcoming in range(first + LANES, min(first + 2 * LANES, n)):
            for column in range(0, min(width, _PREFETCHED), _CACHE_LINE):
                prefetch(rows, requested[upcoming] * width + column)
        if first < new_noise_end:
            standardize(tile, 0, state.noise_inverse)
            _copy_to_rows(rows, requested, first, tile, gain_end)
        if first < new_form_end:
            a = quadratic_form(tile, 0, state.matrix)
        else:
            previous = load_symmetric(tile, form_at)
            a = add_terms(
                tile, 0, state.matrix.n_stored, batch.terms[update], batch.signs[update], step.n_terms, previous
            )
        if counters.carries:
            store_symmetric(tile, form_at, a)
            _copy_to_rows(rows, requested, first, tile, gain_end + FORM_COLUMN)
        store(tile, width * LANES, score(tile, gain_end * LANES, a, counters.beamformer > 0))
        for lane in range(LANES):
            status = state.voxels[requested[first + lane]]
            status.score = tile[0, width, lane]
            status.noise_revision = counters.noise_revision
            status.scored_update = step.number


# Climbing


@inline
def _higher_neighbour(counters: Any, voxels: Array, requested: Array, neighbours: Array, here: int) -> int:
    """A neighbour that is higher, or the voxel itself if none is, or -1 if that takes another round to tell."""
    uphill = voxels[here].uphill  # the way up last time is most likely the way up now
    height = voxels[here].score
    if not _request(counters, voxels, requested, uphill):
        _request(counters, voxels, requested, voxels[uphill].uphill)
        return -1
    if voxels[uphill].score > height:
        return uphill
    best = here
    all_known = True
    for i in range(neighbours.shape[1]):
        if i == _N_NEAREST and uphill != here and (best != here or not all_known):
            break
        neighbour = neighbours[here, i]
        all_known &= _request(counters, voxels, requested, neighbour)
        if voxels[neighbour].score > height:
            best = neighbour
            height = voxels[neighbour].score
    return best if all_known else -1


@subroutine
def _climb(counters: Any, voxels: Array, lists: Array, neighbours: Array, n_climbers: int) -> int:
    """Move each climber on to its maximum, or to where another has been. Returns how many must wait for a round."""
    requested = lists[REQUESTED]
    n_waiting = 0
    for i in range(n_climbers):
        here = np.int64(lists[CLIMBERS, i])  # the type that `_higher_neighbour` returns, so that it is compiled once
        while voxels[here].climbed_round != counters.first_round:
            uphill = _higher_neighbour(counters, voxels, requested, neighbours, here)
            if uphill < 0:
                lists[CLIMBERS, n_waiting] = here
                n_waiting += 1
                break
            voxels[here].climbed_round = counters.first_round
            voxels[here].uphill = uphill
            if uphill == here:
                lists[MAXIMA, counters.n_maxima] = here
                counters.n_maxima += 1
            here = uphill
    return n_waiting


@subroutine
def _append_above(voxels: Array, candidates: Array, n: int, min_score: float, out: Array, n_out: int) -> int:
    """Append those of the first `n` candidates that score above `min_score` to `out`. Returns its new length."""
    for i in range(n):
        out[n_out] = candidates[i]
        n_out += voxels[candidates[i]].score > min_score
    return n_out


@subroutine
def _min_seed_score(counters: Any, voxels: Array, peaks: Array) -> float:
    """The score above which a seed is climbed from. It is 0 while fewer peaks are known than are tracked."""
    lowest = math.inf
    for i in range(counters.n_peaks):
        lowest = min(lowest, voxels[peaks[i]].score)
    return _SEED_SHARE * lowest if counters.n_peaks == counters.max_peaks else 0.0


@subroutine
def _start_climbers(counters: Any, voxels: Array, lists: Array, min_score: float, best_score: float) -> int:
    """Make climbers of the highest seeds above `min_score` that have not been climbed from. Returns how many."""
    seeds = lists[SEEDS]
    climbers = lists[CLIMBERS]
    n = 0
    for i in range(counters.n_seeds):
        seeds[n] = seeds[i]
        n += voxels[seeds[i]].climbed_round != counters.first_round
    counters.n_seeds = n
    n_climbers = _append_above(voxels, seeds, n, min_score, climbers, 0)
    counters.seeds_deferred = n_climbers > counters.max_climbers and not counters.whole_maps
    if not counters.seeds_deferred:
        return n_climbers
    low, high = min_score, best_score
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        if _append_above(voxels, seeds, n, middle, climbers, 0) >= counters.max_climbers:
            low = middle
        else:
            high = middle
    return _append_above(voxels, seeds, n, low, climbers, 0)


# From local maxima to peaks


@subroutine
def _select_peaks(counters: Any, voxels: Array, positions: Array, maxima: Array, peaks: Array) -> int:
    """Take maxima as peaks, highest first, and drop those that lie too near a peak. Returns how many it took."""
    n_left = counters.n_maxima  # `peaks` holds the chosen ones, and then up to here those that may yet be
    for i in range(n_left):
        peaks[i] = maxima[i]
    n_chosen = 0
    while n_chosen < min(n_left, counters.max_peaks):
        best = n_chosen
        for i in range(n_chosen, n_left):
            if voxels[peaks[i]].score > voxels[peaks[best]].score:
                best = i
        peak = peaks[best]
        peaks[best] = peaks[n_chosen]
        peaks[n_chosen] = peak
        n_chosen += 1
        n_kept = n_chosen
        for i in range(n_chosen, n_left):
            squared_distance = 0.0
            for axis in range(3):
                squared_distance += (positions[peaks[i], axis] - positions[peak, axis]) ** 2
            peaks[n_kept] = peaks[i]
            n_kept += squared_distance >= counters.separation * counters.separation
        n_left = n_kept
    return n_chosen


@subroutine
def _remember_maxima(counters: Any, voxels: Array, lists: Array) -> None:
    """Put this update's maxima at the front of the recent ones."""
    n = counters.n_maxima
    for i in range(counters.n_recent_maxima):
        voxel = lists[RECENT_MAXIMA, i]
        lists[MAXIMA, n] = voxel
        listed_already = voxels[voxel].climbed_round == counters.first_round and voxels[voxel].uphill == voxel
        n += not listed_already
    counters.n_recent_maxima = min(n, counters.max_recent_maxima)
    for i in range(counters.n_recent_maxima):
        lists[RECENT_MAXIMA, i] = lists[MAXIMA, i]


@subroutine
def _request_seeds(state: PeakSearchState, update_number: int) -> None:
    """The last peaks, the recent maxima, and this update's share of the coarse grid: all of it if there is no peak."""
    counters = state.counters[0]
    voxels = state.voxels
    lists = state.lists
    requested = lists[REQUESTED]
    _request_each(counters, voxels, requested, lists[PEAKS], (0, counters.n_peaks, 1))
    _request_each(counters, voxels, requested, lists[RECENT_MAXIMA], (0, counters.n_recent_maxima, 1))
    stride = counters.grid_stride if counters.n_peaks else 1
    share = (update_number % stride, len(state.coarse_grid), stride)
    _request_each(counters, voxels, requested, state.coarse_grid, share)


@kernel
def find_peaks(
    state: PeakSearchState,
    batch: CovarianceBatch,
    inputs: ScanInput,
    n_updates: int,
    found: Array,
    maps: Array,
    map_every: int,
) -> None:
    """Fill `found` (n_updates, top) with each update's highest peaks, and with -1 where there are fewer.

    Where an update's number is a multiple of `map_every`, and that is not 0, it reads the scores from `maps`.
    """
    counters = state.counters[0]
    voxels = state.voxels
    lists = state.lists
    requested = lists[REQUESTED]
    peaks = lists[PEAKS]
    for update in range(n_updates):
        step = batch.steps[update]
        fit = inputs.fits[update]
        counters.first_round = counters.round
        counters.n_maxima = 0
        if counters.whole_maps or step.count == 0:
            counters.n_peaks = 0
        has_map = map_every > 0 and step.number % map_every == 0
        if step.count > 0:
            _request_seeds(state, step.number)
        if step.count > 0 and not has_map:
            set_triangle(state.matrix, inputs.matrices[update, 0])
            if counters.noise_revision != fit.noise:
                counters.noise_revision = fit.noise
                set_triangle(state.noise_inverse, inputs.noises[fit.noise % len(inputs.noises)])

        scale = np.float32(fit.scale)
        offsets = state.offsets[fit.background]
        n_climbers = 0
        min_score = best_score = 0.0
        while True:
            # Score what was requested. A score that is not a positive number counts as 0.
            n_requested = counters.n_requested
            if not has_map:
                for i in range(n_requested):
                    prefetch(offsets, requested[i])
                _score_requested(state, batch, update)
            for i in range(n_requested):
                voxel = requested[i]
                value = maps[update, voxel] if has_map else scale * voxels[voxel].score + offsets[voxel]
                voxels[voxel].score = value if 0 < value < math.inf else 0.0
                best_score = max(best_score, voxels[voxel].score)

            # Start new climbers, and move them all
            if counters.round == counters.first_round:
                min_score = _min_seed_score(counters, voxels, peaks)
                counters.n_seeds = _append_above(voxels, requested, n_requested, 0.0, lists[SEEDS], 0)
                n_climbers = _start_climbers(counters, voxels, lists, min_score, best_score)
            else:
                near_best = max(best_score - _BEST_MARGIN * abs(best_score - 1), 0.0)
                n_climbers = _append_above(voxels, requested, n_requested, near_best, lists[CLIMBERS], n_climbers)
            counters.round += 1
            counters.n_requested = 0
            n_climbers = _climb(counters, voxels, lists, state.neighbours, n_climbers)
            if n_climbers > 0:
                continue

            # All have arrived. Go on if seeds were deferred, or if a peak has gone and the next lies below them all.
            counters.n_peaks = _select_peaks(counters, voxels, state.positions, lists[MAXIMA], peaks)
            new_min_score = _min_seed_score(counters, voxels, peaks)
            if not counters.seeds_deferred and new_min_score >= _SEED_SHARE * min_score:
                break
            min_score = new_min_score
            n_climbers = _start_climbers(counters, voxels, lists, min_score, best_score)

        _remember_maxima(counters, voxels, lists)
        for i in range(found.shape[1]):
            found[update, i] = peaks[i] if i < counters.n_peaks else -1
