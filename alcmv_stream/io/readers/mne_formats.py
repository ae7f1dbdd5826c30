"""The file formats that are read through MNE.

`MNE_READERS` has a function for each format, which passes the arguments that MNE needs and works around its known
faults. `read_with_mne` does what they share: it silences MNE, finds where a damaged file ends, and words the errors.
"""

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
from alcmv_stream.forward.channel_names import SITES_1005, locate_electrodes
from alcmv_stream.forward.montage_files import require_matlab
from alcmv_stream.io.readers.mne_objects import VOLTAGE_TYPES, recording_from_raw
from alcmv_stream.io.readers.recording import FileRecording, find_sibling, warn_truncated
from alcmv_stream.io.stream import check_channel_count
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# Chosen, not fitted
_MAX_MARKER_OVERHANG = 2  # seconds; a BrainVision marker further past the last sample shows that samples are missing
_NEUROSCAN_PROBE_SAMPLES = 2000  # from the middle of the file, by which its sample width is judged
_LARGE_BLOCK_VALUES = 1 << 21  # samples times channels, or 16 MB

# Parts of MNE's own messages
_TRUNCATION_WARNING = re.compile(
    r"Invalid tag|does not match the file size|likely truncated|Split raw file detected but"
)
_EPOCHS_ERROR = re.compile(r"No raw data in|number of trials is|Only continuous files")


class OpenedRaw(NamedTuple):
    """An `mne.io.Raw`, with what MNE does not say about it."""

    raw: Any
    unit: str = "V"  # in which the file stores its EEG, unless MNE reports that; "" if the file does not say
    block_samples: int = 1  # MNE is asked only for whole blocks, where it is wrong or slow otherwise
    is_truncated: bool = False


class NotContinuousError(Exception):
    """The file is intact, but holds epochs or averages."""


def read_with_mne(path: Path, settings: Settings, format_name: str, required_package: str | None) -> FileRecording:
    """Open a file with `MNE_READERS[format_name]`."""
    opened, mne_warnings = _open_raw(path, format_name, required_package)
    raw = opened.raw
    n_stated = int(raw.n_times)

    @functools.lru_cache(maxsize=1)
    def read_blocks(start: int, stop: int) -> Array:
        with _quiet_mne(path, format_name):
            return raw.get_data(start=start, stop=stop)

    def get_data(start: int, stop: int) -> Array:
        blocks_start = start - start % opened.block_samples
        blocks_stop = min(stop + -stop % opened.block_samples, n_stated)
        return read_blocks(blocks_start, blocks_stop)[:, start - blocks_start : stop - blocks_start]

    def is_missing(sample: int) -> bool:
        with suppress(InputError):
            return not get_data(sample, sample + 1).size
        return True

    n_samples = n_stated
    if n_stated and is_missing(n_stated - 1):
        n_samples = bisect.bisect_left(range(n_stated), True, key=is_missing)
    recording = recording_from_raw(raw, path.name, settings, _stored_units(opened), n_samples, get_data)
    if format_name == "FieldTrip":  # its axes may be those of any scanner
        recording = replace(recording, header=replace(recording.header, fiducials=(), frame="unknown"))

    mne_saw_truncation = any(_TRUNCATION_WARNING.search(str(warning.message)) for warning in mne_warnings)
    if n_samples and (opened.is_truncated or n_samples < n_stated or mne_saw_truncation):
        warn_truncated(path, n_samples, recording.header.sfreq)
    return recording


def _open_raw(
    path: Path, format_name: str, required_package: str | None
) -> tuple[OpenedRaw, list[warnings.WarningMessage]]:
    link_folder = _link_under_expected_names(path, format_name)
    try:
        with _quiet_mne(path, format_name) as mne_warnings:
            if required_package:
                _import_required(required_package, format_name, path)
            opened = MNE_READERS[format_name]((link_folder or path.parent) / _expected_name(path, format_name))
    except BaseException:
        if link_folder:
            shutil.rmtree(link_folder, ignore_errors=True)
        raise
    if link_folder:
        weakref.finalize(opened.raw, shutil.rmtree, link_folder, ignore_errors=True)
    return opened, mne_warnings


def _stored_units(opened: OpenedRaw) -> tuple[str, ...]:
    """Each channel's unit in the file. Samples are converted back to it, since `--unit` is of the file's numbers."""
    raw = opened.raw
    reported = getattr(raw, "_orig_units", None) or {}
    channels = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    return tuple(reported.get(name, opened.unit if ch_type in VOLTAGE_TYPES else "") for name, ch_type in channels)


def _import_required(package: str, format_name: str, path: Path) -> None:
    try:
        import_module(package)
    except ImportError as error:
        raise InputError(
            f"{path} is in the format {format_name}, which needs {package}. "
            'Run: pip install "alcmv-stream[formats]"  Or export it as EDF.'
        ) from error


