"""A Bayesian search for the few dipoles that together explain a response. They may share one time course.

Each dipole's moment is taken to be Gaussian, which gives every set of places a likelihood in closed form. A place
opposite another dipole's is more probable than any other, because so many responses come from both hemispheres.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3, stack_matmul
from alcmv_stream.results import Array

# Tuned with the method as a whole, on added responses in the five people of eegmmidb/.
_PARTNER_PROBABILITY = 0.5  # that a dipole has a partner in the other hemisphere
_PARTNER_SD_MM = 7.0  # from the mirrored place, on each axis
_MIN_LATERAL_MM = 10.0  # from the midline, for a dipole to have a partner
_SAME_SOURCE_MM = 35.0  # the radius over which a dipole's posterior mean is taken
_POWER_SHARE = 0.7  # of the response's power, that a dipole of median depth is expected to have
_MIN_SIGNAL = 3.0  # the response's power is taken to be at least this, in units of the noise
_EXTRA_DIPOLE_COST = 3.0  # in log odds, for each dipole beyond two; the first two need only be likelier than one

# Chosen, not fitted.
_MAX_DIPOLES = 5
_MAX_SWEEPS = 6


class DipoleSet(NamedTuple):
    voxels: list[int]
    log_evidence: float  # the log odds against no dipole

    @property
    def score(self) -> float:
        """What the number of dipoles is chosen by."""
        return self.log_evidence - _EXTRA_DIPOLE_COST * max(len(self.voxels) - 2, 0)


class BayesianDipoleSearch:
    """`gain` (n_voxels, 3, rank) and `patterns` (n_patterns, rank) are whitened; `patterns` have a noise of 1."""

    def __init__(self, space: SensorSpace, gain: Array, patterns: Array) -> None:
        self._patterns = patterns
        # Scale the lead field so that every moment has a prior variance of 1.
        signal_power = max(np.square(patterns).sum() / len(patterns) - space.rank, _MIN_SIGNAL)
        self._gain = gain * np.sqrt(_POWER_SHARE * signal_power / np.median(np.square(gain).sum(axis=(1, 2))))
        self._grams = self._gain @ self._gain.transpose(0, 2, 1)
        self._max_dipoles = min(max((space.rank - 2) // 4, 1), _MAX_DIPOLES)

        self._positions = space.positions_mm
        x = self._positions[:, 0]
        self._midline = (x.min() + x.max()) / 2
        self._mirrored = self._positions * [-1, 1, 1] + [2 * self._midline, 0, 0]
        self._lateral = np.abs(x - self._midline) >= _MIN_LATERAL_MM

    def search(self) -> list[int]:
        """As many dipoles as the data call for. A lone one is followed by the best candidate for a second."""
        best = self._refit([self._best_voxel([])])
        fits = [best]  # with one dipole, two, and so on
        while len(fits) < min(self._max_dipoles, len(best.voxels) + 2):
            one_more = [*fits[-1].voxels, self._best_voxel(fits[-1].voxels)]
            # One dipole between two sources explains much of both, and no single move leads away from it.
            kept = fits[-2].voxels if len(fits) > 1 else []
            pair_more = [*kept, *self._best_mirrored_pair(kept)]
            fits.append(max(self._refit(one_more), self._refit(pair_more), key=lambda fit: fit.log_evidence))
            if fits[-1].score > best.score:
                best = fits[-1]

        voxels = best.voxels
        for _ in range(2 * len(voxels)):
            moved, *others = voxels
            voxels = [*others, self._posterior_mean(others, moved)]
        if len(voxels) == 1:
            voxels.append(self._posterior_mean(voxels, self._best_voxel(voxels)))
        return voxels

    def log_odds(self, others: list[int]) -> Array:
        """For every voxel, the log odds of one more dipole there, beside those at `others`.

        With K the covariance of the noise and the other dipoles, G = I + L·K⁻¹·Lᵀ and b = L·K⁻¹·y, the log likelihood
        ratio is the sum of (bᵀ·G⁻¹·b - log det G) / 2 over the patterns y.
        """
        explained = self._explained_rows(others)
        overlap = stack_matmul(self._gain, explained.T)
        roots = inverse_cholesky_3x3(self._grams - overlap @ overlap.transpose(0, 2, 1) + np.eye(3))
        residual = self._patterns - self._patterns @ explained.T @ explained
        fit = np.square(roots @ stack_matmul(self._gain, residual.T)).sum(axis=(1, 2)) / 2
        occam_factor = len(self._patterns) * np.log(np.einsum("vcc->vc", roots)).sum(axis=1)
        log_odds = fit + occam_factor + self._log_prior(others)
        log_odds[others] = -np.inf
        return log_odds

    def _best_voxel(self, others: list[int]) -> int:
        return int(self.log_odds(others).argmax())

    def _posterior_mean(self, others: list[int], voxel: int) -> int:
        """The mean place of the dipole near `voxel`, which is nearer to the truth than its likeliest one."""
        near = np.linalg.norm(self._positions - self._positions[voxel], axis=1) < _SAME_SOURCE_MM
        mean = special.softmax(np.where(near, self.log_odds(others), -np.inf)) @ self._positions
        distances = np.linalg.norm(self._positions - mean, axis=1)
        distances[others] = np.inf
        return int(distances.argmin())

    def _explained_rows(self, others: list[int]) -> Array:
        """Rows U such that I - UᵀU is the inverse covariance of the noise and these dipoles, by Woodbury's identity."""
        rows = self._gain[others].reshape(-1, self._gain.shape[2])
        return np.linalg.solve(np.linalg.cholesky(np.eye(len(rows)) + rows @ rows.T), rows)

    def _log_prior(self, others: list[int]) -> Array:
        """Uniform, and raised opposite each of `others` that has no partner yet."""
        prior = np.full(len(self._positions), 1 / len(self._positions))
        for voxel in others:
            to_partner = np.linalg.norm(self._mirrored[voxel] - self._positions[others], axis=1).min()
            if self._lateral[voxel] and to_partner > 3 * _PARTNER_SD_MM:
                squared = np.square(self._positions - self._mirrored[voxel]).sum(axis=1)
                near_mirror = special.softmax(-squared / (2 * _PARTNER_SD_MM**2))
                prior += _PARTNER_PROBABILITY / (1 - _PARTNER_PROBABILITY) * near_mirror
        return np.log(prior / prior.sum())

    def _best_mirrored_pair(self, others: list[int]) -> list[int]:
        """The two opposite voxels with the highest likelihood together, as in `log_odds` but with six moments."""
        left = np.flatnonzero(self._positions[:, 0] < self._midline)
        pairs = np.column_stack([left, cKDTree(self._positions).query(self._mirrored[left])[1]])
        pairs = pairs[(pairs[:, 0] != pairs[:, 1]) & ~np.isin(pairs, others).any(axis=1)]
        if not len(pairs):
            return np.argsort(self.log_odds(others))[-2:].tolist()
        gain = self._gain[pairs].reshape(len(pairs), 6, -1)
        explained = self._explained_rows(others)
        unexplained = gain - stack_matmul(stack_matmul(gain, explained.T), explained)
        grams = unexplained @ gain.transpose(0, 2, 1) + np.eye(6)
        outputs = stack_matmul(unexplained, self._patterns.T)
        fit = (outputs * np.linalg.solve(grams, outputs)).sum(axis=(1, 2))
        log_determinants = np.linalg.slogdet(grams)[1]
        return pairs[(fit - len(self._patterns) * log_determinants).argmax()].tolist()

    def _refit(self, voxels: list[int]) -> DipoleSet:
        """Move one dipole at a time to its best voxel, until none moves."""
        n_settled = 0
        log_widths = []  # of each dipole's posterior: the log of the number of voxels that would do as well
        for _ in range(_MAX_SWEEPS * len(voxels)):
            moved, *others = voxels
            log_odds = self.log_odds(others)
            voxels = [*others, int(log_odds.argmax())]
            log_widths.append(special.logsumexp(log_odds) - log_odds.max())
            n_settled = n_settled + 1 if voxels[-1] == moved else 1
            if n_settled >= len(voxels):
                break
        at_maximum = sum(self.log_odds(voxels[:i])[voxel] for i, voxel in enumerate(voxels))
        return DipoleSet(voxels, float(at_maximum + sum(log_widths[-len(voxels) :])))
