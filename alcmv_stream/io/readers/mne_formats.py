"""The formats that MNE reads: opening one quietly, finding where a damaged one ends, and wording the failures."""

import bisect
import functools
import io
import logging
import re
import shutil
import struct
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch
from urllib.parse import unquote

import mne
import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import decode, parse_number, read_text
from alcmv_stream.errors import InputError, import_optional, printable
from alcmv_stream.forward import channel_names
from alcmv_stream.forward.montage_files import require_matlab
from alcmv_stream.io.readers.formats import RecordingFormat, find_sibling, identify_format
from alcmv_stream.io.readers.mne_objects import recording_from_raw
from alcmv_stream.io.readers.recording import FileRecording, warn_truncated
from alcmv_stream.io.stream import check_channel_count
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

# JOINED acquire.files.mne_readers
# MNE's reader for each format, with what it has to be told and what it gets wrong.


log = logging.getLogger(__name__)


class OpenedRaw(NamedTuple):
    raw: Any
    unit: str = "V"  # in which the file holds its EEG, where MNE does not say; "" if the file does not say
    block: int = 1  # samples; MNE is asked only for whole blocks, where it errs or is slow otherwise
    cut: bool = False  # it ends before it should


class NotContinuous(Exception):
    """The file is whole, but holds epochs or averages."""


def _brainvision(path: Path) -> OpenedRaw:
    text = read_text(path)
    if stated := re.search(r"NumberOfChannels\s*=\s*(\d{1,18})", text):
        check_channel_count(int(stated[1]), path.name)
    raw = mne.io.read_raw_brainvision(path, overrides=_renamed(path, text))
    # MNE takes the length from the file's size, and says nothing of a last, partial sample.
    points = re.search(r"^DataPoints\s*=\s*(\d+)", text, re.MULTILINE)
    partial = re.search(r"DataFormat\s*=\s*BINARY", text) and Path(raw.filenames[0]).stat().st_size % raw.n_times
    promised = int(points[1]) if points else 0
    if not points and (markers := find_sibling(path, ".vmrk")):
        # Whole files have markers just outside their samples too: ANT's begin at 0, and end after the last.
        places = re.findall(r"^Mk\d+=[^,]*,[^,]*,(\d{1,18})", read_text(markers), re.MULTILINE)
        promised = max(map(int, places), default=0) - 2 * raw.info["sfreq"]
    return OpenedRaw(raw, cut=bool(partial) or promised > raw.n_times)


def _renamed(path: Path, text: str) -> dict[str, Any]:
    """A BrainVision header names its other files, and goes on naming them after all three were renamed."""
    overrides: dict[str, Any] = {}
    for key, override in (("DataFile", "data_fname"), ("MarkerFile", "marker_fname")):
        stated = re.search(rf"^{key}\s*=\s*(.*\S)", text, re.MULTILINE)
        if stated and not (path.parent / stated[1]).exists():
            if other := find_sibling(path, Path(stated[1]).suffix):
                overrides[override] = other.name
            elif key == "MarkerFile":
                log.warning("%s is read without its markers, because %s is missing.", path.name, stated[1])
                overrides[override] = False
    return overrides


def _eeglab(path: Path) -> OpenedRaw:
    require_matlab(path)
    return OpenedRaw(mne.io.read_raw_eeglab(path), "uV")


