"""The search of the whole brain for a map's peaks, for methods that can score every voxel. See `numerics.peaks`."""

import numpy as np

from alcmv_stream._kernels.batch import CovarianceBatch, FoundSources, ScanInput
from alcmv_stream._kernels.jit import direct, record, records
from alcmv_stream._kernels.peaks import PEAKS, PeakSearchState, find_peaks
from alcmv_stream._kernels.scan import ScanState, scan_maps
from alcmv_stream._kernels.simd import LANES, aligned_zeros
from alcmv_stream._kernels.tiles import PRIOR, padded_to_three, tile_rows, voxel_rows
from alcmv_stream.forward.leadfield import SourceGrid
from alcmv_stream.inverse.covariance import HIGH_DENSITY_RANK, SlidingCovariance
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

COARSE_GRID_MM = 12.0  # apart
_FOLLOWED = 5  # peaks, even where fewer are published: a new source's landmarks may score far below its summit
# for each of those peaks: the haunts, and the climbs that start at once
_HAUNTS = 14
_WAVE = 6


class PeakSearch:
    """Scores `columns` (n_voxels, 3, rank): as a beamformer's lead field, or else as fixed filters.

    Every voxel is scored on every update with a `separation` of 0, with a `ranking` by power, whose maps are not
    smooth, and where voxels are as coarse as landmarks.
    """

    def __init__(
        self, columns: Array, places: SourceGrid, window: SlidingCovariance, settings: Settings, beamformer: bool
    ) -> None:
        (n_voxels, _, rank) = columns.shape
        timing = window.timing
        self._batch = window.batch
        self._find = direct(find_peaks)
        self._scan_maps = direct(scan_maps)
        self.fits = records(window.batch_size, scale=float, background=int, noise=int)
        self.noises = np.eye(rank)[None].copy()
        smooth = settings.separation > 0 and settings.ranking == "index"
        self._whole = not (smooth and n_voxels > 2000 and places.spacing < 0.6 * COARSE_GRID_MM)
        followed = settings.top if self._whole else max(settings.top, _FOLLOWED)
        # With a few dozen electrodes at a larger cy it saves little, and each update after a priming would stand out.
        carries = (
            beamformer
            and window.batch.signs.size > 0
            and (timing.cy == 1 or rank > HIGH_DENSITY_RANK)
            and not self._whole
        )
        counters = record(
            adaptive_filter=beamformer,
            whole=self._whole,
            carries=carries,
            separation=float(settings.separation),
            turns=max(2 * timing.review_interval // timing.cy, 1)
            if timing.review_interval < timing.window_length
            else 1,  # for all landmarks
            followed=followed,
            most_haunts=0 if self._whole else min(_HAUNTS * followed, n_voxels),
            noise=0,  # the number of the one in `halves`
            scanned_noise=0,  # that number at the last scan
            scanned=-2,  # the number of that scan's update
            round=1,  # counts the rounds of all climbs
            first_round=1,  # of this update
            wave=_WAVE * followed,
            held_back=False,  # the last wave left starts that were high enough
            n_asked=0,
            n_starts=0,
            n_summits=0,
            n_haunts=0,
            n_peaks=0,
        )
        neighbours = places.neighbours if settings.separation else np.zeros((n_voxels, 0), np.uint32)
        marks = records(n_voxels, score=np.float32, up=np.uint32, asked=int, climbed=int, noise=int, scored=int)
        marks["up"] = neighbours[:, 0] if settings.separation else np.arange(n_voxels)
        rows = voxel_rows(columns, carries)
        halves = np.zeros((2, padded_to_three(rank), padded_to_three(rank)), np.float32)
        tiles = tile_rows(rows)
        offsets = np.zeros((1, n_voxels), np.float32)
        self.scan = ScanState(
            counters=counters,
            halves=halves.copy(),
            offsets=offsets,
            tiles=tiles,
            sums=aligned_zeros(len(tiles), 6, LANES),
            scores=aligned_zeros(tiles[:, 0].size),
        )
        self.state = PeakSearchState(
            counters=counters,
            halves=halves,
            offsets=offsets,
            rows=rows,
            tile=aligned_zeros(1, rows.shape[1] + 1, LANES),
            positions=places.positions,
            neighbours=neighbours,
            landmarks=np.array(np.arange(n_voxels) if self._whole else places.coarse_grid(COARSE_GRID_MM), np.uint32),
            marks=marks,
            lists=np.zeros((PEAKS + 1, n_voxels + LANES), np.uint32),
        )

    def set_priors(self, priors: Array, offsets: Array) -> None:
        """A voxel's score is its prior times its scaled index, plus its offset for the update's background."""
        column = 3 * len(self.state.halves[0]) + PRIOR
        offsets = offsets.astype(np.float32)
        self.state, self.scan = self.state._replace(offsets=offsets), self.scan._replace(offsets=offsets)
        self.state.rows[:, column] = priors
        self.scan.tiles[:, column] = tile_rows(priors[:, None])[:, 0]

    def set_noise_inverse(self, metric: Array) -> None:
        """From now on, B = L·metric·Lᵀ. At first, B = I."""
        self.noises[0] = metric
        self.fits["noise"] = self.fits["noise"][0] + 1

    def scan_input(self, matrices: Array) -> ScanInput:
        """Each M = `matrices[b, 0]`, under `fits`."""
        return ScanInput(matrices, self.fits, self.noises)

    def find(
        self, batch: CovarianceBatch, windows: ScanInput, n_updates: int, found: FoundSources, map_every: int
    ) -> None:
        """Fill the `voxels`, and the `maps` that are asked for."""
        if every := 1 if self._whole else map_every:
            self._scan_maps(self.scan, batch, windows, n_updates, found.maps, every)
        self._find(self.state, batch, windows, n_updates, found.voxels, found.maps)

    def score_all_voxels(self, matrix: Array) -> Array:
        """Every voxel's score for this M, unscaled and without an offset. For use before the first update."""
        scores = np.zeros((1, len(self.state.rows)), np.float32)
        self._batch.steps["count"][0] = 1
        self._batch.steps["n_terms"][0] = -1
        self.fits["scale"][0] = 1.0
        self.fits["background"][0] = 0
        self._scan_maps(self.scan, self._batch, self.scan_input(np.ascontiguousarray(matrix)[None, None]), 1, scores, 1)
        self.scan.counters["scanned"] = -2
        return scores[0].astype(float)
