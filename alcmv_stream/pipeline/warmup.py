"""Running the kernels on a toy head, which compiles them or loads them from the cache.

`python -m alcmv_stream.pipeline.warmup PART...` does those of the `PARTS`, so that processes can share the work.
"""

import gc
import os
import sys

import numpy as np

from alcmv_stream.clean.cleaner import Cleaner
from alcmv_stream.clean.quality import assess
from alcmv_stream.clean.signals import Signals
from alcmv_stream.inverse.alcmv import Alcmv
from alcmv_stream.inverse.noise import Noise
from alcmv_stream.inverse.reporter import Reporter
from alcmv_stream.inverse.threshold import Chance
from alcmv_stream.inverse.voxels import Voxels
from alcmv_stream.inverse.whitening import whiten
from alcmv_stream.inverse.window import Window
from alcmv_stream.numerics.lcmv import beamform
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.pipeline.timing import timing_for
from alcmv_stream.settings.model import Settings

_SFREQ = 250.0


def _toy() -> LeadField:
    rng = np.random.default_rng(0)
    places = 50 * rng.standard_normal((40, 3))
    return LeadField(tuple("abcdefgh"), rng.standard_normal((8, 32, 3)), places[8:], ("",) * 32, places[:8], "head")


def _beamformer() -> tuple[Window, Alcmv]:
    head, settings = _toy(), Settings()
    noise = Noise(whiten(head.brain_covariance, np.ones(8, bool), "white"), mixes=False)
    window = Window(noise, timing_for(8, _SFREQ, settings), (1.0, 1.0))
    return window, Alcmv(Voxels(noise.whitening.of_gain(head.gain), head.places, np.ones(32)), window, settings)


def _signals() -> Signals:
    return Cleaner(_toy(), timing_for(8, _SFREQ, Settings()), Settings()).signals


def _clean() -> None:
    _signals().take(np.eye(8), 0, 0)
    assess(np.random.default_rng(0).standard_normal((50, 8)), _SFREQ)


def _search() -> None:
    window, method = _beamformer()
    method.search.find(window.batch, method.search.windows(window.batch.matrices), 0, method.found, 1)


PARTS = {"clean": _clean, "search": _search}


def warm_the_rest() -> None:
    """What the `PARTS` leave."""
    window, method = _beamformer()
    window.slide(_signals().rings, 0)
    beamform(method.beamformer, method.fit(0), 0, method.found)
    reporter = Reporter(_toy(), window, method, Chance(2.0))
    reporter.report(reporter.blank([]), 0, 0, 0, True)


def warm_all(method: str) -> None:
    settings = Settings.model_validate({"method": method, "noise": "blend"})
    _clean()
    Pipeline(_toy(), _SFREQ, settings).process(np.random.default_rng(0).standard_normal((20, 8)))


if __name__ == "__main__":
    gc.disable()
    for name in sys.argv[1:]:
        PARTS[name]()
    os._exit(0)  # the start waits for this process, and tidying up takes a third of a second
