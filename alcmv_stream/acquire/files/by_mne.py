"""BrainVision, FIF and EEGLAB, through MNE."""

import bisect
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np

from alcmv_stream import limits
from alcmv_stream.acquire.files.recording import FileRecording, Stretch, warn_truncated
from alcmv_stream.acquire.files.triggers import trigger_markers
from alcmv_stream.acquire.header import check_channels
from alcmv_stream.acquire.stream import Header, Marker
from alcmv_stream.acquire.units import volts_per
from alcmv_stream.errors import InputError, printable
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings
from alcmv_stream.text import read_text

log = logging.getLogger(__name__)

_CUT_SHORT = re.compile(r"Invalid tag|outside (the )?data range|does not match the file size")
_JOINS = ("New Segment", "boundary", "EDGE boundary", "BAD_ACQ_SKIP")  # MNE's names for a break in the signal


def read(path: Path, settings: Settings) -> FileRecording:
    suffix = path.suffix.lower()
    with _mne_reading(path) as complaints:
        raw = _open(path)
    check_channels(len(raw.ch_names), str(path))
    sfreq = settings.sfreq or float(raw.info["sfreq"])
    limits.check_sfreq(sfreq)

    # MNE converts to volts. Undo that, so that --unit and its check concern the file's own numbers.
    stated = getattr(raw, "_orig_units", None) or {}
    usual = "uV" if suffix == ".set" else "V"
    types = raw.get_channel_types()
    units = [
        stated.get(name, usual if kind in ("eeg", "eog", "ecg", "emg") else "")
        for name, kind in zip(raw.ch_names, types, strict=True)
    ]
    sizes = np.array([1.0 if kind == "stim" else volts_per(u) or 1.0 for u, kind in zip(units, types, strict=True)])
    kinds = ["marked bad" if name in raw.info["bads"] else kind for name, kind in zip(raw.ch_names, types, strict=True)]
    header = Header(path.name, sfreq, tuple(raw.ch_names), tuple(kinds), tuple(units))

    def samples(start: int, stop: int) -> Array:
        with _mne_reading(path):
            return raw.get_data(start=start, stop=stop).T / sizes

    def is_missing(sample: int) -> bool:
        try:
            return not len(samples(sample, sample + 1))
        except InputError:
            return True

    n_samples = promised = int(raw.n_times)
    if n_samples and is_missing(n_samples - 1):
        n_samples = bisect.bisect_left(range(n_samples), True, key=is_missing)
    cut = n_samples < promised or any(_CUT_SHORT.search(str(note.message)) for note in complaints)
    if n_samples and (cut or (suffix == ".vhdr" and _ends_early(path, raw))):
        warn_truncated(path, n_samples, sfreq)
    stretches, markers = _timeline(raw, n_samples, sfreq)
    return FileRecording(header, stretches, sorted(markers + trigger_markers(header, samples, stretches)), samples)


def _open(path: Path) -> Any:
    if path.suffix.lower() == ".vhdr":
        text = read_text(path)
        if stated := re.search(r"NumberOfChannels\s*=\s*(\d{1,18})", text):
            check_channels(int(stated[1]), str(path))
        return mne.io.read_raw_brainvision(path, overrides=_renamed(path, text))
    if path.suffix.lower() == ".set":
        return mne.io.read_raw_eeglab(path)
    return mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="warn")


def _renamed(path: Path, text: str) -> dict[str, Any]:
    """A BrainVision header names its other files, and goes on naming them after all three were renamed."""
    overrides: dict[str, Any] = {}
    for key, override in (("DataFile", "data_fname"), ("MarkerFile", "marker_fname")):
        stated = re.search(rf"^{key}\s*=\s*(.*\S)", text, re.MULTILINE)
        if stated and not (path.parent / stated[1]).exists():
            beside = path.with_suffix(Path(stated[1]).suffix)
            if beside.exists():
                overrides[override] = beside.name
            elif key == "MarkerFile":
                log.warning("%s is read without its markers, because %s is missing.", path, stated[1])
                overrides[override] = False
    return overrides


def _timeline(raw: Any, n_samples: int, sfreq: float) -> tuple[list[Stretch], list[Marker]]:
    """Times are those of the file's samples. A join of unknown length becomes a gap of next to none."""
    notes, pace = raw.annotations, raw.info["sfreq"] / sfreq
    markers = [
        Marker(float(onset - raw.first_time) * pace, str(text), float(duration) * pace)
        for onset, duration, text in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]
    joins = {round(marker.t * sfreq) for marker in markers if marker.label.startswith(_JOINS)}
    edges = [0, *sorted(join for join in joins if 0 < join < n_samples), n_samples]
    stretches = [
        Stretch(start, stop, start / sfreq + 1e-6 * i, 1 / sfreq) for i, (start, stop) in enumerate(pairwise(edges))
    ]
    return stretches, [marker for marker in markers if marker.t < n_samples / sfreq]


def _ends_early(path: Path, raw: Any) -> bool:
    """MNE takes a BrainVision file's length from its size, and says nothing of a last, partial sample."""
    text = read_text(path)
    points = re.search(r"^DataPoints\s*=\s*(\d+)", text, re.MULTILINE)
    partial = re.search(r"DataFormat\s*=\s*BINARY", text) and Path(raw.filenames[0]).stat().st_size % raw.n_times
    return bool(partial or (points and int(points[1]) > raw.n_times))


@contextmanager
def _mne_reading(path: Path) -> Iterator[list[warnings.WarningMessage]]:
    """Collect MNE's warnings, keep its log off stdout, and word its failures."""
    logger = mne.utils.logger
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as complaints,
            mne.use_log_level("warning"),
        ):
            yield complaints if complaints is not None else []
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{path} needs another file, which is missing ({printable(str(error))}). "
            "Keep a recording's files together, under their original names."
        ) from error
    except Exception as error:  # MNE's readers fail in many ways
        raise InputError(
            f"{path} cannot be read as a continuous recording ({printable(str(error))}). "
            "Copy it again, or export the continuous EEG as EDF."
        ) from error
    finally:
        logger.disabled = was_disabled
