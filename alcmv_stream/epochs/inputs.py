"""The recordings and epochs that one analysis draws on, and the cap that they share."""

import logging
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.processes import progress_bar
from alcmv_stream.engine.engine import warn_if_not_volts
from alcmv_stream.epochs.epoching import ContrastEpocher
from alcmv_stream.epochs.events import Event, TimeSpan, TrialTiming, describe_events
from alcmv_stream.epochs.trials import SignalBuffer, TrialSet, analysis_sfreq
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.head_model import head_from_settings, known_electrodes
from alcmv_stream.io.channels import ChannelSelection, format_labels, select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.readers.mne_objects import header_from_info
from alcmv_stream.io.readers.recording import is_bad_span
from alcmv_stream.io.stream import Recording, StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.preprocessing.dropouts import DropoutDetector
from alcmv_stream.preprocessing.montage_check import check_montage
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED offline.epoched
# EEG that is already cut: MNE's Epochs and Evoked, and files of epochs or of averages.


_NAMED = re.compile(r"[-_](epo|ave)\.fif(\.gz)?$", re.IGNORECASE)
_EITHER = (".fif", ".fif.gz", ".set")


@dataclass(frozen=True, eq=False)
class EpochedData:
    header: StreamHeader
    events: list[Event]  # one for each epoch or average
    data: Array  # (n_events, n_channels, n_times), volts
    start: float  # of the first sample, in seconds from the event
    averaged: tuple[int, ...] = ()  # for averages, the number of trials in each

    @property
    def end(self) -> float:
        return self.start + (self.data.shape[2] - 1) / self.header.sfreq


def open_any(source: Any, settings: Settings) -> Iterator[Recording | EpochedData]:
    """A path, or MNE's Raw, Epochs or Evoked."""
    if isinstance(source, str | os.PathLike):
        yield from _read(Path(source).expanduser(), settings)
    elif hasattr(source, "nave") and hasattr(source, "info"):
        yield _of_average(source, "the Evoked")
    elif hasattr(source, "event_id") and hasattr(source, "info"):
        yield _of_epochs(source, "the Epochs")
    elif hasattr(source, "n_times") or hasattr(source, "chunks"):
        yield open_recording(source, settings)
    else:
        advice = " Put an array into mne.EpochsArray first." if isinstance(source, np.ndarray) else ""
        raise InputError(f"Expected a path, or MNE's Raw, Epochs or Evoked, but got {type(source).__name__}.{advice}")


def _read(path: Path, settings: Settings) -> list[Recording] | list[EpochedData]:
    """A name tells the kind of a file where it follows MNE's rule. Otherwise the contents do."""
    failure: Exception | None = None
    if not (_NAMED.search(path.name) and path.is_file()):
        try:
            return [open_recording(path, settings)]
        except InputError as error:
            if not (path.name.lower().endswith(_EITHER) and path.is_file()):
                raise
            failure = error
    readers: list[Callable[[Path], list[EpochedData]]] = [_read_epochs, _read_averages]
    for reader in reversed(readers) if "ave." in path.name.lower() else readers:
        try:
            with warnings.catch_warnings(action="ignore"):
                if found := reader(path):
                    return found
        except Exception as error:  # MNE's readers fail in many ways
            failure = failure or error
    if isinstance(failure, InputError):
        raise failure
    raise InputError(
        f"{path} cannot be read as epochs or averages ({printable(str(failure or 'it holds none'))}). "
        "Copy it again, or give the continuous recording."
    ) from failure


def _read_epochs(path: Path) -> list[EpochedData]:
    import mne

    if path.suffix.lower() == ".set":
        return [_of_epochs(mne.read_epochs_eeglab(path, verbose="error"), path.name)]
    return [_of_epochs(mne.read_epochs(path, proj=False, verbose="error"), path.name)]


