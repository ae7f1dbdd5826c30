"""The inputs of a contrast or a response: recordings, epochs and averages, as files or as MNE's objects.

They are opened, brought to their common electrodes and one sampling rate, and cut into a `TrialSet`.
"""

import itertools
import logging
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from alcmv_stream._utils.limits import MIN_ELECTRODES
from alcmv_stream._utils.processes import progress_bar
from alcmv_stream.engine.engine import warn_if_not_volts
from alcmv_stream.epochs.epoching import SIGNAL_MISSING, ContrastEpocher, SignalBuffer
from alcmv_stream.epochs.events import Event, TimeSpan, TrialTiming, describe_events
from alcmv_stream.epochs.trials import TrialSet, analysis_sfreq
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.head_model import head_from_settings, known_electrodes
from alcmv_stream.io.channels import ChannelSelection, format_labels, select_channels
from alcmv_stream.io.readers.formats import RECORDING_FORMATS, open_recording
from alcmv_stream.io.readers.mne_objects import header_from_info
from alcmv_stream.io.readers.recording import is_bad_span
from alcmv_stream.io.stream import Recording, StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.preprocessing.dropouts import DropoutDetector
from alcmv_stream.preprocessing.montage_check import check_montage
from alcmv_stream.preprocessing.subspace import find_subspace, header_projectors, join_patterns
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_MNE_EPOCHED_NAME = re.compile(r"[-_](epo|ave)\.fif(\.gz)?$", re.IGNORECASE)
EPOCHED_ENDINGS = (".fif", ".fif.gz", ".set")  # of the files that may hold epochs or averages

# Chosen, not fitted.
_MONTAGE_CHECK = 20.0  # seconds of each input on which its rank is found, and its signal is checked against the cap
_MAX_POSITION_SHIFT = 0.02  # of the cap's size, or 4 mm: about what digitizing one person again gives


@dataclass(frozen=True, eq=False)
class EpochedData:
    """EEG that is already cut: epochs, or averages."""

    header: StreamHeader
    events: list[Event]  # one for each epoch or average
    data: Array  # (n_events, n_channels, n_times), volts
    start: float  # of the first sample, in seconds from the event
    naves: tuple[int, ...] = ()  # for averages, the number of trials in each

    @property
    def end(self) -> float:
        """Of the last sample, in seconds from the event."""
        return self.start + (self.data.shape[2] - 1) / self.header.sfreq


@dataclass(frozen=True, eq=False)
class AnalysisInput:
    data: Recording | EpochedData
    channels: ChannelSelection
    run: int  # the index of the file or object that it came from
    stretches: tuple[Event, ...] | None = None  # in place of its events, where a whole recording is one condition

    @property
    def name(self) -> str:
        return self.data.header.name

    @property
    def kind(self) -> Literal["recordings", "epochs", "averages"]:
        if not isinstance(self.data, EpochedData):
            return "recordings"
        return "averages" if self.data.naves else "epochs"

    @property
    def events(self) -> list[Event]:
        if self.stretches is not None:
            return list(self.stretches)
        if isinstance(self.data, EpochedData):
            return self.data.events
        return sorted(Event(*marker[:3]) for marker in self.data.markers if not is_bad_span(marker))

    def check_span(self, span: TimeSpan) -> None:
        """Refuse a span that epochs do not cover, give or take a sample."""
        data = self.data
        slack = 1.01 / self.channels.sfreq
        if isinstance(data, EpochedData) and not data.start - slack <= span[0] < span[1] <= data.end + slack:
            unit = " Give it in seconds, not milliseconds." if span[1] > 10 * max(data.end, 1) else ""
            raise InputError(
                f"The span of {span[0]:g} to {span[1]:g} s lies outside {self.name}, whose epochs run from "
                f"{data.start:.3g} to {data.end:.3g} s. Give a --span within those.{unit} "
                f"{describe_events(count_events([self]))}"
            )


