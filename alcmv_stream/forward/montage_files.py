"""Reading files of electrode positions."""

import json
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import find_separator, parse_number, read_errors, read_text, split_cells
from alcmv_stream.errors import InputError, import_optional, printable
from alcmv_stream.forward.positions import CoordFrame, ElectrodePositions, positions_from_rows

# JOINED head.montage_tables
# Electrode positions as lines of text: names with coordinates, or with angles.


PositionRow = tuple[str, Sequence[float]]

_ELECTRODE = 69  # Neuroscan's codes are those of the letters E, N, L and R
_NEUROSCAN: dict[float | None, str] = {78: "Nasion", 76: "LPA", 82: "RPA"}
_CARDINALS = {"1": "LPA", "2": "Nasion", "3": "RPA"}
_NOT_MEASURED = ("", "n/a", "na", "nan", "-", "null", "none", "#n/a")


def spherical_to_cartesian(theta: float, phi: float, radius: float = 1.0) -> list[float]:
    """BESA's angles in degrees: theta from the vertex, negative on the left; phi from the ears' line."""
    theta = math.radians(theta)
    phi = math.radians(phi)
    across = radius * math.sin(theta)
    return [across * math.cos(phi), across * math.sin(phi), radius * math.cos(theta)]


def elc_rows(lines: Sequence[str], path: Path) -> Iterator[PositionRow]:
    sections: dict[str, list[str]] = {}
    current: list[str] = []
    for line in lines:
        if re.match(r"\s*(positions|labels|headshapepoints|number|unit|polygons)", line, re.IGNORECASE):
            current = sections.setdefault(line.split()[0].lower().rstrip(":"), [])
        else:
            current.append(line.strip())
    positions = [line.rpartition(":") for line in sections.get("positions", ())]
    labels = sections.get("labels") or [name.strip() for name, _, _ in positions]
    if len(labels) != len(positions):
        labels = " ".join(labels).split()
    if len(labels) != len(positions) or any(len(xyz.split()) != 3 for _, _, xyz in positions):
        raise InputError(f"{path} needs a label and three numbers for each position. Export it again.")
    for label, (_, _, xyz) in zip(labels, positions, strict=True):
        yield label, [parse_coordinate(cell, path) for cell in xyz.split()]


def typed_rows(lines: Sequence[str], path: Path) -> list[PositionRow]:
    """Rows that say what kind of point each is: Neuroscan's `Cz 69 x y z`, or `eeg Cz x y z` as in .hpts files."""
    separator = find_separator(lines[-20:])
    rows = [[cell for cell in split_cells(line, separator) if cell] for line in lines]
    rows = [row for row in rows if len(row) >= 4 and parse_number(row[-1]) is not None]
    if sum(len(row) > 4 and parse_number(row[-4]) == _ELECTRODE for row in rows) >= limits.MIN_ELECTRODES:
        named = [
            " ".join(row[:-4]) if code == _ELECTRODE else _NEUROSCAN.get(code, "")
            for row in rows
            for code in [parse_number(row[-4])]
        ]
    elif sum(len(row) == 5 and row[0].lower() == "eeg" for row in rows) >= limits.MIN_ELECTRODES:
        kinds = [row[0].lower() for row in rows]
        if path.suffix.lower() != ".hpts" and "cardinal" not in kinds:  # labels such as EEG 001
            return []
        named = [
            row[1] if kind == "eeg" else _CARDINALS.get(row[1].lstrip("0"), row[1]) if kind == "cardinal" else ""
            for row, kind in zip(rows, kinds, strict=True)
        ]
    else:
        return []
    return [(name, [parse_coordinate(cell, path) for cell in row[-3:]]) for name, row in zip(named, rows, strict=True)]


