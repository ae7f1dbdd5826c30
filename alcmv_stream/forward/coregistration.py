"""Coregistration: putting electrode positions on the template head, whatever their unit and axes.

Measured positions keep their layout: they are rotated, translated and scaled along the head's three axes, and
no more. Idealized positions on a sphere stand for proportions of the head, so they are warped through the
10-05 sites. Lengths are in metres.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from alcmv_stream.forward.channel_names import SITES_1005, locate_electrodes
from alcmv_stream.forward.positions import CoregistrationError, ElectrodePositions
from alcmv_stream.results import Array

# All of these were chosen, not fitted.
# Limits beyond which positions are refused:
_MAX_MEDIAN_SITE_DISTANCE = 0.025  # between electrodes and the 10-05 sites that they are named after
_MAX_SITE_DISTANCE = 0.05  # the same, for any one electrode
_MAX_MEDIAN_HEIGHT = 0.008  # above or below the scalp
_MAX_HEIGHT = 0.03  # the same, for any one electrode
_MAX_WRONG_SIDE = 0.008  # beyond the midline, for an electrode whose name says left or right
_MAX_STRETCH = 1.4  # of one axis against another
_MIRROR_ADVANTAGE = 1.5  # how many times better the mirror image may fit the sites
_MIN_CAP_THICKNESS = 0.03  # the electrodes' least principal extent over their greatest
_POOR_FIT_HEIGHT = 0.012  # a tenth of the electrodes further from the scalp gets a warning; five real caps had 9 mm
# What kind of positions these are:
_CENTRE_HEIGHT = (0.15, 0.9)  # of the cap's centre above the origin of a true head frame, in cap radii
_MAX_LOPSIDEDNESS = 0.3  # the horizontal length of a whole cap's mean direction from its centre
_MIN_SITES = 6  # 10-05 names that fix a head's orientation
_MIN_SITES_THICKNESS = 0.06  # their least principal extent over their greatest
_SPHERE_TOLERANCE = 0.005  # the relative SD of the radii of idealized positions
_CIRCLE_TOLERANCE = 0.02  # the relative difference between the nasion's and the ears' radii, for idealized ones
_HEAD_RADIUS = 0.095  # which tells the unit of positions on a template
_SCALP_FADE_DEG = [20, 10]  # from the nearest site: the scalp is unknown beyond the first, and known within the second
# A forward model's cap:
_MAX_TURN_DEG = 45.0  # against the 10-05 sites of its names; a head may be pitched by 25 degrees in its MRI
_MAX_OFF_CENTRE = 0.02  # of the brain under it; 11 real heads lay up to 14 mm off, and 23 or more with a wrong trans
_MIN_BRAIN_SIZE = (0.1, 0.11, 0.08)  # a smaller source space is part of a brain, and has no telling centre
_MAX_BALL_ELONGATION = 1.15  # a rounder source space is that of a sphere model
_BRAIN_CENTRE = (0.0, -0.0175, 0.015)  # of the box around the template's grey matter
# The fits:
_AXES_SCALE_PENALTY = 0.02  # metres of residual per unit of log scale, without anchors
_SHIFTED_PENALTY = 0.03  # the same for each electrode, and per decimetre of shift, when the origin is unknown
_ANCHORED_SCALE_PENALTY = 0.01  # the same, with fiducials or sites as anchors
_OUTLIER_RESIDUAL = 0.02  # where the loss turns from quadratic to linear

_UNORIENTED = "there are neither fiducials nor 10-05 names to tell front from back and left from right"
_MIRRORED = "they are mirrored: an axis is flipped, two are exchanged, or left and right are"


def coregister(
    points: ElectrodePositions, template: ElectrodePositions, sphere: ElectrodePositions, rows: Sequence[int]
) -> Array:
    """The electrodes `rows` of `points` in the frame of `template`. `sphere` is an idealized 10-10 cap.

    Raises `CoregistrationError` for positions that would misplace sources.
    """
    if points.frame == "placed":
        return points.positions[list(rows)]
    if _is_flat(points.positions, _MIN_CAP_THICKNESS):
        _refuse(points, "they lie in a plane, as in a drawing of the cap")
    scalp = _ScalpSurface(template.positions)
    _, sites = _named_sites(points, template)
    centre, radii = _fit_sphere(points.positions)
    if points.frame == "mni":
        placed = points.positions * 10.0 ** round(np.log10(_HEAD_RADIUS / radii.mean()))
    elif _is_idealized(points, radii, sites):
        placed = _warp_idealized(points, (points.positions - centre) / radii[:, None], sphere, template)
    else:
        placed = _fit_measured(points, template, scalp)
    _check_placement(points, placed, rows, template, scalp)
    return placed[list(rows)]


def explain_poor_fit(placed: Array, template: ElectrodePositions) -> str:
    """Why positions that `coregister` accepted are doubtful all the same, or ""."""
    height = np.percentile(np.abs(_ScalpSurface(template.positions).height(placed)), 90)
    if height < _POOR_FIT_HEIGHT:
        return ""
    return f"a tenth of them lie {1000 * height:.0f} mm or more from the scalp"


def explain_misplaced_cap(cap: ElectrodePositions, sources: Array, template: ElectrodePositions) -> str:
    """Why a forward model's electrodes do not belong with its sources (n_sources, 3), or "". Both are in one frame.

    The brain should be centred under the cap as the template's is, or concentric with it as in a sphere model.
    """
    if _is_flat(cap.positions, _MIN_SITES_THICKNESS):
        return ""
    named, sites = _named_sites(cap, template)
    brain_centre = np.array(_BRAIN_CENTRE)
    cap_centre, _ = _fit_sphere(cap.positions)
    if _fix_orientation(sites):
        if _is_mirrored(cap.positions[named], sites):
            return "its electrodes are mirrored against the 10-05 sites of their names"
        to_cap = fit_similarity(sites, cap.positions[named])
        linear = to_cap(np.eye(3)) - to_cap(np.zeros(3))
        turn = np.degrees(Rotation.from_matrix(linear / np.linalg.norm(linear[0])).magnitude())
        if turn > _MAX_TURN_DEG:
            return f"its electrodes are turned by {turn:.0f} degrees against the 10-05 sites of their names"
        expected = to_cap(brain_centre)
    elif _covers_head(cap.positions):
        expected = cap_centre + brain_centre - _fit_sphere(template.positions)[0]
    else:
        return ""
    size = np.ptp(sources, axis=0)
    if np.any(size < _MIN_BRAIN_SIZE):
        return ""
    distance = np.linalg.norm(sources.min(axis=0) + size / 2 - expected)
    if size.max() < _MAX_BALL_ELONGATION * size.min():
        distance = min(distance, np.linalg.norm(sources.min(axis=0) + size / 2 - cap_centre))
    if distance > _MAX_OFF_CENTRE:
        return f"its brain lies {1000 * distance:.0f} mm from where it belongs under its electrodes"
    return ""


def fit_similarity(source: Array, target: Array) -> Callable[[Array], Array]:
    """The rotation, scale and shift that best take points `source` (n, 3) to `target` (Umeyama 1991). No reflection."""
    source_mean = source.mean(axis=0)
    target_mean = target.mean(axis=0)
    u, singular_values, vt = np.linalg.svd((source - source_mean).T @ (target - target_mean))
    signs = np.array([1, 1, np.sign(np.linalg.det(u @ vt))])
    matrix = (u * signs) @ vt * (singular_values @ signs) / ((source - source_mean) ** 2).sum()
    return lambda xyz: (xyz - source_mean) @ matrix + target_mean


class _ScalpSurface:
    """The surface through the template's sites, as a radius in each direction from their centre."""

    def __init__(self, sites: Array) -> None:
        sites = np.unique(sites, axis=0)
        self.centre, radii = _fit_sphere(sites)
        self._directions = (sites - self.centre) / radii[:, None]
        self._radius = RBFInterpolator(self._directions, radii, kernel="linear")

    def height(self, positions: Array) -> Array:
        """Metres above the surface; 0 on the face and neck, where it is not known."""
        radii = np.linalg.norm(positions - self.centre, axis=1)
        directions = (positions - self.centre) / radii[:, None]
        cosine_to_nearest = (directions @ self._directions.T).max(axis=1)
        weight = np.interp(cosine_to_nearest, np.cos(np.radians(_SCALP_FADE_DEG)), [0, 1])
        return weight * (radii - self._radius(directions))


