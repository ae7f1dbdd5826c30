"""A recording through the engine, as fast as it goes."""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream.engine.engine import Engine
from alcmv_stream.engine.stages import replay_cues
from alcmv_stream.forward.head_model import head_from_settings, known_electrodes
from alcmv_stream.inverse.updates import UpdateBatch, concatenate_batches
from alcmv_stream.io.channels import format_labels, select_channels
from alcmv_stream.io.readers.formats import open_recording
from alcmv_stream.io.stream import Chunk, Recording, StreamHeader
from alcmv_stream.io.units import VoltageScaler
from alcmv_stream.preprocessing.bad_channels import QUALITY_BLOCK_S, signal_quality_warning
from alcmv_stream.preprocessing.dropouts import DropoutDetector
from alcmv_stream.preprocessing.montage_check import MontageCheck, check_montage
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

# JOINED engine.session
# One amplifier's header, and the engine that fits it.


log = logging.getLogger(__name__)

_PREVIEW = 12.0  # seconds, within which nearly every mix-up that can be found is found


class Session:
    """Takes chunks of every channel, in the header's units. Streams and files share it.

    `misfit` is a warning while the samples plainly do not fit the cap, and the engine is then not trusted.
    `misfits` keeps each such warning that there has been.
    """

    def __init__(self, header: StreamHeader, settings: Settings) -> None:
        self.header = header
        self._settings = settings
        self.selection = selection = select_channels(header, settings, known_electrodes(settings))
        self.scaler = VoltageScaler(header, selection, settings)
        log.info("%r: %d electrodes at %g Hz.", header.name, len(selection.names), selection.sfreq)
        for reason in dict.fromkeys(selection.left_out.values()):
            labels = [label for label, why in selection.left_out.items() if why == reason]
            log.info("Left out (%s): %s", reason, format_labels(labels))
        self.engine = Engine(head_from_settings(selection.names, settings, selection.points), selection.sfreq, settings)
        self.dropouts = DropoutDetector(len(selection.names), selection.sfreq)
        self.montage_warning: str | None = None
        self.montage_warnings: list[str] = []
        self._fit = MontageCheck(self.engine.head, selection.sfreq)
        self._foreseen: str | None = None
        self._unchecked: Array | None = None
        self._until_verdict = self._fit.until_verdict
        self.n_samples = self._broken = 0  # samples in all, and until the last gap
        self._step = round(self.engine.cy * selection.sfreq / self.engine.sfreq)

    @property
    def samples_until_update(self) -> int:
        """The samples that complete the next update."""
        return self._step - self.n_samples % self._step

    @property
    def past_priming(self) -> bool:
        """There is a covariance, or a whole window has come and given none."""
        return self.engine.primed or self.n_samples - self._broken > self.engine.settings.window * self.selection.sfreq

    def gap(self, seconds: float) -> None:
        self.engine.gap(seconds)
        self._check()
        self._fit.gap()
        self._broken = self.n_samples

    def restart(self) -> None:
        """The amplifier's program was started again, and may now send another unit under the same header."""
        self.scaler = VoltageScaler(self.header, self.selection, self._settings)

    def preview(self, chunks: Iterable[Chunk]) -> None:
        """Look ahead at the start of a recording, so that a misfit is known from its first update on."""
        scale = VoltageScaler(self.header, self.selection, self._settings, quiet=True)
        parts = []
        left = round(_PREVIEW * self.selection.sfreq)
        for samples, _, gap in chunks:
            parts.append(volts := scale(samples[:left]))
            volts[~volts.any(axis=1)] = volts[: bool(gap)] = np.nan
            if (left := left - len(volts)) <= 0:
                break
        self._foreseen = check_montage(np.vstack(parts), self.selection.sfreq, self.engine.head) if parts else None
        self._judge(self._foreseen)

    def process(self, chunk: Chunk) -> UpdateBatch:
        """The updates that this chunk completes."""
        samples, times, gap = chunk
        if gap:
            self.gap(gap)
        self.n_samples += len(times)
        volts = checked = self.scaler(samples)
        if made_up := self.dropouts.find(volts):
            checked = volts.copy()
            # the engine takes a sample of zeros as lost
            volts[made_up] = 0.0
            checked[made_up] = np.nan
        self._check()
        sheets = []
        while (n := self._until_verdict) < len(volts):  # so that trust changes at that very sample
            sheets.append(self.engine.process_batch(volts[:n], times[:n]))
            self._unchecked = checked[:n]
            self._check()
            volts = volts[n:]
            times = times[n:]
            checked = checked[n:]
        self._unchecked, sheet = checked, self.engine.process_batch(volts, times)
        return concatenate_batches([*sheets, sheet]) if sheets else sheet

    def work_ahead(self) -> None:
        """Use a spare moment, so that the next `process` has less to do. It changes no result."""
        self._check()
        self._fit.work_ahead()
        self.engine.work_ahead()

    @property
    def logged_warnings(self) -> list[str]:
        """Those of the `warnings` that were logged when they arose."""
        return list(filter(None, (self.montage_warning, self.scaler.warning)))

    def warnings(self) -> list[str]:
        engine = self.engine
        resting = isinstance(engine.settings.baseline, float) and engine.baseline is None
        baseline = "The baseline is being collected: stay at rest." if resting else None
        return [
            *self.logged_warnings,
            *filter(None, (self.dropouts.warning, signal_quality_warning(engine.quality), baseline)),
            *engine.warnings(),
        ]

    def _check(self) -> None:
        """Give the check of the cap the samples that it has not had, which no update needs to wait for."""
        if self._unchecked is None:
            return
        self._fit.process(self._unchecked)
        self._unchecked = None
        self._until_verdict = self._fit.until_verdict
        if self._fit.judged > _PREVIEW * self.selection.sfreq:
            self._foreseen = None
        self._judge(self._foreseen or self._fit.warning)

    def _judge(self, warning: str | None) -> None:
        if warning == self.montage_warning:
            return
        self.montage_warning = warning
        self.engine.trusted = warning is None
        if warning is None:
            log.info("The samples fit the cap again.")
        elif warning not in self.montage_warnings:
            self.montage_warnings.append(warning)
            log.warning("%s", warning)


