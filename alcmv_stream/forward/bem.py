"""The template's three-layer boundary-element model (BEM): fsaverage's surfaces, solved by MNE.

Positions are metres in fsaverage's MRI frame.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.results import Array

# MNE's default conductivities, in S/m.
BRAIN_CONDUCTIVITY = 0.3  # the scalp's too
SKULL_CONDUCTIVITY = 0.006

HEAD_CENTRE = np.array([0.0, -0.018, 0.010])  # every surface is star-shaped around it
_MAX_SKULL_THICKNESS = 0.007  # chosen, not fitted

_SOURCE_BLOCK = 64  # sources at a time, so that their offsets to all nodes stay in the cache
_RAY_CANDIDATES = 12  # triangles that are tested for each ray


@dataclass(frozen=True, eq=False)
class BemConductor:
    """The part of a solved BEM that turns a dipole into scalp potentials."""

    nodes: Array  # (n_nodes, 3): the scalp's, then the outer and the inner skull's
    triangles: Array  # of the scalp, whose nodes come first
    transfer: Array  # (n_scalp_nodes, n_nodes): scalp potentials from those in an unbounded medium

    def lead_field(self, electrodes: Array, sources: Array) -> tuple[Array, Array]:
        """The average-referenced gain (n_electrodes, n_sources, 3) in V per A·m, and the electrodes on the scalp.

        A dipole q at s gives node r the potential q·(r - s)/|r - s|³ in an unbounded medium, up to a factor that
        `transfer` holds. An electrode takes the barycentric mean of the scalp triangle nearest to it.
        """
        nearest, weights = nearest_on_mesh(self.nodes, self.triangles, electrodes)
        corners = self.triangles[nearest]
        projected = np.einsum("ej,ejc->ec", weights, self.nodes[corners])
        transfer = np.einsum("ej,ejn->en", weights, self.transfer[corners]).astype(np.float32)
        nodes = self.nodes.T.astype(np.float32)
        gain = np.empty((len(electrodes), len(sources), 3))
        for start in range(0, len(sources), _SOURCE_BLOCK):
            block = slice(start, start + _SOURCE_BLOCK)
            fields = nodes - sources[block, :, None].astype(np.float32)
            squared = np.einsum("scn,scn->sn", fields, fields)
            fields /= (squared * np.sqrt(squared))[:, None]
            potentials = transfer @ fields.reshape(-1, len(self.nodes)).T
            gain[:, block] = potentials.reshape(len(electrodes), -1, 3)
        return gain - gain.mean(axis=0), projected


def solve_bem(skull: float = SKULL_CONDUCTIVITY, subdivisions: tuple[int, int, int] = (3, 3, 3)) -> Any:
    """MNE's solution for the template head with this skull conductivity. It takes many seconds.

    `subdivisions` are the icosphere orders of the scalp, the outer skull and the inner skull.
    """
    import mne
    from mne.io.constants import FIFF

    ids = (FIFF.FIFFV_BEM_SURF_ID_HEAD, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_BRAIN)
    surfaces = []
    for layer, sigma in enumerate((BRAIN_CONDUCTIVITY, skull, BRAIN_CONDUCTIVITY)):
        directions, triangles = sphere_mesh(subdivisions[layer])
        radii = surface_radii(directions)[layer]
        surfaces.append(
            {
                "id": ids[layer],
                "sigma": sigma,
                "rr": HEAD_CENTRE + directions * radii[:, None],
                "tris": triangles,
                "np": len(directions),
                "ntri": len(triangles),
                "coord_frame": FIFF.FIFFV_COORD_MRI,
            }
        )
    # A round trip through a file is MNE's public way to complete surfaces.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "template-bem.fif"
        mne.write_bem_surfaces(path, surfaces, verbose="error")
        return mne.make_bem_solution(mne.read_bem_surfaces(path, verbose="error"), verbose="error")


def conductor_from_solution(solution: Any) -> BemConductor:
    """The scalp's rows of an MNE BEM solution, which are all that EEG needs."""
    surfaces = solution["surfs"]
    scalp = surfaces[0]
    node_weights = np.repeat(solution["source_mult"] / (4 * np.pi), [surface["np"] for surface in surfaces])
    transfer = solution["solution"][: scalp["np"]] * node_weights
    nodes = np.vstack([surface["rr"] for surface in surfaces])
    return BemConductor(nodes, scalp["tris"], transfer - transfer.mean(axis=0))


