"""The table of recording formats, and `open_recording`, which picks the reader for a path.

A new file reader goes here as a row of `RECORDING_FORMATS`:

- If MNE reads the format, the row needs no `reader`. Add its name to `MNE_READERS` in `mne_formats.py`.
- Otherwise write `read_NAME(path, settings) -> FileRecording` in a module of this folder, and give it as `reader`.

BIDS sidecars, bad spans and the checks that all formats share are applied here, after the reader.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import read_errors
from alcmv_stream.errors import InputError
from alcmv_stream.io.readers.bids import apply_bids_sidecars
from alcmv_stream.io.readers.edf import read_edf, read_gdf
from alcmv_stream.io.readers.mne_objects import recording_from_raw
from alcmv_stream.io.readers.recording import FileRecording, describe_events, find_sibling, mask_bad_spans
from alcmv_stream.io.readers.table import read_table
from alcmv_stream.io.readers.xdf import read_xdf
from alcmv_stream.io.stream import Recording
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)


class RecordingFormat(NamedTuple):
    """A file format, how to recognize it, and what reads it."""

    name: str
    endings: tuple[str, ...]  # in lower case, of the file or the folder to open
    reader: Callable[[Path, Settings], FileRecording] | None = None  # None if MNE reads it
    needs: str | None = None  # a package of the extra `formats` that MNE needs for it
    magic_bytes: tuple[bytes, ...] = ()  # how its files begin, where other formats share the ending


RECORDING_FORMATS = (
    RecordingFormat("EDF or BDF", (".edf", ".bdf", ".rec"), read_edf),
    RecordingFormat("GDF", (".gdf",), read_gdf),
    RecordingFormat("XDF", (".xdf", ".xdfz", ".xdf.gz"), read_xdf),
    RecordingFormat("text", (".csv", ".tsv", ".txt", ".asc"), read_table),
    RecordingFormat("BrainVision", (".vhdr", ".ahdr")),
    RecordingFormat("FIF", (".fif", ".fif.gz")),
    RecordingFormat("EEGLAB", (".set",)),
    RecordingFormat("EGI MFF", (".mff",), needs="mffpy"),
    RecordingFormat("EGI simple binary", (".raw",)),
    RecordingFormat("ANT Neuro", (".cnt",), needs="antio", magic_bytes=(b"RIFF", b"RF64")),
    RecordingFormat("Neuroscan", (".cnt",)),
    RecordingFormat("Curry", (".cdt", ".dap"), needs="curryreader"),
    RecordingFormat("Nihon Kohden", (".eeg",), magic_bytes=(b"EEG-", b"QI-4", b"DAE-")),
    RecordingFormat("Persyst", (".lay",)),
    RecordingFormat("Nicolet", (".data",)),
    RecordingFormat("BCI2000", (".dat",), magic_bytes=(b"BCI2000V", b"HeaderLen")),
    RecordingFormat("Neuroelectrics", (".nedf",), needs="defusedxml"),
    RecordingFormat("Nexstim eXimia", (".nxe",)),
    RecordingFormat("FieldTrip", (".mat",), needs="pymatreader"),
    RecordingFormat("MEF3", (".mefd",), needs="pymef"),
    RecordingFormat("Blackrock", (".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6")),
    RecordingFormat("Neuralynx", (".ncs",), needs="neo"),
    RecordingFormat("KIT", (".sqd", ".con")),
    RecordingFormat("CTF", (".ds",)),
)
_FOLDER_ENDINGS = (".mff", ".mefd", ".ds")
# For a recording of several files: the endings that its main file may have, by the ending of a companion file.
_MAIN_ENDINGS = {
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


def open_recording(source: Path | Recording | Any, settings: Settings) -> Recording:
    """Open a file or an `mne.io.Raw`, and log its events. A recording that is already open is returned as it is.

    The header is as the file states it, except that `settings.sfreq` overrules its rate. Spans that are marked as bad
    are masked unless `settings.reject` is off.
    """
    if isinstance(source, FileRecording):
        return source
    if isinstance(source, str | os.PathLike):
        name = Path(source).name
        recording = _read_file(Path(source), settings)
    elif hasattr(source, "annotations") and hasattr(source, "n_times"):
        name = next((Path(file).name for file in getattr(source, "filenames", ()) if file), "the Raw")
        recording = recording_from_raw(source, name, settings)
    else:
        raise InputError(f"Expected a recording as a path or an mne.io.Raw, but got {type(source).__name__}.")
    if not recording.n_samples:
        raise InputError(f"{name} holds no samples. Check that the recording or the copy was completed.")
    limits.check_sfreq(recording.header.sfreq)
    log.info("%s", describe_events(name, recording.markers, recording.segments[-1].end_time))
    return mask_bad_spans(recording) if settings.reject else recording


def _read_file(path: Path, settings: Settings) -> FileRecording:
    with read_errors(path, folder=True):
        file_format, path = identify_format(path)
        if file_format.reader:
            recording = file_format.reader(path, settings)
        else:
            from alcmv_stream.io.readers.mne_formats import read_with_mne  # MNE is slow to import

            recording = read_with_mne(path, settings, file_format.name, file_format.needs)
        return apply_bids_sidecars(recording, path)


def identify_format(path: Path) -> tuple[RecordingFormat, Path]:
    """Given any file of a recording, return its format and the path of its main file or folder."""
    if path.parent.suffix.lower() in _FOLDER_ENDINGS and not _match_format(path):
        path = path.parent
    if path.is_dir() and path.suffix.lower() not in _FOLDER_ENDINGS:
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.is_dir() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Check that the recording or the copy was completed.")

    main_endings = _MAIN_ENDINGS.get(path.suffix.lower(), ())
    if not _match_format(path):
        main_files = [find_sibling(path, ending) for ending in main_endings]
        path = next(filter(None, main_files), path)
    if file_format := _match_format(path):
        return file_format, path

    if main_endings:
        wanted = " or ".join(path.with_suffix(ending).name for ending in main_endings)
        raise InputError(
            f"{path} cannot be read by itself, and there is no {wanted} beside it. Keep a recording's files "
            "together. If it has no others, its format is not one that is read: export it as EDF."
        )
    endings = dict.fromkeys(ending for known in RECORDING_FORMATS for ending in known.endings)
    raise InputError(
        f"{path} is not of a kind that can be read. Give a file that ends in one of {' '.join(endings)}, "
        "or export it as EDF or CSV."
    )


def _match_format(path: Path) -> RecordingFormat | None:
    """The first format that has this file's ending and, if it states any, its magic bytes."""
    for file_format in RECORDING_FORMATS:
        if not path.name.lower().endswith(file_format.endings):
            continue
        if not file_format.magic_bytes:
            return file_format
        with path.open("rb") as file:
            if file.read(16).startswith(file_format.magic_bytes):
                return file_format
    return None
