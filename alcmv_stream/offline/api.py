"""`alcmv_stream.localize`: the command's work on a Raw or a file, with the result kept in memory."""

import os
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream._utils.storage import atomic_write
from alcmv_stream.engine.config import config_in_recording
from alcmv_stream.engine.engine import require_continuous
from alcmv_stream.engine.session import Playback
from alcmv_stream.errors import InputError
from alcmv_stream.io.writers import source_estimates
from alcmv_stream.io.writers.tables import source_columns
from alcmv_stream.offline import localize as offline
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.offline.waveforms import WaveformCollector
from alcmv_stream.results import Array
from alcmv_stream.viewer.report import DominantSource, DominantSourceFinder

_NEAR = 15.0  # mm; a place further than this from every voxel is outside the brain
_PLOTTED = 3  # waveforms


@dataclass(frozen=True, eq=False)
class Place:
    """A place that was often among the sources. Shares are of the updates with a full window and no artifact."""

    mni_mm: Array  # (3,)
    region: str
    score: float  # the mean, while it was among the sources
    radius_mm: float  # the median; the true source lies within it nine times in ten
    share_significant: float
    share_strongest: float
    voxel: int


def localize(raw: Any, **settings: Any) -> "Localization":
    """The most active sources of continuous EEG, update by update.

    `raw` is an `mne.io.Raw`, which is left as it is, or the path of a recording. Any setting can be given by name,
    over those of `config`. `montage` also takes a DigMontage, `forward` an `mne.Forward`, and `baseline` a Raw.
    """
    require_continuous(raw, "localize takes continuous EEG")
    if isinstance(raw, np.ndarray):
        raise InputError(
            "An array has no electrode names and no sampling rate. Wrap its (n_channels, n_samples) volts: "
            "mne.io.RawArray(volts, mne.create_info(names, sfreq, 'eeg'))."
        )
    path = Path(raw).expanduser() if isinstance(raw, str | os.PathLike) else None
    with reword_errors_for_python():
        if path and settings.get("config") is None:  # the recording of a visit holds its own settings
            settings["config"] = config_in_recording(path)
        return Localization(Playback(path or raw, settings_from_arguments(settings)), path)


