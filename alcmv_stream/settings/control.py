"""Settings of regions and neurofeedback."""

from alcmv_stream.settings.base import Strict


class Region(Strict):
    name: str


class Protocol(Strict):
    protocol: str
