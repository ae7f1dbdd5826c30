"""MNE's objects as ours: an `Info` as a header, and a `Raw` as a recording. Neither is changed or copied."""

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

_JOINS = ("New Segment", "boundary", "EDGE boundary", "BAD_ACQ_SKIP")  # MNE's names for a break in the signal
_VOLTAGES = ("eeg", "eog", "ecg", "emg")


def header_from_info(info: Any, name: str) -> StreamHeader:
    """The channels of an `mne.Info`, in volts, with their positions and with the bad ones marked."""
    labels = tuple(info["ch_names"])
    types = info.get_channel_types()
    check_channel_count(len(labels), name)
    positions, fiducials = positions_from_info(info)
    return StreamHeader(
        name,
        float(info["sfreq"]),
        labels,
        tuple(MARKED_BAD if label in info["bads"] else kind for label, kind in zip(labels, types, strict=True)),
        tuple("V" if kind in _VOLTAGES else "" for kind in types),
        positions=positions if any(positions) else (),
        fiducials=fiducials,
        frame="head",
    )


def recording_from_raw(
    raw: Any,
    name: str,
    settings: Settings,
    units: tuple[str, ...] | None = None,
    n_samples: int | None = None,
    volts: SampleReader | None = None,
) -> FileRecording:
    """The samples are given in `units`, by default volts. `volts` stands in for the Raw's `get_data`."""
    header = _vetted(header_from_info(raw.info, name), raw)
    header = replace(header, sfreq=settings.sfreq or header.sfreq, units=units or header.units)
    limits.check_sfreq(header.sfreq)
    pairs = zip(header.units, raw.get_channel_types(), strict=True)
    sizes = np.array([1.0 if kind == "stim" else volts_per(unit) or 1.0 for unit, kind in pairs])

    def samples(start: int, stop: int) -> Array:
        return (volts(start, stop) if volts else raw.get_data(start=start, stop=stop, verbose="error")).T / sizes

    stretches, markers = _timeline(raw, int(raw.n_times) if n_samples is None else n_samples, header.sfreq)
    markers = add_trigger_markers(markers, header, samples, stretches)
    return FileRecording(header, stretches, markers, samples, time_scale=raw.info["sfreq"] / header.sfreq)


def _vetted(header: StreamHeader, raw: Any) -> StreamHeader:
    """Without what the reader of this Raw made up. MNE says of all positions that they are in the head's frame."""
    reader = type(raw).__name__
    if reader == "RawCNT":  # from the layout of the windows on Neuroscan's screen
        return replace(header, positions=(), fiducials=())
    if reader == "RawCurry" and header.positions:  # Curry's axes point left and back
        turned = np.array([position or (0, 0, 0) for position in header.positions]) * [-1, -1, 1]
        positions = tuple((x, y, z) if x or y or z else None for x, y, z in turned.tolist())
        if header.fiducials and header.fiducials[0][1] < 0:  # as in the file, and not made up or moved by MNE
            return replace(header, frame="unknown")
        return replace(header, positions=positions, fiducials=(), frame="axes")
    return header


def _timeline(raw: Any, n_samples: int, sfreq: float) -> tuple[list[ContinuousSegment], list[Marker]]:
    """Times are those of the file's samples. A join of unknown length becomes a gap of next to none."""
    notes = raw.annotations
    pace = raw.info["sfreq"] / sfreq
    markers = [
        Marker(float(onset - raw.first_time) * pace, str(text), float(duration) * pace)
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]
    joins = {math.floor(marker.t * sfreq + 0.6) for marker in markers if marker.label.startswith(_JOINS)}
    edges = [0, *sorted(join for join in joins if 0 < join < n_samples), n_samples]
    stretches = [
        ContinuousSegment(start, stop, start / sfreq + 1e-6 * i, 1 / sfreq)
        for i, (start, stop) in enumerate(pairwise(edges))
    ]
    return stretches, [marker for marker in markers if marker.t < n_samples / sfreq]
