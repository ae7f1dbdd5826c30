"""Cues and calibration in a running service: the commands that any game can send."""

import itertools
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import Field

from alcmv_stream._utils.storage import person_folder
from alcmv_stream.decoding.evaluation import DEFAULT_TRIAL_SECONDS
from alcmv_stream.decoding.fitting import TrainedDecoder
from alcmv_stream.decoding.model_files import load_model, save_model
from alcmv_stream.decoding.models import FilterModel, HandsModel
from alcmv_stream.decoding.stage import HandsCalibration, use_decoder
from alcmv_stream.engine.session import Session
from alcmv_stream.errors import InputError, ServiceError
from alcmv_stream.game.fit_worker import FitWorker
from alcmv_stream.game.rules import HANDS
from alcmv_stream.io.stream import Marker
from alcmv_stream.service.control import ControlServer, Fields, ServiceExtension
from alcmv_stream.service.loop import Service

# JOINED game.shelf
# A person's decoders and recordings, in the `play` folder of their own folder. Nothing there is ever replaced.


log = logging.getLogger(__name__)

DEFAULT_PERSON = "player"
_TRIED = 8  # of the newest decoders; an older one may be the last that fits today's cap


class DecoderChoice(NamedTuple):
    """A decoder that can be put on the engine. `own` is true of one that was fitted to this person."""

    model: FilterModel | HandsModel
    path: Path | None
    own: bool


