"""Baselines in files: saved ones, and recordings of rest."""

import logging
import zipfile
from pathlib import Path

import numpy as np

from alcmv_stream._utils import limits, storage
from alcmv_stream.engine.assembly import MIN_BASELINE_S, BaselineCollector
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.inverse.noise import Baseline
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.preprocessing.cleaner import Cleaner
from alcmv_stream.preprocessing.timing import make_timing
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

BASELINE_VERSION = 2  # version 1 has no `fixed_noise`, and was made for the fixed noise models
_MIN_CHANNEL_SHARE = 0.7  # of the head's channels, that a baseline must have. Chosen, not fitted.


def save_baseline(path: Path, baseline: Baseline) -> None:
    storage.save_archive(path, "baseline", BASELINE_VERSION, vars(baseline))


def open_baseline(path: Path, head: HeadModel, settings: Settings) -> Baseline:
    """A saved baseline or a recording of rest, with the head's electrodes in the head's order."""
    if not path.is_file():
        raise InputError(f"The baseline {path} does not exist. Give --baseline a file, or a number of seconds.")
    baseline = load_saved_baseline(path, settings)
    return _in_head_order(baseline, head, path) if baseline else baseline_from_recording(path, head, settings)


def load_saved_baseline(path: Path, settings: Settings) -> Baseline | None:
    """A saved baseline, which must fit the band. None if the file is a recording."""
    if not (zipfile.is_zipfile(path) or path.suffix.lower() == ".npz"):
        return None
    remedy = "Save one with `localize REST --save-baseline FILE`."
    baseline = storage.load_archive(path, "baseline", BASELINE_VERSION, _from_arrays, remedy)
    if baseline.band != settings.band:
        raise InputError(
            f"The baseline {path} was saved for the band {baseline.band[0]:g} to {baseline.band[1]:g} Hz. "
            "Use that --band, or give the recording of rest itself."
        )
    return baseline


def baseline_from_recording(path: Path, head: HeadModel, settings: Settings) -> Baseline:
    """A recording's artifact-free samples, cleaned as a stream's would be."""
    settings = settings.model_copy(update={"pick": None})
    recording = open_recording(path, settings)
    selection = select_channels(recording.header, settings, head.channels)
    cap = head.pick(selection.names)
    scaler = VoltageScaler(recording.header, selection, settings)
    timing = make_timing(len(cap.channels), selection.sfreq, settings)
    cleaner = Cleaner(cap, timing, settings)
    collector = BaselineCollector(cap.channels, timing, settings.band, limits.MAX_BASELINE)
    for chunk in recording.chunks():
        if chunk.gap:
            cleaner.gap()
        for channels_assessed in cleaner.process(scaler(chunk.samples)):
            if channels_assessed:
                collector.add(cleaner, cleaner.update_bad_channels())
        if collector.usable_s >= limits.MAX_BASELINE:
            break
    baseline = collector.baseline()
    if baseline is None:
        raise InputError(f"{path} holds under {MIN_BASELINE_S:g} s of usable signal. Record a minute or so of rest.")
    return _in_head_order(baseline, head, path)


def _from_arrays(stored: dict[str, Array]) -> Baseline | None:
    """The baseline in an archive of any version, or None if its arrays are damaged."""
    channels = tuple(map(str, stored["channels"].tolist()))
    low, high = stored["band"].tolist()
    samples = stored["samples"].astype(float)
    good = stored["good"].astype(bool)
    intact = samples.shape[1:] == good.shape == (len(channels),) and np.isfinite(samples).all()
    fixed_noise = bool(stored["version"] == 1 or stored["fixed_noise"])
    if intact and stored["sfreq"] > 0 and samples.std(axis=0).any():
        return Baseline(channels, float(stored["sfreq"]), (low, high), samples, good, fixed_noise)
    return None


def _in_head_order(baseline: Baseline, head: HeadModel, path: Path) -> Baseline:
    """The baseline with the head's channels. Those that it lacks count as bad."""
    found = match_channels(head.channels, baseline.channels)
    columns = [0 if name is None else baseline.channels.index(name) for name in found]
    good = baseline.good[columns] & np.array([name is not None for name in found])
    lacking = printable(", ".join(name for name, usable in zip(head.channels, good, strict=True) if not usable))
    if good.sum() < max(limits.MIN_GOOD_ELECTRODES, _MIN_CHANNEL_SHARE * len(good)):
        raise InputError(
            f"The baseline {path} has no usable signal from {lacking}. "
            "Record rest with this cap, or leave those out with --pick."
        )
    if lacking:
        log.warning("The baseline has no usable signal from %s, which will be left out.", lacking)
    samples = np.where(good, baseline.samples[:, columns], 0.0)
    return Baseline(head.channels, baseline.sfreq, baseline.band, samples, good, baseline.fixed_noise)
