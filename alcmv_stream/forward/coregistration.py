"""Putting electrode positions on the template head, whatever their unit and axes.

Measured positions keep their layout: they are turned, moved and stretched along the head's three axes, and
no more. Idealized positions on a sphere stand for proportions of the head, so they are warped through the
10-05 sites.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from alcmv_stream.forward import channel_names
from alcmv_stream.forward.positions import CoregistrationError, ElectrodePositions
from alcmv_stream.results import Array

_MIN_SITES = 6  # 10-05 names that fix a head's orientation
# metres between electrodes and the sites that they are named after
_MAX_TYPICAL = 0.025
_MAX_SINGLE = 0.05
# metres from the scalp: the median, and any one electrode
_MAX_ROUGHNESS = 0.008
_MAX_OFF_SCALP = 0.03
_MAX_WRONG_SIDE = 0.008  # metres beyond the midline, for an electrode whose name says left or right
_MAX_STRETCH = 1.4  # of one axis against another
_UNORIENTED = "there are neither fiducials nor 10-05 names to tell front from back and left from right"
_MIRRORED = "they are mirrored: an axis is flipped, two are exchanged, or left and right are"


def coregister(
    points: ElectrodePositions, template: ElectrodePositions, sphere: ElectrodePositions, rows: Sequence[int]
) -> Array:
    """The electrodes `rows` of `points` in the frame of `template`. `sphere` is an idealized 10-10 cap."""
    if points.frame == "placed":
        return points.positions[list(rows)]
    if _flat(points.positions, 0.03):
        _refuse(points, "they lie in a plane, as in a drawing of the cap")
    scalp = _Scalp(template.positions)
    _, sites = _named(points, template)
    centre, radii = _sphere(points.positions)
    if points.frame == "mni":
        placed = points.positions * 10.0 ** round(np.log10(0.095 / radii.mean()))
    elif _idealized(points, radii, sites):
        placed = _warped(points, (points.positions - centre) / radii[:, None], sphere, template)
    else:
        placed = _measured(points, template, scalp)
    _check(points, placed, rows, template, scalp)
    return placed[list(rows)]


class _Scalp:
    """The surface through the template's sites."""

    def __init__(self, sites: Array) -> None:
        sites = np.unique(sites, axis=0)
        self.centre, radii = _sphere(sites)
        self._directions = (sites - self.centre) / radii[:, None]
        self._radius = RBFInterpolator(self._directions, radii, kernel="linear")

    def height(self, positions: Array) -> Array:
        """Metres above the surface; 0 on the face and neck, where it is not known."""
        radii = np.linalg.norm(positions - self.centre, axis=1)
        directions = (positions - self.centre) / radii[:, None]
        nearest = (directions @ self._directions.T).max(axis=1)
        known = np.interp(nearest, np.cos(np.radians([20, 10])), [0, 1])
        return known * (radii - self._radius(directions))


def _measured(points: ElectrodePositions, template: ElectrodePositions, scalp: _Scalp) -> Array:
    assert template.fiducials is not None
    own, sites = _named(points, template)
    if points.fiducials is not None:
        anchors = points.fiducials
        targets = template.fiducials
        sides = np.linalg.norm(anchors - np.roll(anchors, 1, axis=0), axis=1)
        if not sides.min() > sides.max() / 2:
            _refuse(points, "the nasion and the ears do not form a head's triangle")
    elif _orienting(sites):
        anchors = points.positions[own]
        targets = sites
    elif points.frame in ("head", "axes"):
        return _by_axes(points, template, scalp)
    else:
        _refuse(points, _UNORIENTED)
    move = fit_similarity(anchors, targets)
    if points.fiducials is None:
        _check_handedness(points, anchors, targets)
    elif np.median(move(points.positions)[:, 2]) < targets[:, 2].mean():
        _refuse(points, _MIRRORED)
    return _stretched(points, move(points.positions), move(anchors), targets, template, scalp)