# Measured positions


def _fit_measured(points: ElectrodePositions, template: ElectrodePositions, scalp: _ScalpSurface) -> Array:
    """Anchor the cap by its fiducials, or else by its 10-05 names, or else by the axes of its frame."""
    assert template.fiducials is not None
    named, sites = _named_sites(points, template)
    if points.fiducials is not None:
        anchors = points.fiducials
        targets = template.fiducials
        sides = np.linalg.norm(anchors - np.roll(anchors, 1, axis=0), axis=1)
        if not sides.min() > sides.max() / 2:
            _refuse(points, "the nasion and the ears do not form a head's triangle")
    elif _fix_orientation(sites):
        anchors = points.positions[named]
        targets = sites
    elif points.frame in ("head", "axes"):
        return _fit_by_axes(points, template, scalp)
    else:
        _refuse(points, _UNORIENTED)
    transform = fit_similarity(anchors, targets)
    positions = transform(points.positions)
    if points.fiducials is None:
        _check_handedness(points, anchors, targets)
    elif np.median(positions[:, 2]) < targets[:, 2].mean():  # three points always fit, but a mirrored cap hangs below
        _refuse(points, _MIRRORED)
    return _refine_fit(points, positions, transform(anchors), targets, template, scalp)


def _fit_by_axes(points: ElectrodePositions, template: ElectrodePositions, scalp: _ScalpSurface) -> Array:
    """Scale positions in a head frame onto the scalp. The fiducials are not given, but they lie on its axes.

    Exports often name a head frame whose origin is not between the ears, as EEGLAB's to BIDS do. So a shift is
    fitted too, unless the cap covers too little of the head to fix one and the origin is plausible.
    """
    origin, axes = _head_frame(template)
    centre, radii = _fit_sphere(points.positions)
    scale = np.linalg.norm(template.positions - scalp.centre, axis=1).mean() / radii.mean()
    lowest, highest = _CENTRE_HEIGHT
    keeps_origin = not _covers_head(points.positions) and lowest < centre[2] / radii.mean() < highest
    local = (points.positions if keeps_origin else points.positions - centre) * scale
    anchor = origin if keeps_origin else scalp.centre

    def place(parameters: Array) -> Array:
        """A log scale per axis, and perhaps a shift in decimetres."""
        shift = 0 if keeps_origin else parameters[3:] / 10
        return (local * np.exp(parameters[:3]) + shift) @ axes + anchor

    def residuals(parameters: Array) -> Array:
        penalty = _AXES_SCALE_PENALTY if keeps_origin else _SHIFTED_PENALTY * np.sqrt(len(local))
        return np.r_[scalp.height(place(parameters)), penalty * parameters]

    return place(least_squares(residuals, np.zeros(3 if keeps_origin else 6)).x)