def _expected_name(path: Path, format_name: str) -> str:
    """The name under which MNE looks for a file: most endings in lower case, but Nihon Kohden's in upper case."""
    match = re.search(r"(\.(fif|cdt))?\.[^.]*$", path.name, re.IGNORECASE)
    if not match:
        return path.name
    stem = path.name[: match.start()]
    ending = match[0]
    if format_name != "Nihon Kohden":
        return stem + ending.lower()
    return path.name if ending.lower() == ".eeg" else stem + ending.upper()


def _link_under_expected_names(path: Path, format_name: str) -> Path | None:
    """If MNE would miss a file for the case of its ending, make a temporary folder of links under both spellings.

    Windows, where links need a privilege, finds a file under any spelling and so needs none.
    """
    files = [path]
    with suppress(OSError):
        files = list(path.parent.iterdir())
    prefix = path.name.partition(".")[0] + "."
    expected = {_expected_name(file, format_name): file for file in [*files, path] if file.name.startswith(prefix)}
    if format_name == "Persyst":  # its .lay names the samples' file, and goes on doing so after a change of case
        expected |= {file.name.lower(): file for file in expected.values() if file.suffix == ".DAT"}
    if all(file.with_name(name).exists() and file.samefile(file.with_name(name)) for name, file in expected.items()):
        return None

    folder = Path(tempfile.mkdtemp(prefix="alcmv-stream-"))
    links = {file.name: file for file in files} | expected
    for name, file in links.items():
        (folder / name).symlink_to(file.absolute())
    return folder


@contextmanager
def _quiet_mne(path: Path, format_name: str) -> Iterator[list[warnings.WarningMessage]]:
    """Collect MNE's warnings, keep its log off stdout, and turn its failures into `InputError`."""
    logger = mne.utils.logger
    was_disabled = logger.disabled
    logger.disabled = True
    # Finding no handler, mffpy and curryreader would add one, and every later line would be printed twice.
    placeholder = logging.NullHandler()
    logging.root.addHandler(placeholder)
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            mne.use_log_level("warning"),
            redirect_stdout(io.StringIO()),  # some readers print
        ):
            yield caught if caught is not None else []
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{path} is in the format {format_name} and needs another file, which is missing "
            f"({printable(str(error))}). Keep a recording's files together, under their original names, or export it "
            "as EDF."
        ) from error
    except EOFError as error:
        raise InputError(f"{path} is truncated, and its format needs its end. Copy it again.") from error
    except Exception as error:  # MNE's readers raise many kinds of error, on intact files too
        if isinstance(error, NotContinuousError) or _EPOCHS_ERROR.search(str(error)):
            raise InputError(
                f"{path} is not a continuous recording. Give the one that it was made from. For epochs and averages "
                "there is `alcmv-stream evoked`."
            ) from error
        raise InputError(
            f"{path} cannot be read as {format_name} ({printable(str(error)[:300]) or type(error).__name__}). "
            "Export the continuous EEG as EDF from the program that made it."
        ) from error
    finally:
        logger.disabled = was_disabled
        logging.root.removeHandler(placeholder)


# The readers of single formats


def _open_brainvision(path: Path) -> OpenedRaw:
    """MNE takes the length from the size of the data file, so truncation has to be detected here."""
    header_text = read_text(path)
    if stated_channels := re.search(r"NumberOfChannels\s*=\s*(\d{1,18})", header_text):
        check_channel_count(int(stated_channels[1]), path.name)
    raw = mne.io.read_raw_brainvision(path, overrides=_brainvision_overrides(path, header_text))

    is_binary = re.search(r"DataFormat\s*=\s*BINARY", header_text)
    ends_within_sample = bool(is_binary and Path(raw.filenames[0]).stat().st_size % raw.n_times)
    n_expected = 0
    if stated_points := re.search(r"^DataPoints\s*=\s*(\d+)", header_text, re.MULTILINE):
        n_expected = int(stated_points[1])
    elif marker_file := find_sibling(path, ".vmrk"):
        # Intact files have markers just outside their samples too: ANT's begin at 0, and end after the last.
        marker_samples = re.findall(r"^Mk\d+=[^,]*,[^,]*,(\d{1,18})", read_text(marker_file), re.MULTILINE)
        n_expected = max(map(int, marker_samples), default=0) - _MAX_MARKER_OVERHANG * raw.info["sfreq"]
    return OpenedRaw(raw, is_truncated=ends_within_sample or n_expected > raw.n_times)


