"""Gaps, rates and clocks, on made-up time stamps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.io.lsl.timing import GapDetector, RateEstimator, TimestampMapper


def delivery_stamps(sfreq, burst, jitter, seed=0, seconds=30):
    """Stamps of delivery: each burst's at once, and late."""
    index = np.arange(round(seconds * sfreq) // burst * burst)
    late = np.random.default_rng(seed).exponential(jitter, len(index) // burst).repeat(burst)
    return np.maximum.accumulate((index // burst + 1) * burst / sfreq + late) + index % burst * 1e-5


def gaps_in(stamps, sfreq, size=10):
    gaps = GapDetector(sfreq)
    last = stamps[0]
    for start in range(0, len(stamps), size):
        gaps.find(stamps[start : start + size].tolist(), abs(stamps[start] - last))
        last = stamps[start]
    return gaps


@given(
    st.sampled_from([128, 300, 2048]),
    st.sampled_from([1, 9, 32]),
    st.sampled_from([0, 0.001, 0.02]),
    st.integers(0, 99),
)
def test_bursts_and_jitter_are_no_gaps(sfreq, burst, jitter, seed):
    assert gaps_in(delivery_stamps(sfreq, burst, jitter, seed), sfreq).n_gaps == 0


@pytest.mark.parametrize(
    ("burst", "jitter", "lost"), [(1, 0, 1), (1, 0, 40), (9, 0.002, 27), (9, 0.002, 900), (1, 0.005, 30)]
)
def test_a_loss_is_counted_once(burst, jitter, lost):
    gaps = gaps_in(np.delete(delivery_stamps(300, burst, jitter), slice(4500, 4500 + lost)), 300)
    assert gaps.n_gaps == 1
    assert gaps.n_lost == pytest.approx(lost, abs=burst + 1000 * jitter - 1)


@pytest.mark.parametrize("burst", [125, 250, 500])
def test_long_blocks_are_soon_no_gaps(burst):
    assert gaps_in(delivery_stamps(250, burst, 0.001, seconds=60), 250, burst).n_gaps <= 2


def test_another_rate_is_no_gap():
    assert gaps_in(delivery_stamps(110, 1, 0.002), 200).n_gaps == gaps_in(delivery_stamps(110, 1, 0), 200).n_gaps == 0


def test_the_rate_ignores_one_backlog():
    rate = RateEstimator()
    for tick in range(1000):
        if not 500 <= tick < 580:
            rate.add(5 * (81 if tick == 580 else 1), tick / 50)
            assert tick < 200 or rate.sfreq == pytest.approx(250, rel=0.01)


def map_stamps(speed=1.0, offset=0.0, known_at=0.0, delay=lambda t: 0.0, seconds=120):
    """For packets of 5 samples at 250 Hz: the error of each one's last time, and the warning then."""
    mapper = TimestampMapper(0.0)
    rng = np.random.default_rng(0)
    last = 0.0
    errors = []
    warnings = []
    times = []
    for taken in (np.arange(1, 1 + 250 * seconds) / 250).reshape(-1, 5):
        now = max(taken[-1] + 0.002 + rng.exponential(0.003) + delay(taken[-1]), last)
        if now >= known_at:
            mapper.set_clock_offset(-offset)
        times += mapper.times((taken * speed + offset).tolist(), [], now, now - last)
        errors.append(times[-1] - taken[-1])
        warnings.append(mapper.warning(now))
        last = now
    assert (np.diff(times) > 0).all()
    return np.array(errors), warnings


@pytest.mark.parametrize("speed", [0.9, 0.98, 0.998, 1.001, 1.02, 1.1])
def test_stamps_from_a_counter_stay_on_this_clock(speed):
    errors, warnings = map_stamps(speed)
    assert np.abs(errors).max() < 0.5
    assert np.abs(errors[-1000:]).max() < 0.02
    assert "drift" in warnings[-1]


@pytest.mark.parametrize("delay", [lambda t: 0.0, lambda t: 0.8, lambda t: 0.3 * (20 < t < 26), lambda t: -t % 1])
def test_sound_stamps_are_kept_however_late_they_come(delay):
    errors, warnings = map_stamps(delay=delay, seconds=40)
    assert (np.abs(errors).max(), set(warnings)) == (0, {None})


@pytest.mark.parametrize("offset", [-5000, -0.4, 0.4, 5000])
def test_another_computers_clock_gives_no_warning_while_it_is_unknown(offset):
    errors, warnings = map_stamps(offset=offset, known_at=1.2, seconds=10)
    assert set(warnings) == {None}
    assert np.abs(errors[100:]).max() < 1e-9


def test_a_clock_that_never_becomes_known_is_named():
    errors, warnings = map_stamps(offset=5000, known_at=np.inf, seconds=10)
    assert np.abs(errors).max() < 0.03
    assert "not on the LSL clock" in warnings[-1]
