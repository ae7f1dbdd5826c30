"""Running the kernels on a toy head, which compiles them or loads them from the cache.

`python -m alcmv_stream.engine.warmup JOB...` does some of the `PARALLEL_JOBS`, so that processes can share the work.
"""

import gc
import os
import sys

import numpy as np

from alcmv_stream._kernels.jit import can_cache, is_cached
from alcmv_stream._kernels.linalg import invert_small
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.adaptive_noise import AdaptiveNoiseModel
from alcmv_stream.inverse.beamformer import beamform
from alcmv_stream.inverse.covariance import SlidingCovariance, slide_window
from alcmv_stream.inverse.method import WhitenedLeadField
from alcmv_stream.inverse.noise import compute_whitening
from alcmv_stream.inverse.pairs import PairedAlcmv, add_accounts
from alcmv_stream.inverse.significance import NullThreshold
from alcmv_stream.inverse.sources import SourceReporter
from alcmv_stream.preprocessing.bad_channels import assess_channels
from alcmv_stream.preprocessing.cleaner import Cleaner, FilterBank
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals.regions import RegionOfInterest, RegionStage

_SFREQ = 250.0
_CHANNELS = tuple("abcdefgh")
_N_CHANNELS = len(_CHANNELS)
_N_VOXELS = 32


def kernels_are_cached() -> bool:
    """Whether a start will load the kernels, and not compile them."""
    return is_cached(slide_window)


def can_cache_kernels() -> bool:
    """Whether there is a folder for machine code, through which another process can hand its work over."""
    return can_cache(slide_window)


def _toy_head() -> LeadField:
    rng = np.random.default_rng(0)
    electrodes_mm = 50 * rng.standard_normal((_N_CHANNELS, 3))
    positions_mm = 50 * rng.standard_normal((_N_VOXELS, 3))
    gain = rng.standard_normal((_N_CHANNELS, _N_VOXELS, 3))
    return LeadField(_CHANNELS, gain, positions_mm, ("",) * _N_VOXELS, electrodes_mm, "head")


def _toy_samples(n_samples: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n_samples, _N_CHANNELS))


def _toy_beamformer() -> tuple[SlidingCovariance, PairedAlcmv]:
    head = _toy_head()
    settings = Settings()
    whitening = compute_whitening(head.brain_covariance, np.ones(_N_CHANNELS, bool), "white")
    timing = make_timing(_N_CHANNELS, _SFREQ, settings)
    noise = AdaptiveNoiseModel(whitening, head, settings.band, timing, (True, True))
    window = SlidingCovariance(noise, timing, (1.0, 1.0))
    voxels = WhitenedLeadField(whitening.whiten_gain(head.gain), head.places, np.ones(_N_VOXELS))
    return window, PairedAlcmv(voxels, window, settings)


def _toy_filter_bank() -> FilterBank:
    settings = Settings()
    return Cleaner(_toy_head(), make_timing(_N_CHANNELS, _SFREQ, settings), settings).filter_bank


def _compile_preprocessing() -> None:
    _toy_filter_bank().process(np.eye(_N_CHANNELS), 0, 0)
    assess_channels(_toy_samples(50), _SFREQ)
    invert_small(np.eye(_N_CHANNELS), np.zeros((_N_CHANNELS, 0)))


def _compile_search() -> None:
    window, method = _toy_beamformer()
    method.search.find(window.batch, method.search.scan_input(window.batch.matrices), 0, method.found, 1)


def _compile_regions() -> None:
    """The stage compiles its kernels when it is made. A region can be added to any running service."""
    region = RegionOfInterest("", np.arange(_N_VOXELS), seconds=1.0)
    RegionStage(_toy_head(), [region], Settings(), _SFREQ, 5, np.ones_like)


def _compile_pairs() -> None:
    window, method = _toy_beamformer()
    method.set_threshold(2.0)
    add_accounts(
        method.accounts, window.batch.steps, method.search.scan_input(window.batch.matrices), 0, method.found, 0
    )


# Together they take about as long as all the rest, so two cores finish at the same time.
PARALLEL_JOBS = {"search": _compile_search, "pairs": _compile_pairs}


def compile_remaining_kernels() -> None:
    """Compile what the `PARALLEL_JOBS` leave, while other processes do those."""
    window, method = _toy_beamformer()
    _compile_preprocessing()
    _compile_regions()
    window.slide(_toy_filter_bank().rings, 0)
    beamform(method.beamformer, method.fit(0), 0, method.found)
    reporter = SourceReporter(_toy_head(), window, method, NullThreshold(2.0))
    reporter.report(reporter.empty_batch([]), 0, 0, 0, True)


def compile_all_kernels(method: str) -> None:
    """Compile or load every kernel that the pipeline uses with this inverse method."""
    settings = Settings.model_validate({"method": method, "noise": "blend"})
    _compile_preprocessing()
    _compile_regions()
    _compile_pairs()
    Pipeline(_toy_head(), _SFREQ, settings).process(_toy_samples(20))


if __name__ == "__main__":
    gc.disable()  # its passes over numba's many small objects take an eighth of the time
    for name in sys.argv[1:]:
        PARALLEL_JOBS[name]()
    os._exit(0)  # the start waits for this process, and tidying up takes a third of a second
