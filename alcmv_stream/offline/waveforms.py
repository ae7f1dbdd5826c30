"""Unbroken waveforms of any place, from one beamformer for the whole recording."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from alcmv_stream.offline.store import RecordStore
from alcmv_stream.preprocessing.dropouts import mask_to_spans
from alcmv_stream.results import Array, Update

# Chosen, not fitted.
_MIN_GOOD_SHARE = 0.9  # an electrode that is good for less of the time is not used at all
_LOADING = 0.7  # of the mean variance, against a head that is somewhat wrong
_BRAIN_SHARE = 0.9  # of the background's power; the rest is noise at each electrode
_UPDATES_PER_RECORD = 256


class WaveformCollector:
    """A stage that keeps the band-passed samples, with which of them and of the electrodes were usable."""

    def __init__(self, head: LeadField, sfreq: float, store: RecordStore) -> None:
        self._head = head
        self._sfreq = sfreq
        self._store = store
        self._numbers: list[int] = []  # of the records in the store
        self._pending: list[tuple[Any, ...]] = []
        self._removed: Array | None = None

    def __call__(self, update: Update, frame: Frame) -> None:
        self._pending.append((update.t, frame.samples.astype(np.float32), frame.usable.copy(), frame.good))
        self._removed = frame.removed
        if len(self._pending) == _UPDATES_PER_RECORD:
            self.flush()

    def flush(self) -> None:
        """Move what was collected to the store. Call it after the last update too."""
        if self._pending:
            self._numbers.append(self._store.add([np.array(column) for column in zip(*self._pending, strict=True)]))
            self._pending.clear()

    def load(self) -> "SensorSignals":
        columns = zip(*(self._store[number] for number in self._numbers), strict=True)
        times, samples, usable, good = map(np.concatenate, columns)
        return SensorSignals(self._head, self._sfreq, times, samples, usable, good, self._removed)


@dataclass(frozen=True, eq=False)
class SensorSignals:
    """The band-passed EEG of a whole recording. Its waveforms count samples from time 0, and hold zeros in gaps."""

    head: LeadField
    sfreq: float
    times: Array  # (n_updates,)
    samples: Array  # (n_updates, cy, n_channels), volts
    usable: Array  # (n_updates, cy)
    good: Array  # (n_updates, n_channels)
    removed: Array | None  # (n_removed, n_channels), the scalp patterns that cleaning took out of the data

    def moments(self, voxels: Sequence[int]) -> tuple[Array, Array]:
        """A·m (n_voxels, n_times), and which times are usable."""
        picks = self.good.mean(axis=0) >= _MIN_GOOD_SHARE
        usable = self.usable & self.good[:, picks].all(axis=1, keepdims=True)
        if picks.sum() < limits.MIN_GOOD_ELECTRODES or usable.sum() < 2 * picks.sum():
            raise InputError("Too little of the recording is usable for waveforms. See the result's warnings.")
        samples = np.nan_to_num(self.samples[:, :, picks], posinf=0, neginf=0)
        removed = None if self.removed is None else self.removed[:, picks]
        weights = _waveform_weights(self.head.gain[picks], voxels, np.cov(samples[usable].T), removed)
        return self.on_time_axis(samples @ weights.T).T, self.on_time_axis(usable)

    def on_time_axis(self, values: Array, times: Array | None = None) -> Array:
        """Values (n_updates, cy, ...) as (n_times, ...). `times` names their updates, if they are not all."""
        indices = self._sample_indices()
        placed = np.zeros((indices[-1, -1] + 1, *values.shape[2:]), values.dtype)
        placed[indices if times is None else indices[np.searchsorted(self.times, times)]] = values
        return placed

    def as_raw(self, moments: Array, usable: Array, names: Sequence[str], markers: Sequence[Marker]) -> Any:
        """The moments as an `mne.io.RawArray`, annotated with the markers and with what is not usable."""
        import mne

        raw = mne.io.RawArray(moments, mne.create_info(list(names), self.sfreq, "dipole"), verbose="error")
        # A Raw's time counts samples. Move each marker along, so that it stays with its sample.
        drift = self._sample_indices()[:, -1] / self.sfreq - self.times
        events = [marker._replace(t=marker.t + np.interp(marker.t, self.times, drift)) for marker in markers]
        bad_spans = mask_to_spans(~usable) / self.sfreq
        events += [Marker(start, "BAD_artifact", end - start) for start, end in bad_spans]
        annotations = mne.Annotations(
            onset=[event.t for event in events],
            duration=[event.duration for event in events],
            description=[event.label for event in events],
        )
        return raw.set_annotations(annotations, emit_warning=False, verbose="error")

    def _sample_indices(self) -> Array:
        """Each sample's index (n_updates, cy). A clock may be slightly off its rate, so only gaps move them apart."""
        n_updates, cy = self.usable.shape
        n_lost = np.diff(self.times, prepend=-1 / self.sfreq) * self.sfreq - cy
        if n_lost.max() > MAX_STC_GAP * self.sfreq:
            raise InputError("The recording's clock jumps by hours, and a Raw cannot skip time. Use to_data_frame().")
        shifts = np.where(n_lost > 0.5, np.rint(n_lost), 0).cumsum().astype(int)
        return np.arange(n_updates * cy).reshape(n_updates, cy) + shifts[:, None]


def _waveform_weights(gain: Array, voxels: Sequence[int], cov: Array, removed: Array | None) -> Array:
    """Unit-gain LCMV filters (n_voxels, n_channels), each along the orientation that stands out most.

    `gain` (n_channels, all voxels, 3) and the data covariance `cov` are whitened against the modelled background,
    in the space that the average reference and the `removed` patterns leave.
    """
    basis = linalg.helmert(len(gain))
    if removed is not None and len(removed):
        basis = linalg.null_space(removed @ basis.T).T @ basis
    brain_cov = basis @ brain_covariance(gain) @ basis.T
    background = _BRAIN_SHARE * brain_cov / brain_cov.diagonal().mean() + (1 - _BRAIN_SHARE) * np.eye(len(basis))
    whitener = cholesky_whitener(background) @ basis
    cov_inv = loaded_inverse(whitener @ cov @ whitener.T, _LOADING)
    whitened_gain = stack_matmul(gain[:, list(voxels)].transpose(1, 2, 0), whitener.T)
    return lcmv_weights(whitened_gain, cov_inv, pick_ori="max-power")[:, 0] @ whitener
