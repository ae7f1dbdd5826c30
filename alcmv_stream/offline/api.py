"""`alcmv_stream.localize`: the command's work on a Raw or a file, with the result as an object."""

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
from alcmv_stream.errors import InputError, did_you_mean, import_optional
from alcmv_stream.io.stream import TRIGGER_LABEL, Marker
from alcmv_stream.io.writers import source_estimates, tables
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.localize import FORMATS, iter_steps, plan_output, prepare_job, refuse_clashes, write_outputs
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.offline.store import RecordStore, StoredSteps
from alcmv_stream.offline.waveforms import SensorSignals, WaveformCollector
from alcmv_stream.results import Array
from alcmv_stream.viewer.report import DominantSource, DominantSourceFinder

# Chosen, not fitted.
_MAX_DISTANCE_MM = 15.0  # a position that is further than this from every voxel is outside the brain
_LOOKS_LIKE_METRES = 0.2  # a position whose coordinates are all smaller was not given in mm
_N_PLOTTED = 3  # peaks

_TABLE_SETTINGS = {"regions": "regions=", "triggers": "trigger=", "connectivity": "connectivity=True"}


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
        Its median radius. The true source lies within that at least nine times in ten.
    share_significant, share_strongest : float
        Of the updates with a full window and no artifact, those in which it was significant, and was the strongest.
    voxel : int
        Its index in the head's grid.
    partner : int
        The index in `peaks` of its mirror image, if the two mostly carried one rhythm, or -1.
    """

    mni_mm: Array
    region: str
    score: float
    radius_mm: float
    share_significant: float
    share_strongest: float
    voxel: int
    partner: int = -1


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
        Every update, and the places that were most active. The updates are kept in a nameless file in the cache
        folder, about 10 MB for each minute of EEG, and not in memory.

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
        self._store = RecordStore()
        self._steps = StoredSteps(self._store, job)
        self._waveforms = WaveformCollector(engine.head, engine.sfreq, self._store)
        engine.stages = [*engine.stages, self._waveforms]
        self._frames: dict[int, int] = {}  # each frame's record in the store
        self._frame_seconds = source_estimates.frame_seconds(job)
        frames = source_estimates.FrameAverager(self._keep_frame, engine.head.n_voxels, self._frame_seconds)
        with closing(DominantSourceFinder(job, None)) as finder:
            for step in iter_steps(playback, job, FORMATS):
                frames.add(step)
                finder.add(step)
                self._steps.add(step)
            frames.finish()
            self._waveforms.flush()
            self.peaks = [self._make_place(source) for source in finder.dominant_sources(job.summary.maps_since)]

    def to_data_frame(self, table: str = "sources") -> Any:
        """Give the result as a table.

        Parameters
        ----------
        table : {"sources", "regions", "triggers", "connectivity"}
            ``"sources"`` has a row for each source of each update, as the ``.csv`` file has, and each region's values
            in columns such as ``power:NAME``. ``"regions"`` has those values with a row for each region of each
            update. ``"triggers"`` has each trigger with `hit_deg`, the phase that it hit. ``"connectivity"`` has a
            column for each pair of regions.

        Returns
        -------
        pandas.DataFrame

        Raises
        ------
        InputError
            If the table is unknown, or the settings did not ask for it.
        """
        job = self._job
        if table == "sources":
            columns = self._columns()
        elif table == "regions" and job.region_names:
            columns = tables.region_columns(self._steps, job)
        elif table == "triggers" and job.triggers:
            columns = tables.trigger_columns(job.triggers)
        elif table == "connectivity" and self.settings.connectivity:
            columns = tables.connectivity_columns(self._steps, job)
        elif table in _TABLE_SETTINGS:
            raise InputError(f"This result has no {table}. Give localize {_TABLE_SETTINGS[table]}.")
        else:
            raise InputError(f"There is no table {table!r}. The tables are sources, {', '.join(_TABLE_SETTINGS)}.")
        return import_optional("pandas", "plot").DataFrame(columns)

    def waveforms(self, places: Any = None) -> Any:
        """Give the band-passed dipole moment at some places, and that of the regions.

        A place's comes from one beamformer for the whole recording, and has an arbitrary sign. A region's is its
        virtual electrode, as the live service publishes it.

        Parameters
        ----------
        places : array-like, shape (n_places, 3) | str | list of str | None
            Positions in mm, or names of the result's regions. By default, the `peaks` and then all the regions.

        Returns
        -------
        mne.io.RawArray
            One channel for each, in A·m. It has the recording's events and the triggers, and marks artifacts and gaps
            as ``BAD_artifact``.

        Raises
        ------
        InputError
            If a position lies outside the brain, a name is not a region's, or too little of the recording is usable.
        """
        voxels, regions = self._chosen_waveforms(places)
        signals = self._waveforms.load()
        moments = []
        usable = signals.on_time_axis(signals.usable)
        if voxels:
            place_moments, usable = signals.moments(voxels)
            moments.append(place_moments)
        if regions:
            moments.append(self._region_moments(signals, regions))
        names = [f"{rank} {self.head.regions[voxel]}" for rank, voxel in enumerate(voxels, 1)]
        return signals.as_raw(np.vstack(moments), usable, [*names, *regions], self._events())

    def _keep_frame(self, index: int, scores: Array) -> None:
        self._frames[index] = self._store.add(scores)

    def _chosen_waveforms(self, places: Any) -> tuple[list[int], list[str]]:
        """The voxels and the regions that an argument of `waveforms` stands for."""
        known = self._job.region_names
        if places is None:
            if not (self.peaks or known):
                raise InputError("The result has no peaks. Give positions in mm, as in waveforms([(-40, -20, 55)]).")
            return [peak.voxel for peak in self.peaks], list(known)
        names = [places] if isinstance(places, str) else places
        if not (isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names)):
            return self._nearest_voxels(places), []
        for name in names:
            if name not in known:
                raise InputError(
                    f"The result has no region {name!r}.{did_you_mean(name, known)} Give positions in mm, or the "
                    "names that localize was given as regions=."
                )
        return [], list(dict.fromkeys(names))

    def _region_moments(self, signals: SensorSignals, names: list[str]) -> Array:
        """A·m (n_regions, n_times)."""
        columns = [self._job.region_names.index(name) for name in names]
        times = [np.zeros(0)]
        moments = [np.zeros((0, len(names), self._job.cy))]
        for step in self._steps:
            if rows := step.regions:
                times.append(rows.t)
                moments.append(rows.moment_nam[:, columns])
        return 1e-9 * signals.on_time_axis(np.concatenate(moments).transpose(0, 2, 1), np.concatenate(times)).T

    def _events(self) -> list[Marker]:
        """The recording's markers, with this analysis's triggers in place of any that were recorded."""
        review = self._job.triggers
        if review is None:
            return list(self._job.markers)
        others = [marker for marker in self._job.markers if marker.label != TRIGGER_LABEL]
        return others + [Marker(trigger.t, TRIGGER_LABEL) for trigger in review.triggers]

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
            partner=source.partner,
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
            moments, usable = self._waveforms.load().moments([peak.voxel for peak in peaks])
        except InputError as error:
            axes.text(0.5, 0.5, str(error), ha="center", transform=axes.transAxes)
            return
        times = np.arange(len(usable)) / self._job.sfreq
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
        return tables.source_columns(self._steps, self._job)

    def _maps(self) -> tuple[Array, float, float]:
        with reword_errors_for_python():
            self._job.summary.require_map()
            source_estimates.check_stc_gap(np.diff([0, *self._frames]).max() * self._frame_seconds)
        values = np.zeros((self.head.n_voxels, max(self._frames) + 1), np.float32)
        for index, number in self._frames.items():
            values[:, index] = self._store[number]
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
        if self._job.triggers:
            lines["Triggers"] = self._job.triggers.describe()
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
