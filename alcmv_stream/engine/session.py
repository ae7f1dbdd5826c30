"""An engine for one amplifier's header: `Session` for any chunks of samples, and `Playback` for a recording."""

import copy
import logging
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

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
from alcmv_stream.preprocessing.line_noise import steady_line_warning
from alcmv_stream.preprocessing.montage_check import MontageCheck, check_montage
from alcmv_stream.preprocessing.subspace import header_projectors
from alcmv_stream.results import Array, Update
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_PREVIEW_S = 12.0  # within this, nearly every mix-up that can be found is found (scripts/validation/montage_check.py)
_PACKAGE_LOGGER = logging.getLogger("alcmv_stream")
# The loggers whose warnings are about the recording
_FILE_LOGGERS = ("alcmv_stream.io.readers", "alcmv_stream.forward")


class Session:
    """Takes chunks of every channel, in the header's units. Streams and files share it.

    It picks the EEG channels, scales them to volts, finds dropouts, checks the montage, and runs the `engine`.
    `montage_warning` is set while the samples plainly do not fit the cap, and the engine is then not trusted.
    `montage_warnings` keeps each such warning that there has been.
    """

    def __init__(self, header: StreamHeader, settings: Settings) -> None:
        selection = select_channels(header, settings, known_electrodes(settings))
        self.header = header
        self.selection = selection
        self.scaler = VoltageScaler(header, selection, settings)
        log.info("%r: %d electrodes at %g Hz.", header.name, len(selection.names), selection.sfreq)
        for reason in dict.fromkeys(selection.left_out.values()):
            labels = [label for label, why in selection.left_out.items() if why == reason]
            log.info("Left out (%s): %s", reason, format_labels(labels))
        head = head_from_settings(selection.names, settings, selection.points)
        self.engine = Engine(head, selection.sfreq, settings)
        self._projectors = header_projectors(header.projectors, selection.columns)
        self.engine.describe_input(self._projectors)
        self.dropouts = DropoutDetector(len(selection.names), selection.sfreq)
        self.montage_warning: str | None = None
        self.montage_warnings: list[str] = []
        self.n_samples = 0
        self._settings = settings
        self._last_gap = 0  # the count of samples at the last gap
        self._update_interval = _update_interval(self.engine, selection.sfreq)
        self._montage_check = MontageCheck(head, selection.sfreq)
        self._montage_check.allow_for(self.engine.subspace)
        self._preview_warning: str | None = None
        self._unchecked: Array | None = None  # volts that the montage check has yet to get
        self._until_verdict = self._montage_check.until_verdict

    @property
    def samples_until_update(self) -> int:
        """The samples that complete the next update."""
        return self._update_interval - self.n_samples % self._update_interval

    @property
    def past_priming(self) -> bool:
        """There is a covariance, or a whole window has come and given none."""
        window_length = self.engine.settings.window * self.selection.sfreq
        return self.engine.primed or self.n_samples - self._last_gap > window_length

    def process(self, chunk: Chunk) -> UpdateBatch:
        """The updates that this chunk completes."""
        samples, times, gap = chunk
        if gap:
            self.gap(gap)
        self.n_samples += len(times)
        volts = self.scaler(samples)
        to_check = volts
        made_up = self.dropouts.find(volts)
        if made_up:
            to_check = volts.copy()
            to_check[made_up] = np.nan
            volts[made_up] = 0.0  # the engine takes a sample of zeros as lost

        # The chunk is cut where a verdict on the montage falls, so that trust changes at that very sample.
        self._check_montage()
        batches = []
        while self._until_verdict < len(volts):
            cut = self._until_verdict
            batches.append(self.engine.process_batch(volts[:cut], times[:cut]))
            self._unchecked = to_check[:cut]
            self._check_montage()
            volts = volts[cut:]
            times = times[cut:]
            to_check = to_check[cut:]
        batch = self.engine.process_batch(volts, times)
        self._unchecked = to_check
        return concatenate_batches([*batches, batch]) if batches else batch

    def gap(self, seconds: float) -> None:
        """Say that this much signal was lost before the next sample."""
        self.engine.gap(seconds)
        self._check_montage()
        self._montage_check.gap()
        self._last_gap = self.n_samples

    def with_settings(self, settings: Settings) -> Self:
        """A session that goes on with the same stream through a new engine, as for another band.

        It keeps all that is known of the signal. If the settings are refused, this session is left as it was.
        """
        engine = Engine(self.engine.head, self.selection.sfreq, settings)
        engine.continue_cleaning_from(self.engine)
        engine.continue_ids_from(self.engine)
        self._check_montage()
        engine.trusted = self.engine.trusted
        session = copy.copy(self)
        session.engine = engine
        session.n_samples = 0
        session._settings = settings
        session._last_gap = 0
        session._update_interval = _update_interval(engine, self.selection.sfreq)
        return session

    def restart(self) -> None:
        """The amplifier's program was started again, and may now send another unit under the same header."""
        self.scaler = VoltageScaler(self.header, self.selection, self._settings)

    def preview(self, chunks: Iterable[Chunk]) -> None:
        """Look ahead at the start of a recording, so that its cleaning and a wrong montage are known from the start."""
        scaler = VoltageScaler(self.header, self.selection, self._settings, quiet=True)
        n_left = round(_PREVIEW_S * self.selection.sfreq)
        parts = []
        for samples, _, gap in chunks:
            volts = scaler(samples[:n_left])
            volts[~volts.any(axis=1)] = np.nan
            if gap:  # so that the block with the gap does not count
                volts[:1] = np.nan
            parts.append(volts)
            n_left -= len(volts)
            if n_left <= 0:
                break
        if parts:
            volts = np.vstack(parts)
            self.engine.describe_input(self._projectors, [volts])
            self._preview_warning = check_montage(volts, self.selection.sfreq, self.engine.head, self.engine.subspace)
            if not self._preview_warning:
                self._montage_check.allow_for(self.engine.subspace)
        self._set_montage_warning(self._preview_warning)

    def work_ahead(self) -> None:
        """Use a spare moment, so that the next `process` has less to do. It changes no result."""
        self._check_montage()
        self._montage_check.work_ahead()
        self.engine.work_ahead()

    @property
    def logged_warnings(self) -> list[str]:
        """Those of the `warnings` that were logged when they arose."""
        return [warning for warning in (self.montage_warning, self.scaler.warning) if warning]

    def warnings(self) -> list[str]:
        """All that is wrong now, as sentences for the user."""
        engine = self.engine
        warnings = [*self.logged_warnings, self.dropouts.warning, signal_quality_warning(engine.quality)]
        if isinstance(engine.settings.baseline, float) and engine.baseline is None:
            warnings.append("The baseline is being collected: stay at rest.")
        return [warning for warning in warnings if warning] + engine.warnings()

    def _check_montage(self) -> None:
        """Give the montage check the samples that it has not had. That is put off, since no update needs it."""
        if self._unchecked is None:
            return
        self._montage_check.process(self._unchecked)
        if len(self._unchecked) == self._until_verdict:
            self._montage_check.allow_for(self.engine.subspace, keep_warning=self.montage_warning is not None)
        self._unchecked = None
        self._until_verdict = self._montage_check.until_verdict
        if self._montage_check.n_judged > _PREVIEW_S * self.selection.sfreq:
            self._preview_warning = None
        self._set_montage_warning(self._preview_warning or self._montage_check.warning)

    def _set_montage_warning(self, warning: str | None) -> None:
        if warning == self.montage_warning:
            return
        self.montage_warning = warning
        self.engine.trusted = warning is None
        if warning is None:
            log.info("The samples fit the cap again.")
        elif warning not in self.montage_warnings:
            self.montage_warnings.append(warning)
            log.warning("%s", warning)


