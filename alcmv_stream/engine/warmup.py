"""Running the kernels on a toy head, which compiles them or loads them from the cache.

`python -m alcmv_stream.pipeline.warmup PART...` does those of the `PARALLEL_JOBS`, so that processes can share the work.
"""

import gc
import os
import sys

import numpy as np

from alcmv_stream._kernels.jit import can_cache, is_cached
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.alcmv import beamform, slide_window
from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.covariance import SlidingCovariance
from alcmv_stream.inverse.method import SourceGrid
from alcmv_stream.inverse.noise import NoiseModel, compute_whitening
from alcmv_stream.inverse.significance import NullThreshold
from alcmv_stream.inverse.sources import SourceReporter
from alcmv_stream.preprocessing.bad_channels import assess_channels
from alcmv_stream.preprocessing.cleaner import Cleaner, FilterBank
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.settings import Settings

_SFREQ = 250.0


def kernels_are_cached() -> bool:
    return is_cached(slide_window)


def can_cache_kernels() -> bool:
    return can_cache(slide_window)


def _toy() -> LeadField:
    rng = np.random.default_rng(0)
    places = 50 * rng.standard_normal((40, 3))
    return LeadField(tuple("abcdefgh"), rng.standard_normal((8, 32, 3)), places[8:], ("",) * 32, places[:8], "head")


def _beamformer() -> tuple[SlidingCovariance, Alcmv]:
    head = _toy()
    settings = Settings()
    noise = NoiseModel(compute_whitening(head.brain_covariance, np.ones(8, bool), "white"), mixes=False)
    window = SlidingCovariance(noise, make_timing(8, _SFREQ, settings), (1.0, 1.0))
    return window, Alcmv(SourceGrid(noise.whitening.whiten_gain(head.gain), head.places, np.ones(32)), window, settings)


def _signals() -> FilterBank:
    return Cleaner(_toy(), make_timing(8, _SFREQ, Settings()), Settings()).filter_bank


def _clean() -> None:
    _signals().process(np.eye(8), 0, 0)
    assess_channels(np.random.default_rng(0).standard_normal((50, 8)), _SFREQ)


def _search() -> None:
    window, method = _beamformer()
    method.search.find(window.batch, method.search.scan_input(window.batch.matrices), 0, method.found, 1)


PARALLEL_JOBS = {"clean": _clean, "search": _search}


def compile_remaining_kernels() -> None:
    """What the `PARALLEL_JOBS` leave."""
    window, method = _beamformer()
    window.slide(_signals().rings, 0)
    beamform(method.beamformer, method.fit(0), 0, method.found)
    reporter = SourceReporter(_toy(), window, method, NullThreshold(2.0))
    reporter.report(reporter.empty_batch([]), 0, 0, 0, True)


def compile_all_kernels(method: str) -> None:
    settings = Settings.model_validate({"method": method, "noise": "blend"})
    _clean()
    Pipeline(_toy(), _SFREQ, settings).process(np.random.default_rng(0).standard_normal((20, 8)))


if __name__ == "__main__":
    gc.disable()
    for name in sys.argv[1:]:
        PARALLEL_JOBS[name]()
    os._exit(0)  # the start waits for this process, and tidying up takes a third of a second
