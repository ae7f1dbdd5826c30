"""SMS-LORETA: subtract a little of sLORETA's strongest voxel, again and again, and count the votes.

Pllana and Bauer, "BEM-based SMS-LORETA". They take one topography; a window gives several, and they vote together.
"""

import numpy as np

from alcmv_stream.inverse.dipole_fit import DipoleMethod, DipoleProblem
from alcmv_stream.results import Array

MAX_ITERATIONS = 50
STEP = 0.2  # of the strongest voxel's fit that one iteration subtracts
REMAINDER = 0.05  # of the amplitude, at which the iteration ends


def count_votes(problem: DipoleProblem) -> Array:
    """Per voxel, the amplitude of the problem's patterns that was subtracted there."""
    patterns = problem.patterns.copy()
    votes = np.zeros(len(problem.columns))
    enough = REMAINDER**2 * np.square(patterns).sum()
    for _ in range(MAX_ITERATIONS):
        voxel = int(problem.explained_power((), patterns).argmax())
        columns = problem.basis([voxel])
        fit = patterns @ columns.T
        patterns -= STEP * fit @ columns
        votes[voxel] += np.linalg.norm(fit)
        if np.vdot(patterns, patterns) <= enough:
            break
    return votes


def most_voted_voxels(votes: Array, positions: Array, separation: float, most: int) -> list[int]:
    """The voxels with the most votes. Votes within `separation` mm count for one place, at their centre.

    The paper ranks single voxels, and then a source whose votes fall on two neighbours takes two places.
    """
    voted = np.flatnonzero(votes)
    votes = votes[voted]
    near = np.linalg.norm(positions[voted, None] - positions[voted], axis=2) <= separation
    found: list[int] = []
    while votes.any() and len(found) < most:
        members = votes * near[np.argmax(near @ votes + votes)]
        voxel = int(np.square(positions - members @ positions[voted] / members.sum()).sum(axis=1).argmin())
        found += [] if voxel in found else [voxel]
        votes = votes - members
    return found or [0]


class SmsLoreta(DipoleMethod):
    LOADING = 0.2

    def search(self) -> list[int]:
        most = min(self.problem.max_dipoles, 5)
        unseen = (self.voxels.visibility == 0)[:, None]  # no centre of votes may fall there
        voxels = most_voted_voxels(
            count_votes(self.problem), self.places.positions + 1000 * unseen, self.settings.separation, most
        )
        while len(voxels) > 1:
            scores = self.problem.scores(voxels)
            if scores.min() > self.problem.residual(voxels).needed:
                break
            del voxels[int(scores.argmin())]
        return voxels
