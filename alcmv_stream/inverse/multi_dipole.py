"""Several dipoles, each refitted in turn with the others projected out. They may be correlated."""

from itertools import combinations

import numpy as np

from alcmv_stream.inverse.sparse import Sparse

MAX_DIPOLES = 5
_SWEEPS = 4
_ROUNDS = 6
_COUPLED = 0.5  # the overlap of two dipoles' spans, out of 3, from which neither can move alone


class MultiDipole(Sparse):
    LOADING = 1.5

    def refitted(self, voxels: list[int]) -> list[int]:
        """Move one dipole at a time to its best voxel, oldest first, until none moves."""
        problem, settled = self.problem, 0
        for _ in range(_SWEEPS * len(voxels)):
            old, *others = voxels
            voxels = [*others, int(problem.gains(others, problem.patterns).argmax())]
            settled = settled + 1 if voxels[-1] == old else 1
            if settled >= len(voxels):
                break
        return voxels

    def grown(self, voxels: list[int]) -> list[int]:
        """The fit with one more dipole."""
        voxels = [*voxels, int(self.problem.gains(voxels, self.problem.patterns).argmax())]
        return self.refitted(voxels) if len(voxels) > 1 else voxels

    def shrunk(self, voxels: list[int]) -> list[int]:
        """The fit without the dipole that is missed least."""
        return self.refitted(min(([v for v in voxels if v != one] for one in voxels), key=self.problem.misfit))

    def polished(self, voxels: list[int]) -> list[int]:
        """Also move two at a time, each to a neighbour: dipoles that overlap hold each other in wrong places."""
        problem, neighbours = self.problem, self.places.neighbours
        least = problem.misfit(voxels)
        for _ in range(_ROUNDS):
            before = least
            for i, j in combinations(range(len(voxels)), 2):
                pair, others = (voxels[i], voxels[j]), [v for n, v in enumerate(voxels) if n not in (i, j)]
                if np.square(problem.columns[pair[0]] @ problem.columns[pair[1]].T).sum() > _COUPLED:
                    moved = list(voxels)
                    moved[i], moved[j] = problem.best_pair(others, *(np.append(neighbours[v], v) for v in pair))
                    if (misfit := problem.misfit(moved)) < least:
                        voxels, least = moved, misfit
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
        while len(fits) < min(problem.most, MAX_DIPOLES, proven + 2):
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
        verdict = self.problem.judge(voxels)
        return verdict.score(self.problem.judge(fewer)) > verdict.needed
