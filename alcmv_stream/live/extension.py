"""How a visit, a game or a live contrast joins the service."""

from typing import TYPE_CHECKING

from alcmv_stream.acquire.stream import Marker
from alcmv_stream.results import Update

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session


class Extension:
    """Every method is called on the service's own thread, between two updates, so none may take long."""

    def prepare(self) -> None:
        """Slow work before the first stream, such as building a head. It alone may take long."""

    def attached(self, session: "Session") -> None:
        """A stream was attached. After a restart of the same amplifier, the session is the same as before."""

    def updated(self, updates: list[Update]) -> None:
        """These updates are about to be published."""

    def marked(self, marker: Marker) -> None:
        """An event has arrived, and was published."""

    def turn(self, now: float) -> None:
        """The loop has turned once, which it does at least 20 times a second, with or without a stream."""

    def warnings(self) -> list[str]:
        """Sentences for `status`."""
        return []