def _refine_fit(
    points: ElectrodePositions,
    positions: Array,
    anchors: Array,
    targets: Array,
    template: ElectrodePositions,
    scalp: _ScalpSurface,
) -> Array:
    """Refine a similarity fit, so that the anchors meet their targets and the electrodes lie on the scalp.

    The nine parameters are a rotation vector, a log scale per axis, and a shift in decimetres, all of similar size.
    """
    origin, axes = _head_frame(template)
    anchor_weight = np.sqrt(len(positions) / len(anchors))  # the anchors together count as much as the scalp

    def place(xyz: Array, parameters: Array) -> Array:
        rotation, log_scales, shift = np.split(parameters, 3)
        local = (xyz - origin) @ axes.T @ Rotation.from_rotvec(rotation).as_matrix()
        return (local * np.exp(log_scales) + shift / 10) @ axes + origin

    def residuals(parameters: Array) -> Array:
        anchor_errors = (place(anchors, parameters) - targets).ravel() * anchor_weight
        heights = scalp.height(place(positions, parameters))
        return np.r_[anchor_errors, heights, _ANCHORED_SCALE_PENALTY * parameters[3:6]]

    best = least_squares(residuals, np.zeros(9), loss="soft_l1", f_scale=_OUTLIER_RESIDUAL).x
    if np.ptp(best[3:6]) > np.log(_MAX_STRETCH):
        _refuse(points, "they do not have the proportions of a head")
    return place(positions, best)


