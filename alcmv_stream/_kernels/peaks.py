"""The highest distinct peaks of a map, from the few voxels that can be one or lead to one.

Maps are smooth and change slowly, and their summits keep returning to the same voxels. So every update scores the
haunts, which are the voxels that were summits most recently, and the next few landmarks, which cover the brain
coarsely. It climbs from those that are nearly as high as the last peaks, and from any voxel that rivals the best one.
When the map has changed and many are that high, the highest go first, and the peaks that they find rule out the rest.

A climb ends only where all neighbours are lower, so each published peak is a true local maximum of the present map.
Climbs go in rounds: each asks for the scores that it lacks, and those are computed together, a voxel per vector lane.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, ScanInput
from alcmv_stream._kernels.jit import inline, kernel, subroutine
from alcmv_stream._kernels.simd import LANES, prefetch, store, transpose
from alcmv_stream._kernels.tiles import SUMS, add_terms, fetch, halve, keep, quadratic_form, score, standardize
from alcmv_stream.results import Array

_NEARLY = 0.93  # of the lowest peak's score: haunts and landmarks above it are climbed from
_RIVAL = 0.1  # of the best peak's lead over the background: any voxel this near it is climbed from
_NEAREST = 6  # neighbours, which mostly show a way up without the others
# numbers in a cache line, and of a row that are fetched early; the processor fetches the rest
_LINE = 16
_AHEAD = 80


class PeakSearchState(NamedTuple):
    """`inverse.search.PeakSearch` makes it, and names the counters."""

    counters: Array
    halves: Array  # (2, padded rank, padded rank): M and N⁻¹, as `quadratic_form` takes them
    offsets: Array  # (n_backgrounds, n_voxels)
    rows: Array  # (n_voxels, width), as in `numerics.tiles`
    tile: Array  # work space (1, width + 1, LANES): some rows, and then their scores
    positions: Array  # (n_voxels, 3), mm
    neighbours: Array  # (n_voxels, 26), nearest first
    landmarks: Array  # every voxel, where the peaks are taken from whole maps
    # A record for each voxel: its `score`, the round in which that was `asked` for, the update in which it was last
    # `climbed` from, the neighbour that was the way `up` then or else itself, the `noise` that its T is for, and the
    # update in which it was last `scored`.
    marks: Array
    lists: Array  # of voxels: one row for each of the names below


ASKED, STARTS, CLIMBERS, SUMMITS, HAUNTS, PEAKS = range(6)


@inline
def _known(now: Any, marks: Array, asked: Array, voxel: int) -> bool:
    """Whether a voxel has its score for this update. If not, it will in the next round."""
    mark = marks[voxel]
    if mark.asked < now.first_round:
        mark.asked = now.round
        asked[now.n_asked] = voxel
        now.n_asked += 1
    return mark.asked < now.round


@subroutine
def _sort_asked(now: Any, marks: Array, asked: Array, carried: int) -> tuple[int, int]:
    """Put first those whose T is out of date, and then others that were not scored in the update `carried`.

    So few tiles hold any. Returns where each of the two kinds ends.
    """
    n = now.n_asked
    n_stale = 0
    for i in range(n):
        if marks[asked[i]].noise != now.noise:
            asked[i], asked[n_stale] = asked[n_stale], asked[i]
            n_stale += 1
    n_fresh = n_stale if carried >= 0 else n
    for i in range(n_fresh, n):
        if marks[asked[i]].scored != carried:
            asked[i], asked[n_fresh] = asked[n_fresh], asked[i]
            n_fresh += 1
    for i in range(n, n + -n % LANES):
        asked[i] = asked[n - 1]
    return n_stale, n_fresh


@subroutine
def _put_back(rows: Array, asked: Array, first: int, tile: Array, start: int) -> None:
    """Copy six numbers from each lane of a tile to its row."""
    for lane in range(LANES):
        row = rows[asked[first + lane]]
        for i in range(6):
            row[start + i] = tile[0, start + i, lane]


@subroutine
def _score_asked(terrain: PeakSearchState, batch: CovarianceBatch, b: int) -> None:
    """Give each voxel that was asked for its prior times its index.

    Where rows have room for A, those of the last update only take Miller's terms.
    """
    now = terrain.counters[0]
    marks = terrain.marks
    asked = terrain.lists[ASKED]
    rows = terrain.rows
    tile = terrain.tile
    step = batch.steps[b]
    n = now.n_asked
    (_, width) = rows.shape
    standards = 3 * terrain.halves.shape[1]
    n_stale, n_fresh = _sort_asked(now, marks, asked, step.number - 1 if now.carries and step.n_terms >= 0 else -1)
    sums = (standards + SUMS) * LANES
    for first in range(0, n, LANES):
        transpose(rows, asked, first, tile)
        for i in range(first + LANES, min(first + 2 * LANES, n)):
            for column in range(0, min(width, _AHEAD), _LINE):
                prefetch(rows, asked[i] * width + column)
        if first < n_stale:
            standardize(tile, 0, terrain.halves[1])
            _put_back(rows, asked, first, tile, standards)
        if first < n_fresh:
            a = quadratic_form(tile, 0, terrain.halves[0])
        else:
            a = add_terms(tile, 0, batch.terms[b], batch.signs[b], step.n_terms, fetch(tile, sums))
        if now.carries:
            keep(tile, sums, a)
            _put_back(rows, asked, first, tile, standards + SUMS)
        store(tile, width * LANES, score(tile, standards * LANES, a, now.adaptive_filter > 0))
        for lane in range(LANES):
            mark = marks[asked[first + lane]]
            mark.score = tile[0, width, lane]
            mark.noise = now.noise
            mark.scored = step.number


@inline
def _way_up(now: Any, marks: Array, asked: Array, neighbours: Array, here: int) -> int:
    """A neighbour that is higher, or the voxel itself if none is, or -1 if that takes another round to tell."""
    up = marks[here].up
    height = marks[here].score
    if not _known(now, marks, asked, up):
        _known(now, marks, asked, marks[up].up)
        return -1
    if marks[up].score > height:
        return up
    best = here
    complete = True
    for i in range(neighbours.shape[1]):
        if i == _NEAREST and up != here and (best != here or not complete):
            break
        other = neighbours[here, i]
        complete &= _known(now, marks, asked, other)
        if marks[other].score > height:
            best = other
            height = marks[other].score
    return best if complete else -1


@subroutine
def _climb(now: Any, marks: Array, lists: Array, neighbours: Array, n_climbers: int) -> int:
    """Move each climber on to its summit, or to where another has been. Returns how many must wait for a round."""
    asked = lists[ASKED]
    waiting = 0
    for i in range(n_climbers):
        here = np.int64(lists[CLIMBERS, i])  # as what `_way_up` gives, so that it is compiled once
        while marks[here].climbed != now.first_round:
            up = _way_up(now, marks, asked, neighbours, here)
            if up < 0:
                lists[CLIMBERS, waiting] = here
                waiting += 1
                break
            marks[here].climbed = now.first_round
            marks[here].up = up
            if up == here:
                lists[SUMMITS, now.n_summits] = here
                now.n_summits += 1
            here = up
    return waiting


@subroutine
def _choose(now: Any, marks: Array, positions: Array, summits: Array, peaks: Array) -> int:
    """Take summits as peaks, highest first, and drop those that lie too near one. Returns how many it took."""
    chosen = 0
    n = now.n_summits
    most = now.followed
    separation = now.separation
    for i in range(n):
        peaks[i] = summits[i]
    while chosen < min(n, most):
        best = chosen
        for i in range(chosen, n):
            if marks[peaks[i]].score > marks[peaks[best]].score:
                best = i
        peak = peaks[best]
        peaks[best] = peaks[chosen]
        peaks[chosen] = peak
        kept = chosen = chosen + 1
        for i in range(chosen, n):
            apart = 0.0
            for axis in range(3):
                apart += (positions[peaks[i], axis] - positions[peak, axis]) ** 2
            peaks[kept] = peaks[i]
            kept += apart >= separation * separation
        n = kept
    return chosen


@subroutine
def _remember(now: Any, marks: Array, lists: Array) -> None:
    """This update's summits become the first haunts."""
    n = now.n_summits
    for i in range(now.n_haunts):
        voxel = lists[SUMMITS, n] = lists[HAUNTS, i]
        n += marks[voxel].climbed != now.first_round or marks[voxel].up != voxel
    now.n_haunts = min(n, now.most_haunts)
    for i in range(now.n_haunts):
        lists[HAUNTS, i] = lists[SUMMITS, i]


