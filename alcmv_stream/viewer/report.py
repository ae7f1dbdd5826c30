"""Self-contained HTML reports: the report of a whole recording, and the bundling that every report uses."""

import base64
import hashlib
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream import __version__
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.io.writers.base import (
    LocalizationJob,
    ResultFormat,
    ResultStep,
    RowSpool,
    SourceRows,
    StepWriter,
    usable_updates,
)
from alcmv_stream.io.writers.signals import PhaseHits, TriggerReview
from alcmv_stream.results import Array
from alcmv_stream.service import messages
from alcmv_stream.service.wire import as_json
from alcmv_stream.viewer.anatomy import brain_views
from alcmv_stream.viewer.launch import asset_files

VERSION = 1  # of the data inside a report

# Chosen, not fitted.
MAX_SOURCES = 6
MAX_BINS = 20_000  # of a time course; with more samples than this, each bin keeps its lowest and highest
CLUSTER_RADIUS_MM = 20.0  # peaks this close to a dominant source count as that source
_INSIGNIFICANT_WEIGHT = 0.01  # of a peak below the threshold, in the vote for the dominant sources
_MAX_EVENT_FRACTION = 0.98  # of the time; the map of an event that lasts longer is the mean map again
_MIN_GOOD_FRACTION = 0.9  # of the time; an electrode that was good for less is shown with its commonest fault
_MIN_PAIRED_FRACTION = 0.5  # of its significant updates, in which a source must have had one partner to be drawn so
_ENVELOPE_BINS = 2000  # at most, of a region's envelope

_JS_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(.+)";\n', re.MULTILINE)


class DominantSource(NamedTuple):
    """A place that was often among the sources. Its time courses are NaN while it was not."""

    voxel: int
    strongest: int  # updates in which it came first
    significant: int  # updates in which it was above the threshold
    score: float  # mean, while among the sources
    radius_mm: float  # median, while among the sources
    rms_nam: float
    moments: Array  # (n_bins, 2), lowest and highest, nA·m
    scores: Array  # (n_bins,)
    above: Array  # (n_bins,), whether it was significant
    partner: int  # the index of the dominant source that was mostly its mirror image, or -1