# Idealized positions


def _is_idealized(points: ElectrodePositions, radii: Array, sites: Array) -> bool:
    """Whether the positions lie on a sphere, with the fiducials, if they matter, on a circle of latitude."""
    if radii.std() > _SPHERE_TOLERANCE * radii.mean():
        return False
    if points.fiducials is None or _fix_orientation(sites):
        return True
    nasion, left, right = points.fiducials
    ear_radius = np.linalg.norm(right - left) / 2
    nasion_radius = np.linalg.norm(nasion - (left + right) / 2)
    return bool(abs(nasion_radius / ear_radius - 1) < _CIRCLE_TOLERANCE)


def _warp_idealized(
    points: ElectrodePositions, directions: Array, sphere: ElectrodePositions, template: ElectrodePositions
) -> Array:
    """Warp unit directions through the cap's own 10-05 names, or without those through the names of `sphere`."""
    named, sites = _named_sites(points, template)
    if _fix_orientation(sites):
        _check_handedness(points, directions[named], sites)
        placed = fit_similarity(directions[named], sites)(directions)
        _check_names(points, named, placed[named], sites)
        displacement = RBFInterpolator(directions[named], sites - placed[named], kernel="linear", smoothing=1e-9)
        return placed + displacement(directions)
    if points.fiducials is not None:
        origin, axes = _head_frame(points)
    elif points.frame in ("head", "axes"):
        origin = np.zeros(3)
        axes = np.eye(3)
    else:
        _refuse(points, _UNORIENTED)
    if np.median((points.positions - origin) @ axes[2]) < 0:
        _refuse(points, _MIRRORED)
    sphere_rows, sphere_sites = _named_sites(sphere, template)
    on_sphere = sphere.positions[sphere_rows]
    warp = RBFInterpolator(on_sphere / np.linalg.norm(on_sphere, axis=1, keepdims=True), sphere_sites, smoothing=1e-3)
    return warp(directions @ axes.T)


# Checks


def _refuse(points: ElectrodePositions, cause: str) -> NoReturn:
    raise CoregistrationError(points.source, cause)


def _quote(points: ElectrodePositions, rows: Sequence[int] | Array) -> str:
    return ", ".join(repr(points.names[row]) for row in rows)


def _check_placement(
    points: ElectrodePositions, placed: Array, rows: Sequence[int], template: ElectrodePositions, scalp: _ScalpSurface
) -> None:
    """The whole cap must fit a head. Single electrodes are judged only if they are among `rows`."""
    heights = np.abs(scalp.height(placed))
    if not np.median(heights) < _MAX_MEDIAN_HEIGHT:
        _refuse(points, "they do not lie on the surface of a head")
    named, sites = _named_sites(points, template)
    if _fix_orientation(sites):
        _check_handedness(points, placed[named], sites)
    used = np.isin(named, rows)
    if used.any():
        _check_names(points, named[used], placed[named][used], sites[used])
    off_scalp = [row for row in rows if heights[row] > _MAX_HEIGHT]
    if off_scalp:
        _refuse(points, f"far from the scalp: {_quote(points, off_scalp)} (--pick can leave electrodes out)")