@subroutine
def _ask(now: Any, marks: Array, asked: Array, voxels: Array, start: int, stop: int, stride: int) -> None:
    for i in range(start, stop, stride):
        _known(now, marks, asked, voxels[i])


@subroutine
def _floor(now: Any, marks: Array, peaks: Array) -> float:
    """The score above which to climb, from what the peaks have now."""
    lowest = math.inf
    for i in range(now.n_peaks):
        lowest = min(lowest, marks[peaks[i]].score)
    return _NEARLY * lowest if now.n_peaks == now.followed else 0.0


@subroutine
def _join(marks: Array, voxels: Array, n: int, floor: float, climbers: Array, n_climbers: int) -> int:
    """Add those of the first `n` voxels that score above `floor` to the climbers. Returns how many there are then."""
    for i in range(n):
        climbers[n_climbers] = voxels[i]
        n_climbers += marks[voxels[i]].score > floor
    return n_climbers


@subroutine
def _wave(now: Any, marks: Array, lists: Array, floor: float, best: float) -> int:
    """Make climbers of the highest starts above `floor`. Returns how many."""
    starts = lists[STARTS]
    climbers = lists[CLIMBERS]
    n = 0
    for i in range(now.n_starts):
        starts[n] = starts[i]
        n += marks[starts[i]].climbed != now.first_round
    now.n_starts = n
    now.held_back = False
    for _ in range(0 if now.whole or _join(marks, starts, n, floor, climbers, 0) <= now.wave else 8):
        middle = (floor + best) / 2
        now.held_back = True
        floor, best = (middle, best) if _join(marks, starts, n, middle, climbers, 0) >= now.wave else (floor, middle)
    return _join(marks, starts, n, floor, climbers, 0)


