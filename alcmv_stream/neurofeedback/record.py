"""A visit's record: writing it as the visit happens, and reading it whole or cut short.

`docs/feedback.md` describes the files.
"""

import json
import logging
import os
import threading
from collections import defaultdict, deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from alcmv_stream._utils.text import read_lines
from alcmv_stream.errors import InputError
from alcmv_stream.results import Feedback
from alcmv_stream.settings import FeedbackProtocol, Region, Settings

log = logging.getLogger(__name__)

VERSION = 1
EEG_FILE = "eeg.xdf"
EVENTS_FILE = "visit.jsonl"
FEEDBACK_FILE = "feedback.csv"
COLUMNS = ("t", "phase", "block", "value", "threshold", "reward", "withheld", "own_value", "version")
WRITE_INTERVAL = 0.25  # seconds, which bounds what a crash loses


class _RecordLine(BaseModel):
    """One line of the events file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class VisitHeader(_RecordLine):
    person: str
    started: datetime
    protocol: str  # the name of its settings file
    software: str
    demo: bool
    settings: Settings


class AttachedStream(_RecordLine):
    t: float
    stream: str
    manufacturer: str
    sfreq: float
    channels: list[str]
    step: float  # seconds between updates
    space: str
    region_mm: list[tuple[float, float, float]]
    against_mm: list[tuple[float, float, float]] = []  # the second region of a coupling
    delay: float | None = None  # seconds by which the value lags the rhythm; not in older records


class VisitSpan(_RecordLine):
    """Means over about half a second of one period."""

    t: float  # of its end
    phase: str
    block: int
    seconds: float
    rewarded: float  # seconds
    withheld: dict[str, float]  # seconds, by reason
    given: float  # the value that was fed back
    threshold: float
    muscle_uv: float
    eyes_uv: float
    # These are None unless more than half of the span was clean.
    value: float | None = None  # the person's own, also under a sham
    region_db: float | None = None
    elsewhere_db: float | None = None
    alpha_db: float | None = None  # 8 to 13 Hz at the back of the brain, whatever is trained; not in older records


class BaselineAlpha(_RecordLine):
    """The individual alpha peak of the baseline, and the band that was trained from then on."""

    t: float
    frequency: float | None  # Hz, or None without a clear peak
    band: tuple[float, float]
    freqs: list[float]  # empty if too little of the baseline was clean
    spectrum_db: list[float]  # relative to its aperiodic part
    # If the band has moved: `t`, `value`, `region_db` and `elsewhere_db` of each clean baseline span in the new band.
    retuned: list[tuple[float, float, float, float]] | None = None

    def apply(self, spans: list[VisitSpan]) -> list[VisitSpan]:
        """The spans with the baseline as it was in the trained band."""
        if self.retuned is None:
            return spans
        by_time = {t: figures for t, *figures in self.retuned}
        applied = []
        for span in spans:
            if span.phase == "baseline":
                figures = by_time.get(span.t, [None, None, None])
                span = span.model_copy(update=dict(zip(("value", "region_db", "elsewhere_db"), figures, strict=True)))
            applied.append(span)
        return applied


class DeliveryReceipt(_RecordLine):
    """What the trainee's page delivered since its last receipt. `seen`, `heard` and `rewarded` are seconds."""

    t: float
    block: int
    look: str
    seen: float
    heard: float
    rewarded: float
    chimes: int
    delay_ms: float | None = None  # from a sample's time stamp to its drawing


class VisitEvent(_RecordLine):
    """A cue, a note by the practitioner, or a warning."""

    t: float
    kind: str
    text: str
    by: str = ""  # the cause of a cue: the timetable, one of the practitioner's commands, or an incident
    block: int = 0


_LINE_TYPES: dict[str, type[_RecordLine]] = {
    "visit": VisitHeader,
    "attached": AttachedStream,
    "span": VisitSpan,
    "alpha": BaselineAlpha,
    "receipt": DeliveryReceipt,
    "cue": VisitEvent,
    "note": VisitEvent,
    "warning": VisitEvent,
}


@dataclass(frozen=True)
class VisitRecord:
    """All that the events file of one visit holds."""

    folder: Path
    header: VisitHeader
    streams: list[AttachedStream]
    spans: list[VisitSpan]
    receipts: list[DeliveryReceipt]
    events: list[VisitEvent]
    alpha: BaselineAlpha | None  # None in older records, and if the baseline was not finished

    @property
    def band(self) -> tuple[float, float]:
        """The trained band."""
        return self.alpha.band if self.alpha else self.header.settings.band

    @property
    def protocol(self) -> FeedbackProtocol:
        assert self.header.settings.feedback is not None
        return self.header.settings.feedback

    @property
    def region(self) -> Region:
        """The trained region."""
        return self.protocol.followed(self.header.settings.regions)

    @property
    def ended_by(self) -> str | None:
        """The cause of the visit's end, or None after a crash."""
        return next((event.by for event in self.events if event.kind == "cue" and event.text == "visit/end"), None)


