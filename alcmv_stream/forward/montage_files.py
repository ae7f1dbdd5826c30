"""Readers of electrode positions: text tables, ASA, BrainVision's XML, BIDS, and what MNE reads."""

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

PositionRow = tuple[str, Sequence[float]]

_ANGLE_SUFFIXES = (".loc", ".locs", ".eloc", ".elp")  # angles imply which way the nose and the ears are
_MNE_SUFFIXES = (".fif", ".fif.gz", ".set", ".vhdr", ".csd", *_ANGLE_SUFFIXES)
_METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_NOT_MEASURED = ("", "n/a", "na", "nan", "-", "null", "none", "#n/a")
_NAME_HEADINGS = ("name", "label", "labels", "electrode", "site", "ch_name", "channel")
_SEPARATOR_LINES = 20  # at the end of a table, below any titles, that its separator is found from

# Neuroscan's codes for a kind of point are those of the letters E, N, L and R.
_NEUROSCAN_ELECTRODE = 69
_NEUROSCAN_FIDUCIALS: dict[float | None, str] = {78: "Nasion", 76: "LPA", 82: "RPA"}
_HPTS_FIDUCIALS = {"1": "LPA", "2": "Nasion", "3": "RPA"}

# BIDS coordinate systems, by their axes: anterior, left, superior, or right, anterior, superior.
_ALS_SYSTEMS = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")
_RAS_SYSTEMS = ("CapTrak", "ElektaNeuromag", "NeuromagElektaMEGIN", "ChietiItab")


def read_positions(path: Path) -> ElectrodePositions:
    """The electrodes and fiducials in a file of any supported format."""
    if path.name.lower().endswith(_MNE_SUFFIXES):
        return _read_with_mne(path)
    text = read_text(path)
    suffix = path.suffix.lower()
    if suffix == ".bvef":
        return positions_from_rows(str(path), _bvef_rows(text, path), "head")
    if suffix == ".bvct":
        return positions_from_rows(str(path), _captrak_rows(text, path))
    lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] not in "#%"]
    if suffix == ".elc":
        return positions_from_rows(str(path), elc_rows(lines, path))
    rows = typed_rows(lines, path) or list(table_rows(lines, path))
    sidecar = find_coordsystem(path)
    return _bids_positions(path, rows, sidecar) if sidecar else positions_from_rows(str(path), rows)


# Formats that MNE reads


def positions_from_mne(montage: Any, source: str, *, built_in: bool = False) -> ElectrodePositions:
    """The positions in an `mne.channels.DigMontage`. Only a `built_in` one can be trusted to lie on fsaverage."""
    given = montage.get_positions()
    fiducials = [(name, given[name]) for name in ("nasion", "lpa", "rpa") if given[name] is not None]
    frame: CoordFrame = "unknown"
    if built_in and (given["coord_frame"] == "mri" or source.startswith("fsaverage")):
        frame = "placed"
    elif given["coord_frame"] == "mni_tal":
        frame = "mni"
    elif given["coord_frame"] == "head":
        frame = "head"
    return positions_from_rows(source, [*fiducials, *given["ch_pos"].items()], frame)


def require_matlab(path: Path) -> None:
    """Ask for pymatreader if this is a MATLAB 7.3 file, which is HDF5, and which SciPy does not read."""
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            import_optional("pymatreader", "formats")


def _read_with_mne(path: Path) -> ElectrodePositions:
    import mne

    with read_errors(path):
        path.open("rb").close()
    suffix = path.suffix.lower()
    try:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            if suffix in (".fif", ".gz"):
                montage = _read_fif_montage(path)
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
    if suffix in _ANGLE_SUFFIXES and points.frame != "axes":
        return replace(points, frame="head")
    return points


def _read_fif_montage(path: Path) -> Any:
    import mne

    try:
        info = mne.io.read_info(path)
    except ValueError:  # digitized points, without a recording
        return mne.channels.read_dig_fif(path)
    return mne.pick_info(info, mne.pick_types(info, eeg=True, exclude=())).get_montage()


# Text tables


def parse_coordinate(cell: str, path: Path) -> float:
    """A cell's number, or NaN where it says that nothing was measured."""
    if cell.strip().lower() in _NOT_MEASURED:
        return math.nan
    value = parse_number(cell)
    if value is None:
        raise InputError(f"{path} has {cell!r} where a coordinate belongs. Correct it, or write n/a.")
    return value if math.isfinite(value) else math.nan


