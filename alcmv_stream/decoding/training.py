"""The `train` command: from recordings with cued trials to a decoder and its cross-validated score."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from alcmv_stream._utils.processes import progress_bar
from alcmv_stream.decoding import evaluation, fitting
from alcmv_stream.decoding.evaluation import (
    DEFAULT_TRIAL_SECONDS,
    MIN_TRIAL_SECONDS,
    LabelledWindow,
    TrainingSet,
    TrialLabeller,
)
from alcmv_stream.decoding.features import FILTER_BANDS, BandWindows, interpolation_matrix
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

log = logging.getLogger(__name__)

# "left" and "right" may be something other than hands. Fixed filters must lead by this much accuracy to show it, which
# chance does not manage, so that the better of two figures is not reported as if there had been one.
# Chosen, not fitted.
_CLEAR_LEAD = 0.15

_REMEDY = "Give more recordings."


class CuedData(NamedTuple):
    """The same trials, as each kind of decoder sees them."""

    head: HeadModel  # the first file's
    covariances: TrainingSet  # for fixed filters
    good: Array  # the electrodes that were good in most windows
    deviations: TrainingSet | None  # for hands; None unless they were asked for and the cap serves
    start: HandsModel | None  # the built-in weights, with these classes and this cap


def train(paths: Sequence[Path], classes: dict[str, str], settings: Settings, length: float | None) -> TrainedDecoder:
    """Left against right starts from the built-in decoder of hands. Any other classes get fixed filters.

    `classes` gives each event's class, and `length` overrides the trials' duration.
    """
    names = tuple(dict.fromkeys(classes.values()))
    hands = bool(hand_order(names)) and not settings.regions
    if not hands:
        import_optional("sklearn", "train")  # fail before the files are read
    trained = fit_decoder(read_cued_data(paths, classes, settings, length, hands), names, settings)
    if len(names) == 2 and not hand_order(names):
        log.info("If these classes are the two hands, name them left and right, to start from the built-in decoder.")
    if not trained.score.above_chance:
        log.warning("This decoder does no better than luck. Record more trials, and check the cap with `streams`.")
    return trained


def fit_decoder(cued: CuedData, names: tuple[str, ...], settings: Settings) -> TrainedDecoder:
    """A decoder of hands where the data allow one, unless fixed filters are clearly better."""
    if cued.deviations is None or cued.start is None:
        return _fit_fixed_filters(cued, names, settings)
    hands = hands_fit_job(cued.deviations, cued.start)()
    accuracy_to_beat = max(hands.score.accuracy, hands.score.luck) + _CLEAR_LEAD
    if accuracy_to_beat >= 1 or not find_spec("sklearn"):
        return hands
    filters = _fit_fixed_filters(cued, names, settings)
    if filters.score.accuracy <= accuracy_to_beat:
        return hands
    log.warning(
        "These classes do not show in the hand areas (%.0f %%), so the decoder uses the whole brain. "
        "Check that its most telling sources are not the eyes or a muscle.",
        100 * hands.score.accuracy,
    )
    return filters


def _fit_fixed_filters(cued: CuedData, names: tuple[str, ...], settings: Settings) -> TrainedDecoder:
    examples = cued.covariances
    head = cued.head
    if settings.regions:
        area = np.unique(np.concatenate([region_voxels(region, head) for region in settings.regions]))
    else:
        area = fitting.sensorimotor_voxels(head)
    sources = fitting.candidate_sources(head, area)

    def fitter(covariances: Array, labels: Array) -> Callable[[Array], Array]:
        return fitting.fit_filters(covariances, labels, sources).logits

    logits = evaluation.cross_val_logits(examples, evaluation.assign_folds(examples)[0], fitter)
    scale = evaluation.fit_logit_scale(logits, examples.labels, len(set(examples.trials)))
    fit = fitting.fit_filters(examples.values, examples.labels, sources)
    model = FilterModel(
        classes=names,
        channels=head.channels,
        electrodes_mm=head.electrodes_mm,
        good=cued.good,
        bands=FILTER_BANDS,
        filters=fit.filters,
        weights=scale * fit.weights,
        offsets=scale * fit.offsets,
    )
    score, report = evaluation.score_decoder(examples, scale * logits, names)
    report.append(evaluation.SOURCES_HEADING)
    for band, voxel in fit.chosen:
        report.append(evaluation.source_line(head.regions[voxel], head.positions_mm[voxel], FILTER_BANDS[band]))
    return TrainedDecoder(model, report, score)


# Reading the trials


class _CovarianceCollector:
    """A stage. Each window's values are its covariances and its good electrodes, in the order of `picks`."""

    def __init__(self, classes: tuple[str, ...], picks: list[int], sfreq: float) -> None:
        self.labeller = TrialLabeller(classes)
        self._picks = picks
        self._windows = BandWindows(FILTER_BANDS, len(picks), sfreq, picks)

    def __call__(self, update: Update, frame: Frame) -> None:
        if not (self._windows.add(frame) and self._windows.alive and frame.trusted):
            return
        good = frame.good[self._picks]
        samples = self._windows.samples
        referenced = samples - samples[:, :, good].mean(axis=2, keepdims=True)
        samples = np.where(good, referenced, 0).astype(np.float32)
        covariances = samples.transpose(0, 2, 1) @ samples / samples.shape[1]
        self.labeller.add(update.t, (covariances, good))


