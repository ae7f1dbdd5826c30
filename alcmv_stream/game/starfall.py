"""The built-in game inside the service: which screen the player sees, and what their buttons do."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pylsl import local_clock

from alcmv_stream.engine.session import Session
from alcmv_stream.errors import InputError
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.game.calibration import CalibrationController
from alcmv_stream.game.rules import (
    FALL_SECONDS,
    LANE,
    MAX_DECISION_AGE,
    REST_SECONDS,
    GameState,
    Steering,
    SteeringScaler,
    paused_steering,
)
from alcmv_stream.io.stream import Marker
from alcmv_stream.results import Array, Update
from alcmv_stream.service.control import ClientRole, ControlServer, Fields, ServiceExtension
from alcmv_stream.service.demo import DEMO_CHANNELS, DEMO_SFREQ
from alcmv_stream.service.loop import Service
from alcmv_stream.simulation.eeg import BACKGROUND_RMS, EegSimulator, mismatched_sphere_head
from alcmv_stream.simulation.person import SimulatedPerson

# JOINED game.player
# A simulated player.


_HANDS = {"left": -1, "right": 1}
_SUPPRESSED = 0.35  # of a hand area's rhythm, while the opposite hand is imagined
_REACTION = 0.15  # seconds
_USUAL_CUE = 4.0  # seconds, for a marker that states none


class SimulatedPlayer(ServiceExtension):
    """`held` is a hand that they are made to imagine: -1 the left, 1 the right, 0 neither.

    Otherwise they imagine what the last cue asked for, if they are `obedient`. A `lifelike` player has muscle and
    blinks, and a head that the engine's model is wrong about.
    """

    def __init__(self, obedient: bool = True, lifelike: bool = True) -> None:
        head = HeadModel.template(DEMO_CHANNELS)
        self.held = 0
        self._obedient = obedient
        self._cued = 0, 0.0  # a hand, and until when
        self._person = (
            SimulatedPerson(mismatched_sphere_head(head), DEMO_SFREQ) if lifelike else EegSimulator(head, DEMO_SFREQ)
        )
        areas = (np.linalg.norm(head.positions_mm - (x, -22, 56), axis=1).argmin() for x in (-38, 38))
        patterns = np.array([self._person.dipole(int(voxel)) for voxel in areas])
        self._patterns = 0.7 * BACKGROUND_RMS * patterns / patterns.std(axis=1, keepdims=True)
        self._levels = np.ones(2)

    def on_marker(self, marker: Marker) -> None:
        if self._obedient:
            self._cued = _HANDS.get(marker.label, 0), marker.t + (marker.duration or _USUAL_CUE)

    def volts(self, n: int, t: float) -> Array:
        """The next (n, n_channels) samples, of which the first is at time `t`."""
        cued, until = self._cued
        wanted = np.where(np.array([1, -1]) == (self.held or cued * (t < until)), _SUPPRESSED, 1.0)
        levels = wanted + (self._levels - wanted) * np.exp(-np.arange(1, n + 1) / (_REACTION * DEMO_SFREQ))[:, None]
        self._levels = levels[-1]
        rhythms = np.column_stack([self._person.rhythm(n, (9, 24), side) for side in range(2)])
        return self._person.background(n) + levels * rhythms @ self._patterns


# JOINED game.board
# A series of rounds, shown on the player's page.


ASSETS = Path(__file__).parent / "assets"
PLAYER = "player"
ROLE = ClientRole("play.html", ("status",))
_FRAME = 0.03  # seconds between frames at least
_LONGEST_STEP = 0.5  # seconds


class RoundRunner:
    """`cue` is told each new label and its seconds. With `guided`, the page shows only cues, and nothing steers."""

    def __init__(
        self, control: ControlServer, cue: Callable[[str, float], None], player: SimulatedPlayer | None
    ) -> None:
        self.world = GameState(0)
        self.guided = False
        self.needs_page = True  # whether rounds wait while nobody can see them
        self._control = control
        self._cue = cue
        self._player = player
        self._steering = Steering()
        self._label = "rest"
        self._before = self._shown = 0.0
        if player:
            control.on(PLAYER, "imagine", self._imagine)

    @property
    def over(self) -> bool:
        return len(self.world.results) >= self.world.rounds

    @property
    def score(self) -> dict[str, int]:
        return {"caught": sum(self.world.results), "stars": len(self.world.results)}

    def start(self, rounds: int, guided: bool) -> None:
        self.stop()
        self.world = GameState(rounds)
        self.guided = guided

    def stop(self) -> None:
        self.world.rounds = 0
        self.world.interrupt()
        self._announce()

    def turn(self, now: float, steering: Steering) -> None:
        seconds = min(now - self._before, _LONGEST_STEP)
        self._before = now
        self._steering = steering
        watched = self._control.present(PLAYER)
        if self._player and not watched:
            self._player.held = 0
        if self.over:
            return
        if steering.trouble or (self.needs_page and not watched):
            self.world.interrupt()
        else:
            self.world.advance(seconds, 0.4 * self.world.side if self.guided else steering.value)
        if self._announce() or now - self._shown >= _FRAME:
            self._shown = now
            self._control.show(PLAYER, "frame", self.frame())

    def frame(self) -> dict[str, Any]:
        """All that `scene.js` draws. Places are in half widths from the middle."""
        world = self.world
        just_caught = not world.side and bool(world.results) and world.results[-1]
        return {
            "guided": self.guided,
            "cue": world.cue,
            "boat": world.boat,
            "star": world.side * LANE,
            "fallen": world.clock / FALL_SECONDS,
            "burst": world.last_side * LANE if just_caught else 0.0,
            "clock": world.clock,
            "rounds": self.world.rounds,
            **self.score,
            **self._steering._asdict(),
        }

    def _announce(self) -> bool:
        if changed := self.world.cue != self._label:
            self._label = self.world.cue
            self._cue(self._label, FALL_SECONDS if self.world.side else REST_SECONDS)
        return changed

    def _imagine(self, hand: Literal[-1, 0, 1]) -> None:
        assert self._player is not None
        self._player.held = hand


# JOINED game.starfall
# The built-in game inside the service: which screen the player sees, and what their buttons do.


_GLANCE = 0.1  # seconds between looks for a change of screen


class GameOptions(NamedTuple):
    person: str
    rounds: int  # stars in a game
    trials: int  # of each hand in a calibration
    recording: str = ""  # its file


class Starfall(ServiceExtension):
    """The screens are `menu`, `play`, `score`, `cues` and `result`."""

    def __init__(
        self,
        service: Service,
        control: ControlServer,
        coach: CalibrationController,
        plan: GameOptions,
        player: SimulatedPlayer | None,
    ) -> None:
        self._service = service
        self._control = control
        self._coach = coach
        self._plan = plan
        self._board = RoundRunner(control, lambda *cue: service.mark(Marker(local_clock(), *cue)), player)
        self._screen = "menu"
        self._demo = player is not None
        self._problem = ""
        self._rudder = SteeringScaler()
        self._steering = Steering()
        self._decided = self._updated = self._looked = -math.inf
        self._shown: Fields = {}
        self._session: Session | None = None
        for command in (self.play, self.calibrate, self.finish, self.leave, self.choose, self.quit):
            control.on(PLAYER, command.__name__, command)
        self._show()

    def play(self) -> None:
        self._refuse_unless_free()
        if self._coach.in_use is None:
            raise InputError(self._coach.note or "No decoder is running.")
        self._board.start(self._plan.rounds, guided=False)
        self._enter("play")

    def calibrate(self) -> None:
        self._refuse_unless_free()
        self._coach.start()
        self._board.start(2 * self._plan.trials, guided=True)
        self._enter("cues")

    def finish(self) -> None:
        """Fit a decoder to the trials so far."""
        self._coach.end()
        self._board.stop()
        self._enter("result")

    def leave(self) -> None:
        played = self._screen == "play" and self._board.world.results
        self._board.stop()
        if self._screen == "cues":
            self._coach.cancel()
        self._enter("score" if played else "menu")

    def choose(self, own: bool) -> None:
        self._refuse_unless_free()
        self._coach.use([choice for choice in self._coach.choices if choice.own == own])
        self._rudder = SteeringScaler()
        self._show()

    def quit(self) -> None:
        self.leave()
        self._service.stop()

    def on_attach(self, session: Session) -> None:
        self._session = session

    def on_updates(self, updates: list[Update]) -> None:
        self._updated = local_clock()
        for update in updates:
            if decision := update.decision:
                self._decided = self._updated
                self._steering = self._rudder.steer(decision.probabilities, decision.sure)

    def on_tick(self, now: float) -> None:
        board = self._board
        state = self._service.state
        fresh = state == "running" and now - (self._updated if board.guided else self._decided) <= MAX_DECISION_AGE
        board.turn(now, (Steering() if board.guided else self._steering) if fresh else paused_steering(state))
        if self._screen == "play" and board.over:
            self._enter("score")
        elif self._screen == "cues" and self._coach.state != "collecting":  # something else has ended it
            board.stop()
            self._enter("menu" if self._coach.state == "idle" else "result")
        elif self._screen == "cues" and board.over:
            try:
                self.finish()
            except InputError as error:  # too many trials were spoilt, so the cues go on
                board.world.rounds = board.world.rounds + 2
                self._problem = str(error)
        if now - self._looked >= _GLANCE:
            self._looked = now
            self._show()

    def _refuse_unless_free(self) -> None:
        if self._screen in ("play", "cues"):
            raise InputError("A game or a calibration is running. End it first.")
        if self._service.state != "running":
            raise InputError("There is no EEG. Check the amplifier.")

    def _enter(self, screen: str) -> None:
        self._screen = screen
        self._problem = ""
        self._show()

    def _show(self) -> None:
        coach = self._coach
        choice = self._coach.in_use
        state = {
            **self._plan._asdict(),
            "screen": self._screen,
            "keys": "optional" if self._demo else "",
            "round_seconds": REST_SECONDS + FALL_SECONDS,
            "decoder": choice and {"own": choice.own, "file": choice.path.name if choice.path else ""},
            "can_choose": len({choice.own for choice in coach.choices}) > 1,
            "calibration": coach.progress(),
            "score": self._board.score,
            "problem": self._problem or (self._session and self._session.montage_warning),
        }
        if state != self._shown:
            self._shown = state
            self._control.show(PLAYER, "game", state)
