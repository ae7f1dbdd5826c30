"""What live streams and recordings have in common: a header, chunks of samples, and markers.

LSL and XDF describe a stream in the same XML, which is parsed and written here. The module also decides which of
several streams is the EEG.
"""

import math
import re
from collections import Counter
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

MARKED_BAD = "marked bad"  # stands in for the type of a channel that its file marks as bad
OUR_MANUFACTURER = "alcmv-stream"  # in the header of each stream of results, so that it is never taken for input
SETTINGS_MARKER = "settings/"  # and JSON: the marker of a change that was made from the live view
TRIGGER_LABEL = "trigger"  # of a phase trigger's marker, over LSL and in a recording

# Hz. A slower stream is never offered as EEG. Chosen, not fitted: it lies well under the least rate that is accepted,
# so that an amplifier which is slightly too slow is still found, and is then refused with the reason.
_MIN_CANDIDATE_SFREQ = limits.MIN_SFREQ / 5

_CAP_SIZE_MM = 180.0  # the diagonal of the box around a cap: between a whole one's 300 and an occipital patch's 100

_ILLEGAL_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NON_EEG = re.compile(
    r"e[ocm]g|ekg|ecog|seeg|\bmeg|nirs|stim(?![a-z])|stimulus|trig|\btrg|status|mark|event|annot|\bacc|gyr|\bmag|"
    r"motion|mocap|\bimu|gps|gaze|audio|misc|aux|\bresp|ppg|gsr|\beda\b|temp(?!or)|qualit|impe|batter|"
    r"count|packet|time|index|interpol|valid|digital|analog|not used|\bother|fft|power|marked bad",
    re.IGNORECASE,
)
_EEG_AND_MORE = re.compile("eeg ?[/+,&]", re.IGNORECASE)  # a mixed type, such as "EEG+Markers"
_COORD_FRAMES: dict[str, CoordFrame] = {"head": "head", "mni": "mni"}
_FIDUCIAL_LABELS = ("Nasion", "LPA", "RPA")


@dataclass(frozen=True)
class StreamHeader:
    """The metadata of a stream or a file, as it states them. Per-channel tuples hold "" where nothing is stated."""

    name: str
    sfreq: float  # Hz; 0 if the stream is irregular
    labels: tuple[str, ...]
    types: tuple[str, ...]
    units: tuple[str, ...]
    manufacturer: str = ""
    scales: tuple[float, ...] = ()  # from ADC counts to each channel's unit; () if none is stated
    positions: tuple[Position | None, ...] = ()  # in any one unit, and possibly placeholders; () if none is stated
    fiducials: tuple[Position, ...] = ()  # nasion, LPA and RPA, or ()
    frame: CoordFrame = "unknown"  # of the positions and the fiducials
    subject: str = field(default="", compare=False)  # what the file says of who was recorded; never shown
    # Phrases for the log that name the other metadata which the reader applied, such as sidecars and bad spans.
    applied_metadata: tuple[str, ...] = field(default=(), compare=False)
    projectors: tuple[tuple[float, ...], ...] = ()  # the scalp patterns that were projected out, by channel


class Chunk(NamedTuple):
    """Consecutive samples of every channel, in the header's units."""

    samples: Array  # (n_samples, n_channels)
    times: Array  # (n_samples,), float64 seconds, increasing
    gap: float = 0.0  # seconds of signal missing just before the first sample


class Marker(NamedTuple):
    """An event, with its onset and its duration in seconds."""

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
        """Yield the samples from the start, in chunks of bounded size.

        A gap always begins a new chunk. Within `bad_spans` every value is NaN.
        """
        ...


def is_non_eeg(text: str) -> bool:
    """Whether a channel's label or type names something other than scalp EEG."""
    names_other_signal = bool(_NON_EEG.search(text) or is_eye_or_body(text))
    return names_other_signal and not _EEG_AND_MORE.match(text)


def possible_eeg_columns(header: StreamHeader) -> list[int]:
    """The columns that may be EEG, because neither their label nor their type says otherwise."""
    channels = enumerate(zip(header.labels, header.types, strict=True))
    return [column for column, (label, ch_type) in channels if not is_non_eeg(label) and not is_non_eeg(ch_type)]


