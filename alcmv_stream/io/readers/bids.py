"""BIDS sidecars: the tables of channels, electrode positions and events that lie beside a recording of any format."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from alcmv_stream._utils.text import is_comment, parse_number, read_records, split_cells
from alcmv_stream.errors import InputError
from alcmv_stream.forward.channel_names import locate_electrodes
from alcmv_stream.forward.montage_files import read_positions
from alcmv_stream.forward.positions import TooFewPositionsError
from alcmv_stream.io.readers.recording import FileRecording
from alcmv_stream.io.stream import MARKED_BAD, Marker, is_non_eeg
from alcmv_stream.io.units import volts_per

log = logging.getLogger(__name__)

# BIDS's channel types that are not EEG, and that `is_non_eeg` does not know
_OTHER_CHANNEL_TYPES = ("ADC", "DAC", "DBS", "FITERR", "HLU", "PD", "PUPIL", "SYSCLOCK")
_MISSING_CELLS = ("", "n/a", "na", "nan", "#n/a")
_LABEL_COLUMNS = ("trial_type", "event_type", "value", "type")  # of events.tsv, in order of preference
_MAX_FOLDER_LEVELS = 4  # the data type's, the session's, the subject's and the data set's


def apply_bids_sidecars(recording: FileRecording, path: Path) -> FileRecording:
    """Amend a recording named `sub-…_eeg.*` by its sidecars. One that cannot be read is skipped with a warning."""
    if path.name.startswith("sub-"):
        recording = replace(recording, header=replace(recording.header, subject=path.name.partition("_")[0]))
    applied = []
    for suffix, apply in (("channels", _apply_channels), ("electrodes", _apply_electrodes), ("events", _apply_events)):
        sidecar = _find_sidecar(path, suffix)
        if not sidecar:
            continue
        try:
            recording = apply(recording, sidecar)
            applied.append(sidecar.name)
        except TooFewPositionsError:  # BIDS writers fill a table of unknown positions with n/a
            pass
        except InputError as error:
            log.warning("%s is read without %s. %s", path.name, sidecar.name, error)
    if not applied:
        return recording
    return recording.with_applied_metadata(f"its sidecar{'s' * (len(applied) > 1)} {', '.join(applied)}")


def _find_sidecar(path: Path, suffix: str) -> Path | None:
    """BIDS's inheritance: the nearest and most specific table whose entities, such as task-rest, are all the file's."""
    *entities, datatype = path.name.partition(".")[0].split("_")
    if datatype.lower() not in ("eeg", "meg") or not entities:
        return None
    folders = [path.absolute().parent]
    while len(folders) < _MAX_FOLDER_LEVELS and folders[-1].name.startswith((datatype, "ses-", "sub-")):
        folders.append(folders[-1].parent)

    for folder in folders:
        ranks = {}
        for table in sorted(folder.glob(f"*{suffix}.[tT][sS][vV]")):
            *table_entities, table_suffix = table.stem.split("_")
            inherited = [entity for entity in table_entities if not entity.startswith("space-")]
            if table_suffix == suffix and set(inherited) <= set(entities):
                ranks[table] = (len(inherited), "space-CapTrak" in table_entities)
        if ranks:
            return max(ranks, key=ranks.__getitem__)
    return None


def _read_rows(path: Path, key: str) -> list[dict[str, str]]:
    """The rows below the heading that has the column `key`, by column title and without their missing cells."""
    lines = (line for _, line in read_records(path))
    heading = next(filter(None, (_parse_heading(line, key) for line in lines)), None)
    if heading is None:
        raise InputError(f"It has no column {key!r}. Correct its heading.")
    titles, separator = heading

    rows = []
    for line in lines:
        cells = zip(titles, split_cells(line, separator), strict=False)
        row = {title: cell for title, cell in cells if cell.lower() not in _MISSING_CELLS}
        repeats_heading = row.get(key, "").lower() == key
        if row and not is_comment(line) and not repeats_heading:
            rows.append(row)
    return rows


def _parse_heading(line: str, key: str) -> tuple[list[str], str] | None:
    """The titles and the separator, if this line has the title `key`. BIDS asks for tabs, but others occur."""
    for separator in "\t;,| ":
        titles = [title.lower().replace(" ", "_") for title in split_cells(line, separator)]
        if key in titles:
            return titles, separator
    return None


def _match_columns(labels: tuple[str, ...], names: Sequence[str]) -> list[int | None]:
    """The column of the recording that each of a sidecar's names stands for, however the two spell it."""
    columns: list[int | None] = []
    for name, located in zip(names, locate_electrodes(names, labels), strict=True):
        if name in labels:
            columns.append(labels.index(name))
        else:
            columns.append(labels.index(located) if located else None)
    return columns


