"""From the service's published messages to a steering signal."""

from alcmv_stream import Subscriber
from alcmv_stream.game.rules import HANDS, MAX_DECISION_AGE, Steering, SteeringScaler, paused_steering

_CONTRAST = 0.25  # that counts as full steering
_SETTLING = 30.0  # seconds over which a person's resting contrast is learnt


class Helm:
    """Follows a decoder's `left` and `right`, or else the value of a contrast protocol."""

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        self._resting = 0.0
        self._learnt = 0.0
        self._rudder = SteeringScaler()
        self._steering = Steering()
        self._decided = 0.0

    def read(self, seconds: float, at_rest: bool, needed: bool = True) -> Steering:
        """`seconds` have passed since the last call. Cues alone need EEG, but no steering."""
        latest = self._subscriber.latest
        status = latest("status", max_age=3)
        meta = latest("meta")
        if status is None:
            return Steering(trouble="Waiting for the service")
        if status.state != "running" or meta is None or not (update := latest("sources", max_age=MAX_DECISION_AGE)):
            return paused_steering(status.state)
        if not needed:
            return Steering(0)
        if decision := latest("decision", max_age=MAX_DECISION_AGE):
            if not set(HANDS) <= decision.probabilities.keys():
                return Steering(trouble="The decoder needs the classes left and right")
            if decision.t != self._decided:
                self._decided = decision.t
                sure = decision.get("sure", True)
                self._steering = self._rudder.steer(decision.probabilities, sure)
            return self._steering
        if "decoder" in meta.settings:
            return Steering(0)
        if meta.settings.get("feedback", {}).get("protocol") != "contrast":
            return Steering(trouble="Start the service with --decoder hands, or --config motor-imagery")
        feedback = latest("feedback", max_age=MAX_DECISION_AGE)
        if not feedback or not update.warm or update.artifact:
            return Steering(0)
        if at_rest:
            self._learnt = min(self._learnt + seconds, _SETTLING)
            self._resting += (feedback.value - self._resting) * seconds / max(self._learnt, 2)
        return Steering(max(-1, min((feedback.value - self._resting) / _CONTRAST, 1)))