def surface_radii(directions: Array) -> tuple[Array, Array, Array]:
    """Distances from `HEAD_CENTRE` to fsaverage's scalp, outer skull and inner skull along unit directions (n, 3)."""
    import mne

    def radii(name: str) -> Array:
        (surface,) = mne.read_bem_surfaces(Path(mne.__file__).parent / "data" / "fsaverage" / name, verbose="error")
        return cast_rays(surface["rr"], surface["tris"], HEAD_CENTRE, directions)[2]

    scalp = radii("fsaverage-head.fif")
    inner_skull = radii("fsaverage-inner_skull-bem.fif")
    # MNE ships no outer skull, so it is put half way to the scalp, up to a limit.
    outer_skull = inner_skull + np.minimum((scalp - inner_skull) / 2, _MAX_SKULL_THICKNESS)
    return scalp, outer_skull, inner_skull


def sphere_mesh(subdivisions: int) -> tuple[Array, Array]:
    """An icosphere: unit vertices, and triangles that wind outward."""
    from scipy.spatial import ConvexHull

    golden = (1 + 5**0.5) / 2
    points = np.array([np.roll([0, a, b * golden], n) for a in (-1, 1) for b in (-1, 1) for n in range(3)])
    for _ in range(subdivisions + 1):
        vertices = points / np.linalg.norm(points, axis=1, keepdims=True)
        triangles = ConvexHull(vertices).simplices
        edges = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
        points = np.vstack([vertices, vertices[edges].mean(axis=1)])
    inward = np.linalg.det(vertices[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return vertices, triangles


def cast_rays(vertices: Array, triangles: Array, origin: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Where rays from a point inside a star-shaped mesh leave it.

    Returns, per direction (n, 3): the triangle that is hit (n,), the barycentric weights of the hit (n, 3),
    and its distance from `origin` in lengths of the direction (n,).
    """
    from scipy.spatial import cKDTree

    corners = vertices[triangles] - origin
    centres = corners.mean(axis=1)
    tree = cKDTree(centres / np.linalg.norm(centres, axis=1, keepdims=True))
    _, candidates = tree.query(directions / np.linalg.norm(directions, axis=1, keepdims=True), k=_RAY_CANDIDATES)
    # A ray passes through a triangle exactly when it is a combination of the corners with no negative weight.
    weights = np.einsum("ntcj,nc->ntj", np.linalg.inv(corners)[candidates], directions)
    least_weight = (weights / np.abs(weights).sum(axis=2, keepdims=True)).min(axis=2)
    hit = (np.arange(len(directions)), least_weight.argmax(axis=1))
    total = weights[hit].sum(axis=1)
    return candidates[hit], weights[hit] / total[:, None], 1 / total


def nearest_on_mesh(vertices: Array, triangles: Array, points: Array) -> tuple[Array, Array]:
    """The mesh's closest point to each of `points` (n, 3): its triangle (n,) and barycentric weights (n, 3)."""
    corners = vertices[triangles]
    onto_plane = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    nearest = np.empty(len(points), int)
    weights = np.empty((len(points), 3))
    for i, point in enumerate(points):
        # A triangle's closest point lies on an edge (candidates 0 to 2), or is the foot of the perpendicular (3).
        candidates = np.zeros((4, len(corners), 3))
        for start, end in ((0, 1), (1, 2), (2, 0)):
            edge = corners[:, end] - corners[:, start]
            along = np.clip(((point - corners[:, start]) * edge).sum(axis=1) / (edge**2).sum(axis=1), 0, 1)
            candidates[start, :, start] = 1 - along
            candidates[start, :, end] = along
        foot = np.einsum("tc,tcj->tj", point - corners[:, 0], onto_plane)
        candidates[3] = np.column_stack([1 - foot.sum(axis=1), foot])
        distances = np.linalg.norm(np.einsum("otj,tjc->otc", candidates, corners) - point, axis=2)
        distances[3, candidates[3].min(axis=1) < 0] = np.inf  # the foot lies outside the triangle
        candidate, triangle = np.unravel_index(distances.argmin(), distances.shape)
        nearest[i] = triangle
        weights[i] = candidates[candidate, triangle]
    return nearest, weights
