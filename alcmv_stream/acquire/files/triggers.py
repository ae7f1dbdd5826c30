"""Markers from a trigger channel among the EEG."""

import re
from collections.abc import Sequence

import numpy as np

from alcmv_stream.acquire.files.recording import Read, Stretch, pieces, times_of
from alcmv_stream.acquire.stream import Header, Marker

_TRIGGER = re.compile(r"(trg|trig(ger)?s?|status|stim?|markers?( channel)?|events?)[ _]?\d*", re.IGNORECASE)
_MAX_PER_SECOND = 50  # a channel that changes more often than this holds a signal, not events


def trigger_markers(header: Header, read: Read, stretches: Sequence[Stretch]) -> list[Marker]:
    """A marker wherever a trigger channel takes a new code above zero, labelled with that code."""
    columns = [
        i
        for i, (label, kind) in enumerate(zip(header.labels, header.types, strict=True))
        if _TRIGGER.fullmatch(label) or _TRIGGER.fullmatch(kind)
    ]
    # Neuromag's single lines repeat what its summary channel says.
    columns = [i for i in columns if header.labels[i] in ("STI 014", "STI101")] or columns
    if not columns or not stretches:
        return []
    n_samples = stretches[-1].stop
    most = 10 + _MAX_PER_SECOND * n_samples / header.sfreq
    events: dict[int, list[tuple[int, int]]] = {column: [] for column in columns}
    last = dict.fromkeys(columns, 0)
    for start, stop in pieces(0, n_samples, len(header.labels)):
        samples = read(start, stop)
        for column in list(events):
            codes = np.rint(np.nan_to_num(samples[:, column]).clip(-(2**53), 2**53)).astype(np.int64)
            if header.labels[column].lower() in ("status", "trig1"):
                codes &= 0xFFFF  # BioSemi reports its own state in the upper bits
            rows = np.flatnonzero((np.diff(codes, prepend=last[column]) != 0) & (codes > 0))
            events[column] += zip((rows + start).tolist(), codes[rows].tolist(), strict=True)
            last[column] = int(codes[-1])
            if len(events[column]) > most:
                del events[column]
    found = sorted(event for channel in events.values() for event in channel)
    times = times_of(np.array([sample for sample, _ in found]), stretches)
    return [Marker(float(t), str(code)) for t, (_, code) in zip(times, found, strict=True)]
