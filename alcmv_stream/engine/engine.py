"""The public engine: the pipeline, with the files that its settings name and with MNE's objects as input."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.engine.pipeline import Pipeline
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse.noise import Baseline
from alcmv_stream.inverse.updates import Stage
from alcmv_stream.io.stream import Chunk
from alcmv_stream.preprocessing.subspace import header_projectors
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Tuned constants, all chosen, not fitted. The limits are of the median step between samples, read as volts.
_MICROVOLT_STEP = 2e-2
_MILLIVOLT_STEP = 1e-3
_TWICE_SCALED_STEP = 1e-10
_MIN_UNIT_SAMPLES = 64  # that the unit is judged by
_MAX_UNIT_SAMPLES = 1024  # of one chunk


class Engine(Pipeline):
    """Turns a stream of EEG samples into updates of its sources. It is the service's analysis without the network.

    Parameters
    ----------
    head : HeadModel
        The head model. Its channels are the columns of the samples, in order.
    sfreq : float
        The sampling rate of the input, in Hz.
    settings : Settings, optional
        By default, ``Settings()``. Those that describe the input or the head (`labels`, `pick`, `unit`, `montage`
        and so on) belong to the commands, and have no effect here.
    baseline : mne.io.Raw, optional
        Rest that activity is measured against, in place of the setting of that name.

    Attributes
    ----------
    head : HeadModel
        The head model.
    settings : Settings
        The settings in force.
    sfreq : float
        The sampling rate of the time courses, in Hz. A fast input is decimated to about 250 Hz.
    cy : int
        The samples of those time courses in each update.
    channels : tuple of str
        The electrodes in use now.
    bad_channels : dict of str to str
        The electrodes that are left out now, each with the reason.
    span : float
        The seconds of signal that the window holds now.
    keep_maps : bool
        Set it to True to get every voxel's score in ``update.activity``.

    Raises
    ------
    InputError
        If the settings do not fit the sampling rate or the head, or a file that they name cannot be used.

    See Also
    --------
    localize : The same analysis of a whole recording.
    Subscriber : The same updates from a running service.

    Examples
    --------
    >>> import numpy as np
    >>> from alcmv_stream import Engine, HeadModel, Settings
    >>> head = HeadModel.template(["Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2"])
    >>> engine = Engine(head, 250.0, Settings(band=(8, 13)))
    >>> volts = 1e-5 * np.random.default_rng(0).standard_normal((750, 10))
    >>> update = engine.process(volts)[-1]
    >>> update.t, update.warm
    (2.996, True)
    """

    head: HeadModel
    sheet = Pipeline.process_batch  # its name in earlier releases

    def __init__(
        self, head: HeadModel, sfreq: float, settings: Settings | None = None, *, baseline: Any = None
    ) -> None:
        settings = Settings() if settings is None else settings
        _check_arguments(head, sfreq, settings, baseline)
        super().__init__(head, sfreq, settings, _load_baseline(head, settings, baseline))
        self._input_sfreq = float(sfreq)
        self._unit_samples: list[Array] | None = []  # the first samples; None once their unit has been checked
        if settings.regions or settings.feedback or settings.decoder:
            self.stages = build_stages(self)

    def process(self, samples: Any, times: Any = None) -> list[Update]:
        """Take the next samples, and return the updates that they complete.

        Parameters
        ----------
        samples : array, shape (n_samples, n_channels), or mne.io.Raw
            EEG in volts, with any reference. Any number of samples will do, and how they are cut into chunks changes
            no result. NaN stands for a missing value. A Raw's channels are found by name, and what it marks as bad is
            left out. The projectors that were applied to it are applied to the lead field too.
        times : array, shape (n_samples,), optional
            Each sample's time in seconds. By default they count from the engine's first sample.

        Returns
        -------
        list of Update
            One for every `cy` samples after decimation, oldest first. The list may be empty.

        Raises
        ------
        InputError
            If the samples or the times have the wrong shape or type, or a Raw has other channels or another rate.
        """
        if type(samples) is not np.ndarray and is_mne(samples):
            return self._process_raw(samples, times)
        updates = self.process_batch(samples, times).updates()
        if self._unit_samples is not None:
            self._check_unit(self._unit_samples, np.asarray(samples))
        return updates

    def _process_raw(self, raw: Any, times: Any) -> list[Update]:
        chunks = raw_chunks(raw, self.head.channels, self._input_sfreq, self.settings.reject)
        if times is not None and len(times) != raw.n_times:
            raise InputError(f"Expected one time for each of {raw.n_times} samples, but got {len(times)}.")
        self.describe_input(raw_projectors(raw, self.head.channels))
        updates = []
        start = 0
        for chunk in chunks:
            if chunk.gap:
                self.gap(chunk.gap)
            stop = start + len(chunk.samples)
            updates += self.process(chunk.samples, None if times is None else times[start:stop])
            start = stop
        return updates

    def _check_unit(self, collected: list[Array], samples: Array) -> None:
        collected.append(samples[:_MAX_UNIT_SAMPLES].copy())
        if sum(map(len, collected)) >= _MIN_UNIT_SAMPLES:
            checked = warn_if_not_volts(np.vstack(collected))
            self._unit_samples = None if checked else []


def build_stages(engine: Pipeline) -> list[Stage]:
    """The stages that the settings ask for: regions, feedback and a decoder, with the files that they name."""
    # Imported here, so that an engine without stages starts sooner.
    from alcmv_stream.decoding.stage import load_decoder_stage
    from alcmv_stream.engine.stages import region_stages
    from alcmv_stream.neurofeedback.sham import load_sham

    settings = engine.settings
    sham = settings.feedback and settings.feedback.sham
    stages = region_stages(engine, load_sham(sham, settings) if sham else None)
    if settings.decoder:
        stages.append(load_decoder_stage(settings.decoder, engine))
    return stages


def _load_baseline(head: HeadModel, settings: Settings, raw: Any) -> Baseline | None:
    """The baseline in the file that the settings name, or in a Raw of rest."""
    if raw is None and not isinstance(settings.baseline, Path):
        return None
    from alcmv_stream.engine.baselines import baseline_from_recording, open_baseline  # which loads the file readers

    if isinstance(settings.baseline, Path):
        return open_baseline(settings.baseline, head, settings)
    return baseline_from_recording(raw, head, settings)


def _check_arguments(head: Any, sfreq: Any, settings: Any, baseline: Any) -> None:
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


def warn_if_not_volts(samples: Array) -> bool:
    """Log a warning if (n_samples, n_channels) cannot be EEG in volts, by the steps between samples.

    Offsets do not change those steps. Returns False while too few of them move to tell.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(np.asarray(samples, float), axis=0))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    if len(steps) < 4 * samples.shape[1]:
        return False
    step = float(np.median(steps))
    if step > _MICROVOLT_STEP:
        cause = "They look like microvolts: multiply them by 1e-6."
    elif step > _MILLIVOLT_STEP:
        cause = "If they are millivolts, multiply them by 1e-3; if not, check the electrodes' contact."
    elif step < _TWICE_SCALED_STEP:
        cause = "They may have been converted from microvolts twice: multiply them by 1e6."
    else:
        return True
    log.warning("Expected EEG in volts, but the samples move by %.2g V from one to the next. %s", step, cause)
    return True