def _by_axes(points: ElectrodePositions, template: ElectrodePositions, scalp: _Scalp) -> Array:
    """Positions in a head frame: the fiducials are not given, but they lie on its axes."""
    origin, axes = _head_frame(template)
    centre, radii = _sphere(points.positions)
    size = np.linalg.norm(template.positions - scalp.centre, axis=1).mean() / radii.mean()
    local = points.positions * size
    if not 0.15 < centre[2] / radii.mean() < 0.9:
        if points.frame == "head":
            _refuse(points, "the origin is not between the ears, as the stated coordinate system has it")
        local = local - centre * size + (scalp.centre - origin) @ axes.T
    fit = least_squares(
        lambda logs: np.r_[scalp.height(local * np.exp(logs) @ axes + origin), 0.02 * logs], np.zeros(3)
    )
    return local * np.exp(fit.x) @ axes + origin


def _stretched(
    points: ElectrodePositions,
    positions: Array,
    anchors: Array,
    targets: Array,
    template: ElectrodePositions,
    scalp: _Scalp,
) -> Array:
    """Refine a similarity fit, so that the anchors meet their targets and the electrodes lie on the scalp."""
    origin, axes = _head_frame(template)

    def moved(xyz: Array, p: Array) -> Array:
        local = (xyz - origin) @ axes.T @ Rotation.from_rotvec(p[:3]).as_matrix()
        return (local * np.exp(p[3:6]) + p[6:] / 10) @ axes + origin

    def misfit(p: Array) -> Array:
        apart = (moved(anchors, p) - targets).ravel() * np.sqrt(len(positions) / len(anchors))
        return np.r_[apart, scalp.height(moved(positions, p)), 0.01 * p[3:6]]

    best = least_squares(misfit, np.zeros(9), loss="soft_l1", f_scale=0.02).x
    if np.ptp(best[3:6]) > np.log(_MAX_STRETCH):
        _refuse(points, "they do not have the proportions of a head")
    return moved(positions, best)


def _warped(
    points: ElectrodePositions, directions: Array, sphere: ElectrodePositions, template: ElectrodePositions
) -> Array:
    own, sites = _named(points, template)
    if _orienting(sites):
        _check_handedness(points, directions[own], sites)
        placed = fit_similarity(directions[own], sites)(directions)
        _check_names(points, own, placed[own], sites)
        lifts = RBFInterpolator(directions[own], sites - placed[own], kernel="linear", smoothing=1e-9)
        return placed + lifts(directions)
    origin, axes = (np.zeros(3), np.eye(3)) if points.fiducials is None else _head_frame(points)
    if points.fiducials is None and points.frame not in ("head", "axes"):
        _refuse(points, _UNORIENTED)
    if np.median((points.positions - origin) @ axes[2]) < 0:
        _refuse(points, _MIRRORED)
    known, known_sites = _named(sphere, template)
    ideal = sphere.positions[known] / np.linalg.norm(sphere.positions[known], axis=1, keepdims=True)
    return RBFInterpolator(ideal, known_sites, smoothing=1e-3)(directions @ axes.T)


def _idealized(points: ElectrodePositions, radii: Array, sites: Array) -> bool:
    """Whether the positions lie on a sphere, with the fiducials, if they matter, on a circle of latitude."""
    if radii.std() > 0.005 * radii.mean():
        return False
    if points.fiducials is None or _orienting(sites):
        return True
    nasion, left, right = points.fiducials
    across = np.linalg.norm(right - left) / 2
    return bool(abs(np.linalg.norm(nasion - (left + right) / 2) / across - 1) < 0.02)


def _check(
    points: ElectrodePositions, placed: Array, rows: Sequence[int], template: ElectrodePositions, scalp: _Scalp
) -> None:
    heights = np.abs(scalp.height(placed))
    if not np.median(heights) < _MAX_ROUGHNESS:
        _refuse(points, "they do not lie on the surface of a head")
    own, sites = _named(points, template)
    if _orienting(sites):
        _check_handedness(points, placed[own], sites)
    used = np.isin(own, rows)
    if used.any():
        _check_names(points, own[used], placed[own][used], sites[used])
    if off := [points.names[row] for row in rows if heights[row] > _MAX_OFF_SCALP]:
        _refuse(points, f"far from the scalp: {', '.join(map(repr, off))} (--pick can leave electrodes out)")


