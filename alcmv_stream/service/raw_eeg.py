"""Raw EEG for the pages that show traces and spectra. It leaves by the control socket, and is never published."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from alcmv_stream.io.stream import Chunk
from alcmv_stream.results import Array

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session

# Chosen, not fitted
_MESSAGE_S = 0.1  # of signal in one message
_FILTERS_INTERVAL_S = 1.0  # between messages that carry the regions' spatial filters
_MIN_SFREQ = 500.0  # faster EEG is averaged down to no less; what then aliases to below 70 Hz loses 15 dB or more


class EegPacker:
    """Gathers a session's chunks into `eeg` messages, in µV and otherwise as the amplifier sent them.

    A message holds consecutive samples. `first` counts those that were sent before them, and `after_gap` says that
    signal was lost in between.
    """

    def __init__(self, session: "Session") -> None:
        from alcmv_stream.io.units import VoltageScaler  # which loads numba

        selection = session.selection
        self._session = session
        # A scaler has a state, so the session's own must not see the samples twice.
        self._scaler = VoltageScaler(session.header, selection, session.engine.settings, quiet=True)
        self._decimation = max(int(selection.sfreq // _MIN_SFREQ), 1)
        self._sfreq = selection.sfreq / self._decimation
        self._min_samples = max(round(_MESSAGE_S * self._sfreq), 1) * self._decimation
        self._pending: list[Chunk] = []
        self._n_pending = 0
        self._n_sent = 0
        self._after_gap = True
        self._filters_due = -math.inf

    def add(self, chunk: Chunk) -> dict[str, Any] | None:
        """The message that this chunk completes, if any."""
        if chunk.gap:
            self._pending = []
            self._n_pending = 0
            self._after_gap = True
        self._pending.append(Chunk(chunk.samples.copy(), chunk.times.copy()))
        self._n_pending += len(chunk.times)
        if self._n_pending < self._min_samples:
            return None
        samples = np.concatenate([each.samples for each in self._pending])
        times = np.concatenate([each.times for each in self._pending])
        self._n_pending %= self._decimation
        n_used = len(times) - self._n_pending
        self._pending = [Chunk(samples[n_used:], times[n_used:])]
        return self._message(self._scaler(samples[:n_used]), float(times[n_used - 1]))

    @np.errstate(invalid="ignore", over="ignore")
    def _message(self, volts: Array, t: float) -> dict[str, Any]:
        engine = self._session.engine
        microvolts = 1e6 * volts.reshape(-1, self._decimation, volts.shape[1]).mean(axis=1)
        message = {
            "t": t,
            "sfreq": self._sfreq,
            "first": self._n_sent,
            "after_gap": self._after_gap,
            "channels": engine.head.channels,
            "bad": engine.bad_channels,
            "band": engine.settings.band,
            "microvolts": microvolts.astype("<f4").tobytes(),  # (n_samples, n_channels)
        }
        self._n_sent += len(microvolts)
        self._after_gap = False
        if t >= self._filters_due or message["after_gap"]:
            self._filters_due = t + _FILTERS_INTERVAL_S
            message["regions"] = self._region_filters()
        return message

    def _region_filters(self) -> list[dict[str, Any]]:
        """Each region's virtual electrode, from µV to nA·m, by which a page gets its spectrum beyond the band."""
        return [
            {"name": roi.name, "filter": (1e-6 * weights).astype("<f4").tobytes()}
            for stage in self._session.engine.stages
            for roi, weights in zip(getattr(stage, "rois", ()), getattr(stage, "filters", ()), strict=False)
        ]
