"""Bounds on what is accepted, and the named frequency bands.

Each bound is checked before anything of that size is allocated. The flags use this module, so it imports nothing heavy.
"""

from typing import Any

from alcmv_stream.errors import InputError, did_you_mean

MIN_ELECTRODES = 8
MIN_GOOD_ELECTRODES = 6  # with fewer in working order there are no sources
MAX_ELECTRODES = 512
MAX_STREAM_CHANNELS = 2048
MIN_SFREQ = 50.0
MAX_SFREQ = 200_000.0
# mm
MIN_GRID = 1.5
MAX_GRID = 20.0
MAX_VOXELS = 250_000
MAX_LEAD_FIELD = 32_000_000  # electrodes times voxels
MAX_WINDOW = 120.0  # seconds
MAX_RING = 32_000_000  # electrodes times samples in the window
MAX_BASELINE = 1800.0  # seconds
MAX_TOP = 100
BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "mu": (8.0, 13.0),
    "smr": (12.0, 15.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 45.0),
}


def check_sfreq(sfreq: float) -> None:
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise InputError(
            f"A sampling rate of {sfreq:g} Hz is outside the limits of {MIN_SFREQ:g} to {MAX_SFREQ:g} Hz. "
            "Check that this is the EEG, or give its true rate with --sfreq."
        )


def check_head(n_electrodes: int, n_voxels: int) -> None:
    if not MIN_ELECTRODES <= n_electrodes <= MAX_ELECTRODES:
        raise InputError(
            f"Localizing takes {MIN_ELECTRODES} to {MAX_ELECTRODES} electrodes, but there are {n_electrodes}. "
            "Name more of them with --labels, or choose among them with --pick."
        )
    most = min(MAX_VOXELS, MAX_LEAD_FIELD // n_electrodes)
    if not 1 <= n_voxels <= most:
        raise InputError(
            f"The head model has {n_voxels:,} voxels; the limit with {n_electrodes} electrodes is {most:,}. "
            "Use a coarser --grid, or a --forward model with fewer sources."
        )


def check_ring(n_samples: int, n_electrodes: int) -> None:
    if n_samples * n_electrodes > MAX_RING:
        raise InputError(
            f"A window of {n_samples:,} samples from {n_electrodes} electrodes is beyond the limit of {MAX_RING:,} "
            "values. Shorten --window, or lower the top of --band."
        )


def band_edges(band: Any) -> Any:
    """The edges in Hz of a named band. Anything but a string is returned unchanged."""
    if not isinstance(band, str):
        return band
    name = band.strip().lower()
    if name not in BANDS:
        raise InputError(
            f"There is no band {band!r}.{did_you_mean(name, BANDS)} "
            f"Give one of {', '.join(BANDS)}, or two numbers in Hz, LOW and HIGH."
        )
    return BANDS[name]


def check_band(band: tuple[float, float]) -> tuple[float, float]:
    if not 0.1 <= band[0] < band[1]:
        raise ValueError(
            f"LOW must be 0.1 Hz or more and below HIGH, as in 8 13, but {band[0]:g} {band[1]:g} was given."
        )
    return band
