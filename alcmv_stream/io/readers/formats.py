"""Recordings in files. `formats.FORMATS` lists what is read, and by which module."""

import logging
import os
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import read_errors
from alcmv_stream.errors import InputError
from alcmv_stream.io.readers.bids import apply_bids_sidecars
from alcmv_stream.io.readers.mne_objects import recording_from_raw
from alcmv_stream.io.readers.recording import FileRecording, describe_events, mask_bad_spans
from alcmv_stream.io.stream import Recording
from alcmv_stream.settings import Settings

# JOINED acquire.files.formats
# Which format a path is in, and which of a recording's several files is the one to open.


class RecordingFormat(NamedTuple):
    name: str
    endings: tuple[str, ...]  # in lower case, of the file or the folder to open
    reader: str = "mne_formats.read_with_mne"  # in this package: `(path, settings) -> FileRecording`
    needs: str | None = None  # a module from the extra `formats`
    signs: tuple[bytes, ...] = ()  # how its files begin, where other formats share the ending


RECORDING_FORMATS = (
    RecordingFormat("EDF or BDF", (".edf", ".bdf", ".rec"), "edf.read_edf"),
    RecordingFormat("GDF", (".gdf",), "edf.read_gdf"),
    RecordingFormat("XDF", (".xdf", ".xdfz", ".xdf.gz"), "xdf.read_xdf"),
    RecordingFormat("text", (".csv", ".tsv", ".txt", ".asc"), "table.read_table"),
    RecordingFormat("BrainVision", (".vhdr", ".ahdr")),
    RecordingFormat("FIF", (".fif", ".fif.gz")),
    RecordingFormat("EEGLAB", (".set",)),
    RecordingFormat("EGI MFF", (".mff",), needs="mffpy"),
    RecordingFormat("EGI simple binary", (".raw",)),
    RecordingFormat("ANT Neuro", (".cnt",), needs="antio", signs=(b"RIFF", b"RF64")),
    RecordingFormat("Neuroscan", (".cnt",)),
    RecordingFormat("Curry", (".cdt", ".dap"), needs="curryreader"),
    RecordingFormat("Nihon Kohden", (".eeg",), signs=(b"EEG-", b"QI-4", b"DAE-")),
    RecordingFormat("Persyst", (".lay",)),
    RecordingFormat("Nicolet", (".data",)),
    RecordingFormat("BCI2000", (".dat",), signs=(b"BCI2000V", b"HeaderLen")),
    RecordingFormat("Neuroelectrics", (".nedf",), needs="defusedxml"),
    RecordingFormat("Nexstim eXimia", (".nxe",)),
    RecordingFormat("FieldTrip", (".mat",), needs="pymatreader"),
    RecordingFormat("MEF3", (".mefd",), needs="pymef"),
    RecordingFormat("Blackrock", (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6")),
    RecordingFormat("Neuralynx", (".ncs",), needs="neo"),
    RecordingFormat("KIT", (".sqd", ".con")),
    RecordingFormat("CTF", (".ds",)),
)
_FOLDERS = (".mff", ".mefd", ".ds")
_COMPANIONS = {  # of a file that comes with others: the endings that the one to open may have
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".dat": (".vhdr", ".lay", ".dap"),
    ".fdt": (".set",),
    ".head": (".data",),
    ".rs3": (".dap",),
    ".evt": (".cnt",),
    **dict.fromkeys((".21e", ".pnt"), (".eeg",)),
    **dict.fromkeys((".dpa", ".dpo", ".cef", ".ceo"), ("", ".dap")),  # Curry's a.cdt.dpa goes with a.cdt
}


def identify_format(path: Path) -> tuple[RecordingFormat, Path]:
    """The format of a recording, given any of its files, and the path that its reader takes."""
    if path.parent.suffix.lower() in _FOLDERS and not _by_ending(path):
        path = path.parent
    if path.is_dir() and path.suffix.lower() not in _FOLDERS:
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.is_dir() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Check that the recording or the copy was completed.")
    mains = _COMPANIONS.get(path.suffix.lower(), ())
    if not _by_ending(path):
        path = next(filter(None, (find_sibling(path, ending) for ending in mains)), path)
    if found := _by_ending(path):
        return found, path
    if mains:
        wanted = " or ".join(path.with_suffix(ending).name for ending in mains)
        raise InputError(
            f"{path} cannot be read by itself, and there is no {wanted} beside it. Keep a recording's files "
            "together. If it has no others, its format is not one that is read: export it as EDF."
        )
    endings = dict.fromkeys(ending for kind in RECORDING_FORMATS for ending in kind.endings)
    raise InputError(
        f"{path} is not of a kind that can be read. Give a file that ends in one of {' '.join(endings)}, "
        "or export it as EDF or CSV."
    )


def find_sibling(path: Path, ending: str) -> Path | None:
    """The file of the same name with this ending, in either case."""
    spellings = [path.with_suffix(ending.lower()), path.with_suffix(ending.upper())]
    return next((other for other in spellings if other.is_file()), None)


def _by_ending(path: Path) -> RecordingFormat | None:
    fitting = [kind for kind in RECORDING_FORMATS if path.name.lower().endswith(kind.endings)]
    start = b""
    if any(kind.signs for kind in fitting):
        with path.open("rb") as file:
            start = file.read(16)
    return next((kind for kind in fitting if not kind.signs or start.startswith(kind.signs)), None)


# JOINED acquire.files
# Recordings in files. `formats.FORMATS` lists what is read, and by which module.


log = logging.getLogger(__name__)


def open_recording(source: Path | Recording | Any, settings: Settings) -> Recording:
    """Open a file by its ending, or an `mne.io.Raw`, and log its events. An open recording is returned as it is.

    The header is the file's word, but for the rate of `settings.sfreq`. Spans that are marked as bad are kept
    out unless `settings.reject` is off.
    """
    if isinstance(source, FileRecording):
        return source
    if isinstance(source, str | os.PathLike):
        name = Path(source).name
        recording = _read(Path(source), settings)
    elif hasattr(source, "annotations") and hasattr(source, "n_times"):
        name = next((Path(file).name for file in getattr(source, "filenames", ()) if file), "the Raw")
        recording = recording_from_raw(source, name, settings)
    else:
        raise InputError(f"Expected a recording as a path or an mne.io.Raw, but got {type(source).__name__}.")
    if not recording.n_samples:
        raise InputError(f"{name} holds no samples. Check that the recording or the copy was completed.")
    limits.check_sfreq(recording.header.sfreq)
    start, stop, t, period = recording.segments[-1]
    log.info("%s", describe_events(name, recording.markers, t + (stop - start) * period))
    return mask_bad_spans(recording) if settings.reject else recording


def _read(path: Path, settings: Settings) -> FileRecording:
    with read_errors(path, folder=True):
        kind, path = identify_format(path)
        return apply_bids_sidecars(
            getattr(import_module(f"{__package__}.{kind.reader.split('.')[0]}"), kind.reader.split(".")[1])(
                path, settings
            ),
            path,
        )