def _check_handedness(points: ElectrodePositions, positions: Array, sites: Array) -> None:
    straight, mirrored = (
        np.linalg.norm(fit_similarity(xyz, sites)(xyz) - sites) for xyz in (positions, positions * [-1, 1, 1])
    )
    if mirrored < straight / 1.5:
        _refuse(points, _MIRRORED)


def _check_names(points: ElectrodePositions, own: Array, placed: Array, sites: Array) -> None:
    apart = np.linalg.norm(placed - sites, axis=1)
    if np.median(apart) > _MAX_TYPICAL:
        _refuse(points, "they are far from the 10-05 sites that they are named after")
    if far := [points.names[row] for row in own[apart > _MAX_SINGLE]]:
        _refuse(points, f"far from the 10-05 site of that name: {', '.join(map(repr, far))}")
    crossed = (np.abs(sites[:, 0]) > _MAX_WRONG_SIDE) & (placed[:, 0] * np.sign(sites[:, 0]) < -_MAX_WRONG_SIDE)
    if wrong := [points.names[row] for row in own[crossed]]:
        _refuse(points, f"on the wrong side of the head for that name: {', '.join(map(repr, wrong))}")


def _orienting(sites: Array) -> bool:
    """Whether these sites fix a head's orientation. Those of one row, such as the midline, do not."""
    return len(sites) >= _MIN_SITES and not _flat(sites, 0.06)


def _flat(positions: Array, thickness: float) -> bool:
    spread = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    return not spread[2] > thickness * spread[0]


def _refuse(points: ElectrodePositions, cause: str) -> NoReturn:
    raise CoregistrationError(points.source, cause)


def _named(points: ElectrodePositions, template: ElectrodePositions) -> tuple[Array, Array]:
    """The rows of `points` that have 10-05 names, and the template's sites of those names."""
    found = channel_names.locate_electrodes(points.names, channel_names.SITES_1005)
    rows = [i for i, name in enumerate(found) if name]
    return np.array(rows, dtype=int), template.positions[[template.names.index(str(found[i])) for i in rows]]


def _head_frame(points: ElectrodePositions) -> tuple[Array, Array]:
    """The origin between the ears, and as rows the unit vectors to the right ear, the nasion and the top."""
    assert points.fiducials is not None
    nasion, left, right = points.fiducials
    x = (right - left) / np.linalg.norm(right - left)
    origin = left + (nasion - left) @ x * x
    y = (nasion - origin) / np.linalg.norm(nasion - origin)
    return origin, np.array([x, y, np.cross(x, y)])


def _sphere(positions: Array) -> tuple[Array, Array]:
    """The centre of the best sphere, and each position's distance from it."""
    mean = positions.mean(axis=0)
    size = positions.std()
    unit = (positions - mean) / size
    centre = mean + size * np.linalg.lstsq(np.c_[2 * unit, np.ones(len(unit))], (unit**2).sum(axis=1))[0][:3]
    return centre, np.linalg.norm(positions - centre, axis=1)


def fit_similarity(source: Array, target: Array) -> Callable[[Array], Array]:
    """The rotation, scale and shift that best take `source` to `target` (Umeyama 1991). No reflection."""
    start = source.mean(axis=0)
    end = target.mean(axis=0)
    u, strengths, vt = np.linalg.svd((source - start).T @ (target - end))
    signs = np.array([1, 1, np.sign(np.linalg.det(u @ vt))])
    matrix = (u * signs) @ vt * (strengths @ signs) / ((source - start) ** 2).sum()
    return lambda xyz: (xyz - start) @ matrix + end
