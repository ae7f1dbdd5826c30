"""Made-up recordings with events: a rhythm that a task halves, and a response in both auditory cortices."""

import functools

import mne
import numpy as np

from alcmv_stream import HeadModel
from alcmv_stream.simulation.eeg import simulate_sources
from tests.support.data import CAP_24
from tests.support.signals import HAND, voxel_at

SFREQ = 128.0
GRID = 10.0
EARS = np.array([(-50, -20, 10), (50, -20, 10)])
LATENCY = 0.1
MOMENT_NAM = 200.0


@functools.cache
def coarse_head():
    return HeadModel.template(CAP_24, grid=GRID)


@functools.cache
def background(seconds, seed=0):
    return simulate_sources(coarse_head(), [], seconds, SFREQ, seed=seed).samples


def make_raw(samples, onsets, durations, labels):
    raw = mne.io.RawArray(samples.T, mne.create_info(list(CAP_24), SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, durations, labels))


def task(gain=0.5, pairs=12, seconds=2.0, seed=0):
    """`rest` and `move` in turn. During `move`, a rhythm in the left hand area has `gain` times its amplitude."""
    samples = background(2 * pairs * seconds + 2, seed)
    rng = np.random.default_rng(seed)
    head = coarse_head()
    times = np.arange(len(samples)) / SFREQ
    onsets = 1 + seconds * np.arange(2 * pairs)
    course = mne.filter.filter_data(rng.standard_normal(len(times)), SFREQ, 9, 28, verbose="error")
    course *= np.where((times - 1) // seconds % 2 == 1, gain, 1) / course.std()
    pattern = head.gain[:, voxel_at(head, HAND)] @ [-0.6, 0.3, 0.7]
    return make_raw(
        samples + 8e-6 * np.outer(course, pattern / pattern.std()), onsets, seconds, ["rest", "move"] * pairs
    )


def tones(places=EARS, n=40, seed=0):
    samples = background(n + 3.0, seed)
    head = coarse_head()
    onsets = 1.5 + np.arange(n) + np.random.default_rng(seed).integers(0, 20, n) / SFREQ
    after = np.arange(len(samples))[:, None] / SFREQ - onsets
    course = np.exp(-0.5 * np.square((after - LATENCY) / 0.02)).sum(axis=1)
    pattern = sum((head.gain[:, voxel_at(head, place), 2] for place in places), np.zeros(len(CAP_24)))
    return make_raw(samples + 1e-9 * MOMENT_NAM * np.outer(course, pattern), onsets, 0, "tone")


def epochs_of(raw, tmin, tmax):
    return mne.Epochs(raw, tmin=tmin, tmax=tmax, baseline=None, preload=True, verbose="error")


def with_data(raw, change):
    """A copy, after `change` has altered its (n_channels, n_samples) volts in place."""
    data = raw.get_data()
    change(data)
    return mne.io.RawArray(data, raw.info, verbose="error").set_annotations(raw.annotations)


def distance_mm(peak, place):
    return float(np.linalg.norm(peak.mni_mm - np.asarray(place)))
