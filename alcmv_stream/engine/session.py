"""One amplifier's header, and the engine that fits it."""

import logging
from collections.abc import Iterable

import numpy as np

from alcmv_stream.acquire.electrodes import select
from alcmv_stream.acquire.electrodes_advice import listing
from alcmv_stream.acquire.scaler import Scaler
from alcmv_stream.acquire.stream import Chunk, Header
from alcmv_stream.clean.cap_fit import CapFit, misfit
from alcmv_stream.clean.filler import Filler
from alcmv_stream.clean.quality import complaint
from alcmv_stream.engine.engine import Engine
from alcmv_stream.head.model import head_for, known_names
from alcmv_stream.inverse.sheet import Sheet, joined
from alcmv_stream.results import Array
from alcmv_stream.settings.model import Settings

log = logging.getLogger(__name__)

_PREVIEW = 12.0  # seconds, within which nearly every mix-up that can be found is found


class Session:
    """Takes chunks of every channel, in the header's units. Streams and files share it.

    `misfit` is a warning while the samples plainly do not fit the cap, and the engine is then not trusted.
    `misfits` keeps each such warning that there has been.
    """

    def __init__(self, header: Header, settings: Settings) -> None:
        self.header, self._settings = header, settings
        self.selection = selection = select(header, settings, known_names(settings))
        self.scaler = Scaler(header, selection, settings)
        log.info("%r: %d electrodes at %g Hz.", header.name, len(selection.names), selection.sfreq)
        for reason in dict.fromkeys(selection.left_out.values()):
            labels = [label for label, why in selection.left_out.items() if why == reason]
            log.info("Left out (%s): %s", reason, listing(labels))
        self.engine = Engine(head_for(selection.names, settings, selection.points), selection.sfreq, settings)
        self.filler = Filler(len(selection.names), selection.sfreq)
        self.misfit: str | None = None
        self.misfits: list[str] = []
        self._fit = CapFit(self.engine.head, selection.sfreq)
        self._foreseen: str | None = None
        self._unchecked: Array | None = None
        self._until_verdict = self._fit.until_verdict
        self.given = self._broken = 0  # samples in all, and until the last gap
        self._step = round(self.engine.cy * selection.sfreq / self.engine.sfreq)

    @property
    def wanted(self) -> int:
        """The samples that complete the next update."""
        return self._step - self.given % self._step

    @property
    def past_priming(self) -> bool:
        """There is a covariance, or a whole window has come and given none."""
        return self.engine.primed or self.given - self._broken > self.engine.settings.window * self.selection.sfreq

    def gap(self, seconds: float) -> None:
        self.engine.gap(seconds)
        self._check()
        self._fit.gap()
        self._broken = self.given

    def restart(self) -> None:
        """The amplifier's program was started again, and may now send another unit under the same header."""
        self.scaler = Scaler(self.header, self.selection, self._settings)

    def preview(self, chunks: Iterable[Chunk]) -> None:
        """Look ahead at the start of a recording, so that a misfit is known from its first update on."""
        scale, parts = Scaler(self.header, self.selection, self._settings, quiet=True), []
        left = round(_PREVIEW * self.selection.sfreq)
        for samples, _, gap in chunks:
            parts.append(volts := scale(samples[:left]))
            volts[~volts.any(axis=1)] = volts[: bool(gap)] = np.nan
            if (left := left - len(volts)) <= 0:
                break
        self._foreseen = misfit(np.vstack(parts), self.selection.sfreq, self.engine.head) if parts else None
        self._judge(self._foreseen)

    def process(self, chunk: Chunk) -> Sheet:
        """The updates that this chunk completes."""
        samples, times, gap = chunk
        if gap:
            self.gap(gap)
        self.given += len(times)
        volts = checked = self.scaler(samples)
        if made_up := self.filler.find(volts):
            checked = volts.copy()
            volts[made_up], checked[made_up] = 0.0, np.nan  # the engine takes a sample of zeros as lost
        self._check()
        sheets = []
        while (n := self._until_verdict) < len(volts):  # so that trust changes at that very sample
            sheets.append(self.engine.sheet(volts[:n], times[:n]))
            self._unchecked = checked[:n]
            self._check()
            volts, times, checked = volts[n:], times[n:], checked[n:]
        self._unchecked, sheet = checked, self.engine.sheet(volts, times)
        return joined([*sheets, sheet]) if sheets else sheet

    def work_ahead(self) -> None:
        """Use a spare moment, so that the next `process` has less to do. It changes no result."""
        self._check()
        self._fit.work_ahead()
        self.engine.work_ahead()

    @property
    def logged(self) -> list[str]:
        """Those of the `warnings` that were logged when they arose."""
        return list(filter(None, (self.misfit, self.scaler.warning)))

    def warnings(self) -> list[str]:
        engine = self.engine
        resting = isinstance(engine.settings.baseline, float) and engine.baseline is None
        baseline = "The baseline is being collected: stay at rest." if resting else None
        return [
            *self.logged,
            *filter(None, (self.filler.warning, complaint(engine.quality), baseline)),
            *engine.warnings(),
        ]

    def _check(self) -> None:
        """Give the check of the cap the samples that it has not had, which no update needs to wait for."""
        if self._unchecked is None:
            return
        self._fit.take(self._unchecked)
        self._unchecked, self._until_verdict = None, self._fit.until_verdict
        if self._fit.judged > _PREVIEW * self.selection.sfreq:
            self._foreseen = None
        self._judge(self._foreseen or self._fit.misfit)

    def _judge(self, warning: str | None) -> None:
        if warning == self.misfit:
            return
        self.misfit, self.engine.trusted = warning, warning is None
        if warning is None:
            log.info("The samples fit the cap again.")
        elif warning not in self.misfits:
            self.misfits.append(warning)
            log.warning("%s", warning)