class ModelStore:
    def __init__(self, person: str, root: Path | None = None) -> None:
        self.person = person
        self.root = root
        self.folder = person_folder(person, root) / "play"
        self.folder.mkdir(exist_ok=True)

    def new_file(self, kind: str, suffix: str) -> Path:
        stem = f"{kind}-{time.strftime('%Y-%m-%d-%H%M%S')}"
        names = (f"{stem}{f'_{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
        return next(self.folder / name for name in names if not (self.folder / name).exists())

    def decoders(self) -> list[DecoderChoice]:
        """Those of the two hands, the newest first."""
        choices = []
        for path in sorted(self.folder.glob("decoder-*.npz"), reverse=True)[:_TRIED]:
            try:
                choices.append(DecoderChoice(load_model(path), path, own=True))
            except InputError as error:
                log.warning("%s", error)
        return [choice for choice in choices if set(choice.model.classes) == set(HANDS)]


# JOINED game.coach
# Cues and calibration in a running service: the commands that any game can send.


_Label = Annotated[str, Field(min_length=1, max_length=200)]
_Seconds = Annotated[float, Field(gt=0, le=600)]


class CalibrationController(ServiceExtension):
    """Each new cap gets the first of `choices` that fits it. `note` says why an earlier one did not."""

    def __init__(
        self, service: Service, shelf: ModelStore | None = None, choices: Sequence[DecoderChoice] = ()
    ) -> None:
        self.choices = list(choices)
        self.note = ""
        self.in_use: DecoderChoice | None = None
        self.state = "idle"  # or collecting, fitting, done, failed
        self._service = service
        self._usual_shelf = shelf
        self._shelf = shelf
        self._session: Session | None = None
        self._calibration: HandsCalibration | None = None
        self._fitter: FitWorker | None = None
        self._outcome: Fields = {}

    def listen(self, control: ControlServer, role: str) -> None:
        def cue(label: _Label, seconds: _Seconds = DEFAULT_TRIAL_SECONDS) -> Fields:
            self._service.mark(Marker(control.t, label, seconds))
            return {"t": control.t}

        control.on(role, "cue", cue)
        control.on(role, "start_calibration", self.start)
        control.on(role, "end_calibration", self.end)
        control.on(role, "cancel_calibration", self.cancel)
        control.on(role, "calibration", self.progress)

    def start(self, person: str | None = None) -> Fields:
        """Trials that an unfinished calibration has collected are dropped."""
        if self._session is None:
            raise InputError("There is no EEG yet. Start the amplifier, and wait until `status.state` is running.")
        if self._fitter:
            raise InputError("The last calibration is still being fitted. Wait until its state is done.")
        shelf = self._usual_shelf
        if person is not None or shelf is None:
            shelf = ModelStore(DEFAULT_PERSON if person is None else person, shelf.root if shelf else None)
        calibration = HandsCalibration(self._session.engine, HANDS)
        self.cancel()
        self._shelf = shelf
        self._calibration = calibration
        self.state = "collecting"
        return self.progress()

    def end(self) -> Fields:
        """With too few trials it is refused, and the calibration goes on."""
        if self.state != "collecting" or self._calibration is None:
            raise InputError("No calibration is running. Send start_calibration first.")
        job = self._calibration.fit_job()
        self._calibration.close()
        self._fitter = FitWorker(job, self._keep)
        self.state = "fitting"
        return self.progress()

    def cancel(self) -> Fields:
        if self.state == "collecting" and self._calibration:
            self._calibration.close()
        if self._fitter:
            self._fitter.close()
        self.state = "idle"
        self._calibration = None
        self._fitter = None
        self._outcome = {}
        return self.progress()

    def progress(self) -> Fields:
        trials = dict(self._calibration.trials) if self._calibration else {}
        return {"state": self.state, "trials": trials, **self._outcome}

    def use(self, choices: Sequence[DecoderChoice]) -> None:
        """Decode with the first that fits the cap. If none does, nothing changes but `note`."""
        self.note = ""
        for choice in choices:
            try:
                self._adopt(choice)
            except InputError as error:
                self.note = f"The decoder of this person is not in use. {error}" if choice.own else str(error)
            else:
                if choice.own:  # an older one of their own has stepped in
                    self.note = ""
                return

    def on_attach(self, session: Session) -> None:
        if session is self._session:
            return
        if self.state == "collecting":
            self.cancel()
            self._fail("The amplifier came back with other electrodes or another rate. Calibrate again.")
        first = [self.in_use] if self.in_use else []
        self.in_use = None
        self._session = session
        self.use([*first, *self.choices])

    def on_marker(self, marker: Marker) -> None:
        # Other events, such as an amplifier's triggers or a game's scores, must not cut a trial short.
        if self.state == "collecting" and self._calibration and marker.label in (*HANDS, "rest"):
            self._calibration.cue(marker.label, marker.t, marker.duration or DEFAULT_TRIAL_SECONDS)

    def on_tick(self, now: float) -> None:
        if self._fitter is None or not self._fitter.future.done():
            return
        future = self._fitter.future
        self._fitter = None
        try:
            trained, path, used = future.result()
            choice = DecoderChoice(trained.model, path, own=True)
            if used:
                self._adopt(choice)
        except (InputError, ServiceError, OSError) as error:
            self._fail(str(error))
            return
        if used:
            self.choices = [choice, *self.choices]
            self.note = ""
        score = trained.score._asdict()
        self._outcome = {name: score[name] for name in ("accuracy", "chance", "luck", "above_chance", "verdict")}
        self.state, self._outcome = "done", self._outcome | {"in_use": used, "file": str(path or "")}
        log.info("%s", "\n".join(trained.report))

    def warnings(self) -> list[str]:
        return [self.note] if self.note else []

    def _adopt(self, choice: DecoderChoice) -> None:
        assert self._session is not None
        engine = self._session.engine
        use_decoder(engine, choice.model)
        self.in_use = choice
        named = choice.path if choice.own else Path("hands")
        engine.settings = engine.settings.model_copy(update={"decoder": named})
        self._service.announce()

    def _keep(self, trained: TrainedDecoder) -> tuple[TrainedDecoder, Path | None, bool]:
        """On the fitter's thread. A decoder at chance does not displace an earlier one of the same person."""
        assert self._shelf is not None
        earlier = self.in_use
        theirs = earlier and earlier.own and earlier.path and earlier.path.parent == self._shelf.folder
        used = bool(trained.score.above_chance or not theirs)
        path = self._shelf.new_file("decoder" if used else "unused-decoder", ".npz")
        try:
            save_model(path, trained.model)
        except OSError as error:
            log.warning("The decoder could not be saved as %s: %s. It lasts until the end.", path, error.strerror)
            return trained, None, used
        log.info("Saved the decoder as %s.", path)
        return trained, path, used

    def _fail(self, why: str) -> None:
        self.state = "failed"
        self._outcome = {"verdict": why}
        log.warning("%s", why)
