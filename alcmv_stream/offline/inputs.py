"""The recordings and epochs that one analysis draws on, and the cap that they share."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from alcmv_stream import limits
from alcmv_stream.acquire.electrodes import Selection, select
from alcmv_stream.acquire.electrodes_advice import listing
from alcmv_stream.acquire.files.notes import is_bad
from alcmv_stream.acquire.scaler import Scaler
from alcmv_stream.acquire.stream import Recording
from alcmv_stream.clean.cap_fit import misfit
from alcmv_stream.clean.filler import Filler
from alcmv_stream.engine.volts import warn_if_not_volts
from alcmv_stream.errors import InputError
from alcmv_stream.events.cues import Cue, Event, Span, inventory
from alcmv_stream.events.cutting import Cut
from alcmv_stream.events.tape import Tape
from alcmv_stream.events.trials import Trials, working_rate
from alcmv_stream.head.model import head_for, known_names
from alcmv_stream.offline.epoched import Epoched, open_any
from alcmv_stream.progress import progress
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

log = logging.getLogger(__name__)

_CHECKED = 20.0  # seconds of each input on which its signal is checked against the cap


@dataclass(frozen=True, eq=False)
class Input:
    data: Recording | Epoched
    selection: Selection
    run: int

    @property
    def name(self) -> str:
        return self.data.header.name

    @property
    def events(self) -> list[Event]:
        if isinstance(self.data, Epoched):
            return self.data.events
        return sorted(Event(*marker[:3]) for marker in self.data.markers if not is_bad(marker))

    def check_span(self, span: Span) -> None:
        """Refuse a span that epochs do not cover."""
        data, slack = self.data, 1.01 / self.selection.sfreq
        if isinstance(data, Epoched) and not data.start - slack <= span[0] < span[1] <= data.end + slack:
            unit = " Give it in seconds, not milliseconds." if span[1] > 10 * max(data.end, 1) else ""
            raise InputError(
                f"The span of {span[0]:g} to {span[1]:g} s lies outside {self.name}, whose epochs run from "
                f"{data.start:.3g} to {data.end:.3g} s. Give a --span within those.{unit} {inventory(count([self]))}"
            )


def open_inputs(sources: Sequence[Any], settings: Settings) -> list[Input]:
    if not sources:
        raise InputError("There is nothing to analyse. Give at least one recording.")
    opened = [(data, run) for run, source in enumerate(sources) for data in open_any(source, settings)]
    return [Input(data, select(data.header, settings, known_names(settings)), run) for data, run in opened]


def count(inputs: Iterable[Input]) -> Counter[str]:
    """How many trials there are of each event."""
    counts = Counter[str]()
    for each in inputs:
        sizes = each.data.averaged if isinstance(each.data, Epoched) else ()
        for i, event in enumerate(each.events):
            counts[event.label] += sizes[i] if sizes else 1
    return counts


def named(inputs: Iterable[Input]) -> str:
    return listing(list(dict.fromkeys(each.name for each in inputs)), 4)


def no_trials(inputs: Sequence[Input], settings: Settings, cut: Cut, names: tuple[str, str]) -> Trials:
    """Room for the trials of all these inputs: their common electrodes, at a rate that suits them all."""
    first = inputs[0].selection
    common = [name for name in first.names if all(name in each.selection.names for each in inputs)]
    if len(common) < limits.MIN_ELECTRODES:
        raise InputError(
            f"{named(inputs)} have only {len(common)} electrodes in common, and {limits.MIN_ELECTRODES} are needed. "
            "Give recordings that were made with the same cap."
        )
    sfreq = working_rate(min(each.selection.sfreq for each in inputs), settings.band[1], cut.usual_rate)
    log.info("%s: %d electrodes.", named(inputs), len(common))
    trials = Trials(head_for(common, settings, first.points), sfreq, names, inventory=inventory(count(inputs)))
    if others := sorted({name for each in inputs for name in each.selection.names} - set(common)):
        trials.warnings.append(f"Left out, because not every recording has them in use: {listing(others)}.")
    return trials


def add_trials(each: Input, cues: Mapping[int, Cue], trials: Trials, cut: Cut, settings: Settings) -> None:
    """`cues` has the cue of each chosen event, by its index."""
    order = [each.selection.names.index(name) for name in trials.head.channels]
    if isinstance(each.data, Epoched):
        _add_epochs(each.data, each, order, cues, trials, cut)
    elif cues:
        scaler = Scaler(each.data.header, each.selection, settings)
        _add_from(each.data, each, lambda samples: scaler(samples)[:, order], list(cues.values()), trials, cut)


def _add_epochs(
    data: Epoched, each: Input, order: list[int], cues: Mapping[int, Cue], trials: Trials, cut: Cut
) -> None:
    columns, checked = np.array(each.selection.columns)[order], bool(data.averaged)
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


def _check_cap(volts: Array, each: Input, trials: Trials) -> None:
    if not trials.misfit and (sentence := misfit(volts, each.selection.sfreq, trials.head)):
        trials.misfit = f"{each.name}: {sentence}"


def _add_from(
    recording: Recording, each: Input, volts: Callable[[Array], Array], cues: list[Cue], trials: Trials, cut: Cut
) -> None:
    """Only the seconds that the next trials need are held, so a recording may be of any length."""
    tape, waiting = Tape(each.selection.sfreq), sorted(cues, key=lambda cue: -cue.t)
    reach = min(cut.wanted(cue)[0] for cue in cues) - 1
    first, checked, room = waiting[-1].t, list[Array](), round(_CHECKED * tape.sfreq)
    filler = Filler(len(trials.head.channels), tape.sfreq)
    with progress(each.name, len(cues), "trials") as bar:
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
            tape.forget(waiting[-1].t + reach)
    for cue in reversed(waiting):
        cut.take(tape, cue, trials, each.run)
    _check_cap(np.concatenate(checked), each, trials)
