"""The space that contrasts and responses are computed in: the good electrodes, without their reference.

It holds the lead field and the model of the background in that space, and finds the peaks of a map.
"""

import numpy as np
from scipy import linalg

from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.preprocessing.eyes import eye_covariance
from alcmv_stream.results import Array

# Tuned with the methods as a whole, on the five people of eegmmidb/.
_BRAIN_SHARE = 0.9  # of the background's power; the rest is noise at each electrode
_EOG_WEIGHT = 30.0  # of the eyes in a beamformer's loading, against the background
_EMG_WEIGHT = 4.0  # of the measured muscle activity there
_TOP_LEVEL = 0.6  # of a peak's height, above which a voxel belongs to its top
_TOP_RADIUS_MM = 30.0
_MAX_SHIFT_MM = 10.0  # from a local maximum to the centre of its top

# Chosen, not fitted.
_MIN_REMOVED = 1e-4  # of a removed pattern, on the good electrodes; less is rounding
_MIN_RANK = 4  # any voxel's three dipoles would explain everything in fewer dimensions

_BLOCK_SIZE = 4_000_000  # filter outputs that are held at once


class SensorSpace:
    """The lead field of the `voxels` that can be a peak. Those of the deep nuclei can only with `deep`.

    `removed` (n, n_channels) are unit patterns that were projected out of the data, and so leave the lead field too.
    With `max_rank`, only that many patterns are kept: those that the brain makes most strongly.
    """

    def __init__(
        self,
        head: LeadField,
        good: Array,
        deep: bool = False,
        removed: Array | None = None,
        max_rank: int | None = None,
    ) -> None:
        self.head = head
        self.basis = np.zeros((int(good.sum()) - 1, len(good)))  # orthonormal rows that sum to zero
        self.basis[:, good] = linalg.helmert(int(good.sum()))
        if removed is not None and len(removed):
            _, sizes, directions = np.linalg.svd(removed @ self.basis.T)
            self.basis = directions[(sizes > _MIN_REMOVED).sum() :] @ self.basis
            if len(self.basis) < _MIN_RANK:
                raise InputError(
                    f"After the projectors and the faulty electrodes, the data have rank {len(self.basis)}, which is "
                    "too low to place anything. Give the data from before they were cleaned."
                )
        if max_rank and len(self.basis) > max_rank:
            modes = np.linalg.eigh(self.basis @ head.brain_covariance @ self.basis.T)[1]
            self.basis = modes[:, -max_rank:].T @ self.basis
        self.rank = len(self.basis)

        nuclei = np.array([name.startswith(DEEP_NUCLEI) for name in head.regions])
        self.voxels = np.flatnonzero(~nuclei | deep | nuclei.all())
        self.positions_mm = head.positions_mm[self.voxels]

        gain = (head.gain[:, self.voxels].reshape(len(good), -1).T @ self.basis.T).reshape(-1, 3, self.rank)
        strength = np.sqrt(np.square(gain).sum(axis=(1, 2)))
        self.scale = float(np.percentile(strength, 98))  # V per A·m of a dipole just under the skull
        self.gain = gain / self.scale  # (n_voxels, 3, rank)
        self.visibility = np.clip(strength / self.scale, 1e-3, 1)

        # The covariance of activity all over the brain, and a little noise at each electrode. Its mean variance is 1.
        brain_cov = self._normalized(head.brain_covariance)
        self.background = _BRAIN_SHARE * brain_cov + (1 - _BRAIN_SHARE) * np.eye(self.rank)

    def noise_model(self, cov: Array, emg_cov: Array | None) -> Array:
        """The background at the level of `cov`. Given the covariance of muscle activity, with that and the eyes."""
        median_level = float(np.median(linalg.eigvalsh(cov, self.background)))
        level = max(median_level, 1e-6 * cov.trace() / self.rank)
        if emg_cov is None:
            return level * self.background
        return level * (self.background + _EOG_WEIGHT * self.eog_cov()) + _EMG_WEIGHT * emg_cov

    def eog_cov(self) -> Array:
        """The covariance of a free dipole in each eye, with a mean variance of 1."""
        return self._normalized(eye_covariance(self.head))

    def full_map(self, values: Array) -> Array:
        """A value for each of `voxels` as a map of the whole head, with zero elsewhere."""
        full = np.zeros(self.head.n_voxels)
        full[self.voxels] = values
        return full

    def mirrored(self, positions_mm: Array) -> Array:
        """Positions (..., 3) in the other hemisphere. A user's own head need not have its midline at x = 0."""
        x = self.positions_mm[:, 0]
        return np.asarray(positions_mm * [-1, 1, 1] + [x.min() + x.max(), 0, 0])

    def nearest_voxel(self, position_mm: Array) -> int:
        """As an index into `voxels`."""
        return int(np.linalg.norm(self.positions_mm - position_mm, axis=1).argmin())

    def local_maxima(self, values: Array, separation: float, max_peaks: int) -> list[int]:
        """The highest local maxima above zero that lie `separation` mm apart, as indices into `voxels`."""
        highest_neighbour = self.full_map(values)[self.head.places.neighbours[self.voxels]].max(axis=1)
        maxima = np.flatnonzero((values > 0) & ((values >= highest_neighbour) | (separation == 0)))
        found: list[int] = []
        for i in maxima[np.argsort(-values[maxima])]:
            distances = np.linalg.norm(self.positions_mm[found] - self.positions_mm[i], axis=1)
            if (distances >= separation).all():
                found.append(int(i))
                if len(found) == max_peaks:
                    break
        return found

    def peak_centre(self, values: Array, maximum: int) -> int:
        """The voxel at the centre of mass of a peak's top, or the nearest to it within a short shift.

        A top is flat, so noise decides its very highest voxel, and that often lies on the brain's surface.
        """
        distances = np.linalg.norm(self.positions_mm - self.positions_mm[maximum], axis=1)
        masses = np.clip(values / values[maximum] - _TOP_LEVEL, 0, 1 - _TOP_LEVEL) * (distances < _TOP_RADIUS_MM)
        centre = masses @ self.positions_mm / masses.sum()
        allowed = (distances <= _MAX_SHIFT_MM) & (masses > 0)
        return int(np.where(allowed, np.linalg.norm(self.positions_mm - centre, axis=1), np.inf).argmin())

    def _normalized(self, channel_cov: Array) -> Array:
        cov = self.basis @ channel_cov @ self.basis.T
        return cov * self.rank / np.trace(cov)


def filter_power(filters: Array, groups: Array) -> Array:
    """The output power (n_groups, n_voxels) of filters (n_voxels, 3, rank) for `groups` (n_groups, n, rank)."""
    n_groups, n_rows, rank = groups.shape
    if n_rows > rank:  # only a group's covariance matters, and its triangular factor has the same one
        groups = np.asarray(np.linalg.qr(groups, mode="r"))
        n_rows = rank
    # Scale both into the range of float32.
    filter_scale = float(np.abs(filters).max()) or 1.0
    group_scale = float(np.abs(groups).max()) or 1.0
    weights = np.ascontiguousarray(filters.transpose(1, 0, 2) / filter_scale, np.float32).reshape(-1, rank)
    rows = (groups / group_scale).astype(np.float32)

    power = np.empty((n_groups, len(filters)))
    step = max(_BLOCK_SIZE // (len(weights) * n_rows), 1)
    for i in range(0, n_groups, step):
        outputs = (rows[i : i + step].reshape(-1, rank) @ weights.T).reshape(-1, 3 * n_rows, len(filters))
        power[i : i + step] = np.einsum("gnv,gnv->gv", outputs, outputs)
    return power * (filter_scale * group_scale) ** 2
