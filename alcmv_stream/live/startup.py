"""What is done before a stream is attached, so that nothing slow, and no mistake, waits for a person in a cap."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from alcmv_stream.acquire.electrodes import select
from alcmv_stream.acquire.presets import find_preset
from alcmv_stream.acquire.scaler import Scaler
from alcmv_stream.acquire.stream import Header
from alcmv_stream.engine.baselines import stored_baseline
from alcmv_stream.errors import InputError
from alcmv_stream.head import atlas
from alcmv_stream.head.model import known_names
from alcmv_stream.head.regions import voxels_of
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.numerics import miller
from alcmv_stream.numerics.courses import MOMENT
from alcmv_stream.numerics.jit import can_cache, is_cached
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline import warmup
from alcmv_stream.publish.packer import SourcesPacker
from alcmv_stream.settings.model import Settings

log = logging.getLogger(__name__)


def check_files(settings: Settings) -> None:
    """Refuse what can be refused without knowing the cap."""
    known_names(settings)
    if settings.preset:
        find_preset(settings.preset)
    sham = settings.feedback and settings.feedback.sham
    for name, path in (("baseline", settings.baseline), ("sham", sham)):
        if isinstance(path, Path) and not path.is_file():
            raise InputError(f"The {name} {path} does not exist. Check the name and the folder.")
    if isinstance(settings.baseline, Path):
        stored_baseline(settings.baseline, settings)
    if settings.decoder:
        from alcmv_stream.publish.models import load_model

        load_model(settings.decoder)
    if settings.regions and not settings.forward:
        positions = atlas.load().grid(settings.grid)
        brain = LeadField((), np.zeros(0), positions, atlas.load().regions(positions), np.zeros(0), "mni")
        for region in settings.regions:
            voxels_of(region, brain)


def _warm_the_ends() -> None:
    """Run the kernels that lie before the pipeline and after it."""
    settings, names = Settings(), tuple(find_preset("smarting").layouts[24].split())
    header = Header("", 250.0, names, ("EEG",) * len(names), ("uV",) * len(names))
    for kind in (np.float32, np.float64):
        Scaler(header, select(header, settings), settings, quiet=True)(np.zeros((1, len(names)), kind))
    SourcesPacker([""], 1, 1).frame(Sheet([0.0], np.zeros((1, 1, MOMENT + 1)), [""], {}, []), 0, 0, 0.0)


@contextmanager
def compiling(settings: Settings) -> Iterator[None]:
    """After the block, every kernel that these settings use is loaded.

    With an empty cache, other processes compile the longest ones meanwhile.
    """
    with ExitStack() as stack:
        helpers = []
        if not is_cached(miller.slide):
            log.info("Compiling for this processor. This happens once, and takes about ten seconds.")
            parts, n_helpers = list(warmup.PARTS), min((os.cpu_count() or 1) - 1, len(warmup.PARTS))
            for i in range(n_helpers if can_cache(miller.slide) else 0):
                command = [sys.executable, "-m", warmup.__name__, *parts[i::n_helpers]]
                helper = subprocess.Popen(command, stderr=subprocess.DEVNULL)
                helpers.append(stack.enter_context(helper))
                stack.callback(helper.kill)
        yield
        _warm_the_ends()
        if helpers:
            warmup.warm_the_rest()
        for helper in helpers:
            helper.wait()
        warmup.warm_all(settings.method)
