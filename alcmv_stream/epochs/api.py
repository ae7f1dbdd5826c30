"""`alcmv_stream.contrast` and `alcmv_stream.evoked`, and the result that both return."""

import numbers
import os
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream.epochs.analysis import run_contrast, run_evoked
from alcmv_stream.epochs.events import EventSelection
from alcmv_stream.epochs.evoked import with_evoked_defaults
from alcmv_stream.epochs.inputs import EPOCHED_ENDINGS
from alcmv_stream.epochs.output import peak_columns, plan_peak_files, write_peak_files
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings


def contrast(
    data: Any, against: Any = None, *, events: Any = None, span: tuple[float, float] | None = None, **settings: Any
) -> "Peaks":
    """Find where band power differs between two conditions, with p-values that are corrected for the whole brain.

    Parameters
    ----------
    data : mne.Epochs | mne.io.Raw | path-like | list of these
        One person's EEG, which is left as it is. A recording needs `events`.
    against : mne.Epochs | path-like | str | list of these | None
        The other condition: its epochs, or names of events in `data`. By default each trial is compared with the time
        before its event.
    events : str | list of str | None
        The names of the events to use. By default, every epoch of `data`.
    span : (float, float) | None
        The seconds from the event that are analysed. By default, the event's duration less a reaction time.
    **settings
        Any setting by name, such as ``band=(8, 30)``, over those of ``config``. ``montage`` also takes a DigMontage,
        and ``forward`` an `mne.Forward`.

    Returns
    -------
    Peaks
        The map of the statistic and its peaks. A negative statistic means less power during the events.

    Raises
    ------
    InputError
        If the data cannot be read, an event or a setting is unknown, or a condition has under five usable trials.

    Examples
    --------
    >>> result = contrast(epochs["right"], epochs["rest"], band=(8, 30))
    >>> result = contrast(["run1.edf", "run2.edf"], events=["T1", "T2"], against="T0", band=(8, 30))
    >>> result.peaks[0].region, result.peaks[0].p
    """
    sources = as_list(data)
    others = as_list(against)
    are_names = all(_is_event_name(other) and not str(other).lower().endswith(EPOCHED_ENDINGS) for other in others)
    with reword_errors_for_python():
        chosen = settings_from_arguments(settings)
        selection = parse_event_selection(events, others if are_names else [], span)
        result = run_contrast(sources, selection, chosen, [] if are_names else others)
    return Peaks(result, chosen, sources + others)


def evoked(data: Any, *, events: Any = None, span: tuple[float, float] | None = None, **settings: Any) -> "Peaks":
    """Find the sources of an average response. The default method also finds sources that share a time course.

    Parameters
    ----------
    data : mne.Epochs | mne.Evoked | mne.io.Raw | path-like | list of one of these kinds
        One person's EEG, which is left as it is. A recording needs `events`. Prefer epochs to their average: single
        trials tell much more about the noise.
    events : str | list of str | None
        The names of the events to average. By default, every epoch or average of `data`.
    span : (float, float) | None
        The seconds from the event that are placed, by default 0.05 to 0.3. A span with a single wave is placed best.
    **settings
        Any setting by name, over those of ``config``. Here ``method`` is "multi-dipole" by default, and ``band`` is
        0.5 to 40 Hz. ``montage`` also takes a DigMontage, and ``forward`` an `mne.Forward`.

    Returns
    -------
    Peaks
        The sources, and a map of how well each voxel could stand in for one.

    Raises
    ------
    InputError
        If the data cannot be read, an event or a setting is unknown, the span lies outside the epochs, or there are
        under five usable trials.

    Examples
    --------
    >>> result = evoked(epochs["tone"], span=(0.07, 0.13))
    >>> result = evoked("tones.edf", events="tone", span=(0.07, 0.13))
    >>> result.waveforms().plot()
    """
    sources = as_list(data)
    with reword_errors_for_python():
        chosen = settings_from_arguments(settings)
        result = run_evoked(sources, parse_event_selection(events, None, span), chosen)
    return Peaks(result, with_evoked_defaults(chosen), sources)


