"""What streams and recordings have in common: a header, chunks of samples, and markers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from alcmv_stream.results import Array


@dataclass(frozen=True)
class Header:
    """What a stream or a file says of itself. The tuples have one entry per channel; "" is unstated."""

    name: str
    sfreq: float
    labels: tuple[str, ...]
    types: tuple[str, ...]
    units: tuple[str, ...]
    manufacturer: str = ""


class Chunk(NamedTuple):
    """Consecutive samples of every channel, in the header's units."""

    samples: Array  # (n_samples, n_channels)
    times: Array  # (n_samples,), float64 seconds, increasing
    gap: float = 0.0  # seconds of signal missing just before the first sample


class Marker(NamedTuple):
    t: float
    label: str
    duration: float = 0.0


class Recording(Protocol):
    """An open file of EEG. Times count from its first sample."""

    @property
    def header(self) -> Header: ...

    @property
    def n_samples(self) -> int: ...

    @property
    def markers(self) -> Sequence[Marker]: ...

    def chunks(self) -> Iterator[Chunk]:
        """The samples from the start, a bounded piece at a time. A gap always begins a new chunk."""
        ...
