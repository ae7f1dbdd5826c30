"""`alcmv_stream.signals`: the time courses of regions as MNE's objects, from one fixed spatial filter for each."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import signal

from alcmv_stream._utils import limits
from alcmv_stream.engine.engine import warn_if_not_volts
from alcmv_stream.errors import InputError
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.forward.head_model import HeadModel, head_from_settings, known_electrodes
from alcmv_stream.io.channels import format_labels, select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.readers.mne_objects import applied_projectors
from alcmv_stream.io.readers.recording import is_bad_span
from alcmv_stream.io.stream import Marker, Recording
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.io.writers.source_estimates import MAX_STC_GAP
from alcmv_stream.offline.arguments import head_from_info, reword_errors_for_python, settings_from_arguments
from alcmv_stream.preprocessing.bad_channels import assess_channels
from alcmv_stream.preprocessing.dropouts import DropoutDetector, mask_to_spans
from alcmv_stream.preprocessing.montage_check import check_montage
from alcmv_stream.preprocessing.subspace import find_subspace, header_projectors
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings
from alcmv_stream.source_signals.virtual_electrodes import fit_virtual_electrodes

log = logging.getLogger(__name__)

# Chosen, not fitted.
_BLOCK_S = 1.0  # the electrodes are judged on blocks of this length,
_MAX_BLOCKS = 200  # spread over the data,
_MAX_FAULTY_SHARE = 0.1  # and one is left out if it is faulty in more than this share of them,
_MAX_NOISY_SHARE = 0.5  # or merely noisy in this share, since the filters suppress noise themselves
_MONTAGE_CHECK_S = 20.0
_BAND_PASS_ORDER = 4
_NOTCH_WIDTH_HZ = 1.0


def signals(data: Any, regions: Any = None, **settings: Any) -> Any:
    """Give the time course of each region, as a virtual electrode.

    Each region gets one LCMV filter, fitted to all of `data`. So the courses are linear in the EEG, keep their sign
    and have no delay. Bad, faulty and interpolated channels are left out, and applied projectors are honoured.

    Parameters
    ----------
    data : mne.io.Raw | mne.Epochs | path-like
        The EEG, which is left as it is. A path names a continuous recording.
    regions : str | list | None
        Atlas names, lobes, spheres such as ``"-38,-22,56,15"``, or dicts with the keys of a ``[[regions]]`` table.
        By default those of ``config``, or else ``"atlas"``, the 68 cortical regions.
    **settings
        As for `localize`. A ``band`` tunes the filters to the rhythm in it, and band-passes the result with zero
        phase. Without one, they are tuned to 4 to 40 Hz, and the result has the spectrum that `data` has.

    Returns
    -------
    mne.io.RawArray | mne.EpochsArray
        One channel for each region, in A·m, with the sampling rate, events and annotations of `data`. The channels
        have the type ``seeg``, so that MNE's default picks take them; plot them with ``scalings="auto"``. Lost
        samples hold zeros, and are annotated ``BAD_lost``.

    Raises
    ------
    InputError
        If `data` is of another type or too short, a region is unknown, or a setting is impossible.

    See Also
    --------
    SourceSignals : The same as a scikit-learn transformer, for cross-validation.

    Examples
    --------
    >>> signals("rest.edf", regions=["occipital", "sensorimotor-lh"]).compute_psd(fmax=40).plot()
    >>> signals(epochs, regions="atlas", band="beta").get_data().shape[1]
    68
    """
    with reword_errors_for_python():
        chosen = region_settings(regions, settings)
        if isinstance(data, mne.BaseEpochs):
            return _signals_of_epochs(data, chosen)
        if isinstance(data, mne.io.BaseRaw):
            return _signals_of_recording(data, chosen)
        if isinstance(data, str | os.PathLike):
            return _signals_of_recording(Path(data).expanduser(), chosen)
    remedy = "For an array of epochs, use alcmv_stream.SourceSignals(info)."
    if isinstance(data, mne.Evoked):
        remedy = "An average has too few samples to fit filters to. Write signals(epochs).average()."
    raise InputError(f"Expected a Raw, Epochs or a path, but got {type(data).__name__}. {remedy}")


def region_settings(regions: Any, arguments: dict[str, Any]) -> Settings:
    """The settings with these regions. Where neither they nor the settings name any, with the whole atlas."""
    if isinstance(regions, dict):
        regions = [regions]
    settings = settings_from_arguments(arguments if regions is None else arguments | {"regions": regions})
    if settings.regions:
        return settings
    if regions is not None:
        raise InputError('There are no regions. Give at least one, or regions="atlas".')
    return settings_from_arguments(arguments | {"regions": "atlas"})


@dataclass(frozen=True, eq=False)
class RegionFilters:
    """Fixed spatial filters, and the temporal ones that the settings ask for."""

    names: list[str]
    picks: Array  # the indices of the head's channels that are used
    weights: Array  # (n_regions, n_picks), A·m per volt
    sos: Array  # (n_sections, 6), applied forwards and backwards; there may be none

    def apply(self, volts: Array) -> Array:
        """From (..., n_channels, n_times) to (..., n_regions, n_times). A time with a missing sample gives NaN."""
        courses = self.weights @ volts[..., self.picks, :]
        if not len(self.sos):
            return courses
        for epoch in courses.reshape(-1, *courses.shape[-2:]):
            for start, stop in mask_to_spans(np.isfinite(epoch).all(axis=0)):
                epoch[:, start:stop] = signal.sosfiltfilt(self.sos, epoch[:, start:stop], padlen=stop - start - 1)
        return courses


def fit_filters(head: HeadModel, volts: Array, sfreq: float, projectors: Array, settings: Settings) -> RegionFilters:
    """Fit to (n_epochs, n_channels, n_times) volts in the order of the head's channels. NaN marks what to skip."""
    sos = _temporal_filters(settings, sfreq)
    # Joined, with a missing sample after each epoch so that no check reads across two.
    joined = np.hstack(list(np.pad(volts, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan))).T
    opening = joined[: round(_MONTAGE_CHECK_S * sfreq)]
    warn_if_not_volts(opening)

    good = _working_electrodes(volts, sfreq)
    subspace = find_subspace(head, volts.transpose(0, 2, 1), good, projectors, sfreq)
    warnings = [check_montage(opening, sfreq, head), *subspace.warnings(head.channels)]
    if not good.all():
        warnings.append(f"Faulty, and left out: {format_labels([head.channels[i] for i in np.flatnonzero(~good)])}.")
    for warning in filter(None, warnings):
        log.warning("%s", warning)

    good &= ~subspace.left_out
    if good.sum() < limits.MIN_ELECTRODES:
        raise InputError(
            f"Only {good.sum()} of {len(good)} electrodes give a usable signal, and {limits.MIN_ELECTRODES} are "
            "needed. Check that it is the right recording, in volts, and that the cap was connected."
        )
    picks = np.flatnonzero(good)
    used = head.pick([head.channels[i] for i in picks])
    projection = subspace.projection(good)  # also for the data, which may hold some of what ICA removed
    voxels = [region_voxels(region, used) for region in settings.regions]
    weights_nam = fit_virtual_electrodes(used, voxels, volts[:, picks], sfreq, settings.band, projection)
    return RegionFilters([region.name for region in settings.regions], picks, 1e-9 * weights_nam @ projection, sos)


