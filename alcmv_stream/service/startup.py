"""Checking the settings' files and compiling the kernels, before a stream is attached and a person is waiting."""

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from tqdm import tqdm

from alcmv_stream._utils.processes import background_thread, python_module_command
from alcmv_stream.engine import warmup
from alcmv_stream.engine.baselines import load_saved_baseline
from alcmv_stream.errors import InputError
from alcmv_stream.forward import atlas
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.forward.head_model import known_electrodes
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.io.amplifiers import find_preset
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Seconds between reports of progress
_TERMINAL_PROGRESS_S = 0.5
_LOG_PROGRESS_S = 4.0


def check_files(settings: Settings) -> None:
    """Raise `InputError` for any mistake in the settings that shows without knowing the stream's channels."""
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
        template = atlas.load_atlas()
        positions = template.grid(settings.grid)
        grid_only = LeadField((), np.zeros(0), positions, template.regions(positions), np.zeros(0), "mni")
        for region in settings.regions:
            region_voxels(region, grid_only)


@contextmanager
def compile_kernels(settings: Settings) -> Iterator[None]:
    """Compile every kernel that these settings use, or load it from the cache, by the end of the block.

    With an empty cache, child processes compile the slowest kernels while the block runs, and progress is shown.
    """
    with ExitStack() as stack:
        progress = None
        workers = []
        if not warmup.kernels_are_cached():
            log.info("Compiling for this processor. This happens once, and takes about twenty seconds.")
            progress = _CompileProgress()
            stack.enter_context(background_thread("progress", progress.show_until))
            workers = _start_workers(stack)
        yield
        steps: list[Callable[[], object]] = [_compile_input_scaling]
        if workers:
            steps.append(warmup.compile_remaining_kernels)
        steps += [worker.wait for worker in workers]
        steps.append(lambda: warmup.compile_all_kernels(settings.method))
        for number, step in enumerate(steps, 1):
            if progress:
                progress.step = f"step {number} of {len(steps)}"
            step()


class _CompileProgress:
    """Shows the step and the time so far on stderr: on one line in a terminal, and now and then in a log."""

    def __init__(self) -> None:
        self.step = "preparing"

    def show_until(self, done: threading.Event) -> None:
        is_terminal = sys.stderr is not None and sys.stderr.isatty()
        started = time.monotonic()
        with tqdm(bar_format="{desc}", leave=False, disable=not is_terminal) as line:
            while not done.wait(_TERMINAL_PROGRESS_S if is_terminal else _LOG_PROGRESS_S):
                text = f"Compiling: {self.step}, {time.monotonic() - started:.0f} s so far."
                if is_terminal:
                    line.set_description_str(text)
                else:
                    log.info("%s", text)


def _start_workers(stack: ExitStack) -> "list[subprocess.Popen[bytes]]":
    """Share the parallel jobs among the spare cores. The workers hand over their kernels through the cache."""
    if not warmup.can_cache_kernels():
        return []
    jobs = list(warmup.PARALLEL_JOBS)
    n_workers = min((os.cpu_count() or 1) - 1, len(jobs))
    workers = []
    for i in range(n_workers):
        command = [*python_module_command(warmup.__name__), *jobs[i::n_workers]]
        worker = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        stack.callback(worker.kill)
        workers.append(worker)
    return workers


def _compile_input_scaling() -> None:
    """The kernel that scales samples to volts runs before the pipeline, so the pipeline's warm-up misses it."""
    settings = Settings()
    names = tuple(find_preset("smarting").layouts[24].split())
    header = StreamHeader("", 250.0, names, ("EEG",) * len(names), ("uV",) * len(names))
    for dtype in (np.float32, np.float64):
        scaler = VoltageScaler(header, select_channels(header, settings), settings, quiet=True)
        scaler(np.zeros((1, len(names)), dtype))
