"""The XML that describes an LSL or XDF stream, and which of several streams is the EEG."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol
from xml.etree import ElementTree

from alcmv_stream._utils import limits
from alcmv_stream._utils.text import parse_number
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward.channel_names import canonical_name, is_eye_or_body
from alcmv_stream.forward.positions import CoordFrame, Position, fiducial_index
from alcmv_stream.results import Array

# JOINED acquire.stream
# What streams and recordings have in common: a header, chunks of samples, and markers.


MARKED_BAD = "marked bad"  # in place of the type of a channel that its file calls bad


@dataclass(frozen=True)
class StreamHeader:
    """What a stream or a file says of itself. The tuples have one entry per channel; "" is unstated."""

    name: str
    sfreq: float
    labels: tuple[str, ...]
    types: tuple[str, ...]
    units: tuple[str, ...]
    manufacturer: str = ""
    scales: tuple[float, ...] = ()  # from converter counts to each channel's unit; () if none is stated
    positions: tuple[Position | None, ...] = ()  # in any one unit, real or not; () if none is stated
    fiducials: tuple[Position, ...] = ()  # the nasion, the left ear and the right ear, or ()
    frame: CoordFrame = "unknown"  # of both
    applied_metadata: tuple[str, ...] = field(default=(), compare=False)  # what else the file says and its reader obeys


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
    def header(self) -> StreamHeader: ...

    @property
    def n_samples(self) -> int: ...

    @property
    def markers(self) -> Sequence[Marker]: ...

    @property
    def bad_spans(self) -> Sequence[tuple[float, float]]:
        """The start and the end of each span that is marked as bad, in order and without overlap."""
        ...

    def chunks(self) -> Iterator[Chunk]:
        """The samples from the start, a bounded piece at a time.

        A gap always begins a new chunk. In the `bad` spans every value is NaN.
        """
        ...


# JOINED acquire.header
# The XML that describes an LSL or XDF stream, and which of several streams is the EEG.


_ILLEGAL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OTHER_SIGNAL = re.compile(
    r"e[ocm]g|ekg|ecog|seeg|\bmeg|nirs|stim(?![a-z])|stimulus|trig|\btrg|status|mark|event|annot|\bacc|gyr|\bmag|"
    r"motion|mocap|\bimu|gps|gaze|audio|misc|aux|\bresp|ppg|gsr|\beda\b|temp(?!or)|qualit|impe|batter|"
    r"count|packet|time|index|interpol|valid|digital|analog|not used|\bother|fft|power|marked bad",
    re.IGNORECASE,
)
_FRAMES: dict[str, CoordFrame] = {"head": "head", "mni": "mni"}


def is_non_eeg(text: str) -> bool:
    """Whether a label or a type says that this is something other than scalp EEG."""
    return bool(_OTHER_SIGNAL.search(text) or is_eye_or_body(text)) and not re.match("eeg ?[/+,&]", text, re.IGNORECASE)


def xml_safe(text: str) -> str:
    """`text` without the characters that XML cannot hold."""
    return _ILLEGAL.sub("\ufffd", text)


def parse_xml(xml: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml_safe(xml.strip("\0 \r\n")))
    except ElementTree.ParseError as error:
        raise InputError(
            f"A stream's description is not valid XML ({error}). Restart or update the program that made it."
        ) from error


def check_channel_count(count: int, source: str) -> None:
    if not 1 <= count <= limits.MAX_STREAM_CHANNELS:
        raise InputError(
            f"{source} has {count:,} channels; the limit is 1 to {limits.MAX_STREAM_CHANNELS:,}. "
            "Send or export only the EEG channels."
        )


def parse_header(xml: str) -> StreamHeader:
    """Read `desc/channels/channel/label` or `desc/channel/name`. Untyped channels have the stream's type."""
    info = parse_xml(xml)

    def text(node: ElementTree.Element, *paths: str) -> str:
        return next(filter(None, (node.findtext(path, "").strip() for path in paths)), "")

    name = text(info, "name")
    count, sfreq = (parse_number(text(info, tag)) or 0.0 for tag in ("channel_count", "nominal_srate"))
    n = int(count) if math.isfinite(count) else 0
    check_channel_count(n, f"The stream {name!r}")
    channels = info.findall("desc/channels/channel") or info.findall("desc/channel")
    if len(channels) > n:  # which of them are sent is anyone's guess
        channels = []
    channels += [ElementTree.Element("channel")] * (n - len(channels))
    kind = text(info, "desc/channels/type", "type")
    unit = text(info, "desc/channels/unit", "desc/unit")
    if text(info, "channel_format") == "string":
        sfreq = 0.0
        kind = "Markers"
    scales = tuple(_finite(text(channel, "scaling_factor")) or 1.0 for channel in channels)
    positions = tuple(map(_location, channels))
    corners = {fiducial_index(text(node, "label")): _location(node) for node in info.findall("desc/fiducials/fiducial")}
    fiducials = tuple(filter(None, map(corners.get, range(3))))
    return StreamHeader(
        name=name,
        sfreq=sfreq if 0 < sfreq < math.inf else 0.0,
        labels=tuple(text(channel, "label", "name") for channel in channels),
        types=tuple(text(channel, "type") or kind for channel in channels),
        units=tuple(text(channel, "unit", "units") or unit for channel in channels),
        manufacturer=text(info, "desc/manufacturer", "desc/acquisition/manufacturer"),
        scales=scales if set(scales) != {1.0} else (),
        positions=positions if any(positions) else (),
        fiducials=fiducials if len(fiducials) == 3 else (),
        frame=_FRAMES.get(text(info, "desc/location_frame"), "unknown"),
    )


