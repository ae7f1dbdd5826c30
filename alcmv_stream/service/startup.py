"""What is done before a stream is attached, so that nothing slow, and no mistake, waits for a person in a cap."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from alcmv_stream._kernels.jit import can_cache, is_cached
from alcmv_stream.engine import warmup
from alcmv_stream.engine.baselines import load_saved_baseline
from alcmv_stream.errors import InputError
from alcmv_stream.forward import atlas
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.forward.head_model import known_electrodes
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse import alcmv
from alcmv_stream.inverse.updates import MOMENT, UpdateBatch
from alcmv_stream.io.amplifiers import find_preset
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.service.packer import SourcesPacker
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)


def check_files(settings: Settings) -> None:
    """Refuse what can be refused without knowing the cap."""
    known_electrodes(settings)
    if settings.preset:
        find_preset(settings.preset)
    sham = settings.feedback and settings.feedback.sham
    for name, path in (("baseline", settings.baseline), ("sham", sham)):
        if isinstance(path, Path) and not path.is_file():
            raise InputError(f"The {name} {path} does not exist. Check the name and the folder.")
    if isinstance(settings.baseline, Path):
        load_saved_baseline(settings.baseline, settings)
    if settings.decoder:
        from alcmv_stream.decoding.model_files import load_model

        load_model(settings.decoder)
    if settings.regions and not settings.forward:
        positions = atlas.load_atlas().grid(settings.grid)
        brain = LeadField((), np.zeros(0), positions, atlas.load_atlas().regions(positions), np.zeros(0), "mni")
        for region in settings.regions:
            region_voxels(region, brain)


def _warm_the_ends() -> None:
    """Run the kernels that lie before the pipeline and after it."""
    settings = Settings()
    names = tuple(find_preset("smarting").layouts[24].split())
    header = StreamHeader("", 250.0, names, ("EEG",) * len(names), ("uV",) * len(names))
    for kind in (np.float32, np.float64):
        VoltageScaler(header, select_channels(header, settings), settings, quiet=True)(np.zeros((1, len(names)), kind))
    SourcesPacker([""], 1, 1).frame(UpdateBatch([0.0], np.zeros((1, 1, MOMENT + 1)), [""], {}, []), 0, 0, 0.0)


@contextmanager
def compile_kernels(settings: Settings) -> Iterator[None]:
    """After the block, every kernel that these settings use is loaded.

    With an empty cache, other processes compile the longest ones meanwhile.
    """
    with ExitStack() as stack:
        helpers = []
        if not is_cached(alcmv.slide_window):
            log.info("Compiling for this processor. This happens once, and takes about ten seconds.")
            parts = list(warmup.PARALLEL_JOBS)
            n_helpers = min((os.cpu_count() or 1) - 1, len(warmup.PARALLEL_JOBS))
            for i in range(n_helpers if can_cache(alcmv.slide_window) else 0):
                command = [sys.executable, "-m", warmup.__name__, *parts[i::n_helpers]]
                helper = subprocess.Popen(command, stderr=subprocess.DEVNULL)
                helpers.append(stack.enter_context(helper))
                stack.callback(helper.kill)
        yield
        _warm_the_ends()
        if helpers:
            warmup.compile_remaining_kernels()
        for helper in helpers:
            helper.wait()
        warmup.compile_all_kernels(settings.method)
