"""Samples that do not fit the cap are named, and samples that do raise no alarm."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from alcmv_stream import HeadModel, Settings
from alcmv_stream.engine.session import Playback, Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.preprocessing.montage_check import (
    MontageCheck,
    check_montage,
    normalize_covariances,
    partial_correlations,
)
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24, DATA, recording
from tests.support.recordings import write_edf
from tests.support.signals import HAND, voxel_at
from validation.montage_check import read_volts, transposed, verdicts

ALWAYS_REWARDED = {"regions": ["precentral-lh"], "feedback": {"protocol": "threshold", "threshold": 1e-6}}


def swapped(samples, one, other, names=CAP_24):
    order = [names.index({one: other, other: one}.get(name, name)) for name in names]
    return samples[:, order]


MIXUPS = {
    "reverse order": lambda x: x[:, ::-1],
    "shifted by 1 channel": lambda x: np.roll(x, 1, axis=1),
    "shifted by 2 channels": lambda x: np.roll(x, -2, axis=1),
    "do not resemble": lambda x: x[:, np.random.default_rng(0).permutation(x.shape[1])],
    "to be transposed": lambda x: transposed(x, 10),
    "seem to be transposed": lambda x: transposed(x + np.random.default_rng(0).normal(0, 0.01, x.shape[1]), 4),
}


def real_eeg(name, **chosen):
    return read_volts(recording(name), Settings(**chosen))


def alarms(volts, sfreq, head):
    return [warning for _, warning in verdicts(volts, sfreq, head) if warning]


def session_for(**chosen):
    return Session(StreamHeader("Amp", 250.0, tuple(CAP_24), ("EEG",) * 24, ("V",) * 24), Settings(**chosen))


@pytest.fixture(scope="module")
def samples(head):
    return simulate_sources(head, [voxel_at(head, HAND)], 20, snr=3).samples


def test_partial_correlations_are_right_whatever_the_reference():
    mixed = np.random.default_rng(0).standard_normal((40, 9))
    covariance = mixed.T @ mixed
    against_one = (mixed - mixed[:, :1]).T @ (mixed - mixed[:, :1])
    (whole,), _ = normalize_covariances(covariance[None])
    np.testing.assert_allclose(
        partial_correlations(normalize_covariances(against_one[None])[0][0]), partial_correlations(whole), atol=1e-9
    )
    off = ~np.eye(9, dtype=bool)
    centring = np.eye(9) - 1 / 9
    inverse = np.linalg.pinv(whole + 1.6 * centring, hermitian=True)
    partial = (-inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal())))[off]
    np.testing.assert_allclose(partial_correlations(whole)[off], partial - partial.mean(), atol=1e-9)


@pytest.mark.parametrize("words", MIXUPS)
def test_a_gross_mixup_is_named_before_the_window_is_full(samples, words):
    session = session_for(**ALWAYS_REWARDED)
    updates = session.process(Chunk(MIXUPS[words](samples[:1000]), np.arange(1000) / 250)).updates()
    late = [update for update in updates if update.t > 1.9]
    assert words in session.montage_warning
    assert session.montage_warning in session.warnings()
    assert len(late) > 100
    assert not any(source.significant for update in late for source in update.sources)
    assert not any(update.feedback and update.feedback.reward for update in late)


def test_trust_returns_when_the_leads_are_put_right(samples):
    session = session_for(**ALWAYS_REWARDED)
    times = np.arange(len(samples)) / 250
    session.process(Chunk(swapped(samples, "F3", "O2")[:1500], times[:1500]))
    assert "leads of F3 and O2 seem to be swapped" in session.montage_warning
    last = session.process(Chunk(samples[1500:], times[1500:])).updates()[-1]
    assert (session.montage_warning, last.sources[0].significant, last.feedback.reward) == (None, True, True)


def test_a_file_is_distrusted_from_its_first_update(samples, tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf", 1e6 * swapped(samples, "C3", "P8")[:3750], 250, CAP_24)
    playback = Playback(path, Settings())
    assert not any(source.significant for update in playback.updates() for source in update.sources)
    assert caplog.text.count("leads of C3 and P8") == len(playback.montage_warnings) == 1


@settings(max_examples=10)
@given(st.lists(st.integers(0, 1200), max_size=20), st.sampled_from([1, 8]), st.integers(0, 3))
def test_neither_chunks_nor_spare_time_change_a_verdict(head, samples, cuts, factor, spare):
    volts = np.repeat(samples[:1200, ::-1], factor, axis=0)
    sfreq = 250.0 * factor
    first = next(seconds for seconds, warning in verdicts(volts, sfreq, head) if warning)
    check = MontageCheck(head, sfreq)
    done = 0
    due = round(first * sfreq)
    for part in np.split(volts, sorted([due - 1, due, *(cut * factor + cut % factor for cut in cuts)])):
        check.process(part)
        for _ in range(spare):
            check.work_ahead()
        done += len(part)
        assert bool(check.warning) == (done >= due)


@pytest.mark.parametrize("sources", [0, 1, 2, 4])
@pytest.mark.parametrize("noise", [0.0, 0.2, 1.0])
def test_a_few_dipoles_in_white_noise_are_no_misfit(head, sources, noise):
    rng = np.random.default_rng(sources)
    for _ in range(4):
        patterns = np.einsum(
            "kvd,vd->vk", head.gain[:, rng.integers(head.n_voxels, size=sources)], np.ones((sources, 3))
        )
        volts = rng.standard_normal((1500, sources)) @ (patterns / patterns.std(axis=1, keepdims=True))
        assert not alarms(1e-5 * (volts + noise * rng.standard_normal(volts.shape)), 250.0, head)


@pytest.mark.parametrize("value", [0.0, 0.1875, np.nan, np.inf, 1e300, "noise", "copy"])
def test_bad_electrodes_neither_raise_an_alarm_nor_hide_one(head, samples, value):
    volts = samples[:2000].copy()
    odd = {"noise": 1e-3 * np.random.default_rng(0).standard_normal((2000, 3)), "copy": volts[:, [9]]}
    volts[:, [0, 5, 18]] = odd.get(value, value)
    assert not alarms(volts, 250.0, head)
    assert "reverse order" in check_montage(volts[:, ::-1], 250.0, head)


@pytest.mark.parametrize("pick", [None, CAP_24], ids=["64", "24"])
def test_mixups_of_real_eeg_are_named(pick):
    volts, sfreq, head = real_eeg("eegmmidb_more/S017R04.edf", pick=pick)
    for words, mix_up in MIXUPS.items():
        assert words in check_montage(mix_up(volts[: round(12 * sfreq)]), sfreq, head)
    assert "C3 and O2" in check_montage(swapped(volts[: round(12 * sfreq)], "C3", "O2", head.channels), sfreq, head)


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("eegmmidb/S015R02.edf", {"pick": CAP_24}),
        ("eegmmidb_more/S019R07.edf", {"pick": CAP_24}),
        ("eegmmidb_more/S013R08.edf", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("formats/eeglab_data.set", {}),
                ("formats/test.vhdr", {}),
                ("devices/gusbamp16_switch.xdf", {}),
                ("devices/openbci_gui_v6.txt", {"preset": "openbci"}),
                ("devices/unicorn_lsl17.xdf", {"preset": "unicorn"}),
            )
        ),
    ],
)
def test_real_eeg_raises_no_alarm(name, chosen):
    assert not alarms(*real_eeg(name, **chosen))


@pytest.mark.slow
def test_no_person_raises_an_alarm():
    recording("eegmmidb_more")
    for path in sorted(DATA.glob("eegmmidb*/*R0[23].edf")):
        for pick in (None, CAP_24):
            assert not alarms(*real_eeg(path.relative_to(DATA), pick=pick)), path.name


@pytest.mark.slow
def test_a_real_head_under_its_own_cap_raises_no_alarm():
    import mne

    noise = mne.read_cov(recording("own_head/sample_audvis-cov.fif"), verbose="error")
    info = mne.io.read_info(recording("own_head/sample-ave.fif.gz"), verbose="error")
    info = mne.pick_info(info, mne.pick_types(info, meg=False, eeg=True))
    rows = [noise.ch_names.index(name) for name in info.ch_names]
    head = HeadModel.template(info)
    volts = np.random.default_rng(0).multivariate_normal(np.zeros(len(rows)), noise.data[np.ix_(rows, rows)], 5000)
    assert not alarms(volts, 250.0, head)
    assert alarms(np.roll(volts, 1, axis=1), 250.0, head)
