"""Presets for common amplifiers, and the correction of a header by `--preset`, `--labels`, `--unit` and `--sfreq`.

A new amplifier goes here, and only if its LSL program names no electrodes: every amplifier is read through LSL, so
there are no drivers. Add an entry to `PRESETS`, a simulated stream to `tests/support/devices.py`, and a row to
`docs/amplifiers.md`.
"""

import re
from dataclasses import dataclass, replace

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward.channel_names import SITES_1005, electrode_keys, locate_electrodes
from alcmv_stream.io.stream import StreamHeader, possible_eeg_columns
from alcmv_stream.settings import Settings


@dataclass(frozen=True)
class AmplifierPreset:
    """An amplifier's default wiring. It names channels only where the stream names no electrodes itself."""

    # The electrodes in channel order, keyed by the number of channels that could be EEG. "-" is not an electrode.
    layouts: dict[int, str]
    # A regular expression that finds the device in a stream's name, manufacturer or first labels. It is used only to
    # suggest the preset, never to apply it.
    signature: str = ""
    by_socket: bool = False  # the layouts are in the order of BioSemi's sockets A1, A2 and so on, not of channels
    unit: str = "uV"


_SMARTING_24 = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz M1 M2 AFz CPz POz"
_CYTON = "Fp1 Fp2 C3 C4 P7 P8 O1 O2"
_UNICORN = "Fz C3 Cz C4 Pz PO7 Oz PO8"

PRESETS = {
    "smarting": AmplifierPreset(
        {
            24: _SMARTING_24,
            27: _SMARTING_24,
            32: "Fp1 Fp2 Fz F7 F8 FC1 FC2 Cz C3 C4 T7 T8 CPz CP1 CP2 CP5 CP6 TP9 TP10 Pz P3 P4 O1 O2",
        },
        signature=r"smarting|mbraintrain",
    ),
    # The ninth channel is Pz or the common-mode sensor, depending on the program, so it is never assumed.
    "dsi-24": AmplifierPreset(
        {
            24: "P3 C3 F3 Fz F4 C4 P4 Cz - Fp1 Fp2 T3 T5 O1 O2 - - F7 F8 - A2 T6 T4",
            25: "P3 C3 F3 Fz F4 C4 P4 Cz - A1 Fp1 Fp2 T3 T5 O1 O2 - - F7 F8 - A2 T6 T4",
        },
        signature=r"dsi|wearable ?sensing",
    ),
    "cgx": AmplifierPreset(
        {
            27: "F7 Fp1 Fp2 F8 F3 Fz F4 C3 Cz P8 P7 Pz P4 T3 P3 O1 O2 C4 T4",
            37: "AF7 Fpz F7 Fz T7 FC6 Fp1 F4 C4 Oz CP6 Cz PO8 CP5 O2 O1 P3 P4 P7 P8 Pz PO7 T8 C3 Fp2 F3 F8 FC5 AF8",
        },
        signature=r"cgx|cognionics",
    ),
    "openbci": AmplifierPreset(
        {8: _CYTON, 16: f"{_CYTON} F7 F8 F3 F4 T7 T8 P3 P4"},
        signature=r"obci|openbci|exg channel",
    ),
    "unicorn": AmplifierPreset({8: _UNICORN, 17: _UNICORN}, signature=r"unicorn|^un-\d"),
    "biosemi": AmplifierPreset(
        {
            16: "Fp1 Fp2 F4 Fz F3 T7 C3 Cz C4 T8 P4 Pz P3 O1 Oz O2",
            32: "Fp1 AF3 F7 F3 FC1 FC5 T7 C3 CP1 CP5 P7 P3 Pz PO3 O1 Oz "
            "O2 PO4 P4 P8 CP6 CP2 C4 T8 FC6 FC2 F4 F8 AF4 Fp2 Fz Cz",
            64: "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 "
            "CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz POz Pz CPz "
            "Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz "
            "C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2 P4 P6 P8 P10 PO8 PO4 O2",
        },
        by_socket=True,
    ),
}

# Caps whose electrodes have no 10-10 names, by their number of electrodes. MNE has a montage for each.
_DENSE_BIOSEMI_CAPS = (128, 160, 256)
_EGI_NETS = {32: "32", 33: "32", 64: "64_1.0", 65: "65_1.0", 128: "128", 129: "129", 256: "256", 257: "257"}
_BIOSEMI_SOCKETS = {f"{bank}{n + 1}": 32 * i + n for i, bank in enumerate("abcdefgh") for n in range(32)}


def find_preset(name: str) -> AmplifierPreset:
    """Look up a preset, ignoring case, hyphens and spaces."""
    wanted = name.lower().replace("-", "").replace(" ", "")
    for key, preset in PRESETS.items():
        if key.replace("-", "") == wanted:
            return preset
    raise InputError(f"There is no preset {name!r}.{did_you_mean(name, PRESETS)} The presets are {', '.join(PRESETS)}.")