class Peaks(Result):
    """The result of `contrast` or `evoked`: a map of a statistic, and its peaks.

    Attributes
    ----------
    peaks : list of Peak
        The places that stand out, the most notable first.
    head : HeadModel
        The head model that was used.
    settings : Settings
        The settings that were used.

    Examples
    --------
    >>> result.plot()
    >>> result.to_data_frame()[["region", "statistic", "p"]]
    >>> result.save("result.html")
    """

    def __init__(self, findings: PeakMap, settings: Settings, sources: list[Any]) -> None:
        assert isinstance(findings.head, HeadModel)
        super().__init__(findings.head, settings)
        self.peaks: list[Peak] = findings.peaks
        self._findings = findings
        self._input_files = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]

    def waveforms(self) -> Any:
        """Give each peak's time course around the event.

        Returns
        -------
        mne.EvokedArray
            One channel for each peak. A response is in A·m, and a contrast in dB against its reference.
        """
        result = self._findings
        names = [f"{rank} {peak.region}" for rank, peak in enumerate(self.peaks, 1)]
        is_evoked = result.kind == "evoked"
        sfreq = 1 / float(np.diff(result.times).mean())
        info = mne.create_info(names, sfreq, "dipole" if is_evoked else "misc")
        courses = result.courses * (1e-9 if is_evoked else 1.0)
        return mne.EvokedArray(courses, info, result.times[0], result.title, nave=result.used[0], verbose="error")

    def _brain_map(self) -> BrainMap:
        result = self._findings
        positions = [peak.mni_mm for peak in self.peaks if peak.significant]
        title = result.title + ("" if positions else ": no peak is significant")
        return BrainMap(title, result.values, "Statistic", result.threshold, result.kind == "contrast", positions)

    def _plot_courses(self, axes: Any) -> None:
        result = self._findings
        axes.axvspan(*result.span, color="0.93")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.axvline(0, color="0.6", linewidth=0.8)
        # Significant peaks come first. With none, the strongest shows what there is.
        shown = [peak for peak in self.peaks if peak.significant] or self.peaks[:1]
        for i, peak in enumerate(shown):
            label = f"{i + 1} {peak.region}, p = {peak.p:.3f}".replace("$", r"\$")
            (line,) = axes.plot(result.times, result.courses[i], label=label)
            if result.against_courses is not None:
                axes.plot(result.times, result.against_courses[i], ":", color=line.get_color())
        dotted = "; dotted: the other condition" if result.against_courses is not None else ""
        quantity = "Band power" if result.kind == "contrast" else "Moment"
        axes.set(xlabel=f"Seconds from the event{dotted}", ylabel=f"{quantity}, {result.unit}", xmargin=0)
        axes.legend(fontsize="small")

    def _columns(self) -> dict[str, Any]:
        return peak_columns(self._findings)

    def _maps(self) -> tuple[Array, float, float]:
        tmin, tmax = self._findings.span
        return self._findings.values[:, None], tmin, tmax - tmin

    def _write(self, path: Path, overwrite: bool) -> list[Path]:
        plan = plan_peak_files([path], self._input_files, self.settings, overwrite)
        return write_peak_files(plan, self._findings, self.settings)

    def _summary(self) -> dict[str, str]:
        result = self._findings
        return {
            result.kind: result.title,
            "band": f"{result.band[0]:g} to {result.band[1]:g} Hz",
            "span": f"{result.span[0]:.3g} to {result.span[1]:.3g} s",
            "trials": f"{' and '.join(str(n) for n in result.used if n)}, {result.left_out.total()} left out",
            "significant peaks": ", ".join(peak.region for peak in self.peaks if peak.significant) or "none",
        }


def as_list(value: Any) -> list[Any]:
    """An argument that takes None, one item or several, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set) else [value]


def parse_event_selection(events: Any, against: Any, span: Any) -> EventSelection:
    for name in as_list(events) + as_list(against):
        if not _is_event_name(name):
            raise InputError(f"Expected the names of events, such as ['T1', 'T2'], but got {type(name).__name__}.")
    if span is not None:
        try:
            tmin, tmax = map(float, () if isinstance(span, str) else span)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"Expected a span in seconds from the event, such as (0.07, 0.13), but got {span!r}."
            ) from error
        span = tmin, tmax
    return EventSelection(tuple(map(str, as_list(events))), tuple(map(str, as_list(against))), span)


def _is_event_name(value: Any) -> bool:
    return isinstance(value, str | numbers.Integral)
