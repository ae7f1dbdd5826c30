"""The tables that BIDS keeps beside a recording: its channels, its electrodes' positions and its events."""

import logging
import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from alcmv_stream._utils.text import is_comment, parse_number, read_records, split_cells
from alcmv_stream.errors import InputError
from alcmv_stream.forward import channel_names
from alcmv_stream.forward.montage_files import read_positions
from alcmv_stream.forward.positions import TooFewPositionsError
from alcmv_stream.io.readers.recording import FileRecording
from alcmv_stream.io.stream import MARKED_BAD, Marker, is_non_eeg
from alcmv_stream.io.units import volts_per

log = logging.getLogger(__name__)

_MORE_TYPES = ("ADC", "DAC", "DBS", "FITERR", "HLU", "PD", "PUPIL", "SYSCLOCK")  # BIDS's, that are not EEG either
_UNSTATED = ("", "n/a", "na", "nan", "#n/a")


def apply_bids_sidecars(recording: FileRecording, path: Path) -> FileRecording:
    """The recording as the sidecars of `sub-…_eeg.*` amend it. One that cannot be read gets a warning."""
    used = []
    for kind, amend in (("channels", _channels), ("electrodes", _electrodes), ("events", _events)):
        if sidecar := _find(path, kind):
            try:
                recording = amend(recording, sidecar)
                used.append(sidecar.name)
            except TooFewPositionsError:  # BIDS writers fill a table of positions with n/a
                pass
            except InputError as error:
                log.warning("%s is read without %s. %s", path.name, sidecar.name, error)
    if not used:
        return recording
    note = f"its sidecar{'s' * (len(used) > 1)} {', '.join(used)}"
    return replace(
        recording, header=replace(recording.header, applied_metadata=(*recording.header.applied_metadata, note))
    )


def _find(path: Path, kind: str) -> Path | None:
    """BIDS's inheritance: the nearest and most specific table whose entities, such as task-rest, are all the file's."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    if suffix.lower() not in ("eeg", "meg") or not entities:
        return None
    folders = [path.absolute().parent]
    while len(folders) < 4 and folders[-1].name.startswith((suffix, "ses-", "sub-")):
        folders.append(folders[-1].parent)
    for folder in folders:
        fitting = []
        for table in sorted(folder.glob(f"*{kind}.[tT][sS][vV]")):
            *own, last = table.stem.split("_")
            shared = [entity for entity in own if not entity.startswith("space-")]
            if last == kind and set(shared) <= set(entities):
                fitting.append((len(shared), "space-CapTrak" in own, table))
        if fitting:
            return max(fitting, key=lambda found: found[:2])[2]
    return None


def _rows(path: Path, key: str) -> list[dict[str, str]]:
    """The rows below the heading that has the column `key`, without their unstated cells."""
    heading: list[str] = []
    rows = []
    separator = "\t"
    for _, line in read_records(path):
        if heading:
            pairs = zip(heading, split_cells(line, separator), strict=False)
            row = {title: cell for title, cell in pairs if cell.lower() not in _UNSTATED}
            if row and not is_comment(line) and row.get(key, "").lower() != key:
                rows.append(row)
            continue
        for separator in "\t;,| ":
            if key in (titles := [title.lower().replace(" ", "_") for title in split_cells(line, separator)]):
                heading = titles
                break
    if not heading:
        raise InputError(f"It has no column {key!r}. Correct its heading.")
    return rows


def _channels(recording: FileRecording, path: Path) -> FileRecording:
    header = recording.header
    rows = [row for row in _rows(path, "name") if "name" in row]
    types = list(header.types)
    units = list(header.units)
    columns = _columns(header.labels, [row["name"] for row in rows])
    if not any(column is not None for column in columns):
        raise InputError("It names none of the recording's channels. Correct its column 'name'.")
    for row, i in zip(rows, columns, strict=True):
        if i is None:
            continue
        kind = row.get("type", "").upper().rstrip(".")
        if kind in ("EEG", "REF"):
            types[i] = MARKED_BAD if types[i] == MARKED_BAD else "EEG"
        elif is_non_eeg(kind):
            types[i] = kind
        elif kind in _MORE_TYPES:
            types[i] = f"other: {kind}"
        if row.get("status", "").lower() == "bad" and not is_non_eeg(types[i]):
            types[i] = MARKED_BAD
        if not units[i] and volts_per(row.get("units", "")):
            units[i] = row["units"]
    return replace(recording, header=replace(header, types=tuple(types), units=tuple(units)))


def _columns(labels: tuple[str, ...], listed: list[str] | tuple[str, ...]) -> list[int | None]:
    """The channel that each listed name stands for, however the two spell it."""
    found = channel_names.locate_electrodes(listed, labels)
    return [
        labels.index(name) if name in labels else labels.index(label) if label else None
        for name, label in zip(listed, found, strict=True)
    ]


def _electrodes(recording: FileRecording, path: Path) -> FileRecording:
    header = recording.header
    points = read_positions(path)
    given = dict(zip(_columns(header.labels, points.names), map(tuple, points.positions.tolist()), strict=True))
    positions = tuple(given.get(i) for i in range(len(header.labels)))
    fiducials = () if points.fiducials is None else tuple(map(tuple, points.fiducials.tolist()))
    return replace(recording, header=replace(header, positions=positions, fiducials=fiducials, frame=points.frame))


def _events(recording: FileRecording, path: Path) -> FileRecording:
    """They join the file's own. An event that is in both counts once, with the sidecar's duration."""
    rows = _rows(path, "onset")
    values = defaultdict(set)
    for row in rows:
        values[row.get("trial_type")].add(row.get("value"))
    markers = []
    for row in rows:
        onset, duration = (_seconds(row, title) for title in ("onset", "duration"))
        label = next((row[title] for title in ("trial_type", "event_type", "value", "type") if title in row), "event")
        if "trial_type" in row and "value" in row and 1 < len(values[label]) <= len(rows) / 2:
            label = f"{label}/{row['value']}"  # as in MNE-BIDS: one type, but several codes
        if onset is not None:
            markers.append(
                Marker(onset * recording.time_scale, label, max(duration or 0.0, 0.0) * recording.time_scale)
            )
    sfreq = recording.header.sfreq
    listed = {(round(marker.t * sfreq) + shift, marker.label) for marker in markers for shift in (-1, 0, 1)}
    markers += [marker for marker in recording.markers if (round(marker.t * sfreq), marker.label) not in listed]
    return replace(recording, markers=sorted(markers))


def _seconds(row: dict[str, str], title: str) -> float | None:
    value = parse_number(row.get(title, ""))
    if title in row and (value is None or not math.isfinite(value)):
        raise InputError(f"It has {row[title]!r} where an event's {title} belongs. Write seconds, or n/a.")
    return value
