"""Which channels of a stream are scalp electrodes, and where on the cap each one is."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward import channel_names
from alcmv_stream.forward.montage import recorded_montage
from alcmv_stream.forward.positions import ElectrodePositions
from alcmv_stream.io.amplifiers import PRESETS, biosemi_sockets, correct_header, possible_eeg_columns
from alcmv_stream.io.stream import MARKED_BAD, StreamHeader, check_channel_count, is_non_eeg
from alcmv_stream.settings import Settings

# JOINED acquire.electrodes_advice
# Why channels cannot be placed on the head, worded with the flag that would place them.


_SIGNS = {  # of a device, in a stream's name, maker or labels
    "unicorn": r"unicorn|^un-\d",
    "openbci": r"obci|openbci|exg channel",
    "smarting": r"smarting|mbraintrain",
    "dsi-24": r"dsi|wearable ?sensing",
    "cgx": r"cgx|cognionics",
}
_EGI_NETS = {32: "32", 33: "32", 64: "64_1.0", 65: "65_1.0", 128: "128", 129: "129", 256: "256", 257: "257"}


def format_labels(labels: Sequence[str], most: int = 70) -> str:
    return ", ".join(map(printable, labels[:most])) + (", ..." if len(labels) > most else "")


def labels_flag(labels: Sequence[str | None]) -> str:
    """A `--labels` flag to paste. Channels without a name get a blank."""
    text = printable(",".join(label or "" for label in labels).rstrip(","))
    return f"--labels {text}" if re.fullmatch(r"[\w,.]+", text) else f'--labels "{text}"'


def _explain_unplaced(header: StreamHeader, column: int, settings: Settings) -> str:
    """Why a channel has no place."""
    label = header.labels[column]
    if not label:
        return "not named in --labels" if settings.labels else "it has no name"
    if is_non_eeg(label) or is_non_eeg(header.types[column]):
        return "not EEG"
    if settings.forward or settings.montage:
        return f"not in the {'forward model' if settings.forward else 'montage'}"
    return "a socket number, not a 10-05 site" if channel_names.canonical_name(label) else "not a 10-05 name"


def _explain_too_few(header: StreamHeader, used: dict[int, str], settings: Settings, known: Sequence[str]) -> str:
    """The cause of there being too few electrodes, and the remedy."""
    usable = f"{len(used)} usable electrodes" + (f" ({format_labels(list(used.values()))})" if used else "")
    start = f"{header.name!r} has {usable}; localizing needs at least {limits.MIN_ELECTRODES}."
    placed = channel_names.match_channels(header.labels, known)
    if sum(map(bool, placed)) >= limits.MIN_ELECTRODES:
        if settings.pick:
            return f"{start} Name more in --pick, or leave it out."
        pick = labels_flag([name for name in placed if name]).replace("--labels", "--pick", 1)
        return f"{start} The others are not typed as EEG. If they are EEG, add {pick}"
    candidates = possible_eeg_columns(header)
    if len(candidates) < limits.MIN_ELECTRODES:
        return (
            f"{start} Its channels are {format_labels([label or '(unnamed)' for label in header.labels])}. "
            "Use a cap with more electrodes, or another --stream; --labels renames channels."
        )
    strange = [header.labels[i] for i in candidates if i not in used and header.labels[i]]
    if any(channel_names.socket_labels(header.labels)) and (flag := _cap_flag(header)) and not settings.forward:
        return (
            f"{start} Labels such as {format_labels(strange, 4)} number the sockets of a cap, and are not 10-10 "
            f"sites even where they look like them. For the maker's standard cap, use {flag}; otherwise give "
            "the positions with --montage FILE, or name the channels in order with --labels."
        )
    if settings.forward or settings.montage:
        cause = (
            f"Its labels ({format_labels(strange, 4) or 'none'}) are not those of the "
            f"{'--forward model' if settings.forward else '--montage'} ({format_labels(known, 4)})."
        )
    elif strange:
        cause = f"Labels such as {format_labels(strange, 4)} do not say where an electrode is."
    else:
        cause = f"{len(candidates) - len(used)} of its {len(header.labels)} channels have no name."
    example = known[:4] if settings.forward or settings.montage else ("Fp1", "Fp2", "C3", "C4")
    flag = labels_flag([*[""] * candidates[0], *example, "..."])
    return f"{start} {cause} Name the channels in order, with a blank for each to skip: {flag}{_device(header)}"


def _cap_flag(header: StreamHeader) -> str | None:
    count = len(biosemi_sockets(header))
    if count in PRESETS["biosemi"].layouts:
        return "--preset biosemi"
    if count in (128, 160, 256):
        return f"--montage biosemi{count}"
    keys = channel_names.electrode_keys(header.labels)
    count = sum(bool(re.fullmatch(r"e\d+", key)) for key in keys)
    return f"--montage GSN-HydroCel-{_EGI_NETS[count]}" if count in _EGI_NETS else None


def _device(header: StreamHeader) -> str:
    for preset, sign in _SIGNS.items():
        said = " ".join((header.name, header.manufacturer, *header.labels[:2]))
        if re.search(sign, said, re.IGNORECASE) and len(possible_eeg_columns(header)) in PRESETS[preset].layouts:
            return f" Or, for the maker's usual cap, add --preset {preset}"
    return " Or give their positions with --montage FILE." if any(header.labels) else ""


def _check_labels_aligned(stated: StreamHeader, found: Sequence[str | None], settings: Settings) -> None:
    """Labels that miss a leading trigger, or count a column too many, misplace every electrode."""
    possible = possible_eeg_columns(stated)
    named = [i for i, name in enumerate(found) if name]
    strays = [i for i in named if i not in possible and not channel_names.canonical_name(stated.labels[i])]
    if strays and len(possible) >= len(named) and found[strays[0]] not in (settings.pick or ()):
        moved = dict(zip(possible, (found[i] for i in named), strict=False))
        raise InputError(
            f"--labels calls channel {strays[0] + 1} of {stated.name!r} {found[strays[0]]}, but that channel "
            f"({stated.labels[strays[0]]!r}) is not EEG, so the names seem to be out of step. Leave a blank "
            f"for each such channel: {labels_flag([moved.get(i) for i in range(len(found))])} "
            "Or, if it is an electrode after all, name it in --pick too."
        )


def _label_warnings(
    stated: StreamHeader, header: StreamHeader, found: Sequence[str | None], settings: Settings, known: Sequence[str]
) -> Iterator[str]:
    """What works, but may well be a mistake."""
    strange = [header.labels[i] for i in possible_eeg_columns(header) if found[i] is None and header.labels[i]]
    for label in strange if settings.labels else ():
        hint = did_you_mean(label, known)
        yield f"--labels has {label!r}, which has no known position and is left out.{hint}"
    own = channel_names.locate_electrodes(stated.labels, known)
    if renamed := [f"{was} as {now}" for was, now in zip(own, found, strict=True) if was and now and was != now]:
        yield f"--labels overrules names that {header.name!r} gives: {format_labels(renamed, 4)}."
    numbered = sum(channel_names.socket_labels(header.labels))
    on_cap = sum(channel_names.socket_labels(known))
    if numbered and on_cap and not settings.labels and not 0.8 <= numbered / on_cap <= 1.2:
        yield (
            f"{header.name!r} has {numbered} numbered electrodes, but the head model's cap has {on_cap}. "
            "The same number is another place on a cap of another size: check --montage."
        )


# JOINED acquire.electrodes
# Which channels of a stream are scalp electrodes, and where on the cap each one is.


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ChannelSelection:
    """The channels to use, in the stream's order."""

    columns: tuple[int, ...]
    names: tuple[str, ...]  # as the montage or forward model spells them
    left_out: dict[str, str]  # label: reason
    sfreq: float
    points: ElectrodePositions | None = field(
        default=None, compare=False
    )  # the header's own positions, if they are to be used