def _finite(text: str) -> float | None:
    value = parse_number(text)
    return value if value is not None and math.isfinite(value) else None


def _location(node: ElementTree.Element) -> Position | None:
    """XDF's `location/X`, or MNE-LSL's `loc/R0x`."""
    for paths in ("location/{X}", "location/{x}", "loc/R0{x}"):
        x, y, z = (_finite(node.findtext(paths.format(X=axis, x=axis.lower()), "")) for axis in "XYZ")
        if x is not None and y is not None and z is not None:
            return x, y, z
    return None


def write_positions(
    header: StreamHeader, desc: Any, channels: Sequence[Any], add: Callable[[Any, str, str], Any]
) -> None:
    """Describe the positions as `parse_header` reads them. `add(parent, tag, text)` makes and returns an element."""

    def locate(node: Any, position: Position) -> None:
        location = add(node, "location", "")
        for axis, value in zip("XYZ", position, strict=True):
            add(location, axis, repr(float(value)))

    for channel, position in zip(channels, header.positions, strict=False):
        if position:
            locate(channel, position)
    if header.positions:
        add(desc, "location_frame", header.frame)
    corners = add(desc, "fiducials", "") if header.fiducials else None
    for label, position in zip(("Nasion", "LPA", "RPA"), header.fiducials, strict=False):
        node = add(corners, "fiducial", "")
        add(node, "label", label)
        locate(node, position)


def eeg_stream_score(header: StreamHeader) -> int:
    """2 for a stream that says it is EEG, 1 for one that could be, 0 for the rest."""
    channels = [
        (label, kind)
        for label, kind in zip(header.labels, header.types, strict=True)
        if not is_non_eeg(kind) and not is_non_eeg(label)
    ]
    if not channels or 0 < header.sfreq < limits.MIN_SFREQ / 5:
        return 0
    if any("eeg" in kind.lower() or (header.sfreq and canonical_name(label)) for label, kind in channels):
        return 2 if header.sfreq and not re.search("impe|qualit", header.name, re.IGNORECASE) else 1
    return int(header.sfreq >= limits.MIN_SFREQ and len(channels) >= limits.MIN_ELECTRODES)


def choose_eeg_stream(headers: Sequence[StreamHeader], name: str | None) -> int:
    """The index of the stream called `name` or, without a name, of the only one that looks like EEG."""
    names = [header.name for header in headers]
    listed = ", ".join(map(repr, names)) or "none"
    among = list(range(len(headers)))
    if name is not None:
        among = [i for i in among if names[i] == name] or [i for i in among if names[i].lower() == name.lower()]
        if not among:
            raise InputError(
                f"No stream is called {name!r}.{did_you_mean(name, names)} Give --stream one of: {listed}."
            )
    likeness = {i: eeg_stream_score(headers[i]) for i in among}
    best = max(likeness.values(), default=0)
    if not best and name is None:
        raise InputError(
            f"None of the streams looks like EEG (found: {listed}). If one of them is, name it with --stream."
        )
    among = [i for i in among if likeness[i] == best]
    if len(among) == 1:
        return among[0]
    if len({names[i] for i in among}) == 1:
        raise InputError(
            f"{len(among)} EEG streams are called {names[among[0]]!r}. Stop all but one, or give them "
            "different names and choose with --stream."
        )
    flags = " or ".join(f'--stream "{printable(names[i])}"' for i in among)
    raise InputError(f"There are {len(among)} EEG streams. Choose one: add {flags}.")