def table_rows(lines: Sequence[str], path: Path) -> Iterator[PositionRow]:
    """Rows of name, x, y, z, or of the columns that a heading names; titles above them are passed over."""
    separator = find_separator(lines[-20:])
    columns: list[int] | None = None
    for line in lines:
        row = split_cells(line, separator)
        if heading := _heading(row):
            columns = heading
            continue
        values = [i for i, cell in enumerate(row) if parse_number(cell) is not None]
        if columns is None and len(values) >= 3:
            if separator == "," and len(values) > 4:
                raise InputError(
                    f"{path} has more numbers than x, y and z in the line {line.strip()!r}. Add a heading "
                    "such as name,x,y,z, and write decimals with points."
                )
            words = [i for i, cell in enumerate(row) if cell and i not in values]
            after = [i for i in values if i > min(words, default=values[0])]
            columns = [min(words, default=values[0]), *(after if len(after) >= 3 else values)[:3]]
        if columns is None or not values:
            continue
        row += [""] * (max(columns) + 1 - len(row))
        name, *place = (row[i] for i in columns)
        coordinates = [parse_coordinate(cell, path) for cell in place]
        if len(values) > len(columns) + 2 and separator == "," and not re.search(r"\d\.\d", line):
            raise InputError(f"{path} seems to use commas for decimals too: {line.strip()!r}. Use points.")
        yield name, coordinates if len(coordinates) == 3 else spherical_to_cartesian(*coordinates)


def _heading(row: Sequence[str]) -> list[int] | None:
    words = [re.sub(r"[\s_]*[(\[]?\b[cm]?m[)\]]?$|_[cm]?m$", "", cell.lower()) for cell in row]
    for axes in (("x", "y", "z"), ("theta", "phi")):
        if set(axes) <= set(words):
            titles = ("name", "label", "labels", "electrode", "site", "ch_name", "channel")
            others = [i for i, word in enumerate(words) if word not in axes]
            named = [words.index(title) for title in titles if title in words] or others
            return [named[0], *map(words.index, axes)] if named else None
    return None


def parse_coordinate(cell: str, path: Path) -> float:
    value = math.nan if cell.strip().lower() in _NOT_MEASURED else parse_number(cell)
    if value is None:
        raise InputError(f"{path} has {cell!r} where a coordinate belongs. Correct it, or write n/a.")
    return value if math.isfinite(value) else math.nan


# JOINED head.montage_files
# Reading files of electrode positions.


_ANGLES = (".loc", ".locs", ".eloc", ".elp")  # formats that say which way the nose and the ears are
_BY_MNE = (".fif", ".fif.gz", ".set", ".vhdr", ".csd", *_ANGLES)
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def read_positions(path: Path) -> ElectrodePositions:
    if path.name.lower().endswith(_BY_MNE):
        return _by_mne(path)
    text = read_text(path)
    if path.suffix.lower() == ".bvef":
        return positions_from_rows(str(path), _bvef(text, path), "head")
    if path.suffix.lower() == ".bvct":
        return positions_from_rows(str(path), _captrak(text, path))
    lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] not in "#%"]
    if path.suffix.lower() == ".elc":
        return positions_from_rows(str(path), elc_rows(lines, path))
    rows = typed_rows(lines, path) or list(table_rows(lines, path))
    sidecar = find_coordsystem(path)
    return _bids(path, rows, sidecar) if sidecar else positions_from_rows(str(path), rows)


def find_coordsystem(path: Path) -> Path | None:
    """The coordsystem.json that goes with a BIDS electrodes.tsv."""
    if not path.name.endswith("electrodes.tsv"):
        return None
    own = set(path.name.split("_")[:-1])
    # A sidecar applies when all of its entities are the table's too; the most specific one wins.
    fitting = [other for other in path.parent.glob("*coordsystem.json") if set(other.name.split("_")[:-1]) <= own]
    return max(fitting, key=lambda other: len(other.name), default=None)


