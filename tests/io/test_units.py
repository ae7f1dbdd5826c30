import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import StreamHeader, parse_header
from alcmv_stream.io.units import VOLTS_PER_UNIT, VoltageScaler, volts_per
from alcmv_stream.settings import Settings
from tests.support.devices import DEVICES
from tests.support.recordings import CAP_8


def eeg(n=750, k=8, sfreq=250):
    """About 20 µV, falling off above 10 Hz."""
    white = np.random.default_rng(0).standard_normal((2 * n, k))
    coloured = signal.lfilter(*signal.butter(1, 10, fs=sfreq), white, axis=0)[n:]
    return 20e-6 * coloured / coloured.std()


def scaler(units, **settings):
    header = StreamHeader("Amp", 250.0, tuple(CAP_8), ("EEG",) * 8, (units,) * 8 if isinstance(units, str) else units)
    return VoltageScaler(header, select_channels(header, Settings(**settings)), Settings(**settings))


def assert_same_signal(found, volts, after=0):
    """But for a constant per channel, which the band-pass removes."""
    np.testing.assert_allclose(np.diff(found[after:], axis=0), np.diff(volts[after:], axis=0), atol=1e-11)


@pytest.mark.parametrize(
    ("size", "spellings"),
    [
        (1e-6, ["uV", "µV", "μV", "microvolts", "Microvolt", "micro-volts", "[uv]", "-6"]),
        (1e-3, ["mV", "millivolts"]),
        (1.0, ["V", "volts", "0"]),
        (1e-9, ["nV", "nanovolts"]),
        (None, ["", "counts", "µS", "g", "kV", "7"]),
    ],
)
def test_spellings_of_units(size, spellings):
    assert [volts_per(unit) for unit in spellings] == [size] * len(spellings)


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_each_amplifier_comes_out_in_volts(device):
    header, settings = parse_header(device.xml()), Settings(**device.settings)
    scale = VoltageScaler(header, select_channels(header, settings), settings)
    volts = eeg(2 * device.sfreq, len(device.columns), device.sfreq)
    assert_same_signal(scale(device.send(volts)), volts)
    assert (scale.warning is not None) == (device.per_volt == 1)


@pytest.mark.parametrize("unit", VOLTS_PER_UNIT)
@pytest.mark.parametrize("amplitude", [0.05, 1, 50])
def test_a_correct_unit_is_kept(unit, amplitude):
    scale, volts = scaler(unit), eeg() * amplitude + 0.18
    np.testing.assert_allclose(scale(volts / VOLTS_PER_UNIT[unit]), volts)
    assert scale.warning is None


@pytest.mark.parametrize(("declared", "true"), [("microvolts", "V"), ("V", "uV"), ("", "V"), ("uV", "mV"), ("nV", "V")])
@pytest.mark.parametrize("offset", [0, 0.004])
def test_a_wrong_unit_is_named_and_corrected_without_a_jump(declared, true, offset):
    scale, volts = scaler(declared), eeg() + offset
    found = scale(volts / VOLTS_PER_UNIT[true])
    assert f"--unit {true}" in scale.warning
    assert declared in scale.warning
    assert_same_signal(found, volts, after=250)
    assert np.abs(np.diff(found, axis=0)).max() < 1e-4


def test_the_users_unit_is_obeyed_but_doubted():
    scale = scaler("V", unit="uV")
    np.testing.assert_allclose(scale(eeg()), eeg() * 1e-6)
    assert "try --unit V" in scale.warning


@pytest.mark.parametrize("declared", ["uV", "mV"])
def test_nanovolts_are_not_told_from_loose_electrodes_but_are_suggested(declared):
    scale = scaler(declared)
    scale(eeg() * 1e9)
    assert "far too large for EEG. Check the electrodes' contact" in scale.warning
    assert "--unit nV" in scale.warning


def test_channels_may_differ_in_unit():
    units = ("uV", "mV") * 4
    np.testing.assert_allclose(scaler(units)(eeg() / [VOLTS_PER_UNIT[unit] for unit in units]), eeg())


def test_converter_counts_come_out_at_the_size_of_eeg():
    scale = scaler("counts")
    assert 2e-6 < scale(np.rint(eeg() * 1e10).astype(np.int32))[250:].std(axis=0).mean() < 2e-4
    assert "arbitrary scale" in scale.warning


@pytest.mark.parametrize("start", [0.0, np.nan, 4200.0])
def test_a_flat_or_missing_start_proves_nothing(start):
    scale = scaler("uV")
    found = scale(np.vstack([np.full((600, 8), start), eeg() * 1e6]))
    np.testing.assert_allclose(found[600:], eeg())
    assert scale.warning is None


def test_a_signal_that_fades_in_or_a_spike_does_not_change_the_unit():
    volts = eeg() * np.minimum(1, np.arange(750) / 50)[:, None] ** 2
    volts[400] = 5.0
    scale = scaler("uV")
    assert_same_signal(scale(volts * 1e6), volts, after=50)
    assert scale.warning is None


@given(
    st.lists(st.integers(0, 750), max_size=12),
    st.sampled_from(list(VOLTS_PER_UNIT)),
    st.sampled_from(["", *VOLTS_PER_UNIT]),
)
def test_chunk_sizes_do_not_change_the_result(cuts, true, declared):
    samples = np.vstack([np.zeros((5, 8)), eeg() + 0.01]) / VOLTS_PER_UNIT[true]
    whole, pieces = scaler(declared), scaler(declared)
    found = np.vstack([pieces(part) for part in np.split(samples, sorted([1, 6, 7, *cuts]))])
    np.testing.assert_array_equal(found, whole(samples))
    assert pieces.warning == whole.warning


@pytest.mark.parametrize("applied", [False, True])
def test_a_scaling_factor_applies_to_counts_and_not_to_what_is_already_scaled(applied):
    factors = np.array([0.1, 0.5] * 4)
    header = StreamHeader("Amp", 250.0, tuple(CAP_8), ("EEG",) * 8, ("microvolts",) * 8, scales=tuple(factors))
    scale, counts = (
        VoltageScaler(header, select_channels(header, Settings()), Settings()),
        np.rint(eeg() * 1e6 / factors).astype("i2"),
    )
    found = scale(np.vstack([0 * counts[:3], counts * factors if applied else counts]))
    np.testing.assert_allclose(found[3:], eeg(), atol=3e-7)
    assert scale.warning is None


def test_a_sample_of_zeros_stays_one_when_the_unit_is_corrected():
    samples = eeg() + 0.004
    samples[500:510] = 0
    scale = scaler("uV")
    assert not scale(samples)[500:510].any()
    assert "--unit V" in scale.warning
