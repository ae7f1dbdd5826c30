"""What every result of the Python API can do."""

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

from alcmv_stream.errors import InputError, import_optional, printable
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.io.writers.source_estimates import source_space, to_stc
from alcmv_stream.offline.arguments import reword_errors_for_python
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings
from alcmv_stream.viewer.anatomy import grid_spacing

# JOINED api.plot
# A map on the brain, for matplotlib. Nilearn's glass brain ships with it, so nothing is downloaded.


_VIEWS = {"x": (1, 2), "y": (0, 2), "z": (0, 1)}  # seen along an axis: the axes to the right and upward
_MAX_CELLS = 100  # along an axis


class BrainMap(NamedTuple):
    """One value for each voxel, and what it takes to read them."""

    title: str
    values: Array  # (n_voxels,)
    label: str  # of the colour bar
    threshold: float | None = None  # what is significant, in size; marked on the colour bar
    signed: bool = False  # rises are red and falls are blue
    peaks_mm: Sequence[Any] | Array = ()  # numbered from 1


def draw_brain(axes: Any, head: LeadField, picture: BrainMap) -> None:
    """Three views that each show the largest value along the line of sight, with a colour bar."""
    figure = axes.figure
    values = np.nan_to_num(picture.values)
    sizes = np.abs(values) if picture.signed else values
    top = max(float(sizes.max()), 1e-12)
    # The upper half of the map's range always shows, so that a map with nothing significant still has a shape.
    shown = min((top + float(np.median(sizes))) / 2, picture.threshold or np.inf)
    shown = max(shown, float(np.percentile(sizes, 75)), 1e-6 * top)
    colours = import_optional("matplotlib", "plot").colormaps["RdBu_r" if picture.signed else "YlOrRd"]
    limits = (-top, top) if picture.signed else (min(float(np.median(sizes)), 0.99 * shown), top)
    volume, affine = _volume(head.positions_mm, np.where(sizes >= shown, values, 0.0))

    axes.set_axis_off()
    axes.set_title(picture.title, loc="left", parse_math=False)
    brain = axes.inset_axes((0, 0, 0.9, 1))
    bar = axes.inset_axes((0.92, 0.1, 0.015, 0.8))
    views = (_glass_brain if head.space == "mni" else _own_brain)(brain, volume, affine, colours, limits)
    for (rank, place), (view, (right, up)) in itertools.product(enumerate(picture.peaks_mm, 1), _VIEWS.items()):
        at = place[right], place[up]
        views[view].plot(*at, "o", markersize=11, color="black", markerfacecolor="white", zorder=1000)
        views[view].text(*at, str(rank), ha="center", va="center_baseline", size=8, weight="bold", zorder=1001)

    norm = import_optional("matplotlib.colors", "plot").Normalize(*limits)
    figure.colorbar(
        import_optional("matplotlib.cm", "plot").ScalarMappable(norm, colours), cax=bar, label=picture.label
    )
    bar.axhspan(-shown if picture.signed else limits[0], shown, color="0.92", zorder=2)
    for level in (picture.threshold, -picture.threshold) if picture.threshold else ():
        if limits[0] <= level <= limits[1]:
            bar.axhline(level, color="black", zorder=3)


def _volume(positions_mm: Array, values: Array) -> tuple[Array, Array]:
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


