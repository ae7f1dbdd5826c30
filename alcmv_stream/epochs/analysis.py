"""`contrast` and `evoked` on recordings, epochs or averages: from the user's inputs to the trials that are analysed."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alcmv_stream.epochs.contrast import compute_contrast
from alcmv_stream.epochs.epoching import ContrastEpocher, EvokedEpocher, PrecutEpocher
from alcmv_stream.epochs.events import (
    EventSelection,
    TimeSpan,
    TrialTiming,
    contrast_timing,
    describe_events,
    task_span,
)
from alcmv_stream.epochs.evoked import DEFAULT_SPAN, compute_evoked, with_evoked_defaults
from alcmv_stream.epochs.inputs import (
    AnalysisInput,
    EpochedData,
    add_trials,
    as_whole_recording,
    count_events,
    describe_inputs,
    empty_trial_set,
    open_inputs,
)
from alcmv_stream.epochs.peaks import PeakMap
from alcmv_stream.epochs.response import EVOKED_BAND, MAX_FILTER_SHARE, MAX_SPAN
from alcmv_stream.epochs.trials import TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Chosen, not fitted.
_MIN_REFERENCE = 0.1  # seconds before the event that a contrast of epochs is compared with
_LOWEST_HIGH_PASS = 0.1  # Hz, that the settings accept
_STRETCH = 2.0  # seconds of a whole recording that count as one trial,
_STRETCH_CYCLES = 3.0  # or so many cycles of the band's lowest frequency, if that is longer


def run_contrast(
    sources: Sequence[Any], selection: EventSelection, settings: Settings, against_sources: Sequence[Any] = ()
) -> PeakMap:
    """`against_sources` are epochs or recordings that are compared against as a whole, for `selection.against`."""
    inputs = open_inputs(sources, settings)
    against_inputs = open_inputs(against_sources, settings) if against_sources else []
    _check_contrast_inputs(inputs, against_inputs, selection)
    stretch = max(_STRETCH, _STRETCH_CYCLES / settings.band[0], 1 / (settings.band[1] - settings.band[0]))
    against_inputs = _whole_recordings(against_inputs, stretch, first_run=len(sources))
    if not selection.events:
        inputs = _whole_recordings(inputs, stretch)
    counts = count_events(inputs)
    selection.check(counts, describe_inputs(inputs))

    conditions = selection.conditions(counts)
    if not selection.events:
        conditions = dict.fromkeys(counts, False) | conditions
    against_conditions = dict.fromkeys(count_events(against_inputs), True)
    paired = not (selection.against or against_inputs)
    name = _condition_name([label for label, against in conditions.items() if not against])
    against_name = _condition_name([label for label, against in (conditions | against_conditions).items() if against])
    if name == against_name and against_inputs:
        against_name = "the other data"

    epocher = ContrastEpocher()
    trials = empty_trial_set(inputs + against_inputs, settings, epocher, (name, "" if paired else against_name))
    if settings.method != "alcmv":  # a fixed filter sees a strong source change by the same ratio from everywhere
        trials.warnings.append(f"A contrast always uses alcmv, because {settings.method} cannot place a ratio.")
    for source in inputs + against_inputs:
        own_conditions = against_conditions if source in against_inputs else conditions
        add_trials(source, _contrast_timings(source, own_conditions, selection, paired), trials, epocher, settings)
    result = compute_contrast(trials, settings)
    return _log_warnings(replace(result, whole_recordings=all(source.stretches is not None for source in inputs)))


def _whole_recordings(inputs: list[AnalysisInput], seconds: float, first_run: int = 0) -> list[AnalysisInput]:
    """Epochs stay as they are: those of two conditions were usually cut from one run."""
    return [
        replace(as_whole_recording(source, seconds), run=first_run + source.run)
        if source.kind == "recordings"
        else source
        for source in inputs
    ]


def _check_contrast_inputs(
    inputs: list[AnalysisInput], against_inputs: list[AnalysisInput], selection: EventSelection
) -> None:
    for source in inputs + against_inputs:
        if source.kind == "averages":
            raise InputError(
                f"{source.name} holds averages, but a contrast of power needs single trials. Give the recording "
                f"or its epochs, or use `evoked`. {describe_events(count_events([source]))}"
            )
    for source in inputs:
        if source.kind != "recordings" or selection.events:
            continue
        if not against_inputs:
            raise InputError(
                f"Say which events of {source.name} to use, with --events, or give a recording to compare all of it "
                f"with, as --against. {describe_events(count_events(inputs))}"
            )
        if selection.span:
            raise InputError(f"A span counts from events, but all of {source.name} is used. Leave out --span.")


def _contrast_timings(
    source: AnalysisInput, conditions: Mapping[str, bool], selection: EventSelection, paired: bool
) -> dict[int, TrialTiming]:
    """The timing of each selected event, by its index."""
    events = source.events
    data = source.data
    selected = [i for i, event in enumerate(events) if event.label in conditions]
    if source.stretches is not None:
        return {i: TrialTiming(t, conditions[label], (0.0, seconds)) for i, (t, label, seconds) in enumerate(events)}
    if not isinstance(data, EpochedData):
        timings = {i: contrast_timing(i, events, conditions, selection) for i in selected}
        return timings if paired else {i: timing._replace(before=None) for i, timing in timings.items()}

    default_start = max(task_span(data.end)[0], data.start) if data.end > 0 else data.start
    span = selection.span or (default_start, data.end)
    source.check_span(span)
    before = None
    if paired:
        reference_end = min(span[0], 0.0)
        before = max(data.start, reference_end - (span[1] - span[0])), reference_end
        if before[1] - before[0] < _MIN_REFERENCE:
            raise InputError(
                f"The epochs of {source.name} run from {data.start:.3g} to {data.end:.3g} s, which leaves no time "
                "before the event to compare with. Cut them from earlier, or give --against. "
                f"{describe_events(count_events([source]))}"
            )
    return {i: TrialTiming(events[i].t, conditions[events[i].label], span, before) for i in selected}


def without_high_pass(given: dict[str, Any], load: Callable[[dict[str, Any]], Settings]) -> Settings:
    """The settings of `evoked`, whose band may begin at 0 or None for no high-pass, which no other command allows.

    `load` makes settings from the arguments or flags that were `given`.
    """
    band = given.get("band")
    if not (isinstance(band, list | tuple) and len(band) == 2 and re.fullmatch(r"None|0+([.,]0*)?", str(band[0]))):
        return load(given)
    settings = load(given | {"band": (_LOWEST_HIGH_PASS, band[1])})
    return settings.model_copy(update={"band": (0.0, settings.band[1])})


def run_evoked(sources: Sequence[Any], selection: EventSelection, settings: Settings) -> PeakMap:
    inputs = open_inputs(sources, settings)
    _check_evoked_inputs(inputs, selection)
    counts = count_events(inputs)
    selection.check(counts, describe_inputs(inputs))
    labels = set(selection.conditions(counts) if selection.events else counts)
    precut = [source.data for source in inputs if isinstance(source.data, EpochedData)]

    band_given = "band" in settings.model_fields_set
    span = selection.span or _default_evoked_span(precut)
    settings = with_evoked_defaults(settings, span)
    # An epoch is too short for a gentle high-pass, and has usually had one.
    band = (0.0, settings.band[1]) if precut and not band_given else settings.band
    epocher = (PrecutEpocher if precut else EvokedEpocher)(band, settings.notch)
    trials = empty_trial_set(inputs, settings, epocher, (_condition_name(list(labels)), ""))
    if band_given:
        trials.check_band(band)
    else:
        band = band[0], min(band[1], max(EVOKED_BAND[1], round(MAX_FILTER_SHARE * trials.sfreq)))
    if len(labels) > 1 and not selection.events:
        trials.warnings.append(
            f"Several kinds of event are averaged together. Choose with --events. {trials.event_summary}"
        )

    for source in inputs:
        if isinstance(source.data, EpochedData) and any(event.label in labels for event in source.events):
            source.check_span(span)
    if span[1] - span[0] > MAX_SPAN:
        raise InputError(f"The span lasts {MAX_SPAN:g} s at most. Give a shorter --span, as in 0.07 0.13.")

    naves: list[int] = []
    for source in inputs:
        timings = {
            i: TrialTiming(event.t, False, span) for i, event in enumerate(source.events) if event.label in labels
        }
        n_before = len(trials.items)
        add_trials(source, timings, trials, epocher, settings)
        if isinstance(source.data, EpochedData):
            naves += source.data.naves[: len(trials.items) - n_before]
    if trials.items:
        trials = _crop_to_common_times(trials)
    if naves:
        trials = _combine_averages(trials, naves)
    return _log_warnings(compute_evoked(trials, settings, band, sum(naves)))


def _check_evoked_inputs(inputs: list[AnalysisInput], selection: EventSelection) -> None:
    kinds = {source.kind for source in inputs}
    if len(kinds) > 1:
        raise InputError(f"{' and '.join(sorted(kinds)).capitalize()} cannot be averaged together. Give one kind.")
    if kinds == {"recordings"} and not selection.events:
        raise InputError(
            f"Say which events of {describe_inputs(inputs)} to average, with --events. "
            f"{describe_events(count_events(inputs))}"
        )


def _default_evoked_span(precut: list[EpochedData]) -> TimeSpan:
    """The usual span, shortened to what these epochs have."""
    tmax = min([DEFAULT_SPAN[1], *(data.end for data in precut)])
    tmin = DEFAULT_SPAN[0] if tmax > 2 * DEFAULT_SPAN[0] else 0.0
    latest_start = max((data.start for data in precut), default=tmin)
    if latest_start >= tmax:  # they were cropped to a later wave
        tmax = min(data.end for data in precut)
    tmin = max(tmin, latest_start)
    return tmin, max(tmax, tmin + 1e-3)


def _crop_to_common_times(trials: TrialSet) -> TrialSet:
    start = max(trial.start for trial in trials.items)
    trimmed = [trial.samples[round((start - trial.start) * trials.sfreq) :] for trial in trials.items]
    n_times = min(map(len, trimmed))
    items = [
        replace(trial, samples=samples[:n_times], start=start)
        for trial, samples in zip(trials.items, trimmed, strict=True)
    ]
    return replace(trials, items=items)


def _combine_averages(averages: TrialSet, naves: list[int]) -> TrialSet:
    """One average, in which every trial counts equally. An electrode that is faulty in any of them is so in it."""
    samples = np.average([trial.samples for trial in averages.items], axis=0, weights=naves)
    offsets = sum(nave * trial.offsets for nave, trial in zip(naves, averages.items, strict=True)) / sum(naves)
    by_channel = zip(*(trial.faults for trial in averages.items), strict=True)
    faults = np.array([next((state for state in states if state != "good"), "good") for states in by_channel])
    if (faults == "flat").all():  # a simulation without noise, whose zeros are no loss of signal
        faults[:] = "good"
    return replace(averages, items=[replace(averages.items[0], samples=samples, faults=faults, offsets=offsets)])


def _condition_name(labels: list[str]) -> str:
    return ", ".join(sorted(labels)) or "no event"


def _log_warnings(result: PeakMap) -> PeakMap:
    for warning in result.warnings:
        log.warning("%s", warning)
    return result