def _check_handedness(points: ElectrodePositions, positions: Array, sites: Array) -> None:
    if _is_mirrored(positions, sites):
        _refuse(points, _MIRRORED)


def _is_mirrored(positions: Array, sites: Array) -> bool:
    def fit_error(xyz: Array) -> float:
        return float(np.linalg.norm(fit_similarity(xyz, sites)(xyz) - sites))

    return fit_error(positions * [-1, 1, 1]) < fit_error(positions) / _MIRROR_ADVANTAGE


def _check_names(points: ElectrodePositions, named: Array, placed: Array, sites: Array) -> None:
    distances = np.linalg.norm(placed - sites, axis=1)
    if np.median(distances) > _MAX_MEDIAN_SITE_DISTANCE:
        _refuse(points, "they are far from the 10-05 sites that they are named after")
    far = distances > _MAX_SITE_DISTANCE
    if far.any():
        _refuse(points, f"far from the 10-05 site of that name: {_quote(points, named[far])}")
    is_lateral = np.abs(sites[:, 0]) > _MAX_WRONG_SIDE
    crossed = is_lateral & (placed[:, 0] * np.sign(sites[:, 0]) < -_MAX_WRONG_SIDE)
    if crossed.any():
        _refuse(points, f"on the wrong side of the head for that name: {_quote(points, named[crossed])}")


# Geometry


def _fix_orientation(sites: Array) -> bool:
    """Whether these sites fix a head's orientation. Those of one row, such as the midline, do not."""
    return len(sites) >= _MIN_SITES and not _is_flat(sites, _MIN_SITES_THICKNESS)


def _covers_head(positions: Array) -> bool:
    """Whether there are electrodes all around, and not only at the back or on one side. The z axis points up."""
    centre, radii = _fit_sphere(positions)
    directions = (positions - centre) / radii[:, None]
    return bool(np.linalg.norm(directions.mean(axis=0)[:2]) < _MAX_LOPSIDEDNESS)


def _is_flat(positions: Array, thickness: float) -> bool:
    extents = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    return not extents[2] > thickness * extents[0]


def _named_sites(points: ElectrodePositions, template: ElectrodePositions) -> tuple[Array, Array]:
    """The rows of `points` that have 10-05 names, and the template's sites of those names."""
    names = locate_electrodes(points.names, SITES_1005)
    rows = [row for row, name in enumerate(names) if name]
    template_rows = [template.names.index(name) for name in names if name]
    return np.array(rows, dtype=int), template.positions[template_rows]


def _head_frame(points: ElectrodePositions) -> tuple[Array, Array]:
    """The origin between the ears, and as rows the unit vectors to the right ear, the nasion and the top."""
    assert points.fiducials is not None
    nasion, left, right = points.fiducials
    x = (right - left) / np.linalg.norm(right - left)
    origin = left + (nasion - left) @ x * x
    y = (nasion - origin) / np.linalg.norm(nasion - origin)
    return origin, np.array([x, y, np.cross(x, y)])


def _fit_sphere(positions: Array) -> tuple[Array, Array]:
    """The centre of the least-squares sphere, and each position's distance from it."""
    mean = positions.mean(axis=0)
    scale = positions.std()
    scaled = (positions - mean) / scale
    # |p|² = 2·p·c + (r² - |c|²) is linear in the centre c.
    solution = np.linalg.lstsq(np.c_[2 * scaled, np.ones(len(scaled))], (scaled**2).sum(axis=1))[0]
    centre = mean + scale * solution[:3]
    return centre, np.linalg.norm(positions - centre, axis=1)
