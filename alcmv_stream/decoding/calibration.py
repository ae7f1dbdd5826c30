"""Fitting a person's own decoder of hands on a running engine."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from alcmv_stream.decoding import fitting
from alcmv_stream.decoding.evaluation import (
    DEFAULT_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    MIN_TRIALS,
    LabelledWindow,
    TrainingSet,
    TrialLabeller,
)
from alcmv_stream.decoding.fitting import TrainedDecoder
from alcmv_stream.decoding.model_files import load_built_in_model
from alcmv_stream.decoding.models import HandsModel, hand_order
from alcmv_stream.decoding.stage import motor_powers_for
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError
from alcmv_stream.forward import atlas
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Update


class HandsCalibration:
    """A stage that puts itself on the engine, and collects the windows of cued trials until it is closed."""

    def __init__(self, engine: Pipeline, classes: Sequence[str] = ("left", "right")) -> None:
        if not (order := hand_order(classes)):
            raise InputError(f"Calibration tells `left` from `right`, not {', '.join(classes)}. Use `train` for those.")
        model = load_built_in_model()
        head = engine.head
        self._engine = engine
        self._trials = TrialLabeller(tuple(classes))
        self._powers = motor_powers_for(model, engine).copy()
        columns = self._powers.cap.columns
        self.start = replace(
            model,
            classes=tuple(classes),
            channels=tuple(head.channels[column] for column in columns),
            electrodes_mm=head.electrodes_mm[columns],
            weights=order * model.weights,
        )
        engine.stages = [*engine.stages, self]

    def __call__(self, update: Update, frame: Frame) -> None:
        if self._powers.add(frame) and frame.trusted:
            self._trials.add(update.t, self._powers.deviations.astype(np.float32))

    def cue(self, label: str, t: float, seconds: float = DEFAULT_TRIAL_SECONDS) -> None:
        """`t` is on the updates' clock, and may lie 2 s back. A label that is no class only ends the last trial."""
        self._trials.cue(label, t, seconds)

    @property
    def trials(self) -> dict[str, int]:
        """For each class, the trials that have given a window."""
        return self._trials.counts()

    def windows(self) -> list[LabelledWindow]:
        return self._trials.windows()

    def close(self) -> None:
        self._engine.stages = [stage for stage in self._engine.stages if stage is not self]

    def fit_job(self) -> Callable[[], TrainedDecoder]:
        """The fit of what has been collected so far. It takes a second, and can go to another thread or process."""
        return hands_fit_job(
            make_training_set([self.windows()], self.start.classes, "Calibrate for longer."), self.start
        )


def hands_fit_job(examples: TrainingSet, start: HandsModel) -> Callable[[], TrainedDecoder]:
    return functools.partial(_fit, examples, start)


def _fit(examples: TrainingSet, start: HandsModel) -> TrainedDecoder:
    return fitting.fit_personal_hands(examples, start, atlas.load_atlas().regions(start.places_mm))


def make_training_set(runs: Sequence[Sequence[LabelledWindow]], classes: tuple[str, ...], remedy: str) -> TrainingSet:
    """The windows of all runs as arrays. Too few trials are refused, with this remedy."""
    rows = [(run, window) for run, windows in enumerate(runs) for window in windows]
    trials = {(run, window.trial): window.label for run, window in rows}
    for name in classes:
        if (count := list(trials.values()).count(name)) < MIN_TRIALS:
            raise InputError(
                f"The class {name!r} has {count} usable trials of {MIN_TRIAL_SECONDS:g} s or more. Training needs "
                f"{MIN_TRIALS}, and does well from about 30. {remedy}"
            )
    numbers = {key: number for number, key in enumerate(trials)}
    columns = ((w.values, classes.index(w.label), numbers[run, w.trial], run) for run, w in rows)
    return TrainingSet(*map(np.array, zip(*columns, strict=True)))
