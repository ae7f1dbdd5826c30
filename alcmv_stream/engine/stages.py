"""Putting regions and a neurofeedback protocol on an engine."""

from collections.abc import Iterable

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.inverse.updates import Stage
from alcmv_stream.io.stream import Marker
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, ShamFeedback, VisitCue, parse_visit_cue
from alcmv_stream.source_signals.regions import RegionOfInterest, RegionStage


def region_stages(engine: Pipeline, sham: ShamFeedback | None = None) -> list[Stage]:
    settings = engine.settings
    if not settings.regions:
        return []
    areas = [
        RegionOfInterest(region.name, region_voxels(region, engine.head), region.window) for region in settings.regions
    ]
    regions = RegionStage(engine.head, areas, engine.sfreq, engine.cy, settings.window)
    if not settings.feedback:
        return [regions]
    return [regions, FeedbackTrainer(settings, engine.head, regions, engine.sfreq, engine.cy, sham)]


def find_trainer(engine: Pipeline) -> FeedbackTrainer | None:
    return next((stage for stage in engine.stages if isinstance(stage, FeedbackTrainer)), None)


def replay_cues(engine: Pipeline, markers: Iterable[Marker]) -> None:
    """If these are the markers of a recorded visit, let the protocol go through its phases and changes again."""
    cues = [(marker.t, cue) for marker in markers if (cue := parse_visit_cue(marker.label))]
    if cues and (trainer := find_trainer(engine)):
        trainer.apply_cue(VisitCue("check"))
        trainer.scheduled_cues.extend(cues)
