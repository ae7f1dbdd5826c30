"""Baselines in files: saved ones, and recordings of rest."""

import logging
import zipfile
from pathlib import Path

import numpy as np

from alcmv_stream import archive, limits
from alcmv_stream.acquire.electrodes import select
from alcmv_stream.acquire.files import open_recording
from alcmv_stream.acquire.scaler import Scaler
from alcmv_stream.clean.cleaner import Cleaner
from alcmv_stream.errors import InputError, printable
from alcmv_stream.head.model import HeadModel
from alcmv_stream.head.names import match
from alcmv_stream.inverse.baseline import Baseline
from alcmv_stream.pipeline.rest import MIN_SECONDS, Collector
from alcmv_stream.pipeline.timing import timing_for
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

log = logging.getLogger(__name__)

VERSION = 2  # which adds fixed_noise


def save_baseline(path: Path, baseline: Baseline) -> None:
    archive.save(path, "baseline", VERSION, vars(baseline))


def open_baseline(path: Path, head: HeadModel, settings: Settings) -> Baseline:
    """A saved baseline or a recording of rest, with the head's electrodes in the head's order."""
    if not path.is_file():
        raise InputError(f"The baseline {path} does not exist. Give --baseline a file, or a number of seconds.")
    baseline = stored_baseline(path, settings)
    return _arranged(baseline, head, path) if baseline else baseline_from_recording(path, head, settings)


def stored_baseline(path: Path, settings: Settings) -> Baseline | None:
    """A saved baseline, which must fit the band. None if the file is a recording."""
    if not (zipfile.is_zipfile(path) or path.suffix.lower() == ".npz"):
        return None
    baseline = archive.load(path, "baseline", VERSION, _build, "Save one with `localize REST --save-baseline FILE`.")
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
    selection = select(recording.header, settings, head.channels)
    cap = head.pick(selection.names)
    scale, timing = (
        Scaler(recording.header, selection, settings),
        timing_for(len(cap.channels), selection.sfreq, settings),
    )
    cleaner, collector = (
        Cleaner(cap, timing, settings),
        Collector(cap.channels, timing.sfreq, settings.band, timing.retract),
    )
    for chunk in recording.chunks():
        if chunk.gap:
            cleaner.gap()
        for verdict_due in cleaner.take(scale(chunk.samples)):
            if verdict_due:
                collector.add(cleaner, cleaner.judge_electrodes())
        if collector.usable >= limits.MAX_BASELINE:
            break
    baseline = collector.baseline()
    if baseline is None:
        raise InputError(f"{path} holds under {MIN_SECONDS:g} s of usable signal. Record a minute or so of rest.")
    return _arranged(baseline, head, path)


def _build(stored: dict[str, Array]) -> Baseline | None:
    channels, (low, high) = tuple(map(str, stored["channels"].tolist())), stored["band"].tolist()
    samples, good = stored["samples"].astype(float), stored["good"].astype(bool)
    whole = samples.shape[1:] == good.shape == (len(channels),) and np.isfinite(samples).all()
    fixed = bool(stored["version"] == 1 or stored["fixed_noise"])
    if whole and stored["sfreq"] > 0 and samples.std(axis=0).any():
        return Baseline(channels, float(stored["sfreq"]), (low, high), samples, good, fixed)
    return None


def _arranged(baseline: Baseline, head: HeadModel, path: Path) -> Baseline:
    found = match(head.channels, baseline.channels)
    columns = [0 if name is None else baseline.channels.index(name) for name in found]
    good = baseline.good[columns] & np.array([name is not None for name in found])
    lacking = printable(", ".join(name for name, usable in zip(head.channels, good, strict=True) if not usable))
    if good.sum() < max(limits.MIN_GOOD_ELECTRODES, 0.7 * len(good)):
        raise InputError(
            f"The baseline {path} has no usable signal from {lacking}. "
            "Record rest with this cap, or leave those out with --pick."
        )
    if lacking:
        log.warning("The baseline has no usable signal from %s, which will be left out.", lacking)
    samples = np.where(good, baseline.samples[:, columns], 0.0)
    return Baseline(head.channels, baseline.sfreq, baseline.band, samples, good, baseline.fixed_noise)
