"""A recording through the engine, as fast as it goes."""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alcmv_stream.acquire.files import open_recording
from alcmv_stream.acquire.stream import Chunk, Recording
from alcmv_stream.clean.health import BLOCK
from alcmv_stream.clean.quality import complaint
from alcmv_stream.engine.protocols import follow_cues
from alcmv_stream.engine.session import Session
from alcmv_stream.inverse.sheet import Sheet
from alcmv_stream.results import Update
from alcmv_stream.settings.model import Settings

_PACKAGE = logging.getLogger("alcmv_stream")


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith(("alcmv_stream.acquire.files", "alcmv_stream.head.montage")):
            self.messages.append(record.getMessage())
        if not logging.getLogger().handlers and logging.lastResort and _PACKAGE.handlers == [self]:
            logging.lastResort.handle(record)  # which this handler's presence would otherwise silence


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Collect what the readers log of a file, so that the results repeat it."""
    _PACKAGE.addHandler(notes := _Notes())
    try:
        yield notes.messages
    finally:
        _PACKAGE.removeHandler(notes)


class Playback(Session):
    """An open recording and the engine that fits it. It plays once. `source` is as for `open_recording`."""

    def __init__(self, source: Path | Recording | Any, settings: Settings) -> None:
        with _noting_warnings() as self._of_the_file:
            self.recording = open_recording(source, settings)
            super().__init__(self.recording.header, settings)
        self._gaps = self._lost = 0
        self.in_bad_span = False  # the engine's view of the electrodes rests on samples that were kept from it
        follow_cues(self.engine, self.recording.markers)
        self.preview(self.recording.chunks())

    @property
    def gaps(self) -> int:
        """So far, counting those that the amplifier's program filled with zeros or repeats."""
        return self._gaps + self.filler.count

    @property
    def lost(self) -> int:
        """The samples in those gaps."""
        return self._lost + self.filler.lost

    @property
    def logged(self) -> list[str]:
        return [*self._of_the_file, *super().logged]

    @property
    def duration(self) -> float:
        """Seconds of signal in the recording, not counting gaps."""
        return self.recording.n_samples / self.selection.sfreq

    def warnings(self) -> list[str]:
        blameless = complaint(self.engine.quality) if self.in_bad_span else None
        return [warning for warning in super().warnings() if warning != blameless]

    def steps(self) -> Iterator[tuple[float, Sheet]]:
        """The time reached and the updates made, for each short piece of the recording."""
        size = round(BLOCK * self.selection.sfreq)
        for samples, times, gap in self.recording.chunks():
            self._gaps += gap > 0
            self._lost += round(gap * self.selection.sfreq)
            for start in range(0, len(times), size):
                piece = Chunk(samples[start : start + size], times[start : start + size], 0.0 if start else gap)
                t = float(piece.times[-1])
                begun = bisect_right(self.recording.bad, (t, math.inf))
                self.in_bad_span = begun > 0 and t < self.recording.bad[begun - 1][1] + 2 * BLOCK
                yield t, self.process(piece)

    def updates(self) -> Iterator[Update]:
        for _, sheet in self.steps():
            yield from sheet.updates()
