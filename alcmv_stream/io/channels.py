"""Channel selection: which channels of a stream are scalp electrodes, and which electrode each one is.

A wrong label puts a source in the wrong place without any other sign, so nothing is guessed. Each refusal names the
flag that would resolve it, in a form that can be pasted.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward.channel_names import (
    SITES_1005,
    canonical_name,
    electrode_keys,
    find_references,
    is_eye_or_body,
    locate_electrodes,
    match_channels,
    socket_labels,
)
from alcmv_stream.forward.montage import recorded_montage
from alcmv_stream.forward.positions import ElectrodePositions
from alcmv_stream.io.amplifiers import correct_header, suggest_cap_flag, suggest_preset
from alcmv_stream.io.stream import MARKED_BAD, StreamHeader, check_channel_count, is_non_eeg, possible_eeg_columns
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

# The stream's numbered electrodes, as a share of the montage's, within which both count as one cap. Chosen, not fitted.
_SAME_CAP_RATIO = (0.8, 1.2)

_CSD_TYPE = re.compile(r"csd|scd|(surface[ _]?)?laplacian|current[ _]source[ _]density", re.IGNORECASE)
_CSD_UNIT = re.compile(r"(\w?V|\w*volts?) ?/ ?[cm]?m(\^?2|²)", re.IGNORECASE)


@dataclass(frozen=True)
class ChannelSelection:
    """The channels to use, in the stream's order."""

    columns: tuple[int, ...]
    names: tuple[str, ...]  # as the montage or forward model spells them
    left_out: dict[str, str]  # the reason for each other channel, by its label
    sfreq: float
    points: ElectrodePositions | None = field(default=None, compare=False)  # the header's positions, if they are used


def select_channels(header: StreamHeader, settings: Settings, known: Sequence[str] | None = None) -> ChannelSelection:
    """Select a stream's electrodes, applying the settings' preset, labels, picks and sampling rate.

    `known` are the channel names of the montage or forward model. Without them the 10-05 sites are known, and so is
    every electrode that has a plausible position in the header.
    """
    check_channel_count(len(header.labels), repr(header.name))
    known = known or SITES_1005
    original = header
    header = correct_header(original, settings)
    _refuse_csd(header)
    if not header.sfreq:
        raise InputError(f"{header.name!r} does not state a sampling rate. Give it, as in --sfreq 250.")
    limits.check_sfreq(header.sfreq)
    positions = _header_positions(original, header) if known is SITES_1005 else None
    if positions:
        known = positions.names

    electrodes = _identify_electrodes(header.labels, known)
    if settings.labels:
        _check_labels_aligned(original, electrodes, settings)
    excluded = _excluded_channels(header, electrodes, known, settings)
    used = {column: name for column, name in enumerate(electrodes) if name and column not in excluded}
    _check_unique(header, used)
    if len(used) < limits.MIN_ELECTRODES:
        raise InputError(_explain_too_few(header, used, settings, known))
    if len(used) > limits.MAX_ELECTRODES:
        raise InputError(
            f"{header.name!r} has {len(used)} electrodes; the limit is {limits.MAX_ELECTRODES}. "
            "Choose among them with --pick."
        )

    for warning in _label_warnings(original, header, electrodes, settings, known):
        log.warning("%s", warning)
    _log_applied_metadata(header, excluded, uses_positions=bool(positions))
    left_out = _reasons_by_label(original, header, excluded)
    return ChannelSelection(tuple(used), tuple(used.values()), left_out, header.sfreq, positions)


def format_labels(labels: Sequence[str], most: int = 70) -> str:
    """Join at most `most` labels for a message."""
    return ", ".join(map(printable, labels[:most])) + (", ..." if len(labels) > most else "")


def _refuse_csd(header: StreamHeader) -> None:
    """A surface Laplacian keeps the electrodes' names, but no lead field describes it."""
    channels = zip(header.labels, header.types, header.units, strict=True)
    csd = [label for label, ch_type, unit in channels if _CSD_TYPE.fullmatch(ch_type) or _CSD_UNIT.fullmatch(unit)]
    if any(map(canonical_name, csd)) or len(csd) >= limits.MIN_ELECTRODES:
        raise InputError(
            f"{header.name!r} holds current source density (a surface Laplacian), in {format_labels(csd, 4)}. "
            "Localizing needs the potentials: give the data as they were before that transform."
        )