@kernel
def find_peaks(
    terrain: PeakSearchState, batch: CovarianceBatch, windows: ScanInput, n_updates: int, found: Array, maps: Array
) -> None:
    """Fill `found` (size, top) with each update's highest peaks, and -1 where there are fewer.

    A search of `whole` maps reads `maps`.
    """
    counters, halves, offsets, _, _, positions, neighbours, landmarks, marks, lists = terrain
    now = counters[0]
    asked = lists[ASKED]
    peaks = lists[PEAKS]
    steps = batch.steps
    (matrices, fits, noises) = windows
    for b in range(n_updates):
        now.first_round = now.round
        now.n_summits = 0
        if now.whole or steps[b].count == 0:
            now.n_peaks = 0
        if steps[b].count > 0:
            halve(halves[0], matrices[b, 0])
            if now.noise != fits[b].noise:
                now.noise = fits[b].noise
                halve(halves[1], noises[now.noise % len(noises)])
            _ask(now, marks, asked, peaks, 0, now.n_peaks, 1)
            _ask(now, marks, asked, lists[HAUNTS], 0, now.n_haunts, 1)
            turns = now.turns if now.n_peaks else 1
            _ask(now, marks, asked, landmarks, steps[b].number % turns, len(landmarks), turns)
        n_climbers = 0
        floor = 0.0
        best = 0.0
        scale = fits[b].scale
        offset = offsets[fits[b].background]
        while True:
            if not now.whole:
                for i in range(now.n_asked):
                    prefetch(offset, asked[i])
                _score_asked(terrain, batch, b)
            for i in range(now.n_asked):
                mark = marks[asked[i]]
                value = maps[b, asked[i]] if now.whole else scale * mark.score + offset[asked[i]]
                mark.score = value if 0 < value < math.inf else 0.0
                best = max(best, mark.score)
            if now.round == now.first_round:
                floor = _floor(now, marks, peaks)
                now.n_starts = _join(marks, asked, now.n_asked, 0.0, lists[STARTS], 0)
                n_climbers = _wave(now, marks, lists, floor, best)
            else:
                rival = max(best - _RIVAL * abs(best - 1), 0.0)
                n_climbers = _join(marks, asked, now.n_asked, rival, lists[CLIMBERS], n_climbers)
            now.round = now.round + 1
            now.n_asked = 0
            n_climbers = _climb(now, marks, lists, neighbours, n_climbers)
            if n_climbers == 0:
                now.n_peaks = _choose(now, marks, positions, lists[SUMMITS], peaks)
                lower = _floor(now, marks, peaks)
                if not now.held_back and lower >= _NEARLY * floor:
                    break
                floor = lower  # starts were held back, or a peak has gone and the next lies below them all
                n_climbers = _wave(now, marks, lists, floor, best)
        _remember(now, marks, lists)
        for i in range(found.shape[1]):
            found[b, i] = peaks[i] if i < now.n_peaks else -1