def positions_from_mne(montage: Any, source: str, *, built_in: bool = False) -> ElectrodePositions:
    given = montage.get_positions()
    rows = [(name, given[name]) for name in ("nasion", "lpa", "rpa") if given[name] is not None]
    frame: CoordFrame = "head" if given["coord_frame"] == "head" else "unknown"
    if given["coord_frame"] == "mni_tal":
        frame = "mni"
    if built_in and (given["coord_frame"] == "mri" or source.startswith("fsaverage")):
        frame = "placed"
    return positions_from_rows(source, [*rows, *given["ch_pos"].items()], frame)


def _by_mne(path: Path) -> ElectrodePositions:
    import mne

    with read_errors(path):
        path.open("rb").close()
    suffix = path.suffix.lower()
    try:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            if suffix in (".fif", ".gz"):
                montage = _fif(path, mne)
            elif suffix in (".set", ".vhdr"):
                require_matlab(path)
                montage = mne.io.read_raw(path).get_montage()
            else:
                montage = mne.channels.read_custom_montage(path)
    except InputError:
        raise
    except Exception as error:  # MNE's readers fail in many ways
        raise InputError(
            f"{path} cannot be read as electrode positions ({printable(str(error))}). "
            "Export them again, or as a CSV file of name, x, y, z."
        ) from error
    if montage is None:
        raise InputError(f"{path} holds no electrode positions. Give --montage the digitizer's own file.")
    points = positions_from_mne(montage, str(path))
    return replace(points, frame="head") if suffix in _ANGLES and points.frame != "axes" else points


def require_matlab(path: Path) -> None:
    """MATLAB's version 7.3 is HDF5, which SciPy does not read."""
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            import_optional("pymatreader", "formats")


def _fif(path: Path, mne: Any) -> Any:
    try:
        info = mne.io.read_info(path)
    except ValueError:  # digitized points, without a recording
        return mne.channels.read_dig_fif(path)
    return mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=())).get_montage()


def _xml(text: str, path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}). Export the electrode file again.") from error


def _captrak(text: str, path: Path) -> Iterator[PositionRow]:
    for electrode in _xml(text, path).iter("CapTrakElectrode"):
        yield (
            electrode.findtext("Name", "").strip(),
            [parse_coordinate(electrode.findtext(tag, ""), path) for tag in "XYZ"],
        )


def _bvef(text: str, path: Path) -> Iterator[PositionRow]:
    for electrode in _xml(text, path).iter("Electrode"):
        angles = [parse_coordinate(electrode.findtext(tag, ""), path) for tag in ("Theta", "Phi", "Radius")]
        yield electrode.findtext("Name", "").strip(), spherical_to_cartesian(*angles)


def _bids(path: Path, rows: list[PositionRow], sidecar: Path) -> ElectrodePositions:
    try:
        about = json.loads(read_text(sidecar))
        system = str(about.get("EEGCoordinateSystem", ""))
        unit = about.get("EEGCoordinateUnits")
        for kind in ("AnatomicalLandmark", "Fiducials"):
            if about.get(f"{kind}CoordinateSystem", system) == system:
                own = _METRES.get(about.get(f"{kind}CoordinateUnits"))
                scale = own / _METRES[unit] if own and unit in _METRES else 1.0
                for name, (x, y, z) in about.get(f"{kind}Coordinates", {}).items():
                    if re.match("nas|nz|lpa|rpa", name, re.IGNORECASE):
                        rows.append((name, [float(value) * scale for value in (x, y, z)]))
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{sidecar} is not a valid BIDS coordinate system ({error}). Correct it.") from error
    if system in ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa"):  # x to the nasion, y to the left
        return positions_from_rows(
            str(path), [(name, [-y, x, z]) for name, (x, y, z) in rows], "axes" if system == "EEGLAB" else "head"
        )
    if system in ("CapTrak", "ElektaNeuromag", "NeuromagElektaMEGIN", "ChietiItab"):
        return positions_from_rows(str(path), rows, "head")
    return positions_from_rows(str(path), rows, "mni" if re.match("MNI|fsaverage|ICBM", system) else "unknown")
