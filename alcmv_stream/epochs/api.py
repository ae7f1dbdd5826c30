"""`alcmv_stream.contrast` and `alcmv_stream.evoked`, and the result that both return."""

import math
import numbers
import os
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream.epochs.analysis import run_contrast, run_evoked, without_high_pass
from alcmv_stream.epochs.events import EventSelection
from alcmv_stream.epochs.evoked import with_evoked_defaults
from alcmv_stream.epochs.inputs import names_a_file
from alcmv_stream.epochs.output import peak_columns, plan_peak_files, write_peak_files
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings
from alcmv_stream.viewer.anatomy import readable_name


def contrast(
    data: Any, against: Any = None, *, events: Any = None, span: tuple[float, float] | None = None, **settings: Any
) -> "Peaks":
    """Find where band power differs between two conditions, with p-values that are corrected for the whole brain.

    Parameters
    ----------
    data : mne.Epochs | mne.io.Raw | path-like | list of these
        One person's EEG, which is left as it is. A recording without `events` is one condition as a whole.
    against : mne.Epochs | mne.io.Raw | path-like | str | list of these | None
        The other condition: its epochs, a whole recording, or names of events in `data`. By default each trial is
        compared with the time before its event.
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
    >>> result = contrast("closed.edf", "open.edf", band="alpha")
    >>> result.peaks[0].region, result.peaks[0].radius_mm, result.peaks[0].p
    """
    sources = as_list(data)
    others = as_list(against)
    are_names = all(_is_event_name(other) and not names_a_file(str(other), bool(events)) for other in others)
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
        0.5 to 40 Hz, or higher for a span that ends before 0.1 s; a lower edge of 0 or None means no high-pass.
        ``montage`` also takes a DigMontage, and ``forward`` an `mne.Forward`.

    Returns
    -------
    Peaks
        The sources, and a map of where each may lie. With under 45 ms before the event, they have no p-value.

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
        chosen = without_high_pass(settings, settings_from_arguments)
        result = run_evoked(sources, parse_event_selection(events, None, span), chosen)
    return Peaks(result, with_evoked_defaults(chosen, result.span), sources)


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
    release : str
        The version of alcmv-stream that made it.

    Examples
    --------
    >>> result.plot()
    >>> result.to_data_frame()[["region", "radius_mm", "p"]]
    >>> result.save("result.html")
    """

    def __init__(self, findings: PeakMap, settings: Settings, sources: list[Any]) -> None:
        assert isinstance(findings.head, HeadModel)
        super().__init__(findings.head, settings)
        self.peaks: list[Peak] = findings.peaks
        self._findings = findings
        self._input_files = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]

    def plot(self, show: bool = True, *, threshold: float | None = None) -> Any:
        """Draw the map on the brain as the report does, with the peaks' radii and their time courses.

        Parameters
        ----------
        show : bool
            Whether to show the figure, where there is a display.
        threshold : float | None
            The size of the statistic from which the map is coloured. By default, only what is significant and among
            the highest tenth of the voxels.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the extra ``plot`` is not installed, or `threshold` is no number from 0 up.
        """
        if threshold is None:
            return self._show(self._brain_map(), show)
        if not (isinstance(threshold, numbers.Real) and 0 <= float(threshold) < math.inf):
            raise InputError(f"Expected a threshold of 0 or more, as the size of the statistic, but got {threshold!r}.")
        return self._show(self._brain_map()._replace(cutoff=float(threshold)), show)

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
        marked = result.marked_peaks
        verdict = "" if marked else ": no peak is significant"
        return BrainMap(
            title=result.title + (verdict if result.tested else ": not tested against noise"),
            values=result.values,
            label="Statistic",
            threshold=result.threshold if result.tested else None,
            signed=result.kind == "contrast",
            peaks_mm=[peak.mni_mm for peak in marked.values()],
            cutoff=result.display_threshold,
            radii_mm=[peak.radius_mm for peak in marked.values()],
            ranks=list(marked),
        )

    def _plot_courses(self, axes: Any) -> None:
        result = self._findings
        axes.axvspan(*result.span, color="0.93")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.axvline(0, color="0.6", linewidth=0.8)
        # With no significant peak, the strongest shows what there is, in grey.
        for rank, peak in (result.marked_peaks or {1: self.peaks[0]}).items():
            i = rank - 1
            name = readable_name(peak.region).replace("$", r"\$")
            test = f"p = {peak.p:.3f}" if result.tested else "no p"
            place = f"within {peak.radius_mm:.0f} mm" if result.marked_peaks else "not significant"
            colour = None if result.marked_peaks else "0.6"
            (line,) = axes.plot(result.times, result.courses[i], color=colour, label=f"{rank} {name}\n{place}; {test}")
            if result.against_courses is not None:
                axes.plot(result.times, result.against_courses[i], ":", color=line.get_color())
        dotted = "; dotted: the other condition" if result.against_courses is not None else ""
        quantity = "Band power" if result.kind == "contrast" else "Moment"
        origin = "the start of each stretch" if result.whole_recordings else "the event"
        axes.set(xlabel=f"Seconds from {origin}{dotted}", ylabel=f"{quantity}, {result.unit}", xmargin=0)
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, bottom, 0.72 * width, height))  # the legend stands beside the courses
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, frameon=False)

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
        places = [f"{peak.region} (within {peak.radius_mm:.0f} mm)" for peak in result.marked_peaks.values()]
        return {
            result.kind: result.title,
            "band": f"{result.band[0]:g} to {result.band[1]:g} Hz",
            "span": f"{result.span[0]:.3g} to {result.span[1]:.3g} s",
            "trials": f"{' and '.join(str(n) for n in result.used if n)}, {result.left_out.total()} left out",
            "significant peaks" if result.tested else "untested peaks": ", ".join(places) or "none",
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
