"""The template's three-layer boundary-element model: fsaverage's surfaces, solved by MNE."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.results import Array

# JOINED numerics.surfaces
# Geometry on closed triangle meshes.


def cast_rays(vertices: Array, triangles: Array, origin: Array, directions: Array) -> tuple[Array, Array, Array]:
    """Where rays from a point inside a star-shaped mesh leave it.

    Returns, per direction (n, 3): the triangle that is hit (n,), the barycentric weights of the hit (n, 3),
    and its distance from `origin` in lengths of the direction (n,).
    """
    from scipy.spatial import cKDTree

    corners = vertices[triangles] - origin
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    centres = corners.mean(axis=1)
    _, near = cKDTree(centres / np.linalg.norm(centres, axis=1, keepdims=True)).query(unit, k=12)
    # A direction is a mix of a triangle's corners with no negative share exactly when it passes through it.
    shares = np.einsum("ntcj,nc->ntj", np.linalg.inv(corners)[near], directions)
    rows = np.arange(len(directions))
    best = (shares / np.abs(shares).sum(axis=2, keepdims=True)).min(axis=2).argmax(axis=1)
    total = shares[rows, best].sum(axis=1)
    return near[rows, best], shares[rows, best] / total[:, None], 1 / total


def nearest_on_mesh(vertices: Array, triangles: Array, points: Array) -> tuple[Array, Array]:
    """The mesh's closest point to each of `points` (n, 3): its triangle (n,) and barycentric weights (n, 3)."""
    corners = vertices[triangles]
    edges = corners[:, 1:] - corners[:, :1]
    onto_plane = np.linalg.pinv(edges)
    found = np.empty(len(points), int)
    weights = np.empty((len(points), 3))
    for i, point in enumerate(points):
        # The closest point of a triangle is the foot of the perpendicular, or else lies on an edge.
        inside = np.einsum("tc,tcj->tj", point - corners[:, 0], onto_plane)
        options = np.zeros((4, len(corners), 3))
        options[3] = np.column_stack([1 - inside.sum(axis=1), inside])
        for a, b in ((0, 1), (1, 2), (2, 0)):
            edge = corners[:, b] - corners[:, a]
            along = np.clip(((point - corners[:, a]) * edge).sum(axis=1) / (edge**2).sum(axis=1), 0, 1)
            options[a, :, a] = 1 - along
            options[a, :, b] = along
        distance = np.linalg.norm(np.einsum("otj,tjc->otc", options, corners) - point, axis=2)
        distance[3, options[3].min(axis=1) < 0] = np.inf
        option, found[i] = np.unravel_index(distance.argmin(), distance.shape)
        weights[i] = options[option, found[i]]
    return found, weights


# JOINED head.bem
# The template's three-layer boundary-element model: fsaverage's surfaces, solved by MNE.


SKULL_CONDUCTIVITY = 0.006  # S/m; brain and scalp have 0.3, as in MNE
HEAD_CENTRE = np.array([0.0, -0.018, 0.010])  # metres; every surface is star-shaped around it


@dataclass(frozen=True, eq=False)
class BemConductor:
    """What turns a dipole into scalp potentials. Positions are metres in fsaverage's MRI frame."""

    nodes: Array  # (n_nodes, 3): the scalp's, then the outer and the inner skull's
    triangles: Array  # of the scalp, whose nodes come first
    transfer: Array  # (n_scalp_nodes, n_nodes): scalp potentials from those in an unbounded medium

    def lead_field(self, electrodes: Array, sources: Array) -> tuple[Array, Array]:
        """The gain (n_electrodes, n_sources, 3) in V per A·m, and the electrodes as put on the scalp."""
        found, weights = nearest_on_mesh(self.nodes, self.triangles, electrodes)
        corners = self.triangles[found]
        transfer = np.einsum("ej,ejn->en", weights, self.transfer[corners]).astype(np.float32)
        nodes = self.nodes.T.astype(np.float32)
        gain = np.empty((len(electrodes), len(sources), 3))
        for start in range(0, len(sources), 64):
            offset = nodes - sources[start : start + 64, :, None].astype(np.float32)
            squared = np.einsum("scn,scn->sn", offset, offset)
            offset /= (squared * np.sqrt(squared))[:, None]
            block = transfer @ offset.reshape(-1, len(self.nodes)).T
            gain[:, start : start + 64] = block.reshape(len(electrodes), -1, 3)
        return gain - gain.mean(axis=0), np.einsum("ej,ejc->ec", weights, self.nodes[corners])


def sphere_mesh(subdivisions: int) -> tuple[Array, Array]:
    """An icosphere: unit vertices, and triangles that wind outward."""
    from scipy.spatial import ConvexHull

    golden = (1 + 5**0.5) / 2
    vertices = np.array([np.roll([0, a, b * golden], n) for a in (-1, 1) for b in (-1, 1) for n in range(3)])
    for _ in range(subdivisions + 1):
        done = vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
        triangles = ConvexHull(done).simplices
        edges = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)
        vertices = np.vstack([done, done[edges].mean(axis=1)])
    inward = np.linalg.det(done[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return done, triangles


def surface_radii(directions: Array) -> tuple[Array, Array, Array]:
    """Distances from `HEAD_CENTRE` to fsaverage's scalp, outer skull and inner skull along unit directions."""
    import mne

    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    scalp, inner = (
        cast_rays(surface["rr"], surface["tris"], HEAD_CENTRE, directions)[2]
        for name in ("fsaverage-head.fif", "fsaverage-inner_skull-bem.fif")
        for surface in mne.read_bem_surfaces(folder / name, verbose="error")
    )
    # MNE ships no outer skull: it goes half way to the scalp, but no more than 7 mm out.
    return scalp, inner + np.minimum((scalp - inner) / 2, 0.007), inner


def solve_bem(skull: float = SKULL_CONDUCTIVITY, subdivisions: tuple[int, int, int] = (3, 3, 3)) -> Any:
    """MNE's solution for the template head with this skull conductivity. It takes many seconds."""
    import mne
    from mne.io.constants import FIFF

    layers = (FIFF.FIFFV_BEM_SURF_ID_HEAD, FIFF.FIFFV_BEM_SURF_ID_SKULL, FIFF.FIFFV_BEM_SURF_ID_BRAIN)
    surfaces = []
    for layer, sigma in enumerate((0.3, skull, 0.3)):
        directions, triangles = sphere_mesh(subdivisions[layer])
        surfaces.append(
            {
                "id": layers[layer],
                "sigma": sigma,
                "rr": HEAD_CENTRE + directions * surface_radii(directions)[layer][:, None],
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
    """The part of an MNE solution that EEG needs."""
    surfaces = solution["surfs"]
    weight = np.repeat(solution["source_mult"] / (4 * np.pi), [surface["np"] for surface in surfaces])
    transfer = solution["solution"][: surfaces[0]["np"]] * weight
    nodes = np.vstack([surface["rr"] for surface in surfaces])
    return BemConductor(nodes, surfaces[0]["tris"], transfer - transfer.mean(axis=0))