def _header_positions(original: StreamHeader, header: StreamHeader) -> ElectrodePositions | None:
    """The header's positions on the template head, unless they belong to labels that the settings overrule."""
    if not header.positions:
        return None
    old_names = locate_electrodes(original.labels, SITES_1005)
    new_names = locate_electrodes(header.labels, SITES_1005)
    if any(old and new and old != new for old, new in zip(old_names, new_names, strict=True)):
        return None
    positions = [
        None if is_non_eeg(label) or (is_non_eeg(ch_type) and ch_type != MARKED_BAD) else position
        for label, ch_type, position in zip(header.labels, header.types, header.positions, strict=True)
    ]
    return recorded_montage(repr(header.name), header.labels, positions, header.fiducials, header.frame)


def _identify_electrodes(labels: Sequence[str], known: Sequence[str]) -> list[str | None]:
    """Each channel's electrode, or None. `Fp1 impedance` names an electrode, but is not its signal."""
    return [
        None if is_non_eeg(label) and (label != name or is_eye_or_body(label)) else name
        for label, name in zip(labels, locate_electrodes(labels, known), strict=True)
    ]


def _excluded_channels(
    header: StreamHeader, electrodes: Sequence[str | None], known: Sequence[str], settings: Settings
) -> dict[int, str]:
    """The reason for leaving out each column that is not used."""
    identified = {column: name for column, name in enumerate(electrodes) if name}
    unplaced = [column for column in range(len(electrodes)) if column not in identified]
    reasons = {column: _explain_unplaced(header, column, settings) for column in unplaced}

    picks = [pick for pick in settings.pick or () if pick]
    if picks:
        if len(identified) < limits.MIN_ELECTRODES:
            raise InputError(_explain_too_few(header, identified, settings, known))
        picked = _picked_columns(picks, header, identified)
        reasons |= {column: "not in --pick" for column in identified if column not in picked}
    else:
        for column in identified:
            if is_non_eeg(header.types[column]):
                reasons[column] = f"its type is {header.types[column]!r}; name it in --pick to use it"

    remaining = [None if column in reasons else name for column, name in enumerate(electrodes)]
    off_reference = _off_reference_columns(header, remaining)
    return reasons | dict.fromkeys(off_reference, "bipolar, or against another reference than the rest")


def _picked_columns(picks: Sequence[str], header: StreamHeader, identified: dict[int, str]) -> set[int]:
    # Keyed together with the stream's labels, a pick such as C3 means what the stream means by it: a site or a socket.
    keys = electrode_keys([*header.labels, *picks])
    pick_keys = keys[len(header.labels) :]
    columns: set[int] = set()
    for pick, key in zip(picks, pick_keys, strict=True):
        matching = [column for column in identified if keys[column] == key]
        if not matching:
            raise InputError(
                f"--pick names {pick!r}, which is not among the electrodes of {header.name!r}."
                f"{did_you_mean(pick, identified.values())} They are: {format_labels(list(identified.values()))}."
            )
        exact = [column for column in matching if header.labels[column] == pick]
        columns.update(exact or matching)
    return columns


def _off_reference_columns(header: StreamHeader, electrodes: Sequence[str | None]) -> list[int]:
    """The electrodes whose labels name another reference than the one that the rest share."""
    references, common = find_references(header.labels, electrodes)
    if common is None and any(electrodes):
        channels = zip(header.labels, electrodes, references, strict=True)
        bipolar = [label for label, name, reference in channels if name and reference]
        raise InputError(
            f"{header.name!r} has bipolar channels, or several references: {format_labels(bipolar, 8)}. "
            "Localizing needs every electrode against one reference, so record or export it that way, "
            "or choose those that share one with --pick. Only if the labels are wrong, name the channels in order: "
            "--labels Fp1,Fp2,C3,C4,..."
        )
    columns = [column for column, name in enumerate(electrodes) if name and references[column] != common]
    if columns:
        log.warning(
            "Left out as bipolar, or against another reference than the rest: %s. "
            "If the labels are wrong, correct them: %s",
            format_labels([header.labels[column] for column in columns]),
            _names_flag(electrodes),
        )
    return columns