def names_a_file(against: str, events_given: bool) -> bool:
    """Whether what is compared against is a file. Beside events, a name such as rest.txt must exist to be one."""
    if against.lower().endswith(EPOCHED_ENDINGS):
        return True
    endings = tuple(ending for kind in RECORDING_FORMATS for ending in kind.endings)
    return against.lower().endswith(endings) and (not events_given or Path(against).expanduser().exists())


def open_inputs(sources: Sequence[Any], settings: Settings) -> list[AnalysisInput]:
    """Each source is a path, or MNE's Raw, Epochs or Evoked. A file of averages gives one input for each."""
    if not sources:
        raise InputError("There is nothing to analyse. Give at least one recording.")
    opened = [(data, run) for run, source in enumerate(sources) for data in _open_source(source, settings)]
    return [
        AnalysisInput(data, select_channels(data.header, settings, known_electrodes(settings)), run)
        for data, run in opened
    ]


def _open_source(source: Any, settings: Settings) -> Sequence[Recording | EpochedData]:
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source).expanduser(), settings)
    if hasattr(source, "nave") and hasattr(source, "info"):
        return [_from_evoked(source, "the Evoked")]
    if hasattr(source, "event_id") and hasattr(source, "info"):
        return [_from_epochs(source, "the Epochs")]
    if hasattr(source, "n_times") or hasattr(source, "chunks"):
        return [open_recording(source, settings)]
    advice = " Put an array into mne.EpochsArray first." if isinstance(source, np.ndarray) else ""
    raise InputError(f"Expected a path, or MNE's Raw, Epochs or Evoked, but got {type(source).__name__}.{advice}")


def _open_file(path: Path, settings: Settings) -> Sequence[Recording | EpochedData]:
    """A name tells the kind of a file where it follows MNE's rule. Otherwise the contents do."""
    failure: Exception | None = None
    if not (_MNE_EPOCHED_NAME.search(path.name) and path.is_file()):
        try:
            return [open_recording(path, settings)]
        except InputError as error:
            if not (path.name.lower().endswith(EPOCHED_ENDINGS) and path.is_file()):
                raise
            failure = error
    readers: list[Callable[[Path], list[EpochedData]]] = [_read_epochs, _read_evokeds]
    if "ave." in path.name.lower():
        readers.reverse()
    for reader in readers:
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
        return [_from_epochs(mne.read_epochs_eeglab(path, verbose="error"), path.name)]
    return [_from_epochs(mne.read_epochs(path, proj=False, verbose="error"), path.name)]


def _read_evokeds(path: Path) -> list[EpochedData]:
    import mne

    evokeds = mne.read_evokeds(path, proj=False, verbose="error")
    return [_from_evoked(evoked, path.name) for evoked in evokeds if evoked.kind == "average"]


def _from_epochs(epochs: Any, name: str) -> EpochedData:
    if not epochs.preload:  # reading drops the epochs that are to be rejected, and the caller's must not change
        epochs = epochs.copy()
    with warnings.catch_warnings(action="ignore"):  # MNE warns of no epochs; the error that follows says more
        data = epochs.get_data(copy=False, verbose="error")
    header = header_from_info(epochs.info, name)
    labels = {code: label for label, code in epochs.event_id.items()}
    events = [Event(sample / header.sfreq, str(labels.get(code, code))) for sample, _, code in epochs.events.tolist()]
    return EpochedData(header, events, data, float(epochs.times[0]))


def _from_evoked(evoked: Any, name: str) -> EpochedData:
    events = [Event(0.0, evoked.comment or "the event")]
    nave = max(round(evoked.nave), 1)
    return EpochedData(header_from_info(evoked.info, name), events, evoked.data[None], float(evoked.times[0]), (nave,))


def as_whole_recording(source: AnalysisInput, seconds: float) -> AnalysisInput:
    """A recording as one condition, named after it: consecutive stretches of so many `seconds` are its events."""
    assert not isinstance(source.data, EpochedData)
    duration = source.data.n_samples / source.channels.sfreq
    onsets = seconds * np.arange(int(duration / seconds + 1e-6))
    if not len(onsets):
        raise InputError(
            f"{source.name} lasts {duration:.2g} s, but one trial takes {seconds:.2g} s. Give a longer one."
        )
    return replace(source, stretches=tuple(Event(t, source.name, seconds) for t in onsets.tolist()))