def check_channel_count(n_channels: int, source: str) -> None:
    """Refuse an absurd channel count before anything is allocated for it. `source` begins the message."""
    if not 1 <= n_channels <= limits.MAX_STREAM_CHANNELS:
        raise InputError(
            f"{source} has {n_channels:,} channels; the limit is 1 to {limits.MAX_STREAM_CHANNELS:,}. "
            "Send or export only the EEG channels."
        )


# The XML description


def xml_safe(text: str) -> str:
    """Replace the characters that XML cannot hold."""
    return _ILLEGAL_IN_XML.sub("\ufffd", text)


def parse_xml(xml: str) -> ElementTree.Element:
    """Parse a stream's description, tolerating padding and illegal characters."""
    try:
        return ElementTree.fromstring(xml_safe(xml.strip("\0 \r\n")))
    except ElementTree.ParseError as error:
        raise InputError(
            f"A stream's description is not valid XML ({error}). Restart or update the program that made it."
        ) from error


def parse_header(xml: str) -> StreamHeader:
    """Parse the description of an LSL or XDF stream.

    Channels are read from `desc/channels/channel` or from `desc/channel`. A channel without a type or a unit of its
    own takes the stream's.
    """
    info = parse_xml(xml)
    name = _first_text(info, "name")
    n_channels = int(_finite_number(_first_text(info, "channel_count")) or 0)
    check_channel_count(n_channels, f"The stream {name!r}")

    channels = info.findall("desc/channels/channel") or info.findall("desc/channel")
    if len(channels) > n_channels:  # there is no telling which of the described channels are sent
        channels = []
    channels += [ElementTree.Element("channel")] * (n_channels - len(channels))

    sfreq = max(0.0, _finite_number(_first_text(info, "nominal_srate")) or 0.0)
    default_type = _first_text(info, "desc/channels/type", "type")
    default_unit = _first_text(info, "desc/channels/unit", "desc/unit")
    if _first_text(info, "channel_format") == "string":
        sfreq = 0.0
        default_type = "Markers"

    scales = tuple(_finite_number(_first_text(channel, "scaling_factor")) or 1.0 for channel in channels)
    positions = tuple(map(_parse_location, channels))
    return StreamHeader(
        name=name,
        sfreq=sfreq,
        labels=tuple(_first_text(channel, "label", "name") for channel in channels),
        types=tuple(_first_text(channel, "type") or default_type for channel in channels),
        units=tuple(_first_text(channel, "unit", "units") or default_unit for channel in channels),
        manufacturer=_first_text(info, "desc/manufacturer", "desc/acquisition/manufacturer"),
        scales=scales if set(scales) != {1.0} else (),
        positions=positions if any(positions) else (),
        fiducials=_parse_fiducials(info),
        frame=_COORD_FRAMES.get(_first_text(info, "desc/location_frame"), "unknown"),
    )


def _first_text(node: ElementTree.Element, *paths: str) -> str:
    """The text at the first of these paths that has any."""
    texts = (node.findtext(path, "").strip() for path in paths)
    return next(filter(None, texts), "")


def _finite_number(text: str) -> float | None:
    value = parse_number(text)
    return value if value is not None and math.isfinite(value) else None


def _parse_location(node: ElementTree.Element) -> Position | None:
    """Read XDF's `location/X`, or MNE-LSL's `loc/R0x`."""
    for template in ("location/{X}", "location/{x}", "loc/R0{x}"):
        paths = [template.format(X=axis, x=axis.lower()) for axis in "XYZ"]
        x, y, z = (_finite_number(node.findtext(path, "")) for path in paths)
        if x is not None and y is not None and z is not None:
            return x, y, z
    return None


def _parse_fiducials(info: ElementTree.Element) -> tuple[Position, ...]:
    """Nasion, LPA and RPA, or () unless all three are there."""
    nodes = info.findall("desc/fiducials/fiducial")
    by_index = {fiducial_index(_first_text(node, "label")): _parse_location(node) for node in nodes}
    fiducials = tuple(filter(None, map(by_index.get, range(3))))
    return fiducials if len(fiducials) == 3 else ()


