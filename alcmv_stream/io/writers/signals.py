"""The regions' results of a recording as columns, and the review of its phase triggers."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from alcmv_stream.results import Array, Trigger, Update
from alcmv_stream.settings import Settings

REGION_FIELDS = ("power", "moment_nam", "envelope_nam", "phase_deg", "phase_sd_deg")

# Chosen, not fitted
_AVERAGE_CYCLES = 2.5  # of the band's centre, on each side of a trigger, that the trigger-locked average spans
_MIN_MARGIN_S = 0.5  # of unbroken signal on each side of a trigger, without which its phase is not judged
_N_LAGS = 101  # of the average
_SAME_TRIGGER_S = 0.02  # a recorded trigger this close to a predicted one is the same; live time stamps jitter


class RegionRows(NamedTuple):
    """The regions of a batch of updates, with one row for each update that has them."""

    update: Array  # (n_rows,), the index of the update in its batch
    t: Array  # (n_rows,)
    power: Array  # (n_rows, n_regions)
    moment_nam: Array  # (n_rows, n_regions, cy)
    envelope_nam: Array  # (n_rows, n_regions)
    phase_deg: Array  # (n_rows, n_regions)
    phase_sd_deg: Array  # (n_rows, n_regions)

    @classmethod
    def from_updates(cls, updates: Sequence[Update]) -> "RegionRows | None":
        signals = {index: update.regions for index, update in enumerate(updates) if update.regions}
        if not signals:
            return None
        columns = (
            np.array([[getattr(region, field) for region in regions] for regions in signals.values()], float)
            for field in REGION_FIELDS
        )
        return cls(np.array(list(signals)), np.array([updates[index].t for index in signals]), *columns)

    def newest(self) -> Array:
        """The `REGION_FIELDS` as (n_rows, n_regions, n_fields), with the last sample of each time course."""
        columns = self.power, self.moment_nam[:, :, -1], self.envelope_nam, self.phase_deg, self.phase_sd_deg
        return np.stack(columns, axis=2)


def region_titles(names: Sequence[str]) -> list[str]:
    """The titles of a table's columns for a flattened row of `RegionRows.newest`."""
    return [f"{field}:{name}" for name in names for field in REGION_FIELDS]


def coupling_titles(names: Sequence[str]) -> list[str]:
    return [f"coupling:{first}~{second}" for first, second in itertools.combinations(names, 2)]


class PhaseHits(NamedTuple):
    """What the rhythm was doing at the times of some triggers, judged with the signal on both sides of each."""

    phase_deg: Array  # (n_triggers,), from -180 to 180; NaN beside a gap or an end of the recording
    average_nam: Array  # (n_lags,), the trigger-locked average of the zero-phase signal
    sd_nam: Array  # (n_lags,), across triggers

    @property
    def judged(self) -> Array:
        return self.phase_deg[np.isfinite(self.phase_deg)]

    def circular_mean_and_sd(self) -> tuple[float, float]:
        """In degrees. At least one trigger must have been judged."""
        resultant = np.exp(1j * np.radians(self.judged)).mean()
        sd = np.sqrt(-2 * np.log(np.clip(abs(resultant), 1e-12, 1)))
        return float(np.degrees(np.angle(resultant))), float(np.degrees(sd))


class TriggerReview:
    """Gathers the triggers of a recording and their region's time course, and then judges the phases that they hit.

    `recorded` are the times of the triggers that a live run sent and recorded. `hits` and `recorded_hits` are set by
    `finish`.
    """

    hits: PhaseHits
    recorded_hits: PhaseHits

    def __init__(self, settings: Settings, sfreq: float, recorded: Sequence[float]) -> None:
        assert settings.trigger is not None
        self.triggers: list[Trigger] = []
        self.recorded = np.array(recorded, float)
        self.region = settings.trigger.followed(settings.regions).name
        self.lags = np.linspace(-1, 1, _N_LAGS) * _AVERAGE_CYCLES / np.mean(settings.band)
        self._column = [region.name for region in settings.regions].index(self.region)
        self._amplifier_delay = settings.trigger.amplifier_delay
        self._sfreq = sfreq
        self._times: list[Array] = []
        self._moments: list[Array] = []

    def add(self, updates: Sequence[Update], rows: RegionRows | None) -> None:
        self.triggers += [update.trigger for update in updates if update.trigger]
        if rows:
            self._times.append(rows.t)
            self._moments.append(rows.moment_nam[:, self._column].copy())

    def finish(self, analytic: Callable[[Array], Array]) -> None:
        """`analytic` turns an unbroken time course into its analytic signal, without any filter's phase shift."""
        stretches = [(times, analytic(course)) for times, course in self._unbroken_stretches()]
        self.hits = self._judge(self.times, stretches)
        self.recorded_hits = self._judge(self.recorded, stretches)
        self._times.clear()
        self._moments.clear()

    @property
    def times(self) -> Array:
        return np.array([trigger.t for trigger in self.triggers], float)

    @property
    def n_reproduced(self) -> int:
        """The recorded triggers that are among the predicted ones."""
        times = self.times
        starts = np.searchsorted(times, self.recorded - _SAME_TRIGGER_S)
        return int(np.count_nonzero(np.searchsorted(times, self.recorded + _SAME_TRIGGER_S) > starts))

    def describe(self) -> str:
        if not len(self.hits.judged):
            return str(len(self.triggers))
        mean, sd = self.hits.circular_mean_and_sd()
        return f"{len(self.triggers)}, which hit {mean:.0f} degrees with a circular SD of {sd:.0f}"

    def columns(self) -> dict[str, Array]:
        return {
            "t": self.times,
            "region": np.array([trigger.region for trigger in self.triggers], str),
            "phase_deg": np.array([trigger.phase_deg for trigger in self.triggers], float),
            "hit_deg": self.hits.phase_deg,
        }

    def _unbroken_stretches(self) -> list[tuple[Array, Array]]:
        """The times and the values of the samples between gaps, where they are long enough to judge a trigger."""
        if not self._times:
            return []
        update_times = np.concatenate(self._times)
        moments = np.nan_to_num(np.concatenate(self._moments))
        cy = moments.shape[1]
        times = update_times[:, None] + np.arange(1 - cy, 1) / self._sfreq
        gaps = np.flatnonzero(np.diff(update_times) * self._sfreq > cy + 0.5) + 1
        stretches = zip(np.split(times, gaps), np.split(moments, gaps), strict=True)
        return [(t.ravel(), course.ravel()) for t, course in stretches if np.ptp(t) > 2 * _MIN_MARGIN_S]

    def _judge(self, trigger_times: Array, stretches: Sequence[tuple[Array, Array]]) -> PhaseHits:
        stamps = trigger_times + self._amplifier_delay  # of the samples that were taken at those times
        margin = max(_MIN_MARGIN_S, self.lags[-1])
        phases = np.full(len(stamps), np.nan)
        epochs = [np.zeros((0, _N_LAGS))]
        for times, signal in stretches:
            inside = (stamps > times[0] + margin) & (stamps < times[-1] - margin)
            phases[inside] = np.degrees(np.interp(stamps[inside], times, np.unwrap(np.angle(signal))))
            epochs.append(np.interp(stamps[inside, None] + self.lags, times, signal.real))
        locked = np.concatenate(epochs)
        if not len(locked):
            locked = np.zeros((1, _N_LAGS))
        return PhaseHits((phases + 180) % 360 - 180, locked.mean(axis=0), locked.std(axis=0))
