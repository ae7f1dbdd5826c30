"""The base class of the results of `localize`, `contrast` and `evoked`, and their picture of the brain.

Nilearn's glass brain ships with it, so plotting downloads nothing.
"""

import base64
import html
import io
import itertools
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream import __version__
from alcmv_stream.errors import InputError, import_optional, printable
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.io.writers.source_estimates import source_space, to_stc
from alcmv_stream.offline.arguments import reword_errors_for_python
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings
from alcmv_stream.viewer.anatomy import grid_spacing

_VIEWS = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}  # seen along an axis: the axes to the right and upward
_MAX_CELLS = 100  # along an axis
_NOTEBOOK_ROWS = 10  # of the table of peaks


class BrainMap(NamedTuple):
    """One value for each voxel, and what it takes to read them."""

    title: str
    values: Array  # (n_voxels,)
    label: str  # of the colour bar
    threshold: float | None = None  # what is significant, in size; marked on the colour bar
    signed: bool = False  # rises are red and falls are blue
    peaks_mm: Sequence[Any] | Array = ()  # numbered from 1
    cutoff: float | None = None  # the size below which nothing is coloured; by default it is chosen from the map
    radii_mm: Sequence[float] = ()  # of the peaks, drawn as circles
    ranks: Sequence[int] = ()  # the peaks' numbers, where some are skipped


def draw_brain(axes: Any, head: LeadField, brain_map: BrainMap) -> None:
    """Three views that each show the largest value along the line of sight, with a colour bar."""
    figure = axes.figure
    values = np.nan_to_num(brain_map.values)
    magnitudes = np.abs(values) if brain_map.signed else values
    highest = max(float(magnitudes.max()), 1e-12)
    # The upper half of the map's range always shows, so that a map with nothing significant still has a shape.
    lowest_shown = min((highest + float(np.median(magnitudes))) / 2, brain_map.threshold or np.inf)
    lowest_shown = max(lowest_shown, float(np.percentile(magnitudes, 75)), 1e-6 * highest)
    if brain_map.cutoff is not None:
        lowest_shown = max(brain_map.cutoff, 1e-6 * highest)
        highest = max(highest, 1.01 * lowest_shown)
    colours = import_optional("matplotlib", "plot").colormaps["RdBu_r" if brain_map.signed else "YlOrRd"]
    lowest = -highest if brain_map.signed else min(float(np.median(magnitudes)), 0.99 * lowest_shown)
    limits = lowest, highest
    volume, affine = _to_lattice(head.positions_mm, np.where(magnitudes >= lowest_shown, values, 0.0))

    axes.set_axis_off()
    axes.set_title(brain_map.title, loc="left", parse_math=False)
    brain = axes.inset_axes((0, 0, 0.9, 1))
    bar = axes.inset_axes((0.92, 0.1, 0.015, 0.8))
    draw_views = _draw_glass_brain if head.space == "mni" else _draw_own_brain
    views = draw_views(brain, volume, affine, colours, limits)
    circle = import_optional("matplotlib.patches", "plot").Circle
    for (i, place), (view, (right, up)) in itertools.product(enumerate(brain_map.peaks_mm), _VIEWS.items()):
        at = place[right], place[up]
        rank = brain_map.ranks[i] if brain_map.ranks else i + 1
        views[view].plot(*at, "o", markersize=11, color="black", markerfacecolor="white", zorder=1000)
        views[view].text(*at, str(rank), ha="center", va="center_baseline", size=8, weight="bold", zorder=1001)
        if brain_map.radii_mm:
            style = {"fill": False, "linestyle": "--", "alpha": 0.35 if i else 0.9, "zorder": 999, "clip_on": False}
            views[view].add_artist(circle(at, brain_map.radii_mm[i], **style))

    norm = import_optional("matplotlib.colors", "plot").Normalize(*limits)
    mappable = import_optional("matplotlib.cm", "plot").ScalarMappable(norm, colours)
    figure.colorbar(mappable, cax=bar, label=brain_map.label)
    bar.axhspan(-lowest_shown if brain_map.signed else limits[0], lowest_shown, color="0.92", zorder=2)
    for level in (brain_map.threshold, -brain_map.threshold) if brain_map.threshold else ():
        if limits[0] <= level <= limits[1]:
            bar.axhline(level, color="black", zorder=3)


