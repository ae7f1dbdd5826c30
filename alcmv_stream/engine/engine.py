"""The public engine: the pipeline, with the files that its settings name and with MNE's objects as input."""

from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.engine.mne_input import chunks_of, is_mne, refuse_trials
from alcmv_stream.engine.volts import warn_if_not_volts
from alcmv_stream.errors import InputError
from alcmv_stream.head.model import HeadModel
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.pipeline.pipeline import Pipeline
from alcmv_stream.results import Array, Update
from alcmv_stream.settings.model import Settings

_JUDGED = 64  # samples that the unit is judged by


class Engine(Pipeline):
    """Turns EEG at `sfreq` Hz from the head's electrodes into updates.

    Settings that describe the input or the head (`labels`, `pick`, `unit`, `montage` and so on) belong to the
    commands, and have no effect here. `baseline` is an `mne.io.Raw` of rest, in place of the setting.
    """

    head: HeadModel

    def __init__(
        self, head: HeadModel, sfreq: float, settings: Settings | None = None, *, baseline: Any = None
    ) -> None:
        settings = Settings() if settings is None else settings
        _check(head, sfreq, settings, baseline)
        rest = None
        if baseline is not None or isinstance(settings.baseline, Path):
            from alcmv_stream.engine.baselines import baseline_from_recording, open_baseline

            if isinstance(settings.baseline, Path):
                rest = open_baseline(settings.baseline, head, settings)
            else:
                rest = baseline_from_recording(baseline, head, settings)
        super().__init__(head, sfreq, settings, rest)
        self._input_sfreq = float(sfreq)
        self._unjudged: list[Array] | None = []  # the first samples; None once they are known to be volts or not
        if settings.regions or settings.feedback or settings.decoder:
            from alcmv_stream.engine.stages import stages_for

            self.stages = stages_for(self)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """The updates that these samples complete: (n_samples, n_channels) volts, or an `mne.io.Raw`.

        Any number of samples will do. `times` gives each one's time; by default they count in seconds from the first.
        """
        if type(samples) is not np.ndarray and is_mne(samples):
            return self._process_raw(samples, times)
        updates = self.sheet(samples, times).updates()
        if self._unjudged is not None:
            self._judge_unit(self._unjudged, np.asarray(samples))
        return updates

    def _process_raw(self, raw: Any, times: Any) -> list[Update]:
        chunks = chunks_of(raw, self.head.channels, self._input_sfreq, self.settings.reject)
        if times is not None and len(times) != raw.n_times:
            raise InputError(f"Expected one time for each of {raw.n_times} samples, but got {len(times)}.")
        updates, done = [], 0
        for chunk in chunks:
            if chunk.gap:
                self.gap(chunk.gap)
            start, done = done, done + len(chunk.samples)
            updates += self.process(chunk.samples, None if times is None else times[start:done])
        return updates

    def _judge_unit(self, first: list[Array], samples: Array) -> None:
        first.append(samples[: 16 * _JUDGED].copy())
        if sum(map(len, first)) >= _JUDGED:
            self._unjudged = None if warn_if_not_volts(np.vstack(first)) else []


def _check(head: Any, sfreq: Any, settings: Any, baseline: Any) -> None:
    if not isinstance(head, LeadField) or not isinstance(settings, Settings):
        raise InputError(
            f"Expected a HeadModel and Settings, but got {type(head).__name__} and {type(settings).__name__}. "
            "Write Engine(HeadModel.template(raw.info), raw.info['sfreq'], Settings(band=(8, 13)))."
        )
    if is_mne(sfreq) or isinstance(sfreq, Settings):
        raise InputError(
            f"Expected the sampling rate in Hz, such as raw.info['sfreq'], but got {type(sfreq).__name__}."
        )
    if baseline is not None:
        refuse_trials(baseline, "A baseline is continuous rest, as an mne.io.Raw")
        if settings.baseline is not None:
            raise InputError("There is a baseline both in the settings and as an argument. Give only one.")
