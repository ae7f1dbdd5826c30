"""Putting a decoder on an engine, at its start or while it runs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.decoding import features, fitting
from alcmv_stream.decoding.evaluation import (
    DEFAULT_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    MIN_TRIALS,
    LabelledWindow,
    TrainingSet,
    TrialLabeller,
)
from alcmv_stream.decoding.features import MotorPowers
from alcmv_stream.decoding.fitting import TrainedDecoder
from alcmv_stream.decoding.model_files import load_built_in_model, load_model
from alcmv_stream.decoding.models import FilterDecoder, FilterModel, HandsDecoder, HandsModel, hand_order
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError
from alcmv_stream.forward import atlas
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.forward.montage import electrode_positions, montage_names
from alcmv_stream.forward.template import shipped_conductor
from alcmv_stream.inverse.updates import Frame, Stage
from alcmv_stream.io.channels import format_labels
from alcmv_stream.results import Array, Update

# JOINED engine.registration
# Where the electrodes of a user's own head would lie on the template.
#
# Such a head is in its MRI's frame, in which it may be nodded by 25°. That is 4 cm on the scalp.


_BRAIN = np.array([[-70.0, -105.0, -50.0], [70.0, 70.0, 80.0]])  # the box around the template's, in mm
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"
_FEWEST_NAMED = 6
_FEWEST_UNNAMED = 16
_AS_NAMED = 15.0  # mm; further from their sites, names such as A1 and C3 are an amplifier's sockets


def electrodes_on_template(head: LeadField, name: str) -> Array:
    """(n_channels, 3) MNI mm. `name` is the decoder's, for a refusal."""
    if head.space == "mni":
        return head.electrodes_mm
    named = _by_names(head)
    return _by_shape(head, name) if named is None else named


def _by_names(head: LeadField) -> Array | None:
    """Turned, scaled and moved onto the 10-05 sites that they are named after, if they fit those."""
    sites = {i: site for i, site in enumerate(match_channels(head.channels, montage_names(None))) if site}
    if len(sites) < _FEWEST_NAMED:
        return None
    rows = list(sites)
    target = 1000 * electrode_positions(list(sites.values()), None)
    own = head.electrodes_mm - head.electrodes_mm[rows].mean(axis=0)
    turn, size = linalg.orthogonal_procrustes(own[rows], target - target.mean(axis=0))
    placed = own @ turn * size / np.square(own[rows]).sum() + target.mean(axis=0)
    return placed if np.median(np.linalg.norm(placed[rows] - target, axis=1)) <= _AS_NAMED else None


def _by_shape(head: LeadField, name: str) -> Array:
    """Nodded until the cap sits as a whole cap does, and stretched until the brain fills the template's box."""
    middle = (head.positions_mm.min(axis=0) + head.positions_mm.max(axis=0)) / 2
    usual = 1000 * electrode_positions(_TEN_TWENTY.split(), None) - _BRAIN.mean(axis=0)
    nod = Rotation.from_euler("x", _lean(head.electrodes_mm - middle) - _lean(usual))
    electrodes = nod.apply(head.electrodes_mm - middle)
    brain = nod.apply(head.positions_mm - middle)
    low = brain.min(axis=0)
    high = brain.max(axis=0)
    size = (high - low)[:2] / np.ptp(_BRAIN, axis=0)[:2]
    if len(electrodes) < _FEWEST_UNNAMED or (np.abs(size - 1) > 0.35).any():
        raise InputError(
            f"{name} cannot find the motor area in this forward model. It needs electrodes with 10-05 names, or "
            f"{_FEWEST_UNNAMED} over the whole head and sources that span the brain. "
            "Rename the electrodes, or leave out --forward."
        )
    # Heights count from the top, because some source spaces hold the cerebellum and some do not.
    top, templates_top = (np.r_[(a + b)[:2] / 2, b[2]] for a, b in ((low, high), _BRAIN))
    return (electrodes - top) / np.r_[size, size.mean()] + templates_top