def _to_lattice(positions_mm: Array, values: Array) -> tuple[Array, Array]:
    """Each cell of a lattice takes the nearest voxel's value; NaN is outside the brain. Also the cells' affine."""
    spacing = grid_spacing(positions_mm)
    cell = max(spacing, float(np.ptp(positions_mm, axis=0).max()) / _MAX_CELLS)
    corner = positions_mm.min(axis=0) - cell
    shape = np.ceil(np.ptp(positions_mm, axis=0) / cell).astype(int) + 3
    centres = corner + cell * np.indices(shape).reshape(3, -1).T
    _, nearest = cKDTree(positions_mm).query(centres, distance_upper_bound=0.9 * cell)
    affine = np.diag([cell, cell, cell, 1.0])
    affine[:3, 3] = corner
    return np.append(values, np.nan)[nearest].reshape(shape), affine


def _draw_glass_brain(
    axes: Any, volume: Array, affine: Array, colours: Any, limits: tuple[float, float]
) -> dict[str, Any]:
    plotting = import_optional("nilearn.plotting", "plot")
    image = None  # an empty map draws only the outline
    if np.nanmax(abs(volume)):
        image = import_optional("nibabel", "plot").Nifti1Image(np.nan_to_num(volume), affine)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        style = {"cmap": colours, "vmin": limits[0], "vmax": limits[1], "threshold": 1e-9 * limits[1]}
        display = plotting.plot_glass_brain(image, axes=axes, colorbar=False, plot_abs=False, **style)
    return {view: display.axes[view].ax for view in _VIEWS}


def _draw_own_brain(
    axes: Any, volume: Array, affine: Array, colours: Any, limits: tuple[float, float]
) -> dict[str, Any]:
    """The template's outline would mislead on another head, so the grid gives its own."""
    axes.set_axis_off()
    low = affine[:3, 3] - affine[0, 0] / 2
    high = low + affine[0, 0] * np.array(volume.shape)
    filled = np.nan_to_num(volume)
    views = {}
    for along, (view, (right, up)) in enumerate(_VIEWS.items()):
        panel = axes.inset_axes((along / 3, 0, 0.32, 1))
        views[view] = panel
        panel.set_axis_off()
        largest = np.take_along_axis(filled, np.abs(filled).argmax(along, keepdims=True), along).squeeze(along)
        where = {"origin": "lower", "extent": (low[right], high[right], low[up], high[up])}
        panel.imshow(np.isfinite(volume).any(along).T, cmap="Greys", vmin=0, vmax=6, **where)
        panel.imshow(np.ma.masked_equal(largest.T, 0), cmap=colours, vmin=limits[0], vmax=limits[1], **where)
        for x, letter in zip((0.08, 0.92), "LR" if right == 0 else "PA", strict=True):
            panel.text(x, 1, letter, transform=panel.transAxes, ha="center", va="top")
    return views


