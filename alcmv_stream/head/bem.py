"""The template's three-layer boundary-element model: fsaverage's surfaces, solved by MNE."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.numerics.surfaces import cast_rays, nearest_on_mesh
from alcmv_stream.results import Array

SKULL_CONDUCTIVITY = 0.006  # S/m; brain and scalp have 0.3, as in MNE
CENTRE = np.array([0.0, -0.018, 0.010])  # metres; every surface is star-shaped around it


@dataclass(frozen=True, eq=False)
class Conductor:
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


def radii(directions: Array) -> tuple[Array, Array, Array]:
    """Distances from `CENTRE` to fsaverage's scalp, outer skull and inner skull along unit directions."""
    import mne

    folder = Path(mne.__file__).parent / "data" / "fsaverage"
    scalp, inner = (
        cast_rays(surface["rr"], surface["tris"], CENTRE, directions)[2]
        for name in ("fsaverage-head.fif", "fsaverage-inner_skull-bem.fif")
        for surface in mne.read_bem_surfaces(folder / name, verbose="error")
    )
    # MNE ships no outer skull: it goes half way to the scalp, but no more than 7 mm out.
    return scalp, inner + np.minimum((scalp - inner) / 2, 0.007), inner


def solve(skull: float = SKULL_CONDUCTIVITY, subdivisions: tuple[int, int, int] = (3, 3, 3)) -> Any:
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
                "rr": CENTRE + directions * radii(directions)[layer][:, None],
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


def conductor_of(solution: Any) -> Conductor:
    """The part of an MNE solution that EEG needs."""
    surfaces = solution["surfs"]
    weight = np.repeat(solution["source_mult"] / (4 * np.pi), [surface["np"] for surface in surfaces])
    transfer = solution["solution"][: surfaces[0]["np"]] * weight
    nodes = np.vstack([surface["rr"] for surface in surfaces])
    return Conductor(nodes, surfaces[0]["tris"], transfer - transfer.mean(axis=0))
