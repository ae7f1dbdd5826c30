"""The posterior distribution of the few sources that together explain a response. They may share one time course.

A source is one dipole, or a pair of dipoles that mirror each other across the midline, as so many responses do. Their
moments are Gaussian, which gives every set of sources a likelihood in closed form. A Gibbs sampler redraws one source
at a time from all places and both kinds, or drops it. So its draws cover every account that fits about alike, such as
one deep dipole and a lateral pair, and their spread says how far a place can be trusted.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from alcmv_stream.epochs.sensor_space import SensorSpace
from alcmv_stream.inverse.lcmv import cholesky_whitener, stack_matmul
from alcmv_stream.results import WHOLE_BRAIN_MM, Array

# Tuned together on responses that were added through heads 1 to 5 of `scripts/validation/peak_radius.py`.
_LOCAL_ERROR = 0.2  # of a response's RMS: the model's error that is independent between electrodes,
_SMOOTH_ERROR = 0.2  # and that which looks like activity elsewhere in the brain
_ERROR_RANK = 24  # beyond so many electrodes, neighbours share their errors, so more of them add no certainty
_PAIR_CORRELATION = 0.8  # of a pair's two moments, after mirroring
_POWER_SHARE = 1.2  # of the response's power, that a source of median depth is expected to have
_EXTRA_SOURCE_COST = 3.0  # in log odds, for each source beyond the first
# The part of the head's error that shifts a source and leaves the fit as good. With 10 mm the radius holds 93 % of
# those added responses, and with 20 mm 98 %; the real averages of labs/ need the larger.
_MIN_RADIUS_MM = 20.0

# Chosen, not fitted.
_PAIR_PROBABILITY = 0.5  # that a source is a pair
_MIN_SIGNAL = 3.0  # the response's power is taken to be at least this, in units of the noise
_MIN_LATERAL_MM = 12.0  # from the midline, for a dipole of a pair
_LATTICE_MM = 10.0  # between the places that are sampled; a posterior mean falls between them
_MAX_SOURCES = 3
_RANK_PER_SOURCE = 6  # fewer dimensions cannot hold another source
_BURN_IN = 4  # sweeps over all sources
_N_SWEEPS = 60
_DRAWS_PER_STEP = 16  # of the source that is being redrawn, which cost nothing beside its conditional distribution
_CLUSTER_MM = 25.0  # draws within this distance of a peak count as that dipole
_MAP_SD_MM = 8.0  # of the kernel that smooths the draws into a map


def error_whitener(space: SensorSpace, whitener: Array, patterns: Array) -> Array:
    """The further whitener (rank, rank) for the part of whitened `patterns` (n, rank) that no few dipoles explain.

    That error is in proportion to the signal's power at the electrodes. So however clean an average is, whitening
    cannot magnify it.
    """
    signal = _denoised(patterns, whitener @ space.background @ whitener.T)
    power = np.square(np.linalg.solve(whitener, signal.T)).sum()
    local = _LOCAL_ERROR**2 * np.eye(space.rank) / min(space.rank, _ERROR_RANK)
    smooth = _SMOOTH_ERROR**2 * space.background / space.rank
    return cholesky_whitener(np.eye(space.rank) + power * whitener @ (local + smooth) @ whitener.T)


def _denoised(patterns: Array, background: Array) -> Array:
    """The Wiener estimate of the signal in whitened `patterns`, taken to be `background` at its likeliest level."""
    variances, axes = np.linalg.eigh(background)
    coefficients = patterns @ axes
    powers = np.square(coefficients).mean(axis=0)
    signals = np.outer(np.geomspace(1e-3, 1e3, 61), variances * powers.sum() / variances.sum())
    signal = signals[(powers / (1 + signals) + np.log1p(signals)).sum(axis=1).argmin()]
    return np.asarray(coefficients * signal / (1 + signal) @ axes.T)


class FittedDipole(NamedTuple):
    position_mm: Array  # (3,), the mean of its draws
    probability: float  # that there is a dipole near it


class DipolePosterior:
    """`patterns` (n_patterns, rank) have been through `whitener`, after which their noise and error are white."""

    def __init__(self, space: SensorSpace, whitener: Array, patterns: Array) -> None:
        positions_mm = space.positions_mm
        self._positions = positions_mm
        self._patterns = patterns
        lattice = _coarse_lattice(positions_mm)
        pairs = _mirrored_pairs(space, lattice)
        # Each candidate source has two voxels. A single dipole has its own twice.
        self._candidates = np.vstack([np.column_stack([lattice, lattice]), pairs])

        # Scale the lead fields so that every moment has a prior variance of 1.
        signal = _denoised(patterns, whitener @ space.background @ whitener.T)
        signal_power = max(np.square(signal).sum() / len(patterns), _MIN_SIGNAL)
        single_gain = stack_matmul(space.gain[lattice], whitener.T)
        pair_gain = stack_matmul(_pair_gain(space.gain, pairs), whitener.T)
        scale = np.sqrt(_POWER_SHARE * signal_power / np.median(np.square(single_gain).sum(axis=(1, 2))))
        self._gains = scale * single_gain, scale * pair_gain
        self._grams = [rows @ rows.transpose(0, 2, 1) for rows in self._gains]
        priors = np.r_[
            np.full(len(lattice), (1 - _PAIR_PROBABILITY) / len(lattice)),
            np.full(len(pairs), _PAIR_PROBABILITY / max(len(pairs), 1)),
        ]
        self._log_prior = np.log(priors / priors.sum())

        n_sources = int(np.clip(space.rank // _RANK_PER_SOURCE, 1, _MAX_SOURCES))
        draws = self._sample(n_sources)
        # The dipoles' positions (n_draws, 2 * n_sources, 3) in each draw, with NaN for a source that is absent.
        self.draws_mm = np.where(draws[..., None, None] < 0, np.nan, positions_mm[self._candidates[draws]])
        self.draws_mm = self.draws_mm.reshape(len(draws), -1, 3)

    def dipoles(self, max_dipoles: int) -> list[FittedDipole]:
        """The places where the draws gather, the most probable first."""
        remaining = self.draws_mm.copy()
        found: list[FittedDipole] = []
        while len(found) < max_dipoles and np.isfinite(remaining).any():
            places, counts = np.unique(remaining[np.isfinite(remaining[..., 0])], axis=0, return_counts=True)
            squared = np.square(places[:, None] - places).sum(axis=2)
            centre = places[(np.exp(-2 * squared / _CLUSTER_MM**2) @ counts).argmax()]
            for _ in range(3):  # mean shift
                near = np.linalg.norm(remaining - centre, axis=2) < _CLUSTER_MM
                centre = remaining[near].mean(axis=0)
            found.append(FittedDipole(centre, float(near.any(axis=1).mean())))
            remaining[near] = np.nan
        return found

    def radius_mm(self, position_mm: Array) -> float:
        """The distance from this position that holds a true source at least nine times in ten."""
        distances = np.nanmin(np.linalg.norm(self.draws_mm - position_mm, axis=2), axis=1)
        return float(min(np.hypot(_MIN_RADIUS_MM, np.percentile(distances, 90)), WHOLE_BRAIN_MM))

    def density(self, voxel: int) -> Array:
        """(n_voxels,): the smoothed density of the draws around this voxel, over that at it and at most 1."""
        centre = self._positions[voxel]
        near = self.draws_mm[np.linalg.norm(self.draws_mm - centre, axis=2) < _CLUSTER_MM]
        places, counts = np.unique(np.vstack([near, centre]), axis=0, return_counts=True)
        density = np.exp(-cdist(self._positions, places, "sqeuclidean") / (2 * _MAP_SD_MM**2)) @ counts
        # The voxel itself stays the map's one maximum.
        return np.asarray(np.minimum(density / density[voxel], np.where(np.arange(len(density)) == voxel, 1, 0.99)))

    def best_addition(self, voxel: int) -> int:
        """The voxel where a second dipole would best join one at `voxel`, for where the draws have none."""
        lattice = self._candidates[: len(self._gains[0]), 0]
        distances = np.linalg.norm(self._positions[lattice] - self._positions[voxel], axis=1)
        log_odds = self.log_odds([int(distances.argmin())])[: len(lattice)]
        return int(lattice[np.where(distances >= min(_CLUSTER_MM, distances.max()), log_odds, -np.inf).argmax()])

    def log_odds(self, others: list[int]) -> Array:
        """For every candidate, the log odds of one more source there, beside the candidates `others`.

        With K the covariance of the noise and the other sources, G = I + L·K⁻¹·Lᵀ and b = L·K⁻¹·y, the log likelihood
        ratio is the sum of (bᵀ·G⁻¹·b - log det G) / 2 over the patterns y.
        """
        # By Woodbury's identity, K⁻¹ = I - UᵀU.
        rows = np.vstack([np.zeros((0, self._patterns.shape[1])), *map(self._gain_of, others)])
        explained = np.linalg.solve(np.linalg.cholesky(np.eye(len(rows)) + rows @ rows.T), rows)
        residual = self._patterns - self._patterns @ explained.T @ explained
        ratios = []
        for gain, grams in zip(self._gains, self._grams, strict=True):
            overlap = stack_matmul(gain, explained.T)
            precisions = grams - overlap @ overlap.transpose(0, 2, 1) + np.eye(gain.shape[1])
            ratios.append(_log_likelihood_ratio(precisions, stack_matmul(gain, residual.T)))
        return np.concatenate(ratios) + self._log_prior

    def _gain_of(self, candidate: int) -> Array:
        singles, pairs = self._gains
        return np.asarray(singles[candidate] if candidate < len(singles) else pairs[candidate - len(singles)])

    def _sample(self, n_sources: int) -> Array:
        """(n_draws, n_sources) of candidates, with -1 for none. Every draw has at least one source."""
        rng = np.random.default_rng(0)
        state = np.full(n_sources, -1)
        conditionals: dict[tuple[int, ...], Array] = {}
        draws = []
        for step in range((_BURN_IN + _N_SWEEPS) * n_sources):
            slot = step % n_sources
            others = tuple(sorted(int(source) for source in np.delete(state, slot) if source >= 0))
            if others not in conditionals:
                log_odds = np.r_[_EXTRA_SOURCE_COST if others else -np.inf, self.log_odds(list(others))]
                conditionals[others] = special.softmax(log_odds).cumsum()
            cumulative = conditionals[others]
            redrawn = np.tile(state, (_DRAWS_PER_STEP, 1))
            redrawn[:, slot] = np.searchsorted(cumulative, cumulative[-1] * rng.random(_DRAWS_PER_STEP), "right") - 1
            state = redrawn[0]
            if step >= _BURN_IN * n_sources:
                draws.append(redrawn)
        return np.concatenate(draws)


def _log_likelihood_ratio(precisions: Array, outputs: Array) -> Array:
    """The sum of (bᵀ·G⁻¹·b - log det G) / 2 over the columns b of `outputs` (n, k, n_patterns), for G (n, k, k).

    Gaussian elimination runs over all n at once, which is several times faster than LAPACK on each small matrix.
    """
    n, k, n_patterns = outputs.shape
    system = np.ascontiguousarray(np.concatenate([precisions, outputs], axis=2).transpose(1, 2, 0))
    total = np.zeros(n)
    for i in range(k):
        pivot = system[i, i]
        total += np.square(system[i, k:]).sum(axis=0) / pivot - n_patterns * np.log(pivot)
        system[i + 1 :, i + 1 :] -= (system[i, i + 1 : k] / pivot)[:, None] * system[i, i + 1 :]
    return total / 2


def _coarse_lattice(positions_mm: Array) -> Array:
    """The voxel nearest to each occupied point of a lattice. A grid that is as coarse is kept whole."""
    scaled = (positions_mm - positions_mm[0]) / _LATTICE_MM
    cells = np.floor(scaled + 0.501)
    order = np.argsort(np.square(scaled - cells).sum(axis=1), kind="stable")
    return np.sort(order[np.unique(cells[order], axis=0, return_index=True)[1]])


def _mirrored_pairs(space: SensorSpace, lattice: Array) -> Array:
    """(n_pairs, 2): each voxel of the lattice on the left, and the voxel opposite it."""
    mirrored = space.mirrored(space.positions_mm)
    left = lattice[mirrored[lattice, 0] - space.positions_mm[lattice, 0] >= 2 * _MIN_LATERAL_MM]
    distances, right = cKDTree(space.positions_mm).query(mirrored[left])
    return np.column_stack([left, right])[distances <= _LATTICE_MM]


def _pair_gain(gain: Array, pairs: Array) -> Array:
    """(n_pairs, 6, rank): the symmetric and the antisymmetric moments, each times its prior standard deviation."""
    left = gain[pairs[:, 0]]
    right = gain[pairs[:, 1]] * np.array([[-1], [1], [1]])
    symmetric = np.sqrt(1 + _PAIR_CORRELATION) * (left + right)
    antisymmetric = np.sqrt(1 - _PAIR_CORRELATION) * (left - right)
    return np.concatenate([symmetric, antisymmetric], axis=1) / 2
