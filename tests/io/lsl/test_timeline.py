"""Time stamps from clocks that are off, or that drift."""

import numpy as np
import pytest

from alcmv_stream.io.lsl.timing import TimestampMapper


def follow(speed=1.0, offset=0.0, known_at=0.0, delay=lambda t: 0.0, seconds=120):
    """For packets of 5 samples at 250 Hz: the error of each one's last time, and the warning then."""
    timeline, rng, last = TimestampMapper(0.0), np.random.default_rng(0), 0.0
    errors, warnings, given = [], [], []
    for taken in (np.arange(1, 1 + 250 * seconds) / 250).reshape(-1, 5):
        now = max(taken[-1] + 0.002 + rng.exponential(0.003) + delay(taken[-1]), last)
        if now >= known_at:
            timeline.synchronize(-offset)
        given += timeline.times((taken * speed + offset).tolist(), [], now, now - last)
        errors.append(given[-1] - taken[-1])
        warnings.append(timeline.warning(last := now))
    assert (np.diff(given) > 0).all()
    return np.array(errors), warnings


@pytest.mark.parametrize("speed", [0.9, 0.98, 0.998, 1.001, 1.02, 1.1])
def test_stamps_from_a_counter_stay_on_this_clock(speed):
    errors, warnings = follow(speed)
    assert np.abs(errors).max() < 0.5
    assert np.abs(errors[-1000:]).max() < 0.02
    assert "drift" in warnings[-1]


@pytest.mark.parametrize("delay", [lambda t: 0.0, lambda t: 0.8, lambda t: 0.3 * (20 < t < 26), lambda t: -t % 1])
def test_honest_stamps_are_kept_however_late_they_come(delay):
    errors, warnings = follow(delay=delay, seconds=40)
    assert (np.abs(errors).max(), set(warnings)) == (0, {None})


@pytest.mark.parametrize("offset", [-5000, -0.4, 0.4, 5000])
def test_another_computers_clock_gives_no_warning_while_it_is_unknown(offset):
    errors, warnings = follow(offset=offset, known_at=1.2, seconds=10)
    assert set(warnings) == {None}
    assert np.abs(errors[100:]).max() < 1e-9


def test_a_clock_that_never_becomes_known_is_named():
    errors, warnings = follow(offset=5000, known_at=np.inf, seconds=10)
    assert np.abs(errors).max() < 0.03
    assert "not on the LSL clock" in warnings[-1]