def spherical_to_cartesian(theta: float, phi: float, radius: float = 1.0) -> list[float]:
    """From BESA's angles in degrees: theta from the vertex, negative on the left; phi from the line of the ears."""
    theta = math.radians(theta)
    phi = math.radians(phi)
    horizontal = radius * math.sin(theta)
    return [horizontal * math.cos(phi), horizontal * math.sin(phi), radius * math.cos(theta)]


def elc_rows(lines: Sequence[str], path: Path) -> Iterator[PositionRow]:
    """ASA's .elc format. The names are in a section of their own, or before a colon in each position's line."""
    sections: dict[str, list[str]] = {}
    section: list[str] = []
    for line in lines:
        if re.match(r"\s*(positions|labels|headshapepoints|number|unit|polygons)", line, re.IGNORECASE):
            section = sections.setdefault(line.split()[0].lower().rstrip(":"), [])
        else:
            section.append(line.strip())
    positions = [line.rpartition(":") for line in sections.get("positions", ())]
    labels = sections.get("labels") or [name.strip() for name, _, _ in positions]
    if len(labels) != len(positions):  # several to a line
        labels = " ".join(labels).split()
    if len(labels) != len(positions) or any(len(xyz.split()) != 3 for _, _, xyz in positions):
        raise InputError(f"{path} needs a label and three numbers for each position. Export it again.")
    for label, (_, _, xyz) in zip(labels, positions, strict=True):
        yield label, [parse_coordinate(cell, path) for cell in xyz.split()]


def typed_rows(lines: Sequence[str], path: Path) -> list[PositionRow]:
    """Rows that say what kind of point each is: Neuroscan's `Cz 69 x y z`, or `eeg Cz x y z` as in .hpts files.

    Empty for any other table.
    """
    separator = find_separator(lines[-_SEPARATOR_LINES:])
    rows = [[cell for cell in split_cells(line, separator) if cell] for line in lines]
    rows = [row for row in rows if len(row) >= 4 and parse_number(row[-1]) is not None]
    n_neuroscan = sum(len(row) > 4 and parse_number(row[-4]) == _NEUROSCAN_ELECTRODE for row in rows)
    n_hpts = sum(len(row) == 5 and row[0].lower() == "eeg" for row in rows)
    # Without the suffix or a fiducial, `eeg` is only the start of a label such as EEG 001.
    is_hpts = path.suffix.lower() == ".hpts" or any(row[0].lower() == "cardinal" for row in rows)
    if n_neuroscan >= limits.MIN_ELECTRODES:
        name_of = _neuroscan_name
    elif n_hpts >= limits.MIN_ELECTRODES and is_hpts:
        name_of = _hpts_name
    else:
        return []
    return [(name_of(row), [parse_coordinate(cell, path) for cell in row[-3:]]) for row in rows]


def _neuroscan_name(row: list[str]) -> str:
    code = parse_number(row[-4])
    return " ".join(row[:-4]) if code == _NEUROSCAN_ELECTRODE else _NEUROSCAN_FIDUCIALS.get(code, "")


def _hpts_name(row: list[str]) -> str:
    kind = row[0].lower()
    if kind == "cardinal":
        return _HPTS_FIDUCIALS.get(row[1].lstrip("0"), row[1])
    return row[1] if kind == "eeg" else ""


def table_rows(lines: Sequence[str], path: Path) -> Iterator[PositionRow]:
    """Rows of name, x, y, z, or of the columns that a heading names. Titles above them are skipped."""
    separator = find_separator(lines[-_SEPARATOR_LINES:])
    columns: list[int] | None = None  # of the name, and then of the coordinates or the angles
    for line in lines:
        row = split_cells(line, separator)
        heading = _columns_from_heading(row)
        if heading:
            columns = heading
            continue
        numeric = [i for i, cell in enumerate(row) if parse_number(cell) is not None]
        if columns is None and len(numeric) >= 3:
            if separator == "," and len(numeric) > 4:
                raise InputError(
                    f"{path} has more numbers than x, y and z in the line {line.strip()!r}. Add a heading "
                    "such as name,x,y,z, and write decimals with points."
                )
            columns = _columns_from_data(row, numeric)
        if columns is None or not numeric:
            continue
        row += [""] * (max(columns) + 1 - len(row))
        name, *cells = (row[i] for i in columns)
        values = [parse_coordinate(cell, path) for cell in cells]
        if len(numeric) > len(columns) + 2 and separator == "," and not re.search(r"\d\.\d", line):
            raise InputError(f"{path} seems to use commas for decimals too: {line.strip()!r}. Use points.")
        yield name, values if len(values) == 3 else spherical_to_cartesian(*values)


