"""The public engine: the pipeline, with the files that its settings name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from alcmv_stream.errors import InputError
from alcmv_stream.head import forward
from alcmv_stream.head.model import HeadModel
from alcmv_stream.head.montage import montage_names
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.settings.model import Settings


class Engine(Pipeline):
    """Turns EEG at `sfreq` Hz from the head's electrodes into updates.

    Settings that describe the input or the head (`labels`, `pick`, `unit`, `montage` and so on) belong to the
    commands, and have no effect here.
    """

    head: HeadModel

    def __init__(self, head: HeadModel, sfreq: float, settings: Settings | None = None) -> None:
        settings = Settings() if settings is None else settings
        if not isinstance(head, LeadField) or not isinstance(settings, Settings):
            raise InputError(
                f"Expected a HeadModel and Settings, but got {type(head).__name__} and {type(settings).__name__}."
            )
        baseline = None
        if isinstance(settings.baseline, Path):
            from alcmv_stream.service.baselines import open_baseline

            baseline = open_baseline(settings.baseline, head, settings)
        super().__init__(head, sfreq, settings, baseline)
        if settings.regions or settings.feedback or settings.decoder:
            from alcmv_stream.service.control import stages_for

            self.stages = stages_for(head, self.sfreq, settings)


def head_for(names: Sequence[str], settings: Settings) -> HeadModel:
    """The head that the settings ask for, under these electrodes."""
    if settings.forward:
        return HeadModel(**vars(forward.open_lead_field(settings.forward))).pick(names)
    return HeadModel.template(names, montage=settings.montage, grid=settings.grid)


def known_names(settings: Settings) -> Sequence[str]:
    """The electrodes that the head can place."""
    if settings.forward:
        return forward.open_lead_field(settings.forward).channels
    return montage_names(settings.montage)


def warm_up(settings: Settings) -> None:
    """Compile or load every kernel that these settings use, on a toy head, so that none waits for a stream."""
    rng = np.random.default_rng(0)
    places = 50 * rng.standard_normal((40, 3))
    toy = LeadField(tuple("abcdefgh"), rng.standard_normal((8, 32, 3)), places[8:], ("",) * 32, places[:8], "head")
    Pipeline(toy, 250.0, Settings(method=settings.method)).process(rng.standard_normal((20, 8)))