class Localization(Result):
    """The sources of a recording. `peaks` are its most active places, the most active first."""

    def __init__(self, playback: Playback, path: Path | None) -> None:
        engine = playback.engine
        super().__init__(engine.head, engine.settings)
        self._path = path
        self._duration = playback.duration
        self._job = job = offline.prepare_job(playback, path.name if path else playback.header.name, offline.FORMATS)
        self._cleaned = WaveformCollector(engine.head, engine.sfreq)
        engine.stages = [*engine.stages, self._cleaned]
        self._frames: dict[int, Array] = {}
        self._frame_seconds = source_estimates.frame_seconds(engine)
        self._steps = []
        frames = source_estimates.FrameAverager(self._frames.__setitem__, engine.head.n_voxels, self._frame_seconds)
        with closing(DominantSourceFinder(engine, None)) as leaders:
            for step in offline.iter_steps(playback, job, offline.FORMATS):
                frames.add(step)
                leaders.add(step)
                step.batch.drop_maps()  # a map for each update would take a gigabyte in 15 minutes
                self._steps.append(step)
            frames.finish()
            self.peaks = [self._place(leader) for leader in leaders.dominant_sources(job.summary.maps_since)]

    def waveforms(self, places: Any = None) -> Any:
        """An `mne.io.Raw` of the band-passed dipole moment, in A·m, at each peak or at these positions in mm.

        It has the recording's events, and marks artifacts and gaps as `BAD_artifact`. A waveform's sign is arbitrary.
        """
        voxels = [peak.voxel for peak in self.peaks] if places is None else self._voxels_at(places)
        if not voxels:
            raise InputError("The result has no peaks. Give positions in mm, as in waveforms([(-40, -20, 55)]).")
        names = [f"{rank} {self.head.regions[voxel]}" for rank, voxel in enumerate(voxels, 1)]
        return self._cleaned.as_raw(voxels, names, self._job.markers)

    def _place(self, leader: DominantSource) -> Place:
        count = self._job.summary.mean.count
        voxel = leader.voxel
        where = self.head.positions_mm[voxel].copy(), self.head.regions[voxel]
        shares = leader.significant / count, leader.strongest / count
        return Place(*where, leader.score, leader.radius_mm, *shares, voxel)

    def _voxels_at(self, places: Any) -> list[int]:
        try:
            wanted = np.array(places, float, ndmin=2)
        except (TypeError, ValueError):
            wanted = np.empty(0)
        if wanted.shape[1:] != (3,) or not np.isfinite(wanted).all():
            raise InputError(f"Expected positions in mm, as in [(-40, -20, 55), (40, -20, 55)], but got {places!r}.")
        apart = np.linalg.norm(self.head.positions_mm - wanted[:, None], axis=2)
        if np.abs(wanted).max(axis=1).min() < 0.2 and wanted.any():
            raise InputError(f"Positions are in mm, but {wanted.tolist()} look like metres. Multiply them by 1000.")
        if (far := apart.min(axis=1) > _NEAR).any():
            raise InputError(f"{wanted[far][0].tolist()} is over {_NEAR:g} mm from the brain. Give a position in it.")
        return list(apart.argmin(axis=1).tolist())

    def _picture(self) -> BrainMap:
        summary = self._job.summary
        facts = self._facts()
        with reword_errors_for_python():
            summary.require_map()
        title = f"{facts['Recording']}, {facts['Band']}: significant in {facts['Significant']}"
        return BrainMap(title, summary.mean.scores, "Mean score", peaks_mm=[x.mni_mm for x in self.peaks[:_PLOTTED]])

    def _plot_courses(self, axes: Any) -> None:
        peaks = self.peaks[:_PLOTTED]
        try:
            moments, trusted = self._cleaned.moments([peak.voxel for peak in peaks])
        except InputError as error:
            axes.text(0.5, 0.5, str(error), ha="center", transform=axes.transAxes)
            return
        times = np.arange(len(trusted)) / self._job.engine.sfreq
        lane = 2 * np.percentile(abs(moments[:, trusted]), 99.9)
        for rank, (peak, moment) in enumerate(zip(peaks, moments, strict=True)):
            axes.plot(times, np.where(trusted, moment / lane, np.nan) - rank, linewidth=0.5)
            label = {"bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}, "parse_math": False}
            axes.text(0.005, 0.3 - rank, f"{rank + 1} {peak.region}", transform=axes.get_yaxis_transform(), **label)
        axes.set(xlabel="Time (s)", ylabel=f"Moment (±{lane / 2e-9:.0f} nA·m each)", yticks=[], xlim=(0, times[-1]))
        axes.set_ylim(0.4 - len(peaks), 0.6)
        axes.spines[["top", "right"]].set_visible(False)

    def _columns(self) -> dict[str, Any]:
        return source_columns(self._steps, self.head)

    def _maps(self) -> tuple[Array, float, float]:
        with reword_errors_for_python():
            self._job.summary.require_map()
            source_estimates.check_stc_gap(np.diff([0, *self._frames]).max() * self._frame_seconds)
        values = np.zeros((self.head.n_voxels, max(self._frames) + 1), np.float32)
        for index, scores in self._frames.items():
            values[:, index] = scores
        return values, 0.0, self._frame_seconds

    def _write(self, path: Path, overwrite: bool) -> list[Path]:
        kind, files = offline.plan_output(path, self.settings)
        offline.refuse_clashes(files, self._path, self.settings, overwrite)
        with ExitStack() as renames:
            if kind is source_estimates.STC_FORMAT:  # the steps no longer have their maps
                drafts = [renames.enter_context(atomic_write(file)) for file in files]
                source_estimates.write_stc(drafts, self.head, self.settings, *self._maps())
            else:
                offline.write_outputs(renames, [(kind, files)], self._job, self._steps)
        return files

    def _facts(self) -> dict[str, str]:
        summary = self._job.summary
        (low, high) = self.settings.band
        facts = {
            "Recording": self._job.name,
            "Size": f"{self._duration:.0f} s, {len(self.head.channels)} electrodes",
            "Band": f"{low:g} to {high:g} Hz",
            "Method": self.settings.method,
            "Most active": self.peaks[0].region if self.peaks else "nothing",
            "Significant": f"{summary.n_significant / max(summary.mean.count, 1):.0%} of updates",
            "Artifacts": f"{summary.artifacts / summary.updates:.0%} of updates",
        }
        return facts | ({"Warnings": " ".join(summary.warnings)} if summary.warnings else {})

    def _places(self) -> dict[str, Any]:
        return {
            "Peak": range(1, len(self.peaks) + 1),
            "Region": [peak.region for peak in self.peaks],
            "Position (mm)": [", ".join(f"{mm:.0f}" for mm in peak.mni_mm) for peak in self.peaks],
            "Radius (mm)": [round(peak.radius_mm) for peak in self.peaks],
            "Mean score": [peak.score for peak in self.peaks],
            "Significant": [f"{peak.share_significant:.0%}" for peak in self.peaks],
            "Strongest": [f"{peak.share_strongest:.0%}" for peak in self.peaks],
        }
