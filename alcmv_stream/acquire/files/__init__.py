"""Recordings in files. A format is a module with `read(path, settings) -> Recording`, listed in `READERS`."""

from importlib import import_module
from pathlib import Path

from alcmv_stream import limits
from alcmv_stream.acquire.stream import Recording
from alcmv_stream.errors import InputError
from alcmv_stream.settings.model import Settings
from alcmv_stream.text import reading

READERS = {
    "edf": (".edf", ".bdf"),
    "gdf": (".gdf",),
    "xdf": (".xdf", ".xdfz", ".xdf.gz"),
    "table": (".csv", ".tsv", ".txt", ".asc"),
    "by_mne": (".vhdr", ".fif", ".fif.gz", ".set"),
}
_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}


def open_recording(path: Path, settings: Settings) -> Recording:
    """Open a file by its ending. The header is the file's word, but for the rate of `settings.sfreq`."""
    path = Path(path)
    with reading(path):
        if not path.stat().st_size:
            raise InputError(f"{path} is empty. Check that the recording or the copy was completed.")
        main = path.with_suffix(_COMPANIONS.get(path.suffix.lower(), path.suffix))
        path = main if main.exists() else path
        module = next((name for name, ends in READERS.items() if path.name.lower().endswith(ends)), None)
        if module is None:
            raise InputError(
                f"{path} is not of a kind that can be read. Give a file that ends in one of "
                f"{' '.join(end for ends in READERS.values() for end in ends)}, or export it as EDF or CSV."
            )
        recording: Recording = import_module(f"{__name__}.{module}").read(path, settings)
    if not recording.n_samples:
        raise InputError(f"{path} holds no samples. Check that the recording or the copy was completed.")
    limits.check_sfreq(recording.header.sfreq)
    return recording