def _read_averages(path: Path) -> list[EpochedData]:
    import mne

    averages = mne.read_evokeds(path, proj=False, verbose="error")
    return [_of_average(average, path.name) for average in averages if average.kind == "average"]


def _of_epochs(epochs: Any, name: str) -> EpochedData:
    if not epochs.preload:  # reading drops the epochs that are to be rejected, and the caller's must not change
        epochs = epochs.copy()
    with warnings.catch_warnings(action="ignore"):  # MNE warns of no epochs; the error that follows says more
        data = epochs.get_data(copy=False, verbose="error")
    header = header_from_info(epochs.info, name)
    labels = {code: label for label, code in epochs.event_id.items()}
    events = [Event(sample / header.sfreq, str(labels.get(code, code))) for sample, _, code in epochs.events.tolist()]
    return EpochedData(header, events, data, float(epochs.times[0]))


def _of_average(average: Any, name: str) -> EpochedData:
    epoched = EpochedData(header_from_info(average.info, name), [], average.data[None], float(average.times[0]))
    return replace(
        epoched, events=[Event(0.0, average.comment or "the event")], averaged=(max(round(average.nave), 1),)
    )


# JOINED offline.inputs
# The recordings and epochs that one analysis draws on, and the cap that they share.


log = logging.getLogger(__name__)

_CHECKED = 20.0  # seconds of each input on which its signal is checked against the cap


@dataclass(frozen=True, eq=False)
class AnalysisInput:
    data: Recording | EpochedData
    selection: ChannelSelection
    run: int

    @property
    def name(self) -> str:
        return self.data.header.name

    @property
    def events(self) -> list[Event]:
        if isinstance(self.data, EpochedData):
            return self.data.events
        return sorted(Event(*marker[:3]) for marker in self.data.markers if not is_bad_span(marker))

    def check_span(self, span: TimeSpan) -> None:
        """Refuse a span that epochs do not cover."""
        data = self.data
        slack = 1.01 / self.selection.sfreq
        if isinstance(data, EpochedData) and not data.start - slack <= span[0] < span[1] <= data.end + slack:
            unit = " Give it in seconds, not milliseconds." if span[1] > 10 * max(data.end, 1) else ""
            raise InputError(
                f"The span of {span[0]:g} to {span[1]:g} s lies outside {self.name}, whose epochs run from "
                f"{data.start:.3g} to {data.end:.3g} s. Give a --span within those.{unit} {describe_events(count_events([self]))}"
            )


def open_inputs(sources: Sequence[Any], settings: Settings) -> list[AnalysisInput]:
    if not sources:
        raise InputError("There is nothing to analyse. Give at least one recording.")
    opened = [(data, run) for run, source in enumerate(sources) for data in open_any(source, settings)]
    return [
        AnalysisInput(data, select_channels(data.header, settings, known_electrodes(settings)), run)
        for data, run in opened
    ]


def count_events(inputs: Iterable[AnalysisInput]) -> Counter[str]:
    """How many trials there are of each event."""
    counts = Counter[str]()
    for each in inputs:
        sizes = each.data.averaged if isinstance(each.data, EpochedData) else ()
        for i, event in enumerate(each.events):
            counts[event.label] += sizes[i] if sizes else 1
    return counts


def describe_inputs(inputs: Iterable[AnalysisInput]) -> str:
    return format_labels(list(dict.fromkeys(each.name for each in inputs)), 4)


