"""Several dipoles, each refitted in turn with the others projected out. They may be correlated."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream._kernels.scan import explained_variance
from alcmv_stream._kernels.simd import LANES, aligned_zeros
from alcmv_stream._kernels.tiles import padded_to_three, tile_rows, voxel_rows
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3, orthonormalize_gain
from alcmv_stream.inverse.method import InverseMethod, SourceGrid
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED inverse.dipoles
# A few free dipoles fitted to a covariance by least squares: the steps that the dipole methods share.


_COMPONENTS = 8  # of the covariance, that searches look at
_CHANCE = 1e-4  # that one voxel passes for a source; a head has some hundreds of independent ones
_EXACT = 1e-9  # of the power: a residual below it is rounding


class DipoleResidual(NamedTuple):
    """On a set of dipoles."""

    left: float  # the power that none explains
    free: int  # the dimensions that it lies in
    needed: float  # the score that a dipole reaches by fitting only that residual

    def score(self, without: "DipoleResidual") -> float:
        """What one dipole more explains, per dimension, over what is left per dimension."""
        return max(without.left - self.left, 0) / 3 / (self.left / self.free)


class DipoleProblem:
    """One covariance (rank, rank) against the voxels' orthonormal `columns` (n_voxels, 3, rank).

    Dipoles are placed only where `allowed`.
    """

    def __init__(self, gain: Array, allowed: Array | None = None) -> None:
        self.columns = orthonormalize_gain(gain)
        self.rank = gain.shape[2]
        self._allowed = np.ones(len(gain), bool) if allowed is None else allowed
        self._tiles = tile_rows(voxel_rows(self.columns))
        self._out = aligned_zeros(len(self._tiles) * LANES)
        self.covariance = np.eye(self.rank)
        self.patterns = np.zeros((0, self.rank))
        self.attenuate(np.zeros((0, self.rank)), np.zeros(0))

    def attenuate(self, directions: Array, factors: Array) -> None:
        """From the next `pose` on, scale the data and the lead field by `factors` along these orthonormal rows."""
        self._filter = np.eye(self.rank) - (directions.T * (1 - factors)) @ directions
        self._removed = directions * np.sqrt(1 - factors**2)[:, None]
        self._dimensions = self.rank - int(np.count_nonzero(factors == 0))
        self.max_dipoles = max((self._dimensions - 2) // 4, 1)  # dipoles that leave enough dimensions to judge them by

    def filtered(self, rows: Array) -> Array:
        return rows @ self._filter if len(self._removed) else rows

    def set_covariance(self, covariance: Array) -> None:
        """Scale it to unit trace, and take the `patterns` (m, rank) that rise above its bulk."""
        covariance = self.filtered(self.filtered(covariance).T)
        self.covariance = covariance / np.trace(covariance)
        values, vectors = np.linalg.eigh(self.covariance)
        m = min(_COMPONENTS, self._dimensions // 2)
        excess = np.maximum(values[-m:] - max(values[-m - 1], 0), 0)
        kept = excess >= _EXACT * excess[-1]
        self.patterns = (vectors[:, -m:] * np.sqrt(excess)).T[kept]

    def basis(self, voxels: Sequence[int]) -> Array:
        """Orthonormal rows that span these dipoles."""
        rows = self.columns[list(voxels)].reshape(-1, self.rank)
        if not len(voxels) or (len(voxels) == 1 and not len(self._removed)):
            return rows
        return np.linalg.qr(self.filtered(rows).T)[0].T

    def explained_power(self, others: Sequence[int], patterns: Array) -> Array:
        """What one more dipole would explain of `patterns`, for every voxel. The array is reused."""
        taken = self.basis(others)
        gone = np.vstack([self._removed, self.filtered(taken)])
        rest = patterns - patterns @ taken.T @ taken
        n = padded_to_three(len(gone))
        vectors = np.zeros((n + padded_to_three(len(rest)), padded_to_three(self.rank)), np.float32)
        vectors[: len(gone), : self.rank] = gone
        vectors[n : n + len(rest), : self.rank] = self.filtered(rest)
        explained_variance(self._tiles, vectors, n, self._out)
        out = self._out[: len(self.columns)]
        out *= self._allowed
        out[list(others)] = 0
        return out

    def best_pair(self, others: Sequence[int], first: Array, second: Array) -> list[int]:
        """Of these two sets of voxels, the one from each that together explain most beyond the `others`."""
        taken = self.basis(others)
        first = first[self._allowed[first]]
        second = second[self._allowed[second]]
        sides = self.filtered(self.columns[first]), self.filtered(self.columns[second])
        a, b = (orthonormalize_gain(q - q @ taken.T @ taken + _EXACT) for q in sides)
        seen_a = a @ self.patterns.T
        seen_b = b @ self.patterns.T
        overlap = (b.reshape(-1, self.rank) @ a.reshape(-1, self.rank).T).reshape(len(b), 3, len(a), 3)
        overlap = np.ascontiguousarray(overlap.transpose(2, 0, 1, 3))
        own = (1 + 1e-7) * np.eye(3) - overlap @ overlap.transpose(0, 1, 3, 2)
        more = inverse_cholesky_3x3(own.reshape(-1, 3, 3)).reshape(own.shape) @ (seen_b - overlap @ seen_a[:, None])
        total = np.square(seen_a).sum(axis=(1, 2))[:, None] + np.square(more).sum(axis=(2, 3))
        total[np.isin(first, others)] = total[:, np.isin(second, others)] = total[first[:, None] == second] = -1
        i, j = np.unravel_index(total.argmax(), total.shape)
        return [int(first[i]), int(second[j])]

    def misfit(self, voxels: Sequence[int]) -> float:
        """The power of the patterns that these dipoles leave."""
        taken = self.basis(voxels)
        return float(np.square(self.patterns - self.patterns @ taken.T @ taken).sum())

    def residual(self, voxels: Sequence[int]) -> DipoleResidual:
        """An F-test whose degrees of freedom come from the residual itself.

        A wrong head leaves a residual of one pattern per source, which a false dipole fits far better than
        it would fit noise of the same power. The test then asks for that much more.
        """
        taken = self.basis(voxels)
        across = np.eye(self.rank) - taken.T @ taken
        residual = across @ self.covariance @ across
        left = max(np.trace(residual), _EXACT)
        free = self._dimensions - len(taken)
        patterns = min(max(left**2 / max(np.vdot(residual, residual), _EXACT**2), 1), free)
        return DipoleResidual(float(left), free, float(special.fdtri(3 * patterns, free * patterns, 1 - _CHANCE)))

    def scores(self, voxels: Sequence[int], doubt: float = 0.0) -> Array:
        """Each dipole's score, for what only it explains. `doubt` is a share of the power that counts as left."""
        verdict = self.residual(voxels)
        plain = np.array([verdict.score(self.residual([v for v in voxels if v != one])) for one in voxels])
        return plain * verdict.left / (verdict.left + doubt)


