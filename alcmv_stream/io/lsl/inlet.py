"""Reading an EEG stream: on this computer's clock, never far behind the present, and through stalls and losses."""

import bisect
import logging
import math
import socket
from contextlib import closing, suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pylsl
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.io.lsl.discovery import LSL_ERRORS, OPEN_TIMEOUT_S, ResolvedStream, release_inlets_in_traceback
from alcmv_stream.io.lsl.timing import STALE_S, Break, DeliveryPattern, GapDetector, RateEstimator, TimestampMapper
from alcmv_stream.io.stream import Chunk
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

# Chosen, not fitted.
_STALL_S = 0.75  # without a sample, beyond the stream's usual pauses
_BACKLOG_KEPT_S = 0.1  # the end of a backlog that is still localized
_BACKLOG_POLL_S = 0.02
_LATENESS_SLEW = 0.6  # seconds per second by which the usual lateness may grow
_RATE_TOLERANCE = 0.02  # a larger relative difference from the declared rate is warned of
_CLOCK_SYNC_S = 1.0  # between readings of liblsl's estimate of the clock offset, once it has one
_LOCAL_OFFSET_NOISE_S = 0.05  # on a busy computer, liblsl's estimate of the offset to its own clock is not quite 0
_MAX_QUEUE_VALUES = 1 << 25  # that liblsl may hold while this process is suspended
_MAX_PULL_VALUES = 1 << 18


class Delivery(NamedTuple):
    received: Chunk  # all that came
    fresh: list[Chunk]  # what is recent enough to localize, split at the gaps


