"""The brain as pages show it: three shaded projections of the atlas or of a user's own grid, and its places' names."""

import base64
import functools
import re
import struct
import zlib
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from alcmv_stream.forward import atlas
from alcmv_stream.results import Array

# Per view: the axes that run to the right and upward, and the sign of the third axis towards the eye.
# Seen from above and from behind, the person's left is on the picture's left.
_VIEWS = {"above": (0, 1, 1), "behind": (0, 2, -1), "side": (1, 2, 1)}
_MARGIN_CELLS = 4
_PIXELS_PER_CELL = 2
_MAX_CELLS = 200  # along an axis

# The atlas's regions and the lobes. A code is its name without the spaces. assets/shared/names.js has the same table.
_PLAIN_NAMES = (
    "caudal anterior cingulate, caudal middle frontal, cuneus, entorhinal, fusiform, inferior parietal, "
    "inferior temporal, isthmus cingulate, lateral occipital, lateral orbitofrontal, lingual, "
    "medial orbitofrontal, middle temporal, parahippocampal, paracentral, pars opercularis, pars orbitalis, "
    "pars triangularis, pericalcarine, postcentral, posterior cingulate, precentral, precuneus, "
    "rostral anterior cingulate, rostral middle frontal, superior frontal, superior parietal, superior temporal, "
    "supramarginal, frontal pole, temporal pole, transverse temporal, insula, caudate, putamen, pallidum, "
    "hippocampus, amygdala, frontal, parietal, temporal, occipital, sensorimotor, visual, auditory"
)
_NAMES = {name.replace(" ", ""): name for name in _PLAIN_NAMES.split(", ")} | {
    "bankssts": "superior temporal sulcus",
    "thalamusproper": "thalamus",
    "accumbensarea": "accumbens",
}
_SIDES = {"-lh": "Left", "-rh": "Right"}


def readable_name(code: str) -> str:
    """A place as people say it: "Left rostral middle frontal" for "rostralmiddlefrontal-lh".

    A region that was added in the live view, as "cuneus-lh@-5,-80,25", is "Left cuneus (-5, -80, 25)".
    Any other text, such as a user's own name for a region, is given back as it is.
    """
    if sphere := re.fullmatch(r"([a-z]+-[lr]h)@(-?\d+),(-?\d+),(-?\d+)", code, re.ASCII):
        return f"{readable_name(sphere[1])} ({', '.join(sphere.groups()[1:])})"
    if code in _NAMES:
        return _NAMES[code].capitalize()
    stem = code[:-3]
    side = code[-3:]
    return f"{_SIDES[side]} {_NAMES[stem]}" if side in _SIDES and stem in _NAMES else code


def brain_views(positions_mm: Array | None = None, space: str = "mni") -> dict[str, Any]:
    """What the page needs to draw this grid: its spacing, and each view's picture and extent in mm."""
    spacing = 5.0 if positions_mm is None else grid_spacing(positions_mm)
    views = _atlas_views() if positions_mm is None or space == "mni" else _grid_views(positions_mm, spacing)
    return {"spacing": spacing, "views": views}


def grid_spacing(positions_mm: Array) -> float:
    """The side of a cell that holds about one voxel. Sources on a surface lie closer than their gaps."""
    if len(positions_mm) < 5:
        return 10.0
    distances, _ = cKDTree(positions_mm).query(positions_mm, k=4)
    return float(np.clip(np.median(distances[:, -1]), 1.5, 25).round(3))


@functools.cache
def _atlas_views() -> list[dict[str, Any]]:
    template = atlas.load_atlas()
    return _render_views(template.labels, template.affine[:3, 3], cell=1.0, smoothing=1.0)


def _grid_views(positions_mm: Array, spacing: float) -> list[dict[str, Any]]:
    """Views of a head model without an atlas: the solid that a ball around each voxel makes."""
    cell = max(2.0, float(np.ptp(positions_mm, axis=0).max()) / _MAX_CELLS)
    radius_cells = max(0.9 * spacing / cell, 1.5)
    corner = positions_mm.min(axis=0) - (radius_cells + 1) * cell
    indices = np.rint((positions_mm - corner) / cell).astype(int)
    empty = np.ones(indices.max(axis=0) + int(radius_cells) + 2, bool)
    empty[tuple(indices.T)] = False
    return _render_views(
        (ndimage.distance_transform_edt(empty) <= radius_cells).astype(np.uint8), corner, cell, radius_cells
    )


