"""Starfall, the built-in game, inside the service: its screens, its rounds, and the demo's simulated player."""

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
    BoatSteering,
    GameState,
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

ASSETS = Path(__file__).parent / "assets"
PLAYER = "player"
ROLE = ClientRole("play.html", ("status", "eeg"))

FRAME_INTERVAL = 0.03  # seconds between frames, at least
SCREEN_INTERVAL = 0.1  # seconds between checks for a change of screen
MAX_TIME_STEP = 0.5  # seconds that the game advances at once
GUIDED_STEERING = 0.4  # with which the boat follows the cue by itself, while only cues are shown

# The simulated player. Chosen, not fitted.
HAND_AREAS_MM = ((-38, -22, 56), (38, -22, 56))  # MNI, in the left and the right hemisphere
RHYTHM_BAND = (9, 24)  # Hz
RHYTHM_LEVEL = 0.7  # times the background's RMS
ERD_LEVEL = 0.35  # share of a hand area's rhythm that is left while the opposite hand is imagined
ERD_TIME_CONSTANT = 0.15  # seconds
DEFAULT_CUE_SECONDS = 4.0  # for a marker without a duration


class SimulatedPlayer(ServiceExtension):
    """A person who imagines the hand that the last cue asked for, if they are `obedient`.

    `held` overrides the cue: -1 is the left hand, 1 the right, and 0 neither. A `lifelike` player has EMG and blinks,
    and a head that differs from the engine's model.
    """

    def __init__(self, obedient: bool = True, lifelike: bool = True) -> None:
        head = HeadModel.template(DEMO_CHANNELS)
        self.held = 0
        self._obedient = obedient
        self._cued_hand = 0
        self._cue_end = 0.0
        self._simulator = (
            SimulatedPerson(mismatched_sphere_head(head), DEMO_SFREQ) if lifelike else EegSimulator(head, DEMO_SFREQ)
        )
        voxels = [int(np.linalg.norm(head.positions_mm - area, axis=1).argmin()) for area in HAND_AREAS_MM]
        patterns = np.array([self._simulator.dipole(voxel) for voxel in voxels])
        self._patterns = RHYTHM_LEVEL * BACKGROUND_RMS * patterns / patterns.std(axis=1, keepdims=True)
        self._levels = np.ones(2)  # of the rhythm in each hemisphere

    def on_marker(self, marker: Marker) -> None:
        if self._obedient:
            self._cued_hand = {"left": -1, "right": 1}.get(marker.label, 0)
            self._cue_end = marker.t + (marker.duration or DEFAULT_CUE_SECONDS)

    def volts(self, n_samples: int, t: float) -> Array:
        """The next (n_samples, n_channels) of EEG, of which the first is at time `t`."""
        hand = self.held or (self._cued_hand if t < self._cue_end else 0)
        contralateral_hands = np.array([1, -1])
        targets = np.where(contralateral_hands == hand, ERD_LEVEL, 1.0)
        decay = np.exp(-np.arange(1, n_samples + 1) / (ERD_TIME_CONSTANT * DEMO_SFREQ))
        levels = targets + (self._levels - targets) * decay[:, None]
        self._levels = levels[-1]
        rhythms = np.column_stack([self._simulator.rhythm(n_samples, RHYTHM_BAND, side) for side in range(2)])
        return self._simulator.background(n_samples) + levels * rhythms @ self._patterns


class RoundRunner:
    """Runs a series of rounds, and shows them on the player's page. `on_cue` gets each new label and its seconds."""

    def __init__(
        self, control: ControlServer, on_cue: Callable[[str, float], None], player: SimulatedPlayer | None
    ) -> None:
        self.game = GameState(0)
        self.guided = False  # the page shows only cues, and the EEG does not steer
        self.needs_page = True  # rounds wait while nobody can see them
        self._control = control
        self._on_cue = on_cue
        self._player = player
        self._steering = BoatSteering()
        self._cue = "rest"
        self._t_advanced = 0.0
        self._t_shown = 0.0
        if player:
            control.on(PLAYER, "imagine", self._imagine)

    @property
    def over(self) -> bool:
        return len(self.game.results) >= self.game.rounds

    @property
    def score(self) -> dict[str, int]:
        return {"caught": sum(self.game.results), "stars": len(self.game.results)}

    def start(self, rounds: int, guided: bool) -> None:
        self.stop()
        self.game = GameState(rounds)
        self.guided = guided

    def stop(self) -> None:
        self.game.rounds = 0
        self.game.interrupt()
        self._announce_cue()

    def advance(self, now: float, steering: BoatSteering) -> None:
        seconds = min(now - self._t_advanced, MAX_TIME_STEP)
        self._t_advanced = now
        self._steering = steering
        page_open = self._control.present(PLAYER)
        if self._player and not page_open:
            self._player.held = 0
        if self.over:
            return
        if steering.trouble or (self.needs_page and not page_open):
            self.game.interrupt()
        else:
            self.game.advance(seconds, GUIDED_STEERING * self.game.side if self.guided else steering.value)
        cue_changed = self._announce_cue()
        if cue_changed or now - self._t_shown >= FRAME_INTERVAL:
            self._t_shown = now
            self._control.show(PLAYER, "frame", self.frame())

    def frame(self) -> dict[str, Any]:
        """All that `scene.js` draws. Positions are in half widths from the middle."""
        game = self.game
        just_caught = not game.side and bool(game.results) and game.results[-1]
        return {
            "guided": self.guided,
            "cue": game.cue,
            "boat": game.boat,
            "star": game.side * LANE,
            "fallen": game.clock / FALL_SECONDS,
            "burst": game.last_side * LANE if just_caught else 0.0,
            "clock": game.clock,
            "rounds": game.rounds,
            **self.score,
            **self._steering._asdict(),
        }

    def _announce_cue(self) -> bool:
        """Pass the cue on if it has changed, and return whether it had."""
        if self.game.cue == self._cue:
            return False
        self._cue = self.game.cue
        self._on_cue(self._cue, FALL_SECONDS if self.game.side else REST_SECONDS)
        return True

    def _imagine(self, hand: Literal[-1, 0, 1]) -> None:
        assert self._player is not None
        self._player.held = hand


