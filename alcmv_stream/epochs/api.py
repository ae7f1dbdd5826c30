"""`alcmv_stream.evoked`."""

import numbers
import os
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream.epochs import analysis as offline
from alcmv_stream.epochs.events import EventSelection
from alcmv_stream.epochs.evoked import with_evoked_defaults
from alcmv_stream.epochs.output import peak_columns, plan_peak_files, write_peak_files
from alcmv_stream.epochs.peaks import Peak, PeakMap
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.offline.arguments import reword_errors_for_python, settings_from_arguments
from alcmv_stream.offline.result import BrainMap, Result
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED api.peaks
# The result of `contrast` and of `evoked`, and the arguments that they share.


class Peaks(Result):
    """A map of a statistic, and its `peaks`, the most notable first."""

    def __init__(self, findings: PeakMap, settings: Settings, sources: list[Any]) -> None:
        assert isinstance(findings.head, HeadModel)
        super().__init__(findings.head, settings)
        self.peaks: list[Peak] = findings.peaks
        self._findings = findings
        self._inputs = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]

    def waveforms(self) -> Any:
        """Each peak's time course around the event, as an `mne.EvokedArray` with one channel for each.

        A response is in A·m. A contrast is in dB against its reference.
        """
        findings = self._findings
        names = [f"{rank} {peak.region}" for rank, peak in enumerate(self.peaks, 1)]
        kind, size = ("dipole", 1e-9) if findings.kind == "evoked" else ("misc", 1.0)
        info = mne.create_info(names, 1 / float(np.diff(findings.times).mean()), kind)
        first = findings.times[0]
        trials = findings.used[0]
        return mne.EvokedArray(findings.courses * size, info, first, findings.title, trials, verbose="error")

    def _shown(self) -> list[Peak]:
        """Significant peaks come first. With none, the strongest shows what there is."""
        return [peak for peak in self.peaks if peak.significant] or self.peaks[:1]

    def _picture(self) -> BrainMap:
        findings = self._findings
        places = [peak.mni_mm for peak in self.peaks if peak.significant]
        title = findings.title + ("" if places else ": no peak is significant")
        return BrainMap(title, findings.values, "Statistic", findings.threshold, findings.kind == "contrast", places)

    def _plot_courses(self, axes: Any) -> None:
        findings = self._findings
        axes.axvspan(*findings.span, color="0.93")
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.axvline(0, color="0.6", linewidth=0.8)
        for i, peak in enumerate(self._shown()):
            label = f"{i + 1} {peak.region}, p = {peak.p:.3f}".replace("$", r"\$")
            (line,) = axes.plot(findings.times, findings.courses[i], label=label)
            if findings.against_courses is not None:
                axes.plot(findings.times, findings.against_courses[i], ":", color=line.get_color())
        dotted = "; dotted: the other condition" if findings.against_courses is not None else ""
        quantity = "Band power" if findings.kind == "contrast" else "Moment"
        axes.set(xlabel=f"Seconds from the event{dotted}", ylabel=f"{quantity}, {findings.unit}", xmargin=0)
        axes.legend(fontsize="small")

    def _columns(self) -> dict[str, Any]:
        return peak_columns(self._findings)

    def _maps(self) -> tuple[Array, float, float]:
        first, last = self._findings.span
        return self._findings.values[:, None], first, last - first

    def _write(self, path: Path, overwrite: bool) -> list[Path]:
        return write_peak_files(
            plan_peak_files([path], self._inputs, self.settings, overwrite), self._findings, self.settings
        )

    def _facts(self) -> dict[str, str]:
        findings = self._findings
        return {
            findings.kind: findings.title,
            "band": f"{findings.band[0]:g} to {findings.band[1]:g} Hz",
            "span": f"{findings.span[0]:.3g} to {findings.span[1]:.3g} s",
            "trials": f"{' and '.join(str(n) for n in findings.used if n)}, {findings.left_out.total()} left out",
            "significant peaks": ", ".join(peak.region for peak in self.peaks if peak.significant) or "none",
        }


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]


def is_name(value: Any) -> bool:
    return isinstance(value, str | numbers.Integral)


def parse_event_selection(events: Any, against: Any, span: Any) -> EventSelection:
    for name in as_list(events) + as_list(against):
        if not is_name(name):
            raise InputError(f"Expected the names of events, such as ['T1', 'T2'], but got {type(name).__name__}.")
    try:
        first, last = (0.0, 0.0) if span is None else map(float, () if isinstance(span, str) else span)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Expected a span in seconds from the event, such as (0.07, 0.13), but got {span!r}."
        ) from error
    names = (tuple(map(str, as_list(each))) for each in (events, against))
    return EventSelection(next(names), next(names), None if span is None else (first, last))


# JOINED api.contrast
# `alcmv_stream.contrast`.


_FILES = (".fif", ".fif.gz", ".set")  # text that ends so names a file of epochs, not an event


def contrast(
    data: Any, against: Any = None, *, events: Any = None, span: tuple[float, float] | None = None, **settings: Any
) -> Peaks:
    """Where band power differs between two conditions, with p-values that are corrected for the whole brain.

        contrast(epochs["right"], epochs["rest"], band=(8, 30))
        contrast(["run1.edf", "run2.edf"], events=["T1", "T2"], against="T0", band=(8, 30))

    `data` is `mne.Epochs`, an `mne.io.Raw`, a path, or a list of them from one person; a recording needs `events`.
    `against` is other epochs, or names of events in `data`. Without it, the time before each event is the reference.
    `span` is in seconds from the event; by default it is the event's duration, less a reaction time.
    Any setting can be given by name.
    """
    sources = as_list(data)
    others = as_list(against)
    names = others if all(is_name(other) and not str(other).lower().endswith(_FILES) for other in others) else []
    with reword_errors_for_python():
        chosen = settings_from_arguments(settings)
        findings = offline.run_contrast(
            sources, parse_event_selection(events, names, span), chosen, [] if names else others
        )
    return Peaks(findings, chosen, sources + others)


# JOINED api.evoked
# `alcmv_stream.evoked`.


def evoked(data: Any, *, events: Any = None, span: tuple[float, float] | None = None, **settings: Any) -> Peaks:
    """The sources of an average response. The default method also finds sources that share a time course.

        evoked(epochs["tone"], span=(0.07, 0.13))
        evoked("tones.edf", events="tone", span=(0.07, 0.13))

    `data` is `mne.Epochs`, an `mne.Evoked`, an `mne.io.Raw`, a path, or a list of one kind from one person; a
    recording needs `events`. Prefer epochs to their average: single trials tell much more of the noise.
    `span` is in seconds from the event, by default 0.05 to 0.3. Any setting can be given by name.
    """
    with reword_errors_for_python():
        sources = as_list(data)
        chosen = settings_from_arguments(settings)
        findings = offline.run_evoked(sources, parse_event_selection(events, None, span), chosen)
    return Peaks(findings, with_evoked_defaults(chosen), sources)
