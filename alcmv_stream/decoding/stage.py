"""Decoders on an engine: matching a model to the cap, swapping it while running, and calibrating a person's own."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg
from scipy.spatial.transform import Rotation

from alcmv_stream._kernels.jit import single_threaded_blas
from alcmv_stream.decoding import features
from alcmv_stream.decoding.evaluation import (
    DEFAULT_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    MIN_TRIALS,
    LabelledWindow,
    TrainingSet,
    TrialLabeller,
)
from alcmv_stream.decoding.features import MotorCap, MotorPowers
from alcmv_stream.decoding.fitting import TrainedDecoder, fit_personal_hands
from alcmv_stream.decoding.model_files import load_built_in_model, load_model
from alcmv_stream.decoding.models import FilterDecoder, FilterModel, HandsDecoder, HandsModel, hand_order
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.forward.montage import electrode_positions, montage_names
from alcmv_stream.forward.template import shipped_conductor
from alcmv_stream.inverse.updates import Frame, Stage
from alcmv_stream.io.channels import format_labels
from alcmv_stream.results import Array, Update

# All of these were chosen, not fitted.
_MAX_MOVED_MM = 20.0  # the median distance of a cap's electrodes from where they were in training
_MAX_SITE_DISTANCE_MM = 15.0  # further from their 10-05 sites, names such as A1 and C3 are an amplifier's sockets
_MIN_NAMED = 6  # electrodes with 10-05 names, to register a head by those
_MIN_UNNAMED = 16  # electrodes, to register a head by its shape
_MAX_SIZE_ERROR = 0.35  # of a source space's width and length, against the template's
_MIDLINE_WIDTH = 0.5  # the sine of the angle from the midline within which electrodes show a cap's pitch

_TEMPLATE_BOX = np.array([[-70.0, -105.0, -50.0], [70.0, 70.0, 80.0]])  # the corners around its brain, in mm
_TEN_TWENTY = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2"


def load_decoder_stage(path: Path, engine: Pipeline) -> Stage:
    return _make_stage(load_model(path), engine, f"The decoder {path}")


def use_decoder(engine: Pipeline, model: FilterModel | HandsModel) -> None:
    """Decide with this model from now on. The person's running baseline is kept."""
    stage = _make_stage(model, engine, "The decoder")
    others = [old for old in engine.stages if not isinstance(old, FilterDecoder | HandsDecoder)]
    engine.stages = [*others, stage]


def motor_powers_for(model: HandsModel, engine: Pipeline, name: str = "The decoder") -> MotorPowers:
    """The features of the engine's present decoder if they serve this model too, or else new ones.

    Here and below, `name` is what an error message calls the decoder.
    """
    head = engine.head
    electrodes_mm = electrodes_on_template(head, name)
    if model.channels:
        picks = sorted(_match_electrodes(model, head, name))
    else:
        picks = features.pick_motor_electrodes(electrodes_mm)
    for stage in engine.stages:
        if isinstance(stage, HandsDecoder) and stage.powers.cap.columns == picks and _same_features(stage.model, model):
            return stage.powers
    with single_threaded_blas():
        cap = _make_motor_cap(model, head, picks, electrodes_mm[picks], name)
        return MotorPowers(cap, model.bands, engine.sfreq)


def _make_stage(model: FilterModel | HandsModel, engine: Pipeline, name: str) -> Stage:
    if isinstance(model, HandsModel):
        return HandsDecoder(model, motor_powers_for(model, engine, name))
    head = engine.head
    picks = _match_electrodes(model, head, name)
    return FilterDecoder(model, picks, brain_covariance(head.gain[picks]), len(head.channels), engine.sfreq)


def _same_features(one: HandsModel, other: HandsModel) -> bool:
    return all(np.array_equal(getattr(one, key), getattr(other, key)) for key in ("bands", "places_mm", "directions"))