def _check_labels_aligned(original: StreamHeader, electrodes: Sequence[str | None], settings: Settings) -> None:
    """Refuse `--labels` that are shifted, as by a forgotten leading trigger channel. They misplace every electrode."""
    possible = possible_eeg_columns(original)
    named = [column for column, name in enumerate(electrodes) if name]
    not_eeg = [column for column in named if column not in possible and not canonical_name(original.labels[column])]
    if not not_eeg or len(possible) < len(named):
        return
    column = not_eeg[0]
    if electrodes[column] in (settings.pick or ()):
        return
    realigned = dict(zip(possible, filter(None, electrodes), strict=False))
    flag = _names_flag([realigned.get(i) for i in range(len(electrodes))])
    raise InputError(
        f"--labels calls channel {column + 1} of {original.name!r} {electrodes[column]}, but that channel "
        f"({original.labels[column]!r}) is not EEG, so the names seem to be out of step. Leave a blank "
        f"for each such channel: {flag} Or, if it is an electrode after all, name it in --pick too."
    )


def _check_unique(header: StreamHeader, used: dict[int, str]) -> None:
    """Refuse two channels that claim one electrode, such as T3 and T7."""
    keys = dict(zip(used, electrode_keys(list(used.values())), strict=True))
    first_column: dict[str, int] = {}
    for column, key in keys.items():
        first_column.setdefault(key, column)
    repeats = [column for column, key in keys.items() if first_column[key] != column]
    if not repeats:
        return
    second = repeats[0]
    first = first_column[keys[second]]
    kept = [None if column in repeats else used.get(column) for column in range(len(header.labels))]
    raise InputError(
        f"Channels {first + 1} ({header.labels[first]!r}) and {second + 1} ({header.labels[second]!r}) both "
        f"claim the electrode {used[first]!r}. Correct the names, or keep the first: {_names_flag(kept)}"
    )


# Messages


def _names_flag(names: Sequence[str | None], flag: str = "--labels") -> str:
    """A flag with these names, ready to paste. A channel without a name gets a blank."""
    text = printable(",".join(name or "" for name in names).rstrip(","))
    return f"{flag} {text}" if re.fullmatch(r"[\w,.]+", text) else f'{flag} "{text}"'


def _explain_unplaced(header: StreamHeader, column: int, settings: Settings) -> str:
    """Why a channel has no position on the head."""
    label = header.labels[column]
    if not label:
        return "not named in --labels" if settings.labels else "it has no name"
    if is_non_eeg(label) or is_non_eeg(header.types[column]):
        return "not EEG"
    if settings.forward or settings.montage:
        return f"not in the {'forward model' if settings.forward else 'montage'}"
    return "a socket number, not a 10-05 site" if canonical_name(label) else "not a 10-05 name"