def _render_views(labels: Array, corner: Array, cell: float, smoothing: float) -> list[dict[str, Any]]:
    """Each view of a label volume whose first cell is centred at `corner`. A cell is `cell` mm wide."""
    (occupied,) = ndimage.find_objects((labels > 0).astype(np.uint8))
    corner = corner + cell * np.array([span.start for span in occupied])
    labels = np.pad(labels[occupied], _MARGIN_CELLS)
    low = corner - (_MARGIN_CELLS + 0.5) * cell
    high = low + np.array(labels.shape) * cell
    views = []
    for name, (right, up, towards) in _VIEWS.items():
        facing = labels.transpose(up, right, 3 - right - up)[::-1, :, ::-towards]
        views.append(
            {
                "name": name,
                "axes": [right, up],
                "extent": [float(edge) for edge in (low[right], high[right], low[up], high[up])],
                "image": _png_data_url(_shade(facing, smoothing)),
            }
        )
    return views


def _shade(labels: Array, smoothing: float) -> Array:
    """Grey and opacity (rows, columns, 2) of a label volume whose last axis leads away from the eye.

    The surface is lit from the upper left, with its sulci and the regions' borders darkened, and a light outline.
    The weights were chosen by eye.
    """
    solid = labels > 0
    silhouette = solid.any(axis=2)
    nearest = tuple(ndimage.distance_transform_edt(~silhouette, return_distances=False, return_indices=True))
    surface_depth = solid.argmax(axis=2)
    regions = np.take_along_axis(labels, surface_depth[..., None], axis=2)[..., 0][nearest]
    borders = ndimage.maximum_filter(regions, 2) != ndimage.minimum_filter(regions, 2)

    def upsample(image: Array, sigma: float) -> Array:
        return ndimage.gaussian_filter(
            image.astype(float).repeat(_PIXELS_PER_CELL, 0).repeat(_PIXELS_PER_CELL, 1), sigma * _PIXELS_PER_CELL
        )

    depth = upsample(surface_depth[nearest], smoothing)
    down, across = np.gradient(depth * _PIXELS_PER_CELL)
    lambert = (0.85 - 0.4 * down - 0.3 * across) / np.sqrt(1 + down**2 + across**2)
    occlusion = np.clip((depth - ndimage.gaussian_filter(depth, 4 * _PIXELS_PER_CELL)) / 3, 0, 1)
    grey = (0.16 + 0.26 * np.clip(lambert, 0, 1)) * (1 - 0.5 * occlusion) * (1 - 0.25 * upsample(borders, 0.6))

    filled = ndimage.binary_fill_holes(ndimage.binary_closing(silhouette, iterations=2))  # no slit down the middle
    inside = upsample(filled, 1.2 * smoothing) - 0.4
    edge = inside * 3 * smoothing * _PIXELS_PER_CELL  # about pixels from the outline
    grey += (0.62 - grey) * np.clip(1.7 - edge, 0, 1)
    return np.rint(255 * np.stack([grey, np.clip(edge + 0.5, 0, 1)], axis=2)).astype(np.uint8)


def _png_data_url(pixels: Array) -> str:
    """A grey-and-opacity picture as a data URL."""

    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    rows, columns, _ = pixels.shape
    header = struct.pack(">IIBBBBB", columns, rows, 8, 4, 0, 0, 0)
    lines = np.pad(pixels.reshape(rows, -1), ((0, 0), (1, 0)))  # each starts with its filter type, 0
    parts = [chunk(b"IHDR", header), chunk(b"IDAT", zlib.compress(lines.tobytes())), chunk(b"IEND", b"")]
    return "data:image/png;base64," + base64.b64encode(b"\x89PNG\r\n\x1a\n" + b"".join(parts)).decode()
