"""`.html`: a recording on one self-contained page."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream import __version__
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.io.writers.base import LocalizationJob, ResultFormat, ResultStep, RowSpool, StepWriter, usable_updates
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.viewer.anatomy import brain_views
from alcmv_stream.viewer.pages import report_page

# JOINED viewer.leaders
# The most active places of a whole recording, and what each did over time.


MAX_PLACES = 6
MAX_BINS = 20_000  # of a time course; beyond this many samples each bin keeps its lowest and highest
REACH = 20.0  # mm; peaks this close to a place count as that place


class DominantSource(NamedTuple):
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


class DominantSourceFinder:
    """Notes every source of the trusted updates on disk, since the leaders are known only at the end."""

    def __init__(self, engine: Pipeline, folder: Path | None) -> None:
        self._engine = engine
        fields = [("t", "f8"), ("rank", "i2"), ("voxel", "i4"), ("score", "f4"), ("significant", "?")]
        self._spool = RowSpool(folder, [*fields, ("radius_mm", "f4"), ("moment_nam", "f4", (engine.cy,))])
        self.end = 0.0

    def add(self, step: ResultStep) -> None:
        times = np.array(step.batch.times)
        rows = step.rows
        self.end = float(times.max(initial=self.end))
        kept = usable_updates(step.batch)[rows.update]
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

    def dominant_sources(self, since: float) -> list[DominantSource]:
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

    def _follow(self, voxel: int, members: Array, since: float) -> DominantSource:
        sfreq = self._engine.sfreq
        cy = self._engine.cy
        per_bin = round(self.bin_seconds * sfreq)
        n_bins = round(self.end * sfreq) // per_bin + 1
        low, high, scores = np.full((3, n_bins), np.nan, np.float32)
        above = np.zeros(n_bins, bool)
        count = strongest = significant = 0
        score = power = 0.0
        previous = -np.inf
        radii = []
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
        radius = float(np.median(np.concatenate(radii)))
        rms = (power / count) ** 0.5
        return DominantSource(voxel, strongest, significant, score / count, radius, rms, moments, scores, above)


# JOINED viewer.report
# `.html`: a recording on one self-contained page.


VERSION = 1
_THROUGHOUT = 0.98  # the map of an event that lasts for more of the time is the mean map again
_MOSTLY_GOOD = 0.9  # an electrode that was good for less of the time is shown with its commonest fault


@contextmanager
def _write(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    with closing(DominantSourceFinder(job.engine, drafts[0].parent)) as leaders:
        yield leaders.add
        job.summary.require_map()
        drafts[0].write_text(report_page(_data(job, leaders)), encoding="utf-8")


def _data(job: LocalizationJob, leaders: DominantSourceFinder) -> dict[str, Any]:
    head = job.engine.head
    summary = job.summary
    return {
        "version": VERSION,
        "program": __version__,
        "name": job.name,
        "duration": leaders.end,
        "since": summary.maps_since,
        "meta": job.meta,
        "warnings": summary.warnings,
        "artifacts": summary.artifacts / summary.updates,
        "muscle_uv": summary.amplitudes_uv[0],
        "eyes_uv": summary.amplitudes_uv[1],
        "findings": summary.n_significant / summary.mean.count,
        "grid": messages.grid(head),
        "anatomy": brain_views(head.positions_mm, head.space),
        "mean": _floats(summary.mean.scores),
        "threshold": summary.mean.threshold,
        "bin": leaders.bin_seconds,
        "sources": [
            leader._asdict()
            | {
                "strongest": leader.strongest / summary.mean.count,
                "significant": leader.significant / summary.mean.count,
                "moments": _floats(leader.moments),
                "scores": _floats(leader.scores),
                "above": leader.above.tobytes(),
            }
            for leader in leaders.dominant_sources(summary.maps_since)
        ],
        "markers": [messages.marker(marker) for marker in job.markers],
        "event_types": summary.n_event_types,
        "events": [
            {"label": label, "count": event.n_events, "map": _floats(event.scores)}
            for label, event in summary.events.items()
            if event.n_maps and event.count < _THROUGHOUT * summary.mean.count
        ],
        "electrodes": list(_electrodes(job)),
        "left_out": job.left_out,
    }


def _electrodes(job: LocalizationJob) -> Iterator[dict[str, Any]]:
    head = job.engine.head
    summary = job.summary
    for i, states in enumerate(summary.channel_states):
        good = states["good"] / states.total()
        faults = [state for state, _ in states.most_common() if state != "good"]
        yield {
            "name": head.channels[i],
            "state": "good" if good >= _MOSTLY_GOOD else faults[0],
            "good": good,
            "rms_uv": summary.channel_levels_uv[i, 0],
            "mains_uv": summary.channel_levels_uv[i, 1],
            "mni_mm": head.electrodes_mm[i].tolist(),
        }


def _floats(values: Array) -> bytes:
    return np.asarray(values, "<f4").tobytes()


FORMAT = ResultFormat((".html", ".htm"), _write, needs_maps=True, needs_events=True)