def _explain_too_few(header: StreamHeader, used: dict[int, str], settings: Settings, known: Sequence[str]) -> str:
    """The message for too few electrodes, with the likeliest cause and its remedy."""
    listed = f" ({format_labels(list(used.values()))})" if used else ""
    problem = (
        f"{header.name!r} has {len(used)} usable electrodes{listed}; localizing needs at least {limits.MIN_ELECTRODES}."
    )
    matched = [name for name in match_channels(header.labels, known) if name]
    if len(matched) >= limits.MIN_ELECTRODES:
        if settings.pick:
            return f"{problem} Name more in --pick, or leave it out."
        return f"{problem} The others are not typed as EEG. If they are EEG, add {_names_flag(matched, '--pick')}"

    candidates = possible_eeg_columns(header)
    if len(candidates) < limits.MIN_ELECTRODES:
        return (
            f"{problem} Its channels are {format_labels([label or '(unnamed)' for label in header.labels])}. "
            "Use a cap with more electrodes, or another --stream; --labels renames channels."
        )

    unknown = [header.labels[column] for column in candidates if column not in used and header.labels[column]]
    cap_flag = suggest_cap_flag(header) if any(socket_labels(header.labels)) else None
    if cap_flag and not settings.forward:
        return (
            f"{problem} Labels such as {format_labels(unknown, 4)} number the sockets of a cap, and are not 10-10 "
            f"sites even where they look like them. For the maker's standard cap, use {cap_flag}; otherwise give "
            "the positions with --montage FILE, or name the channels in order with --labels."
        )

    example: Sequence[str] = ("Fp1", "Fp2", "C3", "C4")
    if settings.forward or settings.montage:
        example = known[:4]
        cause = (
            f"Its labels ({format_labels(unknown, 4) or 'none'}) are not those of the "
            f"{'--forward model' if settings.forward else '--montage'} ({format_labels(known, 4)})."
        )
    elif unknown:
        cause = f"Labels such as {format_labels(unknown, 4)} do not say where an electrode is."
    else:
        cause = f"{len(candidates) - len(used)} of its {len(header.labels)} channels have no name."

    leading_blanks = [""] * candidates[0]
    remedy = (
        f"Name the channels in order, with a blank for each to skip: {_names_flag([*leading_blanks, *example, '...'])}"
    )
    if preset := suggest_preset(header):
        remedy += f" Or, for the maker's usual cap, add --preset {preset}"
    elif any(header.labels):
        remedy += " Or give their positions with --montage FILE."
    return f"{problem} {cause} {remedy}"


def _label_warnings(
    original: StreamHeader,
    header: StreamHeader,
    electrodes: Sequence[str | None],
    settings: Settings,
    known: Sequence[str],
) -> Iterator[str]:
    """Warnings about labels that are usable, but may well be a mistake."""
    if settings.labels:
        for column in possible_eeg_columns(header):
            label = header.labels[column]
            if label and electrodes[column] is None:
                hint = did_you_mean(label, known)
                yield f"--labels has {label!r}, which has no known position and is left out.{hint}"
    elif header.labels != original.labels:
        yield (
            f"The preset {settings.preset} assumes the usual cap: {_names_flag(electrodes)}. "
            "For another, give your own --labels."
        )

    old_and_new = zip(locate_electrodes(original.labels, known), electrodes, strict=True)
    renamed = [f"{old} as {new}" for old, new in old_and_new if old and new and old != new]
    if renamed:
        yield f"--labels overrules names that {header.name!r} gives: {format_labels(renamed, 4)}."

    n_in_stream = sum(socket_labels(header.labels))
    n_in_cap = sum(socket_labels(known))
    low, high = _SAME_CAP_RATIO
    if n_in_stream and n_in_cap and not settings.labels and not low <= n_in_stream / n_in_cap <= high:
        yield (
            f"{header.name!r} has {n_in_stream} numbered electrodes, but the head model's cap has {n_in_cap}. "
            "The same number is another place on a cap of another size: check --montage."
        )


def _log_applied_metadata(header: StreamHeader, excluded: dict[int, str], uses_positions: bool) -> None:
    applied = list(header.applied_metadata)
    if uses_positions:
        applied.append("its electrode positions")
    bads = [header.labels[column] for column in sorted(excluded) if header.types[column] == MARKED_BAD]
    if bads:
        applied.append(f"its bad channels ({format_labels(bads, 12)})")
    if applied:
        log.info("Honoured in %r: %s.", header.name, "; ".join(applied))


def _reasons_by_label(original: StreamHeader, header: StreamHeader, excluded: dict[int, str]) -> dict[str, str]:
    """Key the reasons by label. A missing or repeated label gets its channel's number."""
    labels = {column: header.labels[column] or original.labels[column] for column in sorted(excluded)}
    counts = Counter(labels.values())
    reasons = {}
    for column, label in labels.items():
        key = label if label and counts[label] == 1 else f"{label} (channel {column + 1})".strip()
        reasons[key] = excluded[column]
    return reasons
