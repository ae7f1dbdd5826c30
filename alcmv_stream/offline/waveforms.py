"""Unbroken waveforms of any place, from one beamformer for the whole recording."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.lcmv import cholesky_whitener, lcmv_weights, loaded_inverse, stack_matmul
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.io.stream import Marker
from alcmv_stream.io.writers.source_estimates import MAX_STC_GAP
from alcmv_stream.results import Array, Update

# Chosen, not fitted.
_MIN_GOOD_SHARE = 0.9  # an electrode that is good for less of the time is not used at all
_LOADING = 0.7  # of the mean variance, against a head that is somewhat wrong
_BRAIN_SHARE = 0.9  # of the background's power; the rest is noise at each electrode


class WaveformCollector:
    """A stage that keeps the band-passed samples, with which of them and of the electrodes were usable."""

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
        """A·m (n_voxels, n_times) from time 0 on, and which times are usable. Gaps hold zeros."""
        good = np.array(self._good)  # (n_updates, n_channels)
        picks = good.mean(axis=0) >= _MIN_GOOD_SHARE
        usable = np.concatenate(self._usable) & good[:, picks].all(axis=1).repeat(self._cy)
        if picks.sum() < limits.MIN_GOOD_ELECTRODES or usable.sum() < 2 * picks.sum():
            raise InputError("Too little of the recording is usable for waveforms. See the result's warnings.")
        samples = np.nan_to_num(np.concatenate(self._samples)[:, picks], posinf=0, neginf=0)
        weights = _waveform_weights(self._head.gain[picks], voxels, np.cov(samples[usable].T))

        indices = self._sample_indices()
        moments = np.zeros((len(voxels), indices[-1] + 1))
        moments[:, indices] = weights @ samples.T
        usable_times = np.zeros(indices[-1] + 1, bool)
        usable_times[indices] = usable
        return moments, usable_times

    def as_raw(self, voxels: Sequence[int], names: Sequence[str], markers: Sequence[Marker]) -> Any:
        """The moments as an `mne.io.RawArray`, annotated with the markers and with what is not usable."""
        import mne

        moments, usable = self.moments(voxels)
        raw = mne.io.RawArray(moments, mne.create_info(list(names), self._sfreq, "dipole"), verbose="error")
        # A Raw's time counts samples. Move each marker along, so that it stays with its sample.
        drift = self._sample_indices()[self._cy - 1 :: self._cy] / self._sfreq - self._times
        events = [marker._replace(t=marker.t + np.interp(marker.t, self._times, drift)) for marker in markers]
        bad_spans = np.flatnonzero(np.diff(~usable, prepend=False, append=False)).reshape(-1, 2) / self._sfreq
        events += [Marker(start, "BAD_artifact", end - start) for start, end in bad_spans]
        annotations = mne.Annotations(
            onset=[event.t for event in events],
            duration=[event.duration for event in events],
            description=[event.label for event in events],
        )
        return raw.set_annotations(annotations, emit_warning=False, verbose="error")

    @property
    def _cy(self) -> int:
        """The number of samples in each update."""
        return len(self._usable[0])

    def _sample_indices(self) -> Array:
        """Each sample's index from time 0. A clock may run slightly off its rate, so only a gap moves samples apart."""
        n_lost = np.diff(self._times, prepend=-1 / self._sfreq) * self._sfreq - self._cy
        if n_lost.max() > MAX_STC_GAP * self._sfreq:
            raise InputError("The recording's clock jumps by hours, and a Raw cannot skip time. Use to_data_frame().")
        shifts = np.where(n_lost > 0.5, np.rint(n_lost), 0).cumsum().astype(int)
        return np.arange(self._cy * len(n_lost)) + shifts.repeat(self._cy)


def _waveform_weights(gain: Array, voxels: Sequence[int], cov: Array) -> Array:
    """Unit-gain LCMV filters (n_voxels, n_channels), each along the orientation that stands out most.

    `gain` (n_channels, all voxels, 3) and the data covariance `cov` are whitened against the modelled background.
    """
    basis = linalg.helmert(len(gain))
    brain_cov = basis @ brain_covariance(gain) @ basis.T
    background = _BRAIN_SHARE * brain_cov / brain_cov.diagonal().mean() + (1 - _BRAIN_SHARE) * np.eye(len(basis))
    whitener = cholesky_whitener(background) @ basis
    cov_inv = loaded_inverse(whitener @ cov @ whitener.T, _LOADING)
    whitened_gain = stack_matmul(gain[:, list(voxels)].transpose(1, 2, 0), whitener.T)
    return lcmv_weights(whitened_gain, cov_inv, pick_ori="max-power")[:, 0] @ whitener
