"""Changing the baseline or the band of an engine that is running."""

import numpy as np
import pytest

from alcmv_stream import Engine, InputError, Settings
from alcmv_stream.engine.session import Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from tests.support.raws import hand_scene
from tests.support.signals import HAND, miss


def test_a_baseline_can_be_collected_and_dropped_on_the_way(head):
    samples = hand_scene(head, 9)[0]
    engine = Engine(head, 250.0)
    engine.process(samples[:250])
    engine.set_baseline(3)
    engine.process(samples[250:1500])
    assert engine.baseline is not None
    engine.set_baseline(None)
    update = engine.process(samples[1500:])[-1]
    assert engine.baseline is None
    assert update.sources[0].significant
    assert miss(update, HAND) < 15
    with pytest.raises(InputError):
        engine.set_baseline(-1)


def test_another_band_keeps_what_is_known_of_the_signal(head):
    samples = hand_scene(head, 7)[0]
    samples[:, head.channels.index("P4")] *= -1
    times = np.arange(len(samples)) / 250
    header = StreamHeader("cap", 250.0, head.channels, ("EEG",) * 24, ("V",) * 24)
    session = Session(header, Settings())
    session.process(Chunk(samples[:1001], times[:1001]))
    with pytest.raises(InputError):
        session.with_settings(Settings(band=(8, 200)))
    changed = session.with_settings(Settings(band=(8, 13)))
    assert changed.engine.bad_channels == {"P4": "inverted"}
    assert changed.samples_until_update == changed.engine.cy
    assert miss(changed.process(Chunk(samples[1001:], times[1001:])).updates()[-1], HAND) < 15