class DominantSourceFinder:
    """Finds the most active places of a recording, and their time courses.

    They are known only at the end, so every source of the usable updates is spooled to a file in `folder`.
    """

    def __init__(self, job: LocalizationJob, folder: Path | None) -> None:
        self._job = job
        fields = [("t", "f8"), ("rank", "i2"), ("voxel", "i4"), ("score", "f4"), ("significant", "?")]
        fields += [("radius_mm", "f4"), ("partner_voxel", "i4")]
        self._spool = RowSpool(folder, [*fields, ("moment_nam", "f4", (job.cy,))])
        self.end = 0.0  # seconds; the time of the last update

    def add(self, step: ResultStep) -> None:
        times = np.array(step.batch.times)
        rows = step.rows
        self.end = float(times.max(initial=self.end))
        usable = usable_updates(step.batch)[rows.update]
        table = np.empty(usable.sum(), self._spool.dtype)
        columns = rows._asdict() | {"t": times[rows.update], "partner_voxel": _partner_voxels(rows)}
        for name in self._spool.dtype.names or ():
            table[name] = columns[name][usable]
        self._spool.extend(table)

    def close(self) -> None:
        self._spool.close()

    @property
    def bin_seconds(self) -> float:
        """The length of a bin of the time courses, which is a whole number of samples."""
        sfreq = self._job.sfreq
        return float(np.ceil((self.end * sfreq + 1) / MAX_BINS) / sfreq)

    def dominant_sources(self, since: float) -> list[DominantSource]:
        """The dominant sources after this time, most active first."""
        clusters = dict(self._clusters(since))
        partners = self._partners(list(clusters.values()), since)
        return [
            self._summarize(*cluster, partner, since)
            for cluster, partner in zip(clusters.items(), partners, strict=True)
        ]

    def _partners(self, clusters: Sequence[Array], since: float) -> list[int]:
        """For each cluster of voxels, the index of the one that it was mostly paired with, and that with it; or -1."""
        n_clusters = len(clusters)
        # The extra last entry is for the voxel -1 of a single source, and the extra last cluster for all the rest.
        cluster_of = np.full(self._job.head.n_voxels + 1, n_clusters)
        for index, cluster in enumerate(clusters):
            cluster_of[:-1][cluster] = index
        counts = np.zeros((n_clusters + 1, n_clusters + 1))
        for block in self._blocks(since):
            rows = block[block["significant"]]
            np.add.at(counts, (cluster_of[rows["voxel"]], cluster_of[rows["partner_voxel"]]), 1)
        mostly = (counts > _MIN_PAIRED_FRACTION * counts.sum(axis=1, keepdims=True))[:-1, :-1]
        paired = mostly & mostly.T & ~np.eye(n_clusters, dtype=bool)
        return [int(row.argmax()) if row.any() else -1 for row in paired]

    def _blocks(self, since: float) -> Iterator[Array]:
        return (block[block["t"] > since] for block in self._spool.blocks())

    def _clusters(self, since: float) -> Iterator[tuple[int, Array]]:
        """Each dominant source's voxel, and the mask of the voxels that count as it.

        Every peak votes for its voxel with its score over its rank. The voxel with most votes in and around it wins,
        and its cluster is then taken out of the vote.
        """
        positions = self._job.head.positions_mm
        votes = np.zeros(len(positions))
        for rows in self._blocks(since):
            weights = np.where(rows["significant"], 1, _INSIGNIFICANT_WEIGHT)
            np.add.at(votes, rows["voxel"], rows["score"] * weights / (1 + rows["rank"]))
        tree = cKDTree(positions)
        unassigned = np.ones(len(positions), bool)
        for _ in range(min(self._job.settings.top, MAX_SOURCES)):
            candidates = np.flatnonzero(votes)
            if not len(candidates):
                return
            neighbourhoods = tree.query_ball_point(positions[candidates], CLUSTER_RADIUS_MM / 2)
            nearby_votes = [votes[neighbours].sum() for neighbours in neighbourhoods]
            voxel = int(candidates[np.argmax(nearby_votes + votes[candidates])])
            cluster = unassigned & (np.linalg.norm(positions - positions[voxel], axis=1) <= CLUSTER_RADIUS_MM)
            unassigned &= ~cluster
            votes[cluster] = 0
            yield voxel, cluster

    def _summarize(self, voxel: int, cluster: Array, partner: int, since: float) -> DominantSource:
        sfreq = self._job.sfreq
        sample_offsets = np.arange(1 - self._job.cy, 1)
        samples_per_bin = round(self.bin_seconds * sfreq)
        n_bins = round(self.end * sfreq) // samples_per_bin + 1
        lowest, highest, scores = np.full((3, n_bins), np.nan, np.float32)
        above = np.zeros(n_bins, bool)
        n_updates = n_strongest = n_significant = 0
        score_sum = power_sum = 0.0
        previous_time = -np.inf
        radii = []
        for block in self._blocks(since):
            rows = block[cluster[block["voxel"]]]
            rows = rows[np.diff(rows["t"], prepend=previous_time) != 0]  # each update's strongest peak in the cluster
            if not len(rows):
                continue
            previous_time = rows["t"][-1]
            samples = np.rint(rows["t"] * sfreq).astype(int)[:, None] + sample_offsets
            bins = np.clip(samples // samples_per_bin, 0, n_bins - 1)
            np.fmin.at(lowest, bins, rows["moment_nam"])
            np.fmax.at(highest, bins, rows["moment_nam"])
            np.fmax.at(scores, bins, rows["score"][:, None])
            above[bins[rows["significant"]]] = True
            radii.append(rows["radius_mm"].copy())
            n_updates += len(rows)
            n_strongest += int((rows["rank"] == 0).sum())
            n_significant += int(rows["significant"].sum())
            score_sum += float(rows["score"].sum(dtype=float))
            power_sum += float(np.square(rows["moment_nam"], dtype=float).mean(axis=1).sum())
        return DominantSource(
            voxel=voxel,
            strongest=n_strongest,
            significant=n_significant,
            score=score_sum / n_updates,
            radius_mm=float(np.median(np.concatenate(radii))),
            rms_nam=(power_sum / n_updates) ** 0.5,
            moments=np.column_stack([lowest, highest]),
            scores=scores,
            above=above,
            partner=partner,
        )


def _partner_voxels(rows: SourceRows) -> Array:
    """The voxel of each source's partner in the same update, or -1."""
    voxels = np.full(len(rows.voxel), -1)
    for row in np.flatnonzero(rows.partner >= 0).tolist():
        start, stop = np.searchsorted(rows.update, [rows.update[row], rows.update[row] + 1])
        voxels[row] = rows.voxel[start:stop][rows.id[start:stop] == rows.partner[row]].max(initial=-1)
    return voxels


class _RegionMeans:
    """Each region's mean power and envelope over the warm updates without an artifact, and each pair's coupling."""

    def __init__(self, job: LocalizationJob) -> None:
        n_regions = len(job.region_names)
        self._job = job
        self._bin_seconds = job.cy / job.sfreq
        self._envelope_sums = np.zeros((_ENVELOPE_BINS, n_regions))
        self._counts = np.zeros(_ENVELOPE_BINS)
        self._power_sums = np.zeros(n_regions)
        self._coupling_sums = np.zeros(n_regions * (n_regions - 1) // 2)
        self._n_couplings = 0

    def add(self, step: ResultStep) -> None:
        rows = step.regions
        if rows is None:
            return
        clean = step.batch.warm & ~step.batch.artifact
        usable = clean[rows.update]
        while rows.t.max() >= _ENVELOPE_BINS * self._bin_seconds:
            self._double_bins()
        bins = (rows.t[usable] / self._bin_seconds + 1e-6).astype(int).clip(0, _ENVELOPE_BINS - 1)
        np.add.at(self._envelope_sums, bins, rows.envelope_nam[usable])
        np.add.at(self._counts, bins, 1)
        self._power_sums += rows.power[usable].sum(axis=0)
        for update in itertools.compress(step.batch.built_updates, clean):
            if update.connectivity:
                self._coupling_sums += update.connectivity.coupling
                self._n_couplings += 1

    def _double_bins(self) -> None:
        self._bin_seconds *= 2
        half = _ENVELOPE_BINS // 2
        for sums in (self._envelope_sums, self._counts):
            sums[:half] = sums[::2] + sums[1::2]
            sums[half:] = 0

    def report_data(self) -> dict[str, Any]:
        head = self._job.head
        n_updates = max(self._counts.sum(), 1)
        envelopes = self._envelope_sums / np.where(self._counts, self._counts, np.nan)[:, None]
        voxels = [region_voxels(region, head) for region in self._job.settings.regions]
        scores = self._job.summary.mean.scores
        regions = [
            {
                "name": region.name,
                "mni_mm": head.positions_mm[voxels[index]].mean(axis=0).tolist(),
                "score": float(scores[voxels[index]].max()),
                "power": float(self._power_sums[index] / n_updates),
                "envelope_nam": float(self._envelope_sums[:, index].sum() / n_updates),
                "envelopes": _float32_bytes(envelopes[:, index]),
            }
            for index, region in enumerate(self._job.settings.regions)
        ]
        coupling = (self._coupling_sums / self._n_couplings).tolist() if self._n_couplings else []
        return {"regions": regions, "region_bin": self._bin_seconds, "coupling": coupling}


def report_page(data: dict[str, Any], name: str = "report") -> str:
    """The page `name`.html with its scripts, styles and `data` inside it. Its policy lets it load nothing else."""
    script = "".join(_bundle_modules(f"{name}.js", {}).values())
    style = _read_asset("base.css") + _read_asset(f"{name}.css")
    policy = f"default-src 'none'; img-src data:; script-src {_csp_hash(script)}; style-src {_csp_hash(style)}"
    # With no "<" left in the data, no name in it can end the element that holds it.
    text = as_json(data).replace("<", "\\u003c")
    return Template(_read_asset(f"{name}.html")).substitute(policy=policy, style=style, script=script, data=text)


def _bundle_modules(name: str, bundled: dict[str, str]) -> dict[str, str]:
    """Add a module's code to `bundled`, after that of its imports. They share one scope, so their names must differ."""
    if name not in bundled:
        code = _read_asset(name)
        for imported in _JS_IMPORT.findall(code):
            _bundle_modules(imported, bundled)
        bundled[name] = re.sub(r"^export ", "", _JS_IMPORT.sub("", code), flags=re.MULTILINE)
    return bundled


def _read_asset(name: str) -> str:
    return asset_files()[name].read_text(encoding="utf-8")


def _csp_hash(text: str) -> str:
    """The entry of a content security policy that allows this inline script or style."""
    digest = hashlib.sha256(text.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"


@contextmanager
def _write_report(drafts: Sequence[Path], job: LocalizationJob) -> Iterator[StepWriter]:
    regions = _RegionMeans(job)
    with closing(DominantSourceFinder(job, drafts[0].parent)) as finder:

        def add_step(step: ResultStep) -> None:
            finder.add(step)
            regions.add(step)

        yield add_step
        job.summary.require_map()
        drafts[0].write_text(report_page(_report_data(job, finder) | regions.report_data()), encoding="utf-8")


def _report_data(job: LocalizationJob, finder: DominantSourceFinder) -> dict[str, Any]:
    """What assets/report.js draws."""
    head = job.head
    summary = job.summary
    n_usable = summary.mean.count
    return {
        "version": VERSION,
        "program": __version__,
        "name": job.name,
        "duration": finder.end,
        "since": summary.maps_since,
        "meta": job.meta,
        "warnings": summary.warnings,
        "artifacts": summary.artifacts / summary.updates,
        "muscle_uv": summary.amplitudes_uv[0],
        "eyes_uv": summary.amplitudes_uv[1],
        "findings": summary.n_significant / n_usable,
        "grid": messages.grid(head),
        "anatomy": brain_views(head.positions_mm, head.space),
        "mean": _float32_bytes(summary.mean.scores),
        "threshold": summary.mean.threshold,
        "bin": finder.bin_seconds,
        "sources": [_source_data(source, n_usable) for source in finder.dominant_sources(summary.maps_since)],
        "markers": [messages.marker(marker) for marker in job.markers],
        "event_types": summary.n_event_types,
        "events": [
            {"label": label, "count": event.n_events, "map": _float32_bytes(event.scores)}
            for label, event in summary.events.items()
            if event.n_maps and event.count < _MAX_EVENT_FRACTION * n_usable
        ],
        "electrodes": list(_electrode_data(job)),
        "left_out": job.left_out,
        "triggers": job.triggers and _trigger_data(job.triggers),
    }


def _trigger_data(review: TriggerReview) -> dict[str, Any]:
    return {
        "region": review.region,
        "lags": review.lags.tolist(),
        "predicted": _hits_data(review.hits),
        "recorded": _hits_data(review.recorded_hits),
        "reproduced": review.n_reproduced,
    }


def _hits_data(hits: PhaseHits) -> dict[str, Any]:
    mean_deg, sd_deg = hits.circular_mean_and_sd() if len(hits.judged) else (0.0, 0.0)
    return {
        "count": len(hits.phase_deg),
        "phases_deg": hits.judged.round(2).tolist(),
        "mean_deg": mean_deg,
        "sd_deg": sd_deg,
        "average_nam": hits.average_nam.tolist(),
        "sd_nam": hits.sd_nam.tolist(),
    }


def _source_data(source: DominantSource, n_usable: int) -> dict[str, Any]:
    return source._asdict() | {
        "strongest": source.strongest / n_usable,
        "significant": source.significant / n_usable,
        "moments": _float32_bytes(source.moments),
        "scores": _float32_bytes(source.scores),
        "above": source.above.tobytes(),
    }


def _electrode_data(job: LocalizationJob) -> Iterator[dict[str, Any]]:
    head = job.head
    summary = job.summary
    for channel, states in enumerate(summary.channel_states):
        good_fraction = states["good"] / states.total()
        faults = [state for state, _ in states.most_common() if state != "good"]
        yield {
            "name": head.channels[channel],
            "state": "good" if good_fraction >= _MIN_GOOD_FRACTION else faults[0],
            "good": good_fraction,
            "rms_uv": summary.channel_levels_uv[channel, 0],
            "mains_uv": summary.channel_levels_uv[channel, 1],
            "mni_mm": head.electrodes_mm[channel].tolist(),
        }


def _float32_bytes(values: Array) -> bytes:
    return np.asarray(values, "<f4").tobytes()


FORMAT = ResultFormat((".html", ".htm"), _write_report, needs_maps=True, needs_events=True)
