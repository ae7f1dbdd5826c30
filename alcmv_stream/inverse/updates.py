"""What later stages may read of one update."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from alcmv_stream._kernels.batch import FoundSources
from alcmv_stream._kernels.jit import kernel, subroutine
from alcmv_stream._kernels.linalg import dot
from alcmv_stream.inverse.noise import Baseline, NoiseModel
from alcmv_stream.results import WHOLE_BRAIN_MM, Array, Source, Update

# JOINED numerics.courses
# The found sources as they are published: strongest first, each with its radius and a time course of one sign.


SAME_SOURCE_MM = 15.0  # a peak that moves less than this between updates keeps its sign
# The columns of a source's row. An empty row's voxel is -1. The threshold and the two flags are its update's.
VOXEL, SCORE, SIGNIFICANT, RADIUS, THRESHOLD, WARM, ARTIFACT, POSITION = range(8)
ORIENTATION = POSITION + 3
MOMENT = POSITION + 6


class SourceRowState(NamedTuple):
    positions: Array  # (n_voxels, 3), mm
    centre: Array  # (3,): a new source points away from it
    previous: Array  # (top, MOMENT): the rows of the last update that had sources
    floors: Array  # (n_voxels,): the radius of a strong source, mm
    figures: Array  # one record, which `inverse.reporter.Reporter` names


@subroutine
def radius_mm(floor: float, score: float, threshold: float, blur: float) -> float:
    """The template's error, `floor`, and the noise's, which is `blur` mm at the threshold and less above it."""
    strength = max(score - 1, 1e-9) / max(threshold - 1, 1e-9)
    return min(math.sqrt(floor * floor + (blur / strength) ** 2), WHOLE_BRAIN_MM)


@subroutine
def _sign(sites: SourceRowState, voxel: int, orientation: Array) -> float:
    """The one that continues the nearest of the last sources, or else points outward."""
    sign = 0.0
    nearest = SAME_SOURCE_MM**2
    previous = sites.previous
    for axis in range(3):
        sign += orientation[axis] * (sites.positions[voxel, axis] - sites.centre[axis])
    for before in range(len(previous)):
        apart = agreement = 0.0
        for axis in range(3):
            apart += (previous[before, POSITION + axis] - sites.positions[voxel, axis]) ** 2
            agreement += previous[before, ORIENTATION + axis] * orientation[axis]
        if apart < nearest:
            nearest = apart
            sign = agreement
    return math.copysign(1.0, sign)


@kernel
def write_source_rows(
    sites: SourceRowState,
    found: FoundSources,
    steps: Array,
    samples: Array,
    trusted: bool,
    sheet: Array,
    start: int,
    n_updates: int,
) -> bool:
    """Fill `sheet` (n, top, MOMENT + cy) from `start` on, with s = wᵀ·y (equation 2 of the ALCMV paper) in nA·m.

    `samples` is the whitened ring. Returns whether the last update had a covariance.
    """
    top = sheet.shape[1]
    cy = sheet.shape[2] - MOMENT
    figures = sites.figures[0]
    for b in range(n_updates):
        step = steps[b]
        out = sheet[start + b]
        n = 0
        threshold = figures.margin * figures.level ** (max(step.count / figures.length, 0.02) ** -figures.growth)
        for s in range(top):
            out[s, VOXEL] = -1
            out[s, SIGNIFICANT] = False
            out[s, THRESHOLD] = threshold
            out[s, WARM] = step.warm and step.count > 0
            out[s, ARTIFACT] = step.flag > 0
            n += n == s and found.voxels[b, s] >= 0
        for s in range(n):
            voxel = found.voxels[b, s]
            score = found.scores[b, s]
            rank = 0
            for other in range(n):
                rank += found.scores[b, other] > score or (other < s and not found.scores[b, other] < score)
            row = out[rank]
            sign = _sign(sites, voxel, found.orientations[b, s])
            mm = radius_mm(figures.sparseness * sites.floors[voxel], score, threshold, figures.blur)
            row[VOXEL] = voxel
            row[SCORE] = score
            row[SIGNIFICANT] = trusted and score > threshold
            row[RADIUS] = mm if trusted else WHOLE_BRAIN_MM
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


# JOINED inverse.sheet
# Consecutive updates as one array. Writers and the wire read that; objects are made only for whoever asks.


@dataclass(slots=True, eq=False)
class UpdateBatch:
    times: list[float]
    source_rows: Array  # (n_updates, top, MOMENT + cy), with the columns of `numerics.courses`
    regions: Sequence[str]  # of each voxel
    maps: dict[int, Array]  # the `activity` of those updates that have one
    built_updates: list[Update]  # the first updates, as far as they were asked for. Stages add to these.

    @property
    def warm(self) -> Array:
        return self.source_rows[:, 0, WARM] > 0

    @property
    def artifact(self) -> Array:
        return self.source_rows[:, 0, ARTIFACT] > 0

    @property
    def threshold(self) -> Array:
        return self.source_rows[:, 0, THRESHOLD]

    @property
    def has_sources(self) -> Array:
        return self.source_rows[:, 0, VOXEL] >= 0

    @property
    def has_significant(self) -> Array:
        """Whether a source is significant."""
        return np.any(self.source_rows[:, :, SIGNIFICANT] > 0, axis=1)

    def updates(self, end: int | None = None) -> list[Update]:
        """All of them, or those before `end`."""
        made = self.built_updates
        regions = self.regions
        (_, top, width) = self.source_rows.shape
        start = len(made)
        rows = self.source_rows[start:end].reshape(-1, width)
        places = rows[:, POSITION:ORIENTATION]
        orientations = rows[:, ORIENTATION:MOMENT]
        moments = rows[:, MOMENT:]
        figures = rows[:, :POSITION].tolist()
        for b, first in enumerate(range(0, len(figures), top), start):
            sources = []
            for i in range(first, first + top):
                voxel, score, significant, mm, threshold, warm, artifact = figures[i]
                if voxel < 0:
                    break
                voxel = int(voxel)
                sources.append(
                    Source(voxel, places[i], regions[voxel], score, significant > 0, orientations[i], moments[i], mm)
                )
            made.append(Update(self.times[b], warm > 0, artifact > 0, threshold, sources, self.maps.get(b)))
        return made

    def without_first(self, n: int) -> "UpdateBatch":
        maps = {b - n: each for b, each in self.maps.items() if b >= n}
        return UpdateBatch(self.times[n:], self.source_rows[n:], self.regions, maps, self.built_updates[n:])

    def drop_maps(self) -> None:
        self.maps.clear()
        for update in self.built_updates:
            update.activity = None


def concatenate_batches(sheets: Sequence[UpdateBatch]) -> UpdateBatch:
    """One or more sheets, one after another."""
    if len(sheets) == 1:
        return sheets[0]
    whole = UpdateBatch([], np.concatenate([sheet.source_rows for sheet in sheets]), sheets[0].regions, {}, [])
    staged = any(sheet.built_updates for sheet in sheets)
    for sheet in sheets:
        whole.maps |= {len(whole.times) + b: each for b, each in sheet.maps.items()}
        whole.times += sheet.times
        whole.built_updates += sheet.updates() if staged else []
    return whole


# JOINED inverse.frame
# What later stages may read of one update.


@dataclass(slots=True, eq=False)
class Frame:
    """One update's samples and window. The arrays are reused: copy what you keep.

    Frames carry every sample exactly once, from the first sample on, even before the window is primed.
    """

    samples: Array  # (cy, n_channels), band-passed, volts, any reference; bad electrodes hold junk
    broadband: Array  # (cy, n_channels), the same before the band-pass: no offsets, spikes or mains
    guards: Array  # (2, cy, n_channels), the guard bands above and below the band
    usable: Array  # (cy,), False during an artifact that cannot be corrected
    after_gap: bool  # signal was lost since the previous frame
    silent: bool  # the input is dead
    noise: NoiseModel  # with the whitening that it and `covariance` are in
    covariance: Array | None  # (rank, rank), of the window's whitened samples, up to scale; None until primed
    scale: float  # that brings `covariance` to V²
    count: int  # of the samples in it
    baseline: Baseline | None  # None without one, and while it is being collected
    good: Array  # (n_channels,), the electrodes in use; a new array whenever they change
    muscle_uv: float  # the present amplitude of muscle activity, over all electrodes
    eyes_uv: float  # the same of blinks and eye movements
    trusted: bool  # False while the samples do not fit the cap


Stage = Callable[[Update, Frame], None]
"""Called once per update, in order. It may fill in the update's `regions`, `feedback` or `decision`."""
