"""The good electrodes without their reference, and what is expected there before any signal is seen."""

import numpy as np
from scipy import linalg

from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.adaptive_noise import eye_covariance
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.results import Array

# a top's share of its summit's height and its radius; how far a peak moves
_TOP = 0.6
_WIDTH = 30.0
_REACH = 10.0


class SensorSpace:
    """`gain` holds only the `voxels` that can be a peak. Those of the deep nuclei can only with `deep`."""

    def __init__(self, head: LeadField, good: Array, deep: bool = False) -> None:
        self.head = head
        self.rank = int(good.sum()) - 1
        self.basis = np.zeros((self.rank, len(good)))  # orthonormal rows that sum to zero
        self.basis[:, good] = linalg.helmert(self.rank + 1)
        nuclei = np.array([name.startswith(DEEP_NUCLEI) for name in head.regions])
        self.voxels = np.flatnonzero(~nuclei | deep | nuclei.all())
        self.positions_mm = head.positions_mm[self.voxels]
        gain = head.gain[:, self.voxels].reshape(len(good), -1).T @ self.basis.T
        strength = np.sqrt(np.square(gain).reshape(len(self.voxels), -1).sum(axis=1))
        self.scale = float(np.percentile(strength, 98))  # V per A·m of a dipole just under the skull
        self.gain = gain.reshape(-1, 3, self.rank) / self.scale  # (n_voxels, 3, rank)
        self.visibility = np.clip(strength / self.scale, 1e-3, 1)
        # Activity all over the brain, and a little noise at each electrode. Its mean diagonal is 1.
        self.background = 0.9 * _unit(self.basis @ head.brain_covariance @ self.basis.T) + 0.1 * np.eye(self.rank)

    def noise(self, covariance: Array, muscle: Array | None) -> Array:
        """The `background` at this covariance's level. Given the covariance of `muscle`, with that and the eyes."""
        level = max(
            float(np.median(linalg.eigvalsh(covariance, self.background))), 1e-6 * covariance.trace() / self.rank
        )
        return level * self.background if muscle is None else level * (self.background + 30 * self.eyes()) + 4 * muscle

    def eyes(self) -> Array:
        """The covariance of a free dipole in each eye, with a mean diagonal of 1."""
        return _unit(self.basis @ eye_covariance(self.head) @ self.basis.T)

    def whole(self, values: Array) -> Array:
        """A value for each of `voxels` as a map of the whole head, with zero elsewhere."""
        full = np.zeros(self.head.n_voxels)
        full[self.voxels] = values
        return full

    def summits(self, heights: Array, separation: float, most: int) -> list[int]:
        """The highest local maxima above zero that lie `separation` mm apart, as indices into `voxels`."""
        around = self.whole(heights)[self.head.places.neighbours[self.voxels]].max(axis=1)
        maxima = np.flatnonzero((heights > 0) & ((heights >= around) | (separation == 0)))
        found: list[int] = []
        for i in maxima[np.argsort(-heights[maxima])]:
            if (np.linalg.norm(self.positions_mm[found] - self.positions_mm[i], axis=1) >= separation).all():
                found.append(int(i))
                if len(found) == most:
                    break
        return found

    def centre(self, heights: Array, summit: int) -> int:
        """The voxel at the centre of mass of a summit's top, or the nearest to it within a short reach.

        A top is flat, so noise decides its very highest voxel, and that often lies on the brain's surface.
        """
        distances = np.linalg.norm(self.positions_mm - self.positions_mm[summit], axis=1)
        masses = np.clip(heights / heights[summit] - _TOP, 0, 1 - _TOP) * (distances < _WIDTH)
        misses = np.linalg.norm(self.positions_mm - masses @ self.positions_mm / masses.sum(), axis=1)
        return int(np.where((distances <= _REACH) & (masses > 0), misses, np.inf).argmin())


def stack_matmul(filters: Array, matrix: Array) -> Array:
    """`filters @ matrix` for a stack (n_voxels, 3, rank), as one product."""
    n, rows, rank = filters.shape
    return (filters.reshape(n * rows, rank) @ matrix).reshape(n, rows, matrix.shape[1])


def filter_power(filters: Array, groups: Array) -> Array:
    """The output power (n_groups, n_voxels) of filters (n_voxels, 3, rank) for `groups` (n_groups, n, rank)."""
    n_groups, n, rank = groups.shape
    if n > rank:  # only a group's covariance matters, and fewer rows have the same one
        groups = np.asarray(np.linalg.qr(groups, mode="r"))
        n = rank
    sizes = [float(np.abs(array).max()) or 1.0 for array in (filters, groups)]  # for the range of float32
    rows = np.ascontiguousarray(filters.transpose(1, 0, 2) / sizes[0], np.float32).reshape(-1, rank)
    columns = (groups / sizes[1]).astype(np.float32)
    out = np.empty((n_groups, len(filters)))
    step = max(4_000_000 // (len(rows) * n), 1)
    for i in range(0, n_groups, step):
        outputs = (columns[i : i + step].reshape(-1, rank) @ rows.T).reshape(-1, 3 * n, len(filters))
        out[i : i + step] = np.einsum("gnv,gnv->gv", outputs, outputs)
    return out * (sizes[0] * sizes[1]) ** 2


def _unit(covariance: Array) -> Array:
    return covariance * len(covariance) / np.trace(covariance)
