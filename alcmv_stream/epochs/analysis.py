"""`evoked` on recordings, epochs or averages."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from alcmv_stream.epochs import contrast as analysis
from alcmv_stream.epochs import evoked as evoked_evoked
from alcmv_stream.epochs.epoching import ContrastEpocher, EvokedEpocher, PrecutEpocher
from alcmv_stream.epochs.events import (
    EventSelection,
    TimeSpan,
    TrialTiming,
    contrast_timing,
    describe_events,
    task_span,
)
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
from alcmv_stream.epochs.response import LONGEST_SPAN, SHORTEST_BEFORE
from alcmv_stream.epochs.trials import TrialSet
from alcmv_stream.errors import InputError
from alcmv_stream.settings import Settings

# JOINED offline.contrast
# `contrast` on recordings or epochs.


log = logging.getLogger(__name__)

_SHORTEST_BEFORE = 0.1  # seconds


def run_contrast(
    sources: Sequence[Any], request: EventSelection, settings: Settings, others: Sequence[Any] = ()
) -> PeakMap:
    """`others` are epochs that are all compared against, in place of `request.against`."""
    inputs = open_inputs(sources, settings)
    apart = open_inputs(others, settings) if others else []
    _check_contrast_inputs(inputs, apart, request)
    request.check(count_events(inputs), describe_inputs(inputs))
    sides = request.conditions(count_events(inputs))
    rest = dict.fromkeys(count_events(apart), True)
    if not request.events:
        sides = dict.fromkeys(count_events(inputs), False) | sides
    names = [_name([label for label, side in (sides | rest).items() if side]) if request.against or apart else ""]
    names.insert(0, _name([label for label, side in sides.items() if not side]))
    cut = ContrastEpocher()
    paired = not names[1]
    trials = empty_trial_set(inputs + apart, settings, cut, (names[0], names[1]))
    if settings.method != "alcmv":  # a fixed filter sees a strong source change by the same ratio from everywhere
        trials.warnings.append(f"A contrast always uses alcmv, because {settings.method} cannot place a ratio.")
    for each in inputs + apart:
        add_trials(each, _cues(each, rest if each in apart else sides, request, paired), trials, cut, settings)
    findings = analysis.compute_contrast(trials, settings)
    for warning in findings.warnings:
        log.warning("%s", warning)
    return findings


def _name(labels: list[str]) -> str:
    return ", ".join(sorted(labels)) or "no event"


def _check_contrast_inputs(inputs: list[AnalysisInput], apart: list[AnalysisInput], request: EventSelection) -> None:
    for each in inputs + apart:
        if isinstance(each.data, EpochedData):
            if each.data.averaged:
                raise InputError(
                    f"{each.name} holds averages, but a contrast of power needs single trials. Give the recording "
                    f"or its epochs, or use `evoked`. {describe_events(count_events([each]))}"
                )
        elif each in apart:
            raise InputError(f"What is compared against must be events' names or epochs, but {each.name} is neither.")
        elif not request.events:
            raise InputError(
                f"Say which events of {each.name} to use, with --events. {describe_events(count_events(inputs))}"
            )


def _cues(
    each: AnalysisInput, sides: Mapping[str, bool], request: EventSelection, paired: bool
) -> dict[int, TrialTiming]:
    events = each.events
    data = each.data
    chosen = [i for i, event in enumerate(events) if event.label in sides]
    if not isinstance(data, EpochedData):
        return {i: contrast_timing(i, events, sides, request) for i in chosen}
    usual = (max(task_span(data.end)[0], data.start), data.end) if data.end > 0 else (data.start, data.end)
    span = request.span or usual
    before = None
    each.check_span(span)
    if paired:
        end = min(span[0], 0.0)
        before = max(data.start, end - (span[1] - span[0])), end
        if before[1] - before[0] < _SHORTEST_BEFORE:
            raise InputError(
                f"The epochs of {each.name} run from {data.start:.3g} to {data.end:.3g} s, which leaves no time before "
                f"the event to compare with. Cut them from earlier, or give --against. {describe_events(count_events([each]))}"
            )
    return {i: TrialTiming(events[i].t, sides[events[i].label], span, before) for i in chosen}


# JOINED offline.evoked
# `evoked` on recordings, epochs or averages.


def run_evoked(sources: Sequence[Any], request: EventSelection, settings: Settings) -> PeakMap:
    inputs = open_inputs(sources, settings)
    counts = count_events(inputs)
    epoched = [each.data for each in inputs if isinstance(each.data, EpochedData)]
    _check_evoked_inputs(inputs, request)
    request.check(counts, describe_inputs(inputs))
    labels = set(request.conditions(counts) if request.events else counts)
    own_band = "band" in settings.model_fields_set
    settings = evoked_evoked.with_evoked_defaults(settings)
    # An epoch is too short for a gentle high-pass, and has usually had one.
    band = (0.0, settings.band[1]) if epoched and not own_band else settings.band
    cut = (PrecutEpocher if epoched else EvokedEpocher)(band)
    trials = empty_trial_set(inputs, settings, cut, (", ".join(sorted(labels)) or "no event", ""))
    if own_band:
        trials.check_band(band)
    if len(labels) > 1 and not request.events:
        trials.warnings.append(
            f"Several kinds of event are averaged together. Choose with --events. {trials.inventory}"
        )
    span = request.span or _usual_span(epoched)
    sizes = list[int]()
    for each in inputs:
        if any(event.label in labels for event in each.events) and isinstance(each.data, EpochedData):
            _check_times(each, each.data, span)
    if span[1] - span[0] > LONGEST_SPAN:
        raise InputError(f"The span lasts {LONGEST_SPAN:g} s at most. Give a shorter --span, as in 0.07 0.13.")
    for each in inputs:
        cues = {i: TrialTiming(event.t, False, span) for i, event in enumerate(each.events) if event.label in labels}
        before = len(trials.items)
        add_trials(each, cues, trials, cut, settings)
        sizes += each.data.averaged[: len(trials.items) - before] if isinstance(each.data, EpochedData) else ()
    trials = _aligned(trials) if trials.items else trials
    findings = evoked_evoked.compute_evoked(_mean(trials, sizes) if sizes else trials, settings, band, sum(sizes))
    for warning in findings.warnings:
        log.warning("%s", warning)
    return findings


def _check_evoked_inputs(inputs: list[AnalysisInput], request: EventSelection) -> None:
    kinds = {
        ("averages" if each.data.averaged else "epochs") if isinstance(each.data, EpochedData) else "recordings"
        for each in inputs
    }
    if len(kinds) > 1:
        raise InputError(f"{' and '.join(sorted(kinds)).capitalize()} cannot be averaged together. Give one kind.")
    if kinds == {"recordings"} and not request.events:
        raise InputError(
            f"Say which events of {describe_inputs(inputs)} to average, with --events. {describe_events(count_events(inputs))}"
        )


def _usual_span(epoched: list[EpochedData]) -> TimeSpan:
    end = min([evoked_evoked.DEFAULT_SPAN[1], *(data.end for data in epoched)])
    return (evoked_evoked.DEFAULT_SPAN[0] if end > 2 * evoked_evoked.DEFAULT_SPAN[0] else 0.0), max(end, 1e-3)


def _check_times(each: AnalysisInput, data: EpochedData, span: TimeSpan) -> None:
    each.check_span(span)
    room = min(span[0], 0.0) - data.start
    if room < max(SHORTEST_BEFORE, 4 / each.selection.sfreq):
        raise InputError(
            f"The epochs of {each.name} run from {data.start:.3g} to {data.end:.3g} s, which leaves too little time "
            "before the event and the span to judge the noise on. Cut them from 0.2 s before both, or earlier."
        )


def _aligned(trials: TrialSet) -> TrialSet:
    """Cropped to the times that they all have."""
    start = max(trial.start for trial in trials.items)
    skips = [round((start - trial.start) * trials.sfreq) for trial in trials.items]
    pairs = list(zip(trials.items, skips, strict=True))
    n = min(len(trial.samples) - skip for trial, skip in pairs)
    return replace(trials, items=[replace(t, samples=t.samples[skip : skip + n], start=start) for t, skip in pairs])


def _mean(averages: TrialSet, sizes: list[int]) -> TrialSet:
    """One average, in which every trial counts equally."""
    samples = np.average([trial.samples for trial in averages.items], axis=0, weights=sizes)
    columns = zip(*(trial.faults for trial in averages.items), strict=True)
    faults = np.array([next((state for state in states if state != "good"), "good") for states in columns])
    if (faults == "flat").all():  # a simulation without noise, whose zeros are no loss of signal
        faults[:] = "good"
    return replace(averages, items=[replace(averages.items[0], samples=samples, faults=faults)])
