"""Lobes and functional systems, as sets of Desikan-Killiany regions. The cingulate and the insula are in no lobe."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from alcmv_stream._utils.text import is_comment, parse_number, read_errors, read_text, split_cells
from alcmv_stream.errors import InputError, did_you_mean, import_optional
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.settings import Region

# JOINED head.atlas
# The shipped Desikan-Killiany atlas, and grey-matter grids drawn from it.


@dataclass(frozen=True, eq=False)
class Atlas:
    """A label volume with 1 mm steps along the MNI axes."""

    labels: Array  # uint8; 0 is not grey matter
    affine: Array  # indices to MNI mm
    names: tuple[str, ...]  # by label, such as "precentral-lh"
    shallow: Array  # True within 2 mm of the template's skull, where no source is placed

    def grid(self, spacing: float) -> Array:
        """The points (n, 3) of a cubic lattice through the MNI origin that lie in grey matter, in mm."""
        low = self.affine[:3, 3]
        high = low + self.labels.shape - 1
        axes = [np.arange(np.ceil(a / spacing), b // spacing + 1) * spacing for a, b in zip(low, high, strict=True)]
        cells = np.ix_(*(np.rint(axis - a).astype(int) for axis, a in zip(axes, low, strict=True)))
        inside = np.nonzero((self.labels[cells] > 0) & ~self.shallow[cells])
        return np.column_stack([axis[index] for axis, index in zip(axes, inside, strict=True)])

    def regions(self, positions_mm: Array, reach: float = 10.0) -> tuple[str, ...]:
        """The name of the grey matter nearest to each position; "unknown" beyond `reach` mm."""
        cells = np.rint(positions_mm - self.affine[:3, 3]).astype(int)
        labels = self.labels[tuple(np.clip(cells, 0, np.array(self.labels.shape) - 1).T)]
        astray = (labels == 0) | (cells < 0).any(axis=1) | (cells >= self.labels.shape).any(axis=1)
        if astray.any():
            from scipy.spatial import cKDTree

            grey = np.argwhere(self.labels)
            _, nearest = cKDTree(grey, balanced_tree=False).query(cells[astray], distance_upper_bound=reach)
            labels[astray] = np.append(self.labels[tuple(grey.T)], 0)[nearest]
        return tuple(self.names[label] or "unknown" for label in labels)


@functools.cache
def load_atlas() -> Atlas:
    with np.load(Path(__file__).parent / "data" / "atlas.npz") as file:
        return Atlas(file["labels"], file["affine"], tuple(file["names"].tolist()), file["shallow"])


# JOINED head.lobes
# Lobes and functional systems, as sets of Desikan-Killiany regions. The cingulate and the insula are in no lobe.

_OCCIPITAL = "cuneus lateraloccipital lingual pericalcarine"
_PARTS = {
    "frontal": "caudalmiddlefrontal frontalpole lateralorbitofrontal medialorbitofrontal paracentral parsopercularis "
    "parsorbitalis parstriangularis precentral rostralmiddlefrontal superiorfrontal",
    "parietal": "inferiorparietal postcentral precuneus superiorparietal supramarginal",
    "temporal": "bankssts entorhinal fusiform inferiortemporal middletemporal parahippocampal superiortemporal "
    "temporalpole transversetemporal",
    "occipital": _OCCIPITAL,
    "sensorimotor": "paracentral postcentral precentral",
    "visual": f"{_OCCIPITAL} fusiform",
    "auditory": "superiortemporal transversetemporal",
}

LOBES = {name: tuple(parts.split()) for name, parts in _PARTS.items()}


_SHARE = 0.3  # of a voxel's cube that a mask must cover


def region_voxels(region: Region, head: LeadField) -> Array:
    if region.mni_mm:
        distances = np.linalg.norm(head.positions_mm - region.mni_mm, axis=1)
        if distances.min() > region.radius:
            raise InputError(
                f"The region {region.name!r} holds no voxel: the nearest is {distances.min():.0f} mm from its "
                "centre. Check that the position is in mm, or give a larger radius."
            )
        return np.flatnonzero(distances <= region.radius)
    if region.mask:
        return _masked(region, region.mask, head)
    return _named(region.atlas, head.regions)


def _key(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def _named(wanted: Sequence[str], names: Sequence[str]) -> Array:
    """A name, of a region or of a lobe, stands for both sides unless it ends in -lh or -rh."""
    known = sorted(set(names) - {"unknown"})
    if not known:
        raise InputError("This head model has no named regions. Give the region as X,Y,Z,RADIUS in its frame.")
    aliases = {each: [each, each[:-3]] for each in known}
    for lobe, parts in LOBES.items():
        for each in (each for each in known if each[:-3] in parts):
            aliases[each] += [lobe, lobe + each[-3:]]
    chosen: list[str] = []
    for name in wanted:
        found = [each for each in known if _key(name) in map(_key, aliases[each])]
        if not found:
            hint = did_you_mean(name, [alias for each in known for alias in aliases[each]])
            raise InputError(f"There is no region {name!r} on this grid.{hint} `alcmv-stream regions` lists them.")
        chosen += found
    return np.flatnonzero(np.isin(names, chosen))


def _masked(region: Region, path: Path, head: LeadField) -> Array:
    if head.space != "mni":
        raise InputError(
            f"The mask {path} cannot be placed on your own head model, which is not in MNI coordinates. "
            "Give the region as X,Y,Z,RADIUS in the model's frame."
        )
    volume, affine = read_volume(path)
    if region.labels:
        inside = np.isin(volume, _values(region, path, volume))
    else:
        inside = volume > 0
        if len(values := np.unique(volume[inside])) > 1 and (values == np.round(values)).all():
            raise InputError(f"{path} has {len(values)} labels. Say which to use, as in {path.name}:24,32.")
        inside = volume >= values.max(initial=_SHARE) / 2 if len(values) > 1 else inside
    # Masks are often thinner than the grid, so each voxel looks at 27 points of its own cube.
    positions = head.places.positions
    neighbours = head.places.neighbours
    spacing = np.median(np.linalg.norm(positions - positions[neighbours[:, 0]], axis=1))
    covered = np.zeros(len(positions))
    to_cells = np.linalg.inv(affine)
    for offset in np.ndindex(3, 3, 3):
        points = positions + (np.array(offset) - 1) * spacing / 3
        at = np.rint(points @ to_cells[:3, :3].T + to_cells[:3, 3]).astype(int)
        within = ((at >= 0) & (at < volume.shape)).all(axis=1)
        covered[within] += inside[tuple(at[within].T)] / 27
    if not covered.any():
        raise InputError(f"The region {region.name!r} covers no grey matter. Check that {path} is in MNI space.")
    return np.flatnonzero(covered >= min(_SHARE, covered.max()))


def read_volume(path: Path) -> tuple[Array, Array]:
    """A NIfTI file's values, and the affine from their indices to mm."""
    nibabel = import_optional("nibabel", "nifti")
    with read_errors(path):
        path.stat()
    try:
        image = nibabel.load(path, mmap=False)
        placed = image.header["sform_code"] > 0 or image.header["qform_code"] > 0
        volume = np.nan_to_num(np.asanyarray(image.dataobj)) if np.prod(image.shape[3:]) == 1 else None
    except Exception as error:  # nibabel, gzip and zlib raise many kinds
        raise InputError(f"{path} is not a readable NIfTI file ({error}). Export it again as .nii.gz.") from error
    if volume is None or volume.ndim < 3:
        raise InputError(f"{path} has the shape {image.shape}. Give one three-dimensional mask or label volume.")
    if not placed:
        raise InputError(f"{path} does not say where it lies, so left and right are unknown. Give it an sform.")
    return volume.reshape(volume.shape[:3]), image.affine