def _columns_from_heading(row: Sequence[str]) -> list[int] | None:
    words = [re.sub(r"[\s_]*[(\[]?\b[cm]?m[)\]]?$|_[cm]?m$", "", cell.lower()) for cell in row]  # without units
    for axes in (("x", "y", "z"), ("theta", "phi")):
        if set(axes) <= set(words):
            others = [i for i, word in enumerate(words) if word not in axes]
            name_columns = [words.index(heading) for heading in _NAME_HEADINGS if heading in words] or others
            return [name_columns[0], *map(words.index, axes)] if name_columns else None
    return None


def _columns_from_data(row: Sequence[str], numeric: list[int]) -> list[int]:
    """The name is the first cell that is no number, and the coordinates follow it if there is room."""
    textual = [i for i, cell in enumerate(row) if cell and i not in numeric]
    name_column = min(textual, default=numeric[0])
    following = [i for i in numeric if i > name_column]
    coordinates = following if len(following) >= 3 else numeric
    return [name_column, *coordinates[:3]]


# BrainVision's XML


def _parse_xml(text: str, path: Path) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}). Export the electrode file again.") from error


def _captrak_rows(text: str, path: Path) -> Iterator[PositionRow]:
    for electrode in _parse_xml(text, path).iter("CapTrakElectrode"):
        position = [parse_coordinate(electrode.findtext(tag, ""), path) for tag in "XYZ"]
        yield electrode.findtext("Name", "").strip(), position


def _bvef_rows(text: str, path: Path) -> Iterator[PositionRow]:
    for electrode in _parse_xml(text, path).iter("Electrode"):
        spherical = [parse_coordinate(electrode.findtext(tag, ""), path) for tag in ("Theta", "Phi", "Radius")]
        yield electrode.findtext("Name", "").strip(), spherical_to_cartesian(*spherical)


# BIDS


def find_coordsystem(path: Path) -> Path | None:
    """The coordsystem.json that goes with a BIDS electrodes.tsv."""
    if not path.name.endswith("electrodes.tsv"):
        return None
    # A sidecar applies when all of its entities are the table's too; the most specific one wins.
    sidecars = [other for other in path.parent.glob("*coordsystem.json") if _entities(other) <= _entities(path)]
    return max(sidecars, key=lambda sidecar: len(sidecar.name), default=None)


def _entities(path: Path) -> set[str]:
    return set(path.name.split("_")[:-1])


def _bids_positions(path: Path, rows: list[PositionRow], sidecar: Path) -> ElectrodePositions:
    try:
        fields = json.loads(read_text(sidecar))
        system = str(fields.get("EEGCoordinateSystem", ""))
        rows = [*rows, *_bids_fiducials(fields, system)]
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{sidecar} is not a valid BIDS coordinate system ({error}). Correct it.") from error
    frame: CoordFrame = "unknown"
    if system in _ALS_SYSTEMS:
        rows = [(name, [-y, x, z]) for name, (x, y, z) in rows]
        frame = "axes" if system == "EEGLAB" else "head"
    elif system in _RAS_SYSTEMS:
        frame = "head"
    elif re.match("MNI|fsaverage|ICBM", system):
        frame = "mni"
    return positions_from_rows(str(path), rows, frame)


def _bids_fiducials(fields: dict[str, Any], system: str) -> Iterator[PositionRow]:
    """The sidecar's landmarks that are in the electrodes' coordinate system, in the electrodes' unit."""
    electrode_unit = fields.get("EEGCoordinateUnits")
    for kind in ("AnatomicalLandmark", "Fiducials"):
        if fields.get(f"{kind}CoordinateSystem", system) != system:
            continue
        metres = _METRES_PER_UNIT.get(fields.get(f"{kind}CoordinateUnits", ""))
        scale = metres / _METRES_PER_UNIT[electrode_unit] if metres and electrode_unit in _METRES_PER_UNIT else 1.0
        for name, (x, y, z) in fields.get(f"{kind}Coordinates", {}).items():
            if re.match("nas|nz|lpa|rpa", name, re.IGNORECASE):
                yield name, [float(value) * scale for value in (x, y, z)]