class GameOptions(NamedTuple):
    person: str
    rounds: int  # stars in a game
    trials: int  # of each hand in a calibration
    recording: str = ""  # the file that the EEG goes to


class Starfall(ServiceExtension):
    """Decides which screen the player sees, and carries out their commands.

    The screens are `menu`, `play`, `score`, and for a calibration `cues` and `result`.
    """

    def __init__(
        self,
        service: Service,
        control: ControlServer,
        calibration: CalibrationController,
        options: GameOptions,
        player: SimulatedPlayer | None,
    ) -> None:
        self._service = service
        self._control = control
        self._calibration = calibration
        self._options = options
        self._is_demo = player is not None
        self._rounds = RoundRunner(control, self._mark_cue, player)
        self._scaler = SteeringScaler()
        self._steering = BoatSteering()
        self._session: Session | None = None
        self._screen = "menu"
        self._problem = ""
        self._shown_state: Fields = {}
        self._t_decision = -math.inf
        self._t_update = -math.inf
        self._t_screen_checked = -math.inf
        for command in (self.play, self.calibrate, self.finish, self.leave, self.choose, self.quit):
            control.on(PLAYER, command.__name__, command)
        self._show_state()

    def play(self) -> None:
        self._require_idle_with_eeg()
        if self._calibration.in_use is None:
            raise InputError(self._calibration.warning or "No decoder is running.")
        self._rounds.start(self._options.rounds, guided=False)
        self._enter("play")

    def calibrate(self) -> None:
        self._require_idle_with_eeg()
        self._calibration.start()
        self._rounds.start(2 * self._options.trials, guided=True)
        self._enter("cues")

    def finish(self) -> None:
        """Fit a decoder to the trials so far."""
        self._calibration.end()
        self._rounds.stop()
        self._enter("result")

    def leave(self) -> None:
        has_score = self._screen == "play" and self._rounds.game.results
        self._rounds.stop()
        if self._screen == "cues":
            self._calibration.cancel()
        self._enter("score" if has_score else "menu")

    def choose(self, own: bool) -> None:
        """Switch between the person's own decoder and the built-in one."""
        self._require_idle_with_eeg()
        self._calibration.use_first_fitting([choice for choice in self._calibration.choices if choice.own == own])
        self._scaler = SteeringScaler()
        self._show_state()

    def quit(self) -> None:
        self.leave()
        self._service.stop()

    def on_attach(self, session: Session) -> None:
        self._session = session

    def on_updates(self, updates: list[Update]) -> None:
        self._t_update = local_clock()
        for update in updates:
            if decision := update.decision:
                self._t_decision = self._t_update
                self._steering = self._scaler.steer(decision.probabilities, decision.sure)

    def on_tick(self, now: float) -> None:
        rounds = self._rounds
        rounds.advance(now, self._current_steering(now))
        if self._screen == "play" and rounds.over:
            self._enter("score")
        elif self._screen == "cues" and self._calibration.state != "collecting":  # something else has ended it
            rounds.stop()
            self._enter("menu" if self._calibration.state == "idle" else "result")
        elif self._screen == "cues" and rounds.over:
            try:
                self.finish()
            except InputError as error:  # too many trials were rejected, so each hand gets another cue
                rounds.game.rounds += 2
                self._problem = str(error)
        if now - self._t_screen_checked >= SCREEN_INTERVAL:
            self._t_screen_checked = now
            self._show_state()

    def _current_steering(self, now: float) -> BoatSteering:
        """Cues alone need fresh EEG, and a game needs a fresh decision."""
        guided = self._rounds.guided
        age = now - (self._t_update if guided else self._t_decision)
        if self._service.state != "running" or age > MAX_DECISION_AGE:
            return paused_steering(self._service.state)
        return BoatSteering() if guided else self._steering

    def _mark_cue(self, label: str, seconds: float) -> None:
        self._service.mark(Marker(local_clock(), label, seconds))

    def _require_idle_with_eeg(self) -> None:
        if self._screen in ("play", "cues"):
            raise InputError("A game or a calibration is running. End it first.")
        if self._service.state != "running":
            raise InputError("There is no EEG. Check the amplifier.")

    def _enter(self, screen: str) -> None:
        self._screen = screen
        self._problem = ""
        self._show_state()

    def _show_state(self) -> None:
        """Send the page the state of the game, if it has changed."""
        in_use = self._calibration.in_use
        state = {
            **self._options._asdict(),
            "screen": self._screen,
            "keys": "optional" if self._is_demo else "",
            "round_seconds": REST_SECONDS + FALL_SECONDS,
            "decoder": in_use and {"own": in_use.own, "file": in_use.path.name if in_use.path else ""},
            "can_choose": len({choice.own for choice in self._calibration.choices}) > 1,
            "calibration": self._calibration.progress(),
            "score": self._rounds.score,
            "problem": self._problem or (self._session and self._session.montage_warning),
        }
        if state != self._shown_state:
            self._shown_state = state
            self._control.show(PLAYER, "game", state)
