"""The rules. A round is a rest, then a star that falls on one side: that side is the cue."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

# JOINED game.steering
# From a decoder's decisions to the boat's rudder.


HANDS = ("left", "right")
MAX_DECISION_AGE = 0.75  # seconds; nothing older steers
_MEMORY = 120  # decisions, which is about half a minute
_LEAST = 0.1  # difference of the probabilities that can count as full steering


class Steering(NamedTuple):
    value: float = 0.0  # -1 is left, 1 is right
    sure: bool = True
    trouble: str = ""  # why the game cannot go on


class SteeringScaler:
    """Scales by the person's usual margin, so that the boat also moves for one whose decisions are all unsure."""

    def __init__(self) -> None:
        self._usual = 0.0
        self._count = 0

    def steer(self, probabilities: Mapping[str, float], sure: bool) -> Steering:
        margin = probabilities["right"] - probabilities["left"]
        self._count = min(self._count + 1, _MEMORY)
        self._usual += (abs(margin) - self._usual) / self._count
        return Steering(max(-1.0, min(margin / max(self._usual, _LEAST), 1.0)), sure)


def paused_steering(state: str) -> Steering:
    """What the player is told while the service is in `state`, and nothing steers."""
    words = {"stalled": "The amplifier has stalled", "running": "No usable EEG. Check the cap"}
    return Steering(trouble=words.get(state, "Waiting for EEG"))


# JOINED game.world
# The rules. A round is a rest, then a star that falls on one side: that side is the cue.


# seconds
REST_SECONDS = 2.5
FALL_SECONDS = 4.0
LANE = 0.6  # where stars fall, of the half width
REACH = 0.33  # of the boat
_SPEED = 0.45  # half widths per second


@dataclass
class GameState:
    rounds: int = 10
    boat: float = 0.0
    side: int = 0  # -1 or 1 while a star falls
    clock: float = 0.0  # seconds into the rest or the fall
    results: list[bool] = field(default_factory=list)
    last_side: int = 0
    _coming: list[int] = field(default_factory=list)

    @property
    def cue(self) -> str:
        return ("rest", "right", "left")[self.side]

    def advance(self, seconds: float, steering: float) -> None:
        self.clock += seconds
        if self.side:
            self.boat = max(-LANE, min(self.boat + _SPEED * steering * seconds, LANE))
            if self.clock >= FALL_SECONDS:
                self.results.append(abs(self.boat - self.side * LANE) <= REACH)
                self.last_side = self.side
                self.side = 0
                self.clock = 0.0
        else:
            self.boat *= 0.15**seconds
            if self.clock >= REST_SECONDS:
                # As many on each side, in an order that cannot be foreseen.
                pairs = min(5, max(1, (self.rounds - len(self.results) + 1) // 2))
                self._coming = self._coming or random.sample([-1, 1] * pairs, 2 * pairs)
                self.side = self._coming.pop()
                self.clock = 0.0

    def interrupt(self) -> None:
        """A round without EEG does not count, and its side comes again."""
        if self.side:
            self._coming.insert(random.randint(0, len(self._coming)), self.side)
        self.side = 0
        self.clock = 0.0
