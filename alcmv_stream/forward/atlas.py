"""The Desikan-Killiany atlas, and the voxels of a region that is given by name, as a sphere or as a NIfTI mask."""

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

_MIN_MASK_COVERAGE = 0.3  # of a voxel's cube, that a mask must cover; chosen, not fitted

# Lobes and functional systems, as sets of atlas regions. The cingulate and the insula are in no lobe.
_OCCIPITAL = "cuneus lateraloccipital lingual pericalcarine"
_LOBE_MEMBERS = {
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
LOBES = {name: tuple(members.split()) for name, members in _LOBE_MEMBERS.items()}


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
        cells = np.ix_(*(np.rint(axis - start).astype(int) for axis, start in zip(axes, low, strict=True)))
        inside = np.nonzero((self.labels[cells] > 0) & ~self.shallow[cells])
        return np.column_stack([axis[index] for axis, index in zip(axes, inside, strict=True)])

    def regions(self, positions_mm: Array, reach: float = 10.0) -> tuple[str, ...]:
        """The name of the grey matter nearest to each position; "unknown" beyond `reach` mm."""
        cells = np.rint(positions_mm - self.affine[:3, 3]).astype(int)
        clipped = np.clip(cells, 0, np.array(self.labels.shape) - 1)
        labels = self.labels[tuple(clipped.T)]
        unlabelled = (labels == 0) | (cells != clipped).any(axis=1)
        if unlabelled.any():
            from scipy.spatial import cKDTree

            grey = np.argwhere(self.labels)
            _, nearest = cKDTree(grey, balanced_tree=False).query(cells[unlabelled], distance_upper_bound=reach)
            # The query answers len(grey) where nothing is in reach, which selects the appended 0.
            labels[unlabelled] = np.append(self.labels[tuple(grey.T)], 0)[nearest]
        return tuple(self.names[label] or "unknown" for label in labels)


@functools.cache
def load_atlas() -> Atlas:
    """The shipped atlas, which `scripts/make_template.py` derives."""
    with np.load(Path(__file__).parent / "data" / "atlas.npz") as file:
        return Atlas(file["labels"], file["affine"], tuple(file["names"].tolist()), file["shallow"])


def region_voxels(region: Region, head: LeadField) -> Array:
    """The indices of the head's voxels that make up a region. There is at least one, or else an `InputError`."""
    if region.mni_mm:
        return _voxels_in_sphere(region, head)
    if region.mask:
        return _voxels_in_mask(region, region.mask, head)
    return _voxels_by_name(region.atlas, head.regions)


def _voxels_in_sphere(region: Region, head: LeadField) -> Array:
    distances = np.linalg.norm(head.positions_mm - region.mni_mm, axis=1)
    if distances.min() > region.radius:
        raise InputError(
            f"The region {region.name!r} holds no voxel: the nearest is {distances.min():.0f} mm from its "
            "centre. Check that the position is in mm, or give a larger radius."
        )
    return np.flatnonzero(distances <= region.radius)


def _normalize(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def _voxels_by_name(wanted: Sequence[str], voxel_names: Sequence[str]) -> Array:
    """A name, of a region or of a lobe, stands for both hemispheres unless it ends in -lh or -rh."""
    known = sorted(set(voxel_names) - {"unknown"})
    if not known:
        raise InputError("This head model has no named regions. Give the region as X,Y,Z,RADIUS in its frame.")
    aliases = {label: _aliases(label) for label in known}
    chosen: list[str] = []
    for name in wanted:
        found = [label for label in known if _normalize(name) in map(_normalize, aliases[label])]
        if not found:
            hint = did_you_mean(name, [alias for label in known for alias in aliases[label]])
            raise InputError(f"There is no region {name!r} on this grid.{hint} `alcmv-stream regions` lists them.")
        chosen += found
    return np.flatnonzero(np.isin(voxel_names, chosen))


def _aliases(label: str) -> list[str]:
    """Every name that selects an atlas label such as "cuneus-lh": its own and its lobes', with and without the side."""
    stem = label[:-3]
    side = label[-3:]
    aliases = [label, stem]
    for lobe, members in LOBES.items():
        if stem in members:
            aliases += [lobe, lobe + side]
    return aliases


def _voxels_in_mask(region: Region, path: Path, head: LeadField) -> Array:
    if head.space != "mni":
        raise InputError(
            f"The mask {path} cannot be placed on your own head model, which is not in MNI coordinates. "
            "Give the region as X,Y,Z,RADIUS in the model's frame."
        )
    volume, affine = read_volume(path)
    mask = _binary_mask(region, path, volume)

    # Masks are often thinner than the grid, so each voxel samples 27 points of its own cube.
    mm_to_index = np.linalg.inv(affine)
    coverage = np.zeros(head.n_voxels)
    for offset in np.ndindex(3, 3, 3):
        points = head.places.positions + (np.array(offset) - 1) * head.places.spacing / 3
        indices = np.rint(points @ mm_to_index[:3, :3].T + mm_to_index[:3, 3]).astype(int)
        in_volume = ((indices >= 0) & (indices < volume.shape)).all(axis=1)
        coverage[in_volume] += mask[tuple(indices[in_volume].T)] / 27
    if not coverage.any():
        raise InputError(f"The region {region.name!r} covers no grey matter. Check that {path} is in MNI space.")
    return np.flatnonzero(coverage >= min(_MIN_MASK_COVERAGE, coverage.max()))


def _binary_mask(region: Region, path: Path, volume: Array) -> Array:
    """The region's labels in a label volume, a mask as it is, or a probability map above half its maximum."""
    if region.labels:
        return np.isin(volume, _label_values(region, path, volume))
    values = np.unique(volume[volume > 0])
    if len(values) <= 1:
        return volume > 0
    if (values == np.round(values)).all():
        raise InputError(f"{path} has {len(values)} labels. Say which to use, as in {path.name}:24,32.")
    return volume >= values.max(initial=_MIN_MASK_COVERAGE) / 2


def _label_values(region: Region, path: Path, volume: Array) -> list[int]:
    """The voxel values of the region's labels.

    With a lookup table, a label is a name in it, or a number within a name, as in Brodmann_area_24. It is a voxel
    value only where most names have no number.
    """
    table = read_lookup_table(path, region.lookup)
    numbers = {value: [int(text) for text in re.findall(r"\d+", name)] for value, name in table.items()}
    names_are_numbered = 2 * sum(map(bool, numbers.values())) > len(table)
    values: list[int] = []
    for label in map(str, region.labels):
        hits = [value for value, name in table.items() if _normalize(name) == _normalize(label)]
        area = re.fullmatch(r"(?:ba)?(\d+)", _normalize(label))
        if not hits and area:
            if names_are_numbered:
                hits = [value for value, areas in numbers.items() if int(area[1]) in areas]
            elif label.isdecimal():
                hits = [int(label)]
        if not np.isin(volume, hits).any():
            raise InputError(
                f"{path} has no label {label!r}.{did_you_mean(label, table.values())} "
                f"`alcmv-stream regions {path.name}` lists them."
            )
        values += hits
    return values


def read_volume(path: Path) -> tuple[Array, Array]:
    """A NIfTI file's three-dimensional values, and the affine from their indices to mm."""
    nibabel = import_optional("nibabel", "nifti")
    with read_errors(path):
        path.stat()
    try:
        image = nibabel.load(path, mmap=False)
        has_affine = image.header["sform_code"] > 0 or image.header["qform_code"] > 0
        is_single = np.prod(image.shape[3:]) == 1
        volume = np.nan_to_num(np.asanyarray(image.dataobj)) if is_single else None
    except Exception as error:  # nibabel, gzip and zlib raise many kinds
        raise InputError(f"{path} is not a readable NIfTI file ({error}). Export it again as .nii.gz.") from error
    if volume is None or volume.ndim < 3:
        raise InputError(f"{path} has the shape {image.shape}. Give one three-dimensional mask or label volume.")
    if not has_affine:
        raise InputError(f"{path} does not say where it lies, so left and right are unknown. Give it an sform.")
    return volume.reshape(volume.shape[:3]), image.affine


def read_lookup_table(mask: Path, given: Path | None) -> dict[int, str]:
    """Each voxel value's name, from the given table or from one beside the volume. Empty if there is none."""
    path = given or _find_lookup_table(mask)
    if path is None:
        return {}
    lines = [line for line in read_text(path).splitlines() if line.strip() and not is_comment(line)]

    def votes(mark: str) -> float:
        weight = 0.5 if mark == " " else 1  # names hold spaces too
        return weight * sum(mark in line for line in lines)

    separator = max("\t;, ", key=votes)
    rows = [split_cells(line, separator) for line in lines]
    rows = [row for row in rows if len(row) > 1]
    n_numbers = [sum(parse_number(row[column]) is not None for row in rows) for column in (0, 1)]
    if n_numbers[1] > n_numbers[0]:  # the names come first
        rows = [row[1::-1] for row in rows]
    table: dict[int, str] = {}
    for text, name, *_ in rows:
        value = parse_number(text)
        if value is None or not value.is_integer():
            continue
        if table.setdefault(int(value), name) != name:
            raise InputError(f"{path} names the value {value:g} twice. Keep one row for each value.")
    if not table:
        raise InputError(f"{path} has no rows of a value and a name, such as 19,BA24. Give the region another lookup.")
    return table


def _find_lookup_table(mask: Path) -> Path | None:
    """A table that is named like the volume, or like the part of that name before the first underscore."""
    stem = re.sub(r"\.nii(\.gz)?$", "", mask.name, flags=re.IGNORECASE)
    for name in (stem, stem.split("_")[0]):
        for suffix in (".csv", ".tsv", ".txt"):
            path = mask.with_name(name + suffix)
            if path.is_file():
                return path
    return None
