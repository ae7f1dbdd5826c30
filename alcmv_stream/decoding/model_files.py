"""Decoders in files. Version 1 of the format holds a `FilterModel`, and version 2 a `HandsModel`."""

from pathlib import Path

import numpy as np

from alcmv_stream._utils import limits, storage
from alcmv_stream.decoding.features import MAX_EDGE, Bands
from alcmv_stream.decoding.models import FilterModel, HandsModel
from alcmv_stream.errors import InputError
from alcmv_stream.results import Array

VERSION = 2
BUILT_IN_PATH = Path(__file__).parent / "data" / "hands.npz"  # scripts/make_hands.py fits it

# A file with more than these would make a decision too slow, and counts as damaged.
_MAX_BANDS = 16
_MAX_SOURCES = 2000

_REMEDY = "Make one with `alcmv-stream train`, or use the built-in one with --decoder hands."


def save_model(path: Path, model: FilterModel | HandsModel) -> None:
    version = 2 if isinstance(model, HandsModel) else 1
    storage.save_archive(path, "decoder", version, vars(model))


def load_model(path: Path) -> FilterModel | HandsModel:
    """Read a decoder. The name `hands` means the built-in one, unless there is such a file."""
    if str(path).lower() == "hands" and not path.is_file():
        return load_built_in_model()
    if not path.exists():
        raise InputError(f"The decoder {path} does not exist. {_REMEDY}")
    return storage.load_archive(path, "decoder", VERSION, _parse_model, _REMEDY)


def load_built_in_model() -> HandsModel:
    return storage.load_archive(BUILT_IN_PATH, "decoder", VERSION, _parse_hands, "Install alcmv-stream again.")


def _parse_model(stored: dict[str, Array]) -> FilterModel | HandsModel | None:
    """The model in a file's arrays, or None if they do not fit together."""
    return _parse_hands(stored) if stored["version"] == 2 else _parse_filters(stored)


def _parse_filters(stored: dict[str, Array]) -> FilterModel | None:
    classes, channels, bands = _parse_common(stored)
    n_filters = stored["filters"].shape[1]
    shapes = {
        "electrodes_mm": (len(channels), 3),
        "filters": (len(bands), n_filters, len(channels)),
        "weights": (len(classes), len(bands) * n_filters),
        "offsets": (len(classes),),
    }
    arrays = {name: stored[name].astype(float) for name in shapes}
    good = stored["good"].astype(bool)
    if not (_are_valid(arrays, shapes, bands) and good.shape == (len(channels),) and good.any()):
        return None
    return FilterModel(classes=classes, channels=channels, good=good, bands=bands, **arrays)


def _parse_hands(stored: dict[str, Array]) -> HandsModel | None:
    classes, channels, bands = _parse_common(stored)
    n_sources = len(stored["places_mm"])
    shapes = {
        "electrodes_mm": (len(channels), 3),
        "places_mm": (n_sources, 3),
        "directions": (n_sources, 3),
        "weights": (len(bands), n_sources),
        "muscle": (len(stored["muscle"]), len(bands), n_sources),
    }
    arrays = {name: stored[name].astype(float) for name in shapes}
    if not (
        _are_valid(arrays, shapes, bands)
        and len(classes) == len(set(classes)) == 2
        and 0 < len(bands) <= _MAX_BANDS
        and all(low < MAX_EDGE * limits.MIN_SFREQ for low, _ in bands)
        and 0 < n_sources <= _MAX_SOURCES
        and arrays["directions"].any(axis=1).all()
    ):
        return None
    return HandsModel(classes=classes, channels=channels, bands=bands, credit=str(stored["credit"]), **arrays)


def _parse_common(stored: dict[str, Array]) -> tuple[tuple[str, ...], tuple[str, ...], Bands]:
    classes = tuple(map(str, stored["classes"].tolist()))
    channels = tuple(map(str, stored["channels"].tolist()))
    bands = tuple((float(low), float(high)) for low, high in stored["bands"])
    return classes, channels, bands


def _are_valid(arrays: dict[str, Array], shapes: dict[str, tuple[int, ...]], bands: Bands) -> bool:
    are_whole = all(array.shape == shapes[name] and np.isfinite(array).all() for name, array in arrays.items())
    return are_whole and all(0 < low < high for low, high in bands)
