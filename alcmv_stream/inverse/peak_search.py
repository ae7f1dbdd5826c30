"""The search of the whole brain for a map's peaks, for the methods that can score any voxel.

`_kernels.peaks` explains the search, and `_kernels.scan` makes whole maps. This module sets up their arrays.
"""

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, FoundSources, ScanInput
from alcmv_stream._kernels.jit import direct, record, records
from alcmv_stream._kernels.peaks import N_LISTS, PeakSearchState, find_peaks
from alcmv_stream._kernels.scan import TILES_AT_ONCE, ScanState, scan_maps
from alcmv_stream._kernels.simd import LANES, aligned_zeros
from alcmv_stream._kernels.tiles import PRIOR_COLUMN, empty_triangle, reduce_gain, tile_rows, voxel_rows
from alcmv_stream.forward.leadfield import SourceGrid
from alcmv_stream.inverse.covariance import HIGH_DENSITY_RANK, SlidingCovariance
from alcmv_stream.preprocessing.timing import Timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# These are chosen, not fitted. `docs/performance.md` says how often the search then differs from a scan of all voxels.
COARSE_GRID_MM = 12.0  # the spacing of the voxels that are scored in turn
_REVIEWS_PER_SWEEP = 2  # in this many review intervals, all of them are scored
_MIN_TRACKED_PEAKS = 5  # even where fewer are published: a new source may score far below its peak on the coarse grid
_RECENT_MAXIMA_PER_PEAK = 14
_MIN_CARRYING_RANK = 25  # up to it, scoring a voxel afresh costs the search no more than keeping its matrix
_CLIMBERS_PER_PEAK = 6  # that start at once
# A search saves nothing with no more voxels than this, or where they lie this share of the coarse grid's spacing apart.
_FEW_VOXELS = 2000
_COARSE_SHARE = 0.6

_NO_UPDATE = -2  # a number that no update follows


def _carrying_pays(rank: int, cy: int) -> bool:
    """Whether the search, which meets many of its voxels for the first time, gains from Miller's terms.

    With a few dozen electrodes and a larger cy they save little, and each priming would stand out.
    """
    return rank > _MIN_CARRYING_RANK if cy == 1 else rank > max(HIGH_DENSITY_RANK, 20 * cy)


