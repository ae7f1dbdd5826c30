"""Finding what projectors, ICA, interpolation and inverted leads did to the data."""

import numpy as np
import pytest
from scipy import linalg, signal

from alcmv_stream import Settings
from alcmv_stream.preprocessing.eyes import eye_covariance
from alcmv_stream.preprocessing.subspace import find_subspace
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import recording
from tests.support.raws import as_raw
from validation.false_findings import live_findings
from validation.montage_check import read_volts


@pytest.fixture(scope="module")
def eeg(head):
    return EegSimulator(head, 250, 0).background(1500)


def names(head, mask):
    return {name for name, chosen in zip(head.channels, mask, strict=True) if chosen}


def interpolated(head, samples, bads):
    raw = as_raw(head, samples).set_montage("colin27_1005")
    raw.info["bads"] = list(bads)
    return raw.interpolate_bads(verbose="error").get_data().T


@pytest.mark.parametrize("reference", [(), ("Cz",), ("T9", "T10"), "all"])
def test_no_reference_counts_as_cleaning(head, eeg, reference):
    picks = np.isin(head.channels, head.channels if reference == "all" else reference)
    referenced = eeg - (eeg[:, picks].mean(axis=1, keepdims=True) if picks.any() else 0)
    assert find_subspace(head, [referenced]).warnings(head.channels) == []


@pytest.mark.parametrize("bads", [{"C3"}, {"T9"}, {"Fp1", "P4", "O2"}])
@pytest.mark.parametrize("then_averaged", [False, True])
def test_interpolated_channels_are_named(head, eeg, bads, then_averaged):
    samples = interpolated(head, eeg, bads)
    samples -= then_averaged * samples.mean(axis=1, keepdims=True)
    found = find_subspace(head, [samples.astype(np.float32)])
    assert names(head, found.interpolated) == bads
    assert not len(found.removed)


def test_a_short_filtered_average_shows_its_interpolated_channel_and_nothing_else(head, eeg):
    short = signal.sosfiltfilt(signal.butter(4, 30, fs=250, output="sos"), eeg, axis=0)[100:300]
    assert find_subspace(head, [short]).warnings(head.channels) == []
    assert find_subspace(head, [short[:30]]).warnings(head.channels) == []
    assert names(head, find_subspace(head, [interpolated(head, short, ["C3"])]).interpolated) == {"C3"}


@pytest.mark.parametrize("declared", [False, True])
def test_the_projection_is_the_one_that_the_data_went_through(head, eeg, declared):
    centring = np.eye(24) - 1 / 24
    blinks = np.linalg.eigh(centring @ eye_covariance(head) @ centring)[1].T[-2:]
    applied = centring - blinks.T @ blinks
    found = find_subspace(head, [eeg @ applied], projectors=blinks if declared else None)
    np.testing.assert_allclose(found.projection(np.ones(24, bool)), applied, atol=1e-6)
    assert found.rank == 21
    assert ("projectors" in found.warnings(head.channels)[0]) == declared


def test_an_independent_component_s_pattern_is_estimated_from_its_filter(head, eeg):
    centring = np.eye(24) - 1 / 24
    blink = np.linalg.eigh(centring @ eye_covariance(head) @ centring)[1][:, -1]
    samples = eeg @ centring + np.outer(np.random.default_rng(0).laplace(0, 2e-5, len(eeg)), blink)
    unmixing = linalg.pinvh(np.cov(samples.T), rtol=1e-9) @ blink
    unmixing /= unmixing @ blink
    found = find_subspace(head, [samples - np.outer(samples @ unmixing, blink)])
    left_by_filter_alone = np.sqrt(1 - 1 / (unmixing @ unmixing))
    assert np.linalg.norm(found.projection(np.ones(24, bool)) @ blink) < 0.6 * left_by_filter_alone
    assert found.rank == 22


@pytest.mark.parametrize("name", ["P4", "Cz", "F3"])
def test_an_inverted_lead_is_named(head, eeg, name):
    samples = eeg * np.where(np.array(head.channels) == name, -1, 1)
    assert names(head, find_subspace(head, [samples]).inverted) == {name}


@pytest.mark.parametrize("samples", [np.zeros((0, 24)), np.zeros((999, 24)), np.full((999, 24), np.nan), np.eye(24)])
def test_data_without_a_signal_show_nothing(head, samples):
    assert not find_subspace(head, [samples]).left_out.any()


@pytest.mark.parametrize(
    "name", ["eegmmidb/S007R04.edf", "eegmmidb/S001R02.edf", "labs/ssvep/S01_raw.fif", "labs/openbci/S06_raw.fif"]
)
@pytest.mark.slow
def test_raw_recordings_raise_no_alarm(name):
    assert not any(live_findings(*read_volts(recording(name), Settings())))


def test_no_strong_source_makes_a_lead_look_inverted(head, eeg):
    rng = np.random.default_rng(0)
    for voxel in np.argsort(-np.abs(head.gain).max(axis=(0, 2)))[:300:10]:
        pattern = head.gain[:, voxel] @ rng.standard_normal(3)
        source = np.outer(np.sin(np.arange(500) / 4), 30 * eeg.std() * pattern / pattern.std())
        assert not find_subspace(head, [eeg[:500] + source]).inverted.any()
