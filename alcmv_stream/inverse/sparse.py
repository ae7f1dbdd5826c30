"""Methods that explain the window by a few dipoles, and say how many there are."""

from abc import abstractmethod

import numpy as np

from alcmv_stream.inverse.dipoles import Problem
from alcmv_stream.inverse.method import Method
from alcmv_stream.inverse.whitening import Whitening
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.places import Places
from alcmv_stream.numerics.sliding import COUNT, Batch
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

SEARCHES = 20  # per length of the window; between them, the places and their filters are held
_HEAD_ERROR = 0.05  # of the power: about what a template head fails to explain of a real source


class Sparse(Method):
    LOADING: float

    def __init__(self, whitening: Whitening, places: Places, settings: Settings, window: Window) -> None:
        super().__init__(whitening, places, settings, window)
        # sLORETA's metric: whole-brain activity, plus `loading` times the noise model.
        self.metric = (whitening.brain / whitening.brain.mean() + (settings.loading or self.LOADING)) ** -0.5
        self._gain = whitening.gain
        self.problem = Problem(whitening.gain * self.metric)
        self.places, self.settings = places, settings
        self._period = max(window.stride.length // (SEARCHES * window.stride.cy), 1)
        self._due = self._held = 0  # updates until the next search; the row of the last update

    @abstractmethod
    def search(self) -> list[int]:
        """The voxels of the dipoles that explain the posed problem; at least one."""

    def locate(self, batch: Batch, n_updates: int) -> None:
        for b in range(n_updates):
            if not batch.plans[b, COUNT]:
                self.counts[b] = self._due = 0
                continue
            if self._due:
                for array in (self.counts, self.voxels, self.scores, self.orientations, self.weights, self.maps):
                    array[b] = array[self._held]
            else:
                self._fit(b, batch.matrices[b, 0])
            self._due, self._held = (self._due or self._period) - 1, b

    def _fit(self, b: int, covariance: Array) -> None:
        problem = self.problem
        problem.pose(covariance * np.outer(self.metric, self.metric))
        voxels = self.search()
        scores = problem.scores(voxels, _HEAD_ERROR)
        orientations, weights = self._filters(voxels, covariance)
        shown = np.argsort(-scores)[: self.settings.top]
        self.counts[b] = n = len(shown)
        self.voxels[b, :n], self.scores[b, :n] = np.array(voxels)[shown], scores[shown]
        self.orientations[b, :n], self.weights[b, :n] = orientations[shown], weights[shown]
        self.maps[b] = 0
        for voxel, score in zip(voxels, scores, strict=True):  # how well each voxel would stand in for this one
            gains = problem.gains([v for v in voxels if v != voxel], problem.patterns)
            gains *= score / max(float(gains.max()), 1e-30)
            np.maximum(self.maps[b, : len(gains)], gains, out=self.maps[b, : len(gains)])

    def _filters(self, voxels: list[int], covariance: Array) -> tuple[Array, Array]:
        """Orientations by least squares. Each filter passes its own dipole and blocks the others."""
        gain, rank = self._gain[voxels], len(covariance)
        moments = np.linalg.lstsq((gain * self.metric).reshape(-1, rank).T, self.problem.patterns.T, rcond=1e-9)[0]
        orientations = np.linalg.svd(moments.reshape(len(voxels), 3, -1))[0][:, :, 0]
        patterns = np.einsum("sc,sck->sk", orientations, gain)
        loaded = covariance * rank / np.trace(covariance) + self.settings.course_loading * np.eye(rank)
        passed = np.linalg.solve(loaded, patterns.T).T
        return orientations, np.linalg.pinv(passed @ patterns.T, hermitian=True) @ passed
