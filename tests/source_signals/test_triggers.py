import runpy
import sys
import types
from contextlib import nullcontext

import numpy as np
import pylsl
import pytest
from scipy import signal

import alcmv_stream
from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.engine.stages import find_trigger
from alcmv_stream.simulation.artifacts import FaultSimulator
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import ROOT
from tests.support.signals import HAND, dipole_rhythm, voxel_at
from validation.regions import pink_noise, score_triggers

SFREQ = 160


@pytest.fixture(scope="module")
def rhythm(head):
    """Twelve seconds of EEG, and the analytic signal of its alpha at the electrode where that is largest."""
    source = dipole_rhythm(head, HAND, 12 * SFREQ, SFREQ, (9.5, 11), 1.2e-5)
    return EegSimulator(head, SFREQ).background(len(source)) + source, signal.hilbert(source.T[source.std(0).argmax()])


def make_engine(head, cy=8, **trigger):
    settings = Settings(band="alpha", regions=["hand=-40,-20,55,20"], trigger={"interval": 0} | trigger, cy=cy, top=1)
    return Engine(head, SFREQ, settings)


def times(updates):
    return np.array([update.trigger.t for update in updates if update.trigger])


@pytest.mark.parametrize(("cy", "target", "delay"), [(3, 0, 0), (8, 270, 0), (8, -180, 0.02)])
def test_triggers_hit_the_phase_with_their_notice(head, rhythm, cy, target, delay):
    samples, truth = rhythm
    updates = make_engine(head, cy, phase=target, amplifier_delay=delay).process(samples)
    score = score_triggers(times(updates) + delay, truth * np.exp(-1j * np.radians(target)))
    assert score.per_minute > 150
    assert score.sd_deg < 25
    assert abs(score.bias_deg) < 8
    notices = [update.trigger.t - update.t for update in updates if update.trigger]
    assert 0.03 - 1e-9 <= min(notices) <= max(notices) <= 0.03 + cy / SFREQ + 1e-9
    assert np.diff(times(updates)).min() > 0.06


def test_the_interval_is_kept_and_neither_chunks_nor_late_ones_change_a_trigger(head, rhythm):
    whole = times(make_engine(head, interval=0.7).process(rhythm[0]))
    assert np.diff(whole).min() >= 0.7
    engine = make_engine(head, interval=0.7)
    stage = find_trigger(engine)
    sent = []
    states = set()
    for chunk in np.array_split(rhythm[0], 60):
        updates = engine.process(chunk)
        for update in updates:
            stage.drop_if_late(update, now=updates[-1].t)
            assert update.trigger is None or update.trigger.t > updates[-1].t
        sent += list(times(updates))
        states.add(stage.status()["state"])
    status = stage.status()
    assert 0 < len(sent) == status["fired"] == len(whole) - status["late"] < len(whole)
    assert np.abs(np.subtract.outer(sent, whole)).min(axis=1).max() < 1e-9
    assert {"starting", "late"} <= states


@pytest.mark.parametrize(
    ("fault", "state"), [("muscle", "artifact"), ("blink", "artifact"), ("lost", "stalled"), ("zeros", "stalled")]
)
def test_no_trigger_on_a_fault_and_status_says_why(head, rhythm, fault, state):
    samples = rhythm[0][:1440].copy()
    FaultSimulator(head, SFREQ).transient[fault][0](samples[960:1040])
    engine = make_engine(head)
    assert len(times(engine.process(samples[:984])))
    during = engine.process(samples[984:1040])
    assert not len(times(during))
    assert find_trigger(engine).status()["state"] == state
    assert len(times(engine.process(samples[1040:])))


def test_no_trigger_after_a_gap_or_with_a_cap_that_does_not_fit(head, rhythm):
    samples = rhythm[0]
    engine = make_engine(head, max_sd=180)
    stage = find_trigger(engine)
    engine.process(samples[:800])
    assert stage.status() == {"region": "hand", "state": "armed", "reason": "", "fired": stage.n_fired, "late": 0}
    assert not stage.warnings()
    assert stage.status(stalled=True)["state"] == "stalled"
    engine.gap(0.05)
    assert not len(times(engine.process(samples[808:856])))
    engine.trusted = False
    assert not len(times(engine.process(samples[856:1200])))
    assert "Check the cap" in stage.status()["reason"]


def test_a_phase_that_is_never_certain_enough_is_named(head, rhythm):
    engine = make_engine(head, max_sd=1)
    assert not len(times(engine.process(rhythm[0][:960])))
    assert find_trigger(engine).status()["state"] == "uncertain"


@pytest.mark.parametrize("exponent", [1, 2])
def test_no_trigger_in_noise_without_a_peak(head, exponent):
    engine = make_engine(head, cy=16)
    assert not len(times(engine.process(pink_noise(exponent, exponent, 20))))
    assert find_trigger(engine).status()["state"] == "no_rhythm"


def test_with_two_equal_poles_a_warning_names_the_electrode_of_phase_0(head, rhythm):
    simulator = EegSimulator(head, SFREQ)
    turns = [simulator.dipole(voxel_at(head, HAND), np.array([np.cos(a), 1, np.sin(a)])) for a in np.arange(0, 6, 0.1)]
    pattern = min(turns, key=lambda each: abs(each.max() + each.min()))
    truth = rhythm[1][:960]
    engine = make_engine(head)
    updates = engine.process(simulator.background(960) + np.outer(truth.real, pattern / pattern.max()))
    (warning,) = find_trigger(engine).warnings()
    named = head.channels.index(warning.split("positive peak at ")[1].split(",")[0])
    assert abs(score_triggers(times(updates), truth * pattern[named]).bias_deg) < 20


def test_a_band_without_a_phase_is_refused(head):
    with pytest.raises(InputError, match=r"A trigger needs a phase.*--band alpha"):
        Engine(head, SFREQ, Settings(regions=["occipital"], trigger={}))


def test_the_example_puts_a_click_on_the_sample_that_is_heard_at_the_triggers_time(monkeypatch, capsys):
    class Speaker(nullcontext):
        latency = 0.01

    triggers = [types.SimpleNamespace(t=t) for t in (100.005, 100.012, 101.0)]
    monkeypatch.setitem(sys.modules, "sounddevice", types.SimpleNamespace(OutputStream=lambda *_, **__: Speaker()))
    monkeypatch.setattr(alcmv_stream, "Subscriber", lambda *_, **__: nullcontext(triggers))
    monkeypatch.setattr(pylsl, "local_clock", lambda: 100.0)
    example = runpy.run_path(str(ROOT / "examples" / "live" / "trigger_click.py"))
    block = np.ones((256, 1))
    example["fill"](block, 256)
    assert np.flatnonzero(block).tolist() == list(range(96, 106))
    assert list(example["due"]) == [101.0]
    assert "5 ms late" in capsys.readouterr().out
