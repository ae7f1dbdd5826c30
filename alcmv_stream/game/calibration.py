"""Cues and calibration in a running service, which any game can command, and a person's stored decoders."""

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

log = logging.getLogger(__name__)

DEFAULT_PERSON = "player"
MAX_STORED_TRIED = 8  # of the newest decoders, since an older one may be the last that fits today's cap

_SCORE_FIELDS = ("accuracy", "chance", "luck", "above_chance", "verdict")
_Label = Annotated[str, Field(min_length=1, max_length=200)]
_Seconds = Annotated[float, Field(gt=0, le=600)]


class DecoderChoice(NamedTuple):
    """A decoder that can be put on the engine."""

    model: FilterModel | HandsModel
    path: Path | None
    own: bool  # it was fitted to this person


class ModelStore:
    """A person's decoders and recordings, in the folder `play` inside their own. Nothing there is ever replaced."""

    def __init__(self, person: str, root: Path | None = None) -> None:
        self.person = person
        self.root = root
        self.folder = person_folder(person, root) / "play"
        self.folder.mkdir(exist_ok=True)

    def new_file(self, kind: str, suffix: str) -> Path:
        """A path named for the time, which does not exist yet."""
        stem = f"{kind}-{time.strftime('%Y-%m-%d-%H%M%S')}"
        stems = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        paths = (self.folder / (name + suffix) for name in stems)
        return next(path for path in paths if not path.exists())

    def decoders(self) -> list[DecoderChoice]:
        """The stored decoders of left against right, the newest first."""
        choices = []
        for path in sorted(self.folder.glob("decoder-*.npz"), reverse=True)[:MAX_STORED_TRIED]:
            try:
                choices.append(DecoderChoice(load_model(path), path, own=True))
            except InputError as error:
                log.warning("%s", error)
        return [choice for choice in choices if set(choice.model.classes) == set(HANDS)]