# JOINED engine.playback
# A recording through the engine, as fast as it goes.


_PACKAGE = logging.getLogger("alcmv_stream")


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith(
            (
                "alcmv_stream.io.readers",
                "alcmv_stream.forward.montage",
                "alcmv_stream.forward.coregistration",
                "alcmv_stream.forward.positions",
            )
        ):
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
        replay_cues(self.engine, self.recording.markers)
        self.preview(self.recording.chunks())

    @property
    def gaps(self) -> int:
        """So far, counting those that the amplifier's program filled with zeros or repeats."""
        return self._gaps + self.dropouts.n_gaps

    @property
    def lost(self) -> int:
        """The samples in those gaps."""
        return self._lost + self.dropouts.n_lost

    @property
    def logged_warnings(self) -> list[str]:
        return [*self._of_the_file, *super().logged_warnings]

    @property
    def duration(self) -> float:
        """Seconds of signal in the recording, not counting gaps."""
        return self.recording.n_samples / self.selection.sfreq

    def warnings(self) -> list[str]:
        blameless = signal_quality_warning(self.engine.quality) if self.in_bad_span else None
        return [warning for warning in super().warnings() if warning != blameless]

    def batches(self) -> Iterator[tuple[float, UpdateBatch]]:
        """The time reached and the updates made, for each short piece of the recording."""
        size = round(QUALITY_BLOCK_S * self.selection.sfreq)
        for samples, times, gap in self.recording.chunks():
            self._gaps += gap > 0
            self._lost += round(gap * self.selection.sfreq)
            for start in range(0, len(times), size):
                piece = Chunk(samples[start : start + size], times[start : start + size], 0.0 if start else gap)
                t = float(piece.times[-1])
                begun = bisect_right(self.recording.bad_spans, (t, math.inf))
                self.in_bad_span = begun > 0 and t < self.recording.bad_spans[begun - 1][1] + 2 * QUALITY_BLOCK_S
                yield t, self.process(piece)

    def updates(self) -> Iterator[Update]:
        for _, sheet in self.batches():
            yield from sheet.updates()