def count_events(inputs: Iterable[AnalysisInput]) -> Counter[str]:
    """How many trials there are of each label."""
    counts = Counter[str]()
    for source in inputs:
        naves = source.data.naves if isinstance(source.data, EpochedData) else ()
        for i, event in enumerate(source.events):
            counts[event.label] += naves[i] if naves else 1
    return counts


def describe_inputs(inputs: Iterable[AnalysisInput]) -> str:
    """Their names, for a message."""
    return format_labels(list(dict.fromkeys(source.name for source in inputs)), 4)


def empty_trial_set(
    inputs: Sequence[AnalysisInput], settings: Settings, epocher: ContrastEpocher, names: tuple[str, str]
) -> TrialSet:
    """A set for the trials of all these inputs: their common electrodes, at a rate that suits them all."""
    first = inputs[0].channels
    common = [name for name in first.names if all(name in source.channels.names for source in inputs)]
    if len(common) < MIN_ELECTRODES:
        raise InputError(
            f"{describe_inputs(inputs)} have only {len(common)} electrodes in common, and {MIN_ELECTRODES} are needed. "
            "Give recordings that were made with the same cap."
        )
    log.info("%s: %d electrodes.", describe_inputs(inputs), len(common))
    head = head_from_settings(common, settings, first.points)
    sfreq = analysis_sfreq(min(source.channels.sfreq for source in inputs), settings.band[1], epocher.min_sfreq)
    trials = TrialSet(head, sfreq, names, event_summary=describe_events(count_events(inputs)))
    if others := sorted({name for source in inputs for name in source.channels.names} - set(common)):
        trials.warnings.append(f"Left out, because not every recording has them in use: {format_labels(others)}.")
    if warning := different_people_warning(inputs):
        trials.warnings.append(warning)
    return trials


def different_people_warning(inputs: Sequence[AnalysisInput]) -> str | None:
    """A warning if two headers name different people, or hold different measured positions. It quotes neither."""
    for first, second in itertools.combinations(inputs, 2):
        headers = first.data.header, second.data.header
        subjects = {header.subject for header in headers}
        if len(subjects) > 1 and all(subjects):
            difference = "describe different people"
        elif _position_shift(*headers) > _MAX_POSITION_SHIFT:
            difference = "have different electrode positions"
        else:
            continue
        return (
            f"The headers of {first.name} and {second.name} {difference}. They are pooled as one person under one "
            "cap, so neither p nor the radius holds for a group. Analyse each person separately."
        )
    return None


def _position_shift(first: StreamHeader, second: StreamHeader) -> float:
    """The median distance between an electrode's positions in two headers, as a share of the cap's size."""
    places = [dict(zip(header.labels, header.positions, strict=False)) for header in (first, second)]
    shared = np.array([[place, places[1][name]] for name, place in places[0].items() if place and places[1].get(name)])
    if len(shared) < MIN_ELECTRODES:
        return 0.0
    size = float(np.ptp(shared[:, 0], axis=0).max()) or math.inf
    return float(np.median(np.linalg.norm(shared[:, 0] - shared[:, 1], axis=1))) / size


def add_trials(
    source: AnalysisInput,
    timings: Mapping[int, TrialTiming],
    trials: TrialSet,
    epocher: ContrastEpocher,
    settings: Settings,
) -> None:
    """Add one input's trials to the set. `timings` has that of each selected event, by its index."""
    if not timings:
        return
    order = [source.channels.names.index(name) for name in trials.head.channels]
    columns = np.array(source.channels.columns)[order]
    if isinstance(source.data, EpochedData):
        stretches = _add_epochs(source, source.data, columns, timings, trials, epocher)
    else:
        scaler = VoltageScaler(source.data.header, source.channels, settings)
        chunks = ((scaler(samples)[:, order], times, gap) for samples, times, gap in source.data.chunks())
        stretches = [_cut_recording(source, chunks, list(timings.values()), trials, epocher)]
    _add_subspace(source, stretches, columns, trials)
    if source.kind != "averages" and not trials.montage_warning:
        separated = np.vstack([np.pad(part, ((0, 1), (0, 0)), constant_values=np.nan) for part in stretches])
        warning = check_montage(separated, source.channels.sfreq, trials.head)
        trials.montage_warning = f"{source.name}: {warning}" if warning else None