def _lean(electrodes: Array) -> float:
    """The angle by which the cap's middle, between its front and its back, lies forward of straight up."""
    aside, forward, upward = (electrodes / np.linalg.norm(electrodes, axis=1, keepdims=True)).T
    angles = np.arctan2(forward, upward)[np.abs(aside) <= max(0.5, np.abs(aside).min())]
    return float(angles.min() + angles.max()) / 2


# JOINED engine.decoders
# Putting a decoder on an engine, at its start or while it runs.


_SAME_PLACE = 20.0  # mm


def load_decoder_stage(path: Path, engine: Pipeline) -> Stage:
    return _stage(load_model(path), engine, f"The decoder {path}")


def use_decoder(engine: Pipeline, model: FilterModel | HandsModel) -> None:
    """Decide with this model from now on. What has been learnt of the person's usual levels is kept."""
    stage = _stage(model, engine, "The decoder")
    engine.stages = [*(old for old in engine.stages if not isinstance(old, FilterDecoder | HandsDecoder)), stage]


def motor_powers_for(model: HandsModel, engine: Pipeline, name: str = "The decoder") -> MotorPowers:
    """Those of the engine's present decoder if they serve this model too, or else new ones."""
    head = engine.head
    electrodes = electrodes_on_template(head, name)
    columns = sorted(_columns(model, head, name)) if model.channels else features.pick_motor_electrodes(electrodes)
    for stage in engine.stages:
        if isinstance(stage, HandsDecoder) and stage.powers.cap.columns == columns and _alike(stage.model, model):
            return stage.powers
    with single_threaded_blas():
        return MotorPowers(_cap(model, head, columns, electrodes[columns], name), model.bands, engine.sfreq)


def _stage(model: FilterModel | HandsModel, engine: Pipeline, name: str) -> Stage:
    if isinstance(model, HandsModel):
        return HandsDecoder(model, motor_powers_for(model, engine, name))
    head = engine.head
    columns = _columns(model, head, name)
    return FilterDecoder(model, columns, brain_covariance(head.gain[columns]), len(head.channels), engine.sfreq)


def _alike(one: HandsModel, other: HandsModel) -> bool:
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in ("bands", "places_mm", "directions"))


def _columns(model: FilterModel | HandsModel, head: LeadField, name: str) -> list[int]:
    """The cap must have every electrode that the decoder was trained with, and in the same place."""
    found = match_channels(model.channels, head.channels)
    if missing := [label for label, own in zip(model.channels, found, strict=True) if own is None]:
        raise InputError(
            f"{name} does not match this cap, which lacks {format_labels(missing, 12)}. "
            "Use the cap and the --pick that it was trained with, or train again."
        )
    columns = [head.channels.index(str(label)) for label in found]
    moved = np.linalg.norm(head.electrodes_mm[columns] - model.electrodes_mm, axis=1)
    if np.median(moved) > _SAME_PLACE:
        raise InputError(
            f"{name} does not match this cap: electrodes of the same name lie {np.median(moved):.0f} mm "
            "from where they were. Use the --montage that it was trained with, or train again."
        )
    return columns


def _cap(model: HandsModel, head: LeadField, columns: list[int], electrodes_mm: Array, name: str) -> features.MotorCap:
    """The model's sources are solved on the template, so that no decision depends on --grid."""
    gain, placed = shipped_conductor().lead_field(electrodes_mm / 1000, model.places_mm / 1000)
    if sides := features.uncovered_sides(1000 * placed):
        sites = " and ".join({"left": "C3", "right": "C4"}[side] for side in sides)
        raise InputError(
            f"{name} needs a cap that covers the motor area, and this one has no electrode near {sites}. "
            f"Each side needs one within {features.NEAR_HAND_MM:g} mm of that site, or two within {features.AROUND_HAND_MM:g} mm. "
            "Move electrodes there, or check --pick, --labels and --montage."
        )
    patterns = np.einsum("ksc,sc->sk", gain, model.directions)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    whole = len(columns) == len(head.channels)
    spatial = head.brain_covariance if whole else brain_covariance(head.gain[columns])
    return features.MotorCap(columns, 1000 * placed, patterns, spatial)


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
