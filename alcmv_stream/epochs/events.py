"""Which events are meant, and which seconds around each are analysed."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from alcmv_stream.errors import InputError, did_you_mean

TimeSpan = tuple[float, float]  # seconds from the event

LONGEST = 60.0  # seconds from the event that a span may reach
_REACTION = 0.5  # seconds, or a quarter of a shorter event
_BRIEF = 0.5  # seconds: an event that lasts less marks a moment
_USUAL = 4.0  # seconds that a task is taken to last where nothing says
_WITHIN_TASK = 1.5  # seconds in which a marker of another kind, such as a key press, does not end the task
_LISTED = 20


class Event(NamedTuple):
    t: float
    label: str
    duration: float = 0.0


class TrialTiming(NamedTuple):
    """An event, with the seconds of it that count."""

    t: float
    against: bool  # it belongs to the condition that is compared against
    span: TimeSpan
    before: TimeSpan | None = None  # the reference, where that is the time before the event


@dataclass(frozen=True)
class EventSelection:
    """What the user asked for. An empty `events` means every trial of a file of epochs."""

    events: tuple[str, ...] = ()
    against: tuple[str, ...] = ()
    span: TimeSpan | None = None

    def __post_init__(self) -> None:
        if self.span and not -LONGEST <= self.span[0] < self.span[1] <= LONGEST:
            raise InputError(
                f"A span runs from an earlier to a later time, in seconds and within {LONGEST:g} s of the event, as "
                f"in 0.07 0.13, but {self.span[0]:g} {self.span[1]:g} was given."
            )
        if any(names and not _parts(names) for names in (self.events, self.against)):
            raise InputError("An event's name is empty. Give names with commas between them, as in T1,T2.")
        if both := {_key(name) for name in _parts(self.events)} & {_key(name) for name in _parts(self.against)}:
            name = next(name for name in _parts(self.events) if _key(name) in both)
            raise InputError(f"The event {name!r} is on both sides of the contrast. Name it on one side only.")

    def conditions(self, labels: Iterable[str]) -> dict[str, bool]:
        """The labels that are meant, each with whether it is compared against."""
        known = set(labels)
        events = matching_labels(self.events, known)
        against = matching_labels(self.against, known)
        if both := sorted(events & against):
            raise InputError(f"The event {both[0]!r} is on both sides of the contrast. Name it on one side only.")
        return dict.fromkeys(events, False) | dict.fromkeys(against, True)

    def unmatched_names(self, labels: Iterable[str]) -> list[str]:
        """The names that mean none of these labels."""
        known = set(labels)
        return [name for name in _parts(self.events + self.against, known) if not _meant(name, known)]

    def check(self, counts: Mapping[str, int], where: str) -> None:
        if unknown := self.unmatched_names(counts):
            hint = did_you_mean(unknown[0], counts)
            raise InputError(f"There is no event {unknown[0]!r} in {where}.{hint} {describe_events(counts)}")


def describe_events(counts: Mapping[str, int]) -> str:
    """A sentence that lists the events that there are."""
    if not counts:
        return "There are no events at all. Record the markers together with the EEG."
    commonest = sorted(Counter(counts).most_common(_LISTED))
    more = f", and {len(counts) - _LISTED} more kinds" if len(counts) > _LISTED else ""
    return f"The events are {', '.join(f'{label!r} ({n}×)' for label, n in commonest)}{more}."


def matching_labels(names: Sequence[str], labels: set[str]) -> set[str]:
    return {label for name in _parts(names, labels) for label in _meant(name, labels)}


def _parts(names: Sequence[str], labels: set[str] | None = None) -> list[str]:
    """Commas separate names, unless the whole text is a label."""
    split = ([name] if name in (labels or ()) else name.split(",") for name in names)
    return [part.strip() for parts in split for part in parts if part.strip()]


def _key(name: str) -> str:
    return re.sub(r"\s", "", name).casefold()


def _meant(name: str, labels: set[str]) -> set[str]:
    """The label itself; or else those that differ in case and spaces, or that have it as a tag, as in MNE."""
    if name in labels:
        return {name}
    tags = set(_key(name).split("/"))
    return {label for label in labels if tags <= set(_key(label).split("/"))}


def contrast_timing(i: int, events: Sequence[Event], sides: Mapping[str, bool], request: EventSelection) -> TrialTiming:
    """The cue of the `i`th of a recording's events, which are in order of time."""
    event = events[i]
    span = request.span or task_span(_length(i, events, sides))
    if request.against:
        return TrialTiming(event.t, sides[event.label], span)
    end = min(span[0], 0.0)
    free = math.inf
    earlier = next((j for j in reversed(range(i)) if events[j].label in sides and events[j].t < event.t), None)
    if earlier is not None:  # the reference must not hold the previous trial
        last = request.span[1] if request.span else _length(earlier, events, sides)
        free = event.t + end - (events[earlier].t + max(last, events[earlier].duration))
    length = span[1] - span[0]
    return TrialTiming(event.t, False, span, (end - min(length, max(free, 1.0)), end))


def check_span_resolves_band(band: tuple[float, float], seconds: float) -> float:
    """Refuse a span that is too short to measure this band's power in. Gives the seconds that it takes."""
    needed = max(1.5 / band[0], 1 / (band[1] - band[0]))
    if seconds < 0.95 * needed:
        raise InputError(
            f"Power at {band[0]:g} to {band[1]:g} Hz takes {needed:.2g} s to measure, but the span, or the time "
            f"before the event, gives only {seconds:.2g} s. Give a longer --span, or a higher and wider --band."
        )
    return needed


def task_span(length: float) -> TimeSpan:
    """Of a task that lasts this long, the part in which the person is at it."""
    return min(_REACTION, length / 4), min(length, LONGEST)


def _length(i: int, events: Sequence[Event], sides: Mapping[str, bool]) -> float:
    event = events[i]
    if event.duration >= _BRIEF:
        return event.duration
    for j in range(i + 1, len(events)):
        later = events[j].t - event.t
        if later >= _USUAL or later >= (_BRIEF if events[j].label in sides else _WITHIN_TASK):
            return min(later, _USUAL)
    return _USUAL
