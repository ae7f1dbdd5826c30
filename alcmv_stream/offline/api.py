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
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.localize import FORMATS, iter_steps, plan_output, prepare_job, refuse_clashes, write_outputs
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.offline.waveforms import WaveformCollector
from alcmv_stream.results import Array
from alcmv_stream.viewer.report import DominantSource, DominantSourceFinder

# Chosen, not fitted.
_MAX_DISTANCE_MM = 15.0  # a position that is further than this from every voxel is outside the brain
_LOOKS_LIKE_METRES = 0.2  # a position whose coordinates are all smaller was not given in mm
_N_PLOTTED = 3  # peaks


@dataclass(frozen=True, eq=False)
class Place:
    """A place that was often among the sources of a recording.

    Attributes
    ----------
    mni_mm : ndarray, shape (3,)
        Its position in mm, in the frame that `head.space` names.
    region : str
        The atlas's name for it.
    score : float
        Its mean score while it was among the sources.
    radius_mm : float
        Its median radius. The true source lies within that nine times in ten.
    share_significant, share_strongest : float
        Of the updates with a full window and no artifact, those in which it was significant, and was the strongest.
    voxel : int
        Its index in the head's grid.
    """

    mni_mm: Array
    region: str
    score: float
    radius_mm: float
    share_significant: float
    share_strongest: float
    voxel: int


