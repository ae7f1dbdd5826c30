"""The rules of Starfall, and how a decoder's decisions steer its boat.

A round is a rest, and then a star that falls on one side. That side is the cue. Positions are in half widths of the
screen, from -1 on the left to 1 on the right.
"""

import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

HANDS = ("left", "right")

# Chosen, not fitted. A test checks that steering at random catches about half of the stars at most.
REST_SECONDS = 2.5
FALL_SECONDS = 4.0
LANE = 0.6  # where the stars fall
REACH = 0.33  # the distance within which the boat catches one
BOAT_SPEED = 0.45  # half widths per second, at full steering
BOAT_RETURN = 0.15  # share of its distance from the middle that is left after one second of rest
MAX_SHUFFLED_PAIRS = 5  # each batch of cues holds this many of each side
MAX_DECISION_AGE = 0.75  # seconds; an older decision does not steer
MARGIN_MEMORY = 120  # decisions that the usual margin is the mean of, which is about half a minute
MIN_FULL_MARGIN = 0.1  # the smallest difference of the probabilities that can count as full steering


class BoatSteering(NamedTuple):
    value: float = 0.0  # -1 is left, 1 is right
    sure: bool = True
    trouble: str = ""  # why the game cannot go on


class SteeringScaler:
    """Scales decisions by the person's usual margin, so that the boat moves even if all of them are unsure."""

    def __init__(self) -> None:
        self._usual_margin = 0.0
        self._n_decisions = 0

    def steer(self, probabilities: Mapping[str, float], sure: bool) -> BoatSteering:
        margin = probabilities["right"] - probabilities["left"]
        self._n_decisions = min(self._n_decisions + 1, MARGIN_MEMORY)
        self._usual_margin += (abs(margin) - self._usual_margin) / self._n_decisions
        scaled = margin / max(self._usual_margin, MIN_FULL_MARGIN)
        return BoatSteering(max(-1.0, min(scaled, 1.0)), sure)


def paused_steering(service_state: str) -> BoatSteering:
    """No steering, with the reason for the player."""
    reasons = {"stalled": "The amplifier has stalled", "running": "No usable EEG. Check the cap"}
    return BoatSteering(trouble=reasons.get(service_state, "Waiting for EEG"))


@dataclass
class GameState:
    """One game of `rounds` stars."""

    rounds: int = 10
    boat: float = 0.0  # its position
    side: int = 0  # -1 or 1 while a star falls, and 0 during a rest
    clock: float = 0.0  # seconds into the rest or the fall
    results: list[bool] = field(default_factory=list)  # whether each star was caught
    last_side: int = 0
    _next_sides: list[int] = field(default_factory=list)

    @property
    def cue(self) -> str:
        return {-1: "left", 0: "rest", 1: "right"}[self.side]

    def advance(self, seconds: float, steering: float) -> None:
        self.clock += seconds
        if self.side:
            self.boat = max(-LANE, min(self.boat + BOAT_SPEED * steering * seconds, LANE))
            if self.clock >= FALL_SECONDS:
                self.results.append(abs(self.boat - self.side * LANE) <= REACH)
                self.last_side = self.side
                self._enter(0)
        else:
            self.boat *= BOAT_RETURN**seconds
            if self.clock >= REST_SECONDS:
                self._enter(self._draw_side())

    def interrupt(self) -> None:
        """Drop the present round, as when there is no EEG. Its side comes again later."""
        if self.side:
            self._next_sides.insert(random.randint(0, len(self._next_sides)), self.side)
        self._enter(0)

    def _enter(self, side: int) -> None:
        self.side = side
        self.clock = 0.0

    def _draw_side(self) -> int:
        """Both sides come equally often, in an order that cannot be foreseen."""
        if not self._next_sides:
            pairs_left = (self.rounds - len(self.results) + 1) // 2
            n_pairs = min(max(pairs_left, 1), MAX_SHUFFLED_PAIRS)
            self._next_sides = random.sample([-1, 1] * n_pairs, 2 * n_pairs)
        return self._next_sides.pop()