class Playback(Session):
    """An open recording and the engine that fits it. It plays once, as fast as it goes.

    `source` is as for `open_recording`.
    """

    def __init__(self, source: Path | Recording | Any, settings: Settings) -> None:
        with _collect_file_warnings() as self._file_warnings:
            self.recording = open_recording(source, settings)
            super().__init__(self.recording.header, settings)
        self.in_bad_span = False  # the quality of the channels now rests on a span that the file marks as bad
        self._steady_lines: dict[float, None] = {}  # all so far, in order
        self._n_gaps = 0
        self._n_lost = 0
        replay_cues(self.engine, self.recording.markers)
        self.preview(self.recording.chunks())

    @property
    def gaps(self) -> int:
        """The gaps so far, counting those that the amplifier's program filled with zeros or repeats."""
        return self._n_gaps + self.dropouts.n_gaps

    @property
    def lost(self) -> int:
        """The samples in those gaps."""
        return self._n_lost + self.dropouts.n_lost

    @property
    def duration(self) -> float:
        """Seconds of signal in the recording, not counting gaps."""
        return self.recording.n_samples / self.selection.sfreq

    @property
    def logged_warnings(self) -> list[str]:
        return [*self._file_warnings, *super().logged_warnings]

    def closing_warnings(self) -> list[str]:
        """The engine's warnings, and one for the steady lines that have come and gone."""
        past = [freq for freq in self._steady_lines if freq not in self.engine.steady_lines]
        return self.engine.warnings() + ([steady_line_warning(past, self._settings.notch)] if past else [])

    def warnings(self) -> list[str]:
        # A bad span reaches the engine as NaN, which is no fault of the cap.
        spurious = signal_quality_warning(self.engine.quality) if self.in_bad_span else None
        return [warning for warning in super().warnings() if warning != spurious]

    def batches(self) -> Iterator[tuple[float, UpdateBatch]]:
        """The time reached and the updates made, for each short piece of the recording."""
        size = round(QUALITY_BLOCK_S * self.selection.sfreq)
        for samples, times, gap in self.recording.chunks():
            self._n_gaps += gap > 0
            self._n_lost += round(gap * self.selection.sfreq)
            for start in range(0, len(times), size):
                piece = Chunk(samples[start : start + size], times[start : start + size], 0.0 if start else gap)
                t = float(piece.times[-1])
                self.in_bad_span = self._near_bad_span(t)
                batch = self.process(piece)
                self._steady_lines.update(dict.fromkeys(self.engine.steady_lines))
                yield t, batch

    def updates(self) -> Iterator[Update]:
        for _, batch in self.batches():
            yield from batch.updates()

    def _near_bad_span(self, t: float) -> bool:
        """Whether `t` is in a bad span, or so soon after it that the channels have not been assessed again."""
        spans = self.recording.bad_spans
        n_begun = bisect_right(spans, (t, math.inf))
        return n_begun > 0 and t < spans[n_begun - 1][1] + 2 * QUALITY_BLOCK_S


def _update_interval(engine: Engine, input_sfreq: float) -> int:
    """The input samples between two updates."""
    return round(engine.cy * input_sfreq / engine.sfreq)


class _FileWarningHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith(_FILE_LOGGERS):
            self.messages.append(record.getMessage())
        # Where logging was not set up, Python prints warnings only as long as there is no handler at all.
        if not logging.getLogger().handlers and logging.lastResort and _PACKAGE_LOGGER.handlers == [self]:
            logging.lastResort.handle(record)


@contextmanager
def _collect_file_warnings() -> Iterator[list[str]]:
    """Collect what the readers log about a file, so that the results can repeat it."""
    handler = _FileWarningHandler()
    _PACKAGE_LOGGER.addHandler(handler)
    try:
        yield handler.messages
    finally:
        _PACKAGE_LOGGER.removeHandler(handler)
