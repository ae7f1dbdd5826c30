"""The filters: from raw samples to rings of filtered ones, each with a verdict."""

import numpy as np

from alcmv_stream.clean import filters
from alcmv_stream.clean.guards import Guards
from alcmv_stream.numerics import cleaning
from alcmv_stream.numerics.jit import direct
from alcmv_stream.numerics.records import record, records
from alcmv_stream.numerics.timing import Timing
from alcmv_stream.results import Array

# The multiples of its usual power from which activity is kept out: where no guard band corrects it, and where one does.
_MUSCLE, _MUSCLE_EVERYWHERE = (12.0, 200.0), (5.0, 40.0)
_SLOW_NEAR_EYES, _SLOW_ELSEWHERE = (25.0, 2500.0), (100.0, 400.0)


class Signals:
    """`frontal` marks the electrodes near the eyes. Sample i goes to slot i modulo the capacity."""

    def __init__(self, frontal: Array, timing: Timing, band: tuple[float, float], reject: bool, guards: Guards) -> None:
        k, sfreq, capacity = len(frontal), timing.sfreq, timing.capacity
        self.raw = np.zeros((timing.block, k))  # the present block, as it came
        self.rings = cleaning.Rings(np.zeros((4, capacity, k)), np.zeros(capacity, np.uint8), np.zeros((capacity, 2)))
        self.flags, self.seen = self.rings.flags, 0
        self._frontal, self._clean = frontal, direct(cleaning.clean)
        muscle, eyes = guards.muscle is not None, guards.eyes is not None
        stages = [
            filters.notches(sfreq),
            filters.band_pass_of_differences(band, sfreq),
            filters.muscle_monitor(sfreq) if guards.muscle is None else guards.muscle,
            filters.blink_monitor(sfreq) if guards.eyes is None else guards.eyes,
        ]
        counters = record(
            reject=reject,
            muscle=_MUSCLE[muscle],
            muscle_everywhere=_MUSCLE_EVERYWHERE[muscle],
            # The others count samples.
            second=round(sfreq),
            hold=round(sfreq * (0.1 + min(filters.ring_time(band, sfreq), 0.3))),  # kept out after an artifact
            learnt=0,  # that the usual levels rest on
            dead=0,  # in a row
            repairing=0,  # still to be flagged after a jump
            holding=0,  # still to be flagged after an artifact
            locked=0,  # by which the flagged ones outnumber the others of late
        )
        channels = records(
            k, last=float, step=float, slow_limit=float, eye_weight=float, good=bool, known=bool, jumped=bool
        )
        channels["slow_limit"] = np.where(frontal, _SLOW_NEAR_EYES[eyes], _SLOW_ELSEWHERE[eyes])
        self._filters = cleaning.Filters(
            counters=counters,
            channels=channels,
            monitors=records((4, k), now=float, recent=float, usual=float),
            sections=np.vstack(stages),
            starts=np.cumsum([0, *map(len, stages)]),
            memory=np.zeros((sum(map(len, stages)), 2, k)),
            difference=np.zeros(k),
            raw=self.raw,
        )
        self.use(np.ones(k, bool))
        self.gap()

    @property
    def band(self) -> Array:
        return self.rings.signals[cleaning.BAND]

    @property
    def broadband(self) -> Array:
        return self.rings.signals[cleaning.BROADBAND]

    def take(self, samples: Array, start: int, n: int) -> None:
        """Clean the next `n` samples, which begin at `start` of (any, n_channels) contiguous float64."""
        self._clean(self._filters, samples, start, n, self.seen, self.rings)
        self.seen += n

    def amplitudes_uv(self, sample: int) -> tuple[float, float]:
        """At that sample: of muscle over all electrodes, and of slow activity near the eyes."""
        muscle, eyes = self.rings.activity[sample % len(self.flags)].tolist()
        return 1e6 * muscle**0.5, 1e6 * eyes**0.5

    def slots(self, end: int, n: int) -> Array:
        """Of the `n` samples before sample `end`, oldest first."""
        return np.arange(end - n, end) % len(self.flags)

    def use(self, good: Array) -> None:
        """Let only these electrodes count, for the reference and for the verdicts."""
        watching = good & self._frontal if (good & self._frontal).any() else good
        self._filters.channels["good"], self._filters.channels["eye_weight"] = good, watching / watching.sum()

    def gap(self) -> None:
        """The next sample does not follow from the last: join them without a step."""
        self._filters.channels["last"] = np.nan

    def relearn(self) -> None:
        """Forget the usual levels of the signal."""
        self._filters.counters["learnt"] = 0
