"""`contrast` and `evoked` on recordings, epochs or averages: from the user's inputs to the trials that are analysed."""

import logging
from collections.abc import Mapping, Sequence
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
    count_events,
    describe_inputs,
    empty_trial_set,
    open_inputs,
)
from alcmv_stream.epochs.peaks import PeakMap
from alcmv_stream.epochs.response import MAX_SPAN, MIN_PRESTIMULUS
from alcmv_stream.epochs.trials import TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Chosen, not fitted.
_MIN_REFERENCE = 0.1  # seconds before the event that a contrast of epochs is compared with
_MIN_PRESTIMULUS_SAMPLES = 4


def run_contrast(
    sources: Sequence[Any], selection: EventSelection, settings: Settings, against_sources: Sequence[Any] = ()
) -> PeakMap:
    """`against_sources` are epochs that are all compared against, in place of `selection.against`."""
    inputs = open_inputs(sources, settings)
    against_inputs = open_inputs(against_sources, settings) if against_sources else []
    _check_contrast_inputs(inputs, against_inputs, selection)
    counts = count_events(inputs)
    selection.check(counts, describe_inputs(inputs))

    conditions = selection.conditions(counts)
    if not selection.events:
        conditions = dict.fromkeys(counts, False) | conditions
    against_conditions = dict.fromkeys(count_events(against_inputs), True)
    paired = not (selection.against or against_inputs)
    name = _condition_name([label for label, against in conditions.items() if not against])
    against_name = _condition_name([label for label, against in (conditions | against_conditions).items() if against])

    epocher = ContrastEpocher()
    trials = empty_trial_set(inputs + against_inputs, settings, epocher, (name, "" if paired else against_name))
    if settings.method != "alcmv":  # a fixed filter sees a strong source change by the same ratio from everywhere
        trials.warnings.append(f"A contrast always uses alcmv, because {settings.method} cannot place a ratio.")
    for source in inputs + against_inputs:
        own_conditions = against_conditions if source in against_inputs else conditions
        add_trials(source, _contrast_timings(source, own_conditions, selection, paired), trials, epocher, settings)
    return _log_warnings(compute_contrast(trials, settings))


def _check_contrast_inputs(
    inputs: list[AnalysisInput], against_inputs: list[AnalysisInput], selection: EventSelection
) -> None:
    for source in inputs + against_inputs:
        if source.kind == "averages":
            raise InputError(
                f"{source.name} holds averages, but a contrast of power needs single trials. Give the recording "
                f"or its epochs, or use `evoked`. {describe_events(count_events([source]))}"
            )
        if source.kind == "recordings" and source in against_inputs:
            raise InputError(f"What is compared against must be events' names or epochs, but {source.name} is neither.")
        if source.kind == "recordings" and not selection.events:
            raise InputError(
                f"Say which events of {source.name} to use, with --events. {describe_events(count_events(inputs))}"
            )


def _contrast_timings(
    source: AnalysisInput, conditions: Mapping[str, bool], selection: EventSelection, paired: bool
) -> dict[int, TrialTiming]:
    """The timing of each selected event, by its index."""
    events = source.events
    data = source.data
    selected = [i for i, event in enumerate(events) if event.label in conditions]
    if not isinstance(data, EpochedData):
        return {i: contrast_timing(i, events, conditions, selection) for i in selected}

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


def run_evoked(sources: Sequence[Any], selection: EventSelection, settings: Settings) -> PeakMap:
    inputs = open_inputs(sources, settings)
    _check_evoked_inputs(inputs, selection)
    counts = count_events(inputs)
    selection.check(counts, describe_inputs(inputs))
    labels = set(selection.conditions(counts) if selection.events else counts)
    precut = [source.data for source in inputs if isinstance(source.data, EpochedData)]

    band_given = "band" in settings.model_fields_set
    settings = with_evoked_defaults(settings)
    # An epoch is too short for a gentle high-pass, and has usually had one.
    band = (0.0, settings.band[1]) if precut and not band_given else settings.band
    epocher = PrecutEpocher(band) if precut else EvokedEpocher(band)
    trials = empty_trial_set(inputs, settings, epocher, (_condition_name(list(labels)), ""))
    if band_given:
        trials.check_band(band)
    if len(labels) > 1 and not selection.events:
        trials.warnings.append(
            f"Several kinds of event are averaged together. Choose with --events. {trials.event_summary}"
        )

    span = selection.span or _default_evoked_span(precut)
    for source in inputs:
        if isinstance(source.data, EpochedData) and any(event.label in labels for event in source.events):
            source.check_span(span)
            _check_prestimulus(source, source.data, span)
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
    return tmin, max(tmax, 1e-3)


def _check_prestimulus(source: AnalysisInput, data: EpochedData, span: TimeSpan) -> None:
    prestimulus = min(span[0], 0.0) - data.start
    if prestimulus < max(MIN_PRESTIMULUS, _MIN_PRESTIMULUS_SAMPLES / source.channels.sfreq):
        raise InputError(
            f"The epochs of {source.name} run from {data.start:.3g} to {data.end:.3g} s, which leaves too little time "
            "before the event and the span to judge the noise on. Cut them from 0.2 s before both, or earlier."
        )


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
    by_channel = zip(*(trial.faults for trial in averages.items), strict=True)
    faults = np.array([next((state for state in states if state != "good"), "good") for states in by_channel])
    if (faults == "flat").all():  # a simulation without noise, whose zeros are no loss of signal
        faults[:] = "good"
    return replace(averages, items=[replace(averages.items[0], samples=samples, faults=faults)])


def _condition_name(labels: list[str]) -> str:
    return ", ".join(sorted(labels)) or "no event"


def _log_warnings(result: PeakMap) -> PeakMap:
    for warning in result.warnings:
        log.warning("%s", warning)
    return result