def _match_electrodes(model: FilterModel | HandsModel, head: LeadField, name: str) -> list[int]:
    """The model's electrodes among the head's. The cap must have every one, and in the same place."""
    matched = match_channels(model.channels, head.channels)
    missing = [label for label, match in zip(model.channels, matched, strict=True) if match is None]
    if missing:
        raise InputError(
            f"{name} does not match this cap, which lacks {format_labels(missing, 12)}. "
            "Use the cap and the --pick that it was trained with, or train again."
        )
    picks = [head.channels.index(str(label)) for label in matched]
    moved_mm = np.median(np.linalg.norm(head.electrodes_mm[picks] - model.electrodes_mm, axis=1))
    if moved_mm > _MAX_MOVED_MM:
        raise InputError(
            f"{name} does not match this cap: electrodes of the same name lie {moved_mm:.0f} mm "
            "from where they were. Use the --montage that it was trained with, or train again."
        )
    return picks


def _make_motor_cap(model: HandsModel, head: LeadField, picks: list[int], electrodes_mm: Array, name: str) -> MotorCap:
    """The model's sources are solved on the template, so that no decision depends on --grid."""
    gain, projected = shipped_conductor().lead_field(electrodes_mm / 1000, model.places_mm / 1000)
    projected_mm = 1000 * projected
    uncovered = features.uncovered_sides(projected_mm)
    if uncovered:
        sites = " and ".join({"left": "C3", "right": "C4"}[side] for side in uncovered)
        raise InputError(
            f"{name} needs a cap that covers the motor area, and this one has no electrode near {sites}. "
            f"Each side needs one within {features.NEAR_HAND_MM:g} mm of that site, "
            f"or two within {features.AROUND_HAND_MM:g} mm. "
            "Move electrodes there, or check --pick, --labels and --montage."
        )
    patterns = np.einsum("ksc,sc->sk", gain, model.directions)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    uses_all = len(picks) == len(head.channels)
    brain_cov = head.brain_covariance if uses_all else brain_covariance(head.gain[picks])
    return MotorCap(picks, projected_mm, patterns, brain_cov)


# A user's own head


def electrodes_on_template(head: LeadField, name: str) -> Array:
    """Where the head's electrodes would lie on the template, as (n_channels, 3) MNI mm.

    A user's own head is in its MRI's frame, in which it may be pitched by 25°. That is 4 cm on the scalp.
    """
    if head.space == "mni":
        return head.electrodes_mm
    by_names = _register_by_names(head)
    return _register_by_shape(head, name) if by_names is None else by_names


def _register_by_names(head: LeadField) -> Array | None:
    """A Procrustes fit to the 10-05 sites that the electrodes are named after, or None if they do not fit those."""
    names = match_channels(head.channels, montage_names(None))
    rows = [row for row, site in enumerate(names) if site]
    if len(rows) < _MIN_NAMED:
        return None
    sites = 1000 * electrode_positions([site for site in names if site], None)
    centred = head.electrodes_mm - head.electrodes_mm[rows].mean(axis=0)
    rotation, overlap = linalg.orthogonal_procrustes(centred[rows], sites - sites.mean(axis=0))
    placed = centred @ rotation * overlap / np.square(centred[rows]).sum() + sites.mean(axis=0)
    return placed if np.median(np.linalg.norm(placed[rows] - sites, axis=1)) <= _MAX_SITE_DISTANCE_MM else None


def _register_by_shape(head: LeadField, name: str) -> Array:
    """Pitch the head until its cap sits like a 10-20 cap, and scale it until the brain fills the template's box."""
    centre = (head.positions_mm.min(axis=0) + head.positions_mm.max(axis=0)) / 2
    ten_twenty = 1000 * electrode_positions(_TEN_TWENTY.split(), None) - _TEMPLATE_BOX.mean(axis=0)
    rotation = Rotation.from_euler("x", _cap_pitch(head.electrodes_mm - centre) - _cap_pitch(ten_twenty))
    electrodes = rotation.apply(head.electrodes_mm - centre)
    brain = rotation.apply(head.positions_mm - centre)
    size = np.ptp(brain, axis=0)[:2] / np.ptp(_TEMPLATE_BOX, axis=0)[:2]
    if len(electrodes) < _MIN_UNNAMED or (np.abs(size - 1) > _MAX_SIZE_ERROR).any():
        raise InputError(
            f"{name} cannot find the motor area in this forward model. It needs electrodes with 10-05 names, or "
            f"{_MIN_UNNAMED} over the whole head and sources that span the brain. "
            "Rename the electrodes, or leave out --forward."
        )
    # Heights count from the top, because some source spaces hold the cerebellum and some do not.
    return (electrodes - _top_centre(brain)) / np.r_[size, size.mean()] + _top_centre(_TEMPLATE_BOX)


