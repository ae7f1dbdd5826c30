"""`train`: from labelled recordings to a decoder, and how well it does on what it has not seen."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alcmv_stream._utils.processes import progress_bar
from alcmv_stream.decoding import evaluation, features, fitting
from alcmv_stream.decoding.evaluation import (
    DEFAULT_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    LabelledWindow,
    TrainingSet,
    TrialLabeller,
)
from alcmv_stream.decoding.fitting import TrainedDecoder
from alcmv_stream.decoding.models import FilterModel, HandsModel, hand_order
from alcmv_stream.decoding.stage import HandsCalibration, hands_fit_job, make_training_set
from alcmv_stream.engine.session import Playback
from alcmv_stream.errors import InputError, did_you_mean, import_optional
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.channels import format_labels
from alcmv_stream.io.readers.recording import is_bad_span
from alcmv_stream.io.stream import Marker
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

# JOINED offline.cued
# Reading the windows of cued trials from recordings.


log = logging.getLogger(__name__)

_MORE = "Give more recordings."


class CuedData(NamedTuple):
    """The same trials, as each kind of decoder sees them."""

    head: HeadModel  # the first file's
    covariances: TrainingSet  # for fixed filters
    good: Array  # the electrodes that were mostly good
    deviations: TrainingSet | None  # for hands; None unless they were asked for and the cap serves
    start: HandsModel | None


class _CovarianceCollector:
    """A stage. Each window's values are its covariances and its good electrodes, in the order of `columns`."""

    def __init__(self, classes: tuple[str, ...], columns: list[int], sfreq: float) -> None:
        self.trials = TrialLabeller(classes)
        self._columns = columns
        self._windows = features.BandWindows(features.FILTER_BANDS, len(columns), sfreq, columns)

    def __call__(self, update: Update, frame: Frame) -> None:
        if self._windows.add(frame) and self._windows.alive and frame.trusted:
            good = frame.good[self._columns]
            samples = self._windows.samples
            samples = np.where(good, samples - samples[:, :, good].mean(axis=2, keepdims=True), 0).astype(np.float32)
            self.trials.add(update.t, (samples.transpose(0, 2, 1) @ samples / samples.shape[1], good))


def cued_trials(markers: Sequence[Marker], classes: dict[str, str], length: float | None) -> Iterator[Marker]:
    """Each cue, under its class's name. One without a duration ends at the next marker."""
    markers = [marker for marker in markers if not is_bad_span(marker)]
    for i, cue in enumerate(markers):
        if (name := classes.get(cue.label.strip())) is None:
            continue
        stated = cue.duration >= MIN_TRIAL_SECONDS
        later = (
            marker.t - cue.t
            for marker in markers[i + 1 :]
            if marker.label.strip() in classes or (not stated and marker.t - cue.t >= MIN_TRIAL_SECONDS)
        )
        yield Marker(
            cue.t, name, min(length or (cue.duration if stated else DEFAULT_TRIAL_SECONDS), next(later, np.inf))
        )


def read_cued_data(
    paths: Sequence[Path], classes: dict[str, str], settings: Settings, length: float | None, hands: bool
) -> CuedData:
    """`classes` gives each event's class. With `hands`, the windows are also taken as the decoder of hands does."""
    plain = {"regions": (), "feedback": None, "decoder": None, "baseline": None, "method": "alcmv"}
    # Only the cleaning matters here, and that does not depend on how seldom the sources are updated.
    settings = settings.model_copy(update=plain | {"cy": 20, "window": max(settings.window, 2.0)})
    names = tuple(dict.fromkeys(classes.values()))
    seen = Counter[str]()
    head = None
    start = None
    runs = list[list[LabelledWindow]]()
    of_hands = list[list[LabelledWindow]]()
    with progress_bar("Reading", len(paths), "files") as bar:
        for path in paths:
            playback = Playback(path, settings)
            head = head or playback.engine.head
            seen.update(marker.label.strip() for marker in playback.recording.markers)
            stage = _CovarianceCollector(names, _same_cap(head, playback.engine.head, path), playback.engine.sfreq)
            playback.engine.stages = [stage]
            calibration = None
            with suppress(InputError):  # other classes, or a cap that misses the motor area
                calibration = HandsCalibration(playback.engine, names) if hands else None
            for cue in cued_trials(playback.recording.markers, classes, length):
                stage.trials.cue(cue.label, cue.t, cue.duration)
                if calibration:
                    calibration.cue(cue.label, cue.t, cue.duration)
            _play(playback, path)
            runs.append(_new(stage.trials.windows(), runs, path))
            if calibration:
                start = start or calibration.start
                of_hands.append(calibration.windows())
            bar.update()
    assert head is not None
    _require_events(classes, seen)
    covariances, good = _repaired(runs, names, head)
    if len(of_hands) < len(runs):
        return CuedData(head, covariances, good, None, None)
    return CuedData(head, covariances, good, make_training_set(of_hands, names, _MORE), start)


def _play(playback: Playback, path: Path) -> None:
    """Play it through. A file whose samples mostly do not fit the cap would teach the wrong places."""
    fitting = [playback.montage_warning is None for _ in playback.batches()]
    if 2 * sum(fitting) < len(fitting):
        raise InputError(f"{path} cannot be trained on. {playback.montage_warnings[-1]}")