class PeakSearch:
    """Finds the peaks of a map, and makes whole maps where they are asked for.

    Every voxel is scored on every update with a `separation` of 0, with a `ranking` by power, whose maps are not
    smooth, and where the voxels are few or far apart.

    Parameters
    ----------
    columns : array (n_voxels, 3, rank)
        A beamformer's lead field, or else fixed filters. To rank by the index, make it orthonormal, and call
        `set_noise_inverse` before any score is asked for.
    places : SourceGrid
        Where the voxels are.
    window : SlidingCovariance
        Whose batches will be searched.
    settings : Settings
    beamformer : bool
        Whether a voxel's index is 1 over the smallest eigenvalue of its 3×3 matrix. Otherwise it is the trace.
    """

    def __init__(
        self, columns: Array, places: SourceGrid, window: SlidingCovariance, settings: Settings, beamformer: bool
    ) -> None:
        n_voxels, _, rank = columns.shape
        self.fits = records(window.batch_size, scale=float, background=int, noise=int)
        self.noises = np.eye(rank)[None].copy()
        self._batch = window.batch
        self._find_peaks = direct(find_peaks)
        self._scan_maps = direct(scan_maps)

        smooth = settings.separation > 0 and settings.ranking == "index"
        self._whole_maps = not (smooth and n_voxels > _FEW_VOXELS and places.spacing < _COARSE_SHARE * COARSE_GRID_MM)
        has_terms = beamformer and window.batch.signs.size > 0
        carries = has_terms and _carrying_pays(rank, window.timing.cy) and not self._whole_maps
        # A map from Miller's terms rounds differently from the search, and asking for maps must change no source.
        self._reads_maps = self._whole_maps or not has_terms
        if beamformer and settings.ranking == "index":
            columns = reduce_gain(columns)
        n_stored = columns.shape[2]
        rows = voxel_rows(columns, carries)
        tiles = tile_rows(rows)
        offsets = np.zeros((1, n_voxels), np.float32)
        self.scan = ScanState(
            counters=record(
                beamformer=beamformer,
                noise_revision=0,  # that the tiles' T are for
                last_update=_NO_UPDATE,  # the number of the update that was scanned last
            ),
            matrix=empty_triangle(rank, n_stored, semidefinite=beamformer),
            noise_inverse=empty_triangle(rank, n_stored, semidefinite=True),
            offsets=offsets,
            tiles=tiles,
            forms=aligned_zeros(len(tiles) if has_terms else TILES_AT_ONCE, 6, LANES),
            scores=aligned_zeros(len(tiles) * LANES),
        )

        voxels = records(
            n_voxels,
            score=np.float32,
            uphill=np.uint32,  # the neighbour that was the way up in its last climb, or itself if it was a maximum
            requested_round=int,  # in which its score was last requested
            climbed_round=int,  # the first round of the update in which it was last climbed from
            noise_revision=int,  # that its T is for
            scored_update=int,  # the number of the update in which it was last scored
        )
        neighbours = places.neighbours if settings.separation else np.zeros((n_voxels, 0), np.uint32)
        voxels["uphill"] = neighbours[:, 0] if settings.separation else np.arange(n_voxels)
        coarse_grid = np.arange(n_voxels) if self._whole_maps else places.coarse_grid(COARSE_GRID_MM)
        self.state = PeakSearchState(
            counters=self._initial_counters(n_voxels, window.timing, settings, beamformer, carries),
            matrix=empty_triangle(rank, n_stored, semidefinite=beamformer),
            noise_inverse=empty_triangle(rank, n_stored, semidefinite=True),
            offsets=offsets,
            rows=rows,
            tile=aligned_zeros(1, rows.shape[1] + 1, LANES),
            positions=places.positions,
            neighbours=neighbours,
            coarse_grid=np.array(coarse_grid, np.uint32),
            voxels=voxels,
            lists=np.zeros((N_LISTS, n_voxels + LANES), np.uint32),
        )

    def _initial_counters(
        self, n_voxels: int, timing: Timing, settings: Settings, beamformer: bool, carries: bool
    ) -> Array:
        max_peaks = settings.top if self._whole_maps else max(settings.top, _MIN_TRACKED_PEAKS)
        grid_stride = 1
        if timing.review_interval < timing.window_length:
            grid_stride = max(_REVIEWS_PER_SWEEP * timing.review_interval // timing.cy, 1)
        return record(
            beamformer=beamformer,
            whole_maps=self._whole_maps,
            carries=carries,  # each row keeps its A, and the next update carries Miller's terms through to it
            separation=float(settings.separation),
            grid_stride=grid_stride,  # an update scores one in this many voxels of the coarse grid
            max_peaks=max_peaks,
            max_recent_maxima=0 if self._whole_maps else min(_RECENT_MAXIMA_PER_PEAK * max_peaks, n_voxels),
            max_climbers=_CLIMBERS_PER_PEAK * max_peaks,
            noise_revision=0,  # of the N⁻¹ in the state
            round=1,  # counts the rounds of all updates
            first_round=1,  # of this update
            seeds_deferred=False,  # some seeds were high enough to climb from, but had to wait
            n_requested=0,
            n_seeds=0,
            n_maxima=0,
            n_recent_maxima=0,
            n_peaks=0,
        )

    def set_priors(self, priors: Array, offsets: Array) -> None:
        """A voxel's score is its prior times its scaled index, plus its offset (n_backgrounds, n_voxels)."""
        offsets = offsets.astype(np.float32)
        self.state = self.state._replace(offsets=offsets)
        self.scan = self.scan._replace(offsets=offsets)
        column = 3 * len(self.state.matrix.entries) + PRIOR_COLUMN
        self.state.rows[:, column] = priors
        self.scan.tiles[:, column] = tile_rows(priors[:, None])[:, 0]

    def set_noise_inverse(self, noise_inverse: Array) -> None:
        """From now on, standardize each voxel by B = L·noise_inverse·Lᵀ. At first, B = I."""
        self.noises[0] = noise_inverse
        self.fits["noise"] = self.fits["noise"][0] + 1

    def scan_input(self, matrices: Array) -> ScanInput:
        """The input that scans `matrices[update, 0]`, with this search's `fits` and noise."""
        return ScanInput(matrices, self.fits, self.noises)

    def find(
        self, batch: CovarianceBatch, inputs: ScanInput, n_updates: int, found: FoundSources, map_every: int
    ) -> None:
        """Fill `found.voxels`, and `found.maps` for one update in `map_every`, unless that is 0."""
        if self._whole_maps:
            map_every = 1
        if map_every:
            self._scan_maps(self.scan, batch, inputs, n_updates, found.maps, map_every)
        read_every = map_every if self._reads_maps else 0
        self._find_peaks(self.state, batch, inputs, n_updates, found.voxels, found.maps, read_every)

    def score_all_voxels(self, matrix: Array) -> Array:
        """Every voxel's score for one matrix, unscaled. It overwrites the batch, so use it before the first update."""
        scores = np.zeros((1, len(self.state.rows)), np.float32)
        self._batch.steps["count"][0] = 1
        self._batch.steps["n_terms"][0] = -1
        self.fits["scale"][0] = 1.0
        self.fits["background"][0] = 0
        inputs = self.scan_input(np.ascontiguousarray(matrix)[None, None])
        self._scan_maps(self.scan, self._batch, inputs, 1, scores, 1)
        self.scan.counters["last_update"] = _NO_UPDATE
        return scores[0].astype(float)