def localize(raw: Any, **settings: Any) -> "Localization":
    """Find the most active sources of continuous EEG, update by update.

    Parameters
    ----------
    raw : mne.io.Raw | path-like
        The recording, which is left as it is.
    **settings
        Any setting by name, such as ``band="alpha"``, over those of ``config``, which is a `Settings`, a TOML file or
        the name of an installed example. ``montage`` also takes a DigMontage, ``forward`` an `mne.Forward`, and
        ``baseline`` a Raw of rest.

    Returns
    -------
    Localization
        Every update, and the places that were most active. It takes about 20 MB for each minute of EEG.

    Raises
    ------
    InputError
        If `raw` cannot be read, is epochs or an array, or is too short, or if a setting is unknown or impossible.

    Examples
    --------
    >>> result = localize("rest.edf", band="alpha")
    >>> result.peaks[0].region, result.peaks[0].radius_mm
    >>> result.save("rest.html")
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
    """The result of `localize`: the sources of a recording.

    Attributes
    ----------
    peaks : list of Place
        The most active places, the most active first.
    head : HeadModel
        The head model that was used.
    settings : Settings
        The settings that were used.

    Examples
    --------
    >>> result.plot()
    >>> result.to_data_frame().query("warm and rank == 1")
    >>> result.waveforms().compute_psd(picks=[0])
    """

    def __init__(self, playback: Playback, path: Path | None) -> None:
        engine = playback.engine
        super().__init__(engine.head, engine.settings)
        self._path = path
        self._duration = playback.duration
        job = prepare_job(playback, path.name if path else playback.header.name, FORMATS)
        self._job = job
        self._waveforms = WaveformCollector(engine.head, engine.sfreq)
        engine.stages = [*engine.stages, self._waveforms]
        self._frames: dict[int, Array] = {}
        self._frame_seconds = source_estimates.frame_seconds(engine)
        self._steps = []
        frames = source_estimates.FrameAverager(self._frames.__setitem__, engine.head.n_voxels, self._frame_seconds)
        with closing(DominantSourceFinder(engine, None)) as finder:
            for step in iter_steps(playback, job, FORMATS):
                frames.add(step)
                finder.add(step)
                step.batch.drop_maps()  # a map for each update would take a gigabyte in 15 minutes
                self._steps.append(step)
            frames.finish()
            self.peaks = [self._make_place(source) for source in finder.dominant_sources(job.summary.maps_since)]

    def waveforms(self, places: Any = None) -> Any:
        """Give the band-passed dipole moment at some places, from one beamformer for the whole recording.

        Parameters
        ----------
        places : array-like, shape (n_places, 3) | None
            Positions in mm. By default, those of `peaks`.

        Returns
        -------
        mne.io.RawArray
            One channel for each place, in A·m and of arbitrary sign. It has the recording's events, and marks artifacts
            and gaps as ``BAD_artifact``.

        Raises
        ------
        InputError
            If a position lies outside the brain, or too little of the recording is usable.
        """
        voxels = [peak.voxel for peak in self.peaks] if places is None else self._nearest_voxels(places)
        if not voxels:
            raise InputError("The result has no peaks. Give positions in mm, as in waveforms([(-40, -20, 55)]).")
        names = [f"{rank} {self.head.regions[voxel]}" for rank, voxel in enumerate(voxels, 1)]
        return self._waveforms.as_raw(voxels, names, self._job.markers)

    def _make_place(self, source: DominantSource) -> Place:
        n_updates = self._job.summary.mean.count
        return Place(
            mni_mm=self.head.positions_mm[source.voxel].copy(),
            region=self.head.regions[source.voxel],
            score=source.score,
            radius_mm=source.radius_mm,
            share_significant=source.significant / n_updates,
            share_strongest=source.strongest / n_updates,
            voxel=source.voxel,
        )

    def _nearest_voxels(self, places: Any) -> list[int]:
        try:
            wanted = np.array(places, float, ndmin=2)
        except (TypeError, ValueError):
            wanted = np.empty(0)
        if wanted.shape[1:] != (3,) or not np.isfinite(wanted).all():
            raise InputError(f"Expected positions in mm, as in [(-40, -20, 55), (40, -20, 55)], but got {places!r}.")
        distances = np.linalg.norm(self.head.positions_mm - wanted[:, None], axis=2)
        if np.abs(wanted).max(axis=1).min() < _LOOKS_LIKE_METRES and wanted.any():
            raise InputError(f"Positions are in mm, but {wanted.tolist()} look like metres. Multiply them by 1000.")
        outside = wanted[distances.min(axis=1) > _MAX_DISTANCE_MM]
        if len(outside):
            raise InputError(
                f"{outside[0].tolist()} is over {_MAX_DISTANCE_MM:g} mm from the brain. Give a position in it."
            )
        return list(distances.argmin(axis=1).tolist())

    def _brain_map(self) -> BrainMap:
        summary = self._job.summary
        lines = self._summary()
        with reword_errors_for_python():
            summary.require_map()
        title = f"{lines['Recording']}, {lines['Band']}: significant in {lines['Significant']}"
        positions = [peak.mni_mm for peak in self.peaks[:_N_PLOTTED]]
        return BrainMap(title, summary.mean.scores, "Mean score", peaks_mm=positions)

    def _plot_courses(self, axes: Any) -> None:
        peaks = self.peaks[:_N_PLOTTED]
        try:
            moments, usable = self._waveforms.moments([peak.voxel for peak in peaks])
        except InputError as error:
            axes.text(0.5, 0.5, str(error), ha="center", transform=axes.transAxes)
            return
        times = np.arange(len(usable)) / self._job.engine.sfreq
        row_height = 2 * np.percentile(abs(moments[:, usable]), 99.9)
        for rank, (peak, moment) in enumerate(zip(peaks, moments, strict=True)):
            axes.plot(times, np.where(usable, moment / row_height, np.nan) - rank, linewidth=0.5)
            label = {"bbox": {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}, "parse_math": False}
            axes.text(0.005, 0.3 - rank, f"{rank + 1} {peak.region}", transform=axes.get_yaxis_transform(), **label)
        axes.set(
            xlabel="Time (s)", ylabel=f"Moment (±{row_height / 2e-9:.0f} nA·m each)", yticks=[], xlim=(0, times[-1])
        )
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
        result_format, files = plan_output(path, self.settings)
        refuse_clashes(files, self._path, self.settings, overwrite)
        with ExitStack() as renames:
            if result_format is source_estimates.STC_FORMAT:  # the steps no longer have their maps
                drafts = [renames.enter_context(atomic_write(file)) for file in files]
                source_estimates.write_stc(drafts, self.head, self.settings, *self._maps())
            else:
                write_outputs(renames, [(result_format, files)], self._job, self._steps)
        return files

    def _summary(self) -> dict[str, str]:
        summary = self._job.summary
        low, high = self.settings.band
        lines = {
            "Recording": self._job.name,
            "Size": f"{self._duration:.0f} s, {len(self.head.channels)} electrodes",
            "Band": f"{low:g} to {high:g} Hz",
            "Method": self.settings.method,
            "Most active": self.peaks[0].region if self.peaks else "nothing",
            "Significant": f"{summary.n_significant / max(summary.mean.count, 1):.0%} of updates",
            "Artifacts": f"{summary.artifacts / summary.updates:.0%} of updates",
        }
        if summary.warnings:
            lines["Warnings"] = " ".join(summary.warnings)
        return lines

    def _peak_table(self) -> dict[str, Any]:
        return {
            "Peak": range(1, len(self.peaks) + 1),
            "Region": [peak.region for peak in self.peaks],
            "Position (mm)": [", ".join(f"{mm:.0f}" for mm in peak.mni_mm) for peak in self.peaks],
            "Radius (mm)": [round(peak.radius_mm) for peak in self.peaks],
            "Mean score": [peak.score for peak in self.peaks],
            "Significant": [f"{peak.share_significant:.0%}" for peak in self.peaks],
            "Strongest": [f"{peak.share_strongest:.0%}" for peak in self.peaks],
        }
