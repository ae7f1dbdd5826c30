"""Settings in seconds and hertz, as counts of samples at the sampling rate at hand."""

from dataclasses import dataclass

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError
from alcmv_stream.preprocessing.bad_channels import QUALITY_BLOCK_S
from alcmv_stream.preprocessing.filters import decimation_factor, independent_rate
from alcmv_stream.settings import Settings

# Tuned constants, all chosen, not fitted.
ARTIFACT_LEAD_S = 0.2  # an artifact begins before it is noticed, so this much before it is dropped too
_UPDATE_INTERVAL_S = 0.02  # when cy is not set
_REVIEW_INTERVAL_S = 0.1
_VERDICT_DELAY_S = 0.12


@dataclass(frozen=True)
class Timing:
    """The engine's spans of time. All but `raw_sfreq` count samples after decimation."""

    raw_sfreq: float
    decimation: int
    window_length: int  # at its longest
    cy: int  # between updates
    capacity: int  # of the ring buffers
    artifact_lead: int = 0  # dropped before an artifact
    review_interval: int = 1 << 40  # between checks for a change of source
    quality_block: int = 1  # between assessments of the channels
    verdict_delay: int = 0  # from the end of such a block until its assessment takes effect
    independent_fraction: float = 1.0  # of the band-passed samples count as independent
    recursion: bool | None = None  # whether to use Miller's update; None: where it is cheaper

    @property
    def sfreq(self) -> float:
        return self.raw_sfreq / self.decimation


def make_timing(n_channels: int, sfreq: float, settings: Settings, recursion: bool | None = None) -> Timing:
    """The timing for input at `sfreq` Hz. Raises InputError if the band, the window or cy does not fit that rate."""
    limits.check_sfreq(sfreq)
    low, high = settings.band
    if high >= sfreq / 2:
        raise InputError(
            f"A band of {low:g} to {high:g} Hz does not fit a sampling rate of {sfreq:g} Hz. "
            f"Keep --band below {sfreq / 2:g} Hz."
        )
    if settings.notch and max(settings.notch) > sfreq / 2:
        raise InputError(
            f"A notch at {max(settings.notch):g} Hz does not fit a sampling rate of {sfreq:g} Hz. Give frequencies "
            f"up to {sfreq / 2:g} Hz; a higher line shows at its alias."
        )
    raw_sfreq = sfreq
    decimation = decimation_factor(raw_sfreq, high)
    sfreq = raw_sfreq / decimation
    length = round(settings.window * sfreq)
    if length < n_channels:
        raise InputError(
            f"A window of {settings.window:g} s holds {length} samples at {sfreq:g} Hz, but {n_channels} electrodes "
            f"need at least as many samples. Raise --window to {n_channels / sfreq + 0.005:.2f} or more."
        )
    max_cy = (length - 1) // 2
    cy = settings.cy or max(1, min(round(_UPDATE_INTERVAL_S * sfreq), max_cy))
    if cy > max_cy:
        raise InputError(
            f"cy must be under half the window, which holds {length} samples at {sfreq:g} Hz, but it is {cy}. "
            f"Lower --cy to {max_cy} or less, or raise --window."
        )
    quality_block = round(QUALITY_BLOCK_S * sfreq)
    verdict_delay = round(_VERDICT_DELAY_S * sfreq)
    # Cleaning runs up to a block ahead of the window. With a multiple of cy, no update wraps around the ring.
    capacity = ((max(length, verdict_delay) + quality_block) // cy + 3) * cy
    limits.check_ring(capacity, n_channels)
    return Timing(
        raw_sfreq=raw_sfreq,
        decimation=decimation,
        window_length=length,
        cy=cy,
        capacity=capacity,
        artifact_lead=min(round(ARTIFACT_LEAD_S * sfreq), length // 4),
        review_interval=max(round(_REVIEW_INTERVAL_S * sfreq / cy), 1) * cy,
        quality_block=quality_block,
        verdict_delay=verdict_delay,
        independent_fraction=independent_rate(settings.band, sfreq) / sfreq,
        recursion=recursion,
    )