class Result(ABC):
    """Sources on a head. A kind of result supplies the methods whose names begin with an underscore."""

    def __init__(self, head: HeadModel, settings: Settings) -> None:
        self.head = head
        self.settings = settings
        self.release = __version__

    def plot(self, show: bool = True) -> Any:
        """Draw the map on the brain, with the peaks' time courses under it.

        Parameters
        ----------
        show : bool
            Whether to show the figure, where there is a display.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        InputError
            If the extra ``plot`` is not installed, or there is no map.
        """
        return self._show(self._brain_map(), show)

    def _show(self, brain_map: BrainMap, show: bool) -> Any:
        pyplot = import_optional("matplotlib.pyplot", "plot")
        import_optional("nilearn", "plot")
        figure = self._draw(pyplot.figure, brain_map)
        if show:
            import_optional("mne.viz.utils", "plot").plt_show(True)  # silent where there is no display
        return figure

    def to_data_frame(self) -> Any:
        """Give the result as a table.

        Returns
        -------
        pandas.DataFrame
            With the columns of this result's ``.csv`` file.
        """
        return import_optional("pandas", "plot").DataFrame(self._columns())

    def to_stc(self) -> Any:
        """Give the map as a source estimate.

        Returns
        -------
        mne.VolSourceEstimate | mne.SourceEstimate
            The latter for a forward model on a surface.
        """
        return to_stc(self.head, self.settings, *self._maps())

    def source_space(self) -> Any:
        """Give the source space of `to_stc`.

        Returns
        -------
        mne.SourceSpaces
            What the methods of a volume estimate ask for as ``src``.
        """
        return source_space(self.head, self.settings)[0]

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write the result in any format that the command has.

        Parameters
        ----------
        path : path-like
            The file's name. Its ending, such as ``.html`` or ``.csv``, chooses the format.
        overwrite : bool
            Whether to replace a file that exists.

        Returns
        -------
        list of Path
            The files that were written. Some formats have several.

        Raises
        ------
        InputError
            If the ending is unknown, or the file exists or is one of the inputs.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the name of a file, such as 'result.html', but got {type(path).__name__}.")
        with reword_errors_for_python():
            return self._write(Path(path).expanduser(), overwrite)

    def __repr__(self) -> str:
        summary = " | ".join(f"{name}: {value}" for name, value in self._summary().items())
        return printable(f"<{type(self).__name__} | {summary}>")

    def _repr_html_(self) -> str:
        """For a notebook. Without the extra `plot` it has no picture."""
        summary = "".join(_html_row(name, value) for name, value in self._summary().items())
        columns = self._peak_table()
        rows = list(zip(*(column[:_NOTEBOOK_ROWS] for column in columns.values()), strict=True))
        table = _html_row(*columns, tag="th") + "".join(_html_row(*row) for row in rows) if rows else ""
        try:
            import_optional("nilearn", "plot")
            figure = self._draw(import_optional("matplotlib.figure", "plot").Figure, self._brain_map())
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=80)
            encoded = base64.b64encode(png.getvalue()).decode()
            picture = f'<img alt="The map" src="data:image/png;base64,{encoded}">'
        except InputError as error:
            picture = f"<p>{html.escape(str(error))}</p>"
        return f"<div><b>{type(self).__name__}</b><table>{summary}</table>{picture}<table>{table}</table></div>"

    def _draw(self, new_figure: Any, brain_map: BrainMap) -> Any:
        figure = new_figure(figsize=(10, 6.4))
        draw_brain(figure.add_axes((0.02, 0.45, 0.96, 0.48)), self.head, brain_map)
        self._plot_courses(figure.add_axes((0.08, 0.09, 0.88, 0.31)))
        return figure

    @abstractmethod
    def _brain_map(self) -> BrainMap: ...

    @abstractmethod
    def _columns(self) -> dict[str, Any]: ...

    @abstractmethod
    def _maps(self) -> tuple[Array, float, float]:
        """Values (n_voxels, n_times), the first time and the step, in seconds."""

    @abstractmethod
    def _write(self, path: Path, overwrite: bool) -> list[Path]: ...

    @abstractmethod
    def _summary(self) -> dict[str, str]:
        """What was analysed and what was found, in a few words each."""

    def _peak_table(self) -> dict[str, Any]:
        """The columns of the short table in a notebook."""
        return self._columns()

    @abstractmethod
    def _plot_courses(self, axes: Any) -> None:
        """Draw the panel under the brain."""


def _html_row(*cells: Any, tag: str = "td") -> str:
    texts = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"
