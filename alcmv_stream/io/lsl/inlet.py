"""The connection to the amplifier's stream, through its stalls, losses and returns."""

import bisect
import ctypes
import functools
import logging
import math
from contextlib import closing, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pylsl
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl.discovery import LSL_ERRORS, ResolvedStream, disconnect
from alcmv_stream.io.lsl.timing import STALE, DeliveryPattern, GapDetector, RateEstimator, TimestampMapper
from alcmv_stream.io.stream import Chunk
from alcmv_stream.results import Array

# JOINED acquire.lsl.tap
# Taking samples out of liblsl with the least work after they have come.
#
# An update waits for whatever is done here, with the processor's caches gone cold. pylsl's `pull_chunk` builds its
# arguments and its arrays anew each time, so this calls the same function of liblsl with ones that are kept.


_BUFFER_VALUES = 1 << 18


class Tap:
    """Reads a numeric `pylsl.StreamInlet`, at most `size` samples at a time, into one array that it reuses."""

    def __init__(self, inlet: Any) -> None:
        self._inlet = inlet
        self._width = inlet.channel_count
        self.size = max(_BUFFER_VALUES // self._width, 1)
        self._buffer = buffer = np.empty((self.size, self._width), inlet.np_dtype)
        self._stamps: Any = (ctypes.c_double * self.size)()
        self._error = ctypes.c_int()
        self._first = functools.lru_cache(maxsize=64)(lambda n: buffer[:n])
        # The stamps of the last `take`, if that gave n, as an array that is reused too.
        self.stamps = functools.lru_cache(maxsize=64)(functools.partial(np.frombuffer, self._stamps, float))
        self._arguments = functools.lru_cache(maxsize=64)(self._make_arguments)

    def take(self, wanted: int, timeout: float) -> tuple[Array, list[float]]:
        """Wait for `wanted` samples, or until `timeout`. Gives all the samples that are there, and their stamps."""
        n = self._pull(0, min(wanted, self.size), timeout)
        if n == wanted < self.size and self._inlet.samples_available():
            n += self._pull(n, self.size - n, 0.0)
        return self._first(n), self._stamps[:n]

    def _pull(self, start: int, most: int, timeout: float) -> int:
        values: int = self._inlet.do_pull_chunk(self._inlet.obj, *self._arguments(start, most, timeout))
        if self._error.value:
            pylsl.util.handle_error(self._error)
        return values // self._width

    def _make_arguments(self, start: int, most: int, timeout: float) -> tuple[Any, ...]:
        return (
            ctypes.c_void_p(self._buffer[start:].ctypes.data),
            ctypes.c_void_p(ctypes.addressof(self._stamps) + 8 * start),
            ctypes.c_size_t(most * self._width),
            ctypes.c_size_t(most),
            ctypes.c_double(timeout),
            ctypes.byref(self._error),
        )


# JOINED acquire.lsl.inlet
# Reading an EEG stream: on this computer's clock, and never far behind the present.


_KEPT = 0.1  # seconds of a backlog that are still used
_SYNCHRONIZE = 1.0  # seconds between looks at liblsl's estimate of the clocks' offset, once it has one
_QUEUE_VALUES = 1 << 25  # that liblsl may hold while this process is suspended


class Delivery(NamedTuple):
    whole: Chunk  # all that came
    fresh: list[Chunk]  # what is worth localizing, parted at the gaps


class EegInlet:
    """Raises pylsl's `LostError` when the outlet has gone. The arrays of a delivery are reused by the next.

    What a delivery teaches about the stream is learnt before the next wait, so that no update waits for that.
    """

    def __init__(self, found: ResolvedStream, sfreq: float) -> None:
        if found.info.channel_format() == pylsl.cf_string:
            raise InputError(f"The stream {found.header.name!r} carries text, not EEG. Choose another --stream.")
        k = len(found.header.labels)
        seconds = int(np.clip(_QUEUE_VALUES / (k * max(sfreq, found.header.sfreq)), 2, 360))
        self._inlet = pylsl.StreamInlet(found.info, max_buflen=seconds, recover=False, as_numpy=True)
        self._inlet.info(timeout=2)  # or else the first pull asks for it, and waits for ever
        self._tap = Tap(self._inlet)
        self.gaps = GapDetector(sfreq)
        self.rate = RateEstimator()
        self.rhythm = DeliveryPattern()
        self.skipped = 0  # samples
        self._sfreq = sfreq
        self._timeline = TimestampMapper(local_clock())
        self._delay = math.inf  # the least that the stamps have lately been late by
        self._unlearnt: tuple[int, float, float | None] | None = None  # samples, seconds waited, seconds of signal
        self._sync_due = -math.inf
        self._synchronize(local_clock())
        self._inlet.open_stream(timeout=2)
        self.arrived = self._polled = local_clock()

    def pull(self, wanted: int, timeout: float) -> Delivery | None:
        """Wait for `wanted` samples, or until `timeout`, and take all that are there."""
        self._learn()
        samples, stamps = self._tap.take(wanted, timeout)
        now = local_clock()
        as_taken = stamps
        away = now - self._polled > STALE + timeout
        self._polled = now
        if away or (stamps and (len(stamps) == self._tap.size or now - stamps[-1] - self._delay > STALE)):
            samples, stamps = self._catch_up(samples, stamps)
            now = self._polled = local_clock()
        if not stamps:
            return None
        if not math.isfinite(sum(stamps)):
            stamps = [stamp if math.isfinite(stamp) else now for stamp in stamps]
        waited = now - self.arrived
        self.arrived = now
        self._delay = min(now - stamps[-1], self._delay + 0.6 * min(waited, STALE))
        breaks = self.gaps.find(stamps, waited)
        times = self._timeline.times(stamps, breaks, now, waited)
        whole = Chunk(samples, self._tap.stamps(len(times)) if times is as_taken else np.array(times))
        span = times[-1] - times[0]
        self._unlearnt = len(stamps), waited, None if away else span
        longest = _KEPT if away else self.rhythm.longest
        old = bisect.bisect_left(times, times[-1] - longest) if span > longest else 0
        return Delivery(whole, self._parted(whole, breaks, old) if breaks or old else [whole])

    def warnings(self) -> list[str]:
        found = []
        rate = self.rate
        if abs(rate.sfreq / self._sfreq - 1) > 0.02 + rate.doubt:
            found.append(
                f"The stream's rate is taken as {self._sfreq:g} Hz, but it delivers {rate.sfreq:.0f} Hz. Either "
                f"samples are being lost, or the band is misplaced and needs --sfreq {rate.sfreq:.0f}."
            )
        return [*found, *filter(None, [self._timeline.warning(local_clock())])]

    def close(self) -> None:
        disconnect(self._inlet)

    def _catch_up(self, samples: Array, stamps: list[float]) -> tuple[Array, list[float]]:
        """A backlog trickles out of the sockets' buffers. Take it until it is fresh, or has stopped shrinking."""
        parts = [samples.copy()]
        all_stamps = list(stamps)
        best = math.inf
        since = local_clock()
        while True:
            late = local_clock() - stamps[-1] - self._delay if stamps else math.inf
            if late < _KEPT and len(stamps) < self._tap.size:
                break
            if late < best - _KEPT:
                best = late
                since = local_clock()
            if local_clock() - since > STALE / 2:
                break
            samples, stamps = self._tap.take(1, 0.02)
            parts.append(samples.copy())
            all_stamps += stamps
        self._delay = math.inf
        return np.concatenate(parts), all_stamps

    def _parted(self, whole: Chunk, breaks: list[tuple[int, float]], old: int) -> list[Chunk]:
        """The pieces between the breaks, without the first `old` samples."""
        samples, times, _ = whole
        starts = {at: max(seconds, 1e-9) for at, seconds in breaks if at >= old}
        if old:
            self.skipped += old
            starts[old] = starts.get(old, 0.0) + float(times[old] - times[0]) + sum(s for at, s in breaks if at < old)
        edges = sorted({old, *starts, len(times)})
        return [Chunk(samples[a:b], times[a:b], starts.get(a, 0.0)) for a, b in pairwise(edges)]

    def _learn(self) -> None:
        if self._unlearnt:
            (n, waited, span) = self._unlearnt
            self._unlearnt = None
            self.rate.add(n, self.arrived)
            if span is not None:
                self.rhythm.add(span, waited, self.arrived)
            if self.arrived >= self._sync_due:
                self._synchronize(self.arrived)

    def _synchronize(self, now: float) -> None:
        """Take liblsl's estimate of the clocks' offset, without waiting for one."""
        self._sync_due = now + _SYNCHRONIZE / 10
        with suppress(pylsl.util.TimeoutError):
            self._timeline.synchronize(self._inlet.time_correction(timeout=0))
            self._sync_due = now + _SYNCHRONIZE


def read_samples(found: ResolvedStream, sfreq: float, seconds: float) -> Array:
    """What a stream sends in this time, (n_samples, n_channels)."""
    parts = [np.zeros((0, len(found.header.labels)))]
    with suppress(*LSL_ERRORS), closing(EegInlet(found, sfreq)) as inlet:
        end = local_clock() + seconds
        while (left := end - local_clock()) > 0:
            if delivery := inlet.pull(round(sfreq), min(left, 0.1)):
                parts.append(delivery.whole.samples.astype(float))
    return np.concatenate(parts)


# JOINED live.link
# The connection to the amplifier's stream, through its stalls, losses and returns.


log = logging.getLogger(__name__)

_STALL = 0.75  # seconds without a sample, beyond the stream's usual pauses


class StreamConnection:
    """`found` is the stream that is connected. `trouble` says why no samples come, if they have stopped."""

    def __init__(self) -> None:
        self.found: ResolvedStream | None = None
        self.trouble: str | None = None
        self._inlet: EegInlet | None = None
        self._gaps = self._dropped = 0  # beside those that the inlet has counted
        self._silent_since = 0.0

    def connect(self, found: ResolvedStream, sfreq: float) -> None:
        self.close()
        self._inlet = EegInlet(found, sfreq)
        self.found = found
        self.trouble = None

    def close(self) -> None:
        self._gaps = self.gaps
        self._dropped = self.dropped
        inlet = self._inlet
        self._inlet = None
        self.found = None
        if inlet:
            inlet.close()

    def read(self, wanted: int, timeout: float) -> Delivery | None:
        """As `EegInlet.pull`. What comes after a silence begins with a gap, whatever its stamps say."""
        inlet = self._inlet
        assert inlet is not None
        skipped = inlet.skipped
        gaps = inlet.gaps.count
        try:
            delivery = inlet.pull(wanted, timeout)
        except LSL_ERRORS:
            self._stall(inlet, "The stream has gone. Waiting for it to return.")
            self.close()
            return None
        if not delivery:
            if local_clock() - inlet.arrived > _STALL + 2 * inlet.rhythm.pause:
                self._stall(inlet, "The stream has stalled. Check the amplifier's battery, link and program.")
        elif self._silent_since:
            first = delivery.fresh[0]
            delivery.fresh[0] = first._replace(gap=max(first.gap, inlet.arrived - self._silent_since))
            self._gaps += inlet.gaps.count == gaps
            self._silent_since = 0.0
            self.trouble = None
            inlet.rate.interrupt()
            log.info("The stream is back.")
        elif inlet.skipped > skipped:
            self._gaps += 1
            log.warning("Skipped %d samples to return to the present.", inlet.skipped - skipped)
        return delivery

    @property
    def gaps(self) -> int:
        return self._gaps + (self._inlet.gaps.count if self._inlet else 0)

    @property
    def dropped(self) -> int:
        """The samples that were lost or skipped."""
        return self._dropped + (self._inlet.gaps.lost + self._inlet.skipped if self._inlet else 0)

    @property
    def sfreq(self) -> float:
        """As it is measured now."""
        return self._inlet.rate.sfreq if self._inlet and not self._silent_since else 0.0

    def warnings(self) -> list[str]:
        return [*filter(None, [self.trouble]), *(self._inlet.warnings() if self._inlet else ())]

    def _stall(self, inlet: EegInlet, why: str) -> None:
        self._silent_since = self._silent_since or inlet.arrived
        self.trouble = why
