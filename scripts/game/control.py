"""From the service's published messages to a steering signal."""

from typing import NamedTuple

from alcmv_stream import Subscriber

FRESH = 0.75  # seconds; nothing older steers
_CONTRAST = 0.25  # that counts as full steering
_SETTLING = 30.0  # seconds over which a person's resting contrast is learnt


class Steering(NamedTuple):
    value: float  # -1 is left, 1 is right
    trouble: str = ""  # why the game cannot go on


class Control:
    """Follows a decoder's `left` and `right`, or else the value of a contrast protocol."""

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        self._resting, self._learnt = 0.0, 0.0

    def read(self, seconds: float, at_rest: bool, needed: bool = True) -> Steering:
        """`seconds` have passed since the last call. Cues alone need EEG, but no steering."""
        latest = self._subscriber.latest
        status, meta = latest("status", max_age=3), latest("meta")
        if status is None:
            return Steering(0, "Waiting for the service")
        if status.state != "running" or meta is None or not (update := latest("sources", max_age=FRESH)):
            return Steering(0, "The amplifier has stalled" if status.state == "stalled" else "Waiting for EEG")
        if not needed:
            return Steering(0)
        if "decoder" in meta.settings:
            decision = latest("decision", max_age=FRESH)
            if decision and not {"left", "right"} <= decision.probabilities.keys():
                return Steering(0, "The decoder needs the classes left and right")
            return Steering(decision.probabilities["right"] - decision.probabilities["left"] if decision else 0)
        if meta.settings.get("feedback", {}).get("protocol") != "contrast":
            return Steering(0, "Start the service with --decoder, or --config configs/motor-imagery.toml")
        feedback = latest("feedback", max_age=FRESH)
        if not feedback or not update.warm or update.artifact:
            return Steering(0)
        if at_rest:
            self._learnt = min(self._learnt + seconds, _SETTLING)
            self._resting += (feedback.value - self._resting) * seconds / max(self._learnt, 2)
        return Steering(max(-1, min((feedback.value - self._resting) / _CONTRAST, 1)))
