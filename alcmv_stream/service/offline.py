"""A recording through the engine, as fast as it goes."""

from collections.abc import Iterator
from pathlib import Path

from alcmv_stream.acquire.electrodes import select
from alcmv_stream.acquire.files import open_recording
from alcmv_stream.acquire.units import Scaler
from alcmv_stream.results import Update
from alcmv_stream.service.engine import Engine, head_for, known_names
from alcmv_stream.settings.model import Settings

_STEP = 0.5  # seconds given to the engine at once: as often as it judges the electrodes


class Playback:
    """An open recording and the engine that fits it. It plays once."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.recording = open_recording(path, settings)
        self.selection = select(self.recording.header, settings, known_names(settings))
        self.scaler = Scaler(self.recording.header, self.selection, settings)
        self.engine = Engine(head_for(self.selection.names, settings), self.selection.sfreq, settings)
        self.played = 0  # samples
        self.gaps = 0

    @property
    def duration(self) -> float:
        """Seconds of signal in the recording, not counting gaps."""
        return self.recording.n_samples / self.selection.sfreq

    def steps(self) -> Iterator[tuple[float, list[Update]]]:
        """The time reached and the updates made, for each short piece of the recording."""
        size = max(1, round(_STEP * self.selection.sfreq))
        for chunk in self.recording.chunks():
            if chunk.gap:
                self.gaps += 1
                self.engine.gap(chunk.gap)
            volts = self.scaler(chunk.samples)
            for start in range(0, len(volts), size):
                times = chunk.times[start : start + size]
                updates = self.engine.process(volts[start : start + size], times)
                self.played += len(times)
                yield float(times[-1]), updates

    def updates(self) -> Iterator[Update]:
        for _, updates in self.steps():
            yield from updates
