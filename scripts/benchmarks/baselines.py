"""What a scan of every voxel is compared with: the same scan in NumPy, and the processor's own limit."""

import time

import numpy as np

from alcmv_stream._kernels.jit import kernel
from alcmv_stream._kernels.simd import LANES, aligned_zeros, load, store
from alcmv_stream.results import Array

_LOADING = 0.05
_N_SUMS = 12  # independent ones, enough to keep every multiply-add unit busy


class NumpyScan:
    """A beamformer as quick as we could make it in NumPy: float32, one matrix product, and closed-form eigenvalues.

    `gain` (n_voxels, 3, rank) is orthonormal for each voxel. It has no filters, noise model or check of electrodes.
    """

    def __init__(self, gain: Array) -> None:
        self._gain = gain
        self._columns = np.ascontiguousarray(gain.transpose(1, 2, 0), np.float32)  # (3, rank, n_voxels)
        self._projected = np.empty_like(self._columns)

    def __call__(self, window: Array) -> tuple[Array, Array]:
        """Every voxel's activity index for `window` (n_samples, rank), and the five best voxels' newest sample."""
        cov = np.cov(window.T)
        cov = cov / cov.diagonal().mean() + _LOADING * np.eye(len(cov))
        whitener = np.linalg.inv(np.linalg.cholesky(cov))
        x, y, z = np.matmul(whitener.astype(np.float32), self._columns, out=self._projected)
        pairs = (x, x), (y, y), (z, z), (x, y), (x, z), (y, z)
        xx, yy, zz, xy, xz, yz = (np.einsum("rv,rv->v", a, b) for a, b in pairs)
        mean = (xx + yy + zz) / 3
        xx, yy, zz = xx - mean, yy - mean, zz - mean
        spread = np.sqrt((xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + xz * xz + yz * yz) / 3)
        determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        angle = np.arccos(np.clip(-determinant / (2 * spread * spread * spread), -1, 1)) / 3
        index = 1 / (mean - 2 * spread * np.cos(angle))

        best = np.argpartition(index, -5)[-5:]
        projected = self._gain[best] @ whitener.T
        values, vectors = np.linalg.eigh(projected @ projected.transpose(0, 2, 1))
        weights = np.einsum("vc,vcr->vr", vectors[:, :, 0], projected) @ whitener / values[:, :1]
        return index, weights @ window[-1]


def scan_multiply_adds(n_voxels: int, rank: int, cy: int) -> int:
    """Those that every voxel's 3×3 matrix needs, by the cheaper way: afresh, or from Miller's 2·cy terms."""
    n_stored = rank - 3  # see `_kernels.tiles.reduce_gain`
    afresh = 3 * n_stored * (n_stored + 1) // 2 + 6 * n_stored  # a triangular factor times L, and its Gram matrix
    from_terms = 2 * cy * (3 * n_stored + 6)
    return n_voxels * min(afresh, from_terms)


@kernel
def _multiply_add(vectors: Array, n_rounds: int) -> None:
    factor = load(vectors, 0)
    a, b, c = load(vectors, LANES), load(vectors, 2 * LANES), load(vectors, 3 * LANES)
    d, e, f = load(vectors, 4 * LANES), load(vectors, 5 * LANES), load(vectors, 6 * LANES)
    g, h, i = load(vectors, 7 * LANES), load(vectors, 8 * LANES), load(vectors, 9 * LANES)
    j, k, m = load(vectors, 10 * LANES), load(vectors, 11 * LANES), load(vectors, 12 * LANES)
    for _ in range(n_rounds):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
        d, e, f = d * factor + factor, e * factor + factor, f * factor + factor
        g, h, i = g * factor + factor, h * factor + factor, i * factor + factor
        j, k, m = j * factor + factor, k * factor + factor, m * factor + factor
    store(vectors, LANES, a + b + c + d + e + f + g + h + i + j + k + m)


def seconds_per_multiply_add(n_rounds: int = 1_000_000) -> float:
    """In float32, with all operands in registers, at the vector width of the kernels."""
    vectors = aligned_zeros(_N_SUMS + 1, LANES)
    vectors[:] = 0.5
    _multiply_add(vectors, 1)
    began = time.perf_counter()
    _multiply_add(vectors, n_rounds)
    return (time.perf_counter() - began) / (n_rounds * _N_SUMS * LANES)
