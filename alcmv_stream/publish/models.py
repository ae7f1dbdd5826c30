"""Decoders in files."""

from pathlib import Path

import numpy as np

from alcmv_stream import archive
from alcmv_stream.bci.decoder.model import Model
from alcmv_stream.results import Array

VERSION = 1


def save_model(path: Path, model: Model) -> None:
    archive.save(path, "decoder", VERSION, vars(model))


def load_model(path: Path) -> Model:
    return archive.load(path, "decoder", VERSION, _build, "Make one with `alcmv-stream train`.")


def _build(stored: dict[str, Array]) -> Model | None:
    classes, channels = (tuple(map(str, stored[name].tolist())) for name in ("classes", "channels"))
    bands = tuple((float(low), float(high)) for low, high in stored["bands"])
    places, filters, weights, offsets = numbers = [
        stored[name].astype(float) for name in ("electrodes_mm", "filters", "weights", "offsets")
    ]
    k, n, good = len(channels), filters.shape[1], stored["good"].astype(bool)
    shapes = [(k, 3), (len(bands), n, k), (len(classes), len(bands) * n), (len(classes),)]
    whole = all(array.shape == shape and np.isfinite(array).all() for array, shape in zip(numbers, shapes, strict=True))
    if not (whole and good.shape == (k,) and good.any() and all(0 < low < high for low, high in bands)):
        return None
    return Model(classes, channels, places, good, bands, filters, weights, offsets)
