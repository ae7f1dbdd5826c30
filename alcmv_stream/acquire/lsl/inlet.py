"""Reading an EEG stream: on this computer's clock, and never far behind the present."""

import math
import operator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pylsl
from pylsl import local_clock

from alcmv_stream.acquire.lsl.continuity import Gaps, Rate
from alcmv_stream.acquire.lsl.scout import LSL_ERRORS, Found
from alcmv_stream.acquire.stream import Chunk
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

STALE = 0.5  # seconds, beyond the stream's usual delay
_KEPT = 0.1  # seconds of a backlog that are still used
_PLAUSIBLE = 2.0  # seconds; stamps further from their arrival are on some other clock
_LONGEST_RHYTHM = 2.5  # seconds between deliveries
_BUFFER_VALUES = 1 << 18
_QUEUE_VALUES = 1 << 25  # that liblsl may hold while this process is suspended


class Delivery(NamedTuple):
    whole: Chunk  # all that came
    fresh: list[Chunk]  # what is worth localizing, parted at the gaps


class Inlet:
    """Raises pylsl's `LostError` when the outlet has gone. The arrays of a delivery are reused by the next."""

    def __init__(self, found: Found, sfreq: float) -> None:
        if found.info.channel_format() == pylsl.cf_string:
            raise InputError(f"The stream {found.header.name!r} carries text, not EEG. Choose another --stream.")
        k = len(found.header.labels)
        seconds = int(np.clip(_QUEUE_VALUES / (k * max(sfreq, found.header.sfreq)), 2, 360))
        self._inlet = pylsl.StreamInlet(found.info, max_buflen=seconds, recover=False, as_numpy=True)
        self._inlet.info(timeout=2)  # or else the first pull asks for it, and waits for ever
        self._buffer = np.empty((max(_BUFFER_VALUES // k, 1), k), self._inlet.np_dtype)
        self.gaps, self.rate = Gaps(sfreq), Rate()
        self.skipped = 0  # samples
        self._sfreq = sfreq
        self.pause = 0.0  # seconds between deliveries that are usual for this stream
        self._long_wait = 0.0, -math.inf
        self._offset = self._shift = 0.0
        self._delay = math.inf  # the least that the stamps have lately been late by
        self._span = math.inf  # seconds of signal that a delivery usually holds
        self._newest = self._synced = -math.inf
        self._synchronize(local_clock())
        self._inlet.open_stream(timeout=2)
        self.arrived = self._polled = local_clock()

    def pull(self, wanted: int, timeout: float) -> Delivery | None:
        """Wait for `wanted` samples, or until `timeout`, and take all that are there."""
        samples, stamps = self._take(min(wanted, len(self._buffer)), timeout)
        now = local_clock()
        away, self._polled = now - self._polled > STALE + timeout, now
        if not len(stamps) and not away:
            return None
        if away or len(stamps) == len(self._buffer) or now - stamps[-1] - self._delay > STALE:
            samples, stamps = self._catch_up(samples, stamps)
            now = self._polled = local_clock()
            if not len(stamps):
                return None
        listed = stamps.tolist()  # a delivery is mostly a few samples, for which lists are quicker than arrays
        if not math.isfinite(sum(listed)):
            listed = np.where(np.isfinite(stamps), stamps, now).tolist()
        waited, self.arrived = now - self.arrived, now
        breaks = self.gaps.find(listed, waited)
        self.rate.add(len(stamps), now)
        times = self._times(listed, breaks, now, waited)
        old = self._too_old(times, away, waited)
        whole = Chunk(samples, times)
        if not breaks and not old:
            return Delivery(whole, [whole])
        starts = {at: max(seconds, 1e-9) for at, seconds in breaks if at >= old}
        if old:
            self.skipped += old
            starts[old] = starts.get(old, 0.0) + float(times[old] - times[0]) + sum(s for at, s in breaks if at < old)
        edges = sorted({old, *starts, len(times)})
        return Delivery(whole, [Chunk(samples[a:b], times[a:b], starts.get(a, 0.0)) for a, b in pairwise(edges)])

    def warnings(self) -> list[str]:
        found, rate = [], self.rate
        if abs(rate.sfreq / self._sfreq - 1) > 0.02 + rate.doubt:
            found.append(
                f"The stream's rate is taken as {self._sfreq:g} Hz, but it delivers {rate.sfreq:.0f} Hz. Either "
                f"samples are being lost, or the band is misplaced and needs --sfreq {rate.sfreq:.0f}."
            )
        if self._shift:
            found.append("The stream's time stamps are not on the LSL clock, so `t` is taken from their arrival.")
        return found

    def _take(self, wanted: int, timeout: float) -> tuple[Array, Array]:
        samples, stamps = self._inlet.pull_chunk(timeout, wanted, self._buffer)
        if len(stamps) == wanted < len(self._buffer) and self._inlet.samples_available():
            _, more = self._inlet.pull_chunk(0.0, len(self._buffer) - wanted, self._buffer[wanted:])
            return self._buffer[: wanted + len(more)], np.concatenate([stamps, more])
        return samples, stamps

    def _catch_up(self, samples: Array, stamps: Array) -> tuple[Array, Array]:
        """A backlog trickles out of the sockets' buffers. Take it until it is fresh, or has stopped shrinking."""
        parts = [(samples.copy(), stamps)]
        best, since = math.inf, local_clock()
        while True:
            late = local_clock() - stamps[-1] - self._delay if len(stamps) else math.inf
            if late < _KEPT and len(stamps) < len(self._buffer):
                break
            if late < best - _KEPT:
                best, since = late, local_clock()
            if local_clock() - since > STALE / 2:
                break
            samples, stamps = self._take(1, 0.02)
            parts.append((samples.copy(), stamps))
        self._delay = math.inf
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _too_old(self, times: Array, away: bool, waited: float) -> int:
        """How many samples to skip. An amplifier that always sends long blocks has no backlog."""
        span, limit = self._newest - times.item(0), _KEPT if away else max(STALE, 1.5 * self._span)
        if not away:
            fading = 0.9**waited
            self._span = span if self._span == math.inf else max(span, self._span * fading)
            self.pause = max(min(waited, 2 * span + STALE / 5), self.pause * fading)
            if waited > STALE / 2:  # one long wait straight after another is a rhythm, and no stall
                length, ended = self._long_wait
                if self.arrived - waited - ended < STALE / 2:
                    self.pause = max(self.pause, min(waited, length, _LONGEST_RHYTHM))
                self._long_wait = waited, self.arrived
        return int(np.searchsorted(times, times[-1] - limit)) if span > limit else 0

    def _times(self, stamps: list[float], breaks: list[tuple[int, float]], now: float, waited: float) -> Array:
        """The stamps on this computer's clock, and increasing whatever theirs does."""
        late = now - stamps[-1]
        self._delay = min(late, self._delay + 0.6 * min(waited, STALE))
        moved = now - self._synced > 1 and self._synchronize(now)
        before = self._offset + self._shift
        if breaks or moved or self._newest == -math.inf or late - before > _PLAUSIBLE:
            foreign = abs(late - self._offset) > (STALE if breaks else _PLAUSIBLE)
            self._shift = late - self._offset if foreign else 0.0
        shift = self._offset + self._shift
        if not breaks and stamps[0] + shift > self._newest and all(map(operator.lt, stamps, stamps[1:])):
            self._newest = stamps[-1] + shift
            return np.array(stamps) + shift if shift else np.array(stamps)
        times = np.array(stamps) + shift
        for at, seconds in reversed(breaks):  # what came before a jump of the clock has to fit in before it
            if at and not 0 < seconds < waited + STALE:
                times[:at] += times[at] - times[at - 1]
        ramp = 1e-6 * np.arange(1, len(times) + 1)
        times = np.maximum.accumulate(np.maximum(times - ramp, self._newest)) + ramp
        self._newest = float(times[-1])
        return times

    def _synchronize(self, now: float) -> bool:
        """Take liblsl's estimate of the clocks' offset, without waiting for one. Has it changed much?"""
        with suppress(pylsl.util.TimeoutError):
            offset = self._inlet.time_correction(timeout=0)
            offset = 0.0 if abs(offset) < 1e-3 else offset  # the same clock, and the estimate's noise
            moved, self._offset, self._synced = abs(offset - self._offset) > _KEPT, offset, now
            return bool(moved)
        return False


def sample(found: Found, sfreq: float, seconds: float) -> Array:
    """What a stream sends in this time, (n_samples, n_channels)."""
    parts = [np.zeros((0, len(found.header.labels)))]
    with suppress(*LSL_ERRORS):
        inlet = Inlet(found, sfreq)
        end = local_clock() + seconds
        while (left := end - local_clock()) > 0:
            if delivery := inlet.pull(round(sfreq), min(left, 0.1)):
                parts.append(delivery.whole.samples.astype(float))
    return np.concatenate(parts)