def is_mne(value: Any) -> bool:
    """Whether it is an Info, a Raw, Epochs or an Evoked. It is told without importing MNE, which is slow."""
    return hasattr(value, "get_channel_types")


def require_continuous(value: Any, wanted: str) -> None:
    """Refuse Epochs and Evoked, which have functions of their own. The error begins with `wanted`."""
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
    picks = _raw_picks(raw, channels)
    bad = np.array([raw.ch_names[i] in raw.info["bads"] for i in picks])
    recording = recording_from_raw(raw, "the Raw", Settings())
    if reject:
        recording = mask_bad_spans(recording)
    return (chunk._replace(samples=np.where(bad, np.nan, chunk.samples[:, picks])) for chunk in recording.chunks())


def raw_projectors(raw: Any, channels: Sequence[str]) -> Array:
    """The patterns (n, n_channels) that were projected out of a Raw, in the order of `channels`."""
    from alcmv_stream.io.readers.mne_objects import applied_projectors

    return header_projectors(applied_projectors(raw.info), _raw_picks(raw, channels))


def _raw_picks(raw: Any, channels: Sequence[str]) -> list[int]:
    found = list(channels) if set(channels) <= set(raw.ch_names) else match_channels(channels, raw.ch_names)
    missing = [name for name, match in zip(channels, found, strict=True) if match is None]
    if missing:
        raise InputError(
            f"The Raw lacks the head's electrodes {printable(', '.join(missing))}. "
            "Make the head with HeadModel.template(raw.info), or keep the others with head.pick."
        )
    return [raw.ch_names.index(name) for name in found]
