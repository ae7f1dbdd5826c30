"""The most active places of a whole recording, and what each did over time."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.publish.files.job import Step
from alcmv_stream.publish.files.spool import Spool
from alcmv_stream.publish.files.summary import trusted
from alcmv_stream.results import Array

MAX_PLACES = 6
MAX_BINS = 20_000  # of a time course; beyond this many samples each bin keeps its lowest and highest
REACH = 20.0  # mm; peaks this close to a place count as that place


class Leader(NamedTuple):
    """A place that was often among the sources. The courses are NaN while it was not."""

    voxel: int
    strongest: int  # updates in which it came first
    significant: int  # updates in which it was above the threshold
    score: float  # mean, while among the sources
    radius_mm: float  # median, while among the sources
    rms_nam: float
    moments: Array  # (n_bins, 2), lowest and highest, nA·m
    scores: Array  # (n_bins,)
    above: Array  # (n_bins,), whether it was significant


class Leaders:
    """Notes every source of the trusted updates on disk, since the leaders are known only at the end."""

    def __init__(self, engine: Pipeline, folder: Path | None) -> None:
        self._engine = engine
        fields = [("t", "f8"), ("rank", "i2"), ("voxel", "i4"), ("score", "f4"), ("significant", "?")]
        self._spool = Spool(folder, [*fields, ("radius_mm", "f4"), ("moment_nam", "f4", (engine.cy,))])
        self.end = 0.0

    def add(self, step: Step) -> None:
        times, rows = np.array(step.sheet.times), step.rows
        self.end = float(times.max(initial=self.end))
        kept = trusted(step.sheet)[rows.update]
        table = np.empty(kept.sum(), self._spool.dtype)
        for name in self._spool.dtype.names or ():
            table[name] = (times[rows.update] if name == "t" else getattr(rows, name))[kept]
        self._spool.extend(table)

    def close(self) -> None:
        self._spool.close()

    @property
    def bin_seconds(self) -> float:
        """A whole number of samples."""
        return float(np.ceil((self.end * self._engine.sfreq + 1) / MAX_BINS) / self._engine.sfreq)

    def found(self, since: float) -> list[Leader]:
        """The places after this time, most active first."""
        return [self._follow(voxel, members, since) for voxel, members in self._places(since)]

    def _blocks(self, since: float) -> Iterator[Array]:
        return (block[block["t"] > since] for block in self._spool.blocks())

    def _places(self, since: float) -> Iterator[tuple[int, Array]]:
        """Each place's voxel, and which voxels count as it. A weak runner-up adds little to a voxel's claim."""
        positions = self._engine.head.positions_mm
        claim = np.zeros(len(positions))
        for rows in self._blocks(since):
            np.add.at(claim, rows["voxel"], rows["score"] * np.where(rows["significant"], 1, 0.01) / (1 + rows["rank"]))
        tree = cKDTree(positions)
        free = np.ones(len(positions), bool)
        for _ in range(min(self._engine.settings.top, MAX_PLACES)):
            claimed = np.flatnonzero(claim)
            if not len(claimed):
                return
            around = [claim[near].sum() for near in tree.query_ball_point(positions[claimed], REACH / 2)]
            voxel = int(claimed[np.argmax(around + claim[claimed])])
            members = free & (np.linalg.norm(positions - positions[voxel], axis=1) <= REACH)
            free &= ~members
            claim[members] = 0
            yield voxel, members

    def _follow(self, voxel: int, members: Array, since: float) -> Leader:
        sfreq, cy = self._engine.sfreq, self._engine.cy
        per_bin = round(self.bin_seconds * sfreq)
        n_bins = round(self.end * sfreq) // per_bin + 1
        low, high, scores = np.full((3, n_bins), np.nan, np.float32)
        above = np.zeros(n_bins, bool)
        count = strongest = significant = 0
        score = power = 0.0
        previous, radii = -np.inf, []
        for block in self._blocks(since):
            rows = block[members[block["voxel"]]]
            rows = rows[np.diff(rows["t"], prepend=previous) != 0]  # of each update, the strongest peak here
            if not len(rows):
                continue
            previous = rows["t"][-1]
            samples = np.rint(rows["t"] * sfreq).astype(int)[:, None] + np.arange(1 - cy, 1)
            bins = np.clip(samples // per_bin, 0, n_bins - 1)
            np.fmin.at(low, bins, rows["moment_nam"])
            np.fmax.at(high, bins, rows["moment_nam"])
            np.fmax.at(scores, bins, rows["score"][:, None])
            above[bins[rows["significant"]]] = True
            radii.append(rows["radius_mm"].copy())
            count += len(rows)
            strongest += int((rows["rank"] == 0).sum())
            significant += int(rows["significant"].sum())
            score += float(rows["score"].sum(dtype=float))
            power += float(np.square(rows["moment_nam"], dtype=float).mean(axis=1).sum())
        moments = np.column_stack([low, high])
        radius, rms = float(np.median(np.concatenate(radii))), (power / count) ** 0.5
        return Leader(voxel, strongest, significant, score / count, radius, rms, moments, scores, above)