class CalibrationController(ServiceExtension):
    """Collects cued trials, fits a decoder to them, and keeps a fitting decoder on the engine.

    Attributes
    ----------
    state : str
        "idle", "collecting", "fitting", "done" or "failed".
    choices : list of DecoderChoice
        Each new cap gets the first of these that fits it.
    in_use : DecoderChoice or None
        The decoder on the engine.
    warning : str
        Why an earlier choice did not fit, or empty.
    """

    def __init__(
        self, service: Service, store: ModelStore | None = None, choices: Sequence[DecoderChoice] = ()
    ) -> None:
        self.state = "idle"
        self.choices = list(choices)
        self.in_use: DecoderChoice | None = None
        self.warning = ""
        self._service = service
        self._default_store = store
        self._store = store  # of the person who is being calibrated
        self._session: Session | None = None
        self._calibration: HandsCalibration | None = None
        self._worker: FitWorker | None = None
        self._outcome: Fields = {}

    def listen(self, control: ControlServer, role: str) -> None:
        """Offer the commands for cues and calibration to the clients of a role."""

        def cue(label: _Label, seconds: _Seconds = DEFAULT_TRIAL_SECONDS) -> Fields:
            self._service.mark(Marker(control.t, label, seconds))
            return {"t": control.t}

        control.on(role, "cue", cue)
        control.on(role, "start_calibration", self.start)
        control.on(role, "end_calibration", self.end)
        control.on(role, "cancel_calibration", self.cancel)
        control.on(role, "calibration", self.progress)

    def start(self, person: str | None = None) -> Fields:
        """Begin to collect trials. Those of an unfinished calibration are dropped."""
        if self._session is None:
            raise InputError("There is no EEG yet. Start the amplifier, and wait until `status.state` is running.")
        if self._worker:
            raise InputError("The last calibration is still being fitted. Wait until its state is done.")
        store = self._default_store
        if person is not None or store is None:
            store = ModelStore(DEFAULT_PERSON if person is None else person, store.root if store else None)
        calibration = HandsCalibration(self._session.engine, HANDS)
        self.cancel()
        self._store = store
        self._calibration = calibration
        self.state = "collecting"
        return self.progress()

    def end(self) -> Fields:
        """Begin the fit. With too few trials this is refused, and the collection goes on."""
        if self.state != "collecting" or self._calibration is None:
            raise InputError("No calibration is running. Send start_calibration first.")
        job = self._calibration.fit_job()
        self._calibration.close()
        self._worker = FitWorker(job, self._save)
        self.state = "fitting"
        return self.progress()

    def cancel(self) -> Fields:
        if self.state == "collecting" and self._calibration:
            self._calibration.close()
        if self._worker:
            self._worker.close()
        self.state = "idle"
        self._calibration = None
        self._worker = None
        self._outcome = {}
        return self.progress()

    def progress(self) -> Fields:
        trials = dict(self._calibration.trials) if self._calibration else {}
        return {"state": self.state, "trials": trials, **self._outcome}

    def use_first_fitting(self, choices: Sequence[DecoderChoice]) -> None:
        """Decode with the first choice that fits the cap. If none does, only `warning` changes."""
        self.warning = ""
        for choice in choices:
            try:
                self._install(choice)
            except InputError as error:
                self.warning = f"The decoder of this person is not in use. {error}" if choice.own else str(error)
                continue
            if choice.own:  # an older decoder of the same person needs no warning
                self.warning = ""
            return

    def on_attach(self, session: Session) -> None:
        if session is self._session:
            return
        if self.state == "collecting":
            self.cancel()
            self._fail("The amplifier came back with other electrodes or another rate. Calibrate again.")
        choices = [self.in_use, *self.choices] if self.in_use else self.choices
        self.in_use = None
        self._session = session
        self.use_first_fitting(choices)

    def on_marker(self, marker: Marker) -> None:
        # Other events, such as an amplifier's triggers or a game's scores, must not cut a trial short.
        if self.state == "collecting" and self._calibration and marker.label in (*HANDS, "rest"):
            self._calibration.cue(marker.label, marker.t, marker.duration or DEFAULT_TRIAL_SECONDS)

    def on_tick(self, now: float) -> None:
        if self._worker is None or not self._worker.future.done():
            return
        future = self._worker.future
        self._worker = None
        try:
            trained, path, accepted = future.result()
            choice = DecoderChoice(trained.model, path, own=True)
            if accepted:
                self._install(choice)
        except (InputError, ServiceError, OSError) as error:
            self._fail(str(error))
            return
        if accepted:
            self.choices = [choice, *self.choices]
            self.warning = ""
        score = {name: getattr(trained.score, name) for name in _SCORE_FIELDS}
        self._outcome = score | {"in_use": accepted, "file": str(path or "")}
        self.state = "done"
        log.info("%s", "\n".join(trained.report))

    def warnings(self) -> list[str]:
        return [self.warning] if self.warning else []

    def _install(self, choice: DecoderChoice) -> None:
        assert self._session is not None
        engine = self._session.engine
        use_decoder(engine, choice.model)
        self.in_use = choice
        decoder_setting = choice.path if choice.own else Path("hands")
        engine.settings = engine.settings.model_copy(update={"decoder": decoder_setting})
        self._service.announce()

    def _save(self, trained: TrainedDecoder) -> tuple[TrainedDecoder, Path | None, bool]:
        """Store a new decoder, on the worker's thread. Returns it, its file, and whether it is to be used.

        A decoder at chance does not displace an earlier one of the same person.
        """
        assert self._store is not None
        earlier = self.in_use
        has_earlier = earlier and earlier.own and earlier.path and earlier.path.parent == self._store.folder
        accepted = bool(trained.score.above_chance or not has_earlier)
        path = self._store.new_file("decoder" if accepted else "unused-decoder", ".npz")
        try:
            save_model(path, trained.model)
        except OSError as error:
            log.warning("The decoder could not be saved as %s: %s. It lasts until the end.", path, error.strerror)
            return trained, None, accepted
        log.info("Saved the decoder as %s.", path)
        return trained, path, accepted

    def _fail(self, reason: str) -> None:
        self.state = "failed"
        self._outcome = {"verdict": reason}
        log.warning("%s", reason)