def empty_trial_set(
    inputs: Sequence[AnalysisInput], settings: Settings, cut: ContrastEpocher, names: tuple[str, str]
) -> TrialSet:
    """Room for the trials of all these inputs: their common electrodes, at a rate that suits them all."""
    first = inputs[0].selection
    common = [name for name in first.names if all(name in each.selection.names for each in inputs)]
    if len(common) < limits.MIN_ELECTRODES:
        raise InputError(
            f"{describe_inputs(inputs)} have only {len(common)} electrodes in common, and {limits.MIN_ELECTRODES} are needed. "
            "Give recordings that were made with the same cap."
        )
    sfreq = analysis_sfreq(min(each.selection.sfreq for each in inputs), settings.band[1], cut.usual_rate)
    log.info("%s: %d electrodes.", describe_inputs(inputs), len(common))
    trials = TrialSet(
        head_from_settings(common, settings, first.points),
        sfreq,
        names,
        inventory=describe_events(count_events(inputs)),
    )
    if others := sorted({name for each in inputs for name in each.selection.names} - set(common)):
        trials.warnings.append(f"Left out, because not every recording has them in use: {format_labels(others)}.")
    return trials


def add_trials(
    each: AnalysisInput, cues: Mapping[int, TrialTiming], trials: TrialSet, cut: ContrastEpocher, settings: Settings
) -> None:
    """`cues` has the cue of each chosen event, by its index."""
    order = [each.selection.names.index(name) for name in trials.head.channels]
    if isinstance(each.data, EpochedData):
        _add_epochs(each.data, each, order, cues, trials, cut)
    elif cues:
        scaler = VoltageScaler(each.data.header, each.selection, settings)
        _add_from(each.data, each, lambda samples: scaler(samples)[:, order], list(cues.values()), trials, cut)


def _add_epochs(
    data: EpochedData,
    each: AnalysisInput,
    order: list[int],
    cues: Mapping[int, TrialTiming],
    trials: TrialSet,
    cut: ContrastEpocher,
) -> None:
    columns = np.array(each.selection.columns)[order]
    checked = bool(data.averaged)
    for i, cue in cues.items():
        samples = data.data[i, columns].T
        checked = checked or warn_if_not_volts(samples)
        if np.isfinite(samples).any(axis=1).all():
            trial = trials.made(cue, samples, data.start, each.selection.sfreq, each.run)
            trials.items.append(cut.finished(trial, trials.sfreq))
        else:
            trials.left_out[cut.MISSING] += 1
    if cues and not data.averaged:
        firsts = list(cues)[: math.ceil(_CHECKED / (data.end - data.start))]
        apart = np.pad(data.data[firsts][:, columns], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        _check_cap(np.hstack(list(apart)).T, each, trials)


def _check_cap(volts: Array, each: AnalysisInput, trials: TrialSet) -> None:
    if not trials.misfit and (sentence := check_montage(volts, each.selection.sfreq, trials.head)):
        trials.misfit = f"{each.name}: {sentence}"


def _add_from(
    recording: Recording,
    each: AnalysisInput,
    volts: Callable[[Array], Array],
    cues: list[TrialTiming],
    trials: TrialSet,
    cut: ContrastEpocher,
) -> None:
    """Only the seconds that the next trials need are held, so a recording may be of any length."""
    tape = SignalBuffer(each.selection.sfreq)
    waiting = sorted(cues, key=lambda cue: -cue.t)
    reach = min(cut.wanted(cue)[0] for cue in cues) - 1
    first = waiting[-1].t
    checked = list[Array]()
    room = round(_CHECKED * tape.sfreq)
    filler = DropoutDetector(len(trials.head.channels), tape.sfreq)
    with progress_bar(each.name, len(cues), "trials") as bar:
        for samples, times, gap in recording.chunks():
            samples = np.ascontiguousarray(volts(samples))
            samples[filler.find(samples)] = np.nan
            tape.append(samples, times, gap)
            if room > 0:
                checked.append(samples[times >= first][:room])
                room -= len(checked[-1])
            while waiting and waiting[-1].t + cut.wanted(waiting[-1])[1] < tape.end:
                cut.take(tape, waiting.pop(), trials, each.run)
                bar.update()
            if not waiting:
                break
            tape.discard_before(waiting[-1].t + reach)
    for cue in reversed(waiting):
        cut.take(tape, cue, trials, each.run)
    _check_cap(np.concatenate(checked), each, trials)
