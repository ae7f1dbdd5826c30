"""Scores that count only what a voxel has above the background, so that with noise alone no place keeps winning."""

import numpy as np

from alcmv_stream.inverse.scanner import Scanner
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Stride, Window
from alcmv_stream.numerics import sliding
from alcmv_stream.numerics.lcmv import fit_background
from alcmv_stream.numerics.simd import aligned_zeros
from alcmv_stream.results import Array

NOISE_RATIOS = np.geomspace(0.003, 100, 16)  # the backgrounds tried: sensor noise over whole-brain activity


class Backgrounds:
    """Scans each background once, and sets the scanner's offsets. A baseline is the only background of its own.

    `prior` is the weight that the scanner's columns give each voxel. Without it the background is only a scale.
    """

    def __init__(self, whitening: Whitening, scanner: Scanner, prior: Array | None) -> None:
        rank = whitening.rank
        shapes, tops = np.zeros((1, rank)), np.ones(1)
        if prior is not None:
            if not whitening.from_baseline:
                shapes = -np.log(whitening.brain + NOISE_RATIOS[:, None] * np.diag(whitening.sensor_noise()))
                shapes -= shapes.mean(axis=1, keepdims=True)
            batch = Window(np.eye(rank), Stride(2, 1, 2), ()).batch
            batch.plans[0, [sliding.COUNT, sliding.FRESH_TO]] = 1, sliding.SLICES
            maps = aligned_zeros(len(shapes), scanner.offsets.shape[1])
            for row, shape in enumerate(shapes):
                np.fill_diagonal(batch.factors[0], np.exp(shape / (2 if scanner.inverse else -2)))
                scanner.scan(batch, 1, maps[row : row + 1])
            tops = (maps[:, : len(prior)] / prior).max(axis=1)
            maps[:] = 1 - maps / tops[:, None]
            scanner.offsets = maps
        self._fixed = np.vstack([shapes, shapes[:1]]), tops, scanner.scales, scanner.rows

    def fit(self, matrices: Array, plans: Array, n_updates: int) -> None:
        """Set the scanner's scales and rows from each window's inverse covariance, `matrices[:, 1]`."""
        fit_background(matrices, plans, n_updates, *self._fixed)