def _glass_brain(axes: Any, volume: Array, affine: Array, colours: Any, limits: tuple[float, float]) -> dict[str, Any]:
    plotting = import_optional("nilearn.plotting", "plot")
    image = (
        import_optional("nibabel", "plot").Nifti1Image(np.nan_to_num(volume), affine)
        if np.nanmax(abs(volume))
        else None
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        style = {"cmap": colours, "vmin": limits[0], "vmax": limits[1], "threshold": 1e-9 * limits[1]}
        display = plotting.plot_glass_brain(image, axes=axes, colorbar=False, plot_abs=False, **style)
    return {view: display.axes[view].ax for view in _VIEWS}


def _own_brain(axes: Any, volume: Array, affine: Array, colours: Any, limits: tuple[float, float]) -> dict[str, Any]:
    """The template's outline would mislead on another head, so the grid gives its own."""
    axes.set_axis_off()
    low = affine[:3, 3] - affine[0, 0] / 2
    high = low + affine[0, 0] * np.array(volume.shape)
    filled = np.nan_to_num(volume)
    views = {}
    for along, (view, (right, up)) in enumerate(_VIEWS.items()):
        views[view] = panel = axes.inset_axes((along / 3, 0, 0.32, 1))
        panel.set_axis_off()
        largest = np.take_along_axis(filled, np.abs(filled).argmax(along, keepdims=True), along).squeeze(along)
        where = {"origin": "lower", "extent": (low[right], high[right], low[up], high[up])}
        panel.imshow(np.isfinite(volume).any(along).T, cmap="Greys", vmin=0, vmax=6, **where)
        panel.imshow(np.ma.masked_equal(largest.T, 0), cmap=colours, vmin=limits[0], vmax=limits[1], **where)
        for x, letter in zip((0.08, 0.92), "LR" if right == 0 else "PA", strict=True):
            panel.text(x, 1, letter, transform=panel.transAxes, ha="center", va="top")
    return views


# JOINED api.result
# What every result of the Python API can do.


_ROWS = 10  # of the table in a notebook


class Result(ABC):
    """Sources on a head. A kind of result supplies the methods whose names begin with an underscore."""

    def __init__(self, head: HeadModel, settings: Settings) -> None:
        self.head = head
        self.settings = settings

    def plot(self, show: bool = True) -> Any:
        """A matplotlib Figure of the map on the brain, with the peaks' time courses under it."""
        pyplot = import_optional("matplotlib.pyplot", "plot")
        import_optional("nilearn", "plot")
        figure = self._drawn(pyplot.figure)
        if show:
            import_optional("mne.viz.utils", "plot").plt_show(True)  # silent where there is no display
        return figure

    def to_data_frame(self) -> Any:
        """A pandas DataFrame with the columns of this result's .csv file."""
        return import_optional("pandas", "plot").DataFrame(self._columns())

    def to_stc(self) -> Any:
        """An `mne.VolSourceEstimate`, or for a forward model on a surface an `mne.SourceEstimate`."""
        return to_stc(self.head, self.settings, *self._maps())

    def source_space(self) -> Any:
        """The `mne.SourceSpaces` that the methods of a volume estimate ask for as `src`."""
        return source_space(self.head, self.settings)[0]

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write the format that the name's ending stands for, as the command does. Returns the files written."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected the name of a file, such as 'result.html', but got {type(path).__name__}.")
        with reword_errors_for_python():
            return self._write(Path(path).expanduser(), overwrite)

    def __repr__(self) -> str:
        facts = " | ".join(f"{name}: {value}" for name, value in self._facts().items())
        return printable(f"<{type(self).__name__} | {facts}>")

    def _repr_html_(self) -> str:
        """For a notebook. Without the extra `plot` it has no picture."""
        facts = "".join(_row(name, value) for name, value in self._facts().items())
        places = self._places()
        rows = list(zip(*(column[:_ROWS] for column in places.values()), strict=True))
        table = _row(*places, tag="th") + "".join(_row(*row) for row in rows) if rows else ""
        try:
            import_optional("nilearn", "plot")
            figure = self._drawn(import_optional("matplotlib.figure", "plot").Figure)
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=80)
            picture = f'<img alt="The map" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        except InputError as error:
            picture = f"<p>{html.escape(str(error))}</p>"
        return f"<div><b>{type(self).__name__}</b><table>{facts}</table>{picture}<table>{table}</table></div>"

    def _drawn(self, new_figure: Any) -> Any:
        picture = self._picture()
        courses = type(self)._plot_courses is not Result._plot_courses
        figure = new_figure(figsize=(10, 6.4 if courses else 3.8))
        draw_brain(
            figure.add_axes((0.02, 0.45, 0.96, 0.48) if courses else (0.02, 0.03, 0.96, 0.85)), self.head, picture
        )
        if courses:
            self._plot_courses(figure.add_axes((0.08, 0.09, 0.88, 0.31)))
        return figure

    @abstractmethod
    def _picture(self) -> BrainMap: ...

    @abstractmethod
    def _columns(self) -> dict[str, Any]: ...

    @abstractmethod
    def _maps(self) -> tuple[Array, float, float]:
        """Values (n_voxels, n_times), the first time and the step, in seconds."""

    @abstractmethod
    def _write(self, path: Path, overwrite: bool) -> list[Path]: ...

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """What was analysed and what was found, in a few words each."""

    def _places(self) -> dict[str, Any]:
        """The columns of the short table in a notebook."""
        return self._columns()

    def _plot_courses(self, axes: Any) -> None:  # noqa: B027
        """Draw under the brain. A result that does not override this has no second panel."""


def _row(*cells: Any, tag: str = "td") -> str:
    texts = (f"{cell:.3g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"
