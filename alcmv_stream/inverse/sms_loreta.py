"""SMS-LORETA: subtract a little of sLORETA's strongest voxel, again and again, and count the votes.

Pllana and Bauer, "BEM-based SMS-LORETA". They take one topography; a window gives several, and they vote together.
"""

import numpy as np

from alcmv_stream.inverse.dipole_fit import MAX_DIPOLES, DipoleMethod, DipoleProblem
from alcmv_stream.results import Array

# Tuned constants. The loading was chosen on simulated dipoles in a mismatched head; the others are chosen, not fitted.
SMS_LOADING = 0.2  # of the noise model in the metric, over whole-brain activity
MAX_ITERATIONS = 50
STEP = 0.2  # of the strongest voxel's fit that one iteration subtracts
REMAINDER = 0.05  # of the amplitude, at which the iteration ends

_OUT_OF_REACH_MM = 1000


def count_votes(problem: DipoleProblem) -> Array:
    """(n_voxels,): the amplitude of the problem's patterns that was subtracted at each voxel."""
    residuals = problem.patterns.copy()
    votes = np.zeros(len(problem.columns))
    final_power = REMAINDER**2 * np.square(residuals).sum()
    for _ in range(MAX_ITERATIONS):
        voxel = int(problem.explained_power((), residuals).argmax())
        basis = problem.basis([voxel])
        moments = residuals @ basis.T
        residuals -= STEP * moments @ basis
        votes[voxel] += np.linalg.norm(moments)
        if np.vdot(residuals, residuals) <= final_power:
            break
    return votes


def most_voted_voxels(votes: Array, positions: Array, separation: float, n_max: int) -> list[int]:
    """Up to `n_max` voxels with the most votes. Votes within `separation` mm count for one place, at their centre.

    The paper ranks single voxels, and then a source whose votes fall on two neighbours takes two places.
    """
    voted = np.flatnonzero(votes)
    remaining = votes[voted]
    near = np.linalg.norm(positions[voted, None] - positions[voted], axis=2) <= separation
    voxels: list[int] = []
    while remaining.any() and len(voxels) < n_max:
        winner = np.argmax(near @ remaining + remaining)  # its own votes count twice, which settles ties
        cluster = remaining * near[winner]
        centre = cluster @ positions[voted] / cluster.sum()
        voxel = int(np.square(positions - centre).sum(axis=1).argmin())
        if voxel not in voxels:
            voxels.append(voxel)
        remaining = remaining - cluster
    return voxels or [0]


class SmsLoreta(DipoleMethod):
    """The most voted places, less those that the F-test finds needless."""

    DEFAULT_LOADING = SMS_LOADING

    def search(self) -> list[int]:
        problem = self.problem
        hidden = (self.voxels.visibility == 0)[:, None]  # no centre of votes may fall on these
        positions = self.voxels.places.positions + _OUT_OF_REACH_MM * hidden
        n_max = min(problem.max_dipoles, MAX_DIPOLES)
        voxels = most_voted_voxels(count_votes(problem), positions, self.settings.separation, n_max)
        while len(voxels) > 1:
            scores = problem.scores(voxels)
            if scores.min() > problem.residual(voxels).critical_score:
                break
            del voxels[int(scores.argmin())]
        return voxels
