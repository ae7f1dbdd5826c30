"""Decoders in files. Version 1 holds fixed filters for any classes, and version 2 a decoder of hands."""

from pathlib import Path

import numpy as np

from alcmv_stream._utils import limits, storage
from alcmv_stream.decoding.features import Bands
from alcmv_stream.decoding.models import FilterModel, HandsModel
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

VERSION = 2
BUILT_IN_PATH = Path(__file__).parent / "data" / "hands.npz"  # scripts/make_hands.py fits it
_REMEDY = "Make one with `alcmv-stream train`, or use the built-in one with --decoder hands."
_MOST_BANDS = 16
_MOST_SOURCES = 2000


def save_model(path: Path, model: FilterModel | HandsModel) -> None:
    storage.save_archive(path, "decoder", 2 if isinstance(model, HandsModel) else 1, vars(model))


def load_model(path: Path) -> FilterModel | HandsModel:
    """The name `hands` means the built-in decoder, unless there is such a file."""
    if str(path).lower() == "hands" and not path.is_file():
        return load_built_in_model()
    if not path.exists():
        raise InputError(f"The decoder {path} does not exist. {_REMEDY}")
    return storage.load_archive(path, "decoder", VERSION, _build, _REMEDY)


def load_built_in_model() -> HandsModel:
    return storage.load_archive(BUILT_IN_PATH, "decoder", VERSION, _hands, "Install alcmv-stream again.")


def _build(stored: dict[str, Array]) -> FilterModel | HandsModel | None:
    return _hands(stored) if stored["version"] == 2 else _filters(stored)


def _filters(stored: dict[str, Array]) -> FilterModel | None:
    classes, channels, bands = _names(stored)
    places, filters, weights, offsets = numbers = [
        stored[name].astype(float) for name in ("electrodes_mm", "filters", "weights", "offsets")
    ]
    k = len(channels)
    n = filters.shape[1]
    good = stored["good"].astype(bool)
    shapes = [(k, 3), (len(bands), n, k), (len(classes), len(bands) * n), (len(classes),)]
    if not (_whole(numbers, shapes, bands) and good.shape == (k,) and good.any()):
        return None
    return FilterModel(classes, channels, places, good, bands, filters, weights, offsets)


def _hands(stored: dict[str, Array]) -> HandsModel | None:
    classes, channels, bands = _names(stored)
    electrodes, places, directions, weights, muscle = numbers = [
        stored[name].astype(float) for name in ("electrodes_mm", "places_mm", "directions", "weights", "muscle")
    ]
    n = len(places)
    if not (
        _whole(numbers, [(len(channels), 3), (n, 3), (n, 3), (len(bands), n), (len(muscle), len(bands), n)], bands)
        and len(classes) == len(set(classes)) == 2
        and 0 < len(bands) <= _MOST_BANDS
        and all(low < 0.48 * limits.MIN_SFREQ for low, _ in bands)
        and 0 < n <= _MOST_SOURCES
        and directions.any(axis=1).all()
    ):
        return None
    return HandsModel(classes, channels, electrodes, bands, places, directions, weights, muscle, str(stored["credit"]))


def _names(stored: dict[str, Array]) -> tuple[tuple[str, ...], tuple[str, ...], Bands]:
    classes, channels = (tuple(map(str, stored[name].tolist())) for name in ("classes", "channels"))
    return classes, channels, tuple((float(low), float(high)) for low, high in stored["bands"])


def _whole(arrays: list[Array], shapes: list[tuple[int, ...]], bands: Bands) -> bool:
    fit = all(array.shape == shape and np.isfinite(array).all() for array, shape in zip(arrays, shapes, strict=True))
    return fit and all(0 < low < high for low, high in bands)
