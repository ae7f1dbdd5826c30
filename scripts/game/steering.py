"""From the service's published messages to a steering signal."""

from alcmv_stream import Subscriber
from alcmv_stream.game.rules import HANDS, MAX_DECISION_AGE, BoatSteering, SteeringScaler, paused_steering

# Chosen, not fitted.
FULL_CONTRAST = 0.25  # the change from rest that counts as full steering
REST_MEMORY = 30.0  # seconds over which a person's resting contrast is averaged


class RemoteSteering:
    """Follows a decoder's `left` and `right`, or else the value of a contrast protocol."""

    def __init__(self, subscriber: Subscriber) -> None:
        self._subscriber = subscriber
        self._resting_contrast = 0.0
        self._rest_seconds = 0.0
        self._scaler = SteeringScaler()
        self._steering = BoatSteering()
        self._t_decision = 0.0

    def read(self, seconds: float, at_rest: bool, steered: bool = True) -> BoatSteering:
        """`seconds` have passed since the last call. Cues alone need EEG, but no steering."""
        latest = self._subscriber.latest
        status = latest("status", max_age=3)
        meta = latest("meta")
        if status is None:
            return BoatSteering(trouble="Waiting for the service")
        update = latest("sources", max_age=MAX_DECISION_AGE)
        if status.state != "running" or meta is None or not update:
            return paused_steering(status.state)
        if not steered:
            return BoatSteering(0)
        if decision := latest("decision", max_age=MAX_DECISION_AGE):
            if not set(HANDS) <= decision.probabilities.keys():
                return BoatSteering(trouble="The decoder needs the classes left and right")
            if decision.t != self._t_decision:
                self._t_decision = decision.t
                sure = decision.get("sure", True)
                self._steering = self._scaler.steer(decision.probabilities, sure)
            return self._steering
        if "decoder" in meta.settings:
            return BoatSteering(0)
        if meta.settings.get("feedback", {}).get("protocol") != "contrast":
            return BoatSteering(trouble="Start the service with --decoder hands, or --config motor-imagery")
        feedback = latest("feedback", max_age=MAX_DECISION_AGE)
        if not feedback or not update.warm or update.artifact:
            return BoatSteering(0)
        if at_rest:
            self._rest_seconds = min(self._rest_seconds + seconds, REST_MEMORY)
            self._resting_contrast += (feedback.value - self._resting_contrast) * seconds / max(self._rest_seconds, 2)
        return BoatSteering(max(-1, min((feedback.value - self._resting_contrast) / FULL_CONTRAST, 1)))
