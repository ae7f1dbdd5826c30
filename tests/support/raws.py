"""Simulated EEG as MNE's objects."""

import mne

from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.signals import HAND, voxel_at


def as_raw(head, samples, sfreq=250.0):
    return mne.io.RawArray(samples.T.copy(), mne.create_info(list(head.channels), sfreq, "eeg"), verbose="error")


def hand_scene(head, seconds=6):
    return simulate_sources(head, [voxel_at(head, HAND)], seconds, snr=2)


def epochs_of(raw):
    return mne.make_fixed_length_epochs(raw, 1.0, preload=True, verbose="error")
