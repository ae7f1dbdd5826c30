"""Every marker stream in reach, as one."""

from contextlib import suppress
from typing import Any

import pylsl

from alcmv_stream.acquire.lsl.scout import LSL_ERRORS, Found
from alcmv_stream.acquire.stream import Marker
from alcmv_stream.text import decode

_PLAUSIBLE = 600.0  # seconds; a stamp further from now is on some other clock
_AT_ONCE = 256


def holds_markers(found: Found) -> bool:
    kind = found.info.type().lower()
    irregular = not found.info.nominal_srate()
    return found.info.channel_format() == pylsl.cf_string or (irregular and ("mark" in kind or "event" in kind))


class Markers:
    """One thread may call `follow` while another calls `pull`."""

    def __init__(self) -> None:
        self._inlets: dict[str, Any] = {}

    def follow(self, streams: list[Found]) -> None:
        for found in streams:
            if found.uid not in self._inlets and holds_markers(found):
                with suppress(*LSL_ERRORS):
                    inlet = pylsl.StreamInlet(found.info, max_buflen=60, recover=False, as_numpy=True)
                    inlet.info(timeout=2)
                    inlet.open_stream(timeout=2)
                    with suppress(pylsl.util.TimeoutError):
                        inlet.time_correction(timeout=1)
                    self._inlets[found.uid] = inlet

    def pull(self) -> list[Marker]:
        """What has arrived, on this computer's clock."""
        markers = []
        for uid, inlet in self._inlets.copy().items():
            try:
                for _ in range(_AT_ONCE):
                    values, stamp = inlet.pull_sample(timeout=0)
                    if values is None:
                        break
                    label = " ".join(decode(v) if isinstance(v, bytes) else f"{v:.15g}" for v in values.tolist())
                    markers.append(Marker(_local(inlet, stamp), label))
            except LSL_ERRORS:
                del self._inlets[uid]
        return markers


def _local(inlet: Any, stamp: float) -> float:
    with suppress(*LSL_ERRORS):
        stamp += inlet.time_correction(timeout=0)
    now = pylsl.local_clock()
    return stamp if abs(now - stamp) < _PLAUSIBLE else now
