"""The stages that follow the inverse solution on an engine: regions, phase triggers and a neurofeedback protocol."""

import logging
from collections.abc import Iterable

import numpy as np
from scipy import fft

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.inverse.updates import Stage
from alcmv_stream.io.stream import Marker
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, ShamFeedback, VisitCue, parse_visit_cue
from alcmv_stream.preprocessing.cleaner import frontal_channels
from alcmv_stream.results import Array
from alcmv_stream.source_signals.phase import has_phase, too_wide_for_phase
from alcmv_stream.source_signals.regions import RegionOfInterest, RegionStage
from alcmv_stream.source_signals.triggers import TriggerStage

log = logging.getLogger(__name__)


def region_stages(engine: Pipeline, sham: ShamFeedback | None = None) -> list[Stage]:
    """The stages that the engine's settings ask for, in the order in which they must run."""
    settings = engine.settings
    head = engine.head
    if not settings.regions:
        return []
    rois = [
        RegionOfInterest(each.name, region_voxels(each, head), each.window, each.delay) for each in settings.regions
    ]
    regions = RegionStage(head, rois, settings, engine.sfreq, engine.cy, engine.broadband_response)
    stages: list[Stage] = [regions]
    if settings.trigger:
        index = settings.regions.index(settings.trigger.followed(settings.regions))
        stages.append(TriggerStage(settings.trigger, regions, index, frontal_channels(head), engine.sfreq, engine.cy))
    if not has_phase(settings.band):
        log.warning("The regions get a power and an envelope, but no phase. %s", too_wide_for_phase(settings.band))
    if settings.feedback:
        stages.append(FeedbackTrainer(settings, head, regions, engine.sfreq, engine.cy, sham))
    return stages


def find_regions(engine: Pipeline) -> RegionStage | None:
    """The engine's stage of regions, if it has one."""
    return next((stage for stage in engine.stages if isinstance(stage, RegionStage)), None)


def find_trigger(engine: Pipeline) -> TriggerStage | None:
    """The engine's stage of phase triggers, if it has one."""
    return next((stage for stage in engine.stages if isinstance(stage, TriggerStage)), None)


def find_trainer(engine: Pipeline) -> FeedbackTrainer | None:
    """The engine's neurofeedback stage, if it has one."""
    return next((stage for stage in engine.stages if isinstance(stage, FeedbackTrainer)), None)


def replay_cues(engine: Pipeline, markers: Iterable[Marker]) -> None:
    """If these are the markers of a recorded visit, let the protocol go through its phases and changes again."""
    parsed = [(marker.t, parse_visit_cue(marker.label)) for marker in markers]
    cues = [(t, cue) for t, cue in parsed if cue]
    trainer = find_trainer(engine)
    if cues and trainer:
        trainer.apply_cue(VisitCue("check"))
        trainer.scheduled_cues.extend(cues)


def moment_delay(engine: Pipeline) -> float:
    """The seconds by which `moment_nam` is behind the EEG: the group delay of all filters at the band's centre."""
    low, high = engine.settings.band
    step = 1e-3  # Hz
    below, above = engine.band_response(np.sqrt(low * high) + np.array([0, step]))
    return float(np.angle(below / above) / (2 * np.pi * step))


def zero_phase_analytic(engine: Pipeline, course: Array) -> Array:
    """The analytic signal of an unbroken stretch of a region's `moment_nam`, without any filter's phase shift.

    It passes the engine's filters once more, backwards in time, as `filtfilt` does. The last half second or so of the
    result is unreliable, because the samples that would complete it are missing.
    """
    n_fft = fft.next_fast_len(len(course) + round(4 * engine.sfreq))
    response = engine.band_response(fft.rfftfreq(n_fft, 1 / engine.sfreq))
    return fft.ifft(2 * fft.rfft(course, n_fft) * response.conj(), n_fft)[: len(course)]