def _apply_channels(recording: FileRecording, path: Path) -> FileRecording:
    """Take types and bad channels from `channels.tsv`, and the units that the recording itself does not state."""
    header = recording.header
    rows = [row for row in _read_rows(path, "name") if "name" in row]
    columns = _match_columns(header.labels, [row["name"] for row in rows])
    if all(column is None for column in columns):
        raise InputError("It names none of the recording's channels. Correct its column 'name'.")

    types = list(header.types)
    units = list(header.units)
    for row, column in zip(rows, columns, strict=True):
        if column is None:
            continue
        types[column] = _channel_type(row, types[column])
        if not units[column] and volts_per(row.get("units", "")):
            units[column] = row["units"]
    return replace(recording, header=replace(header, types=tuple(types), units=tuple(units)))


def _channel_type(row: dict[str, str], file_type: str) -> str:
    """A channel's type by its row of `channels.tsv`. A channel that either source marks as bad stays bad."""
    bids_type = row.get("type", "").upper().rstrip(".")
    ch_type = file_type
    if bids_type in ("EEG", "REF"):
        ch_type = MARKED_BAD if file_type == MARKED_BAD else "EEG"
    elif is_non_eeg(bids_type):
        ch_type = bids_type
    elif bids_type in _OTHER_CHANNEL_TYPES:
        ch_type = f"other: {bids_type}"
    if row.get("status", "").lower() == "bad" and not is_non_eeg(ch_type):
        return MARKED_BAD
    return ch_type


def _apply_electrodes(recording: FileRecording, path: Path) -> FileRecording:
    """Replace the header's positions by those of `electrodes.tsv`."""
    header = recording.header
    montage = read_positions(path)
    columns = _match_columns(header.labels, montage.names)
    by_column = dict(zip(columns, map(tuple, montage.positions.tolist()), strict=True))
    positions = tuple(by_column.get(column) for column in range(len(header.labels)))
    fiducials = () if montage.fiducials is None else tuple(map(tuple, montage.fiducials.tolist()))
    return replace(recording, header=replace(header, positions=positions, fiducials=fiducials, frame=montage.frame))


def _apply_events(recording: FileRecording, path: Path) -> FileRecording:
    """Add the events of `events.tsv`. One that the recording has too counts once, with the sidecar's duration."""
    rows = _read_rows(path, "onset")
    values_by_type = defaultdict(set)
    for row in rows:
        values_by_type[row.get("trial_type")].add(row.get("value"))

    markers = []
    for row in rows:
        onset = _parse_seconds(row, "onset")
        duration = max(_parse_seconds(row, "duration") or 0.0, 0.0)
        label = next((row[title] for title in _LABEL_COLUMNS if title in row), "event")
        # As in MNE-BIDS, a type with several codes is split by them; but not by values that hardly ever repeat.
        if "trial_type" in row and "value" in row and 1 < len(values_by_type[label]) <= len(rows) / 2:
            label = f"{label}/{row['value']}"
        if onset is not None:
            markers.append(Marker(onset * recording.time_scale, label, duration * recording.time_scale))

    sfreq = recording.header.sfreq
    in_sidecar = {(round(marker.t * sfreq) + shift, marker.label) for marker in markers for shift in (-1, 0, 1)}
    markers += [marker for marker in recording.markers if (round(marker.t * sfreq), marker.label) not in in_sidecar]
    return replace(recording, markers=sorted(markers))


def _parse_seconds(row: dict[str, str], title: str) -> float | None:
    if title not in row:
        return None
    value = parse_number(row[title])
    if value is None or not math.isfinite(value):
        raise InputError(f"It has {row[title]!r} where an event's {title} belongs. Write seconds, or n/a.")
    return value