# JOINED inverse.sparse
# Methods that explain the window by a few dipoles, and say how many there are.


SEARCHES = 20  # per length of the window; between them, the places and their filters are held
_HEAD_ERROR = 0.05  # of the power: about what a template head fails to explain of a real source
# mm from a beamformer's peak, and that peak's share of the best one's score
_AGREED = 20.0
_RIVAL = 0.7
_TOGETHER = 0.6  # the correlation from which two sources hide each other from a beamformer
_LOUD = 2.0  # times the median: noise beyond it in a direction is an artifact's


class DipoleMethod(InverseMethod):
    LOADING: float
    threshold_scale = 1.3

    def __init__(self, voxels: SourceGrid, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        # sLORETA's metric: whole-brain activity, plus `loading` times the noise model.
        brain = self.noise.whitening.brain_variances
        self.metric = (brain / brain.mean() + (settings.loading or self.LOADING)) ** -0.5
        self.problem = DipoleProblem(voxels.gain * self.metric, voxels.visibility > 0)
        self.places = voxels.places
        self._period = max(window.timing.window_length // (SEARCHES * window.timing.cy), 1)
        self._due = self._held = 0  # updates until the next search; the row of the last update
        if self.noise.learns:
            self.second_opinion = Alcmv(voxels, window, settings.model_copy(update={"ranking": "index"}))
        self._count = 0  # of the samples at the last search
        self._electrodes = self.noise.projector
        self._edition = 0

    @abstractmethod
    def search(self) -> list[int]:
        """The voxels of the dipoles that explain the posed problem; at least one."""

    def locate(self, n_updates: int, map_every: int) -> None:
        if self._electrodes is not self.noise.projector:
            self._electrodes = self.noise.projector
            self._due = 0
        if self.second_opinion:
            self.second_opinion.locate(n_updates, map_every=0)
        for b, step in enumerate(self.batch.steps[:n_updates]):
            if not step["count"]:
                self.found.voxels[b] = -1
                self._due = 0
                continue
            if self._due and step["count"] > self._count / 2:  # a window that has shrunk holds something new
                for array in self.found:
                    array[b] = array[self._held]
            else:
                self._due = 0
                self._count = step["count"]
                with single_threaded_blas(self.problem.rank):
                    self._fit(b, self.batch.matrices[b, 2])
            self._due = (self._due or self._period) - 1
            self._held = b

    def _fit(self, b: int, covariance: Array) -> None:
        problem = self.problem
        found = self.found
        if self._edition != self.noise.revision:
            self._edition = self.noise.revision
            problem.attenuate(*self._noisy_directions())
        problem.set_covariance(covariance * np.outer(self.metric, self.metric))
        voxels = self.search()
        scores = problem.scores(voxels, _HEAD_ERROR)
        orientations, weights = self._filters(voxels, covariance)
        shown = np.argsort(-scores)[: self.settings.top]
        n = len(shown)
        found.voxels[b] = -1
        found.maps[b] = 0
        found.voxels[b, :n] = np.array(voxels)[shown]
        found.scores[b, :n] = scores[shown]
        found.orientations[b, :n] = orientations[shown]
        found.weights[b, :n] = weights[shown]
        if not self._confirmed(b, weights[shown], covariance):
            found.scores[b, :n] /= max(found.scores[b, 0], 1.0)
        for voxel, score in zip(voxels, scores, strict=True):  # how well each voxel would stand in for this one
            gains = problem.explained_power([v for v in voxels if v != voxel], problem.patterns)
            np.maximum(found.maps[b], gains * (score / max(float(gains.max()), 1e-30)), out=found.maps[b])

    def _confirmed(self, b: int, weights: Array, covariance: Array) -> bool:
        """Whether a beamformer agrees with the strongest dipole, or cannot see it because it has a correlated twin."""
        if self.second_opinion is None:
            return True
        theirs = self.second_opinion.found
        shared = weights @ covariance @ weights.T
        if (shared[0, 1:] ** 2 > _TOGETHER**2 * shared[0, 0] * shared.diagonal()[1:]).any():
            return True
        rivals = theirs.voxels[b, (theirs.voxels[b] >= 0) & (theirs.scores[b] >= _RIVAL * theirs.scores[b, 0])]
        apart = np.linalg.norm(self.places.positions[rivals] - self.places.positions[self.found.voxels[b, 0]], axis=1)
        return bool((apart <= _AGREED).any())

    def _noisy_directions(self) -> tuple[Array, Array]:
        """Orthonormal rows in which artifacts are loud or electrodes are out, and the factor to turn each down by."""
        noise = self.noise
        # In the metric, the fixed background is about white. Its inverse, with the artifacts added:
        background = noise.covariance + np.diag(self.metric**-2 - 1)
        values, vectors = np.linalg.eigh(noise.projector.invert(background) / np.outer(self.metric, self.metric))
        n_lost = self.problem.rank - noise.projector.rank
        values[:n_lost] = 0
        shares = values / np.median(values[n_lost:]) * _LOUD
        return vectors.T[shares < 1], np.sqrt(shares[shares < 1])

    def _filters(self, voxels: list[int], covariance: Array) -> tuple[Array, Array]:
        """Orientations by least squares. Each filter passes its own dipole and blocks the others."""
        gain = self.voxels.gain[voxels]
        noise = self.noise
        columns = self.problem.filtered(gain * self.metric).reshape(-1, len(covariance))
        moments = np.linalg.lstsq(columns.T, self.problem.patterns.T, rcond=1e-9)[0]
        orientations = np.linalg.svd(moments.reshape(len(voxels), 3, -1))[0][:, :, 0]
        patterns = np.einsum("sc,sck->sk", orientations, gain)
        covariance = covariance * len(covariance) / np.trace(covariance)
        passed = patterns @ noise.projector.invert(
            covariance + noise.course_loading(covariance, self.settings.course_loading)
        )
        return orientations, np.linalg.pinv(passed @ patterns.T, hermitian=True) @ passed


# JOINED inverse.multi_dipole
# Several dipoles, each refitted in turn with the others projected out. They may be correlated.


MAX_DIPOLES = 5
_SWEEPS = 4
_ROUNDS = 6
_COUPLED = 0.5  # the overlap of two dipoles' spans, out of 3, from which neither can move alone


class MultiDipole(DipoleMethod):
    LOADING = 1.5

    def refitted(self, voxels: list[int]) -> list[int]:
        """Move one dipole at a time to its best voxel, oldest first, until none moves."""
        problem = self.problem
        settled = 0
        for _ in range(_SWEEPS * len(voxels)):
            old, *others = voxels
            voxels = [*others, int(problem.explained_power(others, problem.patterns).argmax())]
            settled = settled + 1 if voxels[-1] == old else 1
            if settled >= len(voxels):
                break
        return voxels

    def grown(self, voxels: list[int]) -> list[int]:
        """The fit with one more dipole."""
        voxels = [*voxels, int(self.problem.explained_power(voxels, self.problem.patterns).argmax())]
        return self.refitted(voxels) if len(voxels) > 1 else voxels

    def shrunk(self, voxels: list[int]) -> list[int]:
        """The fit without the dipole that is missed least."""
        return self.refitted(min(([v for v in voxels if v != one] for one in voxels), key=self.problem.misfit))

    def polished(self, voxels: list[int]) -> list[int]:
        """Also move two at a time, each to a neighbour: dipoles that overlap hold each other in wrong places."""
        problem = self.problem
        neighbours = self.places.neighbours
        least = problem.misfit(voxels)
        for _ in range(_ROUNDS):
            before = least
            for i, j in combinations(range(len(voxels)), 2):
                pair = (voxels[i], voxels[j])
                others = [v for n, v in enumerate(voxels) if n not in (i, j)]
                if np.square(problem.columns[pair[0]] @ problem.columns[pair[1]].T).sum() > _COUPLED:
                    moved = list(voxels)
                    moved[i], moved[j] = problem.best_pair(others, *(np.append(neighbours[v], v) for v in pair))
                    if (misfit := problem.misfit(moved)) < least:
                        voxels = moved
                        least = misfit
            if least == before:
                break
        return voxels

    def search(self) -> list[int]:
        """Grow until two more dipoles have brought nothing, then shrink until the last one is needed.

        The spare dipoles also let the others out of a local minimum.
        """
        problem = self.problem
        fits = [self.grown([])]
        proven = 1
        while len(fits) < min(problem.max_dipoles, MAX_DIPOLES, proven + 2):
            fits.append(self.grown(fits[-1]))
            if self._better(fits[-1], fits[-2]):
                fits[-1] = self.polished(fits[-1])
                proven = len(fits)
        voxels = fits.pop()
        while fits:
            fewer = self.polished(min(self.shrunk(voxels), fits.pop(), key=problem.misfit))
            if self._better(voxels, fewer):
                break
            voxels = fewer
        return voxels

    def _better(self, voxels: list[int], fewer: list[int]) -> bool:
        verdict = self.problem.residual(voxels)
        return verdict.score(self.problem.residual(fewer)) > verdict.needed