def _neuroscan(path: Path) -> OpenedRaw:
    """No field says whether the samples have 16 bits or 32, and the count from which MNE infers it is often wrong.

    Taken as 32 bits, two 16-bit channels make a number that leaps by 65,536 or more at nearly every sample.
    """
    with path.open("rb") as file:
        top = file.read(900).ljust(900, b"\0")
        k, (events,), (run,) = top[370] + 256 * top[371], *(struct.unpack_from("<i", top, at) for at in (886, 894))
        start = 900 + 75 * k
        size = path.stat().st_size
        if not k or not start < size or k > limits.MAX_STREAM_CHANNELS:
            raise ValueError("it begins like neither Neuroscan's nor ANT's")
        if size < events and top.startswith(b"Version"):
            raise EOFError
        length = (events if start < events <= size else size) - start
        file.seek(start + length // 2 // (4 * k) * 4 * k)
        values = np.frombuffer(file.read(min(length // 2 // (4 * k), 2000) * 4 * k), "<i4").astype(float)
    steps = np.abs(np.diff(values) if run > 4 else values[k:] - values[:-k])
    width = 4 if steps.any() and np.median(steps[steps > 0]) < 1 << 15 else 2
    # The other `header` takes the fifth letter of a name, as in FCC3h, for the mark of a bad channel.
    raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", recompute_n_samples=size < 2e9, header="new")
    return OpenedRaw(raw, "uV", max(run // width, 1))


def _ant(path: Path) -> OpenedRaw:
    """antio's C library crashes the process when asked for a date of birth that a file lacks, so it is not asked."""
    with path.open("rb") as file:
        top = file.read(12)
    if int.from_bytes(top[4:8] if top.startswith(b"RIFF") else top[4:], "little") > path.stat().st_size:
        raise EOFError
    with patch("antio.parser.read_subject_info", return_value=("", "", 0, None)):
        return _slow_to_open(mne.io.read_raw_ant(path))


def _curry(path: Path) -> OpenedRaw:
    for header in filter(None, (find_sibling(path, ending) for ending in (".dap", ".cdt.dpa", ".cdt.dpo"))):
        if re.search(r"DataSampOrder\s*=\s*CHAN", read_text(header)):  # MNE would read it as if it were not
            raise ValueError("it is stored one channel after another")
    found = mne.io.read_raw_curry(path)
    if not isinstance(found, mne.io.BaseRaw):
        raise NotContinuous
    return OpenedRaw(_retyped(found))


def _bci2000(path: Path) -> OpenedRaw:
    """MNE leaves the samples in converter counts, and the channels without their names."""
    raw = mne.io.read_raw_bci2k(path, preload=True)
    with path.open("rb") as file:
        header = decode(file.read(1 << 20))
    eeg = [name for name in raw.ch_names if name != "STI 014"]

    def listed(parameter: str) -> list[str]:
        found = re.search(rf"\b{parameter}=\s+(\d+|\{{[^}}]*\}})\s(.*)", header)
        values = found[2].split("//")[0].split()[: len(eeg)] if found and found[1] != "0" else []
        return values if len(values) == len(eeg) else []

    gains = [re.fullmatch(r"(.*?)(muV|mV|V|)", text) for text in listed("SourceChGain")]
    sizes = [(parse_number(gain[1]) or 0) * {"mV": 1e-3, "V": 1.0}.get(gain[2], 1e-6) for gain in gains if gain]
    offsets = np.array([parse_number(text) or 0 for text in listed("SourceChOffset")] or [0])
    if scaled := bool(sizes) and all(sizes):
        raw.apply_function(lambda x: (x - offsets[:, None]) * np.c_[sizes], picks=eeg, channel_wise=False)
    if len(set(labels := listed("ChannelNames"))) == len(eeg):
        raw.rename_channels(dict(zip(eeg, map(unquote, labels), strict=True)))
    return OpenedRaw(raw, "uV" if scaled else "")


def _fieldtrip(path: Path) -> OpenedRaw:
    """MNE has to be told the variable's name, and leaves its numbers in whatever unit they have."""
    stored = import_optional("pymatreader", "formats").read_mat(path, ignore_fields=["previous", "cfg"])
    structs = {name: value for name, value in stored.items() if isinstance(value, dict) and "label" in value}
    raws = [name for name, value in structs.items() if "trial" in value and np.squeeze(value["trial"][0]).ndim == 1]
    raws += [
        name for name, value in structs.items() if isinstance(value.get("trial"), list) and len(value["trial"]) == 1
    ]
    if structs and not raws:
        raise NotContinuous
    if not raws:
        raise InputError(
            f"{path.name} holds no FieldTrip recording, and other MATLAB variables do not say their rate or their "
            "channels. Save it from FieldTrip or EEGLAB, or as CSV with a column for each electrode."
        )
    del stored, structs
    return OpenedRaw(_retyped(mne.io.read_raw_fieldtrip(path, None, raws[0])), "")


def _slow_to_open(raw: Any) -> OpenedRaw:
    """MNE parses the whole file's index at every read, so it is asked for 16 MB at a time."""
    return OpenedRaw(raw, "uV", (1 << 21) // len(raw.ch_names))


def _retyped(raw: Any) -> Any:
    """Some readers guess types, and take Cz for a spare input or a depth electrode. A 10-05 name is better proof."""
    sites = channel_names.locate_electrodes(raw.ch_names, channel_names.SITES_1005)
    on_scalp = any(site and site.endswith("z") for site in sites)
    pairs = zip(raw.ch_names, sites, raw.get_channel_types(), strict=True)
    mistaken = [name for name, site, kind in pairs if site and (kind == "misc" or (kind == "seeg" and on_scalp))]
    return raw.set_channel_types(dict.fromkeys(mistaken, "eeg"), on_unit_change="ignore")


MNE_READERS: dict[str, Callable[[Path], OpenedRaw]] = {
    "BrainVision": _brainvision,
    "FIF": lambda path: OpenedRaw(mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="warn")),
    "EEGLAB": _eeglab,
    "EGI MFF": lambda path: _slow_to_open(mne.io.read_raw_egi(path)),
    "EGI simple binary": lambda path: OpenedRaw(mne.io.read_raw_egi(path), "uV"),
    "ANT Neuro": _ant,
    "Neuroscan": _neuroscan,
    "Curry": _curry,
    "Nihon Kohden": lambda path: OpenedRaw(_retyped(mne.io.read_raw_nihon(path)), "uV"),
    "Persyst": lambda path: OpenedRaw(mne.io.read_raw_persyst(path), "uV"),
    "Nicolet": lambda path: OpenedRaw(mne.io.read_raw_nicolet(path, "eeg"), "uV"),
    "BCI2000": _bci2000,
    "Neuroelectrics": lambda path: OpenedRaw(mne.io.read_raw_nedf(path), block=5),
    "Nexstim eXimia": lambda path: OpenedRaw(mne.io.read_raw_eximia(path), ""),
    "FieldTrip": _fieldtrip,
    "MEF3": lambda path: OpenedRaw(_retyped(mne.io.read_raw_mef(path))),
    "Blackrock": lambda path: OpenedRaw(_retyped(mne.io.read_raw_nsx(path))),
    "Neuralynx": lambda path: OpenedRaw(_retyped(mne.io.read_raw_neuralynx(path.parent))),
    "KIT": lambda path: OpenedRaw(mne.io.read_raw_kit(path)),
    "CTF": lambda path: OpenedRaw(mne.io.read_raw_ctf(path, clean_names=True)),
}


# JOINED acquire.files.by_mne
# The formats that MNE reads: opening one quietly, finding where a damaged one ends, and wording the failures.


_CUT_SHORT = re.compile(r"Invalid tag|does not match the file size|likely truncated|Split raw file detected but")
_EPOCHS = re.compile(r"No raw data in|number of trials is|Only continuous files")


def read_with_mne(path: Path, settings: Settings) -> FileRecording:
    kind, path = identify_format(path)
    folder = _respelt(path, kind)
    try:
        with _mne_reading(path, kind) as complaints:
            _require(kind, path)
            raw, usual, block, cut = MNE_READERS[kind.name]((folder or path.parent) / _spelling(path, kind))
    except BaseException:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    if folder:
        weakref.finalize(raw, shutil.rmtree, folder, ignore_errors=True)
    # MNE converts to volts. Undo that, so that --unit and its check concern the file's own numbers.
    stated = getattr(raw, "_orig_units", None) or {}
    units = tuple(
        stated.get(name, usual if of in ("eeg", "eog", "ecg", "emg") else "")
        for name, of in zip(raw.ch_names, raw.get_channel_types(), strict=True)
    )
    n_samples = promised = int(raw.n_times)

    @functools.lru_cache(maxsize=1)
    def blocks(first: int, last: int) -> Array:
        with _mne_reading(path, kind):
            return raw.get_data(start=first, stop=last)

    def volts(start: int, stop: int) -> Array:
        first = start - start % block
        return blocks(first, min(stop + -stop % block, promised))[:, start - first : stop - first]

    def is_missing(sample: int) -> bool:
        with suppress(InputError):
            return not volts(sample, sample + 1).size
        return True

    if n_samples and is_missing(n_samples - 1):
        n_samples = bisect.bisect_left(range(n_samples), True, key=is_missing)
    recording = recording_from_raw(raw, path.name, settings, units, n_samples, volts)
    if kind.name == "FieldTrip":  # its axes may be those of any scanner
        recording = replace(recording, header=replace(recording.header, fiducials=(), frame="unknown"))
    if n_samples and (cut or n_samples < promised or any(_CUT_SHORT.search(str(c.message)) for c in complaints)):
        warn_truncated(path, n_samples, recording.header.sfreq)
    return recording


def _require(kind: RecordingFormat, path: Path) -> None:
    try:
        if kind.needs:
            import_module(kind.needs)
    except ImportError as error:
        raise InputError(
            f"{path} is in the format {kind.name}, which needs {kind.needs}. "
            'Run: pip install "alcmv-stream[formats]"  Or export it as EDF.'
        ) from error


def _spelling(path: Path, kind: RecordingFormat) -> str:
    """The name under which MNE looks for a file: most endings in lower case, but Nihon Kohden's in upper."""
    ending = re.search(r"(\.(fif|cdt))?\.[^.]*$", path.name, re.IGNORECASE)
    if not ending or (kind.name == "Nihon Kohden" and ending[0].lower() == ".eeg"):
        return path.name
    return path.name[: ending.start()] + (ending[0].upper() if kind.name == "Nihon Kohden" else ending[0].lower())


def _respelt(path: Path, kind: RecordingFormat) -> Path | None:
    """Where MNE would miss a file for the case of its ending, a temporary folder of links under both spellings.

    Windows, where links need a privilege, finds a file under any spelling and so needs none.
    """
    stem = path.name.partition(".")[0] + "."
    files = [path]
    with suppress(OSError):
        files = list(path.parent.iterdir())
    own = {_spelling(file, kind): file for file in [*files, path] if file.name.startswith(stem)}
    if kind.name == "Persyst":  # its .lay names the samples' file, and goes on doing so after a change of case
        own |= {file.name.lower(): file for file in own.values() if file.suffix == ".DAT"}
    if all(file.with_name(name).exists() and file.samefile(file.with_name(name)) for name, file in own.items()):
        return None
    folder = Path(tempfile.mkdtemp(prefix="alcmv-stream-"))
    for name, file in ({file.name: file for file in files} | own).items():
        (folder / name).symlink_to(file.absolute())
    return folder


@contextmanager
def _mne_reading(path: Path, kind: RecordingFormat) -> Iterator[list[warnings.WarningMessage]]:
    """Collect MNE's warnings, keep its log off stdout, and word its failures."""
    logger = mne.utils.logger
    was_disabled = logger.disabled
    logger.disabled = True
    # Finding no handler, mffpy and curryreader would add one, and every later line would be printed twice.
    logging.root.addHandler(placeholder := logging.NullHandler())
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as complaints,
            mne.use_log_level("warning"),
            redirect_stdout(io.StringIO()),  # some readers print
        ):
            yield complaints if complaints is not None else []
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{path} is in the format {kind.name} and needs another file, which is missing ({printable(str(error))}). "
            "Keep a recording's files together, under their original names, or export it as EDF."
        ) from error
    except EOFError as error:
        raise InputError(f"{path} is truncated, and its format needs its end. Copy it again.") from error
    except Exception as error:  # MNE's readers fail in many ways, on whole files too
        if isinstance(error, NotContinuous) or _EPOCHS.search(str(error)):
            raise InputError(
                f"{path} is not a continuous recording. Give the one that it was made from. For epochs and averages "
                "there is `alcmv-stream evoked`."
            ) from error
        raise InputError(
            f"{path} cannot be read as {kind.name} ({printable(str(error)[:300]) or type(error).__name__}). "
            "Export the continuous EEG as EDF from the program that made it."
        ) from error
    finally:
        logger.disabled = was_disabled
        logging.root.removeHandler(placeholder)
