"""The found sources as they are published: strongest first, each with its radius and a time course of one sign."""

import math
from typing import NamedTuple

from alcmv_stream.numerics.dense import dot
from alcmv_stream.numerics.jit import kernel, part
from alcmv_stream.numerics.lcmv import Found
from alcmv_stream.results import WHOLE_BRAIN_MM, Array

SAME_SOURCE_MM = 15.0  # a peak that moves less than this between updates keeps its sign
# The columns of a source's row. An empty row's voxel is -1. The threshold and the two flags are its update's.
VOXEL, SCORE, SIGNIFICANT, RADIUS, THRESHOLD, WARM, ARTIFACT, POSITION = range(8)
ORIENTATION, MOMENT = POSITION + 3, POSITION + 6


class Sites(NamedTuple):
    positions: Array  # (n_voxels, 3), mm
    centre: Array  # (3,): a new source points away from it
    previous: Array  # (top, MOMENT): the rows of the last update that had sources
    floors: Array  # (n_voxels,): the radius of a strong source, mm
    figures: Array  # one record, which `inverse.reporter.Reporter` names


@part
def radius_mm(floor: float, score: float, threshold: float, blur: float) -> float:
    """The template's error, `floor`, and the noise's, which is `blur` mm at the threshold and less above it."""
    strength = max(score - 1, 1e-9) / max(threshold - 1, 1e-9)
    return min(math.sqrt(floor * floor + (blur / strength) ** 2), WHOLE_BRAIN_MM)


@part
def _sign(sites: Sites, voxel: int, orientation: Array) -> float:
    """The one that continues the nearest of the last sources, or else points outward."""
    sign, nearest, previous = 0.0, SAME_SOURCE_MM**2, sites.previous
    for axis in range(3):
        sign += orientation[axis] * (sites.positions[voxel, axis] - sites.centre[axis])
    for before in range(len(previous)):
        apart = agreement = 0.0
        for axis in range(3):
            apart += (previous[before, POSITION + axis] - sites.positions[voxel, axis]) ** 2
            agreement += previous[before, ORIENTATION + axis] * orientation[axis]
        if apart < nearest:
            nearest, sign = apart, agreement
    return math.copysign(1.0, sign)


@kernel
def time_courses(
    sites: Sites, found: Found, steps: Array, samples: Array, trusted: bool, sheet: Array, start: int, n_updates: int
) -> bool:
    """Fill `sheet` (n, top, MOMENT + cy) from `start` on, with s = wᵀ·y (equation 2 of the ALCMV paper) in nA·m.

    `samples` is the whitened ring. Returns whether the last update had a covariance.
    """
    top, cy, figures = sheet.shape[1], sheet.shape[2] - MOMENT, sites.figures[0]
    for b in range(n_updates):
        step, out, n = steps[b], sheet[start + b], 0
        threshold = figures.margin * figures.level ** (max(step.count / figures.length, 0.02) ** -figures.growth)
        for s in range(top):
            out[s, VOXEL], out[s, SIGNIFICANT], out[s, THRESHOLD] = -1, False, threshold
            out[s, WARM], out[s, ARTIFACT] = step.warm and step.count > 0, step.flag > 0
            n += n == s and found.voxels[b, s] >= 0
        for s in range(n):
            voxel, score, rank = found.voxels[b, s], found.scores[b, s], 0
            for other in range(n):
                rank += found.scores[b, other] > score or (other < s and not found.scores[b, other] < score)
            row, sign = out[rank], _sign(sites, voxel, found.orientations[b, s])
            mm = radius_mm(figures.sparseness * sites.floors[voxel], score, threshold, figures.blur)
            row[VOXEL], row[SCORE] = voxel, score
            row[SIGNIFICANT], row[RADIUS] = trusted and score > threshold, mm if trusted else WHOLE_BRAIN_MM
            for axis in range(3):
                row[POSITION + axis] = sites.positions[voxel, axis]
                row[ORIENTATION + axis] = sign * found.orientations[b, s, axis]
            for j in range(cy):
                sample = samples[((step.number - 1) * cy + j) % len(samples)]
                row[MOMENT + j] = sign * 1e9 * dot(found.weights[b, s], sample)
        for s in range(top if n else 0):
            for column in range(POSITION, MOMENT):
                sites.previous[s, column] = out[min(s, n - 1), column]
    return n_updates > 0 and steps[n_updates - 1].count > 0