def select_channels(header: StreamHeader, settings: Settings, known: Sequence[str] | None = None) -> ChannelSelection:
    """Apply the preset, labels, pick and rate. `known` are the montage's or forward model's names.

    Where they are merely the 10-05 sites, the header's own positions count.
    """
    check_channel_count(len(header.labels), repr(header.name))
    known = known or channel_names.SITES_1005
    stated = header
    header = correct_header(header, settings)
    if not header.sfreq:
        raise InputError(f"{header.name!r} does not state a sampling rate. Give it, as in --sfreq 250.")
    limits.check_sfreq(header.sfreq)
    points = _own_points(stated, header) if known is channel_names.SITES_1005 else None
    known = points.names if points else known

    found = _located(header.labels, known)
    if settings.labels:
        _check_labels_aligned(stated, found, settings)
    reasons = {i: _explain_unplaced(header, i, settings) for i, name in enumerate(found) if name is None}
    if picks := [pick for pick in settings.pick or () if pick]:
        picked = _picked(picks, header, found, known, settings)
        reasons |= {i: "not in --pick" for i, name in enumerate(found) if name and i not in picked}
    else:
        typed = [i for i, name in enumerate(found) if name and is_non_eeg(header.types[i])]
        reasons |= {i: f"its type is {header.types[i]!r}; name it in --pick to use it" for i in typed}
    reasons |= _off_reference(header, [None if i in reasons else name for i, name in enumerate(found)])

    used = {i: name for i, name in enumerate(found) if name and i not in reasons}
    _refuse_repeats(header, used)
    if len(used) < limits.MIN_ELECTRODES:
        raise InputError(_explain_too_few(header, used, settings, known))
    if len(used) > limits.MAX_ELECTRODES:
        raise InputError(
            f"{header.name!r} has {len(used)} electrodes; the limit is {limits.MAX_ELECTRODES}. "
            "Choose among them with --pick."
        )
    if header.labels != stated.labels and not settings.labels:
        log.warning(
            "The preset %s assumes the usual cap: %s. For another, give your own --labels.",
            *(settings.preset, labels_flag(found)),
        )
    for doubt in _label_warnings(stated, header, found, settings, known):
        log.warning("%s", doubt)
    honoured = [*header.applied_metadata, *(["its electrode positions"] if points else [])]
    if bad := [header.labels[i] for i in sorted(reasons) if header.types[i] == MARKED_BAD]:
        honoured.append(f"its bad channels ({format_labels(bad, 12)})")
    if honoured:
        log.info("Honoured in %r: %s.", header.name, "; ".join(honoured))
    return ChannelSelection(tuple(used), tuple(used.values()), _by_label(stated, header, reasons), header.sfreq, points)