def _add_subspace(source: AnalysisInput, stretches: list[Array], columns: Array, trials: TrialSet) -> None:
    """Take from the whole set what this input's projectors, ICA or interpolation took from it."""
    head = trials.head
    projectors = header_projectors(source.data.header.projectors, columns)
    subspace = find_subspace(head, stretches, projectors=projectors, sfreq=source.channels.sfreq)
    states = subspace.states(["good"] * len(head.channels))
    trials.bad |= {name: state for name, state in zip(head.channels, states, strict=True) if state != "good"}
    trials.low_rank |= subspace.low_rank and source.kind != "averages"  # an average may be that simple by itself
    if trials.removed is None:
        trials.removed = subspace.removed
    else:
        trials.removed = join_patterns(trials.removed, subspace.removed, trials.good)
    trials.warnings += [warning for warning in subspace.warnings(head.channels) if warning not in trials.warnings]


def _add_epochs(
    source: AnalysisInput,
    epochs: EpochedData,
    columns: Array,
    timings: Mapping[int, TrialTiming],
    trials: TrialSet,
    epocher: ContrastEpocher,
) -> list[Array]:
    """Returns the first few, each (n_times, n_channels), to check the rank and the montage on."""
    unit_settled = bool(epochs.naves)  # an average is too small to tell its unit by
    for i, timing in timings.items():
        samples = epochs.data[i, columns].T
        unit_settled = unit_settled or warn_if_not_volts(samples)
        if np.isfinite(samples).any(axis=1).all():
            trial = trials.make_trial(timing, samples, epochs.start, source.channels.sfreq, source.run)
            trials.items.append(epocher.finish(trial, trials.sfreq))
        else:
            trials.left_out[SIGNAL_MISSING] += 1
    n_checked = math.ceil(_MONTAGE_CHECK * source.channels.sfreq / epochs.data.shape[2])
    return [epochs.data[i, columns].T for i in list(timings)[:n_checked]]


def _cut_recording(
    source: AnalysisInput,
    chunks: Iterable[tuple[Array, Array, float]],
    timings: list[TrialTiming],
    trials: TrialSet,
    epocher: ContrastEpocher,
) -> Array:
    """Cut trials from `chunks` of volts, their times and the gap before each. Returns samples for the checks.

    Only the seconds that the next trials need are held, so a recording may be of any length.
    """
    sfreq = source.channels.sfreq
    buffer = SignalBuffer(sfreq)
    dropouts = DropoutDetector(len(trials.head.channels), sfreq)
    pending = sorted(timings, key=lambda timing: -timing.t)  # the next one last
    first_event = pending[-1].t
    earliest_needed = min(epocher.wanted(timing)[0] for timing in timings) - 1
    checked: list[Array] = []
    n_to_check = round(_MONTAGE_CHECK * sfreq)
    with progress_bar(source.name, len(timings), "trials") as bar:
        for volts, times, gap in chunks:
            samples = np.ascontiguousarray(volts)
            samples[dropouts.find(samples)] = np.nan
            buffer.append(samples, times, gap)
            if n_to_check > 0:
                checked.append(samples[times >= first_event][:n_to_check])
                n_to_check -= len(checked[-1])
            while pending and pending[-1].t + epocher.wanted(pending[-1])[1] < buffer.end:
                epocher.add_trial(buffer, pending.pop(), trials, source.run)
                bar.update()
            if not pending:
                break
            buffer.discard_before(pending[-1].t + earliest_needed)
    for timing in reversed(pending):
        epocher.add_trial(buffer, timing, trials, source.run)
    return np.concatenate(checked)
