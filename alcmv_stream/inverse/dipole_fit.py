"""Methods that explain the window by a few free dipoles, fitted by least squares, and say how many there are.

`DipoleProblem` holds the algebra, `DipoleMethod` turns a set of voxels into sources, and `MultiDipole` searches for
that set. `inverse.sms_loreta` has another search. Unlike a beamformer, these methods see correlated sources.
"""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from alcmv_stream._kernels.batch import COVARIANCE
from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream._kernels.scan import explained_variance
from alcmv_stream._kernels.simd import LANES, aligned_zeros
from alcmv_stream._kernels.tiles import padded_to_three, tile_rows, voxel_rows
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.lcmv import inverse_cholesky_3x3, lcmv_weights, orthonormalize_gain
from alcmv_stream.inverse.method import InverseMethod, WhitenedLeadField
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# Tuned constants. These two were chosen on simulated dipoles in a mismatched head.
HEAD_MODEL_ERROR = 0.05  # of the power: about what a template head fails to explain of a real source
MULTI_DIPOLE_LOADING = 1.5  # of the noise model in the metric, over whole-brain activity
# The rest are chosen, not fitted.
MAX_PATTERNS = 8  # the leading components of the covariance that a search looks at
VOXEL_P_VALUE = 1e-4  # that one voxel passes for a source by chance; a head has some hundreds of independent ones
SEARCHES_PER_WINDOW = 20  # between searches, the places and their filters are held
DIPOLE_THRESHOLD_SCALE = 1.3
CONFIRMED_MM = 20.0  # from the strongest dipole to a beamformer's peak
CONFIRMING_SCORE_SHARE = 0.7  # that peak's least score, over the beamformer's best
HIDING_CORRELATION = 0.6  # from which two sources cancel each other in a beamformer
ARTIFACT_NOISE_RATIO = 2.0  # over the median; a direction with more noise is turned down
MAX_DIPOLES = 5
SPARE_DIPOLES = 2  # that are tried beyond the last one that helped
MAX_REFIT_SWEEPS = 4
MAX_PAIR_ROUNDS = 6
COUPLED_OVERLAP = 0.5  # of two dipoles' spans, out of 3, from which neither can move alone

_ROUNDING = 1e-9  # of the power: a residual below it counts as none
_RIDGE = 1e-7  # keeps two dipoles with the same span from dividing by zero


def _without(voxels: Sequence[int], voxel: int) -> list[int]:
    return [other for other in voxels if other != voxel]


class DipoleResidual(NamedTuple):
    """What a set of dipoles leaves unexplained."""

    power: float
    n_dimensions: int  # that it lies in
    critical_score: float  # that one more dipole reaches by fitting only this residual

    def f_score(self, with_one_fewer: "DipoleResidual") -> float:
        """The power that the last dipole explains over the power that is left, each per dimension."""
        explained = max(with_one_fewer.power - self.power, 0)
        return explained / 3 / (self.power / self.n_dimensions)


