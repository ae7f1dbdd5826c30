"""What is known of common amplifiers, and a header as `--preset`, `--labels` and `--unit` correct it."""

from dataclasses import dataclass, replace

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward import channel_names
from alcmv_stream.io.stream import StreamHeader, is_non_eeg
from alcmv_stream.settings import Settings


@dataclass(frozen=True)
class AmplifierPreset:
    """An amplifier's usual wiring. It names channels only where the stream names no electrodes itself."""

    layouts: dict[int, str]  # by the number of channels that could be EEG; "-" is not an electrode
    by_socket: bool = False
    unit: str = "uV"


_SMARTING = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz M1 M2 AFz CPz POz"
_CYTON = "Fp1 Fp2 C3 C4 P7 P8 O1 O2"
PRESETS = {
    "smarting": AmplifierPreset(
        dict.fromkeys((24, 27), _SMARTING)
        | {32: "Fp1 Fp2 Fz F7 F8 FC1 FC2 Cz C3 C4 T7 T8 CPz CP1 CP2 CP5 CP6 TP9 TP10 Pz P3 P4 O1 O2"}
    ),
    # The ninth channel is Pz or the common-mode sensor, depending on the program, so it is never assumed.
    "dsi-24": AmplifierPreset(
        {
            24: "P3 C3 F3 Fz F4 C4 P4 Cz - Fp1 Fp2 T3 T5 O1 O2 - - F7 F8 - A2 T6 T4",
            25: "P3 C3 F3 Fz F4 C4 P4 Cz - A1 Fp1 Fp2 T3 T5 O1 O2 - - F7 F8 - A2 T6 T4",
        }
    ),
    "cgx": AmplifierPreset(
        {
            27: "F7 Fp1 Fp2 F8 F3 Fz F4 C3 Cz P8 P7 Pz P4 T3 P3 O1 O2 C4 T4",
            37: "AF7 Fpz F7 Fz T7 FC6 Fp1 F4 C4 Oz CP6 Cz PO8 CP5 O2 O1 P3 P4 P7 P8 Pz PO7 T8 C3 Fp2 F3 F8 FC5 AF8",
        }
    ),
    "openbci": AmplifierPreset({8: _CYTON, 16: f"{_CYTON} F7 F8 F3 F4 T7 T8 P3 P4"}),
    "unicorn": AmplifierPreset(dict.fromkeys((8, 17), "Fz C3 Cz C4 Pz PO7 Oz PO8")),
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


def find_preset(name: str) -> AmplifierPreset:
    for key, preset in PRESETS.items():
        if key.replace("-", "") == name.lower().replace("-", "").replace(" ", ""):
            return preset
    raise InputError(f"There is no preset {name!r}.{did_you_mean(name, PRESETS)} The presets are {', '.join(PRESETS)}.")


def biosemi_sockets(header: StreamHeader) -> dict[int, int]:
    """Column to socket, from 0, for labels A1…A32, B1…; empty unless they run from A1 without a hole."""
    order = {f"{letter}{n + 1}": 32 * i + n for i, letter in enumerate("abcdefgh") for n in range(32)}
    found = {i: order[key] for i, key in enumerate(channel_names.electrode_keys(header.labels)) if key in order}
    return found if sorted(found.values()) == list(range(len(found))) else {}


def correct_header(header: StreamHeader, settings: Settings) -> StreamHeader:
    """The header with the labels, unit and rate that the settings give. Skipped channels lose their label."""
    preset = find_preset(settings.preset) if settings.preset else None
    given = _given(header, settings.labels) if settings.labels else None
    if given is None and preset:
        given = _assumed(header, preset, settings)
    if given is not None:
        header = replace(
            header,
            labels=tuple(given.get(i, "") for i in range(len(header.labels))),
            types=tuple(
                "EEG" if given.get(i, "") != label or (settings.labels and label) else kind
                for i, (label, kind) in enumerate(zip(header.labels, header.types, strict=True))
            ),
        )
    units = tuple(settings.unit or unit or (preset.unit if preset else "") for unit in header.units)
    return replace(header, units=units, sfreq=settings.sfreq or header.sfreq)


def _given(header: StreamHeader, labels: tuple[str, ...]) -> dict[int, str]:
    if any(labels[len(header.labels) :]):
        shown = ", ".join(printable(label) or "(unnamed)" for label in header.labels)
        raise InputError(
            f"--labels gives {len(labels)} names, but {header.name!r} has {len(header.labels)} channels "
            f"({shown}). Give at most one name for each, in that order."
        )
    return {i: label for i, label in enumerate(labels) if label not in ("", "-")}


def _assumed(header: StreamHeader, preset: AmplifierPreset, settings: Settings) -> dict[int, str] | None:
    """The preset's labels by column, or None where the stream's own stand."""
    named = sum(name is not None for name in channel_names.locate_electrodes(header.labels, channel_names.SITES_1005))
    if preset.by_socket:
        places = biosemi_sockets(header)
        if named >= limits.MIN_ELECTRODES or (len(places) > 64 and (settings.montage or settings.forward)):
            return None
    elif named:
        return None
    else:
        places = {column: i for i, column in enumerate(possible_eeg_columns(header))}
    if len(places) not in preset.layouts:
        if preset.by_socket and len(places) in (128, 160, 256):
            raise InputError(f"A BioSemi cap of this size has no 10-10 names. Add --montage biosemi{len(places)}.")
        raise InputError(
            f"The preset {settings.preset} knows no layout for the channels of {header.name!r}; it knows "
            f"{' or '.join(map(str, preset.layouts))} {'sockets' if preset.by_socket else 'channels'}. "
            "Name them in order with --labels, such as --labels Fp1,Fp2,C3,C4,..."
        )
    layout = preset.layouts[len(places)].split()
    assumed = {column: layout[i] for column, i in places.items() if i < len(layout) and layout[i] != "-"}
    return dict(enumerate(header.labels)) | assumed


def possible_eeg_columns(header: StreamHeader) -> list[int]:
    """The columns that neither label nor type gives away as something else."""
    pairs = enumerate(zip(header.labels, header.types, strict=True))
    return [i for i, (label, kind) in pairs if not is_non_eeg(label) and not is_non_eeg(kind)]
