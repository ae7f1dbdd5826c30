"""A message as one ZeroMQ frame: the topic, a space and a msgpack map. Only msgpack is loaded here."""

import base64
import json
import math
import re
from typing import Any

import msgpack

from alcmv_stream.errors import InputError, did_you_mean

VERSION = 1
# What a subscriber gets by default
USUAL = (
    *("meta", "status", "sources", "regions", "feedback", "decision", "marker", "truth", "contrast"),
    *("trigger", "connectivity"),
)
ON_DEMAND_TOPICS = ("map", "grid")  # large, so sent only while someone subscribes to them by name
TOPICS = (*USUAL, *ON_DEMAND_TOPICS)

_NOT_FINITE = re.compile(rb"\xcb[\x7f\xff][\xf0-\xff]")  # how a packed NaN or infinity begins
_JSON = json.JSONEncoder(separators=(",", ":"), allow_nan=False, default=lambda data: base64.b64encode(data).decode())


class Message(dict[str, Any]):
    """A received map, whose keys can also be read as attributes."""

    def __getattr__(self, key: str) -> Any:
        try:
            return self[key]
        except KeyError:
            raise AttributeError(f"The message has no field {key!r}.{did_you_mean(key, self)}") from None


class Numbering:
    """Gives each message its `v` and `seq`."""

    def __init__(self) -> None:
        self._counts = dict.fromkeys(TOPICS, 0)

    def take(self, topic: str) -> int:
        """The topic's next `seq`."""
        seq = self._counts[topic]
        self._counts[topic] = seq + 1
        return seq

    def stamp(self, topic: str, message: dict[str, Any]) -> dict[str, Any]:
        """The message with its `v` and `seq`."""
        return {"v": VERSION, "seq": self.take(topic), **message}


class Encoder:
    """Makes frames, with 0 for any number that is not finite. It keeps a buffer, so each thread needs its own."""

    def __init__(self) -> None:
        self._pack = msgpack.Packer(unicode_errors="replace").pack
        self._prefixes = {topic: topic_prefix(topic) for topic in TOPICS}

    def frame(self, topic: str, message: dict[str, Any]) -> bytes:
        body = self._pack(message)
        if _NOT_FINITE.search(body):
            body = self._pack(replace_non_finite(message))
        return self._prefixes[topic] + body


def topic_prefix(topic: str) -> bytes:
    """What a topic's frames begin with. An unknown topic raises `InputError`."""
    if topic not in TOPICS:
        hint = did_you_mean(topic, TOPICS) or f" The topics are {', '.join(TOPICS)}."
        raise InputError(f"There is no topic {topic!r}.{hint}")
    return f"{topic} ".encode()


def topic_of(frame: bytes) -> str:
    """A frame's topic, without decoding its body."""
    return frame[: frame.find(b" ")].decode("ascii", "replace")


def decode(frame: bytes) -> Message:
    """The frame's map, with its `topic` added."""
    topic, _, body = frame.partition(b" ")
    try:
        fields = msgpack.unpackb(body, object_hook=Message)
        is_newer = fields["v"] > VERSION
    except (ValueError, TypeError, KeyError) as error:
        raise InputError("What came is not a message of alcmv-stream. Check the address and port.") from error
    if is_newer:
        raise InputError(
            f"The service sends messages of version {fields['v']}, and this program reads version {VERSION}. "
            "Update alcmv-stream here."
        )
    return Message(topic=topic.decode(), **fields)


def as_json(fields: dict[str, Any]) -> str:
    """One line of strict JSON, with binary fields in base64."""
    try:
        return _JSON.encode(fields)
    except ValueError:
        return _JSON.encode(replace_non_finite(fields))


def replace_non_finite(value: Any) -> Any:
    """`value` with 0.0 for every NaN and infinity in it."""
    if isinstance(value, dict):
        return {key: replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [replace_non_finite(item) for item in value]
    return 0.0 if isinstance(value, float) and not math.isfinite(value) else value