class DipoleProblem:
    """The fit of free dipoles to one covariance (rank, rank).

    Parameters
    ----------
    gain : (n_voxels, 3, rank)
    allowed : (n_voxels,) of bool, optional
        Where a dipole may be placed.

    Attributes
    ----------
    columns : (n_voxels, 3, rank)
        Each voxel's gain, made orthonormal.
    patterns : (n_patterns, rank)
        The covariance's leading components, each scaled by the root of its power above the bulk.
    max_dipoles : int
        The most that leave enough dimensions to test them by.
    """

    def __init__(self, gain: Array, allowed: Array | None = None) -> None:
        self.columns = orthonormalize_gain(gain)
        self.rank = gain.shape[2]
        self._allowed = np.ones(len(gain), bool) if allowed is None else allowed
        self._tiles = tile_rows(voxel_rows(self.columns))
        self._explained = aligned_zeros(len(self._tiles) * LANES)
        self.covariance = np.eye(self.rank)
        self.patterns = np.zeros((0, self.rank))
        self.attenuate(np.zeros((0, self.rank)), np.zeros(0))

    def attenuate(self, directions: Array, factors: Array) -> None:
        """From the next `set_covariance` on, scale data and lead field by `factors` along these orthonormal rows."""
        self._attenuation = np.eye(self.rank) - (directions.T * (1 - factors)) @ directions
        self._removed = directions * np.sqrt(1 - factors**2)[:, None]
        self._n_dimensions = self.rank - int(np.count_nonzero(factors == 0))
        self.max_dipoles = max((self._n_dimensions - 2) // 4, 1)

    def attenuated(self, rows: Array) -> Array:
        return rows @ self._attenuation if len(self._removed) else rows

    def set_covariance(self, covariance: Array) -> None:
        """Scale the covariance to unit trace, and take its `patterns`."""
        covariance = self.attenuated(self.attenuated(covariance).T)
        self.covariance = covariance / np.trace(covariance)
        eigenvalues, eigenvectors = np.linalg.eigh(self.covariance)
        n_patterns = min(MAX_PATTERNS, self._n_dimensions // 2)
        bulk = max(eigenvalues[-n_patterns - 1], 0)
        excess = np.maximum(eigenvalues[-n_patterns:] - bulk, 0)
        kept = excess >= _ROUNDING * excess[-1]
        self.patterns = (eigenvectors[:, -n_patterns:] * np.sqrt(excess)).T[kept]

    def basis(self, voxels: Sequence[int]) -> Array:
        """Orthonormal rows (3·n_dipoles, rank) that span these dipoles."""
        rows = self.columns[list(voxels)].reshape(-1, self.rank)
        already_orthonormal = not len(voxels) or (len(voxels) == 1 and not len(self._removed))
        if already_orthonormal:
            return rows
        return np.linalg.qr(self.attenuated(rows).T)[0].T

    def explained_power(self, others: Sequence[int], patterns: Array) -> Array:
        """For every voxel, what a dipole there explains of `patterns` beyond the `others`. The array is reused."""
        basis = self.basis(others)
        projected_out = np.vstack([self._removed, self.attenuated(basis)])
        residuals = self.attenuated(patterns - patterns @ basis.T @ basis)
        first_residual = padded_to_three(len(projected_out))
        vectors = np.zeros((first_residual + padded_to_three(len(residuals)), padded_to_three(self.rank)), np.float32)
        vectors[: len(projected_out), : self.rank] = projected_out
        vectors[first_residual : first_residual + len(residuals), : self.rank] = residuals
        explained_variance(self._tiles, vectors, first_residual, self._explained)
        explained = self._explained[: len(self.columns)]
        explained *= self._allowed
        explained[list(others)] = 0
        return explained

    def best_pair(self, others: Sequence[int], first: Array, second: Array) -> list[int]:
        """Of these two sets of voxels, the one from each that together explain most beyond the `others`."""
        first = first[self._allowed[first]]
        second = second[self._allowed[second]]
        basis = self.basis(others)
        first_spans = self._spans_beyond(basis, first)
        second_spans = self._spans_beyond(basis, second)
        first_fits = first_spans @ self.patterns.T
        second_fits = second_spans @ self.patterns.T

        # For each pair, the fit of the part of the second span that is orthogonal to the first.
        overlaps = second_spans.reshape(-1, self.rank) @ first_spans.reshape(-1, self.rank).T
        overlaps = np.ascontiguousarray(overlaps.reshape(len(second), 3, len(first), 3).transpose(2, 0, 1, 3))
        grams = (1 + _RIDGE) * np.eye(3) - overlaps @ overlaps.transpose(0, 1, 3, 2)
        normalizers = inverse_cholesky_3x3(grams.reshape(-1, 3, 3)).reshape(grams.shape)
        added_fits = normalizers @ (second_fits - overlaps @ first_fits[:, None])

        explained = np.square(first_fits).sum(axis=(1, 2))[:, None] + np.square(added_fits).sum(axis=(2, 3))
        explained[np.isin(first, others)] = -1
        explained[:, np.isin(second, others)] = -1
        explained[first[:, None] == second] = -1
        i, j = np.unravel_index(explained.argmax(), explained.shape)
        return [int(first[i]), int(second[j])]

    def _spans_beyond(self, basis: Array, voxels: Array) -> Array:
        """(n_voxels, 3, rank): orthonormal rows for what each voxel adds to `basis`."""
        columns = self.attenuated(self.columns[voxels])
        return orthonormalize_gain(columns - columns @ basis.T @ basis + _ROUNDING)

    def misfit(self, voxels: Sequence[int]) -> float:
        """The power of the patterns that these dipoles leave."""
        basis = self.basis(voxels)
        return float(np.square(self.patterns - self.patterns @ basis.T @ basis).sum())

    def residual(self, voxels: Sequence[int]) -> DipoleResidual:
        """What these dipoles leave of the covariance, with an F-test whose degrees of freedom come from that residual.

        A wrong head leaves a residual of one pattern per source, which a false dipole fits far better than
        it would fit noise of the same power. The test then asks for that much more.
        """
        basis = self.basis(voxels)
        projector = np.eye(self.rank) - basis.T @ basis
        residual = projector @ self.covariance @ projector
        power = max(np.trace(residual), _ROUNDING)
        n_dimensions = self._n_dimensions - len(basis)
        participation_ratio = power**2 / max(np.vdot(residual, residual), _ROUNDING**2)
        n_patterns = min(max(participation_ratio, 1), n_dimensions)
        critical_score = special.fdtri(3 * n_patterns, n_dimensions * n_patterns, 1 - VOXEL_P_VALUE)
        return DipoleResidual(float(power), n_dimensions, float(critical_score))

    def scores(self, voxels: Sequence[int], model_error: float = 0.0) -> Array:
        """Each dipole's F score, for what only it explains. The share `model_error` of the power counts as left."""
        residual = self.residual(voxels)
        f_scores = np.array([residual.f_score(self.residual(_without(voxels, voxel))) for voxel in voxels])
        return f_scores * residual.power / (residual.power + model_error)


class DipoleMethod(InverseMethod):
    """Gives scores, orientations, filters and a map to the dipoles that a subclass's `search` finds."""

    DEFAULT_LOADING: float
    threshold_scale = DIPOLE_THRESHOLD_SCALE

    def __init__(self, voxels: WhitenedLeadField, window: SlidingCovariance, settings: Settings) -> None:
        super().__init__(voxels, window, settings)
        # The fit uses sLORETA's metric, which is diagonal here: whole-brain activity, plus `loading` times the noise.
        brain = self.noise.whitening.brain_variances
        self._metric = (brain / brain.mean() + (settings.loading or self.DEFAULT_LOADING)) ** -0.5
        self.problem = DipoleProblem(voxels.gain * self._metric, voxels.visibility > 0)
        if self.noise.learns:
            self.confirming_method = Alcmv(voxels, window, settings.model_copy(update={"ranking": "index"}))
        self._search_period = max(window.timing.window_length // (SEARCHES_PER_WINDOW * window.timing.cy), 1)  # updates
        self._updates_to_search = 0
        self._last_row = 0  # of `found`, which holds the newest update
        self._count_at_search = 0  # of the window's samples
        self._projector = self.noise.projector
        self._noise_revision = 0

    @abstractmethod
    def search(self) -> list[int]:
        """The voxels of the dipoles that explain `self.problem`; at least one."""

    def for_null_distribution(self) -> InverseMethod:
        """The threshold is that of the plain scores. Confirmation only ever lowers them."""
        self.confirming_method = None
        return self

    def locate(self, n_updates: int, map_every: int) -> None:
        if self._projector is not self.noise.projector:
            self._projector = self.noise.projector
            self._updates_to_search = 0
        if self.confirming_method:
            self.confirming_method.locate(n_updates, map_every=0)
        for row, step in enumerate(self.batch.steps[:n_updates]):
            if not step["count"]:
                self.found.voxels[row] = -1
                self._updates_to_search = 0
                continue
            window_shrank = step["count"] <= self._count_at_search / 2  # so it holds something new
            if self._updates_to_search and not window_shrank:
                for array in self.found:
                    array[row] = array[self._last_row]
            else:
                self._updates_to_search = self._search_period
                self._count_at_search = step["count"]
                with single_threaded_blas(self.problem.rank):
                    self._fit(row, self.batch.matrices[row, COVARIANCE])
            self._updates_to_search -= 1
            self._last_row = row

    def _fit(self, row: int, covariance: Array) -> None:
        """Search this covariance, and fill one row of `found`."""
        problem = self.problem
        found = self.found
        if self._noise_revision != self.noise.revision:
            self._noise_revision = self.noise.revision
            problem.attenuate(*self._noisy_directions())
        problem.set_covariance(covariance * np.outer(self._metric, self._metric))
        voxels = self.search()
        scores = problem.scores(voxels, HEAD_MODEL_ERROR)
        orientations, weights = self._orientations_and_weights(voxels, covariance)

        published = np.argsort(-scores)[: self.settings.top]
        n_published = len(published)
        found.voxels[row] = -1
        found.voxels[row, :n_published] = np.array(voxels)[published]
        found.scores[row, :n_published] = scores[published]
        found.orientations[row, :n_published] = orientations[published]
        found.weights[row, :n_published] = weights[published]
        if not self._is_confirmed(row, weights[published], covariance):
            found.scores[row, :n_published] /= max(found.scores[row, 0], 1.0)

        # The map says how well each voxel would stand in for one of the dipoles.
        found.maps[row] = 0
        for voxel, score in zip(voxels, scores, strict=True):
            explained = problem.explained_power(_without(voxels, voxel), problem.patterns)
            scale = score / max(float(explained.max()), 1e-30)
            np.maximum(found.maps[row], explained * scale, out=found.maps[row])

    def _is_confirmed(self, row: int, weights: Array, covariance: Array) -> bool:
        """Whether a beamformer agrees with the strongest dipole, or cannot see it because another is correlated."""
        if self.confirming_method is None:
            return True
        source_cov = weights @ covariance @ weights.T
        variances = source_cov.diagonal()
        if (source_cov[0, 1:] ** 2 > HIDING_CORRELATION**2 * variances[0] * variances[1:]).any():
            return True
        peaks = self.confirming_method.found.voxels[row]
        scores = self.confirming_method.found.scores[row]
        best_peaks = peaks[(peaks >= 0) & (scores >= CONFIRMING_SCORE_SHARE * scores[0])]
        positions = self.voxels.places.positions
        distances = np.linalg.norm(positions[best_peaks] - positions[self.found.voxels[row, 0]], axis=1)
        return bool((distances <= CONFIRMED_MM).any())

    def _noisy_directions(self) -> tuple[Array, Array]:
        """Orthonormal rows in which artifacts are loud or channels are bad, and the factor to turn each down by."""
        noise = self.noise
        # In the metric, the fixed background is about white, so small precisions show the artifacts.
        background = noise.covariance + np.diag(self._metric**-2 - 1)
        precision = noise.projector.invert(background) / np.outer(self._metric, self._metric)
        precisions, directions = np.linalg.eigh(precision)
        n_bad = self.problem.rank - noise.projector.rank
        precisions[:n_bad] = 0
        power_factors = precisions / np.median(precisions[n_bad:]) * ARTIFACT_NOISE_RATIO
        noisy = power_factors < 1
        return directions.T[noisy], np.sqrt(power_factors[noisy])

    def _orientations_and_weights(self, voxels: list[int], covariance: Array) -> tuple[Array, Array]:
        """Orientations by least squares, and LCMV filters that each pass their own dipole and block the others."""
        rank = len(covariance)
        gain = self.voxels.gain[voxels]
        columns = self.problem.attenuated(gain * self._metric).reshape(-1, rank)
        moments = np.linalg.lstsq(columns.T, self.problem.patterns.T, rcond=_ROUNDING)[0]
        orientations = np.linalg.svd(moments.reshape(len(voxels), 3, -1))[0][:, :, 0]
        patterns = np.einsum("sc,sck->sk", orientations, gain)
        covariance = covariance * rank / np.trace(covariance)
        loading = self.noise.course_loading(covariance, self.settings.course_loading)
        inverse = self.noise.projector.invert(covariance + loading)
        return orientations, lcmv_weights(patterns, inverse, allow_singular=True)


class MultiDipole(DipoleMethod):
    """Several dipoles, each refitted in turn with the others projected out. An F-test decides how many."""

    DEFAULT_LOADING = MULTI_DIPOLE_LOADING

    def search(self) -> list[int]:
        """Add dipoles until two more have brought nothing, then remove them until the last one is needed.

        The spare dipoles also let the others out of a local minimum.
        """
        problem = self.problem
        fits = [self._add_dipole([])]  # with one dipole, with two, and so on
        n_needed = 1
        while len(fits) < min(problem.max_dipoles, MAX_DIPOLES, n_needed + SPARE_DIPOLES):
            fits.append(self._add_dipole(fits[-1]))
            if self._fits_significantly_better(fits[-1], fits[-2]):
                fits[-1] = self._refit_pairs(fits[-1])
                n_needed = len(fits)
        voxels = fits.pop()
        while fits:
            fewer = min(self._remove_dipole(voxels), fits.pop(), key=problem.misfit)
            fewer = self._refit_pairs(fewer)
            if self._fits_significantly_better(voxels, fewer):
                break
            voxels = fewer
        return voxels

    def _best_voxel(self, others: list[int]) -> int:
        return int(self.problem.explained_power(others, self.problem.patterns).argmax())

    def _add_dipole(self, voxels: list[int]) -> list[int]:
        more = [*voxels, self._best_voxel(voxels)]
        return self._refit_singly(more) if voxels else more

    def _remove_dipole(self, voxels: list[int]) -> list[int]:
        """The fit without the dipole that is missed least."""
        candidates = (_without(voxels, voxel) for voxel in voxels)
        return self._refit_singly(min(candidates, key=self.problem.misfit))

    def _refit_singly(self, voxels: list[int]) -> list[int]:
        """Move one dipole at a time to its best voxel, oldest first, until none moves."""
        n_settled = 0
        for _ in range(MAX_REFIT_SWEEPS * len(voxels)):
            oldest, *others = voxels
            moved = self._best_voxel(others)
            voxels = [*others, moved]
            n_settled = n_settled + 1 if moved == oldest else 1
            if n_settled >= len(voxels):
                break
        return voxels

    def _refit_pairs(self, voxels: list[int]) -> list[int]:
        """Move two dipoles at a time, each to a neighbour: dipoles that overlap hold each other in wrong places."""
        problem = self.problem
        neighbours = self.voxels.places.neighbours
        least_misfit = problem.misfit(voxels)
        for _ in range(MAX_PAIR_ROUNDS):
            misfit_before = least_misfit
            for i, j in combinations(range(len(voxels)), 2):
                overlap = np.square(problem.columns[voxels[i]] @ problem.columns[voxels[j]].T).sum()
                if overlap <= COUPLED_OVERLAP:
                    continue
                others = [voxel for n, voxel in enumerate(voxels) if n not in (i, j)]
                candidates = (np.append(neighbours[voxels[n]], voxels[n]) for n in (i, j))
                moved = list(voxels)
                moved[i], moved[j] = problem.best_pair(others, *candidates)
                misfit = problem.misfit(moved)
                if misfit < least_misfit:
                    voxels = moved
                    least_misfit = misfit
            if least_misfit == misfit_before:
                break
        return voxels

    def _fits_significantly_better(self, voxels: list[int], fewer: list[int]) -> bool:
        residual = self.problem.residual(voxels)
        return residual.f_score(self.problem.residual(fewer)) > residual.critical_score