def _own_points(stated: StreamHeader, header: StreamHeader) -> ElectrodePositions | None:
    """The header's positions on the template head, unless they go with labels that the settings overrule."""
    if not header.positions:
        return None
    renamed = zip(
        channel_names.locate_electrodes(stated.labels, channel_names.SITES_1005),
        channel_names.locate_electrodes(header.labels, channel_names.SITES_1005),
        strict=True,
    )
    if any(was and now and was != now for was, now in renamed):
        return None
    positions = [
        None if is_non_eeg(label) or (is_non_eeg(kind) and kind != MARKED_BAD) else position
        for label, kind, position in zip(header.labels, header.types, header.positions, strict=True)
    ]
    return recorded_montage(repr(header.name), header.labels, positions, header.fiducials, header.frame)


def _located(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Each channel's electrode. `Fp1 impedance` is about an electrode, but is not its signal."""
    pairs = zip(labels, channel_names.locate_electrodes(labels, known), strict=True)
    return [
        None if is_non_eeg(label) and (label != name or channel_names.is_eye_or_body(label)) else name
        for label, name in pairs
    ]


def _picked(
    picks: Sequence[str],
    header: StreamHeader,
    found: Sequence[str | None],
    known: Sequence[str],
    settings: Settings,
) -> set[int]:
    usable = {i: name for i, name in enumerate(found) if name}
    if len(usable) < limits.MIN_ELECTRODES:
        raise InputError(_explain_too_few(header, usable, settings, known))
    # Among the stream's labels, a pick such as C3 is read the way the stream means it: as a site or a socket.
    keys = channel_names.electrode_keys([*header.labels, *picks])
    columns: set[int] = set()
    for pick, key in zip(picks, keys[len(found) :], strict=True):
        same = [i for i in usable if keys[i] == key]
        if not same:
            raise InputError(
                f"--pick names {pick!r}, which is not among the electrodes of {header.name!r}."
                f"{did_you_mean(pick, usable.values())} They are: {format_labels(list(usable.values()))}."
            )
        columns.update([i for i in same if header.labels[i] == pick] or same)
    return columns


def _off_reference(header: StreamHeader, found: Sequence[str | None]) -> dict[int, str]:
    """The electrodes that are not measured against the reference of the rest."""
    each, shared = channel_names.find_references(header.labels, found)
    if shared is None and any(found):
        odd = [label for label, name, to in zip(header.labels, found, each, strict=True) if name and to]
        raise InputError(
            f"{header.name!r} has bipolar channels, or several references: {format_labels(odd, 8)}. "
            "Localizing needs every electrode against one reference, so record or export it that way, "
            "or choose those that share one with --pick. Only if the labels are wrong, name the channels in order: "
            "--labels Fp1,Fp2,C3,C4,..."
        )
    odd_ones = [i for i, name in enumerate(found) if name and each[i] != shared]
    if odd_ones:
        log.warning(
            "Left out as bipolar, or against another reference than the rest: %s. "
            "If the labels are wrong, correct them: %s",
            format_labels([header.labels[i] for i in odd_ones]),
            labels_flag(found),
        )
    return dict.fromkeys(odd_ones, "bipolar, or against another reference than the rest")


def _refuse_repeats(header: StreamHeader, used: dict[int, str]) -> None:
    first: dict[str, int] = {}
    keys = dict(zip(used, channel_names.electrode_keys(list(used.values())), strict=True))
    repeats = [i for i, key in keys.items() if first.setdefault(key, i) != i]
    if repeats:
        one = first[keys[repeats[0]]]
        other = repeats[0]
        kept = [None if i in repeats else used.get(i) for i in range(len(header.labels))]
        raise InputError(
            f"Channels {one + 1} ({header.labels[one]!r}) and {other + 1} ({header.labels[other]!r}) both "
            f"claim the electrode {used[one]!r}. Correct the names, or keep the first: "
            f"{labels_flag(kept)}"
        )


def _by_label(stated: StreamHeader, header: StreamHeader, reasons: dict[int, str]) -> dict[str, str]:
    labels = {i: header.labels[i] or stated.labels[i] for i in sorted(reasons)}
    counts = Counter(labels.values())
    return {
        label if label and counts[label] == 1 else f"{label} (channel {i + 1})".strip(): reasons[i]
        for i, label in labels.items()
    }