def _temporal_filters(settings: Settings, sfreq: float) -> Array:
    sections = [np.zeros((0, 6))]
    if "band" in settings.model_fields_set:
        if settings.band[1] >= sfreq / 2:
            raise InputError(f"These data hold nothing above {sfreq / 2:g} Hz. Keep --band below that.")
        sections.append(signal.butter(_BAND_PASS_ORDER, settings.band, "bandpass", fs=sfreq, output="sos"))
    for freq in settings.notch:
        if freq < sfreq / 2:
            sections.append(np.concatenate(signal.iirnotch(freq, freq / _NOTCH_WIDTH_HZ, sfreq))[None])
    return np.vstack(sections)


def _working_electrodes(volts: Array, sfreq: float) -> Array:
    """(n_channels,) of bool. A block in which most electrodes fail says nothing about any one of them."""
    n_epochs, n_channels, n_times = volts.shape
    size = min(round(_BLOCK_S * sfreq), n_times)
    blocks = [(epoch, start) for epoch in range(n_epochs) for start in range(0, n_times - size + 1, size)]
    verdicts = []
    for epoch, start in blocks[:: len(blocks) // _MAX_BLOCKS + 1]:
        qualities = assess_channels(volts[epoch, :, start : start + size].T, sfreq)
        states = np.array([quality.state for quality in qualities])
        if np.mean(states == "good") >= 0.5:
            verdicts.append(states)
    if not verdicts:
        return np.zeros(n_channels, bool)
    noisy_share = np.mean(np.array(verdicts) == "noisy", axis=0)
    faulty_share = np.mean(np.array(verdicts) != "good", axis=0) - noisy_share
    return np.asarray((faulty_share <= _MAX_FAULTY_SHARE) & (noisy_share <= _MAX_NOISY_SHARE))


def _signals_of_epochs(epochs: Any, settings: Settings) -> Any:
    epochs = epochs.copy().load_data()  # loading drops rejected epochs, and the caller's must not change
    if not len(epochs):
        raise InputError("There are no epochs left. See epochs.drop_log for why they were dropped.")
    head, columns = head_from_info(epochs.info, settings)
    volts = epochs.get_data(columns, verbose="error")
    projectors = header_projectors(applied_projectors(epochs.info), columns)
    filters = fit_filters(head, volts, epochs.info["sfreq"], projectors, settings)
    result = mne.EpochsArray(
        filters.apply(volts),
        _region_info(filters.names, epochs.info["sfreq"], epochs.info),
        epochs.events,
        epochs.tmin,
        epochs.event_id,
        on_missing="ignore",
        metadata=epochs.metadata,
        selection=epochs.selection,
        drop_log=epochs.drop_log,
        raw_sfreq=epochs._raw_sfreq,
        verbose="error",
    )
    return result.set_annotations(epochs.annotations, on_missing="ignore", verbose="error")


def _signals_of_recording(source: Any, settings: Settings) -> Any:
    # The spans that are marked as bad stay out of the fit, but not out of the result.
    recording = open_recording(source, settings.model_copy(update={"reject": False}))
    selection = select_channels(recording.header, settings, known_electrodes(settings))
    sfreq = selection.sfreq
    head = head_from_settings(selection.names, settings, selection.points)
    volts, markers = _read_volts(recording, VoltageScaler(recording.header, selection, settings), sfreq)

    clean = volts.copy()
    for marker in filter(is_bad_span, markers) if settings.reject else ():
        clean[:, max(round(marker.t * sfreq), 0) : round((marker.t + marker.duration) * sfreq)] = np.nan
    projectors = header_projectors(recording.header.projectors, selection.columns)
    filters = fit_filters(head, clean[None], sfreq, projectors, settings)
    courses = filters.apply(volts)

    lost = np.asarray(~np.isfinite(courses).all(axis=0))
    courses[:, lost] = 0
    markers += [Marker(start / sfreq, "BAD_lost", (stop - start) / sfreq) for start, stop in mask_to_spans(lost)]
    info = _region_info(filters.names, sfreq, getattr(source, "info", None))
    raw = mne.io.RawArray(courses, info, getattr(source, "first_samp", 0), verbose="error")
    annotations = mne.Annotations(
        onset=[marker.t for marker in markers],
        duration=[marker.duration for marker in markers],
        description=[marker.label for marker in markers],
    )
    return raw.set_annotations(annotations, emit_warning=False, verbose="error")


def _read_volts(recording: Recording, scaler: VoltageScaler, sfreq: float) -> tuple[Array, list[Marker]]:
    """(n_channels, n_times) with NaN for what was lost, and the markers on a clock that counts those samples."""
    dropouts = None
    parts = []
    stamps = []
    indices = []
    n_times = 0
    for samples, times, gap in recording.chunks():
        volts = np.ascontiguousarray(scaler(samples))
        dropouts = dropouts or DropoutDetector(volts.shape[1], sfreq)
        volts[dropouts.find(volts)] = np.nan
        if gap > MAX_STC_GAP:
            raise InputError("The recording's clock jumps by hours, and a Raw cannot skip time. Split the recording.")
        n_lost = round(gap * sfreq)
        parts += [np.full((n_lost, volts.shape[1]), np.nan), volts]
        stamps.append(times)
        indices.append(n_times + n_lost + np.arange(len(times)))
        n_times += n_lost + len(times)
    # An amplifier's clock runs slightly off its rate. Move each marker along, so that it stays with its sample.
    times = np.concatenate(stamps)
    drift = np.concatenate(indices) / sfreq - times
    shifts = np.interp([marker.t for marker in recording.markers], times, drift)
    markers = [marker._replace(t=marker.t + shift) for marker, shift in zip(recording.markers, shifts, strict=True)]
    return np.vstack(parts).T, markers


def _region_info(names: Sequence[str], sfreq: float, original: Any) -> Any:
    """MNE has no data channel for a dipole moment, and a depth electrode is the nearest thing."""
    info = mne.create_info(list(names), sfreq, "seeg", verbose="error")
    for channel in info["chs"]:
        channel["unit"] = mne.io.constants.FIFF.FIFF_UNIT_AM
    if original is not None:
        info.set_meas_date(original["meas_date"])
    return info