def read_record(folder: Path) -> VisitRecord:
    """Read a visit's events file. A last line cut off by a crash is skipped, and so are lines of an unknown kind."""
    path = folder / EVENTS_FILE
    lines = [(number, line) for number, line in enumerate(read_lines(path), 1) if line.strip("\0 \r\n")]
    by_type = defaultdict[type, list[Any]](list)
    for number, line in lines:
        try:
            fields = json.loads(line)
            if fields["kind"] == "visit" and fields["v"] > VERSION:
                raise InputError(f"{path} was written by a newer alcmv-stream. Upgrade to read it.")
            if line_type := _LINE_TYPES.get(fields["kind"]):
                by_type[line_type].append(line_type.model_validate(fields))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            if number != lines[-1][0]:
                raise InputError(
                    f"Line {number} of {path} is damaged. Delete that line, or restore the file."
                ) from error
    headers = by_type[VisitHeader]
    if not headers or headers[0].settings.feedback is None:
        raise InputError(f"{path} does not begin as the record of a visit does. Restore the file.")
    alpha = next(iter(by_type[BaselineAlpha]), None)
    spans = alpha.apply(by_type[VisitSpan]) if alpha else by_type[VisitSpan]
    return VisitRecord(
        folder, headers[0], by_type[AttachedStream], spans, by_type[DeliveryReceipt], by_type[VisitEvent], alpha
    )


def make_visit_folder(person_folder: Path, now: datetime) -> Path:
    """Make a new folder named for the time. An existing one is never reused."""
    stem = f"{now:%Y-%m-%d_%H%M%S}"
    for attempt in count(1):
        folder = person_folder / (stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"{folder} cannot be made: {error.strerror}. Choose another --folder.") from error
        break
    return folder


class RecordWriter:
    """Writes the events file and the feedback file.

    Calls only queue a line, and a thread writes whole lines. If the disk fails, `warning` says so and the visit goes
    on.
    """

    def __init__(self, folder: Path, header: dict[str, Any]) -> None:
        self.folder = folder
        self.warning: str | None = None
        self._event_lines = deque[str]()
        self._feedback_lines = deque([",".join(COLUMNS)])
        self._files = [(folder / name).open("xb", buffering=0) for name in (EVENTS_FILE, FEEDBACK_FILE)]
        self._write_lock = threading.Lock()
        self._closing = threading.Event()
        self.write_event("visit", v=VERSION, **header)
        self._thread = threading.Thread(target=self._flush_regularly, name="visit-record", daemon=True)
        self._thread.start()

    def write_event(self, kind: str, **fields: Any) -> None:
        self._event_lines.append(json.dumps({"kind": kind} | _rounded(fields)))

    def write_feedback(
        self, t: float, phase: str, block: int, given: Feedback, withheld: str, own_value: float
    ) -> None:
        feedback = f"{given.value:.6g},{given.threshold:.6g},{given.reward:d}"
        self._feedback_lines.append(f"{t:.4f},{phase},{block or ''},{feedback},{withheld},{own_value:.6g},{VERSION}")

    def flush(self) -> None:
        with self._write_lock:
            for file, queue in zip(self._files, (self._event_lines, self._feedback_lines), strict=True):
                text = "".join(queue.popleft() + "\n" for _ in range(len(queue)))
                if self.warning or not text:
                    continue
                unwritten = memoryview(text.encode())
                try:
                    while unwritten:
                        unwritten = unwritten[file.write(unwritten) :]
                except OSError as error:
                    self.warning = (
                        f"The visit's record in {self.folder} has stopped: {error.strerror}. What was written is "
                        "kept. Stop the visit, and free some space."
                    )
                    log.error("%s", self.warning)
                with suppress(OSError):
                    os.fsync(file.fileno())

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self.flush()
        for file in self._files:
            file.close()

    def _flush_regularly(self) -> None:
        while not self._closing.wait(WRITE_INTERVAL):
            self.flush()


def _rounded(fields: dict[str, Any]) -> dict[str, Any]:
    """Round times to 0.1 ms, and other measurements to six digits."""
    rounded = dict(fields)
    for name, value in fields.items():
        if name == "withheld":
            rounded[name] = _rounded(value)
        elif isinstance(value, float):
            rounded[name] = round(value, 4) if name in ("t", "clock") else float(f"{value:.6g}")
    return rounded