def cued_trials(markers: Sequence[Marker], classes: dict[str, str], length: float | None) -> Iterator[Marker]:
    """Each cue, under its class's name. It ends at the next cue, or without a duration at any later marker."""
    markers = [marker for marker in markers if not is_bad_span(marker)]
    for i, cue in enumerate(markers):
        name = classes.get(cue.label.strip())
        if name is None:
            continue
        has_duration = cue.duration >= MIN_TRIAL_SECONDS
        duration = length or (cue.duration if has_duration else DEFAULT_TRIAL_SECONDS)
        for later in markers[i + 1 :]:
            interval = later.t - cue.t
            if later.label.strip() in classes or (not has_duration and interval >= MIN_TRIAL_SECONDS):
                duration = min(duration, interval)
                break
        yield Marker(cue.t, name, duration)


def read_cued_data(
    paths: Sequence[Path], classes: dict[str, str], settings: Settings, length: float | None, hands: bool
) -> CuedData:
    """Play the files through the engine. With `hands`, the features of the decoder of hands are collected too."""
    settings = _preprocessing_only(settings)
    names = tuple(dict.fromkeys(classes.values()))
    event_counts = Counter[str]()
    head = None
    start = None
    covariance_runs: list[list[LabelledWindow]] = []
    deviation_runs: list[list[LabelledWindow]] = []
    with progress_bar("Reading", len(paths), "files") as bar:
        for path in paths:
            playback = Playback(path, settings)
            engine = playback.engine
            markers = playback.recording.markers
            head = head or engine.head
            event_counts.update(marker.label.strip() for marker in markers)

            collector = _CovarianceCollector(names, _match_caps(head, engine.head, path), engine.sfreq)
            engine.stages = [collector]
            calibration = None
            with suppress(InputError):  # other classes, or a cap that misses the motor area
                calibration = HandsCalibration(engine, names) if hands else None
            for cue in cued_trials(markers, classes, length):
                collector.labeller.cue(cue.label, cue.t, cue.duration)
                if calibration:
                    calibration.cue(cue.label, cue.t, cue.duration)
            _play_through(playback, path)

            windows = collector.labeller.windows()
            _check_run(windows, covariance_runs, path)
            covariance_runs.append(windows)
            if calibration:
                start = start or calibration.initial_model
                deviation_runs.append(calibration.windows())
            bar.update()
    assert head is not None
    _require_events(classes, event_counts)
    covariances, good = _interpolate_bad_electrodes(covariance_runs, names, head)
    if len(deviation_runs) < len(covariance_runs):
        return CuedData(head, covariances, good, None, None)
    return CuedData(head, covariances, good, make_training_set(deviation_runs, names, _REMEDY), start)


def _preprocessing_only(settings: Settings) -> Settings:
    """The settings with the least other work. Preprocessing does not depend on how seldom the sources are updated."""
    stages_off = {"regions": (), "feedback": None, "decoder": None, "baseline": None}
    return settings.model_copy(update=stages_off | {"method": "alcmv", "cy": 20, "window": max(settings.window, 2.0)})


def _play_through(playback: Playback, path: Path) -> None:
    """A file whose samples mostly do not fit the cap is refused, because it would teach the wrong places."""
    fits_cap = [playback.montage_warning is None for _ in playback.batches()]
    if 2 * sum(fits_cap) < len(fits_cap):
        raise InputError(f"{path} cannot be trained on. {playback.montage_warnings[-1]}")


def _check_run(windows: list[LabelledWindow], earlier_runs: list[list[LabelledWindow]], path: Path) -> None:
    if not windows:
        log.warning("%s has no usable trial of these classes.", path)
    elif any(np.array_equal(windows[0].values[0], run[0].values[0]) for run in earlier_runs if run):
        raise InputError(f"{path} holds the same signal as an earlier file. Give each recording once.")


def _interpolate_bad_electrodes(
    runs: list[list[LabelledWindow]], names: tuple[str, ...], head: HeadModel
) -> tuple[TrainingSet, Array]:
    """The covariances, with the electrodes interpolated that were bad in that window or in most; and the good ones."""
    covariance_runs = [[window._replace(values=window.values[0]) for window in run] for run in runs]
    examples = make_training_set(covariance_runs, names, _REMEDY)
    good_by_window = np.array([window.values[1] for run in runs for window in run])
    mostly_good = good_by_window.mean(axis=0) >= 0.5
    for good in np.unique(good_by_window, axis=0):
        matrix = interpolation_matrix(head.brain_covariance, mostly_good & good).astype(np.float32)
        rows = (good_by_window == good).all(axis=1)
        examples.values[rows] = matrix @ examples.values[rows] @ matrix.T
    return examples, mostly_good


def _match_caps(first: HeadModel, head: HeadModel, path: Path) -> list[int]:
    """The first file's electrodes among this file's."""
    different = sorted(set(first.channels) ^ set(head.channels))
    if different:
        raise InputError(
            f"{path} has another cap than the first file; they differ in {format_labels(different, 12)}. "
            "Choose electrodes that all files share with --pick."
        )
    return [head.channels.index(name) for name in first.channels]


def _require_events(classes: dict[str, str], event_counts: Counter[str]) -> None:
    for label in classes:
        if label in event_counts:
            continue
        remedy = "Record them with cues as markers."
        if event_counts:
            remedy = f"Their events are {format_labels(sorted(event_counts), 20)}."
        raise InputError(
            f"The files have no event {label!r} for --classes.{did_you_mean(label, event_counts)} {remedy}"
        )
