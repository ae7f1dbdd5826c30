"""Whole maps: the score of every voxel, a tile at a time."""

from typing import NamedTuple

from alcmv_stream.numerics.background import Windows
from alcmv_stream.numerics.jit import kernel
from alcmv_stream.numerics.miller import Batch
from alcmv_stream.numerics.simd import LANES, store
from alcmv_stream.numerics.tiles import BLOCK, ROW, add_terms, fetch, halve, keep, quadratic_form, score, standardize
from alcmv_stream.results import Array


class Scan(NamedTuple):
    """`inverse.search.PeakSearch` makes it, and names the counters."""

    counters: Array
    halves: Array  # work space (2, padded rank, padded rank): M and N⁻¹, as `quadratic_form` takes them
    offsets: Array  # (n_backgrounds, n_voxels)
    tiles: Array  # (n_tiles, width, LANES)
    sums: Array  # (n_tiles, 6, LANES): A, as of the last scan
    scores: Array  # work space (n_tiles·LANES,)


@kernel
def scan_maps(scan: Scan, batch: Batch, windows: Windows, n_updates: int, maps: Array, every: int) -> None:
    """Fill `maps` for the steps whose number is a multiple of `every`.

    A map that follows straight on another is made from Miller's terms, where the batch has them.
    """
    now, tiles, of_window, of_noise = scan.counters[0], scan.tiles, scan.halves[0], scan.halves[1]
    matrices, fits, noises = windows
    for b in range(n_updates):
        step, terms, signs = batch.steps[b], batch.terms[b], batch.signs[b]
        if step.count == 0 or step.number % every:
            continue
        carried = now.adaptive_filter and step.n_terms >= 0 and step.number == now.scanned + 1
        halve(of_window, matrices[b, 0])
        renewed = now.scanned_noise != fits[b].noise
        if renewed:
            halve(of_noise, noises[fits[b].noise % len(noises)])
        for t in range(len(tiles)):
            at = t * tiles.shape[1] * LANES
            if renewed:
                standardize(tiles, at, of_noise)
            if carried:
                a = add_terms(tiles, at, terms, signs, step.n_terms, fetch(scan.sums, t * BLOCK))
            else:
                a = quadratic_form(tiles, at, of_window)
            keep(scan.sums, t * BLOCK, a)
            store(scan.scores, t * LANES, score(tiles, at + len(of_window) * ROW, a, now.adaptive_filter > 0))
        now.scanned, now.scanned_noise = step.number, fits[b].noise
        scale, offsets = fits[b].scale, scan.offsets[fits[b].background]
        for voxel in range(len(offsets)):
            maps[b, voxel] = scale * scan.scores[voxel] + offsets[voxel]
