"""The public engine: the pipeline, with the files that its settings name and with MNE's objects as input."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.decoding.stage import load_decoder_stage
from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.engine.stages import region_stages
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.updates import Stage
from alcmv_stream.io.stream import Chunk
from alcmv_stream.neurofeedback.sham import load_sham
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

# JOINED engine.volts
# Noticing numbers that a program passed as volts, but which cannot be.


log = logging.getLogger(__name__)

# limits of the usual step between samples, as volts
_MICROVOLTS = 2e-2
_MILLIVOLTS = 1e-3
_TWICE = 1e-10


def warn_if_not_volts(samples: Array) -> bool:
    """Judge (n_samples, n_channels) by the steps between samples, which offsets do not touch.

    Returns False while too few of them move to tell.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(np.asarray(samples, float), axis=0))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    if len(steps) < 4 * samples.shape[1]:
        return False
    step = float(np.median(steps))
    if step > _MICROVOLTS:
        cause = "They look like microvolts: multiply them by 1e-6."
    elif step > _MILLIVOLTS:
        cause = "If they are millivolts, multiply them by 1e-3; if not, check the electrodes' contact."
    elif step < _TWICE:
        cause = "They may have been converted from microvolts twice: multiply them by 1e6."
    else:
        return True
    log.warning("Expected EEG in volts, but the samples move by %.2g V from one to the next. %s", step, cause)
    return True


# JOINED engine.mne_input
# MNE's objects as input to an engine. MNE is not imported: whoever has such an object has loaded it.


def is_mne(value: Any) -> bool:
    """Whether it is an Info, a Raw, Epochs or an Evoked."""
    return hasattr(value, "get_channel_types")


def require_continuous(value: Any, wanted: str) -> None:
    """Epochs and averages are not continuous, and have functions of their own."""
    if hasattr(value, "nave"):
        raise InputError(
            f"{wanted}, but got an Evoked. For the sources of an average, call "
            "alcmv_stream.evoked(evoked, span=(0.07, 0.13))."
        )
    if hasattr(value, "drop_log"):
        raise InputError(
            f"{wanted}, but got Epochs. To compare band power, call alcmv_stream.contrast(epochs['task'], "
            "epochs['rest'], band=(8, 30)); for the sources of their average, "
            "alcmv_stream.evoked(epochs, span=(0.07, 0.13))."
        )


def raw_chunks(raw: Any, channels: Sequence[str], sfreq: float, reject: bool) -> Iterator[Chunk]:
    """A Raw's volts in the order of `channels`. What it marks as bad is NaN, which an engine leaves out."""
    from alcmv_stream.io.readers.mne_objects import recording_from_raw
    from alcmv_stream.io.readers.recording import mask_bad_spans

    require_continuous(raw, "An Engine takes continuous EEG")
    if not hasattr(raw, "n_times"):
        raise InputError(f"Expected an mne.io.Raw or an array of volts, but got {type(raw).__name__}.")
    if not math.isclose(raw.info["sfreq"], sfreq, rel_tol=1e-4):
        raise InputError(
            f"The Raw has {raw.info['sfreq']:g} Hz, but the engine was made for {sfreq:g} Hz. "
            "Make it with raw.info['sfreq']."
        )
    found = list(channels) if set(channels) <= set(raw.ch_names) else match_channels(channels, raw.ch_names)
    if missing := [name for name, own in zip(channels, found, strict=True) if own is None]:
        raise InputError(
            f"The Raw lacks the head's electrodes {printable(', '.join(missing))}. "
            "Make the head with HeadModel.template(raw.info), or keep the others with head.pick."
        )
    columns = [raw.ch_names.index(name) for name in found]
    bad = np.array([name in raw.info["bads"] for name in found])
    recording = recording_from_raw(raw, "the Raw", Settings())
    chunks = (mask_bad_spans(recording) if reject else recording).chunks()
    return (chunk._replace(samples=np.where(bad, np.nan, chunk.samples[:, columns])) for chunk in chunks)


# JOINED engine.stages
# The stages that the settings ask for: regions, feedback and a decoder, with the files that they name.


def build_stages(engine: Pipeline) -> list[Stage]:
    settings = engine.settings
    sham = settings.feedback and settings.feedback.sham
    stages = region_stages(engine, load_sham(sham, settings) if sham else None)
    if settings.decoder:
        stages.append(load_decoder_stage(settings.decoder, engine))
    return stages


# JOINED engine.engine
# The public engine: the pipeline, with the files that its settings name and with MNE's objects as input.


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
            self.stages = build_stages(self)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """The updates that these samples complete: (n_samples, n_channels) volts, or an `mne.io.Raw`.

        Any number of samples will do. `times` gives each one's time; by default they count in seconds from the first.
        """
        if type(samples) is not np.ndarray and is_mne(samples):
            return self._process_raw(samples, times)
        updates = self.process_batch(samples, times).updates()
        if self._unjudged is not None:
            self._judge_unit(self._unjudged, np.asarray(samples))
        return updates

    def _process_raw(self, raw: Any, times: Any) -> list[Update]:
        chunks = raw_chunks(raw, self.head.channels, self._input_sfreq, self.settings.reject)
        if times is not None and len(times) != raw.n_times:
            raise InputError(f"Expected one time for each of {raw.n_times} samples, but got {len(times)}.")
        updates = []
        done = 0
        for chunk in chunks:
            if chunk.gap:
                self.gap(chunk.gap)
            start = done
            done = done + len(chunk.samples)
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
        require_continuous(baseline, "A baseline is continuous rest, as an mne.io.Raw")
        if settings.baseline is not None:
            raise InputError("There is a baseline both in the settings and as an argument. Give only one.")
