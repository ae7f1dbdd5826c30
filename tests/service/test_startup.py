"""Nothing is compiled after a stream is attached, and a long compilation shows progress."""

import importlib
import logging
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.registry import CPUDispatcher

from alcmv_stream import Engine, Settings, _kernels, inverse
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.service import startup
from alcmv_stream.service.startup import compile_kernels
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.live import until


def n_compiled_signatures():
    """For each kernel, the number of its signatures that this process has compiled or loaded."""
    found = [m for each in (_kernels, inverse) for m in pkgutil.iter_modules(each.__path__, f"{each.__name__}.")]
    modules = [importlib.import_module(m.name) for m in found]
    return {name: len(f.signatures) for m in modules for name, f in vars(m).items() if type(f) is CPUDispatcher}


@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_left_to_compile_once_a_stream_is_attached(head, method):
    settings = Settings(method=method, cy=40, top=1, baseline=2, regions=["cuneus"])
    with compile_kernels(settings):
        pass
    before = n_compiled_signatures()
    samples = simulate_sources(head, [100], 4, 1000).samples.astype("float32")
    FaultSimulator(head, 1000).persistent["flat"](samples[2500:], 3)
    engine = Engine(head, 1000, settings)
    engine.process(samples[:3001])
    engine.gap(0.1)
    assert engine.process(samples[3001:])[-1].sources
    assert engine.baseline
    assert n_compiled_signatures() == before


@pytest.mark.slow
def test_a_new_process_has_every_kernel_of_the_live_service_before_it_attaches():
    """In this process, other tests have loaded them. Only the dipole methods use `explained_variance`."""
    code = (
        "from tests.service.test_startup import *\n"
        "with compile_kernels(Settings()): pass\n"
        "counts = n_compiled_signatures()\n"
        "print(*(name for name, n in counts.items() if not n), counts['scale_to_volts'])"
    )
    found = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert found.stdout.split() == ["explained_variance", "2"], found.stderr


def test_a_first_start_shows_progress(monkeypatch, caplog):
    caplog.set_level(logging.INFO, startup.log.name)
    monkeypatch.setattr(startup.warmup, "kernels_are_cached", lambda: False)
    monkeypatch.setattr(startup.warmup, "can_cache_kernels", lambda: False)
    monkeypatch.setattr(startup.warmup, "compile_all_kernels", lambda _: until(lambda: "step 2 of 2" in caplog.text))
    monkeypatch.setattr(startup, "_LOG_PROGRESS_S", 0.01)
    with compile_kernels(Settings()):
        until(lambda: "Compiling: preparing" in caplog.text)
    assert caplog.messages[0].startswith("Compiling for this processor")
