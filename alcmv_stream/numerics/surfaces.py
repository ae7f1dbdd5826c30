"""Geometry on closed triangle meshes."""

import numpy as np

from alcmv_stream.results import Array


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
    found, weights = np.empty(len(points), int), np.empty((len(points), 3))
    for i, point in enumerate(points):
        # The closest point of a triangle is the foot of the perpendicular, or else lies on an edge.
        inside = np.einsum("tc,tcj->tj", point - corners[:, 0], onto_plane)
        options = np.zeros((4, len(corners), 3))
        options[3] = np.column_stack([1 - inside.sum(axis=1), inside])
        for a, b in ((0, 1), (1, 2), (2, 0)):
            edge = corners[:, b] - corners[:, a]
            along = np.clip(((point - corners[:, a]) * edge).sum(axis=1) / (edge**2).sum(axis=1), 0, 1)
            options[a, :, a], options[a, :, b] = 1 - along, along
        distance = np.linalg.norm(np.einsum("otj,tjc->otc", options, corners) - point, axis=2)
        distance[3, options[3].min(axis=1) < 0] = np.inf
        option, found[i] = np.unravel_index(distance.argmin(), distance.shape)
        weights[i] = options[option, found[i]]
    return found, weights
