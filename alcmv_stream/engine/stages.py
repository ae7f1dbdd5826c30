"""The stages that follow the inverse solution on an engine: regions, and a neurofeedback protocol."""

from collections.abc import Iterable

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.inverse.updates import Stage
from alcmv_stream.io.stream import Marker
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, ShamFeedback, VisitCue, parse_visit_cue
from alcmv_stream.source_signals.regions import RegionOfInterest, RegionStage


def region_stages(engine: Pipeline, sham: ShamFeedback | None = None) -> list[Stage]:
    """The stages that the engine's settings ask for, in the order in which they must run."""
    settings = engine.settings
    head = engine.head
    if not settings.regions:
        return []
    rois = [RegionOfInterest(region.name, region_voxels(region, head), region.window) for region in settings.regions]
    regions = RegionStage(head, rois, engine.sfreq, engine.cy, settings.window)
    stages: list[Stage] = [regions]
    if settings.feedback:
        stages.append(FeedbackTrainer(settings, head, regions, engine.sfreq, engine.cy, sham))
    return stages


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
