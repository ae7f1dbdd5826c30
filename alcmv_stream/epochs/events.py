"""Events: which labels the user's names select, and which seconds around each event are analysed."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from alcmv_stream.errors import InputError, did_you_mean

TimeSpan = tuple[float, float]  # seconds from the event

# Chosen, not fitted. All times are in seconds.
MAX_SPAN_REACH = 60.0  # how far from its event a span may reach
_REACTION_TIME = 0.5  # left out at the start of a task, or a quarter of a shorter one
_MIN_DURATION = 0.5  # an event that lasts less marks a moment, not a task
_DEFAULT_DURATION = 4.0  # of a task whose event has no duration
_RESPONSE_TIME = 1.5  # within this, a marker of another kind, such as a key press, does not end the task
_MIN_REFERENCE = 1.0  # the time before an event is at least this long, even if it overlaps the previous trial
_MIN_CYCLES = 1.5  # of the band's lowest frequency, in a span
_MAX_LISTED = 20  # labels in a message


class Event(NamedTuple):
    t: float
    label: str
    duration: float = 0.0


class TrialTiming(NamedTuple):
    """The time of one trial's event, and the seconds around it that are analysed."""

    t: float
    against: bool  # the trial belongs to the condition that is compared against
    span: TimeSpan
    before: TimeSpan | None = None  # the reference, where that is the time before the event

    @property
    def spans(self) -> list[TimeSpan]:
        """The span, and then the reference if there is one."""
        return [self.span, self.before] if self.before else [self.span]

    @property
    def extent(self) -> TimeSpan:
        """From the start of the reference to the end of the span."""
        return (self.before or self.span)[0], self.span[1]


@dataclass(frozen=True)
class EventSelection:
    """The names of events and the span that the user gave. An empty `events` means every trial of a file of epochs."""

    events: tuple[str, ...] = ()
    against: tuple[str, ...] = ()
    span: TimeSpan | None = None

    def __post_init__(self) -> None:
        if self.span and not -MAX_SPAN_REACH <= self.span[0] < self.span[1] <= MAX_SPAN_REACH:
            raise InputError(
                f"A span runs from an earlier to a later time, in seconds and within {MAX_SPAN_REACH:g} s of the "
                f"event, as in 0.07 0.13, but {self.span[0]:g} {self.span[1]:g} was given."
            )
        if any(names and not _split_names(names) for names in (self.events, self.against)):
            raise InputError("An event's name is empty. Give names with commas between them, as in T1,T2.")
        against = {_normalize(name) for name in _split_names(self.against)}
        for name in _split_names(self.events):
            if _normalize(name) in against:
                raise InputError(f"The event {name!r} is on both sides of the contrast. Name it on one side only.")

    def conditions(self, labels: Iterable[str]) -> dict[str, bool]:
        """The selected labels, each with whether it is compared against."""
        known = set(labels)
        events = matching_labels(self.events, known)
        against = matching_labels(self.against, known)
        if both := sorted(events & against):
            raise InputError(f"The event {both[0]!r} is on both sides of the contrast. Name it on one side only.")
        return dict.fromkeys(events, False) | dict.fromkeys(against, True)

    def unmatched_names(self, labels: Iterable[str]) -> list[str]:
        """The names that select none of these labels."""
        known = set(labels)
        return [name for name in _split_names(self.events + self.against, known) if not _match(name, known)]

    def check(self, counts: Mapping[str, int], where: str) -> None:
        """Refuse a name that selects none of the labels in `counts`, which come from the input named `where`."""
        if unknown := self.unmatched_names(counts):
            hint = did_you_mean(unknown[0], counts)
            raise InputError(f"There is no event {unknown[0]!r} in {where}.{hint} {describe_events(counts)}")


def describe_events(counts: Mapping[str, int]) -> str:
    """A sentence that lists the labels and how often each occurs."""
    if not counts:
        return "There are no events at all. Record the markers together with the EEG."
    commonest = sorted(Counter(counts).most_common(_MAX_LISTED))
    listed = ", ".join(f"{label!r} ({n}×)" for label, n in commonest)
    more = f", and {len(counts) - _MAX_LISTED} more kinds" if len(counts) > _MAX_LISTED else ""
    return f"The events are {listed}{more}."


def matching_labels(names: Sequence[str], labels: set[str]) -> set[str]:
    """The labels that any of the user's names select."""
    return {label for name in _split_names(names, labels) for label in _match(name, labels)}


def _split_names(names: Sequence[str], labels: set[str] | None = None) -> list[str]:
    """Commas separate names, unless the whole text is a label."""
    split = ([name] if name in (labels or ()) else name.split(",") for name in names)
    return [part.strip() for parts in split for part in parts if part.strip()]


def _normalize(name: str) -> str:
    return re.sub(r"\s", "", name).casefold()


def _match(name: str, labels: set[str]) -> set[str]:
    """The label itself; or else those that differ in case and spaces, or that have it as a tag, as in MNE."""
    if name in labels:
        return {name}
    tags = set(_normalize(name).split("/"))
    return {label for label in labels if tags <= set(_normalize(label).split("/"))}


def contrast_timing(
    index: int, events: Sequence[Event], conditions: Mapping[str, bool], selection: EventSelection
) -> TrialTiming:
    """The trial of `events[index]` in a contrast. `events` are all of a recording's, in order of time."""
    event = events[index]
    span = selection.span or task_span(_task_duration(index, events, conditions))
    if selection.against:
        return TrialTiming(event.t, conditions[event.label], span)

    # The reference is as long as the span, but does not reach back into the previous trial.
    reference_end = min(span[0], 0.0)
    available = math.inf
    earlier = (i for i in reversed(range(index)) if events[i].label in conditions and events[i].t < event.t)
    previous = next(earlier, None)
    if previous is not None:
        analysed = selection.span[1] if selection.span else _task_duration(previous, events, conditions)
        previous_end = events[previous].t + max(analysed, events[previous].duration)
        available = event.t + reference_end - previous_end
    length = min(span[1] - span[0], max(available, _MIN_REFERENCE))
    return TrialTiming(event.t, False, span, (reference_end - length, reference_end))


def task_span(duration: float) -> TimeSpan:
    """The part of a task of this duration in which the person is doing it."""
    return min(_REACTION_TIME, duration / 4), min(duration, MAX_SPAN_REACH)


def _task_duration(index: int, events: Sequence[Event], conditions: Mapping[str, bool]) -> float:
    """The event's own duration, or else the time until the marker that ends its task."""
    event = events[index]
    if event.duration >= _MIN_DURATION:
        return event.duration
    for later in events[index + 1 :]:
        delay = later.t - event.t
        if delay >= (_MIN_DURATION if later.label in conditions else _RESPONSE_TIME):
            return min(delay, _DEFAULT_DURATION)
    return _DEFAULT_DURATION


def check_span_resolves_band(band: tuple[float, float], seconds: float) -> float:
    """Refuse a span that is too short to measure this band's power in. Returns the seconds that it takes."""
    needed = max(_MIN_CYCLES / band[0], 1 / (band[1] - band[0]))
    if seconds < 0.95 * needed:  # a span is rounded to samples
        raise InputError(
            f"Power at {band[0]:g} to {band[1]:g} Hz takes {needed:.2g} s to measure, but the span, or the time "
            f"before the event, gives only {seconds:.2g} s. Give a longer --span, or a higher and wider --band."
        )
    return needed
