"""Adapters for MNE's objects: an `Info` as a header, and a `Raw` as a recording. Neither is changed or copied."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream.forward.montage import positions_from_info
from alcmv_stream.io.readers.recording import ContinuousSegment, FileRecording, SampleReader, add_trigger_markers
from alcmv_stream.io.stream import MARKED_BAD, Marker, StreamHeader, check_channel_count
from alcmv_stream.io.units import volts_per
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

VOLTAGE_TYPES = ("eeg", "eog", "ecg", "emg")

# How MNE's annotations of a discontinuity begin
_BOUNDARY_LABELS = ("New Segment", "boundary", "EDGE boundary", "BAD_ACQ_SKIP")
_BOUNDARY_ROUNDING = 0.6  # samples; EEGLAB puts a boundary half a sample before the first sample after it
_BOUNDARY_GAP = 1e-6  # seconds; the true length of the gap is unknown, so it gets next to none


def header_from_info(info: Any, name: str) -> StreamHeader:
    """The channels of an `mne.Info`, in volts, with their positions and with the bad ones marked."""
    labels = tuple(info["ch_names"])
    ch_types = info.get_channel_types()
    check_channel_count(len(labels), name)
    positions, fiducials = positions_from_info(info)
    channels = zip(labels, ch_types, strict=True)
    return StreamHeader(
        name=name,
        sfreq=float(info["sfreq"]),
        labels=labels,
        types=tuple(MARKED_BAD if label in info["bads"] else ch_type for label, ch_type in channels),
        units=tuple("V" if ch_type in VOLTAGE_TYPES else "" for ch_type in ch_types),
        positions=positions if any(positions) else (),
        fiducials=fiducials,
        frame="head",
        subject=_subject(info),
        projectors=applied_projectors(info),
    )


def _subject(info: Any) -> str:
    """Whatever the Info says of the person. X and 0 are the placeholders of EDF and of MNE's anonymization."""
    stated = info.get("subject_info") or {}
    words = (str(stated.get(key) or "") for key in ("id", "his_id", "first_name", "last_name", "birthday", "sex"))
    return " ".join(word for word in words if word not in ("", "X", "0", "mne_anonymize"))


def applied_projectors(info: Any) -> tuple[tuple[float, ...], ...]:
    """The vectors of the SSP projectors that the data went through, with zeros for channels that they leave alone."""
    vectors = []
    for projector in info["projs"]:
        if projector["active"] and not projector["desc"].startswith("Average EEG"):
            for row in projector["data"]["data"].tolist():
                weights = dict(zip(projector["data"]["col_names"], row, strict=True))
                vectors.append(tuple(weights.get(name, 0.0) for name in info["ch_names"]))
    return tuple(vectors)


def recording_from_raw(
    raw: Any,
    name: str,
    settings: Settings,
    units: tuple[str, ...] | None = None,
    n_samples: int | None = None,
    get_data: SampleReader | None = None,
) -> FileRecording:
    """Wrap an `mne.io.Raw` as a recording.

    Parameters
    ----------
    raw : mne.io.Raw
        The data, which need not be loaded.
    name : str
        What messages call it.
    settings : Settings
        Its `sfreq`, if set, overrules the Raw's.
    units : tuple of str | None
        The unit in which the recording gives each channel. The default is volts.
    n_samples : int | None
        How many samples can be read, if the file is truncated.
    get_data : callable | None
        Stands in for `raw.get_data`, from (start, stop) to (n_channels, n_samples) volts.
    """
    header = _correct_positions(header_from_info(raw.info, name), raw)
    header = replace(header, sfreq=settings.sfreq or header.sfreq, units=units or header.units)
    limits.check_sfreq(header.sfreq)
    channels = zip(header.units, raw.get_channel_types(), strict=True)
    volts_per_unit = np.array([1.0 if ch_type == "stim" else volts_per(unit) or 1.0 for unit, ch_type in channels])

    def read(start: int, stop: int) -> Array:
        volts = get_data(start, stop) if get_data else raw.get_data(start=start, stop=stop, verbose="error")
        return volts.T / volts_per_unit

    if n_samples is None:
        n_samples = int(raw.n_times)
    time_scale = raw.info["sfreq"] / header.sfreq
    markers = _annotation_markers(raw, time_scale)
    segments = _split_at_boundaries(markers, n_samples, header.sfreq)
    markers = [marker for marker in markers if marker.t < n_samples / header.sfreq]
    markers = add_trigger_markers(markers, header, read, segments)
    return FileRecording(header, segments, markers, read, time_scale=time_scale)


def _correct_positions(header: StreamHeader, raw: Any) -> StreamHeader:
    """Undo what two of MNE's readers get wrong. MNE says of all positions that they are in the head frame."""
    raw_class = type(raw).__name__
    if raw_class == "RawCNT":  # made up from the layout of the windows on Neuroscan's screen
        return replace(header, positions=(), fiducials=())
    if raw_class != "RawCurry" or not header.positions:
        return header

    # Curry's axes point left and back. A nasion at the back is the file's own, and suffices to turn the cap around.
    if header.fiducials and header.fiducials[0][1] < 0:
        return replace(header, frame="unknown")
    rotated = np.array([position or (0, 0, 0) for position in header.positions]) * [-1, -1, 1]
    positions = tuple((x, y, z) if x or y or z else None for x, y, z in rotated.tolist())
    return replace(header, positions=positions, fiducials=(), frame="axes")


def _annotation_markers(raw: Any, time_scale: float) -> list[Marker]:
    annotations = raw.annotations
    return [
        Marker(float(onset - raw.first_time) * time_scale, str(label), float(duration) * time_scale)
        for onset, duration, label in zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    ]


def _split_at_boundaries(markers: list[Marker], n_samples: int, sfreq: float) -> list[ContinuousSegment]:
    """Each boundary begins a new segment, so that filters restart there. Times stay those of the Raw's samples."""
    boundaries = {
        math.floor(marker.t * sfreq + _BOUNDARY_ROUNDING)
        for marker in markers
        if marker.label.startswith(_BOUNDARY_LABELS)
    }
    edges = [0, *sorted(sample for sample in boundaries if 0 < sample < n_samples), n_samples]
    return [
        ContinuousSegment(start, stop, start / sfreq + _BOUNDARY_GAP * i, 1 / sfreq)
        for i, (start, stop) in enumerate(pairwise(edges))
    ]