def _new(own: list[LabelledWindow], earlier: list[list[LabelledWindow]], path: Path) -> list[LabelledWindow]:
    if not own:
        log.warning("%s has no usable trial of these classes.", path)
    elif any(np.array_equal(own[0].values[0], run[0].values[0]) for run in earlier if run):
        raise InputError(f"{path} holds the same signal as an earlier file. Give each recording once.")
    return own


def _repaired(runs: list[list[LabelledWindow]], names: tuple[str, ...], head: HeadModel) -> tuple[TrainingSet, Array]:
    """Electrodes that were bad in a window, or in most windows, are filled in from the others."""
    examples = make_training_set([[w._replace(values=w.values[0]) for w in run] for run in runs], names, _MORE)
    goods = np.array([window.values[1] for run in runs for window in run])
    good = goods.mean(axis=0) >= 0.5
    for own in np.unique(goods, axis=0):
        repair = features.interpolation_matrix(head.brain_covariance, good & own).astype(np.float32)
        these = (goods == own).all(axis=1)
        examples.values[these] = repair @ examples.values[these] @ repair.T
    return examples, good


def _same_cap(first: HeadModel, head: HeadModel, path: Path) -> list[int]:
    if odd := sorted(set(first.channels) ^ set(head.channels)):
        raise InputError(
            f"{path} has another cap than the first file; they differ in {format_labels(odd, 12)}. "
            "Choose electrodes that all files share with --pick."
        )
    return [head.channels.index(name) for name in first.channels]


def _require_events(classes: dict[str, str], seen: Counter[str]) -> None:
    for label in classes:
        if label not in seen:
            there = (
                f"Their events are {format_labels(sorted(seen), 20)}." if seen else "Record them with cues as markers."
            )
            raise InputError(f"The files have no event {label!r} for --classes.{did_you_mean(label, seen)} {there}")


# JOINED offline.training
# `train`: from labelled recordings to a decoder, and how well it does on what it has not seen.


# "left" and "right" may be something other than hands. Fixed filters must lead by this much to show it, which luck
# does not manage, so that the better of two figures is not reported as if there had been one.
_CLEAR_LEAD = 0.15


def train(paths: Sequence[Path], classes: dict[str, str], settings: Settings, length: float | None) -> TrainedDecoder:
    """Left against right starts from the built-in decoder of hands. Any other classes get fixed filters."""
    names = tuple(dict.fromkeys(classes.values()))
    hands = bool(hand_order(names)) and not settings.regions
    if not hands:
        import_optional("sklearn", "train")
    trained = fit_decoder(read_cued_data(paths, classes, settings, length, hands), names, settings)
    if len(names) == 2 and not hand_order(names):
        log.info("If these classes are the two hands, name them left and right, to start from the built-in decoder.")
    if not trained.score.above_chance:
        log.warning("This decoder does no better than luck. Record more trials, and check the cap with `streams`.")
    return trained


def fit_decoder(cued: CuedData, names: tuple[str, ...], settings: Settings) -> TrainedDecoder:
    if cued.deviations is None or cued.start is None:
        return _fixed_filters(cued, names, settings)
    hands = hands_fit_job(cued.deviations, cued.start)()
    needed = max(hands.score.accuracy + _CLEAR_LEAD, hands.score.luck + _CLEAR_LEAD)
    if needed < 1 and find_spec("sklearn") and (other := _fixed_filters(cued, names, settings)).score.accuracy > needed:
        log.warning(
            "These classes do not show in the hand areas (%.0f %%), so the decoder uses the whole brain. "
            "Check that its most telling sources are not the eyes or a muscle.",
            100 * hands.score.accuracy,
        )
        return other
    return hands


def _fixed_filters(cued: CuedData, names: tuple[str, ...], settings: Settings) -> TrainedDecoder:
    examples = cued.covariances
    head = cued.head
    chosen = [region_voxels(region, head) for region in settings.regions]
    sources = fitting.candidate_sources(
        head, np.unique(np.concatenate(chosen)) if chosen else fitting.sensorimotor_voxels(head)
    )
    folds, _ = evaluation.assign_folds(examples)
    sums = evaluation.cross_val_logits(
        examples, folds, lambda seen, told: fitting.fit_filters(seen, told, sources).logits
    )
    found = fitting.fit_filters(examples.values, examples.labels, sources)
    factor = evaluation.fit_logit_scale(sums, examples.labels, len(set(examples.trials)))
    cap = head.channels, head.electrodes_mm, cued.good
    model = FilterModel(
        names, *cap, features.FILTER_BANDS, found.filters, factor * found.weights, factor * found.offsets
    )
    score, report = evaluation.score_decoder(examples, factor * sums, names)
    report.append(evaluation.SOURCES_HEADING)
    for band, voxel in found.chosen:
        report.append(
            evaluation.source_line(head.regions[voxel], head.positions_mm[voxel], features.FILTER_BANDS[band])
        )
    return TrainedDecoder(model, report, score)