def suggest_preset(header: StreamHeader) -> str | None:
    """The name of the preset whose signature and channel count fit this stream."""
    description = " ".join((header.name, header.manufacturer, *header.labels[:2]))
    n_channels = len(possible_eeg_columns(header))
    for name, preset in PRESETS.items():
        if (
            preset.signature
            and re.search(preset.signature, description, re.IGNORECASE)
            and n_channels in preset.layouts
        ):
            return name
    return None


def suggest_cap_flag(header: StreamHeader) -> str | None:
    """The flag for the standard BioSemi cap or EGI net that has as many numbered electrodes as this stream."""
    n_sockets = len(_biosemi_sockets(header))
    if n_sockets in PRESETS["biosemi"].layouts:
        return "--preset biosemi"
    if n_sockets in _DENSE_BIOSEMI_CAPS:
        return f"--montage biosemi{n_sockets}"
    n_egi = sum(bool(re.fullmatch(r"e\d+", key)) for key in electrode_keys(header.labels))
    return f"--montage GSN-HydroCel-{_EGI_NETS[n_egi]}" if n_egi in _EGI_NETS else None


def correct_header(header: StreamHeader, settings: Settings) -> StreamHeader:
    """Apply the settings' labels, preset, unit and sampling rate. Channels that the labels skip lose their label."""
    preset = find_preset(settings.preset) if settings.preset else None
    by_column = None
    if settings.labels:
        by_column = _user_labels(header, settings.labels)
    elif preset:
        by_column = _preset_labels(header, preset, settings)

    if by_column is not None:
        labels = tuple(by_column.get(column, "") for column in range(len(header.labels)))
        # A type that the stream gave along with a label is overruled along with it.
        types = tuple(
            "EEG" if new_label != old_label or (settings.labels and old_label) else ch_type
            for new_label, old_label, ch_type in zip(labels, header.labels, header.types, strict=True)
        )
        header = replace(header, labels=labels, types=types)

    preset_unit = preset.unit if preset else ""
    units = tuple(settings.unit or unit or preset_unit for unit in header.units)
    return replace(header, units=units, sfreq=settings.sfreq or header.sfreq)


def _user_labels(header: StreamHeader, labels: tuple[str, ...]) -> dict[int, str]:
    """`--labels` by column, without the channels that it skips."""
    if any(labels[len(header.labels) :]):
        shown = ", ".join(printable(label) or "(unnamed)" for label in header.labels)
        raise InputError(
            f"--labels gives {len(labels)} names, but {header.name!r} has {len(header.labels)} channels "
            f"({shown}). Give at most one name for each, in that order."
        )
    return {column: label for column, label in enumerate(labels) if label not in ("", "-")}


def _preset_labels(header: StreamHeader, preset: AmplifierPreset, settings: Settings) -> dict[int, str] | None:
    """The labels by column after applying the preset, or None where the stream's own labels are kept."""
    n_named = sum(name is not None for name in locate_electrodes(header.labels, SITES_1005))
    if preset.by_socket:
        layout_index = _biosemi_sockets(header)
        has_dense_montage = len(layout_index) > max(preset.layouts) and (settings.montage or settings.forward)
        if n_named >= limits.MIN_ELECTRODES or has_dense_montage:
            return None
    elif n_named:
        return None
    else:
        layout_index = {column: i for i, column in enumerate(possible_eeg_columns(header))}

    n_channels = len(layout_index)
    if n_channels not in preset.layouts:
        if preset.by_socket and n_channels in _DENSE_BIOSEMI_CAPS:
            raise InputError(f"A BioSemi cap of this size has no 10-10 names. Add --montage biosemi{n_channels}.")
        raise InputError(
            f"The preset {settings.preset} knows no layout for the channels of {header.name!r}; it knows "
            f"{' or '.join(map(str, preset.layouts))} {'sockets' if preset.by_socket else 'channels'}. "
            "Name them in order with --labels, such as --labels Fp1,Fp2,C3,C4,..."
        )
    layout = preset.layouts[n_channels].split()
    assumed = {column: layout[i] for column, i in layout_index.items() if i < len(layout) and layout[i] != "-"}
    return dict(enumerate(header.labels)) | assumed


def _biosemi_sockets(header: StreamHeader) -> dict[int, int]:
    """The socket, from 0, of each column labelled A1 to H32. It is empty unless they run from A1 without a hole."""
    keys = enumerate(electrode_keys(header.labels))
    sockets = {column: _BIOSEMI_SOCKETS[key] for column, key in keys if key in _BIOSEMI_SOCKETS}
    return sockets if sorted(sockets.values()) == list(range(len(sockets))) else {}
