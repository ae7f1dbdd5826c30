"""The search of the whole brain for a map's peaks, for methods that can score every voxel. See `numerics.peaks`."""

import numpy as np

from alcmv_stream.inverse.window import DENSE, Window
from alcmv_stream.numerics.background import Windows
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.lcmv import Found
from alcmv_stream.numerics.miller import Batch
from alcmv_stream.numerics.peaks import PEAKS, Terrain, find_peaks
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.records import record, records
from alcmv_stream.numerics.scan import Scan, scan_maps
from alcmv_stream.numerics.simd import LANES, aligned_zeros
from alcmv_stream.numerics.tiles import PRIOR, padded, rows_of, tile
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

LANDMARKS_MM = 12.0  # apart
_FOLLOWED = 5  # peaks, even where fewer are published: a new source's landmarks may score far below its summit
_HAUNTS, _WAVE = 14, 6  # for each of those peaks: the haunts, and the climbs that start at once


class PeakSearch:
    """Scores `columns` (n_voxels, 3, rank): as a beamformer's lead field, or else as fixed filters.

    Every voxel is scored on every update with a `separation` of 0, with a `ranking` by power, whose maps are not
    smooth, and where voxels are as coarse as landmarks.
    """

    def __init__(self, columns: Array, places: Places, window: Window, settings: Settings, beamformer: bool) -> None:
        (n_voxels, _, rank), timing = columns.shape, window.timing
        self._batch, self._find, self._scan_maps = window.batch, direct(find_peaks), direct(scan_maps)
        self.fits, self.noises = records(window.size, scale=float, background=int, noise=int), np.eye(rank)[None].copy()
        smooth = settings.separation > 0 and settings.ranking == "index"
        self._whole = not (smooth and n_voxels > 2000 and places.spacing < 0.6 * LANDMARKS_MM)
        followed = settings.top if self._whole else max(settings.top, _FOLLOWED)
        # With a few dozen electrodes at a larger cy it saves little, and each update after a priming would stand out.
        carries = beamformer and window.batch.signs.size > 0 and (timing.cy == 1 or rank > DENSE) and not self._whole
        counters = record(
            adaptive_filter=beamformer,
            whole=self._whole,
            carries=carries,
            separation=float(settings.separation),
            turns=max(2 * timing.review // timing.cy, 1) if timing.review < timing.length else 1,  # for all landmarks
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
        rows, halves = rows_of(columns, carries), np.zeros((2, padded(rank), padded(rank)), np.float32)
        tiles, offsets = tile(rows), np.zeros((1, n_voxels), np.float32)
        self.scan = Scan(
            counters=counters,
            halves=halves.copy(),
            offsets=offsets,
            tiles=tiles,
            sums=aligned_zeros(len(tiles), 6, LANES),
            scores=aligned_zeros(tiles[:, 0].size),
        )
        self.terrain = Terrain(
            counters=counters,
            halves=halves,
            offsets=offsets,
            rows=rows,
            tile=aligned_zeros(1, rows.shape[1] + 1, LANES),
            positions=places.positions,
            neighbours=neighbours,
            landmarks=np.array(np.arange(n_voxels) if self._whole else places.landmarks(LANDMARKS_MM), np.uint32),
            marks=marks,
            lists=np.zeros((PEAKS + 1, n_voxels + LANES), np.uint32),
        )

    def weigh(self, priors: Array, offsets: Array) -> None:
        """A voxel's score is its prior times its scaled index, plus its offset for the update's background."""
        column, offsets = 3 * len(self.terrain.halves[0]) + PRIOR, offsets.astype(np.float32)
        self.terrain, self.scan = self.terrain._replace(offsets=offsets), self.scan._replace(offsets=offsets)
        self.terrain.rows[:, column], self.scan.tiles[:, column] = priors, tile(priors[:, None])[:, 0]

    def standardize(self, metric: Array) -> None:
        """From now on, B = L·metric·Lᵀ. At first, B = I."""
        self.noises[0], self.fits["noise"] = metric, self.fits["noise"][0] + 1

    def windows(self, matrices: Array) -> Windows:
        """Each M = `matrices[b, 0]`, under `fits`."""
        return Windows(matrices, self.fits, self.noises)

    def find(self, batch: Batch, windows: Windows, n_updates: int, found: Found, map_every: int) -> None:
        """Fill the `voxels`, and the `maps` that are asked for."""
        if every := 1 if self._whole else map_every:
            self._scan_maps(self.scan, batch, windows, n_updates, found.maps, every)
        self._find(self.terrain, batch, windows, n_updates, found.voxels, found.maps)

    def map_of(self, matrix: Array) -> Array:
        """Every voxel's score for this M, unscaled and without an offset. For use before the first update."""
        scores = np.zeros((1, len(self.terrain.rows)), np.float32)
        self._batch.steps["count"][0], self._batch.steps["n_terms"][0] = 1, -1
        self.fits["scale"][0], self.fits["background"][0] = 1.0, 0
        self._scan_maps(self.scan, self._batch, self.windows(np.ascontiguousarray(matrix)[None, None]), 1, scores, 1)
        self.scan.counters["scanned"] = -2
        return scores[0].astype(float)
