"""Settings in seconds and hertz, as counts of samples at the rate at hand."""

from dataclasses import dataclass

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.preprocessing.bad_channels import QUALITY_BLOCK_S
from alcmv_stream.preprocessing.filters import decimation_factor, independent_rate
from alcmv_stream.settings import Settings

# JOINED numerics.timing
# The engine's spans of time, as counts of samples.


ARTIFACT_LEAD_S = 0.2  # seconds before an artifact was noticed that are dropped with it


@dataclass(frozen=True)
class Timing:
    raw_sfreq: float
    decimation: int  # of the decimation; all that follows counts samples after it
    window_length: int  # of the window, at its longest
    cy: int
    capacity: int  # of the rings
    artifact_lead: int = 0
    review_interval: int = 1 << 40  # between looks at whether the signal has changed
    quality_block: int = 1  # between verdicts on the electrodes
    verdict_delay: int = 0  # from a block's end to its verdict
    independent_fraction: float = 1.0  # the share of the samples that count as independent
    recursion: bool | None = None  # whether to use Miller's update; None: where it is cheaper

    @property
    def sfreq(self) -> float:
        return self.raw_sfreq / self.decimation


# JOINED pipeline.timing
# Settings in seconds and hertz, as counts of samples at the rate at hand.


_UPDATE = 0.02  # seconds, when cy is not set
# seconds
_REVIEW = 0.1
_VERDICT_DELAY = 0.12


def make_timing(n_channels: int, sfreq: float, settings: Settings, recursion: bool | None = None) -> Timing:
    limits.check_sfreq(sfreq)
    low, high = settings.band
    if high >= sfreq / 2:
        raise InputError(
            f"A band of {low:g} to {high:g} Hz does not fit a sampling rate of {sfreq:g} Hz. "
            f"Keep --band below {sfreq / 2:g} Hz."
        )
    factor = decimation_factor(sfreq, high)
    raw_sfreq = sfreq
    sfreq = sfreq / factor
    length = round(settings.window * sfreq)
    if length < n_channels:
        raise InputError(
            f"A window of {settings.window:g} s holds {length} samples at {sfreq:g} Hz, but {n_channels} electrodes "
            f"need at least as many samples. Raise --window to {n_channels / sfreq + 0.005:.2f} or more."
        )
    cy = settings.cy or max(1, min(round(_UPDATE * sfreq), (length - 1) // 2))
    if 2 * cy >= length:
        raise InputError(
            f"cy must be under half the window, which holds {length} samples at {sfreq:g} Hz, but it is {cy}. "
            f"Lower --cy to {(length - 1) // 2} or less, or raise --window."
        )
    block = round(QUALITY_BLOCK_S * sfreq)
    # Cleaning runs up to a block ahead of the window. Whole updates never wrap around the ring.
    capacity = ((max(length, round(_VERDICT_DELAY * sfreq)) + block) // cy + 3) * cy
    limits.check_ring(capacity, n_channels)
    return Timing(
        raw_sfreq=raw_sfreq,
        decimation=factor,
        window_length=length,
        cy=cy,
        capacity=capacity,
        artifact_lead=min(round(ARTIFACT_LEAD_S * sfreq), length // 4),
        review_interval=max(round(_REVIEW * sfreq / cy), 1) * cy,
        quality_block=block,
        verdict_delay=round(_VERDICT_DELAY * sfreq),
        independent_fraction=independent_rate(settings.band, sfreq) / sfreq,
        recursion=recursion,
    )