def write_positions(
    header: StreamHeader, desc: Any, channels: Sequence[Any], add_child: Callable[[Any, str, str], Any]
) -> None:
    """Add the header's positions and fiducials to a stream's description, as `parse_header` reads them.

    XDF has them in millimetres, and a header in any unit, so they are scaled by the power of ten that suits a head.
    `desc` and `channels` are elements of ElementTree or of pylsl. `add_child(parent, tag, text)` makes and returns
    an element of the same kind.
    """
    to_mm = _scale_to_mm(header.positions)

    def add_location(node: Any, position: Position) -> None:
        location = add_child(node, "location", "")
        for axis, value in zip("XYZ", position, strict=True):
            add_child(location, axis, repr(float(to_mm * value)))

    for channel, position in zip(channels, header.positions, strict=False):
        if position:
            add_location(channel, position)
    if header.positions:
        add_child(desc, "location_frame", header.frame)
    if header.fiducials:
        fiducials = add_child(desc, "fiducials", "")
        for label, position in zip(_FIDUCIAL_LABELS, header.fiducials, strict=False):
            node = add_child(fiducials, "fiducial", "")
            add_child(node, "label", label)
            add_location(node, position)


def _scale_to_mm(positions: Sequence[Position | None]) -> float:
    counts = Counter(positions)  # a placeholder is the same for several channels
    measured = [xyz for xyz, count in counts.items() if xyz and count == 1 and math.isfinite(sum(xyz))]
    size = math.hypot(*(max(axis) - min(axis) for axis in zip(*measured, strict=True)))
    return float(10.0 ** round(math.log10(_CAP_SIZE_MM / size))) if 1e-9 < size < 1e9 else 1.0


# Which stream is the EEG


def is_our_output(header: StreamHeader) -> bool:
    """Whether the stream holds the results of an alcmv-stream, this one or another."""
    return header.manufacturer == OUR_MANUFACTURER


def eeg_stream_score(header: StreamHeader) -> int:
    """2 for a stream that declares itself as EEG, 1 for one that could be EEG, and 0 for the rest."""
    columns = possible_eeg_columns(header)
    if is_our_output(header) or not columns or 0 < header.sfreq < _MIN_CANDIDATE_SFREQ:
        return 0
    typed_eeg = any("eeg" in header.types[column].lower() for column in columns)
    if typed_eeg or (header.sfreq and any(canonical_name(header.labels[column]) for column in columns)):
        is_impedance = re.search("impe|qualit", header.name, re.IGNORECASE)
        return 2 if header.sfreq and not is_impedance else 1
    return int(header.sfreq >= limits.MIN_SFREQ and len(columns) >= limits.MIN_ELECTRODES)


def choose_eeg_stream(headers: Sequence[StreamHeader], name: str | None) -> int:
    """The index of the stream called `name` or, without a name, of the only one that looks like EEG."""
    names = [header.name for header in headers]
    listed = ", ".join(map(repr, names)) or "none"
    candidates = list(range(len(headers)))
    if name is not None:
        exact = [i for i in candidates if names[i] == name]
        candidates = exact or [i for i in candidates if names[i].lower() == name.lower()]
        if not candidates:
            raise InputError(
                f"No stream is called {name!r}.{did_you_mean(name, names)} Give --stream one of: {listed}."
            )
        candidates = [i for i in candidates if not is_our_output(headers[i])]
        if not candidates:
            raise InputError(f"The stream {name!r} holds results of alcmv-stream, not EEG. Name the amplifier's.")

    scores = {i: eeg_stream_score(headers[i]) for i in candidates}
    best_score = max(scores.values(), default=0)
    if not best_score and name is None:
        raise InputError(
            f"None of the streams looks like EEG (found: {listed}). If one of them is, name it with --stream."
        )
    best = [i for i in candidates if scores[i] == best_score]
    if len(best) == 1:
        return best[0]
    if len({names[i] for i in best}) == 1:
        raise InputError(
            f"{len(best)} EEG streams are called {names[best[0]]!r}. Stop all but one, or give them "
            "different names and choose with --stream."
        )
    flags = " or ".join(f'--stream "{printable(names[i])}"' for i in best)
    raise InputError(f"There are {len(best)} EEG streams. Choose one: add {flags}.")