def _top_centre(points: Array) -> Array:
    """The middle of the top face of the box around these points."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    return np.r_[(low + high)[:2] / 2, high[2]]


def _cap_pitch(electrodes: Array) -> float:
    """The angle in radians by which the cap's middle, between its front and its back, lies forward of straight up."""
    lateral, forward, upward = (electrodes / np.linalg.norm(electrodes, axis=1, keepdims=True)).T
    near_midline = np.abs(lateral) <= max(_MIDLINE_WIDTH, np.abs(lateral).min())
    angles = np.arctan2(forward, upward)[near_midline]
    return float(angles.min() + angles.max()) / 2


# Calibration


class HandsCalibration:
    """A stage that puts itself on the engine, and collects the windows of cued trials until it is closed."""

    def __init__(self, engine: Pipeline, classes: Sequence[str] = ("left", "right")) -> None:
        order = hand_order(classes)
        if not order:
            raise InputError(f"Calibration tells `left` from `right`, not {', '.join(classes)}. Use `train` for those.")
        built_in = load_built_in_model()
        self._engine = engine
        self._labeller = TrialLabeller(tuple(classes))
        self._powers = motor_powers_for(built_in, engine).copy()
        picks = self._powers.cap.columns
        self.initial_model = replace(
            built_in,
            classes=tuple(classes),
            channels=tuple(engine.head.channels[pick] for pick in picks),
            electrodes_mm=engine.head.electrodes_mm[picks],
            weights=order * built_in.weights,
        )
        engine.stages = [*engine.stages, self]

    def __call__(self, update: Update, frame: Frame) -> None:
        if self._powers.add(frame) and frame.trusted:
            self._labeller.add(update.t, self._powers.deviations.astype(np.float32))

    def cue(self, label: str, t: float, seconds: float = DEFAULT_TRIAL_SECONDS) -> None:
        """`t` is on the updates' clock, and may lie 2 s back. A label that is no class only ends the last trial."""
        self._labeller.cue(label, t, seconds)

    @property
    def trials(self) -> dict[str, int]:
        """For each class, the number of trials that have given a window."""
        return self._labeller.counts()

    def windows(self) -> list[LabelledWindow]:
        return self._labeller.windows()

    def close(self) -> None:
        self._engine.stages = [stage for stage in self._engine.stages if stage is not self]

    def fit_job(self) -> Callable[[], TrainedDecoder]:
        """The fit of what has been collected so far. It takes a second, and can go to another thread or process."""
        examples = make_training_set([self.windows()], self.initial_model.classes, "Calibrate for longer.")
        return hands_fit_job(examples, self.initial_model)


def hands_fit_job(examples: TrainingSet, start: HandsModel) -> Callable[[], TrainedDecoder]:
    """The fit of a person's decoder of hands, as a function that can be sent to another process."""
    return functools.partial(_fit_hands, examples, start)


def _fit_hands(examples: TrainingSet, start: HandsModel) -> TrainedDecoder:
    return fit_personal_hands(examples, start, load_atlas().regions(start.places_mm))


def make_training_set(runs: Sequence[Sequence[LabelledWindow]], classes: tuple[str, ...], remedy: str) -> TrainingSet:
    """The windows of all runs as arrays. Too few trials are refused, with this remedy."""
    windows = [(run, window) for run, run_windows in enumerate(runs) for window in run_windows]
    trial_labels = {(run, window.trial): window.label for run, window in windows}
    for name in classes:
        count = list(trial_labels.values()).count(name)
        if count < MIN_TRIALS:
            raise InputError(
                f"The class {name!r} has {count} usable trials of {MIN_TRIAL_SECONDS:g} s or more. Training needs "
                f"{MIN_TRIALS}, and does well from about 30. {remedy}"
            )
    trial_numbers = {key: number for number, key in enumerate(trial_labels)}
    return TrainingSet(
        values=np.array([window.values for _, window in windows]),
        labels=np.array([classes.index(window.label) for _, window in windows]),
        trials=np.array([trial_numbers[run, window.trial] for run, window in windows]),
        runs=np.array([run for run, _ in windows]),
    )
