"""Unbroken waveforms of any place, from one beamformer for the whole recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.stream import Marker
from alcmv_stream.io.writers.source_estimates import MAX_STC_GAP
from alcmv_stream.results import Array, Update

_MOSTLY = 0.9  # an electrode that is good for less of the time is not used at all
_LOADING = 0.7  # of the mean variance, against a head that is somewhat wrong


class WaveformCollector:
    """A stage that keeps the band-passed samples, and what was wrong with them."""

    def __init__(self, head: LeadField, sfreq: float) -> None:
        self._head = head
        self._sfreq = sfreq
        self._times: list[float] = []
        self._samples: list[Array] = []
        self._usable: list[Array] = []
        self._good: list[Array] = []

    def __call__(self, update: Update, frame: Frame) -> None:
        self._times.append(update.t)
        self._samples.append(frame.samples.astype(np.float32))
        self._usable.append(frame.usable.copy())
        self._good.append(frame.good)

    def moments(self, voxels: Sequence[int]) -> tuple[Array, Array]:
        """A·m (n_voxels, n_times) from time 0 on, and which times are sound. Gaps hold zeros."""
        cy = len(self._usable[0])
        good = np.array(self._good)
        used = good.mean(axis=0) >= _MOSTLY
        sound = np.concatenate(self._usable) & good[:, used].all(axis=1).repeat(cy)
        if used.sum() < limits.MIN_GOOD_ELECTRODES or sound.sum() < 2 * used.sum():
            raise InputError("Too little of the recording is usable for waveforms. See the result's warnings.")
        samples = np.nan_to_num(np.concatenate(self._samples)[:, used], posinf=0, neginf=0)
        weights = _weights(self._head.gain[used], voxels, np.cov(samples[sound].T))

        places = self._places()
        moments = np.zeros((len(voxels), places[-1] + 1))
        trusted = np.zeros(places[-1] + 1, bool)
        moments[:, places] = weights @ samples.T
        trusted[places] = sound
        return moments, trusted

    def _places(self) -> Array:
        """Each sample's index from time 0. A clock may run slightly off its rate, so only a gap moves samples apart."""
        cy = len(self._usable[0])
        lost = np.diff(self._times, prepend=-1 / self._sfreq) * self._sfreq - cy
        if lost.max() > MAX_STC_GAP * self._sfreq:
            raise InputError("The recording's clock jumps by hours, and a Raw cannot skip time. Use to_data_frame().")
        return np.arange(cy * len(lost)) + np.where(lost > 0.5, np.rint(lost), 0).cumsum().astype(int).repeat(cy)

    def as_raw(self, voxels: Sequence[int], names: Sequence[str], markers: Sequence[Marker]) -> Any:
        import mne

        moments, trusted = self.moments(voxels)
        raw = mne.io.RawArray(moments, mne.create_info(list(names), self._sfreq, "dipole"), verbose="error")
        edges = np.flatnonzero(np.diff(~trusted, prepend=False, append=False)).reshape(-1, 2) / self._sfreq
        cy = len(self._usable[0])
        drift = self._places()[cy - 1 :: cy] / self._sfreq - self._times  # events stay with their samples
        notes = [event._replace(t=event.t + np.interp(event.t, self._times, drift)) for event in markers]
        notes += [Marker(start, "BAD_artifact", end - start) for start, end in edges]
        onsets = [note.t for note in notes]
        durations = [note.duration for note in notes]
        annotations = mne.Annotations(onsets, durations, [note.label for note in notes])
        return raw.set_annotations(annotations, emit_warning=False, verbose="error")


def _weights(gain: Array, voxels: Sequence[int], covariance: Array) -> Array:
    """LCMV filters (n_voxels, n_channels) of unit gain, each along the orientation that stands out most."""
    basis = linalg.helmert(len(gain))
    brain = basis @ brain_covariance(gain) @ basis.T
    background = 0.9 * brain / brain.diagonal().mean() + 0.1 * np.eye(len(brain))
    whitener = linalg.solve_triangular(np.linalg.cholesky(background), basis, lower=True)
    measured = whitener @ covariance @ whitener.T
    inverse = np.linalg.inv(measured / measured.diagonal().mean() + _LOADING * np.eye(len(measured)))
    weights = []
    for voxel in voxels:
        columns = whitener @ gain[:, voxel]
        orientation = linalg.eigh(columns.T @ columns, columns.T @ inverse @ columns)[1][:, -1]
        orientation *= np.sign(orientation[np.abs(orientation).argmax()]) / np.linalg.norm(orientation)
        pattern = columns @ orientation
        weights.append(pattern @ inverse / (pattern @ inverse @ pattern))
    return np.array(weights) @ whitener