class EegInlet:
    """An inlet that times its samples, finds gaps, and skips a backlog. It raises `LostError` once the outlet has gone.

    The statistics of a delivery are updated at the start of the next pull, so that no update waits for them.
    """

    def __init__(self, stream: ResolvedStream, sfreq: float) -> None:
        if stream.info.channel_format() == pylsl.cf_string:
            raise InputError(f"The stream {stream.header.name!r} carries text, not EEG. Choose another --stream.")
        n_channels = len(stream.header.labels)
        queue_seconds = int(np.clip(_MAX_QUEUE_VALUES / (n_channels * max(sfreq, stream.header.sfreq)), 2, 360))
        self._inlet = pylsl.StreamInlet(stream.info, max_buflen=queue_seconds, recover=False, as_numpy=True)
        self._inlet.info(timeout=OPEN_TIMEOUT_S)  # or else the first pull asks for it, and waits for ever
        self.gaps = GapDetector(sfreq)
        self.rate = RateEstimator()
        self.pattern = DeliveryPattern()
        self.n_skipped = 0  # samples
        self._sfreq = sfreq
        self._max_pull = max(_MAX_PULL_VALUES // n_channels, 1)  # samples
        self._is_local = stream.host == socket.gethostname()
        self._mapper = TimestampMapper(local_clock())
        self._usual_lateness = math.inf  # the least that the stamps have lately been late by
        self._last_delivery: tuple[int, float, float | None] | None = None  # samples, seconds waited, and duration
        self._sync_clock(local_clock())
        self._inlet.open_stream(timeout=OPEN_TIMEOUT_S)
        self.last_arrival = self._last_pull = local_clock()

    def pull(self, min_samples: int, timeout: float) -> Delivery | None:
        """Wait for `min_samples`, or until `timeout`, and take all the samples that are there."""
        self._update_statistics()
        samples, stamp_array = self._pull_available(min_samples, timeout)
        now = local_clock()
        stamps = pulled_stamps = stamp_array.tolist()
        was_suspended = now - self._last_pull > STALE_S + timeout
        if was_suspended or self._is_backlog(stamps, now):
            samples, stamps = self._drain_backlog(samples, stamps)
            now = local_clock()
        self._last_pull = now
        if not stamps:
            return None
        if not math.isfinite(sum(stamps)):
            stamps = [stamp if math.isfinite(stamp) else now for stamp in stamps]

        waited = now - self.last_arrival
        self.last_arrival = now
        self._usual_lateness = min(now - stamps[-1], self._usual_lateness + _LATENESS_SLEW * min(waited, STALE_S))
        breaks = self.gaps.find(stamps, waited)
        times = self._mapper.times(stamps, breaks, now, waited)
        received = Chunk(samples, stamp_array if times is pulled_stamps else np.array(times))

        duration = times[-1] - times[0]
        self._last_delivery = len(stamps), waited, None if was_suspended else duration
        max_duration = _BACKLOG_KEPT_S if was_suspended else self.pattern.max_duration
        n_stale = bisect.bisect_left(times, times[-1] - max_duration) if duration > max_duration else 0
        if breaks or n_stale:
            return Delivery(received, self._split_at_breaks(received, breaks, n_stale))
        return Delivery(received, [received])

    def warnings(self) -> list[str]:
        warnings = []
        measured = self.rate.sfreq
        if abs(measured / self._sfreq - 1) > _RATE_TOLERANCE + self.rate.relative_error:
            warnings.append(
                f"The stream's rate is taken as {self._sfreq:g} Hz, but it delivers {measured:.0f} Hz. Either "
                f"samples are being lost, or the band is misplaced and needs --sfreq {measured:.0f}."
            )
        if clock_warning := self._mapper.warning(local_clock()):
            warnings.append(clock_warning)
        return warnings

    def close(self) -> None:
        del self._inlet
        release_inlets_in_traceback()

    def _pull_available(self, min_samples: int, timeout: float) -> tuple[Array, Array]:
        """Samples (n_samples, n_channels) and their stamps.

        pylsl's own `min_samples` would pull twice and join the parts every time, while an update waits.
        """
        samples, stamps = self._inlet.pull_chunk(timeout, min(min_samples, self._max_pull))
        n_more = min(self._inlet.samples_available(), self._max_pull - len(stamps))
        if n_more:
            more_samples, more_stamps = self._inlet.pull_chunk(0.0, n_more)
            return np.concatenate((samples, more_samples)), np.concatenate((stamps, more_stamps))
        return samples, stamps

    def _is_backlog(self, stamps: list[float], now: float) -> bool:
        if not stamps:
            return False
        return len(stamps) == self._max_pull or now - stamps[-1] - self._usual_lateness > STALE_S

    def _drain_backlog(self, samples: Array, stamps: list[float]) -> tuple[Array, list[float]]:
        """A backlog trickles out of the sockets' buffers. Pull until it is fresh, or has stopped shrinking."""
        all_samples = [samples]
        all_stamps = list(stamps)
        min_lag = math.inf
        last_progress = local_clock()
        while True:
            lag = local_clock() - stamps[-1] - self._usual_lateness if stamps else math.inf
            if lag < _BACKLOG_KEPT_S and len(stamps) < self._max_pull:
                break
            if lag < min_lag - _BACKLOG_KEPT_S:
                min_lag = lag
                last_progress = local_clock()
            if local_clock() - last_progress > STALE_S / 2:
                break
            samples, stamp_array = self._pull_available(1, _BACKLOG_POLL_S)
            stamps = stamp_array.tolist()
            all_samples.append(samples)
            all_stamps += stamps
        self._usual_lateness = math.inf
        return np.concatenate(all_samples), all_stamps

    def _split_at_breaks(self, received: Chunk, breaks: list[Break], n_stale: int) -> list[Chunk]:
        """The chunks between the breaks, without the first `n_stale` samples, which become a gap."""
        samples, times, _ = received
        # A jump of the clock lasts no time, but must still count as a gap.
        gap_before = {index: max(seconds, 1e-9) for index, seconds in breaks if index >= n_stale}
        if n_stale:
            self.n_skipped += n_stale
            stale_seconds = float(times[n_stale] - times[0])
            stale_gaps = sum(seconds for index, seconds in breaks if index < n_stale)
            gap_before[n_stale] = gap_before.get(n_stale, 0.0) + stale_seconds + stale_gaps
        edges = sorted({n_stale, *gap_before, len(times)})
        return [
            Chunk(samples[start:stop], times[start:stop], gap_before.get(start, 0.0)) for start, stop in pairwise(edges)
        ]

    def _update_statistics(self) -> None:
        if self._last_delivery is None:
            return
        n_samples, waited, duration = self._last_delivery
        self._last_delivery = None
        self.rate.add(n_samples, self.last_arrival)
        if duration is not None:
            self.pattern.add(duration, waited, self.last_arrival)
        if self.last_arrival >= self._sync_due:
            self._sync_clock(self.last_arrival)

    def _sync_clock(self, now: float) -> None:
        """Take liblsl's estimate of the clock offset, without waiting for one."""
        self._sync_due = now + _CLOCK_SYNC_S / 10
        with suppress(pylsl.util.TimeoutError):
            offset = self._inlet.time_correction(timeout=0)
            is_noise = self._is_local and abs(offset) < _LOCAL_OFFSET_NOISE_S
            self._mapper.set_clock_offset(0.0 if is_noise else offset)
            self._sync_due = now + _CLOCK_SYNC_S


def read_samples(stream: ResolvedStream, sfreq: float, seconds: float) -> Array:
    """What a stream sends in this time, (n_samples, n_channels), in its own units."""
    blocks = [np.zeros((0, len(stream.header.labels)))]
    with suppress(*LSL_ERRORS), closing(EegInlet(stream, sfreq)) as inlet:
        end = local_clock() + seconds
        while (remaining := end - local_clock()) > 0:
            if delivery := inlet.pull(round(sfreq), min(remaining, 0.1)):
                blocks.append(delivery.received.samples.astype(float))
    return np.concatenate(blocks)


class StreamConnection:
    """The connection to the amplifier, with counts of gaps that carry on from one inlet to the next.

    `stream` is None while nothing is connected. `stall_reason` says why no samples come, if they have stopped.
    """

    def __init__(self) -> None:
        self.stream: ResolvedStream | None = None
        self.stall_reason: str | None = None
        self._inlet: EegInlet | None = None
        # Beside those that the present inlet has counted
        self._n_gaps = 0
        self._n_dropped = 0
        self._stalled_since = 0.0

    def connect(self, stream: ResolvedStream, sfreq: float) -> None:
        self.close()
        self._inlet = EegInlet(stream, sfreq)
        self.stream = stream
        self.stall_reason = None

    def close(self) -> None:
        self._n_gaps = self.n_gaps
        self._n_dropped = self.n_dropped
        inlet = self._inlet
        self._inlet = None
        self.stream = None
        if inlet:
            inlet.close()

    def read(self, min_samples: int, timeout: float) -> Delivery | None:
        """As `EegInlet.pull`. What comes after a stall begins with a gap, whatever its stamps say."""
        inlet = self._inlet
        assert inlet is not None
        skipped_before = inlet.n_skipped
        gaps_before = inlet.gaps.n_gaps
        try:
            delivery = inlet.pull(min_samples, timeout)
        except LSL_ERRORS:
            self._set_stalled(inlet, "The stream has gone. Waiting for it to return.")
            self.close()
            return None
        if not delivery:
            if local_clock() - inlet.last_arrival > _STALL_S + 2 * inlet.pattern.usual_pause:
                self._set_stalled(inlet, "The stream has stalled. Check the amplifier's battery, link and program.")
        elif self._stalled_since:
            first = delivery.fresh[0]
            delivery.fresh[0] = first._replace(gap=max(first.gap, inlet.last_arrival - self._stalled_since))
            if inlet.gaps.n_gaps == gaps_before:  # the stamps did not show it
                self._n_gaps += 1
            self._stalled_since = 0.0
            self.stall_reason = None
            inlet.rate.restart()
            log.info("The stream is back.")
        elif inlet.n_skipped > skipped_before:
            self._n_gaps += 1
            log.warning("Skipped %d samples to return to the present.", inlet.n_skipped - skipped_before)
        return delivery

    @property
    def n_gaps(self) -> int:
        return self._n_gaps + (self._inlet.gaps.n_gaps if self._inlet else 0)

    @property
    def n_dropped(self) -> int:
        """The samples that were lost or skipped."""
        return self._n_dropped + (self._inlet.gaps.n_lost + self._inlet.n_skipped if self._inlet else 0)

    @property
    def measured_sfreq(self) -> float:
        """0 while no samples come."""
        return self._inlet.rate.sfreq if self._inlet and not self._stalled_since else 0.0

    def warnings(self) -> list[str]:
        warnings = [self.stall_reason] if self.stall_reason else []
        if self._inlet:
            warnings += self._inlet.warnings()
        return warnings

    def _set_stalled(self, inlet: EegInlet, reason: str) -> None:
        self._stalled_since = self._stalled_since or inlet.last_arrival
        self.stall_reason = reason