def _brainvision_overrides(path: Path, header_text: str) -> dict[str, Any]:
    """A header names its data and marker files, and keeps the old names when all three files are renamed."""
    overrides: dict[str, Any] = {}
    for key, override in (("DataFile", "data_fname"), ("MarkerFile", "marker_fname")):
        stated = re.search(rf"^{key}\s*=\s*(.*\S)", header_text, re.MULTILINE)
        if not stated or (path.parent / stated[1]).exists():
            continue
        if sibling := find_sibling(path, Path(stated[1]).suffix):
            overrides[override] = sibling.name
        elif key == "MarkerFile":
            log.warning("%s is read without its markers, because %s is missing.", path.name, stated[1])
            overrides[override] = False
    return overrides


def _open_eeglab(path: Path) -> OpenedRaw:
    require_matlab(path)
    return OpenedRaw(mne.io.read_raw_eeglab(path), "uV")


def _open_neuroscan(path: Path) -> OpenedRaw:
    """No field says whether the samples have 16 bits or 32, and the count from which MNE infers it is often wrong.

    Read as 32 bits, two 16-bit channels make a number that jumps by 65,536 or more at nearly every sample.
    """
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(900).ljust(900, b"\0")
        (n_channels,) = struct.unpack_from("<H", setup, 370)
        (event_table_start,) = struct.unpack_from("<i", setup, 886)
        (channel_run_bytes,) = struct.unpack_from("<i", setup, 894)  # over 4 if each channel is stored in runs
        data_start = 900 + 75 * n_channels
        if not n_channels or not data_start < file_bytes or n_channels > limits.MAX_STREAM_CHANNELS:
            raise ValueError("it begins like neither Neuroscan's nor ANT's")
        if file_bytes < event_table_start and setup.startswith(b"Version"):
            raise EOFError
        data_stop = event_table_start if data_start < event_table_start <= file_bytes else file_bytes
        wide_sample_bytes = 4 * n_channels
        n_half = (data_stop - data_start) // 2 // wide_sample_bytes
        file.seek(data_start + n_half * wide_sample_bytes)
        probe = file.read(min(n_half, _NEUROSCAN_PROBE_SAMPLES) * wide_sample_bytes)

    values = np.frombuffer(probe, "<i4").astype(float)
    lag = 1 if channel_run_bytes > 4 else n_channels
    steps = np.abs(values[lag:] - values[:-lag])
    value_bytes = 4 if steps.any() and np.median(steps[steps > 0]) < 1 << 15 else 2
    # With header="old", MNE takes the fifth letter of a name, as in FCC3h, for the mark of a bad channel.
    raw = mne.io.read_raw_cnt(
        path, data_format=f"int{8 * value_bytes}", recompute_n_samples=file_bytes < 2e9, header="new"
    )
    return OpenedRaw(raw, "uV", block_samples=max(channel_run_bytes // value_bytes, 1))


def _open_ant(path: Path) -> OpenedRaw:
    """antio's C library crashes the process when asked for a date of birth that a file lacks, so it is not asked."""
    with path.open("rb") as file:
        start = file.read(12)
    size_field = start[4:8] if start.startswith(b"RIFF") else start[4:]
    if int.from_bytes(size_field, "little") > path.stat().st_size:
        raise EOFError
    with patch("antio.parser.read_subject_info", return_value=("", "", 0, None)):
        return _in_large_blocks(mne.io.read_raw_ant(path))


def _open_curry(path: Path) -> OpenedRaw:
    for ending in (".dap", ".cdt.dpa", ".cdt.dpo"):
        header_file = find_sibling(path, ending)
        if header_file and re.search(r"DataSampOrder\s*=\s*CHAN", read_text(header_file)):
            raise ValueError("it is stored one channel after another")  # MNE would read it as if it were not
    raw = mne.io.read_raw_curry(path)
    if not isinstance(raw, mne.io.BaseRaw):
        raise NotContinuousError
    return OpenedRaw(_retype_scalp_channels(raw))


def _open_bci2000(path: Path) -> OpenedRaw:
    """MNE leaves the samples in ADC counts, and the channels without their names."""
    raw = mne.io.read_raw_bci2k(path, preload=True)
    with path.open("rb") as file:
        header_text = decode(file.read(1 << 20))
    picks = [name for name in raw.ch_names if name != "STI 014"]

    def per_channel(parameter: str) -> list[str]:
        """The values of a list parameter, or none unless every channel has one."""
        match = re.search(rf"\b{parameter}=\s+(\d+|\{{[^}}]*\}})\s(.*)", header_text)
        if not match or match[1] == "0":
            return []
        values = match[2].partition("//")[0].split()[: len(picks)]
        return values if len(values) == len(picks) else []

    gains = [_bci2000_gain(text) for text in per_channel("SourceChGain")]
    offsets = np.array([parse_number(text) or 0 for text in per_channel("SourceChOffset")] or [0])
    has_gains = bool(gains) and all(gains)
    if has_gains:
        raw.apply_function(lambda counts: (counts - offsets[:, None]) * np.c_[gains], picks=picks, channel_wise=False)
    labels = per_channel("ChannelNames")
    if len(set(labels)) == len(picks):
        raw.rename_channels(dict(zip(picks, map(unquote, labels), strict=True)))
    return OpenedRaw(raw, "uV" if has_gains else "")


def _bci2000_gain(text: str) -> float:
    """Volts per count, from a gain such as `0.1` or `0.1muV`; 0 if it is no number."""
    for suffix, volts in (("muV", 1e-6), ("mV", 1e-3), ("V", 1.0)):
        if text.endswith(suffix):
            return (parse_number(text.removesuffix(suffix)) or 0) * volts
    return (parse_number(text) or 0) * 1e-6


def _open_fieldtrip(path: Path) -> OpenedRaw:
    """MNE has to be told the variable's name, and leaves its numbers in whatever unit they have."""
    raw = mne.io.read_raw_fieldtrip(path, None, _find_fieldtrip_variable(path))
    return OpenedRaw(_retype_scalp_channels(raw), "")


def _find_fieldtrip_variable(path: Path) -> str:
    """The name of the first FieldTrip structure that holds a single trial."""
    variables = import_optional("pymatreader", "formats").read_mat(path, ignore_fields=["previous", "cfg"])
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "label" in value}
    if not structs:
        raise InputError(
            f"{path.name} holds no FieldTrip recording, and other MATLAB variables do not say their rate or their "
            "channels. Save it from FieldTrip or EEGLAB, or as CSV with a column for each electrode."
        )
    trials = {name: fields["trial"] for name, fields in structs.items() if "trial" in fields}
    # pymatreader gives a single trial either as the array itself, or as a list of one.
    names = [name for name, trial in trials.items() if np.squeeze(trial[0]).ndim == 1]
    names += [name for name, trial in trials.items() if isinstance(trial, list) and len(trial) == 1]
    if not names:
        raise NotContinuousError
    return names[0]


def _in_large_blocks(raw: Any) -> OpenedRaw:
    """For formats of which MNE parses the whole index at every read."""
    return OpenedRaw(raw, "uV", block_samples=_LARGE_BLOCK_VALUES // len(raw.ch_names))


def _retype_scalp_channels(raw: Any) -> Any:
    """Some readers guess types, and take Cz for a spare input or a depth electrode. A 10-05 name is better proof."""
    sites = locate_electrodes(raw.ch_names, SITES_1005)
    # Depth contacts have names such as C3 or F7 too, but never midline names such as Cz.
    has_midline = any(site and site.endswith("z") for site in sites)
    doubted_types = ("misc", "seeg") if has_midline else ("misc",)
    channels = zip(raw.ch_names, sites, raw.get_channel_types(), strict=True)
    mistyped = [name for name, site, ch_type in channels if site and ch_type in doubted_types]
    return raw.set_channel_types(dict.fromkeys(mistyped, "eeg"), on_unit_change="ignore")


# By the names in `formats.RECORDING_FORMATS`
MNE_READERS: dict[str, Callable[[Path], OpenedRaw]] = {
    "BrainVision": _open_brainvision,
    "FIF": lambda path: OpenedRaw(mne.io.read_raw_fif(path, allow_maxshield="yes", on_split_missing="warn")),
    "EEGLAB": _open_eeglab,
    "EGI MFF": lambda path: _in_large_blocks(mne.io.read_raw_egi(path)),
    "EGI simple binary": lambda path: OpenedRaw(mne.io.read_raw_egi(path), "uV"),
    "ANT Neuro": _open_ant,
    "Neuroscan": _open_neuroscan,
    "Curry": _open_curry,
    "Nihon Kohden": lambda path: OpenedRaw(_retype_scalp_channels(mne.io.read_raw_nihon(path)), "uV"),
    "Persyst": lambda path: OpenedRaw(mne.io.read_raw_persyst(path), "uV"),
    "Nicolet": lambda path: OpenedRaw(mne.io.read_raw_nicolet(path, "eeg"), "uV"),
    "BCI2000": _open_bci2000,
    "Neuroelectrics": lambda path: OpenedRaw(mne.io.read_raw_nedf(path), block_samples=5),
    "Nexstim eXimia": lambda path: OpenedRaw(mne.io.read_raw_eximia(path), ""),
    "FieldTrip": _open_fieldtrip,
    "MEF3": lambda path: OpenedRaw(_retype_scalp_channels(mne.io.read_raw_mef(path))),
    "Blackrock": lambda path: OpenedRaw(_retype_scalp_channels(mne.io.read_raw_nsx(path))),
    "Neuralynx": lambda path: OpenedRaw(_retype_scalp_channels(mne.io.read_raw_neuralynx(path.parent))),
    "KIT": lambda path: OpenedRaw(mne.io.read_raw_kit(path)),
    "CTF": lambda path: OpenedRaw(mne.io.read_raw_ctf(path, clean_names=True)),
}