def read_lookup_table(mask: Path, given: Path | None) -> dict[int, str]:
    """Each value's name, from the given table or from one that is named like the volume and lies beside it."""
    stem = re.sub(r"\.nii(\.gz)?$", "", mask.name, flags=re.IGNORECASE)
    beside = (mask.with_name(name + end) for name in (stem, stem.split("_")[0]) for end in (".csv", ".tsv", ".txt"))
    path = given or next((each for each in beside if each.is_file()), None)
    if path is None:
        return {}
    table: dict[int, str] = {}
    lines = [line for line in read_text(path).splitlines() if line.strip() and not is_comment(line)]
    separator = max("\t;, ", key=lambda mark: sum(mark in line for line in lines) * (0.5 if mark == " " else 1))
    rows = [row for line in lines if len(row := split_cells(line, separator)) > 1]
    if sum(parse_number(row[1]) is not None for row in rows) > sum(parse_number(row[0]) is not None for row in rows):
        rows = [row[1::-1] for row in rows]  # the names come first
    for text, name, *_ in rows:
        value = parse_number(text)
        if value is not None and value.is_integer() and table.setdefault(int(value), name) != name:
            raise InputError(f"{path} names the value {value:g} twice. Keep one row for each value.")
    if not table:
        raise InputError(f"{path} has no rows of a value and a name, such as 19,BA24. Give the region another lookup.")
    return table


def _values(region: Region, path: Path, volume: Array) -> list[int]:
    """With a lookup table, a label is a name in it, or a number in a name. It is a raw value only where the
    names have no numbers."""
    table = read_lookup_table(path, region.lookup)
    numbered = {value: found for value, name in table.items() if (found := list(map(int, re.findall(r"\d+", name))))}
    values: list[int] = []
    for label in map(str, region.labels):
        hits = [value for value, name in table.items() if _key(name) == _key(label)]
        if not hits and (area := re.fullmatch(r"(?:ba)?(\d+)", _key(label))):
            if 2 * len(numbered) > len(table):
                hits = [value for value, areas in numbered.items() if int(area[1]) in areas]
            elif label.isdecimal():
                hits = [int(label)]
        if not np.isin(volume, hits).any():
            raise InputError(
                f"{path} has no label {label!r}.{did_you_mean(label, table.values())} "
                f"`alcmv-stream regions {path.name}` lists them."
            )
        values += hits
    return values
