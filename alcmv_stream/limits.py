"""Bounds on what is accepted. Each is checked before anything of that size is allocated."""

from alcmv_stream.errors import InputError

MIN_ELECTRODES = 8
MIN_GOOD_ELECTRODES = 6  # with fewer in working order there are no sources
MAX_ELECTRODES = 512
MAX_STREAM_CHANNELS = 2048
MIN_SFREQ = 50.0
MAX_SFREQ = 200_000.0
MIN_GRID, MAX_GRID = 1.5, 20.0  # mm
MAX_VOXELS = 250_000
MAX_LEAD_FIELD = 32_000_000  # electrodes times voxels
MAX_WINDOW = 120.0  # seconds
MAX_RING = 32_000_000  # electrodes times samples in the window
MAX_BASELINE = 1800.0  # seconds
MAX_TOP = 100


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
